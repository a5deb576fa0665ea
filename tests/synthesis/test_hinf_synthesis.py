"""H-infinity synthesis and its rational models, against SLICOT and exact responses."""

import control
import numpy as np
import pytest

from mulcon.model.realization import Realization
from mulcon.synthesis.hinf_synthesis import GeneralizedPlant
from mulcon.synthesis.rational_model import build_rational_model
from tests.support.sessions import run_for_state


def convert_to_control(system):
    return control.ss(system.a, system.b, system.c, system.d)


@pytest.mark.parametrize("seed", range(2))
def test_norm_matches_slicot_with_feedthrough_in_every_channel(seed):
    random = np.random.default_rng(seed)
    system = Realization(*(random.normal(size=shape) for shape in ((4, 4), (4, 5), (5, 4), (5, 5))))
    controller = GeneralizedPlant(system, 2, 1).synthesize_controller(1.0, 1e-3)
    closed = convert_to_control(system).lft(convert_to_control(controller), 2, 1)
    assert (closed.poles().real < 0).all()
    expected = control.hinfsyn(convert_to_control(system), 1, 2)[2]
    assert control.linfnorm(closed)[0] == pytest.approx(expected, rel=2e-3)


def test_hidden_unstable_mode_has_no_controller():
    b, c = np.array([[1.0, 0], [1, 1]]), np.ones((2, 2))
    system = Realization(np.diag([1.0, -1]), b, c, np.array([[0.0, 1], [1, 0]]))
    assert GeneralizedPlant(system, 1, 1).synthesize_controller(1.0, 0.01) is None


@pytest.mark.parametrize(
    ("commands", "expected_poles"),
    [
        ("load wood-berry; sample 0.5", []),
        ("plant 1/((s-0.1)(s+1)); sample 0.5", [4 * np.tanh(0.025)]),
        ("plant [exp(-s)/s, 2exp(-2s)/s; 1/(s+1), exp(-0.5s)/(3s+1)]", [0]),
        ("plant [exp(-s)/(9s-1), 2exp(-2s)/(9s-1); 1/(s+1), exp(-s)/(s+2)]", [1 / 9]),
    ],
)
def test_model_matches_response_and_has_each_unstable_pole_once(commands, expected_poles):
    g, s = run_for_state(commands).g, 0.3j * np.array([0.01, 0.2, 1, 3])
    model = build_rational_model(g, 0.3)
    expected, actual = g.evaluate(s), model.evaluate(4 * np.tanh(s / 4) if g.period else s)
    assert (np.abs(actual - expected).max(axis=(1, 2)) < 0.02 * np.abs(expected).max(axis=(1, 2))).all()
    poles = np.linalg.eigvals(model.a)
    assert poles[poles.real > -1e-4] == pytest.approx(expected_poles, abs=1e-4)
