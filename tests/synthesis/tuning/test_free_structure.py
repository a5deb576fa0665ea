"""`tune free`, against the built-in forms and closed-form optima."""

import pytest

import mulcon
from mulcon import Session
from tests.support.running import run_for_data, run_for_error

LAG = "plant exp(-0.5s)/((2s+1)(s+1)); "
PI = "free p 0.5; free T 3; loop 1 = p (1 + 1/(T s)); "


@pytest.mark.parametrize(
    ("plant", "formula", "form"),
    [
        (LAG, "free p 1; free T 1; free D 1; loop 1 = p (1 + 1/(T s) + D s/(0.1D s + 1)); ", "pid"),
        ("plant -exp(-0.5s)/(2s+1); ", "free p 0; free i 0; k1 p + i/s; ", "pi"),
        (f"{LAG}sample 0.5; ", "free p 0.2; free b 0.5; loop 1 = p (z - b)/(z - 1); ", "pi"),
        (f"{LAG}vary gains 20%; ", PI, "pi"),
    ],
)
def test_typed_form_reaches_the_optimum_of_the_built_in_one(plant, formula, form):
    expected = run_for_data(f"{plant}tune {form} ms 1.6")["objective"]
    assert run_for_data(f"{plant}{formula}tune free ms 1.6")["objective"] == pytest.approx(expected, rel=5e-3)


def test_bounds_hold_and_other_numbers_do_not_change():
    result = Session().run(f"{LAG}{PI}free p 0.5 0 0.6; free T 3 3 3; free unused 7; tune free ms 1.6")
    assert result.data["parameters"] == {"p": pytest.approx(0.6), "T": 3, "unused": 7}
    assert "p is at its upper bound, 0.6." in result.warnings


def test_feedforward_alone_is_tuned_to_the_ideal_one(tmp_path):
    design = mulcon.plant("2exp(-s)/(5s+1)", GL="3exp(-4s)/(2s+1)").loop(1, "pi", 0.5, 5)
    design = design.free("f", -1).free("L", 2).free("T", 3).feedforward("f (T s+1) exp(-L s)/(2s+1)")
    design.tune(free=True).save(tmp_path / "design.yaml")
    tuned = mulcon.load(tmp_path / "design.yaml")
    assert tuned.free_parameters().parameters == pytest.approx({"f": -1.5, "L": 3, "T": 5}, rel=0.02)
    assert tuned.controllers == design.controllers


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("tune free ms 1.5", "no block of the controller uses a free parameter"),
        (f"{PI}tune free", "no limit is given"),
        (f"{PI}tune pi free ms 1.5", "each name a controller structure"),
        (f"{PI}tune free order 2 ms 1.5", "'free' and 'order' each name a controller structure"),
        (f"{PI}tune free overshoot 5 with weights", "excludes 'with weights'"),
        (f"{PI}design free", "'design' chooses the structure"),
        ("free L 1; k1 exp(-L*s); sample 0.5; tune free ms 1.5", "L cannot be tuned"),
        ("free W 1; loop 1 = s/(s^2+W^2); tune free ms 2", "undamped pole at 1 cannot be tuned"),
        ("free W 2; loop 1 = (s^2+W^2)/(s+W)^2; sample 0.5; tune free ms 2", "at 2 in loop 1 is too fast"),
        ("tune order 31 ms 1.5", "the order must be at most 30, not 31"),
    ],
)
def test_inconsistent_request_is_rejected(commands, message):
    assert message in run_for_error(LAG + commands)
