"""The review of an automatic design: what it does poorly, and what other choices would gain."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.robustness.trusted_margins import Weakness, find_worst_weakness
from mulcon.analysis.transmittance import find_strong_interaction
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.settings import LoopSpecification, TuningRequest
from mulcon.numerics.arrays import get_diagonals
from mulcon.numerics.linear_algebra import invert_or_nan
from mulcon.progress import checkpoint
from mulcon.simulation.filon import estimate_set_point_step
from mulcon.synthesis.compensator_candidates import DECOUPLER_ERROR_RATIO
from mulcon.synthesis.compensator_selection import DesignTrial
from mulcon.synthesis.tuning.objectives import LoadObjective
from mulcon.synthesis.tuning.screening import estimate_tuning, transfer_controllers
from mulcon.synthesis.tuning.step_constraints import InteractionConstraint
from mulcon.synthesis.tuning.tuner import has_too_many_integrators

#: With more loops, a dynamic decoupler takes many seconds.
_MAX_DECOUPLER_LOOPS = 3
#: The mean of `|log λ|`, over the loops' relative gains, below which a dynamic decoupler is not tried.
_WEAK_INTERACTION = 0.45
#: Load rejection is worth retuning only if the loops' `ti wc` is above this, as a geometric mean in which a
#: loop counts as at least the second value.
_SLOW_RESET_RATIO, _TYPICAL_RESET_RATIO = 8.0, 4.0
#: The factor by which retuning must reduce the load IAE to be reported.
_MIN_LOAD_IMPROVEMENT = 2.0
#: An output's deviation after a unit step in another set point, above which it is reported.
_LARGE_INTERACTION = 1.0


class LoadRetuning(NamedTuple):
    """The chosen request with the objective `load`, and the load IAE without and with that objective."""

    request: TuningRequest
    before: float
    after: float


class StepInteraction(NamedTuple):
    """The peak deviation of one output after a unit step in another loop's set point."""

    set_point: int
    output: int
    peak: float


class DecouplerBenefit(NamedTuple):
    """The estimated result of the chosen request behind a dynamic decoupler."""

    #: Its error divided by that of the chosen design.
    error_ratio: float
    #: Found only if the decoupler is worthwhile.
    weakness: Weakness | None


class DesignReview(NamedTuple):
    interaction: StepInteraction | None
    load_retuning: LoadRetuning | None
    #: Whether a dynamic K1 or a full matrix is both allowed and possible.
    can_couple: bool
    #: Whether the loops interact too little for a decoupler to be worth trying.
    has_weak_interaction: bool
    #: None unless a dynamic decoupler was tried, and appears to meet the request.
    decoupler: DecouplerBenefit | None


def review_design(chosen: DesignTrial, is_multiloop: bool) -> DesignReview:
    """Check `chosen` for large interaction, and try load tuning and, unless `is_multiloop`, a decoupler."""
    design = chosen.result.design
    # A full matrix integrates in every loop, which a tall or singular plant does not allow.
    full_pi = TuningRequest((LoopSpecification("pi"),) * design.size, full=True)
    is_diagonal_only = is_multiloop or design.size == 1 or design.controller.cascade
    can_couple = not (
        is_diagonal_only or chosen.request.replaces_k1 or has_too_many_integrators(design, full_pi)
    )
    interaction = _find_large_interaction(chosen)
    is_weak = can_couple and not interaction and _has_weak_interaction(chosen)
    decoupler = _try_decoupler(chosen) if can_couple and not is_weak else None
    return DesignReview(interaction, _try_load_tuning(chosen), can_couple, is_weak, decoupler)


def _has_weak_interaction(chosen: DesignTrial) -> bool:
    """Return whether `chosen` is for set points, and its relative gains are near 1 up to its crossovers.

    det Q is then about the product of its diagonal, so that no decoupler makes the loops much faster.
    """
    loop = chosen.result.design.loop
    if chosen.request.objective or chosen.request.constraints or not (margins := compute_margins(loop)):
        return False
    crossovers = [locus.gain_crossover.frequency for locus in margins.loops if locus.gain_crossover]
    if len(crossovers) < loop.size:
        return False
    q = loop.evaluate_q(1j * np.geomspace(min(crossovers) / 100, 2 * max(crossovers), 16))
    deviations = np.abs(np.log(get_diagonals(q) * get_diagonals(invert_or_nan(q)))).mean(axis=1)
    return bool(deviations.max() < _WEAK_INTERACTION)


def _find_large_interaction(chosen: DesignTrial) -> StepInteraction | None:
    """Return a large step interaction in `chosen`, unless constrained. A peak of T selects the step."""
    design = chosen.result.design
    is_constrained = any(
        isinstance(check.constraint, InteractionConstraint) for check in chosen.result.checks
    )
    if is_constrained or design.controller.cascade:  # A secondary is meant to move with its primary.
        return None
    if not (strongest := find_strong_interaction(design, _LARGE_INTERACTION)):
        return None
    y = estimate_set_point_step(design.loop, strongest.set_point)[1]
    peak = float(np.abs(y[:, strongest.output]).max())
    return StepInteraction(strongest.set_point, strongest.output, peak) if peak > _LARGE_INTERACTION else None


def _try_load_tuning(chosen: DesignTrial) -> LoadRetuning | None:
    """Retune `chosen` for loads if it was tuned for set points. Return None unless that is much better."""
    design, request = chosen.result.design, replace(chosen.request, objective=LoadObjective.keyword)
    if chosen.request.objective or chosen.request.is_exact or not (chosen.is_met and _has_slow_reset(design)):
        return None
    checkpoint("design: trying 'for load'")
    before = LoadObjective(design, range(design.size)).measure(design)
    max_error = before / _MIN_LOAD_IMPROVEMENT
    estimate = estimate_tuning(design, request, max_error)
    is_better = estimate and estimate.is_feasible and estimate.error < max_error
    return LoadRetuning(request, before, estimate.error) if estimate and is_better else None


def _has_slow_reset(design: DesignState) -> bool:
    """Return whether all loops of `design` integrate, on average only far below their crossovers."""
    controllers, margins = design.controller.k2, compute_margins(design.loop)
    if margins is None or not all(controller.ti for controller in controllers):
        return False
    ratios = [
        controller.ti * locus.gain_crossover.frequency if controller.ti and locus.gain_crossover else 0
        for controller, locus in zip(controllers, margins.loops)
    ]
    return bool(np.exp(np.log(np.maximum(ratios, _TYPICAL_RESET_RATIO)).mean()) > _SLOW_RESET_RATIO)


def _try_decoupler(chosen: DesignTrial) -> DecouplerBenefit | None:
    """Estimate the request of `chosen` behind a dynamic decoupler. Return None if it is infeasible.

    It is not tried for a family, where it would take as long as the design itself.
    """
    from mulcon.synthesis.decoupler import design_decoupler

    design = chosen.compensator.design
    if (
        design.size > _MAX_DECOUPLER_LOOPS
        or design.family
        or not (chosen.is_met and chosen.has_integral_action)
    ):
        return None
    checkpoint("design: trying 'k1 decouple'")
    try:
        decoupled = transfer_controllers(chosen.result.design, design_decoupler(design).design)
        estimate = estimate_tuning(decoupled, chosen.request)
        if not (estimate and estimate.is_feasible):
            return None
        ratio = estimate.error / chosen.error if chosen.error else 1.0
        is_worthwhile = ratio <= DECOUPLER_ERROR_RATIO
        return DecouplerBenefit(ratio, find_worst_weakness(estimate.design) if is_worthwhile else None)
    except MulconError:  # There is no decoupler, or its loop is not stable.
        return None
