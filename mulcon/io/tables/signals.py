"""Locating a record's signals, times and quality flags in a table.

Signals may be columns, tags of a long-format export, or pairs of a time column and a value column.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.tables.table import (
    ColumnKey,
    DataTable,
    DecimalMark,
    is_binary_state,
    is_numeric_cell,
    normalize_heading,
)
from mulcon.io.tables.times import (
    ClockFormat,
    DateOrder,
    TimeColumn,
    TimeValue,
    find_time_column,
    has_clock,
    has_date,
    is_time_column,
    is_timestamp,
    parse_time_column,
)
from mulcon.model.plant import Plant
from mulcon.numerics.arrays import Indices, Mask, Real

#: Each kind of signal and the letter of its default names, in the order of the rows that are read.
SIGNAL_ROLES = {"inputs": "u", "loads": "d", "setpoints": "r", "outputs": "y"}
#: A time of this magnitude is a marker of a bad value.
_MAX_TIME = 1e30

_TAG_HEADING = re.compile(
    r"(?:tag|point|item|signal|variable|channel|sensor|parameter|)(?:name|id|path)?|field"
)
_VALUE_HEADING = re.compile(r"v|val|(?:\w*)value|wert|messwert|valeur|valor|reading")
#: The number of rows from which the type of a column is inferred.
_SAMPLE_ROWS = 200

#: Under these headings a value is bad unless it is good. A status may also be a mode, such as "Manual".
_QUALITY_WORD = (
    r"qualit(?:y|ät|aet|[eéà])|qual|calidad|kwaliteit|güte|valid(?:ity)?|is(?:good|valid|ok)|good$|[.:]q"
)
_QUALITY_HEADING = re.compile(_QUALITY_WORD)
#: Under these headings a true value is bad.
_FAULT_WORD = r"questionable|is(?:bad|invalid)|invalid|bad$"
_FAULT_HEADING = re.compile(_FAULT_WORD)
_FLAG_HEADING = re.compile(
    rf"(?P<prefix>.*?)(?:data|opc|ua)?(?:{_FAULT_WORD}|{_QUALITY_WORD}|status|flags?)"
    r"(?:code|flag|text|string)?(?P<suffix>.*)"
)
_GOOD = re.compile(r"good|ok\b|valid|normal|gut\b|g$|bon(?:ne)?$|bu[eo]n[ao]$|goed$", re.IGNORECASE)
_BAD = re.compile(
    r"bad|uncertain|questionable|suspect|doubtful|invalid|error|fail|fault|stale|offline|schlecht|mauvais"
    r"|comm\w* ?(?:fail|err|los)|(?:i/o )?time ?out|no data|not connected|out of service",
    re.IGNORECASE,
)
_TRUE, _FALSE = (
    re.compile(r"true|yes|1(?:[.,]0*)?|wahr|vrai", re.I),
    re.compile(r"false|no|falsch|faux", re.I),
)
_CODE = re.compile(
    r"(?P<decimal>-?\d{1,10})(?:[.,]0*)?|(?:0x|16#)(?P<hexadecimal>[\da-f]{1,8})", re.IGNORECASE
)
#: OPC DA marks a good value by these two bits, and OPC UA any other value by one of its top two.
_OPC_DA_GOOD, _OPC_UA_NOT_GOOD = 0xC0, 0x4000_0000
#: A column with more distinct cells is a measurement, such as a product's quality.
_MAX_FLAG_VALUES = 16
#: Numbers that loggers write for a bad value, and the magnitude from which any number is one.
_SENTINELS = (999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535)
_SENTINEL_MAGNITUDE = 1e30
#: A number in more than this fraction of the rows of a two-level signal is one of its levels.
_MAX_SENTINEL_FRACTION = 0.1


@dataclass(frozen=True, kw_only=True)
class RecordOptions:
    """The options of `fit` and `fit check` that say how to read a table."""

    inputs: Sequence[ColumnKey] = ()
    outputs: Sequence[ColumnKey] = ()
    loads: Sequence[ColumnKey] = ()
    setpoints: Sequence[ColumnKey] = ()
    time: ColumnKey | None = None
    #: The time between rows, and its unit or "".
    dt: tuple[float, str] | None = None
    #: The inputs before the record, optionally followed by the loads.
    rest: Sequence[float] | None = None
    #: The inclusive range of times to use, and the ranges in it whose outputs are left out.
    start: TimeValue | None = None
    stop: TimeValue | None = None
    skips: Sequence[tuple[TimeValue, TimeValue]] = ()
    #: For a table without an input column, the size of the step and its time; by default the first row's.
    step_size: float | None = None
    step_time: TimeValue | None = None
    date_order: DateOrder | None = None
    clock_format: ClockFormat | None = None
    decimal_mark: DecimalMark | None = None
    #: The record's unit of time. Times without a unit are taken to be in it.
    unit: str = ""


class SignalSelection(NamedTuple):
    """The requested signals of a table, and its times."""

    table: DataTable
    #: In the order of SIGNAL_ROLES, with the count for each role.
    signals: list[TableSignal]
    counts: dict[str, int]
    times: TimeColumn
    #: Whether each signal has its own rows and timestamps.
    is_long: bool

    @property
    def held_count(self) -> int:
        """The number of signals that are held between rows: all but the outputs."""
        return len(self.signals) - self.counts["outputs"]


def _check_options(options: RecordOptions) -> None:
    """Refuse combinations of `options` that contradict each other."""
    if options.dt and options.time is not None:
        raise MulconError("give 'time' or 'dt', not both")
    if options.step_size is None:
        if options.step_time is not None:
            raise MulconError("'at' is the time of a step, and requires 'step'")
    elif options.inputs or options.rest is not None:
        cause = f"give 'step' or '{'inputs' if options.inputs else 'rest'}', not both"
        raise MulconError(cause, "'step' is for a record without an input column.")
    elif not options.step_size:
        raise MulconError("the size of the step must not be zero")


def select_signals(table: DataTable, options: RecordOptions, plant: Plant | None) -> SignalSelection:
    """Locate the signals and the times that `options` requests in `table`, with defaults from `plant`."""
    _check_options(options)
    table = replace(table, decimal_mark=options.decimal_mark)
    keys: dict[str, Sequence[ColumnKey]] = {role: getattr(options, role) for role in SIGNAL_ROLES}
    has_step = options.step_size is not None
    if plant:
        keys |= {
            "inputs": options.inputs or (() if has_step else plant.inputs),
            "outputs": options.outputs or plant.outputs,
        }
    index = _build_signal_index(table, list(chain(*keys.values())), options.time)
    if plant and not options.loads and any(map(index.names.has_column, plant.loads)):
        keys["loads"] = plant.loads  # otherwise the loads are taken to be constant
    if not ((keys["inputs"] or has_step) and keys["outputs"]):
        raise MulconError(
            f"which columns of '{table.origin}' are the inputs, and which the outputs?",
            "Name them by number or heading, as in 'inputs 2 3 outputs 4 5', or give 'step SIZE' if no "
            f"column holds the input. {index.names.describe_columns()}",
        )
    groups = {role: index.find_signals(role_keys) for role, role_keys in keys.items()}
    signals, counts = list(chain(*groups.values())), {role: len(group) for role, group in groups.items()}
    if plant:
        _check_counts(plant, counts | ({"inputs": 1} if has_step else {}))
    identities = [(signal.column, signal.rows[0] if len(signal.rows) else 0) for signal in signals]
    for signal, identity in zip(signals, identities):
        if identities.count(identity) > 1:
            raise MulconError(f"{signal.label} is given twice")
    is_long = index.tag_rows is not None
    if is_long and options.dt:
        raise MulconError(f"'dt' does not apply to '{table.origin}', whose tags have their own times")
    if (
        not (is_long or options.dt)
        and options.time is None
        and (pairs := _stack_column_pairs(table, signals))
    ):
        return SignalSelection(
            pairs[0],
            pairs[1],
            counts,
            parse_time_column(pairs[0], 0, options.date_order, options.clock_format),
            True,
        )
    return SignalSelection(table, signals, counts, _read_times(table, options, signals), is_long)


def _check_counts(plant: Plant, counts: dict[str, int]) -> None:
    """Refuse `counts` of signals, by role, that differ from those of `plant`."""
    for role in ("inputs", "outputs", "loads"):
        if counts[role] and counts[role] != (expected := len(getattr(plant, role))):
            raise MulconError(
                f"the plant has {expected} {role[:-1] if expected == 1 else role}, not {counts[role]}"
            )


def _read_times(table: DataTable, options: RecordOptions, signals: list[TableSignal]) -> TimeColumn:
    """Return the times of `table`: from `options.dt`, or from a column that is none of `signals`."""
    if options.dt:
        return TimeColumn(options.dt[0] * np.arange(table.row_count, dtype=float), options.dt[1])
    used_columns = {signal.column for signal in signals}
    column = (
        find_time_column(table, used_columns) if options.time is None else table.find_columns(options.time)[0]
    )
    if column is None:
        remedy = f"Add 'time COLUMN', or 'dt T' for even rows. {table.describe_columns()}"
        raise MulconError(f"which column of '{table.origin}' is the time?", remedy)
    if column in used_columns:
        raise MulconError(f"{table.get_label(column)} is given twice")
    times = parse_time_column(table, column, options.date_order, options.clock_format)
    if 2 * (is_missing := ~(np.abs(times.values) < _MAX_TIME)).sum() > table.row_count:
        raise table.create_empty_column_error(column, "times", int(is_missing.argmax()))
    return replace(times, values=np.where(is_missing, np.nan, times.values))


def build_signal_names(selection: SignalSelection) -> dict[str, tuple[str, ...]]:
    """Return each role's names in `selection`: the headings if distinct, otherwise u1, d1, y1 and so on."""
    roles = [role for role, count in selection.counts.items() for _ in range(count)]
    defaults = [
        f"{SIGNAL_ROLES[role]}{k + 1}" for role, count in selection.counts.items() for k in range(count)
    ]
    choices = (
        [getattr(signal, key) or default for signal, default in zip(selection.signals, defaults)]
        for key in ("name", "heading")
    )
    names = next(
        (names for names in choices if len({name.lower() for name in names}) == len(names)), defaults
    )
    return {
        role: tuple(name for name, signal_role in zip(names, roles) if signal_role == role)
        for role in SIGNAL_ROLES
    }


class TableSignal(NamedTuple):
    """The cells of a table that hold one signal."""

    #: The heading or the tag, with and without its unit, and as error messages quote it.
    heading: str
    name: str
    label: str
    column: int
    rows: Indices

    @property
    def unit(self) -> str:
        """The text in brackets that ends the heading; empty if there is none, or it is an index or a dash."""
        unit = self.heading.removeprefix(self.name).strip()[1:-1].strip()
        return "" if unit.isdigit() or unit == "-" else unit


class SignalIndex(NamedTuple):
    """The names by which the signals of a table are selected."""

    table: DataTable
    #: A table whose headings are those names. It is `table` itself, unless that is in long format.
    names: DataTable
    #: In long format, the column of values, and the rows of each tag by its column index in `names`.
    value_column: int = 0
    tag_rows: Mapping[int, Indices] | None = None

    def find_signals(self, keys: Sequence[ColumnKey]) -> list[TableSignal]:
        """Return the signals that `keys` select."""
        signals, all_rows = [], np.arange(self.table.row_count)
        for index in (index for key in keys for index in self.names.find_columns(key)):
            names = self.names.headings[index], self.names.get_name(index), self.names.get_label(index)
            if self.tag_rows is None:
                signals.append(TableSignal(*names, index, all_rows))
            elif index in self.tag_rows:
                signals.append(TableSignal(*names, self.value_column, self.tag_rows[index]))
            else:
                raise MulconError(f"{names[2]} holds the times, not a signal", self.names.describe_columns())
        return signals


def _build_signal_index(
    table: DataTable, keys: Sequence[ColumnKey], time_key: ColumnKey | None
) -> SignalIndex:
    """Return the index of `table` for the requested `keys`. `time_key` is the time column, if it was given.

    In long format, the time is column 1 and the tags follow in the order of their first rows.
    """
    names = [key for key in keys if isinstance(key, str)]
    missing = [name for name in names if not table.has_column(name)]
    if (names and not missing) or (tag_column := _find_tag_column(table, missing)) is None:
        return SignalIndex(table, table)
    time_column = (
        find_time_column(table, [tag_column]) if time_key is None else table.find_columns(time_key)[0]
    )
    columns = [
        column
        for column in range(len(table.columns))
        if column not in (tag_column, time_column)
        and _has_values(table, column)
        and not _is_quality_column(table, column)
    ]
    named = [k for k in columns if _VALUE_HEADING.fullmatch(normalize_heading(table.get_name(k)))]
    if time_column is None or len(value_columns := (named if missing else []) or columns) != 1:
        return SignalIndex(table, table)
    rows_by_tag = defaultdict[str, list[int]](list)
    for row, tag in enumerate(table.get_cells(tag_column)):
        if tag:
            rows_by_tag[tag].append(row)
    if len(rows_by_tag) < 2 and not missing:
        return SignalIndex(table, table)
    tags = replace(table, headings=[table.headings[time_column] or "time", *rows_by_tag], aliases={})
    tag_rows = {index: np.array(rows) for index, rows in enumerate(rows_by_tag.values(), 1)}
    return SignalIndex(table, tags, value_columns[0], tag_rows)


def _stack_column_pairs(
    table: DataTable, signals: Sequence[TableSignal]
) -> tuple[DataTable, list[TableSignal]] | None:
    """If each of `signals` follows its own time column, return them as a table of times, values and flags."""
    time_columns = [signal.column - 1 for signal in signals]
    if len(signals) < 2 or min(time_columns) < 0 or {*time_columns} & {signal.column for signal in signals}:
        return None
    if not all(is_time_column(table, column) for column in time_columns):
        return None
    times = [table.get_cells(column) for column in time_columns]
    formats = {(any(map(has_date, cells[:3])), any(map(has_clock, cells[:3]))) for cells in times}
    stems = {re.sub(r"[\d\W_]", "", table.headings[column]).lower() for column in time_columns}
    if (
        len(formats) > 1
        or (formats == {(False, False)} and len(stems) > 1)
        or all(t == times[0] for t in times)
    ):
        return None
    flags = find_flag_columns(table, [signal.column for signal in signals])
    flag_cells = [
        table.get_cells(flags[signal.column][0]) if signal.column in flags else [""] * table.row_count
        for signal in signals
    ]
    flag_heading = next((table.headings[flag] for flag, _ in flags.values()), "")
    stacked = replace(
        table,
        headings=[
            table.headings[time_columns[0]] or "time",
            "value",
            _classify_flag_heading(flag_heading),
        ],
        columns=[
            list(chain(*times)),
            [cell for signal in signals for cell in table.get_cells(signal.column)],
            list(chain(*flag_cells)),
        ],
        line_numbers=np.tile(table.line_numbers, len(signals)),
        aliases={},
    )
    offsets = table.row_count * np.arange(len(signals))
    return stacked, [signal._replace(column=1, rows=signal.rows + k) for signal, k in zip(signals, offsets)]


def _classify_flag_heading(heading: str) -> str:
    """Return the kind of flag under `heading`: "questionable", "quality" or "status"."""
    name = normalize_heading(heading)
    if _FAULT_HEADING.search(name):
        return "questionable"
    return "quality" if _QUALITY_HEADING.search(name) else "status"


def _has_values(table: DataTable, column: int) -> bool:
    """Return whether any of the first cells in `column` of `table` is a number or a binary state."""
    return any(
        is_numeric_cell(cell) or is_binary_state(cell) for cell in table.get_cells(column, _SAMPLE_ROWS)
    )


def _find_tag_column(table: DataTable, names: Sequence[str]) -> int | None:
    """Return the text column that contains one of `names`, or else the one that is headed as tags."""
    columns = [
        column
        for column, cells in enumerate(table.columns)
        if not isinstance(cells, np.ndarray) and not any(map(is_timestamp, cells[:3]))
    ]
    headed = [
        k
        for k in columns
        if table.headings[k] and _TAG_HEADING.fullmatch(normalize_heading(table.headings[k]))
    ]
    targets = set(map(normalize_heading, names))
    for column in columns if names else ():
        is_text = column in headed or not _has_values(table, column)
        if is_text and targets & set(map(normalize_heading, set(table.get_cells(column)))):
            return column
    return next((column for column in headed if not _has_values(table, column)), None)


def mask_sentinels(values: Real) -> Real:
    """Return `values` with NaN for numbers such as -9999 that lie far outside the range of the others."""
    values = np.where(np.abs(values) < _SENTINEL_MAGNITUDE, values, np.nan)
    is_sentinel = np.isin(np.abs(values), _SENTINELS)
    if not len(others := values[~is_sentinel & np.isfinite(values)]):
        return values
    margin = np.ptp(others) or (np.inf if is_sentinel.mean() > _MAX_SENTINEL_FRACTION else 0)
    is_outside = (values < others.min() - margin) | (values > others.max() + margin)
    return np.where(is_sentinel & is_outside, np.nan, values)


def _is_quality_column(table: DataTable, column: int) -> bool:
    """Return whether `column` is headed as a flag, or begins with only Good and Bad, or OPC's 192."""
    if _FLAG_HEADING.fullmatch(normalize_heading(table.headings[column])):
        return True
    cells = set(table.get_cells(column, 200)) - {""}
    if (
        table.headings[column].lower() == "q"
        and str(_OPC_DA_GOOD) in cells
        and len(cells) <= _MAX_FLAG_VALUES
    ):
        return True
    return any(map(_GOOD.match, cells)) and all(_GOOD.match(cell) or _BAD.match(cell) for cell in cells)


def find_flag_columns(table: DataTable, signal_columns: list[int]) -> dict[int, tuple[int, bool]]:
    """Return, for those `signal_columns` that have a flag, its column and whether it covers the whole row.

    A flag belongs to the signal that its heading names. Of several unnamed flags, each follows its signal.
    """
    columns = range(len(table.columns))
    flags = [
        column for column in columns if column not in signal_columns and _is_quality_column(table, column)
    ]
    unnamed, owners = [], dict[int, tuple[int, bool]]()
    for flag in flags:
        match = _FLAG_HEADING.fullmatch(normalize_heading(table.headings[flag]))
        name = f"{match['prefix']}{match['suffix']}".strip(".:-()[]") if match else ""
        if not name or name.isdigit():
            unnamed.append(flag)
        stems = {column: normalize_heading(table.get_name(column)) for column in signal_columns if name}
        owners |= {k: (flag, False) for k, stem in stems.items() if re.sub(r"\W?value$", "", stem) == name}
    # Adjacent flags, such as a status beside a quality, describe the same values.
    groups = [list(group) for _, group in groupby(unnamed, key=lambda flag: flag - unnamed.index(flag))]
    for group in groups:
        flag = max(group, key=lambda flag: parse_flags(table, flag).sum()) if len(group) > 1 else group[0]
        for column in signal_columns:
            if len(groups) == 1 or column + 1 == group[0]:
                owners.setdefault(column, (flag, len(groups) == 1))
    return owners


def parse_flags(table: DataTable, column: int) -> Mask:
    """Return which rows of `table` the flag `column` marks as bad.

    Bad are words such as Bad, Uncertain and Comm Fail; OPC DA codes outside 192 to 255; OPC UA codes from
    0x40000000; and true values under a heading such as "questionable". Under "quality" or "valid",
    so is any word but a good one or else the usual one, and any code but the usual 0, 1 or 100.
    """
    cells, kind = table.get_cells(column), _classify_flag_heading(table.headings[column])
    counts = Counter(cell for cell in cells if cell)
    is_quality, matches = kind == "quality", list(map(_CODE.fullmatch, counts))
    if kind == "questionable":
        bad = set(filter(_TRUE.fullmatch, counts))
    elif matches and all(matches):
        codes = {match[0]: _parse_code(match) for match in filter(None, matches)}
        bad = {cell for cell, code in codes.items() if _is_bad_code(code, codes, counts, is_quality)}
    elif is_quality and (good := _select_good_words(counts)):
        bad = set(counts) - good
    else:
        bad = set(filter(_BAD.match, counts))
    return np.fromiter((cell in bad for cell in cells), bool, len(cells))


def _parse_code(match: re.Match[str]) -> int:
    """Return the status code in `match` of `_CODE`, as an unsigned 32-bit integer."""
    return int(match["decimal"]) % 2**32 if match["decimal"] else int(match["hexadecimal"], 16)


def _select_good_words(counts: Counter[str]) -> set[str]:
    """Return the good cells of a quality column with these `counts`: known words, or else the usual word."""
    if known := {cell for cell in counts if _GOOD.match(cell) or (_TRUE.fullmatch(cell) and cell.isalpha())}:
        return known
    if len(counts) > _MAX_FLAG_VALUES or any(map(is_numeric_cell, counts)):
        return set()
    return {
        cell
        for cell, count in counts.items()
        if 2 * count > counts.total() and not (_BAD.match(cell) or _FALSE.fullmatch(cell))
    }


def _is_bad_code(code: int, codes: dict[str, int], counts: Counter[str], is_quality: bool) -> bool:
    """Return whether `code` is bad, given the `codes` and `counts` of all distinct cells of its column."""
    if len(codes) > _MAX_FLAG_VALUES:
        return False
    if _OPC_DA_GOOD in codes.values():
        return code & _OPC_DA_GOOD != _OPC_DA_GOOD
    if max(codes.values()) >= _OPC_UA_NOT_GOOD:
        return code >= _OPC_UA_NOT_GOOD
    usual_cell, count = counts.most_common(1)[0]
    return (
        is_quality
        and codes[usual_cell] in (0, 1, 100)
        and 2 * count > counts.total()
        and code != codes[usual_cell]
    )


def confirm_flagged_inputs(values: Real, is_flagged: Mask) -> Mask:
    """Return the mask of rows in `is_flagged` whose input `values` are plausible despite the flag.

    Such a flag usually concerns the measurement, and holding a good input would move its steps. A value is
    plausible if the nearest unflagged row on either side has it, or if the flagged values vary within the
    range of the others.
    """
    is_good = ~is_flagged & np.isfinite(values)
    if not is_good.any() or not is_flagged.any():
        return np.zeros(len(values), bool)
    good_values, following = values[is_good], np.cumsum(is_good)
    matches_neighbor = (values == good_values[np.maximum(following - 1, 0)]) | (
        values == good_values[np.minimum(following, len(good_values) - 1)]
    )
    is_in_range = (values >= good_values.min()) & (values <= good_values.max())
    return is_flagged & (matches_neighbor | (is_in_range & (len(np.unique(values[is_flagged])) > 1)))
