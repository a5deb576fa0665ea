"""Tokenizing expressions typed or pasted from PDFs and LaTeX, and splitting matrices into entries."""

import re
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import NamedTuple

from mulcon.errors import MulconError, SourceSpan

MAX_EXPRESSION_LENGTH = 200_000

DASHES = "−–—‐‑‒﹣－"
OPENING_QUOTES, CLOSING_QUOTES = "“„‘«", "”“’»"
SPACES = "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f"
#: For each ASCII character, those that word processors and PDFs substitute for it.
_LOOKALIKES = {
    "-": DASHES,
    " ": SPACES,
    "*": "×·∗⋅∙",
    "/": "⁄∕÷",
    "^": "ˆ∧",
    "s": "𝑠",
    "z": "𝑧",
    "w": "𝑤",
    "e": "𝑒",
}
_TO_ASCII = {ord(variant): ascii_form for ascii_form, variants in _LOOKALIKES.items() for variant in variants}
_TO_ASCII |= {ord("！") + k: chr(ord("!") + k) for k in range(94)}  # the full-width forms

_LETTERS = "A-Za-z_Α-Ωα-ορ-ω"
#: The name of a parameter of a plant or of a controller.
PARAMETER_NAME_PATTERN = re.compile(f"[{_LETTERS}][{_LETTERS}0-9]{{0,39}}")
_SUPERSCRIPT_DIGITS = "[⁰¹²³⁴-⁹]+"
_LATEX_MATRIX = r"\{(?:[bp]?(?:small)?matrix\*?|array)\}"
_TOKEN_PATTERN = re.compile(
    rf"""(?P<whitespace>\s*)(?:
        (?P<number>(?:[0-9]+(?:\.|\{{,\}})?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)
      | (?P<name>[szw](?=e\s*[\^⁻]|exp)|[a-z_]+|π)
      | (?P<superscript>⁻?(?:{_SUPERSCRIPT_DIGITS}(?:[.*˙]{_SUPERSCRIPT_DIGITS})?ˢ?|ˢ))
      | (?P<begin>(?:\\left\s*[\[(]\s*)?\\begin{_LATEX_MATRIX}(?:\s*\{{[lcr|\ ]+\}})?)
      | (?P<end>\\end{_LATEX_MATRIX}(?:\s*\\right\s*[\])])?)
      | (?P<row>\\\\(?:\[[-\d.]+[a-z]{{2}}\])?)
      | (?P<upright>\\(?:mathrm|text|operatorname)\{{(?:e|exp|s|z)\}}|\{{\\rm\ e\}})
      | (?P<bracket>\\(?:left|right)\s*[\[\]])
      | (?P<layout>\\(?:left|right|bigg?[lr]?|q?quad|displaystyle)(?![a-z])|\\[,;:!\ ]|[$~])
      | (?P<command>\\[a-z]+)
      | (?P<symbol>\*\*|\S)
    )""",
    re.VERBOSE | re.IGNORECASE,
)
#: What precedes an exponent that has lost its superscript in a PDF. In ASCII, 2*10-3 is a difference.
_FLATTENED_POWER_OF_TEN = re.compile(rf"[{_LOOKALIKES['*']}]\s*10(?=[-{DASHES}]\d)|\*\s*10(?=[{DASHES}]\d)")
_SYNONYMS = {"**": "^", "{": "(", "}": ")", "π": "pi", "&": ",", "\\cdot": "*", "\\times": "*"}
_SYNONYMS |= {"\\pi": "pi", "\\exp": "exp", "\\dfrac": "\\frac", "\\tfrac": "\\frac", "\\cfrac": "\\frac"}
_LATEX_MATRIX_DELIMITERS = {"begin": "[", "end": "]", "row": ";"}
_SUPERSCRIPTS_TO_ASCII = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹*˙", "0123456789..", "⁻ˢ")


class ExpressionToken(NamedTuple):
    """A number, name, parameter or symbol in its canonical spelling, with its location in the source."""

    kind: str
    text: str
    span: SourceSpan
    leading_whitespace: str = ""


def normalize_typography(text: str) -> str:
    """Replace typographic characters in `text` by ASCII, one for one, so that offsets stay valid."""
    return text.translate(_TO_ASCII)


def tokenize_expression(span: SourceSpan, parameter_names: Collection[str] = ()) -> list[ExpressionToken]:
    """Return the tokens of the text in `span`. Each of `parameter_names` is a token of the kind "parameter".

    Superscripts and LaTeX give the tokens of the plain notation.
    """
    if span.length > MAX_EXPRESSION_LENGTH:
        cause = f"the expression has {span.length:,} characters, and the maximum is {MAX_EXPRESSION_LENGTH:,}"
        raise MulconError(cause, span=span)
    tokens: list[ExpressionToken] = []
    in_latex_matrix = False
    exponent_offsets = {match.end() for match in _FLATTENED_POWER_OF_TEN.finditer(span.content)}
    pattern = _compile_parameter_pattern(*parameter_names) if parameter_names else _TOKEN_PATTERN
    for match in pattern.finditer(normalize_typography(span.content).rstrip()):
        group = str(match.lastgroup)
        token_span = span.slice_text(span.start + match.start(group), span.start + match.end(group))
        whitespace = "" if in_latex_matrix else match["whitespace"]  # only & and \\ separate entries there
        in_latex_matrix = group == "begin" or (in_latex_matrix and group != "end")
        if group == "parameter":
            tokens.append(ExpressionToken(group, match[group], token_span, whitespace))
            continue
        is_exponent = match.start(group) in exponent_offsets
        for text in ["^", "-"] if is_exponent else _expand_match(group, match[group].lower()):
            tokens.append(ExpressionToken(_classify_token(text), text, token_span, whitespace))
            whitespace = ""
    return tokens


def uses_parameters(span: SourceSpan, parameter_names: Collection[str]) -> bool:
    """Return whether the text in `span` uses any of `parameter_names`."""
    return bool(parameter_names) and any(
        token.kind == "parameter" for token in tokenize_expression(span, parameter_names)
    )


@lru_cache(maxsize=8)
def _compile_parameter_pattern(*names: str) -> re.Pattern[str]:
    """Return the token pattern with the case-sensitive `names`, each a whole word or directly before s."""
    alternatives = "|".join(sorted(names, key=len, reverse=True))
    parameter = f"(?P<parameter>(?-i:{alternatives})(?=s?(?![{_LETTERS}0-9])))"
    return re.compile(_TOKEN_PATTERN.pattern.replace("(?:", f"(?:{parameter}|", 1), _TOKEN_PATTERN.flags)


def _expand_match(group: str, text: str) -> list[str]:
    """Return the canonical token texts for `text`, which matched the named `group` of the token pattern."""
    match group:
        case "layout":
            return []
        case "number":
            return [text.replace("{,}", ".")]
        case "superscript":
            pieces = [
                "-" if "⁻" in text else "",
                text.translate(_SUPERSCRIPTS_TO_ASCII),
                "s" if "ˢ" in text else "",
            ]
            exponent = [piece for piece in pieces if piece]
            return ["^", "(", *exponent, ")"] if "ˢ" in text else ["^", *exponent]
        case "upright":
            return re.findall("[a-z]+", text)[-1:]
        case "bracket":
            return ["(" if "[" in text else ")"]
    return [_LATEX_MATRIX_DELIMITERS.get(group) or _SYNONYMS.get(text, text)]


def _classify_token(text: str) -> str:
    """Return the kind of the token `text`: "number", "name" or "symbol"."""
    return "number" if re.match(r"\.?[0-9]", text) else "name" if re.match(r"\\?[a-z_]", text) else "symbol"


def split_matrix_entries(tokens: list[ExpressionToken]) -> tuple[list[list[list[ExpressionToken]]], bool]:
    """Split the `tokens` inside a matrix's brackets into rows of entries. Return `(rows, has_commas)`.

    Entries are separated by commas if there are any, and otherwise by whitespace.
    """
    has_commas = any(token.text == "," for token in tokens)

    def is_entry_start(_: ExpressionToken, token: ExpressionToken) -> bool:
        """Return whether whitespace before `token` starts an entry, which it does only without commas."""
        return not has_commas and bool(token.leading_whitespace)

    rows = _split_tokens(tokens, ";", _is_row_start)
    return [_split_tokens(row, ",", is_entry_start) for row in rows], has_commas


def _is_row_start(previous: ExpressionToken, token: ExpressionToken) -> bool:
    """Return whether a line break after `previous` starts a row at `token`, with no operator to join them."""
    return "\n" in token.leading_whitespace and previous.text not in ",+-*/^" and token.text not in ",+*/^"


def _split_tokens(
    tokens: list[ExpressionToken],
    separator: str,
    is_start: Callable[[ExpressionToken, ExpressionToken], bool],
) -> list[list[ExpressionToken]]:
    """Split `tokens`, outside parentheses, at each `separator` and wherever `is_start(previous, token)`."""
    groups: list[list[ExpressionToken]] = [[]]
    depth = 0
    for token in tokens:
        if depth == 0 and token.text == separator:
            if not groups[-1]:
                raise MulconError(f"an entry is missing before this '{separator}'", span=token.span)
            groups.append([])
            continue
        if depth == 0 and groups[-1] and is_start(groups[-1][-1], token):
            groups.append([])
        groups[-1].append(token)
        depth += (token.text == "(") - (token.text == ")")
    return [group for group in groups if group]
