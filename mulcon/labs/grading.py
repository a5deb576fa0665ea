"""Deciding the result of a task. The screen and `mulcon check` both call `grade_task`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple, override

import numpy as np

from mulcon.commands.history import History, HistoryEntry, Snapshot
from mulcon.commands.interpreter import CommandContext, Interpreter
from mulcon.commands.language.expectations import CheckFailed
from mulcon.commands.language.grammar import require_design
from mulcon.commands.language.parsing import ParsedCommand
from mulcon.commands.language.script import Script, get_command_name
from mulcon.commands.students import build_student_command
from mulcon.errors import MulconError, SourceSpan
from mulcon.io.access import FileAccess
from mulcon.labs.tasks import Task, count_attempts, list_task_arguments
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant
from mulcon.numerics.arrays import Complex
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO
from mulcon.render.result import Note, Result

type TaskStatus = Literal["pass", "fail", "skipped", "missing"]

MISSING_EXPLANATION = "only the written answer is missing"
#: Two plants are compared at these points, off the imaginary axis so as to miss any pole or zero on it.
_PROBE_POINTS = (0.013 + 1j) * np.geomspace(1.1e-5, 1.1e5, 41)
#: These commands draw the members of a family, but their data are those of the nominal plant.
_NOMINAL_COMMANDS = ("step", "nel", "bode")
_ABSOLUTE_TOLERANCE = 1e-14


class TaskResult(NamedTuple):
    """The result of one task, or of one `expect` of a plain script."""

    status: TaskStatus
    #: What the deciding check measured, and its hint.
    message: str = ""
    hint: str = ""
    #: The latest `answer` and `explain`, as they were typed.
    answer: str = ""
    explanation: str = ""
    #: None if the work does not record it.
    attempt_count: int | None = None


class _CheckInterpreter(Interpreter):
    """Runs checks. Its output is never shown, so it omits what only a figure or a warning needs."""

    WARNS_OF_STABILITY_LOSS = False

    @override
    def run_action(self, command: ParsedCommand, context: CommandContext) -> Result:
        if command.form.name in _NOMINAL_COMMANDS and context.optional_state:
            context.optional_state = context.optional_state.nominal
        return super().run_action(command, context)


def grade_task(
    task: Task, state: Snapshot, student: str, violation: str = "", allowed_directory: Path | None = None
) -> TaskResult:
    """Return the result of `task` for the design in `state`, whose trail ends with the work on that task.

    `student` selects any drawn parameters. `violation` is a forbidden command that the work used.
    `allowed_directory` is as in `FileAccess`.
    """
    attempt_count = count_attempts(state.trail)
    if task.name and list_task_arguments(state.trail, "solution"):
        return TaskResult("skipped", attempt_count=attempt_count)
    answer, explanation = (
        ["", *list_task_arguments(state.trail, name)][-1] for name in ("answer", "explain")
    )
    if violation:
        result = TaskResult("fail", f"it uses {violation}")
    else:
        result = _find_first_failure(task, state.design, answer, _get_seed(task, student), allowed_directory)
    # Work from a version of the lab that did not ask the question is not required to answer it.
    needs_explanation = task.has_question and (
        not task.expects or bool(list_task_arguments(state.trail, "question"))
    )
    if result.status == "pass" and needs_explanation and not explanation:
        hint = "Type 'explain', and then your answer."
        result = TaskResult("fail" if task.expects else "missing", MISSING_EXPLANATION, hint)
    return result._replace(answer=answer, explanation=explanation, attempt_count=attempt_count)


def evaluate_checks(
    task: Task, state: Snapshot, student: str, allowed_directory: Path | None = None
) -> Iterator[TaskResult]:
    """Lazily yield the result of each `expect` of `task` on `state`. Other arguments are as in `grade_task`.

    The checks run in a separate interpreter, so they neither depend on the student's last commands nor
    change anything.
    """
    reference = build_reference(task, student, allowed_directory).design
    interpreter, remaining_count = _CheckInterpreter(access=FileAccess(allowed_directory)), len(task.expects)
    try:
        if remaining_count:
            design = _apply_reference(reference, state.design, task)
            interpreter.history = History(state._replace(design=design))
        for statement in task.checks.iter_statements() if remaining_count else ():
            if get_command_name(statement.content) == "expect":
                remaining_count -= 1
                yield _evaluate_expect(interpreter, statement, task.checks)
            else:
                _run_between_checks(interpreter, statement, task.checks)
    except MulconError as error:
        yield from [TaskResult("fail", error.cause, error.mend)] * remaining_count


def build_reference(task: Task, student: str = "", allowed_directory: Path | None = None) -> Snapshot:
    """Return the state with the plant, family, weights and frequencies that `task` sets for `student`."""
    return _run_setup(task, _get_seed(task, student), allowed_directory)


def is_same_plant(a: Plant, b: Plant) -> bool:
    """Return whether `a` and `b` have the same response, however they are written or named."""
    if a.document == b.document:
        return True
    if (a.g.shape, a.g.period) != (b.g.shape, b.g.period):
        return False
    first, second = sample_response(a), sample_response(b)
    with np.errstate(all="ignore"):
        magnitudes: np.ndarray = np.nan_to_num(abs(first), posinf=0).max(axis=(1, 2), keepdims=True)
        tolerance = EQUALITY_TOLERANCE * magnitudes + _ABSOLUTE_TOLERANCE
        return bool(np.isclose(first, second, rtol=NEGLIGIBLE_RATIO, atol=tolerance, equal_nan=True).all())


def sample_response(plant: Plant) -> Complex:
    """Return the response of `plant` at fixed points that span ten decades."""
    with np.errstate(all="ignore"):
        return plant.g.evaluate(_PROBE_POINTS)


def _get_seed(task: Task, student: str) -> str:
    """Return the seed for the drawn parameters of `task`: `student`, or "" if it draws none."""
    return student if task.has_drawn_parameters else ""


@lru_cache(maxsize=64)
def _run_setup(task: Task, student: str, allowed_directory: Path | None) -> Snapshot:
    """Return the snapshot after the setup commands of `task`, with the parameters drawn for `student`."""
    interpreter = _CheckInterpreter(access=FileAccess(allowed_directory))
    interpreter.run_or_raise(build_student_command(student))
    for statement in task.setup:
        interpreter.run_statement(statement, task.checks)
    return interpreter.history.current


@lru_cache(maxsize=1024)
def _find_first_failure(
    task: Task, design: DesignState | None, answer: str, student: str, allowed_directory: Path | None
) -> TaskResult:
    """Return the first check of `task` that `design` and `answer` fail, or else a pass.

    It is cached because many students submit the same design or answer.
    """
    state = Snapshot(design, (HistoryEntry(f"answer {answer}"),) if answer else ())
    results = evaluate_checks(task, state, student, allowed_directory)
    return next((result for result in results if result.status == "fail"), TaskResult("pass"))


def _apply_reference(
    reference: DesignState | None, design: DesignState | None, task: Task
) -> DesignState | None:
    """Return `design` with the plant and the frequencies of `reference`, and any family or weights.

    So nothing is gained by a narrow `freq` or `vary`, by a low weight, or by a copy of the plant with other
    names or loads.
    """
    if reference is None:
        return design and design.with_settings(frequencies=None)
    design = require_design(design)
    if not is_same_plant(reference.plant, design.plant):
        setup = "; ".join(" ".join(statement.content.split()) for statement in task.setup)
        remedy = f"Go back with 'undo', or start again with '{setup}'."
        raise MulconError("the plant is not the one that was set", remedy)
    # The identical object retains its cached results.
    plant = design.plant if design.plant.document == reference.plant.document else reference.plant
    design = replace(design, plant=plant, family=reference.family or design.family)
    weighting = reference.settings.weighting or design.settings.weighting
    return design.with_settings(frequencies=reference.settings.frequencies, weighting=weighting)


def _run_between_checks(interpreter: Interpreter, statement: SourceSpan, checks: Script) -> None:
    """Run `statement`, a part of `checks` other than an `expect`. Raise an error if it replaces the plant."""
    before = interpreter.design
    interpreter.run_statement(statement, checks)
    is_new_plant = (before and before.plant) is not (interpreter.design and interpreter.design.plant)
    if is_new_plant and get_command_name(statement.content) != "set":
        raise MulconError(f"the checks replace the student's design, at {statement.location}")


def _evaluate_expect(interpreter: Interpreter, statement: SourceSpan, checks: Script) -> TaskResult:
    """Run the `expect` in `statement`, a part of `checks`, on `interpreter`, and return it as a result."""
    try:
        blocks = interpreter.run_statement(statement, checks).blocks
    except CheckFailed as failure:
        return TaskResult("fail", failure.message, failure.mend)
    except MulconError as error:
        return TaskResult("fail", error.cause, error.mend)
    return TaskResult("pass", "".join(b.text for b in blocks if isinstance(b, Note)).removeprefix("✓ "))
