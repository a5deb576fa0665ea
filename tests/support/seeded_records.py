"""Seeded records of random plants, in open and closed loop. They are simulated with SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter, tf2ss

import mulcon
from tests.support.plant_tests import generate_ar1_noise, generate_binary_inputs, generate_pulse_inputs

NOISE_KINDS = ("white", "coloured", "random walk")
#: Open loop with binary moves or steps. Closed loop with set-point steps, input dither, no excitation, or
#: set-point steps on a single unstable plant. Open loop with little noise and a nonlinear actuator.
TEST_KINDS = ("binary", "steps", "set points", "dither", "unexcited", "unstable", "nonlinear")


class TrueEntry(NamedTuple):
    """`numerator(s) exp(-delay s) / denominator(s)`, with coefficients from the highest power."""

    numerator: tuple
    denominator: tuple
    delay: float

    @property
    def gain(self):
        return self.numerator[-1] / (self.denominator[-1] or self.denominator[-2])

    @property
    def expression(self):
        numerator, denominator = (
            "+".join(f"({value:.12g})*s^{power}" for power, value in enumerate(reversed(polynomial)))
            for polynomial in (self.numerator, self.denominator)
        )
        return f"({numerator})*exp(-{self.delay:.12g}*s)/({denominator})"


def discretize(entry):
    """Return the polynomials in 1/q of `entry` behind a zero-order hold, at an interval of one."""
    a, b, c, _ = tf2ss(entry.numerator, entry.denominator)
    whole, fraction = divmod(entry.delay, 1)
    augmented = np.block([[a, b], [np.zeros((1, len(a) + 1))]])
    early, full = expm(augmented * (1 - fraction))[:-1], expm(augmented)[:-1]
    transition, denominator = full[:, :-1], np.poly(full[:, :-1])
    new, old = (
        np.poly(transition - g @ c) - denominator for g in (early[:, -1:], full[:, -1:] - early[:, -1:])
    )
    return np.append(np.zeros(int(whole)), np.append(new, 0) + np.append(0, old)), denominator


def simulate_open_loop(plant, u):
    return np.array([sum(lfilter(*discretize(entry), x) for entry, x in zip(row, u)) for row in plant])


def simulate_closed_loop(plant, gains, integral_times, setpoints, disturbances, dither=0.0):
    """Return `(u, y)` under one PI controller for each loop. `disturbances` add to the outputs."""
    size, row_count = setpoints.shape
    filters = [[discretize(entry) for entry in row] for row in plant]
    pad = max(len(numerator) for row in filters for numerator, _ in row)
    u, parts = np.zeros((size, pad + row_count)), np.zeros((size, size, pad + row_count))
    y, integrals, dither = np.zeros(setpoints.shape), np.zeros(size), np.broadcast_to(dither, setpoints.shape)
    for k in range(row_count):
        now = pad + k
        for i, j in np.ndindex(size, size):
            b, a = filters[i][j]
            parts[i, j, now] = b[1:] @ u[j, now - 1 : now - len(b) : -1]
            parts[i, j, now] -= a[1:] @ parts[i, j, now - 1 : now - len(a) : -1]
        y[:, k] = parts[:, :, now].sum(axis=1) + disturbances[:, k]
        errors = setpoints[:, k] - y[:, k]
        integrals += errors / integral_times
        u[:, now] = gains * (errors + integrals) + dither[:, k]
    return u[:, pad:], y


def fit_arrays(u, y, **options):
    """Return `mulcon.fit` for rows of inputs `u` and outputs `y`, one unit of time apart."""
    table = np.vstack([u, y]).T
    columns = {"inputs": range(1, len(u) + 1), "outputs": range(len(u) + 1, table.shape[1] + 1)}
    return mulcon.fit(table, dt=1, **columns | options)


def generate_entry(rng, gain):
    """Return a first-order, second-order, inverse-response or oscillating entry."""
    lag, delay = rng.uniform(8, 40), 0.0 if rng.random() < 0.15 else rng.uniform(0, 10)
    second, kind = lag * rng.uniform(0.1, 0.7), rng.choice(4, p=[0.5, 0.3, 0.1, 0.1])
    denominator = [(lag, 1), np.polymul((lag, 1), (second, 1)), np.polymul((lag, 1), (second, 1))]
    denominator.append((lag**2 / 4, lag * rng.uniform(0.3, 0.7), 1))
    numerator = (-gain * second, gain) if kind == 2 else (gain,)
    return TrueEntry(numerator, tuple(denominator[kind]), delay)


def generate_noise(rng, kind, shape):
    """Return noise with a standard deviation of about one."""
    if kind == "white":
        return generate_ar1_noise(rng, shape)
    if kind == "coloured":
        return generate_ar1_noise(rng, shape, rng.uniform(0.7, 0.97)) + 0.2 * generate_ar1_noise(rng, shape)
    return 4 * np.cumsum(generate_ar1_noise(rng, shape), axis=1) / np.sqrt(
        shape[1]
    ) + 0.3 * generate_ar1_noise(rng, shape)


def generate_record(seed, test_kind, noise_kind, size):
    """Return `(plant, r, u, y)` for a random plant with `size` inputs and outputs."""
    rng = np.random.default_rng(seed)
    size = 1 if test_kind in ("unstable", "nonlinear") else size
    row_count = int(rng.integers(500, 1200))
    gains = rng.choice([-1, 1], (size, size)) * rng.uniform(0.5, 3, (size, 1))
    gains *= np.where(np.eye(size), 1, rng.uniform(0.2, 0.6, (size, size)))
    plant = [[generate_entry(rng, gain) for gain in row] for row in gains]
    disturbances = rng.uniform(0.02, 0.15) * generate_noise(rng, noise_kind, (size, row_count))
    r = np.zeros((size, row_count))
    if (
        test_kind == "nonlinear"
    ):  # the steps between 0 and 1 have the plant's gain, and one short pulse has not
        u = np.maximum(
            generate_binary_inputs(rng, 1, row_count, row_count // 7),
            np.arange(row_count) // (row_count // 7) == 1,
        )
        u[:, row_count // 2 : row_count // 2 + 15] = 2
        y = simulate_open_loop(plant, u + rng.uniform(-0.15, 0.15) * u * (u**2 - 1))
        return plant, r, u, y + 0.02 * disturbances * y.std()
    if test_kind in ("binary", "steps"):
        u = (
            generate_binary_inputs(rng, size, row_count, 30)
            if test_kind == "binary"
            else generate_pulse_inputs(size, row_count)
        )
        y = simulate_open_loop(plant, u)
        return plant, r, u, y + disturbances * y.std(axis=1, keepdims=True)
    lags = np.array([plant[i][i].denominator[-2] for i in range(size)])
    delays = np.array([plant[i][i].delay for i in range(size)])
    controller_gains = rng.uniform(0.25, 0.6) * lags / (delays + lags / 2) / gains.diagonal()
    dither = 0.0
    if test_kind == "unstable":
        lag = rng.uniform(15, 60)
        plant = [[TrueEntry((gains[0, 0],), (lag, -1), lag * rng.uniform(0, 0.15))]]
        controller_gains, lags = rng.uniform(2.5, 4) / gains.diagonal(), np.array([lag])
    elif rng.random() < 0.5 and noise_kind != "white":  # the disturbance enters through a lag
        disturbances = lfilter([0.1], [1, -0.9], disturbances) + 0.01 * generate_ar1_noise(
            rng, disturbances.shape
        )
    if test_kind in ("set points", "unstable"):
        r = np.vstack(
            [generate_binary_inputs(rng, 1, row_count, row_count // (7 + 2 * i)) for i in range(size)]
        )
        r[:, : row_count // 4] = np.arange(row_count // 4) > row_count // 16 * (1 + np.arange(size)[:, None])
    elif test_kind == "dither":
        dither = generate_binary_inputs(rng, size, row_count, 25) / np.abs(gains.diagonal())[:, None]
    u, y = simulate_closed_loop(plant, controller_gains, 1.5 * lags, r, disturbances, dither)
    return plant, r, u.round(4), y.round(4)
