"""The tasks of a lab: parsing them, finding them in a student's trail, and enforcing their restrictions."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, override

from mulcon.commands.history import History, HistoryEntry, find_commands, find_design_start, starts_new_design
from mulcon.commands.interpreter import CommandGuard
from mulcon.commands.language.parsing import parse_command
from mulcon.commands.language.script import Script, get_command_name
from mulcon.commands.registry import CommandEffect, get_commands
from mulcon.errors import MulconError, SourceSpan, attach_span
from mulcon.io.design_file import serialize_design
from mulcon.model.design import DesignState
from mulcon.model.expressions.tokens import CLOSING_QUOTES, OPENING_QUOTES

#: The commands that describe a task. They stand between its `task` and its `solution`.
TASK_OPTIONS = ("forbid", "weight", "question")
#: The commands that give a submission its structure. Only the lab may run them.
STRUCTURAL_COMMANDS = (*TASK_OPTIONS, "task", "solution", "check", "attempts")
#: The commands that do no work on a task.
BOOKKEEPING_COMMANDS = (*STRUCTURAL_COMMANDS, "echo", "pause", "expect", "student")
#: The commands that adjust the plant on which a task is graded, its family, weights or frequencies.
_SETUP_COMMANDS = ("freq", "draw", "set", "vary", "weighting")
_HINT = re.compile(r"""\s+hint\s+(?:"[^"]*"|'[^']*'|\S+)""", re.IGNORECASE)
FORMULA = re.compile(r"\$\{([^{}\n]+)\}")


@dataclass(frozen=True)
class Task:
    """`task NAME TEXT`, narration and options, `solution` and its commands, `check` and its `expect`s."""

    name: str
    text: str
    #: What the student is shown at first. This and the next two are consecutive parts of the script.
    opening: Script
    solution: Script
    checks: Script
    #: The script's commands that give the plant, family, weights and frequencies on which it is graded.
    setup: tuple[SourceSpan, ...]
    #: Each is a command's name, with any of its keywords, such as "k1 inverse".
    forbidden: tuple[str, ...] = ()
    weight: float = 1.0
    #: Whether it asks for a written answer.
    has_question: bool = False

    @property
    def expects(self) -> list[SourceSpan]:
        """The `expect` statements among the task's checks."""
        return [
            check for check in self.checks.iter_statements() if get_command_name(check.content) == "expect"
        ]

    @property
    def conditions(self) -> list[str]:
        """The condition of each `expect`, without its hint, as in "gm >= 3"."""
        return [" ".join(_HINT.sub("", check.content).split()[1:]) for check in self.expects]

    @property
    def needs_answer(self) -> bool:
        """Whether a check refers to the value that the student gives with the `answer` command."""
        return any("answer" in condition.lower() for condition in self.conditions)

    @property
    def has_drawn_parameters(self) -> bool:
        """Whether the setup has a `draw` command, which makes the plant depend on the student's name."""
        return any(get_command_name(statement.content) == "draw" for statement in self.setup)


def parse_tasks(script: Script) -> list[Task]:
    """Return the tasks of `script` in order. Raise MulconError for a malformed one."""
    statements = list(script.iter_statements())
    starts = _find_indices([get_command_name(statement.content) for statement in statements], "task")
    tasks: dict[str, Task] = {}
    for start, stop in pairwise([*starts, len(statements)]):
        task = _parse_task(script, statements[:start], statements[start:stop])
        if tasks.setdefault(task.name, task) is not task:
            raise MulconError(f"there is a task {task.name} already", "Rename one.", statements[start])
    for statement in statements:
        is_option = (name := get_command_name(statement.content)) in TASK_OPTIONS
        if is_option and not any(statement.start in task.opening.extent for task in tasks.values()):
            remedy = "Put it between 'task' and 'solution'."
            raise MulconError(f"'{name}' belongs to a task", remedy, statement)
    return list(tasks.values())


def split_steps(script: Script) -> list[Script | Task]:
    """Split `script` into the steps in which it is played. A task is one step."""
    steps: list[Script | Task] = []
    offset = 0
    for task in parse_tasks(script):
        steps += [*_split_narrative(script.slice_range(offset, task.opening.extent.start)), task]
        offset = task.checks.extent.stop
    return [*steps, *_split_narrative(script.slice_range(offset, len(script.text)))]


def select_setup(statements: Sequence[SourceSpan]) -> tuple[SourceSpan, ...]:
    """Return the last of `statements` that gives a plant, and those after it that adjust the plant.

    A `vary` or `weighting` in a worked solution is omitted, since the student must type it.
    """
    setup: tuple[SourceSpan, ...] = ()
    is_solution = False
    for statement in statements:
        name = get_command_name(statement.content)
        is_solution = name == "solution" or (is_solution and name not in ("check", "expect"))
        if starts_new_design(statement.content):
            setup = (statement,)
        elif name in _SETUP_COMMANDS and setup and not (is_solution and name in ("vary", "weighting")):
            setup += (statement,)
    return setup


def split_trail(trail: Sequence[HistoryEntry]) -> dict[str, Sequence[HistoryEntry]]:
    """Return the entries of `trail` from each `task` command up to the next, by the task's name."""
    bounds = pairwise([*find_commands(trail, "task"), len(trail)])
    return {trail[start].text.split()[1]: trail[start:stop] for start, stop in bounds}


def find_last_task(trail: Sequence[HistoryEntry]) -> str | None:
    """Return the name of the last task that is set in `trail`."""
    return next((trail[index].text.split()[1] for index in reversed(find_commands(trail, "task"))), None)


def list_task_arguments(trail: Sequence[HistoryEntry], command_name: str) -> list[str]:
    """Return the text after `command_name`, for each use of it from the last `task` in `trail` on."""
    entries = trail[max(find_commands(trail, "task"), default=0) :]
    return [
        entries[index].text[len(command_name) :].strip() for index in find_commands(entries, command_name)
    ]


def count_attempts(trail: Sequence[HistoryEntry]) -> int | None:
    """Return how often the last task in `trail` was checked, or None if that is not recorded."""
    counts = (int(text) for text in list_task_arguments(trail, "attempts") if text.isdecimal())
    return max(counts, default=None)


def matches_statement(statement: str, executed: str) -> bool:
    """Return whether running `statement`, with any values for its formulas, gives the text `executed`."""
    literals = FORMULA.split(" ".join(statement.lower().split()))[::2]
    return bool(re.fullmatch(".+".join(map(re.escape, literals)), " ".join(executed.lower().split())))


def _split_narrative(script: Script) -> list[Script]:
    """Return `script.steps()`, joined from each `load` to its `draw` so that no nominal plant is shown."""
    steps: list[Script] = []
    opener_index = None
    for step in script.list_steps():
        steps.append(step)
        for statement in step.iter_statements():
            if starts_new_design(statement.content):
                opener_index = len(steps) - 1
            elif get_command_name(statement.content) == "draw" and opener_index is not None:
                steps[opener_index:] = [
                    script.slice_range(steps[opener_index].extent.start, step.extent.stop)
                ]
    return steps


def _parse_task(script: Script, preceding: list[SourceSpan], statements: list[SourceSpan]) -> Task:
    """Parse the task at the start of `statements`, which follow `preceding` in `script`.

    Its checks end with the last `expect` before the narration continues, or else with `check` itself.
    """
    names, count = [get_command_name(statement.content) for statement in statements], len(statements)
    words = statements[0].content.split(maxsplit=2)
    check = min(_find_indices(names, "check") or _find_indices(names, "expect"), default=count)
    narration = min((n for n in _find_indices(names, "echo", "pause") if n > check), default=count)
    last = max((n for n in _find_indices(names, "expect") if check <= n < narration), default=check)
    if len(words) < 3:
        remedy = "As in: task 1 Stabilise the loop."
        raise MulconError("a task needs a name and a text", remedy, statements[0])
    if last == count:
        remedy = "End it with 'check' and an 'expect'."
        raise MulconError(f"task {words[1]} has no checks", remedy, statements[0])
    solution = min(_find_indices(names[:check], "solution"), default=check)
    bounds = [*(statements[index].start for index in (0, solution, check)), statements[last].stop]
    opening, worked, checks = (script.slice_range(*pair) for pair in pairwise(bounds))
    forbidden = tuple(phrase for phrases in _iter_arguments(opening, "forbid") for phrase in phrases)
    default_weight = 1.0 if names[last] == "expect" else 0.0  # a written answer is not graded
    weight = [default_weight, *_iter_arguments(opening, "weight")][-1]
    setup = select_setup([*preceding, *statements[:check]])
    return Task(words[1], words[2], opening, worked, checks, setup, forbidden, weight, "question" in names)


def _iter_arguments(script: Script, command_name: str) -> Iterator[Any]:
    """Yield the parsed arguments of each use of `command_name` in `script`."""
    for statement in script.iter_statements():
        if get_command_name(statement.content) == command_name:
            with attach_span(statement):
                yield from parse_command(statement, None).arguments.values()


def _find_indices(names: list[str], *targets: str) -> list[int]:
    """Return the indices of the `names` that are among `targets`."""
    return [index for index, name in enumerate(names) if name in targets]


_QUOTES = f"\"'{OPENING_QUOTES}{CLOSING_QUOTES}"


@dataclass(frozen=True)
class Restriction:
    """One task's `forbid`. Each `check_` method returns the violation, to follow the word "uses", or ""."""

    task: Task
    #: The commands by which the lab set the task up. A design that they load may be loaded again.
    setup: Sequence[HistoryEntry] = ()

    @property
    def covers_designs(self) -> bool:
        """Whether a forbidden command changes the design, so that the origin of a design matters."""
        forms = (form for phrase in self.task.forbidden for form in get_commands()[get_command_name(phrase)])
        return any(form.effect is CommandEffect.CHANGE for form in forms)

    def check_command(self, text: str, history: History) -> str:
        """Return the violation if the unabbreviated command `text` is forbidden on `history`, or else ""."""
        if violation := self._check_words(text):
            return violation
        if get_command_name(text) == "recall" and self.covers_designs:
            return self._check_mark(text.split()[-1].strip(_QUOTES), history)
        return ""

    def check_load(self, entry: HistoryEntry) -> str:
        """Return the violation if `entry` loaded a saved design that the task does not allow, or else ""."""
        if not (self.covers_designs and entry.loaded and has_loaded_design(entry)):
            return ""
        permitted = (serialize_design(*step.loaded) for step in self.setup if step.loaded)
        return "" if serialize_design(*entry.loaded) in permitted else self.check_saved_design()

    def check_saved_design(self) -> str:
        """Return the violation that a design from a file would be, or "" if the task allows one."""
        if not self.covers_designs:
            return ""
        return f"a saved design, which may have been made with commands that task {self.task.name} forbids"

    def _check_mark(self, name: str, history: History) -> str:
        """Return the violation if forbidden commands made the mark `name` before this task, or else ""."""
        mark = history.get_mark(name)
        if mark is None or find_last_task(mark.trail) == self.task.name:
            return ""
        for entry in mark.trail[find_design_start(mark.trail) :]:
            if violation := self._check_words(entry.text) or self.check_load(entry):
                return f"the mark {mark.name}, made with {violation}"
        return ""

    def _check_words(self, text: str) -> str:
        """Return the violation if the task forbids the command `text`, or else "". `tune` covers `design`."""
        name, *words = _split_effective_command(text)
        phrases = [*self.task.forbidden, *(["design"] if "tune" in self.task.forbidden else [])]
        for phrase in phrases:
            if get_command_name(phrase) == name and set(phrase.split()[1:]) <= set(words):
                return f"'{phrase}', which task {self.task.name} forbids"
        return ""


class LabGuard(CommandGuard):
    """Refuses a student's commands that would corrupt the record, reveal a solution or break a rule."""

    def __init__(self, restriction: Restriction | None) -> None:
        """Enforce the open task's `restriction`, which is None between tasks."""
        self._restriction = restriction

    @override
    def check_command(self, text: str, history: History) -> None:
        if (name := get_command_name(text)) in STRUCTURAL_COMMANDS:
            raise MulconError(f"'{name}' is for writing a lab, and cannot be run while one is played")
        if self._restriction:
            if _split_effective_command(text)[0] == "next":
                raise MulconError("there is no advice during a task", "Enter on an empty line gives a hint.")
            _reject_violation(self._restriction.check_command(text, history))

    @override
    def check_loaded_file(self, history: History) -> None:
        if self._restriction:
            _reject_violation(self._restriction.check_load(history.current.trail[-1]))

    @override
    def check_script(self, script: Script) -> None:
        if any(
            get_command_name(statement.content) in STRUCTURAL_COMMANDS
            for statement in script.iter_statements()
        ):
            raise MulconError(
                f"'{script.origin}' is a lab or a submission, and cannot be sourced during a lab",
                "At a task, Enter on an empty line gives a hint.",
            )


def has_loaded_design(entry: HistoryEntry) -> bool:
    """Return whether `entry` read a file that held more than a plant."""
    if (loaded := entry.loaded) is None:
        return False
    return (
        bool(loaded.marks)
        or loaded.design.controller != DesignState.from_plant(loaded.design.plant).controller
    )


def _split_effective_command(text: str) -> list[str]:
    """Return the words of `text` in lower case; for `expect rga.rga`, the command that it runs."""
    words = text.lower().split()
    return [words[1].strip(_QUOTES).partition(".")[0]] if words[0] == "expect" and words[1:] else words


def _reject_violation(violation: str) -> None:
    """Raise `MulconError` for `violation`, unless it is empty."""
    if violation:
        raise MulconError(f"this uses {violation}", "Do it by hand. Enter on an empty line gives a hint.")
