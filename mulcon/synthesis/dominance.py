"""Improving dominance: the constant K1 with the lowest peak Perron root, and the best column operation."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations
from typing import NamedTuple

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder, get_plot_range, sample_plot_range
from mulcon.analysis.interaction import compute_niederlinski_index
from mulcon.analysis.loci.dominance import (
    DominanceMeasures,
    compute_comparison_ratios,
    compute_dominance,
    find_frequency_ranges,
)
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, build_identity_matrix
from mulcon.numerics.arrays import (
    Complex,
    Indices,
    Real,
    get_diagonals,
    get_off_diagonal,
    suppress_fp_warnings,
)
from mulcon.numerics.linear_algebra import compute_spectral_radius, invert_or_nan, is_singular
from mulcon.numerics.tolerances import (
    DISPLAY_TOLERANCE,
    NEAR_AXIS_DIRECTION,
    NEGLIGIBLE_RATIO,
    ROUND_OFF,
    round_significant,
)
from mulcon.progress import checkpoint
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.compensators import (
    AddColumn,
    ColumnOperation,
    ScaleColumn,
    SwapColumns,
    apply_column_operation,
    apply_constant_compensator,
    compute_inverse_compensator,
    compute_whitening_basis,
    drop_negligible_entries,
    equalize_gains,
    evaluate_uncompensated_plant,
    get_constant_compensator,
    maximize_diagonal_ratio,
    normalize_columns,
)
from mulcon.synthesis.pairing import rank_pairings

#: Equal columns give two loops a Perron root of exactly one. So while the root is above the first value,
#: the smallest singular value of the unit columns is kept above the second, or K1 could become singular.
_CLEARLY_DOMINANT_ROOT, _MIN_INDEPENDENCE = 0.95, 0.1
#: The number of evenly spread frequencies in the objective, before any peaks are added.
_OBJECTIVE_FREQUENCY_COUNT = 24
#: Magnitudes are smoothed within this of zero, where they are not differentiable.
_SMOOTHING = 1e-9
#: The resolvent is evaluated at this relative distance above the Perron root.
_RESOLVENT_OFFSET = 1e-8
#: Keeps a divisor above zero.
_MIN_DIVISOR = 1e-300
#: A smaller singular value of unit columns is round-off.
_MIN_SINGULAR_VALUE = 1e-16
#: A column operation is suggested only if it leaves at most this fraction of the peak.
_MAX_PEAK_RATIO = 0.9
#: A multiple of a column above this, or below its reciprocal, comes from an entry that is zero.
_MAX_COLUMN_FACTOR = 1e9


@suppress_fp_warnings
def find_dominant_compensator(design: DesignState) -> Real:
    """Return a constant K1 for `design` that minimises the peak Perron root of Q over the plot range.

    The problem is not convex, so this is the best of several local minima. The searches start from the
    current K1, the inverse, the best pairings and alignments across the range, and the result is never
    worse than the first two. It need not be dominant, as no constant K1 may be.
    """
    output_count, input_count = design.g.shape
    if input_count < output_count:
        raise MulconError("with fewer inputs than outputs Q is singular, and so is never dominant")
    problem = _PerronProblem.from_design(design)
    baselines = _list_baseline_compensators(design)
    pairings = [np.eye(input_count)[:, list(pairing.inputs)] for pairing in rank_pairings(design, 2)]
    starts = sorted([*baselines, *pairings, *problem.list_alignments()], key=problem.compute_score)
    minima = map(problem.minimize_peak, problem.deduplicate_starts(starts)[: 4 if output_count <= 4 else 2])
    best = min([starts[0], *minima], key=problem.compute_score)
    sparser = drop_negligible_entries(best, problem.gains, DISPLAY_TOLERANCE)
    if problem.compute_score(sparser) < problem.compute_score(best) + NEGLIGIBLE_RATIO:
        best = sparser

    def compute_reported_peak(k1: Real) -> float:
        """Return the peak Perron root of Q with the compensator `k1`, as the command `dominance` finds it."""
        return round(compute_dominance(apply_constant_compensator(design, k1), "q").peaks.perron, 9)

    # An automatic plot range depends on K1, so the final choice is by the value that is reported.
    finalists = [*baselines, normalize_columns(design, best, _evaluate_typical_gain(design))]
    return min(finalists, key=compute_reported_peak)


def _evaluate_typical_gain(design: DesignState) -> Complex:
    """Return the steady gain of the plant of `design` or, if it has none, that at its usable bandwidth."""
    g, steady = get_loop_or_placeholder(design).g, evaluate_uncompensated_plant(design, np.zeros(1, complex))
    if g.poles.is_on_axis.any() or is_singular(steady).any():
        return evaluate_uncompensated_plant(
            design, np.array([NEAR_AXIS_DIRECTION * estimate_usable_bandwidth(g)])
        )
    return steady


def _list_baseline_compensators(design: DesignState) -> list[Real]:
    """Return the constant K1 of `design` and the steady-state inverse, where they exist with full rank."""
    candidates = [get_constant_compensator(design)]
    with suppress(MulconError):
        candidates.append(compute_inverse_compensator(design))
    return [k1 for k1 in candidates if k1 is not None and not is_singular(k1)]


class _PerronProblem(NamedTuple):
    """The minimisation of the peak Perron root, which does not depend on the scales of rows or columns."""

    #: The plant at each frequency, with normalised rows.
    gains: Complex
    #: The variable is X, where `K1 = basis X`, which removes the plant's ill-conditioning.
    basis: Real

    @staticmethod
    def from_design(design: DesignState) -> _PerronProblem:
        """Sample the plant of `design` over the plot range. Raises `MulconError` if it is singular."""
        values = sample_plot_range(design, lambda s: evaluate_uncompensated_plant(design, s)).values
        values = values[np.isfinite(values).all(axis=(1, 2))]
        if is_singular(values[:: 1 + len(values) // 20]).all():
            raise MulconError("the plant is singular at every frequency, so no K1 can make Q dominant")
        input_scales = np.abs(values[len(values) // 2]).max(axis=0)
        row_norms = np.linalg.norm(
            values / np.where(input_scales > 0, input_scales, 1), axis=2, keepdims=True
        )
        gains = values / np.where(row_norms > 0, row_norms, 1)
        return _PerronProblem(gains, compute_whitening_basis(equalize_gains(gains)))

    def list_alignments(self) -> list[Real]:
        """Return the pseudodiagonalising K1 for all the frequencies, and for each of eight."""
        subsets = [self.gains, *self.gains[self._select_frequencies(8), None]]
        return list(map(maximize_diagonal_ratio, subsets))

    def compute_perron_roots(self, k1: Real) -> Real:
        """Return the Perron root of Q with the compensator `k1` at each frequency."""
        checkpoint("making Q dominant")
        return compute_spectral_radius(compute_comparison_ratios(self.gains @ k1))

    def compute_score(self, k1: Real) -> float:
        """Return the peak Perron root for `k1`, penalised for dependent columns unless clearly below one."""
        peak = float(self.compute_perron_roots(k1).max())
        if peak < _CLEARLY_DOMINANT_ROOT:
            return peak
        return float(peak * np.exp(_compute_dependence_penalty(self._to_coordinates(k1))[0]))

    def deduplicate_starts(self, starts: list[Real]) -> list[Real]:
        """Return `starts` without any whose columns are all nearly parallel to those of an earlier one."""
        points = np.array([self._to_coordinates(k1) for k1 in starts])
        is_parallel = np.abs(np.einsum("aij,bij->abj", points, points)).min(axis=2) > 0.98
        return [k1 for index, k1 in enumerate(starts) if not is_parallel[index, :index].any()]

    def minimize_peak(self, start: Real) -> Real:
        """Return a local minimum from `start`, by p-norms of increasing p on a growing frequency set."""
        from scipy.optimize import minimize

        indices, iterates = self._select_frequencies(_OBJECTIVE_FREQUENCY_COUNT), [start]
        options = {"maxiter": 40, "maxfun": 60, "ftol": NEGLIGIBLE_RATIO, "maxcor": 20}
        for norm_order in (10, 50, 300, 2000, 2000):
            roots, x = self.compute_perron_roots(iterates[-1]), self._to_coordinates(iterates[-1])
            indices = np.union1d(indices, _find_highest_peaks(roots))
            args = (self.gains[indices] @ self.basis, norm_order, roots.max() >= _CLEARLY_DOMINANT_ROOT)
            solution = minimize(
                compute_perron_objective, x.ravel(), args, "L-BFGS-B", jac=True, options=options
            )
            iterates.append(self.basis @ solution.x.reshape(x.shape))
        return min(iterates[-3:], key=self.compute_score)

    def _select_frequencies(self, count: int) -> Indices:
        """Return the indices of `count` evenly spread frequencies."""
        return np.linspace(0, len(self.gains) - 1, count).astype(np.intp)

    def _to_coordinates(self, k1: Real) -> Real:
        """Return the search variable X for which `basis X` is `k1`, with its columns scaled to unit norm."""
        x = np.linalg.lstsq(self.basis, k1, rcond=0)[0]
        return np.nan_to_num(x / np.linalg.norm(x, axis=0))


def _find_highest_peaks(values: Real) -> Indices:
    """Return the indices of the eight highest local maxima of `values`."""
    padded = np.pad(values, 1)
    peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return peaks[np.argsort(-values[peaks])[:8]]


def compute_perron_objective(
    flat_x: Real, gains: Complex, norm_order: float, has_penalty: bool
) -> tuple[float, Real]:
    """Return the log of the `norm_order`-norm of the Perron roots of `gains @ X`, and its gradient.

    `flat_x` is X, flattened. With u and v the Perron vectors of C, `d root = u' dC v / u'v`, and the
    resolvent just beyond the root is proportional to `v u'`. `has_penalty` adds the dependence penalty.
    """
    checkpoint("making Q dominant")
    x = flat_x.reshape(gains.shape[2], -1)
    q, identity = gains @ x, np.eye(x.shape[1])
    magnitudes = np.hypot(np.abs(q), _SMOOTHING)
    ratios = get_off_diagonal(magnitudes) / get_diagonals(magnitudes)[..., None]
    roots = compute_spectral_radius(ratios) + ROUND_OFF
    resolvent = invert_or_nan((1 + _RESOLVENT_OFFSET) * roots[:, None, None] * identity - ratios)
    normalizers = (roots * get_diagonals(resolvent).sum(axis=1))[:, None, None]
    by_log_ratio = ratios * resolvent.transpose(0, 2, 1) / normalizers
    by_log_magnitude = by_log_ratio - by_log_ratio.sum(axis=2)[..., None] * identity
    weights = (roots / roots.max()) ** norm_order
    by_q = (weights / weights.sum())[:, None, None] * by_log_magnitude * q.conj() / magnitudes**2
    log_norm = np.log(roots.max()) + np.log(weights.sum()) / norm_order
    penalty, penalty_gradient = _compute_dependence_penalty(x) if has_penalty else (0.0, 0 * x)
    gradient = np.einsum("wik,wij->kj", gains, by_q).real + penalty_gradient
    return log_norm + penalty, np.nan_to_num(gradient).ravel()


def _compute_dependence_penalty(x: Real) -> tuple[float, Real]:
    """Return a penalty on the smallest singular value of the unit columns of `x`, and its gradient."""
    norms = np.maximum(np.linalg.norm(x, axis=0), _MIN_DIVISOR)
    u, singular_values, vh = np.linalg.svd(x / norms, full_matrices=False)
    smallest = max(singular_values[-1], _MIN_SINGULAR_VALUE)
    shortfall, direction = max(np.log(_MIN_INDEPENDENCE / smallest), 0), np.outer(u[:, -1], vh[-1])
    radial = x * (direction * x).sum(axis=0) / norms**2
    return shortfall**2, -2 * shortfall / smallest * (direction - radial) / norms


class DominanceFailure(NamedTuple):
    """The pair of rows of F with the highest peak in Jensen's pairwise test, and where it fails."""

    rows: tuple[int, int]
    peak: float
    peak_frequency: float
    frequency_ranges: list[tuple[float, float]]


class ColumnAdvice(NamedTuple):
    """A column operation on K1, the resulting design, and the peak of the failing measure."""

    operation: ColumnOperation
    design: DesignState
    #: Of the Perron root if F was not dominant, and otherwise of the N_ij by rows.
    peak_before: float
    peak_after: float


def find_worst_dominance_failure(design: DesignState) -> DominanceFailure | None:
    """Return the worst failure of the pairwise test on the rows of F of `design`, or None if it passes."""
    measures = compute_dominance(design)
    if measures.peaks.row_pairwise < 1:
        return None
    values = measures.compute_pairwise("row")
    index, pair = np.unravel_index(values.argmax(), values.shape)
    ranges = find_frequency_ranges(measures.w, values[:, pair] >= 1)
    return DominanceFailure(
        measures.loop_pairs[pair], float(values[index, pair]), float(measures.w[index]), ranges
    )


@suppress_fp_warnings
def find_best_column_operation(design: DesignState) -> ColumnAdvice | None:
    """Return the constant column operation that most improves the dominance of F of `design`.

    Candidates are ranked on about 40 frequencies, and the best five are checked on all. Returns None if F
    passes the pairwise test, or if no operation helps enough without harming stability.
    """
    if (failure := find_worst_dominance_failure(design)) is None:
        return None
    measures = compute_dominance(design)
    uses_perron = measures.peaks.perron >= 1
    indices = np.linspace(0, len(measures.w) - 1, 40).astype(int)
    w = np.union1d(measures.w[indices], measures.w[measures.loop_maxima.argmax(axis=0)])
    q, k2 = design.loop.evaluate_q(1j * w), design.loop.evaluate_k2(1j * w)
    identity = build_identity_matrix(design.size)

    def get_peak(measures: DominanceMeasures) -> float:
        """Return the peak Perron root of `measures` if `uses_perron`, else the peak pairwise row measure."""
        return float((measures.perron if uses_perron else measures.compute_pairwise("row")).max())

    def estimate_peak(operation: ColumnOperation) -> float:
        """Return the peak dominance measure of F after `operation`, on a coarse frequency grid."""
        checkpoint("looking for a column operation")
        matrix = np.array([[entry.constant for entry in operation.apply_to_row(row)] for row in identity])
        return get_peak(DominanceMeasures(w, np.eye(design.size) + q @ matrix * k2[:, None, :]))

    before = get_peak(measures)
    for operation in sorted(_iter_candidate_operations(q, failure.rows), key=estimate_peak)[:5]:
        candidate = apply_column_operation(design, operation)
        if _count_unstable_poles(candidate) > _count_unstable_poles(design):
            continue
        if _estimate_niederlinski_index(candidate) < 0 < _estimate_niederlinski_index(design):
            continue
        after = compute_dominance(candidate)
        if get_peak(after) < _MAX_PEAK_RATIO * before and after.peaks.perron < max(1, measures.peaks.perron):
            return ColumnAdvice(operation, candidate, before, get_peak(after))
    return None


def _count_unstable_poles(design: DesignState) -> float:
    """Return the number of unstable closed-loop poles of `design`, or infinity if it is not known."""
    count = assess_stability(design.true_loop).unstable_poles
    return np.inf if count is None else count


def _estimate_niederlinski_index(design: DesignState) -> float:
    """Return the index of Q of `design` at the low end of the plot range; NaN if Q is unstable."""
    if design.loop.poles.is_unstable.any():
        return np.nan
    return compute_niederlinski_index(
        design.loop.evaluate_q(np.array([get_plot_range(design).low + 0j]))[0].real
    )


def _iter_candidate_operations(q: Complex, failing_rows: tuple[int, int]) -> Iterator[ColumnOperation]:
    """Yield changes of sign, swaps, and the additions that cancel an entry of `q` at some frequency.

    With more than four loops, only the columns with the indices `failing_rows` are used.
    """
    columns = range(q.shape[1]) if q.shape[1] <= 4 else failing_rows
    yield from (ScaleColumn(column, Expression.from_number(-1)) for column in columns)
    for target, source in permutations(columns, 2):
        if target < source:
            yield SwapColumns(target, source)
        rows = [row for row in columns if row != target]
        ratios = -(q[:, rows, target] / q[:, rows, source]).real[::6]
        ratios = ratios[(np.abs(ratios) > 1 / _MAX_COLUMN_FACTOR) & (np.abs(ratios) < _MAX_COLUMN_FACTOR)]
        for factor in sorted({round_significant(ratio, 2) for ratio in ratios}):
            yield AddColumn(target, source, Expression.from_number(factor))
