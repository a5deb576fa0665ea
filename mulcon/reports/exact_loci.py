"""The exact loci as Nyquist plots, Bode plots and Nichols charts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import override

import numpy as np

from mulcon.analysis.frequencies import sample_loop_over_plot_range
from mulcon.analysis.uncertainty.responses import evaluate_member_loci
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex, Real
from mulcon.render.figure import Chart, Curve, Figure, GridContour, Marker, NicholsChart, Plane, Window
from mulcon.render.result import Result
from mulcon.reports.base import AnalysisResult
from mulcon.reports.family import FAMILY_CURVE_LABEL, format_nominal_only_notes
from mulcon.reports.formatting import format_frequency_unit, format_loop_label, format_number
from mulcon.reports.margins import MarginReport
from mulcon.reports.plot_windows import CRITICAL_POINT_MARK, compute_chart_window, mark_constant_loci

#: A phase crossover of higher gain is left out of a Nyquist plot.
_MAX_VISIBLE_GAIN = 5.6
#: A window's extent on a side of the unit circle that the locus leaves empty, and on one that it uses.
_EMPTY_EXTENT, _FULL_EXTENT = 0.6, 1.15
#: Loops share a window unless it is this many times higher than one of them needs.
_MAX_WINDOW_RATIO = 2
#: The closed-loop gains in dB, and phases in degrees, that have contours, in order of labelling priority.
_M_CONTOUR_GAINS = (3, 0, -3, 6, 1, -6, -12)
_N_CONTOUR_PHASES = (-10, -30, -90, -150)
#: Below this gain in dB a locus is far from -1, and a Nichols chart need not include its phase.
_MIN_TRACKED_GAIN = -12
#: The limits of a Nichols chart's phase axis, in degrees.
_MIN_PHASE, _MAX_PHASE = -720, 360


@dataclass(frozen=True, eq=False, repr=False)
class ExactLoci(AnalysisResult):
    """Each loop's controller times its effective plant, with all the other loops closed."""

    #: The frequencies of the plot range.
    w: Real
    #: A row for each requested loop. NaN at a pole.
    loci: Complex
    _report: MarginReport
    _indices: tuple[int, ...]
    _build_figure: Callable[[MarginReport, tuple[int, ...]], Figure]

    @override
    def _build_report(self) -> Result:
        figure = self._build_figure(self._report, self._indices)
        notes = format_nominal_only_notes(self._report.design)
        return Result(data=self._report.data, blocks=(figure, *self._report.blocks, *notes))


def build_nyquist_figure(report: MarginReport, indices: tuple[int, ...]) -> Figure:
    """Return a complex plane around -1 for each of the loops `indices` of `report`."""
    from mulcon.analysis.nyquist.theorems import evaluate_dominance_theorems

    design = report.design
    w, loci = _sample_family_loci(design)
    theorems = evaluate_dominance_theorems(design.loop.margin_loop)
    panels = []
    for i, window in zip(
        indices, _share_window([_choose_nyquist_window(report, i, loci[0, :, i]) for i in indices])
    ):
        markers = (CRITICAL_POINT_MARK, *(marker for _, marker in _build_margin_markers(report, i)))
        remarks = _format_margin_remarks(report, i)
        if theorems and (count := theorems.exact_locus_counts[i]) is not None:
            direction = "anticlockwise" if count > 0 else "clockwise"
            remarks += (f"{abs(count)} {direction}" if count else "no encirclement",)
        title, curves = f"loop {format_loop_label(design, i)}", _build_family_curves(w, loci[..., i])
        panels.append(mark_constant_loci(Plane(title, curves, window, None, markers, True, remarks)))
    return Figure(
        "Exact loci", tuple(panels), None, format_frequency_unit(design), "draw one loop, as in 'nel 1'"
    )


def build_bode_figure(report: MarginReport, indices: tuple[int, ...]) -> Figure:
    """Return a row of gain charts above a row of phase charts, for the loops `indices` of `report`."""
    design = report.design
    w, loci = _sample_family_loci(design)
    gains, phases = to_gains_and_phases(loci[..., indices])
    markers = [_build_margin_markers(report, i) for i in indices]
    marked_gains = [20 * math.log10(abs(marker.point)) for row in markers for _, marker in row]
    gain_window = _choose_gain_window(w, gains, marked_gains)
    phase_window = compute_chart_window(w, phases, (-200, -90), (-400, 360))

    def build_chart(k: int, title: str, values: Real, window: Window, level: float) -> Chart:
        """Return the chart `title` of `values[..., k]` in `window`, with markers and a line at `level`."""
        points = w + 1j * values[..., k]
        return Chart(
            title, _build_family_curves(w, points), window, (level,), _move_markers(markers[k], w, points[0])
        )

    gain_charts = [
        replace(
            build_chart(k, f"loop {format_loop_label(design, i)}, dB", gains, gain_window, 0),
            remarks=_format_margin_remarks(report, i),
        )
        for k, i in enumerate(indices)
    ]
    phase_charts = [
        replace(build_chart(k, "phase", phases, phase_window, -180), y_scale="degrees")
        for k in range(len(indices))
    ]
    hint = "draw one loop, as in 'bode 1'"
    return Figure(
        "Exact loci", (*gain_charts, *phase_charts), len(indices), format_frequency_unit(design), hint
    )


def to_gains_and_phases(loci: Complex) -> tuple[Real, Real]:
    """Return `loci`, indexed [plant, frequency, loop], as gains in dB and unwrapped phases in degrees."""
    phases = np.apply_along_axis(_unwrap_degrees, 1, loci)
    for i in range(loci.shape[2]):
        magnitudes, loop_phases = np.abs(loci[0, :, i]), phases[..., i]
        crossovers = np.flatnonzero((magnitudes[:-1] >= 1) & (magnitudes[1:] < 1))
        # With several integrators or unstable poles, the crossover would be a turn above the line at -180°.
        if len(crossovers) and loop_phases[0, crossovers[0]] > 90:
            loop_phases -= 360
        loop_phases[1:] -= 360 * np.nan_to_num(np.round((loop_phases[1:, :1] - loop_phases[0, 0]) / 360))
    return 20 * np.log10(np.abs(loci)), phases


def _unwrap_degrees(locus: Complex) -> Real:
    """Return the unwrapped phase of `locus`, starting from -270 to 90 as with up to two integrators."""
    phase, is_defined = np.full(len(locus), np.nan), np.isfinite(locus) & (locus != 0)
    unwrapped = np.degrees(np.unwrap(np.angle(locus[is_defined])))
    phase[is_defined] = unwrapped - 360 * (unwrapped[:1] > 91).sum()
    return phase


def _sample_family_loci(design: DesignState) -> tuple[Real, Complex]:
    """Return frequencies, and the loci of `design` as [plant, frequency, loop], the nominal plant first."""
    w, _, loci = sample_loop_over_plot_range(design)
    return w, np.array([loci, *evaluate_member_loci(design, w)])


def _build_family_curves(w: Real, points: Complex) -> tuple[Curve, ...]:
    """Return faint curves over `w` for the members' rows of `points`, and then one for the nominal row."""
    nominal, *members = points
    return (*(Curve(row, w, FAMILY_CURVE_LABEL, is_faint=True) for row in members), Curve(nominal, w))


def _build_margin_markers(report: MarginReport, i: int) -> list[tuple[float, Marker]]:
    """Return the frequency and marker of each crossing that sets a margin of loop `i` in `report`."""
    if report.locus_margins is None or not report.has_margins:
        return []
    locus = report.locus_margins.loops[i]
    phase_crossovers = filter(None, (locus.upper_crossing, locus.lower_crossing))
    markers = [(w, Marker(value, "gain", "gain margin")) for w, value in phase_crossovers]
    if crossover := locus.gain_crossover:
        markers.append((crossover.frequency, Marker(crossover.value, "phase", "phase margin")))
    return markers


def _move_markers(markers: list[tuple[float, Marker]], w: Real, points: Complex) -> tuple[Marker, ...]:
    """Return those `markers` whose frequencies are within `w`, moved onto the curve through `points`."""
    return tuple(
        replace(marker, point=complex(np.interp(frequency, w, points)))
        for frequency, marker in markers
        if w[0] <= frequency <= w[-1]
    )


def _format_margin_remarks(report: MarginReport, i: int) -> tuple[str, ...]:
    """Return the margins of loop `i` in `report`, for the heading of its panel."""
    if report.design.controller.k2[i].gain == 0:
        return ("open",)
    if not report.has_margins:
        return ("no margins",)
    loop = report.loops[i]
    pm = f"PM {format_number(loop.pm, 3)}{'°' if math.isfinite(loop.pm) else ''}"
    gm_low = (f"GM low {format_number(loop.gm_low, 3)}",) if loop.gm_low else ()
    return (f"GM {format_number(loop.gm, 3)}", pm, *gm_low)


def _choose_nyquist_window(report: MarginReport, i: int, locus: Complex) -> Window:
    """Return a window with -1, the part of the unit circle near `locus`, and loop `i`'s nearby crossings.

    It changes in a few large steps, so that the axes stay fixed while a gain is adjusted.
    """
    crossings = report.locus_margins.loops[i].phase_crossings if report.locus_margins else []
    max_gain = max((abs(value) for _, value in crossings if abs(value) < _MAX_VISIBLE_GAIN), default=1.0)
    min_magnitude = float(np.nan_to_num(np.fmin.reduce(np.abs(locus)), posinf=0))
    if min_magnitude > 1:  # the locus never enters the unit circle
        extent = _FULL_EXTENT * 2.0 ** math.ceil(math.log2(max(min_magnitude, max_gain)))
        return Window(-extent, extent, -extent, extent)
    if max_gain >= 1.3:
        extent = math.ceil(max_gain + 0.1)
        return Window(-extent - 0.2, _FULL_EXTENT, -0.6 * extent, 0.6 * extent)
    inner = locus[np.abs(locus) < 1.3]
    right, top = (
        _FULL_EXTENT if axis.max(initial=0) > _EMPTY_EXTENT - 0.05 else _EMPTY_EXTENT
        for axis in (inner.real, inner.imag)
    )
    return Window(-1.4, right, -_FULL_EXTENT, top)


def _share_window(windows: list[Window]) -> list[Window]:
    """Replace `windows` by their union, as shared axes save space, unless one would become too small."""
    union = reduce(Window.union, windows)
    min_height = min(window.top - window.bottom for window in windows)
    return [union] * len(windows) if union.top - union.bottom <= _MAX_WINDOW_RATIO * min_height else windows


def _choose_gain_window(w: Real, gains: Real, marked_gains: list[float]) -> Window:
    """Return a window of ±40 dB over `w`, widened for `marked_gains` and for `gains` mostly outside it."""
    finite = np.where(np.isfinite(gains[0]), gains[0], np.nan)
    bottom = np.fmin.reduce([-40, *(np.fmax.reduce(finite) - 30), *(gain - 3 for gain in marked_gains)])
    top = np.fmax.reduce([40, *(np.fmin.reduce(finite) + 30), *(gain + 3 for gain in marked_gains)])
    return compute_chart_window(w, gains, (-20, 10), (float(bottom), float(top)))


@dataclass(frozen=True, eq=False, repr=False)
class NicholsLoci(AnalysisResult):
    """The exact loci as gain against phase. Each array has a row for each requested loop."""

    #: The frequencies of the plot range.
    w: Real
    #: NaN at a pole.
    gain_db: Real
    #: In degrees, unwrapped.
    phase: Real
    #: The peak of `|l / (1 + l)|` for each locus l, as a ratio. NaN unless the closed loop is stable.
    mp: Real
    _report: MarginReport
    _indices: tuple[int, ...]

    @override
    def _build_report(self) -> Result:
        notes = format_nominal_only_notes(self._report.design)
        blocks = (self._build_figure(), *self._report.blocks, *notes)
        return Result(data=self._report.data | {"mp": self.mp}, blocks=blocks)

    def _build_figure(self) -> Figure:
        """Return a Nichols chart for each requested loop."""
        report, design = self._report, self._report.design
        w, loci = _sample_family_loci(design)
        gains, phases = to_gains_and_phases(loci[..., self._indices])
        window = _choose_nichols_window(self.gain_db, self.phase)
        # These are the upper ends of the visible turns of phase.
        turns = range(360 * math.floor(window.left / 360) + 360, int(window.right) + 270, 360)
        contours = tuple(
            replace(contour, points=contour.points + turn, label="" if turn else contour.label)
            for turn in turns
            for contour in _build_nichols_contours()
        )
        critical_markers = [Marker(turn - 180, "critical", "-1") for turn in turns]
        charts = []
        for k, (i, peak) in enumerate(zip(self._indices, self.mp.tolist())):
            points = phases[..., k] + 1j * gains[..., k]
            peak_remarks = (f"Mp {round(20 * math.log10(peak), 1) + 0:.1f} dB",) if peak > 0 else ()
            chart = NicholsChart(
                f"loop {format_loop_label(design, i)}",
                _build_family_curves(w, points),
                window,
                markers=(*critical_markers, *_move_markers(_build_margin_markers(report, i), w, points[0])),
                remarks=(*peak_remarks, *_format_margin_remarks(report, i)),
                contours=contours,
            )
            charts.append(chart)
        hint = "draw one loop, as in 'nichols 1'"
        return Figure("Nichols chart", tuple(charts), None, format_frequency_unit(design), hint)


def _choose_nichols_window(gains: Real, phases: Real) -> Window:
    """Return a Nichols chart window with the critical point and part of each locus in `gains` and `phases`.

    Its edges are rounded, so that the axes stay fixed for small changes.
    """
    is_finite = np.isfinite(gains) & np.isfinite(phases)
    if not is_finite.any():
        return Window(-270, 0, -20, 20)
    gains = np.where(is_finite, gains, np.nan)
    maxima, minima = np.fmax.reduce(gains, axis=1), np.fmin.reduce(gains, axis=1)
    top = 10 * math.ceil(np.nanmax([min(np.nanmax(maxima), 20), np.nanmax(minima) + 10, 10]) / 10)
    bottom = 10 * math.floor(np.nanmin([-20, np.nanmin(maxima) - 20]) / 10)
    tracked = phases[(gains >= np.minimum(maxima - 6, _MIN_TRACKED_GAIN)[:, None]) & (gains <= top)]
    left = max(90 * math.floor(tracked.min(initial=-270) / 90), _MIN_PHASE)
    right = min(90 * math.ceil((tracked.max(initial=-90) - 1) / 90), _MAX_PHASE)
    return Window(left, right + 10, bottom, top)


@cache
def _build_nichols_contours() -> tuple[GridContour, ...]:
    """Return the M and N contours for phases from -360 to 0. The left half mirrors the right."""
    half_turn = np.exp(-1j * np.pi * np.linspace(0.02, 1, 80) ** 2)
    ratios = np.concatenate(
        [np.geomspace(1e-3, 0.5, 25), np.linspace(0.52, 2, 50), np.geomspace(2.1, 50, 15)]
    )
    contours = []
    for gain in _M_CONTOUR_GAINS:
        half = _to_nichols_points(10 ** (gain / 20) * half_turn)
        contours.append(GridContour(np.append(half, -360 - half[::-1].conj()), f"{gain} dB", "M contours"))
    for phase in _N_CONTOUR_PHASES:
        half = _to_nichols_points(ratios * np.exp(1j * np.radians(phase)))
        contours.append(GridContour(half, f"{phase}°", "N contours"))
        contours.append(GridContour(-360 - half.conj(), "", "N contours"))
    return tuple(contours)


def _to_nichols_points(t: Complex) -> Complex:
    """Return the chart points of `t / (1 - t)`, for closed-loop values `t` that lag by up to 180°."""
    locus = t / (1 - t)
    return np.asarray(-np.abs(np.angle(locus, deg=True)) + 20j * np.log10(np.abs(locus)), complex)
