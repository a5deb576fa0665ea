"""The methods of `Design` for free parameters, and the conversion of arguments that use them."""

import math
from typing import Self

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import MatrixLike
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError, SourceSpan
from mulcon.model.control.free_parameters import FormulaTarget, FreeParameter, Parameterization
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression
from mulcon.model.expressions.tokens import uses_parameters
from mulcon.model.free_values import substitute_values, with_parameterization
from mulcon.reports.free_parameters import FreeParameterList, report_free_parameters


class FreeParameterMethods(DesignBase):
    """The methods of `Design` for free parameters."""

    def free(
        self,
        name: str | None,
        value: float | None = None,
        low: float | None = None,
        high: float | None = None,
    ) -> Self:
        """Declare the parameter `name` with `value`, which `tune(free=True)` may vary from `low` to `high`.

        The strings given to `k1`, `loop`, `minor` and `feedforward` may then use it, and a later call for the
        same `name` updates those blocks. A bound that is None is unchanged, and an infinite one is removed.
        `free(None)` or `free("off")` removes every declaration, and the blocks keep their numbers.
        """
        state, declared = self._state, self._state.controller.free
        if name is not None and not isinstance(name, str):
            raise MulconError(f"a parameter's name must be a string, not {name!r:.40}")
        if (name or "off").lower() == "off" and all(number is None for number in (value, low, high)):
            state = state.with_controller(free=Parameterization())
            return self._make_successor(state, report_free_parameters(state))
        if any(parameter.name == name for parameter in state.plant.parameters):
            raise MulconError(
                f"{name} is a parameter of the plant", "Choose another name. 'set' changes that one."
            )
        old = next((parameter for parameter in declared.parameters if parameter.name == name), None)
        parameter = FreeParameter(
            name or "",
            arguments.validate_number(value, "the value"),
            (old.low if old else -math.inf) if low is None else validate_bound(low, -math.inf, "a bound"),
            (old.high if old else math.inf) if high is None else validate_bound(high, math.inf, "a bound"),
        )
        state = with_parameterization(state, declared.with_parameter(parameter))
        warnings = [
            f"the dead times in {formula.label} are rounded to whole periods."
            for formula in declared.formulas
            if state.sampling
            and isinstance(formula.target, str)
            and name in formula.parameter_names
            and getattr(state.controller, formula.key)
            not in (None, substitute_values(formula, state.controller.free))
        ]
        return self._make_successor(state, report_free_parameters(state).with_warnings(warnings))

    def free_parameters(self) -> FreeParameterList:
        """Return the `parameters`, their `bounds` and the `formulas`, as the command `free` alone does."""
        return FreeParameterList(**report_free_parameters(self._state).data, _design=self._state)


def bind_formula(
    state: DesignState, target: FormulaTarget, value: MatrixLike
) -> tuple[DesignState, MatrixLike]:
    """Return `state` with `value` as the formula of `target`, and the numeric matrix for that block.

    If `value` uses no free parameter, it is returned as it is, and `target` loses any formula.
    """
    if not (declared := state.controller.free):
        return state, value
    source = _convert_to_source(state, value)
    if source is None or not uses_parameters(source, declared.values):
        return state.with_controller(free=declared.with_formula(target, None)), value
    declared = declared.with_formula(target, source)
    return state.with_controller(free=declared), substitute_values(declared.formulas[-1], declared)


def validate_bound(value: object, unbounded: float, label: str) -> float:
    """Return `value` as a finite bound called `label`; `unbounded` if it is that infinity or None."""
    is_unbounded = value is None or (isinstance(value, float | np.floating) and value == unbounded)
    return unbounded if is_unbounded else arguments.validate_number(value, label)


def _convert_to_source(state: DesignState, value: MatrixLike) -> SourceSpan | None:
    """Return `value` as the text of a matrix, for a block of `state`; None unless it is text or rows."""
    if isinstance(value, SourceSpan | str):
        return SourceSpan.from_text(value) if isinstance(value, str) else value
    match value:
        case tuple([tuple([Expression(), *_]), *_]) | Expression():
            return None
    rows = arguments.convert_to_document(value, state.period or None)
    if not isinstance(rows, list):
        return None
    texts = (
        ", ".join(_add_parentheses(str(entry)) for entry in arguments.flatten_arguments([row]))
        for row in rows
    )
    return SourceSpan.from_text(f"[{'; '.join(texts)}]")


def _add_parentheses(entry: str) -> str:
    """Return `entry` in parentheses if it has whitespace, which could otherwise separate entries."""
    return f"({entry})" if len(entry.split()) > 1 else entry
