"""The commands in which a lab is written, and those by which a student answers it."""

from dataclasses import replace

from mulcon.api.design import Design
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language import values
from mulcon.commands.language.arguments import match_repeated, match_token
from mulcon.commands.language.expectations import ExpectedValue, parse_expected_value
from mulcon.commands.language.grammar import ArgumentType, Scanner, Token
from mulcon.commands.language.script import get_command_name
from mulcon.commands.language.values import restrict_to_nonnegative
from mulcon.commands.registry import CommandEffect, command, get_commands
from mulcon.commands.students import draw_value, find_student, normalize_name, sanitize_name
from mulcon.errors import MulconError, suggest_closest
from mulcon.render.result import Note, Result
from mulcon.reports.formatting import format_compact, format_count, format_list, pluralize


def _parse_phrase(scanner: Scanner, token: Token) -> str:
    """Parse `token` as a command's name followed by any of its keywords, in lower case."""
    name, *keywords = token.text.lower().rstrip(",").split() or [""]
    if name not in get_commands():
        mend = suggest_closest(
            name, get_commands(), """Put a command with a keyword in quotes: "k1 inverse"."""
        )
        raise MulconError(f"unknown command '{name}'", mend)
    valid_keywords = {keyword for form in get_commands()[name] for keyword in form.keywords}
    if unknown := [keyword for keyword in keywords if keyword not in valid_keywords]:
        raise MulconError(f"'{unknown[0]}' is not a keyword of '{name}'", f"See 'help {name}'.")
    return " ".join([name, *keywords])


def _parse_count(scanner: Scanner, token: Token) -> int | None:
    """Parse `token` as a nonnegative integer."""
    return int(token.text) if token.text.isdecimal() and len(token.text) < 10 else None


_PLACEHOLDERS = {
    "VALUES": ArgumentType("a number or a word", match_repeated(parse_expected_value)),
    "NAME": ArgumentType("the task's number or name", match_token(values.parse_text)),
    "NAMES": ArgumentType("a parameter's name", match_repeated(values.parse_text)),
    "PHRASES": ArgumentType(
        "a command's name", match_repeated(_parse_phrase), lambda design, typed: get_commands()
    ),
    "X": ArgumentType("a number", match_token(restrict_to_nonnegative(values.parse_number, "a weight"))),
    "N": ArgumentType("a whole number", match_token(_parse_count)),
}


@command(
    "task NAME TEXT",
    CommandEffect.ANNOTATION,
    "task 1 Give both loops a gain margin of 3.",
    placeholders=_PLACEHOLDERS,
)
def start_task(context: CommandContext, name: str, text: str) -> Result:
    """Set a task in a lab script. The rest of the line says what to do.

    After it come any lines of `echo`, `forbid`, `weight` and `question`; then `solution` and the commands
    that solve it; then `check` and the `expect`s that grade it. `mulcon play` withholds the solution, and
    stays at the task until the checks pass or it is skipped. `mulcon run` replays all of it.
    """
    return Result(data={"name": name, "text": text}, blocks=(Note(f"Task {name}. {text}", "heading"),))


@command(
    "forbid PHRASES",
    CommandEffect.ANNOTATION,
    "forbid tune",
    'forbid rga "k1 inverse" "pair auto"',
    placeholders=_PLACEHOLDERS,
)
def forbid_commands(context: CommandContext, phrases: tuple[str, ...]) -> Result:
    """Forbid commands during this task. To forbid one form only, put it in quotes with its keyword.

    `mulcon play` refuses them, and `mulcon check` fails the task if they were used. Forbidding `tune`
    forbids `design` too. If a forbidden command changes the design, the task also refuses a saved design,
    and a mark that was made with that command.
    """
    names = format_list([f"'{phrase}'" for phrase in phrases], "or")
    return Result(data={"forbidden": phrases}, blocks=(Note(f"Do this without {names}.", "caution"),))


@command("weight X", CommandEffect.ANNOTATION, "weight 2", placeholders=_PLACEHOLDERS)
def set_task_weight(context: CommandContext, x: float) -> Result:
    """Set this task's share of the mark in `mulcon check`. The default is 1, or 0 without an `expect`."""
    message = f"This task is worth {format_compact(x)} {pluralize('mark', x)}."
    return Result(data={"weight": x}, blocks=(Note(message, "quiet"),))


@command("question TEXT", CommandEffect.ANNOTATION, "question Why is the bottom gain negative?")
def ask_question(context: CommandContext, text: str) -> Result:
    """Ask for a written answer to this task. `mulcon check` collects it, and does not grade it."""
    instruction = Note("Type 'explain', and then your answer in words.", "quiet")
    return Result(data={"text": text}, blocks=(Note(f"Question: {text}", "narration"), instruction))


@command(
    "answer VALUES",
    CommandEffect.ANNOTATION,
    "answer 2.01",
    "answer steam 0.5; expect answer 2 = 0.5",
    placeholders=_PLACEHOLDERS,
)
def record_answer(context: CommandContext, values: tuple[ExpectedValue, ...]) -> Result:
    """Answer a task with numbers or single words. `expect answer` checks the latest answer."""
    note = Note(f"Your answer is {format_list([answer.text for answer in values])}.", "quiet")
    return Result(data={"answer": [answer.value for answer in values]}, blocks=(note,))


@command("explain TEXT", CommandEffect.ANNOTATION, "explain More steam lowers the bottom composition.")
def record_explanation(context: CommandContext, text: str) -> Result:
    """Give the written answer to a task's question, in the rest of the line. The latest one counts."""
    note = Note(f"Your written answer has {format_count(len(text.split()), 'word')}.", "quiet")
    return Result(data={"text": text}, blocks=(note,))


@command("check", CommandEffect.ANNOTATION, "check")
def submit_task(context: CommandContext) -> Result:
    """Hand in the current design for the current task. In `mulcon play`, Enter does the same.

    Between tasks it lists the results so far, with the mark.
    In a lab script it ends the solution. In a saved one it shows `mulcon check` which design to grade.
    """
    return Result()


@command("skip", CommandEffect.SESSION, "skip")
def skip_task(context: CommandContext) -> Result:
    """In `mulcon play`, forfeit the task's mark and see its worked solution. Anywhere else, do nothing.

    It first says what it will cost, and a second `skip` confirms. Piped input needs only one.
    """
    return Result()


@command("solution", CommandEffect.ANNOTATION, "solution")
def start_solution(context: CommandContext) -> Result:
    """Begin a task's worked solution. `mulcon check` counts a task that has one as skipped."""
    return Result(blocks=(Note("The worked solution:", "caution"),))


@command("attempts N", CommandEffect.ANNOTATION, "attempts 3", placeholders=_PLACEHOLDERS)
def record_attempts(context: CommandContext, n: int) -> Result:
    """Record how often the current task has been checked. `mulcon play` writes this, for `mulcon check`."""
    return Result(data={"attempts": n})


@command("student TEXT", CommandEffect.ANNOTATION, "student s0123456")
def record_student(context: CommandContext, text: str) -> Result:
    """Record whose work this is, by name or number. `--student` and `mulcon serve` do it for you.

    A saved script keeps the name, and `draw parameters` uses it. It can be given only once.
    """
    trail, name = context.interpreter.history.current.trail, sanitize_name(text)
    if (earlier := find_student(trail)) and normalize_name(earlier) != normalize_name(name):
        raise MulconError(f"this is the work of {earlier}", "To work under another name, start again.")
    if not earlier and any(get_command_name(entry.text) == "draw" for entry in trail):
        raise MulconError("the numbers have been drawn already", "Start again, and give the name first.")
    context.is_replayable = not earlier
    return Result(data={"student": name}, blocks=(Note(f"This is the work of {name}.", "quiet"),))


@command(
    "draw parameters [NAMES]",
    CommandEffect.CHANGE,
    "load first-order; draw parameters",
    "load first-order; draw parameters k tau",
    placeholders=_PLACEHOLDERS,
)
def draw_parameters(context: CommandContext, names: tuple[str, ...] = ()) -> Design:
    """Give the student their own values of the plant's parameters: of these, or of all that have a range.

    Each comes from its range in the plant's file, and depends only on the student's name and its own. It
    then leaves the family. If no student is named, the nominal values stay.

    With such a plant, any command may hold a formula, which is replaced by its value: `k2 ${0.5/k}`, or
    `expect answer = ${margins.gm.1}` for a number in a command's data.
    """
    from mulcon.api.families import find_plant_parameter

    state, student = context.state, find_student(context.interpreter.history.current.trail)
    selected = [find_plant_parameter(state, name) for name in names] or state.plant.parameters
    ranges = {parameter.name: parameter.range for parameter in selected if parameter.range}
    if not ranges or (names and not all(parameter.range for parameter in selected)):
        mend = "Give it one in the plant's file, as in k: {value: 2, range: [1, 3]}."
        raise MulconError("only a parameter that has a range can be drawn", mend)
    undrawn = tuple(pair for pair in state.family.parameters if pair[0] not in ranges)
    design = Design(replace(state, family=replace(state.family, parameters=undrawn)))
    for name, bounds in ranges.items() if student else ():
        design = design.set(name, draw_value(student, name, *bounds))
    drawn = {name: value for name, value in design.parameters.items() if name in ranges}
    numbers = format_list([f"{name} = {value:.12g}" for name, value in drawn.items()])
    lead = "Your own numbers are" if student else "No student is named, so the numbers are the nominal"
    report = Result(
        data={"student": student or None, "parameters": drawn},
        blocks=(Note(f"{lead} {numbers}.", "heading"),),
    )
    return design._make_successor(design._state, report)
