"""All uses of Textual's private API, for purposes that have no public one."""

import json
import signal
import sys
from asyncio import get_running_loop
from contextlib import suppress
from select import select
from socket import socket
from threading import Lock, Thread
from typing import Any, override

from rich.text import Text
from textual._xterm_parser import XTermParser
from textual.app import App
from textual.driver import Driver
from textual.events import Resize
from textual.geometry import Size
from textual.messages import ExitApp

#: Seconds of silence after which a lone Esc is a key and not the start of an escape sequence.
_ESCAPE_TIMEOUT = 0.1
#: Enables the alternate screen, a hidden cursor, bracketed paste and mouse reports, and requests the
#: terminal's support for synchronized output.
_ENTER_APPLICATION_MODE = (
    "\x1b[?1049h\x1b[?25l\x1b[?2004h\x1b[?1000h\x1b[?1003h\x1b[?1015h\x1b[?1006h\x1b[?2026$p"
)
#: The number of bytes of the big-endian length that precedes each output of `SocketDriver`.
LENGTH_PREFIX_SIZE = 4


class TerminalApp(App[None]):
    """An application with raw access to its terminal, which crashes with a message and no traceback."""

    @property
    def has_notifications(self) -> bool:
        """Whether a notification is on the screen."""
        return len(self._notifications) > 0

    def post_terminal_input(self, text: str) -> None:
        """Post the key events for `text`, which was read from the terminal before the application started."""
        for message in XTermParser().feed(text):
            self.post_message(message)

    def write_to_terminal(self, text: str) -> None:
        """Write the escape sequences in `text` in order with Textual's own output."""
        if self._driver:
            self._driver.write(text)

    def format_crash_message(self, error: BaseException | None) -> str:
        """Return the message to print when the unhandled `error` ends the application."""
        raise NotImplementedError

    @override
    def _fatal_error(self) -> None:
        self.panic(Text(self.format_crash_message(sys.exception())))


class SocketDriver(Driver):
    """A driver whose terminal is at the other end of a socket, which a fork server can pass to a child.

    Input is JSON lines: `["stdin", keys]`, `["resize", width, height]`, or `["redraw"]` for a new, blank
    terminal. The end of input ends the application, even if the server was killed. Output is UTF-8 with a
    length prefix.
    """

    connection: socket

    def __init__(self, app: App[Any], **options: Any) -> None:
        super().__init__(app, **options)
        self._write_lock, self._parser = Lock(), XTermParser()

    @override
    def write(self, data: str) -> None:
        encoded = data.encode()
        with self._write_lock, suppress(OSError):  # the input thread detects a closed socket
            self.connection.sendall(len(encoded).to_bytes(LENGTH_PREFIX_SIZE) + encoded)

    @override
    def start_application_mode(self) -> None:
        if sys.platform != "win32":
            for signal_number in signal.SIGINT, signal.SIGTERM:
                get_running_loop().add_signal_handler(signal_number, self.send_message, ExitApp())
        self.write(_ENTER_APPLICATION_MODE)
        self._resize(*self._size or (80, 24))
        Thread(target=self._read_input, name="mulcon input", daemon=True).start()

    @override
    def disable_input(self) -> None:
        """Do nothing: the process exits with the application."""

    @override
    def stop_application_mode(self) -> None:
        """Do nothing: the page keeps the last frame behind its notice."""

    @override
    def open_url(self, url: str, new_tab: bool = True) -> None:
        """Do nothing: the default would open a browser on the server."""

    @override
    def deliver_binary(self, *arguments: Any, **options: Any) -> None:
        """Do nothing: the default would write a file outside the visitor's sandbox."""

    def _read_input(self) -> None:
        """Dispatch the requests on the socket until it closes, and then end the application."""
        pending = b""
        try:
            while True:
                if select([self.connection], [], [], _ESCAPE_TIMEOUT)[0]:
                    if not (data := self.connection.recv(4096)):
                        return
                    *lines, pending = (pending + data).split(b"\n")
                    for line in lines:
                        self._handle_request(json.loads(line))
                for message in self._parser.tick():
                    self.process_message(message)
        except OSError, RuntimeError:  # the socket or the event loop has closed
            pass
        finally:
            self._app.post_message(ExitApp())

    def _handle_request(self, request: object) -> None:
        """Convert one decoded input line, `request`, to Textual's messages."""
        match request:
            case ["stdin", str(keys)] if keys:  # the parser takes an empty string for the end of input
                for message in self._parser.feed(keys):
                    self.process_message(message)
            case ["resize", int(width), int(height)]:
                self._resize(width, height)
            case ["redraw"]:
                self.write(_ENTER_APPLICATION_MODE)
                self._app.call_later(self._app.refresh, layout=True)

    def _resize(self, width: int, height: int) -> None:
        """Set the terminal size to `width` by `height` cells, and post a Resize event."""
        self._size = size = Size(width, height)
        self.send_message(Resize(size, size))
