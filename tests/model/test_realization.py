"""Minimal realisations and transmission zeros."""

import numpy as np
import pytest
from scipy import linalg

from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.realization import Realization, compute_invariant_zeros, reduce_to_minimal
from mulcon.model.systems.transfer_matrix import TransferMatrix
from tests.support.random_plants import compute_root_mismatch

POINTS = np.array([0.1 + 0.2j, 3j])


def rescale_randomly(rng, a, b, c, d):
    """Return the realisation `a`, `b`, `c`, `d` with its states and signals scaled by `rng`."""
    states, outputs, inputs = (10 ** rng.uniform(-4, 4, size) for size in (len(a), *d.shape))
    return Realization(a * states / states[:, None], b / states[:, None], c * states, d).transform_signals(
        np.diag(outputs), np.diag(inputs)
    )


def generate_nonminimal_system(seed):
    """Return the system for `seed`, in dense coordinates, and the order of its minimal part."""
    rng = np.random.default_rng(seed)
    (order, outputs, inputs), (unobservable, uncontrollable) = (
        rng.integers(1, [7, 4, 4]),
        rng.integers(0, 3, 2),
    )
    n, first_uncontrollable = unobservable + order + uncontrollable, unobservable + order
    a, b, c = (rng.normal(size=shape) for shape in ((n, n), (n, inputs), (outputs, n)))
    a[unobservable:, :unobservable] = a[first_uncontrollable:, :first_uncontrollable] = b[
        first_uncontrollable:
    ] = c[:, :unobservable] = 0
    q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return rescale_randomly(rng, q @ a @ q.T, q @ b, c @ q.T, np.zeros((outputs, inputs))), order


@pytest.mark.parametrize("seed", range(30))
def test_minimal_part_drops_hidden_modes_and_keeps_response(seed):
    system, order = generate_nonminimal_system(seed)
    reduced = reduce_to_minimal(system)
    assert reduced.order == order
    np.testing.assert_allclose(reduced.evaluate(POINTS), system.evaluate(POINTS), rtol=1e-8)


def compute_pencil_zeros(a, b, c, d):
    """Return the finite eigenvalues of Rosenbrock's pencil for the square system `a`, `b`, `c`, `d`."""
    values = linalg.eigvals(np.block([[a, b], [c, d]]), linalg.block_diag(np.eye(len(a)), 0 * d))
    return values[np.abs(values) < 1e6]


@pytest.mark.parametrize("seed", range(30))
def test_zeros_match_pencil_in_any_units(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 4)
    n, rank = size + rng.integers(6), rng.integers(size + 1)
    a, b, c = (rng.normal(size=shape) for shape in ((n, n), (n, size), (size, n)))
    d = rng.normal(size=(size, rank)) @ rng.normal(size=(rank, size))
    assert (
        compute_root_mismatch(
            compute_invariant_zeros(rescale_randomly(rng, a, b, c, d)), compute_pencil_zeros(a, b, c, d)
        )
        < 1e-7
    )


@pytest.mark.parametrize(
    ("text", "zeros"),
    [
        ("[1/(s+1), 2/(s+3); 1/(s+1), 1/(s+1)]", [1]),
        ("[(s-2)/(s+1), (s-2)/(s+3)^2]", [2]),
        ("[(s-2)/(s+1); (s-3)/(s+4)]", []),
        ("[(s-1)/(s+1), 0; 0, (s+1)/(s-1)]", [1, -1]),
        ("[1 1; 1 1](s+5)/(s+1)^2", [-5]),
        ("1/(s+1)^8", []),
        ("(1000s+1)/((s+1)(0.001s+1)(100s+1))", [-0.001]),
        ("[1 2; 3 4]", []),
    ],
)
def test_zeros_of_any_shape_and_rank(text, zeros):
    assert (
        compute_root_mismatch(compute_invariant_zeros(TransferMatrix(parse_matrix(text)).realization), zeros)
        < 1e-8
    )


def test_large_system_matches_direct_solve():
    rng = np.random.default_rng(0)
    a, b, c, d = (rng.normal(size=shape) for shape in ((40, 40), (40, 3), (2, 40), (2, 3)))
    expected = [c @ np.linalg.solve(x * np.eye(40) - a, b) + d for x in POINTS]
    np.testing.assert_allclose(Realization(a, b, c, d).evaluate(POINTS), expected, rtol=1e-10)
