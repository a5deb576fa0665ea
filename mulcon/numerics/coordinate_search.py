"""Coordinate search over discrete levels. Its cost is linear in the number of coordinates.

It finds a local maximum only, so a worst case that it returns is no proof.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mulcon.numerics.arrays import Indices, Real

#: Maps points, indexed [point, coordinate], to one value for each point.
type BatchObjective = Callable[[Real], Real]


def maximize_by_coordinates(
    evaluate: BatchObjective,
    start: Real,
    start_value: float,
    get_levels: Callable[[Real], Sequence[Real] | Real],
    *,
    max_sweeps: int = 1,
    rtol: float = 0.0,
    screen: BatchObjective | None = None,
) -> tuple[Real, float]:
    """Maximize `evaluate` from `start`, where it is `start_value`. Return the best point and its value.

    `get_levels(point)` lists the values that each coordinate may take in a sweep that begins at `point`.
    A move must raise the value by the fraction `rtol`. The search ends after `max_sweeps`, or after a
    sweep without a move.

    By default the coordinates move one after another. With `screen`, a cheap approximation of `evaluate`,
    each sweep screens all single moves in one batch, whose first row is the current point. It then
    evaluates only combinations of the moves that improve.
    """
    point, value = start, start_value
    for _ in range(max_sweeps):
        levels, previous = list(enumerate(get_levels(point))), point
        for block in [levels] if screen else [[item] for item in levels]:
            trials, indices = build_single_moves(point, block)
            if screen and len(trials):
                trials = _combine_moves(point, trials, indices, screen(np.vstack([point, trials])), rtol / 10)
            if len(trials) and (values := evaluate(trials)).max() > _add_tolerance(value, rtol):
                point, value = trials[values.argmax()], float(values.max())
        if point is previous:
            break
    return point, value


def build_single_moves(point: Real, levels: Sequence[tuple[int, Real]]) -> tuple[Real, Indices]:
    """Return a copy of `point` for each move of one coordinate, and the index of that coordinate.

    `levels` pairs the index of a coordinate with the values that it may take.
    """
    moves = [(k, x) for k, values in levels for x in sorted(set(values.tolist()) - {point.item(k)})]
    indices = np.array([k for k, _ in moves], int)
    trials = np.tile(point, (len(moves), 1))
    trials[np.arange(len(moves)), indices] = [x for _, x in moves]
    return trials, indices


def _combine_moves(point: Real, moves: Real, indices: Indices, values: Real, rtol: float) -> Real:
    """Return copies of `point` with the best 1, 2, 4, ... of the improving `moves` applied together.

    `indices` are the coordinates that the moves change. `values` has the value at `point`, then those of
    the moves.
    """
    best_levels: dict[int, float] = {}
    for row in np.argsort(-values[1:]):
        if values[1 + row] > _add_tolerance(values[0], rtol):
            best_levels.setdefault(indices[row], moves[row, indices[row]])
    total = len(best_levels)
    counts = sorted({min(2**power, total) for power in range(total.bit_length() + 1)} - {0})
    trials = np.tile(point, (len(counts), 1))
    for trial, count in zip(trials, counts):
        trial[list(best_levels)[:count]] = list(best_levels.values())[:count]
    return trials


def _add_tolerance(value: float, rtol: float) -> float:
    """Return `value` raised by the fraction `rtol` of its magnitude. An infinite value is unchanged."""
    return value * (1 + math.copysign(rtol, value))
