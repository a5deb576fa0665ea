"""Bracketed roots and maxima of real functions of one variable, and bisection of a predicate.

Evaluating a loop costs about the same at one frequency as at fifty. So the searches sample all their brackets
together, at Chebyshev nodes, where a polynomial follows a smooth function to about ten digits. A bracket
whose polynomial is not accurate enough is narrowed and sampled again. SciPy's solvers need a call for each
iteration, and `scipy.optimize` takes longer to import than a command takes to run.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mulcon.numerics.arrays import Array, Complex, Indices, Mask, Real, suppress_fp_warnings
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO

#: Maps points to values, as [point, function].
type VectorFunction = Callable[[Real], Real]
#: For each sign change: the row before it, the row after it, and its column.
type _SignChanges = tuple[Indices, Indices, Indices]

#: The fractions of a bracket at which an interpolating polynomial is searched for its maximum.
_DENSE_FRACTIONS = np.linspace(0, 1, 513)
#: The residual at a root, relative to the function's change across the bracket.
_ROOT_TOLERANCE = 1e-11
#: A bracket of this relative width cannot be narrowed further.
_MIN_BRACKET_WIDTH = 1e-14
_MAX_NARROWINGS = 40
#: A polynomial fits a peak if its last two Chebyshev coefficients are below this fraction of the height.
_PEAK_TOLERANCE = 1e-8
_MAX_PEAKS_PER_FUNCTION = 6


class CurveSamples(NamedTuple):
    """Values of several curves, with a real level that changes sign at a crossing; as [point, curve]."""

    levels: Real
    values: Array


class LevelCrossings(NamedTuple):
    """For each crossing: its abscissa, the column of its curve, and that curve's value there."""

    x: Real
    columns: Indices
    values: Complex


class _Bracket(NamedTuple):
    """An interval in which the level of one curve changes sign, with the level and value at both ends."""

    low: float
    high: float
    column: int
    low_level: float
    high_level: float
    low_value: complex
    high_value: complex

    @property
    def level_change(self) -> float:
        """The absolute difference between the function's levels at the two ends of the bracket."""
        return abs(self.high_level - self.low_level)

    def interpolate(self, fraction: float) -> float:
        """Return the point at `fraction` of the way from `low` to `high`."""
        return self.low + (self.high - self.low) * fraction


class _ChebyshevRule(NamedTuple):
    """Nodes in [0, 1], and the maps from samples there to a series and to values at `_DENSE_FRACTIONS`."""

    nodes: Real
    to_series: Real
    to_dense: Real


def _build_chebyshev_rule(degree: int) -> _ChebyshevRule:
    """Return the interpolation rule of `degree`, on the Chebyshev extreme points."""

    def evaluate_basis(fractions: Real) -> Real:
        """Return the Chebyshev polynomials up to `degree` at `fractions` of [-1, 1], as [degree, point]."""
        return np.cos(np.arange(degree + 1)[:, None] * np.arccos(2 * fractions - 1))

    nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    to_series = np.linalg.inv(evaluate_basis(nodes))
    return _ChebyshevRule(nodes, to_series, to_series @ evaluate_basis(_DENSE_FRACTIONS))


#: A lower degree meets the same tolerances, but must more often sample a bracket twice.
_FINE_RULE, _MEDIUM_RULE, _COARSE_RULE = map(_build_chebyshev_rule, (14, 10, 6))


def bisect_predicate(
    predicate: Callable[[float], bool],
    false_end: float,
    true_end: float,
    *,
    rtol: float,
    geometric: bool = False,
) -> tuple[float, float]:
    """Narrow the interval in which `predicate` changes, and return the new `(false_end, true_end)`.

    The ends may be in either order. Bisection stops when they differ by at most `rtol * |true_end|`, so the
    change must not be at zero. If `geometric`, the ends are positive and each midpoint is their geometric
    mean.
    """
    while abs(true_end - false_end) > rtol * abs(true_end):
        middle = math.sqrt(false_end * true_end) if geometric else (false_end + true_end) / 2
        false_end, true_end = (false_end, middle) if predicate(middle) else (middle, true_end)
    return false_end, true_end


def find_bracketed_roots(
    function: VectorFunction, x: Real, values: Real, is_relevant: Mask | None = None
) -> tuple[Real, Indices]:
    """Return the root in each sign change down a column of `values = function(x)`, and that column's index.

    Two roots between adjacent points of `x` are missed. NaN values are skipped. A sign change is searched
    only if `is_relevant`, which has the shape of `values`, is true at one of its ends. The residual is at
    most 1e-11 of the change across the bracket, except at a jump across zero, which is returned as if it were
    a root.
    """

    def evaluate(points: Real) -> CurveSamples:
        """Return `function(points)` as both the levels and the values of the curves."""
        return CurveSamples(levels := function(points), levels)

    changes = _find_sign_changes(values, is_relevant)
    return _refine_crossings(evaluate, x, CurveSamples(values, values), changes, _FINE_RULE, _ROOT_TOLERANCE)[
        :2
    ]


def find_level_crossings(
    evaluate: Callable[[Real], CurveSamples],
    x: Real,
    samples: CurveSamples,
    is_relevant: Mask,
    is_expensive: bool = False,
) -> LevelCrossings:
    """Find the roots of the levels in `samples = evaluate(x)`, and each curve's value at its roots.

    The tolerance and `is_relevant` are as for `find_bracketed_roots`. A value is interpolated if its error
    estimate allows, and is otherwise evaluated. If `is_expensive`, fewer points are sampled at a time.
    """
    changes, rule = (
        _find_sign_changes(samples.levels, is_relevant),
        _MEDIUM_RULE if is_expensive else _FINE_RULE,
    )
    return _fill_missing_values(
        evaluate, _refine_crossings(evaluate, x, samples, changes, rule, _ROOT_TOLERANCE)
    )


def find_coarse_level_crossings(
    evaluate: Callable[[Real], CurveSamples], x: Real, samples: CurveSamples, intervals: Mask
) -> LevelCrossings:
    """Find the roots of the levels in `samples = evaluate(x)` from few points, to a tolerance of 1e-6.

    Only brackets that start in an interval of `x` that is marked in `intervals` are searched.
    """
    before, after, columns = _find_sign_changes(samples.levels, None)
    is_marked = intervals[before]
    changes = before[is_marked], after[is_marked], columns[is_marked]
    crossings = _refine_crossings(evaluate, x, samples, changes, _COARSE_RULE, NEGLIGIBLE_RATIO)
    return _fill_missing_values(evaluate, crossings)


def _find_sign_changes(values: Real, is_relevant: Mask | None) -> _SignChanges:
    """Locate sign changes down the columns of `values` that touch an `is_relevant` point, skipping NaN."""
    columns, rows = np.nonzero(~np.isnan(values.T))
    is_positive = values[rows, columns] > 0
    is_change = (is_positive[1:] != is_positive[:-1]) & (columns[1:] == columns[:-1])
    if is_relevant is not None:
        is_change &= is_relevant[rows[1:], columns[1:]] | is_relevant[rows[:-1], columns[:-1]]
    indices = np.flatnonzero(is_change)
    return rows[indices], rows[indices + 1], columns[indices]


def _fill_missing_values(
    evaluate: Callable[[Real], CurveSamples], crossings: LevelCrossings
) -> LevelCrossings:
    """Replace each NaN value in `crossings`, in place, by calling `evaluate` at that crossing."""
    if len(missing := np.flatnonzero(np.isnan(crossings.values))):
        values = evaluate(crossings.x[missing]).values
        crossings.values[missing] = values[np.arange(len(missing)), crossings.columns[missing]]
    return crossings


@suppress_fp_warnings
def _refine_crossings(
    evaluate: Callable[[Real], CurveSamples],
    x: Real,
    samples: CurveSamples,
    changes: _SignChanges,
    rule: _ChebyshevRule,
    tolerance: float,
) -> LevelCrossings:
    """Narrow each of the sign `changes` in `samples` to a crossing, to the relative `tolerance`.

    The value at a crossing is NaN if interpolation does not give it to that tolerance.
    """
    before, after, columns = changes
    ends = (
        x[before],
        x[after],
        columns,
        *(field[rows, columns] for field in samples for rows in (before, after)),
    )
    initial = list(map(_Bracket, *[end.tolist() for end in ends]))
    active, nodes = dict(enumerate(initial)), rule.nodes.tolist()
    crossings = LevelCrossings(np.empty(len(initial)), columns, np.full(len(initial), np.nan, complex))
    for _ in range(_MAX_NARROWINGS):
        if not active:
            break
        levels, values = _sample_brackets(evaluate, list(active.values()), rule.nodes)
        first_changes = ((levels[:, 1:] > 0) != (levels[:, :1] > 0)).argmax(axis=1).tolist()
        estimates = zip(list(active), first_changes, *_interpolate_inversely(levels, values, rule.nodes))
        for row, (index, k, fraction, fraction_error, value, value_error) in enumerate(estimates):
            bracket, original = active.pop(index), initial[index]
            clipped = min(nodes[k + 1], max(nodes[k], fraction))
            crossings.x[index] = bracket.interpolate(clipped)
            is_accurate = fraction_error * bracket.level_change <= tolerance * original.level_change
            if is_accurate and abs(clipped - fraction) < tolerance:
                if value_error <= tolerance * min(abs(original.high_value - original.low_value), abs(value)):
                    crossings.values[index] = value
            elif bracket.high - bracket.low > _MIN_BRACKET_WIDTH * abs(bracket.high):
                low, high = map(bracket.interpolate, nodes[k : k + 2])
                active[index] = _Bracket(
                    low, high, bracket.column, *levels[row, k : k + 2], *values[row, k : k + 2]
                )
    return crossings


def _sample_brackets(
    evaluate: Callable[[Real], CurveSamples], brackets: list[_Bracket], nodes: Real
) -> tuple[Real, Complex]:
    """Return the levels and values at the `nodes` of each of `brackets`, as [bracket, node].

    The ends are not evaluated again, since round-off could undo the sign change.
    """
    lows, highs, columns, low_levels, high_levels, low_values, high_values = zip(*brackets)
    points, selection = _build_sample_points(lows, highs, columns, nodes[1:-1])
    interior = evaluate(points)
    levels = np.column_stack([low_levels, interior.levels[selection], high_levels])
    return levels, np.column_stack([low_values, interior.values[selection], high_values]).astype(complex)


def _build_sample_points(
    lows: Sequence[float], highs: Sequence[float], columns: Sequence[int], nodes: Real
) -> tuple[Real, tuple[Indices, Indices]]:
    """Return the `nodes` of the brackets from `lows` to `highs`, and an index into the values there.

    The index selects a row of samples for each bracket, from its column in `columns`. Equal brackets share
    their points.
    """
    row_by_ends: dict[tuple[float, float], int] = {}
    rows = [row_by_ends.setdefault(ends, len(row_by_ends)) for ends in zip(lows, highs)]
    ends = np.array(list(row_by_ends))
    points = ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * nodes
    return points.ravel(), (np.arange(points.size).reshape(points.shape)[rows], np.array(columns)[:, None])


def _interpolate_inversely(levels: Real, values: Complex, nodes: Real) -> list[list[Any]]:
    """Interpolate `nodes` and `values` at level zero, for each row of `levels`, by Lagrange's formula.

    Return four lists: the fractions, their errors, the values, and their errors. An error is the change in
    the result when the second nearest sample is omitted.
    """
    ratios = levels[:, None, :] / (levels[:, None, :] - levels[:, :, None])
    weights = np.where(np.eye(len(nodes), dtype=bool), 1, ratios).prod(axis=2)
    error_weights = weights * levels / np.sort(np.abs(levels))[:, 1:2]
    return [
        (weights @ nodes).tolist(),
        np.abs(error_weights @ nodes).tolist(),
        np.vecdot(weights, values).tolist(),
        np.abs(np.vecdot(error_weights, values)).tolist(),
    ]


@suppress_fp_warnings
def refine_column_maxima(
    function: VectorFunction, x: Real, values: Real, is_expensive: bool = False
) -> tuple[Real, Real]:
    """Return the maximum of each column of `function`, and its location, from `values = function(x)`.

    The grid must already show each peak to within 10%. The highest few are then refined to eight digits.
    Where a function is not smooth, the result is the highest of successively closer samples. If
    `is_expensive`, fewer points are sampled at a time.
    """
    nodes, to_series, to_dense = _MEDIUM_RULE if is_expensive else _FINE_RULE
    values = np.fmax(values, -np.inf)
    maxima, locations = values.max(axis=0), x[values.argmax(axis=0)]
    active = [
        (x[max(row - 1, 0)], x[min(row + 1, len(x) - 1)], column)
        for row, column in _find_candidate_peaks(values, maxima)
    ]
    for _ in range(6 if is_expensive else 5):
        if not active:
            break
        brackets, active = active, []
        lows, highs, columns = zip(*brackets)
        points, selection = _build_sample_points(lows, highs, columns, nodes)
        samples = function(points)[selection]
        fit_errors = np.abs(samples @ to_series[:, -2:]).max(axis=1).tolist()
        for (low, high, column), heights, fit_error in zip(brackets, samples, fit_errors):
            if fit_error <= _PEAK_TOLERANCE * abs(maxima[column]):
                height, fraction = _interpolate_maximum(heights @ to_dense)
            else:
                k = int(np.fmax(heights, -np.inf).argmax())
                height, fraction = heights[k], nodes[k]
                start, end = low + (high - low) * nodes[[max(k - 1, 0), min(k + 1, len(nodes) - 1)]]
                active.append((start, end, column))
            if height > maxima[column]:
                maxima[column], locations[column] = height, low + fraction * (high - low)
    return maxima, locations


def _find_candidate_peaks(values: Real, maxima: Real) -> list[tuple[int, int]]:
    """Return the row and column of the highest few local maxima of `values` within 10% of column `maxima`."""
    is_peak = np.isfinite(values) & (values >= maxima - 0.1 * np.abs(maxima))
    is_rising = values[1:] > values[:-1]
    is_peak[1:] &= is_rising
    is_peak[:-1] &= ~is_rising
    rows, columns = is_peak.nonzero()
    if len(rows) > _MAX_PEAKS_PER_FUNCTION:
        highest_rows = np.where(is_peak, -values, np.inf).argsort(axis=0)[:_MAX_PEAKS_PER_FUNCTION]
        ranks, columns = is_peak[highest_rows, np.arange(len(maxima))].nonzero()
        rows = highest_rows[ranks, columns]
    return list(zip(rows.tolist(), columns.tolist()))


def _interpolate_maximum(heights: Real) -> tuple[float, float]:
    """Return the maximum of `heights`, given at `_DENSE_FRACTIONS`, and its fraction, by a parabolic fit."""
    k = int(heights.argmax())
    if k in (0, len(heights) - 1):
        return heights[k], _DENSE_FRACTIONS[k]
    left, middle, right = heights[k - 1 : k + 2].tolist()
    shift = (right - left) / ((middle - left) + (middle - right)) / 2
    return middle + (right - left) * shift / 4, (k + shift) * _DENSE_FRACTIONS[1]
