"""Writing the values of free parameters into a design's blocks, and dropping formulas that no longer hold."""

from dataclasses import replace

from mulcon.errors import MulconError
from mulcon.model.control.blocks import Feedforward, MinorLoop, Precompensator
from mulcon.model.control.elements import LoopController
from mulcon.model.control.free_parameters import BlockFormula, Parameterization
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, ExpressionMatrix, map_matrix_entries
from mulcon.model.expressions.notation import check_causal_matrix

_MATRIX_BLOCK_TYPES = {block_type.key: block_type for block_type in (Precompensator, MinorLoop, Feedforward)}


def substitute_values(formula: BlockFormula, parameterization: Parameterization) -> ExpressionMatrix:
    """Return `formula` at the values of `parameterization`. Raise MulconError if that is invalid."""
    values = parameterization.values
    try:
        return check_causal_matrix(
            map_matrix_entries(lambda entry: entry.substitute(values), formula.entries)
        )
    except MulconError as error:
        used = ", ".join(
            f"{name} = {value:g}" for name, value in values.items() if name in formula.parameter_names
        )
        raise MulconError(f"in {formula.label} with {used}, {error.cause}", error.mend) from None


def with_parameterization(design: DesignState, parameterization: Parameterization) -> DesignState:
    """Return `design` with `parameterization`, and with each block that has a formula set from it.

    An open loop stays open. In a sampled design the dead times of K1 and FF are rounded, as `sample` does.
    """
    for formula in parameterization.formulas:
        design = _write_formula(design, formula, parameterization)
    return design.with_controller(free=parameterization)


def drop_stale_formulas(design: DesignState) -> DesignState:
    """Return `design` without the formulas that no longer reproduce their blocks.

    Every new public design passes through this, so no code that changes a block has to know about formulas.
    """
    parameterization = design.controller.free
    formulas = tuple(
        formula
        for formula in parameterization.formulas
        if _write_formula(design, formula, parameterization).controller.blocks == design.controller.blocks
    )
    if len(formulas) == len(parameterization.formulas):
        return design
    return design.with_controller(free=replace(parameterization, formulas=formulas))


def get_tuned_formulas(design: DesignState) -> dict[str, BlockFormula]:
    """Return the formulas of `design` that have a parameter to tune, by key, except those of open loops."""
    declared = design.controller.free
    names = {parameter.name for parameter in declared.parameters if parameter.low < parameter.high}
    return {
        formula.key: formula
        for formula in declared.formulas
        if formula.parameter_names & names
        and not (isinstance(formula.target, int) and design.controller.k2[formula.target].is_open)
    }


def get_tuned_values(design: DesignState) -> dict[str, float]:
    """Return the value of each free parameter of `design` that `tune free` varies, by name."""
    used = {name for formula in get_tuned_formulas(design).values() for name in formula.parameter_names}
    parameters = design.controller.free.parameters
    return {item.name: item.value for item in parameters if item.name in used and item.low < item.high}


def _factor_gain(expression: Expression) -> LoopController:
    """Return the controller `expression`, with the gain of its first term as kp: `a` for `a + b/s`."""
    if expression.constant is not None:
        return LoopController(expression.constant)
    gain = expression.numerator[0].rational.gain
    return LoopController(gain, custom=expression / Expression.from_number(gain))


def _write_formula(
    design: DesignState, formula: BlockFormula, parameterization: Parameterization
) -> DesignState:
    """Return `design` with the target of `formula` set to it, at the values of `parameterization`."""
    matrix = substitute_values(formula, parameterization)
    if isinstance(index := formula.target, int):
        controller = _factor_gain(matrix[0][0])
        return design.with_loop_controller(
            index, replace(controller, is_open=design.controller.k2[index].is_open)
        )
    if design.sampling:
        rounded = design.controller.with_values(**{formula.key: matrix}).round_dead_times()
        design, matrix = replace(design, controller=rounded), getattr(rounded, formula.key)
    return design.with_block(_MATRIX_BLOCK_TYPES[formula.key](matrix))
