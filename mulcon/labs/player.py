"""Stepping through a script. The student may type commands between any two steps, and must solve its tasks.

In a lab, each step and each closed task is a transaction that ends by committing the history. So the
student's commands can undo neither, and the committed trail is the submission that `mulcon check` replays.

The properties may be read from any thread. The methods run commands.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, override

from mulcon.commands.history import HistoryEntry, select_script_entries, starts_new_design
from mulcon.commands.interpreter import CommandGuard, CommandListener, Interpreter
from mulcon.commands.journal import Journal
from mulcon.commands.language.arguments import quote_if_needed
from mulcon.commands.language.grammar import PATH_PATTERN
from mulcon.commands.language.parsing import find_forms
from mulcon.commands.language.script import Script, get_command_name
from mulcon.commands.students import find_student, has_drawn_parameters
from mulcon.errors import MulconError
from mulcon.io.access import list_bundled_files, read_text
from mulcon.io.design_file import serialize_design
from mulcon.io.output import write_output
from mulcon.labs.grading import MISSING_EXPLANATION, TaskResult, build_reference, grade_task, is_same_plant
from mulcon.labs.record import LabProgress, LabRecord, TaskRecord, hash_lab
from mulcon.labs.replay import restore_record
from mulcon.labs.rubric import LabFiles
from mulcon.labs.tasks import (
    BOOKKEEPING_COMMANDS,
    LabGuard,
    Restriction,
    Task,
    count_attempts,
    list_task_arguments,
    split_steps,
)
from mulcon.render.result import Block, Note, Result
from mulcon.reports.formatting import format_list, pluralize

_NUMBERS = re.compile(r"[-+.]*\d[-+.\de ]*")
_SUBMITTED = "Your work is handed in as you go; there is nothing more to do."
_NOT_SUBMITTED = "To hand your work in, type 'save', and give your instructor the file."


@dataclass(frozen=True)
class PlayOptions:
    """How a front end plays a script."""

    #: The `lab` of the journal that is being resumed.
    stored_record: object = None
    #: Whether `skip` must be typed twice. Piped input cannot read the warning first.
    confirms_skip: bool = True
    #: Whether the instructor marks the journal itself, so that there is nothing to hand in.
    is_served: bool = False
    #: The student's current name, if it may differ from the one that the work began with.
    student: str = ""


class TaskView(NamedTuple):
    """The open task as the student sees it, with the values of any formulas."""

    name: str
    heading: str
    text: str
    #: Its restriction, its question and its narration.
    details: tuple[Note, ...] = ()
    question: str = ""


class _ErrorForwarder(CommandListener):
    """Passes only failures on to `listener`."""

    def __init__(self, listener: CommandListener) -> None:
        self._listener = listener

    @override
    def on_error(self, command: str, error: MulconError) -> None:
        self._listener.on_error(command, error)


class Player:
    """Plays a script for any front end, which receives all output through the interpreter's listener."""

    def __init__(
        self, interpreter: Interpreter, script: Script | None = None, options: PlayOptions | None = None
    ) -> None:
        self._interpreter, self._script = interpreter, script or Script("")
        self._options, self._steps = options or PlayOptions(), split_steps(self._script)
        self._tasks = [step for step in self._steps if isinstance(step, Task)]
        self._record = LabRecord(hash_lab(self._script))
        self.task_view: TaskView | None = None
        #: True while a step is running, whose output belongs together; and while that is a worked solution.
        self.is_stepping = self.is_solving = False
        self._has_started = self._has_latest_output = self._is_skip_requested = False
        self._update_open_task()

    @property
    def is_playing(self) -> bool:
        """Whether steps remain, or the student has typed no command since the last step."""
        return self.has_steps or self._has_latest_output

    @property
    def has_steps(self) -> bool:
        """Whether an open task, a pending solution or an unplayed step remains."""
        record = self._record
        return bool(self._open_task) or record.is_solution_pending or record.step_count < len(self._steps)

    @property
    def has_tasks_left(self) -> bool:
        """Whether a task is open or still to come. Front ends then hide advice, which could be its answer."""
        remaining = self._steps[self._record.step_count :]
        return bool(self._open_task) or any(isinstance(step, Task) for step in remaining)

    @property
    def progress(self) -> LabProgress | None:
        """The results so far; None for a script without tasks."""
        return LabProgress(self._tasks, self._record) if self._tasks else None

    @property
    def hint(self) -> str:
        """A one-line message that tells the student what Enter and `skip` do now."""
        if not self._open_task:
            return f"Enter goes on ({self._record.step_count} of {len(self._steps)}); or try a command"
        if self._is_skip_requested:
            return "Type 'skip' again to forfeit this task; anything else keeps it"
        return "Enter alone checks or hints; 'skip' forfeits the task"

    @property
    def summary(self) -> str:
        """The summary of the commands that Enter would run next; "check" for a task."""
        step = self._open_task or next(iter(self._steps[self._record.step_count :]), None)
        return step.summary if isinstance(step, Script) else "check"

    @property
    def _open_task(self) -> Task | None:
        """The task that has been set, and is neither solved nor skipped."""
        record = self._record
        step = self._steps[record.step_count - 1] if record.step_count else None
        return step if isinstance(step, Task) and not record.get_task(step.name) else None

    def start(self) -> None:
        """Play the first step; or, in resumed work, continue at the task or the step that it had reached."""
        interpreter, stored = self._interpreter, LabRecord.deserialize(self._options.stored_record)
        directory = Path() if self._options.is_served else self._script.directory
        interpreter.history, self._record = restore_record(
            self._script, interpreter.history, stored, directory
        )
        if self._tasks and interpreter.history.baseline is None:
            interpreter.history = interpreter.history.commit()
        self._has_started = True
        self._update_open_task()
        if not self._record.step_count:
            self.advance()
        elif task := self._open_task:
            self._print_blocks(Note(f"Resumed at task {task.name}. {self._format_mark()}"))
        elif self._tasks and not self.has_steps:
            self._print_summary()
        elif self._record.tasks:
            self._print_blocks(
                Note(f"Resumed after task {self._record.tasks[-1].name}. {self._format_mark()}")
            )
        else:
            self._print_blocks(Note(f"Resumed after step {self._record.step_count}."))

    def advance(self) -> None:
        """Do what Enter does: check the open task, or else play the next step."""
        if not self._has_started:  # `start` was cancelled
            self.start()
            return
        self._has_latest_output, self._is_skip_requested, had_steps = True, False, self.has_steps
        if task := self._open_task:
            self._check_task(task)
        elif self._record.is_solution_pending:
            self._play_solution()
        elif had_steps:
            self._play_step(self._steps[self._record.step_count])
        self._print_summary_if_finished(had_steps)

    def run_typed(self, script: Script) -> None:
        """Run the student's `script`. In a lab, the player handles `check`, `skip`, `next` and `save`."""
        self._has_latest_output = False
        for statement in script.iter_statements():
            had_steps, is_confirmed, self._is_skip_requested = self.has_steps, self._is_skip_requested, False
            succeeded = self._run_statement(script.slice_range(statement.start, statement.stop), is_confirmed)
            self._record_attempts()
            self._print_summary_if_finished(had_steps)
            if not succeeded or self._interpreter.has_quit:
                return

    def print_task(self) -> None:
        """Show the open task again, if there is one."""
        if view := self.task_view:
            self._print_blocks(Note(f"{view.heading}. {view.text}", "heading"), *view.details)

    def write_journal(self, journal: Journal, view: str = "") -> str | None:
        """Write the history and the record to `journal`, with the figure's `view`. Return any warning.

        Nothing is written during a transaction, so a kill leaves either all of a step or none of it.
        """
        if not self._tasks:
            return journal.write(self._interpreter.history, view)
        if self.is_stepping or not self._has_started:
            return None
        warning = journal.write(self._interpreter.history, view, self._record.serialize())
        if warning and self._options.is_served:
            return "the server cannot store your work. Tell your instructor, and 'save' and download it."
        return warning

    def _run_statement(self, script: Script, is_skip_confirmed: bool) -> bool:
        """Run the one statement in `script`. Return whether the rest of its line should run."""
        text, task = next(script.iter_statements()).content, self._open_task
        name = next((form.name for form in find_forms(text)), "") if self._tasks else ""
        if name == "save":
            return self._run_save_command(text)
        if name in ("check", "skip", "solution") and text.isalpha():
            if task is None:
                self._print_blocks(Note("No task is open.", "quiet"))
                if name == "check":
                    self._print_summary()
            elif name == "check":
                self._check_task(task)
            else:
                self._skip_task(task, is_skip_confirmed or not self._options.confirms_skip)
        elif task and name == "next":
            self.print_task()
        elif task and (advice := _suggest_correction(text, task)):
            self._print_blocks(Note(advice, "caution"))
            return False
        else:
            return self._interpreter.run(script)
        return True

    def _play_step(self, step: Script | Task) -> None:
        """Run the commands of `step`, or set its task, as one transaction."""
        with self._open_transaction():
            if self.has_tasks_left:
                self._revert_invalid_changes(step)
            self._run_lab_commands(step.opening if isinstance(step, Task) else step)
            self._record = replace(self._record, step_count=self._record.step_count + 1)

    def _run_lab_commands(self, script: Script) -> None:
        """Run `script`. A `load` that a `draw` follows is silent, since it would show the nominal values."""
        interpreter, statements = self._interpreter, list(script.iter_statements())
        for index, statement in enumerate(statements):
            listener, later = interpreter.listener, (get_command_name(s.content) for s in statements[index:])
            if starts_new_design(statement.content) and "draw" in later:
                listener.on_start(statement.content)
                interpreter.listener = _ErrorForwarder(listener)
            try:
                interpreter.run(script.slice_range(statement.start, statement.stop))
            finally:
                interpreter.listener = listener
            if interpreter.has_quit:
                return

    def _revert_invalid_changes(self, step: Script | Task) -> None:
        """Revert the student's changes since the last step, if `step` must not start from them."""
        history = self._interpreter.history
        baseline, design = history.revert().current, history.current.design
        if design is baseline.design:
            return
        reason = ""
        if isinstance(step, Task) and step.forbidden:
            restriction, typed = Restriction(step), history.current.trail[len(baseline.trail) :]
            checks = (restriction.check_command(e.text, history) or restriction.check_load(e) for e in typed)
            reason = next((f"they used {violation}" for violation in checks if violation), "")
        upcoming = (s for s in self._steps[self._record.step_count :] if isinstance(s, Task))
        step_loads_plant = isinstance(step, Script) and any(
            starts_new_design(s.content) for s in step.iter_statements()
        )
        is_other_plant = baseline.design and design and not is_same_plant(baseline.design.plant, design.plant)
        if is_other_plant and next(upcoming).setup and not step_loads_plant:
            reason = "the lab continues with its own plant"
        if reason:
            self._interpreter.history = history.revert()
            self._print_blocks(Note(f"Your changes since the last step are taken back: {reason}.", "caution"))

    def _grade_task(self, task: Task) -> TaskResult:
        """Return the result of `task` for the current design."""
        interpreter = self._interpreter
        state = interpreter.history.current
        return grade_task(task, state, find_student(state.trail), "", interpreter.access.allowed_directory)

    def _check_task(self, task: Task) -> None:
        """Grade `task`. Close it if it passes; otherwise count the attempt and print the hint."""
        interpreter, result = self._interpreter, self._grade_task(task)
        if result.status != "pass":
            # Asking again for the same hint is not an attempt.
            has_worked = (
                get_command_name(interpreter.history.current.trail[-1].text) not in BOOKKEEPING_COMMANDS
            )
            if has_worked and result.message != MISSING_EXPLANATION:
                self._record_attempts(increment=1)
            hint = [Note(f"Hint: {result.hint}")] if result.hint else []
            self._print_blocks(Note(f"✗ Not yet: {result.message}.", "caution"), *hint)
            return
        with self._open_transaction():
            self._record_attempts(increment=1)
            interpreter.history = interpreter.history.append_entry(HistoryEntry("check"))
            text = serialize_design(interpreter.design) if interpreter.design else ""
            self._record = self._record.append(
                TaskRecord(task.name, "pass", self._record.attempt_count, text)
            )
        outcome = "solved" if task.expects else "handed in"
        self._print_blocks(Note(f"✓ Task {task.name} is {outcome}. {self._format_mark()}", "good"))

    def _skip_task(self, task: Task, is_confirmed: bool) -> None:
        """Forfeit `task` and play its solution if `is_confirmed`; otherwise ask for confirmation.

        The skip is committed before the solution is shown, so cancelling that cannot regain the mark.
        """
        cost = f"its {task.weight:g} {pluralize('mark', task.weight)}" if task.weight else "it"
        shows = ", and shows the worked solution" if task.solution.extent else ""
        if not is_confirmed or not self._options.confirms_skip:
            warning = f"Skipping task {task.name} forfeits {cost}{shows}. You cannot return to it."
            question = [] if is_confirmed else [Note("To confirm, type 'skip' again.")]
            self._print_blocks(Note(warning, "caution"), *question)
        if not is_confirmed:
            self._is_skip_requested = True
            return
        interpreter = self._interpreter
        with self._open_transaction():
            interpreter.history = interpreter.history.revert()
            self._record_attempts()
            interpreter.history = interpreter.history.append_entry(HistoryEntry("solution"))
            closed = TaskRecord(task.name, self._grade_task(task).status, self._record.attempt_count)
            self._record = replace(self._record.append(closed), is_solution_pending=True)
        self._play_solution()

    def _play_solution(self) -> None:
        """Run the worked solution of the task that was just skipped, from the design at the task's start."""
        interpreter = self._interpreter
        task = next(task for task in self._tasks if task.name == self._record.tasks[-1].name)
        with self._open_transaction():
            self.is_solving, interpreter.history = True, interpreter.history.revert()
            statements = list(task.solution.iter_statements())[1:]  # `solution` itself is committed
            self._print_blocks(
                Note("The worked solution:" if statements else "No solution is given.", "caution")
            )
            if statements:
                self._run_lab_commands(task.solution.slice_range(statements[0].start, statements[-1].stop))
            interpreter.history = interpreter.history.append_entry(HistoryEntry("check"))
            for statement in task.checks.iter_statements():
                if get_command_name(statement.content) not in (
                    "check",
                    "expect",
                ):  # the figures that are graded
                    interpreter.run(task.checks.slice_range(statement.start, statement.stop))
            self._record = replace(self._record, is_solution_pending=False)
            self._print_blocks(Note(f"Task {task.name} is skipped. {self._format_mark()}", "caution"))

    def _run_save_command(self, text: str) -> bool:
        """Run the `save` command `text`. Return whether it succeeded."""
        interpreter, task = self._interpreter, self._open_task
        student = self._options.student or find_student(interpreter.history.current.trail)
        is_submission = is_submission_name(name := choose_file_name(text, self._script, student))
        # `mulcon check` grades the task at which a script ends, so the screen must agree.
        if (
            is_submission
            and task
            and (task.expects or task.has_question)
            and self._grade_task(task).status == "pass"
        ):
            self._check_task(task)
        if not save_lab_work(interpreter, name, self._script, student):
            return False
        if is_submission:
            counts = LabProgress(self._tasks, self._record).format_counts()
            self._print_blocks(Note(f"It contains {counts}. {self._format_mark()}"))
            if not self._options.is_served and (names := list_required_files(interpreter, self._script)):
                self._print_blocks(
                    Note(f"It loads {format_list(names)}, which you must hand in with it.", "caution")
                )
        else:
            self._print_blocks(
                Note(f"That is a design, not a submission. {self._get_submission_advice()}", "quiet")
            )
        return True

    def _record_attempts(self, increment: int = 0) -> None:
        """Add `increment` to the open task's attempt count, and append it to the trail if that is behind."""
        count, history = self._record.attempt_count + increment, self._interpreter.history
        if count > (count_attempts(history.current.trail) or 0):
            self._record = replace(self._record, attempt_count=count)
            self._interpreter.history = history.append_entry(HistoryEntry(f"attempts {count}"))

    def _update_open_task(self) -> None:
        """Set the interpreter's command guard and `task_view` for the open task, if any."""
        interpreter, task = self._interpreter, self._open_task
        trail, restriction = interpreter.history.current.trail, None
        if task:
            setup = (
                build_reference(task, "", interpreter.access.allowed_directory).trail
                if task.forbidden
                else ()
            )
            restriction = Restriction(task, setup)
        interpreter.guard = LabGuard(restriction) if self._tasks else CommandGuard()
        self.task_view = _build_task_view(task, self._tasks, trail) if task else None

    @contextmanager
    def _open_transaction(self) -> Iterator[None]:
        """Disable the command guard for a block. Commit its commands, or roll back on any exception."""
        interpreter, self.is_stepping = self._interpreter, True
        before, interpreter.guard = (interpreter.history, self._record, interpreter.guard), CommandGuard()
        try:
            yield
            if self._tasks:
                interpreter.history = interpreter.history.commit()
            self._update_open_task()
        except BaseException:
            interpreter.history, self._record, interpreter.guard = before
            raise
        finally:
            self.is_stepping = self.is_solving = False
        interpreter.listener.on_commit()

    def _format_mark(self) -> str:
        """Return the mark so far as a sentence, such as "Mark 3 of 9", with a full stop."""
        return f"{LabProgress(self._tasks, self._record).format_mark()}."

    def _get_submission_advice(self) -> str:
        """Return the message about submitting the work, which differs under `mulcon serve`."""
        return _SUBMITTED if self._options.is_served else _NOT_SUBMITTED

    def _print_summary_if_finished(self, had_steps: bool) -> None:
        """Print the summary if the lab `had_steps` before this input, and now has none."""
        if self._tasks and had_steps and not self.has_steps:
            self._print_summary()

    def _print_summary(self) -> None:
        """Print the table of results and, once no task is left, how to submit."""
        self._has_latest_output = True
        advice = [] if self.has_tasks_left else [Note(self._get_submission_advice())]
        self._print_blocks(*LabProgress(self._tasks, self._record).build_summary(), *advice)

    def _print_blocks(self, *blocks: Block) -> None:
        """Send `blocks` to the listener as a result."""
        self._interpreter.listener.on_result(Result("check", blocks=blocks, is_text_primary=True))


def _build_task_view(task: Task, tasks: list[Task], trail: Sequence[HistoryEntry]) -> TaskView:
    """Return the view of `task` among `tasks`, with the formula values that the student's `trail` records."""
    heading = f"Your turn: task {task.name} ({tasks.index(task) + 1} of {len(tasks)})"
    text = next(iter(list_task_arguments(trail, "task")), "").removeprefix(task.name).strip() or task.text
    question = " ".join(list_task_arguments(trail, "question"))
    details = []
    if task.forbidden:
        details.append(
            Note(f"Without {format_list([repr(phrase) for phrase in task.forbidden], 'or')}.", "caution")
        )
    if question:
        details.append(Note(f"Use 'explain' to say: {question}"))
    line_count = sum(
        get_command_name(statement.content) == "echo" for statement in task.opening.iter_statements()
    )
    details += [Note(line, "narration") for line in list_task_arguments(trail, "echo")[:line_count]]
    return TaskView(task.name, heading, text, tuple(details), question)


def _suggest_correction(text: str, task: Task) -> str:
    """Return advice if `text` is no command, but is likely input for `task`; else an empty string."""
    if text.lower() == "hint":
        return "For a hint, press Enter on an empty line."
    if task.needs_answer and _NUMBERS.fullmatch(text):
        return f"To give that as your answer, type 'answer {text}'."
    return ""


_DESIGN_SUFFIXES = (".yaml", ".yml", ".json")
#: The first line of a design that is saved during a lab. Any student's name follows it.
_DESIGN_HEADER = "# Saved during a lab. Student:"
_STUDENT_LINE = re.compile(r"^student .*", re.MULTILINE)


def choose_file_name(command: str, lab: Script, student: str) -> str:
    """Return the file name in the `save` command `command`, or a default made from `lab` and `student`.

    The name may have spaces, and may lack `.mul`. Without one it is made from `lab` and `student`.
    """
    name = "".join(command.split(maxsplit=1)[1:])
    if word := PATH_PATTERN.fullmatch(name):
        name = word["inside"] or word[0]
    name = name or re.sub(r"\W+", "-", f"{Path(lab.origin).stem or 'lab'} {student or 'work'}").strip("-")
    return name if re.search(r"\.[a-z]{1,4}$", name, re.IGNORECASE) else f"{name}.mul"


def is_submission_name(name: str) -> bool:
    """Return whether `save` writes a submission, and not a design, to the file `name`."""
    return name.lower().endswith(".mul")


def save_lab_work(interpreter: Interpreter, name: str, lab: Script, student: str) -> bool:
    """Save to the file `name` as the work of `student` on `lab`. Return whether that succeeded."""
    if not interpreter.run(Script(f"save {quote_if_needed(name)}")):
        return False
    text = read_text(path := Path(interpreter.last_runs["save"].data["path"]))
    if name.lower().endswith(".json"):  # which has no comments
        return True
    if name.lower().endswith(_DESIGN_SUFFIXES):
        write_output(path, f"{_DESIGN_HEADER} {student}".rstrip() + f"\n{text}", interpreter.access)
    elif not has_drawn_parameters(lab):  # otherwise the first name is the seed, even if it was corrected
        write_output(path, _STUDENT_LINE.sub(lambda _: f"student {student}", text, 1), interpreter.access)
    return True


def list_required_files(interpreter: Interpreter, lab: Script) -> list[str]:
    """Return the names of the student's own files without which their submission to `lab` cannot replay."""
    known = {path.name for kind in ("plants", "records") for path in list_bundled_files(kind).values()}
    with suppress(MulconError):
        known |= {path.name for path in LabFiles.collect(lab).paths}
    entries = select_script_entries(interpreter.history.current.trail)
    return sorted({path.name for entry in entries if entry.loaded for path in entry.paths} - known)


def read_design_author(text: str) -> str | None:
    """Return the student named in the saved design `text`, or None if it was not saved during a lab."""
    first_line = text.partition("\n")[0]
    return first_line.removeprefix(_DESIGN_HEADER).strip() if first_line.startswith(_DESIGN_HEADER) else None
