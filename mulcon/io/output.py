"""Writing a file that the user has named, without destroying contents that the session has not seen.

Every command that writes calls `write_output`. The first rule that applies decides what happens to an
existing file:

1. This session wrote these contents, or read them as a design or script that MULCON saved: it is replaced.
2. This session read it as a plant, data or a hand-written script: the write is refused.
3. It equals the new contents: it is replaced.
4. Otherwise it is first copied to a backup.
"""

import filecmp
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import file_digest, sha256
from itertools import count
from pathlib import Path

from mulcon.errors import MulconError
from mulcon.io.access import FileAccess, flush_to_disk, get_sandbox, read_text, write_atomically
from mulcon.io.design_file import is_saved_design, serialize_design
from mulcon.io.document import DOCUMENT_SUFFIXES, parse_document
from mulcon.io.state import lock_outputs

#: What `save` never puts in a script: a comment, an empty or unterminated line, a command that uses a file.
_HAND_WRITTEN_CONTENT = re.compile(
    r"(?:^|\s)#|^[ \t]*\n|[^\n]\Z|(?:^|;)\s*(?:save|source|export|report)\b", re.MULTILINE | re.IGNORECASE
)


def write_output(path: Path, content: str | bytes, access: FileAccess) -> list[str]:
    """Write `content` to `path`, which `access` has resolved. Return a warning that names any backup."""
    content = content.encode(errors="replace") if isinstance(content, str) else content
    if sandbox := get_sandbox():
        sandbox.check_quota(sandbox.authorize_write(path.resolve(), path.name), len(content))
    digest, warnings = sha256(content).hexdigest(), []
    with lock_outputs():
        if check_replaceable(path, access) in (None, digest):
            write_atomically(path, content)
        else:
            with _back_up_file(path) as backup:
                write_atomically(path, content)
            warnings.append(f"the old {path.name} may hold work of yours, so it is kept as {backup.name}.")
    access.written_digests[path] = digest
    return warnings


def check_replaceable(path: Path, access: FileAccess) -> str | None:
    """Refuse a `path` that `access` must not replace. Return its digest if it needs a backup, else None."""
    if not os.path.lexists(path):
        return None
    if not path.is_file():
        raise MulconError(f"cannot write '{path}': it is not a regular file", "Choose another name.")
    if is_session_output(path, digest := compute_file_digest(path), access):
        return None
    if not access.has_read(path):
        return digest
    if _is_saved_script(path):
        return None if access.script_digests.get(path) == digest else digest
    if is_design_file(path):
        # The texts differ if the file has changed, or has comments or marks that loading did not retain.
        loaded = access.loaded_designs.get(path)
        return None if loaded and serialize_design(*loaded) == read_text(path) else digest
    raise MulconError(
        f"this session read '{path.name}', and writing over it would destroy it", "Choose another name."
    )


def is_session_output(path: Path, digest: str, access: FileAccess) -> bool:
    """Return whether `digest` is that of the contents that `access` last wrote to `path`."""
    return access.written_digests.get(path) == digest


def is_design_file(path: Path) -> bool:
    """Return whether the file at `path` is a saved design, and not a plant, data or a script."""
    with suppress(MulconError):
        is_document = path.suffix.lower() in DOCUMENT_SUFFIXES
        return is_document and is_saved_design(parse_document(read_text(path), path.name))
    return False


def _is_saved_script(path: Path) -> bool:
    """Return whether the file at `path` is a script in the form that `save` writes."""
    with suppress(MulconError):
        return path.suffix.lower() == ".mul" and not _HAND_WRITTEN_CONTENT.search(read_text(path))
    return False


def compute_file_digest(path: Path) -> str:
    """Return the SHA-256 digest of the file at `path`, which is about to be replaced."""
    try:
        with path.open("rb") as file:
            return file_digest(file, "sha256").hexdigest()
    except OSError as error:
        cause = f"cannot write '{path}': the existing file cannot be read for a backup ({error.strerror})"
        raise MulconError(cause, "Choose another name.") from error


@contextmanager
def _back_up_file(path: Path) -> Iterator[Path]:
    """Yield the path of a backup of `path`. A new backup is deleted again if the block fails."""
    try:
        backup, is_new = _find_or_create_backup(path)
    except OSError as error:
        remedy = "Choose another name, or check that you may write in the directory."
        raise MulconError(f"cannot write '{path}': its backup failed ({error.strerror})", remedy) from error
    try:
        yield backup
    except MulconError:
        if is_new:
            with suppress(OSError):
                backup.unlink()
        raise


def _find_or_create_backup(path: Path) -> tuple[Path, bool]:
    """Return `(backup, is_new)` for the first of NAME.bak, NAME.2.bak, ... that is free or equals `path`."""
    names = (f"{path.name}.{number}.bak" if number > 1 else f"{path.name}.bak" for number in count(1))
    while True:
        backup = path.with_name(next(names))
        if not os.path.lexists(backup):
            _copy_exclusively(path, backup)
            return backup, True
        with suppress(OSError):
            if not backup.is_symlink() and filecmp.cmp(path, backup, shallow=False):
                return backup, False


def _copy_exclusively(source: Path, target: Path) -> None:
    """Copy `source` to `target`. Fail if `target` exists, as when another run has just created it."""
    with source.open("rb") as source_file, target.open("xb") as target_file:
        try:
            with suppress(OSError):  # the file system may have no modes
                shutil.copymode(source, target)
            shutil.copyfileobj(source_file, target_file)
            flush_to_disk(target_file)
        except BaseException:
            with suppress(OSError):
                target.unlink()
            raise
