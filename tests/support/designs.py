"""Designs for tests, built without the command layer."""

from mulcon.model.design import DesignState
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.plant import Plant
from mulcon.model.systems.transfer_matrix import TransferMatrix

WOOD_BERRY = "[12.8exp(-s)/(16.7s+1), -18.9exp(-3s)/(21s+1); 6.6exp(-7s)/(10.9s+1), -19.4exp(-3s)/(14.4s+1)]"


def make_design(plant, gains=None, controllers=None, frequencies=None, **changes):
    """Return the design state for `plant`, a system or a matrix as text, with the given controller."""
    g = TransferMatrix(parse_matrix(plant)) if isinstance(plant, str) else plant
    outputs, inputs = (
        tuple(f"{letter}{index + 1}" for index in range(count)) for letter, count in zip("yu", g.shape)
    )
    design = DesignState.from_plant(Plant(g, None, "test", "", "", "", inputs, outputs, (), {}))
    design = design.with_controller(k2=controllers or design.controller.k2, **changes)
    design = design.with_settings(frequencies=frequencies)
    return design if gains is None else design.with_gains(gains)
