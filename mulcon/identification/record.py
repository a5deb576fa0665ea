"""The record of a plant test, and the samples of one output from several records, scaled for fitting."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mulcon.identification.noise_model import NoiseSegments
from mulcon.identification.terms import HeldInput, InputTerm, TermResponse
from mulcon.numerics.arrays import Indices, Mask, Real
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE

#: A lag is at most this multiple of the longest record.
_MAX_LAG_FACTOR = 2.0
#: A dead time is at most this fraction of the time that follows its input's first move.
_MAX_DELAY_FRACTION = 0.7
#: The noise model restarts after a gap of more than this many typical intervals.
_MAX_GAP = 4.5
#: Beyond one response for each input, the cache holds at most this many rows.
_MAX_CACHED_ROWS = 200_000
#: A record appears to start at rest if the inputs are constant for this many rows, and the output's trend in
#: those rows is within this many standard errors.
_MIN_REST_ROWS, _MAX_TREND_DEVIATIONS = 5, 4.0


@dataclass(frozen=True, eq=False)
class Record:
    """Signals against time, with a row for each signal. Each input is held until the next time."""

    #: From zero, and never falling.
    t: Real
    #: The inputs and then the loads, less their values at rest before the record.
    u: Real
    #: NaN where a value is missing.
    y: Real
    inputs: tuple[str, ...]
    loads: tuple[str, ...]
    outputs: tuple[str, ...]
    time_unit: str = ""
    #: Whether the user said what the inputs were before the record.
    is_rest_known: bool = False
    #: The set points in the file's values, with one row for each name in `setpoints`.
    r: Real = field(default_factory=lambda: np.zeros((0, 0)))
    setpoints: tuple[str, ...] = ()
    #: The value that was subtracted from each row of `u`. Zeros by default.
    u_rest: Real = field(default_factory=lambda: np.zeros(0))
    #: `t + start_time` is the file's numeric time, in `time_unit`.
    start_time: float = 0.0
    #: The file's line number for each time. By default the row number, from 1.
    line_numbers: Indices = field(default_factory=lambda: np.zeros(0, int))
    #: The file name.
    origin: str = "record"
    #: The time cell of each row, if that is a date, a clock time or in another unit; otherwise empty.
    time_labels: Sequence[str] = ()
    #: By signal name, the unit in its heading, or "".
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Give the defaults of `r`, `u_rest` and `line_numbers` the shapes that `t` and `u` imply."""
        row_count = len(self.t)
        if not self.r.size:
            object.__setattr__(self, "r", np.zeros((0, row_count)))
        if not self.u_rest.size:
            object.__setattr__(self, "u_rest", np.zeros(len(self.u)))
        if not self.line_numbers.size:
            object.__setattr__(self, "line_numbers", np.arange(1, row_count + 1))

    @property
    def u_names(self) -> tuple[str, ...]:
        """The names of the rows of `u`."""
        return self.inputs + self.loads

    @cached_property
    def interval(self) -> float:
        """The median time between rows."""
        steps = np.diff(self.t)
        return float(np.median(steps[steps > 0]))

    def describe_row(self, index: int) -> str:
        """Return the file's time and line number of the row at `index`, as in "time 110, line 82"."""
        label = self.time_labels[index] if self.time_labels else f"{self.t[index] + self.start_time:.12g}"
        return f"time {label}, line {self.line_numbers[index]}"


@dataclass(frozen=True, eq=False)
class OutputData:
    """One output and all inputs. Records share a time axis, too far apart for a dead time to span two."""

    #: The times and the values of the output's valid rows.
    t: Real
    y: Real
    #: For each of those rows, the index of its record, and its index in the concatenated records.
    record_indices: Indices
    row_indices: Indices
    inputs: tuple[HeldInput, ...]
    #: For each record, the time of its first row, and whether the plant is known to be at rest until then.
    start_times: Real
    is_rest_known: Mask
    #: The duration of the longest record.
    duration: float
    #: For each input.
    max_delays: tuple[float, ...]
    #: The units of `t`, `y` and each input, in the units of the records.
    time_scale: float
    output_scale: float
    input_scales: Real
    #: Whether any input is under feedback.
    has_feedback: bool = False
    #: Above 1 for a fit without a noise model: how many output errors count as one independent value.
    correlation_length: float = 1.0

    @classmethod
    def from_records(cls, records: Sequence[Record], output_index: int) -> Self:
        """Collect the output at `output_index` from `records`."""
        time_scale = min(record.interval for record in records)
        times = [record.t / time_scale for record in records]
        duration = max(float(t[-1]) for t in times)
        lead_time = float(np.ceil(duration)) + 1
        start_times = np.cumsum([0, *(np.ceil(t[-1]) + lead_time + 1 for t in times[:-1])])
        input_scales = np.abs(np.hstack([record.u for record in records])).max(axis=1)
        inputs, max_delays = [], []
        for j, scale in enumerate(input_scales):
            parts: list[ArrayLike] = []
            response_time = 0.0
            for record, t, start in zip(records, times, start_times):
                levels = record.u[j] / scale
                steps = np.diff(levels, prepend=0)
                moves = np.flatnonzero(steps)
                parts += [[[start - lead_time], [0], [0], [0]]]
                parts += [[start + t[moves], steps[moves], levels[moves], np.ones(len(moves))]]
                response_time = max([response_time, *(t[-1] - t[moves[:1]])])
            step_times, steps, levels, is_continued = np.hstack(parts)
            inputs.append(HeldInput(step_times, steps, levels, is_continued > 0))
            max_delays.append(max(_MAX_DELAY_FRACTION * float(response_time), 1))
        y = np.concatenate([record.y[output_index] for record in records])
        rows = np.flatnonzero(np.isfinite(y))
        record_indices = np.repeat(np.arange(len(records)), [len(t) for t in times])[rows]
        means = np.bincount(record_indices, y[rows]) / np.maximum(np.bincount(record_indices), 1)
        deviations = y[rows] - means[record_indices]
        output_scale = float(deviations.std() or y[rows].std())
        return cls(
            t=np.concatenate([t + start for t, start in zip(times, start_times)])[rows],
            y=deviations / output_scale,
            record_indices=record_indices,
            row_indices=rows,
            inputs=tuple(inputs),
            start_times=start_times,
            is_rest_known=np.array([record.is_rest_known for record in records]),
            duration=duration,
            max_delays=tuple(max_delays),
            time_scale=time_scale,
            output_scale=output_scale,
            input_scales=input_scales,
        )

    def select_rows(self, rows: Mask | slice) -> Self:
        """Return a copy with only these `rows` of the output. The inputs stay complete."""
        return replace(
            self,
            t=self.t[rows],
            y=self.y[rows],
            record_indices=self.record_indices[rows],
            row_indices=self.row_indices[rows],
        )

    def sample_rows(self, row_count: int) -> Self:
        """Return at most twice `row_count` rows: decimated as far as the inputs allow, then truncated."""
        # The time in which an input changes by about its own size.
        change_time = np.ptp(self.t) * min(
            signal.levels.var() / (signal.steps**2).sum() for signal in self.inputs
        )
        stride = int(np.clip(change_time / self.spacing, 1, max(round(len(self.t) / row_count), 1)))
        rows = slice(0, 2 * stride * row_count, stride)
        return self if len(self.t[rows]) == len(self.t) else self.select_rows(rows)

    @cached_property
    def simulate_term(self) -> Callable[[int, InputTerm, bool], TermResponse]:
        """A cached function of an input's index, its term, and whether that has an initial state."""
        inputs, t, initial_times = self.inputs, self.t, self.initial_times

        @lru_cache(maxsize=len(inputs) + min(3 * len(inputs) + 12, _MAX_CACHED_ROWS // len(t)))
        def simulate(index: int, term: InputTerm, has_initial_state: bool) -> TermResponse:
            """Return the response of `term` to input `index`, with free modes if `has_initial_state`."""
            return TermResponse(term, inputs[index], t, initial_times[: None if has_initial_state else 0])

        return simulate

    @property
    def max_lag(self) -> float:
        """The upper bound on any time constant."""
        return _MAX_LAG_FACTOR * max(self.duration, 1)

    @cached_property
    def appears_at_rest(self) -> bool:
        """Whether in each record the inputs are constant at first, and the output then has no trend."""
        move_times = np.concatenate([signal.times[signal.is_continued] for signal in self.inputs])
        for index in np.unique(self.record_indices):
            first_move = move_times[move_times >= self.start_times[index]].min(initial=np.inf)
            is_early = (self.record_indices == index) & (self.t < first_move)
            if is_early.sum() < _MIN_REST_ROWS:
                return False
            t, y = (x[is_early] - x[is_early].mean() for x in (self.t, self.y))
            trend = (t @ y) ** 2 / (t @ t)
            if trend * (len(t) - 2) > _MAX_TREND_DEVIATIONS**2 * abs(y @ y - trend) + DISPLAY_TOLERANCE**2:
                return False
        return True

    @cached_property
    def spacing(self) -> float:
        """The median time between the output's rows."""
        intervals = np.diff(self.t)
        return float(np.median(intervals[intervals > 0]))

    @cached_property
    def segments(self) -> NoiseSegments:
        """The stretches of rows over which the noise is continuous."""
        is_break = (np.diff(self.t) > _MAX_GAP * self.spacing) | (np.diff(self.record_indices) > 0)
        return NoiseSegments(self.t, np.append(0, np.flatnonzero(is_break) + 1))

    @cached_property
    def elapsed(self) -> Real:
        """The time of each row since the start of its record."""
        return self.t - self.start_times[self.record_indices]

    @cached_property
    def offset_rows(self) -> Real:
        """An offset regressor for each record with valid rows: 1 in those rows and 0 elsewhere."""
        return (self.record_indices == np.unique(self.record_indices)[:, None]).astype(float)

    @cached_property
    def drift_rows(self) -> Real:
        """A drift regressor for each record with valid rows: a ramp that rises by 1 over `duration`."""
        return self.offset_rows * (self.elapsed / self.duration)

    @cached_property
    def initial_times(self) -> Real:
        """For each record that may not start at rest, the time since its first row; infinity outside it."""
        is_unknown = ~self.is_rest_known[np.unique(self.record_indices)]
        times = np.where(self.offset_rows[is_unknown], self.t, np.inf)
        return times - times.min(axis=1, keepdims=True)

    @cached_property
    def remaining_times(self) -> Real:
        """For each record with valid rows, the time until its last row; infinity outside it."""
        times = np.where(self.offset_rows, -self.t, np.inf)
        return times - times.min(axis=1, keepdims=True)
