"""Commands for engineering units and the settings sheet."""

from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language import values
from mulcon.commands.language.arguments import match_token
from mulcon.commands.language.grammar import ArgumentType, Scanner, Token
from mulcon.commands.registry import CommandEffect, command
from mulcon.reports.base import AnalysisResult


def _parse_signal_name(scanner: Scanner, token: Token) -> str:
    """Return the text of `token`, which must name a signal."""
    scanner.state.signals.get_signal_info(token.text)
    return token.text


_PLACEHOLDERS = {
    "NAME": ArgumentType(
        "a signal's name",
        match_token(_parse_signal_name),
        lambda state, prefix: state.signals.index_by_key() if state else (),
    ),
    "UNIT": ArgumentType("a unit", match_token(values.parse_text)),
    "LO": ArgumentType("the low end of the span", match_token(values.parse_number)),
    "HI": ArgumentType("the high end of the span", match_token(values.parse_number)),
    "VALUE": ArgumentType("an operating point", match_token(values.parse_number)),
}


@command("signal NAME off", CommandEffect.CHANGE, "signal top off", placeholders=_PLACEHOLDERS)
def clear_signal(context: CommandContext, name: str) -> Design:
    """Remove a signal's unit, span and operating point."""
    return context.design.signal(name, off=True)


@command(
    "signal NAME [unit UNIT] [span LO HI] [at VALUE]",
    CommandEffect.CHANGE,
    "signal top unit mol% span 90 100 at 96",
    "signal reflux span 0 4",
    placeholders=_PLACEHOLDERS,
)
def set_signal(
    context: CommandContext,
    name: str,
    unit: str | None = None,
    lo: float | None = None,
    hi: float | None = None,
    value: float | None = None,
) -> Design:
    """Give an output, input or load its engineering unit, instrument span and operating point.

    The span and the operating point are absolute values, in the unit of the model. The unit is a label,
    and converts nothing; quote one that has spaces. A value that is not given stays as it was. If an input
    and an output share a name, write `input.NAME` or `output.NAME`.

    `settings` uses the spans for dimensionless gains. No analysis changes: responses and `limit` stay in
    deviations from the operating point. `fit` takes units and operating points from its record.
    """
    return context.design.signal(name, unit, None if lo is None or hi is None else (lo, hi), value)


@command("signal", CommandEffect.VIEW, "signal")
def list_signals(context: CommandContext) -> AnalysisResult:
    """List each signal's unit, span and operating point."""
    return context.design.signal()


@command("settings [ideal|parallel|series]", CommandEffect.VIEW, "settings", "settings parallel")
def show_settings(context: CommandContext) -> AnalysisResult:
    """Show the settings to enter in a DCS: action, gain, proportional band, times and scan period.

    `ideal`, the default, is gain (1 + 1/(ti s) + td s/(tf s + 1)). `parallel` is
    gain + ki/s + kd s/(tf s + 1). `series` is gain (1 + 1/(ti s)) (td s + 1)/(tf s + 1), which does not
    exist if the zeros are complex. All three are the same transfer function.

    The gain includes the signs and scales of K1 and P, and is positive. The action is reverse if the
    controller's output falls when the measurement rises. If `signal` has given both spans, the gain is
    in percent of span over percent of span, and otherwise in engineering units.

    A full PID matrix has a row for each entry. Any decoupler, feedforward, minor loop, offset, set-point
    weight or filter, limit and predictor is listed too. A loop that is not stable gets a warning.
    """
    return context.design.settings(context.get_choice("ideal", "parallel", "series"))
