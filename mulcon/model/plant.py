"""A plant: its model, its names and its parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from mulcon.errors import MulconError
from mulcon.model.signals import PlantSignals
from mulcon.model.systems.system import System
from mulcon.model.units import normalize_time_unit

MAX_SIGNALS = 100


class ValueRange(NamedTuple):
    """A closed interval of real values."""

    low: float
    high: float


class PlantParameter(NamedTuple):
    """A named parameter in a plant's file, with its nominal value and any declared range."""

    name: str
    value: float
    range: ValueRange | None = None


class PlantTemplate(Protocol):
    """A plant as a function of its parameters. A parameter that is not given has its nominal value."""

    parameters: tuple[PlantParameter, ...]

    def build_plant(self, values: Mapping[str, float]) -> Plant:
        """Return the plant with the parameter `values` substituted into its document.

        It has no parameters.
        """

    def with_nominal(self, name: str, value: float) -> Plant:
        """Return the plant in which the parameter `name` has the nominal `value`. It keeps its parameters."""

    def get_entry_parameters(self, i: int, j: int) -> Collection[str] | None:
        """Return the parameters on which entry (`i`, `j`) of G depends; None unless G is given by entries."""

    def build_entry(self, i: int, j: int, values: Mapping[str, float]) -> System:
        """Return entry (`i`, `j`) of G at the parameter `values`, which is faster than building the plant."""


@dataclass(frozen=True, eq=False)
class Plant:
    """The model `y = G u + GL d`, for inputs u and loads d, with its names and its unit of time."""

    g: System
    gl: System | None
    name: str
    title: str
    source: str
    time_unit: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    loads: tuple[str, ...]
    #: The plant as it was written, so that it is saved exactly.
    document: Mapping[str, Any]
    #: The document's `signals` key; None means no units, spans or operating points.
    declared_signals: PlantSignals | None = field(default=None, kw_only=True)
    #: None unless the document has parameters.
    template: PlantTemplate | None = field(default=None, kw_only=True)
    #: Warnings about how the model was interpreted.
    warnings: tuple[str, ...] = ()
    #: How it was converted from another notation. If there are any, loading displays the converted model.
    notes: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[PlantParameter, ...]:
        """The parameters that the document declares."""
        return self.template.parameters if self.template else ()

    @property
    def signals(self) -> PlantSignals:
        """The signals as the document declares them. `DesignState.signals` includes the user's changes."""
        return self.declared_signals or PlantSignals.from_names(self.outputs, self.inputs, self.loads)

    @property
    def nominal_instance(self) -> Plant:
        """This plant with the nominal values substituted for the parameters in its document."""
        return self.template.build_plant({}) if self.template else self


def require_model(g: System, purpose: str) -> None:
    """Raise MulconError if `g` is only a measured frequency response. `purpose` names what needs a model."""
    if g.measured_band:
        raise MulconError(
            f"{purpose} needs a model, and this plant has only a frequency response",
            "'fit' finds a model for it.",
        )


def check_frequency(g: System | None, w: float) -> float:
    """Return `w`. Raise MulconError unless it is zero or a frequency at which `g` has a known response."""
    if w and not 1e-30 < w < 1e30:
        raise MulconError(f"a frequency must be from 1e-30 to 1e30, not {w:g}")
    if w and g and (band := g.measured_band) and not 0.999 * band[0] < w < 1.001 * band[1]:
        raise MulconError(
            f"the plant was measured only from {band[0]:.4g} to {band[1]:.4g}, not at {w:g}",
            "These frequencies are in radians per time unit.",
        )
    return w


def have_same_time_unit(first: Plant, second: Plant) -> bool:
    """Return whether the plants `first` and `second` have the same unit of time, in any spelling."""
    return (
        len({normalize_time_unit(plant.time_unit) or plant.time_unit.lower() for plant in (first, second)})
        == 1
    )
