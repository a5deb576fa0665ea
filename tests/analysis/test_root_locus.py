"""Root loci and asymptotes of any rational design."""

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.algebra.asymptotes import HighGainBehaviour
from mulcon.analysis.algebra.root_locus import get_root_locus
from tests.support.random_plants import create_random_loop
from tests.support.running import list_values, parse_complex_pairs, run_for_data, run_for_error


def run_for_asymptotes(commands):
    data = run_for_data(f"{commands}; asymptotes")
    return [parse_complex_pairs(list_values(data, key, "asymptotes")) for key in ("direction", "intercept")]


@pytest.mark.parametrize(
    ("design", "ranges"),
    [
        ("plant 1/(s(s+1)(s+2))", [[0, 6]]),
        ("plant (s+1)^2/s^3", [[0.5, None]]),
        ("plant 1/s^2", []),
        ("plant (1-s)/(s+2)", [[0, 1]]),  # through infinity
        ("plant 1/s; sample 0.5", [[0, 4]]),
        ("plant 1/(s-1); loop 1 = (s-1)/(s+1)", []),
        ("plant 1/(s-1); offset 0.25", [[0.75, None]]),
        ("plant 1/s^2; loop 1 pd 1 1 0", [[0, None]]),
        # Routh: s^3 + (1 + p)s^2 + (1 + p)s + 4.0001p has a narrow unstable gap round p = 1.
        ("plant (s^2+s+4.0001)/(s(s^2+s+1))", [[0, 0.99004987], [1.01005012, None]]),
    ],
)
def test_stable_ranges_match_routh(design, ranges):
    assert run_for_data(f"{design}; rlocus")["stable_ranges"] == [pytest.approx(ends) for ends in ranges]


@pytest.mark.parametrize("seed", (2, 3))
def test_stable_ranges_match_eigenvalues(seed):
    case = create_random_loop(seed, size=2, sampled=seed == 3)
    ranges = get_root_locus(case.build_design().loop).stable_ranges
    ends = [
        end * factor
        for stable_range in ranges
        for end in stable_range
        if 0 < end < 1e6
        for factor in (0.999, 1.001)
    ]
    for p in [*np.geomspace(0.01, 1000, 6), *ends]:
        assert (case.scale_gains(p).count_unstable_poles() == 0) == any(
            low < p < high for low, high in ranges
        )


def test_branches_are_continuous_closed_loop_poles():
    data = run_for_data("load rosenbrock; rlocus 10")
    branches = parse_complex_pairs(data["branches"])
    assert data["p"][-1] == 10
    assert np.abs(branches[:, -1] - (0.3753 + 2.488j)).min() < 1e-3
    assert (np.abs(np.diff(branches)) < 0.11 * (1 + np.abs(branches[:, 1:]))).all()
    assert parse_complex_pairs(data["zeros"]) == pytest.approx([1])


def test_siso_asymptotes():
    directions, intercepts = run_for_asymptotes("plant 8(s+4)/(s(s+1)(s+2)(s+7))")
    assert directions == pytest.approx([1 + 3**0.5 * 1j, -2, 1 - 3**0.5 * 1j])
    assert intercepts == pytest.approx([-2] * 3)


def test_mixed_order_asymptotes():
    design, p = "load evaporator; k1 [1 -0.73 0; 0 -1 0; 0 0 -1]", 1e7
    data = run_for_data(f"{design}; asymptotes")
    poles = parse_complex_pairs(run_for_data(f"{design}; k2 {p}; poles closed")["poles"])
    assert list_values(data, "order", "asymptotes") == [1, 1, 2, 2]
    for asymptote in data["asymptotes"]:
        point = p ** (1 / asymptote["order"]) * complex(*asymptote["direction"]) + complex(
            *asymptote["intercept"]
        )
        assert np.abs(poles - point).min() < 1e-3


@pytest.mark.parametrize(
    ("design", "is_stable"),
    [
        ("plant 1/((s+1)(s+2))", True),
        ("plant (s+4)/(s(s+1)(s+2))", False),  # by its intercept
        ("plant (s-1)/((s+1)(s+2))", False),  # by its zero
        ("plant 1/(s+1)^3", False),
        ("plant 1/s^2", False),
        ("plant [1/(s+1), 2/(s+3); 0, 1/(s+2)]", True),
        ("plant 1/(s+1); sample 0.1", False),
    ],
)
def test_stability_at_high_gain(design, is_stable):
    assert run_for_data(f"{design}; asymptotes")["stable_at_high_gain"] is is_stable


def test_defective_eigenvalue_has_no_intercept():
    data = run_for_data("plant [1/(s+1), 1/(s+1); 1/(s+2)^2, 1/(s+3)]; asymptotes")
    assert list_values(data, "intercept", "asymptotes") == [None, None]


def test_pade_approximates_gain_limit():
    assert "rlocus pade 2" in run_for_error("plant exp(-s)/s; rlocus")
    result = Session().run("plant exp(-s)/s; rlocus pade 4")
    assert result.data["stable_ranges"] == [pytest.approx([0, np.pi / 2], rel=1e-5)]
    assert "Pade order 4" in result.figure.title


@pytest.mark.parametrize(
    ("plant", "patterns"),
    [
        ("1/(s+1)^30; k2 0.5", {30: (0.5, -1)}),
        ("1/(s+1)^200", {200: (1, -1)}),
        ("1/((s+1)^12(1e-4s+1)^12(1e4s+1)^6)", {30: (1e24, -120012.0006 / 30)}),
        ("1/((s+1)^150(s+1e6))", {151: (1, -1000150 / 151)}),
        ("[1/(s+1), 0; 0, 3/(s+2)^30]", {1: (1, -1), 30: (3, -2)}),
        ("[1 1; 1 1]/(s+1)^30", {30: (2, -1)}),
        ("[1/(s+1), 1/(s+2)^3; 0.3/(s+1)^28, 2/(s+1)^26]", {1: (1, -1), 26: (2, -1)}),
    ],
)
def test_high_relative_degree_asymptotes(plant, patterns):
    """For each order: the gain at high frequency, and the poles' sum minus the zeros', over the order."""
    data = run_for_data(f"plant {plant}; asymptotes")
    assert data["stable_at_high_gain"] is False
    assert list_values(data, "order", "asymptotes") == [order for order in patterns for _ in range(order)]
    for asymptote in data["asymptotes"]:
        gain, intercept = patterns[asymptote["order"]]
        assert complex(*asymptote["direction"]) ** asymptote["order"] == pytest.approx(-gain)
        assert complex(*asymptote["intercept"]) == pytest.approx(intercept)


@pytest.mark.parametrize(
    ("plant", "zeros"),
    [
        ("1/(s+1)^30", []),
        ("[1 2; 3 4]/(s+1)^25", []),
        ("(s+3)(s+0.01)/((s+1)^40(s+100)^3)", [-3, -0.01]),
        ("(s+2)^6/(s+1)^60", [-2] * 6),
        ("(s+2)^20/(s+1)^21", [-2] * 20),
    ],
)
def test_high_order_branches_end_on_zeros(plant, zeros):
    result = Session().run(f"plant {plant}; asymptotes")
    assert np.sort_complex(parse_complex_pairs(result.data["zeros"])) == pytest.approx(zeros)
    assert not result.warnings


def test_ill_conditioned_zeros_warn():
    result = Session().run("plant (s+2)^4(s+2.1)^4/(s+1)^9; asymptotes")
    is_accurate = np.sort_complex(parse_complex_pairs(result.data["zeros"])) == pytest.approx(
        [-2.1] * 4 + [-2] * 4, 1e-4
    )
    assert is_accurate != any("round-off may have moved the zeros" in warning for warning in result.warnings)


def test_thirty_equal_lags_gain_limit():
    data = run_for_data("plant 1/(s+1)^30; k2 0.5; rlocus")
    assert data["stable_ranges"] == [[0, pytest.approx(2 / np.cos(np.pi / 30) ** 30)]]


def test_verdict_overrides_asymptotes(monkeypatch):
    monkeypatch.setattr(HighGainBehaviour, "is_stable", lambda self, period: True)
    assert run_for_data("plant 1/(s+1)^3; asymptotes")["stable_at_high_gain"] is False
