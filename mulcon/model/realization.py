"""State-space matrices: evaluation, interconnection, reduction to minimal order, and invariant zeros."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np

from mulcon.numerics.arrays import (
    EPS,
    Complex,
    Indices,
    Mask,
    Real,
    find_strong_components,
    get_off_diagonal,
    replace_zeros,
)
from mulcon.numerics.grids import evaluate_in_chunks
from mulcon.numerics.linear_algebra import (
    compute_similarity_scales,
    compute_spectral_radius,
    invert_or_nan,
    solve_or_nan,
)
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, SUM_ROUND_OFF, remove_round_off

#: Up to this order, a linear solve at each point is fastest, and it preserves the exact zeros of the
#: matrices.
_MAX_DIRECT_ORDER = 12
#: Above this order, a solve at each point is too slow even for a search for roots.
_MAX_DIRECT_ORDER_WITH_ERRORS = 64
#: In deflating the system matrix, a singular value below this fraction of its norm is zero.
_DEFLATION_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Realization:
    """`C (xI - A)^-1 B + D`, where x is s or the delta operator."""

    a: Real
    b: Real
    c: Real
    d: Real

    @staticmethod
    def from_gain(d: Real) -> Realization:
        """Return the realisation of the constant matrix `d`, with no states."""
        return Realization(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((d.shape[0], 0)), d)

    @staticmethod
    def from_sum(summands: list[Realization], shape: tuple[int, ...] = ()) -> Realization:
        """Return the parallel connection of `summands`.

        If there are none, return the zero matrix of `shape`.
        """
        if not summands:
            return Realization.from_gain(np.zeros(shape))
        stops = np.cumsum([summand.order for summand in summands])
        a = np.zeros((stops[-1], stops[-1]))  # SciPy's `block_diag` would put its import on every command
        for summand, stop in zip(summands, stops):
            a[stop - summand.order : stop, stop - summand.order : stop] = summand.a
        b, c = np.vstack([summand.b for summand in summands]), np.hstack([summand.c for summand in summands])
        return Realization(a, b, c, np.sum([summand.d for summand in summands], axis=0))

    @staticmethod
    def from_diagonal(diagonal: list[Realization]) -> Realization:
        """Return the diagonal matrix of the scalar systems in `diagonal`."""
        identity = np.eye(len(diagonal))
        return Realization.from_sum(
            [entry.transform_signals(identity[:, [i]], identity[[i]]) for i, entry in enumerate(diagonal)]
        )

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.a)

    @property
    def nonzero_outputs(self) -> Indices:
        """The indices of the outputs whose rows of C and D are not all zero."""
        return np.flatnonzero(self.c.any(axis=1) | self.d.any(axis=1))

    @property
    def nonzero_inputs(self) -> Indices:
        """The indices of the inputs whose columns of B and D are not all zero."""
        return np.flatnonzero(self.b.any(axis=0) | self.d.any(axis=0))

    @property
    def nonzero_entries(self) -> Mask:
        """For each entry of the transfer matrix, False if the zeros in B, C and D alone make it zero."""
        return np.outer(self.c.any(axis=1), self.b.any(axis=0)) | (self.d != 0)

    def __matmul__(self, upstream: Realization) -> Realization:
        """Return the series connection in which `upstream` drives this system. Its states come last."""
        top = np.concatenate([self.a, self.b @ upstream.c], axis=1)  # `np.block` takes several times as long
        bottom = np.concatenate([np.zeros((upstream.order, self.order)), upstream.a], axis=1)
        b = np.concatenate([self.b @ upstream.d, upstream.b])
        c = np.concatenate([self.c, self.d @ upstream.c], axis=1)
        return Realization(np.concatenate([top, bottom]), b, c, self.d @ upstream.d)

    def __abs__(self) -> Realization:
        """Return the magnitudes on which the round-off of each entry of the four matrices depends."""
        return Realization(np.abs(self.a), np.abs(self.b), np.abs(self.c), np.abs(self.d))

    def transpose(self) -> Realization:
        """Return the dual realisation, whose transfer matrix is the transpose."""
        return Realization(self.a.T, self.c.T, self.b.T, self.d.T)

    def transform_signals(self, output_matrix: Real, input_matrix: Real) -> Realization:
        """Return the realisation of `output_matrix @ G @ input_matrix`."""
        d = output_matrix @ self.d @ input_matrix
        return Realization(self.a, self.b @ input_matrix, output_matrix @ self.c, d)

    def scale_states(self, scales: Real) -> Realization:
        """Return the equivalent realisation whose states are these divided by `scales`."""
        return Realization(
            self.a * scales / scales[:, None], self.b / scales[:, None], self.c * scales, self.d
        )

    def convert_to_z(self, period: float) -> Realization:
        """Convert from the delta operator of `period` to z: `I + T A` and `T B`. Zero changes nothing."""
        if not period:
            return self
        return Realization(np.eye(self.order) + period * self.a, period * self.b, self.c, self.d)

    def evaluate(self, x: Complex, force_schur: bool = False) -> Complex:
        """Return the transfer matrix at each operator value in `x`; NaN or infinite at a pole.

        A large A, or any A if `force_schur`, is reduced to complex Schur form once, after which a point costs
        n^2 and not n^3 (after Laub 1981). Values far below `eps |C| |B| / |x|` are then round-off.
        """
        if self.order == 1 or self.order > (0 if force_schur else _MAX_DIRECT_ORDER):
            evaluate, values_per_point = self._evaluate_by_schur, self.b.size
        else:
            evaluate, values_per_point = self._evaluate_directly, self.a.size + self.b.size
        return evaluate_in_chunks(lambda rows: evaluate(x[rows]), len(x), values_per_point) + self.d

    def evaluate_with_errors(self, x: Complex) -> tuple[Complex, Real]:
        """Return the transfer matrix at each of `x`, and a first-order bound on each entry's round-off.

        With `L = C (xI - A)^-1` and `R = (xI - A)^-1 B`, the bound is `eps (|L| |xI - A| |R| + |C| |R| +
        |L| |B| + |D|)`. Exact zeros stay exact, except in a large A that has no small uncoupled blocks.
        """
        values: Complex = np.tile(self.d.astype(complex), (len(x), 1, 1))
        magnitudes: Real = np.tile(np.abs(self.d), (len(x), 1, 1))
        for subsystem in self._uncoupled_subsystems:
            if subsystem.order > _MAX_DIRECT_ORDER_WITH_ERRORS:
                summand, summand_magnitudes = subsystem._evaluate_with_norm_bound(x)
            else:
                summand, summand_magnitudes = subsystem._evaluate_with_entry_bound(x)
            values += summand
            magnitudes += summand_magnitudes
        return values, 4 * EPS * magnitudes

    @cached_property
    def _uncoupled_subsystems(self) -> list[Realization]:
        """Strictly proper systems whose sum is this one without D. Each has a few uncoupled blocks of A."""
        groups: list[list[int]] = []
        for block in find_strong_components((self.a != 0) | (self.a.T != 0)):
            if not groups or len(groups[-1]) + len(block) > _MAX_DIRECT_ORDER:
                groups.append([])
            groups[-1] += block.tolist()
        return [Realization(self.a[np.ix_(g, g)], self.b[g], self.c[:, g], 0 * self.d) for g in groups]

    def _evaluate_with_entry_bound(self, x: Complex) -> tuple[Complex, Real]:
        """Return `C (xI - A)^-1 B` at `x` by direct solves, and the entrywise magnitudes of its terms."""
        identity = np.eye(self.order)
        shifted = x[:, None, None] * identity - self.a
        right, left = solve_or_nan(shifted, self.b), np.abs(solve_or_nan(shifted.mT, self.c.T).mT)
        shifted_magnitudes = np.abs(x)[:, None, None] * identity + np.abs(self.a)
        magnitudes = (left @ shifted_magnitudes + np.abs(self.c)) @ np.abs(right) + left @ np.abs(self.b)
        return np.asarray(self.c @ right, complex), magnitudes

    def _evaluate_with_norm_bound(self, x: Complex) -> tuple[Complex, Real]:
        """Return `C (xI - A)^-1 B` at `x` from the Schur form, and the magnitudes of its terms by norms.

        Norms are needed because the rotation to Schur form spreads round-off over all entries.
        """
        triangle, b, c = self._schur_form
        right, left = np.tile(b, len(x)), np.tile(c.T[::-1], len(x))
        _solve_shifted_triangle(triangle, np.repeat(x, b.shape[1]), right)
        _solve_shifted_triangle(triangle.T[::-1, ::-1], np.repeat(x, len(c)), left)
        left_norms, right_norms = (np.linalg.norm(side, axis=0).reshape(len(x), -1) for side in (left, right))
        shifted_norms = (np.abs(x) + np.linalg.norm(triangle, 1))[:, None]
        magnitudes = (left_norms * shifted_norms + np.linalg.norm(c, axis=1))[:, :, None] * right_norms[
            :, None
        ]
        values = (c @ right).reshape(len(c), len(x), -1).transpose(1, 0, 2)
        return values, 4 * (magnitudes + left_norms[:, :, None] * np.linalg.norm(b, axis=0))

    def _evaluate_directly(self, x: Complex) -> Complex:
        """Return `C (xI - A)^-1 B` at each of `x`, by one linear solve for each."""
        states = solve_or_nan(x[:, None, None] * np.eye(self.order) - self.a, self.b)
        return np.asarray(self.c @ states, complex)

    def _evaluate_by_schur(self, x: Complex) -> Complex:
        """Return `C (xI - A)^-1 B` at each of `x`, by back substitution in the Schur form."""
        triangle, b, c = self._schur_form
        states = np.tile(b, len(x))
        _solve_shifted_triangle(triangle, np.repeat(x, b.shape[1]), states)
        return (c @ states).reshape(len(c), len(x), b.shape[1]).transpose(1, 0, 2)

    @cached_property
    def _schur_form(self) -> tuple[Complex, Complex, Complex]:
        """A, B and C in complex coordinates in which A is upper triangular."""
        if not np.tril(self.a, -1).any():
            return self.a.astype(complex), self.b.astype(complex), self.c.astype(complex)
        from scipy import linalg

        balanced = self.scale_states(compute_similarity_scales(self.a))
        triangle, basis = linalg.rsf2csf(*linalg.schur(balanced.a))
        return triangle, basis.conj().T @ balanced.b, balanced.c @ basis


def stack_scalar_systems(systems: Sequence[Realization]) -> Callable[[Complex], Complex]:
    """Return a function that evaluates the scalar `systems`, all of order 1 or 2, as [point, system]."""
    a = np.array([system.a for system in systems]).transpose(1, 2, 0)
    # The factor on each entry of `(xI - A)^-1`.
    weights = np.array([np.outer(system.c, system.b) for system in systems]).transpose(1, 2, 0)
    d, coupling = np.array([system.d.item() for system in systems]), a[0, -1] * a[-1, 0]
    constant = weights[0, -1] * a[0, -1] + weights[-1, 0] * a[-1, 0]

    def evaluate(x: Complex) -> Complex:
        """Return the systems' values at the operator values `x`, by cofactors; not finite at a pole."""
        first = x[:, None] - a[0, 0]
        if len(a) == 1:
            return weights[0, 0] / first + d
        second = x[:, None] - a[1, 1]
        return (weights[0, 0] * second + weights[1, 1] * first + constant) / (first * second - coupling) + d

    return evaluate


def _solve_shifted_triangle(triangle: Complex, shifts: Complex, columns: Complex) -> None:
    """Solve `(shift I - triangle) x = column` in place, for each of `shifts` and its column of `columns`.

    The recursion is by halves, so that most of the work is matrix products.
    """
    if len(triangle) == 1:
        columns /= shifts - triangle[0, 0]
        return
    half = len(triangle) // 2
    _solve_shifted_triangle(triangle[half:, half:], shifts, columns[half:])
    columns[:half] += triangle[:half, half:] @ columns[half:]
    _solve_shifted_triangle(triangle[:half, :half], shifts, columns[:half])


@dataclass(frozen=True, eq=False)
class RealizationWithRoundOff(Realization):
    """A realisation whose entries are sums, and so have round-off in proportion to `term_magnitudes`."""

    term_magnitudes: Realization

    @staticmethod
    def from_terms(sums: Realization, term_magnitudes: Realization) -> RealizationWithRoundOff:
        """Return `sums` with zero for each entry that is round-off beside its `term_magnitudes`.

        A decoupled path is then exactly zero.
        """
        a, b, c, d = (
            remove_round_off(getattr(sums, name), SUM_ROUND_OFF * getattr(term_magnitudes, name))
            for name in "abcd"
        )
        return RealizationWithRoundOff(a, b, c, d, term_magnitudes)

    @override
    def __abs__(self) -> Realization:
        return self.term_magnitudes


def connect_series(downstream: Realization, upstream: Realization) -> RealizationWithRoundOff:
    """Return `downstream @ upstream`, tracking round-off. The states of `upstream` come last."""
    return RealizationWithRoundOff.from_terms(downstream @ upstream, abs(downstream) @ abs(upstream))


def transpose_realization(system: Realization) -> RealizationWithRoundOff:
    """Return the dual of `system`, tracking round-off."""
    return RealizationWithRoundOff.from_terms(system.transpose(), abs(system).transpose())


def project_signals(system: Realization, output_matrix: Real, input_matrix: Real) -> RealizationWithRoundOff:
    """Return `output_matrix @ system @ input_matrix`, tracking round-off."""
    return RealizationWithRoundOff.from_terms(
        system.transform_signals(output_matrix, input_matrix),
        abs(system).transform_signals(np.abs(output_matrix), np.abs(input_matrix)),
    )


def connect_feedback(system: Realization, open_loop: Realization) -> RealizationWithRoundOff | None:
    """Return the map from v to the outputs of `system` under `u = v - open_loop u`; None if it is ill-posed.

    `open_loop` passes through `system`, whose states must be its last.
    """
    gain = invert_or_nan(np.eye(len(open_loop.d)) + open_loop.d)
    if not compute_spectral_radius(np.abs(gain) @ abs(open_loop).d) < NEGLIGIBLE_RATIO / EPS:
        return None
    return RealizationWithRoundOff.from_terms(
        _apply_state_feedback(system, open_loop, -gain @ open_loop.c, gain),
        _apply_state_feedback(abs(system), abs(open_loop), np.abs(gain) @ abs(open_loop).c, np.abs(gain)),
    )


def _apply_state_feedback(
    system: Realization, open_loop: Realization, state_gain: Real, input_gain: Real
) -> Realization:
    """Return `open_loop` under `u = state_gain x + input_gain v`, with the outputs of `system`."""
    a, b, d = open_loop.a, open_loop.b, system.d
    c = np.hstack([np.zeros((len(d), open_loop.order - system.order)), system.c])
    return Realization(a + b @ state_gain, b @ input_gain, c + d @ state_gain, d @ input_gain)


def reduce_to_minimal(system: Realization) -> Realization:
    """Return the controllable and observable part of `system`, by the staircase method (Van Dooren).

    Rank decisions err towards keeping a mode: one that is hidden only to within a few digits stays. If no
    mode is removed, the result is `system` itself.
    """
    balanced, output_scales, input_scales = _balance_realization(system)
    reduced = _extract_controllable(_extract_controllable(balanced).transpose()).transpose()
    if reduced.order == system.order:
        return system
    return reduced.transform_signals(np.diag(output_scales), np.diag(input_scales))


def compute_invariant_zeros(system: Realization) -> Complex:
    """Return the points where the system matrix of `system` loses rank (Emami-Naeini and Van Dooren).

    `system` may have any shape. If it is minimal, these are its transmission zeros. A zero more than about
    1e11 times as fast as A counts as infinite.
    """
    balanced = _balance_realization(system)[0]
    norm = float(np.linalg.norm(np.block([[balanced.a, balanced.b], [balanced.c, balanced.d]])))
    tolerance = _DEFLATION_TOLERANCE * norm
    square = _deflate_outputs(_deflate_outputs(balanced, tolerance).transpose(), tolerance)
    return np.linalg.eigvals(square.a - square.b @ np.linalg.pinv(square.d) @ square.c).astype(complex)


def _balance_realization(system: Realization) -> tuple[Realization, Real, Real]:
    """Scale the states and signals of `system` to similar magnitudes.

    Return the result, and the output and input scales that restore its transfer matrix.
    """
    a, b, c, d = system.a, system.b, system.c, system.d
    output_scales, input_scales = np.ones(len(c)), np.ones(b.shape[1])
    for _ in range(20):
        a_magnitude = np.abs(a).max(initial=0) or 1.0
        rows = replace_zeros(np.abs(np.concatenate([c, d], axis=1)).max(axis=1) / a_magnitude)
        c, d, output_scales = c / rows[:, None], d / rows[:, None], output_scales * rows
        columns = replace_zeros(np.abs(np.concatenate([b, d])).max(axis=0) / a_magnitude)
        b, d, input_scales = b / columns, d / columns, input_scales * columns
        off_diagonal = get_off_diagonal(a)
        row_sums = np.abs(np.concatenate([off_diagonal, b], axis=1)).sum(axis=1)
        column_sums = np.abs(np.concatenate([off_diagonal, c])).sum(axis=0)
        ratios = np.where(row_sums * column_sums > 0, replace_zeros(row_sums) / replace_zeros(column_sums), 1)
        scales = ratios**0.4
        a, b, c = a * scales / scales[:, None], b / scales[:, None], c * scales
    return Realization(a, b, c, d), output_scales, input_scales


def _extract_controllable(system: Realization) -> Realization:
    """Return the restriction of `system` to its controllable subspace, found by block Arnoldi iteration."""
    tolerance = 1000 * EPS * np.linalg.norm(np.hstack([system.a, system.b]))
    basis, candidates = np.zeros((system.order, 0)), system.b
    while candidates.size and basis.shape[1] < system.order:
        for _ in range(2):  # one pass of Gram-Schmidt is not enough
            candidates = candidates - basis @ (basis.T @ candidates)
        vectors, singular_values, _ = np.linalg.svd(candidates, full_matrices=False)
        vectors = vectors[:, singular_values > tolerance]
        basis, candidates = np.hstack([basis, vectors]), system.a @ vectors
    if basis.shape[1] >= system.order:
        return system
    return Realization(basis.T @ system.a @ basis, basis.T @ system.b, system.c @ basis, system.d)


def _deflate_outputs(system: Realization, tolerance: float) -> Realization:
    """Return a smaller system with the finite zeros of `system`, whose D has full row rank at `tolerance`."""
    a, b, c, d = system.a, system.b, system.c, system.d
    while True:
        rotation, singular_values, _ = np.linalg.svd(d)
        rank = int((singular_values > tolerance).sum())
        c, d = rotation.T @ c, rotation.T @ d
        # At a zero, the outputs without feedthrough constrain some states to be zero.
        _, singular_values, rows = np.linalg.svd(c[rank:])
        constrained, free = np.split(rows, [(singular_values > tolerance).sum()])
        if not len(constrained):
            return Realization(a, b, c[:rank], d[:rank])
        c, d = np.vstack([constrained @ a, c[:rank]]) @ free.T, np.vstack([constrained @ b, d[:rank]])
        a, b = free @ a @ free.T, free @ b
