"""Live tuning: the adjustable parameters of a design, and a number of key presses on one as a command.

The parameters are in rows: one for each loop, then one for each filter, and then the free parameters.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import batched
from typing import Any, NamedTuple

from mulcon.model.control.elements import get_default_filter_time
from mulcon.model.control.free_parameters import FreeParameter
from mulcon.model.control.loop_filters import MAX_NOTCH_WIDTH, MIN_NOTCH_WIDTH, LoopFilter, Notch
from mulcon.model.design import DesignState
from mulcon.model.expressions.notation import serialize_number
from mulcon.numerics.tolerances import round_significant
from mulcon.reports.command_text import format_loop_command
from mulcon.reports.formatting import format_loop_label, format_number, get_frequency_display

#: The constants of a loop's controller that can be adjusted, in display order.
_LOOP_CONSTANTS = ("kp", "ti", "td", "t_lead", "t_lag")
_FACTOR_PER_STEP = 1.02
_MAX_STEP_COUNT = 2000
#: Replaces a value of zero, which no factor would change.
_INITIAL_VALUE = 0.01
#: The steps between the bounds of a free parameter that may change sign.
_STEPS_PER_RANGE = 200
_FREE_PARAMETERS_PER_ROW = 4
#: Rounding to four digits keeps this fraction of the Nyquist frequency below it.
_MAX_NYQUIST_FRACTION = 0.99


class AdjustableParameter(NamedTuple):
    """One parameter, such as "kp" or "depth", in one of `list_parameter_rows`."""

    row_index: int
    name: str


class ParameterRow(NamedTuple):
    """The adjustable parameters of one loop or filter, or some free parameters."""

    label: str
    #: The formatted value of each parameter, by name.
    values: dict[str, str]
    #: Takes a parameter's name and a number of steps. Returns the command that makes the change.
    build_command: Callable[[str, int], str]


def list_parameter_rows(design: DesignState) -> list[ParameterRow]:
    """Return the rows of `design`. A loop with a formula has no parameters, as `k2` would remove that."""
    formula_targets = {formula.target for formula in design.controller.free.formulas}
    rows = []
    for loop, controller in enumerate(design.controller.k2):
        names = () if loop in formula_targets else _LOOP_CONSTANTS[: 1 if controller.is_open else None]
        values = {name: format_number(x) for name in names if (x := getattr(controller, name)) is not None}
        rows.append(
            ParameterRow(format_loop_label(design, loop), values, partial(_adjust_loop, design, loop))
        )
    rows += _iter_filter_rows(design)
    for group in batched(design.controller.free.parameters, _FREE_PARAMETERS_PER_ROW, strict=False):
        values = {parameter.name: format_number(parameter.value) for parameter in group}
        rows.append(ParameterRow("free", values, partial(_adjust_free_parameter, group)))
    return rows


def build_adjustment_command(
    design: DesignState | None, parameter: AdjustableParameter, step_count: int
) -> str | None:
    """Return the command that multiplies `parameter` of `design` by 1.02 to the power `step_count`.

    Only the new value is rounded, to four digits, and it stays within its bounds. Return None if `design` has
    no such parameter.
    """
    rows, (row_index, name) = list_parameter_rows(design) if design else [], parameter
    if row_index >= len(rows) or name not in rows[row_index].values:
        return None
    return rows[row_index].build_command(name, max(-_MAX_STEP_COUNT, min(step_count, _MAX_STEP_COUNT)))


def _scale_value(value: float, step_count: int, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` after `step_count` steps, to four digits, and from `low` to `high`."""
    start = value or (_INITIAL_VALUE if high > 0 else -_INITIAL_VALUE)
    return min(max(round_significant(start * _FACTOR_PER_STEP**step_count, 4), low), high)


def _adjust_loop(design: DesignState, loop: int, name: str, step_count: int) -> str:
    """Return the command that moves the constant `name` of `loop` in `design` by `step_count` steps."""
    controller = design.controller.k2[loop]
    value = _scale_value(getattr(controller, name), step_count)
    if name == "kp":
        gains = (serialize_number(value) if index == loop else "_" for index in range(design.size))
        return f"k2 {' '.join(gains)}"
    changes: dict[str, Any] = {name: value}
    if name == "td" and controller.has_default_filter:
        changes["tf"] = get_default_filter_time(value)
    return format_loop_command(loop, replace(controller, **changes), 17)


def _iter_filter_rows(design: DesignState) -> Iterator[ParameterRow]:
    """Yield a row for each filter of `design`. Its frequency is named "at", and is in the display unit."""
    unit, scale = get_frequency_display(design)
    for loop, filters in enumerate(design.controller.loop_filters or ()):
        for index, item in enumerate(filters):
            values = {"at": f"{format_number(item.frequency * scale)} {unit}"}
            values |= {
                name: format_number(x, 3) for name, x in item.parameters.items() if name != "frequency"
            }
            yield ParameterRow(
                f"{loop + 1} {item.kind}", values, partial(_adjust_filter, design, loop, index, item)
            )


def _adjust_filter(
    design: DesignState, loop: int, index: int, item: LoopFilter, name: str, step_count: int
) -> str:
    """Return the command that moves `name` of `item`, the filter `index` of `loop`, by `step_count` steps."""
    words = {keyword: serialize_number(value) for keyword, value in item.serialize().items()}
    scale, unit = get_frequency_display(design).scale, design.settings.frequency_unit
    if math.isclose(shown := round_significant(item.frequency * scale, 6), item.frequency * scale):
        words[item.kind] = serialize_number(shown) + unit
    if name == "at":
        period = design.period
        high = round_significant(_MAX_NYQUIST_FRACTION * scale * math.pi / period, 4) if period else math.inf
        value = _scale_value(item.frequency * scale, step_count, high=high)
        words[item.kind] = serialize_number(value) + unit
    else:
        bounds = (0.0, 1.0) if name == "depth" else (MIN_NOTCH_WIDTH, MAX_NOTCH_WIDTH)
        words[name] = serialize_number(_scale_value(item.parameters[name], step_count, *bounds))
    if isinstance(item, Notch):
        words["replacing"] = str(index + 1)
    return " ".join([f"filter {loop + 1}", *map(" ".join, words.items())])


def _adjust_free_parameter(parameters: Sequence[FreeParameter], name: str, step_count: int) -> str:
    """Return the command that moves the one of `parameters` called `name` by `step_count` steps.

    The steps are additive if its bounds are finite and of opposite signs, so that it can cross zero.
    """
    parameter = next(parameter for parameter in parameters if parameter.name == name)
    low, high = parameter.low, parameter.high
    value = _scale_value(parameter.value, step_count, low, high)
    if -math.inf < low < 0 < high < math.inf:
        moved = parameter.value + step_count * (high - low) / _STEPS_PER_RANGE
        value = min(max(round_significant(moved, 4), low), high)
    return f"free {name} {serialize_number(value)}"
