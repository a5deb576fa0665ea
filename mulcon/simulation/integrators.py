"""Time integration of a `LoopNetwork` with actuator limits, under piecewise-constant set points and loads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.elements import ActuatorLimit
from mulcon.numerics.arrays import Indices, Real, suppress_fp_warnings
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, ROUND_OFF
from mulcon.progress import checkpoint
from mulcon.simulation.experiment import MIN_SIGNAL_PEAK
from mulcon.simulation.linear import check_sample_count
from mulcon.simulation.network import LoopNetwork
from mulcon.simulation.program import ControllerProgram, ProgramInterpreter
from mulcon.simulation.step_matrices import StepMatrices, build_ill_posed_error

#: The error of a small signal is measured against this fraction of the largest signal of its kind.
MIN_SCALE_FRACTION = 0.01
#: A jump is a ramp over this fraction of the loop's shortest time, but at least this fraction of the run.
_RAMP_FRACTION, _MIN_RAMP_FRACTION = 1e-5, 1e-11
#: The shortest step, in ramp times. It is accepted whatever its error.
_MIN_STEP_RAMPS = 100
#: The minimum number of steps, and the maximum for a run and for each row of its schedule.
_MIN_STEP_COUNT, _MAX_STEP_COUNT, _MAX_STEPS_PER_ROW = 128, 1_000_000, 30
#: Steps end where a change leaves a dead time, unless there are more such times than this, and more than
#: this for each row.
_MAX_BREAKPOINTS, _MAX_BREAKPOINTS_PER_ROW = 2000, 16
#: Steps whose widths agree to this many bits share their matrices.
_WIDTH_BITS = 23
#: The limits on the pairs of steps in a window, and on the factor by which one repetition divides a pair.
_MIN_WINDOW, _MAX_WINDOW, _MAX_SUBDIVISION = 16, 128, 32
#: The next window's steps are at most this fraction of the width that the errors allow, and grow by this.
_WIDTH_SAFETY_FACTOR, _MAX_WIDTH_GROWTH = 0.8, 4


@dataclass(frozen=True, eq=False)
class Schedule:
    """Set points and loads, each held from its time until the next. All are zero before the first time."""

    #: Increasing, from zero.
    t: Real
    #: A row for each time: the set points, and then the loads.
    values: Real

    def drop_repeated_rows(self) -> Schedule:
        """Return the schedule without the rows that equal their predecessor."""
        is_new = np.append(True, np.diff(self.values, axis=0).any(axis=1))
        return Schedule(self.t[is_new], self.values[is_new])

    def evaluate(self, t: Real) -> Real:
        """Return the row that applies at each of the times `t`."""
        return self.values[np.searchsorted(self.t, t, side="right") - 1]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The signals of a run, with a row for each time."""

    t: Real
    y: Real
    u: Real
    #: The controller's output before the limits.
    demand: Real
    #: -1 for an input at a lower bound of its magnitude or its rate, 1 at an upper bound, and otherwise 0.
    active_bounds: Real
    #: The peak magnitude of each row of `LoopNetwork.observation`.
    peaks: Real

    @property
    def values(self) -> Real:
        """The columns of y, followed by those of u."""
        return np.hstack([self.y, self.u])

    def interpolate(self, t: Real) -> Real:
        """Return `values` at the times `t`, by linear interpolation."""
        return np.column_stack([np.interp(t, self.t, column) for column in self.values.T])


class ContinuousIntegrator:
    """Integrates a continuous network from rest, with adaptive steps. Each instance makes one run.

    A delayed signal is interpolated from the history at its exact dead time, which may be shorter than a
    step. Steps are taken in pairs, whose second difference estimates the error. A window of pairs is planned
    at once, so that all but the matrix product of each step is vectorized. The pairs whose error is too large
    are then divided, and the window is repeated from the first of them.
    """

    def __init__(
        self, network: LoopNetwork, limits: Sequence[ActuatorLimit], min_scales: Real, tolerance: float
    ) -> None:
        """Prepare to integrate `network` with the actuator `limits`, to the relative `tolerance`.

        The interpolation error is within `tolerance` of each signal's peak, or of its `min_scales`.
        """
        self._network, self._tolerance, self._min_scales = network, tolerance, min_scales
        self._matrices, self._peaks = StepMatrices(network, limits), np.zeros(len(min_scales))
        #: The recent times, and their rows of results with a final one. Only `_count` of them are accepted.
        self._times: Real = np.zeros(2)
        self._rows: Real = np.zeros((2, self._matrices.slacks.stop + 1))
        self._count = 2
        #: Earlier times, each followed by y, u, the demand and the active bounds.
        self._archive: list[Real] = []

    @suppress_fp_warnings
    def integrate(self, schedule: Schedule, end: float, max_output: float) -> Trajectory:
        """Return the response to `schedule` until `end`, or until some output exceeds `max_output`."""
        self._matrices.check_well_posed()
        ramp_time = self._choose_ramp_time(schedule, end)
        breakpoints, exogenous = self._list_breakpoints(schedule, end, ramp_time)
        self._times[:] = -2 * (end + self._network.delays.max(initial=0)), -ramp_time
        max_width = width = end / _MIN_STEP_COUNT
        window, step_count, edges = _MIN_WINDOW, 0, self._times[1:]
        while edges[0] < end and self._peaks[self._network.outputs].max() <= max_output:
            checkpoint("simulating")
            if len(edges) == 1:
                ahead = np.append(edges, breakpoints[breakpoints.searchsorted(edges[0], "right") :][:window])
                counts = np.maximum(np.ceil((np.diff(ahead) - ramp_time) / (2 * width)), 1)
                # Whole multiples of the width recur in later windows, and so share their matrices.
                edges = _divide_intervals(
                    ahead, np.where(counts > window, 2 * width, np.diff(ahead) / counts), counts, window
                )
            t = np.column_stack([(edges[:-1] + edges[1:]) / 2, edges[1:]]).ravel()
            rows = self._take_steps(t, np.transpose([np.interp(t, breakpoints, row) for row in exogenous]))
            steps, errors = np.diff(edges) / 2, self._estimate_errors(rows)
            is_rejected = ~(errors <= 1) & (steps > _MIN_STEP_RAMPS * ramp_time)
            accepted = int(np.append(is_rejected, True).argmax())
            self._accept_steps(rows[1 : 2 * accepted + 1], max_output)
            if (step_count := step_count + 2 * accepted) > _MAX_STEP_COUNT + _MAX_STEPS_PER_ROW * len(
                schedule.t
            ):
                raise MulconError("this run would take over a million steps", "Shorten it with 'until'.")
            if accepted < len(steps):
                # Where an input reaches or leaves a limit, the error falls only in proportion to the width.
                is_corner = (rows[2::2] != rows[:-1:2])[:, self._matrices.active].any(axis=1)
                factors = np.fmin(1.2 * np.where(is_corner, errors, np.sqrt(errors)), _MAX_SUBDIVISION)
                counts = np.where(is_rejected, np.ceil(factors), 1)[accepted:]
                edges = _divide_intervals(edges[accepted:], 2 * steps[accepted:] / counts, counts, 2 * window)
            else:
                allowed = _WIDTH_SAFETY_FACTOR * np.median((steps / np.sqrt(errors))[len(steps) // 2 :])
                factor = 2 ** (np.floor(2 * np.log2(np.fmin(allowed / width, _MAX_WIDTH_GROWTH))) / 2)
                previous, width = width, min(max(factor * width, _MIN_STEP_RAMPS * ramp_time), max_width)
                window = max(window // 2, _MIN_WINDOW) if width > previous else min(2 * window, _MAX_WINDOW)
                edges = edges[-1:]
        return self._build_trajectory()

    def _choose_ramp_time(self, schedule: Schedule, end: float) -> float:
        """Return the duration of the ramp that replaces each jump of `schedule`, in a run until `end`."""
        network = self._network
        speed = np.abs(np.linalg.eigvals(network.dynamics[:, network.x])).max(initial=1 / end)
        shortest = min(1 / speed, *network.delays.tolist(), np.diff(schedule.t).min(initial=end))
        return float(max(_RAMP_FRACTION * shortest, _MIN_RAMP_FRACTION * end))

    def _list_breakpoints(self, schedule: Schedule, end: float, ramp_time: float) -> tuple[Real, Real]:
        """Return the times until `end` at which steps must stop, and each signal of `schedule` there.

        A change leaves a dead time as a corner, and needs a ramp there only if the line's input can jump.
        """
        network, delays = self._network, np.unique(np.append(0, self._network.delays))
        is_listed = len(delays) <= max(_MAX_BREAKPOINTS / len(schedule.t), _MAX_BREAKPOINTS_PER_ROW)
        events = np.add.outer(schedule.t, delays if is_listed else [0])
        events = np.unique(events[events < end - 3 * ramp_time])
        events = events[np.diff(events, prepend=-np.inf) > 3 * ramp_time]
        after = schedule.evaluate(events + 3 * ramp_time)
        before = np.vstack([0 * after[:1], after[:-1]])
        is_used = np.ones((len(events), 2), bool)
        is_used[1:, 0] = (before != after).any(axis=1)[1:] | network.observation[
            network.z, network.x.stop :
        ].any()
        times = np.column_stack([events - ramp_time, events])[is_used]
        values = np.vstack([np.stack([before, after], axis=1)[is_used], after[-1]])
        return np.append(times, end), np.ascontiguousarray(values.T)

    def _take_steps(self, t: Real, exogenous: Real) -> Real:
        """Step to the times `t`, with r and d in `exogenous`. Return the last accepted and the new rows."""
        if self._count + len(t) > len(self._times):
            self._archive_rows(len(t))
        matrices, start, stop = self._matrices, self._count, self._count + len(t)
        self._times[start:stop], rows = t, self._rows[start:stop]
        # A dead time that is shorter than a step reads zero from the row being computed.
        rows[:], rows[:, -1], rows[:, self._network.exogenous] = 0, 1, exogenous
        indices, weights = self._locate_operands(start, stop)
        mantissas, exponents = np.frexp(weights[:, -1])
        widths = np.ldexp(np.rint(mantissas * 2**_WIDTH_BITS), exponents - _WIDTH_BITS).tolist()
        active = tuple(self._rows[start - 1, matrices.active].astype(int).tolist())
        values, get_matrix = self._rows.ravel(), matrices.get_matrix
        for width, index, operands, row, slacks in zip(
            widths, indices, weights, rows[:, :-1], rows[:, matrices.slacks]
        ):
            operands *= values[index]
            get_matrix(width, active).dot(operands, row)
            if min(slacks.tolist()) < 0:
                active = matrices.correct_step(width, active, operands, row)
        return self._rows[start - 1 : stop]

    def _locate_operands(self, start: int, stop: int) -> tuple[Indices, Real]:
        """Return the flat indices and weights of the operands of each step, for rows `start` to `stop`."""
        network, times, row_length = self._network, self._times[:stop], self._rows.shape[1]
        v, current = np.arange(network.exogenous.stop), row_length * np.arange(start, stop)[:, None]
        source_times = times[start:, None] - network.delays
        upper = times.searchsorted(source_times)
        fractions = (source_times - times[upper - 1]) / (times[upper] - times[upper - 1])
        z = row_length * upper + np.arange(row_length)[self._matrices.observed][network.z]
        current_indices = current + np.append(v[network.exogenous], [row_length - 1] * 2)
        weights = np.ones((stop - start, self._matrices.operand_count))
        weights[:, len(v) : -current_indices.shape[1]] = np.hstack([1 - fractions, fractions])
        weights[:, -1] = times[start:] - times[start - 1 : -1]
        return np.hstack([current - row_length + v, z - row_length, z, current_indices]), weights

    def _estimate_errors(self, rows: Real) -> Real:
        """Return the interpolation error of each pair of steps in `rows`, over the tolerance."""
        network, observed = self._network, rows[:, self._matrices.observed].T.copy()
        floors = np.maximum(self._peaks, self._min_scales)[:, None]
        scales = np.maximum(np.maximum.accumulate(np.abs(observed[:, 2::2]), axis=1), floors)
        for kind in (network.outputs, network.moves, network.demands, network.z):
            largest = scales[kind].max(axis=0, initial=MIN_SIGNAL_PEAK)
            scales[kind] = np.maximum(scales[kind], MIN_SCALE_FRACTION * largest)
        second_differences = np.abs(observed[:, :-1:2] - 2 * observed[:, 1::2] + observed[:, 2::2])
        return np.asarray((second_differences / scales).max(axis=0) / (8 * self._tolerance))

    def _accept_steps(self, rows: Real, max_output: float) -> None:
        """Add the pairs of steps in `rows` to the history, until an output is above `max_output`."""
        magnitudes = np.abs(rows[1::2, self._matrices.observed])
        is_within = magnitudes[:, self._network.outputs].max(axis=1) <= max_output
        magnitudes = magnitudes[: np.append(is_within, False).argmin() + 1]
        self._peaks = np.maximum(self._peaks, magnitudes.max(axis=0, initial=0))
        self._count += 2 * len(magnitudes)

    def _archive_rows(self, step_count: int) -> None:
        """Archive the rows that no dead time reaches any more, and make room for `step_count` more."""
        times = self._times[: self._count]
        first = max(int(times.searchsorted(times[-1] - self._network.delays.max(initial=0))) - 1, 0)
        self._archive.append(self._tabulate_results(first))
        self._count -= first
        capacity = 2 * self._count + 4 * step_count
        self._times = np.resize(times[first:], capacity)
        self._rows = np.resize(self._rows[first : len(times)], (capacity, self._rows.shape[1]))

    def _tabulate_results(self, count: int) -> Real:
        """Return the time, y, u, the demand and the side of each active bound in the first `count` rows."""
        rows, matrices = self._rows[:count], self._matrices
        signals = rows[:, matrices.observed][:, : self._network.z.start]
        return np.column_stack([self._times[:count], signals, np.sign(rows[:, matrices.active])])

    def _build_trajectory(self) -> Trajectory:
        """Return the history from time zero."""
        network, table = self._network, np.vstack([*self._archive, self._tabulate_results(self._count)])
        table = table[table[:, 0].searchsorted(0) :]
        y, u, demand = (table[:, 1:][:, kind] for kind in (network.outputs, network.moves, network.demands))
        return Trajectory(table[:, 0], y, u, demand, table[:, 1 + network.z.start :], self._peaks)


def _divide_intervals(edges: Real, widths: Real, counts: Real, max_count: int) -> Real:
    """Divide each interval of `edges` into its count of `counts` parts, all but the last of its `widths`.

    Return the edges of the first `max_count` parts.
    """
    firsts, parts = np.append(0, counts.cumsum()), np.arange(min(int(counts.sum()), max_count) + 1)
    intervals = firsts.searchsorted(parts, "right") - 1
    return np.asarray(edges[intervals] + np.append(widths, 0)[intervals] * (parts - firsts[intervals]))


def integrate_sampled_loop(
    plant: LoopNetwork,
    program: ControllerProgram,
    schedule: Schedule,
    end: float,
    max_output: float,
    subdivisions: int,
) -> Trajectory:
    """Return the response of `plant` under `program` to `schedule` until `end`, or an output of `max_output`.

    The program runs once per period, and the plant advances in `subdivisions` of it. The result is exact for
    any dead time, except that a load which changes within a subdivision enters with its mean over it.
    """
    check_sample_count(end / program.period)
    width, controller = program.period / subdivisions, ProgramInterpreter(program)
    t = np.arange(max(math.ceil(end / width * (1 - ROUND_OFF)), 2) + 1) / subdivisions * program.period
    exogenous = schedule.evaluate(t + NEGLIGIBLE_RATIO * width)
    mean_corrections = _average_schedule(schedule, t, width) - exogenous
    increments, measurement = width * plant.dynamics, plant.observation[plant.outputs]
    feedthrough = measurement[:, plant.u] if measurement[:, plant.u].any() else None
    lags = np.minimum(np.rint(plant.delays / width).astype(int), len(t))
    delay_inputs = np.arange(plant.z.start, plant.z.stop)
    # The rows after the run stay zero, and are what a negative index reads.
    history = np.zeros((len(t) + lags.max(initial=0), len(plant.observation)))
    v, demands, active_bounds = np.zeros(plant.exogenous.stop), [], []
    for k, has_correction in enumerate(np.asarray(mean_corrections.any(axis=1)).tolist()):
        v[plant.w], v[plant.exogenous] = history[k - lags, delay_inputs], exogenous[k]
        if k % subdivisions == 0:
            v[plant.u] = 0
            v[plant.u] = _run_controller(controller, exogenous[k].tolist(), measurement @ v, feedthrough)
            demands.append(list(map(controller.get_demand, program.outputs)))
            active_bounds.append(list(map(controller.get_active_bound, program.outputs)))
            controller.advance_states()
        history[k] = plant.observation @ v
        v[plant.x] += increments @ v
        if has_correction:
            v[plant.x] += increments[:, plant.exogenous] @ mean_corrections[k]
        if k % 8 == 0:
            checkpoint("simulating")
            if not np.abs(history[k, plant.outputs]).max() <= max_output and k:
                break
    history, samples = history[: k + 1], np.arange(k + 1) // subdivisions
    return Trajectory(
        t[: k + 1],
        history[:, plant.outputs],
        history[:, plant.moves],
        np.array(demands)[samples],
        np.array(active_bounds, float)[samples],
        np.abs(history).max(axis=0),
    )


def _run_controller(
    controller: ProgramInterpreter, exogenous: list[float], free_outputs: Real, feedthrough: Real | None
) -> list[float]:
    """Return u from `controller`, for r and d in `exogenous`, and `y = free_outputs + feedthrough u`.

    Only a plant that was given in z has `feedthrough`. Its algebraic loop is solved as it is written.
    """
    setpoints, loads = exogenous[: len(free_outputs)], exogenous[len(free_outputs) :]

    def compute_moves(outputs: Real) -> list[float]:
        """Return the plant inputs u that the controller computes for the measured `outputs`."""
        return controller.compute_outputs([*setpoints, *outputs.tolist(), *loads])

    if feedthrough is None:
        return compute_moves(free_outputs)
    from scipy.optimize import root

    def compute_residual(outputs: Real) -> Real:
        """Return `free_outputs + feedthrough u - outputs`, which is zero for consistent `outputs`."""
        return free_outputs + feedthrough @ compute_moves(outputs) - outputs

    solution = root(compute_residual, free_outputs, method="lm")
    scale = np.abs([free_outputs, solution.x]).max() + np.abs(exogenous).max()
    if not np.abs(solution.fun).max() <= NEGLIGIBLE_RATIO * scale:
        raise build_ill_posed_error()
    return compute_moves(solution.x)


def _average_schedule(schedule: Schedule, t: Real, width: float) -> Real:
    """Return the mean of `schedule` over the interval of `width` that starts at each of the times `t`."""
    means = schedule.evaluate(t + NEGLIGIBLE_RATIO * width)
    intervals = np.searchsorted(t + NEGLIGIBLE_RATIO * width, schedule.t[1:]) - 1
    fractions = np.clip(1 - (schedule.t[1:] - t[intervals]) / width, 0, 1) * (intervals >= 0)
    np.add.at(means, intervals, fractions[:, None] * np.diff(schedule.values, axis=0))
    return means
