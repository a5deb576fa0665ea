r"""Evaluation of a MATLAB expression, by recursive descent with MATLAB's precedence.

logical = range {("||" | "&&" | "|" | "&" | comparison) range}
range   = sum [":" sum [":" sum]]
sum     = product {("+" | "-") product}
product = signed {("*" | "/" | "\\") signed}
signed  = {"+" | "-" | "~"} postfix {"^" {"+" | "-"} postfix | "'"}
postfix = atom {"(" arguments ")" | "{" arguments "}" | "." name}
atom    = number | string | name | "(" logical ")" | "[" rows "]" | "{" rows "}"
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mulcon.errors import MulconError, SourceSpan, attach_span
from mulcon.io.matlab.functions import MATLAB_FUNCTIONS, PREDEFINED_VALUES, SCALAR_ONE
from mulcon.io.matlab.models import MatlabValue, TfModel, require_scalar
from mulcon.io.matlab.operators import (
    FULL_SLICE,
    LOGICAL_PRECEDENCE,
    apply_arithmetic,
    apply_exp,
    apply_logical_operator,
    build_range,
    concatenate_values,
    index_value,
    is_true,
    transpose_value,
)
from mulcon.model.expressions.notation import MAX_NESTING
from mulcon.model.expressions.rational import check_magnitudes
from mulcon.model.expressions.tokens import ExpressionToken
from mulcon.progress import checkpoint

#: The limit on the numbers that a script computes, and the equivalent of one entry or factor of a model.
_MAX_WORK, _WORK_PER_FACTOR = 50_000_000, 500
_DEFAULT_REMEDY = "Write the model with tf, zpk or ss; or save it in a .mat file, and load that."
#: Predefined names that no other file is expected to redefine.
_RESERVED_CONSTANTS = ("pi", "true", "false")
_FUNCTION_REMEDIES = {
    "c2d": "Load the continuous model, and use 'sample'.",
    "pade": "Leave the dead time as it is: it is kept exact.",
}


@dataclass
class ScriptScope:
    """A script's variables and local functions, and the amount of computation that it has used."""

    variables: dict[str, MatlabValue] = field(default_factory=dict)
    work: int = 0
    #: For each function that the file defines, the error that a call of it raises.
    local_functions: dict[str, MulconError] = field(default_factory=dict)
    #: The error of the last statement that may have defined any variable.
    unknown_write: MulconError | None = None

    def call_function(
        self, span: SourceSpan, function: Callable[..., MatlabValue], *arguments: MatlabValue
    ) -> MatlabValue:
        """Return `function(*arguments)`. Incompatible operands and excessive work are errors at `span`."""
        if self.work > _MAX_WORK:
            raise MulconError(f"this script computes more than {_MAX_WORK:,} numbers", _DEFAULT_REMEDY, span)
        checkpoint()
        with attach_span(span), np.errstate(all="ignore"):
            try:
                result = function(*arguments)
            except (ValueError, TypeError, AttributeError, LookupError, ArithmeticError) as error:
                operands = ", ".join(
                    _describe_operand(value) for value in arguments if not isinstance(value, str)
                )
                raise MulconError(
                    f"incompatible operands for '{span.content}': {operands or 'none'}"
                ) from error
        for value in (result, *arguments):
            if isinstance(value, TfModel):
                expressions = [
                    expression
                    for row in value.entries
                    for entry in row
                    for expression in (entry, *entry.denominators)
                ]
                terms = [term.rational for expression in expressions for term in expression.numerator]
                factor_count = sum(len(term.numerator) + len(term.denominator) for term in terms)
                self.work += _WORK_PER_FACTOR * (math.prod(value.shape) + factor_count)
            else:
                self.work += getattr(value, "size", 1)
        return result


class ExpressionEvaluator:
    """Parses and evaluates the tokens of one statement. Each `_evaluate` method is a rule of the grammar."""

    def __init__(self, tokens: list[ExpressionToken], scope: ScriptScope) -> None:
        end = tokens[-1].span._replace(start=tokens[-1].span.stop, length=1)
        self._tokens, self._scope = (
            [*tokens, ExpressionToken("end", "", end), ExpressionToken("end", "", end)],
            scope,
        )
        self._index = self._depth = 0
        self._is_in_matrix = False

    @property
    def next_token(self) -> ExpressionToken:
        """The token that `consume_token` will return."""
        return self._tokens[self._index]

    def consume_token(self) -> ExpressionToken:
        """Return the next token, and advance past it unless it marks the end."""
        token = self.next_token
        if token.kind != "end":
            self._index += 1
        return token

    def evaluate_all(self) -> MatlabValue:
        """Return the value of the remaining tokens, which must be one expression."""
        value = self._evaluate_logical()
        self._expect_token("")
        return value

    def evaluate_arguments(self, closing: str) -> list[MatlabValue]:
        """Return the comma-separated values up to the bracket `closing`. `Name=value` counts as two."""
        values: list[MatlabValue] = []
        was_in_matrix, self._is_in_matrix = self._is_in_matrix, False
        while self.next_token.text != closing:
            if values:
                self._expect_token(",")
            if self.next_token.kind == "name" and self._tokens[self._index + 1].text == "=":
                values.append(self.consume_token().text)
                self.consume_token()
            if self.next_token.text == ":":
                self.consume_token()
                values.append(FULL_SLICE)
            else:
                values.append(self._evaluate_logical())
        self.consume_token()
        self._is_in_matrix = was_in_matrix
        return values

    def _expect_token(self, text: str) -> None:
        """Consume the next token, and raise a syntax error unless it is `text`."""
        if (token := self.consume_token()).text != text:
            raise _create_syntax_error(token)

    def _evaluate_logical(self, min_precedence: int = 1) -> MatlabValue:
        """Evaluate comparisons and logical operators of at least `min_precedence`."""
        value = self._evaluate_range()
        while (precedence := LOGICAL_PRECEDENCE.get(self.next_token.text, 0)) >= min_precedence:
            symbol, right = self.consume_token(), self._evaluate_logical(precedence + 1)
            value = self._scope.call_function(symbol.span, apply_logical_operator, value, symbol.text, right)
        return value

    def _evaluate_range(self) -> MatlabValue:
        """Evaluate a sum, or a range `start:stop` or `start:step:stop`."""
        operands, span = [self._evaluate_sum()], self.next_token.span
        while self.next_token.text == ":" and len(operands) < 3:
            self.consume_token()
            operands.append(self._evaluate_sum())
        if len(operands) == 1:
            return operands[0]
        with attach_span(span):
            start, *step, stop = (require_scalar(operand, "the end of a range") for operand in operands)
        return self._scope.call_function(span, build_range, start, step[0] if step else 1.0, stop)

    def _evaluate_sum(self) -> MatlabValue:
        """Evaluate products that are joined by + and -."""
        value = self._evaluate_product()
        while self.next_token.text in ("+", "-"):
            if (
                self._is_in_matrix
                and self.next_token.leading_whitespace
                and not self._tokens[self._index + 1].leading_whitespace
            ):
                break  # [1 -2] has two entries
            value = self._apply_operator(value, self.consume_token(), self._evaluate_product())
        return value

    def _evaluate_product(self) -> MatlabValue:
        """Evaluate signed powers that are joined by multiplication and division."""
        value = self._evaluate_signed(self._evaluate_power)
        while self.next_token.text in ("*", "/", "\\", ".*", "./", ".\\"):
            value = self._apply_operator(
                value, self.consume_token(), self._evaluate_signed(self._evaluate_power)
            )
        return value

    def _apply_operator(self, left: MatlabValue, symbol: ExpressionToken, right: MatlabValue) -> MatlabValue:
        """Return `left symbol right` for an arithmetic operator. Errors point at the token `symbol`."""
        return self._scope.call_function(symbol.span, apply_arithmetic, left, symbol.text, right)

    def _evaluate_signed(self, evaluate_operand: Callable[[], MatlabValue]) -> MatlabValue:
        """Apply any unary operators to the result of `evaluate_operand`."""
        span, is_negative = self.next_token.span, False
        if self.next_token.text in ("~", "!"):
            self.consume_token()
            return not self._scope.call_function(span, is_true, evaluate_operand())
        while self.next_token.text in ("+", "-"):
            is_negative ^= self.consume_token().text == "-"
        value = evaluate_operand()
        return (
            self._scope.call_function(span, apply_arithmetic, -SCALAR_ONE, "*", value)
            if is_negative
            else value
        )

    def _evaluate_power(self) -> MatlabValue:
        """Evaluate an operand with any powers and transposes, from left to right."""
        value = self._evaluate_postfix()
        while self.next_token.text in ("^", ".^", "'", ".'"):
            if "^" in (symbol := self.consume_token()).text:
                exponent = self._evaluate_signed(self._evaluate_postfix)
                if value is PREDEFINED_VALUES["e"]:
                    value = self._scope.call_function(symbol.span, apply_exp, exponent)
                else:
                    value = self._apply_operator(value, symbol, exponent)
            else:
                value = self._scope.call_function(symbol.span, transpose_value, value, symbol.text)
        return value

    def _evaluate_postfix(self) -> MatlabValue:
        """Evaluate an atom and, if it is a variable, its indices and fields."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise MulconError(f"this is nested more than {MAX_NESTING} deep", span=self.next_token.span)
        is_variable = self.next_token.text in self._scope.variables
        value = self._evaluate_atom()
        while (
            is_variable
            and self.next_token.text in ("(", "{", ".")
            and not (self._is_in_matrix and self.next_token.leading_whitespace)
        ):
            value = self._evaluate_subscript(value, self.consume_token())
        self._depth -= 1
        return value

    def _evaluate_subscript(self, value: MatlabValue, opening: ExpressionToken) -> MatlabValue:
        """Return the field or elements of `value` that the subscript after the token `opening` selects."""
        if opening.text == ".":
            name = self.consume_token()
            if not isinstance(value, dict) or name.text not in value:
                raise MulconError(f"the field '{name.text}' is not known", _DEFAULT_REMEDY, name.span)
            return value[name.text]
        indices = self.evaluate_arguments(")" if opening.text == "(" else "}")
        selection = self._scope.call_function(opening.span, index_value, value, indices)
        if opening.text == "(":
            return selection
        if not isinstance(selection, list) or [*map(len, selection)] != [1]:
            raise MulconError("braces take one entry of a cell array", span=opening.span)
        return selection[0][0]

    def _evaluate_atom(self) -> MatlabValue:
        """Evaluate a literal, a name, or anything in brackets."""
        token = self.consume_token()
        if token.kind == "number":
            return _parse_number(token)
        if token.kind == "string":
            return token.text[1:-1].replace(token.text[0] * 2, token.text[0])
        if token.kind == "name":
            return self._evaluate_name(token)
        if (
            token.text == "("
            and len(inside := self.evaluate_arguments(")")) == 1
            and inside[0] is not FULL_SLICE
        ):
            return inside[0]
        if token.text == "[":
            return self._scope.call_function(token.span, concatenate_values, self._evaluate_rows("]"))
        if token.text == "{" and len({*map(len, rows := self._evaluate_rows("}"))}) <= 1:
            return rows
        raise _create_syntax_error(token)

    def _evaluate_name(self, token: ExpressionToken) -> MatlabValue:
        """Return the value of the variable, the constant or the function call that starts with `token`."""
        name = token.text
        if name in self._scope.variables:
            if isinstance(value := self._scope.variables[name], MulconError):
                raise value
            return value
        if name in self._scope.local_functions:
            raise self._scope.local_functions[name]
        if self._scope.unknown_write and self.next_token.text != "(" and name not in _RESERVED_CONSTANTS:
            raise self._scope.unknown_write
        if name in PREDEFINED_VALUES:
            return PREDEFINED_VALUES[name]
        if self.next_token.text != "(":
            raise MulconError(f"'{name}' has no value here", "Give it one on an earlier line.", token.span)
        if name not in MATLAB_FUNCTIONS:
            raise MulconError(
                f"the function '{name}' is not read",
                _FUNCTION_REMEDIES.get(name, _DEFAULT_REMEDY),
                token.span,
            )
        self.consume_token()
        return self._scope.call_function(token.span, MATLAB_FUNCTIONS[name], *self.evaluate_arguments(")"))

    def _evaluate_rows(self, closing: str) -> list[list[MatlabValue]]:
        """Return the non-empty rows of a matrix or a cell array, up to the bracket `closing`."""
        rows: list[list[MatlabValue]] = [[]]
        was_in_matrix, self._is_in_matrix = self._is_in_matrix, True
        while self.next_token.text != closing:
            if self.next_token.text == ";":
                self.consume_token()
                rows.append([])
                continue
            rows[-1].append(self._evaluate_range())
            if self.next_token.text == ",":
                self.consume_token()
            elif self.next_token.text not in (";", closing) and not self.next_token.leading_whitespace:
                raise _create_syntax_error(self.next_token)
        self.consume_token()
        self._is_in_matrix = was_in_matrix
        return [row for row in rows if row]


def _parse_number(token: ExpressionToken) -> MatlabValue:
    """Return the real or imaginary literal `token` as a 1×1 matrix."""
    text = token.text.lower().replace("d", "e")
    value = float(text.rstrip("ij"))
    if text.partition("e")[0].strip("0.ij"):  # so that 1e-999 is not taken for zero
        with attach_span(token.span):
            check_magnitudes(value)
    return np.array([[1j * value if text[-1] in "ij" else value]])


def _describe_operand(value: MatlabValue) -> str:
    """Return the size and the type of `value`, as in "1×2 matrix"."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) == 2:
        return f"{shape[0]}×{shape[1]} {'matrix' if isinstance(value, np.ndarray) else 'model'}"
    return {dict: "structure", list: "list", bool: "logical"}.get(type(value), "number")


def _create_syntax_error(token: ExpressionToken) -> MulconError:
    """Return the error for the unexpected `token`."""
    cause = f"unexpected '{token.text}'" if token.text else "the statement is incomplete"
    is_operand = token.kind in ("name", "number") or token.text == "("
    return MulconError(
        cause, "In MATLAB's notation, every product needs its *." if is_operand else "", token.span
    )
