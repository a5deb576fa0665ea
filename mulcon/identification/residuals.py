"""Validation of a model on a record: its simulated outputs, and correlation tests of its residuals."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import chdtri

from mulcon.identification.noise_model import Whitener, rank_noise_models
from mulcon.identification.prediction_error import invert_gram
from mulcon.identification.record import OutputData, Record
from mulcon.identification.terms import compute_exponential, split_complex_signal
from mulcon.model.plant import Plant
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEGLIGIBLE_RATIO, TINY

_MAX_LAG_COUNT = 20
#: The probability that a test rejects a correct model.
_SIGNIFICANCE = 0.01
#: Past inputs are averaged over windows that lengthen by this ratio, back to this fraction of the record.
_WINDOW_RATIO, _MAX_MEMORY = 1.45, 0.25

#: The grid has this many points in each interval between rows, unless that makes more than the maximum.
_POINTS_PER_INTERVAL, _MAX_POINTS = 16, 500_000
#: The initial state has a component for at most this many of the slowest poles.
_MAX_INITIAL_MODES = 12
#: If a record appears to start at rest, an initial state must reduce the variance by this ratio.
_MAX_VARIANCE_RATIO = 0.3

#: Returns the times, and a row for each output, of the response to a unit step in one input.
type StepResponseFunction = Callable[[int], tuple[Real, Real]]


class CorrelationTest(NamedTuple):
    """A test that the prediction errors are uncorrelated with a signal's past."""

    #: The correlation coefficient with the signal 1, 2, ... rows earlier.
    by_lag: Real
    #: The multiple correlation with the signal's past as a whole, and the most that chance would give.
    correlation: float
    limit: float
    passed: bool


class ResidualTests(NamedTuple):
    """The tests of one output."""

    autocorrelation: CorrelationTest
    #: One for each input, and then each load.
    inputs: tuple[CorrelationTest, ...]


def compute_window_edges(max_lag: float) -> Real:
    """Return whole lags from 0 to about `max_lag`, consecutive at first and then in geometric progression."""
    count = int(np.log(max(max_lag, 1)) / np.log(_WINDOW_RATIO)) + 1
    return np.unique(np.append(0, np.round(_WINDOW_RATIO ** np.arange(count))))


def run_output_error_tests(data: OutputData, errors: Real, jacobian: Real) -> ResidualTests:
    """Test the output errors `errors`, with the noise model that suits them. `jacobian` is not whitened."""
    whitener = Whitener(rank_noise_models(errors)[0], (), data.segments)
    whitened = whitener.whiten_signals(np.vstack([errors, jacobian]))
    return run_residual_tests(data, whitened[0], whitener, whitened[1:])


def run_residual_tests(data: OutputData, errors: Real, whitener: Whitener, jacobian: Real) -> ResidualTests:
    """Test the prediction errors `errors`. `jacobian` has their derivative for each fitted parameter.

    Both are score tests. Only past inputs are used, because feedback correlates the errors with later ones.
    """
    row_count, inverse_gram = len(errors), invert_gram(jacobian)
    lag_count = min(_MAX_LAG_COUNT, row_count // 4)
    errors = errors - errors @ jacobian.T @ inverse_gram @ jacobian
    energy = errors @ errors + row_count * DISPLAY_TOLERANCE**2

    def run_test(lagged: Real, regressors: Real) -> CorrelationTest:
        """Test the errors against `regressors` jointly. `lagged` has the signal at each single lag."""
        by_lag = np.einsum("ij,j->i", lagged, errors) / np.sqrt(
            np.einsum("ij,ij->i", lagged, lagged) * energy + TINY
        )
        regressors = regressors - regressors @ jacobian.T @ inverse_gram @ jacobian
        products = regressors @ errors
        correlation = float(np.sqrt(np.clip(products @ invert_gram(regressors) @ products / energy, 0, 1)))
        limit = float(
            np.sqrt(min(chdtri(len(regressors), _SIGNIFICANCE) / max(row_count - len(jacobian), 1), 1))
        )
        return CorrelationTest(by_lag, correlation, limit, correlation <= limit)

    def build_lags(signal: Real) -> Real:
        """Return `signal` delayed by 0, 1, ... rows, as a view."""
        return sliding_window_view(np.append(np.zeros(lag_count), signal), row_count)[::-1]

    past_errors = build_lags(errors)[1:]
    edges = data.spacing * compute_window_edges(_MAX_MEMORY * data.duration / data.spacing)
    input_tests = []
    for signal in data.inputs:
        windows = whitener.whiten_signals(signal.compute_means(data.t, edges))
        input_tests.append(run_test(build_lags(windows[0] - windows[0].mean())[:-1], windows))
    return ResidualTests(run_test(past_errors, past_errors), tuple(input_tests))


class RecordSimulation(NamedTuple):
    """A model's outputs on a record, with a row for each, and their residual tests."""

    record: Record
    y: Real
    tests: tuple[ResidualTests, ...]
    #: Whether an initial state was fitted to a given plant.
    has_initial_state: bool = False

    @property
    def rms(self) -> Real:
        """The root mean square of each output's residuals."""
        return np.sqrt(np.nanmean((self.record.y - self.y) ** 2, axis=1))

    @property
    def fit(self) -> Real:
        """The goodness of fit of each output as a percentage: `100 (1 - rms/std)`."""
        return 100 * (1 - self.rms / np.nanstd(self.record.y, axis=1))


def simulate_plant_on_record(
    plant: Plant, record: Record, step_response: StepResponseFunction, has_drift: bool
) -> RecordSimulation:
    """Simulate the stable `plant` on `record`, from the `step_response` to each input and load.

    Only each output's offset and initial state are fitted and, with `has_drift`, its drift.
    """
    simulated = _convolve_inputs(record, step_response)
    y, has_initial_states, tests = zip(
        *(
            _align_output(record, index, simulated[index], poles, has_drift)
            for index, poles in enumerate(_list_output_poles(plant, record))
        )
    )
    return RecordSimulation(record, np.array(y), tests, any(has_initial_states))


def _list_output_poles(plant: Plant, record: Record) -> list[Complex]:
    """Return, for each output, the poles of `plant` in its response to the signals of `record`."""
    output_poles = [np.zeros(0, complex)] * len(plant.outputs)
    for system in [plant.g, *([plant.gl] if plant.gl and record.loads else [])]:
        poles = system.poles.snap_to_axes()
        poles = poles[np.isfinite(poles) & (poles.real <= 0)]
        if len(poles):
            offsets = np.sqrt(NEGLIGIBLE_RATIO) * (np.abs(poles) + 1 / record.t[-1])
            near, far = (np.abs(system.evaluate(poles + factor * offsets)) for factor in (1, 10))
            is_visible = (near > 2 * far).any(axis=2)
            output_poles = [np.append(known, poles[is_visible[:, i]]) for i, known in enumerate(output_poles)]
    return output_poles


def _convolve_inputs(record: Record, step_response: StepResponseFunction) -> Real:
    """Return the response from rest to the inputs of `record`, with a row for each output.

    Each input's moves are convolved with its step response on an even grid, between whose points both are
    taken as linear. What the response has at time zero is added exactly; a later jump is blurred.
    """
    spacing = record.interval / min(_POINTS_PER_INTERVAL, _MAX_POINTS * record.interval / record.t[-1])
    grid = spacing * np.arange(int(record.t[-1] / spacing) + 2)
    before, fraction = np.divmod(record.t / spacing, 1)
    indices, weights = np.append(before, before + 1).astype(int), np.append(1 - fraction, fraction)
    length = next_fast_len(2 * len(grid), real=True)
    spectra, feedthrough = np.zeros((len(record.y), length // 2 + 1), complex), np.zeros(record.y.shape)
    for j, steps in enumerate(np.diff(record.u, prepend=0)):
        if steps.any():
            moves = rfft(np.bincount(indices, np.tile(steps, 2) * weights), length)
            t, responses = step_response(j)
            sampled = np.array([np.interp(grid, t, y) for y in responses])
            feedthrough += np.outer(sampled[:, 0], record.u[j])
            spectra += moves * rfft(sampled - sampled[:, :1], length)
    return feedthrough + [np.interp(record.t, grid, y[: len(grid)]) for y in irfft(spectra, length)]


def _align_output(
    record: Record, index: int, simulated: Real, poles: Complex, has_drift: bool
) -> tuple[Real, bool, ResidualTests]:
    """Add to `simulated` the offset, initial state and drift that best match the output at `index`.

    Return the result, whether it has an initial state, and its residual tests. The initial state has a
    free response for each of `poles`. The drift is left out unless `has_drift`.
    """
    data = OutputData.from_records([record], index)
    t, errors = record.t[data.row_indices], (record.y[index] - simulated)[data.row_indices]
    basis = np.array([np.ones(len(t)), *[t / t[-1]] * has_drift])
    residuals, has_initial_state = _remove_projection(errors, basis), False
    if len(poles) and not record.is_rest_known:
        extended = np.vstack([basis, *_iter_free_responses(poles, t)])
        reduced = _remove_projection(errors, extended)
        if not data.appears_at_rest or _is_initial_state_evident(record, data, residuals, reduced):
            basis, residuals, has_initial_state = extended, reduced, True
    aligned = np.full(len(record.t), np.nan)
    aligned[data.row_indices] = record.y[index, data.row_indices] - residuals
    return aligned, has_initial_state, run_output_error_tests(data, residuals / data.output_scale, basis)


def _is_initial_state_evident(
    record: Record, data: OutputData, stateless_residuals: Real, residuals: Real
) -> bool:
    """Return whether an initial state, which leaves `residuals`, is needed although `record` starts steady.

    After a single move, a free response could hide a wrong gain. It must also fit the steady rows.
    """
    moves = np.flatnonzero(np.diff(record.u, prepend=0).any(axis=0))
    is_consistent = _MAX_VARIANCE_RATIO * residuals[data.row_indices < moves[0]].var() < residuals.var()
    return bool(
        len(moves) > 1 and is_consistent and residuals.var() < _MAX_VARIANCE_RATIO * stateless_residuals.var()
    )


def _remove_projection(signal: Real, basis: Real) -> Real:
    """Return `signal` less its least-squares fit by the rows of `basis`."""
    return signal - np.linalg.lstsq(basis.T, signal)[0] @ basis


def _iter_free_responses(poles: Complex, t: Real) -> Iterator[Real]:
    """Yield signals at the times `t` that span the free response of the slowest of `poles`."""
    distinct, counts = np.unique(poles[poles.imag >= 0], return_counts=True)
    slowest = np.argsort(-distinct.real)[: min(_MAX_INITIAL_MODES, len(t) // 10 + 1)]
    for pole, count in zip(distinct[slowest].tolist(), counts[slowest].tolist()):
        mode = compute_exponential(pole if pole.imag else pole.real, t - t[0])
        # An integrator ramps if the inputs of the first row were not in balance.
        for power in range(min(count, 3)) if pole else [1]:
            yield from split_complex_signal(mode * (t / t[-1]) ** power)
