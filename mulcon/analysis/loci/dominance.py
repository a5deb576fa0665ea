"""Diagonal, pairwise and M-matrix dominance; Gershgorin radii; and transfer of dominance.

Jensen's pairwise test (3.7) is only sufficient for three or more loops. The exact test, for the M-matrix
property, is that the Perron root of `|f_ij| / |f_ii|`, with a zero diagonal, is below one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import evaluate_return_difference_at
from mulcon.analysis.frequencies import FrequencySamples, sample_loop_over_plot_range, sample_plot_range
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import (
    Array,
    Complex,
    Mask,
    Real,
    find_true_runs,
    get_diagonals,
    get_off_diagonal,
    suppress_fp_warnings,
)
from mulcon.numerics.grids import merge_samples
from mulcon.numerics.linear_algebra import (
    compute_spectral_radius,
    invert_or_nan,
    is_perron_root_below,
    solve_or_nan,
)
from mulcon.numerics.root_bracketing import refine_column_maxima

type BandSide = Literal["row", "col"]

#: The shift of the inverse iteration exceeds the Perron root by this much, so that it is not singular.
_SHIFT_MARGIN = 1e-10


class DominancePeaks(NamedTuple):
    """The maximum of each measure. The corresponding level of dominance holds if it is below one."""

    row_diagonal: float
    column_diagonal: float
    row_pairwise: float
    column_pairwise: float
    perron: float


@suppress_fp_warnings
def compute_comparison_ratios(matrices: Array) -> Real:
    """Return `|m_ij| / |m_ii|` for `matrices`, with a zero diagonal. A row with m_ii = 0 is infinite."""
    pivots = np.abs(get_diagonals(matrices))[..., None]
    return np.where(pivots > 0, get_off_diagonal(np.abs(matrices)) / pivots, np.inf)


def _orient_by_rows(matrices: Array, side: BandSide) -> Array:
    """Return `matrices`, transposed if `side` is "col"."""
    return matrices if side == "row" else np.swapaxes(matrices, -1, -2)


def find_frequency_ranges(w: Real, mask: Mask) -> list[tuple[float, float]]:
    """Return the first and last of the frequencies `w` in each run where `mask` is true."""
    return [(float(w[first]), float(w[last])) for first, last in find_true_runs(mask)]


@dataclass(frozen=True, eq=False)
class DominanceMeasures:
    """The measures of dominance of a matrix at each of the frequencies w."""

    w: Real
    matrices: Complex

    @property
    def loop_pairs(self) -> list[tuple[int, int]]:
        """Every pair of loops (i, j) with i < j."""
        size = self.matrices.shape[1]
        return [(i, j) for i in range(size) for j in range(i + 1, size)]

    def compute_diagonal(self, side: BandSide) -> Real:
        """Return each Gershgorin radius by `side`, divided by the magnitude of its centre."""
        return compute_comparison_ratios(_orient_by_rows(self.matrices, side)).sum(axis=-1)

    @suppress_fp_warnings
    def compute_pairwise(self, side: BandSide) -> Real:
        """Return Jensen's N_ij by `side`, the product of two diagonal measures, for each of `loop_pairs`."""
        ratios = self.compute_diagonal(side)
        first, second = np.triu_indices(ratios.shape[1], 1)
        products = ratios[:, first] * ratios[:, second]
        return np.where(np.isnan(products), np.inf, products)

    @cached_property
    def perron(self) -> Real:
        """The Perron root at each frequency. Below one, a diagonal scaling gives diagonal dominance."""
        return compute_spectral_radius(compute_comparison_ratios(self.matrices))

    @cached_property
    def loop_maxima(self) -> Real:
        """The maximum over the loops at each frequency, with a column for each field of `DominancePeaks`."""
        measures = (
            self.compute_diagonal("row"),
            self.compute_diagonal("col"),
            self.compute_pairwise("row"),
            self.compute_pairwise("col"),
        )
        return np.column_stack([*(measure.max(axis=1, initial=0) for measure in measures), self.perron])

    @property
    def peaks(self) -> DominancePeaks:
        """The maximum of each measure over all the frequencies."""
        return DominancePeaks(*self.loop_maxima.max(axis=0).tolist())


@suppress_fp_warnings
def measure_dominance(w: Real, matrices: Complex, evaluate: Callable[[Real], Complex]) -> DominanceMeasures:
    """Return the dominance of `matrices` at the frequencies `w`, with each peak refined by `evaluate`.

    Frequencies at which the matrix is not finite are dropped.
    """
    is_finite = np.isfinite(matrices).all(axis=(1, 2))
    coarse = DominanceMeasures(w[is_finite], matrices[is_finite])

    def evaluate_maxima(w: Real) -> Real:
        """Return each dominance measure's maximum over the loops at `w`; NaN for a non-finite matrix."""
        values = evaluate(w)
        is_finite = np.isfinite(values.sum(axis=(1, 2)))
        return np.where(is_finite[:, None], DominanceMeasures(w, values).loop_maxima, np.nan)

    peak_w = refine_column_maxima(evaluate_maxima, coarse.w, coarse.loop_maxima)[1]
    _, merged = merge_samples(
        coarse.w,
        FrequencySamples(coarse.w, coarse.matrices),
        peak_w,
        FrequencySamples(peak_w, evaluate(peak_w)),
    )
    return DominanceMeasures(*merged)


def get_matrix_function(design: DesignState, name: str) -> Callable[[Complex], Complex]:
    """Return G, Q, Q K2, F or Q^-1 of `design` as a function of s, for the `name` g, q, qk, f or inverse."""
    if name == "g":
        return design.g.evaluate
    loop = design.loop
    return {
        "q": loop.evaluate_q,
        "qk": loop.evaluate,
        "f": lambda s: evaluate_return_difference_at(loop, s),
        "inverse": lambda s: invert_or_nan(loop.evaluate_q(s)),
    }[name]


def compute_dominance(design: DesignState, name: str = "f") -> DominanceMeasures:
    """Return the dominance over the plot range of `get_matrix_function(design, name)`."""
    return _compute_cached_dominance(design, name)  # so that a default and an explicit name share an entry


@lru_cache(maxsize=8)
def _compute_cached_dominance(design: DesignState, name: str) -> DominanceMeasures:
    """Return the dominance of the matrix `name` of `design` over its plot range, cached."""
    evaluate = get_matrix_function(design, name)
    return measure_dominance(*sample_plot_range(design, evaluate), lambda w: evaluate(1j * w))


@lru_cache(maxsize=8)
def is_dominant(design: DesignState) -> bool:
    """Return whether F of `design` has a Perron root below one over the plot range.

    Eigenvalues are computed only if the root is between 0.9 and 1 on the grid.
    """
    values = sample_loop_over_plot_range(design)[1]
    ratios = compute_comparison_ratios(values[np.isfinite(values).all(axis=(1, 2))])
    if is_perron_root_below(ratios, 0.9).all():
        return True
    return bool(is_perron_root_below(ratios, 1).all()) and compute_dominance(design).peaks.perron < 1


@dataclass(frozen=True)
class BandRule:
    """The rule for the radii of Gershgorin bands: plain, or after transfer of dominance (Jensen 3.5)."""

    side: BandSide
    #: Transfer dominance with these weights. A loop with a larger weight gets a narrower band.
    weights: tuple[float, ...] | None = None
    #: Use Kantor and Andres's bands, which minimise the largest ratio of radius to centre.
    is_minimal: bool = False

    def transfer_dominance(self, magnitudes: Real) -> Real:
        """Return `D^-1 M D` for each M of `magnitudes`, with the diagonal D that this rule selects.

        It has the same diagonal and closed loop as M.
        """
        if self.weights is None and not self.is_minimal:
            return magnitudes
        oriented = _orient_by_rows(magnitudes, self.side)
        d = compute_dominance_scaling(oriented, None if self.weights is None else np.array(self.weights))
        return _orient_by_rows(oriented * d[:, None, :] / d[:, :, None], self.side)

    def compute_radii(self, magnitudes: Real) -> Real:
        """Return the radius of each loop's Gershgorin circle, with a row for each matrix of `magnitudes`."""
        return get_off_diagonal(_orient_by_rows(self.transfer_dominance(magnitudes), self.side)).sum(axis=-1)


@suppress_fp_warnings
def compute_dominance_scaling(magnitudes: Real, weights: Real | None) -> Real:
    """Return the diagonal of the D that transfers row dominance in each of `magnitudes`, by `weights`.

    Where the comparison matrix B is an M-matrix, `B^-1 weights` solves the linear programme 3.11
    to 3.14. Elsewhere that has no solution, and D is the Perron vector, as it is without weights.
    That vector comes from one step of inverse iteration, and so is positive even for a triangular
    matrix. The largest entry of D is one. Where a diagonal entry vanishes, D is the identity.
    """
    ratios, size = compute_comparison_ratios(magnitudes), magnitudes.shape[-1]
    shift = compute_spectral_radius(ratios) * (1 + _SHIFT_MARGIN) + _SHIFT_MARGIN
    right_side = np.ones(magnitudes.shape[:-1])
    if weights is not None:
        shift, right_side = np.maximum(shift, 1), weights / get_diagonals(magnitudes)
    d = solve_or_nan(shift[:, None, None] * np.eye(size) - ratios, right_side[..., None])[..., 0]
    d = d / d.max(axis=1, keepdims=True)
    return np.where((d > 0).all(axis=1, keepdims=True), d, 1.0)
