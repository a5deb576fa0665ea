"""The sequence that holds the history, against tuples."""

import random

import pytest

from mulcon.commands.shared_list import append_item


def test_branches_behave_as_independent_tuples():
    rng, versions = random.Random(0), [((), ())]
    for item in range(60):
        shared, expected = rng.choice(versions[-3:])
        versions.append((append_item(shared, item), (*expected, item)))
    for shared, expected in versions[1:]:
        assert shared == expected and hash(shared) == hash(expected)
        assert (shared[-1], shared[1:], shared[::-2]) == (expected[-1], expected[1:], expected[::-2])
        with pytest.raises(IndexError):
            shared[len(expected)]
