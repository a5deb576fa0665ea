"""A coarse, unverified search, by which automatic design ranks its alternatives before it tunes one."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.design import DesignState
from mulcon.model.settings import TuningRequest
from mulcon.numerics.arrays import suppress_fp_warnings
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.tuning.constrained_search import ConstrainedSearch, SearchRun
from mulcon.synthesis.tuning.constraints import compute_total_violation
from mulcon.synthesis.tuning.family import ExchangeSearch, FamilyStart
from mulcon.synthesis.tuning.objectives import SetPointObjective, estimate_tracking_error, sum_log_iae
from mulcon.synthesis.tuning.tuner import SearchOptions, has_too_many_integrators, pose_problem, tune_design

#: A coarse search that ends with a smaller violation is likely to be feasible.
_FEASIBLE_VIOLATION = 0.02
_EXACT_MARGIN_SEARCH = SearchOptions(budget_scale=0.1)


class TuningEstimate(NamedTuple):
    """What tuning is likely to achieve. It proves nothing, not even stability."""

    design: DesignState
    #: The objective's value or, for exact margins, the set-point error.
    error: float
    #: The greatest violation of a requested constraint, or zero.
    violation: float
    #: Whether the search was abandoned, as it could not win. `error` is then only a guess.
    is_pruned: bool = False
    #: For a family, what spares a full search from repeating this one.
    family_start: FamilyStart | None = None

    @property
    def is_feasible(self) -> bool:
        """Whether a full search is likely to meet the request."""
        return self.violation < _FEASIBLE_VIOLATION


@suppress_fp_warnings
def transfer_controllers(source: DesignState, target: DesignState) -> DesignState:
    """Return `target` with the controllers of `source`, as a start for a coarse search behind another K1.

    Each gain is scaled to keep its diagonal entry of L on the real axis, at half the usable bandwidth.
    `target` is returned as it is if an entry is zero there, or changes sign.
    """
    s = np.array([estimate_usable_bandwidth(source.loop.g) / 2], complex)
    ratios = (source.loop.evaluate_q(s)[0].diagonal() / target.loop.evaluate_q(s)[0].diagonal()).real
    if not (np.isfinite(ratios) & (ratios > 0)).all():
        return target
    return target.with_controller(k2=source.controller.k2).with_gains(source.loop.gains * ratios)


@suppress_fp_warnings
def estimate_tuning(
    design: DesignState, request: TuningRequest, max_error: float = math.inf
) -> TuningEstimate | None:
    """Estimate the result of tuning `design` for `request` from one start; None if no start is stable.

    For a family, no more members are added once the error exceeds `max_error`, as they can only raise it.
    """
    if request.is_exact and not design.family:
        return _estimate_exact_margins(design, request)
    if has_too_many_integrators(design, request):
        return None
    structure, constraints, objective = pose_problem(design, request)
    is_requested = np.array([not constraint.is_implied for constraint in constraints], bool)

    def summarize(search: ConstrainedSearch, run: SearchRun) -> TuningEstimate | None:
        """Return the estimate from the end of `run` of `search`; None if that proves to be unstable."""
        end, loops = run.end, np.array(objective.integrating_loops)
        tuned = replace(structure.build_design(end.parameters), family=design.family)
        # A grid cannot see the poles that a tiny gain leaves next to the plant's own on the axis.
        is_plausible = not design.plant.g.poles.is_on_axis.any() or assess_stability(tuned.loop).is_stable
        has_iae = isinstance(objective, SetPointObjective) and len(loops) and not objective.proportional_loops
        if is_plausible and has_iae:
            grid = search.select_grid(0, end.parameters)
            trial = structure.close_loop(end.parameters, grid)
            error = math.exp(sum_log_iae(trial, trial.set_point_error, loops, loops[:, None])[0] / len(loops))
        elif assess_stability(tuned.loop).is_stable and compute_margins(tuned.loop):
            error = objective.estimate(tuned)
        else:
            return None
        violations = end.violations[end.term_count :][
            is_requested[end.row_sources % max(len(constraints), 1)]
        ]
        return TuningEstimate(tuned, error, float(violations.max(initial=0)))

    if not design.family:
        search = ConstrainedSearch([design.plant], structure, constraints, objective)
        return next((summarize(search, run) for run in search.explore(0, is_coarse=True)), None)
    exchange, estimate = ExchangeSearch(design, structure, constraints, objective), None
    for run, start in exchange.iter_coarse_rounds():
        if not (run and (estimate := summarize(exchange.search, run))):
            return None
        if estimate.error > max_error:
            return estimate._replace(is_pruned=True)
        estimate = estimate._replace(family_start=start)
    return estimate


def _estimate_exact_margins(design: DesignState, request: TuningRequest) -> TuningEstimate | None:
    """Return the estimate from a brief search of `design` for the exact margins of `request`, if stable."""
    result = tune_design(design, request, _EXACT_MARGIN_SEARCH)
    if not result.is_stable:
        return None
    is_met = all(check.is_met for check in result.checks)
    violation = 0 if is_met else _FEASIBLE_VIOLATION + compute_total_violation(result.checks)
    return TuningEstimate(result.design, estimate_tracking_error(result.design), violation)
