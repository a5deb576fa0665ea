"""Tuning diagonal controllers to exact margins and crossovers, by multistart Levenberg-Marquardt.

With gains alone, this is Jensen's simultaneous tuning (his section 4.4). With time constants, a loop can
often meet its two targets in several ways, and few combinations solve all loops together. Those lie far
apart, so the starts are then widely scattered.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.model.design import DesignState
from mulcon.model.settings import LoopSpecification, MarginTarget
from mulcon.numerics.arrays import Real
from mulcon.numerics.levenberg_marquardt import LevenbergMarquardt, LocalMinima
from mulcon.progress import checkpoint
from mulcon.synthesis.tuning.constraints import EXACT_TOLERANCE, Constraint
from mulcon.synthesis.tuning.diagonal import DiagonalForms
from mulcon.synthesis.tuning.margin_equations import MarginEquations, MarginIterate
from mulcon.synthesis.tuning.sampled_loci import FINE_DENSITY
from mulcon.synthesis.tuning.stable_gains import StableGainSearch, iter_gains_with_other_signs

type MarginPath = list[MarginIterate]

#: Errors on sampled loci: one that is worth measuring, and one that may be due to the grid alone.
_CONVERGED_ERROR, _GRID_ERROR = 1e-4, 0.025
#: The effort of finding a stable start with new time constants.
_START_EFFORT = 2e4
#: With time constants, this many starts are run directly. Later ones are scanned, and use relative errors.
_DIRECT_START_COUNT = 3
#: A phase margin, in degrees, below which the loci turn too sharply for the coarse grid.
_RESONANT_PHASE_MARGIN = 8.0
#: The grid densities for such loci, and after the budget is spent. A denser grid leaves time for fewer runs.
_RESONANT_DENSITY, _EXTENSION_DENSITY = 2, 3
#: Recombination begins with this many local minima, and draws this many mixtures for each start.
_MIN_RECOMBINED_MINIMA, _RECOMBINATION_ATTEMPTS = 6, 8
#: A mixture is new if a gain differs from that of each known minimum by this much, as a logarithm.
_NEW_GAIN_DISTANCE = 0.7
#: Other signs are tried once this fraction of the budget has brought no run within this error.
_SIGN_CHANGE_FRACTION, _SIGN_CHANGE_ERROR = 0.3, 0.4
#: Below the first `ti wc`, a PI controller is almost pure integral; above the second, almost pure P.
MIN_RESET_RATIO, MAX_RESET_RATIO = 0.15, 50.0


class _Budget(NamedTuple):
    """The effort allowed to a search. It grows as the error falls, so only a hopeless search ends early."""

    #: In the units of `LociSampler.effort`.
    base: float
    #: Below this error the budget grows in inverse proportion, up to `max_growth` times.
    promising_error: float
    max_growth: float
    #: Crossings can hide on the coarse grid, so a search continues on a denser one to this multiple.
    extension: float = 1


class ExactMarginSearch:
    """Runs on sampled loci, which are cheap. The end of every path that it returns has been measured."""

    def __init__(
        self,
        forms: DiagonalForms,
        constraints: Sequence[Constraint],
        relax: float,
        budget_scale: float,
    ) -> None:
        self._forms, self._relax, self._budget_scale = forms, relax, budget_scale
        self._equations = equations = MarginEquations(forms, constraints)
        self._minima = LocalMinima[MarginIterate]()
        loop_count = len(forms.loops)
        if equations.is_gain_only:
            self._budget = _Budget(4.5e5 * min(loop_count, 6), 0.4, 4)
        else:
            self._budget = _Budget(8e5 if loop_count <= 2 else 6.4e6, 0.15, 2.5, 2 if loop_count < 5 else 5)
        self._min_phase_margin = min(bounds.get("pm", 180) for bounds in equations.bounds.values())
        # A full step squares the error, so the last one can be left to the measurement.
        self._coarse = LevenbergMarquardt(equations.estimate, _CONVERGED_ERROR if relax == 1 else 1e-7, relax)
        fine = partial(equations.estimate, density=FINE_DENSITY, relative=not equations.is_gain_only)
        self._fine = LevenbergMarquardt(fine, 1e-7, relax)
        tolerance = 1e-6 * min(math.radians(self._min_phase_margin), 1)
        self._exact = LevenbergMarquardt(equations.measure, tolerance, relax)
        initial = forms.initial_parameters
        self._initial = None if initial is None else equations.measure(initial)

    def step_once(self) -> MarginPath:
        """Return the path of one step, or only its start if that meets the targets or cannot be improved."""
        start = self._initial or next(filter(None, map(self._equations.measure, self._iter_starts())), None)
        if start is None or self._meets_targets(start):
            return [start] if start else []
        if estimate := self._equations.estimate(start.parameters):
            path = self._coarse.step_once(estimate)
            if len(path) > 1 and (end := self._equations.measure(path[1].parameters)):
                return [start, end]
        return self._exact.step_once(start)

    def solve(self) -> MarginPath:
        """Return the first path that meets the targets, else the nearest; empty without a stable start."""
        if self._initial and self._initial.error <= self._exact.tolerance:
            return [self._initial]
        slow_solution: MarginPath = []
        for path in self._iter_runs():
            if solution := self._verify_solution(path):
                ratios = compute_reset_ratios(self._forms.structure.build_design(solution[-1].parameters))
                if min(ratios.values(), default=1) >= MIN_RESET_RATIO:
                    return solution
                # A much faster solution is often near, so the search continues briefly.
                slow_solution, self._budget_scale = slow_solution or solution, min(self._budget_scale, 0.1)
            self._minima.add(path)
        return slow_solution or self._find_nearest_path()

    @cached_property
    def _rng(self) -> np.random.Generator:
        """The seeded generator of further starts. Most searches need none, nor its import."""
        return np.random.default_rng(0)

    @property
    def _spent_fraction(self) -> float:
        """The effort so far, as a fraction of the present budget."""
        base, promising_error, max_growth, _ = self._budget
        growth = np.clip(promising_error / max(self._minima.min_error, 1e-9), 1, max_growth)
        allowed = self._budget_scale * base * growth / self._relax
        return float(self._equations.sampler.effort / allowed) if allowed else math.inf

    def _iter_runs(self) -> Iterator[MarginPath]:
        """Yield a run from the present parameters, and then from each start until the budget is spent."""
        equations = self._equations
        if self._initial:
            start = equations.estimate(self._initial.parameters)
            yield self._coarse.run(start) if start else self._exact.run(self._initial)
        for index, parameters in enumerate(self._iter_starts(), bool(self._initial)):
            if equations.is_gain_only or index < _DIRECT_START_COUNT:
                if start := equations.estimate(parameters):
                    yield self._coarse.run(start)
                continue
            density = _RESONANT_DENSITY if self._min_phase_margin < _RESONANT_PHASE_MARGIN else 1
            density = _EXTENSION_DENSITY if self._spent_fraction > 1 else density
            estimate = partial(equations.estimate, density=density, relative=True)
            if index % 2 == 0 and (recombined := self._recombine_minima(density)) is not None:
                parameters = recombined
            elif index % 4:
                parameters = self._scan_loops(parameters, density)
            if start := estimate(parameters):
                path = LevenbergMarquardt(estimate, 10 * _CONVERGED_ERROR, self._relax).run(start)
                if end := equations.estimate(path[-1].parameters, density):
                    yield [*path[:-1], end]

    def _iter_starts(self) -> Iterator[Real]:
        """Yield starting parameters until the budget is spent. The first attempt is always made."""
        attempts = self._iter_gain_starts() if self._equations.is_gain_only else self._iter_dynamic_starts()
        for number, start in enumerate(attempts, 1):
            checkpoint(f"tuning: start {number}")
            if start is not None:
                yield start
            if self._spent_fraction > (self._budget.extension if self._budget_scale >= 1 else 1):
                return

    def _iter_gain_starts(self) -> Iterator[Real | None]:
        """Yield new stable gains and, after the first few, perturbations of promising ends in between."""
        forms = self._forms
        search = StableGainSearch(self._equations.sampler, forms.start_targets, forms.keeps_sign)
        for index, loci in enumerate(search.iter_attempts()):
            yield loci.gains[forms.loops] if loci else None
            end = self._minima.select_restart() if index >= 2 else None
            if end and (
                perturbed := search.perturb_gains(end.parameters, end.residuals[: len(end.parameters)])
            ):
                yield perturbed.gains[forms.loops]

    def _iter_dynamic_starts(self) -> Iterator[Real | None]:
        """Yield new stable parameters, random perturbations of them, and perturbations of promising ends."""
        forms, origins = self._forms, list[Real]()
        new_starts = forms.iter_new_starts()
        other_signs = (start for first in islice(origins, 1) for start in self._iter_other_signs(first))
        for index in count():
            is_stalled = (
                self._spent_fraction > _SIGN_CHANGE_FRACTION and self._minima.min_error > _SIGN_CHANGE_ERROR
            )
            if index % 8 == 0 or not origins:
                self._equations.sampler.effort += _START_EFFORT
                if (start := next(new_starts)) is not None:
                    origins.append(start)
                    start = self._reduce_gains(start) if forms.request.dominant else start
                yield start
            elif is_stalled and (start := next(other_signs, None)) is not None:
                origins.append(start)
                yield start
            elif index % 3 == 0 and (end := self._minima.select_restart()):
                yield self._perturb_worst_loops(end)
            else:
                origin = origins[-1] if index % 3 == 2 else self._select_origin(origins)
                yield self._perturb_loops(origin, forms.loops)

    def _select_origin(self, origins: list[Real]) -> Real:
        """Return the first of `origins` that has the signs of the best run so far."""
        ends = (path[-1] for path in self._minima.paths)
        best = min(ends, key=lambda end: end.penalized_error, default=None)
        return next(
            (origin for origin in origins if best and (origin * best.parameters > 0).all()), origins[0]
        )

    def _iter_other_signs(self, parameters: Real) -> Iterator[Real]:
        """Yield stable starts with the time constants of `parameters` and other signs than theirs."""
        forms = self._forms
        loop = forms.structure.build_design(parameters).loop
        for gains in iter_gains_with_other_signs(loop, forms.start_targets, forms.has_chosen_gain):
            yield forms.replace_gains(parameters, gains)

    def _perturb_worst_loops(self, end: MarginIterate) -> Real:
        """Return the parameters of `end` with one or two loops perturbed, favouring large errors."""
        forms, residuals = self._forms, end.residuals[: len(end.parameters)]
        errors = np.array([np.linalg.norm(residuals[forms.parameter_loops == i]) for i in forms.loops])
        weights = errors + 0.4 * errors.mean() + 1e-300
        loops = self._rng.choice(forms.loops, self._rng.integers(1, 3), p=weights / weights.sum())
        return self._perturb_loops(self._clip_diverged_times(end.parameters), loops.tolist())

    def _recombine_minima(self, density: int) -> Real | None:
        """Return new parameters that take each loop from one of two local minima, or None.

        A solution is often such a mixture. The result is stable on a grid of the given `density`.
        """
        forms, ends = self._forms, [path[-1] for path in self._minima.paths]
        if len(ends) < _MIN_RECOMBINED_MINIMA:
            return None
        points = np.array([end.parameters for end in ends])
        weights = np.array([end.penalized_error + 0.1 for end in ends]) ** -2
        for _ in range(_RECOMBINATION_ATTEMPTS):
            first, second = self._rng.choice(points, 2, replace=False, p=weights / weights.sum())
            is_from_first = (self._rng.random(forms.design.size) < 0.5)[forms.parameter_loops]
            mixture = self._clip_diverged_times(np.where(is_from_first, first, second))
            distances = np.abs(np.log(np.abs(mixture / points)))[:, ~forms.is_time].max(axis=1)
            if distances.min() > _NEW_GAIN_DISTANCE and self._equations.sample(mixture, density).is_stable:
                return mixture
        return None

    def _clip_diverged_times(self, parameters: Real) -> Real:
        """Return `parameters` with time constants near their typical values, where they have a gradient."""
        typical = self._forms.typical_parameters
        return np.where(self._forms.is_time, np.clip(parameters, typical / 10, typical * 15), parameters)

    def _perturb_loops(self, parameters: Real, loops: list[int]) -> Real:
        """Return `parameters` with those of `loops` perturbed log-normally."""
        forms = self._forms
        steps = self._rng.normal(0.4 * forms.is_time, np.where(forms.is_time, 1, 0.7))
        return self._reduce_gains(parameters * np.exp(steps * np.isin(forms.parameter_loops, loops)))

    def _reduce_gains(self, parameters: Real) -> Real:
        """Return `parameters` with lower gains, if that is needed and enough for stability and dominance."""
        candidates = (self._forms.structure.scale_gains(parameters, factor) for factor in (1, 0.6, 0.3, 0.1))
        return next(filter(self._equations.is_feasible, candidates), parameters)

    def _scan_loops(self, parameters: Real, density: int) -> Real:
        """Return `parameters` after scanning each loop for its two margins twice, in a random order."""
        equations, stable = self._equations, parameters
        loops = [
            loop
            for loop, bounds in equations.bounds.items()
            if "gm" in bounds and (self._forms.parameter_loops == loop).sum() == 2
        ]
        for loop in self._rng.permutation(loops * 2).tolist():
            if not (loci := equations.sample(parameters, density)).is_stable:
                return stable
            stable, parameters = parameters, equations.scan_loop(parameters, loci, loop, self._rng)
        return parameters

    def _verify_solution(self, path: MarginPath) -> MarginPath | None:
        """Return `path` continued to measured margins that meet the targets, or None."""
        if (end := path[-1]).is_surrogate:
            return None
        if end.error < _CONVERGED_ERROR and (solution := self._polish(self._find_lower_gain_solution(path))):
            return solution
        if end.error < _GRID_ERROR and self._minima.is_new(end):
            path = self._fine.resume(path)
            return self._polish(path) if path and path[-1].error < 10 * _CONVERGED_ERROR else None
        return None

    def _polish(self, path: MarginPath) -> MarginPath | None:
        """Return `path` after a few steps on measured margins, or None unless it then meets the targets."""
        path = self._exact.polish(path, max_steps=6)
        return path if path and self._meets_targets(path[-1]) else None

    def _find_lower_gain_solution(self, path: MarginPath) -> MarginPath:
        """Continue `path` to a solution with lower gains and peak sensitivity, if the loci show one.

        Interaction puts bulges in a locus, so that several gains can give it the same phase margin.
        """
        equations, gains = self._equations, path[-1].parameters
        if not equations.is_gain_only or not any("pm" in bounds for bounds in equations.bounds.values()):
            return path
        loci = equations.sample(gains)
        factors = [
            loci.get_locus(loop).find_lowest_gain_factor(MarginTarget("pm", bounds["pm"]))
            if "pm" in bounds
            else 1
            for loop, bounds in equations.bounds.items()
        ]
        if min(factors) == 1 or not (start := equations.estimate(gains * factors)):
            return path
        lower = self._coarse.run(start, max_steps=10)
        if lower[-1].error > _CONVERGED_ERROR:
            return path
        if equations.sample(lower[-1].parameters).peak_sensitivity > 0.99 * loci.peak_sensitivity:
            return path
        return [path[0], *(step for step in path[1:] if step.error > _GRID_ERROR), *lower]

    def _find_nearest_path(self) -> MarginPath:
        """Return the path whose measured margins are nearest to the targets; empty if none is stable."""
        initial = [[self._initial]] if self._initial else []
        paths = [
            *initial,
            *(path[:end] for path in self._minima.paths for end in dict.fromkeys((1, len(path)))),
        ]
        paths.sort(key=lambda path: self._compute_distance(path[-1]))
        measured: list[MarginPath] = []
        for path in paths[:8]:
            # Measuring is slow, so it stops once no estimate is nearer than a measured path.
            distance = self._compute_distance(path[-1])
            if len(measured) == 4 or any(self._compute_distance(other[-1]) <= distance for other in measured):
                break
            if end := self._equations.measure(path[-1].parameters):
                measured.append([*path[:-1], end])
        return min([*measured, *initial], key=lambda path: self._compute_distance(path[-1]), default=[])

    def _compute_distance(self, iterate: MarginIterate) -> float:
        """Return the error of `iterate` by its margins, as residuals of different kinds are not comparable.

        It is rounded, so that the first and most natural of several similar designs is preferred.
        """
        dominance_residual = float(iterate.residuals[len(iterate.parameters) :].sum())
        return round(math.hypot(*self._compute_errors(iterate.compute_values())) + dominance_residual, 3)

    def _meets_targets(self, iterate: MarginIterate) -> bool:
        """Return whether every margin of `iterate` exists and is within tolerance of its target."""
        values = iterate.compute_values()
        is_met = all(values) and max(map(abs, self._compute_errors(values))) <= EXACT_TOLERANCE
        return is_met and iterate.error < _GRID_ERROR

    def _compute_errors(self, values: list[float | None]) -> list[float]:
        """Return the logarithmic error of each of the margin `values` from its target."""
        return [margin.compute_target_error(value) for margin, value in zip(self._equations.margins, values)]


def compute_reset_ratios(design: DesignState) -> dict[int, float]:
    """Return `ti wc` for each loop of `design` that has integral action and two exact margins."""
    request = design.settings.request
    if not request.is_exact or (margins := compute_margins(design.loop)) is None:
        return {}
    return {
        loop: controller.ti * crossover.frequency
        for loop, (controller, target) in enumerate(zip(design.controller.k2, request.targets))
        if isinstance(target, LoopSpecification)
        and target.gm
        and controller.ti
        and (crossover := margins.loops[loop].gain_crossover)
    }
