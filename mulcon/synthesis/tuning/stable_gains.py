"""The search for stabilizing loop gains, which are the starts of tuning. The most natural come first."""

from collections.abc import Iterator
from functools import cached_property
from itertools import cycle, islice, takewhile
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.settings import MarginTarget
from mulcon.numerics.arrays import (
    Complex,
    Indices,
    Mask,
    Real,
    find_strong_components,
    get_diagonals,
    suppress_fp_warnings,
)
from mulcon.numerics.grids import sum_phase_changes
from mulcon.numerics.linear_algebra import invert_or_nan, is_singular, solve_or_nan
from mulcon.progress import checkpoint
from mulcon.synthesis.tuning.sampled_loci import LociSampler, SampledLoci, SampledLocus

#: The margin of each tuned loop, by its index.
type MarginTargets = dict[int, MarginTarget]

#: The factors on all gains that are tried for a stable plant, and for an unstable one.
_STABLE_PLANT_FACTORS = (1, 0.5, 0.2, 0.05, 0.005)
_UNSTABLE_PLANT_FACTORS = (1, 3, 0.3, 10)
#: The margin, peak sensitivity and effort budget of `find_stable_start`.
_CAUTIOUS_TARGET, _CAUTIOUS_PEAK, _CAUTIOUS_BUDGET = MarginTarget("gm", 4.0), 1.8, 5e5
_ATTEMPTS_PER_SIGN_PATTERN = 16
#: For each setting of the secondaries: the attempts on their primaries, and the effort of preparing those.
_PRIMARY_ATTEMPT_COUNT, _SAMPLER_EFFORT = 4, 5e3


class _OpenLoopEstimates:
    """Gain estimates from the tuned loops open and the others closed. Arrays are indexed by tuned loop."""

    def __init__(self, sampler: LociSampler, targets: MarginTargets) -> None:
        self._sampler, self._targets = sampler, targets
        self._on_axis = sampler.contour.get_offsets(sampler.base_frequencies) == 0
        self._responses = self._evaluate(sampler.base_points)
        self._magnitudes: dict[tuple[int, float], float] = {}

    @property
    def static_gains(self) -> Real:
        """Each tuned loop's open-loop gain at the lowest frequency; very large with an integrator."""
        return get_diagonals(self._responses)[0].real

    @cached_property
    def coupled_groups(self) -> list[Indices]:
        """The groups of loops with two-way interaction."""
        return find_strong_components((self._responses != 0).any(axis=0))

    def list_feedback_signs(self) -> list[Real]:
        """Return the signs of negative feedback at three frequencies, with other loops open and tight.

        If the loops cannot be tight at any of them, reversing any one loop is also a candidate.
        """
        slowest, fastest = self._sampler.contour.corners
        matrices = self._evaluate(
            np.array([slowest / 100, np.sqrt(slowest * fastest), fastest], complex)
        ).real
        gains = np.concatenate([get_diagonals(matrices), _compute_inverse_diagonals(matrices)], axis=1)
        patterns = list(np.where(gains < 0, -1.0, 1.0).reshape(-1, len(self._targets)))
        if len(self._targets) > 1 and is_singular(matrices).all():
            patterns += list(patterns[0] * (1 - 2 * np.eye(len(self._targets))))
        return patterns

    def estimate_crossover_gains(self, frequency: float, others_tight: bool) -> Real:
        """Return negative-feedback gains that give each loop about unit magnitude at `frequency`."""
        q = self._evaluate(np.array([frequency], complex))[0].real
        gains = _compute_inverse_diagonals(q) if others_tight else 1 / np.diag(q)
        return np.where(np.isfinite(gains) & (gains != 0), gains, 1.0)

    def estimate_margin_gains(self, signs: Real) -> Real:
        """Return gains with `signs` that give each loop, closed alone, about its target margin."""
        for index, (sign, target) in enumerate(zip(signs.tolist(), self._targets.values())):
            if (index, sign) not in self._magnitudes:
                self._magnitudes[index, sign] = self._estimate_gain_magnitude(index, sign, target)
        return signs * np.array([self._magnitudes[key] for key in enumerate(signs.tolist())])

    def _estimate_gain_magnitude(self, index: int, sign: float, target: MarginTarget) -> float:
        """Return the magnitude of a gain with `sign` that gives tuned loop `index` about `target`."""
        values = sign * self._responses[:, index, index]
        typical = next((gain for gain in self._median_gains[index] if 0 < gain < np.inf), 1.0)
        # A locus ignores magnitudes below an absolute limit, so the plant's units are divided out.
        locus = SampledLocus(self._sampler.base_frequencies, values / typical, self._on_axis)
        levels = np.sort(locus.real_axis_crossings[1].real) + np.log(typical)
        if not len(highest := levels[levels > np.log(typical) - 12][-2:]):
            return 1 / typical
        if self._sampler.contour.enclosed_pole_count and values[0].real < 0:
            # The greatest crossing of an unstable element is the lower limit of its gain.
            return float(np.exp(-highest.mean()) * (3 if len(highest) == 1 else 1))
        return float(np.exp(-highest[-1]) / (target.value if target.kind == "gm" else 1 + target.value / 30))

    @cached_property
    def _median_gains(self) -> list[list[float]]:
        """For each loop, its median gain between the corners: direct, and through another loop."""
        w, (slowest, fastest) = self._sampler.base_frequencies, self._sampler.contour.corners
        magnitudes = np.abs(self._responses[(w >= slowest / 2) & (w <= 2 * fastest) & self._on_axis])
        gains = np.array([get_diagonals(magnitudes), np.sqrt((magnitudes * magnitudes.mT).max(axis=2))])
        return np.sort(gains, axis=1)[:, len(magnitudes) // 2].T.tolist()

    def _evaluate(self, s: Complex) -> Complex:
        """Return the unit-gain transfer matrix of the tuned loops at `s`, with the other loops closed."""
        tuned = list(self._targets)
        responses, other_gains = self._sampler.unit_gain_loop.evaluate(s), self._sampler.loop.gains.copy()
        other_gains[tuned] = 0
        if other_gains.any():
            responses = solve_or_nan(np.eye(len(other_gains)) + responses * other_gains, responses)
        return responses[:, tuned][:, :, tuned]


def _compute_inverse_diagonals(matrices: Real) -> Real:
    """Return the diagonal of the inverse of each of `matrices`, or its diagonal's reciprocal if singular.

    With a singular matrix, as for fewer inputs than outputs, the other loops cannot be tight. The sign and
    the magnitude of its computed inverse would be round-off.
    """
    inverse_diagonals = get_diagonals(invert_or_nan(matrices))
    return np.where(is_singular(matrices)[..., None], 1 / get_diagonals(matrices), inverse_diagonals)


class _GainChange(NamedTuple):
    """A factor on one loop's gain. The fields are in the order by which changes are ranked."""

    unstable_pole_count: float
    flips_sign: bool
    log_distance: float
    factor: float
    loop: int


class StableGainSearch:
    """Generates stabilizing gains for the loops of `targets`. The other loops keep their gains."""

    def __init__(self, sampler: LociSampler, targets: MarginTargets, keeps_sign: Mask) -> None:
        self._sampler, self._tuned = sampler, list(targets)
        self._targets, self._keeps_sign = targets, keeps_sign
        self._estimates = _OpenLoopEstimates(sampler, targets)
        self._is_sign_free = ~keeps_sign[self._tuned]
        self._is_plant_stable = not sampler.contour.enclosed_pole_count

    @cached_property
    def _rng(self) -> np.random.Generator:
        """The seeded generator of further attempts."""
        return np.random.default_rng(0)

    def iter_attempts(self) -> Iterator[SampledLoci | None]:
        """Yield stable loci endlessly and deterministically, with None for each failed attempt."""
        loop = self._sampler.loop
        outer = sorted(
            {loop.outermost_loops[i] for i in self._tuned if loop.is_secondary[i]} & {*self._tuned}
        )
        return self._iter_cascade_attempts(outer) if outer else self._iter_simultaneous_attempts()

    def _iter_cascade_attempts(self, primaries: list[int]) -> Iterator[SampledLoci | None]:
        """Yield attempts that close the other tuned loops first, and then `primaries` around them.

        If the others cannot be stable alone, as with an unstable primary process, they get estimated gains.
        """

        def build_search(gains: Real, loops: list[int]) -> StableGainSearch:
            """Return the search for `loops`, in which the remaining loops have `gains`."""
            sampler = LociSampler(self._sampler.loop.with_gains(gains))
            return StableGainSearch(sampler, {i: self._targets[i] for i in loops}, self._keeps_sign)

        initial, others = self._sampler.loop.gains, [i for i in self._tuned if i not in primaries]
        inner = build_search(np.where(np.isin(range(len(initial)), primaries), 0, initial), others)
        for attempt, (loci, signs) in enumerate(
            zip(inner.iter_attempts(), cycle(inner.list_sign_patterns()))
        ):
            gains = initial.copy()
            gains[others] = (
                loci.gains[others]
                if loci
                else inner._draw_gains(signs)
                if attempt
                else inner._estimates.estimate_margin_gains(signs)
            )
            outer = build_search(gains, primaries)
            primary_gains = outer.find_gains(0, _PRIMARY_ATTEMPT_COUNT)
            self._sampler.effort += _SAMPLER_EFFORT + inner._sampler.effort + outer._sampler.effort
            inner._sampler.effort = 0
            if primary_gains is not None:
                gains[primaries] = primary_gains
            yield None if primary_gains is None else self._scale_until_stable(gains)

    def _iter_simultaneous_attempts(self) -> Iterator[SampledLoci | None]:
        """Yield attempts that close all the tuned loops at once."""
        sign_patterns, estimate = self.list_sign_patterns(), self._estimates.estimate_margin_gains
        natural = sign_patterns[0]
        if self._is_plant_stable:
            yield self._stabilize(estimate(natural), scale_only=True)
            for _ in range(2):
                yield self._stabilize(self._draw_gains(natural), scale_only=True)
        else:
            for signs in sign_patterns:
                yield self._stabilize(estimate(signs), scale_only=True)
        for signs in sign_patterns[1:] if self._is_plant_stable else sign_patterns:
            yield self._stabilize(estimate(signs))
        for signs in cycle(sign_patterns):
            yield self._stabilize(self._draw_crossover_gains())
            yield self._stabilize(self._draw_gains(natural if self._rng.random() < 0.5 else signs))
            flips = self._rng.random(len(signs)) < self._rng.uniform(0.1, 0.6)
            yield self._stabilize(self._draw_gains(np.where(flips & self._is_sign_free, -signs, signs)))

    def find_gains(self, first_attempt: int, attempt_count: int) -> Real | None:
        """Return the tuned loops' gains of the first success in `attempt_count` from `first_attempt`."""
        attempts = islice(self.iter_attempts(), first_attempt, first_attempt + attempt_count)
        return next((loci.gains[self._tuned] for loci in attempts if loci), None)

    def perturb_gains(self, gains: Real, errors: Real) -> SampledLoci | None:
        """Stabilize the tuned `gains` with one or two changed, most likely those with large `errors`."""
        rng = self._rng
        gains = gains * np.exp(rng.normal(0, 0.2, len(gains)))
        weights = np.abs(errors) + 0.5 * np.abs(errors).mean() + 1e-300
        for index in rng.choice(len(gains), rng.integers(1, 3), p=weights / weights.sum()):
            if rng.random() < 0.3 and self._is_sign_free[index]:
                gains[index] = self._draw_gains(-np.sign(gains))[index]
            else:
                gains[index] *= np.exp(rng.normal(0, 1.2))
        return self._stabilize(gains)

    def list_sign_patterns(self) -> list[Real]:
        """Return the distinct likely signs of the tuned gains, the most natural first."""
        patterns = map(self._apply_fixed_signs, self._estimates.list_feedback_signs())
        return [np.array(signs) for signs in dict.fromkeys(map(tuple, patterns))]

    def _stabilize(self, tuned_gains: Real, scale_only: bool = False) -> SampledLoci | None:
        """Return stable loci near `tuned_gains`, or None. With `scale_only` their ratios are kept."""
        gains = self._sampler.loop.gains.copy()
        gains[self._tuned] = tuned_gains
        self._sampler.effort += 200
        if self._is_positive_feedback(gains):
            return None
        loci = self._scale_until_stable(gains) or (None if scale_only else self._descend_pole_count(gains))
        return None if loci is None or self._is_positive_feedback(loci.gains) else loci

    def _scale_until_stable(self, gains: Real) -> SampledLoci | None:
        """Return the first stable loci with all tuned `gains` multiplied by one factor, or None."""
        for factor in _STABLE_PLANT_FACTORS if self._is_plant_stable else _UNSTABLE_PLANT_FACTORS:
            scaled = gains.copy()
            scaled[self._tuned] *= factor
            if (loci := self._sampler.sample(scaled)).is_stable:
                return loci
        return None

    def _descend_pole_count(self, gains: Real) -> SampledLoci | None:
        """Minimize the unstable pole count from `gains` by coordinate descent. Return None if it stalls."""
        loci = self._sampler.sample(gains)
        for _ in range(2 * len(self._tuned) + 2):
            checkpoint("looking for stable gains")
            if loci.is_stable:
                return loci
            changes = [
                change
                for loop, is_free in zip(self._tuned, self._is_sign_free)
                for change in _list_gain_changes(loci, loop, (1, -1) if is_free else (1,))
            ]
            self._sampler.effort += 400 * len(self._tuned)
            if not changes or not (best := min(changes)).unstable_pole_count < loci.unstable_pole_count:
                return None
            gains = loci.gains.copy()
            gains[best.loop] *= best.factor
            loci = self._sampler.sample(gains)
        return loci if loci.is_stable else None

    def _is_positive_feedback(self, gains: Real) -> bool:
        """Return whether `gains` give a whole group of coupled loops positive feedback, on a stable plant.

        Weak positive feedback has an arbitrarily large gain margin, and controls nothing.
        """
        is_positive = (gains[self._tuned] * self._estimates.static_gains < 0) & self._is_sign_free
        groups = self._estimates.coupled_groups
        return self._is_plant_stable and any(is_positive[group].all() for group in groups)

    def _apply_fixed_signs(self, gains: Real) -> Real:
        """Return the tuned `gains` with the signs that must be kept."""
        return np.where(self._is_sign_free, gains, np.copysign(gains, self._sampler.loop.gains[self._tuned]))

    def _draw_crossover_gains(self) -> Real:
        """Return random gains for a random common crossover frequency."""
        slowest, fastest = self._sampler.contour.corners
        highest = min(3 * fastest, self._sampler.loop.nyquist_frequency)
        frequency = np.exp(self._rng.uniform(np.log(slowest / 2), np.log(highest)))
        gains = self._estimates.estimate_crossover_gains(frequency, others_tight=self._rng.random() < 0.5)
        return self._apply_fixed_signs(gains * np.exp(self._rng.normal(0, 0.5, len(gains))))

    def _draw_gains(self, signs: Real) -> Real:
        """Return gains with `signs`, distributed log-normally around those for the target margins."""
        factors = np.exp(self._rng.normal(0, self._rng.uniform(0.5, 2), len(signs)))
        return self._estimates.estimate_margin_gains(signs) * factors


def iter_gains_with_other_signs(loop: Loop, targets: MarginTargets, keeps_sign: Mask) -> Iterator[Real]:
    """Yield stable gains for the loops of `targets`, for each likely sign pattern but that of `loop`.

    Above a right-half-plane zero, the sign of negative feedback is not that of the steady-state gain.
    """
    tuned = list(targets)
    for signs in StableGainSearch(LociSampler(loop), targets, keeps_sign).list_sign_patterns():
        if (signs != np.sign(loop.gains[tuned])).any():
            gains = loop.gains.copy()
            gains[tuned] = signs
            search = StableGainSearch(LociSampler(loop.with_gains(gains)), targets, np.ones(loop.size, bool))
            if (stable_gains := search.find_gains(0, _ATTEMPTS_PER_SIGN_PATTERN)) is not None:
                yield stable_gains


@suppress_fp_warnings
def find_stable_start(design: DesignState) -> DesignState | None:
    """Return `design` with cautious gains that close every loop stably, with negative feedback if possible.

    The controllers keep their dynamics. None means that no gains were found, not that none exist.
    """
    sampler = LociSampler(design.with_gains(np.ones(design.size)).true_loop)
    targets = dict.fromkeys(range(design.size), _CAUTIOUS_TARGET)
    attempts = StableGainSearch(sampler, targets, np.zeros(design.size, bool)).iter_attempts()
    for loci in filter(None, takewhile(lambda _: sampler.effort < _CAUTIOUS_BUDGET, attempts)):
        start = design.with_gains(_reduce_peak_sensitivity(sampler, loci).gains)
        if assess_stability(start.true_loop).is_stable:
            return start
        sampler.effort += _CAUTIOUS_BUDGET / 10
    return None


def _list_gain_changes(loci: SampledLoci, loop: int, signs: tuple[int, ...]) -> list[_GainChange]:
    """Return a change of the gain of `loop` into each interval between its stability limits, for `signs`.

    det F is affine in each gain: with `k_i` multiplied by a, it is `det F (S_ii + a T_ii)`. The pole count
    therefore changes only where `-1/a` is on the locus, and `loci` give it for every a.
    """
    s, t = loci.closed_loop.s[:, [loop]], loci.closed_loop.t[:, [loop]]
    factors = np.concatenate([sign * _list_interval_factors(loci.get_locus(loop, sign)) for sign in signs])
    counts = loci.unstable_pole_count - np.rint(sum_phase_changes(np.angle(s + factors * t)) / np.pi)
    return [
        _GainChange(count, factor < 0, abs(np.log(abs(factor))), factor, loop)
        for count, factor in zip(counts.tolist(), factors.tolist())
        if count >= 0
    ]


def _list_interval_factors(locus: SampledLocus) -> Real:
    """Return a gain factor in each interval between those that put `locus` through -1."""
    if not len(limits := np.sort(-locus.real_axis_crossings[1].real)[:12]):
        return np.ones(1)
    return np.exp(np.concatenate([limits[:1] - 1, (limits[1:] + limits[:-1]) / 2, limits[-1:] + 1]))


def _reduce_peak_sensitivity(sampler: LociSampler, start: SampledLoci) -> SampledLoci:
    """Scale the gains of `start` by the factor nearest 1 that gives a low peak sensitivity, or the lowest."""
    best = start
    for factor in (0.7, 1.4, 0.5, 2, 0.3, 4, 0.1, 10):
        if best.peak_sensitivity <= _CAUTIOUS_PEAK:
            break
        best = min(best, sampler.sample(start.gains * factor), key=lambda loci: loci.peak_sensitivity)
    return best
