"""The mapping from a panel's data to its dots, and the zoom and pan that modify it."""

import math
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from mulcon.numerics.arrays import Complex
from mulcon.render.axis import (
    DOTS_PER_COLUMN,
    DOTS_PER_ROW,
    Axis,
    Scale,
    compute_min_row_gap,
    compute_range,
    format_value_label,
    iter_round_steps,
)
from mulcon.render.figure import Bars, Chart, HeatMap, Histogram, Panel, Plane, Window
from mulcon.render.raster import RasterSize
from mulcon.render.screen import Screen

#: The maximum width in cells of the name of a bar or of a heat map's row.
_MAX_NAME_WIDTH = 22
#: Dots above and below a chart's window, so that a curve along its edge is visible.
_CHART_MARGIN = 1.5
#: Dots by which zero is kept off the boundary between two dots, so that round-off cannot move it across.
_ZERO_OFFSET = 1e-6
_MIN_VIEW_SIZE, _MAX_VIEW_SIZE = 1e-6, 1e4


@dataclass(frozen=True)
class View:
    """Zoom, pan, the enlarged panel and the cursor. All panels share one, so an array keeps one scale."""

    #: The bottom left corner and the side of the visible square, as fractions of the initial window.
    left: float = 0.0
    bottom: float = 0.0
    size: float = 1.0
    #: The index of a panel to show alone.
    enlarged_index: int | None = None
    #: A frequency, time or gain that is marked on every curve and read out in every panel.
    cursor: float | None = None

    def zoom(self, factor: float, anchor: tuple[float, float] = (0.5, 0.5)) -> View:
        """Return this view magnified by `factor` about `anchor`, in panel fractions from the bottom left."""
        size = min(max(self.size / factor, _MIN_VIEW_SIZE), _MAX_VIEW_SIZE)
        dx, dy = (fraction * (self.size - size) for fraction in anchor)
        return replace(self, left=self.left + dx, bottom=self.bottom + dy, size=size)

    def pan(self, dx: float, dy: float) -> View:
        """Return this view moved right by `dx` and up by `dy`, in panel fractions."""
        return replace(self, left=self.left + dx * self.size, bottom=self.bottom + dy * self.size)


DEFAULT_VIEW = View()


class Projection(NamedTuple):
    """The axes of a panel. Positions count from the top left, so `y` is usually decreasing."""

    x: Axis
    y: Axis

    @property
    def size(self) -> RasterSize:
        """The width and the height of the panel's raster."""
        return RasterSize(self.x.size, self.y.size)

    @property
    def dot_aspect(self) -> float:
        """The height of a dot divided by its width, for a plane."""
        return abs(self.x.dots_per_unit / self.y.dots_per_unit)

    def project_points(self, points: Complex) -> Complex:
        """Return the positions of the data `points`."""
        positions = np.empty(len(points), dtype=complex)
        positions.real, positions.imag = self.x.project(points.real), self.y.project(points.imag)
        return positions

    def project_point(self, point: complex) -> complex:
        """Return the position of the data `point`."""
        return complex(self.x.project(point.real), self.y.project(point.imag))

    def unproject(self, position: complex) -> complex:
        """Return the data point at `position`."""
        return complex(self.x.unproject(position.real), self.y.unproject(position.imag))


def build_projection(panel: Panel, width: int, height: int, view: View, screen: Screen) -> Projection:
    """Return the projection of `panel`, as seen in `view`, onto the dots of `width` by `height` cells."""
    size = RasterSize(DOTS_PER_COLUMN * width, DOTS_PER_ROW * height)
    if isinstance(panel, Plane):
        x, y = _build_plane_axes(compute_plane_window(panel), size, screen.dot_aspect)
    elif panel.content:
        return _build_content_projection(panel, width, height, screen)
    else:
        x = _build_padded_axis(panel.window[:2], panel.x_scale, size.width, margin=0.5)
        y = _align_to_rows(_build_padded_axis(panel.window[2:], panel.y_scale, size.height, _CHART_MARGIN))
    return Projection(x.zoom(view.left, view.size), y.zoom(view.bottom, view.size).reverse())


def compute_plane_window(plane: Plane) -> Window:
    """Return the window of `plane`, made finite and non-empty, and extended to its critical points."""
    points = [marker.point for marker in plane.markers if marker.kind == "critical"]
    left, right = compute_range([*plane.window[:2], *(point.real for point in points)])
    y_values = [*plane.window[2:], *(point.imag for point in points)]
    return Window(left, right, *compute_range(y_values, default_width=right - left))


def format_bar_labels(bars: Bars, screen: Screen) -> list[str]:
    """Return the label beside each of `bars`, sanitized and truncated for `screen`."""
    texts = bars.texts or [format_value_label(value) for value in bars.values.tolist()]
    return [screen.truncate(screen.sanitize_label(text), _MAX_NAME_WIDTH) for text in texts]


def _build_plane_axes(window: Window, size: RasterSize, dot_aspect: float) -> tuple[Axis, Axis]:
    """Return axes of `size` dots with equal scales that contain `window`."""
    left, right, bottom, top = window
    min_unit = max((right - left) / size.width, (top - bottom) / size.height / dot_aspect)
    # Centring the origin in a cell shifts the window by up to one cell, but usually by less.
    max_unit = max(
        (right - left) / max(size.width - DOTS_PER_COLUMN - 0.1, 1),
        (top - bottom) / max(size.height - DOTS_PER_ROW - 0.1, 1) / dot_aspect,
    )
    for fraction in 0.25, 0.5, 0.75, 1:
        unit = min_unit + fraction * (max_unit - min_unit)
        x = _build_centred_axis((left + right) / 2, unit, size.width, DOTS_PER_COLUMN)
        y = _build_centred_axis((bottom + top) / 2, unit * dot_aspect, size.height, DOTS_PER_ROW)
        if x.start < left and x.end > right and y.start < bottom and y.end > top:
            break
    return x, y


def _build_centred_axis(centre: float, unit: float, size: int, dots_per_cell: int) -> Axis:
    """Return an axis of `size` dots of `unit` each around `centre`, with zero in the middle of a cell."""
    cells_to_zero = math.floor((size / 2 - centre / unit) / dots_per_cell) + 0.5
    start = -(cells_to_zero * dots_per_cell + _ZERO_OFFSET) * unit
    return Axis(start, start + size * unit, size)


def _build_padded_axis(limits: tuple[float, ...], scale: Scale, size: int, margin: float) -> Axis:
    """Return an axis of `size` dots that spans `limits`, with `margin` dots beyond each."""
    low, high = compute_range(limits, scale)
    padding = margin * (high - low) / max(size - 2 * margin, 1)
    return Axis(low - padding, high + padding, size, scale)


def _align_to_rows(axis: Axis) -> Axis:
    """Extend `axis` by up to a quarter if that puts round values in the middle of their labels' rows."""
    row_count, span = axis.size // DOTS_PER_ROW, axis.end - axis.start
    min_step = compute_min_row_gap(row_count) * span / row_count
    margin = _CHART_MARGIN * span / axis.size
    for step in islice(
        iter_round_steps(max(min_step, 1) if axis.scale == "log" else min_step, axis.scale), 2
    ):
        row_span = step / max(math.floor(step * row_count / span), 1)
        aligned = _build_centred_axis(
            (axis.start + axis.end) / 2, row_span / DOTS_PER_ROW, axis.size, DOTS_PER_ROW
        )
        covers_window = aligned.start < axis.start + margin and aligned.end > axis.end - margin
        if covers_window and row_span * row_count < 1.25 * span:
            return aligned._replace(scale=axis.scale)
    return axis


def _build_content_projection(chart: Chart, width: int, height: int, screen: Screen) -> Projection:
    """Return a projection that gives each bar, bin or entry of `chart` an equal, whole number of cells."""

    def build_category_axis(
        names: tuple[str, ...], cell_count: int, dots_per_cell: int, name_width: int
    ) -> Axis:
        """Return an axis of `cell_count` cells with a category for each of `names`, cut to `name_width`."""
        end = cell_count / max(cell_count // max(len(names), 1), 1)
        labels = tuple(screen.truncate(screen.sanitize_label(name), name_width) for name in names)
        return Axis(0, end, cell_count * dots_per_cell, categories=labels)

    row_name_width = min(_MAX_NAME_WIDTH, screen.width // 5)
    low, high = compute_range(chart.window[:2])
    match chart.content:
        case HeatMap(row_names, column_names):
            x = build_category_axis(
                column_names, width, DOTS_PER_COLUMN, width // max(len(column_names), 1) - 2
            )
            return Projection(x, build_category_axis(row_names, height, DOTS_PER_ROW, row_name_width))
        case Bars(names):
            label_width = max(map(len, format_bar_labels(chart.content, screen)), default=0)
            cell_span = (high - low) / (max(width - label_width - 2, 2) - 1)
            start = -(math.ceil(-low / cell_span) + 0.5) * cell_span
            x = Axis(start, start + width * cell_span, width * DOTS_PER_COLUMN)
            return Projection(x, build_category_axis(names, height, DOTS_PER_ROW, row_name_width))
    bin_count = len(chart.content.counts) if isinstance(chart.content, Histogram) else 1
    cell_span = (high - low) / (bin_count * ((width - 1) // bin_count) or width)
    x = Axis(low - cell_span / 2, low + (width - 0.5) * cell_span, width * DOTS_PER_COLUMN)
    top = max(chart.window.top, 1) * height / max(height - 1, 1)  # the top row holds the largest count
    return Projection(x, Axis(top, 0, height * DOTS_PER_ROW, min_tick_step=1))
