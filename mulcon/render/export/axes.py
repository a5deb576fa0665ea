"""The back end for matplotlib: one panel on one `Axes`.

Colours suit white paper. Series also differ in dash pattern, so they stay distinct in greyscale.
"""

import math
from collections.abc import Sequence
from typing import Any, override

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis as MatplotlibAxis
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle, Patch, Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullFormatter

from mulcon.numerics.arrays import Complex, Real
from mulcon.render.axis import Axis, compute_range, format_tick, format_value_label, iter_round_steps
from mulcon.render.block_charts import format_heat_map_entry
from mulcon.render.figure import (
    Bars,
    Chart,
    Curve,
    Envelope,
    Figure,
    HeatMap,
    Histogram,
    Panel,
    Plane,
    Region,
    Window,
    has_loci,
    list_foreground_curves,
)
from mulcon.render.painter import ARROWHEAD, LINE_BREAK, LineStyle, Painter, locate_arrowheads, paint_panel
from mulcon.render.projection import Projection, compute_plane_window
from mulcon.render.screen import ColorIndex, get_series_color
from mulcon.render.serialization import replace_unprintable

#: Keyword arguments for a matplotlib artist.
type ArtistStyle = dict[str, Any]
#: The artist to show in the legend for each label.
type LegendHandles = dict[str, Artist]

TEXT_COLOR, MUTED_COLOR = "#1c1f24", "#5f6670"
_GUIDE_COLOR, _BAND_COLOR, _BAND_FILL_COLOR = "#a3a9b1", "#a8895c", "#f5eee1"
#: Indexed by `ColorIndex`.
_PALETTE = (
    *(TEXT_COLOR, TEXT_COLOR, MUTED_COLOR, _GUIDE_COLOR, _BAND_COLOR, "#c8282d", "#8ea3bd"),
    *("#1767b3", "#d4660a", "#1f8a4c", "#a344b0", "#0d8a93", "#8c7800", "#cf4679", "#5f52cc"),
)
_DASH_PATTERNS = (
    *((), (5, 1.6), (5, 1.3, 1, 1.3), (1.2, 1.2)),
    *((9, 2), (4, 1, 1, 1, 1, 1), (2.5, 1.2), (8, 1.3, 2, 1.3)),
)
_HAIRLINE: ArtistStyle = {"color": _GUIDE_COLOR, "linewidth": 0.6, "zorder": 1.8}
_DASHED: ArtistStyle = _HAIRLINE | {"color": MUTED_COLOR, "linestyle": (0, (3, 2.5))}
_LINE_STYLES: dict[LineStyle, ArtistStyle] = {
    "axis": _HAIRLINE,
    "reference": _DASHED,
    "unit_circle": _DASHED,
    "band": {"color": _BAND_COLOR, "linewidth": 0.45, "zorder": 2},
    "major_grid": _HAIRLINE | {"color": _BAND_COLOR},
    "minor_grid": _HAIRLINE | {"linestyle": (0, (1, 2))},
    "faint": {"color": _PALETTE[ColorIndex.FAINT], "linewidth": 0.8, "linestyle": (0, (4, 2)), "zorder": 2.1},
}
_SYMBOL_STYLES: dict[str, ArtistStyle] = {
    "critical": {"marker": "+", "markersize": 8, "markeredgewidth": 1.5},
    "gain": {"marker": "D", "markersize": 3.8},
    "phase": {"marker": "o", "markersize": 4.2},
    "pole": {"marker": "x", "markersize": 5.5, "markeredgewidth": 1.2},
    "zero": {"marker": "o", "markersize": 5.5, "markerfacecolor": "white", "zorder": 3.9},
}
_LABEL_STYLE: ArtistStyle = {
    "size": 6.5,
    "ha": "center",
    "va": "center",
    "zorder": 2,
    "bbox": {"facecolor": "white", "linewidth": 0, "pad": 0.5},
}

#: The average width of a character, in inches.
CHARACTER_WIDTH = 0.066
MAX_NAME_LENGTH = 24
#: The resolution at which circles and labels are chosen. A character of a label is about 2 by 4 dots.
_DOTS_PER_INCH = 38
#: The number of samples along each axis from which the outline of a band is interpolated.
_BAND_GRID_SIZE = 110
#: The opacity of a heat map's darkest shade, on which black text is still legible.
_MAX_SHADE_OPACITY = 0.6
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def truncate_label(text: str, max_length: int = 100) -> str:
    """Return untrusted `text` on one line, cut to `max_length` characters."""
    text = replace_unprintable(text)
    return text if len(text) <= max_length else text[: max(max_length - 1, 1)].rstrip() + "…"


def assign_dash_patterns(figure: Figure) -> dict[int, tuple[float, ...]]:
    """Return a dash pattern for each series of `figure`. One that is first in all its panels is solid."""
    ranks: dict[int, int] = {}
    for panel in figure.panels:
        for rank, series in enumerate(sorted({curve.series for curve in list_foreground_curves(panel)})):
            ranks[series] = max(rank, ranks.get(series, 0))
    return {series: _DASH_PATTERNS[rank % len(_DASH_PATTERNS)] for series, rank in ranks.items()}


def build_arrowhead_style(direction: complex, color: str) -> ArtistStyle:
    """Return the style of a marker in `color` that points along the unit vector `direction`."""
    vertices = (direction * ARROWHEAD).view(float).reshape(-1, 2)
    size = 7.5 * np.abs(vertices).max()  # matplotlib scales a marker to fit a square
    return {
        "marker": vertices,
        "markersize": size,
        "markeredgewidth": 0,
        "linestyle": "none",
        "color": color,
        "zorder": 3.5,
    }


def draw_panel_on_axes(
    axes: Axes, panel: Panel, tick_count: int, dash_patterns: dict[int, tuple[float, ...]]
) -> LegendHandles:
    """Draw `panel` on `axes` with about `tick_count` ticks on each axis, and return its legend handles."""
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(tick_count, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda value, _: _typeset_minus(format_tick(value, 10))))
    if isinstance(panel, Chart) and panel.content:
        return _draw_block_chart(axes, panel)
    width, height = (size / axes.figure.dpi for size in axes.get_window_extent().size)
    x, y = _compute_axes(panel, width / height)
    projection = Projection(
        x._replace(size=round(width * _DOTS_PER_INCH)),
        y._replace(size=round(height * _DOTS_PER_INCH)).reverse(),
    )
    limits = Window(*_get_limits(x), *_get_limits(y))
    _set_ticks(axes, x, y, tick_count + 1)
    axes.set(xlim=limits[:2], ylim=limits[2:])
    axes.grid(not has_loci(panel))
    paint_panel(painter := AxesPainter(axes, projection, limits, dash_patterns), panel)
    return painter.legend


def _compute_axes(panel: Panel, aspect: float) -> tuple[Axis, Axis]:
    """Return the padded ranges of `panel`, as axes of size 1. A plane fills `aspect` with equal scales."""
    if isinstance(panel, Plane):
        left, right, bottom, top = compute_plane_window(panel)
        half_height = 0.52 * max(top - bottom, (right - left) / aspect)
        x, y, half_width = (left + right) / 2, (bottom + top) / 2, half_height * aspect
        return Axis(x - half_width, x + half_width, 1), Axis(y - half_height, y + half_height, 1)
    padding = 0 if panel.regions else 0.06
    y_axis = Axis(*compute_range(panel.window[2:], panel.y_scale), 1, panel.y_scale)
    return Axis(*compute_range(panel.window[:2], panel.x_scale), 1, panel.x_scale), y_axis.zoom(
        -padding, 1 + 2 * padding
    )


def _get_limits(axis: Axis) -> tuple[float, float]:
    """Return the data values at both ends of `axis`."""
    return axis.unproject(0), axis.unproject(axis.size)


def _set_ticks(axes: Axes, x: Axis, y: Axis, tick_count: int) -> None:
    """Give `axes` the scales of `x` and `y`, with about `tick_count` ticks at decades or round angles."""
    for target, axis in (axes.xaxis, x), (axes.yaxis, y):
        if axis.scale == "log":
            axes.set(**{f"{target.axis_name}scale": "log"})
            _set_log_ticks(target, axis.end - axis.start, tick_count)
        elif axis.scale == "degrees":
            target.set_major_locator(
                MultipleLocator(next(iter_round_steps((axis.end - axis.start) / tick_count, "degrees")))
            )
            target.set_major_formatter(FuncFormatter(lambda angle, _: _typeset_minus(f"{angle:g}°")))


def _set_log_ticks(axis: MatplotlibAxis, decade_count: float, tick_count: int) -> None:
    """Set about `tick_count` ticks on the log `axis`, with plain-text labels because mathtext is off."""
    if decade_count < 0.8:
        axis.set_major_locator(MaxNLocator(tick_count - 1))
    else:
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if decade_count < 2 else (1,), numticks=tick_count + 1)
        )

    def format_label(value: float, _: object) -> str:
        """Format the tick `value` as a power of ten, or as a plain number on less than two decades."""
        if decade_count < 2:
            return format_tick(value)
        return "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS)

    axis.set_major_formatter(FuncFormatter(format_label))
    axis.set_minor_formatter(NullFormatter())


def _typeset_minus(text: str) -> str:
    """Return `text` with a Unicode minus sign for each hyphen."""
    return text.replace("-", "−")


def _get_series_hex(series: int) -> str:
    """Return the hexadecimal RGB colour of the series with the index `series`."""
    return _PALETTE[get_series_color(series)]


class AxesPainter(Painter):
    """Draws a panel on matplotlib axes with the given `limits`, and collects its `legend`."""

    def __init__(
        self, axes: Axes, projection: Projection, limits: Window, dash_patterns: dict[int, tuple[float, ...]]
    ) -> None:
        super().__init__(projection)
        self._axes, self._limits, self._dash_patterns = axes, limits, dash_patterns
        self._diagonal = math.hypot(limits.right - limits.left, limits.top - limits.bottom)
        #: The centre and the half-width, in dots, of each label so far.
        self._labels: list[tuple[complex, float]] = []
        self.legend: LegendHandles = {}

    @override
    def fill_discs(self, centres: Complex, radii: Real, label: str) -> None:
        """Fill the union of the discs with `centres` and `radii` as one path, a contour of the depth."""
        x, y = (
            np.linspace(*self._limits[:2], _BAND_GRID_SIZE),
            np.linspace(*self._limits[2:], _BAND_GRID_SIZE),
        )
        grid, depths = x + 1j * y[:, None], np.full((_BAND_GRID_SIZE, _BAND_GRID_SIZE), -self._diagonal)
        for centre, radius in zip(centres, radii):
            np.maximum(depths, radius - np.abs(grid - centre), out=depths)
        relative_depths = np.minimum(depths / self._diagonal, 1)
        self._axes.contourf(x, y, relative_depths, levels=[0, 2], colors=[_BAND_FILL_COLOR], zorder=0.2)
        self.legend[label] = Patch(facecolor=_BAND_FILL_COLOR, edgecolor=_BAND_COLOR, linewidth=0.5)

    @override
    def fill_envelope(self, envelope: Envelope) -> None:
        low, high = (values.clip(*self._limits[2:]) for values in (envelope.low, envelope.high))
        color = to_rgba(_get_series_hex(envelope.series), 0.18)
        self.legend[envelope.label] = self._axes.fill_between(envelope.x, low, high, color=color, linewidth=0)

    @override
    def fill_region(self, region: Region, is_inner: bool) -> None:
        (left, right, bottom, top), (row_count, column_count) = region.extent, region.mask.shape
        grid = (
            np.linspace(left, right, column_count),
            np.linspace(bottom, top, row_count),
            region.mask.astype(float),
        )
        edge_color = _get_series_hex(region.series)
        fill_color = to_rgba(edge_color, 0.3 if is_inner else 0.14)
        self._axes.contourf(*grid, levels=[0.5, 2], colors=[fill_color], zorder=1)
        if not region.mask.all():
            self._axes.contour(*grid, levels=[0.5], colors=[edge_color], linewidths=1)
        self.legend[region.label] = Patch(facecolor=fill_color, edgecolor=edge_color)

    @override
    def draw_rules(self, point: complex, style: LineStyle) -> None:
        if not math.isnan(point.imag):
            self._axes.axhline(point.imag, **_LINE_STYLES[style])
        if not math.isnan(point.real):
            self._axes.axvline(point.real, **_LINE_STYLES[style])

    @override
    def draw_circles(self, centres: Complex, radii: Real, style: LineStyle) -> None:
        for centre, radius in zip(centres, radii):
            if radius < 100 * self._diagonal:  # a larger one's Bézier curve is visibly inaccurate
                self._axes.add_artist(
                    Circle((centre.real, centre.imag), radius, fill=False, **_LINE_STYLES[style])
                )

    @override
    def draw_polylines(self, polylines: Sequence[Complex], style: LineStyle, label: str) -> None:
        for points in polylines:
            self.legend[label] = self._plot(points, _LINE_STYLES[style])

    @override
    def draw_curves(self, curves: Sequence[Curve], is_emphasized: bool) -> None:
        handles = {}
        for curve in curves:  # a dashed curve lies on top, so that the one below shows through its gaps
            color, dashes = _get_series_hex(curve.series), self._dash_patterns[curve.series]
            handles[curve.label] = self._plot(
                curve.points, {"color": color, "dashes": dashes, "linewidth": 1.25, "zorder": 3}
            )
        self.legend = handles | self.legend

    @override
    def draw_arrows(self, curve: Curve) -> None:
        for position, direction in locate_arrowheads(curve, self.projection):
            style = build_arrowhead_style(direction.conjugate(), _get_series_hex(curve.series))
            self._plot(np.array([self.projection.unproject(position)]), style)

    @override
    def draw_symbols(self, points: Complex, kind: str, color: int, label: str = "") -> None:
        style = {"linestyle": "none", "zorder": 4, "color": _PALETTE[color]} | _SYMBOL_STYLES[kind]
        self.legend[label] = self._plot(points, style)

    @override
    def draw_label(self, candidates: Sequence[complex], text: str, color: int) -> None:
        text, (width, height) = truncate_label(text, 12), self.projection.size
        half_width = len(text) + 1.5
        for position in candidates:
            is_inside = half_width < position.real < width - half_width and 3 < position.imag < height - 3
            if is_inside and all(
                abs((position - other).real) > half_width + other_half_width
                or abs((position - other).imag) > 5
                for other, other_half_width in self._labels
            ):
                self._labels.append((position, half_width))
                point = self.projection.unproject(position)
                self._axes.text(point.real, point.imag, text, color=_PALETTE[color], **_LABEL_STYLE)
                return

    def _plot(self, points: Complex, style: ArtistStyle) -> Artist:
        """Add the line through `points` in `style` without autoscaling, and return it."""
        points = np.where(np.isfinite(points), points, LINE_BREAK)
        return self._axes.plot(points.real, points.imag, scalex=False, scaley=False, **style)[0]


def _draw_block_chart(axes: Axes, chart: Chart) -> LegendHandles:
    """Draw the heat map, bars or histogram of `chart` on `axes`, and return the threshold's handle."""
    axes.grid(False)
    low, high = compute_range(chart.window[:2])
    match chart.content:
        case HeatMap():
            _draw_heat_map(axes, chart.content)
        case Bars():
            _draw_bars(axes, chart.content, low, high)
        case Histogram():
            _draw_histogram(axes, chart.content, low, high)
    if chart.threshold is None or not np.isfinite(chart.threshold):
        return {}
    style: ArtistStyle = _DASHED | {"color": _PALETTE[ColorIndex.CRITICAL], "linewidth": 1}
    return {f"limit {format_tick(chart.threshold)}": axes.axvline(chart.threshold, **style)}


def _set_row_names(axes: Axes, names: tuple[str, ...]) -> None:
    """Label the y axis of `axes` with `names`, from the top down."""
    axes.set_yticks(np.arange(len(names)), [truncate_label(name, MAX_NAME_LENGTH) for name in names])
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)


def _draw_heat_map(axes: Axes, heat_map: HeatMap) -> None:
    """Draw each entry of `heat_map` on `axes` as its value on a shaded square."""
    for (row, column), value in np.ndenumerate(heat_map.values):
        opacity = _MAX_SHADE_OPACITY * float(np.nan_to_num(abs(value) / heat_map.full_scale).clip(max=1))
        color = to_rgba(_get_series_hex(1 if value < 0 else 0), opacity)
        axes.add_artist(Rectangle((column - 0.5, row - 0.5), 1, 1, facecolor=color, edgecolor="white"))
        text = _typeset_minus(format_heat_map_entry(float(value), heat_map.full_scale))
        axes.text(column, row, text, ha="center", va="center")
    _set_row_names(axes, heat_map.row_names)
    names = heat_map.column_names
    axes.set_xticks(np.arange(len(names)), [truncate_label(name, 10) for name in names])
    axes.set_xlim(-0.5, max(len(names), 1) - 0.5)


def _draw_bars(axes: Axes, bars: Bars, low: float, high: float) -> None:
    """Draw `bars` on `axes`, clipped to `low` and `high`, with their labels in a column on the right."""
    texts = bars.texts or [_typeset_minus(format_value_label(value)) for value in bars.values.tolist()]
    lengths = np.nan_to_num(bars.values.clip(low, high))
    axes.barh(
        np.arange(len(lengths)), lengths, height=0.66, color=list(map(_get_series_hex, bars.series or (0,)))
    )
    for row in np.flatnonzero(np.isinf(bars.values)).tolist():
        axes.plot(lengths[row], row, **build_arrowhead_style(np.sign(lengths[row]), TEXT_COLOR))
    for row, text in enumerate(texts):
        label = truncate_label(text, MAX_NAME_LENGTH)
        axes.annotate(
            label, (1, row), (-3, 0), ("axes fraction", "data"), "offset points", ha="right", va="center"
        )
    _set_row_names(axes, bars.names)
    label_length = min(max(map(len, texts), default=0), MAX_NAME_LENGTH)
    width_in_characters = axes.get_window_extent().width / axes.figure.dpi / CHARACTER_WIDTH
    axes.set_xlim(low, low + (high - low) / max(1 - (label_length + 2) / width_in_characters, 0.3))


def _draw_histogram(axes: Axes, histogram: Histogram, low: float, high: float) -> None:
    """Draw `histogram` on `axes` from `low` to `high`, with the count above each bar."""
    edges, counts = histogram.edges, histogram.counts
    bars = axes.bar(edges[:-1], counts, np.diff(edges), align="edge", color=_get_series_hex(0), ec="white")
    axes.bar_label(bars, [f"{count:.0f}" if count else "" for count in counts], padding=1, size=7)
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    padding = 0.02 * (high - low)
    axes.set(xlim=(low - padding, high + padding), ylim=(0, 1.15 * max(float(counts.max()), 1)))
