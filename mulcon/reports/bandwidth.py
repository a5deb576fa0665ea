"""Each closed loop's frequency response and bandwidth, with the step response that they predict."""

from dataclasses import dataclass
from typing import NamedTuple, override

import numpy as np

from mulcon.analysis.frequencies import evaluate_diagonal_tracking, sample_plot_range
from mulcon.model.design import DesignState
from mulcon.render.figure import Chart, Curve, Figure
from mulcon.render.result import Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.formatting import (
    format_frequency_unit,
    format_loop_label,
    format_number,
    get_frequency_display,
)
from mulcon.reports.plot_windows import compute_chart_window
from mulcon.simulation.measures import HorowitzExclusion, TransientMeasures

_EXCLUSION_TEXTS = {
    HorowitzExclusion.OFFSET: "its steady gain is far from 1",
    HorowitzExclusion.NO_ROLL_OFF: "its gain does not roll off like a low-pass filter's",
    HorowitzExclusion.SEVERAL_BANDS: "its gain falls and then rises again",
    HorowitzExclusion.RESONANT: "its resonance is too sharp",
}


class LoopBandwidth(NamedTuple):
    """The response of one closed loop from its set point to its own output."""

    steady_gain: float
    peak: float
    #: The first frequency at which the gain is 3 dB below `steady_gain`, if any.
    bandwidth: float | None
    #: Horowitz's estimates of the step response. None where they do not apply.
    estimated: TransientMeasures | None
    simulated: TransientMeasures


@dataclass(frozen=True, eq=False, repr=False)
class ClosedLoopBode(AnalysisResult):
    """Each loop's gain from set point to output, with Horowitz's estimates beside the simulated values."""

    loops: tuple[LoopBandwidth, ...]
    #: For each loop without estimates, by index, the reason.
    _exclusions: dict[int, HorowitzExclusion]
    _design: DesignState

    @override
    def _build_report(self) -> Result:
        loops = [
            loop._asdict()
            | {
                "estimated": loop.estimated and loop.estimated._asdict(),
                "simulated": loop.simulated._asdict(),
            }
            for loop in self.loops
        ]
        notes = (
            Note(f"Horowitz's estimates do not apply to loop {i + 1}: {_EXCLUSION_TEXTS[reason]}.", "quiet")
            for i, reason in self._exclusions.items()
        )
        return Result(data={"loops": loops}, blocks=(self._build_figure(), self._format_table(), *notes))

    def _build_figure(self) -> Figure:
        """Return a chart of each loop's closed-loop gain in dB."""
        design = self._design
        w, values = sample_plot_range(design, lambda s: evaluate_diagonal_tracking(design.loop, s))
        gains = 20 * np.log10(np.abs(values))
        window = compute_chart_window(w, gains, (-20, 3), (-40, 60))
        panels = tuple(
            Chart(f"loop {format_loop_label(design, i)}, dB", (Curve(w + 1j * gains[:, i], w),), window, (0,))
            for i in range(design.size)
        )
        return Figure("Closed loops, from set point to output", panels, unit=format_frequency_unit(design))

    def _format_table(self) -> Table:
        """Return a table of each loop's gains, bandwidth and step response."""
        rows, unit = [], get_frequency_display(self._design)
        for i, loop in enumerate(self.loops):
            cells = [format_number(value, 3) for value in loop.simulated]
            if loop.estimated:
                cells = [f"{cell} ({format_number(value, 2)})" for cell, value in zip(cells, loop.estimated)]
            gains = (
                format_number(value, 3)
                for value in (loop.steady_gain, loop.peak, loop.bandwidth and loop.bandwidth * unit.scale)
            )
            rows.append((format_loop_label(self._design, i), *gains, *cells))
        columns = ("loop", "steady", "peak", unit.label("bandwidth"), "rise", "overshoot %", "settling")
        return Table(columns, tuple(rows), "As simulated, with Horowitz's estimates in brackets")
