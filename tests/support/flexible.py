"""A flexible structure with many lightly damped modes, and collocated sensors and actuators."""

import numpy as np
from scipy import linalg

from mulcon.model.realization import Realization
from mulcon.model.systems.system import StateSpace


class FlexibleStructure:
    """`sum(v v' / (s^2 + 2 z w s + w^2))`, with a damping ratio z of 0.002 to 0.01."""

    def __init__(self, size, count=100):
        rng = np.random.default_rng(size)
        frequencies = 1 + 0.5 * np.arange(count) + rng.uniform(0, 0.2, count)
        self.stiffness = np.round(frequencies**2, 3)
        self.damping = np.round(2 * rng.uniform(0.002, 0.01, count) * frequencies, 4)
        self.shapes = np.round(rng.choice([-1, 1], (count, size)) * rng.uniform(0.5, 1.5, (count, size)), 1)

    @property
    def text(self):
        def format_entry(i, j):
            modes = zip(self.shapes[:, i] * self.shapes[:, j], self.damping, self.stiffness)
            return "+".join(f"({gain:.2f})/(s^2+{c}s+{k})" for gain, c, k in modes)

        loops = range(self.shapes.shape[1])
        return f"[{'; '.join(', '.join(format_entry(i, j) for j in loops) for i in loops)}]"

    @property
    def state_space(self):
        zeros = 0 * self.shapes
        b, c = np.vstack([zeros, self.shapes]), np.vstack([self.shapes, zeros]).T
        return StateSpace(Realization(self._build_state_matrix(np.diag(self.stiffness)), b, c, c @ b))

    def _build_state_matrix(self, stiffness, damping=None):
        """Return the state matrix for `stiffness` and `damping`."""
        damping, identity = np.diag(self.damping) if damping is None else damping, np.eye(len(stiffness))
        return np.block([[0 * identity, identity], [-stiffness, -damping]])

    def compute_poles(self, gains=0.0):
        """Return the poles with position feedback of `gains`, which adds to the stiffness."""
        added = self.shapes * gains @ self.shapes.T
        return linalg.eigvals(self._build_state_matrix(np.diag(self.stiffness) + added))

    def compute_zeros(self):
        """Return the transmission zeros, which are the modes with the sensors held fixed."""
        null_space = linalg.null_space(self.shapes.T)
        return linalg.eigvals(
            self._build_state_matrix(
                *(null_space.T * diagonal @ null_space for diagonal in (self.stiffness, self.damping))
            )
        )

    def compute_loci(self, w, gains):
        """Return each exact locus, `1/S_ii - 1`, at the frequencies `w` with `gains`."""
        modes = 1 / (self.stiffness - w[:, None] ** 2 + 1j * w[:, None] * self.damping)
        loop = np.tensordot(modes, self.shapes[:, :, None] * (self.shapes * gains)[:, None], 1)
        return 1 / np.diagonal(np.linalg.inv(np.eye(len(gains)) + loop), 0, 1, 2) - 1
