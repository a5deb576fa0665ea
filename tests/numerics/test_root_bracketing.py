"""Bracketed roots, maxima and bisection."""

import numpy as np
import pytest

from mulcon.numerics.root_bracketing import (
    CurveSamples,
    bisect_predicate,
    find_bracketed_roots,
    find_level_crossings,
    refine_column_maxima,
)


def evaluate_waves(x):
    return np.column_stack([np.sin(x), 2 * np.cos(x) * np.exp(-x)])


def test_every_sign_change_gives_root():
    x = np.linspace(0.5, 7, 12)
    roots, columns = find_bracketed_roots(evaluate_waves, x, evaluate_waves(x))
    assert roots / np.pi == pytest.approx([1, 2, 0.5, 1.5], rel=1e-10)
    assert columns.tolist() == [0, 0, 1, 1]


def test_unresolved_ripple_does_not_inflate_maximum():
    for frequency in np.geomspace(300, 3000, 12):
        x = np.linspace(0, 7, 9)

        def evaluate_ripple(x, frequency=frequency):
            return 10 + np.sin(frequency * x)[:, None]

        assert refine_column_maxima(evaluate_ripple, x, evaluate_ripple(x))[0] <= 11 + 1e-4


def test_maxima_are_located_between_points_and_at_ends():
    x = np.linspace(0.5, 7, 12)
    heights, locations = refine_column_maxima(evaluate_waves, x, evaluate_waves(x))
    assert heights == pytest.approx([1, 2 * np.cos(0.5) * np.exp(-0.5)], rel=1e-9)
    assert locations == pytest.approx([np.pi / 2, 0.5], abs=3e-3)


@pytest.mark.parametrize(
    ("function", "root"),
    [
        (lambda x: (x - 0.3) ** 2 - 1e-10, 0.30001),  # it only just dips below zero
        (lambda x: np.tanh(1e6 * (x - 0.7)), 0.7),
        (lambda x: np.sign(x - 0.7) + 0.1 * x, 0.7),
        (lambda x: np.log(x / 0.4) * 1e-30, 0.4),
        (lambda x: x - 0.65, 0.65),  # on the middle sample
    ],
)
def test_root_is_located_without_polynomial_fit(function, root):
    x = np.array([0.3, 1])
    roots, _ = find_bracketed_roots(lambda x: function(x)[:, None], x, function(x)[:, None])
    assert roots == pytest.approx([root], abs=1e-10)


@pytest.mark.parametrize("width", [3, 0.3, 0.01])
def test_narrow_peak_is_refined_to_eight_digits(width):
    def evaluate_peak(x):
        return (10 + 1 / (1 + ((x - 1.234) / width) ** 2))[:, None]

    x = np.arange(4.0)
    assert refine_column_maxima(evaluate_peak, x, evaluate_peak(x))[0] == pytest.approx([11], rel=1e-8)


def test_value_with_jump_near_crossing_is_evaluated():
    def evaluate(x):
        return CurveSamples(x[:, None] - 0.4, np.where(x < 0.41, 1j, 2)[:, None])

    x = np.array([0.0, 1.0])
    crossings = find_level_crossings(evaluate, x, evaluate(x), np.ones((2, 1), bool))
    assert (crossings.x.tolist(), crossings.values.tolist()) == ([pytest.approx(0.4)], [1j])


@pytest.mark.parametrize("geometric", [False, True])
def test_bisection_brackets_change_from_either_side(geometric):
    false_end, true_end = bisect_predicate(lambda x: x > 3, 1, 1e6, rtol=1e-9, geometric=geometric)
    assert 3 - 1e-8 < false_end <= 3 < true_end < 3 + 1e-8
    false_end, true_end = bisect_predicate(lambda x: x < 3, 1e6, 1, rtol=1e-9, geometric=geometric)
    assert 3 - 1e-8 < true_end < 3 <= false_end < 3 + 1e-8
