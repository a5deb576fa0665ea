"""The directory in which `mulcon serve` stores work, and the search for submissions by `mulcon check`.

    ROOT/LAB/lab.json        identifies the lab
    ROOT/LAB/VISITOR/        name.txt, files/ and state/journal.json
    ROOT/VISITOR/            a visitor to anything but a lab, or to the first release

A lab is identified by its tasks. So it keeps its work when its file is corrected or moved, and another lab
never gets that work, even if it has the same file name and the same task names.
"""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mulcon.commands.history import HistoryEntry
from mulcon.commands.journal import read_journal_commands
from mulcon.commands.language.script import Script
from mulcon.commands.students import normalize_name, sanitize_name
from mulcon.errors import MulconError
from mulcon.io.access import read_text, write_atomically
from mulcon.labs.grading import build_reference, sample_response
from mulcon.labs.replay import is_work_on_lab
from mulcon.labs.rubric import Rubric
from mulcon.labs.tasks import Task, parse_tasks, split_trail

MANIFEST_NAME = "lab.json"


class VisitorStore(NamedTuple):
    """One visitor's directory. Their commands can reach only `files_directory`."""

    path: Path

    @property
    def files_directory(self) -> Path:
        """The directory of the files that the visitor can load and save."""
        return self.path / "files"

    @property
    def state_directory(self) -> Path:
        """The directory of the visitor's journals and other application state."""
        return self.path / "state"

    @property
    def journal_path(self) -> Path:
        """The path of `journal.json` in `state_directory`."""
        return self.state_directory / "journal.json"

    @property
    def is_present(self) -> bool:
        """Whether `mulcon serve` has created this directory."""
        return all(p.is_dir() and not p.is_symlink() for p in (self.files_directory, self.state_directory))

    def read_name(self) -> str:
        """Return the visitor's name, or an empty string if they gave none."""
        path = self.path / "name.txt"
        return sanitize_name(read_text(path)) if path.is_file() and not path.is_symlink() else ""

    def write_name(self, name: str) -> None:
        """Set the visitor's name to `name`."""
        write_atomically(self.path / "name.txt", f"{name}\n")

    def find_journal(self) -> Path | None:
        """Return the journal with the visitor's latest work, if there is one.

        The first release wrote one journal for each process. Their trails are compared before their
        modification times, which copying a directory may reset.
        """
        if self.journal_path.is_file():
            return self.journal_path

        def rank_journal(path: Path) -> tuple[int, int]:
            """Return the sort key of the journal at `path`: its count of `check` commands, then mtime."""
            texts = [entry.text for entry in read_journal_commands(path)]
            return texts.count("check"), path.stat().st_mtime_ns

        return max(self.state_directory.glob("journals/*.json"), key=rank_journal, default=None)

    def read_trail(self) -> list[HistoryEntry]:
        """Return the text of the visitor's commands."""
        return read_journal_commands(path) if (path := self.find_journal()) else []


class TaskSignature(NamedTuple):
    """What identifies a task."""

    name: str
    text: str
    conditions: list[str]
    #: Samples of the nominal plant's response; empty if the task sets no plant.
    response: list[float]


class Similarity(NamedTuple):
    """How many tasks of two labs have the same name and plant, and more in common. Ordered by field."""

    identical_count: int
    same_text_count: int
    has_same_title: bool
    same_conditions_count: int


class LabSignature(NamedTuple):
    """What identifies a lab. It is stored in the manifest."""

    path: str
    tasks: list[TaskSignature]

    @staticmethod
    def compute(lab: Script) -> LabSignature:
        """Return the signature of `lab`."""
        return LabSignature(
            str((lab.directory / lab.origin).resolve()), list(map(_compute_task_signature, parse_tasks(lab)))
        )

    @staticmethod
    def read(directory: Path) -> LabSignature | None:
        """Return the signature of the lab whose work is in `directory`, or None if it has no manifest."""
        with suppress(MulconError, ValueError, LookupError, TypeError):
            manifest = json.loads(read_text(directory / MANIFEST_NAME))
            return LabSignature(manifest["path"], [TaskSignature(**task) for task in manifest["tasks"]])
        return None

    def write(self, directory: Path) -> None:
        """Write this signature as the JSON manifest in `directory`."""
        manifest = {"path": self.path, "tasks": [task._asdict() for task in self.tasks]}
        write_atomically(directory / MANIFEST_NAME, json.dumps(manifest, indent=1))

    def compare(self, other: LabSignature) -> Similarity:
        """Return the similarity of this lab to `other`."""
        pairs = [
            (a, b) for a in self.tasks for b in other.tasks if a.name == b.name and _has_same_plant(a, b)
        ]
        return Similarity(
            sum(a.text == b.text and a.conditions == b.conditions for a, b in pairs),
            sum(a.text == b.text for a, b in pairs),
            Path(self.path).name == Path(other.path).name,
            sum(a.conditions == b.conditions for a, b in pairs),
        )

    def is_revision_of(self, other: LabSignature) -> bool:
        """Return whether work on `other` should continue in this lab.

        That holds for an exact copy; for a file of the same name in which most tasks keep their text; and
        for the same file, if most tasks keep their checks.
        """
        similarity, sizes = self.compare(other), (len(self.tasks), len(other.tasks))
        return (
            similarity.identical_count == max(sizes)
            or (similarity.has_same_title and 2 * similarity.same_text_count > min(sizes))
            or (self.path == other.path and 2 * similarity.same_conditions_count > min(sizes))
        )


def open_lab_directory(root: Path, lab: Script) -> Path:
    """Return the directory in `root` for work on `lab`, and create it if this lab is new there."""
    signature, stem = LabSignature.compute(lab), Path(lab.origin).stem.lstrip(".")
    stored = {path.parent: LabSignature.read(path.parent) for path in sorted(root.glob(f"*/{MANIFEST_NAME}"))}
    matches = {
        path: signature.compare(old) for path, old in stored.items() if old and signature.is_revision_of(old)
    }
    if matches:
        directory = max(matches, key=matches.__getitem__)
    else:
        candidates = (root / (f"{stem}-{number}" if number > 1 else stem) for number in count(1))
        directory = next(path for path in candidates if not path.exists())
        directory.mkdir(mode=0o700)
    signature.write(directory)
    return directory


def _compute_task_signature(task: Task) -> TaskSignature:
    """Return the signature of `task`, with four samples of its plant's response."""
    response: Sequence[float] = []
    with suppress(MulconError):  # a worked solution may set up a plant that the server cannot read
        if design := build_reference(task).design:
            samples = np.nan_to_num(sample_response(design.plant)[14:27:4]).sum(axis=(1, 2))
            response = np.nan_to_num([*samples.real, *samples.imag]).tolist()
    return TaskSignature(task.name, task.text, task.conditions, list(response))


def _has_same_plant(a: TaskSignature, b: TaskSignature) -> bool:
    """Return whether the tasks `a` and `b` have the same response samples."""
    return len(a.response) == len(b.response) and bool(np.allclose(a.response, b.response, 1e-6, 1e-12))


SUBMISSION_SUFFIXES = (".mul", ".yaml", ".yml")


class Submission(NamedTuple):
    """A script, a saved design or a visitor's journal."""

    #: What the table calls it.
    name: str
    path: Path
    #: The directory and the name of the visitor, if it comes from `mulcon serve`.
    store: VisitorStore | None = None
    visitor: str = ""
    is_journal: bool = False


class _Visitor(NamedTuple):
    #: The path of `store`, as the table shows it.
    label: str
    store: VisitorStore
    #: The lab that was served, if the directory has a manifest.
    lab: LabSignature | None


@dataclass
class Inventory:
    """What a scan of the given paths found."""

    submissions: list[Submission] = field(default_factory=list)
    #: Files outside the visitors' directories that cannot be submissions.
    other_files: list[Submission] = field(default_factory=list)
    #: The visitors to this lab; and the number to other labs, whose work is left out.
    visitors: list[VisitorStore] = field(default_factory=list)
    other_visitor_count: int = 0


def find_submissions(rubric: Rubric, paths: Sequence[Path], excluded: Sequence[Path]) -> Inventory:
    """Scan `paths`, files or directories, for work to be graded by `rubric`. Omit `excluded` files."""
    items = [item for path in paths for item in _scan_argument(path, is_only_path=len(paths) == 1)]
    all_visitors = [item for item in items if isinstance(item, _Visitor)]
    visitors = _select_visitors(rubric, all_visitors)
    inventory = Inventory(
        visitors=[visitor.store for visitor in visitors],
        other_visitor_count=len(all_visitors) - len(visitors),
    )
    served = (file for visitor in visitors for file in _list_visitor_work(rubric, visitor))
    for file in [
        *(item for item in items if isinstance(item, Submission)),
        *sorted(served, key=_get_sort_key),
    ]:
        if any(_is_same_file(file.path, path) for path in excluded):
            continue
        if file.is_journal or file.path.suffix.lower() in SUBMISSION_SUFFIXES:
            inventory.submissions.append(file)
        elif file.store is None:
            inventory.other_files.append(file)
    return inventory


def _get_sort_key(submission: Submission) -> tuple[str, str]:
    """Return the key that orders `submission` by visitor name, since directory names are random."""
    return normalize_name(submission.visitor), submission.name.lower()


def _scan_argument(path: Path, is_only_path: bool) -> list[Submission | _Visitor]:
    """Return the submissions and visitors at `path`, labelled relative to it if `is_only_path`."""
    if path.is_dir():
        items = _scan_directory(path, Path() if is_only_path else path)
        return sorted(items, key=lambda item: item[0].lower())
    if path.exists():
        return [Submission(path.as_posix(), path)]
    raise MulconError(f"there is no directory or file called '{path}'")


def _scan_directory(directory: Path, label: Path) -> Iterator[Submission | _Visitor]:
    """Yield the submissions and visitors under `directory`, with labels that start with `label`.

    A link to a directory is listed but not followed. The hidden files of archivers and editors are omitted.
    """
    if (store := VisitorStore(directory)).is_present:
        yield _Visitor(label.as_posix(), store, LabSignature.read(directory.resolve().parent))
        return
    try:
        children = [path for path in directory.iterdir() if not path.name.startswith((".", "__MACOSX"))]
    except OSError:
        yield Submission(label.as_posix(), directory)
        return
    for path in children:
        if path.is_dir() and not path.is_symlink():
            yield from _scan_directory(path, label / path.name)
        elif not (path.name == MANIFEST_NAME and LabSignature.read(directory)):
            yield Submission((label / path.name).as_posix(), path)


def _select_visitors(rubric: Rubric, visitors: list[_Visitor]) -> list[_Visitor]:
    """Return those of `visitors` who worked on the lab of `rubric`, or on the lab that is most like it."""
    if not (rubric.is_lab and visitors):
        return visitors
    signature = LabSignature.compute(rubric.script)
    similarities = {v.label: signature.compare(v.lab) for v in visitors if v.lab}
    best = max(similarities.values(), default=None)
    trails = {v.label: v.store.read_trail() for v in visitors if not v.lab}
    matching = {label for label, trail in trails.items() if is_work_on_lab(trail, rubric.tasks)}
    is_best_a_match = best is not None and 2 * best.same_text_count > len(rubric.tasks)

    def is_selected(visitor: _Visitor) -> bool:
        """Return whether the work of `visitor` belongs to the lab being graded, by manifest or trail."""
        if visitor.lab:
            return similarities[visitor.label] == best and (is_best_a_match or not matching)
        is_other_lab = visitor.label not in matching and bool(split_trail(trails[visitor.label]))
        return not (is_other_lab and (matching or is_best_a_match))

    return list(filter(is_selected, visitors))


def _list_visitor_work(rubric: Rubric, visitor: _Visitor) -> Iterator[Submission]:
    """Yield the submissions of `visitor`: in a served lab only the journal, and elsewhere saved files too."""
    store, name = visitor.store, visitor.store.read_name()
    journal = store.find_journal() if rubric.is_lab else None
    if journal and (visitor.lab or split_trail(store.read_trail())):
        yield Submission(visitor.label, journal, store, name, is_journal=True)
    if not (rubric.is_lab and visitor.lab):
        for item in _scan_directory(store.files_directory, Path(visitor.label, "files")):
            if isinstance(item, Submission):
                yield item._replace(store=store, visitor=name)


def _is_same_file(a: Path, b: Path) -> bool:
    """Return whether the paths `a` and `b` are one file.

    macOS ignores case, but resolves a name as it was typed. Some drives give all files the same inode.
    """
    try:
        return os.path.realpath(a).lower() == os.path.realpath(b).lower() and a.samefile(b)
    except OSError:
        return False
