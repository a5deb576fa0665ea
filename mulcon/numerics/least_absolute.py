"""Nonlinear least absolute deviations within bounds, by iteratively reweighted least squares."""

from collections.abc import Callable

import numpy as np

from mulcon.numerics.arrays import Real
from mulcon.numerics.linear_algebra import solve_or_nan
from mulcon.progress import checkpoint

_MAX_ITERATIONS, _MAX_STALL_COUNT = 60, 3
#: Reweighting overstates the curvature, so a step that reduces the sum is tried at these multiples.
_STEP_FACTORS = (1, 2, 4, 8)
#: A residual is weighted as if it were at least this fraction of the mean one.
_RESIDUAL_FLOOR = 0.05


def minimize_absolute_residuals(
    compute_residuals: Callable[[Real], Real],
    compute_jacobian: Callable[[Real], Real],
    start: Real,
    bounds: tuple[Real, Real],
    rtol: float,
) -> Real:
    """Minimize the sum of the magnitudes of `compute_residuals` within `bounds`, from `start`.

    Each step is Levenberg and Marquardt's, for the squares weighted by the reciprocal magnitudes, so the
    variables must be scaled alike. It ends near a local minimum, when three steps in a row each reduce the
    sum by less than the fraction `rtol`.
    """
    x, residuals, damping, stall_count = start, compute_residuals(start), 0.3, 0
    for _ in range(_MAX_ITERATIONS):
        checkpoint()
        jacobian, cost = compute_jacobian(x), np.abs(residuals).sum()
        weighted = jacobian.T / (
            cost * np.maximum(np.abs(residuals), _RESIDUAL_FLOOR * cost / len(residuals))
        )
        gradient = weighted @ residuals
        is_free = np.where(gradient > 0, x > bounds[0], x < bounds[1])
        hessian = weighted @ jacobian * np.outer(is_free, is_free)
        step = -solve_or_nan(hessian + damping * np.eye(len(x)), (gradient * is_free)[:, None])[:, 0]
        origin, best_cost = x, cost
        for factor in _STEP_FACTORS:
            trial = np.clip(origin + factor * step, *bounds)
            if not (trial_cost := np.abs(trial_residuals := compute_residuals(trial)).sum()) < best_cost:
                break
            x, residuals, best_cost = trial, trial_residuals, trial_cost
        damping *= 10 if x is origin else 0.3
        stall_count = 0 if best_cost < (1 - rtol) * cost else stall_count + 1
        if stall_count == _MAX_STALL_COUNT:
            break
    return x
