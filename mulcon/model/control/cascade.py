"""The cascade: a constant wire C from the output of a primary controller to the error of its secondary.

    e = f - y + C v      v = K2 P e      u = K1 v

K2 stays diagonal and the primary's column of K1 is zero, so `L = Q K2` with `Q = P (G K1 - C)`. Each loop
is thus broken at its own controller: the primary with the secondary closed, and the secondary at the plant's
input. The secondary's own set point is a bias that is added to the primary's output.
"""

from collections.abc import Mapping
from typing import Any, Self, override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.block_base import BlockContext, BlockReader, BlockText, BlockView, ControllerBlock
from mulcon.model.control.diagram import Connection
from mulcon.model.expressions.expression import ZERO, ExpressionMatrix, build_constant_matrix
from mulcon.numerics.arrays import Real

#: For each loop, the index of the loop whose set point it sets; None if it drives the plant's inputs.
type Secondaries = tuple[int | None, ...]


class Cascade(ControllerBlock[Secondaries | None]):
    """C: adds the output of each primary controller to the set point of its secondary."""

    key = file_key = data_key = label = "cascade"
    connection = Connection("C", "v", "e")
    script_name, legend = "Kc", "v is the output of K2, and Kc passes it from each primary to its secondary"
    _PLACEHOLDER = "none"

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        numbers = reader.read_loop_numbers(cls._PLACEHOLDER)
        if invalid := [number for number in numbers if number not in (None, *range(1, len(numbers) + 1))]:
            raise MulconError(
                f"there is no loop {invalid[0]:g}",
                f"For each loop, give the number of its secondary loop, or {cls._PLACEHOLDER}.",
            )
        return cls(tuple(None if number is None else int(number) - 1 for number in numbers))

    @override
    def serialize(self) -> Any:
        return self.value and [self._PLACEHOLDER if index is None else index + 1 for index in self.value]

    @override
    def validate(self, context: BlockContext) -> Self:
        """Return the block, whose pairs must form chains that end at the plant of `context`."""
        names, pairs = context.plant.outputs, list_cascade_pairs(self.value)
        for primary, secondary in pairs:
            if primary == secondary:
                raise MulconError(f"a cascade needs two different outputs, but both are {names[primary]}")
            if len(primaries := [names[i] for i, j in pairs if j == secondary]) > 1:
                raise MulconError(
                    f"{names[secondary]} cannot take its set point from both {' and '.join(primaries)}",
                    "'cascade off' removes the existing cascades.",
                )
            if primary in trace_cascade(self.value, secondary):
                raise MulconError(
                    f"{names[primary]} and {names[secondary]} would set each other's set points",
                    "'cascade off' removes the existing cascades.",
                )
        return self if pairs else type(self)(None)

    @override
    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        assert self.value is not None
        matrices["C"] = build_constant_matrix(build_cascade_matrix(self.value))

    @override
    def build_data(self, context: BlockContext) -> Any:
        names = context.plant.outputs
        return self.value and [
            {"primary": names[primary], "secondary": names[secondary]}
            for primary, secondary in list_cascade_pairs(self.value)
        ]

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        pairs, rows = self.build_data(context), context.values["feedforward"] or ()
        lines = [
            "Cascade: the controller of {primary} sets the set point of {secondary}.".format(**pair)
            for pair in pairs
        ]
        for number, pair in zip(range(len(context.plant.inputs) + 1, len(rows) + 1), pairs):
            lines.append(f"Row {number} of FF is added to the set point of {pair['secondary']}.")
        return list(map(BlockText, lines))

    @override
    def summarize(self, context: BlockContext) -> str:
        return ", ".join("{primary} to {secondary}".format(**pair) for pair in self.build_data(context))


def list_cascade_pairs(secondaries: Secondaries | None) -> list[tuple[int, int]]:
    """Return the loop indices `(primary, secondary)` of each pair in `secondaries`."""
    return [(primary, index) for primary, index in enumerate(secondaries or ()) if index is not None]


def trace_cascade(secondaries: Secondaries | None, index: int) -> list[int]:
    """Return the loop `index` and the chain of `secondaries` below it. The last drives the plant."""
    chain = [index]
    while secondaries and (secondary := secondaries[chain[-1]]) is not None and secondary not in chain:
        chain.append(secondary)
    return chain


def list_driving_loops(secondaries: Secondaries | None, loop_count: int) -> list[int]:
    """Return, for each of `loop_count` loops, the column of K1 through which it acts under `secondaries`."""
    return [trace_cascade(secondaries, index)[-1] for index in range(loop_count)]


def list_controlled_outputs(secondaries: Secondaries | None, loop_count: int) -> list[int]:
    """Return those of `loop_count` loops that are not among `secondaries`, which follow no other loop."""
    return [index for index in range(loop_count) if index not in (secondaries or ())]


def build_cascade_matrix(secondaries: Secondaries) -> Real:
    """Return the matrix C of `secondaries`, with a one in row secondary and column primary of each pair."""
    return np.array([[index == row for index in secondaries] for row in range(len(secondaries))], float)


def split_feedforward(
    matrix: ExpressionMatrix, input_count: int, wire: ExpressionMatrix
) -> tuple[ExpressionMatrix, ExpressionMatrix]:
    """Split the feedforward `matrix` into F, its first `input_count` rows, and FC, with a row for each loop.

    Any further rows go, in order, to the primaries of the cascade matrix `wire`.
    """
    primaries = [j for j, column in enumerate(zip(*wire)) if any(entry.numerator for entry in column)]
    rows = dict(zip(primaries, matrix[input_count:]))
    return matrix[:input_count], tuple(rows.get(j, (ZERO,) * len(matrix[0])) for j in range(len(wire)))


def require_no_cascade(secondaries: Secondaries | None, reason: str) -> None:
    """Raise MulconError with `reason` if `secondaries` has a pair."""
    if secondaries:
        raise MulconError(f"with a cascade, {reason}", "'cascade off' removes it.")


def check_cascade_structure(values: Mapping[str, Any]) -> None:
    """Raise MulconError if another block conflicts with a cascade. `values` has each block's, by key."""
    for primary, secondary in list_cascade_pairs(values[Cascade.key]):
        if any(row[primary].numerator for row in values["k1"]):
            raise MulconError(
                f"loop {primary + 1} is the primary of a cascade, so column {primary + 1} of K1 must be zero",
                f"It acts through column {secondary + 1}. Give such a K1, or use 'cascade off'.",
            )
        if values["offset"]:
            raise MulconError(
                "a cascade cannot be combined with an offset, which would bypass the secondary controller",
                "Remove one of them, with 'cascade off' or 'offset off'.",
            )
        if values["weights"] and values["weights"][secondary] is not None:
            raise MulconError(
                f"loop {secondary + 1} is the secondary of a cascade, so it cannot have a set-point weight: "
                "its set point is a feedback signal",
                "'setpoint off' removes the weights. In 'setpoint weight', _ skips a loop.",
            )
