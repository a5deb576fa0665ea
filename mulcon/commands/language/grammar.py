"""The tokenizer for one statement, and the backtracking grammar that is compiled from a usage line.

In `dna [g|q|qk] [bands row|col] [I J]`, capitals are placeholders and other words are keywords.
Bracketed groups are optional, and adjacent ones may come in any order.
A group that ends in three dots, as in `[skip RANGE ...]`, may be repeated, and its values become tuples.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

from mulcon.errors import MulconError, SourceSpan, attach_span
from mulcon.model.design import DesignState
from mulcon.model.expressions.tokens import CLOSING_QUOTES, DASHES, OPENING_QUOTES, normalize_typography

_QUOTED = (
    rf"""(?:(?P<quote>["'])|[{OPENING_QUOTES}])(?P<inside>.*?)(?(quote)(?P=quote)|[{CLOSING_QUOTES}](?!\S))"""
)
_OPERATOR = rf"[-+*/<>=!{DASHES}×∗]=|[<>=≤≥≠]"
_ASCII_COMPARISONS = {"≤": "<=", "≥": ">=", "≠": "!="}
WORD_PATTERN = re.compile(rf"{_QUOTED}|{_OPERATOR}|(?:(?!{_OPERATOR})\S)+")
PATH_PATTERN = re.compile(rf"{_QUOTED}|\S+")
_WHITESPACE = re.compile(r"\s*")


class Token(NamedTuple):
    """A word, operator or quoted string. `text` excludes any quotes."""

    text: str
    span: SourceSpan
    is_quoted: bool = False


class ArgumentMatch(NamedTuple):
    """The value of an argument, and the offset at which its text ends."""

    value: Any
    stop: int


#: Reads an argument at an offset. Returns None if the text is not of its type, and raises `MulconError` if
#: it is of that type but invalid, as loop 3 is in a design with two loops.
type ArgumentReader = Callable[[Scanner, int], ArgumentMatch | None]
#: Returns completions, given the design state and the prefix that has been typed.
type Completer = Callable[[DesignState | None, str], Iterable[str]]


class ArgumentType(NamedTuple):
    """How a placeholder is described in errors, read and completed."""

    description: str
    read: ArgumentReader
    suggest: Completer = lambda state, prefix: ()


def require_design(state: DesignState | None) -> DesignState:
    """Return `state`, or raise `MulconError` if no plant is loaded."""
    if state is None:
        raise MulconError("there is no plant yet", "Try 'load wood-berry'; 'plants' lists the others.")
    return state


@dataclass
class Scanner:
    """Reads the tokens of `statement`, and records what was expected at the furthest failure."""

    statement: SourceSpan
    optional_state: DesignState | None
    #: The full name of the command, which the first token may abbreviate.
    command_name: str = ""
    #: The keywords that a unique prefix may stand for.
    abbreviable: Collection[str] = ()
    #: The greatest offset at which a match failed, and the keywords and arguments that were valid there.
    failure_offset: int = 0
    expected: list[str | ArgumentType] = field(default_factory=list)

    @property
    def state(self) -> DesignState:
        """The design state. Raises `MulconError` if no plant is loaded."""
        return require_design(self.optional_state)

    def skip_space(self, offset: int) -> int:
        """Return the offset of the first character from `offset` on that is not whitespace."""
        match = _WHITESPACE.match(self.statement.text, offset, self.statement.stop)
        return match.end() if match else offset

    def read_token(self, offset: int, pattern: re.Pattern[str] = WORD_PATTERN) -> Token | None:
        """Return the token after any whitespace at `offset`, unquoted; None unless it matches `pattern`."""
        match = pattern.match(self.statement.text, self.skip_space(offset), self.statement.stop)
        if not match:
            return None
        span = self.statement.slice_text(*match.span())
        if match["inside"] is not None:
            return Token(match["inside"], span, is_quoted=True)
        return Token(_ASCII_COMPARISONS.get(match[0], match[0]), span)

    def read_remainder(self, offset: int) -> SourceSpan:
        """Return the rest of the statement from `offset`, without leading whitespace."""
        return self.statement.slice_text(self.skip_space(offset), self.statement.stop)

    def resolve_keyword(self, token: Token) -> str:
        """Return `token` as a lower-case keyword, expanding a unique prefix. A quoted token is none."""
        if token.span.start == self.statement.start:
            return self.command_name
        if token.is_quoted:
            return ""
        prefix = normalize_typography(token.text).lower()
        matches = [keyword for keyword in self.abbreviable if keyword.startswith(prefix)]
        is_abbreviation = len(matches) == 1 and prefix.isalpha() and not self._is_design_name(prefix)
        return matches[0] if is_abbreviation else prefix

    def record_expected(self, offset: int, *alternatives: str | ArgumentType) -> None:
        """Record that `alternatives` failed to match at `offset`, unless a later failure is known."""
        offset = self.skip_space(offset)
        if offset > self.failure_offset:
            self.failure_offset, self.expected = offset, []
        if offset == self.failure_offset:
            self.expected += [item for item in alternatives if item not in self.expected]

    def _is_design_name(self, name: str) -> bool:
        """Return whether the lower-case `name` is that of a plant input, an output or a free parameter."""
        if (state := self.optional_state) is None:
            return False
        return name in map(
            str.lower, (*state.plant.inputs, *state.plant.outputs, *state.controller.free.values)
        )


class PartialMatch(NamedTuple):
    """The keywords and placeholder values that match a statement up to `offset`."""

    offset: int
    keywords: tuple[tuple[str, SourceSpan], ...] = ()
    values: tuple[tuple[str, Any], ...] = ()


class KeywordRule(NamedTuple):
    """Matches one of the keywords in `options`."""

    options: tuple[str, ...]

    def iter_matches(self, scanner: Scanner, prefix: PartialMatch) -> Iterator[PartialMatch]:
        """Yield `prefix` extended by the next token of `scanner`, if that is one of the keywords."""
        token = scanner.read_token(prefix.offset)
        if token and (keyword := scanner.resolve_keyword(token)) in self.options:
            yield prefix._replace(offset=token.span.stop, keywords=(*prefix.keywords, (keyword, token.span)))
        else:
            scanner.record_expected(prefix.offset, *self.options)


class PlaceholderRule(NamedTuple):
    """Matches an argument of `argument_type`, whose value the action receives as `name`."""

    name: str
    argument_type: ArgumentType
    #: Whether its value is the tuple of all its occurrences.
    is_repeatable: bool = False

    def iter_matches(self, scanner: Scanner, prefix: PartialMatch) -> Iterator[PartialMatch]:
        """Yield `prefix` extended by the argument that `scanner` reads next, if there is one."""
        match = None
        if token := scanner.read_token(prefix.offset):
            with attach_span(token.span):
                match = self.argument_type.read(scanner, prefix.offset)
        if match:
            earlier = dict(prefix.values).get(self.name, ())
            value = (*earlier, match.value) if self.is_repeatable else match.value
            yield prefix._replace(offset=match.stop, values=(*prefix.values, (self.name, value)))
        else:
            scanner.record_expected(prefix.offset, self.argument_type)


class OptionalGroupsRule(NamedTuple):
    """Matches any of `groups` in any order, each at most once unless it is repeatable."""

    groups: tuple[SequenceRule, ...]

    def iter_matches(self, scanner: Scanner, prefix: PartialMatch) -> Iterator[PartialMatch]:
        """Yield each extension of `prefix` by groups that `scanner` reads, and then `prefix` itself."""
        for group in self.groups:
            remaining = tuple(other for other in self.groups if other is not group or group.is_repeatable)
            for extended in group.iter_matches(scanner, prefix):
                yield from OptionalGroupsRule(remaining).iter_matches(scanner, extended)
        yield prefix


class SequenceRule(NamedTuple):
    """Matches all of `rules` in order."""

    rules: tuple[KeywordRule | PlaceholderRule | OptionalGroupsRule, ...]
    is_repeatable: bool = False

    def iter_matches(self, scanner: Scanner, prefix: PartialMatch) -> Iterator[PartialMatch]:
        """Yield each extension of `prefix` by text of `scanner` that matches the whole sequence."""
        if not self.rules:
            yield prefix
            return
        for extended in self.rules[0].iter_matches(scanner, prefix):
            yield from SequenceRule(self.rules[1:]).iter_matches(scanner, extended)

    def match_statement(self, scanner: Scanner) -> PartialMatch | None:
        """Return the first match that consumes the whole statement of `scanner`, or None."""
        for match in self.iter_matches(scanner, PartialMatch(scanner.statement.start)):
            if scanner.read_token(match.offset) is None:
                return match
            scanner.record_expected(match.offset)
        return None


def compile_usage(usage: str, argument_types: Mapping[str, ArgumentType]) -> SequenceRule:
    """Compile the `usage` line to a grammar, looking its placeholders up in `argument_types`."""
    return _compile_sequence(iter(_split_usage(usage)), argument_types)


def list_keywords(usage: str) -> set[str]:
    """Return the keywords in the `usage` line, including the command's name."""
    words = {word for symbol in _split_usage(usage) if not symbol.isupper() for word in symbol.split("|")}
    return words - {"[", "]", "..."}


def _split_usage(usage: str) -> list[str]:
    """Split `usage` into brackets and the words between them."""
    return re.findall(r"[][]|[^][\s]+", usage)


def _compile_sequence(symbols: Iterator[str], argument_types: Mapping[str, ArgumentType]) -> SequenceRule:
    """Compile `symbols` up to the next unmatched "]", or to their end."""
    items: list[KeywordRule | PlaceholderRule | SequenceRule] = []
    is_repeatable = False
    while (symbol := next(symbols, "]")) != "]":
        if symbol == "...":
            is_repeatable = True
            items = [
                item._replace(is_repeatable=True) if isinstance(item, PlaceholderRule) else item
                for item in items
            ]
        elif symbol == "[":
            items.append(_compile_sequence(symbols, argument_types))
        elif symbol.isupper():
            items.append(PlaceholderRule(symbol.lower(), argument_types[symbol]))
        else:
            items.append(KeywordRule(tuple(symbol.split("|"))))
    rules: list[Any] = []
    for is_optional, run in groupby(items, key=lambda item: isinstance(item, SequenceRule)):
        adjacent: tuple[Any, ...] = tuple(run)
        rules += [OptionalGroupsRule(adjacent)] if is_optional else adjacent
    return SequenceRule(tuple(rules), is_repeatable)
