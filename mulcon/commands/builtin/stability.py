"""Commands for stability, margins, exact loci and robustness."""

from mulcon.api.arguments import validate_nonnegative
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import match_token
from mulcon.commands.language.grammar import ArgumentType
from mulcon.commands.language.values import attach_validator, parse_number
from mulcon.commands.registry import CommandEffect, command
from mulcon.reports.base import AnalysisResult

_LOWER_EDGE = ArgumentType(
    "the sector's lower edge",
    match_token(attach_validator(parse_number, validate_nonnegative, "the lower edge")),
)


@command("stability", CommandEffect.VIEW, "stability")
def show_stability(context: CommandContext) -> AnalysisResult:
    """Say whether the closed loop is stable, and what Jensen's theorems say.

    The verdict is on internal stability, so an unstable pole that a controller cancels still counts.
    It comes from eigenvalues or, with dead time, from the winding of det F. If neither decides, or if
    the answer depends on the rounding of a plant's coefficients, it is `unknown`, with the reason.

    The theorems count encirclements of -1 by the diagonal of Q K2 (3.2) or by the exact loci (4.1),
    and apply only if F is dominant on the whole contour.
    """
    return context.design.stability()


@command("nel [I]", CommandEffect.VIEW, "nel", "nel top")
def draw_nyquist_loci(context: CommandContext, i: int | None = None) -> AnalysisResult:
    """Draw the Nyquist exact loci, with their margins and encirclements.

    The locus of loop i is k h: its controller times its effective plant, with all other loops closed.
    Read it as the Nyquist plot of a single loop. A change to any gain moves every locus.
    """
    return context.design.nel(i)


@command("margins", CommandEffect.VIEW, "margins")
def show_margins(context: CommandContext) -> AnalysisResult:
    """Give each loop's margins, with the other loops closed.

    GM is the smallest factor above 1 on that loop's gain alone that makes the closed loop unstable,
    and GM low the largest below 1. PM is the smallest phase shift, lag or lead, that puts a crossover
    on -1. Ms is the peak of the loop's sensitivity, and delay the smallest added dead time that makes
    it unstable. An unstable closed loop has no margins; its crossings are listed instead. If a locus
    passes through -1, the ultimate gain and period are given.

    The common delay margin is the smallest dead time that makes the loop unstable when it is added to
    all the plant's inputs. There is a warning if it, or the gain margin for all loops together, is
    below a third of every single loop's, or if `robustness` finds the design fragile.
    """
    return context.design.margins()


@command("bode [I]", CommandEffect.VIEW, "bode", "bode 2")
def draw_bode_loci(context: CommandContext, i: int | None = None) -> AnalysisResult:
    """Draw the exact loci as gain and phase against frequency."""
    return context.design.bode(i)


@command("bode closed", CommandEffect.VIEW, "bode closed")
def draw_closed_loop_bode(context: CommandContext) -> AnalysisResult:
    """Draw each closed loop's gain from set point to output, with its bandwidth and peak.

    The bandwidth is where the gain has fallen 3 dB from its steady value. Horowitz's estimates of rise
    time, overshoot and settling time come from this curve, and are listed beside the simulated values.
    They are rules of thumb for low-pass loops that track their set points, and are omitted for others.
    """
    return context.design.bode_closed()


@command("sensitivity", CommandEffect.VIEW, "sensitivity")
def show_gain_sensitivity(context: CommandContext) -> AnalysisResult:
    """Show how each gain moves each exact locus where its margin is measured.

    Row i, column j is d|k h|/dk: the change in the magnitude of locus i for a change in gain j, at that
    locus's phase crossover, or else at its gain crossover. Large entries off the diagonal mean that
    the loops cannot be tuned one at a time.

    This is not the sensitivity function S. `margins` gives the peak of each loop's own S as Ms, and
    `robustness` draws the singular values of S.
    """
    return context.design.sensitivity()


@command("nichols [I]", CommandEffect.VIEW, "nichols", "nichols 1")
def draw_nichols_charts(context: CommandContext, i: int | None = None) -> AnalysisResult:
    """Draw the exact loci on Nichols charts: gain in dB against phase, with the M and N contours.

    Where a locus l meets a contour, that is the gain (M) or the phase (N) of l/(1 + l): the loop's own
    closed-loop response, with all other loops closed. Mp is the peak of that gain.
    """
    return context.design.nichols(i)


@command("sigma [g|s|t|ks]", CommandEffect.VIEW, "sigma", "sigma s")
def draw_singular_values(context: CommandContext) -> AnalysisResult:
    """Draw the singular values of the plant against frequency, or those of S, T or K S.

    They are the largest and smallest gains over all directions, and depend on the signals' units. With K
    the total feedback from the outputs to the plant's inputs, S is the inverse of I + G K, and T is I - S.
    K S gives the control moves that noise or a disturbance at the outputs causes. The inverse of each
    `weighting` on the map is drawn as a bound.
    """
    return context.design.sigma(context.get_choice("g", "s", "t", "ks"))


@command("gainspace [I J]", CommandEffect.VIEW, "gainspace")
def draw_gain_space(context: CommandContext, i: int = 1, j: int = 2) -> AnalysisResult:
    """Draw the exact stable region of two gains, and inside it the region that the bands guarantee.

    All other parameters stay fixed. The guarantee comes from Gershgorin bands by columns, by rows, or
    with optimal scaling, whichever applies. Outside it the loop may be stable although F is not
    dominant. A region that reaches the frame continues beyond it. A sampled loop is analysed as it
    really runs.
    """
    return context.design.gainspace(i, j)


@command("integrity", CommandEffect.VIEW, "integrity")
def check_integrity(context: CommandContext) -> AnalysisResult:
    """Test stability with each set of loops open, as when their sensors fail.

    If K1 shares actuators between loops, or there is a minor loop, an actuator failure differs from
    an open loop, and each set of those is tested too. With more than eight loops, only the smallest
    and the largest sets are tested, and a note says so.
    """
    return context.design.integrity()


@command("robustness", CommandEffect.VIEW, "robustness")
def show_robustness(context: CommandContext) -> AnalysisResult:
    """Give the margins for changes in all loops at once, and the singular values of S and T.

    A disk margin lets the gain and phase of every channel change at once, independently: at the plant's
    inputs, at its outputs, or at both. Each gain may be multiplied or divided by GM, or each phase
    shifted by PM. These can be far smaller than the margins of single loops. A design is fragile if its
    joint disk margin is below 0.2, and below a quarter of a single loop's. The singular values depend
    on the outputs' units; the margins do not.
    """
    return context.design.robustness()


@command(
    "sector [from LOWER]", CommandEffect.VIEW, "k2 0.56 -0.085; sector", placeholders={"LOWER": _LOWER_EDGE}
)
def show_sector(context: CommandContext, lower: float | None = None) -> AnalysisResult:
    """Find how nonlinear the plant's inputs may be: the circle and Popov criteria.

    Each gives the largest k for which it proves the loop stable with any memoryless u = f(v) in each
    input, where 0 <= f(v)/v <= k. Saturation and dead zones need k above 1. The circle criterion allows
    a time-varying f; Popov's does not. The figure has each input's Popov locus, its band and the line.

    The loop must be stable at the sector's lower edge. With integrators that edge is put slightly above
    zero. For an unstable plant you must give it, as in `sector from 0.5`.
    """
    return context.design.sector(lower)
