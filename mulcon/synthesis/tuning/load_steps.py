"""The limit `deviation` and the objective `travel`, on the responses to a unit step in each load.

The responses include any feedforward. A search computes them from the frequency response. Its result is
measured by simulation, unless the plant is known only by its frequency response.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, override

import numpy as np

from mulcon.analysis.low_frequency import estimate_roll_off
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.settings import TuningRequest
from mulcon.numerics.arrays import Indices, Real
from mulcon.numerics.grids import build_log_grid
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, ROUND_OFF, TINY
from mulcon.simulation.filon import estimate_load_steps, evaluate_load_model
from mulcon.synthesis.tuning.constraints import (
    Constraint,
    ConstraintMeasurement,
    ConstraintRows,
    IntegralAction,
    find_band_peak_indices,
    measure_constraints,
)
from mulcon.synthesis.tuning.differentiation import DifferentiableMatrix
from mulcon.synthesis.tuning.evaluation import TrialLoop, evaluate_steady_state_plant
from mulcon.synthesis.tuning.objectives import TuningObjective, sum_log_norms

_TIMES_PER_DECADE, _BAND_COUNT = 40, 16
#: Dead time's corners in a step response come from the ripple of loci as small as this.
_MIN_LOCUS_MAGNITUDE = 0.15
#: The weights in the cost of the low-frequency sensitivity, and of the peaks that `deviation` limits.
_GAIN_WEIGHT, _PEAK_WEIGHT = 0.01, 0.06
#: The other limits that a loop without gain may violate.
_PERFORMANCE_LIMITS = {"settling", "hinf", "mu"}


class _TrialSteps:
    """The response of each row of `matrix` to a step in each column, on the grid of `trial`."""

    def __init__(self, trial: TrialLoop, matrix: DifferentiableMatrix) -> None:
        self._matrix, self._axis = matrix, trial.grid.axis_indices
        self._transform = trial.grid.get_step_transform(_TIMES_PER_DECADE)
        #: Indexed [time, row, column].
        self.values = self._transform.compute_steps(matrix.values[self._axis])

    def differentiate(self, times: Indices, row: int, column: int) -> Real:
        """Return the Jacobian of the response in `row` and `column`, at the indices `times`."""
        return self._transform.compute_steps(self._matrix.differentiate_entry(self._axis, row, column), times)


class _LoadSteps(NamedTuple):
    """The outputs and the inputs after a unit step in each load, as [time, signal, load]."""

    y: Real
    u: Real


@lru_cache(maxsize=16)
def _measure_load_steps(design: DesignState) -> _LoadSteps:
    """Return the load responses of `design`, ending with their final values; simulated where possible."""
    from mulcon.simulation.experiment import StepExperiment
    from mulcon.simulation.linear import simulate_steps

    plant = design.plant  # Without loads, each input counts as one.
    loaded = design if plant.gl else replace(design, plant=replace(plant, gl=plant.g, loads=plant.inputs))
    experiment = StepExperiment.from_all_signals(loaded, "load")
    can_simulate = (
        not (design.plant.g.measured_band or experiment.has_impulses)
        and assess_stability(design.true_loop).is_stable
    )
    if can_simulate and all(system.is_proper for system in experiment.systems):
        run = simulate_steps(experiment)
        final = np.full_like(run.values[0], np.inf) if run.final is None else run.final
        return _LoadSteps(*np.split(np.concatenate([run.values, [final]]), [design.size], axis=1))
    return _LoadSteps(*estimate_load_steps(design))


def _require_bounded_responses(design: DesignState, keyword: str) -> None:
    """Raise MulconError, which names `keyword`, unless constant inputs of `design` can balance its loads."""
    s, plant = evaluate_steady_state_plant(design)
    if not (loads := evaluate_load_model(design, s)).any():
        raise MulconError(f"the loads reach no output, so '{keyword}' is zero for every design")
    if estimate_roll_off(np.abs(np.linalg.pinv(plant, rcond=0) @ loads).max(axis=(1, 2))) > 0:
        raise MulconError(
            f"a load's model integrates where the plant does not, so '{keyword}' is undefined",
            "The inputs would ramp. Model that load without its integrator.",
        )


def estimate_travel_crossovers(design: DesignState, request: TuningRequest) -> Real:
    """Return each loop's likely crossover for the least travel; infinite unless `request` gives one.

    It is the highest frequency at which a load of `design` exceeds the loop's `deviation` without control.
    For a large tank, that is decades below every corner of the plant.
    """
    bounds = dict(request.constraints).get(DeviationConstraint.keyword)
    if request.objective != TravelObjective.keyword or not isinstance(bounds, tuple):
        return np.full(design.size, np.inf)
    slowest, fastest = get_corner_frequencies(design.loop)
    w = build_log_grid(NEGLIGIBLE_RATIO**2 * slowest, fastest, 6)
    exceeds = np.abs(evaluate_load_model(design, 1j * w)).max(axis=2) > [bound or np.inf for bound in bounds]
    return np.where(exceeds.any(axis=0), (w[:, None] * exceeds).max(axis=0), np.inf)


class DeviationConstraint(Constraint):
    """An upper bound on the peak of one output after a unit step in any load, in that output's units."""

    keyword, placeholder, noun = "deviation", "DEVIATIONS", "a peak deviation"
    is_time_domain, evaluation_cost = True, 1000.0

    @property
    @override
    def min_locus_magnitude(self) -> float:
        return _MIN_LOCUS_MAGNITUDE

    @override
    def list_frequencies(self, design: DesignState) -> Real:
        crossover = estimate_travel_crossovers(design, design.settings.request)[self.loop]
        if not crossover < get_corner_frequencies(design.loop).slowest:
            return np.zeros(0)
        return build_log_grid(crossover / 1000, 100 * crossover, 24)

    @override
    def validate(self, design: DesignState, integral_action: IntegralAction) -> None:
        _require_bounded_responses(design, self.keyword)

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        steps, magnitudes, derivatives = _TrialSteps(trial, trial.compensated_loads[0]), [], []
        for load, y in enumerate(steps.values[:, self.loop].T):
            peaks = find_band_peak_indices(np.abs(y), _BAND_COUNT)
            magnitudes.append(np.abs(y[peaks]))
            derivatives.append(np.sign(y[peaks, None]) * steps.differentiate(peaks, self.loop, load))
        return ConstraintRows.from_ratios(
            np.concatenate(magnitudes) / self.bound, np.vstack(derivatives) / self.bound
        )

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        return self.compare(float(np.abs(_measure_load_steps(design).y[:, self.loop]).max()))


class TravelObjective(TuningObjective):
    """The total variation of the inputs, summed over the inputs and over unit steps in the loads.

    Every monotone response has the same travel, so two small terms break ties. One favours using all of any
    `deviation`, which gives the smoothest moves. The other, smaller, favours low-frequency gain, without
    which the best integral time would be infinite.
    """

    keyword, label, min_locus_magnitude = "travel", "travel", _MIN_LOCUS_MAGNITUDE

    def __init__(self, design: DesignState, loops: Sequence[int]) -> None:
        super().__init__(design, loops)
        _require_bounded_responses(design, "for travel")
        request, self._loops = design.settings.request, [*self.integrating_loops, *self.proportional_loops]
        self._bounds = {
            loop: bound
            for loop in self._loops
            if (bound := request.get_loop_bounds(loop).get(DeviationConstraint.keyword))
        }
        if not (self.integrating_loops or request.free or request.keywords & _PERFORMANCE_LIMITS):
            self._require_control(
                design.with_gains([0 if loop in loops else None for loop in range(design.size)])
            )

    def _require_control(self, uncontrolled: DesignState) -> None:
        """Raise MulconError if `uncontrolled`, whose tuned gains are zero, meets every `deviation`."""
        limits = [DeviationConstraint(self._bounds.get(loop, math.inf), loop) for loop in self._loops]
        measurements = measure_constraints(uncontrolled, limits)
        if measurements and all(measurement.violation < 0 for measurement in measurements):
            peaks = " ".join(f"{measurement.value:.4g}" for measurement in measurements)
            raise MulconError(
                "without integral action, the least travel within these limits is that of no control at all",
                f"Tune 'pi', or give a 'deviation' below that without control, which is {peaks}.",
            )

    @override
    def evaluate(self, trial: TrialLoop) -> tuple[float, Real]:
        moves = _TrialSteps(trial, trial.compensated_loads[1])
        changes = np.diff(moves.values, axis=0, prepend=0)
        weights = -np.diff(np.sign(changes), axis=0, append=0)  # Nonzero only at the extrema and the end.
        travel, gradient = np.abs(changes).sum() + TINY, np.zeros(trial.parameter_count)
        for row, load in np.ndindex(changes.shape[1:]):
            times = np.flatnonzero(weights[:, row, load])
            gradient += weights[times, row, load] @ moves.differentiate(times, row, load) / travel
        log_gain, gain_gradient = sum_log_norms(
            trial.sensitivity, trial.grid.axis_indices[:1], self._loops, axis=2
        )
        weight = _GAIN_WEIGHT / len(self._loops)
        cost, gradient = math.log(travel) + weight * log_gain, gradient + weight * gain_gradient
        outputs, weight = _TrialSteps(trial, trial.compensated_loads[0]), _PEAK_WEIGHT / len(self._loops)
        for loop, bound in self._bounds.items():
            y = outputs.values[:, loop]
            time, load = divmod(int(np.abs(y).argmax()), y.shape[1])
            peak = abs(y[time, load]) + ROUND_OFF * bound
            cost -= weight * math.log(peak)
            gradient -= (
                weight
                * np.sign(y[time, load])
                / peak
                * outputs.differentiate(np.array([time]), loop, load)[0]
            )
        return cost, gradient

    @override
    def measure(self, design: DesignState) -> float:
        return _sum_variation(_measure_load_steps(design).u)

    @override
    def estimate(self, design: DesignState) -> float:
        return _sum_variation(estimate_load_steps(design)[1])


def _sum_variation(responses: Real) -> float:
    """Return the total variation of all `responses` [time, ...], which start from zero."""
    return float(np.abs(np.diff(responses, axis=0, prepend=0)).sum())
