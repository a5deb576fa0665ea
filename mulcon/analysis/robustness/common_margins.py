"""Margins for one dead time, or one gain factor, that is common to all the loops of a stable design.

Both come from the eigenloci. In a sampled loop those give the margin for the factor `z^(-t/T)`, which is
a true dead time only for whole periods: a fraction of a period rotates each alias by a different angle.
So for a continuous plant that margin is only a starting point, and the delayed plant is sampled again.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, override

import numpy as np

from mulcon.analysis.nyquist.crossings import LocusCrossing
from mulcon.analysis.nyquist.margins import compute_critical_delay, compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.robustness.eigenloci import Eigenloci, bound_perron_root, sample_eigenloci
from mulcon.model.control.loop import Loop
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.sampled_response import SampledResponse
from mulcon.model.systems.sampling import SampledSystem
from mulcon.model.systems.system import DelayedPart, DelaySplit, System
from mulcon.numerics.arrays import Complex, suppress_fp_warnings
from mulcon.numerics.root_bracketing import bisect_predicate
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

#: An eigenvalue of at least this magnitude counts as reaching the unit circle.
_UNIT_MAGNITUDE = 1 - EQUALITY_TOLERANCE
#: The first search for a delay margin goes up to this multiple of the smallest single-loop delay margin.
_INITIAL_SEARCH_FACTOR = 1.3
#: The relative tolerance of a sampled loop's delay margin.
_DELAY_TOLERANCE = 1e-5
#: Above this many radians in a period, aliases may change which crossing decides the margin.
_ALIASING_PHASE = 1.0
#: The dead times that are tried in each period, if the margin must be found by verdicts.
_TRIALS_PER_PERIOD = 8
#: Aliases that change the return difference by less than this fraction cannot alone cause instability.
_MAX_WEAK_ALIAS_GAIN = 0.3
#: The relative frequency step of a finite difference.
_DIFFERENCE_STEP = 1e-6


class CommonMargin(NamedTuple):
    """A margin, and the frequency at which the loop then oscillates; infinity and None if it is unlimited."""

    value: float
    frequency: float | None


_UNLIMITED = CommonMargin(math.inf, None)


@suppress_fp_warnings
def find_common_gain_limit(loop: Loop, max_factor: float) -> CommonMargin | None:
    """Return the smallest factor above 1 on all the gains of `loop` that makes it unstable.

    It is the smallest `-1/l` over the real eigenvalues l of `L(jw)` between -1 and 0. A factor above
    `max_factor` counts as unlimited. Return None if the contour cannot be traced. A cascade is broken at the
    plant, so that the factor applies once to each pair.
    """
    if max_factor <= 1:
        return _UNLIMITED
    if (
        eigenloci := sample_eigenloci(loop.broken_at_plant if loop.cascade else loop, 1 / max_factor)
    ) is None:
        return None
    crossings = eigenloci.find_negative_axis_crossings(max_factor)
    return min((CommonMargin(-1 / value.real, w) for w, value in crossings), default=_UNLIMITED)


@lru_cache(maxsize=16)
@suppress_fp_warnings
def find_common_delay_limit(loop: Loop) -> CommonMargin | None:
    """Return the smallest t for which `exp(-st)` at all the plant's inputs makes `loop` unstable.

    It is the smallest `a/w` over the eigenvalues of `G K(jw)` that cross the unit circle, where a is the
    clockwise angle to -1, and K is the total feedback, an inner loop's included. In a sampled loop the factor
    is `z^(-t/T)`. Return None if the contour cannot be traced.
    """
    broken = loop.broken_at_plant
    if (eigenloci := sample_eigenloci(broken, 1)) is None:
        return None
    if not (limit := _find_contour_end_limit(eigenloci)).value:
        return limit
    if broken.size == 1 and (margins := compute_margins(broken)):  # its locus is its eigenvalue
        return _select_smallest_delay(limit, margins.loops[0].gain_crossings)
    # The margin is seldom much above those of single loops, and a search that stops there is far shorter.
    initial_bound = min(limit.value, _INITIAL_SEARCH_FACTOR * get_min_loop_delay_margin(loop))
    searched = eigenloci.find_delay_candidate_intervals(initial_bound)
    if (
        limit := _select_smallest_delay(limit, eigenloci.find_circle_crossings(searched))
    ).value <= initial_bound:
        return limit
    remaining = eigenloci.find_delay_candidate_intervals(limit.value) & ~searched
    return _select_smallest_delay(limit, eigenloci.find_circle_crossings(remaining))


@suppress_fp_warnings
def find_common_delay_below(loop: Loop, max_delay: float) -> CommonMargin | None:
    """Return the common delay limit of `loop` if it is below `max_delay`. Bounds often avoid the search."""
    if (eigenloci := sample_eigenloci(loop.broken_at_plant, 1)) is None:
        return None
    has_candidate = eigenloci.find_delay_candidate_intervals(max_delay).any()
    if not (has_candidate or _find_contour_end_limit(eigenloci).value < max_delay):
        return None
    return limit if (limit := find_common_delay_limit(loop)) and limit.value < max_delay else None


def get_min_loop_delay_margin(loop: Loop) -> float:
    """Return the smallest single-loop delay margin of `loop`; infinity if none is limited."""
    loci = margins.loops if (margins := compute_margins(loop)) else []
    return min((locus.delay_margin for locus in loci if locus.delay_margin is not None), default=math.inf)


def _select_smallest_delay(limit: CommonMargin, crossings: list[LocusCrossing]) -> CommonMargin:
    """Return the smallest of `limit` and the dead times that rotate `crossings` to -1."""
    candidates = (
        CommonMargin(compute_critical_delay(crossing), crossing.frequency) for crossing in crossings
    )
    return min([limit, *candidates], key=lambda candidate: candidate.value)


def _find_contour_end_limit(eigenloci: Eigenloci) -> CommonMargin:
    """Return the delay limit that the end of the contour of `eigenloci` imposes.

    An eigenvalue that ends outside the unit circle is rotated past -1 by any dead time, or by one period.
    One that dead time keeps rotating may be outside for only a part of each turn.
    """
    loop, w = eigenloci.contour.loop, eigenloci.w
    if not eigenloci.reaches_contour_end:
        return _UNLIMITED
    is_at_end = w > 0.999 * w[-1] if loop.max_delay and not loop.period else w == w[-1]
    candidates = w[is_at_end & ~(eigenloci.bounds.gain < _UNIT_MAGNITUDE)]
    if len(candidates) and np.abs(eigenloci.evaluate(candidates)).max() >= _UNIT_MAGNITUDE:
        return CommonMargin(loop.period, loop.nyquist_frequency)
    return _UNLIMITED


@lru_cache(maxsize=8)
@suppress_fp_warnings
def compute_common_delay_margin(loop: Loop) -> float | None:
    """Return the smallest dead time that makes the stable `loop` unstable when added to all plant inputs.

    It is infinite if none does, and None if it cannot be found. With slow sampling, or a mode too fast for
    the sampler, it is found by verdicts: that can take seconds, and can miss a narrow unstable range.
    """
    if (estimate := find_common_delay_limit(loop)) is None:
        return None
    broken = loop.broken_at_plant
    g, is_aliased = broken.g, (estimate.frequency or 0) * loop.period > _ALIASING_PHASE
    if not isinstance(g, SampledSystem):
        return None if is_aliased and isinstance(g, SampledResponse) else estimate.value
    is_first_period_suspect = is_aliased or _has_strong_aliases(broken, g)
    if is_first_period_suspect and (margin := _search_delay_by_verdicts(broken, g, [0])) != math.inf:
        return margin
    if estimate.frequency is None:
        return math.inf
    if not is_aliased and (margin := _solve_delay_by_newton(broken, g, estimate)):
        return margin
    last_period = math.ceil(estimate.value / g.period)
    margin = _search_delay_by_verdicts(broken, g, range(max(last_period - 2, 0), last_period + 1))
    return None if margin == math.inf else margin


def _has_strong_aliases(loop: Loop, g: SampledSystem) -> bool:
    """Return whether `loop` has much gain through the feedthrough of `g`, or its modes too fast to sample.

    That gain is weighted by the peak sensitivity. The hold passes at most `2/(wT)` of a mode.
    """
    poles, parts = g.plant.poles.values, g.plant.realize_delayed_parts()
    w = poles.imag[poles.imag > np.maximum(_ALIASING_PHASE / g.period, np.abs(poles.real))]
    plant_gains = sum(np.abs(part.realization.d) for part in parts) + np.zeros((1, *g.shape))
    if not (len(w) or plant_gains.any()) or (eigenloci := sample_eigenloci(loop, 1)) is None:
        return False
    if len(w):
        resonances = np.abs(g.plant.evaluate(1j * w)) * (2 / (w * g.period))[:, None, None]
        plant_gains = np.concatenate([resonances, plant_gains])
    feedback = loop.evaluate_control_law(1j * np.append(w, loop.nyquist_frequency)).feedback
    alias_gain = bound_perron_root(plant_gains @ np.abs(feedback)).max()
    return not alias_gain * (0.5 + eigenloci.bounds.balanced.max()) < _MAX_WEAK_ALIAS_GAIN


def _solve_delay_by_newton(loop: Loop, g: SampledSystem, estimate: CommonMargin) -> float | None:
    """Solve `log(-l(w, t)) = 0` from `estimate`, for the eigenvalue l of the delayed `loop` nearest to -1.

    The derivative in w is a finite difference. That in t starts as `-jw`, and is then a secant. Return None
    unless the iteration converges within one period of `estimate`.
    """
    delay, w = estimate.value, estimate.frequency or 0.0
    delay_slope, previous = -1j * w, None
    for _ in range(8):
        s = 1j * w * np.array([1, 1 + _DIFFERENCE_STEP])
        logs = np.log(-np.linalg.eigvals(np.nan_to_num(_add_input_delay(loop, g, delay).evaluate(s))))
        residual, shifted_residual = logs[[0, 1], np.abs(logs).argmin(axis=1)]
        w_slope = (shifted_residual - residual) / (_DIFFERENCE_STEP * w)
        if previous:
            delay_slope = (residual - previous[0] - w_slope * (w - previous[1])) / (delay - previous[2])
        previous, determinant = (residual, w, delay), (w_slope.conjugate() * delay_slope).imag
        step = -(w_slope.conjugate() * residual).imag / determinant
        w, delay = w + (delay_slope.conjugate() * residual).imag / determinant, delay + step
        if not (delay > 0 and w > 0 and abs(delay - estimate.value) < g.period):
            return None
        if abs(step) < _DELAY_TOLERANCE * delay:
            return float(delay)
    return None


def _search_delay_by_verdicts(loop: Loop, g: SampledSystem, periods: Iterable[int]) -> float | None:
    """Try dead times within the sampling `periods` on `loop`, and bisect below the first unstable one.

    The trials are evenly spaced, with more where a path's dead time becomes whole periods, since its gain
    peaks there. Return infinity if all are stable, and None if a verdict is unknown.
    """

    def is_not_stable(delay: float) -> bool:
        """Return whether `loop` is not proved stable with `delay` added at every plant input."""
        return not assess_stability(_add_input_delay(loop, g, delay)).is_stable

    aligned = sorted({-delay / g.period % 1 for delay in g.plant.delays} - {0})[:_TRIALS_PER_PERIOD]
    uniform = np.arange(1, _TRIALS_PER_PERIOD + 1) / _TRIALS_PER_PERIOD
    fractions, low = np.unique([_DELAY_TOLERANCE, *aligned, *uniform]).tolist(), 0.0
    for high in (g.period * (k + fraction) for k in periods for fraction in fractions):
        if (kind := assess_stability(_add_input_delay(loop, g, high)).kind) != "stable":
            break
        low = high
    if kind in ("stable", "unknown"):
        return math.inf if kind == "stable" else None
    if high <= _DELAY_TOLERANCE * g.period:
        return 0.0
    return sum(bisect_predicate(is_not_stable, low, high, rtol=10 * _DELAY_TOLERANCE)) / 2


def _add_input_delay(loop: Loop, g: SampledSystem, delay: float) -> Loop:
    """Return `loop` with `delay` added to the continuous plant of `g`, which is then sampled again."""
    return replace(loop, g=SampledSystem(_DelayedPlant(g.plant, float(delay)), g.period))


class _DelayedPlant(System):
    """A continuous plant with one more dead time in every path."""

    def __init__(self, plant: System, delay: float) -> None:
        self._plant, self._delay, self.shape = plant, delay, plant.shape

    @override
    def evaluate(self, s: Complex) -> Complex:
        return self._plant.evaluate(s) * np.exp(-s * self._delay)[:, None, None]

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        bound = self._plant.evaluate_split(s).magnitude_bound
        return DelaySplit(np.zeros(bound.shape, complex), bound)

    @property
    @override
    def poles(self) -> Spectrum:
        return self._plant.poles

    @property
    @override
    def delays(self) -> frozenset[float]:
        return frozenset(delay + self._delay for delay in self._plant.delays)

    @property
    @override
    def corner_roots(self) -> Complex:
        return self._plant.corner_roots

    @property
    @override
    def removable_singularities(self) -> Complex:
        return self._plant.removable_singularities

    @override
    def realize_delayed_parts(self) -> list[DelayedPart]:
        return [DelayedPart(delay + self._delay, part) for delay, part in self._plant.realize_delayed_parts()]
