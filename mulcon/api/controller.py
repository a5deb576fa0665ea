"""The methods of `Design` that set the controller's blocks."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, Self, override

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import Frequency, Index, MatrixLike, PerLoop, Time
from mulcon.api.free_parameters import FreeParameterMethods, bind_formula, validate_bound
from mulcon.errors import MulconError
from mulcon.model.control.blocks import (
    ActuatorLimits,
    MinorLoop,
    Offset,
    Postcompensator,
    PredictorModel,
    SetPointFilters,
    SetPointWeights,
    SmithPredictor,
)
from mulcon.model.control.elements import ActuatorLimit, LoopController
from mulcon.model.control.loop_filters import LoopFilters, create_filter
from mulcon.model.design import DesignState
from mulcon.model.free_values import with_parameterization
from mulcon.numerics.arrays import Real
from mulcon.reports.blocks import (
    build_controllers_data,
    report_actuator_limits,
    report_cascade,
    report_controllers,
    report_filters,
    report_inner_loop,
    report_postcompensator,
    report_predictor,
    report_set_point_shaping,
)

#: The constructor of each form of controller. Its parameters are the constants of the `loop` command.
_CONTROLLER_FACTORIES: dict[str, Callable[..., LoopController]] = {
    "p": lambda kp: LoopController(kp),
    "pi": lambda kp, ti: LoopController(kp, ti),
    "pd": lambda kp, td, tf=None: LoopController.from_pid(kp, None, td, tf),
    "pid": lambda kp, ti, td, tf=None: LoopController.from_pid(kp, ti, td, tf),
    "leadlag": lambda kp, t_lead, t_lag: LoopController(kp, t_lead=t_lead, t_lag=t_lag),
}


class LoopConstants(NamedTuple):
    """The constants of one loop's controller. Those that its `kind` does not have are None."""

    #: "p", "pi", "pd", "pid", "leadlag", "custom" or "open".
    kind: str
    kp: float
    ti: float | None
    td: float | None
    tf: float | None
    t_lead: float | None
    t_lag: float | None
    #: For a custom controller, the transfer function that kp multiplies.
    shape: str | None

    @override
    def __repr__(self) -> str:
        numbers = (
            f"{name}={value:.4g}" for name, value in self._asdict().items() if isinstance(value, int | float)
        )
        shape = f", shape={self.shape!r}" if self.shape else ""
        return f"LoopConstants({self.kind!r}, {', '.join(numbers)}{shape})"


class FilterConstants(NamedTuple):
    """The constants of one filter. A low-pass filter has no `depth` or `width`."""

    #: Counts from 1.
    loop: int
    #: "notch" or "lowpass".
    kind: str
    #: In radians per time unit.
    frequency: float
    depth: float | None
    width: float | None


class ControllerMethods(FreeParameterMethods):
    """The methods of `Design` for the controller's blocks."""

    @property
    def gains(self) -> Real:
        """Each loop's kp; zero for an open loop."""
        return np.array([loop.gain for loop in self._state.controller.k2], float)

    @property
    def controllers(self) -> tuple[LoopConstants, ...]:
        """Each loop's `kind`, `kp`, `ti`, `td`, `tf`, `t_lead`, `t_lag` and `shape`."""
        return tuple(LoopConstants(**record) for record in build_controllers_data(self._state))

    def k2(self, *gains: PerLoop | None) -> Self:
        """Set each loop's kp from `gains`: one per loop, or one for all. None leaves a loop unchanged."""
        state = self._state.with_gains(arguments.validate_per_loop(self._state, gains, "a gain"))
        return self._make_successor(state, report_controllers(state))

    def loop(self, i: Index, form: MatrixLike, *constants: Time | None, **named: Time | None) -> Self:
        """Set the controller of loop `i` to `form`, with its `constants` by position or `named`.

        The forms are "p" (kp), "pi" (kp, ti), "pd" (kp, td, tf), "pid" (kp, ti, td, tf), "leadlag"
        (kp, t_lead, t_lag) and "open"; tf defaults to td/10. `form` may also be a transfer function.
        For example: `loop(1, "pi", 0.375, 8.29)` or `loop("top", "pi", kp=1, ti=8)`.
        """
        state, index = self._state, arguments.resolve_loop(self._state, i)
        if not (isinstance(form, str) and form.lower() == "open"):
            state = bind_formula(state, index, None if constants or named else form)[0]
            if any(formula.target == index for formula in state.controller.free.formulas):
                state = with_parameterization(
                    state.with_loop_controller(index, LoopController()), state.controller.free
                )
                return self._make_successor(state, report_controllers(state))
        is_word = isinstance(form, str) and form.isalpha() and form not in ("s", "z", "w")
        if is_word and (word := str(form)).lower() != "open":
            factory = arguments.select_option(_CONTROLLER_FACTORIES, word, "form of controller")
            bound = arguments.bind_arguments(factory, f"a {word.upper()} controller", *constants, **named)
            controller = factory(
                **{name: _validate_constant(state, name, value) for name, value in bound.items()}
            )
        elif constants or named:
            raise MulconError(
                "an open loop takes no constants"
                if is_word
                else "a transfer function takes no further constants"
            )
        elif is_word:
            controller = replace(state.controller.k2[index], is_open=True)
        else:
            controller = LoopController.from_expression(
                arguments.convert_expression(state, form, "the controller")
            )
        state = state.with_loop_controller(index, controller)
        return self._make_successor(state, report_controllers(state))

    def post(self, *scales: PerLoop | None) -> Self:
        """Set the diagonal postcompensator P, which multiplies each loop's error, to `scales`.

        Give one scale per loop, or one for all. None leaves a loop unchanged, and `post(None)` removes P.
        """
        loop_scales = arguments.validate_per_loop(self._state, scales, "a scale", arguments.validate_nonzero)
        if all(scale is None for scale in scales):
            state = self._state.with_block(Postcompensator(None))
        else:
            state = self._state.with_block_parameter(Postcompensator, "scale", loop_scales)
        return self._make_successor(state, report_postcompensator(state))

    def minor(self, matrix: MatrixLike | None) -> Self:
        """Set the minor loop H, which feeds the outputs back to the inputs, to `matrix`. None removes it."""
        from mulcon.analysis.inner_loop import with_feedback_block

        state, matrix = bind_formula(self._state, MinorLoop.key, matrix)
        block = MinorLoop(arguments.convert_optional_matrix(state, matrix, "H"))
        state = with_feedback_block(state, block).validate()
        return self._make_successor(state, report_inner_loop(state, block.value))

    def offset(self, matrix: MatrixLike | None) -> Self:
        """Set the constant K0, in parallel with K1 K2, to `matrix`. None removes it."""
        from mulcon.analysis.inner_loop import with_feedback_block

        block = Offset(arguments.convert_optional_matrix(self._state, matrix, "K0"))
        state = with_feedback_block(self._state, block).validate()
        return self._make_successor(state, report_inner_loop(state))

    def smith(self, on: bool = True) -> Self:
        """Add a Smith predictor whose model is the current plant, or remove it if `on` is False."""
        from mulcon.analysis.inner_loop import require_stable_predictor, with_feedback_block

        model = PredictorModel(self._state.plant) if _validate_switch(on) else None
        state = with_feedback_block(self._state, SmithPredictor(model)).validate()
        if model:
            require_stable_predictor(model.block)
        return self._make_successor(state, report_predictor(state))

    def setpoint(self, *, weight: PerLoop | None = None, filter: PerLoop | Time | None = None) -> Self:
        """Set the set-point `weight`, the `filter` time constant, or both. With neither, remove them all.

        Each is one value per loop, or one for all. None leaves a loop unchanged. A time of 0 is no filter.
        """
        state = self._state

        def validate_filter_time(value: object, label: str) -> float:
            """Return `value` as a nonnegative time in the plant's unit. Errors call it `label`."""
            return arguments.validate_time(self._state, value, label, arguments.validate_nonnegative)

        if weight is None and filter is None:
            state = state.with_controller(weights=None, filters=None)
        if filter is not None:
            times = arguments.validate_per_loop(state, [filter], "a filter time", validate_filter_time)
            state = state.with_block_parameter(SetPointFilters, "filter", times)
        if weight is not None:
            weights = arguments.validate_per_loop(state, [weight], "a weight")
            if len(set(weights)) == 1:  # one weight for all the loops leaves out the secondaries of cascades
                weights = tuple(
                    None if i in (state.controller.cascade or ()) else b for i, b in enumerate(weights)
                )
            state = state.with_block_parameter(SetPointWeights, "weight", weights)
        return self._make_successor(
            state, report_set_point_shaping(state, has_new_weights=weight is not None)
        )

    def limit(
        self,
        input: Index | None,
        low: float | None = None,
        high: float | None = None,
        rate: float | None = None,
    ) -> Self:
        """Limit the plant's `input` to the range `low` to `high`, and its rate of change to `rate`.

        The bounds are deviations from the operating point, and act in `step` and `simulate`. None is no
        bound, so `limit("steam")` removes the limits of that input. `limit(None)` removes all limits.
        """
        limits = []
        if input is not None:
            bounds = map(validate_bound, (low, high, rate), (-math.inf, math.inf, math.inf), ["a limit"] * 3)
            limits = list(self._state.actuator_limits)
            limits[arguments.resolve_index(input, self.inputs, "input")] = ActuatorLimit(*bounds)
        elif any(bound is not None for bound in (low, high, rate)):
            raise MulconError("bounds need an input: `input` may be None only to remove all limits")
        state = self._state.with_block(ActuatorLimits(tuple(limits)))
        return self._make_successor(state, report_actuator_limits(state))

    def antiwindup(self, on: bool = True) -> Self:
        """Switch anti-windup, which holds the integrators while an input saturates, `on` or off."""
        state = self._state.with_controller(has_antiwindup=_validate_switch(on))
        return self._make_successor(state, report_actuator_limits(state))

    @property
    def loop_filters(self) -> tuple[FilterConstants, ...]:
        """The `loop`, `kind`, `frequency`, `depth` and `width` of each notch and low-pass filter."""
        records = self._state.controller.get_block(LoopFilters).build_data(self._state.block_context)
        return tuple(FilterConstants(**record) for record in records)

    def filter(
        self,
        i: Index | None = None,
        kind: Literal["notch", "lowpass", "off"] | None = None,
        w: Frequency | None = None,
        depth: float | None = None,
        width: float | None = None,
        replacing: int | None = None,
    ) -> Self:
        """Put a filter of `kind` at the frequency `w` in series with the controller of loop `i`.

        For example: `filter(1, "notch", "48 Hz", depth=0.05)`. A notch has the gain `depth` (0.1) at `w`, and
        poles with the damping ratio `width` (0.5). It replaces any notch at `w`, or the loop's filter with
        the number `replacing`. A "lowpass" replaces the loop's low-pass filter, and "off" removes all of its
        filters, or without `i` those of every loop. With no arguments, nothing changes.
        """
        state = self._state
        shape = {name: value for name, value in (("depth", depth), ("width", width)) if value is not None}
        if i is not None:
            loop, block = arguments.resolve_loop(state, i), state.controller.get_block(LoopFilters)
            name = arguments.validate_choice(kind, "the kind of filter", ("notch", "lowpass", "off"))
            if name != "off":
                numbers = {key: arguments.validate_number(value, key) for key, value in shape.items()}
                added = create_filter(**{name: arguments.convert_to_radians(state, w)}, **numbers)
                index = None
                if replacing is not None:
                    if not (count := len(block.get_filters(loop))):
                        raise MulconError(f"loop {loop + 1} has no filter to replace")
                    index = arguments.validate_integer(replacing, "the filter's number", 1, count) - 1
                state = state.with_block(block.with_added_filter(loop, added, state.size, index))
            elif w is None and replacing is None and not shape:
                state = state.with_block(block.with_filters(loop, (), state.size))
            else:
                raise MulconError("'off' takes no further arguments")
        elif kind == "off" and w is None and not shape:
            state = state.with_controller(loop_filters=None)
        elif kind is not None or w is not None or shape:
            raise MulconError("a filter needs a loop: `i` may be None only without other arguments")
        return self._make_successor(state, report_filters(state))

    def cascade(self, primary: Index | None, secondary: Index | None = None) -> Self:
        """Make the controller of the output `primary` set the set point of the output `secondary`.

        The pair uses one plant input. Earlier pairs are kept, and `cascade(None)` removes them all.
        """
        from mulcon.synthesis.cascade import add_cascade, remove_cascades

        if primary is not None and secondary is not None:
            indices = (
                arguments.resolve_index(value, self.outputs, "output") for value in (primary, secondary)
            )
            state = add_cascade(self._state, *indices)
        elif secondary is None and str(primary).lower() in ("none", "off"):
            state = remove_cascades(self._state)
        else:
            raise MulconError(
                f"a cascade needs a primary and a secondary, not {primary!r:.40} and {secondary!r:.40}",
                "cascade(None) removes every cascade.",
            )
        return self._make_successor(state, report_cascade(state))


def _validate_constant(state: DesignState, name: str, value: Time | None) -> float | None:
    """Return `value` as the controller constant `name`, with times in the unit of the plant of `state`."""
    if name == "kp":
        return arguments.validate_number(value, name)
    if name == "tf" and value is None:
        return None
    validate = arguments.validate_positive if name == "ti" else arguments.validate_nonnegative
    return arguments.validate_time(state, value, name, validate)


def _validate_switch(value: object) -> bool:
    """Return `value`, which is a bool, "on" or "off", as a bool."""
    return arguments.validate_choice(value, "the choice", (True, False, "on", "off")) in (True, "on")
