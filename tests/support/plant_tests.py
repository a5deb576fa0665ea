"""Simulated plant tests. Their outputs are sums of steps in closed form, independent of the package."""

import numpy as np
from scipy.signal import lfilter

#: Wood and Berry's column. Each entry is (gain, lags, dead time); a lag of None is an integrator.
COLUMN = [[(12.8, (16.7,), 1.0), (-18.9, (21.0,), 3.0)], [(6.6, (10.9,), 7.0), (-19.4, (14.4,), 3.0)]]


def compute_lag_step_response(lags, t):
    t = np.maximum(t, 0)
    if lags[0] is None:
        return t - sum(lag * (1 - np.exp(-t / lag)) for lag in lags[1:])
    if len(lags) == 1:
        return 1 - np.exp(-t / lags[0])
    a, b = lags
    return np.real(1 - (a * np.exp(-t / a) - b * np.exp(-t / b)) / (a - b))


def simulate_outputs(plant, t, u, rest=0):
    steps = np.diff(u, prepend=rest)
    y = np.zeros((len(plant), len(t)))
    for i, row in enumerate(plant):
        for (gain, lags, delay), moves in zip(row, steps):
            for k in np.flatnonzero(moves):
                y[i] += gain * moves[k] * compute_lag_step_response(lags, t - t[k] - delay)
    return y


def generate_binary_inputs(rng, input_count, row_count, hold_rows):
    """Return `input_count` random binary sequences that start at rest, and hold for `hold_rows` rows."""
    u = np.repeat(rng.choice([-1.0, 1.0], (input_count, row_count // hold_rows + 1)), hold_rows, axis=1)[
        :, :row_count
    ]
    u[:, : hold_rows // 2 + 1] = 0
    return u


def generate_pulse_inputs(input_count, row_count):
    """Return one pulse over `row_count` rows for each of `input_count` inputs. The pulses overlap."""
    progress = np.arange(row_count) / row_count * (2 * input_count + 1)
    return np.array(
        [(progress > j + 0.3) & (progress < j + input_count + 0.5) for j in range(input_count)], float
    )


def generate_ar1_noise(rng, shape, correlation=0.0):
    """Return noise of `shape` with unit variance, and with `correlation` from one row to the next."""
    white = rng.normal(size=(shape[0], shape[1] + 1000))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[:, 1000:]


def generate_column_test(seed=0, rows=300, size=0.1):
    """Return `(t, u, y)` of a test on the column with `rows` rows, and noise of deviation `size`."""
    rng, t = np.random.default_rng(seed), np.arange(rows) * 1.0
    u = generate_binary_inputs(rng, 2, rows, 20)
    return (
        t,
        u,
        simulate_outputs(COLUMN, t, u) + size * generate_ar1_noise(rng, (2, rows)) + [[96], [50]],
    )


def format_record_csv(t, u, y, headings="time (min),reflux,steam,top,bottom"):
    lines = (",".join([str(time), *(f"{value:.6g}" for value in row)]) for time, *row in zip(t, *u, *y))
    return "\n".join([headings, *lines, ""]).lstrip()
