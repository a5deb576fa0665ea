"""Validation and conversion of arguments, for the methods of `Design` and for the command grammar.

A `label` is the noun phrase that names the argument in an error message, such as "a gain".
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from inspect import signature
from numbers import Integral, Real
from string import ascii_letters
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mulcon.errors import MulconError, suggest_closest
from mulcon.io.document import DocumentNode, read_matrix
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, ExpressionMatrix
from mulcon.model.plant import check_frequency
from mulcon.model.units import convert_frequency, convert_time
from mulcon.reports.formatting import format_count, format_list

#: A number that counts from 1, or a signal's name.
type Index = int | str
#: One value for all the loops, or one for each. None leaves a loop unchanged.
type PerLoop = float | Iterable[float | None]
#: A string such as "[1 0; 0.3/(5s+1), -1]", rows of numbers or strings, a transfer function of
#: python-control, or a parsed `Expression` or `Matrix`.
type MatrixLike = str | ArrayLike | Sequence[Sequence[float | str]] | Any
#: A number in the plant's time unit, or a string with its own unit, such as "30 s".
type Time = float | str
#: A number in radians per time unit, or a string with its own unit, such as "50 Hz".
type Frequency = float | str
#: Takes a value and its label. Returns the value as a float, or raises `MulconError`.
type Validator = Callable[[object, str], float]


def validate_number(value: object, label: str) -> float:
    """Return `value` as a float. It must be finite and real."""
    with suppress(OverflowError):  # an integer beyond the range of floats
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise MulconError(f"{label} must be a finite number, not {value!r:.40}")


def validate_positive(value: object, label: str) -> float:
    """Return `value` as a float above zero."""
    if (number := validate_number(value, label)) <= 0:
        raise MulconError(f"{label} must be above zero, not {number:g}")
    return number


def validate_nonzero(value: object, label: str) -> float:
    """Return `value` as a float other than zero."""
    if (number := validate_number(value, label)) == 0:
        raise MulconError(f"{label} cannot be zero")
    return number


def validate_nonnegative(value: object, label: str) -> float:
    """Return `value` as a float of at least zero."""
    if (number := validate_number(value, label)) < 0:
        raise MulconError(f"{label} cannot be negative, and is {number:g}")
    return number


def validate_fraction(value: object, label: str) -> float:
    """Return `value` as a float in (0, 1]."""
    if not 0 < (number := validate_number(value, label)) <= 1:
        raise MulconError(f"{label} must be above 0, and at most 1, not {number:g}")
    return number


def validate_end_time(value: object, label: str) -> float:
    """Return `value` as the end of a time response: positive, and far from overflow and underflow."""
    if not 1e-30 < (time := validate_positive(value, label)) < 1e30:
        raise MulconError(f"{label} must be between 1e-30 and 1e30, not {time:g}")
    return time


def validate_integer(
    value: object, label: str, minimum: int | None = None, maximum: int | None = None
) -> int:
    """Return `value` as an int. It must be a whole number from `minimum` to `maximum`."""
    if not (number := validate_number(value, label)).is_integer():
        raise MulconError(f"{label} must be a whole number, not {number}")
    if minimum is not None and number < minimum:
        raise MulconError(f"{label} must be at least {minimum}, not {number:g}")
    if maximum is not None and number > maximum:
        raise MulconError(f"{label} must be at most {maximum}, not {number:g}")
    return int(number)


def validate_pade_order(value: object, label: str) -> int:
    """Return `value` as the order of a Pade approximation."""
    from mulcon.model.systems.dead_time import MAX_PADE_ORDER

    if not (order := validate_number(value, label)).is_integer() or not 1 <= order <= MAX_PADE_ORDER:
        raise MulconError(f"{label} must be a whole number from 1 to {MAX_PADE_ORDER}, not {order:g}")
    return int(order)


def validate_choice[Option: str | int | None](value: object, label: str, options: Sequence[Option]) -> Option:
    """Return the member of `options` that equals `value`. Strings are compared in lower case."""
    key = value.lower() if isinstance(value, str) else value
    if isinstance(key, str | Real | np.bool_ | None) and key in options:
        return next(option for option in options if option == key)
    raise MulconError(f"{label} must be {format_list(list(map(repr, options)), 'or')}, not {value!r:.40}")


def validate_flag(value: object, label: str, *keywords: str) -> bool:
    """Return `value` as a bool. Any of the command's `keywords` stands for True."""
    options: tuple[bool | str, ...] = (True, False, *keywords)
    return bool(validate_choice(value, label, options))


def validate_time(
    state: DesignState, value: object, label: str, validate: Validator = validate_positive
) -> float:
    """Return `value`, a number or a string such as "30 s", in the time unit of the plant of `state`."""
    if not isinstance(value, str):
        return validate(value, label)
    return validate(convert_time(*_split_unit(value, label, "30 s"), state.plant.time_unit), label)


def convert_to_radians(
    state: DesignState, value: object, label: str = "a frequency", validate: Validator = validate_positive
) -> float:
    """Return `value`, a number or a string such as "50 Hz", in radians per time unit of `state`."""
    if not isinstance(value, str):
        return validate(value, label)
    amount, unit = _split_unit(value, label, "50 Hz")
    return validate(convert_frequency(amount, unit, state.plant.time_unit), label)


def _split_unit(text: str, label: str, example: str) -> tuple[float, str]:
    """Return the number and the unit, which may be empty, in `text`. Errors show `label` and `example`."""
    amount = text.strip().rstrip(f"{ascii_letters}µ/")
    try:
        return float(amount), text.strip()[len(amount) :]
    except ValueError:
        raise MulconError(
            f"{label} must be a number, or a string such as '{example}', not {text!r:.40}"
        ) from None


def validate_frequency(state: DesignState, value: object) -> float:
    """Return `value` as a frequency at which the plant's response is known. Zero is the steady state."""
    return check_frequency(state.plant.g, convert_to_radians(state, value, validate=validate_nonnegative))


def find_index(value: object, count: int, label: str, *name_lists: Sequence[str]) -> int | None:
    """Return the zero-based index for `value`, or None if it is a name that none of `name_lists` has.

    A number counts from 1 to `count`. A name is looked up in any case, in the first list that has it.
    """
    if isinstance(value, str):
        lowered_lists = ([name.lower() for name in names] for names in name_lists)
        return next((names.index(value.lower()) for names in lowered_lists if value.lower() in names), None)
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= count:
        mend = f"They count from 1 to {count}." if count > 1 else "There is only one."
        raise MulconError(f"there is no {label} {value!r:.40}", mend)
    return int(value) - 1


def resolve_index(value: Index, names: Sequence[str], label: str) -> int:
    """Return the zero-based index in `names` of `value`, which is a name or counts from 1."""
    if (index := find_index(value, len(names), label, names)) is None:
        mend = suggest_closest(str(value), names, f"They are {', '.join(names)}.")
        raise MulconError(f"there is no {label} called {value!r:.40}", mend)
    return index


def find_loop(state: DesignState, value: Index) -> int | None:
    """Return the zero-based loop with the number, output or driven input `value`, or else None."""
    if (loop := find_index(value, state.size, "loop", state.plant.outputs)) is not None:
        return loop
    if (row := find_index(value, len(state.plant.inputs), "input", state.plant.inputs)) is None:
        return None
    drivers = [column for column, entry in enumerate(state.require_k1()[row]) if entry.numerator]
    return drivers[0] if len(drivers) == 1 else row if row in drivers else None


def resolve_loop(state: DesignState, value: Index) -> int:
    """Return the zero-based loop with the number, output or driven input `value`."""
    loop = find_loop(state, value)
    return resolve_index(value, state.plant.outputs, "loop") if loop is None else loop


def validate_per_loop(
    state: DesignState, values: Sequence[Any], label: str, validate: Validator = validate_number
) -> tuple[float | None, ...]:
    """Return a validated number or None for each loop, from `values` as `broadcast_to_loops` takes them."""
    loop_values = broadcast_to_loops(values, label, state.size)
    return tuple(None if value is None else validate(value, label) for value in loop_values)


def broadcast_to_loops(values: Sequence[Any], label: str, loop_count: int) -> list[Any]:
    """Return `loop_count` values from a method's `*values`: one for all, one each, or a list of either."""
    if len(flat := flatten_arguments(values)) not in (1, loop_count):
        mend = f"Give {label} for each loop, or one for all; None leaves a loop unchanged."
        raise MulconError(
            f"{format_count(len(flat), 'value')} given for {format_count(loop_count, 'loop')}", mend
        )
    return flat * (loop_count // len(flat))


def flatten_arguments(values: Sequence[Any]) -> list[Any]:
    """Return a method's `*values` as a list, whether they were passed separately or as one iterable."""
    if len(values) != 1 or isinstance(only := values[0], str | bytes | Mapping):
        return list(values)
    only = only.tolist() if isinstance(only, np.ndarray) else only
    return list(only) if isinstance(only, Iterable) else [only]


def select_option[Value](options: Mapping[str, Value], name: str, label: str) -> Value:
    """Return the value of `options` for the key `name`, in any case."""
    if name.lower() not in options:
        mend = suggest_closest(name, options, f"They are {', '.join(options)}.")
        raise MulconError(f"there is no {label} called {name!r:.40}", mend)
    return options[name.lower()]


def bind_arguments(function: Callable[..., Any], label: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
    """Return `args` and `kwargs` by the names of the parameters of `function`, which they must fit."""
    try:
        return signature(function).bind(*args, **kwargs).arguments
    except TypeError as error:
        raise MulconError(f"the arguments do not fit {label}: {error}") from None


def convert_matrix(state: DesignState, value: MatrixLike, label: str) -> ExpressionMatrix:
    """Return `value` as a matrix of expressions, for a block of the controller of `state`."""
    match value:
        case Expression():
            return ((value,),)
        case tuple([tuple([Expression(), *_]), *_]):
            return cast(ExpressionMatrix, value)
    rows = convert_to_document(value, state.period or None)
    try:
        return read_matrix(
            DocumentNode.from_python(rows if isinstance(rows, list | str) else [[rows]], label)
        )
    except MulconError as error:
        error.span = error.span if isinstance(value, str) else None
        raise


def convert_optional_matrix(
    state: DesignState, value: MatrixLike | None, label: str
) -> ExpressionMatrix | None:
    """Return `convert_matrix(state, value, label)`, or None if `value` is None."""
    return None if value is None else convert_matrix(state, value, label)


def convert_expression(state: DesignState, value: MatrixLike, label: str) -> Expression:
    """Return `value` as a single transfer function, for a block of the controller of `state`."""
    if len(rows := convert_matrix(state, value, label)) != 1 or len(rows[0]) != 1:
        raise MulconError(f"{label} must be one transfer function, not a matrix")
    return rows[0][0]


def convert_to_document(value: Any, period: float | None = None) -> Any:
    """Return `value` as a plant file holds it: lists for arrays and tuples, strings for transfer functions.

    A string in z has no period of its own, so a discrete transfer function must have the given `period`.
    """
    from mulcon.api.systems import check_system_period, format_system_entries, is_foreign_system

    if is_foreign_system(value):
        check_system_period(value, period)
        rows = format_system_entries(value)
        return rows[0][0] if len(rows) == len(rows[0]) == 1 else rows
    if isinstance(value, np.ndarray | np.generic):
        return convert_to_document(value.tolist(), period)
    if isinstance(value, dict):
        return {key: convert_to_document(item, period) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [convert_to_document(item, period) for item in value]
    if value is not None and not isinstance(value, str):
        validate_number(value, "each entry")
    return value
