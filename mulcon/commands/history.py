"""The undo history: snapshots of the design, each with the trail of commands that produced it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mulcon.commands.language.script import NEW_DESIGN_COMMANDS, get_command_name
from mulcon.commands.registry import CommandEffect, get_commands
from mulcon.commands.shared_list import append_item
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.render.result import Result

if TYPE_CHECKING:
    from mulcon.io.design_file import SavedDesign


def starts_new_design(command: str) -> bool:
    """Return whether the text `command` replaces the design: `load`, `plant`, or `fit` from a record."""
    if get_command_name(command) != "fit":
        return get_command_name(command) in NEW_DESIGN_COMMANDS
    return command.lower().split()[1:2] not in ([], ["check"], ["order"])


@dataclass(frozen=True)
class HistoryEntry:
    """One command in a trail."""

    text: str
    #: The files that it names, which a saved script refers to from its own directory.
    paths: tuple[Path, ...] = ()
    #: Its output, for the HTML report. The journal does not store this.
    report: Result | None = field(default=None, compare=False)
    #: The design that it loaded or fitted, in case the file has changed when a script is saved.
    loaded: SavedDesign | None = field(default=None, compare=False)

    @property
    def path(self) -> Path | None:
        """The first of `paths`, if any."""
        return self.paths[0] if self.paths else None

    @property
    def starts_new_design(self) -> bool:
        """Whether the command replaces the design."""
        return starts_new_design(self.text)


class Snapshot(NamedTuple):
    """A design state, and the trail of commands that produced it."""

    design: DesignState | None = None
    trail: Sequence[HistoryEntry] = ()
    #: The command that undo would reverse.
    last_change: str = ""


@dataclass(frozen=True, eq=False)
class Mark:
    """A named snapshot. Its trail ends with the `mark` or the `load` that created it."""

    name: str
    design: DesignState
    trail: Sequence[HistoryEntry]
    last_change: str


@dataclass(frozen=True)
class History:
    """The current snapshot and the undo and redo stacks. It is immutable, to make rollback trivial."""

    current: Snapshot = Snapshot()  # noqa: RUF009
    undo_stack: Sequence[Snapshot] = ()
    redo_stack: tuple[Snapshot, ...] = ()
    #: Undo and redo do not affect these.
    marks: tuple[Mark, ...] = ()
    #: The snapshot at the last `commit`. Every later trail starts with its trail.
    baseline: Snapshot | None = None

    def commit(self) -> History:
        """Return this history with the current trail made permanent: no undo or recall removes from it."""
        return replace(self, undo_stack=(), redo_stack=(), baseline=self.current)

    def revert(self) -> History:
        """Return this history as it was at the last `commit`, but with the current marks."""
        return replace(self, current=self.baseline or Snapshot(), undo_stack=(), redo_stack=())

    def append_entry(self, entry: HistoryEntry) -> History:
        """Return this history with `entry` appended to the current trail, without an undo step."""
        return replace(self, current=self.current._replace(trail=append_item(self.current.trail, entry)))

    def push_change(self, design: DesignState, entry: HistoryEntry) -> History:
        """Return this history with `design` as a new undo step, produced by the command `entry`."""
        return self._push_snapshot(Snapshot(design, append_item(self.current.trail, entry), entry.text))

    def squash_since(self, earlier: History, command_text: str) -> History:
        """Return this history with the changes since `earlier` as one undo step for `command_text`."""
        earlier = replace(earlier, marks=self.marks)
        if self.current.design is earlier.current.design:
            return replace(earlier, current=earlier.current._replace(trail=self.current.trail))
        return earlier._push_snapshot(self.current._replace(last_change=command_text))

    def undo(self) -> History:
        """Return this history with its last change moved to the redo stack."""
        if not self.undo_stack:
            raise MulconError("there is nothing to undo")
        return replace(
            self,
            current=self.undo_stack[-1],
            undo_stack=self.undo_stack[:-1],
            redo_stack=(*self.redo_stack, self.current),
        )

    def redo(self) -> History:
        """Return this history with the last undone change applied again."""
        if not self.redo_stack:
            raise MulconError("there is nothing to redo")
        return replace(
            self,
            current=self.redo_stack[-1],
            undo_stack=append_item(self.undo_stack, self.current),
            redo_stack=self.redo_stack[:-1],
        )

    def get_mark(self, name: str) -> Mark | None:
        """Return the mark called `name` in any case, or None."""
        return next((mark for mark in self.marks if mark.name.lower() == name.lower()), None)

    def add_mark(self, name: str, design: DesignState, entry: HistoryEntry) -> History:
        """Return this history with `design` marked as `name` by the command `entry`."""
        mark = Mark(name, design, append_item(self.current.trail, entry), self.current.last_change)
        return self.append_entry(entry).store_mark(mark)

    def add_loaded_mark(self, name: str, design: DesignState) -> tuple[History, str]:
        """Add a loaded file's mark `name` for `design`. Return the new history and the name that was used.

        `load` removes no mark, so if another design has that name, a number is appended, as in `a.2`.
        """
        names = (f"{name[:25]}.{number}" if number > 1 else name for number in count(1))
        new_name = next(
            candidate for candidate in names if _is_name_available(design, self.get_mark(candidate))
        )
        renaming = (
            (HistoryEntry(f"recall {name}"), HistoryEntry(f"mark {new_name}")) if new_name != name else ()
        )
        return self.store_mark(
            Mark(new_name, design, (*self.current.trail, *renaming), self.current.last_change)
        ), new_name

    def recall_mark(self, mark: Mark, entry: HistoryEntry) -> History:
        """Return this history with the design of `mark` as a new undo step, produced by the command `entry`.

        If a saved script would not define the mark, the mark's trail replaces the current one. If that would
        remove committed entries, the commands that rebuild the design are appended instead.
        """
        committed = self.baseline.trail if self.baseline else ()
        trail: Sequence[HistoryEntry] = (
            (*mark.trail, entry) if mark.trail[-1].starts_new_design else mark.trail
        )
        if self.is_replayable(mark):
            trail = append_item(self.current.trail, entry)
        elif trail[: len(committed)] != tuple(committed):
            trail = (*self.current.trail, *filter(_can_change_design, trail[find_design_start(trail) :]))
        return self._push_snapshot(Snapshot(mark.design, trail, entry.text))

    def is_replayable(self, mark: Mark) -> bool:
        """Return whether a script saved now would define `mark`: it is in the trail since the last `load`."""
        before, since = self.current.trail[: len(mark.trail)], self.current.trail[len(mark.trail) :]
        redefinitions = (entry.text.lower().split() == ["mark", mark.name.lower()] for entry in since)
        return (
            before == mark.trail
            and not any(entry.starts_new_design for entry in since)
            and not any(redefinitions)
        )

    def store_mark(self, mark: Mark) -> History:
        """Return this history with `mark`, in place of any mark of the same name."""
        others = (other for other in self.marks if other is not self.get_mark(mark.name))
        return replace(self, marks=(*others, mark))

    def _push_snapshot(self, snapshot: Snapshot) -> History:
        """Return this history with `snapshot` as the current one, and an empty redo stack."""
        return replace(
            self, current=snapshot, undo_stack=append_item(self.undo_stack, self.current), redo_stack=()
        )


def find_design_start(trail: Sequence[HistoryEntry]) -> int:
    """Return the index of the last entry of `trail` that starts a new design, or 0."""
    return max((index for index, entry in enumerate(trail) if entry.starts_new_design), default=0)


def find_commands(trail: Sequence[HistoryEntry], name: str) -> list[int]:
    """Return the index of each use of the command `name` in `trail`."""
    return [index for index, entry in enumerate(trail) if get_command_name(entry.text) == name]


def select_script_entries(trail: Sequence[HistoryEntry]) -> list[HistoryEntry]:
    """Return the entries of `trail` that a saved script needs.

    Those are any `student`, and all from the last plant on; if there are tasks, from the first task's plant.
    """
    start = find_design_start(trail[: min(find_commands(trail, "task"), default=len(trail))])
    return [*(trail[index] for index in find_commands(trail[:start], "student")), *trail[start:]]


def _can_change_design(entry: HistoryEntry) -> bool:
    """Return whether the command `entry` may affect the design."""
    forms = get_commands().get(get_command_name(entry.text), ())
    return any(form.effect in (CommandEffect.CHANGE, CommandEffect.SESSION) for form in forms)


def _is_name_available(design: DesignState, mark: Mark | None) -> bool:
    """Return whether `design` may take the name of `mark`: there is none, or it has an equal design.

    Plants are compared by their documents, since one that is read again is another object.
    """
    if mark is None:
        return True
    is_same_plant = mark.design.plant.document == design.plant.document
    return is_same_plant and replace(mark.design, plant=design.plant) == design
