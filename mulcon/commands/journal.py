"""The journal of an interactive session, from which `mulcon --resume` restores its history.

It stores designs, not commands to replay. Resuming is therefore instant, and needs none of the files that
the session read.
"""

import json
from collections.abc import Collection, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from mulcon.commands.history import History, HistoryEntry, Mark, Snapshot
from mulcon.commands.language.grammar import require_design
from mulcon.errors import MulconError
from mulcon.io.access import FileAccess, read_text, write_atomically
from mulcon.io.design_file import SavedDesign, read_design_fields, serialize_design_fields
from mulcon.io.document import DocumentNode
from mulcon.io.plant_file import FORMAT_VERSION, read_plant
from mulcon.io.state import JournalFile, find_last_journal, is_journal_closed, list_journals
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant
from mulcon.render.result import Note, Result, Table

#: The depth of the undo and redo stacks that is stored. The list of commands is always complete.
_MAX_STACK_DEPTH = 100
#: In the list of journals, a longer command is truncated to this.
_MAX_COMMAND_WIDTH = 26
#: The exceptions that a damaged journal can cause.
_DAMAGE_ERRORS = (MulconError, ValueError, LookupError, TypeError)


class JournalContents(NamedTuple):
    """What a journal restores."""

    history: History
    #: The command that drew the figure.
    view: str = ""
    #: The `lab` that was passed to `Journal.write`.
    lab: Any = None


class Journal:
    """Writes a session's history to its journal file whenever that has changed."""

    def __init__(self, read_paths: Collection[Path] = (), path: Path | None = None) -> None:
        """Write to `path`, or else to a new file in the state directory.

        `read_paths` is the session's live collection of the files that it has read.
        """
        self._file, self._read_paths, self._path = JournalFile(), read_paths, path
        self._last_written: JournalContents | None = None
        self._has_warned = False

    def write(self, history: History, view: str = "", lab: Any = None) -> str | None:
        """Write `history`, `view` and the JSON value `lab` atomically, if any has changed.

        Return a warning for the first of a run of failed writes.
        """
        last = self._last_written
        is_changed = not last or last.history is not history or (last.view, last.lab) != (view, lab)
        if not is_changed or not (history.current.design or history.redo_stack or history.baseline):
            return None
        header = {"format": FORMAT_VERSION, "view": view, "read": sorted(map(str, self._read_paths))}
        text = json.dumps(header | _serialize_history(history) | ({"lab": lab} if lab else {}))
        try:
            write_atomically(self._path, text) if self._path else self._file.write(text)
        except MulconError as error:
            is_first, self._has_warned = not self._has_warned, True
            return f"{error.cause}. --resume cannot restore this work, so 'save' it." if is_first else None
        self._last_written, self._has_warned = JournalContents(history, view, lab), False
        return None

    def close(self) -> None:
        """Release the journal file, which marks the session as ended."""
        self._file.close()


def find_journal(number: int | None) -> Path:
    """Return the journal that has `number` in `report_journals`, or the last one if `number` is None."""
    if number is None:
        return find_last_journal()
    if not 1 <= number <= len(paths := list_journals()):
        mend = "'mulcon --resume list' shows what there is."
        raise MulconError(f"there is no earlier work with the number {number}", mend)
    return paths[number - 1]


def load_journal(path: Path, access: FileAccess | None = None) -> JournalContents:
    """Read the journal at `path`.

    The files that its session had read are added to `access`, so that they stay protected from overwriting.
    """
    try:
        document = _read_document(path)
        snapshots, current_index = _deserialize_snapshots(document), document["present"]
        if access:
            loaded = (file for snapshot in snapshots for entry in snapshot.trail for file in entry.paths)
            access.read_paths.update(map(Path, document.get("read", [])), loaded)
        mark_names = document.get("marks", [])
        marks_start = len(snapshots) - len(mark_names)
        marks = tuple(
            Mark(str(name), require_design(snapshot.design), snapshot.trail, snapshot.last_change)
            for name, snapshot in zip(mark_names, snapshots[marks_start:])
        )
        del snapshots[marks_start:]
        baseline = snapshots[0] if document.get("has_baseline") else None
        undo_stack = tuple(snapshots[1 if baseline else 0 : current_index])
        redo_stack = tuple(snapshots[:current_index:-1])
        history = History(snapshots[current_index], undo_stack, redo_stack, marks, baseline)
        return JournalContents(history, str(document["view"]), document.get("lab"))
    except _DAMAGE_ERRORS as error:
        cause = error.cause if isinstance(error, MulconError) else "it is damaged"
        mend = "'mulcon --resume list' shows the other work."
        raise MulconError(f"cannot resume from '{path}': {cause}", mend) from error


def read_journal_commands(path: Path) -> list[HistoryEntry]:
    """Return the current trail of the journal at `path` as text only, or none if it cannot be read.

    Unlike `load_journal`, this builds no design.
    """
    try:
        return list(map(HistoryEntry, _list_commands(_read_document(path))))
    except _DAMAGE_ERRORS:
        return []


def report_journals() -> Result:
    """Return a table of the stored journals, newest first, numbered for `--resume N`."""
    default_path = find_last_journal()
    summaries = [
        {
            "number": number,
            **_summarize_journal(path),
            "running": not is_journal_closed(path),
            "default": path == default_path,
        }
        for number, path in enumerate(list_journals(), 1)
    ]
    headings = ("", "when", "plant", "commands", "last command", "")
    table = Table(headings, tuple(map(_format_summary_row, summaries)), text_column_count=6)
    default = next((summary["number"] for summary in summaries if summary["default"]), 1)
    advice = Note(f"'mulcon --resume N' reopens one of these. Without N it takes {default}.", "quiet")
    return Result("--resume list", {"work": summaries}, blocks=(table, advice))


def _summarize_journal(path: Path) -> dict[str, Any]:
    """Return the time, plant and commands of the journal at `path`, or None for each if it is unreadable."""
    try:
        commands = _list_commands(document := _read_document(path))
        plant_index = document["states"][document["present"]]["plant"]
        return {
            "time": datetime.fromtimestamp(path.stat().st_mtime).isoformat(" ", "minutes"),
            "plant": None if plant_index is None else str(document["plants"][plant_index]["name"]),
            "commands": len(commands),
            "last": commands[-1] if commands else None,
        }
    except (OSError, *_DAMAGE_ERRORS):
        return dict.fromkeys(("time", "plant", "commands", "last"))


def _format_summary_row(summary: dict[str, Any]) -> tuple[str, ...]:
    """Return the table cells for the journal `summary`."""
    command = " ".join((summary["last"] or "").split())
    command = command if len(command) <= _MAX_COMMAND_WIDTH else command[: _MAX_COMMAND_WIDTH - 3] + "..."
    status = "unreadable" if summary["time"] is None else "running" if summary["running"] else ""
    return (*(str(summary[key] or "") for key in ("number", "time", "plant", "commands")), command, status)


def _read_document(path: Path) -> dict[str, Any]:
    """Return the JSON document of the journal at `path`, after checking its format version."""
    document: dict[str, Any] = json.loads(read_text(path))
    if document["format"] != FORMAT_VERSION:
        raise MulconError("a newer release wrote it")
    return document


def _list_commands(document: dict[str, Any]) -> list[str]:
    """Return the command texts of the current snapshot in the journal `document`."""
    commands = list[str]()
    for record in document["states"][: document["present"] + 1]:
        commands = [*commands[: record["shared"]], *(str(entry[0]) for entry in record["trail"])]
    return commands


def _serialize_history(history: History) -> dict[str, Any]:
    """Return `history` as JSON values: any baseline first, then the undo order, and the marks last.

    Each snapshot stores only the entries that it does not share with the one before it.
    """
    earlier = (*filter(None, [history.baseline]), *history.undo_stack[-_MAX_STACK_DEPTH:])
    marked = (Snapshot(mark.design, mark.trail, mark.last_change) for mark in history.marks)
    snapshots = (*earlier, history.current, *history.redo_stack[::-1][:_MAX_STACK_DEPTH], *marked)
    plant_indices: dict[Plant, int] = {}
    records = []
    for previous, snapshot in zip((Snapshot(), *snapshots), snapshots):
        shared_count = _count_shared_entries(previous.trail, snapshot.trail)
        trail = [_serialize_entry(entry, plant_indices) for entry in snapshot.trail[shared_count:]]
        design = _serialize_state(snapshot.design, plant_indices)
        records.append({**design, "cause": snapshot.last_change, "shared": shared_count, "trail": trail})
    return {
        "plants": [dict(plant.document) for plant in plant_indices],
        "states": records,
        "present": len(earlier),
        "has_baseline": history.baseline is not None,
        "marks": [mark.name for mark in history.marks],
    }


def _serialize_state(state: DesignState | None, plant_indices: dict[Plant, int]) -> dict[str, Any]:
    """Return `state` as JSON values, with its plant as an index that is added to `plant_indices`."""
    if state is None:
        return {"plant": None, "choices": None}
    plant_index = plant_indices.setdefault(state.plant, len(plant_indices))
    return {"plant": plant_index, "choices": serialize_design_fields(state)}


def _serialize_entry(entry: HistoryEntry, plant_indices: dict[Plant, int]) -> list[Any]:
    """Return the text and paths of `entry`, followed by any design and marks that it loaded."""
    loaded = [("", entry.loaded.design), *entry.loaded.marks] if entry.loaded else []
    designs = ({"name": name, **_serialize_state(state, plant_indices)} for name, state in loaded)
    return [entry.text, list(map(str, entry.paths)), *designs]


def _count_shared_entries(a: Sequence[HistoryEntry], b: Sequence[HistoryEntry]) -> int:
    """Return the length of the common prefix of the trails `a` and `b`.

    Entries are compared by identity, since two equal `load` commands may have read different contents.
    """
    if 0 < len(a) <= len(b) and b[len(a) - 1] is a[-1]:
        return len(a)
    return next((index for index, (x, y) in enumerate(zip(a, b)) if x is not y), min(len(a), len(b)))


def _deserialize_snapshots(document: dict[str, Any]) -> list[Snapshot]:
    """Return the snapshots in the journal `document`, in stored order."""
    plants = [read_plant(DocumentNode.from_python(fields), "plant") for fields in document["plants"]]
    snapshots = [Snapshot()]
    for record in document["states"]:
        state = _deserialize_state(record, plants) if record["choices"] else None
        added = (_deserialize_entry(entry, plants) for entry in record["trail"])
        snapshots.append(Snapshot(state, (*snapshots[-1].trail[: record["shared"]], *added), record["cause"]))
    return snapshots[1:]


def _deserialize_state(record: dict[str, Any], plants: list[Plant]) -> DesignState:
    """Return the design state in `record`, whose plant is an index into `plants`."""
    fields = {key: DocumentNode.from_python(value, key) for key, value in dict(record["choices"]).items()}
    return read_design_fields(plants[record["plant"]], fields)


def _deserialize_entry(record: list[Any], plants: list[Plant]) -> HistoryEntry:
    """Return the history entry in `record`, whose loaded designs refer to `plants`."""
    text, paths, *design_records = record
    paths = [paths] if isinstance(paths, str) else paths or []  # earlier releases stored one path, or none
    designs = [(str(design["name"]), _deserialize_state(design, plants)) for design in design_records]
    loaded = SavedDesign(designs[0][1], tuple(designs[1:])) if designs else None
    return HistoryEntry(text, tuple(map(Path, paths)), loaded=loaded)
