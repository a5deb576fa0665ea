"""Coordinate search over discrete levels."""

import numpy as np
import pytest

from mulcon.numerics.coordinate_search import maximize_by_coordinates

LEVELS = np.tile(np.arange(-4.0, 5), (2, 1))


def evaluate_ridge(points):
    """Return a negative objective with coupled coordinates, whose maximum is -1 at (3, 3)."""
    x, y = points.T
    return -1 - (x - 3) ** 2 - 0.4 * (x - y) ** 2


@pytest.mark.parametrize("screen", [None, evaluate_ridge])
def test_search_reaches_maximum(screen):
    start = np.array([-4.0, -4])
    point, value = maximize_by_coordinates(
        evaluate_ridge, start, -50, lambda _: LEVELS, max_sweeps=9, screen=screen
    )
    assert (point.tolist(), value) == ([3, 3], -1)


def test_single_sweep_moves_coordinates_in_order():
    point, _ = maximize_by_coordinates(evaluate_ridge, np.array([-4.0, -4]), -50, lambda _: LEVELS)
    assert point.tolist() == [1, 1]


def test_improvement_below_tolerance_is_ignored():
    point, value = maximize_by_coordinates(
        evaluate_ridge, np.array([3.0, 2]), -1.4, lambda _: LEVELS, rtol=0.5
    )
    assert (point.tolist(), value) == ([3, 2], -1.4)
