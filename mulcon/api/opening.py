"""`mulcon.load` and `mulcon.plant`: a first `Design` from a file, or from a model."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mulcon.api.arguments import MatrixLike, convert_to_document, validate_positive
from mulcon.api.base import get_file_context
from mulcon.api.design import Design
from mulcon.api.systems import (
    check_system_period,
    convert_system_to_document,
    format_polynomial_fraction,
    is_foreign_system,
)
from mulcon.errors import MulconError, SourceSpan
from mulcon.io.access import list_bundled_files, require_path_text
from mulcon.io.design_file import SavedDesign
from mulcon.io.document import DocumentNode, drop_none_values
from mulcon.io.loader import load_design_with_marks, parse_plant
from mulcon.io.plant_file import read_plant
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant
from mulcon.numerics.arrays import suppress_fp_warnings
from mulcon.render.result import Note
from mulcon.reports.formatting import format_list
from mulcon.reports.plant import report_loaded_design


def load(name: str | os.PathLike[str]) -> Design:
    """Return the design in `name`: a bundled plant, a saved design, or any file that `load` takes.

    >>> load("wood-berry").outputs
    ('top', 'bottom')
    """
    return load_design_file(name, keep_marks=False)[0]


@suppress_fp_warnings
def load_design_file(name: str | os.PathLike[str], keep_marks: bool) -> tuple[Design, SavedDesign | None]:
    """Return the design in the file `name`, and the contents that are retained; None for a bundled plant.

    Without `keep_marks` the file's marks are dropped, so saving over the file makes a backup.
    """
    files = get_file_context()
    path = files.find_plant_file(require_path_text(name))
    if path.suffix.lower() == ".mul":
        raise MulconError(f"'{path.name}' is a script", "Replay it with 'source'.")
    saved = load_design_with_marks(path, files.access)
    saved = saved if keep_marks else SavedDesign(saved.design)
    report = report_loaded_design(saved.design).with_warnings(files.warnings)
    if mark_names := [mark_name for mark_name, _ in saved.marks]:
        report = replace(
            report, blocks=(*report.blocks, Note(f"Marks in the file: {format_list(mark_names)}."))
        )
    if is_bundled := path in list_bundled_files("plants").values():
        files.paths.clear()  # a saved script finds it by name
    else:
        files.access.loaded_designs[path] = saved
    return Design(saved.design, report), None if is_bundled else saved


@suppress_fp_warnings
def plant(
    model: Any,
    *,
    dt: float | None = None,
    name: str | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    time_unit: str | None = None,
    **other_keys: MatrixLike,
) -> Design:
    """Return a new design, with K1 = K2 = I, for `model` in any of these forms.

    - A string, as the `plant` command takes it (LaTeX and MATLAB's too), or rows of strings or numbers.
    - A tuple `(A, B, C, D)`, `(A, B, C)` or `(numerator, denominator)`. One that could also be SciPy's
      `(zeros, poles, gain)` is refused.
    - A system of python-control or SciPy, measured frequency response included.
    - A dictionary with the keys of a plant file.

    `dt` is the period of a discrete model. `name`, `inputs`, `outputs`, `time_unit` and `other_keys` are
    keys of a plant file, such as `GL="[3.8exp(-8s)/(14.9s+1); 4.9exp(-3s)/(13.2s+1)]"` or, in state space,
    `input_delays=[1, 3]`.

    >>> plant("2exp(-3s)/(10s+1)").stability().verdict
    'stable'
    """
    dt = None if dt is None else validate_positive(dt, "dt")
    labels = {"name": name, "inputs": inputs, "outputs": outputs, "time_unit": time_unit}
    fields = drop_none_values({"dt": dt, **labels, **other_keys})
    if isinstance(model, str | SourceSpan):
        new_plant = parse_plant(model, dt)
        if fields.keys() - {"dt"}:
            extended = _read_python_plant({**new_plant.document, **fields})
            new_plant = replace(extended, warnings=new_plant.warnings, notes=new_plant.notes)
    else:
        new_plant = _read_python_plant(_convert_model_to_document(model, dt) | fields)
    state = DesignState.from_plant(new_plant).validate()
    return Design(state, report_loaded_design(state))


def _read_python_plant(document: dict[str, Any]) -> Plant:
    """Return the plant in `document`, whose values may be arrays and transfer functions."""
    if (dt := document.get("dt")) is True:
        raise MulconError("this discrete system does not specify its period", "Give one, as in dt=0.1.")
    document = convert_to_document(document, dt if isinstance(dt, int | float) else None)
    return read_plant(DocumentNode.from_python(document), "plant")


def _convert_model_to_document(model: Any, dt: float | None) -> dict[str, Any]:
    """Return the keys of a plant file for `model`, which is anything but a string. `dt` is its period."""
    if isinstance(model, dict):
        return model
    if is_foreign_system(model):
        if dt and not model.dt:
            raise MulconError("this system is continuous", f"Leave dt out, and use sample({dt:g}).")
        check_system_period(model, dt)
        return convert_system_to_document(model)
    if not isinstance(model, tuple):
        return {"G": _wrap_scalar(convert_to_document(model, dt))}
    if len(model) not in (2, 3, 4):
        raise MulconError("a tuple must be (A, B, C, D), (A, B, C) or (numerator, denominator)")
    items = convert_to_document(model)
    if len(items) == 2:
        return {"G": format_polynomial_fraction(items[0], items[1], "z" if dt else "s")}
    if _may_be_zpk_tuple(items):
        raise MulconError(
            "this tuple may be (A, B, C), or SciPy's (zeros, poles, gain) or (numerator, denominator, dt)",
            "For state space, give A as a list of rows, as in ([[-1]], [[1]], [[2]]). "
            "For the others, give a scipy.signal.ZerosPolesGain or TransferFunction.",
        )
    # D may be 0 whatever its shape, as in MATLAB and python-control.
    return {key: _wrap_scalar(matrix) for key, matrix in zip("ABCD", items) if key != "D" or matrix != 0}


def _wrap_scalar(matrix: Any) -> Any:
    """Return `matrix` unchanged if it is a list or a string, and otherwise as a 1×1 matrix."""
    return matrix if isinstance(matrix, list | str) else [[matrix]]


def _may_be_zpk_tuple(items: list[Any]) -> bool:
    """Return whether the three or four `items` of a tuple could be zeros, poles, a gain and a period."""
    if any(
        isinstance(item, str) or (isinstance(item, list) and list in map(type, item)) for item in items[:2]
    ):
        return False
    return len(items) == 3 or (
        isinstance(items[0], list) and isinstance(items[3], int | float) and items[3] > 0
    )
