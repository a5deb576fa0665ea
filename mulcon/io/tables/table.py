"""The `DataTable` that every reader returns, and the numbers in its cells.

Numbers may have either decimal mark and any digit grouping. `1,900` is 1.9 or 1900: other cells decide
which, and if they do not, the table is refused.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np

from mulcon.errors import MulconError, SourceSpan, suggest_closest
from mulcon.model.expressions.tokens import normalize_typography
from mulcon.numerics.arrays import Array, Complex, Indices, Real

MAX_ROWS, MAX_CELLS = 200_000, 5_000_000
#: No number or timestamp has this many characters.
MAX_CELL_LENGTH = 100
_MAX_LISTED_COLUMNS = 12
_UNIT_SUFFIX = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")

#: A column's number, from 1, or its heading.
ColumnKey = int | str
#: Text cells, or a typed array of float, datetime64 or timedelta64.
Cells = Sequence[str] | Array
DecimalMark = Literal["point", "comma"]

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_OTHER_MARK = {".": ",", ",": "."}
#: By decimal mark: an integer part whose digits are grouped by the other mark. Indian grouping has pairs.
_GROUPED_DIGITS = {".": r"[-+]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}", ",": r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+"}
_GROUPED = {mark: rf"{digits}(?:[{mark}]\d*)?" for mark, digits in _GROUPED_DIGITS.items()}
_FRACTION = {mark: rf"[-+]?(?:\d+[{mark}]\d*|[{mark}]\d+){_EXPONENT}" for mark in ".,"}
_AMBIGUOUS = {mark: rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}" for mark in ".,"}
_INTEGER = r"[-+]?\d+"
_NUMBER = re.compile("|".join([_INTEGER + _EXPONENT, *_FRACTION.values(), *_GROUPED.values()]))
#: Rewrites of one cell in each line, applied only if the column contains one of the leading characters.
_REWRITES = [
    (characters, re.compile(pattern, re.MULTILINE), replacement)
    for characters, pattern, replacement in (
        (" '°", r"^[ '°]+|[ °]+$", ""),
        ("(", r"^\(([\d.,].*)\)$", r"-\1"),
        ("-", r"^([\d.,][\d., ]*)-$", r"-\1"),
        (" ", r"^([-+]) +", r"\1"),
        (" '’", r"(?<=\d)[ '’](?=\d{3}(?!\d))", ""),
        ("dD", r"(?<=[\d.])[dD](?=[-+]\d+$)", "e"),
    )
]
_STATES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0, "open": 1.0, "closed": 0.0}
_UNIT_IN_CELL = re.compile(
    r"[-+]?[\d.,]*\d ?((?![eE]$|[eEdD][-+]?\d)(?:[^\W\d_]|[%°$€£])[^\s:]{0,11})|([$€£])[-+]?\d.*"
)
_MISSING = re.compile(r"-*|nan|n/?a|null|#[\w/]+[!?]?", re.IGNORECASE)
#: Columns that were not requested are searched for a decimal mark in this many rows.
_EVIDENCE_ROWS = 2000
_DECIMAL_MARK_REMEDY = (
    "Save the numbers with one decimal mark and no thousands separators. "
    "'fit' also takes 'decimal point' or 'decimal comma'."
)


@dataclass(frozen=True, eq=False)
class DataTable:
    """Columns of equal length. Column and row indices count from 0."""

    #: The file name.
    origin: str
    #: One for each column, with any unit in brackets; empty for a column without a heading.
    headings: list[str]
    columns: list[Cells]
    #: The line number of each row, from 1.
    line_numbers: Indices
    #: All lines of a text file, for the excerpts in error messages.
    source_lines: Sequence[str] = ()
    header_line_number: int = 1
    #: Empty unless the table came from text.
    delimiter: str = ""
    #: None if the mark is to be inferred from the cells.
    decimal_mark: DecimalMark | None = None
    #: Further names and their column indices: a cell of a second header row, or a matrix variable.
    aliases: Mapping[str, list[int]] = field(default_factory=dict)
    #: Whether the workbook has formulas without stored values, which are read as blank cells.
    has_uncalculated_formulas: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def row_count(self) -> int:
        return len(self.line_numbers)

    def get_name(self, column: int) -> str:
        """Return the heading of `column` without its unit."""
        return _UNIT_SUFFIX.sub("", self.headings[column]) or self.headings[column]

    def get_label(self, column: int) -> str:
        """Return the quoted name of `column`, or its number if it has no heading."""
        return f"'{self.get_name(column)}'" if self.headings[column] else f"column {column + 1}"

    def get_cells(self, column: int, row_count: int | None = None) -> Sequence[str]:
        """Return the first `row_count` cells of `column` as text; all of them by default."""
        cells = self.columns[column][:row_count]
        if not isinstance(cells, np.ndarray):
            return cells
        if cells.dtype.kind in "mM":  # Python's datetime and timedelta have a resolution of 1 µs
            cells = cells.astype(f"{cells.dtype.kind}8[us]")
        return [format_cell(value) for value in cells.tolist()]

    def describe_columns(self) -> str:
        """Return a sentence that lists the columns."""
        if not any(self.headings):
            return f"It has {len(self.headings)} columns, and no headings."
        names = [
            f"{number} {name[:40]}" for number, name in enumerate(self.headings[:_MAX_LISTED_COLUMNS], 1)
        ]
        return f"Its columns are {', '.join(names)}{', ...' if len(self.headings) > len(names) else '.'}"

    def match_columns(self, name: str) -> list[int]:
        """Return the columns whose heading is `name`. Case, spaces and the unit count only to break ties."""
        names = [self.get_name(column) for column in range(len(self.headings))]
        normalizers: tuple[Callable[[str], str], ...] = (str, normalize_heading)
        for normalize in normalizers:
            for candidates in (self.headings, names, [_UNIT_SUFFIX.sub("", text) for text in names]):
                target = normalize(name)
                if matches := [k for k, text in enumerate(candidates) if text and normalize(text) == target]:
                    return matches
        return []

    def has_column(self, name: str) -> bool:
        """Return whether `name` is a heading or an alias."""
        return bool(self.match_columns(name)) or normalize_heading(name) in self.aliases

    def find_columns(self, key: ColumnKey) -> list[int]:
        """Return the index of the column that `key` names, or all indices of a matrix variable."""
        if not isinstance(key, str):
            if isinstance(key, bool) or not isinstance(key, Integral) or not 1 <= key <= len(self.headings):
                raise MulconError(f"'{self.origin}' has no column {key!r:.40}", self.describe_columns())
            return [int(key) - 1]
        if len(matches := self.match_columns(key)) > 1:
            remedy = f"Give its number. {self.describe_columns()}"
            raise MulconError(f"several columns are called '{key}'", remedy)
        if matches := matches or self.aliases.get(normalize_heading(key), []):
            return matches
        suggestion = suggest_closest(key, map(self.get_name, range(len(self.headings))))
        remedy = f"{suggestion} {self.describe_columns()}".strip()
        raise MulconError(f"'{self.origin}' has no column '{key[:40]}'", remedy)

    def create_row_error(self, row: int, cause: str, remedy: str = "", cell: str = "") -> MulconError:
        """Return an error that points at `row`, or at the text `cell` in it."""
        line_number = int(self.line_numbers[row])
        if self.source_lines:
            text = self.source_lines[line_number - 1]
        else:
            text = ", ".join(format_cell(cells[row]) for cells in self.columns[:_MAX_LISTED_COLUMNS])
        return MulconError(cause, remedy, locate_cell(self.origin, line_number, text, cell))

    def create_header_error(self, cause: str, remedy: str = "", heading: str = "") -> MulconError:
        """Return an error that points at the header, or at `heading` in it."""
        number = self.header_line_number
        text = self.source_lines[number - 1] if self.source_lines else ", ".join(self.headings)
        return MulconError(cause, remedy, locate_cell(self.origin, number, text, heading))

    def create_empty_column_error(self, column: int, content: str, row: int = 0) -> MulconError:
        """Return the error for a `column` that lacks `content`, which is "numbers" or "times"."""
        cell = format_cell(self.columns[column][row])
        if self.has_uncalculated_formulas and not cell:
            cause = f"the formulas in {self.get_label(column)} have no stored values"
            return self.create_row_error(
                row, cause, "Open the workbook in a spreadsheet program, and save it."
            )
        cause = f"{self.get_label(column)} holds no {content}"
        return self.create_row_error(row, cause, self.describe_columns(), cell)


def normalize_heading(name: str) -> str:
    """Return `name` in lower case, without spaces and underscores."""
    return re.sub(r"[\s_]+", "", name).casefold()


def locate_cell(origin: str, line_number: int, text: str, cell: str = "") -> SourceSpan:
    """Return the span of `cell` in the line `text`; the whole line if `cell` is empty."""
    return SourceSpan(text, max(text.find(cell), 0), len(cell or text), origin, line_number)


def format_cell(value: object) -> str:
    """Return `value` as one line of text: a date in ISO 8601, a duration as h:mm:ss, None as empty."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(total := value.total_seconds()), 60)
        return f"{'-' if total < 0 else ''}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else normalize_typography(str(value)).strip().replace("\n", " ")


def check_table_size(origin: str, row_count: int, column_count: int = 1) -> None:
    """Raise an error if `row_count` rows of `column_count` cells exceed MAX_ROWS or MAX_CELLS."""
    if row_count > MAX_ROWS or row_count * column_count > MAX_CELLS:
        raise MulconError(
            f"'{origin}' has more than {MAX_ROWS:,} rows or {MAX_CELLS:,} values",
            "Export fewer rows or columns.",
        )


class _MatchedCell(NamedTuple):
    column: int
    row: int
    text: str


def is_numeric_cell(cell: str) -> bool:
    """Return whether `cell` is a number under either decimal mark."""
    return len(cell) < MAX_CELL_LENGTH and bool(
        _NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_normalize_numbers(cell))
    )


def is_number_with_unit(cell: str) -> bool:
    """Return whether `cell` is a number with a unit, such as "45 %"."""
    return len(cell) < MAX_CELL_LENGTH and bool(_UNIT_IN_CELL.fullmatch(cell))


def is_binary_state(cell: str) -> bool:
    """Return whether `cell` is a word for a binary state, such as "on"."""
    return cell.lower() in _STATES


def find_cell_unit(cells: Sequence[str]) -> str:
    """Return the unit written beside the numbers in `cells`, if all but zeros have the same one."""
    if not any(_UNIT_IN_CELL.fullmatch(cell[:MAX_CELL_LENGTH]) for cell in cells[:: len(cells) // 8 + 1]):
        return ""
    matches = {cell: _UNIT_IN_CELL.fullmatch(cell[:MAX_CELL_LENGTH]) for cell in cells}
    units = {match[1] or match[2] for match in matches.values() if match}
    has_bare_number = any(
        is_numeric_cell(cell) and cell.strip("0.,") for cell in matches if not matches[cell]
    )
    return units.pop() if len(units) == 1 and not has_bare_number else ""


def parse_numeric_columns(table: DataTable, columns: Sequence[int], *, is_logged: bool = False) -> Real:
    """Return one row of floats for each of `columns`, with NaN for cells that are not finite numbers.

    With `is_logged`, states such as "on" are 1 or 0, and a unit that the column's cells share is ignored.
    """
    values, texts = np.full((len(columns), table.row_count), np.nan), dict[int, str]()
    for column in columns:
        if not isinstance(cells := table.columns[column], np.ndarray):
            unit = find_cell_unit(cells) if is_logged else ""
            texts[column] = "\n".join(cells).replace(unit, "") if unit else "\n".join(cells)
    if table.decimal_mark == "comma" or table.delimiter == ";" or any("," in text for text in texts.values()):
        texts = {column: _normalize_numbers(text) for column, text in texts.items()}
        mark = {"point": ".", "comma": ",", None: ""}[table.decimal_mark] or _infer_decimal_mark(table, texts)
        texts = {column: _convert_to_point(text, mark) for column, text in texts.items()}
    for index, column in enumerate(columns):
        if column in texts:
            values[index] = _parse_floats(texts[column], _STATES if is_logged else {})
        elif np.asarray(table.columns[column]).dtype.kind == "f":
            values[index] = table.columns[column]
    return np.where(np.isfinite(values), values, np.nan)


def parse_complex_numbers(table: DataTable, column: int) -> Complex:
    """Return the cells of `column`, such as `1.5-2i` or `(1.5-2j)`, with NaN for any other."""
    values = np.full(table.row_count, np.nan, complex)
    for row, cell in enumerate(table.get_cells(column)):
        with suppress(ValueError):
            values[row] = complex(
                re.sub(r"\*?[iI]", "j", cell.replace(" ", "")).replace("+-", "-").replace(",", ".")
            )
    return values


def check_finite_cells(
    table: DataTable, column: int, values: Real | Complex, *, allow_missing: bool = False
) -> None:
    """Raise an error at the first cell of `column` whose entry in `values` is not finite.

    `allow_missing` permits blank cells and markers such as NaN and #N/A.
    """
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = format_cell(table.columns[column][row])
        if not cell and table.has_uncalculated_formulas:
            raise table.create_empty_column_error(column, "numbers", row)
        if not (allow_missing and _MISSING.fullmatch(cell)):
            label = table.get_label(column)
            cause = f"'{cell[:40]}' is not a finite number" if cell else f"a value of {label} is missing"
            raise table.create_row_error(row, cause, "Correct it, or remove its row.", cell)


def _normalize_numbers(text: str) -> str:
    """Rewrite signs, exponents and grouping by spaces in each line of `text` as `float` expects them."""
    for characters, pattern, replacement in _REWRITES:
        if any(character in text for character in characters):
            text = pattern.sub(replacement, text)
    return text


def _parse_floats(text: str, states: Mapping[str, float]) -> Real:
    """Return the float in each line of `text`; otherwise its entry in `states`, or NaN."""
    with suppress(ValueError):
        return np.array(text.split("\n"), float)

    def parse_cell(cell: str) -> float:
        """Return `cell` as a float; otherwise its entry in `states`, or NaN."""
        try:
            return float(cell)
        except ValueError:
            return states.get(cell.lower(), np.nan)

    return np.array([parse_cell(cell) for cell in _normalize_numbers(text).split("\n")])


def _convert_to_point(text: str, mark: str) -> str:
    """Rewrite each line of `text` from the decimal `mark` to a point, without grouping."""
    if (other := _OTHER_MARK[mark]) in text:
        text = re.sub(rf"(?m)^{_GROUPED[mark]}$", lambda match: match[0].replace(other, ""), text)
    return text if mark == "." else text.replace(".", "?").replace(",", ".")


def _iter_matching_cells(
    pattern: str, texts: Mapping[int, str], character: str = ""
) -> Iterator[_MatchedCell]:
    """Yield the first cell that matches `pattern` in each column of `texts` that contains `character`."""
    for column, text in texts.items():
        if character in text and (match := re.search(rf"(?m)^(?:{pattern})$", text)):
            yield _MatchedCell(column, text.count("\n", 0, match.start()), match[0])


def _find_decimal_mark_evidence(texts: Mapping[int, str]) -> dict[str, _MatchedCell]:
    """Return, for each decimal mark, a cell of `texts` that is a number only under that mark."""
    evidence = {}
    for mark, other in _OTHER_MARK.items():
        ambiguous = f"(?!{_AMBIGUOUS[mark]}$)(?!{_AMBIGUOUS[other]}$)"
        cell = next(_iter_matching_cells(ambiguous + _FRACTION[mark], texts, mark), None)
        if cell := cell or next(_iter_matching_cells(ambiguous + _GROUPED[mark], texts, other), None):
            evidence[mark] = cell
    return evidence


def _infer_decimal_mark(table: DataTable, texts: Mapping[int, str]) -> str:
    """Return "." or "," for the columns in `texts`. Raise an error if they conflict or are ambiguous."""
    if len(evidence := _find_decimal_mark_evidence(texts)) == 2:
        raise _create_conflict_error(table, *sorted(evidence.values(), key=lambda cell: cell.row))
    ambiguous = [
        (mark, cell) for mark in ",." for cell in _iter_matching_cells(_AMBIGUOUS[mark], texts, mark)
    ]
    if not ambiguous:
        return next(iter(evidence), ".")
    if not evidence:
        text_columns = (k for k, cells in enumerate(table.columns) if not isinstance(cells, np.ndarray))
        texts = {
            k: texts.get(k) or _normalize_numbers("\n".join(table.get_cells(k, _EVIDENCE_ROWS)))
            for k in text_columns
        }
        evidence = _find_decimal_mark_evidence(texts)
    if len(evidence) == 1:
        ((mark, example),) = evidence.items()
        for cell_mark, cell in ambiguous:
            if cell_mark != mark and not _is_grouping(table, texts, cell.column, mark):
                raise _create_conflict_error(table, example, cell)
        return mark
    # Semicolons indicate decimal commas, but a fixed count of decimals would leave no plain integers.
    for cell_mark, cell in ambiguous:
        has_integers = any(_iter_matching_cells(_INTEGER, {cell.column: texts[cell.column]}))
        if cell_mark == "." or table.delimiter != ";" or has_integers:
            whole, fraction = cell.text.split(cell_mark)
            cause = (
                f"'{cell.text}' is ambiguous: it may be {whole}{fraction} or {float(f'{whole}.{fraction}'):g}"
            )
            raise table.create_row_error(cell.row, cause, _DECIMAL_MARK_REMEDY, cell.text)
    return ","


def _is_grouping(table: DataTable, texts: Mapping[int, str], column: int, mark: str) -> bool:
    """Return whether the other mark in `column` groups digits, given that `mark` is the decimal mark."""
    other = _OTHER_MARK[mark]
    if any(_iter_matching_cells(f"(?!{_AMBIGUOUS[other]}$){_GROUPED[mark]}", texts, other)):
        return True
    is_conventional = table.delimiter == {".": ",", ",": ";"}[mark]
    return is_conventional and mark not in texts[column]


def _create_conflict_error(table: DataTable, first: _MatchedCell, second: _MatchedCell) -> MulconError:
    """Return the error for the cells `first` and `second` of `table`, whose decimal marks differ."""
    cause = f"'{second.text}' and '{first.text}' have different decimal marks"
    return table.create_row_error(second.row, cause, _DECIMAL_MARK_REMEDY, second.text)
