"""The peaks over frequency of nominal performance, robust stability and robust performance.

Each is mu of the weighted closed loop, which is meaningful only if that loop is stable. Dead time is exact.
A sampled loop is analysed at its sampling instants.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import FeedbackMatrices
from mulcon.analysis.nyquist.crossings import ContourLoci
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import VerdictKind, assess_stability
from mulcon.analysis.robustness.disk_margins import FrequencyPeak
from mulcon.analysis.robustness.interconnection import Interconnection, MeasureName, get_interconnection
from mulcon.analysis.robustness.mu import (
    bound_mu_near_peak,
    compute_rough_mu_bound,
    compute_tight_mu_bound,
    find_worst_perturbations,
    optimize_mu_scaling,
)
from mulcon.errors import MulconError
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex, Real, suppress_fp_warnings
from mulcon.numerics.grids import build_log_grid, deduplicate_grid, evaluate_in_chunks
from mulcon.numerics.root_bracketing import refine_column_maxima
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEGLIGIBLE_RATIO

#: The limits are taken at these multiples of the extreme corners. Nearer to zero, round-off would dominate.
_ZERO_FACTOR, _INFINITY_FACTOR = 1e-3, 1e5
#: A measure is unbounded if it grows faster than this power of frequency, or of its reciprocal. The mu of an
#: unbounded matrix may grow as slowly as a square root.
_UNBOUNDED_EXPONENT = 0.3
#: The greatest number of evenly spaced frequencies at which dead-time ripple is sampled.
_MAX_RIPPLE_POINTS = 2000


class MuBounds(NamedTuple):
    """Bounds on mu at each of some frequencies."""

    upper: Real
    lower: Real
    #: For each frequency, the Δ of norm `1/lower` that makes `I - N Δ` singular.
    perturbations: Complex


@dataclass(frozen=True, eq=False)
class WeightedAnalysis:
    """Mu of `interconnection` against frequency, for the stable loop of `loci`."""

    loci: ContourLoci
    interconnection: Interconnection

    @property
    def peak(self) -> FrequencyPeak:
        """The peak of the upper bound, which may be infinite. Its frequency is 0 or infinite for a limit."""
        return self._located_peak[0]

    @property
    def peak_sample_frequency(self) -> float:
        """The finite, positive frequency at which `peak` was evaluated."""
        return self._located_peak[1]

    @cached_property
    def at_peak(self) -> MuBounds:
        """The bounds and the perturbation at the peak, each with one row."""
        return self.compute_bounds(np.array([self.peak_sample_frequency]))

    @property
    def lower_bound(self) -> float:
        """A lower bound on the peak of mu: that at the peak of the upper bound."""
        return min(float(self.at_peak.lower[0]), self.peak.value) if self.peak.value < math.inf else math.inf

    @property
    def verdict(self) -> VerdictKind:
        """For robust stability, the verdict on all perturbations: "unknown" if the bounds enclose 1."""
        if self.peak.value < 1:
            return "stable"
        return "unstable" if self.lower_bound > 1 else "unknown"

    @suppress_fp_warnings
    def evaluate(self, w: Real) -> Complex:
        """Return N at the frequencies `w`."""
        return evaluate_weighted_loop(self.loci.contour.loop, self.interconnection, w)

    def compute_upper_bounds(self, w: Real) -> Real:
        """Return the tight upper bound at the frequencies `w`."""
        return compute_tight_mu_bound(self.evaluate(w), block_count=self.interconnection.block_count)

    def compute_bounds(self, w: Real) -> MuBounds:
        """Return the upper and lower bounds at the frequencies `w`."""
        block_count = self.interconnection.block_count
        upper, scaled = optimize_mu_scaling(self.evaluate(w), block_count=block_count)
        lower, perturbations = find_worst_perturbations(scaled, block_count)
        return MuBounds(upper, np.minimum(lower, upper), perturbations)

    @cached_property
    @suppress_fp_warnings
    def _located_peak(self) -> tuple[FrequencyPeak, float]:
        """The peak, refined between grid points, and the frequency at which it was evaluated."""
        w, block_count = self._build_grid(), self.interconnection.block_count
        loop = self.loci.contour.loop
        if self.interconnection.has_integrator and is_growing_toward(loop, self.interconnection, w[0], 3):
            return FrequencyPeak(math.inf, 0.0), float(w[0])
        # The wide interval keeps a ripple from appearing to grow.
        if not loop.period and is_growing_toward(loop, self.interconnection, w[-1], 1e-3):
            return FrequencyPeak(math.inf, math.inf), float(w[-1])
        bounds = bound_mu_near_peak(self.evaluate(w), block_count)
        (value,), (frequency,) = refine_column_maxima(
            lambda x: self.compute_upper_bounds(x)[:, None], w, bounds[:, None], block_count > 1
        )
        for index, limit in ((0, 0.0), (-1, loop.nyquist_frequency)):
            if bounds[index] >= (1 - DISPLAY_TOLERANCE) * value:
                return FrequencyPeak(float(value), limit), float(w[index])
        return FrequencyPeak(float(value), float(frequency)), float(frequency)

    def _build_grid(self) -> Real:
        """Return frequencies that resolve the closed loop, the weights and the ripple of dead time.

        Where the loop gain is small the loci's grid is sparse, but a weight may still magnify the ripple.
        So its first turns are added, and some turns where the rest of the measure is largest.
        """
        contour, interconnection = self.loci.contour, self.interconnection
        loop, corners = contour.loop, [*contour.corners, *interconnection.corner_frequencies]
        low = min(_ZERO_FACTOR * min(corners), self.loci.w[self.loci.w > 0][0] / 3)
        high = (
            loop.nyquist_frequency if loop.period else max(_INFINITY_FACTOR * max(corners), self.loci.w[-1])
        )
        grids = [self.loci.w, build_log_grid(low, high, 10), interconnection.build_grid(high)]
        if loop.max_delay:
            ripple_end = min(_MAX_RIPPLE_POINTS / contour.delay_density, high)
            grids.append(contour.build_delay_grid(0, ripple_end, 2))
            tail = build_log_grid(ripple_end, high, 20)
            bounds = compute_rough_mu_bound(self.evaluate(tail), interconnection.block_count)
            centre, half_width = tail[np.nan_to_num(bounds).argmax()], 8 * np.pi / loop.max_delay
            grids.append(contour.build_delay_grid(centre - half_width, centre + half_width, 2))
        w = deduplicate_grid(np.concatenate(grids))
        # Round-off hides the closed loop next to an undamped open-loop pole, where it is nearly constant.
        is_clear = (contour.get_offsets(w) == 0) | (w < contour.corners.slowest / 2)
        return w[is_clear & (w >= low) & (w <= high)]


def evaluate_weighted_loop(loop: Loop, interconnection: Interconnection, w: Real) -> Complex:
    """Return N of `interconnection` for `loop` at the frequencies `w`."""

    def evaluate(rows: slice) -> Complex:
        """Return N at the frequencies `w[rows]`."""
        joint = FeedbackMatrices.from_loop(loop, 1j * w[rows]).joint_sensitivity
        return interconnection.assemble(joint, interconnection.evaluate_weights(w[rows]))

    return evaluate_in_chunks(evaluate, len(w), sum(interconnection.shape) ** 2)


def is_growing_toward(loop: Loop, interconnection: Interconnection, frequency: float, factor: float) -> bool:
    """Return whether mu for `loop` and `interconnection` grows from `factor * frequency` to `frequency`.

    If both lie beyond every corner, that means that it is unbounded.
    """
    stack = evaluate_weighted_loop(loop, interconnection, frequency * np.array([1, factor]))
    outer, inner = compute_tight_mu_bound(stack, block_count=interconnection.block_count)
    return bool(outer > max(inner * max(factor, 1 / factor) ** _UNBOUNDED_EXPONENT, NEGLIGIBLE_RATIO))


def analyze_measure(design: DesignState, name: MeasureName) -> WeightedAnalysis | None:
    """Return the measure `name` of the true loop of the stable `design`; None if it has no such weights."""
    interconnection = get_interconnection(design, name)
    return analyze_weighted_loop(design.true_loop, interconnection) if interconnection else None


def find_weighted_peak(design: DesignState) -> float | None:
    """Return the peak of mu for all the weights of `design`; None without weights, stability or margins."""
    loop = design.true_loop
    if not (design.settings.weighting and assess_stability(loop).is_stable and compute_margins(loop)):
        return None
    analysis = analyze_measure(design, "robust_performance")
    return analysis.peak.value if analysis else None


@lru_cache(maxsize=32)
def analyze_weighted_loop(loop: Loop, interconnection: Interconnection) -> WeightedAnalysis:
    """Return the analysis of the stable `loop` with `interconnection`, which all reports then share."""
    if (margins := compute_margins(loop)) is None:
        raise MulconError("the loop's frequency response cannot be resolved, so no peak can be given")
    return WeightedAnalysis(margins.loci, interconnection)
