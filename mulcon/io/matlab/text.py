"""A model in any text that MATLAB or Octave reads or writes: a script, a saved workspace, or a display."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from mulcon.errors import MulconError, SourceSpan, attach_span
from mulcon.io.document import MAX_LIST_LENGTH, ParsedModel
from mulcon.io.matlab.models import (
    UNSPECIFIED_PERIOD,
    MatlabModel,
    MatlabValue,
    TfModel,
    UnreadModelError,
    build_ss_model,
    set_model_property,
)
from mulcon.io.matlab.script import evaluate_script
from mulcon.io.matlab.syntax import MAX_SCRIPT_LENGTH, blank_block_comments
from mulcon.io.matlab.workspace import (
    SAVE_INSTRUCTIONS,
    Workspace,
    convert_model_to_fields,
    find_workspace_plant,
)
from mulcon.model.expressions.expression import Expression
from mulcon.model.expressions.notation import parse_expression
from mulcon.model.expressions.tokens import normalize_typography

_OCTAVE_VARIABLE = re.compile(r"^[#%] name: .*\n[#%] type: ", re.MULTILINE)
_MODEL_CONSTRUCTOR = re.compile(r"\b(?:tf|zpk|ss|filt)\s*\(")
_OCTAVE_NUMERIC_TYPE = re.compile(r"(?:global |float )*(?:complex )?(?:scalar|matrix|null_matrix)")
_MAX_OCTAVE_DEPTH = 12

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FRACTION_BAR = re.compile(r"(?:(?P<label>[^:]+):)?\s*(?:(?P<factor>[^:]+)\*\s*)?-+")
_LABELLED_ENTRY = re.compile(r"(?P<label>[^:]+):\s+(?P<entry>\S.*)")
_INPUT_HEADING = re.compile(
    r""".*\bfrom input\s*["']?(?P<input>.*?)["']? to output\s*(?:"(?P<output>.*)")?\s*(?:\.\.\.|:|…)?""", re.I
)
_MATRIX_HEADING = re.compile(r"(?:\w+\.)?([A-Ea-e])\s*=")
_PERIOD_LINE = re.compile(
    rf"sampl(?:e|ing) time:\s*(?:(?P<period>{_NUMBER})\s*(?P<unit>[a-z]*)|unspecified)", re.I
)
_DELAY_LINE = re.compile(
    rf"(input|output) delays?\s*(?:\((?P<unit>[a-z ]*)\))?:(?P<times>(?:\s+{_NUMBER})++)", re.I
)
_IGNORED_LINE = re.compile(
    r"(?:>>|octave:\d+>).*|\w+\s*=|name:.*|(?:continuous|discrete)-time .*|static gain\.?|model properties"
    r"|(?:transfer function|zero/pole/gain)(?: '\w+')?:",
    re.I,
)
#: Lines that occur only in a display: a heading, a footer, a bar over a denominator, or a matrix's name.
_DISPLAY_MARKER = re.compile(
    r"^[ \t]*(?:(?:transfer function.{0,40}|zero/pole/gain )?from input.{0,100} to output"
    r"|(?:continuous|discrete)-time .{0,40}(?:model|function)\.|(?:\w+\.)?a =[ \t]*$)"
    r"|^(?:[^%#\n=]{0,100}[:*])?[ \t]*---+[ \t]*\n\s*[-(\dsz]|^[ \t]*-+[ \t]*\n[ \t]*[sz][ \t]*$",
    re.I | re.M,
)
_MAX_LINE_LENGTH = 2000


def is_matlab_text(text: str) -> bool:
    """Return whether `text` is clearly MATLAB's or Octave's, and not just an expression."""
    head = text[:MAX_SCRIPT_LENGTH]
    return blank_block_comments(head) != head or bool(
        _OCTAVE_VARIABLE.search(head)
        or _is_display(head)
        or head.count("=") > 1
        or _MODEL_CONSTRUCTOR.search(head)
    )


def _is_octave_workspace(text: str) -> bool:
    """Return whether `text` is in the format that Octave's `save` writes."""
    return bool(_OCTAVE_VARIABLE.search(text[:2000]))


def parse_matlab_text(span: SourceSpan, period: float | None = None) -> ParsedModel:
    """Return the plant in the script, display or workspace in `span`. `period` is for a model without one."""
    text, origin = span.content, f"'{span.origin}'" if span.origin else "the text"
    if _is_octave_workspace(text):
        return find_workspace_plant(_parse_octave_workspace(text, origin), origin, period)
    if len(text) <= MAX_SCRIPT_LENGTH and _is_display(text):
        model = convert_model_to_fields(_parse_display(span), period)
        return model._replace(notes=("Read a printed model, which is only as exact as its digits.",))
    return find_workspace_plant(evaluate_script(span), origin, period)


def _parse_octave_workspace(text: str, origin: str) -> Workspace:
    """Return the variables in `text`, which Octave has saved. Errors call it `origin`."""
    blocks = iter(re.split(r"^[#%] name: ", text, flags=re.MULTILINE)[1:])
    try:
        variables = dict(_parse_octave_variable(block, blocks, 0) for block in blocks)
    except (ValueError, LookupError) as error:
        raise MulconError(f"{origin} cannot be read: it is damaged", SAVE_INSTRUCTIONS) from error
    return Workspace(variables)


def _parse_octave_variable(block: str, later_blocks: Iterator[str], depth: int) -> tuple[str, MatlabValue]:
    """Return the name and the value of the variable in `block`, at nesting level `depth`.

    A block is `# key: value` lines, then numbers. The members of a structure or cell are in `later_blocks`.
    """
    first, _, body = block.partition("\n")
    name = first.strip()
    attributes = dict(re.findall(r"^[#%] (\w+): (.*\S)", body, re.MULTILINE))
    kind, shape = attributes["type"], (int(attributes.get("rows", 1)), int(attributes.get("columns", 1)))
    member_count = (
        shape[0] * shape[1] if kind == "cell" else 0 if "string" in kind else int(attributes.get("length", 0))
    )
    if depth > _MAX_OCTAVE_DEPTH or (kind == "cell" and "ndims" in attributes):
        raise ValueError(name)
    members = [
        _parse_octave_variable(member, later_blocks, depth + 1)
        for member in islice(later_blocks, member_count)
    ]
    if kind == "scalar struct":
        return name, dict(members)
    if kind == "cell" and 0 < len(members) == member_count:
        return name, [[value for _, value in members[row :: shape[0]]] for row in range(shape[0])]
    if kind == "class":
        return name, UnreadModelError(
            f"{name} is one of Octave's objects, which are not read", SAVE_INSTRUCTIONS
        )
    is_diagonal = kind.endswith("diagonal matrix")
    if "ndims" in attributes or not (is_diagonal or _OCTAVE_NUMERIC_TYPE.fullmatch(kind)):
        return name, None
    words = re.sub(r"(?m)^[#%].*|[()]", "", body).replace(",", " ").replace("NA", "nan").split()
    values = np.array(words, float)
    values = values.view(complex) if "complex" in kind else values
    if is_diagonal:
        return name, np.diag(values) if shape == (len(values),) * 2 and len(
            values
        ) <= MAX_LIST_LENGTH else None
    return name, values.reshape(shape)


def _is_display(text: str) -> bool:
    """Return whether `text` looks like a model as MATLAB or Octave prints it."""
    return bool(_DISPLAY_MARKER.search(blank_block_comments(normalize_typography(text[:20_000]))))


def _parse_display(span: SourceSpan) -> MatlabModel:
    """Return the printed model in `span`. An unrecognized line is refused, so that nothing is dropped."""
    lines, properties = _split_display_lines(span), _DisplayProperties()
    body = [line for line in lines if not properties.read_line(line)]
    if any(_MATRIX_HEADING.fullmatch(_normalize_line(line)) for line in body) and not any(
        _FRACTION_BAR.fullmatch(_normalize_line(line)) for line in body
    ):
        model = _parse_printed_ss(body, properties.period)
    else:
        model = _parse_printed_tf(
            [line for line in body if not _IGNORED_LINE.fullmatch(_normalize_line(line))], properties.period
        )
    for name, value, line in properties.assignments:
        with attach_span(line):
            model = set_model_property(model, name, value)
    return model


def _split_display_lines(span: SourceSpan) -> list[SourceSpan]:
    """Return the non-blank lines in `span`, up to any report on how the model was identified."""
    lines = []
    for match in re.finditer(r"\S(?:.*\S)?", span.content):
        lines.append(span.slice_text(span.start + match.start(), span.start + match.end()))
        if len(match[0]) > _MAX_LINE_LENGTH:
            raise _create_line_error(lines[-1])
        if match[0].startswith("Parameterization:"):
            return lines[:-1]
    return lines


def _normalize_line(line: SourceSpan) -> str:
    """Return the text of `line`, stripped, with single spaces and ASCII for typographic characters."""
    return " ".join(normalize_typography(line.content).split())


def _create_line_error(line: SourceSpan) -> MulconError:
    """Return the error for an unrecognized `line` of a printed model."""
    return MulconError(
        "this line of the printed model is not understood", "Paste one whole model, and nothing else.", line
    )


@dataclass
class _DisplayProperties:
    """The sampling period and the other properties that are printed below a model."""

    period: float = 0.0
    assignments: list[tuple[str, MatlabValue, SourceSpan]] = field(default_factory=list)

    def read_line(self, line: SourceSpan) -> bool:
        """Record any property that `line` gives, and return whether it gives one."""
        text, unit = _normalize_line(line), None
        if "internal delays" in text.lower():
            raise MulconError(
                "a model's internal delays are not printed in full",
                "Print tf(sys), or give the script that builds it.",
                line,
            )
        if match := _PERIOD_LINE.fullmatch(text):
            self.period, unit = float(match["period"] or UNSPECIFIED_PERIOD), match["unit"]
        elif match := _DELAY_LINE.fullmatch(text):
            self.assignments.append((f"{match[1]}Delay", np.array(match["times"].split(), float), line))
            unit = match["unit"] if match["unit"] and " " not in match["unit"] else None
        elif text.lower().startswith("discrete-time"):
            self.period = self.period or UNSPECIFIED_PERIOD
        if unit:
            self.assignments.append(("TimeUnit", unit, line))
        return bool(match)


def _parse_printed_tf(lines: list[SourceSpan], period: float) -> MatlabModel:
    """Return the transfer matrix in `lines`, where each input has a heading above its entries."""
    inputs: list[str] = []
    columns: list[list[SourceSpan]] = [[]]
    for line in lines:
        if heading := _INPUT_HEADING.fullmatch(_normalize_line(line)):
            inputs.append(heading["input"])
            columns.append([])
        else:
            columns[-1].append(line)
    if inputs and columns[0]:
        raise _create_line_error(columns[0][0])
    entries = [_parse_printed_column(column) for column in (columns[1:] if inputs else columns)]
    if not entries[0] or any([*column] != [*entries[0]] for column in entries):
        raise MulconError(
            "the printed model does not have the same outputs for every input", "Paste all of it."
        )
    rows = tuple(zip(*(column.values() for column in entries)))
    is_in_z = any(entry.variable == "z" for row in rows for entry in row)
    model: MatlabModel = TfModel(rows, period=period or (UNSPECIFIED_PERIOD if is_in_z else 0.0))
    for name, labels in (("InputName", inputs), ("OutputName", [*entries[0]])):
        if not any(label.lstrip("#").isdigit() for label in labels):
            model = set_model_property(model, name, [labels])
    return model


def _parse_printed_column(lines: list[SourceSpan]) -> dict[str, Expression]:
    """Return the entries in `lines`, which are one input's, by output label. A lone entry has no label."""
    bars = [k for k, line in enumerate(lines) if _FRACTION_BAR.fullmatch(_normalize_line(line))]
    pending = _join_wrapped_lines(
        lines, is_one_fraction=len(bars) == 1 and not any(":" in line.content for line in lines)
    )
    entries: dict[str, Expression] = {}
    while pending:
        text, line = pending.pop(0)
        if len(pending) >= 2 and (bar := _FRACTION_BAR.fullmatch(pending[0][0])):
            label, text = bar["label"] or "", f"({bar['factor'] or 1})*({text})/({pending[1][0]})"
            del pending[:2]
        else:
            label, text = match.groups() if (match := _LABELLED_ENTRY.fullmatch(text)) else ("", text)
        if label in entries or (entries and not label) or "" in entries:
            raise _create_line_error(line)
        try:
            entries[label] = parse_expression(re.sub(r"(?<![a-z])p\b", "s", text).replace("q", "z"))
        except MulconError as error:
            raise MulconError(error.cause, "Paste one whole model, and nothing else.", line) from None
    return entries


def _join_wrapped_lines(lines: list[SourceSpan], is_one_fraction: bool) -> list[tuple[str, SourceSpan]]:
    """Return the text and the first line of each of `lines`, with wrapped polynomials joined again."""
    joined: list[tuple[str, SourceSpan]] = []
    for line in lines:
        text = _normalize_line(line)
        is_continuation = re.match(r"[-+] ", text) or (is_one_fraction and text.startswith("("))
        if is_continuation and joined and not _FRACTION_BAR.fullmatch(joined[-1][0][-_MAX_LINE_LENGTH:]):
            joined[-1] = f"{joined[-1][0]} {text}", joined[-1][1]
        else:
            joined.append((text, line))
    return joined


def _parse_printed_ss(lines: list[SourceSpan], period: float) -> MatlabModel:
    """Return the state-space model in `lines`. A wide matrix is printed in blocks of columns."""
    blocks: dict[str, list[list[list[float]]]] = {}
    name, scale = "", 1.0
    for line in lines:
        words = (text := _normalize_line(line)).split()
        number_count = next(
            (k for k, word in enumerate(reversed(words)) if not re.fullmatch(_NUMBER, word)), len(words)
        )
        if match := _MATRIX_HEADING.fullmatch(text):
            name, scale = match[1].upper(), 1.0
            if name in blocks and match[1].isupper():
                raise _create_line_error(line)
            blocks.setdefault(name, []).append([])
        elif _IGNORED_LINE.fullmatch(text):
            name = ""
        elif not name or ":" in text.rstrip(":"):
            raise _create_line_error(line)
        elif re.fullmatch(rf"{_NUMBER} \*", text):
            scale = float(words[0])
        elif not number_count or text.startswith("Column"):
            blocks[name].append([])
        else:
            blocks[name][-1].append([scale * float(word) for word in words[-number_count:]])
    if not {*"ABC"} <= blocks.keys() or "E" in blocks:
        raise MulconError("a printed state-space model must have A, B and C, and no E", "Paste all of it.")
    a, b, c, d = (_join_column_blocks(name, blocks.get(name, [[[0.0]]])) for name in "ABCD")
    return build_ss_model(a, b, c, d, period)


def _join_column_blocks(name: str, blocks: list[list[list[float]]]) -> MatlabValue:
    """Return the matrix `name` from its `blocks` of columns, each a list of rows."""
    try:
        return np.hstack([np.array(block) for block in blocks if block])
    except ValueError:
        raise MulconError(
            f"the rows of the printed {name} are not all of one length", "Paste all of it."
        ) from None
