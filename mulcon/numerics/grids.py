"""Frequency grids, and their adaptive refinement until a function is resolved between adjacent points.

"Samples" are a named tuple of arrays, each with one row for each grid point.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from mulcon.numerics.arrays import Array, Complex, Mask, Real
from mulcon.progress import checkpoint

MAX_GRID_POINTS = 400_000
#: The maximum number of values in one chunk of work. Larger temporary arrays miss the cache and fault pages.
_MAX_CHUNK_VALUES = 50_000
#: Points closer than this, relative to their magnitude, are equal.
_MIN_RELATIVE_SPACING = 1e-13
_MAX_REFINEMENTS = 40
_QUARTERS = np.array([0.25, 0.5, 0.75])


class LogIncrements(NamedTuple):
    """The behaviour of complex logarithms over a grid, as [interval, function]."""

    change: Complex
    #: The second derivative times the squared width: eight times the deviation from the chord.
    curvature: Complex

    @property
    def is_unresolved(self) -> Mask:
        """For each interval and function, whether the phase may have slipped by a whole turn.

        A pair of zeros near the path can hide a turn between two points, but not the dip that they cause
        in the magnitude, which shows in `curvature`.
        """
        is_small = (np.abs(self.change.imag) < 0.7) & (np.abs(self.change.real) < 3)
        return ~(is_small & (np.abs(self.curvature) < 0.5))


def build_log_grid(low: float, high: float, points_per_decade: float) -> Real:
    """Return logarithmically spaced points from `low` to `high`, inclusive; none if `high` < `low`."""
    if high < low:
        return np.zeros(0)
    first_exponent, decades = math.log10(low), math.log10(high) - math.log10(low)
    interval_count = int(decades * points_per_decade) + 1
    points = 10 ** (first_exponent + decades / interval_count * np.arange(interval_count + 1.0))
    points[0], points[-1] = low, high
    return points


def deduplicate_grid(x: Real) -> Real:
    """Sort the points `x`, and drop each that differs from the next only by round-off."""
    x = np.sort(x)
    return np.concatenate([x[:-1][_are_intervals_divisible(x)], x[-1:]])


def _are_intervals_divisible(x: Real) -> Mask:
    """Return whether each interval of the sorted grid `x` is wider than round-off."""
    return x[1:] - x[:-1] > _MIN_RELATIVE_SPACING * np.abs(x[1:])


def wrap_angle(angle: Real) -> Real:
    """Wrap each `angle`, in radians, into the range from -pi to pi."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def sum_phase_changes(phases: Real) -> Real:
    """Return the total change down each column of `phases`, in radians. Each step must be under pi."""
    return wrap_angle(phases[1:] - phases[:-1]).sum(axis=0)


def compute_log_increments(x: Real, logs: Complex) -> LogIncrements:
    """Return the change and curvature of the complex `logs`, as [point, function], over the grid `x`."""
    change = np.subtract(logs[1:], logs[:-1], dtype=complex, order="C")
    change.imag = wrap_angle(change.imag)
    widths = (x[1:] - x[:-1])[:, None]
    # The float view treats the real and imaginary parts as separate functions.
    second = np.abs(_estimate_second_derivative(change.view(float), widths))
    return LogIncrements(change, (np.fmax(second[1:], second[:-1]) * (widths * widths)).view(complex))


def estimate_chord_excess(x: Real, values: Real) -> Real:
    """Estimate how far the real functions sampled in `values` can rise above each chord of the grid `x`.

    The estimate is twice the rise of a parabola with the second derivative at the interval's ends.
    """
    widths = (x[1:] - x[:-1]).reshape(-1, *[1] * (values.ndim - 1))
    second = _estimate_second_derivative(values[1:] - values[:-1], widths)
    return np.minimum(np.minimum(second[1:], second[:-1]), 0) * (widths * widths / -4)


def _estimate_second_derivative(changes: Real, widths: Real) -> Real:
    """Return the second derivative at each point, from `changes` over intervals of `widths`; 0 at ends."""
    slopes, second = changes / widths, np.zeros((len(changes) + 1, *changes.shape[1:]))
    second[1:-1] = (slopes[1:] - slopes[:-1]) * (2 / (widths[1:] + widths[:-1]))
    return second


def refine_grid[Samples: tuple[Any, ...]](
    evaluate: Callable[[Real], Samples],
    x: Real,
    is_unresolved: Callable[[Real, Samples], Mask],
    max_added_count: int | None = None,
) -> tuple[Real, Samples]:
    """Quarter each interval of `x` that `is_unresolved` marks, until none is. Return the grid and samples.

    `evaluate` returns the samples at given points. Refinement also stops when the marked intervals are too
    narrow to divide, or the grid would exceed `MAX_GRID_POINTS`, so a caller that needs a resolved function
    must check the result. The last grid passed to `is_unresolved` is the one returned. Fewer than any
    `max_added_count` points are added, the lowest intervals first.
    """
    samples, initial_count = evaluate(x), len(x)
    for refinement in range(_MAX_REFINEMENTS + 1):
        checkpoint()
        if not (is_marked := is_unresolved(x, samples)).any():
            break
        if max_added_count:
            is_marked = is_marked & (len(x) + 3 * np.cumsum(is_marked) < initial_count + max_added_count)
        is_marked = is_marked & _are_intervals_divisible(x)
        is_full = len(x) + 3 * is_marked.sum() > MAX_GRID_POINTS
        if not is_marked.any() or is_full or refinement == _MAX_REFINEMENTS:
            break
        new_x = (x[:-1][is_marked, None] + np.diff(x)[is_marked, None] * _QUARTERS).ravel()
        x, samples = merge_samples(x, samples, new_x, evaluate(new_x))
    return x, samples


def merge_samples[Samples: tuple[Any, ...]](
    x: Real, samples: Samples, new_x: Real, new_samples: Samples
) -> tuple[Real, Samples]:
    """Merge `samples` at `x` with `new_samples` at `new_x`, sorted. A repeated point keeps its first row."""
    merged_x, rows = np.unique(np.concatenate([x, new_x]), return_index=True)
    return merged_x, select_samples(concatenate_samples([samples, new_samples]), rows)


def concatenate_samples[Samples: tuple[Any, ...]](parts: list[Samples]) -> Samples:
    """Concatenate the sets of samples in `parts`, field by field."""
    return type(parts[0])(*map(np.concatenate, zip(*parts)))


def select_samples[Samples: tuple[Any, ...]](samples: Samples, rows: Array | slice) -> Samples:
    """Return the given `rows` of every field of `samples`."""
    return type(samples)(*[field[rows] for field in samples])


def evaluate_in_chunks[Rows: tuple[Any, ...] | Array](
    function: Callable[[slice], Rows], row_count: int, values_per_row: int
) -> Rows:
    """Call `function` on slices of `row_count` rows, to limit memory, and concatenate the results.

    `values_per_row` is the number of values that `function` holds in memory for each row.
    """
    step = max(1, _MAX_CHUNK_VALUES // max(values_per_row, 1))
    if row_count <= step:
        return function(slice(None))
    parts: list[Any] = [function(slice(start, start + step)) for start in range(0, row_count, step)]
    return cast(Rows, concatenate_samples(parts) if isinstance(parts[0], tuple) else np.concatenate(parts))
