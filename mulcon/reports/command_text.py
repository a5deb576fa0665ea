"""Formatting of settings as the commands that would produce them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from mulcon.model.control.elements import TIME_CONSTANT_NAMES, LoopController
from mulcon.model.control.loop_filters import LoopFilter, LoopFilters
from mulcon.model.design import DesignState
from mulcon.model.expressions.notation import serialize_expression
from mulcon.model.free_values import get_tuned_values
from mulcon.model.settings import CONTROLLER_FORMS, LoopSpecification, TuningRequest
from mulcon.reports.formatting import format_compact

if TYPE_CHECKING:
    from mulcon.synthesis.compensators import ColumnOperation


def format_gains_command(design: DesignState, digits: int = 4) -> str:
    """Return the `k2` command that sets the gains of `design`, to `digits` significant digits."""
    return " ".join(
        ["k2", *_format_values((None if loop.is_open else loop.kp for loop in design.controller.k2), digits)]
    )


def format_loop_command(index: int, controller: LoopController, digits: int = 4) -> str:
    """Return the `loop` command that sets the closed, non-custom `controller` on zero-based loop `index`."""
    names = [
        name for name in ("kp", *TIME_CONSTANT_NAMES) if name != "tf" or not controller.has_default_filter
    ]
    parameters = (value for name in names if (value := getattr(controller, name)) is not None)
    return " ".join([f"loop {index + 1} {controller.kind}", *_format_values(parameters, digits)])


def format_controller_commands(design: DesignState, request: TuningRequest) -> list[str]:
    """Return the commands that set the parameters of `design` that `request` tunes.

    The list is empty for a full matrix, which is too long to type.
    """
    if request.replaces_k1:
        return []
    controller = design.controller
    if request.free:
        values = get_tuned_values(design)
        return [f"free {name} {text}" for name, text in zip(values, _format_values(values.values()))]
    forms = {index: target.form for index, target in enumerate(request.targets) if target}
    commands = [format_gains_command(design)] if "gain" in forms.values() else []
    commands += [format_loop_command(i, controller.k2[i]) for i, form in forms.items() if form != "gain"]
    if request.with_filters:
        commands += [command for loop in forms for command in _format_filter_commands(design, loop)]
    for keyword, settings in {"weight": controller.weights, "filter": controller.filters}.items():
        if request.with_weights and settings:
            commands.append(" ".join(["setpoint", keyword, *_format_values(settings)]))
    return commands


def format_tune_command(design: DesignState, request: TuningRequest) -> str:
    """Return the `tune` command that submits `request` for `design`."""
    targets, words = request.targets, ["tune"]
    if any(target and target.form != "gain" for target in targets):
        kinds = [loop.kind if loop.kind in CONTROLLER_FORMS else "pi" for loop in design.controller.k2]
        words += _collapse_if_equal(
            [
                (kind if target.form == "gain" else target.form) if target else "_"
                for target, kind in zip(targets, kinds)
            ]
        )
    if request.full:
        words.append("full")
    if request.free or request.order:
        words.append("free" if request.free else f"order {request.order}")
    loop_bounds = [
        (name, tuple(target.bounds.get(name) if target else None for target in targets))
        for name in ("gm", "pm", "wc", "ms")
    ]
    ratios = (target.ratio for target in targets if isinstance(target, LoopSpecification) and target.ratio)
    settings = [("within", request.within), ("tf", request.tf), ("ratio", next(ratios, None))]
    for name, bound in [*loop_bounds, *request.constraints, *settings]:
        values = bound if isinstance(bound, tuple) else (bound,)
        if any(value is not None for value in values):
            words += [name, *_collapse_if_equal(_format_values(values, 6))]
    if request.objective:
        words += ["for", request.objective]
    if request.with_weights:
        words.append("with weights")
    if request.with_filters:
        words.append("with filters")
    return " ".join([*words, "dominant"] if request.dominant else words)


def _format_values(values: Iterable[float | None], digits: int = 4) -> list[str]:
    """Format `values` as command arguments, with "_" for None."""
    return ["_" if value is None else format_compact(value, digits) for value in values]


def _collapse_if_equal(words: list[str]) -> list[str]:
    """Return the per-loop `words`, or only the first if all are equal."""
    return words[:1] if len(set(words)) == 1 else words


def format_operation_command(operation: ColumnOperation) -> str:
    """Return the `col` or `swap` command that performs `operation`."""
    from mulcon.synthesis.compensators import AddColumn, ScaleColumn

    if isinstance(operation, AddColumn):
        factor = serialize_expression(operation.factor)
        sign = "-" if factor.startswith("-") else "+"
        return f"col {operation.target + 1} {sign}= {factor.removeprefix('-')}*col {operation.source + 1}"
    if isinstance(operation, ScaleColumn):
        return f"col {operation.target + 1} *= {serialize_expression(operation.factor)}"
    return f"swap {operation.first + 1} {operation.second + 1}"


def format_pair_command(inputs: Iterable[int]) -> str:
    """Return the `pair` command for the zero-based input of each output in `inputs`."""
    return "pair " + " ".join(str(index + 1) for index in inputs)


def format_filter_command(loop: int, item: LoopFilter, digits: int = 4) -> str:
    """Return the `filter` command that adds `item` to the zero-based `loop`, to `digits` digits."""
    words = (f"{keyword} {format_compact(value, digits)}" for keyword, value in item.serialize().items())
    return " ".join([f"filter {loop + 1}", *words])


def _format_filter_commands(design: DesignState, loop: int, digits: int = 4) -> list[str]:
    """Return the commands that replace the filters of the zero-based `loop` by those that `design` has."""
    filters = design.controller.get_block(LoopFilters).get_filters(loop)
    commands = [format_filter_command(loop, item, digits) for item in filters]
    return [f"filter {loop + 1} off", *commands] if commands else []
