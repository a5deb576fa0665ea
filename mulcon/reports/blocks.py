"""The display and JSON data of a design: its plant and its controller's blocks."""

import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any, override

from mulcon.model.control.block_base import BlockMatrix, BlockTable, BlockText, BlockView, ControllerBlock
from mulcon.model.control.blocks import (
    DIAGRAM_BLOCK_TYPES,
    ActuatorLimits,
    AntiWindupSwitch,
    DiagonalController,
    MinorLoop,
    Offset,
    Postcompensator,
    Precompensator,
    SetPointFilters,
    SetPointWeights,
    SmithPredictor,
)
from mulcon.model.control.cascade import Cascade
from mulcon.model.control.diagram import BlockAlgebra
from mulcon.model.control.loop_filters import LoopFilters
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ExpressionMatrix
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.equations import build_equations_data
from mulcon.reports.family import (
    build_family_data,
    describe_measured_data,
    format_family_table,
    has_family_data,
)
from mulcon.reports.formatting import (
    MISSING_VALUE,
    append_unit,
    build_expression_matrix_block,
    format_compact,
    format_count,
    format_list,
    format_loop_label,
    format_loop_list,
    format_number,
)
from mulcon.reports.signals import build_signal_data, format_known_signals
from mulcon.reports.weighting import format_weight_table

type ControllerBlockType = type[ControllerBlock[Any]]

PREDICTOR_MARGINS_NOTE = Note(
    "These are of the loop broken at the plant, with the predictor inside the controller.", "quiet"
)
_SAMPLING_APPROACHES = {
    "z": "the exact model in z",
    "w": "the exact model in w",
    "hold": "the continuous plant behind a hold, an approximation",
    "ignore": "the continuous plant alone, an approximation",
}


def _select_blocks(
    design: DesignState, block_types: tuple[ControllerBlockType, ...]
) -> list[ControllerBlock[Any]]:
    """Return the blocks of `design` that have one of `block_types`; all of them if that is empty."""
    return [block for block in design.controller.blocks if not block_types or isinstance(block, block_types)]


def build_block_data(design: DesignState, *block_types: ControllerBlockType) -> dict[str, Any]:
    """Return the JSON data of the blocks `block_types` of `design`, by key; by default, of all blocks."""
    context = design.block_context
    return {block.data_key: block.build_data(context) for block in _select_blocks(design, block_types)}


def format_blocks(design: DesignState, *block_types: ControllerBlockType) -> list[Block]:
    """Return the display of those of `block_types` that `design` has; by default, of all its blocks."""
    blocks = [block for block in _select_blocks(design, block_types) if block.is_displayed]
    views = _merge_tables(view for block in blocks for view in block.describe(design.block_context))
    formatted = [_format_view(design, view) for view in views]
    if any(block.shows_control_law for block in blocks):
        formatted.append(Note(format_control_law(design), "quiet"))
    return formatted


def _merge_tables(views: Iterable[BlockView]) -> list[BlockView]:
    """Return `views` with adjacent tables of the same heading joined side by side."""
    merged: list[BlockView] = []
    for view in views:
        match merged[-1:], view:
            case [BlockTable() as previous], BlockTable() if previous.heading == view.heading:
                merged[-1] = previous._replace(columns={**previous.columns, **view.columns})
            case _:
                merged.append(view)
    return merged


def _format_view(design: DesignState, view: BlockView) -> Block:
    """Convert `view`, the plain-data display of a block of `design`, to a renderable block."""
    match view:
        case BlockText(text, tone):
            return Note(text, tone)
        case BlockMatrix(label, entries):
            return build_expression_matrix_block(label, entries)
    cells = {heading: list(map(_format_cell, column)) for heading, column in view.columns.items()}
    columns = {heading: column for heading, column in cells.items() if set(column) != {MISSING_VALUE}}
    labels = view.row_labels or [format_loop_label(design, i) for i in range(design.size)]
    text_column_count = 1 + sum(isinstance(column[0], str) for column in view.columns.values())
    return Table(
        (view.heading, *columns), tuple(zip(labels, *columns.values())), text_column_count=text_column_count
    )


def _format_cell(value: str | float | None) -> str:
    """Format `value` for a table cell, with a placeholder for None or an infinity."""
    if isinstance(value, str):
        return value
    return MISSING_VALUE if value is None or math.isinf(value) else format_compact(value)


def summarize_blocks(design: DesignState) -> dict[str, ExpressionMatrix | str | None]:
    """Return a matrix or a few words for each block of `design`, by label; None for an absent block."""
    context = design.block_context
    return {
        block.label: block.summarize(context) if block.value else None for block in design.controller.blocks
    }


def format_k1(design: DesignState) -> Block:
    """Return the display of the K1 of `design`, or a note that it needs one."""
    return format_blocks(design, Precompensator)[0]


def format_inner_loop(design: DesignState) -> list[Block]:
    """Return the minor loop and offset of `design` with its control law; nothing if it has neither."""
    return format_blocks(design, MinorLoop, Offset)


def build_controllers_table(design: DesignState) -> Block:
    """Return the table of the loop controllers of `design`."""
    return format_blocks(design, DiagonalController)[0]


def build_controllers_data(design: DesignState) -> list[dict[str, Any]]:
    """Return the JSON data of each loop controller of `design`."""
    records: list[dict[str, Any]] = build_block_data(design, DiagonalController)["controllers"]
    return records


def _report_blocks(
    design: DesignState, *block_types: ControllerBlockType, if_absent: str = "", warnings: Iterable[str] = ()
) -> Result:
    """Return the report of a change to `block_types` in `design`. `if_absent` is shown if none is present."""
    blocks = format_blocks(design, *block_types) or [Note(if_absent)]
    return Result(data=build_block_data(design, *block_types), warnings=tuple(warnings), blocks=tuple(blocks))


def report_controllers(design: DesignState) -> Result:
    """Return the report of a change to K2 in `design`."""
    return _report_blocks(design, DiagonalController)


def report_postcompensator(design: DesignState) -> Result:
    """Return the report of a change to P in `design`."""
    return _report_blocks(design, Postcompensator, if_absent="There is no postcompensator.")


def report_predictor(design: DesignState) -> Result:
    """Return the report of a change to the Smith predictor of `design`."""
    return _report_blocks(design, SmithPredictor, if_absent="There is no Smith predictor.")


def report_filters(design: DesignState) -> Result:
    """Return the report of the notches and low-pass filters of `design`."""
    return _report_blocks(design, LoopFilters, if_absent="No loop has a filter.")


def report_cascade(design: DesignState) -> Result:
    """Return the report of a change to the cascades of `design`, with the K1 and K2 that result."""
    report = _report_blocks(design, Cascade, Precompensator, DiagonalController)
    absence = () if design.controller.cascade else (Note("There is no cascade."),)
    return replace(report, blocks=(*report.blocks, *absence))


def report_inner_loop(design: DesignState, new_minor: ExpressionMatrix | None = None) -> Result:
    """Return the report of a change to H or K0 in `design`. `new_minor` is H, if that was just set."""
    warnings = []
    is_tustin = design.sampling and design.sampling.rule == "tustin"
    if new_minor and is_tustin and not TransferMatrix(new_minor).is_proper:
        warnings.append(
            "Tustin's rule gives a pure derivative a pole at z = -1, which rings. Give it a filter."
        )
    if design.controller.has_inner_loop and (count := int(design.true_inner_plant.poles.is_unstable.sum())):
        warnings.append(f"with the loops open, the inner loop has {format_count(count, 'unstable pole')}.")
    return _report_blocks(
        design, MinorLoop, Offset, if_absent="There is no minor loop and no offset.", warnings=warnings
    )


def report_set_point_shaping(design: DesignState, has_new_weights: bool = False) -> Result:
    """Return the report of a change to the set-point blocks of `design`, checking any new weights."""
    weights = design.controller.weights if has_new_weights and design.controller.k1 else None
    loops = [
        j
        for j, weight in enumerate(weights or ())
        if weight not in (None, 1) and not _has_integrator(design, j)
    ]
    warning = (
        f"without integral action in {format_loop_list(loops)}, a weight also scales the steady-state output."
    )
    return _report_blocks(
        design,
        SetPointWeights,
        SetPointFilters,
        if_absent="The set points have no weights and no filters.",
        warnings=[warning] if loops else [],
    )


def _has_integrator(design: DesignState, j: int) -> bool:
    """Return whether the controller of loop `j` of `design`, or column `j` of K1, has an integrator."""
    entries = [design.controller.k2[j].shape, *(row[j] for row in design.require_k1())]
    return any(
        (term.rational.zpk.poles == (1 if entry.variable == "z" else 0)).any()
        for entry in entries
        for term in entry.numerator
    )


def report_actuator_limits(design: DesignState) -> Result:
    """Return the report of a change to the actuator limits or the anti-windup of `design`."""
    from mulcon.simulation.antiwindup import has_unprotected_modes

    controller, g, warnings = design.controller, design.plant.g, []
    if controller.limits:
        if g.measured_band:
            warnings.append("limits act only in a time response, which a measured plant does not have.")
        elif g.poles.is_unstable.any():
            warnings.append("the plant is unstable, so with limits a large enough step will make it diverge.")
        if controller.has_antiwindup and controller.k1 and has_unprotected_modes(design.true_loop):
            warnings.append(
                "anti-windup holds one integrator in each loop; this controller has more modes that can grow."
            )
    if_absent = f"No input has a limit. Anti-windup is {'on' if controller.has_antiwindup else 'off'}."
    return _report_blocks(design, ActuatorLimits, AntiWindupSwitch, if_absent=if_absent, warnings=warnings)


class _SymbolAlgebra(BlockAlgebra[str]):
    """The algebra of formulas such as "(K1 K2 + K0)", for paths without feedback."""

    @override
    def get_block(self, name: str) -> str:
        return DIAGRAM_BLOCK_TYPES[name].script_name or name if name else ""

    @override
    def negate(self, value: str) -> str:
        return f"- {value}"

    @override
    def join_in_series(self, after: str, first: str) -> str:
        return f"{after} {first}"

    @override
    def join_in_parallel(self, one: str, other: str) -> str:
        return f"({' + '.join(sorted((one, other), key=len, reverse=True))})"

    @override
    def close_feedback(self, forward: str, back: str) -> str:
        raise NotImplementedError("the controller alone has no feedback loop")


def format_control_law(design: DesignState, is_explained: bool = False) -> str:
    """Return the control law of `design`, such as "u = (K1 K2 + K0) e - H y + FF d".

    The symbols are defined if `is_explained`, or if a block has a legend.
    """
    names, diagram = design.controller.block_names, design.controller.diagram.cut_at("e", "y", "f")
    diagram = diagram._replace(connections=tuple(edge for edge in diagram.connections if edge.name != "FC"))
    set_point = "f" if "R" in names else "r"
    terms = (
        f"{diagram.compute_transfer(source, 'u', _SymbolAlgebra())} {symbol}"
        for source, symbol in {"e": "e", "y": "y", "f": set_point, "d": "d"}.items()
        if diagram.select_paths(source, "u").connections
    )
    law = "u = " + " + ".join(terms).replace("+ - ", "- ")
    prediction = f" - (Gm0 - Gm) {'(u - FF d)' if 'F' in names else 'u'}" if "M" in names else ""
    prediction += " + Kc v" if "C" in names else ""
    legends = [block.legend for block in design.controller.blocks if block.value and block.legend]
    if not (legends or is_explained):
        return law
    return "; ".join([f"{law}, where e = {set_point} - y{prediction}", *legends]) + "."


def is_control_law_shown(design: DesignState) -> bool:
    """Return whether `format_design_summary(design)` includes the control law."""
    return any(block.value and block.shows_control_law for block in design.controller.blocks)


def format_plant_summary(design: DesignState) -> list[Note]:
    """Return a heading and one line with the size, properties and signals of the plant of `design`."""
    plant, g = design.plant, design.plant.g
    order = f"order {len(g.poles.values)}" if math.isinf(g.pole_search_depth) else "infinite order"
    properties = {
        "with dead time": any(g.delays),
        "discrete": g.period,
        "open-loop unstable": g.poles.is_unstable.any(),
        f"time in {plant.time_unit}": plant.time_unit,
    }
    facts = ["{}×{}".format(*g.shape), describe_measured_data(design) or order]
    facts += [text for text, applies in properties.items() if applies]
    signals = {"outputs": plant.outputs, "inputs": plant.inputs, "loads": plant.loads}
    signal_lists = "; ".join(f"{kind} {', '.join(names)}" for kind, names in signals.items() if names)
    return [
        Note(f"{plant.name}: {plant.title}" if plant.title else plant.name, "heading"),
        Note(f"{', '.join(facts)}; {signal_lists}"),
    ]


def format_sampling_note(design: DesignState) -> Note:
    """Return one sentence on the sampling period, model and rule of `design`."""
    if design.sampling is None:
        return Note("Control is continuous.")
    period = append_unit(format_compact(design.sampling.period), design.plant.time_unit)
    if design.sampling.delay:
        delay = append_unit(format_compact(design.sampling.delay), design.plant.time_unit)
        period += f" with a computation delay of {delay}"
    rule = " Controllers in s follow the pole-zero mapping." if design.sampling.rule == "matched" else ""
    if not rule and design.controller.tustin_equivalent.blocks != design.controller.blocks:
        rule = " Notches and resonances are prewarped, so that they keep their frequencies."
    return Note(f"Sampled every {period}, using {_SAMPLING_APPROACHES[design.sampling.approach]}.{rule}")


def describe_hidden_modes(design: DesignState) -> str:
    """Return a warning if the plant of `design` is not stabilisable or not detectable; else ""."""
    from mulcon.analysis.roots import find_open_loop_poles

    if not design.plant.g.poles.is_not_stable.any():
        return ""
    hidden = find_open_loop_poles(design.plant.g)[1]
    if not (modes := [format_number(mode) for mode in hidden[hidden.real >= 0]]):
        return ""
    location = f"s = {format_list(modes, max_items=8)}"
    return (
        f"no controller can stabilise this plant: its mode at {location} is uncontrollable or unobservable."
    )


def build_design_data(design: DesignState) -> dict[str, Any]:
    """Return the JSON data of the whole controller, the sampling and the family of `design`."""
    return {
        "name": design.plant.name,
        "signals": build_signal_data(design.signals),
        **build_block_data(design),
        "difference_equations": build_equations_data(design),
        "sampling": design.sampling and asdict(design.sampling),
        "family": build_family_data(design) if has_family_data(design) else None,
    }


def format_design_summary(design: DesignState) -> list[Block]:
    """Return the display of the sampling, the controller's blocks and the family of `design`."""
    sampling = [format_sampling_note(design)] if design.sampling else []
    return [
        *sampling,
        *format_blocks(design),
        *format_family_table(design),
        *format_weight_table(design),
        *format_known_signals(design.signals),
    ]
