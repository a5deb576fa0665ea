"""Random neutral loops, with reference pole counts that share no code with the product."""

from typing import NamedTuple

import numpy as np

from tests.support.designs import make_design

DELAY_STRUCTURES = ("common", "inputs", "ends", "entries")


class NeutralCase(NamedTuple):
    """Entry (i, j) is `(direct + residues/(s + rates)) exp(-s step lags)`, with whole numbers of steps."""

    direct: np.ndarray
    residues: np.ndarray
    rates: np.ndarray
    lags: np.ndarray
    step: float
    units: np.ndarray

    def build_loop(self):
        """Return the product's loop for this case."""

        def format_entry(i, j):
            d, r, a = (float(array[i, j]) for array in self[:3])
            scale, delay = float(self.units[i] / self.units[j]), float(self.step * self.lags[i, j])
            return f"{scale!r}*({d!r}+({r!r})/(s+{a!r}))*exp(-{delay!r}s)"

        loops = range(len(self.direct))
        return make_design(
            "[" + "; ".join(", ".join(format_entry(i, j) for j in loops) for i in loops) + "]"
        ).loop

    def with_gain(self, i, factor):
        """Return the case with the gain of loop `i` multiplied by `factor`."""
        gains = np.where(np.arange(len(self.direct)) == i, factor, 1)
        return self._replace(direct=self.direct * gains, residues=self.residues * gains)

    def _compute_determinant(self, entries):
        """Return `det(I + entries)` for each matrix."""
        return np.linalg.det(np.eye(len(self.direct)) + entries)

    def compute_chain_radius(self):
        """Return the largest `|exp(s step)|` of the chains of poles, from the roots of a polynomial."""
        count = len(self.direct) * self.lags.max() + 1
        z = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
        return np.abs(np.roots(np.fft.fft(self._compute_determinant(self.direct * z**self.lags)).real)).max()

    def count_unstable_poles(self, turns=150, points_per_turn=100):
        """Count the unstable poles by the argument principle on a box of `turns` turns of dead time.

        The count is infinite if the chains are unstable.
        """
        if self.compute_chain_radius() > 1:
            return np.inf
        height, t = 2 * np.pi * turns / self.step, np.linspace(0, 1, 1000)
        axis = np.linspace(1, 0, points_per_turn * turns * self.lags.max()) ** 1.5
        s = np.concatenate(
            [height + 1j * height * t, height * (1 - t) ** 4 + 1j * height, 1j * height * axis]
        )[:, None, None]
        entries = (self.direct + self.residues / (s + self.rates)) * np.exp(-s * self.step * self.lags)
        phase = np.unwrap(np.angle(self._compute_determinant(entries)))
        return round((phase[-1] - phase[0]) / np.pi)


def create_neutral_case(seed, structure, is_static=False):
    """Return a loop from `seed` whose dead times have `structure`, and whose radius at infinity is near 1.

    Its gain there is too large for a bound on magnitudes alone.
    """
    rng = np.random.default_rng([seed, DELAY_STRUCTURES.index(structure)])
    size = int(rng.integers(2, 4))
    while True:
        direct = rng.normal(size=(size, size))
        direct *= rng.uniform(0.55, 1.1) / np.abs(np.linalg.eigvals(direct)).max()
        if np.abs(np.linalg.eigvals(np.abs(direct))).max() > 1.02:
            break
    shape = {"common": (1, 1), "inputs": (1, size), "ends": (1, size), "entries": (size, size)}[structure]
    lags = rng.integers(1, 4, shape) + rng.integers(0, 3, (size, 1)) * (structure == "ends")
    lags = np.broadcast_to(lags, direct.shape)
    step = float(10 ** rng.uniform(-3, 3))
    rates = 10 ** rng.uniform(-1, 0.7, direct.shape) / step
    residues = rates * rng.normal(size=direct.shape) * rng.choice([0.1, 0.6]) * (not is_static)
    return NeutralCase(direct, residues, rates, lags, step, 10 ** rng.uniform(-4, 4, size))
