"""The tuner's entry point: it poses a request as a problem, runs a search, and verifies the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.inner_loop import require_no_predictor
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.robustness.disk_margins import analyze_robustness
from mulcon.errors import MulconError
from mulcon.model.control.cascade import list_cascade_pairs
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ONE
from mulcon.model.plant import Plant
from mulcon.model.settings import INTEGRATING_FORMS, TuningRequest
from mulcon.model.uncertain_plant import FamilyMember, get_initial_members
from mulcon.numerics.arrays import Real, suppress_fp_warnings
from mulcon.numerics.linear_algebra import is_singular
from mulcon.synthesis.tuning.constrained_search import ConstrainedSearch
from mulcon.synthesis.tuning.constraints import Constraint, ConstraintCheck, check_constraints
from mulcon.synthesis.tuning.diagonal import DiagonalForms
from mulcon.synthesis.tuning.exact_margins import (
    MAX_RESET_RATIO,
    MIN_RESET_RATIO,
    ExactMarginSearch,
    compute_reset_ratios,
)
from mulcon.synthesis.tuning.filters import add_filter_parameters
from mulcon.synthesis.tuning.loop_constraints import (
    CrossoverConstraint,
    DelayErrorConstraint,
    PeakSensitivityConstraint,
    compute_default_crossover_cap,
)
from mulcon.synthesis.tuning.matrix_constraints import (
    DirectionalCrossoverConstraint,
    DiskMarginConstraint,
    ErrorGainConstraint,
)
from mulcon.synthesis.tuning.objectives import TuningObjective
from mulcon.synthesis.tuning.registry import build_constraints, get_objective_class
from mulcon.synthesis.tuning.set_points import add_set_point_shaping
from mulcon.synthesis.tuning.structures import ControllerStructure, PidMatrix
from mulcon.synthesis.tuning.weighted_norms import RobustStabilityConstraint

if TYPE_CHECKING:
    from mulcon.synthesis.tuning.family import FamilyStart

#: The implied bound on the peak sensitivity of a loop that no requested constraint keeps away from -1.
_FALLBACK_PEAK_SENSITIVITY = 10.0
#: The implied joint disk margin of a constant matrix without limits, where it must be tuned on a grid.
_FALLBACK_DISK_MARGIN = 0.5
#: A steady-state gain below this, from a set point to its output, is negative beyond round-off.
_NEGATIVE_GAIN = -1e-3
#: The peak of S above which a full matrix with only per-loop constraints is reported as strongly coupled.
_LARGE_SENSITIVITY_NORM = 3.0


class TuningOutcome(Enum):
    MET = auto()
    #: The single requested step did not yet meet the targets.
    STEPPED = auto()
    #: The design is the nearest stable one that was found.
    MISSED = auto()
    #: There is no design.
    NO_STABLE_START = auto()
    #: The design is stable in an approximate model of sampling, but not in the exact one.
    UNSTABLE_WHEN_SAMPLED = auto()


@dataclass(frozen=True)
class SearchOptions:
    #: For exact margins: whether to take only one step, and a factor on each step.
    once: bool = False
    relax: float = 1.0
    #: A factor on the effort spent on further starts.
    budget_scale: float = 1.0
    #: For a family: the result of a coarse search of the same problem, which is then not repeated.
    family_start: FamilyStart | None = None


@dataclass(frozen=True)
class TuningResult:
    """The outcome of tuning, with diagnostics of the final design that are computed on first use."""

    outcome: TuningOutcome
    #: The design from which tuning started, and what was requested.
    initial: DesignState
    request: TuningRequest
    #: The designs of the final run, from its start. Empty if there is no design.
    path: Sequence[DesignState] = ()
    #: Each constraint, measured independently of the search on every plant.
    checks: Sequence[ConstraintCheck] = ()
    objective: TuningObjective | None = None
    #: For an infeasible problem, the constraints that conflict.
    conflict: Sequence[Constraint] = ()
    #: If only gains were tuned to exact margins: for each design of the path, each loop's margin or None.
    estimates: Sequence[tuple[float | None, ...]] = ()
    matrix: PidMatrix | None = None
    #: Without a design for a family, any member that could not be stabilized together with the others.
    unstable_member: FamilyMember | None = None
    #: Whether that member's steady-state gain proves that no start is stable.
    is_ruled_out: bool = False

    @property
    def design(self) -> DesignState:
        """The final design of the search path."""
        return self.path[-1]

    @property
    def is_stable(self) -> bool:
        """Whether there is a finished design that is stable as it would run."""
        return self.outcome in (TuningOutcome.MET, TuningOutcome.MISSED)

    @property
    def requested_checks(self) -> list[ConstraintCheck]:
        """The checks of the constraints that the user requested, without the implied ones."""
        return [check for check in self.checks if not check.constraint.is_implied]

    @cached_property
    def objective_value(self) -> float | None:
        """The objective's measured value in the final design; None if there is none."""
        return self.objective.measure(self.design) if self.objective else None

    @property
    def path_values(self) -> list[list[float | None]]:
        """For each design of the path, the value of each requested constraint on the nominal plant."""
        requested = self.requested_checks
        if self.estimates:
            return [[margins[check.constraint.loop] for check in requested] for margins in self.estimates]
        return [
            [check.measurement.value for check in checks] if checks else [None] * len(requested)
            for checks in (check_request(design, self.request) for design in self.path)
        ]

    @property
    def sign_changed_loops(self) -> list[int]:
        """The loops whose kp changed sign, except those that had a default gain and got a new form."""
        pairs = enumerate(zip(self.initial.controller.k2, self.design.controller.k2))
        return [
            loop
            for loop, (old, new) in pairs
            if old.kp * new.kp < 0
            and not self.request.replaces_k1
            and (old.is_chosen or not self.request.tunes_dynamics)
        ]

    @property
    def positive_feedback_loops(self) -> list[int]:
        """The tuned loops whose output settles with the opposite sign to a set-point step."""
        loop = self.design.loop
        if (margins := compute_margins(loop)) is None or loop.poles.is_unstable.any():
            return []
        gains = margins.loci.closed_loop.t[0].real
        return [index for index in self.request.tuned_loops if gains[index] < _NEGATIVE_GAIN]

    @property
    def mostly_integral_loops(self) -> list[int]:
        """The loops whose exact margins leave almost pure integral action."""
        return [loop for loop, ratio in compute_reset_ratios(self.design).items() if ratio < MIN_RESET_RATIO]

    @property
    def weak_integral_loops(self) -> list[int]:
        """The loops whose exact margins leave almost no integral action."""
        return [loop for loop, ratio in compute_reset_ratios(self.design).items() if ratio > MAX_RESET_RATIO]

    @property
    def disconnected_loops(self) -> list[int]:
        """The tuned loops whose row or column of Q is zero, so that their gain has no effect."""
        margins = compute_margins(self.design.loop)
        if margins and all(locus.upper_crossing or locus.gain_crossover for locus in margins.loops):
            return []
        loop = self.design.without_controllers().loop
        has_path = (loop.evaluate_q(1.1j * np.geomspace(*get_corner_frequencies(loop), 4)) != 0).any(axis=0)
        return [i for i in self.request.tuned_loops if not (has_path[i].any() and has_path[:, i].any())]

    @property
    def unconstrained_sensitivity_norm(self) -> float | None:
        """The peak of S, if it is large and nothing restricted the coupling of a full matrix."""
        limits = [check.constraint for check in self.requested_checks]
        limits += get_objective_class(self.request).list_limits()
        if not (self.request.replaces_k1 and limits) or any(limit.bounds_coupling for limit in limits):
            return None
        peak = analyze_robustness(self.design).peak_s.value
        return peak if peak > _LARGE_SENSITIVITY_NORM else None


@suppress_fp_warnings
def tune_design(
    design: DesignState,
    request: TuningRequest,
    options: SearchOptions = SearchOptions(),
    extra_plants: Sequence[Plant] = (),
) -> TuningResult:
    """Tune the controller of `design` for `request`: on its family, or on its plant and `extra_plants`.

    The objective is that of the nominal plant. Every result is verified independently of the search. A missed
    request does not prove that there is no solution.
    """
    result = TuningResult(TuningOutcome.NO_STABLE_START, design, request)
    if has_too_many_integrators(design, request):
        return result
    posed = _convert_to_inequalities(request) if extra_plants or design.family else request
    if posed.is_exact:
        require_no_predictor(
            design,
            "the margins at the plant do not scale with the gains, so they cannot be met exactly",
            "Add 'for setpoint' or 'for load' to make them lower bounds, or tune with 'ms'.",
        )
        result = _tune_exact_margins(result, build_constraints(posed), options)
    else:
        limited = _LimitedProblem(result, *pose_problem(design, request), options, extra_plants)
        result = limited.solve_static_matrix() if request.is_static_matrix else limited.solve()
    if posed == request.persisted and not design.family:
        return result  # The designs keep their cached analyses.
    designs = (replace(step, family=design.family) for step in result.path)
    return replace(result, path=[step.with_settings(request=request.persisted) for step in designs])


def pose_problem(
    design: DesignState, request: TuningRequest
) -> tuple[ControllerStructure, list[Constraint], TuningObjective]:
    """Return the structure, constraints and objective for `request` on `design`. Margins are lower bounds."""
    request = _convert_to_inequalities(request)
    structure, constraints = build_structure(design, request), _select_constraints(design, request)
    constraints += _build_implied_constraints(design, request, constraints)
    constraints = [constraint.bind(structure.typical_design) for constraint in constraints]
    return structure, constraints, get_objective_class(request)(structure.typical_design, structure.loops)


def build_structure(design: DesignState, request: TuningRequest) -> ControllerStructure:
    """Return the structure for `request` on the nominal plant of `design`, with any tuned filters."""
    if request.with_filters and design.controller.loop_filters:
        return add_filter_parameters(design, lambda variant: _build_shaped_structure(variant, request))
    return _build_shaped_structure(design, request)


def _build_shaped_structure(design: DesignState, request: TuningRequest) -> ControllerStructure:
    """Return the structure for `request` on the nominal plant of `design`, with any set-point shaping."""
    if request.order:
        from mulcon.synthesis.tuning.unstructured import build_unstructured_structure

        structure = build_unstructured_structure(
            design.nominal, request, partial(_solve_briefly, design.nominal)
        )
    elif request.full:
        from mulcon.synthesis.tuning.full_matrix import build_matrix_structure

        structure = build_matrix_structure(design.nominal, request)
    elif request.free:
        from mulcon.synthesis.tuning.free_structure import build_free_structure

        structure = build_free_structure(design.nominal, request)
    else:
        structure = DiagonalForms(design.nominal, request).structure
    if request.with_weights or design.controller.weights:
        structure = add_set_point_shaping(structure, request.with_weights)
    return structure


def _solve_briefly(design: DesignState, request: TuningRequest) -> DesignState | None:
    """Return the unverified end of one descent for `request` on `design`; None without a stable start."""
    structure, constraints, objective = pose_problem(design, request)
    structure = replace(structure, budget=structure.budget._replace(max_run_count=1))
    search = ConstrainedSearch([design.plant], structure, constraints, objective)
    return next((structure.build_design(run.end.parameters) for run in search.explore(1)), None)


def check_request(design: DesignState, request: TuningRequest) -> list[ConstraintCheck] | None:
    """Check `request` on the nominal plant of `design`. Return None unless its modelled loop is stable."""
    posed = _convert_to_inequalities(request) if design.family else request
    return check_constraints(design, _select_constraints(design, posed), posed.is_exact)


def _select_constraints(design: DesignState, request: TuningRequest) -> list[Constraint]:
    """Return the constraints of `request`, except those on the steps of the secondaries of `design`."""
    pairs, constraints = list_cascade_pairs(design.controller.cascade), build_constraints(request)
    followers = [j for i, j in pairs if request.targets[i] or design.controller.k2[i].gain]
    omitted = [
        limit
        for limit in constraints
        if limit.is_time_domain and limit.is_per_loop and limit.loop in followers
    ]
    for constraint in omitted:  # A bound for all loops is meant for the others; one of its own is an error.
        bounds = [other.bound for other in constraints if other.keyword == constraint.keyword]
        if bounds != [constraint.bound] * design.size:
            raise MulconError(
                f"'{constraint.keyword}' cannot apply to loop {constraint.loop + 1}, which is a secondary",
                "Give _ for that loop, or open the primary to tune it alone.",
            )
    return [constraint for constraint in constraints if constraint not in omitted]


def has_too_many_integrators(design: DesignState, request: TuningRequest) -> bool:
    """Return whether `request` has more integrating loops than `design` has inputs, or Q(0) has rank.

    A closed-loop pole then stays at zero. The set point of a secondary counts as an input.
    """
    count = sum(bool(target and target.form in INTEGRATING_FORMS) for target in request.targets)
    if count > len(design.plant.inputs) + len(list_cascade_pairs(design.controller.cascade)):
        return True
    if count < design.size:
        return False
    loop, origin = get_loop_or_placeholder(design.without_controllers()), np.zeros(1, complex)
    if not (loop.g if request.full else loop).poles.snap_to_axes().all():  # There is a pole at zero.
        return False
    is_k1_free = request.full or design.controller.k1 is None
    if is_k1_free and design.controller.cascade:
        return False
    return bool(is_singular(loop.g.evaluate(origin) if is_k1_free else loop.evaluate_q(origin))[0])


def _convert_to_inequalities(request: TuningRequest) -> TuningRequest:
    """Return `request` with exact margins as lower bounds, since none can be exact on several plants."""
    return replace(request, objective=get_objective_class(request).keyword) if request.is_exact else request


def _build_implied_constraints(
    design: DesignState, request: TuningRequest, requested: list[Constraint]
) -> list[Constraint]:
    """Return the constraints that keep `request` well posed for `design`, where `requested` has none.

    Each tuned loop gets a crossover cap and a loose bound on its peak sensitivity. If every loop is capped,
    so is every direction. A model's error bound adds a constraint on the error gain, and a predictor one on
    the error in its dead time.
    """
    if request.replaces_k1:  # The present K1 is replaced, so its corners are irrelevant.
        design = design.with_controller(k1=tuple((ONE,) * design.size for _ in design.plant.inputs))
    members = get_initial_members(design) if design.family else []  # They may add dead times.
    designs = [design, *(member.substitute_into(design) for member in members)]
    cap = max(map(compute_default_crossover_cap, designs))
    requested = [*requested, *get_objective_class(request).list_limits()]
    cap = max([cap, *(constraint.relax_crossover_cap(design, cap) for constraint in requested)])
    implied: list[Constraint] = []
    for loop in request.tuned_loops:
        applicable = [other for other in requested if other.loop == loop or not other.is_per_loop]
        is_capped = any(isinstance(constraint, CrossoverConstraint) for constraint in applicable)
        if not is_capped and cap < design.loop.nyquist_frequency:
            implied.append(CrossoverConstraint(cap, loop, is_implied=True))
        if not any(constraint.bounds_sensitivity for constraint in applicable):
            implied.append(PeakSensitivityConstraint(_FALLBACK_PEAK_SENSITIVITY, loop, is_implied=True))
    caps = [other.bound for other in (*requested, *implied) if isinstance(other, CrossoverConstraint)]
    if len(caps) == design.size > 1:
        implied.append(DirectionalCrossoverConstraint(max(caps), is_implied=True))
    if error_gain := ErrorGainConstraint.from_design(design):
        implied.append(error_gain)
    implied += RobustStabilityConstraint.from_design(design, requested)
    return [*implied, *DelayErrorConstraint.from_design(design, request.tuned_loops)]


@dataclass(frozen=True)
class _LimitedProblem:
    """The minimization of an objective within limits, on a family or on a plant and `extra_plants`."""

    #: A result without a design.
    unsolved: TuningResult
    structure: ControllerStructure
    constraints: Sequence[Constraint]
    objective: TuningObjective
    options: SearchOptions
    extra_plants: Sequence[Plant]

    def solve(self) -> TuningResult:
        """Tune from the structure's own starts or, if none is stable, from a stabilized one."""
        result = self._search()
        has_failed = result.outcome is TuningOutcome.NO_STABLE_START
        if not has_failed or result.is_ruled_out or self.options.budget_scale < 1:
            return result
        return self._solve_from_stabilized_start() or result

    def solve_static_matrix(self) -> TuningResult:
        """Tune a constant matrix, for which a stabilized start is the best one."""
        if result := self._solve_from_stabilized_start():
            return result
        # Stabilization ignores a model's error bound, and fits measured data only roughly.
        if not ((g := self.unsolved.initial.plant.g).error_bound or g.measured_band):
            return self.unsolved
        fallback = [] if self._has_limits else [DiskMarginConstraint(_FALLBACK_DISK_MARGIN, is_implied=True)]
        return replace(self, constraints=[*self.constraints, *fallback])._search()

    @property
    def _has_limits(self) -> bool:
        """Whether the request has an objective or a constraint."""
        return bool(self.unsolved.request.objective) or not all(
            limit.is_implied for limit in self.constraints
        )

    def _solve_from_stabilized_start(self) -> TuningResult | None:
        """Tune from a stabilized start, which without limits is the result. Return None if there is none."""
        from mulcon.synthesis.tuning.stabilized_start import stabilize_structure

        design, request = self.unsolved.initial, self.unsolved.request
        if (stabilized := stabilize_structure(self.structure, design, self.extra_plants)) is None:
            return None
        if self._has_limits and (
            (result := replace(self, structure=stabilized)._search()).is_stable or design.family
        ):
            return result
        # The tuner's grid can miss a lightly damped closed-loop pole, and then rejects a stable start.
        start, requested = (
            [stabilized.typical_parameters],
            build_constraints(_convert_to_inequalities(request)),
        )
        result = replace(self.unsolved, objective=self.objective)
        return _verify_solution(result, stabilized, start, requested, self.extra_plants)

    def _search(self) -> TuningResult:
        """Tune from the starts of the structure, and verify the result."""
        if (design := self.unsolved.initial).family:
            return self._search_family()
        plants = [design.plant, *self.extra_plants]
        search = ConstrainedSearch(plants, self.structure, self.constraints, self.objective)
        path, conflict = search.solve(self.options.budget_scale)
        result = replace(self.unsolved, objective=self.objective, conflict=conflict)
        return _verify_solution(result, self.structure, path, self.constraints, self.extra_plants)

    def _search_family(self) -> TuningResult:
        """Tune for the family and its nominal plant, and report each constraint on the worse of the two."""
        from mulcon.synthesis.tuning.family import ExchangeSearch

        search = ExchangeSearch(self.unsolved.initial, self.structure, self.constraints, self.objective)
        solution = search.solve(self.options.budget_scale, self.options.family_start)
        result = replace(self.unsolved, objective=self.objective, conflict=solution.conflict)
        if not (
            result := _verify_solution(result, self.structure, solution.path, self.constraints)
        ).is_stable:
            member = solution.unstable_member
            return replace(result, unstable_member=member, is_ruled_out=search.rules_out_stability(member))
        pairs = zip(result.checks, solution.checks)
        checks = [max(pair, key=lambda check: check.measurement.violation) for pair in pairs]
        outcome = TuningOutcome.MET if all(check.is_met for check in checks) else TuningOutcome.MISSED
        return replace(result, outcome=outcome, checks=checks)


def _tune_exact_margins(
    problem: TuningResult, constraints: list[Constraint], options: SearchOptions
) -> TuningResult:
    """Solve `problem`, a result without a design, for the exact margins in `constraints`."""

    def search(start: DesignState, imposed: list[Constraint], budget_scale: float) -> TuningResult:
        """Tune from `start` for the `imposed` constraints within `budget_scale`, and verify the result."""
        forms = DiagonalForms(start, request)
        structure, solver = forms.structure, ExactMarginSearch(forms, imposed, options.relax, budget_scale)
        steps = solver.step_once() if options.once else solver.solve()
        result = _verify_solution(problem, structure, [step.parameters for step in steps], constraints)
        if options.once and result.outcome is TuningOutcome.MISSED and len(steps) > 1:
            result = replace(result, outcome=TuningOutcome.STEPPED)
        if request.tunes_dynamics or not result.path:
            return result
        by_loop = (dict(zip(structure.loops, step.compute_values())) for step in steps)
        return replace(result, estimates=[tuple(map(values.get, range(start.size))) for values in by_loop])

    design, request = problem.initial, problem.request
    if request.tunes_dynamics:
        return search(design, constraints, options.budget_scale)
    for loop in request.tuned_loops:  # An open loop starts from the gain that it had.
        controller = design.controller.k2[loop]
        is_chosen = controller.is_chosen and controller.kp != 0
        closed = replace(controller, kp=controller.kp or 1.0, is_open=False, is_chosen=is_chosen)
        design = design.with_loop_controller(loop, closed)
    result = search(design, [margin for margin in constraints if not margin.is_flag], options.budget_scale)
    if all(check.is_met for check in result.checks if check.constraint.is_flag):
        return result
    # Other gains seldom give the same margins, so this is mostly a search for the nearest dominant design.
    return search(result.design, constraints, options.budget_scale / 3)


def _verify_solution(
    problem: TuningResult,
    structure: ControllerStructure,
    path: list[Real],
    constraints: Sequence[Constraint],
    extra_plants: Sequence[Plant] = (),
) -> TuningResult:
    """Return `problem` completed with the designs of `path`, their measured `constraints` and the outcome."""
    designs = list(map(structure.build_design, path))
    is_exact = problem.objective is None
    if not path or (checks := check_constraints(designs[-1], constraints, is_exact, extra_plants)) is None:
        return problem
    members = [designs[-1], *(replace(designs[-1], plant=plant) for plant in extra_plants)]
    if not all(assess_stability(member.true_loop).is_stable for member in members):
        outcome = TuningOutcome.UNSTABLE_WHEN_SAMPLED
    else:
        outcome = TuningOutcome.MET if all(check.is_met for check in checks) else TuningOutcome.MISSED
    matrix = structure.build_matrix(structure.get_values(path[-1])) if structure.build_matrix else None
    return replace(problem, outcome=outcome, path=designs, checks=checks, matrix=matrix)
