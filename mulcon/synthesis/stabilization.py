"""Stabilization of several finite models by one controller with a fixed structure.

From each start, BFGS minimizes the spectral abscissa until the loop is stable, and then the peak of the joint
sensitivity (the two phases of Burke, Henrion, Lewis and Overton 2006). Both searches are local, so a failure
proves nothing. A model may be approximate, so the caller verifies every result.

The feedback is positive, `u = K y`. The variable is s or, for a sampled loop, Tustin's w.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from mulcon.model.realization import Realization
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.bfgs import CostFunction, iter_bfgs_points
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, ROUND_OFF
from mulcon.progress import checkpoint

#: The effort allowed, in approximate microseconds. It counts work, so that results are deterministic.
_BUDGET = 2e6
#: A small problem needs few evaluations, however cheap they are.
_MAX_EVALUATIONS_PER_VARIABLE = 250
#: A phase ends when this many iterations reduce its cost by less than the tolerance.
_STAGNATION_WINDOW, _STAGNATION_TOLERANCE, _MAX_ITERATIONS = 10, 0.02, 150
#: The decay rate, relative to the bandwidth, from which the peak is minimized. It stalls if barely stable.
_START_DECAY = 0.02
#: For each loop, the squared peak below which a lower one matters little: that of a disk margin of 0.4.
_SUFFICIENT_PEAK = 6.0
#: The weights of the logarithms of the change in the signals' scales and of the decay rate, in the cost.
_SCALE_WEIGHT, _DECAY_WEIGHT = 0.25, 0.05
#: The costs of the best result for which none and all of the budget is spent on further starts.
_RESTART_COSTS = (2.2, 6.0)
#: The frequencies at which the peak is sought, besides the closed-loop poles', relative to the bandwidth.
_RELATIVE_FREQUENCIES = np.append([1e-8, 1e8], np.geomspace(1e-3, 1e3, 37))


class ParametrizedController(Protocol):
    """A controller as a function of variables x whose scale is about 1. A search starts from zero."""

    variable_count: int
    #: The approximate time of `realize` and `differentiate` together, in microseconds.
    evaluation_cost: float

    def realize(self, x: Real) -> Realization | None:
        """Return the controller's matrices at `x`, or None if it is not proper there."""

    def differentiate(self, x: Real, s: complex, weights: Complex) -> Real:
        """Return the gradient of `Re sum(weights * K(s))` at `x`, for the point `s` and its `weights`."""

    def get_parameters(self, x: Real) -> Real:
        """Return the caller's parameters at `x`."""


class _ModalLoop(NamedTuple):
    """The joint sensitivity of one closed loop, inputs first: `c diag(1/(s - poles)) b + d`."""

    poles: Complex
    b: Complex
    c: Complex
    d: Real
    #: The growth rate of each mode, increased by its round-off.
    rates: Real


class StabilizationSearch:
    """Finds controllers that stabilize all of `models`, with a usable margin and moderate gain."""

    def __init__(self, models: Sequence[Realization], period: float, bandwidth: float, scales: Real) -> None:
        """Prepare for `models` at the sampling `period`.

        `scales` are those of the inputs and then the outputs in which the first has unit gain at `bandwidth`.
        """
        self._models, self._period, self._bandwidth = models, period, bandwidth
        self._input_count = models[0].d.shape[1]
        self._scales = scales
        self._effort = 0.0

    def solve(self, starts: Iterable[ParametrizedController]) -> list[Real]:
        """Return the parameters of the stabilizing controllers that `starts` lead to, the best first."""
        solutions: list[tuple[float, Real]] = []
        for index, controller in enumerate(starts):
            checkpoint(f"stabilizing: start {index + 1}")
            start = np.zeros(controller.variable_count)
            x, abscissa = self._minimize(partial(self._evaluate_abscissa, controller), start, 0)
            if abscissa < 0:
                x = self._minimize(partial(self._evaluate_decay, controller), x, -math.log(_START_DECAY))[0]
                variables = np.append(x, np.zeros(len(self._scales)))
                variables, cost = self._minimize(partial(self._evaluate_peak, controller), variables)
                solutions.append((cost, controller.get_parameters(variables[: len(x)])))
            min_cost = min((cost for cost, _ in solutions), default=math.inf)
            if self._effort > _BUDGET * np.interp(min_cost, _RESTART_COSTS, (0, 1)):
                break
        return [parameters for _, parameters in sorted(solutions, key=lambda solution: solution[0])]

    def _minimize(self, evaluate: CostFunction, x: Real, target: float = -math.inf) -> tuple[Real, float]:
        """Minimize `evaluate` from `x` until its cost is below `target`, or stagnates. Return both."""
        costs, max_effort = deque([math.inf], _STAGNATION_WINDOW), self._effort + _BUDGET / 2
        for point, cost in islice(iter_bfgs_points(evaluate, x), _MAX_ITERATIONS):
            x = point
            costs.append(cost)
            # With integrators the abscissa may tend to zero from above, which is no progress.
            tolerance = _STAGNATION_TOLERANCE * np.clip(cost - target, 10 * NEGLIGIBLE_RATIO, 1)
            if cost < target or costs[0] - cost < tolerance or self._effort > max_effort:
                break
        return x, costs[-1]

    def _close_loops(self, controller: ParametrizedController, x: Real) -> list[_ModalLoop]:
        """Return the closed loop of each model with `controller` at `x`; none if any is ill-posed."""
        cost = controller.evaluation_cost + sum(400 + g.order**2 * (1 + g.order / 100) for g in self._models)
        self._effort += max(cost, _BUDGET / (_MAX_EVALUATIONS_PER_VARIABLE * len(x)))
        if (k := controller.realize(x)) is None:
            return []
        loops, inputs = [], self._input_count
        for g in self._models:
            states, size = g.order, len(self._scales)
            order = states + k.order
            a, b = np.zeros((order, order)), np.zeros((order, size))
            c, d = np.zeros((size, order)), np.zeros((size, size))
            a[:states, :states], b[:states, :inputs], c[inputs:, :states] = g.a, g.b, g.c
            a[states:, states:], b[states:, inputs:], c[:inputs, states:] = k.a, k.b, k.c
            d[inputs:, :inputs], d[:inputs, inputs:] = g.d, k.d
            try:
                joint = close_positive_feedback(Realization(a, b, c, d))
                poles, vectors = np.linalg.eig(joint.a)
                modal_b = np.linalg.solve(vectors, joint.b)
            except np.linalg.LinAlgError:
                return []
            half = self._period / 2
            rates = (
                np.log(np.abs((1 + half * poles) / (1 - half * poles))) / (2 * half) if half else poles.real
            )
            rates = rates + ROUND_OFF * np.abs(poles).max(initial=self._bandwidth)
            loops.append(_ModalLoop(poles + 0j, modal_b, joint.c @ vectors, joint.d, rates))
        return loops

    def _evaluate_abscissa(self, controller: ParametrizedController, x: Real) -> tuple[float, Real]:
        """Return the abscissa with `controller` at `x`, relative to the bandwidth, and its gradient."""
        return self._differentiate_abscissa(controller, x, self._close_loops(controller, x))

    def _evaluate_decay(self, controller: ParametrizedController, x: Real) -> tuple[float, Real]:
        """Return minus the log of the relative decay rate with `controller` at `x`, and its gradient."""
        abscissa, gradient = self._evaluate_abscissa(controller, x)
        return (-math.log(-abscissa), -gradient / abscissa) if abscissa < 0 else (math.inf, gradient)

    def _differentiate_abscissa(
        self, controller: ParametrizedController, x: Real, loops: list[_ModalLoop]
    ) -> tuple[float, Real]:
        """Return the relative abscissa of `loops`, and its gradient by the variables `x` of `controller`.

        A pole with the residue `c b` moves by `b dK(pole) c`, so the controller's matrices need no
        derivatives.
        """
        if not loops:
            return math.inf, np.zeros(len(x))
        loop = max(loops, key=lambda loop: loop.rates.max(initial=-math.inf))
        if not len(loop.rates):  # A loop without states is stable.
            return -1.0, np.zeros(len(x))
        index, inputs = loop.rates.argmax(), self._input_count
        pole = complex(loop.poles[index])
        weights = np.outer(loop.b[index, :inputs], loop.c[inputs:, index])
        weights = weights / (1 - (pole * self._period / 2) ** 2) / self._bandwidth
        return loop.rates[index] / self._bandwidth, controller.differentiate(x, pole, weights)

    def _evaluate_peak(self, controller: ParametrizedController, variables: Real) -> tuple[float, Real]:
        """Return the second phase's cost and gradient for `variables`: the controller's, then log scales.

        The cost grows with the peak Frobenius norm of the scaled joint `S - I/2`, which bounds the reciprocal
        of the joint disk margin. With fixed scales its minimum would hold the crossover near the bandwidth
        at any cost in margin, and with free ones the gain could vanish or diverge. So they move at a price.
        """
        x, offsets = np.split(variables, [controller.variable_count])
        loops, inputs, size = self._close_loops(controller, x), self._input_count, len(offsets)
        abscissa, abscissa_gradient = self._differentiate_abscissa(controller, x, loops)
        if not abscissa < 0:
            return math.inf, variables
        scales, half_identity = self._scales * np.exp(offsets), np.eye(size) / 2
        factors, points, responses = (scales / scales[:, None]) ** 2, [], []
        for loop in loops:
            resonances = loop.poles.imag[loop.poles.imag > 0]
            points.append(s := 1j * np.append(self._bandwidth * _RELATIVE_FREQUENCIES, resonances))
            left = (loop.c / (s[:, None, None] - loop.poles)).reshape(len(s) * size, len(loop.poles))
            responses.append((left @ loop.b).reshape(-1, size, size) + (loop.d - half_identity))
            self._effort += len(s) * size * (size + len(loop.poles)) / 40
        balanced = np.concatenate(responses)
        terms = factors * (balanced.real**2 + balanced.imag**2)
        index = terms.sum(axis=(1, 2)).argmax()
        peak = terms[index].sum() - size / 4 + _SUFFICIENT_PEAK * min(inputs, size - inputs)
        joint = balanced[index] + half_identity
        weights = joint[:, :inputs].T @ (factors * balanced[index].conj()) @ joint[inputs:].T / peak
        gradient = controller.differentiate(x, np.concatenate(points)[index], weights)
        centered = offsets - offsets.mean()
        distance = 2 * math.sqrt(0.25 + centered @ centered / size)
        by_offset = (terms[index].sum(axis=0) - terms[index].sum(axis=1)) / peak
        return np.log(peak) / 2 + _SCALE_WEIGHT * distance - _DECAY_WEIGHT * np.log(-abscissa), np.append(
            gradient - _DECAY_WEIGHT * abscissa_gradient / abscissa,
            by_offset + _SCALE_WEIGHT * 4 * centered / (size * distance),
        )


def close_positive_feedback(system: Realization) -> Realization:
    """Return `(I - system)^-1` for the square `system`. Raise LinAlgError if that is ill-posed."""
    d = np.linalg.inv(np.eye(len(system.d)) - system.d)
    b = system.b @ d
    return Realization(system.a + b @ system.c, b, d @ system.c, d)
