"""Gain, phase and delay margins and peak sensitivity of each loop, with the others closed.

Each crossing is bracketed on the sweep's adaptive grid and refined by root finding. With dead time the loci
spiral without end. They are sampled in ever wider windows of the tail, wherever its bounds allow a worse
crossing or a higher peak than those found so far. The widest window has 2048 turns, so if the bounds are
loose, a crossing beyond it may be slightly worse.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from mulcon.analysis.closed_loop import compute_locus_gain_derivatives
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.crossings import (
    CRITICAL_POINT_TOLERANCE,
    MIN_LOCUS_MAGNITUDE,
    ContourLoci,
    LocusCrossing,
)
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.sweep import MIN_LOG_STEP, NyquistSweep, find_rough_intervals, sweep_contour
from mulcon.analysis.nyquist.tail import HighFrequencyTail
from mulcon.errors import MulconError
from mulcon.model.control.loop import Loop
from mulcon.numerics.arrays import Complex, Mask, Real, get_diagonals, suppress_fp_warnings
from mulcon.numerics.linear_algebra import invert_or_nan
from mulcon.numerics.root_bracketing import refine_column_maxima
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO, TINY

type _FrequencyWindow = tuple[float, float]

#: Beyond this many radians, round-off in the frequency makes the phase of a dead time unreliable.
MAX_DELAY_PHASE = 1e8
#: The factor by which the tail's bound may be higher between its points than at them.
_GRID_SAFETY_FACTOR = 1.25
#: From this many turns, a window costs more than locating the frequency at which it may end.
_WIDE_WINDOW_TURNS = 128
#: A peak is searched for only if it can exceed the highest so far by this fraction.
_PEAK_TOLERANCE = 1e-5
#: Bounds that differ by less than this fraction are tied.
_TIE_TOLERANCE = 1e-7
#: The frequency ratio to within which the end of an undecided range is located.
_BOUNDARY_RATIO = 1.1
#: A window is not truncated below this fraction of its width.
_MIN_WINDOW_FRACTION = 0.02


@dataclass(frozen=True)
class LocusMargins:
    """The crossings of one exact locus, and the margins that they imply if the closed loop is stable."""

    #: The crossings of the negative real axis.
    phase_crossings: list[LocusCrossing]
    #: The crossings of the unit circle.
    gain_crossings: list[LocusCrossing]
    gain_at_infinity: float

    @cached_property
    def upper_crossing(self) -> LocusCrossing | None:
        """The phase crossover that a rising gain moves to -1 first, if any; the slowest in a tie."""
        inside = [crossing for crossing in self.phase_crossings if abs(crossing.value) < 1]
        threshold = max((abs(crossing.value) for crossing in inside), default=0) * (1 - EQUALITY_TOLERANCE)
        return next((crossing for crossing in inside if abs(crossing.value) > threshold), None)

    @cached_property
    def lower_crossing(self) -> LocusCrossing | None:
        """The phase crossover that a falling gain moves to -1 first, if any."""
        outside = (crossing for crossing in self.phase_crossings if abs(crossing.value) > 1)
        return min(outside, key=lambda crossing: abs(crossing.value), default=None)

    @cached_property
    def gain_crossover(self) -> LocusCrossing | None:
        """The crossing of the unit circle that is nearest to -1, if any."""
        return min(self.gain_crossings, key=lambda c: abs(compute_phase_from_critical(c)), default=None)

    @property
    def ultimate_frequency(self) -> float | None:
        """The frequency at which the locus passes through -1 and a marginal loop oscillates, if any."""
        critical = (w for w, value in self.phase_crossings if abs(value + 1) < CRITICAL_POINT_TOLERANCE)
        return next((w for w in critical if 0 < w < math.inf), None)

    @property
    def gm(self) -> float | None:
        """The gain margin: the factor above one that puts the locus on -1. None if it is unlimited."""
        return 1 / abs(self.upper_crossing.value) if self.upper_crossing else None

    @property
    def gm_low(self) -> float | None:
        """The lower gain margin: the factor below one that puts the locus on -1. None if it is unlimited."""
        return 1 / abs(self.lower_crossing.value) if self.lower_crossing else None

    @property
    def pm(self) -> float | None:
        """The phase margin in degrees, in either direction from -1. None without a gain crossover."""
        return abs(compute_phase_from_critical(self.gain_crossover)) if self.gain_crossover else None

    @cached_property
    def delay_margin(self) -> float | None:
        """The smallest added dead time that rotates a gain crossover to -1. None without a crossover."""
        if self.gain_at_infinity >= 1:
            return 0.0
        return min(map(compute_critical_delay, self.gain_crossings), default=None)


def compute_phase_from_critical(crossing: LocusCrossing) -> float:
    """Return the angle of `crossing` in degrees, anticlockwise from -1, between -180 and 180."""
    return math.degrees(cmath.phase(-crossing.value)) + 0.0  # never -0


def compute_critical_delay(crossing: LocusCrossing) -> float:
    """Return the smallest dead time that rotates `crossing`, which is on the unit circle, to -1."""
    return math.radians(compute_phase_from_critical(crossing) % 360) / crossing.frequency


@dataclass(frozen=True, eq=False)
class ExactLociMargins:
    """The margins of every loop, with the sampled exact loci from which they were computed."""

    loci: ContourLoci
    loops: list[LocusMargins]
    #: Above this frequency, a bound excludes the peak of every sensitivity.
    max_peak_frequency: float = math.inf

    @cached_property
    @suppress_fp_warnings
    def peak_sensitivities(self) -> Real:
        """The peak over frequency of each `|S_ii| = 1/|1 + k_i h_i|`."""
        loci, rows = self.loci, self.loci.w <= self.max_peak_frequency
        magnitudes = np.abs(loci.closed_loop.s[rows])
        return refine_column_maxima(
            lambda w: 1 / np.abs(1 + loci.evaluate(w)), loci.w[rows], magnitudes, loci.is_expensive
        )[0]

    @suppress_fp_warnings
    def compute_complementary_peaks(self) -> Real:
        """Return the peak over frequency of each `|T_ii| = |k_i h_i / (1 + k_i h_i)|`."""
        loci, magnitudes = self.loci, np.abs(self.loci.closed_loop.t)
        return refine_column_maxima(lambda w: np.abs(loci.evaluate_closed_loop(w).t), loci.w, magnitudes)[0]


@lru_cache(maxsize=8)
@suppress_fp_warnings
def compute_margins(loop: Loop) -> ExactLociMargins | None:
    """Return the crossings and margins of each exact locus of `loop`.

    Return None if the contour cannot be traced, or round-off hides the part that decides a margin. With a
    predictor, the loop is broken at the plant.
    """
    if loop.predictor:
        return _compute_margins_at_plant(loop)
    if not isinstance(sweep := sweep_contour(loop), NyquistSweep):
        return None
    if sweep.contour.has_trapped_pole and assess_stability(loop).is_stable:
        return None  # the contour is indented around the pole that sets the margins
    if sweep.tail is None:
        return _extract_margins(ContourLoci.from_sweep(sweep), None)
    min_magnitude = _bound_largest_crossing(sweep.closed_loop.loci)
    if _is_tail_negligible(sweep.tail, min_magnitude, np.abs(sweep.closed_loop.s).max(axis=0)):
        loci = ContourLoci.from_sweep(sweep)
        crossings = loci.find_ray_and_circle_crossings(np.pi, min_magnitude)
        loops = list(map(LocusMargins, *crossings, np.zeros(loop.size)))
        return ExactLociMargins(loci, loops, loci.resolved_frequency)
    tail = _refine_tail_at_peaks(sweep.tail, sweep.contour)
    loci = ContourLoci.from_sweep(replace(sweep, tail=tail))
    for delay in _select_delay_scales(loop.delays):
        margins, is_undecided = _search_tail(loci, tail, delay)
        if not is_undecided.any():
            break
        loci = margins.loci
    is_hidden = _find_undecided_intervals(margins, tail, _find_round_off_intervals(tail))
    return None if is_hidden.any() else margins


@suppress_fp_warnings
def compute_gain_sensitivities(margins: ExactLociMargins) -> Real:
    """Return the matrix of `d|k_i h_i| / dk_j`, at the crossing of each locus i that `margins` reports.

    That is the phase crossover, or else the gain crossover. A locus with no crossing has a row of NaN.
    """
    contour, loop = margins.loci.contour, margins.loci.contour.loop
    # A tiny gain replaces the zero of an open loop, so that its column exists.
    gains = np.where(loop.gains != 0, loop.gains, TINY)
    matrix = np.full((loop.size, loop.size), np.nan)
    for i, locus in enumerate(margins.loops):
        if crossing := locus.upper_crossing or locus.gain_crossover or locus.lower_crossing:
            s = contour.get_points(np.array([min(crossing.frequency, margins.loci.w[-1])]))
            log_derivatives = compute_locus_gain_derivatives(loop.with_gains(gains).evaluate(s))[0, i]
            matrix[i] = abs(crossing.value) * log_derivatives.real / gains
    return matrix


def _compute_margins_at_plant(loop: Loop) -> ExactLociMargins | None:
    """Return the margins of `loop` broken at the plant.

    Return None if the controller's poles cannot be found, or the two loops disagree on stability.
    """
    try:
        broken = loop.broken_at_plant
    except MulconError:
        return None
    is_consistent = assess_stability(broken).is_stable == assess_stability(loop).is_stable
    return compute_margins(broken) if is_consistent else None


def _is_tail_negligible(tail: HighFrequencyTail, crossing_gains: Real, peaks: Real) -> bool:
    """Return whether the loci stay below `crossing_gains`, and each `|S_ii|` below `peaks`, in all of `tail`.

    It applies if every path has dead time, which is usual, and halves the cost of the margins. With D the
    bound on `|L|` and `R = (I - D)^-1`, `|S_ii| <= R_ii` and `|k_i h_i| <= 1 - 1/R_ii`.
    """
    if tail.bound.undelayed.any():
        return False
    resolvent = invert_or_nan(np.eye(tail.loop.size) - _GRID_SAFETY_FACTOR * tail.bound.delayed)
    if not resolvent.sum(axis=2).min() > 0:  # the Perron root of D is not below one
        return False
    bounds = get_diagonals(resolvent).max(axis=0)
    return bool(((1 - 1 / bounds < crossing_gains) & (bounds < peaks)).all())


def _extract_margins(loci: ContourLoci, tail: HighFrequencyTail | None) -> ExactLociMargins:
    """Return the margins from the crossings that the samples of `loci` bracket."""
    loop, values = loci.contour.loop, loci.closed_loop.loci
    final_gains = np.abs(values[-1]) if tail is None else tail.loci.max_magnitudes[-1]
    gains_at_infinity = np.zeros(loop.size) if loop.period else final_gains
    # The root finder skips the many crossings that are far smaller than one already bracketed.
    min_magnitude = _bound_largest_crossing(values[loci.is_resolved]) if tail else MIN_LOCUS_MAGNITUDE
    crossings = loci.find_ray_and_circle_crossings(np.pi, min_magnitude)
    return ExactLociMargins(loci, list(map(LocusMargins, *crossings, gains_at_infinity)))


def _bound_largest_crossing(loci: Complex) -> Real:
    """Return, for each column of `loci`, a lower bound on its largest phase crossover well inside -1."""
    magnitudes, is_left = np.abs(loci), loci.real < 0
    is_crossing = (loci.imag[1:] * loci.imag[:-1] < 0) & is_left[1:] & is_left[:-1] & (magnitudes[:-1] < 0.4)
    lower_bounds = np.minimum(magnitudes[1:], magnitudes[:-1])
    return lower_bounds.max(axis=0, where=is_crossing, initial=MIN_LOCUS_MAGNITUDE)


def _search_tail(loci: ContourLoci, tail: HighFrequencyTail, delay: float) -> tuple[ExactLociMargins, Mask]:
    """Add windows of `tail` that resolve `delay` to `loci`. Return the margins and undecided intervals."""
    searched = [(0.0, loci.resolved_frequency), (MAX_DELAY_PHASE / delay, np.inf)]
    windows, contiguous_end = _get_far_windows(tail, delay), loci.resolved_frequency
    for turn_count in (8, 32, 128, 512, 2048, 0) if delay == tail.loop.max_delay else (8, 32, 128, 0):
        for low, high in windows:
            loci = loci.with_window(low, high, delay)
            contiguous_end = max(contiguous_end, high) if low <= contiguous_end else contiguous_end
        margins, searched = _extract_margins(loci, tail), searched + windows
        find_undecided = partial(_find_undecided_outside, margins, searched)
        is_undecided = find_undecided(tail)
        if turn_count >= _WIDE_WINDOW_TURNS and is_undecided.any():
            tail = _refine_tail_at_decision_boundary(tail, loci.contour, find_undecided)
            is_undecided = find_undecided(tail)
        if not turn_count or not is_undecided.any():
            break
        windows = _choose_next_windows(tail, is_undecided, turn_count * 2 * np.pi / delay, contiguous_end)
    return margins, is_undecided


def _find_undecided_outside(
    margins: ExactLociMargins, windows: list[_FrequencyWindow], tail: HighFrequencyTail
) -> Mask:
    """Mark the intervals of `tail` outside `windows` that may contain worse `margins`, for each loop."""
    is_covered, (start, end) = np.full(len(tail.w) - 1, tail.is_settled), min(windows)
    for low, high in sorted(windows):
        start, end = (low, high) if low > end else (start, max(end, high))
        is_covered |= (tail.w[:-1] >= start) & (tail.w[1:] <= end)
    return _find_undecided_intervals(margins, tail, ~is_covered[:, None])


def _find_undecided_intervals(
    margins: ExactLociMargins, tail: HighFrequencyTail, is_unsearched: Mask
) -> Mask:
    """Mark the intervals of `tail` that are `is_unsearched` and may contain worse `margins`, for each loop.

    The bounds there allow a gain crossover, a phase crossover nearer to -1, or a higher peak of S.
    """
    if not is_unsearched.any():
        return is_unsearched
    inner = np.array([1 / locus.gm if locus.gm else MIN_LOCUS_MAGNITUDE for locus in margins.loops])
    outer = np.array([1 / locus.gm_low if locus.gm_low else np.inf for locus in margins.loops])
    centres, radii = tail.loci.centres, tail.loci.radii * (1 - NEGLIGIBLE_RATIO)
    may_cross_circle = _may_intersect(np.abs(centres), radii, 1.0, 1.0)
    may_be_real = _may_intersect(centres.imag, radii, 0.0, 0.0)
    may_cross = may_cross_circle | (may_be_real & _may_intersect(centres.real, radii, -outer, -inner))

    def find_undecided(peaks: Real) -> Mask:
        """Mark the unsearched intervals that may have a worse crossing, or a sensitivity above `peaks`."""
        is_higher = tail.sensitivities.max_magnitudes > peaks * (1 + _PEAK_TOLERANCE)
        return (may_cross | is_higher[1:] | is_higher[:-1]) & is_unsearched

    # The sampled peaks usually decide, and then they need not be refined.
    is_undecided = find_undecided(np.fmax.reduce(np.abs(margins.loci.closed_loop.s)))
    return is_undecided & find_undecided(margins.peak_sensitivities) if is_undecided.any() else is_undecided


def _may_intersect(centres: Real, radii: Real, low: Real | float, high: Real | float) -> Mask:
    """Mark the grid intervals over which the range `centres ± radii` may meet that from `low` to `high`."""
    lower, upper = centres - radii, centres + radii
    return (np.minimum(lower[1:], lower[:-1]) < high) & (np.maximum(upper[1:], upper[:-1]) > low)


def _find_round_off_intervals(tail: HighFrequencyTail) -> Mask:
    """Mark the intervals of `tail` where round-off hides a phase of dead time that may matter, for each loop.

    It cannot matter if dead time hardly moves the locus, or if the bound is neither larger nor nearer to
    -1 than at the last frequency whose phase is reliable.
    """
    edge = max(0, int(tail.w.searchsorted(MAX_DELAY_PHASE / tail.loop.max_delay)) - 1)
    (centres, radii), magnitudes = tail.loci, tail.loci.max_magnitudes
    distances = np.abs(1 + centres) - radii
    is_larger = magnitudes > 1.001 * magnitudes[edge]
    is_nearer = distances < distances[edge] - 1e-3 * np.abs(distances[edge])
    is_hidden = (is_larger | is_nearer) & (radii > DISPLAY_TOLERANCE * magnitudes)
    is_hidden[:edge] = False
    return is_hidden[1:]


def _select_delay_scales(delays: Real) -> list[float]:
    """Return the longest of `delays`, and each one too short to turn within the previous one's windows."""
    scales = [float(delays[-1])]
    for delay in delays[::-1].tolist():
        if delay < scales[-1] / 30:
            scales.append(delay)
    return scales


def _get_far_windows(tail: HighFrequencyTail, delay: float) -> list[_FrequencyWindow]:
    """Return a window of three turns of `delay` near the end of `tail`, if a locus ends in a circle.

    The worst crossing may be there. A sampled loop has no such window, as it ends at the Nyquist frequency.
    """
    earlier_radii, final_radii = tail.loci.radii[[np.searchsorted(tail.w, tail.w[-1] / 30), -1]]
    if tail.loop.period or not (final_radii > earlier_radii / 2).any():
        return []
    low = min(float(tail.w[-1]), MAX_DELAY_PHASE / delay) / 1.1
    return [(low, low + 6 * np.pi / delay)]


def _choose_next_windows(
    tail: HighFrequencyTail, is_undecided: Mask, total_width: float, min_frequency: float
) -> list[_FrequencyWindow]:
    """Return windows of `total_width` above `min_frequency`, where each undecided locus may be largest."""
    is_endpoint = np.pad(is_undecided, ((0, 1), (0, 0))) | np.pad(is_undecided, ((1, 0), (0, 0)))
    magnitudes = np.where(is_endpoint, tail.loci.max_magnitudes, -1)[:, is_endpoint.any(axis=0)]
    peak_rows = (magnitudes >= magnitudes.max(axis=0) * (1 - _TIE_TOLERANCE)).argmax(
        axis=0
    )  # slowest of ties
    centres = sorted({max(float(w), min_frequency) for w in tail.w[peak_rows]})
    width = total_width / len(centres)
    last_undecided, end = float(tail.w[is_endpoint.any(axis=1)][-1]), float(tail.w[-1])
    lows = [max(min_frequency, centre - width / 2) for centre in centres]
    return [
        (low, min(low + width, max(last_undecided, low + _MIN_WINDOW_FRACTION * width), end)) for low in lows
    ]


def _refine_tail_at_peaks(tail: HighFrequencyTail, contour: NyquistContour) -> HighFrequencyTail:
    """Refine `tail` to one turn of dead time at each peak of its discs, and where their centres curve."""
    if tail.is_settled:
        return tail
    turn_width = 2 * np.pi / tail.loop.max_delay

    def is_rough(refined: HighFrequencyTail) -> Mask:
        """Mark the divisible intervals of `refined` beside a peak of its discs, or where a centre curves."""
        bounds = np.hstack([refined.loci.max_magnitudes, refined.sensitivities.max_magnitudes])
        rise, fall = bounds[1:-1] / bounds[:-2] - 1, bounds[1:-1] / bounds[2:] - 1
        is_peak = np.zeros(len(bounds), bool)
        is_peak[1:-1] = ((np.minimum(rise, fall) >= 0) & (np.maximum(rise, fall) > NEGLIGIBLE_RATIO)).any(1)
        rough = is_peak[1:] | is_peak[:-1]
        if refined.bound.undelayed.any():
            rough |= find_rough_intervals(np.log(refined.w), refined.delay_free_response)[1]
        return rough & (np.diff(refined.w) > np.maximum(turn_width, MIN_LOG_STEP * refined.w[1:]))

    return tail.refine(contour, is_rough)


def _refine_tail_at_decision_boundary(
    tail: HighFrequencyTail, contour: NyquistContour, find_undecided: Callable[[HighFrequencyTail], Mask]
) -> HighFrequencyTail:
    """Refine `tail` where each range that `find_undecided` marks ends, so that no window overshoots it."""

    def is_rough(refined: HighFrequencyTail) -> Mask:
        """Mark the last interval of each undecided range of `refined`, if it is still too wide."""
        is_undecided = np.asarray(find_undecided(refined).any(axis=1))
        is_last = is_undecided & np.append(~is_undecided[1:], False)
        return is_last & (refined.w[1:] > _BOUNDARY_RATIO * refined.w[:-1])

    return tail.refine(contour, is_rough)
