"""Persistent state in the platform's state directory: journals, the command-line history and locks."""

import json
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from platformdirs import user_state_path

from mulcon.errors import MulconError
from mulcon.io.access import get_sandbox, write_atomically

# Both libraries are slow to import.
if TYPE_CHECKING:
    from filelock import BaseFileLock
    from prompt_toolkit.history import History

_MAX_JOURNALS, _MAX_HISTORY_LINES = 20, 1000
_LOCK_TIMEOUT_SECONDS = 5.0


def get_state_directory() -> Path:
    """Return the sandbox's state directory, or else the platform's. It may not exist yet."""
    sandbox = get_sandbox()
    return sandbox.state_directory if sandbox else user_state_path("mulcon", appauthor=False)


def _create_private_directory(directory: Path) -> None:
    """Create `directory` if it is missing, accessible only to its owner."""
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)


def _create_lock(path: Path) -> BaseFileLock:
    """Return the interprocess lock for `path`, not yet acquired."""
    from filelock import FileLock

    return FileLock(path.with_suffix(".lock"), thread_local=False)


@contextmanager
def lock_outputs() -> Iterator[None]:
    """Keep this user's other processes from writing an output file until the block ends.

    If the state directory has no working locks, the block runs unlocked after a timeout.
    """
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # a timeout is an OSError
            _create_private_directory(directory := get_state_directory())
            stack.enter_context(_create_lock(directory / "outputs").acquire(timeout=_LOCK_TIMEOUT_SECONDS))
        yield


class JournalFile:
    """The journal of one run. Its lock, which the system releases even after a kill, marks it as open."""

    def __init__(self) -> None:
        self._path = get_state_directory() / "journals" / f"{secrets.token_hex(8)}.json"
        self._lock, self._is_open = _create_lock(self._path), False

    def write(self, text: str) -> None:
        """Replace the journal's contents by `text`. The first write opens it."""
        if not self._is_open:
            self._open()
        write_atomically(self._path, text)

    def close(self) -> None:
        """Release the lock, so that another run can resume this journal."""
        self._lock.release()
        self._is_open = False

    def _open(self) -> None:
        """Acquire the lock, and delete the oldest closed journals."""
        try:
            _create_private_directory(self._path.parent)
        except OSError as error:
            raise MulconError(f"cannot write in '{self._path.parent}': {error.strerror}") from error
        # A network file system may have no locks. The journal is then written without one.
        with suppress(OSError, NotImplementedError):
            self._lock.acquire(blocking=False)
        self._is_open = True
        for path in filter(is_journal_closed, list_journals()[_MAX_JOURNALS:]):
            with suppress(OSError):
                path.unlink()
                path.with_suffix(".lock").unlink()


def list_journals() -> list[Path]:
    """Return the paths of all journals, the most recently modified first."""
    modification_times = {}
    for path in (get_state_directory() / "journals").glob("*.json"):
        with suppress(OSError):  # another run may delete it at any moment
            modification_times[path] = path.stat().st_mtime_ns
    return sorted(modification_times, key=modification_times.__getitem__, reverse=True)


def find_last_journal() -> Path:
    """Return the newest closed journal, or else the newest open one. Raise an error if there is none."""
    if not (paths := list_journals()):
        raise MulconError("there is no earlier work to resume", "Start with 'mulcon'.")
    return next(filter(is_journal_closed, paths), paths[0])


def is_journal_closed(path: Path) -> bool:
    """Return whether no running process holds the lock of the journal at `path`."""
    from filelock import Timeout

    try:
        with _create_lock(path).acquire(blocking=False):
            return True
    except Timeout:
        return False
    except OSError, NotImplementedError:
        return True


class CommandLineHistory:
    """The lines entered at the prompt. Runs only append to its file, so several can share it.

    Nothing is imported or read before the first use. An unreadable or unwritable file is not an error.
    """

    def __init__(self, is_persistent: bool = True) -> None:
        self._directory = get_state_directory() if is_persistent else None

    @cached_property
    def _store(self) -> History:
        """The prompt_toolkit history in the file `history`; one that stores nothing without a directory."""
        from prompt_toolkit.history import DummyHistory, FileHistory

        return FileHistory(self._directory / "history") if self._directory else DummyHistory()

    @cached_property
    def lines(self) -> list[str]:
        """The most recent lines, oldest first."""
        lines = _read_legacy_history(self._directory) if self._directory else []
        with suppress(OSError):
            lines += reversed(list(self._store.load_history_strings()))
        return lines[-_MAX_HISTORY_LINES:]

    def add(self, line: str) -> None:
        """Append `line`, unless it is blank or repeats the last one."""
        if line.strip() and self.lines[-1:] != [line]:
            self.lines.append(line)
            with suppress(OSError):
                if self._directory:
                    _create_private_directory(self._directory)
                self._store.store_string(line)


def _read_legacy_history(directory: Path) -> list[str]:
    """Return the history that earlier releases stored in `directory`, as one JSON string on each line."""
    lines = []
    with suppress(OSError):
        for record in (directory / "typed.jsonl").read_bytes().splitlines()[-_MAX_HISTORY_LINES:]:
            with suppress(ValueError):
                lines.append(str(json.loads(record)))
    return lines
