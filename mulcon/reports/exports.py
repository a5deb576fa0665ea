"""Output files: their suffixes, the export of figures, and the report of a write."""

import shlex
from dataclasses import replace
from pathlib import Path

from mulcon.errors import MulconError
from mulcon.io.access import FileAccess
from mulcon.io.output import check_replaceable, write_output
from mulcon.model.design import DesignState
from mulcon.render.export.page import MATPLOTLIB_INSTALL_HINT, has_matplotlib
from mulcon.render.figure import Figure
from mulcon.render.result import Note, Result
from mulcon.reports.formatting import append_unit, format_compact, format_list

DESIGN_SUFFIXES = (".yaml", ".yml")
PAGE_SUFFIXES = (".html", ".htm")
FIGURE_SUFFIXES = (".svg", ".png", ".pdf", ".csv")
SCRIPT_SUFFIXES = (".py", ".m")
CODE_SUFFIXES = (".c", ".st")
_COMMAND_BY_SUFFIX = {
    ".html": "report",
    ".yaml": "save",
    ".mul": "save",
    **dict.fromkeys(FIGURE_SUFFIXES + SCRIPT_SUFFIXES + CODE_SUFFIXES, "export"),
}


def resolve_output_path(name: str, suffixes: tuple[str, ...], directory: Path, access: FileAccess) -> Path:
    """Resolve the file `name` in `directory`, and check that it is writable and has one of `suffixes`.

    Call it before rendering, which is slow, so that a bad name fails at once.
    """
    path = access.resolve_output_path(name, directory)
    if (suffix := path.suffix.lower()) not in suffixes:
        command = _COMMAND_BY_SUFFIX.get(suffix)
        mend = f"'{command}' writes a {suffix} file." if command else "The suffix selects the format."
        raise MulconError(f"the name must end in {format_list(suffixes, 'or')}, not '{path.name:.60}'", mend)
    check_replaceable(path, access)
    return path


def export_figure(figure: Figure | None, name: str, directory: Path, access: FileAccess) -> Result:
    """Write `figure` to the file `name` in `directory`, as an image or, for .csv, as its data."""
    path = resolve_output_path(name, FIGURE_SUFFIXES, directory, access)
    if figure is None or not figure.panels:
        raise MulconError("this result has no figure")
    if (file_format := path.suffix.lower()[1:]) == "csv":
        from mulcon.render.export.points import format_figure_csv

        return write_and_report(path, format_figure_csv(figure), access, Result())
    if not has_matplotlib():
        mend = f"{MATPLOTLIB_INSTALL_HINT} A .csv file needs nothing more."
        raise MulconError(f"a .{file_format} file needs matplotlib", mend)
    from mulcon.render.export.image import render_image_file

    image = render_image_file(figure, file_format)
    warning = "the font lacks some letters of the names. An .svg file uses your own fonts."
    report = Result(warnings=(warning,) if image.has_missing_glyphs else ())
    return write_and_report(path, image.content, access, report)


def report_code_export(design: DesignState, paths: list[Path], is_double: bool) -> Result:
    """Return the report of writing the controller of `design` to `paths`, as doubles if `is_double`."""
    assert design.sampling is not None
    period = append_unit(format_compact(design.sampling.period), design.plant.time_unit)
    names = [path.name for path in paths]
    notes = [
        Note(
            f"Wrote {format_list(names)}, in {64 if is_double else 32}-bit floats, for a scan every {period}."
        )
    ]
    if len(names) > 1:
        notes.append(Note(f"To test it: cc -std=c99 {shlex.join(names[::2])} && ./a.out", "quiet"))
    unbounded = [
        signal.name
        for signal, limit in zip(design.signals.inputs, design.actuator_limits)
        if limit.is_unbounded and not signal.span
    ]
    warnings = []
    if unbounded:
        warnings.append(
            f"the code does not limit {format_list(unbounded)}, so it winds up if the actuator saturates. "
            "Give each input a span with 'signal', or use 'limit'."
        )
    if not design.controller.has_antiwindup:
        warnings.append("anti-windup is off, so the integrators ramp while an input saturates.")
    data = {"path": str(paths[0]), "files": list(map(str, paths)), "double": is_double}
    return Result(data=data, warnings=tuple(warnings), blocks=tuple(notes))


def write_and_report(path: Path, content: str | bytes, access: FileAccess, report: Result) -> Result:
    """Write `content` to `path`, and return `report` with the path and any warnings of the write."""
    warnings = (*report.warnings, *write_output(path, content, access))
    return replace(report, data={"path": str(path), **report.data}, warnings=warnings)
