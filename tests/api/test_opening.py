"""Ambiguous models are read as intended, or refused with the cause."""

import numpy as np
import pytest
from scipy import signal

import mulcon
from mulcon import MulconError

S = 0.3j


@pytest.mark.parametrize(
    "model",
    [
        ([-1], [-2], 3),
        (np.array([-1.0]), np.array([-2.0]), np.float64(3)),
        ([], [-1, -2], 3),
        (-1, -2, 3),
        ([0.5], [0.2], 3, 0.1),
        ([1], [1, -0.5], 0.1),
    ],
)
def test_ambiguous_tuple_is_refused(model):
    with pytest.raises(MulconError, match=r"zeros, poles, gain"):
        mulcon.plant(model)


@pytest.mark.parametrize(
    "model", [([[-1]], [[-2]], [[3]]), ([[-1]], [-2], 3), (-1, -2, 3, 0), ([-1], [-2], [3], [0])]
)
def test_tuple_of_matrices_is_state_space(model):
    assert mulcon.plant(model).response(0.3).G.item() == pytest.approx(-6 / (S + 1))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (signal.ZerosPolesGain([], [-1 + 2j, 3 - 4j], 1), r"-1\+2j has no conjugate"),
        (signal.ZerosPolesGain([1j, -2j], [-1, -2], 1), "has no conjugate"),
        (signal.ZerosPolesGain([], [-1 + 1j, -1 + 1j, -1 - 1j, -2 - 1j], 1), "has no conjugate"),
        (signal.ZerosPolesGain([], [-1], 1 + 2j), "gain must be one real number"),
        (signal.ZerosPolesGain([], [np.nan], 1), "finite"),
        (signal.TransferFunction([1j], [1, 1]), "real coefficients"),
        (signal.StateSpace([[-1 + 1j]], [[1]], [[1]], [[0]]), "number"),
        ("zpk([], [-1+2i 3-4i], 1)", "has no conjugate"),
        ("zpk([], -1, 2i)", "real"),
    ],
)
def test_complex_model_is_refused(model, cause):
    with pytest.raises(MulconError, match=cause):
        mulcon.plant(model)


def test_nearly_conjugate_roots_are_paired():
    poles = [-1 + 1j, -1 + 2j, -1 - 1e-15 - 2j, -1 + 1e-15 - 1j, -3 + 1e-17j]
    response = mulcon.plant(signal.ZerosPolesGain([], poles, 2 + 0j)).response(0.3).G.item()
    assert response == pytest.approx(2 / np.prod(S - np.array(poles)))


@pytest.mark.parametrize(
    ("numerator", "dead_time"),
    [
        ("12.8e−1S", 1),
        ("12.8E−3S", 3),
        ("12.8e−S", 1),
        ("12.8 e−2.5 S", 2.5),
        ("12.8e−2.5·s", 2.5),
        ("12.8e⁻s", 1),
        ("12.8e⁻3s", 3),
        ("12.8e⁻³S", 3),
        ("12.8e⁻⁰˙⁵s", 0.5),
        ("12.8e⁻⁰.⁵s", 0.5),
        ("12.8e⁻³ˢ", 3),
        ("12.8e−³s", 3),
        ("12.8e−3ˢ", 3),
        ("12.8e⁻3ˢ", 3),
        ("12.8e−ˢ", 1),
    ],
)
def test_pasted_dead_time(numerator, dead_time):
    expected = 12.8 * np.exp(-dead_time * S) / (16.7 * S + 1)
    for model in (text := f"{numerator}/(16.7S + 1)", {"G": [[text]]}):
        assert mulcon.plant(model).response(0.3).G.item() == pytest.approx(expected)


def test_capitals_in_a_polynomial():
    response = mulcon.plant("1/(2E−3S2 + 4E-2S + 1)").response(0.3).G.item()
    assert response == pytest.approx(1 / (0.002 * S**2 + 0.04 * S + 1))
