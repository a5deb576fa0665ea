"""Weighted design problems, and their norms and optima computed with python-control and SLICOT alone."""

import warnings
from typing import NamedTuple

import control
import numpy as np
import slycot
from scipy import linalg

import mulcon


class WeightedPlant(NamedTuple):
    """A python-control `plant`, and a numerator and a denominator for each kind of weight."""

    plant: control.StateSpace
    weights: dict

    @property
    def full_order(self):
        """The number of states of the plant and its weights, which has as many inputs as outputs."""
        weight_order = sum(len(denominator) - 1 for _, denominator in self.weights.values())
        return self.plant.nstates + self.plant.noutputs * weight_order

    def build_design(self):
        design = mulcon.plant(self.plant)
        for kind, fraction in self.weights.items():
            top, bottom = ("+".join(f"({c!r})*s^{n}" for n, c in enumerate(p[::-1])) for p in fraction)
            design = design.weighting(kind, f"({top})/({bottom})")
        return design

    def run_mixsyn(self):
        """Return python-control's optimal controller. This may never return."""
        weights = [
            control.append(*[control.ss(control.tf(*self.weights[kind]))] * count)
            if kind in self.weights
            else None
            for kind, count in (
                ("s", self.plant.noutputs),
                ("ks", self.plant.ninputs),
                ("t", self.plant.noutputs),
            )
        ]
        with warnings.catch_warnings(action="ignore"):
            return control.mixsyn(self.plant, *weights)[0]

    def measure_peak(self, controller, w):
        """Return the peak at `w` of the norm or, with input uncertainty, of AB13MD's mu under `controller`.

        It is infinite unless the closed loop is stable.
        """
        if not (
            control.feedback(self.plant * controller, np.eye(self.plant.noutputs)).poles().real < 0
        ).all():
            return np.inf
        g, k = (system(1j * w, squeeze=False).transpose(2, 0, 1) for system in (self.plant, controller))
        s = np.linalg.inv(np.eye(g.shape[1]) + g @ k)
        responses = {"input": k @ s, "s": s, "ks": k @ s, "t": g @ k @ s}
        weighted = [
            control.tf(*self.weights[kind])(1j * w)[:, None, None] * response
            for kind, response in responses.items()
            if kind in self.weights
        ]
        stack = np.concatenate(weighted, axis=1)
        if "input" not in self.weights:
            return np.linalg.svdvals(stack).max()
        blocks = np.array([1] * g.shape[2] + [g.shape[1]])
        matrices = np.concatenate([stack @ g, stack], axis=2)
        return max(slycot.ab13md(matrix, blocks, np.full(len(blocks), 2))[0] for matrix in matrices)


def generate_weighted_plant(seed):
    """Return a random problem for `seed`: up to three loops and six states, with an unstable mode in a third.

    Its zeros fall on either side of the axis.
    """
    random = np.random.default_rng([31, seed])
    size = int(random.choice([1, 2, 2, 3]))
    order, blocks = int(random.integers(max(size, 2), 7)), []
    while (remaining := order - sum(map(len, blocks))) > 0:
        frequency, angle = 10 ** random.uniform(-1, 1), random.uniform(0.3, 1.45)
        rotation = np.cos(angle) * np.eye(2) + np.sin(angle) * np.array([[0, 1], [-1, 0]])
        blocks.append(-frequency * (rotation if remaining > 1 and random.random() < 0.4 else np.eye(1)))
    if seed % 3 == 2:
        blocks[0] = -blocks[0] / np.sqrt(10 * np.linalg.norm(blocks[0], 2))
    a = linalg.block_diag(*blocks)
    plant = control.ss(a, a @ random.normal(size=(order, size)), random.normal(size=(size, order)), 0)
    bandwidth, effort = (10 ** random.uniform([-1.5, -2], [0, 0])).tolist()
    weights = {"s": ((0.5, bandwidth), (1, 1e-3 * bandwidth)), "ks": ((effort,), (1,))}
    if seed % 2:
        weights["t"] = ((1, 5 * bandwidth), (0.05, 10 * bandwidth))
    return WeightedPlant(plant, weights)


_COLUMN_GAINS = np.array([[87.8, -86.4], [108.2, -109.6]])
COLUMN = WeightedPlant(
    control.ss(-np.eye(2) / 75, np.eye(2) / 75, _COLUMN_GAINS, 0),
    {"s": ((0.5, 0.05), (1, 0)), "input": ((1, 0.2), (0.5, 1))},
)
#: From Skogestad and Postlethwaite, Multivariable Feedback Control: a servo, and a plant with a zero at 0.5.
SERVO = WeightedPlant(
    control.ss(control.tf(200, np.polymul([10, 1], [0.0025, 0.1, 1]))),
    {"s": ((1 / 1.5, 10), (1, 0.001)), "ks": ((1,), (1,))},
)
NONMINIMUM_PHASE = WeightedPlant(
    control.ss(control.tf([[[1], [1]], [[2, 1], [2]]], [[[0.2, 1.2, 1]] * 2] * 2)),
    {"s": ((1 / 1.5, 0.25), (1, 2.5e-5)), "ks": ((1,), (1,))},
)
_AIRCRAFT_DYNAMICS = [
    [-2.2567e-02, -3.6617e01, -1.8897e01, -3.2090e01, 3.2509e00, -7.6257e-01],
    [9.2572e-05, -1.8997e00, 9.8312e-01, -7.2562e-04, -1.7080e-01, -4.9652e-03],
    [1.2338e-02, 1.1720e01, -2.6316e00, 8.7582e-04, -3.1604e01, 2.2396e01],
    [0, 0, 1, 0, 0, 0],
    [0, 0, 0, 0, -30, 0],
    [0, 0, 0, 0, 0, -30],
]
#: The pitch axis of the HiMAT aircraft, which is unstable.
AIRCRAFT = WeightedPlant(
    control.ss(_AIRCRAFT_DYNAMICS, 30 * np.eye(6)[:, 4:], np.eye(6)[[1, 3]], 0),
    {"s": ((0.5, 5), (1, 0.15)), "ks": ((0.01,), (1,)), "t": ((1, 10), (0.05, 20))},
)
