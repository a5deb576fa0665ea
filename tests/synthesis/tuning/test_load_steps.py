"""`deviation` and `for travel`, against the closed forms for a tank and simulation by SciPy."""

import math

import numpy as np
import pytest
from scipy import signal

from tests.support.running import run_for_data, run_for_error


@pytest.mark.parametrize("rate", [1, 1e-5])
def test_proportional_level_control_uses_the_whole_deviation(rate):
    data = run_for_data(f"plant {rate}/s; tune p deviation 4 for travel")
    assert data["controllers"][0]["kp"] == pytest.approx(1 / 4, rel=5e-3)
    assert data["objective"] == pytest.approx(1, rel=1e-3)


def test_pi_level_control_is_near_the_least_travel():
    data = run_for_data("plant 0.001/s; tune pi deviation 4 for travel")
    kp, ti = (data["controllers"][0][key] for key in ("kp", "ti"))
    # With the poles -a and -b, the level peaks at t, and the flow, which overshoots once, at 2 t.
    a, b = -np.roots([1, 0.001 * kp, 0.001 * kp / ti])
    t = math.log(a / b) / (a - b)
    peak = 0.001 * (math.exp(-b * t) - math.exp(-a * t)) / (a - b)
    overshoot = (b * math.exp(-2 * b * t) - a * math.exp(-2 * a * t)) / (a - b)
    assert data["limits"][0]["value"] == pytest.approx(peak, rel=1e-3)
    assert 3.96 < peak <= 4
    assert data["objective"] == pytest.approx(1 + 2 * overshoot, rel=1e-3)
    assert data["objective"] < 1.02


def test_responses_include_the_feedforward(tmp_path):
    (path := tmp_path / "plant.yaml").write_text("G: 1/(s+1)^2\nGL: 2/(3s+1)")
    data = run_for_data(f"load '{path}'; feedforward -1.5; tune pi deviation 0.2 for travel")
    kp, ti = (data["controllers"][0][key] for key in ("kp", "ti"))
    s = np.polynomial.Polynomial([0, 1])
    poles = (ti * s * (s + 1) ** 2 + kp * (ti * s + 1)) * (3 * s + 1)
    outputs = ti * s * (2 * (s + 1) ** 2 - 1.5 * (3 * s + 1))
    inputs = (-1.5 * ti * s * (3 * s + 1) - 2 * kp * (ti * s + 1)) * (s + 1) ** 2
    t = np.linspace(0, 40 * ti, 4000)
    y, u = (signal.step((zeros.coef[::-1], poles.coef[::-1]), T=t)[1] for zeros in (outputs, inputs))
    assert np.abs(y).max() == pytest.approx(0.2, rel=5e-3)
    assert data["objective"] == pytest.approx(np.abs(np.diff(u, prepend=0, append=-2)).sum(), rel=2e-3)


def test_deviation_holds_for_the_worst_member_of_a_family():
    data = run_for_data("plant exp(-s)/(100s); vary inputs 20%; tune p deviation 2 for travel")
    assert data["limits"][0]["value"] == pytest.approx(1 / data["controllers"][0]["kp"], rel=1e-3)
    assert data["limits"][0]["value"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("tune p deviation 3 for travel", "without control, which is 2."),
        ("tune pi deviation 0", "a peak deviation must be above zero, not 0"),
        ("tune pi deviation 1 with weights", "'with weights' needs a time-domain limit"),
        ("tune pi ms 1.5 deviation 0.1", "'deviation 0.1'"),
    ],
)
def test_impossible_request_is_rejected(commands, message):
    assert message in run_for_error(f"plant 2exp(-s)/(s+1); {commands}")
