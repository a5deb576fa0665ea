"""Results of a fit to records, and of a check of a plant against one: tables, figures and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, override

import numpy as np

from mulcon.identification.estimate import (
    RANGE_DEVIATIONS,
    ConfidenceInterval,
    EntryEstimate,
    EstimateMatrix,
    SignPreservation,
)
from mulcon.identification.excitation import DetectedLoop
from mulcon.identification.record import Record
from mulcon.identification.residuals import CorrelationTest, RecordSimulation, ResidualTests
from mulcon.identification.time_domain import OutputModel
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant
from mulcon.numerics.arrays import Real
from mulcon.render.figure import Chart, Curve, Figure, Window
from mulcon.render.result import Block, Cell, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.blocks import format_k1
from mulcon.reports.formatting import MISSING_VALUE, append_unit, format_compact, format_list, format_number
from mulcon.reports.plot_windows import to_staircase
from mulcon.reports.signals import format_operating_point

FIT_EXPORT_HINT = "export it, as in 'export fit.png'"
_TABLE_DIGITS, _MAX_LISTED = 3, 4
#: In percent. Below this, the residuals have more than half the standard deviation of the output.
_POOR_FIT = 50.0
#: A step has settled after its dead time and this multiple of its lags.
_SETTLING_LAGS = 4
#: An effect matters if it can be this fraction of the output's range.
_MIN_EFFECT = 0.2
#: An initial state is to be expected if the inputs move within this many rows.
_MIN_REST_ROWS = 3
#: A long signal is drawn by its minimum and maximum in each of this many bins.
_BIN_COUNT = 1000
#: The colour index of the inputs and of correlations.
_INPUT_SERIES = 2
#: Inputs are drawn too, unless they or the outputs are more than this.
_MAX_COLUMNS = 4


class FittedEntry(NamedTuple):
    """One input's effect on one output. An effect that was not detected has a gain of zero, and no lags."""

    #: Of an integrating entry, the output's slope for a unit of input.
    gain: float
    #: Time constants: an unstable one first and negative, then from the longest. An oscillation gives the
    #: reciprocal of its natural frequency twice.
    lags: tuple[float, ...]
    delay: float
    gain_range: ConfidenceInterval
    delay_range: ConfidenceInterval
    integrating: bool
    #: The least damping ratio; None if the entry does not oscillate.
    damping: float | None
    #: Whether the data determine the gain to within about half of itself.
    fixed: bool
    #: As an expression in s.
    model: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitCheck(AnalysisResult):
    """How well a model follows a record."""

    #: For each output, the root mean square of its residuals, and `100 (1 - rms/std)`.
    rms: Real
    fit: Real
    #: The times of the rows, from zero. Several records follow one another.
    t: Real = field(repr=False)
    #: The model's outputs, and the record's less those, with a row for each. NaN where a value was bad.
    y: Real = field(repr=False)
    residuals: Real = field(repr=False)
    #: For each output, whether its prediction errors are white and independent of the past inputs.
    residual_tests: tuple[ResidualTests, ...] = field(repr=False)
    _record: Record
    #: What the report says about the conditions of the record.
    _remarks: tuple[str, ...]

    @override
    def _build_report(self) -> Result:
        figure = self._build_figure(f"The plant against {self._record.origin}")
        blocks: tuple[Block, ...] = (figure, self._build_score_table(), *self._build_notes())
        return Result(data=self._build_data(), blocks=blocks)

    def _build_data(self) -> dict[str, Any]:
        """Return the JSON data that `fit` and `fit check` share."""
        residual_tests = [
            {"autocorrelation": autocorrelation._asdict(), "inputs": [test._asdict() for test in inputs]}
            for autocorrelation, inputs in self.residual_tests
        ]
        return {"rms": self.rms, "fit": self.fit, "residual_tests": residual_tests}

    def _build_score_table(self, **extra_columns: Sequence[Cell]) -> Table:
        """Return each output's error, `extra_columns` and residual tests. Of the inputs, the worst shows."""
        columns: dict[str, Sequence[Cell]] = {
            "output": self._record.outputs,
            "rms error": [format_number(rms, 3) for rms in self.rms],
            "fit": [f"{percent:.1f}%" for percent in self.fit],
            **extra_columns,
            "autocorrelation": [_format_test(tests.autocorrelation) for tests in self.residual_tests],
            "with inputs": [
                _format_test(max(tests.inputs, key=lambda test: test.correlation / test.limit))
                for tests in self.residual_tests
            ],
        }
        return Table(tuple(columns), tuple(zip(*columns.values())))

    def _build_notes(self) -> list[Note]:
        """Return the conclusion of the residual tests, followed by the remarks."""
        failures = [
            f"{name} on {output}"
            for output, tests in zip(self._record.outputs, self.residual_tests)
            for name, test in zip(self._record.u_names, tests.inputs)
            if not test.passed
        ]
        conclusion = (
            f"The residuals show that the model misses part of the effect of {_list_names(failures)}."
            if failures
            else "The residuals show no effect of the inputs that the model misses."
        )
        return [Note(text, "quiet") for text in (conclusion, *self._remarks)]

    def _build_figure(self, title: str) -> Figure:
        """Return the figure `title`, with a column for each output: data and model, residuals, and an input.

        A single output leaves room for a second column, with the correlations of its residual tests.
        """
        record, t, output_count = self._record, self.t, len(self.y)

        def build_chart(name: str, *curves: Curve, remark: str = "", levels: tuple[float, ...] = ()) -> Chart:
            """Return the time chart `name` of `curves`, with any `remark` and lines at `levels`."""
            window = compute_fit_window(0, float(t[-1]), curves)
            return Chart(
                name, curves, window, levels, remarks=(remark,) if remark else (), is_time_domain=True
            )

        charts = [
            build_chart(
                name,
                replace(build_decimated_curve(t, recorded, "data", 0), is_faint=True),
                build_decimated_curve(t, simulated, "model", 0),
                remark=f"fit {percent:.1f}%",
            )
            for name, recorded, simulated, percent in zip(record.outputs, record.y, self.y, self.fit)
        ]
        charts += [
            build_chart(f"{name} - model", build_decimated_curve(t, residuals, "", 1), levels=(0.0,))
            for name, residuals in zip(record.outputs, self.residuals)
        ]
        if len(record.u) <= output_count <= _MAX_COLUMNS:
            charts += [
                build_chart(
                    name, build_decimated_curve(*to_staircase(t, u), "", _INPUT_SERIES), remark="from rest"
                )
                for name, u in zip(record.u_names, record.u)
            ]
        column_count = output_count if output_count <= _MAX_COLUMNS else None
        if output_count == 1:
            autocorrelation, input_tests = self.residual_tests[0]
            tests_by_input = dict(zip(record.u_names, input_tests))
            charts.insert(1, _build_correlation_chart("autocorrelation", {"": autocorrelation}, len(t)))
            charts.insert(3, _build_correlation_chart("correlation with inputs", tests_by_input, len(t)))
            column_count = 2
        return Figure(title, tuple(charts), column_count, record.time_unit, FIT_EXPORT_HINT)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecordFit(FitCheck):
    """A model fitted to one or more records."""

    #: A row for each output, and a column for each input; and likewise for the loads.
    entries: tuple[tuple[FittedEntry, ...], ...]
    load_entries: tuple[tuple[FittedEntry, ...], ...] = field(repr=False)
    #: For each output, the steady drift that was removed, per unit of time.
    drift: Real = field(repr=False)
    #: The names of the inputs that were under feedback.
    feedback: tuple[str, ...] = field(repr=False)
    _estimates: EstimateMatrix
    _state: DesignState
    #: `fit`, but 100 where disturbances account for a poor one.
    _design_fit: Real

    @override
    def _build_report(self) -> Result:
        plant = self._state.plant
        drifts = {f"drift per {plant.time_unit or 'time'}": [format_number(drift, 3) for drift in self.drift]}
        blocks = (
            self._build_figure(f"Fit to {self._record.origin}"),
            Note(f"{plant.name}: fitted to {_describe_extent(self._record)}", "heading"),
            build_estimates_table(self._estimates, plant),
            self._build_score_table(**drifts if self.drift.any() else {}),
            *self._build_notes(),
            *format_operating_point(plant.signals),
            build_fitted_family_note(self._design_fit),
            *([format_k1(self._state)] if self._state.controller.k1 is None else []),
        )
        data = {
            "entries": serialize_fitted_entries(self.entries),
            **self._build_data(),
            "load_entries": serialize_fitted_entries(self.load_entries),
            "drift": self.drift,
            "feedback": self.feedback,
            "name": plant.name,
            "outputs": plant.outputs,
            "inputs": plant.inputs,
            "loads": plant.loads,
        }
        return Result(data=data, blocks=blocks, is_text_primary=True)


def report_record_check(
    plant: Plant, simulation: RecordSimulation, has_drift: bool, warnings: Sequence[str]
) -> FitCheck:
    """Return the result of `fit check` for the `simulation` of `plant`. `warnings` come from reading."""
    record = simulation.record
    fitted_terms = ["levels", *["initial state"] * simulation.has_initial_state, *["drifts"] * has_drift]
    remark = (
        f"The record has {_describe_extent(record)}. "
        f"The model is unchanged; only its outputs' {format_list(fitted_terms)} are fitted."
    )
    remedy = "If an input stepped at the first row, give 'rest'. If an output drifts, give 'drift on'."
    if plant.loads and not record.loads:
        remedy += " If a load moved, give its column with 'loads'."
    return FitCheck(
        **_get_score_fields(simulation),
        _remarks=(remark,),
        warnings=(*warnings, *_list_poor_fit_warnings(record.outputs, simulation.fit, remedy)),
    )


def report_record_fit(
    state: DesignState,
    records: Sequence[Record],
    simulation: RecordSimulation,
    models: Sequence[OutputModel],
    loops: Sequence[DetectedLoop],
    family: SignPreservation,
) -> RecordFit:
    """Return the result of fitting `models`, one for each output, to `records` with the feedback `loops`.

    `simulation` covers the joined records, and `state` has the fitted plant with the ranges of `family`.
    """
    record, input_count = simulation.record, len(state.plant.inputs)
    estimates = [model.entries for model in models]
    # Disturbances lower the fit of even the true plant, so a low one is acceptable if the effects are clear.
    is_determined = [
        any(entry.is_gain_determined for entry in row)
        and all(entry.has_known_sign for entry in row if entry.gain)
        for row in estimates
    ]
    design_fit = np.where(is_determined, 100.0, simulation.fit)
    feedback = tuple(record.inputs[loop.input_index] for loop in loops)
    drifting = [name for name, model in zip(record.outputs, models) if model.has_integrated_noise]
    conditions = [f"feedback to {_list_names(feedback)}"] * bool(feedback)
    conditions += [f"a random-walk disturbance in {_list_names(drifting)}"] * bool(drifting)
    return RecordFit(
        **_get_score_fields(simulation),
        entries=build_fitted_entries([row[:input_count] for row in estimates]),
        load_entries=build_fitted_entries([row[input_count:] for row in estimates]),
        drift=np.array([model.drift for model in models]),
        feedback=feedback,
        _remarks=(f"The fit allows for {', and '.join(conditions)}.",) * bool(conditions),
        _estimates=estimates,
        _state=state,
        _design_fit=design_fit,
        warnings=(
            *_list_poor_fit_warnings(
                record.outputs, design_fit, "Is a load missing, or are the moves too small?"
            ),
            *_iter_spike_warnings(records, models),
            *_iter_range_warnings(record, models, loops),
            *_list_zero_delay_warnings(record, estimates),
            *_iter_initial_state_warnings(record, models),
            *_list_sign_warnings(record, estimates, family),
        ),
    )


def _get_score_fields(simulation: RecordSimulation) -> dict[str, Any]:
    """Return the fields of a `FitCheck` that compare `simulation` with its record."""
    record, y, tests, _ = simulation
    scores = {"rms": simulation.rms, "fit": simulation.fit, "residual_tests": tests}
    return {**scores, "t": record.t, "y": y, "residuals": record.y - y, "_record": record}


def build_fitted_entries(estimates: EstimateMatrix) -> tuple[tuple[FittedEntry, ...], ...]:
    """Return `estimates` in their public form."""

    def build_entry(estimate: EntryEstimate) -> FittedEntry:
        """Convert `estimate` to a `FittedEntry`, with complex lags as magnitudes and a damping ratio."""
        lags = estimate.lags if estimate.gain else ()
        return FittedEntry(
            estimate.gain,
            tuple(abs(lag) if lag.imag else lag.real for lag in lags),
            estimate.delay,
            estimate.gain_range,
            estimate.delay_range,
            estimate.integrators > 0,
            min((lag.real / abs(lag) for lag in lags if lag.imag), default=None),
            estimate.is_gain_determined,
            estimate.format_expression(5),
        )

    return tuple(tuple(map(build_entry, row)) for row in estimates)


def serialize_fitted_entries(rows: Sequence[Sequence[FittedEntry]]) -> list[list[dict[str, Any]]]:
    """Return the entries in `rows` as JSON objects."""
    return [[entry._asdict() for entry in row] for row in rows]


def build_estimates_table(estimates: EstimateMatrix, plant: Plant) -> Table:
    """Return a row for each of `estimates`, with its model and ranges, under the signal names of `plant`."""

    def format_range(bounds: ConfidenceInterval) -> str:
        """Return `bounds` with enough digits to distinguish them, up to five."""
        low, high = bounds
        digits = next((n for n in (_TABLE_DIGITS, 4) if format_compact(low, n) != format_compact(high, n)), 5)
        return f"{format_compact(low, digits)} to {format_compact(high, digits)}"

    rows = tuple(
        (
            output if j == 0 else "",
            name,
            entry.format_expression(_TABLE_DIGITS).replace("*", ""),
            Note(
                format_range(entry.gain_range),
                "plain" if entry.is_gain_determined or not entry.gain else "caution",
            ),
            format_range(entry.delay_range) if entry.gain else MISSING_VALUE,
        )
        for output, row in zip(plant.outputs, estimates)
        for j, (name, entry) in enumerate(zip(plant.inputs + plant.loads, row))
    )
    delay_heading = f"dead time, {plant.time_unit}" if plant.time_unit else "dead time"
    return Table(("output", "from", "model", "gain", delay_heading), rows, text_column_count=3)


def build_fitted_family_note(fit: Real) -> Note:
    """Return the note on the new family. If any percentage in `fit` is poor, it advises against a design."""
    text = "The model is now the plant, and these ranges are its family."
    if (fit < _POOR_FIT).any():
        return Note(f"{text} It fits too poorly to design on.", "caution")
    return Note(f"{text} 'design' finds a controller for all of it.", "quiet")


def _format_test(test: CorrelationTest) -> Note:
    """Return a cell that compares the correlation of `test` with its limit, such as "0.12 ≤ 0.20"."""
    text = f"{test.correlation:.2f} {'≤' if test.passed else '>'} {test.limit:.2f}"
    return Note(text, "plain" if test.passed else "caution")


def _list_names(names: Sequence[str]) -> str:
    """Join `names` as "a, b and c", with a count in place of those beyond `_MAX_LISTED`."""
    return format_list(names, max_items=_MAX_LISTED)


def _describe_extent(record: Record) -> str:
    """Return the row count and duration of `record`, such as "1,200 rows over 60 min"."""
    return append_unit(f"{len(record.t):,} rows over {format_compact(record.t[-1])}", record.time_unit)


def _build_correlation_chart(title: str, tests: dict[str, CorrelationTest], row_count: int) -> Chart:
    """Return the chart `title` of `tests` by lag, with the 99% limits for a record of `row_count` rows."""
    curves = tuple(
        build_decimated_curve(np.arange(1.0, len(test.by_lag) + 1), test.by_lag, label, series)
        for series, (label, test) in enumerate(tests.items(), _INPUT_SERIES)
    )
    limit = RANGE_DEVIATIONS / row_count**0.5
    height = max(1.5 * limit, *(float(np.abs(test.by_lag).max()) for test in tests.values()))
    window = Window(0, len(curves[0].points), -height, height)
    return Chart(title, curves, window, (-limit, limit), x_label="lag (rows)")


def compute_fit_window(left: float, right: float, curves: Sequence[Curve]) -> Window:
    """Return the window from `left` to `right` that is as high as `curves`."""
    heights = np.concatenate([curve.points.imag for curve in curves])
    bottom, top = (float(heights.min()), float(heights.max())) if len(heights) else (0.0, 0.0)
    return Window(left, right, bottom, top) if top > bottom else Window(left, right, bottom - 1, top + 1)


def build_decimated_curve(x: Real, y: Real, label: str, series: int) -> Curve:
    """Return the curve `label` of the finite `y` against `x`. A long one keeps the extremes of each bin."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if len(y) > 4 * _BIN_COUNT:
        bins = np.array_split(np.arange(len(y)), _BIN_COUNT)
        extremes = np.unique([indices[[y[indices].argmin(), y[indices].argmax()]] for indices in bins])
        x, y = x[extremes], y[extremes]
    return Curve(x + 1j * y, x, label, series)


def _list_poor_fit_warnings(outputs: Sequence[str], fit: Real, remedy: str) -> list[str]:
    """Return a warning that ends with `remedy` if the `fit` of any of `outputs` is poor."""
    names = [name for name, percent in zip(outputs, fit) if percent < _POOR_FIT]
    return [f"the model explains little of {_list_names(names)}. {remedy}"] if names else []


def _iter_spike_warnings(records: Sequence[Record], models: Sequence[OutputModel]) -> Iterator[str]:
    """Yield a warning for each of `models` with spikes, which gives their times and lines in `records`."""
    starts = np.cumsum([0, *(len(record.t) for record in records)])

    def describe_row(row: int) -> str:
        """Describe `row` of the concatenated records, with its record's origin if there are several."""
        index = int(starts.searchsorted(row, "right")) - 1
        origin = f" of {records[index].origin}" if len(records) > 1 else ""
        return records[index].describe_row(row - int(starts[index])) + origin

    for name, model in zip(records[0].outputs, models):
        if rows := model.spike_rows.tolist():
            spikes = "a spike" if len(rows) == 1 else f"{len(rows)} spikes"
            locations = "; ".join(map(describe_row, rows[:_MAX_LISTED])) + "; ..." * (len(rows) > _MAX_LISTED)
            yield f"{name} has {spikes} at {locations}, which the fit leaves out."


def _iter_range_warnings(
    record: Record, models: Sequence[OutputModel], loops: Sequence[DetectedLoop]
) -> Iterator[str]:
    """Yield, for each input of `record` with wide ranges in `models`, a step test that would narrow them."""
    controlled_outputs = {loop.input_index: loop.output_index for loop in loops}
    for j, input_name in enumerate(record.u_names):
        uncertain_entries = {
            name: model.entries[j]
            for name, model in zip(record.outputs, models)
            if not model.entries[j].is_gain_determined
            and (model.entries[j].gain or _may_be_significant(record, model, j))
        }
        if not uncertain_entries:
            continue
        settling_time = max(map(_compute_settling_time, uncertain_entries.values()))
        hold_time = min(settling_time, _SETTLING_LAGS * record.t[-1])
        if (i := controlled_outputs.get(j)) is not None:
            signal, size = f"the set point of {record.outputs[i]}", _compute_range(record.y[i])
        else:
            move_times = record.t[np.flatnonzero(np.diff(record.u[j], prepend=0))]
            was_held = np.diff(move_times, append=record.t[-1]).max() >= hold_time
            signal, size = input_name, 2 * np.ptp(np.append(record.u[j], 0)) * was_held
        step = (
            signal
            + " alone" * (len(record.u) > 1)
            + (f" by {format_compact(size, 2)} or more" if size else "")
        )
        yield (
            f"the record does not determine the effect of {input_name} on "
            f"{_list_names([*uncertain_entries])}. "
            f"Step {step}, and hold it for {append_unit(format_compact(hold_time, 2), record.time_unit)}."
        )


def _may_be_significant(record: Record, model: OutputModel, input_index: int) -> bool:
    """Return whether the undetected effect of the input at `input_index` could be large in `model`."""
    max_effect = model.entries[input_index].gain_range[1] * np.abs(record.u[input_index]).max()
    return bool(max_effect > _MIN_EFFECT * _compute_range(model.y))


def _compute_range(signal: Real) -> float:
    """Return the maximum of `signal` minus its minimum, ignoring NaN."""
    return float(np.nanmax(signal) - np.nanmin(signal))


def _compute_settling_time(entry: EntryEstimate) -> float:
    """Estimate the settling time of `entry` as its dead time plus a multiple of its decay time."""
    decay_time = sum(abs(lag**2 / lag.real) for lag in entry.lags)
    return entry.delay + _SETTLING_LAGS * (decay_time or entry.delay_range[1])


def _list_zero_delay_warnings(record: Record, estimates: EstimateMatrix) -> list[str]:
    """Return a warning if the dead time of any of `estimates` from an input of `record` came out as zero."""
    paths = [
        f"{name} → {output}"
        for output, row in zip(record.outputs, estimates)
        for name, entry in zip(record.inputs, row)
        if entry.has_known_sign and not entry.delay_range[0] and not entry.delay
    ]
    if not paths:
        return []
    return [
        f"the record cannot distinguish the dead time of {_list_names(paths)} from zero. "
        "The family allows for one; a design for the nominal model alone could have far too much gain."
    ]


def _iter_initial_state_warnings(record: Record, models: Sequence[OutputModel]) -> Iterator[str]:
    """Yield a warning for each of `models` with a large free response, if `record` seems to start at rest."""
    for name, y, model in zip(record.outputs, record.y, models):
        is_large = model.free_response > _MIN_EFFECT * _compute_range(y)
        if is_large and not np.diff(record.u[:, :_MIN_REST_ROWS]).any():
            yield (
                f"{name} was not at rest when the record began, and a decay of "
                f"{format_compact(model.free_response, 3)} is allowed for. If an input stepped at the first "
                "row, give the values before it with 'rest'."
            )


def _list_sign_warnings(record: Record, estimates: EstimateMatrix, family: SignPreservation) -> list[str]:
    """Return a warning if det G(0) can change sign within `estimates`, even if `family` excludes that."""
    quantity = (
        "the determinant of the steady-state gain" if len(record.inputs) > 1 else "the steady-state gain"
    )
    if family.is_sign_uncertain:
        return [
            f"the record does not determine the sign of {quantity}, so no design with integral action in "
            "every loop is safe. Hold each step until the outputs settle."
        ]
    if family.entries == estimates:
        return []
    return [
        f"at the extremes of these ranges {quantity} vanishes, and integral action would fail. The record "
        "makes that unlikely, so the family's gain ranges are shortened to exclude it: see 'vary'. "
        "Longer steps would resolve it."
    ]
