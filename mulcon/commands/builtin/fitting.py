"""The `fit` commands, for plant tests and for measured frequency responses."""

import re
from typing import Any

from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language import values
from mulcon.commands.language.arguments import (
    ARGUMENT_TYPES,
    make_path_completer,
    match_repeated,
    match_token,
)
from mulcon.commands.language.grammar import PATH_PATTERN, ArgumentMatch, ArgumentType, Scanner, Token
from mulcon.commands.registry import CommandEffect, command
from mulcon.errors import suggest_closest
from mulcon.io.design_file import SavedDesign
from mulcon.io.tables.times import has_clock, has_date, is_timestamp
from mulcon.reports.base import AnalysisResult

#: Keywords that end a list of columns. The second group do so only if a value follows.
_RESERVED_KEYWORDS = (
    "inputs",
    "outputs",
    "loads",
    "time",
    "dt",
    "order",
    "rest",
    "drift",
    "dates",
    "unit",
    "sheet",
)
_CONTEXTUAL_KEYWORDS = ("setpoints", "from", "to", "skip", "step", "clock", "decimal")
_KEYWORDS = _RESERVED_KEYWORDS + _CONTEXTUAL_KEYWORDS
_SIGNAL_USAGE = "[inputs INPUTS] [outputs OUTPUTS] [loads LOADS] [setpoints SETPOINTS] [step SIZE [at WHEN]]"
_TIME_USAGE = "[time COLUMN] [dt T] [from START] [to STOP] [skip T1 T2 ...]"
_FORMAT_USAGE = "[dates dayfirst|monthfirst] [clock hh:mm|mm:ss] [decimal point|comma] [sheet SHEET]"


def _parse_column(scanner: Scanner, token: Token) -> int | str:
    """Return `token` as a column number if it is unquoted digits, and otherwise as a heading."""
    return int(token.text) if not token.is_quoted and re.fullmatch(r"[0-9]{1,9}", token.text) else token.text


def _is_keyword(token: Token, keywords: tuple[str, ...]) -> bool:
    """Return whether `token` is unquoted and, in any case, one of `keywords`."""
    return not token.is_quoted and token.text.lower() in keywords


def _read_columns(scanner: Scanner, offset: int) -> ArgumentMatch | None:
    """Match columns from `offset` up to the next keyword. The first may itself be headed as a keyword."""
    columns: list[int | str] = []
    while token := scanner.read_token(offset):
        next_token = scanner.read_token(token.span.stop)
        has_value = next_token is not None and not _is_keyword(next_token, _KEYWORDS)
        if columns and _is_keyword(token, _KEYWORDS if has_value else _RESERVED_KEYWORDS):
            break
        columns.append(_parse_column(scanner, token))
        offset = token.span.stop
    return ArgumentMatch(tuple(columns), offset) if columns else None


def _read_file(scanner: Scanner, offset: int) -> ArgumentMatch | None:
    """Match one file name at `offset`, unless it is a keyword."""
    token = scanner.read_token(offset)
    return (
        None
        if token and _is_keyword(token, ("check", *_RESERVED_KEYWORDS))
        else ARGUMENT_TYPES["FILE"].read(scanner, offset)
    )


def _read_files(scanner: Scanner, offset: int) -> ArgumentMatch | None:
    """Match file names from `offset` up to a keyword, an abbreviation of one, or a misspelling of one."""
    if not (first := _read_file(scanner, offset)):
        return None
    names, offset = [first.value], first.stop
    while token := scanner.read_token(offset, PATH_PATTERN):
        is_bare = not token.is_quoted and token.text.isalnum()
        if is_bare and (token.text.isdigit() or suggest_closest(scanner.resolve_keyword(token), _KEYWORDS)):
            break
        names.append(token.text)
        offset = token.span.stop
    return ArgumentMatch(tuple(names), offset)


def _parse_time_quantity(scanner: Scanner, token: Token) -> str | None:
    """Return `token`, a constant expression with any unit, as a string such as "0.5 min"."""
    quantity = values.parse_quantity(scanner, token)
    return quantity and f"{float(quantity[0])!r} {quantity[1]}"


def _read_time(scanner: Scanner, offset: int) -> ArgumentMatch | None:
    """Match a quantity or a timestamp at `offset`. A date, a clock time and am or pm may be three tokens."""
    if not (token := scanner.read_token(offset)):
        return None
    if not (token.is_quoted or is_timestamp(token.text)):
        return match_token(_parse_time_quantity)(scanner, offset)
    text, offset = token.text, token.span.stop
    while not token.is_quoted and (next_token := scanner.read_token(offset)):
        is_clock = not has_clock(text) and has_clock(next_token.text) and not has_date(next_token.text)
        if not (is_clock or next_token.text.lower() in ("am", "pm")):
            break
        text, offset = f"{text} {next_token.text}", next_token.span.stop
    return ArgumentMatch(text, offset)


def _parse_order(scanner: Scanner, token: Token) -> int | str | None:
    """Return `token` as a number of poles, or as "integrating", which may be abbreviated at the prompt."""
    text = token.text.lower()
    if text == "integrating" or (scanner.abbreviable and len(text) > 2 and "integrating".startswith(text)):
        return "integrating"
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else None


_complete_record_path = make_path_completer(
    "records", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".mat", ".npz"
)
_COLUMNS = ArgumentType("columns' numbers or headings", _read_columns)
_TIME = ArgumentType("a time of the record", _read_time)
_PLACEHOLDERS = {
    "FILE": ArgumentType("a record's file", _read_file, _complete_record_path),
    "FILES": ArgumentType("a record's file", _read_files, _complete_record_path),
    **dict.fromkeys(("INPUTS", "OUTPUTS", "LOADS", "SETPOINTS"), _COLUMNS),
    **dict.fromkeys(("START", "STOP", "T1", "T2", "WHEN"), _TIME),
    "SIZE": ArgumentType("the size of the step", match_token(values.parse_number)),
    "COLUMN": ArgumentType("a column's number or heading", match_token(_parse_column)),
    "T": ArgumentType("the time between rows", match_token(_parse_time_quantity)),
    "VALUES": ArgumentType("each input's value", match_repeated(values.parse_number)),
    "UNIT": ArgumentType(
        "a unit of time", match_token(lambda scanner, token: token.text), lambda *_: ("s", "min", "h")
    ),
    "SHEET": ArgumentType("a sheet's name", match_token(lambda scanner, token: token.text)),
    "N": ARGUMENT_TYPES["N"]._replace(description="an order"),
    "ORDER": ArgumentType(
        "a whole number or 'integrating'", match_token(_parse_order), lambda *_: ("integrating",)
    ),
}


#: The keyword of the library for each placeholder that is named differently.
_LIBRARY_KEYWORDS = {
    "column": "time",
    "t": "dt",
    "values": "rest",
    "size": "step",
    "when": "at",
    "start": "from_",
    "stop": "to",
}


def _collect_keywords(context: CommandContext, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the library's keyword arguments for the command of `context`, with its parsed `arguments`."""
    return {
        "skip": list(zip(arguments.pop("t1", ()), arguments.pop("t2", ()))),
        "dates": context.get_choice(None, "dayfirst", "monthfirst"),
        "clock": context.get_choice(None, "hh:mm", "mm:ss"),
        "decimal": context.get_choice(None, "point", "comma"),
        **{_LIBRARY_KEYWORDS.get(name, name): value for name, value in arguments.items()},
    }


@command(
    "fit [order N]",
    CommandEffect.CHANGE,
    "load response.csv; fit",
    "load response.csv; fit order 1",
    placeholders=_PLACEHOLDERS,
)
def fit_frequency_response(context: CommandContext, n: Any = None) -> Design:
    """Fit a model with dead times to a measured frequency response, so that `step` and `sample` work.

    Each entry gets as few poles as the data support, or N of them up to 100, with zeros and integrators as
    needed. Lightly damped modes are listed. The model becomes the plant, with a bound on its error that
    covers the data: a loop is called stable only if it is stable within that bound, and `design`
    allows for it. The controller is kept, and so is any family from `vary`.
    """
    return context.design.fit(n)


@command(
    f"fit check FILE {_SIGNAL_USAGE} {_TIME_USAGE} [rest VALUES] [drift on|off] {_FORMAT_USAGE}",
    CommandEffect.ANNOTATION,
    "fit check test.csv",
    "fit check test.csv inputs 2 3 outputs 4 5 from 100",
    placeholders=_PLACEHOLDERS,
)
def check_fit(context: CommandContext, file: str, **arguments: Any) -> AnalysisResult:
    """Score the present plant on another record, and draw the two together.

    Columns that you do not give are found by the names of the plant's signals. The other keywords are those
    of `fit`. The plant is not changed: only each output's level and initial state are fitted, and with
    `drift on` its drift. The residuals are tested for autocorrelation and for correlation with the inputs.
    """
    return context.design.fit_check(
        file, drift="on" in context.keywords, **_collect_keywords(context, arguments)
    )


@command(
    f"fit FILES {_SIGNAL_USAGE} {_TIME_USAGE} [order ORDER] [rest VALUES] [drift on|off] [unit UNIT] "
    f"{_FORMAT_USAGE}",
    CommandEffect.CHANGE,
    "fit column-test inputs reflux steam outputs top bottom",
    "fit test.csv time 1 inputs 2 3 outputs 4 5 rest 0 0 order 1",
    "fit test.csv inputs 2 3 outputs 4 5 from 10 skip 120 135",
    placeholders=_PLACEHOLDERS,
)
def fit_plant_test(context: CommandContext, files: tuple[str, ...], **arguments: Any) -> Design:
    """Fit a model with exact dead times to records in CSV, text, .xlsx, .mat or .npz files.

    Each file is one experiment. `column-test` is a bundled, simulated record to try it on. A record may be
    from open or closed loop. One that does not determine the plant is refused, with the test that would.

    Give the columns of the inputs and outputs by number or heading, and of any measured loads. In a
    historian's export of time, tag and value, give the tags. `setpoints` names the set points of a test
    under feedback. If no column holds the input, `step` gives the size of its step, at the first row or `at`
    a time. `rest` gives the inputs before the record, if they were not those of its first row.

    Time comes from a column of numbers, dates or clock times, or from `dt` if the rows are evenly spaced;
    `unit` converts it. `from` and `to` select rows, and each `skip` leaves out the outputs between two
    times. Write these times as the file does. `dates`, `clock` and `decimal` resolve ambiguous cells.

    Without `order`, each entry gets the simplest form that the data support, with zeros, resonances, an
    integrator or an unstable pole as needed. `order` is a number of poles from 1 to 8, or `integrating`.
    Disturbances may be correlated or wander; without `drift`, a steady drift is taken out where there
    clearly is one. Bad values and spikes are left out, with a warning.

    The design is reset, as after `load`. The model becomes the plant and its ranges the family, so
    `design` and `tune` allow for what the record does not determine.
    """
    from mulcon.api.records import create_fitted_design, fit  # it imports SciPy, which help must not wait for

    drift = {None: None, "on": True, "off": False}[context.get_choice(None, "on", "off")]
    design = create_fitted_design(fit(*files, drift=drift, **_collect_keywords(context, arguments)))
    context.loaded = SavedDesign(design._state)
    return design
