"""`free`: declaring parameters, using them in blocks, and keeping formulas and numbers consistent."""

import math

import numpy as np
import pytest

import mulcon
from mulcon import MulconError, Session
from tests.support.running import run_for_data, run_for_error

DECLARED = "load wood-berry; free a 0.2 -1 1; free Kp 0.4; free t2 3; "
FORMULAS = DECLARED + (
    "k1 [1, a exp(-t2 s); 0, 1]; loop 1 = Kp (1 + 1/(t2s)); k2 _ -0.05; "
    "minor [a/10 0; 0 0]; feedforward [a; 0]; "
)
BLOCK_KEYS = ("k1", "minor", "feedforward")


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """The command that loads the design of `FORMULAS`, which is faster than building it."""
    path = tmp_path_factory.mktemp("free") / "start.yaml"
    Session().run(f"{FORMULAS}save '{path}'")
    return f"load '{path}'; "


def test_new_value_updates_every_block_that_uses_it(start):
    session = Session()
    shown = session.run(f"{start}free a 0.5; free t2 4; show").data
    expected = [[["1", "0.5exp(-4s)"], ["0", "1"]], [[0.05, 0], [0, 0]], [[0.5], [0]]]
    assert [shown[key] for key in BLOCK_KEYS] == expected
    assert (shown["controllers"][0]["kp"], shown["controllers"][0]["shape"]) == (0.4, "1+0.25/s")
    assert session.run("undo; undo; free").data["parameters"] == {"a": 0.2, "Kp": 0.4, "t2": 3}


@pytest.mark.parametrize(
    ("command", "dropped"),
    [
        ("k2 0.3 _", {"loop 1"}),
        ("loop 1 pi 0.4 3", {"loop 1"}),
        ("swap 1 2", {"k1"}),
        ("free a 0; k1 identity", {"k1"}),
        ("free a 0; minor off; feedforward off", {"minor", "feedforward"}),
        ("free a 0; free a 0.1", set()),
        ("loop 1 open; free Kp 0.3", set()),
        ("sample 0.4; free a 0.3; sample off", set()),
        ("k2 _ -0.04", set()),
    ],
)
def test_only_a_changed_block_loses_its_formula(start, command, dropped):
    formulas = run_for_data(f"{start}{command}; free")["formulas"]
    assert {"loop 1", *BLOCK_KEYS} - formulas.keys() == dropped


def test_scaled_block_warns_and_ignores_later_values(start):
    session = Session()
    assert "loop 1 no longer depends on the free parameters." in session.run(f"{start}k2 0.3 _").warnings
    session.run("free Kp 0.1")
    assert session.design.gains[0] == 0.3


def test_removal_keeps_the_numbers(start):
    before, after = (run_for_data(f"{start}{command}show") for command in ("", "free off; "))
    assert after.pop("free")["parameters"] == {} != before.pop("free")["parameters"]
    assert after == before


@pytest.mark.parametrize("name", ["design.yaml", "design.mul"])
def test_saved_design_and_script_keep_the_formulas(start, tmp_path, name):
    session = Session()
    session.run(f"{start}sample 0.4; free a 0.3; save '{tmp_path / name}'")
    reopened = Session()
    reopened.run(f"{'load' if name.endswith('yaml') else 'source'} '{tmp_path / name}'")
    assert reopened.run("free t2 2; show").data == session.run("free t2 2; show").data


def test_python_strings_and_lists_may_use_parameters():
    design = mulcon.load("wood-berry").free("gain", 0.5, high=2).free("b", 3, -math.inf, 4)
    design = design.loop(1, "gain").k1([[1, "gain + b"], [0, 1]]).feedforward(["b - 1", 0]).free("gain", 1)
    assert design.gains[0] == 1
    np.testing.assert_array_equal(design.compensator, [[1, 4], [0, 1]])
    assert design.free_parameters().bounds == {"gain": [-math.inf, 2], "b": [-math.inf, 4]}
    assert design.free_parameters().formulas["feedforward"] == "[(b - 1); 0]"
    assert design.free("off").free_parameters().parameters == {}
    with pytest.raises(MulconError, match="the value must be a finite number, not nan"):
        design.free("b", math.nan)


def test_parameter_takes_precedence_over_an_abbreviated_keyword():
    data = run_for_data("plant 1/(s+1); free i 2; free W 3; k1 i; loop 1 = W^2; show")
    assert (data["k1"], data["controllers"][0]["kp"]) == ([[2]], 9)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("free s 1", "'s' is a reserved word"),
        ("free exp 1", "'exp' is a reserved word"),
        ("free 2x 1", "'2x' cannot name a parameter"),
        ("free a 3", "a = 3 is outside its bounds, -1 to 1"),
        ("free b 1 2 0", "the lower bound of b, 2, is above the upper one, 0"),
        ("free t2 -1", "in K1 with a = 0.2, t2 = -1, this has a negative dead time"),
        ("free t2 0", "this divides by zero"),
        ("loop 2 = kp", "unknown name 'kp'"),
        ("loop 2 = s^a", "an exponent must be a number"),
        ("loop 2 = [a a]", "one transfer function, not a matrix"),
        ("k1 [a 1]", "K1 must be 2×2"),
        ("loop 2 = " + "*".join("a" * 201), "at most 200 operands"),
        ("loop 2 = a/(S+1); free S 1", "'S' has another meaning in the formula of loop 2"),
        ("load first-order; free tau 1", "tau is a parameter of the plant"),
    ],
)
def test_invalid_declaration_or_formula_is_rejected(start, command, message):
    assert message in run_for_error(start + command)
