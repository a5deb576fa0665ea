"""`feedforward auto`, and the reported effect of a feedforward over a family."""

import json
from itertools import product

import numpy as np
import pytest

import mulcon
from mulcon import Session
from tests.support.running import run_for_data, run_for_error

S = np.array([0.05j, 0.3j, 1j])
#: Wood and Berry's column, as (gain, lag, dead time). The last column is the load.
COLUMN = [
    [(12.8, 16.7, 1), (-18.9, 21, 3), (3.8, 14.9, 8.1)],
    [(6.6, 10.9, 7), (-19.4, 14.4, 3), (4.9, 13.2, 3.4)],
]


def write_plant(directory, g, gl, extra_keys=""):
    (file := directory / "p.yaml").write_text(f"G: {g}\nGL: {gl}\n{extra_keys}")
    return f"load '{file}'; "


def evaluate_feedforward(design, s):
    return design._state.true_loop.evaluate_block("F", s)


def test_result_matches_perfect_feedforward(tmp_path):
    write_plant(tmp_path, '[["2exp(-s)/(5s+1)"]]', '[["exp(-3s)/(4s+1)"]]')
    design = mulcon.load(tmp_path / "p.yaml").loop(1, "pi", 1, 5).feedforward("auto")
    perfect = -0.5 * (5 * S + 1) * np.exp(-2 * S) / (4 * S + 1)
    assert evaluate_feedforward(design, S).ravel() == pytest.approx(perfect, rel=0.01)


@pytest.mark.parametrize(
    ("g", "gl", "extra_keys", "loop"),
    [
        ('[["2exp(-s)/s"]]', '[["3exp(-2s)/(s(s+1))"]]', "", "k2 0.2"),
        ('[["exp(-2s)/(s+1)", "2/(10s+1)"]]', '[["5exp(-s)/(3s+1)"]]', "", "k1 [1;1]; loop 1 pi 0.2 3"),
        ('[["0.2/(z-0.9)"]]', '[["0.5/(z^2(z-0.5))"]]', "dt: 1", "loop 1 pi 1 8"),
        ('[["2exp(-s)/(5s+1)"]]', '[["exp(-3.2s)/(4s+1)"]]', "", "loop 1 pi 1 5; sample 0.5"),
    ],
)
def test_iae_is_below_static_feedforward(tmp_path, g, gl, extra_keys, loop):
    commands = write_plant(tmp_path, g, gl, extra_keys) + loop
    auto, static = (
        run_for_data(f"{commands}; feedforward {mode}; step load until 100")["iae"]
        for mode in ("auto", "static")
    )
    assert auto[0] < static[0] / 4


def test_initial_move_is_bounded(tmp_path):
    session = Session()
    session.run(write_plant(tmp_path, '[["2exp(-3s)/(50s+1)"]]', '[["1/(2s+1)"]]') + "k2 0; feedforward auto")
    assert abs(evaluate_feedforward(session.design, np.array([1e6j])).item()) == pytest.approx(
        5 * 0.5, rel=0.01
    )


def test_worst_member_is_optimized(tmp_path):
    commands = write_plant(tmp_path, '[["2exp(-s)/(5s+1)"]]', '[["exp(-2s)/(4s+1)"]]') + "loop 1 pi 0.5 5; "
    family, nominal, robust = "vary inputs 30%; vary input delay 0 2; ", Session(), Session()
    nominal_result = nominal.run(f"{commands}feedforward auto; {family}feedforward").data
    nominal_effect = nominal_result["worst"]["effects"][0]
    result = robust.run(f"{commands}{family}feedforward auto").data
    robust_effect = result["worst"]["effects"][0]
    assert robust_effect["with"]["iae"] < 0.8 * nominal_effect["with"]["iae"]
    entry = np.ravel(result["feedforward"])[0]
    corners = []
    for gain, delay in product((1.4, 2.6), (1, 3)):
        corner = write_plant(tmp_path, f'[["{gain}exp(-{delay}s)/(5s+1)"]]', '[["exp(-2s)/(4s+1)"]]')
        corners += list(run_for_data(f"{corner}loop 1 pi 0.5 5; feedforward {entry}; step load")["iae"])
    assert robust_effect["with"]["iae"] == pytest.approx(max(corners), rel=0.01)


def test_effects_without_a_feedforward_are_none():
    result = mulcon.load("wood-berry").feedforward_effects()
    assert (result.feedforward, result.effects, result.until, result.loops, result.worst) == (None,) * 5


def test_degraded_member_warning(tmp_path):
    commands = (
        write_plant(tmp_path, '[["1/(s+1)"]]', '[["1/(s+1)"]]') + "k2 0; vary inputs 50%; feedforward -1.5"
    )
    (warning,) = Session().run(commands).warnings
    assert warning.startswith("at input 1 gain × 1.5, the feedforward harms")


@pytest.mark.parametrize(
    ("g", "gl", "loop", "cause"),
    [
        ('[["1/(s-1)"]]', '[["1/(s-1)"]]', "k2 0.5", "not stable"),
        ('[["1/(s+1)"]]', '[["1/s"]]', "loop 1 pi 1 1", "no constant move"),
        ('[["1/(s+1)"]]', '[["1"]]', "loop 1 pi 1 1; vary input delay 0 9", "not stable at input 1 delay"),
    ],
)
def test_infeasible_feedforward_error(tmp_path, g, gl, loop, cause):
    assert cause in run_for_error(f"{write_plant(tmp_path, g, gl)}{loop}; feedforward auto")


def tune_column(output_units=(1, 1), source_units=(1, 1, 1), time_unit=1):
    """Return the column under PI control in these units, with its tuned feedforward."""
    entries = [
        [
            f"{gain * output_unit / source_unit}exp(-{delay * time_unit}s)/({lag * time_unit}s+1)"
            for (gain, lag, delay), source_unit in zip(row, source_units)
        ]
        for row, output_unit in zip(COLUMN, output_units)
    ]
    design = mulcon.plant(json.dumps({"G": [row[:2] for row in entries], "GL": [row[2:] for row in entries]}))
    for i, (kp, ti) in enumerate([(0.375, 8.29), (-0.075, 23.6)]):
        design = design.loop(i + 1, "pi", kp * source_units[i] / output_units[i], ti * time_unit)
    return design.feedforward("auto")


def simulate_load_iae(design, until):
    run = design.step_load(1, until=until)
    return np.trapezoid(np.abs(run.y), run.t)


@pytest.fixture(scope="module")
def tuned_column():
    return tune_column()


def test_result_is_independent_of_units(tuned_column):
    expected = simulate_load_iae(tuned_column, 300)
    assert expected.sum() < 10.5
    output_units, source_units, time_unit = (1e5, 1e-2), (1e4, 1e-3, 1e6), 60
    scaled = simulate_load_iae(tune_column(output_units, source_units, time_unit), 300 * time_unit)
    assert scaled / output_units * source_units[2] / time_unit == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("period", [1, 0.01])
def test_sampling_keeps_the_benefit(tuned_column, period):
    continuous, sampled = (
        design.feedforward_effects().effects for design in (tuned_column, tuned_column.sample(period))
    )
    for before, after in zip(continuous, sampled, strict=True):
        assert after["with"]["iae"] == pytest.approx(before["with"]["iae"], rel=0.3 * period + 0.01)


def test_spare_inputs_end_at_minimum_norm():
    plant = {
        "G": [["exp(-s)/((7s+1)(4s+1))", "0.42exp(-0.7s)/((8s+1)(4s+1))"]],
        "GL": [["exp(-0.3s)/(3s+1)"]],
    }
    design = mulcon.plant(json.dumps(plant)).k1("[0; 1]").loop(1, "pi", 3, 9)
    tuned = design.feedforward("auto")
    run = tuned.step_load(1, until=150)
    assert run.u[:, -1] == pytest.approx(-np.linalg.pinv([[1, 0.42]])[:, 0], rel=0.01)
    assert tuned.warnings == ()
    static = design.feedforward("static").step_load(1, until=150)
    assert np.trapezoid(np.abs(run.y[0]), run.t) < 0.6 * np.trapezoid(np.abs(static.y[0]), static.t)
