"""Verdicts and counts of unstable poles, against closed-loop eigenvalues and known answers."""

import math

import numpy as np
import pytest
from scipy import linalg

import mulcon
from mulcon.analysis.nyquist.stability import assess_stability, classify_by_winding
from mulcon.analysis.nyquist.sweep import InconclusiveReason
from mulcon.analysis.nyquist.theorems import evaluate_dominance_theorems
from mulcon.model.argument_principle import CharacteristicFunction
from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.notation import parse_expression, parse_matrix
from mulcon.model.realization import Realization
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.system import StateSpace
from mulcon.model.timebase import Sampling
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.ill_conditioned_loops import generate_ill_conditioned_loop
from tests.support.random_plants import PLANT_FAMILIES, PLANT_FORMS, create_random_loop
from tests.support.running import run_for_data

PI = LoopController(1.0, 1.0)


def classify_both_ways(design):
    """Return the set of verdicts on `design` by the default method and by the winding alone."""
    verdicts = (assess_stability(design.true_loop), classify_by_winding(design.true_loop))
    return {(v.kind, v.unstable_poles) for v in verdicts}


def build_expected_verdicts(unstable):
    """Return the result of `classify_both_ways` for a loop with `unstable` unstable poles."""
    return {("unstable" if unstable else "stable", unstable)}


@pytest.mark.parametrize("sampled", [False, True], ids=["continuous", "sampled"])
@pytest.mark.parametrize("delayed", [False, True], ids=["undelayed", "delayed"])
@pytest.mark.parametrize("family", PLANT_FAMILIES)
def test_random_loops_match_reference_eigenvalues(family, delayed, sampled):
    seeds = ([k, PLANT_FAMILIES.index(family), delayed, sampled] for k in range(10))
    cases = (
        create_random_loop(s, family, PLANT_FORMS[sum(s) % 3], delayed=delayed, sampled=sampled)
        for s in seeds
    )
    decided = ((case, unstable) for case in cases if (unstable := case.count_unstable_poles()) is not None)
    for _ in range(2):
        case, unstable = next(decided)
        assert classify_both_ways(case.build_design()) == build_expected_verdicts(unstable)


@pytest.mark.parametrize(
    ("plant", "gains", "unstable"),
    [
        (WOOD_BERRY, [1, -1], 2),
        (WOOD_BERRY, [2.0, -0.085], 0),
        (WOOD_BERRY, [2.05, -0.085], 2),
        ("(s^2+11s+10)/((0.01s+1)(s^2+1))", [1], 0),
        ("1/(s^3(s+1))", [1], 2),
        ("0.25(30s+0.6)(0.04s^2+0.0001s+1.1)exp(-s)/((s^2+0.03s+254.9)(s^2+s+0.25))", [1], 2),
        ("[1 1; 1 1]/(s-1)", [1, 1], 0),
        ("[0, 1/(1e-10s^2+s+1); 1/(s+4), 0]", [1, 1], 0),
        ("exp(-s)", [0.999], 0),
        ("exp(-s)/(s-0.5)", [0.499], 1),
        ("exp(-s)/(s-0.5)", [0.501], 0),
        ("exp(-s)/(s-0.5)", [1.268], 0),
        ("exp(-s)/(s-0.5)", [1.269], 2),
        ("exp(-100s)/(0.1s+1)", [0.9], 0),
        ("exp(-100s)/(0.1s+1)", [1.05], 102),
        ("exp(-1000s)/(0.001s+1)", [0.99], 0),
        # Closed-loop poles close to an open-loop pole on the axis, on either side.
        ("exp(-s)/(s^2+1)", [-1e-6], 0),
        ("exp(-s)/(s^2+1)", [1e-6], 2),
        ("exp(-s)/s", [1e-12], 0),
        ("exp(-s)/s", [-1e-12], 1),
        # Unstable poles that are nearly cancelled or very slow.
        ("(s-1.0000001)exp(-0.1s)/((s-1)(s+1))", [1], 1),
        ("exp(-s)/(s-1e-14)", [1e-15], 1),
        ("[1, 0; 0, exp(-1000s)]/(s-1)", [2, 0.1], 1),
        # Poles that the terms of a sum cancel.
        ("(1-exp(-s))/s", [1], 0),
        ("(1-exp(-s))/s", [-1.01], 1),
        ("(1-exp(1-s))/(s-1)", [0.3], 0),
        # A closed-loop pole far beyond every corner, and improper loops.
        ("[0, 1e9, 0; -1/(s+1), 0, 0; 0, 0, exp(-s)/(s+1)]", [1, 1, 1], 0),
        ("[0, 1e9, 0; 1/(s+1), 0, 0; 0, 0, exp(-s)/(s+1)]", [1, 1, 1], 1),
        ("1-s", [1], 1),
        ("(s+2)^30", [1], 0),
    ],
)
def test_known_pole_counts(plant, gains, unstable):
    assert classify_both_ways(make_design(plant, gains)) == build_expected_verdicts(unstable)


@pytest.mark.parametrize("speed", np.geomspace(1, 1.15, 4))
def test_peak_between_tail_samples_is_detected(speed):
    """Sixfold poles, too well damped to count as a resonance, lift the gain to 1.02 in a narrow band."""
    peak = (2 * 0.31 * math.sqrt(1 - 0.31**2)) ** -6
    plant = f"exp(-300s)/(1e-3s+1)/((s/{speed})^2+0.62s/{speed}+1)^6"
    assert assess_stability(make_design(plant, [1.02 / peak]).loop).kind == "unstable"
    assert assess_stability(make_design(plant, [0.98 / peak]).loop).kind == "stable"


@pytest.mark.parametrize(
    "design",
    [
        make_design("1/s^2"),
        make_design("8/(s+1)^3"),
        make_design("exp(-s)/s", [math.pi / 2]),
        make_design("exp(-s)/(s-0.5)", [0.5]),
        make_design("exp(-s)"),
        make_design("exp(-s)/(s^2+1)", [0]),
        make_design("s exp(-s)/(s+1)^2", controllers=(PI,)),
        make_design("[1 1; 1 1]/(s+1)", controllers=(PI, PI)),
        make_design("[1 1; 1 1]exp(-0.1s)/(s+1)", controllers=(PI, PI), sampling=Sampling(0.07)),
        make_design("2/s", sampling=Sampling(1)),
        make_design("0.1/(s^2+1)", sampling=Sampling(2 * math.pi)),
    ],
)
def test_axis_pole_is_marginal(design):
    assert classify_both_ways(design) == {("marginal", 0)}


@pytest.mark.parametrize("delay", [0, 0.1])
@pytest.mark.parametrize(
    ("hidden", "expected"),
    [([[0]], ("marginal", 0)), ([[0, 1], [-1, 0]], ("marginal", 0)), ([[0.01]], ("unstable", 1))],
)
def test_uncontrollable_mode_is_counted(hidden, expected, delay):
    a = linalg.block_diag(-1.0, -2.0, hidden)
    q = np.linalg.qr(np.random.default_rng(0).normal(size=a.shape))[0]
    matrices = Realization(q @ a @ q.T, q[:, :2], (q + 0.1 * q[:, -1:])[:, :2].T, np.zeros((2, 2)))
    assert classify_both_ways(make_design(StateSpace(matrices, entry_delays=np.full((2, 2), delay)))) == {
        expected
    }


@pytest.mark.parametrize("plant", ["3/(s-1)", "3exp(-0.1s)/(s-1)"])
def test_unstable_cancellation_is_detected(plant):
    canceller = "(s-1)/(s+1)"
    assert classify_both_ways(
        make_design(plant, controllers=(LoopController.from_expression(parse_expression(canceller)),))
    ) == build_expected_verdicts(1)
    assert classify_both_ways(make_design(plant, k1=parse_matrix(canceller))) == build_expected_verdicts(1)


@pytest.mark.parametrize(
    ("plant", "reason"),
    [
        ("1.1exp(-s)", InconclusiveReason.GAIN_AT_INFINITY),
        ("0.01(s+1)exp(-s)", InconclusiveReason.GAIN_AT_INFINITY),
        ("(1.01s+0.1)exp(-s)/(s+1)", InconclusiveReason.GAIN_AT_INFINITY),
        ("1.5exp(-1000s)/(0.001s+1)", InconclusiveReason.TOO_MANY_TURNS),
        ("-(s+2)/(s+1)", InconclusiveReason.ILL_POSED),
    ],
)
def test_instability_is_detected_without_pole_count(plant, reason):
    verdict = assess_stability(make_design(plant).loop)
    assert (verdict.kind, verdict.unstable_poles, verdict.basis) == ("unstable", None, reason)


def test_delay_sensitive_loop_is_unknown():
    assert assess_stability(make_design("0.5exp(-s)+0.6exp(-2s)").loop).kind == "unknown"


def test_decoupler_cancels_large_delayed_gains():
    design = make_design("[1 2; 3 4]exp(-s)", [0.9, 0.9], k1=parse_matrix("[-2 1; 1.5 -0.5]"))
    assert classify_both_ways(design) == build_expected_verdicts(0)


@pytest.mark.parametrize("weakness", [1e-3, 1e-5, 1e-7])
def test_numerically_singular_k1_leaves_integrator_marginal(weakness):
    k1 = parse_matrix(f"[-0.21 -0.09; 0.21 0.09]/{weakness}")
    design = make_design(f"[1 1; 1 {1 + weakness}]exp(-0.1s)/(s+1)", k1=k1, controllers=(PI, PI))
    assert classify_both_ways(design) == {("marginal", 0)}


def test_verdict_uses_true_sampled_loop():
    design = make_design("1/s", [2.5], sampling=Sampling(1, "hold"))
    assert assess_stability(design.loop).is_stable
    assert classify_both_ways(design) == build_expected_verdicts(1)


@pytest.mark.parametrize(("gain", "unstable"), [(-1.000001, 0), (-0.999999, 1)])
def test_nearly_ill_posed_loop_is_counted(gain, unstable):
    """The first loop's pole is at `-(1 + 3k)/(1 + k)`."""
    assert classify_both_ways(
        make_design("[(s+3)/(s+1), 0; 0, exp(-s)/(s+1)]", [gain, 1])
    ) == build_expected_verdicts(unstable)


def test_small_determinant_is_not_ill_posed():
    entries = ["exp(-s)/(s+1)", *["-0.99"] * 7]
    rows = (", ".join(entry if i == j else "0" for j in range(8)) for i, entry in enumerate(entries))
    assert classify_both_ways(make_design(f"[{'; '.join(rows)}]")) == build_expected_verdicts(0)


def test_unit_gain_at_infinity_is_marginal_only_without_unstable_poles():
    """The resonance lifts the gain to 4 for many turns, far from both ends of the contour."""
    resonant = "exp(-s)s(s^2+200s+1e6)/((s+5000)(s^2+10s+1e6))"
    assert assess_stability(make_design(resonant).loop).kind in ("unstable", "unknown")
    assert assess_stability(make_design("exp(-s)(s+0.5)/(s+1)").loop).kind == "marginal"


def test_huge_gain_needs_few_evaluations(monkeypatch):
    """Once its own dead time has died away, the first row is twice the second."""
    plant = "[2exp(-0.01s)+exp(-s), 6exp(-0.01s); exp(-0.01s), 3exp(-0.01s)]/(s+1)"
    points, log = [], CharacteristicFunction.evaluate_log
    monkeypatch.setattr(
        CharacteristicFunction, "evaluate_log", lambda self, s: points.append(len(s)) or log(self, s)
    )
    assert assess_stability(make_design(plant, [1e20, 1e20]).loop).kind in ("unstable", "unknown")
    assert sum(points) < 30_000


@pytest.mark.parametrize(
    ("design", "by_diagonal", "by_exact_loci"),
    [
        (make_design("1/(s-1)"), [None], [None]),
        (make_design("8/(s+1)^3"), [None], [None]),
        (make_design("2/(s-1)"), [1], [1]),
        # Stable, but the first loop alone has a pole at s = 0, and then at z = -1.
        (make_design("[-1/(s+1), 1/(s+1); -1/(s+1), 1/(s+2)]"), [None, 0], [0, None]),
        (make_design("[1, 0.5; -1, -0.5]exp(-s)", sampling=Sampling(1)), [None, 0], [0, None]),
    ],
)
def test_locus_through_critical_point_has_no_count(design, by_diagonal, by_exact_loci):
    theorems = evaluate_dominance_theorems(design.loop)
    assert (theorems.diagonal_counts, theorems.exact_locus_counts) == (by_diagonal, by_exact_loci)


@pytest.mark.parametrize("delay", [0, 1.5])
def test_ill_conditioned_poles_are_not_marginal(delay):
    """`0.1/(s+1)^30` in companion form: stable, as its gain is below one."""
    a = linalg.companion(np.poly(-np.ones(30)))
    matrices = Realization(a, np.eye(30, 1), np.eye(30)[-1:], np.zeros((1, 1)))
    design = make_design(StateSpace(matrices, entry_delays=np.full((1, 1), delay)), [0.1])
    assert assess_stability(design.loop).kind in ("stable", "unknown")


@pytest.mark.parametrize(
    ("family", "seed", "retuning_count", "expected"),
    [
        ("repeated roots", 12, 3, 2),
        ("repeated roots", 225, 2, 3),
        ("repeated roots", 337, 1, 4),
        ("multiplied out", 356, 5, 5),
    ],
)
def test_slow_unstable_pole_beside_integrator_is_counted(family, seed, retuning_count, expected):
    loop, rng = generate_ill_conditioned_loop(family, seed), np.random.default_rng(seed)
    retuned = [loop.perturb_gains(rng) for _ in range(retuning_count)][-1]
    assert (retuned.compute_exact_closed_loop_poles().real > 0).sum() == expected
    assert assess_stability(retuned.design.true_loop).unstable_poles == expected


@pytest.mark.parametrize(("gain", "expected"), [(-1e-6, ("unstable", 1)), (1e-6, ("stable", 0))])
def test_slow_pole_sign_decides_verdict(gain, expected):
    """The plant is `R diag(1/s^2, gain/(s+1)) R'` for a rotation R, so a pole is at `s = -0.1 gain`."""
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    fast, slow = (np.outer(column, column).round(2) for column in rotation.T)
    rows = [
        [f"({fast[i, j]}(s+0.1)/s^2+({gain * slow[i, j]:.4g})/(s+1))*exp(-0.1s)" for j in range(2)]
        for i in range(2)
    ]
    result = mulcon.plant(rows).loop(1, "pi", 1, 10).loop(2, "pi", 1, 10).stability()
    assert (result.verdict, result.unstable_poles) == expected


@pytest.mark.parametrize("size", [2, 4])
def test_uncontrollable_integrators_stay_marginal(size):
    design = mulcon.plant([["0.1exp(-s)/(s+1)"] * size] * size)
    for i in range(size):
        design = design.loop(i + 1, "pi", 0.5, 2)
    assert (design.stability().verdict, design.stability().unstable_poles) == ("marginal", 0)


def test_ambiguous_pole_order_gives_no_count():
    result = run_for_data("plant [1 1; 1 1.000000001]/(s-1); k2 0.1 0.1; stability")
    assert (result["verdict"], result["unstable_poles"]) == ("unstable", None)


@pytest.mark.parametrize(("error", "expected"), [(1e-15, 1), (1e-3, None)])
def test_uncertain_pole_sign_gives_no_count(error, expected):
    poles = Spectrum(np.array([1e4, -1, 1e-16], complex), np.array([1e-9, 1e-9, error]))
    assert poles.unstable_count == expected


def test_stiff_inner_loop_gives_no_wrong_count():
    """The poles of A are near -2e12, 0.001 and 1, and the feedback is too weak to move them."""
    a = [[-1e12, 1e12, 0], [1e12, -1e12 + 2e-3, 1], [0, 0, 1]]
    result = mulcon.plant({"A": a, "B": [[1], [0], [1]], "C": [[1, 0, 1]]}).minor("1e-6").k2(1e-6).stability()
    assert result.verdict == "unstable"
    assert {result.unstable_poles, result.open_loop_unstable_poles} <= {2, None}
