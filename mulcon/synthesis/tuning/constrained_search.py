"""Minimization of an objective subject to constraints on every plant, by multistart SQP.

Each run proceeds in stages, with new grids and a new scaling of the parameters for each. The optimum is
local, so several starts are tried. The best is then verified by measuring every constraint independently.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress, islice
from typing import NamedTuple

import numpy as np

from mulcon.model.plant import Plant
from mulcon.numerics.arrays import Indices, Real
from mulcon.numerics.sqp import MAX_PENALTY, SqpSolver, compute_minimax_multipliers, get_max_violation
from mulcon.progress import checkpoint
from mulcon.synthesis.tuning.constraints import (
    ACTIVE_TOLERANCE,
    Constraint,
    ConstraintRows,
    measure_constraints,
)
from mulcon.synthesis.tuning.evaluation import TuningGrid
from mulcon.synthesis.tuning.grids import GridFactory
from mulcon.synthesis.tuning.objectives import PeakCost, TuningObjective, evaluate_shaping_cost
from mulcon.synthesis.tuning.structures import ControllerStructure
from mulcon.synthesis.tuning.trust_region import build_trust_region

#: When runs are compared, a violation this small is penalized only by about the cost of removing it.
_SMALL_VIOLATION, _SMALL_VIOLATION_PENALTY = 0.01, 15.0
#: A violation that no finer grid will remove.
_INFEASIBLE_VIOLATION = 0.02
#: A violation beside which the error of the coarsest grid is negligible.
_LARGE_VIOLATION = 0.1
#: For two loops, the cost reduction below which a stage ends, during the search and during verification.
_SEARCH_TOLERANCE, _VERIFICATION_TOLERANCE = 1e-3, 1e-4
#: The factor on that reduction for a cost that is still strongly smoothed.
_SMOOTHED_TOLERANCE_FACTOR = 5
#: The factor on it for linear parameters, if constraints supply the curvature of their long valleys.
_CURVATURE_TOLERANCE_FACTOR = 5
#: For a coarse run: that reduction for each tuned loop, and its fraction of the budget.
_COARSE_TOLERANCE, _COARSE_BUDGET_SCALE = 0.01, 0.15
#: A later run is preferred only if its merit is lower by this much, so that round-off does not decide.
_LATER_RUN_PENALTY = 0.002
#: A start with a smaller violation is used without reducing its gains.
_USABLE_START_VIOLATION = 0.25
#: A stage that reduces the merit by more than this is followed by another, with new grids and scaling.
_RESTAGE_REDUCTION = 0.05
_TRUST_RADIUS, _MAX_STAGES, _MAX_STARTS, _MAX_START_ATTEMPTS = 1.5, 24, 5, 15
#: A coarse search gives up sooner: automatic design runs a dozen on a plant that is hard to stabilize.
_COARSE_START_ATTEMPTS = 5
#: Factors on the gains of a start, to bring it nearer to feasibility.
_REDUCING_FACTORS = (1, 0.4, 0.15, 0.05, 0.01)
#: Factors on the gains of a start, to stabilize several unstable plants.
_NEARBY_FACTORS = [1.12**exponent for size in range(1, 8) for exponent in (-size, size)]
#: For two loops, in the units of `ConstrainedSearch._effort`. No run starts that is likely to exceed it.
_BASE_BUDGET = 8e5
#: A descent that is feasible continues to this multiple of the budget.
_FEASIBLE_BUDGET_FACTOR = 3
#: The iterations of a verification, after which further rounds only restore feasibility.
_MAX_VERIFICATION_ITERATIONS = 40
#: The effort of a Hessian and its quadratic program, for each parameter.
_HESSIAN_COST = 200.0
#: A constraint's Hessian takes that effort from this many loops, and less for fewer.
_FULL_HESSIAN_SIZE = 4
#: A plant's share of the Hessian falls by a factor of e for each such amount by which its cost is lower.
_PEAK_SHARE_SCALE = 0.05
#: For each verification round, the subdivisions of the grid and the back-off from the bounds.
_VERIFICATION_ROUNDS = ((2, 1e-4), (2, 2e-4), (3, 5e-4), (3, 2e-3), (5, 6e-3), (5, 2e-2))
#: The first round of a brief search.
_BRIEF_ROUND = (1, 2e-3)


class _SearchPoint(NamedTuple):
    parameters: Real
    #: Infinite if the loop is unstable with any plant.
    cost: float
    gradient: Real
    #: Any terms of a minimax objective, less their maximum; then the rows of the constraints.
    violations: Real
    jacobian: Real
    #: For each constraint row, the flat index of its source in a [plant, constraint] table.
    row_sources: Indices
    #: For each plant, the frequencies of the active rows.
    active_frequencies: list[Real]
    #: Maps a multiplier for each row to the known part of the Hessian of the Lagrangian.
    compute_hessian: Callable[[Real], Real]
    #: Whether any constraint contributes to that.
    has_curved_rows: bool

    @property
    def is_stable(self) -> bool:
        """Whether the closed loop is stable at this point, which a finite cost indicates."""
        return math.isfinite(self.cost)

    @property
    def term_count(self) -> int:
        """The number of leading rows that belong to the objective."""
        return len(self.violations) - len(self.row_sources)

    @property
    def max_violation(self) -> float:
        """The greatest constraint violation, or zero if the point is feasible."""
        return get_max_violation(self)

    @property
    def merit(self) -> float:
        """The cost plus a penalty on the greatest constraint violation. Lower is better."""
        small = min(self.max_violation, _SMALL_VIOLATION)
        return self.cost + _SMALL_VIOLATION_PENALTY * small + MAX_PENALTY * (self.max_violation - small)

    def change_basis(self, basis: Real) -> _SearchPoint:
        """Return this point with its derivatives by the coordinates in `basis`."""
        return self._replace(
            gradient=self.gradient @ basis,
            jacobian=self.jacobian @ basis,
            compute_hessian=lambda multipliers: basis.T @ self.compute_hessian(multipliers) @ basis,
        )


class SearchRun(NamedTuple):
    """A descent from one start. It is not verified."""

    points: list[_SearchPoint]
    solver: SqpSolver
    #: Its position among the starts, from 1.
    number: int

    @property
    def end(self) -> _SearchPoint:
        """The last point of the descent."""
        return self.points[-1]


class ConstrainedSolution(NamedTuple):
    #: The parameters from the start to the end. Empty without a stable start.
    path: list[Real]
    #: If the problem is infeasible, the constraints that conflict.
    conflict: tuple[Constraint, ...] = ()


class ConstrainedSearch:
    """Minimizes an objective on the first plant, subject to stability and constraints on all plants."""

    def __init__(
        self,
        plants: Sequence[Plant],
        structure: ControllerStructure,
        constraints: Sequence[Constraint],
        objective: TuningObjective,
        back_off: float = 0.0,
    ) -> None:
        """Set up the problem, with every constraint tightened by the violation `back_off`."""
        self._structure, self._constraints, self._objective = structure, constraints, objective
        self._plants: list[Plant] = []
        #: Each stage begins at one of the last few points of the stage before.
        self._recent_points: deque[tuple[object, _SearchPoint]] = deque(maxlen=4)
        self._factories: list[GridFactory] = []
        self.add_plants(plants, back_off)
        #: The approximate work of the present search in microseconds, for deterministic budgets.
        self._effort = 0.0

    def add_plants(self, plants: Sequence[Plant], back_off: float = 0.0) -> None:
        """Impose the constraints on `plants` too, from now on tightened by the violation `back_off`."""
        min_magnitude = min(
            [self._objective.min_locus_magnitude, *(limit.min_locus_magnitude for limit in self._constraints)]
        )
        self._plants += plants
        limits = [*self._constraints, *self._objective.list_limits()]
        self._factories += [GridFactory(plant, self._structure, min_magnitude, limits) for plant in plants]
        self._back_off = back_off
        #: Added to the violations, indexed [plant, constraint], to correct for the grids' measured error.
        self._offsets = np.full((len(self._plants), len(self._constraints)), back_off)

    def solve(self, budget_scale: float, first_start: Real | None = None) -> ConstrainedSolution:
        """Return the best verified solution of `explore`, for `budget_scale` and `first_start`."""
        return self.verify(self.explore(budget_scale, first_start), is_brief=budget_scale < 1)

    def explore(
        self, budget_scale: float, first_start: Real | None = None, *, is_coarse: bool = False
    ) -> list[SearchRun]:
        """Return unverified runs, best first, from several starting points, beginning with any `first_start`.

        `budget_scale` scales the number of starts and the effort allowed. With `is_coarse`, a run is only
        accurate enough to be ranked against other problems.
        """
        runs, self._effort = list[SearchRun](), 0.0
        starts = self._iter_stable_starts(
            first_start, _COARSE_START_ATTEMPTS if is_coarse else _MAX_START_ATTEMPTS
        )
        max_count = max(1, round(budget_scale * _MAX_STARTS))
        for start in islice(starts, min(max_count, self._structure.budget.max_run_count or max_count)):
            solver, number = SqpSolver(len(start.parameters), start.term_count), len(runs) + 1
            solver.remaining_iterations = self._structure.budget.max_iteration_count
            runs.append(SearchRun(self._descend(start, solver, number, is_coarse), solver, number))
            # A cost is a logarithm, so only differences are independent of the plant's units.
            runs.sort(key=lambda run: run.end.merit + _LATER_RUN_PENALTY * run.number)
            best, *others = (run.end for run in runs)
            tie = _SMALL_VIOLATION * (1 + MAX_PENALTY * best.max_violation)
            budget = budget_scale * self._get_budget(best)
            # A minimax cost has so many local minima that two runs often agree on a poor one.
            is_conclusive = not best.term_count or self._effort > budget / 2
            is_reproduced = is_conclusive and others and others[0].merit - best.merit < tie
            is_over_budget = self._effort * (1 + 1 / len(runs)) > budget
            if is_reproduced or (is_over_budget and len(runs) >= self._structure.budget.min_run_count):
                break
        return runs

    def verify(self, runs: Sequence[SearchRun], is_brief: bool) -> ConstrainedSolution:
        """Return the first of `runs` that is measured as stable, refined less closely if `is_brief`."""
        for points, solver, _ in runs:
            if solution := self._verify_solution(points[-1], solver, is_brief):
                return solution._replace(path=[point.parameters for point in points] + solution.path)
        return ConstrainedSolution([])

    def select_grid(self, plant_index: int, parameters: Real) -> TuningGrid:
        """Return the grid on which the plant with `plant_index` is evaluated near `parameters`."""
        return self._factories[plant_index].select_grid(parameters)

    def _get_budget(self, best: _SearchPoint) -> float:
        """Return the effort allowed, which is greater for more loops and while `best` is infeasible."""
        loop_count = float(np.clip(len(self._structure.loops), 2, 4))
        return _BASE_BUDGET * (loop_count / 2) ** 2 * (2 if best.max_violation > _SMALL_VIOLATION else 1)

    def _iter_stable_starts(self, first_start: Real | None, count: int) -> Iterator[_SearchPoint]:
        """Yield `first_start` and then `count` of the structure's starts, rescaled; skip unstable ones."""
        for start in chain([first_start], islice(self._structure.iter_starts(), count)):
            if start is not None and (point := self._reduce_gains(start) or self._find_stable_scale(start)):
                yield point

    def _reduce_gains(self, start: Real) -> _SearchPoint | None:
        """Reduce the gains of `start` while that reduces the violation. Return None if none are stable."""
        best = None
        for factor in _REDUCING_FACTORS:
            point = self._evaluate_scaled(start, factor)
            if best and not (point.is_stable and point.max_violation < 0.8 * best.max_violation):
                break
            best = point if point.is_stable else None
            if best and best.max_violation < _USABLE_START_VIOLATION:
                break
        return best

    def _find_stable_scale(self, start: Real) -> _SearchPoint | None:
        """Scale `start` into the narrow range of gains that stabilizes several unstable plants, if any."""
        if len(self._plants) == 1 or not any(plant.g.poles.is_unstable.any() for plant in self._plants):
            return None
        points = (self._evaluate_scaled(start, factor) for factor in _NEARBY_FACTORS)
        return next((point for point in points if point.is_stable), None)

    def _evaluate_scaled(self, start: Real, factor: float) -> _SearchPoint:
        """Return the cost and constraints for the parameters `start` with all gains scaled by `factor`."""
        parameters = self._structure.scale_gains(start, factor)
        return self._evaluate(parameters, self._select_grids(parameters), self._objective.norm_orders[0])

    def _descend(
        self, start: _SearchPoint, solver: SqpSolver, run_number: int, is_coarse: bool
    ) -> list[_SearchPoint]:
        """Run stages from `start` until one ends at a minimum for the objective's highest norm order."""
        points, norm_orders, radius = [start], list(self._objective.norm_orders), _TRUST_RADIUS
        # Linear parameters come in large numbers, and leave long, nearly flat valleys.
        tolerance = self._get_tolerance(start, is_tight=not self._structure.is_logarithmic.all())
        tolerance = _COARSE_TOLERANCE * len(self._structure.loops) if is_coarse else tolerance
        budget_scale = len(self._plants) * (_COARSE_BUDGET_SCALE if is_coarse else 1)
        for stage in range(_MAX_STAGES):
            checkpoint(f"tuning: start {run_number}, stage {stage + 1}")
            center = points[-1].parameters
            factor = _SMOOTHED_TOLERANCE_FACTOR if len(norm_orders) > 1 else 1
            before, after, is_minimum = self._run_stage(
                solver, center, self._select_grids(center), radius, norm_orders[0], factor * tolerance
            )
            if not after.is_stable:  # A denser grid shows that the previous stage ended unstable.
                points, radius = points[: max(len(points) - 1, 1)], radius / 3
                continue
            points.append(after)
            scale = 1 + MAX_PENALTY * max(after.max_violation - _SMALL_VIOLATION, 0)
            is_infeasible = min(before.max_violation, after.max_violation) > _INFEASIBLE_VIOLATION
            has_converged = is_minimum and (before.merit - after.merit) / scale < _RESTAGE_REDUCTION
            budget = (
                budget_scale * self._get_budget(after) * (1 if is_infeasible else _FEASIBLE_BUDGET_FACTOR)
            )
            if solver.remaining_iterations <= 0:
                break
            if is_minimum and len(norm_orders) > 1:
                norm_orders.pop(0)
            elif has_converged or self._effort > budget:
                break
        return points

    def _get_tolerance(self, point: _SearchPoint, *, is_tight: bool) -> float:
        """Return the cost reduction below which a stage from `point` ends.

        A cost that is a sum over the loops grows with their number, and so does its quadrature noise.
        """
        factor = 1.0 if point.term_count else max(len(self._structure.loops) / 2, 1)
        tolerance = factor * (min(factor, 10) * _VERIFICATION_TOLERANCE if is_tight else _SEARCH_TOLERANCE)
        is_valley_modelled = point.has_curved_rows and not self._structure.is_logarithmic.all()
        return tolerance * (_CURVATURE_TOLERANCE_FACTOR if is_valley_modelled else 1)

    def _verify_solution(
        self, point: _SearchPoint, solver: SqpSolver, is_brief: bool
    ) -> ConstrainedSolution | None:
        """Refine `point` until its measured constraints hold. Return None if it is measured as unstable.

        Each round refines the grids around the active constraints, and offsets each violated constraint by
        the difference between its measured value and the grid's.
        """
        constraints, norm_order, solution = self._constraints, self._objective.norm_orders[-1], None
        tolerances = [
            math.inf if constraint.is_implied else constraint.tolerance for constraint in constraints
        ]
        violated_frequencies = [list[float]() for _ in self._plants]
        self._offsets[:] = self._back_off
        was_feasible = point.max_violation <= _INFEASIBLE_VIOLATION
        if not was_feasible:  # Constraints outside the conflict are not relaxed.
            conflict = self._find_conflict(point)
            self._offsets[:, [constraint not in conflict for constraint in constraints]] = point.max_violation
        solver.remaining_iterations = min(solver.remaining_iterations, _MAX_VERIFICATION_ITERATIONS)
        rounds = (_BRIEF_ROUND, *_VERIFICATION_ROUNDS[1:]) if is_brief else _VERIFICATION_ROUNDS
        for index, (subdivisions, back_off) in enumerate(rounds):
            checkpoint("tuning: checking the limits")
            is_coarse = not index and (is_brief or point.max_violation > _LARGE_VIOLATION)
            grids = self._select_grids(point.parameters, 1 if is_coarse else subdivisions)
            grids = [
                factory.refine_grid(grid, np.append(binding, violated))
                for factory, grid, binding, violated in zip(
                    self._factories, grids, point.active_frequencies, violated_frequencies
                )
            ]
            tolerance = self._get_tolerance(point, is_tight=not is_coarse)
            if index and solver.remaining_iterations <= 0:
                tolerance = _RESTAGE_REDUCTION
            self._offsets += back_off
            _, point, is_minimum = self._run_stage(
                solver, point.parameters, grids, _TRUST_RADIUS / 3, norm_order, tolerance, back_off / 2
            )
            self._offsets -= back_off
            design = self._structure.build_design(point.parameters)
            results = [
                measure_constraints(replace(design, plant=plant), constraints) for plant in self._plants
            ]
            if len(measured := [row for row in results if row is not None]) < len(results):
                continue
            violations = np.array([[measurement.violation for measurement in row] for row in measured])
            if not (is_violated := violations > tolerances).any():
                return ConstrainedSolution([point.parameters])
            solution = ConstrainedSolution([point.parameters], self._find_conflict(point))
            # A stage that stopped at the edge of its trust region has not yet tried to become feasible.
            is_final = is_minimum or not was_feasible
            if is_final and point.max_violation > _INFEASIBLE_VIOLATION / (4 if index > 1 else 1):
                break
            on_grid = np.full(violations.size, -np.inf)
            np.maximum.at(on_grid, point.row_sources, point.violations[point.term_count :] - back_off)
            grid_errors = np.clip(violations - on_grid.reshape(violations.shape), 0, violations)
            self._offsets += np.where(is_violated, grid_errors, 0)
            for frequencies, row in zip(violated_frequencies, measured):
                frequencies += [frequency for _, violation, frequency in row if frequency and violation > 0]
        return solution

    def _find_conflict(self, point: _SearchPoint) -> tuple[Constraint, ...]:
        """Return the constraints with nonzero Lagrange multipliers in the least violation, at `point`."""
        threshold = point.max_violation - ACTIVE_TOLERANCE * (1 + point.max_violation)
        if not len(active := np.flatnonzero(point.violations[point.term_count :] > threshold)):
            return ()
        jacobian, count = point.jacobian[point.term_count + active], len(self._constraints)
        multipliers = compute_minimax_multipliers(jacobian)
        totals = np.bincount(point.row_sources[active] % count, multipliers, count)
        return tuple(compress(self._constraints, totals > ACTIVE_TOLERANCE * totals.sum()))

    def _run_stage(
        self,
        solver: SqpSolver,
        center: Real,
        grids: list[TuningGrid],
        radius: float,
        norm_order: float,
        *tolerances: float,
    ) -> tuple[_SearchPoint, _SearchPoint, bool]:
        """Minimize within `radius` of `center` on `grids`. Return `(start, end, is_minimum)`.

        `tolerances` are those of `SqpSolver.minimize`.
        """
        structure, start = self._structure, self._evaluate(center, grids, norm_order)
        if not start.is_stable:
            return start, start, True
        basis, lower, upper = build_trust_region(structure, center, grids[0], radius)

        def evaluate_step(step: Real) -> _SearchPoint:
            """Return the cost and constraints after `step` from the center, in the trust region's basis."""
            parameters = structure.apply_step(center, basis @ step)
            return self._evaluate(parameters, grids, norm_order).change_basis(basis)

        return start, *solver.minimize(evaluate_step, start.change_basis(basis), lower, upper, *tolerances)

    def _select_grids(self, parameters: Real, subdivisions: int = 1) -> list[TuningGrid]:
        """Return each plant's frequency grid for `parameters`, with `subdivisions` per interval."""
        return [factory.select_grid(parameters, subdivisions) for factory in self._factories]

    def _evaluate(self, parameters: Real, grids: list[TuningGrid], norm_order: float) -> _SearchPoint:
        """Return `_compute_point` for `parameters`, `grids` and `norm_order`, unless it is a recent one."""
        key = parameters.tobytes(), grids, norm_order, self._offsets.tobytes()
        if (point := next((point for other, point in self._recent_points if other == key), None)) is None:
            self._recent_points.append((key, point := self._compute_point(parameters, grids, norm_order)))
        return point

    def _compute_point(self, parameters: Real, grids: list[TuningGrid], norm_order: float) -> _SearchPoint:
        """Return the cost and all constraint rows for `parameters`, on one of `grids` for each plant."""
        trials = [self._structure.close_loop(parameters, grid, norm_order) for grid in grids]
        constraint_effort = sum(constraint.evaluation_cost for constraint in self._constraints)
        self._effort += sum(len(grid.w) * (2 + grid.design.size**2 / 2) + constraint_effort for grid in grids)
        cost, gradient = self._objective.evaluate(trials[0])
        extra_cost, extra_gradient = evaluate_shaping_cost(trials[0], self._structure.shaped_loops)
        by_plant = [[constraint.evaluate(trial) for constraint in self._constraints] for trial in trials]
        row_counts = [len(rows.violations) for rows in chain.from_iterable(by_plant)]
        row_sources = np.repeat(np.arange(len(row_counts)), row_counts)
        counted = trials if self._objective.limit_class else trials[:1]
        peaks = [peak for trial in counted if (peak := self._objective.evaluate_peak(trial))]
        curved_count = sum(rows.compute_hessian is not None for rows in by_plant[0])
        share = min(grids[0].design.size / _FULL_HESSIAN_SIZE, 1) ** 2
        self._effort += _HESSIAN_COST * (len(peaks) + share * curved_count) * len(parameters)
        extra_cost += (highest := max((peak.cost for peak in peaks), default=0.0))
        terms = ConstraintRows(
            np.array([peak.cost - highest for peak in peaks]),
            np.reshape([peak.gradient for peak in peaks], (-1, len(parameters))),
        )
        peak_frequencies = np.concatenate([[], *(peak.active_frequencies for peak in peaks)])
        by_plant = [[terms, *by_plant[0]], *by_plant[1:]]
        is_stable = math.isfinite(cost + extra_cost) and all(trial.is_stable for trial in trials)
        row_groups = list(chain.from_iterable(by_plant))
        offsets = np.append(np.zeros(len(terms.violations)), self._offsets.ravel()[row_sources])

        def compute_hessian(multipliers: Real) -> Real:
            """Return the known curvature of the objective, and of the constraints with `multipliers`."""
            hessian = np.zeros((len(parameters),) * 2) + self._objective.compute_hessian(trials[0])
            hessian += _average_hessians(peaks, terms.violations) if peaks else 0
            start = 0
            for rows in row_groups:
                weights = multipliers[start : (start := start + len(rows.violations))]
                if rows.compute_hessian and weights.any():
                    hessian += rows.compute_hessian(weights)
            return _replace_nonfinite(hessian, 0)

        return _SearchPoint(
            parameters,
            cost + extra_cost if is_stable else math.inf,
            _replace_nonfinite(gradient + extra_gradient, 0),
            _replace_nonfinite(np.concatenate([rows.violations for rows in row_groups]), -1) + offsets,
            _replace_nonfinite(np.vstack([rows.jacobian for rows in row_groups]), 0),
            row_sources,
            [
                np.concatenate([peak_frequencies, *(rows.active_frequencies for rows in plant_rows)])
                for plant_rows in by_plant
            ],
            compute_hessian,
            curved_count > 0,
        )


def _average_hessians(peaks: Sequence[PeakCost], deficits: Real) -> Real:
    """Return the mean Hessian of those `peaks` that are near the highest, from which they are `deficits`."""
    shares = np.exp(deficits / _PEAK_SHARE_SCALE)
    hessians = [share * peak.compute_hessian() for share, peak in zip(shares, peaks) if share > 0.01]
    return np.asarray(np.sum(hessians, axis=0) / shares.sum())


def _replace_nonfinite(values: Real, replacement: float) -> Real:
    """Return `values` with `replacement` in place of each NaN or infinity."""
    return np.where(np.isfinite(values), values, replacement)
