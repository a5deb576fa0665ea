"""Linear algebra on stacks of matrices, and rank decisions that do not depend on the units of signals.

Functions of a stack return NaN or infinity for a singular member, where NumPy raises for the whole stack.
"""

import numpy as np

from mulcon.numerics.arrays import (
    EPS,
    Array,
    Complex,
    Mask,
    Real,
    compute_complex_log,
    replace_zeros,
    suppress_fp_warnings,
)
from mulcon.numerics.tolerances import ROUND_OFF

#: A matrix whose condition number exceeds this after balancing is singular.
MAX_CONDITION_NUMBER = 1e12
#: The same for the minimum condition number over all scalings.
_MAX_SCALED_CONDITION_NUMBER = 1e10
#: A row or column whose magnitudes sum to less than this is zero, and is not scaled.
_MIN_LINE_SUM = 1e-300
#: Below this magnitude, underflow may have cost digits.
_UNDERFLOW_THRESHOLD = 1e-290
#: The normal equations for log scales are singular, since a factor may go to the rows or to the columns.
_LOG_SCALE_RCOND = 1e-10
#: Cofactor expansion is faster than LAPACK for more matrices than this.
_MIN_EXPANDED_COUNT = 30
#: A determinant between this and its reciprocal is far from overflow and underflow.
_MAX_DETERMINANT = 1e150


def solve_or_nan(a: Array, b: Array) -> Array:
    """Return `a^-1 b` for each matrix of the stack `a`, with NaN where that matrix is singular."""
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        singular = np.expand_dims(np.linalg.slogdet(a).sign == 0, (-2, -1))
        return np.where(singular, np.nan, np.linalg.solve(np.where(singular, np.eye(a.shape[-1]), a), b))


def invert_or_nan(stack: Array) -> Array:
    """Return the inverse of each matrix in `stack`, with NaN where that matrix is singular."""
    if (determinants := _expand_small_determinants(stack)) is None:
        return solve_or_nan(stack, np.eye(stack.shape[-1]))
    if stack.shape[-1] == 1:
        return 1 / stack
    inverses, reciprocals = np.empty(stack.shape, np.result_type(stack, float)), 1 / determinants
    for i in (0, 1):
        inverses[..., i, i] = stack[..., 1 - i, 1 - i] * reciprocals
        inverses[..., i, 1 - i] = -stack[..., i, 1 - i] * reciprocals
    return inverses


def compute_log_determinant(stack: Array) -> Complex:
    """Return `log|det| + j angle(det)` for each matrix in `stack`, without overflow; -inf if singular."""
    if (determinants := _expand_small_determinants(stack)) is not None:
        return compute_complex_log(determinants)
    sign, log_magnitude = np.linalg.slogdet(stack)
    return log_magnitude + 1j * np.angle(sign)


@suppress_fp_warnings
def _expand_small_determinants(stack: Array) -> Array | None:
    """Return the determinants of a long `stack` of 1x1 or 2x2 matrices, by cofactor expansion.

    Most sweeps are of such matrices, for which NumPy's call of LAPACK for each takes several times as long.
    Return None for any other stack, or if a determinant nearly cancels, overflows or underflows.
    """
    size = stack.shape[-1]
    if size > 2 or stack.size <= _MIN_EXPANDED_COUNT * size**2:
        return None
    crossed = stack[..., 0, 1] * stack[..., 1, 0] if size == 2 else 0
    determinants = stack[..., 0, 0] * stack[..., 1, 1] - crossed if size == 2 else stack[..., 0, 0]
    magnitudes = np.abs(determinants)
    if not (magnitudes.min() > 1 / _MAX_DETERMINANT and magnitudes.max() < _MAX_DETERMINANT):
        return None
    return determinants if (magnitudes * MAX_CONDITION_NUMBER > np.abs(crossed)).all() else None


def compute_log_determinant_with_error(stack: Complex, errors: Real) -> tuple[Complex, Real]:
    """Return `log det M` for each M in `stack`, and the relative error of `det M` due to entry `errors`.

    That error is `sum(|M^-1|' * errors)`, and is infinite if M is singular or not finite. Rows and columns
    are scaled first, so that the choice of pivots does not depend on units.
    """
    is_finite = np.asarray((np.isfinite(stack) & np.isfinite(errors)).all(axis=(1, 2)))
    stack, log_scales = np.where(is_finite[:, None, None], stack, 0), np.zeros(len(stack), complex)
    for axis in (2, 1):
        scales = np.abs(stack).max(axis=axis, keepdims=True)
        scales = np.where(scales > _UNDERFLOW_THRESHOLD, scales, np.inf)
        stack, errors, log_scales = stack / scales, errors / scales, log_scales + np.log(scales).sum((1, 2))
    sign, log_magnitude = np.linalg.slogdet(stack)
    is_regular = sign != 0
    inverses = np.linalg.inv(np.where(is_regular[:, None, None], stack, np.eye(stack.shape[1])))
    relative_errors = (np.abs(inverses).mT * (errors + EPS * np.abs(stack))).sum(axis=(1, 2))
    return log_scales + log_magnitude + 1j * np.angle(sign), np.where(is_regular, relative_errors, np.inf)


def compute_spectral_radius(stack: Array) -> Real:
    """Return the largest eigenvalue modulus of each matrix in `stack`; infinity if it is not finite."""
    return np.asarray(np.fmin(np.abs(compute_eigenvalues(stack)).max(axis=-1), np.inf))


@suppress_fp_warnings
def compute_eigenvalues(stack: Array) -> Array:
    """Return a row of eigenvalues for each matrix of `stack`, with NaN for a matrix that is not finite.

    A long stack of 2x2 matrices is solved by formula, with the smaller root as a quotient to keep its digits.
    """
    if (
        stack.shape[-1] == 2
        and stack.size > 4 * _MIN_EXPANDED_COUNT
        and np.abs(stack).max() < _MAX_DETERMINANT
    ):
        a, d, coupling = stack[..., 0, 0], stack[..., 1, 1], stack[..., 0, 1] * stack[..., 1, 0]
        mean, root = (a + d) / 2, np.sqrt((a - d) ** 2 / 4 + coupling + 0j)
        larger = mean + root * np.copysign(1, (mean * root.conj()).real)
        return np.stack([larger, np.where(larger == 0, 0, (a * d - coupling) / larger)], axis=-1)
    is_finite = np.isfinite(stack).all(axis=(-2, -1), keepdims=True)
    return np.where(is_finite[..., 0], np.linalg.eigvals(np.where(is_finite, stack, 0)), np.nan)


def is_perron_root_below(stack: Real, level: float) -> Mask:
    """Return whether the spectral radius of each non-negative matrix M in `stack` is below `level`.

    That holds exactly when `level I - M` is an M-matrix, whose inverse has positive row sums (Berman and
    Plemmons 1979), so no eigenvalues are needed. The result is False for a matrix that contains NaN.
    """
    size = stack.shape[-1]
    is_below = np.asarray(stack.sum(axis=-1).max(axis=-1) < level)  # the largest row sum bounds the root
    row_sums = solve_or_nan(level * np.eye(size) - stack[~is_below], np.ones((size, 1)))
    is_below[~is_below] = row_sums.min(axis=(-2, -1)) > 0
    return is_below


def is_singular(stack: Array) -> Array:
    """Return whether each matrix in `stack`, of any shape, is rank-deficient in any units or not finite."""
    is_finite = np.isfinite(stack).all(axis=(-2, -1), keepdims=True)
    singular_values = np.linalg.svdvals(balance_matrices(np.where(is_finite, stack, 0)))
    return np.asarray(singular_values[..., -1] * MAX_CONDITION_NUMBER <= singular_values[..., 0])


def is_nearly_singular(matrix: Real) -> bool:
    """Return whether the square `matrix` is too ill-conditioned, in any units, for its inverse to be exact.

    The test is on the spectral radius of `|M^-1| |M|`, the minimum condition number over all scalings of
    rows and columns (Rump 1999). It is stricter than `is_singular`, and exact for a triangular matrix.
    """
    condition_number = compute_spectral_radius(np.abs(invert_or_nan(matrix)) @ np.abs(matrix))
    return not condition_number < _MAX_SCALED_CONDITION_NUMBER


def balance_matrices(stack: Array) -> Array:
    """Scale the rows and columns of each matrix in `stack` so that their magnitudes have equal sums."""
    row_factors, column_factors = compute_balancing_factors(stack)
    return row_factors * stack * column_factors


def compute_balancing_factors(stack: Array) -> tuple[Real, Real]:
    """Return the factors that balance each matrix of `stack`: a column for its rows, and a row.

    The method is up to thirty steps of the iteration of Sinkhorn and Knopp (1967). It converges slowly for a
    triangular matrix, which then keeps some trace of its units.
    """

    def invert_sums(sums: Real) -> Real:
        """Return the reciprocal of each of `sums`, or 1 where it is negligible."""
        return 1 / np.where(sums > _MIN_LINE_SUM, sums, 1)

    magnitudes = np.abs(stack)
    column_factors: Real = np.ones((*stack.shape[:-2], stack.shape[-1], 1))
    for _ in range(30):
        row_factors = invert_sums(magnitudes @ column_factors)
        previous, column_factors = column_factors, invert_sums(magnitudes.mT @ row_factors)
        if (np.abs(column_factors - previous) <= 4 * EPS * previous).all():
            break
    return row_factors, column_factors.mT


def compute_unit_free_factors(stack: Array) -> tuple[Real, Real]:
    """Return a column and a row of factors that balance each matrix of `stack`, alike from any units.

    They start from the best fit to the logarithms of the entries (Curtis and Reid 1972), as balancing alone
    removes the units only in the limit.
    """
    *leading, row_count, column_count = stack.shape
    rows, columns = zip(*map(_fit_log_scales, np.abs(stack).reshape(-1, row_count, column_count)))
    row_factors = 1 / np.reshape(rows, (*leading, row_count, 1))
    column_factors = 1 / np.reshape(columns, (*leading, 1, column_count))
    row_corrections, column_corrections = compute_balancing_factors(row_factors * stack * column_factors)
    return row_factors * row_corrections, column_factors * column_corrections


def compute_equilibration(magnitudes: Real, *, remove_units: bool = False) -> tuple[Real, Real]:
    """Return row and column divisors that bring the maximum of each line of `magnitudes` near one (Ruiz).

    With `remove_units`, the iteration starts from the divisors that best fit the logarithms of the entries
    (Curtis and Reid 1972), so that the scaled matrix does not depend on the original scaling.
    """
    rows, columns = _fit_log_scales(magnitudes) if remove_units else map(np.ones, magnitudes.shape)
    for _ in range(12):
        scaled = magnitudes / rows[:, None] / columns
        rows = rows * np.sqrt(replace_zeros(scaled.max(axis=1)))
        columns = columns * np.sqrt(replace_zeros(scaled.max(axis=0)))
    return rows, columns


def _fit_log_scales(magnitudes: Real) -> list[Real]:
    """Return the row and column scales whose products fit the nonzero `magnitudes` best in logarithm."""
    is_nonzero, logs = magnitudes > 0, np.log(replace_zeros(magnitudes))
    normal_matrix = np.block(
        [[np.diag(is_nonzero.sum(axis=1)), is_nonzero], [is_nonzero.T, np.diag(is_nonzero.sum(axis=0))]]
    )
    sums = np.append(logs.sum(axis=1), logs.sum(axis=0))
    scales = np.exp(np.linalg.lstsq(normal_matrix, sums, rcond=_LOG_SCALE_RCOND)[0])
    return np.split(scales, [len(magnitudes)])


def factor_by_columns(matrix: Real) -> tuple[Real, Real]:
    """Return `(columns, weights)` with `matrix = columns @ weights`, for a minimal set of its columns.

    The rank is that of a pivoted QR factorisation of the equilibrated matrix, so units have no effect.
    """
    from scipy import linalg

    row_scales, column_scales = compute_equilibration(np.abs(matrix), remove_units=True)
    triangle, pivots = linalg.qr(matrix / row_scales[:, None] / column_scales, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > ROUND_OFF).sum())
    weights = np.eye(rank, len(pivots))
    weights[:, rank:] = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    weights = weights[:, np.argsort(pivots)] * column_scales / column_scales[pivots[:rank], None]
    return matrix[:, pivots[:rank]], weights


def build_block_hankel(blocks: Array, shift: int = 0) -> Array:
    """Return the block Hankel matrix whose block (i, j) is `blocks[i + j + shift]`, or zero past the end."""
    count, padded = len(blocks), [*blocks, *np.zeros_like(blocks)]
    return np.block([[padded[i + j + shift] for j in range(count)] for i in range(count)])


def compute_similarity_scales(matrix: Real) -> Real:
    """Return the powers of two `d` for which `matrix * d / d[:, None]` has balanced row and column norms."""
    from scipy.linalg import lapack  # `matrix_balance` spends most of its time on permutations and dispatch

    if not len(matrix):
        return np.ones(0)
    return np.asarray(lapack.dgebal(np.asarray_chkfinite(matrix), scale=1, permute=0)[3])


def compute_expm1_and_mean(a: Real, times: Real) -> tuple[Real, Real]:
    """Return `exp(A time) - I`, and the mean of `exp(A t)` for t from 0 to that time, for each A of `a`.

    `times` is indexed [..., matrix]. The method is the Taylor series with scaling and squaring. Sampling
    zeros depend on entries as small as `t^n / n!`, and SciPy's `expm` is accurate only relative to the
    largest entry, so the series is summed until it changes no entry at all.
    """
    scales = np.array(list(map(compute_similarity_scales, a)))
    ratios = scales[:, None, :] / scales[:, :, None]
    step = a * ratios * times[..., None, None]
    squaring_counts = np.ceil(np.log2(np.maximum(2 * np.abs(step).sum(axis=-2).max(axis=-1, initial=0), 1)))
    step /= 2.0 ** squaring_counts[..., None, None]
    term = mean = term_magnitudes = np.eye(a.shape[-1])
    for power in range(2, a.shape[-1] + 40):
        term = term @ step / power
        mean, term_magnitudes = mean + term, term_magnitudes + np.abs(term)
        if (np.abs(term) <= EPS * term_magnitudes).all():
            break
    expm1 = step @ mean
    for count in range(int(squaring_counts.max())):
        pending = squaring_counts > count
        mean[pending] += expm1[pending] @ mean[pending] / 2
        expm1[pending] = 2 * expm1[pending] + expm1[pending] @ expm1[pending]
    return expm1 / ratios, mean / ratios
