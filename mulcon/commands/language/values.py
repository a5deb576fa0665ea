"""Parsers of single tokens: numbers, times, margins and signal names.

Each parser returns None for a token of another type, and raises `MulconError` for an invalid one of its own.
"""

import re
from collections.abc import Callable

from mulcon.api.arguments import Validator, find_index, find_loop, validate_nonnegative, validate_positive
from mulcon.commands.language.grammar import Scanner, Token
from mulcon.errors import MulconError
from mulcon.model.expressions.notation import parse_expression
from mulcon.model.expressions.tokens import normalize_typography
from mulcon.model.plant import check_frequency
from mulcon.model.units import convert_frequency, convert_time

type TokenParser[Value] = Callable[[Scanner, Token], Value | None]
type NumberParser = TokenParser[float]

_NUMBER_START = re.compile(r"[-+]?(?:[0-9.(π]|pi\b)", re.IGNORECASE)
_NUMBER_WITH_UNIT = re.compile(r"(.*[0-9.)])([a-zµ°º%]+|[a-z]+/[a-zµ]+)", re.IGNORECASE)
_INTEGER = re.compile(r"[-+]?[0-9]{1,9}")
_MAX_DECIBELS = 600


def parse_text(scanner: Scanner, token: Token) -> str:
    """Return the text of any `token`."""
    return token.text


def parse_number(scanner: Scanner, token: Token) -> float | None:
    """Parse `token` as a number, or as constant arithmetic without spaces, such as `1/3` or `2*pi`."""
    if token.is_quoted or not _NUMBER_START.match(normalize_typography(token.text)):
        return None
    if token.text.endswith(","):
        raise MulconError("values are separated by spaces, not commas")
    if (value := parse_expression(token.span).constant) is None:
        raise MulconError(f"'{token.text}' must be a plain number here")
    return value


def parse_quantity(scanner: Scanner, token: Token) -> tuple[float, str] | None:
    """Parse `token` as a number and its unit suffix, which may be empty."""
    match, unit = _NUMBER_WITH_UNIT.fullmatch(token.text), ""
    if match and not token.is_quoted and "pi" not in match[2].lower().split("/"):
        span, unit = token.span, match[2]
        token = Token(match[1], span.slice_text(span.start, span.stop - len(unit)))
    value = parse_number(scanner, token)
    return None if value is None else (value, unit)


def parse_time(scanner: Scanner, token: Token) -> float | None:
    """Parse `token` as a time with an optional unit, and return it in the plant's time unit."""
    quantity = parse_quantity(scanner, token)
    return quantity and convert_time(*quantity, scanner.state.plant.time_unit)


def parse_frequency(scanner: Scanner, token: Token) -> float | None:
    """Parse `token` as a frequency with an optional unit, and return it in radians per time unit."""
    quantity = parse_quantity(scanner, token)
    if quantity and quantity[1]:
        return convert_frequency(*quantity, scanner.state.plant.time_unit)
    return quantity and quantity[0]


def parse_ratio(scanner: Scanner, token: Token) -> float | None:
    """Parse `token` as a plain ratio or as decibels, and return the ratio."""
    quantity = parse_quantity(scanner, token)
    if quantity and quantity[1].lower() == "db":
        return 10 ** (max(-_MAX_DECIBELS, min(_MAX_DECIBELS, quantity[0])) / 20)
    return parse_number(scanner, token)


def parse_angle(scanner: Scanner, token: Token) -> float | None:
    """Parse `token` as an angle in degrees, with or without the unit."""
    quantity = parse_quantity(scanner, token)
    if quantity and quantity[1].lower() in ("°", "º", "deg"):
        return quantity[0]
    return parse_number(scanner, token)


def attach_validator(parse: NumberParser, validate: Validator, label: str) -> NumberParser:
    """Return a version of `parse` that passes its value and `label` through the API's `validate`."""
    return lambda scanner, token: None if (value := parse(scanner, token)) is None else validate(value, label)


def restrict_to_positive(parse: NumberParser, label: str) -> NumberParser:
    """Return a version of `parse` that requires a value above zero, which errors call `label`."""
    return attach_validator(parse, validate_positive, label)


def restrict_to_nonnegative(parse: NumberParser, label: str) -> NumberParser:
    """Return a version of `parse` that rejects a negative value, which errors call `label`."""
    return attach_validator(parse, validate_nonnegative, label)


def restrict_to_frequency(parse: NumberParser, checks_plant_range: bool = True) -> NumberParser:
    """Wrap `parse` to check a nonzero frequency's range, and any measured band if `checks_plant_range`."""

    def parse_in_range(scanner: Scanner, token: Token) -> float | None:
        """Parse `token` as a frequency, and check its range unless it is zero."""
        w, state = parse(scanner, token), scanner.optional_state
        return w and check_frequency(state.plant.g if state and checks_plant_range else None, w)

    return parse_in_range


def parse_index(token: Token) -> int | str:
    """Return `token` as the API takes an index: an int if it is an unquoted integer, else a name."""
    return int(token.text) if not token.is_quoted and _INTEGER.fullmatch(token.text) else token.text


def count_from_one(parse: TokenParser[int]) -> TokenParser[int]:
    """Return a version of the zero-based `parse` that counts from 1, as the methods of `Design` do."""
    return lambda scanner, token: None if (index := parse(scanner, token)) is None else index + 1


def parse_loop(scanner: Scanner, token: Token) -> int | None:
    """Return the zero-based loop whose number, output or driven input is `token`."""
    return find_loop(scanner.state, parse_index(token))


def parse_input(scanner: Scanner, token: Token) -> int | None:
    """Return the zero-based plant input whose number or name is `token`."""
    inputs = scanner.state.plant.inputs
    return find_index(parse_index(token), len(inputs), "input", inputs)


def parse_load(scanner: Scanner, token: Token) -> int | None:
    """Return the zero-based load whose number or name is `token`. The plant must have a load model."""
    scanner.state.require_load_model()
    loads = scanner.state.plant.loads
    return find_index(parse_index(token), len(loads), "load", loads)


def parse_array_column(scanner: Scanner, token: Token) -> int | None:
    """Return the zero-based column of a Nyquist array whose number, input or output is `token`."""
    plant = scanner.state.plant
    return find_index(parse_index(token), max(plant.g.shape), "column", plant.inputs, plant.outputs)
