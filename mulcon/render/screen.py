"""The terminal as an output device: its size, colours, glyphs and cell buffer.

All colours are mid-tones, so that one palette is legible on light and on dark backgrounds.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from rich.cells import cell_len, set_cell_size
from rich.style import Style
from rich.text import Text

from mulcon.render.result import Tone
from mulcon.render.serialization import UNPRINTABLE_PATTERN

_GREY, _RED, _GREEN, _AMBER, _BLUE = "#858585", "#e5484d", "#2f9e55", "#c27c0e", "#2f8fe8"
_SERIES_COLORS = (_BLUE, "#dd7418", _GREEN, "#c45ad0", "#12a0a8", "#a8900a", "#e0608c", "#8478f0")

TONE_STYLES: dict[Tone, Style] = {
    "plain": Style(),
    "heading": Style(bold=True),
    "good": Style(color=_GREEN),
    "bad": Style(color=_RED),
    "caution": Style(color=_AMBER),
    "quiet": Style(color=_GREY),
    "command": Style(color=_BLUE, bold=True),
    "narration": Style(italic=True),
}
BORDER_STYLE = Style(color="#6c7078")


class ColorIndex(IntEnum):
    """The role of a colour in a figure, as an index into a back end's palette."""

    PLAIN = 0
    TITLE = 1
    MUTED = 2
    GUIDE = 3
    BAND = 4
    CRITICAL = 5
    FAINT = 6
    FIRST_SERIES = 7


#: The terminal's palette, indexed by `ColorIndex`.
FIGURE_STYLES = (
    TONE_STYLES["plain"],
    TONE_STYLES["heading"],
    TONE_STYLES["quiet"],
    BORDER_STYLE,
    Style(color="#8f7a5c"),
    Style(color=_RED, bold=True),
    Style(color="#6482a6"),
    *(Style(color=color, bold=True) for color in _SERIES_COLORS),
)


def get_series_color(series: int | None) -> int:
    """Return the colour index of `series`, or the foreground's for None. Colours repeat after eight."""
    return ColorIndex.TITLE if series is None else ColorIndex.FIRST_SERIES + series % len(_SERIES_COLORS)


class Glyphs(NamedTuple):
    """The characters that figures and tables are drawn with."""

    #: Indexed by a bit mask of the directions in which lines leave a cell: right 1, up 2, left 4, down 8.
    borders: str
    #: Horizontal, vertical and crossing. They are lighter than borders.
    axes: str
    #: Right, up, left and down.
    arrows: str
    symbols: dict[str, str]
    band: str
    #: From light to dark.
    shades: str
    #: Lower than a row, so that adjacent bars do not merge.
    bar: str
    #: Precedes the width of a panel that has no ticks.
    width: str
    #: Left and right brackets: for a single row, then for the top, middle and bottom rows of a matrix.
    brackets: tuple[str, str, str, str]


_UNICODE_GLYPHS = Glyphs(
    borders=" ─│╰──╯┴│╭│├╮┬┤┼",
    axes="┈┊┼",
    arrows="►▲◄▼",
    symbols={"critical": "✚", "gain": "◆", "phase": "●", "pole": "×", "zero": "○", "cursor": "◉"},
    band="○",
    shades="░▒▓█",
    bar="▇",
    width="↔",
    brackets=("[]", "┌┐", "││", "└┘"),
)
_ASCII_GLYPHS = Glyphs(
    borders=" -|+--++|+|+++++",
    axes="-|+",
    arrows=">^<v",
    symbols={"critical": "X", "gain": "G", "phase": "P", "pole": "x", "zero": "o", "cursor": "@"},
    band=".:",
    shades=".:%#",
    bar="#",
    width="<>",
    brackets=("[]", "[]", "[]", "[]"),
)
_ASCII_TRANSLITERATION = str.maketrans(
    {"×": "x", "°": " deg", "±": "+/-", "→": "->", "✓": "ok", "✗": "X", "∞": "inf", "ω": "w", "≤": "<="}
    | {"≥": ">=", "·": "*", "−": "-", "–": "-", "—": "--", "…": "...", "′": "'", "’": "'", "∠": "<"}
    | {"←": "<", "↑": "^", "↓": "v"}
)


@dataclass(frozen=True)
class Screen:
    """The size in cells of an output area, and its capabilities."""

    width: int
    height: int
    ascii: bool = False
    #: The width and height of a cell in pixels, if the terminal can show images.
    cell_size: tuple[int, int] | None = None

    @property
    def glyphs(self) -> Glyphs:
        """The ASCII or Unicode glyph set."""
        return _ASCII_GLYPHS if self.ascii else _UNICODE_GLYPHS

    @property
    def dot_aspect(self) -> float:
        """The height of a braille dot divided by its width; 1 if the cell size is unknown."""
        return self.cell_size[1] / self.cell_size[0] / 2 if self.cell_size else 1.0

    def sanitize(self, text: str) -> str:
        """Return one line of untrusted `text` without control characters, and in ASCII if required."""
        text = UNPRINTABLE_PATTERN.sub(_get_control_picture, text)
        if self.ascii:
            return text.translate(_ASCII_TRANSLITERATION).encode("ascii", "replace").decode()
        return text

    def sanitize_label(self, text: str) -> str:
        """Return `text` sanitized for a `CellBuffer`, which cannot hold zero-width characters."""
        text = self.sanitize(text)
        return text if text.isascii() else "".join(filter(cell_len, unicodedata.normalize("NFC", text)))

    def truncate(self, text: str, width: int) -> str:
        """Return `text` cut to `width` cells, with an ellipsis if it was longer."""
        if cell_len(text) <= width:
            return text
        return set_cell_size(text, width - 1).rstrip() + ("~" if self.ascii else "…") if width > 0 else ""


def _get_control_picture(match: re.Match[str]) -> str:
    """Return a one-cell symbol for the character in `match`, so that a caret below it stays aligned."""
    code_point = ord(match[0])
    return chr(0x2400 + code_point) if code_point < 0x20 else "\ufffd"


class CellBox(NamedTuple):
    """A rectangle of cells, measured from the top left."""

    x: int
    y: int
    width: int
    height: int

    def contains(self, x: int, y: int) -> bool:
        """Return whether the cell (`x`, `y`) is inside."""
        return 0 <= x - self.x < self.width and 0 <= y - self.y < self.height


class TextRun(NamedTuple):
    """Text with one colour index."""

    text: str
    color: int = ColorIndex.PLAIN


def measure_runs(runs: Iterable[TextRun]) -> int:
    """Return the total width of `runs` in cells."""
    return sum(cell_len(run.text) for run in runs)


#: Occupies the second cell of a wide character.
_CONTINUATION = "\0"


class CellBuffer:
    """A mutable grid of cells, each with a code point and a colour index."""

    def __init__(self, width: int, height: int) -> None:
        self.width, self.height = width, height
        self.code_points = np.full((height, width), ord(" "), dtype="<u4")
        self.colors = np.zeros((height, width), dtype=np.uint8)

    def write(self, x: int, y: int, *runs: TextRun) -> None:
        """Write `runs` from the cell (`x`, `y`), and stop at the first that does not fit entirely."""
        for text, color in runs:
            if cell_len(text) != len(text):
                text = "".join(character + _CONTINUATION * (cell_len(character) - 1) for character in text)
            if not (0 <= x <= self.width - len(text) and 0 <= y < self.height):
                return
            self.code_points[y, x : x + len(text)] = np.frombuffer(text.encode("utf-32-le"), "<u4")
            self.colors[y, x : x + len(text)] = int(color)
            x += len(text)

    def paste(self, source: CellBuffer, x: int, y: int) -> None:
        """Copy `source` into this buffer, with its top left cell at (`x`, `y`)."""
        cells = np.s_[y : y + source.height, x : x + source.width]
        self.code_points[cells], self.colors[cells] = source.code_points, source.colors

    def to_lines(self) -> list[Text]:
        """Return the rows as styled text. Spaces extend the preceding span, which keeps spans few."""
        characters = self.code_points.tobytes().decode("utf-32-le")
        is_first_column = np.arange(self.code_points.size) % self.width == 0
        cells = np.flatnonzero(is_first_column | (self.code_points.ravel() != ord(" ")))
        colors = self.colors.ravel()[cells]
        is_span_start = is_first_column[cells] | (colors != np.roll(colors, 1))
        starts = cells[is_span_start].tolist()
        lines = [Text(no_wrap=True) for _ in range(self.height)]
        for start, end, color in zip(starts, [*starts[1:], len(characters)], colors[is_span_start].tolist()):
            lines[start // self.width].append(
                characters[start:end].replace(_CONTINUATION, ""), FIGURE_STYLES[color]
            )
        return lines
