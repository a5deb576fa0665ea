"""The commands that set the controller's blocks."""

import math

from mulcon.api.arguments import MatrixLike, validate_nonnegative, validate_positive
from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import FORMULA_ARGUMENTS, match_per_loop, match_token
from mulcon.commands.language.grammar import ArgumentType, Scanner, Token
from mulcon.commands.language.values import (
    NumberParser,
    attach_validator,
    parse_frequency,
    parse_number,
    parse_quantity,
    parse_text,
    parse_time,
)
from mulcon.commands.registry import CommandEffect, command
from mulcon.model.expressions.expression import ExpressionMatrix
from mulcon.reports.base import AnalysisResult


def _parse_any_quantity(scanner: Scanner, token: Token) -> float | None:
    """Parse `token` as a number with any unit of frequency or time, in the plant's own unit."""
    quantity = parse_quantity(scanner, token)
    is_frequency = quantity and ("hz" in (unit := quantity[1].lower()) or "/" in unit or unit == "rpm")
    return (parse_frequency if is_frequency else parse_time)(scanner, token)


def _make_bound_type(label: str, unbounded: float, parse: NumberParser = parse_number) -> ArgumentType:
    """Return the argument type `label`: a number for `parse`, or `_` for the infinity `unbounded`."""

    def parse_bound(scanner: Scanner, token: Token) -> float | None:
        """Parse `token` as a number, or as the unbounded limit if it is `_` or that infinity."""
        is_unbounded = token.text.lower() in ("_", str(unbounded), f"{unbounded:+}")
        return unbounded if is_unbounded else parse(scanner, token)

    return ArgumentType(label, match_token(parse_bound))


_PLACEHOLDERS = {
    "B": ArgumentType(
        "a weight for each loop",
        match_per_loop(attach_validator(parse_number, validate_nonnegative, "a set-point weight")),
    ),
    "TIMES": ArgumentType(
        "a filter time for each loop",
        match_per_loop(attach_validator(parse_time, validate_nonnegative, "a filter time")),
    ),
    "LO": _make_bound_type("a lower limit", -math.inf),
    "HI": _make_bound_type("an upper limit", math.inf),
    "R": ArgumentType(
        "a rate", match_token(attach_validator(parse_number, validate_positive, "a rate limit"))
    ),
}


_FREE_PLACEHOLDERS = {
    "NAME": ArgumentType(
        "a parameter's name",
        match_token(parse_text),
        lambda state, prefix: state.controller.free.values if state else (),
    ),
    "VALUE": ArgumentType("a value", match_token(_parse_any_quantity)),
    "LO": _make_bound_type("a lower bound", -math.inf, _parse_any_quantity),
    "HI": _make_bound_type("an upper bound", math.inf, _parse_any_quantity),
}


@command("k2 GAINS", CommandEffect.CHANGE, "k2 0.56 -0.085", "k2 0.4 _")
def set_loop_gains(context: CommandContext, gains: tuple[float | None, ...]) -> Design:
    """Set each loop's gain kp. Its other constants are unchanged, and an open loop is closed."""
    return context.design.k2(gains)


@command("loop I p KP", CommandEffect.CHANGE, "loop 1 p 0.5")
def set_p_controller(context: CommandContext, i: int, kp: float) -> Design:
    """Give one loop a proportional controller."""
    return context.design.loop(i, "p", kp)


@command("loop I pi KP TI", CommandEffect.CHANGE, "loop top pi 0.375 8.29")
def set_pi_controller(context: CommandContext, i: int, kp: float, ti: float) -> Design:
    """Give one loop the PI controller kp (1 + 1/(ti s))."""
    return context.design.loop(i, "pi", kp, ti)


@command("loop I pd KP TD [TF]", CommandEffect.CHANGE, "loop 1 pd 0.5 0.3")
def set_pd_controller(
    context: CommandContext, i: int, kp: float, td: float, tf: float | None = None
) -> Design:
    """Give one loop the PD controller kp (1 + td s/(tf s + 1)). The filter time tf defaults to td/10."""
    return context.design.loop(i, "pd", kp, td, tf)


@command("loop I pid KP TI TD [TF]", CommandEffect.CHANGE, "loop 1 pid 0.5 10 20s")
def set_pid_controller(
    context: CommandContext, i: int, kp: float, ti: float, td: float, tf: float | None = None
) -> Design:
    """Give one loop the PID controller kp (1 + 1/(ti s) + td s/(tf s + 1))."""
    return context.design.loop(i, "pid", kp, ti, td, tf)


@command("loop I leadlag KP TLEAD TLAG", CommandEffect.CHANGE, "loop 1 leadlag 0.5 3 2")
def set_lead_lag_controller(context: CommandContext, i: int, kp: float, tlead: float, tlag: float) -> Design:
    """Give one loop the lead-lag kp (t_lead s + 1)/(t_lag s + 1)."""
    return context.design.loop(i, "leadlag", kp, tlead, tlag)


@command("loop I = EXPR", CommandEffect.CHANGE, "loop 2 = -0.08(5s+1)/(2s+1)", placeholders=FORMULA_ARGUMENTS)
def set_custom_controller(context: CommandContext, i: int, expr: MatrixLike) -> Design:
    """Give one loop any transfer function. Its leading factor is kp, which `k2` and `tune` change."""
    return context.design.loop(i, expr)


@command("loop I open", CommandEffect.CHANGE, "loop 2 open")
def open_one_loop(context: CommandContext, i: int) -> Design:
    """Open one loop. Its constants are retained until `k2` or `tune` closes it again."""
    return context.design.loop(i, "open")


@command("post off", CommandEffect.CHANGE, "post off")
def remove_postcompensator(context: CommandContext) -> Design:
    """Remove the postcompensator."""
    return context.design.post(None)


@command("post SCALES", CommandEffect.CHANGE, "post 2 1")
def set_postcompensator(context: CommandContext, scales: tuple[float | None, ...]) -> Design:
    """Scale each loop's error by a diagonal postcompensator P. Then Q = P G K1."""
    return context.design.post(scales)


@command("minor off", CommandEffect.CHANGE, "minor off")
def remove_minor_loop(context: CommandContext) -> Design:
    """Remove the minor loop."""
    return context.design.minor(None)


@command("minor MATRIX", CommandEffect.CHANGE, "minor [0.1 0; 0 -0.02]", placeholders=FORMULA_ARGUMENTS)
def set_minor_loop(context: CommandContext, matrix: MatrixLike) -> Design:
    """Feed the outputs back through H, inside the loops: u = (K1 K2 P + K0) e - H y.

    H has a row for each of the plant's inputs and a column for each output. It may differentiate,
    as in `minor [2s+1, 0; 0, 5s+3]`, provided that H G is proper. Every plot, margin and verdict
    then uses Q = P (I + G (H + K0))^-1 G K1. H stays closed when a loop is opened.
    """
    return context.design.minor(matrix)


@command("offset off", CommandEffect.CHANGE, "offset off")
def remove_offset(context: CommandContext) -> Design:
    """Remove the offset."""
    return context.design.offset(None)


@command("offset MATRIX", CommandEffect.CHANGE, "offset [0 0.01; 0 0]")
def set_offset(context: CommandContext, matrix: ExpressionMatrix) -> Design:
    """Add a constant K0 in parallel with K1 K2. The loops' gains do not scale it.

    It moves the poles as a constant minor loop does, but acts on the error, so the set points pass
    through it too.
    """
    return context.design.offset(matrix)


@command("free", CommandEffect.VIEW, "free")
def show_free_parameters(context: CommandContext) -> AnalysisResult:
    """Show the free parameters, and the formulas that use them."""
    return context.design.free_parameters()


@command("free off", CommandEffect.CHANGE, "free off")
def remove_free_parameters(context: CommandContext) -> Design:
    """Remove every free parameter and formula. The controller keeps its present numbers."""
    return context.design.free(None)


@command(
    "free NAME VALUE [LO HI]",
    CommandEffect.CHANGE,
    "free a 0.5 0 2; k1 [1, a; 0, 1]",
    "free kp 0.4; free ti 8 1 _; loop 1 = kp (1 + 1/(ti s))",
    placeholders=_FREE_PLACEHOLDERS,
)
def declare_free_parameter(
    context: CommandContext, name: str, value: float, lo: float | None = None, hi: float | None = None
) -> Design:
    """Declare a parameter for use in `k1`, `loop I =`, `minor` and `feedforward`, which `tune free` tunes.

    Repeat it with another value to update every block that uses the parameter; it keeps its bounds unless
    you give new ones. _ stands for no bound, and equal bounds hold it fixed. Names are case-sensitive.
    A number may have a unit of time or frequency, as in `free wn 50Hz`.

    Any other command that changes such a block, such as `k2`, `swap` or `tune pi`, removes its formula.
    """
    return context.design.free(name, value, lo, hi)


@command("smith off", CommandEffect.CHANGE, "smith off")
def remove_smith_predictor(context: CommandContext) -> Design:
    """Remove the Smith predictor."""
    return context.design.smith(on=False)


@command("smith", CommandEffect.CHANGE, "smith")
def add_smith_predictor(context: CommandContext) -> Design:
    """Add a Smith predictor to the controller, with the current plant as its model.

    The controller then sees the outputs as if no entry of the plant had dead time. The model stays
    fixed when the plant is changed or varied; repeat `smith` to update it. `margins`, `nel` and
    `robustness` break the loop at the plant, with the predictor inside the controller, and so
    measure the tolerance to model error. A feedforward bypasses the predictor. An unstable or
    integrating plant is refused, as the loop could not be internally stable.
    """
    return context.design.smith()


@command(
    "setpoint weight B",
    CommandEffect.CHANGE,
    "setpoint weight 0.5",
    "setpoint weight 0.7 _",
    placeholders=_PLACEHOLDERS,
)
def set_set_point_weights(context: CommandContext, b: tuple[float | None, ...]) -> Design:
    """Apply the proportional term to B r - y, and the derivative term to -y alone.

    The integral term still acts on r - y. Give one weight for all loops, or one for each. A weight
    below 1 reduces the overshoot and the proportional kick, and changes no margin and no load
    response. It also works for a full PI or PID matrix.
    """
    return context.design.setpoint(weight=b)


@command("setpoint filter TIMES", CommandEffect.CHANGE, "setpoint filter 2 5", placeholders=_PLACEHOLDERS)
def set_set_point_filters(context: CommandContext, times: tuple[float | None, ...]) -> Design:
    """Pass each set point through 1/(T s + 1). A time of 0 removes that loop's filter."""
    return context.design.setpoint(filter=times)


@command("setpoint off", CommandEffect.CHANGE, "setpoint off")
def remove_set_point_shaping(context: CommandContext) -> Design:
    """Remove all set-point weights and filters."""
    return context.design.setpoint()


@command("limit off", CommandEffect.CHANGE, "limit off")
def remove_all_limits(context: CommandContext) -> Design:
    """Remove the limits of all inputs."""
    return context.design.limit(None)


@command(
    "limit INPUT LO HI [rate R]",
    CommandEffect.CHANGE,
    "limit 1 -0.2 0.2",
    "limit steam _ 0.1 rate 0.02",
    placeholders=_PLACEHOLDERS,
)
def set_input_limits(
    context: CommandContext, input: int, lo: float, hi: float, r: float | None = None
) -> Design:
    """Limit the range of one of the plant's inputs, and its rate of change per unit of time.

    The bounds are deviations from the operating point, so they include zero; _ stands for no bound.
    They act in `step`, `simulate` and the responses of `compare`. Margins and verdicts remain those
    of the linear loop; `sector` tests stability in saturation.
    """
    return context.design.limit(input, lo, hi, r)


@command("limit INPUT rate R", CommandEffect.CHANGE, "limit reflux rate 0.05", placeholders=_PLACEHOLDERS)
def set_rate_limit(context: CommandContext, input: int, r: float) -> Design:
    """Limit only the rate of change of one input."""
    return context.design.limit(input, rate=r)


@command("limit INPUT off", CommandEffect.CHANGE, "limit 1 off")
def remove_input_limits(context: CommandContext, input: int) -> Design:
    """Remove the limits of one input."""
    return context.design.limit(input)


@command("antiwindup on|off", CommandEffect.CHANGE, "antiwindup off")
def set_antiwindup(context: CommandContext) -> Design:
    """Enable or disable anti-windup, which holds the integrators while an input saturates.

    It is on by default. For single loops it is back-calculation, with ti as the tracking time. With
    K1 or a full matrix, the unsaturated inputs are also adjusted to preserve the direction of the
    control move. With it off, each input is simply clipped.
    """
    return context.design.antiwindup(context.get_choice("on", "off") == "on")
