"""Dominance, bands and theorems against their definitions, on random plants."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from mulcon.analysis.loci.bands import compute_guaranteed_gain_ranges
from mulcon.analysis.loci.dominance import (
    BandRule,
    DominanceMeasures,
    compute_dominance,
    compute_dominance_scaling,
    is_dominant,
)
from mulcon.analysis.nyquist.theorems import evaluate_dominance_theorems
from mulcon.analysis.roots import find_closed_loop_poles
from mulcon.model.realization import Realization
from mulcon.model.systems.system import StateSpace
from tests.support.designs import make_design


def make_coupled_lags(seed):
    """Return the generator for `seed`, coupled second-order loops, and a stability test for their gains."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    slow_poles = rng.choice([-1, -1, -1, 0, 0.2], n) * rng.uniform(0.2, 1, n)
    a = np.block([[np.diag(slow_poles), np.eye(n)], [np.zeros((n, n)), np.diag(-rng.uniform(1, 5, n))]])
    b = np.vstack(
        [0.03 * rng.normal(size=(n, n)), np.diag(rng.choice([-2, 2], n)) + 0.3 * rng.normal(size=(n, n))]
    )
    c = np.eye(n, 2 * n)
    system = StateSpace(Realization(a, b, c, np.zeros((n, n))))
    return rng, system, lambda gains: np.linalg.eigvals(a - b * gains @ c).real.max() < 0


@pytest.mark.parametrize("seed", range(20))
def test_scaling_solves_linear_programme(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    similarity, weights = rng.uniform(0.1, 10, n), rng.uniform(0.5, 3, n)
    magnitudes = (rng.uniform(0, 1, (n, n)) + n * np.eye(n)) * similarity / similarity[:, None]
    b = 2 * np.diag(np.diag(magnitudes)) - magnitudes
    optimum = linprog(
        [0] * n + [-1], np.column_stack([-b, weights]), np.zeros(n), bounds=[(0, 1)] * n + [(0, None)]
    )
    assert compute_dominance_scaling(magnitudes[None], weights)[0] == approx(optimum.x[:n], rel=1e-6)


def test_perron_root_below_one_iff_m_matrix():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(300, 3, 3)) + 1j * rng.normal(size=(300, 3, 3)) + 3 * np.eye(3)
    result = DominanceMeasures(np.arange(300.0), matrices)
    comparison = np.abs(matrices) * (2 * np.eye(3) - 1)
    has_positive_minors = np.all([np.linalg.det(comparison[:, :k, :k]) > 0 for k in (1, 2, 3)], axis=0)
    assert ((result.perron < 1) == has_positive_minors).all()
    is_pairwise = (result.compute_pairwise("row") < 1).all(axis=1)
    assert 0 < is_pairwise.sum() < has_positive_minors.sum() == (is_pairwise | has_positive_minors).sum()


@pytest.mark.parametrize("rule", [BandRule("row"), BandRule("col"), BandRule("row", is_minimal=True)])
def test_guaranteed_gains_are_stable(rule):
    guaranteed_count = 0
    for seed in range(25):
        rng, system, is_stable = make_coupled_lags(seed)
        if (ranges := compute_guaranteed_gain_ranges(make_design(system).loop, rule)) is None:
            continue
        guaranteed_count += 1
        low, high = np.clip(np.array(ranges), -1e4, 1e4).T
        for _ in range(30):
            assert is_stable(low + (high - low) * rng.choice([1e-6, 0.5, 1 - 1e-6], len(low)))
    assert guaranteed_count >= 12


def test_single_loop_gain_range_is_exact():
    assert compute_guaranteed_gain_ranges(make_design("1/(s+1)^3").loop, BandRule("col")) == [approx((-1, 8))]
    assert compute_guaranteed_gain_ranges(make_design("-1/(s(s+1)^2)").loop, BandRule("col")) == [
        approx((-2, 0))
    ]
    assert compute_guaranteed_gain_ranges(make_design("(1-s)/(2s+1)").loop, BandRule("col")) == [
        approx((-1, 2))
    ]
    assert compute_guaranteed_gain_ranges(make_design("1e-6(1-3s)/(2s+1)").loop, BandRule("col")) == [
        approx((-1e6, 2e6 / 3))
    ]
    assert compute_guaranteed_gain_ranges(make_design("(1-s)/(s+1)").loop, BandRule("col")) == [
        approx((-1, 1))
    ]
    assert compute_guaranteed_gain_ranges(make_design("s+1").loop, BandRule("col")) == [approx((0, np.inf))]
    assert compute_guaranteed_gain_ranges(make_design("1/(s-1)").loop, BandRule("col")) == [
        approx((1, np.inf))
    ]


def test_applicable_theorems_match_eigenvalues():
    outcomes = []
    for seed in range(60):
        rng, system, is_stable = make_coupled_lags(seed)
        gains = rng.normal(size=system.shape[0]) * rng.choice([0.3, 3])
        design = make_design(system, gains)
        assert is_dominant(design) == (compute_dominance(design).peaks.perron < 1)
        if (theorems := evaluate_dominance_theorems(design.loop)).are_applicable:
            outcomes.append(is_stable(gains))
            assert (sum(theorems.diagonal_counts) == theorems.required_encirclements) == outcomes[-1]
            assert sum(theorems.exact_locus_counts) == sum(theorems.diagonal_counts)
    assert 3 <= sum(outcomes) <= len(outcomes) - 3


def test_delayed_closed_loop_poles_match_lambert_w():
    from scipy.special import lambertw

    result = find_closed_loop_poles(make_design("exp(-s)/s", [2.0]).loop)
    exact = np.array([lambertw(-2, k) for k in range(-60, 60)])
    exact = exact[exact.real > result.region.left]
    assert len(exact) >= 6
    assert sorted(result.values, key=np.imag) == approx(sorted(exact, key=np.imag))
