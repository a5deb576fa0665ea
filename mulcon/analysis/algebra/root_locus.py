"""The closed-loop poles as every loop's gain is multiplied by p, and the ranges of p that are stable."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mulcon.analysis.algebra.asymptotes import HighGainBehaviour, compute_high_gain_behaviour
from mulcon.analysis.algebra.factoring import compute_modes
from mulcon.analysis.algebra.operations import realize_open_loop
from mulcon.analysis.nyquist.stability import Verdict, assess_stability
from mulcon.model.control.loop import Loop
from mulcon.model.realization import Realization
from mulcon.numerics.arrays import (
    EPS,
    Complex,
    Real,
    find_true_runs,
    match_nearest_pairs,
    suppress_fp_warnings,
)
from mulcon.numerics.linear_algebra import compute_spectral_radius, invert_or_nan
from mulcon.numerics.root_bracketing import bisect_predicate
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO, ROUND_OFF
from mulcon.progress import checkpoint

_INITIAL_GAINS_PER_DECADE = 4
#: The largest move of a pole in one step, relative to its distance from the origin.
_MAX_RELATIVE_STEP = 0.1
#: Limits on the refinement between two initial gains. Beyond them it would only resolve round-off.
_MAX_HALVINGS, _MAX_STEPS = 14, 150
#: Beyond this high-frequency loop gain, the eigenvalue solver loses the slow poles.
_MAX_LOOP_GAIN = 1e10
#: At a high relative degree that bound allows any p. This one keeps products with p finite.
_MAX_GAIN = 1e150
#: Stability at high gain is verified at these multiples of the largest gain that is traced.
_VERIFICATION_FACTORS = (1e12, 1e6, 1e3, 1.0)
#: A relative change of gain that changes only the round-off in the poles.
_GAIN_PERTURBATION = 1e-14
#: An eigenvalue of L below this fraction of the largest is zero.
_RANK_TOLERANCE = 1e-13
#: The relative error of a computed pole, which is about the square root of round-off if it is double.
_POLE_ERROR = 1e-7
#: Tracing starts where the largest eigenvalue of p L is the first, and ends where the smallest is the second.
_START_LOOP_GAIN, _END_LOOP_GAIN = 1e-4, 1e6
#: A pole below this fraction of the fastest may be lost in that pole's round-off.
_SLOW_POLE_RATIO = 1e-3
#: The traced gains always include this range.
_MIN_GAIN_RANGE = (1e-2, 1e2)
#: A pole beyond this multiple of the largest corner frequency is passing through infinity.
_INFINITE_POLE_RATIO = 1e6


class RootLocusBranches(NamedTuple):
    """The closed-loop poles at increasing gains p, ordered into continuous branches."""

    p: Real
    #: In the operator: a row for each p, and a column for each branch.
    poles: Complex


class StabilityBoundary(NamedTuple):
    """A gain at which the loop gains or loses stability, and the pole that crosses there."""

    p: float
    pole: complex


@dataclass(frozen=True, eq=False)
class RootLocus:
    """The multivariable root locus: the eigenvalues of `A - p B (I + p D)^-1 C`, for the open loop L."""

    loop: Loop

    @cached_property
    def system(self) -> Realization:
        """A realisation of the open loop."""
        return realize_open_loop(self.loop)

    @cached_property
    def open_loop_poles(self) -> Complex:
        """The poles at which the branches start."""
        return compute_modes(self.system, self.loop.period).snap_to_axes()

    @cached_property
    def high_gain(self) -> HighGainBehaviour:
        """The zeros and asymptotes, at which the branches end."""
        return compute_high_gain_behaviour(self.loop, self.system)

    @suppress_fp_warnings
    def compute_poles(self, p: float) -> Complex:
        """Return the closed-loop poles at the gain `p`, in the operator and unordered."""
        return np.asarray(np.linalg.eigvals(self._build_closed_loop_matrix(p)), complex)

    def _build_closed_loop_matrix(self, p: float) -> Real:
        """Return the closed-loop A matrix at the gain `p`, or just above it if a pole is infinite at `p`."""
        a, b, c, d = self.system.a, self.system.b, self.system.c, self.system.d
        closed = a - p * b @ invert_or_nan(np.eye(len(d)) + p * d) @ c
        if np.isfinite(closed).all():
            return closed
        return self._build_closed_loop_matrix(p * (1 + EQUALITY_TOLERANCE))

    def _has_visible_round_off(self, p: float) -> bool:
        """Return whether the poles at the gain `p` differ from those of the transposed matrix."""
        poles = self.compute_poles(p)
        recomputed = np.linalg.eigvals(self._build_closed_loop_matrix(p * (1 + _GAIN_PERTURBATION)).T) + 0j
        scales = np.abs(poles.real) + NEGLIGIBLE_RATIO * np.abs(poles) + self._corner_range[0]
        return bool((np.abs(_match_poles(poles, recomputed) - poles) > DISPLAY_TOLERANCE * scales).any())

    @cached_property
    @suppress_fp_warnings
    def gain_range(self) -> tuple[float, float]:
        """The smallest and the largest gain that are traced.

        At the smallest, no pole has moved noticeably. At the largest, all are near their zeros or
        asymptotes, unless round-off becomes visible before that.
        """
        min_corner, max_corner = self._corner_range
        s = np.asarray(np.geomspace(min_corner, 3 * max_corner, 12) * np.exp(0.7j), complex)
        loop_gains = np.abs(np.linalg.eigvals(self.system.evaluate(s)))
        loop_gains = loop_gains[loop_gains > _RANK_TOLERANCE * loop_gains.max(axis=1, keepdims=True)]
        if not len(loop_gains):
            return _MIN_GAIN_RANGE
        max_low, min_high = _MIN_GAIN_RANGE
        accuracy_limit = _MAX_LOOP_GAIN / compute_spectral_radius(self.system.evaluate(s[-1:]))[0]
        high = max(min(_END_LOOP_GAIN / loop_gains.min(), accuracy_limit, _MAX_GAIN), min_high)
        high = 10.0 ** np.ceil(np.log10(high))
        while high > max(min_high, min_high / loop_gains.max()) and self._has_visible_round_off(high):
            high /= 10
        return float(min(_START_LOOP_GAIN / loop_gains.max(), max_low)), float(high)

    @cached_property
    @suppress_fp_warnings
    def branches(self) -> RootLocusBranches:
        """The branches over `gain_range`.

        Each step is halved until every pole moves little, relative to its magnitude and to its distance
        from the stability boundary.
        """
        low, high = self.gain_range
        initial_gains = np.geomspace(low, high, int(_INITIAL_GAINS_PER_DECADE * np.log10(high / low)) + 2)
        gains, rows = [low], [self.compute_poles(low)]
        for target in np.union1d(initial_gains, 1.0)[1:].tolist():
            checkpoint("tracing the root loci")
            pending, max_count = [(target, self.compute_poles(target))], len(gains) + _MAX_STEPS
            while pending:
                p, poles = pending[-1]
                poles = _match_poles(_extrapolate_poles(gains, rows, p), poles)
                can_refine = np.log(p / gains[-1]) > 2.0**-_MAX_HALVINGS and len(gains) < max_count
                if can_refine and self._is_step_too_long(rows[-1], poles):
                    middle = float(np.sqrt(p * gains[-1]))
                    pending.append((middle, self.compute_poles(middle)))
                else:
                    gains.append(pending.pop()[0])
                    rows.append(poles)
        return RootLocusBranches(np.array(gains), np.array(rows))

    def truncate_branches(self, pmax: float | None) -> RootLocusBranches:
        """Return the branches for gains up to exactly `pmax`, or all of them if it is None."""
        if pmax is None:
            return self.branches
        p, poles = self.branches
        if pmax <= p[0]:
            p, poles = np.array([pmax / 100]), self.compute_poles(pmax / 100)[None]
        p, poles = p[p < pmax], poles[p < pmax]
        last_poles = _match_poles(poles[-1], self.compute_poles(pmax))
        return RootLocusBranches(np.append(p, pmax), np.vstack([poles, last_poles]))

    @cached_property
    @suppress_fp_warnings
    def _boundaries(self) -> list[StabilityBoundary]:
        """The gains at which the first unstable pole appears or the last disappears."""
        p, poles = self.branches
        changes = np.flatnonzero(np.diff(list(map(self._is_unstable, p, poles))))
        return [self._locate_boundary(p[k], p[k + 1]) for k in changes]

    @cached_property
    def stable_ranges(self) -> list[tuple[float, float]]:
        """The ranges of p in which the loop is stable, each verified by `assess_stability`.

        The last may end at infinity; if stability at high gain is ruled out, it ends with `gain_range`.
        """
        edges = [0.0, *(boundary.p for boundary in self._boundaries), np.inf]
        is_stable = [self._assess_gain(_choose_moderate_gain(*ends)).is_stable for ends in pairwise(edges)]
        ranges = [(edges[first], edges[last + 1]) for first, last in find_true_runs(np.array(is_stable))]
        is_unbounded = ranges and ranges[-1][1] == np.inf
        if is_unbounded and (self.asymptotic_stability is False or self._is_unstable_at_extreme_gain):
            ranges[-1] = (ranges[-1][0], self.gain_range[1])
        return ranges

    @property
    def stability_limits(self) -> list[StabilityBoundary]:
        """The boundaries at which a stable range starts or ends."""
        ends = {end for stable_range in self.stable_ranges for end in stable_range}
        return [boundary for boundary in self._boundaries if boundary.p in ends]

    @property
    def is_stable_at_high_gain(self) -> bool:
        """Whether the loop is stable at all large gains: by the asymptotes, or else by the traced poles."""
        if self.asymptotic_stability is not None:
            return self.asymptotic_stability
        return any(high == np.inf for _, high in self.stable_ranges)

    @cached_property
    def asymptotic_stability(self) -> bool | None:
        """Whether the asymptotes and zeros show stability at high gain. None if undecided or contradicted."""
        is_stable = self.high_gain.is_stable(self.loop.period)
        return None if is_stable and self._is_unstable_at_extreme_gain else is_stable

    @cached_property
    def _is_unstable_at_extreme_gain(self) -> bool:
        """Whether the loop is unstable at the largest gain at which round-off allows a verdict."""
        kinds = (self._assess_gain(factor * self.gain_range[1]).kind for factor in _VERIFICATION_FACTORS)
        return next((kind for kind in kinds if kind in ("stable", "unstable")), None) == "unstable"

    def _assess_gain(self, p: float) -> Verdict:
        """Return the stability verdict with every loop's gain multiplied by `p`."""
        return assess_stability(self.loop.with_gains(p * self.loop.gains))

    @cached_property
    def _corner_range(self) -> tuple[float, float]:
        """The smallest and the largest nonzero magnitude of a pole, zero or intercept."""
        intercepts = [pattern.intercept or 0 for pattern in self.high_gain.patterns if not self.loop.period]
        corners = np.abs(np.concatenate([self.open_loop_poles, self.high_gain.zeros, intercepts]))
        corners = corners[corners > 0] if corners.any() else np.array([1 / (self.loop.period or 1)])
        return float(corners.min()), float(corners.max())

    def _measure_instability(self, poles: Complex) -> Real:
        """Return the signed distance of `poles` from the stability boundary, positive if unstable."""
        period = self.loop.period
        return (2 * poles.real + period * np.abs(poles) ** 2) / (1 + np.abs(1 + period * poles))

    def _is_unstable(self, p: float, poles: Complex) -> bool:
        """Return whether any of `poles`, those at the gain `p`, is unstable by more than round-off.

        A pole that stays on the boundary therefore causes no crossings. If the round-off of much faster
        poles hides the side of a slow one, `assess_stability` decides.
        """
        distances = self._measure_instability(poles)
        fastest = np.abs(np.append(poles, self.open_loop_poles)).max()
        is_uncertain = np.abs(distances) <= 100 * EPS * fastest
        if (distances[~is_uncertain] > 0).any():
            return True
        is_slow = (np.abs(poles) < _SLOW_POLE_RATIO * fastest) & (np.abs(poles) > 1e3 * EPS * fastest)
        return bool((is_uncertain & is_slow).any()) and self._assess_gain(p).kind == "unstable"

    def _is_step_too_long(self, before: Complex, after: Complex) -> bool:
        """Return whether a branch may have jumped, or crossed the axis twice, from `before` to `after`."""
        min_corner, max_corner = self._corner_range
        scales = np.minimum(np.abs(before), np.abs(after)) + min_corner
        max_moves = np.where(scales > 30 * max_corner, 1, _MAX_RELATIVE_STEP) * scales
        start, end = self._measure_instability(before), self._measure_instability(after)
        change, distance = np.abs(end - start), np.maximum(np.abs(start), np.abs(end))
        is_grazing = (start * end > 0) & (change > 0.5 * distance) & (change > _POLE_ERROR * scales)
        return bool((is_grazing | (np.abs(after - before) > max_moves)).any())

    def _locate_boundary(self, low: float, high: float) -> StabilityBoundary:
        """Return the stability boundary between the gains `low` and `high`, by bisection."""

        def is_unstable(p: float) -> bool:
            """Return whether the closed loop has an unstable pole at the gain `p`."""
            return self._is_unstable(p, self.compute_poles(p))

        ends = (high, low) if is_unstable(low) else (low, high)
        stable_gain, unstable_gain = bisect_predicate(is_unstable, *ends, rtol=ROUND_OFF, geometric=True)
        poles = self.compute_poles(unstable_gain)
        distances, (min_corner, max_corner) = self._measure_instability(poles), self._corner_range
        if distances.max() > _INFINITE_POLE_RATIO * max_corner:
            return StabilityBoundary(float(stable_gain), complex(np.inf))
        pole = complex(poles[distances.argmax()])
        is_at_origin = abs(pole) < _POLE_ERROR * min_corner or not (pole.imag or self.loop.period)
        return StabilityBoundary(
            float(stable_gain), 0j if is_at_origin else complex(pole.real, abs(pole.imag))
        )


@lru_cache(maxsize=4)
def get_root_locus(loop: Loop) -> RootLocus:
    """Return the cached root locus of `loop`, whose properties are computed on first use."""
    return RootLocus(loop)


def _choose_moderate_gain(low: float, high: float) -> float:
    """Return a gain well inside the range from `low` to `high`, as near to 1 as that allows."""
    return min(max(1.0, 2 * low), high / 2) if high > 4 * low else float(np.sqrt(low * high))


def _extrapolate_poles(gains: list[float], rows: list[Complex], p: float) -> Complex:
    """Predict the poles at `p` from the last two `gains` and `rows`, to keep crossing branches apart."""
    if len(rows) < 2:
        return rows[-1]
    step_ratio = np.log(p / gains[-1]) / np.log(gains[-1] / gains[-2])
    return np.asarray(rows[-1] + (rows[-1] - rows[-2]) * min(step_ratio, 2), complex)


def _match_poles(expected: Complex, poles: Complex) -> Complex:
    """Return `poles` in the order of `expected`, matching the nearest pairs first."""
    return poles[match_nearest_pairs(np.abs(expected[:, None] - poles)[None])[0]]
