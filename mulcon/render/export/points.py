"""A figure's data as CSV, with a row for each point so that any figure is one table."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, override

import numpy as np

from mulcon.numerics.arrays import Real
from mulcon.render.figure import (
    Bars,
    Chart,
    Figure,
    HeatMap,
    Histogram,
    NicholsChart,
    Panel,
    Plane,
    RootPlane,
    has_loci,
    list_root_markers,
)
from mulcon.render.serialization import format_csv

#: The name of a curve, and its columns by heading.
type _DataSeries = tuple[str, dict[str, Real]]


class AxisQuantity(NamedTuple):
    """The name and the unit of an axis or of the parameter of a locus."""

    name: str
    unit: str = ""

    @override
    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def get_parameter_quantity(figure: Figure, panel: Panel) -> AxisQuantity:
    """Return the independent variable of the curves of `panel`, with its unit in `figure`."""
    if isinstance(panel, RootPlane):
        return AxisQuantity("p")
    if isinstance(panel, Plane) or has_loci(panel):
        # A figure with both loci and time responses has the unit of time.
        return AxisQuantity(
            figure.frequency_symbol, f"rad/{figure.unit or 'time'}" if figure.is_time_domain else figure.unit
        )
    if panel.x_label or panel.content:
        return AxisQuantity(panel.x_label)
    return AxisQuantity("t" if panel.is_time_domain else figure.frequency_symbol, figure.unit)


def format_figure_csv(figure: Figure) -> str:
    """Return the data of `figure` as CSV at full precision. Inapplicable and non-finite cells are empty."""
    series = []
    for title, panel in zip(_build_unique_titles(figure.panels), figure.panels):
        quantity = get_parameter_quantity(figure, panel)
        heading = str(quantity._replace(name="w") if quantity.name == "ω" else quantity)
        items = (
            _iter_plane_series(panel, heading)
            if isinstance(panel, Plane)
            else _iter_chart_series(panel, heading)
        )
        series += [(title, name, columns) for name, columns in items]
    headings = list(dict.fromkeys(heading for _, _, columns in series for heading in columns))
    rows: list[list[str | float]] = [["panel", "curve", *headings]]
    for title, name, columns in series:
        blank = np.full(len(next(iter(columns.values()))), np.nan)
        points = np.column_stack([columns.get(heading, blank) for heading in headings]).tolist()
        rows += [
            [title, name, *(value if math.isfinite(value) else "" for value in point)] for point in points
        ]
    return format_csv(rows)


def _build_unique_titles(panels: tuple[Panel, ...]) -> list[str]:
    """Return the titles of `panels`, with the first remark and then a number added to duplicates."""
    counts = Counter(panel.title for panel in panels)
    titles = [
        " ".join((panel.title, *(panel.remarks[:1] if counts[panel.title] > 1 else ()))) for panel in panels
    ]
    return _number_duplicates(titles)


def _number_duplicates(names: list[str]) -> list[str]:
    """Append 1, 2, ... to those `names` that occur more than once."""
    totals, seen = Counter(names), Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} {seen[name]}".strip() if totals[name] > 1 else name)
    return numbered


def _build_curve_names(panel: Panel) -> list[str]:
    """Return a unique, non-empty name for each curve of `panel`."""
    return [name or "1" for name in _number_duplicates([curve.label for curve in panel.curves])]


def _iter_plane_series(plane: Plane, heading: str) -> Iterator[_DataSeries]:
    """Yield the curves, band and roots of `plane`, with their parameter in the column `heading`."""
    for name, curve in zip(_build_curve_names(plane), plane.curves):
        is_asymptote = curve.is_faint and isinstance(plane, RootPlane)  # its ends correspond to no gain
        parameter = np.where(is_asymptote, np.nan, curve.parameter)
        yield name, {heading: parameter, "re": curve.points.real, "im": curve.points.imag}
    if band := plane.band:
        parameters = (curve.parameter for curve in plane.curves if len(curve.parameter) == len(band.radii))
        circles = {"re": band.centres.real, "im": band.centres.imag, "radius": band.radii}
        yield band.label or "band", {heading: next(parameters, np.nan * band.radii), **circles}
    for kind, points, label, _ in list_root_markers(plane):
        yield label or f"{kind}s", {"re": points.real, "im": points.imag}


def _iter_chart_series(chart: Chart, heading: str) -> Iterator[_DataSeries]:
    """Yield the curves, envelopes, content and regions of `chart`, with x in the column `heading`."""
    y_heading = chart.title if chart.x_label else "value"
    for name, curve in zip(_build_curve_names(chart), chart.curves):
        if isinstance(chart, NicholsChart):
            yield (
                name,
                {heading: curve.parameter, chart.x_label: curve.points.real, "gain (dB)": curve.points.imag},
            )
        else:
            marker_labels = (
                marker.label for marker in chart.markers if [marker.point] == curve.points.tolist()
            )
            yield next(marker_labels, name), {heading: curve.parameter, y_heading: curve.points.imag}
    for envelope in chart.envelopes:
        yield envelope.label or "envelope", {heading: envelope.x, "low": envelope.low, "high": envelope.high}
    yield from _iter_content_series(chart)
    for region in chart.regions:
        (left, right, bottom, top), (row_count, column_count) = region.extent, region.mask.shape
        rows, columns = np.nonzero(region.mask)
        x, y = np.linspace(left, right, column_count)[columns], np.linspace(bottom, top, row_count)[rows]
        yield region.label, {heading: x, y_heading: y}


def _iter_content_series(chart: Chart) -> Iterator[_DataSeries]:
    """Yield the bars, the heat map's rows or the histogram of `chart`."""
    match chart.content:
        case Bars(names, values):
            yield from ((name, {"value": values[index : index + 1]}) for index, name in enumerate(names))
        case HeatMap(row_names, column_names, values):
            headings = _number_duplicates(["panel", "curve", *column_names])[2:]  # the first two are reserved
            for name, row in zip(row_names, values) if column_names else ():
                yield name, dict(zip(headings, row[:, None]))
        case Histogram(edges, counts):
            yield chart.x_label or "bins", {"from": edges[:-1], "to": edges[1:], "count": counts}
