"""Least absolute deviations, against an exact fit with outliers."""

import numpy as np
import pytest

from mulcon.numerics.least_absolute import minimize_absolute_residuals

TIMES = np.linspace(0, 4, 41)


def fit_decay(max_rate):
    data = 2 * np.exp(-0.7 * TIMES) + 5.0 * (np.arange(len(TIMES)) % 13 == 5)
    return minimize_absolute_residuals(
        lambda x: x[0] * np.exp(-x[1] * TIMES) - data,
        lambda x: np.exp(-x[1] * TIMES)[:, None] * np.column_stack([TIMES**0, -x[0] * TIMES]),
        np.array([1, 0.1]),
        (np.zeros(2), np.array([9, max_rate])),
        1e-9,
    )


def test_outliers_are_ignored_and_bounds_are_respected():
    assert fit_decay(9) == pytest.approx([2, 0.7], rel=3e-3)
    assert fit_decay(0.5)[1] == 0.5
