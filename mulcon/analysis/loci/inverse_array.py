"""Rosenbrock's inverse Nyquist array: its bands, its stability theorem and the gains that it guarantees.

The array is `A = (Q C)^-1`, where C holds the controllers at unit gain. The inverse of the closed
loop is then `K + A` up to a diagonal factor, for the diagonal K of gains, so `-kp` is the critical point.
"""

from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import evaluate_exact_transfer_functions
from mulcon.analysis.frequencies import sample_plot_range
from mulcon.analysis.loci.bands import (
    GainRange,
    build_closing_arc,
    find_last_resolved_frequency,
    find_stable_gaps,
    sample_bands,
)
from mulcon.analysis.loci.dominance import BandRule, BandSide, find_frequency_ranges, measure_dominance
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.sweep import NyquistSweep, sweep_contour
from mulcon.analysis.nyquist.tail import Discs, find_contour_end_frequency
from mulcon.analysis.nyquist.theorems import EncirclementCounts, count_column_encirclements
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import (
    Complex,
    Mask,
    Real,
    compute_complex_log,
    get_diagonals,
    get_off_diagonal,
    suppress_fp_warnings,
)
from mulcon.numerics.grids import compute_log_increments, concatenate_samples, deduplicate_grid, refine_grid
from mulcon.numerics.linear_algebra import invert_or_nan


class InverseArraySamples(NamedTuple):
    """The inverse array over the plot range, with the bands of its diagonal."""

    w: Real
    values: Complex
    #: By frequency and loop. Zero without bands, and NaN where an Ostrowski band does not exist.
    radii: Real
    #: The inverses of the exact loci, which lie in the Ostrowski bands. None without those bands.
    inverse_exact_loci: Complex | None

    @property
    def missing_band_ranges(self) -> list[tuple[float, float]]:
        """The ranges of frequency in which some loop has no Ostrowski band."""
        is_missing = np.isnan(self.radii).any(axis=1) & np.isfinite(self.values).all(axis=(1, 2))
        return find_frequency_ranges(self.w, np.asarray(is_missing))


class InverseTheorem(NamedTuple):
    """The terms of Rosenbrock's theorem, which needs A and `K + A` to be dominant on the whole contour.

    The loop is then stable if and only if the encirclements add up to `needed`, because
    `det F = det(K + A) / det A`, and a dominant matrix has the winding number of its diagonal.
    """

    #: The anticlockwise encirclements of `-kp` by each a_ii, minus those of the origin.
    encirclements: EncirclementCounts
    #: The encirclements of the origin. None with continuous dead time, which makes them infinite.
    origin_encirclements: EncirclementCounts | None
    needed: int
    #: The peak Perron roots of A and of `K + A`.
    open_loop_perron: float
    closed_loop_perron: float
    is_applicable: bool

    @property
    def is_stable(self) -> bool | None:
        """Whether the theorem shows the loop to be stable. None if it does not apply."""
        return sum(filter(None, self.encirclements)) == self.needed if self.is_applicable else None


class _ContourSamples(NamedTuple):
    array: Complex
    #: The curves whose encirclements of the origin are counted: each `1 + k_i / a_ii`, then each a_ii.
    curves: Complex


@suppress_fp_warnings
def evaluate_inverse_array(loop: Loop, s: Complex) -> Complex:
    """Return `(Q C)^-1` of `loop` at the points `s`, with NaN where Q is singular."""
    return invert_or_nan(loop.evaluate_q(s)) / loop.evaluate_shapes(s)[:, :, None]


@suppress_fp_warnings
def sample_inverse_array(
    design: DesignState, side: BandSide | None, is_ostrowski: bool
) -> InverseArraySamples:
    """Return the inverse array of `design` over the plot range, with bands by `side` unless it is None."""
    loop = design.loop
    w, values = sample_plot_range(design, lambda s: evaluate_inverse_array(loop, s))
    if side is None:
        return InverseArraySamples(w, values, np.zeros(values.shape[:2]), None)
    if not is_ostrowski:
        return InverseArraySamples(w, values, BandRule(side).compute_radii(np.abs(values)), None)
    exact_loci = evaluate_exact_transfer_functions(loop, 1j * w) * loop.evaluate_shapes(1j * w)
    return InverseArraySamples(w, values, compute_ostrowski_radii(values, loop.gains, side), 1 / exact_loci)


@suppress_fp_warnings
def compute_ostrowski_radii(values: Complex, gains: Real, side: BandSide) -> Real:
    """Return the Ostrowski radii by `side` of the inverse array `values`, at these `gains`.

    Each is the Gershgorin radius d_i times `max d_j / |k_j + a_jj|` over the other loops, and bounds the
    distance from a_ii to the inverse exact locus. It is NaN where that factor reaches one, as the other
    loops are then not dominant.
    """
    radii = BandRule(side).compute_radii(np.abs(values))
    ratios = radii / np.abs(gains + get_diagonals(values))
    factors = get_off_diagonal(np.repeat(ratios[:, None, :], len(gains), axis=1)).max(axis=2)
    return np.where(factors < 1, factors * radii, np.nan)


@suppress_fp_warnings
def apply_inverse_theorem(loop: Loop) -> InverseTheorem | None:
    """Return the counts and conditions of Rosenbrock's theorem (1969) for `loop`; None if the sweep fails.

    With dead time no bound shows that A stays dominant at all frequencies, so the theorem is said to
    apply only if its count agrees with `assess_stability`.
    """
    if not isinstance(sweep := sweep_contour(loop), NyquistSweep):
        return None
    contour, size = sweep.contour, loop.size
    has_delay = bool(loop.max_delay and not loop.period)
    w, samples = _sample_contour(sweep, size if has_delay else 2 * size)
    arc = _evaluate_counted_curves(loop, build_closing_arc(loop, w[-1], 0 if has_delay else 60))
    counts = count_column_encirclements(np.concatenate([samples.curves, arc.curves]), contour)
    open_perron, closed_perron = (
        _find_peak_perron_root(contour, w, samples.array, gains) for gains in (0 * loop.gains, loop.gains)
    )
    net, needed = counts[:size], contour.enclosed_pole_count
    is_applicable = (
        max(open_perron, closed_perron) < 1
        and None not in net
        and needed - sum(filter(None, net)) == assess_stability(loop).unstable_poles
    )
    origin_counts = None if has_delay else counts[size:]
    return InverseTheorem(net, origin_counts, needed, open_perron, closed_perron, is_applicable)


def _evaluate_counted_curves(loop: Loop, s: Complex) -> _ContourSamples:
    """Return the inverse array of `loop` at `s`, with `1 + k_i/d_i` and d_i for its diagonal entries d_i.

    Rosenbrock's theorem counts the encirclements by those curves.
    """
    array = evaluate_inverse_array(loop, s)
    return _ContourSamples(array, np.hstack([1 + loop.gains / get_diagonals(array), get_diagonals(array)]))


def _sample_contour(sweep: NyquistSweep, curve_count: int) -> tuple[Real, _ContourSamples]:
    """Refine the grid of `sweep` until it resolves the phases of the first `curve_count` counted curves."""
    contour, loop = sweep.contour, sweep.contour.loop
    end = _choose_end_frequency(contour)
    grid = deduplicate_grid(np.concatenate([sweep.w[sweep.w < end], contour.build_initial_grid(end)]))
    if loop.max_delay:
        delay_grid = contour.build_delay_grid(0, find_last_resolved_frequency(contour, end))
        grid = deduplicate_grid(np.append(grid, delay_grid))
    max_points = 4 * len(grid) + 2000

    def needs_refinement(w: Real, samples: _ContourSamples) -> Mask:
        """Mark the intervals of `w` where a phase in `samples` may slip a turn, within the point limit."""
        steps = compute_log_increments(
            contour.to_log_scale(w), compute_complex_log(samples.curves[:, :curve_count] + 0j)
        )
        return np.asarray(steps.is_unresolved.any(axis=1) & (len(w) < max_points))

    return refine_grid(
        lambda w: _evaluate_counted_curves(loop, contour.get_points(w)), grid, needs_refinement
    )


def _choose_end_frequency(contour: NyquistContour) -> float:
    """Return a frequency well past every corner and crossover of `contour`, where the inverse is accurate."""
    contour_end = find_contour_end_frequency(contour)
    w = contour.build_initial_grid(contour_end)[1:]
    bounds = contour.loop.evaluate_split(contour.get_points(w)).magnitude_bound
    is_large = np.nan_to_num(bounds.max(axis=(1, 2))) > 0.1
    crossover = 0.0 if is_large[-1] else float(w[is_large].max(initial=0))
    return min(
        contour_end, 1e3 * max(contour.corners.fastest, contour.last_indentation_frequency, crossover / 10)
    )


def _find_peak_perron_root(contour: NyquistContour, w: Real, array: Complex, gains: Real) -> float:
    """Return the peak Perron root of `diag(gains) + array`; infinite if Q has a zero on `contour`."""
    if not np.isfinite(array).all():
        return np.inf
    k = np.diag(gains)
    measures = measure_dominance(
        w, array + k, lambda w: evaluate_inverse_array(contour.loop, contour.get_points(w)) + k
    )
    return measures.peaks.perron


@suppress_fp_warnings
def compute_inverse_gain_ranges(loop: Loop, side: BandSide) -> list[GainRange] | None:
    """Return the stable gains of `loop` that keep each `-kp` outside its Gershgorin band by `side`.

    Returns None unless the bands exclude the origin. The reciprocal of such a disc is a disc, which
    `-1/kp` must avoid. So the method of the direct array applies, with its verification.
    """
    contour = NyquistContour.from_loop(loop.with_gains(np.ones(loop.size)))

    def evaluate_reciprocal_bands(s: Complex) -> Discs:
        """Return the images under `1/x` of the inverse array's Gershgorin discs at the points `s`."""
        values = evaluate_inverse_array(loop, s)
        centres, radii = get_diagonals(values), BandRule(side).compute_radii(np.abs(values))
        power = np.abs(centres) ** 2 - radii**2
        return Discs(centres.conj() / power, np.where(power > 0, radii / power, np.nan))

    end = _choose_end_frequency(contour)
    resolved_end, grid = find_last_resolved_frequency(contour, end), contour.build_initial_grid(end)
    if np.isnan(evaluate_reciprocal_bands(contour.get_points(grid)).radii).any():
        return None
    w, bands = sample_bands(contour, lambda w: evaluate_reciprocal_bands(contour.get_points(w)), resolved_end)
    if loop.max_delay and not loop.period:  # beyond the resolved frequencies, any phase is possible
        tail_w = np.append(grid[grid > resolved_end], end)
        magnitudes = evaluate_reciprocal_bands(1j * tail_w).max_magnitudes
        tail = Discs(np.zeros(magnitudes.shape, complex), magnitudes)
    else:
        arc = build_closing_arc(loop, end, 9)
        tail_w, tail = np.full(len(arc), end), evaluate_reciprocal_bands(arc)
    w, bands = np.append(w, tail_w), concatenate_samples([bands, tail])
    return None if np.isnan(bands.radii).any() else find_stable_gaps(loop, contour, w, bands)
