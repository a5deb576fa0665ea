"""The stable region in the plane of two gains, as a result."""

from dataclasses import dataclass, field
from typing import override

import numpy as np

from mulcon.analysis.loci.bands import GainRange
from mulcon.analysis.nyquist.stability import VerdictKind, assess_stability
from mulcon.analysis.robustness.gain_space import GainBox, StableRegion
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Real, find_true_runs
from mulcon.render.figure import Chart, Curve, Figure, Marker, Region, Window
from mulcon.render.result import Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.formatting import format_compact, format_list, format_loop_label, format_number
from mulcon.reports.stability import format_verdict_note

_BAND_LABELS = {"col": "column bands", "row": "row bands", "perron": "minimal bands"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GainSpace(AnalysisResult):
    """The stable region of two gains, and the part of it that Gershgorin bands guarantee."""

    #: The two loops, counted from 1.
    loops: tuple[int, int]
    #: Their current gains, and the verdict with those.
    gains: Real
    verdict: VerdictKind
    #: For each of the two gains, its stable ranges `(low, high)` with the other fixed.
    ranges: tuple[list[GainRange], list[GainRange]]
    #: For "col", "row" and "perron" bands, where they apply: a guaranteed range of each gain.
    guaranteed: dict[str, GainBox] = field(repr=False)
    _grid: StableRegion
    _design: DesignState

    @property
    def region(self) -> list[list[float]]:
        """The stable region on a grid: rows of a first gain, and the ends of a stable range of the second."""
        x, y = self._grid.x.tolist(), self._grid.y.tolist()
        return [
            [gain, y[first], y[last]]
            for gain, column in zip(x, self._grid.is_stable.T)
            for first, last in find_true_runs(column)
        ]

    @override
    def _build_report(self) -> Result:
        keys = ("loops", "gains", "verdict", "ranges", "guaranteed", "region")
        blocks = (self._build_figure(), self._format_table(), self._format_conclusion())
        return Result(data={key: getattr(self, key) for key in keys}, blocks=blocks, is_text_primary=True)

    def _build_figure(self) -> Figure:
        """Return a chart of the stable and guaranteed regions, with a marker at the current gains."""
        grid, x, y = self._grid, self._grid.x, self._grid.y[:, None]
        is_guaranteed = np.zeros(grid.is_stable.shape, bool)
        for x_range, y_range in self.guaranteed.values():
            is_guaranteed |= (x > x_range.low) & (x < x_range.high) & (y > y_range.low) & (y < y_range.high)
        extent, point = Window(x[0], x[-1], grid.y[0], grid.y[-1]), complex(*self.gains)
        regions = [Region(extent, grid.is_stable, "stable"), Region(extent, is_guaranteed, "guaranteed", 2)]
        x_label, y_label = (
            f"kp of loop {format_loop_label(self._design, number - 1)}" for number in self.loops
        )
        chart = Chart(
            y_label,
            (Curve(np.array([point]), np.array([point.real])),),
            Window(*grid.window[0], *grid.window[1]),
            markers=(Marker(point, "critical", "present"),),
            x_label=x_label,
            regions=tuple(region for region in regions if region.mask.any()),
        )
        return Figure("Stable gains", (chart,))

    def _format_table(self) -> Table:
        """Return each gain's stable ranges, and those of the guarantee with the largest visible area."""
        boxes, design = self.guaranteed, self._design
        best = max(boxes, key=lambda name: _compute_overlap_area(boxes[name], self._grid.window), default="")
        rows = tuple(
            (
                format_loop_label(design, number - 1),
                format_compact(design.controller.k2[number - 1].gain),
                format_list([_format_gain_range(span) for span in self.ranges[axis]]) or "none",
                *([_format_gain_range(boxes[best][axis])] if best else []),
            )
            for axis, number in enumerate(self.loops)
        )
        guarantee = [f"guaranteed by {_BAND_LABELS[best]}"] if best else []
        return Table(("loop", "kp", "stable, the other fixed", *guarantee), rows, text_column_count=4)

    def _format_conclusion(self) -> Note:
        """Return the verdict with the current gains, or a note that no gains are stable."""
        if not self._grid.is_stable.any():
            advice = " The other loops may need changing first." if self._design.size > 2 else ""
            return Note(f"No stable pair of these gains was found.{advice}", "caution")
        note = format_verdict_note(assess_stability(self._design.true_loop))
        return note if self.guaranteed else Note(f"{note.text} The bands guarantee no gains here.", note.tone)


def _compute_overlap_area(box: GainBox, window: GainBox) -> float:
    """Return the area of the intersection of `box` and `window`."""
    return float(np.prod([max(min(a.high, b.high) - max(a.low, b.low), 0) for a, b in zip(box, window)]))


def _format_gain_range(span: GainRange) -> str:
    """Format `span` as "low to high"."""
    return " to ".join(format_number(end, 3) for end in span)
