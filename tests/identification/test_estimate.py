"""The sign of det G(0) over the gain ranges of a fit."""

from itertools import product

import numpy as np
import pytest

from mulcon.identification.estimate import EntryEstimate, preserve_determinant_sign


def build_estimates(gains, ranges):
    return [
        [EntryEstimate(gain, (10.0,), 1.0, bounds, (0, 2)) for gain, bounds in zip(*rows)]
        for rows in zip(gains, ranges)
    ]


def compute_corner_determinants(rows):
    """Return det G(0) at every corner of the gain ranges in `rows`."""
    corners = product(*(entry.gain_range for row in rows for entry in row))
    return np.linalg.det(np.reshape(list(corners), (-1, len(rows), len(rows))))


@pytest.mark.parametrize("size", [2, 3])
def test_unlikely_determinant_sign_change_is_excluded(size):
    gains = np.where(np.eye(size), 1.0, 0.15)
    wide = build_estimates(gains, [[(gain / 4, gain * 4) for gain in row] for row in gains])
    preserved = preserve_determinant_sign(wide, size)
    assert compute_corner_determinants(wide).min() < 0 < compute_corner_determinants(preserved.entries).min()
    assert not preserved.is_sign_uncertain
    assert preserved.entries[0][0].gain_range[0] < 0.7


def test_uncertain_or_certain_sign_keeps_ranges():
    for cross, is_sign_uncertain in ((0.97, True), (0.3, False)):
        gains = np.array([[1, cross], [cross, 1]])
        rows = build_estimates(gains, [[(gain * 0.8, gain * 1.2) for gain in row] for row in gains])
        assert preserve_determinant_sign(rows, 2) == (rows, is_sign_uncertain)
