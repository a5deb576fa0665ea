"""`mulcon.fit`: a first `Design` from plant tests, or a refusal with the test that would identify it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from mulcon.api import arguments
from mulcon.api.design import Design
from mulcon.api.fitting import RecordKeywords, load_record_tables, read_fitted_plant, validate_record_keywords
from mulcon.errors import MulconError
from mulcon.identification.estimate import EstimateMatrix, build_model_document, preserve_determinant_sign
from mulcon.identification.excitation import (
    DetectedLoop,
    check_input_excitation,
    check_output_variation,
    compute_test_hold_time,
    detect_feedback,
    join_records,
    may_be_controller_inverse,
)
from mulcon.identification.operating_point import estimate_signals
from mulcon.identification.record import Record
from mulcon.identification.residuals import RecordSimulation
from mulcon.identification.structures import MAX_RECORD_ORDER, FitOrder
from mulcon.identification.time_domain import OutputModel, fit_record_outputs
from mulcon.io.tables.record import read_records
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import suppress_fp_warnings
from mulcon.render.result import Result
from mulcon.reports.base import build_result_report
from mulcon.reports.fitting import RecordFit, report_record_fit
from mulcon.reports.formatting import append_unit, format_compact, format_list

#: A suggested step is this many standard deviations of the signal in the record.
_STEP_DEVIATIONS = 4
#: A dead time above this fraction of the record needs this percentage of fit.
_LONG_DELAY_FRACTION, _MIN_LONG_DELAY_FIT = 0.15, 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitResult(RecordFit):
    """A model fitted to a record: its `entries`, each output's `rms` and `fit`, and the `design`."""

    @property
    def design(self) -> Design:
        """A new design, whose plant is the model and whose family is its ranges."""
        return Design(self._state, Result(warnings=self.warnings))


@suppress_fp_warnings
def fit(
    record: Any,
    *more_records: Any,
    order: FitOrder = None,
    drift: bool | None = None,
    unit: str = "",
    **keywords: Unpack[RecordKeywords],
) -> FitResult:
    """Fit a model with dead times to the plant test `record`, and to any `more_records` of the same plant.

    `record` is a file's path, a DataFrame, a dictionary of arrays, an array with a column for each signal,
    or a list of those, one for each experiment. `order` is a number of poles or "integrating", and `drift`
    says whether the outputs drift; by default the data decide both. `unit` is the plant's unit of time.

    The `keywords` are those of the `fit` command:

    - `inputs`, `outputs`, `loads`, `setpoints`, `time`: columns, by heading or by number from 1.
      A DataFrame's index counts as its last column.
    - `dt`: the time between rows, if there is no time column.
    - `step`, `at`: the size and the time of the step, if no column holds the input.
    - `from_`, `to`: the range of times to use. `skip`: a pair of times to leave out, or a list of pairs.
    - `rest`: the inputs before the record, if they were not those of its first row.
    - `dates`, `clock`, `decimal`: how to read ambiguous cells. `sheet`: the sheet of a workbook.

    >>> t = np.arange(100.0)
    >>> y = 2 * (1 - np.exp(-np.maximum(t - 13, 0) / 8))
    >>> fit({"t": t, "u": t >= 10, "y": y}, inputs="u", outputs="y").entries[0][0].model
    '2*exp(-3*s)/(8*s+1)'
    """
    order, drift = (
        _validate_record_order(order),
        arguments.validate_choice(drift, "drift", (True, False, None)),
    )
    options = replace(validate_record_keywords(keywords), unit=str(unit))
    is_list = isinstance(record, list | tuple) and bool(record) and all(map(_is_whole_record, record))
    sources = [*(record if is_list else [record]), *more_records]
    tables, fingerprints, file_warnings = load_record_tables(sources, keywords.get("sheet"))
    records, warnings = read_records(tables, options)
    result = _fit_records(records, order, drift, fingerprints, has_levels=options.step_size is None)
    return replace(FitResult(**vars(result)), warnings=(*file_warnings, *warnings, *result.warnings))


def create_fitted_design(result: FitResult) -> Design:
    """Return the design of `result` with the full report of the fit, which the `fit` command shows."""
    return Design(result._state, build_result_report(result))


def _validate_record_order(value: object) -> FitOrder:
    """Return `value` as a number of poles, "integrating" or None."""
    if value is None or isinstance(value, str):
        return arguments.validate_choice(value, "an order that is not a whole number", ("integrating", None))
    if not 1 <= (order := arguments.validate_integer(value, "the order")) <= MAX_RECORD_ORDER:
        raise MulconError(
            f"the order of a fit to a record must be 1 to {MAX_RECORD_ORDER}, or integrating, not {order}"
        )
    return order


def _is_whole_record(value: object) -> bool:
    """Return whether `value` is a whole record, and not a row of one."""
    dimension_count = getattr(value, "ndim", None)
    is_mapping = dimension_count is None and hasattr(value, "keys")
    return isinstance(value, str | os.PathLike) or is_mapping or dimension_count == 2


def _fit_records(
    records: Sequence[Record],
    order: FitOrder,
    drift: bool | None,
    fingerprints: Sequence[str],
    has_levels: bool,
) -> RecordFit:
    """Fit one model of `order` to `records`. `fingerprints` identify their files in the plant's source.

    `has_levels` is whether the inputs are absolute values, and not a step of a given size.
    """
    record, input_count = join_records(records), len(records[0].inputs)
    check_output_variation(record)
    check_input_excitation(records)
    loops = detect_feedback(records)
    _check_loop_excitation(record, loops)
    models = fit_record_outputs(records, order, drift, loops)
    estimates = [model.entries for model in models]
    _check_estimates(record, loops, estimates)
    family = preserve_determinant_sign(estimates, input_count)
    files = [f"{source.origin} ({digest})" for source, digest in zip(records, fingerprints) if digest]
    fields = {
        "name": Path(records[0].origin).stem,
        "source": f"Fitted to {format_list(files)}" if files else "",
        "time_unit": record.time_unit,
        **{role: list(getattr(record, role)) for role in ("inputs", "outputs", "loads")},
        "signals": estimate_signals(records, models, has_levels).serialize(),
        **build_model_document(family.entries, input_count),
    }
    state = DesignState.from_plant(read_fitted_plant(fields)).validate()
    y, tests = np.array([model.y for model in models]), tuple(model.residual_tests for model in models)
    simulation = RecordSimulation(record, y, tests)
    _check_long_dead_times(simulation, models, max(source.t[-1] for source in records), bool(loops))
    return report_record_fit(state, records, simulation, models, loops, family)


def _check_long_dead_times(
    simulation: RecordSimulation, models: Sequence[OutputModel], duration: float, has_feedback: bool
) -> None:
    """Refuse any of `models` that simulates poorly, and has only dead times that are long for `duration`.

    Where an output misses its response to one move, such a model assigns it the response to the next.
    """
    record = simulation.record
    for name, model, percent in zip(record.outputs, models, simulation.fit):
        delays = [entry.delay for entry in model.entries if entry.has_known_sign]
        is_long = min(delays, default=0) > _LONG_DELAY_FRACTION * duration
        if is_long and percent < _MIN_LONG_DELAY_FIT and (has_feedback or model.has_integrated_noise):
            delay = append_unit(format_compact(min(delays), 3), record.time_unit)
            raise MulconError(
                f"the best model of {name} has a dead time of {delay} and fits only {percent:.0f}%, "
                "so it may pair a move with the response to another",
                f"If {name} is wrong in part of the record, leave that out with 'skip'. "
                "Otherwise record a longer test, with moves at uneven times.",
            )


def _check_loop_excitation(record: Record, loops: Sequence[DetectedLoop]) -> None:
    """Refuse `record` if nothing but disturbances moves one of its feedback `loops`."""
    if unexcited := [loop for loop in loops if not loop.is_excited]:
        qualifier = "on its own " if len(loops) > 1 else ""
        raise MulconError(
            f"{_describe_feedback(record, unexcited)}, and no set point or manual move excites it "
            f"{qualifier}enough. The record shows the controller, and does not determine the plant",
            _suggest_step_tests(record, unexcited),
        )


def _check_estimates(record: Record, loops: Sequence[DetectedLoop], estimates: EstimateMatrix) -> None:
    """Refuse `estimates` that show no effect, may be a controller's inverse, or repeat an unstable pole."""
    input_count = len(record.inputs)
    for i, j in np.ndindex(len(estimates), input_count):
        if may_be_controller_inverse(record, estimates[i][j], i, j):
            raise MulconError(
                f"{record.inputs[j]} and {record.outputs[i]} move together with no lag and no step, as they "
                "would under feedback. The record cannot distinguish the plant from a controller's inverse",
                _suggest_step_tests(record, [DetectedLoop(j, i, None, 0.0)]),
            )
    if undetermined := [loop for loop in loops if not loop.is_determined_by(estimates)]:
        raise MulconError(
            f"{_describe_feedback(record, undetermined)}, and it moves too little to determine the plant",
            _suggest_step_tests(record, undetermined),
        )
    if not any(entry.gain for row in estimates for entry in row[:input_count]):
        raise MulconError(
            "no output responds detectably to any input",
            "Check the columns for false values, or make larger moves. 'order 1' fits a model regardless.",
        )
    for j, name in enumerate(record.inputs):
        unstable_outputs = [output for output, row in zip(record.outputs, estimates) if row[j].is_unstable]
        if len(unstable_outputs) > 1:
            raise MulconError(
                f"{format_list(unstable_outputs[:2])} both respond unstably to {name}. Each output is fitted "
                "separately, so the model would have two unstable poles where the plant may have one",
                "Fit one of these outputs at a time.",
            )


def _describe_feedback(record: Record, loops: Sequence[DetectedLoop]) -> str:
    """Return a clause that names the input and the output of each of `loops` in `record`."""
    pairs = [
        f"{record.inputs[loop.input_index]} follows {record.outputs[loop.output_index]}" for loop in loops
    ]
    return f"the record was taken under feedback: {format_list(pairs)}"


def _suggest_step_tests(record: Record, loops: Sequence[DetectedLoop]) -> str:
    """Return instructions for a step test of each of `loops`, sized by the variation in `record`."""
    tests = []
    for loop in loops:
        y, u = record.y[loop.output_index], record.u[loop.input_index]
        setpoint = f"the set point of {record.outputs[loop.output_index]}"
        if loop.setpoint_index is not None:
            setpoint = f"the set point {record.setpoints[loop.setpoint_index]}"
        y_step, u_step = (format_compact(_STEP_DEVIATIONS * float(np.nanstd(signal)), 2) for signal in (y, u))
        hold_time = append_unit(format_compact(compute_test_hold_time(record, loop), 2), record.time_unit)
        tests.append(
            f"Step {setpoint} by {y_step} or more, up and then down, and hold each step for {hold_time}; "
            f"or step {record.inputs[loop.input_index]} by {u_step} in manual."
        )
    return " ".join(tests) + (" Make these steps at different times." if len(record.inputs) > 1 else "")
