"""Bands and encirclements, against the exact loci and closed-loop eigenvalues."""

from itertools import product

import numpy as np
import pytest

from mulcon.analysis.closed_loop import evaluate_exact_transfer_functions
from mulcon.analysis.loci.characteristic import CharacteristicLoci, compute_misalignment_angles
from mulcon.analysis.loci.dominance import BandRule
from mulcon.analysis.loci.inverse_array import (
    apply_inverse_theorem,
    compute_inverse_gain_ranges,
    compute_ostrowski_radii,
    evaluate_inverse_array,
)
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.elements import LoopController
from mulcon.numerics.arrays import get_diagonals
from tests.support.designs import make_design
from tests.support.random_plants import RandomLoop, ReferenceSystem, create_random_loop, create_stable_loop


def iter_random_loops(seeds):
    """Yield the random loop of each of `seeds` with its number of unstable poles, if that is certain."""
    for seed in seeds:
        case = create_random_loop(
            seed, size=2 + (seed % 4 == 1), delayed=seed % 3 == 0, sampled=seed % 5 == 0
        )
        if (unstable_count := case.count_unstable_poles()) is not None:
            yield case, unstable_count


@pytest.mark.parametrize("side", ["row", "col"])
def test_exact_loci_lie_within_dominant_bands(side):
    rule, direct_count, inverse_count = BandRule(side), 0, 0
    for seed in range(6):
        loop = create_random_loop(seed, size=2 + seed % 3, delayed=seed % 2).build_design().loop
        s = 1j * np.abs(loop.corner_roots).max() * np.geomspace(1e-3, 3, 40)
        h, open_loop = evaluate_exact_transfer_functions(loop, s) * loop.evaluate_shapes(s), loop.evaluate(s)
        radii = rule.compute_radii(np.abs(open_loop))
        is_dominant = (radii < np.abs(1 + get_diagonals(open_loop))).all(axis=1)
        assert (np.abs(h * loop.gains - get_diagonals(open_loop)) <= radii + 1e-9 * np.abs(h * loop.gains))[
            is_dominant
        ].all()
        array = evaluate_inverse_array(loop, s)
        ostrowski_radii = compute_ostrowski_radii(array, loop.gains, side)
        assert not (np.abs(1 / h - get_diagonals(array)) > ostrowski_radii + 1e-7 / np.abs(h)).any()
        direct_count, inverse_count = (
            direct_count + is_dominant.sum(),
            inverse_count + np.isfinite(ostrowski_radii).sum(),
        )
    assert direct_count > 50 and inverse_count > 50


def test_characteristic_loci_count_unstable_poles():
    counts = []
    for case, unstable_count in iter_random_loops(range(10)):
        loci = CharacteristicLoci(case.build_design())
        counts.append(loci.required_encirclements - sum(curve.encirclements for curve in loci.closed_curves))
        assert counts[-1] == unstable_count == assess_stability(loci.design.loop).unstable_poles
    assert 0 in counts and max(counts) > 0


@pytest.mark.parametrize("seed", [14, 194])
def test_common_gain_margins_bound_stability(seed):
    """These lose stability at zero frequency beside an integrator, and at infinite frequency."""
    case = create_stable_loop(seed)
    margins = [margin for margin in CharacteristicLoci(case.build_design()).gain_margins if margin]
    assert margins
    for factor, _ in margins:
        assert [case.scale_gains(factor**power).count_unstable_poles() for power in (0.5, 0.99)] == [0, 0]
        assert case.scale_gains(factor**1.01).count_unstable_poles()


def test_branches_keep_modes_where_magnitudes_cross():
    first, second = "(10exp(-s)/(10s+1))", "(2/(0.1s+1))"
    plant = f"[2{first}-{second}, {second}-{first}; 2{first}-2{second}, 2{second}-{first}]"
    w, branches = CharacteristicLoci(make_design(plant)).plot_samples
    s = 1j * w
    assert np.allclose(branches.T, [10 * np.exp(-s) / (10 * s + 1), 2 / (0.1 * s + 1)])


def test_conjugate_branches_form_one_curve():
    loci = CharacteristicLoci(make_design("[1/(s+1)^2, 9/(s+1)^2; -9/(s+1)^2, 1/(s+1)^2]"))
    assert loci.closed_curves == [((0, 1), -2)]


def test_misalignment_is_angle_to_nearest_eigenvector():
    angle = np.radians(20)
    vectors = np.array([[np.cos(angle), 0], [np.sin(angle), 1]])
    assert np.allclose(
        compute_misalignment_angles((vectors @ np.diag([2, 1j]) @ np.linalg.inv(vectors))[None]),
        [[20, 0]],
        atol=1e-5,
    )


def test_inverse_theorem_counts_unstable_poles():
    for case, unstable_count in iter_random_loops([0, 2, 4, 8, 30]):
        theorem = apply_inverse_theorem(case.build_design().loop)
        assert theorem.is_applicable and theorem.needed - sum(theorem.encirclements) == unstable_count


@pytest.mark.parametrize(("side", "delay"), [("row", 0.0), ("col", 0.4)])
def test_inverse_gain_range_corners_are_stable(side, delay):
    rng = np.random.default_rng(1)
    gains, rates = np.eye(3) + rng.uniform(-0.15, 0.15, (3, 3)), rng.uniform(0.7, 1.4, (3, 3))
    entries = [f"{k}exp(-{delay}s)/(s+{a})" for k, a in zip(gains.flat, rates.flat)]
    plant = "[" + "; ".join(", ".join(entries[i : i + 3]) for i in (0, 3, 6)) + "]"
    b, c = gains.reshape(9, 1) * np.tile(np.eye(3), (3, 1)), np.repeat(np.eye(3), 3, axis=1)
    core = ReferenceSystem(np.diag(-rates.ravel()), b, c, np.zeros((3, 3)))
    case = RandomLoop(plant, core, np.arange(3), np.full(3, delay), np.eye(3), (LoopController(),) * 3)
    ranges = np.clip(compute_inverse_gain_ranges(case.build_design().loop, side), -50, 50)
    assert all(
        case.scale_gains(0.99 * np.array(corner)).count_unstable_poles() == 0 for corner in product(*ranges)
    )
    assert case.scale_gains(2 * ranges[:, 0]).count_unstable_poles()  # so the ranges are not needlessly small
