"""The equations that give diagonal controllers exact margins and crossovers, with their Jacobian.

Each loop has as many equations as parameters. They are evaluated cheaply on sampled loci during a search, and
on the margins that the user will see for its last steps.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import compute_locus_gain_derivatives, evaluate_exact_loci
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.margins import ExactLociMargins, compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.settings import MarginTarget
from mulcon.model.timebase import convert_s_to_w
from mulcon.numerics.arrays import Complex, Indices, Real, compute_complex_log
from mulcon.numerics.grids import sum_phase_changes, wrap_angle
from mulcon.numerics.levenberg_marquardt import LeastSquaresIterate
from mulcon.synthesis.tuning.constraints import Constraint, ConstraintRows
from mulcon.synthesis.tuning.diagonal import DiagonalForms
from mulcon.synthesis.tuning.grids import GridFactory
from mulcon.synthesis.tuning.sampled_loci import (
    ControllerDynamics,
    LociSampler,
    SampledLoci,
    TargetPoint,
    TrackingRule,
    compute_goal_point,
)

#: The relative frequency step for finite differences along a locus.
_FREQUENCY_STEP = 1e-4
#: The residual of an equation that cannot be evaluated, as for a locus that is identically zero.
_UNDEFINED_RESIDUAL = 30.0
#: The weight of a violation of `dominant`, relative to an error in a margin.
_DOMINANCE_WEIGHT = 100.0
#: The effort of measuring the margins, for each loop.
_MEASUREMENT_EFFORT = 1e4
#: The factors on the typical time constant that a scan tries.
_SCAN_FACTORS = np.geomspace(1 / 100, 30, 32)
#: The mean of the random term in each candidate's error, which makes repeated scans differ.
_SCAN_NOISE = 0.12


@dataclass(frozen=True, eq=False)
class MarginIterate(LeastSquaresIterate):
    """Stable parameters. The residuals are those of each loop in turn, and then any for `dominant`."""

    #: Returns the value for each of `MarginEquations.margins`. A search needs it for few iterates.
    compute_values: Callable[[], list[float | None]]


class _LinearizedPoint(NamedTuple):
    """A target point without interpolation error, and the derivatives of `log(-k h)` there."""

    target_point: TargetPoint
    #: By the logarithms of the parameters, and of the frequency.
    by_parameter: Complex
    slope: complex


class MarginEquations:
    """The residuals of the exact `constraints` as functions of the parameters of `forms`."""

    def __init__(self, forms: DiagonalForms, constraints: Sequence[Constraint]) -> None:
        self.forms = forms
        self.margins = [constraint for constraint in constraints if constraint.is_per_loop]
        self._dominance = next((constraint for constraint in constraints if constraint.is_flag), None)
        #: Whether this is Jensen's problem of simultaneous gains: one margin in each loop, and nothing else.
        self.is_gain_only = not forms.is_time.any() and self._dominance is None
        #: The requested values of each tuned loop, by keyword.
        self.bounds = {loop: forms.request.get_loop_bounds(loop) for loop in forms.loops}
        self._targets = [
            (loop, MarginTarget(kind, bounds[kind]))
            for loop, bounds in self.bounds.items()
            for kind in ("gm", "pm")
            if kind in bounds
        ]
        min_magnitudes = np.ones(forms.design.size)
        min_magnitudes[forms.loops] = [1 / bounds.get("gm", 1) for bounds in self.bounds.values()]
        reference = forms.structure.build_design(forms.with_signs(forms.typical_parameters))
        self.sampler = LociSampler(reference.loop, min_magnitudes)

    def sample(self, parameters: Real, density: int = 1) -> SampledLoci:
        """Return the loci for `parameters`, on a grid of the given `density`."""
        gains = self.sampler.loop.gains.copy()
        gains[self.forms.loops] = parameters[~self.forms.is_time]
        return self.sampler.sample(gains, density, self._build_dynamics(parameters))

    def is_feasible(self, parameters: Real) -> bool:
        """Return whether `parameters` are stable, and dominant if that is requested, on a grid."""
        is_stable = self.sample(parameters).is_stable
        return is_stable and not any(
            rows.violations.max() > 0 for rows in self._evaluate_dominance(parameters)
        )

    def estimate(self, parameters: Real, density: int = 1, relative: bool = False) -> MarginIterate | None:
        """Evaluate the equations at `parameters` on loci sampled with `density`. Return None if unstable.

        With `relative`, each residual is the logarithm of the ratio of a margin to its target. Near
        instability the differences are too small to guide a search.
        """
        clipped = self._clip_times(parameters)
        if not (loci := self.sample(clipped, density)).is_stable:
            return None
        self.sampler.effort += 700 + len(self._targets) * (300 + len(loci.w) / 2)
        by_loop = {loop: loci.get_locus(loop) for loop in self.bounds}
        evaluate_open_loop = partial(
            self.sampler.evaluate_open_loop, loci.gains, self._build_dynamics(clipped)
        )
        linearize = partial(self._linearize_points, clipped, loci.contour, evaluate_open_loop)

        def select_point(loop: int, target: MarginTarget) -> TargetPoint:
            """Return the point on the sampled locus of `loop` that must move to meet `target`."""
            locus = by_loop[loop]
            if self.is_gain_only:
                return locus.select_target_point(target, prefer_crossover=density > 1)
            return locus.find_critical_crossing(target) or locus.select_target_point(target)

        def compute_values() -> list[float | None]:
            """Return the present value of each requested margin; None where its crossing does not exist."""
            crossings = [(i, by_loop[i].find_critical_crossing(target)) for i, target in self._targets]
            existing = [(loop, crossing) for loop, crossing in crossings if crossing]
            values: dict[tuple[int, str], float] = {}
            for (loop, _), (crossing, *_) in zip(existing, linearize(existing) if existing else ()):
                if crossing.rule is TrackingRule.CIRCLE:
                    values[loop, "pm"] = abs(math.degrees(crossing.point.imag))
                    values[loop, "wc"] = crossing.frequency
                else:
                    values[loop, "gm"] = math.exp(-crossing.point.real)
            return [values.get((margin.loop, margin.keyword)) for margin in self.margins]

        points = linearize(self._select_points(select_point))
        return self._build_iterate(parameters, points, relative, compute_values)

    def measure(self, parameters: Real) -> MarginIterate | None:
        """Evaluate the equations at `parameters` on the reported margins. Return None unless stable."""
        clipped = self._clip_times(parameters)
        design = self.forms.structure.build_design(clipped)
        self.sampler.effort += _MEASUREMENT_EFFORT * design.size
        if not assess_stability(design.loop).is_stable or (margins := compute_margins(design.loop)) is None:
            return None

        def select_point(loop: int, target: MarginTarget) -> TargetPoint:
            """Return the crossing that sets the margin `target` of `loop`, or else a locus point that can."""
            samples = margins.loci
            loci = SampledLoci(design.loop.gains, samples.contour, samples.w, samples.closed_loop)
            return _get_critical_crossing(margins, loop, target) or loci.get_locus(loop).select_target_point(
                target
            )

        points = self._linearize_points(
            clipped, margins.loci.contour, design.loop.evaluate, self._select_points(select_point)
        )
        values = [margin.measure(design).value for margin in self.margins]
        return self._build_iterate(parameters, points, False, lambda: values)

    def scan_loop(self, parameters: Real, loci: SampledLoci, loop: int, rng: np.random.Generator) -> Real:
        """Return `parameters` with `loop` set to its gain margin and about its phase margin, if possible.

        `loci` are those of `parameters`, and `loop` must have one tuned time constant. Scanning it finds
        every solution for this loop with the others fixed, including those in distant valleys of the error.
        """
        forms, bounds = self.forms, self.bounds[loop]
        self.sampler.effort += 10 * len(loci.w)
        gain_index, time_index = np.flatnonzero(forms.parameter_loops == loop).tolist()
        times = forms.typical_parameters[time_index] * _SCAN_FACTORS * rng.uniform(0.85, 1.15)
        variable = self._get_variable(loci.contour.get_points(loci.w))
        controllers = forms.evaluate_controller_scan(
            parameters, time_index, np.append(times, parameters[time_index]), variable
        )
        present, axis = loci.values[:, [loop]], loci.on_axis & (loci.w > 0)
        candidates = present / controllers[:, -1:] * controllers[:, :-1]
        columns, factors = _find_gain_margin_factors(compute_complex_log(-candidates[axis]), bounds["gm"])
        candidates = candidates[:, columns] * factors
        # det F is `1 + k h` times a factor that does not depend on this loop's controller.
        winding = sum_phase_changes(np.angle(1 + candidates)) - sum_phase_changes(np.angle(1 + present))
        errors = np.abs(
            np.log(
                _compute_phase_margins(compute_complex_log(-candidates[axis])) / math.radians(bounds["pm"])
            )
        )
        errors += _SCAN_NOISE * rng.exponential(size=len(errors))
        if not np.isfinite(errors := np.where(np.abs(winding) < np.pi / 2, errors, np.inf)).any():
            return parameters
        best, scanned = int(np.nanargmin(errors)), parameters.copy()
        scanned[gain_index], scanned[time_index] = (
            parameters[gain_index] * factors[best],
            times[columns[best]],
        )
        return scanned

    def _select_points(
        self, select: Callable[[int, MarginTarget], TargetPoint]
    ) -> list[tuple[int, TargetPoint]]:
        """Return each target's loop and point: at its crossover if that is requested, else by `select`."""
        points = []
        for loop, target in self._targets:
            crossover, goal = self.bounds[loop].get("wc"), compute_goal_point(target)
            point = (
                TargetPoint(TrackingRule.FREQUENCY, crossover, goal, goal)
                if crossover
                else select(loop, target)
            )
            points.append((loop, point))
        return points

    def _linearize_points(
        self,
        parameters: Real,
        contour: NyquistContour,
        evaluate_open_loop: Callable[[Complex], Complex],
        points: list[tuple[int, TargetPoint]],
    ) -> list[_LinearizedPoint]:
        """Refine and differentiate `points`, by one call of `evaluate_open_loop` near their frequencies."""
        indices, loops = np.arange(len(points)), [loop for loop, _ in points]
        w = np.outer([point.frequency for _, point in points], 1 + _FREQUENCY_STEP * np.array([-1, 0, 1]))
        s = contour.get_points(w.ravel())
        open_loop = evaluate_open_loop(s)
        logs = np.log(-evaluate_exact_loci(open_loop).reshape(len(points), 3, -1)[indices, :, loops])
        angles = np.array([[point.point.imag] for _, point in points])
        logs.imag = angles + wrap_angle(logs.imag - angles)
        block = self.forms.structure.compiled_blocks["K2"]
        leaves = block.evaluate_fixed_leaves(s[1::3], self._get_variable(s[1::3]))
        k2 = block.evaluate(parameters, np.diag(parameters), leaves, len(points))
        by_log_controller = compute_locus_gain_derivatives(open_loop[1::3])[indices, loops]
        by_parameter = k2.differentiate(indices, by_log_controller[:, None], 1 / k2.diagonal[:, :, None])
        refined = _refine_points([point for _, point in points], logs)
        return [_LinearizedPoint(point, row, slope) for (point, slope), row in zip(refined, by_parameter)]

    def _build_iterate(
        self,
        parameters: Real,
        points: list[_LinearizedPoint],
        relative: bool,
        compute_values: Callable[[], list[float | None]],
    ) -> MarginIterate:
        """Assemble the equations at `points`. A time constant stays at its bound while pushed outward."""
        clipped = self._clip_times(parameters)
        equations = [
            equation
            for (loop, _), point in zip(self._targets, points)
            for equation in self._iter_equations(clipped, loop, point, relative)
        ]
        for rows in self._evaluate_dominance(clipped):
            worst = rows.violations.argmax()
            weight = _DOMINANCE_WEIGHT if rows.violations[worst] > 0 else 0
            equations.append((weight * float(rows.violations[worst]), weight * rows.jacobian[worst]))
        residuals, jacobian = map(np.array, zip(*equations))
        residuals = np.where(np.isfinite(residuals), residuals, _UNDEFINED_RESIDUAL)
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0)
        jacobian[:, (parameters - clipped) * (residuals @ jacobian) < 0] = 0
        is_surrogate = any(point.target_point.rule is TrackingRule.NEAREST for point in points)
        return MarginIterate(clipped, residuals, jacobian, is_surrogate, compute_values)

    def _iter_equations(
        self, parameters: Real, loop: int, linearized: _LinearizedPoint, relative: bool
    ) -> Iterator[tuple[float, Real]]:
        """Yield each residual, with its gradient, that the point `linearized` of `loop` contributes."""
        point, by_parameter, slope = linearized
        error, gradient = point.linearize(by_parameter, slope)
        goal = point.goal.real + point.goal.imag
        if point.rule is TrackingRule.FREQUENCY:
            yield error, gradient
            yield (point.point - point.goal).imag, by_parameter.imag
        elif relative and point.rule is not TrackingRule.NEAREST and (ratio := 1 + error / goal) > 0:
            yield math.log(ratio), gradient / (goal + error)
        else:
            yield error, gradient
        # A lead-lag is centred on the crossover: `sqrt(t_lead t_lag) w = 1`.
        if point.goal.imag and (loop, "t_lead") in self.forms.parameter_names:
            is_time = self.forms.is_time & (self.forms.parameter_loops == loop)
            offset = float(np.log(parameters[is_time] * point.frequency).mean())
            yield offset, point.differentiate_frequency(by_parameter, slope) + is_time / 2

    def _evaluate_dominance(self, parameters: Real) -> Iterator[ConstraintRows]:
        """Yield the rows of `dominant` for `parameters`, if it is requested."""
        if self._dominance:
            grid = self._dominance_grids.select_grid(parameters)
            self.sampler.effort += len(grid.w) * (2 + grid.design.size**2 / 4)
            yield self._dominance.evaluate(self.forms.structure.close_loop(parameters, grid))

    @cached_property
    def _dominance_grids(self) -> GridFactory:
        """The factory of the frequency grids on which the constraint `dominant` is evaluated."""
        min_magnitude = min(margin.min_locus_magnitude for margin in self.margins)
        return GridFactory(self.forms.design.plant, self.forms.structure, min_magnitude)

    def _build_dynamics(self, parameters: Real) -> ControllerDynamics | None:
        """Return the ratio of the dynamics in `parameters` to the sampler's; None without time constants."""
        forms = self.forms
        if not forms.is_time.any():
            return None
        unit_gain, block = forms.replace_gains(parameters, 1.0), forms.structure.compiled_blocks["K2"]

        def evaluate_ratio(s: Complex) -> Complex:
            """Return each unit-gain controller at `s`, divided by that with the typical parameters."""
            leaves = block.evaluate_fixed_leaves(s, self._get_variable(s))
            reference = block.evaluate(forms.typical_parameters, None, leaves, len(s))
            return block.evaluate(unit_gain, None, leaves, len(s)).diagonal / reference.diagonal

        return evaluate_ratio

    def _clip_times(self, parameters: Real) -> Real:
        """Return `parameters` with the time constants clipped to their range."""
        return np.where(self.forms.is_time, np.clip(parameters, *self.forms.time_range), parameters)

    def _get_variable(self, s: Complex) -> Complex:
        """Return the controller's value of s at the points `s`: by Tustin's rule, if it is sampled."""
        return convert_s_to_w(s, self.sampler.loop.period)


def _get_critical_crossing(margins: ExactLociMargins, loop: int, target: MarginTarget) -> TargetPoint | None:
    """Return the crossing in `margins` that determines the margin of `loop` of the kind of `target`."""
    locus, last_frequency = margins.loops[loop], margins.loci.w[-1]
    if (crossing := locus.upper_crossing if target.kind == "gm" else locus.gain_crossover) is None:
        return None
    point, frequency = complex(np.log(-crossing.value)), min(crossing.frequency, last_frequency)
    rule = TrackingRule.END if frequency in (0, last_frequency) else TrackingRule.RAY
    goal = compute_goal_point(target, point.imag)
    return TargetPoint(TrackingRule.CIRCLE if target.kind == "pm" else rule, frequency, point, goal)


def _refine_points(points: list[TargetPoint], logs: Complex) -> Iterator[tuple[TargetPoint, complex]]:
    """Yield each of `points` without interpolation error, and the slope of `log(-k h)` in `log w` there.

    Each row of `logs` has three values around a point, through which a parabola is drawn.
    """
    below, centers, above = logs.T
    slopes = (above - below) / (2 * _FREQUENCY_STEP)
    curvatures = (above - 2 * centers + below) / _FREQUENCY_STEP**2
    # A rotation makes the real part the component that the tracking rule holds constant.
    rotations = np.array([1 if point.rule is TrackingRule.CIRCLE else -1j for point in points])
    offset, slope, curvature = (
        rotations * [centers - [point.point for point in points], slopes, curvatures]
    ).real
    shifts = np.zeros(len(points))
    for _ in range(3):
        shifts -= (offset + shifts * (slope + shifts * curvature / 2)) / (slope + shifts * curvature)
    refined = centers + shifts * (slopes + shifts * curvatures / 2)
    is_reliable = (np.abs(shifts * slopes) < 0.3) & (np.abs(shifts * curvatures) < np.abs(slopes))
    for k, point in enumerate(points):
        if point.rule is TrackingRule.FREQUENCY:
            yield point._replace(point=centers[k]), 0j
        elif point.rule in (TrackingRule.END, TrackingRule.NEAREST):
            yield point, 0j
        elif is_reliable[k]:
            yield point._replace(frequency=point.frequency * (1 + shifts[k]), point=refined[k]), slopes[k]
        else:
            yield point, slopes[k]


def _find_gain_margin_factors(logs: Complex, gain_margin: float) -> tuple[Indices, Real]:
    """Return columns of `logs`, which are `log(-k h)`, and gain factors that give each `gain_margin`."""
    levels = np.sort(_interpolate_at_zeros(logs.imag, logs.real, -np.inf), axis=0)[::-1][:3]
    # The next greater crossing must then lie beyond -1.
    is_isolated = -np.diff(levels, axis=0, prepend=np.inf) > math.log(gain_margin)
    ranks, columns = np.nonzero(is_isolated & np.isfinite(levels))
    return columns, np.exp(-levels[ranks, columns]) / gain_margin


def _compute_phase_margins(logs: Complex) -> Real:
    """Return the phase margin in radians of each column of `logs`, which are `log(-k h)`."""
    angles = _interpolate_at_zeros(np.tanh(logs.real), np.unwrap(logs.imag, axis=0), np.pi)
    return np.asarray(np.abs(wrap_angle(angles)).min(axis=0))


def _interpolate_at_zeros(x: Real, y: Real, default: float) -> Real:
    """Return `y` at the zero of `x` in each interval, or `default`. A jump by a full turn is no zero."""
    increments = np.diff(x, axis=0)
    has_zero = (x[1:] * x[:-1] < 0) & (np.abs(increments) < np.pi)
    return np.where(has_zero, y[:-1] - x[:-1] / increments * np.diff(y, axis=0), default)
