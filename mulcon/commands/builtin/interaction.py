"""Commands for the measures of interaction of Jensen's chapter 2."""

from typing import TYPE_CHECKING

from mulcon.api.interaction import MeasuredMatrix, validate_start_time
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language import values
from mulcon.commands.language.arguments import (
    match_token,
)
from mulcon.commands.language.grammar import ArgumentType
from mulcon.commands.registry import CommandEffect, command

if TYPE_CHECKING:
    from mulcon.reports.base import AnalysisResult

_START = {
    "START": ArgumentType(
        "a time", match_token(values.attach_validator(values.parse_time, validate_start_time, "a start time"))
    )
}


def _get_matrix_name(context: CommandContext) -> MeasuredMatrix:
    """Return "g" or "q" if the command of `context` has that keyword, and otherwise None."""
    return context.get_choice(None, "g", "q")


@command("rga [g|q] [W]", CommandEffect.VIEW, "rga 0.3")
def show_relative_gains(context: CommandContext, w: float = 0.0) -> AnalysisResult:
    """Give the relative gain array, in the steady state or at a frequency.

    Each entry is a path's gain with the other loops open, over its gain with them perfectly closed.
    Pair on entries near 1, and not on negative ones. The Niederlinski index and the condition number
    come with it. Like the other measures it is of Q, and so follows the pairing; `g` asks for the plant.

    A plant that integrates gets the limit at zero frequency. One that is not square gets the array of
    its pseudo-inverse. From three loops on it is drawn as a heat map.
    """
    return context.design.rga(w, _get_matrix_name(context))


@command("rdga [g|q] [apart] [I COLUMN]", CommandEffect.VIEW, "rdga")
def draw_dynamic_relative_gains(
    context: CommandContext, i: int | None = None, column: int | None = None
) -> AnalysisResult:
    """Draw the relative gains against frequency, as an array of polar plots or one cell of it.

    A pairing is good at the frequencies where the diagonal stays near +1. The cells share scales as
    in `dna`; `apart` gives each its own.
    """
    return context.design.rdga(
        _get_matrix_name(context),
        apart="apart" in context.keywords,
        cell=(i, column) if i and column else None,
    )


@command("adga [g|q] [from START] [until END]", CommandEffect.VIEW, "adga", placeholders=_START)
def show_average_gains(
    context: CommandContext, start: float | None = None, end: float | None = None
) -> AnalysisResult:
    """Give the average dynamic gain array: the relative gains of the mean step responses.

    By default the mean starts when enough dead times have passed for the responses to have full rank,
    and lasts for the largest time constant. It favours fast paths, and may choose a pairing that integral
    action makes unstable: `interaction` checks for that.
    """
    return context.design.adga(_get_matrix_name(context), from_=start, until=end)


@command("quotient [g|q] [W]", CommandEffect.VIEW, "quotient")
def draw_quotient(context: CommandContext, w: float = 0.0) -> AnalysisResult:
    """Draw Rijnsdorp's interaction quotient, and give its value in the steady state or at a frequency.

    For two loops it is q12 q21/(q11 q22). With more, each loop has its own: 1 less the reciprocal of its
    relative gain. Near 0 the loop does not feel the others; near +1 they take its gain away; beyond +1 they
    reverse it.
    """
    return context.design.quotient(w, _get_matrix_name(context))


@command("interaction [g|q] [at W]", CommandEffect.VIEW, "interaction")
def summarize_interaction(context: CommandContext, w: float | None = None) -> AnalysisResult:
    """Set the measures side by side, advise on pairing, and say why they disagree if they do.

    The dynamic measures are taken at the plant's usable bandwidth, or `at` a frequency of your own. The
    pairings are always of the plant's inputs, and the advice is that which `pair auto` would take. From three
    loops on, a heat map shows how far each loop moves each other output.
    """
    return context.design.interaction(w, _get_matrix_name(context))


@command("interaction tung [g|q] [until END]", CommandEffect.VIEW, "interaction tung")
def draw_tung_responses(context: CommandContext, end: float | None = None) -> AnalysisResult:
    """Draw Tung and Edgar's step responses, through the inverse of the steady gain.

    The inputs jump to where a step in one set point will finally put them. The upper charts split that
    output's response by input, and end at the relative gains; pair on the largest part. The lower ones show
    all outputs, and so the interaction that a steady decoupler leaves.
    """
    return context.design.interaction_tung(_get_matrix_name(context), until=end)


@command("interaction transient [g|q] [until END]", CommandEffect.VIEW, "interaction transient until 20")
def draw_relative_transients(context: CommandContext, end: float | None = None) -> AnalysisResult:
    """Draw Jaaksoo's relative transient responses.

    Each is a path's step response with the other loops open, over that with the other outputs held still at
    every sample. The period is the design's, or else a round one. They end at the relative gains.
    """
    return context.design.interaction_transient(_get_matrix_name(context), until=end)


@command("interaction integral [g|q]", CommandEffect.VIEW, "interaction integral")
def show_error_integrals(context: CommandContext) -> AnalysisResult:
    """Give Suchanti and Fournier's coefficients, from the integrals of error under PI control.

    Each compares a loop's integral after steps in all set points with that of the loop alone. Zero means
    that the other loops make no difference to it.
    """
    return context.design.interaction_integral(_get_matrix_name(context))


@command("transmittance I [at W]", CommandEffect.VIEW, "transmittance top")
def draw_transmittances(context: CommandContext, i: int, w: float = 0.0) -> AnalysisResult:
    """Split one output's closed-loop response by the kind of path, and draw each part against frequency.

    From its own set point, the direct part is k q/det F, and the parallel part is all that involves other
    loops. From the other set points comes interaction: of the first order if straight from one loop to this,
    of the second if by way of a third, and so on. From the loads comes disturbance. The parts add up as
    complex numbers, so one may be larger than their total. The table gives them at zero frequency, or `at` W.
    """
    return context.design.transmittance(i, w)
