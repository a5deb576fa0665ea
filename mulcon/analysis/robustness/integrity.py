"""Stability of the loop when sensors or actuators fail."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.stability import Verdict, assess_stability
from mulcon.analysis.nyquist.sweep import InconclusiveReason
from mulcon.errors import MulconError
from mulcon.model.control.cascade import list_driving_loops, trace_cascade
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ZERO, ExpressionMatrix
from mulcon.numerics.arrays import Mask
from mulcon.progress import checkpoint

#: Every subset is checked for up to this many channels.
_MAX_EXHAUSTIVE_CHANNELS = 8
#: The limit on the subsets that are checked for more channels, whose verdicts are also slower.
_MAX_SET_COUNT = 160

#: The zero-based indices of the failed channels.
type FailureSet = tuple[int, ...]


class FailureVerdicts(NamedTuple):
    """The verdicts on a design with each set of its sensors, or of its actuators, failed."""

    #: The verdict for each checked set, from the empty set to the largest.
    cases: dict[FailureSet, Verdict]
    #: The number of possible sets, checked or not.
    set_count: int

    @property
    def is_complete(self) -> bool:
        """Whether every possible set was checked."""
        return len(self.cases) == self.set_count

    @property
    def is_always_stable(self) -> bool | None:
        """Whether every set leaves the loop stable. None if none fails, but some are unchecked or unknown."""
        kinds = {verdict.kind for verdict in self.cases.values()}
        if kinds & {"unstable", "marginal"}:
            return False
        return True if self.is_complete and "unknown" not in kinds else None


def assess_sensor_failures(design: DesignState) -> FailureVerdicts:
    """Return the verdicts on `design` with each set of sensors failed.

    A failed sensor opens its loop, as `loop I open` does, and that of any primary above it. A loop that is
    already open is in every set.
    """
    loop = design.true_loop
    open_loops = tuple(np.flatnonzero(loop.gains == 0).tolist())
    cases, set_count = _assess_failure_sets(
        np.flatnonzero(loop.gains).tolist(), lambda failed: _assess_with_open_loops(loop, failed)
    )
    cases = {tuple(sorted(open_loops + failed)): verdict for failed, verdict in cases.items()}
    return FailureVerdicts(cases, set_count)


def assess_actuator_failures(design: DesignState) -> FailureVerdicts | None:
    """Return the verdicts on `design` with each set of actuators failed, that is, held constant.

    Return None if each actuator belongs to one loop, since the sensor failures are then the same.
    """
    controller = design.controller
    inner_matrices = [matrix for matrix in (controller.minor, controller.offset) if matrix]
    drives = _get_sparsity_pattern(design.require_k1()) & (design.true_loop.gains != 0)
    if not inner_matrices and drives.sum(axis=0).max() <= 1 and drives.sum(axis=1).max() <= 1:
        return None
    is_used = np.hstack([drives, *map(_get_sparsity_pattern, inner_matrices)]).any(axis=1)

    def assess(failed: FailureSet) -> Verdict:
        """Return the verdict with the actuators `failed` held constant; unknown if the loop is ill-posed."""
        try:
            return assess_stability(_remove_actuators(design, failed).true_loop)
        except MulconError:  # the remaining inner loop cannot be closed
            return Verdict("unknown", None, InconclusiveReason.ILL_POSED)

    return _assess_failure_sets(np.flatnonzero(is_used).tolist(), assess)


def find_critical_loops(design: DesignState) -> list[int]:
    """Return the loops of `design` whose opening alone makes it unstable; none if the open loop is."""
    loop = design.true_loop
    if loop.poles.is_unstable.any():
        return []
    return [i for i in range(loop.size) if _assess_with_open_loops(loop, (i,)).kind == "unstable"]


def _assess_with_open_loops(loop: Loop, indices: FailureSet) -> Verdict:
    """Return the verdict on `loop` with the gains at `indices` set to zero, and those of their primaries."""
    is_open = [not set(indices).isdisjoint(trace_cascade(loop.cascade, i)) for i in range(loop.size)]
    return assess_stability(loop.with_gains(np.where(is_open, 0, loop.gains)))


def _remove_actuators(design: DesignState, failed: FailureSet) -> DesignState:
    """Return `design` with the controller's rows `failed` zeroed. A loop with no actuator left is opened."""

    def zero_rows(matrix: ExpressionMatrix) -> ExpressionMatrix:
        """Return `matrix` with the rows `failed` set to zero."""
        return tuple((ZERO,) * len(row) if i in failed else row for i, row in enumerate(matrix))

    minor, offset = (
        zero_rows(matrix) if matrix and _get_sparsity_pattern(zero_rows(matrix)).any() else None
        for matrix in (design.controller.minor, design.controller.offset)
    )
    k1 = zero_rows(design.require_k1())
    has_actuator = _get_sparsity_pattern(k1).any(axis=0)
    gains = [
        None if has_actuator[j] else 0.0 for j in list_driving_loops(design.controller.cascade, design.size)
    ]
    return design.with_controller(k1=k1, minor=minor, offset=offset).with_gains(gains)


def _get_sparsity_pattern(matrix: ExpressionMatrix) -> Mask:
    """Return whether each entry of `matrix` is nonzero."""
    return np.array([[bool(entry.numerator) for entry in row] for row in matrix])


def _assess_failure_sets(channels: Sequence[int], assess: Callable[[FailureSet], Verdict]) -> FailureVerdicts:
    """Call `assess` on the subsets of `channels`: all of them, or as many as the budget allows."""
    sets = [failed for size in _select_set_sizes(len(channels)) for failed in combinations(channels, size)]
    cases = {}
    for number, failed in enumerate(sets, 1):
        checkpoint(f"checking failure {number} of {len(sets)}")
        cases[failed] = assess(failed)
    return FailureVerdicts(cases, 2 ** len(channels))


def _select_set_sizes(channel_count: int) -> list[int]:
    """Return the subset sizes to check for `channel_count` channels: all, or the smallest and largest."""
    if channel_count <= _MAX_EXHAUSTIVE_CHANNELS:
        return list(range(channel_count + 1))
    sizes = [0, 1, channel_count - 1, channel_count]
    for extra_size in (2, channel_count - 2):
        if sum(math.comb(channel_count, size) for size in [*sizes, extra_size]) <= _MAX_SET_COUNT:
            sizes.append(extra_size)
    return sorted(sizes)
