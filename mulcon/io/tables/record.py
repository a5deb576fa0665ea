"""The `Record` of a plant test, from a table and the user's choice of columns and times."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mulcon.errors import MulconError
from mulcon.identification.record import Record
from mulcon.identification.screening import (
    find_clipped_rows,
    find_dropout_rows,
    find_filled_rows,
    find_stale_rows,
)
from mulcon.io.tables.signals import (
    SIGNAL_ROLES,
    RecordOptions,
    SignalSelection,
    TableSignal,
    build_signal_names,
    confirm_flagged_inputs,
    find_flag_columns,
    mask_sentinels,
    parse_flags,
    select_signals,
)
from mulcon.io.tables.table import DataTable, format_cell, parse_numeric_columns
from mulcon.io.tables.times import TimeColumn, TimeValue
from mulcon.model.plant import Plant
from mulcon.model.units import convert_time
from mulcon.numerics.arrays import Indices, Mask, Real

#: Rows further apart than this many median intervals have a gap between them.
_GAP_INTERVALS = 10
#: Durations outside this range would overflow in a fit.
_MIN_DURATION, _MAX_DURATION = 1e-20, 1e20
#: A row is misdated if its time is this many durations of the other rows before or after them.
_MISDATED_DURATIONS = 10

#: By whether the signal is held between rows.
_BAD_VALUE_TREATMENTS = {True: "Its last good value is held.", False: "The fit leaves them out."}
#: If more than this fraction of the rows repeat a time, the timestamps are too coarse to use.
_MAX_REPEATED_FRACTION = 0.3
#: A file with this many backward steps in time is unsorted, and not a concatenation of tests.
_MIN_UNSORTED_STEPS = 10
#: Tags whose timestamps differ by less than this fraction of their intervals were read in the same scan.
_SCAN_TOLERANCE = 0.05


def read_records(tables: Sequence[DataTable], options: RecordOptions) -> tuple[list[Record], list[str]]:
    """Return a record for each of `tables`, with the first one's signal names and time unit, and warnings."""
    records, warnings = list[Record](), list[str]()
    for table in tables:
        record, record_warnings = read_record(table, options)
        if records:
            first = records[0]
            if (record.u.shape[0], record.y.shape[0]) != (first.u.shape[0], first.y.shape[0]):
                raise MulconError(f"'{record.origin}' and '{first.origin}' have different numbers of signals")
            if bool(record.time_unit) != bool(first.time_unit):
                cause = f"only one of '{first.origin}' and '{record.origin}' has a unit of time"
                raise MulconError(cause, "Give the unit of the other, as in 'unit min'.")
            if record.time_unit != first.time_unit:
                record = read_record(table, replace(options, unit=first.time_unit))[0]
            record = replace(record, **{role: getattr(first, role) for role in SIGNAL_ROLES})
        records.append(record)
        warnings += [f"{table.origin}: {text}" if len(tables) > 1 else text for text in record_warnings]
    return records, warnings


def read_record(
    table: DataTable, options: RecordOptions, plant: Plant | None = None
) -> tuple[Record, list[str]]:
    """Return the record in `table`, and warnings of every value that was left out or filled in.

    With `plant`, the record is in its time unit, and columns that `options` omits are found by its names.
    """
    selection = select_signals(table, options, plant)
    times, held_count = selection.times, selection.held_count
    unit = plant.time_unit if plant and plant.time_unit else options.unit or times.unit
    start, stop, skips = _convert_ranges(times, options, unit)
    values, flag_columns = _read_values(selection)
    warnings = list(table.warnings)
    t, rows = _arrange_rows(selection, values, (start, stop), skips, warnings)
    samples = np.array(
        [
            np.where(row >= 0, _get_row_values(s, v, row), np.nan)
            for s, v, row in zip(selection.signals, values, rows)
        ]
    )
    is_skipped = _mask_skipped_rows(t, skips, warnings)
    initial = [
        _find_value_before(times.values[s.rows], v, start)
        for s, v in zip(selection.signals, values[:held_count])
    ]
    warnings += _describe_bad_values(
        selection, samples, np.where(is_skipped, -1, rows), initial, flag_columns
    )
    warnings += _mask_logging_faults(selection, samples, rows, is_skipped)
    held = np.array([_fill_forward(*pair) for pair in zip(samples, initial)]).reshape(held_count, len(t))
    cause_count = held_count - selection.counts["setpoints"]
    u_rest = _compute_rest(options, selection, np.where(np.isnan(initial), held[:, 0], initial)[:cause_count])
    # The line of a row is that of its last signal with a sample, so of an output if possible.
    table_rows = rows[len(rows) - 1 - (rows[::-1] >= 0).argmax(axis=0), np.arange(len(t))]
    scale = convert_time(1.0, times.unit, unit)
    record = Record(
        t=(t - t[0]) * scale,
        u=held[:cause_count] - u_rest[:, None],
        y=np.where(is_skipped, np.nan, samples[held_count:]),
        r=held[cause_count:],
        **build_signal_names(selection),
        units={signal.name: signal.unit for signal in selection.signals},
        time_unit=unit,
        is_rest_known=options.rest is not None,
        u_rest=u_rest,
        start_time=float(t[0] + (times.origin or 0) * times.scale) * scale,
        line_numbers=selection.table.line_numbers[table_rows],
        origin=table.origin,
        time_labels=_format_times(times, table_rows, scale),
    )
    if not _MIN_DURATION < record.t[-1] < _MAX_DURATION:
        raise MulconError(f"a record must last from {_MIN_DURATION:g} to {_MAX_DURATION:g}")
    if options.step_size is not None:
        step_time = float(np.nanmin(times.values))
        if options.step_time is not None:
            step_time = times.convert_value(options.step_time, unit)
        name = plant.inputs[0] if plant else "u1"
        return _add_step(record, name, options.step_size, (step_time - t[0]) * scale), warnings
    return record, warnings + ([] if selection.is_long else _describe_gaps(record))


def _convert_ranges(
    times: TimeColumn, options: RecordOptions, unit: str
) -> tuple[float, float, list[tuple[float, float]]]:
    """Return the start, the stop and the skips of `options` on the scale of `times`.

    Each range is widened by the rounding error of a time, so that it includes the rows at its ends.
    """
    tolerance = 1e-14 * (np.nanmax(np.abs(times.values)) + abs(times.origin or 0) * times.scale)

    def convert_range(low: TimeValue | None, high: TimeValue | None, error: str) -> tuple[float, float]:
        """Return `low` and `high` on the scale of `times`; infinite for None. Raise `error` if reversed."""
        start = -np.inf if low is None else times.convert_value(low, unit)
        stop = np.inf if high is None else times.convert_value(high, unit)
        if start > stop:
            raise MulconError(error)
        return start - tolerance, stop + tolerance

    skips = [convert_range(*pair, "the first time of 'skip' is after the second") for pair in options.skips]
    return *convert_range(options.start, options.stop, "the time of 'from' is after that of 'to'"), skips


def _read_values(selection: SignalSelection) -> tuple[list[Real], dict[int, int]]:
    """Return each signal's values in `selection`, with NaN for bad ones, and each column's flag column."""
    table, columns = selection.table, list(dict.fromkeys(signal.column for signal in selection.signals))
    numbers = dict(zip(columns, parse_numeric_columns(table, columns, is_logged=True)))
    flags = find_flag_columns(table, columns)
    masks = {flag: parse_flags(table, flag) for flag in {flag for flag, _ in flags.values()}}
    signal_values = []
    for index, signal in enumerate(selection.signals):
        values = mask_sentinels(numbers[signal.column][signal.rows])
        if np.isnan(values).all():
            if selection.is_long:
                raise table.create_row_error(signal.rows[0], f"{signal.label} holds no numbers")
            raise table.create_empty_column_error(signal.column, "numbers")
        if signal.column in flags:
            flag, covers_row = flags[signal.column]
            is_bad = masks[flag][signal.rows]
            if covers_row and index < selection.held_count and not selection.is_long:
                is_bad &= ~confirm_flagged_inputs(values, is_bad)
            if np.isnan(values := np.where(is_bad, np.nan, values)).all():
                raise MulconError(f"{table.get_label(flag)} flags every value of {signal.label} as bad")
        signal_values.append(values)
    return signal_values, {column: flag for column, (flag, _) in flags.items()}


def _get_row_values(signal: TableSignal, values: Real, rows: Indices) -> Real:
    """Return the `values` of `signal` at the table `rows`."""
    return values[np.searchsorted(signal.rows, rows)]


def _arrange_rows(
    selection: SignalSelection,
    values: list[Real],
    time_range: tuple[float, float],
    skips: list[tuple[float, float]],
    warnings: list[str],
) -> tuple[Real, Indices]:
    """Return the sorted times in `time_range`, and each signal's table row at each of them or -1."""
    table, times, signals = selection.table, selection.times, selection.signals
    has_value = np.zeros(table.row_count, bool)
    for signal, signal_values in zip(signals, values):
        has_value[signal.rows] |= np.isfinite(signal_values)
    if len(untimed := table.line_numbers[has_value & np.isnan(times.values)]):
        warnings.append(f"rows without a time are left out: {len(untimed)}, from line {untimed[0]}.")
    is_used = (times.values >= time_range[0]) & (times.values <= time_range[1])
    by_signal = [_find_misdated_rows(times.values, s.rows[is_used[s.rows]]) for s in signals]
    if len(misdated := np.unique(np.concatenate(by_signal))):
        label = _format_times(times, misdated[:1], 0)[0]
        warnings.append(
            f"rows whose time is far from the others are left out: {len(misdated)}, "
            f"from {label} at line {table.line_numbers[misdated[0]]}."
        )
        is_used[misdated] = False
    if selection.is_long:
        sorted_rows = [_sort_rows(table, times, s.rows[is_used[s.rows]], skips, warnings) for s in signals]
        held = [
            (rows, _get_row_values(s, v, rows))
            for s, v, rows in zip(signals, values, sorted_rows[: selection.held_count])
        ]
        if min(map(len, output_rows := sorted_rows[selection.held_count :])) >= 2:
            return _merge_rows(times.values, output_rows, held)
    elif (has_value & is_used).sum() >= 2:
        first, last = np.flatnonzero(has_value & is_used)[[0, -1]]
        rows = _sort_rows(table, times, first + np.flatnonzero(is_used[first : last + 1]), skips, warnings)
        return times.values[rows], np.tile(rows, (len(signals), 1))
    if np.isinf(time_range).all():
        raise MulconError(f"'{table.origin}' has too few rows")
    ends = np.array([np.nanargmin(times.values), np.nanargmax(times.values)])
    first_time, last_time = _format_times(times, ends, 0)
    remedy = f"Its times run from {first_time} to {last_time}."
    raise MulconError(f"'{table.origin}' has too few rows between 'from' and 'to'", remedy)


def _find_misdated_rows(t: Real, rows: Indices) -> Indices:
    """Return the few of one signal's `rows` whose time in `t` is out of order and far from all the others."""
    if len(rows) < _MIN_UNSORTED_STEPS:
        return rows[:0]
    times = t[rows]
    low, high = np.quantile(times, [0.1, 0.9])
    is_far = np.abs(times - (low + high) / 2) > _MISDATED_DURATIONS * (high - low)
    # Rows at either end may be a separate test, or the sparse end of a logarithmic time scale.
    first, last = np.flatnonzero(~is_far)[[0, -1]]
    is_far[:first] = is_far[last:] = False
    return rows[is_far & (high > low)]


def _mask_skipped_rows(t: Real, skips: list[tuple[float, float]], warnings: list[str]) -> Mask:
    """Return which times `t` lie in any of `skips`. A range outside the record adds to `warnings`."""
    is_skipped = np.zeros(len(t), bool)
    for number, (low, high) in enumerate(skips, 1):
        if high < t[0] or low > t[-1]:
            warnings.append(f"range {number} of 'skip' lies outside the record.")
        is_skipped |= (t >= low) & (t <= high)
    return is_skipped


def _find_value_before(t: Real, values: Real, start: float) -> float:
    """Return the last good one of `values` whose time in `t` is before `start`, or NaN."""
    is_before = (t < start) & np.isfinite(values)
    return float(values[is_before][t[is_before].argmax()]) if is_before.any() else np.nan


def _describe_bad_values(
    selection: SignalSelection,
    samples: Real,
    rows: Indices,
    initial: list[float],
    flag_columns: dict[int, int],
) -> list[str]:
    """Return a warning for each signal that has NaN in `samples` where `rows` is not -1."""
    table, warnings = selection.table, []
    for index, (signal, values, signal_rows) in enumerate(zip(selection.signals, samples, rows)):
        is_held = index < selection.held_count
        if np.isnan(values).all() and not (is_held and np.isfinite(initial[index])):
            raise MulconError(f"{signal.label} has no number in the rows that are used")
        if len(bad_rows := signal_rows[np.isnan(values) & (signal_rows >= 0)]):
            row, flag = bad_rows[0], flag_columns.get(signal.column)
            cell = format_cell(table.columns[signal.column][row])[:20]
            example = repr(cell) if cell else "a blank"
            if flag is not None and parse_flags(table, flag)[row]:
                example = f"flagged {format_cell(table.columns[flag][row])[:20]!r} in {table.get_label(flag)}"
            warnings.append(
                f"{signal.label} has bad or missing values in {len(bad_rows)} of {(signal_rows >= 0).sum()} "
                f"rows, the first {example} at line {table.line_numbers[row]}. "
                + _BAD_VALUE_TREATMENTS[is_held]
            )
    return warnings


def _mask_logging_faults(
    selection: SignalSelection, samples: Real, rows: Indices, is_skipped: Mask
) -> list[str]:
    """Set the values in `samples` that are logging faults to NaN, and return warnings of them.

    `rows` has the table row of each sample. Outputs in the rows `is_skipped` need no warning.
    """
    output_detectors: dict[str, Callable[[Real], Mask]] = {
        "is held or interpolated between stored values": partial(
            find_filled_rows, inputs=samples[: selection.held_count]
        ),
        "is saturated": find_clipped_rows,
        "is frozen or interpolated": find_stale_rows,
    }
    warnings = []
    for index, (signal, values) in enumerate(zip(selection.signals, samples)):
        is_held = index < selection.held_count
        detectors: dict[str, Callable[[Real], Mask]] = {
            "drops out": partial(find_dropout_rows, is_input=is_held)
        }
        for fault, find_rows in (detectors if is_held else detectors | output_detectors).items():
            is_fault, is_valid = np.zeros(len(values), bool), np.isfinite(values)
            if is_valid.any():
                is_fault[is_valid] = find_rows(values[is_valid])
            values[is_fault] = np.nan
            if len(lines := selection.table.line_numbers[rows[index, is_fault & (is_held | ~is_skipped)]]):
                warnings.append(
                    f"{signal.label} {fault} in {len(lines)} of {len(values)} rows, from line {lines[0]}. "
                    + _BAD_VALUE_TREATMENTS[is_held]
                )
    return warnings


def _compute_rest(options: RecordOptions, selection: SignalSelection, defaults: Real) -> Real:
    """Return the input and load levels before the record: `options.rest`, completed from `defaults`."""
    if options.rest is None:
        return defaults
    if len(options.rest) not in (input_count := selection.counts["inputs"], len(defaults)):
        raise MulconError(
            f"'rest' has {len(options.rest)} of the {input_count} values that it needs",
            "Give one for each input, and then for each load if any differs from its first row.",
        )
    return np.append(options.rest, defaults[len(options.rest) :])


def _format_times(times: TimeColumn, rows: Indices, scale: float) -> list[str]:
    """Return the text of `times` at `rows`; an empty list if they are plain numbers and `scale` is 1."""
    if times.labels:
        return [times.labels[row] for row in rows.tolist()]
    return [] if scale == 1 else [f"{value:.12g}" for value in times.values[rows].tolist()]


def _add_step(record: Record, name: str, size: float, time: float) -> Record:
    """Return `record` with a first input `name` that steps from 0 to `size` at `time`, measured as `t`."""
    if time >= record.t[-1]:
        last_row = record.describe_row(len(record.t) - 1)
        raise MulconError(f"the step is not before the last row of '{record.origin}' ({last_row})")
    index = int(np.searchsorted(record.t, time - (tolerance := 1e-6 * record.interval)))
    if record.t[index] > time + tolerance:  # a row without outputs marks the time of the step
        source = np.insert(np.arange(len(record.t)), index, max(index - 1, 0))
        shift = min(time, 0.0)
        record = replace(
            record,
            t=np.insert(record.t, index, time) - shift,
            u=record.u[:, source],
            r=record.r[:, source],
            y=np.insert(record.y, index, np.nan, axis=1),
            start_time=record.start_time + shift,
            line_numbers=record.line_numbers[source],
            time_labels=[record.time_labels[row] for row in source.tolist()] if record.time_labels else (),
        )
    return replace(
        record,
        u=np.vstack([size * (np.arange(len(record.t)) >= index), record.u]),
        inputs=(name,),
        u_rest=np.append(0.0, record.u_rest),
        is_rest_known=True,
    )


def _describe_gaps(record: Record) -> list[str]:
    """Return a warning if an input of `record` changed across a gap, at a time that is thus unknown."""
    is_uncertain = (np.diff(record.t) > _GAP_INTERVALS * record.interval) & np.diff(record.u).any(axis=0)
    if not is_uncertain.any():
        return []
    return [
        f"an input changed during the gap before line {record.line_numbers[is_uncertain.argmax() + 1]}. "
        "It is taken to have moved at the end of the gap; if it moved sooner, add a row there."
    ]


def _sort_rows(
    table: DataTable,
    times: TimeColumn,
    rows: Indices,
    skips: Sequence[tuple[float, float]],
    warnings: list[str],
) -> Indices:
    """Return `rows` in order of time, and append to `warnings` if that changed more than their direction.

    Raises an error if the clock was reset. A jump that lies in one of the ranges `skips` is accepted.
    """
    t = times.values
    if len(rows) < 2:
        return rows
    if (np.diff(t[rows]) < 0).mean() > 0.5:  # a historian may list the newest row first
        rows = rows[::-1]
    if (index := times.find_clock_change(rows)) is not None:
        before, after = rows[index : index + 2]
        if t[after] <= t[before] or not any(low <= (t[before] + t[after]) / 2 <= high for low, high in skips):
            raise table.create_row_error(
                after,
                f"the time jumps from {times.labels[before]} to {times.labels[after]}, "
                "as it does when daylight saving time starts or ends",
                "Export in UTC, give 'dt' for even rows, or fit one side with 'from' or 'to'. "
                "If rows are missing, name the gap with 'skip'.",
            )
    if len(backward := np.flatnonzero(np.diff(t[rows]) < 0)):
        earlier, later = np.split(rows, [backward[0] + 1])
        # Sorting would interleave two tests, or the stretches before and after a clock was set.
        overlap = min((t[earlier] >= t[later[0]]).sum(), (t[later] <= t[earlier[-1]]).sum())
        if len(backward) < _MIN_UNSORTED_STEPS and overlap > 2:
            remedy = "Save each test in its own file, or give 'dt' if the clock was changed."
            raise table.create_row_error(later[0], "the time goes back here", remedy)
        line_number = table.line_numbers[later[0]]
        warnings.append(f"the rows were put in order of time; line {line_number} was the first out of it.")
        rows = rows[np.argsort(t[rows], kind="stable")]
    if (np.diff(t[rows]) == 0).mean() > _MAX_REPEATED_FRACTION:
        remedy = "If the timestamps are rounded, give 'dt' in place of 'time'."
        raise MulconError(f"many rows of '{table.origin}' have the same time", remedy)
    return rows


def _merge_rows(
    t: Real, outputs: Sequence[Indices], held: Sequence[tuple[Indices, Real]]
) -> tuple[Real, Indices]:
    """Return a time grid for signals with their own timestamps, and each signal's table row at each time.

    `t` has the time of each table row, `outputs` the sorted rows of each output, and `held` the sorted rows
    and the values of each other signal. The grid has every output sample and every change of a held signal.
    The result lists the held signals first, and has -1 where a signal has no sample.
    """
    reference = t[max(outputs, key=len)]
    output_times = [_snap_times(t[rows], reference) for rows in outputs]
    held_times = [_snap_times(t[rows], reference) for rows, _ in held]
    changes = [times[np.diff(values, prepend=np.nan) != 0] for times, (_, values) in zip(held_times, held)]
    grid = np.unique(np.concatenate([*output_times, *changes]))
    grid = grid[grid <= max(times[-1] for times in output_times)]
    merged = np.full((len(held) + len(outputs), len(grid)), -1, np.intp)
    for index, (times, rows) in enumerate(
        zip([*held_times, *output_times], [*(rows for rows, _ in held), *outputs])
    ):
        positions = np.searchsorted(grid, times)
        is_inside = positions < len(grid)
        merged[index, positions[is_inside]] = rows[is_inside]
    return grid, merged


def _snap_times(times: Real, reference: Real) -> Real:
    """Return `times`, each replaced by the nearest of `reference` if the two belong to one scan."""
    if len(times) < 2 or len(reference) < 2:
        return times
    tolerance = _SCAN_TOLERANCE * min(np.median(np.diff(times)), np.median(np.diff(reference)))
    nearest = reference[np.searchsorted((reference[1:] + reference[:-1]) / 2, times)]
    return np.where(np.abs(nearest - times) <= tolerance, nearest, times)


def _fill_forward(values: Real, initial: float) -> Real:
    """Return `values` with each NaN replaced by the last number before it, or else by `initial`.

    If `initial` is NaN, the first number is used.
    """
    values = np.append(initial, values)
    is_good = np.isfinite(values)
    return values[np.maximum.accumulate(np.where(is_good, np.arange(len(values)), is_good.argmax()))][1:]
