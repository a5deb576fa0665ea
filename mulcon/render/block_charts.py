"""Heat maps, bar charts and histograms in block characters, drawn by plotext.

plotext's kernel aborts the process on a point that is non-finite or far outside its limits. Everything is
therefore laid out in whole cells first, and `_plot_rectangles`, its only caller, clips those to the panel.
"""

import math
import re
from collections.abc import Iterator
from threading import Lock
from typing import NamedTuple

import numpy as np
from rich.cells import cell_len

from mulcon.render.axis import (
    DOTS_PER_COLUMN,
    DOTS_PER_ROW,
    Axis,
    choose_x_ticks,
    choose_y_ticks,
    format_value_label,
)
from mulcon.render.figure import Bars, Chart, HeatMap, Histogram
from mulcon.render.projection import Projection, format_bar_labels
from mulcon.render.screen import CellBuffer, ColorIndex, Screen, TextRun, get_series_color

#: plotext has one global figure.
_PLOTEXT_LOCK = Lock()
#: A run of plotext's output: a colour number, which here is a colour index, and the characters in it.
_COLOR_RUN = re.compile(r"(?:\x1b\[38;5;(\d+)m)?(?:\x1b\[48;[\d;]+m)?([^\x1b]+)")
#: The fraction of a heat map's full scale at which each shade starts.
SHADE_THRESHOLDS = (0.05, 0.25, 0.5, 0.75)


class _Rectangle(NamedTuple):
    """Inclusive cell coordinates from the top left. They may be non-finite."""

    left: float
    right: float
    top: float
    bottom: float
    glyph: str
    color: int


class _ValueLabel(NamedTuple):
    x: int
    y: int
    text: str


type _Shapes = Iterator[_Rectangle | _ValueLabel]


def draw_block_chart(chart: Chart, projection: Projection, screen: Screen) -> CellBuffer:
    """Return the cells of the content of `chart`. Every value is also printed, so none depends on colour."""
    buffer = CellBuffer(projection.x.size // DOTS_PER_COLUMN, projection.y.size // DOTS_PER_ROW)
    shapes: list[_Rectangle | _ValueLabel] = []
    match chart.content:
        case HeatMap():
            shapes += _iter_heat_map_shapes(chart.content, projection, screen)
        case Bars():
            shapes += _iter_bar_shapes(chart.content, projection, screen, buffer.width)
        case Histogram():
            shapes += _iter_histogram_shapes(chart.content, projection, screen, buffer.height)
    if chart.threshold is not None:
        column = _project_to_column(projection.x, chart.threshold)
        shapes.append(
            _Rectangle(column, column, 0, buffer.height, screen.glyphs.axes[1], ColorIndex.CRITICAL)
        )
    _plot_rectangles(buffer, [shape for shape in shapes if isinstance(shape, _Rectangle)])
    # Labels may contain wide characters, which plotext would misplace.
    for x, y, text in (shape for shape in shapes if isinstance(shape, _ValueLabel)):
        buffer.write(x, y, TextRun(text, ColorIndex.TITLE))
    return buffer


def format_heat_map_entry(value: float, full_scale: float, digits: int = 3) -> str:
    """Format `value` with `digits` digits, or as 0 if it is round-off: below a millionth of `full_scale`."""
    return format_value_label(0.0 if abs(value) < full_scale / 10**6 else value, digits)


def _plot_rectangles(buffer: CellBuffer, rectangles: list[_Rectangle]) -> None:
    """Clip `rectangles` to `buffer`, and draw them on it with plotext."""
    import plotext  # takes 0.2 s

    with _PLOTEXT_LOCK:
        plotext.terminal.limit(False, False)
        figure = plotext.figure
        figure.clear()
        figure.plot_size(buffer.width, buffer.height)
        figure.axes(False)
        for axis, size in ("x", buffer.width), ("y", buffer.height):
            figure.ruler(axis).lim(0, size).alignment(lim="edge").ticks([])
        for left, right, top, bottom, glyph, color in rectangles:
            x_range, y_range = (
                _clip_cell_range(left, right, buffer.width),
                _clip_cell_range(top, bottom, buffer.height),
            )
            if x_range and y_range:
                marker = plotext.marker(glyph, plotext.pixel(foreground=int(color)))
                figure.draw(figure.rectangle(x_range, [buffer.height - y for y in y_range], marker=marker))
        rows = figure.build().string().splitlines()
        figure.clear()
    for y, row in enumerate(rows):
        runs = _COLOR_RUN.findall(row.replace("\x1b[0m", ""))
        buffer.write(0, y, *(TextRun(text, int(color or 0)) for color, text in runs))


def _clip_cell_range(first: float, last: float, size: int) -> list[float]:
    """Return the centres of cells `first` and `last`, clipped to `size` cells; [] if invisible or NaN."""
    if not (first <= last and last >= 0 and first < size):
        return []
    return [int(max(first, 0)) + 0.5, int(min(last, size - 1)) + 0.5]


def _project_to_column(axis: Axis, value: float) -> float:
    """Return the index of the column of `value` on `axis`, as a float because it may be non-finite."""
    return float(np.floor(axis.project(value) / DOTS_PER_COLUMN))


def _iter_heat_map_shapes(heat_map: HeatMap, projection: Projection, screen: Screen) -> _Shapes:
    """Yield a shaded rectangle and a label for each entry of `heat_map`."""
    width = round(projection.x.dots_per_unit / DOTS_PER_COLUMN)
    height = round(projection.y.dots_per_unit / DOTS_PER_ROW)
    x_ticks, y_ticks = choose_x_ticks(projection.x), choose_y_ticks(projection.y)
    for (row, column), value in np.ndenumerate(heat_map.values):
        left, top = column * width, row * height
        if shade := sum(abs(value) >= threshold * heat_map.full_scale for threshold in SHADE_THRESHOLDS):
            glyph, color = screen.glyphs.shades[shade - 1], get_series_color(1 if value < 0 else 0)
            yield _Rectangle(left, left + width - 2, top, top + height - 1, glyph, color)
        texts = (format_heat_map_entry(float(value), heat_map.full_scale, digits) for digits in (4, 3, 2, 1))
        text = next((text for text in map(screen.sanitize_label, texts) if len(text) < width), "#")
        text = f" {text} " if len(text) + 4 < width else text
        yield _ValueLabel(max(x_ticks[column].cell - len(text) // 2, left), y_ticks[row].cell, text)


def _iter_bar_shapes(bars: Bars, projection: Projection, screen: Screen, width: int) -> _Shapes:
    """Yield each of `bars`, and its label at the right end of `width` cells, where nothing covers it."""
    labels = format_bar_labels(bars, screen)
    last_column = width - max(map(cell_len, labels), default=0) - 2
    zero_column = _project_to_column(projection.x, 0)
    colors = map(get_series_color, bars.series or (0,) * len(labels))
    for (row, _), value, label, color in zip(
        choose_y_ticks(projection.y), bars.values.tolist(), labels, colors
    ):
        if value and not math.isnan(value):
            end = min(max(_project_to_column(projection.x, value), 0), last_column)
            yield _Rectangle(min(zero_column, end), max(zero_column, end), row, row, screen.glyphs.bar, color)
            if math.isinf(value):
                yield _Rectangle(end, end, row, row, screen.glyphs.arrows[0 if value > 0 else 2], color)
        yield _ValueLabel(width - cell_len(label), row, label)


def _iter_histogram_shapes(
    histogram: Histogram, projection: Projection, screen: Screen, height: int
) -> _Shapes:
    """Yield a bar and its count for each non-empty bin of `histogram`, in a panel of `height` rows."""
    edges = [_project_to_column(projection.x, edge) for edge in histogram.edges.tolist()]
    for left, right, count in zip(edges, edges[1:], histogram.counts.tolist()):
        if count and math.isfinite(left + right):
            top = min(round(projection.y.project(count) / DOTS_PER_ROW), height - 1)
            first = left + 1 if right - left > 1 else left  # the cell on an edge separates the bars
            yield _Rectangle(
                first, max(right - 1, first), top, height, screen.glyphs.shades[-1], get_series_color(0)
            )
            if len(text := f"{count:.0f}") < right - left:
                yield _ValueLabel(int(left + right - len(text) + 1) // 2, top - 1, text)
