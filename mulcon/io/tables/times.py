"""The time column of a table, from numbers, clock times or dates."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import Literal, NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.tables.table import MAX_CELL_LENGTH, DataTable, find_cell_unit, parse_numeric_columns
from mulcon.model.units import convert_time, normalize_time_unit
from mulcon.numerics.arrays import Array, Indices, Real

DateOrder = Literal["dayfirst", "monthfirst"]
#: How a clock time with two fields is read.
ClockFormat = Literal["hh:mm", "mm:ss"]

SECONDS_PER_DAY, SECONDS_PER_HOUR = 86400.0, 3600.0
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,6}):(\d\d)(?::(\d\d?))?(?:[.,:](\d{1,12}))?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*(Z\b|UTC|GMT|[A-Z]{1,3}[SD]T\b|[CEW]ET\b|MES?Z\b)?\s*(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_DAYLIGHT_SAVING_ZONE = re.compile(r"\w+DT|[CEW]EST|BST|MESZ", re.IGNORECASE)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DATE = re.compile(
    rf"\d[-/.](?:\d\d?|[^\W\d]{{3,9}})[-/.]\d|\b{_MONTH}\W+\d+\W+\d|\d\W*{_MONTH}\W*\d|^\d{{8}}[ T]\d\d?:"
    r"|^\d\d?/\d\d? \d\d?:",
    re.IGNORECASE,
)
#: A number such as 1.5e-05 or a tag such as 10-FIC-101, which has the punctuation of a date.
_NOT_DATE = re.compile(rf"\d[-/.](?!{_MONTH})[^\W\d]{{3,9}}[-/.]\d[^:]*$", re.IGNORECASE)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T _-]?([0-2]\d)([0-5]\d)([0-5]\d(?:[.,]\d+)?Z?)")
#: A date that a colon joins to its clock time, as SAS and web servers write it.
_DATE_WITH_COLON = re.compile(
    rf"(\d[-/.]\w{{1,9}}[-/.]\d{{2,4}}|\d{_MONTH}\d{{2,4}}):(?=\d\d?:\d\d)", re.IGNORECASE
)
#: A date with colons, as EXIF writes it.
_COLON_DATE = re.compile(r"^((?:19|20)\d\d):(\d\d):(\d\d)(?= +\d)")
_ELAPSED_DAYS = re.compile(r"(\d{1,5})(?:\.|\s*d(?:ays?)?,?)\s*")

#: A time in the file's own values: a number with its unit or "", or the text of a date or a clock time.
TimeValue = tuple[float, str] | str

_DATE_ORDERS: tuple[DateOrder, ...] = ("dayfirst", "monthfirst")
_TIME_HEADING = re.compile(
    r"(?:t|tout|zeit|temps|tiempo|secs?|seconds|minutes|hours)(?![a-z\d])|time|date|elapsed|datum|zeitstempel|fecha|horodatage",
    re.IGNORECASE,
)
_DATE_WORDS = {"date", "datetime", "timestamp", "datenum", "datum", "zeitstempel", "fecha", "horodatage"}
#: In seconds. As fractions of a day, none is a likely interval in any other unit.
_LOGGING_INTERVALS = (0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60, 120, 300, 600, 900)
_UNIX_EPOCH = date(1970, 1, 1).toordinal()
#: Numeric dates from about 1990 to 2060: the range, the seconds in one count, and the ordinal of count 0.
_EPOCHS = (
    (33e3, 58e3, SECONDS_PER_DAY, date(1899, 12, 30).toordinal()),  # Excel
    (727e3, 753e3, SECONDS_PER_DAY, -366),  # MATLAB's datenum
    (6e8, 3e9, 1.0, _UNIX_EPOCH),
    (6e11, 3e12, 1e-3, _UNIX_EPOCH),
)
#: Daylight saving time starts and ends before this hour, from Friday to Sunday in these months.
_LAST_TRANSITION_HOUR, _TRANSITION_MONTHS = 4, (3, 4, 9, 10, 11)


class Timestamp(NamedTuple):
    #: The text of the date; empty if the cell has only a clock time.
    date_text: str
    #: Local time since midnight.
    seconds: float
    #: Local time less UTC, in seconds; None if the cell names no zone.
    utc_offset: float | None = None


def has_clock(cell: str) -> bool:
    """Return whether `cell` contains a clock time."""
    return len(cell) < MAX_CELL_LENGTH and bool(_CLOCK.search(cell) or _COMPACT.fullmatch(cell))


def has_date(cell: str) -> bool:
    """Return whether `cell` contains a date."""
    return len(cell) < MAX_CELL_LENGTH and bool(
        (_DATE.search(cell) and not _NOT_DATE.search(cell))
        or _COMPACT.fullmatch(cell)
        or _COLON_DATE.match(cell)
    )


def is_timestamp(cell: str) -> bool:
    """Return whether `cell` contains a date or a clock time."""
    return has_clock(cell) or has_date(cell)


def parse_timestamp(cell: str, clock_format: ClockFormat = "hh:mm") -> Timestamp | None:
    """Split `cell` into its date and its clock time. Return None if it has neither.

    `clock_format` applies to two fields without a fraction: `12:30.5` is always minutes and seconds.
    """
    if len(cell) >= MAX_CELL_LENGTH:
        return None
    if ":" not in cell and (compact := _COMPACT.fullmatch(cell)):
        cell = compact.expand(r"\1-\2-\3 \4:\5:\6")
    cell = _DATE_WITH_COLON.sub(r"\1 ", _COLON_DATE.sub(r"\1-\2-\3", cell))
    if not (clock := _CLOCK.search(cell)):
        return Timestamp(cell, 0.0) if has_date(cell) else None
    first, second, third, fraction, meridiem, zone, sign, zone_hours, zone_minutes = clock.groups("")
    if not third and (fraction or clock_format == "mm:ss"):
        seconds = 60.0 * int(first) + int(second)
    else:
        hours = int(first) % 12 + 12 * (meridiem in "pP") if meridiem else int(first)
        seconds = SECONDS_PER_HOUR * hours + 60 * int(second) + int(third or 0)
    seconds += float(f"0.{fraction}") if fraction else 0
    utc_offset = None
    if sign:
        utc_offset = int(f"{sign}1") * (SECONDS_PER_HOUR * int(zone_hours) + 60 * int(zone_minutes or 0))
    elif zone:  # only differences matter, so standard time counts as zero in every named zone
        utc_offset = SECONDS_PER_HOUR if _DAYLIGHT_SAVING_ZONE.fullmatch(zone) else 0.0
    prefix, suffix = cell[: clock.start()], cell[clock.end() :]
    if prefix == "-":
        return Timestamp("", -seconds)
    if days := _ELAPSED_DAYS.fullmatch(prefix):
        return Timestamp("", SECONDS_PER_DAY * int(days[1]) + seconds)
    return Timestamp(f"{prefix.removesuffix('T')} {suffix}".strip(" ,_-"), seconds, utc_offset)


def parse_day_number(text: str, order: DateOrder) -> int | None:
    """Return the proleptic ordinal of the date `text` read in `order`, or None if it is no such date."""
    from dateutil.parser import parse

    fields = re.findall(r"\d+", text)
    is_year_first = bool(fields) and len(fields[0]) >= 4
    is_day_first = order == "dayfirst" and not is_year_first
    try:
        day = parse(text, default=datetime(2000, 1, 1), ignoretz=True, dayfirst=is_day_first)
    except ValueError, OverflowError:
        return None
    # dateutil exchanges the day and the month if they are invalid in the requested order.
    if re.search(_MONTH, text, re.IGNORECASE) or len(fields) == 1:
        return day.toordinal()
    expected = [day.day, day.month] if is_day_first else [day.month, day.day]
    return day.toordinal() if list(map(int, fields[is_year_first:][:2])) == expected else None


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """The time of each row of a table, and the conversion of a time that the user gives."""

    #: In `unit`, with NaN for a row without a time. Dates count from the midnight of the first day.
    values: Real
    unit: str = ""
    #: The cells, unless they are plain numbers.
    labels: Sequence[str] = ()
    #: For a numeric column, `values` is `(cell - origin) * scale`. None for dates and clock times.
    origin: float | None = 0.0
    scale: float = 1.0
    #: The ordinal of the first day under each date order that the cells permit.
    first_days: Mapping[DateOrder, int] = field(default_factory=dict)
    #: The period of a clock in seconds; 0 for plain numbers.
    clock_period: float = 0.0
    clock_format: ClockFormat = "hh:mm"
    #: Local time less `values` in each row; None if the cells name no zone.
    utc_offsets: Real | None = None

    def convert_value(self, value: TimeValue, default_unit: str = "") -> float:
        """Return `value` on the scale of `values`. `default_unit` is that of a column without a unit."""
        first, last = float(np.nanmin(self.values)), float(np.nanmax(self.values))
        if not isinstance(value, str):
            amount, unit = value
            if unit:
                if not (self.unit or default_unit):
                    raise MulconError(
                        f"the time column has no unit to convert {amount:g}{unit} to", "Omit it."
                    )
                return convert_time(amount, unit, self.unit or default_unit) + (
                    first if self.clock_period else 0
                )
            if self.origin is None:
                example = self.labels[int(np.nanargmin(self.values))]
                remedy = (
                    f"Write it as in '{example}', or with a unit for the time since the first row: 30min."
                )
                raise MulconError(f"{amount:g} is a number, but the file has dates or clock times", remedy)
            return (amount - self.origin) * self.scale
        stamp = parse_timestamp(value, self.clock_format)
        if not (stamp and self.clock_period) or (stamp.date_text and not self.first_days):
            kind = "dates" if self.first_days else "clock times" if self.clock_period else "numbers"
            raise MulconError(f"'{value[:40]}' is not a time of this file, whose times are {kind}")
        candidates = [
            self._convert_local(local, stamp) for local in self._list_local_times(stamp, first, last)
        ]
        if not candidates:
            raise MulconError(
                f"'{stamp.date_text}' is not a date like the file's", "Write it as in 2024-03-31."
            )
        if len({candidate for candidate in candidates if first <= candidate <= last}) > 1:
            remedy = "Give its date too, or the time since the first row with a unit: 30h."
            raise MulconError(f"'{value}' occurs more than once in the record", remedy)
        return min(candidates, key=lambda candidate: max(first - candidate, candidate - last))

    def _list_local_times(self, stamp: Timestamp, first: float, last: float) -> list[float]:
        """Return the local times that `stamp` may denote in a record from `first` to `last`."""
        if stamp.date_text:
            days = ((parse_day_number(stamp.date_text, order), day) for order, day in self.first_days.items())
            return [(day - origin) * SECONDS_PER_DAY + stamp.seconds for day, origin in days if day]
        if self.clock_period == np.inf:
            return [stamp.seconds]
        start, stop = int(first // self.clock_period) - 1, int(last // self.clock_period) + 2
        return [count * self.clock_period + stamp.seconds for count in range(start, min(stop, start + 5))]

    def _convert_local(self, local: float, stamp: Timestamp) -> float:
        """Subtract from `local` the UTC offset of `stamp`, or else that of the nearest row."""
        if self.utc_offsets is None:
            return local
        if stamp.utc_offset is not None:
            return local - stamp.utc_offset
        return local - self.utc_offsets[np.nanargmin(np.abs(self.values + self.utc_offsets - local))]

    def find_clock_change(self, rows: Indices) -> int | None:
        """Return the index in `rows` after which local time jumps by the hour of daylight saving, if any."""
        if self.clock_period != SECONDS_PER_DAY or self.utc_offsets is not None or len(rows) < 4:
            return None
        times = self.values[rows]
        steps = np.diff(times)
        interval, tolerance = np.median(steps), 1.5 * np.quantile(steps, 0.9, method="lower")
        next_hours = (times[:-1] // SECONDS_PER_HOUR + 1) * SECONDS_PER_HOUR
        skips_hour = (steps > SECONDS_PER_HOUR + interval / 4) & (steps <= SECONDS_PER_HOUR + tolerance)
        repeats_hour = np.abs(steps + SECONDS_PER_HOUR - interval) < interval / 2
        is_night = next_hours % SECONDS_PER_DAY <= _LAST_TRANSITION_HOUR * SECONDS_PER_HOUR
        for index in np.flatnonzero((skips_hour | repeats_hour) & is_night & (interval <= SECONDS_PER_HOUR)):
            # With a long interval, a few missing rows look the same, so the date must agree too.
            days = [
                date.fromordinal(day + int(next_hours[index] // SECONDS_PER_DAY))
                for day in self.first_days.values()
            ]
            is_transition_day = any(day.month in _TRANSITION_MONTHS and day.weekday() >= 4 for day in days)
            if is_transition_day or 4 * interval < SECONDS_PER_HOUR:
                return int(index)
        return None


def is_time_column(table: DataTable, column: int) -> bool:
    """Return whether `column` is headed as a time or begins with timestamps."""
    return bool(_TIME_HEADING.match(table.headings[column])) or any(
        map(is_timestamp, table.get_cells(column, 3))
    )


def find_time_column(table: DataTable, excluded: Collection[int]) -> int | None:
    """Return the first time column that is not in `excluded`."""
    columns = (column for column in range(len(table.headings)) if column not in excluded)
    return next((column for column in columns if is_time_column(table, column)), None)


def parse_time_column(
    table: DataTable,
    column: int,
    date_order: DateOrder | None = None,
    clock_format: ClockFormat | None = None,
) -> TimeColumn:
    """Read `column` as times. Dates and clock times give seconds, and may be in two adjacent columns.

    Raises an error if `date_order` or `clock_format` is None and the cells are ambiguous without it.
    """
    cells = table.columns[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
        return TimeColumn(cells / np.timedelta64(1, "s"), "s", table.get_cells(column), clock_period=np.inf)
    if (isinstance(cells, np.ndarray) and cells.dtype.kind == "f") or not is_timestamp(
        sample := _select_sample(labels := table.get_cells(column))
    ):
        return _parse_numeric_times(table, column)
    labels = _join_date_and_clock(table, column, labels, sample)
    if has_date(sample := _select_sample(labels)):
        return _parse_dates(table, labels, date_order)
    return _parse_clock_times(table, column, sample, clock_format)


def _select_sample(cells: Sequence[str]) -> str:
    """Return a cell with digits from the middle of `cells`, or else from any position."""
    middle = len(cells) // 2
    return next(
        (cell for part in (cells[middle:], cells[:middle]) for cell in part if re.search(r"\d", cell)), ""
    )


def _split_heading_words(heading: str) -> list[str]:
    """Return the words of `heading` in lower case, split at non-letters and at camelCase boundaries."""
    return re.findall(r"[a-zµμ]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def _parse_numeric_times(table: DataTable, column: int) -> TimeColumn:
    """Read the numbers in `column` of `table` as times: in their stated unit, or since a known epoch."""
    cells, words = table.columns[column], _split_heading_words(table.headings[column])
    values = parse_numeric_columns(table, [column], is_logged=True)[0]
    if not isinstance(cells, np.ndarray) and (cell_unit := find_cell_unit(cells)):
        if not normalize_time_unit(cell_unit.replace("μ", "µ")):
            raise table.create_row_error(
                0, f"unknown time unit '{cell_unit}'", "The units are us, ms, s, min, h and d."
            )
        words.append(cell_unit)
    if words and (unit := normalize_time_unit(words[-1].replace("μ", "µ"))):
        return TimeColumn(values, unit)
    first, last = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    # Seconds since midnight are as large as Excel's days, so the heading or interval must show days.
    may_be_days = (bool(_DATE_WORDS & {*words}) or _has_logging_interval(values)) and (values % 1 > 0).any()
    for low, high, scale, epoch in _EPOCHS:
        if low < first <= last < high and (scale < SECONDS_PER_DAY or may_be_days):
            day_count = int(first * scale // SECONDS_PER_DAY)
            origin = day_count * round(SECONDS_PER_DAY / scale)
            seconds = (values - origin) * scale
            return TimeColumn(
                seconds.round(3) if scale == SECONDS_PER_DAY else seconds,
                "s",
                table.get_cells(column),
                origin,
                scale,
                dict.fromkeys(_DATE_ORDERS, epoch + day_count),
                SECONDS_PER_DAY,
                utc_offsets=np.zeros(len(values)) if epoch == _UNIX_EPOCH else None,
            )
    _check_packed_clock(table, column, values)
    return TimeColumn(values)


def _has_logging_interval(days: Real) -> bool:
    """Return whether the usual step in `days` is one of `_LOGGING_INTERVALS`."""
    steps = np.abs(np.diff(days[np.isfinite(days)])) * SECONDS_PER_DAY
    return bool(steps.any() and np.isclose(np.median(steps[steps > 0]), _LOGGING_INTERVALS, rtol=0.005).any())


def _check_packed_clock(table: DataTable, column: int, values: Real) -> None:
    """Refuse the `values` in `column` of `table` if they are clock times without colons, such as 130055.

    Their steps are then more regular in base 60. The last two digits may be minutes or seconds.
    """
    rows = np.flatnonzero(np.isfinite(values))
    hundreds, remainders = np.divmod(values[rows], 100)
    if len(rows) < 3 or not ((remainders < 60) & (hundreds % 100 < 60) & (hundreds >= 0)).all():
        return
    unpacked = 3600 * (hundreds // 100) + 60 * (hundreds % 100) + remainders
    is_regular, is_regular_unpacked = (
        np.isclose(steps, np.median(steps)) for steps in map(np.diff, (values[rows], unpacked))
    )
    if len(jumps := np.flatnonzero(is_regular_unpacked & ~is_regular)) > max(1, (~is_regular_unpacked).sum()):
        previous_row, row = rows[jumps[0] :][:2].tolist()
        before, after = (table.get_cells(column)[index] for index in (previous_row, row))
        raise table.create_row_error(
            row,
            f"the time jumps from {before} to {after}, as a clock time without colons does",
            "Write the times with colons, as in 13:01:00, or give 'dt' for even rows.",
            after,
        )


def _join_date_and_clock(table: DataTable, column: int, cells: Sequence[str], sample: str) -> Sequence[str]:
    """Return `cells`, joined with an adjacent column if one has only dates and the other only clock times."""

    def is_date_only(cell: str) -> bool:
        """Return whether `cell` has a date, and either no clock time or midnight in ISO 8601."""
        return has_date(cell) and (not has_clock(cell) or cell.endswith("T00:00:00"))

    if has_date(sample) and not is_date_only(sample):
        return cells
    for neighbor in (column + 1, column - 1) if has_date(sample) else (column - 1, column + 1):
        if not 0 <= neighbor < len(table.columns) or not any(
            map(is_timestamp, table.get_cells(neighbor, 20))
        ):
            continue
        other = _select_sample(others := table.get_cells(neighbor))
        if not has_date(other) if has_date(sample) else is_date_only(other):
            pairs = zip(cells, others) if has_date(sample) else zip(others, cells)
            return [f"{day.removesuffix('T00:00:00')} {clock}" if clock else "" for day, clock in pairs]
    return cells


def _parse_cells(cells: Sequence[str], clock_format: ClockFormat) -> tuple[list[str], TimeColumn]:
    """Return the date text of each of `cells`, and their clock times less any UTC offsets."""
    missing = Timestamp("", np.nan)
    parsed = {cell: parse_timestamp(cell, clock_format) or missing for cell in set(cells)}
    stamps = [parsed[cell] for cell in cells]
    offsets = np.array([stamp.utc_offset or 0.0 for stamp in stamps])
    has_zone = any(stamp.utc_offset is not None for stamp in stamps)
    return [stamp.date_text for stamp in stamps], TimeColumn(
        np.array([stamp.seconds for stamp in stamps]) - offsets,
        "s",
        cells,
        origin=None,
        clock_period=SECONDS_PER_DAY,
        clock_format=clock_format,
        utc_offsets=offsets if has_zone else None,
    )


def _parse_clock_times(
    table: DataTable, column: int, sample: str, clock_format: ClockFormat | None
) -> TimeColumn:
    """Read `column` of `table` as clock times without dates, unwrapped at midnight (hourly for mm:ss)."""
    cells, has_two_fields = table.get_cells(column), bool(re.fullmatch(r"\d+:\d\d", sample))
    clock_format = clock_format or (_infer_clock_format(table, column) if has_two_fields else "hh:mm")
    if re.fullmatch(r"\d+:\d\d[.,]\d+", sample):
        clock_format = "mm:ss"
    times = _parse_cells(cells, clock_format)[1]
    period = SECONDS_PER_HOUR if clock_format == "mm:ss" and sample.count(":") == 1 else SECONDS_PER_DAY
    seconds, has_time = times.values, np.isfinite(times.values)
    if np.nanmax(seconds + (0 if times.utc_offsets is None else times.utc_offsets)) >= period:
        return replace(times, clock_period=np.inf)
    steps = np.diff(seconds[has_time], prepend=seconds[has_time][0])
    direction = -1 if np.sign(steps).sum() < -1 else 1
    # A nearly full period forwards is a row out of order at the wrap; a shorter jump is a gap.
    wraps = (direction * steps < -period / 2).astype(int) - (direction * steps > 0.98 * period)
    seconds[has_time] += direction * period * np.cumsum(wraps)
    return replace(times, values=seconds, clock_period=period)


def _infer_clock_format(table: DataTable, column: int) -> ClockFormat:
    """Return the meaning of cells such as 12:30, from the heading of `column` or the range of its hours."""
    heading = table.headings[column].lower()
    words = _split_heading_words(table.headings[column])
    unit = normalize_time_unit(words[-1]) if words else ""
    if re.search(r"\bh\w*:m", heading.replace("_", " ")) or unit == "h":
        return "hh:mm"
    if re.search(r"\bm\w*:s", heading.replace("_", " ")) or unit == "s":
        return "mm:ss"
    cells = table.get_cells(column)
    leading = {
        row: int(match[1]) for row, cell in enumerate(cells) if (match := re.match(r"(\d{1,6}):", cell))
    }
    lowest, highest = min(leading.values()), max(leading.values())
    if highest == 23 or (lowest > 0 and highest < 24 and not unit and not {"elapsed", "duration"} & {*words}):
        return "hh:mm"
    row = next((row for row in leading if cells[row].strip("0:")), next(iter(leading)))
    raise table.create_row_error(
        row,
        f"'{cells[row]}' is ambiguous: it may be hours and minutes, or minutes and seconds",
        "Head the column 'time (hh:mm)' or 'time (mm:ss)'. 'fit' also takes 'clock hh:mm' or 'clock mm:ss'.",
        cells[row],
    )


def _parse_dates(table: DataTable, cells: Sequence[str], date_order: DateOrder | None) -> TimeColumn:
    """Read `cells` of `table` as dates with optional clock times. Ambiguous dates require `date_order`."""
    texts, times = _parse_cells(cells, "hh:mm")
    distinct = [text for text in dict.fromkeys(texts) if text]
    is_dotted = all(re.match(r"\d+\.\d+\.\d", text) for text in distinct)  # never written month first
    orders = (date_order,) if date_order else _DATE_ORDERS[:1] if is_dotted else _DATE_ORDERS
    ordinals = {order: {text: parse_day_number(text, order) for text in distinct} for order in orders}
    if not (valid := {order: days for order, days in ordinals.items() if None not in days.values()}):
        closest = min(ordinals.values(), key=lambda days: list(days.values()).count(None))
        text = next(text for text, day in closest.items() if day is None)
        cause = f"'{text}' is not a date like the others"
        raise table.create_row_error(texts.index(text), cause, "Write it as in 2024-03-31.", text)
    _check_year_last(table, texts, distinct)
    days: dict[DateOrder, Array] = {
        order: np.array([ordinal.get(text) for text in texts], float) for order, ordinal in valid.items()
    }
    readings = {order: (day - np.nanmin(day)) * SECONDS_PER_DAY + times.values for order, day in days.items()}
    readings = {
        order: values for order, values in readings.items() if not (np.diff(values) < 0).any()
    } or readings
    values, *others = readings.values()
    if others and not np.array_equal(values, others[0], equal_nan=True):
        text = next(text for text in distinct if valid["dayfirst"][text] != valid["monthfirst"][text])
        raise table.create_row_error(
            texts.index(text),
            f"is the day or the month first in '{text}'?",
            "Write dates as in 2024-03-31. 'fit' also takes 'dates dayfirst' or 'dates monthfirst'.",
            text,
        )
    return replace(
        times, values=values, first_days={order: int(np.nanmin(days[order])) for order in readings}
    )


def _check_year_last(table: DataTable, texts: list[str], distinct: list[str]) -> None:
    """Raise MulconError if the first `distinct` dates among `texts` of `table` may have the year first.

    Successive dates such as 24-03-17 and 24-03-18 would otherwise be read as one year apart.
    """
    if len(distinct) > 1 and all(re.fullmatch(r"\d\d\W\d\d\W\d\d", text) for text in distinct[:2]):
        first, second = distinct[:2]
        if first[:5] == second[:5]:
            cause = f"'{first}' and '{second}' are ambiguous: the year may be first or last"
            raise table.create_row_error(
                texts.index(second), cause, "Write the year with four digits.", second
            )
