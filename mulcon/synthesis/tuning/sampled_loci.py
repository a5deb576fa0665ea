"""Exact loci on a frequency grid, for searches that try many diagonal controllers in one loop.

Points of a locus are held as `log(-k h)`: the real part is the log-magnitude, and the imaginary part the
angle from the critical point. A loop's gain only shifts the real part of its locus. Samples prove nothing, so
the result of a search must be verified by `assess_stability` and `compute_margins`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import ClosedLoopResponse, evaluate_closed_loop
from mulcon.analysis.nyquist.contour import Indentation, NyquistContour, compute_root_clearance
from mulcon.analysis.nyquist.crossings import MIN_LOCUS_MAGNITUDE
from mulcon.model.control.loop import Loop
from mulcon.model.settings import MarginTarget
from mulcon.model.systems.system import DelaySplit
from mulcon.numerics.arrays import (
    Array,
    Complex,
    Indices,
    Mask,
    Real,
    compute_complex_log,
    get_diagonals,
    get_off_diagonal,
)
from mulcon.numerics.grids import (
    build_log_grid,
    deduplicate_grid,
    merge_samples,
    sum_phase_changes,
    wrap_angle,
)

#: Maps points of the s-plane to a factor on each loop's controller, indexed [point, loop].
type ControllerDynamics = Callable[[Complex], Complex]

#: The density of the finest grid, and of the points added to an interval that is not resolved.
FINE_DENSITY = 6
_MIN_LOG_MAGNITUDE = math.log(MIN_LOCUS_MAGNITUDE)


class TrackingRule(Enum):
    """How a target point follows its locus as the parameters change, which determines its error."""

    #: It keeps the goal's angle, and the error is in log-magnitude.
    RAY = auto()
    #: It keeps the goal's magnitude, and the error is in angle.
    CIRCLE = auto()
    #: It stays at an end of the contour, where the locus is real.
    END = auto()
    #: It keeps its frequency, and has errors in both log-magnitude and angle.
    FREQUENCY = auto()
    #: The locus has no suitable crossing, and the error is its least distance from the goal.
    NEAREST = auto()


class TargetPoint(NamedTuple):
    """The point of a locus that determines a margin, or can be made to."""

    rule: TrackingRule
    frequency: float
    #: The present and the required value of `log(-k h)`.
    point: complex
    goal: complex

    @property
    def distance(self) -> float:
        """The distance from the present to the required value of `log(-k h)`."""
        return abs(self.point - self.goal)

    def differentiate_frequency(self, by_parameter: Complex, slope: complex) -> Real:
        """Return the gradient of the point's `log w`, from that of `log(-k h)` and its `slope` in `log w`.

        Jensen's section 4.4 omits this term. It is unbounded where a locus is tangent to its ray or circle.
        """
        if self.rule is TrackingRule.CIRCLE:
            return -by_parameter.real / slope.real
        return -by_parameter.imag / slope.imag if self.rule is TrackingRule.RAY else 0 * by_parameter.real

    def linearize(self, by_parameter: Complex, slope: complex) -> tuple[float, Real]:
        """Return the error and its gradient, from the gradient of `log(-k h)` and its `slope` in `log w`."""
        error = self.point - self.goal
        gradient = by_parameter + slope * self.differentiate_frequency(by_parameter, slope)
        if self.rule is TrackingRule.NEAREST:
            return abs(error), (gradient * np.conj(error)).real / abs(error)
        if self.rule is TrackingRule.CIRCLE:
            return error.imag, gradient.imag
        return error.real, gradient.real


def compute_goal_point(target: MarginTarget, angle_sign: float = 1.0) -> complex:
    """Return the `log(-k h)` that meets `target`. `angle_sign` selects a phase margin in lag or in lead."""
    if target.kind == "gm":
        return complex(-math.log(target.value))
    return 1j * math.copysign(math.radians(target.value), angle_sign)


class SampledLocus:
    """One exact locus, whose logarithm is interpolated linearly between its samples."""

    def __init__(self, w: Real, values: Complex, on_axis: Mask) -> None:
        """Store one loop's locus `values` at the frequencies `w`, as `log(-k h)`.

        A point that is not `on_axis` is on an indentation, and is ignored.
        """
        self._w, self._logs = w, compute_complex_log(-values)
        self._is_usable = on_axis & np.isfinite(values) & (self._logs.real > _MIN_LOG_MAGNITUDE)
        self._is_interval_usable = self._is_usable[1:] & self._is_usable[:-1]
        self._increments = np.diff(self._logs)
        self._increments.imag = wrap_angle(self._increments.imag)

    @cached_property
    def real_axis_crossings(self) -> tuple[Real, Complex]:
        """The frequencies and points at which the locus meets the negative real axis, its ends included."""
        w, points = self._intersect_ray(0.0)
        for end, neighbor in ((0, 1), (-1, -2)):
            if not abs((point := self._logs.item(end)).imag) < 1e-4:
                continue
            is_real = self._is_usable[end] and abs(point.imag) < 1e-9
            has_converged = abs(point - self._logs[neighbor]) < 1e-2
            if (is_real or has_converged) and point.real > _MIN_LOG_MAGNITUDE:
                w, points = np.append(w, self._w[end]), np.append(points, point)
        return w, points

    def find_phase_crossovers(self, gain_margin: float, max_count: int) -> list[TargetPoint]:
        """Return up to `max_count` crossings between -1 and 0, worst first, aimed at `gain_margin`."""
        (w, points), goal = self.real_axis_crossings, compute_goal_point(MarginTarget("gm", gain_margin))
        inside, ends = np.flatnonzero(points.real < 0), (self._w[0], self._w[-1])
        return [
            TargetPoint(TrackingRule.END if w[k] in ends else TrackingRule.RAY, w[k], points[k], goal)
            for k in inside[np.argsort(-points.real[inside], kind="stable")][:max_count]
        ]

    def find_gain_crossovers(self, phase_margin: float, max_count: int) -> list[TargetPoint]:
        """Return up to `max_count` crossings of the unit circle, worst first, aimed at `phase_margin`."""
        (w, points), target = self._intersect_circle(0.0), MarginTarget("pm", phase_margin)
        return [
            TargetPoint(TrackingRule.CIRCLE, w[k], points[k], compute_goal_point(target, points[k].imag))
            for k in np.argsort(np.abs(points.imag), kind="stable")[:max_count]
        ]

    def find_critical_crossing(self, target: MarginTarget) -> TargetPoint | None:
        """Return the crossing that determines the present margin of the kind of `target`, if any."""
        find = self.find_phase_crossovers if target.kind == "gm" else self.find_gain_crossovers
        return next(iter(find(target.value, 1)), None)

    def find_near_crossings(self, component: Callable[[Complex], Real]) -> tuple[Indices, Complex]:
        """Return the indices and points at which `component` of the points turns back before reaching zero.

        With `np.imag` they are near the negative real axis, and with `np.real` near the unit circle.
        """
        offsets = np.where(self._is_usable, component(self._logs), np.nan)
        previous, current, following = offsets[:-2], offsets[1:-1], offsets[2:]
        indices = 1 + np.flatnonzero((previous / current > 1) & (following / current >= 1))
        return indices, self._logs[indices]

    def select_target_point(self, target: MarginTarget, prefer_crossover: bool = False) -> TargetPoint:
        """Return the point to move to meet `target`.

        For a phase margin that is a point at the target's angle, because scaling the locus can pass over its
        bulges. That is ill conditioned where the locus runs along the ray, and `prefer_crossover` then
        selects the present crossover unless it is far from the goal.
        """
        if target.kind == "gm":
            return self.find_critical_crossing(target) or self._find_nearest_point(target)
        reachable = next(self._iter_reachable_crossovers(target), None)
        if reachable and not prefer_crossover:
            return reachable
        fallback = reachable or self._find_nearest_point(target)
        crossover = self.find_critical_crossing(target)
        if crossover and not reachable and abs(crossover.point.imag) < math.radians(target.value):
            return crossover
        return crossover if crossover and crossover.distance < 2 * fallback.distance else fallback

    def find_lowest_gain_factor(self, target: MarginTarget) -> float:
        """Return the least gain factor, at most 1, at which a rising gain brings the margin to `target`."""
        levels = [
            level
            for crossover in self._iter_reachable_crossovers(target)
            if (level := crossover.point.real) > 0.05
            and self._compute_phase_margin(level + 0.01) > math.radians(target.value)
        ]
        return math.exp(-max(levels, default=0.0))

    def _iter_reachable_crossovers(self, target: MarginTarget) -> Iterator[TargetPoint]:
        """Yield the points at the angle of `target` that the loop's gain can make critical, nearest first.

        The gain must get there without crossing a stability limit, and leave no worse crossover.
        """
        angle, limits = math.radians(target.value), self.real_axis_crossings[1].real
        low, high = limits[limits < 0].max(initial=-np.inf), limits[limits > 0].min(initial=np.inf)
        w, points = map(np.concatenate, zip(self._intersect_ray(angle), self._intersect_ray(-angle)))
        stable = np.flatnonzero((points.real > low) & (points.real < high))
        for k in stable[np.argsort(np.abs(points.real[stable]))][:8]:
            if self._compute_phase_margin(points[k].real) > angle - 1e-6:
                yield TargetPoint(
                    TrackingRule.RAY, w[k], points[k], compute_goal_point(target, points[k].imag)
                )

    def _compute_phase_margin(self, level: float) -> float:
        """Return the phase margin in radians after scaling the log-magnitude `level` to zero."""
        return float(np.abs(self._intersect_circle(level)[1].imag).min(initial=np.inf))

    def _find_nearest_point(self, target: MarginTarget) -> TargetPoint:
        """Return the sample nearest to the goal of `target`, on either side of the real axis."""
        folded = self._logs.real + 1j * np.abs(self._logs.imag)
        index = np.where(self._is_usable, np.abs(folded - compute_goal_point(target)), np.inf).argmin()
        point = self._logs[index]
        return TargetPoint(
            TrackingRule.NEAREST, self._w[index], point, compute_goal_point(target, point.imag)
        )

    def _intersect_ray(self, angle: float) -> tuple[Real, Complex]:
        """Return the frequencies and points at `angle` from the critical point."""
        angles = self._logs.imag[:-1]
        return self._interpolate_zeros(wrap_angle(angles - angle) if angle else angles, self._increments.imag)

    def _intersect_circle(self, level: float) -> tuple[Real, Complex]:
        """Return the frequencies and points at which the log-magnitude is `level`."""
        return self._interpolate_zeros(self._logs.real[:-1] - level, self._increments.real)

    def _interpolate_zeros(self, starts: Real, increments: Real) -> tuple[Real, Complex]:
        """Return the frequencies and points where `starts + t increments` is zero, for t from 0 to 1."""
        # A sign change as small as round-off comes from a locus that runs along the ray.
        k = ((starts * (starts + increments) < -1e-18) & self._is_interval_usable).nonzero()[0]
        fractions = -starts[k] / increments[k]
        points = self._logs[k] + fractions * self._increments[k]
        points.imag = wrap_angle(points.imag)
        low, high = self._w[k], self._w[k + 1]
        return np.where(low > 0, low * (high / low) ** fractions, high * fractions), points


class DelayRipple(NamedTuple):
    """Bounds at each frequency on the delayed paths around each loop and around each pair of loops."""

    w: Real
    single: Real
    pairwise: Real

    @staticmethod
    def from_split(w: Real, split: DelaySplit) -> DelayRipple:
        """Return the bounds for an open loop whose values at `w` are `split`."""
        total, undelayed = split.magnitude_bound, np.abs(split.undelayed)
        pairwise = total * total.mT - undelayed * undelayed.mT
        return DelayRipple(w, get_diagonals(split.delayed_bound), get_off_diagonal(pairwise))

    def find_cutoff(self, gain_factors: Real, min_magnitudes: Real | float) -> float:
        """Return the last frequency at which, with `gain_factors`, the ripple nears `min_magnitudes`."""
        ripple = gain_factors * (self.single + (self.pairwise @ gain_factors[..., None])[..., 0])
        return float(self.w[(ripple > 0.6 * min_magnitudes).any(axis=1)].max(initial=0))


class DelayGridRule(NamedTuple):
    """A rule for evenly spaced frequencies that resolve dead time. With few counts, trials share grids."""

    #: The phase of the longest dead time between adjacent points, in radians.
    phase_step: float
    point_counts: tuple[int, ...]

    def select_point_count(self, delay: float, cutoff: float) -> int:
        """Return the least allowed count that resolves `delay` up to the frequency `cutoff`."""
        sufficient = (count for count in self.point_counts if count * self.phase_step >= cutoff * delay)
        return next(sufficient, self.point_counts[-1])

    def extend_grid(self, w: Real, delay: float, point_count: int) -> Real:
        """Return `w` with up to `point_count` evenly spaced frequencies for `delay`."""
        if not point_count:
            return w
        even = np.arange(point_count + 1) * self.phase_step / delay
        return deduplicate_grid(np.concatenate([w, even[even < w[-1]]]))


_DELAY_GRID = DelayGridRule(0.6, (24, 36, 54, 80, 120, 180, 270, 400, 600, 900, 1400, 2000))


@dataclass(frozen=True, eq=False)
class SampledLoci:
    """The closed loop with one set of controllers, along the Nyquist contour."""

    gains: Real
    contour: NyquistContour
    w: Real
    closed_loop: ClosedLoopResponse

    @cached_property
    def unstable_pole_count(self) -> float:
        """The number of unstable closed-loop poles, `Z = P - N`, as far as the samples resolve it.

        It is NaN if det F could not be evaluated.
        """
        half_turns = sum_phase_changes(self.closed_loop.log_det.imag) / np.pi
        return float(np.rint(self.contour.enclosed_pole_count - half_turns))

    @property
    def is_stable(self) -> bool:
        """Whether the samples show no unstable closed-loop pole."""
        return self.unstable_pole_count == 0

    @cached_property
    def values(self) -> Complex:
        """The exact loci, indexed [point, loop]."""
        return self.closed_loop.loci

    @cached_property
    def on_axis(self) -> Mask:
        """Which points are not on an indentation."""
        return self.contour.get_offsets(self.w) == 0

    @property
    def peak_sensitivity(self) -> float:
        """The greatest sensitivity of any loop. Infinite if the loop is unstable."""
        return float(np.abs(self.closed_loop.s).max()) if self.is_stable else np.inf

    def get_locus(self, loop: int, sign: float = 1) -> SampledLocus:
        """Return the locus of `loop`, with its gain multiplied by `sign`."""
        return SampledLocus(self.w, sign * self.values[:, loop], self.on_axis)


class LociSampler:
    """Samples one loop at any gains that leave the same loops open, for one batched inversion each."""

    def __init__(self, loop: Loop, min_magnitudes: Real | float = 1.0, max_radius: float = math.inf) -> None:
        """Prepare to sample `loop`. `min_magnitudes` has the smallest relevant crossing of each locus.

        `max_radius` bounds the indentations.
        """
        self.loop, self._min_magnitudes = loop, min_magnitudes
        self.unit_gain_loop = loop.with_gains(np.where(loop.gains != 0, 1.0, 0.0))
        self.contour = NyquistContour(
            self.unit_gain_loop, _build_indentations(self.unit_gain_loop, max_radius)
        )
        self.base_frequencies = _build_base_frequencies(self.contour)
        #: The approximate work so far in microseconds, for deterministic search budgets.
        self.effort = 0.0
        self._grids: dict[tuple[int, int], tuple[Real, Complex, Complex]] = {}

    def sample(
        self, gains: Real, density: int = 1, dynamics: ControllerDynamics | None = None
    ) -> SampledLoci:
        """Sample the loci with `gains`, and with the controllers multiplied by any `dynamics`.

        `density` multiplies the number of grid points. Angles are accurate to about `1/density^2` degrees.
        """
        point_count, resolved_frequency = 0, np.inf
        if delay := self.unit_gain_loop.max_delay:
            factors = np.abs(_evaluate_factors(gains, dynamics, self.base_points))
            cutoff = self._ripple.find_cutoff(factors, self._min_magnitudes)
            point_count = _DELAY_GRID.select_point_count(delay, cutoff)
            resolved_frequency = point_count * _DELAY_GRID.phase_step / delay
        w, s, responses = self._get_grid(point_count, density)
        loci = SampledLoci(
            gains,
            self.contour,
            w,
            self._close_loop(responses * _evaluate_factors(gains, dynamics, s)[..., None, :]),
        )
        for _ in range(2):
            unresolved = np.flatnonzero(self._find_unresolved(loci) & (loci.w[1:] <= resolved_frequency))
            if not 0 < len(unresolved) < 100:
                break
            w = _subdivide_intervals(loci.w, FINE_DENSITY)[unresolved].ravel()
            added = self._close_loop(self.evaluate_open_loop(gains, dynamics, self.contour.get_points(w)))
            loci = SampledLoci(gains, self.contour, *merge_samples(loci.w, loci.closed_loop, w, added))
        return loci

    def evaluate_open_loop(self, gains: Real, dynamics: ControllerDynamics | None, s: Complex) -> Complex:
        """Return L at the points `s` with `gains`, and with the controllers multiplied by any `dynamics`."""
        return self.unit_gain_loop.evaluate(s) * _evaluate_factors(gains, dynamics, s)[..., None, :]

    @cached_property
    def base_points(self) -> Complex:
        """The points of the Nyquist contour at `base_frequencies`."""
        return self.contour.get_points(self.base_frequencies)

    @cached_property
    def _ripple(self) -> DelayRipple:
        """The bounds on the dead-time ripple of the unit-gain loop at `base_frequencies`."""
        split = self.unit_gain_loop.evaluate_split(self.base_points)
        return DelayRipple.from_split(self.base_frequencies, split)

    def _get_grid(self, point_count: int, density: int) -> tuple[Real, Complex, Complex]:
        """Return the frequencies, points and unit-gain L for `point_count` dead-time points and `density`."""
        if (key := (point_count, density)) not in self._grids:
            w = _DELAY_GRID.extend_grid(self.base_frequencies, self.unit_gain_loop.max_delay, point_count)
            w = deduplicate_grid(np.append(w, _subdivide_intervals(w, density)))
            s = self.contour.get_points(w)
            self._grids[key] = w, s, self.unit_gain_loop.evaluate(s)
        return self._grids[key]

    def _close_loop(self, responses: Complex) -> ClosedLoopResponse:
        """Close the loop whose L is `responses`, and count the effort."""
        self.effort += 500 + len(responses) * (1 + self.loop.size**2 / 5)
        return evaluate_closed_loop(responses)

    def _find_unresolved(self, loci: SampledLoci) -> Mask:
        """Return which intervals of `loci` need more points. If it is unstable, only det F is relevant."""
        phase_steps = np.abs(wrap_angle(np.diff(loci.closed_loop.log_det.imag)))
        if not loci.is_stable:
            return phase_steps > 2.4
        values = loci.values
        is_relevant, ratios = np.abs(values) > 0.4 * self._min_magnitudes, values[1:] / values[:-1]
        turns_sharply = (ratios.real < 0.8 * np.abs(ratios)) & is_relevant[1:] & is_relevant[:-1]
        return turns_sharply.any(axis=1) | (phase_steps > 1.5)


def _evaluate_factors(gains: Real, dynamics: ControllerDynamics | None, s: Complex) -> Array:
    """Return each loop's entry of `gains`, multiplied by any `dynamics` at the points `s`."""
    return gains * dynamics(s) if dynamics else gains


def _subdivide_intervals(w: Real, density: int) -> Real:
    """Return a row of `density - 1` evenly spaced points inside each interval of `w`."""
    return w[:-1, None] + np.diff(w)[:, None] * np.arange(1, density) / density


def _build_indentations(loop: Loop, max_radius: float) -> tuple[Indentation, ...]:
    """Return indentations for `loop`, within `max_radius`, into which no useful gains put a pole."""
    poles, indentations = loop.poles, list[Indentation]()
    frequencies = np.abs(poles.snap_to_axes().imag)[poles.is_on_axis]
    for frequency, error in sorted(zip(frequencies, poles.errors[poles.is_on_axis])):
        if not indentations or frequency > indentations[-1].frequency + 2 * indentations[-1].radius:
            min_radius = max(10 * error, 1e-9 * frequency)
            radius = max(
                min_radius, min(1e-4 * compute_root_clearance(loop, frequency, min_radius), max_radius)
            )
            indentations.append(Indentation(frequency, radius, 0))
    return tuple(indentations)


def _build_base_frequencies(contour: NyquistContour) -> Real:
    """Return frequencies that resolve the corners and indentations of `contour`, but not its dead time."""
    loop, (slowest, fastest) = contour.loop, contour.corners
    highest = loop.nyquist_frequency if loop.period else 1e6 * fastest
    grids = [contour.build_initial_grid(highest), build_log_grid(slowest / 1000, slowest / 30, 3)]
    if loop.period:
        grids.append(np.linspace(0, highest, 24))
    for indentation in contour.indentations:  # Each enclosed pole turns det F by half a turn.
        offsets = np.linspace(-1, 1, 4 * int(loop.poles.is_on_axis.sum()) + 5)
        grids.append(indentation.frequency + indentation.radius * offsets)
    w = np.concatenate(grids)
    return deduplicate_grid(w[(w >= 0) & (w <= highest)])
