"""The characteristic loci: the eigenvalues of `L = Q K2`, ordered into continuous branches.

Since `det F` is the product of all `1 + eigenvalue`, their encirclements of -1 add up to its encirclements
of the origin, with no need of dominance. That is the generalised Nyquist criterion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mulcon.analysis.frequencies import get_plot_range, sample_loop_over_plot_range
from mulcon.analysis.interaction import limit_plot_range_by_delay
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.sweep import NyquistSweep, sweep_contour
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import (
    Complex,
    Mask,
    Real,
    find_strong_components,
    get_off_diagonal,
    match_nearest_pairs,
    suppress_fp_warnings,
)
from mulcon.numerics.grids import deduplicate_grid, refine_grid, sum_phase_changes, wrap_angle
from mulcon.numerics.linear_algebra import compute_eigenvalues
from mulcon.numerics.root_bracketing import find_bracketed_roots
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, EQUALITY_TOLERANCE, ROUND_OFF

#: A branch that ends within this many radians of the real axis ends on it.
_REAL_AXIS_TOLERANCE = 1e-5
_MAX_ADDED_POINTS = 2000
#: The smallest grid step, relative to the parameter of the path.
_MIN_RELATIVE_STEP = 1e-7
#: An eigenvalue below this fraction of the largest is round-off.
_EIGENVALUE_ERROR = 1e-11
#: Keeps a divisor above zero.
_MIN_DIVISOR = 1e-300
#: A relative magnitude, or imaginary part, below this is invisible in a plot.
_PLOT_RESOLUTION = 1e-3


class ClosedCurve(NamedTuple):
    """Branches that join, with their complex conjugates, into closed curves."""

    branches: tuple[int, ...]
    #: Of -1, anticlockwise.
    encirclements: int


class CriticalGainFactor(NamedTuple):
    """A factor on all the gains that puts a locus on -1, and the frequency at which it does."""

    factor: float
    frequency: float


class _EigenvalueSamples(NamedTuple):
    values: Complex


def compute_misalignment_angles(stack: Complex) -> Real:
    """Return the angle in degrees from each loop's axis to the nearest eigenvector of each of `stack`.

    Where loop gains are low, small angles mean little interaction. They depend on the outputs' units.
    """
    is_finite = np.asarray(np.isfinite(stack).all(axis=(1, 2)))
    vectors = np.linalg.eig(np.where(is_finite[:, None, None], stack, 0)).eigenvectors
    return np.where(is_finite[:, None], np.degrees(np.arccos(np.abs(vectors).max(axis=2).clip(0, 1))), np.nan)


@suppress_fp_warnings
def _trace_branches(
    evaluate: Callable[[Real], Complex], grid: Real, start: Complex | None = None
) -> tuple[Real, Complex]:
    """Return a refinement of `grid`, and the eigenvalues of `evaluate` on it with a column for each branch.

    The columns are in the order of `start`. Branches may be exchanged where they meet, or if more than
    2000 added points would be needed to separate them.
    """

    def needs_refinement(x: Real, samples: _EigenvalueSamples) -> Mask:
        """Mark the intervals of `x` where the branches of `samples` are ambiguous."""
        return _find_ambiguous_steps(samples.values) & (np.diff(x) > _MIN_RELATIVE_STEP * x[1:])

    x, (values,) = refine_grid(
        lambda x: _EigenvalueSamples(compute_eigenvalues(evaluate(x))),
        grid,
        needs_refinement,
        _MAX_ADDED_POINTS,
    )
    rows = np.concatenate([values[:1] if start is None else start, values])
    permutation, permutations = np.arange(values.shape[1]), []
    for matching in match_nearest_pairs(_compute_relative_distances(rows[:-1], rows[1:])):
        permutation = matching[permutation]
        permutations.append(permutation)
    return x, np.take_along_axis(values, np.array(permutations), axis=1)


def _compute_relative_distances(before: Complex, after: Complex) -> Real:
    """Return the relative distance from each value in a row of `before` to each in that row of `after`."""
    round_off = _EIGENVALUE_ERROR * np.abs(before).max(axis=1)[:, None, None] + _MIN_DIVISOR
    first, second = before[:, :, None], after[:, None, :]
    return np.nan_to_num(np.abs(first - second) / (np.abs(first) + np.abs(second) + round_off))


def _find_ambiguous_steps(values: Complex) -> Mask:
    """Return the steps of `values` in which an eigenvalue moves toward another, or fast around -1."""
    distances = _compute_relative_distances(values[:-1], values[1:])
    matching = match_nearest_pairs(distances)
    moves = np.take_along_axis(distances, matching[:, :, None], axis=2)[:, :, 0]
    gaps = _compute_relative_distances(values[:-1], values[:-1])
    # Exchanging equal eigenvalues is harmless.
    separations = np.where(gaps > DISPLAY_TOLERANCE, gaps, np.inf).min(axis=2)
    phase_steps = np.angle((1 + np.take_along_axis(values[1:], matching, axis=1)) / (1 + values[:-1]))
    is_visible = np.abs(values[:-1]) > _PLOT_RESOLUTION * np.minimum(np.nan_to_num(np.abs(values)).max(), 1)
    return (((moves > 0.4 * separations) & is_visible) | (np.abs(phase_steps) > 0.7)).any(axis=1)


def _find_conjugate_pairs(values: Complex) -> Mask:
    """Return a matrix that is true at (i, j) if entries i and j of `values` are complex conjugates."""
    is_complex = np.abs(values.imag) > _PLOT_RESOLUTION * np.abs(values)
    similarity = get_off_diagonal(1 - _compute_relative_distances(values[None], values[None].conj())[0])
    return np.asarray(is_complex[:, None] & (similarity > 0.999))


@dataclass(frozen=True, eq=False)
class CharacteristicLoci:
    """The characteristic loci of a design, with their encirclements and common gain margins."""

    design: DesignState

    @cached_property
    def _sweep(self) -> NyquistSweep | None:
        """The loop's response along its Nyquist contour; None if that cannot be traced."""
        return sweep if isinstance(sweep := sweep_contour(self.design.loop), NyquistSweep) else None

    @cached_property
    def _contour(self) -> NyquistContour:
        """The Nyquist contour of the sweep or, without a sweep, the loop's default contour."""
        return self._sweep.contour if self._sweep else NyquistContour.from_loop(self.design.loop)

    def _evaluate_loop(self, w: Real) -> Complex:
        """Return L at the points of the contour with the frequencies `w`."""
        return self.design.loop.evaluate(self._contour.get_points(w))

    @cached_property
    @suppress_fp_warnings
    def _branches(self) -> tuple[Real, Complex]:
        """Frequencies and branches, the largest first. The plot and the count share this numbering."""
        plot_grid = sample_loop_over_plot_range(self.design)[0]
        automatic_grid = sample_loop_over_plot_range(self.design.with_settings(frequencies=None))[0]
        grids = [plot_grid, automatic_grid, *([self._sweep.w] if self._sweep else [])]
        w, branches = _trace_branches(self._evaluate_loop, deduplicate_grid(np.concatenate(grids)))
        first = min(np.searchsorted(w, plot_grid[0]), len(w) - 1)
        return w, branches[:, np.argsort(-np.abs(branches[first]), kind="stable")]

    @cached_property
    def plot_samples(self) -> tuple[Real, Complex]:
        """Frequencies over the plot range, and a column for each branch. NaN on an indentation."""
        (w, branches), plot_grid = self._branches, sample_loop_over_plot_range(self.design)[0]
        is_in_range = (w >= plot_grid[0]) & (w <= plot_grid[-1])
        is_indented = self._contour.get_offsets(w)[:, None] > 0
        return w[is_in_range], np.where(is_indented, np.nan, branches)[is_in_range]

    @cached_property
    @suppress_fp_warnings
    def misalignment(self) -> tuple[Real, Real]:
        """Frequencies, and each loop's misalignment angle, up to where dead time makes the angles repeat."""
        w, branches = self.plot_samples
        last_significant = w[(np.abs(branches) > 0.2).any(axis=1)].max(initial=0)
        w = w[w <= get_plot_range(limit_plot_range_by_delay(self.design, last_significant)).high]
        return w, compute_misalignment_angles(self.design.loop.evaluate(1j * w))

    @cached_property
    @suppress_fp_warnings
    def closed_curves(self) -> list[ClosedCurve] | None:
        """The closed curves that the branches form. None if the sweep fails, or a locus meets -1."""
        if self._sweep is None or self._contour.has_trapped_pole:
            return None
        path = 1 + self._trace_whole_contour(self._sweep)
        if not np.abs(wrap_angle(np.diff(np.angle(path), axis=0))).max() < 2.8:
            return None
        encirclements = sum_phase_changes(np.angle(path)) / np.pi
        # L is real at both ends, so there a complex branch continues as the mirror image of its conjugate.
        is_joined = _find_conjugate_pairs(path[0]) | _find_conjugate_pairs(path[-1])
        return [
            ClosedCurve(tuple(group.tolist()), round(encirclements[group].sum()))
            for group in find_strong_components(is_joined)
        ]

    @property
    def required_encirclements(self) -> int:
        """The anticlockwise encirclements that stability needs: the number of unstable open-loop poles."""
        return self._contour.enclosed_pole_count

    def _trace_whole_contour(self, sweep: NyquistSweep) -> Complex:
        """Return the branches along all of `sweep`. As in the verdict, delayed terms fade in the tail."""
        loop, tail, (w, branches) = self.design.loop, sweep.tail, self._branches
        segments: list[tuple[Callable[[Real], Complex], Real]] = []

        def evaluate_undelayed(s: Complex) -> Complex:
            """Return the part of the open loop that has no dead time, at the points `s`."""
            return loop.evaluate_split(s).undelayed

        if tail:
            exact, undelayed = loop.evaluate(1j * tail.w[:1]), evaluate_undelayed(1j * tail.w[:1])
            segments.append((lambda x: exact + x[:, None, None] * (undelayed - exact), np.linspace(0, 1, 9)))
            segments.append((lambda w: evaluate_undelayed(1j * w), tail.w))
        if not loop.period:
            radius = (tail or sweep).w[-1]
            segments.append((lambda x: evaluate_undelayed(radius * 1j ** (1 - x)), np.linspace(0, 1, 17)))
        path = branches[w <= sweep.w[-1] * (1 + ROUND_OFF)]
        for evaluate, grid in segments:
            path = np.concatenate([path, _trace_branches(evaluate, grid, path[-1:])[1]])
        return path

    @cached_property
    @suppress_fp_warnings
    def gain_margins(self) -> tuple[CriticalGainFactor | None, CriticalGainFactor | None]:
        """The nearest factors on all gains, below and above 1, at which a stable loop loses stability.

        Each is None if there is none, or if `assess_stability` does not confirm it.
        """
        if not assess_stability(self.design.loop).is_stable:
            return None, None
        crossings = self._find_phase_crossings()
        lower = max((crossing for crossing in crossings if crossing.factor < 1), default=None)
        upper = min((crossing for crossing in crossings if crossing.factor > 1), default=None)
        return self._verify_margin(lower), self._verify_margin(upper)

    def _find_phase_crossings(self) -> list[CriticalGainFactor]:
        """Return the crossings of the negative real axis. Those far from -1 are not refined."""
        (w, branches), loop = self._branches, self.design.loop
        magnitudes, is_negative = np.abs(branches), branches.real < -EQUALITY_TOLERANCE
        sines = branches.imag / magnitudes
        is_real = np.abs(sines) <= EQUALITY_TOLERANCE
        crossings = [
            CriticalGainFactor(1 / magnitudes[k, i], w[k]) for k, i in np.argwhere(is_real & is_negative)
        ]
        if not (loop.period or loop.max_delay):
            ends_on_axis = is_negative[-1] & (np.abs(sines[-1]) < _REAL_AXIS_TOLERANCE)
            crossings += [
                CriticalGainFactor(1 / magnitude, np.inf) for magnitude in magnitudes[-1, ends_on_axis]
            ]
        bracketed = magnitudes[1:][(sines[1:] * sines[:-1] < 0) & is_negative[1:]]
        low, high = (
            bracketed[bracketed < 0.7].max(initial=0) / 2,
            2 * bracketed[bracketed > 1.4].min(initial=np.inf),
        )
        frequencies, columns = find_bracketed_roots(
            lambda w: np.sin(np.angle(self._evaluate_branches(w))),
            w,
            np.where(is_real, np.nan, sines),
            is_negative & (magnitudes > low) & (magnitudes < high),
        )
        values = self._evaluate_branches(frequencies)[np.arange(len(frequencies)), columns].real
        return crossings + [
            CriticalGainFactor(-1 / value, w) for value, w in zip(values, frequencies) if value < 0
        ]

    def _evaluate_branches(self, w: Real) -> Complex:
        """Return the eigenvalues at the frequencies `w`, in the order of the branches."""
        grid, branches = self._branches
        values = compute_eigenvalues(self._evaluate_loop(w))
        neighbours = branches[np.searchsorted(grid, w).clip(0, len(grid) - 1)]
        return np.take_along_axis(
            values, match_nearest_pairs(_compute_relative_distances(neighbours, values)), 1
        )

    def _verify_margin(self, margin: CriticalGainFactor | None) -> CriticalGainFactor | None:
        """Return `margin` if the loop is stable just inside it and not just outside it, or else None."""
        if margin is None:
            return None
        loop = self.design.loop
        inside, outside = (
            assess_stability(loop.with_gains(loop.gains * margin.factor**power)) for power in (0.999, 1.001)
        )
        return margin if inside.is_stable and not outside.is_stable else None
