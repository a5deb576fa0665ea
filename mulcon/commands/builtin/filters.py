"""The commands for notch and low-pass filters."""

from mulcon.api.arguments import validate_integer
from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import match_token
from mulcon.commands.language.grammar import ArgumentType
from mulcon.commands.language.values import (
    attach_validator,
    parse_frequency,
    parse_number,
    parse_ratio,
    restrict_to_positive,
)
from mulcon.commands.registry import CommandEffect, command

#: A filter may lie beyond the band of a measured plant.
_FREQUENCY = {
    "W": ArgumentType("a frequency", match_token(restrict_to_positive(parse_frequency, "a frequency")))
}
_NOTCH_SHAPE = {
    "D": ArgumentType("a depth", match_token(parse_ratio)),
    "NUMBER": ArgumentType(
        "a filter's number", match_token(attach_validator(parse_number, validate_integer, "a number"))
    ),
    "Z": ArgumentType("a width", match_token(parse_number)),
}


@command(
    "filter I notch W [depth D] [width Z] [replacing NUMBER]",
    CommandEffect.CHANGE,
    "filter 1 notch 3",
    "filter 1 notch 0.5Hz depth -26dB width 0.3",
    placeholders=_FREQUENCY | _NOTCH_SHAPE,
)
def add_notch(
    context: CommandContext,
    i: int,
    w: float,
    d: float | None = None,
    z: float | None = None,
    number: int | None = None,
) -> Design:
    """Multiply one loop's controller by the notch (s^2 + 2 D Z W s + W^2)/(s^2 + 2 Z W s + W^2).

    D, by default 0.1, is the gain at W. Z, by default 0.5, is about half of the notch's bandwidth
    over W: a wider notch tolerates a resonance that moves, but adds phase lag. A loop may have
    several notches; a new one replaces any at the same frequency, or the one that has NUMBER in the
    table of `filter`.

    `loop`, `tune` and `design` keep the filters, and `with filters` tunes them. A digital filter is
    prewarped, and must be below the Nyquist frequency.
    """
    return context.design.filter(i, "notch", w, d, z, number)


@command("filter I lowpass W", CommandEffect.CHANGE, "filter 2 lowpass 10", placeholders=_FREQUENCY)
def set_low_pass(context: CommandContext, i: int, w: float) -> Design:
    """Give one loop the low-pass filter W^2/(s^2 + 1.414 W s + W^2), in place of any that it has."""
    return context.design.filter(i, "lowpass", w)


@command("filter [I] off", CommandEffect.CHANGE, "filter 1 off", "filter off")
def remove_filters(context: CommandContext, i: int | None = None) -> Design:
    """Remove the notches and the low-pass filter of one loop, or of all."""
    return context.design.filter(i, "off")


@command("filter", CommandEffect.VIEW, "filter")
def show_filters(context: CommandContext) -> Design:
    """List the loops' notches and low-pass filters."""
    return context.design.filter()
