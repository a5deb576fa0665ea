"""The high-frequency end of the Nyquist contour: the tail, and the infinite arc that closes it.

Write `L = L0 + Ld`, with L0 free of dead time, and `S0 = (I + L0)^-1`. Wherever the Perron root of
`|S0| |Ld|` is below one, `det(I + L0 + t Ld)` cannot vanish for any t up to one and any dead times.
From there on, which is the tail, det F has the winding of `det(I + L0)`, which is smooth.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import ClosedLoopMatrices, ClosedLoopResponse, evaluate_closed_loop
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.model.control.loop import Loop
from mulcon.numerics.arrays import EPS, Complex, Mask, Real, get_diagonals, suppress_fp_warnings
from mulcon.numerics.grids import (
    compute_log_increments,
    estimate_chord_excess,
    evaluate_in_chunks,
    refine_grid,
    select_samples,
)
from mulcon.numerics.linear_algebra import compute_spectral_radius, is_perron_root_below, solve_or_nan
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO

#: On the infinite arc, a gain that grows with frequency exceeds this. A smaller one may yet level off.
MIN_UNBOUNDED_GAIN = 1e4
#: The rows of an arc's samples: on the axis at 0.001 and 0.1 times its radius, then its first point.
_THOUSANDTH, _TENTH, _ARC_START = range(3)
#: The initial radius of the arc, relative to the fastest corner frequency.
_INITIAL_ARC_RADIUS = 1e7
#: The limit on the points that one refinement adds. Beyond it, the roughness is round-off.
_MAX_ADDED_POINTS = 3000


@dataclass(frozen=True, eq=False)
class InfiniteArc:
    """A continuous loop on a quarter circle so large that every path has reached its limit."""

    #: The radius.
    frequency: float
    #: L0, and `log det(I + L0)`.
    _undelayed: Complex
    _log_det: Complex
    #: The limit of the Perron root of `|S0| |Ld|`. At one or more, that bound gives no tail.
    gain_at_infinity: float
    _has_converged: bool

    @staticmethod
    @suppress_fp_warnings
    def from_contour(contour: NyquistContour) -> InfiniteArc:
        """Return the arc that closes `contour`, enlarged until the loop's response on it has converged."""
        loop = contour.loop
        radius = _INITIAL_ARC_RADIUS * max(contour.corners.fastest, contour.last_indentation_frequency)
        for _ in range(20):
            arc = InfiniteArc._from_radius(loop, radius)
            # A det F that is still decreasing may yet converge to a nonzero limit.
            if arc._has_converged and (not arc._is_decreasing or arc._is_singular):
                break
            radius *= 1e3
        # An improper loop makes a quarter turn on the arc for each power of s by which it grows.
        degree = abs((arc._log_det[_ARC_START] - arc._log_det[_TENTH]).real) / math.log(10)
        if 1 <= degree < math.inf:
            return InfiniteArc._from_radius(loop, radius, min(int(degree), 1000))
        return arc

    @staticmethod
    def _from_radius(loop: Loop, radius: float, extra_point_count: int = 0) -> InfiniteArc:
        """Sample `loop` on the arc of `radius`, with `extra_point_count` more points than usual.

        It has converged if each path that rolls off is negligible, both alone and in a cycle with paths
        that do not.
        """
        directions = 1j * np.exp(-0.5j * np.pi * np.linspace(0, 1, 4 * loop.size + 4 + extra_point_count))
        split = loop.evaluate_split(radius * np.concatenate([[1e-3j, 0.1j], directions]))
        previous, gains = split.magnitude_bound[_TENTH : _ARC_START + 1]
        is_negligible = gains.sum(axis=1).max() < NEGLIGIBLE_RATIO and (gains <= previous / 2).all()
        if is_negligible and not split.undelayed.any():  # the usual case: all paths are delayed lags
            return InfiniteArc(radius, split.undelayed, np.zeros(len(split.undelayed), complex), 0.0, True)
        matrices = ClosedLoopMatrices(split.undelayed)
        sensitivity = np.abs(matrices.sensitivity[_ARC_START])
        falling, rising = np.where(gains < previous / 2, gains, 0), gains[gains > 2 * previous]
        cycles = [falling, np.fmax(sensitivity @ falling, 0), sensitivity @ split.delayed_bound[_ARC_START]]
        *residual_gains, gain_at_infinity = compute_spectral_radius(np.array(cycles)).tolist()
        has_converged = max(residual_gains) < NEGLIGIBLE_RATIO and bool((rising > MIN_UNBOUNDED_GAIN).all())
        return InfiniteArc(radius, split.undelayed, matrices.log_det, gain_at_infinity, has_converged)

    @property
    def is_ill_posed(self) -> bool:
        """Whether det F vanishes at infinite frequency."""
        return (self._is_decreasing or bool(self._log_det[_ARC_START].real < -30)) and self._is_singular

    @property
    def undelayed(self) -> Complex:
        """The delay-free part L0 of the open loop along the arc, from the imaginary axis to the real axis."""
        return self._undelayed[_ARC_START:]

    @property
    def phases(self) -> Real:
        """The phase of `det(I + L0)` at each point of the arc."""
        return self._log_det[_ARC_START:].imag

    @property
    def _is_decreasing(self) -> bool:
        """Whether `|det(I + L0)|` is still falling over the last three decades."""
        return bool(self._log_det[_ARC_START].real < self._log_det[_THOUSANDTH].real - 4)

    @property
    def _is_singular(self) -> bool:
        """Whether ten digits cancel in `det(I + L0)`. A small product of many factors is not singular."""
        return bool(evaluate_closed_loop(self.undelayed[:1]).determinant_error[0] > 1e10 * EPS)


def find_contour_end_frequency(contour: NyquistContour) -> float:
    """Return the frequency at which `contour` leaves the axis: the Nyquist frequency or the arc's radius."""
    loop = contour.loop
    return loop.nyquist_frequency if loop.period else InfiniteArc.from_contour(contour).frequency


class Discs(NamedTuple):
    """Discs in the complex plane, indexed [frequency, loop]."""

    centres: Complex
    radii: Real

    @property
    def max_magnitudes(self) -> Real:
        """The largest magnitude of a point in each disc."""
        return np.abs(self.centres) + self.radii


class TailBound(NamedTuple):
    """The terms of the tail's bound, with a row for each frequency."""

    #: `log det(I + L0)`.
    log_det: Complex
    #: L0.
    undelayed: Complex
    #: `|Ld|`.
    delayed: Real
    #: S0.
    sensitivity: Complex
    #: `|S0| |Ld|`.
    gains: Real


def _evaluate_tail_bound(loop: Loop, s: Complex) -> TailBound:
    """Return the delay-free sensitivity S0 of `loop` at `s`, its delayed gain `|Ld|`, and `|S0| |Ld|`."""
    undelayed, delayed = loop.evaluate_split(s)
    matrices = ClosedLoopMatrices(undelayed)
    if not undelayed.any():  # the usual case: every path has dead time, so S0 is the identity
        return TailBound(np.zeros(len(s), complex), undelayed, delayed, matrices.return_difference, delayed)
    sensitivity = matrices.sensitivity
    return TailBound(matrices.log_det, undelayed, delayed, sensitivity, np.abs(sensitivity) @ delayed)


@dataclass(frozen=True, eq=False)
class HighFrequencyTail:
    """The bound `|S0| |Ld|` at frequencies `w`, from above the last indentation to the end of the contour."""

    loop: Loop
    w: Real
    bound: TailBound
    #: True for a `SettledTail`, in which the bound does not hold but the loci have no new extremes.
    is_settled: ClassVar[bool] = False

    @staticmethod
    def from_contour(contour: NyquistContour, initial_grid: Real) -> HighFrequencyTail:
        """Return the tail of `contour` on a refinement of `initial_grid`, which must reach its end."""
        loop = contour.loop
        start = min(initial_grid[-1], max(contour.last_indentation_frequency, 0.5 / loop.max_delay))
        w = initial_grid[initial_grid >= start]
        tail = HighFrequencyTail(loop, w, _evaluate_tail_bound(loop, contour.get_points(w)))
        return tail.refine(contour, HighFrequencyTail._find_unresolved_intervals)

    @suppress_fp_warnings
    def refine(
        self, contour: NyquistContour, is_rough: Callable[[HighFrequencyTail], Mask]
    ) -> HighFrequencyTail:
        """Return this tail of `contour` with more points in each interval that `is_rough` marks."""
        max_count = len(self.w) + _MAX_ADDED_POINTS
        w, bound = refine_grid(
            lambda w: self.bound if w is self.w else _evaluate_tail_bound(self.loop, contour.get_points(w)),
            self.w,
            lambda w, bound: is_rough(self._with_samples(w, bound)) & (len(w) < max_count),
        )
        return self._with_samples(w, bound)

    def _with_samples(self, w: Real, bound: TailBound) -> HighFrequencyTail:
        """Return the tail with `bound` at `w`: this one, with its cached values, if `w` is unchanged."""
        return self if w is self.w else HighFrequencyTail(self.loop, w, bound)

    def _find_unresolved_intervals(self) -> Mask:
        """Mark the intervals where `det(I + L0)` turns fast, or a peak of the bound is undersampled."""
        gains, excess = self._interval_gains
        rough = compute_log_increments(np.log(self.w), self.bound.log_det[:, None]).is_unresolved[:, 0]
        k = np.flatnonzero((excess > 0.05 * gains).any(axis=(1, 2)))
        if len(k):
            rough[k] |= is_perron_root_below(gains[k], 1) & ~is_perron_root_below(gains[k] + excess[k], 0.3)
        return rough

    @cached_property
    def _interval_gains(self) -> tuple[Real, Real]:
        """For each interval, the larger of the gains at its ends, and their possible excess in between."""
        gains = self.bound.gains
        return np.maximum(gains[1:], gains[:-1]), estimate_chord_excess(np.log(self.w), gains)

    def find_start_frequency(self, level: float) -> float:
        """Return the frequency from which the bound stays below `level`, between grid points too.

        It is the last frequency if the bound never does.
        """
        failing = np.flatnonzero(~is_perron_root_below(np.add(*self._interval_gains), level))
        return float(self.w[failing[-1] + 1 if len(failing) else 0])

    def slice_from(self, frequency: float) -> HighFrequencyTail | None:
        """Return the tail from the last grid point not above `frequency`, or None if that is its end."""
        if not frequency < self.w[-1]:
            return None
        rows = slice(self.w.searchsorted(frequency, "right") - 1, None)
        return HighFrequencyTail(self.loop, self.w[rows], select_samples(self.bound, rows))

    @cached_property
    def delay_free_response(self) -> ClosedLoopResponse:
        """The closed-loop response with only the delay-free part L0 of the open loop."""
        return evaluate_closed_loop(self.bound.undelayed)

    def compute_fading_phase(self, phase: float) -> float:
        """Return the phase change of det F from `phase` as the delayed part Ld goes to zero at `w[0]`.

        It is `-sum(angle(1 + l))` over the eigenvalues l of `S0 Ld`, all inside the unit circle. Each angle
        is below `|l|` quarter turns, and `sum |l|` is at most `sqrt(n)` times the Frobenius norm (Schur). If
        that sum is below two, the change is the wrapped difference, and needs no eigenvalues.
        """
        size, gains = self.loop.size, self.bound.gains[0].ravel()
        if size <= 2 or math.sqrt(size * (gains @ gains)) < 2:
            return math.remainder(self.bound.log_det[0].imag - phase, math.tau)
        delayed = self.loop.evaluate(1j * self.w[:1])[0] - self.bound.undelayed[0]
        return -sum(map(cmath.phase, (1 + np.linalg.eigvals(self.bound.sensitivity[0] @ delayed)).tolist()))

    @cached_property
    @suppress_fp_warnings
    def sensitivities(self) -> Discs:
        """Discs that contain each S_ii. With G the bound, `|S - S0| <= (I - G)^-1 G |S0|` (Neumann)."""
        gains, centres = self.bound.gains, self.bound.sensitivity
        radii = solve_or_nan(np.eye(self.loop.size) - gains, gains @ np.abs(centres))
        return Discs(get_diagonals(centres), np.abs(get_diagonals(radii)))

    @cached_property
    @suppress_fp_warnings
    def loci(self) -> Discs:
        """Discs that contain each exact locus, whatever the phases of the dead times."""
        return evaluate_in_chunks(self._bound_loci, len(self.w), self.loop.size**3)

    def _bound_loci(self, rows: slice) -> Discs:
        """Return the discs that contain the exact loci at the grid points `rows`.

        Locus i is entry i of `y = L (e_i - E y)`, where E is the identity without e_i. Let y0 solve this
        without Ld, and `G = |(I + L0 E)^-1| |Ld|`. If the Perron root of G E is below one, then
        `|y - y0| <= (I - G E)^-1 G (e_i + E |y0|)`. Elsewhere the radius is infinite.
        """
        identity = np.eye(self.loop.size)
        others = (1 - identity)[:, None, :]  # the second axis of each stack below is i
        undelayed, delayed = self.bound.undelayed[rows], self.bound.delayed[rows]
        sensitivity = ClosedLoopMatrices(undelayed[:, None] * others).sensitivity
        y, gains = np.einsum("kiab,kbi->kia", sensitivity, undelayed), np.abs(sensitivity) @ delayed[:, None]
        right_sides = np.ones((*y.shape, 2))  # the second tests whether `I - G E` has a positive inverse
        right_sides[..., 0] = np.einsum("kiab,kib->kia", gains, np.where(identity, 1, np.abs(y)))
        solution = solve_or_nan(identity - gains * others, right_sides)
        is_bounded = solution[..., 1].min(axis=-1) > 0
        return Discs(get_diagonals(y), np.where(is_bounded, np.abs(get_diagonals(solution[..., 0])), np.inf))
