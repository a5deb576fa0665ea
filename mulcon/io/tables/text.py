"""Tables in delimited text, and the separation of rows into titles, a header, data and a footer."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.tables.table import (
    Cells,
    DataTable,
    check_table_size,
    is_binary_state,
    is_number_with_unit,
    is_numeric_cell,
    locate_cell,
    normalize_heading,
)
from mulcon.io.tables.times import is_timestamp
from mulcon.model.expressions.tokens import normalize_typography
from mulcon.model.units import normalize_time_unit

#: The header and the first full row of data must be among this many rows.
PREAMBLE_ROWS = 200
_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum|summe|average|avg|mean|min(?:imum)?|max(?:imum)?|count):?", re.I
)
_UNIT_SIGN = re.compile(r"^[(\[]|^-$|^%|^°")

CellRow = Sequence[str]

#: Whether some cells are the names that the caller requires of a header.
HeaderPredicate = Callable[[list[str]], bool]

#: A space stands for any whitespace. Two stand for wide gaps between headings that contain single spaces.
_DELIMITERS, _WIDE_GAP = ("\t", ";", "|", ",", " "), "  "
_MAX_HEADER_LENGTH = 1_000_000
_BLANK_CHARACTERS = " \t,;|\"'"
#: A comment marker, but not a spreadsheet's #N/A, #REF! or ##### in the first cell.
_COMMENT = re.compile(r"""[\s"']*(?:#(?!N/A|[A-Z/0]+[!?]|#{2,}[,;\t])|%|!|//)\s*""")
_END = re.compile(r'[\s"]*END\b')
_DECIMAL_COMMA_REMEDY = "With decimal commas, separate the values with semicolons."


class TableHeader(NamedTuple):
    """The header among some rows, whose indices count from 0."""

    #: One for each column; empty strings if the table has no header.
    headings: list[str]
    #: None if the table has no header.
    row_index: int | None
    first_data_index: int
    #: As in `Table.aliases`.
    aliases: dict[str, list[int]]


def count_values(row: CellRow) -> int:
    """Return the number of cells in `row` that hold a number, a state or a timestamp."""
    return sum(
        is_numeric_cell(cell) or is_binary_state(cell) or is_timestamp(cell) for cell in map(str.strip, row)
    )


def _count_quantities(row: CellRow) -> int:
    """Return the number of cells in `row` that hold a value, or a number with a unit."""
    return sum(bool(count_values([cell])) or is_number_with_unit(cell.strip()) for cell in row)


def _measure_width(row: CellRow) -> int:
    """Return the length of `row` without trailing blank cells."""
    return next((len(row) - index for index, cell in enumerate(reversed(row)) if cell.strip()), 0)


def is_summary_row(row: CellRow) -> bool:
    """Return whether `row` is labelled as a total or a statistic."""
    return any(_SUMMARY.fullmatch(cell.strip()) for cell in row)


def _is_unit_row(row: CellRow) -> bool:
    """Return whether `row` has a unit of time first, or any cell that can only be a unit."""
    return bool(row and normalize_time_unit(row[0].strip())) or any(
        _UNIT_SIGN.match(cell.strip()) for cell in row
    )


def _join_units(names: CellRow, units: CellRow) -> list[str]:
    """Return `names` as headings, each followed by its entry of `units` in brackets."""
    headings = []
    for raw_name, raw_unit in zip_longest(
        names[: _measure_width(names)], units[: _measure_width(names)], fillvalue=""
    ):
        name, unit = " ".join(raw_name.split()), raw_unit.strip(" ()[]")
        is_repeated = f"({unit})" in name or f"[{unit}]" in name
        headings.append(f"{name} ({unit})" if name and unit and not is_repeated else name)
    return headings


def detect_header(rows: Sequence[CellRow], origin: str) -> TableHeader:
    """Find the header of `rows` by their shapes: it is above the first row with the most frequent shape."""
    rows = rows[:PREAMBLE_ROWS]
    shapes = [(count_values(row), _measure_width(row)) for row in rows]
    frequencies = Counter(shape for shape in shapes if shape[0] > 1) or Counter(s for s in shapes if s[0])
    if not frequencies:
        raise MulconError(f"'{origin}' holds no table of numbers", "A table has a column for each signal.")
    value_count, width = frequencies.most_common(1)[0][0]
    start = next(index for index, shape in enumerate(shapes) if shape[0] >= value_count and shape[1] >= width)
    if (index := _find_name_row(rows[:start], width)) is None:
        minimum = min(value_count, 2)
        start = next(k for k, row in enumerate(rows) if len(row) >= width and shapes[k][0] >= minimum)
        return TableHeader([""] * max(shape[1] for shape in shapes[start:]), None, start, {})
    start = next(k for k in range(index + 1, start + 1) if shapes[k][0])
    headings = _join_units(rows[index], rows[start - 1] if start - 1 > index else ())
    aliases: dict[str, list[int]] = {}
    for row in rows[index + 1 : start]:
        names = [normalize_heading(cell) for cell in row[: len(headings)]]
        counts = Counter(names)
        aliases |= {name: [column] for column, name in enumerate(names) if name and counts[name] == 1}
    return TableHeader(headings[: max(map(len, rows[start:]))], index, start, aliases)


def _find_name_row(rows: Sequence[CellRow], width: int) -> int | None:
    """Return the index of the row of names among `rows`, for a table of `width` columns.

    It is the first of the last run of rows that could name every column, after any row of group names.
    """

    def count_names(row: CellRow) -> int:
        """Return the number of distinct non-blank cells in `row`."""
        return len({cell.strip() for cell in row} - {""})

    def is_candidate(row: CellRow) -> bool:
        """Return whether `row` could be the header: `width` or more cells, mostly distinct text."""
        is_textual = 2 * count_values(row) < width and not count_values(row[:1])
        return _measure_width(row) >= width and 2 * count_names(row) > width and is_textual

    index = next((k for k in reversed(range(len(rows))) if is_candidate(rows[k])), None)
    while (
        index
        and is_candidate(above := rows[index - 1])
        and _measure_width(above) == _measure_width(rows[index])
    ):
        if count_names(above) < count_names(rows[index]) and not _is_unit_row(rows[index]):
            break
        index -= 1
    return index


def split_lines(text: str, origin: str) -> list[str]:
    """Return the lines of `text`, with ASCII signs for typographic ones. Raise an error for too many."""
    check_table_size(origin, (text.count("\n") - PREAMBLE_ROWS) // 2)
    return normalize_typography(text).split("\n")


def parse_table_text(text: str, origin: str) -> DataTable:
    """Return the table in `text`, whose header, if it has one, is detected from the shapes of the rows."""
    lines = split_lines(text, origin)
    indices = _select_data_lines(lines, 0)
    delimiter = _detect_delimiter([lines[index] for index in indices[:PREAMBLE_ROWS]])
    # The header may be commented out, as NumPy writes it, and so may its units.
    comments = [k for k in range(indices[0] if indices else 0) if lines[k].strip(_BLANK_CHARACTERS)][-2:]
    if comments and not _is_unit_row(_split_headings(lines[comments[-1]], delimiter)):
        comments = comments[-1:]
    indices = comments + indices
    early_lines = [_strip_comment_marker(lines[index]) for index in indices[:PREAMBLE_ROWS]]
    rows = _split_cells(early_lines, delimiter)
    if delimiter == " ":
        rows = [
            row
            if count_values(row)
            else _split_headings(line, _WIDE_GAP if _WIDE_GAP in line.strip() else " ")
            for row, line in zip(rows, early_lines)
        ]
    header = detect_header(rows, origin)
    start = max(header.first_data_index, len(comments))
    if header.row_index is None and start and not count_values(rows[start - 1]):
        header = _recover_header(header, early_lines[start - 1], rows[start - 1], start - 1)
    header_index = None if header.row_index is None else indices[header.row_index]
    return _build_table(lines, indices[start:], header._replace(row_index=header_index), delimiter, origin)


def parse_table_with_header(text: str, origin: str, is_header: HeaderPredicate) -> DataTable | None:
    """Return the table under the line of `text` that satisfies `is_header`, or None if no line does."""
    if (match := find_header_line(text, is_header)) is None:
        return None
    (header_index, delimiter), lines = match, split_lines(text, origin)
    names, start = _split_headings(lines[header_index], delimiter), header_index + 1
    below = next((k for k in range(start, len(lines)) if lines[k].strip(_BLANK_CHARACTERS)), None)
    units = [] if below is None else _parse_units(lines[below], delimiter, len(names))
    if below and units:
        start = below + 1
    header = TableHeader(_join_units(names, units), header_index, start, {})
    return _build_table(lines, _select_data_lines(lines, start), header, delimiter, origin)


def format_table(table: DataTable) -> str:
    """Return `table` as tab-separated text, with its header and each row at their original line numbers."""
    rows = dict(zip(table.line_numbers.tolist(), zip(*map(table.get_cells, range(len(table.columns))))))
    rows.setdefault(table.header_line_number, tuple(table.headings))
    cells = ((cell.replace("\t", " ") for cell in rows.get(number, ())) for number in range(1, max(rows) + 1))
    return "".join("\t".join(row) + "\n" for row in cells)


def find_header_line(text: str, is_header: HeaderPredicate) -> tuple[int, str] | None:
    """Return the index of the line of `text` that satisfies `is_header`, and the delimiter of its cells.

    A title may satisfy it too, so a line with as many cells as the data below it takes precedence.
    """
    lines = [
        normalize_typography(line[:_MAX_HEADER_LENGTH])
        for line in text.split("\n", PREAMBLE_ROWS)[:PREAMBLE_ROWS]
    ]
    first_match = None
    for index, line in enumerate(lines[: PREAMBLE_ROWS // 2]):
        for delimiter in (*_DELIMITERS[:-1], _WIDE_GAP, " "):
            if delimiter in line and is_header(headings := _split_headings(line, delimiter)):
                data = next((below for below in lines[index + 1 :] if re.match(r"[^#%!\w]*\d", below)), "")
                if len(_split_cells([data], delimiter)[0]) == len(headings):
                    return index, delimiter
                first_match = first_match or (index, delimiter)
    return first_match


def _select_data_lines(lines: list[str], start: int) -> list[int]:
    """Return the indices, from `start`, of the `lines` that are neither blank nor comments."""
    return [
        index
        for index, line in enumerate(islice(lines, start, None), start)
        if line[:1].isdigit() or (line.strip(_BLANK_CHARACTERS) and not _COMMENT.match(line))
    ]


def _strip_comment_marker(line: str) -> str:
    """Return `line` without its leading comment characters, if it is a comment."""
    return line.lstrip("#%!/ ") if _COMMENT.match(line) else line


def _detect_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that splits at least half as many `lines` into values as the best one."""
    # Decimal commas between spaces would also split into values at the commas.
    spaced_rows = [line.split() for line in lines if " " in line and not re.search(r",\s|\s,|[\t;|]", line)]
    if 2 * sum(len(row) > 1 and all(map(is_numeric_cell, row)) for row in spaced_rows) > len(lines):
        return " "
    rows = {delimiter: _split_cells(lines, delimiter) for delimiter in _DELIMITERS}
    value_counts = {key: [_count_quantities(row) for row in rows[key] if len(row) > 1] for key in rows}
    for minimum in (2, 1):
        scores = {key: sum(count >= minimum for count in counts) for key, counts in value_counts.items()}
        if (best := max(scores.values())) and (minimum == 2 or 2 * best > len(lines)):
            return next(delimiter for delimiter, score in scores.items() if 2 * score >= best)
    return "\t"


def _split_cells(lines: list[str], delimiter: str) -> list[list[str]]:
    """Return the cells of each of `lines`. A `delimiter` of spaces stands for any whitespace."""
    if delimiter in (" ", _WIDE_GAP):
        return [line.split() for line in lines]
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        rows = []
    # An unclosed quote would join the following lines to its cell.
    return rows if len(rows) == len(lines) else [line.split(delimiter) for line in lines]


def _split_headings(line: str, delimiter: str) -> list[str]:
    """Split a header `line`. Between spaces, a unit in brackets belongs to the preceding word."""
    line = _strip_comment_marker(line)
    if delimiter not in (" ", _WIDE_GAP):
        return [cell.strip() for cell in _split_cells([line], delimiter)[0]]
    if (line := line.strip()).count('"') == 2 and line[0] == line[-1] == '"':
        line = line[1:-1].strip()
    pattern = r'"[^"]*"|\S+(?: \S+)*' if delimiter == _WIDE_GAP else r'"[^"]*"|\S+(?: [(\[]\S*[)\]](?!\S))?'
    return [name.strip('"') for name in re.findall(pattern, line)]


def _recover_header(header: TableHeader, line: str, cells: list[str], index: int) -> TableHeader:
    """Return `header` with names from `line`, the row at `index`, which the data's delimiter did not split.

    If its `cells` are too few names, they are kept, so that the mismatch is reported.
    """
    for delimiter in (_WIDE_GAP, " ", *_DELIMITERS[:-1]):
        if len(names := _split_headings(line, delimiter)) == len(header.headings) > 1:
            return header._replace(headings=names, row_index=index)
    if 2 < _measure_width(cells) < len(header.headings):
        return header._replace(headings=_join_units(cells, ()), row_index=index)
    return header


def _parse_units(line: str, delimiter: str, column_count: int) -> list[str]:
    """Return the cells of `line` if it is a row of units; nothing if it is data or a comment in prose."""
    is_comment = bool(_COMMENT.match(line)) and not line.startswith(f"%{delimiter}")
    cells = [
        cell.strip() for cell in _split_cells([line.lstrip("#%! ") if is_comment else line], delimiter)[0]
    ]
    if any(re.match(r"[-+(]?\.?\d(?!/)", cell) for cell in cells) or count_values(cells):
        return []
    is_prose = len(cells) != column_count or any(len(cell.split()) > 1 for cell in cells)
    return [] if is_comment and is_prose else cells


def _build_table(
    lines: list[str], indices: list[int], header: TableHeader, delimiter: str, origin: str
) -> DataTable:
    """Return the table of the `lines` at `indices`. `header.row_index` is an index of `lines`."""

    def create_error(index: int, cause: str, remedy: str = "") -> MulconError:
        """Return an error with `cause` and `remedy` that points at `lines[index]`."""
        return MulconError(cause, remedy, locate_cell(origin, index + 1, lines[index]))

    width = len(header.headings)
    if header.row_index is not None:  # a logger repeats its header after a restart
        indices = [index for index in indices if lines[index] != lines[header.row_index]]
    # A network analyser closes each block with END.
    end = next(
        (k for k, index in enumerate(indices) if "END" in lines[index] and _END.match(lines[index])), None
    )
    if end is not None:
        if any(count_values(_split_cells([lines[index]], delimiter)[0]) > 1 for index in indices[end + 1 :]):
            raise create_error(indices[end + 1], "a second block of data begins here", "Keep one block.")
        indices = indices[:end]
    while indices and is_summary_row(_split_cells([lines[indices[-1]]], delimiter)[0]):
        indices.pop()
    check_table_size(origin, len(indices), width)
    data_lines = [lines[index] for index in indices]
    if delimiter.strip(" "):  # trailing delimiters cost memory too
        check_table_size(origin, 1, sum(line.count(delimiter) for line in data_lines) // 2)
    rows = _split_cells(data_lines, delimiter)
    for index, row in zip(indices, rows):
        if len(row) > width and count_values(row[width:]):
            cause = f"this row has {_measure_width(row)} values, but the table has {width} columns"
            raise create_error(index, cause, _DECIMAL_COMMA_REMEDY if delimiter == "," else "")
    usual_length = Counter(map(len, rows)).most_common(1)[0][0] if rows else width
    if usual_length < width and not delimiter.strip(" "):
        cause = f"this row has {usual_length} values, but the header has {width}"
        raise create_error(indices[[len(row) for row in rows].index(usual_length)], cause)
    return DataTable(
        origin,
        header.headings,
        _transpose_rows(rows, width, min(usual_length, width)),
        np.array(indices, np.intp) + 1,
        lines,
        (header.row_index or 0) + 1,
        delimiter,
        aliases=header.aliases,
    )


def _transpose_rows(rows: Sequence[list[str]], width: int, min_length: int) -> list[Cells]:
    """Return `width` columns. A row with fewer than `min_length` cells was truncated, and counts as blank."""
    blank = [""] * width
    rows = [row if len(row) >= width else row + blank if len(row) >= min_length else blank for row in rows]
    return [[row[column].strip() for row in rows] for column in range(width)]
