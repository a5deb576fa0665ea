"""BFGS with a weak Wolfe search, on functions whose minima are known."""

import math
from itertools import islice

import numpy as np

from mulcon.numerics.bfgs import iter_bfgs_points


def run_bfgs(evaluate, start):
    with np.errstate(all="ignore"):
        return list(islice(iter_bfgs_points(evaluate, np.array(start)), 200))


def test_converges_along_kink_of_nonsmooth_rosenbrock_function():
    def evaluate(x):
        sign = np.sign(x[1] - x[0] ** 2)
        cost = (1 - x[0]) ** 2 + 8 * abs(x[1] - x[0] ** 2)
        return cost, np.array([2 * (x[0] - 1) - 16 * sign * x[0], 8 * sign])

    points, costs = zip(*run_bfgs(evaluate, [-0.7, -0.5]))
    np.testing.assert_allclose(points[-1], [1, 1], atol=1e-4)
    assert (np.diff(costs) < 0).all()


def test_stays_inside_domain():
    def evaluate(x):
        return (100 * x[0] - math.log(x[0]), 100 - 1 / x) if x[0] > 0 else (math.inf, x)

    np.testing.assert_allclose(run_bfgs(evaluate, [1.0])[-1][0], 0.01, rtol=1e-5)
    assert run_bfgs(evaluate, [-1.0]) == []
