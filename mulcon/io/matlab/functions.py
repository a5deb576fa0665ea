"""The MATLAB functions that a script may use to build a model. No other function is ever called."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.document import MAX_LIST_LENGTH
from mulcon.io.matlab.models import (
    UNSPECIFIED_PERIOD,
    MatlabModel,
    MatlabValue,
    TfModel,
    build_ss_model,
    build_static_model,
    build_tf_model,
    build_zpk_model,
    require_matrix,
    require_real_matrix,
    require_sampling_period,
    require_scalar,
    set_model_property,
)
from mulcon.io.matlab.operators import apply_arithmetic, apply_exp, concatenate_values
from mulcon.model.expressions.expression import Expression, Term
from mulcon.model.expressions.rational import Rational
from mulcon.numerics.arrays import EPS, Array
from mulcon.numerics.polynomials import build_real_factor

SCALAR_ONE = np.ones((1, 1))

#: The relative distance within which roots cancel by default, in MATLAB and in Octave.
_MATLAB_TOLERANCE, _OCTAVE_TOLERANCE = EPS**0.5, 1000 * EPS**0.5
#: Roots this small are round-off of zero.
_ZERO_TOLERANCE = 1000 * EPS


def build_operator_model(name: str, period: float = 0.0) -> TfModel:
    """Return `tf(name, period)`, the model of the variable s or z."""
    if name not in ("s", "p", "z", "q") or (period and name in "sp"):
        raise MulconError("the variable is tf('s') or tf('z', Ts)")
    if name in "sp":
        return TfModel(((Expression.from_variable("s"),),))
    return TfModel(((Expression.from_variable("z"),),), period=period or UNSPECIFIED_PERIOD)


def set_model_properties(model: MatlabModel, options: list[MatlabValue]) -> MatlabModel:
    """Return a copy of `model` with the properties in `options`, which alternates names and values."""
    for name, value in _pair_options(options):
        model = set_model_property(model, name, value)
    return model


def _pair_options(options: list[MatlabValue]) -> list[tuple[str, MatlabValue]]:
    """Return `options`, which alternates names and values, as pairs."""
    if len(options) % 2 or not all(isinstance(name, str) for name in options[::2]):
        raise MulconError("options come in pairs, as in 'InputDelay', 2")
    return list(zip(options[::2], options[1::2]))


def _construct_model(function_name: str, *arguments: MatlabValue) -> MatlabModel:
    """Call `function_name` (tf, filt, zpk or ss) on `arguments`: the data, any Ts, then options."""
    option_start = next(
        (k for k, item in enumerate(arguments) if k and isinstance(item, str)), len(arguments)
    )
    data, options = list(arguments[:option_start]), list(arguments[option_start:])
    named_options = {name.lower(): value for name, value in _pair_options(options)}
    data_count = {"tf": 2, "filt": 2, "zpk": 3, "ss": 4}[function_name]
    if function_name == "ss" and len(data) == 3:  # as Octave allows
        data.append(0 * SCALAR_ONE)
    is_variable = bool(data) and isinstance(data[0], str)
    period = UNSPECIFIED_PERIOD if function_name == "filt" else 0.0
    if len(data) == (2 if is_variable else data_count + 1):
        period = require_sampling_period(data.pop())
    elif (option := named_options.get("ts", named_options.get("tsam"))) is not None:
        period = require_sampling_period(option)
    variable_name = named_options.get("variable", "")
    if not isinstance(variable_name, str) or (variable_name[:1] in ("z", "q") and not period):
        raise MulconError("a model in z needs its sampling period", "Give it after the coefficients.")
    if len(data) == 1:
        model = _convert_to_model(data[0], period)
    elif len(data) != data_count:
        raise MulconError(f"{function_name} takes {data_count} arguments, then perhaps Ts and options")
    elif function_name == "ss":
        model = build_ss_model(data[0], data[1], data[2], data[3], period)
    elif function_name == "zpk":
        model = build_zpk_model(data[0], data[1], data[2], period)
    else:
        model = build_tf_model(
            data[0], data[1], period, is_in_inverse_z=function_name == "filt" or variable_name.endswith("^-1")
        )
    return set_model_properties(model, options)


def _convert_to_model(value: MatlabValue, period: float) -> MatlabModel:
    """Return `tf(value)` for a model, a matrix of gains, or the name of the variable."""
    if isinstance(value, str):
        return build_operator_model(value, period)
    if isinstance(value, MatlabModel):
        return value
    return build_static_model(require_real_matrix(value, "a gain"), period)


def _close_feedback_loop(
    forward: MatlabValue, feedback: MatlabValue, sign: MatlabValue = -SCALAR_ONE
) -> MatlabValue:
    """Return `feedback(forward, feedback, sign)` for models with one input and one output."""
    if forward.shape != (1, 1) or feedback.shape != (1, 1):
        raise MulconError("feedback is read only for one input and one output")
    return apply_arithmetic(
        forward,
        "/",
        apply_arithmetic(
            SCALAR_ONE, "-", apply_arithmetic(apply_arithmetic(sign, "*", forward), "*", feedback)
        ),
    )


def _build_block_diagonal(*blocks: MatlabValue) -> MatlabValue:
    """Return the matrix or model with `blocks` on its diagonal."""
    if len(blocks) ** 2 > MAX_LIST_LENGTH:
        raise MulconError(f"{len(blocks)} diagonal blocks are too many")
    rows = [
        [a if i == j else np.zeros((a.shape[0], b.shape[1])) for j, b in enumerate(blocks)]
        for i, a in enumerate(blocks)
    ]
    return concatenate_values(rows)


def _build_filled_matrix(constructor: Callable[..., Any], *sizes: MatlabValue) -> Array:
    """Return `constructor(shape)` for the `sizes` that MATLAB's zeros, ones and eye take."""
    dimensions = [
        dimension for size in sizes for dimension in require_real_matrix(size, "a size").ravel().tolist()
    ] or [1.0]
    if len(dimensions) > 2 or not all(
        dimension.is_integer() and 0 <= dimension <= MAX_LIST_LENGTH for dimension in dimensions
    ):
        raise MulconError(f"a matrix has two sizes, each a whole number and at most {MAX_LIST_LENGTH}")
    return constructor((int(dimensions[0]), int(dimensions[-1])))


def _get_size(value: MatlabValue, dimension: MatlabValue = None) -> Array:
    """Return `size(value)` or `size(value, dimension)`."""
    sizes = np.array([value.shape], float)
    return (
        sizes if dimension is None else sizes[:, [{1.0: 0, 2.0: 1}[require_scalar(dimension, "a dimension")]]]
    )


def _require_vector(value: MatlabValue) -> Array:
    """Return `value` as a 1-D array. Raise MulconError unless it is a row or a column."""
    if min((matrix := require_matrix(value, "an argument")).shape) > 1:
        raise MulconError("the argument must be a vector, not a {}×{} matrix".format(*matrix.shape))
    return matrix.ravel()


def _apply_diag(value: MatlabValue) -> Array:
    """Return `diag(value)`: the diagonal matrix of a vector, or the diagonal of a matrix as a column."""
    matrix = require_matrix(value, "an argument")
    return np.diag(matrix.ravel()) if 1 in matrix.shape else np.diag(matrix)[:, None]


def _apply_elementwise(function: Callable[[Any], Any], value: MatlabValue) -> Array:
    """Return `function(value)`. Raise MulconError unless `value` is a numeric matrix."""
    return function(require_matrix(value, "an argument"))


def _cancel_roots(model: MatlabValue) -> TfModel:
    """Return `minreal(model)`. An unstable pole that Octave cancels and MATLAB keeps is refused."""
    if not isinstance(model, TfModel):
        raise MulconError("minreal is read only for transfer functions")

    def cancel_entry(entry: Expression) -> Expression:
        """Return `entry` after cancellation; the same object if nothing cancels."""
        terms = entry.combine_terms().numerator
        reduced = [Term(delay, _cancel_pairs(rational, bool(model.period))) for delay, rational in terms]
        if tuple(reduced) == terms:  # a sum keeps its accuracy only as it was written
            return entry
        return Expression.from_terms(reduced, entry.variable).with_denominators(entry.denominators)

    return replace(model, entries=tuple(tuple(map(cancel_entry, row)) for row in model.entries))


def _cancel_pairs(rational: Rational, is_discrete: bool) -> Rational:
    """Return `rational` without its nearly equal zeros and poles; the same object if it has none."""
    factored = rational.zpk
    zeros, poles = [], factored.poles.tolist()
    for zero in factored.zeros.tolist():
        pole = min(poles, key=lambda pole: abs(pole - zero), default=complex("inf"))
        distance = abs(pole - zero) - _ZERO_TOLERANCE
        if distance > _OCTAVE_TOLERANCE * abs(zero):
            zeros.append(zero)
            continue
        if distance > _MATLAB_TOLERANCE * abs(zero) and (abs(pole) >= 1 if is_discrete else pole.real >= 0):
            raise MulconError(
                f"minreal cancels the unstable pole at {pole:.6g} in Octave, but may not in MATLAB",
                "Write the model without that pole and its zero, or without minreal.",
            )
        poles.remove(pole)
    if len(zeros) == len(factored.zeros):
        return rational
    return Rational.from_factors(factored.gain, _build_factors(zeros), _build_factors(poles))


def _build_factors(roots: list[complex]) -> list[tuple[float, ...]]:
    """Return the real polynomial factors of `roots`. A root without its conjugate counts as its real part."""
    return [
        build_real_factor(root if root.conjugate() in roots else complex(root.real))
        for root in roots
        if root.imag >= 0 or root.conjugate() not in roots
    ]


_ELEMENTARY_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sqrt": np.emath.sqrt,
    "log": np.emath.log,
    "log10": np.emath.log10,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "real": np.real,
    "imag": np.imag,
    "conj": np.conj,
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
}
MATLAB_FUNCTIONS: dict[str, Callable[..., MatlabValue]] = {
    **{kind: partial(_construct_model, kind) for kind in ("tf", "filt", "zpk", "ss")},
    **{name: partial(_apply_elementwise, function) for name, function in _ELEMENTARY_FUNCTIONS.items()},
    "exp": apply_exp,
    "series": lambda first, second: apply_arithmetic(second, "*", first),
    "parallel": lambda first, second: apply_arithmetic(first, "+", second),
    "feedback": _close_feedback_loop,
    "minreal": _cancel_roots,
    "append": _build_block_diagonal,
    "blkdiag": _build_block_diagonal,
    "inv": lambda value: apply_arithmetic(value, "^", -SCALAR_ONE),
    "conv": lambda first, second: np.convolve(_require_vector(first), _require_vector(second))[None],
    "poly": lambda roots: np.atleast_2d(np.poly(_require_vector(roots))),
    "diag": _apply_diag,
    "zeros": partial(_build_filled_matrix, np.zeros),
    "ones": partial(_build_filled_matrix, np.ones),
    "eye": partial(_build_filled_matrix, lambda shape: np.eye(*shape)),
    "size": _get_size,
    "length": lambda value: (min(value.shape) and max(value.shape)) * SCALAR_ONE,
    "numel": lambda value: require_matrix(value, "an argument").size * SCALAR_ONE,
    "isempty": lambda value: 0 in value.shape,
    "strcmp": lambda first, second: str.__eq__(first, second) is True,
}
#: The value of each name until the script assigns another.
PREDEFINED_VALUES: dict[str, MatlabValue] = {
    "pi": np.pi * SCALAR_ONE,
    "true": True,
    "false": False,
    "e": np.e * SCALAR_ONE,
    "i": 1j * SCALAR_ONE,
    "j": 1j * SCALAR_ONE,
    "s": build_operator_model("s"),
    "z": build_operator_model("z"),
}
