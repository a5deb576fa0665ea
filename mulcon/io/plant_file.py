"""Plants from their documents: names and units, a model or measured data, and any error bound."""

import math
import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from mulcon.errors import MulconError, attach_span
from mulcon.io.document import (
    FILES_HELP_HINT,
    MAX_LIST_LENGTH,
    DocumentFields,
    DocumentNode,
    ParsedModel,
    read_positive_number,
)
from mulcon.io.model_text import reinterpret_pasted_fields
from mulcon.io.plant_models import MODEL_FORMS, PlantSystems
from mulcon.io.signals import read_signals
from mulcon.model.error_bound import ErrorBound
from mulcon.model.plant import MAX_SIGNALS, Plant
from mulcon.numerics.arrays import Real

FORMAT_VERSION = 1
_MIN_FREQUENCIES = 4

#: Returns the text of the file that a document refers to by this name.
type ReferenceReader = Callable[[str], str]

_COMMON_KEYS = (
    *("name", "title", "source", "checked", "format"),
    *("time_unit", "inputs", "outputs", "loads", "signals"),
)
#: For the keys that each form of model requires, the optional ones.
_OPTIONAL_KEYS = {form.required_keys: (*form.optional_keys, "dt", "error_bound") for form in MODEL_FORMS}
_OPTIONAL_KEYS[("data",)] = ("unstable_poles", "dt")
_ALL_KEYS = (*_COMMON_KEYS, *(key for pair in _OPTIONAL_KEYS.items() for keys in pair for key in keys))


def read_plant(
    document: DocumentNode, default_name: str, read_reference: ReferenceReader | None = None
) -> Plant:
    """Return the plant in `document`, called `default_name` if it has no name.

    `read_reference` reads a data file. The plant keeps a self-contained copy of the document, for saving.
    """
    if isinstance(document.value, dict) and "parameters" in map(str.lower, document.value):
        from mulcon.io.parameters import read_parametric_plant

        document = _inline_data_file(document, read_reference)
        return read_parametric_plant(document, partial(read_plant, default_name=default_name))
    fields, required_keys = _identify_fields(document)
    pasted = reinterpret_pasted_fields(fields)
    if pasted.fields:
        fields, required_keys = _identify_fields(document._replace(value=fields | pasted.fields))
    notes = pasted.notes
    saved_document = {"name": default_name, **{key: node.to_python() for key, node in fields.items()}}
    period = read_positive_number(fields["dt"]) if "dt" in fields else 0.0
    if "data" in fields:
        (g, gl, warnings), table = _read_measured_data(fields, period, read_reference)
        saved_document |= table.fields
        notes += table.notes
    else:
        form = next(form for form in MODEL_FORMS if form.required_keys == required_keys)
        g, gl, warnings = form.read_systems(fields, period)
    if "error_bound" in fields:
        g.error_bound = _read_error_bound(fields["error_bound"], g.shape)
    if gl and gl.shape[0] != g.shape[0]:
        raise fields["GL"].create_error(f"GL has {gl.shape[0]} rows, but the plant has {g.shape[0]} outputs")
    inputs = _read_signal_names(fields.get("inputs"), "u", g.shape[1])
    outputs = _read_signal_names(fields.get("outputs"), "y", g.shape[0])
    loads = _read_signal_names(fields.get("loads"), "d", gl.shape[1] if gl else 0)
    return Plant(
        g,
        gl,
        _read_label(fields, "name") or default_name,
        _read_label(fields, "title"),
        _read_label(fields, "source"),
        _read_label(fields, "time_unit") or str(saved_document.get("time_unit", "")).strip(),
        inputs=inputs,
        outputs=outputs,
        loads=loads,
        declared_signals=read_signals(fields.get("signals"), outputs, inputs, loads),
        document=saved_document,
        warnings=pasted.warnings + warnings,
        notes=notes,
    )


def _inline_data_file(document: DocumentNode, read_reference: ReferenceReader | None) -> DocumentNode:
    """Return `document` with the contents of its data file for `data`, so that it can be read again later."""
    assert isinstance(document.value, dict)
    tables = {
        key: node._replace(value=_read_table_text(node, read_reference)[0])
        for key, node in document.value.items()
        if key.lower() == "data" and not node.is_empty
    }
    return document._replace(value=document.value | tables)


def check_format_version(fields: DocumentFields) -> None:
    """Refuse a document whose `fields` declare a format other than this release's."""
    node = next((node for key, node in fields.items() if key.lower() == "format"), None)
    if node and node.value and node.parse_number() != FORMAT_VERSION:
        remedy = f"This release reads format {FORMAT_VERSION}; a newer one may read it."
        raise node.create_error(f"format {node.get_text()} is not known", remedy)


def _identify_fields(document: DocumentNode) -> tuple[DocumentFields, tuple[str, ...]]:
    """Return the fields of `document` by their canonical keys, and the keys that its form of model requires.

    Keys are case-insensitive, so the form decides between d and D.
    """
    if isinstance(document.value, dict):
        check_format_version(document.value)
    fields = document.get_fields(_ALL_KEYS)
    if len(forms := [keys for keys in _OPTIONAL_KEYS if keys[0] in fields]) != 1:
        cause = "the plant is given in more than one form" if forms else "there is no model here"
        raise document.create_error(cause, f"Give G; N and d; A, B and C; lag; or data. {FILES_HELP_HINT}")
    required_keys = forms[0]
    allowed_keys = (*_COMMON_KEYS, *required_keys, *_OPTIONAL_KEYS[required_keys])
    for key, node in fields.items():
        if key not in allowed_keys and key.swapcase() not in allowed_keys:
            raise node.create_error(f"'{key}' does not go with '{required_keys[0]}'", FILES_HELP_HINT)
    return document.get_fields(allowed_keys, required_keys), required_keys


def _read_table_text(node: DocumentNode, read_reference: ReferenceReader | None) -> tuple[str, str]:
    """Return the table that `node` holds or names, and what errors call it."""
    if "\n" in (text := node.get_text()) or not read_reference:
        return text, "data"
    with attach_span(node.span):
        return read_reference(text), text


def _read_measured_data(
    fields: DocumentFields, period: float, read_reference: ReferenceReader | None
) -> tuple[PlantSystems, ParsedModel]:
    """Return the measured response in `fields`, and fields with its table inline, to save in a design."""
    from mulcon.io.tables.response import read_response
    from mulcon.model.systems.measured import MeasuredSystem, limit_to_nyquist

    unstable_count = fields["unstable_poles"].parse_number() if "unstable_poles" in fields else 0.0
    if not (unstable_count.is_integer() and 0 <= unstable_count <= MAX_LIST_LENGTH):
        cause = f"unstable_poles must be a count, such as 0 or 2, not {unstable_count:g}"
        raise fields["unstable_poles"].create_error(cause)
    table = read_response(*_read_table_text(fields["data"], read_reference), _read_label(fields, "time_unit"))
    w, warnings = limit_to_nyquist(table.w, period), table.warnings
    if len(w) < len(table.w):
        nyquist = f"the Nyquist frequency, {math.pi / period:.4g}"
        if len(w) < _MIN_FREQUENCIES:
            cause = f"fewer than {_MIN_FREQUENCIES} of the frequencies are below {nyquist}"
            raise fields["dt"].create_error(cause, "Check dt, and the unit of the frequencies.")
        warnings += (f"the data above {nyquist}, are not used. A sampled response only repeats there.",)
    g = MeasuredSystem(w, table.values[: len(w)], int(unstable_count), period)
    if not g.has_low_frequency_asymptote.all():
        warnings += (
            "the response has not settled at the lowest frequency, so steady-state gains are extrapolated.",
        )
    inline_fields = {"data": table.text} | ({"time_unit": table.time_unit} if table.time_unit else {})
    is_canonical = all(re.fullmatch(r"w|g[\d_]+(re|im)", heading) for heading in table.headings)
    return PlantSystems(g, None, warnings), ParsedModel(
        inline_fields, () if is_canonical else (table.summary,)
    )


def _read_label(fields: DocumentFields, key: str) -> str:
    """Return the stripped string for `key` in `fields`, or "" if it is absent."""
    return fields[key].get_text().strip() if key in fields else ""


def _read_signal_names(node: DocumentNode | None, prefix: str, count: int) -> tuple[str, ...]:
    """Return the `count` distinct names in `node`; by default `prefix` followed by 1, 2, ..."""
    if count > MAX_SIGNALS:
        raise MulconError(f"a plant may have at most {MAX_SIGNALS} inputs, outputs or loads")
    if node is None:
        return tuple(f"{prefix}{index + 1}" for index in range(count))
    names = tuple(item.get_text().strip() for item in node.get_items())
    if len(names) != count:
        raise node.create_error(f"{len(names)} {node.name} are named, but the model has {count}")
    if len({name.lower() for name in names} - {""}) != count:
        raise node.create_error(f"the {node.name} must have different names")
    return names


def format_error_bound(bound: ErrorBound) -> dict[str, Any]:
    """Return the value of the `error_bound` key for `bound`. The table has a line for each frequency."""
    lines = (
        f"{frequency:.10g}, " + ", ".join(f"{radius:.4g}" for radius in radii.ravel()) + "\n"
        for frequency, radii in zip(bound.frequencies, bound.radii)
    )
    return {"max_frequency": bound.max_frequency, "table": "".join(lines)}


def _read_error_bound(node: DocumentNode, shape: tuple[int, int]) -> ErrorBound:
    """Return the bound in `node`, for a plant with `shape` outputs and inputs."""
    keys = ("max_frequency", "table")
    fields, column_count = node.get_fields(keys, keys), 1 + shape[0] * shape[1]
    remedy = "Each line has a frequency, then a radius for each entry of G, row by row, with commas between."
    try:
        table = _parse_bound_table(fields["table"].get_text())
    except ValueError:
        cause = "the table of error_bound must be lines of equally many numbers"
        raise node.create_error(cause, remedy) from None
    if table.shape[1] != column_count:
        cause = f"the table of error_bound has {table.shape[1]} columns, but needs {column_count}"
        raise node.create_error(cause, remedy)
    if not (np.isfinite(table) & (table >= 0)).all():
        raise node.create_error("the table of error_bound has a value that is negative or not finite", remedy)
    if (np.diff(table[:, 0], prepend=0) <= 0).any():
        raise node.create_error("the frequencies of error_bound must be positive and increasing", remedy)
    max_frequency = read_positive_number(fields["max_frequency"])
    return ErrorBound(table[:, 0], table[:, 1:].reshape(-1, *shape), max_frequency)


@lru_cache(maxsize=4)
def _parse_bound_table(text: str) -> Real:
    """Return the comma-separated numbers in `text`. Cached, as each member of a family reads them again."""
    return np.array([line.split(",") for line in text.strip().split("\n")], float)
