"""The direct and inverse Nyquist arrays, their bands, and the gains that the bands guarantee."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, override

import numpy as np

from mulcon.analysis.loci.bands import DirectArraySamples, GainRange
from mulcon.analysis.loci.dominance import BandRule, BandSide
from mulcon.analysis.loci.inverse_array import InverseArraySamples, InverseTheorem
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex, Real
from mulcon.render.figure import Band, Curve, Figure, Marker, Plane, Window
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.array_layout import ArrayOptions, PlaneArray, format_path_labels
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.formatting import (
    build_numeric_matrix_block,
    format_compact,
    format_frequency_ranges,
    format_loop_label,
    format_number,
    format_subscript,
)
from mulcon.reports.margins import MarginReport
from mulcon.reports.plot_windows import (
    CRITICAL_POINT_MARK,
    compute_bounding_window,
    compute_fill_fraction,
    mask_away_from_axis_poles,
)

_MATRIX_TITLES = {"q": "Q = G K1", "g": "G", "qk": "Q K2"}
_SIDE_NAMES = {"row": "row", "col": "column"}
#: A locus fills this fraction of its window, even if part of its band, or -1, is then outside.
_MIN_FILL_FRACTION = 0.2


class GainGuarantee(NamedTuple):
    """The ranges of kp, one for each loop, in which some bands prove every combination stable."""

    design: DesignState
    #: None if the bands guarantee no gains.
    ranges: list[GainRange] | None

    @property
    def data(self) -> list[GainRange] | list[None]:
        """The JSON value: a range or null for each loop."""
        return self.ranges or [None] * self.design.size

    @property
    def warnings(self) -> tuple[str, ...]:
        """A warning if the ranges are not those of the true sampled loop."""
        if self.ranges and self.design.is_approximate:
            return ("the guarantee is for an approximate model of sampling, not for the true sampled loop.",)
        return ()

    def build_block(self, suggested_command: str) -> Block:
        """Return a table of the ranges, or a note that there are none which names `suggested_command`."""
        if self.ranges is None:
            text = f"These bands guarantee no gains. Stable gains may still exist: see '{suggested_command}'."
            return Note(text, "caution")
        rows: tuple[tuple[str | Note, ...], ...] = tuple(
            (
                format_loop_label(self.design, i),
                *(format_number(kp, 3) for kp in (*gain_range, controller.gain)),
                Note("inside", "good")
                if gain_range.contains(controller.gain)
                else Note("outside", "caution"),
            )
            for i, (gain_range, controller) in enumerate(zip(self.ranges, self.design.controller.k2))
        )
        return Table(
            ("loop", "kp above", "kp below", "present kp", ""), rows, "The bands guarantee stability for"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NyquistArray(AnalysisResult):
    """The frequency response of G, Q or Q K2 over the plot range, displayed as polar plots."""

    #: Increasing frequencies, in radians per unit of the plant's time.
    w: Real
    #: By row, column and frequency, so that `values[0, 1]` is one locus. NaN at a pole.
    values: Complex
    #: The lowest and highest kp that the bands guarantee, with a row for each loop. None if they guarantee
    #: none, or if there are no bands.
    gain_ranges: Real | None
    _design: DesignState
    _samples: DirectArraySamples
    _guarantee: GainGuarantee | None
    _options: ArrayOptions

    @override
    def _build_report(self) -> Result:
        guarantee, figure = self._guarantee, _draw_direct_array(self._design, self._samples, self._options)
        blocks = (figure, guarantee.build_block("next")) if guarantee else (figure,)
        return Result(data={"gain_ranges": guarantee and guarantee.data}, blocks=blocks)


def build_nyquist_array(
    design: DesignState,
    samples: DirectArraySamples,
    guarantee: GainGuarantee | None,
    options: ArrayOptions,
    nondominant_ranges: list[tuple[float, float]] | None = None,
) -> NyquistArray:
    """Return the result for the direct array `samples` of `design`, with the `guarantee` of its bands.

    `nondominant_ranges` are the frequencies at which a weighted transfer of dominance is impossible.
    """
    warnings = guarantee.warnings if guarantee else ()
    if nondominant_ranges:
        frequencies = format_frequency_ranges(design, nondominant_ranges)
        warnings = (f"Q is not dominant at {frequencies}, so the minimal bands are used there.", *warnings)
    return NyquistArray(
        w=samples.w.copy(),
        values=samples.values.transpose(1, 2, 0).copy(),
        gain_ranges=np.array(guarantee.ranges) if guarantee and guarantee.ranges else None,
        warnings=warnings,
        _design=design,
        _samples=samples,
        _guarantee=guarantee,
        _options=options,
    )


def _draw_direct_array(design: DesignState, samples: DirectArraySamples, options: ArrayOptions) -> Figure:
    """Return the polar plots of the direct array `samples` of `design`, laid out by `options`."""
    name, rule, w, values, radii = samples
    # The integrator of a controller is no pole of G or Q.
    is_visible = mask_away_from_axis_poles(design if name == "qk" else design.without_controllers(), w)

    def select_visible_points(i: int, j: int) -> Complex:
        """Return the points that the window of cell (`i`, `j`) must contain, including any band."""
        locus = values[is_visible, i, j]
        return _extend_with_band(locus, radii[is_visible, i]) if i == j else locus

    def build_plane(i: int, j: int, window: Window) -> Plane:
        """Return the plot of cell (`i`, `j`) in `window`; on the diagonal, with any band and markers."""
        title, locus = name + format_subscript(i, j), values[:, i, j]
        curves, labels = (Curve(locus, w, series=int(i != j)),), format_path_labels(design, name, i, j)
        if i != j:
            return Plane(title, curves, window, remarks=labels)
        # A renderer widens the window to contain -1, so a distant -1 is pointed to instead of marked.
        markers, remarks = ([], ["← -1"]) if window.left > -1 else ([CRITICAL_POINT_MARK], [])
        controller = design.controller.k2[i]
        if name == "q" and controller.kind == "p" and controller.kp not in (0, 1):
            markers.append(Marker(-1 / controller.kp, "gain", "-1/kp"))
        if 2 * (max_radius := np.fmax.reduce(radii[is_visible, i])) > window.top - window.bottom:
            remarks.append(f"band radius {format_compact(max_radius, 2)}")
        band = Band(locus, radii[:, i], _format_band_label(rule)) if rule else None
        return Plane(title, curves, window, band, tuple(markers), remarks=(*remarks, *labels))

    title, side = f"Direct Nyquist array of {_MATRIX_TITLES[name]}", rule.side if rule else "row"
    array = PlaneArray("dna", title, values.shape[1:], build_plane, select_visible_points, side)
    return array.build_figure(design, options)


def _format_band_label(rule: BandRule) -> str:
    """Return the legend label for the bands of `rule`, such as "minimal band"."""
    if rule.is_minimal:
        return "minimal band"
    return f"{'narrowed ' if rule.weights else ''}{_SIDE_NAMES[rule.side]} band"


def _extend_with_band(locus: Complex, radii: Real) -> Complex:
    """Return points that bound the band of `radii` around `locus`, and -1, while `locus` stays legible."""

    def is_illegible(points: Complex, visible_points: Complex) -> bool:
        """Return whether `points` span too small a fraction of the window around `visible_points`."""
        fill = compute_fill_fraction(np.append(points, 0), compute_bounding_window(visible_points))
        return 0 < fill < _MIN_FILL_FRACTION

    extremes = _list_circle_extremes(locus, radii)
    if is_illegible(locus, extremes):
        extremes = _list_circle_extremes(
            locus, np.minimum(radii, np.fmax.reduce(np.abs(locus), initial=0) / 4)
        )
    with_critical_point = np.append(extremes, -1)
    return extremes if is_illegible(extremes, with_critical_point) else with_critical_point


def _list_circle_extremes(centres: Complex, radii: Real) -> Complex:
    """Return the right, top, left and bottom points of the circles with these `centres` and `radii`."""
    return (centres[:, None] + radii[:, None] * np.array([1, 1j, -1, -1j])).ravel()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransferredMagnitudes(AnalysisResult):
    """Q at one frequency after transfer of dominance."""

    #: The magnitudes of `D^-1 Q D`.
    magnitudes: Real

    @override
    def _build_report(self) -> Result:
        return Result(
            data=collect_json_fields(self), blocks=(build_numeric_matrix_block("|Q|", self.magnitudes),)
        )


class PerronPeaks(NamedTuple):
    """The peak Perron roots of the inverse array: alone, and with the gains added to its diagonal."""

    open: float
    closed: float


class InverseTheoremSummary(NamedTuple):
    """The conclusion of the stability theorem of the inverse array."""

    #: Whether the array is dominant with and without the gains, so that the theorem applies.
    apply: bool
    #: None unless it applies.
    stable: bool | None
    #: For each loop, the anticlockwise encirclements of -kp minus those of the origin.
    encirclements: list[int | None]
    #: The encirclements of the origin. None with continuous dead time.
    round_origin: list[int | None] | None
    #: The sum of `encirclements` that stability needs.
    needed: int
    perron: PerronPeaks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InverseNyquistArray(AnalysisResult):
    """The inverse of Q, with the controllers at unit gain, and the conclusion of its stability theorem."""

    #: Increasing frequencies, in radians per unit of the plant's time.
    w: Real
    #: By row, column and frequency. NaN where Q is singular.
    values: Complex
    #: As in `NyquistArray`.
    gain_ranges: Real | None
    #: None if the loci cannot be traced around the contour.
    theorem: InverseTheoremSummary | None
    _design: DesignState
    _samples: InverseArraySamples
    _side: BandSide | None
    _guarantee: GainGuarantee | None
    _options: ArrayOptions

    @override
    def _build_report(self) -> Result:
        guarantee, blocks = self._guarantee, list[Block]()
        ranges = guarantee.ranges if guarantee else None
        blocks.append(_draw_inverse_array(self._design, self._samples, self._side, ranges, self._options))
        if guarantee:
            blocks.append(guarantee.build_block("dominance inverse"))
            if self._samples.inverse_exact_loci is not None:
                blocks.append(Note("That is by the Gershgorin bands, which hold for any gains.", "quiet"))
        data = collect_json_fields(self, "w", "values") | {"gain_ranges": guarantee and guarantee.data}
        return Result(data=data, blocks=(*blocks, *_format_theorem(self._design, self.theorem)))


def build_inverse_nyquist_array(
    design: DesignState,
    samples: InverseArraySamples,
    side: BandSide | None,
    guarantee: GainGuarantee | None,
    theorem: InverseTheorem | None,
    options: ArrayOptions,
) -> InverseNyquistArray:
    """Return the result for the inverse array `samples` of `design`, with bands by `side` unless None."""
    warnings = list(guarantee.warnings if guarantee else ())
    if gaps := samples.missing_band_ranges:
        frequencies = format_frequency_ranges(design, gaps)
        warnings.append(f"a loop is not dominant at {frequencies}, so the others have no band there.")
    if design.is_approximate:
        warnings += MarginReport(design).warnings
    summary = theorem and InverseTheoremSummary(
        theorem.is_applicable,
        theorem.is_stable,
        theorem.encirclements,
        theorem.origin_encirclements,
        theorem.needed,
        PerronPeaks(theorem.open_loop_perron, theorem.closed_loop_perron),
    )
    return InverseNyquistArray(
        w=samples.w.copy(),
        values=samples.values.transpose(1, 2, 0).copy(),
        gain_ranges=np.array(guarantee.ranges) if guarantee and guarantee.ranges else None,
        theorem=summary,
        warnings=tuple(warnings),
        _design=design,
        _samples=samples,
        _side=side,
        _guarantee=guarantee,
        _options=options,
    )


def _format_theorem(design: DesignState, theorem: InverseTheoremSummary | None) -> Iterator[Block]:
    """Yield the encirclements and conclusion of `theorem` for `design`, or the reason that it has none."""
    if theorem and theorem.apply:
        rows = {"of -kp, minus those of 0": theorem.encirclements}
        if theorem.round_origin and None not in theorem.round_origin:
            totals = [
                (net or 0) + (origin or 0) for net, origin in zip(theorem.encirclements, theorem.round_origin)
            ]
            rows = {"of -kp": [*totals], "of 0": theorem.round_origin, "difference": theorem.encirclements}
        columns = ("anticlockwise encirclements", *(format_loop_label(design, i) for i in range(design.size)))
        yield Table(columns, tuple((name, *map(str, counts)) for name, counts in rows.items()))
        subject = "the approximate model" if design.is_approximate else "the loop"
        yield Note(
            f"The array is dominant with and without the gains. Stability needs a sum of {theorem.needed}, "
            f"so {subject} is {'stable' if theorem.stable else 'unstable'}.",
            "good" if theorem.stable else "bad",
        )
        return
    if theorem and theorem.perron.open >= 1:
        reason = f"the array is not dominant: its Perron root reaches {format_number(theorem.perron.open, 3)}"
    elif theorem and theorem.perron.closed >= 1:
        peak = format_number(theorem.perron.closed, 3)
        reason = f"the array is not dominant with the gains: the Perron root reaches {peak}"
    else:
        reason = "the loci cannot be traced around the whole contour"
    yield Note(f"The theorem does not apply, as {reason}. 'stability' gives the verdict.", "quiet")


def _draw_inverse_array(
    design: DesignState,
    samples: InverseArraySamples,
    side: BandSide | None,
    ranges: list[GainRange] | None,
    options: ArrayOptions,
) -> Figure:
    """Return the polar plots of the inverse array `samples`, with windows that contain the gain `ranges`."""
    (w, values, radii, exact_loci), gains = samples, design.loop.gains
    extents = [
        _choose_row_extent(values[:, i, i], gain, ranges[i] if ranges else None)
        for i, gain in enumerate(gains)
    ]
    counts = [len(w) if design.settings.frequencies else count for count, _ in extents]

    def select_visible_points(i: int, j: int) -> Complex:
        """Return the points that the window of cell (`i`, `j`) must contain, including any band and -kp."""
        radius = extents[i][1]
        indices = np.flatnonzero(np.abs(values[: counts[i], i, i]) <= radius)
        locus = values[indices, i, j]
        if i != j:
            return locus[np.abs(locus) <= max(2 * radius, np.abs(locus[:1]).max(initial=0))]
        extremes = _list_circle_extremes(locus, radii[indices, i])
        return np.concatenate([locus, extremes[np.abs(extremes) <= radius], [-1.1 * gains[i]]])

    def build_plane(i: int, j: int, window: Window) -> Plane:
        """Return the plot of cell (`i`, `j`) in `window`; on the diagonal, with any band and a -kp marker."""
        drawn = slice(counts[i])
        title, locus = "q^" + format_subscript(i, j), values[drawn, i, j]
        if i != j:
            return Plane(title, (Curve(locus, w[drawn], series=1),), window)
        curves, band_kind = [Curve(locus, w[drawn])], ""
        if exact_loci is not None:
            curves = [Curve(locus, w[drawn], "diagonal"), Curve(exact_loci[drawn, i], w[drawn], "1/h", 2)]
            band_kind = "Ostrowski "
        band = Band(locus, radii[drawn, i], f"{band_kind}{_SIDE_NAMES[side]} band") if side else None
        markers = (Marker(-gains[i], "critical", "-kp"),)
        return Plane(title, tuple(curves), window, band, markers, remarks=(design.plant.outputs[i],))

    is_proportional = all(controller.kind in ("p", "open") for controller in design.controller.k2)
    title = f"Inverse Nyquist array of Q{'' if is_proportional else ' with the controllers at unit gain'}"
    array = PlaneArray("ina", title, values.shape[1:], build_plane, select_visible_points, side or "row")
    return array.build_figure(design, options)


def _choose_row_extent(locus: Complex, gain: float, gain_range: GainRange | None) -> tuple[int, float]:
    """Return how many points of the inverse `locus` to draw, and the radius of its window.

    An inverse locus is unbounded, and dead time winds it into a spiral. The window shows its start, `-gain`,
    the ends of `gain_range`, and its first 180 degrees, which set the gain limit.
    """
    magnitudes = np.nan_to_num(np.abs(locus), nan=np.inf)
    # Each integrator has already rotated the start of the locus by 90 degrees from the real axis.
    start_phase = (np.nan_to_num(np.angle(locus[0])) + np.pi / 4) % np.pi - np.pi / 4
    phases = start_phase + np.append(0, np.cumsum(np.nan_to_num(np.angle(locus[1:] / locus[:-1]))))
    rotation = np.fmax.accumulate(np.abs(phases))
    # A sampled locus may reach 180 degrees only at the Nyquist frequency, to round-off.
    half_revolution = np.argmax(rotation > np.pi - 1e-9)
    max_gain = max(abs(value) for value in (gain, *(gain_range or ())) if np.isfinite(value))
    radius = 1.2 * max(max_gain, 2 * magnitudes.min(), magnitudes[: half_revolution + 1].max())
    is_relevant = (magnitudes < 1.2 * max_gain) | ((rotation < 1.15 * np.pi) & (magnitudes < 8 * radius))
    return int(np.flatnonzero(is_relevant).max(initial=0)) + 2, radius
