"""Listeners that print the result of each command on standard output."""

import errno
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import IO, TYPE_CHECKING, Literal, NamedTuple, TextIO, override

from mulcon.commands.interpreter import CommandListener
from mulcon.commands.language.script import NARRATION_COMMANDS, SILENT_COMMANDS
from mulcon.errors import MulconError
from mulcon.progress import use_progress_listener
from mulcon.render.result import Note, Result
from mulcon.render.serialization import format_failure_json, format_success_json

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

    from mulcon.render.detection import DetectionResult, GraphicsSupport
    from mulcon.render.terminal import RenderedBlock

GraphicsChoice = Literal["auto", "pixels", "braille", "ascii"]


class OutputOptions(NamedTuple):
    """The size, colour and graphics of printed results. A size of None follows the terminal."""

    width: int | None = None
    height: int | None = None
    has_color: bool = True
    graphics: GraphicsChoice = "auto"

    def detect_graphics(self, while_waiting: Callable[[], object] | None = None) -> DetectionResult:
        """Query the terminal, calling `while_waiting`, unless these options or the encoding forbid pixels."""
        from mulcon.render.detection import DetectionResult, detect_graphics

        allows_pixels = self.graphics == "pixels" or (self.graphics == "auto" and self.has_color)
        if not allows_pixels or needs_ascii(sys.stdout):
            return DetectionResult()
        return detect_graphics(self.graphics == "pixels", while_waiting)


@contextmanager
def show_progress() -> Iterator[None]:
    """Show progress messages on one line of standard error, if that is a terminal, and erase it on exit."""

    def print_message(message: str) -> None:
        """Overwrite the progress line with the first 40 characters of `message`, if stderr is a terminal."""
        if sys.stderr.isatty():
            print(f"\r{message:40.40}\r", end="", file=sys.stderr, flush=True)

    try:
        with use_progress_listener(print_message):
            yield
    finally:
        print_message("")


def needs_ascii(stream: IO[str]) -> bool:
    """Return whether `stream` cannot show braille. The Linux console accepts UTF-8, but lacks the glyphs."""
    is_unicode = (getattr(stream, "encoding", None) or "utf-8").lower().startswith("utf")
    return not is_unicode or (os.environ.get("TERM") == "linux" and stream.isatty())


@contextmanager
def _convert_write_errors() -> Iterator[None]:
    """Convert any OSError to BrokenPipeError, which ends the run. Windows gives EINVAL for a closed pipe."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            print(f"mulcon: cannot write the output: {error.strerror}", file=sys.stderr)
        raise BrokenPipeError from error


class JsonPrinter(CommandListener):
    """Prints one line of JSON for each command."""

    @override
    @_convert_write_errors()
    def on_result(self, result: Result) -> None:
        print(format_success_json(result), flush=True)

    @override
    @_convert_write_errors()
    def on_error(self, command: str, error: MulconError) -> None:
        print(format_failure_json(command, error), flush=True)


class TextPrinter(CommandListener):
    """Prints results as text. With `echo_commands`, each command but narration precedes its result."""

    def __init__(self, options: OutputOptions, echo_commands: bool) -> None:
        self._options, self._echo_commands = options, echo_commands
        self._stdout, self._stderr = self._create_console(sys.stdout), self._create_console(sys.stderr)
        self._previous_name = ""
        #: After a script's first narration, its checks are shown only if they fail or warn.
        self._is_narrated = False

    @override
    def on_start(self, command: str) -> None:
        name = command.split()[0]
        self._is_narrated |= self._echo_commands and name == "echo"
        if not self._echo_commands or name in SILENT_COMMANDS or (self._is_narrated and name == "expect"):
            return
        continues_previous = name == "expect" or (
            name == "echo" and self._previous_name in NARRATION_COMMANDS
        )
        if self._previous_name and not continues_previous:
            _print_lines(self._stdout, [])
        self._previous_name = name
        if name not in NARRATION_COMMANDS:
            self._print_result(self._stdout, Result(blocks=(Note(f"> {command}", "command"),)))

    @override
    def on_result(self, result: Result) -> None:
        if result.warnings or not (self._is_narrated and result.command.startswith("expect")):
            self._print_result(self._stdout, result)

    @override
    def on_error(self, command: str, error: MulconError) -> None:
        self._print_result(self._stderr, Result(blocks=(Note(f"error: {error}", "bad"),)))

    def _create_console(self, stream: TextIO) -> Console:
        """Return a Rich console on `stream` that does not wrap lines, with colour if the options allow it."""
        from rich.console import Console  # --json does not need Rich

        return Console(
            file=stream,
            color_system="auto" if self._options.has_color else None,
            soft_wrap=True,
            legacy_windows=None if stream.isatty() else False,  # Rich mistakes a pipe for a legacy console
        )

    @cached_property
    def _graphics(self) -> GraphicsSupport | None:
        """The terminal's graphics support, if any; queried lazily, so that only figures wait for it."""
        return self._options.detect_graphics().graphics

    def _print_result(self, console: Console, result: Result) -> None:
        """Print `result` on `console`, with curves in pixels if the terminal supports them."""
        from mulcon.render.screen import Screen
        from mulcon.render.terminal import render_blocks

        column_count, row_count = shutil.get_terminal_size()
        width, height = self._options.width or max(column_count, 20), self._options.height or row_count
        # Images are placed by moving the cursor back over the text, which must not wrap or scroll away.
        graphics = self._graphics if result.figure and width <= column_count and height <= row_count else None
        is_ascii = self._options.graphics == "ascii" or needs_ascii(console.file)
        for block in render_blocks(
            result, Screen(width, height, is_ascii, graphics.cell_size if graphics else None)
        ):
            if block.lines:
                _print_lines(console, block.lines)
            if graphics and block.pixel_panels:
                _print_images(block, graphics)


@_convert_write_errors()
def _print_lines(console: Console, lines: list[Text]) -> None:
    """Print `lines` on `console` as one `Text`. For a string, Rich would load markup and highlighters."""
    from rich.text import Text

    console.print(Text("\n").join(lines))


@_convert_write_errors()
def _print_images(block: RenderedBlock, graphics: GraphicsSupport) -> None:
    """Paint the panels of `block`, whose lines have just been printed, by the protocol of `graphics`."""
    from mulcon.render.graphics_protocols import encode_panel_images

    def encode_cursor_move(x: int, y: int) -> str:
        """Return the escape sequence that moves the cursor from below `block` to its cell (`x`, `y`)."""
        return f"\x1b[{len(block.lines) - y}A\x1b[{x + 1}G"

    print(encode_panel_images(block.pixel_panels, graphics, encode_cursor_move), end="", flush=True)
