"""Commands for rational functions, root loci and lags of order k."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mulcon.api.algebra import validate_max_gain
from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language import values
from mulcon.commands.language.arguments import (
    ARGUMENT_TYPES,
    PADE_ORDER_ARGUMENT,
    make_list_argument,
    match_repeated,
    match_token,
    parse_complex_list,
    parse_expression_list,
    parse_number_list,
)
from mulcon.commands.language.grammar import ArgumentType
from mulcon.commands.registry import CommandEffect, command
from mulcon.model.expressions.expression import Expression

if TYPE_CHECKING:
    from mulcon.reports.base import AnalysisResult

_PLACEHOLDERS = PADE_ORDER_ARGUMENT | {
    "LOOPS": ARGUMENT_TYPES["I"]._replace(
        description="loops' numbers or names", read=match_repeated(values.count_from_one(values.parse_loop))
    ),
    "PMAX": ArgumentType(
        "the greatest gain",
        match_token(values.attach_validator(values.parse_number, validate_max_gain, "PMAX")),
    ),
    "POLYS": make_list_argument("a list of polynomials", parse_expression_list),
    "VALUES": make_list_argument("a list of intercepts", parse_complex_list, brackets_optional=True),
    "OMEGAS": make_list_argument("a list of numbers", parse_number_list),
    "CONTROLLERS": make_list_argument("a list of controllers", parse_expression_list),
    "P": ArgumentType(
        "the fast pole's speed", match_token(values.restrict_to_positive(values.parse_number, "p"))
    ),
    "C": ArgumentType(
        "the slow pole's speed", match_token(values.restrict_to_nonnegative(values.parse_number, "c"))
    ),
}


@command("srd [LOOPS] [pade ORDER]", CommandEffect.VIEW, "srd 1 pade 1", placeholders=_PLACEHOLDERS)
def close_loops_in_turn(
    context: CommandContext, loops: tuple[int, ...] = (), order: int | None = None
) -> AnalysisResult:
    """Close the loops one at a time, in this order: Mayne's sequential return difference.

    Each stage shows the transfer function g that its loop sees, the return difference 1 + k g, and
    the characteristic polynomial after it. Loops that are left out, or open, show what they would
    see: design the next one from that. A column operation on a loop that is still open leaves the
    earlier stages as they are. Dead time needs a Pade order, as in `srd pade 2`, unless sampled.

    The plant may have up to 200 states, with one for each period of a sampled dead time. A pole and a zero
    cancel if they agree to eight digits. Measured plants and Smith predictors are not supported.
    """
    return context.design.srd(loops, pade=order)


@command("show g [pade ORDER]", CommandEffect.VIEW, "sample 1; show g", placeholders=_PLACEHOLDERS)
def show_plant_functions(context: CommandContext, order: int | None = None) -> AnalysisResult:
    """Give the plant as rational functions: G(s) or, behind its hold after `sample`, G(z) or G(w).

    Each entry is shown in lowest terms, and then over the characteristic polynomial.
    """
    return context.design.show_g(order)


@command("show closed [pade ORDER]", CommandEffect.VIEW, "show closed pade 1", placeholders=_PLACEHOLDERS)
def show_closed_loop_functions(context: CommandContext, order: int | None = None) -> AnalysisResult:
    """Give the closed loop from set points to outputs as rational functions, each in lowest terms."""
    return context.design.show_closed(order)


@command("show h [pade ORDER]", CommandEffect.VIEW, "show h pade 1", placeholders=_PLACEHOLDERS)
def show_exact_locus_functions(context: CommandContext, order: int | None = None) -> AnalysisResult:
    """Give each h as a rational function: what its loop sees with all the others closed."""
    return context.design.show_h(order)


@command("rlocus [PMAX] [pade ORDER]", CommandEffect.VIEW, "rlocus 5 pade 1", placeholders=_PLACEHOLDERS)
def draw_root_loci(
    context: CommandContext, pmax: float | None = None, order: int | None = None
) -> AnalysisResult:
    """Draw the closed loop's poles under p K1 K2 + K0 as p grows, and give the ranges of p that are stable.

    The present design is at p = 1. The branches run from the poles with all loops open, to the zeros
    or along the asymptotes; PMAX ends them sooner. The ranges hold for all p, whatever PMAX is. In the
    application the cursor runs along p. Dead time needs a Pade order, as in `rlocus pade 3`, unless sampled.
    """
    return context.design.rlocus(pmax, order)


@command("asymptotes [pade ORDER]", CommandEffect.VIEW, "asymptotes pade 1", placeholders=_PLACEHOLDERS)
def show_asymptotes(context: CommandContext, order: int | None = None) -> AnalysisResult:
    """Give the asymptotes of the root loci, and say whether the loop is stable at high gain.

    Each eigenvalue l of the loop's gain at high frequency sends k poles along p^(1/k) n + a. The
    directions n are the kth roots of -l, and a is the intercept. For a lag of order k these are
    results 2 and 3 of the paper on such lags, but any rational design will do. Where eigenvalues are
    close but distinct, the poles follow other, apparent, intercepts at practical gains.
    """
    return context.design.asymptotes(order)


@command("lag", CommandEffect.VIEW, "load lag-unstable; lag")
def show_lag_form(context: CommandContext) -> AnalysisResult:
    """Show the plant as a lag of order k, whose inverse is A0 s^k + ... + Ak.

    It may have been given in any form. A plant that is no such lag gets an error that says why.
    """
    return context.design.lag()


@command(
    "lag decouple POLYS",
    CommandEffect.CHANGE,
    "load lag-masses; lag decouple [s^2+3s+2, (s+2)^2]",
    placeholders=_PLACEHOLDERS,
)
def apply_lag_decoupling(context: CommandContext, polys: Sequence[Expression]) -> Design:
    """Decouple a lag exactly, by feeding back y and its derivatives (result 1).

    Each loop then sees one over its own polynomial, which must be of the lag's order. This sets H,
    makes K1 = A0, and removes any offset; the controllers stay.
    """
    return context.design.lag_decouple(*polys)


@command(
    "lag intercepts VALUES [by minor|dyadic|constant]",
    CommandEffect.CHANGE,
    "load lag-damped; k2 2 1; lag intercepts [-6 -8] by dyadic",
    placeholders=_PLACEHOLDERS,
)
def assign_intercepts(context: CommandContext, values: Sequence[complex]) -> Design:
    """Place the intercepts of a lag's root loci, and keep their directions.

    Give them in the order in which `asymptotes` lists the eigenvalues; complex ones as in
    [-1+2j, -1-2j]. `by minor`, the default, adds to the minor loop (equation 32). `by dyadic` puts
    a lead or a lag for each mode in K1 (34). `by constant` replaces K1 by a constant one with other
    eigenvectors (result 4); it needs proportional control, and cannot change the intercepts' sum.
    """
    return context.design.lag_intercepts(values, by=context.get_choice("minor", "dyadic", "constant"))


@command("lag pi P C", CommandEffect.CHANGE, "load lag-unstable; lag pi 10 1", placeholders=_PLACEHOLDERS)
def apply_lag_pi(context: CommandContext, p: float, c: float) -> Design:
    """Give a first-order lag the PI controller (p + c + pc/s) A0 - A1 (equation 54).

    Every loop gets poles at -P and -C, with no steady error, and interaction that falls as P grows.
    This sets the whole controller: K1 = A0, kp = P, ti = 1/C and K0 = C A0 - A1.
    """
    return context.design.lag_pi(p, c)


@command(
    "lag dyadic OMEGAS CONTROLLERS",
    CommandEffect.CHANGE,
    "load lag-damped; lag dyadic [1 2] [59.5, 50.5(s+2)/(s+10)]",
    placeholders=_PLACEHOLDERS,
)
def apply_lag_dyadic(
    context: CommandContext, omegas: Sequence[float], controllers: Sequence[Expression]
) -> Design:
    """Design a second-order lag mode by mode, as single loops (result 5).

    The modes are those of A0^-1 (A1 + H1), by decreasing eigenvalue g. Each becomes the single loop
    k/(s^2 + g s + omega), with its own omega and controller k. This sets K0 and K1, makes K2 = I,
    and keeps any minor loop.
    """
    return context.design.lag_dyadic(omegas, controllers)
