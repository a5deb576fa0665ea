"""The `help` command, whose text comes from the command declarations."""

from mulcon.commands.help_text import (
    EQUIVALENT_SECTIONS,
    EQUIVALENTS,
    FIRST_COMMANDS,
    HELP_TOPICS,
    MATLAB_INTRODUCTION,
    convert_markdown_to_text,
)
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import match_token
from mulcon.commands.language.grammar import ArgumentType
from mulcon.commands.language.script import get_command_name
from mulcon.commands.language.values import parse_text
from mulcon.commands.registry import COMMAND_GROUPS, CommandEffect, CommandForm, command, get_commands
from mulcon.errors import MulconError, suggest_closest
from mulcon.render.result import Block, Note, Result, Table

_TOPIC_NAMES = (*HELP_TOPICS, "matlab", "all")
_TOPIC = ArgumentType(
    "a command or a topic", match_token(parse_text), lambda state, prefix: [*get_commands(), *_TOPIC_NAMES]
)


@command(
    "help [TOPIC]",
    CommandEffect.SESSION,
    "help",
    "help tune",
    "help expressions",
    "help tf",
    placeholders={"TOPIC": _TOPIC},
)
def show_help(context: CommandContext, topic: str | None = None) -> Result:
    """List the commands, or explain a command or a topic.

    `help all` lists the commands by group. `help matlab` says what to type for the functions of MATLAB
    and python-control, and each of their names is a topic too.
    """
    name = _resolve_topic(topic.lower()) if topic else ""
    if name in ("", "all"):
        data = {"commands": list(get_commands()), "topics": list(_TOPIC_NAMES)}
        return Result(
            data=data, blocks=_format_groups() if name else _format_overview(), is_text_primary=True
        )
    if name == "matlab":
        return _report_equivalents()
    if name in HELP_TOPICS:
        title, text = HELP_TOPICS[name]
        return Result(
            data={"text": text}, blocks=(Note(title, "heading"), Note(convert_markdown_to_text(text)))
        )
    if name in get_commands():
        forms = get_commands()[name]
        examples = [example for form in forms for example in form.examples]
        blocks = tuple(block for form in forms for block in _format_form(form))
        return Result(data={"usage": [form.usage for form in forms], "examples": examples}, blocks=blocks)
    advice = EQUIVALENTS[name].advice
    return Result(data={"text": advice}, blocks=(Note(convert_markdown_to_text(advice)),))


def _resolve_topic(word: str) -> str:
    """Return the command, topic or MATLAB function that `word` names or uniquely abbreviates."""
    names = [*get_commands(), *_TOPIC_NAMES]
    candidates = [word] if word in names else [name for name in names if name.startswith(word)]
    if len(candidates) == 1:
        return candidates[0]
    if word in ("python", "python-control", "control", "octave"):
        return "matlab"
    if (function := word.rpartition(".")[2].removesuffix("()")) in EQUIVALENTS:
        return function
    raise MulconError(
        f"there is no help on '{word}'", suggest_closest(word, names, "'help' lists the topics.")
    )


def _format_overview() -> tuple[Block, ...]:
    """Return the blocks that introduce the first commands and name all others."""
    rows = tuple((Note(example, "command"), purpose) for example, purpose in FIRST_COMMANDS.items())
    others = sorted(get_commands().keys() - {get_command_name(example) for example in FIRST_COMMANDS})
    return (
        Table((), rows, text_column_count=2),
        Note(f"Others: {' '.join(others)}", "quiet"),
        Note(f"'help NAME' explains a command, or a topic: {' '.join(_TOPIC_NAMES)}"),
    )


def _format_groups() -> tuple[Block, ...]:
    """Return a table of the commands by group, with the topics last."""
    groups = [*((group.title, group.names.split()) for group in COMMAND_GROUPS), ("Topics", _TOPIC_NAMES)]
    rows = tuple((title, Note("  ".join(names), "command")) for title, names in groups)
    return (Table((), rows, text_column_count=2),)


def _report_equivalents() -> Result:
    """Return the whole table of equivalents of MATLAB's functions."""
    notes = [Note("From MATLAB and python-control", "heading"), Note(MATLAB_INTRODUCTION)]
    for title, rows in EQUIVALENT_SECTIONS.items():
        notes.append(Note(f"\n{title}", "heading"))
        for row in rows:
            notes += [Note(f"  {row.names}", "command"), Note(f"    {convert_markdown_to_text(row.advice)}")]
    return Result(
        data={"text": "\n".join(note.text for note in notes)}, blocks=tuple(notes), is_text_primary=True
    )


def _format_form(form: CommandForm) -> list[Block]:
    """Return the usage line, the help and the examples of `form`."""
    return [
        Note(form.usage, "heading"),
        *(Note(f"  {convert_markdown_to_text(paragraph)}") for paragraph in form.paragraphs),
        Note("\n".join(f"    {example}" for example in form.examples), "command"),
    ]
