"""Set-point weights and filters, fixed or tuned, as further formulas of a controller structure.

A weight b makes the set point see `b kp + ki/s` in place of the PID controller C. Where C is in K2, that is
the filter `(b kp + ki/s)/C` on the set point. Where it is in K1, it is a block W in parallel. The feedback,
and every frequency-domain constraint, is unaffected.
"""

from dataclasses import replace

import numpy as np

from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.model.control.blocks import SetPointFilters, SetPointWeights
from mulcon.model.control.elements import convert_to_s
from mulcon.model.design import DesignState
from mulcon.model.expressions.formula import LAPLACE_VARIABLE, ONE_FORMULA, ZERO_FORMULA, Formula
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE
from mulcon.synthesis.tuning.differentiation import FormulaEntries, evaluate_expression
from mulcon.synthesis.tuning.evaluation import find_integrating_loops
from mulcon.synthesis.tuning.filters import build_filter_formula
from mulcon.synthesis.tuning.structures import (
    ControllerStructure,
    ParameterValues,
    TunedParameter,
    compute_time_range,
)

#: The value of s, over the slowest corner, at which the truncation and the round-off in kp are both small.
_PROBE_FRACTION = 1e-5


def add_set_point_shaping(structure: ControllerStructure, is_tuned: bool) -> ControllerStructure:
    """Return `structure` with the set-point weights and filters of its design, as parameters if `is_tuned`.

    A weight stays between 0 and 1. It is tuned only with integral action, or it would scale the final value.
    """
    design = structure.typical_design
    weights = design.controller.weights or (None,) * design.size
    times = design.controller.filters or (0.0,) * design.size
    min_time, max_time = compute_time_range(design)
    shaped_loops = [j for j in structure.loops if is_tuned and j not in (design.controller.cascade or ())]
    integrates = find_integrating_loops(design)
    parameters = [
        *(
            TunedParameter(f"weight {j}", 1.0 if (b := weights[j]) is None else min(b, 1.0), 0, 1)
            for j in shaped_loops
            if integrates[j]
        ),
        *(TunedParameter(f"filter {j}", times[j], 0, max_time) for j in shaped_loops),
    ]
    names = {parameter.name for parameter in parameters}

    def get_setting(name: str, value: float) -> Formula:
        """Return the parameter `name` if it is tuned, and otherwise the constant `value`."""
        return Formula.from_parameter(name) if name in names else Formula.from_number(value)

    filters: dict[tuple[int, int], Formula] = {}
    parallel: dict[tuple[int, int], Formula] = {}
    for j, weight in enumerate(weights):
        filters[j, j] = lag = 1 / (get_setting(f"filter {j}", times[j]) * LAPLACE_VARIABLE + 1)
        if weight is not None or f"weight {j}" in names:
            ratio, column = _build_weighted_column(structure, j, get_setting(f"weight {j}", weight or 0))
            filters[j, j] *= ratio
            parallel |= {(i, j): entry * lag for i, entry in enumerate(column) if entry != ZERO_FORMULA}

    def apply_values(design: DesignState, values: ParameterValues) -> DesignState:
        """Write `values` into `design`. Weights near 0 or 1 are rounded, and tiny filters removed."""
        new_weights, new_times = list(weights), list(times)
        for j in shaped_loops:
            new_times[j] = time if (time := values[f"filter {j}"]) >= min_time else 0.0
            if (weight := values.get(f"weight {j}")) is not None:
                is_rounded = abs(weight - round(weight)) < DISPLAY_TOLERANCE
                new_weights[j] = float(round(weight)) if is_rounded else weight
        design = design.with_block(SetPointFilters(tuple(new_times)))
        return design.with_block(SetPointWeights(tuple(new_weights)))

    formulas: dict[str, FormulaEntries] = {"R": filters, "W": parallel} if parallel else {"R": filters}
    return replace(structure.extend(parameters, formulas, apply_values), shaped_loops=shaped_loops)


def _build_weighted_column(
    structure: ControllerStructure, j: int, weight: Formula
) -> tuple[Formula, list[Formula]]:
    """Return the factor on set point `j` of `structure`, and the column of W, that apply its `weight`."""
    design, formulas = structure.typical_design, structure.formulas
    k1 = [row[j] for row in design.require_k1()]
    fixed_k2 = (structure.base if "K2" in formulas else design).controller.k2[j].transfer_function
    k2 = Formula.from_expression(fixed_k2) * formulas.get("K2", {}).get((j, j), ONE_FORMULA)
    if k2 == ZERO_FORMULA:
        ratio, column = ONE_FORMULA, [ZERO_FORMULA] * len(k1)
    elif _is_column_stable(design, j):
        ratio, column = _apply_weight(design, k2, weight) / k2, [ZERO_FORMULA] * len(k1)
    else:
        entries = [
            formulas["K1"].get((i, j), ZERO_FORMULA) if "K1" in formulas else Formula.from_expression(entry)
            for i, entry in enumerate(k1)
        ]
        is_tuned = design.settings.request.with_filters and j in structure.loops
        gain = k2 * float(design.loop.post[j]) * build_filter_formula(design, j, is_tuned)
        ratio, column = (
            ONE_FORMULA,
            [gain * (_apply_weight(design, entry, weight) - entry) for entry in entries],
        )
    if offset := design.controller.offset:
        column = [
            entry + Formula.from_expression(row[j]) * (weight - ratio) for entry, row in zip(column, offset)
        ]
    return ratio, column


def _is_column_stable(design: DesignState, j: int) -> bool:
    """Return whether column `j` of the K1 of `design` is stable, so that the PID terms are those of K2."""
    terms = (term for row in design.require_k1() for term in convert_to_s(row[j], design.period).terms)
    return all((term.rational.zpk.poles.real < 0).all() for term in terms)


def _apply_weight(design: DesignState, pid: Formula, weight: Formula) -> Formula:
    """Return `weight kp + ki/s` for the controller `pid` of `design`, whatever form it is written in.

    At a small s, its even part is kp and its odd part is ki/s.
    """
    probe = _PROBE_FRACTION * get_corner_frequencies(design.loop).slowest

    def evaluate_at(point: float) -> Formula:
        """Return `pid` at the real `point`, as a formula of the parameters alone."""
        s = np.array(point)
        return pid.evaluate(
            lambda leaf: (
                Formula.from_number(
                    float(evaluate_expression(convert_to_s(leaf.expression, design.period), s, s))
                )
                if leaf.is_fixed
                else leaf
            )
        )

    above, below = evaluate_at(probe), evaluate_at(-probe)
    return weight * (above + below) / 2 + (above - below) * (probe / 2 / LAPLACE_VARIABLE)
