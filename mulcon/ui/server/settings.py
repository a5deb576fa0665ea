"""What is served, the server's limits, and each visitor's directory. Nothing here needs the extra."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from pathlib import Path

from mulcon.commands.language.arguments import quote_if_needed
from mulcon.commands.language.script import Script
from mulcon.commands.students import normalize_name
from mulcon.errors import MulconError, suggest_closest
from mulcon.io.access import FileAccess, Sandbox, list_bundled_files, read_bytes, write_atomically
from mulcon.io.loader import PLANT_FILE_SUFFIXES
from mulcon.labs.replay import is_work_on_lab
from mulcon.labs.rubric import LabFiles, compute_relative_paths
from mulcon.labs.submissions import VisitorStore
from mulcon.labs.tasks import Task, parse_tasks

UPLOAD_SUFFIXES = (*PLANT_FILE_SUFFIXES, ".dat", ".xlsx", ".mul")
MAX_UPLOAD_MB = 10
#: Excludes paths, hidden files, and names that a command could not quote or Windows could not store.
_UPLOAD_NAME = re.compile(r"""[^./\\:*?"<>|~][^/\\:*?"<>|]*""")
_MAX_NAME_BYTES = 120


@dataclass(frozen=True)
class ServedContent:
    """What every visitor starts with: nothing, a plant or a lab."""

    path: Path | None = None
    #: For a plant, the command that loads it.
    load_script: Script | None = None
    lab: Script | None = None
    #: The files that every visitor gets a copy of, each with its path in the visitor's directory.
    provided_files: Mapping[Path, Path] = field(default_factory=dict)

    @staticmethod
    def from_name(name: str | None) -> ServedContent:
        """Load the plant or lab `name`. Any error in it or in its files is raised now, for the instructor."""
        if name is None:
            return ServedContent()
        path, is_lab = _find_content(name)
        if is_lab:
            script = Script.read(path)
        else:
            is_bundled = path in list_bundled_files("plants").values()
            script = Script(
                f"load {quote_if_needed(path.stem if is_bundled else f'./{path.name}')}", "", path.parent
            )
        provided_files = compute_relative_paths(LabFiles.collect(script).given, path.parent)
        return ServedContent(path, None if is_lab else script, script if is_lab else None, provided_files)

    @property
    def title(self) -> str:
        """The name of the plant or lab; empty if there is none."""
        return self.path.stem if self.path else ""

    @cached_property
    def tasks(self) -> list[Task]:
        """The lab's tasks; empty for a plant or a demonstration."""
        return parse_tasks(self.lab) if self.lab else []

    @property
    def directory_name(self) -> str:
        """The name of the default work directory, which differs between labs with the same title."""
        return f"{self.title}-{sha256(bytes(self.path)).hexdigest()[:8]}" if self.path else "application"


def _find_content(name: str) -> tuple[Path, bool]:
    """Return the file for `name`, and whether it is a script. A plant has priority over a script."""
    with suppress(MulconError):
        path = FileAccess().find_file(name, "plants", Path())
        return path, path.suffix.lower() == ".mul"
    with suppress(MulconError):
        return FileAccess().find_file(name, "sessions", Path()), True
    names = [*list_bundled_files("plants"), *list_bundled_files("sessions")]
    hint = suggest_closest(name, names, "Try 'mulcon serve lab-pairing'.")
    raise MulconError(f"there is no file, bundled plant or bundled lab called '{name}'", hint)


@dataclass(frozen=True)
class ServerSettings:
    """The instructor's options."""

    content: ServedContent
    root_directory: Path
    token: str
    #: The maximum number of simultaneous processes.
    max_visitor_count: int = 40
    #: For each process.
    max_memory_mb: float = 1000
    #: Seconds without input after which a process is stopped.
    idle_timeout: float = 1800
    #: For each visitor's files.
    max_disk_mb: float = 50
    asks_name: bool = False
    #: For a lab, its subdirectory of `root_directory`.
    lab_directory: Path | None = None
    cookie_name: str = "mulcon"

    @property
    def work_directory(self) -> Path:
        """The parent of the directories of new visitors."""
        return self.lab_directory or self.root_directory


class VisitorDirectory:
    """The storage of the visitor whose cookie has the secret `key`. Its name is a digest of that key.

    `files/` is the visitor's. `state/` and `name.txt` are beside it, outside the sandbox of their commands.
    """

    def __init__(self, settings: ServerSettings, key: str) -> None:
        self.key, self._settings, content = key, settings, settings.content
        self.store = _locate_store(settings, sha256(key.encode()).hexdigest()[:20])
        self.path, home_directory = self.store.path, self.store.files_directory
        self.confinement = Sandbox(
            home_directory,
            self.store.state_directory,
            settings.max_disk_mb,
            content.path and content.path.parent,
            {original: home_directory / name for original, name in content.provided_files.items()},
        )

    @property
    def name(self) -> str:
        """The visitor's name; empty if they gave none."""
        return self.store.read_name()

    @property
    def resume_code(self) -> str:
        """The code with which the visitor resumes this work: the key, in groups of four characters."""
        return "-".join(re.findall(".{4}", self.key))

    def create(self, name: str) -> None:
        """Create the directory with fresh copies of the provided files, and store `name` if it has none."""
        self.path.mkdir(mode=0o700, exist_ok=True)
        self.confinement.home_directory.mkdir(exist_ok=True)
        self.confinement.state_directory.mkdir(exist_ok=True)
        for original, copy in self.confinement.provided_files.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(copy, read_bytes(original))
        write_atomically(self.path / "resume-code.txt", f"{self.resume_code}\n")
        if name and not self.name:
            self.store.write_name(name)

    def list_files(self) -> dict[str, Path]:
        """Return the visitor's files by name. Requests look names up here, and never use one as a path."""
        home_directory = self.confinement.home_directory
        return {path.relative_to(home_directory).as_posix(): path for path in self.confinement.list_files()}

    def store_upload(self, name: str, content: bytes) -> None:
        """Write `content` to the file `name`. Raises MulconError if its name, type or size is not allowed."""
        if not (
            name.isprintable() and _UPLOAD_NAME.fullmatch(name) and len(name.encode()) <= _MAX_NAME_BYTES
        ):
            raise MulconError(
                f"the file name {name[:_MAX_NAME_BYTES]!r} is not allowed", "Use a short, plain name."
            )
        if Path(name).suffix.lower() not in UPLOAD_SUFFIXES:
            cause = f"'{name}' is not a plant, a plant test, a design or a script"
            raise MulconError(cause, f"Those end in {' '.join(UPLOAD_SUFFIXES)}")
        if not self.confinement.home_directory.is_dir():
            raise MulconError("you have no directory yet", "Reload the page.")
        path = self.confinement.authorize_write(self.confinement.home_directory / name, name)
        self.confinement.check_quota(path, len(content))
        write_atomically(path, content)

    def delete_file(self, path: Path) -> None:
        """Delete `path`. Raises MulconError unless the visitor may write it."""
        self.confinement.authorize_write(path, path.name).unlink(missing_ok=True)

    def is_name_taken(self, name: str) -> bool:
        """Return whether another visitor has the student `name`."""
        stores = (VisitorStore(path.parent) for path in self._settings.work_directory.glob("*/name.txt"))
        return any(
            normalize_name(store.read_name()) == normalize_name(name)
            for store in stores
            if store != self.store
        )


def _locate_store(settings: ServerSettings, directory_name: str) -> VisitorStore:
    """Return the visitor's store `directory_name`, in the work directory or else in its legacy location.

    The first release kept the visitors of all labs in the root directory. Work on this lab continues there.
    """
    store = VisitorStore(settings.work_directory / directory_name)
    legacy_store = VisitorStore(settings.root_directory / directory_name)
    if settings.lab_directory and not store.is_present and legacy_store.is_present:
        return legacy_store if is_work_on_lab(legacy_store.read_trail(), settings.content.tasks) else store
    return store
