"""Responses with actuator limits: to a schedule of set points and loads, and to steps.

A coarse run gives the scales of the signals. A second run keeps the interpolation error within 0.002% of
each peak, and the difference between the two estimates the error. No formula gives the final value of a
limited step, so it is found from ever longer runs, to about 0.03% of the peak. That is evidence for the one
step size, not a proof for others.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.plant import require_model
from mulcon.numerics.arrays import Real, find_true_runs
from mulcon.numerics.tolerances import (
    DISPLAY_TOLERANCE,
    EQUALITY_TOLERANCE,
    HUGE,
    NEGLIGIBLE_RATIO,
    ROUND_OFF,
)
from mulcon.simulation.experiment import MIN_SIGNAL_PEAK, StepExperiment, compute_load_scale_floor
from mulcon.simulation.integrators import (
    MIN_SCALE_FRACTION,
    ContinuousIntegrator,
    Schedule,
    Trajectory,
    integrate_sampled_loop,
)
from mulcon.simulation.linear import (
    MAX_SIMULATION_SAMPLES,
    SETTLING_TOLERANCE,
    LongTermBehaviour,
    StepSimulation,
    round_up_time,
    simulate_steps,
)
from mulcon.simulation.network import build_loop_network
from mulcon.simulation.program_compiler import compile_controller

#: The interpolation error of a coarse and of an accurate run, relative to each signal's peak.
_COARSE_TOLERANCE, _FINE_TOLERANCE = 1e-3, 2e-5
#: The minimum number of times at which the continuous plant of a digital loop is evaluated.
_MIN_INTERSAMPLE_POINTS = 2400
#: Relative to a signal's peak: the maximum drift over the second half of a run that has converged, and the
#: maximum numerical ripple of a coarse run at rest.
_DRIFT_TOLERANCE, _RIPPLE_TOLERANCE = 3e-4, 1e-2
#: The drift is measured between the means of this many segments, each of this many points.
_SEGMENT_COUNT, _SEGMENT_LENGTH = 4, 256
#: Each trial run is longer than the previous one by this ratio.
_TRIAL_RATIO, _MAX_TRIALS = 4, 7
#: A trial of more steps than this is a sustained oscillation, and no longer one follows.
_MAX_TRIAL_STEPS = 4000
#: In multiples of the linear response's peak: the output at which a run stops, and the highest one plotted.
_STEP_DIVERGENCE_RATIO, _PLOTTED_DIVERGENCE_RATIO = 1e6, 20
#: A run stops once an output is this multiple of the largest value in its schedule.
_SCHEDULE_DIVERGENCE_RATIO = 1e12
#: An oscillation is plotted until inputs have reached or left their limits this many times.
_PLOTTED_SWITCH_COUNT = 24


def integrate_coarsely(design: DesignState, schedule: Schedule, end: float, max_output: float) -> Trajectory:
    """Return the response of `design` to `schedule` to about 1%, until `end` or an output of `max_output`.

    Its steady state is exact.
    """
    if design.true_loop.period:
        return _integrate_sampled(design, schedule, end, max_output, 1)
    return _integrate_continuous(design, schedule, end, max_output, None)


def integrate_accurately(
    design: DesignState, schedule: Schedule, end: float, max_output: float, coarse: Trajectory | None
) -> tuple[Trajectory, float]:
    """Refine `coarse`, the response of `design` to `schedule`, until `end` or an output of `max_output`.

    Also returns the estimated error of the outputs relative to their peaks, excluding the instants of jumps.
    A digital loop is exact, and needs no `coarse`.
    """
    if design.true_loop.period or coarse is None:
        return _integrate_sampled(design, schedule, end, max_output, _MIN_INTERSAMPLE_POINTS), 0.0
    fine = _integrate_continuous(design, schedule, end, max_output, coarse)
    is_shared = coarse.t <= fine.t[-1]
    peaks = np.maximum(np.abs(fine.y).max(axis=0), _compute_output_scale_floor(design, schedule))
    differences = np.abs(fine.interpolate(coarse.t[is_shared])[:, : design.size] - coarse.y[is_shared])
    errors = (differences / np.maximum(peaks, MIN_SCALE_FRACTION * peaks.max() + MIN_SIGNAL_PEAK)).max(axis=1)
    persistent = np.minimum(errors[:-1], errors[1:]) * (np.diff(coarse.t[is_shared]) > _FINE_TOLERANCE * end)
    return fine, float(persistent.max(initial=0)) * _FINE_TOLERANCE / _COARSE_TOLERANCE


def _integrate_sampled(
    design: DesignState, schedule: Schedule, end: float, max_output: float, min_point_count: int
) -> Trajectory:
    """Run the digital loop of `design`, with a continuous plant at `min_point_count` times or more."""
    period, has_loads = design.true_loop.period, bool(schedule.values[:, design.size :].any())
    subdivisions = 1 if design.plant.g.period else math.ceil(min_point_count * period / max(end, period))
    network, program = (
        build_loop_network(design, has_loads, period / subdivisions),
        compile_controller(design),
    )
    return integrate_sampled_loop(
        network, program, schedule.drop_repeated_rows(), end, max_output, subdivisions
    )


def _integrate_continuous(
    design: DesignState, schedule: Schedule, end: float, max_output: float, coarse: Trajectory | None
) -> Trajectory:
    """Integrate the continuous loop of `design`: accurately if there is a `coarse` run, else coarsely."""
    schedule, limits = schedule.drop_repeated_rows(), design.actuator_limits
    network = build_loop_network(design, bool(schedule.values[:, design.size :].any()))
    scales: Real = np.zeros(len(network.observation))
    if coarse is not None:
        # In a diverging response an early error grows too, so the scales are those of the first half.
        magnitudes = np.abs(coarse.y).max(axis=1)
        early_peak = magnitudes[coarse.t <= min(end, coarse.t[-1]) / 2].max()
        scales = coarse.peaks * float(early_peak / max(magnitudes.max(), MIN_SIGNAL_PEAK))
        scales[network.demands] = np.abs(coarse.demand[coarse.t <= end]).max(axis=0)
    scales[network.outputs] = np.maximum(
        scales[network.outputs], _compute_output_scale_floor(design, schedule)
    )
    tolerance = _FINE_TOLERANCE if coarse else _COARSE_TOLERANCE
    return ContinuousIntegrator(network, limits, scales, tolerance).integrate(schedule, end, max_output)


def _compute_output_scale_floor(design: DesignState, schedule: Schedule) -> Real:
    """Return the minimum error scale of each output of `design` under the loads of `schedule`."""
    return compute_load_scale_floor(design) @ np.abs(schedule.values[:, design.size :]).max(axis=0)


class Saturation(NamedTuple):
    """The time intervals that one input spends at one of its limits."""

    input_index: int
    #: "low", "high" or "rate".
    limit: str
    #: A row for each interval, with its start and its end.
    spans: Real

    @property
    def duration(self) -> float:
        """The total time at the limit."""
        return float(np.diff(self.spans).sum())


def find_saturations(
    design: DesignState, trajectory: Trajectory, start: float = 0.0
) -> tuple[Saturation, ...]:
    """Return each limit of `design` that `trajectory` reaches, with times that count from `start`."""
    saturations, t, demands = [], trajectory.t, np.abs(trajectory.demand)
    end_offsets = np.array([0, int(design.sampling is not None)])  # a digital move lasts until the next time
    for i, limit in enumerate(design.actuator_limits):
        u, sides = trajectory.u[:, i], trajectory.active_bounds[:, i]
        is_low = (sides < 0) & np.isclose(u, limit.low, ROUND_OFF, 0)
        is_high = (sides > 0) & np.isclose(u, limit.high, ROUND_OFF, 0)
        is_driven = demands[:, i].max() > NEGLIGIBLE_RATIO * demands.max()  # and not only by round-off
        masks = {"low": is_low, "high": is_high, "rate": (sides != 0) & ~is_low & ~is_high}
        for name, mask in masks.items():
            if mask.any() and is_driven:
                spans = t[np.minimum(np.array(find_true_runs(mask)) + end_offsets, len(t) - 1)]
                saturations.append(Saturation(i, name, spans + start))
    return tuple(saturation for saturation in saturations if saturation.duration)


class ScheduleSimulation(NamedTuple):
    """The response of `design` to `schedule`. The times of both count from `start`."""

    design: DesignState
    schedule: Schedule
    start: float
    #: The intended length of the run, which `trajectory` falls short of if it diverges.
    duration: float
    trajectory: Trajectory
    #: The estimated error of the outputs, relative to their peaks.
    error: float

    def compute_iae(self) -> Real:
        """Return the integral of `|r - y|` for each output."""
        run, schedule, size = self.trajectory, self.schedule, self.design.size
        t = np.union1d(run.t, schedule.t[schedule.t < run.t[-1]])  # r is constant between these times
        r = schedule.evaluate((t[1:] + t[:-1]) / 2)[:, :size]
        if self.design.plant.g.period:
            return np.diff(t) @ np.abs(r - Schedule(run.t, run.y).evaluate(t[:-1]))
        y = run.interpolate(t)[:, :size]
        return np.diff(t) @ (np.abs(r - y[:-1]) + np.abs(r - y[1:])) / 2


def simulate_schedule(
    design: DesignState, t: Real, values: Real, until: float | None = None
) -> ScheduleSimulation:
    """Simulate `design` from rest, holding each row of `values` (r, then d) from its time in `t`.

    The run ends at `until`, or else at the last row; a single row runs as long as a step response. Of rows
    with equal times, the last applies.
    """
    require_model(design.plant.g, "a response in time")
    start, is_last = float(t[0]), np.append(np.diff(t) > 0, True)
    schedule = Schedule(t[is_last] - start, values[is_last])
    duration = (
        until - start
        if until is not None
        else float(schedule.t[-1]) or _estimate_step_horizon(design, schedule)
    )
    max_output = _SCHEDULE_DIVERGENCE_RATIO * float(np.abs(schedule.values).max())
    coarse = None if design.true_loop.period else integrate_coarsely(design, schedule, duration, max_output)
    return ScheduleSimulation(
        design,
        schedule,
        start,
        duration,
        *integrate_accurately(design, schedule, duration, max_output, coarse),
    )


def _estimate_step_horizon(design: DesignState, schedule: Schedule) -> float:
    """Return the horizon of the linear steps of `design` in the kinds of signal that `schedule` changes."""
    set_points, loads = np.split(schedule.values[0], [design.size])
    experiments = [StepExperiment.from_all_signals(design, "load")] if loads.any() else []
    if set_points.any() or not experiments:
        experiments.append(StepExperiment.from_all_signals(design, "set point"))
    return max(LongTermBehaviour(experiment).horizon for experiment in experiments)


class LimitedStepSimulation(NamedTuple):
    """The responses to the steps of `experiment` with the magnitude `size`, within the actuator limits."""

    experiment: StepExperiment
    size: float
    #: The end time that was requested; None if it was chosen automatically.
    until: float | None
    #: The responses, divided by `size`.
    simulation: StepSimulation
    #: For each step, the limits that it reaches.
    saturations: tuple[tuple[Saturation, ...], ...]
    #: For each step, the inputs that remain at a limit, if that changes the final outputs.
    saturated_inputs: tuple[tuple[int, ...], ...]
    #: Whether the responses would settle without the limits.
    is_linear_settling: bool
    #: Whether some output grows without bound, as opposed to oscillating.
    diverges: bool = False

    def select_step(self, step: int) -> LimitedStepSimulation:
        """Return the simulation of only the step with the index `step`."""
        return self._replace(
            experiment=replace(self.experiment, columns=(self.experiment.columns[step],)),
            simulation=self.simulation.select_step(step),
            saturations=(self.saturations[step],),
            saturated_inputs=(self.saturated_inputs[step],),
        )


class _StepTrial(NamedTuple):
    """A coarse run that is long enough to show the outcome of one step."""

    schedule: Schedule
    trajectory: Trajectory
    #: The final y and u; None unless they settle.
    final: Real | None
    horizon: float
    saturated_inputs: tuple[int, ...]
    diverges: bool = False


@lru_cache(maxsize=4)
def simulate_limited_steps(
    experiment: StepExperiment, size: float = 1.0, until: float | None = None
) -> LimitedStepSimulation:
    """Simulate steps of `size` in `experiment` to `until`. The result is linear if no limit is reached."""
    design, empty = experiment.design, ((),) * len(experiment.columns)
    is_limited = design.controller.limits is not None and experiment.source != "input"
    if not is_limited or _is_within_limits(experiment, simulate_steps(experiment), size):
        linear = simulate_steps(experiment, until)
        return LimitedStepSimulation(experiment, size, until, linear, empty, empty, linear.final is not None)
    linear = simulate_steps(experiment)
    trials = [
        _run_step_trials(experiment, linear.select_step(k), k, size) for k in range(len(experiment.columns))
    ]
    divergence_times = [trial.horizon for trial in trials if trial.diverges]
    end = until or min(divergence_times, default=max(trial.horizon for trial in trials))
    runs, errors = [], []
    for trial in trials:
        max_output = _STEP_DIVERGENCE_RATIO * float(np.abs(trial.trajectory.y).max())
        run, error = integrate_accurately(design, trial.schedule, end, max_output, trial.trajectory)
        runs.append(run)
        errors.append(error)
    t = _merge_times(runs)
    if t[-1] < end * (1 - DISPLAY_TOLERANCE):
        raise MulconError(
            "within its limits the plant runs away",
            f"Try 'until {min(divergence_times, default=t[-1]):.2g}'.",
        )
    values = np.stack([run.interpolate(t) for run in runs], axis=-1) / size
    finals = [trial.final for trial in trials if trial.final is not None]
    final = np.column_stack(finals) / size if len(finals) == len(trials) else None
    return LimitedStepSimulation(
        experiment,
        size,
        until,
        replace(linear, t=t, values=values, final=final, error=max(errors), growth=1.0),
        tuple(find_saturations(design, run) for run in runs),
        tuple(trial.saturated_inputs for trial in trials),
        linear.final is not None,
        bool(divergence_times),
    )


def _is_within_limits(experiment: StepExperiment, linear: StepSimulation, size: float) -> bool:
    """Return whether `linear`, scaled by `size`, is known to respect the limits of `experiment`."""
    if linear.final is None or experiment.has_impulses or linear.error > SETTLING_TOLERANCE:
        return False
    moves = size * np.concatenate([linear.values, [linear.final]])[:, linear.output_count :]
    changes = np.abs(np.diff(moves[:-1], axis=0, prepend=0)).max(axis=2)
    intervals = np.full(len(linear.t), linear.period) if linear.period else np.diff(linear.t, prepend=0)
    return all(
        limit.low <= moves[:, i].min()
        and moves[:, i].max() <= limit.high
        and (changes[:, i] / limit.rate <= intervals).all()
        for i, limit in enumerate(experiment.design.actuator_limits)
    )


def _run_step_trials(
    experiment: StepExperiment, linear: StepSimulation, step: int, size: float
) -> _StepTrial:
    """Run the step `step` of `size` for ever longer, until it settles, diverges or keeps oscillating.

    `linear` is the response of `experiment` to that step without limits.
    """
    design, linear_horizon = experiment.design, float(linear.t[-1])
    exogenous = np.zeros((1, design.size + len(design.plant.loads)))
    exogenous[0, experiment.columns[step] + (design.size if experiment.source == "load" else 0)] = size
    schedule = Schedule(np.zeros(1), exogenous)
    peak = abs(size) * float(experiment.compute_signal_scales(linear.values)[: linear.output_count].max())
    # A digital loop takes a step for each sample, whether or not it oscillates.
    max_step_count = max(
        _MAX_TRIAL_STEPS, _TRIAL_RATIO**2 * linear_horizon / linear.period + 2 if linear.period else 0
    )
    for span in (_TRIAL_RATIO * linear_horizon * _TRIAL_RATIO ** np.arange(_MAX_TRIALS)).tolist():
        span = min(span, MAX_SIMULATION_SAMPLES * experiment.period or span)
        run = integrate_coarsely(design, schedule, span, min(_STEP_DIVERGENCE_RATIO * peak, HUGE))
        if linear.final is None:  # a limit may hide an unstable loop's growth, but cannot make it stable
            break
        if (final := _estimate_final_values(run, size * linear.final[:, 0], peak)) is not None:
            horizon = _estimate_settling_horizon(run, final, peak) or linear_horizon
            has_offset = (final != size * linear.final[:, 0])[: linear.output_count].any()
            return _StepTrial(
                schedule, run, final, horizon, _find_saturated_inputs(run) if has_offset else ()
            )
        if run.t[-1] < span * (1 - EQUALITY_TOLERANCE) or len(run.t) > max_step_count:
            break
    magnitudes = np.abs(run.y).max(axis=1)
    is_off_scale = magnitudes > _PLOTTED_DIVERGENCE_RATIO * peak
    diverges = bool(is_off_scale[-1] and magnitudes[-1] > 1.5 * magnitudes[run.t <= run.t[-1] / 2].max())
    horizon = (
        float(run.t[is_off_scale.argmax()]) if diverges else _choose_oscillation_horizon(run, linear_horizon)
    )
    return _StepTrial(schedule, run, None, horizon, _find_saturated_inputs(run), diverges)


def _choose_oscillation_horizon(run: Trajectory, minimum: float) -> float:
    """Return a time of at least `minimum` that shows several cycles of the limit cycle in `run`."""
    switch_times = run.t[1:][np.diff(run.active_bounds, axis=0).any(axis=1)]
    time = switch_times[_PLOTTED_SWITCH_COUNT] if len(switch_times) > _PLOTTED_SWITCH_COUNT else run.t[-1]
    return min(round_up_time(max(minimum, float(time))), float(run.t[-1]))


def _compute_trial_scales(run: Trajectory, linear_peak: float) -> Real:
    """Return the peaks of y and u in `run`, floored at a fraction of the largest, or of `linear_peak`."""
    y, u = np.abs(run.y).max(axis=0), np.abs(run.u).max(axis=0)
    return np.append(
        np.maximum(y, MIN_SCALE_FRACTION * max(y.max(), linear_peak)),
        np.maximum(u, MIN_SCALE_FRACTION * u.max() + MIN_SIGNAL_PEAK),
    )


def _estimate_final_values(run: Trajectory, linear_final: Real, linear_peak: float) -> Real | None:
    """Return the final y and u of `run`, snapped to `linear_final` where they agree with it.

    Returns None if they still drift, or if a demand is unwinding towards its limit. Long steps ripple at the
    level of their tolerance, so the drift is measured between the means of segments.
    """
    is_late, scales = run.t >= run.t[-1] / 2, _compute_trial_scales(run, linear_peak)
    t = np.linspace(run.t[-1] / 2, run.t[-1], _SEGMENT_COUNT * _SEGMENT_LENGTH)
    means = run.interpolate(t).reshape(_SEGMENT_COUNT, _SEGMENT_LENGTH, -1).mean(axis=1)
    demands, sides = run.demand[is_late], run.active_bounds[-1]
    demand_scales = np.maximum(np.abs(run.demand[-1] - run.u[-1]), scales[run.y.shape[1] :])
    is_unwinding = sides * (demands[0] - demands[-1]) > _DRIFT_TOLERANCE * demand_scales
    is_drifting = np.ptp(means, axis=0) > _DRIFT_TOLERANCE * scales
    is_oscillating = np.ptp(run.values[is_late], axis=0) > _RIPPLE_TOLERANCE * scales
    if is_unwinding.any() or is_drifting.any() or is_oscillating.any():
        return None
    # At a limit each signal is measured by its own peak, or an offset in small units would count as zero.
    tolerances = (
        DISPLAY_TOLERANCE * np.abs(run.values).max(axis=0) if sides.any() else SETTLING_TOLERANCE * scales
    )
    is_linear = np.abs(means[-1] - linear_final) <= np.maximum(tolerances, EQUALITY_TOLERANCE * scales)
    return np.where(is_linear, linear_final, means[-1])


def _estimate_settling_horizon(run: Trajectory, final: Real, linear_peak: float) -> float:
    """Return a round time by which `run` has settled at `final`; zero if it never leaves it.

    The moves ripple more than the outputs, so their tolerance is wider.
    """
    errors = np.abs(run.values - final) / _compute_trial_scales(run, linear_peak)
    output_time = run.t[(errors[:, : run.y.shape[1]] > SETTLING_TOLERANCE).any(axis=1)].max(initial=0)
    time = max(1.1 * output_time, 1.5 * run.t[(errors > _RIPPLE_TOLERANCE).any(axis=1)].max(initial=0))
    return round_up_time(time) if time else 0.0


def _find_saturated_inputs(run: Trajectory) -> tuple[int, ...]:
    """Return the indices of the inputs that stay at a limit throughout the last quarter of `run`."""
    is_late = run.t >= run.t[-1] * 0.75
    is_saturated = (run.active_bounds[is_late] != 0).all(axis=0) & (np.ptp(run.u[is_late], axis=0) == 0)
    return tuple(np.flatnonzero(is_saturated).tolist())


def _merge_times(runs: list[Trajectory]) -> Real:
    """Return the distinct times of all `runs`, up to the end of the shortest."""
    t = np.unique(np.concatenate([run.t for run in runs]))
    t = t[t <= min(run.t[-1] for run in runs)]
    return t[np.diff(t, prepend=-np.inf) > EQUALITY_TOLERANCE * t]
