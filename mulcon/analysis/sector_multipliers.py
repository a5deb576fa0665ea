"""Diagonal multipliers for the circle and Popov criteria, and their optimization.

With positive scales E and real times Q, both diagonal, let `N = E M E^-1` and

    H = -He[(I + r Q) N] + lower Re(r) N* Q N

where r is s or, if sampled, `(1 - 1/z)/T`. If M is stable and no eigenvalue of H exceeds `1/(k - lower)` at
any frequency, the loop is stable for nonlinearities in the sector from `lower` to k. The largest eigenvalue
is called the level. Q = 0 gives the circle criterion; any other Q gives Popov's or, with Q >= 0 and
nondecreasing nonlinearities, Tsypkin's. The last term is zero in continuous time. It is needed because only
the nonlinearity itself is known to be nondecreasing, and not its remainder after `lower` is subtracted.
"""

from typing import NamedTuple

import numpy as np

from mulcon.numerics.arrays import Array, Complex, Mask, Real
from mulcon.numerics.grids import select_samples
from mulcon.numerics.tolerances import HUGE, TINY
from mulcon.progress import checkpoint

#: The bounds of one optimization: on the change in a log scale, and on a time in its natural unit.
_MAX_LOG_SCALE_STEP, _MAX_TIME = 8.0, 1e4
_MAX_ITERATIONS = 60


class InputLoopSamples(NamedTuple):
    """Samples of M, which differs from `centres` by at most `radii`, entry by entry."""

    w: Real
    centres: Complex
    radii: Real
    #: The variable r in which the Popov multiplier is linear.
    rates: Complex
    #: `log det(I + lower L)`, which dips wherever M has a pole near the axis.
    log_det: Complex


class SectorMultipliers(NamedTuple):
    """The diagonals of E and of Q."""

    scales: Real
    times: Real

    def scale(self, stack: Array) -> Array:
        """Return `E M E^-1` for each matrix M of `stack`, where E is the diagonal matrix of `scales`."""
        return stack * (self.scales[:, None] / self.scales)

    def compute_hermitian(self, samples: InputLoopSamples, lower: float) -> Complex:
        """Return the Hermitian Popov matrix H at each of `samples`, for the sector edge `lower`."""
        n = self.scale(samples.centres)
        product = self._compute_weights(samples)[:, :, None] * n
        h = -(product + product.conj().mT) / 2
        if lower and samples.rates.real.any():
            h += lower * samples.rates.real[:, None, None] * (n.conj().mT * self.times) @ n
        return h

    def compute_levels(self, samples: InputLoopSamples, lower: float) -> Real:
        """Bound the largest eigenvalue of the Popov matrix H at each of `samples`, for the edge `lower`.

        The radii are included by Weyl's inequality.
        """
        levels = _compute_max_eigenvalues(self.compute_hermitian(samples, lower))
        if (has_radii := samples.radii.any(axis=(1, 2))).any():
            levels[has_radii] += _compute_max_eigenvalues(
                self._bound_hermitian_error(select_samples(samples, has_radii))
            )
        return levels

    def differentiate_levels(self, samples: InputLoopSamples, lower: float) -> Real:
        """Return the Jacobian of `compute_levels` at `samples`, by the log scales and then the Popov times.

        Each entry is `x* dH x` for the principal eigenvector x.
        """
        n, weights, rates = (
            self.scale(samples.centres),
            self._compute_weights(samples),
            samples.rates[:, None],
        )
        x = np.linalg.eigh(self.compute_hermitian(samples, lower))[1][:, :, -1]
        y = np.matvec(n, x)
        adjoint = (2 * lower * rates.real * self.times * y).conj() - weights * x.conj()
        by_scales = (adjoint * y - np.matvec(n.mT, adjoint) * x).real
        by_times = lower * rates.real * np.abs(y) ** 2 - (x.conj() * rates * y).real
        if (rows := samples.radii.any(axis=(1, 2))).any():
            samples, weights, rates = select_samples(samples, rows), weights[rows], rates[rows]
            radii = self.scale(samples.radii)
            x = np.linalg.eigh(self._bound_hermitian_error(samples))[1][:, :, -1]
            y, adjoint = np.matvec(radii, x), np.abs(weights) * x
            by_scales[rows] += adjoint * y - np.matvec(radii.mT, adjoint) * x
            by_times[rows] += x * y * (weights.conj() * rates).real / np.abs(weights)
        return np.hstack([by_scales, by_times])

    def _bound_hermitian_error(self, samples: InputLoopSamples) -> Real:
        """Return a symmetric entrywise bound on the change in the Popov matrix H within `samples.radii`."""
        bounds = np.abs(self._compute_weights(samples))[:, :, None] * self.scale(samples.radii)
        return np.asarray(bounds + bounds.mT) / 2

    def _compute_weights(self, samples: InputLoopSamples) -> Complex:
        """Return the diagonal of the Popov multiplier `I + r Q` at each of `samples`."""
        return 1 + samples.rates[:, None] * self.times


def _compute_max_eigenvalues(stack: Array) -> Real:
    """Return the largest eigenvalue of each Hermitian matrix of `stack`; `HUGE` if it is not finite."""
    is_finite = np.isfinite(stack).all(axis=(1, 2), keepdims=True)
    return np.linalg.eigvalsh(np.where(is_finite, stack, HUGE * np.eye(stack.shape[1])))[:, -1]


def compute_balancing_multipliers(samples: InputLoopSamples) -> SectorMultipliers:
    """Return scales that balance the rows and columns of `samples` (Osborne), to remove their units."""
    from scipy import linalg

    magnitudes = np.nan_to_num(np.abs(samples.centres) + samples.radii, posinf=0).max(axis=0)
    scales = linalg.matrix_balance(magnitudes, permute=False, separate=True)[1][0]
    return SectorMultipliers(1 / scales, np.zeros(len(scales)))


def optimize_multipliers(
    start: SectorMultipliers,
    samples: InputLoopSamples,
    lower: float,
    is_time_free: Mask,
    time_unit: float,
    is_sampled: bool,
    tolerance: float,
) -> SectorMultipliers:
    """Return the multipliers that prove the widest sector from `lower` on `samples`, by SQP from `start`.

    They minimize the largest level, to well within the relative `tolerance`.
    The test is a linear matrix inequality in `E^2` and `E^2 Q`, so a local minimum is global. Stopping short
    only understates the sector. Times are zero except where `is_time_free`, are scaled by `time_unit`, and
    are nonnegative if the loop `is_sampled`.
    """
    from scipy import optimize

    size, level_unit = len(is_time_free), max(float(start.compute_levels(samples, lower).max()), TINY)
    units = np.append(np.ones(size), np.full(size, time_unit))

    def unpack_multipliers(x: Real) -> SectorMultipliers:
        """Return the multipliers for `x`, which holds log scales, scaled times and the level bound."""
        return SectorMultipliers(start.scales * np.exp(x[:size]), x[size:-1] * time_unit)

    def compute_slacks(x: Real) -> Real:
        """Return the compressed excess of the bound `x[-1]` over the level at each sample."""
        checkpoint("finding multipliers")
        # Near an integrator the slacks span many decades, so they are compressed.
        return np.arcsinh(x[-1] - unpack_multipliers(x).compute_levels(samples, lower) / level_unit)

    def compute_jacobian(x: Real) -> Real:
        """Return the derivatives of the slacks with respect to `x`, as [sample, variable]."""
        by_multipliers = -unpack_multipliers(x).differentiate_levels(samples, lower) * units / level_unit
        return (
            np.column_stack([by_multipliers, np.ones(len(samples.w))]) / np.cosh(compute_slacks(x))[:, None]
        )

    time_bounds = (0 if is_sampled else -_MAX_TIME, _MAX_TIME)
    result = optimize.minimize(
        lambda x: x[-1],
        np.concatenate([np.zeros(size), start.times / time_unit, [1]]),
        jac=lambda x: np.eye(len(x))[-1],
        method="SLSQP",
        bounds=[
            (0, 0),
            *[(-_MAX_LOG_SCALE_STEP, _MAX_LOG_SCALE_STEP)] * (size - 1),
            *(time_bounds if is_free else (0, 0) for is_free in is_time_free),
            (0, 1),
        ],
        constraints={"type": "ineq", "fun": compute_slacks, "jac": compute_jacobian},
        options={"maxiter": _MAX_ITERATIONS, "ftol": tolerance / 1000},
    )
    return unpack_multipliers(result.x) if np.isfinite(result.x).all() else start
