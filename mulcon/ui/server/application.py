"""The code that runs in a visitor's process: the application in a sandbox, on a socket."""

import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from socket import socket
from typing import ClassVar, override

from filelock import FileLock, Timeout
from textual import on
from textual.binding import Binding, BindingType

from mulcon.commands.interpreter import CommandContext, Interpreter
from mulcon.commands.journal import load_journal
from mulcon.commands.language.parsing import ParsedCommand
from mulcon.commands.language.script import Script
from mulcon.commands.students import build_student_command
from mulcon.errors import MulconError
from mulcon.io.access import (
    Sandbox,
    enter_sandbox,
    list_bundled_files,
    read_bytes,
    read_text,
    write_atomically,
)
from mulcon.io.output import write_output
from mulcon.io.state import get_state_directory
from mulcon.labs.player import PlayOptions
from mulcon.labs.submissions import VisitorStore
from mulcon.render.result import Result
from mulcon.ui.server.settings import ServedContent
from mulcon.ui.tui.app import LaunchOptions, MulconApp
from mulcon.ui.tui.menus import MenuActionSelected
from mulcon.ui.tui.textual_adapter import SocketDriver

#: The server has priority, so that it can always reject or stop a visitor.
_NICENESS = 5
#: A browser opens a window or a tab on these, and no page can prevent that.
_RESERVED_KEYS = ("ctrl+n", "ctrl+t")
#: The exit status of a process whose work is open in another server's process.
LOCKED_EXIT_CODE = 75
#: Seconds to wait for the process of a server that has just been killed.
_LOCK_TIMEOUT = 5.0
#: Holds the name of the bundled script that the visitor selected in the welcome menu.
_SELECTED_SCRIPT_FILE = "picked"


@dataclass(frozen=True)
class VisitorConfig:
    """The arguments of a visitor's process."""

    content: ServedContent
    sandbox: Sandbox
    store: VisitorStore
    #: The visitor's name; empty if they gave none.
    name: str
    terminal_size: tuple[int, int]


def run_visitor_process(config: VisitorConfig, connection: socket) -> None:
    """Enter the sandbox of `config`, lock its work, and run the application on `connection`."""
    if sys.platform != "win32":
        os.nice(_NICENESS)
    os.chdir(config.sandbox.home_directory)
    enter_sandbox(config.sandbox)
    lock = FileLock(config.store.state_directory / "process.lock")
    try:
        lock.acquire(timeout=_LOCK_TIMEOUT)
    except Timeout:
        sys.exit(LOCKED_EXIT_CODE)
    except OSError, NotImplementedError:  # some network drives have no locks
        pass
    SocketDriver.connection = connection
    app = ServedApp(_build_launch_options(config))
    app.driver_class = SocketDriver
    app.run(size=config.terminal_size)


class _VisitorInterpreter(Interpreter):
    """Copies a design that `skip` has loaded to `home_directory`, so that the visitor's script replays."""

    def __init__(self, home_directory: Path) -> None:
        super().__init__()
        self._home_directory = home_directory

    @override
    def run_action(self, command: ParsedCommand, context: CommandContext) -> Result:
        result = super().run_action(command, context)
        for index, path in enumerate(context.paths):
            if (
                not path.is_relative_to(self._home_directory)
                and path not in list_bundled_files("plants").values()
            ):
                context.paths[index] = copy = self.access.resolve_output_path(path.name, self._home_directory)
                result = result.with_warnings(write_output(copy, read_bytes(path), self.access))
        return result


def _build_launch_options(config: VisitorConfig) -> LaunchOptions:
    """Return options that resume the journal of `config`, or start anew if it is missing or damaged."""
    interpreter, content = _VisitorInterpreter(config.sandbox.home_directory), config.content
    options = PlayOptions(is_served=True, student=config.name)
    launch = LaunchOptions(
        interpreter, script_to_play=content.lab, play_options=options, journal_path=config.store.journal_path
    )
    if path := config.store.find_journal():
        try:
            interpreter.history, figure_command, record = load_journal(path, interpreter.access)
        except MulconError as error:
            backup = path.rename(path.with_suffix(f".{time.time_ns()}.damaged"))
            print(f"mulcon: {error.cause}. It is kept as {backup.name}.", file=sys.stderr)
        else:
            script, options = content.lab or _read_selected_script(), replace(options, stored_record=record)
            return replace(launch, figure_command=figure_command, script_to_play=script, play_options=options)
    startup_script = (
        build_student_command(config.name) if content.lab and config.name else content.load_script
    )
    return replace(launch, startup_scripts=(startup_script,) if startup_script else ())


def _read_selected_script() -> Script | None:
    """Return the bundled script that the visitor selected in the welcome menu, if any."""
    with suppress(MulconError, KeyError):
        return Script.read(
            list_bundled_files("sessions")[read_text(get_state_directory() / _SELECTED_SCRIPT_FILE)]
        )
    return None


def _adapt_binding(binding: Binding) -> Binding:
    """Return `binding` with help that omits the browser's reserved keys and command-line options."""
    if binding.key.endswith(_RESERVED_KEYS):
        return replace(binding, key_display=None)
    return replace(binding, description="Quit; your work is kept") if binding.action == "quit" else binding


class ServedApp(MulconApp):
    """The application with messages and help for a browser."""

    RESUMED_MESSAGE = "Your work is as you left it."
    TOO_SMALL_MESSAGE = "Enlarge the window, or zoom the browser out."
    TROUBLESHOOTING = tuple(entry for entry in MulconApp.TROUBLESHOOTING if entry[0] == "F keys")
    BINDINGS: ClassVar[list[BindingType]] = [
        _adapt_binding(binding) for binding in MulconApp.BINDINGS if isinstance(binding, Binding)
    ]

    @on(MenuActionSelected)
    def _save_selected_script(self, message: MenuActionSelected) -> None:
        """Store the name of the script that `message` plays, or "" for any other action, for resuming."""
        with suppress(MulconError):
            name = message.text if message.action == "play" else ""
            write_atomically(get_state_directory() / _SELECTED_SCRIPT_FILE, name)
