"""The commands for undo, the history and scripts."""

from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.script import Script
from mulcon.commands.registry import CommandEffect, command
from mulcon.render.result import Note, Result, Table


@command("undo", CommandEffect.SESSION, "undo")
def undo_change(context: CommandContext) -> Result:
    """Reverse the last change to the design. A whole `source` is one change."""
    command_text = context.interpreter.history.current.last_change
    context.interpreter.history = context.interpreter.history.undo()
    return Result(data={"undone": command_text}, blocks=(Note(f"Undone: {command_text}"),))


@command("redo", CommandEffect.SESSION, "undo; redo")
def redo_change(context: CommandContext) -> Result:
    """Apply again the change that was last undone."""
    context.interpreter.history = context.interpreter.history.redo()
    command_text = context.interpreter.history.current.last_change
    return Result(data={"redone": command_text}, blocks=(Note(f"Redone: {command_text}"),))


@command("history", CommandEffect.SESSION, "history")
def show_history(context: CommandContext) -> Result:
    """List the commands that led to the current design, without those that were undone."""
    texts = [entry.text for entry in context.interpreter.history.current.trail]
    rows = tuple((str(number), text) for number, text in enumerate(texts, 1))
    return Result(
        data={"commands": texts},
        blocks=(Table((), rows, text_column_count=2) if rows else Note("Nothing yet."),),
    )


@command("source SCRIPT", CommandEffect.SESSION, "source reactor")
def source_script(context: CommandContext, script: str) -> Result:
    """Run a script file or a bundled script on the current design. If it fails, all of it is undone."""
    path = context.interpreter.access.find_file(script, "sessions", context.directory)
    context.warnings += context.interpreter.access.list_shadowing_warnings(
        script, "sessions", context.directory
    )
    context.interpreter.source_script(Script.read(path), context.text)
    return Result()


@command("echo [TEXT]", CommandEffect.ANNOTATION, "echo Loop 1 is tight; loop 2 is loose.")
def echo_text(context: CommandContext, text: str = "") -> Result:
    """Print the rest of the line verbatim, including any ; or #."""
    return Result(data={"text": text}, blocks=(Note(text, "narration"),))


@command("pause", CommandEffect.ANNOTATION, "pause")
def pause_playback(context: CommandContext) -> Result:
    """Wait for a key in `mulcon play`. Anywhere else, do nothing."""
    return Result()


@command("quit", CommandEffect.SESSION, "quit")
def quit_session(context: CommandContext) -> Result:
    """Leave MULCON, or end a script. `exit` does the same."""
    context.interpreter.has_quit = True
    return Result()
