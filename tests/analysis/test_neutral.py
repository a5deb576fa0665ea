"""Loops that keep their gain at infinite frequency behind dead time."""

import math

import numpy as np
import pytest

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.neutral import PhasorSums, prove_radius_below_one
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.sweep import InconclusiveReason
from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.notation import parse_expression, parse_matrix
from mulcon.model.realization import Realization
from mulcon.model.systems.system import StateSpace
from tests.support.designs import make_design
from tests.support.neutral_loops import DELAY_STRUCTURES, create_neutral_case

#: Each is `[1 1; -1 1]` at infinite frequency, with the dead times that its name says.
PLANTS = {
    "common": "[1 1; -1 1]exp(-s)",
    "units": "[1 1e8; -1e-8 1]exp(-1e-4s)",
    "lead-lag": "[1 1; -1 1]exp(-s)(s+2)/(s+3)",
    "slow to settle": "[1 1; -1 1]exp(-s)(0.001s+1)/(0.001s+2)",
    "inputs": "[exp(-s), exp(-1.41421356s); -exp(-s), exp(-1.41421356s)]",
    "inputs and outputs": "[exp(-s), exp(-1.371s); -exp(-1.2s), exp(-1.571s)]",
}


@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
def test_gain_limit_is_at_unit_spectral_radius(plant):
    """The matrix is the root of two times a rotation, and stays so whatever turns its rows and columns."""
    inside, outside = (
        assess_stability(make_design(plant, [k / math.sqrt(2)] * 2).loop) for k in (0.99, 1.01)
    )
    assert (inside.kind, inside.needs_equal_delays) == ("stable", True)
    assert (outside.kind, outside.unstable_poles) == ("unstable", None)


@pytest.mark.parametrize(("gain", "kind"), [(0.6, "stable"), (0.75, "unstable")])
def test_gain_at_infinity_from_derivative_k1_or_feedthrough(gain, kind):
    pid = LoopController.from_expression(parse_expression("1+1/(3s)+2s"))
    direct = Realization.from_gain(np.array([[1.0, 1], [-1, 1]]))
    designs = [
        make_design("[1 1; -1 1]exp(-s)/(2s+1)", controllers=(pid, pid)),
        make_design("[1 0; 0 1]exp(-s)/(s+2)", k1=parse_matrix("[s+1, s+1; -s-1, s+1]")),
        make_design("[1 1; -1 1]", k1=parse_matrix("[exp(-s), 0; 0, exp(-1.41421356s)]")),
        make_design(StateSpace(direct, 0, np.array([[0.0], [0.2]]) + np.array([1, 1.371]))),
    ]
    loops = [design.loop for design in designs]
    assert {assess_stability(loop.with_gains(gain * loop.gains)).kind for loop in loops} == {kind}


def test_large_nilpotent_gain_is_stable():
    """det F is 1."""
    assert assess_stability(make_design("[20 20; -20 -20]exp(-s)(s+1)/(s+2)").loop).is_stable


def test_delayed_rotation_is_marginal():
    assert assess_stability(make_design("[0.6 0.8; -0.8 0.6]exp(-s)").loop).kind == "marginal"


def test_delay_sensitive_loop_reports_reason():
    """`1 + 0.5z + 0.6z^2` has its roots outside the unit circle, but `1 - 0.5 - 0.6` is negative."""
    assert (
        assess_stability(make_design("0.5exp(-s)+0.6exp(-2s)").loop).basis
        is InconclusiveReason.DELAY_SENSITIVE
    )
    assert assess_stability(make_design("0.5exp(-s)+0.6exp(-2.001s)").loop).kind == "unstable"


def test_magnitude_bound_needs_no_equal_delays():
    verdict = assess_stability(make_design("0.4[1 1; -1 1]exp(-s)").loop)
    assert (verdict.kind, verdict.needs_equal_delays) == ("stable", False)


def test_high_frequency_resonance_is_detected():
    """At 2000 rad it lifts the spectral radius from 0.85 to 1.7, for a few turns."""
    verdict = assess_stability(make_design("0.6[1 1; -1 1]exp(-s)(s^2+40s+4e6)/(s^2+20s+4e6)").loop)
    assert verdict.kind == "unstable"


@pytest.mark.parametrize("structure", DELAY_STRUCTURES)
def test_random_loops_match_reference_roots(structure):
    kinds = set()
    for seed in range(12):
        case = create_neutral_case(seed, structure, is_static=seed % 2 == 0)
        verdict, unstable = assess_stability(case.build_loop()), case.count_unstable_poles(turns=30)
        kinds.add(verdict.kind)
        if verdict.kind == "unknown":
            assert (verdict.basis, unstable) == (InconclusiveReason.DELAY_SENSITIVE, 0)
        else:
            assert verdict.is_stable == (unstable == 0)
            assert verdict.unstable_poles in (None, unstable)
    assert kinds >= {"stable", "unstable"}


def test_single_delay_gain_margins_are_stability_limits():
    cases = (create_neutral_case(seed, "common") for seed in range(8))
    stable = [case for case in cases if case.count_unstable_poles(turns=30) == 0]
    assert len(stable) > 1
    for case in stable:
        for i, locus in enumerate(compute_margins(case.build_loop()).loops):
            assert case.with_gain(i, 0.997 * locus.gm).count_unstable_poles(turns=30) == 0
            assert case.with_gain(i, 1.003 * locus.gm).count_unstable_poles(turns=30) > 0


def test_margins_of_delayed_constant_matrix():
    """det F is `1 + 0.6(k + 1)z + 0.72k z^2`, and the locus `0.6z + 0.36z^2/(1 + 0.6z)` stays inside 1."""
    margins = compute_margins(make_design("0.6[1 1; -1 1]exp(-s)").loop)
    z = np.exp(1j * np.linspace(0, np.pi, 20001))
    peak = np.abs((1 + 0.6 * z) / (1 + 1.2 * z + 0.72 * z**2)).max()
    assert [(locus.gm, locus.delay_margin) for locus in margins.loops] == [
        (pytest.approx(1 / 0.72), None)
    ] * 2
    assert margins.peak_sensitivities == pytest.approx([peak] * 2, rel=1e-6)


def test_margins_are_withheld_for_several_delays():
    assert compute_margins(make_design(PLANTS["inputs"], [0.6, 0.6]).loop) is None


@pytest.mark.parametrize("seed", range(10))
def test_radius_proof_holds_only_below_one(seed):
    terms = np.random.default_rng(seed).normal(size=(2, 3, 3, 2)) @ [1, 1j]
    z = np.exp(2j * np.pi * np.linspace(0, 1, 2000))[:, None, None]
    terms /= np.abs(np.linalg.eigvals(terms[0] + z * terms[1])).max()
    for radius in (0.99, 1.0001):
        sums = PhasorSums(radius * np.array([terms, terms]), np.zeros((3, 3)), np.eye(2))
        assert prove_radius_below_one(sums, 2, 1000).holds == (radius < 1)
