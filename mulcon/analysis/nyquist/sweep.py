"""The closed loop along the whole Nyquist contour. Verdicts, margins and theorems all use this sweep."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import (
    MAX_DETERMINANT_ERROR,
    ClosedLoopResponse,
    evaluate_closed_loop,
    evaluate_closed_loop_at,
)
from mulcon.analysis.nyquist.contour import Indentation, NyquistContour
from mulcon.analysis.nyquist.neutral import SettledTail, build_neutral_loop
from mulcon.analysis.nyquist.tail import HighFrequencyTail, InfiniteArc
from mulcon.model.control.loop import Loop
from mulcon.numerics.arrays import Mask, Real, compute_complex_log, find_true_runs, suppress_fp_warnings
from mulcon.numerics.grids import (
    MAX_GRID_POINTS,
    compute_log_increments,
    concatenate_samples,
    deduplicate_grid,
    refine_grid,
    sum_phase_changes,
)
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO

#: No grid is refined below this step in log frequency.
MIN_LOG_STEP = 1e-8
#: Turns of dead time that are sampled beyond those that the verdict needs. They decide most margins.
_EXTRA_TURN_COUNT = 3
#: Budgets for the points that dead time needs below the tail. The larger one still gives an instant result.
_SMALL_POINT_BUDGET, _LARGE_POINT_BUDGET = 450, 7500
#: A curvature of a log locus below this may be round-off.
_MIN_CURVATURE = 5e-6
#: Ranges of lost phase are merged if their gap is below this fraction of their frequency.
_MERGE_TOLERANCE = 1e-7
#: The radius of an indentation around a closed-loop pole, relative to its frequency. A range of lost phase
#: that needs more than the maximum is round-off, not a pole.
_MIN_RADIUS, _MAX_RADIUS = 1e-10, 1e-2


class InconclusiveReason(Enum):
    """The reason why the unstable closed-loop poles cannot be counted."""

    ILL_POSED = auto()
    GAIN_AT_INFINITY = auto()
    #: No unstable pole was found, but an arbitrarily small change of one dead time can cause infinitely many.
    DELAY_SENSITIVE = auto()
    TOO_MANY_TURNS = auto()
    ROUND_OFF = auto()
    #: For a measured plant: too few data, or more encirclements than its declared poles allow.
    INSUFFICIENT_DATA = auto()
    UNDECLARED_POLES = auto()
    #: The model's verdict may differ from that of the plant as it was entered.
    REFIT = auto()
    AMBIGUOUS_ORDER = auto()
    #: The model's loop is stable, but a plant within its error bound may make it unstable.
    MODEL_ERROR = auto()


@dataclass(frozen=True, eq=False)
class NyquistSweep:
    """The exact closed-loop response at frequencies `w`, from zero to the start of any `tail`."""

    contour: NyquistContour
    w: Real
    closed_loop: ClosedLoopResponse
    #: For each interval, whether the phase of det F was lost. Never true in a result of `sweep_contour`.
    is_phase_lost: Mask
    #: None if `w` reaches the end of the contour, as it does without dead time.
    tail: HighFrequencyTail | None
    #: None for a sampled loop, whose contour ends on the real axis of z.
    infinite_arc: InfiniteArc | None

    @property
    def axis_frequencies(self) -> Real:
        """The positive frequencies of `w` at which the contour is on the imaginary axis."""
        return self.w[(self.contour.get_offsets(self.w) == 0) & (self.w > 0)]

    @cached_property
    @suppress_fp_warnings
    def full_contour_response(self) -> ClosedLoopResponse:
        """The response along the whole upper contour to the real axis, without dead time in the tail."""
        tail = [self.tail.delay_free_response] if self.tail else []
        arc = [evaluate_closed_loop(self.infinite_arc.undelayed)] if self.infinite_arc else []
        return concatenate_samples([self.closed_loop, *tail, *arc])

    @cached_property
    @suppress_fp_warnings
    def encirclements(self) -> float:
        """The anticlockwise encirclements of the origin by det F, over both halves of the contour."""
        phases, total = self.closed_loop.log_det.imag, 0.0
        if self.tail:
            total = float(sum_phase_changes(phases)) + self.tail.compute_fading_phase(phases[-1])
            phases = self.tail.bound.log_det.imag
        if self.infinite_arc:
            phases = np.concatenate([phases, self.infinite_arc.phases])
        return (total + float(sum_phase_changes(phases))) / np.pi


#: Takes a contour, its initial grid and the gain at infinity. Returns None if no tail is needed.
type _TailFinder = Callable[[NyquistContour, Real, float], HighFrequencyTail | InconclusiveReason | None]


@lru_cache(maxsize=8)
def sweep_contour(loop: Loop) -> NyquistSweep | InconclusiveReason:
    """Return the response of `loop` along its whole contour, or the reason why it cannot be traced.

    The tail also bounds the exact loci, as margins and theorems require.
    """
    return _sweep_with_indentations(loop, _find_bounded_tail)


def sweep_for_winding_count(loop: Loop) -> NyquistSweep | InconclusiveReason:
    """Return `sweep_contour(loop)` or, if that fails, a sweep whose tail is valid only for the winding."""
    result = sweep_contour(loop)
    is_gain_too_high = result in (InconclusiveReason.GAIN_AT_INFINITY, InconclusiveReason.TOO_MANY_TURNS)
    if is_gain_too_high and build_neutral_loop(loop):
        return _sweep_with_indentations(loop, _find_neutral_tail)
    return result


@suppress_fp_warnings
def _sweep_with_indentations(loop: Loop, find_tail: _TailFinder) -> NyquistSweep | InconclusiveReason:
    """Sweep the contour of `loop`. If closed-loop poles lie on it, indent around them and repeat."""
    contour = NyquistContour.from_loop(loop)
    for _ in range(3):
        if any(indentation.trapped_count is None for indentation in contour.indentations):
            break
        result = _sweep_once(contour, find_tail)
        if isinstance(result, InconclusiveReason) or not (ranges := _find_lost_phase_ranges(result)):
            return result
        if len(ranges) > 50:
            break
        added = (_indent_around_range(contour, low, high) for low, high in ranges)
        contour = NyquistContour(loop, (*contour.indentations, *added))
    return InconclusiveReason.ROUND_OFF


def _sweep_once(contour: NyquistContour, find_tail: _TailFinder) -> NyquistSweep | InconclusiveReason:
    """Sample the closed loop along `contour`, up to the tail that `find_tail` returns."""
    loop = contour.loop
    arc = None if loop.period else InfiniteArc.from_contour(contour)
    if arc and arc.is_ill_posed:
        return InconclusiveReason.ILL_POSED
    grid = contour.build_initial_grid(arc.frequency if arc else loop.nyquist_frequency)
    tail = find_tail(contour, grid, arc.gain_at_infinity if arc else 0) if loop.max_delay else None
    if isinstance(tail, InconclusiveReason):
        return tail
    end = float(tail.w[0] if tail else grid[-1])
    w = deduplicate_grid(np.concatenate([grid[grid < end], contour.build_delay_grid(0, end)]))
    return NyquistSweep(contour, *refine_closed_loop_samples(contour, w), tail, arc)


def _find_bounded_tail(
    contour: NyquistContour, grid: Real, gain_at_infinity: float
) -> HighFrequencyTail | InconclusiveReason | None:
    """Return the tail of `contour` on which dead time cannot change the winding, sampled from `grid`.

    There the bound `|S0| |Ld|` is below one.
    A level well below one bounds the loci more tightly, and is tried first. A level nearer to one needs
    fewer exact samples.
    """
    if not gain_at_infinity < 1 - EQUALITY_TOLERANCE:
        return _find_settled_tail(contour, grid) or InconclusiveReason.GAIN_AT_INFINITY
    tail = HighFrequencyTail.from_contour(contour, grid)
    for level, point_budget in (
        (0.8, _SMALL_POINT_BUDGET),
        (0.98, _LARGE_POINT_BUDGET),
        (1 - NEGLIGIBLE_RATIO, _get_max_point_count(contour.loop)),
    ):
        start = tail.find_start_frequency(max(level, (1 + gain_at_infinity) / 2))
        if start * contour.delay_density < point_budget:
            return tail.slice_from(start + _EXTRA_TURN_COUNT * 2 * np.pi / contour.loop.max_delay)
    return InconclusiveReason.TOO_MANY_TURNS


def _find_settled_tail(contour: NyquistContour, grid: Real) -> HighFrequencyTail | None:
    """Return the part of `contour` on which the loci are near their limiting curves, sampled from `grid`.

    Return None unless the loop has one dead time, is strongly stable at infinite frequency, and settles
    within the point budget.
    """
    neutral = build_neutral_loop(contour.loop)
    if neutral is None or not neutral.has_one_delay or not neutral.radius < 1:
        return None
    tail = HighFrequencyTail.from_contour(contour, grid)
    settling_frequency = neutral.find_settling_frequency(tail, contour)
    start = max(settling_frequency, neutral.find_proved_frequency(tail, settling_frequency))
    if not start * contour.delay_density < _LARGE_POINT_BUDGET or not (settled := tail.slice_from(start)):
        return None
    return SettledTail(settled.loop, settled.w, settled.bound, neutral.limit)


def _find_neutral_tail(
    contour: NyquistContour, grid: Real, gain_at_infinity: float
) -> HighFrequencyTail | InconclusiveReason | None:
    """Return the part of `contour` on which no phases of the dead times can change the winding."""
    tail, neutral = HighFrequencyTail.from_contour(contour, grid), build_neutral_loop(contour.loop)
    min_frequency = _SMALL_POINT_BUDGET / contour.delay_density
    start = neutral.find_proved_frequency(tail, min_frequency) if neutral else np.inf
    if start * contour.delay_density < _get_max_point_count(contour.loop):
        return tail.slice_from(start)
    if start == np.inf and not gain_at_infinity < 1 - EQUALITY_TOLERANCE:
        return InconclusiveReason.GAIN_AT_INFINITY
    return InconclusiveReason.TOO_MANY_TURNS


def _get_max_point_count(loop: Loop) -> float:
    """Return the number of points at which `loop` can be swept within seconds."""
    return max(_LARGE_POINT_BUDGET, 0.39 * MAX_GRID_POINTS * min(1, 5 / loop.size) ** 2)


class RefinedSamples(NamedTuple):
    """The closed-loop response on a refined grid."""

    w: Real
    closed_loop: ClosedLoopResponse
    #: For each interval, whether the phase of det F could not be tracked across it.
    is_phase_lost: Mask


@suppress_fp_warnings
def refine_closed_loop_samples(contour: NyquistContour, w: Real, is_sparse: bool = False) -> RefinedSamples:
    """Sample the closed loop on `contour` at `w`, adding points until det F and the loci are resolved.

    A grid that `is_sparse` skips turns of the longer dead times, so the point budget applies to det F too.
    """
    max_count = 4 * len(w) + 3000  # the loci may be round-off, as where one is identically zero
    is_phase_lost = np.ones(len(w) - 1, bool)

    def is_rough(w: Real, response: ClosedLoopResponse) -> Mask:
        """Mark the intervals of `w` where `response` needs more points, and set `is_phase_lost`."""
        nonlocal is_phase_lost
        x, is_noisy = contour.to_log_scale(w), response.determinant_error > MAX_DETERMINANT_ERROR
        may_slip, is_curved = find_rough_intervals(x, response)
        is_phase_lost = may_slip | is_noisy[1:] | is_noisy[:-1]
        if len(w) < max_count:
            rough = may_slip | (is_curved & (np.diff(x) > MIN_LOG_STEP))
        else:
            rough = may_slip & (not is_sparse)
        return rough & ~(is_noisy[1:] & is_noisy[:-1])

    w, response = refine_grid(
        lambda w: evaluate_closed_loop_at(contour.loop, contour.get_points(w)), w, is_rough
    )
    return RefinedSamples(w, response, is_phase_lost)


def find_rough_intervals(x: Real, response: ClosedLoopResponse) -> tuple[Mask, Mask]:
    """Mark the intervals of `x` where `response` may hide a turn of det F, and those where a locus curves.

    A locus needs more points where it turns fast, or may touch the negative real axis or the unit circle
    between samples.
    """
    size = response.s.shape[1]
    logs = compute_complex_log(np.concatenate([-response.loci, response.s, response.f], axis=1))
    increments = compute_log_increments(x, np.concatenate([logs, response.log_det[:, None]], axis=1))
    is_unresolved, is_significant = increments.is_unresolved, np.abs(logs.real) < 30
    # The log magnitude and angle of each locus, interleaved: its offsets from the circle and from the axis.
    offsets, curvatures = logs[:, :size].view(float), increments.curvature[:, :size].view(float)
    distances = np.abs(offsets)
    may_touch = (
        (offsets[1:] * offsets[:-1] > 0)
        & (np.minimum(distances[1:], distances[:-1]) < curvatures / 5)
        & (curvatures > _MIN_CURVATURE)
    )
    is_curved = is_unresolved[:, :-1] & is_significant[:-1]
    is_curved[:, :size] |= may_touch[:, ::2] | may_touch[:, 1::2]
    return is_unresolved[:, -1], np.asarray((is_curved & is_significant[1:]).any(axis=1))


def _find_lost_phase_ranges(sweep: NyquistSweep) -> list[tuple[float, float]]:
    """Return the frequency ranges of `sweep` in which the phase of det F could not be tracked."""
    ranges: list[tuple[float, float]] = []
    for first, last in find_true_runs(sweep.is_phase_lost):
        low, high = float(sweep.w[first]), float(sweep.w[last + 1])
        if ranges and low - ranges[-1][1] < _MERGE_TOLERANCE * high:
            low = ranges.pop()[0]
        ranges.append((low, high))
    return ranges


def _indent_around_range(contour: NyquistContour, low: float, high: float) -> Indentation:
    """Return an indentation of `contour` around the closed-loop poles on the axis from `low` to `high`.

    Its count is None if it would be too wide, overlap another or contain no pole.
    """
    loop = contour.loop
    centre = 0.0 if low == 0 else high if high == loop.nyquist_frequency else (low + high) / 2
    scale = centre or contour.corners.slowest
    radius = max(10 * (high - low), _MIN_RADIUS * scale)
    if radius > _MAX_RADIUS * scale or contour.get_offsets(centre + np.array([-radius, radius])).any():
        return Indentation(centre, radius, None)
    indentation = Indentation.from_pole_count(loop, centre, radius)
    return indentation if indentation.trapped_count else Indentation(centre, radius, None)
