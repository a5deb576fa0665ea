"""Formulas in a statement, such as `${2*tau/k}`, which let one lab serve students with different plants.

A formula is replaced by its value before the statement is parsed. It is interpreted, and never executed.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Any

from mulcon.commands.language.script import get_command_name
from mulcon.errors import MulconError, SourceSpan, attach_span, suggest_closest
from mulcon.model.design import DesignState

#: Returns the number that a key such as `margins.gm.1` refers to.
type KeyResolver = Callable[[str], float]

_FORMULA = re.compile(r"\$\{([^{}\n]{1,300})\}")
#: A number, or else a name with any dotted keys after it.
_OPERAND = re.compile(r"[0-9.]+(?:[eE][+-]?[0-9]+)?|(?P<name>[^\W\d]\w*(?:\.\w+)*)(?P<bracket>\s*\()?")
#: The arguments of these commands are a student's text, in which nothing is substituted.
_VERBATIM_COMMANDS = ("student", "explain")
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "atan")},
    **{"abs": abs, "min": min, "max": max},
}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_SYNTAX_ERROR = ("this formula cannot be read", "Write every * out, as in ${2*tau/(k + 1)^2}.")


def substitute_formulas(
    statement: SourceSpan, state: DesignState | None, resolve_key: KeyResolver | None
) -> SourceSpan:
    """Return `statement` with each formula replaced by its value for `state`, to six significant digits.

    Without `resolve_key` only the syntax is checked, and each formula is replaced by 1. `${` is a formula
    only if the plant has parameters; otherwise it may be LaTeX or any other text.
    """
    if state is None or not state.plant.parameters or not _FORMULA.search(statement.content):
        return statement
    if get_command_name(statement.content) in _VERBATIM_COMMANDS:
        return statement
    constants = {"pi": math.pi} | {parameter.name: parameter.value for parameter in state.plant.parameters}

    def format_value(match: re.Match[str]) -> str:
        """Return the value of the formula in `match` as text; "1" if there is no `resolve_key`."""
        with attach_span(statement.slice_text(*(statement.start + offset for offset in match.span()))):
            tree = _parse_formula(match[1], constants, resolve_key or (lambda key: 1.0))
            return f"{_evaluate_formula(tree):.6g}" if resolve_key else "1"

    text = _FORMULA.sub(format_value, statement.content)
    return SourceSpan(text, 0, len(text), statement.origin, statement.line_number)


def _parse_formula(formula: str, constants: dict[str, float], resolve_key: KeyResolver) -> ast.expr:
    """Parse `formula` after replacing its names by numbers, so that a parameter may be called `lambda`."""

    def substitute_name(operand: re.Match[str]) -> str:
        """Return the text of `operand`, with a parameter or a COMMAND.KEY replaced by its value."""
        if not (name := operand["name"]) or (operand["bracket"] and name in _FUNCTIONS):
            return operand[0]
        if "." not in name and name not in constants:
            default = "Use the plant's parameters, or COMMAND.KEY."
            raise MulconError(
                f"unknown name '{name}'", suggest_closest(name, [*constants, *_FUNCTIONS], default)
            )
        return f"({constants[name] if name in constants else resolve_key(name)!r}){operand['bracket'] or ''}"

    try:
        return ast.parse(_OPERAND.sub(substitute_name, formula).replace("^", "**").strip(), mode="eval").body
    except SyntaxError, ValueError:
        raise MulconError(*_SYNTAX_ERROR) from None


def _evaluate_formula(tree: ast.expr) -> float:
    """Return the value of `tree`, which must be finite."""
    try:
        value = _evaluate_node(tree)
    except ArithmeticError, ValueError, TypeError:
        value = math.nan
    if not math.isfinite(value):
        raise MulconError("this formula has no finite value for these numbers")
    return value


def _evaluate_node(node: Any) -> float:
    """Return the value of `node`, which may hold only numbers, arithmetic and the permitted functions."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate_node(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate_node(left), _evaluate_node(right))
        case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](*map(_evaluate_node, arguments))
    raise MulconError(*_SYNTAX_ERROR)
