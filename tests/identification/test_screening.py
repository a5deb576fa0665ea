"""Logging faults in a closed-loop record of a known plant, and sound records that resemble them."""

from functools import partial
from itertools import accumulate

import numpy as np
import pytest
from scipy.signal import lfilter

import mulcon
from mulcon import MulconError
from mulcon.identification.screening import (
    find_clipped_rows,
    find_dropout_rows,
    find_filled_rows,
    find_stale_rows,
)

POLE = np.exp(-1 / 4)
#: These rows span the response to the first step in the set point.
GAP = slice(245, 300)


def simulate_loop(seed=0, noise=0.05):
    """Return u and y of `2/(4s+1)` under PI control, with steps in the set point at rows 250 and 500."""
    errors = noise * np.random.default_rng(seed).normal(size=600)
    u, y, state, integral = np.zeros(600), np.zeros(600), 0.0, 0.0
    for k in range(600):
        y[k] = state + errors[k]
        error = (0, 2.4, -1.6)[k // 250] - y[k]
        integral += error / 4
        u[k] = 0.3 * (error + integral)
        state = POLE * state + 2 * (1 - POLE) * u[k]
    return 40 + u, 50 + y


def fit_signals(u, y):
    return mulcon.fit({"u": u, "y": y}, inputs="u", outputs="y", dt=1)


@pytest.mark.parametrize(
    ("signal", "rows", "fill", "decimals", "message"),
    [
        ("y", GAP, lambda y: y[244], 3, "frozen"),
        ("y", GAP, lambda y: y[244], 1, "frozen"),
        ("y", GAP, lambda y: np.linspace(y[244], y[300], 57)[1:-1], 3, "interpolated"),
        ("y", slice(330, 334), lambda y: 0, 3, "drops out in 4 of 600 rows, from line 331"),
        ("u", slice(330, 331), lambda u: 0, 3, "drops out in 1 of 600 rows, from line 331"),
    ],
)
def test_fault_is_reported_and_does_not_bias_the_fit(signal, rows, fill, decimals, message):
    signals = dict(zip("uy", simulate_loop()))
    signals[signal][rows] = fill(signals[signal])
    result = fit_signals(signals["u"], signals["y"].round(decimals))
    assert result.entries[0][0].gain == pytest.approx(2, rel=0.01) and result.entries[0][0].delay < 0.5
    assert message in result.warnings[0]


def simulate_step_test(noise):
    """Return u and y of a lag of 20 rows with a gain of 2, after steps between 35 and 45."""
    u = np.repeat([0.0, 5, -2, 3, -5, 1], 100)
    y = lfilter([0, 2 * (1 - np.exp(-1 / 20))], [1, -np.exp(-1 / 20)], u)
    return 40 + u, 80 + y + noise * np.random.default_rng(0).normal(size=600)


def apply_dead_band(y, width):
    return np.array(list(accumulate(y, lambda held, value: value if abs(value - held) > width else held)))


@pytest.mark.parametrize(
    ("noise", "corrupt", "message"),
    [
        (0.1, lambda y: np.repeat(y[::5], 5), "between stored values in 480 of 600"),
        (0.1, lambda y: np.interp(range(600), range(0, 600, 5), y[::5]).round(3), "between stored values"),
        (0.1, lambda y: apply_dead_band(y, 1), "between stored values"),
        (0, lambda y: np.minimum(y, 85).round(1), "is saturated"),
        (0, lambda y: np.clip(y, 75, 85), "is saturated"),
    ],
    ids=["analyser", "interpolated", "dead band", "rounded and clipped", "clipped"],
)
def test_only_measured_values_are_fitted(noise, corrupt, message):
    u, y = simulate_step_test(noise)
    result = fit_signals(u, corrupt(y))
    for w in (0, 0.05):
        assert result.design.response(w).G.item() == pytest.approx(2 / (20j * w + 1), rel=0.03)
    assert message in result.warnings[0]


def test_stepped_input_that_drops_to_zero_is_held():
    u, y = simulate_step_test(0.1)
    expected = fit_signals(u, y).entries[0][0].model
    u[120:123] = 0
    assert fit_signals(u, y).entries[0][0].model == expected


def test_missing_response_is_not_explained_by_a_long_dead_time():
    u, y = simulate_loop()
    y[250:500] = np.linspace(y[249], y[499], 250) + 0.05 * np.random.default_rng(1).normal(size=250)
    with pytest.raises(MulconError, match="may pair a move with the response to another"):
        fit_signals(u, y)


def test_late_first_output_needs_no_large_grid():
    t, u = np.arange(300.0), np.arange(300) // 50 % 2
    y = lfilter([0, 1 - POLE], [1, -POLE], u)
    t[0], y[0] = -1e12, np.nan
    assert mulcon.fit({"t": t, "u": u, "y": y}, inputs="u", outputs="y").entries[0][0].gain == pytest.approx(
        1
    )


@pytest.mark.parametrize("decimals", [0, 1, 2, 15])
@pytest.mark.parametrize("noise", [0, 0.01, 0.05, 0.3])
def test_sound_records_have_no_faults(noise, decimals):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        steps = np.append(np.zeros(40), np.repeat(rng.choice([-3, 3], 600), 3 ** (seed % 5))[:560])
        errors = noise * lfilter([1], [1, -0.45 * (seed % 3)], rng.normal(size=600))
        lagged, integrated = (lfilter([0, 1 - POLE], [1, -pole], steps) + errors for pole in (POLE, 1))
        for y in (simulate_loop(seed, noise)[1], lagged, integrated, steps + errors):
            for find_rows in (
                find_stale_rows,
                partial(find_filled_rows, inputs=steps[None]),
                find_clipped_rows,
            ):
                assert not find_rows(y.round(decimals)).any(), (seed, find_rows)
            assert not find_dropout_rows(y.round(decimals), is_input=False).any(), seed


@pytest.mark.parametrize("denominator", [[1], [1, -1]], ids=["gain", "integrator"])
def test_exact_response_to_random_levels_is_not_taken_for_compression(denominator):
    u = np.append(np.zeros(40), np.repeat(np.random.default_rng(0).normal(size=56), 10))
    result = fit_signals(u, lfilter([0, 0, 0, 2], denominator, u))
    assert result.entries[0][0].gain == pytest.approx(2, rel=1e-4)
    assert not any("stored values" in warning for warning in result.warnings)


def test_pulse_and_derivative_kick_are_not_dropouts():
    pulse, kick = 0.01 * np.random.default_rng(0).normal(size=600), simulate_loop()[0]
    pulse[100], kick[500] = 5, 0
    assert not find_dropout_rows(pulse, is_input=True).any()
    assert not find_dropout_rows(kick, is_input=True).any()
