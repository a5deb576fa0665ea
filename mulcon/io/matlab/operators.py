"""MATLAB's arithmetic, brackets and indices, on matrices, cell arrays and models."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.document import MAX_LIST_LENGTH
from mulcon.io.matlab.models import (
    UNSPECIFIED_PERIOD,
    MatlabModel,
    MatlabValue,
    SsModel,
    TfModel,
    build_static_model,
    require_matrix,
    require_real_matrix,
    require_scalar,
)
from mulcon.model.expressions.expression import ZERO, Expression
from mulcon.model.plant import MAX_SIGNALS
from mulcon.numerics.arrays import Array

#: MATLAB's colon as an index.
FULL_SLICE = slice(None)
_ELEMENTWISE_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "==": operator.eq,
    "~=": operator.ne,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
#: The operators that give a logical value, by their precedence.
LOGICAL_PRECEDENCE = {"||": 1, "&&": 2, "|": 3, "&": 4, **dict.fromkeys(_COMPARISONS, 5)}
#: The limit on the products of entries in one product of transfer matrices.
_MAX_ENTRY_PRODUCTS = 10_000


def apply_arithmetic(left: MatlabValue, symbol: str, right: MatlabValue) -> MatlabValue:
    r"""Return `left symbol right` for matrices or models. `symbol` is + - * / \\ ^ or an elementwise form."""
    if not isinstance(left, MatlabModel) and not isinstance(right, MatlabModel):
        return _apply_numeric_arithmetic(
            require_matrix(left, "an operand"), symbol, require_matrix(right, "an operand")
        )
    if symbol == "*" and isinstance(left, SsModel) != isinstance(right, SsModel):
        return _scale_ss_model(*((left, right) if isinstance(left, SsModel) else (right, left)))
    if symbol[-1] == "^":
        if (base := _convert_to_expressions(left)).size != 1:
            raise MulconError("a power of a transfer matrix is not read")
        return _build_result_model(base ** require_scalar(right, "a power"), [left])
    a, b = _convert_to_expressions(left), _convert_to_expressions(right)
    if symbol == "*" and 1 not in (a.size, b.size):
        if a.size * b.shape[1] > _MAX_ENTRY_PRODUCTS:
            raise MulconError(
                "this product of transfer matrices is too large", "Give the model in state space."
            )
        return _build_result_model(a @ b, [left, right])
    if "\\" in symbol or (symbol == "/" and b.size > 1):
        raise MulconError("the inverse of a transfer matrix is not read")
    return _build_result_model(_ELEMENTWISE_OPERATORS[symbol[-1]](a, b), [left, right])


def apply_logical_operator(left: MatlabValue, symbol: str, right: MatlabValue) -> bool:
    """Return `left symbol right`, for two scalars and a `symbol` in LOGICAL_PRECEDENCE.

    The result is no matrix, so that it cannot be mistaken for a numeric index.
    """
    a, b = _get_logical_operand(left), _get_logical_operand(right)
    if symbol in _COMPARISONS:
        return _COMPARISONS[symbol](a, b)
    return bool(a or b) if "|" in symbol else bool(a and b)


def is_true(value: MatlabValue) -> bool:
    """Return whether the scalar `value` holds as a condition."""
    return bool(_get_logical_operand(value))


def matches_case(subject: MatlabValue, label: MatlabValue) -> bool:
    """Return whether the `subject` of a `switch` equals `label`, or one of its cells."""
    labels = [cell for row in label for cell in row] if isinstance(label, list) else [label]
    if isinstance(subject, str) and all(isinstance(text, str) for text in labels):
        return subject in labels
    return _get_logical_operand(subject) in map(_get_logical_operand, labels)


def _get_logical_operand(value: MatlabValue) -> float:
    """Return `value`, a Boolean or a real scalar, as a float. Raise MulconError for any other value."""
    return float(value) if isinstance(value, bool) else require_scalar(value, "a condition's operand")


def _apply_numeric_arithmetic(a: Array, symbol: str, b: Array) -> Array:
    """Return `a symbol b` for numeric matrices, as MATLAB defines it."""
    if "\\" in symbol:
        return b / a if a.size == 1 or symbol[0] == "." else np.linalg.solve(a, b)
    if symbol == "*" and 1 not in (a.size, b.size):
        return a @ b
    if symbol == "/" and b.size != 1:
        return np.linalg.solve(b.T, a.T).T
    if symbol == "^" and a.size * b.size != 1:
        if not (power := require_scalar(b, "a power")).is_integer() or abs(power) > MAX_LIST_LENGTH:
            raise MulconError(f"a matrix's power must be a whole number, at most {MAX_LIST_LENGTH}")
        return np.linalg.matrix_power(a, int(power))
    return np.emath.power(a, b) if symbol[-1] == "^" else _ELEMENTWISE_OPERATORS[symbol[-1]](a, b)


def _scale_ss_model(model: SsModel, factor: MatlabValue) -> SsModel:
    """Return the state-space `model` times `factor`, which must be one gain with any dead time."""
    entries = _convert_to_expressions(factor)
    terms = list(entries.item().terms) if entries.size == 1 else []
    if len(terms) != 1 or not terms[0].rational.is_constant or terms[0].delay < 0:
        raise MulconError(
            "a state-space model is multiplied only by a number or a dead time",
            "Save the result in a .mat file.",
        )
    (delay, gain), delays = terms[0], dict(model.delays)
    if delay:
        delays["io"] = delays.get("io", np.zeros(model.shape)) + delay
    return replace(
        model,
        c=gain.gain * model.c,
        d=gain.gain * model.d,
        delays=delays,
        period=_get_common_period([model, factor]),
    )


def _convert_to_expressions(value: MatlabValue) -> Any:
    """Return `value`, a transfer matrix or a numeric matrix, as an object array of expressions."""
    if isinstance(value, MatlabModel) and not isinstance(value, TfModel):
        raise MulconError("arithmetic on this kind of model is not read", "Save the result in a .mat file.")
    model = (
        value if isinstance(value, TfModel) else build_static_model(require_real_matrix(value, "an operand"))
    )
    return np.array(model.build_delayed_entries(), object)


def _build_result_model(entries: Any, operands: list[MatlabValue]) -> TfModel:
    """Return the array of expressions `entries` as a model, with the period and time unit of `operands`."""
    units = {
        value.labels["time_unit"]
        for value in operands
        if isinstance(value, MatlabModel) and "time_unit" in value.labels
    }
    if len(units) > 1:
        raise MulconError("these models have different units of time")
    labels = {"time_unit": units.pop()} if units else {}
    return TfModel(tuple(map(tuple, entries)), period=_get_common_period(operands), labels=labels)


def _get_common_period(operands: list[MatlabValue]) -> float:
    """Return the sampling period that the dynamic models among `operands` share; zero if continuous."""
    periods = {value.period for value in operands if isinstance(value, MatlabModel) and not _is_static(value)}
    if len(periods) == 2 and UNSPECIFIED_PERIOD in periods and 0 not in periods:
        periods.remove(UNSPECIFIED_PERIOD)
    if len(periods) > 1:
        raise MulconError("these models have different sampling periods")
    return periods.pop() if periods else 0.0


def _is_static(model: MatlabModel) -> bool:
    """Return whether `model` is a constant gain without a period, which is compatible with any period."""
    is_constant = isinstance(model, TfModel) and not any(
        entry.variable for row in model.entries for entry in row
    )
    return is_constant and not model.period and not model.path_delays.any()


def transpose_value(value: MatlabValue, symbol: str) -> MatlabValue:
    """Return `value'` or `value.'`, according to `symbol`."""
    if isinstance(value, list):
        return [list(column) for column in zip(*value)]
    if isinstance(value, MatlabModel):
        if symbol == "'":
            raise MulconError("for a model, ' also turns s into -s", "For the plain transpose, write .'")
        return _build_result_model(_convert_to_expressions(value).T, [value])
    matrix = require_matrix(value, "an operand").T
    return matrix.conj() if symbol == "'" else matrix


def concatenate_values(rows: list[list[MatlabValue]]) -> MatlabValue:
    """Return the matrix or model `[a b; c d]` that is made of the blocks in `rows`."""
    rows = [nonempty for row in rows if (nonempty := [item for item in row if getattr(item, "size", 1)])]
    items = [item for row in rows for item in row]
    if len(items) <= 1:
        return items[0] if items else np.zeros((0, 0))
    has_models = any(isinstance(item, MatlabModel) for item in items)
    blocks = [
        [_convert_to_expressions(item) if has_models else require_matrix(item, "an entry") for item in row]
        for row in rows
    ]
    widths = [sum(block.shape[1] for block in row) for row in blocks]
    for number, width in enumerate(widths, 1):
        if width != widths[0]:
            raise MulconError(f"row {number} has {width} entries, but row 1 has {widths[0]}")
    _check_dimension(
        max(widths[0], sum(len(row[0]) for row in blocks)), MAX_SIGNALS if has_models else MAX_LIST_LENGTH
    )
    matrix = np.vstack([np.hstack(row) for row in blocks])
    return _build_result_model(matrix, items) if has_models else matrix


def build_range(start: float, step: float, stop: float) -> Array:
    """Return the row vector `start:step:stop`."""
    count = np.floor(round((stop - start) / step, 9)) + 1 if step else 0
    _check_dimension(count, MAX_LIST_LENGTH)
    return start + step * np.arange(max(count, 0))[None]


def index_value(value: MatlabValue, indices: list[MatlabValue]) -> MatlabValue:
    """Return `value(i, j)` or `value(k)` for one or two `indices`. A cell array yields a cell array."""
    shape = _get_shape(value)
    rows, columns = _resolve_indices(indices, shape)
    if rows.max() >= shape[0] or columns.max() >= shape[1]:
        raise MulconError("this index is beyond the size, {}×{}".format(*shape))
    grid = np.ix_(rows, columns)
    if isinstance(value, list):
        return [[value[i][j] for j in columns] for i in rows]
    if not isinstance(value, MatlabModel):
        return require_matrix(value, "an indexed variable")[grid]
    selections = {"inputs": columns, "outputs": rows}
    labels = {
        key: [names[k] for k in selections[key]] if key in selections else names
        for key, names in value.labels.items()
    }
    delays = {kind: times[grid] for kind, times in value.delays.items()}
    if isinstance(value, SsModel):
        return replace(
            value, b=value.b[:, columns], c=value.c[rows], d=value.d[grid], delays=delays, labels=labels
        )
    entries = _convert_to_expressions(replace(value, delays={}))[grid]
    return TfModel(tuple(map(tuple, entries)), period=value.period, delays=delays, labels=labels)


def assign_indexed(target: MatlabValue, indices: list[MatlabValue], value: MatlabValue) -> MatlabValue:
    """Return `target` after `target(indices) = value`, grown if necessary. None stands for a new variable."""
    target = np.zeros((0, 0)) if target is None else target
    rows, columns = _resolve_indices(indices, old_shape := _get_shape(target))
    shape = max(old_shape[0], rows.max() + 1), max(old_shape[1], columns.max() + 1)
    has_models = isinstance(target, MatlabModel) or isinstance(value, MatlabModel)
    _check_dimension(max(shape), MAX_SIGNALS if has_models or isinstance(value, list) else MAX_LIST_LENGTH)
    if isinstance(value, list):
        if (
            not (isinstance(target, list) or old_shape == (0, 0))
            or len(rows) * len(columns) != 1
            or _get_shape(value) != (1, 1)
        ):
            raise MulconError("cells are assigned one at a time")
        cells = [
            [
                target[i][j] if i < old_shape[0] and j < old_shape[1] else np.zeros((0, 0))
                for j in range(shape[1])
            ]
            for i in range(shape[0])
        ]
        cells[rows[0]][columns[0]] = value[0][0]
        return cells
    entries = _convert_to_expressions(value) if has_models else require_matrix(value, "an assigned value")
    result = np.full(shape, ZERO, object) if has_models else np.zeros(shape, complex)
    if all(old_shape):
        result[: old_shape[0], : old_shape[1]] = (
            _convert_to_expressions(target) if has_models else require_matrix(target, "an indexed variable")
        )
    is_vector = 1 in entries.shape and 1 in (len(rows), len(columns)) and entries.size > 1
    result[np.ix_(rows, columns)] = entries.reshape(len(rows), len(columns)) if is_vector else entries
    return _build_result_model(result, [target, value]) if has_models else result


def apply_exp(value: MatlabValue) -> MatlabValue:
    """Return `exp(value)`: elementwise for numbers, and a dead time for a model such as `-2*s`."""
    if not isinstance(value, MatlabModel):
        return np.exp(require_matrix(value, "the argument of exp"))
    return _build_result_model(
        [[Expression.exp(entry) for entry in row] for row in _convert_to_expressions(value)], [value]
    )


def _get_shape(value: MatlabValue) -> tuple[int, int]:
    """Return the numbers of rows and columns of `value`: a cell array, a model or a matrix."""
    if isinstance(value, list):
        return len(value), len(value[0]) if value else 0
    rows, columns = (
        value.shape if isinstance(value, MatlabModel) else require_matrix(value, "an indexed variable").shape
    )
    return rows, columns


def _resolve_indices(indices: list[MatlabValue], shape: tuple[int, int]) -> list[Any]:
    """Return the zero-based rows and columns that MATLAB's `indices` select in a matrix of `shape`."""
    if len(indices) == 1 and min(shape) <= 1 and indices[0] is not FULL_SLICE:
        one = np.ones((1, 1))
        indices = [indices[0], one] if shape[0] > 1 else [one, indices[0]]
    if len(indices) != 2:
        raise MulconError("only a row and a column are read as indices")
    vectors = [
        np.arange(1.0, size + 1) if index is FULL_SLICE else require_real_matrix(index, "an index").ravel()
        for index, size in zip(indices, shape)
    ]
    if any(
        not 0 < vector.size <= MAX_LIST_LENGTH
        or (vector != vector.round()).any()
        or not 1 <= vector.min() <= vector.max() <= MAX_LIST_LENGTH
        for vector in vectors
    ):
        raise MulconError(f"an index must be a whole number from 1 to {MAX_LIST_LENGTH}")
    return [vector.astype(int) - 1 for vector in vectors]


def _check_dimension(count: float, max_count: int) -> None:
    """Refuse a matrix with `count` rows or columns if that exceeds `max_count` or is NaN."""
    if not count <= max_count:
        raise MulconError(f"this may have at most {max_count} rows or columns")
