"""The circle, Popov and Tsypkin criteria, against textbook values and their inequalities."""

import itertools

import numpy as np
import pytest

import mulcon
from tests.support.designs import WOOD_BERRY
from tests.support.measuring import evaluate_wood_berry, format_response_csv
from tests.support.running import run_for_data, run_for_error

W = np.geomspace(1e-3, 100, 6000)
S = 1j * W[:, None, None]


@pytest.mark.parametrize(
    ("commands", "circle", "popov"),
    [
        ("plant 1/(s+1)^3", 4, 8),
        ("plant 1/(s+1)^3; minor 1", 2, 4),
        ("plant 1/(s+1)^2", 8, None),
        ("plant -1/(s+1)", 1, 1),
        ("plant 0.5exp(-s)", 2, 2),
        ("plant exp(-s)/(s+1); loop 1 pi 0.5 1", 2.00115, np.pi),
        ("plant 1/(s(s+1)^2)", 0.501, 2),
        ("plant 1/((s^2+0.0001s+1)(s+1))", 1.6569e-4, 2.0001e-4),
        ("plant 1/(z-0.5) dt 1", 1.5, 1.5),
    ],
)
def test_known_single_loop_sectors(commands, circle, popov):
    result = run_for_data(f"{commands}; sector")
    assert result["circle"] == pytest.approx(circle, rel=1e-4)
    assert result["popov"] is None if popov is None else 0.9999 * popov < result["popov"] <= popov


def compute_upper_edge(loop, lower, d, q):
    """Return the upper edge for `loop` from the textbook inequality, with the multipliers `d` and `q`."""
    m = np.linalg.solve(np.eye(len(d)) + lower * loop, loop)
    weighted = np.sqrt(np.divide.outer(d, d)) * (1 + S * np.array(q)[:, None]) * m
    return lower - 2 / np.linalg.eigvalsh(weighted + weighted.conj().mT).min()


def test_multipliers_are_valid_and_locally_optimal():
    result = run_for_data("load wood-berry; loop 1 pi 0.4 10; loop 2 pi -0.07 20; sector from 0.05")
    loop = np.array([[0.4], [-0.07]]) * (1 + 1 / (S * [[10], [20]])) * evaluate_wood_berry(W)
    d, q = (np.array(result["multipliers"][name]) for name in "dq")
    assert result["popov"] <= compute_upper_edge(loop, 0.05, d, q) < 1.001 * result["popov"]
    for a, b, c in itertools.product((0.9, 1.1), repeat=3):
        assert compute_upper_edge(loop, 0.05, d * [1, a], q * [b, c]) < result["popov"]


@pytest.mark.parametrize(
    ("plant", "k1", "period"),
    [
        (WOOD_BERRY, "[0.5 0; 0 -0.08]", None),
        (WOOD_BERRY, "[0.2+0.005/s, 0; 0, -0.03-0.0005/s]", 1),
        ("[1/(s+1)^3, 2exp(-s)/(3s+1)]", "[0.5+0.2/s; 0.1]", None),
    ],
)
def test_linear_gains_in_sector_are_stable(plant, k1, period):
    design = mulcon.plant(plant).k1(k1).sample(period)
    result = design.sector()
    assert result.lower < result.circle <= result.popov <= (result.tsypkin or result.popov) < np.inf
    rows = [row.replace(",", " ").split() for row in k1.strip("[]").split(";")]
    for gains in itertools.product((result.lower, result.tsypkin or result.popov), repeat=2):
        scaled = [[f"{gain}*({entry})" for entry in row] for gain, row in zip(gains, rows)]
        assert design.k1(scaled).stability().verdict == "stable"


def test_tsypkin_matches_multiplier_scan():
    z, lower = np.exp(1j * np.linspace(1e-4, np.pi, 4000)), 0.2
    loop = 0.1 * (z + 0.5) / ((z - 1) * (z - 0.6))
    m = loop / (1 + lower * loop)
    levels = [
        (-m - q * (1 - 1 / z) * m / (1 + lower * loop).conj()).real.max() for q in np.arange(0, 9, 0.01)
    ]
    result = mulcon.plant("0.1(z+0.5)/((z-1)(z-0.6))", dt=1).sector(lower)
    assert result.tsypkin == pytest.approx(lower + 1 / min(levels), rel=3e-3)
    assert result.popov == result.circle == pytest.approx(lower + 1 / levels[0], rel=1e-4)


def test_sector_is_independent_of_input_units():
    plain = run_for_data("plant [1/(s+1)^3, 0.5/(s+2); -0.4/(s+1), 1/(s+1)^2]; sector")
    scaled = run_for_data("plant [1/(s+1)^3, 5e5/(s+2); -0.4/(s+1), 1e6/(s+1)^2]; k2 1 1e-6; sector")
    assert [scaled["circle"], scaled["popov"]] == pytest.approx([plain["circle"], plain["popov"]], rel=1e-4)


def test_measured_data_give_slightly_narrower_sector(tmp_path):
    (tmp_path / "g.csv").write_text(format_response_csv())
    model, result = (
        run_for_data(f"load '{name}'; k2 0.56 -0.085; sector") for name in ("wood-berry", tmp_path / "g.csv")
    )
    assert all(0.97 * model[key] < result[key] < model[key] for key in ("circle", "popov"))


def test_unstable_plant_requires_lower_edge():
    assert "sector from" in run_for_error("plant 30/((s-1)(s+10)); sector")
    assert "unstable at a gain of 0.2" in run_for_error("plant 30/((s-1)(s+10)); sector from 0.2")
    loop = 30 / ((S - 1) * (S + 10))
    result = run_for_data("plant 30/((s-1)(s+10)); sector from 0.5")
    assert result["circle"] == pytest.approx(compute_upper_edge(loop, 0.5, [1], [0]), rel=1e-4)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("plant 1/(s+1); loop 1 = s^2+1; sector", "rises without limit"),
        ("plant 1/s; sector from 0", "on the imaginary axis"),
        ("plant 1/s; k2 -1; sector", "is unstable"),
        ("plant [1/(s+1), 1]; sector", "needs a K1"),
    ],
)
def test_violated_conditions_are_rejected(commands, message):
    assert message in run_for_error(commands)
