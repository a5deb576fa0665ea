"""Candidate structures for a term: their penalties, their neighbours, and starting values from a grid.

The penalty is Schwarz's criterion, plus priors against features that usually mimic drift or nonlinearity:
a dead time above a sixth of the record, a slow oscillation, a slow or lightly damped pole beside a zero, and
an unstable pole in open loop.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from math import floor, log, sqrt
from typing import Literal, NamedTuple, TypeGuard

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from mulcon.identification.noise_model import NoiseSegments, Whitener
from mulcon.identification.prediction_error import (
    MAX_DAMPING,
    MIN_LAG,
    OutputStructure,
    TermFit,
    TermProblem,
    compute_lag_prior,
)
from mulcon.identification.record import OutputData
from mulcon.identification.terms import InputTerm, PoleSection, TermResponse
from mulcon.numerics.arrays import Complex, Indices, Real
from mulcon.numerics.tolerances import TINY

type FitOrder = int | Literal["integrating"] | None

#: Returns the real pole and the complex pair that best match the residuals.
type ModeFinder = Callable[[], tuple[PoleSection, PoleSection]]

MAX_RECORD_ORDER = 8
#: Costs are in parameters. These features mimic nonlinearity or drift more often than they are real.
_OSCILLATION_COST, _FEEDTHROUGH_COST, _DRIFT_COST, _IMPLAUSIBLE_COST = 1.0, 1.0, 3.0, 6.0
#: Slightly less than a lag, so that an integrator is preferred to a lag that the record cannot tell from one.
_INTEGRATOR_COST = 0.7
#: As fractions of the record: a late dead time, an oscillation with under two cycles, and a lag that may be
#: an integrator.
_LATE_DELAY, _SLOW_OSCILLATION, _SLOW_LAG = 1 / 6, 1 / (4 * np.pi), 1 / 6
#: A pole this slow, as a fraction of the record, mimics drift if a zero nearly cancels it.
_SLOW_MODE = 1 / 3
#: The deviance per row that a pole on or near the axis must gain if zeros could cancel it. Its free response
#: would then describe a disturbance.
_CANCELLATION_PENALTY = 0.3
#: In deviance, for a dead time as long as the record.
_DELAY_PENALTY = 5.0
#: An unstable pole must gain this deviance per row, unless there is feedback or an input moves often enough
#: to be a relay's output.
_OPEN_LOOP_UNSTABLE_PENALTY, _MIN_RELAY_MOVES = 1.0, 24
#: A further mode with less damping than this can imitate any cycle in the disturbance.
_LIGHT_DAMPING = 0.1
#: On a long record, a parameter must still reduce the variance of the prediction errors by this fraction.
_MIN_IMPROVEMENT = 0.003

_LAG_COUNT = 7
#: The grid has at most this many points for each row, however long the gaps are.
_MAX_POINTS_PER_ROW = 4
#: A candidate keeps at least this fraction of its norm after projection, which is only approximate.
_MIN_INDEPENDENT_FRACTION = 1e-3
#: Relative to the largest norm. The FFTs are in single precision.
_MIN_NORM = 1e-6
_DAMPINGS = (0.01, 0.05, 0.2, 0.5)
_FREQUENCY_COUNT, _BAND_COUNT = 60, 200


@dataclass(frozen=True)
class StructureRules:
    """Which structures the model of one output may have."""

    order: FitOrder
    #: None leaves the drift to the data.
    drift: bool | None
    #: The inputs at and after this index are loads.
    input_count: int
    #: The indices of inputs that are under feedback, which therefore cannot act within their own row.
    feedback_inputs: frozenset[int]

    def allows_term(self, index: int, term: InputTerm | None) -> bool:
        """Return whether the input at `index` may have `term`."""
        if term is None:
            return self.order is None
        if term.order > MAX_RECORD_ORDER or not 0 <= term.zero_count <= term.order:
            return False
        if term.has_feedthrough and (index in self.feedback_inputs or term.is_integrating or term.unstable):
            return False
        if not term.order and term.delay and index < self.input_count:
            return False
        if self.order == "integrating":
            return term.is_integrating and not term.unstable
        return self.order is None or (term.order == self.order and not term.is_integrating)


def _compute_parameter_penalty(data: OutputData) -> float:
    """Return the deviance penalty of one parameter on `data`; Schwarz's criterion for a short record."""
    return max(log(len(data.t)), _MIN_IMPROVEMENT * len(data.t))


def compute_delay_penalty[Delay: (float, Real)](data: OutputData, delay: Delay) -> Delay:
    """Return the penalty of `delay`. The longer the dead times searched, the more match noise by chance."""
    late_penalty = (delay > _LATE_DELAY * data.duration) * _IMPLAUSIBLE_COST * log(len(data.t))
    return late_penalty + _DELAY_PENALTY * (delay / data.duration) ** 0.5


def compute_structure_penalty(data: OutputData, model: OutputStructure) -> float:
    """Return what is added to the deviance of `model` to compare it with other structures."""
    terms, record_count = [term for term in model.terms if term], len(data.offset_rows)
    # Each record has a terminal state for each unstable pole.
    count: float = model.noise.parameter_count + (2 + record_count) * len(model.unstable)
    count += _IMPLAUSIBLE_COST * (model.has_initial_state and data.appears_at_rest)
    penalty = sum(_compute_term_penalty(data, model, term) for term in terms)
    if model.unstable and not data.has_feedback:
        may_be_relay = any(len(signal.steps) > _MIN_RELAY_MOVES for signal in data.inputs)
        count += _IMPLAUSIBLE_COST
        penalty += _OPEN_LOOP_UNSTABLE_PENALTY * len(data.t) * (not may_be_relay)
    if model.has_drift:
        # The drift of an integrator is its initial state: the inputs of the first row were not in balance.
        is_expected = any(term.is_integrating for term in terms) and not data.appears_at_rest
        penalty += _compute_parameter_penalty(data) * (record_count + (_DRIFT_COST - 1) * (not is_expected))
    return (penalty + count * log(len(data.t))) * data.correlation_length


def _compute_term_penalty(data: OutputData, model: OutputStructure, term: InputTerm) -> float:
    """Return the penalty of `term` in `model`. A first-order term with dead time has three parameters."""
    unit, pole_count = log(len(data.t)), sum(map(len, term.sections))
    integrators = [other.is_integrating for other in model.terms if other]
    cost = pole_count + term.zero_count + _FEEDTHROUGH_COST * term.has_feedthrough
    penalty = unit * (3 + model.has_initial_state * pole_count * len(data.initial_times))
    penalty += compute_delay_penalty(data, term.delay)
    cancellation_penalty = max(_IMPLAUSIBLE_COST * unit, _CANCELLATION_PENALTY * len(data.t))
    for time, *damping in term.sections:
        if not damping:  # a lag that outlasts the record can cancel a ramp
            cost += _IMPLAUSIBLE_COST * (time > data.duration and (model.has_drift or any(integrators)))
            continue
        cost += _OSCILLATION_COST + _IMPLAUSIBLE_COST * (time > _SLOW_OSCILLATION * data.duration)
        if term.order > 2 and damping[0] < _LIGHT_DAMPING:
            penalty += cancellation_penalty if model.has_initial_state else _IMPLAUSIBLE_COST * unit
    if term.is_integrating:
        cost += _INTEGRATOR_COST + _IMPLAUSIBLE_COST / 2 * (not all(integrators))
        penalty += compute_lag_prior(data.max_lag, data) + cancellation_penalty * (term.zero_count > 0)
    elif term.zero_count and term.total_lag > _SLOW_MODE * data.duration:
        cost += _IMPLAUSIBLE_COST
    return penalty + _compute_parameter_penalty(data) * (cost - 1)


def add_term_lag(term: InputTerm) -> InputTerm:
    """Return `term` with another lag, taken from its dead time as in Skogestad's half rule."""
    fastest = term.sections[-1][0] if term.sections else np.inf
    lag = max(min(max(term.delay / 2, min(fastest / 10, 1 + term.delay)), fastest / 2), 3 * MIN_LAG)
    return term.with_sections(*term.sections, (lag,))._replace(delay=max(term.delay - lag, 0))


def _has_slow_lag(term: InputTerm | None, data: OutputData) -> TypeGuard[InputTerm]:
    """Return whether `term` is stable, with a slowest lag that may be an integrator in `data`."""
    if not term or term.is_integrating or term.unstable or not term.sections:
        return False
    return len(term.sections[0]) == 1 and term.sections[0][0] > _SLOW_LAG * data.duration


def is_nearly_integrating(term: InputTerm | None, data: OutputData) -> TypeGuard[InputTerm]:
    """Return whether `term` has an integrator, or a lag that may be one in `data`."""
    return bool(term and term.is_integrating) or _has_slow_lag(term, data)


def make_integrating(term: InputTerm) -> InputTerm:
    """Return `term` with an integrator instead of its slowest section."""
    return term._replace(sections=term.sections[1:], is_integrating=True, unstable=())


def iter_output_variants(
    model: OutputStructure, data: OutputData, rules: StructureRules
) -> Iterator[OutputStructure]:
    """Yield `model` with integrators for its slow lags, and with its drift or its initial state toggled."""
    terms = tuple(make_integrating(term) if _has_slow_lag(term, data) else term for term in model.terms)
    if rules.order is None and terms != model.terms:
        yield model._replace(terms=terms)
        if rules.drift is None:  # an integrator drifts unless the first inputs are in balance
            yield model._replace(terms=terms, has_drift=not model.has_drift)
    if rules.drift is None:
        yield model._replace(has_drift=not model.has_drift)
    if (
        rules.order is None
        and model.has_initial_state
        and (terms := tuple(map(_remove_light_modes, model.terms))) != model.terms
    ):
        yield model._replace(terms=terms)  # their free response may be a cycle in the disturbance
    if len(data.initial_times):
        yield model._replace(has_initial_state=not model.has_initial_state)


def _remove_light_modes(term: InputTerm | None) -> InputTerm | None:
    """Return `term` without its lightly damped modes, unless it has no other poles."""
    modes = [section for section in (term.sections if term else ()) if (0,) < section[1:] < (_LIGHT_DAMPING,)]
    if not term or term.order == 2 * len(modes):
        return term
    return _modify_term(term, modes, zeros=-2 * len(modes))


def _modify_term(
    term: InputTerm,
    removed: Sequence[PoleSection] = (),
    added: Sequence[PoleSection] = (),
    zeros: int = 0,
    delay: float = 0,
) -> InputTerm:
    """Return `term` with sections `removed` and `added`, and with `zeros` and `delay` added to its own."""
    modified = term.with_sections(*(section for section in term.sections if section not in removed), *added)
    return modified._replace(zero_count=max(term.zero_count + zeros, 0), delay=max(term.delay + delay, 0))


def iter_term_extensions(term: InputTerm, find_modes: ModeFinder) -> Iterator[InputTerm]:
    """Yield `term` with another lag, zero or mode.

    Some results are improper or of too high an order; `StructureRules` rejects those.
    """
    yield add_term_lag(term)
    for mode in (modes := find_modes()):
        yield _modify_term(term, added=[mode], zeros=len(mode))
    if term.zero_count + 1 < term.order:
        yield _modify_term(term, zeros=1)
    if term.order == len(term.sections) == 1:
        yield InputTerm(modes[1:], zero_count=1)


def iter_term_neighbours(term: InputTerm, find_modes: ModeFinder, data: OutputData) -> Iterator[InputTerm]:
    """Yield the extensions of `term`, its reductions, and variants with other kinds of pole."""
    yield from iter_term_extensions(term, find_modes)
    lags: list[tuple[float, ...]] = [section for section in term.sections if len(section) == 1]
    yield from _iter_delay_variants(term, lags)
    yield from _iter_pole_variants(term, lags, data)
    if term.zero_count:
        yield _modify_term(term, zeros=-1)
        for section in term.sections if term.order > 1 else ():
            yield _modify_term(term, [section], zeros=-len(section))


def _iter_delay_variants(term: InputTerm, lags: list[PoleSection]) -> Iterator[InputTerm]:
    """Yield variants of `term` that trade dead time for something else. `lags` are its real sections."""
    delay, zero_count = term.delay, term.zero_count
    if not term.has_feedthrough and (delay < 1 or zero_count + 1 == term.order):
        yield term._replace(zero_count=term.order, delay=float(floor(delay) if delay < 1 else round(delay)))
    if delay > 1:  # an inverse response looks like dead time
        yield _modify_term(term, added=[(delay / 3,)], zeros=1, delay=-0.7 * delay)
    if lags and term.order > 1:
        yield _modify_term(term, lags[-1:], delay=lags[-1][0])
    elif lags and lags[0][0] < 1:
        yield InputTerm(delay=float(round(delay + lags[0][0])))
    if zero_count:
        yield from (_modify_term(term, delay=shift) for shift in (-1, 1) if delay + shift > -1)


def _iter_pole_variants(term: InputTerm, lags: list[PoleSection], data: OutputData) -> Iterator[InputTerm]:
    """Yield variants of `term` that exchange lags, complex pairs and integrators."""
    if term.order == 1 and lags:
        yield _modify_term(term, lags, [(lags[0][0], 0.6)], delay=-lags[0][0] / 2)
    if len(lags) > 1:
        slow, fast = min(pairwise(lags), key=lambda pair: pair[0][0] / pair[1][0])
        if slow[0] < 2 * fast[0]:
            yield _modify_term(term, [slow, fast], [(sqrt(slow[0] * fast[0]), 0.85)])
    for section in term.sections:
        if section[1:] >= (0.9 * MAX_DAMPING,):
            yield _modify_term(term, [section], [(1.3 * section[0],), (section[0] / 1.3,)])
    if term.is_integrating:
        yield _modify_term(term, added=[(data.duration / 2,)])._replace(is_integrating=False)
    elif _has_slow_lag(term, data):
        yield make_integrating(term)


class _ModeTable(NamedTuple):
    """Candidate sections, and their frequency responses in bands of an FFT."""

    edges: Indices
    lags: list[PoleSection]
    pairs: list[PoleSection]
    #: The lags, then the pairs, then the pairs times s; and the squared magnitudes of those.
    responses: Complex
    gains: Real


@lru_cache(maxsize=2)
def _build_mode_table(length: int, spacing: float, duration: float) -> _ModeTable:
    """Return the table for an FFT of `length` points at `spacing`, for records that last `duration`."""
    edges = np.unique(np.geomspace(1, length // 2 + 1, _BAND_COUNT).round().astype(int))
    s = 1j * np.pi * (edges[:-1] + edges[1:] - 1) / (length * spacing)
    lags = np.geomspace(5 * MIN_LAG, max(duration / 4, 1), 2 * _LAG_COUNT)
    times = np.geomspace(spacing / 2.8, max(duration / 15, 1), _FREQUENCY_COUNT)
    times, dampings = (axis.ravel() for axis in np.meshgrid(times, _DAMPINGS))
    scaled = np.outer(times, s)
    pairs = 1 / (scaled * (scaled + 2 * dampings[:, None]) + 1)
    responses = np.vstack([1 / (np.outer(lags, s) + 1), pairs, pairs * scaled])
    sections: list[PoleSection] = list(zip(times.tolist(), dampings.tolist()))
    return _ModeTable(edges, [(lag,) for lag in lags.tolist()], sections, responses, np.abs(responses) ** 2)


class TermGrid:
    """The rows of `problem` placed on an even time grid, where one FFT tries every whole dead time."""

    def __init__(self, problem: TermProblem) -> None:
        self._problem, data = problem, problem.fit.data
        self._spacing = max(data.spacing, float(data.t[-1] - data.t[0]) / (_MAX_POINTS_PER_ROW * len(data.t)))
        lead = min(int(data.t[0] / self._spacing), _MAX_POINTS_PER_ROW * len(data.t))
        self._points = lead + np.round((data.t - data.t[0]) / self._spacing).astype(int)
        self._t = data.t[0] + self._spacing * (np.arange(self._points[-1] + 1) - lead)

    @cached_property
    def _whitener(self) -> Whitener:
        """The noise model's filter for the grid's times."""
        fit = self._problem.fit
        if len(self._t) == len(fit.data.t):
            return fit.whitener
        return Whitener(fit.model.noise, fit.model.unstable, NoiseSegments(self._t, np.zeros(1, int)))

    def _scatter_to_grid(self, rows: Real) -> Real:
        """Return the signals in `rows` at their grid points, with zeros in the gaps."""
        return np.array([np.bincount(self._points, row) for row in rows], np.float32)

    def _simulate_terms(self, terms: list[InputTerm]) -> Real:
        """Return the whitened response of each of `terms` on the grid."""
        signal, no_initial_times = self._problem.fit.data.inputs[self._problem.index], np.empty((0, 0))
        rows = [TermResponse(term, signal, self._t, no_initial_times).basis for term in terms]
        return self._whitener.whiten_signals(np.concatenate(rows)).astype(np.float32)

    def find_terms(self, template: InputTerm) -> list[InputTerm]:
        """Return `template` with the best dead time, and `template` with the best extra lag and dead time."""
        problem, data = self._problem, self._problem.fit.data
        delays = self._spacing * np.arange(
            int(min(data.max_delays[problem.index] / self._spacing + 1, len(self._t)))
        )
        length = next_fast_len(len(self._t) + len(delays), real=True)
        lags = np.geomspace(self._spacing, max(data.duration / 3, 2 * self._spacing), _LAG_COUNT)
        terms = [template, *(template.with_sections((lag,)) for lag in lags.tolist())]
        responses = self._simulate_terms(terms)
        spectra = rfft(
            self._scatter_to_grid(np.vstack([np.ones(len(data.t)), problem.target, problem.nuisance])), length
        )

        def correlate(spectrum: Complex, signals: Real) -> Real:
            """Return the cross-correlation of `signals` with the signal of `spectrum`, at each delay."""
            return irfft(spectrum * rfft(signals, length).conj(), length)[..., : len(delays)]

        norms = np.abs(correlate(spectra[0], responses**2)).astype(float)
        products = correlate(spectra[1:, None], responses) ** 2
        independent = np.maximum(norms - products[1:].sum(axis=0), _MIN_INDEPENDENT_FRACTION * norms)
        explained = products[0] / (independent + _MIN_NORM * norms.max(axis=1, keepdims=True) + TINY)
        fractions = np.minimum(
            explained / (problem.target @ problem.target + TINY), 1 - _MIN_INDEPENDENT_FRACTION
        )
        scores = len(data.t) * np.log1p(-fractions) + compute_delay_penalty(data, delays)
        best = 1 + int(scores[1:].min(axis=1).argmin())
        return [terms[k]._replace(delay=float(delays[scores[k].argmin()])) for k in (0, best)]

    def find_modes(self, fit: TermFit) -> tuple[PoleSection, PoleSection]:
        """Return the real pole and the complex pair whose responses best match the residuals of `fit`."""
        length = next_fast_len(3 * len(self._t) // 2, real=True)
        table = _build_mode_table(length, self._spacing, fit.data.duration)
        signal = self._simulate_terms([InputTerm(delay=fit.term.delay if fit.term else 0)])[0]
        input_spectrum = rfft(signal - signal.mean(), length)
        residual_spectrum = rfft(self._scatter_to_grid(fit.residuals[None])[0], length)
        cross = np.add.reduceat(residual_spectrum.conj() * input_spectrum, table.edges[:-1])
        power = np.add.reduceat(np.abs(input_spectrum) ** 2, table.edges[:-1])
        matches = (table.responses @ cross).real ** 2 / (table.gains @ power + TINY)
        lag_matches, pair_matches = np.split(matches, [len(table.lags)])
        return table.lags[lag_matches.argmax()], table.pairs[pair_matches.reshape(2, -1).sum(axis=0).argmax()]
