"""The report of `tune`: its JSON data, tables and warnings, and the messages for a failure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

from mulcon.analysis.robustness.disk_margins import analyze_robustness
from mulcon.model.control.blocks import Precompensator, SetPointFilters, SetPointWeights
from mulcon.model.control.elements import TIME_CONSTANT_NAMES
from mulcon.model.control.free_parameters import FreeParameters
from mulcon.model.control.loop_filters import LoopFilters
from mulcon.model.design import DesignState
from mulcon.model.free_values import get_tuned_values
from mulcon.model.uncertain_plant import FamilyMember
from mulcon.model.units import STORED_UNIT
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE
from mulcon.render.result import Block, Cell, Note, Result, Table
from mulcon.reports.blocks import (
    build_block_data,
    build_controllers_data,
    build_controllers_table,
    format_blocks,
)
from mulcon.reports.command_text import format_controller_commands
from mulcon.reports.family import build_family_data, describe_family_size
from mulcon.reports.formatting import (
    MISSING_VALUE,
    build_numeric_matrix_block,
    format_compact,
    format_conjugate_pair,
    format_count,
    format_list,
    format_loop_label,
    format_loop_list,
    format_number,
    get_frequency_display,
)
from mulcon.reports.limitations import suggest_fitting_data
from mulcon.reports.margins import MarginReport, describe_slow_secondaries
from mulcon.reports.mu import warn_of_weighted_instability
from mulcon.synthesis.limitations import find_cancelled_mode
from mulcon.synthesis.tuning.constraints import Constraint, ConstraintCheck, measure_constraints
from mulcon.synthesis.tuning.structures import PidMatrix
from mulcon.synthesis.tuning.tuner import TuningOutcome, TuningResult, has_too_many_integrators

_SET_POINT_BLOCKS = (SetPointWeights, SetPointFilters)


class TuningReport:
    """Formats a `TuningResult`. Only `describe_failure` applies to a result without a design."""

    def __init__(self, result: TuningResult) -> None:
        self._result, self._request, self._checks = result, result.request, result.requested_checks

    def build(self, warnings: Sequence[str], with_trace: bool) -> Result:
        """Return the whole report, after `warnings` and, if `with_trace`, the table of iterations."""
        result = self._result
        trace = [
            {"kp": [controller.gain for controller in design.controller.k2], "margins": margins}
            for design, margins in zip_longest(result.path, result.estimates)
        ]
        data = {**self.data, "iterations": len(result.path) - 1, "trace": trace}
        blocks = [self._build_trace_table()] if with_trace else []
        return Result(
            data=data, warnings=(*warnings, *self.warnings), blocks=(*blocks, self._summarize(), *self.blocks)
        )

    @cached_property
    def data(self) -> dict[str, Any]:
        """The JSON data that `tune` and `design` share."""
        result, design = self._result, self._result.design
        return {
            "controllers": build_controllers_data(design),
            **self._margins.full_data,
            "objective": result.objective_value,
            "limits": list(map(_build_check_data, self._checks)),
            **({"matrix": result.matrix._asdict()} if result.matrix else {}),
            **({"family": build_family_data(design)} if design.family else {}),
            **(build_block_data(design, *_SET_POINT_BLOCKS) if self._request.with_weights else {}),
            **({"parameters": design.controller.free.values} if self._request.free else {}),
            **(build_block_data(design, Precompensator) if self._request.order else {}),
            **(build_block_data(design, LoopFilters) if design.controller.loop_filters else {}),
            "met": result.outcome is TuningOutcome.MET,
        }

    @property
    def blocks(self) -> list[Block]:
        """The display blocks for the tuned controller, its constraints and its margins."""
        result, blocks = self._result, list[Block]()
        if result.matrix:
            blocks += _format_pid_matrix(result.matrix)
        elif self._request.free:
            blocks += format_blocks(result.design, FreeParameters)
        elif order := self._request.order:
            blocks.append(
                Note(
                    f"K has {format_count(order, 'state')}. It is stored in K1, with an adjustable gain of 1 "
                    "in each loop: see 'show k1'."
                )
            )
        elif self._request.tunes_dynamics:
            blocks.append(build_controllers_table(result.design))
        blocks += format_blocks(result.design, LoopFilters)
        if result.objective:
            blocks += [*format_blocks(result.design, *_SET_POINT_BLOCKS), *self._format_constraints()]
        return [*blocks, *self._margins.full_blocks]

    @property
    def warnings(self) -> list[str]:
        """Warnings on the tuned design: weak margins, missed targets, sign changes and active constraints."""
        result, warnings = self._result, [*self._margins.warnings, *self._margins.multiloop_warnings]
        if not (self._request.free or self._request.order) and (loops := result.sign_changed_loops):
            warnings.append(f"kp changed sign in {format_loop_list(loops)}.")
        if result.outcome is TuningOutcome.MISSED:
            warnings.append(
                f"{self._miss_cause}. This is the nearest design found, with {self._reached_values}."
            )
        if loops := result.positive_feedback_loops:
            warnings.append(
                f"the feedback in {format_loop_list(loops)} is positive at low frequency, so outputs move "
                "away from their set points. Try 'pair auto', or other margins."
            )
        if loops := result.mostly_integral_loops:
            warnings.append(
                f"these margins leave {format_loop_list(loops)} almost all integral action, and slow. "
                "A larger phase margin, or 'ms', may give faster control."
            )
        if loops := result.weak_integral_loops:
            warnings.append(
                f"these margins leave {format_loop_list(loops)} almost no integral action, so an offset "
                "decays slowly. A smaller phase margin, a larger gain margin, or 'ms' removes it sooner."
            )
        if loops := result.disconnected_loops:
            warnings.append(
                f"Q has a row or column of zeros for {format_loop_list(loops)}, "
                "so no gain has any effect there."
            )
        warnings += _describe_unstructured_risks(result.design) if self._request.order else []
        warnings += describe_slow_secondaries(self._margins)
        warnings += warn_of_weighted_instability(result.design)
        warnings += _describe_active_constraints(result.design, result.checks)
        if self._request.free:
            warnings += _describe_active_bounds(result.design)
        if peak := result.unconstrained_sensitivity_norm:
            warnings.append(
                "limits on single loops leave a full matrix free to couple them: the peak of S is "
                f"{format_number(peak, 3)}. Add 'smax' or 'interaction'."
            )
        return warnings

    def describe_miss(self) -> tuple[str, str]:
        """Return the error's cause and remedy for a stable design that does not meet the request."""
        design = f"is '{self._commands}', with" if self._commands else "has"
        mend = f"The nearest stable design found {design} {self._reached_values}. 'nearest' accepts it."
        missing = [check for check in self._checks if check.is_exact and check.measurement.value is None]
        if loops := dict.fromkeys(check.constraint.loop for check in missing):
            mend += f" For {format_loop_list(loops)}, try the other kind of margin."
        return self._miss_cause, mend

    def describe_failure(self) -> tuple[str, str]:
        """Return the error's cause and remedy for a result without a stable design."""
        result = self._result
        if result.unstable_member:
            return describe_unstable_family(result.initial, result.unstable_member)
        if result.outcome is TuningOutcome.UNSTABLE_WHEN_SAMPLED:
            design = f"'{self._commands}'" if self._commands else "the design found"
            return (
                f"{design} is best in the model, but the true sampled loop is not stable",
                "Tune on the exact model, with 'sample T', or ask for larger margins.",
            )
        unknowns = "controllers of this kind" if self._request.tunes_dynamics else "gains"
        return f"no stable {unknowns} were found to start from", self._suggest_stable_start()

    @cached_property
    def _margins(self) -> MarginReport:
        """The margin report of the tuned design."""
        return MarginReport(self._result.design)

    @property
    def _commands(self) -> str:
        """The commands that set the tuned parameters. Empty for a full matrix."""
        return "; ".join(format_controller_commands(self._result.design, self._request))

    @property
    def _miss_cause(self) -> str:
        """A clause that says that no parameters meet the request, with any conflicting constraints."""
        unknowns = "parameters" if self._request.tunes_dynamics else "gains"
        if self._result.objective:
            scope = " over the whole family" if self._result.initial.family else ""
            return (
                f"no {unknowns} were found that satisfy these limits{scope}{_describe_conflict(self._result)}"
            )
        dominant = " with F dominant" if self._request.dominant else ""
        return f"no {unknowns} were found that meet these margins{dominant}"

    @property
    def _reached_values(self) -> str:
        """The requested quantities in the design: exact margins by loop, and constraints by keyword."""
        design = self._result.design
        groups: dict[int | str, list[str]] = {i: [] for i in range(design.size) if self._checks[0].is_exact}
        for check in self._checks:
            constraint, value = check.constraint, format_number(check.value)
            if constraint.is_flag:
                groups[constraint.keyword] = [f"{constraint.noun} of {format_number(check.value, 3)}"]
            elif check.is_exact:
                groups[constraint.loop] += [constraint.keyword, value]
            else:
                groups.setdefault(constraint.keyword, [constraint.keyword]).append(value)
        text = format_list([" ".join(words) or MISSING_VALUE for words in groups.values()])
        return f"{text} at worst" if design.family else text

    def _summarize(self) -> Note:
        """Return one sentence on the outcome."""
        result = self._result
        if result.outcome is TuningOutcome.STEPPED:
            return Note(
                "One step was taken. The margins are not met yet; 'tune once' takes another.", "caution"
            )
        if result.outcome is TuningOutcome.MISSED:
            return Note("The specification is not met.", "caution")
        if self._request.is_static_matrix and not self._checks:
            scope = " for the whole family, as far as a search shows" if result.design.family else ""
            margin = format_number(analyze_robustness(result.design).joint_disk.alpha, 3)
            return Note(
                f"This matrix is stable{scope}. It balances its gain against the joint disk margin, "
                f"which is {margin}{' for the nominal plant' if scope else ''}. "
                "With a limit such as 'disk 0.3', the gain is the highest within it."
            )
        if result.objective and result.objective_value is None:
            return Note("These are the highest gains found within the limits.")
        if result.objective:
            value = format_number(result.objective_value)
            scope = " within the limits" if self._checks else ""
            is_worst_case = result.design.family and result.objective.limit_class
            member = ", for the worst member that a search finds" if is_worst_case else ""
            return Note(f"The least {result.objective.label} found{scope} is {value}{member}.")
        pairs = zip(result.initial.controller.k2, result.path[0].controller.k2)
        start = " from a cautious start" if any(old.kp != new.kp for old, new in pairs) else ""
        dominant = ", with F dominant" if self._request.dominant else ""
        return Note(
            f"The margins are met{dominant}, in {format_count(len(result.path) - 1, 'iteration')}{start}."
        )

    def _format_constraints(self) -> list[Block]:
        """Return the table of constraints and, for a family, a note on its worst-case values."""
        design = self._result.design
        if not self._checks:
            return []
        table = _build_constraints_table(design, self._checks)
        if not design.family:
            return [table]
        note = (
            "The worst values come from a search; 'worst' tries to prove stability. "
            "All other figures are the nominal plant's."
        )
        if self._request.is_exact:
            note = f"No margin can be exact on a family, so each is taken as a lower bound. {note}"
        return [replace(table, title=f"Over {describe_family_size(design)}:"), Note(note, "quiet")]

    def _build_trace_table(self) -> Table:
        """Return a row for each iteration, with the tuned parameters and the requested quantities."""
        result, columns = self._result, list(self._get_traced_values(self._result.design))
        constraints = [check.constraint for check in self._checks if not check.constraint.is_flag]
        columns += [
            f"{constraint.keyword.upper()} {constraint.loop + 1}"
            if constraint.is_per_loop
            else constraint.keyword
            for constraint in constraints
        ]
        rows = tuple(
            (
                str(index or "start"),
                *map(format_number, self._get_traced_values(design).values()),
                *map(format_number, values[: len(constraints)]),
            )
            for index, (design, values) in enumerate(zip(result.path, result.path_values))
        )
        return Table(("iteration", *columns), rows)

    def _get_traced_values(self, design: DesignState) -> Mapping[str, float | None]:
        """Return the tuned parameters of `design` by column heading; for a whole matrix, the objective."""
        request, final = self._request, self._result.design.controller.k2
        if request.free:
            return get_tuned_values(design)
        if request.replaces_k1 and (objective := self._result.objective):
            is_measurable = measure_constraints(design, []) is not None
            return {objective.label: objective.measure(design) if is_measurable else None}
        names = ["kp", *(name for name in TIME_CONSTANT_NAMES if name != "tf" and request.tunes_dynamics)]
        return {
            f"k{loop + 1}" if name == "kp" else f"{name} {loop + 1}": getattr(
                design.controller.k2[loop], name
            )
            for loop in request.tuned_loops
            for name in names
            if getattr(final[loop], name)
        }

    def _suggest_stable_start(self) -> str:
        """Return advice on what to change when no stable starting controller was found."""
        design, request = self._result.initial, self._request
        if has_too_many_integrators(design, request):
            if (input_count := len(design.plant.inputs)) < design.size:
                return (
                    f"With {format_count(input_count, 'input')} Q is singular, and at most "
                    f"{format_count(input_count, 'loop')} can have integral action. "
                    "Make the others P, as 'design' does."
                )
            mend = "Tune diagonal controllers, one of them P." if request.full else "Make one of them P."
            return f"Q's steady-state gain is singular, so not every loop can have integral action. {mend}"
        if request.free:
            return "Give the free parameters values that are stable, wider bounds, or another formula."
        if request.order:
            return "Try a higher order, or tune a stable controller first."
        if None in request.targets:
            return "A loop with _ keeps its controller: give it a stable one, open it, or tune it too."
        if advice := suggest_fitting_data(design):
            return advice
        if design.plant.g.error_bound:
            return "They must also be stable within the model's error bound. Try 'design', or a closer fit."
        if request.is_static_matrix and not design.family:
            return "The plant may need a controller with dynamics. Try 'design', or 'tune order N'."
        if design.family:
            return "They must be stable for the whole family. Try 'design', or narrow the ranges with 'vary'."
        return "Try 'pair auto', another K1 or another kind of controller; 'design' tries all three."


def _describe_unstructured_risks(design: DesignState) -> list[str]:
    """Return warnings if the K1 that `tune order` gave `design` is unstable, or cancels an undamped pole."""
    warnings = []
    if count := int(design.loop.k1.poles.is_unstable.sum()):
        warnings.append(
            f"the controller has {format_count(count, 'unstable pole')}, so it diverges if a loop is "
            "opened or an input saturates. If the plant is stable, try another order, or 'pid full'."
        )
    if (pole := find_cancelled_mode(design)) is not None:
        warnings.append(
            "the controller almost cancels an undamped pole of the plant, and leaves a closed-loop pole at "
            f"{format_conjugate_pair(pole, 3)}. A load excites it, and a small model error may make it "
            "unstable. Check with 'vary' and 'worst', or tune a PID 'for load'."
        )
    return warnings


def describe_unstable_family(design: DesignState, member: FamilyMember) -> tuple[str, str]:
    """Return the error's cause and remedy when `member` of the family of `design` cannot be stabilized."""
    from mulcon.reports.family import describe_member

    reason = (
        describe_gain_reversal(design, member)
        or f"The last one tried is not stable {describe_member(member)}."
    )
    return (
        "no design was found that is stable for the whole family",
        f"{reason} Narrow the ranges with 'vary', or design for the nominal plant after 'vary off'.",
    )


def describe_gain_reversal(design: DesignState, member: FamilyMember) -> str | None:
    """Return a sentence if `member` rules out integral action in all loops of `design`."""
    from mulcon.reports.family import describe_member
    from mulcon.synthesis.tuning.family import reverses_steady_state_gain

    if not reverses_steady_state_gain(design, member):
        return None
    return (
        f"The determinant of the steady-state gain has the other sign {describe_member(member)}, "
        "so the loops cannot all have integral action."
    )


def _build_check_data(check: ConstraintCheck) -> dict[str, Any]:
    """Return the JSON data of `check`: its limit, value and loop, and whether it is met and active."""
    constraint = check.constraint
    return {
        "name": constraint.keyword,
        "limit": constraint.bound,
        "value": check.value,
        "loop": constraint.loop + 1 if constraint.is_per_loop else None,
        "met": check.is_met,
        "binds": check.is_exact or check.is_active,
    }


def _build_constraints_table(design: DesignState, checks: Sequence[ConstraintCheck]) -> Table:
    """Return `checks` grouped by keyword, with a column of loops if `design` has several and needs it."""
    has_loop_column = design.size > 1 and any(check.constraint.is_per_loop for check in checks)
    keywords = [check.constraint.keyword for check in checks]
    rows = []
    for check in sorted(checks, key=lambda check: keywords.index(check.constraint.keyword)):
        constraint = check.constraint
        loop = format_loop_label(design, constraint.loop) if constraint.is_per_loop else "all"
        unit = get_frequency_display(design) if constraint.quantity == "frequency" else STORED_UNIT
        bound = f"{'≥' if constraint.is_lower_bound else '≤'} {format_compact(constraint.bound * unit.scale)}"
        status: Cell = Note("binds", "caution") if check.is_active else ""
        status = status if check.is_met else Note("not met", "bad")
        rows.append(
            (
                unit.label(constraint.keyword),
                *[loop] * has_loop_column,
                bound,
                format_number(check.value and check.value * unit.scale),
                status,
            )
        )
    labels = ("limit", "loop") if has_loop_column else ("limit",)
    columns = (*labels, "asked", "worst" if design.family else "reached", "")
    return Table(columns, tuple(rows), text_column_count=len(labels))


def _format_pid_matrix(matrix: PidMatrix) -> list[Block]:
    """Return the control law of `matrix`, and each of its gain matrices."""
    law, gains = "KP", {"KP": matrix.kp}
    if matrix.ki.any():
        law, gains = f"{law} + KI/s", {**gains, "KI": matrix.ki}
    if matrix.tf:
        law, gains = f"{law} + KD s/({format_compact(matrix.tf)}s + 1)", {**gains, "KD": matrix.kd}
    note = Note(f"K = {law}. It is stored in K1, with an adjustable gain of 1 in each loop.")
    return [note, *(build_numeric_matrix_block(name, values) for name, values in gains.items())]


def _describe_active_constraints(design: DesignState, checks: Sequence[ConstraintCheck]) -> list[str]:
    """Return the warnings of the active inequalities among `checks`, one for each kind."""
    by_template: dict[str, list[ConstraintCheck]] = {}
    for check in checks:
        if check.is_active and not check.is_exact and (template := check.constraint.active_warning):
            by_template.setdefault(template, []).append(check)
    warnings, (unit, scale) = [], get_frequency_display(design)
    for template, group in by_template.items():
        loops = [check.constraint.loop for check in group if check.constraint.is_per_loop]
        bound_scale = scale if group[0].constraint.quantity == "frequency" else 1
        bounds = dict.fromkeys(format_compact(check.constraint.bound * bound_scale, 3) for check in group)
        warnings.append(
            template.format(
                loops=format_loop_list(loops) if loops else "the plant's strongest direction",
                bounds=format_list(list(bounds)),
                frequency=format_compact((group[0].measurement.frequency or 0) * scale, 3),
                unit=unit,
            )
        )
    return warnings


def _describe_active_bounds(design: DesignState) -> list[str]:
    """Return a warning for each tuned free parameter of `design` that is at one of its bounds."""
    return [
        f"{parameter.name} is at its {side} bound, {format_compact(bound)}."
        for parameter in design.controller.free.parameters
        if parameter.name in get_tuned_values(design)
        for side, bound in {"lower": parameter.low, "upper": parameter.high}.items()
        if math.isclose(parameter.value, bound, rel_tol=DISPLAY_TOLERANCE)
    ]


def _describe_conflict(result: TuningResult) -> str:
    """Return a colon and a clause naming the conflicting constraints of `result`, or "" if none are known."""
    violated = [check.constraint for check in result.checks if not check.is_met]
    groups: dict[tuple[str, float, bool], list[Constraint]] = {}
    for constraint in dict.fromkeys([*violated, *result.conflict]):
        groups.setdefault((constraint.keyword, constraint.bound, constraint.is_implied), []).append(
            constraint
        )
    labels = [_label_constraints(group, result.design.size) for group in groups.values()]
    if len(labels) < 2:
        return "".join(f": {label} is out of reach" for label in labels)
    return f": {labels[0]} conflicts with {format_list(labels[1:])}"


def _label_constraints(group: list[Constraint], loop_count: int) -> str:
    """Name a `group` with one keyword and bound, and its loops unless it covers all `loop_count`."""
    first = group[0]
    label = f"'{first.keyword}'" if first.is_flag else f"'{first.keyword} {format_compact(first.bound)}'"
    label = first.implied_label.format(label=label) if first.is_implied else label
    if not first.is_per_loop or len(group) == loop_count:
        return label
    return f"{label} in {format_loop_list(sorted(constraint.loop for constraint in group))}"
