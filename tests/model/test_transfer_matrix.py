"""McMillan poles and realisations of transfer matrices."""

import numpy as np
import pytest
from scipy import linalg

from mulcon.errors import MulconError
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.spectrum import compute_spectrum
from mulcon.model.systems.transfer_matrix import TransferMatrix
from tests.support.random_plants import PLANT_FAMILIES, compute_root_mismatch, create_random_loop


def parse_system(text):
    return TransferMatrix(parse_matrix(text))


@pytest.mark.parametrize(
    ("text", "poles"),
    [
        ("[1/s, 0; 0, 1/s]", [0, 0]),
        ("[1 1; 1 1]/(s-1)", [1]),
        ("[1 1; 1 1.000001]/(s-1)", [1, 1]),
        ("[1/(s-1), 1/(2s-2); 3/(s^2-1), 3/((2s-2)(s+1))]", [1, -1]),
        ("[1/s^2, 1/s; 1/s, 0]", [0, 0]),
        ("[1/s^2, 1/s; 0, 1/s^2]", [0, 0, 0, 0]),
        ("[1/(s^2+1), s/(s^2+1)]", [1j, -1j]),
        ("[1/(s^3+3s^2+3s+1); 1/(s+1)^2]", [-1, -1, -1]),
        ("(s^2-1)/(s^2+s-2)", [-2]),
        # Dead times count: they can raise the rank of a residue, or cancel it.
        ("[exp(-s), exp(-2s); exp(-3s), exp(-4s)]/(s-1)", [1]),
        ("[exp(-s), 1; 1, 1]/(s-1)", [1, 1]),
        ("[exp(-s), 1; 1, 1]/s", [0]),
        ("(1-exp(-s))/s", []),
        ("(1-exp(-s))/s^2", [0]),
        # Residues that would underflow or overflow.
        ("[1, 0; 0, exp(-1000s)]/(s-1)", [1, 1]),
        ("[1, 2]exp(-10s)/(0.001s+1)", [-1000]),
        # One matrix in two sets of units.
        ("[1e10 1 1; 1e10 1e-10 0; 1e10 0 1e-10]/(s-1)", [1, 1, 1]),
        ("[1e-10 1 1; 1 1 0; 1 0 1]/(s-1)", [1, 1, 1]),
    ],
)
def test_poles_count_by_mcmillan_degree(text, poles):
    assert compute_root_mismatch(parse_system(text).poles.values, poles) < 1e-9


@pytest.mark.parametrize("form", ["entries", "common"])
@pytest.mark.parametrize("family", PLANT_FAMILIES)
def test_random_matrices_match_source_poles_and_response(family, form):
    for seed in range(3):
        case = create_random_loop(seed, family, form, size=1 + seed)
        g, poles = parse_system(case.plant), linalg.eigvals(case.core.a)
        assert compute_root_mismatch(g.poles.values, poles) < 1e-6
        assert g.realization.order == len(poles)
        s = (np.abs(poles).max() or 1) * np.array([0.01, 0.5]) * (1 + 1j)
        expected = case.core.evaluate(s) @ np.eye(case.size)[case.sources]
        np.testing.assert_allclose(g.evaluate(s), expected, rtol=1e-7)
        np.testing.assert_allclose(g.realization.evaluate(s), expected, rtol=1e-6)


def test_underflowing_residue_is_rejected():
    with pytest.raises(MulconError, match="too large or too small"):
        _ = parse_system("[1 1]/((s-1)(s+100)^170)").poles


def test_response_is_accurate_at_removable_singularity():
    s = np.array([0, 1e-12j, 1e-6j, 0.01j, 0.1j, 1j])
    expected = np.append(1, -np.expm1(-s[1:]) / s[1:]) ** 3
    np.testing.assert_allclose(parse_system("(1-exp(-s))^3/s^3").evaluate(s)[:, 0, 0], expected, rtol=1e-10)


def test_expanded_repeated_poles_stay_on_axis():
    poles = parse_system("1/(s^7+s^6+3s^5+3s^4+3s^3+3s^2+s+1)").poles
    assert (poles.is_on_axis.sum(), poles.is_unstable.sum()) == (6, 0)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_dense_integrator_chain_is_on_axis(order):
    rotation = np.linalg.qr(np.random.default_rng(order).normal(size=(order + 1, order + 1)))[0]
    poles = compute_spectrum(rotation @ linalg.block_diag(np.eye(order, k=1), 0.5) @ rotation.T)
    assert (poles.is_on_axis.sum(), poles.is_unstable.sum()) == (order, 1)


def test_shared_pole_does_not_leak_into_rows_of_much_smaller_scale():
    text = "[1e-9/(s+1)^5, 1e-9/(s+2)^4; 3e7/((s+3)(s^2+2)), 7e5(s-4)/((s+5)(s^2+2))]"
    g, s = TransferMatrix(parse_matrix(text)), np.array([0.1j, 2j, 1 + 5j])
    assert g.realization.order == 13
    np.testing.assert_allclose(g.realization.evaluate_with_errors(s)[0], g.evaluate(s), rtol=1e-9)
