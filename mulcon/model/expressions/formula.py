"""Transfer functions with named parameters, which become an `Expression` once the parameters have values."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Literal, Protocol, Self

from mulcon.model.expressions.expression import ZERO, Expression

type FormulaMatrix = tuple[tuple[Formula, ...], ...]


class Arithmetic(Protocol):
    """A type in which a formula can be evaluated."""

    def __add__(self, other: Self, /) -> Self: ...

    def __mul__(self, other: Self, /) -> Self: ...

    def __truediv__(self, other: Self, /) -> Self: ...

    def __pow__(self, exponent: float, /) -> Self: ...

    def exp(self) -> Self:
        """Return the exponential of this value."""


@dataclass(frozen=True)
class Formula:
    """An immutable expression tree. A leaf is a parameter or a fixed `Expression`.

    An operation on fixed operands is carried out at once, so every other node depends on a parameter.
    """

    operation: Literal["fixed", "parameter", "sum", "product", "quotient", "power", "exp"]
    operands: tuple[Formula, ...] = ()
    #: The value of a fixed leaf, the name of a parameter, and the exponent of a power.
    expression: Expression = ZERO
    name: str = ""
    exponent: float = 1.0

    @staticmethod
    def from_expression(expression: Expression) -> Formula:
        """Return the formula that is the fixed `expression`."""
        return Formula("fixed", expression=expression)

    @staticmethod
    def from_number(value: float) -> Formula:
        """Return the formula that is the constant `value`."""
        return Formula.from_expression(Expression.from_number(value))

    @staticmethod
    def from_parameter(name: str) -> Formula:
        """Return the formula that is the parameter `name`."""
        return Formula("parameter", name=name)

    @property
    def is_fixed(self) -> bool:
        """Whether the formula has no parameters, and so equals its `expression`."""
        return self.operation == "fixed"

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The distinct names of its parameters, in order of appearance."""
        return tuple(dict.fromkeys(node.name for node in self.iter_nodes() if node.name))

    def iter_nodes(self) -> Iterator[Formula]:
        """Yield this formula and every subformula, each before its operands."""
        yield self
        for operand in self.operands:
            yield from operand.iter_nodes()

    def evaluate[Value: Arithmetic](self, evaluate_leaf: Callable[[Formula], Value]) -> Value:
        """Return the formula's value, where `evaluate_leaf` gives that of each parameter and fixed leaf."""
        if not self.operands:
            return evaluate_leaf(self)
        values = [operand.evaluate(evaluate_leaf) for operand in self.operands]
        match self.operation:
            case "sum":
                return reduce(add, values)
            case "product":
                return values[0] * values[1]
            case "quotient":
                return values[0] / values[1]
            case "power":
                return values[0] ** self.exponent
        return values[0].exp()

    def substitute(self, values: Mapping[str, float]) -> Expression:
        """Return the expression for the parameter `values`. Raise MulconError if it is not valid."""
        return self.evaluate(
            lambda leaf: Expression.from_number(values[leaf.name]) if leaf.name else leaf.expression
        )

    def __add__(self, other: Formula | float) -> Formula:
        other = _convert_to_formula(other)
        if self.is_fixed and other.is_fixed:
            return Formula.from_expression(self.expression + other.expression)
        if ZERO_FORMULA in (self, other):
            return other if self == ZERO_FORMULA else self
        return Formula("sum", (*(self.operands if self.operation == "sum" else (self,)), other))

    def __mul__(self, other: Formula | float) -> Formula:
        other = _convert_to_formula(other)
        if self.is_fixed and other.is_fixed:
            return Formula.from_expression(self.expression * other.expression)
        if ONE_FORMULA in (self, other):
            return other if self == ONE_FORMULA else self
        return ZERO_FORMULA if ZERO_FORMULA in (self, other) else Formula("product", (self, other))

    def __truediv__(self, other: Formula | float) -> Formula:
        other = _convert_to_formula(other)
        if self.is_fixed and other.is_fixed:
            return Formula.from_expression(self.expression / other.expression)
        return self if other == ONE_FORMULA or self == ZERO_FORMULA else Formula("quotient", (self, other))

    def __pow__(self, exponent: float) -> Formula:
        if self.is_fixed:
            return Formula.from_expression(self.expression**exponent)
        return Formula("power", (self,), exponent=exponent)

    def __neg__(self) -> Formula:
        return -1.0 * self

    def __sub__(self, other: Formula | float) -> Formula:
        return self + -other

    def __radd__(self, other: float) -> Formula:
        return Formula.from_number(other) + self

    def __rsub__(self, other: float) -> Formula:
        return Formula.from_number(other) - self

    def __rmul__(self, other: float) -> Formula:
        return Formula.from_number(other) * self

    def __rtruediv__(self, other: float) -> Formula:
        return Formula.from_number(other) / self

    def exp(self) -> Formula:
        """Return the exponential of this formula, which must be a gain and a dead time once substituted."""
        return Formula.from_expression(self.expression.exp()) if self.is_fixed else Formula("exp", (self,))


#: The Laplace variable.
LAPLACE_VARIABLE = Formula.from_expression(Expression.from_variable("s"))
ZERO_FORMULA, ONE_FORMULA = Formula.from_number(0), Formula.from_number(1)


def _convert_to_formula(value: Formula | float) -> Formula:
    return value if isinstance(value, Formula) else Formula.from_number(value)
