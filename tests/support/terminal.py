"""The real executable in a pseudo-terminal, with an emulator for its screen."""

import fcntl
import os
import pty
import select
import struct
import subprocess
import sys
import termios
import time

import pyte

ENTER, UP, LEFT, RIGHT, SHIFT_RIGHT = "\r", "\x1b[A", "\x1b[D", "\x1b[C", "\x1b[1;2C"
F3, CTRL_Q = "\x1bOR", "\x11"


class Terminal:
    """Runs `mulcon` with `arguments` and extra `environment` variables, on a terminal of `size`."""

    def __init__(self, *arguments, size=(120, 40), **environment):
        self.screen = pyte.Screen(*size)
        self._stream = pyte.ByteStream(self.screen)
        self._master, slave = pty.openpty()
        fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("HHHH", size[1], size[0], 0, 0))
        inherited = {
            key: value for key, value in os.environ.items() if key not in ("COLUMNS", "LINES", "NO_COLOR")
        }
        self.process = subprocess.Popen(
            [sys.executable, "-m", "mulcon", *arguments],
            stdin=slave,
            stdout=slave,
            stderr=slave,
            start_new_session=True,
            env={
                **inherited,
                "TERM": "xterm-256color",
                "COLORTERM": "truecolor",
                "PYTHONUTF8": "1",
                **environment,
            },
        )
        os.close(slave)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._master)

    @property
    def text(self):
        rows = (self.screen.buffer[y] for y in range(self.screen.lines))
        return "\n".join("".join(row[x].data for x in range(self.screen.columns)) for row in rows)

    def send(self, keys):
        os.write(self._master, keys.encode())

    def receive(self, timeout):
        """Return the output that arrives within `timeout` seconds, without feeding it to the screen."""
        try:
            return (
                os.read(self._master, 1 << 16) if select.select([self._master], [], [], timeout)[0] else b""
            )
        except OSError:  # the program has ended
            return b""

    def feed(self, output):
        self._stream.feed(output)

    def wait_for(self, text, timeout=180):
        """Process output until `text` is on the screen."""
        deadline = time.monotonic() + timeout
        while text not in self.text:
            assert time.monotonic() < deadline, f"{text!r} never appeared in\n{self.text}"
            self.feed(self.receive(1))  # rendering `text` is slow, so wait for output
            while output := self.receive(0.02):
                self.feed(output)

    def wait_for_exit(self, timeout=180):
        """Process output until the program exits, and return its status."""
        deadline = time.monotonic() + timeout
        while self.process.poll() is None:
            assert time.monotonic() < deadline, f"it never ended:\n{self.text}"
            self.feed(self.receive(0.05))
        return self.process.returncode
