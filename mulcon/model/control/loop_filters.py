"""Notch and low-pass filters, in series with the controllers of K2.

They are a block of their own, so that changing or tuning a loop's controller keeps them.
`Controller.filtered_k2` multiplies them into K2.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import mul
from typing import Any, ClassVar, Self, override

from mulcon.errors import MulconError
from mulcon.model.control.block_base import (
    BlockContext,
    BlockReader,
    BlockTable,
    BlockText,
    BlockView,
    ControllerBlock,
    format_block_number,
)
from mulcon.model.control.elements import LoopController, convert_to_s
from mulcon.model.control.prewarping import is_below_nyquist
from mulcon.model.expressions.expression import ONE, Expression, ExpressionMatrix, build_diagonal_matrix
from mulcon.model.expressions.formula import LAPLACE_VARIABLE, Formula
from mulcon.model.timebase import map_poles_and_zeros
from mulcon.model.units import convert_frequency, get_display_unit, normalize_time_unit

#: The key of the filters' diagonal matrix while `Controller.get_block_matrices` builds the other blocks.
FILTER_MATRIX_NAME = "N"
DEFAULT_NOTCH_DEPTH, DEFAULT_NOTCH_WIDTH = 0.1, 0.5
MIN_NOTCH_WIDTH, MAX_NOTCH_WIDTH = 1e-4, 100.0
MAX_FILTERS_PER_LOOP = 12
_NEGLIGIBLE_DEPTH = 0.95


@dataclass(frozen=True)
class LoopFilter:
    """A second-order filter with unit gain at steady state. `frequency` is in radians per time unit."""

    frequency: float
    #: Replaces the formula in the Tustin equivalent of a pole-zero mapping, which has another form.
    mapped: Expression | None = field(default=None, kw_only=True, repr=False)

    #: Its keyword in the `filter` command and in a design file.
    kind: ClassVar[str]
    parameter_names: ClassVar[tuple[str, ...]] = ("frequency",)

    def __post_init__(self) -> None:
        if not 1e-30 < self.frequency < 1e30:
            raise MulconError(f"a filter's frequency must be from 1e-30 to 1e30, not {self.frequency:g}")

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each of `parameter_names`."""
        return {name: getattr(self, name) for name in self.parameter_names}

    @cached_property
    def transfer_function(self) -> Expression:
        """The filter as a function of s."""
        return self.mapped or self.build_formula().substitute(self.parameters)

    def build_formula(self, prefix: str = "") -> Formula:
        """Return the transfer function in the parameters `parameter_names`, each with `prefix`."""
        raise NotImplementedError

    def serialize(self) -> dict[str, float]:
        """Return the parameters by their keywords in the `filter` command."""
        return {self.kind if name == "frequency" else name: value for name, value in self.parameters.items()}

    def check_period(self, period: float) -> Self:
        """Return the filter. Raise MulconError unless it is below the Nyquist frequency of `period`."""
        if not is_below_nyquist(self.frequency, period):
            raise MulconError(
                f"a {self.kind} filter must be below the Nyquist frequency, but one is at "
                f"{self.frequency * period / math.pi:.4g} times that of the period {period:g}",
                f"Use a period below {math.pi / self.frequency:.3g}, or a lower filter frequency. "
                "'filter I off' removes the filters of loop I.",
            )
        return self

    def prewarp(self, period: float) -> Self:
        """Return the filter that Tustin's rule with `period` moves to this filter's frequency."""
        return replace(
            self, frequency=2 / period * math.tan(self.check_period(period).frequency * period / 2)
        )


@dataclass(frozen=True)
class Notch(LoopFilter):
    """`(s^2 + 2 D Z W s + W^2)/(s^2 + 2 Z W s + W^2)`, for the `frequency` W, `depth` D and `width` Z."""

    #: The gain at `frequency`.
    depth: float = DEFAULT_NOTCH_DEPTH
    #: The damping ratio of the poles.
    width: float = DEFAULT_NOTCH_WIDTH

    kind, parameter_names = "notch", ("frequency", "depth", "width")

    @override
    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.depth <= 1:
            raise MulconError(
                f"a notch's depth must be from 0 to 1, not {self.depth:g}",
                "It is the gain at the notch's frequency, as in 'depth 0.1' or 'depth -20dB'.",
            )
        if not MIN_NOTCH_WIDTH <= self.width <= MAX_NOTCH_WIDTH:
            raise MulconError(
                f"a notch's width must be from {MIN_NOTCH_WIDTH:g} to {MAX_NOTCH_WIDTH:g}, "
                f"not {self.width:g}",
                "It is the damping ratio of the notch's poles: half of its bandwidth over its frequency.",
            )

    @override
    def build_formula(self, prefix: str = "") -> Formula:
        w, depth, width = (Formula.from_parameter(prefix + name) for name in self.parameter_names)
        return _build_quadratic(w, depth * width) / _build_quadratic(w, width)


@dataclass(frozen=True)
class LowPass(LoopFilter):
    """The Butterworth filter `W^2/(s^2 + sqrt(2) W s + W^2)`, for the `frequency` W."""

    kind = "lowpass"

    @override
    def build_formula(self, prefix: str = "") -> Formula:
        w = Formula.from_parameter(prefix + "frequency")
        return w * w / _build_quadratic(w, Formula.from_number(math.sqrt(0.5)))


def _build_quadratic(w: Formula, damping: Formula) -> Formula:
    """Return `s^2 + 2 damping w s + w^2`."""
    return LAPLACE_VARIABLE**2 + 2.0 * damping * w * LAPLACE_VARIABLE + w * w


#: The filters of each loop, in the order in which they were added.
type FiltersByLoop = tuple[tuple[LoopFilter, ...], ...]


class LoopFilters(ControllerBlock[FiltersByLoop | None]):
    """The filters that multiply each loop's entry of K2."""

    key = file_key = data_key = "loop_filters"
    label = "loop filters"

    @classmethod
    @override
    def read(cls, reader: BlockReader) -> Self:
        return cls(reader.read_loop_records((Notch.kind, "depth", "width", LowPass.kind), create_filter))

    @override
    def serialize(self) -> Any:
        return self.value and [{"loop": loop + 1, **item.serialize()} for loop, item in self.iter_filters()]

    def iter_filters(self) -> Iterator[tuple[int, LoopFilter]]:
        """Yield each filter after the index of its loop."""
        return ((loop, item) for loop, items in enumerate(self.value or ()) for item in items)

    def get_filters(self, loop: int) -> tuple[LoopFilter, ...]:
        """Return the filters of the zero-based `loop`."""
        return self.value[loop] if self.value else ()

    def with_filters(self, loop: int, filters: Iterable[LoopFilter], loop_count: int) -> Self:
        """Return the block, for `loop_count` loops, in which `loop` has `filters` and no others."""
        return type(self)(
            tuple(tuple(filters) if i == loop else self.get_filters(i) for i in range(loop_count))
        )

    def with_added_filter(
        self, loop: int, added: LoopFilter, loop_count: int, index: int | None = None
    ) -> Self:
        """Return the block, for `loop_count` loops, with `added` in place of the filter `index` of `loop`.

        By default a low-pass filter replaces the loop's, a notch replaces one at the same frequency, and
        otherwise it is appended.
        """
        filters = self.get_filters(loop)
        if index is None:
            matches = (
                position
                for position, item in enumerate(filters)
                if item.kind == added.kind
                and (isinstance(item, LowPass) or math.isclose(item.frequency, added.frequency))
            )
            index = next(matches, len(filters))
        return self.with_filters(loop, (*filters[:index], added, *filters[index + 1 :]), loop_count)

    @override
    def validate(self, context: BlockContext) -> Self:
        if (count := max(map(len, self.value or ()), default=0)) > MAX_FILTERS_PER_LOOP:
            raise MulconError(f"a loop may have at most {MAX_FILTERS_PER_LOOP} filters, not {count}")
        if context.sampling:
            self.prewarp(context.sampling.period)
        return self if count else type(self)(None)

    @override
    def add_transfer_matrices(self, matrices: dict[str, ExpressionMatrix], period: float) -> None:
        matrices[FILTER_MATRIX_NAME] = build_diagonal_matrix(list(map(_multiply_filters, self.value or ())))

    @override
    def map_poles_and_zeros(self, period: float) -> Self:
        def map_filter(item: LoopFilter) -> LoopFilter:
            """Return `item` with the transfer function whose Tustin transform is its pole-zero mapping."""
            return replace(
                item, mapped=map_poles_and_zeros(item.check_period(period).transfer_function, period)
            )

        return type(self)(self.value and tuple(tuple(map(map_filter, items)) for items in self.value))

    @override
    def prewarp(self, period: float) -> Self:
        return type(self)(
            self.value and tuple(tuple(item.prewarp(period) for item in items) for items in self.value)
        )

    @override
    def build_data(self, context: BlockContext) -> Any:
        return [
            {"loop": loop + 1, "kind": item.kind, **dict.fromkeys(Notch.parameter_names), **item.parameters}
            for loop, item in self.iter_filters()
        ]

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        records, plant = self.build_data(context), context.plant
        units = [get_display_unit("", plant.time_unit).name]
        units += ["Hz"] if normalize_time_unit(plant.time_unit) in ("s", "ms", "us") else []
        columns = {
            "filter": [f"{n} {item.kind}" for items in self.value or () for n, item in enumerate(items, 1)],
            **{
                unit: [
                    record["frequency"] / convert_frequency(1, unit, plant.time_unit) for record in records
                ]
                for unit in units
            },
            **{name: [record[name] for record in records] for name in ("depth", "width")},
        }
        outputs = [plant.outputs[loop] for loop, _ in self.iter_filters()]
        cautions = (
            BlockText(f"A notch of {output} has a depth near 1, and so almost no effect.", "caution")
            for output, record in zip(outputs, records)
            if (record["depth"] or 0) > _NEGLIGIBLE_DEPTH
        )
        return [BlockTable("output", columns, outputs), *dict.fromkeys(cautions)]

    @override
    def summarize(self, context: BlockContext) -> str:
        unit = get_display_unit("", context.plant.time_unit).name
        return ", ".join(
            f"{loop + 1}: {item.kind} at {format_block_number(item.frequency)} {unit}"
            for loop, item in self.iter_filters()
        )


def apply_loop_filters(
    controller: LoopController, filters: tuple[LoopFilter, ...], period: float
) -> LoopController:
    """Return `controller` in series with `filters`, as one custom controller in s.

    A controller in z or w is first converted to s for the sampling `period`.
    """
    if not filters:
        return controller
    return replace(controller, custom=convert_to_s(controller.shape, period) * _multiply_filters(filters))


def _multiply_filters(filters: tuple[LoopFilter, ...]) -> Expression:
    """Return the product of the transfer functions of `filters`."""
    return reduce(mul, (item.transfer_function for item in filters), ONE)


def create_filter(notch: float | None = None, lowpass: float | None = None, **shape: float) -> LoopFilter:
    """Return the filter at the frequency `notch`, with any depth and width in `shape`, or at `lowpass`."""
    if notch is not None and lowpass is None:
        return Notch(notch, shape.get("depth", DEFAULT_NOTCH_DEPTH), shape.get("width", DEFAULT_NOTCH_WIDTH))
    if lowpass is None or notch is not None or shape:
        raise MulconError("a filter needs either 'notch', with any 'depth' and 'width', or only 'lowpass'")
    return LowPass(lowpass)
