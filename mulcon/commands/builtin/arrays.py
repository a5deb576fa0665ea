"""Commands for Nyquist arrays, dominance and characteristic loci."""

from typing import TYPE_CHECKING

from mulcon.commands.interpreter import CommandContext
from mulcon.commands.registry import CommandEffect, command

if TYPE_CHECKING:
    from mulcon.reports.base import AnalysisResult


@command(
    "dna [g|q|qk] [bands [row|col]] [apart] [I COLUMN]",
    CommandEffect.VIEW,
    "dna",
    "dna bands col",
    "dna qk bands row 1 1",
)
def draw_direct_array(
    context: CommandContext, i: int | None = None, column: int | None = None
) -> AnalysisResult:
    """Draw the direct Nyquist array of Q, G or Q K2, or one cell of it.

    `bands` puts Gershgorin bands on the diagonal, by columns by default, and lists the gains that
    they guarantee: any kp from each range, all together, give a stable loop. The cells share one
    scale, or one for each row or column, if all can then be read; `apart` always gives each its own.
    """
    return context.design.dna(
        context.get_choice(None, "q", "g", "qk"),
        context.get_choice("col", "row") if "bands" in context.keywords else None,
        apart="apart" in context.keywords,
        cell=(i, column) if i and column else None,
    )


@command("transfer perron [at W]", CommandEffect.VIEW, "transfer perron", "transfer perron at 0")
def draw_minimal_bands(context: CommandContext, w: float | None = None) -> AnalysisResult:
    """Draw Q with Kantor and Andres's minimal bands, each the Perron root times its locus."""
    return context.design.transfer("perron") if w is None else context.design.transfer_at(w, "perron")


@command("transfer row|col [WEIGHTS] [at W]", CommandEffect.VIEW, "transfer col 3 1", "transfer row at 0.1")
def transfer_dominance(
    context: CommandContext, weights: tuple[float | None, ...] = (), w: float | None = None
) -> AnalysisResult:
    """Transfer dominance between the rows or columns of Q, and draw the narrowed bands.

    A diagonal similarity changes the bands but not the closed loop, so it is never built and the
    design stays as it is. A larger weight gives a narrower band. `at` gives the magnitudes of the
    transformed matrix at one frequency instead.
    """
    if w is None:
        return context.design.transfer(context.get_choice("row", "col"), *weights)
    return context.design.transfer_at(w, context.get_choice("row", "col"), *weights)


@command("ina [bands] [row|col] [ostrowski] [apart] [I J]", CommandEffect.VIEW, "ina bands ostrowski")
def draw_inverse_array(context: CommandContext, i: int | None = None, j: int | None = None) -> AnalysisResult:
    """Draw the inverse Nyquist array, or one cell of it, and say what its stability theorem says.

    It is the inverse of Q, with any dynamics of the controllers included, so that each loop's critical
    point is -kp. `bands` puts Gershgorin bands on the diagonal, by rows by default, and lists the gains
    that they guarantee. `ostrowski` draws the narrower bands that contain each inverse exact locus at the
    present gains, with that locus: read margins from these, and stability from the others.

    If the array is dominant, both alone and with the gains added to its diagonal, the loop is stable if
    and only if the diagonal's encirclements of -kp, minus those of the origin, add up to the number of
    unstable open-loop poles.
    """
    keywords, ostrowski = context.keywords, "ostrowski" in context.keywords
    return context.design.ina(
        context.get_choice("row", "col"),
        bands="bands" in keywords or (bool(keywords & {"row", "col"}) and not ostrowski),
        ostrowski=ostrowski,
        apart="apart" in keywords,
        cell=(i, j) if i and j else None,
    )


@command("cl [whole|bode]", CommandEffect.VIEW, "cl")
def draw_characteristic_loci(context: CommandContext) -> AnalysisResult:
    """Draw the characteristic loci, which are the eigenvalues of Q K2, and the misalignment angles.

    The loop is stable if and only if the loci together encircle -1 anticlockwise once for each
    unstable open-loop pole. No dominance is needed, but a locus belongs to no single loop, and its margin
    is for a change in all gains together. A loop's angle is that between its axis and the nearest
    eigenvector: where the loci are small, small angles mean little interaction. They depend on the outputs'
    units, and mean little where two eigenvalues coincide. Next to an integrator, a margin at zero
    frequency is accurate to about 0.1%.

    The plane shows the neighbourhood of -1. `whole` shows all of the loci, and `bode` their magnitudes.
    """
    return context.design.cl(context.get_choice("near", "whole", "bode"))


@command("cl at W", CommandEffect.VIEW, "cl at 0.3")
def show_characteristic_values(context: CommandContext, w: float) -> AnalysisResult:
    """Give the eigenvalues of Q K2 at one frequency, largest first, and each loop's misalignment angle."""
    return context.design.cl_at(w)


@command("dominance [f|g|q|inverse] [row|col]", CommandEffect.VIEW, "dominance", "dominance q col")
def check_dominance(context: CommandContext) -> AnalysisResult:
    """Test F, G, Q or the inverse of Q for dominance over the plot range, and plot the measures.

    There are three levels, each met when its measure stays below 1. Diagonal: each Gershgorin
    radius over its centre. Pairwise: Jensen's N of each pair of rows or columns, the product of two
    such ratios. M-matrix: the Perron root. Each implies the next, and "dominant" alone means the
    last, which is all that the stability theorems need.
    """
    return context.design.dominance(
        context.get_choice("f", "g", "q", "inverse"), context.get_choice(None, "row", "col")
    )
