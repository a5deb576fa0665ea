"""Sampled models against python-control, and against the continuous step response."""

import control
import numpy as np
import pytest

from mulcon.errors import MulconError
from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.notation import parse_expression, parse_matrix
from mulcon.model.realization import Realization
from mulcon.model.systems.sampling import HoldApproximation, SampledSystem
from mulcon.model.systems.system import StateSpace
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import Sampling
from tests.support.designs import make_design
from tests.support.random_plants import PLANT_FORMS, compute_root_mismatch, create_random_loop


def parse_system(text):
    return TransferMatrix(parse_matrix(text))


def compute_pulse_transform(step_response, period, z):
    """Return the z-transform at `z` of `step_response` minus itself one `period` later."""
    k = np.arange(400)
    return np.diff(step_response(k * period), prepend=0) @ z ** -k[:, None]


@pytest.mark.parametrize("period", [0.01, 0.7, 5.0])
def test_hold_model_of_load_matches_python_control(period):
    rng = np.random.default_rng(0)
    a, b, c, d = (rng.normal(size=shape) for shape in ((5, 5), (5, 3), (2, 5), (2, 3)))
    reference = control.c2d(control.ss(a, b, c, d), period)
    actual = SampledSystem(StateSpace(Realization(a, b, c, d)), period, is_load=True)
    s = np.array([0.1j, 1j, np.pi * 1j]) / period
    np.testing.assert_allclose(
        actual.evaluate(s), np.moveaxis(reference(np.exp(s * period)), 2, 0), rtol=1e-8
    )
    assert compute_root_mismatch(np.exp(actual.poles.values * period), reference.poles()) < 1e-10


@pytest.mark.parametrize("delay", [0, 0.01, 0.25, 0.5, 0.6, 1.5, 2.37])
@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("1/(s+1)", lambda t: 1 - np.exp(-t)),
        ("(2s+1)/(s+1)", lambda t: 1 + np.exp(-t)),
        ("1/s^2", lambda t: t**2 / 2),
        ("4/(s^2+4)", lambda t: 1 - np.cos(2 * t)),
        ("(1-exp(-0.8s))/s", lambda t: np.minimum(t, 0.8)),
    ],
)
def test_any_delay_matches_continuous_step_samples(text, step, delay):
    s = np.array([0.4, 0.4 + 1j, 0.4 + 2j * np.pi])
    expected = compute_pulse_transform(
        lambda t: np.where(t > delay, step(t - delay), 0), 0.5, np.exp(0.5 * s)
    )
    actual = SampledSystem(parse_system(f"exp(-{delay}s)({text})"), 0.5)
    np.testing.assert_allclose(actual.evaluate(s)[:, 0, 0], expected, rtol=1e-10, atol=1e-13)


def test_input_and_output_delays_add_before_sampling():
    delays = np.add.outer([0, 0.35], [0.2, 0.9])
    g = StateSpace(Realization(-np.eye(1), np.ones((1, 2)), np.ones((2, 1)), np.zeros((2, 2))), 0, delays)
    s = np.array([0.3 + 1j])
    expected = [
        compute_pulse_transform(lambda t, d=d: 1 - np.exp(np.minimum(d - t, 0)), 0.5, np.exp(0.5 * s))[0]
        for d in delays.ravel()
    ]
    np.testing.assert_allclose(SampledSystem(g, 0.5).evaluate(s).ravel(), expected, rtol=1e-10)


@pytest.mark.parametrize("form", PLANT_FORMS)
def test_random_loops_match_shift_register_models(form):
    for seed in range(5):
        case = create_random_loop(seed, "plain", form, delayed=True, sampled=True)
        w = np.array([0.03, 1, 3]) / case.period
        np.testing.assert_allclose(
            case.build_design().loop.evaluate(1j * w), case.evaluate_open_loop(w), rtol=1e-6
        )


def test_fast_sampling_is_accurate():
    s = np.array([0.5j])
    lagged = np.exp(-s * 1e-9 / 2) / (s + 1) ** 4
    np.testing.assert_allclose(
        SampledSystem(parse_system("1/(s+1)^4"), 1e-9).evaluate(s)[:, 0, 0], lagged, rtol=1e-12
    )


def test_hold_approximation_is_mean_over_period():
    s = np.array([0, 2j])
    expected = [1, (1 - np.exp(-0.6j)) / 0.6j / (2j + 1)]
    np.testing.assert_allclose(HoldApproximation(parse_system("1/(s+1)"), 0.3).evaluate(s)[:, 0, 0], expected)


def test_controller_in_s_w_or_z_is_equivalent():
    design, s = make_design("1/(s+1)", sampling=Sampling(0.5)), np.array([0.2j, 3j])
    z = np.exp(0.5 * s)
    for text in ("1+1/s", "1+1/w", "(1.25z-0.75)/(z-1)"):
        loop = design.with_controller(k2=(LoopController.from_expression(parse_expression(text)),)).loop
        np.testing.assert_allclose(loop.evaluate_k2(s)[:, 0], 1 + 0.25 * (z + 1) / (z - 1))


def test_non_causal_controller_is_rejected():
    with pytest.raises(MulconError, match="future samples"):
        make_design(
            "1/s", sampling=Sampling(1), controllers=(LoopController.from_expression(parse_expression("z")),)
        ).validate()
