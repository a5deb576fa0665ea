"""Parsing a statement into a command form and its arguments, with syntax errors and completions."""

import re
from typing import Any, NamedTuple

from mulcon.commands.language.arguments import quote_if_needed
from mulcon.commands.language.grammar import PartialMatch, Scanner
from mulcon.commands.language.script import Script
from mulcon.commands.registry import CommandForm, get_commands
from mulcon.errors import MulconError, SourceSpan, suggest_closest
from mulcon.model.design import DesignState
from mulcon.reports.formatting import format_list

#: At a prompt, these prefixes select one command although others begin with them.
_ABBREVIATIONS = {"q": "quit", "f": "freq", "fr": "freq", "fre": "freq", "an": "answer", "sig": "sigma"}


class ParsedCommand(NamedTuple):
    """The form that a statement matched, with its keywords and its placeholder values by name."""

    form: CommandForm
    keywords: frozenset[str]
    arguments: dict[str, Any]
    #: The statement, with every abbreviated keyword expanded.
    text: str


def parse_command(
    statement: SourceSpan, state: DesignState | None, is_interactive: bool = False
) -> ParsedCommand:
    """Parse `statement` for the design `state`. If it is no valid command, try it as MATLAB or Python.

    Keywords may be abbreviated if `is_interactive`.
    """
    try:
        return _parse_native(statement, state, is_interactive)
    except MulconError:
        from mulcon.commands.language.matlab_syntax import translate_foreign_statement

        if (text := translate_foreign_statement(statement, is_interactive)) is None:
            raise
    return _parse_native(SourceSpan.from_text(text), state, is_interactive)


def find_forms(line: str) -> list[CommandForm]:
    """Return the forms of the last command in the prompt's `line`, or none if its name is not known."""
    statements = list(Script(line).iter_statements())
    try:
        return get_commands()[_resolve_command_name(statements[-1], True)] if statements else []
    except MulconError:
        return []


def list_completions(line: str, state: DesignState | None) -> tuple[str, list[str]]:
    """Return the unfinished last word of `line`, and its completions for the design `state`."""
    last_word = re.split(r"[\s;]", line)[-1]
    head, prefix = line[: len(line) - len(last_word)], last_word.lstrip("\"'")
    # A dummy word shows which statement the last word belongs to, or that it is in a comment.
    statements = list(Script(head + "x").iter_statements())
    if not statements or statements[-1].stop <= len(head):
        return last_word, []
    statement = statements[-1].slice_text(statements[-1].start, len(head))
    candidates = _list_next_words(statement, state, prefix) if statement.length else get_commands()
    matches = (word for word in candidates if word.lower().startswith(prefix.lower()))
    return last_word, list(dict.fromkeys(quote_if_needed(word) if " " in word else word for word in matches))


def _parse_native(statement: SourceSpan, state: DesignState | None, is_interactive: bool) -> ParsedCommand:
    """Parse `statement` as the first form of its command that matches."""
    scanner = _create_scanner(statement, state, is_interactive)
    for form in get_commands()[scanner.command_name]:
        if match := form.grammar.match_statement(scanner):
            keywords = frozenset(keyword for keyword, _ in match.keywords[1:])
            return ParsedCommand(form, keywords, dict(match.values), _expand_keywords(statement, match))
    raise _create_syntax_error(scanner)


def _list_next_words(statement: SourceSpan, state: DesignState | None, prefix: str) -> list[str]:
    """Return the keywords, and the argument completions of `prefix`, that may follow `statement`."""
    try:
        scanner = _create_scanner(statement, state, is_interactive=True)
        for form in get_commands()[scanner.command_name]:
            form.grammar.match_statement(scanner)
    except MulconError:
        return []
    if scanner.failure_offset < statement.stop:
        return []
    groups = ([item] if isinstance(item, str) else item.suggest(state, prefix) for item in scanner.expected)
    return [word for words in groups for word in words]


def _create_scanner(statement: SourceSpan, state: DesignState | None, is_interactive: bool) -> Scanner:
    """Return a scanner for `statement`, which accepts abbreviated keywords if `is_interactive`."""
    name = _resolve_command_name(statement, is_interactive)
    keywords = (
        {keyword for form in get_commands()[name] for keyword in form.keywords} if is_interactive else ()
    )
    return Scanner(statement, state, name, keywords)


def _resolve_command_name(statement: SourceSpan, is_interactive: bool) -> str:
    """Return the command that the first word of `statement` names or, if `is_interactive`, abbreviates."""
    token = Scanner(statement, None).read_token(statement.start)
    word, span = (token.text.lower(), token.span) if token else ("", statement)
    is_assignment = statement.content[len(word) :].lstrip().startswith("=")
    if word in get_commands() and not (word == "plant" and is_assignment):
        return word
    candidates = [name for name in get_commands() if word and name.startswith(word)]
    is_variable = is_assignment or statement.content == "G"
    if is_interactive and not is_variable and (len(candidates) == 1 or word in _ABBREVIATIONS):
        return _ABBREVIATIONS.get(word) or candidates[0]
    if is_interactive and len(candidates) > 1:
        raise MulconError(f"'{word}' could be {format_list(candidates, 'or')}", "Type more of it.", span)
    if len(candidates) == 1:
        mend = f"A script needs the full name: '{candidates[0]}'."
    else:
        mend = suggest_closest(word, get_commands(), "'help' lists the commands.")
    raise MulconError(f"unknown command '{word[:40]}'", mend, span)


def _expand_keywords(statement: SourceSpan, match: PartialMatch) -> str:
    """Return the text of `statement`, with each keyword of `match` written in full."""
    pieces, offset = [], statement.start
    for keyword, span in match.keywords:
        pieces += [statement.text[offset : span.start], keyword]
        offset = span.stop
    return "".join([*pieces, statement.text[offset : statement.stop]])


def _create_syntax_error(scanner: Scanner) -> MulconError:
    """Return the error for the furthest point at which `scanner` failed to match any form."""
    keywords = [item for item in scanner.expected if isinstance(item, str)]
    descriptions = [f"'{item}'" if isinstance(item, str) else item.description for item in scanner.expected]
    expected, offset = format_list(descriptions, "or"), scanner.failure_offset
    usage = "Usage: " + "\n       ".join(form.usage for form in get_commands()[scanner.command_name])
    if (token := scanner.read_token(offset)) is None:
        return MulconError(f"this needs {expected}", usage, scanner.statement.slice_text(offset, offset + 1))
    text = token.text[:40]
    cause = f"expected {expected}, not '{text}'" if expected else f"unexpected argument '{text}'"
    plant = scanner.optional_state and scanner.optional_state.plant
    signals = [*plant.outputs, *plant.inputs] if plant and len(keywords) < len(descriptions) else []
    return MulconError(
        cause, suggest_closest(token.text, {*keywords, *signals} - {token.text}, usage), token.span
    )
