"""Bounds on the structured singular value mu for complex perturbations.

A perturbation has `block_count` diagonal blocks. Each is a scalar, except the last, which is a full matrix
over the remaining rows and columns. By default there is a scalar for each channel of a square matrix.

`mu(M) <= |D M D^-1|` for every positive scale D of the blocks (Doyle 1982), so the bound holds wherever a
search for D stops. Its minimum equals mu for up to three blocks, and is seldom much above mu for more.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mulcon.numerics.arrays import (
    Complex,
    Indices,
    Real,
    get_diagonals,
    suppress_fp_warnings,
)
from mulcon.numerics.linear_algebra import compute_spectral_radius, solve_or_nan
from mulcon.numerics.schatten import combine_singular_values, compute_spectral_norm
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, EQUALITY_TOLERANCE
from mulcon.progress import checkpoint

#: For up to this many blocks, the least upper bound is mu itself.
MAX_EXACT_BLOCKS = 3
#: A Newton step costs the square of the product of the block count and the matrix size. Above this product,
#: the rough bound is used.
_MAX_NEWTON_SIZE = 24 * 24
#: The power p of each Newton step. The Schatten 2p-norm tends to the spectral norm as p rises.
_SCHATTEN_POWERS = (3, 3, 10, 10, 40, 40, 200, 200, 1500, 1500)
_CONVERGED_POWERS = (4, 30, 250, 2500)
_MIN_DIVISOR = 1e-300
#: Replaces a squared entry or a singular value of zero.
_ZERO_FLOOR = 1e-30
#: For singular values within this fraction of each other, a derivative replaces the divided difference.
_COALESCENCE_TOLERANCE = 1e-7
#: A singular value with less weight than this in a Schatten norm adds nothing to its Hessian.
_MIN_WEIGHT = 1e-12
#: Added to the Hessian, so that a step exists where that is zero.
_MIN_DAMPING = 1e-14
#: From a warm start, a matrix takes no more Newton steps once its decrement, times the power, is below this.
_DECREMENT_TOLERANCE, _MAX_WARM_STEPS = 0.1, 8
_BATCH_SIZE = 32
#: The factors on the second singular vector, added to the first, from which power iterations start.
_START_MIXTURES = np.array([0, 1, 1j, -1j, 100])
_MAX_POWER_ITERATIONS = 60


@suppress_fp_warnings
def compute_rough_mu_bound(stack: Complex, block_count: int | None = None) -> Real:
    """Return an upper bound on mu for each matrix of `stack`, from the D of least Frobenius norm.

    It is exact for two channels, and for a `block_count` of one.
    """
    return compute_spectral_norm(scale_blocks(stack, balance_blocks(stack, block_count)))


def compute_tight_mu_bound(stack: Complex, target: float = 0.0, block_count: int | None = None) -> Real:
    """Return an upper bound on mu for each matrix of `stack` and `block_count`, from a nearly optimal D.

    The search stops early once all the bounds are below `target`. Above 24 channels it is the rough bound.
    """
    return optimize_mu_scaling(stack, target, block_count)[0]


def bound_mu_near_peak(stack: Complex, block_count: int | None = None) -> Real:
    """Return the tight mu bound of `stack` for `block_count` where it is near its maximum; NaN elsewhere."""
    rough, tight = np.nan_to_num(compute_rough_mu_bound(stack, block_count)), np.full(len(stack), np.nan)
    pending = np.argsort(-rough)
    while len(pending):
        batch, pending = pending[:_BATCH_SIZE], pending[_BATCH_SIZE:]
        tight[batch] = compute_tight_mu_bound(stack[batch], block_count=block_count)
        # The tolerance ends the search on a plateau, as where S has reached its limit.
        pending = pending[rough[pending] > np.nanmax(tight) * (1 + DISPLAY_TOLERANCE)]
    return np.where(tight >= 0.96 * np.nanmax(tight), tight, np.nan)


@suppress_fp_warnings
def optimize_mu_scaling(
    stack: Complex, target: float = 0.0, block_count: int | None = None
) -> tuple[Real, Complex]:
    """Return the tight mu bound of each matrix of `stack` for `block_count`, and `A = D M D^-1`.

    The search stops early once all the bounds are below `target`. Given a `block_count`, it converges at each
    power, since a design that was tuned for mu has nearly equal singular values, which take more steps.
    """
    scales = balance_blocks(stack, block_count)
    if block_count is None:
        bounds, scales = _minimize_schatten_norms(stack, scales, _SCHATTEN_POWERS, target)
        return bounds, scale_blocks(stack, scales)
    for power in _CONVERGED_POWERS:
        bounds, scales = _minimize_schatten_norms(
            stack, scales, [power] * _MAX_WARM_STEPS, target, _DECREMENT_TOLERANCE
        )
    return bounds, scale_blocks(stack, scales)


def refine_block_scales(stack: Complex, scales: Real, power: float, is_warm: bool) -> Real:
    """Return the block scales that minimize the Schatten `2 * power`-norm of each matrix of `stack`.

    The search starts from `scales`. If `is_warm` they are nearly optimal, and one step usually suffices.
    """
    powers = [] if is_warm else [lower for lower in _SCHATTEN_POWERS if lower < power]
    scales = _minimize_schatten_norms(stack, scales, powers)[1] if powers else scales
    return _minimize_schatten_norms(stack, scales, [power] * _MAX_WARM_STEPS, 0, _DECREMENT_TOLERANCE)[1]


def _minimize_schatten_norms(
    stack: Complex, scales: Real, powers: Sequence[float], target: float = 0.0, tolerance: float = -np.inf
) -> tuple[Real, Real]:
    """Return the least spectral norms of `stack` that were found from `scales`, and the final scales.

    The method is Newton's in a trust region, on `log trace (A* A)^p`, which is smooth and convex in log D.
    There is one step for each p of `powers`, until all norms are below `target`. A matrix is finished by a
    successful step whose Newton decrement is below `tolerance / p`.
    """
    size, block_count, scaled = max(stack.shape[1:]), scales.shape[1], scale_blocks(stack, scales)
    if size == 2 or block_count == 1 or size * block_count > _MAX_NEWTON_SIZE:
        return compute_spectral_norm(scaled), scales
    is_finite, scales = np.isfinite(scaled).all(axis=(1, 2)), scales.copy()
    square = np.zeros((len(stack), size, size), complex)
    square[is_finite, : stack.shape[1], : stack.shape[2]] = scaled[is_finite]
    u, singular_values, vh = np.linalg.svd(square)
    bounds, rows = np.where(is_finite, singular_values[:, 0], np.nan), np.arange(len(stack))
    trust_radii: Real = np.ones(len(stack))
    for power in powers:
        if not len(rows) or (bounds < target).all():
            break
        checkpoint("bounding mu")
        step, decrements = _compute_newton_step(u, singular_values, vh.conj().mT, power, block_count)
        lengths = np.abs(step).max(axis=1)
        d = np.exp(step * np.minimum(1, trust_radii / np.maximum(lengths, _MIN_DIVISOR))[:, None])
        trial = scale_blocks(square, d)
        svd = np.linalg.svd(trial)
        bounds[rows] = np.minimum(bounds[rows], svd.S[:, 0])
        is_better = np.less_equal(*combine_singular_values(np.array([svd.S, singular_values]), 2 * power))
        scales[rows[is_better]] *= d[is_better]
        for current, updated in zip((square, u, singular_values, vh), (trial, *svd)):
            current[is_better] = updated[is_better]
        trust_radii = np.where(
            is_better, np.minimum(2 * trust_radii, 2), np.minimum(trust_radii, lengths) / 4
        )
        if (is_finished := decrements * power < np.where(is_better, 1, 1e-3) * tolerance).any():
            arrays: list[Any] = [rows, square, u, singular_values, vh, trust_radii]
            rows, square, u, singular_values, vh, trust_radii = (values[~is_finished] for values in arrays)
    return bounds, scales


@suppress_fp_warnings
def compute_mu_lower_bound(stack: Complex) -> Real:
    """Return a lower bound on mu for each matrix M of `stack`: the spectral radius of `U M` (Doyle 1982).

    U is diagonal with unit phases, and aligns the principal output and input directions of the balanced M.
    """
    scaled = scale_blocks(stack, balance_blocks(stack))
    u, _, vh = np.linalg.svd(scaled)
    return compute_spectral_radius(np.exp(-1j * np.angle(u[:, :, 0] * vh[:, 0]))[:, :, None] * scaled)


@suppress_fp_warnings
def find_worst_perturbations(scaled: Complex, block_count: int) -> tuple[Real, Complex]:
    """Return a lower bound on mu for each optimally `scaled` matrix M, and a Δ that attains it.

    Δ has `block_count` blocks, each of norm `1/bound`, and makes `I - M Δ` singular. It comes from Packard
    and Doyle's power iteration (1993), started from several mixtures of the two principal singular vectors.
    That may converge to a local maximum or not at all, but the bound is an eigenvalue of M times the
    perturbation that it ends at, and so is always valid.
    """
    m = np.where(np.isfinite(scaled), scaled, 0)[:, None]
    row_blocks, column_blocks = (_get_block_indices(size, block_count) for size in m.shape[2:])

    def normalize(vectors: Complex, blocks: Indices) -> tuple[Complex, Real]:
        """Return `vectors` with each of their `blocks` scaled to unit length, and those lengths."""
        vectors = vectors + _ZERO_FLOOR
        lengths = np.sqrt(np.add.reduceat(np.abs(vectors) ** 2, np.arange(block_count), axis=-1))
        return vectors / lengths[..., blocks], lengths / lengths.max(axis=-1, keepdims=True)

    directions = np.linalg.svd(m, full_matrices=False).Vh.conj()
    starts = (
        directions[:, :, 0] + _START_MIXTURES[:, None] * directions[:, :, min(directions.shape[2], 2) - 1]
    )
    inputs, input_lengths = normalize(starts, column_blocks)
    output_lengths = input_lengths
    for _ in range(_MAX_POWER_ITERATIONS):
        previous = inputs
        outputs, output_lengths = normalize(
            np.matvec(m, inputs * output_lengths[..., column_blocks]), row_blocks
        )
        inputs, input_lengths = normalize(
            np.matvec(m.conj().mT, outputs * input_lengths[..., row_blocks]), column_blocks
        )
        if np.abs(inputs - previous).max() < DISPLAY_TOLERANCE:
            break
    units = inputs[..., None] * outputs[..., None, :].conj() * (column_blocks[:, None] == row_blocks)
    eigenvalues = np.linalg.eigvals(units @ m).reshape(len(m), -1)
    indices, best = np.arange(len(m)), np.abs(eigenvalues).argmax(axis=1)
    dominant = eigenvalues[indices, best]
    return np.abs(dominant), units[indices, best // m.shape[3]] / dominant[:, None, None]


def balance_blocks(stack: Complex, block_count: int | None = None, sweep_count: int = 8) -> Real:
    """Return the scales of `block_count` blocks that nearly minimize each Frobenius norm of `stack`.

    The method is `sweep_count` sweeps of Osborne's iteration (1960), from the scales that equalize the
    geometric means of the rows and columns, so that the result does not depend on the channels' units.
    """
    # With the rows and columns as the leading axes, each operation runs over contiguous memory.
    size, squares = block_count or stack.shape[-1], np.moveaxis(np.abs(stack) ** 2, (-2, -1), (0, 1)).copy()
    for axis in (0, 1):
        squares = squares if squares.shape[axis] == size else np.add.reduceat(squares, np.arange(size), axis)
    squares += _ZERO_FLOOR  # The floor lets a triangular matrix converge.
    logs = np.log(squares)
    squares[range(size), range(size)] = 0
    d = np.exp((logs - logs.swapaxes(0, 1)).sum(axis=0) / (2 * size))
    for k in list(range(size)) * (0 if size == 1 else 1 if size == 2 else sweep_count):
        d[k] = np.sqrt((squares[:, k] * d).sum(axis=0) / (squares[k] / d).sum(axis=0))
    return np.moveaxis(np.sqrt(d), 0, -1)


def scale_blocks(stack: Complex, scales: Real) -> Complex:
    """Return `D M D^-1` for each matrix M of `stack`, where D has its row of `scales` for the blocks."""
    rows, columns = expand_scales(scales, stack.shape[-2:])
    return stack * (rows[..., None] / columns[..., None, :])


def expand_scales(scales: Real, shape: Sequence[int]) -> list[Real]:
    """Return the scale of each row, and of each column, of matrices of `shape` with the block `scales`."""
    return [scales[..., _get_block_indices(size, scales.shape[-1])] for size in shape]


def _get_block_indices(size: int, block_count: int) -> Indices:
    """Return the block, of `block_count`, to which each of `size` rows or columns belongs."""
    return np.minimum(np.arange(size), block_count - 1)


def _compute_newton_step(
    u: Complex, singular_values: Real, v: Complex, power: float, block_count: int
) -> tuple[Real, Real]:
    """Return the Newton step in log D for the Schatten norm of `power`, and its decrement.

    `u`, `singular_values` and `v` are the SVD of the scaled matrices, and D has `block_count` blocks. The
    second derivatives are Daleckii and Krein's divided differences.
    """
    size = singular_values.shape[1]
    ratios = np.maximum(np.nan_to_num(singular_values / singular_values[:, :1], nan=1), _ZERO_FLOOR)
    weights = ratios ** (2 * power) / (ratios ** (2 * power)).sum(axis=1, keepdims=True)
    gradient = ((np.abs(u) ** 2 - np.abs(v) ** 2) @ weights[:, :, None])[:, :, 0]
    # The terms of the pairs (i, j) and (j, i) are equal, and vanish unless the greater has some weight.
    i, j = np.triu_indices(size)
    is_needed = weights.max(axis=0, initial=0)[i] > _MIN_WEIGHT
    i, j = i[is_needed], j[is_needed]
    first, second = ratios[:, i], ratios[:, j]
    is_coalescent = first - second < _COALESCENCE_TOLERANCE * first
    divided_differences = np.where(
        is_coalescent,
        power * weights[:, i] / first**2,
        (weights[:, i] - weights[:, j]) / np.where(is_coalescent, 1, first**2 - second**2),
    )
    left, right = (m.conj().take(i, axis=2) * m.take(j, axis=2) for m in (u, v))
    if block_count < size:
        left, right, gradient = (
            np.add.reduceat(x, np.arange(block_count), 1) for x in (left, right, gradient)
        )
    hessian = -power * gradient[:, :, None] * gradient[:, None, :]
    roots = np.sqrt(np.abs(divided_differences) * np.where(i == j, 0.25, 0.5))
    for pairs, factors in ((left - right, first + second), (left + right, first - second)):
        weighted = pairs.view(float) * np.repeat(roots * factors, 2, axis=1)[:, None]
        hessian += weighted @ weighted.mT
    # A common factor on D changes nothing, so the Hessian is singular without damping.
    damping = EQUALITY_TOLERANCE * np.abs(get_diagonals(hessian)).max(axis=1) + _MIN_DAMPING
    step = solve_or_nan(hessian + damping[:, None, None] * np.eye(block_count), gradient[:, :, None])[:, :, 0]
    step = -np.nan_to_num(step) / 2
    return step, -np.vecdot(step, gradient)
