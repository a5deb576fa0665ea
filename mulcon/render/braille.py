"""The back end for terminal cells: braille dots, or punctuation in ASCII."""

import cmath
from collections.abc import Sequence
from enum import IntEnum
from string import ascii_lowercase
from typing import NamedTuple, override

import numpy as np
from rich.cells import cell_len

from mulcon.numerics.arrays import Complex, Indices, Mask, Real
from mulcon.render.axis import DOTS_PER_COLUMN, DOTS_PER_ROW
from mulcon.render.figure import Curve, Envelope, Region
from mulcon.render.painter import LineStyle, Painter, join_polylines, rasterize_envelope, rasterize_region
from mulcon.render.projection import Projection
from mulcon.render.raster import SOLID_SPACING, Dots, rasterize_circles, rasterize_polyline, thicken_line
from mulcon.render.screen import CellBuffer, ColorIndex, Screen, TextRun, get_series_color

BRAILLE_BLANK = 0x2800
#: The column and row of the dot for each bit of a braille pattern.
BRAILLE_DOTS = ((0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (0, 3), (1, 3))

#: The bit of each dot, by row and column.
_DOT_BITS = np.array([[1 << BRAILLE_DOTS.index((x, y)) for x in range(2)] for y in range(4)], dtype=np.uint8)
_PATTERNS = np.arange(256)
_HAS_UPPER_DOT, _HAS_LOWER_DOT = (_PATTERNS & int(half.sum()) > 0 for half in (_DOT_BITS[:2], _DOT_BITS[2:]))
_ASCII_CODE_POINTS = np.array([ord(glyph) for glyph in " '.:"])[_HAS_UPPER_DOT + 2 * _HAS_LOWER_DOT]
_ASCII_SERIES_GLYPHS = "*o#=%~&$"
#: The direction of a locus is measured over at most this many dots on each side of an arrowhead.
_MAX_CHORD_RADIUS = 3
_MIN_ROWS_FOR_MINOR_GRID = 16
_MIN_ROWS_FOR_THICK_CURVES = 6


class Layer(IntEnum):
    """The stacking order. A cell has one colour, so it shows only the dots of its top layer."""

    EMPTY = 0
    GUIDE = 1
    BAND = 2
    FAINT = 3
    CURVE = 4
    LABEL = 5
    SYMBOL = 6
    CURSOR = 7
    CRITICAL = 8


def get_symbol_layer(kind: str) -> Layer:
    """Return the layer of a symbol of `kind`."""
    return {"critical": Layer.CRITICAL, "cursor": Layer.CURSOR}.get(kind, Layer.SYMBOL)


#: The layer, the colour and the spacing in dots.
_LINE_STYLES: dict[LineStyle, tuple[Layer, int, float]] = {
    "unit_circle": (Layer.GUIDE, ColorIndex.GUIDE, 3),
    "band": (Layer.BAND, ColorIndex.BAND, SOLID_SPACING),
    "major_grid": (Layer.BAND, ColorIndex.BAND, 2),
    "minor_grid": (Layer.GUIDE, ColorIndex.GUIDE, 5),
    "faint": (Layer.FAINT, ColorIndex.FAINT, 2),
}


class PanelLabel(NamedTuple):
    """Text inside a panel, with the position of its centre in dots."""

    position: complex
    text: str
    color: int


def get_series_letter(series: int) -> str:
    """Return the letter that identifies `series` without colour."""
    return ascii_lowercase[series % len(ascii_lowercase)]


def get_ascii_series_glyph(series: int) -> str:
    """Return the character that draws the curves of `series` in ASCII."""
    return _ASCII_SERIES_GLYPHS[series % len(_ASCII_SERIES_GLYPHS)]


class BrailleCanvas(CellBuffer):
    """A cell buffer with layers, on which individual dots can be set."""

    def __init__(self, width: int, height: int, is_ascii: bool = False) -> None:
        super().__init__(width, height)
        self._is_ascii = is_ascii
        self.layers = np.zeros((height, width), dtype=np.uint8)
        self._patterns = np.zeros(height * width, dtype=np.uint8)

    def plot(self, dots: Dots, layer: Layer, color: int, ascii_glyph: str = "") -> None:
        """Set `dots` on `layer`. In ASCII, show `ascii_glyph` or else punctuation at the dots' height."""
        layers, level = self.layers.ravel(), int(layer)
        cells = dots.y // DOTS_PER_ROW * self.width + dots.x // DOTS_PER_COLUMN
        is_on_top = layers[cells] <= level
        cells, bits = cells[is_on_top], _DOT_BITS[dots.y % DOTS_PER_ROW, dots.x % DOTS_PER_COLUMN][is_on_top]
        self._patterns[cells[layers[cells] < level]] = 0
        np.bitwise_or.at(self._patterns, cells, bits)
        layers[cells], self.colors.ravel()[cells] = level, int(color)
        if not self._is_ascii:
            self.code_points.ravel()[cells] = BRAILLE_BLANK + self._patterns[cells].astype(np.uint32)
        else:
            self.code_points.ravel()[cells] = (
                ord(ascii_glyph) if ascii_glyph else _ASCII_CODE_POINTS[self._patterns[cells]]
            )

    def set_glyph(self, position: complex, glyph: str, layer: Layer, color: int) -> None:
        """Put `glyph` in the cell at the dot `position`, unless that is outside or above `layer`."""
        if (
            0 <= position.real < DOTS_PER_COLUMN * self.width
            and 0 <= position.imag < DOTS_PER_ROW * self.height
        ):
            cell = int(position.imag) // DOTS_PER_ROW, int(position.real) // DOTS_PER_COLUMN
            if int(self.layers[cell]) <= layer:
                self.code_points[cell], self.colors[cell], self.layers[cell] = ord(glyph), color, layer

    def find_cheapest_free_dot(self, dots: Dots, costs: Real) -> int | None:
        """Return the argmin of `costs` over those `dots` with no label or symbol in or beside their cell."""
        is_occupied = np.zeros((self.height, self.width + 2), dtype=bool)
        is_occupied[:, 1:-1] = self.layers > int(Layer.CURVE)
        is_blocked = is_occupied[:, :-2] | is_occupied[:, 1:-1] | is_occupied[:, 2:]
        costs = np.where(is_blocked[_to_cell_indices(dots)], np.inf, costs)
        index = int(costs.argmin())
        return index if costs[index] < np.inf else None


class BraillePainter(Painter):
    """Draws a panel on a new `canvas`, and records its `labels` so that pixels can show the same ones."""

    def __init__(self, projection: Projection, screen: Screen) -> None:
        super().__init__(projection)
        self._screen, self._size = screen, projection.size
        self.canvas = BrailleCanvas(
            self._size.width // DOTS_PER_COLUMN, self._size.height // DOTS_PER_ROW, screen.ascii
        )
        self.labels: list[PanelLabel] = []
        self.min_circle_gap = 10 if screen.ascii else 5
        self.shows_minor_grid = self.canvas.height >= _MIN_ROWS_FOR_MINOR_GRID
        self._curve_dots: dict[Curve, Dots] = {}

    @override
    def fill_discs(self, centres: Complex, radii: Real, label: str) -> None:
        """Write a note if a disc of `centres` and `radii` covers the panel, and so shows no outline."""
        distances = np.abs(self.projection.project_points(centres) - self._size.centre)
        if (radii * self.projection.x.dots_per_unit > distances + abs(self._size.centre)).any():
            text = "in band" if self.canvas.width < 44 else "all in the band"
            self.canvas.write(0, self.canvas.height - 1, TextRun(text, ColorIndex.BAND))
            self.canvas.layers[-1, : len(text)] = Layer.FAINT

    @override
    def fill_envelope(self, envelope: Envelope) -> None:
        mask = rasterize_envelope(envelope, self.projection)
        y, x = np.indices(mask.shape)
        self.canvas.plot(_to_dots(mask & ((x + y) % 2 == 0)), Layer.BAND, ColorIndex.FAINT, ":")

    @override
    def fill_region(self, region: Region, is_inner: bool) -> None:
        inside, boundary = rasterize_region(region, self.projection)
        pitch, color = 2 if is_inner else 4, get_series_color(region.series)
        y, x = np.indices(inside.shape)
        stipple = inside & (y % pitch == 1) & ((x + y // pitch * pitch // 2) % pitch == 0)
        if is_inner:  # on a lower layer than the outer boundary, with which it may share cells
            self.canvas.plot(_to_dots(stipple | boundary), Layer.BAND, color, ":")
        else:
            self.canvas.plot(_to_dots(stipple), Layer.GUIDE, color, ".")
            self.canvas.plot(_to_dots(boundary), Layer.CURVE, color, "*")

    @override
    def draw_rules(self, point: complex, style: LineStyle) -> None:
        position, canvas = self.projection.project_point(point), self.canvas
        if style == "reference":  # in dots, because a line character could be half a row off
            positions = np.arange(0, self._size.width, DOTS_PER_COLUMN) + complex(0, position.imag)
            canvas.plot(self._size.to_dots(positions), Layer.GUIDE, ColorIndex.MUTED, "-")
            return
        is_horizontal = np.arange(canvas.height)[:, None] == position.imag // DOTS_PER_ROW
        is_vertical = np.arange(canvas.width) == position.real // DOTS_PER_COLUMN
        glyph_indices = is_horizontal + 2 * is_vertical - 1
        cells = (glyph_indices >= 0) & (canvas.layers == int(Layer.EMPTY))
        canvas.code_points[cells] = np.array(list(map(ord, self._screen.glyphs.axes)))[glyph_indices[cells]]
        canvas.colors[cells] = int(ColorIndex.GUIDE)

    @override
    def draw_circles(self, centres: Complex, radii: Real, style: LineStyle) -> None:
        layer, color, spacing = _LINE_STYLES[style]
        centres, radii = self.projection.project_points(centres), radii * self.projection.x.dots_per_unit
        dots = rasterize_circles(centres, radii, self._size, spacing, self.projection.dot_aspect)
        self.canvas.plot(dots, layer, color)

    @override
    def draw_polylines(self, polylines: Sequence[Complex], style: LineStyle, label: str) -> None:
        layer, color, spacing = _LINE_STYLES[style]
        dots = rasterize_polyline(self.projection.project_points(join_polylines(polylines)), self._size)
        self.canvas.plot(dots.select(slice(None, None, int(spacing))), layer, color)

    @override
    def draw_curves(self, curves: Sequence[Curve], is_emphasized: bool) -> None:
        is_thick = is_emphasized and self.canvas.height >= _MIN_ROWS_FOR_THICK_CURVES
        is_single_series = len({curve.series for curve in curves}) == 1
        for curve in curves:
            self._curve_dots[curve] = rasterize_polyline(
                self.projection.project_points(curve.points), self._size
            )
        for curve, dots in reversed(self._curve_dots.items()):
            glyph = get_ascii_series_glyph(0 if is_single_series else curve.series)
            self.canvas.plot(
                thicken_line(dots) if is_thick else dots, Layer.CURVE, get_series_color(curve.series), glyph
            )

    @override
    def draw_arrows(self, curve: Curve) -> None:
        """Draw arrowheads where `curve` is nearly horizontal or vertical, since there are only four."""
        dots = self._curve_dots[curve]
        radius = min(_MAX_CHORD_RADIUS, len(dots.x) // 4)
        if not radius:
            return
        path = dots.x + 1j * dots.y
        chords, midpoints = path[2 * radius :] - path[: -2 * radius], dots.select(slice(radius, -radius))
        dx, dy = np.abs(chords.real), np.abs(chords.imag)
        # A short chord spans a tight loop, and a long one a jump between two visible parts.
        is_straight = (np.abs(np.maximum(dx, dy) - 2 * radius) <= 1) & (dx + dy > 1)
        slopes = np.where(is_straight, np.minimum(dx, dy), np.inf)
        fractions = np.arange(len(chords)) / len(chords)
        for target in (0.2, 0.6) if len(path) > 70 else (0.4,):
            index = self.canvas.find_cheapest_free_dot(midpoints, slopes + 25 * np.abs(fractions - target))
            if index is not None:
                glyph = self._screen.glyphs.arrows[round(-cmath.phase(chords[index]) / (np.pi / 2)) % 4]
                self.canvas.set_glyph(
                    path[index + radius], glyph, Layer.LABEL, get_series_color(curve.series)
                )

    @override
    def draw_symbols(self, points: Complex, kind: str, color: int, label: str = "") -> None:
        for position in self.projection.project_points(points).tolist():
            self.canvas.set_glyph(position, self._screen.glyphs.symbols[kind], get_symbol_layer(kind), color)

    @override
    def draw_label(self, candidates: Sequence[complex], text: str, color: int) -> None:
        canvas, text = self.canvas, self._screen.sanitize_label(text)
        width = cell_len(text)
        for position in candidates if text else ():
            y, x = int(position.imag // DOTS_PER_ROW), int(position.real // DOTS_PER_COLUMN) - width // 2
            is_inside = 0 <= x <= canvas.width - width and 0 <= y < canvas.height
            if is_inside and canvas.layers[y, max(x - 1, 0) : x + width + 1].max() < int(Layer.CURVE):
                canvas.write(x, y, TextRun(text, color))
                canvas.layers[y, x : x + width] = Layer.LABEL
                self.labels.append(PanelLabel(position, text, color))
                return

    @override
    def draw_series_letters(self) -> None:
        """Put up to three letters along each curve, in the cells that the fewest other curves cross."""
        visible = {curve: dots for curve, dots in self._curve_dots.items() if len(dots.x)}
        curve_counts = np.zeros(self.canvas.layers.shape)
        for dots in visible.values():
            curve_counts[_to_cell_indices(dots)] += 1
        for curve_number, (curve, dots) in enumerate(visible.items(), 1):
            length, stagger = len(dots.x), curve_number / (len(visible) + 1)
            letter_count, crowding = min(1 + length // 90, 3), curve_counts[_to_cell_indices(dots)]
            letter, color = get_series_letter(curve.series), get_series_color(curve.series)
            for letter_index in range(letter_count):
                offsets = np.abs(np.arange(length) * letter_count / length - letter_index - stagger)
                if (index := self.canvas.find_cheapest_free_dot(dots, crowding + 3 * offsets)) is not None:
                    position = complex(dots.x[index], dots.y[index])
                    self.canvas.set_glyph(position, letter, Layer.LABEL, color)
                    self.labels.append(PanelLabel(position, letter, color))


def _to_cell_indices(dots: Dots) -> tuple[Indices, Indices]:
    """Return the row and the column of the cell of each of `dots`."""
    return dots.y // DOTS_PER_ROW, dots.x // DOTS_PER_COLUMN


def _to_dots(mask: Mask) -> Dots:
    """Return the dots at which `mask` is true."""
    y, x = np.nonzero(mask)
    return Dots(x, y)
