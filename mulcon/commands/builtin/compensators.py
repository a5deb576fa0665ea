"""Commands that set the compensator K1 and the pairing."""

import re

from mulcon.api.arguments import MatrixLike
from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language import values
from mulcon.commands.language.arguments import (
    ARGUMENT_TYPES,
    FORMULA_ARGUMENTS,
    match_repeated,
)
from mulcon.commands.language.grammar import ArgumentMatch, ArgumentType, Scanner
from mulcon.commands.registry import CommandEffect, command
from mulcon.errors import attach_span
from mulcon.model.expressions.expression import ONE, Expression
from mulcon.model.expressions.notation import parse_expression
from mulcon.model.expressions.tokens import normalize_typography


def _make_multiple_argument(keyword: str, noun: str) -> ArgumentType:
    """Return the type of an argument such as `0.73*col 1`: a factor, and the index after `keyword`."""
    pattern = re.compile(rf"(?<![a-z_]){keyword}(?![a-z_])", re.IGNORECASE)

    def read(scanner: Scanner, offset: int) -> ArgumentMatch | None:
        """Match a factor, the keyword and an index at `offset` of `scanner`, as (factor, index); or None."""
        span = scanner.read_remainder(offset)
        if not (match := pattern.search(span.text, span.start, span.stop)):
            return None
        text = normalize_typography(span.text[span.start : match.start()]).rstrip().removesuffix("*").rstrip()
        factor = {"": ONE, "+": ONE, "-": -ONE}.get(text)
        factor = factor or parse_expression(span.slice_text(span.start, span.start + len(text)))
        with attach_span(scanner.read_remainder(match.end())):
            index = ARGUMENT_TYPES["J"].read(scanner, match.end())
        if index is None:
            scanner.record_expected(match.end(), ARGUMENT_TYPES["J"])
        return index and ArgumentMatch((factor, index.value), index.stop)

    return ArgumentType(f"a multiple of a {noun}, such as 0.5*{keyword} 1", read)


_FREQUENCY = values.restrict_to_frequency(
    values.restrict_to_nonnegative(values.parse_frequency, "a frequency")
)
_FREQUENCIES = {"FREQUENCIES": ArgumentType("one or more frequencies", match_repeated(_FREQUENCY))}
_COLUMN_MULTIPLE = {"MULTIPLE": _make_multiple_argument("col", "column")}
_ROW_MULTIPLE = {"MULTIPLE": _make_multiple_argument("row", "row")}


@command("k1 identity", CommandEffect.CHANGE, "k1 identity")
def reset_k1(context: CommandContext) -> Design:
    """Remove the compensator."""
    return context.design.k1("identity")


@command("k1 inverse [W]", CommandEffect.CHANGE, "k1 inverse", "k1 inverse 0.1")
def invert_plant(context: CommandContext, w: float = 0.0) -> Design:
    """Make K1 the inverse of the plant's steady gain, or a real matrix near its inverse at a frequency.

    An output that integrates counts by its rate. A plant that is not square gets the least-squares
    inverse. Inverting an ill-conditioned plant gives a fragile design: check with `robustness`.
    """
    return context.design.k1("inverse", w)


@command("k1 pseudo FREQUENCIES", CommandEffect.CHANGE, "k1 pseudo 0.01 0.1 0.3", placeholders=_FREQUENCIES)
def pseudodiagonalize(context: CommandContext, frequencies: tuple[float, ...]) -> Design:
    """Make each column of Q as nearly diagonal as a constant K1 can, over these frequencies.

    This is pseudodiagonalisation: least squares, with each frequency counting alike.
    """
    return context.design.k1("pseudo", *frequencies)


@command("k1 align W", CommandEffect.CHANGE, "k1 align 0.3")
def align_plant(context: CommandContext, w: float) -> Design:
    """Bring Q at one frequency as near as a constant K1 can to a diagonal of unit magnitudes.

    This is the ALIGN algorithm. Choose a frequency near the intended crossover.
    """
    return context.design.k1("align", w)


@command("k1 balanced [W]", CommandEffect.CHANGE, "k1 balanced", "k1 balanced 0.3")
def decouple_in_balanced_units(context: CommandContext, w: float = 0.0) -> Design:
    """Apply `k1 inverse`, or `k1 align` at a frequency, after balancing the plant's rows and columns.

    The loops then do not depend on the signals' units. They otherwise do if the plant is not square and,
    for `k1 align`, if it has more than two outputs.
    """
    return context.design.k1("balanced", w)


@command("k1 dominant", CommandEffect.CHANGE, "freq 0.01 0.3; k1 dominant")
def maximize_dominance(context: CommandContext) -> Design:
    """Find the constant K1 that makes Q most dominant over the plot range.

    It minimises the peak of the Perron root, from several starts, and is never worse than a constant
    K1 that is there already. Narrow the range with `freq` to the frequencies that matter. Where no K1 is
    clearly dominant it keeps the columns independent, so a nearly singular K1 may show a slightly lower peak.
    """
    return context.design.k1("dominant")


@command("k1 decouple", CommandEffect.CHANGE, "k1 decouple")
def decouple_plant(context: CommandContext) -> Design:
    """Make K1 a dynamic decoupler, so that each loop moves only its own output.

    Each loop keeps its own input, with a gain of one; for two loops the other entries are -g12/g11 and
    -g21/g22. Where those are not realisable, a column gets dead time, lags or an all-pass factor, which
    are listed. Large and measured plants get fitted lead-lags, over the `freq` range if you have set one.
    A decoupler trusts the model: after tuning, check with `robustness`.
    """
    return context.design.k1("decouple")


@command(
    "k1 MATRIX",
    CommandEffect.CHANGE,
    "k1 [1 0; 0 -1]",
    "k1 [1, 0; 0.3/(5s+1), -1]",
    placeholders=FORMULA_ARGUMENTS,
)
def set_k1(context: CommandContext, matrix: MatrixLike) -> Design:
    """Set the compensator, constant or dynamic.

    It has a row for each of the plant's inputs and a column for each loop, so it can square up a
    plant that is not square. Then Q = G K1. It may use parameters that `free` declared.
    """
    return context.design.k1(matrix)


@command(
    "col I +=|-= MULTIPLE",
    CommandEffect.CHANGE,
    "col 2 += 0.73*col 1",
    "col top -= 0.3/(5s+1)*col bottom",
    placeholders=_COLUMN_MULTIPLE,
)
def add_column(context: CommandContext, i: int, multiple: tuple[Expression, int]) -> Design:
    """Add a multiple of one column of K1, and so of Q, to another. The factor may be dynamic."""
    return context.design.col(i, context.get_choice("+=", "-="), *multiple)


@command("col I *=|/= EXPR", CommandEffect.CHANGE, "col 2 *= -1")
def scale_column(context: CommandContext, i: int, expr: Expression) -> Design:
    """Multiply or divide a column."""
    return context.design.col(i, context.get_choice("*=", "/="), expr)


@command("swap I J", CommandEffect.CHANGE, "swap 1 2")
def swap_columns(context: CommandContext, i: int, j: int) -> Design:
    """Exchange two columns of K1."""
    return context.design.swap(i, j)


@command("pair auto", CommandEffect.CHANGE, "pair auto")
def choose_pairing(context: CommandContext) -> Design:
    """Choose the pairing by relative gains and the Niederlinski index.

    It prefers relative gains near 1, in the steady state and near the plant's usable bandwidth, and
    avoids negative steady ones and a negative index. For an unstable plant the signs to avoid depend
    on where its unstable poles show. A loop that has almost no effect near that bandwidth is avoided too.
    A plant with spare inputs gets the best of them, whatever the units.
    """
    return context.design.pair("auto")


@command("pair INPUTS", CommandEffect.CHANGE, "pair 2 1", "pair reflux steam")
def set_pairing(context: CommandContext, inputs: tuple[int, ...]) -> Design:
    """Say which of the plant's inputs drives each output. K1 becomes that permutation."""
    return context.design.pair(inputs)


@command("row I +=|-= MULTIPLE", CommandEffect.CHANGE, "row 2 -= 0.5*row 1", placeholders=_ROW_MULTIPLE)
def add_row(context: CommandContext, i: int, multiple: tuple[Expression, int]) -> Design:
    """Add a multiple of one row of the inverse of K1, and so of the inverse array, to another.

    The factor may be dynamic. K1 itself gets the matching column operation, so nothing is inverted.
    `swap` exchanges two rows.
    """
    return context.design.row(i, context.get_choice("+=", "-="), *multiple)


@command("row I *=|/= EXPR", CommandEffect.CHANGE, "row 2 *= -1")
def scale_row(context: CommandContext, i: int, expr: Expression) -> Design:
    """Multiply or divide a row."""
    return context.design.row(i, context.get_choice("*=", "/="), expr)
