"""Commands for frequency-dependent specifications."""

from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import ARGUMENT_TYPES
from mulcon.commands.registry import CommandEffect, command
from mulcon.model.expressions.expression import ExpressionMatrix
from mulcon.model.weighting import WEIGHT_KINDS
from mulcon.reports.base import AnalysisResult

_KINDS = "|".join(WEIGHT_KINDS)


@command(f"weighting [{_KINDS}] off", CommandEffect.CHANGE, "weighting off", "weighting ks off")
def remove_weights(context: CommandContext) -> Design:
    """Remove one weight, or all of them."""
    kind = next((kind for kind in WEIGHT_KINDS if kind in context.keywords), None)
    return context.design.weighting(kind, "off") if kind else context.design.weighting("off")


@command(
    f"weighting {_KINDS} EXPR",
    CommandEffect.CHANGE,
    "weighting s (s/2+0.05)/s",
    "weighting ks [1, 2]",
    "weighting input (s+0.2)/(0.5s+1)",
    placeholders={"EXPR": ARGUMENT_TYPES["MATRIX"]._replace(description="a weight")},
)
def set_weight(context: CommandContext, expr: ExpressionMatrix) -> Design:
    """Set a frequency-dependent weight on performance, or on the plant's uncertainty.

    `s`, `ks` and `t` are W1, W2 and W3: the norm of [W1 S; W2 K S; W3 T] should be below 1 at every
    frequency. `(s/M + B)/s` on S asks for a bandwidth B and a peak below M. `input` and `output` are the
    relative error W of each channel: the plant is G (I + W Δ) or (I + W Δ) G, for any stable diagonal Δ
    with a gain of at most 1.

    Give one weight for all channels, or a row with one for each. A weight is rational in s, proper, and
    stable except for integrators. `mu` analyses the weights, `tune ... for hinf` and `for mu` optimize for
    them, and `sigma` draws their inverses. `worst` and `tune` take account of the uncertainty.
    """
    return context.design.weighting(context.get_choice(*WEIGHT_KINDS), expr)


@command("weighting", CommandEffect.VIEW, "weighting")
def show_weights(context: CommandContext) -> AnalysisResult:
    """Show the weights. `load` clears them and `save` keeps them."""
    return context.design.weighting()


@command("mu", CommandEffect.VIEW, "weighting s (s/2+0.05)/s; weighting input 0.2; tune pi ms 1.5; mu")
def draw_mu(context: CommandContext) -> AnalysisResult:
    """Draw nominal performance, robust stability and robust performance against frequency.

    Each is met if its peak is below 1. Nominal performance is the norm of [W1 S; W2 K S; W3 T]. Robust
    stability is the structured singular value μ for the weighted uncertainty: the loop tolerates 1/μ times
    as much. Robust performance is μ for both: with 1/μ times the uncertainty, that norm is at most μ.

    The upper bound is a guarantee. The lower bound is attained by the perturbation that is shown. They are
    equal for up to three blocks, where performance counts as one. Only a stable loop has these figures.
    """
    return context.design.mu()
