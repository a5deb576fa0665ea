"""A table from a file in any supported format, or from arrays in memory."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.decoding import OLE_SIGNATURE, ZIP_SIGNATURE, decode_text, is_matrix_file
from mulcon.io.tables.table import (
    Cells,
    DataTable,
    check_table_size,
    format_cell,
    normalize_heading,
)
from mulcon.io.tables.text import (
    HeaderPredicate,
    parse_table_text,
    parse_table_with_header,
)
from mulcon.numerics.arrays import Array

#: A scalar variable with one of these names is the time between rows.
_INTERVAL_NAMES = ("ts", "dt")


def read_table(
    content: bytes, path: Path, sheet_name: str | None = None, is_header: HeaderPredicate | None = None
) -> DataTable:
    """Return the table in `content`, the bytes of the file at `path`. The format is detected from the bytes.

    `sheet_name` selects a sheet of a workbook. In text, a line that satisfies `is_header` is the header.
    """
    origin, has_variables = path.name, is_matrix_file(content, path.suffix.lower())
    if content.startswith(OLE_SIGNATURE):
        raise MulconError(f"'{origin}' is an old or locked workbook", "Save it as .xlsx or CSV.")
    if content.startswith(ZIP_SIGNATURE) and not has_variables:
        from mulcon.io.tables.workbook import read_workbook

        return read_workbook(content, origin, sheet_name)
    if sheet_name is not None:
        raise MulconError(f"'{origin}' is not a workbook, so it has no sheets")
    if has_variables:
        from mulcon.io.matlab.binary import read_binary_variables

        return convert_variables(read_binary_variables(content, path), origin)
    text = decode_text(content, origin)
    return (is_header and parse_table_with_header(text, origin, is_header)) or parse_table_text(text, origin)


def convert_data(data: Any, origin: str) -> DataTable:
    """Return the table in `data`: a DataFrame, a mapping, a structured array or a matrix of columns."""
    try:
        headings, arrays = _extract_columns(data)
        shapes = {array.shape for array in arrays}
        if len(shapes) == 1 and arrays[0].ndim == 1 and arrays[0].size:
            return _build_array_table(headings, arrays, origin, {})
    except TypeError, ValueError:
        pass
    raise MulconError("a record must be a file's path, or columns of values that are all of one length")


def convert_variables(variables: Mapping[str, Any], origin: str) -> DataTable:
    """Return the table of those `variables` that have the most frequent length along their longer axis.

    A vector is one column. A matrix `u` is the columns `u1`, `u2`, ..., and `u` names them all.
    """
    arrays = dict(pair for name, value in variables.items() for pair in _iter_arrays(name, value))
    matrices = {name: array.reshape(len(array), -1) for name, array in arrays.items() if array.size > 1}
    if not matrices:
        remedy = "Save the times and the signals as vectors or matrices, as in: save record t u y"
        unread = next(
            (f": {value.cause}" for value in variables.values() if isinstance(value, MulconError)), ""
        )
        raise MulconError(f"'{origin}' has no numeric vectors or matrices{unread}", remedy)
    column_counts = Counter[int]()
    for matrix in matrices.values():
        column_counts[max(matrix.shape)] += matrix.size
    row_count = column_counts.most_common(1)[0][0]
    check_table_size(origin, row_count, column_counts[row_count] // row_count)
    field_counts = Counter(name.rpartition(".")[2] for name in matrices)
    headings, columns, aliases = list[str](), list[Array](), dict[str, list[int]]()
    for path, matrix in matrices.items():
        if max(matrix.shape) == row_count:
            name = field if field_counts[field := path.rpartition(".")[2]] == 1 else path
            signals = list(matrix.T if len(matrix) == row_count else matrix)
            indices = list(range(len(columns), len(columns) + len(signals)))
            aliases |= {normalize_heading(path): indices, normalize_heading(name): indices}
            headings += [name] if len(signals) == 1 else [f"{name}{k + 1}" for k in range(len(signals))]
            columns += signals
    for path, array in arrays.items():
        is_interval = path.rpartition(".")[2].lower() in _INTERVAL_NAMES and array.size == 1
        if is_interval and array.dtype.kind in "iuf" and array.item() > 0 and "time" not in headings:
            headings.append("time")
            columns.append(array.item() * np.arange(row_count))
    return _build_array_table(headings, columns, origin, aliases)


def _iter_arrays(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Yield the real or time arrays in `value`, with dotted names for the fields of structures."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for field, member in value.items():
            yield from _iter_arrays(f"{name}.{field}", member)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufmM" and value.squeeze().ndim <= 2:
        yield name, np.atleast_1d(value.squeeze())


def _extract_columns(data: Any) -> tuple[list[str], list[Array]]:
    """Return the headings and the columns of `data`. A named or time index is the last column."""
    names = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", None)
    if names is None and not hasattr(data, "keys"):
        columns = [np.asanyarray(column) for column in np.ma.asanyarray(data).T]
        return [""] * len(columns), columns
    arrays = {str(name): np.asanyarray(data[name]) for name in (data.keys() if names is None else names)}
    index: Any = getattr(data, "index", None)
    if hasattr(index, "dtype") and (index.name or np.asarray(index).dtype.kind in "mMO"):
        arrays.setdefault(str(index.name or "time"), np.asarray(index))
    return list(arrays), list(arrays.values())


def _build_array_table(
    headings: list[str], arrays: list[Array], origin: str, aliases: dict[str, list[int]]
) -> DataTable:
    """Return the table called `origin` whose columns are `arrays`, under `headings` and `aliases`."""
    check_table_size(origin, row_count := len(arrays[0]), len(arrays))
    return DataTable(
        origin,
        headings,
        list(map(_convert_array_column, arrays)),
        np.arange(1, row_count + 1),
        aliases=aliases,
    )


def _convert_array_column(array: Array) -> Cells:
    """Return `array` as typed cells if possible. Masked entries become missing values."""
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan)
    if array.dtype.kind in "mM":
        times = array.astype(f"{array.dtype.kind}8[ns]")
        return np.ma.filled(times, times.dtype.type("NaT", "ns"))
    return [format_cell(value) for value in array.tolist()]
