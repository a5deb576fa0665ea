"""The worst members of a family. Estimates locate them, and the exact verdict and margins confirm each one.

Every reported value is that of a real member, so the true worst case is never better, but the search may
miss a worse member. A member whose winding class differs from the others' gets an exact verdict at once.
If all members have the same poles, a single loop's margin, or the cost of a single value, is instead refined
at the frequency that decides it.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.margins import ExactLociMargins, compute_margins
from mulcon.analysis.nyquist.model_error import bound_peak_sensitivity, compute_error_gain
from mulcon.analysis.nyquist.stability import VerdictKind, assess_stability
from mulcon.analysis.robustness.trusted_margins import TrustedMargins
from mulcon.analysis.uncertainty.ascent import MemberEstimator, SearchPoint, WindingObserver, WorstCaseAscent
from mulcon.analysis.uncertainty.metrics import PEAK_S, WorstCaseMetric, get_loop_metric
from mulcon.analysis.uncertainty.proof import FamilyProof, prove_family_stability
from mulcon.model.design import DesignState
from mulcon.model.uncertain_plant import (
    FamilyMember,
    UncertainPlant,
    get_initial_members,
    get_uncertain_plants,
)
from mulcon.numerics.arrays import Indices, Real, suppress_fp_warnings
from mulcon.progress import checkpoint

#: The number of members of each winding class that get an exact verdict.
_VERDICTS_PER_CLASS = 3
#: If an estimate has a larger relative error than this, that member's frequencies are added to the grid.
_ESTIMATE_TOLERANCE = 0.01
_MAX_GRID_COUNT = 3
#: A family has the first of these verdicts that any member has.
_VERDICT_PRIORITY: tuple[VerdictKind, ...] = ("unstable", "marginal", "unknown", "stable")
_MAX_COST_COUNT = 6
_HISTOGRAM_MEMBER_COUNT = 100
#: Each new value of a parameter needs a new model, so random members share this many values of each.
_PARAMETER_LEVEL_COUNT = 12


class MemberValue(NamedTuple):
    """A member with its exact value of a metric. The value is NaN if it has none, as when it is unstable."""

    value: float
    member: FamilyMember


class FamilySearch:
    """The search of the family of `design` for the worst member in each of `metrics`.

    The peak of S is always included, because maximizing it leads to any unstable member.
    """

    def __init__(self, design: DesignState, metrics: Sequence[WorstCaseMetric] = ()) -> None:
        design.require_k1()
        self.design, self._metrics = design, list(dict.fromkeys([PEAK_S, *metrics]))
        self._verified: dict[FamilyMember, TrustedMargins] = {}
        self._values: dict[tuple[FamilyMember, WorstCaseMetric], float] = {}
        #: The worst members whose values were refined from estimates, without their exact margins.
        self._refined: defaultdict[WorstCaseMetric, list[MemberValue]] = defaultdict(list)
        self._ascents: dict[tuple[UncertainPlant, bool], WorstCaseAscent] = {}
        self._is_searched = False

    @property
    def verdict(self) -> VerdictKind:
        """The worst verdict found for any member. "stable" is the result of a search, not a proof."""
        if not self._is_searched:
            self._search_family()
        return min((margins.verdict.kind for margins in self._verified.values()), key=_VERDICT_PRIORITY.index)

    @suppress_fp_warnings
    def find_worst(self, metric: WorstCaseMetric) -> MemberValue:
        """Return the worst member in `metric`, or a member that is not stable if one was found."""

        def rank_candidate(candidate: MemberValue) -> tuple[float, int]:
            """Return the severity of `candidate`, from its bound if needed; infinite without one.

            In a tie, the member with the fewest perturbed values shows the cause best.
            """
            value, member = candidate
            value = metric.get_guaranteed(self._verified[member]) if math.isnan(value) else value
            return math.inf if math.isnan(value) else metric.to_severity(value), -len(member.perturbed_values)

        kind = self.verdict
        members = (member for member, margins in self._verified.items() if margins.verdict.kind == kind)
        candidates = [MemberValue(self.evaluate_member(member, metric), member) for member in members]
        refined = (
            item for item in self._refined[metric] if kind == "stable" and item.member not in self._verified
        )
        return max([*candidates, *refined], key=rank_candidate)

    def verify_member(self, member: FamilyMember) -> TrustedMargins:
        """Return the exact verdict and margins of `member`, and add it to the candidates for the worst."""
        if member not in self._verified:
            checkpoint("searching the family")
            margins = self._verified[member] = TrustedMargins(member.substitute_into(self.design))
            if margins.verdict.is_stable:  # evaluate it now, while the analysis of its loop is cached
                for metric in self._metrics:
                    self.evaluate_member(member, metric)
        return self._verified[member]

    def evaluate_member(self, member: FamilyMember, metric: WorstCaseMetric) -> float:
        """Return the exact value of `metric` for `member`; NaN if it has none."""
        if (member, metric) not in self._values:
            margins = self.verify_member(member)
            exists = margins.verdict.is_stable and compute_margins(margins.design.true_loop) is not None
            self._values[member, metric] = metric.compute_exact(margins) if exists else math.nan
        return self._values[member, metric]

    @suppress_fp_warnings
    def rank_uncertainties(self, max_count: int) -> list[tuple[str, MemberValue]]:
        """Return the `max_count` values and plants that alone raise the peak of S most, with their members.

        The other values are nominal. Members that are not stable come first.
        """
        nominal, *others = get_uncertain_plants(self.design)
        costs = list(self._iter_single_value_costs(nominal, max_count))
        for other in others:
            member = other.get_member(other.start)
            costs.append(
                (f"plant {other.plant.name}", MemberValue(self.evaluate_member(member, PEAK_S), member))
            )
        return sorted(costs, key=lambda cost: -np.nan_to_num(cost[1].value, nan=np.inf))[:max_count]

    @suppress_fp_warnings
    def estimate_random_members(self, metrics: Sequence[WorstCaseMetric], count: int) -> Real:
        """Estimate `metrics`, all of one name, for `count` uniform random members, as [metric, member].

        A member that appears not to be stable has NaN.
        """
        plants, rng = get_uncertain_plants(self.design), np.random.default_rng(0)
        draws = [rng.uniform(size=(count // len(plants), len(plant.values))) for plant in plants]
        return np.hstack([self._estimate_members(*pair, metrics) for pair in zip(plants, draws)])

    def _estimate_members(
        self, uncertain: UncertainPlant, fractions: Real, metrics: Sequence[WorstCaseMetric]
    ) -> Real:
        """Estimate `metrics` for the members of `uncertain` at each row of `fractions` of its ranges."""
        if not uncertain.values:
            exact = [[self.evaluate_member(uncertain.get_member(()), metric)] for metric in metrics]
            return np.tile(exact, len(fractions))
        if (ascent := self._get_ascent(uncertain, self._uses_approximate_model(metrics[0]))) is None:
            return np.full((len(metrics), len(fractions)), np.nan)
        if len(uncertain.values) > 2:  # With few values, the levels would show in the distribution.
            is_parameter = [value.kind == "parameter" for value in uncertain.values]
            midpoints = (np.floor(fractions * _PARAMETER_LEVEL_COUNT) + 0.5) / _PARAMETER_LEVEL_COUNT
            fractions = np.where(is_parameter, midpoints, fractions)
        values = uncertain.interpolate_ranges(fractions)
        estimates, winding_classes = ascent.estimator.estimate(
            values, metrics, ascent.estimator.coarse_indices
        )
        _, first_rows, labels = np.unique(winding_classes, axis=0, return_index=True, return_inverse=True)
        designs = (uncertain.get_member(values[row]).substitute_into(self.design) for row in first_rows)
        is_class_stable = np.array([assess_stability(design.true_loop).is_stable for design in designs])
        severity = np.array([estimate.severity for estimate in estimates])
        return np.where(is_class_stable[labels], 1 / severity if metrics[0].is_margin else severity, np.nan)

    @property
    def _has_unstable_member(self) -> bool:
        """Whether any member that has been verified is unstable."""
        return any(margins.verdict.kind == "unstable" for margins in self._verified.values())

    def _uses_approximate_model(self, metric: WorstCaseMetric) -> bool:
        """Return whether `metric` is of an approximate model of sampling, and not of the true loop."""
        return metric.uses_sampling_model and self.design.is_approximate

    @suppress_fp_warnings
    def _search_family(self) -> None:
        """Verify the initial members, and then search each operating point for every metric."""
        for member in get_initial_members(self.design):
            self.verify_member(member)
        for uncertain in get_uncertain_plants(self.design):
            for is_approximate in (False, True) if self.design.is_approximate else (False,):
                self._search_operating_point(uncertain, is_approximate)
        self._is_searched = True

    def _search_operating_point(self, uncertain: UncertainPlant, is_approximate: bool) -> None:
        """Search `uncertain` for each metric, and again on a finer grid if its estimate was inaccurate."""
        pending = self._select_metrics(is_approximate)
        misestimated: list[FamilyMember] = []
        for _ in range(_MAX_GRID_COUNT):
            if not pending or self._has_unstable_member:
                return
            if (ascent := self._get_ascent(uncertain, is_approximate, misestimated)) is None:
                return
            loop_metrics = [metric for metric in pending if metric.uses_sampling_model]
            unconfirmed, refinable = [], self._select_refinable_metrics(ascent.estimator, loop_metrics)
            for metric in pending:
                worst = ascent.find_worst(metric)
                if self._has_unstable_member:
                    return
                member = uncertain.get_member(worst.values)
                if metric in refinable and (refined := _refine_value(ascent.estimator, metric, worst)):
                    self._refined[metric].append(refined)
                    continue
                severity = metric.to_severity(self.evaluate_member(member, metric))
                if not (math.isnan(severity) or _is_estimate_accurate(worst.severity, severity)):
                    unconfirmed.append(metric)
                    misestimated.append(member)
            pending = unconfirmed

    def _select_refinable_metrics(
        self, estimator: MemberEstimator, metrics: Sequence[WorstCaseMetric]
    ) -> list[WorstCaseMetric]:
        """Return those of `metrics` for which a refined estimate of `estimator` is the exact value.

        Its grid must contain every member's resonances, so no pole may vary. Its estimates must also be
        accurate for the initial members, which excludes a margin that is set beyond the resolved frequencies.
        """
        members = estimator.uncertain.initial_members
        if not metrics or not estimator.responses.has_fixed_poles:
            return []
        estimates, _ = estimator.estimate(np.array([member.values for member in members]), metrics)
        return [
            metric
            for metric, (severities, _) in zip(metrics, estimates)
            if all(
                _is_estimate_accurate(severity, metric.to_severity(self.evaluate_member(member, metric)))
                for member, severity in zip(members, severities)
            )
        ]

    def _select_metrics(self, is_approximate: bool) -> list[WorstCaseMetric]:
        """Return the metrics of the approximate model if `is_approximate`, or else those of the true loop."""
        return [metric for metric in self._metrics if self._uses_approximate_model(metric) == is_approximate]

    def _get_ascent(
        self, uncertain: UncertainPlant, is_approximate: bool, extra_members: Sequence[FamilyMember] = ()
    ) -> WorstCaseAscent | None:
        """Return the ascent for `uncertain`, rebuilt if its grid must also cover `extra_members`.

        Return None if nothing varies, or if there is no stable member from which to take the grid.
        """
        key = (uncertain, is_approximate)
        if uncertain.values and (extra_members or key not in self._ascents):
            members = dict.fromkeys([*uncertain.initial_members, *extra_members])
            if known := [
                loci for member in members if (loci := self._get_stable_loci(member, is_approximate))
            ]:
                controller = self.design.controller
                design = replace(
                    self.design, controller=controller if is_approximate else controller.exactly_sampled
                )
                estimator, metrics = (
                    MemberEstimator(design, uncertain, known),
                    self._select_metrics(is_approximate),
                )
                self._ascents[key] = WorstCaseAscent(estimator, metrics, self._create_observer(uncertain))
        return self._ascents.get(key)

    def _get_stable_loci(self, member: FamilyMember, is_approximate: bool) -> ExactLociMargins | None:
        """Return the exact loci of `member`, or None unless it is stable."""
        if not (margins := self.verify_member(member)).verdict.is_stable:
            return None
        if self.design.is_approximate and not is_approximate:
            return compute_margins(margins.design.true_loop)
        return margins.locus_margins

    def _create_observer(self, uncertain: UncertainPlant) -> WindingObserver:
        """Return an observer that verifies the first members of `uncertain` in each winding class."""
        verdict_counts: Counter[tuple[int, ...]] = Counter()

        def observe(values: Real, winding_classes: Indices) -> bool:
            """Verify the first `values` in each of `winding_classes`. Return whether any is unstable."""
            rows = list(zip(values, map(tuple, winding_classes.tolist())))
            for row, winding_class in rows:
                if not verdict_counts and uncertain.get_member(row) in self._verified:
                    verdict_counts[winding_class] = _VERDICTS_PER_CLASS  # an initial member, already verified
            for row, winding_class in rows:
                if verdict_counts[winding_class] < _VERDICTS_PER_CLASS and not self._has_unstable_member:
                    verdict_counts[winding_class] += 1
                    self.verify_member(uncertain.get_member(row))
            return self._has_unstable_member

        return observe

    def _iter_single_value_costs(
        self, uncertain: UncertainPlant, max_count: int
    ) -> Iterator[tuple[str, MemberValue]]:
        """Yield the name and worst member of the `max_count` values of `uncertain` that alone cost most."""
        is_start_stable = self.verify_member(uncertain.get_member(uncertain.start)).verdict.is_stable
        if not is_start_stable or not (ascent := self._get_ascent(uncertain, False)):
            return
        values, moved_indices, (peak_s, *_), winding_classes = ascent.scan  # PEAK_S is the first metric
        # Each unstable pole of the plant needs one more half turn.
        unstable_counts = winding_classes[:, 0] - winding_classes[:, 1]
        peaks = np.where(unstable_counts > unstable_counts[0], np.inf, peak_s.severity)
        worst_rows: dict[int, int] = {}
        for row in 1 + np.argsort(-peaks[1:], kind="stable"):
            worst_rows.setdefault(moved_indices[row], row)
        is_refinable = self._select_refinable_metrics(ascent.estimator, [PEAK_S])
        for k, row in list(worst_rows.items())[:max_count]:
            point = SearchPoint(values[row], peaks[row], peak_s.frequency_indices[row])
            member, is_stable = (
                uncertain.get_member(point.values),
                (winding_classes[row] == winding_classes[0]).all(),
            )
            refined = _refine_value(ascent.estimator, PEAK_S, point) if is_refinable and is_stable else None
            yield (
                uncertain.values[k].name,
                refined or MemberValue(self.evaluate_member(member, PEAK_S), member),
            )


def _refine_value(
    estimator: MemberEstimator, metric: WorstCaseMetric, point: SearchPoint
) -> MemberValue | None:
    """Return the member at `point` with its refined `metric`; None if that refutes the estimate."""
    severity = estimator.refine_severity(metric, point)
    if not (severity and _is_estimate_accurate(point.severity, severity)):
        return None
    return MemberValue(metric.to_severity(severity), estimator.uncertain.get_member(point.values))


def _is_estimate_accurate(estimate: float, severity: float) -> bool:
    """Return whether `estimate` is within `_ESTIMATE_TOLERANCE` of `severity`."""
    return abs(severity - estimate) <= _ESTIMATE_TOLERANCE * severity


class WorstLoopMargins(NamedTuple):
    """One loop's worst margins, each from its own member. Infinite if unlimited, and NaN if nonexistent."""

    gm: float
    pm: float
    ms: float
    #: Zero unless the nominal design has a lower gain margin.
    gm_low: float = 0.0


class UncertaintyCost(NamedTuple):
    """The effect of one uncertain value, or of one other plant, alone."""

    name: str
    #: The value that has the largest effect. None for a plant.
    value: float | None
    verdict: VerdictKind
    #: NaN unless that member is stable.
    peak_s: float


class WorstCaseAnalysis:
    """The completed search of the family of `design`, for the peak of S and every loop's margins."""

    def __init__(self, design: DesignState) -> None:
        self.design, self.nominal = design, TrustedMargins(design)
        has_lower_margin = any(loop.gm_low > 0 for loop in self.nominal.loops)
        #: The fields of `WorstLoopMargins` that were searched.
        self.margin_names = ["gm", *["gm_low"] * has_lower_margin, "pm", "ms"]
        metrics = [[get_loop_metric(name, i) for name in self.margin_names] for i in range(design.size)]
        self._search = FamilySearch(design, [metric for loop_metrics in metrics for metric in loop_metrics])
        self.costs = tuple(
            self._create_cost(*item) for item in self._search.rank_uncertainties(_MAX_COST_COUNT)
        )
        self.verdict, self.peak = self._search.verdict, self._search.find_worst(PEAK_S)
        #: The verdict and margins of the member in `peak`.
        self.peak_margins = self._search.verify_member(self.peak.member)
        self.loops = tuple(
            WorstLoopMargins(**{metric.name: self._find_worst_value(metric) for metric in loop_metrics})
            for loop_metrics in metrics
        )

    @cached_property
    def proof(self) -> FamilyProof:
        """The proof that every member is stable. It is attempted only if the search found them all so."""
        return prove_family_stability(self.design) if self.verdict == "stable" else FamilyProof(False)

    @property
    def has_ranges(self) -> bool:
        """Whether any operating point has uncertain values."""
        return any(uncertain.values for uncertain in get_uncertain_plants(self.design))

    @property
    def nominal_peak(self) -> float:
        """The nominal plant's peak of S; NaN if it has no margins."""
        return PEAK_S.compute_exact(self.nominal) if self.nominal.has_margins else math.nan

    @property
    def peak_within_error_bound(self) -> float | None:
        """A bound on the worst member's peak of S within the model's error bound; None if it has none."""
        loop = self.peak_margins.design.true_loop
        return bound_peak_sensitivity(loop, error_gain) if (error_gain := compute_error_gain(loop)) else None

    @cached_property
    def margin_distribution(self) -> tuple[str, Real] | None:
        """The name of a margin, and its estimated minimum over the loops for uniform random members.

        It is "gm" if that is limited, and otherwise "pm". None if neither is, or nothing has a range.
        """
        for name in ("gm", "pm") if self.has_ranges else ():
            if any(math.isfinite(getattr(loop, name)) for loop in self.nominal.loops):
                metrics = [get_loop_metric(name, i) for i in range(self.design.size)]
                return name, self._search.estimate_random_members(metrics, _HISTOGRAM_MEMBER_COUNT).min(
                    axis=0
                )
        return None

    def _find_worst_value(self, metric: WorstCaseMetric) -> float:
        """Return the worst value of `metric`; NaN unless all the members that were found are stable."""
        return self._search.find_worst(metric).value if self.verdict == "stable" else math.nan

    def _create_cost(self, name: str, peak: MemberValue) -> UncertaintyCost:
        """Return the ranking entry for the uncertain value or plant `name`, whose worst member has `peak`."""
        member = peak.member
        value = member.named_values.get(name) if member.uncertain_plant.is_nominal else None
        verdict = self._search.verify_member(member).verdict.kind if math.isnan(peak.value) else "stable"
        return UncertaintyCost(name, value, verdict, peak.value)


@lru_cache(maxsize=8)
@suppress_fp_warnings
def analyze_worst_case(design: DesignState) -> WorstCaseAnalysis:
    """Search the family of `design`. The cache lets the dashboard, `worst` and reports share one search."""
    return WorstCaseAnalysis(design)
