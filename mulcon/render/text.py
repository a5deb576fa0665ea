"""Notes, tables and matrices as lines of styled text.

Rich wraps the words, and this module adds hanging indents and aligns the columns. Rich's own tables cannot
continue a wide table below, and take about 15 times as long, which the log would pay at every resize.
"""

import io
import re
from collections.abc import Sequence
from itertools import zip_longest

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from mulcon.render.result import Cell, MatrixBlock, Note, Table
from mulcon.render.screen import BORDER_STYLE, TONE_STYLES, Screen

#: Used only for layout; nothing is printed on it.
_CONSOLE = Console(file=io.StringIO(), width=80, height=24, legacy_windows=False)
_MAX_NARRATION_WIDTH = 100
#: An indent, followed by an optional bullet, number or prefix such as "error:".
_HANGING_PREFIX = re.compile(r" *(?:(?:[-*•·✓✗→>]|->|\d+[.)]|error:|warning:|note:|next:) +)?")
_CARET_LINE = re.compile(r" *\^[\^~]*")
#: A binary plus or minus, as opposed to a leading sign or that of an exponent.
_SUM_SIGN = re.compile(r"(?<=[\dszw)])[-+]")
_COLUMN_GAP = 2
#: A text column is not narrowed below this to make space for numbers.
_MIN_TEXT_COLUMN_WIDTH = 16
#: Both brackets of a matrix, with their padding.
_BRACKETS_WIDTH = 4


def render_note(note: Note, screen: Screen) -> list[Text]:
    """Return `note` wrapped to the width of `screen`, in the style of its tone."""
    width = max(min(screen.width, _MAX_NARRATION_WIDTH) if note.tone == "narration" else screen.width, 1)
    pending = note.text.replace("\r\n", "\n").split("\n")
    lines: list[str] = []
    while pending:
        line = pending.pop(0)
        if pending and _CARET_LINE.fullmatch(pending[0]):
            lines += _align_carets(line.replace("\t", " "), pending.pop(0), width, screen)
        else:
            lines += _wrap_line(screen.sanitize(line.expandtabs(4)).rstrip(), width)
    return [Text(screen.truncate(line, width), TONE_STYLES[note.tone]) for line in lines]


def _wrap_line(line: str, width: int) -> list[str]:
    """Wrap `line` to `width` cells, and indent the continuation lines past its bullet or prefix."""
    if cell_len(line) <= width:
        return [line]
    prefix = match[0] if (match := _HANGING_PREFIX.match(line)) and len(match[0]) <= width // 2 else ""
    first, *rest = (
        row.plain.rstrip() for row in Text(line[len(prefix) :]).wrap(_CONSOLE, width - len(prefix))
    )
    return [prefix + first, *(" " * len(prefix) + row for row in rest)]


def _align_carets(source: str, carets: str, width: int, screen: Screen) -> list[str]:
    """Return `source` and the line of `carets` under it, scrolled so that the carets are within `width`."""
    offset = carets.index("^")
    before, after = screen.sanitize(source[:offset].ljust(offset)), screen.sanitize(source[offset:])
    if cell_len(before + after) > width or cell_len(before) >= width:
        before = screen.truncate(before[::-1], max(width - 1 - cell_len(after), width // 2))[::-1]
    return [(before + after).rstrip(), (" " * cell_len(before) + carets[offset:])[:width]]


def render_table(table: Table, screen: Screen) -> list[Text]:
    """Return the lines of `table`. Columns that do not fit on `screen` continue below."""
    header = [tuple(Note(name, "quiet") for name in table.columns)] if table.columns else []
    rows = _normalize_rows([*header, *table.rows], screen)
    lines = render_note(Note(table.title, "heading"), screen) if table.title else []
    widths = _shrink_text_columns(_measure_columns(rows, screen.width), table.text_column_count, screen.width)
    for index, group in enumerate(_group_table_columns(widths, screen.width)):
        if index:
            lines.append(Text())
        if header:
            lines += _render_grid(rows[:1], group, table.text_column_count)
            lines.append(Text(screen.glyphs.borders[1] * _sum_widths(group), BORDER_STYLE))
        lines += _render_grid(rows[len(header) :], group, table.text_column_count)
    return lines


def render_matrix(matrix: MatrixBlock, screen: Screen) -> list[Text]:
    """Return the lines of `matrix`, between brackets. Columns that do not fit on `screen` continue below."""
    rows, name = _normalize_rows(matrix.rows, screen), screen.sanitize(matrix.name)
    prefix, max_width = f"{name} = " if name else "", screen.width - _BRACKETS_WIDTH
    rows = _split_long_sums(rows, max_width)
    widths = _measure_columns(rows, max_width)
    if not widths:
        return render_note(Note(prefix + "[]"), screen)
    if cell_len(prefix) + _sum_widths(widths) <= max_width:
        return _render_brackets(rows, widths, prefix, screen)
    groups = _group_columns(widths, max_width)
    lines: list[Text] = []
    for group in groups:
        first, last = min(group) + 1, max(group) + 1
        caption = f"columns {first} to {last}" if last > first else f"column {first}"
        lines += render_note(Note(f"{name}, {caption}:".removeprefix(", ") if groups[1:] else prefix), screen)
        lines += _render_brackets(rows, group, "", screen)
    return lines


def _split_long_sums(rows: list[list[Note]], max_width: int) -> list[list[Note]]:
    """Return `rows` with a line for each summand of every entry, if some sum is wider than `max_width`.

    An empty line then separates the rows.
    """

    def split_sum(text: str) -> str:
        """Return `text` with a line break before each sign of addition outside brackets."""
        return _SUM_SIGN.sub(
            lambda sign: (
                "\n" * (text.count("(", 0, sign.start()) == text.count(")", 0, sign.start())) + sign[0]
            ),
            text,
        )

    if all(
        cell_len(cell.text) <= max_width or split_sum(cell.text) == cell.text for row in rows for cell in row
    ):
        return rows
    return [
        [Note(split_sum(cell.text) + "\n" * (row is not rows[-1]), cell.tone) for cell in row] for row in rows
    ]


#: The width in cells of each of some columns, by column index.
type _Widths = dict[int, int]


def _render_brackets(rows: list[list[Note]], widths: _Widths, prefix: str, screen: Screen) -> list[Text]:
    """Return the columns of `rows` in `widths` between brackets, with `prefix` before the middle line."""
    single, top, middle, bottom = screen.glyphs.brackets
    body = _render_grid(rows, widths, 0)
    brackets = [single] if len(body) == 1 else [top, *[middle] * (len(body) - 2), bottom]
    lines = []
    for index, (row, pair) in enumerate(zip(body, brackets)):
        indent = prefix if index == (len(body) - 1) // 2 else " " * cell_len(prefix)
        padding = " " * (_sum_widths(widths) - row.cell_len + 1)
        line = Text.assemble(indent, (pair[0], BORDER_STYLE), " ", row, padding, (pair[1], BORDER_STYLE))
        line.truncate(screen.width)
        lines.append(line)
    return lines


def _render_grid(rows: list[list[Note]], widths: _Widths, text_column_count: int) -> list[Text]:
    """Lay out the columns of `rows` in `widths`, the first `text_column_count` of them left-aligned."""
    lines = []
    for row in rows:
        cells = [
            [
                wrapped
                for text in row[column].text.split("\n")
                for wrapped in _wrap_line(text.rstrip(), max(width, 1))
            ]
            for column, width in widths.items()
        ]
        for texts in zip_longest(*cells, fillvalue=""):
            lines.append(line := Text())
            for (column, width), text in zip(widths.items(), texts):
                padding = " " * (width - cell_len(text))
                line.append(
                    text + padding if column < text_column_count else padding + text,
                    TONE_STYLES[row[column].tone],
                )
                line.append(" " * _COLUMN_GAP)
            line.rstrip()
    return lines


def _normalize_rows(rows: Sequence[Sequence[Cell]], screen: Screen) -> list[list[Note]]:
    """Return `rows` as notes that are sanitized for `screen`, and padded to equal length."""

    def sanitize_cell(cell: Cell) -> Note:
        """Return `cell` as a note with each of its lines sanitized for `screen`."""
        note = cell if isinstance(cell, Note) else Note(cell)
        return Note("\n".join(map(screen.sanitize, note.text.split("\n"))), note.tone)

    column_count = max(map(len, rows), default=0)
    return [list(map(sanitize_cell, [*row, *[""] * (column_count - len(row))])) for row in rows]


def _measure_columns(rows: list[list[Note]], max_width: int) -> _Widths:
    """Return the width of the longest line in each column of `rows`, capped at `max_width`."""
    widths = (max(cell_len(line) for cell in cells for line in cell.text.split("\n")) for cells in zip(*rows))
    return {column: min(width, max(max_width, 1)) for column, width in enumerate(widths)}


def _sum_widths(widths: _Widths) -> int:
    """Return the total of `widths` and of the gaps between those columns."""
    return sum(widths.values()) + _COLUMN_GAP * (len(widths) - 1)


def _shrink_text_columns(widths: _Widths, text_column_count: int, max_width: int) -> _Widths:
    """Narrow the widest of the first `text_column_count` of `widths` until the table fits `max_width`."""
    widths, text_columns = dict(widths), list(widths)[:text_column_count]
    while text_columns and _sum_widths(widths) > max_width:
        widest = max(text_columns, key=widths.__getitem__)
        if widths[widest] <= _MIN_TEXT_COLUMN_WIDTH:
            break
        widths[widest] -= 1
    return widths


def _group_table_columns(widths: _Widths, max_width: int) -> list[_Widths]:
    """Split `widths` into groups that fit `max_width`, repeating the column of row names if it fits."""
    others = {column: width for column, width in widths.items() if column}
    if not others or widths[0] + _COLUMN_GAP + max(others.values()) > max_width:
        return _group_columns(widths, max_width)
    return [{0: widths[0]} | group for group in _group_columns(others, max_width - widths[0] - _COLUMN_GAP)]


def _group_columns(widths: _Widths, max_width: int) -> list[_Widths]:
    """Split `widths` greedily into groups of adjacent columns that fit `max_width`."""
    groups: list[_Widths] = []
    for column, width in widths.items():
        if not groups or _sum_widths(groups[-1]) + _COLUMN_GAP + width > max_width:
            groups.append({})
        groups[-1][column] = width
    return groups
