"""A bundled plant with its inputs shuffled, negated and rescaled."""

from dataclasses import replace

import numpy as np

from mulcon.io.access import list_bundled_files
from mulcon.io.loader import load_design
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression
from mulcon.model.systems.system import StateSpace
from mulcon.model.systems.transfer_matrix import TransferMatrix


def build_scrambled_design(name, seed):
    """Return the bundled plant `name`, with its inputs permuted and scaled according to `seed`."""
    plant, rng = load_design(list_bundled_files("plants")[name]).plant, np.random.default_rng(seed)
    outputs, inputs = plant.g.shape
    permutation, scales = (
        np.roll(np.arange(inputs), 1 + seed),
        rng.choice([-100, -1, 0.01, -0.01, 100], inputs),
    )
    if isinstance(plant.g, TransferMatrix):
        rows = [
            [row[j] * Expression.from_number(scale) for j, scale in zip(permutation, scales)]
            for row in plant.g.entries
        ]
        g = TransferMatrix(tuple(map(tuple, rows)))
    else:
        g = StateSpace(
            plant.g.realization.transform_signals(np.eye(outputs), np.eye(inputs)[:, permutation] * scales)
        )
    return DesignState.from_plant(replace(plant, g=g, gl=None))
