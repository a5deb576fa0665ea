"""Tuning through a Smith predictor, checked against closed-form transfer functions."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import mulcon

S = 1j * np.linspace(1e-4, 12, 12_000)


def compute_peak_sensitivity(kp, ti, gain=1.0, delay=10.0):
    model, controller = 1 / (2 * S + 1), kp * (1 + 1 / (ti * S))
    equivalent = controller / (1 + controller * model * (1 - np.exp(-10 * S)))
    return np.abs(1 / (1 + gain * model * np.exp(-delay * S) * equivalent)).max()


def get_settings(design):
    controller = design.show().data["controllers"][0]
    return controller["kp"], controller["ti"]


@pytest.fixture(scope="module")
def predicted():
    return mulcon.plant("exp(-10s)/(2s+1)").smith()


def test_integral_gain_matches_direct_search(predicted):
    kp, ti = get_settings(predicted.tune("pi", ms=1.5, objective="integral"))

    def compute_max_integral_gain(time):
        return brentq(lambda gain: compute_peak_sensitivity(gain, time) - 1.5, 0.01, 3, xtol=1e-5) / time

    best = minimize_scalar(
        lambda time: -compute_max_integral_gain(time), bounds=(2, 8), options={"xatol": 0.01}
    )
    assert compute_peak_sensitivity(kp, ti) <= 1.5
    assert kp / ti == pytest.approx(-best.fun, rel=0.005)


def test_limit_holds_for_model_error_in_family(predicted):
    kp, ti = get_settings(predicted.vary("inputs", 0.1).vary("input delay", 0, 2).tune("pi", ms=1.8))
    peaks = [compute_peak_sensitivity(kp, ti, gain, delay) for gain in (0.9, 1.1) for delay in (10, 11, 12)]
    assert max(peaks) == pytest.approx(1.8, abs=0.005)


def test_loose_limit_still_tolerates_dead_time_error(predicted):
    tuned = predicted.tune("pi", ms=2.5)
    assert tuned.margins().loops[0].delay_margin >= 1.99
    assert any("20% in the dead time" in warning for warning in tuned.warnings)


def test_design_keeps_predictor(predicted):
    designed = predicted.design()
    assert designed.show().data["smith"]
    assert compute_peak_sensitivity(*get_settings(designed)) == pytest.approx(1.5, abs=0.005)
