"""The asymptotes of the roots of `det(I + p L) = 0` as the gain p grows.

Let `L = M/s^k + M'/s^(k+1) + ...`. Each eigenvalue l of M gives k poles near `p^(1/k) n + a`, where
`n^k = -l`, and the intercepts a are the eigenvalues of the block of `M'/(k l)` on the eigenvectors of l.
For a lag of order k that is result 2 of the paper on such lags. If M is singular, the Schur complement of
the rest of L gives the asymptotes of higher orders in the same way.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mulcon.analysis.algebra.factoring import compute_modes
from mulcon.analysis.algebra.markov import MarkovSeries, expand_at_infinity, find_connected_entries
from mulcon.analysis.algebra.pencil_zeros import compute_locus_zeros
from mulcon.model.control.loop import Loop
from mulcon.model.realization import Realization, project_signals
from mulcon.model.spectrum import compute_spectrum
from mulcon.numerics.arrays import Complex, Real, find_strong_components
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, remove_round_off, round_significant

#: A coefficient below this fraction of the magnitudes of its terms is zero.
_CANCELLATION_TOLERANCE = 1e-11
#: Eigenvalues within this relative distance act as one at practical gains.
_CLUSTER_DISTANCE = 0.25
#: Intercepts within this relative distance are not distinguished.
_INTERCEPT_TOLERANCE = 1e-3
#: The round-off of a matrix formed by a chain of products, relative to that of an input matrix.
_ERROR_GROWTH = 300
#: A singular value below this fraction of the largest term is zero.
_RANK_TOLERANCE = 1e-10


class Eigenspace(NamedTuple):
    """One distinct eigenvalue, with its right and left eigenvectors."""

    value: complex
    #: Columns and rows, with `left @ right = I` if the space is complete.
    right: Complex
    left: Complex
    #: False if a repeated eigenvalue is defective.
    is_complete: bool

    @property
    def multiplicity(self) -> int:
        """The algebraic multiplicity of the eigenvalue."""
        return len(self.left)

    @property
    def projector(self) -> Complex:
        """The spectral projector onto this space, along the others."""
        return self.right @ self.left


class AsymptotePattern(NamedTuple):
    """The `order` asymptotes of one eigenvalue, which pass through one intercept."""

    order: int
    eigenvalue: complex
    #: None if the eigenvalue is defective. Its poles then diverge from every straight line.
    intercept: complex | None

    @property
    def directions(self) -> Complex:
        """The asymptotes' directions: the solutions n of `n^order = -eigenvalue`, highest first."""
        angles = (np.angle(-self.eigenvalue) + 2 * np.pi * np.arange(self.order)) / self.order
        units = remove_round_off(np.exp(1j * angles), _CANCELLATION_TOLERANCE)
        return abs(self.eigenvalue) ** (1 / self.order) * units[np.argsort(-units.imag)]

    @property
    def is_stable(self) -> bool | None:
        """Whether all the asymptotes end in the left half plane. None if they end on the imaginary axis."""
        real_part = self.directions.real.max() or (self.intercept or 0).real
        return bool(real_part < 0) if real_part else None


class EigenvalueCluster(NamedTuple):
    """Close but distinct eigenvalues, whose poles act as if they were equal up to `separation_gain`."""

    eigenvalues: Complex
    intercepts: Complex
    apparent_intercepts: Complex
    separation_gain: float

    @property
    def is_misleading(self) -> bool:
        """Whether the apparent intercepts differ noticeably from the true ones."""
        distances = np.abs(self.apparent_intercepts[:, None] - self.intercepts)
        scale = np.abs(np.append(self.apparent_intercepts, self.intercepts)).max()
        hausdorff_distance = max(distances.min(axis=0).max(), distances.min(axis=1).max())
        return bool(hausdorff_distance > _INTERCEPT_TOLERANCE * scale)


class HighGainBehaviour(NamedTuple):
    """The limits of the closed-loop poles. Asymptotes are in s, or in z if sampled; zeros in the operator."""

    patterns: list[AsymptotePattern]
    clusters: list[EigenvalueCluster]
    #: The zeros of L, and the modes that no gain moves.
    zeros: Complex
    #: The number of poles that approach neither an asymptote nor a zero.
    unexplained_count: int
    #: False if round-off may have moved the zeros, or changed their number.
    are_zeros_reliable: bool

    def is_stable(self, period: float) -> bool | None:
        """Return whether a loop with the sampling `period` is stable at high gain, or None if undecided."""
        if period and self.patterns:
            return False
        growth_rates = 2 * self.zeros.real + period * np.abs(self.zeros) ** 2
        is_decided = np.abs(growth_rates) > EQUALITY_TOLERANCE * np.abs(self.zeros)
        pattern_verdicts = [pattern.is_stable for pattern in self.patterns]
        if False in pattern_verdicts or (self.are_zeros_reliable and (growth_rates[is_decided] > 0).any()):
            return False
        is_known = all(pattern_verdicts) and is_decided.all() and self.are_zeros_reliable
        return True if is_known and not self.unexplained_count else None


def compute_eigenspaces(matrix: Real, term_magnitudes: Real) -> list[Eigenspace]:
    """Return the eigenspaces of `matrix`, by decreasing real and then imaginary part of the eigenvalue.

    `term_magnitudes` holds the sum of the magnitudes that were added to form each entry. Eigenvalues within
    round-off of each other are merged, and their vectors span a null space of the balanced matrix.
    """
    from scipy import linalg

    spectrum = compute_spectrum(matrix, _ERROR_GROWTH * term_magnitudes)
    values, errors = spectrum.snap_to_axes(), spectrum.errors
    _, (scale, _) = linalg.matrix_balance(term_magnitudes, permute=False, separate=True)
    balanced, spaces = matrix * scale / scale[:, None], []
    rank_threshold = _RANK_TOLERANCE * (term_magnitudes * scale / scale[:, None]).max()
    for group in find_strong_components(np.abs(values[:, None] - values) <= errors[:, None] + errors):
        value, count = complex(values[group].mean()), len(group)
        shifted = balanced - (value if value.imag else value.real) * np.eye(len(scale))
        u, singular_values, vh = np.linalg.svd(shifted)
        right, left = vh[-count:].conj().T, u[:, -count:].conj().T
        dual = np.linalg.pinv(left @ right) @ left
        is_complete = bool(singular_values[-count] <= rank_threshold)
        spaces.append(Eigenspace(value, scale[:, None] * right + 0j, dual / scale + 0j, is_complete))
    return sorted(spaces, key=lambda space: _get_sort_key(space.value))


def _get_sort_key(eigenvalue: complex) -> tuple[float, float]:
    """Return the key that sorts `eigenvalue` by decreasing real part, and then imaginary part."""
    return -round_significant(eigenvalue.real, 10), -eigenvalue.imag


def compute_high_gain_behaviour(loop: Loop, system: Realization) -> HighGainBehaviour:
    """Return the asymptotes and zeros of `loop`, whose open-loop realisation is `system`."""
    corners = np.abs(compute_modes(system).snap_to_axes())
    max_corner = float(corners.max(initial=0)) or 1.0
    min_corner = corners[corners > 0].min(initial=max_corner)
    patterns, clusters = list[AsymptotePattern](), list[EigenvalueCluster]()
    for block in _split_into_blocks(expand_at_infinity(loop, system, max_corner)):
        for order, spaces, next_term in _iter_orders(block):
            patterns += [pattern for space in spaces for pattern in _build_patterns(order, space, next_term)]
            clusters += _iter_clusters(order, spaces, next_term)
    patterns.sort(key=lambda pattern: (pattern.order, *_get_sort_key(pattern.eigenvalue)))

    def count_finite_poles() -> int:
        """Return the number of poles that follow none of the asymptotes in `patterns`."""
        return system.order - sum(pattern.order for pattern in patterns)

    active_loops = np.eye(loop.size)[find_connected_entries(system).any(axis=0)]
    active_system = project_signals(system, active_loops, active_loops.T)
    zeros, are_reliable = compute_locus_zeros(active_system, count_finite_poles(), min_corner, max_corner)
    while count_finite_poles() < len(zeros):  # the patterns of the highest order are round-off
        patterns = [pattern for pattern in patterns if pattern.order < patterns[-1].order]
    return HighGainBehaviour(patterns, clusters, zeros, count_finite_poles() - len(zeros), are_reliable)


def _split_into_blocks(series: MarkovSeries) -> list[MarkovSeries]:
    """Return the diagonal blocks of the block-triangular form of `series`.

    It is not split if its leading matrix is diagonalisable, so that close eigenvalues are seen together.
    """
    if leading := _normalize_series(series):
        spaces = compute_eigenspaces(leading.terms[0], leading.magnitudes[0])
        if all(space.is_complete for space in spaces):
            return [series]
    terms, magnitudes = series.terms, series.magnitudes
    is_coupled = np.asarray((np.abs(terms) > _CANCELLATION_TOLERANCE * magnitudes).any(axis=0))
    return [
        series._replace(
            terms=terms[:, loops[:, None], loops], magnitudes=magnitudes[:, loops[:, None], loops]
        )
        for loops in find_strong_components(is_coupled)
    ]


def _normalize_series(series: MarkovSeries) -> MarkovSeries | None:
    """Return `series` from its first term above round-off, scaled to about one; None without two terms."""
    series = series.truncate_at_overflow()
    terms = np.where(np.abs(series.terms) > _CANCELLATION_TOLERANCE * series.magnitudes, series.terms, 0)
    nonzero = np.flatnonzero(terms[:-1].any(axis=(1, 2)))
    if not len(nonzero):
        return None
    first = int(nonzero[0])
    exponent = math.frexp(np.abs(terms[first]).max())[1]
    normalized = MarkovSeries(
        series.order + first,
        np.ldexp(terms[first:], -exponent),
        np.ldexp(series.magnitudes[first:], -exponent),
        series.gain_exponent + exponent,
        series.frequency_exponent,
    ).truncate_at_overflow()
    return normalized if len(normalized.terms) > 1 else None


def _iter_orders(series: MarkovSeries) -> Iterator[tuple[int, list[Eigenspace], Real]]:
    """Yield k, the nonzero eigenspaces of M, and M', for each part `M/s^k + M'/s^(k+1) + ...` of `series`.

    Only positive orders k are yielded.
    """
    while leading := _normalize_series(series):
        order, spaces = leading.order, compute_eigenspaces(leading.terms[0], leading.magnitudes[0])
        if order > 0:
            scale = float(np.ldexp(1.0, leading.gain_exponent + leading.frequency_exponent * order))
            next_term = np.ldexp(leading.terms[1] * scale, leading.frequency_exponent)
            if not (scale and np.isfinite(next_term).all()):
                return
            unscaled = [space._replace(value=space.value * scale) for space in spaces if space.value]
            yield order, unscaled, next_term
        null_space = next((space for space in spaces if not space.value), None)
        if null_space is None or not null_space.is_complete or len(spaces) == 1:
            return
        series = _compute_schur_complement(leading, null_space)


def _compute_schur_complement(series: MarkovSeries, null_space: Eigenspace) -> MarkovSeries:
    """Return the Schur complement of `series` on the `null_space` of its leading term, by long division.

    It is `L22 - L21 L11^-1 L12`, where block 2 is `null_space`.
    """
    left, right, terms = null_space.left.real, null_space.right.real, series.terms
    group_inverse = np.linalg.inv(terms[0] + null_space.projector.real) - null_space.projector.real
    # X holds the columns that L maps into the null space. The complement is then `left L X`.
    x, x_magnitudes, lx, lx_magnitudes = np.zeros((4, len(terms), *right.shape))
    x[0], x_magnitudes[0] = right, np.abs(right)
    for k in range(1, len(terms)):
        lx[k] = (terms[k:0:-1] @ x[:k]).sum(axis=0)
        lx_magnitudes[k] = (series.magnitudes[k:0:-1] @ x_magnitudes[:k]).sum(axis=0)
        x[k], x_magnitudes[k] = -group_inverse @ lx[k], np.abs(group_inverse) @ np.abs(lx[k])
    magnitudes = np.abs(left) @ lx_magnitudes[1:]
    return series._replace(order=series.order + 1, terms=left @ lx[1:], magnitudes=magnitudes)


def _build_patterns(order: int, space: Eigenspace, next_term: Real) -> list[AsymptotePattern]:
    """Return the asymptotes of `order` for each eigenvector of `space`, given the series' `next_term`."""
    if not space.is_complete:
        return [AsymptotePattern(order, space.value, None)] * space.multiplicity
    intercepts = _compute_intercepts(order, [space], next_term).tolist()
    return [AsymptotePattern(order, space.value, intercept) for intercept in intercepts]


def _compute_intercepts(order: int, spaces: list[Eigenspace], next_term: Real) -> Complex:
    """Return the intercepts of the asymptotes of `order`, as if `spaces` had one eigenvalue.

    `next_term` is M', the coefficient after the leading one in the series.
    """
    left = np.vstack([space.left for space in spaces])
    right = np.hstack([space.right / (order * space.value) for space in spaces])
    round_off = _CANCELLATION_TOLERANCE * (np.abs(left) @ np.abs(next_term) @ np.abs(right)).max()
    intercepts = remove_round_off(np.linalg.eigvals(left @ next_term @ right) + 0j, round_off)
    return intercepts[np.lexsort((-intercepts.imag, -intercepts.real))]


def _iter_clusters(order: int, spaces: list[Eigenspace], next_term: Real) -> Iterator[EigenvalueCluster]:
    """Yield each cluster of close eigenvalues among `spaces`, with its exact and apparent intercepts.

    Its poles separate at the gain where the difference in direction outweighs that in intercept.
    """
    spaces = [space for space in spaces if space.is_complete]
    values = np.array([space.value for space in spaces], complex)
    distances = np.abs(values[:, None] - values)
    is_close = distances <= _CLUSTER_DISTANCE * np.maximum(np.abs(values[:, None]), np.abs(values))
    for group in find_strong_components(is_close):
        if len(group) > 1:
            members, magnitude = [spaces[k] for k in group], np.abs(values[group]).mean()
            exact = np.concatenate([_compute_intercepts(order, [space], next_term) for space in members])
            apparent = _compute_intercepts(order, members, next_term)
            direction_spread = distances[np.ix_(group, group)].max() / order * magnitude ** (1 / order - 1)
            gain = (np.abs(apparent[:, None] - exact).max() / direction_spread) ** order
            yield EigenvalueCluster(values[group], exact, apparent, float(gain))
