"""Saving the commands that led to a design, as a script that replays to the same design.

Each file that a command names is rewritten relative to the script's directory.
The file that the script loads may have changed since, as after `load q.yaml; swap 1 2; save q.yaml`.
The loaded contents are then written beside the script, which loads that copy instead. The same applies to
a model that was fitted to a record that has since changed.
"""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import count, islice
from pathlib import Path

from mulcon.commands.history import HistoryEntry
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import quote_if_needed
from mulcon.commands.language.grammar import PATH_PATTERN
from mulcon.commands.language.script import get_command_name
from mulcon.errors import MulconError
from mulcon.io.access import BundledKind, FileAccess, list_bundled_files, read_bytes
from mulcon.io.design_file import serialize_design
from mulcon.io.loader import load_design_with_marks
from mulcon.io.output import check_replaceable, compute_file_digest, is_session_output, write_output

#: The keywords before the first file name in a command. Any other file names follow that directly.
_KEYWORDS_BEFORE_PATHS = re.compile(r"(?:fit\s+check(?=\s)|vary\s+plants|\w+)\s*", re.IGNORECASE)
_BUNDLED_KINDS: tuple[BundledKind, ...] = ("plants", "records")


def save_script(context: CommandContext, path: Path, entries: Sequence[HistoryEntry]) -> None:
    """Write the commands in `entries` to the script `path`, and add any warnings to `context`."""
    access, directory = context.interpreter.access, path.parent
    input_paths = {file for entry in entries for file in entry.paths}
    copy_names = (f"{path.stem}.start{number if number > 1 else ''}.yaml" for number in count(1))
    copy_paths = (
        copy
        for name in copy_names
        if (copy := access.resolve_output_path(name, directory)) not in input_paths
    )
    lines, copies = [], []
    for entry in entries:
        if text := _serialize_if_source_changed(entry, access):
            copies.append((" or ".join(file.name for file in entry.paths), copy := next(copy_paths), text))
            lines.append(f"load {quote_if_needed(_format_relative_path(copy, directory))}")
        else:
            lines.append(_rebase_command(entry, directory))
    check_replaceable(path, access)  # before any copy is written
    for name, copy, text in copies:
        context.warnings += write_output(copy, text, access)
        context.warnings.append(
            f"{name} has changed since it was loaded, so {path.name} loads {copy.name}, "
            "which holds it as it was. Keep the two together."
        )
    context.warnings += write_output(path, "".join(f"{line}\n" for line in lines), access)
    context.interpreter.saved_scripts[path] = entries


def update_dependent_scripts(context: CommandContext, design_path: Path) -> None:
    """Save again each script of this session that loads `design_path`, which has just been replaced."""
    access = context.interpreter.access
    for path, entries in list(context.interpreter.saved_scripts.items()):
        is_stale = any(
            entry.path == design_path and _serialize_if_source_changed(entry, access) for entry in entries
        )
        if not (is_stale and path.is_file()):
            continue
        del context.interpreter.saved_scripts[path]
        try:
            if not is_session_output(path, compute_file_digest(path), access):
                raise MulconError("it has been edited")
            save_script(context, path, entries)
        except MulconError as error:
            context.warnings.append(
                f"{path.name} starts from the old {design_path.name}, and was not updated: {error.cause}."
            )


def _serialize_if_source_changed(entry: HistoryEntry, access: FileAccess) -> str | None:
    """Return the design that `entry` loaded or fitted, as text, if its files have since changed or gone."""
    if not (entry.path and entry.loaded):
        return None
    original = serialize_design(*entry.loaded)
    with suppress(MulconError):
        if get_command_name(entry.text) == "fit":
            from mulcon.io.access import compute_fingerprint

            source = entry.loaded.design.plant.source
            is_unchanged = all(compute_fingerprint(read_bytes(path)) in source for path in entry.paths)
        else:
            is_unchanged = serialize_design(*load_design_with_marks(entry.path, access)) == original
        if is_unchanged:
            return None
    return original


def _rebase_command(entry: HistoryEntry, directory: Path) -> str:
    """Return the text of `entry`, with its file names rewritten for a script in `directory`."""
    if not (entry.paths and (keywords := _KEYWORDS_BEFORE_PATHS.match(entry.text))):
        return entry.text
    *_, last_name = islice(PATH_PATTERN.finditer(entry.text, keywords.end()), len(entry.paths))
    bundled_names = {path: name for kind in _BUNDLED_KINDS for name, path in list_bundled_files(kind).items()}
    names = (
        bundled_names.get(path) or quote_if_needed(_format_relative_path(path, directory))
        for path in entry.paths
    )
    return f"{keywords[0].rstrip()} {' '.join(names)}{entry.text[last_name.end() :]}"


def _format_relative_path(path: Path, directory: Path) -> str:
    """Return `path` relative to `directory`, or absolute if they are on different drives."""
    text = Path(os.path.relpath(path, directory) if path.drive == directory.drive else path).as_posix()
    if ('"' in text and "'" in text) or not text.isprintable():  # the name would be parsed as commands
        raise MulconError("a script cannot name the plant's file from there", "Save it beside that file.")
    # A bare word could be the name of a bundled file, or one of the command's keywords.
    is_bundled = any(text.lower() in list_bundled_files(kind) for kind in _BUNDLED_KINDS)
    return f"./{text}" if text.isalnum() or is_bundled else text
