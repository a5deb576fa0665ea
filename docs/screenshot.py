"""Photographs the application in a real terminal, for the README: `python -m docs.screenshot`.

It needs Linux with Xvfb, xdotool, kitty and the DejaVu fonts. In Debian those are
`xvfb xdotool kitty libgl1-mesa-dri fonts-dejavu-core`.
To see sixels, add `xterm` and pass `--terminal xterm`.
"""

import os
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from contextlib import contextmanager
from pathlib import Path

from PIL import ImageGrab

COLUMNS, ROWS = 124, 36
TERMINALS = {
    "kitty": "kitty --config NONE -o font_size=13 -o remember_window_size=no -o cursor_blink_interval=0 "
    "-o initial_window_width={columns}c -o initial_window_height={rows}c",
    "xterm": "xterm -tn xterm-256color -ti vt340 -xrm *numColorRegisters:256 "
    "-fa monospace -fs 12 -geometry {columns}x{rows} -e",
}


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


class Window:
    """A terminal on a display of its own."""

    def __init__(self, environment):
        self._environment = environment
        self._id = self.xdotool("search", "--sync", "--onlyvisible", "--class", "kitty|xterm").split()[0]
        self.xdotool("windowfocus", "--sync", self._id)

    def xdotool(self, *words):
        return subprocess.check_output(["xdotool", *words], env=self._environment, text=True, timeout=120)

    def photograph(self, stillness=3):
        """The window, once it has shown something and then stayed the same for so many seconds."""
        geometry = dict(
            line.split("=") for line in self.xdotool("getwindowgeometry", "--shell", self._id).split()
        )
        x, y, width, height = (int(geometry[name]) for name in ("X", "Y", "WIDTH", "HEIGHT"))
        recent = []
        for _ in range(120):
            image = ImageGrab.grab((x, y, x + width, y + height), xdisplay=self._environment["DISPLAY"])
            recent = [*recent[1 - 2 * stillness :], image.tobytes()]
            # The command line's cursor blinks, so a still screen has two looks.
            if len(recent) == 2 * stillness and len(set(recent)) <= 2 and not image.getcolors(8):
                return image
            time.sleep(0.5)
        raise TimeoutError("the screen never came to rest")


@contextmanager
def window(terminal, command, columns=COLUMNS, rows=ROWS):
    server = ["Xvfb", "-displayfd", "1", "-screen", "0", "2000x1300x24", "-nolisten", "tcp"]
    with (
        tempfile.TemporaryDirectory() as state,
        running(server, stdout=subprocess.PIPE, text=True) as display,
    ):
        environment = {name: value for name, value in os.environ.items() if name not in ("NO_COLOR", "TMUX")}
        environment |= {"DISPLAY": f":{display.stdout.readline().strip()}", "XDG_STATE_HOME": state}
        environment |= {"LANG": "C.UTF-8", "COLORTERM": "truecolor"}
        with running(
            [*TERMINALS[terminal].format(columns=columns, rows=rows).split(), *command], env=environment
        ):
            yield Window(environment)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--terminal", choices=TERMINALS, default="kitty")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("screen.png"))
    options = parser.parse_args()
    with window(options.terminal, [sys.executable, "-m", "mulcon", "wood-berry"]) as shown:
        shown.photograph()
        shown.xdotool("type", "col 2 *= -1; tune gm 3 4; nel")
        shown.xdotool("key", "Return")
        shown.photograph()
        shown.xdotool("key", "F3", "shift+Right", "shift+Right", "shift+Right")
        shown.photograph().save(options.output, optimize=True)
