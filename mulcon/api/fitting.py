"""The methods of `Design` that fit and check models, and the keywords that say how to read a record."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self, TypedDict, Unpack

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import Index, Time
from mulcon.api.base import DesignBase, get_file_context
from mulcon.api.simulation import SimulationMethods
from mulcon.errors import MulconError, suggest_closest
from mulcon.io.access import compute_fingerprint, list_bundled_files, read_bytes
from mulcon.io.document import DocumentNode
from mulcon.io.plant_file import format_error_bound, read_plant
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant, require_model
from mulcon.model.uncertain_plant import validate_family
from mulcon.numerics.arrays import Real
from mulcon.reports.formatting import format_count

if TYPE_CHECKING:
    from mulcon.identification.response_fit import FitMatrix
    from mulcon.io.tables.signals import RecordOptions
    from mulcon.io.tables.table import DataTable
    from mulcon.io.tables.times import TimeValue
    from mulcon.model.systems.measured import MeasuredSystem
    from mulcon.reports.fitting import FitCheck

#: One column or several, each by its heading or by its number from 1.
type ColumnKeys = Index | Sequence[Index]
#: A time of a record: a number, a string such as "09:30" or "30 min", a date, a clock time or a duration.
type RecordTime = Time | datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64

_QUANTITY = re.compile(r"\s*([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)\s*([a-zµ°º%]*)\s*", re.IGNORECASE)


class RecordKeywords(TypedDict, total=False):
    """The keywords of `mulcon.fit` and `Design.fit_check`, which are those of the `fit` command."""

    inputs: ColumnKeys
    outputs: ColumnKeys
    loads: ColumnKeys
    setpoints: ColumnKeys
    #: If no column holds the input, the size of its step, and its time.
    step: float | None
    at: RecordTime | None
    #: The time column, or else the time between rows.
    time: Index | None
    dt: Time | None
    #: The range of times to use, and a pair of times or a list of pairs between which outputs are left out.
    from_: RecordTime | None
    to: RecordTime | None
    skip: Sequence[RecordTime] | Sequence[Sequence[RecordTime]]
    #: The inputs before the record, if they were not those of its first row.
    rest: float | Sequence[float] | None
    #: These resolve ambiguous cells.
    dates: Literal["dayfirst", "monthfirst"] | None
    clock: Literal["hh:mm", "mm:ss"] | None
    decimal: Literal["point", "comma"] | None
    sheet: str | None


class FittingMethods(DesignBase):
    """The methods of `Design` for fitting and checking models."""

    def fit(self, order: int | None = None) -> Self:
        """Replace the measured frequency response by a model with dead times and a bound on its error.

        Each entry gets `order` poles; by default as few as the data support. The controller and the family
        are kept, because the real plant is the same.
        """
        from mulcon.identification.response_fit import fit_response
        from mulcon.reports.response_fitting import report_response_fit

        data = _require_continuous_response(self._state.plant)
        order = None if order is None else _validate_response_order(order, len(data.w))
        fits = fit_response(data, order)
        fitted = _build_response_design(self._state.plant, data, fits)
        family = replace(self._state.family, parameters=fitted.family.parameters)
        validate_family(fitted.plant, family)
        state = replace(self._state, plant=fitted.plant, family=family).with_signals(self._state.signals)
        report = report_response_fit(state, data, fits, order, had_family=bool(self._state.family))
        return self._make_successor(state, report)

    def fit_check(self, record: Any, *, drift: bool = False, **keywords: Unpack[RecordKeywords]) -> FitCheck:
        """Score the nominal plant on `record`, and return each output's `rms`, `fit` and residual tests.

        `record` and `keywords` are as for `mulcon.fit`, and columns default to the plant's signal names.
        Only each output's level and initial state are fitted and, with `drift`, its drift. A measured or
        unstable plant is refused.
        """
        from mulcon.identification.excitation import check_output_variation
        from mulcon.identification.residuals import simulate_plant_on_record
        from mulcon.io.tables.record import read_record
        from mulcon.reports.fitting import report_record_check

        plant, has_drift = self._state.plant, arguments.validate_flag(drift, "drift")
        options = validate_record_keywords(keywords)
        (table,), _, file_warnings = load_record_tables([record], keywords.get("sheet"))
        data, warnings = read_record(table, options, plant)
        require_model(plant.g, "a check against a record")
        if plant.g.poles.is_unstable.any():
            raise MulconError(
                "the plant is unstable, so its response to recorded inputs would grow without bound",
                "Judge it in closed loop: enter the test's controller, and 'simulate' its set points.",
            )
        check_output_variation(data)
        if not data.u.any():
            remedy = "If one stepped at the first row, give 'rest'."
            raise MulconError("no input moves in this record", remedy)
        simulation = simulate_plant_on_record(
            plant, data, lambda index: _simulate_open_loop_step(plant, index, float(data.t[-1])), has_drift
        )
        return report_record_check(plant, simulation, has_drift, [*file_warnings, *warnings])


def _simulate_open_loop_step(plant: Plant, index: int, duration: float) -> tuple[Real, Real]:
    """Return `(t, y)` over `duration` for a unit step at `index` among the inputs and loads of `plant`."""
    if plant.gl and index >= len(plant.inputs):
        index -= len(plant.inputs)
        plant = replace(plant, g=plant.gl, gl=None, inputs=plant.loads, loads=())
    response = SimulationMethods(DesignState.from_plant(plant)).step_open(index + 1, until=duration)
    return response.t, response.y


def _require_continuous_response(plant: Plant) -> MeasuredSystem:
    """Return the G of `plant`, which must be the measured response of a continuous plant."""
    from mulcon.model.systems.measured import MeasuredSystem

    if not isinstance(data := plant.g, MeasuredSystem):
        raise MulconError(
            "the plant is a model already, and not a measured frequency response",
            "For a plant test, name its file: fit FILE inputs COLUMNS outputs COLUMNS",
        )
    if data.period:
        raise MulconError(
            f"'fit' finds a continuous model, but the response is of a plant sampled with dt {data.period:g}",
            "Design on the data; or load them without dt, and the hold becomes half a period of dead time.",
        )
    return data


def _validate_response_order(value: object, frequency_count: int) -> int:
    """Return `value` as the order of a fit to a response at `frequency_count` frequencies."""
    from mulcon.identification.response_selection import MAX_RESPONSE_ORDER

    if not 1 <= (order := arguments.validate_integer(value, "the order")) <= MAX_RESPONSE_ORDER:
        raise MulconError(
            f"the order of a fit to a frequency response must be from 1 to {MAX_RESPONSE_ORDER}, not {order}"
        )
    if order >= frequency_count - 1:
        raise MulconError(
            f"{frequency_count} frequencies are too few for order {order}", "Give a lower order."
        )
    return order


def _build_response_design(plant: Plant, data: MeasuredSystem, fits: FitMatrix) -> DesignState:
    """Return a new design for `fits`, with the names of `plant` and an error bound that covers `data`."""
    from mulcon.identification.response_fit import build_response_document, compute_error_bound

    fields = {
        "name": plant.name,
        "title": plant.title,
        "source": "Fitted to a frequency response",
        "inputs": list(plant.inputs),
        "outputs": list(plant.outputs),
        "time_unit": plant.time_unit,
        **build_response_document(fits),
    }
    model = read_fitted_plant(fields).g
    if (unstable_count := int(model.poles.is_unstable.sum())) != data.unstable_pole_count:
        raise MulconError(
            f"the fit has {format_count(unstable_count, 'unstable pole')}, but the plant has "
            f"{data.unstable_pole_count}",
            "Check 'unstable_poles' in the plant's file, try another order, or design on the data.",
        )
    fields["error_bound"] = format_error_bound(compute_error_bound(data, fits, model))
    return DesignState.from_plant(read_fitted_plant(fields)).validate()


def read_fitted_plant(fields: dict[str, Any]) -> Plant:
    """Return the plant with the keys of a plant file in `fields`. Empty labels are left out."""
    document = {key: value for key, value in fields.items() if value not in ("", [])}
    return read_plant(DocumentNode.from_python(document), "plant")


def load_record_tables(
    sources: Sequence[Any], sheet: str | None
) -> tuple[list[DataTable], list[str], list[str]]:
    """Return the tables in `sources`, their fingerprints, and warnings that a bundled record shadows a file.

    A source is a file name, or data in memory, which has no fingerprint. `sheet` selects a workbook's sheet.
    """
    from mulcon.io.tables.reader import convert_data, read_table

    files, tables, fingerprints = get_file_context(), [], []
    for number, source in enumerate(sources, 1):
        if isinstance(source, str | os.PathLike):
            content = read_bytes(path := files.find_plant_file(os.fspath(source), "records"))
            tables.append(read_table(content, path, sheet))
            fingerprints.append(compute_fingerprint(content))
        else:
            tables.append(convert_data(source, f"record {number}" if len(sources) > 1 else "record"))
            fingerprints.append("")
    if {*files.paths} <= {*list_bundled_files("records").values()}:
        files.paths.clear()  # a saved script finds them by name
    return tables, fingerprints, files.warnings


def validate_record_keywords(keywords: RecordKeywords) -> RecordOptions:
    """Return the options for reading a record that `keywords` specify. None stands for the default."""
    from mulcon.io.tables.signals import SIGNAL_ROLES, RecordOptions

    for keyword in keywords.keys() - RecordKeywords.__optional_keys__:
        remedy = suggest_closest(keyword, RecordKeywords.__optional_keys__)
        raise MulconError(f"there is no keyword '{keyword}' for a record", remedy)
    values: dict[str, Any] = {key: value for key, value in keywords.items() if value is not None}
    columns: dict[str, Any] = {
        role: arguments.flatten_arguments([values.get(role, ())]) for role in SIGNAL_ROLES
    }
    times = {key: _convert_record_time(values[key], key) for key in ("from_", "to", "at") if key in values}
    rest = [
        arguments.validate_number(x, "rest") for x in arguments.flatten_arguments([values.get("rest", ())])
    ]
    return RecordOptions(
        **columns,
        time=values.get("time"),
        dt=_convert_row_interval(values["dt"]) if "dt" in values else None,
        rest=rest if "rest" in values else None,
        start=times.get("from_"),
        stop=times.get("to"),
        skips=_convert_skips(values.get("skip", ())),
        step_size=arguments.validate_number(values["step"], "step") if "step" in values else None,
        step_time=times.get("at"),
        date_order=arguments.validate_choice(values.get("dates"), "dates", ("dayfirst", "monthfirst", None)),
        clock_format=arguments.validate_choice(values.get("clock"), "clock", ("hh:mm", "mm:ss", None)),
        decimal_mark=arguments.validate_choice(values.get("decimal"), "decimal", ("point", "comma", None)),
    )


def _convert_record_time(value: object, label: str) -> TimeValue:
    """Return `value`, the argument `label`, as a number with its unit or as the text of a timestamp."""
    from mulcon.io.tables.table import format_cell
    from mulcon.io.tables.times import is_timestamp

    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds(), "s"
    if isinstance(value, datetime.date | datetime.time):
        return format_cell(value)
    if not isinstance(value, str):
        return arguments.validate_number(value, label), ""
    quantity = None if is_timestamp(value) else _QUANTITY.fullmatch(value)
    return (arguments.validate_number(float(quantity[1]), label), quantity[2]) if quantity else value.strip()


def _convert_row_interval(value: object) -> tuple[float, str]:
    """Return `value`, the argument dt, as a positive number and its unit or ""."""
    amount, unit = (value, "") if isinstance(time := _convert_record_time(value, "dt"), str) else time
    return arguments.validate_positive(amount, "dt"), unit


def _convert_skips(skip: Any) -> list[tuple[TimeValue, TimeValue]]:
    """Return `skip`, which is a pair of times or a sequence of pairs, as a list of pairs."""

    def is_sequence(value: object) -> bool:
        """Return whether `value` is a list, a tuple or an array of at least one dimension."""
        return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)

    pairs = [skip] if not is_sequence(skip) or (len(skip) and not is_sequence(skip[0])) else skip
    if not all(is_sequence(pair) and len(pair) == 2 for pair in pairs):
        raise MulconError(f"skip must be a pair of times or a list of pairs, not {skip!r:.40}")
    return [
        (_convert_record_time(start, "skip"), _convert_record_time(stop, "skip")) for start, stop in pairs
    ]
