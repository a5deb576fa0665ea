"""Verdicts on plants with rounded coefficients, or with poles that their entries nearly share."""

import json
import re
from collections import Counter
from decimal import Decimal

import numpy as np
import pytest
from pytest import approx

from mulcon import Session
from tests.support.rounded_plants import classify_rounded_case, generate_rounded_case
from tests.support.running import parse_complex_pairs, run_for_data

CLOSE_POLES = {"N": [["-5.39s-26.1", "2.98s+14.1"], ["-0.63s-3.91", "-1.48s-8.94"]], "d": "s^2+10.9s+29.2"}
EIGHT_DIGITS = {
    "N": [
        ["-0.44665147s-0.0097368563", "-1.8188425s-5.6605869"],
        ["-0.33982598s+0.18558837", "-0.30769634s-1.0734143"],
    ],
    "d": "s^2+2.2960668s-2.2073764",
}
#: The refit is singular, and the matrix as given is not: its eigenvalues are 2.01 and 0.01.
NEARLY_SINGULAR = {"N": [["1.01", "1"], ["1", "1.01"]], "d": "s-1"}


@pytest.fixture
def load(tmp_path):
    """A function that writes a plant document, and returns the command that loads it."""

    def write_plant(document):
        (tmp_path / "p.json").write_text(json.dumps(document))
        return f"load '{tmp_path / 'p.json'}'; "

    return write_plant


def test_refit_preserves_close_poles(load):
    commands = load(CLOSE_POLES) + "k2 1.1 -1.9; "
    assert run_for_data(commands + "stability")["verdict"] == "unstable"
    assert run_for_data(commands + "poles closed")["poles"][0] == [approx(0.387, abs=1e-3), 0]


def test_eight_digit_coefficients_give_declared_order(load):
    commands = load(EIGHT_DIGITS) + "k2 0.13 -2.71; "
    assert run_for_data(commands + "stability")["verdict"] == "stable"
    assert parse_complex_pairs(run_for_data(commands + "poles closed")["poles"]) == approx(
        [-0.3155, -2.756], rel=1e-3
    )
    assert run_for_data(commands + "zeros")["zeros"] == []


def test_load_reports_refit_error(load):
    session = Session()
    stated = re.search(r"by up to ([\d.]+)%", session.run(load(NEARLY_SINGULAR)).warnings[0])[1]
    ratios = parse_complex_pairs(session.run("response 1").data["G"]) * (1j - 1) / [[1.01, 1], [1, 1.01]]
    assert float(stated) == approx(100 * np.abs(ratios - 1).max(), rel=0.05)


@pytest.mark.parametrize(
    "setting", ["", "sample 0.001; ", "k1 [1 0; 0 1]exp(-0.001s); ", "minor [0.1 0; 0 0.1]; "]
)
def test_verdict_must_survive_refit(load, setting):
    """As given, the second mode is at `1 - 0.01k`, so it crosses the axis at a gain of 100."""
    plant = load(NEARLY_SINGULAR) + setting
    assert run_for_data(plant + "k2 2; stability")["verdict"] == "stable"
    assert run_for_data(plant + "k2 0.2; stability")["verdict"] == "unstable"
    result = Session().run(plant + "k2 200; stability")
    assert result.data["verdict"] == "unknown"
    assert "depends on the rounding" in result.blocks[0].text


def test_margins_changed_by_refit_have_warning(load):
    plant = load(NEARLY_SINGULAR)
    reactor = Session().run("load reactor; k1 [-100 0; -1.6 1]; k2 0.15; margins")
    assert [warning.partition(":")[0] for warning in reactor.warnings] == ["this design is fragile"]
    *_, refit_warning, common_delay = Session().run(plant + "k2 80; margins").warnings
    assert "N/d as given has" in refit_warning
    assert "in all inputs at once" in common_delay


@pytest.mark.parametrize(
    "matrix",
    [
        "[1 1; 1 1.000000001]/(s-1)",
        "[1 1; 1 0.99999999999]/s",
        "[1e6 1; 1 1.000000001e-6]/(s-1)",
        "[1/(s-1), 1/(s-1); 1/(s-1), 1/(s-1.000000001)]",
        "[1 1; 1 1.000000001]exp(-0.01s)/(s-1)",
    ],
)
def test_ambiguous_pole_prevents_stable_verdict(matrix):
    session = Session()
    assert "once or twice" in session.run(f"plant {matrix}").warnings[0]
    result = session.run("k2 2; stability")
    assert result.data["verdict"] == "unknown"
    assert "once or twice" in result.blocks[0].text
    assert session.run("k2 -2; stability").data["verdict"] == "unstable"


def test_ambiguous_pole_counts_in_k1_unless_stable_or_declared(load):
    nearly_singular = "[1 1; 1 1.000000001]"
    assert (
        run_for_data(f"plant [1 0; 0 1]; k1 {nearly_singular}/(s-1); k2 2; stability")["verdict"] == "unknown"
    )
    assert run_for_data(f"plant {nearly_singular}/(s+1); k2 2; stability")["verdict"] == "stable"
    assert run_for_data(load({"N": nearly_singular, "d": "s-1"}) + "k2 2; stability")["verdict"] == "stable"


@pytest.mark.parametrize("seed", range(12))
def test_rank_one_residue_counts_once_in_any_units(seed):
    rng = np.random.default_rng(seed)
    left, right = (
        [Decimal(f"{rng.uniform(1, 9):.3f}e{rng.integers(-9, 9)}") for _ in range(3)] for _ in "lr"
    )
    rows = "; ".join(", ".join(f"{a * b:e}" for b in right) for a in left)
    pole = ["(s-0.3)", "s", "(s^2-0.1s-0.02)", "(3s^2+0.7)"][seed % 4]
    session = Session()
    assert not session.run(f"plant [{rows}]/{pole}").warnings
    assert len(session.run("poles").data["poles"]) == 1 + ("^2" in pole)


@pytest.mark.parametrize(
    "plant",
    [
        "[0.3333 0.1429; 0.7778 0.3333]/s",
        "[0.3333 0.1429; 0.7778 0.3333]/(s^2+2)",
        "[0.3333 0.1429; 0.7778 0.3333]/(s^3+1.732s^2+1.414s+2.449)",
        "[1/(s^2+2), 1/(s^2+2.001); 1/(s+1), 1/(s^2+2.001)]",
        "[0.3333 0.1429; 0.7778 0.3333]/(z-1) dt 0.1",
        "[1/(z^2-1.819z+0.8187), 1/(z^2-1.741z+0.7408)] dt 0.1",
    ],
)
def test_nearly_coincident_boundary_poles_have_warning(plant):
    assert "nearly coincide" in Session().run(f"plant {plant}").warnings[0]


@pytest.mark.parametrize(
    "plant", ["[1/s, 0; 0, 1/s]", "[1 2; 3 4]/(s^2+1)", "1/((s^2+1)(s^2+1.01))", "[1 1; 1 1.001]/(s+1)"]
)
def test_distinct_or_stable_poles_have_no_warning(plant):
    assert not Session().run(f"plant {plant}").warnings


def test_random_rounded_plants_have_correct_verdicts(tmp_path):
    outcomes = Counter(
        classify_rounded_case(generate_rounded_case(np.random.default_rng(seed)), tmp_path)
        for seed in range(24)
    )
    assert not any(name.startswith(("WRONG", "unknown")) for name in outcomes), outcomes
    assert min(outcomes["right: stable"], outcomes["right: unstable"]) >= 6
