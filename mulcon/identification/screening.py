"""Detection of logging faults that leave plausible numbers in a record, such as a frozen output.

A fit would explain them by a wrong model. Spikes in an output are found later, from the fit's errors.
Each function takes one or more finite values, and returns a mask of them.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mulcon.numerics.arrays import Mask, Real
from mulcon.numerics.tolerances import ROUND_OFF

#: A stale stretch has at least this many rows.
_MIN_STALE_ROWS = 6
#: Noise is assessed in up to this many rows on each side of a stretch, and in no fewer than this.
_CONTEXT_ROWS, _MIN_CONTEXT_ROWS = 24, 6
#: A stretch is straight if its second differences are due to rounding, or below this fraction of the usual.
_STRAIGHT_FRACTION = 0.05
#: The accepted probability that noise gives a record a stretch as smooth as a stale one.
_FALSE_ALARM_RATE = 1e-4
#: In noise, at least this fraction of adjacent second differences have opposite signs.
_MIN_REVERSAL_FRACTION = 0.2
#: Between stored values, most steps or kinks are this many times the resolution, and have this many sizes.
_MIN_STORED_CHANGE, _MIN_CHANGE_SIZES = 4, 10
#: Fewer stored values would be too few to fit.
_MIN_STORED_COUNT = 14
#: A dropout is this multiple of the range of the other values away from them.
_DROPOUT_RANGE_FACTOR = 3.0
#: After a dropout of up to this many rows, an input resumes within this fraction of its range.
_MAX_INPUT_DROPOUT_ROWS, _MAX_RESUMPTION_STEP = 8, 0.15
#: A signal with fewer moves may be a designed test, in which a pulse to any value but zero is intended.
_MIN_MOVE_COUNT = 24


def find_stale_rows(values: Real) -> Mask:
    """Return the rows in which the noisy output `values` is frozen or interpolated, as after a loss of data.

    A noise-free or coarsely rounded output may really be constant or straight, and so may any at its start.
    Those with a trace of noise are stale only if they then jump.
    """
    is_stale = np.zeros(len(values), bool)
    if len(values) < _MIN_STALE_ROWS + _MIN_CONTEXT_ROWS:
        return is_stale
    resolution = _estimate_resolution(values)
    curvature = max(1.5 * resolution, _STRAIGHT_FRACTION * np.median(np.abs(np.diff(values, 2))))
    for order, tolerance in ((1, 0), (2, curvature)):  # constant, then straight
        for start, stop in _iter_runs(np.abs(np.diff(values, order)) <= tolerance, _MIN_STALE_ROWS):
            stop += order
            before, after = values[max(start - _CONTEXT_ROWS, 0) : start], values[stop:][:_CONTEXT_ROWS]
            if not (sides := [side for side in (before, after) if len(side) >= _MIN_CONTEXT_ROWS]):
                continue
            is_smooth = np.concatenate([np.abs(np.diff(side, order)) <= tolerance for side in sides])
            probability = (is_smooth.sum() + 1) / (len(is_smooth) + 1)
            if len(values) * probability ** (stop - start - order) > _FALSE_ALARM_RATE:
                continue
            largest_move = max(np.abs(np.diff(side)).max() for side in sides)
            has_jump = len(after) and abs(after[0] - values[stop - 1]) > 2.5 * largest_move
            if (start or has_jump) and all(
                _is_noisy(x, (0.5 if has_jump else 2.5) * resolution) for x in sides
            ):
                is_stale[start + 1 : stop] = True
    return is_stale


def _is_noisy(values: Real, threshold: float) -> bool:
    """Return whether the second differences of `values` often reverse by more than `threshold`."""
    curvatures = np.diff(values, 2)
    signs = np.sign(curvatures) * (np.abs(curvatures) > threshold)
    return bool(np.mean(signs[1:] * signs[:-1] < 0) >= _MIN_REVERSAL_FRACTION)


def find_dropout_rows(values: Real, is_input: bool) -> Mask:
    """Return the rows in which the signal `values` takes one value, such as zero, far from all its others.

    If it `is_input`, that may be a real kick, unless the signal soon resumes from where it was.
    """
    is_dropout = np.zeros(len(values), bool)
    for extreme in (values.min(), values.max()):
        others = values[values != extreme]
        move_count = np.count_nonzero(moves := np.diff(others))
        if move_count < (_MIN_MOVE_COUNT if extreme else 1) or moves.var() > others.var():
            continue  # the other values are a few levels, or only noise
        if np.abs(others - extreme).min() <= _DROPOUT_RANGE_FACTOR * np.ptp(others):
            continue
        for start, stop in _iter_runs(values == extreme, 1):
            if start == 0 or stop == len(values):
                continue
            resumes = abs(values[stop] - values[start - 1]) <= _MAX_RESUMPTION_STEP * np.ptp(others)
            is_dropout[start:stop] = not is_input or (resumes and stop - start <= _MAX_INPUT_DROPOUT_ROWS)
    return is_dropout


def find_filled_rows(values: Real, inputs: Real) -> Mask:
    """Return the rows of the output `values` that only repeat or interpolate a few stored values.

    A slow analyser and a historian's compression give such rows. Unlike rounding, they leave large steps or
    kinks of many sizes. So may a noise-free gain or integrator, but only once or twice for each move of the
    `inputs`, which has a signal in each row.
    """
    is_filled = np.zeros(len(values), bool)
    if len(values) < 2 * _MIN_STORED_COUNT:
        return is_filled
    resolution, move_counts = _estimate_resolution(values), (np.abs(np.diff(inputs)) > 0).sum(axis=1)
    counts = np.append(move_counts, move_counts.sum())
    for order, tolerance in ((1, 0), (2, 1.5 * resolution)):  # held, then interpolated
        differences = np.diff(values, order)
        is_stored = np.abs(differences) > tolerance
        changes = np.abs(differences[is_stored])
        if (
            _MIN_STORED_COUNT <= len(changes) <= len(values) / 2
            and not ((counts > 0.7 * len(changes) / order) & (counts < 1.4 * len(changes))).any()
            and (is_stored[:-1] & ~is_stored[1:]).sum() > len(changes) / 3
            and np.quantile(changes, 0.15) > _MIN_STORED_CHANGE * resolution
            and len(np.unique((changes / resolution).round())) >= _MIN_CHANGE_SIZES
        ):
            is_filled[1 : 1 + len(is_stored)] = ~is_stored
            break
    return is_filled


def find_clipped_rows(values: Real) -> Mask:
    """Return the rows in which `values` stay at their extreme after meeting it at a kink, as if saturated."""
    is_clipped = np.zeros(len(values), bool)
    for extreme in (values.min(), values.max()):
        runs = [run for run in _iter_runs(values == extreme, _MIN_STALE_ROWS) if run[0] > _MIN_CONTEXT_ROWS]
        approaches = (values[max(start - _CONTEXT_ROWS, 0) : start] for start, _ in runs)
        if runs and any(map(partial(_is_cut_short, _estimate_resolution(values)), approaches)):
            for start, stop in runs:
                is_clipped[start:stop] = True
    return is_clipped


def _is_cut_short(resolution: float, values: Real) -> bool:
    """Return whether `values`, rounded to `resolution`, end in moves that a linear plant would continue.

    A fast lag's moves vanish, and an integrator's, which are equal, may really stop.
    """
    moves = np.abs(np.diff(values))
    moves = moves[np.flatnonzero(moves < 1.5 * resolution).max(initial=-1) + 1 :]
    return len(moves) >= _MIN_CONTEXT_ROWS and moves[-1] > moves[-2] / 2 and np.ptp(moves) > 1.5 * resolution


def _estimate_resolution(values: Real) -> float:
    """Return the least difference between any two `values`, plus their round-off."""
    return float(np.diff(np.unique(values)).min(initial=np.inf) + ROUND_OFF * np.abs(values).max())


def _iter_runs(mask: Mask, min_length: int) -> Iterator[list[int]]:
    """Yield the start and stop of each run of at least `min_length` true values in `mask`."""
    bounds = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    yield from bounds[bounds[:, 1] - bounds[:, 0] >= min_length].tolist()
