"""Trust-region sequential quadratic programming with a second-order correction.

The solver minimizes Fletcher's exact penalty function, `cost + penalty * max(violations, 0)`. It therefore
needs no feasible start, and an infeasible problem ends at the least maximum violation. A trial point with
infinite cost only shrinks the trust region. SciPy's SLSQP takes several times as many evaluations on tuning
problems: its line search stalls at nonsmooth constraints, and it cannot reuse its Hessian between calls.

The cost may include the maximum of several smooth terms. Each step then minimizes a bound on all of them.
A point may supply a part of the Hessian, and BFGS then estimates only the rest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import daqp
import numpy as np

from mulcon.numerics.arrays import Real
from mulcon.progress import checkpoint

#: The weight of the maximum violation. It exceeds any multiplier, so a feasible problem ends feasible.
MAX_PENALTY = 300.0
#: Ratios of actual to predicted merit reduction at which a step is accepted, and at which the region grows.
_ACCEPT_RATIO, _EXPAND_RATIO = 0.05, 0.5
_MIN_RADIUS, _MIN_ITERATIONS = 1e-4, 12
#: The least factor by which one step scales the whole Hessian.
_MIN_HESSIAN_FACTOR = 0.6
#: An infeasible problem has converged when a step would remove less than this fraction of the violation.
_SLACK_TOLERANCE = 5e-3
#: Added to the Hessian's diagonal to keep the quadratic program well conditioned.
_REGULARIZATION = 1e-4
#: The curvature given to the bound on the cost's terms, which the quadratic program needs to be positive.
_BOUND_CURVATURE = 0.1
#: The error that a quadratic program may leave in a constraint.
_FEASIBILITY_TOLERANCE = 1e-9


class SqpPoint(Protocol):
    """The cost, the constraints `violations <= 0`, and their derivatives at one point."""

    @property
    def cost(self) -> float:
        """The value of the objective function."""

    @property
    def gradient(self) -> Real:
        """The derivative of the cost with respect to each variable."""

    @property
    def violations(self) -> Real:
        """The value of each constraint, which is positive if it is violated."""

    @property
    def jacobian(self) -> Real:
        """The derivatives of the constraints, as [constraint, variable]."""

    @property
    def compute_hessian(self) -> Callable[[Real], Real | float]:
        """Maps the rows' multipliers to the known, positive semidefinite part of the Lagrangian's Hessian."""


class _QpStep(NamedTuple):
    direction: Real
    #: The maximum violation of the linearized constraints after the step.
    slack: float
    #: The predicted change in the maximum of the cost's terms.
    peak_change: float
    multipliers: Real


class SqpSolver:
    """An SQP solver that keeps its BFGS estimate of the Hessian between calls of `minimize`."""

    def __init__(self, variable_count: int, term_count: int = 0) -> None:
        """Prepare to minimize over `variable_count` variables.

        The first `term_count` rows of each point's violations are not constraints, but terms whose maximum
        is part of its cost, each less that maximum. Its gradient is that of the rest of the cost.
        """
        self._term_count = term_count
        #: The Lagrangian's Hessian divided by `_scale`, so that it stays valid as the multipliers grow.
        self._hessian: Real = np.eye(variable_count)
        self._scale = 1.0
        #: Counts down over all calls of `minimize`, each of which still gets a few.
        self.remaining_iterations = math.inf
        self._known_hessian: Real | float = 0.0
        #: Those of the last accepted step. Empty before the first.
        self._multipliers: Real = np.zeros(0)

    def minimize[Point: SqpPoint](
        self,
        evaluate: Callable[[Real], Point],
        point: Point,
        lower: Real,
        upper: Real,
        tolerance: float,
        violation_tolerance: float = math.inf,
    ) -> tuple[Point, bool]:
        """Minimize `evaluate` from x = 0 within `lower` and `upper`. Return `(point, is_interior)`.

        `point` is `evaluate(0)`. The iteration ends when the predicted merit reduction is below `tolerance`,
        unless a step would remove a violation above `violation_tolerance`. It also ends, with `is_interior`
        false, when a variable reaches the widest bound.
        """
        x, max_extent, penalty = np.zeros(len(lower)), max(-lower.min(), upper.max()), 1.0
        radius, self._known_hessian = max_extent / 2, point.compute_hessian(self._multipliers)
        for _ in range(int(min(20 + 2 * len(x), max(self.remaining_iterations, _MIN_ITERATIONS)))):
            checkpoint()
            self.remaining_iterations -= 1
            box = np.maximum(lower - x, -radius), np.minimum(upper - x, radius)
            if radius < _MIN_RADIUS or (step := self._solve_step(point, point.violations, *box)) is None:
                break
            penalty = min(max(penalty / 2, 1 + 1.5 * self._sum_multipliers(step)), MAX_PENALTY)
            direction, length = step.direction, float(np.abs(step.direction).max())
            cost_change = direction @ (point.gradient + self._regularized_hessian @ direction / 2)
            predicted = penalty * (get_max_violation(point) - step.slack) - cost_change - step.peak_change
            is_short = length < 0.9 * max_extent / 2
            is_settled = is_short and (
                step.slack > violation_tolerance / 2 or get_max_violation(point) < violation_tolerance
            )
            if is_settled and predicted < tolerance + _SLACK_TOLERANCE * penalty * step.slack:
                break
            trial, merit = evaluate(x + direction), _compute_merit(point, penalty)
            self._update_hessian(point, trial, step)
            actual = merit - _compute_merit(trial, penalty)
            # The second-order correction shifts the constraints by their linearization error.
            is_curved = self._term_count > 1 or get_max_violation(trial) > step.slack
            needs_correction = -math.inf < actual < _EXPAND_RATIO * predicted and is_curved
            if needs_correction and (
                correction := self._solve_step(point, trial.violations - point.jacobian @ direction, *box)
            ):
                corrected = evaluate(x + correction.direction)
                if (reduction := merit - _compute_merit(corrected, penalty)) > actual:
                    direction, trial, actual = correction.direction, corrected, reduction
            if not actual > _ACCEPT_RATIO * max(predicted, 0):
                radius = min(length, radius) / 3
                continue
            x, point, self._multipliers = x + direction, trial, step.multipliers
            radius = max(radius, 2 * length) if actual > _EXPAND_RATIO * predicted else radius
            if np.abs(x).max() > 0.99 * max_extent:
                return point, False
            self._known_hessian = point.compute_hessian(self._multipliers)
        return point, True

    @property
    def _regularized_hessian(self) -> Real:
        """The known Hessian plus the scaled BFGS estimate, with a small multiple of the identity added."""
        estimate = self._hessian + _REGULARIZATION * np.eye(len(self._hessian))
        return self._known_hessian + self._scale * estimate

    def _solve_step(self, point: SqpPoint, violations: Real, lower: Real, upper: Real) -> _QpStep | None:
        """Minimize the quadratic model at `point` within `lower` and `upper`, or return None on failure.

        One further variable relaxes all the linearized `violations` equally, and one bounds the cost's terms.
        """
        count, is_term = len(lower), np.arange(len(violations)) < self._term_count
        reaches = np.abs(point.jacobian) @ np.maximum(-lower, upper)
        min_peak = (violations - reaches)[is_term].max(initial=-math.inf)
        rows = np.flatnonzero(violations + reaches >= np.where(is_term, min_peak, 0))
        hessian = np.diag(np.append(np.zeros(count), [MAX_PENALTY / 10, _BOUND_CURVATURE]))
        hessian[:count, :count] = self._regularized_hessian
        linearized = np.column_stack([point.jacobian[rows], is_term[rows] - 1.0, -1.0 * is_term[rows]])
        solution = solve_quadratic_program(
            hessian,
            np.append(point.gradient, [MAX_PENALTY, float(self._term_count > 0)]),
            linearized,
            -violations[rows],
            np.append(lower, [0, -np.inf]),
            np.append(upper, [np.inf, np.inf]),
        )
        if solution is None:
            return None
        x, multipliers = solution[0], np.zeros(len(violations))
        multipliers[rows] = solution[1]
        return _QpStep(np.clip(x[:count], lower, upper), max(float(x[count]), 0), float(x[-1]), multipliers)

    def _sum_multipliers(self, step: _QpStep) -> float:
        """Return the sum of the constraints' multipliers in `step`."""
        return float(step.multipliers[self._term_count :].sum())

    def _update_hessian(self, point: SqpPoint, trial: SqpPoint, step: _QpStep) -> None:
        """Apply Powell's damped BFGS update for `step` from `point` to `trial`.

        An overestimated Hessian is first scaled down (Al-Baali 1998). BFGS corrects that slowly, and the
        short steps meanwhile look like convergence.
        """
        direction, self._scale = step.direction, 1 + self._sum_multipliers(step)
        expected = self._hessian @ direction
        if not math.isfinite(trial.cost) or not (curvature := direction @ expected) > 0:
            return
        change = trial.gradient - point.gradient + step.multipliers @ (trial.jacobian - point.jacobian)
        known = np.dot(self._known_hessian, direction)
        change = (change - known) / self._scale
        measured = direction @ change
        factor = min(max(measured / curvature, _MIN_HESSIAN_FACTOR), 1)
        self._hessian, expected, curvature = factor * self._hessian, factor * expected, factor * curvature
        damping = 1.0 if measured > 0.2 * curvature else 0.8 * curvature / (curvature - measured)
        change = damping * change + (1 - damping) * expected
        self._hessian += (
            np.outer(change, change) / (direction @ change) - np.outer(expected, expected) / curvature
        )


def solve_quadratic_program(
    hessian: Real, gradient: Real, matrix: Real, bounds: Real, lower: Real, upper: Real
) -> tuple[Real, Real] | None:
    """Minimize `gradient @ x + x @ hessian @ x / 2` for `matrix @ x <= bounds`, within `lower` and `upper`.

    Return x and the multipliers of the rows of `matrix`, or None if round-off or non-finite data prevent a
    solution. The solver is DAQP, since importing SciPy's optimizers takes longer than most searches.
    """
    maxima, minima = np.append(upper, bounds), np.append(lower, np.full(len(bounds), -np.inf))
    x, _, status, details = daqp.solve(
        hessian, gradient, np.ascontiguousarray(matrix), maxima, minima, primal_tol=_FEASIBILITY_TOLERANCE
    )
    return (x, np.maximum(details["lam"][len(x) :], 0)) if status > 0 and np.isfinite(x).all() else None


def compute_minimax_multipliers(jacobian: Real) -> Real:
    """Return non-negative weights, summing to about 1, with which the rows of `jacobian` best cancel."""
    # They are the multipliers of the steepest descent of the maximum, whose last variable bounds the slopes.
    count, size = jacobian.shape
    matrix, limits = np.column_stack([jacobian, -np.ones(count)]), np.full(size + 1, np.inf)
    identity = np.eye(size + 1)
    solution = solve_quadratic_program(identity, identity[-1], matrix, np.zeros(count), -limits, limits)
    return solution[1] if solution else np.full(count, 1 / count)


def get_max_violation(point: SqpPoint) -> float:
    """Return the greatest constraint violation at `point`, or zero if it is feasible."""
    return float(point.violations.max(initial=0))


def _compute_merit(point: SqpPoint, penalty: float) -> float:
    """Return the cost at `point` plus `penalty` times its greatest constraint violation."""
    return point.cost + penalty * get_max_violation(point)
