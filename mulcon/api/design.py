"""The public `Design`, assembled from one mixin for each topic."""

from mulcon.api.algebra import AlgebraMethods
from mulcon.api.compensators import CompensatorMethods
from mulcon.api.controller import ControllerMethods
from mulcon.api.exports import ExportMethods
from mulcon.api.fitting import FittingMethods
from mulcon.api.guidance import GuidanceMethods
from mulcon.api.interaction import InteractionMethods
from mulcon.api.model import ModelMethods


class Design(
    ExportMethods,
    ModelMethods,
    ControllerMethods,
    CompensatorMethods,
    FittingMethods,
    InteractionMethods,
    AlgebraMethods,
    GuidanceMethods,
):
    """A plant with its controller. `mulcon.load` and `mulcon.plant` create one.

    It is immutable: a method that changes something returns a new design. Methods are named as the
    commands are. Loops and signals count from 1, or go by name. Invalid input raises `MulconError`.
    """
