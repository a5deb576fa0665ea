"""Detection of a terminal's graphics protocol, without losing any typed key.

The application queries the terminal while it loads, and replays the keys that arrive among the replies.
Printed output queries at its first figure, unless input is pending for the shell. There, a key pressed
between the query and the reply is lost.
"""

import os
import re
import select
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple

type RgbColor = tuple[int, int, int]

#: Requests the terminal's name, cell size, sixel colour count, background and, last, device attributes.
#: Every terminal replies to the last, so there is no need to wait for replies that will not come.
_QUERIES = b"\x1b[>0q\x1b[16t\x1b[?1;1;0S\x1b]11;?\x1b\\\x1b[c"
_REPLY = re.compile(
    rb"\x1bP>\|(?P<name>[^\x1b]*)\x1b\\"
    rb"|\x1b\[6;(?P<cell_size>\d{1,4};\d{1,4})t"
    rb"|\x1b\[\?1;(?:0;(?P<color_count>\d{1,9})|[\d;]*)S"
    rb"|\x1b\]11;(?P<background>[^\x07\x1b]*)(?:\x07|\x1b\\)"
    rb"|\x1b\[\?(?P<attributes>[\d;]*)c"
)
_X11_COLOR = re.compile(r"rgba?:([\da-f]{2})[\da-f]*/([\da-f]{2})[\da-f]*/([\da-f]{2})", re.IGNORECASE)
_SIXEL_ATTRIBUTE = "4"
#: Other terminals with kitty's protocol also support sixels, and handle those better.
_KITTY_TERMINALS = re.compile("kitty|ghostty")
#: In seconds; enough for a remote connection.
_REPLY_TIMEOUT = 1.0
#: In pixels. A cell width or height outside this range is an error of the terminal.
_VALID_CELL_SIZES = range(4, 129)
#: More colours make sixel sequences longer without a visible gain.
_MIN_COLOR_COUNT, _MAX_COLOR_COUNT = 16, 64


class GraphicsSupport(NamedTuple):
    """The protocol and the parameters with which a terminal shows images."""

    protocol: Literal["kitty", "sixel"]
    #: The width and height of a cell, in pixels.
    cell_size: tuple[int, int]
    #: Mid-grey if unknown, which only kitty's transparent images allow.
    background: RgbColor = (128, 128, 128)
    color_count: int = _MAX_COLOR_COUNT

    @property
    def foreground(self) -> RgbColor:
        """A grey that contrasts with the background, or with both black and white if that is unknown."""
        brightness = sum(self.background) / 3
        return (230, 230, 230) if brightness < 128 else (30, 30, 30) if brightness > 128 else self.background


class DetectionResult(NamedTuple):
    """The result of querying a terminal."""

    graphics: GraphicsSupport | None = None
    #: Keys that arrived among the replies. The caller must handle them.
    typeahead: str = ""


def detect_graphics(
    force: bool = False, while_waiting: Callable[[], object] | None = None
) -> DetectionResult:
    """Query the terminal on standard output for its graphics support.

    `while_waiting` is called while the replies are in transit, and implies that the caller handles typeahead.
    Without it, a terminal with pending input is not queried, so that the input stays for its reader.
    Without `force`, a terminal behind a multiplexer or with no size in pixels is not queried either.
    """
    term = os.environ.get("TERM", "")
    if sys.platform == "win32" or not sys.stdout.isatty() or term in ("dumb", "linux"):
        return DetectionResult()
    import termios

    cell_size = read_cell_size()
    is_multiplexed = term.startswith(("tmux", "screen")) or {"TMUX", "STY", "ZELLIJ"} & os.environ.keys()
    if not force and (is_multiplexed or cell_size is None):
        return DetectionResult()
    received = b""
    with suppress(OSError, ValueError, termios.error):
        received = _query_terminal(while_waiting)
    typeahead = _REPLY.sub(b"", received).decode(errors="ignore")
    return DetectionResult(parse_graphics_replies(received, cell_size, term), typeahead)


def read_cell_size() -> tuple[int, int] | None:
    """Return the current cell size in pixels from the terminal driver, or None if it is not reported."""
    if sys.platform == "win32":
        return None
    import fcntl
    import termios

    with suppress(OSError, ValueError, ZeroDivisionError):
        window_size = fcntl.ioctl(sys.stdout, termios.TIOCGWINSZ, bytes(8))
        row_count, column_count, width, height = struct.unpack("4H", window_size)
        return _validate_cell_size(width // column_count, height // row_count)
    return None


def parse_graphics_replies(
    received: bytes, cell_size: tuple[int, int] | None, term: str
) -> GraphicsSupport | None:
    """Return the graphics support that the replies in `received` report, or None if there is none.

    `cell_size` and the terminal name `term` apply where the replies omit them.
    """
    replies = {
        name: value.decode(errors="replace")
        for match in _REPLY.finditer(received)
        for name, value in match.groupdict().items()
        if value
    }
    if "cell_size" in replies:
        cell_size = _validate_cell_size(*map(int, reversed(replies["cell_size"].split(";")))) or cell_size
    if cell_size is None:
        return None
    graphics = GraphicsSupport("kitty", cell_size)
    if background := _X11_COLOR.match(replies.get("background", "")):
        red, green, blue = (int(channel, 16) for channel in background.groups())
        graphics = graphics._replace(background=(red, green, blue))
    if _KITTY_TERMINALS.search(replies.get("name", term)):
        return graphics
    color_count = min(int(replies.get("color_count", _MAX_COLOR_COUNT)), _MAX_COLOR_COUNT)
    if _SIXEL_ATTRIBUTE not in replies.get("attributes", "").split(";")[1:] or color_count < _MIN_COLOR_COUNT:
        return None
    return GraphicsSupport("sixel", cell_size, graphics.background if background else (0, 0, 0), color_count)


def _validate_cell_size(width: int, height: int) -> tuple[int, int] | None:
    """Return (`width`, `height`) if that is a plausible cell size in pixels, and otherwise None."""
    return (width, height) if width in _VALID_CELL_SIZES and height in _VALID_CELL_SIZES else None


def _query_terminal(while_waiting: Callable[[], object] | None) -> bytes:
    """Send the queries, call `while_waiting`, and return all input up to the last reply.

    The terminal is opened by name, because standard input may be a script.
    """
    assert sys.platform != "win32"
    import termios

    with os.fdopen(os.open(os.ttyname(sys.stdout.fileno()), os.O_RDWR | os.O_NOCTTY), "r+b", 0) as terminal:
        if _is_background_job(terminal.fileno()):  # changing the mode would suspend this process
            return b""
        original_mode, cbreak_mode = termios.tcgetattr(terminal), termios.tcgetattr(terminal)
        cbreak_mode[3] &= ~(termios.ICANON | termios.ECHO)
        cbreak_mode[6][termios.VMIN], cbreak_mode[6][termios.VTIME] = 1, 0
        termios.tcsetattr(terminal, termios.TCSANOW, cbreak_mode)
        try:
            if while_waiting is None and select.select([terminal], [], [], 0)[0]:
                return b""
            deadline = time.monotonic() + _REPLY_TIMEOUT
            terminal.write(_QUERIES)
            if while_waiting:
                while_waiting()
            return _read_replies(terminal.fileno(), deadline)
        finally:
            termios.tcsetattr(terminal, termios.TCSANOW, original_mode)


def _is_background_job(descriptor: int) -> bool:
    """Return whether another process group is in the foreground of the terminal `descriptor`."""
    with suppress(OSError):  # it is not this process's controlling terminal
        return os.tcgetpgrp(descriptor) != os.getpgrp()
    return False


def _read_replies(descriptor: int, deadline: float) -> bytes:
    """Read `descriptor` until the last reply or `deadline`, byte by byte so that later input stays unread."""
    received = b""
    while select.select([descriptor], [], [], max(deadline - time.monotonic(), 0))[0]:
        received += (byte := os.read(descriptor, 1))
        is_complete = byte == b"c" and any(
            reply["attributes"] is not None for reply in _REPLY.finditer(received)
        )
        if is_complete or not byte:
            break
    return received
