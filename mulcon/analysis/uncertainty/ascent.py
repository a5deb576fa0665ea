"""The search for the worst values within their ranges, using only estimates on a fixed frequency grid.

Members are drawn at the corners and in the interior, and each value is scanned alone. A coordinate search
then starts from the worst of them, so the cost grows with the number of values and not of corners.
It proves nothing.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.margins import ExactLociMargins
from mulcon.analysis.uncertainty.metrics import PEAK_S, SeverityEstimates, WorstCaseMetric
from mulcon.analysis.uncertainty.responses import MemberClosedLoops, MemberResponses, UpdatedClosedLoops
from mulcon.model.design import DesignState
from mulcon.model.uncertain_plant import UncertainPlant
from mulcon.numerics.arrays import Array, Indices, Real
from mulcon.numerics.coordinate_search import build_single_moves, maximize_by_coordinates
from mulcon.numerics.grids import build_log_grid, concatenate_samples, deduplicate_grid, evaluate_in_chunks
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE
from mulcon.progress import checkpoint

#: Crossings differ between members, so the grid has this density, to this factor beyond the known crossings.
_POINTS_PER_DECADE, _CROSSING_RANGE_FACTOR = 45, 3.0
#: The points of another grid are added where they are this many times denser.
_DENSITY_RATIO = 1.6
#: The limits on the frequencies taken from the unresolved tail of each member, and on all frequencies.
_MAX_TAIL_POINTS, _MAX_FREQUENCY_COUNT = 24, 3000
#: Below this fraction of the slowest corner, while every `|S_ii|` is below this, the loop is only its
#: integrators, and this many points per decade suffice.
_ASYMPTOTE_CORNER_RATIO, _ASYMPTOTE_SENSITIVITY, _ASYMPTOTE_POINTS_PER_DECADE = 1 / 3, 0.05, 4
#: From this many loops, random members are estimated on a grid with this change in a log locus at each step.
_MIN_COARSE_SIZE, _COARSE_STEP = 4, 0.4
#: The points over two intervals of the grid with which an estimate is refined to about six digits.
_ZOOM_POINT_COUNT = 49

#: The random members for a plant of up to four entries, and the minimum for larger or costlier plants.
_DRAW_COUNT, _MIN_DRAW_COUNT = 256, 64
#: A range is divided until one step changes S by about this much, up to this many steps.
_TARGET_STEP_IN_S, _MAX_STEP_COUNT = 0.35, 128
#: With more values than this, a range that changes S little is tried only at its ends and middle.
_MANY_VALUES = 16
#: The fraction of a range over which the slope of S is measured.
_PROBE_FRACTION = 2.0**-10
#: Moves are screened on the whole grid up to this many matrix entries, and else at these offsets from a peak.
_FULL_SCREEN_BUDGET, _SCREEN_OFFSETS = 40_000, np.array([-20, -11, -5, -2, 0, 2, 5, 11, 20])
#: Likewise for the combinations of the best moves, whose estimates must equal those on the whole grid.
_FULL_TRIAL_BUDGET, _TRIAL_OFFSETS = 3000, np.arange(-7, 8)
#: A move must increase the severity by this fraction.
_MIN_IMPROVEMENT = 2e-5
#: Moves between the levels, as fractions of one step: coarse ones, then fine ones for interior values.
_REFINEMENT_FRACTIONS = ((1 / 2, 1 / 8), (1 / 16, 1 / 64))
#: The number of worst draws that are always starting points, and the limit on all starting points.
_PRIMARY_START_COUNT, _MAX_START_COUNT = 2, 4
#: A further starting point needs this fraction of the worst severity, and a frequency this factor away.
_SECONDARY_SEVERITY_RATIO, _SECONDARY_FREQUENCY_RATIO = 0.7, 1.5
#: Every local maximum within this fraction of the highest is refined.
_REFINED_SEVERITY_RATIO = 0.97
_MAX_SWEEPS = 12


class MemberEstimator:
    """Estimates metrics for the controller of `design` around any members of `uncertain`.

    The grid is built from `known`, the exact loci of some members. `design` has the sampling model to use.
    """

    def __init__(
        self, design: DesignState, uncertain: UncertainPlant, known: Sequence[ExactLociMargins]
    ) -> None:
        self.design, self.uncertain = design, uncertain
        asymptote_end = min(map(_find_asymptote_end, known))
        self.w = _build_shared_grid(known, asymptote_end, design.loop.nyquist_frequency)
        self._s = known[0].loci.contour.get_points(self.w)
        self._k = design.loop.evaluate_control_law(self._s).feedback
        self.responses = MemberResponses(uncertain, design.sampling, self._s)
        ends = [margins.loci.resolved_frequency for margins in known if margins.loci.contour.loop.max_delay]
        #: The points at which the known members' dead times are resolved. The gain is small beyond them.
        self.resolved_indices = np.flatnonzero(self.w <= max(ends, default=np.inf))
        self._asymptote_end = asymptote_end

    @cached_property
    def _start_phases(self) -> Real:
        """The unwrapped phase of det F for the starting member, whose fast changes all members share."""
        indices = np.arange(len(self.w))
        phases = self.map_closed_loops(
            lambda loops, _: loops.log_det.imag, self.uncertain.start[None], indices
        )
        return np.unwrap(np.nan_to_num(phases[0]))

    @cached_property
    def coarse_indices(self) -> Indices:
        """The points that follow the loci of the initial members in steps of `_COARSE_STEP`.

        They give estimates to about 1%. All the points are used if they cost little, or if resonances vary.
        """
        indices = np.arange(len(self.w))
        if self.design.size < _MIN_COARSE_SIZE or not self.responses.has_fixed_poles:
            return indices

        def measure_steps(loops: MemberClosedLoops, _: Indices) -> Real:
            """Return the largest change in the log of a locus or an S_ii of `loops` in each interval."""
            values = np.dstack([loops.at_controllers.loci, loops.sensitivity_diagonal])
            return np.abs(np.log(values[:, 1:] / values[:, :-1])).max(axis=2)

        initial = np.array([member.values for member in self.uncertain.initial_members])
        steps = np.fmin(self.map_closed_loops(measure_steps, initial, indices).max(axis=0), _COARSE_STEP)
        is_start = np.diff(np.cumsum(steps) // _COARSE_STEP, prepend=-1) > 0
        return indices[np.append(is_start | (steps == _COARSE_STEP), True)]

    def map_closed_loops(
        self,
        function: Callable[[MemberClosedLoops, Indices], Array],
        values: Real,
        indices: Indices,
        *,
        is_diagonal: bool = False,
    ) -> Array:
        """Return `function` of the closed loops and pole counts of the rows of `values`, at `indices`.

        If `is_diagonal`, it reads only diagonals, so that many more updated members fit in a chunk.
        """
        loop, s, k = self.design.loop, self._s[indices], self._k[indices]
        moves = self.responses.evaluate_moves(values, indices)
        base = MemberClosedLoops(loop, s, moves.g, k) if moves else None

        def evaluate_chunk(rows: slice) -> Array:
            """Return `function` of the members `values[rows]`."""
            checkpoint("searching the family")
            if moves and base:
                loops = UpdatedClosedLoops(base, *moves.factor_changes(rows))
                return function(loops, np.zeros_like(moves.layers[rows]))
            g, pole_counts = self.responses.evaluate(values[rows], indices)
            return function(MemberClosedLoops(loop, s, g, k), pole_counts)

        return evaluate_in_chunks(
            evaluate_chunk, len(values), k[:, 0].size if moves and is_diagonal else k.size
        )

    def estimate(
        self, values: Real, metrics: Sequence[WorstCaseMetric], indices: Indices | None = None
    ) -> tuple[list[SeverityEstimates], Indices]:
        """Return the estimates of `metrics` for the rows of `values`, and the winding class of each row.

        A winding class is a member's count of unstable poles and the half turns of its `det(I + G K)`. By
        Nyquist's criterion, members of one class have equally many unstable closed-loop poles.
        `indices` selects the grid points, and must include `coarse_indices`. By default all are used.
        """
        indices = np.arange(len(self.w)) if indices is None else indices
        is_sparse = (np.diff(indices) > 1) | (self.w[indices[1:]] <= self._asymptote_end)
        expected_steps = np.diff(self._start_phases[indices]) * is_sparse

        def tabulate(loops: MemberClosedLoops, pole_counts: Indices) -> Real:
            """Return `pole_counts`, and the half turns and estimates of `metrics` for `loops`, as columns."""
            columns = (column for metric in metrics for column in metric.estimate(loops))
            return np.column_stack([pole_counts, loops.count_half_turns(expected_steps), *columns])

        table = self.map_closed_loops(tabulate, values, indices).T
        return list(map(SeverityEstimates, table[2::2], indices[table[3::2].astype(int)])), table[
            :2
        ].T.astype(int)

    def estimate_at(self, values: Real, metric: WorstCaseMetric, indices: Indices) -> SeverityEstimates:
        """Return the estimates of `metric` for the rows of `values`, from only the grid points `indices`."""
        table = self.map_closed_loops(
            lambda loops, _: np.column_stack(metric.estimate(loops)),
            values,
            indices,
            is_diagonal=metric.uses_sampling_model,
        )
        return SeverityEstimates(table[:, 0], indices[table[:, 1].astype(int)])

    def refine_severity(self, metric: WorstCaseMetric, point: SearchPoint) -> float:
        """Return the severity of `point` in `metric` to about six digits, from a fine grid at its frequency.

        It is NaN unless that frequency is on the axis, and inside the range that resolves dead time.
        """
        k, loop = point.frequency_index, self.design.loop
        if not 0 < k < self.resolved_indices[-1] or self._s[k - 1 : k + 2].real.any():
            return np.nan
        s = np.linspace(self._s[k - 1], self._s[k + 1], _ZOOM_POINT_COUNT).astype(complex)
        responses = MemberResponses(self.uncertain, self.design.sampling, s)
        g = responses.evaluate(point.values[None], np.arange(len(s)))[0]
        return float(
            metric.estimate(MemberClosedLoops(loop, s, g, loop.evaluate_control_law(s).feedback))[0][0]
        )


def _find_asymptote_end(margins: ExactLociMargins) -> float:
    """Return the frequency up to which the loop of `margins` has a high gain and no corner."""
    loci = margins.loci
    is_low_gain = ~(np.abs(loci.closed_loop.s).max(axis=1) < _ASYMPTOTE_SENSITIVITY)
    return float(loci.w[is_low_gain].min(initial=_ASYMPTOTE_CORNER_RATIO * loci.contour.corners.slowest))


def _build_shared_grid(known: Iterable[ExactLociMargins], asymptote_end: float, max_frequency: float) -> Real:
    """Merge the grids of `known` up to `max_frequency`, with more points around their deciding crossings.

    Few of their points below `asymptote_end` are used.
    """
    w: Real = np.zeros(0)
    frequencies: list[float] = []
    for margins in known:
        loci, tail = margins.loci, margins.loci.w[~margins.loci.is_resolved]
        tail_indices = np.unique(np.linspace(0, len(tail) - 1, min(len(tail), _MAX_TAIL_POINTS)).astype(int))
        w = _merge_denser_points(w, np.append(loci.w[loci.is_resolved], tail[tail_indices]))
        for locus in margins.loops:
            crossings = filter(None, (locus.upper_crossing, locus.lower_crossing, locus.gain_crossover))
            frequencies += [frequency for frequency, _ in crossings if 0 < frequency < np.inf]
    asymptote, w = np.split(w, [w.searchsorted(asymptote_end)])
    bins = np.floor(_ASYMPTOTE_POINTS_PER_DECADE * np.log10(asymptote))
    w = np.append(asymptote[np.unique(bins, return_index=True)[1]], w)
    if frequencies:
        low, high = min(frequencies) / _CROSSING_RANGE_FACTOR, max(frequencies) * _CROSSING_RANGE_FACTOR
        w = _merge_denser_points(w, build_log_grid(low, high, _POINTS_PER_DECADE))
    w = w[w <= max_frequency]
    return np.union1d(w[:: len(w) // _MAX_FREQUENCY_COUNT + 1], w[-1:])


def _merge_denser_points(w: Real, other: Real) -> Real:
    """Return the grid `w` with the points of `other` wherever that grid is clearly denser."""
    if len(w) < 2:
        return other
    gaps = np.diff(w, prepend=-np.inf, append=np.inf)[np.searchsorted(w, other)]
    return deduplicate_grid(np.append(w, other[gaps > _DENSITY_RATIO * np.gradient(other)]))


class SearchPoint(NamedTuple):
    """A member's values, its estimated severity, and the index of the frequency that determines it."""

    values: Real
    severity: float
    frequency_index: int


class SingleValueScan(NamedTuple):
    """Members that differ from the starting member in one value, with their estimates."""

    values: Real
    #: The index of that value; -1 for the first row, which is the starting member.
    moved_indices: Indices
    estimates: list[SeverityEstimates]
    winding_classes: Indices


#: Is called with the values and winding classes of all estimated members. Returning True stops the search.
type WindingObserver = Callable[[Real, Indices], bool]


class WorstCaseAscent:
    """The search over one operating point, for the worst member in any of `metrics`."""

    def __init__(
        self, estimator: MemberEstimator, metrics: Sequence[WorstCaseMetric], observer: WindingObserver
    ) -> None:
        self.estimator, self._uncertain = estimator, estimator.uncertain
        self._metrics, self._observer, self._is_stopped = list(metrics), observer, False

    @cached_property
    def levels(self) -> list[Real]:
        """The evenly spaced trial values of each uncertain quantity: more, the more its range changes S."""
        uncertain, value_count = self._uncertain, len(self._uncertain.values)
        # Beyond the resolved points, any change of a dead time rotates S.
        indices = np.intersect1d(self.estimator.resolved_indices, self.estimator.coarse_indices)
        middle = uncertain.interpolate_ranges(np.array(0.5))
        (reference,) = self.estimator.map_closed_loops(
            lambda loops, _: loops.sensitivity, middle[None], indices
        )
        scale, levels = np.maximum(np.abs(reference).max(axis=(1, 2), keepdims=True), 1) ** 2, []
        _, *changes = self.estimator.map_closed_loops(
            lambda loops, _: np.fmax.reduce(
                np.abs(loops.sensitivity - reference) / scale, (1, 2, 3), initial=0
            ),
            np.vstack([middle, middle + np.diag(_PROBE_FRACTION * (uncertain.high - uncertain.low))]),
            indices,
        )
        for change, low, high, start in zip(changes, uncertain.low, uncertain.high, uncertain.start):
            min_steps = 2 if value_count > _MANY_VALUES else 4
            step_count = np.clip(change / _PROBE_FRACTION / _TARGET_STEP_IN_S, min_steps, _MAX_STEP_COUNT)
            uniform = np.linspace(low, high, 2 ** int(np.ceil(np.log2(step_count))) + 1)
            is_start = np.abs(uniform - start) < EQUALITY_TOLERANCE * (high - low)
            levels.append(np.unique(np.where(is_start, start, uniform)))
        return levels

    @cached_property
    def scan(self) -> SingleValueScan:
        """The metrics' estimates for the starting member, and with each uncertain value varied alone."""
        moves, indices = build_single_moves(self._uncertain.start, list(enumerate(self.levels)))
        values = np.vstack([self._uncertain.start, moves])
        return SingleValueScan(
            values, np.append(-1, indices), *self.estimator.estimate(values, self._metrics)
        )

    def find_worst(self, metric: WorstCaseMetric) -> SearchPoint:
        """Return the member of highest estimated severity in `metric` that the search finds."""
        values, estimates = self._initial_samples
        starts = _select_starts(values, estimates[self._metrics.index(metric)], self.estimator.w)
        if len(self.levels) > _MANY_VALUES:  # each has a small effect, so similar starts reach one maximum
            starts = [starts[0], *starts[_PRIMARY_START_COUNT:][:1]]
        if len(self.estimator.coarse_indices) < len(self.estimator.w):  # a coarse estimate may be too high
            starts = [self._estimate_trials(metric, start.values[None], start)[0] for start in starts]
        for _ in range(_MAX_SWEEPS):
            maximum = self._find_highest_maximum(metric, starts)
            # The ascent may have followed one frequency, and another may decide the metric by now.
            starts = [self._estimate_over_all_frequencies(metric, maximum)]
            if starts[0].severity <= maximum.severity * (1 + _MIN_IMPROVEMENT):
                break
        return starts[0]

    def _find_highest_maximum(self, metric: WorstCaseMetric, starts: list[SearchPoint]) -> SearchPoint:
        """Return the highest of the local maxima of `metric` that are reached from `starts`."""
        maxima: dict[bytes, SearchPoint] = {}
        for start in starts:
            point = self._ascend(metric, start, known_maxima=maxima)
            maxima[point.values.tobytes()] = point
        threshold = _REFINED_SEVERITY_RATIO * max(point.severity for point in maxima.values())
        refined = (
            self._refine_maximum(metric, point) for point in maxima.values() if point.severity >= threshold
        )
        return max(refined, key=attrgetter("severity"))

    def _refine_maximum(self, metric: WorstCaseMetric, point: SearchPoint) -> SearchPoint:
        """Return the maximum of `metric` between the levels that are adjacent to `point`."""
        uncertain, steps = self._uncertain, np.array([np.ptp(levels[:2]) for levels in self.levels])
        for fractions in _REFINEMENT_FRACTIONS:
            point = self._ascend(metric, point, np.outer(steps, [*fractions, *np.negative(fractions)]))
            steps = steps * ((point.values > uncertain.low) & (point.values < uncertain.high))
        return point

    @cached_property
    def _initial_samples(self) -> tuple[Real, list[SeverityEstimates]]:
        """The values of the random members and of the scan, with their estimates of each metric."""
        uncertain, rng = self._uncertain, np.random.default_rng(0)
        count = max(_DRAW_COUNT * 4 // max(uncertain.plant.g.shape[0] ** 2, 4), _MIN_DRAW_COUNT)
        count = _MIN_DRAW_COUNT if self.estimator.responses.is_expensive else count
        interior = np.array([rng.choice(levels, count) for levels in self.levels]).T
        corners = uncertain.interpolate_ranges(rng.integers(0, 2, interior.shape).astype(float))
        # The proportion of interior values rises from the first draw to the last.
        is_interior = rng.uniform(size=interior.shape) < np.linspace(-0.5, 1.3, count)[:, None]
        initial = [member.values for member in uncertain.initial_members]
        values = np.unique(np.vstack([initial, np.where(is_interior, interior, corners)]), axis=0)
        self._is_stopped = self._observer(self.scan.values, self.scan.winding_classes)
        estimates = self._estimate_and_notify(values, self._metrics, self.estimator.coarse_indices)
        pairs = zip(estimates, self.scan.estimates)
        return np.vstack([values, self.scan.values]), [concatenate_samples(list(pair)) for pair in pairs]

    def _estimate_and_notify(
        self, values: Real, metrics: Sequence[WorstCaseMetric], indices: Indices | None = None
    ) -> list[SeverityEstimates]:
        """Estimate `metrics` for the rows of `values` at `indices`, and pass those rows to the observer."""
        estimates, winding_classes = self.estimator.estimate(values, metrics, indices)
        self._is_stopped = self._is_stopped or self._observer(values, winding_classes)
        return estimates

    def _estimate_points(self, metric: WorstCaseMetric, values: Real) -> list[SearchPoint]:
        """Return the rows of `values` with their estimates of `metric`, on the whole grid."""
        ((severity, indices),) = self._estimate_and_notify(values, [metric])
        return list(map(SearchPoint, values, severity.tolist(), indices.tolist()))

    def _estimate_over_all_frequencies(self, metric: WorstCaseMetric, point: SearchPoint) -> SearchPoint:
        """Return `point` with an estimate of `metric` that any frequency may decide.

        Except for the peak of S, the coarse points suffice to show that its frequency still decides.
        """
        window = self._select_window(point, 1, _FULL_TRIAL_BUDGET, _TRIAL_OFFSETS)
        indices = np.union1d(self.estimator.coarse_indices, window)
        if metric is not PEAK_S and len(indices) < len(self.estimator.w):
            (((severity,), (deciding,)),) = self._estimate_and_notify(point.values[None], [metric], indices)
            if window[0] < deciding < window[-1]:
                return SearchPoint(point.values, float(severity), int(deciding))
        return self._estimate_points(metric, point.values[None])[0]

    def _estimate_trials(
        self, metric: WorstCaseMetric, values: Real, current: SearchPoint
    ) -> list[SearchPoint]:
        """Return the rows of `values` with estimates of `metric`: if costly, near the frequency of `current`.

        The whole grid is used if the deciding frequency moves away, and always for the peak of S, whose
        ascent must notice a member that is unstable.
        """
        if metric is not PEAK_S:
            indices = self._select_window(current, len(values), _FULL_TRIAL_BUDGET, _TRIAL_OFFSETS)
            if len(indices) < len(self.estimator.w):
                severity, deciding = self.estimator.estimate_at(values, metric, indices)
                if ((deciding > indices[0]) & (deciding < indices[-1])).all():
                    return list(map(SearchPoint, values, severity.tolist(), deciding.tolist()))
        return self._estimate_points(metric, values)

    def _select_window(self, point: SearchPoint, member_count: int, budget: int, offsets: Indices) -> Indices:
        """Return the indices at `offsets` from `point`, or all if `member_count` members fit `budget`."""
        count = len(self.estimator.w)
        if member_count * count * self.estimator.design.size**2 <= budget or not point.severity:
            return np.arange(count)
        return np.unique(np.clip(point.frequency_index + offsets, 0, count - 1))

    def _ascend(
        self,
        metric: WorstCaseMetric,
        start: SearchPoint,
        steps: Real | None = None,
        known_maxima: Container[bytes] = (),
    ) -> SearchPoint:
        """Maximize `metric` from `start`. Each value may take any level, or move by its row of `steps`.

        The ascent also ends at any values whose bytes are in `known_maxima`.
        """
        visited, uncertain, estimator = {start.values.tobytes(): start}, self._uncertain, self.estimator
        current = start

        def get_levels(values: Real) -> list[Real] | Real:
            """Return the trial values of each coordinate from the point `values`; none once stopped."""
            if self._is_stopped or values.tobytes() in known_maxima:
                return []
            if steps is None:
                return self.levels
            return np.clip(values[:, None] + steps, uncertain.low[:, None], uncertain.high[:, None])

        def screen(rows: Real) -> Real:
            """Estimate the severity of `rows`: if they are many, only near the first's worst frequency."""
            nonlocal current
            current = visited[rows[0].tobytes()]
            indices = self._select_window(current, len(rows) - 1, _FULL_SCREEN_BUDGET, _SCREEN_OFFSETS)
            return estimator.estimate_at(rows, metric, indices).severity

        def evaluate(rows: Real) -> Real:
            """Return the severity of `metric` for each of `rows`, and record them in `visited`."""
            points = self._estimate_trials(metric, rows, current)
            visited.update((point.values.tobytes(), point) for point in points)
            return np.array([point.severity for point in points])

        best, _ = maximize_by_coordinates(
            evaluate,
            start.values,
            start.severity,
            get_levels,
            max_sweeps=_MAX_SWEEPS,
            rtol=_MIN_IMPROVEMENT,
            screen=screen,
        )
        return visited[best.tobytes()]


def _select_starts(values: Real, estimates: SeverityEstimates, w: Real) -> list[SearchPoint]:
    """Return the worst rows of `values` by `estimates`, and nearly as severe ones at other frequencies."""
    severity, frequencies = estimates.severity, w[estimates.frequency_indices]
    order = np.argsort(-severity)
    selected = list(order[:_PRIMARY_START_COUNT])
    rows = order[severity[order] > _SECONDARY_SEVERITY_RATIO * severity.max()]
    while len(selected) < _MAX_START_COUNT:
        pairs = frequencies[rows, None], frequencies[selected]
        rows = rows[(np.maximum(*pairs) > _SECONDARY_FREQUENCY_RATIO * np.minimum(*pairs)).all(axis=1)]
        if not len(rows):
            break
        selected.append(rows[0])
    return [
        SearchPoint(values[row], float(severity[row]), int(estimates.frequency_indices[row]))
        for row in selected
    ]
