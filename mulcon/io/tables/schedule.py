"""A schedule: the table of set points and loads against time that `simulate` reads."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError, suggest_closest
from mulcon.io.access import read_bytes
from mulcon.io.tables.reader import read_table
from mulcon.io.tables.table import DataTable, check_finite_cells, parse_numeric_columns
from mulcon.io.tables.times import is_timestamp, parse_time_column
from mulcon.model.plant import Plant
from mulcon.model.units import convert_time
from mulcon.numerics.arrays import Real

#: With any unit or clock format, as in "time (min)", "t/s", "t_h" or "time (mm:ss)".
_TIME_HEADING = re.compile(
    r"(?:t|time|timestamp|date ?time|date|zeit|temps|tiempo)"
    r"(?:[\s_/(\[]+(?:(?P<unit>[^\W\d_]+)|-|[\w :/.-]+:[\w:.]+)[)\]]?)?",
    re.IGNORECASE,
)
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*|\s.*")


class SignalSchedule(NamedTuple):
    t: Real
    #: A row for each time: the set points, and then the loads.
    values: Real
    warnings: tuple[str, ...] = ()


def read_schedule(path: Path, plant: Plant) -> SignalSchedule:
    """Return the schedule at `path`, in the time unit of `plant`. A signal without a column is zero."""

    def is_header(cells: list[str]) -> bool:
        """Return whether `cells` name a time and at least one set point or load of `plant`."""
        has_time = any(_TIME_HEADING.fullmatch(cell) for cell in cells)
        return has_time and any(find_signal_index(cell, plant) is not None for cell in cells)

    table = read_table(read_bytes(path), path, is_header=is_header)
    if not is_header(table.headings):
        numbered, named = (", ".join(["t", *names]) for names in _list_signal_names(plant))
        remedy = f"For this plant it is some of: {numbered}; or: {named}."
        raise MulconError(f"'{path.name}' has no header that names a time and a signal", remedy)
    if not table.row_count:
        raise MulconError(f"'{path.name}' has no rows under its header")
    time_columns = [column for column, text in enumerate(table.headings) if _TIME_HEADING.fullmatch(text)]
    time_column = next((k for k in time_columns if table.get_name(k).lower() != "date"), time_columns[0])
    indices = {k: find_signal_index(text, plant) for k, text in enumerate(table.headings) if k != time_column}
    used = {column: index for column, index in indices.items() if index is not None}
    values = np.zeros((table.row_count, len(plant.outputs) + len(plant.loads)))
    for (column, index), numbers in zip(used.items(), parse_numeric_columns(table, list(used))):
        if list(used.values()).count(index) > 1:
            raise table.create_header_error(
                f"another column gives the same signal as '{table.headings[column]}'"
            )
        check_finite_cells(table, column, numbers)
        values[:, index] = numbers
    unused = [
        table.headings[k] for k in indices if k not in used and k not in time_columns and table.headings[k]
    ]
    t = read_schedule_times(table, time_column, plant)
    names = [*(f"the set point of {name}" for name in plant.outputs), *(f"the load {x}" for x in plant.loads)]
    warnings = [_describe_unused(heading, plant) for heading in unused] + [
        f"the column '{heading}' was taken to be {names[index]}."
        for column, index in used.items()
        if find_signal_index(heading := table.headings[column], plant, is_exact=True) is None
    ]
    return SignalSchedule(t, values, tuple(warnings))


def read_schedule_times(table: DataTable, column: int, plant: Plant) -> Real:
    """Return `column` in the time unit of `plant`. Dates and clock times count from the first row."""
    times = parse_time_column(table, column)
    check_finite_cells(table, column, times.values)
    if (is_backward := np.diff(times.values) < 0).any():
        raise table.create_row_error(int(is_backward.argmax()) + 1, "this time is before the one above it")
    if (index := times.find_clock_change(np.arange(table.row_count))) is not None and times.first_days:
        cause = f"the time jumps to {times.labels[index + 1]}, as it does when daylight saving time starts"
        raise table.create_row_error(index + 1, cause, "Give the times in UTC or as numbers.")
    if times.labels and is_timestamp(times.labels[0]) and not plant.time_unit:
        cause = "the plant has no time unit to convert dates, clock times or durations to"
        raise MulconError(cause, "Give the times as numbers, or set time_unit in the plant's file.")
    heading = _TIME_HEADING.fullmatch(table.headings[column])
    unit = times.unit or (heading and heading["unit"]) or ""
    origin = times.values[0] if 0 < times.clock_period < np.inf else 0
    return (times.values - origin) * (convert_time(1, unit, plant.time_unit) if plant.time_unit else 1)


def find_signal_index(heading: str, plant: Plant, is_exact: bool = False) -> int | None:
    """Return the index of `heading` among the set points and then the loads of `plant`, if it names one.

    A unit in brackets is ignored and, unless `is_exact`, so is everything after the first word.
    """
    indices = {name.lower(): index for names in _list_signal_names(plant) for index, name in enumerate(names)}
    if len(plant.outputs) == 1:
        indices.setdefault("r", 0)
    if len(plant.loads) == 1:
        indices.setdefault("d", len(plant.outputs))
    name = heading.strip().lower()
    names = (name, re.sub(r"\s*[(\[].*", "", name), name if is_exact else _UNIT_SUFFIX.sub("", name))
    return next((indices[name] for name in names if name in indices), None)


def _list_signal_names(plant: Plant) -> list[list[str]]:
    """Return the set points and loads of `plant` by number, as r1 and d1, and by name."""
    counts = {"r": len(plant.outputs), "d": len(plant.loads)}
    numbered = [f"{letter}{k + 1}" for letter, count in counts.items() for k in range(count)]
    return [numbered, [*plant.outputs, *plant.loads]]


def _describe_unused(heading: str, plant: Plant) -> str:
    """Return the warning that the column `heading` names no set point or load of `plant`."""
    hint = suggest_closest(heading, [*plant.outputs, *plant.loads])
    return f"the column '{heading}' is no set point or load of this plant, and is not used. {hint}".strip()
