"""Adding and removing cascades, with the changes to K1 that they imply."""

from dataclasses import replace

from mulcon.model.control.blocks import Feedforward
from mulcon.model.control.cascade import (
    Cascade,
    list_cascade_pairs,
    list_controlled_outputs,
    list_driving_loops,
)
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ONE, ZERO, Expression
from mulcon.model.settings import TuningRequest
from mulcon.synthesis.compensators import apply_pairing
from mulcon.synthesis.pairing import rank_pairings

type _Columns = list[tuple[Expression, ...]]


def add_cascade(design: DesignState, primary: int, secondary: int) -> DesignState:
    """Return `design` with the loop `primary` setting the set point of the loop `secondary`, which is closed.

    The pair keeps the secondary's column of K1, or takes the primary's if that one is zero. A plant without
    a K1 gets its best pairing, once it has an input for each loop that is not a primary.
    """
    secondaries = list(design.controller.cascade or [None] * design.size)
    secondaries[primary] = secondary
    design = _set_loop_open(design.with_block(Cascade(tuple(secondaries))), secondary, False)
    design = _discard_dependent_settings(design)
    driving_loops = list_driving_loops(design.controller.cascade, design.size)
    if design.controller.k1 is None:
        has_enough_inputs = len(set(driving_loops)) <= len(design.plant.inputs)
        return apply_pairing(design, rank_pairings(design)[0].inputs) if has_enough_inputs else design
    columns: _Columns = list(zip(*design.controller.k1))
    if not any(entry.numerator for entry in columns[driving_loops[primary]]):
        columns[driving_loops[primary]] = columns[primary]
    columns[primary] = (ZERO,) * len(design.plant.inputs)
    return design.with_k1(tuple(zip(*columns)))


def remove_cascades(design: DesignState) -> DesignState:
    """Return `design` without cascades, and with a column of K1 for each former primary.

    A primary gets an input that no loop uses, if there is one. Otherwise the outermost primary takes over
    the column of its secondary, and the loops that are left without an input are opened.
    """
    if (secondaries := design.controller.cascade) is None:
        return design
    result = _discard_dependent_settings(design.with_block(Cascade(None)))
    if (k1 := design.controller.k1) is None:
        return result
    columns: _Columns = list(zip(*k1))
    unused_inputs = design.controller.unused_inputs
    for primary, _ in list_cascade_pairs(secondaries):
        source = list_driving_loops(secondaries, design.size)[primary]
        if unused_inputs:
            unused_inputs.remove(chosen := primary if primary in unused_inputs else unused_inputs[0])
            columns[primary] = tuple(ONE if i == chosen else ZERO for i in range(len(k1)))
        elif primary in list_controlled_outputs(secondaries, design.size):
            columns[primary], columns[source] = columns[source], columns[primary]
            result = _set_loop_open(result, source, True)
        else:
            result = _set_loop_open(result, primary, True)
    return result.with_k1(tuple(zip(*columns)))


def _discard_dependent_settings(design: DesignState) -> DesignState:
    """Return `design` without its tuning request, and without the primaries' rows of its feedforward."""
    rows = design.controller.feedforward
    feedforward = Feedforward(rows and rows[: len(design.plant.inputs)])
    return design.with_block(feedforward).with_settings(request=TuningRequest())


def _set_loop_open(design: DesignState, index: int, is_open: bool) -> DesignState:
    """Return `design` with the loop `index` open if `is_open`, and otherwise closed."""
    return design.with_loop_controller(index, replace(design.controller.k2[index], is_open=is_open))
