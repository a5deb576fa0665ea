"""Named designs: one that has been recalled, or several side by side."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, override

import numpy as np

from mulcon.analysis.frequencies import sample_loop_over_plot_range
from mulcon.analysis.robustness.disk_margins import RobustnessAnalysis
from mulcon.analysis.uncertainty.worst_case import WorstCaseAnalysis
from mulcon.model.control.block_base import build_matrix_data
from mulcon.model.control.elements import TIME_CONSTANT_NAMES, LoopController
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ExpressionMatrix
from mulcon.numerics.arrays import Real
from mulcon.render.figure import Chart, Curve, Figure, Panel, Plane, Window, build_bar_chart
from mulcon.render.result import Block, Cell, Note, Result, Table
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.blocks import (
    build_block_data,
    build_controllers_data,
    format_design_summary,
    summarize_blocks,
)
from mulcon.reports.formatting import (
    MISSING_VALUE,
    format_compact,
    format_frequency_unit,
    format_loop_label,
    format_number,
)
from mulcon.reports.margins import MarginReport
from mulcon.reports.plot_windows import CRITICAL_POINT_MARK, to_staircase
from mulcon.reports.stability import VERDICT_TONES
from mulcon.simulation.comparison import StepComparison
from mulcon.simulation.linear import decimate_samples
from mulcon.simulation.measures import measure_transient

#: The third quadrant, in which margins are read.
_MARGIN_WINDOW = Window(-1.3, 0.4, -1.1, 0.35)
#: Fewer designs are as easily compared in the tables, so they get bar charts only on request.
_MIN_DESIGNS_FOR_BARS = 3
#: The keys of the controller's blocks that a comparison omits.
_OMITTED_BLOCK_KEYS = ("post", "minor", "offset")


def report_recalled_design(name: str, design: DesignState) -> Result:
    """Report the controller of `design`, which has been recalled from the mark `name`."""
    data = {
        "name": name,
        "k1": build_matrix_data(design.controller.k1),
        "controllers": build_controllers_data(design),
    }
    return Result(
        data=data, blocks=(Note(f"Back at {name}, on {design.plant.name}."), *format_design_summary(design))
    )


class ComparedDesign(NamedTuple):
    """A named design with its frequency-domain analyses."""

    name: str
    design: DesignState
    margins: MarginReport
    #: None if it has no margins.
    robustness: RobustnessAnalysis | None
    #: None if it has no family.
    worst: WorstCaseAnalysis | None
    #: The peak of mu for its weights. None if it has none, or is not stable.
    weighted_peak: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DesignComparison(AnalysisResult):
    """Several designs side by side."""

    #: For each design, a dictionary with the JSON keys of `compare`: its "name", "verdict", controller,
    #: "loops" with margins and step measures, "joint_disk", "fragile", "weighted_peak", "worst" and
    #: "load_iae".
    designs: list[dict[str, Any]]
    #: The time up to which every IAE is taken. None if no design settles.
    until: float | None
    _compared: list[ComparedDesign]
    _steps: StepComparison
    _figure: Literal["both", "nel", "step", "bars"]

    @override
    def _build_report(self) -> Result:
        compared, steps, blocks = self._compared, self._steps, list[Block]()
        measures = np.array([_list_loop_measures(entry, steps) for entry in compared], float)
        if self._figure != "bars":
            blocks.append(_draw_responses(compared, steps, self._figure))
        if self._figure == "bars" or (self._figure == "both" and len(compared) >= _MIN_DESIGNS_FOR_BARS):
            blocks.append(_draw_bars(compared, measures))
        blocks += _tabulate_loops(compared, measures, self.until)
        if steps.load_iae:
            blocks.append(_tabulate_loads(compared[0].design, steps))
        blocks.append(_tabulate_designs(compared))
        return Result(data=collect_json_fields(self), blocks=tuple(blocks), is_text_primary=True)


def build_design_comparison(
    compared: list[ComparedDesign], steps: StepComparison, figure: Literal["both", "nel", "step", "bars"]
) -> DesignComparison:
    """Return the result for the `compared` designs and their `steps`, drawn as `figure`."""
    plants, warnings = [entry.design.plant for entry in compared], []
    if any(plant.document != plants[0].document for plant in plants):
        units = ", each in its own time unit" if len({plant.time_unit for plant in plants}) > 1 else ""
        warnings.append(f"these designs are for different plants{units}.")
    for entry in compared:
        warnings += [f"{entry.name}: {warning}" for warning in entry.margins.warnings]
        warnings += [steps.warnings[entry.name]] if entry.name in steps.warnings else []
    return DesignComparison(
        designs=[_build_comparison_data(entry, steps) for entry in compared],
        until=steps.horizon,
        warnings=tuple(warnings),
        _compared=compared,
        _steps=steps,
        _figure=figure,
    )


def _build_comparison_data(entry: ComparedDesign, steps: StepComparison) -> dict[str, Any]:
    """Return the JSON data of the design `entry`, with its measures from `steps`."""
    name, design, margins, robustness, worst, weighted_peak = entry
    return {
        "name": name,
        "verdict": margins.verdict.kind,
        **{key: value for key, value in build_block_data(design).items() if key not in _OMITTED_BLOCK_KEYS},
        "loops": [
            {**loop_margins, "iae": iae, **transient._asdict()}
            for loop_margins, (iae, transient) in zip(margins.loops_data, steps.measures[name])
        ],
        "joint_disk": robustness and robustness.joint_disk.alpha,
        "fragile": robustness and robustness.is_fragile,
        "weighted_peak": weighted_peak,
        "worst": worst and {"verdict": worst.verdict, "peak_s": worst.peak.value},
        "load_iae": steps.load_iae.get(name),
    }


def _list_loop_measures(entry: ComparedDesign, steps: StepComparison) -> list[tuple[float | None, ...]]:
    """Return GM, GM low, PM, Ms, overshoot and IAE for each loop of the design `entry` in `steps`."""
    return [
        (loop.gm, loop.gm_low or None, loop.pm, loop.ms, transient.overshoot, iae)
        for loop, (iae, transient) in zip(entry.margins.loops, steps.measures[entry.name])
    ]


def _tabulate_loops(compared: list[ComparedDesign], measures: Real, horizon: float | None) -> list[Table]:
    """Tabulate the constants and `measures` of `compared` loop by loop; separately if there are many."""
    first = compared[0]
    rows = [(i, entry) for i in range(first.design.size) for entry in compared]
    controllers = [entry.design.controller.k2[i] for i, entry in rows]
    labels = {
        "loop": [format_loop_label(first.design, i) if entry is first else "" for i, entry in rows],
        "design": [entry.name for _, entry in rows],
    }
    constants = {"kp": list(map(_format_gain, controllers))}
    for name in TIME_CONSTANT_NAMES:
        times = [getattr(controller, name) for controller in controllers]
        if any(time is not None for time in times):
            constants[name] = [MISSING_VALUE if time is None else format_compact(time) for time in times]
    headings = (
        "GM",
        "GM low",
        "PM°",
        "Ms",
        "over %",
        f"IAE to {format_compact(horizon, 3)}" if horizon else "IAE",
    )
    numbers = {
        heading: [format_number(value, 3) for value in values.ravel().tolist()]
        for heading, values in zip(headings, measures.T)
        if heading != "GM low" or not np.isnan(values).all()
    }
    groups = [constants | numbers] if len(constants) <= 2 else [constants, numbers]
    return [
        Table((*labels, *group), tuple(zip(*labels.values(), *group.values())), text_column_count=2)
        for group in groups
    ]


def _format_gain(controller: LoopController) -> str:
    """Format the gain of `controller`, with "·f(s)" if it is custom; "open" for an open loop."""
    if controller.kind == "open":
        return "open"
    return format_compact(controller.gain) + ("·f(s)" if controller.kind == "custom" else "")


def _tabulate_loads(design: DesignState, steps: StepComparison) -> Table:
    """Return the IAE in `steps` after each load of `design`, with a column for each output."""
    rows = tuple(
        ("" if index else load, name, *(format_number(value, 3) for value in iae[:, k]))
        for k, load in enumerate(design.plant.loads)
        for index, (name, iae) in enumerate(steps.load_iae.items())
    )
    title = f"IAE to {format_compact(steps.load_horizon, 3)} after a unit step in a load"
    return Table(("load", "design", *design.plant.outputs), rows, title, text_column_count=2)


def _tabulate_designs(compared: list[ComparedDesign]) -> Table:
    """Return the verdict and disk margin of each of `compared`, with the blocks in which they differ."""
    summaries = [_summarize_structure(entry.design) for entry in compared]
    labels = [label for label in summaries[0] if len({summary[label] for summary in summaries}) > 1]
    has_family, rows = any(entry.worst for entry in compared), []
    has_weights = any(entry.design.settings.weighting for entry in compared)
    for (name, _, margins, robustness, worst, weighted_peak), summary in zip(compared, summaries):
        disk = format_number(robustness.joint_disk.alpha, 3) if robustness else MISSING_VALUE
        cells: list[Cell] = [name, Note(margins.verdict.kind, VERDICT_TONES[margins.verdict.kind])]
        cells += [_abbreviate_block(summary[label]) for label in labels]
        cells.append(Note(f"fragile: {disk}", "caution") if robustness and robustness.is_fragile else disk)
        cells += [format_number(weighted_peak, 3)] if has_weights else []
        if worst and worst.verdict != "stable":
            cells.append(Note(worst.verdict, VERDICT_TONES[worst.verdict]))
        elif has_family:
            cells.append(format_number(worst.peak.value if worst else None, 3))
        rows.append(tuple(cells))
    columns = (
        "design",
        "closed loop",
        *labels,
        "all-loop disk margin",
        *(["weighted peak"] if has_weights else []),
        *(["worst peak of S"] if has_family else []),
    )
    return Table(columns, tuple(rows), text_column_count=2 + len(labels))


def _summarize_structure(design: DesignState) -> dict[str, ExpressionMatrix | str | None]:
    """Return a matrix or a phrase for the sampling of `design` and for each block but K2, by label."""
    period = None
    if sampling := design.sampling:
        rule = " matched" if sampling.rule == "matched" else ""
        delay = f" delay {format_compact(sampling.delay)}" if sampling.delay else ""
        period = f"{format_compact(sampling.period)}{delay} {sampling.approach}{rule}"
    return {label: value for label, value in summarize_blocks(design).items() if label != "K2"} | {
        "period": period
    }


def _abbreviate_block(summary: ExpressionMatrix | str | None) -> str:
    """Return the `summary` of a block in a few characters, such as "I", "dynamic" or a small matrix."""
    if isinstance(summary, str):
        return summary
    if (rows := build_matrix_data(summary)) is None:
        return MISSING_VALUE
    if isinstance(rows[0][0], str):
        return "dynamic"
    if np.array_equal(rows, np.eye(len(rows))):
        return "I"
    entries = "; ".join(" ".join(format_compact(value, 2) for value in row) for row in rows)
    return "constant" if np.size(rows) > 9 else f"[{entries}]"


def _draw_responses(compared: list[ComparedDesign], steps: StepComparison, figure: str) -> Figure:
    """Draw the `steps` of `compared`, their exact loci or both, as `figure` is "step", "nel" or "both"."""
    first, has_steps = compared[0].design, figure != "nel" and bool(steps.simulations)
    charts: tuple[Panel, ...] = tuple(
        _draw_step_chart(compared, steps, i) for i in range(first.size) if has_steps
    )
    planes = tuple(
        _draw_loci_plane(compared, i) for i in range(first.size) if figure != "step" or not has_steps
    )
    unit = first.plant.time_unit if has_steps else format_frequency_unit(first)
    hint = "add 'nel' or 'step' to draw only those"
    if not (charts and planes):
        return Figure("Set-point steps" if charts else "Exact loci", charts or planes, None, unit, hint)
    compact = Figure("Set-point steps ('compare nel' draws the loci)", charts, None, unit)
    column_count = first.size if first.size > 1 else None
    return Figure("Set-point steps and exact loci", (*charts, *planes), column_count, unit, hint, compact)


def _draw_bars(compared: list[ComparedDesign], measures: Real) -> Figure:
    """Draw bar charts of the `measures` of `compared`. A design that lacks one in any loop has no bar."""
    *_, ms, overshoot, iae = measures.T
    values_by_title = {
        "total IAE": iae.sum(axis=0),
        "most overshoot, %": overshoot.max(axis=0),
        "greatest Ms": ms.max(axis=0),
        "disk margin": [
            entry.robustness.joint_disk.alpha if entry.robustness else np.nan for entry in compared
        ],
    }
    names = [entry.name for entry in compared]
    charts = tuple(
        build_bar_chart(
            title,
            names,
            values,
            texts=[format_number(value, 3) for value in values],
            series=range(len(names)),
        )
        for title, values in values_by_title.items()
    )
    return Figure("Over all loops; longer is worse, but for the disk margin", charts, column_count=2)


def _draw_step_chart(compared: list[ComparedDesign], steps: StepComparison, i: int) -> Chart:
    """Draw output `i` of each of `compared` in `steps`, until a little after the slowest has settled."""
    end, curves = 0.0, []
    for simulation in steps.simulations.values():
        y = simulation.values[:, i, i]
        end = max(
            end,
            1.3 * (measure_transient(simulation.t, y, y[-1]).settling_time or 0) or float(simulation.t[-1]),
        )
    for series, entry in enumerate(compared):
        if entry.name in steps.simulations:
            simulation = steps.simulations[entry.name]
            indices = decimate_samples(simulation)
            t = np.append(simulation.t[indices], max(end, simulation.t[-1]))
            y = np.pad(simulation.values[indices, i, i], (0, 1), "edge")
            if entry.design.plant.g.period:
                t, y = to_staircase(t, y)
            curves.append(Curve(t + 1j * y, t, entry.name, series))
    heights = np.concatenate([[0, 1], *(curve.points.imag for curve in curves)])
    window = Window(0, end, float(heights.min()), float(heights.max()))
    return Chart(compared[0].design.plant.outputs[i], tuple(curves), window, (1,), is_time_domain=True)


def _draw_loci_plane(compared: list[ComparedDesign], i: int) -> Plane:
    """Draw the exact locus of loop `i` for each of `compared`, near -1."""
    curves = []
    for series, entry in enumerate(compared):
        w, _, loci = sample_loop_over_plot_range(entry.design)
        curves.append(Curve(loci[:, i], w, entry.name, series))
    title = f"loop {format_loop_label(compared[0].design, i)}"
    return Plane(title, tuple(curves), _MARGIN_WINDOW, None, (CRITICAL_POINT_MARK,), True)
