"""Replaying a script or a journal, to grade each task or to restore a student's position in a lab."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import override

from mulcon.commands.history import (
    History,
    HistoryEntry,
    Mark,
    Snapshot,
    find_commands,
    find_design_start,
    select_script_entries,
)
from mulcon.commands.interpreter import CommandContext, CommandGuard, Interpreter
from mulcon.commands.journal import read_journal_commands
from mulcon.commands.language.parsing import ParsedCommand, find_forms, parse_command
from mulcon.commands.language.script import Script, get_command_name
from mulcon.commands.registry import CommandEffect, get_commands
from mulcon.commands.students import find_student, normalize_name
from mulcon.errors import MulconError, SourceSpan
from mulcon.io.access import FileAccess, list_bundled_files
from mulcon.io.design_file import read_saved_design
from mulcon.io.document import parse_document
from mulcon.io.loader import load_design
from mulcon.io.state import find_last_journal, is_journal_closed, list_journals
from mulcon.labs.grading import TaskResult, build_reference, evaluate_checks, grade_task
from mulcon.labs.record import LabRecord, TaskRecord, hash_lab
from mulcon.labs.rubric import LabFiles, SubmissionAccess
from mulcon.labs.tasks import (
    Restriction,
    Task,
    count_attempts,
    find_last_task,
    has_loaded_design,
    matches_statement,
    parse_tasks,
    split_steps,
    split_trail,
)
from mulcon.model.design import DesignState
from mulcon.render.result import Result

_IGNORED_COMMANDS = ("echo", "pause", "expect", "save", "export", "report")
#: These are slow, and depend only on their text and the design. A class repeats most of them.
_CACHED_COMMANDS = ("plant", "tune", "design", "k1", "pair")
_RULE_NOT_SHOWN = (
    " (the submission does not show that rule, so it may come from an earlier version of the lab)"
)


@dataclass
class TaskWork:
    """What a submission did in one task."""

    #: Its commands, from `task` to `check`, with single spaces.
    commands: list[str] = field(default_factory=list)
    #: The state at its first `check`.
    final_state: Snapshot | None = None
    is_skipped: bool = False
    #: By the name of each task whose restriction it broke, what it used.
    violations: dict[str, str] = field(default_factory=dict)


class Replay(Interpreter, CommandGuard):
    """Runs a submission as --safe would, but only the commands that can change the design."""

    WARNS_OF_STABILITY_LOSS = False

    def __init__(self, tasks: Sequence[Task], directory: Path, files: LabFiles) -> None:
        """Prepare to grade `tasks` for a submission that may read `directory` and the lab's given `files`."""
        self._readable = set(files.given)
        super().__init__(access=SubmissionAccess(directory, lab_files=self._readable))
        self.guard, self._tasks, self._directory, self._files = self, tasks, directory, files
        self._restrictions = [Restriction(t, build_reference(t).trail) for t in tasks if t.forbidden]
        #: By the task's name. What precedes all tasks is under the empty name.
        self.work = {"": TaskWork()}
        self._task_name = ""
        #: How often the current task's opening runs each command. Those runs are not the student's.
        self._opening_counts = Counter[str]()
        #: The journal's entry that is being replayed, if any.
        self._journal_entry: HistoryEntry | None = None
        #: Every command, run or not; and those that sourced a script or loaded a design of the student's.
        self.commands, self.imports = list[str](), list[str]()
        #: The first failure.
        self.error = ""

    def run_file(self, name: str) -> None:
        """Replay the script, or load the saved design, in the file `name`. Stop at the first error."""
        try:
            path = self.access.find_referenced_file(name, self._directory)
            if path.suffix.lower() == ".mul":
                self.run_or_raise(Script.read(path))
            else:
                self.history = History(Snapshot(load_design(path, self.access)))
                self.work[""].violations = {r.task.name: r.check_saved_design() for r in self._restrictions}
            if self.design is None and len(self.work) == 1:
                raise MulconError("it makes no design")
        except MulconError as error:
            location = error.span.location if error.span else ""
            self.error = f"{location}: {error.cause}" if location else error.cause

    def run_trail(self, trail: Sequence[HistoryEntry]) -> None:
        """Replay the `trail` of a journal. A `load` gives what its file held at the time."""
        for entry in select_script_entries(trail):
            self._journal_entry = entry
            try:
                self.run_or_raise(Script(entry.text, directory=self._directory))
            except MulconError as error:
                self.error = self.error or f"'{entry.text[:40]}': {error.cause}"

    def grade_tasks(self, student: str) -> list[TaskResult]:
        """Return a result for each task of a lab, or for each `expect` of a plain script of checks."""
        if self._tasks[0].name:
            return [self._grade_task(task, student) for task in self._tasks]
        if self.error:
            return [TaskResult("missing")] * len(self._tasks[0].expects)
        return list(evaluate_checks(self._tasks[0], self.history.current, student))

    def _grade_task(self, task: Task, student: str) -> TaskResult:
        """Return the result of `task` for `student`.

        Work without tasks is graded by its last design, and so is the task at which a script ends.
        """
        current, is_journal = self.history.current, self._journal_entry is not None
        work = self.work.get(task.name)
        if work and work.is_skipped:
            trail = split_trail((work.final_state or current).trail).get(task.name, ())
            return grade_task(task, Snapshot(None, (*trail, HistoryEntry("solution"))), student)
        if work is None and len(self.work) == 1 and not is_journal:
            work = replace(self.work[""], final_state=None)
        is_last = not self.error and find_last_task(current.trail) in (None, task.name)
        if work is None or not (work.final_state or is_last):
            return TaskResult("missing")
        if (violation := work.violations.get(task.name, "")) and "forbid" not in map(
            get_command_name, work.commands
        ):
            violation += _RULE_NOT_SHOWN
        result = grade_task(task, work.final_state or current, student, violation)
        if is_journal and result.status == "pass" and not work.final_state:
            return result._replace(status="missing", message="it was not handed in")
        return result

    @override
    def run_statement(self, statement: SourceSpan, script: Script) -> Result:
        """Record `statement` of `script`, and run it only if it can affect a grade."""
        name, text = get_command_name(statement.content), " ".join(statement.content.split())
        self.commands.append(text)
        if name in _IGNORED_COMMANDS or {form.effect for form in get_commands().get(name, ())} == {
            CommandEffect.VIEW
        }:
            self.check_command(text, self.history)
            result = Result()
        else:
            result = super().run_statement(statement, script)
        self._record_command(get_command_name(result.command or text), text)
        return result

    @override
    def run_action(self, command: ParsedCommand, context: CommandContext) -> Result:
        """Run `command`, taking its design from the journal or the cache where possible."""
        name, entry = command.form.name, self._journal_entry
        if entry and entry.loaded:
            context.optional_state, context.loaded, context.paths = (
                entry.loaded.design,
                entry.loaded,
                [*entry.paths],
            )
            return Result()
        if command.form.effect is CommandEffect.VIEW or command.form.usage.startswith("fit check"):
            return Result()
        is_bundled = name == "load" and command.arguments["plant"].lower() in list_bundled_files("plants")
        if command.form.effect is not CommandEffect.CHANGE or not (is_bundled or name in _CACHED_COMMANDS):
            return super().run_action(command, context)
        context.optional_state = _apply_command(
            command.text, None if is_bundled or name == "plant" else self.design
        )
        return Result()

    @override
    def check_command(self, text: str, history: History) -> None:
        """Record any restriction that the command `text` violates on `history`."""
        for restriction in self._get_active_restrictions():
            self._record_violation(
                restriction, get_command_name(text), restriction.check_command(text, history)
            )

    @override
    def check_loaded_file(self, history: History) -> None:
        """Record any restriction that the last load in `history` violates, and adopt the file's marks."""
        entry = history.current.trail[-1]
        for restriction in self._get_active_restrictions():
            self._record_violation(restriction, "load", restriction.check_load(entry))
        # A saved script refers to a file's marks by their names in the file, even if those were taken.
        for name, design in entry.loaded.marks if entry.loaded else ():
            self.history = self.history.store_mark(Mark(name, design, history.current.trail, entry.text))

    def _get_active_restrictions(self) -> list[Restriction]:
        """Return the open task's restrictions; before the first task all, in case the work has none."""
        if self._task_name and self.work[self._task_name].final_state:
            return []
        return [r for r in self._restrictions if self._task_name in ("", r.task.name)]

    def _record_violation(self, restriction: Restriction, command_name: str, violation: str) -> None:
        """Record any `violation` of `restriction`, unless the task's own opening ran `command_name`."""
        if violation and self._opening_counts[command_name]:
            self._opening_counts[command_name] -= 1
        elif violation:
            self.work[self._task_name].violations.setdefault(restriction.task.name, violation)

    def _record_command(self, name: str, text: str) -> None:
        """Add the command `text`, called `name`, to the current task's work, up to its first `check`."""
        trail = self.history.current.trail
        if name == "task":
            self._start_task(find_last_task(trail) or "")
        if name == "source" or (name == "load" and self._is_imported_design(trail[-1])):
            self.imports.append(text)
        if (work := self.work[self._task_name]).final_state:
            return
        work.commands.append(text)
        if name == "check":
            work.final_state = self.history.current
            self._hide_private_files()
        elif name == "solution":
            work.is_skipped = True
            self._readable |= self._files.private

    def _is_imported_design(self, entry: HistoryEntry) -> bool:
        """Return whether `entry` loaded a design that is not one of the lab's files."""
        if not (entry.path and has_loaded_design(entry)):
            return False
        if self._journal_entry:  # it names the visitor's copy
            return entry.path.name not in {path.name for path in self._readable}
        return entry.path not in self._readable

    def _hide_private_files(self) -> None:
        """Revoke access to the solutions' files. One that was already loaded stays available to `recall`."""
        self._readable -= self._files.private - self.access.read_paths

    def _start_task(self, name: str) -> None:
        """Attribute the following commands to the task `name`."""
        self._task_name = name
        self.work.setdefault(name, TaskWork())
        self._hide_private_files()
        openings = (r.task.opening for r in self._restrictions if r.task.name == name)
        self._opening_counts = Counter(word for opening in openings for word in _iter_command_names(opening))


def repair_history(history: History) -> History:
    """Return `history`, moved to the state with the most closed tasks if it was never committed.

    In a journal of the first release, a `recall` could remove tasks from the current trail.
    """
    if history.baseline:
        return history
    states = [*history.undo_stack, history.current]
    index = max(range(len(states)), key=lambda n: (len(find_commands(states[n].trail, "check")), n))
    if index == len(history.undo_stack):
        return history
    return replace(history, current=states[index], undo_stack=history.undo_stack[:index], redo_stack=())


def grade_recorded_designs(
    tasks: Sequence[Task], trail: Sequence[HistoryEntry], record: LabRecord
) -> list[TaskResult]:
    """Grade the designs in `record` without a replay. `trail` supplies the answers."""
    results, segments, student = [], split_trail(trail), find_student(trail)
    for task in tasks:
        if (closed := record.get_task(task.name)) is None or task.name not in segments:
            results.append(TaskResult("missing"))
            continue
        entries, text = segments[task.name], closed.design_text
        end = min(find_commands(entries, "check"), default=len(entries))
        design = read_saved_design(parse_document(text, task.name), "plant").design if text else None
        results.append(grade_task(task, Snapshot(design, tuple(entries[:end])), student))
    return results


def grade_journal(
    tasks: Sequence[Task],
    trail: Sequence[HistoryEntry],
    record: LabRecord | None,
    directory: Path,
    files: LabFiles,
) -> tuple[list[TaskResult], Replay]:
    """Replay `trail` and grade `tasks`. If a command fails, grade the designs in `record` instead."""
    (replay := Replay(tasks, directory, files)).run_trail(trail)
    if replay.error and record:
        return grade_recorded_designs(tasks, trail, record), replay
    if not trail:
        return [TaskResult("missing")] * len(tasks), replay
    return replay.grade_tasks(find_student(trail)), replay


def _iter_command_names(script: Script) -> Iterator[str]:
    """Yield the name of each command in `script`, and in the scripts that it sources."""
    for statement in script.iter_statements():
        yield (name := get_command_name(statement.content))
        if name == "source":
            with suppress(MulconError, RecursionError):
                path = FileAccess().find_file(
                    parse_command(statement, None).arguments["script"], "sessions", script.directory
                )
                yield from _iter_command_names(Script.read(path))


@lru_cache(maxsize=256)
def _apply_command(text: str, design: DesignState | None) -> DesignState | None:
    """Return the state that the command `text` produces from `design`."""
    interpreter, command = Interpreter(), parse_command(SourceSpan(text, 0, len(text)), design)
    interpreter.history = History(Snapshot(design))
    interpreter.run_action(
        command, context := CommandContext(interpreter, design, text, command.keywords, Path())
    )
    return context.optional_state


def is_work_on_lab(trail: Sequence[HistoryEntry], tasks: Sequence[Task]) -> bool:
    """Return whether most tasks in `trail` are among `tasks`, and the first has the same plant."""
    segments = split_trail(trail)
    matches = [
        task
        for task in tasks
        if task.name in segments
        and matches_statement(f"task {task.name} {task.text}", segments[task.name][0].text)
    ]
    if 2 * len(matches) <= len(segments):
        return False
    opener = trail[find_design_start(trail[: find_commands(trail, "task")[0]])]
    if not (
        tasks[0].setup
        and opener.starts_new_design
        and tasks[0].setup[0].start < tasks[0].opening.extent.start
    ):
        return True
    return any(matches_statement(tasks[0].setup[0].content, entry.text) for entry in trail)


def find_lab_journal(lab: Script, student: str) -> Path:
    """Return the newest journal of work on `lab`, by `student` if that is not empty.

    Failing that, return the last journal unless it is another lab's or another student's.
    """
    tasks, default = parse_tasks(lab), find_last_journal()
    trails = {path: read_journal_commands(path) for path in list_journals()}
    for path in sorted(trails, key=lambda path: not is_journal_closed(path)):
        if is_work_on_lab(trails[path], tasks) and _is_work_by(trails[path], student):
            return path
    trail = trails.get(default, [])
    if tasks and (split_trail(trail) or not _is_work_by(trail, student)):
        raise MulconError(
            f"there is no earlier work on '{lab.origin}'{f' by {student}' if student else ''}",
            "Leave --resume out to start it, or choose from 'mulcon --resume list'.",
        )
    return default


def restore_record(
    lab: Script, history: History, stored: LabRecord | None, directory: Path
) -> tuple[History, LabRecord]:
    """Return the history and the record with which to continue `lab`.

    `stored` is used as it is if the lab is unchanged. Otherwise the work in `history` is graded again, as
    `mulcon check` would grade it, reading any files from `directory`.
    """
    steps, tasks = split_steps(lab), parse_tasks(lab)
    if tasks and stored and stored.lab_digest == hash_lab(lab):
        return history, stored
    history = repair_history(history) if tasks else history
    trail, record = history.current.trail, LabRecord(hash_lab(lab))
    segments = split_trail(trail)
    if not (reached := [task for task in tasks if task.name in segments]):
        return history, replace(record, step_count=_count_played_steps(steps, trail))
    last, entries = reached[-1], segments[reached[-1].name]
    is_checked, is_skipped = (bool(find_commands(entries, name)) for name in ("check", "solution"))
    is_open = not (is_checked or is_skipped)
    for task, result in zip(tasks, grade_journal(tasks, trail, stored, directory, LabFiles())[0]):
        if task in reached and not (task is last and is_open):
            previous = stored.get_task(task.name) if stored else None
            design_text = previous.design_text if previous else ""
            record = record.append(
                TaskRecord(task.name, result.status, result.attempt_count or 0, design_text)
            )
    step_count = steps.index(last) + 1
    if is_open:
        baseline = history.baseline or next(iter(history.undo_stack), history.current)
        record = replace(record, step_count=step_count, attempt_count=count_attempts(entries) or 0)
        return replace(history, baseline=baseline), record
    step_count += _count_played_steps(steps[step_count:], entries)
    record = replace(record, step_count=step_count, is_solution_pending=is_skipped and not is_checked)
    return (history if history.baseline else history.commit()), record


def _is_work_by(trail: Sequence[HistoryEntry], student: str) -> bool:
    """Return whether `trail` may be the work of `student`: the names match, or either is empty."""
    return not student or normalize_name(find_student(trail)) in ("", normalize_name(student))


def _count_played_steps(steps: Sequence[Script | Task], trail: Sequence[HistoryEntry]) -> int:
    """Return how many leading `steps` are in `trail`, in order, with any other commands between them."""
    executed, count = (entry.text for entry in trail), 0
    for number, step in enumerate(steps, 1):
        if isinstance(step, Task):
            break
        texts = [statement.content for statement in step.iter_statements() if _is_recorded(statement.content)]
        if not all(any(matches_statement(text, candidate) for candidate in executed) for text in texts):
            break
        count = number if texts else count
    return count


def _is_recorded(command: str) -> bool:
    """Return whether running the text `command` adds an entry to the trail."""
    return all(form.effect is not CommandEffect.SESSION for form in find_forms(command))
