"""`design` and `tune` give the same controller in any units of time, inputs and outputs."""

import numpy as np
import pytest

import mulcon
from tests.support.scaled_plants import measure_unit_dependence


@pytest.mark.parametrize(
    ("kind", "seed", "command", "decades"),
    [
        ("wide", 0, "design", 4),
        ("rational", 2, "tune pi ms 1.5", 13),
        ("lags", 3, "tune gm 3", 13),
    ],
)
def test_controller_is_independent_of_units(kind, seed, command, decades):
    assert measure_unit_dependence(kind, seed, command, decades) < 1e-3


def test_nearly_equal_optima_rank_alike_at_any_time_scale():
    def tune_integral_times(scale):
        s = f"({scale}s)"

        def format_entry(gain, delay, first, second):
            return f"{gain}exp(-{delay * scale}s)/(({first})({second}*{s}+1))"

        g = [
            [format_entry(-0.1523, 1.92, s, 0.46), format_entry(-0.086, 1.04, s, 0.39)],
            [format_entry(-0.81, 2.11, f"7.25*{s}+1", 1.04), format_entry(1.846, 2.14, f"14.5*{s}+1", 1.94)],
        ]
        gl = [
            [format_entry(-1.783, 2.71, f"10.19*{s}+1", 1.17)],
            [format_entry(-0.893, 1.57, f"9.77*{s}+1", 1.87)],
        ]
        tuned = mulcon.plant({"G": g, "GL": gl}).tune("pid", ms=1.8, objective="load")
        return [controller.ti / scale for controller in tuned.controllers]

    assert tune_integral_times(86400) == pytest.approx(tune_integral_times(1), rel=1e-3)


@pytest.mark.parametrize(("shape", "w"), [((3, 3), 0.5), ((2, 3), 0), ((3, 2), 0)])
def test_balanced_compensator_is_independent_of_units(shape, w):
    rng = np.random.default_rng(0)
    gains, lags = rng.normal(size=shape), rng.uniform(1, 9, shape)
    rows, columns = 10 ** rng.uniform(-3, 3, (shape[0], 1)), 10 ** rng.uniform(-3, 3, shape[1])

    def compute_k1(matrix):
        g = [[f"{gain}/({lag}s+1)" for gain, lag in zip(*row)] for row in zip(matrix, lags)]
        return mulcon.plant({"G": g}).k1("balanced", w).compensator

    unscaled = columns[:, None] * compute_k1(rows * gains * columns) * rows.T
    assert unscaled == pytest.approx(compute_k1(gains), rel=1e-6)
