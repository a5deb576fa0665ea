"""Measured frequency response, from a table of real and imaginary parts or of magnitudes and phases."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.tables.headings import (
    HEADER_EXAMPLE,
    FrequencyColumn,
    PartColumn,
    convert_export,
    is_frequency_heading,
    is_instrument_export,
    parse_heading,
)
from mulcon.io.tables.table import DataTable, check_finite_cells, parse_complex_numbers, parse_numeric_columns
from mulcon.io.tables.text import find_header_line, parse_table_with_header
from mulcon.model.plant import MAX_SIGNALS
from mulcon.model.units import convert_time
from mulcon.numerics.arrays import Array, Complex, Real

_MIN_ROWS = 4
#: Two columns of frequency agree if they differ by no more than printing to three digits explains.
_FREQUENCY_TOLERANCE = 1e-2
#: A line is recognised as the header by this many of its first cells.
_MAX_TESTED_HEADINGS = 20

#: The sets of parts that make up an entry. The first that a table has is used.
_COMPLETE_PART_SETS = [
    ("complex",),
    ("re", "im"),
    *product(("mag", "db", "amplitude"), ("deg", "rad", "phase")),
]
#: Magnitudes that all lie in this range would be as believable in decibels.
_DECIBEL_RANGE = (0.1, 200)
#: A phase that rises from about zero by more turns than this is a lag. Some instruments wrap to one turn.
_MAX_LEAD_TURNS = 1.1
#: A ratio and a column of decibels agree if they are this near, in decibels.
_DECIBEL_TOLERANCE = 0.2
_MAX_MAGNITUDE = 1e100


class ResponseTable(NamedTuple):
    """A matrix for each frequency, in radians for each `time_unit`; and what was guessed or left out."""

    w: Real
    values: Complex
    time_unit: str
    warnings: tuple[str, ...] = ()
    #: The headings of the columns that were used.
    headings: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        """The response as CSV, with frequencies and real and imaginary parts at full precision."""
        entries = product(*(range(1, count + 1) for count in self.values.shape[1:]))
        header = ",".join(["w", *(f"g{i}_{j}_{part}" for i, j in entries for part in ("re", "im"))])
        parts = np.ascontiguousarray(self.values.reshape(len(self.w), -1), complex).view(float)
        rows = np.column_stack([self.w, parts])
        return "\n".join([header, *(",".join(map(repr, row)) for row in rows.tolist()), ""])

    @property
    def summary(self) -> str:
        """A message that names the columns read, and gives g11 at the lowest and the highest frequency."""
        shown = ", ".join(f"'{heading}'" for heading in self.headings[:5])
        ends = [
            f"{abs(g):.4g} at {np.degrees(np.angle(g)):.4g}° at {w:.4g} rad/{self.time_unit or 'time'}"
            for w, g in zip(self.w[[0, -1]], self.values[[0, -1], 0, 0])
        ]
        more = " and the rest" if len(self.headings) > 5 else ""
        return f"Read the columns {shown}{more}. g11 goes from {ends[0]} to {ends[1]}."


def is_response(text: str) -> bool:
    """Return whether `text` looks like a table of frequency response."""
    return is_instrument_export(text) or find_header_line(text, _is_header) is not None


def read_response(text: str, origin: str, time_unit: str) -> ResponseTable:
    """Return the response in `text`, in radians per `time_unit` or, if that is empty, per its own unit."""
    if (table := parse_table_with_header(convert_export(text, origin), origin, _is_header)) is None:
        raise MulconError(f"'{origin}' has no header that names a frequency and its response", HEADER_EXAMPLE)
    meanings = dict(enumerate(_parse_table_heading(table, heading) for heading in table.headings))
    if table.row_count < _MIN_ROWS:
        raise MulconError(f"'{origin}' has {table.row_count} rows of data, and needs at least {_MIN_ROWS}")
    frequencies = {k: meaning for k, meaning in meanings.items() if isinstance(meaning, FrequencyColumn)}
    parts = {k: meaning for k, meaning in meanings.items() if isinstance(meaning, PartColumn)}
    parts = {k: meaning for k, meaning in parts.items() if meaning.part != "complex" or _is_complex(table, k)}
    if not frequencies or not parts:
        raise table.create_header_error(
            "these headings do not name a frequency and its response", HEADER_EXAMPLE
        )
    real_columns = [*frequencies, *(k for k, meaning in parts.items() if meaning.part != "complex")]
    numbers: dict[int, Array] = dict(zip(real_columns, parse_numeric_columns(table, real_columns)))
    numbers |= {k: parse_complex_numbers(table, k) for k in parts if k not in numbers}
    table, numbers, warnings = _drop_incomplete_rows(table, numbers)
    time_unit = time_unit or next(
        (column.time_unit for column in frequencies.values() if column.time_unit), ""
    )
    w = _compute_frequencies(table, frequencies, numbers, time_unit, warnings)
    columns = [ResponseColumn(table.headings[k], meaning, numbers[k]) for k, meaning in parts.items()]
    unknown = [heading for k, heading in enumerate(table.headings) if heading and k not in numbers]
    values, used, assembly_warnings = _assemble_response(table, columns, unknown)
    warnings += assembly_warnings + [f"the column '{heading}' is not used." for heading in unknown]
    if (w == 0).any():
        warnings.append("the row at a frequency of zero is not used.")
    if re.search(r"#Relative: no\s*\n(?!#)", text[:5000]):
        warnings.append(
            "WaveForms says 'Relative: no', so the magnitude is not relative to the input's channel."
        )
    headings = (table.headings[next(iter(frequencies))], *used)
    return ResponseTable(*_sort_by_frequency(table, w, values), time_unit, tuple(warnings), headings)


def _drop_incomplete_rows(
    table: DataTable, numbers: dict[int, Array]
) -> tuple[DataTable, dict[int, Array], list[str]]:
    """Return `table` and its columns of `numbers` without the rows that lack a value, and a warning of them.

    Only the table's line numbers are filtered. A cell that is neither a number nor missing is an error.
    """
    for column, values in numbers.items():
        check_finite_cells(table, column, values, allow_missing=2 * np.isfinite(values).sum() > len(values))
    if (is_complete := np.isfinite(list(numbers.values())).all(axis=0)).all():
        return table, numbers, []
    if is_complete.sum() < _MIN_ROWS:
        raise MulconError(
            f"'{table.origin}' has {is_complete.sum()} complete rows, and needs at least {_MIN_ROWS}"
        )
    dropped = table.line_numbers[~is_complete]
    return (
        replace(table, line_numbers=table.line_numbers[is_complete]),
        {column: values[is_complete] for column, values in numbers.items()},
        [f"rows with a missing value are not used: {len(dropped)}, from line {dropped[0]}."],
    )


def _is_header(cells: list[str]) -> bool:
    """Return whether `cells` name a frequency and at least two parts of a response."""

    def count_parts(cell: str) -> int:
        """Return the number of real parts that the heading `cell` stands for."""
        try:
            meaning = parse_heading(cell)
        except MulconError:
            return 1  # a misspelt part deserves its own error
        if isinstance(meaning, PartColumn):
            return 2 if meaning.part == "complex" else 1
        return 1 if re.search("phase|gain|magnitude", cell, re.IGNORECASE) else 0

    cells = cells[:_MAX_TESTED_HEADINGS]
    others = [cell for cell in cells if not is_frequency_heading(cell)]
    is_code = any("=" in cell for cell in cells)
    return len(others) < len(cells) and not is_code and sum(map(count_parts, others)) >= 2


def _is_complex(table: DataTable, column: int) -> bool:
    """Return whether any cell in `column` of `table` has an imaginary part, as in `1.5-2i`."""
    return any(re.search(r"[\d.*]\s*[ij]", cell, re.IGNORECASE) for cell in table.get_cells(column))


def _parse_table_heading(table: DataTable, heading: str) -> FrequencyColumn | PartColumn | None:
    """Return `parse_heading(heading)`, with any error pointing at the header of `table`."""
    try:
        return parse_heading(heading)
    except MulconError as error:
        raise table.create_header_error(error.cause, error.mend, heading) from None


def _compute_frequencies(
    table: DataTable,
    columns: dict[int, FrequencyColumn],
    numbers: dict[int, Real],
    time_unit: str,
    warnings: list[str],
) -> Real:
    """Return the frequencies in radians per `time_unit`. Raise an error if the `columns` disagree."""

    def convert_to_radians(k: int) -> Real:
        """Return the frequencies in column `k`, in radians per `time_unit`."""
        column = columns[k]
        with np.errstate(over="ignore"):
            values = (
                (np.e if column.logarithm == "ln" else 10.0) ** numbers[k] if column.logarithm else numbers[k]
            )
            return values * column.factor / convert_time(1, column.time_unit, time_unit)

    first, *others = columns
    w, heading = convert_to_radians(first), table.headings[first]
    for k in others:
        if not np.allclose(convert_to_radians(k), w, rtol=_FREQUENCY_TOLERANCE, atol=0):
            cause = f"the column '{table.headings[k]}' repeats '{heading}', with other frequencies"
            raise table.create_header_error(cause, "Remove one.")
    if columns[first].logarithm == "log":
        warnings.append(f"'{heading}' was taken to be to base 10. If it is to base e, write ln.")
    return w


def _sort_by_frequency(table: DataTable, w: Real, values: Complex) -> tuple[Real, Complex]:
    """Return `w` and `values` by rising frequency, without rows at zero and exact duplicates."""
    if (is_bad := (w != 0) & ~((w > 1e-30) & (w < 1e30))).any():
        raise table.create_row_error(int(is_bad.argmax()), "a frequency must be from 1e-30 to 1e30")
    order = np.argsort(w, kind="stable")[np.count_nonzero(w == 0) :]
    is_repeat = np.append(False, np.diff(np.log(w[order])) < 1e-12)[: len(order)]
    for k in np.flatnonzero(is_repeat):
        if (values[order[k]] != values[order[k - 1]]).any():
            raise table.create_row_error(
                order[k],
                f"this frequency is on line {table.line_numbers[order[k - 1]]} too, with other values",
                "Keep one, or their mean; or save the frequencies with more digits.",
            )
    if len(unique_rows := order[~is_repeat]) < _MIN_ROWS:
        raise table.create_header_error(f"there are fewer than {_MIN_ROWS} different frequencies above zero")
    return w[unique_rows], values[unique_rows]


class ResponseColumn(NamedTuple):
    """A column's heading, what that means, and its numbers."""

    heading: str
    meaning: PartColumn
    values: Array


#: The columns of one entry, by their parts.
EntryColumns = dict[str, ResponseColumn]


def _assemble_response(
    table: DataTable, columns: list[ResponseColumn], unknown: list[str]
) -> tuple[Complex, list[str], list[str]]:
    """Return a matrix for each row of `columns`, the headings that were used, and warnings.

    `unknown` are the headings that were not understood, for the message if a part is missing.
    """
    selected, warnings = _select_sources(columns)
    entries: defaultdict[tuple[int, int], EntryColumns] = defaultdict(dict)
    for column in selected:
        other = entries[column.meaning[:2]].setdefault(column.meaning.part, column)
        if other is not column and not (column.meaning.source and (other.values == column.values).all()):
            raise table.create_header_error(f"the column '{column.heading}' repeats another", "Remove one.")
    shape = [1 + max(indices) for indices in zip(*entries)]
    if max(shape) > MAX_SIGNALS:
        raise table.create_header_error(f"a plant may have at most {MAX_SIGNALS} inputs or outputs")
    values, used = [], []
    for i, j in np.ndindex(*shape):
        name = f"g{i + 1}_{j + 1}" if max(shape) > 9 else f"g{i + 1}{j + 1}"
        entry = _drop_drive_level(entries[i, j], warnings)
        used += (parts := _select_response_columns(table, name, entry, unknown))
        values.append(_compute_entry(table, name, parts))
    _check_phases(table, used)
    warnings += [
        f"'{column.heading}' was taken to be a plain ratio. If it is in decibels, put dB in its heading."
        for column in used
        if column.meaning.may_be_decibels
        and _DECIBEL_RANGE[0] < column.values.min() <= column.values.max() < _DECIBEL_RANGE[1]
    ]
    return np.column_stack(values).reshape(-1, *shape), [column.heading for column in used], warnings


def _select_sources(columns: list[ResponseColumn]) -> tuple[list[ResponseColumn], list[str]]:
    """Return the `columns` of the channels or traces that hold the plant, and warnings of that choice."""
    sources: defaultdict[str, list[ResponseColumn]] = defaultdict(list)
    for column in columns:
        sources[column.meaning.source].append(column)
    complete_sources = [
        name
        for name, group in sources.items()
        if _find_complete_parts({column.meaning.part for column in group})
    ]
    are_traces = all(re.match("tr", name, re.IGNORECASE) for name in sources)
    if (
        len(sources) == 1
        or (are_traces and _are_consistent(columns))
        or (not complete_sources and "" in sources and len(sources) == 2)
    ):
        return columns, []  # an analyser shows the magnitude and the phase of one measurement as two traces
    names = (
        [name for name in complete_sources if name.lower() in ("", "s21", "math")][:1]
        or complete_sources
        or [next(iter(sources))]
    )
    warnings = [
        f"the column '{column.heading}' is not used."
        for column in columns
        if column.meaning.source not in names
    ]
    if len(names) == 1:
        return sources[names[0]], warnings
    warnings.append(
        f"{' and '.join(names)} were taken as outputs of one input. "
        "If only one is the plant's, keep just its columns."
    )
    return [
        column._replace(meaning=column.meaning._replace(row=row))
        for row, name in enumerate(names)
        for column in sources[name]
    ], warnings


def _are_consistent(columns: list[ResponseColumn]) -> bool:
    """Return whether `columns` that hold the same part hold the same numbers."""
    first: EntryColumns = {}
    return all(
        (first.setdefault(column.meaning.part, column).values == column.values).all() for column in columns
    )


def _find_complete_parts(parts: set[str]) -> tuple[str, ...]:
    """Return the first subset of `parts` that determines a complex value, such as re and im; else ()."""
    return next((needed for needed in _COMPLETE_PART_SETS if set(needed) <= parts), ())


def _drop_drive_level(entry: EntryColumns, warnings: list[str]) -> EntryColumns:
    """Return `entry` without a magnitude that its decibels contradict: usually the level of the drive."""
    retained = dict(entry)
    for part, better in (("amplitude", "mag"), ("amplitude", "db"), ("mag", "db")):
        if part in retained and better in retained:
            with np.errstate(all="ignore"):
                decibels, reference = (
                    20 * np.log10(retained[key].values) if key != "db" else retained[key].values
                    for key in (part, better)
                )
                if not (np.abs(decibels - reference) < _DECIBEL_TOLERANCE).all():
                    warnings.append(f"the column '{retained.pop(part).heading}' is not used.")
    return retained


def _select_response_columns(
    table: DataTable, name: str, entry: EntryColumns, unknown: list[str]
) -> list[ResponseColumn]:
    """Return the columns in `entry` that determine the complex value of `name`, or raise an error."""
    if needed := _find_complete_parts(set(entry)):
        return [entry[part] for part in needed]
    cause = f"{name} has only its '{next(iter(entry))}' column" if entry else f"{name} has no columns"
    if unknown:
        cause += f", and the column '{unknown[0]}' is not understood"
    raise table.create_header_error(cause, "Each entry needs re and im; or mag or db, with deg or rad.")


def _check_phases(table: DataTable, used: list[ResponseColumn]) -> None:
    """Refuse phases among the `used` columns that may be in radians, or whose sign may be reversed."""
    phases = [column.values for column in used if column.meaning.part == "phase"]
    if phases and 0 < np.abs(phases).max() < 2 * np.pi + 0.01:
        raise table.create_header_error(
            "these phases are so small that they may be in radians", "Say which: g11_deg, or g11_rad."
        )
    for column in used:
        if "lag" in column.heading.lower() and np.median(column.values) < 0:
            remedy = "If the numbers are the phase itself, take 'lag' out of the heading."
            raise table.create_header_error(f"'{column.heading}' is negative, which would be a lead", remedy)
        turn = {"phase": 360, "deg": 360, "rad": 2 * np.pi}.get(column.meaning.part)
        turns = column.meaning.sign * column.values / turn if turn else np.zeros(1)
        if turns.max() > _MAX_LEAD_TURNS and abs(turns.min()) < 1 / 2:
            raise table.create_header_error(
                f"'{column.heading}' leads by up to {360 * turns.max():.0f}°, as no causal plant does",
                "If the numbers are lags, head the column 'Phase lag'. Otherwise wrap them to ±180°.",
            )


def _compute_entry(table: DataTable, name: str, parts: list[ResponseColumn]) -> Complex:
    """Return the complex values of the entry `name` from its `parts`."""
    first, second = (column.meaning.sign * column.values for column in (parts[0], parts[-1]))
    kind = parts[0].meaning.part
    if kind in ("mag", "amplitude") and (first < 0).any():
        raise table.create_row_error(
            int((first < 0).argmax()),
            f"the magnitude of {name} is negative",
            f"If it is in decibels, call its column {name}_db.",
        )
    with np.errstate(all="ignore"):
        if kind in ("complex", "re"):
            values = first if kind == "complex" else first + 1j * second
        else:
            angles = second if parts[1].meaning.part == "rad" else np.radians(second)
            values = (10 ** (first / 20) if kind == "db" else first) * np.exp(1j * angles)
    if not (is_usable := np.abs(values) < _MAX_MAGNITUDE).all():
        raise table.create_row_error(int(is_usable.argmin()), f"{name} is larger than 1e100")
    return np.asarray(values, complex)
