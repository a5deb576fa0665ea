"""The quadratic programs of the SQP solver."""

from typing import NamedTuple

import numpy as np
import pytest

from mulcon.numerics.sqp import SqpSolver, compute_minimax_multipliers, solve_quadratic_program


def test_quadratic_program_satisfies_kkt_conditions():
    rng = np.random.default_rng(1)
    factor, gradient, matrix, bounds = (
        rng.normal(size=(5, 5)),
        rng.normal(size=5),
        rng.normal(size=(12, 5)),
        rng.random(12),
    )
    x, multipliers = solve_quadratic_program(
        factor @ factor.T, 9 * gradient, matrix, bounds, *np.outer([-np.inf, np.inf], np.ones(5))
    )
    assert factor @ factor.T @ x + 9 * gradient + multipliers @ matrix == pytest.approx(0, abs=1e-7)
    assert (matrix @ x <= bounds + 1e-8).all() and multipliers.min() >= 0 and multipliers.any()
    assert multipliers @ (matrix @ x - bounds) == pytest.approx(0, abs=1e-7)


def test_quadratic_program_with_repeated_rows():
    x, multipliers = solve_quadratic_program(
        np.eye(2),
        np.array([-2.0, 0]),
        np.array([[1.0, 0]] * 3),
        np.ones(3),
        np.full(2, -9.0),
        np.full(2, 9.0),
    )
    assert x == pytest.approx([1, 0]) and multipliers.sum() == pytest.approx(1)


def test_quadratic_program_with_nonfinite_data_has_no_solution():
    assert (
        solve_quadratic_program(
            np.eye(1), np.array([np.nan]), np.ones((1, 1)), np.ones(1), -np.ones(1), np.ones(1)
        )
        is None
    )


def test_minimax_multipliers_select_opposed_gradients():
    jacobian = np.array([[1.0, 0], [-3, 0], [0, 1]])
    assert compute_minimax_multipliers(jacobian) == pytest.approx([0.75, 0.25, 0], abs=1e-12)


class MinimaxPoint(NamedTuple):
    x: np.ndarray
    cost: float
    gradient: np.ndarray
    violations: np.ndarray
    jacobian: np.ndarray
    compute_hessian: object = lambda multipliers: 0.0


@pytest.mark.parametrize(("max_x", "expected"), [(5.0, [1, 0.75]), (0.5, [0.5, 0.5])])
def test_minimax_cost_finds_smallest_enclosing_circle(max_x, expected):
    corners = np.array([[0.0, 0], [2, 0], [1, 2]])

    def evaluate(x):
        squares = ((x - corners) ** 2).sum(axis=1)
        rows = np.append(squares - squares.max(), x[0] - max_x)
        return MinimaxPoint(x, squares.max(), np.zeros(2), rows, np.vstack([2 * (x - corners), [1, 0]]))

    bounds = np.full(2, 4.0)
    end, is_interior = SqpSolver(2, 3).minimize(evaluate, evaluate(np.zeros(2)), -bounds, bounds, 1e-10)
    # With x = 0.5, the centre is equally far from (2, 0) and (1, 2): 2.25 + y^2 = 0.25 + (2 - y)^2.
    assert is_interior and end.x == pytest.approx(expected, abs=1e-5)
