"""The operating point of a fit, against the known steady state of simulated records."""

import numpy as np
import pytest

import mulcon

T = np.arange(150.0)


def simulate_lag(u, gain, initial):
    """Return the deviation of `gain/(8s+1)` from `initial`, for the held deviations `u` at the times `T`."""
    y, decay = [initial], np.exp(-1 / 8)
    for value in u[:-1]:
        y.append(decay * y[-1] + (1 - decay) * gain * value)
    return np.array(y)


def add_noise(y):
    return y + np.random.default_rng(0).normal(0, 0.005, len(y))


def fit_signals(*records, **keywords):
    """Return the signals of the model that is fitted to `records`, by name."""
    return {signal.name: signal for signal in mulcon.fit(*records, **keywords).design.signal().signals}


def test_record_that_starts_in_a_transient_gives_the_settled_level():
    u = 4.0 * (T >= 20) - 2.0 * (T >= 80)
    record = {"t": T, "valve (%)": 40 + u, "oil [°C]": add_noise(120 + simulate_lag(u, 1.5, initial=-3))}
    signals = fit_signals(record, inputs="valve", outputs="oil")
    assert (signals["valve"].unit, signals["valve"].operating_point) == ("%", 40)
    assert (signals["oil"].unit, signals["oil"].operating_point) == ("°C", pytest.approx(120, abs=0.02))


def test_several_records_give_the_level_of_the_first():
    u = 4.0 * (T >= 20)
    records = [
        {"t": T, "u": rest + u, "y": add_noise(2 * rest + simulate_lag(u, 2, initial=0))} for rest in (10, 30)
    ]
    signals = fit_signals(*records, inputs="u", outputs="y")
    assert (signals["u"].operating_point, signals["y"].operating_point) == pytest.approx((10, 20), abs=0.02)


def test_integrating_output_gives_the_balancing_input():
    u = 52 - 5.0 * (T >= 30) + 4.0 * (T >= 70) - 2.0 * (T >= 110)
    level = 60 + 0.05 * np.cumsum(np.append(0, u[:-1] - 50))
    record = {
        "t": T,
        "u": u,
        "level": add_noise(level),
        "y": add_noise(7 + simulate_lag(u - 50, 0.5, initial=1)),
    }
    signals = fit_signals(record, inputs="u", outputs=["level", "y"])
    assert [signal.operating_point for signal in signals.values()] == pytest.approx([60, 7, 50], abs=0.05)


def test_step_of_known_size_gives_no_input_level():
    record = {"t": T, "y(1)": add_noise(5 + simulate_lag(2.0 * (T >= 20), 1, initial=0))}
    y, u = fit_signals(record, outputs=2, step=2, at=20).values()
    assert (y.unit, y.operating_point, u.operating_point) == ("", pytest.approx(5, abs=0.02), None)
