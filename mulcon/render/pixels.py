"""The back end for pixels: antialiased curves and shaded bands on a transparent background."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, override

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mulcon.numerics.arrays import Array, Complex, Indices, Mask, Real
from mulcon.render.axis import DOTS_PER_COLUMN, DOTS_PER_ROW, choose_x_ticks, choose_y_ticks
from mulcon.render.braille import get_symbol_layer
from mulcon.render.detection import RgbColor
from mulcon.render.drawing import PixelPanel
from mulcon.render.figure import Curve, Envelope, Region, has_loci
from mulcon.render.painter import (
    ARROWHEAD,
    LINE_BREAK,
    LineStyle,
    Painter,
    join_polylines,
    locate_arrowheads,
    paint_panel,
    rasterize_envelope,
    rasterize_region,
)
from mulcon.render.projection import Projection
from mulcon.render.raster import RasterSize, sample_circles, sample_polyline
from mulcon.render.screen import FIGURE_STYLES, ColorIndex, get_series_color

#: Sizes in this module are in points, of which a cell is this many high.
_POINTS_PER_ROW = 18
_CURVE_WIDTH, _HAIRLINE_WIDTH = 1.9, 1.0
_FILL_OPACITY = 0.2


class _Pen(NamedTuple):
    color: int
    width: float = _HAIRLINE_WIDTH
    opacity: float = 1
    #: Half the period of the dash pattern; 0 for a solid line.
    dash: float = 0


_PENS: dict[LineStyle, _Pen] = {
    "axis": _Pen(ColorIndex.GUIDE, opacity=0.85),
    "reference": _Pen(ColorIndex.MUTED, opacity=0.85, dash=4),
    "unit_circle": _Pen(ColorIndex.MUTED, dash=4),
    "band": _Pen(ColorIndex.BAND, opacity=0.8),
    "major_grid": _Pen(ColorIndex.BAND, opacity=0.9),
    "minor_grid": _Pen(ColorIndex.GUIDE, opacity=0.7, dash=3),
    "faint": _Pen(ColorIndex.FAINT, opacity=0.8),
}
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 25))
_DIAMOND = np.array([1, 1j, -1, -1j, 1])
#: Nested outlines, which together fill the arrowhead.
_FILLED_ARROWHEAD = np.concatenate([size * ARROWHEAD for size in (6.5, 5, 3.5, 2, 0.7)])
#: The polyline and the pen width for each kind of symbol.
_SYMBOLS = {
    "critical": (5.5 * np.array([-1, 1, LINE_BREAK, -1j, 1j]), 2.2),
    "gain": (np.concatenate([3.6 * _DIAMOND, 1.8 * _DIAMOND, [0]]), 1.8),
    "phase": (np.zeros(1, dtype=complex), 7.0),
    "pole": (4 * np.array([-1 - 1j, 1 + 1j, LINE_BREAK, -1 + 1j, 1 - 1j]), 1.7),
    "zero": (4.5 * _CIRCLE, 1.5),
    "cursor": (np.append(5.5 * _CIRCLE, [LINE_BREAK, 0]), 2.0),
}


@np.errstate(all="ignore")
def render_panel_image(source: PixelPanel, cell_size: tuple[int, int], foreground: RgbColor) -> Image.Image:
    """Return the RGBA image that fills the box of `source`, for cells of `cell_size` pixels."""
    painter = PixelPainter(source, cell_size, foreground)
    paint_panel(painter, source.panel, source.cursor)
    return painter.finish_image()


class _Bitmap:
    """An RGBA raster with premultiplied alpha. Positions are in pixels."""

    def __init__(self, size: RasterSize, pixels_per_point: float, foreground: RgbColor) -> None:
        self.size, self.pixels_per_point, self._foreground = size, pixels_per_point, foreground
        self._pixels = np.zeros((size.height * size.width, 4), dtype=np.uint8)
        self._coverage = np.zeros(size.height * size.width, dtype=np.float32)

    def to_image(self) -> Image.Image:
        """Return a copy of the raster with straight alpha."""
        return Image.frombytes("RGBa", self.size, self._pixels.tobytes()).convert("RGBA")

    def draw_polyline(self, positions: Complex, pen: _Pen) -> None:
        """Draw the line through `positions` with `pen`. A non-finite position breaks it."""
        self.draw_samples(sample_polyline(positions, self.size), pen)

    def draw_samples(self, samples: Complex, pen: _Pen) -> None:
        """Draw an antialiased disc of the width of `pen` at each of `samples`."""
        if pen.dash:
            arc_lengths = np.minimum(np.abs(np.diff(samples, prepend=samples[:1])), 2).cumsum()
            samples = samples[arc_lengths / (pen.dash * self.pixels_per_point) % 2 < 0.8]
        if pen.width <= _HAIRLINE_WIDTH:  # a thin line needs midpoints too, or its weight would ripple
            steps = np.diff(samples)
            samples = np.append(samples, (samples[:-1] + steps / 2)[np.abs(steps) < 2])
        radius = max(pen.width * self.pixels_per_point, 1) / 2 + 0.5
        offsets = np.arange(int(2 * radius) + 1)
        x, y = (np.ceil(centre - radius - 0.5)[:, None] + offsets for centre in (samples.real, samples.imag))
        dx2, dy2 = (x + 0.5 - samples.real[:, None]) ** 2, (y + 0.5 - samples.imag[:, None]) ** 2
        dx2[(x < 0) | (x >= self.size.width)] = dy2[(y < 0) | (y >= self.size.height)] = np.inf
        depths = radius - np.sqrt(dx2[:, None] + dy2[:, :, None], dtype=np.float32)
        is_covered = depths > 0
        indices = (x[:, None] + self.size.width * y[:, :, None])[is_covered].astype(np.intp)
        np.maximum.at(self._coverage, indices, depths[is_covered].astype(np.float32))
        self.blend(indices, pen.color, pen.opacity * np.minimum(self._coverage[indices], 1))
        self._coverage[indices] = 0

    def fill(self, mask: Mask, color: int) -> None:
        """Overwrite the pixels in `mask` with a tint of `color`, twice as strong where they were painted."""
        packed = self._pixels.view(np.uint32)[:, 0]
        is_inside = mask.ravel()
        is_overlap = is_inside & (packed != 0)
        for selection, opacity in (is_inside, _FILL_OPACITY), (is_overlap, 2 * _FILL_OPACITY):
            packed[selection] = (opacity * self._get_rgba(color)).round().astype(np.uint8).view(np.uint32)[0]

    def draw_text(self, centre: complex, text: str, color: int) -> None:
        """Write `text` around `centre`, on a cleared outline."""
        coverage, outline = _rasterize_text(text, round(13 * self.pixels_per_point))
        (height, width), (rows, columns) = outline.shape, np.nonzero(outline)
        y = rows + int(np.clip(centre.imag - height / 2, 0, max(self.size.height - height, 0)))
        x = columns + int(np.clip(centre.real - width / 2, 0, max(self.size.width - width, 0)))
        is_inside = self.size.contains(x + 1j * y)
        indices = (y * self.size.width + x)[is_inside]
        self._pixels[indices] = 0
        self.blend(indices, color, coverage[rows, columns][is_inside] / 255)

    def blend(self, indices: Indices, color: int, opacities: Array) -> None:
        """Composite `color` with `opacities` over the pixels at the flat `indices`."""
        background = self._pixels[indices].astype(np.float32)
        self._pixels[indices] = background + opacities[:, None] * (self._get_rgba(color) - background) + 0.5

    def _get_rgba(self, color: int) -> Array:
        """Return the opaque RGBA value, from 0 to 255, of the colour index `color`."""
        rich_color = FIGURE_STYLES[color].color
        return np.array(
            [*(rich_color.get_truecolor() if rich_color else self._foreground), 255], dtype=np.float32
        )


@lru_cache(maxsize=128)
def _rasterize_text(text: str, font_size: int) -> tuple[Array, Array]:
    """Return the 8-bit coverage of `text` at `font_size` pixels, and that of its thickened outline."""
    font, text = ImageFont.load_default(font_size), text.replace("−", "-")
    left, top, right, bottom = map(int, font.getbbox(text, stroke_width=3))
    masks = [Image.new("L", (right - left, bottom - top)) for _ in range(2)]
    for mask, stroke_width in zip(masks, (0, 3)):
        ImageDraw.Draw(mask).text((-left, -top), text, 255, font, stroke_width=stroke_width)
    return np.asarray(masks[0]), np.asarray(masks[1])


class PixelPainter(Painter):
    """Draws a panel on a bitmap. It reuses the braille back end's labels, so that both modes match."""

    def __init__(self, source: PixelPanel, cell_size: tuple[int, int], foreground: RgbColor) -> None:
        super().__init__(source.projection)
        size = RasterSize(source.box.width * cell_size[0], source.box.height * cell_size[1])
        self._source, self._cell_size = source, cell_size
        self._bitmap = _Bitmap(size, cell_size[1] / _POINTS_PER_ROW, foreground)
        x, y = source.projection
        self._to_pixels = Projection(x._replace(size=size.width), y._replace(size=size.height))
        self._symbols: list[tuple[str, complex, int]] = []

    def finish_image(self) -> Image.Image:
        """Draw the labels and then the symbols over everything else, and return the image."""
        bitmap, (cell_width, cell_height) = self._bitmap, self._cell_size
        for position, text, color in self._source.labels:
            x, y = (position.real + 0.5) / DOTS_PER_COLUMN, (position.imag + 0.5) / DOTS_PER_ROW
            bitmap.draw_text(complex(x * cell_width, y * cell_height), text, color)
        for kind, position, color in sorted(self._symbols, key=lambda symbol: get_symbol_layer(symbol[0])):
            shape, width = _SYMBOLS[kind]
            bitmap.draw_polyline(position + bitmap.pixels_per_point * shape, _Pen(color, width))
        return bitmap.to_image()

    @override
    def fill_discs(self, centres: Complex, radii: Real, label: str) -> None:
        """Shade the union of the discs with `centres` and `radii`, by counting chords in each row."""
        centres, radii = self._to_pixels.project_points(centres), radii * self._to_pixels.x.dots_per_unit
        width, height = self._bitmap.size
        dy = np.arange(height)[:, None] + 0.5 - centres.imag
        rows, discs = np.nonzero(np.abs(dy) < radii)
        half_chords = np.sqrt(radii[discs] ** 2 - dy[rows, discs] ** 2)
        increments = np.zeros((height, width + 1), dtype=np.int16)
        for side in -1, 1:
            ends = (
                np.nan_to_num(centres.real[discs] + side * half_chords + 0.5).clip(0, width).astype(np.intp)
            )
            np.add.at(increments.ravel(), rows * (width + 1) + ends, np.int16(-side))
        self._bitmap.fill(increments[:, :-1].cumsum(axis=1, dtype=np.int16) > 0, ColorIndex.BAND)

    @override
    def fill_envelope(self, envelope: Envelope) -> None:
        self._bitmap.fill(rasterize_envelope(envelope, self._to_pixels), ColorIndex.FAINT)

    @override
    def fill_region(self, region: Region, is_inner: bool) -> None:
        inside, boundary = rasterize_region(region, self._to_pixels)
        color, (rows, columns) = get_series_color(region.series), np.nonzero(boundary)
        self._bitmap.fill(inside, color)
        self._bitmap.draw_samples(columns + 0.5 + 1j * (rows + 0.5), _Pen(color, 1.4))

    @override
    def draw_grid(self) -> None:
        """Draw a grid, or short ticks beside loci. The frame's ticks are only accurate to half a cell."""
        bitmap, (width, height) = self._bitmap, self._bitmap.size
        all_ticks = choose_x_ticks(self.projection.x), choose_y_ticks(self.projection.y)
        x, y = (
            np.floor(axis.project(np.array([float(tick.label) for tick in ticks]))) + 0.5
            for axis, ticks in zip(self._to_pixels, all_ticks)
        )
        if has_loci(self._source.panel):
            length = 4 * bitmap.pixels_per_point
            x_ticks = x[:, None] + [1j * height, 1j * (height - length), LINE_BREAK]
            y_ticks = 1j * y[:, None] + [0, length, LINE_BREAK]
            bitmap.draw_polyline(np.append(x_ticks, y_ticks), _Pen(ColorIndex.GUIDE))
        else:
            columns, rows = (
                x[(x >= 0) & (x < width)].astype(np.intp),
                y[(y >= 0) & (y < height)].astype(np.intp),
            )
            indices = np.append(
                columns + width * np.arange(height)[:, None], width * rows + np.arange(width)[:, None]
            )
            bitmap.blend(indices, ColorIndex.GUIDE, np.full(len(indices), _FILL_OPACITY))

    @override
    def draw_rules(self, point: complex, style: LineStyle) -> None:
        position, (width, height) = self._to_pixels.project_point(point), self._bitmap.size
        x, y = np.floor([position.real, position.imag]) + 0.5  # through pixel centres, to stay sharp
        ends = [complex(0, y), complex(width, y), LINE_BREAK, complex(x, 0), complex(x, height)]
        self._bitmap.draw_polyline(np.array(ends), _PENS[style])

    @override
    def draw_circles(self, centres: Complex, radii: Real, style: LineStyle) -> None:
        centres, radii = self._to_pixels.project_points(centres), radii * self._to_pixels.x.dots_per_unit
        self._bitmap.draw_samples(sample_circles(centres, radii, self._bitmap.size), _PENS[style])

    @override
    def draw_polylines(self, polylines: Sequence[Complex], style: LineStyle, label: str) -> None:
        self._bitmap.draw_polyline(self._to_pixels.project_points(join_polylines(polylines)), _PENS[style])

    @override
    def draw_curves(self, curves: Sequence[Curve], is_emphasized: bool) -> None:
        for curve in reversed(curves):
            pen = _Pen(get_series_color(curve.series), _CURVE_WIDTH)
            self._bitmap.draw_polyline(self._to_pixels.project_points(curve.points), pen)

    @override
    def draw_arrows(self, curve: Curve) -> None:
        for position, direction in locate_arrowheads(curve, self._to_pixels):
            outline = position + self._bitmap.pixels_per_point * direction * _FILLED_ARROWHEAD
            self._bitmap.draw_polyline(outline, _Pen(get_series_color(curve.series), 1.2))

    @override
    def draw_symbols(self, points: Complex, kind: str, color: int, label: str = "") -> None:
        positions = self._to_pixels.project_points(points)
        self._symbols += [
            (kind, position, color) for position in positions[self._bitmap.size.contains(positions)]
        ]

    @override
    def draw_label(self, candidates: Sequence[complex], text: str, color: int) -> None:
        """Do nothing: `finish_image` writes the labels where the braille back end has placed them."""
