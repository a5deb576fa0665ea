"""Commands that describe the model, list its poles and zeros, and set its plot range and sampling."""

from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import match_token
from mulcon.commands.language.grammar import ArgumentType
from mulcon.commands.language.values import parse_text, parse_time, restrict_to_nonnegative
from mulcon.commands.registry import CommandEffect, command
from mulcon.reports.base import AnalysisResult

_UNIT = ArgumentType(
    "a unit of frequency", match_token(parse_text), lambda state, prefix: ("Hz", "kHz", "rpm", "rad")
)
_DELAY = ArgumentType("a computation delay", match_token(restrict_to_nonnegative(parse_time, "the delay")))


@command("show [plant|k1|k2]", CommandEffect.VIEW, "show", "show plant")
def show_design(context: CommandContext) -> AnalysisResult:
    """Show the current design, or one part of it.

    For a sampled design this includes the difference equations to program, with the control moves u
    computed from the errors e of the same sample.
    """
    return context.design.show(context.get_choice("design", "plant", "k1", "k2"))


@command("freq auto", CommandEffect.CHANGE, "freq auto")
def reset_plot_range(context: CommandContext) -> Design:
    """Let the range follow the design's corner and crossover frequencies, which is the default."""
    return context.design.freq()


@command(
    "freq unit UNIT", CommandEffect.CHANGE, "freq unit Hz", "freq unit rad", placeholders={"UNIT": _UNIT}
)
def set_frequency_unit(context: CommandContext, unit: str) -> Design:
    """Show frequencies in tables and plots in UNIT: Hz, kHz, MHz, mHz, rpm, or a ratio such as cycles/h.

    `rad`, the default, is radians per time unit of the plant. A typed frequency without a unit, and every
    frequency in JSON, is always in that. Type a unit as a suffix, as in `freq 1Hz 2kHz`.
    """
    return context.design.freq(unit=unit)


@command("freq LO HI [N]", CommandEffect.CHANGE, "freq 0.005 1")
def set_plot_range(context: CommandContext, lo: float, hi: float, n: int | None = None) -> Design:
    """Set the range of frequencies for plots and for `dominance`.

    N points are spread over it, and more are added wherever a curve bends. Margins, verdicts, the
    theorems and guaranteed gains use the whole Nyquist contour, whatever the range.
    """
    return context.design.freq(lo, hi, n)


@command("freq", CommandEffect.VIEW, "freq")
def show_plot_range(context: CommandContext) -> AnalysisResult:
    """Show the range of frequencies for plots."""
    return context.design.show_freq()


@command("response W", CommandEffect.VIEW, "response 0.5")
def show_frequency_response(context: CommandContext, w: float) -> AnalysisResult:
    """Show G, Q = G K1, F = I + Q K2 and each h at the frequency W.

    h of loop i is the response from input i to output i of Q, with that loop open and all others
    closed. At a pole, each entry is given as its limit.
    """
    return context.design.response(w)


@command("sample off", CommandEffect.CHANGE, "sample off")
def remove_sampling(context: CommandContext) -> Design:
    """Return to continuous control."""
    return context.design.sample(None)


@command(
    "sample T [delay D] [z|w|hold|ignore] [tustin|matched]",
    CommandEffect.CHANGE,
    "sample 0.5",
    "sample 30s hold",
    "sample 0.5 matched",
    "sample 0.5 delay 0.2",
    placeholders={"D": _DELAY},
)
def set_sampling(context: CommandContext, t: float, d: float = 0.0) -> Design:
    """Make the controller digital, with the sampling period T.

    `z`, the default, is the exact model behind a zero-order hold, and `w` is the same model in
    w = (2/T)(z-1)/(z+1). `hold` multiplies the continuous plant by (1 - exp(-sT))/(sT), and `ignore`
    leaves it unchanged. Those two are approximations: plots and margins come from them, but the
    verdict is always that of the true sampled loop. `show g` prints G(z) or G(w).

    A measured frequency response takes `z` or `w`, and needs no `fit`. Its aliases, including those above
    the data, count as uncertainty, so the verdict is unknown where they could change it.

    D is the time from reading the outputs to writing the inputs: a fraction of the period, or up to 50
    periods. It acts as a dead time at every plant input, and a Smith predictor's model includes it. A plant
    that was given in z takes only whole periods.

    Controllers in s are discretised by Tustin's rule or, with `matched`, by pole-zero mapping: each pole
    and zero maps to z = exp(sT), and the low-frequency gain is preserved. Under Tustin's rule, a notch or
    resonance (a complex pair with damping below 0.7, except in a PID) is prewarped, so that it keeps its
    frequency. To avoid that, write the controller in w.
    """
    return context.design.sample(
        t, context.get_choice("z", "w", "hold", "ignore"), context.get_choice("tustin", "matched"), delay=d
    )


@command("poles closed", CommandEffect.VIEW, "poles closed")
def list_closed_loop_poles(context: CommandContext) -> AnalysisResult:
    """List the closed loop's poles; with dead time, the rightmost ones."""
    return context.design.poles(closed=True)


@command("poles", CommandEffect.VIEW, "poles")
def list_plant_poles(context: CommandContext) -> AnalysisResult:
    """List the poles of the minimal plant: in z or w if it is sampled, and otherwise in s."""
    return context.design.poles()


@command("zeros q [I J]", CommandEffect.VIEW, "zeros q", "zeros q 1 2")
def list_q_zeros(context: CommandContext, i: int | None = None, j: int | None = None) -> AnalysisResult:
    """List the transmission zeros of Q = G K1, or the zeros of its entry from loop J to output I."""
    return context.design.zeros(i, j, of="q")


@command("zeros [I INPUT]", CommandEffect.VIEW, "zeros", "zeros 1 2")
def list_plant_zeros(
    context: CommandContext, i: int | None = None, input: int | None = None
) -> AnalysisResult:
    """List the transmission zeros of the minimal plant, or the zeros of its entry from an input to output I.

    Dead times that differ from path to path give infinite chains of zeros. Those near the origin
    are then listed, with the region that was searched.
    """
    return context.design.zeros(i, input)


@command("pzmap [closed]", CommandEffect.VIEW, "pzmap", "pzmap closed")
def draw_pole_zero_map(context: CommandContext) -> AnalysisResult:
    """Draw the plant's poles and transmission zeros in the complex plane.

    With `closed`, the poles are the closed loop's; with dead time, the rightmost ones. The zeros are
    still the plant's, as feedback does not move them. `poles` and `zeros` list the values.
    """
    return context.design.pzmap("closed" in context.keywords)
