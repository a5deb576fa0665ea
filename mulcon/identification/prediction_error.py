"""The prediction-error fit of one output to all inputs, for a given model structure (Ljung 1999, ch. 7).

Numerators, offsets, drifts and initial states are linear parameters, and are eliminated at each step
(variable projection, with Kaufman's Jacobian). Times are in sampling intervals, and signals are of size one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import exp, inf, log
from typing import NamedTuple, Self, override

import numpy as np
from scipy.linalg import lapack

from mulcon.identification.noise_model import (
    MAX_SECOND_MA_PARAMETER,
    NoiseModel,
    Whitener,
    compute_parameter_limit,
)
from mulcon.identification.record import OutputData
from mulcon.identification.terms import (
    InputTerm,
    PoleSection,
    compute_exponential,
    compute_unstable_poles,
    split_complex_signal,
)
from mulcon.numerics.arrays import Indices, Real
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, ROUND_OFF
from mulcon.progress import checkpoint

MIN_LAG = 0.1
MIN_DAMPING, MAX_DAMPING = 1e-3, 0.9999
#: The reciprocal of the Nyquist frequency, and of the fastest growth that feedback at this rate could hold.
_MIN_OSCILLATION_TIME, _MIN_GROWTH_TIME = 1 / np.pi, 0.7
#: A lag above this fraction of the record is penalized by this weight times its squared log ratio.
_USUAL_LAG, _PRIOR_WEIGHT = 0.4, 2.0
_FINITE_DIFFERENCE_STEP = 1e-5
_MAX_ITERATIONS, _MAX_RADIUS, _MIN_RADIUS = 30, 3.0, 0.01
#: A minimization is abandoned if this multiple of the predicted decrease would not reach its target.
_DECREASE_SAFETY_FACTOR = 2.0
_DAMPINGS = np.geomspace(1e-2, 1e10, 49)


class OutputStructure(NamedTuple):
    """The structure and the nonlinear parameters of one output's model."""

    #: One for each input; None where the input has no effect.
    terms: tuple[InputTerm | None, ...]
    noise: NoiseModel = NoiseModel()
    has_drift: bool = False
    has_initial_state: bool = False

    @property
    def unstable(self) -> PoleSection:
        """The unstable section that the terms share, or an empty one."""
        return next((term.unstable for term in self.terms if term and term.unstable), ())

    def with_term(self, index: int, term: InputTerm | None) -> OutputStructure:
        """Return a copy with `term` for the input at `index`."""
        return self._replace(terms=(*self.terms[:index], term, *self.terms[index + 1 :]))

    def with_unstable(self, section: PoleSection) -> OutputStructure:
        """Return a copy with `section` in each unstable term."""
        terms = (term._replace(unstable=section) if term and term.unstable else term for term in self.terms)
        return self._replace(terms=tuple(terms))


class NonlinearParameter(NamedTuple):
    """A nonlinear parameter. `scale` is a change over which the model stays roughly linear."""

    value: float
    lower: float
    upper: float
    scale: float
    #: Above this value, the prior adds `_PRIOR_WEIGHT` times the squared excess to the deviance.
    prior_threshold: float = inf


def compute_lag_prior(lag: float, data: OutputData) -> float:
    """Return the prior deviance that penalizes a time constant `lag` too long for `data` to resolve."""
    return _PRIOR_WEIGHT * log(max(lag / (_USUAL_LAG * data.duration), 1)) ** 2


def _list_section_parameters(
    section: PoleSection, min_time: float, data: OutputData
) -> list[NonlinearParameter]:
    """Return the logarithms of the numbers in `section`, with bounds from `min_time` and from `data`."""
    max_time = data.max_lag
    if len(section) < 2:
        threshold = log(_USUAL_LAG * data.duration)
        return [NonlinearParameter(log(lag), log(min_time), log(max_time), 1.0, threshold) for lag in section]
    time, damping = section
    return [
        NonlinearParameter(
            log(time), log(max(min_time, _MIN_OSCILLATION_TIME)), log(max_time), min(3 * damping, 1)
        ),
        NonlinearParameter(log(damping), log(MIN_DAMPING), log(MAX_DAMPING), 1.0),
    ]


def _list_term_parameters(term: InputTerm, data: OutputData, index: int) -> list[NonlinearParameter]:
    """Return the nonlinear parameters of `term`, for the input at `index`: sections, then dead time."""
    parameters = [
        parameter
        for section in term.sections
        for parameter in _list_section_parameters(section, MIN_LAG, data)
    ]
    if term.has_feedthrough:
        return parameters
    scale = max(min(term.total_lag or inf, data.duration / 10) / 3, term.delay / 4, 1)
    return [*parameters, NonlinearParameter(term.delay, 0, data.max_delays[index], scale)]


def _read_section(section: PoleSection, values: Iterator[float]) -> PoleSection:
    """Return a section of the form of `section`, from the next of `values`, which are logarithms."""
    return tuple(exp(next(values)) for _ in section)


def _read_term(term: InputTerm, values: Iterator[float]) -> InputTerm:
    """Return `term` with its nonlinear parameters replaced by the next of `values`."""
    term = term.with_sections(*(_read_section(section, values) for section in term.sections))
    return term if term.has_feedthrough else term._replace(delay=next(values))


def invert_gram(rows: Real) -> Real:
    """Return the inverse of `rows @ rows.T`, regularized against dependent and vanishing rows."""
    gram = rows @ rows.T
    if not len(gram):
        return gram
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + ROUND_OFF) + ROUND_OFF**1.5
    return lapack.dgesv(gram, np.eye(len(gram)))[2]


class SeparableFit(ABC):
    """A least-squares fit of `target` by the rows of `basis`, which depend on nonlinear parameters."""

    def __init__(self, data: OutputData, model: OutputStructure, basis: Real, target: Real) -> None:
        self.data, self.model, self.basis = data, model, basis
        self._inverse_gram = invert_gram(basis)
        self.coefficients: Real = self._inverse_gram @ (basis @ target)
        #: The prediction errors.
        self.residuals: Real = target - self.coefficients @ basis
        #: Their mean square. No record counts as more accurate than `PRINTED`.
        self.variance = float(self.residuals @ self.residuals) / len(target) + DISPLAY_TOLERANCE**2
        #: Minus twice the log posterior density, up to a constant.
        self.deviance = len(target) * log(self.variance) if self.variance < inf else inf
        sections = [model.unstable, *(section for term in model.terms if term for section in term.sections)]
        self.deviance += sum(compute_lag_prior(section[0], data) for section in sections if len(section) == 1)

    @property
    @abstractmethod
    def parameters(self) -> list[NonlinearParameter]:
        """The nonlinear parameters."""

    @property
    @abstractmethod
    def derivatives(self) -> Real:
        """The derivative of the prediction with respect to each of `parameters`, as rows."""

    @abstractmethod
    def with_parameters(self, values: Iterator[float]) -> Self:
        """Return the fit whose `parameters` have these `values`."""

    @abstractmethod
    def locate_term(self, index: int) -> tuple[Indices, Indices]:
        """Return the rows of `jacobian` for the numerator and the nonlinear parameters of term `index`."""

    @cached_property
    def jacobian(self) -> Real:
        """The prediction's derivatives, as rows: for the linear parameters, then for the nonlinear ones."""
        return np.concatenate([self.basis, self.derivatives])

    def minimize(self, tolerance: float, target: float = inf) -> Self:
        """Return the fit at a local minimum of the deviance, by a trust-region Gauss-Newton method.

        It stops when a step gains less than `tolerance`, or when the deviance is unlikely to reach `target`.
        """
        checkpoint("fitting")
        fit, radius, row_count = self, 1.0, len(self.residuals)
        for _ in range(_MAX_ITERATIONS if self.parameters and self.deviance < inf else 0):
            values, lower, upper, scales, thresholds = np.array(fit.parameters).T
            hessian, gradient = fit._compute_normal_equations()
            hessian.flat[:: len(values) + 1] += _PRIOR_WEIGHT * (values > thresholds)
            gradient -= _PRIOR_WEIGHT * np.maximum(values - thresholds, 0)
            is_blocked = np.where(
                gradient < 0, values <= lower + DISPLAY_TOLERANCE, values >= upper - DISPLAY_TOLERANCE
            )
            scales = scales * ~is_blocked
            if not np.isfinite(hessian).all():
                break
            curvatures, directions, _ = lapack.dsyev(hessian * scales * scales[:, None])
            components = (gradient * scales) @ directions
            steps = components / (np.abs(curvatures) + _DAMPINGS[:, None])
            decreases = (steps * (2 * components - steps * curvatures)).sum(axis=1)
            steps = steps @ directions.T
            lengths = np.abs(steps).max(axis=1)
            explained = min(decreases[np.argmax(lengths <= _MAX_RADIUS)] / row_count, 1 - ROUND_OFF)
            if fit.deviance + _DECREASE_SAFETY_FACTOR * row_count * log(1 - explained) - tolerance > target:
                break
            while True:
                choice = int(np.argmax(lengths <= radius))
                if decreases[choice] < tolerance or radius < _MIN_RADIUS:
                    return fit
                moved = np.clip(values + scales * steps[choice], lower, upper)
                trial = fit.with_parameters(iter(moved.tolist()))
                if (decrease := fit.deviance - trial.deviance) > 0:
                    break
                radius = min(radius, lengths[choice]) / 4
            fit, is_linear = trial, decrease > decreases[choice] / 2
            if decrease < tolerance and decreases[choice] < 4 * tolerance:
                break
            radius = min(2 * radius, _MAX_RADIUS) if is_linear else min(radius, lengths[choice]) / 1.5
        return fit

    def _compute_normal_equations(self) -> tuple[Real, Real]:
        """Return half the Hessian and minus half the gradient of the deviance, by Gauss's approximation."""
        projected = self.derivatives - (self.derivatives @ self.basis.T @ self._inverse_gram) @ self.basis
        return projected @ projected.T / self.variance, projected @ self.residuals / self.variance


class OutputFit(SeparableFit):
    """The fit of all terms and the noise model together."""

    def __init__(self, data: OutputData, model: OutputStructure) -> None:
        self.responses = {
            j: data.simulate_term(j, term, model.has_initial_state)
            for j, term in enumerate(model.terms)
            if term
        }
        blocks = [response.basis for response in self.responses.values()]
        ends = np.cumsum([0, *map(len, blocks)]).tolist()
        #: For each term, its rows in `basis`. The rows after them are drifts, offsets and terminal states.
        self.term_rows = dict(zip(self.responses, map(slice, ends, ends[1:])))
        self.trend_start: int = ends[-1]
        blocks += [data.drift_rows] * model.has_drift + [data.offset_rows]
        self._terminal_start = sum(map(len, blocks))
        for pole in compute_unstable_poles(model.unstable)[:1]:
            blocks += [
                part[None]
                for t in data.remaining_times
                for part in split_complex_signal(compute_exponential(-pole, t))
            ]
        #: The rows of `basis` before whitening, and then the output.
        self.signals = np.concatenate([*blocks, data.y[None]])
        self.whitener = Whitener(model.noise, model.unstable, data.segments)
        whitened = self.whitener.whiten_signals(self.signals)
        super().__init__(data, model, whitened[:-1], whitened[-1])

    @cached_property
    def output_errors(self) -> Real:
        """The recorded output minus the simulated one."""
        # The terminal state of an unstable mode hardly affects the prediction errors, so it is fitted here.
        terminal = self.signals[self._terminal_start : -1]
        errors = (
            self.data.y - self.coefficients[: self._terminal_start] @ self.signals[: self._terminal_start]
        )
        return errors - (terminal @ errors) @ invert_gram(terminal) @ terminal

    @cached_property
    def _term_parameters(self) -> dict[int, list[NonlinearParameter]]:
        """The nonlinear parameters of each term, by input index."""
        return {
            j: _list_term_parameters(term, self.data, j) for j, term in enumerate(self.model.terms) if term
        }

    @cached_property
    @override
    def parameters(self) -> list[NonlinearParameter]:
        """The nonlinear parameters of each term, then of the noise model and of the unstable section."""
        noise, row_count = self.model.noise, len(self.data.t)
        ar_limit = compute_parameter_limit(row_count, noise.is_integrated and not self.data.has_feedback)
        ma_limits = compute_parameter_limit(row_count), MAX_SECOND_MA_PARAMETER
        return [
            *(parameter for parameters in self._term_parameters.values() for parameter in parameters),
            *(NonlinearParameter(value, -ar_limit, ar_limit, 0.7) for value in noise.ar),
            *(NonlinearParameter(value, -limit, limit, 0.7) for value, limit in zip(noise.ma, ma_limits)),
            *_list_section_parameters(self.model.unstable, _MIN_GROWTH_TIME, self.data),
        ]

    @override
    def with_parameters(self, values: Iterator[float]) -> Self:
        return type(self)(self.data, self._read_model(values))

    def _read_model(self, values: Iterator[float]) -> OutputStructure:
        """Return the model whose nonlinear parameters are `values`, in the order of `parameters`."""
        terms = tuple(term and _read_term(term, values) for term in self.model.terms)
        noise = self.model.noise
        noise = noise._replace(
            ar=tuple(next(values) for _ in noise.ar), ma=tuple(next(values) for _ in noise.ma)
        )
        model = self.model._replace(terms=terms, noise=noise)
        return model.with_unstable(_read_section(model.unstable, values))

    @cached_property
    @override
    def derivatives(self) -> Real:
        """The prediction's derivative for each of `parameters`: analytic for terms, else by differences."""
        blocks = [
            self.responses[j].compute_derivatives(self.coefficients[rows])
            for j, rows in self.term_rows.items()
        ]
        exact = self.whitener.whiten_signals(np.concatenate([np.empty((0, len(self.data.t))), *blocks]))
        values, differences = np.array([parameter.value for parameter in self.parameters]), []
        errors = self.signals[-1:] - self.coefficients @ self.signals[:-1]
        for index in range(len(exact), len(values)):
            moved = values - _FINITE_DIFFERENCE_STEP * (np.arange(len(values)) == index)
            model = self._read_model(iter(moved.tolist()))
            if index < len(values) - len(model.unstable):
                whitener = Whitener(model.noise, model.unstable, self.data.segments)
                residuals = whitener.whiten_signals(errors)
            else:
                fit = OutputFit(self.data, model)
                residuals = fit.residuals + (fit.coefficients - self.coefficients)[None] @ fit.basis
            differences.append((residuals - self.residuals) / _FINITE_DIFFERENCE_STEP)
        return np.concatenate([exact, *differences])

    @override
    def locate_term(self, index: int) -> tuple[Indices, Indices]:
        term = self.model.terms[index]
        assert term
        start = len(self.basis) + sum(len(p) for j, p in self._term_parameters.items() if j < index)
        numerator = self.term_rows[index].start + np.arange(term.zero_count + 1)
        return numerator, start + np.arange(len(self._term_parameters[index]))


@dataclass(frozen=True, eq=False)
class TermProblem:
    """The fit of the term at `index` alone, with the rest of `fit` linearized. This makes trials cheap."""

    fit: OutputFit
    index: int

    @cached_property
    def nuisance(self) -> Real:
        """Orthonormal rows that span the effect of all other parameters on the prediction."""
        is_other = np.ones(len(self.fit.jacobian), bool)
        if self.index in self.fit.term_rows:
            is_other[self.fit.term_rows[self.index]] = False
            is_other[self.fit.locate_term(self.index)[1]] = False
        rows = np.nan_to_num(self.fit.jacobian[is_other])
        gram = rows @ rows.T
        scales = 1 / np.sqrt(gram.diagonal() + ROUND_OFF)
        values, vectors = np.linalg.eigh(gram * scales * scales[:, None])
        is_independent = values > 100 * ROUND_OFF
        return (vectors[:, is_independent] / np.sqrt(values[is_independent]) * scales[:, None]).T @ rows

    @cached_property
    def target(self) -> Real:
        """The whitened output that is left for this term to explain."""
        rows = self.fit.term_rows.get(self.index, slice(0))
        target = self.fit.residuals + self.fit.coefficients[rows] @ self.fit.basis[rows]
        return target - (self.nuisance @ target) @ self.nuisance

    def project_rows(self, rows: Real) -> Real:
        """Whiten `rows`, and remove what the other parameters could explain."""
        whitened = self.fit.whitener.whiten_signals(rows)
        return whitened - (whitened @ self.nuisance.T) @ self.nuisance


class TermFit(SeparableFit):
    """The solution of `problem` with `term`, or with no effect of the input if `term` is None."""

    def __init__(self, problem: TermProblem, term: InputTerm | None) -> None:
        self.problem, self.term = problem, term
        data, model = problem.fit.data, problem.fit.model.with_term(problem.index, term)
        self._response = term and data.simulate_term(problem.index, term, model.has_initial_state)
        basis = problem.project_rows(self._response.basis) if self._response else np.empty((0, len(data.t)))
        super().__init__(data, model, basis, problem.target)

    @cached_property
    @override
    def parameters(self) -> list[NonlinearParameter]:
        return _list_term_parameters(self.term, self.data, self.problem.index) if self.term else []

    @override
    def with_parameters(self, values: Iterator[float]) -> Self:
        return type(self)(self.problem, self.term and _read_term(self.term, values))

    @cached_property
    @override
    def derivatives(self) -> Real:
        if not self._response:
            return self.basis
        return self.problem.project_rows(self._response.compute_derivatives(self.coefficients))

    @override
    def locate_term(self, index: int) -> tuple[Indices, Indices]:
        assert self.term and index == self.problem.index
        return np.arange(self.term.zero_count + 1), len(self.basis) + np.arange(len(self.parameters))
