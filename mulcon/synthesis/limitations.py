"""The properties of a plant that limit every controller, and its modes that a controller does not move."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mulcon.analysis.closed_loop import evaluate_limit
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.roots import find_closed_loop_poles
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex
from mulcon.synthesis.bandwidth import find_limiting_zeros
from mulcon.synthesis.pairing import find_underactuated_outputs

#: The radius of the circle on which a pole is detected, relative to the plant's slowest nonzero root.
_POLE_TEST_RADIUS = 1e-3
#: A pole is undamped below this damping ratio, and cancelled if it moves by less than this times a crossover.
_UNDAMPED_RATIO, _CANCELLATION_DISTANCE = 0.01, 0.003


@dataclass(frozen=True, eq=False)
class PlantLimitations:
    """The limitations of the plant in `design` that need a search, each computed on first use."""

    design: DesignState

    @cached_property
    def zeros(self) -> Complex:
        """The right-half-plane zeros that limit the bandwidth, one of each conjugate pair."""
        return find_limiting_zeros(self.design.plant.g)

    @cached_property
    def underactuation(self) -> tuple[list[int], list[int]] | None:
        """The indices of outputs that too few inputs affect, and of those inputs; or None."""
        return find_underactuated_outputs(self.design)


def find_unactuated_mode(design: DesignState) -> tuple[complex, list[int]] | None:
    """Return a plant pole that is not stable and that only unused inputs move, with their indices; or None.

    An input is unused if its row of K1 is zero, as after `cascade`, and `design` has no minor loop.
    """
    g, controller = design.plant.g, design.controller
    if not (unused := set(controller.unused_inputs)) or controller.minor or g.measured_band:
        return None
    radius = _POLE_TEST_RADIUS * min(filter(None, np.abs(g.corner_roots)), default=1)
    for pole in g.poles.snap_to_axes()[g.poles.is_not_stable].tolist():
        inputs = np.flatnonzero(np.isinf(evaluate_limit(g.evaluate, pole, radius)).any(axis=0)).tolist()
        if inputs and unused.issuperset(inputs):
            return pole, inputs
    return None


def find_cancelled_mode(design: DesignState) -> complex | None:
    """Return a closed-loop pole of `design` that has hardly moved from an undamped plant pole; or None.

    A controller zero then almost cancels that pole, which S and KS do not show.
    """
    loop, poles = design.true_loop, design.plant.g.poles.snap_to_axes()
    undamped = poles[np.abs(poles.real) <= _UNDAMPED_RATIO * np.abs(poles)]
    if not len(undamped) or not (margins := compute_margins(loop)):
        return None
    crossovers = [locus.gain_crossover.frequency for locus in margins.loops if locus.gain_crossover]
    if not crossovers or (closed := find_closed_loop_poles(loop)) is None:
        return None
    distances = np.abs(closed.values[:, None] - undamped).min(axis=1)
    near = closed.values[distances < _CANCELLATION_DISTANCE * min(crossovers)]
    return complex(near[near.real.argmax()]) if len(near) else None
