"""The sectors of nonlinear gain in which the loop is proved stable, and each input's Popov locus."""

import math
from dataclasses import dataclass
from typing import override

import numpy as np

from mulcon.analysis.frequencies import sample_plot_range
from mulcon.analysis.sector import SectorAnalysis
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex, Real, get_diagonals, get_off_diagonal
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, TINY, round_significant
from mulcon.render.figure import Band, Curve, Figure, Marker, Plane, Window
from mulcon.render.result import Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.family import format_nominal_only_notes
from mulcon.reports.formatting import format_compact, format_frequency_unit, format_list, format_number

#: A panel shows the locus out to this multiple of the Popov line's distance from the origin.
_VIEW_RADIUS_RATIO = 3.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sector(AnalysisResult):
    """The loop is stable with `u = f(v)` in each input if `lower <= f(v)/v <= k`, for any k below a bound.

    A bound is infinite if there is no limit.
    """

    lower: float
    #: The bound for any memoryless nonlinearities, which may be time-varying.
    circle: float
    #: The bound for time-invariant nonlinearities. For a sampled loop it equals `circle`.
    popov: float
    #: For a sampled loop: the bound for time-invariant, nondecreasing nonlinearities. Otherwise None.
    tsypkin: float | None = None
    _analysis: SectorAnalysis
    _design: DesignState

    @override
    def _build_report(self) -> Result:
        analysis, design = self._analysis, self._design
        scales, times = analysis.popov.multipliers
        data = {
            "lower": self.lower,
            "circle": self.circle,
            "popov": self.popov,
            "tsypkin": self.tsypkin,
            "multipliers": {"circle": analysis.circle.multipliers.scales**2, "d": scales**2, "q": times},
        }
        notes = (*_format_sector_notes(design, analysis), *format_nominal_only_notes(design))
        blocks = (_build_popov_figure(design, analysis), _format_criteria_table(analysis), *notes)
        return Result(data=data, blocks=blocks, is_text_primary=True)


def _format_criteria_table(analysis: SectorAnalysis) -> Table:
    """Return a table of the sector that each criterion of `analysis` proves."""
    lower = format_compact(analysis.system.lower)
    circle, popov = (format_number(analysis.get_upper_edge(c)) for c in (analysis.circle, analysis.popov))
    is_sampled = analysis.system.loop.period
    criterion = ("Tsypkin", "time-invariant, nondecreasing") if is_sampled else ("Popov", "time-invariant")
    rows = (("circle", "any, even time-varying", lower, circle), (*criterion, lower, popov))
    return Table(("criterion", "nonlinearities", "from", "to k"), rows, text_column_count=2)


def _format_sector_notes(design: DesignState, analysis: SectorAnalysis) -> list[Note]:
    """Return notes on what `analysis` proves about saturation, and on inputs of `design` with feedthrough."""
    lower, upper = analysis.system.lower, analysis.get_upper_edge(analysis.popov)
    notes = [Note("Stable with any memoryless u = f(v) in each input whose f(v)/v stays within these gains.")]
    if upper <= 1 + DISPLAY_TOLERANCE:
        text = "That falls short of 1, so saturation is not proved safe. The criteria are only sufficient."
        notes.append(Note(text, "caution"))
    elif lower < 1:
        extent = (
            f"while no demand is over {format_compact(1 / lower, 3)} times its limit"
            if lower
            else "of any depth"
        )
        notes.append(Note(f"That covers saturation {extent}, without anti-windup or rate limits.", "good"))
    if inputs := [
        name for name, is_free in zip(design.plant.inputs, analysis.has_popov_multiplier) if not is_free
    ]:
        text = f"The loop has feedthrough to {format_list(inputs)}, so there Popov's line is vertical."
        notes.append(Note(text, "quiet"))
    return notes


def _build_popov_figure(design: DesignState, analysis: SectorAnalysis) -> Figure:
    """Return a Popov locus for each input of `design`, from the diagonal of M in `analysis`.

    The locus of an entry m is `Re m + j tau w Im m`, where tau only sets the aspect ratio. Its band is
    Gershgorin's for `level I - H`, scaled to a unit diagonal, and clears the line where that is dominant.
    For two inputs this is the whole criterion; for more it is only sufficient.
    """
    system, (multipliers, level, peak_frequency) = analysis.system, analysis.popov
    w = sample_plot_range(design.exactly_sampled, lambda s: system.evaluate(s.imag).centres).w
    samples = system.evaluate(w)
    h, diagonal = multipliers.compute_hermitian(samples, system.lower), get_diagonals(samples.centres)
    scales = np.sqrt(np.maximum(level - get_diagonals(h).real, TINY))
    band_widths = (np.abs(get_off_diagonal(h)) / scales[:, None, :]).sum(axis=2) * scales
    rates = samples.rates[:, None]
    heights = -(rates * diagonal).real + system.lower * rates.real * np.abs(diagonal) ** 2
    default_tau = 1 / float(np.clip(peak_frequency, *system.contour.corners))
    panels = []
    for i, (name, q) in enumerate(zip(design.plant.inputs, multipliers.times)):
        tau = float(np.clip(abs(q), default_tau / 10, default_tau * 10)) if q else default_tau
        tau = round_significant(tau, 1)
        locus = diagonal[:, i].real + 1j * tau * heights[:, i]
        ordinate = "Im" if design.sampling is None else "Im, as sampled"
        remarks = (f"q {format_number(q, 3)}", f"height {format_compact(tau)}ω {ordinate}")
        panels.append(_build_popov_panel(name, w, locus, band_widths[:, i], analysis, q / tau, remarks))
    return Figure("Popov loci", tuple(panels), None, format_frequency_unit(design), "widen it")


def _build_popov_panel(
    title: str,
    w: Real,
    locus: Complex,
    band_widths: Real,
    analysis: SectorAnalysis,
    slope: float,
    remarks: tuple[str, ...],
) -> Plane:
    """Return a panel with `locus`, its horizontal `band_widths`, and the Popov line `x = slope y - level`."""
    level, magnitudes = analysis.popov.level, np.abs(locus[np.isfinite(locus)])
    visible = np.append(
        locus[np.abs(locus) <= _VIEW_RADIUS_RATIO * (level or np.median(magnitudes))], [0, -level]
    )
    x, y = visible.real, visible.imag
    padding = 0.15 * max(np.ptp(x), np.ptp(y)) or 1.0
    window = Window(x.min() - padding, x.max() + padding, y.min() - padding, y.max() + padding)
    line = -level + (slope + 1j) / math.hypot(slope, 1) * 100 * padding * np.array([-1, 1])
    curves = (Curve(locus, w, "Popov locus"), Curve(line, w[[0, -1]], "Popov line", 1))
    band = Band(locus, band_widths / math.hypot(slope, 1), "dominance band") if band_widths.any() else None
    marker = Marker(-level, "critical", "-1/(k - lower)" if analysis.system.lower else "-1/k")
    return Plane(title, curves, window, band, (marker,), remarks=remarks)
