"""The Laurent expansion of a transfer matrix at each pole: its McMillan degree there, and a realisation.

Near a pole p, `G = R1/(x-p) + ... + Rk/(x-p)^k + (analytic)`. The degree of p is the rank of the block Hankel
matrix of R1 ... Rk, whose factors realise that principal part (Ho and Kalman). Dead times enter through their
Taylor series, so they need no special case. Rows and columns are equilibrated first, so that units have no
effect. Poles that nearly coincide in one entry make the R large and the realisation inexact, so callers must
check it.

A singular value above `POLE_RANK_TOLERANCE` counts, and one that round-off can explain does not. One between
the two does not count either, but makes the pole doubtful. No loop is reported stable if a doubtful pole is
not.
"""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.expressions.rational import ZeroPoleGain, check_magnitudes
from mulcon.model.realization import Realization
from mulcon.numerics.arrays import EPS, Array, Complex, Mask, Real
from mulcon.numerics.linear_algebra import build_block_hankel, compute_equilibration
from mulcon.numerics.tolerances import ROUND_OFF

#: Poles of different entries within this relative distance are one, and smaller singular values are zero.
POLE_RANK_TOLERANCE = 1e-8
#: The relative error assumed in a coefficient, which may itself have been computed.
_COEFFICIENT_ERROR = 200 * EPS
_MAX_HANKEL_SIZE = 600


class EntryTerm(NamedTuple):
    """One term `zpk * exp(-delay s)` of the matrix entry at `row` and `column`."""

    row: int
    column: int
    delay: float
    zpk: ZeroPoleGain


class _ScaledSvd(NamedTuple):
    """The SVD of a matrix whose rows and columns have been divided by the scales."""

    left: Complex
    singular_values: Real
    right: Complex
    row_scales: Real
    column_scales: Real

    @property
    def rank(self) -> int:
        """The number of singular values above `POLE_RANK_TOLERANCE` times the largest."""
        return int((self.singular_values > POLE_RANK_TOLERANCE * self.singular_values[0]).sum())

    def apply_scales(self, matrix: Array) -> Array:
        """Return `matrix` with its rows and columns divided by the scales."""
        return matrix / self.row_scales[:, None] / self.column_scales


@dataclass(frozen=True, eq=False)
class MatrixPole:
    """A pole of a transfer matrix of `shape`, on or above the real axis, with the `terms` that have it."""

    value: complex
    terms: list[EntryTerm]
    shape: tuple[int, int]
    #: Whether the numerators' coefficients are rounded. Entries are then scaled by error, not by magnitude.
    is_rounded: bool = False

    def match_roots(self, roots: Complex) -> Mask:
        """Return which of `roots` equal this pole."""
        return np.abs(roots - self.value) <= 2 * POLE_RANK_TOLERANCE * abs(self.value)

    @cached_property
    def orders(self) -> list[int]:
        """The multiplicity of this pole in each of `terms`."""
        return [int(self.match_roots(term.zpk.poles).sum()) for term in self.terms]

    @cached_property
    def degree(self) -> int:
        """The McMillan degree: the number of states that a minimal realisation needs for this pole."""
        if len(self.terms) == 1:
            return self.orders[0]
        max_entry_order = len(np.trim_zeros(self._coefficients.any(axis=(1, 2)), "b"))
        return max(self._svd.rank, max_entry_order)

    @property
    def is_rank_deficient(self) -> bool:
        """Whether `degree` is below both the number of rows and the number of columns that have this pole."""
        rows, columns = ({term[axis] for term in self.terms} for axis in (0, 1))
        return self.degree < min(len(rows), len(columns))

    @cached_property
    def is_doubtful(self) -> bool:
        """Whether `degree` may be too low, because it neglects more than round-off can explain.

        What it neglects is either a small singular value, or a small distance between the entries' poles.
        """
        if self.degree == sum(self.orders):
            return False
        term_poles = [term.zpk.poles for term in self.terms]
        cancellation = max(
            self._estimate_cancellation(poles[~self.match_roots(poles)]) for poles in term_poles
        )
        error = _COEFFICIENT_ERROR * cancellation
        spread = max(np.abs(poles[self.match_roots(poles)] - self.value).max() for poles in term_poles)
        if spread > error * abs(self.value):
            return True
        noise = self._svd.apply_scales(build_block_hankel(self._uncancelled_magnitudes) * error)
        return bool((self._svd.singular_values[self.degree :] > np.linalg.norm(noise)).any())

    @property
    def singular_values(self) -> Real:
        """The singular values of the equilibrated Hankel matrix, relative to the largest."""
        return self._svd.singular_values / (self._svd.singular_values[0] or 1.0)

    def realize(self, degree: int) -> Realization:
        """Realise, in real matrices, the principal parts at this pole and its conjugate, to `degree`."""
        nilpotent, b, c = self._factor_as_jordan_chains(degree) or self._factor_by_ho_kalman(degree)
        # The SVD leaves round-off in the rows and columns that lack this pole. Their scales are
        # arbitrary, so that round-off could exceed the entries' true values.
        has_pole = self._coefficients.any(axis=0)
        b, c = b * has_pole.any(axis=0), c * has_pole.any(axis=1)[:, None]
        a: Array = self.value * np.eye(degree) + self._length_scale * nilpotent
        if self.value.imag:
            a, b = np.block([[a.real, -a.imag], [a.imag, a.real]]), np.vstack([b.real, b.imag])
            c = 2 * np.hstack([c.real, -c.imag])
        return Realization(a.real, b.real, c.real, np.zeros(self.shape))

    def _factor_by_ho_kalman(self, degree: int) -> tuple[Array, Array, Array]:
        """Return N of size `degree`, B and C, such that the Laurent coefficients are `C N^j B`."""
        svd = self._svd
        left, roots, right = svd.left[:, :degree], np.sqrt(svd.singular_values[:degree]), svd.right[:degree]
        shifted = svd.apply_scales(build_block_hankel(self._coefficients, 1))
        nilpotent = (left / roots).conj().T @ shifted @ (right / roots[:, None]).conj().T
        b = (roots[:, None] * right * svd.column_scales)[:, : self.shape[1]]
        c = (svd.row_scales[:, None] * left * roots)[: self.shape[0]]
        if not self.is_rounded:
            return nilpotent, b, c
        basis = _compute_staircase_basis(nilpotent)  # or the truncation would move the pole, or split it
        return np.triu(basis.conj().T @ nilpotent @ basis, 1), basis.conj().T @ b, c @ basis

    def _factor_as_jordan_chains(self, degree: int) -> tuple[Array, Array, Array] | None:
        """Return N of size `degree`, B and C, with N as Jordan chains of equal length; None if it is not.

        `M/(x - p)^k` has that form. Its zeros are exact, whereas round-off in a dense N would scatter a pole
        of high order.
        """
        order = len(self._coefficients)
        chain_count, remainder = divmod(degree, order)
        if self.is_rounded or order == 1 or remainder or not chain_count:
            return None
        column_scales = self._svd.column_scales[: self.shape[1]]
        scaled = self._coefficients / column_scales
        stacked = np.vstack(list(scaled)) / self._svd.row_scales[:, None]
        _, singular_values, right = np.linalg.svd(stacked, full_matrices=False)
        if (singular_values[chain_count:] > ROUND_OFF * singular_values[0]).any():
            return None
        directions = right[:chain_count]
        b = np.vstack([np.zeros((degree - chain_count, self.shape[1])), directions * column_scales])
        return np.eye(degree, k=chain_count), b, np.hstack(list(scaled[::-1] @ directions.conj().T))

    @cached_property
    def _length_scale(self) -> float:
        """The distance over which the analytic part changes: the natural unit of `x - p`."""
        distances = [1 / term.delay for term in self.terms if term.delay]
        for term in self.terms:
            roots = np.concatenate([term.zpk.poles, term.zpk.zeros])
            distances += np.abs(roots[~self.match_roots(roots)] - self.value).tolist()
        return min(distances, default=abs(self.value) or 1.0)

    @cached_property
    def _coefficients(self) -> Complex:
        """The scaled Laurent coefficients `R(j+1) / length_scale^j`, for j from zero."""
        if (order := max(self.orders)) > (max_order := _MAX_HANKEL_SIZE // max(self.shape)):
            raise MulconError(
                f"in a matrix of this size, a shared pole may have a multiplicity of at most {max_order}, "
                f"not {order}"
            )
        sums = np.zeros((order, *self.shape), complex)
        magnitudes = np.zeros(sums.shape)
        for term, series in zip(self.terms, self._term_coefficients):
            check_magnitudes(np.sqrt(np.abs(series).max()))  # or the pole would be lost silently
            sums[: len(series), term.row, term.column] += series
            magnitudes[: len(series), term.row, term.column] += np.abs(series).max()
        sums[np.abs(sums) <= ROUND_OFF * magnitudes] = 0  # terms may cancel, as in (1 - exp(-s))/s
        return sums if self.value.imag else sums.real

    @cached_property
    def _term_coefficients(self) -> list[Complex]:
        """The contribution of each of `terms` to the scaled Laurent coefficients."""
        return [
            self._expand_taylor(term, order)[::-1] / np.float64(self._length_scale) ** (order - 1)
            for term, order in zip(self.terms, self.orders)
        ]

    def _expand_taylor(self, term: EntryTerm, order: int) -> Complex:
        """Return the first `order` coefficients of `(x-p)^order term`, in powers of `(x-p)/length_scale`."""
        zpk, powers, unit = term.zpk, np.arange(order), self._length_scale
        series = np.cumprod(np.append(1 + 0j, -term.delay * unit / powers[1:]))
        series *= zpk.gain * _compute_compressed_exp(-term.delay * self.value)
        for zero in zpk.zeros:
            series = np.convolve(series, [self.value - zero, unit])[:order]
        for offset in self.value - zpk.poles[~self.match_roots(zpk.poles)]:
            series = np.convolve(series, (-unit / offset) ** powers / offset)[:order]
        return series

    @property
    def _uncancelled_magnitudes(self) -> Real:
        """The coefficients' magnitudes if no terms of a numerator cancelled at this pole."""
        magnitudes = np.zeros(self._coefficients.shape)
        for term, series in zip(self.terms, self._term_coefficients):
            # Each coefficient is a sum that involves those of higher order.
            maxima = np.maximum.accumulate(np.abs(series)[::-1])[::-1]
            magnitudes[: len(series), term.row, term.column] += maxima * self._estimate_cancellation(
                term.zpk.zeros
            )
        return magnitudes

    def _estimate_cancellation(self, roots: Complex) -> float:
        """Return the factor by which the terms of the polynomial with `roots` can exceed its value here."""
        others = roots[roots != self.value]
        return float(((abs(self.value) + np.abs(others)) / np.abs(self.value - others)).prod())

    @cached_property
    def _svd(self) -> _ScaledSvd:
        """The SVD of the Hankel matrix, under whichever of two equilibrations gives the higher rank.

        Bad scaling can hide rank but cannot create it, so the higher rank is correct.
        """
        hankel, candidates = build_block_hankel(self._coefficients), []
        weights = build_block_hankel(self._uncancelled_magnitudes) if self.is_rounded else np.abs(hankel)
        for remove_units in (True, False):
            rows, columns = compute_equilibration(weights, remove_units=remove_units)
            left, singular_values, right = np.linalg.svd(
                hankel / rows[:, None] / columns, full_matrices=False
            )
            candidates.append(_ScaledSvd(left, singular_values, right, rows, columns))
        return max(candidates, key=lambda svd: svd.rank)


def find_distinct_poles(terms: list[EntryTerm], shape: tuple[int, int]) -> list[MatrixPole]:
    """Return the distinct poles of the matrix of `shape` with `terms`, one of each conjugate pair."""
    term_indices: defaultdict[complex, set[int]] = defaultdict(set)
    recent: list[complex] = []  # the poles so far whose modulus is near the current root's
    roots = [(root, index) for index, term in enumerate(terms) for root in term.zpk.poles.tolist()]
    for root, index in sorted(roots, key=lambda pair: abs(pair[0])):
        tolerance = POLE_RANK_TOLERANCE * abs(root)
        if abs(root.imag) <= tolerance:
            root = complex(root.real)
        if root.imag >= 0:
            recent = [pole for pole in recent if abs(pole) >= abs(root) - tolerance]
            recent.append(next((pole for pole in recent if abs(pole - root) <= tolerance), root))
            term_indices[recent[-1]].add(index)
    return [
        MatrixPole(value, [terms[k] for k in sorted(indices)], shape)
        for value, indices in term_indices.items()
    ]


def _compute_staircase_basis(nilpotent: Array) -> Array:
    """Return a unitary basis in which the nearly `nilpotent` matrix is nearly strictly upper triangular.

    The method is that of Kublanovskaya.
    """
    basis = np.eye(len(nilpotent), dtype=nilpotent.dtype)
    for k in range(len(nilpotent) - 1):
        rest = basis[:, k:]
        basis[:, k:] = rest @ np.linalg.svd(rest.conj().T @ nilpotent @ rest)[2][::-1].conj().T
    return basis


def _compute_compressed_exp(x: complex) -> complex:
    """Return `exp(x)`, with `Re x` compressed beyond ±100 so that a long dead time cannot erase a pole.

    The compression is monotonic, and prevents both overflow and underflow.
    """
    if (magnitude := abs(x.real)) > 100:
        x = complex(math.copysign(100 + 20 * math.log1p(math.log(magnitude / 100)), x.real), x.imag)
    return cmath.exp(x)
