"""Counting and finding zeros by the argument principle."""

import numpy as np
import pytest
from scipy import special

from mulcon.analysis.closed_loop import build_characteristic_function
from mulcon.model.argument_principle import (
    CharacteristicFunction,
    SearchBox,
    count_zeros_in_box,
    count_zeros_in_polygon,
    find_conjugate_zeros,
    locate_counted_zeros,
)
from tests.support.designs import make_design
from tests.support.random_plants import compute_root_mismatch

SQUARE = SearchBox(-1, 1, -1, 1)


def build_polynomial_function(zeros):
    return CharacteristicFunction(
        lambda s: (s[:, None] - np.array(zeros)).prod(axis=1)[:, None, None], np.zeros(0), 0, 0
    )


@pytest.mark.parametrize("distance", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("multiplicity", [1, 2, 4])
def test_zeros_near_edge_are_counted_on_correct_side(distance, multiplicity):
    for height in (0.013, 0.31, -0.77):
        assert (
            count_zeros_in_polygon(
                build_polynomial_function([1 - distance + 1j * height] * multiplicity), SQUARE.corners
            )
            == multiplicity
        )
        assert (
            count_zeros_in_polygon(
                build_polynomial_function([1 + distance + 1j * height] * multiplicity), SQUARE.corners
            )
            == 0
        )


def test_zero_on_edge_is_counted_after_widening():
    function = build_polynomial_function([-1 + 0.3j])
    assert count_zeros_in_polygon(function, SQUARE.corners) is None
    assert count_zeros_in_box(function, SQUARE)[1] == 1


def test_close_and_repeated_zeros_are_located():
    zeros = [0.5, 0.5, 0.3j, 0.3001j, -0.9 - 0.9j]
    assert (
        compute_root_mismatch(locate_counted_zeros(build_polynomial_function(zeros), SQUARE, 5), zeros) < 1e-8
    )


def test_delayed_integrator_poles_match_lambert_w():
    function, box = build_characteristic_function(make_design("2exp(-s)/s").loop), SearchBox(-4, 1, -30, 30)
    expected = [pole for k in range(-9, 9) if box.contains(pole := special.lambertw(-2, k))]
    assert (
        compute_root_mismatch(
            locate_counted_zeros(function, box, count_zeros_in_polygon(function, box.corners)), expected
        )
        < 1e-11
    )


def test_negative_count_gives_no_zeros():
    function = CharacteristicFunction(lambda s: 1 / (s[:, None, None] + 0.5), np.zeros(0), 0, 1)
    assert not len(find_conjugate_zeros(function, SearchBox(-1, 1, 0, 1)).values)
