"""Inverses, determinants and spectral radii of stacks of matrices."""

import numpy as np
import pytest

from mulcon.numerics.linear_algebra import (
    compute_log_determinant,
    compute_spectral_radius,
    invert_or_nan,
    is_perron_root_below,
)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_spectral_radius_and_perron_test_match_eigenvalues(size):
    rng = np.random.default_rng(size)
    stack = rng.normal(size=(500, size, size)) * 10 ** rng.uniform(-3, 1, (500, size, size))
    for matrices in (stack, stack + 1j * stack[::-1], np.abs(stack)):
        radii = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
        assert compute_spectral_radius(matrices) == pytest.approx(radii, rel=1e-10)
    assert (is_perron_root_below(np.abs(stack), 0.7) == (radii < 0.7)).all()


def test_non_finite_matrix_has_infinite_radius():
    stack = np.array([[[0, np.inf], [0, 0]], [[np.nan, 0], [0, 0]]])
    with np.errstate(all="ignore"):
        assert (compute_spectral_radius(stack) == np.inf).all()
        assert not is_perron_root_below(stack, 1).any()


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("scale", [1, 1e-160, 1e160])
def test_inverse_and_determinant_match_numpy(size, scale):
    real, imaginary = scale * np.random.default_rng(size).normal(size=(2, 4, 50, size, size))
    for stack in (real, real + 1j * imaginary):
        np.testing.assert_allclose(invert_or_nan(stack), np.linalg.inv(stack), rtol=1e-10)
        logs, (signs, log_magnitudes) = compute_log_determinant(stack), np.linalg.slogdet(stack)
        np.testing.assert_allclose(logs.real, log_magnitudes, atol=1e-10)
        np.testing.assert_allclose(np.exp(1j * logs.imag), signs, atol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_only_singular_member_has_nan_inverse(size):
    stack = np.random.default_rng(size).normal(size=(100, size, size))
    stack[7, 0] = 0
    assert np.flatnonzero(np.isnan(invert_or_nan(stack)).any(axis=(1, 2))).tolist() == [7]
    assert np.flatnonzero(compute_log_determinant(stack).real == -np.inf).tolist() == [7]
