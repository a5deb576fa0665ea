"""The measures of interaction that come from step responses and integrals of error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import override

import numpy as np

from mulcon.analysis.interaction import AnalyzedPlant
from mulcon.numerics.arrays import Array, Indices, Real, get_off_diagonal
from mulcon.render.figure import Chart, Curve, Figure, Window
from mulcon.render.result import Note, Result, Table
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.formatting import append_unit, format_compact, format_loop_label, format_subscript
from mulcon.reports.plot_windows import build_row_curves
from mulcon.reports.relative_gains import format_ratio, get_column_names, tabulate_relative_gains

#: A ratio has converged to its relative gain within these relative and absolute tolerances.
_CONVERGENCE_RTOL, _CONVERGENCE_ATOL = 0.2, 0.02


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AverageDynamicGains(AnalysisResult):
    """Gagnepain and Seborg's average dynamic gain array."""

    #: The relative gains of `means`.
    adga: Real
    #: The mean of each step response from the time `from_` to `until`, by output and input.
    means: Real
    from_: float
    until: float
    _plant: AnalyzedPlant

    @override
    def _build_report(self) -> Result:
        plant, interval = self._plant, f"from {format_compact(self.from_)} to {format_compact(self.until)}"
        title = (
            f"Average dynamic gains of {plant.symbol}, {append_unit(interval, plant.design.plant.time_unit)}"
        )
        return Result(
            data=collect_json_fields(self), blocks=(tabulate_relative_gains(plant, title, self.adga),)
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TungEdgarResponses(AnalysisResult):
    """Tung and Edgar's step responses, through the inverse of the steady gain."""

    t: Real
    #: [i, j, time]: the contribution of input j to output i, after a step for output i.
    parts: Real
    #: [i, j, time]: output i after a step for output j.
    y: Real
    #: For each output, the number of the input with the largest integral of its contribution's magnitude.
    largest: Indices
    _plant: AnalyzedPlant

    @override
    def _build_report(self) -> Result:
        design, symbol, t = self._plant.design, self._plant.symbol, self.t
        outputs, inputs = design.plant.outputs, get_column_names(self._plant)
        input_labels = [f"from {name}" for name in inputs]
        contribution_charts = [
            _draw_time_chart(f"parts of {output}", build_row_curves(t, rows, input_labels), t, self.parts, 0)
            for output, rows in zip(outputs, self.parts)
        ]
        output_charts = [
            _draw_time_chart(
                f"step for {output}", build_row_curves(t, self.y[:, j], outputs, design.size), t, self.y, 1
            )
            for j, output in enumerate(outputs)
        ]
        title, charts = (
            f"Tung and Edgar: steps through {symbol}(s) {symbol}(0)^-1",
            (*contribution_charts, *output_charts),
        )
        figure = Figure(title, charts, design.size, design.plant.time_unit, "use 'rga' and 'step open'")
        peak_interactions = get_off_diagonal(np.abs(self.y).max(axis=2)).max(axis=0)
        rows = tuple(
            (format_loop_label(design, i), inputs[number - 1], format_ratio(peak, 3))
            for i, (number, peak) in enumerate(zip(self.largest, peak_interactions))
        )
        table = Table(("output", "largest part from", "others move by"), rows, text_column_count=2)
        return Result(data=collect_json_fields(self), blocks=(figure, table))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RelativeTransients(AnalysisResult):
    """Jaaksoo's relative transient responses."""

    t: Real
    #: By output, input and sample. NaN where a ratio does not exist.
    ratios: Real
    #: The first value of each ratio that exists, and its value at the last sample.
    first: Real
    last: Real
    _plant: AnalyzedPlant
    #: The steady relative gains, with NaN if there are none.
    _rga: Array

    @override
    def _build_report(self) -> Result:
        design = self._plant.design
        period = append_unit(format_compact(float(self.t[1])), design.plant.time_unit)
        title = f"Relative transient responses of {self._plant.symbol}, sampled every {period}"
        figure = Figure(
            title, tuple(self._draw_charts()), design.size, design.plant.time_unit, "read the table"
        )
        table = tabulate_relative_gains(
            self._plant, f"At the last sample, t = {format_compact(self.t[-1])}", self.last
        )
        return Result(data=collect_json_fields(self), blocks=(figure, table, *self._format_notes()))

    def _draw_charts(self) -> Iterator[Chart]:
        """Yield a chart for each ratio. Where its denominator crosses zero, the curve is broken."""
        limit = 3 * max(np.median(np.nan_to_num(np.abs(self.ratios), nan=1.0), axis=2).max(), 1)
        clipped = self.ratios.clip(-limit, limit)
        for i, j in np.ndindex(self.last.shape):
            ratio, is_outside = self.ratios[i, j], np.abs(self.ratios[i, j]) > limit
            is_jump = np.append(False, (ratio[1:] * ratio[:-1] < 0) & is_outside[1:] & is_outside[:-1])
            curve = Curve(self.t + 1j * np.where(is_jump, np.nan, ratio), self.t, series=int(i != j))
            chart = _draw_time_chart(
                "ratio " + format_subscript(i, j), (curve,), self.t, clipped, int(i == j)
            )
            yield replace(chart, remarks=("does not exist",)) if np.isnan(ratio).all() else chart

    def _format_notes(self) -> Iterator[Note]:
        """Yield notes on ratios that are missing, or that have not converged to the relative gains."""
        if np.isnan(self.last).any():
            yield Note(
                "A ratio is missing where no causal inputs can hold the other outputs at zero.", "quiet"
            )
        if (np.abs(self.last - self._rga) > _CONVERGENCE_RTOL * np.abs(self._rga) + _CONVERGENCE_ATOL).any():
            text = "Some have not reached the RGA. They never do if the plant or the holding is unstable."
            yield Note(text, "quiet")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ErrorIntegralCoefficients(AnalysisResult):
    """Suchanti and Fournier's interaction coefficients."""

    #: For each loop, the relative change in its integral of error when all the loops are closed.
    coefficients: Real
    _plant: AnalyzedPlant

    @override
    def _build_report(self) -> Result:
        design = self._plant.design
        rows = tuple(
            (format_loop_label(design, i), format_ratio(value)) for i, value in enumerate(self.coefficients)
        )
        table = Table(("loop", "coefficient"), rows, "Suchanti and Fournier's coefficients")
        note = Note(
            "Each is the relative change in a loop's integral of error when all loops are closed and all set "
            "points stepped by 1. It is the same for any stable tuning with integral action, and depends on "
            "the outputs' units.",
            "quiet",
        )
        return Result(data=collect_json_fields(self), blocks=(table, note))


def _draw_time_chart(title: str, curves: tuple[Curve, ...], t: Real, values: Real, level: float) -> Chart:
    """Return a chart of `curves` over `t` with a line at `level`, in a window that contains all `values`."""
    values = np.append(values[np.isfinite(values)], [0, 1])
    window = Window(0, float(t[-1]), float(values.min()), float(values.max()))
    return Chart(title, curves, window, (level,), is_time_domain=True)
