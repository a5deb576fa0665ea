"""The fast realisation of formulas, against their values in complex arithmetic."""

import numpy as np
import pytest

from mulcon.model.expressions.formula import LAPLACE_VARIABLE, Formula
from mulcon.model.systems.companion import PolynomialFraction, realize_fractions

VALUES = {"a": 2.0, "b": 0.3}


def realize(build_rows):
    def evaluate_leaf(leaf):
        if leaf.name:
            return PolynomialFraction(np.array([VALUES[leaf.name]]))
        return PolynomialFraction.from_expression(leaf.expression)

    rows = build_rows(LAPLACE_VARIABLE, *map(Formula.from_parameter, VALUES), Formula.exp)
    return realize_fractions([[entry.evaluate(evaluate_leaf) for entry in row] for row in rows])


@pytest.mark.parametrize(
    ("order", "build_rows"),
    [
        (1, lambda s, a, b, exp: [[a + 1 / (b * s), b / s]]),
        (2, lambda s, a, b, exp: [[a / s + s / (b * s + 1)], [4 / (b * s + 1)]]),
        (1, lambda s, a, b, exp: [[(a + 1 / s) / (1 + b / s)]]),
        (2, lambda s, a, b, exp: [[a**0.5 * s * (s + b) ** -2 / s]]),
        (4, lambda s, a, b, exp: [[exp(a - b * s)]]),
    ],
)
def test_realization_has_formula_values_and_minimal_order(order, build_rows):
    realization, s = realize(build_rows), 0.3 + 1j
    assert realization.order == order
    expected = build_rows(s, *VALUES.values(), np.exp)
    np.testing.assert_allclose(realization.evaluate(np.array([s]))[0], expected)


def test_improper_formula_has_no_realization():
    assert realize(lambda s, a, b, exp: [[a + b * s]]) is None
