"""The whole controller, as a tuple of blocks, and the loop that it forms with a plant."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.block_base import ControllerBlock
from mulcon.model.control.blocks import (
    BLOCK_TYPES,
    FORWARD_BLOCK_NAMES,
    ActuatorLimits,
    AntiWindupSwitch,
    DiagonalController,
    Feedforward,
    MinorLoop,
    Offset,
    Postcompensator,
    Precompensator,
    PredictorModel,
    SetPointFilters,
    SetPointWeights,
    SmithPredictor,
    build_block_diagram,
)
from mulcon.model.control.cascade import Cascade, check_cascade_structure
from mulcon.model.control.diagram import BlockDiagram
from mulcon.model.control.elements import (
    LoopController,
    build_block_system,
    convert_to_s,
    map_entries,
    round_dead_times,
)
from mulcon.model.control.evaluation import ExpressionMatrixAlgebra
from mulcon.model.control.free_parameters import FreeParameters
from mulcon.model.control.loop import InnerLoopParts, Loop, PoleFinder, PredictorParts
from mulcon.model.control.loop_filters import FILTER_MATRIX_NAME, LoopFilters, apply_loop_filters
from mulcon.model.control.prewarping import find_resonant_frequencies
from mulcon.model.control.subsystems import (
    DelayedInnerLoop,
    PredictedPlant,
    PredictorSystem,
    RationalInnerLoop,
)
from mulcon.model.expressions.expression import ONE, ExpressionMatrix, add_matrices, build_zero_matrix
from mulcon.model.plant import require_model
from mulcon.model.systems.sampling import apply_computation_delay, apply_sampling
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import Sampling

#: The position of each block in `Controller.blocks`, by its `key`.
_BLOCK_INDICES = {block_type.key: index for index, block_type in enumerate(BLOCK_TYPES)}


class _BlockValue[Value]:
    """A read-only attribute of `Controller` that is the value of one block."""

    def __init__(self, block_type: type[ControllerBlock[Value]]) -> None:
        self._index = _BLOCK_INDICES[block_type.key]

    def __get__(self, controller: Controller, owner: type | None = None) -> Value:
        block: ControllerBlock[Value] = controller.blocks[self._index]
        return block.value


class RoundedBlock(NamedTuple):
    """The matrix of a block before and after its dead times were rounded."""

    original: ExpressionMatrix
    rounded: ExpressionMatrix


@dataclass(frozen=True)
class Controller:
    """An immutable controller. It depends on the plant's shape only, so it can be tried on many plants."""

    #: One of each of `BLOCK_TYPES`, in that order, whether it is present or not.
    blocks: tuple[ControllerBlock[Any], ...]
    sampling: Sampling | None = None
    #: Needed by an inner loop or a predictor with dead time; set by `with_feedback_block` in analysis.
    find_poles: PoleFinder | None = field(default=None, compare=False, repr=False)
    #: By key, the blocks that `round_dead_times` last changed. They are not saved.
    rounded_blocks: Mapping[str, RoundedBlock] = field(default_factory=dict, compare=False, repr=False)
    #: True for the result of `tustin_equivalent`, whose roots must not be moved a second time.
    is_prewarped: bool = False

    k1 = _BlockValue(Precompensator)
    k2 = _BlockValue(DiagonalController)
    cascade = _BlockValue(Cascade)
    loop_filters = _BlockValue(LoopFilters)
    post = _BlockValue(Postcompensator)
    minor = _BlockValue(MinorLoop)
    offset = _BlockValue(Offset)
    feedforward = _BlockValue(Feedforward)
    weights = _BlockValue(SetPointWeights)
    filters = _BlockValue(SetPointFilters)
    limits = _BlockValue(ActuatorLimits)
    has_antiwindup = _BlockValue(AntiWindupSwitch)
    predictor = _BlockValue(SmithPredictor)
    free = _BlockValue(FreeParameters)

    @staticmethod
    def create_identity(g: System) -> Controller:
        """Return the default controller for the plant `g`: K2 = I and, if `g` is square, K1 = I."""
        output_count, input_count = g.shape
        blocks = tuple(block_type.create_default(input_count, output_count) for block_type in BLOCK_TYPES)
        return Controller(blocks, Sampling(g.period) if g.period else None)

    @property
    def unused_inputs(self) -> list[int]:
        """The indices of the plant's inputs whose rows of K1 are zero. Empty without a K1."""
        return [i for i, row in enumerate(self.k1 or ()) if not any(entry.numerator for entry in row)]

    def get_block[Block: ControllerBlock[Any]](self, block_type: type[Block]) -> Block:
        """Return the block of `block_type`, whether it is present or not."""
        return next(block for block in self.blocks if isinstance(block, block_type))

    def with_values(self, **values: Any) -> Controller:
        """Return the controller with new `values`, by block key or field name, without validating them."""
        blocks = list(self.blocks)
        for key in values.keys() & _BLOCK_INDICES.keys():
            blocks[_BLOCK_INDICES[key]] = BLOCK_TYPES[_BLOCK_INDICES[key]](values.pop(key))
        return replace(self, blocks=tuple(blocks), **values)

    def with_gains(self, gains: Iterable[float | None]) -> Controller:
        """Return the controller with each kp replaced by its entry of `gains`, unless that is None."""
        return self.with_values(k2=self.get_block(DiagonalController).with_parameter("kp", list(gains)).value)

    @cached_property
    def filtered_k2(self) -> tuple[LoopController, ...]:
        """The controller of each loop in series with its filters: the block K2 of the diagram."""
        if not self.loop_filters:
            return self.k2
        return tuple(map(partial(apply_loop_filters, period=self.period), self.k2, self.loop_filters))

    @property
    def has_inner_loop(self) -> bool:
        """Whether there is a minor loop or an offset."""
        return bool(self.minor or self.offset)

    @property
    def has_forward_blocks(self) -> bool:
        """Whether a linear block lies outside the feedback loop."""
        return any(block.value and block.is_forward for block in self.blocks)

    @property
    def badges(self) -> list[str]:
        """The status-line texts of the blocks that are present."""
        return [block.badge for block in self.blocks if block.value and block.badge]

    @property
    def block_names(self) -> list[str]:
        """The diagram names of the linear blocks that are present. K1 is always included."""
        names = (block.connection.name for block in self.blocks if block.value and block.connection)
        return list(dict.fromkeys(["K1", *names]))

    @property
    def diagram(self) -> BlockDiagram:
        """The block diagram of the plant and `block_names`."""
        return build_block_diagram(*self.block_names)

    @property
    def exactly_sampled(self) -> Controller:
        """The controller as it is implemented, even if an approximate model of sampling was chosen."""
        if self.sampling is None or self.sampling.is_exact:
            return self
        return replace(self, sampling=replace(self.sampling, approach="z"))

    @property
    def tustin_equivalent(self) -> Controller:
        """The same digital controller, with its blocks rewritten so that Tustin's rule produces it.

        That is the pole-zero mapping if it was chosen, and otherwise prewarps any notches and resonances.
        """
        if (sampling := self.sampling) is None or self.is_prewarped:
            return self
        if sampling.rule == "matched":
            blocks = tuple(block.map_poles_and_zeros(sampling.period) for block in self.blocks)
        elif self.loop_filters or self.resonant_frequencies:
            blocks = tuple(block.prewarp(sampling.period) for block in self.blocks)
        else:
            return self
        return replace(self, blocks=blocks, sampling=replace(sampling, rule="tustin"), is_prewarped=True)

    @property
    def resonant_frequencies(self) -> list[float]:
        """The frequencies of the notches and resonances of the elements in s, in increasing order."""
        elements = (element for block in self.blocks for element in block.list_elements())
        return sorted({w for element in elements for w in find_resonant_frequencies(element)})

    def get_block_matrices(self, exclude: Collection[str] = ()) -> dict[str, ExpressionMatrix]:
        """Return each present block's transfer matrix by diagram name, except the predictor and `exclude`.

        W needs K1 and K2.
        """
        matrices: dict[str, ExpressionMatrix] = {}
        for block in sorted(self.blocks, key=lambda block: block.is_forward):  # W depends on the feedback
            if block.value and not (block.connection and block.connection.name in exclude):
                block.add_transfer_matrices(matrices, self.period)
        if matrices.pop(FILTER_MATRIX_NAME, None) and "K2" in matrices:  # last, as W needs the bare PID
            DiagonalController(self.filtered_k2).add_transfer_matrices(matrices, self.period)
        return matrices

    def compute_error_transfer(self) -> ExpressionMatrix:
        """Return the transfer matrix `K1 K2 P + K0` from the error e to the plant input u, in s."""
        convert = partial(convert_to_s, period=self.period)
        matrices = {name: map_entries(convert, matrix) for name, matrix in self.get_block_matrices().items()}
        return self.diagram.isolate_controller().compute_transfer(
            "e", "u", ExpressionMatrixAlgebra(matrices, len(self.k2))
        )

    def round_dead_times(self) -> Controller:
        """Return the controller with the dead times of K1 and F rounded to whole sampling periods.

        A block that is unchanged since an earlier call starts again from its original, so that successive
        periods do not compound their errors, and continuous control restores it.
        """
        matrices = {
            block.key: block.value for block in self.blocks if block.value and block.rounds_dead_times
        }
        rounded_blocks = {}
        for key, matrix in matrices.items():
            previous = self.rounded_blocks.get(key)
            matrices[key] = original = (
                previous.original if previous and previous.rounded == matrix else matrix
            )
            if self.sampling:
                matrices[key] = rounded = map_entries(partial(round_dead_times, period=self.period), original)
                if rounded != original:
                    rounded_blocks[key] = RoundedBlock(original, rounded)
        return self.with_values(**matrices, rounded_blocks=rounded_blocks)

    def build_loop(self, g: System) -> Loop:
        """Return the loop around the plant `g`. Controllers with equal linear blocks share one `Loop`."""
        return _build_loop(g, self._linear_model)

    def build_inner_plant(self, g: System) -> System:
        """Return the system that K1 drives: the plant `g` after sampling, with any inner loop closed."""
        matrices = self._linear_model.get_block_matrices(exclude=FORWARD_BLOCK_NAMES)
        return _close_inner_loop(
            g, matrices.get("H"), matrices.get("K0"), self._linear_model.sampling, self.find_poles
        )[0]

    @property
    def period(self) -> float:
        """The sampling period; zero for continuous control."""
        return self.sampling.period if self.sampling else 0.0

    @cached_property
    def _linear_model(self) -> Controller:
        """The controller as `Loop` represents it: no limits, and continuous if sampling is approximate."""
        linear = self.with_values(limits=None, has_antiwindup=True)
        return linear.tustin_equivalent if self.sampling and self.sampling.is_exact else linear


def require_k1(controller: Controller, g: System) -> ExpressionMatrix:
    """Return the K1 of `controller`. Raise MulconError if the non-square plant `g` has none yet."""
    if controller.k1 is None:
        output_count, input_count = g.shape
        raise MulconError(
            f"the plant is {output_count}×{input_count}, so it needs a K1 to square it up",
            f"Give one that is {input_count}×{output_count}; 'next' suggests one.",
        )
    return controller.k1


@lru_cache(maxsize=16)
def _build_loop(g: System, controller: Controller) -> Loop:
    """Return the loop of `controller` around `g`. Cached, so that equal designs share analysis results."""
    require_k1(controller, g)
    check_cascade_structure({block.key: block.value for block in controller.blocks})
    k2, sampling = controller.filtered_k2, controller.sampling
    matrices = controller.get_block_matrices(exclude=() if controller.weights else ("K2",))  # only W needs K2
    driven, inner = _close_inner_loop(
        g, matrices.get("H"), matrices.get("K0"), sampling, controller.find_poles
    )
    if predictor := _build_predictor_parts(driven, controller):
        driven = _build_predicted_plant(predictor.plant, predictor.block)
    return Loop(
        np.array(controller.post or [1.0] * len(k2)),
        driven,
        build_block_system(matrices["K1"], sampling),
        tuple(build_block_system(((ONE if loop.is_open else loop.shape,),), sampling) for loop in k2),
        np.array([loop.gain for loop in k2]),
        inner,
        {
            name: build_block_system(matrices[name], sampling)
            for name in FORWARD_BLOCK_NAMES
            if name in matrices
        },
        predictor,
        controller.cascade,
    )


_build_predicted_plant = lru_cache(maxsize=16)(PredictedPlant)


def _build_predictor_parts(plant: System, controller: Controller) -> PredictorParts | None:
    """Return the sampled predictor of `controller` together with `plant`; None if there is no predictor."""
    if controller.predictor is None:
        return None
    require_model(plant, "a Smith predictor")
    if controller.has_inner_loop:
        raise MulconError(
            "a Smith predictor cannot be combined with a minor loop or an offset, which it would not predict",
            "Remove one of them, with 'smith off', 'minor off' or 'offset off'.",
        )
    assert controller.find_poles is not None
    sampling = controller.sampling
    block = build_predictor_block(controller.predictor, sampling)
    return PredictorParts(
        plant, apply_sampling(block, sampling and replace(sampling, delay=0.0)), controller.find_poles
    )


@lru_cache(maxsize=16)
def build_predictor_block(predictor: PredictorModel, sampling: Sampling | None) -> PredictorSystem:
    """Return `predictor` as an unsampled system that includes the computation delay of `sampling`."""
    model = apply_computation_delay(predictor.model.g, sampling)
    return predictor.block if model is predictor.model.g else PredictorSystem.from_model(model)


@lru_cache(maxsize=16)
def _close_inner_loop(
    g: System,
    minor: ExpressionMatrix | None,
    offset: ExpressionMatrix | None,
    sampling: Sampling | None,
    find_poles: PoleFinder | None,
) -> tuple[System, InnerLoopParts | None]:
    """Return `g` after `sampling` with the feedback `minor + offset` closed, and that loop's components."""
    plant = apply_sampling(g, sampling)
    if minor is None and offset is None:
        return plant, None
    zero = build_zero_matrix(g.shape[1], g.shape[0])
    minor, offset = minor or zero, offset or zero
    total = _build_inner_feedback(add_matrices(minor, offset), sampling)
    constants = np.array([[entry.constant for entry in row] for row in offset], float)
    parts = InnerLoopParts(plant, _build_inner_feedback(minor, sampling), constants, total)
    if not total.terms:  # H and K0 cancel
        return plant, parts
    if any(plant.delays) or any(total.delays):
        assert find_poles is not None
        return DelayedInnerLoop(plant, total, find_poles(Loop.from_feedback(plant, total))), parts
    return RationalInnerLoop(plant, total), parts


def _build_inner_feedback(matrix: ExpressionMatrix, sampling: Sampling | None) -> TransferMatrix:
    """Return `matrix` as a system for `sampling`. Raise MulconError if a denominator has dead time."""
    if not isinstance(system := build_block_system(matrix, sampling), TransferMatrix):
        raise MulconError("H may not have dead time in a denominator", "K1 and the loops' controllers may.")
    return system
