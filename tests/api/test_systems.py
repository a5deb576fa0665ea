import control
import numpy as np
import pytest
from scipy import signal

import mulcon
from mulcon import MulconError

A, B, C, D = [[-1, 2], [0, -3]], [[1, 0], [1, 2]], [[1, 0], [4, 1]], [[0, 0], [0, 0.5]]
MATRIX = control.tf([[[1], [2, -1]], [[0], [3]]], [[[1, 1], [1, 2, 5]], [[1], [1, 0.5]]])
W = 0.7


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ((A, B, C, D), control.ss(A, B, C, D)),
        ((np.array(A), B, C, 0), control.ss(A, B, C, 0)),
        (([2, -1], [1, 2, 5]), MATRIX[0, 1]),
        (MATRIX, MATRIX),
        (control.ss(A, B, C, D, 0.1), control.ss(A, B, C, D, 0.1)),
        (control.tf([1, 0.2], [1, -0.5, 0], 0.5), control.tf([1, 0.2], [1, -0.5, 0], 0.5)),
        (control.frd(MATRIX, W * np.logspace(-2, 2, 201)), MATRIX),
        (signal.lti([2, -1], [1, 2, 5]), MATRIX[0, 1]),
        (signal.lti([0.5], [-1 + 2j, -1 - 2j], 2), MATRIX[0, 1]),
        (signal.lti(A, B, C, D), control.ss(A, B, C, D)),
        (signal.dlti([1], [1, -0.5], dt=0.5), control.tf([1], [1, -0.5], 0.5)),
    ],
)
def test_response_matches_python_control(model, expected):
    point = np.exp(1j * W * expected.dt) if expected.dt else 1j * W
    actual = mulcon.plant(model).response(W).G
    assert actual == pytest.approx(expected(point, squeeze=False), rel=1e-6, abs=1e-12)


def test_signal_names_and_input_delays():
    design = mulcon.plant(control.ss(A, B, C, D, outputs=["level", "flow"]), input_delays=[1, 0])
    assert (design.outputs, design.inputs) == (("level", "flow"), ("u1", "u2"))
    actual = design.response(W).G
    assert actual == pytest.approx(control.ss(A, B, C, D)(1j * W) * [np.exp(-1j * W), 1])


@pytest.mark.parametrize("period", [None, 0.1])
def test_exported_systems_have_same_closed_loop_poles(period):
    design = (
        mulcon.plant(MATRIX).k1("[1, 0.2/(s+4); 0, 1]").post(2, 1).offset([[0, 0.1], [0, 0]]).sample(period)
    )
    design = design.loop(1, "pid", 0.5, 2, 0.1).loop(2, "pi", 0.3, 1)
    closed = control.feedback(design.plant_system() * design.controller_system(), np.eye(2))
    assert np.poly(closed.poles()) == pytest.approx(np.poly(design.poles(closed=True)), rel=1e-7)


def test_improper_controller_exports_as_transfer_function():
    k = mulcon.plant("1/s^2").loop(1, control.tf([3, 10], [1])).controller_system()
    assert k(2j) == pytest.approx(10 + 6j)


def test_dead_time_requires_pade_order():
    design = mulcon.plant("exp(-2s)/(s+1)")
    with pytest.raises(MulconError, match="no dead time"):
        design.plant_system()
    with pytest.raises(MulconError, match=r"a Pade order must be a whole number from 1 to \d+, not 2.5"):
        design.plant_system(pade=2.5)
    assert design.plant_system(pade=3)(1j) == pytest.approx(control.tf(*control.pade(2, 3))(1j) / (1 + 1j))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (control.tf([1], [1, -0.5], True), "period"),
        ((A, B), "coefficients"),
        ((A,), "a tuple must be"),
        (object(), "finite number"),
        (signal.lti([], [1j], 1), "conjugate"),
    ],
)
def test_invalid_model_is_refused(model, cause):
    with pytest.raises(MulconError, match=cause):
        mulcon.plant(model)


def test_transfer_functions_as_entries_and_loads():
    lag = control.tf(2, [1, 1])
    design = mulcon.plant([[lag, 0], ["1/(s+2)", -lag]], GL=[[lag], [0]])
    assert pytest.approx(np.array([[lag(1j), 0], [1 / (1j + 2), -lag(1j)]])) == design.response(1).G
    assert design.loads == ("d1",)


def test_period_mismatch_is_refused():
    digital = control.tf([1, -0.9], [1, -1], 0.1)
    with pytest.raises(mulcon.MulconError, match=r"period is 0\.1, not 0\.5"):
        mulcon.plant("1/(s+1)").sample(0.5).loop(1, digital)
    with pytest.raises(mulcon.MulconError, match=r"period is 0\.1, not 0\.5"):
        mulcon.plant(digital, dt=0.5)
    with pytest.raises(mulcon.MulconError, match="is continuous"):
        mulcon.plant(control.ss(-1, 1, 1, 0), dt=0.5)
    assert mulcon.plant("1/(s+1)").sample(0.1).loop(1, digital).controller_system().dt == 0.1


def test_pid_matrices_match_exported_controller():
    plant = mulcon.plant("[exp(-s)/(s+1), 2/(s+3)]")
    tuned = plant.tune("pi", full=True, smax=1.4, ksmax=3, objective="integral")
    tuned.matrix.kp[:] = 0
    assert tuned.matrix.kp + tuned.matrix.ki / 0.2j == pytest.approx(tuned.controller_system()(0.2j))
    assert plant.matrix is None and tuned.k2(2).matrix is None
