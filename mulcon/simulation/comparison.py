"""The step responses of several designs, with their errors integrated over one common horizon."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Real
from mulcon.simulation.experiment import StepExperiment
from mulcon.simulation.limited import simulate_limited_steps
from mulcon.simulation.linear import StepSimulation
from mulcon.simulation.measures import (
    TransientMeasures,
    integrate_absolute_error,
    measure_load_effects,
    measure_transient,
)

#: A simulation with a larger relative error gets a warning.
_MAX_SIMULATION_ERROR = 1e-3


class StepComparison(NamedTuple):
    """The responses of some named designs to unit steps in each set point and each load."""

    #: The set-point steps of each design whose responses settle.
    simulations: dict[str, StepSimulation]
    #: The end of the longest of those, or None if there is none.
    horizon: float | None
    #: For every design and loop: the IAE up to the horizon, and the transient. Empty unless it settles.
    measures: dict[str, list[tuple[float | None, TransientMeasures]]]
    #: The IAE by output and load, up to `load_horizon`, and NaN for a secondary. Given only if some design
    #: has feedforward or a cascade.
    load_iae: dict[str, Real]
    load_horizon: float
    #: For each design whose simulation failed or is unreliable, the reason.
    warnings: dict[str, str]


def compare_step_responses(designs: Mapping[str, DesignState]) -> StepComparison:
    """Simulate the stable ones among `designs`, with their actuator limits, and measure the responses."""
    simulations, warnings = {}, {}
    for name, design in designs.items():
        if not assess_stability(design.true_loop).is_stable:
            continue
        try:
            steps = simulate_limited_steps(StepExperiment(design, "set point", tuple(range(design.size))))
        except MulconError as error:
            warnings[name] = f"{name} has no step response: {error.cause}."
            continue
        simulation = steps.simulation
        if steps.is_linear_settling and (simulation.final is None or any(steps.saturated_inputs)):
            warnings[name] = f"within its limits, {name} cannot follow a unit step; recall it and see 'step'."
        elif simulation.error > _MAX_SIMULATION_ERROR or simulation.is_moving[-1].any():
            warnings[name] = (
                f"the step response of {name} is inaccurate or truncated; recall it and see 'step'."
            )
        if simulation.final is not None:
            simulations[name] = simulation
    horizon = max((float(simulation.t[-1]) for simulation in simulations.values()), default=None)
    measures = {
        name: [_measure_loop(design, simulations.get(name), i, horizon or 0) for i in range(design.size)]
        for name, design in designs.items()
    }
    compares_loads = any(d.controller.feedforward or d.controller.cascade for d in designs.values())
    loads = next(iter(designs.values())).plant.loads if compares_loads else ()
    loaded = {name: designs[name] for name in simulations if loads and designs[name].plant.loads == loads}
    return StepComparison(simulations, horizon, measures, *_compute_load_iae(loaded), warnings)


def _measure_loop(
    design: DesignState, simulation: StepSimulation | None, i: int, horizon: float
) -> tuple[float | None, TransientMeasures]:
    """Return the IAE and transient of loop `i` in `simulation`, with any offset continued to `horizon`."""
    if simulation is None or simulation.final is None or design.true_loop.is_secondary[i]:
        return None, TransientMeasures()
    t, y, final = simulation.t, simulation.values[:, i, i], simulation.final[i, i]
    iae = integrate_absolute_error(t, 1 - y, bool(design.plant.g.period))
    return iae + abs(1 - final) * (horizon - t[-1]), measure_transient(t, y, final)


def _compute_load_iae(designs: dict[str, DesignState]) -> tuple[dict[str, Real], float]:
    """Return the IAE by output and load for each of `designs` that can be simulated, and the horizon."""
    simulations = {}
    for name, design in designs.items():
        with suppress(MulconError):
            experiment = StepExperiment(design, "load", tuple(range(len(design.plant.loads))))
            simulations[name] = simulate_limited_steps(experiment).simulation
    horizon = max((float(simulation.t[-1]) for simulation in simulations.values()), default=0)
    effects = {
        name: measure_load_effects(designs[name], simulation, horizon)
        for name, simulation in simulations.items()
    }
    return {
        name: np.where(designs[name].true_loop.is_secondary[:, None], np.nan, effect.iae)
        for name, effect in effects.items()
        if effect
    }, horizon
