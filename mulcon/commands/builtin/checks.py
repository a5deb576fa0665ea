"""The `expect` command, by which a script tests itself and a lab grades its tasks."""

from typing import Any

from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import match_repeated, match_token
from mulcon.commands.language.expectations import (
    EQUALITY_OPERATORS,
    ORDER_OPERATORS,
    CheckFailed,
    DataLeaf,
    ExpectedValue,
    Tolerance,
    describe_values,
    evaluate_relation,
    iter_leaves,
    parse_expected_value,
    parse_tolerance,
)
from mulcon.commands.language.grammar import ArgumentType, Scanner, Token
from mulcon.commands.language.values import parse_text
from mulcon.commands.registry import CommandEffect, command
from mulcon.model.design import DesignState
from mulcon.render.result import Note, Result
from mulcon.reports.formatting import format_list, format_loop_list, format_number
from mulcon.reports.stability import check_claim

_MARGIN_KEYS = ("gm", "gm_low", "pm", "ms", "w_pc", "w_gc", "delay_margin", "common_delay_margin")
#: The command whose data hold each key that may be given without one.
_COMMAND_BY_KEY = {
    **dict.fromkeys(_MARGIN_KEYS, "margins"),
    **dict.fromkeys(("kp", "ti", "td", "tf"), "show"),
    "answer": "answer",
}
_RELATIONS = (*EQUALITY_OPERATORS, *ORDER_OPERATORS)
_MAX_LISTED_VALUES = 8


def _parse_selector(scanner: Scanner, token: Token) -> Token | None:
    """Return `token` unless it is a comparison operator, which ends the indices."""
    return token if token.is_quoted or token.text not in _RELATIONS else None


def _parse_key(scanner: Scanner, token: Token) -> str | None:
    """Return the text of `token` if it is COMMAND.KEY or a key that needs no command."""
    return token.text if "." in token.text.strip(".") or token.text.lower() in _COMMAND_BY_KEY else None


_PLACEHOLDERS = {
    "KEY": ArgumentType(
        "a margin such as gm, or COMMAND.KEY", match_token(_parse_key), lambda state, prefix: _COMMAND_BY_KEY
    ),
    "INDICES": ArgumentType("an index", match_repeated(_parse_selector)),
    "VALUE": ArgumentType("a value", match_token(parse_expected_value)),
    "X": ArgumentType("a tolerance", match_token(parse_tolerance)),
    "HINT": ArgumentType("a hint in quotes", match_token(parse_text)),
}


@command(
    "expect [not] stable|unstable|marginal|dominant [hint HINT]",
    CommandEffect.ANNOTATION,
    "expect stable",
    'expect dominant hint "Lower the gains."',
    placeholders=_PLACEHOLDERS,
)
def expect_state(context: CommandContext, hint: str = "") -> Result:
    """Check the verdict, or that F is dominant over the plot range. A failed check is an error."""
    claim = context.get_choice("stable", "unstable", "marginal", "dominant")
    holds, message = check_claim(context.state, claim, is_negated="not" in context.keywords)
    if not holds:
        raise CheckFailed(message, hint)
    return _report_pass(message)


@command(
    "expect KEY [INDICES] =|==|!=|<|<=|>|>= VALUE [within X] [hint HINT]",
    CommandEffect.ANNOTATION,
    "expect gm 1 = 4.05 within 1%",
    "expect pm > 45",
    "expect dominance.peak.perron < 1",
    "response 0; expect response.G 1 1 = 12.8",
    placeholders=_PLACEHOLDERS,
)
def expect_value(
    context: CommandContext,
    key: str,
    value: ExpectedValue,
    indices: tuple[Token, ...] = (),
    x: Tolerance | None = None,
    hint: str = "",
) -> Result:
    """Check a margin, a controller parameter, or any value in a command's data.

    KEY is gm, gm_low, pm, ms, w_pc, w_gc, delay_margin, common_delay_margin, kp, ti, td, tf or answer;
    or COMMAND.KEY, for the data that `--json` prints. The command is rerun with its last arguments.
    Indices count from 1 or name a signal, and where one is omitted the check must hold for
    every entry. `=` allows 0.1% unless `within` gives an amount or a percentage. An unlimited margin
    counts as infinite, and a loop that is not stable fails every check of a margin.
    Checking an open loop's margin gives a warning.
    """
    state, selectors = context.optional_state, list(indices)
    name, *keys = (
        (_COMMAND_BY_KEY[key.lower()], key.lower()) if key.lower() in _COMMAND_BY_KEY else key.split(".")
    )
    name = name.lower()
    data = context.interpreter.get_command_data(name, state)
    is_margin = any(text in _MARGIN_KEYS for text in [*keys, *(token.text for token in selectors)])
    if name == "answer":
        _require_answer(data["answer"], selectors, hint)
    if is_margin and any(loop.get("ms", 0) is None for loop in data.get("loops", ())):
        raise CheckFailed("the closed loop is not stable, and so has no margins", hint)
    leaves = list(iter_leaves(state, data, keys, selectors, (name,)))
    if is_margin and "loops" in data:
        context.warnings += _warn_of_open_loops(context.state, selectors)
    if "gm_low" in keys:
        leaves = [(path, actual or 0.0) for path, actual in leaves]
    relation, tolerance = context.get_choice(*_RELATIONS), x or Tolerance()
    failures = [
        (path[1:], actual)
        for path, actual in leaves
        if not evaluate_relation(actual, relation, value, tolerance)
    ]
    if failures or not leaves:
        raise CheckFailed(_describe_failures(context, name, data, failures), hint)
    subject = " ".join([key, *(token.text for token in selectors)])
    return _report_pass(f"{subject} is {_format_literals([actual for _, actual in leaves])}")


def _report_pass(message: str) -> Result:
    """Return the report of a check that holds, with the actual values in `message`."""
    return Result(data={"passed": True}, blocks=(Note(f"✓ {message}", "good"),))


def _describe_failures(
    context: CommandContext, command_name: str, data: dict[str, Any], failures: list[DataLeaf]
) -> str:
    """Name the `failures` among the `data` of `command_name` as a textbook does, and give their values."""
    if not failures:
        return f"'{command_name}' gives no such values for this design"
    if command_name == "answer" and (len(data["answer"]) == 1 or len(failures) > 1):
        return f"the answer is {_format_literals(data['answer'])}"
    outputs = context.state.plant.outputs if command_name == "step" else ()
    stepped_loop = outputs.index(data["name"]) if data.get("name") in outputs else None
    return describe_values(command_name, failures, stepped_loop)


def _require_answer(answer: list[Any], indices: list[Token], hint: str) -> None:
    """Fail the check with `hint` if `answer` is empty, or too short for `indices`."""
    if not answer:
        raise CheckFailed("there is no answer yet", hint)
    numbers = [int(token.text) for token in indices if token.text.isdecimal() and len(token.text) < 4]
    if max(numbers, default=0) > len(answer):
        raise CheckFailed("the answer needs another value", hint)


def _warn_of_open_loops(state: DesignState, indices: list[Token]) -> list[str]:
    """Return a warning if `indices` select an open loop of `state`, whose margins pass almost any check."""
    loop_selectors = [token for token in indices if token.text.lower() not in (*_COMMAND_BY_KEY, "loops")]
    selected = (loop for _, loop in iter_leaves(state, list(range(state.size)), [], loop_selectors[:1]))
    if not (open_loops := [loop for loop in selected if state.controller.k2[loop].gain == 0]):
        return []
    verb, pronoun = ("is", "its") if len(open_loops) == 1 else ("are", "their")
    loops = format_loop_list(open_loops)
    return [f"{loops} {verb} open, so this check of {pronoun} margins says nothing of the design."]


def _format_literals(values: list[Any]) -> str:
    """Format `values` as a list of the literals that `expect` accepts."""
    texts = [
        format_number(value)
        if isinstance(value, float | complex)
        else "null"
        if value is None
        else str(value).lower()
        for value in values
    ]
    return format_list(texts, max_items=_MAX_LISTED_VALUES)
