"""The next step of a design in the eight-step NEL procedure (Jensen, section 4.3).

Every proposal has been tried: gains are stable, and a tuning request was met by a brief search. If a stable
design has shortcomings, a new design is proposed where that is clearly better.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from mulcon.analysis.frequencies import get_plot_range
from mulcon.analysis.loci.dominance import is_dominant
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.robustness.trusted_margins import (
    Weakness,
    find_oscillatory_loops,
    find_steady_state_offsets,
    find_worst_weakness,
)
from mulcon.analysis.transmittance import PeakInteraction, find_strong_interaction
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import build_identity_matrix
from mulcon.model.settings import (
    DEFAULT_PEAK_SENSITIVITY,
    ControllerForm,
    LoopSpecification,
    MarginTarget,
    TuningRequest,
)
from mulcon.numerics.arrays import Real, suppress_fp_warnings
from mulcon.numerics.tolerances import round_significant
from mulcon.simulation.filon import estimate_set_point_iae
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.compensator_selection import (
    DesignTrial,
    choose_compensator,
    reset_controller,
    screen_compensators,
)
from mulcon.synthesis.compensators import (
    apply_constant_compensator,
    apply_pairing,
    compute_inverse_compensator,
)
from mulcon.synthesis.dominance import (
    ColumnAdvice,
    DominanceFailure,
    find_best_column_operation,
    find_worst_dominance_failure,
)
from mulcon.synthesis.limitations import PlantLimitations
from mulcon.synthesis.pairing import assess_diagonal_pairing, rank_pairings
from mulcon.synthesis.tuning.family import FamilyConstraintSearch
from mulcon.synthesis.tuning.stable_gains import find_stable_start
from mulcon.synthesis.tuning.tuner import SearchOptions, TuningOutcome, check_request, tune_design

type PairingFault = Literal["no path", "wrong signs", "weak"]

#: With more loops, a redesign, or a trial of PI control, would delay the advice by seconds.
MAX_REDESIGN_LOOPS, _MAX_PI_TRIAL_LOOPS = 4, 10
#: Below this steady relative gain, a loop acts mostly through the other loops.
_MIN_RELATIVE_GAIN = 0.3
#: The peak sensitivity that is accepted in order to remove a steady-state offset.
_MAX_PI_PEAK_SENSITIVITY = 2.0
#: The relative error in a target that rounding the gains may cause.
_TARGET_TOLERANCE = 2e-3
#: The improvement in score for which a new design replaces the current one.
_MIN_IMPROVEMENT = 0.3
#: The lowest peak sensitivity needs no integral action, so a relaxed bound is this multiple of it.
_RELAXATION_FACTOR = 1.2
#: A loop is slow if its IAE is this many times that of a loop that crosses over at the usable bandwidth.
_SLOW_IAE_RATIO = 100
_BRIEF_SEARCH = SearchOptions(budget_scale=0)


class ProcedureStep(IntEnum):
    """The steps of the procedure, numbered as in the thesis."""

    MODEL = 1
    DOMINANCE = 2
    START = 3
    LOCI = 4
    SPECIFY = 5
    TUNE = 6
    CHECK = 7
    JUDGE = 8


@dataclass(frozen=True)
class NextStep:
    """The step to take next, and the proposals for it."""

    step: ProcedureStep
    proposal: DesignState | None = None
    column_advice: ColumnAdvice | None = None
    request: TuningRequest | None = None
    pairing_fault: PairingFault | None = None
    #: The result of `design`, if that is proposed.
    redesign: DesignTrial | None = None

    @property
    def is_final(self) -> bool:
        """Whether the procedure is at its last step, with no tuning or redesign to propose."""
        return self.step is ProcedureStep.JUDGE and not (self.request or self.redesign)


@dataclass(frozen=True, eq=False)
class DesignAssessment:
    """The shortcomings of a design, each computed on first use."""

    design: DesignState

    @cached_property
    def limitations(self) -> PlantLimitations:
        """The shortcomings of the plant, which no controller removes."""
        return PlantLimitations(self.design)

    @property
    def weakness(self) -> Weakness | None:
        """Fragility or a lack of integrity. None if there is neither, or the loop is not stable."""
        return find_worst_weakness(self.design) if _is_stable(self.design) else None

    @cached_property
    def dominance_failure(self) -> DominanceFailure | None:
        """The worst failure of the pairwise test on the rows of F, if any."""
        return find_worst_dominance_failure(self.design)

    @cached_property
    def interaction(self) -> PeakInteraction | None:
        """The peak closed-loop interaction, if it is strong."""
        return find_strong_interaction(self.design)

    @cached_property
    def set_point_iae(self) -> Real | None:
        """Each loop's IAE after a step in its set point. None unless all have integral action."""
        has_integral_action = all(
            controller.ti and controller.gain for controller in self.design.controller.k2
        )
        return estimate_set_point_iae(self.design.loop) if has_integral_action else None

    @property
    def slow_loops(self) -> dict[int, float]:
        """The set-point IAE of each loop that is far slower than the plant allows."""
        if self.set_point_iae is None:
            return {}
        max_iae = _SLOW_IAE_RATIO / estimate_usable_bandwidth(self.design.loop.g)
        return {i: iae for i, iae in enumerate(self.set_point_iae.tolist()) if max_iae < iae < math.inf}

    @cached_property
    def penalty(self) -> float:
        """Zero for a good stable design. An offset or a lack of integrity adds about one, fragility two."""
        total = 3 * math.log(max(find_oscillatory_loops(self.design).values(), default=2) / 2)
        if offsets := find_steady_state_offsets(self.design):
            total += 1 + min(max(offsets.values()), 1)
        if weakness := find_worst_weakness(self.design):
            total += 2 if weakness == "fragile" else 1
        if self.interaction:
            total += math.log(self.interaction.peak) / 2
        return total + 0.5 if self.slow_loops else total


@lru_cache(maxsize=16)
def assess_design(design: DesignState) -> DesignAssessment:
    """Return the cached assessment of `design`."""
    return DesignAssessment(design)


@suppress_fp_warnings
def find_next_step(design: DesignState, completed_commands: Collection[str]) -> NextStep:
    """Return the next step for `design`, given the names of the `completed_commands` that were run on it."""
    has_seen_loci = "nel" in completed_commands or "bode" in completed_commands
    if assess_design(design).limitations.underactuation:
        return NextStep(ProcedureStep.MODEL)
    if design.controller.cascade:  # for which dominance and column operations are of no use
        if design.controller.k1 is None or not design.has_chosen_gains or not _is_stable(design):
            return NextStep(ProcedureStep.MODEL if design.controller.k1 is None else ProcedureStep.TUNE)
        return NextStep(ProcedureStep.JUDGE if has_seen_loci else ProcedureStep.LOCI)
    if design.controller.k1 is None:
        return NextStep(ProcedureStep.MODEL, _propose_output_selection(design))
    if design.controller.predictor:  # with which the loci do not scale with the gains
        step = ProcedureStep.JUDGE if has_seen_loci else ProcedureStep.LOCI
        return NextStep(step if _is_stable(design) else ProcedureStep.TUNE)
    if not design.has_chosen_gains or not _is_stable(design):
        return _propose_initial_step(design)
    return _propose_tuning_step(design, has_seen_loci, has_seen_dominance="dominance" in completed_commands)


def _propose_tuning_step(design: DesignState, has_seen_loci: bool, has_seen_dominance: bool) -> NextStep:
    """Return the next step for the stable `design`, given `has_seen_loci` and `has_seen_dominance`."""
    request = design.settings.request
    if design.settings.weighting.s:  # The weights are the specification, which a redesign would ignore.
        return NextStep(ProcedureStep.JUDGE)
    if design.settings.targets and _meets_request(design):
        return (
            _propose_final_step(design)
            if has_seen_dominance or design.size == 1
            else NextStep(ProcedureStep.CHECK)
        )
    if design.settings.targets and _can_meet_request(design, request):
        return NextStep(ProcedureStep.TUNE, request=request)
    if not has_seen_loci:
        return NextStep(ProcedureStep.LOCI)
    # After a tuning under constraints, margins that the gains alone meet would be worse.
    candidates = _iter_standard_requests(design) if request.is_exact else ()
    feasible = next((candidate for candidate in candidates if _can_meet_request(design, candidate)), None)
    return NextStep(ProcedureStep.SPECIFY, request=feasible) if feasible else _propose_final_step(design)


def _is_stable(design: DesignState) -> bool:
    """Return whether the true closed loop of `design` is stable."""
    return assess_stability(design.true_loop).is_stable


@lru_cache(maxsize=8)
def _meets_request(design: DesignState) -> bool:
    """Return whether `design` meets its last tuning request, over any family, allowing for rounded gains."""
    checks = check_request(design, design.settings.request)
    if checks and design.family:
        search = FamilyConstraintSearch(design, [check.constraint for check in checks])
        checks = None if search.unstable_member else [*checks, *search.get_worst_checks()]
    return checks is not None and all(abs(check.error) < _TARGET_TOLERANCE for check in checks)


@lru_cache(maxsize=32)
def _can_meet_request(design: DesignState, request: TuningRequest) -> bool:
    """Return whether a brief search from `design` meets `request`."""
    try:
        return tune_design(design, request, _BRIEF_SEARCH).outcome is TuningOutcome.MET
    except MulconError:  # The tuner refuses a structure that cannot tolerate the weighted uncertainty.
        return False


def _propose_output_selection(design: DesignState) -> DesignState | None:
    """Return `design` with each input on one output, if its tall plant has no least-squares inverse."""
    output_count, input_count = design.plant.g.shape
    try:
        if input_count < output_count:
            compute_inverse_compensator(design)
    except MulconError:
        return apply_constant_compensator(design, np.eye(input_count, output_count))
    return None


def _find_pairing_fault(design: DesignState) -> PairingFault | None:
    """Return a fault that the default pairing of `design` has and the best pairing has not.

    Once gains have been chosen, only "no path" is reported.
    """
    if design.size == 1 or design.controller.k1 != build_identity_matrix(design.size):
        return None
    if not _has_nonzero_diagonal(design):
        return (
            "no path"
            if _has_nonzero_diagonal(apply_pairing(design, rank_pairings(design)[0].inputs))
            else None
        )
    if design.has_chosen_gains or design.loop.poles.is_unstable.any():
        return None
    current, best = assess_diagonal_pairing(design), rank_pairings(design)[0]
    if not best.has_valid_signs:
        return None
    if not current.has_valid_signs:
        return "wrong signs"
    return "weak" if min(current.relative_gains) < _MIN_RELATIVE_GAIN < min(best.relative_gains) else None


def _has_nonzero_diagonal(design: DesignState) -> bool:
    """Return whether every loop of `design` affects its own output."""
    return bool(design.loop.evaluate_q(np.array([1j * get_plot_range(design).low]))[0].diagonal().all())


@lru_cache(maxsize=8)
def _propose_initial_step(design: DesignState) -> NextStep:
    """Propose a new pairing, a column operation or low gains for `design`, which has no stable tuning.

    The operation comes first if it achieves dominance, or if low gains do not. Once gains have been chosen,
    K1 is changed only if no stable gains are found.
    """
    if fault := _find_pairing_fault(design):
        return NextStep(ProcedureStep.DOMINANCE, pairing_fault=fault)
    if (start := find_stable_start(design)) is None:
        return _propose_stabilizing_step(design)
    if design.has_chosen_gains:
        return NextStep(ProcedureStep.START, _round_gains(start))
    advice = find_best_column_operation(design)
    is_needed = advice and not is_dominant(design) and (advice.peak_after < 1 or not is_dominant(start))
    if advice and is_needed and find_stable_start(advice.design):
        return NextStep(ProcedureStep.DOMINANCE, column_advice=advice)
    return NextStep(ProcedureStep.START, _round_gains(start), advice)


def _propose_stabilizing_step(design: DesignState) -> NextStep:
    """Propose a column operation that gives `design` stable gains, or else a redesign."""
    advice = find_best_column_operation(design)
    if not (advice and find_stable_start(advice.design)) and (redesign := try_redesign(design)):
        return NextStep(ProcedureStep.DOMINANCE, redesign=redesign)
    return NextStep(ProcedureStep.DOMINANCE, column_advice=advice)


def _round_gains(design: DesignState) -> DesignState:
    """Return `design` with its gains rounded to the fewest digits that keep it stable."""
    for digits in (2, 4, 8):
        rounded = design.with_gains(
            round_significant(controller.kp, digits) for controller in design.controller.k2
        )
        if _is_stable(rounded):
            return rounded
    return design


def _iter_standard_requests(design: DesignState) -> Iterator[TuningRequest]:
    """Yield requests for textbook gain margins, or phase margins where a loop of `design` has no GM."""
    if (margins := compute_margins(design.loop)) is None:
        return
    for gm, pm in ((3, 60), (3, None), (None, 60), (None, 45), (2, None)):
        ray_crossings = margins.loci.find_ray_crossings(math.radians(pm - 180)) if pm else [[]] * design.size
        targets = tuple(
            MarginTarget("gm", gm) if gm and loop.gm else MarginTarget("pm", pm) if pm and crossings else None
            for loop, crossings in zip(margins.loops, ray_crossings)
        )
        if any(targets):
            yield TuningRequest(targets)


@lru_cache(maxsize=8)
def _propose_final_step(design: DesignState) -> NextStep:
    """Propose well-damped PI control for `design`, or else a better redesign, or else less damped PI."""
    if request := _propose_integral_action(design, DEFAULT_PEAK_SENSITIVITY):
        return NextStep(ProcedureStep.JUDGE, request=request)
    if redesign := _find_better_design(design):
        return NextStep(ProcedureStep.JUDGE, redesign=redesign)
    if request := _propose_integral_action(design, _MAX_PI_PEAK_SENSITIVITY):
        return NextStep(ProcedureStep.JUDGE, request=request)
    advice = None if is_dominant(design) else find_best_column_operation(design)
    return NextStep(
        ProcedureStep.JUDGE, column_advice=advice if advice and _is_stable(advice.design) else None
    )


def _propose_integral_action(design: DesignState, peak_sensitivity: float) -> TuningRequest | None:
    """Return a request for PI control within `peak_sensitivity`, if it removes an offset of `design`."""
    has_form = any(isinstance(target, LoopSpecification) for target in design.settings.targets)
    if has_form or design.size > _MAX_PI_TRIAL_LOOPS or not find_steady_state_offsets(design):
        return None
    target = LoopSpecification("pi", ms=peak_sensitivity)
    request = TuningRequest(tuple(target if gain else None for gain in design.loop.gains))
    return request if _can_meet_request(design, request) else None


def try_redesign(design: DesignState) -> DesignTrial | None:
    """Return a brief trial of the `design` command on the plant of `design`, or None if none is stable.

    It does not depend on the current K1 or controllers, so advice that leads to it cannot cycle.
    """
    try:
        return _choose_redesign(reset_controller(design)) if design.size <= MAX_REDESIGN_LOOPS else None
    except MulconError:  # The tuner refuses a structure that cannot tolerate the weighted uncertainty.
        return None


def _find_better_design(design: DesignState) -> DesignTrial | None:
    """Return an automatic redesign of the stable `design` with shortcomings, if it is clearly better."""
    if not assess_design(design).penalty or (redesign := try_redesign(design)) is None:
        return None
    candidate, targets = redesign.result.design, redesign.request.targets
    # With a relaxed bound only one K1 was tried, and the `design` command may have chosen another.
    is_relaxed = any(target and target.bounds["ms"] != DEFAULT_PEAK_SENSITIVITY for target in targets)
    if design.settings.targets == targets and (is_relaxed or design.controller.k1 == candidate.controller.k1):
        return None
    return redesign if _measure_improvement(design, candidate) > _MIN_IMPROVEMENT else None


@lru_cache(maxsize=4)
def _choose_redesign(bare: DesignState) -> DesignTrial | None:
    """Return PI control of `bare` if well damped and fast, else PID if better, or P if neither is stable."""

    def try_form(form: ControllerForm) -> DesignTrial | None:
        """Return the best brief trial with `form` in every loop and default Ms; None if none is stable."""
        request = TuningRequest((LoopSpecification(form, ms=DEFAULT_PEAK_SENSITIVITY),) * bare.size)
        return choose_compensator(screen_compensators(bare, request, False, True), _BRIEF_SEARCH).stable_trial

    best = try_form("pi")
    if (
        best is None
        or find_oscillatory_loops(best.result.design)
        or assess_design(best.result.design).slow_loops
    ):
        pid = try_form("pid")
        if pid and (
            best is None or _measure_improvement(best.result.design, pid.result.design) > _MIN_IMPROVEMENT
        ):
            best = pid
    if best is None:
        return try_form("p")
    return best if best.is_met else _relax_peak_sensitivity(best)


def _relax_peak_sensitivity(trial: DesignTrial) -> DesignTrial:
    """Retune the unmet `trial` with a bound on Ms that its K1 and form can meet; or return it unchanged."""
    target, margins = trial.request.targets[0], compute_margins(trial.result.design.loop)
    if margins is None or not isinstance(target, LoopSpecification):
        return trial
    bound = round_significant(_RELAXATION_FACTOR * float(margins.peak_sensitivities.max()), 2)
    if not DEFAULT_PEAK_SENSITIVITY < bound < math.inf:
        return trial
    request = TuningRequest((LoopSpecification(target.form, ms=bound),) * len(trial.request.targets))
    relaxed = DesignTrial(
        trial.compensator, request, tune_design(trial.compensator.design, request, _BRIEF_SEARCH)
    )
    return relaxed if relaxed.is_met else trial


def _measure_improvement(current: DesignState, candidate: DesignState) -> float:
    """Return the decrease in penalty from `current` to `candidate`, plus half that in log set-point IAE.

    The IAE counts only if both have integral action, and not if `candidate` removes fragility.
    """
    before, after = assess_design(current), assess_design(candidate)
    improvement = before.penalty - after.penalty
    removes_fragility = (
        find_worst_weakness(current) == "fragile" and find_worst_weakness(candidate) != "fragile"
    )
    if before.set_point_iae is not None and after.set_point_iae is not None and not removes_fragility:
        improvement += float(np.log(before.set_point_iae / after.set_point_iae).mean()) / 2
    return improvement
