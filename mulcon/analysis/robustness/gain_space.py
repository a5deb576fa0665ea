"""The stable region in the plane of two gains, by Neimark's D-partition (1949).

det F is `c00 + c10 x + c01 y + c11 x y` in the gains x and y. For one x it is `A + y B`, so a pole crosses
the contour exactly where `-A/B` is real, and the direction of that crossing gives the change in the number
of unstable poles. One set of samples thus serves the whole plane. Dead time is resolved for a limited
number of turns, so the count may be wrong at very high gains: every region is checked against the verdict.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import estimate_determinant_error
from mulcon.analysis.loci.bands import GainRange, compute_guaranteed_gain_ranges
from mulcon.analysis.loci.dominance import BandRule
from mulcon.analysis.nyquist.contour import NyquistContour, get_corner_frequencies
from mulcon.analysis.nyquist.stability import VerdictKind, assess_stability
from mulcon.analysis.nyquist.sweep import MIN_LOG_STEP
from mulcon.analysis.nyquist.tail import find_contour_end_frequency
from mulcon.errors import MulconError
from mulcon.model.control.loop import Loop
from mulcon.numerics.arrays import (
    Complex,
    Indices,
    Mask,
    Real,
    compute_complex_log,
    get_diagonals,
    suppress_fp_warnings,
)
from mulcon.numerics.grids import (
    compute_log_increments,
    deduplicate_grid,
    merge_samples,
    refine_grid,
    sum_phase_changes,
)
from mulcon.numerics.linear_algebra import compute_log_determinant
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, HUGE, NEGLIGIBLE_RATIO, ROUND_OFF
from mulcon.progress import checkpoint

_TURN_COUNT, _MAX_FREQUENCY_COUNT = 30, 20_000
#: A coefficient below this fraction of the largest is round-off.
_MIN_COEFFICIENT = 1e-14
#: The two loops' part of the plant is singular if its determinant cancels to this fraction.
_SINGULARITY_TOLERANCE = 1e-10
#: The intervals of the grid of gains, and the fraction of the window by which it extends on each side.
_GRID_SIZE, _GRID_PADDING = 240, 0.15
#: If a gain's limit exceeds this multiple of the gain, the window ends just past that limit.
_DISTANT_LIMIT_RATIO = 10
_BAND_RULES = {"col": BandRule("col"), "row": BandRule("row"), "perron": BandRule("row", is_minimal=True)}

#: A range of x, and one of y.
type GainBox = tuple[GainRange, GainRange]


class _Coefficients(NamedTuple):
    """The coefficients of det F as a polynomial in the two gains."""

    #: At each point, c[a, b] is the coefficient of `x^a y^b`. The largest has magnitude one.
    c: Complex

    def transpose(self) -> _Coefficients:
        """Return the coefficients with x and y exchanged."""
        return _Coefficients(self.c.mT)


@dataclass(frozen=True, eq=False)
class DPartition:
    """The D-partition of the plane of two gains, stored as samples of the coefficients of det F."""

    evaluate: Callable[[Real], _Coefficients]
    w: Real
    coefficients: _Coefficients
    #: From the last of `w` to the real axis, without dead time.
    tail_coefficients: _Coefficients
    #: The number of open-loop poles inside the contour.
    enclosed_pole_count: int

    @staticmethod
    @suppress_fp_warnings
    def from_loop(loop: Loop, i: int, j: int) -> DPartition:
        """Return the partition of `loop` with gain `i` as x, and gain `j` as y."""
        is_varied = np.isin(range(loop.size), (i, j))
        closed = loop.with_gains(np.where(is_varied & (loop.gains == 0), 1, loop.gains))
        contour = _shrink_indentations(NyquistContour.from_loop(closed))
        unit_loop = loop.with_gains(np.where(is_varied, 1, loop.gains))
        end = find_contour_end_frequency(contour)

        def evaluate(w: Real) -> _Coefficients:
            """Return the coefficients of det F in the gains `i` and `j`, at the frequencies `w`."""
            return _expand_determinant(unit_loop.evaluate(contour.get_points(w)), (i, j))

        w, coefficients = _sample_coefficients(contour, evaluate, min(end, _choose_exact_range(contour)))
        grid = contour.build_initial_grid(end)
        arc = end * np.exp(1j * np.linspace(np.pi / 2, 0, 0 if loop.period else 4 * loop.size + 9))
        tail = _Coefficients(coefficients.c[:0])
        if len(s := np.concatenate([1j * grid[grid > w[-1]], arc])):
            tail = _expand_determinant(unit_loop.evaluate_split(s).undelayed, (i, j))
        return DPartition(evaluate, w, coefficients, tail, contour.enclosed_pole_count)

    def transpose(self) -> DPartition:
        """Return the same partition with x and y exchanged."""
        return replace(
            self,
            evaluate=lambda w: self.evaluate(w).transpose(),
            coefficients=self.coefficients.transpose(),
            tail_coefficients=self.tail_coefficients.transpose(),
        )

    @suppress_fp_warnings
    def find_stable_ranges(
        self, x: Real, max_y: float = np.inf, round_count: int = 5
    ) -> list[list[GainRange]]:
        """Return the stable ranges of y for each gain in `x`.

        The limits are accurate to about 0.5% at first. Each of `round_count` refinements makes those within
        `max_y` 16 times more accurate.
        """
        c = np.concatenate([self._refine_coefficients(x, max_y, round_count).c, self.tail_coefficients.c])
        constants, slopes = c[np.isfinite(c).all(axis=(1, 2))].transpose(1, 2, 0).copy()
        lines = (constants + gain * slopes for gain in x)
        return [_find_stable_intervals(a, b, self.enclosed_pole_count) for a, b in lines]

    def classify_points(self, x: Real, y: Real) -> Mask:
        """Return whether each pair of gains from `x` and `y` is stable, indexed [y, x]."""
        is_stable = np.zeros((len(y), len(x)), bool)
        for column, ranges in enumerate(self.find_stable_ranges(x, float(np.abs(y).max()), round_count=2)):
            for low, high in ranges:
                is_stable[:, column] |= (y > low) & (y < high)
        return is_stable

    def _refine_coefficients(self, x: Real, max_y: float, round_count: int) -> _Coefficients:
        """Return the coefficients of `det F = A + y B` on a grid refined `round_count` times for gains `x`.

        Samples are added at each crossing within `max_y`, and where A or B changes fast. Each test is
        the sign of a real quadratic in x, so one matrix product evaluates it for all the gains.
        """
        w, coefficients, powers = self.w, self.coefficients, np.vander(x, 3, increasing=True)
        for _ in range(round_count):
            checkpoint("tracing the stable region")
            a, b = coefficients.c.T.copy()
            is_above = powers @ _multiply_by_conjugate(a, b).imag > 0
            a_squared, b_squared = (_multiply_by_conjugate(values, values).real for values in (a, b))
            is_near = powers @ (a_squared - min(2 * max_y, HUGE) ** 2 * b_squared) < 0
            rough = (is_above[:, 1:] != is_above[:, :-1]) & (is_near[:, 1:] | is_near[:, :-1])
            for changes, squares in ((np.diff(a), a_squared), (np.diff(b), b_squared)):
                excess = _multiply_by_conjugate(changes, changes).real - 0.16 * squares[:, 1:]
                rough |= powers @ excess > ROUND_OFF**2
            starts = np.flatnonzero(rough.any(axis=0))[: _MAX_FREQUENCY_COUNT // 10]
            if len(added := (w[starts, None] + np.diff(w)[starts, None] * [0.25, 0.5, 0.75]).ravel()):
                w, coefficients = merge_samples(w, coefficients, added, self.evaluate(added))
        return coefficients


def _multiply_by_conjugate(p: Complex, q: Complex) -> Complex:
    """Return the coefficients of `p conj(q)` in 1, x and x^2, from those of `p` and `q` in 1 and a real x."""
    (p0, p1), (q0, q1) = p, q.conj()
    return np.array([p0 * q0, p0 * q1 + p1 * q0, p1 * q1])


def _find_stable_intervals(a: Complex, b: Complex, enclosed_pole_count: int) -> list[GainRange]:
    """Return the ranges of y in which `a + y b` encircles the origin `enclosed_pole_count` times."""
    limits, count_changes = _find_boundary_gains(a, b)
    edges = np.concatenate([[-np.inf], limits, [np.inf]])
    # The winding is most reliable well away from every limit, and among the smallest: large ones are inexact.
    smallest = np.sort(np.abs(limits))[:9]
    scale = (smallest[len(smallest) // 2] if len(smallest) else 0) or 1.0
    angles = np.arctan(edges / scale)
    widest = int(np.diff(angles).argmax())
    y = scale * np.tan((angles[widest] + angles[widest + 1]) / 2)
    encirclements = round(float(sum_phase_changes(np.angle(a + y * b))) / np.pi)
    counts = np.concatenate([[0], count_changes.cumsum()])
    counts += enclosed_pole_count - encirclements - counts[widest]
    stable = np.flatnonzero((counts == 0) & (edges[1:] > edges[:-1]))
    return [GainRange(*edges[k : k + 2].tolist()) for k in stable]


def _find_boundary_gains(a: Complex, b: Complex) -> tuple[Real, Indices]:
    """Return each y that puts a zero of `a + y b` on the contour, and the unstable poles gained above it."""
    product = a * b.conj()
    side = product.imag
    # Both ends are on the real axis, where a single pole crosses. Elsewhere a conjugate pair does.
    has_sign = np.abs(side) > ROUND_OFF * np.abs(product.real)
    has_sign[[0, -1]] = False
    if not len(signed := np.flatnonzero(has_sign)):
        signed = np.zeros(1, np.intp)
    is_above = side[signed] > 0
    changes = np.flatnonzero(is_above[1:] != is_above[:-1])
    before, after = signed[changes], signed[changes + 1]
    fractions = side[before] / (side[before] - side[after])
    a, b = (np.concatenate([v[[0, -1]], v[before] + fractions * (v[after] - v[before])]) for v in (a, b))
    directions = np.where(is_above, 1, -1)
    limits = -(a / b).real
    count_changes = np.concatenate([[-directions[0], directions[-1]], 2 * directions[changes]])
    order = np.argsort(limits)
    order = order[np.isfinite(limits[order])]
    return limits[order], count_changes[order]


def _shrink_indentations(contour: NyquistContour) -> NyquistContour:
    """Return `contour` with the smallest accurate indentations, as a small gain leaves a pole inside them."""
    loop, indentations = contour.loop, []
    min_radius = 100 * loop.poles.errors[loop.poles.is_on_axis].max(initial=0)
    for indentation in contour.indentations:
        radii = indentation.radius * np.array([1e-4, 1e-2])
        is_valid = estimate_determinant_error(loop, radii + 1j * indentation.frequency) < NEGLIGIBLE_RATIO
        is_valid &= radii > min_radius + EQUALITY_TOLERANCE * indentation.frequency
        radius = float(radii[is_valid].min(initial=indentation.radius))
        indentations.append(indentation._replace(radius=radius))
    return NyquistContour(loop, tuple(indentations))


def _sample_coefficients(
    contour: NyquistContour, evaluate: Callable[[Real], _Coefficients], end: float
) -> tuple[Real, _Coefficients]:
    """Sample `evaluate` along `contour` up to the frequency `end`, until each coefficient is resolved."""

    def is_rough(w: Real, coefficients: _Coefficients) -> Mask:
        """Mark the intervals of `w` where significant `coefficients` change fast, within the point limit."""
        x, values = contour.to_log_scale(w), coefficients.c.reshape(-1, 4)
        c00, c01, c10, c11 = magnitudes = np.abs(values).T
        # If the two loops' part of the plant is singular, c11 is only round-off.
        is_regular = c00 * c11 > _SINGULARITY_TOLERANCE * c01 * c10
        is_significant = np.column_stack([*(magnitudes[:3] > _MIN_COEFFICIENT), is_regular])
        is_fast = np.abs(compute_log_increments(x, compute_complex_log(values)).change) > 0.2
        rough = (is_fast & is_significant[1:] & is_significant[:-1]).any(axis=1)
        return rough & (np.diff(x) > MIN_LOG_STEP) & (len(w) < _MAX_FREQUENCY_COUNT / 3)

    uniform = np.linspace(0, end, min(_MAX_FREQUENCY_COUNT, int(3 * end * contour.delay_density) + 2))
    grid = deduplicate_grid(np.concatenate([contour.build_initial_grid(end), uniform]))
    return refine_grid(evaluate, grid, is_rough)


def _choose_exact_range(contour: NyquistContour) -> float:
    """Return the frequency up to which dead time is resolved on `contour`.

    It is above every resonance, if the budget of points allows.
    """
    loop = contour.loop
    if not loop.max_delay:
        return np.inf
    above_resonances = 1.5 * np.abs(loop.corner_roots.imag).max(initial=0)
    target = max(2 * np.pi * _TURN_COUNT / loop.max_delay, 6 / loop.delays[0], above_resonances)
    end = min(
        loop.nyquist_frequency if loop.period else target, _MAX_FREQUENCY_COUNT / 3 / contour.delay_density
    )
    return float(max(end, 2 * contour.last_indentation_frequency))


def _expand_determinant(open_loop: Complex, pair: tuple[int, int]) -> _Coefficients:
    """Return the coefficients of `det(I + open_loop)` in factors on its columns `pair`.

    A determinant is linear in each column, so each term takes each of the two columns from I or from L.
    """
    identity, logs = np.eye(open_loop.shape[1]), []
    for powers in itertools.product((0, 1), repeat=2):
        f = identity + open_loop
        for column, power in zip(pair, powers):
            f[:, :, column] = open_loop[:, :, column] if power else identity[column]
        logs.append(compute_log_determinant(f))
    terms = np.column_stack(logs)
    return _Coefficients(np.exp(terms - terms.real.max(axis=1, keepdims=True)).reshape(-1, 2, 2))


@dataclass(frozen=True, eq=False)
class StableRegion:
    """The stable points of a grid of two gains, and the window of it to display."""

    window: GainBox
    x: Real
    y: Real
    #: Indexed [y, x].
    is_stable: Mask
    #: The stable ranges of each gain, with the other fixed.
    single_gain_ranges: tuple[list[GainRange], list[GainRange]]


class _GainPlane(NamedTuple):
    """A loop, the indices of its two varied gains, and their D-partition."""

    loop: Loop
    pair: list[int]
    partition: DPartition

    @property
    def current_gains(self) -> Real:
        """The two gains that the loop has now."""
        return self.loop.gains[self.pair]

    def assess_point(self, point: Real) -> VerdictKind:
        """Return the verdict on the loop with the two gains `point`."""
        checkpoint("checking the stable region")
        gains = self.loop.gains.copy()
        gains[self.pair] = point
        return assess_stability(self.loop.with_gains(gains)).kind

    def find_ranges_through(self, point: Real) -> tuple[list[GainRange], list[GainRange]]:
        """Return the stable ranges of x and of y on the two lines through `point`."""
        x_ranges = self.partition.transpose().find_stable_ranges(point[1:])[0]
        return x_ranges, self.partition.find_stable_ranges(point[:1])[0]


@suppress_fp_warnings
def compute_stable_region(loop: Loop, i: int, j: int) -> StableRegion:
    """Return the stable region of gains `i` and `j` of `loop`, with the other gains fixed.

    The verdict checks each connected component in its interior and near its extremes. Raise MulconError
    if it disagrees.
    """
    plane = _GainPlane(loop, [i, j], DPartition.from_loop(loop, i, j))
    scales = _estimate_gain_scales(loop)[[i, j]]
    window = _choose_window(plane, _find_stable_point(plane, scales), scales)
    x, y = (_build_gain_grid(span, _GRID_SIZE, _GRID_PADDING) for span in window)
    is_stable = _verify_components(plane, x, y, plane.partition.classify_points(x, y))
    x_ranges, y_ranges = (
        _verify_ranges(plane, axis, ranges, window[axis])
        for axis, ranges in enumerate(plane.find_ranges_through(plane.current_gains))
    )
    return StableRegion(window, x, y, is_stable, (x_ranges, y_ranges))


@suppress_fp_warnings
def find_guaranteed_boxes(loop: Loop, i: int, j: int) -> dict[str, GainBox]:
    """Return the box of gains `i` and `j` of `loop` that each kind of Gershgorin band proves stable.

    A kind is omitted unless its ranges contain the current gains of the other loops.
    """
    boxes = {}
    for name, rule in _BAND_RULES.items():
        ranges = compute_guaranteed_gain_ranges(loop, rule)
        if ranges and all(span.contains(loop.gains[k]) for k, span in enumerate(ranges) if k not in (i, j)):
            boxes[name] = ranges[i], ranges[j]
    return boxes


def _estimate_gain_scales(loop: Loop) -> Real:
    """Return the gains that give each channel of `loop` about unit gain amid its corner frequencies."""
    w = np.sqrt(np.prod(get_corner_frequencies(loop)))
    # The point is off the axis, to avoid its poles, but not so far that dead time would reduce the gain.
    s = np.array([0.3 * w / max(1, w * loop.max_delay) + 1j * w])
    gains = np.abs(loop.with_gains(np.ones(loop.size)).evaluate(s))[0]
    gains = np.where(get_diagonals(gains) > 0, get_diagonals(gains), gains.max(axis=0))
    return 1 / np.where(np.isfinite(gains) & (gains > 0), gains, 1)


def _find_stable_point(plane: _GainPlane, scales: Real) -> Real | None:
    """Return the current gains of `plane` if nonzero and stable, or a stable pair near `scales`, or None."""
    current = plane.current_gains
    if current.all() and assess_stability(plane.loop).is_stable:
        if not any(span.contains(current[1]) for span in plane.partition.find_stable_ranges(current[:1])[0]):
            raise _create_mismatch_error(plane.loop)
        return current
    trial_gains = scales[0] * np.outer(np.geomspace(1e-4, 1e4, 65), [1, -1]).ravel()
    points = [
        np.array([x, scales[1] * GainRange(low / scales[1], high / scales[1]).choose_interior_gain(1)])
        for x, ranges in zip(trial_gains, plane.partition.find_stable_ranges(trial_gains, 0, round_count=1))
        for low, high in ranges
    ]
    points.sort(key=lambda point: np.abs(np.log(np.abs(point / scales))).sum())
    return next((point for point in points[:40:8] if plane.assess_point(point) == "stable"), None)


def _choose_window(plane: _GainPlane, anchor: Real | None, scales: Real) -> GainBox:
    """Return a window with the origin, the stable region around `anchor`, and the current gains if near."""
    if anchor is None:
        extents = 2 * np.maximum(np.abs(plane.current_gains), scales)
        return GainRange(-extents[0], extents[0]), GainRange(-extents[1], extents[1])
    extents, search_ranges = np.abs(anchor), []
    for axis, ranges in enumerate(plane.find_ranges_through(anchor)):
        containing = [span for span in ranges if span.contains(anchor[axis])]
        max_limit = 1e5 * max(scales[axis], extents[axis])
        limits = [abs(end) for span in containing for end in span if abs(end) < max_limit]
        extent = max(extents[axis], *limits, scales[axis] if len(limits) < 2 else 0)
        if len(limits) == 2 and extent > _DISTANT_LIMIT_RATIO * extents[axis]:
            low, high = containing[0]  # a wider window would put the current gain on the axis
            search_ranges.append(GainRange(min(low, 0) - extent / 10, max(high, 0) + extent / 10))
            extents[axis] = extent
        else:
            search_ranges.append(GainRange(-3 * extent, 3 * extent))
            extents[axis] = 3 * extent
    x, y = (_build_gain_grid(span, 60, 0) for span in search_ranges)
    rows, columns = np.nonzero(plane.partition.classify_points(x, y))
    window = []
    for stable, anchor_gain, gain, extent in zip((x[columns], y[rows]), anchor, plane.current_gains, extents):
        visible = np.append(stable, [0, anchor_gain, gain if abs(gain) < 3 * extent else 0])
        padding = 0.06 * np.ptp(visible) + extent / 30
        window.append(GainRange(float(visible.min() - padding), float(visible.max() + padding)))
    return window[0], window[1]


def _build_gain_grid(span: GainRange, interval_count: int, padding: float) -> Real:
    """Return a uniform grid over `span`, extended by the fraction `padding` on each side.

    Zero lies midway between two points, because a controller's modes vanish there.
    """
    width = span.high - span.low
    step = width * (1 + 2 * padding) / interval_count
    return step * (np.floor((span.low - padding * width) / step) + 0.5 + np.arange(interval_count + 1))


def _verify_components(plane: _GainPlane, x: Real, y: Real, is_stable: Mask) -> Mask:
    """Return `is_stable` without the components that a mode outside the two loops makes not stable.

    Raise MulconError if the verdicts within one component differ.
    """
    from scipy import ndimage

    labels, count = ndimage.label(is_stable, np.ones((3, 3)))
    depths = ndimage.distance_transform_cdt(np.pad(is_stable, 1))[1:-1, 1:-1]
    is_verified = np.zeros(count + 1, bool)
    for label in 1 + np.argsort(-np.bincount(labels.ravel())[1:])[:8]:
        depth = np.where(labels == label, depths, 0)
        rows, columns = np.nonzero(depth >= min(3, depth.max()))
        extremes = [(rows * up + columns * right).argmax() for up in (1, -1) for right in (1, -1)]
        probes = dict.fromkeys([depth[rows, columns].argmax(), *(extremes if depth.max() >= 3 else [])])
        kinds = [plane.assess_point(np.array([x[columns[k]], y[rows[k]]])) for k in probes]
        is_verified[label] = kinds[0] == "stable"
        if kinds[0] == "unknown" or ("stable" in kinds and {"unstable", "unknown"} & set(kinds)):
            raise _create_mismatch_error(plane.loop)
    return is_verified[labels]


def _verify_ranges(
    plane: _GainPlane, axis: int, ranges: list[GainRange], window: GainRange
) -> list[GainRange]:
    """Return the `ranges` of the gain on `axis` that the verdict confirms, except those far outside `window`.

    Each side of zero is checked separately: a range may contain zero only because the contour is indented.
    """
    max_gain, verified = 30 * (window.high - window.low), []
    for low, high in ranges:
        sides = (GainRange(low, min(high, 0.0)), GainRange(max(low, 0.0), high))
        if stable_sides := [side for side in sides if _is_range_stable(plane, axis, side, max_gain)]:
            verified.append(GainRange(stable_sides[0].low, stable_sides[-1].high))
    gain = plane.current_gains[axis]
    if gain and assess_stability(plane.loop).is_stable and not any(span.contains(gain) for span in verified):
        raise _create_mismatch_error(plane.loop)
    return verified


def _is_range_stable(plane: _GainPlane, axis: int, span: GainRange, max_gain: float) -> bool:
    """Return whether the gain on `axis` is stable in the interior of `span`, clipped to `max_gain`.

    Raise MulconError if it is stable there but not near the ends, since the count must then be wrong.
    """

    def assess_gain(gain: float) -> VerdictKind:
        """Return the verdict with `gain` on `axis`, and the other gain at its current value."""
        return plane.assess_point(np.where(np.arange(2) == axis, gain, plane.current_gains))

    clipped = GainRange(max(span.low, -max_gain), min(span.high, max_gain))
    if clipped.low >= clipped.high or assess_gain(interior := clipped.choose_interior_gain(1)) != "stable":
        return False
    ends = (end for end in span if 0 < abs(end) < max_gain)
    if any(
        assess_gain(end + 0.01 * np.clip(interior - end, -abs(end), abs(end))) == "unstable" for end in ends
    ):
        raise _create_mismatch_error(plane.loop)
    return True


def _create_mismatch_error(loop: Loop) -> MulconError:
    """Return the error for a D-partition of `loop` that the verdict does not confirm."""
    reason = (
        "The measured data do not determine stability at some of those gains; 'fit' gives a model that does."
        if loop.plant.measured_band
        else "That happens if a loop with dead time does not roll off."
    )
    return MulconError(
        "the stable region cannot be traced, as the verdict does not confirm all of it",
        f"{reason} 'margins' gives the limits of each gain.",
    )
