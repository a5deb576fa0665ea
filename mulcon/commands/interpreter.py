"""The interpreter, which runs commands and keeps their history for every front end."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mulcon.api.base import DesignBase, FileContext, use_file_context
from mulcon.api.design import Design
from mulcon.commands.history import History, HistoryEntry, starts_new_design
from mulcon.commands.language.formulas import substitute_formulas
from mulcon.commands.language.grammar import Token, require_design
from mulcon.commands.language.parsing import ParsedCommand, parse_command
from mulcon.commands.language.script import Script, get_command_name
from mulcon.commands.registry import CommandEffect, get_commands
from mulcon.errors import InternalError, MulconError, SourceSpan, attach_span, suggest_closest
from mulcon.io.access import FileAccess
from mulcon.model.design import DesignState
from mulcon.progress import checkpoint
from mulcon.render.figure import Figure
from mulcon.render.result import Result
from mulcon.render.serialization import to_json_value
from mulcon.reports.base import AnalysisResult, build_result_report

if TYPE_CHECKING:
    from mulcon.commands.adjustment import AdjustableParameter
    from mulcon.commands.dashboard import Dashboard
    from mulcon.io.design_file import SavedDesign

_MAX_SOURCE_DEPTH = 16
_MAX_SOURCE_COUNT = 1000


class CommandListener:
    """Receives the interpreter's events. A front end overrides the ones that it handles."""

    def on_start(self, command: str) -> None:
        """Handle the start of `command`, whose keywords are written in full."""

    def on_result(self, result: Result) -> None:
        """Handle the `result` of a command that succeeded."""

    def on_error(self, command: str, error: MulconError) -> None:
        """Handle the `error` that `command` raised."""

    def on_commit(self) -> None:
        """Handle a change of the history outside any command, which should be journalled now."""


class CommandGuard:
    """Inspects each command, sourced ones too, and rejects it by raising `MulconError`. Labs install one."""

    def check_command(self, text: str, history: History) -> None:
        """Check the command `text`, whose keywords are written in full, before it runs on `history`."""

    def check_loaded_file(self, history: History) -> None:
        """Check the file contents that the last entry of `history` has just loaded."""

    def check_script(self, script: Script) -> None:
        """Check a sourced `script` before any of its commands runs."""


class LastRun(NamedTuple):
    """The last run of a command. `data` is not yet converted for JSON, so it keeps infinities."""

    command: ParsedCommand
    design: DesignState | None
    data: dict[str, Any]


class DrawnFigure(NamedTuple):
    """A figure, with the command that drew it and the design that it shows."""

    figure: Figure
    command: str
    design: DesignState | None


@dataclass
class CommandContext:
    """The design and keywords of one command, and the side results that its action records."""

    interpreter: Interpreter
    #: None before a plant is loaded. The interpreter replaces it when the action returns a design.
    optional_state: DesignState | None
    text: str
    keywords: frozenset[str]
    #: The base of relative paths.
    directory: Path
    warnings: list[str] = field(default_factory=list)
    #: The files that the command names, in order. A saved script refers to them from its own directory.
    paths: list[Path] = field(default_factory=list)
    #: The contents of the file that was loaded, or the model that was fitted to it.
    loaded: SavedDesign | None = None
    #: False if a saved script could not repeat the command, and so must omit it.
    is_replayable: bool = True
    #: True if a figure is only being redrawn for another design.
    is_redrawn: bool = False

    @property
    def design(self) -> Design:
        """The current design. Raises `MulconError` if no plant is loaded."""
        return Design(self.state)

    @property
    def state(self) -> DesignState:
        """The state of the current design. Raises `MulconError` if no plant is loaded."""
        return require_design(self.optional_state)

    @property
    def files(self) -> FileContext:
        """The session's file context, which appends to `paths` and `warnings`."""
        return FileContext(self.interpreter.access, self.directory, self.paths, self.warnings)

    def get_choice[Option](self, *options: Option) -> Option:
        """Return the member of `options` that is among the command's keywords, or else the first."""
        return next((option for option in options if option in self.keywords), options[0])


class Interpreter:
    """Runs scripts on a history of designs. Each command either succeeds or changes nothing."""

    #: False in subclasses whose warnings are never shown, since each verdict takes time.
    WARNS_OF_STABILITY_LOSS = True

    def __init__(self, listener: CommandListener | None = None, access: FileAccess | None = None) -> None:
        self.listener, self.access = listener or CommandListener(), access or FileAccess()
        self.history, self.guard = History(), CommandGuard()
        #: By command name.
        self.last_runs: dict[str, LastRun] = {}
        #: The entries of each saved script, for saving it again if the file that it loads is replaced.
        self.saved_scripts: dict[Path, Sequence[HistoryEntry]] = {}
        self.has_quit = False
        #: The number of nested `source` commands that are running.
        self.depth = 0
        #: Set by a front end that redraws its figure when the design changes.
        self.get_screen_figure: Callable[[], DrawnFigure] | None = None
        self._source_count = 0
        self._last_figure: DrawnFigure | None = None

    @property
    def design(self) -> DesignState | None:
        """The current design state; None before a plant is loaded."""
        return self.history.current.design

    def run(self, script: Script, keep_going: bool = False) -> bool:
        """Run `script`, sending errors to the listener, and return whether every command succeeded.

        It stops at the first error unless `keep_going`.
        """
        all_succeeded = True
        for statement in self._iter_until_quit(script):
            try:
                self.run_statement(statement, script)
            except MulconError as error:
                self.listener.on_error(statement.content, error)
                all_succeeded = False
                if not keep_going:
                    break
        return all_succeeded

    def run_or_raise(self, script: Script) -> Result:
        """Run `script` and return the result of its last command. The first error is raised."""
        result = Result()
        for statement in self._iter_until_quit(script):
            result = self.run_statement(statement, script)
        return result

    def run_statement(self, statement: SourceSpan, script: Script) -> Result:
        """Run one `statement` of `script`. If it fails or is interrupted, roll the history back."""
        saved_history, saved_figure, previous = self.history, self._last_figure, self.design
        try:
            with _open_error_boundary(statement):
                command = parse_command(self.substitute_formulas(statement), previous, script.is_interactive)
                self.listener.on_start(command.text)
                self.guard.check_command(command.text, self.history)
                context = CommandContext(self, previous, command.text, command.keywords, script.directory)
                result = self.run_action(command, context)
                result = self._add_stability_warning(command, context, previous, result)
                result = self._record_run(command, context, result)
                if context.loaded:
                    self.guard.check_loaded_file(self.history)
        except BaseException:
            self.history, self._last_figure = saved_history, saved_figure
            raise
        result = replace(result, command=command.text, data=to_json_value(result.data))
        self.listener.on_result(result)
        return result

    def run_action(self, command: ParsedCommand, context: CommandContext) -> Result:
        """Call the action of `command` and return its report. Any new state goes into `context` only."""
        with use_file_context(context.files):
            outcome = command.form.action(context, **command.arguments)
        if isinstance(outcome, DesignBase):
            context.optional_state, outcome = outcome._state, outcome._step_report
        elif isinstance(outcome, AnalysisResult):
            outcome = build_result_report(outcome)
        return outcome.with_warnings(context.warnings)

    def run_view(self, text: str, state: DesignState | None) -> Result:
        """Return the report of the read-only command `text` for `state`, without recording it."""
        statement = SourceSpan.from_text(text)
        with _open_error_boundary(statement):
            command = parse_command(statement, state)
            if command.form.effect is not CommandEffect.VIEW:
                raise MulconError(f"'{command.form.name}' is not a read-only command")
            context = CommandContext(self, state, text, command.keywords, Path(), is_redrawn=True)
            return replace(self.run_action(command, context), command=text)

    def source_script(self, script: Script, command_text: str) -> None:
        """Run `script` from within the command `command_text`, as a single step for undo."""
        self._source_count = self._source_count + 1 if self.depth else 1
        if self.depth >= _MAX_SOURCE_DEPTH or self._source_count > _MAX_SOURCE_COUNT:
            cause = f"scripts may nest {_MAX_SOURCE_DEPTH} deep, and source {_MAX_SOURCE_COUNT} others in all"
            raise MulconError(cause, "Does a script source itself?")
        self.guard.check_script(script)
        if self.get_screen_figure and not self.depth:
            self._last_figure = None  # the figure on the screen may be newer
        earlier = self.history
        self.depth += 1
        try:
            self.run_or_raise(script)
        finally:
            self.depth -= 1
        self.history = self.history.squash_since(earlier, command_text)

    def substitute_formulas(self, statement: SourceSpan) -> SourceSpan:
        """Return `statement` with each `${...}` replaced by its value for the current design."""
        return substitute_formulas(statement, self.design, self._resolve_formula_key)

    def get_command_data(self, name: str, state: DesignState | None) -> dict[str, Any]:
        """Return the data of the command `name` for `state`, rerun with its last arguments if stale."""
        if name == "answer":
            return {"answer": self._find_latest_answer(state)}
        if name not in get_commands():
            raise MulconError(f"unknown command '{name}'", suggest_closest(name, get_commands()))
        last_run = self.last_runs.get(name)
        if last_run and last_run.design == state:
            return last_run.data
        try:
            return self.run_view(last_run.command.text if last_run else name, state).data
        except MulconError as error:
            cause = f"'{name}' gives nothing to check: {error.cause}"
            raise MulconError(cause, f"Run '{name}' just before this.") from None

    def get_last_figure(self) -> DrawnFigure | None:
        """Return the figure on the screen or, inside a script that has drawn one, the script's last."""
        if self.get_screen_figure and not (self.depth and self._last_figure):
            return self.get_screen_figure()
        return self._last_figure

    def apply_adjustment(
        self, earlier: History, parameter: AdjustableParameter, step_count: int
    ) -> str | None:
        """Replace the history by `earlier`, with `parameter` moved by `step_count` increments.

        Return the equivalent command: empty if `step_count` is zero, and None if there is no such parameter.
        """
        from mulcon.commands.adjustment import build_adjustment_command

        state = earlier.current.design
        with _open_error_boundary(SourceSpan("")):
            if (text := build_adjustment_command(state, parameter, step_count)) is None:
                return None
            self.guard.check_command(text, earlier)
            command = parse_command(SourceSpan.from_text(text), state)
            context = CommandContext(self, state, text, command.keywords, Path())
            entry = HistoryEntry(text, report=self.run_action(command, context))
        self.history = earlier.push_change(context.state, entry) if step_count else earlier
        return text if step_count else ""

    def get_dashboard(self, include_margins: bool = True) -> Dashboard | None:
        """Return the dashboard of the current design, with each loop's margins if `include_margins`."""
        from mulcon.commands.dashboard import build_dashboard

        with _open_error_boundary(SourceSpan("")):
            return build_dashboard(self.design, include_margins) if self.design else None

    def get_worst_case_dashboard(self) -> Dashboard | None:
        """Return the dashboard of the current design, with the worst margins over its family."""
        from mulcon.commands.dashboard import build_dashboard, with_worst_cases

        with _open_error_boundary(SourceSpan("")):
            return with_worst_cases(build_dashboard(self.design, True), self.design) if self.design else None

    def _iter_until_quit(self, script: Script) -> Iterator[SourceSpan]:
        """Yield the statements of `script` until one of them quits."""
        self.has_quit = False
        for statement in script.iter_statements():
            yield statement
            if self.has_quit:
                return

    def _resolve_formula_key(self, key: str) -> float:
        """Return the real number that `key`, of the form COMMAND.KEY.INDEX, selects in a command's data."""
        from mulcon.commands.language.expectations import iter_leaves

        name, *selectors = key.split(".")
        self.guard.check_command(name, self.history)
        data = self.get_command_data(name.lower(), self.design)
        tokens = [Token(selector, SourceSpan.from_text(key)) for selector in selectors]
        match [value for _, value in iter_leaves(self.design, data, [], tokens, (name,))]:
            case [int() | float() | complex() as number] if not number.imag and math.isfinite(number.real):
                return float(number.real)
            case [_]:
                raise MulconError(f"{key} is not a finite real number for this design")
        raise MulconError(f"{key} is not a single number", f"Add an index, as in {key}.1")

    def _find_latest_answer(self, state: DesignState | None) -> list[Any]:
        """Return the values of the current task's last `answer`, parsed for `state`, or an empty list."""
        for entry in reversed(self.history.current.trail):
            if get_command_name(entry.text) == "task":
                break
            if get_command_name(entry.text) == "answer":
                answers = parse_command(SourceSpan.from_text(entry.text), state).arguments["values"]
                return [answer.value for answer in answers]
        return []

    def _add_stability_warning(
        self, command: ParsedCommand, context: CommandContext, previous: DesignState | None, result: Result
    ) -> Result:
        """Return `result`, with a warning if `command` has made the loop less stable than `previous`.

        `undo`, `redo` and `recall` are covered too. The commands in a sourced script report for themselves.
        """
        current = context.optional_state if command.form.effect is CommandEffect.CHANGE else self.design
        is_unchanged = current is previous or command.form.name == "source"
        if current is None or is_unchanged or not self.WARNS_OF_STABILITY_LOSS:
            return result
        return DesignBase(current, result, None if starts_new_design(command.text) else previous)._report

    def _record_run(self, command: ParsedCommand, context: CommandContext, result: Result) -> Result:
        """Add `command` to the history, and return `result` with any warnings about a loaded file's marks."""
        effect = command.form.effect
        if effect is not CommandEffect.SESSION:
            checkpoint()  # the last chance to cancel, for work that had no checkpoint of its own
        # A carriage return would start a new command once the text was saved and read again.
        text = command.text.replace("\r", " ")
        report = Result(warnings=result.warnings, blocks=result.blocks)
        entry = HistoryEntry(text, tuple(context.paths), report, context.loaded)
        if effect is CommandEffect.CHANGE:
            self.history = self.history.push_change(context.state, entry)
            result = replace(result, warnings=(*result.warnings, *self._import_marks(context.loaded)))
        elif effect is not CommandEffect.SESSION and context.is_replayable:
            self.history = self.history.append_entry(entry)
        self.last_runs[command.form.name] = LastRun(command, self.design, result.data)
        if result.figure:
            self._last_figure = DrawnFigure(result.figure, command.text, self.design)
        return result

    def _import_marks(self, loaded: SavedDesign | None) -> Iterator[str]:
        """Add the marks of `loaded` to the history, and yield a warning for each that must be renamed."""
        for name, state in loaded.marks if loaded else ():
            self.history, new_name = self.history.add_loaded_mark(name, state)
            if new_name != name:
                yield f"another design is marked as {name}, so the file's is now {new_name}."


class Session:
    """Runs commands from Python, and keeps the design from one call to the next.

    >>> Session().run("load wood-berry; tune gm 3 4; margins").data["stable"]
    True
    """

    def __init__(self) -> None:
        self._interpreter = Interpreter()

    @property
    def design(self) -> Design:
        """The current design. Raises `MulconError` if no plant is loaded."""
        return Design(require_design(self._interpreter.design))

    def run(self, commands: str) -> Result:
        """Run the script text `commands`, and return the last command's result.

        Its `data`, `warnings` and `command` are those that `--json` prints. The first command that
        fails raises `MulconError` and changes nothing; those before it keep their effect.
        """
        if not isinstance(commands, str):
            cause = f"commands must be a string, not {commands!r:.40}"
            raise MulconError(cause, "For a file, run 'source FILE'.")
        return self._interpreter.run_or_raise(Script(commands))


@contextmanager
def _open_error_boundary(statement: SourceSpan) -> Iterator[None]:
    """Convert any exception in the block to a `MulconError` at `statement`, and silence NumPy's warnings."""
    with attach_span(statement), np.errstate(all="ignore"):
        try:
            yield
        except MulconError, BrokenPipeError:
            raise
        except Exception as exception:
            raise InternalError(exception) from exception
