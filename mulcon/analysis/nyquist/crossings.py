"""The crossings of the exact loci with the unit circle, and with a ray from the origin."""

import cmath
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import (
    ClosedLoopResponse,
    evaluate_closed_loop_at,
    evaluate_exact_loci_at,
    evaluate_limit,
)
from mulcon.analysis.nyquist.contour import Indentation, NyquistContour
from mulcon.analysis.nyquist.sweep import NyquistSweep, refine_closed_loop_samples
from mulcon.numerics.arrays import Complex, Mask, Real, suppress_fp_warnings
from mulcon.numerics.grids import merge_samples
from mulcon.numerics.root_bracketing import CurveSamples, find_level_crossings

#: A locus of smaller magnitude is round-off or negligible.
MIN_LOCUS_MAGNITUDE = 1e-12
#: At a closed-loop pole on the axis, a locus within this distance of -1 passes through it.
CRITICAL_POINT_TOLERANCE = 1e-4
#: An angle or a log magnitude nearer to zero than this has no reliable sign.
MIN_SIGNED_LEVEL = 1e-10
#: A point within this many radians of a ray is on it.
_RAY_TOLERANCE = 1e-5
#: The distance of an added point from an end of the contour, as a fraction of the step there.
_END_OFFSET = 1e-4
#: A locus has converged if its last step is below this fraction of its magnitude.
_CONVERGENCE_TOLERANCE = 1e-3


class LocusCrossing(NamedTuple):
    """A frequency at which a locus crosses a ray or the unit circle, and its value there."""

    frequency: float
    value: complex


#: A list for each loop, in order of frequency.
type CrossingsByLoop = list[list[LocusCrossing]]


@dataclass(frozen=True, eq=False)
class ContourLoci:
    """Samples of every exact locus `k_i h_i` along a Nyquist contour."""

    contour: NyquistContour
    w: Real
    closed_loop: ClosedLoopResponse
    #: Up to this frequency, the samples bracket every crossing.
    resolved_frequency: float

    @staticmethod
    def from_sweep(sweep: NyquistSweep) -> ContourLoci:
        """Return the loci at the frequencies of `sweep` and of its tail."""
        loci = ContourLoci(sweep.contour, sweep.w, sweep.closed_loop, float(sweep.w[-1]))
        w = _get_frequencies_near_ends(sweep)
        if sweep.tail:
            # These are too sparse to resolve dead time, but any change of sign brackets a true crossing.
            w = np.concatenate([w, sweep.tail.w])
        return loci._with_samples(w, loci.evaluate_closed_loop(w))

    @property
    def is_expensive(self) -> bool:
        """Whether the points of a search cost more than the fixed overhead of an evaluation."""
        return self.contour.loop.size > 3

    @property
    def is_resolved(self) -> Mask:
        """For each frequency, whether the samples there are dense enough to bracket every crossing."""
        return self.w <= self.resolved_frequency

    @suppress_fp_warnings
    def evaluate_closed_loop(self, w: Real) -> ClosedLoopResponse:
        """Return the closed-loop response at the frequencies `w` of the contour."""
        return evaluate_closed_loop_at(self.contour.loop, self.contour.get_points(w))

    @suppress_fp_warnings
    def evaluate(self, w: Real) -> Complex:
        """Return the exact loci at the frequencies `w` of the contour, indexed [frequency, loop]."""
        return evaluate_exact_loci_at(self.contour.loop, self.contour.get_points(w))

    @suppress_fp_warnings
    def with_window(self, low: float, high: float, delay: float) -> ContourLoci:
        """Return these loci with samples from `low` to `high` that resolve dead times up to `delay`."""
        delay_ratio = delay / self.contour.loop.max_delay
        uniform = self.contour.build_delay_grid(low, high, delay_ratio)
        existing = self.w[(self.w > low) & (self.w < high)]
        if delay_ratio < 1:  # the samples for a longer dead time would all be refined again
            existing = existing[:: len(existing) // 500 + 1]
        # Between two points that nearly coincide, round-off would look like curvature.
        positions = (existing - low) / (uniform[1] - uniform[0])
        duplicates = np.rint(positions[np.abs(positions - np.rint(positions)) < 0.01]).astype(int)
        uniform = np.delete(uniform, duplicates[(duplicates > 0) & (duplicates < len(uniform) - 1)])
        w, response, _ = refine_closed_loop_samples(
            self.contour, np.union1d(uniform, existing), is_sparse=delay_ratio < 1
        )
        loci = self._with_samples(w, response)
        if low <= self.resolved_frequency and delay_ratio == 1:
            return replace(loci, resolved_frequency=max(high, self.resolved_frequency))
        return loci

    def find_ray_crossings(self, angle: float) -> CrossingsByLoop:
        """Return each loop's crossings of the ray at `angle` radians."""
        return self.find_ray_and_circle_crossings(angle, MIN_LOCUS_MAGNITUDE)[0]

    @suppress_fp_warnings
    def find_ray_and_circle_crossings(
        self, angle: float, min_magnitude: Real | float
    ) -> tuple[CrossingsByLoop, CrossingsByLoop]:
        """Return each loop's crossings of the ray at `angle` radians, and those of the unit circle.

        Ray crossings well below `min_magnitude` may be omitted. A crossing on an indentation is at infinity,
        and is omitted too.
        """
        rotation, size, loci = cmath.exp(-1j * angle), self.contour.loop.size, self.closed_loop.loci

        def to_curves(values: Complex) -> CurveSamples:
            """Return `values` with levels that are zero on the ray's line, and then on the unit circle."""
            rotated = values * rotation  # its angle is folded, to avoid a jump on the opposite ray
            levels = np.arctan2(rotated.imag, np.abs(rotated.real)), np.log(np.abs(values))
            return CurveSamples(np.hstack(levels), np.hstack([values, values]))

        is_candidate = np.ones((len(self.w), 2 * size), bool)
        is_candidate[:, :size] = ((loci * rotation).real > 0) & (np.abs(loci) > min_magnitude / 3)
        samples = to_curves(loci)
        samples.levels[~((np.abs(samples.levels) > MIN_SIGNED_LEVEL) & np.isfinite(samples.levels))] = np.nan
        roots = find_level_crossings(
            lambda w: to_curves(self.evaluate(w)), self.w, samples, is_candidate, self.is_expensive
        )
        columns: CrossingsByLoop = [[] for _ in range(2 * size)]
        is_on_axis = self.contour.get_offsets(roots.x) == 0
        for frequency, column, value in zip(*(field[is_on_axis].tolist() for field in roots)):
            columns[column].append(LocusCrossing(frequency, value))

        def is_on_ray(crossing: LocusCrossing) -> bool:
            """Return whether `crossing` is on the ray, and not on the opposite ray or at the origin."""
            is_aligned = abs(cmath.phase(crossing.value * rotation)) < _RAY_TOLERANCE
            return is_aligned and abs(crossing.value) > MIN_LOCUS_MAGNITUDE

        critical, ends, key = self._critical_crossings, self._end_crossings, attrgetter("frequency")
        on_ray = [sorted(filter(is_on_ray, columns[i] + critical[i] + ends[i]), key=key) for i in range(size)]
        return on_ray, [sorted(columns[size + i] + critical[i], key=key) for i in range(size)]

    @cached_property
    def _end_crossings(self) -> CrossingsByLoop:
        """The finite values at each end of the contour, where a locus meets its mirror image."""
        loop, loci = self.contour.loop, self.closed_loop.loci
        ends = {0.0: loci[0]}
        if not loop.period:  # a locus may converge although other paths have dead time
            previous, last = loci[-2:]
            step = np.abs(previous - last.real) + np.abs(last.imag)
            ends[np.inf] = np.where(step < _CONVERGENCE_TOLERANCE * np.abs(last), last, np.inf)
        elif self.w[-1] == loop.nyquist_frequency:
            ends[loop.nyquist_frequency] = loci[-1]
        for indentation in self.contour.indentations:
            if indentation.frequency in ends:
                limit = self._evaluate_limit(indentation)
                # Next to a far larger locus, the pole of a small one is mistaken for round-off.
                is_consistent = np.abs(ends[indentation.frequency] - limit) < np.abs(limit)
                ends[indentation.frequency] = np.where(is_consistent, limit, np.inf)
        return [
            [LocusCrossing(w, complex(value.real)) for w, value in zip(ends, values) if cmath.isfinite(value)]
            for values in np.transpose(list(ends.values())).tolist()
        ]

    @cached_property
    def _critical_crossings(self) -> CrossingsByLoop:
        """The passages of each locus through -1. The contour is indented there, so no search finds them."""
        loop = self.contour.loop
        crossings: CrossingsByLoop = [[] for _ in range(loop.size)]
        for indentation in self.contour.indentations:
            if indentation.trapped_count and 0 < indentation.frequency < loop.nyquist_frequency:
                distances = np.abs(self._evaluate_limit(indentation) + 1)
                for i in np.flatnonzero(distances < CRITICAL_POINT_TOLERANCE):
                    crossings[i].append(LocusCrossing(indentation.frequency, -1 + 0j))
        return crossings

    def _evaluate_limit(self, indentation: Indentation) -> Complex:
        """Return the limit of each locus at the centre of `indentation`."""
        centre, loop = 1j * indentation.frequency, self.contour.loop
        return evaluate_limit(lambda s: evaluate_exact_loci_at(loop, s), centre, indentation.radius)

    def _with_samples(self, w: Real, response: ClosedLoopResponse) -> ContourLoci:
        """Return these loci with the `response` at the frequencies `w` merged in."""
        merged = merge_samples(self.w, self.closed_loop, w, response)
        return ContourLoci(self.contour, *merged, self.resolved_frequency)


def _get_frequencies_near_ends(sweep: NyquistSweep) -> Real:
    """Return frequencies just inside the ends of the contour of `sweep`.

    A locus is real at zero and at the Nyquist frequency, so those points bracket no adjacent crossing.
    """
    contour, w = sweep.contour, sweep.w
    if not contour.loop.period:
        return _END_OFFSET * w[1:2]
    last_step = 1 / contour.delay_density if sweep.tail else w[-1] - w[-2]
    return np.array([_END_OFFSET * w[1], contour.loop.nyquist_frequency - _END_OFFSET * last_step])
