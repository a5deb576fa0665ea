"""The methods of `Design` that write files or convert the design for other programs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from datetime import date
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mulcon.api.arguments import validate_flag, validate_pade_order
from mulcon.api.arrays import ArrayMethods
from mulcon.api.base import get_file_context
from mulcon.api.families import FamilyMethods
from mulcon.api.settings import SettingsMethods
from mulcon.api.simulation import SimulationMethods
from mulcon.api.stability import StabilityMethods
from mulcon.api.tuning import TuningMethods
from mulcon.api.weighting import WeightingMethods
from mulcon.errors import MulconError
from mulcon.io.access import require_path_text
from mulcon.model.design import DesignState
from mulcon.progress import checkpoint
from mulcon.render.figure import Figure
from mulcon.render.result import Block, Note, Result
from mulcon.reports.base import AnalysisResult, build_result_report
from mulcon.reports.formatting import (
    format_count,
    get_frequency_display,
)
from mulcon.reports.stability import warn_unless_stable
from mulcon.version import __version__

if TYPE_CHECKING:
    from mulcon.io.design_file import NamedDesign
    from mulcon.render.export.page import ReportDocument, ReportSection

#: A Pade model with more states is not checked against the exact verdict.
_MAX_CHECKED_STATES = 300
#: With more loops, the array of all step responses is too dense for a page.
_MAX_STEPPED_LOOPS = 6


class ExportMethods(
    StabilityMethods,
    FamilyMethods,
    SimulationMethods,
    ArrayMethods,
    TuningMethods,
    SettingsMethods,
    WeightingMethods,
):
    """The methods of `Design` for saving and exporting. Its bases supply the sections of `report`."""

    def save(self, path: str | PathLike[str]) -> tuple[str, ...]:
        """Write the plant and controller exactly to the .yaml file `path`, and return any warnings."""
        return save_design_file(self._state, path).warnings

    def export(
        self, path: str | PathLike[str], pade: int | None = None, double: bool = False
    ) -> tuple[str, ...]:
        """Write the design to `path` as a script (.py, .m) or controller code (.c, .st). Return warnings.

        For a script, `pade` is the order of the approximation of dead time; by default it suits the
        bandwidth. Controller code uses 32-bit floats unless `double`.
        """
        return export_design(
            self._state, require_path_text(path), pade, validate_flag(double, "double")
        ).warnings

    def report(self, path: str | PathLike[str]) -> tuple[str, ...]:
        """Write a web page with the plant, controller, margins and figures to `path`. Return any warnings."""
        return write_report(self, require_path_text(path)).warnings

    def controller_system(self, pade: int | None = None) -> Any:
        """Return K, from errors to plant inputs, for python-control. Dead time needs the order `pade`."""
        from mulcon.api.systems import build_controller_system

        return build_controller_system(self._state, _validate_optional_order(pade))

    def plant_system(self, pade: int | None = None) -> Any:
        """Return G for python-control, behind any hold. Continuous dead time needs the order `pade`."""
        from mulcon.api.systems import build_plant_system

        return build_plant_system(self._state, _validate_optional_order(pade))


def save_design_file(
    state: DesignState, path: str | PathLike[str], marks: Sequence[NamedDesign] = ()
) -> Result:
    """Write `state` and `marks` to the design file `path`."""
    from mulcon.io.design_file import serialize_design
    from mulcon.io.document import MAX_LIST_LENGTH
    from mulcon.reports.exports import DESIGN_SUFFIXES, resolve_output_path, write_and_report

    if len(marks) > MAX_LIST_LENGTH:
        cause = f"a design's file holds at most {MAX_LIST_LENGTH} marks, not {len(marks)}"
        raise MulconError(cause, "Save a .mul script.")
    files, name = get_file_context(), require_path_text(path)
    output_path = resolve_output_path(name, DESIGN_SUFFIXES, files.directory, files.access)
    message = f"Saved {name}, with {format_count(len(marks), 'mark')}." if marks else f"Saved {name}."
    return write_and_report(
        output_path, serialize_design(state, marks), files.access, Result(blocks=(Note(message),))
    )


def export_design(state: DesignState, name: str, pade: int | None, is_double: bool) -> Result:
    """Write `state` to the file `name`: a script with the Pade order `pade`, or controller code."""
    from mulcon.reports.exports import CODE_SUFFIXES, SCRIPT_SUFFIXES, resolve_output_path

    files = get_file_context()
    path = resolve_output_path(name, SCRIPT_SUFFIXES + CODE_SUFFIXES, files.directory, files.access)
    check_export_options(suffix := path.suffix.lower(), pade, is_double)
    if suffix in CODE_SUFFIXES:
        return _export_code(state, name, path, is_double)
    return _export_script(state, name, path, pade)


def check_export_options(suffix: str, pade: int | None, is_double: bool) -> None:
    """Raise MulconError if a file with the lower-case `suffix` does not take `pade` or `is_double`."""
    from mulcon.reports.exports import CODE_SUFFIXES, SCRIPT_SUFFIXES

    if pade is not None and suffix in CODE_SUFFIXES:
        raise MulconError("controller code has exact dead times, and takes no Pade order", "Leave it out.")
    if pade is not None and suffix not in SCRIPT_SUFFIXES:
        raise MulconError("only a script takes a Pade order", "Leave it out, or export a .py or .m file.")
    if is_double and suffix not in CODE_SUFFIXES:
        raise MulconError("only controller code takes 'double'", "Leave it out, or export a .c or .st file.")


def _export_code(state: DesignState, name: str, path: Path, is_double: bool) -> Result:
    """Write the controller of `state` to `path`, which the user called `name`, as C or Structured Text."""
    from mulcon.codegen.c_source import generate_c_files
    from mulcon.codegen.deployment import prepare_deployment, require_sampling
    from mulcon.codegen.structured_text import generate_structured_text
    from mulcon.codegen.vectors import generate_test_vectors
    from mulcon.io.output import write_output
    from mulcon.reports.exports import report_code_export, resolve_output_path

    if problems := warn_unless_stable(state):
        raise MulconError(f"no code was written: {problems[0].rstrip('.')}", "Use 'tune' or 'design' first.")
    require_sampling(state)
    controller, files = prepare_deployment(state, is_double), get_file_context()
    vectors = generate_test_vectors(controller)  # which also checks the round-off
    if path.suffix.lower() == ".c":
        source, *companions = generate_c_files(controller, vectors, path.stem).items()
    else:
        source, companions = (name, generate_structured_text(controller, path.stem)), []
    # Every name is checked before any file is written, so that a refusal leaves a consistent set.
    texts = {path: source[1]} | {
        resolve_output_path(
            str(Path(name).with_name(file_name)), (".c", ".h"), files.directory, files.access
        ): text
        for file_name, text in companions
    }
    warnings = [
        warning for target, text in texts.items() for warning in write_output(target, text, files.access)
    ]
    return report_code_export(state, list(texts), is_double).with_warnings(warnings)


def _export_script(state: DesignState, name: str, path: Path, pade: int | None) -> Result:
    """Write `state` to `path`, typed as `name`, as a Python or MATLAB script with the Pade order `pade`."""
    from mulcon.codegen.matlab import MatlabDialect
    from mulcon.codegen.python import PythonDialect
    from mulcon.codegen.script import generate_script
    from mulcon.reports.exports import write_and_report

    files, order = get_file_context(), _validate_optional_order(pade)
    dialect = PythonDialect() if path.suffix.lower() == ".py" else MatlabDialect()
    script = generate_script(state, dialect, order)
    stability_warnings = warn_unless_stable(state)
    warnings = [*stability_warnings, *(_check_pade_verdict(state, script.pade) if script.pade else ())]
    warnings += filter(None, [dialect.check_file_name(path.stem, script.text)])
    notes = [Note(f"Wrote the design to {name}, for {dialect.name}.")]
    if script.approximations:
        notes.append(Note(" ".join(script.approximations), "caution"))
    if order and not script.pade:
        notes.append(Note("No Pade order is needed here.", "quiet"))
    data = {"pade": script.pade, "approximations": script.approximations}
    header = "".join(f"{dialect.comment_prefix} WARNING: {warning}\n" for warning in stability_warnings)
    report = Result(data=data, warnings=tuple(warnings), blocks=tuple(notes))
    return write_and_report(path, header + script.text, files.access, report)


def _check_pade_verdict(state: DesignState, order: int) -> list[str]:
    """Return warnings if the Pade model of `order` may differ from `state` in its stability verdict."""
    from mulcon.analysis.algebra.operations import build_rational_design
    from mulcon.reports.rational import format_verdict_mismatch_warnings

    if state.controller.predictor:
        return ["the script's own poles are of Pade's form, and were not checked against the exact verdict."]
    state_count = len(state.plant.g.poles.values) + order * state.size**2
    if state.controller.k1 is None or state.plant.g.measured_band or state_count > _MAX_CHECKED_STATES:
        return []
    return format_verdict_mismatch_warnings(state, build_rational_design(state, order), order)


def write_report(design: ExportMethods, name: str, appendices: Iterable[ReportSection] = ()) -> Result:
    """Write the HTML report on `design`, followed by `appendices`, to the file `name`."""
    from mulcon.render.export.page import MATPLOTLIB_INSTALL_HINT, has_matplotlib, render_report_html
    from mulcon.reports.exports import PAGE_SUFFIXES, resolve_output_path, write_and_report

    files = get_file_context()
    path = resolve_output_path(name, PAGE_SUFFIXES, files.directory, files.access)
    html = render_report_html(_build_document(design, appendices))
    warning = f"without matplotlib, the figures are as coarse as the terminal's. {MATPLOTLIB_INSTALL_HINT}"
    note = Note(f"Wrote the report to {name}.")
    report = Result(warnings=() if has_matplotlib() else (warning,), blocks=(note,))
    return write_and_report(path, html, files.access, report)


def list_blocks_with_warnings(report: Result) -> list[Block]:
    """Return the blocks of `report`, followed by a note for each of its warnings."""
    return [*report.blocks, *(Note(f"Warning: {warning}", "caution") for warning in report.warnings)]


def _build_document(design: ExportMethods, appendices: Iterable[ReportSection]) -> ReportDocument:
    """Assemble the report on `design` from the commands' own results, so that page and screen agree."""
    from mulcon.render.export.page import ReportDocument, ReportSection
    from mulcon.reports.blocks import format_plant_summary
    from mulcon.reports.family import format_nominal_only_notes
    from mulcon.reports.margins import MarginReport
    from mulcon.reports.plant import report_design
    from mulcon.reports.stability import format_verdict_note

    state = design._state
    plant, heading = state.plant, format_plant_summary(state)[0]
    summary: list[Block] = [Note(plant.name, "quiet")] if plant.title else []
    sections = {"Plant": [block for block in report_design(state, "plant").blocks if block != heading]}
    if state.controller.k1 is None:
        summary.append(Note("The plant is not square, and has no K1 yet.", "caution"))
        sections["Frequency response"] = _run_analysis("frequency response", lambda: design.dna("g"))
    else:
        margins = MarginReport(state)
        warnings = (*margins.warnings, *margins.multiloop_warnings)
        verdict = Result(blocks=(format_verdict_note(margins.verdict),), warnings=warnings)
        summary += list_blocks_with_warnings(verdict)
        if state.family:
            summary += format_nominal_only_notes(state, "The chapter on worst cases covers")
        sections["Final controller"] = _describe_controller(state)
        sections["Settings for a DCS"] = _build_settings_section(design)
        sections |= _build_analysis_sections(design, margins.verdict.is_stable)
    footer = f"Written by MULCON {__version__} on {date.today()}."
    body = [*(ReportSection(title, blocks) for title, blocks in sections.items()), *appendices]
    return ReportDocument(plant.title or plant.name, summary, body, footer)


def _build_settings_section(design: ExportMethods) -> list[Block]:
    """Return the settings sheet of `design` in the ideal form or, if a PID has none, in the parallel form."""
    try:
        return list_blocks_with_warnings(build_result_report(design.settings()))
    except MulconError:
        return _run_analysis("settings", lambda: design.settings("parallel"))


def _build_analysis_sections(design: ExportMethods, is_stable: bool) -> dict[str, list[Block]]:
    """Return the blocks of each analysis of `design` by title. Responses are included if `is_stable`."""
    from mulcon.reports.family import format_family_table

    state = design._state
    unit, is_small = get_frequency_display(state).name, state.size <= _MAX_STEPPED_LOOPS
    legend = f"Each loop is measured with the others closed. Gain margins are ratios, and ω is in {unit}."
    margin_blocks = sorted(_run_analysis("margins", design.nel), key=lambda block: isinstance(block, Figure))
    sections: dict[str, list[Block]] = {"Margins": [Note(legend, "quiet"), *margin_blocks]}
    if state.family:
        sections["Worst cases"] = [*format_family_table(state), *_run_analysis("worst cases", design.worst)]
    if not is_stable:
        return sections
    if state.size > 1 and is_small:
        sections["Robustness"] = _run_analysis("robustness", design.robustness)
    if state.settings.weighting:
        sections["Weighted performance and robustness"] = _run_analysis("μ", design.mu)
    if not state.plant.g.measured_band:
        sections["Responses"] = _run_analysis("responses", design.steps if is_small else design.step)
    if state.controller.feedforward:
        sections["Feedforward"] = _run_analysis("feedforward", design.feedforward_effects)
    return sections


def _run_analysis(progress_message: str, analyze: Callable[[], AnalysisResult]) -> list[Block]:
    """Return the blocks of `analyze()`, or a note with the cause if it raises `MulconError`."""
    checkpoint(progress_message)
    try:
        return list_blocks_with_warnings(build_result_report(analyze()))
    except MulconError as error:
        return [Note(f"Not shown: {error.cause}.", "caution")]


def _describe_controller(state: DesignState) -> list[Block]:
    """Return the blocks that show the controller of `state`, with the definitions of its forms."""
    from mulcon.reports.blocks import format_control_law, format_plant_summary, is_control_law_shown
    from mulcon.reports.plant import report_design
    from mulcon.reports.signals import format_known_signals

    kinds = {loop.kind for loop in state.controller.k2}
    has_derivative = bool(kinds & {"pd", "pid"})
    definitions = {
        format_control_law(state, is_explained=True): is_control_law_shown(state),
        "A PID controller is kp (1 + 1/(ti s) + td s/(tf s + 1)).": has_derivative,
        "A PI controller is kp (1 + 1/(ti s)).": "pi" in kinds and not has_derivative,
        "A lead-lag is kp (t_lead s + 1)/(t_lag s + 1).": "leadlag" in kinds,
    }
    plant_blocks = [*format_plant_summary(state), *format_known_signals(state.signals)]
    blocks = [block for block in report_design(state.nominal).blocks if block not in plant_blocks]
    if legend := " ".join(definition for definition, applies in definitions.items() if applies):
        blocks.append(Note(legend, "quiet"))
    return blocks


def _validate_optional_order(pade: object) -> int | None:
    """Return `pade` as the order of a Pade approximation, or None if it is None."""
    return None if pade is None else validate_pade_order(pade, "a Pade order")
