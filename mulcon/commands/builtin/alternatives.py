"""Commands for advice on the next step, and for marking, recalling and comparing designs."""

from typing import TYPE_CHECKING, Literal

from mulcon.api.design import Design
from mulcon.api.guidance import advise_without_plant, describe_recalled_design
from mulcon.commands.history import History, HistoryEntry, Mark
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import (
    match_repeated,
    match_token,
)
from mulcon.commands.language.grammar import ArgumentType, Scanner, Token
from mulcon.commands.registry import CommandEffect, command
from mulcon.errors import MulconError, suggest_closest
from mulcon.io.design_file import check_mark_name
from mulcon.render.result import Note, Result, Table

if TYPE_CHECKING:
    from mulcon.reports.base import AnalysisResult

_CURRENT_DESIGN = "now"
_MARK_HINT = "'mark NAME' keeps the present design"


def _parse_mark_name(scanner: Scanner, token: Token) -> str:
    """Return the text of `token`, which must be a valid name for a marked design."""
    check_mark_name(token.text)
    return token.text


def _parse_compared_name(scanner: Scanner, token: Token) -> str | None:
    """Return `token` as "now" or as a mark's name; None if it names a figure. "bars" may be either."""
    if token.text.lower() == _CURRENT_DESIGN:
        return _CURRENT_DESIGN
    return None if token.text.lower() in ("nel", "step") else _parse_mark_name(scanner, token)


def _require_mark(history: History, name: str) -> Mark:
    """Return the mark called `name` in `history`. Raises `MulconError` if there is none."""
    if mark := history.get_mark(name):
        return mark
    names = [mark.name for mark in history.marks]
    default_mend = f"The marks are {', '.join(names)}." if names else f"{_MARK_HINT}."
    raise MulconError(f"nothing is marked as '{name}'", suggest_closest(name, names, default_mend))


def _list_marks(context: CommandContext) -> Result:
    """Return a table of the marks in the history of `context`."""
    marks = context.interpreter.history.marks
    rows = tuple(
        (
            mark.name,
            mark.design.plant.name,
            mark.last_change,
            "present" if mark.design == context.optional_state else "",
        )
        for mark in marks
    )
    table = Table(("mark", "plant", "after", ""), rows, text_column_count=4)
    block = table if rows else Note(f"Nothing is marked yet. {_MARK_HINT}.")
    return Result(data={"marks": [mark.name for mark in marks]}, blocks=(block,))


def _ends_with_bars_keyword(history: History, names: tuple[str, ...]) -> bool:
    """Return whether the last of `names` is the keyword "bars", and not a mark in `history`."""
    words = [name.lower() for name in names]
    return words[-1:] == ["bars"] and ("bars" in words[:-1] or not history.get_mark("bars"))


_NAME = {"NAME": ArgumentType("a mark's name", match_token(_parse_mark_name))}
_NAMES = {"NAMES": ArgumentType("the names of marks", match_repeated(_parse_compared_name))}


@command("next", CommandEffect.VIEW, "next")
def advise_next_step(context: CommandContext) -> AnalysisResult:
    """Say where the design stands in the NEL flowchart, why, and what to type.

    The advice is computed from the design, and every suggestion has been tried. Following it
    from a bare `load` leads to a stable, tuned design, with PI control if that is needed and feasible.
    If that design oscillates, has an offset, is slow, interacts strongly or is fragile, `design` is suggested
    where it does better. The last step names what limits the plant, and a weakness is reported at every step.
    With a family, it ends with `worst`. `help nel` explains the locus, and `help method` the eight steps.
    """
    if context.optional_state is None:
        return advise_without_plant()
    runs = context.interpreter.last_runs.items()
    return context.design.next([name for name, run in runs if run.design == context.state])


@command("mark [NAME]", CommandEffect.SESSION, "mark gentle", "mark", placeholders=_NAME)
def mark_design(context: CommandContext, name: str | None = None) -> Result:
    """Keep the present design under a name, or list those that are kept.

    A mark holds the whole design with its plant. Neither `undo` nor `load` removes it.
    `save FILE.yaml` keeps it with the design, and `mulcon --resume` restores it.
    """
    if name is None:
        return _list_marks(context)
    history = context.interpreter.history
    if (previous := history.get_mark(name)) and previous.design != context.state:
        context.warnings.append(f"this replaces the design that was marked as {previous.name}.")
    context.interpreter.history = history.add_mark(name, context.state, HistoryEntry(context.text))
    return Result(data={"name": name}, blocks=(Note(f"Marked as {name}."),))


@command("recall NAME", CommandEffect.SESSION, "mark gentle; k2 1 -0.1; recall gentle", placeholders=_NAME)
def recall_design(context: CommandContext, name: str) -> Result:
    """Go back to a marked design. `undo` takes this back too."""
    mark = _require_mark(context.interpreter.history, name)
    context.interpreter.history = context.interpreter.history.recall_mark(mark, HistoryEntry(context.text))
    return describe_recalled_design(mark.name, mark.design)


@command(
    "compare [NAMES] [nel|step|bars]", CommandEffect.VIEW, "mark gentle; compare gentle", placeholders=_NAMES
)
def compare_designs(context: CommandContext, names: tuple[str, ...] = ()) -> AnalysisResult:
    """Set marked designs side by side: a table, their step responses and their exact loci.

    `now` is the present design. It joins a single mark by itself, and with no names all are compared.
    `nel` or `step` draws only those. Each output responds to a unit step in its own set point, and all
    IAEs are taken over the same time. `bars` draws bars of IAE, overshoot, Ms and the disk margin instead;
    they are also printed whenever three or more designs are compared. If a mark is called `bars`, the word
    means that mark; write it a second time for the figure.
    """
    history = context.interpreter.history
    figure: Literal["both", "nel", "step", "bars"] = context.get_choice("both", "nel", "step", "bars")
    if figure == "both" and _ends_with_bars_keyword(history, names):
        names, figure = names[:-1], "bars"
    if not names and not history.marks:
        raise MulconError("nothing is marked yet", f"{_MARK_HINT} to compare with.")
    # None stands for the current design.
    marks = [None if name == _CURRENT_DESIGN else _require_mark(history, name) for name in names] or [
        *history.marks
    ]
    if len(names) < 2 and all(mark and mark.design != context.state for mark in marks):
        marks.append(None)
    context.is_replayable = all(history.is_replayable(mark) for mark in marks if mark)
    designs = dict(
        (mark.name, Design(mark.design)) if mark else (_CURRENT_DESIGN, context.design) for mark in marks
    )
    first = next(iter(designs))
    return designs.pop(first).compare(designs, name=first, figure=figure)
