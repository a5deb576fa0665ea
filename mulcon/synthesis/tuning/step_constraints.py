"""Time-domain constraints on the response to a unit step in one loop's set point.

A search computes the step response from the frequency response. Its result is measured by simulation, unless
the plant is known only by its frequency response.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self, override

import numpy as np

from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.errors import MulconError
from mulcon.model.control.cascade import list_controlled_outputs
from mulcon.model.design import DesignState
from mulcon.model.settings import DEFAULT_SETTLING_BAND, TuningRequest
from mulcon.numerics.arrays import Indices, Real
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEGLIGIBLE_RATIO
from mulcon.simulation.filon import estimate_set_point_step
from mulcon.synthesis.tuning.constraints import (
    Constraint,
    ConstraintMeasurement,
    ConstraintRows,
    IntegralAction,
    NumericOption,
    convert_ratio_to_violation,
    find_band_peak_indices,
)
from mulcon.synthesis.tuning.evaluation import TrialLoop

_TIMES_PER_DECADE = 40
_BAND_COUNT = 30
#: The unit of an overshoot's violation as a fraction of the step, so that a bound of zero has a scale too.
_OVERSHOOT_SCALE = 0.1
#: A response has ended once it has been this close to its final value for half of its elapsed time.
_SETTLED_TOLERANCE = 1e-3


class _TrialStepResponse:
    """The outputs of `trial` after a step in the set point of `loop`, from the time `start` on."""

    def __init__(self, trial: TrialLoop, loop: int, times_per_decade: int, start: float = 0.0) -> None:
        self._error, self._axis, self._loop = trial.set_point_error, trial.grid.axis_indices, loop
        self.transform = trial.grid.get_step_transform(times_per_decade, start)
        tracking = np.eye(trial.grid.design.size)[loop] - self._error.values[self._axis, :, loop]
        self.final = tracking[0].real
        #: Indexed [time, output].
        self.y = self.final + self.transform.compute_transients(tracking)
        #: The relative deviation of the stepped output from its final value.
        self.deviations: Real = self.y[:, loop] / self.final[loop] - 1

    def differentiate_output(self, time_indices: Indices, output: int) -> tuple[Real, Real]:
        """Return the Jacobian of `output` at `time_indices`, and the gradient of its final value."""
        derivatives = -self._error.differentiate_entry(self._axis, output, self._loop)
        final_gradient = derivatives[0].real
        return final_gradient + self.transform.compute_transients(derivatives, time_indices), final_gradient

    def differentiate_deviations(self, time_indices: Indices) -> Real:
        """Return the Jacobian of `deviations` at `time_indices`."""
        jacobian, final_gradient = self.differentiate_output(time_indices, self._loop)
        jacobian = jacobian - np.outer(self.deviations[time_indices] + 1, final_gradient)
        return np.asarray(jacobian / self.final[self._loop])


class _MeasuredStep(NamedTuple):
    t: Real
    #: Indexed [time, output].
    y: Real
    #: The relative deviation of the stepped output from its final value.
    deviations: Real


@lru_cache(maxsize=16)
def _measure_step(design: DesignState, loop: int) -> _MeasuredStep:
    """Return the response of `design` to a step in the set point of `loop`, simulated where possible."""
    from mulcon.simulation.experiment import StepExperiment
    from mulcon.simulation.linear import simulate_steps

    experiment = StepExperiment(design, "set point", (loop,))
    can_simulate = (
        not design.plant.g.measured_band
        and all(system.is_proper for system in experiment.systems)
        and assess_stability(design.true_loop).is_stable
    )
    if can_simulate and (run := simulate_steps(experiment)).final is not None:
        t, y, final = run.t, run.values[:, : design.size, 0], run.final[loop, 0]
    else:
        t, y = estimate_set_point_step(design.loop, loop)
        final = y[-1, loop]
    return _MeasuredStep(t, y, y[:, loop] / (final or NEGLIGIBLE_RATIO) - 1)


class _StepConstraint(Constraint):
    is_time_domain, evaluation_cost = True, 1000.0

    @property
    @override
    def min_locus_magnitude(self) -> float:
        """The locus magnitude down to which dead-time ripple must be resolved for a step response.

        The corners that dead time causes in a response come from the ripple of very small loci.
        """
        return 0.15


class OvershootConstraint(_StepConstraint):
    """An upper bound on the overshoot, in percent of the final value."""

    keyword, placeholder, noun, quantity = "overshoot", "PERCENTS", "an overshoot", "percent"
    valid_range, valid_range_text = (-NEGLIGIBLE_RATIO, math.inf), "a percentage, of zero or more"

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        """Return rows for the peaks before the response ends. A bound of zero would be active at its end."""
        step = _TrialStepResponse(trial, self.loop, _TIMES_PER_DECADE)
        t = step.transform.t
        settled_time = t[np.abs(step.deviations) > _SETTLED_TOLERANCE].max(initial=0)
        deviations = np.where(t > 2 * settled_time, -_OVERSHOOT_SCALE, step.deviations)
        peaks = find_band_peak_indices(deviations, _BAND_COUNT)
        violations = (deviations[peaks] - self._max_deviation) / _OVERSHOOT_SCALE
        return ConstraintRows(violations, step.differentiate_deviations(peaks) / _OVERSHOOT_SCALE)

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        peak = float(_measure_step(design, self.loop).deviations.max())
        violation = (peak - self._max_deviation) / _OVERSHOOT_SCALE
        return ConstraintMeasurement(100 * peak if peak > DISPLAY_TOLERANCE else 0.0, violation)

    @property
    def _max_deviation(self) -> float:
        """The allowed overshoot as a fraction, which is at least `DISPLAY_TOLERANCE`.

        As in `step`, an overshoot below the displayed precision counts as zero.
        """
        return max(self.bound / 100, DISPLAY_TOLERANCE)


class SettlingBandOption(NumericOption):
    """The band of `settling`, in percent of the final value."""

    keyword, placeholder, noun, quantity = "within", "BAND", "the settling band", "percent"
    valid_range, valid_range_text = (0.1 - NEGLIGIBLE_RATIO, 100), "from 0.1 to 100 percent"


@dataclass(frozen=True)
class SettlingConstraint(_StepConstraint):
    """An upper bound on the settling time. That time is discontinuous, so the rows bound later deviations."""

    #: In percent of the final value.
    band: float = DEFAULT_SETTLING_BAND

    keyword, placeholder, noun, quantity = "settling", "TIMES", "a settling time", "time"
    related_options = (SettlingBandOption,)

    @classmethod
    @override
    def from_request(cls, request: TuningRequest, bound: float, loop: int = 0) -> Self:
        return cls(bound, loop, band=request.within or DEFAULT_SETTLING_BAND)

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        step = _TrialStepResponse(trial, self.loop, 2 * _TIMES_PER_DECADE, self.bound)
        ratios = 100 * step.deviations / self.band
        peaks = np.append(0, find_band_peak_indices(np.abs(ratios), 2 * _BAND_COUNT)[:_BAND_COUNT])
        derivatives = 100 / self.band * np.sign(ratios[peaks, None]) * step.differentiate_deviations(peaks)
        return ConstraintRows.from_ratios(np.abs(ratios[peaks]), derivatives)

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        t, _, deviations = _measure_step(design, self.loop)
        ratios = 100 * np.abs(deviations) / self.band
        worst_ratio = max(float(np.interp(self.bound, t, ratios)), ratios[t > self.bound].max(initial=0))
        violation = convert_ratio_to_violation(worst_ratio)
        if not len(outside := np.flatnonzero(ratios > 1)):
            return ConstraintMeasurement(0.0, violation)
        if (last := outside[-1]) == len(t) - 1:
            return ConstraintMeasurement(None, max(violation, DISPLAY_TOLERANCE))
        bracket = [last + 1, last]
        return ConstraintMeasurement(float(np.interp(1, ratios[bracket], t[bracket])), violation)


class InteractionConstraint(_StepConstraint):
    """An upper bound on the peak deviation of any other output, in that output's units."""

    keyword, placeholder, noun = "interaction", "MOVES", "a peak interaction"
    bounds_coupling = True

    @override
    def validate(self, design: DesignState, integral_action: IntegralAction) -> None:
        if design.size == 1:
            raise MulconError("'interaction' is the deviation of another output, and this plant has only one")
        if len(list_controlled_outputs(design.controller.cascade, design.size)) == 1:
            raise MulconError(
                "'interaction' is the deviation of another output, and a secondary does not count"
            )

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        step = _TrialStepResponse(trial, self.loop, _TIMES_PER_DECADE)
        output_count, magnitudes, derivatives = len(step.final), [], []
        band_count = max(2 * _BAND_COUNT // output_count, _BAND_COUNT // 3)
        for output in self._list_other_outputs(trial.grid.design):
            peaks = find_band_peak_indices(np.abs(step.y[:, output]), band_count)
            values = step.y[peaks, output]
            magnitudes.append(np.abs(values))
            derivatives.append(np.sign(values)[:, None] * step.differentiate_output(peaks, output)[0])
        return ConstraintRows.from_ratios(
            np.concatenate(magnitudes) / self.bound, np.vstack(derivatives) / self.bound
        )

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        y = _measure_step(design, self.loop).y
        return self.compare(float(np.abs(y[:, self._list_other_outputs(design)]).max()))

    def _list_other_outputs(self, design: DesignState) -> list[int]:
        """Return the outputs of `design` that should not move: all but this loop's and the secondaries'."""
        return [i for i in list_controlled_outputs(design.controller.cascade, design.size) if i != self.loop]
