"""The state of a design: a plant, its family, a controller and the user's settings."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mulcon.errors import MulconError
from mulcon.model.control.block_base import BlockContext, ControllerBlock, LoopValues
from mulcon.model.control.blocks import (
    Precompensator,
    require_plant_loads,
)
from mulcon.model.control.controller import Controller, require_k1
from mulcon.model.control.elements import ActuatorLimit, LoopController
from mulcon.model.control.loop import Loop
from mulcon.model.control.prewarping import is_below_nyquist
from mulcon.model.expressions.expression import ExpressionMatrix
from mulcon.model.family import Family
from mulcon.model.plant import Plant
from mulcon.model.settings import FrequencyRange, Settings, TuningRequest
from mulcon.model.signals import PlantSignals
from mulcon.model.systems.sampling import apply_computation_delay, apply_sampling
from mulcon.model.systems.system import System
from mulcon.model.timebase import MAX_DELAY_PERIODS, Sampling, count_whole_periods
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

MAX_FREQUENCIES = 100_000
#: The minimum ratio between the ends of a frequency range.
_MIN_RANGE_RATIO = 1.001


@dataclass(frozen=True)
class DesignState:
    """The state that the public `Design` holds, and that every lower layer works on.

    It is immutable, so undo is a stack of states, and a failed command cannot have changed one.
    """

    plant: Plant
    controller: Controller
    settings: Settings = field(default_factory=Settings)
    #: The uncertainty of the real plant about the nominal `plant`.
    family: Family = field(default_factory=Family)
    #: None while the signals are as the plant's file declares them.
    edited_signals: PlantSignals | None = None

    @staticmethod
    def from_plant(plant: Plant) -> DesignState:
        """Return the initial design for `plant`: K1 = K2 = I, and the family that its file declares."""
        return DesignState(plant, Controller.create_identity(plant.g), family=Family.from_plant(plant))

    @property
    def size(self) -> int:
        """The number of loops."""
        return len(self.controller.k2)

    @property
    def sampling(self) -> Sampling | None:
        """The controller's sampling; None for continuous control."""
        return self.controller.sampling

    @property
    def period(self) -> float:
        """The controller's sampling period; zero for continuous control."""
        return self.controller.period

    @property
    def signals(self) -> PlantSignals:
        """The unit, span and operating point of each output, input and load."""
        return self.edited_signals or self.plant.signals

    @property
    def is_approximate(self) -> bool:
        """Whether the chosen model of sampling only approximates the implemented loop."""
        return self.sampling is not None and not self.sampling.is_exact

    @property
    def has_chosen_gains(self) -> bool:
        """Whether some loop no longer has the default unit gain."""
        return any(loop.is_chosen for loop in self.controller.k2)

    @property
    def actuator_limits(self) -> tuple[ActuatorLimit, ...]:
        """The limit of each plant input, including the unbounded ones."""
        return self.controller.limits or (ActuatorLimit(),) * self.plant.g.shape[1]

    @cached_property
    def block_context(self) -> BlockContext:
        """The context in which the controller's blocks are validated and displayed."""
        values = {block.key: block.value for block in self.controller.blocks}
        return BlockContext(self.plant, self.controller.exactly_sampled.sampling, values)

    @property
    def g(self) -> System:
        """The plant in the chosen model of sampling."""
        return apply_sampling(self.plant.g, self.sampling)

    @cached_property
    def delayed_plant(self) -> System:
        """The plant before sampling, with any computation delay at its inputs. Simulations use it."""
        return apply_computation_delay(self.plant.g, self.sampling)

    @cached_property
    def loop(self) -> Loop:
        """The loop in the chosen model of sampling, which plots and margins use."""
        return self.controller.build_loop(self.plant.g)

    @cached_property
    def true_loop(self) -> Loop:
        """The loop as it is implemented, which stability verdicts use."""
        return self.controller.exactly_sampled.build_loop(self.plant.g) if self.is_approximate else self.loop

    @property
    def true_inner_plant(self) -> System:
        """The system that K1 drives in `true_loop`: the plant with any inner loop closed."""
        return self.controller.exactly_sampled.build_inner_plant(self.plant.g)

    @cached_property
    def nominal(self) -> DesignState:
        """The design without its family."""
        return replace(self, family=Family()) if self.family else self

    @property
    def exactly_sampled(self) -> DesignState:
        """The design with `Controller.exactly_sampled` as its controller."""
        return replace(self, controller=self.controller.exactly_sampled)

    @property
    def tustin_equivalent(self) -> DesignState:
        """The design with `Controller.tustin_equivalent` as its controller."""
        return replace(self, controller=self.controller.tustin_equivalent)

    def validate(self) -> DesignState:
        """Return the design after building its loops, so that an inconsistency raises MulconError now."""
        _ = (self.g, self.true_inner_plant) if self.controller.k1 is None else (self.loop, self.true_loop)
        return self

    def require_k1(self) -> ExpressionMatrix:
        """Return K1. Raise MulconError if the plant is not square and has none yet."""
        return require_k1(self.controller, self.plant.g)

    def require_load_model(self) -> System:
        """Return GL. Raise MulconError if the plant has no loads."""
        return require_plant_loads(self.plant)

    def with_controller(self, **values: Any) -> DesignState:
        """Return the design with new `values` in its controller, by block key, without validating them."""
        return replace(self, controller=self.controller.with_values(**values))

    def with_block(self, block: ControllerBlock[Any]) -> DesignState:
        """Return the design with `block` replacing the one of its type. Raise MulconError if invalid."""
        return self.with_controller(**{block.key: block.validate(self.block_context).value})

    def with_block_parameter(
        self, block_type: type[ControllerBlock[Any]], name: str, values: LoopValues
    ) -> DesignState:
        """Return the design with the parameter `name` of `block_type` set to `values`, except where None."""
        return self.with_block(self.controller.get_block(block_type).with_parameter(name, values))

    def with_k1(self, k1: ExpressionMatrix) -> DesignState:
        """Return the design with the compensator `k1`. Raise MulconError if its shape is wrong."""
        return self.with_block(Precompensator(k1))

    def with_gains(self, gains: Iterable[float | None]) -> DesignState:
        """Return the design with each kp replaced by its entry of `gains`, unless that is None."""
        return replace(self, controller=self.controller.with_gains(gains))

    def with_loop_controller(self, index: int, controller: LoopController) -> DesignState:
        """Return the design with `controller` in the loop `index`."""
        k2 = self.controller.k2
        return self.with_controller(k2=(*k2[:index], controller, *k2[index + 1 :]))

    def without_controllers(self) -> DesignState:
        """Return the design with K2 reset to the identity, and without a tuning request."""
        k2 = Controller.create_identity(self.plant.g).k2
        return self.with_controller(k2=k2).with_settings(request=TuningRequest())

    def with_settings(self, **settings: Any) -> DesignState:
        """Return the design with the fields `settings` of its `Settings` replaced."""
        return replace(self, settings=replace(self.settings, **settings))

    def with_signals(self, signals: PlantSignals) -> DesignState:
        """Return the design with the units, spans and operating points in `signals`."""
        return replace(self, edited_signals=None if signals == self.plant.signals else signals)

    def with_model(self, g: System) -> DesignState:
        """Return the same controller around the plant `g`, without parameters or a family."""
        return replace(self, plant=replace(self.plant, g=g, template=None), family=Family())

    def with_sampling(self, sampling: Sampling | None) -> DesignState:
        """Return the design with `sampling`. A discrete plant allows only exact sampling at its period."""
        if sampling and sampling.delay > MAX_DELAY_PERIODS * sampling.period * (1 + EQUALITY_TOLERANCE):
            raise MulconError(
                f"the computation delay may be at most {MAX_DELAY_PERIODS} periods, but {sampling.delay:g} "
                f"is {sampling.delay / sampling.period:.4g} periods of {sampling.period:g}",
                "Check its unit. A longer dead time belongs in the plant.",
            )
        if not (period := self.plant.g.period):
            return self.with_controller(sampling=sampling)
        if (
            sampling is None
            or not sampling.is_exact
            or abs(sampling.period / period - 1) > EQUALITY_TOLERANCE
        ):
            raise MulconError(
                f"the plant is discrete already, with a period of {period:g}",
                "It can be analysed in z or w at that period. Anything else needs a continuous model.",
            )
        if (count := count_whole_periods(sampling.delay, period)) is None:
            raise MulconError(
                "a discrete plant has no response between its samples, so the computation delay must be a "
                f"multiple of its period, {period:g}, not {sampling.delay:g}",
                "Round the delay up to whole periods, or give the continuous plant.",
            )
        return self.with_controller(sampling=replace(sampling, period=period, delay=count * period))

    def with_frequencies(self, span: FrequencyRange) -> DesignState:
        """Return the design with the plot range `span`. Raise MulconError if that is invalid."""
        if span.high < _MIN_RANGE_RATIO * span.low:
            raise MulconError(
                f"the second frequency must be above the first, but they are {span.low:g} and {span.high:g}"
            )
        if span.points is not None and not 2 <= span.points <= MAX_FREQUENCIES:
            raise MulconError(
                f"the number of points must be from 2 to {MAX_FREQUENCIES}, not {span.points:g}"
            )
        return self.with_settings(frequencies=span)


def get_block_warnings(design: DesignState) -> list[str]:
    """Return the warnings of the controller's blocks that accompany every verdict on `design`."""
    warnings = [warning for block in design.controller.blocks for warning in block.list_warnings()]
    return [*warnings, *get_nyquist_warnings(design)]


def get_nyquist_warnings(design: DesignState) -> list[str]:
    """Return a warning if the controller of `design` has a notch or resonance too fast for its sampling."""
    if design.sampling is None:
        return []
    period, w = design.sampling.period, max(design.controller.resonant_frequencies, default=0.0)
    if is_below_nyquist(w, period):
        return []
    return [
        f"the controller has a notch or resonance at {w:.4g}, which is not below the Nyquist frequency, "
        f"{math.pi / period:.4g}, so the digital controller has it at a lower frequency. "
        f"Use a period below {math.pi / w:.3g}."
    ]
