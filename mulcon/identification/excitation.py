"""Whether records determine the plant: excitation of each input, and detection of feedback.

An input is under feedback if the outputs help to predict it beyond its own past (Granger 1969). What a
regression on the outputs leaves of it is the external signal: set-point changes, manual moves, saturation.
Without one, the only exact relation between input and output is the controller's, and a fit would return its
inverse. A relay or a coarse actuator is detected from the past outputs alone.

Feedback from a signal that is not among the outputs cannot be detected, nor can fewer than 24 moves by an
operator. Such a fit relies on the noise model alone. Loads are assumed to be independent of the outputs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from mulcon.errors import MulconError
from mulcon.identification.estimate import EntryEstimate, EstimateMatrix
from mulcon.identification.noise_model import compute_correlation_length
from mulcon.identification.prediction_error import invert_gram
from mulcon.identification.record import Record
from mulcon.numerics.arrays import Array, Indices, Mask, Real
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO, TINY

MAX_INPUTS, MAX_OUTPUTS = 16, 16
#: An output needs this many valid values for each input, and as many again for its offset and noise.
_MIN_ROWS_PER_INPUT = 6
#: An input is collinear with others if they explain all but this fraction of its root mean square.
_COLLINEARITY_TOLERANCE = 0.02
#: An entry has no lag if its gain at one radian per row is this fraction of its peak at lower frequencies.
#: For a smooth input the fraction is smaller, because noise in the logged input looks like a lag.
_MIN_FLAT_GAIN, _MIN_SMOOTH_FLAT_GAIN = 0.75, 0.3
_MAX_RESONANT_DAMPING = 0.3
#: An entry is dominant if it accounts for this fraction of its output's standard deviation.
_MIN_DOMINANCE = 0.3
#: An input has steps if the largest hundredth of its moves has this fraction of their sum of squares.
_MIN_STEP_ENERGY = 0.5

#: Longer records are decimated to this many rows.
_MAX_ROWS = 10_000
_MAX_INPUT_LAGS, _CONTROLLER_ORDER = 30, 3
_TRIMMING_ROUNDS = 2
#: An input that is held in this fraction of the rows comes from a nonlinear controller, or a coarse logger.
_MIN_HELD_FRACTION = 0.15
_BAND_COUNT, _MIN_BAND_EDGE = 10, 8
#: An input is random if its own past leaves this fraction of its variance unexplained.
_MIN_RANDOM_FRACTION = 0.5
#: The largest feedthrough that is taken for the plant's, at unit variances: usually, and for a random input.
_MAX_FEEDTHROUGH, _MAX_RANDOM_FEEDTHROUGH = 0.5, 0.8
#: An input that has fewer moves or levels than these is not the output of a linear controller.
_MIN_MOVES, _MIN_LEVELS = 24, 4
#: A move is small below this fraction of the input's range, and abrupt above this multiple of its usual move.
_SMALL_MOVE, _ABRUPT_MOVE = 0.05, 5.0
#: The fractions of an input's innovation variance that the outputs leave under feedback: at most, and if the
#: relation is exact.
_MAX_UNEXPLAINED, _MAX_EXACT_UNEXPLAINED = 0.9, 1e-4
#: The deviance that a regression must gain, as a constant and for each regressor.
_MIN_DEVIANCE, _MIN_DEVIANCE_PER_REGRESSOR = 20.0, 3.0
#: The external signal must account for this fraction of the output's variance.
_MIN_EXCITATION = 0.15
#: The largest width of a gain range, relative to the gain, for a loop that only excites itself.
_MAX_SELF_EXCITED_WIDTH = 0.5
#: A test step is held for this many correlation lengths of the output, and for at least this many rows.
_HOLD_CORRELATION_LENGTHS, _MIN_HOLD_ROWS = 4, 50


def join_records(records: Sequence[Record]) -> Record:
    """Return `records` one after the other, for checks and figures."""
    starts = np.cumsum([0, *(record.t[-1] + record.interval for record in records[:-1])])
    t = np.concatenate([record.t + start for record, start in zip(records, starts)])
    r, u, y = (np.hstack([getattr(record, name) for record in records]) for name in "ruy")
    return replace(records[0], t=t, origin=", ".join(record.origin for record in records), r=r, u=u, y=y)


def check_output_variation(record: Record) -> None:
    """Refuse an output of `record` that has too few values, or never changes."""
    min_count = _MIN_ROWS_PER_INPUT * (len(record.u) + 1)
    for name, y in zip(record.outputs, record.y):
        if len(valid := y[np.isfinite(y)]) < min_count:
            raise MulconError(f"'{name}' has {len(valid)} good values, and needs at least {min_count}")
        if np.ptp(valid) <= EQUALITY_TOLERANCE * np.abs(valid).max():
            raise MulconError(f"the output '{name}' never moves", "Check its column, or leave it out.")


def check_input_excitation(records: Sequence[Record]) -> None:
    """Refuse inputs that never move in `records`, or that move together, as no fit can find their effects."""
    if len(records[0].u) > MAX_INPUTS or len(records[0].y) > MAX_OUTPUTS:
        raise MulconError(f"a fit may have at most {MAX_INPUTS} inputs and loads, and {MAX_OUTPUTS} outputs")
    # A move at the last time has no effect.
    moves = np.hstack([record.u[:, record.t < record.t[-1]] for record in records])
    names = [f"'{name}'" for name in records[0].u_names]
    if constant := [name for name, u in zip(names, moves) if not u.any()]:
        raise MulconError(
            f"{' and '.join(constant)} never {'move' if len(constant) > 1 else 'moves'} in this record",
            "Leave it out, or step it in another test. If it stepped at the first row, "
            "give the inputs before the record with 'rest'.",
        )
    moves = moves / np.abs(moves).max(axis=1, keepdims=True)
    moves /= np.linalg.norm(moves, axis=1, keepdims=True)
    for j in range(1, len(moves)):
        weights = np.linalg.lstsq(moves[:j].T, moves[j])[0]
        if np.linalg.norm(moves[j] - weights @ moves[:j]) < _COLLINEARITY_TOLERANCE:
            partners = [name for name, weight in zip(names, weights) if abs(weight) > _COLLINEARITY_TOLERANCE]
            raise MulconError(
                f"{', '.join(partners)} and {names[j]} move together, so their effects cannot be told apart",
                f"Leave one out, or record a test in which {names[j]} moves while the others are held.",
            )


def may_be_controller_inverse(
    record: Record, entry: EntryEstimate, output_index: int, input_index: int
) -> bool:
    """Return whether `entry` could be the inverse of a controller whose input was logged with other noise.

    Such a record need not show its feedback. The input then wanders without steps, and the output follows it
    without lag or dead time, so nothing shows which of the two is the cause.
    """
    u = record.u[input_index]
    if not entry.gain or entry.delay >= record.interval or _is_stepped(u) or np.ptp(record.r, axis=1).any():
        return False
    energies = np.sort(np.diff(u) ** 2)
    if energies[-(len(u) // 100 + 1) :].sum() > _MIN_STEP_ENERGY * energies.sum():
        return False
    gains = np.abs(entry.evaluate(1j * np.geomspace(2 * np.pi / record.t[-1], 1 / record.interval, 100)))
    # The inverse of integral action has a zero at the origin, and logging noise adds a lag to it.
    is_resonant = any(abs(lag.real) < _MAX_RESONANT_DAMPING * abs(lag) for lag in entry.lags)
    is_differentiating = gains.max() > 2 * abs(entry.gain) and not (entry.has_known_sign or is_resonant)
    gain = gains.max() if is_differentiating else gains[-1]
    is_dominant = gain * u.std() > _MIN_DOMINANCE * np.nanstd(record.y[output_index])
    is_smooth = energies.mean() < u.var()
    return bool(is_dominant and gain > (_MIN_SMOOTH_FLAT_GAIN if is_smooth else _MIN_FLAT_GAIN) * gains.max())


class DetectedLoop(NamedTuple):
    """An input that is under feedback."""

    input_index: int
    #: The output to which it reacts most clearly.
    output_index: int
    #: That output's set point, if the record has it.
    setpoint_index: int | None
    #: The fraction of that output's variance that the external signal accounts for.
    excitation: float
    #: Whether only the controller's own nonlinearity excites the loop, as with a relay or a dead band.
    is_self_excited: bool = False

    @property
    def is_excited(self) -> bool:
        """Whether the record can determine the effect of this input."""
        return self.excitation >= _MIN_EXCITATION

    def is_determined_by(self, estimates: EstimateMatrix) -> bool:
        """Return whether any of `estimates` for this input has a known sign; if self-excited, within 25%."""
        entries = (row[self.input_index] for row in estimates)
        return any(
            entry.has_known_sign
            and not (
                self.is_self_excited and np.ptp(entry.gain_range) >= _MAX_SELF_EXCITED_WIDTH * abs(entry.gain)
            )
            for entry in entries
        )


class _ControllerEstimate(NamedTuple):
    """A regression of an input on its own past and the outputs. The signals have a value for each row."""

    output_index: int
    output: Real
    #: The part of the input that the outputs explain, and the residual.
    feedback: Real
    external: Real
    #: Whether much of the input's movement is abrupt moves that the outputs do not explain.
    has_kicks: bool


class _ScaledSignals(NamedTuple):
    """The rows of all records in which every output is valid, with each signal scaled to unit variance."""

    u: Real
    y: Real
    #: The rows of `u` from this index on are loads.
    input_count: int
    #: The index of the record of each row, and the number of that record's rows before it.
    record_indices: Indices
    positions: Indices

    def build_offsets(self) -> Real:
        """Return a regressor for the offset in each record."""
        return (self.record_indices == np.unique(self.record_indices)[:, None]).astype(float)

    def build_lags(self, signals: Array, lags: Sequence[int]) -> Array:
        """Return a row for each of `signals` at each of `lags`. A record's first row stands for its past."""
        rows = np.arange(len(self.positions)) - np.minimum.outer(lags, self.positions)
        return signals[:, rows].reshape(-1, len(self.positions))

    def select_rows(self, rows: Indices) -> _ScaledSignals:
        """Return the signals at `rows` only."""
        return _build_signals(self.u[:, rows], self.y[:, rows], self.input_count, self.record_indices[rows])


def _build_signals(u: Real, y: Real, input_count: int, record_indices: Indices) -> _ScaledSignals:
    """Return `u` and `y` scaled to zero mean and unit variance, with each sample's index in its record."""
    u, y = ((x - x.mean(axis=1, keepdims=True)) / (x.std(axis=1, keepdims=True) + TINY) for x in (u, y))
    positions = np.arange(len(record_indices)) - record_indices.searchsorted(record_indices)
    return _ScaledSignals(u, y, input_count, record_indices, positions)


def _fit_regression(target: Real, regressors: Real, rows: Mask) -> tuple[Real, Real]:
    """Fit `target` on `rows`. Return the coefficients, and the residuals in every row."""
    selected = regressors[:, rows]
    coefficients = invert_gram(selected) @ (selected @ target[rows])
    return coefficients, target - coefficients @ regressors


def _compute_variance(residuals: Real) -> float:
    """Return the mean square of `residuals`, plus a small constant that keeps it positive."""
    return float(np.mean(residuals**2)) + NEGLIGIBLE_RATIO**2


def detect_feedback(records: Sequence[Record]) -> list[DetectedLoop]:
    """Return the inputs of `records` that are under feedback. Loads are taken to be independent."""
    r, u, y = (np.hstack([getattr(record, name) for record in records]) for name in "ruy")
    record_indices = np.repeat(np.arange(len(records)), [len(record.t) for record in records])
    is_valid = np.isfinite(y)
    # A rarely sampled output would leave too few rows, and cannot drive a controller from row to row.
    outputs = np.flatnonzero(is_valid.sum(axis=1) >= is_valid.sum(axis=1).max() / 2)
    rows = np.flatnonzero(is_valid[outputs].all(axis=0))
    rows = rows[:: len(rows) // _MAX_ROWS + 1]
    if len(rows) < _MIN_MOVES:
        return []
    signals = _build_signals(
        u[:, rows], y[np.ix_(outputs, rows)], len(records[0].inputs), record_indices[rows]
    )
    controllers, switches = {}, {}
    for index in range(len(records[0].inputs)):
        updates = _select_update_rows(signals, index)
        if controller := updates and _ControllerRegression(updates, index).find_controller(len(r) > 0):
            controllers[index] = controller
        elif _MIN_MOVES <= np.count_nonzero(np.diff(signals.u[index])) < len(rows) / 2:
            switches[index] = _ControllerRegression(signals, index).find_switching_output()
    setpoints = _match_setpoints(r[:, rows], y[np.ix_(outputs, rows)], signals.build_offsets())
    loops = [DetectedLoop(j, int(outputs[i]), None, 1.0, True) for j, i in switches.items() if i is not None]
    for index, controller in controllers.items():
        others = [other.external for other in controllers.values() if other is not controller]
        output_index = controller.output_index
        setpoint_index, setpoint_excitation = setpoints.get(output_index, (None, 0.0))
        excitation = max(_compute_excitation(controller, others), setpoint_excitation)
        is_often_held = np.mean(np.diff(signals.u[index]) == 0) > _MIN_HELD_FRACTION
        is_self_excited = bool(
            is_often_held and not controller.has_kicks and setpoint_excitation < _MIN_EXCITATION
        )
        loops.append(
            DetectedLoop(index, int(outputs[output_index]), setpoint_index, excitation, is_self_excited)
        )
    return sorted(loops, key=lambda loop: loop.input_index)


def compute_test_hold_time(record: Record, loop: DetectedLoop) -> float:
    """Return a time in which `loop` settles, from the autocorrelation of its output in `record`."""
    y = record.y[loop.output_index]
    row_count = _HOLD_CORRELATION_LENGTHS * compute_correlation_length(y[np.isfinite(y)])
    return max(row_count, _MIN_HOLD_ROWS) * record.interval


def _match_setpoints(r: Real, y: Real, offsets: Real) -> dict[int, tuple[int, float]]:
    """Return, by output, the index of its set point in `r` and the set point's share of its variance.

    A set point belongs to the output that stays closest to it. Moves that set points share do not count.
    """
    matches = {}
    distances = np.array([((y - setpoint) ** 2).mean(axis=1) for setpoint in r]).reshape(len(r), len(y))
    for index in np.argsort(-distances.min(axis=1)).tolist():  # a closer match replaces a looser one
        setpoint, output_index = r[index], int(distances[index].argmin())
        others = np.vstack([np.delete(r, index, axis=0), offsets])
        variance = _fit_regression(setpoint, others, np.ones(len(setpoint), bool))[1].var()
        matches[output_index] = index, float(variance / (y[output_index].var() + TINY))
    return matches


def _select_update_rows(signals: _ScaledSignals, index: int) -> _ScaledSignals | None:
    """Return the rows at which a controller could have updated the input at `index`, or None if too few."""
    u = signals.u[index]
    if _is_stepped(u):
        return None
    moves = np.flatnonzero(np.diff(u)) + 1
    if 2 * len(moves) > len(u) or np.median(np.abs(u[moves] - u[moves - 1])) < _SMALL_MOVE * np.ptp(u):
        return signals
    # The outputs of the row before each move cannot be its effect.
    return signals._replace(y=signals.build_lags(signals.y, [1])).select_rows(moves)


def _is_stepped(u: Real) -> bool:
    """Return whether the input `u` has too few moves or levels to be the output of a linear controller."""
    return bool(np.count_nonzero(np.diff(u)) < _MIN_MOVES or len(np.unique(u)) < _MIN_LEVELS)


class _ControllerRegression:
    """Regressions of the input at `index` on past signals, with and without the outputs."""

    def __init__(self, signals: _ScaledSignals, index: int) -> None:
        self._signals, self._u = signals, signals.u[index]
        u, signal_count = self._u, len(signals.u) + len(signals.y)
        self._order = order = int(np.clip(len(u) // (6 * signal_count) - 1, 1, _CONTROLLER_ORDER))
        input_lag_count = int(np.clip(len(u) // 15, order, _MAX_INPUT_LAGS))
        self._outputs = np.vstack([signals.y, signals.build_lags(signals.y, range(1, order + 1))])
        self._full = np.vstack(
            [
                self._outputs,
                signals.build_lags(u[None], range(1, input_lag_count + 1)),
                signals.build_lags(np.delete(signals.u, index, axis=0), range(1, order + 1)),
                signals.u[signals.input_count :],  # a feedforward acts in the row of its load
                signals.build_offsets(),
            ]
        )
        self._baseline, self._past = self._full[len(self._outputs) :], self._full[len(signals.y) :]
        self._is_usable = signals.positions >= input_lag_count
        self._moves = np.abs(np.diff(u, prepend=u[0]))
        self._is_abrupt = self._moves > _ABRUPT_MOVE * np.quantile(self._moves[self._moves > 0], 0.75)
        # The kicks of set-point changes would hide the reaction to the outputs, so the fit leaves them out.
        self._is_smooth = self._exclude_rows(self._is_usable, self._is_abrupt)
        self._degrees_of_freedom = int(self._is_smooth.sum()) - len(self._full)

    def find_controller(self, has_setpoints: bool) -> _ControllerEstimate | None:
        """Return the controller, or None if there is no sign of one. `has_setpoints` is such a sign."""
        if self._degrees_of_freedom < len(self._full) // 2:
            return None
        if self._compute_unexplained_fraction(self._full, self._is_usable) < _MAX_EXACT_UNEXPLAINED:
            return self._fit_controller(self._is_usable)
        if has_setpoints or (self._is_explained(self._full) and not self._has_feedthrough()):
            return self._fit_controller(self._is_smooth)
        return None

    def find_switching_output(self) -> int | None:
        """Return the output whose past predicts the moves of a mostly held input, such as a relay's."""
        degrees_of_freedom, output_count = int(self._is_usable.sum()) - len(self._past), len(self._signals.y)
        is_square_wave = len(np.unique(np.diff(np.flatnonzero(self._moves)))) <= 2  # any output predicts one
        if is_square_wave or degrees_of_freedom < len(self._past) // 2:
            return None
        fraction = self._compute_unexplained_fraction(self._past, self._is_usable)
        if not self._is_significant(fraction, degrees_of_freedom, self._past):
            return None
        coefficients = _fit_regression(self._u, self._past, self._is_usable)[0][: output_count * self._order]
        return int(np.abs(coefficients.reshape(output_count, -1).sum(axis=1)).argmax())

    def _is_significant(self, unexplained_fraction: float, degrees_of_freedom: int, regressors: Real) -> bool:
        """Return whether `regressors`, which leave `unexplained_fraction`, pass a likelihood-ratio test."""
        min_deviance = _MIN_DEVIANCE + _MIN_DEVIANCE_PER_REGRESSOR * (len(regressors) - len(self._baseline))
        return bool(-degrees_of_freedom * np.log(unexplained_fraction) > min_deviance)

    def _exclude_rows(self, rows: Mask, is_excluded: Mask) -> Mask:
        """Return `rows` without those that are excluded, or follow one within the controller's order."""
        return rows & ~self._signals.build_lags(is_excluded[None], range(self._order)).any(axis=0)

    def _compute_unexplained_fraction(self, regressors: Real, rows: Mask) -> float:
        """Return the input's residual variance in `rows` with `regressors`, over that without the outputs."""
        with_outputs, without = (
            _fit_regression(self._u, x, rows)[1][rows] for x in (regressors, self._baseline)
        )
        return _compute_variance(with_outputs) / _compute_variance(without)

    def _is_explained(self, regressors: Real) -> bool:
        """Return whether `regressors` predict the input significantly better than its own past does."""
        fraction = self._compute_unexplained_fraction(regressors, self._is_smooth)
        return fraction < _MAX_UNEXPLAINED and self._is_significant(
            fraction, self._degrees_of_freedom, regressors
        )

    def _has_feedthrough(self) -> bool:
        """Return whether the outputs follow the input within its row, which also helps to predict the input.

        A plant's response builds up after its feedthrough, and that of a controller's inverse does not.
        """
        if self._is_explained(self._past):
            return False
        rows = self._is_smooth
        innovations = _fit_regression(self._u, self._past, rows)[1][rows]
        variance = _compute_variance(innovations)
        feedthrough = np.abs(self._signals.y[:, rows] @ innovations).max() / (variance * len(innovations))
        if variance > _MIN_RANDOM_FRACTION:
            return bool(feedthrough < _MAX_RANDOM_FEEDTHROUGH)
        is_noisy = self._compute_unexplained_fraction(self._full, rows) > np.sqrt(_MAX_EXACT_UNEXPLAINED)
        return bool(is_noisy and feedthrough < _MAX_FEEDTHROUGH)

    def _fit_controller(self, rows: Mask) -> _ControllerEstimate:
        """Fit the controller on `rows`, and again without those in which the external signal is large."""
        coefficients, residuals = _fit_regression(self._u, self._full, rows)
        for _ in range(_TRIMMING_ROUNDS):
            is_outlier = np.abs(residuals) > _ABRUPT_MOVE * np.quantile(np.abs(residuals[rows]), 0.75)
            if (is_inlier := self._exclude_rows(rows, is_outlier)).sum() > 2 * len(self._full):
                coefficients, residuals = _fit_regression(self._u, self._full, is_inlier)
        residuals *= self._is_usable
        kicks, y = np.minimum(self._moves, np.abs(residuals))[self._is_abrupt], self._signals.y
        has_kicks = bool(kicks @ kicks > self._moves @ self._moves * _MIN_EXCITATION)
        output_index = int((np.abs(coefficients[: len(y)]) * np.diff(y).std(axis=1)).argmax())
        feedback = coefficients[: len(self._outputs)] @ self._outputs
        return _ControllerEstimate(output_index, y[output_index], feedback, residuals, has_kicks)


def _compute_excitation(controller: _ControllerEstimate, other_externals: list[Real]) -> float:
    """Return the fraction of the output's variance that is due to the external signal of `controller`.

    In each frequency band, that ratio is the power of the external signal over that of the feedback term.
    What the external signals of other loops explain does not count, since it cannot separate their effects.
    """
    external = controller.external
    shifts = range(-_CONTROLLER_ORDER, _CONTROLLER_ORDER + 1)
    if shared := [np.roll(x, shift) for x in other_externals if len(x) == len(external) for shift in shifts]:
        external = _fit_regression(external, np.array(shared), np.ones(len(external), bool))[1]
    if controller.has_kicks and external.var() > controller.external.var() * _MIN_EXCITATION:
        return 1.0
    edges = np.unique(np.geomspace(_MIN_BAND_EDGE, len(external), _BAND_COUNT).astype(int))
    powers = np.abs(dct([controller.output, controller.feedback, external])) ** 2
    output, feedback, external = np.add.reduceat(powers, np.append(1, edges[:-1]), axis=1)
    return float(output @ np.minimum(external / (feedback + TINY), 1) / output.sum())
