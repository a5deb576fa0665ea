"""Commands for families of plants: what varies, and the worst cases."""

from collections.abc import Iterable

from mulcon.api.design import Design
from mulcon.api.families import find_plant_parameter
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import ARGUMENT_TYPES, match_token
from mulcon.commands.language.grammar import ArgumentMatch, ArgumentType, Scanner, Token
from mulcon.commands.language.values import parse_number, parse_quantity, parse_time
from mulcon.commands.registry import CommandEffect, command
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.family import RELATIVE_UNCERTAINTY_KINDS
from mulcon.reports.base import AnalysisResult


def _parse_percentage(scanner: Scanner, token: Token) -> float | None:
    """Return `token` as a fraction, or None unless it is a percentage."""
    quantity = parse_quantity(scanner, token)
    return quantity[0] / 100 if quantity and quantity[1] == "%" else None


def _require_percentage(scanner: Scanner, token: Token) -> float | None:
    """Return the percentage `token` as a fraction, or None if it is not a number.

    A bare number is an error, since 0.2 and 20 might both mean 20%.
    """
    if (fraction := _parse_percentage(scanner, token)) is None and parse_number(scanner, token) is not None:
        raise MulconError(f"{token.text} must be a percentage", "Write it as in 20%.")
    return fraction


def _match_parameter(scanner: Scanner, token: Token) -> str | None:
    """Return the text of `token` if it names a parameter of the plant, and otherwise None."""
    names = (parameter.name.lower() for parameter in scanner.state.plant.parameters)
    return token.text if token.text.lower() in names else None


def _require_parameter(scanner: Scanner, token: Token) -> str:
    """Return the name of the plant's parameter that `token` denotes, or raise MulconError."""
    return find_plant_parameter(scanner.state, token.text).name


def _suggest_parameters(state: DesignState | None, prefix: str) -> Iterable[str]:
    """Return the parameter names of `state` as completions."""
    return [parameter.name for parameter in state.plant.parameters] if state else ()


def _read_plant_names(scanner: Scanner, offset: int) -> ArgumentMatch | None:
    """Read one or more plant names or paths from `offset`."""
    names = []
    while match := ARGUMENT_TYPES["PLANT"].read(scanner, offset):
        names.append(match.value)
        offset = match.stop
    return ArgumentMatch(tuple(names), offset) if names else None


_NAME = ArgumentType("a parameter's name", match_token(_match_parameter), _suggest_parameters)
_NUMBER = ArgumentType("a number", match_token(parse_number))
_TIME = ArgumentType("a time", match_token(parse_time))


@command("vary", CommandEffect.VIEW, "vary")
def show_family(context: CommandContext) -> AnalysisResult:
    """Show the family of plants: how far the real plant may be from the nominal one.

    The other forms accumulate, and each value varies independently. `worst` searches the family, and
    `nel`, `bode` and `step` draw some of its members. `load` clears it and `save` keeps it.
    """
    return context.design.family()


@command(
    "vary NAME PERCENT",
    CommandEffect.CHANGE,
    "load first-order; vary k 10%",
    placeholders={"NAME": _NAME, "PERCENT": ArgumentType("a percentage", match_token(_parse_percentage))},
)
def vary_parameter_by_percentage(context: CommandContext, name: str, percent: float) -> Design:
    """Let a parameter of the plant's file vary by up to PERCENT either way. 0% fixes it."""
    return context.design.vary(name, percent)


@command(
    "vary NAME LO HI",
    CommandEffect.CHANGE,
    "load first-order; vary theta 1 4",
    placeholders={"NAME": _NAME, "LO": _NUMBER, "HI": _NUMBER},
)
def vary_parameter_in_range(context: CommandContext, name: str, lo: float, hi: float) -> Design:
    """Give a parameter of the plant's file a range."""
    return context.design.vary(name, lo, hi)


@command(
    "vary inputs|outputs|gains|delays|lags PERCENT",
    CommandEffect.CHANGE,
    "vary inputs 20%",
    "vary delays 25%",
    placeholders={"PERCENT": ArgumentType("a percentage", match_token(_require_percentage))},
)
def vary_relative_error(context: CommandContext, percent: float) -> Design:
    """Let each input's or output's gain, or each entry's gain, dead time or time scale, vary by PERCENT.

    0% removes it. A time scale multiplies s everywhere in an entry except its dead time. Entries that
    share a pole which is not stable cannot vary independently: vary the inputs, outputs or parameters.
    """
    return context.design.vary(context.get_choice(*RELATIVE_UNCERTAINTY_KINDS), percent)


@command(
    "vary input delay LO HI",
    CommandEffect.CHANGE,
    "vary input delay 0 1",
    placeholders={"LO": _TIME, "HI": _TIME},
)
def vary_input_delay(context: CommandContext, lo: float, hi: float) -> Design:
    """Let each input have from LO to HI more dead time. 0 0 removes it."""
    return context.design.vary("input delay", lo, hi)


@command(
    "vary plants FILES",
    CommandEffect.CHANGE,
    "vary plants lv-column",
    placeholders={
        "FILES": ArgumentType("a plant's name or file", _read_plant_names, ARGUMENT_TYPES["PLANT"].suggest)
    },
)
def add_operating_points(context: CommandContext, files: tuple[str, ...]) -> Design:
    """Add other operating points, at which the same controller must work.

    Each varies as the nominal plant does, but its parameters have the ranges in its own file. A saved
    design contains their complete models.
    """
    return context.design.vary("plants", *files)


@command("vary off", CommandEffect.CHANGE, "vary off")
def clear_family(context: CommandContext) -> Design:
    """Clear the family, and any ranges that the plant's file gave."""
    return context.design.vary("off")


@command(
    "set NAME VALUE",
    CommandEffect.CHANGE,
    "load first-order; set tau 2.2",
    placeholders={"NAME": _NAME._replace(read=match_token(_require_parameter)), "VALUE": _NUMBER},
)
def set_parameter(context: CommandContext, name: str, value: float) -> Design:
    """Change the nominal value of a parameter of the plant's file. The controller and the ranges stay."""
    return context.design.set(name, value)


@command("worst", CommandEffect.VIEW, "vary inputs 20%; worst")
def find_worst_members(context: CommandContext) -> AnalysisResult:
    """Find the worst members of the family: for stability, each loop's margins, and the peak of S.

    It searches inside the ranges as well as at their ends, and confirms the worst member by its exact
    verdict. Stability is reported as proved only if a bound on the structured singular value covers
    the whole family; a search proves nothing. It also shows which values raise the peak of S most when
    they vary alone. The verdict includes any `weighting input` or `weighting output`.
    """
    return context.design.worst()
