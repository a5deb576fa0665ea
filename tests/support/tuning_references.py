"""Reference optima from an independent search, and the corners of a plant's input gains."""

from dataclasses import replace
from itertools import product

from mulcon.model.expressions.expression import Expression
from mulcon.model.systems.transfer_matrix import TransferMatrix

BOYD = "smax 1.4 tmax 1.4 ksmax 0.738"
#: The command for the plant, the tuning command, and the objective from SLSQP with finite differences.
REFERENCES = [
    ("load wood-berry", f"tune pid full {BOYD} tf 0.3 for integral", 2.246),
    ("load wood-berry", f"tune pid {BOYD} tf 0.3 for integral", 12.78),
    ("load wood-berry", f"tune pi full {BOYD} for integral", 4.222),
    ("load vinante-luyben", "tune pid full smax 1.5 tmax 1.3 ksmax 4.844 tf 0.1 for integral", 0.705),
    ("plant 1/(s+1)^3", "tune pi ms 1.4 for integral", 3.074),
    ("plant exp(-2s)/(100s+1)", "tune pi ms 1.5 for load", 0.676),
    ("load wood-berry", "tune pi ms 1.5 for load", 12.31),
]
#: The ill-conditioned column, behind a dead time.
DELAYED_COLUMN = "exp(-s)/(75s+1)*[87.8 -86.4; 108.2 -109.6]"


def build_input_gain_corners(plant, fraction=0.2):
    """Return `plant` with each combination of input gains too low or too high by `fraction`."""
    gains = [Expression.from_number(1 - fraction), Expression.from_number(1 + fraction)]
    matrices = (
        tuple(tuple(entry * gain for entry, gain in zip(row, corner)) for row in plant.g.entries)
        for corner in product(gains, repeat=plant.g.shape[1])
    )
    return tuple(replace(plant, g=TransferMatrix(matrix)) for matrix in matrices)
