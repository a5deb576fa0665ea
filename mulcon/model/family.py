"""A family of plants: how far the real plant may differ from the nominal one."""

from dataclasses import dataclass
from typing import Literal, override

from mulcon.model.plant import Plant, ValueRange

#: The kinds of value that may have a relative error.
type RelativeUncertaintyKind = Literal["inputs", "outputs", "gains", "delays", "lags"]
RELATIVE_UNCERTAINTY_KINDS: tuple[RelativeUncertaintyKind, ...] = (
    "inputs",
    "outputs",
    "gains",
    "delays",
    "lags",
)


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Another plant of the family. Two are equal if their plants have equal documents."""

    plant: Plant

    @override
    def __eq__(self, other: object) -> bool:
        return isinstance(other, OperatingPoint) and self.plant.document == other.plant.document

    @override
    def __hash__(self) -> int:
        return hash(self.plant.name)


@dataclass(frozen=True)
class Family:
    """All the uncertainties of a plant, each independent of the others. It is false if there are none."""

    #: The relative error, such as 0.2, in the gain of each input and of each output.
    inputs: float = 0.0
    outputs: float = 0.0
    #: The relative error in the gain, dead time and time scale of each entry.
    gains: float = 0.0
    delays: float = 0.0
    lags: float = 0.0
    #: The dead time that is added to each input.
    input_delay: ValueRange | None = None
    #: The ranges of the nominal plant's parameters, by name.
    parameters: tuple[tuple[str, ValueRange], ...] = ()
    #: Each varies as the nominal plant does, but with the parameter ranges of its own file.
    plants: tuple[OperatingPoint, ...] = ()

    @staticmethod
    def from_plant(plant: Plant) -> Family:
        """Return the family that the parameter ranges in the file of `plant` declare."""
        return Family(parameters=tuple((name, span) for name, _, span in plant.parameters if span))

    @property
    def relative_uncertainties(self) -> dict[RelativeUncertaintyKind, float]:
        """The nonzero relative errors, by kind."""
        return {kind: error for kind in RELATIVE_UNCERTAINTY_KINDS if (error := getattr(self, kind))}

    def __bool__(self) -> bool:
        return bool(self.relative_uncertainties or self.input_delay or self.parameters or self.plants)
