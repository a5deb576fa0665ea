"""Closing loops algebraically."""

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.algebra.factoring import evaluate_factored
from mulcon.analysis.algebra.operations import close_loops_sequentially
from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.realization import Realization
from mulcon.model.systems.system import StateSpace
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.reports.formulas import FormulaFormatter
from tests.support.designs import make_design
from tests.support.random_plants import RandomLoop, ReferenceSystem
from tests.support.running import list_values, parse_complex_pairs, run_for_data, run_for_error

ROSENBROCK = "load rosenbrock; loop 1 p 2; loop 2 pi 0.5 1"


def evaluate_expression(text, x):
    """Return the value at `x` of the expression `text`, in any one variable."""
    return TransferMatrix(parse_matrix(text)).evaluate(np.array([x]))[0, 0, 0]


def test_rosenbrock_reference_stages():
    first, second = run_for_data(f"{ROSENBROCK}; srd 1 2")["stages"]
    assert first["characteristic"] == pytest.approx([1, 7, 15, 9])
    assert second["seen"] == "(s^2+2s+5)/((s+1)(s+3)^2)"
    assert second["characteristic"] == pytest.approx([1, 7.5, 16.5, 12.5, 2.5])


@pytest.mark.parametrize(("seed", "states", "size"), [(0, 20, 5), (1, 13, 2), (3, 5, 3), (4, 1, 1)])
def test_random_stages_match_closed_loop_polynomials(seed, states, size):
    rng = np.random.default_rng(seed)
    shapes = (states, states), (states, size), (size, states), (size, size)
    a, b, c, d = (rng.normal(size=shape) for shape in shapes)
    core = ReferenceSystem(a, b, c, d * (seed % 2))
    times = [(None,), (2.0,), (3.0, 0.5, 0.1)]
    controllers = tuple(LoopController(rng.normal(), *times[(seed + i) % 3]) for i in range(size))
    loop = make_design(StateSpace(Realization(*core)), controllers=controllers).loop
    order, formatter = rng.permutation(size).tolist(), FormulaFormatter("s", 0.0)
    stages = close_loops_sequentially(loop, order).stages
    for count, stage in enumerate(stages, 1):
        closed = tuple(k if i in order[:count] else LoopController(0.0) for i, k in enumerate(controllers))
        expected = np.poly(
            RandomLoop(None, core, np.arange(size), np.zeros(size), np.eye(size), closed).compute_poles()
        ).real
        assert formatter.compute_coefficients(stage.modes) == pytest.approx(expected, rel=1e-6)
    s = np.array([0.4j, 1 + 3j])
    product = np.prod([evaluate_factored(stage.return_difference, s) for stage in stages], axis=0)
    assert product == pytest.approx(np.linalg.det(np.eye(size) + loop.evaluate(s)), rel=1e-6)
    return_differences = [
        1 + loop.evaluate_k2(s)[:, stage.loop_index] * evaluate_factored(stage.effective_plant, s)
        for stage in stages
    ]
    assert np.prod(return_differences, axis=0) == pytest.approx(product, rel=1e-6)
    last = close_loops_sequentially(loop, order[::-1]).stages[-1]
    assert formatter.compute_coefficients(last.modes) == pytest.approx(expected, rel=1e-6)


def test_omitted_loop_has_effective_plant():
    (waiting,) = run_for_data("load rosenbrock; k2 10; srd 1")["waiting"]
    assert waiting["loop"] == 2
    assert parse_complex_pairs(waiting["unstable_zeros"]) == pytest.approx([3 + 2j, 3 - 2j])


def test_open_column_operation_preserves_earlier_stages():
    before, after = (
        run_for_data(f"{ROSENBROCK}; {operation} srd")["stages"] for operation in ("", "col 2 -= 2*col 1;")
    )
    assert after[0] == before[0]
    assert after[1]["numerator"] == pytest.approx([-1, -6, -1])


@pytest.mark.parametrize(
    ("design", "x"),
    [
        ("load evaporator; k1 [1, -0.7/(s+1), 0; 0, -1, 0; 0, 0, -1]; loop 2 pi 2 9; post 2 1 3", 0.3j),
        ("load lag-masses; loop 1 pd 2 1 0; minor [s, 1/(s+4); 0, 2s]; offset [0 1; 2 0]; post 1 2", 0.3j),
        ("plant [1/(s+1), 2/(s+2), 1/s; 1/(s+3), 2, 1/(s+4)]; k1 [1 0; 0 1; 1 1]; loop 2 open", 0.3j),
        ("load wood-berry; sample 2; loop 1 pi 0.3 9; k2 _ -0.05", np.exp(0.6j)),
        ("load rosenbrock; sample 2 w; loop 1 pi 0.3 9", 1j * np.tan(0.3)),
    ],
)
def test_rational_functions_match_frequency_response(design, x):
    session = Session()
    h = parse_complex_pairs(session.run(f"{design}; response 0.3").data["h"])
    assert [evaluate_expression(text, x) for text in session.run("show h").data["h"]] == pytest.approx(h)
    result = [
        [evaluate_expression(text, x) for text in row] for row in session.run("show closed").data["closed"]
    ]
    law, g = (
        evaluate(np.array([0.3j]))
        for evaluate in (
            session._interpreter.design.loop.evaluate_control_law,
            session._interpreter.design.g.evaluate,
        )
    )
    expected = np.linalg.solve(np.eye(len(h)) + g @ law.feedback, g @ law.from_error)[0]
    assert np.array(result) == pytest.approx(expected)


def test_hidden_mode_is_only_in_characteristic_polynomial():
    result = run_for_data("plant 1/(s-1); loop 1 = (s-1)/(s+1); show closed")
    assert result["closed"] == [["1/(s+2)"]]
    assert result["characteristic"] == pytest.approx([1, 1, -2])


def test_dead_time_requires_labelled_pade_order():
    assert "srd pade 2" in run_for_error("load wood-berry; srd")
    result = Session().run("plant exp(-2s)/(s+3); srd pade 2")
    assert list_values(result.data, "seen", "stages") == ["(s^2-3s+3)/((s^2+3s+3)(s+3))"]
    assert result.data["pade"] == 2
    assert "Pade" in result.figure.title


def test_pade_applies_to_input_and_output_delays(tmp_path):
    matrices = "A: [[-1, 0], [1, -2]]\nB: [[1, 1], [0, 1]]\nC: [[1, 0], [0, 1]]\n"
    (tmp_path / "p.yaml").write_text(matrices + "input_delays: [1, 0]\noutput_delays: [0, 0.5]")
    session = Session()
    h = parse_complex_pairs(session.run(f"load '{tmp_path}/p.yaml'; response 0.3").data["h"])
    assert [
        evaluate_expression(text, 0.3j) for text in session.run("show h pade 4").data["h"]
    ] == pytest.approx(h)
    assert len(session.run("show closed pade 4").data["characteristic"]) == 2 + 2 * 4 + 1


def test_pade_verdict_mismatch_warns():
    assert (
        "is unstable, but with Pade order 1 it is stable"
        in Session().run("plant exp(-s)/s; k2 1.8; show h pade 1").warnings[0]
    )


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("load rosenbrock; srd 1 1", "only once"),
        ("load wood-berry; srd pade 0", "from 1 to 10"),
        ("plant -1; show closed", "ill-posed"),
        ("plant 1/(s+1); k1 s^2; srd", "improper"),
    ],
)
def test_invalid_algebra_commands(commands, cause):
    assert cause in run_for_error(commands)
