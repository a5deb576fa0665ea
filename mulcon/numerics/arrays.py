"""Array type aliases, and the array and graph utilities that NumPy lacks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Real = NDArray[np.floating[Any]]
type Complex = NDArray[np.complexfloating[Any, Any]]
type Mask = NDArray[np.bool_]
type Indices = NDArray[np.intp]
type Array = NDArray[Any]

EPS = float(np.finfo(float).eps)


def suppress_fp_warnings[Function: Callable[..., Any]](function: Function) -> Function:
    """Decorate `function` so that it runs without NumPy's floating-point warnings.

    Use it where infinity and NaN are intended values, as at a pole, and the caller handles them.
    """
    return np.errstate(all="ignore")(function)


def get_diagonals(stack: Array) -> Array:
    """Return a read-only view of the diagonal of each matrix in `stack`."""
    return stack.diagonal(0, -2, -1)


def get_off_diagonal(stack: Array) -> Array:
    """Return a copy of `stack` with the diagonal of each matrix set to zero."""
    return np.where(np.eye(stack.shape[-1], dtype=bool), 0, stack)


def replace_zeros(scales: Real, default: Real | float = 1.0) -> Real:
    """Return the non-negative `scales` with `default` for each zero or NaN, so that they can be divisors."""
    return np.where(scales > 0, scales, default)


def compute_complex_log(values: Array) -> Complex:
    """Return the principal logarithm of `values`, with an absolute error of round-off in its real part.

    `np.log` takes five times as long, as it is not vectorized and keeps relative accuracy near `|z| = 1`.
    """
    logs = np.empty(values.shape, complex)
    logs.real, logs.imag = np.log(np.abs(values)), np.arctan2(values.imag, values.real)
    return logs


def compute_delay_factors(s: Complex, delays: Real) -> Complex:
    """Return `exp(-s delay)` for each point of `s` and each of `delays`, as [point, ...].

    The cosine and sine come from the tangent of the half angle, to an absolute error of round-off. Unlike
    the complex `np.exp` it is vectorized, and takes a third as long on large arrays.
    """
    tangents = np.tan(np.multiply.outer(s.imag * -0.5, delays))
    doubled_squares = 2 / (1 + tangents * tangents)
    factors = np.empty(tangents.shape, complex)
    np.subtract(doubled_squares, 1, out=factors.real)
    np.multiply(doubled_squares, tangents, out=factors.imag)
    if len(rows := s.real.nonzero()[0]):
        factors[rows] *= np.exp(np.multiply.outer(-s.real[rows], delays))
    return factors


def find_true_runs(mask: Mask) -> list[tuple[int, int]]:
    """Return the first and last index of each run of true values in `mask`."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], mask, [False]])))
    return [(start, stop - 1) for start, stop in edges.reshape(-1, 2).tolist()]


def find_strong_components(adjacency: Mask) -> list[Indices]:
    """Return the node indices of each strongly connected component of the directed graph `adjacency`.

    Components are ordered by their lowest index. The transitive closure is computed by repeated squaring.
    The poles of every plant pass through here, and importing `scipy.sparse.csgraph` would take longer than
    the rest of a typical command.
    """
    if not len(adjacency):
        return []
    reachable = adjacency | np.eye(len(adjacency), dtype=bool)
    while True:
        steps = reachable.astype(np.float32)
        extended = steps @ steps > 0
        if (extended == reachable).all():
            break
        reachable = extended
    labels = (reachable & reachable.T).argmax(axis=1)
    return [np.flatnonzero(labels == label) for label in sorted(set(labels.tolist()))]


def match_nearest_pairs(distances: Real) -> Indices:
    """Return the column matched to each row, for each square matrix in the stack `distances`.

    The matching is greedy, nearest pair first, so the total distance need not be minimal. SciPy's
    `linear_sum_assignment` takes one matrix at a time, where this takes a whole frequency grid, and is slow
    to import.
    """
    count, size = distances.shape[:2]
    remaining, matches = np.fmin(distances, np.finfo(float).max), np.full((count, size), -1)
    while (is_unmatched := matches < 0).any():
        # The greedy order would take every row and column that are nearest to each other.
        nearest = remaining.argmin(axis=2)
        is_mutual = np.take_along_axis(remaining.argmin(axis=1), nearest, 1) == np.arange(size)
        layers, rows = np.nonzero(is_mutual & is_unmatched)
        matches[layers, rows] = columns = nearest[layers, rows]
        remaining[layers, rows, :] = remaining[layers, :, columns] = np.inf
    return matches
