"""The commands for cascade control."""

from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import ARGUMENT_TYPES
from mulcon.commands.registry import CommandEffect, command

_PLACEHOLDERS = dict.fromkeys(("PRIMARY", "SECONDARY"), ARGUMENT_TYPES["I"])


@command("cascade off", CommandEffect.CHANGE, "cascade off")
def remove_cascades(context: CommandContext) -> Design:
    """Remove every cascade.

    A primary gets an unused input if there is one. Otherwise it takes over the input of its
    secondary, whose loop is opened. Its gain then has other units, so tune it again.
    """
    return context.design.cascade(None)


@command("cascade PRIMARY SECONDARY", CommandEffect.CHANGE, "cascade top bottom", placeholders=_PLACEHOLDERS)
def add_cascade(context: CommandContext, primary: int, secondary: int) -> Design:
    """Make the primary output's controller set the set point of the secondary output.

    The pair uses one plant input: the primary's column of K1 becomes zero, and a plant without a K1
    is paired automatically. Each loop keeps its own controller, exact locus and margins, with the
    other loop closed. Tuning objectives count the primary only. The secondary's own set point is a
    bias on the primary's output, and is its local set point while the primary is open. Repeat the
    command for more pairs, or for a third level.
    """
    return context.design.cascade(primary, secondary)
