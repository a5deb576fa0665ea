"""The transfer function of one entry, and its exact response to an input that is held between rows.

With `F(s) = G(s)/s = sum(r_i/(s - p_i))`, the response is `sum(r_i h_i(t - delay))`, where the mode `h_i` is
the sum of `step exp(p_i (t - step_time))` over the input's steps. This holds for any dead time and any row
spacing. An unstable mode is summed over the future steps, which gives the solution that stays bounded.
Times are in sampling intervals.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import prod, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from mulcon.numerics.arrays import Array, Indices, Mask, Real
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

#: `(lag,)` is the factor `lag s + 1`, and `(time, damping)` is `time^2 s^2 + 2 damping time s + 1`.
type PoleSection = tuple[float, ...]

#: Real lags are kept apart by this ratio, so that partial fractions stay accurate.
_MIN_LAG_RATIO = 1.005
#: An integrator is simulated as a pole at this rate divided by the duration of the input.
_INTEGRATOR_RATE = 1e-7
#: Exponents are clipped here, because subnormal numbers are slow.
_MIN_EXPONENT = -80.0
#: In intervals. Time stamps may jitter by this much without moving a delayed feedthrough to another row.
_JITTER = 0.25


def compute_section_pole(section: PoleSection) -> complex:
    """Return the stable pole of `section`; of a complex pair, the one with a positive imaginary part."""
    if len(section) == 1:
        return -1 / section[0]
    time, damping = section
    return complex(-damping, sqrt(1 - damping**2)) / time


def compute_unstable_poles(section: PoleSection) -> list[complex]:
    """Return the mirror images of the poles of `section`, which may be empty."""
    if not section:
        return []
    pole = -compute_section_pole(section)
    return [pole, pole.conjugate()][: len(section)]


def compute_exponential(pole: complex, t: Real) -> Array:
    """Return `exp(pole t)` for a decaying exponential. The result is real if `pole` is."""
    if pole.real:
        t = np.minimum(t, _MIN_EXPONENT / pole.real)
    return np.exp(pole * t)


def split_complex_signal(signal: Array) -> list[Real]:
    """Return `[signal]` if it is real, and otherwise its real and imaginary parts."""
    return [signal.real, signal.imag] if signal.dtype.kind == "c" else [signal]


@cache
def _build_real_map(is_complex: tuple[bool, ...]) -> Array:
    """Return the matrix that gives each mode from real rows, which are Re and Im for a conjugate pair.

    `is_complex` says for each pole whether it belongs to a pair.
    """
    matrix = np.eye(len(is_complex), dtype=complex if any(is_complex) else float)
    for first in np.flatnonzero(is_complex)[::2]:
        matrix[first : first + 2, first : first + 2] = [[1, 1j], [1, -1j]]
    return matrix


class InputTerm(NamedTuple):
    """`N(s) exp(-delay s) / D(s)`. The coefficients of N are linear parameters, and are held by the fit."""

    sections: tuple[PoleSection, ...] = ()
    delay: float = 0.0
    #: The degree of N.
    zero_count: int = 0
    is_integrating: bool = False
    #: A factor of D with s negated, or empty. All unstable entries of one output share it.
    unstable: PoleSection = ()

    @property
    def order(self) -> int:
        """The degree of the denominator, including any integrator and unstable poles."""
        return sum(map(len, self.sections)) + self.is_integrating + len(self.unstable)

    @property
    def has_feedthrough(self) -> bool:
        """Whether the response jumps. The dead time is then a whole number of rows, and is not optimized."""
        return self.zero_count == self.order

    @property
    def total_lag(self) -> float:
        """The sum of the time constants of the sections, which sets the time scale of the response."""
        return sum(section[0] for section in self.sections)

    def with_sections(self, *sections: PoleSection) -> InputTerm:
        """Return a copy with `sections`, sorted from the slowest and with equal lags moved apart."""
        separated: list[PoleSection] = []
        max_lag = np.inf
        for section in sorted(sections, reverse=True):
            if len(section) == 1:
                section = (min(section[0], max_lag),)
                max_lag = section[0] / _MIN_LAG_RATIO
            separated.append(section)
        return self._replace(sections=tuple(separated))


@dataclass(frozen=True, eq=False)
class HeldInput:
    """A piecewise constant signal. Experiments lie along one time axis, each led by a step of zero."""

    times: Real
    steps: Real
    #: The value after each step.
    levels: Real
    #: False for the step that leads an experiment, where the state is reset.
    is_continued: Mask

    @cached_property
    def intervals(self) -> Real:
        """The time from each step to the next."""
        return np.diff(self.times)

    def accumulate_steps(self, decays: Array, steps: Array, is_backward: bool = False) -> Array:
        """Solve `x[k] = decays[k-1] x[k-1] + steps[k]`, or its transpose if `is_backward`."""
        band = np.empty((2, len(steps)), decays.dtype, order="F")  # only the subdiagonal is read
        np.negative(decays, out=band[1, :-1])
        solve = blas.ztbsv if decays.dtype.kind == "c" else blas.dtbsv
        return solve(1, band, steps, lower=1, trans=int(is_backward), diag=1)

    def compute_means(self, t: Real, edges: Real) -> Real:
        """Return the input's mean between each two adjacent lags in `edges`, before each time in `t`."""
        times = np.append(self.times, max(t[-1], self.times[-1]) + 1)
        areas = np.append(0, np.cumsum(self.levels * np.diff(times)))
        return -np.diff(np.interp(t - edges[:, None], times, areas), axis=0) / np.diff(edges)[:, None]

    def compute_decays(self, pole: complex) -> Array:
        """Return the factor by which the mode of `pole` decays from each step to the next."""
        return compute_exponential(pole, self.intervals) * self.is_continued[1:]

    def compute_unstable_mode(self, pole: complex, t: Real, last: Indices) -> Array:
        """Return the bounded mode of the unstable `pole` at `t`. `last` indexes the latest step by then."""
        states = self.accumulate_steps(self.compute_decays(-pole), self.steps, is_backward=True)
        next_states = np.append(states[1:] * self.is_continued[1:], 0)[last]
        time_left = np.append(self.times[1:], np.inf)[last] - t
        return -next_states * compute_exponential(-pole, time_left)


class TermResponse:
    """The response of a term at the times `t`, and its derivatives.

    `initial_times` has a row for each experiment with an unknown initial state: the time since its start, or
    infinity in the rows of other experiments.
    """

    def __init__(self, term: InputTerm, signal: HeldInput, t: Real, initial_times: Real) -> None:
        self._term, self._signal, self._initial_times = term, signal, initial_times
        t = t - term.delay
        tolerance = (
            min(term.delay, _JITTER) + EQUALITY_TOLERANCE if term.has_feedthrough else -EQUALITY_TOLERANCE
        )
        self._last = last = np.maximum(signal.times.searchsorted(t + tolerance, "right") - 1, 0)
        self._elapsed = np.maximum(t - signal.times[last], 0)
        self._stable_poles = [compute_section_pole(section) for section in term.sections]
        integrator = [-_INTEGRATOR_RATE / (t[-1] - signal.times[0])] * term.is_integrating
        unstable_poles = compute_unstable_poles(term.unstable)

        rows: list[Real] = []
        self._recursions = []
        for pole in self._stable_poles + integrator:
            decays = signal.compute_decays(pole)
            states = signal.accumulate_steps(decays, signal.steps)
            exponential = compute_exponential(pole, self._elapsed)
            self._recursions.append((decays, states, exponential))
            rows += split_complex_signal(states[last] * exponential)
        if unstable_poles:
            rows += split_complex_signal(signal.compute_unstable_mode(unstable_poles[0], t, last))
        self._modes = np.array([*rows, signal.levels[last]])

        poles = [p for pole in self._stable_poles for p in (pole, pole.conjugate())[: 1 + bool(pole.imag)]]
        scale = prod(-pole for pole in poles + unstable_poles)
        self._poles = poles = [*poles, *integrator, *unstable_poles, 0.0]
        residues = [
            scale / prod(pole - other for other in poles[:i] + poles[i + 1 :]) for i, pole in enumerate(poles)
        ]
        self._residues = np.array(
            [[r * pole**power for r, pole in zip(residues, poles)] for power in range(term.zero_count + 1)]
        )
        self._to_real = _build_real_map(tuple(bool(pole.imag) for pole in poles))
        self._free_responses = [
            part
            for times in initial_times
            for pole in self._stable_poles
            for part in split_complex_signal(compute_exponential(pole, times))
        ]
        #: A row for each coefficient of the numerator, from the constant up; then one for each initial state.
        self.basis: Real = (self._residues @ self._to_real).real @ self._modes
        if self._free_responses:
            self.basis = np.concatenate([self.basis, self._free_responses])

    def compute_derivatives(self, coefficients: Real) -> Real:
        """Return the derivatives of `coefficients @ basis`, as rows.

        They are with respect to the logarithm of each number in the sections, and then to the dead time.
        A pole p contributes `dF/dp = F/p + F/(s - p)`.
        """
        term, poles = self._term, self._poles
        residues = (coefficients[: term.zero_count + 1] @ self._residues).tolist()
        initial_states = coefficients[term.zero_count + 1 :]
        weights, repeated_parts, index = [], [], 0
        for section, pole, recursion in zip(term.sections, self._stable_poles, self._recursions):
            quotients = [r / (other - pole) if other != pole else 0 for r, other in zip(residues, poles)]
            quotients[index] = -sum(quotients)
            repeated = len(section) * residues[index] * self._compute_repeated_mode(*recursion)
            if len(initial_states):
                repeated = repeated + self._compute_initial_slope(initial_states, index, pole)
            rates = (
                [-pole] if len(section) == 1 else [-pole, 1j * pole * section[1] / sqrt(1 - section[1] ** 2)]
            )
            for rate in rates:
                weights.append([len(section) * rate * (q + r / pole) for q, r in zip(quotients, residues)])
                repeated_parts.append((rate * repeated).real)
            index += len(section)
        if not term.has_feedthrough:
            weights.append([-r * pole for r, pole in zip(residues, poles)])
        derivatives = (np.array(weights).reshape(-1, len(poles)) @ self._to_real).real @ self._modes
        for slope, part in zip(derivatives, repeated_parts):
            slope += part
        return derivatives

    def _compute_repeated_mode(self, decays: Array, states: Array, exponential: Array) -> Array:
        """Return the derivative by its pole of the mode with `decays`, `states` and `exponential`."""
        increments = np.zeros_like(states)
        increments[1:] = decays * self._signal.intervals * states[:-1]
        derivatives = self._signal.accumulate_steps(decays, increments)
        return (derivatives[self._last] + self._elapsed * states[self._last]) * exponential

    def _compute_initial_slope(self, initial_states: Real, index: int, pole: complex) -> Array:
        """Return the derivative of the free response with respect to `pole`, the pole at `index`."""
        state_count, slope = len(initial_states) // len(self._initial_times), np.zeros(1)
        for start, times in zip(range(index, len(initial_states), state_count), self._initial_times):
            response = initial_states[start] * self._free_responses[start]
            if pole.imag:
                amplitude = complex(initial_states[start], -initial_states[start + 1])
                response = amplitude * (self._free_responses[start] + 1j * self._free_responses[start + 1])
            slope = slope + response * np.minimum(times, _MIN_EXPONENT / pole.real)
        return slope
