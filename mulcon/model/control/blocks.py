"""The blocks of a controller, one class each, and the block diagram that they form with the plant.

    f = R r      e = f - y + C v - M (u - F d)      p = P e      v = K2 p      y = G u + GL d
    u = K1 v + K0 e - H y + W f + F d

A class supplies its block's connection, validation, tunable parameters, file key and display. Everything
that handles the whole controller iterates over `BLOCK_TYPES`.
"""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, Self, override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.block_base import (
    BlockContext,
    BlockMatrix,
    BlockReader,
    BlockTable,
    BlockText,
    BlockView,
    ControllerBlock,
    LoopValues,
    MatrixControllerBlock,
    format_block_number,
)
from mulcon.model.control.cascade import Cascade, list_cascade_pairs, split_feedforward
from mulcon.model.control.diagram import BlockDiagram, Connection
from mulcon.model.control.elements import (
    TIME_CONSTANT_NAMES,
    ActuatorLimit,
    LoopController,
    build_block_system,
    build_filtered_derivative,
    build_first_order_factor,
    convert_to_s,
    extract_pid_terms,
    map_entries,
)
from mulcon.model.control.free_parameters import FreeParameters
from mulcon.model.control.loop_filters import FILTER_MATRIX_NAME, LoopFilters
from mulcon.model.control.prewarping import prewarp_element
from mulcon.model.control.subsystems import PredictorSystem
from mulcon.model.expressions.expression import (
    ONE,
    ZERO,
    Expression,
    ExpressionMatrix,
    build_constant_matrix,
    build_diagonal_matrix,
    build_identity_matrix,
)
from mulcon.model.expressions.notation import serialize_expression
from mulcon.model.plant import Plant, require_model
from mulcon.model.systems.quotient_matrix import get_continuous_entries
from mulcon.model.systems.system import System
from mulcon.model.timebase import map_poles_and_zeros


class Postcompensator(ControllerBlock[tuple[float, ...] | None]):
    """P: a constant scale on the error of each loop."""

    key = file_key = data_key = "post"
    label, connection = "P", Connection("P", "e", "p", is_in_series=True)

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(reader.read_loop_numbers())

    @override
    def get_parameters(self, loop_count: int) -> dict[str, LoopValues]:
        return {"scale": self.value or (1.0,) * loop_count}

    @override
    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        matrices["P"] = build_diagonal_matrix(list(map(Expression.from_number, self.value or ())))

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        return [BlockText(f"P = diag({', '.join(map(format_block_number, self.value or ()))})")]

    @override
    def summarize(self, context: BlockContext) -> ExpressionMatrix | None:
        return build_constant_matrix(np.diag(self.value or ()).tolist())


class Precompensator(MatrixControllerBlock):
    """K1, from the loops to the plant's inputs. A non-square plant has none until the user supplies it."""

    key = file_key = data_key = "k1"
    label, connection = "K1", Connection("K1", "v", "u", is_in_series=True)
    rounds_dead_times, signal_prefix = True, "x"

    @classmethod
    @override
    def create_default(cls, input_count: int, output_count: int) -> Self:
        return cls(build_identity_matrix(input_count) if input_count == output_count else None)

    @property
    @override
    def is_displayed(self) -> bool:
        return True

    @override
    def validate(self, context: BlockContext) -> Self:
        self._check_shape(context.plant, context.plant.g.shape[0], "loop")
        return self

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        if self.value is None:
            return [BlockText("The plant is not square, and needs a K1. 'next' suggests one.", "caution")]
        is_identity = self.value == build_identity_matrix(len(self.value))
        return [BlockText("K1 = I")] if is_identity else super().describe(context)


class DiagonalController(ControllerBlock[tuple[LoopController, ...]]):
    """K2: the controller of each loop."""

    key, file_key, data_key = "k2", "controllers", "controllers"
    label, connection = "K2", Connection("K2", "p", "v")

    @classmethod
    @override
    def create_default(cls, input_count: int, output_count: int) -> Self:
        return cls((LoopController(is_chosen=False),) * output_count)

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(reader.read_loop_controllers())

    @override
    def serialize(self) -> Any:
        return [
            {
                name: value
                for name in ("kp", *TIME_CONSTANT_NAMES)
                if (value := getattr(loop, name)) is not None
            }
            | ({"shape": serialize_expression(loop.custom)} if loop.custom else {})
            | ({"open": True} if loop.is_open else {})
            | ({} if loop.is_chosen else {"chosen": False})
            for loop in self.value
        ]

    @override
    def get_parameters(self, loop_count: int) -> dict[str, LoopValues]:
        times = {name: [getattr(loop, name) for loop in self.value] for name in TIME_CONSTANT_NAMES}
        return {"kp": [loop.gain for loop in self.value], **times}

    @override
    def with_parameter(self, name: str, values: LoopValues) -> Self:
        def update_loop(loop: LoopController, value: Any) -> LoopController:
            """Return `loop` with its parameter `name` set to `value`; unchanged if `value` is None."""
            if value is None:
                return loop
            return loop.with_gain(value) if name == "kp" else replace(loop, **{name: value})

        return type(self)(tuple(map(update_loop, self.value, values, strict=True)))

    @override
    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        matrices["K2"] = build_diagonal_matrix([loop.transfer_function for loop in self.value])

    @override
    def map_poles_and_zeros(self, period: float) -> Self:
        return type(self)(
            tuple(replace(loop, custom=map_poles_and_zeros(loop.shape, period)) for loop in self.value)
        )

    @override
    def list_elements(self) -> list[Expression]:
        return [loop.custom for loop in self.value if loop.custom]

    @override
    def prewarp(self, period: float) -> Self:
        return type(self)(
            tuple(
                replace(loop, custom=loop.custom and prewarp_element(loop.custom, period))
                for loop in self.value
            )
        )

    @override
    def build_data(self, context: BlockContext) -> Any:
        parameters = self.get_parameters(len(self.value))
        return [
            {name: values[i] for name, values in parameters.items()}
            | {"kind": loop.kind, "shape": loop.custom and serialize_expression(loop.custom)}
            for i, loop in enumerate(self.value)
        ]

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        names = {"open": "open", "leadlag": "lead-lag"}
        kinds = [
            f"kp·({serialize_expression(loop.shape, 5)})"
            if loop.kind == "custom"
            else names.get(loop.kind, loop.kind.upper())
            for loop in self.value
        ]
        return [BlockTable("loop", {"K2": kinds, **self.get_parameters(len(self.value))})]


class _InnerLoopBlock(MatrixControllerBlock):
    """A block that closes a loop around the plant, inside the loops of K2."""

    shows_control_law = True

    @override
    def validate(self, context: BlockContext) -> Self:
        self._check_shape(context.plant, context.plant.g.shape[0], "output")
        if (block := self._drop_if_zero()).value:
            require_model(context.plant.g, "an inner loop")
        return block


class Offset(_InnerLoopBlock):
    """K0: a constant matrix from the errors to the plant's inputs, in parallel with `K1 K2 P`."""

    key = file_key = data_key = "offset"
    label, connection = "K0", Connection("K0", "e", "u")

    @override
    def validate(self, context: BlockContext) -> Self:
        block = super().validate(context)
        if dynamic := [entry for row in block.value or () for entry in row if entry.variable]:
            raise MulconError(
                f"K0 must be constant, but has the entry {serialize_expression(dynamic[0], 5):.60}",
                "Dynamics belong in K1, or in the minor loop.",
            )
        return block


class MinorLoop(_InnerLoopBlock):
    """H: negative feedback from the outputs to the plant's inputs."""

    key = file_key = data_key = "minor"
    label, connection = "H", Connection("H", "y", "u", sign=-1)
    signal_prefix = "h"


class SetPointWeights(ControllerBlock[tuple[float | None, ...] | None]):
    """W, for the weights B of `u = KI/s (r - y) + KP (B r - y) - KD s/(tf s + 1) y`.

    That law is `K e + W r` with `W = -KP (I - B) - KD s/(tf s + 1)`, so the feedback is unchanged and W is
    one stable block in parallel with it. A loop whose weight is None acts on the whole error.
    With a cascade, W is diagonal and is added to v, so that a primary's weight acts through its secondary.
    """

    key, file_key, data_key = "weights", "setpoint_weights", "weights"
    label, connection = "weights", Connection("W", "f", "u")
    is_forward, signal_prefix = True, "w"
    legend = "W applies the set-point weights"
    script_comment = "Set-point weights: W r is added to u. It subtracts the unwanted P and D action on r."
    _PLACEHOLDER = "none"
    _MEND = "A filter suits any controller: see 'setpoint filter'. 'setpoint off' removes the weights."

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(reader.read_loop_numbers(cls._PLACEHOLDER))

    @override
    def serialize(self) -> Any:
        return self.value and [self._PLACEHOLDER if weight is None else weight for weight in self.value]

    @override
    def validate(self, context: BlockContext) -> Self:
        if not (weights := [weight for weight in self.value or () if weight is not None]):
            return type(self)(None)
        if min(weights) < 0:
            raise MulconError(
                f"a set-point weight cannot be negative, and is {min(weights):g}",
                "It is usually between 0 and 1.",
            )
        return self

    @override
    def get_parameters(self, loop_count: int) -> dict[str, LoopValues]:
        return {"weight": self.value or (None,) * loop_count}

    @override
    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        in_s = {
            name: map_entries(partial(convert_to_s, period=period), rows) for name, rows in matrices.items()
        }
        columns = (self._build_column(in_s, j, weight) for j, weight in enumerate(self.value or ()))
        matrices["W"] = tuple(zip(*columns))

    def _build_column(
        self, matrices: Mapping[str, ExpressionMatrix], j: int, weight: float | None
    ) -> list[Expression]:
        """Return column `j` of the set-point block W for `weight`, from the feedback `matrices` in s.

        The PID terms are those of K2; but those of K1 if K1 is not stable and K2 is only a gain.
        """
        k1, k2 = [row[j] for row in matrices["K1"]], matrices["K2"][j][j]
        if weight is None:
            return [ZERO] * len(matrices.get("C", k1))
        k2 *= matrices["P"][j][j] if "P" in matrices else ONE
        if all((term.rational.zpk.poles.real < 0).all() for entry in k1 for term in entry.terms):
            k1 = list(build_identity_matrix(len(matrices["C"]))[j]) if "C" in matrices else k1
            terms = self._build_excluded_terms(k2, weight, f"the controller of loop {j + 1}")
            excluded = [entry * terms for entry in k1]
        elif k2.constant is not None and "C" not in matrices:
            excluded = [
                self._build_excluded_terms(entry * k2, weight, f"column {j + 1} of K1") for entry in k1
            ]
        else:
            raise MulconError(
                f"loop {j + 1} has dynamics in K2 and a K1 that is not stable, so it has no unique "
                "proportional term for a set-point weight",
                self._MEND,
            )
        if loop_filters := matrices.get(FILTER_MATRIX_NAME):
            excluded = [entry * loop_filters[j][j] for entry in excluded]
        if "K0" in matrices:
            share = Expression.from_number(1 - weight)
            excluded = [entry + share * row[j] for entry, row in zip(excluded, matrices["K0"])]
        return [-entry for entry in excluded]

    def _build_excluded_terms(self, pid: Expression, weight: float, label: str) -> Expression:
        """Return the terms of `pid` that a set point with `weight` bypasses. Errors call it `label`."""
        if (terms := extract_pid_terms(pid)) is None:
            raise MulconError(
                f"{label} is not P, PI, PD or PID, so it has no proportional term for a set-point weight",
                self._MEND,
            )
        return Expression.from_number((1 - weight) * terms.kp) + build_filtered_derivative(terms.kd, terms.tf)

    @override
    def map_poles_and_zeros(self, period: float) -> Self:
        if self.value:
            raise MulconError(
                "set-point weights act on the terms of a PID, which pole-zero mapping does not preserve",
                "Sample by Tustin's rule, or use a set-point filter.",
            )
        return self

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        return [BlockTable("set point", {"weight": self.value or ()})]

    @override
    def summarize(self, context: BlockContext) -> str:
        return " ".join(map(format_block_number, self.value or ()))


class SetPointFilters(ControllerBlock[tuple[float, ...] | None]):
    """R: the filter `1/(T s + 1)` on each set point. The value holds each T, which is zero for no filter."""

    key, file_key, data_key = "filters", "setpoint_filters", "filters"
    label, connection = "filters", Connection("R", "r", "f", is_in_series=True)
    is_forward = True
    legend = "f is r through its filter"
    script_name, script_comment = "Fr", "The set points pass through the filter Fr first."

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(reader.read_loop_numbers())

    @override
    def validate(self, context: BlockContext) -> Self:
        if (shortest := min(self.value or [0])) < 0:
            raise MulconError(f"a filter time cannot be negative, and is {shortest:g}")
        return self if any(self.value or ()) else type(self)(None)

    @override
    def get_parameters(self, loop_count: int) -> dict[str, LoopValues]:
        return {"filter": self.value or (0.0,) * loop_count}

    @override
    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        matrices["R"] = build_diagonal_matrix(
            [ONE / build_first_order_factor(time) for time in self.value or ()]
        )

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        return [BlockTable("set point", {"filter": [time or None for time in self.value or ()]})]

    @override
    def summarize(self, context: BlockContext) -> str:
        return " ".join(map(format_block_number, self.value or ()))


class Feedforward(MatrixControllerBlock):
    """F, from the measured loads to the plant's inputs. Shown as FF, since F is the return difference.

    It may have a further row for each primary of a cascade. Those form the block FC, which is added to the
    primaries' outputs: a secondary would oppose a move of the input alone.
    """

    key = file_key = data_key = "feedforward"
    label, connection = "FF", Connection("F", "d", "u")
    is_forward, rounds_dead_times, signal_prefix = True, True, "l"
    legend = "FF is the feedforward from the loads d"
    script_name, script_comment = "FF", "Feedforward: FF d is added to u."

    @override
    def validate(self, context: BlockContext) -> Self:
        """Return the block, which must be causal, proper and stable, and fit the plant of `context`."""
        if self.value is None:
            return self
        input_count, pairs = len(context.plant.inputs), list_cascade_pairs(context.values[Cascade.key])
        to_inputs = (
            type(self)(self.value[:input_count]) if len(self.value) == input_count + len(pairs) else self
        )
        to_inputs._check_shape(context.plant, require_plant_loads(context.plant).shape[1], "load")
        terms = [(entry.variable, term) for row in self.value for entry in row for term in entry.terms]
        if (delay := min((term.delay for _, term in terms), default=0)) < 0:
            raise MulconError(
                f"this feedforward is not causal: with a dead time of {delay:g} it would act before the load",
                "Leave out its negative dead time.",
            )
        if any(term.rational.zpk.relative_degree < 0 for variable, term in terms if variable != "z"):
            raise MulconError(
                "this feedforward is improper: it differentiates the load",
                "Give it as many poles as zeros, as in (5s+1)/(0.5s+1).",
            )
        if build_block_system(self.value, context.sampling).poles.is_not_stable.any():
            raise MulconError(
                "this feedforward is not stable, and feedback cannot stabilise it",
                "Its poles must lie in the left half-plane; in z, inside the unit circle.",
            )
        return self._drop_if_zero()

    @override
    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        assert self.value is not None
        matrices["F"] = self.value
        if "C" in matrices and "K1" in matrices:
            matrices["F"], matrices["FC"] = split_feedforward(self.value, len(matrices["K1"]), matrices["C"])


class ActuatorLimits(ControllerBlock[tuple[ActuatorLimit, ...] | None]):
    """The magnitude and rate limits of each plant input."""

    key = file_key = data_key = label = "limits"
    _BOUNDS = ("low", "high", "rate")

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(reader.read_input_records(cls._BOUNDS, ActuatorLimit, ActuatorLimit()))

    @override
    def serialize(self) -> Any:
        return self.value and [
            {
                "input": number,
                **{name: bound for name, bound in asdict(limit).items() if math.isfinite(bound)},
            }
            for number, limit in enumerate(self.value, 1)
            if not limit.is_unbounded
        ]

    @override
    def validate(self, context: BlockContext) -> Self:
        return type(self)(None) if all(limit.is_unbounded for limit in self.value or ()) else self

    @override
    def build_data(self, context: BlockContext) -> Any:
        named_limits = zip(context.plant.inputs, self.value or ())
        return [{"input": name, **asdict(limit)} for name, limit in named_limits if not limit.is_unbounded]

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        records = self.build_data(context)
        columns = {name: [record[name] for record in records] for name in self._BOUNDS}
        state = "on" if context.values[AntiWindupSwitch.key] else "off"
        return [
            BlockTable("limits of", columns, [record["input"] for record in records]),
            BlockText(f"Anti-windup is {state}.", "quiet"),
        ]

    @override
    def summarize(self, context: BlockContext) -> str:
        ranges = [
            f"{record['input']} {format_block_number(record['low'])} to {format_block_number(record['high'])}"
            + (f" rate {format_block_number(record['rate'])}" if record["rate"] < math.inf else "")
            for record in self.build_data(context)
        ]
        return ", ".join(ranges if context.values[AntiWindupSwitch.key] else [*ranges, "no anti-windup"])


class AntiWindupSwitch(ControllerBlock[bool]):
    """Whether anti-windup acts while an input saturates. `ActuatorLimits` displays it."""

    key = "has_antiwindup"
    file_key = data_key = label = "antiwindup"

    @classmethod
    @override
    def create_default(cls, input_count: int, output_count: int) -> Self:
        return cls(True)

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(reader.read_choice("on", "off") == "on")

    @override
    def serialize(self) -> Any:
        return None if self.value else "off"


@dataclass(frozen=True, eq=False)
class PredictorModel:
    """The plant model inside a Smith predictor. It stays fixed when the real plant changes."""

    model: Plant

    @cached_property
    def block(self) -> PredictorSystem:
        """The Smith predictor `M = Gm0 - Gm` (the undelayed model minus the model), before any sampling."""
        return PredictorSystem.from_model(self.model.g)


class SmithPredictor(ControllerBlock[PredictorModel | None]):
    """M, by which the controller sees `y + M (u - F d)` instead of y."""

    key, file_key, data_key = "predictor", "smith", "smith"
    label, connection = "predictor", Connection("M", "u", "e", sign=-1)
    shows_control_law, badge = True, "Smith predictor"
    legend = "Gm0 is Gm without dead time"
    #: The keys of a plant file that do not describe G.
    _OMITTED_KEYS = (
        *("name", "title", "source", "checked", "format"),
        *("inputs", "outputs", "loads", "signals", "GL", "BL"),
    )

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(PredictorModel(reader.read_plant()))

    @override
    def serialize(self) -> Any:
        if self.value is None:
            return None
        document = deepcopy(dict(self.value.model.document))  # or YAML would write an alias of the plant
        return {key: value for key, value in document.items() if key not in self._OMITTED_KEYS}

    @override
    def validate(self, context: BlockContext) -> Self:
        """Return the block, whose model must have dead time and match the plant of `context`."""
        if self.value is None:
            return self
        model, g = self.value.model.g, context.plant.g
        require_model(model, "a Smith predictor")
        if (model.shape, model.period) != (g.shape, g.period):
            raise MulconError("the predictor's model must have the plant's inputs, outputs and dt")
        if not self.value.block.dead_times.any():
            raise MulconError(
                "the plant has no dead time between an input and an output, so there is nothing to predict",
                "A Smith predictor is for a plant such as exp(-5s)/(s+1).",
            )
        return self

    @override
    def build_data(self, context: BlockContext) -> Any:
        if self.value is None:
            return None
        entries = get_continuous_entries(self.value.model.g)
        model = entries and [list(map(serialize_expression, row)) for row in entries]
        return {"dead_times": self.value.block.dead_times, "model": model}

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        assert self.value is not None
        dead_times, removed = self.value.block.dead_times, "each entry's dead time"
        if len(distinct := np.unique(dead_times[dead_times > 0])) == 1:
            removed = f"the dead time of {format_block_number(float(distinct[0]))} {context.plant.time_unit}"
        entries = get_continuous_entries(self.value.model.g)
        delay = (
            " It also predicts the computation delay." if context.sampling and context.sampling.delay else ""
        )
        return [
            BlockText(f"A Smith predictor removes {removed.strip()} from its model Gm.{delay}"),
            BlockMatrix("Gm", entries)
            if entries
            else BlockMatrix("dead times", build_constant_matrix(dead_times.tolist())),
        ]

    @override
    def summarize(self, context: BlockContext) -> str:
        return "Smith"

    @override
    def list_warnings(self) -> list[str]:
        """Warn of a model that is not stable. `smith` rejects one, but a design file may contain it."""
        if self.value is None or not (poles := self.value.block.poles).is_not_stable.any():
            return []
        cause = (
            "the predictor runs an unstable model that feedback cannot stabilise. If the plant has the same "
            "pole, the loop is unstable with any controller, although y may appear to follow r."
            if poles.is_unstable.any()
            else "the predictor's model has an integrator or an undamped mode, which feedback cannot move. "
            "With that plant the loop is at best marginal, and an input load leaves a steady-state offset."
        )
        return [f"{cause} Use 'smith off', and ordinary feedback."]


#: Every block, in display order.
BLOCK_TYPES: tuple[type[ControllerBlock[Any]], ...] = (
    Postcompensator,
    Precompensator,
    DiagonalController,
    LoopFilters,
    Cascade,
    Feedforward,
    SetPointWeights,
    SetPointFilters,
    ActuatorLimits,
    AntiWindupSwitch,
    MinorLoop,
    Offset,
    SmithPredictor,
    FreeParameters,
)
#: The linear blocks, by their names in the diagram.
DIAGRAM_BLOCK_TYPES = {kind.connection.name: kind for kind in BLOCK_TYPES if kind.connection} | {
    "FC": Feedforward
}
#: The names of the blocks outside the feedback loop.
FORWARD_BLOCK_NAMES = tuple(name for name, kind in DIAGRAM_BLOCK_TYPES.items() if kind.is_forward)

_ERROR_JUNCTION = (Connection("", "f", "e"), Connection("", "y", "e", sign=-1))
_PLANT_CONNECTIONS = (Connection("G", "u", "y"), Connection("GL", "d", "y"))
#: The complete block diagram, in the order of the equations in the module docstring.
CONNECTIONS = tuple(
    sorted(
        [
            *_ERROR_JUNCTION,
            *(kind.connection for kind in BLOCK_TYPES if kind.connection),
            *_PLANT_CONNECTIONS,
        ],
        key=lambda edge: ("fepvuy".find(edge.target), "uveyfd".find(edge.source) if edge.name else -1),
    )
)


@lru_cache(maxsize=64)
def build_block_diagram(*block_names: str) -> BlockDiagram:
    """Return the diagram of the plant and the controller blocks `block_names`."""
    present = ("", "G", "GL", *block_names)
    edges = [
        edge._replace(target="v") if edge.name == "W" and "C" in present else edge for edge in CONNECTIONS
    ]
    if {"C", "F"} <= set(present):
        present, edges = (*present, "FC"), [*edges, Connection("FC", "d", "v")]
    diagram = BlockDiagram(
        tuple(
            edge if edge.name in present else edge._replace(name="")
            for edge in edges
            if edge.name in present or edge.is_in_series
        )
    )
    return diagram.with_feedforward_signal() if {"M", "F"} <= set(present) else diagram


def require_plant_loads(plant: Plant) -> System:
    """Return the load model GL of `plant`. Raise MulconError if it has none."""
    if plant.gl is None:
        raise MulconError("this plant has no loads", "Its file can give them, as GL or BL: see 'help files'.")
    return plant.gl
