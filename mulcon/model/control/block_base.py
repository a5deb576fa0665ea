"""The interface of a controller block, and the plain data through which it is displayed and read."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self, cast, override

from mulcon.errors import MulconError
from mulcon.model.control.diagram import Connection
from mulcon.model.control.elements import LoopController, build_block_system, map_entries
from mulcon.model.control.prewarping import prewarp_element
from mulcon.model.expressions.expression import Expression, ExpressionMatrix
from mulcon.model.expressions.notation import serialize_expression, serialize_number
from mulcon.model.plant import Plant
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import Sampling, map_poles_and_zeros

#: A value for each loop; None where a loop has no such parameter or, in an update, retains its value.
type LoopValues = Sequence[float | None]


class BlockContext(NamedTuple):
    """What a block may need to know about the rest of its design."""

    plant: Plant
    #: The sampling as it is implemented, even if an approximate model of it was chosen.
    sampling: Sampling | None
    #: The value of every block, by its `key`.
    values: Mapping[str, Any]


class BlockText(NamedTuple):
    """A sentence in the display of a block."""

    text: str
    tone: Literal["plain", "quiet", "caution"] = "plain"


class BlockMatrix(NamedTuple):
    """A labelled matrix in the display of a block."""

    label: str
    entries: ExpressionMatrix


class BlockTable(NamedTuple):
    """A table in the display of a block. Adjacent tables with the same `heading` are merged."""

    #: The heading of the row labels.
    heading: str
    #: The cells by column heading. None or infinity is a missing value; a column of those is omitted.
    columns: Mapping[str, Sequence[str | float | None]]
    #: None for one row per loop.
    row_labels: Sequence[str] | None = None


type BlockView = BlockText | BlockMatrix | BlockTable


class BlockReader(Protocol):
    """The value of one key of a design file. Each method raises a located MulconError if it is malformed."""

    def read_matrix(self) -> ExpressionMatrix:
        """Parse this key of the design file as a matrix of expressions."""

    def read_loop_numbers(self, placeholder: str | None = None) -> tuple[Any, ...]:
        """Return a float for each loop, or None where the file has the word `placeholder`."""

    def read_loop_controllers(self) -> tuple[LoopController, ...]:
        """Return a controller for each loop."""

    def read_choice(self, *options: str) -> str:
        """Return the member of `options` that the value equals."""

    def read_plant(self) -> Plant:
        """Parse this key of the design file as an embedded plant file."""

    def read_loop_records[Record](
        self, keys: Sequence[str], build: Callable[..., Record]
    ) -> tuple[tuple[Record, ...], ...]:
        """Return, for each loop, `build(**numbers)` for each record that lists it with some of `keys`."""

    def read_input_records[Record](
        self, keys: Sequence[str], build: Callable[..., Record], default: Record
    ) -> tuple[Record, ...]:
        """Return `build(**numbers)` for each input that is listed with some of `keys`, else `default`."""


@dataclass(frozen=True)
class ControllerBlock[Value]:
    """An immutable block of the controller. A false `value` means that the block is absent.

    `add_transfer_matrices` and `summarize` are called only on a block that is present.
    """

    value: Value

    #: The keyword of `Controller.with_values`.
    key: ClassVar[str]
    #: The key in a design file, and in JSON output.
    file_key: ClassVar[str]
    data_key: ClassVar[str]
    #: The symbol or word that names the block to a user.
    label: ClassVar[str]
    #: The position in the block diagram. None for a block that is not linear.
    connection: ClassVar[Connection | None] = None
    #: Whether it lies outside the feedback loop, and so has no effect on stability.
    is_forward: ClassVar[bool] = False
    #: Whether its display is followed by the control law.
    shows_control_law: ClassVar[bool] = False
    #: Whether `sample` rounds its dead times to whole periods, instead of rejecting fractions.
    rounds_dead_times: ClassVar[bool] = False
    #: The clause that explains its symbol in the control law.
    legend: ClassVar[str] = ""
    #: A short text for the status line, for a block that changes what the margins mean.
    badge: ClassVar[str] = ""
    #: In an exported script: its variable, if that is not the name in the diagram, and the comment above it.
    script_name: ClassVar[str] = ""
    script_comment: ClassVar[str] = ""
    #: In difference equations, the prefix of the signals that its dynamic entries output.
    signal_prefix: ClassVar[str] = ""

    @property
    def is_displayed(self) -> bool:
        """Whether the design's display includes this block. By default, only if it is present."""
        return bool(self.value)

    @classmethod
    def create_default(cls, input_count: int, output_count: int) -> Self:
        """Return the initial block for a plant with `input_count` inputs and `output_count` outputs."""
        return cls(cast(Value, None))

    @classmethod
    def read(cls, reader: BlockReader) -> Self:
        """Parse the block from `reader`, which holds a value in the format of `serialize`."""
        raise NotImplementedError

    def serialize(self) -> Any:
        """Return the value for a design file, exact to the last bit; None to omit the key."""
        return self.value and list(cast(Sequence[Any], self.value))

    def validate(self, context: BlockContext) -> Self:
        """Return the block in normal form. Raise MulconError if it does not suit `context`."""
        return self

    def get_parameters(self, loop_count: int) -> dict[str, LoopValues]:
        """Return the tunable parameters by name, each with a value for all `loop_count` loops."""
        return {}

    def with_parameter(self, name: str, values: LoopValues) -> Self:
        """Return the block with its parameter `name` set to those of `values` that are not None."""
        current = self.get_parameters(len(values))[name]
        merged = tuple(old if new is None else new for old, new in zip(current, values, strict=True))
        return replace(self, value=cast(Value, merged))

    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        """Add the block's transfer matrices, by default none, to `matrices`, which is keyed by diagram name.

        It holds those of the earlier blocks, and feedback blocks come first. `period` is zero for continuous
        control.
        """

    def map_poles_and_zeros(self, period: float) -> Self:
        """Return the block whose Tustin transform at `period` is this block's pole-zero mapping."""
        return self

    def list_elements(self) -> list[Expression]:
        """Return the transfer functions in the block that may have a notch or a resonance."""
        return []

    def prewarp(self, period: float) -> Self:
        """Return the block with each of `list_elements` prewarped for Tustin's rule with `period`."""
        return self

    def build_data(self, context: BlockContext) -> Any:
        """Return the block as JSON-serializable data, for the design that `context` describes."""
        return self.value

    def describe(self, context: BlockContext) -> list[BlockView]:
        """Return the display of the block in the design that `context` describes."""
        return []

    def summarize(self, context: BlockContext) -> ExpressionMatrix | str | None:
        """Return a matrix or a few words for a comparison table; None if the block has no column there."""
        return None

    def list_warnings(self) -> list[str]:
        """Return the warnings that accompany every verdict and margin of a design with this block."""
        return []


class MatrixControllerBlock(ControllerBlock[ExpressionMatrix | None]):
    """A block that is a transfer matrix with a row for each plant input."""

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(reader.read_matrix())

    @override
    def serialize(self) -> Any:
        return self.value and [list(map(serialize_expression, row)) for row in self.value]

    @override
    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        assert self.value and self.connection
        matrices[self.connection.name] = self.value

    @override
    def map_poles_and_zeros(self, period: float) -> Self:
        return type(self)(self.value and map_entries(partial(map_poles_and_zeros, period=period), self.value))

    @override
    def list_elements(self) -> list[Expression]:
        return [entry for row in self.value or () for entry in row]

    @override
    def prewarp(self, period: float) -> Self:
        """Return the block prewarped for `period` by entry, unless that splits modes that entries share."""
        warped = self.value and map_entries(partial(prewarp_element, period=period), self.value)
        is_split = warped != self.value and _count_modes(warped, period) > _count_modes(self.value, period)
        return self if is_split else type(self)(warped)

    @override
    def build_data(self, context: BlockContext) -> Any:
        return build_matrix_data(self.value)

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        return [BlockMatrix(self.label, self.value)] if self.value else []

    @override
    def summarize(self, context: BlockContext) -> ExpressionMatrix | str | None:
        return self.value

    def _check_shape(self, plant: Plant, column_count: int, column_noun: str) -> None:
        """Raise MulconError unless the matrix has a row per input of `plant` and `column_count` columns."""
        row_count = plant.g.shape[1]
        if self.value and (len(self.value), len(self.value[0])) != (row_count, column_count):
            raise MulconError(
                f"{self.label} must be {row_count}×{column_count}, "
                f"not {len(self.value)}×{len(self.value[0])}",
                f"It has a row for each of the plant's inputs, and a column for each {column_noun}.",
            )

    def _drop_if_zero(self) -> Self:
        """Return the block, or an absent one if every entry is zero."""
        return self if any(entry.numerator for row in self.value or () for entry in row) else type(self)(None)


def _count_modes(matrix: ExpressionMatrix | None, period: float) -> int:
    """Return the number of modes, doubtful ones included, of a plain `matrix` that is sampled at `period`."""
    system = matrix and build_block_system(matrix, Sampling(period, "ignore"))
    poles = system.distinct_poles if isinstance(system, TransferMatrix) else []
    return sum((pole.degree + pole.is_doubtful) * (2 if pole.value.imag else 1) for pole in poles)


def build_matrix_data(matrix: ExpressionMatrix | None) -> list[list[Any]] | None:
    """Return `matrix` for JSON output: as numbers if it is constant, and otherwise as strings."""
    if matrix is None:
        return None
    is_constant = not any(entry.variable for row in matrix for entry in row)
    return [
        [entry.constant if is_constant else serialize_expression(entry) for entry in row] for row in matrix
    ]


def format_block_number(value: float | None) -> str:
    """Return `value` to four significant digits, with "-" for None and "∞" for infinity."""
    if value is None:
        return "-"
    return serialize_number(value, 4) if math.isfinite(value) else "∞" if value > 0 else "-∞"
