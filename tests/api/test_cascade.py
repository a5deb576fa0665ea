"""Cascade control, against closed forms, python-control, a plain simulation and compiled code."""

import runpy
import shutil

import control
import numpy as np
import pytest

import mulcon
from mulcon import MulconError
from mulcon.analysis.algebra.operations import realize_closed_loop
from mulcon.analysis.nyquist.stability import assess_stability, classify_by_winding
from mulcon.simulation.program import ProgramInterpreter
from mulcon.simulation.program_compiler import compile_controller
from tests.support.deployed_controllers import HEATER, compile_controllers, simulate_closed_loop, tune_heater
from tests.support.running import run_for_data, run_for_error

HEATER_DESIGN = tune_heater(mulcon.load("steam-heater"))
SETUP = "load steam-heater; cascade temperature pressure; loop 1 pi 0.795 9.81; loop 2 pi 2.497 1.107"
THREE_BY_TWO = "[1/(s+1), 0.2/(s+2); 0.3/(4s+1), 2/((5s+1)(s+1)); 0.1/(s+3), 1/(s+1)]"
THREE_LEVELS = "[1/((20s+1)(4s+1)(s+1)); 1/((4s+1)(s+1)); 1/(s+1)]"


def evaluate_heater(s, primary=(0.795, 9.81), secondary=(2.497, 1.107)):
    """Return the two stages of the heater and its two PI controllers at `s`."""
    stages = 2 * np.exp(-3 * s) / (15 * s + 1), np.exp(-0.3 * s) / (2 * s + 1)
    return *stages, *(kp * (1 + 1 / (ti * s)) for kp, ti in (primary, secondary))


def compute_peak_sensitivities(*constants):
    """Return the Ms of the heater's primary loop, and of the loop broken at its valve."""
    g1, g2, c1, c2 = evaluate_heater(1j * np.geomspace(1e-3, 100, 20_000), *constants)
    total = 1 + g2 * c2 + g1 * g2 * c1 * c2
    return [np.abs((1 + g2 * c2) / total).max(), np.abs(1 / total).max()]


def test_each_loop_is_broken_at_its_controller():
    loops = HEATER_DESIGN.margins().loops
    assert [loop.ms for loop in loops] == pytest.approx(compute_peak_sensitivities(), rel=1e-5)
    for index, loop in enumerate(loops):
        for factor, is_stable in ((0.99, True), (1.01, False)):
            gains = HEATER_DESIGN.gains * np.where(np.arange(2) == index, factor * loop.gm, 1)
            assert assess_stability(HEATER_DESIGN.k2(gains)._state.loop).is_stable == is_stable


def test_controller_system_is_product_and_secondary():
    *_, c1, c2 = evaluate_heater(0.3j)
    assert HEATER_DESIGN.controller_system()(0.3j) == pytest.approx(np.array([[c2 * c1, c2]]))


@pytest.mark.parametrize("seed", range(6))
def test_verdicts_and_closed_loop_match_python_control(seed):
    rng, s = np.random.default_rng(seed), control.tf("s")
    pole, (kp1, ti1, kp2, ti2) = rng.choice([-0.3, 0, 0.3]), 10 ** rng.uniform(-0.7, 0.7, 4)
    inner = control.feedback(kp2 * (1 + 1 / (ti2 * s)) / (s + 1) ** 2)
    expected = control.feedback(kp1 * (1 + 1 / (ti1 * s)) * inner / (s - pole))
    design = mulcon.plant(f"[1/((s-({pole}))(s+1)^2); 1/(s+1)^2]").cascade(1, 2)
    loop = design.loop(1, "pi", kp1, ti1).loop(2, "pi", kp2, ti2)._state.loop
    verdicts = assess_stability(loop), classify_by_winding(loop), assess_stability(loop.broken_at_plant)
    assert {verdict.unstable_poles for verdict in verdicts} == {(expected.poles().real > 0).sum()}
    assert realize_closed_loop(loop).evaluate(np.array([0.4j]))[0, 0, 0] == pytest.approx(expected(0.4j))


def test_weight_of_primary_acts_through_its_secondary(tmp_path):
    design = (
        mulcon.plant("[2/((5s+1)(s+1)); 1/(s+1)]").cascade(1, 2).loop(1, "pi", 0.4, 5).loop(2, "pi", 3, 1)
    )
    design, s = design.setpoint(weight=[0.3, None]), 0.5j
    path = 2 / (5 * s + 1) * 3 / (s + 3)
    expected = path * 0.4 * (0.3 + 1 / (5 * s)) / (1 + path * 0.4 * (1 + 1 / (5 * s)))
    assert realize_closed_loop(design._state.loop).evaluate(np.array([s]))[0, 0, 0] == pytest.approx(expected)
    design.export(tmp_path / "design.py")
    assert runpy.run_path(str(tmp_path / "design.py"))["closed_loop"](s)[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("plant", "zeros"),
    [
        ("[2/((15s+1)(2s+1)); 1/(2s+1)]", []),
        ("[1/(s(s+2)), 1/(s+2)]", []),
        ("[(0.94s+1)/((5.17s+1)(4.23s+1)(5.26s+1)); 1e4(0.94s+1)/((4.23s+1)(5.26s+1))]", [-1 / 0.94]),
    ],
)
def test_pole_of_one_stage_is_not_a_transmission_zero(plant, zeros):
    assert mulcon.plant(plant).zeros().values == pytest.approx(zeros)


def test_feedforward_also_moves_the_set_point_of_the_secondary(tmp_path):
    design = HEATER_DESIGN.feedforward("static")
    assert np.array(design.feedforward_effects().feedforward) == pytest.approx(np.array([[-1, -1], [0, -1]]))
    assert design.step_load("feed").iae[0] < 0.25 * HEATER_DESIGN.step_load("feed").iae[0]
    g1, g2, c1, c2 = evaluate_heater(s := 0.2j)
    design.export(tmp_path / "design.py", pade=8)
    added = runpy.run_path(str(tmp_path / "design.py"))["from_feedforward"](s)[0, 1]
    assert added == pytest.approx(-g1 * g2 * (1 + c2) / (1 + g2 * c2 + g1 * g2 * c1 * c2))
    assert len(design.cascade(None).feedforward_effects().feedforward) == 1


def test_automatic_k1_pairs_the_secondary():
    design = mulcon.plant(THREE_BY_TWO).cascade(2, 3)
    assert design.compensator.tolist() == [[1, 0, 0], [0, 0, 1]]
    assert design.pair(2, 1, 1).compensator.tolist() == [[0, 0, 1], [1, 0, 0]]
    assert design.cascade(None).compensator.tolist() == [[1, 0, 0], [0, 1, 0]]
    assert design.cascade(None).controllers[2].kind == "open"
    assert mulcon.load("wood-berry").cascade(1, 2).cascade(None).compensator.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("cascade 1 1", "two different outputs"),
        ("cascade 2 1", "each other's set points"),
        ("k1 [1 1]", "column 1 of K1 must be zero"),
        ("offset [0 1]", "offset"),
        ("setpoint weight _ 0.5", "loop 2 is the secondary"),
        ("transmittance 1", "with a cascade"),
        ("tune pi full ms 1.5", "cascade"),
    ],
)
def test_conflict_is_rejected(commands, message):
    assert message in run_for_error(f"{SETUP}; {commands}")


def test_saved_design_keeps_its_cascade(tmp_path):
    HEATER_DESIGN.save(path := tmp_path / "heater.yaml")
    assert mulcon.load(path)._state.controller == HEATER_DESIGN._state.controller
    path.write_text(path.read_text().replace("cascade: [2,", "cascade: [7,"))
    with pytest.raises(MulconError, match="no loop 7"):
        mulcon.load(path)


def test_settings_scale_the_primary_by_the_span_of_its_secondary():
    spans = "signal temperature span 0 200; signal pressure span 0 10; signal valve span 0 100"
    primary, secondary = run_for_data(f"{SETUP}; {spans}; k2 -0.05 _; settings")["loops"]
    assert (primary["input"], primary["action"], primary["gain"]) == ("pressure", "direct", 1)
    assert (secondary["input"], secondary["action"], secondary["gain"]) == ("valve", "reverse", 0.2497)


def test_failed_secondary_opens_its_primary():
    assert "Stable with any set of loops open" in str(HEATER_DESIGN.integrity())


def test_antiwindup_matches_external_reset_feedback():
    """Each integral term is a lag of what its controller achieved, which is the conditioning technique."""
    design, period = HEATER_DESIGN.limit(1, -0.6, 0.6), 0.02
    integrals = np.zeros(2)

    def compute_move(r, y, _):
        set_point = 0.795 * (r[0] - y[0]) + integrals[0]
        u = np.clip(2.497 * (set_point - y[1]) + integrals[1], -0.6, 0.6)
        achieved = np.array([y[1] + (u - integrals[1]) / 2.497, u])
        integrals[:] += period * (achieved - integrals) / [9.81, 1.107]
        return [u]

    t = period * np.arange(3000)
    y, _ = simulate_closed_loop(
        HEATER, period, compute_move, np.array([3 * (t < 30), 0 * t]), 0 * np.array([t, t])
    )
    for variant in (design, design.sample(0.05)):
        run = variant.simulate([0, 30, 60], r=[[3, 0, 0], [0, 0, 0]])
        assert np.interp(t, run.t, run.y[0]) == pytest.approx(y[0], abs=0.01)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_code_starts_without_a_bump_and_does_not_wind_up(tmp_path):
    controller, _ = compile_controllers(HEATER_DESIGN.limit(1, -1, 1).sample(0.25), tmp_path)
    controller.reset([2, 0], [2, 0.7], None, [0.4])
    assert controller.repeat_step(1000, [2, 0], [2, 0.7], None) == pytest.approx([0.4], abs=1e-4)
    assert controller.repeat_step(100_000, [5, 0], [2, 0.7], None) == [1]
    assert -1 < controller.step([1.9, 0], [2, 0.7])[0] < 0.9  # on the first scan after the error reverses


@pytest.mark.parametrize(
    "design",
    [
        HEATER_DESIGN.loop(1, "pi", 0.01, 0.5).loop(2, "pi", 0.2, 2).k1("[0, exp(-3s)]"),
        HEATER_DESIGN.loop(1, "pi", 0.05, 1).loop(2, "pid", 1, 2, 1, 0.05),
        mulcon.plant(THREE_LEVELS)
        .cascade(1, 2)
        .cascade(2, 3)
        .loop(1, "pi", 2, 20)
        .loop(2, "pi", 2, 4)
        .loop(3, "p", 3),
    ],
    ids=["dead time in K1", "derivative", "three levels"],
)
def test_demand_converges_in_saturation(design):

    program = compile_controller(design.limit(1, -1, 1).sample(0.5)._state)
    interpreter, demands = ProgramInterpreter(program), []
    for _ in range(1000):
        interpreter.compute_outputs(10 * np.eye(len(program.inputs))[0])
        interpreter.advance_states()
        demands.append(interpreter.get_demand("u1"))
    assert demands[-100:] == pytest.approx([demands[-1]] * 100, rel=1e-6)


def test_tuning_reaches_the_optimum_of_a_direct_search():
    design = mulcon.load("steam-heater").cascade(1, 2).tune("pi", ms=1.5, objective="load")
    assert max(compute_peak_sensitivities(*((loop.kp, loop.ti) for loop in design.controllers))) < 1.5001
    assert sum(response.iae[0] for response in design.step_loads()) < 13.42


@pytest.mark.parametrize(("denominator", "pole"), [("(2s-1)", "0.5000"), ("s", "0"), ("(s^2+4)", "±2.000j")])
def test_mode_without_an_input_is_named(denominator, pole):
    plant = f"plant [exp(-0.1s)/{denominator}, 0.2/(s+2); 0.3/(s+3), 1/(s+1)^2]"
    assert f"s = {pole} is moved only by u1" in run_for_error(f"{plant}; cascade 1 2; tune gm 2")


@pytest.mark.parametrize(
    ("plant", "signs"),
    [
        ("[-exp(-0.6s)/((5s-1)(0.5s+1)); exp(-0.1s)/(0.5s+1)]", [-1, 1]),
        ("[-0.01exp(-1.2s)/(s(s+1)); -50exp(-0.2s)/(s+1)]", [1, -1]),
    ],
    ids=["unstable", "integrating"],
)
def test_tuning_finds_both_signs(plant, signs):
    design = mulcon.plant(plant).cascade(1, 2).tune("pi", gm=3, pm=45)
    assert np.sign(design.gains).tolist() == signs
    assert [loop.pm for loop in design.margins().loops] == pytest.approx([45, 45], rel=1e-3)
