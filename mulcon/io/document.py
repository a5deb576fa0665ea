"""YAML and JSON documents as trees of strings with source spans, and the values that those strings hold.

YAML's implicit types are not used: it reads `1e-3` as a string, `no` as false and `010` as eight.
"""

import json
import re
from collections.abc import Collection, Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import yaml

from mulcon.errors import MulconError, SourceSpan, attach_span, suggest_closest
from mulcon.model.expressions.expression import Expression, ExpressionMatrix
from mulcon.model.expressions.notation import parse_expression, parse_matrix, serialize_expression
from mulcon.model.expressions.rational import check_magnitudes
from mulcon.model.expressions.tokens import (
    CLOSING_QUOTES,
    DASHES,
    OPENING_QUOTES,
    SPACES,
    normalize_typography,
)
from mulcon.model.plant import MAX_SIGNALS, ValueRange
from mulcon.model.uncertain_plant import validate_parameter_range
from mulcon.numerics.arrays import Real

DOCUMENT_SUFFIXES = (".yaml", ".yml", ".json")
MAX_LIST_LENGTH = 1000
#: The default note for a model whose notation had to be interpreted.
INTERPRETATION_NOTE = "The model was understood as follows."
FILES_HELP_HINT = "See 'help files'."
_MAX_DEPTH, _MAX_VALUES, _MAX_ALIASED_VALUES = 12, 1_400_000, 100_000
#: The first line of a saved design. A document that starts with it is read without normalization.
_GENERATED_HEADER = "# A MULCON design. 'load' opens it.\n"
_CURLY_QUOTED = re.compile(f"[{OPENING_QUOTES}]([^{CLOSING_QUOTES}]*)[{CLOSING_QUOTES}]")
#: How JSON escapes a character beyond 16 bits. YAML does not accept it.
_SURROGATE_PAIR = re.compile(r"(?<!\\)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.IGNORECASE)
#: The indentation of a line, with any list markers.
_INDENTATION = re.compile(rf"^(?:[ \t]|[-{DASHES}•][ \t])+", re.M)
#: YAML takes a block's indentation from its first line, but a printed fraction centres its numerator.
_MODEL_BLOCK_HEADER = re.compile(r"^([Gg]: *\|) *$", re.M)

type DocumentFields = dict[str, DocumentNode]


class DocumentNode(NamedTuple):
    """A string, a list or a mapping, with its position in the source."""

    value: str | list[DocumentNode] | DocumentFields
    span: SourceSpan
    #: What error messages call it: usually its key.
    name: str = "the file"
    #: The source of a flow list or of a string with spaces, with its quotes and line breaks, if hand-written.
    raw_span: SourceSpan | None = None

    @property
    def is_empty(self) -> bool:
        """Whether the node is YAML's null."""
        return self.value in ("", "~", "null")

    @staticmethod
    def from_python(value: Any, name: str = "the plant") -> DocumentNode:
        """Return the tree for `value`, which consists of dictionaries, lists and scalars."""
        if isinstance(value, dict):
            fields = {key: DocumentNode.from_python(item, key) for key, item in value.items()}
            return DocumentNode(fields, SourceSpan(""), name)
        if isinstance(value, list):
            items = [DocumentNode.from_python(item, name) for item in value]
            return DocumentNode(items, SourceSpan(""), name)
        return DocumentNode(text := str(value), SourceSpan(text, 0, len(text)), name)

    def to_python(self) -> Any:
        """Return the tree as dictionaries, lists and strings, with numbers where that is lossless."""
        if isinstance(self.value, dict):
            return {key: node.to_python() for key, node in self.value.items()}
        if isinstance(self.value, list):
            return [node.to_python() for node in self.value]
        try:
            number = float(self.value) if "." in self.value or "e" in self.value else int(self.value)
        except ValueError:
            return self.value
        return number if repr(number) == self.value else self.value

    def create_error(self, cause: str, mend: str = "") -> MulconError:
        """Return an error at this node, with the message `cause` and the suggested remedy `mend`."""
        return MulconError(cause, mend, self.span if self.span.text else None)

    def get_text(self) -> str:
        """Return the node's string. Raise an error for a list or a mapping."""
        if not isinstance(self.value, str):
            remedy = "Quote a string that contains [, { or :."
            raise self.create_error(f"{self.name} must be a single value here", remedy)
        return self.value

    def get_items(self) -> list[DocumentNode]:
        """Return the items of a list. A string counts as a list of one."""
        if isinstance(self.value, dict):
            raise self.create_error(f"{self.name} must be a list", "Write it as in [1, 2].")
        return self.value if isinstance(self.value, list) else [self]

    def get_fields(self, allowed: Collection[str], required: Collection[str] = ()) -> DocumentFields:
        """Return the non-empty entries of a mapping, by the spellings of their keys in `allowed`.

        Raises an error for an unknown or repeated key, and if one of `required` is missing.
        """
        if not isinstance(self.value, dict):
            raise self.create_error(f"{self.name} must consist of 'key: value' lines", FILES_HELP_HINT)
        canonical_keys = {key.lower(): key for key in allowed}
        fields: DocumentFields = {}
        for spelling, node in self.value.items():
            key = spelling if spelling in allowed else canonical_keys.get(normalize_key(spelling))
            if not key:
                remedy = suggest_closest(spelling, allowed, FILES_HELP_HINT)
                raise node.create_error(f"unknown key '{spelling}'", remedy)
            if fields.setdefault(key, node) is not node:
                raise node.create_error(f"'{key}' is given twice", "Remove one of them.")
        fields = {key: node for key, node in fields.items() if not node.is_empty}
        if missing := [key for key in required if key not in fields]:
            raise self.create_error(f"{self.name} needs '{missing[0]}'", FILES_HELP_HINT)
        return fields

    def parse_expression(self) -> Expression:
        """Return the node's string as one expression."""
        self.get_text()
        return parse_expression(self.span)

    def parse_number(self) -> float:
        """Return the node's number, which may be written as a constant expression such as 1/3."""
        try:
            if value := float(self.get_text()):
                check_magnitudes(value)
        except ValueError, MulconError:
            if (constant := self.parse_expression().constant) is None:
                cause = f"{self.name} must hold plain numbers, not {self.value!r:.40}"
                raise self.create_error(cause) from None
            return constant
        return value

    def parse_choice(self, *options: str) -> Any:
        """Return the member of `options` that equals the node's string in lower case."""
        if (text := self.get_text().lower()) not in options:
            raise self.create_error(f"{self.name} must be one of {', '.join(options)}, not {text!r:.40}")
        return text


class ParsedModel(NamedTuple):
    """A model that was given in another notation, translated to the keys of a plant file."""

    fields: dict[str, Any]
    #: How it was read, such as which variables were used.
    notes: tuple[str, ...] = ()
    #: Each assumption that was made, with the way to remove the ambiguity.
    warnings: tuple[str, ...] = ()


def normalize_key(key: str) -> str:
    """Return `key` in lower case, with underscores for spaces and hyphens."""
    return re.sub("[ -]", "_", key.lower())


def replace_span_text(span: SourceSpan, text: str) -> SourceSpan:
    """Return a span over the rewritten `text`, which errors attribute to the file and line of `span`."""
    line_number = span.first_line + span.text.count("\n", 0, span.start)
    return SourceSpan(text, 0, len(text), span.origin, line_number)


def parse_document(text: str, origin: str) -> DocumentNode:
    """Return the tree of the YAML or JSON `text`. Errors call it `origin`."""
    parser = _DocumentParser(text, origin)
    try:
        return parser.parse_root()
    except yaml.MarkedYAMLError as error:
        remedy = "Indent with spaces, and quote an expression that contains commas or brackets."
        if re.search("escape|hexdecimal", error.problem or ""):
            remedy = "Between double quotes a backslash is special, so write a path with /."
        span = parser.get_span(error.problem_mark)
        raise MulconError(f"this is not valid YAML: {error.problem}", remedy, span) from None
    except yaml.YAMLError, UnicodeError:
        raise MulconError(f"'{origin}' has characters that YAML does not allow") from None


def _normalize_yaml(text: str) -> str:
    """Return `text` without the tabs and typography of editors, which YAML would reject or misread."""
    if not text.isascii():
        text = text.translate(dict.fromkeys(map(ord, SPACES), " "))
    if text.lstrip().startswith("{"):
        return _SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text.replace("\t", " "))
    text = _MODEL_BLOCK_HEADER.sub(r"\g<1>1", text)
    return _INDENTATION.sub(
        lambda indentation: normalize_typography(indentation[0]).replace("•", "-").expandtabs(4), text
    )


class _DocumentParser:
    """Builds nodes from YAML's event stream, so that size limits apply before memory is exhausted."""

    def __init__(self, text: str, origin: str) -> None:
        self._is_hand_written = not text.startswith(_GENERATED_HEADER)
        text = _normalize_yaml(text) if self._is_hand_written else text
        self._text, self._origin, self._text_end = text, origin, len(text.rstrip())
        self._line_starts = [0, *accumulate(len(line) + 1 for line in text.split("\n"))]
        self._events: Iterator[Any] = yaml.parse(text, yaml.CBaseLoader)
        #: For each anchor, its node and the number of values in that.
        self._anchors: dict[str, tuple[DocumentNode, int]] = {}
        self._value_count = self._aliased_count = 0
        self._last_end_event: Any = None

    def get_span(self, mark: Any, length: int = 1) -> SourceSpan:
        """Return the span of `length` characters from the YAML position `mark`."""
        return SourceSpan(self._text, self._get_offset(mark) if mark else 0, length, self._origin)

    def parse_root(self) -> DocumentNode:
        """Return the root node of the stream's only document."""
        next(self._events)
        if isinstance(next(self._events), yaml.StreamEndEvent):
            raise MulconError(f"'{self._origin}' is empty", FILES_HELP_HINT)
        root = self._parse_node(next(self._events), "the file", 0)
        next(self._events)
        if not isinstance(event := next(self._events), yaml.StreamEndEvent):
            raise MulconError("a file may hold only one document", span=self.get_span(event.start_mark))
        return root

    def _get_offset(self, mark: Any) -> int:
        """Return the character offset in the text of the YAML position `mark`."""
        line_start = self._line_starts[min(mark.line, len(self._line_starts) - 1)]
        return int(min(line_start + mark.column, self._text_end))

    def _parse_node(self, event: Any, name: str, depth: int) -> DocumentNode:
        """Return the node called `name` that starts with `event`, at nesting level `depth`."""
        is_scalar, initial_count = isinstance(event, yaml.ScalarEvent), self._value_count
        span = self._get_scalar_span(event) if is_scalar else self.get_span(event.start_mark)
        if isinstance(event, yaml.AliasEvent):
            return self._resolve_alias(event.anchor, span)
        if depth > _MAX_DEPTH:
            raise MulconError(f"this is nested more than {_MAX_DEPTH} deep", span=span)
        self._value_count += 1
        if self._value_count > _MAX_VALUES:
            raise MulconError(f"a file may hold at most {_MAX_VALUES:,} values", span=span)
        if is_scalar:
            has_spaces = " " in event.value or "\t" in event.value
            node = DocumentNode(
                span.content, span, name, self._get_raw_span(event, event) if has_spaces else None
            )
        elif isinstance(event, yaml.SequenceStartEvent):
            items = [self._parse_node(child, name, depth + 1) for child in self._iter_child_events()]
            raw_span = self._get_raw_span(event, self._last_end_event) if event.flow_style else None
            node = DocumentNode(items, span, name, raw_span)
        else:
            node = DocumentNode(self._parse_mapping(depth + 1), span, name)
        if event.anchor:
            self._anchors[event.anchor] = node, self._value_count - initial_count
        return node

    def _parse_mapping(self, depth: int) -> DocumentFields:
        """Return the entries, at nesting level `depth`, of the mapping that has just started."""
        fields: DocumentFields = {}
        for event in self._iter_child_events():
            key_node = self._parse_node(event, "a key", depth)
            if (key := key_node.get_text()) in fields:
                raise key_node.create_error(f"'{key}' is given twice", "Remove one of them.")
            fields[key] = self._parse_node(next(self._events), key, depth)
        return fields

    def _iter_child_events(self) -> Iterator[Any]:
        """Yield the first event of each item of the current list, or of each key of the current mapping."""
        for _ in range(MAX_LIST_LENGTH + 1):
            if isinstance(event := next(self._events), yaml.CollectionEndEvent):
                self._last_end_event = event
                return
            yield event
        cause = f"a list may have at most {MAX_LIST_LENGTH} entries"
        raise MulconError(cause, span=self.get_span(event.start_mark))

    def _resolve_alias(self, anchor: Any, span: SourceSpan) -> DocumentNode:
        """Return the node of `anchor`, and count its values towards the limits. Errors point at `span`."""
        if anchor not in self._anchors:
            remedy = "Quote a string that starts with *."
            raise MulconError(f"the alias *{anchor} is not defined", remedy, span)
        node, size = self._anchors[anchor]
        self._value_count, self._aliased_count = self._value_count + size, self._aliased_count + size
        if self._aliased_count > _MAX_ALIASED_VALUES:
            raise MulconError(f"aliases repeat more than {_MAX_ALIASED_VALUES} values", span=span)
        return node

    def _get_raw_span(self, first_event: Any, last_event: Any) -> SourceSpan | None:
        """Return the source from `first_event` to `last_event`; None in a generated document."""
        if not self._is_hand_written:
            return None
        length = self._get_offset(last_event.end_mark) - self._get_offset(first_event.start_mark)
        return self.get_span(first_event.start_mark, length)

    def _get_scalar_span(self, event: Any) -> SourceSpan:
        """Return a span whose content is the value of `event`: within the source, unless YAML altered it."""
        value, start = event.value, self._get_offset(event.start_mark) + bool(event.style)
        if self._is_hand_written and not event.style and (quoted := _CURLY_QUOTED.fullmatch(value)):
            value, start = quoted[1], start + 1
        if self._text.startswith(value, start):
            return SourceSpan(self._text, start, len(value), self._origin)
        return SourceSpan(value, 0, len(value), self._origin, event.start_mark.line + 1)


class _DocumentDumper(yaml.CSafeDumper):
    def represent_text(self, text: str) -> Any:
        """Represent `text` as a literal block if it is a table, so that it keeps its lines."""
        return self.represent_scalar("tag:yaml.org,2002:str", text, "|" if text.count("\n") > 3 else None)


_DocumentDumper.add_representer(str, _DocumentDumper.represent_text)


def format_document(content: dict[str, Any]) -> str:
    """Return `content` as YAML, under the header that makes `parse_document` read it literally."""
    return _GENERATED_HEADER + yaml.dump(
        content,
        Dumper=_DocumentDumper,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=200,
    )


def drop_none_values(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of `fields` whose values are not None."""
    return {key: value for key, value in fields.items() if value is not None}


def format_matrix_entries(matrix: ExpressionMatrix | None) -> list[list[str]] | None:
    """Return the entries of `matrix` as strings that `read_matrix` restores exactly."""
    return [[serialize_expression(entry) for entry in row] for row in matrix] if matrix else None


def read_positive_number(node: DocumentNode) -> float:
    """Return the number in `node`, which must be above zero."""
    if (value := node.parse_number()) <= 0:
        raise node.create_error(f"{node.name} must be above zero, not {value:g}")
    return value


def read_range(node: DocumentNode, label: str) -> ValueRange:
    """Return the lower and the upper bound in `node`, for the quantity called `label`."""
    if len(bounds := node.get_items()) != 2:
        raise node.create_error(f"the range of {label} must be two numbers", "Write it as in [0.5, 2].")
    with attach_span(node.span):
        return validate_parameter_range(ValueRange(*(bound.parse_number() for bound in bounds)), label)


def read_loop_items(node: DocumentNode, loop_count: int) -> list[DocumentNode]:
    """Return the items of `node`, of which there must be `loop_count`."""
    if len(items := node.get_items()) != loop_count:
        raise node.create_error(f"{node.name} must have {loop_count} entries, one for each loop")
    return items


def read_matrix(node: DocumentNode) -> ExpressionMatrix:
    """Return the expressions in `node`, which is a list of rows or one string such as "[1 0; 0 1]"."""
    if isinstance(node.value, str):
        return parse_matrix(node.span)
    rows = _read_rows(node)
    if max(len(rows), len(rows[0])) > MAX_SIGNALS:
        raise node.create_error(f"a plant may have at most {MAX_SIGNALS} inputs, outputs or loads")
    return tuple(tuple(entry.parse_expression() for entry in row) for row in rows)


def read_numeric_matrix(
    node: DocumentNode, row_count: int | None = None, column_count: int | None = None
) -> Real:
    """Return the numbers in `node`, which must have `row_count` rows and `column_count` columns if given."""
    if isinstance(node.value, str):
        values = np.array([[entry.constant for entry in row] for row in read_matrix(node)], float)
        if np.isnan(values).any():
            raise node.create_error(f"{node.name} must hold plain numbers, not {node.value!r:.40}")
    else:
        values = np.array([[entry.parse_number() for entry in row] for row in _read_rows(node)])
    if column_count not in (None, 1) and values.shape == (column_count, 1) and row_count in (None, 1):
        values = values.T  # a flat list, where only one row fits
    for actual, expected, axis in zip(values.shape, (row_count, column_count), ("rows", "columns")):
        if expected not in (None, actual):
            raise node.create_error(f"{node.name} has {actual} {axis}, but needs {expected}")
    return values


def _read_rows(node: DocumentNode) -> list[list[DocumentNode]]:
    """Return the entries of the list `node` by rows, which must be non-empty and of equal length."""
    rows = [row.get_items() for row in node.get_items()]
    if not rows or not rows[0]:
        remedy = "Write a matrix as a list of rows: [[1, 0], [0, 1]]."
        raise node.create_error(f"{node.name} is empty", remedy)
    for number, (row, row_node) in enumerate(zip(rows, node.get_items()), 1):
        if len(row) != len(rows[0]):
            cause = f"row {number} of {node.name} is {len(row)} long, but row 1 is {len(rows[0])} long"
            raise row_node.create_error(cause, "Separate the entries with commas, and write zeros out.")
    return rows
