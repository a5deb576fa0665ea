"""Disk margins for simultaneous changes in all loops, and the peak singular values of S and T.

Each channel is multiplied by its own `(1 + d/2)/(1 - d/2)`, with d complex. The loop stays stable for all
`|d| < alpha`, where `1/alpha` is the peak of mu of `S - I/2` (Seiler, Packard and Gahinet 2020). An upper
bound replaces mu, so a margin may be understated. A sampled loop is analysed as it really runs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import BreakPoint, FeedbackMatrices
from mulcon.analysis.nyquist.crossings import ContourLoci
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.sweep import NyquistSweep
from mulcon.analysis.robustness.eigenloci import (
    SMALL_GAIN,
    bound_tail_eigenvalues,
    compute_spectral_bounds,
    is_multiloop,
    sample_eigenloci,
)
from mulcon.analysis.robustness.mu import (
    bound_mu_near_peak,
    compute_mu_lower_bound,
    compute_rough_mu_bound,
    compute_tight_mu_bound,
)
from mulcon.errors import MulconError
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex, Mask, Real, suppress_fp_warnings
from mulcon.numerics.root_bracketing import refine_column_maxima
from mulcon.numerics.schatten import compute_norms_near_peak, compute_spectral_norm
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO

#: A design is fragile if its joint margin is below this fraction of the single-loop disk margin, and below
#: this value. For one loop the fraction is about 0.45.
_FRAGILE_RATIO, _FRAGILE_ALPHA = 0.25, 0.2
#: The grid shows at least this fraction of a peak.
_SAMPLED_PEAK_RATIO = 0.85
#: `refine_column_maxima` refines each local maximum above this fraction of the highest.
_REFINED_PEAK_RATIO = 0.9


class DiskMargin(NamedTuple):
    """A balanced disk margin: the loop is stable for every change with `|d| < alpha`."""

    alpha: float
    #: The frequency at which the margin is smallest.
    frequency: float

    @property
    def gm(self) -> float:
        """The factor by which every gain may be multiplied or divided, each independently."""
        return (2 + self.alpha) / (2 - self.alpha) if self.alpha < 2 - NEGLIGIBLE_RATIO else math.inf

    @property
    def pm(self) -> float:
        """The degrees by which every phase may change, each independently, with the gains unchanged."""
        return math.degrees(2 * math.atan(self.alpha / 2))


class FrequencyPeak(NamedTuple):
    """The maximum of a function of frequency, and its frequency."""

    value: float
    frequency: float


@dataclass(frozen=True, eq=False)
class RobustnessAnalysis:
    """The disk margins and peak singular values of a stable loop, each computed on first use."""

    loci: ContourLoci

    @cached_property
    def input_disk(self) -> DiskMargin:
        """The margin for independent changes at all the plant's inputs."""
        return self._compute_disk_margin("input")

    @cached_property
    def output_disk(self) -> DiskMargin:
        """The margin for independent changes at all the plant's outputs."""
        return self._compute_disk_margin("output")

    @cached_property
    def joint_disk(self) -> DiskMargin:
        """The margin for independent changes at all the inputs and outputs together.

        Only this exposes the inversion of an ill-conditioned plant, as G K and K G may both be diagonal.
        """
        return self._compute_disk_margin("joint")

    @cached_property
    @suppress_fp_warnings
    def loop_disk(self) -> DiskMargin:
        """The smallest margin of a single loop, with the others unchanged."""
        loci = self.loci
        peaks, w = refine_column_maxima(
            lambda w: np.abs(loci.evaluate_closed_loop(w).s - 0.5), loci.w, np.abs(loci.closed_loop.s - 0.5)
        )
        return DiskMargin(float(1 / peaks.max()), self._snap_to_contour_ends(w[peaks.argmax()]))

    @cached_property
    def peak_s(self) -> FrequencyPeak:
        """The peak of the largest singular value of the sensitivity S."""
        return self.find_peak_norm(lambda matrices: matrices.sensitivity)

    @cached_property
    def peak_t(self) -> FrequencyPeak:
        """The peak of the largest singular value of the complementary sensitivity T."""
        return self.find_peak_norm(lambda matrices: matrices.complementary_sensitivity)

    @cached_property
    @suppress_fp_warnings
    def is_fragile(self) -> bool:
        """Whether the joint disk margin is small, and far smaller than the margins of single loops suggest.

        That compares the peak of mu with a threshold. Bounds on mu decide all but close cases, cheapest
        first: the Perron root of `|M|`, the rough bound, a lower bound, and a truncated tight bound.
        """
        loop_peak = float(np.fmax.reduce(np.abs(self.loci.closed_loop.s - 0.5), axis=None))
        threshold = max(1 / _FRAGILE_ALPHA, loop_peak / _FRAGILE_RATIO)
        safe_level = _SAMPLED_PEAK_RATIO * threshold
        w, is_candidate = self._select_joint_candidates(safe_level)
        if not is_candidate.any():
            return False
        stack = self.evaluate_sensitivity(w[is_candidate]).get_balanced_sensitivity("joint")
        if (bounds := np.nan_to_num(compute_rough_mu_bound(stack))).max() < safe_level:
            return False
        min_alpha = min(_FRAGILE_RATIO * self.loop_disk.alpha, _FRAGILE_ALPHA)
        largest, max_mu = stack[[bounds.argmax()]], 1 / min_alpha
        if compute_mu_lower_bound(largest)[0] > max_mu:
            return True
        if compute_tight_mu_bound(largest, max_mu)[0] < max_mu and self._is_joint_mu_below(
            max_mu, w, is_candidate
        ):
            return False
        return self.joint_disk.alpha < min_alpha

    @suppress_fp_warnings
    def evaluate_sensitivity(self, w: Real) -> FeedbackMatrices:
        """Return the closed-loop matrices at the frequencies `w` of the contour."""
        return FeedbackMatrices.from_loop(self.loci.contour.loop, self.loci.contour.get_points(w))

    @suppress_fp_warnings
    def find_peak_norm(self, select: Callable[[FeedbackMatrices], Complex]) -> FrequencyPeak:
        """Return the peak of the spectral norm of the closed-loop matrix that `select` returns."""
        w, matrices = self._samples
        (peak,), (frequency,) = refine_column_maxima(
            lambda w: compute_spectral_norm(select(self.evaluate_sensitivity(w)))[:, None],
            w,
            compute_norms_near_peak(select(matrices), _REFINED_PEAK_RATIO)[:, None],
        )
        return FrequencyPeak(float(peak), self._snap_to_contour_ends(frequency))

    def _is_joint_mu_below(self, level: float, w: Real, is_candidate: Mask) -> bool:
        """Return whether the joint mu bound is below `level` around each of `w` that `is_candidate`."""

        def evaluate(w: Real) -> Real:
            """Return a column of joint mu bounds at `w`, tightened where they reach `level`."""
            stack = self.evaluate_sensitivity(w).get_balanced_sensitivity("joint")
            bounds = compute_rough_mu_bound(stack)
            if (is_large := bounds >= level).any():
                bounds[is_large] = compute_tight_mu_bound(stack[is_large], level)
            return bounds[:, None]

        bounds = np.full((len(w), 1), np.nan)
        bounds[is_candidate] = evaluate(w[is_candidate])
        return bool(refine_column_maxima(evaluate, w, bounds)[0][0] < level)

    def _select_joint_candidates(self, level: float) -> tuple[Real, Mask]:
        """Return a grid of frequencies, and a mask of those at which the joint mu may reach `level`."""
        eigenloci = sample_eigenloci(self.loci.contour.loop.broken_at_plant, 1)
        if eigenloci is None or not _has_small_gain_in_tail(eigenloci.sweep):
            return self._samples[0], np.ones(len(self._samples[0]), bool)  # the tail's phases matter too
        return eigenloci.w, ~(eigenloci.bounds.joint < level)

    @cached_property
    def _samples(self) -> tuple[Real, FeedbackMatrices]:
        """The closed loop on the loci's grid, and over some turns of dead time where the tail is largest."""
        w, contour = self.loci.w, self.loci.contour
        if len(tail := w[~self.loci.is_resolved]) and contour.loop.max_delay:
            bounds = compute_rough_mu_bound(self.evaluate_sensitivity(tail).get_balanced_sensitivity("joint"))
            centre, half_width = tail[np.nan_to_num(bounds).argmax()], 8 * np.pi / contour.loop.max_delay
            window = contour.build_delay_grid(max(centre - half_width, 0), min(centre + half_width, w[-1]))
            w = np.union1d(w, window)
        return w, self.evaluate_sensitivity(w)

    @suppress_fp_warnings
    def _compute_disk_margin(self, break_point: BreakPoint) -> DiskMargin:
        """Return the disk margin for independent changes in all the channels at `break_point`."""

        def evaluate(w: Real) -> Real:
            """Return a column of tight mu bounds of `S - I/2` at `break_point`, at the frequencies `w`."""
            stack = self.evaluate_sensitivity(w).get_balanced_sensitivity(break_point)
            return compute_tight_mu_bound(stack)[:, None]

        w, matrices = self._samples
        bounds = bound_mu_near_peak(matrices.get_balanced_sensitivity(break_point))
        (peak,), (frequency,) = refine_column_maxima(evaluate, w, bounds[:, None])
        return DiskMargin(float(1 / peak), self._snap_to_contour_ends(frequency))

    def _snap_to_contour_ends(self, w: float) -> float:
        """Return the frequency `w`, or zero or infinity if it is at an end of the contour."""
        contour = self.loci.contour
        if not contour.loop.period and w > max(1e4 * contour.corners.fastest, self.loci.w[-1] / 100):
            return math.inf
        return float(w) if w > contour.get_offsets(np.zeros(1))[0] else 0.0


def analyze_robustness(design: DesignState) -> RobustnessAnalysis:
    """Return the robustness of the true loop of `design`. Raise MulconError unless it is stable."""
    return _analyze_loop(design.true_loop)


@lru_cache(maxsize=4)
def _analyze_loop(loop: Loop) -> RobustnessAnalysis:
    """Return the robustness of `loop`. The cache lets all reports share its computed values."""
    if not assess_stability(loop).is_stable:
        raise MulconError("only a stable closed loop has margins", "'next' suggests what to do.")
    if (margins := compute_margins(loop)) is None:
        raise MulconError("the loop's frequency response cannot be resolved, so no margins can be given")
    return RobustnessAnalysis(margins.loci)


def compute_s_and_t_norms(matrices: FeedbackMatrices) -> Real:
    """Return the largest singular values of S and of T in `matrices`, as two columns."""
    stacks = (matrices.sensitivity, matrices.complementary_sensitivity)
    return np.column_stack([compute_spectral_norm(stack) for stack in stacks])


def _has_small_gain_in_tail(sweep: NyquistSweep) -> bool:
    """Return whether the loop gain is below `SMALL_GAIN` throughout the tail of `sweep`."""
    if (tail := sweep.tail) is None:
        return True
    if is_multiloop(tail.loop):
        return bool((bound_tail_eigenvalues(tail) < SMALL_GAIN).all())
    return bool(
        (compute_spectral_bounds(tail.loop, sweep.contour.get_points(tail.w)).gain < SMALL_GAIN).all()
    )
