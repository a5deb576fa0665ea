"""Readers of command arguments, and the argument type of each standard placeholder."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from mulcon.api.arguments import (
    validate_end_time,
    validate_fraction,
    validate_integer,
    validate_nonzero,
    validate_pade_order,
)
from mulcon.commands.language import values
from mulcon.commands.language.grammar import (
    PATH_PATTERN,
    ArgumentMatch,
    ArgumentReader,
    ArgumentType,
    Completer,
    Scanner,
)
from mulcon.commands.language.values import (
    NumberParser,
    TokenParser,
    attach_validator,
    count_from_one,
    parse_frequency,
    parse_number,
    parse_time,
    restrict_to_frequency,
    restrict_to_nonnegative,
    restrict_to_positive,
)
from mulcon.errors import MulconError, SourceSpan, attach_span
from mulcon.io.access import BundledKind, list_bundled_files, list_paths_with_prefix
from mulcon.io.loader import PLANT_FILE_SUFFIXES
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression
from mulcon.model.expressions.notation import parse_expression, parse_matrix
from mulcon.model.expressions.tokens import uses_parameters
from mulcon.reports.formatting import format_count

_PERIOD_KEYWORD = re.compile(r"\sdt(?!\S)", re.IGNORECASE)
#: A word that cannot start an expression.
_KEYWORD_BEFORE_EXPRESSION = re.compile(r"(?!exp\b|zpk\b)[a-z]{3,}(?:\s++(?!=)|$)", re.IGNORECASE)
_KEYWORD_AFTER_LIST = re.compile(r"(?!exp\b|pi\b)[a-z]{2,}(?:\s|$)", re.IGNORECASE)
_BRACKETED_LIST = re.compile(r"\[[^][]*\]")
_REAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?"
_COMPLEX = re.compile(rf"(?:[-+]?{_REAL}(?=[-+]))?[-+]?(?:{_REAL})?[ij]", re.IGNORECASE)


def match_token(parse: TokenParser[Any]) -> ArgumentReader:
    """Return a reader of one token that `parse` accepts."""

    def read_argument(scanner: Scanner, offset: int) -> ArgumentMatch | None:
        """Match the token at `offset` of `scanner`, or return None unless `parse` accepts it."""
        token = scanner.read_token(offset)
        value = parse(scanner, token) if token else None
        return ArgumentMatch(value, token.span.stop) if token and value is not None else None

    return read_argument


def match_repeated(parse: TokenParser[Any], allows_skip: bool = False) -> ArgumentReader:
    """Return a reader of one or more tokens that `parse` accepts. If `allows_skip`, `_` reads as None."""

    def read_argument(scanner: Scanner, offset: int) -> ArgumentMatch | None:
        """Match consecutive accepted tokens from `offset` of `scanner`; None if there are none."""
        items = []
        while token := scanner.read_token(offset):
            with attach_span(token.span):
                value = parse(scanner, token)
            if value is None and not (allows_skip and token.text == "_"):
                break
            items.append(value)
            offset = token.span.stop
        return ArgumentMatch(tuple(items), offset) if items else None

    return read_argument


def match_per_loop(parse: TokenParser[Any], allows_skip: bool = True) -> ArgumentReader:
    """Return a reader of one token per loop. If `allows_skip`, `_` reads as None and one value serves all."""
    read_items = match_repeated(parse, allows_skip)

    def read_argument(scanner: Scanner, offset: int) -> ArgumentMatch | None:
        """Match a value for each loop from `offset` of `scanner`. A wrong count raises `MulconError`."""
        match, loop_count = read_items(scanner, offset), scanner.state.size
        if match is None:
            return None
        if len(match.value) == loop_count or (len(match.value) == 1 and allows_skip):
            return match._replace(value=match.value * (loop_count // len(match.value)))
        mend = "Give one for each loop" + (", or one for all; _ skips a loop." if allows_skip else ".")
        raise _create_count_error(scanner, offset, match, mend)

    return read_argument


def _create_count_error(scanner: Scanner, start: int, match: ArgumentMatch, mend: str) -> MulconError:
    """Return the error that `match`, which begins at `start`, has the wrong number of per-loop values."""
    cause = f"{format_count(len(match.value), 'value')} given for {format_count(scanner.state.size, 'loop')}"
    return MulconError(cause, mend, scanner.statement.slice_text(scanner.skip_space(start), match.stop))


def match_expression(parse: Callable[[SourceSpan], Any]) -> ArgumentReader:
    """Return a reader that passes the rest of the statement, up to any `dt`, to `parse`."""

    def read_argument(scanner: Scanner, offset: int) -> ArgumentMatch | None:
        """Match the text of `scanner` from `offset` up to any `dt`; None if it starts with a bare word."""
        span = scanner.read_remainder(offset)
        if _KEYWORD_BEFORE_EXPRESSION.match(span.content):
            return None  # so that a misspelt keyword is reported as one, and not as a bad expression
        if period := _PERIOD_KEYWORD.search(span.text, span.start, span.stop):
            span = span.slice_text(span.start, period.start())
        return ArgumentMatch(parse(span), span.stop)

    return read_argument


def _allow_formula(argument_type: ArgumentType) -> ArgumentType:
    """Return `argument_type`, extended to text that uses free parameters, whose value is its span."""

    def read_argument(scanner: Scanner, offset: int) -> ArgumentMatch | None:
        """Match the rest of the statement of `scanner` from `offset`."""
        span, state = scanner.read_remainder(offset), scanner.optional_state
        if state and uses_parameters(span, state.controller.free.values):
            return ArgumentMatch(span, span.stop)
        return argument_type.read(scanner, offset)

    return argument_type._replace(read=read_argument)


def make_list_argument(
    description: str, parse: Callable[[SourceSpan], Sequence[Any]], brackets_optional: bool = False
) -> ArgumentType:
    """Return the type of a bracketed list that `parse` reads: an item per loop, or one for all.

    `brackets_optional` suits a list that no other list follows.
    """

    def read_argument(scanner: Scanner, start: int) -> ArgumentMatch | None:
        """Match a list from the offset `start` of `scanner`, with a single item repeated for each loop."""
        items, stop = list[Any](), start
        while (brackets_optional or not items) and (span := _find_list_span(scanner, stop)):
            with attach_span(span):
                items += parse(span)
            stop = span.stop
        loop_count = scanner.state.size
        if len(items) not in (0, 1, loop_count):
            mend = "Give one for each loop, in brackets; or one for all."
            raise _create_count_error(scanner, start, ArgumentMatch(items, stop), mend)
        return ArgumentMatch(tuple(items) * (loop_count // len(items)), stop) if items else None

    return ArgumentType(description, read_argument)


def _find_list_span(scanner: Scanner, offset: int) -> SourceSpan | None:
    """Return the span of the bracketed list or single token at `offset`, or None at a keyword."""
    remainder, token = scanner.read_remainder(offset), scanner.read_token(offset)
    if token is None or _KEYWORD_AFTER_LIST.match(remainder.content):
        return None
    match = _BRACKETED_LIST.match(remainder.text, remainder.start, remainder.stop)
    return remainder.slice_text(*match.span()) if match else token.span


def parse_expression_list(span: SourceSpan) -> Sequence[Expression]:
    """Parse `span` as one row of expressions."""
    if len(rows := parse_matrix(span)) > 1:
        raise MulconError(f"a list has one row, not {len(rows)}", "Separate its entries with commas.")
    return rows[0]


def parse_number_list(span: SourceSpan) -> list[float]:
    """Parse `span` as one row of real constants."""
    constants = [entry.constant for entry in parse_expression_list(span)]
    if None in constants:
        raise MulconError("these must be plain numbers")
    return [constant or 0.0 for constant in constants]


def parse_complex_list(span: SourceSpan) -> list[complex]:
    """Parse `span` as one row of complex numbers, such as `[-1+2j, -1-2j, -3]`."""
    body = span.content.strip("[]")
    texts = [text.replace(" ", "") for text in body.split(",")] if "," in body else body.split()
    if not any(map(_COMPLEX.fullmatch, texts)):
        return list(map(complex, parse_number_list(span)))
    if not all(_COMPLEX.fullmatch(text) or re.fullmatch(f"[-+]?{_REAL}", text) for text in texts):
        raise MulconError("complex numbers are listed as in [-1+2j, -1-2j, -3]")
    return [complex(text.lower().replace("i", "j")) for text in texts]


def _read_path(scanner: Scanner, offset: int) -> ArgumentMatch | None:
    """Read the file name at `offset`, which may be quoted and may contain operators."""
    token = scanner.read_token(offset, PATH_PATTERN)
    return token and ArgumentMatch(token.text, token.span.stop)


def _read_verbatim_text(scanner: Scanner, offset: int) -> ArgumentMatch:
    """Read the rest of the statement after the one space at `offset`, so that indentation is kept."""
    statement = scanner.statement
    return ArgumentMatch(statement.text[offset + 1 : statement.stop], statement.stop)


def quote_if_needed(name: str) -> str:
    """Return `name` as a command argument: quoted unless it is a plain word or path."""
    if re.fullmatch(r"[\w./\\~:+-]+", name):
        return name
    return f"'{name}'" if '"' in name else f'"{name}"'


def make_path_completer(kind: BundledKind | None, *suffixes: str) -> Completer:
    """Return a completer of bundled names of `kind`, directories, and files with one of `suffixes`."""

    def iter_completions(state: DesignState | None, prefix: str) -> Iterable[str]:
        """Yield the bundled names, and the directories and matching files whose paths start with `prefix`."""
        yield from list_bundled_files(kind) if kind else ()
        stem_start = max(prefix.rfind("/"), prefix.rfind(os.sep)) + 1
        directory, stem = prefix[:stem_start], prefix[stem_start:]
        with suppress(OSError, ValueError, RuntimeError):
            for path in list_paths_with_prefix(directory, stem):
                is_hidden = not stem and path.name.startswith(".")
                if not is_hidden and (path.is_dir() or path.suffix.lower() in suffixes):
                    yield directory + path.name + ("/" if path.is_dir() else "")

    return iter_completions


def _make_signal_completer(attribute: str) -> Completer:
    """Return a completer of the signal names in the plant's `attribute`."""
    return lambda state, prefix: getattr(state.plant, attribute) if state else ()


def _make_signal_type(noun: str, parse: TokenParser[int], attribute: str) -> ArgumentType:
    """Return the type of a 1-based index of `noun`, read by `parse` and completed from `attribute`."""
    read = match_token(count_from_one(parse))
    return ArgumentType(f"{noun}'s number or name", read, _make_signal_completer(attribute))


def _make_time_type(label: str, restrict: Callable[[NumberParser, str], NumberParser]) -> ArgumentType:
    """Return the type of the time parameter `label`, whose sign `restrict` checks."""
    return ArgumentType(label, match_token(restrict(parse_time, label)))


_LOOP = _make_signal_type("a loop", values.parse_loop, "outputs")
_RANGE_END = ArgumentType(
    "a frequency",
    match_token(
        restrict_to_frequency(restrict_to_positive(parse_frequency, "a frequency"), checks_plant_range=False)
    ),
)
_OUTPUT_SUFFIXES = (".yaml", ".yml", ".mul", ".svg", ".png", ".pdf", ".csv", ".py", ".m", ".html")

#: Its value is the span of a model's text, in any notation.
MODEL_TEXT = ArgumentType("a matrix", match_expression(lambda span: span))

PADE_ORDER_ARGUMENT = {
    "ORDER": ArgumentType(
        "a Pade order", match_token(attach_validator(parse_number, validate_pade_order, "a Pade order"))
    )
}

#: The placeholders that any usage line may have.
ARGUMENT_TYPES: dict[str, ArgumentType] = {
    "I": _LOOP,
    "J": _LOOP,
    "COLUMN": _make_signal_type("a column", values.parse_array_column, "inputs"),
    "INPUT": _make_signal_type("an input", values.parse_input, "inputs"),
    "LOAD": _make_signal_type("a load", values.parse_load, "loads"),
    "X": ArgumentType(
        "a size", match_token(attach_validator(parse_number, validate_nonzero, "the size of a step"))
    ),
    "END": ArgumentType(
        "a time", match_token(attach_validator(parse_time, validate_end_time, "the end time"))
    ),
    "W": ArgumentType(
        "a frequency",
        match_token(restrict_to_frequency(restrict_to_nonnegative(parse_frequency, "a frequency"))),
    ),
    "LO": _RANGE_END,
    "HI": _RANGE_END,
    "N": ArgumentType(
        "a number of points", match_token(attach_validator(parse_number, validate_integer, "a count"))
    ),
    "A": ArgumentType(
        "a fraction", match_token(attach_validator(parse_number, validate_fraction, "a fraction"))
    ),
    "T": ArgumentType("a sampling period", match_token(restrict_to_positive(parse_time, "a period"))),
    "PERIOD": ArgumentType("a sampling period", match_token(restrict_to_positive(parse_number, "a period"))),
    "KP": ArgumentType("a gain", match_token(parse_number)),
    "TI": _make_time_type("an integral time", restrict_to_positive),
    "TD": _make_time_type("a derivative time", restrict_to_nonnegative),
    "TF": _make_time_type("a filter time", restrict_to_nonnegative),
    "TLEAD": _make_time_type("a lead time", restrict_to_nonnegative),
    "TLAG": _make_time_type("a lag time", restrict_to_nonnegative),
    "GAINS": ArgumentType("a gain for each loop", match_per_loop(parse_number)),
    "SCALES": ArgumentType(
        "a scale for each loop", match_per_loop(attach_validator(parse_number, validate_nonzero, "a scale"))
    ),
    "WEIGHTS": ArgumentType(
        "a weight for each loop", match_per_loop(restrict_to_positive(parse_number, "a weight"))
    ),
    "INPUTS": ArgumentType(
        "an input for each output",
        match_per_loop(count_from_one(values.parse_input), allows_skip=False),
        _make_signal_completer("inputs"),
    ),
    "MATRIX": ArgumentType("a matrix", match_expression(parse_matrix)),
    "EXPR": ArgumentType("an expression", match_expression(parse_expression)),
    "PLANT": ArgumentType(
        "a plant's name or file", _read_path, make_path_completer("plants", *PLANT_FILE_SUFFIXES)
    ),
    "SCRIPT": ArgumentType("a script's name or file", _read_path, make_path_completer("sessions", ".mul")),
    "FILE": ArgumentType("a file's name", _read_path, make_path_completer(None, *_OUTPUT_SUFFIXES)),
    "TEXT": ArgumentType("some text", _read_verbatim_text),
}
#: For the commands whose matrix or expression may use free parameters.
FORMULA_ARGUMENTS = {name: _allow_formula(ARGUMENT_TYPES[name]) for name in ("MATRIX", "EXPR")}
