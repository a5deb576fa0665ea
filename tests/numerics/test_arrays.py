import numpy as np
import pytest

from mulcon.numerics.arrays import match_nearest_pairs


def match_by_sorting(distances):
    matches = {}
    for index in np.argsort(distances, axis=None, kind="stable"):
        row, column = divmod(index, len(distances))
        if row not in matches and column not in matches.values():
            matches[row] = column
    return [matches[row] for row in range(len(distances))]


@pytest.mark.parametrize("size", [1, 2, 9])
def test_nearest_pairs_are_matched_first_despite_ties_and_infinities(size):
    stack = np.random.default_rng(size).choice([*range(12), np.inf, np.inf], (50, size, size))
    assert match_nearest_pairs(stack).tolist() == list(map(match_by_sorting, stack))
