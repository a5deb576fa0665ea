"""The line prompt of `mulcon --plain`, with history and completion. It also plays labs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import override

from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import InMemoryHistory
from prompt_toolkit.output.plain_text import PlainTextOutput

from mulcon.commands.help_text import format_greeting
from mulcon.commands.interpreter import CommandListener, Interpreter
from mulcon.commands.journal import Journal
from mulcon.commands.language.parsing import list_completions
from mulcon.commands.language.script import Script
from mulcon.errors import MulconError
from mulcon.io.state import CommandLineHistory
from mulcon.labs.player import Player, PlayOptions
from mulcon.labs.tasks import find_last_task
from mulcon.render.result import Result


class _CommandCompleter(Completer):
    def __init__(self, interpreter: Interpreter) -> None:
        self._interpreter = interpreter

    @override
    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        prefix, words = list_completions(document.text_before_cursor, self._interpreter.design)
        return (Completion(word, -len(prefix)) for word in words)


class _PromptListener(CommandListener):
    """Journals each command before its result is printed, so that a kill later in the line loses nothing."""

    def __init__(self, interpreter: Interpreter, player: Player, journal: Journal | None) -> None:
        self._interpreter, self._player, self._journal = interpreter, player, journal
        self._printer = interpreter.listener

    @override
    def on_start(self, command: str) -> None:
        if self._player.is_stepping:  # the user's own commands are already on the screen
            self._printer.on_start(command)

    @override
    def on_result(self, result: Result) -> None:
        if self._interpreter.depth == 0:  # `source` is atomic
            self.on_commit()
        self._printer.on_result(result)

    @override
    def on_error(self, command: str, error: MulconError) -> None:
        self._printer.on_error(command, error)

    @override
    def on_commit(self) -> None:
        if self._journal and (warning := self._player.write_journal(self._journal)):
            self._printer.on_result(Result(warnings=(warning,)))


def run_prompt(
    interpreter: Interpreter,
    is_persistent: bool,
    script_to_play: Script | None = None,
    options: PlayOptions | None = None,
) -> None:
    """Read commands and run them on `interpreter` until `quit` or the end of input.

    With `is_persistent`, the journal and the input history are saved. An empty line advances
    `script_to_play`. Ctrl+C discards the line, or cancels the running command.
    """
    player, history = Player(interpreter, script_to_play, options), CommandLineHistory(is_persistent)
    journal = Journal(interpreter.access.read_paths) if is_persistent else None
    interpreter.listener = listener = _PromptListener(interpreter, player, journal)
    read_line = _create_line_reader(interpreter, history)
    if script_to_play:
        _start_playing(interpreter, player)
    else:
        print(format_greeting())
        if len(interpreter.history.undo_stack) > 1:  # a resumed session, not merely a loaded plant
            interpreter.run(Script("history"))
    with suppress(EOFError):
        while not interpreter.has_quit:
            listener.on_commit()
            with _report_interruptions(listener):
                history.add(text := _read_command(read_line, _format_prompt(player)))
                if text.strip():
                    player.run_typed(Script(text, is_interactive=True))
                else:
                    player.advance()
    if journal:
        listener.on_commit()
        journal.close()


def _start_playing(interpreter: Interpreter, player: Player) -> None:
    """Print the instructions and start `player`. In a resumed lab, repeat the current task."""
    print("MULCON. Enter on an empty line continues, or checks a task. 'next' repeats the task.")
    if player.progress:
        print("'skip' forfeits a task's mark. Between tasks, 'check' lists your results.")
    is_resumed = find_last_task(interpreter.history.current.trail) is not None
    with _report_interruptions(interpreter.listener):
        player.start()
    if is_resumed:
        player.print_task()


@contextmanager
def _report_interruptions(listener: CommandListener) -> Iterator[None]:
    """Report Ctrl+C, and pass to `listener` an error in the lab itself, such as a missing plant file."""
    try:
        yield
    except KeyboardInterrupt:
        print("Cancelled.")
    except MulconError as error:
        listener.on_error("check", error)


def _format_prompt(player: Player) -> str:
    """Return the prompt for the state of `player`: its open task, a further step, or neither."""
    if player.task_view:
        return f"task {player.task_view.name}> "
    return "Enter goes on> " if player.has_steps else "> "


def _create_line_reader(interpreter: Interpreter, history: CommandLineHistory) -> Callable[[str], str]:
    """Return a function that shows a prompt and reads a line, with `history` and completion on a terminal."""
    if not sys.stdin.isatty():
        return _read_piped_line
    return PromptSession[str](
        history=InMemoryHistory(history.lines),
        completer=_CommandCompleter(interpreter),
        complete_while_typing=False,
        # On Windows, prompt_toolkit's default output fails unless it is a console.
        output=None if sys.stdout.isatty() else PlainTextOutput(sys.stdout),
    ).prompt


def _read_piped_line(prompt: str) -> str:
    """Read a line from standard input, and echo it after `prompt`."""
    print(prompt + (line := input()))
    return line


def _read_command(read_line: Callable[[str], str], prompt: str) -> str:
    """Read a line with `read_line` and `prompt`, and continuation lines while a bracket is open."""
    text = read_line(prompt)
    while Script(text).is_unfinished and (continuation := read_line("  ")):
        text += "\n" + continuation
    return text
