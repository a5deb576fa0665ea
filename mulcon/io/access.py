"""All file system access: path resolution, the restrictions of --safe and `serve`, and atomic writes."""

import ntpath
import os
import re
import shutil
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from glob import escape
from hashlib import sha256
from pathlib import Path, PureWindowsPath
from typing import Any, BinaryIO, Literal

from mulcon.errors import MulconError, suggest_closest
from mulcon.io.decoding import decode_text

type BundledKind = Literal["plants", "sessions", "records"]

MAX_SANDBOX_FILES = 200
_MAX_FILE_BYTES = 128_000_000
_BUNDLED_SUFFIXES: dict[BundledKind, str] = {"plants": ".yaml", "sessions": ".mul", "records": ".csv"}
_BUNDLED_NOUNS: dict[BundledKind, str] = {"plants": "plant", "sessions": "script", "records": "record"}
#: The prefix of a UNC or device path on Windows.
_REMOTE_PREFIX = re.compile(r"\\(?:\\|\?\?)")
#: Release 0.2 left out the process ID.
_TEMPORARY_NAME = re.compile(r"\.(?:mulcon-(?P<pid>[0-9]{1,9})-)?[0-9a-f]{12}\.tmp")


@dataclass(frozen=True)
class Sandbox:
    """The restriction of a whole process to one visitor's directory, for `mulcon serve`.

    It applies to every `FileAccess` in the process. All paths, in fields and in arguments, are resolved.
    """

    #: The only directory whose files the user may name.
    home_directory: Path
    #: Replaces the platform's state directory. It is outside the home, so a journal cannot be forged.
    state_directory: Path
    #: The quota of the home directory.
    max_megabytes: float
    #: The directory of the served lab. The lab's commands may read the files that they name.
    lab_directory: Path | None = None
    #: For each lab file that the user receives, its copy in the home directory.
    provided_files: Mapping[Path, Path] = field(default_factory=dict)
    _lab_read_paths: set[Path] = field(default_factory=set, init=False)

    def authorize_read(self, path: Path, name: str, directory: Path) -> Path:
        """Return the file to read for `path`, which a file in `directory` refers to as `name`."""
        if path.is_relative_to(self.home_directory):
            return path
        # The home directory may lie inside the lab's.
        is_in_lab = self.lab_directory is not None and directory.is_relative_to(self.lab_directory)
        if not is_in_lab or directory.is_relative_to(self.home_directory):
            raise MulconError(f"'{name}' is outside your directory", "Upload it with Files, above.")
        self._lab_read_paths.add(path)
        return self.provided_files.get(path, path)

    def authorize_write(self, path: Path, name: str) -> Path:
        """Return `path` if the user may write to it. Otherwise raise an error that calls it `name`."""
        if path == self.home_directory or not path.is_relative_to(self.home_directory):
            raise MulconError(f"'{name}' is outside your directory", "Give a file name without a directory.")
        if path in self.provided_files.values():
            raise MulconError(f"'{name}' was given to you, and is read-only", "Choose another name.")
        return path

    def check_path(self, path: Path, is_reading: bool) -> None:
        """Refuse to open `path` outside the sandbox. This catches paths that bypassed `FileAccess`."""
        is_inside = path.is_relative_to(self.home_directory) or path.is_relative_to(self.state_directory)
        if not (is_inside or (is_reading and path in self._lab_read_paths)):
            raise MulconError(f"'{path.name}' is outside your directory")

    def check_quota(self, path: Path, byte_count: int) -> None:
        """Refuse to write `byte_count` bytes to `path` if that would exceed the quota."""
        sizes = [other.stat().st_size for other in self.list_files() if other != path]
        if len(sizes) >= MAX_SANDBOX_FILES or sum(sizes) + byte_count > self.max_megabytes * 1e6:
            raise MulconError(
                f"your directory may hold {self.max_megabytes:g} MB, in {MAX_SANDBOX_FILES} files",
                "Delete some under Files.",
            )

    def list_files(self) -> list[Path]:
        """Return the regular files under the home directory, without links and temporary files."""
        paths = (path for path in self.home_directory.rglob("*") if path.suffix != ".tmp")
        return sorted(path for path in paths if path.is_file() and path.resolve() == path)


_active_sandbox: Sandbox | None = None


def enter_sandbox(sandbox: Sandbox | None) -> None:
    """Restrict all threads of this process to `sandbox`. None lifts the restriction."""
    global _active_sandbox
    _active_sandbox = sandbox


def get_sandbox() -> Sandbox | None:
    """Return the sandbox that restricts this process, if any."""
    return _active_sandbox


@dataclass(frozen=True)
class FileAccess:
    """The files that one session may read and write, and a record of those that it has."""

    #: With --safe, the only directory that may be read. Nothing may then be written.
    allowed_directory: Path | None = None
    #: Every file that was resolved for reading. `write_output` protects these.
    read_paths: set[Path] = field(default_factory=set)
    #: The SHA-256 digest of each file that was written.
    written_digests: dict[Path, str] = field(default_factory=dict)
    #: The SHA-256 digest of each script when it was last read.
    script_digests: dict[Path, str] = field(default_factory=dict)
    #: What `load` retained of each file, as the arguments of `serialize_design`.
    loaded_designs: dict[Path, tuple[Any, ...]] = field(default_factory=dict)

    def find_file(self, name: str, kind: BundledKind, directory: Path) -> Path:
        """Resolve `name` to a bundled file of `kind`, or else to a file relative to `directory`."""
        bundled_files = list_bundled_files(kind)
        path = (
            bundled_files.get(name.lower())
            or self._find_existing_file(name, directory)
            or self._find_existing_file(name + _BUNDLED_SUFFIXES[kind], directory)
        )
        if path:
            return self._register_read(path)
        if kind == "records":
            remedy = suggest_closest(name, bundled_files, f"To try one, use {' or '.join(bundled_files)}.")
            raise MulconError(f"there is no file called '{name}'", remedy)
        remedy = suggest_closest(name, bundled_files, f"'{kind}' lists the bundled ones.")
        raise MulconError(f"there is no file or bundled {kind[:-1]} called '{name}'", remedy)

    def find_referenced_file(self, name: str, directory: Path) -> Path:
        """Resolve `name`, which a file in `directory` refers to. Bundled names do not apply."""
        if not (path := self._find_existing_file(name, directory)):
            remedy = "Its path is relative to the file that names it."
            raise MulconError(f"there is no file called '{name}'", remedy)
        return self._register_read(path)

    def list_shadowing_warnings(self, name: str, kind: BundledKind, directory: Path) -> list[str]:
        """Return a warning if the bundled file `name` of `kind` shadows a file in `directory`."""
        if not (bundled_path := list_bundled_files(kind).get(name.lower())):
            return []
        with suppress(MulconError):  # --safe may forbid the user's file anyway
            for spelling in (name, name + _BUNDLED_SUFFIXES[kind], bundled_path.name):
                path = self._find_existing_file(spelling, directory)
                if path and not is_same_file(path, bundled_path):
                    noun = _BUNDLED_NOUNS[kind]
                    return [f"'{name}' is the bundled {noun}, not your file. For that, write ./{spelling}"]
        return []

    def has_read(self, path: Path) -> bool:
        """Return whether the file at `path` was read, under that name or through a link."""
        return any(is_same_file(path, other) for other in self.read_paths)

    def resolve_input_path(self, name: str, directory: Path) -> Path:
        """Return the absolute path of `name` in `directory`. Raise an error if it may not be read."""
        if _is_bundled_directory(directory) and directory / name in list_bundled_files("records").values():
            return directory / name
        if self.allowed_directory:
            path = None if _is_remote_path(name) else _resolve_path(name, directory)
            if not (path and path.is_relative_to(self.allowed_directory.resolve())):
                remedy = "Put it in the script's directory."
                raise MulconError(f"--safe does not allow reading '{name}'", remedy)
        if sandbox := get_sandbox():
            return sandbox.authorize_read(_resolve_local_path(name, directory), name, directory.resolve())
        return _resolve_path(name, directory)

    def resolve_output_path(self, name: str, directory: Path) -> Path:
        """Return the absolute path of `name` in `directory`. Raise an error if it may not be written.

        A bundled script writes to the working directory, and not into the installation.
        """
        if self.allowed_directory:
            raise MulconError("--safe does not allow writing files", "Run without --safe to save.")
        if sandbox := get_sandbox():
            # The output of a lab or of a bundled script belongs to the visitor too.
            if not directory.resolve().is_relative_to(sandbox.home_directory):
                directory = sandbox.home_directory
            return sandbox.authorize_write(_resolve_local_path(name, directory), name)
        return _resolve_path(name, Path() if _is_bundled_directory(directory) else directory)

    def _register_read(self, path: Path) -> Path:
        """Add `path` to `read_paths`, and return it.

        A script's digest is taken before the caller reads it, so a change between the two causes a backup.
        """
        self.read_paths.add(path)
        if path.suffix.lower() == ".mul":
            self.script_digests[path] = sha256(read_bytes(path)).hexdigest()
        return path

    def _find_existing_file(self, name: str, directory: Path) -> Path | None:
        """Return the file `name` in `directory`, if it exists. Backslashes may separate directories."""
        paths = (self.resolve_input_path(spelling, directory) for spelling in (name, name.replace("\\", "/")))
        return next(filter(os.path.isfile, paths), None)


def require_path_text(path: object) -> str:
    """Return `path`, a string or a path-like object, as a string."""
    if isinstance(path, str | os.PathLike) and isinstance(name := os.fspath(path), str):
        return name
    raise MulconError(f"a file name must be a string or a Path, not {path!r:.40}")


@cache
def list_bundled_files(kind: BundledKind) -> Mapping[str, Path]:
    """Return the bundled files of `kind` by name."""
    paths = _get_bundled_directory(kind).glob(f"*{_BUNDLED_SUFFIXES[kind]}")
    return {path.stem: path for path in sorted(paths)}


@cache
def _get_bundled_directory(kind: BundledKind) -> Path:
    """Return the directory of the files of `kind`, which is inside a wheel's package, or beside a clone's."""
    package = Path(__file__).resolve().parent.parent
    root = package / "bundled" if (package / "bundled").is_dir() else package.parent
    return root / ("sessions" if kind == "records" else kind)  # a record lies beside its script


def _is_bundled_directory(directory: Path) -> bool:
    """Return whether `directory` is that of the bundled scripts."""
    return directory == _get_bundled_directory("sessions")


def list_paths_with_prefix(directory: str, prefix: str) -> list[Path]:
    """Return the entries of `directory` that start with `prefix`; none if it is forbidden or unreadable."""
    try:
        return sorted(FileAccess().resolve_input_path(directory, Path()).glob(escape(prefix) + "*"))
    except MulconError, OSError, ValueError:
        return []


def is_same_file(a: Path, b: Path) -> bool:
    """Return whether `a` and `b` are one existing file.

    Size and modification time are compared too, because some drives give all files the same inode.
    """
    try:
        first, second = a.stat(), b.stat()
    except OSError:
        return False
    has_same_metadata = (first.st_size, first.st_mtime_ns) == (second.st_size, second.st_mtime_ns)
    return has_same_metadata and os.path.samestat(first, second)


def _is_remote_path(name: str) -> bool:
    """Return whether `name` is a UNC or device path. To resolve one, Windows signs in to its host."""
    return bool(_REMOTE_PREFIX.match(str(PureWindowsPath(name))))


def _resolve_local_path(name: str, directory: Path) -> Path:
    """Return `_resolve_path(name, directory)` for an untrusted `name`, which must not be remote."""
    if _is_remote_path(name):
        raise MulconError(f"'{name}' is a network or device path, which is not allowed here")
    return _resolve_path(name, directory)


def _resolve_path(name: str, directory: Path) -> Path:
    """Return the absolute path of `name` in `directory`, with `~`, `..` and links resolved."""
    try:
        return (directory / Path(name).expanduser()).resolve()
    except (OSError, ValueError, RuntimeError) as error:
        raise MulconError(f"'{name}' is not a valid file name") from error


def read_bytes(path: Path) -> bytes:
    """Return the contents of `path`, subject to the sandbox and to the size limit."""
    sandbox = get_sandbox()
    if sandbox and not any(path in list_bundled_files(kind).values() for kind in _BUNDLED_SUFFIXES):
        sandbox.check_path(path.resolve(), is_reading=True)
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise MulconError(f"cannot read '{path}': {error.strerror}") from error
    if len(content) > _MAX_FILE_BYTES:
        raise MulconError(f"'{path.name}' is larger than {_MAX_FILE_BYTES // 1_000_000} MB")
    return content


def read_text(path: Path) -> str:
    """Return the decoded and normalized text of the file at `path`."""
    return decode_text(read_bytes(path), path.name)


def compute_fingerprint(content: bytes) -> str:
    """Return the short digest of a record's `content` that a fitted plant stores in its `source`."""
    return f"SHA-256 {sha256(content).hexdigest()[:16]}"


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace the file at `path` by `content`. A failure leaves any existing file unchanged.

    This makes no backup. A file that the user names must be written by `write_output`.
    """
    if sandbox := get_sandbox():
        sandbox.check_path(path.resolve(), is_reading=False)
    is_windows = sys.platform == "win32"
    if is_windows and ntpath.isreserved(path):
        raise MulconError(f"Windows does not allow a file called '{path.name}'", "Choose another name.")
    _remove_orphaned_temporaries(path.parent)
    temporary = path.with_name(f".mulcon-{os.getpid()}-{os.urandom(6).hex()}.tmp")
    try:
        try:
            with temporary.open("xb") as file:
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                flush_to_disk(file)
            if not is_windows:  # its only mode is read-only, which would prevent the clean-up below
                with suppress(OSError):  # the file may be new, or its file system may have no modes
                    shutil.copymode(path, temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        remedy = "Check that the directory exists and that you may write in it."
        if is_windows and isinstance(error, PermissionError):
            remedy = "Close any program that has the file open, and check that you may write to it."
        raise MulconError(f"cannot write '{path}': {error.strerror}", remedy) from error


def flush_to_disk(file: BinaryIO) -> None:
    """Write the buffers of `file` to disk, so that a power failure cannot leave it empty."""
    file.flush()
    os.fsync(file.fileno())


def _remove_orphaned_temporaries(directory: Path) -> None:
    """Delete the temporary files in `directory` whose writer was killed before it could rename them."""
    for path in directory.glob(".*.tmp"):
        if match := _TEMPORARY_NAME.fullmatch(path.name):
            from psutil import pid_exists

            if not (match["pid"] and pid_exists(int(match["pid"]))):
                with suppress(OSError):
                    path.unlink()
