"""Absolute stability: the widest sectors of input nonlinearity that the circle and Popov criteria prove.

The controller demands `v = -L u`, with `L = K G`, and the plant receives `u = f(v)`. Subtracting a gain
`lower` from f leaves `M = (I + lower L)^-1 L` in feedback with a nonlinearity whose sector begins at zero.
The criteria require M to be stable and proper.

Multipliers are optimized on a few frequencies. Each candidate is then tested along the whole axis, on a grid
that is refined until no peak can hide between its points, and only that test gives a result. Dead times are
exact for up to 1,000 turns, and may have any phase beyond. A measured plant includes its error discs.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import ClosedLoopMatrices
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.tail import find_contour_end_frequency
from mulcon.analysis.sector_multipliers import (
    InputLoopSamples,
    SectorMultipliers,
    compute_balancing_multipliers,
    optimize_multipliers,
)
from mulcon.errors import MulconError
from mulcon.model.control.loop import Loop
from mulcon.model.control.subsystems import TotalFeedback
from mulcon.model.expressions.expression import build_zero_matrix
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.model.systems.sampled_response import SampledResponse
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import Complex, Mask, Real, suppress_fp_warnings
from mulcon.numerics.grids import (
    build_log_grid,
    compute_log_increments,
    concatenate_samples,
    deduplicate_grid,
    estimate_chord_excess,
    evaluate_in_chunks,
    refine_grid,
    select_samples,
)
from mulcon.numerics.linear_algebra import is_perron_root_below, solve_or_nan
from mulcon.numerics.tolerances import (
    DISPLAY_TOLERANCE,
    EQUALITY_TOLERANCE,
    HUGE,
    NEGLIGIBLE_RATIO,
    ROUND_OFF,
    TINY,
)

#: The lower edges that are tried in turn for a loop with poles on the axis. The first approximates Popov's
#: critical case. With several integrators that case constrains the scales, so k shrinks as the edge nears 0.
_LOWER_EDGES = (1e-6, 1e-3, 0.01, 0.1, 0.3)
#: The lower edges that an error message may suggest.
_SUGGESTED_EDGES = (0.5, 0.7, 0.9, 1.0)
#: The turns of the longest dead time that are exact. More are tried while the bound beyond them decides.
_EXACT_TURN_COUNTS = (12, 100, 1000)
#: A sampled loop is exact up to its Nyquist frequency, which may take up to this many turns.
_MAX_SAMPLED_TURNS = 20_000
_MAX_EXCHANGE_ROUNDS, _MAX_EXCHANGED_PEAKS, _MAX_ADDED_POINTS = 12, 12, 4000
#: The relative tolerance of a level that only compares lower edges.
_ROUGH_TOLERANCE = 0.02
#: An edge is analysed fully if its rough sector has this fraction of the width that reaches a gain of one.
_PROMISING_WIDTH_RATIO = 0.8
#: A peak that is at least this fraction of the highest is exchanged with neighbours at these relative
#: distances, since it moves with the multipliers.
_ACTIVE_PEAK_RATIO, _NEIGHBOUR_OFFSETS = 0.9, np.array([-0.03, -0.006, 0.006, 0.03])
#: The number of frequencies, spread over the grid, on which the first optimization is made.
_INITIAL_SUBSET_SIZE = 24
#: A Popov level below this fraction of the circle criterion's may become zero with longer times.
_NEAR_ZERO_RATIO = 1e-2
_POINTS_PER_DECADE, _POINTS_PER_TURN = 20, 12
#: The grid begins at this fraction of the slowest corner. The level is even in w, and so is flat below it.
_GRID_START = 1e-4


@dataclass(frozen=True, eq=False)
class InputLoop:
    """A loop broken at the plant's inputs, with a gain of `lower` closed around it."""

    loop: Loop
    lower: float

    @cached_property
    def linear_loop(self) -> Loop:
        """The linear loop with every plant input multiplied by `lower`. Its poles are those of M."""
        broken = self.loop.broken_at_plant
        return broken.with_gains(broken.gains * self.lower)

    @cached_property
    def contour(self) -> NyquistContour:
        """The Nyquist contour, indented at the open loop's axis poles, where it cannot be evaluated.

        M is smooth at those poles.
        """
        return NyquistContour.from_loop(self.linear_loop if self.lower else self.loop.broken_at_plant)

    @cached_property
    def end_frequency(self) -> float:
        """The Nyquist frequency, or one at which every path has reached its limit."""
        return find_contour_end_frequency(self.contour)

    @cached_property
    def powers_at_infinity(self) -> Real:
        """For each row of L, the power of w by which it grows; zero for feedthrough."""
        centres, radii = self._evaluate_open_loop(self.end_frequency * np.array([0.1, 1]), exact_limit=0)
        previous, last = (np.abs(centres) + radii).max(axis=2)
        return np.where(last > 0, np.rint(np.log10(last / previous)), -np.inf)

    def sample_axis(self, exact_limit: float) -> InputLoopSamples:
        """Return M at frequencies that resolve its poles, and dead time up to `exact_limit`."""
        contour, plant, high = self.contour, self.loop.plant, self.end_frequency
        low = min([_GRID_START * contour.corners.slowest, *(radius for _, radius, _ in contour.indentations)])
        exact_end = min(exact_limit, high)
        turn_count = exact_end * self.loop.broken_at_plant.max_delay / (2 * np.pi)
        grids = [
            contour.build_initial_grid(high),
            build_log_grid(low, high, _POINTS_PER_DECADE),
            np.linspace(0, exact_end, int(_POINTS_PER_TURN * turn_count) + 2),
        ]
        if isinstance(plant, MeasuredSystem | SampledResponse):  # each interval of the data has its own error
            grids.append(np.sqrt(plant.w[1:] * plant.w[:-1]))
        w = deduplicate_grid(np.concatenate(grids))

        def is_rough(w: Real, samples: InputLoopSamples) -> Mask:
            """Mark the divisible intervals of `w` where the phase of `samples.log_det` may slip a turn."""
            increments = compute_log_increments(np.log(w), samples.log_det[:, None])
            return increments.is_unresolved[:, 0] & self.can_subdivide(w, exact_limit)

        on_axis = w[(w >= low) & (contour.get_offsets(w) == 0)]
        return refine_grid(lambda w: self.evaluate(w, exact_limit), on_axis, is_rough)[1]

    def can_subdivide(self, w: Real, exact_limit: float) -> Mask:
        """Mark the intervals of `w` across which M is smooth: those without `exact_limit` or an axis pole."""
        poles = (indentation.frequency for indentation in self.contour.indentations)
        segments = np.searchsorted(np.sort([exact_limit * (1 + EQUALITY_TOLERANCE), *poles]), w)
        return np.asarray((np.diff(segments) == 0) & (np.diff(w) > EQUALITY_TOLERANCE * w[1:]))

    def evaluate(self, w: Real, exact_limit: float = np.inf) -> InputLoopSamples:
        """Return `M = (I + lower L)^-1 L` at the frequencies `w`, with error radii.

        Above `exact_limit`, the radii allow each dead time any phase.
        """
        size = self.loop.plant.shape[1]
        return evaluate_in_chunks(lambda rows: self._evaluate_chunk(w[rows], exact_limit), len(w), size**2)

    def _evaluate_chunk(self, w: Real, exact_limit: float) -> InputLoopSamples:
        """Return `M = (I + lower L)^-1 L` and its radii at `w`, with dead time exact up to `exact_limit`.

        If `|L - L0| <= B`, then `|M - M0| <= (I - lower S B)^-1 S B S`, with `S = |(I + lower L0)^-1|`.
        """
        centres, radii = self._evaluate_open_loop(w, exact_limit)
        matrices = ClosedLoopMatrices(self.lower * centres)
        if self.lower and (rows := radii.any(axis=(1, 2))).any():
            sensitivity = np.abs(matrices.sensitivity[rows])
            gains = sensitivity @ radii[rows]
            bounds = np.abs(solve_or_nan(np.eye(centres.shape[1]) - self.lower * gains, gains @ sensitivity))
            radii[rows] = np.where(is_perron_root_below(self.lower * gains, 1)[:, None, None], bounds, np.inf)
        rates = -convert_s_to_operator(-1j * w, self.loop.period)
        m = solve_or_nan(matrices.return_difference, centres)
        return InputLoopSamples(w, m, radii, rates, matrices.log_det)

    def _evaluate_open_loop(self, w: Real, exact_limit: float) -> tuple[Complex, Real]:
        """Return L at `w`, and radii for the data's errors and for dead time's phase above `exact_limit`."""
        plant, s, is_far = self.loop.plant, 1j * w, w > exact_limit * (1 + EQUALITY_TOLERANCE)
        k = self._feedback.evaluate(s)
        if isinstance(plant, MeasuredSystem | SampledResponse):
            g, errors = plant.compute_error_discs(w)
            centres, radii = k @ g, np.abs(k) @ errors
            if is_far.any():
                undelayed, delayed = self._feedback.evaluate_split(s[is_far])
                centres[is_far] = undelayed @ g[is_far]
                radii[is_far] += delayed @ np.abs(g[is_far])
            return centres, radii
        centres = k @ plant.evaluate(s)
        radii = np.zeros(centres.shape)
        if is_far.any():
            split = self._feedback.evaluate_split(s[is_far]) @ plant.evaluate_split(s[is_far])
            centres[is_far], radii[is_far] = split
        return centres, radii

    @cached_property
    def _feedback(self) -> System:
        """The total feedback K, from -y to the controller's demand v."""
        broken = self.loop.broken_at_plant
        output_count, input_count = broken.plant.shape
        zero = TransferMatrix(build_zero_matrix(input_count, output_count), broken.period)
        return TotalFeedback(broken.k1, list(broken.shapes), broken.gains * broken.post, zero)


class SectorCertificate(NamedTuple):
    """Multipliers, with the peak of their level along the whole axis and its frequency."""

    multipliers: SectorMultipliers
    level: float
    frequency: float


@dataclass(frozen=True, eq=False)
class SectorAnalysis:
    """The certificate of each criterion. For a sampled loop, `popov` has Tsypkin's multiplier."""

    system: InputLoop
    circle: SectorCertificate
    popov: SectorCertificate
    #: For each input, whether the Popov multiplier applies, which requires no feedthrough to it.
    has_popov_multiplier: Mask

    def get_upper_edge(self, certificate: SectorCertificate) -> float:
        """Return the k below which `certificate` proves stability in the sector from the lower edge."""
        return self.system.lower + 1 / certificate.level if certificate.level > 0 else math.inf


@suppress_fp_warnings
def analyze_sectors(loop: Loop, lower: float | None = None) -> SectorAnalysis:
    """Return the sectors of `loop` that begin at `lower`, or by default as near to zero as is useful.

    Raise MulconError if the criteria do not apply, or prove no sector.
    """
    poles = loop.broken_at_plant.poles
    if lower is None and poles.is_on_axis.any() and not poles.is_unstable.any():
        analysis = _search_lower_edges(loop)
    else:
        analysis = _analyze_input_loop(InputLoop(loop, lower or 0.0))
    if not analysis.get_upper_edge(analysis.popov) > analysis.system.lower + TINY**0.5:
        raise MulconError(
            "the loop's response cannot be bounded well enough to prove any sector",
            "Measured data must reach from where the response has settled to where the loop's gain is small.",
        )
    return analysis


def _search_lower_edges(loop: Loop) -> SectorAnalysis:
    """Choose a lower edge for `loop`, whose poles on the axis make it not stable at zero gain.

    It is the smallest of `_LOWER_EDGES` whose sector contains the nominal gain of one or, failing that,
    is at least half as wide as the widest.
    """
    widths: dict[InputLoop, float] = {}
    for system in (InputLoop(loop, edge) for edge in _LOWER_EDGES):
        if assess_stability(system.linear_loop).is_stable:
            analysis = _analyze_input_loop(system, _ROUGH_TOLERANCE)
            widths[system] = analysis.get_upper_edge(analysis.popov) - system.lower
            if widths[system] > _PROMISING_WIDTH_RATIO * (1 - system.lower):
                analysis = _analyze_input_loop(system)
                if analysis.get_upper_edge(analysis.popov) > 1:
                    return analysis
    if not widths:
        _require_stable_lower_edge(system)
    return _analyze_input_loop(
        next(key for key, width in widths.items() if width >= max(widths.values()) / 2)
    )


def _require_stable_lower_edge(system: InputLoop) -> None:
    """Raise MulconError unless `system` is stable at its sector's lower edge, as both criteria require."""
    poles = system.loop.broken_at_plant.poles
    if not system.lower and poles.is_not_stable.any():
        defect = "is unstable" if poles.is_unstable.any() else "has poles on the imaginary axis"
        cause = f"the open loop {defect}, so no sector that contains a gain of zero is stable"
        raise MulconError(cause, _suggest_lower_edge(system.loop))
    if system.lower and not (verdict := assess_stability(system.linear_loop)).is_stable:
        state = "not known to be stable" if verdict.kind == "unknown" else verdict.kind
        cause = f"the loop is {state} at a gain of {system.lower:g} in every input, the sector's lower edge"
        raise MulconError(cause, _suggest_lower_edge(system.loop))


def _suggest_lower_edge(loop: Loop) -> str:
    """Return advice that names a lower edge at which `loop` is stable, if one is found."""
    for edge in _SUGGESTED_EDGES:
        if assess_stability(InputLoop(loop, edge).linear_loop).is_stable:
            return f"Give the sector a lower edge at which the loop is stable, as in 'sector from {edge:g}'."
    return "Tune it first: the nominal loop is not shown to be stable."


def _analyze_input_loop(system: InputLoop, tolerance: float = NEGLIGIBLE_RATIO) -> SectorAnalysis:
    """Optimize the multipliers of both criteria for `system`, until their levels are within `tolerance`."""
    _require_stable_lower_edge(system)
    loop, input_count, get_level = system.loop, system.loop.plant.shape[1], attrgetter("level")
    if not loop.period and (system.powers_at_infinity > 0).any():
        raise MulconError(
            "the loop's gain rises without limit at high frequency, so the criteria do not apply",
            "Give each derivative a filter.",
        )
    is_time_free = np.ones(input_count, bool) if loop.period else system.powers_at_infinity < 0
    for exact_limit in _list_exact_limits(system)[: 2 if tolerance == _ROUGH_TOLERANCE else None]:
        samples = system.sample_axis(exact_limit)
        start = compute_balancing_multipliers(samples)
        circle = _optimize_by_exchange(
            system, samples, exact_limit, start, np.zeros(input_count, bool), tolerance
        )
        popov = _optimize_by_exchange(
            system, samples, exact_limit, circle.multipliers, is_time_free, tolerance
        )
        if not any(_is_conservative(system, certificate, exact_limit) for certificate in (circle, popov)):
            break
    if 0 < popov.level < _NEAR_ZERO_RATIO * circle.level:
        doubled = SectorMultipliers(popov.multipliers.scales, 2 * popov.multipliers.times)
        popov = min(
            popov, _verify_multipliers(system, samples, exact_limit, doubled, tolerance)[0], key=get_level
        )
    return SectorAnalysis(system, circle, min(circle, popov, key=get_level), is_time_free)


def _list_exact_limits(system: InputLoop) -> list[float]:
    """Return the frequencies up to which the dead times of `system` are to be exact, in rising order."""
    delay = system.loop.broken_at_plant.max_delay
    if delay and not system.loop.period:
        return [2 * np.pi * turn_count / delay for turn_count in _EXACT_TURN_COUNTS]
    if system.end_frequency * delay > 2 * np.pi * _MAX_SAMPLED_TURNS:
        cause = f"a dead time of {delay / system.loop.period:.0f} sampling periods is too long to resolve"
        raise MulconError(cause, "Use 'sample off'.")
    return [math.inf]


def _is_conservative(system: InputLoop, certificate: SectorCertificate, exact_limit: float) -> bool:
    """Return whether `certificate` peaks above `exact_limit`, and higher than at infinite frequency."""
    if certificate.frequency <= exact_limit:
        return False
    end_samples = system.evaluate(np.array([system.end_frequency]), exact_limit)
    end_level = certificate.multipliers.compute_levels(end_samples, system.lower)[0]
    return bool(certificate.level > end_level * (1 + DISPLAY_TOLERANCE))


def _optimize_by_exchange(
    system: InputLoop,
    samples: InputLoopSamples,
    exact_limit: float,
    start: SectorMultipliers,
    is_time_free: Mask,
    tolerance: float,
) -> SectorCertificate:
    """Optimize the multipliers from `start` on a subset of `samples`, adding each round's peaks to it."""
    best, peaks = _verify_multipliers(system, samples, exact_limit, start, tolerance)
    if len(is_time_free) == 1 and not is_time_free.any():
        return best
    subset = concatenate_samples(
        [select_samples(samples, slice(None, None, len(samples.w) // _INITIAL_SUBSET_SIZE + 1)), peaks]
    )
    time_unit, is_sampled = 1 / np.clip(best.frequency, *system.contour.corners), bool(system.loop.period)
    for _ in range(_MAX_EXCHANGE_ROUNDS):
        if not 0 < best.level < HUGE:
            break
        trial = optimize_multipliers(
            best.multipliers, subset, system.lower, is_time_free, time_unit, is_sampled, tolerance
        )
        subset_level = trial.compute_levels(subset, system.lower).max()
        certificate, peaks = _verify_multipliers(system, samples, exact_limit, trial, tolerance)
        previous_level, best = best.level, min(best, certificate, key=attrgetter("level"))
        is_confirmed = certificate.level < subset_level + (2 * tolerance + NEGLIGIBLE_RATIO) * abs(
            subset_level
        )
        # After a large improvement, a rescaled optimization may improve it further.
        if is_confirmed and best.level > previous_level / 2:
            break
        subset = concatenate_samples([subset, peaks])
    return best


class _LevelSamples(NamedTuple):
    levels: Real


def _verify_multipliers(
    system: InputLoop,
    initial: InputLoopSamples,
    exact_limit: float,
    multipliers: SectorMultipliers,
    tolerance: float,
) -> tuple[SectorCertificate, InputLoopSamples]:
    """Return the sector that `multipliers` prove for `system` at all frequencies, and the top peaks.

    The level is bounded along the axis by refining `initial`, to a tenth of the relative `tolerance`.
    """
    max_count = len(initial.w) + _MAX_ADDED_POINTS

    def evaluate_levels(w: Real) -> _LevelSamples:
        """Return the level, the largest eigenvalue of the Popov matrix H, at each frequency `w`."""
        samples = initial if w is initial.w else system.evaluate(w, exact_limit)
        return _LevelSamples(multipliers.compute_levels(samples, system.lower))

    def bound_intervals(w: Real, levels: Real) -> Real:
        """Return an upper bound on the level in each interval of `w`, from the sampled `levels`."""
        excess = np.where(system.can_subdivide(w, exact_limit), estimate_chord_excess(np.log(w), levels), 0)
        return np.maximum(levels[1:], levels[:-1]) + excess

    def is_rough(w: Real, samples: _LevelSamples) -> Mask:
        """Mark the intervals of `w` where the level may exceed its peak in `samples`, within the limit."""
        threshold = max(float(samples.levels.max()), 0) * (1 + tolerance / 10)
        return (bound_intervals(w, samples.levels) > threshold) & (len(w) < max_count)

    w, (levels,) = refine_grid(evaluate_levels, initial.w, is_rough)
    padded = np.pad(levels, 1, constant_values=-np.inf)
    maxima = np.flatnonzero((levels >= padded[:-2]) & (levels >= padded[2:]))
    maxima = maxima[np.argsort(-levels[maxima])[:_MAX_EXCHANGED_PEAKS]]
    active = maxima[levels[maxima] >= _ACTIVE_PEAK_RATIO * levels.max()][:3]
    neighbours = w.searchsorted(np.outer(w[active], 1 + _NEIGHBOUR_OFFSETS).ravel()).clip(max=len(w) - 1)
    peaks = system.evaluate(w[np.append(maxima, np.setdiff1d(neighbours, maxima))], exact_limit)
    level = float(bound_intervals(w, levels).max()) * (1 + NEGLIGIBLE_RATIO)  # allows for the grid's ends
    # A locus that only touches the line through the origin, as at infinite frequency, sets no limit.
    is_zero = level < ROUND_OFF * np.abs(peaks.centres[0]).max()
    return SectorCertificate(multipliers, 0.0 if is_zero else level, float(peaks.w[0])), peaks
