"""Random loops with dead time in a feedback path, and their poles by a spectral method.

Each loop is built twice: as text for MULCON, and by hand as `x' = sum(A_k x(t - t_k))`. The eigenvalues of
that equation come from Chebyshev collocation of its generator (Breda, Maset and Vermiglio 2005).
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BarycentricInterpolator

import mulcon
from mulcon.api.design import Design

#: A pole nearer to the axis than this makes the reference inconclusive.
MIN_AXIS_DISTANCE = 1e-5
#: The collocation nodes for a verdict, and those tried in turn for a margin until its crossing is resolved.
VERDICT_NODE_COUNT, MARGIN_NODE_COUNTS = 44, (20, 60, 150)


class DelayEquations:
    """A delay differential equation under construction. A signal is a list of (gain, state, dead time)."""

    def __init__(self):
        self.rates = []

    def add_state(self):
        """Add a state, and return it as a signal."""
        self.rates.append([])
        return [(1.0, len(self.rates) - 1, 0.0)]

    def add_derivative(self, state, signal):
        """Add `signal` to the derivative of `state`."""
        self.rates[state[0][1]] += signal

    def add_lag(self, signal, gain, pole):
        """Add a state that filters `signal` by `gain / (s + pole)`, and return it."""
        x = self.add_state()
        self.add_derivative(x, scale_signal(gain, signal) + scale_signal(-pole, x))
        return x

    def compute_poles(self, node_count):
        """Return the eigenvalues of the generator, collocated at `node_count` + 1 Chebyshev nodes."""
        n, matrices = len(self.rates), defaultdict(lambda: np.zeros((len(self.rates),) * 2))
        for i, rate in enumerate(self.rates):
            for gain, j, delay in rate:
                matrices[delay][i, j] += gain
        t = max(matrices) * (np.cos(np.pi * np.arange(node_count + 1) / node_count) - 1) / 2
        basis = BarycentricInterpolator(t, np.eye(node_count + 1))
        generator = np.kron(basis.derivative(t), np.eye(n))
        generator[:n] = sum(np.kron(basis(-delay), a) for delay, a in matrices.items())
        return np.linalg.eigvals(generator)


def scale_signal(gain, signal, delay=0.0):
    """Return `signal` multiplied by `gain` and delayed by `delay`."""
    return [(gain * factor, state, lag + delay) for factor, state, lag in signal]


def _draw_log_uniform(rng, low, high, size=None):
    return np.round(np.exp(rng.uniform(np.log(low), np.log(high), size)), 3)


def _format_matrix(rows):
    return "[" + "; ".join(", ".join(row) for row in rows) + "]"


@dataclass
class LagMatrix:
    """Entry ij is `gain exp(-delay s) / (s + pole)`."""

    gain: np.ndarray
    pole: np.ndarray
    delay: np.ndarray

    @staticmethod
    def draw_random(rng, n):
        pole = _draw_log_uniform(rng, 0.2, 2, (n, n))
        gain = np.round(
            pole
            * np.where(np.eye(n), _draw_log_uniform(rng, 0.5, 2, (n, n)), rng.uniform(-0.6, 0.6, (n, n))),
            3,
        )
        return LagMatrix(gain, pole, _draw_log_uniform(rng, 0.3, 3, (n, n)))

    def perturb(self, rng, max_error):
        """Return the matrix with a relative error of up to `max_error` in every parameter."""
        return LagMatrix(
            *(np.round(x * (1 + rng.uniform(-max_error, max_error, x.shape)), 4) for x in vars(self).values())
        )

    @property
    def entries(self):
        rows = zip(self.gain, self.pole, self.delay)
        return [[f"({k})*exp(-{t}s)/(s+{p})" for k, p, t in zip(*row)] for row in rows]


class DelayLoop:
    """A loop whose `build_equations(gain, delay)` adds that gain and dead time to the first sensor."""

    def apply_sensor_error(self, y, gain, delay):
        """Return the outputs `y` with `gain` and `delay` applied to the first."""
        return [scale_signal(gain, y[0], delay), *y[1:]]


class RecycleLoop(DelayLoop):
    """First-order lags in parallel with one unit that has a recycle. All entries share that unit's poles.

    The unit may be unstable or integrating, and the recycle may destabilize it. Half of the controllers have
    dead time in their denominators.
    """

    def __init__(self, rng):
        self.n = n = int(rng.integers(1, 3))
        self.lags = LagMatrix.draw_random(rng, n)
        self.lags.gain = np.round(self.lags.gain * (n > 1), 3)
        self.pole, self.lag = rng.choice([-0.2, 0, 0.3, 1, 2]), _draw_log_uniform(rng, 0.3, 5)
        self.recycle_gain = rng.choice(
            [self.pole or 0.5, np.round(rng.uniform(-2.5, 1.5), 2)], p=[0.15, 0.85]
        )
        self.recycle_delay, self.input_delays = (
            _draw_log_uniform(rng, 0.3, 4),
            _draw_log_uniform(rng, 0.03, 0.6, n),
        )
        self.b, self.c = _draw_log_uniform(rng, 0.3, 2, (2, n))
        self.kp, self.ki = _draw_log_uniform(rng, 0.1, 2.5, n), _draw_log_uniform(rng, 0.01, 0.5, n)
        self.feedback_gain, self.feedback_delay = (
            np.round(rng.uniform(-1.5, 1.2) * rng.integers(2), 2),
            _draw_log_uniform(rng, 0.3, 3),
        )

    def build_design(self):
        denominator = (
            f"(s+({self.pole})-({self.recycle_gain})*{self.lag}exp(-{self.recycle_delay}s)/(s+{self.lag}))"
        )
        rows = [
            [
                f"{entry}+{c}*{b}exp(-{t}s)/{denominator}"
                for entry, b, t in zip(row, self.b, self.input_delays)
            ]
            for row, c in zip(self.lags.entries, self.c)
        ]
        design = mulcon.plant(_format_matrix(rows))
        for i, (kp, ki) in enumerate(zip(self.kp, self.ki), 1):
            design = design.loop(
                i, f"({kp}+{ki}/s)/(1-({self.feedback_gain})*exp(-{self.feedback_delay}s)/(s+1))"
            )
        return design

    def build_equations(self, gain=1.0, delay=0.0):
        system, n = DelayEquations(), self.n
        unit, paths = (
            system.add_state(),
            {ij: system.add_state() for ij in np.ndindex(n, n) if self.lags.gain[ij]},
        )
        y = [scale_signal(c, unit) for c in self.c]
        for (row, column), x in paths.items():
            y[row] = y[row] + scale_signal(1, x, self.lags.delay[row, column])
        u = []
        for kp, ki, measured in zip(self.kp, self.ki, self.apply_sensor_error(y, gain, delay)):
            filter_state = system.add_state()
            u.append(
                scale_signal(-kp, measured)
                + system.add_lag(measured, -ki, 0)
                + scale_signal(self.feedback_gain, filter_state, self.feedback_delay)
            )
            system.add_derivative(filter_state, u[-1] + scale_signal(-1, filter_state))
        returned = system.add_lag(unit, self.recycle_gain * self.lag, self.lag)
        system.add_derivative(
            unit, scale_signal(-self.pole, unit) + scale_signal(1, returned, self.recycle_delay)
        )
        for j in range(n):
            system.add_derivative(unit, scale_signal(self.b[j], u[j], self.input_delays[j]))
        for ij, x in paths.items():
            system.add_derivative(
                x, scale_signal(self.lags.gain[ij], u[ij[1]]) + scale_signal(-self.lags.pole[ij], x)
            )
        return system


class SmithLoop(DelayLoop):
    """PI loops with a Smith predictor whose model has an error of up to 60% in every parameter."""

    def __init__(self, rng):
        self.n = n = int(rng.integers(1, 3))
        self.model = LagMatrix.draw_random(rng, n)
        self.plant = self.model.perturb(rng, rng.choice([0, 0.2, 0.4, 0.6, 0.6]))
        self.kp, self.ti = _draw_log_uniform(rng, 0.3, 8, n), _draw_log_uniform(rng, 0.4, 4, n)

    def build_design(self):
        design = mulcon.plant(_format_matrix(self.model.entries))
        for i, (kp, ti) in enumerate(zip(self.kp, self.ti), 1):
            design = design.loop(i, "pi", kp, ti)
        return replace_plant(design.smith(), _format_matrix(self.plant.entries))

    def build_equations(self, gain=1.0, delay=0.0):
        system, n = DelayEquations(), self.n
        paths = [
            (lags, {ij: system.add_state() for ij in np.ndindex(n, n)}) for lags in (self.plant, self.model)
        ]
        (_, real), (_, modelled) = paths
        y = [
            [term for j in range(n) for term in scale_signal(1, real[k, j], self.plant.delay[k, j])]
            for k in range(n)
        ]
        u = []
        for k, feedback in enumerate(self.apply_sensor_error(y, gain, delay)):
            for j in range(n):
                feedback = (
                    feedback + modelled[k, j] + scale_signal(-1, modelled[k, j], self.model.delay[k, j])
                )
            u.append(
                scale_signal(-self.kp[k], feedback) + system.add_lag(feedback, -self.kp[k] / self.ti[k], 0)
            )
        for lags, states in paths:
            for ij, x in states.items():
                system.add_derivative(
                    x, scale_signal(lags.gain[ij], u[ij[1]]) + scale_signal(-lags.pole[ij], x)
                )
        return system


def replace_plant(design, text):
    """Return the controller of `design` around the plant `text`."""
    return Design(design._state.with_model(mulcon.plant(text)._state.plant.g))


def verify_case(case):
    """Return the verdict on `case`, whether it and its pole count are correct, and the same for each margin.

    A margin is correct if the loop is stable just inside it and unstable just beyond.
    """
    design, poles = case.build_design(), case.build_equations().compute_poles(VERDICT_NODE_COUNT)
    result = design.stability()
    if np.abs(poles.real).min() < MIN_AXIS_DISTANCE:
        return "too near", True, []
    if result.verdict == "unknown":
        return "unknown", True, []
    unstable = int((poles.real > 0).sum())
    is_correct = (result.verdict, result.unstable_poles) == ("unstable" if unstable else "stable", unstable)
    if result.verdict != "stable":
        return result.verdict, is_correct, []

    def is_stability_limit(key, inside, beyond):
        inner, outer = (case.build_equations(**{key: value}) for value in (inside, beyond))
        return any(
            outer.compute_poles(n).real.max() > 0 > inner.compute_poles(n).real.max()
            for n in MARGIN_NODE_COUNTS
        )

    margins = design.margins().loops[0]
    if np.isnan(margins.gm):
        return "stable without margins", is_correct, []
    limits = [
        ("gain", margins.gm, 1.005),
        ("gain", margins.gm_low, 0.995),
        ("delay", margins.delay_margin, 1.005),
    ]
    return (
        "stable",
        is_correct,
        [is_stability_limit(key, x / step, x * step) for key, x, step in limits if 0 < x < np.inf],
    )
