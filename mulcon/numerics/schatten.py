"""Schatten norms, `(sum sigma^q)^(1/q)`, and their derivatives. The spectral norm is that of infinite order.

A search uses one of a high order q in place of the spectral norm, which is not differentiable where its
greatest singular values are equal, as they usually are at an optimum.
"""

from typing import NamedTuple

import numpy as np

from mulcon.numerics.arrays import Complex, Indices, Real, suppress_fp_warnings
from mulcon.numerics.tolerances import TINY

#: For singular values this close, relative to the norm, a derivative replaces the divided difference.
_COALESCENCE_TOLERANCE = 1e-7
_MIN_RATIO = 1e-12
#: Bounds on a norm come from up to this many squarings. One costs about a fifteenth of the eigenvalues.
_SQUARING_COUNT = 4


def combine_singular_values(values: Real, order: float) -> Real:
    """Return the norm of `order` of each row of the descending singular `values`, without overflow."""
    largest = values[..., :1] + TINY
    return np.asarray(largest[..., 0] * (((values + TINY) / largest) ** order).sum(axis=-1) ** (1 / order))


def compute_spectral_norm(stack: Complex) -> Real:
    """Return the largest singular value of each matrix of `stack`; NaN for one that is not finite."""
    return compute_schatten_norm(stack, np.inf)


@suppress_fp_warnings
def compute_schatten_norm(stack: Complex, order: float) -> Real:
    """Return the Schatten norm of `order` of each matrix of `stack`; NaN for one that is not finite.

    The squared singular values are the eigenvalues of `M M*`, which have a closed form for up to two rows.
    """
    if stack.shape[-2] > stack.shape[-1]:
        stack = stack.mT
    if stack.shape[-2] > 2:
        is_finite = np.asarray(np.isfinite(stack).all(axis=(-2, -1), keepdims=True))
        finite = np.where(is_finite, stack, 0)
        squares = np.where(
            is_finite[..., 0], np.linalg.eigvalsh(finite @ finite.conj().mT)[..., ::-1], np.nan
        )
    elif (squares := np.vecdot(stack, stack).real).shape[-1] == 2:
        first, second = squares[..., 0], squares[..., 1]
        radius = np.hypot((first - second) / 2, np.abs(np.vecdot(stack[..., 0, :], stack[..., 1, :])))
        squares = ((first + second) / 2)[..., None] + radius[..., None] * (1, -1)
    square = squares[..., 0] if order == np.inf else combine_singular_values(np.abs(squares), order / 2)
    return np.where(np.isfinite(square), np.sqrt(square), np.nan)


@suppress_fp_warnings
def compute_norms_near_peak(stack: Complex, peak_fraction: float = 1.0, order: float = np.inf) -> Real:
    """Return the spectral norms of `stack`, as [..., point], or lower bounds away from their peak.

    A finite `order` selects that Schatten norm instead. A norm is exact if it, or that of an adjacent point,
    reaches `peak_fraction` of the largest along the points. With `H = M M*` and t(k) the trace of `H^k`, the
    squared norm lies between `(t(2k)/t(k))^(1/k)` and `t(2k)^(1/2k)`. H is squared repeatedly, at the points
    whose upper bound still reaches that level.
    """
    if min(stack.shape[-2:]) <= 2:
        return compute_schatten_norm(stack, order)
    matrices = stack.reshape(-1, *stack.shape[-2:])
    power, active = matrices @ matrices.conj().mT, np.arange(len(matrices))
    # The upper bound on each squared norm. `power` is a power of H over that bound, so it cannot overflow.
    upper, lower = np.einsum("pii->p", power).real.copy(), np.zeros(len(matrices))
    power *= (1 / upper + 0j)[:, None, None]
    for k in 2 ** np.arange(_SQUARING_COUNT + 1):
        entries = power.reshape(len(power), power.shape[-1] ** 2)
        traces = np.vecdot(entries, entries).real
        lower[active] = upper[active] * traces ** (1 / k)
        upper[active] *= traces ** (0.5 / k)
        levels = peak_fraction**2 * np.fmax.reduce(lower.reshape(-1, stack.shape[-3]), axis=1)
        is_retained = ~(upper[active] < levels[active // stack.shape[-3]])
        if not is_retained.all():
            power, active, traces = power[is_retained], active[is_retained], traces[is_retained]
        if k < 2**_SQUARING_COUNT:
            power = power @ power
            power *= (1 / traces + 0j)[:, None, None]
    exact = np.unique(np.clip(active[:, None] + [-1, 0, 1], 0, len(matrices) - 1))
    norms = np.sqrt(lower)
    norms[exact] = compute_schatten_norm(matrices[exact], order)
    return norms.reshape(stack.shape[:-2])


class SchattenNorms(NamedTuple):
    """The Schatten norms of a stack of matrices M, with their singular value decompositions."""

    values: Real
    order: float
    u: Complex
    #: The singular values divided by the norm.
    ratios: Real
    vh: Complex

    @staticmethod
    def from_matrices(matrices: Complex, order: float) -> SchattenNorms:
        """Return the norms of `order` of the finite `matrices`."""
        u, singular_values, vh = np.linalg.svd(matrices)
        norms = combine_singular_values(singular_values, order)
        return SchattenNorms(norms, order, u, (singular_values + TINY) / norms[:, None], vh)

    @property
    def gradients(self) -> Complex:
        """The weights for which the differential of each norm is `Re sum(weights * dM)`."""
        rank = self.ratios.shape[1]
        return ((self.u[..., :rank] * self.ratios[:, None] ** (self.order - 1)) @ self.vh[:, :rank]).conj()

    def select(self, indices: Indices) -> SchattenNorms:
        """Return the norms of only the matrices with `indices`."""
        return SchattenNorms(
            self.values[indices], self.order, self.u[indices], self.ratios[indices], self.vh[indices]
        )

    def compute_hessians(self, rotated: Complex) -> Real:
        """Return the Hessian of each norm along the directions dM, which are given as `rotated = U* dM V`.

        `rotated` is indexed [matrix, direction, row, column]. The method is Daleckii and Krein's divided
        differences, applied to the Hermitian and skew parts of each direction.
        """
        (count, rank), order = self.ratios.shape, self.order
        size = max(rotated.shape[2:])
        square = np.zeros((count, rotated.shape[1], size, size), complex)
        square[..., : rotated.shape[2], : rotated.shape[3]] = rotated
        ratios = np.full((count, size, 1), _MIN_RATIO)
        ratios[:, :rank, 0] = np.maximum(self.ratios, _MIN_RATIO)
        slopes, gaps = ratios ** (order - 1), ratios - ratios.mT
        is_coalescent = np.abs(gaps) < _COALESCENCE_TOLERANCE
        hermitian = np.where(
            is_coalescent, (order - 1) * slopes / ratios, (slopes - slopes.mT) / (gaps + is_coalescent)
        )
        skew = (slopes + slopes.mT) / (ratios + ratios.mT)
        weighted = (hermitian + skew)[:, None] * square + (hermitian - skew)[:, None] * square.conj().mT
        left, right = (stack.reshape(count, -1, size**2).view(float) for stack in (weighted, square))
        gradients = square.diagonal(axis1=2, axis2=3).real @ slopes
        return (left @ right.mT / 2 - (order - 1) * gradients * gradients.mT) / self.values[:, None, None]
