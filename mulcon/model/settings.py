"""The user's settings: the frequency range of plots, and the last tuning request."""

from dataclasses import dataclass, field, replace
from typing import Literal

from mulcon.model.weighting import Weighting

#: The controller forms whose parameters can all be tuned.
type ControllerForm = Literal["p", "pi", "pd", "pid", "leadlag"]
CONTROLLER_FORMS: tuple[ControllerForm, ...] = ("p", "pi", "pd", "pid", "leadlag")
INTEGRATING_FORMS: tuple[ControllerForm, ...] = ("pi", "pid")
#: The keywords of the constraints that a `LoopSpecification` holds.
LOOP_BOUND_KEYWORDS = ("gm", "pm", "wc", "ms")
DEFAULT_PEAK_SENSITIVITY = 1.5
#: The largest number of states of an unstructured controller.
MAX_CONTROLLER_ORDER = 30
#: In percent of the final value.
DEFAULT_SETTLING_BAND = 2.0

#: A bound, or None, for each loop.
type PerLoopBounds = tuple[float | None, ...]


@dataclass(frozen=True)
class MarginTarget:
    """A margin to be met by a loop's gain alone: a gain ratio, or degrees of phase."""

    kind: Literal["gm", "pm"]
    value: float

    @property
    def form(self) -> Literal["gain"]:
        """The controller form that is tuned for this target, which is always "gain"."""
        return "gain"

    @property
    def bounds(self) -> dict[str, float]:
        """The target as a dictionary with one item, from the kind of margin to its value."""
        return {self.kind: self.value}


@dataclass(frozen=True)
class LoopSpecification:
    """A controller form and the bounds on its loop. The form "gain" keeps the controller's dynamics."""

    form: ControllerForm | Literal["gain"]
    gm: float | None = None
    pm: float | None = None
    #: The gain crossover frequency; as a constraint, its upper bound.
    wc: float | None = None
    ms: float | None = None
    #: `ti / td` of a PID controller, if it is fixed.
    ratio: float | None = None

    @property
    def bounds(self) -> dict[str, float]:
        """The bounds that are set, by keyword."""
        return {name: value for name in LOOP_BOUND_KEYWORDS if (value := getattr(self, name)) is not None}


#: A target for each loop, or None for a loop that is not tuned.
type LoopTargets = tuple[MarginTarget | LoopSpecification | None, ...]


@dataclass(frozen=True)
class TuningRequest:
    """The controller structure, constraints and objective of one tuning problem."""

    targets: LoopTargets = ()
    #: The constraints that `targets` do not hold, by keyword: one bound in all, or one for each loop.
    constraints: tuple[tuple[str, float | PerLoopBounds], ...] = ()
    #: The objective's keyword. None means exact margins or, with other constraints, the default objective.
    objective: str | None = None
    #: Whether the controller is a full P, PI or PID matrix.
    full: bool = False
    #: The derivative filter's time constant, if it is fixed.
    tf: float | None = None
    #: The band of `settling` in percent, if it is not the default.
    within: float | None = None
    dominant: bool = False
    #: Whether the set-point weights and filters are tuned too.
    with_weights: bool = False
    #: Whether the loops' notch and low-pass filters are tuned too.
    with_filters: bool = False
    #: Whether only the free parameters are tuned. Every loop then has a target, of the form "gain".
    free: bool = False
    #: The number of states of an unstructured controller. Every loop then has a target, of the form "gain".
    order: int | None = None

    @property
    def keywords(self) -> set[str]:
        """The keywords of its objective, and of the constraints that `targets` do not hold."""
        return {keyword for keyword in (self.objective, *dict(self.constraints)) if keyword}

    @property
    def replaces_k1(self) -> bool:
        """Whether the whole controller is tuned as one matrix, which is stored as K1."""
        return self.full or self.order is not None

    @property
    def is_exact(self) -> bool:
        """Whether margins and crossovers are targets to be met exactly, and not inequality constraints."""
        has_peak = any(target and "ms" in target.bounds for target in self.targets)
        return not (self._has_options or has_peak)

    @property
    def _has_options(self) -> bool:
        """Whether it has an objective, a structure or a constraint that `targets` do not hold."""
        return bool(self.constraints or self.objective or self.replaces_k1 or self.free or self.with_filters)

    @property
    def is_static_matrix(self) -> bool:
        """Whether the controller is a constant matrix."""
        return self.full and all(target and target.form == "p" for target in self.targets)

    @property
    def tuned_loops(self) -> list[int]:
        """The indices of the loops that have a target."""
        return [loop for loop, target in enumerate(self.targets) if target]

    @property
    def tunes_dynamics(self) -> bool:
        """Whether more than the loops' gains is tuned."""
        has_form = any(target and target.form != "gain" for target in self.targets)
        return has_form or self.replaces_k1 or self.free or self.with_filters

    @property
    def persisted(self) -> TuningRequest:
        """The request as a design stores it. With only margins or `ms`, `dominant` is not stored."""
        return self if self._has_options else replace(self, dominant=False)

    def get_loop_bounds(self, loop: int) -> dict[str, float]:
        """Return the per-loop bounds on `loop`, by keyword."""
        bounds = {name: bound[loop] for name, bound in self.constraints if isinstance(bound, tuple)}
        if target := self.targets[loop]:
            bounds = {**target.bounds, **bounds}
        return {name: value for name, value in bounds.items() if value is not None}


@dataclass(frozen=True)
class FrequencyRange:
    low: float
    high: float
    points: int | None = None


@dataclass(frozen=True)
class Settings:
    """The parts of a design that do not affect its loop."""

    #: None selects a range from the design's dynamics.
    frequencies: FrequencyRange | None = None
    #: The unit in which frequencies are displayed, such as "Hz"; empty for radians per time unit.
    frequency_unit: str = ""
    #: The last tuning request.
    request: TuningRequest = TuningRequest()
    #: The weights on performance and uncertainty.
    weighting: Weighting = field(default_factory=Weighting)

    @property
    def targets(self) -> LoopTargets:
        """Each loop's target in the stored tuning request."""
        return self.request.targets
