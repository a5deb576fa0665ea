"""Rational models of measured data near a pole on or close to the imaginary axis, where interpolation fails.

Interpolating entry by entry misses a resonance that is narrower than the spacing of the points, and cannot
detect that one integrator appears in many entries. Precise data determine such a pole, its residue and the
residue's rank. A model is accepted only if two different fits agree on it, so noisy data get none. A
resonance that cannot be distinguished from the axis is assumed to be undamped.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, override

import numpy as np

from mulcon.numerics.arrays import Array, Complex, Mask, Real, find_true_runs, suppress_fp_warnings
from mulcon.numerics.tolerances import ROUND_OFF, TINY

#: The maximum ratio to its neighbours of a peak between two points, or of a tiny entry below the data.
MAX_HIDDEN_PEAK_RATIO = 30.0
#: A point that its neighbours mispredict by this fraction of its magnitude may be the flank of such a peak.
_PEAK_FLANK_ERROR = 0.2
#: An error is estimated as this multiple of the difference between two fits.
_ERROR_SAFETY_FACTOR = 5.0
#: The maximum relative residual of the series about zero.
_MAX_SERIES_ERROR = 1e-3
#: A pole below the data gives a weak term in 1/s^2 or 1/s. So a term counts as an integrator only if, at the
#: first frequency, it is at least `_MIN_TERM_RATIO` of the next term, or is in 1/s and exceeds any term in
#: 1/s^2 by `_MIN_DOMINANCE`.
_MIN_TERM_RATIO, _MIN_DOMINANCE = 0.3, 1e3
#: The frequency ratio and the number of terms of each series that is tried.
_SERIES_CANDIDATES = ((10, 12), (10, 9), (10, 6), (3, 9), (3, 6))
#: The numbers of points on each side of a resonance that are fitted, and over which its model is used.
_FIT_HALF_WIDTH, _MODEL_HALF_WIDTH = 20, 48
_MAX_SUPPORT_POINTS, _MAX_RESONANCE_SEARCHES = 10, 40
#: A log magnitude this far from the mean of its neighbours may be a resonance.
_MIN_LOG_CURVATURE = 0.02
#: A pole this many point spacings from the axis is resolved by the points themselves.
_RESOLVED_SPACINGS = 5.0
#: The maximum error of a pole relative to its distance from the axis, and of a residue relative to its norm.
_MAX_MODE_ERROR = 0.1
#: The maximum error, relative to its frequency, of a pole that counts as on the axis.
_MAX_UNDAMPED_ERROR = 1e-6


class LocalModel(ABC):
    """A model of the response between the frequencies `low` and `high`, on and near the imaginary axis."""

    low: float
    high: float
    #: Its poles in the closed upper half plane, each repeated by its McMillan degree.
    poles: Complex

    @abstractmethod
    def evaluate(self, s: Complex) -> Complex:
        """Return the transfer matrix at each point `s`, which must not be below the real axis."""

    @abstractmethod
    def estimate_errors(self, w: Real) -> Real:
        """Return a bound on the error of each entry at each frequency `w`."""

    def contains(self, s: Complex) -> Mask:
        """Return whether each point `s` is in the region where the model is valid."""
        return (self.low <= s.imag) & (s.imag <= self.high) & (np.abs(s.real) <= self.high - self.low)


class IntegratorModel(LocalModel):
    """`R2/s^2 + R1/s + R0 + ...` below the data, where its error is assumed not to grow."""

    def __init__(self, first_frequency: float, series: Real, error: Real, pole_count: int) -> None:
        """Store `series`, the coefficients in powers of `s/first_frequency` from -2."""
        self.low, self.high, self.poles = 0.0, first_frequency, np.zeros(pole_count, complex)
        self._series, self._error = series, error

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the sum of the Laurent series at each point `s`."""
        powers = (s[:, None] / self.high) ** (np.arange(len(self._series)) - 2)
        return np.asarray(np.tensordot(powers, self._series, 1))

    @override
    def estimate_errors(self, w: Real) -> Real:
        """Return the error at the first measured frequency, for each of `w`."""
        return np.broadcast_to(self._error, (len(w), *self._error.shape))


@suppress_fp_warnings
def fit_integrator_model(w: Real, values: Complex) -> IntegratorModel | None:
    """Fit a Laurent series about zero to `values` at `w`. Return None unless it has a pole of order 1 or 2.

    The number of poles is the rank of `[R1 R2; R2 0]`: twice the rank of R2, plus the rank of R1 projected
    onto the left and right null spaces of R2. Singular values within the errors are dropped.
    """
    bands = ((w[w <= ratio * w[0]], term_count) for ratio, term_count in _SERIES_CANDIDATES)
    fits = [_fit_laurent_series(band, values, count) for band, count in bands if len(band) > count]
    if not fits:
        return None
    magnitudes = np.abs(values[0]) + TINY
    series, errors = min(fits, key=lambda fit: float((fit[1].sum(axis=0) / magnitudes).max()))
    series[:2][np.abs(series[:2]) <= errors[:2]] = 0
    if not series[:2].any() or (errors[0] > _MAX_SERIES_ERROR * magnitudes).any():
        return None
    scales = _compute_entry_scales(magnitudes)
    r2, r1, r0 = series[:3] / scales
    truncated_r2, r2_singular_values = _truncate_rank(r2, errors[0] / scales)
    left, _, right = np.linalg.svd(truncated_r2)
    left_null, right_null = left[:, len(r2_singular_values) :], right[len(r2_singular_values) :]
    projected_r1 = left_null.T @ r1 @ right_null.T
    truncated_r1, r1_singular_values = _truncate_rank(projected_r1, (errors[0] + errors[1]) / scales)
    r1_threshold = min(
        _MIN_TERM_RATIO * np.abs(left_null.T @ r0 @ right_null.T).max(initial=0),
        _MIN_DOMINANCE * np.linalg.norm(errors[0] / scales),
    )
    if (r2_singular_values < _MIN_TERM_RATIO * np.abs(r1).max()).any() or (
        r1_singular_values < r1_threshold
    ).any():
        return None
    principal = np.array([truncated_r2, r1 + left_null @ (truncated_r1 - projected_r1) @ right_null]) * scales
    error = errors.sum(axis=0) + np.abs(principal - series[:2]).sum(axis=0)
    pole_count = 2 * len(r2_singular_values) + len(r1_singular_values)
    return IntegratorModel(float(w[0]), np.concatenate([principal, series[2:]]), error, pole_count)


def _fit_laurent_series(w: Real, values: Complex, term_count: int) -> tuple[Real, Real]:
    """Fit `term_count` real coefficients of `x^2 G`, in powers of `x = s/w[0]`, to `values` at `w`.

    Return the least-squares coefficients and their errors. An error is the possible effect of the residual on
    a coefficient, plus the change in it when two more terms are fitted.
    """
    x = 1j * w / w[0]
    target = (values[: len(w)] * x[:, None, None] ** 2).reshape(len(w), -1)
    weights, column_scales = np.tile(1 / np.abs(x), 2)[:, None], abs(x[-1]) ** np.arange(term_count + 2)
    powers = x[:, None] ** np.arange(term_count + 2) / column_scales
    basis, target = (weights * np.concatenate([matrix.real, matrix.imag]) for matrix in (powers, target))
    pseudoinverse = np.linalg.pinv(basis[:, :term_count])
    solution, extended_solution = pseudoinverse @ target, np.linalg.lstsq(basis, target)[0][:term_count]
    noise = (basis[:, :term_count] @ solution - target).std(axis=0) + ROUND_OFF * np.abs(target).max(axis=0)
    errors = np.outer(np.linalg.norm(pseudoinverse, axis=1), noise) + np.abs(extended_solution - solution)
    scales, shape = column_scales[:term_count, None], (term_count, *values.shape[1:])
    return (solution / scales).reshape(shape), (_ERROR_SAFETY_FACTOR * errors / scales).reshape(shape)


def _compute_entry_scales(magnitudes: Real) -> Real:
    """Return the outer product of row and column scales that removes the units from `magnitudes`."""
    rows = magnitudes.max(axis=1, keepdims=True)
    return np.asarray(rows * (magnitudes / rows).max(axis=0))


def _truncate_rank(matrix: Array, errors: Real) -> tuple[Array, Real]:
    """Drop the singular values of `matrix` that `errors` could cause.

    Return the result and those that remain.
    """
    left, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = (singular_values > np.linalg.norm(errors)).sum()
    return (left[:, :rank] * singular_values[:rank]) @ right[:rank], singular_values[:rank]


class _Mode(NamedTuple):
    """`residue / (s - pole)`. The pole's error is zero if it is assumed to lie on the axis."""

    pole: complex
    residue: Array
    rank: int
    pole_error: float
    residue_error: Real


class ResonanceModel(LocalModel):
    """A sum of modes, plus a cubic spline through the remainder of the data."""

    def __init__(self, w: Real, values: Complex, modes: list[_Mode]) -> None:
        from scipy.interpolate import CubicSpline

        self.low, self.high, self._w, self._modes = float(w[0]), float(w[-1]), w, modes
        self.poles = np.array([mode.pole for mode in modes for _ in range(mode.rank)])
        remainder = values - self._evaluate_modes(1j * w)
        self._spline, errors = CubicSpline(w, remainder), estimate_spline_errors(w, remainder)
        may_hide_peak = errors > _PEAK_FLANK_ERROR * np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
        self._spline_errors = errors * np.where(may_hide_peak, MAX_HIDDEN_PEAK_RATIO, 1)

    def _evaluate_modes(self, s: Complex) -> Complex:
        """Return the sum of the modes at each point `s`."""
        return np.sum([mode.residue / (s - mode.pole)[:, None, None] for mode in self._modes], axis=0)

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the modes plus the spline at each point `s`.

        Off the axis, the spline is continued linearly.
        """
        remainder = self._spline(s.imag) - 1j * s.real[:, None, None] * self._spline(s.imag, 1)
        return np.asarray(self._evaluate_modes(s) + remainder)

    @override
    def estimate_errors(self, w: Real) -> Real:
        """Return the spline's error plus the effect of the modes' errors, at each frequency `w`."""
        total = self._spline_errors[np.searchsorted(self._w[1:-1], w)]
        for mode in self._modes:
            distances = np.abs(1j * w - mode.pole)[:, None, None]
            total += (mode.residue_error + np.abs(mode.residue) * mode.pole_error / distances) / distances
        return total


def estimate_spline_errors(x: Real, values: Complex) -> Real:
    """Estimate the error of a cubic spline through `values` in each interval of `x`, by cross-validation.

    The estimate is the larger error, at the interval's two ends, of a spline through alternate points.
    """
    from scipy.interpolate import CubicSpline

    errors = np.zeros(values.shape)
    for start in (0, 1):
        omitted = slice(1 - start, None, 2)
        errors[omitted] = np.abs(CubicSpline(x[start::2], values[start::2])(x[omitted]) - values[omitted])
    return np.maximum(errors[1:], errors[:-1])


@suppress_fp_warnings
def fit_resonance_models(w: Real, values: Complex) -> list[ResonanceModel]:
    """Return a model for each band of `w` in which `values` determine sharp resonances."""
    modes = _find_sharp_modes(w, values)
    indices = np.searchsorted(w, [mode.pole.imag for mode in modes])
    is_near = (np.abs(np.arange(len(w))[:, None] - indices) <= _MODEL_HALF_WIDTH).any(axis=1)
    return [
        ResonanceModel(
            w[first : last + 1],
            values[first : last + 1],
            [mode for mode, index in zip(modes, indices) if first <= index <= last],
        )
        for first, last in find_true_runs(is_near)
    ]


def _find_sharp_modes(w: Real, values: Complex) -> list[_Mode]:
    """Return the modes that `w` does not resolve, by fitting `values` where the log magnitude curves most."""
    if len(w) < 2 * _FIT_HALF_WIDTH:
        return []
    curvatures = np.pad(np.abs(np.diff(np.log(np.abs(values) + TINY), 2, axis=0)).max(axis=(1, 2)) / 2, 1)
    modes: list[_Mode] = []
    for _ in range(_MAX_RESONANCE_SEARCHES):
        if curvatures[centre := int(curvatures.argmax())] < _MIN_LOG_CURVATURE:
            break
        core, window = (
            slice(max(centre - n, 0), centre + n + 1) for n in (_FIT_HALF_WIDTH // 4, _FIT_HALF_WIDTH)
        )
        curvatures[core], spacing = 0, (w[centre + 1] - w[centre - 1]) / 2
        for mode in _fit_cross_validated_modes(w[window], values[window]):
            is_new = all(abs(mode.pole - other.pole) > spacing / 100 for other in modes)
            is_sharp = abs(mode.pole.real) < _RESOLVED_SPACINGS * spacing
            if is_new and is_sharp and w[core][0] - spacing <= mode.pole.imag <= w[core][-1] + spacing:
                modes.append(mode)
    return [mode for mode in modes if w[2] < mode.pole.imag < w[-3]]


def _fit_cross_validated_modes(w: Real, values: Complex) -> list[_Mode]:
    """Return the modes on which fits to the even and to the odd points of `w` and `values` agree."""
    scales = _compute_entry_scales(np.median(np.abs(values), axis=0) + TINY)
    even_fit, (odd_poles, odd_residues) = (_fit_aaa(1j * w[k::2], values[k::2] / scales) for k in (0, 1))
    modes = []
    for pole, residue in zip(*even_fit) if len(odd_poles) else ():
        nearest = np.abs(odd_poles - pole).argmin()
        pole_error = _ERROR_SAFETY_FACTOR * abs(odd_poles[nearest] - pole) + ROUND_OFF * abs(pole)
        errors = (
            _ERROR_SAFETY_FACTOR * np.abs(odd_residues[nearest] - residue) + ROUND_OFF * np.abs(residue).max()
        )
        truncated, singular_values = _truncate_rank(residue, errors)
        errors += np.abs(truncated - residue)
        if not (rank := len(singular_values)) or errors.max() > _MAX_MODE_ERROR * singular_values[0]:
            continue
        if pole_error < _MAX_MODE_ERROR * abs(pole.real):
            modes.append(_Mode(pole, truncated * scales, rank, pole_error, errors * scales))
        elif pole_error < _MAX_UNDAMPED_ERROR * abs(pole):
            modes.append(_Mode(1j * pole.imag, truncated * scales, rank, 0.0, errors * scales))
    return modes


def _fit_aaa(s: Complex, values: Complex) -> tuple[Complex, Complex]:
    """Return the poles and residues of one barycentric rational fit to all entries of `values` at `s`.

    The fit is `sum(c f/(s - z)) / sum(c/(s - z))`, by the AAA algorithm (Nakatsukasa, Sète and Trefethen
    2018) with the entries' Loewner matrices stacked. SciPy's takes one function at a time, and so would give
    each entry different poles.
    """
    from scipy import linalg

    f, is_support = values.reshape(len(s), -1), np.zeros(len(s), bool)
    residuals = np.abs(f - f.mean(axis=0)).max(axis=1)
    for _ in range(min(_MAX_SUPPORT_POINTS, len(s) // 2)):
        is_support[np.flatnonzero(~is_support)[residuals.argmax()]] = True
        z, support_values, other_values = s[is_support], f[is_support], f[~is_support]
        cauchy = 1 / (s[~is_support, None] - z)
        loewner = (other_values.T[:, :, None] - support_values.T[:, None, :]) * cauchy
        c = np.linalg.svd(loewner.reshape(-1, len(z)), full_matrices=False)[2][-1].conj()
        residuals = np.abs((cauchy * c) @ support_values / (cauchy @ c)[:, None] - other_values).max(axis=1)
        if not residuals.max() > ROUND_OFF:
            break
    pencil = np.diag(np.append(0, z / abs(z[0])))
    pencil[0, 1:], pencil[1:, 0] = c, 1
    poles = linalg.eigvals(pencil, np.diag(np.arange(len(pencil)) > 0) * 1.0)
    poles = poles[np.isfinite(poles)] * abs(z[0])
    cauchy = 1 / (poles[:, None] - z)
    residues = -((cauchy * c) @ support_values) / (cauchy**2 @ c)[:, None]
    is_finite = np.isfinite(residues).all(axis=1)
    return poles[is_finite], residues[is_finite].reshape(-1, *values.shape[1:])
