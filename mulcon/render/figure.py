"""Figures as plain data, independent of any back end. A point is the complex number `x + jy`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, override

import numpy as np
from numpy.typing import ArrayLike

from mulcon.numerics.arrays import Complex, Mask, Real
from mulcon.render.axis import Scale, compute_bin_edges


class Window(NamedTuple):
    """A rectangle in data coordinates."""

    left: float
    right: float
    bottom: float
    top: float

    def union(self, other: Window) -> Window:
        """Return the bounding box of this window and `other`."""
        left, right, bottom, top = zip(self, other)
        return Window(min(left), max(right), min(bottom), max(top))


@dataclass(frozen=True, eq=False)
class Curve:
    """A polyline. A non-finite point breaks it."""

    points: Complex
    #: The frequency, time or gain at each point, in increasing order.
    parameter: Real
    #: Curves with the same label share one legend entry.
    label: str = ""
    #: Selects the colour, and the letter or dash pattern that identifies the curve without colour.
    series: int = 0
    #: A faint curve is drawn behind the others, for comparison. The cursor ignores it.
    is_faint: bool = False


@dataclass(frozen=True, eq=False)
class Band:
    """A circle at every frequency of a locus. Only as many as are legible are outlined."""

    centres: Complex
    radii: Real
    label: str = ""


@dataclass(frozen=True, eq=False)
class Region:
    """A set of points, sampled on a uniform grid."""

    #: The coordinates of the first and last samples.
    extent: Window
    #: True inside the region. The first row is the bottom one.
    mask: Mask
    label: str = ""
    series: int = 0


@dataclass(frozen=True, eq=False)
class Envelope:
    """The shaded area between two curves of a chart, such as the spread of a family's responses."""

    #: In increasing order.
    x: Real
    low: Real
    high: Real
    label: str = ""
    series: int = 0


@dataclass(frozen=True, eq=False)
class GridContour:
    """A grid line of a Nichols chart. Its label is drawn on it where there is space."""

    points: Complex
    label: str = ""
    #: The legend entry, such as "closed-loop gain". A chart's first kind is drawn as its major grid.
    kind: str = ""


@dataclass(frozen=True, eq=False)
class Bars:
    """Named horizontal bars that start at zero. See `build_bar_chart`."""

    names: tuple[str, ...]
    values: Real
    #: The label beside each bar. If empty, the values are shown.
    texts: tuple[str, ...] = ()
    #: The series of each bar. If empty, all have the first colour.
    series: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class HeatMap:
    """A matrix with each value printed on a shade for its magnitude. See `build_heat_map`."""

    row_names: tuple[str, ...]
    column_names: tuple[str, ...]
    values: Real
    #: The magnitude at which the shade saturates.
    full_scale: float


@dataclass(frozen=True, eq=False)
class Histogram:
    """Bin edges, and the number of values in each bin. See `build_histogram`."""

    edges: Real
    counts: Real


@dataclass(frozen=True)
class Marker:
    """The critical point, or the point at which a gain or phase margin is measured."""

    point: complex
    kind: Literal["critical", "gain", "phase"]
    label: str = ""

    @property
    def legend_label(self) -> str:
        """The label, which defaults to "-1" for the critical point at -1."""
        return self.label or ("-1" if self.kind == "critical" and self.point == -1 else "")


class RootMarkers(NamedTuple):
    """Poles, which are drawn as crosses, or zeros, which are drawn as circles."""

    kind: Literal["pole", "zero"]
    points: Complex
    #: The legend entry, such as "closed-loop poles". It defaults to the kind.
    label: str = ""
    #: Selects a colour, where a plane has several sets of one kind.
    series: int | None = None


@dataclass(frozen=True, eq=False)
class Plane:
    """A panel that shows a complex plane, with equal scales."""

    title: str
    curves: tuple[Curve, ...]
    #: The minimum visible area. It is extended along one axis to keep the scales equal.
    window: Window
    band: Band | None = None
    markers: tuple[Marker, ...] = ()
    has_unit_circle: bool = False
    #: Short phrases beside the title, in order of importance. Those that do not fit are omitted.
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class RootPlane(Plane):
    """A pole-zero map or a root locus. The parameter of its curves, if it has any, is the gain p."""

    roots: tuple[RootMarkers, ...] = ()


@dataclass(frozen=True, eq=False)
class Chart:
    """A panel of values against frequency, time or the quantity `x_label`."""

    title: str
    curves: tuple[Curve, ...]
    #: In data units, even on a log axis.
    window: Window
    #: The y values of horizontal reference lines.
    reference_levels: tuple[float, ...] = ()
    markers: tuple[Marker, ...] = ()
    y_scale: Scale = "linear"
    remarks: tuple[str, ...] = ()
    is_time_domain: bool = False
    #: The name of x, if it is neither frequency nor time.
    x_label: str = ""
    #: Nested, from the outermost inwards.
    regions: tuple[Region, ...] = ()
    envelopes: tuple[Envelope, ...] = ()
    #: Drawn instead of curves. Such a chart has no zoom and no cursor.
    content: Bars | HeatMap | Histogram | None = None
    #: The x value of a vertical line through bars or a histogram, such as a specification.
    threshold: float | None = None

    @property
    def x_scale(self) -> Scale:
        """The scale of the x axis: "log" for frequency, and otherwise "linear"."""
        return "linear" if self.is_time_domain or self.x_label or self.content else "log"


@dataclass(frozen=True, eq=False)
class NicholsChart(Chart):
    """A panel of loci whose points are `phase in degrees + j gain in dB`."""

    x_label: str = "phase (degrees)"
    contours: tuple[GridContour, ...] = ()

    @property
    @override
    def x_scale(self) -> Scale:
        """The scale of the x axis: "degrees", which is linear with ticks at round angles."""
        return "degrees"


Panel = Plane | Chart


@dataclass(frozen=True, eq=False)
class Figure:
    """Panels with a common title and legend."""

    title: str
    #: In row-major order.
    panels: tuple[Panel, ...]
    #: Set for an array, whose layout has a meaning. With None, the renderer chooses.
    column_count: int | None = None
    #: The unit of frequency or time, such as "rad/min".
    unit: str = ""
    #: Advice for a screen that is too small for all panels. It follows "or" at the end of a sentence.
    overflow_hint: str = "show one of them alone"
    #: An alternative with fewer panels, for a small screen.
    compact: Figure | None = None

    @property
    def is_time_domain(self) -> bool:
        """Whether any panel has a time axis, which makes the cursor a time."""
        return any(isinstance(panel, Chart) and panel.is_time_domain for panel in self.panels)

    @property
    def frequency_symbol(self) -> str:
        """The symbol of a frequency in `unit`: "f" if it counts cycles, and otherwise "ω"."""
        return "ω" if "rad/" in self.unit or not self.unit or self.is_time_domain else "f"

    def rescale_frequencies(self, unit: str, scale: float) -> Figure:
        """Return this figure in the frequency `unit`, which is reached by multiplying by `scale`."""
        panels = tuple(_rescale_panel(panel, scale) for panel in self.panels)
        compact = self.compact and self.compact.rescale_frequencies(unit, scale)
        return replace(self, panels=panels, unit=unit, compact=compact)

    def overlay_previous(self, previous: Figure) -> Figure:
        """Return this figure with the curves of `previous`, an earlier version of it, faint behind its own.

        The window of a panel of loci includes the previous window, so that it never shrinks during tuning.
        """
        if len(previous.panels) != len(self.panels):
            return self
        panels = tuple(map(_overlay_panel, self.panels, previous.panels))
        compact = self.compact and previous.compact and self.compact.overlay_previous(previous.compact)
        return replace(self, panels=panels, compact=compact or self.compact)


def _rescale_panel(panel: Panel, scale: float) -> Panel:
    """Return `panel` with its frequencies times `scale`: the parameter of loci, or a logarithmic x axis."""
    if has_loci(panel):
        return replace(panel, curves=tuple(replace(c, parameter=c.parameter * scale) for c in panel.curves))
    if not isinstance(panel, Chart) or panel.x_scale != "log":
        return panel

    def rescale_curve(curve: Curve) -> Curve:
        """Return `curve` with its x values times `scale`, whether or not its y values are finite."""
        points = curve.points.astype(complex)
        points.real *= scale
        return replace(curve, points=points, parameter=curve.parameter * scale)

    return replace(
        panel,
        curves=tuple(map(rescale_curve, panel.curves)),
        window=panel.window._replace(left=panel.window.left * scale, right=panel.window.right * scale),
        markers=tuple(replace(m, point=complex(m.point.real * scale, m.point.imag)) for m in panel.markers),
        envelopes=tuple(replace(envelope, x=envelope.x * scale) for envelope in panel.envelopes),
    )


def _overlay_panel(panel: Panel, previous: Panel) -> Panel:
    """Return `panel` with the foreground curves of `previous` added as faint curves."""
    faint = (replace(curve, label="before", is_faint=True) for curve in list_foreground_curves(previous))
    window = panel.window.union(previous.window) if has_loci(panel) and has_loci(previous) else panel.window
    return replace(panel, curves=(*faint, *panel.curves), window=window)


def has_loci(panel: Panel) -> bool:
    """Return whether the curves of `panel` are parametric, with frequency or gain on neither axis."""
    return isinstance(panel, Plane | NicholsChart)


def has_origin_axes(panel: Panel) -> bool:
    """Return whether `panel` has lines through its origin, as a plane or a chart of two gains does."""
    return isinstance(panel, Plane) or (bool(panel.x_label) and not (has_loci(panel) or panel.content))


def has_several_series(panel: Panel) -> bool:
    """Return whether the foreground curves of `panel` belong to more than one series."""
    return len({curve.series for curve in list_foreground_curves(panel)}) > 1


def list_foreground_curves(panel: Panel) -> list[Curve]:
    """Return the curves of `panel` that are not faint."""
    return [curve for curve in panel.curves if not curve.is_faint]


def list_root_markers(panel: Panel) -> list[RootMarkers]:
    """Return the non-empty sets of poles and zeros of `panel`."""
    return [roots for roots in panel.roots if len(roots.points)] if isinstance(panel, RootPlane) else []


def get_panel_content(panel: Panel) -> Bars | HeatMap | Histogram | None:
    """Return the bars, heat map or histogram of `panel`, or None if it shows curves."""
    return panel.content if isinstance(panel, Chart) else None


def compute_parameter_range(panels: Sequence[Panel]) -> tuple[float, float] | None:
    """Return the range of frequency, time or gain over the curves of `panels`, or None without curves."""
    parameters = [curve.parameter for panel in panels for curve in panel.curves if len(curve.parameter)]
    if not parameters:
        return None
    return min(float(values[0]) for values in parameters), max(float(values[-1]) for values in parameters)


def build_heat_map(
    title: str,
    rows: Sequence[str],
    columns: Sequence[str],
    values: ArrayLike,
    full_scale: float | None = None,
) -> Chart:
    """Return a heat map of the real matrix `values`, whose rows and columns are named `rows` and `columns`.

    `full_scale` defaults to the largest finite magnitude.
    """
    matrix = np.asarray(values, dtype=float).reshape(len(rows), len(columns))
    full_scale = full_scale or float(np.abs(matrix[np.isfinite(matrix)]).max(initial=0)) or 1.0
    content = HeatMap(tuple(rows), tuple(columns), matrix, full_scale)
    return Chart(title, (), Window(0, len(columns), 0, len(rows)), content=content)


def build_bar_chart(
    title: str,
    names: Sequence[str],
    values: ArrayLike,
    *,
    threshold: float | None = None,
    texts: Sequence[str] = (),
    series: Sequence[int] = (),
) -> Chart:
    """Return a chart with a horizontal bar for each of `names` and `values`, from the top down.

    An infinite bar reaches the edge of the panel, and NaN has no bar.
    """
    lengths = np.asarray(values, dtype=float).reshape(len(names))
    ends = np.append(lengths, [0, threshold or 0])
    ends = ends[np.isfinite(ends)]
    low, high = float(ends.min()), float(ends.max())
    margin = 0.2 * (high - low) or 1.0
    low -= margin if -math.inf in lengths else 0
    high += margin if math.inf in lengths or low == high else 0
    content = Bars(tuple(names), lengths, tuple(texts), tuple(series))
    return Chart(title, (), Window(low, high, 0, len(names)), content=content, threshold=threshold)


def build_histogram(
    title: str, values: ArrayLike, *, x_label: str = "", threshold: float | None = None
) -> Chart:
    """Return a histogram of `values` with round bin edges. Its remarks count the non-finite values."""
    samples = np.asarray(values, dtype=float).ravel()
    finite = samples[np.isfinite(samples)]
    edges = compute_bin_edges(finite, threshold)
    counts = np.histogram(finite.clip(edges[0], edges[-1]), edges)[0].astype(float)
    omitted_counts = {"infinite": np.isinf(samples).sum(), "without a value": np.isnan(samples).sum()}
    remarks = tuple(f"{count} {reason}" for reason, count in omitted_counts.items() if count)
    window, content = Window(edges[0], edges[-1], 0, max(counts.max(), 1)), Histogram(edges, counts)
    return Chart(title, (), window, remarks=remarks, x_label=x_label, content=content, threshold=threshold)
