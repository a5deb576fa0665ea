"""The measures of chapter 2, against their definitions."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from mulcon.analysis.interaction import (
    AnalyzedPlant,
    compute_error_integral_coefficients,
    compute_interaction_quotients,
    compute_niederlinski_index,
    compute_rga,
)
from mulcon.analysis.low_frequency import LowFrequencyAsymptote
from mulcon.analysis.step_interaction import compute_average_gains, compute_relative_transients
from mulcon.analysis.transmittance import compute_transmittances
from mulcon.model.expressions.expression import build_constant_matrix
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.random_plants import create_random_loop


def make_random_matrices(seed, rows, columns):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(20, rows, columns)) + 1j * rng.normal(size=(20, rows, columns))


@pytest.mark.parametrize("size", [1, 2, 3, 12])
def test_rga_sums_scaling_and_quotients(size):
    values = make_random_matrices(size, size, size)
    gains = compute_rga(values)
    assert np.allclose(gains.sum(axis=1), 1) and np.allclose(gains.sum(axis=2), 1)
    rows, columns = 10 ** np.random.default_rng(0).uniform(-15, 15, (2, size))
    assert np.allclose(compute_rga(rows[:, None] * values * -columns), gains)
    assert np.allclose(
        np.diagonal(gains, axis1=1, axis2=2), 1 / (1 - compute_interaction_quotients(values))
    )  # 2.16
    real = values[0].real
    assert compute_niederlinski_index(rows[:, None] * real * columns) == pytest.approx(
        np.linalg.det(real) / real.diagonal().prod()
    )


def test_nonsquare_rga_sums_to_one_along_longer_side():
    values = make_random_matrices(1, 2, 4)
    assert np.allclose(compute_rga(values), values * np.linalg.pinv(values).swapaxes(1, 2))
    assert np.allclose(compute_rga(values.swapaxes(1, 2)).sum(axis=1), 1)


def test_rga_is_nan_only_for_singular_matrices():
    gains = compute_rga(np.array([[[0.1, 0.3], [0.7, 2.1]], [[1, 1], [0, 1]], [[np.inf, 1], [1, 1]]]))
    assert np.isnan(gains[[0, 2]]).all() and np.allclose(gains[1], np.eye(2))


@pytest.mark.parametrize(
    "plant",
    [
        "[1/s, 2exp(-s)/s; 1/(s+1), 3]",
        "[1/s, 1/(s+1); 2/s, 3]",
        "[1/s^2, 2/s; 3/s, 1/(s+1)]",
        "[1/s, 1; 1, 1]",
        "[s/(s+1), 2s/(s+2); 1, 3]",
        "[0, 1/s, 1; 1/s, 1, 2; 1, 3/s, 0]",
        "[1/s, 1, 2; 1/s, 3, 1]",
        "[1/s, 1/s; 1, 3; 2, 1]",
        "[(1-exp(-s))/s, 1; 2, 5]",
    ],
)
def test_steady_gain_gives_rga_limit(plant):
    system = make_design(plant).g
    near_origin = system.evaluate(np.array([1e-6 + 0j]))[0]
    assert np.allclose(
        compute_rga(LowFrequencyAsymptote.from_system(system).steady_gain),
        near_origin * np.linalg.pinv(near_origin, 0).T,
        atol=1e-4,
    )


def test_round_off_entry_has_zero_steady_gain():
    k1 = build_constant_matrix(np.linalg.inv([[0.3, 0.7], [1.1, 0.9]]).tolist())
    design = make_design("[0.3/(s+1), 0.7/(s+1); 1.1/(s+1), 0.9/(s+1)]", k1=k1)
    assert np.allclose(AnalyzedPlant(design, "q").low_frequency.steady_gain, np.eye(2))


@pytest.mark.parametrize("seed", range(4))
def test_transmittances_sum_to_closed_loop(seed):
    case = create_random_loop(seed, delayed=seed % 2, sampled=seed % 3 == 0)
    design = case.build_design()
    w = np.abs(design.loop.corner_roots).max() * np.array([0.013, 0.11, 0.37])
    open_loop = case.evaluate_open_loop(w)
    closed = np.linalg.solve(np.eye(case.size) + open_loop, open_loop)
    for i in range(case.size):
        assert np.allclose(
            compute_transmittances(design, i, 1j * w).closed_loop, closed[:, i], rtol=1e-6, atol=1e-9
        )


def test_interaction_orders_equal_sums_of_minors():
    q = np.random.default_rng(3).normal(size=(5, 5))
    design = make_design("[" + "; ".join(" ".join(map(repr, row)) for row in q.tolist()) + "]")
    result, det = compute_transmittances(design, 1, np.array([1j])), np.linalg.det(np.eye(5) + q)
    assert result.direct[0] == pytest.approx(q[1, 1] / det)
    for order in range(4):  # 2.4, from set point 4 to output 2
        minors = [np.linalg.det(q[np.ix_([1, *via], [3, *via])]) for via in combinations([0, 2, 4], order)]
        assert result.orders[0, order, 3] == pytest.approx(sum(minors) / det)


def test_average_gains_equal_mean_step_responses():
    result = compute_average_gains(AnalyzedPlant(make_design(WOOD_BERRY), "q"))
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    first, last = (np.maximum(t - np.array([[1, 3], [7, 3]]), 0) for t in (3, 24))
    areas = gains * (last - first + lags * (np.exp(-last / lags) - np.exp(-first / lags)))
    assert (result.start, result.end) == pytest.approx((3, 24))
    assert np.allclose(result.means, areas / 21, rtol=1e-12)


def test_relative_transients_match_state_space_formula():
    rng = np.random.default_rng(5)
    a, b, c = np.diag(rng.uniform(0.2, 0.9, 5)), rng.normal(size=(5, 3)), rng.normal(size=(3, 5))

    def compute_steps(a, b):
        return np.cumsum([0 * c @ b, *(c @ np.linalg.matrix_power(a, k) @ b for k in range(12))], axis=0)

    result = compute_relative_transients(compute_steps(a, b))
    for i, j in np.ndindex(3, 3):
        others, held_outputs = np.delete(b, j, axis=1), np.delete(c, i, axis=0)
        m = np.eye(5) - others @ np.linalg.solve(
            held_outputs @ others, held_outputs
        )  # 2.20, with its sign corrected
        assert np.allclose(
            result[1:8, i, j], compute_steps(a, b)[1:8, i, j] / compute_steps(m @ a, m @ b)[1:8, i, j]
        )


@pytest.mark.parametrize("post", [(1.0, 1.0), (2.0, 0.5)])
def test_error_integrals_match_closed_loop(post):
    design = make_design(WOOD_BERRY, [0.3, -0.05], post=post)
    design = design.with_controller(
        k2=tuple(replace(c, ti=ti) for c, ti in zip(design.controller.k2, (8, 23)))
    )
    s = np.array([1e-9 + 0j])
    open_loop = design.g.evaluate(s)[0] * design.loop.evaluate_k2(s) * post
    all_closed, one_closed = (
        np.linalg.solve(np.eye(2) + open_loop, np.ones(2)),
        1 / (1 + open_loop.diagonal()),
    )
    result = compute_error_integral_coefficients(AnalyzedPlant(design, "q"))
    assert np.allclose(result, all_closed / one_closed - 1, atol=1e-6)
