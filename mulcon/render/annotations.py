"""The text around a figure's panels: borders, ticks, headings, cursor readouts and the legend."""

from collections.abc import Sequence

import numpy as np
from rich.cells import cell_len

from mulcon.numerics.arrays import Array
from mulcon.render.axis import Tick, choose_x_ticks, choose_y_ticks, format_tick
from mulcon.render.block_charts import SHADE_THRESHOLDS
from mulcon.render.braille import get_ascii_series_glyph, get_series_letter
from mulcon.render.figure import (
    Chart,
    Curve,
    Figure,
    HeatMap,
    NicholsChart,
    Panel,
    Plane,
    RootPlane,
    compute_parameter_range,
    has_loci,
    has_several_series,
    list_root_markers,
)
from mulcon.render.layout import GridLayout, describe_scales
from mulcon.render.painter import get_marker_color, interpolate_curves
from mulcon.render.projection import Projection
from mulcon.render.screen import (
    CellBox,
    CellBuffer,
    ColorIndex,
    Screen,
    TextRun,
    get_series_color,
    measure_runs,
)

#: The bits of `Glyphs.borders`.
_RIGHT, _UP, _LEFT, _DOWN = 1, 2, 4, 8
#: Legend swatches in ASCII, beside pixels and beside braille.
_SWATCHES = {
    "faint": ("..", "──", "⠂⠂"),
    "envelope": ("::", "░░", "⢕⢕"),
    "outer region": (". .", "░░", "⠂ ⠂"),
    "inner region": (":::", "▒▒", "⠪⠪⠪"),
}
_NO_SWATCH = TextRun("")
ENTRY_SEPARATOR = TextRun("   ")

#: The column and row at which a tick label starts, and its text.
type _TickLabel = tuple[int, int, str]
#: The swatch for each label of a legend.
type _LegendEntries = dict[str, TextRun]


def draw_frames(
    buffer: CellBuffer, layout: GridLayout, projections: Sequence[Projection], screen: Screen
) -> None:
    """Draw the borders, ticks and tick labels of all panels of `layout` on `buffer`.

    Each cell accumulates the directions in which lines leave it, so that shared borders join.
    """
    directions = np.zeros(buffer.code_points.shape, dtype=np.uint8)
    labels: list[_TickLabel] = []
    for index, projection in enumerate(projections):
        box = layout.get_box(index)
        _add_border(directions, box)
        if layout.has_y_labels(index):
            labels += _add_y_ticks(directions, box, choose_y_ticks(projection.y), layout.gutter)
        if layout.has_x_labels(index):
            overhang = layout.gutter if layout.has_y_labels(index) and layout.has_label_row else 0
            labels += _add_x_ticks(
                directions, box, choose_x_ticks(projection.x), layout.has_label_row, overhang
            )
    is_border = directions > 0
    buffer.code_points[is_border] = np.array(list(map(ord, screen.glyphs.borders)))[directions[is_border]]
    buffer.colors[is_border] = int(ColorIndex.GUIDE)
    for x, y, label in labels:
        buffer.write(x, y, TextRun(label, ColorIndex.MUTED))


def _add_border(directions: Array, box: CellBox) -> None:
    """Set the bits of `directions` for a border around `box`."""
    left, right, top, bottom = box.x - 1, box.x + box.width, box.y - 1, box.y + box.height
    edge_rows, edge_columns = slice(top, bottom + 1, bottom - top), slice(left, right + 1, right - left)
    directions[edge_rows, left:right] |= _RIGHT
    directions[edge_rows, left + 1 : right + 1] |= _LEFT
    directions[top:bottom, edge_columns] |= _DOWN
    directions[top + 1 : bottom + 1, edge_columns] |= _UP


def _add_y_ticks(directions: Array, box: CellBox, ticks: Sequence[Tick], gutter: int) -> list[_TickLabel]:
    """Set `directions` for those `ticks` whose labels fit `gutter`, left of `box`, and return the labels."""
    labels = []
    for row, label in ticks:
        if cell_len(label) <= gutter and row < box.height:
            directions[box.y + row, box.x - 1] |= _LEFT
            labels.append((box.x - 1 - cell_len(label), box.y + row, label))
    return labels


def _add_x_ticks(
    directions: Array, box: CellBox, ticks: Sequence[Tick], has_label_row: bool, overhang: int
) -> list[_TickLabel]:
    """Set `directions` for those `ticks` whose labels fit below `box`, and return the labels.

    A label extends at most `overhang` cells to the left of the box, so that it avoids the next panel's.
    """
    labels, min_start, bottom = [], -overhang, box.y + box.height
    for column, label in ticks:
        text = label if has_label_row else f" {label} "
        start = column - cell_len(text) // 2
        if has_label_row or column in (0, box.width - 1):
            start = min(max(start, -overhang), box.width - cell_len(text))
        if min_start <= start <= box.width - cell_len(text):
            directions[bottom, box.x + column] |= _DOWN
            labels.append((box.x + start, bottom + has_label_row, text))
            min_start = start + cell_len(text) + has_label_row
    return labels


def draw_heading(
    buffer: CellBuffer, box: CellBox, panel: Panel, cursor: float | None, screen: Screen, x_span: float | None
) -> None:
    """Write the title of `panel` on the border above `box`, with the readout at `cursor` or the remarks.

    A panel without ticks passes `x_span`, its width in data units, which precedes the remarks.
    """
    title = screen.sanitize_label(panel.title)
    if cursor is None:
        scale = (
            []
            if x_span is None
            else [TextRun(screen.glyphs.width + format_tick(x_span, 2), ColorIndex.MUTED)]
        )
        remarks = [TextRun(screen.sanitize_label(remark)) for remark in panel.remarks]
        free_width = box.width - cell_len(title) - (4 if scale else 6)
        details = _take_runs_that_fit(
            [*scale, *remarks], max(free_width, min(measure_runs(scale), box.width - 2))
        )
    else:
        readout = _format_readout(panel, cursor, box.width - cell_len(title) - 4, screen)
        details = _take_runs_that_fit(readout, box.width - 2)
    if details:
        details = [TextRun(" "), *details, TextRun(" ")]
        buffer.write(box.x + box.width - measure_runs(details), box.y - 1, *details)
    title_width = box.width - measure_runs(details) - 2
    if title and title_width >= min(cell_len(title), 4):
        buffer.write(box.x, box.y - 1, TextRun(f" {screen.truncate(title, title_width)} ", ColorIndex.TITLE))


def _format_readout(panel: Panel, cursor: float, preferred_width: int, screen: Screen) -> list[TextRun]:
    """Return the value of each curve of `panel` at `cursor`, with two digits if three exceed the width."""
    points, has_letters = interpolate_curves(panel, cursor), has_several_series(panel)
    for digits in 3, 2:
        runs = []
        for curve, point in points:
            prefix = f"{get_series_letter(curve.series)} " if has_letters else ""
            text = screen.sanitize_label(_format_point(panel, point, digits))
            runs.append(TextRun(prefix + text, get_series_color(curve.series)))
        if measure_runs(runs) + 2 * (len(runs) - 1) <= preferred_width:
            break
    return runs


def _format_point(panel: Panel, point: complex, digits: int) -> str:
    """Format `point` with `digits` significant digits, in the units of `panel`."""
    if isinstance(panel, NicholsChart):
        return f"{format_tick(point.real, digits)}° {format_tick(point.imag, digits)} dB"
    if isinstance(panel, Chart):
        return format_tick(point.imag, digits) + ("°" if panel.y_scale == "degrees" else "")
    # A component below the last digit of the modulus is noise.
    x, y = (value if abs(value) >= 10**-digits * abs(point) else 0 for value in (point.real, point.imag))
    return f"{format_tick(x, digits)}{'-' if y < 0 else '+'}{format_tick(abs(y), digits)}j"


def _take_runs_that_fit(runs: list[TextRun], max_width: int) -> list[TextRun]:
    """Return the longest prefix of `runs` that fits `max_width`, with two spaces between them."""
    spaced = [TextRun(f"  {text}" if index else text, color) for index, (text, color) in enumerate(runs)]
    while spaced and measure_runs(spaced) > max_width:
        spaced.pop()
    return spaced


def build_legend(
    figure: Figure, cursor: float | None, screen: Screen, is_tickless: bool = False
) -> list[list[TextRun]]:
    """Return the lines of the legend of `figure`, whose panels state their widths if `is_tickless`.

    The legend is one line that omits its last entries if necessary. Only series letters can add lines.
    """
    has_letters = any(map(has_several_series, figure.panels))
    curves: _LegendEntries = {}
    for curve in (curve for panel in figure.panels for curve in panel.curves if curve.label):
        curves.setdefault(curve.label, _build_curve_swatch(curve, has_letters, screen))
    axes, symbols = _build_parameter_entry(figure, cursor, screen), _build_symbol_entries(figure, screen)
    scales = describe_scales(figure)
    if is_tickless:
        axes = {
            f"width: {scales}" if scales else "width": TextRun(screen.glyphs.width, ColorIndex.MUTED)
        } | axes
    elif scales:
        axes = {scales: _NO_SWATCH} | axes
    if has_letters:
        lines = _wrap_entries(_format_entries(curves | axes, screen), screen.width)[
            : max(screen.height // 6, 1)
        ]
        optional = _format_entries(symbols, screen)
    else:
        lines, optional = [[]], _format_entries(axes | symbols | curves, screen)
    return [*lines[:-1], _wrap_entries([*filter(None, lines[-1:]), *optional], screen.width)[0]]


def _build_parameter_entry(figure: Figure, cursor: float | None, screen: Screen) -> _LegendEntries:
    """Return the entry that names the independent variable of `figure`, or gives its value at `cursor`."""
    unit = figure.unit
    is_root_locus = any(isinstance(panel, RootPlane) for panel in figure.panels)
    name = "p" if is_root_locus else "t" if figure.is_time_domain else figure.frequency_symbol
    charts = [panel for panel in figure.panels if isinstance(panel, Chart) and not has_loci(panel)]
    if x_labels := list(dict.fromkeys(chart.x_label for chart in charts if chart.x_label)):
        if not all(chart.x_label or chart.content for chart in charts):
            x_labels.insert(0, f"{name} in {unit}" if unit else name)
        return {f"against {', '.join(x_labels)}": _NO_SWATCH}
    if cursor is not None:
        swatch = TextRun(screen.glyphs.symbols["cursor"], ColorIndex.TITLE)
        return {f"{name} = {format_tick(cursor)} {unit}".rstrip(): swatch}
    if (limits := compute_parameter_range(figure.panels)) is None:
        return {}
    if figure.is_time_domain or not any(map(has_loci, figure.panels)):
        return {f"{name} in {unit}" if unit else f"against {name}": _NO_SWATCH}
    series = next(curve.series for panel in figure.panels for curve in panel.curves if len(curve.parameter))
    label = f"{name} {format_tick(limits[0], 2)} → {format_tick(limits[1], 2)} {unit}".rstrip()
    return {label: TextRun(screen.glyphs.arrows[0], get_series_color(series))}


def _get_swatch(kind: str, screen: Screen) -> str:
    """Return the swatch for `kind` that matches how `screen` draws curves."""
    return _SWATCHES[kind][0 if screen.ascii else 1 if screen.cell_size else 2]


def _build_curve_swatch(curve: Curve, has_letter: bool, screen: Screen) -> TextRun:
    """Return a short sample of the line of `curve`, with its series letter if `has_letter`."""
    if curve.is_faint:
        return TextRun(_get_swatch("faint", screen), ColorIndex.FAINT)
    if screen.ascii:
        stroke = get_ascii_series_glyph(curve.series if has_letter else 0)
    else:
        stroke = "━" if screen.cell_size else "⠒"
    letter = get_series_letter(curve.series) if has_letter else ""
    return TextRun(stroke + letter + stroke, get_series_color(curve.series))


def _build_symbol_entries(figure: Figure, screen: Screen) -> _LegendEntries:
    """Return the entries for the roots, markers and shaded areas of `figure`."""
    symbols = screen.glyphs.symbols
    entries: _LegendEntries = {}
    for roots in (roots for panel in figure.panels for roots in reversed(list_root_markers(panel))):
        entries[roots.label or roots.kind] = TextRun(symbols[roots.kind], get_series_color(roots.series))
    for marker in (marker for panel in figure.panels for marker in panel.markers):
        entries.setdefault(marker.legend_label, TextRun(symbols[marker.kind], get_marker_color(marker)))
    for panel in figure.panels:
        entries |= _build_background_entries(panel, screen)
    entries.pop("", None)
    return entries


def _build_background_entries(panel: Panel, screen: Screen) -> _LegendEntries:
    """Return the entries for the band, regions, envelopes, contours, shades and threshold of `panel`."""
    glyphs = screen.glyphs
    if isinstance(panel, Plane):
        return {panel.band.label: TextRun(glyphs.band, ColorIndex.BAND)} if panel.band else {}
    entries: _LegendEntries = {}
    for index, region in enumerate(panel.regions):
        swatch = _get_swatch("inner region" if index else "outer region", screen)
        entries[region.label] = TextRun(swatch, get_series_color(region.series))
    for envelope in panel.envelopes:
        entries[envelope.label] = TextRun(_get_swatch("envelope", screen), ColorIndex.FAINT)
    if isinstance(panel, NicholsChart):
        for contour in panel.contours:
            color = ColorIndex.BAND if contour.kind == panel.contours[0].kind else ColorIndex.GUIDE
            entries[contour.kind] = TextRun(_get_swatch("faint", screen), color)
        entries["dB against degrees"] = _NO_SWATCH
    if isinstance(panel.content, HeatMap):
        for threshold, shade in zip(SHADE_THRESHOLDS, glyphs.shades):
            label = f"≥ {format_tick(threshold * panel.content.full_scale, 2)}"
            entries[label] = TextRun(2 * shade, get_series_color(0))
        if (panel.content.values < 0).any():
            entries["negative"] = TextRun(2 * glyphs.shades[-1], get_series_color(1))
    if panel.threshold is not None:
        entries[f"limit {format_tick(panel.threshold)}"] = TextRun(glyphs.axes[1], ColorIndex.CRITICAL)
    return entries


def _format_entries(entries: _LegendEntries, screen: Screen) -> list[list[TextRun]]:
    """Return the swatch and the label of each of `entries`, truncated to the width of `screen`."""
    formatted = []
    for label, swatch in entries.items():
        text = screen.sanitize_label(f" {label}" if swatch.text else label)
        formatted.append(
            [swatch, TextRun(screen.truncate(text, screen.width - len(swatch.text)), ColorIndex.MUTED)]
        )
    return formatted


def _wrap_entries(entries: list[list[TextRun]], width: int) -> list[list[TextRun]]:
    """Join `entries` greedily into lines of at most `width` cells."""
    lines: list[list[TextRun]] = [[]]
    for entry in entries:
        extended = [*lines[-1], ENTRY_SEPARATOR, *entry] if lines[-1] else entry
        if measure_runs(extended) <= width:
            lines[-1] = extended
        else:
            lines.append(entry)
    return lines
