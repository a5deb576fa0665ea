"""The base class of typed results, and their rendering as plain text and HTML."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, override

import numpy as np

from mulcon.io.access import FileAccess, require_path_text
from mulcon.model.units import DisplayUnit
from mulcon.numerics.arrays import suppress_fp_warnings
from mulcon.render.figure import Figure
from mulcon.render.result import Result
from mulcon.reports.formatting import format_compact

#: Records the files that calls from Python have read and written, so that none overwrites a plant file.
LIBRARY_ACCESS = FileAccess()
_MAX_REPR_ITEMS = 6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AnalysisResult(ABC):
    """A typed result. `repr` is one line, `str` has its tables and figures, and a notebook shows HTML.

    Every field and method of a subclass without a leading underscore is public API.
    """

    #: Caveats on the values, as the command prints them.
    warnings: tuple[str, ...] = field(default=(), repr=False)
    #: The unit of the frequencies in its figures, if the design has chosen one. `DesignBase` sets it.
    _display_unit: DisplayUnit | None = None

    @abstractmethod
    def _build_report(self) -> Result:
        """Return the command's JSON data, tables and figures. It is called only to display the result."""

    def export(self, path: str | PathLike[str]) -> tuple[str, ...]:
        """Write the figure (.svg, .png, .pdf) or its data (.csv) to `path`, and return any warnings."""
        from mulcon.reports.exports import export_figure

        figure = build_result_report(self).figure
        return export_figure(figure, require_path_text(path), Path(), LIBRARY_ACCESS).warnings

    def _list_repr_attributes(self) -> list[str]:
        """Return the names of the attributes that `repr` shows."""
        return [member.name for member in fields(self) if member.repr and not member.name.startswith("_")]

    @override
    def __repr__(self) -> str:
        items = [f"{name}={_abbreviate_value(getattr(self, name))}" for name in self._list_repr_attributes()]
        items += [f"warnings=<{len(self.warnings)}>"] if self.warnings else []
        return f"{type(self).__name__}({', '.join(items)})"

    @override
    def __str__(self) -> str:
        return render_plain_text(build_result_report(self))

    def _repr_html_(self) -> str:
        """Return the result's report as HTML, for display in a notebook."""
        return format_as_html(build_result_report(self))


@suppress_fp_warnings
def build_result_report(result: AnalysisResult) -> Result:
    """Return the report that a command shows for `result`, including its warnings."""
    return convert_figures(result._build_report(), result._display_unit).with_warnings(result.warnings)


def convert_figures(report: Result, unit: DisplayUnit | None) -> Result:
    """Return `report` with each figure that is in radians per time unit converted to `unit`, if given."""
    if unit is None:
        return report
    blocks = (
        block.rescale_frequencies(*unit)
        if isinstance(block, Figure) and block.unit.startswith("rad/") and block.unit != unit.name
        else block
        for block in report.blocks
    )
    return replace(report, blocks=tuple(blocks))


@suppress_fp_warnings
def render_plain_text(report: Result) -> str:
    """Render `report` for a terminal of 100 columns, without colour."""
    from mulcon.render.screen import Screen
    from mulcon.render.terminal import render_result

    return "\n".join(line.plain.rstrip() for line in render_result(report, Screen(100, 40)))


@suppress_fp_warnings
def format_as_html(report: Result) -> str:
    """Render `report` as an HTML fragment for a notebook."""
    from mulcon.render.export.page import render_notebook_html

    return render_notebook_html(report)


def collect_json_fields(result: AnalysisResult, *excluded: str) -> dict[str, Any]:
    """Return the public fields of `result` by their JSON keys, except its warnings and those in `excluded`.

    Named tuples become objects. A trailing underscore, as in `from_`, is dropped from a key.
    """
    names = [field.name for field in fields(result) if field.name not in ("warnings", *excluded)]
    return _convert_records({name: getattr(result, name) for name in names if not name.startswith("_")})


def _convert_records(value: Any) -> Any:
    """Return `value` with every named tuple in it converted to a dictionary."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        value = dict(zip(value._fields, value))
    if isinstance(value, dict):
        return {key.removesuffix("_"): _convert_records(item) for key, item in value.items()}
    return list(map(_convert_records, value)) if isinstance(value, list | tuple) else value


def _abbreviate_value(value: object) -> str:
    """Format `value` for `repr`: four digits of a number, and only the size of a long array or sequence."""
    if isinstance(value, np.ndarray):
        if value.size > _MAX_REPR_ITEMS:
            return f"<{'×'.join(map(str, value.shape))} array>"
        return _abbreviate_value(value.tolist())
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        items = (f"{name}={_abbreviate_value(item)}" for name, item in zip(value._fields, value))
        return f"({', '.join(items)})"
    if isinstance(value, list | tuple):
        if len(value) > _MAX_REPR_ITEMS:
            return f"<{len(value)} items>"
        return f"[{', '.join(map(_abbreviate_value, value))}]"
    if isinstance(value, complex):
        return f"{value:.4g}" if value.imag else _abbreviate_value(value.real)
    if isinstance(value, float):
        return format_compact(value) if np.isfinite(value) else str(value)
    return repr(value)
