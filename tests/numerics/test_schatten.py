"""Derivatives of Schatten norms."""

import numpy as np
import pytest

from mulcon.numerics.schatten import SchattenNorms


@pytest.mark.parametrize("shape", [(3, 3), (5, 2), (2, 3), (1, 1)])
@pytest.mark.parametrize("is_coalescent", [False, True])
def test_derivatives_match_finite_differences(shape, is_coalescent):
    random, order, step = np.random.default_rng(0), 16, 1e-4
    matrix, *directions = random.normal(size=(4, *shape)) + 1j * random.normal(size=(4, *shape))
    matrix = 2.0 * np.eye(*shape) + 0j if is_coalescent else matrix
    schatten = SchattenNorms.from_matrices(matrix[None], order)
    (hessian,) = schatten.compute_hessians((schatten.u.conj().mT @ directions @ schatten.vh.conj().mT)[None])
    for vector in random.normal(size=(6, 3)):
        change = step * np.tensordot(vector, directions, 1)
        norms = [np.linalg.norm(np.linalg.svdvals(matrix + sign * change), order) for sign in (-1, 0, 1)]
        assert schatten.values[0] == pytest.approx(norms[1])
        assert (schatten.gradients * change).sum().real == pytest.approx((norms[2] - norms[0]) / 2, rel=1e-4)
        assert vector @ hessian @ vector == pytest.approx(np.diff(norms, 2)[0] / step**2, rel=1e-3)
