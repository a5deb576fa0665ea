"""The commands that write figures, scripts for other programs, and reports."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from mulcon.api.exports import check_export_options, export_design, list_blocks_with_warnings, write_report
from mulcon.commands.history import HistoryEntry, find_design_start
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import PADE_ORDER_ARGUMENT
from mulcon.commands.language.script import get_command_name
from mulcon.commands.registry import CommandEffect, command
from mulcon.errors import MulconError
from mulcon.render.result import Block, Note, Result
from mulcon.reports.exports import (
    CODE_SUFFIXES,
    FIGURE_SUFFIXES,
    SCRIPT_SUFFIXES,
    export_figure,
    resolve_output_path,
)
from mulcon.reports.stability import warn_unless_stable

if TYPE_CHECKING:
    from mulcon.render.export.page import ReportSection

_PRESENTATION_COMMANDS = ("echo", "pause")


@command(
    "export FILE [pade ORDER] [double]",
    CommandEffect.SESSION,
    "nel; export loci.csv",
    "export column.py",
    "export column.m pade 6",
    "sample 0.5; export column.c",
    "sample 0.5; export column.st double",
    placeholders=PADE_ORDER_ARGUMENT,
)
def export_file(context: CommandContext, file: str, order: int | None = None) -> Result:
    """Write the last figure (.svg, .png, .pdf), its data (.csv), a script (.py, .m), or code (.c, .st).

    The last figure is the one last drawn or, in the application, the one on the screen. Pictures need
    matplotlib. A script is for python-control, or for MATLAB and Octave. In continuous time it has a Pade
    approximation for each dead time, and says so; the order suits the bandwidth unless one is given.

    Controller code is C99 or IEC 61131-3 Structured Text, in 32-bit floats unless `double`. It needs a
    sampled, stable design, and uses the units, spans and operating points of `signal`. NAME.c comes with
    NAME.h, and with NAME_test.c, which replays test vectors.

    Any verdict but stable is stated, also at the top of a script. A file that this session read is refused,
    and any other that it did not write is kept as FILE.bak.
    """
    state, directory, access = context.state, context.directory, context.interpreter.access
    suffixes, is_double = FIGURE_SUFFIXES + SCRIPT_SUFFIXES + CODE_SUFFIXES, "double" in context.keywords
    if (
        suffix := resolve_output_path(file, suffixes, directory, access).suffix.lower()
    ) not in FIGURE_SUFFIXES:
        return export_design(state, file, order, is_double)
    check_export_options(suffix, order, is_double)
    if (drawn := context.interpreter.get_last_figure()) is None or not drawn.figure.panels:
        raise MulconError("no figure has been drawn yet", "Draw one first, as with 'nel', 'dna' or 'step'.")
    if drawn.design != state:
        warning = f"the design has changed since this figure was drawn. '{drawn.command}' redraws it."
        context.warnings.append(warning)
    context.warnings += warn_unless_stable(state)
    report = export_figure(drawn.figure, file, directory, access)
    note = Note(f"Wrote the {'data' if suffix == '.csv' else 'figure'} of '{drawn.command}' to {file}.")
    return replace(report, data={**report.data, "figure": drawn.command}, blocks=(note,))


@command("report FILE", CommandEffect.SESSION, "report column.html")
def export_report(context: CommandContext, file: str) -> Result:
    """Write one web page with the plant, the final controller, its margins and figures, and the commands.

    The commands run from the last `load` or `plant`, each with what it showed, and without those that
    were undone. `echo` adds your own words. The page needs no other file and no network. A file of
    that name that this session did not write is kept as FILE.bak.
    """
    return write_report(context.design, file, _iter_transcript_sections(context))


def _iter_transcript_sections(context: CommandContext) -> Iterator[ReportSection]:
    """Yield the commands of the current design in `context` as a script, and then each with its output."""
    from mulcon.render.export.page import ReportSection

    trail = context.interpreter.history.current.trail
    start = find_design_start(trail)
    while start and get_command_name(trail[start - 1].text) in _PRESENTATION_COMMANDS:
        start -= 1  # include the narration that introduces the plant
    entries = trail[start:]
    texts = (entry.text for entry in entries if get_command_name(entry.text) not in _PRESENTATION_COMMANDS)
    yield ReportSection("Commands", [Note("\n".join(f"  {text}" for text in texts))])
    yield ReportSection(
        "Step by step", [*_iter_transcript(entries), *_find_unlisted_figure(context, entries)]
    )


def _iter_transcript(entries: Sequence[HistoryEntry]) -> Iterator[Block]:
    """Yield the text and the recorded output of each of `entries`."""
    if any(entry.report is None and entry.starts_new_design for entry in entries):
        yield Note("This work was resumed, so its earlier commands have no results here.", "quiet")
    for entry in entries:
        if get_command_name(entry.text) == "echo":
            yield Note(entry.text[len("echo ") :], "narration")
        elif get_command_name(entry.text) != "pause":
            yield Note(entry.text, "command")
            yield from list_blocks_with_warnings(entry.report) if entry.report else ()


def _find_unlisted_figure(context: CommandContext, entries: Sequence[HistoryEntry]) -> list[Block]:
    """Return the last figure of `context` with its command, unless `entries` or the report's body has it.

    That is the case for a figure that the application has redrawn after a change of the design.
    """
    try:
        drawn = context.interpreter.get_last_figure()
    except MulconError:
        return []
    if drawn is None or drawn.design != context.state or drawn.command in ("nel", "step"):
        return []
    is_listed = any(entry.report and entry.report.figure is drawn.figure for entry in entries)
    return [] if is_listed else [Note(drawn.command, "command"), drawn.figure]
