"""Linear step responses to a known accuracy, and their long-term behaviour.

The grid of `experiment` is refined until two grids agree to 0.01% of each signal's peak. The start is
repeated on finer grids for stiff loops, and intervals stay narrow enough for any mode that rings or spikes.
`StepSimulation.error` says when the work limit prevented that.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import evaluate_limit
from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.nyquist.contour import CornerFrequencies, compute_root_clearance, get_corner_frequencies
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.roots import find_closed_loop_poles
from mulcon.errors import MulconError
from mulcon.model.plant import require_model
from mulcon.numerics.arrays import Complex, Indices, Mask, Real
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, EQUALITY_TOLERANCE, ROUND_OFF, round_significant
from mulcon.progress import checkpoint
from mulcon.simulation.experiment import (
    GENERIC_DIRECTION,
    MIN_SIGNAL_PEAK,
    BlockDiscretizer,
    StepExperiment,
    choose_interval_width,
    choose_subdivision_count,
    compute_intersample_response,
    compute_interval_means,
)

MAX_SIMULATION_SAMPLES = 500_000
#: A signal has settled once it stays within this fraction of its peak from its final value.
SETTLING_TOLERANCE = 1e-3
#: A sum below this fraction of its terms is round-off.
_CANCELLATION_TOLERANCE = 1e-11
#: The radii of the circles on which a limit is sought, relative to the distance to the next open-loop pole.
_LIMIT_RADII = (1e-3, 3e-6, 1e-8)
#: Relative to a signal's peak: the target error of each value, and of interpolating between two values.
_VALUE_TOLERANCE, _INTERPOLATION_TOLERANCE = 1e-4, 5e-4
#: Likewise: the round-off of the FFT, and the interpolation error after `decimate_samples`.
_FFT_NOISE, _DECIMATION_TOLERANCE = 1e-7, 5e-5
#: A time within this fraction of a period of a sampling instant is that instant.
_SAMPLE_TIME_TOLERANCE = 1e-7
#: The number of intervals of a trial run, and of the first grid of a window.
_TRIAL_INTERVAL_COUNT, _INITIAL_INTERVAL_COUNT = 360, 700
#: Each window is shorter than the previous one by this ratio.
_WINDOW_RATIO, _MAX_WINDOWS = 8, 8
#: The limit on intervals times loops squared.
_MAX_WORK = 800_000
#: The natural logarithm of the maximum growth of a response.
_MAX_LOG_GROWTH = 200
#: The number of family members that are simulated.
_MAX_SIMULATED_MEMBERS = 8


@dataclass(frozen=True, eq=False)
class LongTermBehaviour:
    """The final values or the growth rate of `experiment`, and a time horizon that shows them."""

    experiment: StepExperiment

    @cached_property
    def growth_rate(self) -> float:
        """The real part of the fastest-growing mode that the steps excite; zero if none grows."""
        return float(self._unstable_poles.real.max(initial=0))

    @cached_property
    def final(self) -> Real | None:
        """The final value of each signal, from the transfer at s = 0. None unless all signals settle."""
        if len(self._unstable_poles):
            return None
        if any(
            system.poles.is_on_axis.any() or len(system.removable_singularities)
            for system in self.experiment.systems
        ):
            values = self._evaluate_limit(0j)
            if not np.isfinite(values).all():  # a response that returns to zero leaves only round-off there
                scales = np.abs(self._evaluate_transfer(self._probe_points)).max(axis=0)
                values = self._evaluate_limit(0j, scales)
        else:
            values = self._evaluate_transfer(np.zeros(1, complex))[0]
        if not np.isfinite(values).all():
            raise MulconError(
                "the final value of this response is lost in round-off", "Rescale the plant's signals."
            )
        return values.real

    @cached_property
    def horizon(self) -> float:
        """A round time that shows the whole response, or enough of one that never settles."""
        if self.final is None:
            return round_up_time(2 * self._loop_delay + self._estimate_divergence_time())
        time = max(1.1 * self._estimate_settling_time(self.final), 2 * self._loop_delay)
        return round_up_time(time or self._initial_span)

    def has_settled_by(self, time: float) -> bool:
        """Return whether the response settles long before `time`. A short `time` needs no trial run."""
        return self.final is not None and time > self._initial_span and time > 3 * self.horizon

    @cached_property
    def is_decoupled(self) -> Mask:
        """A mask [output, step] of where the paths of `G u` cancel to round-off, whatever the units.

        A digital loop around a continuous plant has no such output, as it is decoupled only at the samples.
        """
        g = self.experiment.design.delayed_plant
        if self.experiment.period and not g.period:
            return np.zeros((g.shape[0], len(self.experiment.columns)), bool)
        s = self._probe_points
        y, u = np.split(np.abs(self.experiment.evaluate_exact_transfer(s)), [g.shape[0]], axis=1)
        return np.asarray((y < _CANCELLATION_TOLERANCE * (np.abs(g.evaluate(s)) @ u)).all(axis=0))

    @property
    def _corners(self) -> CornerFrequencies:
        """The slowest and the fastest corner frequency of the design's loop."""
        return get_corner_frequencies(get_loop_or_placeholder(self.experiment.design))

    @property
    def _probe_points(self) -> Complex:
        """A few points off the axes that span the loop's corner frequencies."""
        return GENERIC_DIRECTION * np.geomspace(*self._corners, 6)

    @cached_property
    def _unstable_poles(self) -> Complex:
        """The modes that do not decay, starting from the fastest-growing one that the steps excite."""
        plant, source = self.experiment.design.plant, self.experiment.source
        loop_poles = plant.g.poles.snap_to_axes() if source == "input" else self._find_closed_loop_poles()
        poles = np.append(loop_poles, plant.gl.poles.snap_to_axes() if plant.gl and source == "load" else [])
        unstable = sorted(poles[poles.real >= 0].tolist(), key=lambda pole: -pole.real)
        excited = list(dropwhile(lambda pole: np.isfinite(self._evaluate_limit(pole)).all(), unstable))
        if not excited and source != "input" and len(loop_poles):
            return np.zeros(1, complex)  # a closed loop that is not stable is never reported to settle
        return np.array(excited, complex)

    def _find_closed_loop_poles(self) -> Complex:
        """Return no poles if the loop is stable; else its poles, and zero for any missed on the axis."""
        loop = self.experiment.design.true_loop
        if (verdict := assess_stability(loop)).is_stable:
            return np.zeros(0, complex)
        poles = find_closed_loop_poles(loop)
        if poles is None or (verdict.kind == "unstable" and not (poles.values.real > 0).any()):
            raise MulconError("the closed loop is not stable, and its growth rate could not be determined")
        return np.append(poles.values, 0)

    def _evaluate_transfer(self, s: Complex) -> Complex:
        """Return the transfer of the experiment at `s`; for a digital loop, that at the samples."""
        if not (period := self.experiment.period):
            return self.experiment.evaluate_transfer(s)
        discretizer = BlockDiscretizer(period, gives_means=False, plant=self.experiment.design.delayed_plant)
        return self.experiment.evaluate_transfer(s, discretizer)

    def _evaluate_limit(self, pole: complex, scales: Real | float = 0.0) -> Complex:
        """Return the transfer's limit at `pole`, on a circle small enough to exclude closed-loop poles.

        `scales` is as for `evaluate_limit`.
        """
        loop = get_loop_or_placeholder(self.experiment.design)
        clearance = compute_root_clearance(loop, pole.imag, EQUALITY_TOLERANCE * abs(pole))
        for ratio in _LIMIT_RADII:
            values = evaluate_limit(
                self._evaluate_transfer, pole, ratio * min(clearance, abs(pole) or clearance), scales
            )
            if np.isfinite(values).all():
                break
        return values

    @cached_property
    def _loop_delay(self) -> float:
        """An upper bound on the time that a step takes to pass once around the loop."""
        return (
            sum(max(system.delays, default=0) for system in self.experiment.systems)
            + 4 * self.experiment.period
        )

    @cached_property
    def _initial_span(self) -> float:
        """The duration of the first trial run, from the loop's delay and its corner frequencies."""
        slowest, fastest = self._corners
        return 50 * (self._loop_delay + 1 / math.sqrt(slowest * fastest))

    def _estimate_divergence_time(self) -> float:
        """Return the time for twentyfold growth, or for twelve cycles of the slowest dominant mode."""
        poles = self._unstable_poles
        frequencies = np.abs(poles.imag[(poles.real >= self.growth_rate / 2) & (poles.imag != 0)])
        cycle_time = 12 * 2 * np.pi / frequencies.min() if len(frequencies) else np.inf
        time = min(3 / self.growth_rate if self.growth_rate else np.inf, cycle_time)
        return time if time < np.inf else 5 / self._corners.slowest

    def _estimate_settling_time(self, final: Real) -> float:
        """Return the time to settle at `final`, from coarse trials whose span adapts to the response."""
        max_span = MAX_SIMULATION_SAMPLES * self.experiment.period / 8 or np.inf
        span = min(self._initial_span, max(max_span / 10, 4 * self._loop_delay))
        for _ in range(30):
            settling_time = self._run_settling_trial(span, final)
            if settling_time > 0.8 * span and span < max_span:
                span *= 5
            elif 0 < settling_time < span / 50 and span > 60 * self._loop_delay:
                span = 8 * max(settling_time, self._loop_delay)
            else:
                break
        return settling_time

    def _run_settling_trial(self, span: float, final: Real) -> float:
        """Return the last time within `span` at which some signal is still away from `final`."""
        if width := self.experiment.period:
            count = min(math.ceil(span / width), MAX_SIMULATION_SAMPLES)
            smoothed = values = compute_intersample_response(self.experiment, 1, count, 0)
        else:
            width = choose_interval_width(self.experiment, span, _TRIAL_INTERVAL_COUNT)
            values = compute_interval_means(self.experiment, width, math.ceil(span / width), 0)
            # A grid that is too coarse rings from one interval to the next.
            smoothed = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2])
        tolerances = SETTLING_TOLERANCE * self.experiment.compute_signal_scales(values)
        is_unsettled = (np.abs(smoothed - final) > tolerances).any(axis=(1, 2))
        return float(width * (np.flatnonzero(is_unsettled).max(initial=-1) + 1))


def check_sample_count(sample_count: float) -> None:
    """Raise MulconError if `sample_count` exceeds `MAX_SIMULATION_SAMPLES`."""
    if sample_count > MAX_SIMULATION_SAMPLES:
        raise MulconError(
            f"the run would take {sample_count:.3g} samples, but the maximum is {MAX_SIMULATION_SAMPLES}",
            "Shorten it with 'until'.",
        )


def round_up_time(time: float) -> float:
    """Return the first round number that is at least `time`."""
    decade = 10.0 ** math.floor(math.log10(time))
    mantissa = next(value for value in (1, 1.5, 2, 3, 4, 5, 6, 8, 10, 15) if value * decade >= time)
    return round_significant(mantissa * decade, 2)


@dataclass(frozen=True, eq=False)
class StepSimulation:
    """The responses to the unit steps of an experiment, at times that need not be evenly spaced."""

    t: Real
    #: y above u, as [time, signal, step]. u is omitted if it has impulses.
    values: Real
    output_count: int
    #: The final values, as [signal, step]. None unless all signals settle.
    final: Real | None
    #: The estimated error relative to the peak, excluding the instants of jumps. Infinite if the grid could
    #: not resolve some resonance or spike.
    error: float
    #: Zero unless the loop is digital.
    period: float
    #: The factor by which the fastest mode grows over the run; one if none grows.
    growth: float

    def select_step(self, step: int) -> StepSimulation:
        """Return the simulation of only the step with the index `step`."""
        final = None if self.final is None else self.final[:, step : step + 1]
        return replace(self, values=self.values[..., step : step + 1], final=final)

    @cached_property
    def is_moving(self) -> Mask:
        """A mask [time, step] of where some signal is more than 1% of its peak from its final value."""
        if self.final is None:
            return np.ones(self.values[:, 0].shape, bool)
        peaks = np.abs(self.values).max(axis=0)
        return np.asarray(
            (np.abs(self.values - self.final) > 0.01 * peaks + DISPLAY_TOLERANCE * peaks.max()).any(axis=1)
        )


def simulate_steps(experiment: StepExperiment, until: float | None = None) -> StepSimulation:
    """Simulate `experiment` to the time `until`; by default, until it has settled or clearly diverges.

    Actuator limits are ignored. Raises MulconError for a measured plant, an improper loop, or overflow.
    """
    return _simulate_steps_cached(experiment, until)  # `lru_cache` distinguishes an omitted `until` from None


@lru_cache(maxsize=4)
def _simulate_steps_cached(experiment: StepExperiment, until: float | None) -> StepSimulation:
    """Simulate `experiment` to `until`, or to its own horizon if that is None, and cache the result."""
    require_model(experiment.design.plant.g, "a response in time")
    if not all(system.is_proper for system in experiment.systems):
        raise MulconError(
            "the controller's derivative order exceeds the plant's relative degree, "
            "so the response is not finite",
            "Give the derivative a filter: a tf above zero, or another pole in K1 or H.",
        )
    long_term = LongTermBehaviour(experiment)
    horizon = (
        3 * long_term.horizon if until and long_term.has_settled_by(until) else until or long_term.horizon
    )
    if (log_growth := long_term.growth_rate * horizon) > _MAX_LOG_GROWTH:
        raise MulconError(
            "the response would grow beyond 1e80", f"Try 'until {20 / long_term.growth_rate:.2g}'."
        )
    t, values, error = (_simulate_sampled if experiment.period else _simulate_continuous)(long_term, horizon)
    # Before its dead time has passed, a signal is only the FFT's round-off.
    noise = (
        _FFT_NOISE * np.abs(values).max(axis=0) * np.exp(long_term.growth_rate * (t - t[-1]))[:, None, None]
    )
    values[np.abs(values) < noise] = 0
    output_count = experiment.design.plant.g.shape[0]
    values[:, :output_count][:, long_term.is_decoupled] = 0
    if until and long_term.final is not None and until > t[-1] * (1 + EQUALITY_TOLERANCE):
        t = np.append(t, [min(until, t[-1] + (t[-1] - t[-2])) * (1 - ROUND_OFF), until])
        values = np.concatenate([values, [long_term.final] * 2])
    return StepSimulation(
        t, values, output_count, long_term.final, error, experiment.period, math.exp(log_growth)
    )


def simulate_family_steps(experiment: StepExperiment, until: float) -> list[StepSimulation]:
    """Simulate `experiment` to `until` on typical members of its family, skipping those where it fails."""
    from mulcon.model.uncertain_plant import get_typical_members

    design, simulations = experiment.design, []
    for member in get_typical_members(design, _MAX_SIMULATED_MEMBERS) if design.family else ():
        checkpoint("simulating the family")
        if experiment.source != "load" or len(member.plant.loads) == len(design.plant.loads):
            with suppress(MulconError):
                simulations.append(
                    simulate_steps(replace(experiment, design=member.substitute_into(design)), until)
                )
    return simulations


def _get_max_interval_count(experiment: StepExperiment) -> int:
    """Return the number of intervals that the work limit allows for `experiment`."""
    return max(_MAX_WORK // max(experiment.design.size, 2) ** 2, 8 * _INITIAL_INTERVAL_COUNT)


def _simulate_sampled(long_term: LongTermBehaviour, horizon: float) -> tuple[Real, Real, float]:
    """Return the times, exact values and interpolation error of a digital loop up to `horizon`.

    For a continuous plant, each period is subdivided until linear interpolation is accurate.
    """
    experiment = long_term.experiment
    period, g = experiment.period, experiment.design.delayed_plant
    check_sample_count(sample_count := max(horizon / period, 1))

    def simulate_grid(subdivisions: int) -> tuple[Real, Real]:
        """Return the times and the response up to the horizon, with `subdivisions` points in each period."""
        count = max(math.ceil(horizon / period * subdivisions * (1 - ROUND_OFF)), 2) + 1
        values = compute_intersample_response(experiment, subdivisions, count, long_term.growth_rate)
        return np.arange(count) / subdivisions * period, values

    if g.period:
        return *simulate_grid(1), 0.0
    max_subdivisions = max(2 * _get_max_interval_count(experiment) / sample_count, 1)
    min_subdivisions = max(
        6 * _INITIAL_INTERVAL_COUNT / sample_count, period / experiment.get_max_interval(0)
    )
    subdivisions = choose_subdivision_count(experiment, min(min_subdivisions, max_subdivisions))
    previous_error = math.inf
    while True:
        t, values = simulate_grid(subdivisions)
        errors = _estimate_interpolation_errors(
            values[:, : g.shape[0]], experiment.compute_signal_scales(values)[: g.shape[0]]
        )
        for delay in g.delays:  # a corner that falls on a grid point is interpolated exactly
            errors[is_sample_time(t[1:-1] - delay, period)] = 0
        error, previous_error = _get_max_excluding_jumps(errors, previous_error), float(errors.max())
        if error < _INTERPOLATION_TOLERANCE or 2 * subdivisions > max_subdivisions:
            return t, values, error if t[1] <= 2 * experiment.get_max_interval(0) else math.inf
        subdivisions *= math.ceil(
            min(1.1 * error / _INTERPOLATION_TOLERANCE, 8, max_subdivisions // subdivisions)
        )


class _ResponseWindow(NamedTuple):
    """A response from time zero, at the midpoints of its intervals."""

    t: Real
    values: Real
    scales: Real
    #: The errors after and within the first `1 / _WINDOW_RATIO` of the window, relative to `scales`.
    late_error: float
    early_error: float


def _simulate_continuous(long_term: LongTermBehaviour, horizon: float) -> tuple[Real, Real, float]:
    """Return the times, values and estimated error of a continuous loop up to `horizon`.

    Fast transients come first, so the start is repeated in ever shorter windows until it is smooth.
    """
    time_segments: list[Real] = []
    value_segments: list[Real] = []
    span, error = horizon, 0.0
    scales: Real = np.zeros(1)
    for remaining in reversed(range(_MAX_WINDOWS)):
        t, values, scales, late_error, early_error = _refine_window(long_term, span, scales)
        is_last = not remaining or early_error < _INTERPOLATION_TOLERANCE
        is_used = (t < span) & (is_last | (t >= span / _WINDOW_RATIO))
        time_segments.insert(0, t[is_used])
        value_segments.insert(0, values[is_used])
        error = max(error, late_error)
        if is_last:
            break
        span /= _WINDOW_RATIO
    t, values = np.concatenate(time_segments), np.concatenate(value_segments)
    first, last = _extrapolate(t[:2], values[:2], 0), _extrapolate(t[-2:], values[-2:], horizon)
    first[np.abs(first) < _INTERPOLATION_TOLERANCE * scales] = 0
    return np.concatenate([[0], t, [horizon]]), np.concatenate([first, values, last]), error


def _refine_window(long_term: LongTermBehaviour, span: float, min_scales: Real) -> _ResponseWindow:
    """Refine the grid over `span` until all but its start has converged and interpolates accurately.

    Errors are relative to signal scales of at least `min_scales`. Value errors fall with the square of the
    width, and interpolation errors at least with the width, which sets the next refinement factor. If the
    work limit is reached first, the window's errors show it.
    """
    experiment, factor, max_count = long_term.experiment, 2, _get_max_interval_count(long_term.experiment)
    max_width = experiment.get_max_interval(span / _WINDOW_RATIO)
    count = math.ceil(min(max(_INITIAL_INTERVAL_COUNT, span / max_width / 2), max_count / 2))
    width = choose_interval_width(experiment, span, count)
    fine = compute_interval_means(experiment, width, math.ceil(span / width), long_term.growth_rate)
    while True:
        coarse, width = fine, width / factor
        fine = compute_interval_means(experiment, width, factor * len(coarse), long_term.growth_rate)
        scales, split = (
            np.maximum(min_scales, experiment.compute_signal_scales(fine)),
            len(coarse) // _WINDOW_RATIO,
        )
        differences = np.abs(fine.reshape(len(coarse), factor, *scales.shape).mean(axis=1) - coarse) / scales
        value_errors = differences.max(axis=(1, 2)) / (factor**2 - 1)
        chord_errors = _estimate_interpolation_errors(fine, scales)
        coarse_chord_error = float(_estimate_interpolation_errors(coarse[split:], scales).max())
        chord_error = _get_max_excluding_jumps(chord_errors[factor * split :], coarse_chord_error)
        shortfall = max(
            np.sqrt(value_errors[split:].max() / _VALUE_TOLERANCE), chord_error / _INTERPOLATION_TOLERANCE
        )
        if not shortfall > 1 or 2 * len(fine) > max_count:
            break
        factor = math.ceil(min(1.1 * shortfall, 8, max_count // len(fine)))
    late_error = max(float(np.quantile(value_errors[split:], 0.98)), chord_error)
    early_error = max(
        value_errors[:split].max() * _INTERPOLATION_TOLERANCE / _VALUE_TOLERANCE,
        chord_errors[: factor * split].max(),
    )
    return _ResponseWindow(
        (np.arange(len(fine)) + 0.5) * width,
        fine,
        scales,
        late_error if width <= 2 * max_width else math.inf,
        float(early_error) if width <= experiment.get_max_interval(0) else math.inf,
    )


def _estimate_interpolation_errors(values: Real, scales: Real) -> Real:
    """Return the error of interpolating `values` linearly, relative to `scales`, at each interior point."""
    return (np.abs(np.diff(values, 2, axis=0)) / scales).max(axis=(1, 2)) / 4


def _get_max_excluding_jumps(errors: Real, coarser_maximum: float) -> float:
    """Return the maximum of `errors`, without isolated ones if it is not well below `coarser_maximum`.

    An interpolation error that refinement does not reduce is a jump in the signal.
    """
    if errors.max() < 0.7 * coarser_maximum or len(errors) < 9:
        return float(errors.max())
    return float(np.minimum(errors[4:-4], np.maximum(errors[:-8], errors[8:])).max())


def _extrapolate(t: Real, values: Real, time: float) -> Real:
    """Return the value at `time` on the line through the two points (`t`, `values`)."""
    return values[:1] + (values[1:] - values[:1]) * (time - t[0]) / (t[1] - t[0])


def is_sample_time(t: Real, period: float) -> Mask:
    """Return which of the times `t` are multiples of `period`."""
    return np.abs(t / period - np.rint(t / period)) < _SAMPLE_TIME_TOLERANCE


@lru_cache(maxsize=1)
def decimate_samples(simulation: StepSimulation) -> Indices:
    """Return enough time indices of `simulation` to interpolate each signal to 0.005% of its peak.

    A digital loop also retains every sample, up to 20,000. Between two retained times, the error is at most
    the squared sum of the square roots of the second differences, over eight.
    """
    t, values = simulation.t, simulation.values.reshape(len(simulation.t), -1)
    widths = np.diff(t)
    slopes = (
        np.diff(values / np.maximum(np.abs(values).max(axis=0), MIN_SIGNAL_PEAK), axis=0) / widths[:, None]
    )
    second_differences = np.abs(np.diff(slopes, axis=0)).max(axis=1) * np.maximum(widths[1:], widths[:-1])
    costs = np.sqrt(second_differences / 8 / _DECIMATION_TOLERANCE) + 300 * widths[1:] / t[-1]
    is_retained = np.concatenate([[True], np.diff(np.cumsum(costs) // 0.5, prepend=0) > 0, [True]])
    if simulation.period and (is_sample := is_sample_time(t, simulation.period)).sum() < 20_000:
        is_retained |= is_sample
    return np.flatnonzero(is_retained)
