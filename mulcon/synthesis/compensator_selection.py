"""The choice of a constant compensator for one tuning request.

The two best pairings by relative gains, and decouplers at zero and at the usable bandwidth, are screened by a
coarse search. If none is feasible, the other ranked pairings and two more frequencies follow. The least
error wins, after each compensator's `required_error_ratio` and a penalty for a weakness. Only that is tuned.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import evaluate_closed_loop_at
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.robustness.disk_margins import DiskMargin, analyze_robustness
from mulcon.analysis.robustness.trusted_margins import Weakness, find_worst_weakness
from mulcon.model.control.cascade import list_controlled_outputs
from mulcon.model.design import DesignState
from mulcon.model.settings import TuningRequest
from mulcon.numerics.grids import build_log_grid
from mulcon.numerics.tolerances import NEAR_AXIS_DIRECTION
from mulcon.progress import checkpoint
from mulcon.synthesis.compensator_candidates import (
    CompensatorCandidate,
    iter_decoupler_candidates,
    list_pairing_candidates,
)
from mulcon.synthesis.pairing import Pairing
from mulcon.synthesis.tuning.evaluation import find_integrating_loops
from mulcon.synthesis.tuning.objectives import estimate_tracking_error
from mulcon.synthesis.tuning.registry import get_objective_class
from mulcon.synthesis.tuning.screening import TuningEstimate, estimate_tuning, transfer_controllers
from mulcon.synthesis.tuning.tuner import SearchOptions, TuningOutcome, TuningResult, tune_design

_FULL_SEARCH = SearchOptions()
#: The factor on the error of a design with each weakness.
_WEAKNESS_PENALTIES: dict[Weakness | None, float] = {"fragile": 1000, "no integrity": 3, None: 1}
#: Violations within this of the least rank as equal, so that the errors decide.
_VIOLATION_TOLERANCE = 0.03
#: A later candidate is preferred only if its cost is lower by this fraction.
_TIE_TOLERANCE = 1e-3
#: A decoupler that changes the loops' sensitivities by less than this cannot reduce their errors by a tenth.
_MIN_LOOP_CHANGE = 0.08
#: A second pairing is unlikely if a loop's relative gain is below this, at zero and at the bandwidth.
_MIN_RELATIVE_GAIN = 0.1
#: The number of candidates that are tuned, if verification finds the first ones unstable.
_MAX_TUNED_CANDIDATES = 3


@dataclass(frozen=True)
class DesignTrial:
    """The verified result of tuning one request behind one compensator."""

    compensator: CompensatorCandidate
    request: TuningRequest
    result: TuningResult

    @staticmethod
    def run(
        compensator: CompensatorCandidate, request: TuningRequest, options: SearchOptions = _FULL_SEARCH
    ) -> DesignTrial:
        """Tune for `request` behind `compensator`, with `options`."""
        return DesignTrial(compensator, request, tune_design(compensator.design, request, options))

    @property
    def is_met(self) -> bool:
        """Whether the tuned design meets the request."""
        return self.result.outcome is TuningOutcome.MET

    @property
    def has_integral_action(self) -> bool:
        """Whether every loop of the tuned design has integral action."""
        return bool(find_integrating_loops(self.result.design).all())

    @cached_property
    def error(self) -> float:
        """The tuned design's objective or, if that has no value, its estimated set-point error."""
        has_value = self.has_integral_action or self.request.objective is not None
        return (has_value and self.result.objective_value) or estimate_tracking_error(self.result.design)

    @cached_property
    def joint_disk(self) -> DiskMargin:
        """The joint disk margin of the tuned design, on the nominal plant."""
        return analyze_robustness(self.result.design).joint_disk


@dataclass(frozen=True, eq=False)
class ScreenedCandidate:
    """One request behind one compensator, with a coarse search that runs on first use."""

    compensator: CompensatorCandidate
    request: TuningRequest
    #: For a family, the error above which the search is pruned.
    max_error: float = math.inf
    #: A candidate whose estimated controllers are the start of the coarse search, if they are feasible.
    precedent: ScreenedCandidate | None = None

    @cached_property
    def estimate(self) -> TuningEstimate | None:
        """What tuning is likely to achieve; None if no start is stable."""
        checkpoint(f"design: trying '{self.compensator.kind}'")
        design, request = self.compensator.design, self.request
        if self.precedent and (known := self.precedent.estimate) and known.is_feasible:
            similar = transfer_controllers(known.design, design)
            is_per_loop = not (request.objective or request.constraints or request.dominant)
            if (
                is_per_loop
                and similar is not design
                and _measure_loop_change(known.design, similar) < _MIN_LOOP_CHANGE
            ):
                return TuningEstimate(similar, known.error, 0, is_pruned=True)
            # A family's coarse search is the first phase of its tuning, so it must begin as that does.
            design = design if design.family else similar
        return estimate_tuning(design, request, self.max_error)

    @property
    def error(self) -> float:
        """The estimated error; infinite unless the request appears feasible."""
        return self.estimate.error if self.estimate and self.estimate.is_feasible else math.inf

    @property
    def cost(self) -> float:
        """The estimated error divided by the compensator's `required_error_ratio`, or else infinity."""
        return self.estimate.error / self.compensator.required_error_ratio if self.estimate else math.inf

    @property
    def violation(self) -> float:
        """The estimated violation: zero if it appears feasible, and infinite if nothing is stable."""
        if self.estimate is None:
            return math.inf
        return 0 if self.estimate.is_feasible else self.estimate.violation


class CompensatorChoice(NamedTuple):
    #: The last candidate that was tuned, if none is stable; None if none was.
    trial: DesignTrial | None
    #: In the order in which they were screened.
    candidates: Sequence[ScreenedCandidate]
    #: The designs that have a smaller error than `trial` but a weakness, with their compensators.
    rejected: Sequence[tuple[CompensatorCandidate, DesignState]] = ()

    @property
    def stable_trial(self) -> DesignTrial | None:
        """The chosen trial, if it has a stable design."""
        return self.trial if self.trial and self.trial.result.is_stable else None


def reset_controller(design: DesignState) -> DesignState:
    """Return `design` with the K1 and the controllers of its freshly loaded plant, or no K1 for a cascade."""
    k1 = None if design.controller.cascade else DesignState.from_plant(design.plant).controller.k1
    return design.without_controllers().with_controller(k1=k1)


@lru_cache(maxsize=8)
def screen_compensators(
    bare: DesignState, request: TuningRequest, is_multiloop: bool, is_thorough: bool
) -> tuple[ScreenedCandidate, ...]:
    """Return the likely compensators of `bare` for `request`.

    `bare` is a design with its controller reset. With `is_multiloop`, or a cascade, K1 only pairs inputs with
    outputs. With `is_thorough`, less likely ones follow if none is feasible. The command `design` reuses the
    searches of the command `next`.
    """
    if request.replaces_k1:
        return (ScreenedCandidate(CompensatorCandidate("full", bare), request),)
    is_paired = is_multiloop or bool(bare.controller.cascade)
    can_pair = len(bare.plant.inputs) >= len(list_controlled_outputs(bare.controller.cascade, bare.size))
    pairings = list_pairing_candidates(bare) if is_paired or can_pair else []
    likely = pairings[:1] + [other for other in pairings[1:2] if other.pairing and _is_likely(other.pairing)]
    may_decouple, screened = not is_paired and bare.size > 1, list[ScreenedCandidate]()

    def add_candidates(compensators: Iterable[CompensatorCandidate]) -> None:
        """Append `compensators` to `screened`. For a family, each is pruned once it cannot win."""
        for compensator in compensators:
            costs = (other.cost for other in screened if bare.family and not other.violation)
            max_error = compensator.required_error_ratio * min(costs, default=math.inf)
            is_similar = screened and not (compensator.pairing or request.is_exact)
            screened.append(
                ScreenedCandidate(compensator, request, max_error, screened[0] if is_similar else None)
            )

    add_candidates([*likely, *iter_decoupler_candidates(bare, (0, 1) if may_decouple else ())])
    has_others = may_decouple or len(pairings) > len(likely)
    if is_thorough and has_others and all(candidate.violation for candidate in screened):
        factors = (0.2, 5) if may_decouple else ()
        add_candidates([*pairings[len(likely) :], *iter_decoupler_candidates(bare, factors)])
    return tuple(screened)


def choose_compensator(
    candidates: Sequence[ScreenedCandidate], options: SearchOptions = _FULL_SEARCH
) -> CompensatorChoice:
    """Tune the best of `candidates` with `options`.

    Finding a weakness is slow, so only a candidate that would otherwise win is checked. An objective that
    specifies the robustness decides alone.
    """
    if len(candidates) == 1:
        return CompensatorChoice(
            DesignTrial.run(candidates[0].compensator, candidates[0].request, options), candidates
        )
    remaining = [candidate for candidate in candidates if candidate.estimate]
    trials: dict[ScreenedCandidate, DesignTrial] = {}
    checked: dict[ScreenedCandidate, DesignState] = {}
    trial = None

    def get_cost(candidate: ScreenedCandidate) -> float:
        """Return the cost of `candidate` with any known weakness. A tie goes to the earlier one."""
        is_penalized = (
            candidate in checked and not get_objective_class(candidate.request).specifies_robustness
        )
        penalty = _WEAKNESS_PENALTIES[find_worst_weakness(checked[candidate]) if is_penalized else None]
        return candidate.cost * penalty * (1 + _TIE_TOLERANCE * candidates.index(candidate))

    while remaining:
        best = min(list_contenders(remaining), key=get_cost)
        if best in trials:
            rejected = [
                (other.compensator, design)
                for other, design in checked.items()
                if other.cost < best.cost and find_worst_weakness(design)
            ]
            return CompensatorChoice(trials[best], candidates, rejected)
        # A decoupler often has a weakness, so it is checked before the cost of tuning it.
        if best.estimate and best not in checked and not best.compensator.pairing:
            design = best.estimate.design
            if assess_stability(design.true_loop).is_stable and compute_margins(design.true_loop):
                checked[best] = design
                continue
        start = best.estimate and best.estimate.family_start
        trial = DesignTrial.run(
            best.compensator,
            best.request,
            replace(options, family_start=start),
        )
        if trial.result.is_stable:
            trials[best], checked[best] = trial, trial.result.design
            continue
        remaining.remove(best)
        if sum(bool(other.estimate) for other in candidates) - len(remaining) == _MAX_TUNED_CANDIDATES:
            remaining = list(trials)
    return CompensatorChoice(trial, candidates)


def list_contenders(candidates: Sequence[ScreenedCandidate]) -> list[ScreenedCandidate]:
    """Return those of `candidates` that appear feasible or, if none does, that are about the nearest."""
    min_violation = min(candidate.violation for candidate in candidates)
    return [
        candidate
        for candidate in candidates
        if candidate.violation <= (min_violation and min_violation + _VIOLATION_TOLERANCE)
    ]


def _is_likely(pairing: Pairing) -> bool:
    """Return whether `pairing` has valid signs, and no loop with a negligible relative gain."""
    magnitudes = np.maximum(np.abs(pairing.relative_gains), np.abs(pairing.bandwidth_relative_gains))
    return pairing.has_valid_signs and not (magnitudes < _MIN_RELATIVE_GAIN).any()


def _measure_loop_change(first: DesignState, second: DesignState) -> float:
    """Return the mean over the loops of the greatest change in their sensitivity from `first` to `second`."""
    slowest, fastest = get_corner_frequencies(first.loop)
    s = NEAR_AXIS_DIRECTION * build_log_grid(slowest / 10, min(10 * fastest, first.loop.nyquist_frequency), 8)
    before, after = (evaluate_closed_loop_at(design.loop, s).s for design in (first, second))
    return float(np.abs(after - before).max(axis=0).mean())
