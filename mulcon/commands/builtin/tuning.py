"""The commands `tune`, `design` and `feedforward`. The grammar of the first two comes from the registry."""

from typing import Any

from mulcon.api.arguments import MatrixLike
from mulcon.api.design import Design
from mulcon.api.tuning_options import TuningOption, list_numeric_options, list_objective_keywords
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language import values
from mulcon.commands.language.arguments import ARGUMENT_TYPES, FORMULA_ARGUMENTS, match_per_loop, match_token
from mulcon.commands.language.grammar import ArgumentType, Scanner, Token
from mulcon.commands.language.values import NumberParser, restrict_to_frequency
from mulcon.commands.registry import CommandEffect, command
from mulcon.model.settings import CONTROLLER_FORMS
from mulcon.reports.base import AnalysisResult


def _parse_percent(scanner: Scanner, token: Token) -> float | None:
    """Parse `token` as a number, with an optional percent sign."""
    quantity = values.parse_quantity(scanner, token)
    return quantity[0] if quantity and quantity[1] == "%" else values.parse_number(scanner, token)


def _parse_form(scanner: Scanner, token: Token) -> Any:
    """Return the controller form that `token` names, or None."""
    return token.text.lower() if token.text.lower() in CONTROLLER_FORMS else None


def _is_pi_form(scanner: Scanner, token: Token) -> bool:
    """Return whether `token` is the form `pi`. Directly after a keyword, or after the forms, it is 3.14."""
    preceding = (
        scanner.statement.slice_text(scanner.statement.start, token.span.start).content.lower().split()
    )
    return (
        token.text.lower() == "pi"
        and not preceding[-1].isalpha()
        and not set(preceding) & set(CONTROLLER_FORMS)
    )


_PARSERS: dict[str, NumberParser] = {
    "number": values.parse_number,
    "ratio": values.parse_ratio,
    "angle": values.parse_angle,
    "frequency": restrict_to_frequency(values.parse_frequency),
    "time": values.parse_time,
    "percent": _parse_percent,
}


def _build_argument_type(option: TuningOption) -> ArgumentType:
    """Return the placeholder type that parses and validates the values of `option`."""

    def parse_value(scanner: Scanner, token: Token) -> float | None:
        """Return `token` as a validated value of the option, or None if it is not a value."""
        value = None if _is_pi_form(scanner, token) else _PARSERS[option.quantity](scanner, token)
        return None if value is None else option.validate_value(value)

    return ArgumentType(
        option.noun, match_per_loop(parse_value) if option.is_per_loop else match_token(parse_value)
    )


_PLACEHOLDERS = {
    "FORMS": ArgumentType(
        "p, pi, pd, pid or leadlag", match_per_loop(_parse_form), lambda design, prefix: CONTROLLER_FORMS
    ),
    "N": ARGUMENT_TYPES["N"]._replace(description="a number of states"),
    **{option.placeholder: _build_argument_type(option) for option in list_numeric_options()},
}
_REQUEST_USAGE = " ".join(
    [
        "[FORMS] [full] [free] [order N]",
        *(f"[{option.keyword} {option.placeholder}]" for option in list_numeric_options()),
        f"[for {'|'.join(list_objective_keywords())}] [with weights] [with filters]",
    ]
)
_SEARCH_USAGE = "[dominant] [nearest] [trace] [once] [relax A]"


def _build_keywords(context: CommandContext, arguments: dict[str, Any], *flags: str) -> dict[str, Any]:
    """Return the keyword arguments of `Design.tune` or `Design.design` for `arguments`, with its `flags`."""
    return {
        "forms": arguments.get("forms"),
        "objective": next((name for name in list_objective_keywords() if name in context.keywords), None),
        "with_weights": "weights" in context.keywords,
        "with_filters": "filters" in context.keywords,
        "order": arguments.get("n"),
        **{flag: flag in context.keywords for flag in ("full", "free", "dominant", *flags)},
        **{option.keyword: arguments.get(option.placeholder.lower()) for option in list_numeric_options()},
    }


@command(
    f"tune [gm RATIOS] [pm DEGREES] {_SEARCH_USAGE}",
    CommandEffect.CHANGE,
    "tune gm 3 4",
    "tune pm 45 60 trace",
    "tune gm 9.5dB _ pm _ 60",
    "tune gm 3 once relax 0.5",
    placeholders=_PLACEHOLDERS,
)
def tune_gains(context: CommandContext, **arguments: Any) -> Design:
    """Find the gains that give every loop its gain or phase margin, all at once.

    Each controller keeps its dynamics, and a loop with `_` keeps its gain. Signs that you chose are kept
    if they are stable; otherwise a stable start is found. Without margins, the last request is repeated.

    The result is verified before it is accepted. If the margins are not met, nothing changes and the error
    names the nearest design; `nearest` accepts that one. `dominant` keeps F dominant. `trace` shows the
    iterations, `once` takes only one, and `relax` takes that fraction of each step. With a family, each
    margin is a lower bound for all its members.
    """
    return tune_controllers(context, **arguments)


@command(
    f"tune {_REQUEST_USAGE} {_SEARCH_USAGE}",
    CommandEffect.CHANGE,
    "tune pi gm 3 pm 60",
    "tune pid _ pm 60 wc 0.4",
    "tune pi ms 1.5",
    "tune pi ms 1.5 gm 4 for load",
    "tune pi full smax 1.4 tmax 1.4 for integral",
    "tune pi ms 1.6 deviation 2 for travel",
    placeholders=_PLACEHOLDERS,
)
def tune_controllers(context: CommandContext, a: float | None = None, **arguments: Any) -> Design:
    """Find the best p, pi, pd, pid or leadlag controllers within any limits, or those with exact margins.

    Name one form for all loops, or one for each; with none, only the gains change. `full` finds whole
    matrices KP, KI and KD, which become K1; `p full` is static output feedback. In place of a form, `order`
    finds an unstructured controller with N states, which also becomes K1, and `free` tunes the parameters
    that the command `free` declared, and nothing else. `with filters` also tunes the loops' notch and
    low-pass filters. The keywords may come in any order.

    Limits on each exact locus: `ms` at most, `gm` and `pm` at least, and the crossover `wc` at most. On
    all loops at once: `smax`, `tmax` and `ksmax`, the peaks of S, T and K S, and the joint `disk` margin.
    After a step in each set point: `overshoot`, `settling` to `within` 2%, and `interaction`, the peak
    deviation of another output. These include any set-point weights and filters, and `with weights` tunes
    those too. After a step in any load, with any feedforward: the `deviation` of each output. With
    a `weighting`: `hinf`, the nominal performance, and `mu`, the robust performance. If limits conflict, the
    error names them.

    Within the limits it minimizes the set-point IAE; `for load` the IAE after load steps; `for integral` the
    norm of the inverse of G(0) KI; `for travel` the total variation of the inputs after load steps, which
    with `deviation` is averaging level control; `for hinf` and `for mu`, which need no limit, those figures.
    By default a loop without integral action gets the highest gain. `tf` fixes the derivative's filter;
    otherwise it is tuned if a limit or weight bounds K S, or is td/10. `ratio` fixes ti/td.

    With no other limit and no `for`, `gm` and `pm`, or `pm` and `wc`, are met exactly. A PID controller
    then has td = ti/4, a lead-lag is centred on its crossover, and a loop with one margin keeps its dynamics.

    With a family (`vary`), stability and every limit hold for all its members, as far as a search shows.
    Margins are then lower bounds, and the objective is the nominal plant's.
    """
    return context.design.tune(relax=a, **_build_keywords(context, arguments, "nearest", "trace", "once"))


@command(
    f"design {_REQUEST_USAGE} [multiloop] [dominant] [nearest]",
    CommandEffect.CHANGE,
    "design",
    "design p gm 3 multiloop",
    "design pi ms 1.4 for load",
    placeholders=_PLACEHOLDERS,
)
def design_controller(context: CommandContext, **arguments: Any) -> Design:
    """Design the whole controller automatically: pairing, signs, a constant K1 where it helps, and tuning.

    The keywords are those of `tune`. The form is `pi` unless another is named, and `ms 1.5` holds unless
    another limit specifies the robustness. Several pairings and compensators are compared. A compensator is
    chosen only if it reduces the objective by a fifth, and `multiloop` rules compensators out. A design that
    is fragile, or unstable when one loop opens, is chosen only if all others are far worse. With `full` or
    `order` there is nothing to choose. The present K1 and controllers are replaced.

    A joint disk margin below 0.25 is raised to 0.3: by a limit on it and then, unless you name the form, by
    derivative action, a full matrix or notches. A design that meets your own robustness limits, or those on a
    family, is changed only if it is fragile. `with filters` adds notches where they reduce the objective.

    It prints the commands that reproduce the design, with reasons. It warns of large interaction and of slow
    load rejection, and estimates the benefit of a decoupler. If the specification is out of reach, it returns
    the nearest stable design and reports what that achieves. A plant whose zero entries leave some output
    without an input of its own is refused.
    """
    return context.design.design(**_build_keywords(context, arguments, "multiloop"))


@command("feedforward static", CommandEffect.CHANGE, "feedforward static")
def set_static_feedforward(context: CommandContext) -> Design:
    """Cancel the steady-state effect of each load, with FF = -G(0)^-1 GL(0).

    If the plant integrates, FF is the limit of that at low frequency. With more inputs than outputs it is
    the minimum-norm solution. It ignores dynamics, so it can make the transient worse; the table of load
    responses shows that, with a warning.
    """
    return context.design.feedforward("static")


@command("feedforward auto", CommandEffect.CHANGE, "feedforward auto")
def set_tuned_feedforward(context: CommandContext) -> Design:
    """Tune a gain, a lead-lag and a dead time from each load to each input.

    They minimize the IAE, summed over the outputs after scaling out their units, with the loops as they are
    now; over a family, in its worst member. That sum is never worse than with `static`, or with no
    feedforward. The initial move is at most five times the largest that the load would otherwise cause.
    Spare inputs end at the minimum-norm move that cancels the load.
    """
    return context.design.feedforward("auto")


@command("feedforward off", CommandEffect.CHANGE, "feedforward off")
def remove_feedforward(context: CommandContext) -> Design:
    """Remove the feedforward."""
    return context.design.feedforward(None)


@command(
    "feedforward MATRIX",
    CommandEffect.CHANGE,
    "feedforward [0.15; 0.3(14s+1)/(13s+1)]",
    placeholders=FORMULA_ARGUMENTS,
)
def set_feedforward_matrix(context: CommandContext, matrix: MatrixLike) -> Design:
    """Add FF d to the plant's inputs, where d is the measured loads.

    FF has a row for each input and a column for each load. It must be stable and causal. It changes
    no margin. Each output's peak and IAE after a step in each load are shown without it and with it.
    With a cascade, a further row for each primary is added to the set point of its secondary.
    """
    return context.design.feedforward(matrix)


@command("feedforward", CommandEffect.VIEW, "feedforward")
def show_feedforward(context: CommandContext) -> AnalysisResult:
    """Show the feedforward, and the load responses without and with it under the present controller."""
    return context.design.feedforward_effects()
