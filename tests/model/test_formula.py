"""Formulas with named parameters."""

import pytest

from mulcon.errors import MulconError
from mulcon.model.expressions.formula import LAPLACE_VARIABLE, Formula
from mulcon.model.expressions.notation import parse_expression

S, K, T = LAPLACE_VARIABLE, Formula.from_parameter("k"), Formula.from_parameter("t")


def test_substitution_equals_typed_expression():
    formula = K * (1 - T * S) / (T * S + 1) ** 2 * (-T * S).exp()
    assert formula.parameter_names == ("k", "t")
    assert formula.substitute({"k": 3, "t": 2}) == parse_expression("3(1-2s)/(2s+1)^2 exp(-2s)")


def test_operations_on_fixed_operands_are_folded():
    formula = (2 * S + 1) / S + 0 * K
    assert formula.is_fixed and formula.expression == parse_expression("(2s+1)/s")


def test_invalid_substitution_is_an_error():
    with pytest.raises(MulconError, match="divides by zero"):
        (1 / (K * S)).substitute({"k": 0})
