"""A table from a sheet of an .xlsx workbook, with its cells as a spreadsheet program shows them."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, time
from io import BytesIO
from typing import Any, cast
from xml.etree import ElementTree

import numpy as np

from mulcon.errors import MulconError, suggest_closest
from mulcon.io.tables.table import (
    MAX_CELLS,
    Cells,
    DataTable,
    check_table_size,
    format_cell,
)
from mulcon.io.tables.text import (
    PREAMBLE_ROWS,
    count_values,
    detect_header,
    is_summary_row,
)
from mulcon.progress import checkpoint

#: The unpacked size of a sheet with about MAX_CELLS cells.
_MAX_UNPACKED_BYTES = 256_000_000
#: A sheet with values in no more rows than this is a cover, unless it is the only one with any.
_COVER_ROWS = 10
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>""")
_CELL_STYLE = re.compile(rb"""\ss=["'](\d{1,9})""")
#: The built-in formats 0% and 0.00%, and the parts of a format in which a percent sign is only text.
_PERCENT_FORMAT_IDS, _FORMAT_LITERAL = {"9", "10"}, re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')
_UNCALCULATED = re.compile(rb"(?:</f>|<f\b[^>]*/>)(?:<v ?/>|<v></v>)?</c>")
#: Excel's day 0. A time of day that passes midnight becomes a date just after it.
_DAY_ZERO = datetime(1899, 12, 31)


def read_workbook(content: bytes, origin: str, sheet_name: str | None = None) -> DataTable:
    """Return the table in the sheet `sheet_name` of the workbook `content`, or else in the first with one."""
    from python_calamine import CalamineWorkbook

    try:
        archive = zipfile.ZipFile(BytesIO(content))
        has_uncalculated_formulas = _inspect_archive(archive, origin)
        with CalamineWorkbook.from_filelike(BytesIO(content)) as workbook:
            table = _read_best_sheet(workbook, archive, origin, sheet_name)
    except MulconError:
        raise
    except Exception as error:  # zipfile, zlib and calamine raise many types for a damaged file
        raise MulconError(
            f"'{origin}' cannot be read as an .xlsx workbook", "Save its sheet as CSV."
        ) from error
    return replace(table, has_uncalculated_formulas=has_uncalculated_formulas)


def _inspect_archive(archive: zipfile.ZipFile, origin: str) -> bool:
    """Refuse the .xlsx `archive` if it is too large. Return whether a formula lacks a stored value.

    calamine allocates the whole rectangle around a sheet's cells, so one distant cell could exhaust memory.
    """
    has_uncalculated_formulas = False
    if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
        cause = f"'{origin}' unpacks to more than {_MAX_UNPACKED_BYTES // 1_000_000} MB"
        raise MulconError(cause, "Export fewer rows or columns.")
    archive.getinfo("xl/workbook.xml")  # other formats that calamine reads would bypass the check
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+", name):
            xml = archive.read(name)
            row_count, letters = 0, {b""}
            for match in _FILLED_CELL.finditer(xml):
                letters.add(match[1])
                row_count = max(row_count, int(match[2]))
            column_count = max(map(_parse_column_letters, letters))
            if row_count * column_count > 2 * MAX_CELLS:
                cause = f"a sheet of '{origin}' spans {row_count:,} rows and {column_count:,} columns"
                raise MulconError(cause, f"A table may have {MAX_CELLS:,} values. Clear any distant cells.")
            has_uncalculated_formulas |= b"<f" in xml and bool(_UNCALCULATED.search(xml))
    return has_uncalculated_formulas


def _read_best_sheet(
    workbook: Any, archive: zipfile.ZipFile, origin: str, sheet_name: str | None
) -> DataTable:
    """Return the table in the sheet `sheet_name` of `workbook`, or else in the first with enough data.

    `archive` is the same file, and has the formats of the cells.
    """
    names: list[str] = workbook.sheet_names
    if not (
        candidates := [name for name in names if sheet_name is None or name.lower() == sheet_name.lower()]
    ):
        remedy = suggest_closest(sheet_name or "", names, f"It has {', '.join(names)}.")
        raise MulconError(f"'{origin}' has no sheet '{sheet_name}'", remedy)
    best: tuple[int, str, dict[int, list[object]]] = (0, "", {})
    for name in candidates:
        checkpoint(f"reading {origin}")
        cells = workbook.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
        rows = {number: row for number, row in enumerate(cells, 1) if row.count("") < len(row)}
        value_row_count = sum(count_values(row) > 0 for row in _format_preamble(rows))
        if value_row_count > best[0]:
            best = (value_row_count, name, rows)
        if value_row_count > _COVER_ROWS:
            break
    if not best[0]:
        raise MulconError(f"'{origin}' has no sheet with a table of numbers")
    for number, index in _iter_percent_cells(archive, best[1]):
        if (row := best[2].get(number)) and type(value := row[index]) in (int, float):
            row[index] = f"{cast(float, value) * 100:.15g}%"
    warning = f"'{best[1]}' was read, of {len(names)} sheets. Name another with 'sheet'."
    return replace(_build_sheet_table(best[2], origin), warnings=(warning,) if len(candidates) > 1 else ())


def _iter_percent_cells(archive: zipfile.ZipFile, sheet_name: str) -> Iterator[tuple[int, int]]:
    """Yield the row number and column index of each cell of `sheet_name` that is shown as a percentage.

    calamine does not give the formats in `archive`, so it reads 40% as 0.4.
    """
    if "xl/styles.xml" not in archive.namelist():
        return
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    format_ids = _PERCENT_FORMAT_IDS | {
        item.get("numFmtId")
        for item in styles.iterfind("{*}numFmts/*")
        if "%" in _FORMAT_LITERAL.sub("", item.get("formatCode", ""))
    }
    cell_styles = enumerate(styles.iterfind("{*}cellXfs/*"))
    if not (style_indices := {index for index, item in cell_styles if item.get("numFmtId") in format_ids}):
        return
    for match in _FILLED_CELL.finditer(archive.read(_find_sheet_path(archive, sheet_name))):
        if int(style[1] if (style := _CELL_STYLE.search(match[0])) else 0) in style_indices:
            yield int(match[2]), _parse_column_letters(match[1]) - 1


def _find_sheet_path(archive: zipfile.ZipFile, sheet_name: str) -> str:
    """Return the path in `archive` of the sheet `sheet_name`."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/*")
    attributes = next(sheet.attrib for sheet in sheets if sheet.get("name") == sheet_name)
    key = next(value for name, value in attributes.items() if name.endswith("}id"))
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    return posixpath.join("/xl", next(item.attrib["Target"] for item in relations if item.get("Id") == key))[
        1:
    ]


def _parse_column_letters(letters: bytes) -> int:
    """Return the number, from 1, of the column with `letters` such as AB."""
    return sum((code - 64) * 26**power for power, code in enumerate(letters[::-1]))


def _format_preamble(rows: dict[int, list[object]]) -> list[list[str]]:
    """Return the first `PREAMBLE_ROWS` of `rows`, with their cells as text."""
    return [[_format_value(value) for value in row] for row in list(rows.values())[:PREAMBLE_ROWS]]


def _build_sheet_table(rows: dict[int, list[object]], origin: str) -> DataTable:
    """Return the table in `rows`, which are of equal length and keyed by row number."""
    header, numbers = detect_header(_format_preamble(rows), origin), list(rows)
    header_number = numbers[header.row_index or 0]
    numbers = numbers[header.first_data_index :]
    while len(numbers) > 1 and is_summary_row([_format_value(value) for value in rows[numbers[-1]]]):
        numbers.pop()
    check_table_size(origin, len(numbers), len(header.headings))
    columns = [
        _convert_sheet_column([rows[n][index] for n in numbers]) for index in range(len(header.headings))
    ]
    return DataTable(
        origin, header.headings, columns, np.array(numbers), (), header_number, aliases=header.aliases
    )


def _convert_sheet_column(values: list[object]) -> Cells:
    """Return the cells `values` as floats if all are numbers, and otherwise as text."""
    if set(map(type, values)) <= {float, int}:
        return np.array(values, float)
    if any(isinstance(value, str) and "," in value for value in values):
        values = [_format_without_mark(value) if isinstance(value, float) else value for value in values]
    return [_format_value(value) for value in values]


def _format_without_mark(value: float) -> str:
    """Format `value` without a decimal mark, as in 15e-1, so that it does not affect the mark's detection."""
    mantissa, _, exponent = f"{value:.16e}".partition("e")
    return f"{mantissa.replace('.', '')}e{int(exponent or 0) - 16}"


def _format_value(value: object) -> str:
    """Return the cell `value` as text. A date in 1900 is a time of day that has passed midnight."""
    if isinstance(value, date) and value.year == _DAY_ZERO.year + 1:
        return format_cell(
            (value if isinstance(value, datetime) else datetime.combine(value, time())) - _DAY_ZERO
        )
    return format_cell(value)
