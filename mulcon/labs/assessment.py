"""Assessing one submission: its results, and any signs that it is a copy."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from mulcon.commands.history import History
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.journal import load_journal
from mulcon.commands.language.script import get_command_name
from mulcon.commands.students import find_student
from mulcon.errors import MulconError
from mulcon.io.access import FileAccess, list_bundled_files, read_text
from mulcon.io.design_file import is_saved_design, serialize_design
from mulcon.io.document import parse_document
from mulcon.io.loader import load_design
from mulcon.labs.grading import TaskResult, is_same_plant
from mulcon.labs.player import read_design_author
from mulcon.labs.record import LabRecord
from mulcon.labs.replay import Replay, TaskWork, grade_journal, grade_recorded_designs, repair_history
from mulcon.labs.rubric import Rubric
from mulcon.labs.submissions import Submission
from mulcon.labs.tasks import BOOKKEEPING_COMMANDS, Task
from mulcon.model.plant import Plant

_LOAD_DIRECTORY = re.compile(r"(?<=^load ).*[/\\]")


class SubmissionAssessment(NamedTuple):
    """The outcome of one submission."""

    #: One for each of the rubric's columns.
    results: tuple[TaskResult, ...]
    plant: str = ""
    #: Why it did not run to its end; and whether that was a crash or a limit.
    error: str = ""
    is_stopped: bool = False
    #: The commands by which it ran other scripts and loaded other designs.
    imports: tuple[str, ...] = ()
    student: str = ""
    #: The names of the tasks whose worked solutions it seems to have copied.
    copied_tasks: tuple[str, ...] = ()
    fingerprint: str = ""
    #: Why a journal was graded on its recorded designs, and not by replay.
    replay_error: str = ""
    has_tasks: bool = False
    #: Whether it is a design that was saved during a lab.
    is_lab_design: bool = False
    read_paths: frozenset[Path] = frozenset()


def assess_submission(rubric: Rubric, submission: Submission) -> SubmissionAssessment | None:
    """Grade `submission` by `rubric`. Return None for a plant, or a copy of one of the lab's files."""
    if submission.is_journal:
        return _assess_journal(rubric, submission)
    path, author = submission.path, None
    with suppress(MulconError):  # the replay reports it
        readable = FileAccess(path.parent).find_referenced_file(path.name, path.parent)
        if rubric.files.is_copy(readable) or _is_plant_file(readable):
            return None
        author = read_design_author(read_text(readable))
    (replay := Replay(rubric.tasks, path.parent, rubric.files)).run_file(path.name)
    student = find_student(replay.history.current.trail) if replay.commands else author or submission.visitor
    assessment = _describe_replay(rubric, replay, replay.grade_tasks(student), student)
    return assessment._replace(error=replay.error, is_lab_design=author is not None)


def assess_recorded_designs(rubric: Rubric, submission: Submission) -> SubmissionAssessment | None:
    """Grade the journal `submission` without a replay. Return None if it has no record."""
    history, _, lab = load_journal(submission.path)
    if (record := LabRecord.deserialize(lab)) is None:
        return None
    results = grade_recorded_designs(rubric.tasks, history.current.trail, record)
    return SubmissionAssessment(tuple(results), student=find_student(history.current.trail), has_tasks=True)


def _assess_journal(rubric: Rubric, submission: Submission) -> SubmissionAssessment:
    """Grade the journal `submission` by `rubric`, replaying its commands."""
    try:
        history, _, lab = load_journal(submission.path)
    except MulconError as error:
        return SubmissionAssessment((TaskResult("missing"),) * len(rubric.columns), error=error.cause)
    trail, record = repair_history(history).current.trail, LabRecord.deserialize(lab)
    directory = submission.store.files_directory if submission.store else submission.path.parent
    results, replay = grade_journal(rubric.tasks, trail, record, directory, rubric.files)
    assessment = _describe_replay(rubric, replay, results, find_student(trail))
    if not any(result.status == "pass" for result in results):  # it may hold only the lab's commands
        assessment = assessment._replace(fingerprint="")
    return (
        assessment._replace(replay_error=replay.error) if record else assessment._replace(error=replay.error)
    )


def _describe_replay(
    rubric: Rubric, replay: Replay, results: list[TaskResult], student: str
) -> SubmissionAssessment:
    """Return the assessment of the finished `replay` by `student`, whose grades by `rubric` are `results`."""
    return SubmissionAssessment(
        tuple(results),
        _identify_plant(replay.design.plant) if replay.design else "",
        imports=tuple(dict.fromkeys(replay.imports)),
        student=student,
        copied_tasks=tuple(_find_copied_solutions(rubric.tasks, replay)),
        fingerprint=_hash_work(replay),
        has_tasks=len(replay.work) > 1,
        read_paths=frozenset(replay.access.read_paths),
    )


def _is_plant_file(path: Path) -> bool:
    """Return whether `path` holds only a plant, and no design, not even a damaged one."""
    if path.suffix.lower() == ".mul":
        return False
    document = parse_document(read_text(path), path.name)
    if isinstance(document.value, dict):
        return not is_saved_design(document) and "controllers" not in document.value
    return load_design(path, FileAccess(path.parent)) is not None


@lru_cache(maxsize=16)
def _identify_plant(plant: Plant) -> str:
    """Return the name of `plant`, with a digest unless it really is the bundled plant of that name."""
    path = list_bundled_files("plants").get(plant.name)
    if path and is_same_plant(load_design(path).plant, plant):
        return plant.name
    model = {key: value for key, value in plant.document.items() if key != "name"}
    digest = sha256(json.dumps(model, sort_keys=True, default=str).encode()).hexdigest()
    return f"{plant.name[:30]} #{digest[:6]}"


def _hash_work(replay: Replay) -> str:
    """Return a digest of the work in `replay`, ignoring names, directories, narration, case and spacing."""
    if replay.design is None:
        return ""
    text = "\n".join(_normalize_commands(replay.commands)) or serialize_design(replay.design, ())
    return sha256(text.encode(errors="replace")).hexdigest()


def _find_copied_solutions(tasks: Sequence[Task], replay: Replay) -> list[str]:
    """Return the names of the `tasks` that were handed in with exactly the commands of their solutions.

    An honest student often finds a short solution. So none is returned unless they are more than half of
    the tasks that have one, or one of them has the solution's prose as well.
    """
    solved = [
        task for task in tasks if _normalize_commands(s.content for s in task.solution.iter_statements())
    ]
    attempted = [(task, work) for task in solved if (work := replay.work.get(task.name))]
    copies = [(task, work) for task, work in attempted if not work.is_skipped and _is_copy(task, work)]
    is_significant = 2 * len(copies) > len(solved) or any(_has_solution_prose(*pair) for pair in copies)
    return [task.name for task, _ in copies] if is_significant else []


def _is_copy(task: Task, work: TaskWork) -> bool:
    """Return whether `work` equals the solution of `task`, with or without its formulas evaluated."""
    statements = [*task.opening.iter_statements(), *task.solution.iter_statements()]
    expected, actual = _normalize_commands(s.content for s in statements), _normalize_commands(work.commands)
    if expected != actual and len(expected) == len(actual) and work.final_state:
        (interpreter := Interpreter()).history = History(work.final_state)
        with suppress(MulconError):
            expected = _normalize_commands(interpreter.substitute_formulas(s).content for s in statements)
    return expected == actual


def _has_solution_prose(task: Task, work: TaskWork) -> bool:
    """Return whether `work` repeats an `echo` or `explain` line of the solution of `task`."""
    texts = (" ".join(statement.content.split()) for statement in task.solution.iter_statements())
    return any(get_command_name(text) in ("echo", "explain") and text in work.commands for text in texts)


def _normalize_commands(commands: Iterable[str]) -> list[str]:
    """Return the `commands` that do work, in lower case, with single spaces and no directory after `load`."""
    texts = (" ".join(text.lower().split()) for text in commands)
    ignored = (*BOOKKEEPING_COMMANDS, "save")
    return [_LOAD_DIRECTORY.sub("", text) for text in texts if get_command_name(text) not in ignored]
