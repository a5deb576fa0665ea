"""Automatic design of a whole controller: the pairing, the signs, a constant K1, the form and the tuning.

1. The request is tuned behind the best compensator. If nothing is stable, other forms are tried.
2. If that design is not robust, it is escalated: by a limit on the joint disk margin, derivative action, a
   full matrix, and notches. Each step is screened by a coarse search, and the first feasible one is tuned.
3. If none is feasible, the step that came nearest is tuned for a margin that it can reach.

A form that the user names is kept. Every result is that of a plain `tune`, so that its commands replay it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, NamedTuple

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.robustness.disk_margins import analyze_robustness
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.settings import (
    DEFAULT_PEAK_SENSITIVITY,
    INTEGRATING_FORMS,
    ControllerForm,
    LoopSpecification,
    MarginTarget,
    TuningRequest,
)
from mulcon.model.uncertain_plant import FamilyMember
from mulcon.numerics.tolerances import round_significant
from mulcon.progress import checkpoint
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.compensator_candidates import CompensatorCandidate
from mulcon.synthesis.compensator_selection import (
    CompensatorChoice,
    DesignTrial,
    ScreenedCandidate,
    choose_compensator,
    list_contenders,
    reset_controller,
    screen_compensators,
)
from mulcon.synthesis.notch_placement import add_notch, propose_notches
from mulcon.synthesis.tuning.constraints import compute_total_violation
from mulcon.synthesis.tuning.registry import get_objective_class, is_filter_tuned
from mulcon.synthesis.tuning.tuner import has_too_many_integrators

#: What escalation may add to a request, in order.
type Addition = Literal["ms", "disk", "derivative", "full", "notches"]

#: A joint disk margin below the first is raised to the second.
MIN_DISK_MARGIN, TARGET_DISK_MARGIN = 0.25, 0.3
#: If the target is out of reach, this fraction of the greatest margin is requested, to keep performance.
_ATTAINABLE_FRACTION = 0.9
#: A further step that is not feasible either must reduce the logarithmic violation by this much.
_MIN_VIOLATION_REDUCTION = 0.15
#: The weight of a violation of the user's limits, against a logarithmic shortfall in the disk margin.
_USER_LIMIT_WEIGHT = 100.0
#: If a disk margin multiplies the error by more than this, derivative action that undoes as much is added.
_MAX_DISK_COST = 2.0
#: The number of compensators behind which each step is tried.
_MAX_ESCALATED_COMPENSATORS = 2
#: Below this disk margin, integral action is given up for a constant matrix that has so many times as much.
_UNUSABLE_DISK_MARGIN, _STATIC_MARGIN_RATIO = 0.1, 2.0
#: With more inputs and outputs, tuning for a disk margin takes minutes. Ms is lowered instead, so many times.
_MAX_DISK_CHANNELS, _MAX_TIGHTENINGS = 12, 2
#: The minimum for such a plant, in all of whose channels the worst errors are unlikely to coincide.
_MIN_LARGE_DISK_MARGIN = 0.2
#: The greatest number of entries of a full matrix that escalation tries.
_MAX_MATRIX_ENTRIES = 16
#: The filter of a full matrix's derivative is at this multiple of the highest crossover.
_FILTER_FREQUENCY_RATIO = 30.0
#: The limit on the notches that are added, and the `required_error_ratio` of each.
_MAX_NOTCHES, _NOTCH_ERROR_RATIO = 4, 0.9
_DERIVATIVE_FORMS: dict[str, ControllerForm] = {"p": "pd", "pi": "pid"}


class DesignScope(NamedTuple):
    """What the user has left for `design` to choose."""

    #: Whether K1 may only pair inputs with outputs.
    is_multiloop: bool = False
    #: Whether the user named the controllers' form or order, which is then kept.
    is_form_named: bool = False
    #: Whether the request's robustness limit is the user's, and not the default.
    specifies_robustness: bool = False


class DesignAttempt(NamedTuple):
    """One step of the escalation, and about how near it came."""

    additions: frozenset[Addition]
    #: Zero if nothing was stable. None if it was not estimated, as the user's limit was the aim.
    disk_margin: float | None


@dataclass(frozen=True)
class DesignProposal:
    #: The request with which the design began.
    request: TuningRequest
    scope: DesignScope
    choice: CompensatorChoice
    #: Whether the design has the minimum disk margin, or meets the user's own limits and is not fragile.
    is_robust: bool = False
    attempts: Sequence[DesignAttempt] = ()
    #: The family members that the failed controller forms could not stabilize.
    unstable_members: Sequence[FamilyMember] = ()

    @property
    def chosen(self) -> DesignTrial:
        """The trial of the final design, which must exist."""
        assert self.choice.trial is not None
        return self.choice.trial

    @property
    def additions(self) -> list[Addition]:
        """What the chosen design has beyond the request."""
        return list_additions(self.request, self.chosen.request, self.chosen.compensator)

    @property
    def is_fallback(self) -> bool:
        """Whether a loop of the chosen design lacks the integral action or exact margins of the request."""
        before, after = map(_count_integrators, (self.request, self.chosen.request))
        return after < before or self.request.is_exact != self.chosen.request.is_exact


def design_automatically(design: DesignState, request: TuningRequest, scope: DesignScope) -> DesignProposal:
    """Choose and tune a controller for `request` within `scope`, ignoring the K1 and K2 of `design`."""
    search = _DesignSearch(reset_controller(design), request, scope)
    choice = search.find_stable_design()
    if choice.stable_trial:
        choice = search.replace_if_unusable(search.escalate(choice, choice.stable_trial))
    is_robust = bool(choice.stable_trial and search.is_robust(choice.stable_trial))
    return DesignProposal(request, scope, choice, is_robust, search.attempts, search.unstable_members)


def get_min_disk_margin(design: DesignState) -> float:
    """Return the joint disk margin from which `design` counts as robust."""
    return _MIN_LARGE_DISK_MARGIN if sum(design.plant.g.shape) > _MAX_DISK_CHANNELS else MIN_DISK_MARGIN


def list_additions(
    original: TuningRequest, request: TuningRequest, compensator: CompensatorCandidate
) -> list[Addition]:
    """Return what `request` behind `compensator` has that the `original` request has not."""
    before, after = (other.get_loop_bounds(0).get("ms", math.nan) for other in (original, request))
    has_addition: dict[Addition, bool] = {
        "ms": after < before,
        "disk": _has_disk_limit(request) and not _has_disk_limit(original),
        "derivative": _has_derivative(request) and not _has_derivative(original),
        "full": request.full and not original.full,
        "notches": bool(compensator.notches),
    }
    return [addition for addition, is_present in has_addition.items() if is_present]


class _DesignSearch:
    """The steps of one automatic design, and a record of those that failed."""

    def __init__(self, bare: DesignState, request: TuningRequest, scope: DesignScope) -> None:
        """Prepare to design for `request` within `scope`. `bare` is a design with its controller reset."""
        self._bare, self._request, self._scope = bare, request, scope
        self._may_couple = not (scope.is_form_named or scope.is_multiloop or bare.controller.cascade)
        self._is_objective_robust = get_objective_class(request).specifies_robustness
        self._is_joint_margin_stated = self._is_objective_robust or _has_disk_limit(request)
        #: The request without the objective and options that need integral or derivative action.
        self._proportional = _set_forms(
            replace(
                request,
                objective=request.objective if self._is_objective_robust else None,
                tf=None,
                full=False,
            ),
            ["p"] * bare.size,
        )
        #: The request for a constant matrix, if the plant needs stabilizing and the scope allows one.
        self._static_matrix = None
        if self._may_couple and bare.plant.g.poles.is_not_stable.any():
            self._static_matrix = replace(
                self._without_default_limit(self._proportional), full=True, with_filters=False
            )
        self.attempts: list[DesignAttempt] = []
        self.unstable_members: list[FamilyMember] = []

    def find_stable_design(self) -> CompensatorChoice:
        """Return the first of the request and its fallbacks that has a stable design, or else the last."""
        choice = CompensatorChoice(None, ())
        for request in self._iter_stabilizing_requests():
            if has_too_many_integrators(self._bare.with_controller(k1=None), request):
                continue
            candidates = self._screen(request, is_thorough=request == self._request)
            # A full search has slower means to find a stable start. They are spared if a constant matrix is
            # still to be tried. With a family, they name the member that cannot be stabilized.
            is_spared = self._static_matrix and not (request.full or self._bare.family)
            if is_spared and not any(candidate.estimate for candidate in candidates):
                choice = CompensatorChoice(None, candidates)
            elif (choice := choose_compensator(candidates)).trial is None:
                choice = choose_compensator(candidates[:1])
            if choice.stable_trial:
                break
            if choice.trial and (member := choice.trial.result.unstable_member):
                self.unstable_members.append(member)
            self._record(request, candidates[0].compensator if candidates else None, 0.0)
        return choice

    def escalate(self, choice: CompensatorChoice, trial: DesignTrial) -> CompensatorChoice:
        """Return `choice` if its `trial` is sufficiently robust, or else the best escalation of it."""
        if self._is_sufficient(trial) or trial.request.is_exact or not self._is_limited(trial.request):
            return choice
        if sum(self._bare.plant.g.shape) > _MAX_DISK_CHANNELS:
            return self._tighten_peak_sensitivity(choice)
        request = self._add_disk_limit(trial)
        is_disk_added = request != trial.request
        self._record(trial.request, trial.compensator, trial.joint_disk.alpha)
        nearest: Sequence[ScreenedCandidate] = ()
        min_violation = self._measure_shortfall(trial, is_disk_added)
        for candidates in self._iter_escalations(choice, trial, request):
            best = min(list_contenders(candidates), key=lambda candidate: candidate.cost)
            if not best.violation:
                choice = self._select_better(choice, choose_compensator(candidates), is_disk_added)
                if choice.trial and self._is_sufficient(choice.trial):
                    return choice
                continue
            margin = TARGET_DISK_MARGIN * math.exp(-best.violation) if is_disk_added else None
            self._record(best.request, best.compensator, margin)
            if best.violation < min_violation - _MIN_VIOLATION_REDUCTION:
                nearest, min_violation = [best], best.violation
        for best in nearest:
            request = best.request
            if is_disk_added:
                max_margin = TARGET_DISK_MARGIN * math.exp(-best.violation)
                margin = round_significant(_ATTAINABLE_FRACTION * max_margin, 2)
                request = _set_disk_limit(
                    self._without_default_limit(request),
                    max(margin, MIN_DISK_MARGIN * (max_margin > MIN_DISK_MARGIN)),
                )
            escalated = choose_compensator([ScreenedCandidate(best.compensator, request)])
            choice = self._select_better(choice, escalated, is_disk_added)
        return choice

    def replace_if_unusable(self, choice: CompensatorChoice) -> CompensatorChoice:
        """Return `choice`, unless it has almost no margin and a constant matrix has much more."""
        trial = choice.stable_trial
        if not (trial and self._static_matrix) or trial.request.is_static_matrix or self.is_robust(trial):
            return choice
        if (margin := trial.joint_disk.alpha) >= _UNUSABLE_DISK_MARGIN:
            return choice
        try:
            static = choose_compensator(self._screen(self._static_matrix, is_thorough=False))
        except MulconError:  # The request needs integral action.
            return choice
        is_better = (
            static.trial
            and static.trial.is_met
            and static.trial.joint_disk.alpha > _STATIC_MARGIN_RATIO * margin
        )
        return static if is_better else choice

    def is_robust(self, trial: DesignTrial) -> bool:
        """Return whether `trial` has the least disk margin, or meets what else specifies its robustness."""
        if trial.joint_disk.alpha >= get_min_disk_margin(self._bare):
            return True
        if not (trial.is_met and (self._scope.specifies_robustness or self._bare.family)):
            return False
        return self._is_joint_margin_stated or not analyze_robustness(trial.result.design).is_fragile

    def _tighten_peak_sensitivity(self, choice: CompensatorChoice) -> CompensatorChoice:
        """Return `choice`, or the same with a lower default Ms if that raises its joint disk margin."""
        for _ in range(0 if self._scope.specifies_robustness else _MAX_TIGHTENINGS):
            if not (trial := choice.stable_trial) or not trial.is_met or self.is_robust(trial):
                break
            checkpoint("design: lowering the peak sensitivity")
            request, margin = trial.request, trial.joint_disk.alpha
            self._record(request, trial.compensator, margin)
            excess = (request.get_loop_bounds(0)["ms"] - 1) * max(margin / MIN_DISK_MARGIN, 0.5) ** 1.5
            tightened = ScreenedCandidate(trial.compensator, _set_peak_limit(request, round(1 + excess, 2)))
            if (choice := self._select_better(choice, choose_compensator([tightened]), True)).trial is trial:
                break
        return choice

    def _is_sufficient(self, trial: DesignTrial) -> bool:
        """Return whether `trial` is robust, and meets any robustness limits that the user gave."""
        checks = trial.result.requested_checks if self._scope.specifies_robustness else []
        return self.is_robust(trial) and all(
            check.is_met for check in checks if check.constraint.specifies_robustness
        )

    def _is_limited(self, request: TuningRequest) -> bool:
        """Return whether `request` has limits. A constant matrix without any is tuned for robustness."""
        return bool(request.constraints or any(map(request.get_loop_bounds, request.tuned_loops)))

    def _screen(self, request: TuningRequest, is_thorough: bool) -> Sequence[ScreenedCandidate]:
        """Return the candidates for `request`, with notches too if it tunes filters."""
        plain = replace(
            request, with_filters=request.with_filters and bool(self._bare.controller.loop_filters)
        )
        candidates = screen_compensators(self._bare, plain, self._scope.is_multiloop, is_thorough)
        if not (request.with_filters and candidates):
            return candidates
        best = min(list_contenders(candidates), key=lambda candidate: candidate.cost)
        return [*candidates, *_list_notch_candidates(best)]

    def _iter_stabilizing_requests(self) -> Iterator[TuningRequest]:
        """Yield the request and then, unless its form is named, others that may be stable.

        If there are too few inputs for all loops to integrate, the first loops keep their integral action.
        """
        request, size, input_count = self._request, self._bare.size, len(self._bare.plant.inputs)
        yield request
        if self._scope.is_form_named:
            return
        proportional = self._proportional
        if request.is_exact:
            request = replace(request, targets=(LoopSpecification("pi", ms=DEFAULT_PEAK_SENSITIVITY),) * size)
            proportional = _set_forms(request, ["p"] * size)
        derivative = _set_forms(request, ["pid"] * size)
        fallbacks = [derivative, proportional]
        if isinstance(self._request.targets[0], MarginTarget):
            fallbacks.reverse()
        elif size > input_count and not self._bare.controller.cascade:
            fallbacks.insert(
                0, _set_forms(proportional, ["pi" if i < input_count else "p" for i in range(size)])
            )
        if self._static_matrix:
            cannot_integrate = has_too_many_integrators(self._bare.with_controller(k1=None), request)
            fallbacks.insert(0 if cannot_integrate else 1, self._static_matrix)
            fallbacks.append(replace(derivative, full=True))
        yield from (fallback for fallback in dict.fromkeys(fallbacks) if fallback != self._request)

    def _iter_escalations(
        self, choice: CompensatorChoice, trial: DesignTrial, request: TuningRequest
    ) -> Iterator[Sequence[ScreenedCandidate]]:
        """Yield the candidates of each step beyond `trial` of `choice`. `request` has any disk limit."""
        # A pairing is the most robust as a rule, so the best one comes second.
        others = [other for other in choice.candidates if other.compensator is not trial.compensator]
        others.sort(key=lambda other: (other is not choice.candidates[0], other.violation, other.cost))
        forms = [target.form for target in request.targets if target]
        derivative = _set_forms(request, [_DERIVATIVE_FORMS.get(form, form) for form in forms])
        screen_derivative = cache(partial(_screen_until_feasible, trial, others, derivative))
        may_differentiate = derivative != request and not self._scope.is_form_named
        best = ScreenedCandidate(trial.compensator, request)
        if request != trial.request:
            checkpoint("design: raising the joint disk margin")
            candidates = _screen_until_feasible(trial, [other for other in others if other.estimate], request)
            best = min(candidates, key=lambda candidate: candidate.violation)
            # A PI controller can often reach the margin only by giving up most of its integral action.
            is_costly = not best.violation and (not trial.is_met or best.error > _MAX_DISK_COST * trial.error)
            if (
                may_differentiate
                and is_costly
                and _MAX_DISK_COST * screen_derivative()[-1].error < best.error
            ):
                self._record(request, best.compensator, TARGET_DISK_MARGIN)
                yield screen_derivative()
            yield candidates
        if self._scope.is_form_named:
            return
        if may_differentiate:
            checkpoint("design: adding derivative action")
            yield screen_derivative()
            best = min([*screen_derivative(), best], key=lambda candidate: candidate.violation)
        entry_count = math.prod(self._bare.plant.g.shape)
        if (
            self._may_couple
            and not request.full
            and 1 < entry_count <= _MAX_MATRIX_ENTRIES
            and set(forms) <= {"pi", "pid"}
        ):
            yield self._screen(
                replace(derivative, full=True, tf=_select_filter_time(trial)), is_thorough=False
            )
        if not best.request.with_filters and (candidates := _list_notch_candidates(best)):
            yield candidates

    def _add_disk_limit(self, trial: DesignTrial) -> TuningRequest:
        """Return the request of `trial` with the target disk margin, unless the user's limits suffice.

        The disk margin replaces a default limit that `trial` has missed.
        """
        if self._is_joint_margin_stated or (self._scope.specifies_robustness and not trial.is_met):
            return trial.request
        request = trial.request if trial.is_met else self._without_default_limit(trial.request)
        return _set_disk_limit(request, TARGET_DISK_MARGIN)

    def _without_default_limit(self, request: TuningRequest) -> TuningRequest:
        """Return `request` without its limit on the peak sensitivity, if the user did not give that."""
        return request if self._scope.specifies_robustness else _set_peak_limit(request, None)

    def _measure_shortfall(self, trial: DesignTrial, is_disk_added: bool) -> float:
        """Return how far `trial` is from the user's limits and, if `is_disk_added`, the disk target."""
        added = () if self._scope.specifies_robustness else ("ms",)
        excluded = (*added, "disk") if is_disk_added else added
        violation = compute_total_violation(
            check for check in trial.result.checks if check.constraint.keyword not in excluded
        )
        if not is_disk_added:
            return violation
        return _USER_LIMIT_WEIGHT * violation + max(math.log(TARGET_DISK_MARGIN / trial.joint_disk.alpha), 0)

    def _select_better(
        self, current: CompensatorChoice, other: CompensatorChoice, is_disk_added: bool
    ) -> CompensatorChoice:
        """Return `other` if it is stable, with a smaller shortfall for `is_disk_added` than `current`."""
        if not (current.stable_trial and other.stable_trial):
            return current
        self._record(
            other.stable_trial.request, other.stable_trial.compensator, other.stable_trial.joint_disk.alpha
        )
        before, after = (
            self._measure_shortfall(trial, is_disk_added)
            for trial in (current.stable_trial, other.stable_trial)
        )
        if not after < before:
            return current
        # Where only a limit was added, the first screening still explains the choice of K1.
        is_screened = any(known.compensator is other.stable_trial.compensator for known in current.candidates)
        return current._replace(trial=other.trial) if is_screened else other

    def _record(
        self, request: TuningRequest, compensator: CompensatorCandidate | None, margin: float | None
    ) -> None:
        """Record that `request` behind `compensator` reached the joint disk `margin`."""
        additions = list_additions(
            self._request, request, compensator or CompensatorCandidate("full", self._bare)
        )
        self.attempts.append(DesignAttempt(frozenset(additions), margin))


def _screen_until_feasible(
    trial: DesignTrial, others: Sequence[ScreenedCandidate], request: TuningRequest
) -> list[ScreenedCandidate]:
    """Screen `request` behind the compensator of `trial` and then of `others`, until one is feasible."""
    candidates = [ScreenedCandidate(trial.compensator, request)]
    for other in others[: _MAX_ESCALATED_COMPENSATORS - 1]:
        if candidates[-1].violation:
            candidates.append(ScreenedCandidate(other.compensator, request))
    return candidates


def _list_notch_candidates(candidate: ScreenedCandidate) -> list[ScreenedCandidate]:
    """Return `candidate` with the most needed notch, with the two most needed, and so on."""
    compensator, request = candidate.compensator, replace(candidate.request, with_filters=True)
    if request.replaces_k1:
        return []
    tuned, candidates = candidate.estimate.design if candidate.estimate else compensator.design, []
    for loop, notch in propose_notches(tuned)[:_MAX_NOTCHES]:
        compensator = replace(
            compensator,
            design=add_notch(compensator.design, loop, notch),
            notches=(*compensator.notches, (loop, notch)),
            required_error_ratio=_NOTCH_ERROR_RATIO * compensator.required_error_ratio,
        )
        candidates.append(ScreenedCandidate(compensator, request))
        # It is usually the unstable poles that make a request infeasible, and no further notch helps.
        useful_violation = max(candidate.violation - _MIN_VIOLATION_REDUCTION, 0)
        if tuned.plant.g.poles.is_unstable.any() and candidates[-1].violation > useful_violation:
            break
    return candidates


def _select_filter_time(trial: DesignTrial) -> float | None:
    """Return a derivative filter time well above the crossovers of `trial`; None if it is tuned.

    The default for a full matrix compares norms, which depend on the signals' units.
    """
    if is_filter_tuned(trial.request):
        return None
    loop = trial.result.design.loop
    loci = margins.loops if (margins := compute_margins(loop)) else ()
    crossovers = [locus.gain_crossover.frequency for locus in loci if locus.gain_crossover]
    frequency = max(crossovers, default=0) or estimate_usable_bandwidth(loop.g)
    return round_significant(1 / (_FILTER_FREQUENCY_RATIO * frequency), 3)


def _set_forms(request: TuningRequest, forms: Sequence[ControllerForm | Literal["gain"]]) -> TuningRequest:
    """Return `request` with `forms` for its loops, which keep their bounds."""
    targets = zip(forms, request.targets)
    return replace(
        request,
        targets=tuple(target and LoopSpecification(form, **target.bounds) for form, target in targets),
    )


def _set_peak_limit(request: TuningRequest, peak: float | None) -> TuningRequest:
    """Return `request` with `peak` as the limit on each loop's peak sensitivity, or with no such limit."""
    targets = (
        replace(target, ms=peak) if isinstance(target, LoopSpecification) else target
        for target in request.targets
    )
    return replace(request, targets=tuple(targets))


def _set_disk_limit(request: TuningRequest, margin: float) -> TuningRequest:
    """Return `request` with `margin` as its limit on the joint disk margin."""
    return replace(request, constraints=tuple({**dict(request.constraints), "disk": margin}.items()))


def _has_disk_limit(request: TuningRequest) -> bool:
    return "disk" in dict(request.constraints)


def _has_derivative(request: TuningRequest) -> bool:
    return any(target and target.form in _DERIVATIVE_FORMS.values() for target in request.targets)


def _count_integrators(request: TuningRequest) -> int:
    return sum(bool(target and target.form in INTEGRATING_FORMS) for target in request.targets)
