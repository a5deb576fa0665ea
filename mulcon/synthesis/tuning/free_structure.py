"""The controller structure of `tune free`: the user's own formulas, and their starting values."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count

import numpy as np

from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.errors import MulconError
from mulcon.model.control.elements import LoopController, convert_to_s
from mulcon.model.control.free_parameters import FreeParameter
from mulcon.model.control.prewarping import find_resonant_frequencies
from mulcon.model.design import DesignState
from mulcon.model.expressions.formula import Formula
from mulcon.model.free_values import (
    get_tuned_formulas,
    get_tuned_values,
    substitute_values,
    with_parameterization,
)
from mulcon.model.settings import TuningRequest
from mulcon.numerics.arrays import Real, suppress_fp_warnings
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEGLIGIBLE_RATIO
from mulcon.synthesis.tuning.differentiation import FormulaEntries, evaluate_formula
from mulcon.synthesis.tuning.structures import ControllerStructure, ParameterValues, TunedParameter

_DIAGRAM_NAMES = {"k1": "K1", "minor": "H", "feedforward": "F"}
#: Without bounds, a parameter of a denominator stays within this factor of its initial value. Much further,
#: its pole would leave the frequency grid.
_MAX_POLE_FACTOR = 1e3
#: The greatest `w T` of a notch in a sampled formula. Prewarping moves it by 2%, which verification corrects.
_MAX_NOTCH_ANGLE = 0.5
#: The magnitude that stands for an initial value of zero, which would hide an integrator or a pole.
_GENERIC_MAGNITUDE = 0.1
#: For successive starts: the standard deviation of the logarithmic scatter, and a common factor on the
#: logarithmic parameters other than gains. Those are mostly times, so it shifts the controller in frequency.
_SCATTERS = ((0.5, 5), (0.5, 0.2), (2, 1), (0.7, 40), (0.7, 0.025), (1, 1))


@suppress_fp_warnings
def build_free_structure(design: DesignState, request: TuningRequest) -> ControllerStructure:
    """Return the structure whose parameters are the free ones of `design`. Its designs store `request`."""
    declared, formulas = design.controller.free, get_tuned_formulas(design).values()
    if not formulas:
        raise MulconError(
            "no block of the controller uses a free parameter that may vary",
            "Declare one and use it, as in 'free a 0.5; loop 1 = a (1 + 1/(10s))'. Open loops do not count.",
        )
    tuned_values, period = get_tuned_values(design), design.period
    free = [parameter for parameter in declared.parameters if parameter.name in tuned_values]

    def convert_leaf(leaf: Formula) -> Formula:
        """Return `leaf` in s, and as a number if it is a parameter with equal bounds."""
        if leaf.is_fixed:
            return Formula.from_expression(convert_to_s(leaf.expression, period))
        return leaf if leaf.name in tuned_values else Formula.from_number(declared.values[leaf.name])

    base, blocks = design, {"K2": dict[tuple[int, int], Formula]()}
    for formula in formulas:
        offset = formula.target if isinstance(formula.target, int) else 0
        blocks.setdefault(_DIAGRAM_NAMES.get(formula.key, "K2"), {}).update(
            ((i + offset, j + offset), entry.evaluate(convert_leaf))
            for i, row in enumerate(formula.entries)
            for j, entry in enumerate(row)
        )
        if isinstance(formula.target, int):
            base = base.with_loop_controller(offset, LoopController())
    entries = [entry for block in blocks.values() for entry in block.values()]
    if period:
        _check_sampled_formulas(design, period, entries)
    gain_groups = [_find_gains(entry) for entry in blocks["K2"].values()]
    if not any(gain_groups):
        gain_groups = [_find_gains(entry) for entry in blocks.get("K1", {}).values()]
    nonlinear = {name for entry in entries for name in _iter_nonlinear_names(entry)}
    parameters = [_convert_parameter(parameter, parameter.name in nonlinear) for parameter in free]
    typical = {parameter.name: parameter.typical for parameter in parameters}
    pole_factors = list(dict.fromkeys(factor for entry in entries for factor in _list_pole_factors(entry)))
    _check_undamped_poles(pole_factors, typical)
    scales = _find_column_scales(design, blocks, typical)
    parameters = [
        parameter._replace(
            is_logarithmic=parameter.is_logarithmic or parameter.name in scales,
            is_gain=any(parameter.name in gains for gains in gain_groups),
        )
        for parameter in parameters
    ]

    def apply_values(values: ParameterValues) -> DesignState:
        """Return the design with `values`, which round-off may have moved just outside their bounds."""
        clipped = {old.name: min(max(values[old.name], old.low), old.high) for old in free}
        try:
            return with_parameterization(design, declared.with_values(clipped)).with_settings(request=request)
        except MulconError as error:
            raise MulconError(
                error.cause, "The search reached these values. Exclude them with bounds."
            ) from None

    initial = np.array([old.value or new.typical * new.is_logarithmic for old, new in zip(free, parameters)])
    return ControllerStructure(
        base,
        [loop for loop in request.tuned_loops if not design.controller.k2[loop].is_open],
        parameters,
        blocks,
        apply_values,
        lambda: _iter_starts(initial, parameters, gain_groups),
        pole_factors,
    )


def _check_undamped_poles(factors: Sequence[Formula], values: ParameterValues) -> None:
    """Raise MulconError if the parameters, near `values`, move a zero of `factors` along the axis."""

    def find_frequencies(factor: Formula, point: ParameterValues) -> Real:
        """Return the frequencies of the undamped zeros of `factor` at the parameter values `point`."""
        zeros = factor.substitute(point).combine_terms().numerator[0].rational.zpk.zeros
        return np.sort(zeros.imag[np.abs(zeros.real) < NEGLIGIBLE_RATIO * zeros.imag])

    nearby = {name: value * (1.01 + index / 100) for index, (name, value) in enumerate(values.items())}
    for factor in factors:
        before, after = find_frequencies(factor, values), find_frequencies(factor, nearby)
        if len(before) == len(after) and not np.allclose(before, after, NEGLIGIBLE_RATIO, 0):
            raise MulconError(
                f"the frequency of the undamped pole at {before[0]:.4g} cannot be tuned",
                "Give it some damping, or hold its parameter fixed with equal bounds.",
            )


def _check_sampled_formulas(design: DesignState, period: float, entries: Sequence[Formula]) -> None:
    """Raise MulconError unless Tustin's rule with `period` describes the tuned `entries` of `design` closely.

    It does not for a tuned dead time, which is rounded, nor for a fast notch, which is prewarped.
    """
    for formula in get_tuned_formulas(design).values():
        elements = chain.from_iterable(substitute_values(formula, design.controller.free))
        if (
            w := max(chain.from_iterable(map(find_resonant_frequencies, elements)), default=0)
        ) * period > _MAX_NOTCH_ANGLE:
            raise MulconError(
                f"the notch or resonance at {w:.4g} in {formula.label} is too fast to tune as a formula in s "
                f"with a period of {period:g}",
                "Write it in z, or use 'filter' and 'tune ... with filters'.",
            )
    for node in (node for entry in entries for node in entry.iter_nodes() if node.operation == "exp"):
        if any(leaf.expression.variable for leaf in node.iter_nodes()):
            raise MulconError(
                f"{node.parameter_names[0]} cannot be tuned, as a digital dead time is whole periods",
                "Tune before 'sample', or hold it fixed with equal bounds.",
            )


def _convert_parameter(parameter: FreeParameter, is_nonlinear: bool) -> TunedParameter:
    """Return `parameter` for a search. If `is_nonlinear`, it keeps its sign unless a bound has the other."""
    name, value, low, high = parameter.name, parameter.value, parameter.low, parameter.high
    typical = value or (min(_GENERIC_MAGNITUDE, high / 2) if high > 0 else max(-_GENERIC_MAGNITUDE, low / 2))
    may_change_sign = -math.inf < low < 0 if typical > 0 else 0 < high < math.inf
    if not is_nonlinear or may_change_sign:
        return TunedParameter(name, typical, low, high, low > 0 or high < 0)
    lower, upper = sorted((typical / _MAX_POLE_FACTOR, typical * _MAX_POLE_FACTOR))
    low, high = (
        bound if 0 < bound / typical < math.inf else default
        for bound, default in ((low, lower), (high, upper))
    )
    return TunedParameter(name, typical, low, high, True)


def _find_column_scales(
    design: DesignState, blocks: Mapping[str, FormulaEntries], values: ParameterValues
) -> set[str]:
    """Return the parameters at whose zero a column of K1 or K2 in `blocks` loses its low-frequency gain.

    The others have `values`. A search must not step one to zero, where a loop of `design` would have an
    offset that no frequency grid resolves.
    """
    s = np.array([1j * NEGLIGIBLE_RATIO * get_corner_frequencies(design.loop).slowest])
    columns = defaultdict[tuple[str, int], list[Formula]](list)
    for name in ("K1", "K2"):
        for (_, column), entry in blocks.get(name, {}).items():
            columns[name, column].append(entry)

    def compute_gain(entries: list[Formula], changes: ParameterValues) -> float:
        """Return the greatest magnitude of `entries` at `s`, after `changes` to the values."""
        numbers = {name: np.float64(value) for name, value in {**values, **changes}.items()}
        return max(float(np.abs(evaluate_formula(entry, numbers, s)).max()) for entry in entries)

    return {
        name
        for entries in columns.values()
        for name in {name for entry in entries for name in entry.parameter_names}
        if compute_gain(entries, {name: 0}) < DISPLAY_TOLERANCE * compute_gain(entries, {})
    }


def _iter_nonlinear_names(formula: Formula) -> Iterator[str]:
    """Yield the parameters of `formula` that are in a denominator, an exponential or a root."""
    for node in formula.iter_nodes():
        is_polynomial = node.exponent >= 0 and node.exponent == round(node.exponent)
        if node.operation in ("quotient", "exp") or not is_polynomial:
            yield from node.operands[-1].parameter_names


def _find_gains(formula: Formula) -> frozenset[str]:
    """Return parameters that scale `formula` when they are scaled together; none if there are no such."""
    gains = list(map(_find_gains, formula.operands))
    match formula.operation:
        case "parameter":
            return frozenset([formula.name])
        case "sum" if all(gains):
            return frozenset().union(*gains)
        case "product":
            return gains[0] or gains[1]
        case "quotient":
            return gains[0]
    return frozenset()


def _list_pole_factors(formula: Formula) -> list[Formula]:
    """Return factors whose zeros are the poles of `formula` that depend on its parameters."""
    if formula.operation == "quotient" or formula.exponent < 0:
        *numerator, divisor = formula.operands
        factors = [factor for operand in numerator for factor in _list_pole_factors(operand)]
        is_dynamic = any(node.expression.variable for node in divisor.iter_nodes())
        return (
            [*factors, math.prod(_list_pole_factors(divisor), start=divisor)]
            if is_dynamic and not divisor.is_fixed
            else factors
        )
    return [factor for operand in formula.operands for factor in _list_pole_factors(operand)]


def _iter_starts(
    initial: Real, parameters: Sequence[TunedParameter], gain_groups: Sequence[frozenset[str]]
) -> Iterator[Real]:
    """Yield the `initial` values, and then seeded random ones within the bounds of `parameters`, endlessly.

    Every third is uniform within any finite bounds. The gains in each of `gain_groups` change sign together.
    """
    yield initial
    rng = np.random.default_rng(0)
    typical, lower, upper = np.array([parameter[1:4] for parameter in parameters]).T
    is_linear = np.array([not parameter.is_logarithmic for parameter in parameters])
    is_time = ~is_linear & [not parameter.is_gain for parameter in parameters]
    for attempt in count():
        deviation, factor = _SCATTERS[attempt % len(_SCATTERS)]
        start = typical * np.exp(rng.normal(0, deviation, len(typical))) * np.where(is_time, factor, 1)
        for gains in gain_groups if attempt else ():
            is_flipped = (lower < 0) & (upper > 0) & [parameter.name in gains for parameter in parameters]
            start[is_flipped] *= rng.choice([-1, 1])
        if factor == 1:
            fractions = rng.random(len(typical))
            uniform = np.where(
                is_linear, lower + fractions * (upper - lower), lower * (upper / lower) ** fractions
            )
            start = np.where(np.isfinite(uniform), uniform, start)
        yield np.clip(start, lower, upper)
