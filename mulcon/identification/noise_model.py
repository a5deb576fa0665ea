"""The disturbance model of one output: ARMA noise, optionally integrated, and its whitening filter.

The filter is exact from the first row (Ansley 1979): after the autoregressive part is applied, the covariance
is banded, and its Cholesky factor gives the innovations. Rows count as evenly spaced within a segment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, combinations_with_replacement, groupby, product
from math import atanh, log, tanh
from operator import mul
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, irfft, rfft
from scipy.linalg import lapack

from mulcon.identification.terms import PoleSection, compute_unstable_poles
from mulcon.numerics.arrays import Indices, Real
from mulcon.numerics.tolerances import TINY

#: Integrated noise has a pole this far inside the unit circle, divided by the row count.
_INTEGRATOR_LEAK = 0.3
#: Keeps the recursion away from subnormal numbers, which are slow.
_SUBNORMAL_GUARD = 1e-40
_GEOMETRIC_BAND_COUNT, _LINEAR_BAND_COUNT = 40, 24
_MAX_ORDER = 2
#: Keeps a pair of zeros off the unit circle, where the likelihood has spurious maxima.
MAX_SECOND_MA_PARAMETER = 2.3
#: Twice the longest time constant of a short memory, as a fraction of the record.
_SHORT_MEMORY = 1 / 40


class NoiseModel(NamedTuple):
    """`C(q)/A(q)` times white noise. Each polynomial is given by the atanh of its reflection coefficients."""

    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()
    #: Whether A also has the factor `1 - 1/q`, so that the noise drifts like a random walk.
    is_integrated: bool = False
    #: If not zero, the squared output errors are added to the criterion with this weight.
    output_error_weight: float = 0.0

    @property
    def structure(self) -> tuple[int, int, bool]:
        """The autoregressive order, the moving-average order, and `is_integrated`."""
        return len(self.ar), len(self.ma), self.is_integrated

    @property
    def parameter_count(self) -> int:
        """The number of parameters that are estimated."""
        return len(self.ar) + len(self.ma)


def _build_polynomial(parameters: tuple[float, ...]) -> list[float]:
    """Return the monic, stable polynomial in 1/q with the reflection coefficients `tanh(parameters)`."""
    polynomial = [1.0]
    for parameter in parameters:
        padded = [*polynomial, 0.0]
        polynomial = [a + tanh(parameter) * b for a, b in zip(padded, reversed(padded))]
    return polynomial


@dataclass(frozen=True, eq=False)
class NoiseSegments:
    """The rows of an output, divided where the noise restarts: at each experiment and after each long gap."""

    t: Real
    #: The index of each segment's first row.
    starts: Indices

    @cached_property
    def positions(self) -> Indices:
        """The index of each row within its segment."""
        return np.arange(len(self.t)) - np.repeat(self.starts, np.diff(self.starts, append=len(self.t)))

    @cached_property
    def links(self) -> Real:
        """A mask whose element (d, k) is 1 if rows k and k + d are in one segment, and otherwise 0."""
        padded = np.append(self.positions, np.zeros(_MAX_ORDER + 1, int))
        return np.array([padded[d : d + len(self.t)] >= d for d in range(_MAX_ORDER + 2)], float)


class Whitener:
    """Maps output errors to prediction errors, scaled so that their sum of squares gives the likelihood.

    The predictor of an unstable plant has an all-pass factor for the poles of `unstable`. It makes the
    predictor causal, without which feedback would bias the estimate.
    """

    def __init__(self, noise: NoiseModel, unstable: PoleSection, segments: NoiseSegments) -> None:
        self._segments, self._unstable_poles = segments, compute_unstable_poles(unstable)
        self._output_error_scale, row_count = noise.output_error_weight**0.5, len(segments.t)
        ar, ma = _build_polynomial(noise.ar), _build_polynomial(noise.ma)
        if noise.is_integrated:
            ar = np.convolve(ar, [1, _INTEGRATOR_LEAK / row_count - 1]).tolist()
        self._ar, order = ar[1:], max(len(ar), len(ma)) - 1
        self._factor: Real | None = None
        if order:
            head = _compute_covariance_head(ar, ma, order)
            band = head.T.take(segments.positions, axis=0, mode="clip").T
            band *= segments.links[: order + 1]
            factor, failed_row = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            deviations = np.full(row_count, np.nan) if failed_row else factor[0].copy()
            self._factor = factor / deviations
            self._scales = np.exp(np.log(deviations).mean()) / deviations

    def whiten_signals(self, rows: Real) -> Real:
        """Filter `rows`, which has a signal in each row. Any weighted output errors are appended to each."""
        filtered = self._whiten_rows(rows)
        return (
            np.hstack([filtered, self._output_error_scale * rows]) if self._output_error_scale else filtered
        )

    def _whiten_rows(self, rows: Real) -> Real:
        """Return the scaled innovations of each signal in `rows`."""
        if self._unstable_poles:
            rows = self._apply_all_pass(rows)
        if self._factor is None or not len(rows):
            return rows
        filtered = rows + _SUBNORMAL_GUARD
        for lag, coefficient in enumerate(self._ar, 1):
            filtered[:, lag:] += rows[:, :-lag] * (coefficient * self._segments.links[lag, :-lag])
        filtered = lapack.dtbtrs(self._factor, filtered.T, uplo="L", diag="U", overwrite_b=1)[0].T
        filtered *= self._scales
        return filtered

    def _apply_all_pass(self, rows: Real) -> Real:
        """Filter `rows` by `(1 - g/q)/(1 - 1/(conj(g) q))` for each unstable pole; `g = exp(pole dt)`."""
        links = self._segments.links[1, :-1]
        intervals = np.diff(self._segments.t) * links
        for pole in self._unstable_poles if len(rows) else ():
            growth = np.exp(pole * intervals)
            band = np.zeros((2, rows.shape[1]), growth.dtype, order="F")
            band[1, :-1] = -links / growth.conj()
            filtered = rows.astype(growth.dtype) + _SUBNORMAL_GUARD
            filtered[:, 1:] -= rows[:, :-1] * (growth * links)
            solve = lapack.ztbtrs if pole.imag else lapack.dtbtrs
            rows = solve(band, filtered.T, uplo="L", diag="U", overwrite_b=1)[0].T
        return rows.real


def _compute_covariance_head(ar: list[float], ma: list[float], order: int) -> Real:
    """Return the first `order + 1` columns of the banded covariance of `A(q)` times the noise.

    It is that of the moving average, plus that of the filter's initial state, from a Lyapunov equation.
    """
    a, c = (polynomial + [0.0] * (order + 1 - len(polynomial)) for polynomial in (ar, ma))
    states = range(order)
    transition = np.array([[-a[i + 1] * (j == 0) + (j == i + 1) for j in states] for i in states])
    system = (transition[:, None, :, None] * -transition[None, :, None, :]).reshape(order**2, -1)
    system.flat[:: order**2 + 1] += 1
    forcing = [(c[i + 1] - a[i + 1]) * (c[j + 1] - a[j + 1]) for i in states for j in states]
    initial = lapack.dgesv(system, forcing)[2].tolist()
    return np.array(
        [
            [
                sum(map(mul, c[: column + 1], c[lag:]))
                + (initial[(column + lag) * order + column] if column + lag < order else 0)
                for column in range(order + 1)
            ]
            for lag in range(order + 1)
        ]
    )


def compute_correlation_length(signal: Real) -> float:
    """Return the number of rows of `signal` that count as one independent value, by Bartlett's formula.

    The sum ends where the autocorrelation first turns negative, so an oscillation has a short length.
    """
    covariances = irfft(np.abs(rfft(signal - signal.mean(), 2 * len(signal))) ** 2)
    correlations = covariances[1 : np.argmax(covariances <= 0)] / covariances[0]
    return float(1 + 2 * correlations @ correlations)


def compute_parameter_limit(row_count: int, is_short_memory: bool = False) -> float:
    """Return the bound on a parameter of a noise model, for a record of `row_count` rows.

    `is_short_memory` is for the autoregressive part of integrated noise. With a slow pole there, the noise
    would be integrated twice, and could explain any smooth response as well as the inputs do.
    """
    return log(max(row_count * _SHORT_MEMORY, 6)) / 2 if is_short_memory else log(row_count) / 2 + 1


def rank_noise_models(errors: Real, has_feedback: bool = False) -> list[NoiseModel]:
    """Return the best noise model of each structure for `errors`, from the best by Schwarz's criterion.

    The likelihood is Whittle's, on a grid of polynomials. With `has_feedback`, a wrong noise model would bias
    the fit, so integrated noise may have a long memory.
    """
    row_count = len(errors)
    grid = _build_noise_grid(row_count, has_feedback)
    # The mean is a fitted parameter, so the first band holds no information.
    powers = np.add.reduceat(dct(errors, norm="ortho") ** 2, grid.edges[:-1])[1:]
    deviances = row_count * np.log((grid.ar_gains * powers) @ grid.ma_weights + TINY) + grid.offsets
    ranking = []
    for rows, columns in product(grid.ar_groups, grid.ma_groups):
        block = deviances[rows, columns]
        row, column = divmod(int(block.argmin()), block.shape[1])
        noise = grid.ar_models[rows.start + row]._replace(ma=grid.ma_parameters[columns.start + column])
        ranking.append((block[row, column] + log(row_count) * noise.parameter_count, noise))
    return [noise for _, noise in sorted(ranking)]


class _NoiseGrid(NamedTuple):
    """Noise models as the product of autoregressive parts and moving averages, with their spectra."""

    edges: Indices
    ar_models: list[NoiseModel]
    ma_parameters: list[tuple[float, ...]]
    #: The stretches of those lists that have one structure.
    ar_groups: list[slice]
    ma_groups: list[slice]
    #: The power gain of each A as [model, band], and the reciprocal of that of each C as [band, model].
    ar_gains: Real
    ma_weights: Real
    #: The log determinant of the covariance, for each pair.
    offsets: Real


@lru_cache(maxsize=4)
def _build_noise_grid(row_count: int, has_feedback: bool) -> _NoiseGrid:
    """Return the candidate noise models, with their spectra, for a record of `row_count` rows."""
    geometric = np.geomspace(1, row_count, _GEOMETRIC_BAND_COUNT)
    edges = np.unique(np.append(geometric, np.linspace(0, row_count, _LINEAR_BAND_COUNT)).round().astype(int))
    counts, frequencies = np.diff(edges)[1:], np.pi / 2 * (edges[1:-1] + edges[2:] - 1) / row_count
    shifts = np.exp(-1j * np.outer(np.arange(_MAX_ORDER + 1), frequencies))
    roots = np.append(np.exp(-np.geomspace(min(6 / row_count, 0.1), 2, 11)), [-0.3, -0.7])
    pairs = [(-a - b, a * b) for a, b in combinations_with_replacement(roots, 2)]
    for frequency, damping in product(np.geomspace(min(20 / row_count, 0.5), 2.5, 14), (0.05, 0.25, 0.6)):
        radius = np.exp(-damping * frequency)
        pairs.append((-2 * radius * np.cos(frequency), radius**2))
    reflections = [(), *((-root,) for root in roots), *((a / (1 + b), b) for a, b in pairs)]
    candidates = [tuple(map(atanh, coefficients)) for coefficients in reflections]
    gains = {x: np.abs(_build_polynomial(x) @ shifts[: len(x) + 1]) ** 2 for x in candidates}
    ar_models = [
        NoiseModel(ar, (), is_integrated)
        for is_integrated, ar in product((False, True), candidates)
        if max(map(abs, ar), default=0)
        <= compute_parameter_limit(row_count, is_integrated and not has_feedback)
    ]
    ma_parameters = [ma for ma in candidates if ma[1:] < (MAX_SECOND_MA_PARAMETER,)]
    difference_gain = 4 * np.sin(frequencies / 2) ** 2
    ar_gains = np.array([gains[model.ar] * difference_gain**model.is_integrated for model in ar_models])
    ma_gains = np.array([gains[ma] for ma in ma_parameters])
    return _NoiseGrid(
        edges,
        ar_models,
        ma_parameters,
        _group_runs([model.structure for model in ar_models]),
        _group_runs([len(ma) for ma in ma_parameters]),
        ar_gains,
        1 / ma_gains.T,
        np.log(ma_gains) @ counts - (np.log(ar_gains) @ counts)[:, None],
    )


def _group_runs(keys: Sequence[object]) -> list[slice]:
    """Return a slice for each run of equal `keys`."""
    ends = list(accumulate((len(list(run)) for _, run in groupby(keys)), initial=0))
    return list(map(slice, ends, ends[1:]))
