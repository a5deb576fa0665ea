"""Models pasted from LaTeX, MATLAB or a PDF, which YAML or the expression parser would misread."""

import re
from collections.abc import Callable
from typing import Any

from mulcon.errors import MulconError, SourceSpan
from mulcon.io.document import (
    INTERPRETATION_NOTE,
    DocumentFields,
    DocumentNode,
    ParsedModel,
    format_matrix_entries,
    replace_span_text,
)
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.expressions.tokens import (
    DASHES,
    OPENING_QUOTES,
    ExpressionToken,
    normalize_typography,
    split_matrix_entries,
    tokenize_expression,
)

#: The keys of a plant file that hold expressions, numeric matrices and numeric vectors.
EXPRESSION_KEYS = ("G", "GL", "N", "d")
_MATRIX_KEYS, _VECTOR_KEYS = ("A", "B", "C", "D", "BL"), ("input_delays", "output_delays")
_QUOTES = "\"'" + OPENING_QUOTES
#: What may surround a formula: comments, and LaTeX's environments, delimiters and preamble.
_MARKUP = re.compile(
    r"(?<!\\)[%#].*|(?<!\\)\\[][()]|\\(?:begin|end)\{(?:equation|align|displaymath|document)\*?\}|\$"
    r"|\\(?:label|tag|documentclass|usepackage)(?:\[[^]\n]{0,80}\])?\{[^}\n]{0,80}\}|\\nonumber"
)
#: Such as `G(s) =`.
_LEFT_HAND_SIDE = re.compile(r"\s*+[\w\\{}^]{1,40}\s*+(?:(?:\\left)?\(\s*[szw]\s*(?:\\right)?\))?\s*+&?=")
_FINAL_PUNCTUATION = re.compile(r"[.,;](?=\s*+\Z)")
#: A text without one of these can only be an expression, and the MATLAB reader need not be imported.
_POSSIBLE_MATLAB = re.compile(r"[=\n]|\b(?:tf|zpk|ss|filt)\b")
#: A call of tf or zpk, or the bar of a printed fraction.
_MATLAB_TRANSFER_FUNCTION = re.compile(r"\b(?:tf|zpk)\s*\(|^[^\n]*---\s*$", re.MULTILINE)
#: A dead time that has lost its superscript: e-3s, e-s, e-0.5 s.
_FLATTENED_DELAY = re.compile(
    rf"(?P<gain>(?<![\d.])[\d.]{{0,30}})(?<![a-df-rt-z\\])[e𝑒](?P<caret>\^?) ?(?P<minus>[-⁻{DASHES}]) ?"
    r"(?P<time>[\d.⁰¹²³⁴-⁹˙]{0,30})(?P<times> ?[*×·∗⋅∙]? ?)[s𝑠ˢ](?![a-z\d^²³])",
    re.IGNORECASE,
)
_FLATTENED_POWER = re.compile(r"(?<![a-zA-Z_\\])([sz])([2-9])(?![\d.])", re.IGNORECASE)
_SUPERSCRIPT_TO_DIGIT = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹˙", "0123456789.")

#: Returns a span with numbers substituted for the parameters in its argument.
type ParameterSubstitution = Callable[[SourceSpan], SourceSpan]


def parse_model_text(span: SourceSpan, period: float | None = None) -> ParsedModel:
    """Return the model in `span`: an expression, a matrix, LaTeX or MATLAB. `period` makes it discrete."""
    if not _POSSIBLE_MATLAB.search(span.content):
        return _parse_formula(span, period)
    from mulcon.io.matlab.text import is_matlab_text, parse_matlab_text

    if is_matlab_text(span.content):
        return parse_matlab_text(span, period)
    try:
        return _parse_formula(span, period)
    except MulconError as error:
        try:
            return parse_matlab_text(span, period)  # a single assignment in MATLAB's syntax
        except MulconError:
            raise error from None


def _parse_formula(span: SourceSpan, period: float | None) -> ParsedModel:
    """Return the expression or the matrix in `span` as G, with `period` as dt."""
    warnings: list[str] = []
    matrix = parse_matrix(_restore_superscripts(_blank_markup(span), warnings))
    fields: dict[str, Any] = {"G": format_matrix_entries(matrix), **({"dt": period} if period else {})}
    notes = (INTERPRETATION_NOTE,) if warnings or "\\" in span.content else ()
    return ParsedModel(fields, notes, tuple(dict.fromkeys(warnings)))


def _blank_markup(span: SourceSpan) -> SourceSpan:
    """Return `span` with spaces for everything around its formula, so that offsets are preserved."""

    def blank_match(match: re.Match[str]) -> str:
        """Return the text of `match` with a space for each character other than a line break."""
        return re.sub(".", " ", match[0])

    text = _FINAL_PUNCTUATION.sub(blank_match, _MARKUP.sub(blank_match, span.content))
    if name := _LEFT_HAND_SIDE.match(text):
        text = blank_match(name) + text[name.end() :]
    return span._replace(text=span.text[: span.start] + text + span.text[span.stop :])


def reinterpret_pasted_fields(fields: DocumentFields) -> ParsedModel:
    """Convert those of a plant's `fields` that are in a pasted notation, such as MATLAB's.

    The result has only the converted fields, with notes and warnings on how they were read.
    """
    replacements: DocumentFields = {}
    notes, warnings = list[str](), list[str]()
    for key, node in fields.items():
        if key == "G" and isinstance(node.value, str) and _MATLAB_TRANSFER_FUNCTION.search(node.value):
            from mulcon.io.matlab.text import parse_matlab_text

            model = parse_matlab_text(node.span, fields["dt"].parse_number() if "dt" in fields else None)
            replacements |= {
                name: DocumentNode.from_python(value, name)
                for name, value in model.fields.items()
                if name == "G" or name not in fields
            }
            notes += model.notes
            warnings += model.warnings
            continue
        replacement = split_matrix_field(key, node, warnings)
        if key in EXPRESSION_KEYS:
            replacement = _restore_node_superscripts(replacement, warnings)
        if replacement is not node:
            replacements[key] = replacement
    if replacements or warnings:
        notes = notes or [INTERPRETATION_NOTE]
    return ParsedModel(replacements, tuple(notes), tuple(dict.fromkeys(warnings)))


def _restore_superscripts(span: SourceSpan, warnings: list[str]) -> SourceSpan:
    """Return `span` with the superscripts that a PDF has lost. Each assumption is appended to `warnings`.

    `2e-3s` is a small number times s if it is typed with a hyphen, or is a term of a polynomial.
    """
    has_unambiguous_delay = any(
        not _is_scientific_notation(match) and not match["caret"]
        for match in _FLATTENED_DELAY.finditer(span.content)
    )

    def restore_delay(match: re.Match[str]) -> str:
        """Return `match` as `exp(-T s)` if it is a dead time, and otherwise unchanged."""
        delay = f"{match['gain']}exp(-{match['time'].translate(_SUPERSCRIPT_TO_DIGIT)}s)"
        has_times_sign, is_number = bool(match["times"].strip()), _is_scientific_notation(match)
        if match["caret"] and not has_times_sign:
            return match[0]
        if match["minus"] == "⁻" and not has_times_sign:  # a superscript minus is unambiguous
            return delay
        if is_number and (_is_polynomial_term(match) or match["time"].startswith("0") or has_times_sign):
            return match[0]
        if is_number and match["minus"] == "-" and not has_unambiguous_delay:
            warnings.append(
                f"'{match[0]}' was read as a small number times s. For a dead time, write {delay}."
            )
            return match[0]
        warnings.append(
            "dead times such as e−3s were taken to have lost their superscripts. Write exp(-3s) to be sure."
        )
        return delay

    text = _FLATTENED_DELAY.sub(restore_delay, span.content)
    if power := _FLATTENED_POWER.search(text):
        warnings.append(
            f"'{power[0]}' was taken to have lost its superscript. Write {power[1]}^{power[2]} to be sure."
        )
        text = _FLATTENED_POWER.sub(r"\1^\2", text)
    return span if text == span.content else replace_span_text(span, text)


def _is_scientific_notation(match: re.Match[str]) -> bool:
    """Return whether the flattened dead time in `match` is also a number such as 2e-3, times s."""
    return bool(re.fullmatch(rf"[\d.]+[eE𝑒][-{DASHES}]\d+\W*.", match[0]))


def _is_polynomial_term(match: re.Match[str]) -> bool:
    """Return whether `match` stands where a dead time would not: in a sum, a denominator or an exponent."""
    before = normalize_typography(match.string[max(match.start() - 9, 0) : match.start()])
    after = normalize_typography(match.string[match.end() : match.end() + 9]).lstrip()
    if re.search(r"(?:/\s*\(|(?:exp|\^)[({]\s*-)\s*$", before):
        return True
    return after.startswith(("+ ", "- ")) or bool(
        re.match(r"[-+][\d.]+\s*[-+)]", after) or (re.search(r"\w\s*[-+]\s*$", before) and after[:1] != "/")
    )


def _restore_node_superscripts(node: DocumentNode, warnings: list[str]) -> DocumentNode:
    """Apply `_restore_superscripts` to each string in `node`. Return `node` itself if nothing changes."""
    if isinstance(node.value, list):
        return _replace_items(node, [_restore_node_superscripts(item, warnings) for item in node.value])
    if isinstance(node.value, dict) or (span := _restore_superscripts(node.span, warnings)) is node.span:
        return node
    return DocumentNode(span.content, span, node.name)


def split_matrix_field(
    key: str, node: DocumentNode, warnings: list[str], substitute: ParameterSubstitution | None = None
) -> DocumentNode:
    """Return `node`, the value of `key`, with a node for each entry; itself if YAML has split it correctly.

    Assumptions are appended to `warnings`. With `substitute`, entries have parameters and keep their text.
    """
    splitter = _MatrixSplitter(warnings if key in EXPRESSION_KEYS else [], substitute)
    if key == "lag" and isinstance(node.value, list):
        return _replace_items(node, [splitter.split_matrix(item) for item in node.value])
    if key in _MATRIX_KEYS:
        return splitter.split_matrix(node)
    if key in _VECTOR_KEYS and (matrix := splitter.split_matrix(node)) is not node:
        entries = [entry for row in matrix.get_items() for entry in row.get_items()]
        return node._replace(value=entries, raw_span=None)
    if key not in EXPRESSION_KEYS:
        return node
    warnings += _list_decimal_comma_warnings(node)
    is_expression = isinstance(node.value, str) and not node.value.startswith("[")
    matrix = node if is_expression else splitter.split_matrix(node)
    is_list = isinstance(node.value, list) and len(node.value) > 1
    if matrix is node and node.raw_span and is_list and _is_flat_list(node):
        warnings.append(f"{key} is a flat list, and so a column. For a row, write [[a, b]].")
    return matrix


class _MatrixSplitter:
    """Splits matrices at spaces, semicolons and line breaks, as MATLAB does and YAML does not."""

    def __init__(self, warnings: list[str], substitute: ParameterSubstitution | None) -> None:
        self._warnings, self._substitute = warnings, substitute

    def split_matrix(self, node: DocumentNode) -> DocumentNode:
        """Return `node` as a list of rows if it is in MATLAB's syntax, and otherwise `node` itself."""
        if isinstance(node.value, dict):
            return node
        if isinstance(node.value, list) and not (node.raw_span and _is_flat_list(node)):
            return _replace_items(node, [self._split_row(row) for row in node.value])
        if (span := _get_bracketed_source(node)) is None:
            return node
        has_rows = ";" in span.content or ("\n" in span.content and len(_tokenize_entries(span)) > 1)
        return self._parse_rows(span, node) if has_rows or self._is_space_separated(span) else node

    def _split_row(self, row: DocumentNode) -> DocumentNode:
        """Return `row` as a list of entries if spaces separate them, and otherwise `row` itself."""
        span = _get_bracketed_source(row) if not isinstance(row.value, dict) and _is_flat_list(row) else None
        if span is None or not self._is_space_separated(span):
            return row
        rows = self._parse_rows(span, row).get_items()
        return rows[0] if len(rows) == 1 else row

    def _is_space_separated(self, span: SourceSpan) -> bool:
        """Return whether spaces separate entries in `span`. In `[2 s/(s + 1)]` and `[1/s - 2]` they don't."""
        if "," in span.content:
            return False
        span = _restore_superscripts(self._substitute(span) if self._substitute else span, [])
        entries = [entry for row in _tokenize_entries(span) for entry in row]
        if len(entries) < 2 or any(entry[-1].text in "+-*/^" or entry[0].text in "*/^" for entry in entries):
            return False
        try:
            single_entry = parse_matrix(span.slice_text(span.start + 1, span.stop - 1))[0][0]
        except MulconError:
            return True
        if single_entry.variable and any(entry[0].text == "+" for entry in entries[1:]):
            return False
        is_separated = (
            any(entry[0].text in "+-" or len(entry[0].leading_whitespace) > 1 for entry in entries[1:])
            or sum(any(token.text == "/" for token in entry) for entry in entries) > 1
            or [token.text for token in entries[0]] == ["0"]
        )
        if is_separated:
            self._warnings.append(
                "spaces were taken to separate the entries of a row. "
                "Put commas between entries, and quote one that has spaces."
            )
        return is_separated

    def _parse_rows(self, span: SourceSpan, original: DocumentNode) -> DocumentNode:
        """Return the matrix in `span` as rows of strings, with the name and position of `original`."""
        numeric_span = self._substitute(span) if self._substitute else span
        matrix = parse_matrix(_restore_superscripts(numeric_span, self._warnings))
        if self._substitute is None:
            rows = format_matrix_entries(matrix)
        else:
            rows = [
                [span.text[entry[0].span.start : entry[-1].span.stop] for entry in row]
                for row in _tokenize_entries(span)
            ]
            if list(map(len, rows)) != list(map(len, matrix)):
                cause = "it is not clear where each entry ends"
                raise original.create_error(cause, "Put commas between the entries.")
        return DocumentNode.from_python(rows, original.name)._replace(span=original.span)


def _tokenize_entries(span: SourceSpan) -> list[list[list[ExpressionToken]]]:
    """Return the tokens of the bracketed matrix in `span`, by row and entry."""
    return split_matrix_entries(tokenize_expression(span)[1:-1])[0]


def _replace_items(node: DocumentNode, items: list[DocumentNode]) -> DocumentNode:
    """Return the list `node` with `items`; `node` itself if they are its own."""
    is_unchanged = all(new is old for new, old in zip(items, node.get_items()))
    return node if is_unchanged else node._replace(value=items)


def _is_flat_list(node: DocumentNode) -> bool:
    """Return whether every item of `node` is a scalar."""
    return all(isinstance(item.value, str) for item in node.get_items())


def _get_bracketed_source(node: DocumentNode) -> SourceSpan | None:
    """Return the source of `node` in brackets; None if quotes or comments show that YAML was intended."""
    source = node.raw_span
    if source is None or not any(item.raw_span or ";" in item.get_text() for item in node.get_items()):
        return None
    text = source.content
    if text[:1] in _QUOTES and text[1:2] == "[" and "\n" in text and not {*text} & {";", "\\"}:
        return source.slice_text(source.start + 1, source.stop - 1)  # YAML has folded its rows into one
    if {*text} & {*_QUOTES, "#", "|", ">", "&"}:
        return None
    return source if text.startswith("[") else replace_span_text(source, f"[{text}]")


def _list_decimal_comma_warnings(node: DocumentNode) -> list[str]:
    """Return a warning if a row of `node` has a comma between digits, but a space after its other commas."""
    for row in (node, *node.value) if isinstance(node.value, list) else (node,):
        for text in re.split(r"[][;]", row.raw_span.content) if row.raw_span else ():
            is_suspect = ", " in text.strip(", \n") and "." not in text
            if is_suspect and (match := re.search(r"(\d{1,20}),(\d{1,20})", text)):
                return [
                    f"'{match[0]}' was read as two entries. "
                    f"If that is a decimal comma, write {match[1]}.{match[2]}."
                ]
    return []
