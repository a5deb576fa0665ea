"""Stabilization of any structure, and `tune p full`, checked by eigenvalues and closed forms."""

import control
import numpy as np
import pytest

import mulcon
from mulcon.model.settings import LoopSpecification, TuningRequest
from mulcon.synthesis import stabilization
from mulcon.synthesis.tuning.stabilized_start import stabilize_structure
from mulcon.synthesis.tuning.tuner import build_structure
from tests.support.stabilizable_plants import KINDS, generate_stabilizable_plant

PENDULUM = "[1/(s^2-1); s/(s^2-1)]"
# python-control sets the shape of an empty matrix.
pytestmark = pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning")


@pytest.fixture(autouse=True)
def reduce_budget(monkeypatch):
    """Spend less on further starts, which only improve the margin of these plants."""
    monkeypatch.setattr(stabilization, "_BUDGET", 2e5)


def stabilize_form(design, form, full=False):
    state = design._state
    request = TuningRequest((LoopSpecification(form, ms=2),) * state.size, full=full)
    with np.errstate(all="ignore"):
        return mulcon.Design(stabilize_structure(build_structure(state, request), state).typical_design)


@pytest.mark.parametrize("kind", KINDS)
def test_constant_matrix_stabilizes_random_plant(kind):
    plant = generate_stabilizable_plant(kind, 0)
    tuned = plant.load().tune("p", full=True)
    assert plant.compute_growth_rate(tuned.controller_system()) < 0


def test_constant_matrix_has_usable_margin_and_moderate_gain():
    tuned = mulcon.plant(PENDULUM).tune("p", full=True)
    [[stiffness, damping]] = tuned.matrix.kp  # The closed loop is s^2 + damping s + stiffness - 1.
    assert 2 < stiffness < 30
    assert damping / (2 * np.sqrt(stiffness - 1)) > 0.5
    assert "balances its gain against the joint disk margin" in " ".join(str(tuned).split())
    assert "KI" not in str(tuned)


def test_constant_matrix_is_independent_of_units_and_time_scale():
    a, b, c, _ = generate_stabilizable_plant("continuous", 3).matrices
    inputs, outputs = np.geomspace(1e-3, 50, b.shape[1]), np.geomspace(400, 0.02, len(c))
    original = mulcon.plant((a, b, c)).tune("p", full=True).matrix.kp
    scaled = mulcon.plant((60 * a, 60 * b * inputs, outputs[:, None] * c)).tune("p", full=True).matrix.kp
    np.testing.assert_allclose(inputs[:, None] * scaled * outputs, original, rtol=1e-3)


def test_constant_matrix_has_highest_gain_within_limit():
    tuned = mulcon.plant("1/(s+1)^3").tune("p", full=True, gm=2)  # The ultimate gain is 8.
    assert tuned.matrix.kp[0][0] == pytest.approx(4, rel=0.01)


def test_disconnected_input_gets_no_gain():
    tuned = mulcon.plant("[exp(-0.1s)/((s-1)(s+2)), 0; 1/(s+2), 0]").tune("p", full=True)
    assert np.array(tuned.matrix.kp).any(axis=1).tolist() == [True, False]


def test_constant_matrix_stabilizes_whole_family():
    session = mulcon.Session()
    result = session.run("plant 1/(s-1); vary inputs 85%; tune p full")
    assert 0.15 * result.data["matrix"]["kp"][0][0] > 1


def test_outputs_that_share_integrators_have_margins():
    a, b = np.eye(5, k=1) - np.diag([1e-5, 0, 0, 1, 2]), np.eye(5)[:, 4:]
    tuned = mulcon.plant((a, b, np.eye(5))).tune("p", full=True)
    gain, margins = np.array(tuned.matrix.kp), tuned.margins().loops[0]
    for factor, is_stable in ((0.99, True), (1.01, False)):
        closed = a - b @ (gain * [factor * margins.gm, 1, 1, 1, 1])
        assert (np.linalg.eigvals(closed).real.max() < 0) == is_stable


def test_large_plant_is_reduced_without_losing_unstable_modes():
    rng = np.random.default_rng(0)
    a, b, c = (
        np.diag([0.3, 0.1, *-np.geomspace(1, 50, 68)]),
        rng.normal(size=(70, 2)),
        rng.normal(size=(3, 70)),
    )
    b[2:] /= 10
    gain = np.array(mulcon.plant((a, b, c)).tune("p", full=True).matrix.kp)
    assert np.linalg.eigvals(a - b @ gain @ c).real.max() < 0


def test_pid_start_stabilizes_dead_time_beyond_reach_of_proportional_control():
    controller = stabilize_form(mulcon.plant("exp(-1.2s)/(s-1)"), "pid").controller_system()
    plant = control.tf(1, [1, -1]) * control.tf(*control.pade(1.2, 8))
    assert control.feedback(control.ss(plant) * controller).poles().real.max() < 0


def test_pi_matrix_start_stabilizes_discrete_plant():
    plant = generate_stabilizable_plant("discrete", 0, is_wide=True)
    assert plant.compute_growth_rate(stabilize_form(plant.load(), "pi", full=True).controller_system()) < 0


def test_plant_that_needs_dynamics_is_refused():
    with pytest.raises(mulcon.MulconError) as error:  # A real zero lies between the pole and infinity.
        mulcon.plant("(s-1)/((s-2)(s+3))").tune("p", full=True)
    assert "with dynamics" in error.value.mend


@pytest.mark.parametrize("method", ["tune", "design"])
def test_uncontrollable_unstable_mode_is_refused(method):
    design = mulcon.plant((np.diag([0.5, -2]), [[0], [1]], [[1, 1]]))
    with pytest.raises(mulcon.MulconError, match=r"s = 0\.5.* is uncontrollable or unobservable"):
        getattr(design, method)("p", full=True)
