"""Poles, zeros and verdicts of plants for which expanded polynomials or plain eigenvalues fail."""

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis import roots
from mulcon.analysis.algebra.factoring import EntryFactorizer, IllConditionedFactors
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.expressions.rational import ZeroPoleGain
from tests.support.designs import make_design
from tests.support.flexible import FlexibleStructure
from tests.support.ill_conditioned_loops import (
    ILL_CONDITIONED_FAMILIES,
    check_loop_against_exact,
    generate_ill_conditioned_loop,
)
from tests.support.random_plants import compute_root_mismatch
from tests.support.running import approx_all_printed, parse_complex_pairs, run_for_data

A, B = "(1/(s^2+0.01s+1)+1/(s^2+0.03s+9))", "1/(s^2+0.02s+4)"
WIDE_PRODUCT = (
    "(s^2+0.14s+49)(s^2+1.4s+4900)(s^2+4s+40000)(s^2+10s+250000)(s^2+18s+810000)/((s^2+0.06s+9)"
    "(s^2+0.4s+400)(s^2+2s+10000)(s^2+6s+90000)(s^2+14s+490000)(s^2+20s+1000000))"
)


def run_for_accurate_roots(commands, key):
    """Run `commands` and return the roots under `key`, asserting that none is doubtful."""
    result = Session().run(commands)
    assert not result.warnings
    assert not any(result.data["doubtful"])
    return parse_complex_pairs(result.data[key])


def compute_mode_roots(*pairs):
    return np.concatenate([np.roots([1, *pair]) for pair in pairs])


@pytest.mark.parametrize("stiffnesses", [1 + np.arange(9) / 100, np.arange(1, 27) ** 2])
def test_sum_of_stable_modes_is_stable(stiffnesses):
    plant = "plant " + "+".join(f"1/(s^2+0.01s+{c:g})" for c in stiffnesses)
    result = run_for_data(f"{plant}; stability")
    assert (result["verdict"], result["open_loop_unstable_poles"]) == ("stable", 0)
    assert run_for_accurate_roots(f"{plant}; poles", "poles").real == pytest.approx(
        [-0.005] * 2 * len(stiffnesses)
    )


@pytest.mark.parametrize(
    ("plant", "zeros"),
    [
        (f"[{A}+{B}, {A}-{B}; {A}-{B}, {A}+{B}]", compute_mode_roots((0.02, 5))),
        (WIDE_PRODUCT, compute_mode_roots((0.14, 49), (1.4, 4900), (4, 40000), (10, 250000), (18, 810000))),
    ],
)
def test_zeros_of_sums_and_products(plant, zeros):
    assert compute_root_mismatch(run_for_accurate_roots(f"plant {plant}; zeros", "zeros"), zeros) < 1e-10


@pytest.mark.parametrize(
    ("plant", "zeros"),
    [
        ("1/(s+1)^5; sample 0.001", "-23.18 -2.321 -0.4302 -0.04306"),
        ("1/(s+1)^8; sample 0.1", "-209.1 -12.77 -2.871 -0.9149 -0.2916 -0.06555 -0.004003"),
    ],
)
def test_sampling_zeros(plant, zeros):
    assert np.sort(run_for_accurate_roots(f"plant {plant}; zeros", "zeros")).tolist() == approx_all_printed(
        zeros
    )


@pytest.mark.parametrize(("controller", "count"), [("pid 3 3 1 0", 3), ("pd 1 2 0", 2)])
def test_repeated_closed_loop_pole_keeps_multiplicity(controller, count):
    poles = run_for_accurate_roots(f"plant 1/s^2; loop 1 {controller}; poles closed", "poles")
    assert poles == pytest.approx([-1] * count, rel=1e-12)


def test_triple_closed_loop_pole_with_dead_time():
    poles = run_for_accurate_roots(
        "plant exp(-s)/s; loop 1 pi 0.4611587920072035 5.828427124746187; poles closed", "poles"
    )
    assert poles[:3] == pytest.approx([np.sqrt(2) - 2] * 3, rel=1e-10)
    assert poles[3:5] == pytest.approx([-2.861 + 7.468j, -2.861 - 7.468j], abs=1e-3)


@pytest.mark.parametrize("time_constant", [1e-3, 1, 500, 1e5])
@pytest.mark.parametrize("gain", [0.9, 1.49, 40])
def test_lag_chain_verdict_is_independent_of_time_unit(time_constant, gain):
    poles = gain ** (1 / 18) * np.exp(1j * np.pi * np.arange(1, 36, 2) / 18) - 1
    result = assess_stability(make_design(f"1/({time_constant}s+1)^18", [gain]).loop)
    assert result.unstable_poles == (poles.real > 0).sum()


@pytest.mark.parametrize(("matrix", "order"), [("[1 2; 3 4]", 120), ("[1 2; 2 4]", 60)])
def test_shared_pole_of_high_order_is_realized(matrix, order):
    plant, s = make_design(f"{matrix}/(s+1)^60").g, np.array([0.1j, 1j, 30j])
    assert plant.realization.order == order
    assert plant.realization.evaluate(s) == pytest.approx(plant.evaluate(s), rel=1e-10, abs=0)


@pytest.mark.parametrize(("size", "form"), [(2, "text"), (1, "state_space")])
def test_flexible_structure_with_hundred_modes(size, form):
    structure, gains = FlexibleStructure(size), np.full(size, -0.2)
    design = make_design(getattr(structure, form), gains)
    poles, zeros = roots.find_open_loop_poles(design.g)[0], roots.find_transmission_zeros(design.g)
    for result, expected in ((poles, structure.compute_poles()), (zeros, structure.compute_zeros())):
        assert result.is_complete
        assert not result.is_doubtful.any()
        assert compute_root_mismatch(result.values, expected) < 1e-10
    assert assess_stability(design.loop).is_stable
    result, is_first = compute_margins(design.loop).loops[0], np.arange(size) == 0
    for factor, is_stable in ((0.999, True), (1.001, False)):
        at_limit = gains * np.where(is_first, factor * result.gm, 1)
        assert (structure.compute_poles(at_limit).real.max() < 0) == is_stable
    loci = structure.compute_loci(
        np.array([crossing.frequency for crossing in result.gain_crossings]), gains
    )[:, 0]
    assert np.abs(loci) == pytest.approx(1)
    is_outside = np.abs(structure.compute_loci(np.linspace(0, 10, 10001), gains)[:, 0]) > 1
    assert sum(crossing.frequency < 10 for crossing in result.gain_crossings) == np.diff(is_outside).sum() > 0


def test_long_sum_of_modes_is_exported_in_state_space(tmp_path):
    for count, has_matrices in ((3, False), (20, True)):
        Session().run(f"plant {FlexibleStructure(1, count).text}; export '{tmp_path / 'modes.py'}'")
        assert ("ss(A, B, C, D" in (tmp_path / "modes.py").read_text()) == has_matrices


def test_scattered_roots_are_flagged():
    factoring = EntryFactorizer(make_design("(s+2)^4/((s+1)(s+3)(s+4)(s+5)(s+6))").g.realization)
    entry = factoring.factor_entry(0, 0)
    assert not isinstance(entry, IllConditionedFactors)
    ring = ZeroPoleGain(entry.gain, -2 + 1e-3 * np.array([1, 1j, -1, -1j]), entry.poles)
    assert factoring.has_ill_conditioned_roots(0, 0, ring)
    clustered = EntryFactorizer(make_design("(s+2)^4(s+2.1)^4/(s+1)^9").g.realization).factor_entry(0, 0)
    assert isinstance(clustered, IllConditionedFactors) != (
        compute_root_mismatch(clustered.zeros, [-2, -2.1] * 4) < 1e-4
    )


@pytest.mark.parametrize("family", ILL_CONDITIONED_FAMILIES)
def test_ill_conditioned_loops_match_exact_arithmetic(family):
    result = [check_loop_against_exact(generate_ill_conditioned_loop(family, seed)) for seed in range(2)]
    assert [item["verdict"] for item in result] == ["right"] * len(result)
    assert all(outcome != "WRONG" for item in result for outcome in item.values())
    assert any(item["zeros"] == "right" for item in result)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param("high relative degree", 82, id="a sampled row lost to round-off"),
        pytest.param("high relative degree", 145, id="no accurate value near the origin"),
        pytest.param("repeated roots", 141, id="a slow pole within the inner radius"),
        pytest.param("repeated roots", 144, id="zeros beyond the outer radius"),
        pytest.param("repeated roots", 332, id="a repeated zero that sampling splits"),
        pytest.param("multiplied out", 376, id="half of a weak mode seems hidden"),
        pytest.param("repeated roots", 32, id="eigenvalues and winding both fail"),
    ],
)
def test_roots_hidden_by_round_off_are_correct_or_flagged(family, seed):
    result = check_loop_against_exact(generate_ill_conditioned_loop(family, seed))
    assert result.pop("verdict") == "right"
    assert set(result.values()) <= {"right", "flagged"}
