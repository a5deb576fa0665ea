"""The figures of step responses and of responses to a schedule."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Real
from mulcon.render.figure import Chart, Curve, Envelope, Figure, Marker, Window
from mulcon.reports.family import FAMILY_CURVE_LABEL
from mulcon.reports.formatting import format_compact
from mulcon.reports.plot_windows import to_staircase
from mulcon.simulation.limited import LimitedStepSimulation, Saturation
from mulcon.simulation.linear import StepSimulation, decimate_samples, simulate_family_steps

#: A curve that spans less than this fraction of its row's range gets a scale of its own.
_MIN_RANGE_FRACTION = 0.25
#: More saturation intervals than this, for one input, would hide its curve under their markers.
_MAX_MARKED_INTERVALS = 12


def build_step_figure(steps: LimitedStepSimulation, title_suffix: str) -> Figure:
    """Return the figure of `steps`: outputs above moves for one step, and a column each for several."""
    builder, experiment = _StepChartBuilder(steps), steps.experiment
    plant, names = experiment.design.plant, experiment.signal_names
    if len(names) > 1:
        subject, column_count = f"each {experiment.source}", len(names)
        charts = builder.build_grid()
    else:
        subject, column_count = f"{experiment.source} {names[0]}", _choose_column_count(experiment.design)
        charts = builder.build_single_step()
    title = f"Step of {format_compact(steps.size)} in {subject}{title_suffix}"
    figure = Figure(
        title, tuple(charts), column_count or None, plant.time_unit, "step one signal, as in 'step 1'"
    )
    if len(names) < 2 or len(plant.outputs) < 2:
        return figure
    return replace(figure, compact=replace(figure, panels=tuple(builder.build_grid(is_compact=True))))


def _choose_column_count(design: DesignState) -> int:
    """Return the column count that puts each input of `design` under an output; zero if there is none."""
    return design.size if len(design.plant.inputs) == design.size <= 4 else 0


def _build_time_curve(t: Real, values: Real, is_held: bool) -> Curve:
    """Return the curve of `values` against `t`, as a staircase if `is_held`."""
    t, values = to_staircase(t, values) if is_held else (t, values)
    return Curve(np.asarray(t + 1j * values, complex), t)


def _mark_saturation(
    chart: Chart, design: DesignState, inputs: Sequence[int], saturations: Sequence[Saturation]
) -> Chart:
    """Return `chart`, which plots `inputs` of `design`, with a line and markers for their `saturations`."""
    markers, levels = [], list(chart.reference_levels)
    for i, curve in zip(inputs, chart.curves):
        reached = [saturation for saturation in saturations if saturation.input_index == i]
        levels += [getattr(design.actuator_limits[i], name) for _, name, _ in reached if name != "rate"]
        t, u = curve.points.real, curve.points.imag
        for start, end in sorted(span for _, _, spans in reached for span in spans.tolist())[
            :_MAX_MARKED_INTERVALS
        ]:
            markers.append(Marker(complex(start, np.interp(start, t, u)), "gain", "meets a limit"))
            if end < t[-1]:
                markers.append(Marker(complex(end, np.interp(end, t, u)), "phase", "leaves it"))
    visible = tuple(marker for marker in markers if marker.point.real <= chart.window.right)
    return replace(chart, markers=visible, reference_levels=tuple(levels)) if markers else chart


class _StepChartBuilder:
    """Builds the charts of a step simulation. A `row` indexes y above u, and a `step` the experiment."""

    def __init__(self, steps: LimitedStepSimulation) -> None:
        self._steps, self._experiment, simulation = steps, steps.experiment, steps.simulation
        self._plant, self._output_count = steps.experiment.design.plant, simulation.output_count
        self._shows_moves = self._experiment.source != "input" and not self._experiment.has_impulses
        self._end_times = [self._choose_end_time(step) for step in range(len(self._experiment.columns))]
        self._t, self._values = self._decimate(simulation)
        members = simulate_family_steps(self._experiment, max(self._end_times))
        self._members = list(map(self._decimate, members))
        #: A diverging member would flatten all other curves, so only these determine the vertical range.
        self._settling_members = [
            values for (_, values), member in zip(self._members, members) if member.final is not None
        ]
        self._envelope_label = FAMILY_CURVE_LABEL
        if simulation.final is not None and (count := len(members) - len(self._settling_members)):
            self._envelope_label += f", {count} of {len(members)} not settling"

    def _choose_end_time(self, step: int) -> float:
        """Return the end of the time axis for `step`, which omits a settled tail unless it was requested."""
        t, is_moving = self._steps.simulation.t, self._steps.simulation.is_moving[:, step]
        return float(t[-1] if self._steps.until else min(1.3 * t[is_moving].max(initial=0) or np.inf, t[-1]))

    def _decimate(self, simulation: StepSimulation) -> tuple[Real, Real]:
        """Return the times and values of `simulation` that are plotted, scaled to the step size."""
        indices = decimate_samples(simulation)
        return simulation.t[indices], self._steps.size * simulation.values[indices]

    def build_single_step(self) -> list[Chart]:
        """Return a chart for each output and each move of the only step."""
        charts = [self._build_chart(name, [row], 0) for row, name in enumerate(self._plant.outputs)]
        if self._shows_moves:
            charts += [self._build_moves_chart(name, [i], 0) for i, name in enumerate(self._plant.inputs)]
        return charts

    def build_grid(self, is_compact: bool = False) -> list[Chart]:
        """Return a column per step, with a row per output (one for all if `is_compact`) and one for moves."""
        steps = range(len(self._experiment.columns))
        if is_compact:
            charts = list(map(self._build_combined_outputs, steps))
        else:
            charts = [
                self._build_chart(name, [row], step, names_step=True)
                for row, name in enumerate(self._plant.outputs)
                for step in steps
            ]
        if self._shows_moves:
            inputs = list(range(len(self._plant.inputs)))
            charts += [self._build_moves_chart("moves", inputs, step, names_step=True) for step in steps]
        return charts

    def _build_moves_chart(self, title: str, inputs: list[int], step: int, names_step: bool = False) -> Chart:
        """Return the chart `title` of the plant's `inputs` in `step`, with saturation marked."""
        chart = self._build_chart(title, [self._output_count + i for i in inputs], step, names_step)
        return _mark_saturation(chart, self._experiment.design, inputs, self._steps.saturations[step])

    def _build_chart(self, title: str, rows: list[int], step: int, names_step: bool = False) -> Chart:
        """Return the chart `title` of the signals `rows` in `step`, with the step's name if `names_step`.

        The charts in a row of the grid share a scale, unless that would flatten the stepped output or a move.
        """
        is_stepped = self._experiment.source == "set point" and self._experiment.columns[step] in rows
        heights, step_heights = (
            self._collect_heights(rows, slice(None)),
            self._collect_heights(rows, slice(step, step + 1)),
        )
        if (is_stepped or rows[0] >= self._output_count) and 0 < np.ptp(
            step_heights
        ) < _MIN_RANGE_FRACTION * np.ptp(heights):
            heights = step_heights
        return Chart(
            title,
            tuple(
                self._build_curve(self._t, self._values, row, step, is_labelled=len(rows) > 1) for row in rows
            ),
            Window(0, self._end_times[step], float(heights.min()), float(heights.max())),
            (self._steps.size if is_stepped else 0.0,),
            remarks=(f"from {self._experiment.signal_names[step]}",) if names_step else (),
            is_time_domain=True,
            envelopes=(self._build_envelope(rows[0], step),) if self._members and len(rows) == 1 else (),
        )

    def _build_envelope(self, row: int, step: int) -> Envelope:
        """Return the range of signal `row` in experiment `step`, over the nominal plant and its members."""
        curves = [
            self._build_curve(t, values, row, step) for t, values in (*self._members, (self._t, self._values))
        ]
        times = np.unique(np.concatenate([curve.parameter for curve in curves]))
        times = times[times <= self._t[-1]]
        # A point just before each time keeps the edges of a sampled signal vertical.
        if self._experiment.period:
            times = np.union1d(times, np.nextafter(times[1:], 0))
        values = [np.interp(times, curve.parameter, curve.points.imag) for curve in curves]
        return Envelope(
            times, np.fmin.reduce(values), np.fmax.reduce(values), self._envelope_label, curves[-1].series
        )

    def _build_combined_outputs(self, step: int) -> Chart:
        """Return one chart of all outputs in `step`, clipped so as not to flatten the stepped output."""
        chart = self._build_chart(
            f"from {self._experiment.signal_names[step]}", list(range(self._output_count)), step
        )
        if self._experiment.source != "set point":
            return chart
        heights = self._collect_heights([self._experiment.columns[step]], slice(step, step + 1))
        margin = np.ptp(heights)
        bottom, top = np.clip(chart.window[2:], heights.min() - margin, heights.max() + margin).tolist()
        return replace(chart, window=chart.window._replace(bottom=bottom, top=top))

    def _collect_heights(self, rows: list[int], steps: slice) -> Real:
        """Return the values that a chart of the signals `rows` must span to show `steps`."""
        runs = [
            self._values[self._t <= max(self._end_times)],
            *(self._settling_members if len(rows) == 1 else ()),
        ]
        has_set_point = self._experiment.source == "set point" and set(rows) & set(
            self._experiment.columns[steps]
        )
        levels = [0, self._steps.size if has_set_point else 0]
        return np.concatenate([levels, *(values[:, rows, steps].ravel() for values in runs)])

    def _build_curve(self, t: Real, values: Real, row: int, step: int, is_labelled: bool = False) -> Curve:
        """Return the curve of the signal `row` in `step`, from `values` at the times `t`."""
        is_move = row >= self._output_count
        is_held = bool(self._experiment.period and (is_move or self._plant.g.period))
        curve = _build_time_curve(t, values[:, row, step], is_held)
        if is_labelled:
            return replace(curve, label=(*self._plant.outputs, *self._plant.inputs)[row], series=row)
        return replace(curve, series=int(is_move))


def build_schedule_figure(
    design: DesignState, t: Real, *, r: Real, y: Real, u: Real, d: Real, saturations: Sequence[Saturation]
) -> Figure:
    """Return the figure of `r`, `y`, `u` and `d` of `design` against `t`, with `saturations` marked."""
    plant = design.plant

    def build_chart(title: str, *curves: Curve) -> Chart:
        """Return the time chart `title` of `curves`, in a window that contains them and zero."""
        heights = np.concatenate([[0], *(curve.points.imag for curve in curves)])
        window = Window(float(t[0]), float(t[-1]), float(heights.min()), float(heights.max()))
        return Chart(title, curves, window, (0.0,), is_time_domain=True)

    charts = []
    for name, set_point, output in zip(plant.outputs, r, y):
        reference = replace(_build_time_curve(t, set_point, is_held=True), label="set point", is_faint=True)
        charts.append(build_chart(name, reference, _build_time_curve(t, output, bool(plant.g.period))))
    for i, (name, move) in enumerate(zip(plant.inputs, u)):
        chart = build_chart(name, replace(_build_time_curve(t, move, design.sampling is not None), series=1))
        charts.append(_mark_saturation(chart, design, [i], saturations))
    charts += [
        build_chart(name, replace(_build_time_curve(t, load, is_held=True), series=2))
        for name, load in zip(plant.loads, d)
        if load.any()
    ]
    title = "Response to the set points and loads"
    return Figure(title, tuple(charts), _choose_column_count(design) or None, plant.time_unit, "export it")
