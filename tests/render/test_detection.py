"""Graphics detection, against a pseudo-terminal whose other end the test controls."""

import os
import select
import struct
import sys
from threading import Thread

import pytest

if sys.platform == "win32":
    pytest.skip("Windows has no pseudo-terminals", allow_module_level=True)

import fcntl
import pty
import termios

from mulcon.render.detection import GraphicsSupport, detect_graphics, parse_graphics_replies
from mulcon.render.result import Result
from mulcon.ui.printer import OutputOptions, TextPrinter
from tests.support.sample_figures import build_pole_zero_map

XTERM_REPLIES = b"\x1bP>|XTerm(379)\x1b\\\x1b[?1;0;256S\x1b]11;rgb:ffff/fafa/0000\x1b\\\x1b[?63;1;2;4;6c"
SIXELS = GraphicsSupport("sixel", (10, 20), (255, 250, 0))


class FakeTerminal:
    """A pseudo-terminal that records its output, and sends `replies` to the graphics queries."""

    def __init__(self):
        self.master, self.slave = pty.openpty()
        self.replies, self.received = XTERM_REPLIES, b""
        fcntl.ioctl(self.slave, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 800, 480))
        self.stream, self._thread = (
            os.fdopen(self.slave, "w", encoding="utf-8"),
            Thread(target=self._reply_to_queries),
        )
        self._thread.start()

    def _reply_to_queries(self):
        while not self.received.endswith(b"the end"):
            self.received += os.read(self.master, 1 << 16)
            if self.received.endswith(b"\x1b[c"):
                os.write(self.master, self.replies)

    def read_output(self):
        """Stop the thread, and return everything that was written to the terminal."""
        if self._thread.is_alive():
            print("the end", end="", file=self.stream, flush=True)
            self._thread.join()
        return self.received.decode().removesuffix("the end")


@pytest.fixture
def terminal(monkeypatch):
    for name in "TMUX", "STY", "ZELLIJ":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm-256color")
    yield (emulator := FakeTerminal())
    emulator.read_output()
    emulator.stream.close()
    os.close(emulator.master)


@pytest.mark.parametrize(
    ("replies", "graphics"),
    [
        (XTERM_REPLIES, SIXELS),
        (b"\x1bP>|kitty(0.26.5)\x1b\\\x1b[6;21;9t\x1b[?62;c", GraphicsSupport("kitty", (9, 21))),
        (b"\x1b[?1;3;0S\x1b[6;0;0t\x1b[?62;4c", GraphicsSupport("sixel", (10, 20), (0, 0, 0))),
        (b"\x1b[?1;0;4S\x1b[?62;4c", None),
        (b"\x1b[?64;1;42c", None),
        (b"\x1b[?4;6c", None),
        (b"", None),
    ],
)
def test_parse_graphics_replies(replies, graphics):
    assert parse_graphics_replies(replies, (10, 20), "xterm") == graphics


def test_typeahead_is_returned_and_mode_restored(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal.stream)
    mode = termios.tcgetattr(terminal.slave)
    terminal.replies = b"ab" + XTERM_REPLIES.replace(b"S\x1b", "Sω\x1b[Ac\x1b".encode())
    assert detect_graphics(while_waiting=lambda: None) == (SIXELS, "abω\x1b[Ac")
    assert termios.tcgetattr(terminal.slave) == mode


def test_pending_shell_input_is_not_consumed(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal.stream)
    os.write(terminal.master, b"ls\n")
    select.select([terminal.slave], [], [], 10)
    assert detect_graphics().graphics is None
    assert os.read(terminal.slave, 100) == b"ls\n"


@pytest.mark.parametrize(
    ("options", "variable", "has_pixels"),
    [
        (OutputOptions(), "OTHER", True),
        (OutputOptions(), "TMUX", False),
        (OutputOptions(graphics="pixels"), "TMUX", True),
        (OutputOptions(graphics="braille"), "OTHER", False),
        (OutputOptions(has_color=False), "OTHER", False),
        (OutputOptions(width=1000), "OTHER", False),
    ],
)
def test_printer_uses_pixels_only_when_allowed(terminal, monkeypatch, options, variable, has_pixels):
    monkeypatch.setattr(sys, "stdout", terminal.stream)
    monkeypatch.setenv(variable, "1")
    TextPrinter(options, echo_commands=False).on_result(Result(blocks=(build_pole_zero_map(),)))
    output = terminal.read_output()
    assert ("\x1b[c" in output, "\x1bP0" in output, "┈" not in output) == (has_pixels,) * 3
