"""The closed-loop matrices and the quantities derived from them, against their definitions."""

import numpy as np
import pytest

from mulcon.analysis.closed_loop import FeedbackMatrices, evaluate_closed_loop, evaluate_exact_loci
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.sweep import sweep_contour
from mulcon.analysis.robustness.eigenloci import sample_eigenloci
from mulcon.numerics import arrays
from tests.support.designs import make_design


def create_random_stack(size, scale=1.0):
    return scale * np.random.default_rng(size).normal(size=(20, size, size, 2)).view(complex)[..., 0]


def create_coupled_loop(size, seed):
    """Return `size` strongly coupled lags from `seed`, with gains that leave the tail's bound near one."""
    rng = np.random.default_rng([size, seed])
    gains, lags = rng.uniform(-2, 2, size**2), rng.uniform(1, 9, size**2)
    delays = [1, *rng.choice([0, 0.7, 1, 2.3], size**2 - 1)]
    entries = [f"{k:.3f}exp(-{d}s)/({t:.2f}s+1)" for k, d, t in zip(gains, delays, lags)]
    rows = (", ".join(entries[k : k + size]) for k in range(0, size**2, size))
    return make_design(f"[{'; '.join(rows)}]").with_gains(rng.uniform(1, 9, size)).loop


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9, 1e120])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_closed_loop_matches_definition(size, scale):
    open_loop = create_random_stack(size, scale)
    f = np.eye(size) + open_loop
    s, (sign, log_magnitude) = np.linalg.inv(f), np.linalg.slogdet(f)
    s_diagonal, t_diagonal = arrays.get_diagonals(s), arrays.get_diagonals(s @ open_loop)
    response = evaluate_closed_loop(open_loop)
    for actual, expected in [
        (response.s, s_diagonal),
        (response.t, t_diagonal),
        (evaluate_exact_loci(open_loop), t_diagonal / s_diagonal),
    ]:
        np.testing.assert_allclose(actual, expected, rtol=1e-11)
    np.testing.assert_allclose(response.log_det, log_magnitude + 1j * np.angle(sign), rtol=1e-13, atol=1e-13)
    magnitudes = np.abs(s * open_loop.mT).sum(axis=(1, 2)) + np.abs(s_diagonal).sum(axis=1)
    np.testing.assert_allclose(response.determinant_error, 8 * arrays.EPS * magnitudes, rtol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_fading_phase_equals_eigenvalue_sum(size):
    for seed in range(5):
        sweep = sweep_contour(loop := create_coupled_loop(size, seed))
        tail = sweep.tail
        undelayed, identity = tail.bound.undelayed[0], np.eye(size)
        ratio = np.linalg.solve(identity + undelayed, identity + loop.evaluate(1j * tail.w[:1])[0])
        expected = -np.angle(np.linalg.eigvals(ratio)).sum()
        assert tail.compute_fading_phase(sweep.closed_loop.log_det[-1].imag) == pytest.approx(
            expected, abs=1e-12
        )


def test_eigenvalue_circle_crossings_match_dense_grid():
    for seed in range(5):
        loci = sample_eigenloci(loop := create_coupled_loop(2, seed), 1)
        actual = sorted(c.frequency for c in loci.find_circle_crossings(np.ones(len(loci.w) - 1, bool)))
        w = np.geomspace(1e-3, 30, 4000)
        outside = (np.abs(np.linalg.eigvals(loop.evaluate(1j * w))) > 1).sum(axis=1)
        assert actual == pytest.approx(np.repeat(w[1:], np.abs(np.diff(outside))).tolist(), rel=3e-3)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_interpolated_crossings_match_exact_loci(size):
    for seed in range(3):
        actual = compute_margins(loop := create_coupled_loop(size, seed))
        for i, locus in enumerate(actual.loops):
            inner = [c for c in locus.gain_crossings + locus.phase_crossings if 0 < c.frequency < 1e3]
            exact = evaluate_exact_loci(loop.evaluate(1j * np.array([c.frequency for c in inner])))[:, i]
            np.testing.assert_allclose([c.value for c in inner], exact, rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-20, 1])
def test_feedback_matrices_broadcast_and_keep_relative_accuracy(scale):
    rng = np.random.default_rng(0)
    g, k = scale * (rng.normal(size=(4, 5, 2, 3, 2)) @ [1, 1j]), rng.normal(size=(5, 3, 2, 2)) @ [1, 1j]
    matrices = FeedbackMatrices(g, k)
    joint = np.tile(np.eye(5, dtype=complex), (4, 5, 1, 1))
    joint[..., :3, 3:], joint[..., 3:, :3] = k, -g
    np.testing.assert_allclose(matrices.joint_sensitivity, np.linalg.inv(joint), atol=1e-12)
    gk = g @ k
    np.testing.assert_allclose(
        matrices.complementary_sensitivity, np.linalg.solve(np.eye(2) + gk, gk), rtol=1e-10
    )
    first_locus = gk[..., 0, 0] - gk[..., 0, 1] * gk[..., 1, 0] / (1 + gk[..., 1, 1])
    np.testing.assert_allclose(matrices.loci[..., 0], first_locus, rtol=1e-10)
