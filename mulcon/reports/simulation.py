"""The results of `step` and `simulate`, with their tables and warnings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, override

import numpy as np

from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Real
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, ROUND_OFF
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.family import format_nominal_only_notes
from mulcon.reports.formatting import (
    MISSING_VALUE,
    format_compact,
    format_duration,
    format_list,
    format_loop_label,
    format_number,
)
from mulcon.reports.stability import format_verdict_note
from mulcon.reports.time_figures import build_schedule_figure, build_step_figure
from mulcon.simulation.experiment import StepExperiment
from mulcon.simulation.limited import LimitedStepSimulation, Saturation, ScheduleSimulation, find_saturations
from mulcon.simulation.linear import decimate_samples
from mulcon.simulation.measures import StepMeasures, measure_step

#: An estimated error above this fraction of a signal's peak gets a warning.
_MAX_SILENT_ERROR = 1e-3
#: After growth by this factor, the round-off of the largest signal exceeds the small signals.
_MAX_SILENT_GROWTH = 1e6
#: A table with more changes than this is a record, whose last row is no more important than any other.
_MAX_SCENARIO_CHANGES = 20
_TRANSIENT_HEADINGS = {
    "rise_time": "rise",
    "overshoot": "overshoot %",
    "peak_time": "peak at",
    "undershoot": "undershoot %",
    "settling_time": "settling",
}

type _StepData = dict[str, Any]


class SaturationRecord(NamedTuple):
    """The time that one input spends at one of its limits."""

    #: The input's name.
    input: str
    #: "low", "high" or "rate".
    limit: str
    duration: float
    #: A row for each interval, with its start and its end.
    spans: Real


def _build_saturation_records(
    design: DesignState, saturations: Iterable[Saturation]
) -> tuple[SaturationRecord, ...]:
    """Return `saturations` with the input names of `design`."""
    return tuple(
        SaturationRecord(
            design.plant.inputs[saturation.input_index],
            saturation.limit,
            saturation.duration,
            saturation.spans,
        )
        for saturation in saturations
    )


def _format_saturation(design: DesignState, runs: Mapping[str, Sequence[Saturation]]) -> list[Block]:
    """Return the table of the saturations in `runs`, by name; nothing if `design` has no limits."""
    if (limits := design.controller.limits) is None:
        return []
    name_heading = ["step in"] if len(runs) > 1 else []
    rows = tuple(
        (
            *([name] if name_heading else []),
            design.plant.inputs[saturation.input_index],
            f"{saturation.limit} {format_compact(getattr(limits[saturation.input_index], saturation.limit))}",
            *(
                format_number(time, 3)
                for time in (saturation.spans[0, 0], saturation.spans[-1, 1], saturation.duration)
            ),
        )
        for name, saturations in runs.items()
        for saturation in saturations
    )
    if not rows:
        return [Note("No input reaches its limits.", "quiet")]
    note = (
        "" if design.controller.has_antiwindup else "Anti-windup is off. "
    ) + "Margins do not hold at a limit."
    # No sector contains a rate limit.
    if any(saturation.limit != "rate" for saturations in runs.values() for saturation in saturations):
        note += " 'sector' tests whether the loop is stable despite saturation."
    headings = (*name_heading, "saturated", "at", "first", "last", "total time")
    return [Table(headings, rows, text_column_count=len(name_heading) + 2), Note(note, "quiet")]


def _format_accuracy_warning(error: float) -> str:
    """Return the warning for a simulation whose estimated relative `error` is too large."""
    return f"the error of this response may reach {format_compact(100 * error, 1)}% of its peak; try 'until'."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StepResponse(AnalysisResult):
    """The response to a step in one signal. A measure is None if it is undefined, or the run is too short.

    Times and percentages refer to the output whose set point is stepped, or else to the only output.
    """

    #: The name of the signal that is stepped.
    name: str
    #: Whether every signal tends to a constant. If not, `peak` is the only measure.
    settles: bool
    #: The times, which need not be evenly spaced.
    t: Real
    #: One row for each output.
    y: Real
    #: One row for each input of the plant. NaN if the controller has a derivative without a filter.
    u: Real
    #: For each output: its peak magnitude, its final value, the integral of its absolute error over
    #: the run, and its steady-state error.
    peak: Real
    final: Real | None
    iae: Real | None
    steady_state_error: Real | None
    #: From 10% to 90% of the final value.
    rise_time: float | None
    #: In percent of the final value: the peak beyond it, and the peak of any inverse response.
    overshoot: float | None
    undershoot: float | None
    #: The time of the overshoot's peak, if there is one.
    peak_time: float | None
    #: To within 2% of the final value.
    settling_time: float | None
    #: The peak magnitude of any other output.
    peak_interaction: float | None
    #: For each limit that an input reaches: its `input`, `limit`, `duration` and `spans`.
    saturation: tuple[SaturationRecord, ...]
    _steps: LimitedStepSimulation

    @override
    def _list_repr_attributes(self) -> list[str]:
        measures = (name for name in ("iae", "overshoot", "settling_time") if getattr(self, name) is not None)
        return ["name", "settles", "y", "peak", *measures]

    @override
    def _build_report(self) -> Result:
        return _build_step_report(self._steps, (self,))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StepResponses(AnalysisResult):
    """The responses to a step in each of several signals in turn, over the same times.

    Iterate over them, or index them by signal name or by position, which counts from 0 as in a list.
    """

    responses: tuple[StepResponse, ...]
    _steps: LimitedStepSimulation

    def __len__(self) -> int:
        return len(self.responses)

    def __iter__(self) -> Iterator[StepResponse]:
        return iter(self.responses)

    def __getitem__(self, key: int | str) -> StepResponse:
        return (
            {response.name: response for response in self}[key]
            if isinstance(key, str)
            else self.responses[key]
        )

    @override
    def __repr__(self) -> str:
        return f"StepResponses({', '.join(response.name for response in self)})"

    @override
    def _build_report(self) -> Result:
        return _build_step_report(self._steps, self.responses)


def report_step_responses(steps: LimitedStepSimulation) -> StepResponses:
    """Return the typed result for the simulation `steps`."""
    experiment, simulation = steps.experiment, steps.simulation
    indices, warnings, responses = decimate_samples(simulation), tuple(_iter_step_warnings(steps)), []
    if (
        experiment.source == "set point"
        and experiment.design.true_loop.is_secondary[[*experiment.columns]].any()
    ):
        warnings += (
            "a secondary's own set point is a bias, which its primary opposes. Open the primary first.",
        )
    for step, name in enumerate(experiment.signal_names):
        y, u = np.vsplit(steps.size * simulation.values[indices, :, step].T + 0.0, [simulation.output_count])
        response = StepResponse(
            name=name,
            settles=simulation.final is not None,
            t=simulation.t[indices],
            y=y,
            u=np.full((len(experiment.design.plant.inputs), len(indices)), np.nan)
            if experiment.has_impulses
            else u,
            **measure_step(experiment, simulation, step, steps.size)._asdict(),
            saturation=_build_saturation_records(experiment.design, steps.saturations[step]),
            warnings=warnings,
            _steps=steps.select_step(step),
        )
        responses.append(response)
    return StepResponses(responses=tuple(responses), warnings=warnings, _steps=steps)


def _iter_step_warnings(steps: LimitedStepSimulation) -> Iterator[str]:
    """Yield the warnings about the accuracy of `steps`, and about inputs that remain saturated."""
    experiment, simulation = steps.experiment, steps.simulation
    if experiment.has_impulses:
        is_certain = experiment.source == "set point" and not experiment.design.controller.weights
        verb = "puts" if is_certain else "can put"
        yield f"a derivative without a filter {verb} an impulse in u, so u is omitted. Filter it to see u."
    if simulation.error == np.inf:
        yield "some ringing or spike is too quick to resolve over this run, and is smoothed out; try 'until'."
    elif simulation.error > _MAX_SILENT_ERROR:
        yield _format_accuracy_warning(simulation.error)
    if simulation.growth > _MAX_SILENT_GROWTH:
        yield "the response grows so much that any signal far smaller than the largest is only round-off."
    if simulation.final is not None and steps.until is None and simulation.is_moving[-1].any():
        yield "the run ends before the response has settled, as it has reached the maximum number of samples."
    for name, saturated in zip(experiment.signal_names, steps.saturated_inputs):
        if saturated and steps.is_linear_settling:
            inputs = format_list([experiment.design.plant.inputs[i] for i in saturated])
            cause = (
                f"after this step in {name}, {inputs} {'stays' if len(saturated) == 1 else 'stay'} at a limit"
            )
            if simulation.final is None:
                yield f"{cause}."
            elif experiment.source == "load":
                yield f"{cause}, so the load is not rejected."
            else:
                yield f"{cause}, so the set points are not reached. Times refer to the final values."


def _build_step_report(steps: LimitedStepSimulation, responses: tuple[StepResponse, ...]) -> Result:
    """Return the figure, tables and JSON data of `responses`, which come from `steps`."""
    experiment, settles = steps.experiment, steps.simulation.final is not None
    records = [
        {key: getattr(response, key) for key in ("name", "t", "y", "u", *StepMeasures._fields)}
        | {"saturation": [record._asdict() for record in response.saturation]}
        for response in responses
    ]
    summary: Block
    if settles:
        build_table = _build_set_point_table if experiment.source == "set point" else _build_output_table
        title_suffix, summary = (
            "",
            build_table(experiment, records, f"IAE to {format_compact(steps.simulation.t[-1], 3)}"),
        )
    else:
        title_suffix, summary = _explain_unsettled(steps)
    blocks: list[Block] = [build_step_figure(steps, title_suffix), summary]
    if experiment.source != "input":
        blocks += _format_saturation(experiment.design, dict(zip(experiment.signal_names, steps.saturations)))
    data = {"settles": settles, **(records[0] if len(records) == 1 else {"responses": records})}
    return Result(data=data, blocks=tuple(blocks), is_text_primary=True)


def _explain_unsettled(steps: LimitedStepSimulation) -> tuple[str, Note]:
    """Return a suffix for the figure's title, and a note that says why `steps` do not settle."""
    source = steps.experiment.source
    if source != "input" and not (verdict := assess_stability(steps.experiment.design.true_loop)).is_stable:
        return f": {verdict.kind.upper()}", format_verdict_note(verdict)
    if steps.diverges:
        return ": RUNS AWAY", Note(
            "Within its limits the controller cannot hold the plant, and it runs away.", "bad"
        )
    if steps.is_linear_settling:
        return ": not settling", Note(
            "The linear loop is stable, but with its limits this step is not seen to settle.", "bad"
        )
    subject = "The plant" if source == "input" else "The load model"
    return ": not settling", Note(f"{subject} is not stable, so the response need not settle.", "caution")


def _build_set_point_table(experiment: StepExperiment, records: list[_StepData], iae_heading: str) -> Table:
    """Return a row for each set point of `experiment`, from its measures in `records`."""
    design, keys = experiment.design, _select_transient_keys(records)
    has_other_outputs = (~design.true_loop.is_secondary).sum() > 1
    rows = tuple(
        (
            format_loop_label(design, i),
            *(format_number(record[key], 3) for key in keys),
            format_number(record["steady_state_error"][i], 3),
            format_number(record["peak_interaction"], 3) if has_other_outputs else MISSING_VALUE,
            format_number(record["iae"][i]),
        )
        for i, record in zip(experiment.columns, records)
    )
    return Table(
        ("set point", *(_TRANSIENT_HEADINGS[key] for key in keys), "offset", "interaction", iae_heading), rows
    )


def _build_output_table(experiment: StepExperiment, records: list[_StepData], iae_heading: str) -> Table:
    """Return a row for each output and each load or input of `experiment`, from the measures `records`."""
    headings = {"peak": "peak", "final": "final"} | (
        {"iae": iae_heading} if experiment.source == "load" else {}
    )
    keys = (
        _select_transient_keys(records) if any(record["undershoot"] is not None for record in records) else []
    )
    rows = tuple(
        (
            record["name"],
            output,
            *(
                MISSING_VALUE
                if key == "iae" and experiment.design.true_loop.is_secondary[i]
                else format_number(record[key][i])
                for key in headings
            ),
            *(format_number(record[key], 3) for key in keys),
        )
        for record in records
        for i, output in enumerate(experiment.design.plant.outputs)
    )
    columns = (experiment.source, "output", *headings.values(), *(_TRANSIENT_HEADINGS[key] for key in keys))
    return Table(columns, rows, text_column_count=2)


def _select_transient_keys(records: list[_StepData]) -> list[str]:
    """Return the transient measures to tabulate: the peak time and undershoot only if `records` have one."""
    return [
        key
        for key in _TRANSIENT_HEADINGS
        if key not in ("peak_time", "undershoot") or any(record[key] for record in records)
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimeResponse(AnalysisResult):
    """The response to set points and loads that change with time. Each signal has a row."""

    #: The times, which need not be evenly spaced.
    t: Real
    y: Real
    u: Real
    r: Real
    d: Real
    #: For each output: the integral of `|r - y|` over the run, and its maximum.
    iae: Real
    peak_error: Real
    #: For each limit that is reached: its `input`, `limit`, `duration` and `spans`.
    saturation: tuple[SaturationRecord, ...]
    _design: DesignState
    _saturations: tuple[Saturation, ...]

    @override
    def _build_report(self) -> Result:
        design = self._design
        data = {key: getattr(self, key) for key in ("t", "y", "u", "r", "d", "iae", "peak_error")}
        data["saturation"] = [record._asdict() for record in self.saturation]
        columns = self.peak_error, self.r[:, -1] - self.y[:, -1], self.iae
        rows = tuple(
            (name, *map(format_number, values))
            for name, is_secondary, *values in zip(
                design.plant.outputs, design.true_loop.is_secondary, *columns
            )
            if not is_secondary  # whose r is only a bias
        )
        blocks = (
            build_schedule_figure(
                design, self.t, r=self.r, y=self.y, u=self.u, d=self.d, saturations=self._saturations
            ),
            Table(("output", "peak error", "last error", f"IAE to {format_compact(self.t[-1])}"), rows),
            *_format_saturation(design, {"": self._saturations}),
            *format_nominal_only_notes(design),
        )
        return Result(data=data, blocks=blocks, is_text_primary=True)


def report_time_response(
    simulation: ScheduleSimulation, table_warnings: Sequence[str], has_explicit_end: bool
) -> TimeResponse:
    """Return the typed result for `simulation`, with `table_warnings` before those of the run."""
    design, run = simulation.design, simulation.trajectory
    r, d = np.hsplit(simulation.schedule.evaluate(run.t * (1 + ROUND_OFF)), [design.size])
    saturations = find_saturations(design, run, simulation.start)
    return TimeResponse(
        t=run.t + simulation.start,
        y=run.y.T + 0.0,
        u=run.u.T + 0.0,
        r=r.T,
        d=d.T,
        iae=simulation.compute_iae(),
        peak_error=np.abs(np.vstack([r[:-1], r[-2]]) - run.y).max(axis=0),  # a change at the end never acts
        saturation=_build_saturation_records(design, saturations),
        warnings=(*table_warnings, *_iter_schedule_warnings(simulation, has_explicit_end)),
        _design=design,
        _saturations=saturations,
    )


def _iter_schedule_warnings(simulation: ScheduleSimulation, has_explicit_end: bool) -> Iterator[str]:
    """Yield the warnings about the stability, accuracy and end of `simulation`."""
    design, run, changes = simulation.design, simulation.trajectory, simulation.schedule.drop_repeated_rows()
    if not (verdict := assess_stability(design.true_loop)).is_stable:
        kind = "not known to be stable" if verdict.kind == "unknown" else verdict.kind
        yield f"the closed loop is {kind}: see 'stability'."
    if run.t[-1] < simulation.duration * (1 - EQUALITY_TOLERANCE):
        yield f"the outputs diverge: the run stops {format_duration(design, run.t[-1], 3)} after its start."
    elif simulation.error > _MAX_SILENT_ERROR:
        yield _format_accuracy_warning(simulation.error)
    if names := [name for name, side in zip(design.plant.inputs, run.active_bounds[-1]) if side]:
        risk = (
            " The plant is unstable, and may be running away."
            if design.plant.g.poles.is_unstable.any()
            else ""
        )
        yield f"the run ends with {format_list(names)} still at a limit.{risk}"
    if (
        not has_explicit_end
        and changes.t[-1] == simulation.duration
        and len(changes.t) <= _MAX_SCENARIO_CHANGES
    ):
        yield "the run ends at the last row, so the change there has no time to act. Add a row, or 'until'."
