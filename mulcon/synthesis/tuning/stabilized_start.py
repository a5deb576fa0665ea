"""A stable start for any controller structure, from a search on a finite model of the rest of the loop."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant
from mulcon.model.realization import Realization
from mulcon.model.uncertain_plant import get_initial_members
from mulcon.numerics.arrays import Complex, Mask, Real
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, OFF_AXIS_DIRECTION
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.stabilization import StabilizationSearch
from mulcon.synthesis.tuning.evaluation import find_integrating_loops
from mulcon.synthesis.tuning.family import FamilyConstraintSearch, reverses_steady_state_gain
from mulcon.synthesis.tuning.loop_constraints import PeakSensitivityConstraint
from mulcon.synthesis.tuning.opened_loop import OpenedLoop
from mulcon.synthesis.tuning.structures import ControllerStructure

#: The greatest number of searches. Each further one adds a family member that the last left unstable.
_MAX_ROUNDS = 5
#: A search of a family needs a constraint to measure. This one always holds.
_ANY_PEAK = PeakSensitivityConstraint(np.inf, is_implied=True)
_FIRST_POINT = np.zeros(1, int)


def stabilize_structure(
    structure: ControllerStructure, design: DesignState, extra_plants: Sequence[Plant] = ()
) -> ControllerStructure | None:
    """Return `structure` with one start, also its typical parameters, that is verified to be stable.

    It stabilizes the plant and any family of `design`, and `extra_plants`, with a usable margin if it can.
    None means that no such start was found, not that none exists.
    """
    loop = OpenedLoop(structure, estimate_usable_bandwidth(design.g))
    members = get_initial_members(design)[1:3] if design.family else []
    plants = [design.plant, *extra_plants, *(member.plant for member in members)]
    has_reversal = any(reverses_steady_state_gain(design, member) for member in members)
    if not loop.formulas or (has_reversal and find_integrating_loops(structure.typical_design).all()):
        return None

    def is_stable(parameters: Real) -> bool:
        """Return whether the verdict is stable for `parameters` on each plant, with margins to report."""
        tuned = structure.build_design(parameters)
        loops = (replace(tuned, plant=plant).true_loop for plant in plants)
        return all(assess_stability(closed).is_stable and compute_margins(closed) for closed in loops)

    models: list[Realization] = []
    for _ in range(_MAX_ROUNDS):
        try:
            models += map(loop.build_model, plants[len(models) :])
        except np.linalg.LinAlgError:  # An inner loop is ill-posed, or a model cannot be fitted.
            return None
        scales = np.concatenate(loop.compute_signal_scales(models[0], loop.bandwidth)[:2])
        search = StabilizationSearch(models, loop.period, loop.bandwidth, scales)
        if (start := next(filter(is_stable, search.solve(_iter_starts(loop, models[0]))), None)) is None:
            return None
        tuned = replace(structure.build_design(start), family=design.family)
        if not (design.family and (member := FamilyConstraintSearch(tuned, [_ANY_PEAK]).unstable_member)):
            typical = zip(structure.parameters, start.tolist())
            parameters = [parameter._replace(typical=value) for parameter, value in typical]
            return replace(structure, parameters=parameters, iter_starts=[start].__iter__)
        plants.append(member.plant)
    return None


class _ScaledController:
    """The tuned blocks near a start, in variables that each change the loop gain about equally.

    A gain is stepped linearly, so that it can change its sign. Parameters are clipped to their bounds.
    """

    def __init__(self, loop: OpenedLoop, start: Real, is_exponential: Mask, units: Real) -> None:
        """Step `start` in `loop`: by factors where `is_exponential`, and otherwise in `units`."""
        self._loop, self._start, self._is_exponential, self._units = loop, start, is_exponential, units
        self.variable_count, self.evaluation_cost = len(start), float(loop.evaluation_cost)

    def get_parameters(self, x: Real) -> Real:
        """Return the structure's parameters at `x`."""
        return np.clip(self._get_unclipped_parameters(x), *self._loop.structure.bounds)

    def realize(self, x: Real) -> Realization | None:
        """Return the tuned blocks' matrices at `x`, or None if they are not proper there."""
        return self._loop.realize(self.get_parameters(x))

    def differentiate(self, x: Real, s: complex, weights: Complex) -> Real:
        """Return the gradient of `Re sum(weights * K(s))` at `x`, for the point `s` and its `weights`."""
        loop, parameters = self._loop, self.get_parameters(x)
        by_step = sum(
            block.differentiate_sum(_FIRST_POINT, weights[None, *loop.slices[name]])[0]
            for name, block in loop.evaluate_blocks(parameters, s).items()
        )
        slopes = np.where(
            self._is_exponential, 1, self._units / np.where(loop.structure.is_logarithmic, parameters, 1)
        )
        return np.where(
            (parameters == self._get_unclipped_parameters(x)) & (self._units > 0), by_step * slopes, 0
        )

    def _get_unclipped_parameters(self, x: Real) -> Real:
        """Return the parameters at `x`, ignoring their bounds."""
        return np.where(self._is_exponential, self._start * np.exp(x), self._start + self._units * x)


def _iter_starts(loop: OpenedLoop, model: Realization) -> Iterator[_ScaledController]:
    """Yield seeded starts for `loop` around `model`, endlessly.

    The first has low gains that are scaled at the bandwidth. The others have random gains, for a crossover
    near the bandwidth or a pole, and their other parameters are scattered about the typical ones.
    """
    structure, bandwidth, rng = loop.structure, loop.bandwidth, np.random.default_rng(0)
    typical, poles = structure.typical_parameters, np.linalg.eigvals(model.a)
    is_gain = np.array([parameter.is_gain for parameter in structure.parameters])
    is_exponential = structure.is_logarithmic & ~is_gain
    poles = poles[np.abs(poles) > NEGLIGIBLE_RATIO * bandwidth]
    groups = [np.sort(np.abs(group)) for group in (poles, poles[poles.real >= 0], [bandwidth]) if len(group)]
    for index in count():
        frequency = (
            rng.choice(groups[rng.integers(len(groups))]) * np.exp(rng.normal()) if index else bandwidth
        )
        scatter = np.exp(bool(index) * (rng.normal(0, 1.5) + rng.normal(0, 0.7, len(typical))))
        start = np.clip(np.where(is_gain, typical, typical * scatter), *structure.bounds)
        inputs, outputs, is_connected = loop.compute_signal_scales(model, frequency)
        weights, squared_effects = is_connected * outputs / inputs[:, None], np.zeros(len(typical))
        for name, block in loop.evaluate_blocks(start, frequency * OFF_AXIS_DIRECTION).items():
            for row, column in structure.formulas[name]:
                derivatives = block.differentiate_entry(_FIRST_POINT, row, column)[0]
                squared_effects += np.abs(weights[loop.slices[name]][row, column] * derivatives) ** 2
        magnitudes = np.abs(np.where(structure.is_logarithmic, start, 1))
        units = np.where(squared_effects > 0, magnitudes / np.sqrt(squared_effects), np.abs(start) * ~is_gain)
        gains = units * rng.normal(size=len(units)) * (np.exp(rng.normal()) if index else 0.01)
        lower, upper = structure.bounds
        gains = np.where((gains < lower) | (gains > upper), -gains, gains)
        start = np.clip(np.where(is_gain, gains, start + gains * ~is_exponential * (index % 2)), lower, upper)
        yield _ScaledController(loop, start, is_exponential, units)
