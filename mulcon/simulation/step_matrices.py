"""One time step of a continuous `LoopNetwork` with actuator limits, as a single matrix product.

Within a step, u and the delayed signals are linear, and the states follow them exactly by a matrix
exponential (Van Loan 1978). So stiffness does not matter, and the error is of second order.

The limits make `u = clip(free + coupling u)`, where the coupling comes from anti-windup and feedthrough. That
is a linear complementarity problem, and once the active bounds are known the step is linear. It has a unique
solution if `I - coupling` is a P-matrix, and Murty's least-index rule then reaches it: switch the first input
that is wrongly held or wrongly free.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise, product

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.elements import ActuatorLimit
from mulcon.numerics.arrays import Real
from mulcon.numerics.linear_algebra import invert_or_nan
from mulcon.simulation.network import LoopNetwork

#: For each input: 0 if it is free, and else the code of its active bound, which is negative for a lower one.
type ActiveBounds = tuple[int, ...]

_RANGE_CODE, _RATE_CODE = 1, 2
_MAX_PIVOTS = 200
#: The number of values in the cached matrices, and the limits on the number of those matrices.
_MAX_CACHED_VALUES, _CACHE_SIZE_RANGE = 4_000_000, (256, 4096)


class StepMatrices:
    """The matrices that map the operands of a step to its row of results, for each width and active set.

    The operands are the previous v, the weighted inputs z of the delay lines before and after their source
    times, the new r and d, one, and the width. The row is v, the observed signals, the `ActiveBounds`, and a
    slack for each bound, which is negative if those active bounds are wrong.
    """

    def __init__(self, network: LoopNetwork, limits: Sequence[ActuatorLimit]) -> None:
        self._network, size = network, network.exogenous.stop
        self.operand_count = 2 * size - network.u.stop + 2 * len(network.delays) + 2
        operands = np.eye(self.operand_count)
        #: The value of each finite bound as a function of the operands, by its input and its code.
        self._bounds: dict[tuple[int, int], Real] = {}
        for (i, limit), side in product(enumerate(limits), (-1, 1)):
            if math.isfinite(edge := limit.high if side > 0 else limit.low):
                self._bounds[i, side * _RANGE_CODE] = edge * operands[-2]
            if math.isfinite(limit.rate):
                self._bounds[i, side * _RATE_CODE] = operands[network.u][i] + side * limit.rate * operands[-1]
        sizes = [size, len(network.observation), len(limits), max(len(self._bounds), 1)]
        _, self.observed, self.active, self.slacks = (
            slice(*ends) for ends in pairwise(accumulate([0, *sizes]))
        )
        cache_size = int(np.clip(_MAX_CACHED_VALUES / (sum(sizes) * self.operand_count), *_CACHE_SIZE_RANGE))
        self.get_matrix = lru_cache(cache_size)(self._build_matrix)
        self._get_open_step = lru_cache(cache_size)(self._build_open_step)

    def check_well_posed(self) -> None:
        """Raise MulconError if a limited input feeds back on itself so strongly that it could latch."""
        coupling = self._get_open_step(0.0)[1][self.observed][self._network.demands]
        gains = invert_or_nan(np.eye(len(coupling)) - coupling).diagonal()
        if not (np.isfinite(gains).all() and all(gains[i] > 0 for i, _ in self._bounds)):
            raise build_ill_posed_error()

    def correct_step(self, width: float, active: ActiveBounds, operands: Real, row: Real) -> ActiveBounds:
        """Recompute `row`, a step of `width` from `operands`, until no slack is negative. Return its bounds.

        `row` is that of `active`. Only round-off at a corner can cycle, and then either side will do.
        """
        tried = {active}
        while len(tried) < _MAX_PIVOTS:
            wrong = (bound for bound, slack in zip(self._bounds, row[self.slacks].tolist()) if slack < 0)
            i, code = next(wrong, (0, None))
            if (
                code is None
                or (pivoted := (*active[:i], code * (active[i] != code), *active[i + 1 :])) in tried
            ):
                break
            tried.add(active := pivoted)
            self.get_matrix(width, active).dot(operands, row)
        return active

    def _build_open_step(self, width: float) -> tuple[Real, Real]:
        """Return v and the observed signals after a step of `width`, from the operands and from the new u."""
        from scipy import linalg

        network, size = self._network, self._network.exogenous.stop
        x, inputs, identity = network.x, slice(network.x.stop, size), np.eye(size)
        # The augmented state is v, and the change in its inputs over the step.
        augmented = np.zeros((2 * size - x.stop,) * 2)
        augmented[x, :size], augmented[inputs, size:] = width * network.dynamics, identity[inputs, inputs]
        transition = linalg.expm(augmented)[x]
        explicit, implicit = np.zeros((2, size, size))
        explicit[x], implicit[x, inputs] = transition[:, :size], transition[:, size:]
        explicit -= implicit
        unrecorded_fractions = 1 - network.delays / np.maximum(width, network.delays)
        implicit[network.w] = unrecorded_fractions[:, None] * network.observation[network.z]
        solution = np.vstack([identity, network.observation]) @ invert_or_nan(identity - implicit)
        delayed, constants = solution[:, network.w], np.zeros((len(solution), 2))
        free = np.hstack([solution @ explicit, delayed, delayed, solution[:, network.exogenous], constants])
        return free, solution[:, network.u]

    def _build_matrix(self, width: float, active: ActiveBounds) -> Real:
        """Return the matrix of a step of `width` in which the bounds `active` hold."""
        network, (free, from_moves) = self._network, self._get_open_step(width)
        identity, held = np.eye(len(active)), [i for i, code in enumerate(active) if code]
        equations = identity - from_moves[self.observed][network.demands]
        targets = free[self.observed][network.demands].copy()
        for i in held:
            equations[i], targets[i] = identity[i], self._bounds[i, active[i]]
        moves = invert_or_nan(equations) @ targets
        moves[held] = targets[held]  # without round-off
        matrix = np.zeros((self.slacks.stop, self.operand_count))
        matrix[: len(free)], matrix[self.active, -2] = free + from_moves @ moves, active
        matrix[network.u] = matrix[self.observed][network.moves] = moves
        demands = matrix[self.observed][network.demands]
        for slack, ((i, code), bound) in zip(matrix[self.slacks], self._bounds.items()):
            slack[:] = math.copysign(1, code) * ((demands[i] if active[i] == code else bound) - moves[i])
        return matrix


def build_ill_posed_error() -> MulconError:
    """Return the error for an algebraic loop in which an input has no unique value."""
    return MulconError(
        "the loop is ill-posed: an input feeds straight back on itself, and has no unique value",
        "Lower the gain at high frequency.",
    )
