"""The Markov parameters of an open loop: its series in 1/s or, if it is sampled, in 1/z.

The series runs to the highest order that an asymptote can have. Scaling by powers of two, which is exact,
keeps the parameters of a high relative degree within the range of floating point.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from mulcon.model.control.loop import Loop
from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.realization import Realization, RealizationWithRoundOff
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Mask, Real
from mulcon.numerics.tolerances import SUM_ROUND_OFF, remove_round_off

#: With the fastest pole as the unit of frequency the parameters decay, so they start at two to this power.
_HEADROOM_EXPONENT = 500
#: A smaller parameter is about to underflow.
_UNDERFLOW_LEVEL = 1e-280


class MarkovSeries(NamedTuple):
    """A matrix series in `2^frequency_exponent / s`, scaled by `2^gain_exponent`."""

    #: The power of the first term.
    order: int
    terms: Real
    #: For each entry, the sum of the magnitudes that were added to form it. It scales the round-off.
    magnitudes: Real
    gain_exponent: int
    frequency_exponent: int

    def truncate_at_overflow(self) -> MarkovSeries:
        """Return the series up to the first term that has overflowed."""
        is_finite = np.logical_and.accumulate(np.isfinite(self.magnitudes).all(axis=(1, 2)))
        return self._replace(terms=self.terms[is_finite], magnitudes=self.magnitudes[is_finite])

    def __matmul__(self, other: MarkovSeries) -> MarkovSeries:
        def convolve(left: Real, right: Real) -> Real:
            """Return the coefficients of the product of the matrix series `left` and `right`, truncated."""
            return np.array([(left[k::-1] @ right[: k + 1]).sum(axis=0) for k in range(len(left))])

        return MarkovSeries(
            self.order + other.order,
            convolve(self.terms, other.terms),
            convolve(self.magnitudes, other.magnitudes),
            self.gain_exponent + other.gain_exponent,
            self.frequency_exponent,
        )


def expand_at_infinity(loop: Loop, system: Realization, max_corner: float) -> MarkovSeries:
    """Return the series of `loop`, which `system` realises with poles of magnitude up to `max_corner`."""
    if loop.period:
        return _expand_realization(_convert_delta_to_z(system, loop.period), 0, 0)

    def expand(frequency_exponent: int, headroom: int) -> MarkovSeries:
        """Return the series in `s / 2^frequency_exponent`, with its terms multiplied by `2^headroom`."""
        from_factors = _expand_transfer_matrices(loop, system.order + 3, frequency_exponent, headroom)
        return from_factors or _expand_realization(system, frequency_exponent, headroom)

    series = expand(round(math.log2(max_corner)), _HEADROOM_EXPONENT)
    # Many slow lags in series with a fast one underflow in that scaling.
    has_underflowed = find_connected_entries(system) & ~(series.magnitudes > _UNDERFLOW_LEVEL).any(axis=0)
    return expand(0, 0) if has_underflowed.any() else series


def find_connected_entries(system: Realization) -> Mask:
    """Return, by output and input, whether the sparsity pattern of `system` has a path between them."""
    adjacency, reachable = (system.a != 0).astype(float), system.b != 0
    while ((extended := reachable | (adjacency @ reachable > 0)) != reachable).any():
        reachable = extended
    return np.asarray((system.d != 0) | ((system.c != 0) @ reachable))


def _expand_transfer_matrices(
    loop: Loop, term_count: int, frequency_exponent: int, headroom: int
) -> MarkovSeries | None:
    """Return `term_count` terms of `loop` from its poles and zeros; None unless it has transfer matrices.

    This is more accurate than a realisation when entries share poles.
    """
    if loop.cascade or not isinstance(loop.g, TransferMatrix) or not isinstance(loop.k1, TransferMatrix):
        return None
    shape_terms = [shape.terms for shape in loop.shapes if isinstance(shape, TransferMatrix)]
    if len(shape_terms) < loop.size:
        return None
    g = [(term.row, term.column, loop.post[term.row], term.zpk) for term in loop.g.terms]
    k1 = [(term.row, term.column, 1.0, term.zpk) for term in loop.k1.terms]
    k2 = [(i, i, gain, term.zpk) for i, gain in enumerate(loop.gains) if gain for term in shape_terms[i]]
    shapes = (loop.g.shape, loop.k1.shape, (loop.size, loop.size))
    # An improper factor starts its series at a negative power, and so needs more terms.
    orders = [min([0, *(zpk.relative_degree for *_, zpk in entries)]) for entries in (g, k1, k2)]
    factors = []
    for entries, shape, order, exponent in zip((g, k1, k2), shapes, orders, (-headroom, 0, 0)):
        terms_and_magnitudes = np.zeros((2, term_count - sum(orders), *shape))
        for i, j, gain, zpk in entries:
            entry = terms_and_magnitudes[:, zpk.relative_degree - order :, i, j]
            scale = np.ldexp(gain * zpk.gain, -exponent - frequency_exponent * zpk.relative_degree)
            entry += np.array([[scale], [abs(scale)]]) * _expand_zpk(zpk, entry.shape[1], frequency_exponent)
        terms, magnitudes = terms_and_magnitudes
        factors.append(MarkovSeries(order, terms, magnitudes, exponent, frequency_exponent))
    return reduce(MarkovSeries.__matmul__, factors)


def _expand_zpk(function: ZeroPoleGain, term_count: int, frequency_exponent: int) -> Real:
    """Return `term_count` terms of `prod(1 - zero/s) / prod(1 - pole/s)` for the roots of `function`.

    The first row holds the terms, and the second their magnitudes.
    """
    zeros, poles = (roots / 2.0**frequency_exponent for roots in (function.zeros, function.poles))
    rows, length = [], term_count + 1
    for numerator_roots, denominator_roots in ((-zeros, poles), (np.abs(zeros), np.abs(poles))):
        factors = [
            *(np.array([1, root]) for root in numerator_roots),
            *(root ** np.arange(length) for root in denominator_roots),
        ]
        rows.append(reduce(lambda a, b: np.convolve(a, b)[:length], factors, np.eye(1, length)[0]))
    return np.array(rows).real[:, :term_count]


def _expand_realization(system: Realization, frequency_exponent: int, headroom: int) -> MarkovSeries:
    """Return the series `D, C B, C A B, ...` of `system`, with its terms multiplied by `2^headroom`."""

    def compute_terms(matrices: Realization) -> Real:
        """Return the scaled Markov parameters `D, C B, C A B, ...` of `matrices`."""
        terms, states = [np.ldexp(matrices.d, headroom)], np.ldexp(matrices.b, headroom - frequency_exponent)
        for _ in range(matrices.order + 2):
            terms.append(_multiply_sparse(matrices.c, states))
            states = np.ldexp(_multiply_sparse(matrices.a, states), -frequency_exponent)
        return np.array(terms)

    bounds = abs(system)
    magnitudes = compute_terms(Realization(np.abs(system.a), bounds.b, bounds.c, bounds.d))
    return MarkovSeries(0, compute_terms(system), magnitudes, -headroom, frequency_exponent)


def _multiply_sparse(matrix: Real, states: Real) -> Real:
    """Return `matrix @ states`, with NaN only where a nonzero coefficient multiplies an overflowed state."""
    has_overflowed = ~np.isfinite(states)
    return np.where((matrix != 0) @ has_overflowed, np.nan, matrix @ np.where(has_overflowed, 0, states))


def _convert_delta_to_z(system: Realization, period: float) -> Realization:
    """Return `system` in z instead of the delta operator, so that a delay of one `period` is a shift."""
    identity, bounds = np.eye(system.order), abs(system)
    a = remove_round_off(identity + period * system.a, SUM_ROUND_OFF * identity)
    return RealizationWithRoundOff.from_terms(
        Realization(a, period * system.b, system.c, system.d),
        Realization(np.abs(a), period * bounds.b, bounds.c, bounds.d),
    )
