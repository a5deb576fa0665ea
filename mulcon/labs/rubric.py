"""An instructor's rubric, from a lab or a plain script of `expect`s, and the files that it refers to."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path, PureWindowsPath
from typing import NamedTuple, get_args, override

from mulcon.commands.history import starts_new_design
from mulcon.commands.language.formulas import substitute_formulas
from mulcon.commands.language.grammar import PATH_PATTERN
from mulcon.commands.language.parsing import parse_command
from mulcon.commands.language.script import Script, get_command_name
from mulcon.commands.students import has_drawn_parameters
from mulcon.errors import MulconError, SourceSpan, attach_span
from mulcon.io.access import BundledKind, FileAccess, list_bundled_files, read_bytes
from mulcon.io.loader import load_design_with_marks
from mulcon.io.output import is_design_file
from mulcon.labs.grading import TaskResult, build_reference
from mulcon.labs.tasks import FORMULA, Task, parse_tasks, select_setup
from mulcon.model.design import DesignState


@dataclass(frozen=True)
class LabFiles:
    """A lab's files, by who may read them. No bundled file is among them."""

    #: The plants and designs that it loads, with their data; and its records, and tables to simulate.
    given: set[Path] = field(default_factory=set)
    #: The scripts that it sources, other than in a worked solution.
    sourced: set[Path] = field(default_factory=set)
    #: The designs and scripts that only its worked solutions use.
    private: set[Path] = field(default_factory=set)

    @staticmethod
    def collect(script: Script) -> LabFiles:
        """Return the files that `script` names.

        One that is missing or cannot be read is an error, unless only a worked solution names it.
        """
        files = LabFiles()
        files._add_referenced_files(script, is_private=False)
        built_in = {path for kind in get_args(BundledKind) for path in list_bundled_files(kind).values()}
        private = files.private - files.given - files.sourced
        return LabFiles(files.given - built_in, files.sourced - built_in, private - built_in)

    @property
    def paths(self) -> set[Path]:
        """The paths of all the lab's files: given, sourced and private."""
        return self.given | self.sourced | self.private

    def is_copy(self, path: Path) -> bool:
        """Return whether the file at `path` has the name and the content of one of the lab's files."""
        return any(file.name == path.name and read_bytes(file) == read_bytes(path) for file in self.paths)

    def _add_referenced_files(self, script: Script, is_private: bool) -> None:
        """Add the files that `script` names. `is_private` means that only a worked solution sources it."""
        solutions, saved = [task.solution.extent for task in parse_tasks(script)], set[str]()
        for statement in script.iter_statements():
            verb = get_command_name(statement.content)
            is_solution = is_private or any(statement.start in span for span in solutions)
            with suppress(MulconError) if is_solution else attach_span(statement):
                for name in (name for name in _iter_file_names(statement) if name not in saved):
                    if verb == "save":
                        saved.add(name)
                    elif verb == "source":
                        self._add_script(
                            FileAccess().find_file(name, "sessions", script.directory), is_solution
                        )
                    elif verb == "fit":
                        self.given.add(FileAccess().find_file(name, "records", script.directory))
                    elif verb == "simulate":
                        self.given.add(FileAccess().find_referenced_file(name, script.directory))
                    else:
                        self._add_plant(name, script.directory, is_solution)

    def _add_script(self, path: Path, is_solution: bool) -> None:
        """Add the sourced script `path` and the files that it names, as private if `is_solution`."""
        if path not in (seen := self.private if is_solution else self.sourced):
            seen.add(path)
            self._add_referenced_files(Script.read(path), is_solution)

    def _add_plant(self, name: str, directory: Path, is_solution: bool) -> None:
        """Add the plant or design `name` in `directory`, and its data. `is_solution` hides a design."""
        access = FileAccess()
        load_design_with_marks(path := access.find_file(name, "plants", directory), access)
        (self.private if is_solution and is_design_file(path) else self.given).update(access.read_paths)


def compute_relative_paths(files: Iterable[Path], directory: Path) -> dict[Path, Path]:
    """Return each of `files` relative to the nearest ancestor of both `directory` and all of them."""
    files = list(files)
    root = Path(os.path.commonpath([directory, *files]))
    return {file: file.relative_to(root) for file in files}


@dataclass(frozen=True)
class SubmissionAccess(FileAccess):
    """File access as with --safe, except that the name of a lab's file resolves to that file."""

    #: The files of the lab that the submission may read.
    lab_files: set[Path] = field(default_factory=set)

    @override
    def find_file(self, name: str, kind: BundledKind, directory: Path) -> Path:
        """Resolve `name` of `kind` in `directory`: to a student's saved design, else to the lab's file."""
        lab_path = None if name.lower() in list_bundled_files(kind) else self._find_lab_file(name)
        try:
            student_path = super().find_file(name, kind, directory)
        except MulconError:
            if lab_path is None:
                raise
            return lab_path
        is_lab_file = lab_path and (
            not is_design_file(student_path) or read_bytes(student_path) == read_bytes(lab_path)
        )
        return lab_path if lab_path and is_lab_file else student_path

    @override
    def find_referenced_file(self, name: str, directory: Path) -> Path:
        """Resolve `name` in `directory`, also allowing the data that one of the lab's plants refers to."""
        if any(directory == path.parent for path in self.lab_files):
            lab_path = self._find_lab_file(name)
            if lab_path and lab_path == (directory / name.replace("\\", "/")).resolve():
                return lab_path
        return super().find_referenced_file(name, directory)

    def _find_lab_file(self, name: str) -> Path | None:
        """Return the lab's file called `name`; of several, the one whose directories match best."""
        parts = [part.lower() for part in PureWindowsPath(name).parts[::-1]]

        def count_matching_parts(path: Path) -> int:
            """Return how many components of `path` match those of `name`, aligned at the end."""
            return sum(actual.lower() == part for actual, part in zip(path.parts[::-1], parts))

        candidates = (
            p
            for p in sorted(self.lab_files)
            if parts and p.name.lower() in (parts[0], f"{parts[0]}.yaml", f"{parts[0]}.csv")
        )
        return max(candidates, key=count_matching_parts, default=None)


def _iter_file_names(statement: SourceSpan) -> Iterator[str]:
    """Yield the file names in `statement`. Commands that need a plant to be parsed are split into words."""
    words = [word["inside"] or word[0] for word in PATH_PATTERN.finditer(statement.content)]
    verb = get_command_name(statement.content)
    if verb in ("load", "save", "source"):
        yield from parse_command(statement, None).arguments.values()
    elif statement.content.lower().split()[:2] == ["vary", "plants"]:
        yield from words[2:]
    elif statement.content.lower().split()[:2] == ["fit", "check"]:
        yield from words[2:3]
    elif verb == "fit" and starts_new_design(statement.content):
        yield from parse_command(statement, None).arguments["files"]
    elif verb == "simulate":
        yield from words[1:2]


#: These would end the checks, change files, or grade some other design than the student's.
_INVALID_CHECK_COMMANDS = ("draw", "source", "quit", "save", "export", "report")


class RubricColumn(NamedTuple):
    """A task, or an `expect` of a plain script, as the table shows it."""

    name: str
    text: str
    weight: float = 1.0


@dataclass(frozen=True)
class Rubric:
    """All that is needed to grade a submission."""

    script: Script
    #: A plain script is one task without a name.
    tasks: tuple[Task, ...]
    #: One for each task of a lab, or for each `expect` of a plain script.
    columns: tuple[RubricColumn, ...]
    #: They may lie among the submissions.
    files: LabFiles

    @staticmethod
    def parse(script: Script, access: FileAccess | None = None) -> Rubric:
        """Return the rubric of `script`, and add its files to `access.read`.

        A fault in its checks is raised now, so that it is not held against every student.
        """
        tasks, columns = tuple(parse_tasks(script)) or (_build_single_task(script),), []
        for task in tasks:
            _validate_checks(task, reference := build_reference(task).design)
            if task.name:
                columns.append(RubricColumn(task.name, _describe_formulas(task.text, reference), task.weight))
            else:
                texts = (_describe_formulas(text, reference) for text in task.conditions)
                columns += [RubricColumn(str(number), text) for number, text in enumerate(texts, 1)]
        files = LabFiles.collect(script)
        if access:
            access.read_paths.update(files.paths)
        return Rubric(script, tasks, tuple(columns), files)

    @property
    def is_lab(self) -> bool:
        """Whether the script has tasks, as opposed to being a plain script of checks."""
        return bool(self.tasks[0].name)

    @property
    def has_plants(self) -> bool:
        """Whether every task says which plant must be used."""
        return all(task.setup for task in self.tasks)

    @property
    def has_drawn_parameters(self) -> bool:
        """Whether each student has different parameter values."""
        return has_drawn_parameters(self.script)

    @property
    def full_mark(self) -> float:
        """The maximum mark: the sum of the weights of all columns."""
        return sum(column.weight for column in self.columns)

    def compute_mark(self, results: Sequence[TaskResult]) -> float:
        """Return the sum of the weights of the `results` that pass."""
        return sum(column.weight for column, result in zip(self.columns, results) if result.status == "pass")


def _describe_formulas(text: str, reference: DesignState | None) -> str:
    """Replace each `${x}` in `text` by "(the student's x)", if the plant of `reference` has parameters."""
    return FORMULA.sub(r"(the student's \1)", text) if reference and reference.plant.parameters else text


def _build_single_task(script: Script) -> Task:
    """Return the plain `script` of checks as one unnamed task, set up by its plant and any `draw`."""
    if not (expects := [s for s in script.iter_statements() if get_command_name(s.content) == "expect"]):
        raise MulconError(f"'{script.origin}' has no checks", "Give it lines such as 'expect gm >= 3'.")
    given = select_setup(list(script.slice_range(0, expects[0].start).iter_statements()))
    setup = (
        *given[:1],
        *takewhile(lambda statement: get_command_name(statement.content) == "draw", given[1:]),
    )
    empty, checks = (
        script.slice_range(0, 0),
        script.slice_range(setup[-1].stop if setup else 0, expects[-1].stop),
    )
    return Task("", "", empty, empty, checks, setup)


def _validate_checks(task: Task, reference: DesignState | None) -> None:
    """Raise `MulconError` if `task` has no checks, or one is invalid for the `reference` design."""
    if not (task.expects or task.has_question):
        remedy = (
            "Give it an 'expect' or a 'question'. If this is a handout, check with the lab that it came from."
        )
        raise MulconError(f"task {task.name} has no checks", remedy, next(task.opening.iter_statements()))
    for statement in task.checks.iter_statements():
        if (name := get_command_name(statement.content)) in _INVALID_CHECK_COMMANDS or starts_new_design(
            statement.content
        ):
            remedy = "Name the plant once, before them. What follows it is run on each student's design."
            raise MulconError(f"'{name}' cannot stand among the checks", remedy, statement)
        if reference or name == "expect":  # others may need a plant to be parsed at all
            with attach_span(statement):
                parse_command(substitute_formulas(statement, reference, resolve_key=None), reference)
