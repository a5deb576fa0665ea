r"""The text notation of expressions and matrices: its parser and its serializer.

The parser is recursive descent, and never evaluates text as Python. The grammar is

    sum     = product {("+" | "-") product}
    product = signed {["*" | "/"] signed}
    signed  = {"+" | "-"} atom ["^" signed]
    atom    = number | "s" | "z" | "w" | "pi" | "exp" "(" sum ")" | "e" "^" signed | "(" sum ")" | matrix
            | "\frac" "{" sum "}" "{" sum "}" | parameter

A subexpression is an `Expression` unless it has a parameter, which makes it a `Formula`.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import lru_cache
from typing import Any, cast

from mulcon.errors import MulconError, SourceSpan, attach_span
from mulcon.model.expressions.expression import (
    Expression,
    ExpressionMatrix,
    Term,
    get_common_variable,
)
from mulcon.model.expressions.formula import Formula, FormulaMatrix
from mulcon.model.expressions.rational import MONOMIAL_X, check_magnitudes
from mulcon.model.expressions.tokens import ExpressionToken, split_matrix_entries, tokenize_expression
from mulcon.numerics.polynomials import Polynomial
from mulcon.numerics.tolerances import round_significant

MAX_NESTING, MAX_OPERANDS, MAX_MATRIX_DIMENSION = 50, 2000, 1000
#: A formula is a tree that is traversed recursively, and may be as deep as it has operands.
_MAX_FORMULA_OPERANDS = 200

type _Scalar = Expression | Formula
type _ScalarMatrix = tuple[tuple[_Scalar, ...], ...]
type ParsedValue = _Scalar | _ScalarMatrix

_OPERATORS: dict[str, Callable[[Any, Any], _Scalar]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}
_EXPRESSION_HINT = "An expression looks like 12.8exp(-s)/(16.7s+1)."
_MATRIX_HINT = "Write rows as in [1 0; 0 1]."


def parse_matrix(source: str | SourceSpan) -> ExpressionMatrix:
    """Parse `source` as a matrix of causal expressions in one variable. A scalar gives a 1x1 matrix."""
    span = source if isinstance(source, SourceSpan) else SourceSpan.from_text(source)
    with suppress(MulconError):  # raised again below, with its span in the enclosing text
        return _parse_matrix_text(span.content)
    return _parse_causal_matrix(span)


@lru_cache(maxsize=512)  # a family's members share most entries, and every submission loads the same plant
def _parse_matrix_text(text: str) -> ExpressionMatrix:
    return _parse_causal_matrix(SourceSpan.from_text(text))


def _parse_causal_matrix(span: SourceSpan) -> ExpressionMatrix:
    matrix = cast(ExpressionMatrix, _parse_span(span, ()))
    with attach_span(span):
        return check_causal_matrix(matrix)


def parse_formula_matrix(span: SourceSpan, parameter_names: Collection[str]) -> FormulaMatrix:
    """Parse `span` as a matrix of formulas in `parameter_names`. A scalar gives a 1x1 matrix."""
    return tuple(tuple(map(_convert_to_formula, row)) for row in _parse_span(span, parameter_names))


def check_causal_matrix(matrix: ExpressionMatrix) -> ExpressionMatrix:
    """Return `matrix`. Raise MulconError if it mixes variables or has a negative dead time."""
    entries = [entry for row in matrix for entry in row]
    get_common_variable(entries)
    if (delay := min(entry.dead_time for entry in entries)) < 0:
        raise MulconError(f"this has a negative dead time, {delay:g}", "A dead time of 2 is exp(-2s).")
    return matrix


def _parse_span(span: SourceSpan, parameter_names: Collection[str]) -> _ScalarMatrix:
    """Parse all of `span`, which may use `parameter_names`, as a matrix."""
    tokens = tokenize_expression(span, parameter_names)
    value = _Parser(tokens, span.slice_text(span.stop, span.stop + 1)).parse()
    return value if isinstance(value, tuple) else ((value,),)


def parse_expression(source: str | SourceSpan) -> Expression:
    """Parse `source` as one expression. Raise MulconError for a matrix of more than one entry."""
    match matrix := parse_matrix(source):
        case ((expression,),):
            return expression
    raise MulconError(
        f"this must be a single expression, not a {len(matrix)}×{len(matrix[0])} matrix",
        span=source if isinstance(source, SourceSpan) else None,
    )


class _Parser:
    """A recursive-descent parser, with one method for each rule of the grammar."""

    def __init__(self, tokens: list[ExpressionToken], end_span: SourceSpan) -> None:
        self._tokens = [*tokens, ExpressionToken("end", "", end_span)]
        self._index = self._depth = self._operand_count = 0
        self._max_operand_count = MAX_OPERANDS

    @property
    def _lookahead(self) -> ExpressionToken:
        """The next token, which is not consumed."""
        return self._tokens[self._index]

    def _pop_token(self) -> ExpressionToken:
        """Return the next token and advance past it, unless it is the end."""
        token = self._lookahead
        self._index += token.kind != "end"
        return token

    def parse(self) -> ParsedValue:
        """Parse all the tokens as one sum."""
        value = self._parse_sum()
        if (token := self._lookahead).kind != "end":
            hint = "Decimals take a point: 0.5." if token.text == "," else _EXPRESSION_HINT
            raise MulconError(f"unexpected '{token.text}'", hint, token.span)
        return value

    def _parse_sum(self) -> ParsedValue:
        """Parse products that are joined by `+` and `-`."""
        value = self._parse_product()
        while self._lookahead.text in ("+", "-"):
            value = _apply_operator(value, self._pop_token(), self._parse_product())
        return value

    def _parse_product(self) -> ParsedValue:
        """Parse signed factors that are joined by `*`, `/` or juxtaposition."""
        value, follows_division = self._parse_signed(), False
        while True:
            token = self._lookahead
            if token.text in ("*", "/"):
                follows_division = self._pop_token().text == "/"
            elif token.kind in ("name", "number", "parameter") or token.text in ("(", "["):
                _check_juxtaposition(token, follows_division)
                token = token._replace(text="*")
            else:
                return value
            value = _apply_operator(value, token, self._parse_signed())

    def _parse_signed(self) -> ParsedValue:
        """Parse a power with any unary signs. All recursion passes here, so this enforces the size limits."""
        self._depth, self._operand_count = self._depth + 1, self._operand_count + 1
        if self._operand_count > self._max_operand_count:
            raise MulconError(
                f"an expression may have at most {self._max_operand_count} operands",
                span=self._lookahead.span,
            )
        if self._depth > MAX_NESTING:
            raise MulconError(f"this is nested more than {MAX_NESTING} deep", span=self._lookahead.span)
        if self._lookahead.text in ("+", "-"):
            sign = self._pop_token()
            factor = Expression.from_number(-1 if sign.text == "-" else 1)
            value = _apply_operator(factor, sign._replace(text="*"), self._parse_signed())
        else:
            value = self._parse_power()
        self._depth -= 1
        return value

    def _parse_power(self) -> ParsedValue:
        """Parse an atom with an optional constant exponent."""
        base = self._parse_atom()
        if self._lookahead.text != "^":
            return base
        with attach_span(self._pop_token().span):
            exponent = _require_scalar(self._parse_signed())
            if isinstance(exponent, Formula) or exponent.constant is None:
                raise MulconError("an exponent must be a number", "A dead time is exp(-2s) or e^(-2s).")
            return _require_scalar(base) ** exponent.constant

    def _parse_atom(self) -> ParsedValue:
        """Parse a number, a name, a parenthesized sum or a matrix."""
        token = self._pop_token()
        with attach_span(token.span):
            if token.kind == "number":
                return _parse_number(token.text)
            if token.kind == "name":
                return self._parse_name(token.text)
            if token.kind == "parameter":
                self._max_operand_count = _MAX_FORMULA_OPERANDS
                return Formula.from_parameter(token.text)
            if token.text == "(":
                return self._parse_parenthesized(token)
            if token.text == "[":
                return self._parse_matrix_body()
            cause = f"unexpected '{token.text}'" if token.text else "unexpected end of the expression"
            raise MulconError(cause, _EXPRESSION_HINT)

    def _parse_parenthesized(self, opening: ExpressionToken) -> ParsedValue:
        """Parse the sum and the closing parenthesis that follow `opening`."""
        value = self._parse_sum()
        if self._lookahead.kind == "end":
            raise MulconError("this bracket is never closed", "Add a ')'.", opening.span)
        if (closing := self._pop_token()).text != ")":
            raise MulconError(f"expected ')', not '{closing.text}'", _EXPRESSION_HINT, closing.span)
        return value

    def _parse_name(self, name: str) -> _Scalar:
        """Parse the variable, constant or function `name`, with any arguments."""
        if name in ("s", "z", "w"):
            return Expression.from_variable(name)
        if name == "pi":
            return Expression.from_number(math.pi)
        if name == "exp" and self._lookahead.text == "(":
            return _require_scalar(self._parse_parenthesized(self._pop_token())).exp()
        if name == "\\frac":
            return _apply_to_scalars(self._parse_frac_argument(), "/", self._parse_frac_argument())
        if name == "e" and self._pop_token().text == "^":
            exponent = _require_scalar(self._parse_signed())
            if self._lookahead.text == "s" and self._tokens[self._index - 1].text != ")":
                # e^-2s can only mean a dead time.
                exponent = _apply_to_scalars(exponent, "*", self._parse_atom())
            return exponent.exp()
        raise MulconError(f"unknown name '{name}'", f"The variables are s, z and w. {_EXPRESSION_HINT}")

    def _parse_frac_argument(self) -> _Scalar:
        """Parse one braced argument of a LaTeX fraction."""
        if (opening := self._pop_token()).text != "(":
            raise MulconError(
                "\\frac needs two arguments in braces", "Write it as in \\frac{1}{s+1}.", opening.span
            )
        return _require_scalar(self._parse_parenthesized(opening))

    def _parse_matrix_body(self) -> _ScalarMatrix:
        """Parse the rows and the closing bracket that follow `[`."""
        tokens: list[ExpressionToken] = []
        while (token := self._pop_token()).text != "]":
            if token.kind == "end":
                raise MulconError("this bracket is never closed", "Add a ']'.")
            if token.text == "[":
                raise MulconError("matrices cannot be nested", _MATRIX_HINT, token.span)
            tokens.append(token)
        rows, has_commas = split_matrix_entries(tokens)
        if not rows:
            raise MulconError("this matrix is empty", _MATRIX_HINT)
        if (dimension := max(len(rows), *map(len, rows))) > MAX_MATRIX_DIMENSION:
            raise MulconError(
                f"a matrix may have at most {MAX_MATRIX_DIMENSION} rows or columns, not {dimension}"
            )
        matrix = tuple(tuple(_parse_matrix_entry(entry, has_commas) for entry in row) for row in rows)
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                cause = f"row {number} has {len(row)} entries, but row 1 has {len(rows[0])}"
                hint = "Entries are separated by commas if there are any, and otherwise by spaces."
                raise MulconError(cause, hint, row[0][0].span)
        return matrix


def _parse_number(text: str) -> Expression:
    """Return the constant that `text` spells. Raise MulconError if it is out of range."""
    if text.partition("e")[0].strip("0."):  # so that 1e-999 is not taken for zero
        check_magnitudes(float(text))
    return Expression.from_number(float(text))


def _parse_matrix_entry(tokens: list[ExpressionToken], has_commas: bool) -> _Scalar:
    """Parse the `tokens` of one matrix entry.

    Unless the matrix `has_commas`, a final operator is ambiguous.
    """
    last = tokens[-1]
    if not has_commas and last.text in ("+", "-", "*", "/", "^"):
        hint = "Spaces separate the entries here. Remove those around it, or separate all entries by commas."
        raise MulconError(f"this '{last.text}' is ambiguous", hint, last.span)
    return _require_scalar(_Parser(tokens, last.span._replace(start=last.span.stop)).parse())


def _check_juxtaposition(token: ExpressionToken, follows_division: bool) -> None:
    """Raise MulconError if implicit multiplication by the factor that starts at `token` is ambiguous."""
    if token.kind == "number":
        hint = f"If it is a power, write ^{token.text}. " if token.text.isdigit() else ""
        raise MulconError(f"an operator is missing before {token.text}", hint + _EXPRESSION_HINT, token.span)
    # Nobody divides by a dead time or a matrix, so those have only one reading.
    if follows_division and token.text not in ("exp", "e", "["):
        cause = "it is unclear whether this factor is in the numerator or the denominator"
        raise MulconError(cause, "Add brackets: 1/(2s) or (1/2)s.", token.span)


def _require_scalar(value: ParsedValue) -> _Scalar:
    """Return `value`. Raise MulconError if it is a matrix."""
    if isinstance(value, tuple):
        cause = f"expected a scalar, not a {len(value)}×{len(value[0])} matrix"
        raise MulconError(cause, "A matrix can only be multiplied or divided by a scalar.")
    return value


def _apply_operator(left: ParsedValue, token: ExpressionToken, right: ParsedValue) -> ParsedValue:
    """Apply the binary operator `token` to `left` and `right`. A matrix can only be scaled by a scalar."""
    symbol = token.text
    with attach_span(token.span):
        if symbol == "*" and isinstance(right, tuple):
            return tuple(tuple(_apply_to_scalars(left, symbol, entry) for entry in row) for row in right)
        if symbol in "*/" and isinstance(left, tuple):
            return tuple(tuple(_apply_to_scalars(entry, symbol, right) for entry in row) for row in left)
        return _apply_to_scalars(left, symbol, right)


def _apply_to_scalars(left: ParsedValue, symbol: str, right: ParsedValue) -> _Scalar:
    """Apply the operator `symbol` to the scalars `left` and `right`, as formulas if either is one."""
    left, right = _require_scalar(left), _require_scalar(right)
    if type(left) is not type(right):
        left, right = _convert_to_formula(left), _convert_to_formula(right)
    return _OPERATORS[symbol](left, right)


def _convert_to_formula(value: _Scalar) -> Formula:
    return value if isinstance(value, Formula) else Formula.from_expression(value)


def serialize_number(value: float, digits: int | None = None) -> str:
    """Return the shortest text that parses to `value`, after rounding it to `digits` significant digits."""
    rounded = value if digits is None else round_significant(value, digits)
    return repr(float(rounded) + 0.0).removesuffix(".0")


def serialize_expression(expression: Expression, digits: int | None = None) -> str:
    """Return `expression` as text, rounded to `digits`. Without `digits`, it parses back bit for bit."""
    text = _join_summands(
        [_serialize_term(term, expression.variable, digits) for term in expression.numerator]
    )
    if expression.denominators and (len(expression.numerator) > 1 or "/" in text):
        text = f"({text})"
    return text + "".join(
        f"/({serialize_expression(divisor, digits)})" for divisor in expression.denominators
    )


def serialize_matrix(matrix: ExpressionMatrix, digits: int | None = None) -> str:
    """Return `matrix` as text such as `[1 2; 3 4]`, rounded to `digits`; with commas if not constant."""
    separator = ", " if any(entry.variable for row in matrix for entry in row) else " "
    rows = (separator.join(serialize_expression(entry, digits) for entry in row) for row in matrix)
    return f"[{'; '.join(rows)}]"


def _serialize_term(term: Term, variable: str, digits: int | None) -> str:
    """Return `term` as text in `variable`, rounded to `digits`."""
    numerator = "".join(_serialize_factors(term.rational.numerator, variable, digits))
    if term.delay:
        numerator += f"{'*' if numerator else ''}exp({_serialize_multiple(-term.delay, 's', digits)})"
    text = _serialize_multiple(term.rational.gain, numerator, digits)
    match _serialize_factors(term.rational.denominator, variable, digits):
        case []:
            return text
        case [factor]:
            return f"{text}/{factor}"
        case factors:
            return f"{text}/({''.join(factors)})"


def _serialize_factors(factors: tuple[Polynomial, ...], variable: str, digits: int | None) -> list[str]:
    """Return each distinct polynomial in `factors` as text in `variable`, raised to its multiplicity."""

    def serialize_factor(p: Polynomial) -> str:
        """Return the polynomial `p` as text, in parentheses unless it is just `variable`."""
        powers = (_serialize_power(variable, exponent) for exponent in reversed(range(len(p))))
        summands = [_serialize_multiple(c, power, digits) for c, power in zip(p, powers) if c]
        return variable if p == MONOMIAL_X else f"({_join_summands(summands)})"

    return [_serialize_power(serialize_factor(p), count) for p, count in Counter(factors).items()]


def _serialize_multiple(coefficient: float, factor: str, digits: int | None) -> str:
    """Return `coefficient` followed by the text `factor`, omitting a coefficient of one."""
    number = serialize_number(coefficient, digits)
    return (number[:-1] if factor and number in ("1", "-1") else number) + factor


def _serialize_power(base: str, exponent: int) -> str:
    """Return the text `base` raised to `exponent`: empty for zero, and just `base` for one."""
    return "" if exponent == 0 else base if exponent == 1 else f"{base}^{exponent}"


def _join_summands(summands: list[str]) -> str:
    """Join the signed texts in `summands` into a sum."""
    return "+".join(summands).replace("+-", "-") or "0"
