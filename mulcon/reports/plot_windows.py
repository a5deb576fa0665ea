"""Axis windows, markers and curves that the figures of several reports share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Array, Complex, Mask, Real
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE
from mulcon.render.figure import Curve, Marker, Plane, Window

CRITICAL_POINT_MARK = Marker(-1, "critical", "-1")
CRITICAL_POINT_WINDOW = Window(-1.4, 1.15, -1.15, 1.15)
#: The ratio of a panel's width to its height on a typical screen.
_ASPECT_RATIO = 1.5


def compute_bounding_window(points: Complex) -> Window:
    """Return a window that contains the origin and all the finite `points`, with a little padding."""
    points = np.append(points[np.isfinite(points)], 0)
    padding = 0.04 * max(np.ptp(points.real), np.ptp(points.imag)) or 1.0
    left, right, bottom, top = points.real.min(), points.real.max(), points.imag.min(), points.imag.max()
    return Window(
        float(left - padding), float(right + padding), float(bottom - padding), float(top + padding)
    )


def compute_fill_fraction(points: Complex, window: Window) -> float:
    """Return the larger fraction of the width or height of the panel for `window` that `points` span."""
    points = points[np.isfinite(points)]
    if not len(points):
        return 0.0
    height = max(window.top - window.bottom, (window.right - window.left) / _ASPECT_RATIO)
    return float(max(np.ptp(points.real) / _ASPECT_RATIO, np.ptp(points.imag)) / height)


def mark_constant_loci(plane: Plane) -> Plane:
    """Return `plane` with a marker on each constant locus, which would otherwise be a single dot."""
    loci = [curve.points for curve in plane.curves if len(curve.points) and not curve.is_faint]
    markers = [
        Marker(locus[0], "phase", "constant")
        for locus in loci
        if locus[0] and (np.abs(locus - locus[0]) <= EQUALITY_TOLERANCE * abs(locus[0])).all()
    ]
    return replace(plane, markers=(*plane.markers, *markers))


def mask_away_from_axis_poles(design: DesignState, w: Real) -> Mask:
    """Mark the frequencies `w` that are away from the axis poles of `design`, where loci are unbounded."""
    loop = get_loop_or_placeholder(design)
    is_away = np.ones(len(w), bool)
    for frequency in np.abs(loop.poles.snap_to_axes()[loop.poles.is_on_axis].imag):
        is_away &= np.abs(w - frequency) > (0.1 * frequency or get_corner_frequencies(loop).slowest)
    return is_away if is_away.any() else w >= np.median(w)


def compute_chart_window(
    w: Real, values: Array, min_range: tuple[float, float], max_range: tuple[float, float]
) -> Window:
    """Return a window over `w` for `values`, widened to `min_range` and clipped to `max_range`."""
    finite = values[np.isfinite(values)]
    bottom = max(finite.min(initial=min_range[0]), max_range[0])
    top = min(finite.max(initial=min_range[1]), max_range[1])
    return Window(float(w[0]), float(w[-1]), float(bottom), float(top))


def build_row_curves(x: Real, rows: Real, labels: Sequence[str], first_series: int = 0) -> tuple[Curve, ...]:
    """Return a curve against `x` for each of `rows` and `labels`, coloured from `first_series` on."""
    pairs = enumerate(zip(rows, labels), first_series)
    return tuple(Curve(x + 1j * row, x, label, series) for series, (row, label) in pairs)


def to_staircase(t: Real, values: Real) -> tuple[Real, Real]:
    """Return the vertices of a curve that holds each of `values` until the next time in `t`."""
    return np.repeat(t, 2)[1:], np.repeat(values, 2)[:-1]
