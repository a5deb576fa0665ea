"""The graphical test for dominance, and the characteristic loci, which need no dominance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, override

import numpy as np

from mulcon.analysis.loci.characteristic import CharacteristicLoci
from mulcon.analysis.loci.dominance import BandSide, DominanceMeasures, DominancePeaks, find_frequency_ranges
from mulcon.analysis.nyquist.stability import Verdict
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex, Real
from mulcon.render.figure import Chart, Curve, Figure, Marker, Plane, Window
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.formatting import (
    capitalize_first,
    format_frequency,
    format_frequency_band,
    format_frequency_ranges,
    format_frequency_unit,
    format_list,
    format_loop_label,
    format_number,
    format_subscript,
)
from mulcon.reports.margins import MarginReport
from mulcon.reports.plot_windows import (
    CRITICAL_POINT_MARK,
    compute_bounding_window,
    compute_chart_window,
    mask_away_from_axis_poles,
)
from mulcon.reports.stability import format_verdict_note

_MAX_DRAWN_PAIRS = 6
_MATRIX_TITLES = {"f": "F = I + Q K2", "g": "G", "q": "Q = G K1", "inverse": "the inverse of Q"}
_SIDE_LABELS: dict[BandSide, str] = {"row": "by rows", "col": "by columns"}
#: An infinite measure is drawn at this height, far above any window.
_MAX_DRAWN_VALUE = 1e6
#: The chart ends where every measure stays below this fraction of one, or of its peak if that is lower.
_NEGLIGIBLE_FRACTION = 0.25


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DominanceTest(AnalysisResult):
    """The levels of dominance that hold over the whole plot range. Each implies the next."""

    #: Each Gershgorin radius is less than the magnitude of its centre.
    row_diagonal: bool
    column_diagonal: bool
    #: The product of any two such ratios, Jensen's N, is less than one.
    row_pairwise: bool
    column_pairwise: bool
    #: The Perron root is less than one, which is all that the stability theorems need.
    m_matrix: bool
    #: The maximum of each measure. They are named as above, but the last is `perron`.
    peak: DominancePeaks
    _design: DesignState
    _measures: DominanceMeasures
    _title: str
    _sides: tuple[BandSide, ...]

    @override
    def _build_report(self) -> Result:
        design, measures = self._design, self._measures
        charts = _draw_dominance_charts(measures, self._sides, design.settings.frequencies is not None)
        figure = Figure(f"Dominance of {self._title}", charts, unit=format_frequency_unit(design))
        subject = capitalize_first(self._title.partition(" =")[0])
        band = format_frequency_band(design, measures.w[0], measures.w[-1])
        conclusion = (
            Note(f"{subject} is dominant from {band}.", "good")
            if self.m_matrix
            else Note(f"{subject} is not dominant.", "caution")
        )
        return Result(
            data=collect_json_fields(self), blocks=(figure, _tabulate_levels(design, measures), conclusion)
        )


def build_dominance_test(
    design: DesignState, name: str, measures: DominanceMeasures, side: BandSide | None
) -> DominanceTest:
    """Return the result for the `measures` of the matrix `name` of `design`, drawn for `side` or for both."""
    peak = measures.peaks
    return DominanceTest(
        row_diagonal=peak.row_diagonal < 1,
        column_diagonal=peak.column_diagonal < 1,
        row_pairwise=peak.row_pairwise < 1,
        column_pairwise=peak.column_pairwise < 1,
        m_matrix=peak.perron < 1,
        peak=peak,
        _design=design,
        _measures=measures,
        _title=_MATRIX_TITLES[name],
        # For two loops, rows and columns have the same N.
        _sides=(side or "row",) if side or design.size <= 2 else ("row", "col"),
    )


def _draw_dominance_charts(
    measures: DominanceMeasures, sides: tuple[BandSide, ...], has_fixed_range: bool
) -> tuple[Chart, ...]:
    """Return a chart of the Perron root and the largest N_ij of `measures` for each of `sides`.

    Unless the user `has_fixed_range`, it ends soon after the measures become negligible.
    """
    w, pairwise = measures.w, {side: measures.compute_pairwise(side) for side in sides}
    envelope = np.column_stack([measures.perron, *pairwise.values()]).max(axis=1)
    top = min(max(1.25, 1.08 * float(envelope.max())), 1000)
    is_logarithmic = top > 4  # a linear scale would not resolve the values near one
    last_significant = w[envelope >= _NEGLIGIBLE_FRACTION * min(envelope.max(), 1)].max(initial=w[0])
    high = w[-1] if has_fixed_range else min(3 * last_significant, w[-1])
    window = Window(float(w[0]), float(high), 0.01 if is_logarithmic else 0.0, top)
    charts = []
    for side, values in pairwise.items():
        pairs = sorted(np.argsort(-values.max(axis=0))[:_MAX_DRAWN_PAIRS].tolist())
        series = {"Perron root": measures.perron}
        series |= {"N" + format_subscript(*measures.loop_pairs[k]): values[:, k] for k in pairs}
        curves = tuple(
            Curve(w + 1j * np.minimum(heights, _MAX_DRAWN_VALUE), w, label, index)
            for index, (label, heights) in enumerate(series.items())
        )
        peak = f"peak N {format_number(float(values.max(initial=0)), 3)}"
        remarks = (peak, "worst pairs only") if len(pairs) < values.shape[1] else (peak,)
        title = _SIDE_LABELS[side] if values.shape[1] > 1 else "by rows or columns"
        charts.append(Chart(title, curves, window, (1,), (), "log" if is_logarithmic else "linear", remarks))
    return tuple(charts)


def _tabulate_levels(design: DesignState, measures: DominanceMeasures) -> Table:
    """Return the peak of each of the `measures` of `design`, and the frequencies at which it fails."""
    names = [f"{level} {side}" for level in ("diagonal", "pairwise") for side in _SIDE_LABELS.values()]
    rows = []
    for name, values in zip([*names, "M-matrix"], measures.loop_maxima.T):
        outcome = Note("holds", "good")
        if failures := find_frequency_ranges(measures.w, values >= 1):
            outcome = Note(f"fails at {format_frequency_ranges(design, failures)}", "caution")
        rows.append((name, outcome, format_number(values.max())))
    return Table(("test", "result", "peak"), tuple(rows), text_column_count=2)


class LocusCircuit(NamedTuple):
    """Characteristic loci that join into one closed curve."""

    #: Their numbers, from 1.
    loci: tuple[int, ...]
    #: Of -1, anticlockwise.
    encirclements: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CharacteristicLociResult(AnalysisResult):
    """The eigenvalues of Q K2 over the plot range, with their encirclements of -1."""

    #: Increasing frequencies, and a row for each locus, the largest first. NaN next to a pole.
    w: Real
    loci: Complex
    #: The total of anticlockwise encirclements of -1, or None if they cannot be counted; and the total
    #: that stability needs.
    encirclements: int | None
    needed: int
    circuits: list[LocusCircuit] | None
    #: The factors on all gains together, above and below 1, that put a locus on -1. None if there is none.
    gm: float | None
    gm_low: float | None
    #: That of the true loop, as from `stability`.
    verdict: str
    #: Each loop's largest misalignment angle on the chart, in degrees.
    peak_misalignment: Real
    _analysis: CharacteristicLoci
    _verdict: Verdict
    _view: Literal["near", "whole", "bode"]

    @override
    def _build_report(self) -> Result:
        design, (w, angles) = self._analysis.design, self._analysis.misalignment
        curves = tuple(
            Curve(w + 1j * loop_angles, w, f"loop {format_loop_label(design, i)}", design.size + i)
            for i, loop_angles in enumerate(angles.T)
        )
        angle_chart = Chart(
            "misalignment", curves, Window(float(w[0]), float(w[-1]), 0, 90), y_scale="degrees"
        )
        first = self._draw_magnitudes(w[-1]) if self._view == "bode" else self._draw_plane()
        panels = (first, angle_chart) if design.size > 1 else (first,)
        figure = Figure(
            "Characteristic loci of Q K2", panels, None, format_frequency_unit(design), "use 'cl at W'"
        )
        blocks: tuple[Block, ...] = (figure, *self._format_counts(), format_verdict_note(self._verdict))
        return Result(data=collect_json_fields(self, "w", "loci"), blocks=blocks)

    def _draw_plane(self) -> Plane:
        """Return the loci in the complex plane: all of them, or the neighbourhood of -1."""
        w, branches = self._analysis.plot_samples
        curves = tuple(Curve(branch, w, f"locus {k + 1}", k) for k, branch in enumerate(branches.T))
        factors = [factor for factor in (self.gm_low, self.gm) if factor]
        markers = (CRITICAL_POINT_MARK, *(Marker(-1 / factor, "gain", "gain margin") for factor in factors))
        if self._view == "whole":
            window = compute_bounding_window(
                np.append(branches[mask_away_from_axis_poles(self._analysis.design, w)], -1)
            )
        else:  # in whole steps, so that while a gain is adjusted the loci move and the axes do not
            left = math.ceil(1.1 / self.gm_low) if self.gm_low and self.gm_low > 0.17 else 1
            window = Window(-left - 0.4, 1.15, -max(1.15, 0.6 * left), max(1.15, 0.6 * left))
        return Plane("loci", curves, window, None, markers, True)

    def _draw_magnitudes(self, max_frequency: float) -> Chart:
        """Return the magnitudes of the loci in dB, up to `max_frequency`."""
        w, branches = self._analysis.plot_samples
        w, decibels = w[w <= max_frequency], 20 * np.log10(np.abs(branches[w <= max_frequency]))
        curves = tuple(
            Curve(w + 1j * row.clip(-400), w, f"locus {k + 1}", k) for k, row in enumerate(decibels.T)
        )
        return Chart("magnitudes, dB", curves, compute_chart_window(w, decibels, (-20, 10), (-60, 80)), (0,))

    def _format_counts(self) -> Iterator[Note]:
        """Yield notes on the encirclements and the common gain margins."""
        design = self._analysis.design
        if self.circuits is None:
            text = (
                "The encirclements of -1 cannot be counted: a locus passes through it, or cannot be traced."
            )
            yield Note(text, "caution")
            return
        terms = [
            f"{count} by loci {format_list(list(map(str, loci)))}, which join"
            if len(loci) > 1
            else f"{count} by locus {loci[0]}"
            for loci, count in self.circuits
            if count
        ]
        detail = f" ({'; '.join(terms)})" if terms and design.size > 1 else ""
        yield Note(
            f"Anticlockwise encirclements of -1: {self.encirclements}{detail}. Stability needs {self.needed}."
        )
        if margins := [
            f"{format_number(factor)} (at {format_frequency(design, frequency, 3)})"
            for factor, frequency in filter(None, self._analysis.gain_margins)
        ]:
            yield Note(
                f"All gains together reach instability if multiplied by {format_list(margins, 'or by')}."
            )


def build_characteristic_loci(
    analysis: CharacteristicLoci, verdict: Verdict, view: Literal["near", "whole", "bode"]
) -> CharacteristicLociResult:
    """Return the result for `analysis`, beside the true loop's `verdict`, drawn as `view`."""
    (w, branches), curves, (lower, upper) = (
        analysis.plot_samples,
        analysis.closed_curves,
        analysis.gain_margins,
    )
    circuits = [LocusCircuit(tuple(k + 1 for k in loci), count) for loci, count in curves or ()]
    return CharacteristicLociResult(
        w=w.copy(),
        loci=branches.T.copy(),
        encirclements=None if curves is None else sum(curve.encirclements for curve in curves),
        needed=analysis.required_encirclements,
        circuits=circuits or None,
        gm=float(upper.factor) if upper else None,
        gm_low=float(lower.factor) if lower else None,
        verdict=verdict.kind,
        peak_misalignment=np.fmax.reduce(analysis.misalignment[1]),
        warnings=tuple(MarginReport(analysis.design).warnings) if analysis.design.is_approximate else (),
        _analysis=analysis,
        _verdict=verdict,
        _view=view,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CharacteristicValues(AnalysisResult):
    """The eigenvalues of Q K2 at one frequency."""

    #: By decreasing magnitude.
    eigenvalues: Complex
    #: For each loop, the angle in degrees from its axis to the nearest eigenvector.
    misalignment: Real
    _design: DesignState
    _w: float

    @override
    def _build_report(self) -> Result:
        design, title = (
            self._design,
            f"Q K2 at {format_frequency(self._design, self._w)}",
        )
        value_rows = tuple(
            tuple(map(format_number, (value, abs(value), np.angle(value, deg=True))))
            for value in self.eigenvalues.tolist()
        )
        angle_rows = tuple(
            (format_loop_label(design, i), f"{angle:.1f}") for i, angle in enumerate(self.misalignment)
        )
        tables = (
            Table(("eigenvalue", "magnitude", "phase°"), value_rows, title, text_column_count=0),
            Table(("loop", "misalignment°"), angle_rows),
        )
        return Result(data=collect_json_fields(self), blocks=tables)
