"""The crossings of the eigenvalues of the loop matrix with the unit circle and the negative real axis.

Multiplying every loop by the same number c puts a closed-loop pole at `jw` exactly where an eigenvalue of
`L(jw)` is `-1/c` (MacFarlane and Postlethwaite's generalised Nyquist criterion). So these crossings give
the margins for a change that all loops share.

The eigenvalues are not joined into branches. Each is mapped to a real level, and the levels are sorted:
the k-th smallest is continuous in frequency, so its changes of sign bracket the crossings.

Eigenvalues and mu cost far more than the rest of `margins`. Cheap upper bounds select the frequencies,
often none, at which they must be computed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import ClosedLoopMatrices, FeedbackMatrices
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.crossings import MIN_SIGNED_LEVEL, LocusCrossing
from mulcon.analysis.nyquist.margins import MAX_DELAY_PHASE
from mulcon.analysis.nyquist.sweep import NyquistSweep, sweep_contour
from mulcon.analysis.nyquist.tail import HighFrequencyTail
from mulcon.model.control.loop import Loop
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex, Mask, Real, suppress_fp_warnings
from mulcon.numerics.grids import deduplicate_grid, estimate_chord_excess, evaluate_in_chunks, refine_grid
from mulcon.numerics.linear_algebra import compute_eigenvalues
from mulcon.numerics.root_bracketing import CurveSamples, find_coarse_level_crossings
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEGLIGIBLE_RATIO

#: Below this loop gain, the small-gain theorem alone gives adequate bounds.
SMALL_GAIN = 0.55
#: Below this, they also spare the search for a common gain margin of up to three.
_NEGLIGIBLE_GAIN = 0.25
#: Keeps a vector positive without changing any nonzero sum.
_POSITIVE_FLOOR = 1e-150
#: The factor by which a magnitude between two grid points may exceed those at both.
_GRID_SAFETY_FACTOR = 1.25
#: The same for the tail's bound, which dead time does not ripple.
_TAIL_SAFETY_FACTOR = 1.05
#: The limit on the points that are added to the sweep's grid.
_MAX_ADDED_POINTS = 3000
#: In a logarithm, this replaces any smaller eigenvalue, which may be zero or round-off.
_MIN_EIGENVALUE = 1e-3


class SpectralBounds(NamedTuple):
    """Upper bounds, one for each point. NaN means that there is no bound."""

    #: On the Perron root of `|G| |K|`, and so on every eigenvalue of `G K`.
    gain: Real
    #: On every eigenvalue of `S - I/2`, which grows as an eigenvalue of `G K` approaches -1.
    balanced: Real
    #: On mu of the joint `S - I/2`.
    joint: Real


def compute_spectral_bounds(loop: Loop, s: Complex) -> SpectralBounds:
    """Bound the eigenvalues of `G K` and `S - I/2` of `loop`, and its joint mu, at the points `s`."""
    if is_multiloop(loop):
        return evaluate_in_chunks(lambda rows: _bound_multiloop(loop.evaluate(s[rows])), len(s), loop.size**2)
    return evaluate_in_chunks(
        lambda rows: _bound_general_loop(loop, s[rows]), len(s), sum(loop.plant.shape) ** 2
    )


def is_multiloop(loop: Loop) -> bool:
    """Return whether each controller of `loop` drives its own plant input, with no other feedback."""
    k1 = loop.k1
    if loop.inner or loop.predictor or loop.cascade or not (isinstance(k1, TransferMatrix) and k1.is_static):
        return False
    return len({term.row for term in k1.terms}) == len({term.column for term in k1.terms}) == len(k1.terms)


def _bound_general_loop(loop: Loop, s: Complex) -> SpectralBounds:
    """Return the spectral bounds of `loop` at the points `s`, from its plant and total feedback."""
    g, k = loop.plant.evaluate(s), loop.evaluate_control_law(s).feedback
    gain = bound_perron_root(np.abs(g) @ np.abs(k))
    # In the joint bound, the inputs and the outputs each take the square root of the gain.
    balanced, joint = _bound_by_small_gain(gain), _bound_by_small_gain(np.sqrt(gain))
    if (is_large := ~(gain < SMALL_GAIN)).any():
        matrices = FeedbackMatrices(g[is_large], k[is_large])
        balanced[is_large] = _bound_spectral_radius(matrices.get_balanced_sensitivity("output"))
        joint[is_large] = bound_perron_root(np.abs(matrices.get_balanced_sensitivity("joint")))
    return SpectralBounds(gain, balanced, joint)


def _bound_multiloop(open_loop: Complex) -> SpectralBounds:
    """Return the spectral bounds of a multiloop design, from the values `open_loop` of L."""
    gain = bound_perron_root(np.abs(open_loop))
    balanced, output_mu = _bound_by_small_gain(gain), _bound_by_small_gain(gain)
    if (is_large := ~(gain < _NEGLIGIBLE_GAIN)).any():
        values = ClosedLoopMatrices(open_loop[is_large]).sensitivity - np.eye(open_loop.shape[1]) / 2
        output_mu[is_large] = bound_perron_root(np.abs(values))
        balanced[is_large] = np.fmin(_bound_spectral_radius(values), output_mu[is_large])
    # Changes within a disk of radius a at both ends of a loop combine to one within `2a/(1 - a^2/4)`.
    return SpectralBounds(gain, balanced, output_mu + np.sqrt(output_mu**2 + 0.25))


def _bound_by_small_gain(gain: Real) -> Real:
    """Return the maximum of `|1/(1 + l) - 1/2|` for `|l|` up to `gain`, which must be below one."""
    return 1 / (1 - gain) - 0.5


def bound_perron_root(stack: Real) -> Real:
    """Return `max(A^2 x / x)^(1/2)` for each A of `stack`: an upper bound on its Perron root.

    That holds for any positive x (Collatz and Wielandt). Two steps of the power method choose x, which makes
    the bound insensitive to the signals' units.
    """
    squared = stack @ stack
    x = squared @ np.ones(stack.shape[-1]) + _POSITIVE_FLOOR
    return np.asarray(np.sqrt((np.matvec(squared, x) / x).max(axis=1)))


def _bound_spectral_radius(stack: Complex) -> Real:
    """Return `|A^8|^(1/8)` for each A of `stack`: a close upper bound on its spectral radius (Gelfand)."""
    return np.asarray(np.abs(np.linalg.matrix_power(stack, 8)).sum(axis=2).max(axis=1) ** 0.125)


@suppress_fp_warnings
def bound_tail_eigenvalues(tail: HighFrequencyTail) -> Real:
    """Bound the eigenvalues of L at each point of `tail`, whatever the phases of the dead times."""
    return bound_perron_root(np.abs(tail.bound.undelayed) + tail.bound.delayed)


@dataclass(frozen=True, eq=False)
class Eigenloci:
    """The eigenvalues of L along the contour, computed only where the bounds require them."""

    sweep: NyquistSweep
    #: The sweep's frequencies, with those of its tail if an eigenvalue may be large there.
    w: Real

    @property
    def contour(self) -> NyquistContour:
        """The Nyquist contour of the sweep."""
        return self.sweep.contour

    @property
    def reaches_contour_end(self) -> bool:
        """Whether `w` runs to the end of the contour. If not, all the eigenvalues beyond it are small."""
        return self.sweep.tail is None or self.w is not self.sweep.w

    @cached_property
    @suppress_fp_warnings
    def bounds(self) -> SpectralBounds:
        """The spectral bounds at each of `w`. An inner loop counts as a part of the plant."""
        loop = self.contour.loop
        loop = replace(loop, inner=None) if loop.inner else loop
        return compute_spectral_bounds(loop, self.contour.get_points(self.w))

    @suppress_fp_warnings
    def evaluate(self, w: Real) -> Complex:
        """Return a row of unordered eigenvalues for each of the frequencies `w`."""
        loop, s = self.contour.loop, self.contour.get_points(w)
        return evaluate_in_chunks(
            lambda rows: compute_eigenvalues(loop.evaluate(s[rows])), len(s), loop.size**2
        )

    @suppress_fp_warnings
    def find_delay_candidate_intervals(self, max_delay: float) -> Mask:
        """Mark the grid intervals in which a dead time up to `max_delay` may rotate an eigenvalue to -1.

        An eigenvalue on the unit circle, at an angle a from -1, gives `S - I/2` one of `cot(a/2)/2`.
        """
        angles = np.minimum(self.w[1:] * max_delay, np.pi)
        return self._find_candidate_intervals(1, 0.5 / np.tan(angles / 2) - MIN_SIGNED_LEVEL)

    def find_circle_crossings(self, intervals: Mask) -> list[LocusCrossing]:
        """Return the crossings of the unit circle in the marked `intervals` of the grid."""
        return self._find_crossings(
            lambda values: np.log(np.maximum(abs(values), _MIN_EIGENVALUE)), intervals
        )

    def find_negative_axis_crossings(self, max_gain: float) -> list[LocusCrossing]:
        """Return the crossings that a factor from 1 to `max_gain` moves to -1, the contour's ends included.

        An eigenvalue of `-1/g` gives `S - I/2` one of `(g + 1)/(g - 1)/2`.
        """
        min_magnitude = 1 / max_gain
        intervals = self._find_candidate_intervals(min_magnitude, 0.5 * (max_gain + 1) / (max_gain - 1))
        if not intervals.any():
            return []

        def to_levels(values: Complex) -> Real:
            """Return levels that are zero where `values` cross the negative real axis."""
            # The level is raised near the origin, where an open loop's eigenvalue stays on the axis.
            return values.imag + np.maximum(values.real + min_magnitude / 2, 0)

        ends, crossings = self.w[[0, -1]], self._find_crossings(to_levels, intervals)
        for w, values in zip(ends.tolist(), self.evaluate(ends).tolist()):
            crossings += [LocusCrossing(w, value) for value in values]
        return [
            LocusCrossing(w, value)
            for w, value in crossings
            if -1 < value.real <= -min_magnitude and abs(value.imag) < DISPLAY_TOLERANCE * abs(value)
        ]

    def _find_candidate_intervals(self, min_gain: float, min_balanced: Real | float) -> Mask:
        """Mark the intervals where the radii of L and `S - I/2` may reach `min_gain` and `min_balanced`."""
        at_points = np.array([self.bounds.gain, self.bounds.balanced])
        gain, balanced = _GRID_SAFETY_FACTOR * np.maximum(at_points[:, 1:], at_points[:, :-1])
        return np.asarray(~((gain < min_gain) | (balanced < min_balanced)))

    @suppress_fp_warnings
    def _find_crossings(self, to_levels: Callable[[Complex], Real], intervals: Mask) -> list[LocusCrossing]:
        """Return the zeros of `to_levels` of the eigenvalues in the marked `intervals` of the grid.

        A zero on an indentation is at infinity, and is omitted.
        """
        if not intervals.any():
            return []
        is_start, is_end = np.append(intervals, False), np.append(False, intervals)
        grid = self.w[is_start | is_end]

        def is_inside(w: Real) -> Mask:
            """Mark the intervals of the refined grid `w` that lie within the marked `intervals`."""
            return is_start[self.w.searchsorted(w[:-1], "right") - 1]

        def evaluate_curves(w: Real) -> CurveSamples:
            """Return the levels and eigenvalues at the frequencies `w`, with each row sorted by level."""
            levels = to_levels(values := self.evaluate(w))
            order = np.arange(len(w))[:, None], levels.argsort(axis=1)
            return CurveSamples(levels[order], values[order])

        def is_rough(w: Real, samples: CurveSamples) -> Mask:
            """Mark the searched intervals of `w` where `samples` may hide a crossing, up to a limit."""
            rough = _may_hide_crossing(self.contour.to_log_scale(w), samples.levels)
            return rough & is_inside(w) & (len(w) < len(grid) + _MAX_ADDED_POINTS)

        w, samples = refine_grid(evaluate_curves, grid, is_rough)
        samples.levels[~(np.abs(samples.levels) > MIN_SIGNED_LEVEL)] = np.nan
        roots, _, values = find_coarse_level_crossings(evaluate_curves, w, samples, is_inside(w))
        is_on_axis = self.contour.get_offsets(roots) == 0
        return list(map(LocusCrossing, roots[is_on_axis].tolist(), values[is_on_axis].tolist()))


def sample_eigenloci(loop: Loop, min_magnitude: float) -> Eigenloci | None:
    """Return the eigenloci of `loop`, up to the frequency beyond which all are below `min_magnitude`.

    Return None if the contour cannot be traced. If dead time makes more than some hundreds of turns up to
    that frequency, only the first and last turns are resolved, and a crossing between them may be missed.
    """
    if not isinstance(sweep := sweep_contour(loop), NyquistSweep):
        return None
    end_frequency = 0.0
    if tail := sweep.tail:
        large = np.flatnonzero(~(bound_tail_eigenvalues(tail) < min_magnitude / _TAIL_SAFETY_FACTOR))
        end_frequency = float(tail.w[min(int(large[-1]) + 1, len(tail.w) - 1)]) if len(large) else 0.0
    return _extend_sweep(sweep, end_frequency)


@lru_cache(maxsize=8)
def _extend_sweep(sweep: NyquistSweep, end_frequency: float) -> Eigenloci:
    """Return the eigenloci on the grid of `sweep`, extended into its tail up to `end_frequency` if nonzero.

    The cache lets the common margins and the fragility test share the spectral bounds.
    """
    contour, tail = sweep.contour, sweep.tail
    if tail is None or not end_frequency:
        return Eigenloci(sweep, sweep.w)
    width = _MAX_ADDED_POINTS / 4 / contour.delay_density
    max_frequency = MAX_DELAY_PHASE / contour.loop.max_delay
    sparse = tail.w[tail.w < max_frequency] if end_frequency > max_frequency else tail.w
    low, high = float(sweep.w[-1]), min(end_frequency, max_frequency)
    windows = [(low, high)] if high - low < 2 * width else [(low, low + width), (high - width, high)]
    dense = [contour.build_delay_grid(start, end, delay_ratio=2) for start, end in windows if start < end]
    return Eigenloci(sweep, deduplicate_grid(np.concatenate([sweep.w, sparse, *dense])))


def _may_hide_crossing(x: Real, levels: Real) -> Mask:
    """Mark the intervals of `x` in which one of `levels` may cross zero twice between samples."""
    before, after = levels[:-1], levels[1:]
    excess = np.where(before > 0, estimate_chord_excess(x, -levels), estimate_chord_excess(x, levels))
    distances = np.maximum(np.minimum(np.abs(before), np.abs(after)), NEGLIGIBLE_RATIO)
    return np.asarray(((distances < 2 * excess) & (before * after > 0)).any(axis=1))
