"""Constant compensators that make Q nearly diagonal, and elementary operations on the columns of K1.

A computed compensator replaces K1, and acts on the plant as K1 sees it: with the postcompensator, the
sampling and any minor loop. An operation on the columns of K1 does the same to the columns of Q.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.low_frequency import LowFrequencyAsymptote, compute_laurent_radius
from mulcon.errors import MulconError
from mulcon.model.control.cascade import list_cascade_pairs
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, build_constant_matrix
from mulcon.numerics.arrays import Array, Complex, Real, get_diagonals, suppress_fp_warnings
from mulcon.numerics.linear_algebra import compute_unit_free_factors, is_singular
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

#: A singular value, or the effect of an entry of K1, below this fraction of the largest is round-off.
_RANK_TOLERANCE = 1e-13
#: Signs are read at this multiple of the fastest unstable pole, or else of the Laurent radius.
_UNSTABLE_SIGN_FACTOR, _STABLE_SIGN_FACTOR = 2.1, 1e-3
#: A point of the s-plane at which K1 is unlikely to have a pole or a zero.
_GENERIC_POINT = 0.3183 + 0.5772j

type _Row = tuple[Expression, ...]


@dataclass(frozen=True)
class AddColumn:
    """Add `factor` times column `source` to column `target`. Columns count from zero."""

    target: int
    source: int
    factor: Expression

    def apply_to_row(self, row: _Row) -> _Row:
        """Return one `row` of K1 after the operation."""
        return _replace_entries(row, {self.target: row[self.target] + self.factor * row[self.source]})


@dataclass(frozen=True)
class ScaleColumn:
    """Multiply column `target` by `factor`."""

    target: int
    factor: Expression

    def apply_to_row(self, row: _Row) -> _Row:
        """Return one `row` of K1 after the operation."""
        return _replace_entries(row, {self.target: self.factor * row[self.target]})


@dataclass(frozen=True)
class SwapColumns:
    """Exchange columns `first` and `second`."""

    first: int
    second: int

    def apply_to_row(self, row: _Row) -> _Row:
        """Return one `row` of K1 after the operation."""
        return _replace_entries(row, {self.first: row[self.second], self.second: row[self.first]})


type ColumnOperation = AddColumn | ScaleColumn | SwapColumns


def _replace_entries(row: _Row, entries: dict[int, Expression]) -> _Row:
    """Return `row` with the values of `entries` at their column indices."""
    return tuple(entries.get(column, entry) for column, entry in enumerate(row))


def apply_column_operation(design: DesignState, operation: ColumnOperation) -> DesignState:
    """Return `design` with `operation` applied to its K1."""
    return design.with_k1(tuple(map(operation.apply_to_row, design.require_k1())))


def apply_pairing(design: DesignState, inputs: Sequence[int]) -> DesignState:
    """Return `design` with a K1 by which loop i drives only the plant's input `inputs[i]`.

    The primary of a cascade drives none.
    """
    k1 = np.eye(design.plant.g.shape[1])[:, list(inputs)]
    k1[:, [primary for primary, _ in list_cascade_pairs(design.controller.cascade)]] = 0
    return apply_constant_compensator(design, k1)


def apply_constant_compensator(design: DesignState, k1: Real) -> DesignState:
    """Return `design` with the constant matrix `k1` as its K1."""
    return design.with_k1(build_constant_matrix(k1.tolist()))


def get_constant_compensator(design: DesignState) -> Real | None:
    """Return K1 of `design` as numbers, or None if it is dynamic or not set."""
    constants = [[entry.constant for entry in row] for row in design.controller.k1 or ()]
    return np.array(constants, float) if constants and not any(None in row for row in constants) else None


def is_compensator_singular(design: DesignState) -> bool:
    """Return whether K1 of `design` lacks full rank at a generic point, apart from primaries' columns."""
    point = np.array([_GENERIC_POINT]) * min(1, design.loop.nyquist_frequency)
    return bool(is_singular(design.loop.k1.evaluate(point)[0][:, ~design.loop.is_primary]))


@suppress_fp_warnings
def evaluate_uncompensated_plant(design: DesignState, s: Complex) -> Complex:
    """Return P G of `design` at the points `s`, with any inner loop closed, so that Q is this times K1."""
    loop = get_loop_or_placeholder(design)
    return loop.post[:, None] * loop.g.evaluate(s)


@suppress_fp_warnings
def compute_inverse_compensator(design: DesignState, w: float = 0.0) -> Real:
    """Return the real K1 nearest to the inverse, or pseudo-inverse, of the plant of `design` at `w`.

    At zero frequency it makes `Q(0) = I`. Elsewhere the inverse is complex: each column is rotated to be
    as nearly real as possible, and its imaginary part is dropped. Raises `MulconError` if the plant is
    singular at `w`, or has a pole there.
    """
    gain = _require_invertible_gain(design, w)
    if not w:
        return drop_negligible_entries(_compute_pseudo_inverse(gain.real), gain[None])
    inverse = _compute_pseudo_inverse(gain)
    # Weighting by each input's effect makes the rotation independent of the input's unit.
    weighted = inverse * np.linalg.norm(gain, axis=0)[:, None]
    rotated = inverse * np.exp(-0.5j * np.angle((weighted**2).sum(axis=0)))
    return normalize_columns(design, rotated.real, gain[None])


def compute_pseudodiagonal_compensator(design: DesignState, frequencies: Sequence[float]) -> Real:
    """Return the K1 that makes each column of Q of `design` most nearly diagonal over `frequencies`.

    This is Hawkins's pseudodiagonalisation (1972), with Ford and Daly's ratio of sums of squares, which
    does not depend on the inputs' units. The plant is normalised at each frequency, so all count equally.
    """
    gains = np.array([_require_invertible_gain(design, w) for w in frequencies])
    return normalize_columns(design, maximize_diagonal_ratio(gains), gains)


def compute_align_compensator(design: DesignState, w: float) -> Real:
    """Return the real K1 that brings Q of `design` at `w` nearest to a diagonal of unit magnitudes.

    This is Kouvaritakis's ALIGN. Its columns are those of pseudodiagonalisation at the one frequency, each
    scaled by the fraction of its squared norm in Q that is on the diagonal.
    """
    k1 = compute_pseudodiagonal_compensator(design, [w])
    return k1 / (np.abs(_require_invertible_gain(design, w) @ k1) ** 2).sum(axis=0)


def compute_balanced_compensator(design: DesignState, w: float = 0.0) -> Real:
    """Return the inverse at zero, or the ALIGN compensator at `w`, of the balanced plant of `design`.

    Least squares weighs the signals by their units. Balancing first makes the loop independent of them.
    """
    gain = _require_invertible_gain(design, w)
    row_factors, column_factors = compute_unit_free_factors(gain)
    balanced = row_factors * gain * column_factors
    k1 = maximize_diagonal_ratio(balanced[None]) if w else _compute_pseudo_inverse(balanced.real)
    return normalize_columns(design, column_factors.T * k1, gain[None])


def maximize_diagonal_ratio(gains: Complex) -> Real:
    """Return the K1 whose column j maximises `sum |g_j k|^2 / sum |G k|^2` over the matrices `gains`."""
    gains = equalize_gains(gains)
    basis = compute_whitening_basis(gains)
    rows = (gains @ basis).transpose(1, 0, 2)
    directions = np.linalg.svd(np.concatenate([rows.real, rows.imag], axis=1), full_matrices=False)[2]
    return basis @ directions[:, 0].T


def equalize_gains(gains: Complex) -> Complex:
    """Return each matrix of `gains`, scaled so that the geometric mean of its column norms is one."""
    norms = np.linalg.norm(gains, axis=1)
    return gains / np.exp(np.log(np.where(norms > 0, norms, 1)).mean(axis=1))[:, None, None]


def compute_whitening_basis(gains: Complex) -> Real:
    """Return a basis W of the effective inputs, in which `sum |G W x|^2` over `gains` is `|x|^2`."""
    stack = np.concatenate([gains.real, gains.imag]).reshape(-1, gains.shape[2])
    norms = np.linalg.norm(stack, axis=0)
    norms[norms == 0] = 1
    _, singular_values, directions = np.linalg.svd(stack / norms, full_matrices=False)
    is_effective = singular_values > _RANK_TOLERANCE * singular_values[0]
    return directions[is_effective].T / singular_values[is_effective] / norms[:, None]


def normalize_columns(design: DesignState, k1: Real, gains: Complex) -> Real:
    """Return `k1` scaled so that the diagonal of `gains @ k1` has unit RMS, with signs to suit `design`."""
    magnitudes = np.sqrt((np.abs(get_diagonals(gains @ k1)) ** 2).mean(axis=0))
    scaled = k1 * choose_column_signs(design, k1) / np.where(magnitudes > 0, magnitudes, 1)
    return drop_negligible_entries(scaled, gains)


def choose_column_signs(design: DesignState, k1: Real) -> Real:
    """Return the sign for each column of `k1` with which its loop in `design` needs a positive gain.

    It is the sign of the diagonal of Q at low frequency or, as an unstable plant needs high gain, on the
    real axis beyond its unstable poles.
    """
    poles = get_loop_or_placeholder(design).g.poles
    if poles.is_unstable.any():
        point = _UNSTABLE_SIGN_FACTOR * float(poles.values[poles.is_unstable].real.max())
    else:
        point = _STABLE_SIGN_FACTOR * _compute_plant_laurent_radius(design)
    q = evaluate_uncompensated_plant(design, np.array([point + 0j]))[0].real @ k1
    is_primary = [secondary is not None for secondary in design.controller.cascade or [None] * design.size]
    return np.where((q.diagonal() < 0) & ~np.array(is_primary), -1, 1)


def drop_negligible_entries(k1: Real, gains: Complex, tolerance: float = _RANK_TOLERANCE) -> Real:
    """Return `k1` with zero for each entry whose relative effect on `gains @ k1` is below `tolerance`."""
    effects = np.abs(gains).max(axis=0)[:, :, None] * np.abs(k1)
    return np.where((effects > tolerance * effects.max(axis=1, keepdims=True)).any(axis=0), k1, 0.0)


def compute_steady_gain_or_rate(design: DesignState) -> Complex:
    """Return the uncompensated gain of `design` at s = 0, with the rate for each row that integrates."""
    asymptote = LowFrequencyAsymptote.from_response(
        lambda s: evaluate_uncompensated_plant(design, s), _compute_plant_laurent_radius(design)
    )
    if not asymptote.has_integrator:
        gain = evaluate_uncompensated_plant(design, np.zeros(1, complex))[0]
        if np.isfinite(gain).all():
            return np.asarray(gain)
    row_orders = np.minimum(asymptote.orders.min(axis=1, keepdims=True), 0)
    return np.where(asymptote.orders == row_orders, asymptote.coefficients, 0) + 0j


def _compute_plant_laurent_radius(design: DesignState) -> float:
    """Return a radius about s = 0 within which the plant of `design` follows its Laurent series."""
    g = get_loop_or_placeholder(design).g
    return compute_laurent_radius(g.corner_roots, max(g.delays, default=0), g.period)


def _require_invertible_gain(design: DesignState, w: float) -> Complex:
    """Return the uncompensated gain of `design` at `w`. Raises `MulconError` unless it has full rank."""
    if w > (nyquist := get_loop_or_placeholder(design).nyquist_frequency) * (1 + EQUALITY_TOLERANCE):
        raise MulconError(f"{w:g} is above the Nyquist frequency, {nyquist:.4g}", "Give a lower frequency.")
    gain = (
        evaluate_uncompensated_plant(design, np.array([1j * w]))[0]
        if w
        else compute_steady_gain_or_rate(design)
    )
    if not np.isfinite(gain).all():
        raise MulconError(f"the plant has a pole at a frequency of {w:g}", "Give another frequency.")
    if is_singular(gain):
        subject = f"the plant's gain at a frequency of {w:g}" if w else "the plant's steady gain"
        raise MulconError(
            f"{subject} is singular, so no constant K1 can decouple it there",
            "Try a frequency near the intended crossover, as in 'k1 align W', or try 'k1 dominant'.",
        )
    return gain


def _compute_pseudo_inverse(gain: Array) -> Array:
    """Return the inverse of the full-rank matrix `gain`, by least squares if it is not square."""
    if gain.shape[0] == gain.shape[1]:
        return np.linalg.inv(gain)
    row_scales = np.abs(gain).max(axis=1) if gain.shape[0] < gain.shape[1] else np.ones(len(gain))
    return np.linalg.pinv(gain / row_scales[:, None], rcond=0) / row_scales
