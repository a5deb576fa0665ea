"""The table of a design's frequency-dependent weights."""

from dataclasses import dataclass
from typing import override

import numpy as np

from mulcon.model.design import DesignState
from mulcon.model.expressions.notation import serialize_expression
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.weighting import INPUT_KINDS, WeightKind
from mulcon.numerics.arrays import Real
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult

_SYMBOLS: dict[WeightKind, str] = {"s": "W1", "ks": "W2", "t": "W3", "input": "WI", "output": "WO"}
_SUBJECTS: dict[WeightKind, str] = {
    "s": "S",
    "ks": "K S",
    "t": "T",
    "input": "input uncertainty",
    "output": "output uncertainty",
}


@dataclass(frozen=True, eq=False, repr=False)
class WeightList(AnalysisResult):
    """The weights on performance and uncertainty."""

    #: By kind: one expression for all channels, or one for each.
    weights: dict[str, list[str]]
    _design: DesignState

    @staticmethod
    def from_design(design: DesignState) -> WeightList:
        """Return the weights of `design`."""
        return WeightList(design.settings.weighting.serialize() or {}, design)

    @override
    def _build_report(self) -> Result:
        hint = Note("There are no weights. Set one as in 'weighting s (s/2+0.1)/s'.", "quiet")
        return Result(
            data={"weights": self.weights}, blocks=tuple(format_weight_table(self._design) or [hint])
        )


def format_weight_table(design: DesignState) -> list[Block]:
    """Return a table of the weights of `design`; nothing if it has none."""
    rows = tuple(
        (_SYMBOLS[kind], _SUBJECTS[kind], signal if len(row) > 1 else "all", serialize_expression(weight, 5))
        for kind, row in design.settings.weighting.rows.items()
        for signal, weight in zip(get_channel_names(design, kind), row)
    )
    return (
        [Table(("weight", "on", "channel", "transfer function"), rows, text_column_count=4)] if rows else []
    )


def compute_inverse_weights(design: DesignState, map_name: str, w: Real) -> dict[str, Real]:
    """Return `1/|W|` at `w`, by label, for each weight of `design` that bounds the map called `map_name`.

    An output uncertainty bounds T. An input uncertainty bounds `K S G`, which is T only for a single loop.
    """
    bounds = {}
    for kind, row in design.settings.weighting.rows.items():
        bounds_t = kind == "output" or (kind == "input" and design.plant.g.shape == (1, 1))
        for signal, weight in zip(get_channel_names(design, kind), row):
            if weight.numerator and map_name == ("t" if bounds_t else kind):
                label = f"1/{_SYMBOLS[kind]}" + (f" {signal}" if len(row) > 1 else "")
                bounds[label] = 1 / np.abs(TransferMatrix(((weight,),)).evaluate(1j * w)[:, 0, 0])
    return bounds


def get_channel_names(design: DesignState, kind: WeightKind) -> tuple[str, ...]:
    """Return the names of the signals of `design` to which a weight of `kind` applies."""
    return design.plant.inputs if kind in INPUT_KINDS else design.plant.outputs
