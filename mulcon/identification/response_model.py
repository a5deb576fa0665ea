"""One entry of a measured frequency response, and a pole-zero model with dead time that is fitted to it.

Each point is weighted by its noise, which is estimated as relative plus additive from second differences of
log magnitude. The slope of the phase gives initial dead times. Levenberg-Marquardt refines poles, zeros and
dead time together.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from mulcon.numerics.arrays import Complex, Indices, Real
from mulcon.numerics.tolerances import ROUND_OFF, TINY

#: Longer data are decimated for the fit. The error bound uses every point.
MAX_POINTS = 2000
#: The relative error below which no data are trusted, however smooth they are.
ERROR_FLOOR = 5e-3
#: The number of points whose median scatter is the noise level.
_NOISE_WINDOW = 41
#: Shorter data get uniform relative weights.
_MIN_POINTS_FOR_NOISE = 16
#: Converts the median absolute second difference of log magnitude to the RMS of complex relative noise.
_SCATTER_TO_NOISE = np.sqrt(2 / 6) / 0.6745
#: The offsets of phase lag, in radians at the top of a band, among which a dead time is updated.
_PHASE_OFFSETS = np.linspace(-8, 8, 81)
#: The greatest phase lag, in radians, that is searched in the top octave.
_MAX_SEARCHED_LAG = 400.0
#: A band whose phases are less coherent than this, under every offset, leaves the dead time unchanged.
_MIN_COHERENCE = 0.35

#: A stable pole keeps this damping ratio, and stays within this multiple of the highest frequency.
MIN_DAMPING, MAX_POLE_RATIO = 1e-6, 1e3
#: The iteration ends when a step lowers the cost by less than this fraction of one point's share.
_COST_TOLERANCE = 0.1
#: The number of sections that are multiplied before a division.
_GROUP_SIZE = 8
NO_ROOTS = np.zeros(0, complex)
_INITIAL_REGULARIZATION, _MAX_REGULARIZATION = 1e-6, 1e3


@dataclass(frozen=True, eq=False)
class EntryData:
    """The response `values` at the points `s = jw`, and the reciprocal of each value's expected error."""

    s: Complex
    values: Complex
    weights: Real
    #: The smoothed magnitude of the values, to which relative errors refer.
    magnitudes: Real

    @staticmethod
    def create(w: Real, values: Complex) -> EntryData:
        """Return the data for `values` at the frequencies `w`, decimated to at most `MAX_POINTS`."""
        indices = _select_points(w, values)
        ones = np.ones(len(indices))
        return EntryData(1j * w[indices], values[indices], ones, ones).update_weights()

    @property
    def w(self) -> Real:
        """The frequencies of the data points."""
        return self.s.imag

    @cached_property
    def min_cost(self) -> float:
        """The weighted sum of squares of a relative error of `ERROR_FLOOR`."""
        return float(((ERROR_FLOOR * self.magnitudes * self.weights) ** 2).sum())

    def update_weights(self, response: Complex | None = None) -> EntryData:
        """Return the data with the noise estimated from their scatter about a model's `response`, if any.

        Second differences remove a smooth misfit, and magnitudes are independent of the dead time, so a
        poor model does not make its own error count as noise.
        """
        measured = _get_magnitudes(self.values)
        magnitudes = median_filter(measured, 3, mode="nearest")
        deviations = np.log(measured)
        if response is not None:
            deviations = deviations - np.log(_get_magnitudes(response))
            magnitudes = np.clip(np.abs(response), magnitudes / 1.5, magnitudes * 1.5)
        noise = np.zeros(len(measured))
        if len(measured) >= _MIN_POINTS_FOR_NOISE:
            scatter = np.pad(np.abs(np.diff(deviations, 2)), 1, "edge") + ROUND_OFF
            shape = _estimate_noise_shape(scatter, magnitudes)
            levels = median_filter(scatter / shape, min(_NOISE_WINDOW, len(measured)), mode="mirror")
            noise = _SCATTER_TO_NOISE * levels * shape * magnitudes
            # Where noise dominates, a few small values in a row do not show that it is lower there.
            noise = np.maximum(noise, median_filter(noise, _MIN_POINTS_FOR_NOISE - 1, mode="nearest"))
        return replace(self, weights=1 / np.hypot(noise, ERROR_FLOOR * magnitudes), magnitudes=magnitudes)

    def estimate_delays(self) -> list[tuple[float, float]]:
        """Return estimates of the slope of the phase lag, each with the highest frequency that follows it.

        Dense modes add a lag of their own that can mislead the tracking. So the last estimate is the best
        for the top octave alone, among all slopes from zero to the tracked ones.
        """
        estimates, top = [self._track_phase_slope(power) for power in (1, 2)], float(self.w[-1])
        max_lag = min(
            max(0, *(slope for slope, _ in estimates)) * top + _PHASE_OFFSETS[-1], _MAX_SEARCHED_LAG
        )
        slopes = np.arange(0, max_lag, _PHASE_OFFSETS[1] - _PHASE_OFFSETS[0]) / top
        band = slice(int(np.searchsorted(self.w, top / 2)), None)
        if len(self.w[band]) < _MIN_POINTS_FOR_NOISE:
            return estimates
        return [*estimates, (float(slopes[self._compute_coherences(slopes, band, 2).argmax()]), top)]

    def _track_phase_slope(self, power: int) -> tuple[float, float]:
        """Return the phase-lag slope that best fits `G^power`, and the highest frequency that it fits.

        It is tracked upward by half octaves, so the phase need not be unwrapped.
        """
        w, slope, top = self.w, 0.0, float(self.w[-1])
        band_count = int(2 * np.log2(w[-1] / w[3])) + 1
        for stop in np.unique(np.searchsorted(w, np.geomspace(w[-1], w[3], band_count)).clip(3, len(w) - 1)):
            band = slice(min(int(np.searchsorted(w, w[stop] / 4)), stop - 3), stop + 1)
            slopes = slope + _PHASE_OFFSETS / w[stop]
            coherences = self._compute_coherences(slopes, band, power)
            best = np.argmax(coherences - 0.01 * np.abs(_PHASE_OFFSETS))
            if coherences[best] > max(_MIN_COHERENCE, min(3 / np.sqrt(len(w[band])), 0.8)):
                slope, top = float(slopes[best]), float(w[stop])
        return slope, top

    def _compute_coherences(self, slopes: Real, band: slice, power: int) -> Real:
        """Return the mean of `(G / |G|)^power exp(j power w slope)` in `band` for evenly spaced `slopes`.

        A `power` of 2 removes the half turns at lightly damped poles and zeros, and 1 tolerates more noise
        and sparser points.
        """
        w, signal_to_noise = self.w[band], self.weights[band] * self.magnitudes[band]
        reliabilities = np.gradient(w) / np.sqrt(w) / (1 + (3 / signal_to_noise) ** 2)
        rotations = np.tile(np.exp(1j * power * (slopes[1] - slopes[0]) * w), (len(slopes), 1))
        rotations[0] = np.exp(1j * power * (slopes[0] * w + np.angle(self.values[band])))
        return np.asarray(np.abs(rotations.cumprod(axis=0) @ reliabilities) / reliabilities.sum())


def _get_magnitudes(values: Complex) -> Real:
    """Return the magnitudes of `values`, with a positive floor for their logarithms."""
    magnitudes = np.abs(values)
    return np.maximum(magnitudes, ROUND_OFF * np.median(magnitudes[magnitudes > 0]))


def _estimate_noise_shape(scatter: Real, magnitudes: Real) -> Real:
    """Return `sqrt(1 + (level / magnitudes)^2)`, the shape of relative plus additive noise.

    The level maximizes a Student likelihood of `scatter`, which resonances affect little.
    """
    levels = np.append(0, np.geomspace(magnitudes.min(), magnitudes.max(), 24))
    shapes = np.hypot(1, levels[:, None] / magnitudes)
    scales = 1.5 * np.median(scatter / shapes, axis=1, keepdims=True) * shapes
    deviances = (np.log(scales) + 3 * np.log1p((scatter / scales) ** 2 / 5)).sum(axis=1)
    return np.asarray(shapes[np.argmin(deviances + 2 * (levels > 0))])


def _select_points(w: Real, values: Complex) -> Indices:
    """Return indices of `w`, evenly spread in index, log frequency and the change of `abs(values)`."""
    if len(w) <= MAX_POINTS:
        return np.arange(len(w))
    starts = np.linspace(0, len(w), MAX_POINTS // 2, endpoint=False).astype(int)
    peaks = np.log(np.maximum.reduceat(_get_magnitudes(values), starts))
    variation = np.interp(np.arange(len(w)), starts, np.cumsum(np.abs(np.diff(peaks, prepend=peaks[0]))))
    measures = np.array([np.arange(len(w)), np.log(w / w[0]), variation + ROUND_OFF])
    position = (measures / measures[:, -1:]).sum(axis=0)
    return np.unique(np.searchsorted(position, np.linspace(position[0], position[-1], MAX_POINTS)))


@dataclass(frozen=True, eq=False)
class PoleZeroModel:
    """`gain exp(-delay s) prod(1 - s/zero) / (s^integrators prod(1 - s/pole))`.

    Of each conjugate pair, `zeros` and `poles` hold only the root with a positive imaginary part.
    """

    gain: float
    zeros: Complex
    poles: Complex
    delay: float
    #: Negative for zeros at the origin.
    integrators: int = 0

    @property
    def order(self) -> int:
        """The number of poles, without integrators."""
        return count_conjugate_roots(self.poles)

    @property
    def relative_degree(self) -> int:
        """The number of poles, including integrators, minus the number of zeros."""
        return self.order + self.integrators - count_conjugate_roots(self.zeros)

    @cached_property
    def sections(self) -> FactoredModel:
        """This model as a product of first- and second-order factors, for optimization."""
        return FactoredModel.create(self)

    def evaluate(self, s: Complex) -> Complex:
        """Return the response at the points `s = jw`."""
        return self.sections.evaluate(self.sections.parameters, s)[0]


def count_conjugate_roots(roots: Complex) -> int:
    """Return the number of `roots` together with their conjugates."""
    return len(roots) + int(np.count_nonzero(roots.imag))


def compute_response_cost(data: EntryData, response: Complex) -> float:
    """Return the weighted sum of squared errors of `response`, plus `data.min_cost`."""
    residuals = (response - data.values) * data.weights
    cost = float(np.vdot(residuals, residuals).real) + data.min_cost
    return math.inf if math.isnan(cost) else cost


@dataclass(frozen=True, eq=False)
class FactoredModel:
    """A model as a product of factors `(1 + a s + b s^2)^exponent`, with b = 0 for a single root.

    These coefficients stay regular where two real roots merge into a pair, and where a zero passes through
    infinity. The parameter vector holds the gain, the dead time, each a, and the b of each quadratic.
    """

    parameters: Real
    exponents: Real
    quadratic_indices: list[int]
    integrators: int

    @staticmethod
    def create(model: PoleZeroModel) -> FactoredModel:
        """Return the sections of `model`. Neighbouring real roots of one sign share a section."""
        rows: list[tuple[float, float, int]] = []
        for roots, exponent in ((model.zeros, 1), (model.poles, -1)):
            times = -1 / roots
            rows += [(2 * time.real, abs(time) ** 2, exponent) for time in times[roots.imag != 0]]
            remaining = sorted(times[roots.imag == 0].real)
            while remaining:
                time = remaining.pop()
                other = remaining.pop() if remaining and 1 / 4 < remaining[-1] / time < 4 else 0.0
                rows.append((time + other, time * other, exponent))
        a, b, exponents = np.array(rows).reshape(-1, 3).T
        parameters = np.concatenate([[model.gain, model.delay], a, b[b != 0]])
        return FactoredModel(parameters, exponents, np.flatnonzero(b).tolist(), model.integrators)

    def split(self, parameters: Real) -> tuple[Real, Real]:
        """Return the coefficients of s and of s^2 in each section, from the vector `parameters`."""
        count = len(self.exponents)
        b = np.zeros(count)
        b[self.quadratic_indices] = parameters[2 + count :]
        return parameters[2 : 2 + count], b

    def evaluate(self, parameters: Real, s: Complex) -> tuple[Complex, Complex]:
        """Return the response for `parameters` at `s = jw`, and the factors as [section, point]."""
        (a, b), w = self.split(parameters), s.imag
        factors = np.empty((len(a), len(w)), complex)
        factors.real, factors.imag = 1 - b[:, None] * w**2, a[:, None] * w
        response = parameters[0] * np.exp(-parameters[1] * s) / s**self.integrators
        # Sorted by size, each group of zeros is divided by comparable poles, so no product overflows.
        ranking = np.argsort(-np.maximum(a**2, np.abs(b)))
        zeros, poles = (ranking[self.exponents[ranking] == sign] for sign in (1, -1))
        for start in range(0, max(len(zeros), len(poles)), _GROUP_SIZE):
            group = slice(start, start + _GROUP_SIZE)
            response *= factors[zeros[group]].prod(axis=0) / factors[poles[group]].prod(axis=0)
        return response, factors

    def differentiate(self, parameters: Real, s: Complex, response: Complex, factors: Complex) -> Complex:
        """Return the derivatives of `response`, which may be weighted, as [parameter, point]."""
        jacobian = np.empty((len(parameters), len(s)), complex)
        jacobian[0], jacobian[1] = response / parameters[0], -s * response
        by_a = np.divide(s * response, factors, out=jacobian[2 : 2 + len(factors)])
        by_a.view(float)[:] *= self.exponents[:, None]
        np.multiply(by_a[self.quadratic_indices], s, out=jacobian[2 + len(factors) :])
        return jacobian

    def get_lower_bounds(self, max_frequency: float) -> Real:
        """Return bounds for a non-negative dead time, and stable poles not far above `max_frequency`."""
        a, b = self.split(self.parameters)
        is_stable_pole, min_time = (self.exponents < 0) & (a > 0), 1 / (MAX_POLE_RATIO * max_frequency)
        min_a = np.where(
            is_stable_pole, np.where(b > 0, 2 * MIN_DAMPING * np.sqrt(np.abs(b)), min_time), -np.inf
        )
        min_b = np.where(self.exponents < 0, np.maximum(min_time**2, min_time * np.abs(a) / 2), -np.inf)
        return np.minimum(
            np.concatenate([[-np.inf, 0], min_a, min_b[self.quadratic_indices]]), self.parameters
        )

    def create_model(self, parameters: Real) -> PoleZeroModel:
        """Return the model that `parameters` describe."""
        roots: dict[int, list[complex]] = {1: [], -1: []}
        for a, b, exponent in zip(*self.split(parameters), self.exponents):
            if (discriminant := a * a - 4 * b) < 0:
                roots[exponent].append(complex(-a, np.sqrt(-discriminant)) / (2 * b))
            elif time := (a + np.copysign(np.sqrt(discriminant), a)) / 2:
                roots[exponent] += [-1 / time, -time / b] if b else [-1 / time]
        zeros, poles = (np.array(roots[exponent], complex) for exponent in (1, -1))
        return PoleZeroModel(float(parameters[0]), zeros, poles, float(parameters[1]), self.integrators)


def refine_response_model(
    data: EntryData,
    model: PoleZeroModel,
    max_iterations: int,
    target_cost: float = np.inf,
    is_delay_fixed: bool = False,
) -> PoleZeroModel:
    """Return `model` after at most `max_iterations` projected Levenberg-Marquardt steps on `data`.

    The iteration is abandoned once its progress shows that it will not reach `target_cost`. It solves the
    normal equations, which for 3,000 residuals and 100 parameters is ten times as fast as SciPy's solvers.
    """
    sections, regularization = model.sections, _INITIAL_REGULARIZATION
    parameters, lower_bounds = sections.parameters, sections.get_lower_bounds(data.w[-1])
    response, factors = sections.evaluate(parameters, data.s)
    cost = compute_response_cost(data, response)
    for iteration in range(max_iterations):
        jacobian = sections.differentiate(parameters, data.s, response * data.weights, factors).view(float)
        gradient = jacobian @ ((response - data.values) * data.weights).view(float)
        is_free = (parameters > lower_bounds) | (gradient < 0)
        is_free[1] &= not is_delay_fixed
        hessian, scales = _compute_scaled_hessian(jacobian)
        hessian, scales = hessian[is_free][:, is_free], scales[is_free]
        if not np.isfinite(hessian).all():
            break
        while regularization < _MAX_REGULARIZATION:
            step = np.linalg.solve(
                hessian + regularization * np.eye(len(hessian)), gradient[is_free] / scales
            )
            trial = parameters.copy()
            trial[is_free] = np.maximum(trial[is_free] - step / scales, lower_bounds[is_free])
            response, factors = sections.evaluate(trial, data.s)
            if (trial_cost := compute_response_cost(data, response)) < cost:
                break
            regularization = max(10 * regularization, ROUND_OFF)
        else:
            break
        decrease, cost, parameters, regularization = cost - trial_cost, trial_cost, trial, regularization / 20
        is_converged = decrease < _COST_TOLERANCE * cost / len(data.s)
        if is_converged or (iteration and cost - 3 * decrease > target_cost):
            break
    return sections.create_model(parameters)


def compute_covariance_root(data: EntryData, model: PoleZeroModel) -> Real:
    """Return a matrix C for which `C C'` is the covariance of `model.sections.parameters` on `data`."""
    sections = model.sections
    response, factors = sections.evaluate(sections.parameters, data.s)
    jacobian = sections.differentiate(sections.parameters, data.s, response * data.weights, factors)
    hessian, scales = _compute_scaled_hessian(jacobian.view(float))
    residuals = (response - data.values) * data.weights
    energy = np.vdot(residuals, residuals).real + TINY
    inflation = compute_variance_inflation(data, model, max(1 - 8 / len(residuals), 0))
    variance = inflation * energy / max(2 * len(residuals) - len(scales), 1)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    return np.asarray(eigenvectors / scales[:, None] * np.sqrt(variance / np.maximum(eigenvalues, ROUND_OFF)))


def compute_variance_inflation(data: EntryData, model: PoleZeroModel, max_correlation: float) -> float:
    """Return `(1 + r)/(1 - r)` for the lag-one correlation r of the residuals, up to `max_correlation`.

    Smoothed noise and a smooth misfit average out more slowly than white noise, by this factor.
    """
    response = model.evaluate(data.s)
    residuals = (response - data.values) * data.weights
    correlation = np.vdot(residuals[1:], residuals[:-1]).real / compute_response_cost(data, response)
    correlation = np.clip(correlation, 0, max_correlation)
    return float((1 + correlation) / (1 - correlation))


def fit_gain(data: EntryData, model: PoleZeroModel, response: Complex) -> tuple[PoleZeroModel, float]:
    """Return `model`, whose response is `response`, with the least-squares gain; and its cost on `data`."""
    weighted = response * data.weights
    factor = np.vdot(weighted, data.values * data.weights).real / np.vdot(weighted, weighted).real
    return replace(model, gain=model.gain * factor), compute_response_cost(data, factor * response)


def _compute_scaled_hessian(jacobian: Real) -> tuple[Real, Real]:
    """Return `J J'` for the rows of `jacobian` scaled to unit norm, and their norms."""
    hessian = jacobian @ jacobian.T
    scales = np.sqrt(hessian.diagonal()) + TINY
    return hessian / scales / scales[:, None], scales
