"""A model with confidence ranges from records of a plant: each output in turn, against all inputs at once.

The method is direct prediction-error identification of a Box-Jenkins model. The plant is continuous, and
its response to held inputs is exact for any dead time and spacing. On a long record, structures are searched
on a sample of the rows, and the best and its alternatives are then fitted to all of them.

Each range starts as a 99% interval from the covariance of the parameters. It is widened to cover:

- the slow part of the noise, which a fit absorbs;
- other structures that the record does not rule out, and the model of free order if an order is imposed;
- the bias that a failed residual test allows;
- a test that ends before the output settles, which leaves gain and lag free to grow together;
- the trade between a short lag and dead time, and the time of each move within its interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mulcon.identification.estimate import RANGE_DEVIATIONS, ConfidenceInterval, EntryEstimate
from mulcon.identification.excitation import DetectedLoop
from mulcon.identification.noise_model import NoiseModel
from mulcon.identification.prediction_error import (
    OutputFit,
    OutputStructure,
    SeparableFit,
    TermFit,
    TermProblem,
    invert_gram,
)
from mulcon.identification.record import OutputData, Record
from mulcon.identification.residuals import ResidualTests, run_output_error_tests, run_residual_tests
from mulcon.identification.search import (
    StructureSearch,
    impose_order,
    select_model,
    select_output_error_model,
)
from mulcon.identification.structures import FitOrder, StructureRules
from mulcon.identification.terms import InputTerm, PoleSection, compute_section_pole, compute_unstable_poles
from mulcon.numerics.arrays import Indices, Mask, Real
from mulcon.numerics.tolerances import TINY
from mulcon.progress import checkpoint

#: The structure of a longer record is selected on about this many rows.
_MAX_SEARCH_ROWS = 4000
#: A spike exceeds this multiple of the usual deviation from a running median, and this fraction of the
#: output's standard deviation.
_SPIKE_DEVIATIONS, _MIN_SPIKE = 10.0, 0.25
_MEDIAN_WIDTH = 5
#: In deviance.
_REFIT_TOLERANCE = 1.0
#: Prediction errors are misfit if their variance is this many times greater where the output moves most.
_MIN_MISFIT_RATIO = 4.0
#: In intervals. A shorter dead time is reported as zero.
_MIN_DELAY = 0.01

#: Factors on each width. A fit absorbs the slow part of the noise, so its errors understate that part.
_WHITE_INFLATION, _COLOURED_INFLATION = 1.15, 1.35
#: A lag's range, and the skew of a gain's, end at this factor: the linear theory says nothing beyond.
_MAX_FACTOR = 4.0
#: A relative half-width below this leaves no doubt about a sign.
_CERTAIN_SIGN_WIDTH = 0.5
#: The lags, relative to the output's longest, with which an effect that was not seen could have been missed.
_PROBE_LAG_FACTORS = (1, 2)
#: An alternative keeps at least this fraction of its covariance.
_MIN_ALTERNATIVE_FRACTION = 0.2


@dataclass(frozen=True, eq=False)
class OutputModel:
    """One output's model, in the units of the records. Rows are indexed through the concatenated records."""

    #: For each input, and then each load.
    entries: tuple[EntryEstimate, ...]
    #: The simulated output, with its offset, drift and initial state. NaN where the record has no value.
    y: Real
    #: Per unit of time; for several records, the mean.
    drift: float
    #: The steady state at the rest inputs of the first record, at its start. NaN if it lacks this output.
    rest_level: float
    #: The largest change of the output that its initial state accounts for.
    free_response: float
    #: Whether the disturbance behaves like a random walk.
    has_integrated_noise: bool
    #: The rows that were left out as spikes.
    spike_rows: Indices
    residual_tests: ResidualTests


def fit_record_outputs(
    records: Sequence[Record], order: FitOrder, drift: bool | None, loops: Sequence[DetectedLoop]
) -> list[OutputModel]:
    """Fit each output of `records`, under the feedback `loops`. None selects `order` or `drift` by fit."""
    feedback_inputs = frozenset(loop.input_index for loop in loops)
    rules = StructureRules(order, drift, len(records[0].inputs), feedback_inputs)
    models, warm_start = [], None
    for index, name in enumerate(records[0].outputs):
        checkpoint(f"fitting {name}")
        data = replace(OutputData.from_records(records, index), has_feedback=bool(loops))
        search, spike_rows = _search_without_spikes(data, rules, warm_start)
        warm_start = search.best.model  # outputs often share their dynamics
        recorded = np.concatenate([record.y[index] for record in records])
        models.append(_build_output_model(search, rules, data, recorded, spike_rows))
    return models


def _search_without_spikes(
    data: OutputData, rules: StructureRules, warm_start: OutputStructure | None
) -> tuple[StructureSearch, Indices]:
    """Return the search on `data`, repeated without any spikes that it shows, and the rows of those."""
    search = _search_structures(data, rules, warm_start)
    spike_rows = search.best.data.row_indices[_find_spikes(search.best.output_errors)]
    if len(spike_rows):
        search = _search_structures(
            data.select_rows(~np.isin(data.row_indices, spike_rows)), rules, warm_start
        )
    return search, spike_rows


def _build_output_model(
    search: StructureSearch, rules: StructureRules, data: OutputData, recorded: Real, spike_rows: Indices
) -> OutputModel:
    """Return the result of `search` for the `recorded` output, whose valid rows are in `data`."""
    fit, estimates, tests = _finish_search(search, rules)
    is_used = ~np.isin(data.row_indices, spike_rows)
    errors, offset, slope, free_response = _compute_output_errors(fit, data, is_used)
    rest_level = recorded[data.row_indices[0]] + data.output_scale * (offset - data.y[0])
    y = recorded.copy()
    y[data.row_indices] -= data.output_scale * errors
    gain_scales = (data.output_scale / data.input_scales).tolist()
    return OutputModel(
        entries=tuple(_convert_units(*pair, data.time_scale) for pair in zip(estimates, gain_scales)),
        y=y,
        drift=slope * data.output_scale / data.time_scale,
        rest_level=float(rest_level) if data.record_indices[0] == 0 else np.nan,
        free_response=free_response * data.output_scale,
        has_integrated_noise=fit.model.noise.is_integrated,
        spike_rows=spike_rows[np.abs(errors[data.row_indices.searchsorted(spike_rows)]) > _MIN_SPIKE / 2],
        residual_tests=tests,
    )


def _finish_search(
    search: StructureSearch, rules: StructureRules
) -> tuple[OutputFit, list[EntryEstimate], ResidualTests]:
    """Return the final fit, its estimates and its residual tests, given the prediction-error `search`.

    The ranges of each stage cover those of the stage before, which shows what the later model may miss.
    """
    tests = _run_fit_tests(search.best)
    estimates = _compute_estimates(search, tests)
    is_open_loop = not (rules.feedback_inputs or search.best.model.unstable)
    searches = []
    if is_open_loop and _is_misfit(search.best):
        searches.append(search := select_output_error_model(search.best, replace(rules, order=None)))
        estimates = [replace(x, gain_range=(x.gain,) * 2, delay_range=(x.delay,) * 2) for x in estimates]
    if rules.order is not None:
        searches.append(search := impose_order(search.best, rules))
    for stage in searches:
        estimates = list(map(_widen_estimate, _compute_estimates(stage), estimates))
    fit = search.best
    if searches:
        tests = _run_fit_tests(fit)
    if is_open_loop and fit.model.noise != NoiseModel() and not fit.model.noise.is_integrated:
        fit = _refit_with_output_errors(fit)
        estimates = _update_estimates(estimates, fit)
    return fit, estimates, tests


def _run_fit_tests(fit: OutputFit) -> ResidualTests:
    """Return the residual tests of `fit`, with a noise model of their own if it has none."""
    if fit.data.correlation_length > 1:  # the tests need prediction errors
        return run_output_error_tests(fit.data, fit.output_errors, fit.jacobian)
    return run_residual_tests(fit.data, fit.residuals, fit.whitener, fit.jacobian)


def _search_structures(
    data: OutputData, rules: StructureRules, warm_start: OutputStructure | None
) -> StructureSearch:
    """Return the search on `data` over structures of any order."""
    sample = data.sample_rows(_MAX_SEARCH_ROWS)
    search = select_model(sample, replace(rules, order=None), warm_start)
    return search if sample is data else search.extend_to_data(data)


def _is_misfit(fit: OutputFit) -> bool:
    """Return whether the noise model of `fit` describes the model's own error, such as nonlinearity.

    A disturbance is independent of the inputs, whereas misfit shows in the prediction errors only while the
    output moves. A noise model for it would put all the weight on high frequencies, and spoil the gain.
    """
    speeds = np.abs(np.diff(fit.data.y - fit.output_errors))
    calm, _, active = np.array_split(fit.residuals[1:][speeds.argsort()] ** 2, 3)
    return fit.model.noise != NoiseModel() and bool(active.mean() > _MIN_MISFIT_RATIO * calm.mean())


def _refit_with_output_errors(fit: OutputFit) -> OutputFit:
    """Return `fit` minimized again, with equal weight on its prediction errors and its output errors.

    Prediction errors alone leave what the structure misses at the low frequencies that matter for control.
    Output errors are consistent too, if the loop is open and the noise stationary.
    """
    noise = fit.model.noise._replace(output_error_weight=fit.variance / float(fit.output_errors.var()))
    return OutputFit(fit.data, fit.model._replace(noise=noise)).minimize(_REFIT_TOLERANCE)


def _find_spikes(errors: Real) -> Mask:
    """Return which `errors` are far from those of the neighbouring rows."""
    windows = sliding_window_view(np.pad(errors, _MEDIAN_WIDTH // 2, "reflect"), _MEDIAN_WIDTH)
    deviations = np.abs(errors - np.median(windows, axis=1))
    return deviations > max(_SPIKE_DEVIATIONS * float(np.quantile(deviations, 0.8)), _MIN_SPIKE)


def _compute_output_errors(
    fit: OutputFit, data: OutputData, is_used: Mask
) -> tuple[Real, float, float, float]:
    """Return the output errors of `fit` on `data`, the first offset, the drift and the free response's size.

    The drift is per interval. Offsets, drifts and initial states are fitted again to the output errors in the
    rows `is_used`.
    """
    simulation = OutputFit(data, fit.model._replace(noise=NoiseModel()))
    signals, errors = simulation.signals[:-1], data.y
    is_nuisance = np.ones(len(signals), bool)
    for index in fit.term_rows:
        rows = simulation.locate_term(index)[0]
        errors = errors - fit.coefficients[fit.locate_term(index)[0]] @ signals[rows]
        is_nuisance[rows] = False
    nuisance = signals[np.ix_(is_nuisance, is_used)]
    coefficients = np.zeros(len(signals))
    coefficients[is_nuisance] = invert_gram(nuisance) @ (nuisance @ errors[is_used])
    start = simulation.trend_start
    drift = coefficients[start : start + len(data.drift_rows)].mean() if fit.model.has_drift else 0.0
    free_response = np.ptp(coefficients[:start] @ signals[:start])
    offset = float(coefficients[start + fit.model.has_drift * len(data.drift_rows)])
    return errors - coefficients @ signals, offset, float(drift) / data.duration, float(free_response)


def _convert_units(entry: EntryEstimate, gain_scale: float, time_scale: float) -> EntryEstimate:
    """Return `entry` in the units of the records, given their `gain_scale` and `time_scale`."""

    def scale_range(span: ConfidenceInterval, factor: float) -> ConfidenceInterval:
        """Return the interval `span` with both ends multiplied by `factor`."""
        return float(span[0] * factor), float(span[1] * factor)

    gain_scale /= time_scale**entry.integrators
    has_delay = entry.delay >= _MIN_DELAY
    return replace(
        entry,
        gain=entry.gain * gain_scale,
        lags=tuple(lag * time_scale for lag in entry.lags),
        leads=tuple(lead * time_scale for lead in entry.leads),
        delay=entry.delay * time_scale * has_delay,
        gain_range=scale_range(entry.gain_range, gain_scale),
        delay_range=scale_range((entry.delay_range[0] * has_delay, entry.delay_range[1]), time_scale),
        rate_range=entry.rate_range and scale_range(entry.rate_range, gain_scale / time_scale),
        lag_range=entry.lag_range and scale_range(entry.lag_range, time_scale),
    )


def _compute_estimates(search: StructureSearch, tests: ResidualTests | None = None) -> list[EntryEstimate]:
    """Return the estimate of each term of `search.best`.

    The ranges cover the search's alternatives, and the bias that a failure among the `tests` reveals.
    """
    best, estimates = search.best, []
    # A misfit with this test statistic could have moved a parameter by its root, in standard deviations.
    failures = [test.correlation for test in (tests.inputs if tests else ()) if not test.passed]
    misfit = len(best.data.t) * max(failures, default=0) ** 2
    inflation = max(misfit / RANGE_DEVIATIONS**2, 1)
    for index, term in enumerate(best.model.terms):
        if term:
            estimate = _TermUncertainty(best, index, inflation).build_estimate()
        else:
            estimate = _build_absent_estimate(best, index)
        for fit, excess in (*search.output_alternatives, *search.term_alternatives.get(index, [])):
            if alternative_term := fit.model.terms[index]:
                # The worse an alternative's score, the less of its range is in the joint confidence region.
                fraction = float(np.clip(1 - excess / RANGE_DEVIATIONS**2, _MIN_ALTERNATIVE_FRACTION, 1))
                alternative = _TermUncertainty(fit, index, fraction).build_estimate()
                if (
                    term and alternative_term.zero_count > term.zero_count
                ):  # a short lead is a negative dead time
                    alternative = replace(alternative, delay_range=(alternative.delay, alternative.delay))
                if alternative_term.unstable and isinstance(
                    fit, TermFit
                ):  # its range needs the pole's covariance
                    alternative = replace(alternative, gain_range=(alternative.gain, alternative.gain))
                estimate = _widen_estimate(estimate, alternative)
        estimates.append(estimate)
    return estimates


def _widen_estimate(estimate: EntryEstimate, alternative: EntryEstimate) -> EntryEstimate:
    """Return `estimate` with gain and dead-time ranges that cover those of `alternative`."""
    # An integrator's gain is a rate, which cannot be compared with a steady-state gain.
    if estimate.integrators == alternative.integrators and estimate.is_unstable == alternative.is_unstable:
        estimate = replace(estimate, gain_range=_compute_hull(estimate.gain_range, alternative.gain_range))
    if not alternative.gain:
        return estimate
    return replace(estimate, delay_range=_compute_hull(estimate.delay_range, alternative.delay_range))


def _update_estimates(estimates: Sequence[EntryEstimate], fit: OutputFit) -> list[EntryEstimate]:
    """Return the terms of `fit`, a refit in the same structure, with ranges that also cover `estimates`."""
    moved = list(estimates)
    for index in fit.term_rows:
        old, new = estimates[index], _TermUncertainty(fit, index).build_estimate()
        lag = abs(new.lags[0]) if new.lags else 1
        moved[index] = replace(
            _widen_estimate(new, old),
            lag_range=old.lag_range and _compute_hull(old.lag_range, (lag, lag)),
            rate_range=new.rate_range and old.rate_range and _compute_hull(old.rate_range, new.rate_range),
        )
    return moved


def _compute_covariances(fit: SeparableFit) -> list[Real]:
    """Return the covariance of the parameters in `fit.jacobian`: for white errors, and White's sandwich.

    The sandwich holds if the variance of the errors changes with time, as it does with step disturbances.
    """
    inverse_gram = invert_gram(fit.jacobian)
    influences = inverse_gram @ fit.jacobian * fit.residuals
    is_white = fit.model.noise == NoiseModel()
    inflation = (_WHITE_INFLATION if is_white else _COLOURED_INFLATION) ** 2 * fit.data.correlation_length
    return [inflation * fit.variance * inverse_gram, influences @ influences.T]


def _compute_hull(*ranges: ConfidenceInterval) -> ConfidenceInterval:
    """Return the smallest interval that contains all of `ranges`."""
    return min(map(min, ranges)), max(map(max, ranges))


def _compute_factor(log_width: float) -> float:
    """Return the uncertainty factor `exp(log_width)`, capped at `_MAX_FACTOR`."""
    return float(np.exp(min(log_width, np.log(_MAX_FACTOR))))


def _list_lags(section: PoleSection) -> list[complex]:
    """Return the time constants of `section`, which are complex for an oscillation."""
    pole = compute_section_pole(section)
    return [-1 / pole, -1 / pole.conjugate()][: len(section)]


def _build_absent_estimate(fit: OutputFit, index: int) -> EntryEstimate:
    """Return a gain of zero for input `index` of `fit`, with the range of gains that could be missed."""
    data, problem = fit.data, TermProblem(fit, index)
    lag = max((term.total_lag for term in fit.model.terms if term), default=0) or data.duration / 10
    bound = 0.0
    for factor in _PROBE_LAG_FACTORS:
        probe = TermFit(problem, InputTerm(((min(factor * lag, max(lag, data.duration / 4)),),)))
        variance = _compute_covariances(probe)[0][0, 0]
        bound = max(bound, abs(float(probe.coefficients[0])) + RANGE_DEVIATIONS * float(np.sqrt(variance)))
    return EntryEstimate(0.0, (lag,), 0.0, (-bound, bound), (0, data.max_delays[index]))


class _TermUncertainty:
    """The ranges of the term at `index` of `fit`. `inflation` multiplies the covariance."""

    def __init__(self, fit: SeparableFit, index: int, inflation: float = 1.0) -> None:
        term = fit.model.terms[index]
        assert term
        numerator, nonlinear = fit.locate_term(index)
        self._term, self._max_delay = term, fit.data.max_delays[index]
        self._covariances = [inflation * covariance for covariance in _compute_covariances(fit)]
        self._numerator = fit.coefficients[numerator]
        self._gain = float(self._numerator[0]) or TINY
        self._gain_row, self._nonlinear_rows = int(numerator[0]), nonlinear.tolist()
        # Only a fit of the whole output has the unstable section, as its last parameters.
        self._unstable_row = -len(term.unstable) if isinstance(fit, OutputFit) else 0

    def build_estimate(self) -> EntryEstimate:
        """Return the term's constants and their ranges."""
        term = self._term
        lags = [-1 / pole for pole in compute_unstable_poles(term.unstable)]
        lags += [lag for section in term.sections for lag in _list_lags(section)]
        # The roots of the reversed numerator are the reciprocals of its zeros.
        leads = sorted((-np.roots(self._numerator)).tolist(), key=abs, reverse=True)
        estimate = EntryEstimate(
            self._gain,
            tuple(lags),
            term.delay,
            self._compute_gain_range(),
            self._compute_delay_range(),
            integrators=int(term.is_integrating),
            leads=tuple(leads),
        )
        return self._add_lag_range(estimate) if lags else estimate

    def _compute_width(self, weights: dict[int, float]) -> float:
        """Return the confidence half-width of a sum of parameters with `weights`, keyed by Jacobian row."""
        rows, vector = np.ix_(list(weights), list(weights)), np.array(list(weights.values()))
        variance = max(abs(vector @ covariance[rows] @ vector) for covariance in self._covariances)
        return RANGE_DEVIATIONS * float(np.sqrt(variance))

    def _compute_gain_range(self) -> ConfidenceInterval:
        """Return the range of the gain, skewed for its correlation with the lags.

        A test that ends before the output settles leaves gain and lag free to scale together. The gain is
        then uncertain by a factor. Its sign is known if it would be with the lags given.
        """
        width = self._compute_width({self._gain_row: 1 / self._gain})
        rows = [self._gain_row, *self._nonlinear_rows, *range(self._unstable_row, 0)]
        covariance = self._covariances[0][np.ix_(rows, rows)]
        deviations = np.sqrt(np.abs(covariance.diagonal())) + TINY
        precision = np.linalg.pinv(covariance / np.outer(deviations, deviations), hermitian=True)[0, 0]
        conditional_width = width / np.sqrt(max(precision, 1))
        near = 1 - width
        if conditional_width < _CERTAIN_SIGN_WIDTH:
            near = max(near, (1 - conditional_width) / _compute_factor(width))
        else:  # an uncertain lag scales a gain of either sign, but cannot reverse it
            scaled = (1 - conditional_width) * _compute_factor(width)
            near = max(near, min(1 - conditional_width / _CERTAIN_SIGN_WIDTH, scaled))
        far = max(1 + width, 1 / max(1 - width, 1 / _MAX_FACTOR))  # the record is linear in 1/gain
        return _compute_hull((self._gain * float(near), self._gain * far))

    def _add_lag_range(self, estimate: EntryEstimate) -> EntryEstimate:
        """Return `estimate` with the range of its first lag, and that of gain over lag if narrower."""
        if self._term.unstable and not self._unstable_row:
            return estimate
        row = self._unstable_row or self._nonlinear_rows[0]
        lag, width = abs(estimate.lags[0]), self._compute_width({row: 1})
        estimate = replace(estimate, lag_range=(lag / _compute_factor(width), lag * _compute_factor(width)))
        rate_width = self._compute_width({self._gain_row: 1 / self._gain, row: -1})
        if estimate.lags[0].imag or rate_width >= min(width, 1):
            return estimate
        rate = self._gain / lag
        return replace(estimate, rate_range=_compute_hull((rate * (1 - rate_width), rate * (1 + rate_width))))

    def _compute_delay_range(self) -> ConfidenceInterval:
        """Return the range of the dead time, allowing for a short lag and for the timing of moves."""
        term = self._term
        if term.has_feedthrough:
            return max(term.delay - 1, 0), term.delay + 1
        delay_row = self._nonlinear_rows[-1]
        below = above = self._compute_width({delay_row: 1})
        if term.order > 1 and term.sections and len(term.sections[-1]) == 1:
            # A short lag acts as dead time. The record fixes their sum and the square of the lag.
            lag = term.sections[-1][0]
            sum_width = self._compute_width({delay_row: 1, self._nonlinear_rows[-2]: lag})
            below = min(below, sum_width + float(np.sqrt(lag**2 + 2 * lag * below)) - lag)
            above = min(above, sum_width + lag)
        is_significant = self._compute_width({self._gain_row: 1 / self._gain}) < 1
        if is_significant and not (term.is_integrating or term.unstable):
            below, above = (min(width, 2 * term.total_lag + 1) for width in (below, above))
        # An input may have moved at any time in the interval before the row that shows it.
        upper = min(term.delay + float(np.hypot(above, 1)), max(self._max_delay, term.delay + 1))
        return max(term.delay - below, 0), upper
