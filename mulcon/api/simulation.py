"""The methods of `Design` for time responses."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mulcon.api import arguments
from mulcon.api.arguments import Index, Time
from mulcon.api.base import DesignBase, get_file_context
from mulcon.errors import MulconError
from mulcon.model.plant import Plant
from mulcon.numerics.arrays import Real

if TYPE_CHECKING:
    from mulcon.io.tables.schedule import SignalSchedule
    from mulcon.reports.simulation import StepResponse, StepResponses, TimeResponse
    from mulcon.simulation.experiment import StepSource

#: A row for each signal and a column for each time; or such rows by signal name.
type SignalRows = ArrayLike | Mapping[str, ArrayLike]


class SimulationMethods(DesignBase):
    """The methods of `Design` for time responses."""

    def step(self, i: Index = 1, size: float = 1.0, until: Time | None = None) -> StepResponse:
        """Simulate a step of `size` in the set point `i` to the time `until`, or until it settles."""
        return self._simulate_steps("set point", arguments.resolve_loop(self._state, i), size, until)[0]

    def step_load(self, load: Index = 1, size: float = 1.0, until: Time | None = None) -> StepResponse:
        """Simulate a step of `size` in `load` to the time `until`, with the loops closed."""
        self._state.require_load_model()
        return self._simulate_steps("load", arguments.resolve_index(load, self.loads, "load"), size, until)[0]

    def step_open(self, input: Index = 1, size: float = 1.0, until: Time | None = None) -> StepResponse:
        """Simulate a step of `size` in the plant's `input` to the time `until`, without the controller."""
        return self._simulate_steps(
            "input", arguments.resolve_index(input, self.inputs, "input"), size, until
        )[0]

    def steps(self, size: float = 1.0, until: Time | None = None) -> StepResponses:
        """Simulate a step of `size` in each set point in turn, to `until`. Secondaries are left out."""
        return self._simulate_steps("set point", None, size, until)

    def step_loads(self, size: float = 1.0, until: Time | None = None) -> StepResponses:
        """Simulate a step of `size` in each load in turn, to the time `until`, with the loops closed."""
        self._state.require_load_model()
        return self._simulate_steps("load", None, size, until)

    def step_inputs(self, size: float = 1.0, until: Time | None = None) -> StepResponses:
        """Simulate a step of `size` in each plant input in turn, to `until`, without the controller."""
        return self._simulate_steps("input", None, size, until)

    def _simulate_steps(
        self, source: StepSource, index: int | None, size: float, until: Time | None
    ) -> StepResponses:
        """Validate `size` and `until`, and step the zero-based signal `index` of `source`; all if None."""
        from mulcon.reports.simulation import report_step_responses
        from mulcon.simulation.experiment import StepExperiment
        from mulcon.simulation.limited import simulate_limited_steps

        state = self._state
        end = (
            None
            if until is None
            else arguments.validate_time(state, until, "the end of a run", arguments.validate_end_time)
        )
        size = arguments.validate_nonzero(size, "the size of a step")
        columns = StepExperiment.from_all_signals(state, source).columns if index is None else (index,)
        if index is None and source == "set point":  # a secondary's own set point is only a bias
            columns = tuple(np.flatnonzero(~state.true_loop.is_secondary).tolist())
        experiment = StepExperiment(state, source, columns)
        return report_step_responses(simulate_limited_steps(experiment, size, end))

    def simulate(
        self,
        t: str | PathLike[str] | ArrayLike,
        r: SignalRows | None = None,
        d: SignalRows | None = None,
        until: Time | None = None,
    ) -> TimeResponse:
        """Simulate the set points `r` and loads `d`, each held from one of the times `t` until the next.

        `r` and `d` have a row for each signal, or are dictionaries of rows by name. `t` is in the plant's
        time unit, or holds durations, dates or clock times; or it is the path of a table with all three.
        The run ends at `until`, or else at the last time.
        """
        from mulcon.io.tables.schedule import read_schedule
        from mulcon.reports.simulation import report_time_response
        from mulcon.simulation.limited import simulate_schedule

        state = self._state
        if not isinstance(t, str | PathLike):
            times, values, warnings = _build_schedule(state.plant, t, r, d)
        elif r is None and d is None:
            times, values, warnings = read_schedule(
                get_file_context().find_table_file(fspath(t)), state.plant
            )
        else:
            raise MulconError("r and d cannot be given with a file, which holds its own set points and loads")
        end = (
            None
            if until is None
            else arguments.validate_time(state, until, "the end", arguments.validate_number)
        )
        if end is not None and end <= times[0]:
            raise MulconError(f"the run must end after it starts, which is at {times[0]:g}, not at {end:g}")
        return report_time_response(simulate_schedule(state, times, values, end), warnings, end is not None)


def _build_schedule(plant: Plant, times: Any, r: SignalRows | None, d: SignalRows | None) -> SignalSchedule:
    """Return the schedule of the set points `r` and loads `d` of `plant` at `times`; zero if absent."""
    from mulcon.io.tables.schedule import SignalSchedule, find_signal_index

    t, output_count = _convert_times(times, plant), len(plant.outputs)
    if t.ndim != 1 or not len(t) or (np.diff(t) < 0).any():
        raise MulconError("t must be a list of rising times")
    values = np.zeros((output_count + len(plant.loads), len(t)))
    for name, signals, rows in (("r", r, range(output_count)), ("d", d, range(output_count, len(values)))):
        if isinstance(signals, Mapping):
            for key, row in signals.items():
                if (index := find_signal_index(str(key), plant)) is None or index not in rows:
                    raise MulconError(f"{name} has no signal called {key!r:.40}")
                values[index] = _validate_rows(row, key, (1, len(t)))
        elif signals is not None:
            values[rows] = _validate_rows(signals, name, (len(rows), len(t)))
    return SignalSchedule(t, values.T)


def _convert_times(times: Any, plant: Plant) -> Real:
    """Return `times` in the unit of `plant`. They are numbers, durations, dates or clock times."""
    from mulcon.io.tables.reader import convert_data
    from mulcon.io.tables.schedule import read_schedule_times

    with suppress(ValueError):  # rows of different lengths
        if (array := np.asanyarray(times)).dtype.kind in "mMOU" and array.ndim == 1 and array.size:
            return read_schedule_times(convert_data({"t": array}, "t"), 0, plant)
    return _validate_real_array(times, "t")


def _validate_rows(value: Any, label: str, shape: tuple[int, int]) -> Real:
    """Return `value` as a finite real array of `shape`: signals by times. Errors call it `label`."""
    if (rows := np.atleast_2d(_validate_real_array(value, label))).shape != shape:
        raise MulconError(
            f"{label} must be {shape[0]}×{shape[1]}, not {'×'.join(map(str, rows.shape))}",
            "It has a row for each signal, and a column for each time.",
        )
    return rows


def _validate_real_array(value: Any, label: str) -> Real:
    """Return `value` as an array of finite floats. Errors call it `label`."""
    with suppress(TypeError, ValueError, OverflowError):
        if (
            not np.iscomplexobj(value)
            and np.isfinite(array := np.ma.asarray(value, float).filled(np.nan)).all()
        ):
            return array
    raise MulconError(f"{label} must hold finite real numbers, in rows of one length")
