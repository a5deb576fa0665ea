"""Tuning for a family of plants, by the exchange method of semi-infinite programming.

The constraints are imposed on a few members. The worst member for each constraint is then searched for and
added, until none violates a constraint: first by estimates, and then with exact verdicts and margins. That
search is local, and proves nothing.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.uncertainty.metrics import PEAK_S, WorstCaseMetric
from mulcon.analysis.uncertainty.responses import MemberClosedLoops, MemberResponses
from mulcon.analysis.uncertainty.worst_case import FamilySearch
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.uncertain_plant import (
    FamilyMember,
    UncertainPlant,
    get_typical_members,
    get_uncertain_plants,
)
from mulcon.numerics.arrays import Complex, Indices, Real
from mulcon.numerics.coordinate_search import maximize_by_coordinates
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO
from mulcon.progress import checkpoint
from mulcon.synthesis.tuning.constrained_search import ConstrainedSearch, SearchRun
from mulcon.synthesis.tuning.constraints import (
    Constraint,
    ConstraintCheck,
    ConstraintMeasurement,
    compute_total_violation,
    measure_constraints,
)
from mulcon.synthesis.tuning.objectives import TuningObjective
from mulcon.synthesis.tuning.structures import ControllerStructure

#: The limits on the rounds with an exact search for members, with an estimate, and with a coarse search too.
_MAX_ROUNDS, _MAX_ESTIMATED_ROUNDS, _MAX_COARSE_ROUNDS = 16, 4, 2
#: A worst member inside the ranges moves with the controller. So from this round on, the constraints are
#: tightened by a back-off that doubles in each round, up to the maximum.
_FIRST_BACK_OFF_ROUND, _INITIAL_BACK_OFF, _MAX_BACK_OFF = 2, 2e-3, 0.03
#: The back-off of the first exact round. It covers the members that are only slightly worse than estimated.
_ESTIMATE_BACK_OFF = 5e-4
#: Time-domain constraints start with this many members. With one, they lead to an inverse of the plant, from
#: which the search cannot recover.
_TIME_DOMAIN_MEMBER_COUNT = 8
_TYPICAL_MEMBER_COUNT = 16
#: A member whose violations are all below this after the coarse rounds is dropped.
_INACTIVE_VIOLATION = -0.03
#: The number of unstable members that one round adds.
_MAX_UNSTABLE_MEMBERS = 3
#: Once a constraint is infeasible, a member is added only if its violation is greater by this much.
_VIOLATION_SLACK = 0.05
#: A smaller violation may be the error of a coarse search.
_GRID_VIOLATION = 0.02
#: A new member must be more severe than every known one by this fraction.
_MIN_SEVERITY_INCREASE = 2e-4
#: The offsets of the grid points, from the one that decides a metric, on which a member is improved.
_WINDOW = np.arange(-6, 7)
_MAX_SWEEPS = 4


class _UnstableMemberError(Exception):
    """Ends a worst-case search, as no constraint is meaningful once a member is unstable."""


class FamilyConstraintSearch:
    """Finds the worst member of a design's family for each constraint."""

    def __init__(
        self,
        design: DesignState,
        constraints: Sequence[Constraint],
        known_members: Sequence[FamilyMember] = (),
    ) -> None:
        """Search the family of `design` for `constraints`, and measure `known_members` too."""
        self._design, self._constraints, self._known_members = design, constraints, known_members
        self._requested = [index for index, constraint in enumerate(constraints) if not constraint.is_implied]
        self._measurements: dict[FamilyMember, list[ConstraintMeasurement]] = {}
        #: A member whose loop is not known to be stable. If there is one, the search has no other result.
        self.unstable_member: FamilyMember | None = None
        with suppress(_UnstableMemberError):
            self._search()

    def get_worst_checks(self) -> list[ConstraintCheck]:
        """Return each constraint with its measurement for its worst member."""
        return [
            ConstraintCheck(constraint, self._measure(self._get_worst_member(index))[index])
            for index, constraint in enumerate(self._constraints)
        ]

    def find_violating_plants(self, slack: float) -> list[FamilyMember]:
        """Return each violated constraint's worst member, unless a known one is within `slack` of it."""
        if self.unstable_member:
            is_known = self.unstable_member in self._known_members
            return [] if is_known else [self.unstable_member, *self._find_more_unstable_members()]
        members = []
        for index in self._requested:
            known = max((self._measure_violation(member, index) for member in self._known_members), default=0)
            worst = self._get_worst_member(index)
            if self._measure_violation(worst, index) > (known + slack if known > 0 else 0):
                members.append(worst)
        return list(dict.fromkeys(members))

    def _find_more_unstable_members(self) -> list[FamilyMember]:
        """Return a few other typical members that are unstable, which saves rounds of the exchange."""
        unstable = (
            member
            for member in get_typical_members(self._design, _TYPICAL_MEMBER_COUNT)
            if member not in (self.unstable_member, *self._known_members)
            and not assess_stability(member.substitute_into(self._design).true_loop).is_stable
        )
        return list(islice(unstable, _MAX_UNSTABLE_MEMBERS - 1))

    def _search(self) -> None:
        """Measure the worst members: by the estimates of `worst` where possible, else by measurement."""
        by_index = {index: self._constraints[index].get_worst_case_metric() for index in self._requested}
        metrics = [metric for metric in by_index.values() if metric]
        search = FamilySearch(self._design, metrics)
        for member in self._known_members:  # First, while their margins are still cached.
            self._measure(member)
        for metric in (PEAK_S, *metrics):
            self._measure(search.find_worst(metric).member)
        if without_metric := [index for index, metric in by_index.items() if metric is None]:
            for member in get_typical_members(self._design, _TYPICAL_MEMBER_COUNT):
                self._measure(member)
            for index in without_metric:
                self._maximize_violation(index)

    def _maximize_violation(self, index: int) -> None:
        """Try each value of the worst member for constraint `index` at the ends and middle of its range."""
        start = self._get_worst_member(index)
        plant = start.uncertain_plant
        levels = np.column_stack([plant.low, (plant.low + plant.high) / 2, plant.high])
        maximize_by_coordinates(
            lambda rows: np.array([self._measure_violation(plant.get_member(row), index) for row in rows]),
            np.array(start.values),
            self._measure_violation(start, index),
            lambda _: levels,
        )

    def _get_worst_member(self, index: int) -> FamilyMember:
        """Return the measured member that violates constraint `index` most."""
        return max(self._measurements, key=lambda member: self._measure_violation(member, index))

    def _measure_violation(self, member: FamilyMember, index: int) -> float:
        """Return the violation of constraint `index` by `member`, less the constraint's tolerance."""
        return self._measure(member)[index].violation - self._constraints[index].tolerance

    def _measure(self, member: FamilyMember) -> list[ConstraintMeasurement]:
        """Return the cached measurements for `member`. End the search if it is not stable."""
        if member not in self._measurements:
            checkpoint("searching the family")
            design = member.substitute_into(self._design)
            is_stable = assess_stability(design.true_loop).is_stable
            if not is_stable or (measurements := measure_constraints(design, self._constraints)) is None:
                self.unstable_member = member
                raise _UnstableMemberError
            self._measurements[member] = measurements
        return self._measurements[member]


class FamilyStart(NamedTuple):
    """The end of a coarse exchange, from which an accurate one starts."""

    #: The members that it added, and whose constraints are active.
    members: tuple[FamilyMember, ...]
    parameters: Real
    #: False if it is feasible and has only gains and time constants, for which other starts seldom gain.
    needs_other_starts: bool


class FamilySolution(NamedTuple):
    #: The parameters from the start to the end. Empty if none were stable for the whole family.
    path: list[Real]
    #: Each constraint on its worst member.
    checks: Sequence[ConstraintCheck] = ()
    conflict: tuple[Constraint, ...] = ()
    #: Without a path, any member that could not be stabilized together with the others.
    unstable_member: FamilyMember | None = None

    @property
    def total_violation(self) -> float:
        """The Euclidean norm of the constraints' errors; infinite if there is no solution."""
        return compute_total_violation(self.checks) if self.path else math.inf


class ExchangeSearch:
    """Minimizes the nominal plant's objective, subject to constraints on a design's whole family."""

    def __init__(
        self,
        design: DesignState,
        structure: ControllerStructure,
        constraints: Sequence[Constraint],
        objective: TuningObjective,
        known_members: Sequence[FamilyMember] = (),
    ) -> None:
        """Prepare to tune `structure` for `objective` and `constraints` over the family of `design`.

        `known_members` were worst for a similar controller, and probably are again.
        """
        self._design, self._structure = design, structure
        self._constraints, self._objective = constraints, objective
        operating_points = get_uncertain_plants(design)
        # For each operating point, the member with the greatest gain and dead time.
        extremes = [plant.initial_members[:2][-1] for plant in operating_points]
        is_time_domain = any(constraint.is_time_domain for constraint in constraints)
        typical = get_typical_members(design, _TIME_DOMAIN_MEMBER_COUNT) if is_time_domain else []
        #: The members on which the constraints are imposed.
        self.members: list[FamilyMember] = []
        self.search = ConstrainedSearch([design.plant], structure, constraints, objective)
        self._add_members([*extremes, *typical, *known_members])
        self._estimators: list[_WorstMemberEstimator] = []

    def solve(self, budget_scale: float, start: FamilyStart | None = None) -> FamilySolution:
        """Solve from `start`, by default that of `iter_coarse_rounds`, and others within `budget_scale`.

        The members are first found by estimates, so that the exact search for them usually runs only once.
        """
        if member := next(filter(self.rules_out_stability, self.members), None):
            return FamilySolution([], unstable_member=member)
        if start is None:
            *_, (_, start) = self.iter_coarse_rounds()
        # A new search keeps no state of the coarse one, so that a given `start` leads to the same result.
        problem = self._design, self._structure, self._constraints, self._objective
        if start:
            refined = ExchangeSearch(*problem, start.members)
            runs = refined.search.explore(budget_scale if start.needs_other_starts else 0, start.parameters)
            if runs and (runs := list(refined._iter_estimated_rounds(runs))[-1]):
                return refined._run_exact_rounds(runs, budget_scale)
        # Only an exact search can name a member that cannot be stabilized.
        exact = ExchangeSearch(*problem)
        return exact._run_exact_rounds(exact.search.explore(budget_scale), budget_scale)

    def iter_coarse_rounds(self) -> Iterator[tuple[SearchRun, FamilyStart] | tuple[None, None]]:
        """Yield each run of a coarse exchange, with the start that it gives; None if none is stable."""
        initial_count = len(self.members)
        is_ruled_out = any(map(self.rules_out_stability, self.members))
        first_runs = [] if is_ruled_out else self.search.explore(0, is_coarse=True)
        for runs in self._iter_estimated_rounds(first_runs, is_coarse=True):
            if not runs:
                yield None, None
                return
            end = runs[0].end
            sources = end.row_sources[end.violations[end.term_count :] > _INACTIVE_VIOLATION]
            active = set(sources // max(len(self._constraints), 1) - 1)
            members = [
                member
                for index, member in enumerate(self.members)
                if index >= initial_count and (index in active or end.term_count)
            ]
            is_settled = end.max_violation < _GRID_VIOLATION and self._structure.is_logarithmic.all()
            yield runs[0], FamilyStart(tuple(members), end.parameters, not is_settled)

    def _iter_estimated_rounds(
        self, runs: list[SearchRun], *, is_coarse: bool = False
    ) -> Iterator[list[SearchRun]]:
        """Yield `runs`, and a new run after each addition of members that appear to violate a constraint.

        A last, empty list shows that no start was stable. With `is_coarse`, the runs are coarse and fewer.
        """
        yield runs
        for _ in range(_MAX_COARSE_ROUNDS if is_coarse else _MAX_ESTIMATED_ROUNDS):
            if not runs or not (
                members := self._estimate_violating_members(runs[0].end.parameters, is_coarse)
            ):
                return
            if any(map(self.rules_out_stability, members)):
                yield []
                return
            self._add_members(members)
            yield (runs := self.search.explore(0, runs[0].end.parameters, is_coarse=is_coarse))

    def _estimate_violating_members(self, parameters: Real, is_coarse: bool) -> list[FamilyMember]:
        """Return new members that appear to violate a constraint at `parameters`; roughly if `is_coarse`."""
        if not self._estimators:
            for index, uncertain in enumerate(get_uncertain_plants(self._design), 1):
                if uncertain.values:  # Every other point of its extreme member's grid suffices.
                    s = self.search.select_grid(index, parameters).s
                    self._estimators.append(
                        _WorstMemberEstimator(self._design, uncertain, np.append(s[:-1:2], s[-1]), is_coarse)
                    )
        loop = self._structure.build_design(parameters).loop
        return [
            member
            for estimator in self._estimators
            for member in estimator.iter_violating_members(loop, self._constraints, self.members)
            if member not in self.members
        ]

    def _run_exact_rounds(self, runs: list[SearchRun], budget_scale: float) -> FamilySolution:
        """Verify `runs`, add the worst members and retune, repeatedly. Return the least violating result."""
        best, unstable_member, path = FamilySolution([]), None, list[Real]()
        self._add_members([], _ESTIMATE_BACK_OFF)
        for index in range(1, _MAX_ROUNDS + 1):
            steps, conflict = self.search.verify(runs, is_brief=budget_scale < 1 or index > 1)
            if not steps:
                break
            path = [*path, steps[-1]] if path else steps
            tuned = replace(self._structure.build_design(path[-1]), family=self._design.family)
            worst = FamilyConstraintSearch(tuned, self._constraints, self.members)
            if not (unstable_member := worst.unstable_member):
                latest = FamilySolution(path, worst.get_worst_checks(), conflict)
                best = min(latest, best, key=lambda solution: solution.total_violation)
            violating = worst.find_violating_plants(_VIOLATION_SLACK)
            violating += [] if unstable_member else self._objective.list_worse_members(tuned, self.members)
            if not violating or self.rules_out_stability(unstable_member):
                break
            doublings = index - _FIRST_BACK_OFF_ROUND
            back_off = min(_INITIAL_BACK_OFF * 2.0**doublings, _MAX_BACK_OFF) if doublings >= 0 else 0.0
            self._add_members(violating, back_off)
            runs = self.search.explore(0, path[-1])
        return best if best.path else best._replace(unstable_member=unstable_member)

    def _add_members(self, members: Sequence[FamilyMember], back_off: float = 0.0) -> None:
        """Impose the constraints on `members` too, and tighten them all by the violation `back_off`."""
        added = [member for member in dict.fromkeys(members) if member not in self.members]
        self.members += added
        self.search.add_plants([member.plant for member in added], back_off)

    def rules_out_stability(self, member: FamilyMember | None) -> bool:
        """Return whether no controller of this structure stabilizes both `member` and the nominal plant."""
        all_integrate = len(self._objective.integrating_loops) == self._design.size
        return member is not None and all_integrate and reverses_steady_state_gain(self._design, member)


def reverses_steady_state_gain(design: DesignState, member: FamilyMember) -> bool:
    """Return whether integral action in all loops cannot stabilize both `member` and the plant of `design`.

    With such a controller, the characteristic polynomial at zero has the sign of `det G(0) det KI`, times -1
    for each unstable pole of G. That sign must be the same for both plants (Morari 1985). The result is false
    where this test does not apply.
    """
    plants = (design.plant.g, member.plant.g)
    if design.controller.has_inner_loop or any(g.measured_band or g.shape[0] != g.shape[1] for g in plants):
        return False
    s = np.array(
        [NEGLIGIBLE_RATIO * get_corner_frequencies(get_loop_or_placeholder(design)).slowest], complex
    )
    nominal_sign, member_sign = (
        np.linalg.slogdet(g.evaluate(s)[0].real).sign * (-1) ** g.poles.is_unstable.sum() for g in plants
    )
    return bool(nominal_sign * member_sign < 0)


class _WorstMemberEstimator:
    """Estimates the worst members of one operating point, on one grid for all controllers.

    It uses no verdict and no exact margin. A member that it proposes needlessly only slows the search, and
    one that it misses is found by the exact search that follows.
    """

    def __init__(self, design: DesignState, uncertain: UncertainPlant, s: Complex, is_coarse: bool) -> None:
        """Prepare to evaluate the members of `uncertain` at the points `s`, sampled as in `design`.

        With `is_coarse`, only the ends and the middle of each range are tried.
        """
        self._uncertain, self._s = uncertain, s
        self._responses = MemberResponses(uncertain, design.sampling, s)
        self._levels = uncertain.interpolate_ranges(np.linspace(0, 1, 3 if is_coarse else 5)[:, None]).T

    def iter_violating_members(
        self, loop: Loop, constraints: Sequence[Constraint], known_members: Sequence[FamilyMember]
    ) -> Iterator[FamilyMember]:
        """Yield members that appear unstable with the controller of `loop`, or else worst for `constraints`.

        The typical members and `known_members`, which are stable, are compared on the whole grid. A
        coordinate search over the ranges then starts from the worst, near its worst frequency.
        """
        checkpoint("searching the family")
        uncertain = self._uncertain
        known = [member for member in known_members if member.uncertain_plant is uncertain]
        members = list(dict.fromkeys([*known, *uncertain.typical_members]))
        values, k = (
            np.array([member.values for member in members]),
            loop.evaluate_control_law(self._s).feedback,
        )
        g, pole_counts = self._responses.evaluate(values, np.arange(len(self._s)))
        loops = MemberClosedLoops(loop, self._s, g, k)
        unstable_counts = pole_counts - loops.count_half_turns(np.zeros(1))
        if len(unstable := np.flatnonzero(unstable_counts > unstable_counts[: len(known)].max())):
            yield from (members[row] for row in unstable[:_MAX_UNSTABLE_MEMBERS])
            return
        for constraint in constraints:
            if constraint.is_implied or (metric := constraint.get_worst_case_metric()) is None:
                continue
            severities, frequency_indices = metric.estimate(loops)
            row, known_severity = severities.argmax(), severities[: len(known)].max()
            window = np.unique(np.clip(frequency_indices[row] + _WINDOW, 0, len(self._s) - 1))
            worst, severity = self._maximize_severity(loop, k, metric, values[row], window)
            bound = metric.to_severity(constraint.bound)
            slack = (
                _VIOLATION_SLACK if known_severity > (1 + _GRID_VIOLATION) * bound else _MIN_SEVERITY_INCREASE
            )
            if severity > max(float((1 + slack) * known_severity), (1 - _GRID_VIOLATION) * bound):
                yield uncertain.get_member(worst)

    def _maximize_severity(
        self, loop: Loop, k: Complex, metric: WorstCaseMetric, start: Real, window: Indices
    ) -> tuple[Real, float]:
        """Maximize `metric` at the grid points `window` from the values `start`, for the `k` of `loop`."""

        def evaluate(rows: Real) -> Real:
            """Return the severity of the member with each of the `rows` of values."""
            g = self._responses.evaluate(rows, window)[0]
            return metric.estimate(MemberClosedLoops(loop, self._s[window], g, k[window])).severity

        return maximize_by_coordinates(
            evaluate,
            start,
            float(evaluate(start[None])[0]),
            lambda _: self._levels,
            max_sweeps=_MAX_SWEEPS,
            rtol=_MIN_SEVERITY_INCREASE,
            screen=evaluate,
        )
