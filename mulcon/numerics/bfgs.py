"""BFGS for functions that are not smooth at their minima, such as the greatest of several eigenvalues.

SciPy's BFGS requires the strong Wolfe condition, which no step across a kink satisfies.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from mulcon.numerics.arrays import Real
from mulcon.progress import checkpoint

#: Returns the cost and its gradient at a point. The cost is infinite outside the function's domain.
type CostFunction = Callable[[Real], tuple[float, Real]]

#: The constants of the conditions of sufficient decrease and of curvature.
_DECREASE_RATIO, _CURVATURE_RATIO = 1e-4, 0.7
_MAX_LINE_SEARCH_STEPS = 24
#: The length of the first trial step, and the greatest of any, relative to `1 + |x|`.
_FIRST_STEP, _MAX_STEP = 0.2, 2.0


def iter_bfgs_points(evaluate: CostFunction, x: Real) -> Iterator[tuple[Real, float]]:
    """Yield `x` and then each iterate of BFGS on `evaluate`, with its cost. The variables' scale must be 1.

    The line search bisects for the weak Wolfe conditions (Lewis and Overton 2013). The iteration ends when
    that finds no decrease, as at a local minimum; the caller applies any other stopping rule.
    """
    cost, gradient = evaluate(x)
    scales = 1 / np.maximum(np.abs(gradient), 1)  # So that one steep variable does not freeze the others.
    inverse_hessian = np.diag(scales**2) * _FIRST_STEP / np.linalg.norm(scales * gradient)
    while math.isfinite(cost):
        yield x, cost
        checkpoint()
        direction = -inverse_hessian @ gradient
        if not (slope := gradient @ direction) < 0:
            return
        max_length = _MAX_STEP * (1 + np.linalg.norm(x)) / np.linalg.norm(direction)
        low, high, length, accepted = 0.0, math.inf, min(1.0, max_length), None
        for _ in range(_MAX_LINE_SEARCH_STEPS):
            trial_cost, trial_gradient = evaluate(x + length * direction)
            if trial_cost < cost + _DECREASE_RATIO * length * slope:
                low, accepted = length, (trial_cost, trial_gradient)
                if length >= max_length or trial_gradient @ direction > _CURVATURE_RATIO * slope:
                    break
            else:
                high = length
            length = min((low + high) / 2, 3 * length, max_length)
        if accepted is None:
            return
        step, change = low * direction, accepted[1] - gradient
        x, (cost, gradient) = x + step, accepted
        if (curvature := step @ change) > 0:
            product = inverse_hessian @ change / curvature
            update = np.outer(step, step * (1 + change @ product) / (2 * curvature) - product)
            inverse_hessian += update + update.T
