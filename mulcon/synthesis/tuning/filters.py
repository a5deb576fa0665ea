"""The loops' notches and low-pass filters, as further parameters of a controller structure.

In a sampled design a frequency parameter is the prewarped frequency, at which the formula is exact.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain, zip_longest
from operator import mul
from typing import Any

import numpy as np

from mulcon.model.control.loop_filters import FiltersByLoop, LoopFilter, LoopFilters, Notch
from mulcon.model.design import DesignState
from mulcon.model.expressions.formula import ONE_FORMULA, Formula
from mulcon.numerics.arrays import Real
from mulcon.synthesis.notch_placement import MAX_NYQUIST_FRACTION, find_resonances
from mulcon.synthesis.tuning.structures import ControllerStructure, ParameterValues, TunedParameter

#: The bounds on a notch's shape. A narrower or deeper one would rely on the plant's exact frequency.
_SHAPE_BOUNDS = {"depth": (0.003, 1.0), "width": (0.05, 3.0)}
#: The factor by which a filter's frequency may rise or fall.
_FREQUENCY_RANGE = 30.0
#: A notch is kept in every start if it is this near its resonance, with this much of the proposed width.
_PLACEMENT_TOLERANCE, _MIN_WIDTH_RATIO = 0.05, 0.6
#: For the widened start of a notch: the factor on its frequency, and its width.
_WIDENED_FREQUENCY_FACTOR, _WIDENED_WIDTH = 1.5, 0.7


def build_filter_formula(design: DesignState, loop: int, is_tuned: bool) -> Formula:
    """Return the product of the filters of `loop` in `design`; in their parameters if `is_tuned`."""
    filters = design.controller.tustin_equivalent.get_block(LoopFilters).get_filters(loop)
    factors = (
        item.build_formula(_get_prefix(loop, index))
        if is_tuned
        else Formula.from_expression(item.transfer_function)
        for index, item in enumerate(filters)
    )
    return reduce(mul, factors, ONE_FORMULA)


def add_filter_parameters(
    design: DesignState, build_structure: Callable[[DesignState], ControllerStructure]
) -> ControllerStructure:
    """Return `build_structure(design)` with the parameters of the filters in its loops.

    Starts cycle through the present filters, notches on the plant's resonances, and wide notches above those.
    The last suit a resonance that is best stabilized by its phase.
    """
    structure, block = build_structure(design), design.controller.get_block(LoopFilters)
    if not (loops := [loop for loop in structure.loops if block.get_filters(loop)]):
        return structure
    period = design.period if design.sampling and design.sampling.is_exact else 0.0
    parameters = _list_parameters(design, loops, period)

    def apply_values(tuned: DesignState, values: ParameterValues) -> DesignState:
        """Return `tuned` with the filters that have `values`."""
        filters = (
            tuple(
                _with_values(item, values, _get_prefix(loop, index), period)
                for index, item in enumerate(items)
            )
            if loop in loops
            else items
            for loop, items in enumerate(block.value or ())
        )
        return tuned.with_controller(loop_filters=tuple(filters))

    def iter_variant_starts(variant: DesignState) -> Iterator[Real | None]:
        """Yield the starts of the structure for `variant`, each followed by the values of its filters."""
        values = [parameter.typical for parameter in _list_parameters(variant, loops, period)]
        values = np.clip(values, *extended.bounds[:, -len(values) :]).tolist()
        starts = (structure if variant is design else build_structure(variant)).iter_starts()
        return (None if start is None else np.append(start, values) for start in starts)

    def iter_starts() -> Iterator[Real | None]:
        """Yield starts with the present filters, the moved notches and the widened ones in turn."""
        moved = _move_notches_to_resonances(design, loops)
        alternatives = dict.fromkeys(
            [block.value, moved, _widen_notches(moved, loops, _get_max_frequency(design))]
        )
        variants = [design.with_controller(loop_filters=filters) for filters in [*alternatives][1:]]
        return chain.from_iterable(zip_longest(*map(iter_variant_starts, [design, *variants])))

    k2 = dict(structure.formulas.get("K2", {}))
    for loop in loops:
        k2[loop, loop] = k2.get((loop, loop), ONE_FORMULA) * build_filter_formula(design, loop, is_tuned=True)
    fixed_filters = tuple(() if loop in loops else items for loop, items in enumerate(block.value or ()))
    base = structure.base if "K2" in structure.formulas else structure.typical_design
    extended = structure.extend(parameters, {"K2": k2}, apply_values)
    return replace(extended, base=base.with_block(LoopFilters(fixed_filters)), iter_starts=iter_starts)


def _get_prefix(loop: int, index: int) -> str:
    """Return the prefix of the parameter names of the filter `index` in `loop`."""
    return f"loop {loop} filter {index} "


def _get_max_frequency(design: DesignState) -> float:
    """Return the highest frequency to which tuning may move a filter of `design`."""
    return MAX_NYQUIST_FRACTION * math.pi / design.sampling.period if design.sampling else math.inf


def _list_parameters(design: DesignState, loops: list[int], period: float) -> list[TunedParameter]:
    """Return the parameters of the filters in `loops` of `design`, prewarped for any `period`."""
    parameters, block = [], design.controller.get_block(LoopFilters)
    max_frequency = _get_max_frequency(design)
    for loop in loops:
        for index, item in enumerate(block.get_filters(loop)):
            w = item.frequency
            frequencies = np.array(
                [w, w / _FREQUENCY_RANGE, max(w, min(w * _FREQUENCY_RANGE, max_frequency))]
            )
            for name, value in item.parameters.items():
                if name == "frequency":
                    numbers = 2 / period * np.tan(frequencies * period / 2) if period else frequencies
                else:
                    lower, upper = _SHAPE_BOUNDS[name]
                    numbers = np.array([value or lower, min(lower, value or lower), max(upper, value)])
                typical, lower, upper = numbers.tolist()
                parameters.append(
                    TunedParameter(_get_prefix(loop, index) + name, typical, lower, upper, True)
                )
    return parameters


def _with_values(item: LoopFilter, values: ParameterValues, prefix: str, period: float) -> LoopFilter:
    """Return the filter `item` with its `values`, whose names have `prefix`, unwarped for any `period`."""
    numbers: dict[str, Any] = {name: values[prefix + name] for name in item.parameter_names}
    if period:
        numbers["frequency"] = 2 / period * math.atan(numbers["frequency"] * period / 2)
    if "depth" in numbers:  # A logarithmic step to the bound may exceed it by round-off.
        numbers["depth"] = min(numbers["depth"], 1.0)
    return replace(item, **numbers)


def _move_notches_to_resonances(design: DesignState, loops: list[int]) -> FiltersByLoop:
    """Return the filters of `design`, with the n notches of each of `loops` on its n highest resonances."""
    resonances, moved = find_resonances(design), list(map(list, design.controller.loop_filters or ()))
    for loop in loops:
        filters = moved[loop]
        indices = [index for index, item in enumerate(filters) if isinstance(item, Notch)]
        for resonance in [peak for peak in resonances if peak.loop == loop][: len(indices)]:
            distances = [abs(math.log(filters[index].frequency / resonance.frequency)) for index in indices]
            index = indices.pop(int(np.argmin(distances)))
            notch, width = resonance.build_notch(), filters[index].parameters["width"]
            if min(distances) > _PLACEMENT_TOLERANCE or width < _MIN_WIDTH_RATIO * notch.width:
                filters[index] = notch
    return tuple(map(tuple, moved))


def _widen_notches(filters: FiltersByLoop, loops: list[int], max_frequency: float) -> FiltersByLoop:
    """Return `filters` with each notch of `loops` wide, and at a higher frequency up to `max_frequency`."""
    return tuple(
        tuple(
            Notch(min(_WIDENED_FREQUENCY_FACTOR * item.frequency, max_frequency), width=_WIDENED_WIDTH)
            if loop in loops and isinstance(item, Notch)
            else item
            for item in items
        )
        for loop, items in enumerate(filters)
    )
