"""The drawing primitives, and the one routine that decomposes a panel of curves into them.

`paint_panel` decides what is drawn, in which order and in which colour. A `Painter` only puts each
primitive on its medium: `BraillePainter` on cells, `PixelPainter` on pixels and `AxesPainter` on matplotlib.
"""

import cmath
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import Literal

import numpy as np

from mulcon.numerics.arrays import Complex, Indices, Mask, Real
from mulcon.render.axis import DOTS_PER_COLUMN, DOTS_PER_ROW, Axis
from mulcon.render.figure import (
    Band,
    Chart,
    Curve,
    Envelope,
    GridContour,
    Marker,
    NicholsChart,
    Panel,
    Plane,
    Region,
    RootMarkers,
    has_loci,
    has_origin_axes,
    has_several_series,
    list_foreground_curves,
    list_root_markers,
)
from mulcon.render.projection import Projection
from mulcon.render.raster import RasterSize, find_visible_circles, sample_polyline, scale_xy
from mulcon.render.screen import ColorIndex, get_series_color

type LineStyle = Literal["axis", "reference", "unit_circle", "band", "major_grid", "minor_grid", "faint"]

#: A point that breaks a polyline.
LINE_BREAK = complex(np.nan, np.nan)
#: The outline of an arrowhead that points to the right.
ARROWHEAD = np.array([1, -0.8 + 0.6j, -0.42, -0.8 - 0.6j, 1])

#: In dots. A smaller circle is not recognizable.
_MIN_CIRCLE_RADIUS = 1.5
#: Enough for the outline of a shaded band to look smooth.
_MAX_DISC_COUNT = 600
#: With fewer dots for each, contour labels would hide their contours.
_DOTS_PER_CONTOUR_LABEL = 560
#: A position far outside any panel. It is finite, so that interpolation towards it works.
_FAR_POSITION = 1e6


class Painter(ABC):
    """A back end that draws primitives inside one panel. Points and radii are in data coordinates."""

    #: The minimum distance in dots between the outlined circles of a band.
    min_circle_gap: float = 3
    #: Whether the minor contours of a Nichols chart can be distinguished from the major ones.
    shows_minor_grid: bool = True

    def __init__(self, projection: Projection) -> None:
        #: Maps data to braille dots, or to a grid of similar resolution, on which details are chosen.
        self.projection = projection

    @abstractmethod
    def fill_discs(self, centres: Complex, radii: Real, label: str) -> None:
        """Shade the union of the discs of `centres` and `radii`, whose legend entry is `label`."""

    @abstractmethod
    def fill_envelope(self, envelope: Envelope) -> None:
        """Shade the area between the bounds of `envelope`."""

    @abstractmethod
    def fill_region(self, region: Region, is_inner: bool) -> None:
        """Shade and outline `region`, more strongly if it `is_inner` to another."""

    @abstractmethod
    def draw_rules(self, point: complex, style: LineStyle) -> None:
        """Draw a vertical and a horizontal line through `point`. A NaN coordinate omits its line."""

    @abstractmethod
    def draw_circles(self, centres: Complex, radii: Real, style: LineStyle) -> None:
        """Outline the circles of `centres` and `radii` in `style`."""

    @abstractmethod
    def draw_polylines(self, polylines: Sequence[Complex], style: LineStyle, label: str) -> None:
        """Draw the background `polylines` in `style`, with the legend entry `label`."""

    @abstractmethod
    def draw_curves(self, curves: Sequence[Curve], is_emphasized: bool) -> None:
        """Draw the foreground `curves`, the first on top. With `is_emphasized` they cross a band or grid."""

    @abstractmethod
    def draw_arrows(self, curve: Curve) -> None:
        """Draw arrowheads on `curve` in the direction of its increasing parameter."""

    @abstractmethod
    def draw_symbols(self, points: Complex, kind: str, color: int, label: str = "") -> None:
        """Draw the symbol for `kind` at `points`, above all lines, with the legend entry `label`."""

    @abstractmethod
    def draw_label(self, candidates: Sequence[complex], text: str, color: int) -> None:
        """Write `text` at the first free one of `candidates`, which are positions in dots."""

    def draw_grid(self) -> None:  # noqa: B027 (optional)
        """Draw grid lines or ticks inside the panel, if the medium needs them."""

    def draw_series_letters(self) -> None:  # noqa: B027 (optional)
        """Mark each foreground curve with the letter of its series, if the medium has no dash patterns."""


def paint_panel(painter: Painter, panel: Panel, cursor: float | None = None) -> None:
    """Draw the inside of `panel` with `painter`, and mark the parameter value `cursor` on its curves."""
    contours = panel.contours if isinstance(panel, NicholsChart) else ()
    if isinstance(panel, Plane):
        _paint_plane_background(painter, panel)
    else:
        _paint_chart_background(painter, panel, cursor)
    contours = _paint_contours(painter, contours)
    for label, faint_curves in groupby(
        (curve for curve in panel.curves if curve.is_faint), lambda curve: curve.label
    ):
        painter.draw_polylines([curve.points for curve in faint_curves], "faint", label)
    curves = list_foreground_curves(panel)
    painter.draw_curves(curves, bool(panel.band if isinstance(panel, Plane) else contours))
    for marker in panel.markers:
        points = np.array([marker.point], dtype=complex)
        painter.draw_symbols(points, marker.kind, get_marker_color(marker), marker.legend_label)
    for roots in list_root_markers(panel):
        _paint_roots(painter, roots)
    for curve in curves if has_loci(panel) else ():
        painter.draw_arrows(curve)
    if has_several_series(panel):
        painter.draw_series_letters()
    _label_contours(painter, contours)
    for curve, point in () if cursor is None else interpolate_curves(panel, cursor):
        color = get_series_color(curve.series if has_several_series(panel) else None)
        painter.draw_symbols(np.array([point]), "cursor", color)


def get_marker_color(marker: Marker) -> int:
    """Return the colour index of `marker`. Only the critical point is coloured."""
    return ColorIndex.CRITICAL if marker.kind == "critical" else ColorIndex.TITLE


def _paint_plane_background(painter: Painter, plane: Plane) -> None:
    """Draw the band, the axes and the unit circle of `plane`."""
    if band := plane.band:
        critical = next((marker.point for marker in plane.markers if marker.kind == "critical"), 0)
        shaded, outlined = _select_band_circles(band, critical, painter.projection, painter.min_circle_gap)
        painter.fill_discs(band.centres[shaded], band.radii[shaded], band.label)
        painter.draw_circles(band.centres[outlined], band.radii[outlined], "band")
    painter.draw_grid()
    painter.draw_rules(0j, "axis")
    if plane.has_unit_circle and painter.projection.x.dots_per_unit > 4:
        painter.draw_circles(np.zeros(1, dtype=complex), np.ones(1), "unit_circle")


def _paint_chart_background(painter: Painter, chart: Chart, cursor: float | None) -> None:
    """Draw the shaded areas, axes and reference levels of `chart`, and a vertical line at `cursor`."""
    for envelope in chart.envelopes:
        painter.fill_envelope(envelope)
    for index, region in enumerate(chart.regions):
        painter.fill_region(region, is_inner=index > 0)
    painter.draw_grid()
    if has_origin_axes(chart):
        painter.draw_rules(0j, "axis")
    elif cursor is not None and not chart.x_label:
        painter.draw_rules(complex(cursor, np.nan), "axis")
    for level in chart.reference_levels:
        painter.draw_rules(complex(np.nan, level), "reference")


def _select_band_circles(
    band: Band, critical: complex, projection: Projection, min_gap: float
) -> tuple[Indices, Indices]:
    """Return the indices of the circles of `band` to shade and to outline, `min_gap` or more dots apart.

    Both include the circle that comes nearest to covering `critical`, which decides dominance.
    """
    aspect = projection.dot_aspect
    size = RasterSize(projection.x.size, math.ceil(projection.y.size * aspect))
    centres = scale_xy(projection.project_points(band.centres), 1, aspect)
    radii = band.radii * projection.x.dots_per_unit
    clearances = np.abs(band.centres - critical) - band.radii
    shaded = np.flatnonzero((np.abs(centres - size.centre) - radii < abs(size.centre)) & (radii > 0))
    if len(shaded):
        # The disc that reaches farthest beyond the panel may be the only one that covers all of it.
        extremes = clearances[shaded].argmin(), (np.abs(centres - size.centre) - radii)[shaded].argmin()
        shaded = np.append(shaded[:: 1 + len(shaded) // _MAX_DISC_COUNT], shaded[list(extremes)])
    outlined = np.flatnonzero(find_visible_circles(centres, radii, size) & (radii >= _MIN_CIRCLE_RADIUS))
    if len(outlined):
        worst_index = int(clearances[outlined].argmin())
        outlined = outlined[
            _space_circles(centres[outlined], radii[outlined], worst_index, min(size), min_gap)
        ]
    return shaded, outlined


def _space_circles(
    centres: Complex, radii: Real, worst_index: int, panel_size: int, min_gap: float
) -> Indices:
    """Return the indices of evenly spaced circles of `centres` and `radii`, including `worst_index`.

    The spacing is at least `min_gap` dots and grows with the radius. `panel_size` limits their number.
    """
    gaps = np.maximum(0.7 * np.minimum(radii[1:], panel_size), min_gap)
    increments = np.minimum(np.maximum(np.abs(np.diff(centres)), np.abs(np.diff(radii))) / gaps, 1)
    distances = np.concatenate([[0], increments.cumsum()])
    max_count = min(max(panel_size // 9, 2), 16)
    distances *= max_count / max(distances[-1], max_count)
    # Equal steps from the first circle, which closes the band, to the worst one, and from there to the last.
    worst_distance = float(distances[worst_index])
    step_count = round(worst_distance)
    targets = [worst_distance * step / step_count for step in range(step_count)]
    targets += [worst_distance + step for step in range(1, int(distances[-1] - worst_distance) + 1)]
    return np.append(np.searchsorted(distances[:-1], targets), worst_index)


def _paint_contours(painter: Painter, contours: tuple[GridContour, ...]) -> tuple[GridContour, ...]:
    """Draw `contours`, those of the first kind as the major grid, and return the ones that were drawn."""
    kinds = list(dict.fromkeys(contour.kind for contour in contours))[
        : None if painter.shows_minor_grid else 1
    ]
    for kind in kinds:
        polylines = [contour.points for contour in contours if contour.kind == kind]
        painter.draw_polylines(polylines, "major_grid" if kind == kinds[0] else "minor_grid", kind)
    return tuple(contour for contour in contours if contour.kind in kinds)


def _label_contours(painter: Painter, contours: tuple[GridContour, ...]) -> None:
    """Label `contours` as far from the centre as possible, since they crowd around the critical point."""
    size = painter.projection.size
    labelled = [contour for contour in contours if contour.label]
    for contour in labelled[: size.width * size.height // _DOTS_PER_CONTOUR_LABEL]:
        samples = sample_polyline(painter.projection.project_points(contour.points), size)
        farthest_first = samples[np.argsort(-np.abs(samples - size.centre))]
        painter.draw_label(farthest_first[::4].tolist(), contour.label, ColorIndex.MUTED)


def _paint_roots(painter: Painter, roots: RootMarkers) -> None:
    """Draw `roots`. Where several share a cell, write their count above it, or else below it."""
    color = get_series_color(roots.series)
    painter.draw_symbols(roots.points, roots.kind, color, roots.label or f"{roots.kind}s")
    positions = painter.projection.project_points(roots.points)
    clusters = defaultdict[tuple[float, float], list[complex]](list)
    for position in positions[painter.projection.size.contains(positions)].tolist():
        clusters[position.real // DOTS_PER_COLUMN, position.imag // DOTS_PER_ROW].append(position)
    for cluster in clusters.values():
        if len(cluster) > 1:
            candidates = cluster[0] - 1j * DOTS_PER_ROW, cluster[0] + 1j * DOTS_PER_ROW
            painter.draw_label(candidates, str(len(cluster)), color)


def interpolate_curves(panel: Panel, parameter: float) -> list[tuple[Curve, complex]]:
    """Return each foreground curve of `panel` that is defined at `parameter`, with its point there."""
    points = [(curve, _interpolate_curve(panel, curve, parameter)) for curve in list_foreground_curves(panel)]
    return [(curve, point) for curve, point in points if cmath.isfinite(point)]


def _interpolate_curve(panel: Panel, curve: Curve, parameter: float) -> complex:
    """Return the point at `parameter` on the segments that are drawn for `curve`, or NaN outside them."""
    index = int(np.searchsorted(curve.parameter, parameter))
    if index < len(curve.points) and curve.parameter[index] == parameter:
        return complex(curve.points[index])
    if not 0 < index < len(curve.points):
        return LINE_BREAK
    (low, high), (start, end) = curve.parameter[index - 1 : index + 1], curve.points[index - 1 : index + 1]
    is_logarithmic = low > 0 and not (isinstance(panel, Chart) and panel.is_time_domain)
    weight = (
        np.log(parameter / low) / np.log(high / low) if is_logarithmic else (parameter - low) / (high - low)
    )
    point = complex(start + weight * (end - start))
    if not isinstance(panel, Chart) or has_loci(panel):
        return point
    return complex(
        parameter, start.imag * (end.imag / start.imag) ** weight if panel.y_scale == "log" else point.imag
    )


def join_polylines(polylines: Sequence[Complex]) -> Complex:
    """Return `polylines` as one polyline with breaks, which is much faster to rasterize."""
    return np.concatenate([part for points in polylines for part in (points, [LINE_BREAK])], dtype=complex)


def locate_arrowheads(curve: Curve, projection: Projection) -> list[tuple[complex, complex]]:
    """Return the position and unit direction, in `projection`, of up to two arrowheads on `curve`."""
    samples = sample_polyline(projection.project_points(curve.points), projection.size)
    steps = np.diff(samples)
    steps[np.abs(steps) > 2] = 0  # a jump between two visible parts
    arc_lengths = np.cumsum(np.abs(steps))
    length = arc_lengths.max(initial=0)
    relative_length = length / projection.y.size
    fractions = (0.15, 0.5) if relative_length > 1.2 else (0.4,) if relative_length > 0.15 else ()
    indices = np.searchsorted(arc_lengths, length * np.array(fractions))
    return list(zip(samples[indices + 1].tolist(), np.sign(steps[indices]).tolist()))


def rasterize_envelope(envelope: Envelope, projection: Projection) -> Mask:
    """Return the mask of the dots of `projection` that `envelope` covers."""
    x = projection.x.project(envelope.x)
    is_finite = np.isfinite(x)
    if not is_finite.any():
        return np.zeros(projection.size[::-1], dtype=bool)

    def interpolate_bound(values: Real) -> Real:
        """Return the y position of the bound `values` at each column of dots; NaN outside its x range."""
        y = projection.y.project(values.clip(min=0) if projection.y.scale == "log" else values)
        y = y[is_finite].clip(-_FAR_POSITION, _FAR_POSITION)
        return np.interp(np.arange(projection.x.size) + 0.5, x[is_finite], y, left=np.nan, right=np.nan)

    rows = np.arange(projection.y.size)[:, None]
    return (rows >= np.floor(interpolate_bound(envelope.high))) & (rows <= interpolate_bound(envelope.low))


def rasterize_region(region: Region, projection: Projection) -> tuple[Mask, Mask]:
    """Return the masks of the dots of `projection` inside `region` and on its boundary.

    The edge of the panel and the edge of the sampled extent are not boundaries.
    """
    (left, right, bottom, top), (row_count, column_count) = region.extent, region.mask.shape
    columns, is_column_sampled = _find_nearest_samples(projection.x, left, right, column_count)
    rows, is_row_sampled = _find_nearest_samples(projection.y, bottom, top, row_count)
    mask, is_sampled = region.mask[np.ix_(rows, columns)], is_row_sampled[:, None] & is_column_sampled
    outside = is_sampled & ~mask
    inside = (is_sampled & mask)[1:-1, 1:-1]
    return inside, inside & (outside[:-2, 1:-1] | outside[2:, 1:-1] | outside[1:-1, :-2] | outside[1:-1, 2:])


def _find_nearest_samples(axis: Axis, first: float, last: float, count: int) -> tuple[Indices, Mask]:
    """Return the nearest of `count` samples from `first` to `last` for each dot of `axis`, and its validity.

    One dot is added beyond each end of the axis.
    """
    values: Real = axis.start + (np.arange(-1, axis.size + 1) + 0.5) / axis.dots_per_unit
    indices = np.rint((values - first) / (last - first) * (count - 1))
    return np.clip(indices, 0, count - 1).astype(np.intp), (indices >= 0) & (indices < count)
