"""The state behind the screen: the interpreter, the figure that follows its design, and the journal.

The screen calls the public methods of `Backend`, which only queue a job. Everything else runs on the worker
thread, and reaches the screen as the messages defined here.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import override

from textual.message import Message

from mulcon.commands.adjustment import AdjustableParameter
from mulcon.commands.dashboard import Dashboard
from mulcon.commands.history import History
from mulcon.commands.interpreter import CommandListener, DrawnFigure, Interpreter
from mulcon.commands.journal import Journal
from mulcon.commands.language.parsing import parse_command
from mulcon.commands.language.script import NARRATION_COMMANDS, SILENT_COMMANDS, Script
from mulcon.commands.registry import CommandEffect
from mulcon.errors import MulconError, SourceSpan
from mulcon.labs.player import Player, PlayOptions
from mulcon.render.figure import Figure
from mulcon.render.result import Note, Result, Tone
from mulcon.ui.tui.worker import WorkerThread, WorkItem

#: Seconds for which a held key may postpone writing the journal.
_MAX_JOURNAL_DELAY = 1.0
#: Seconds without a key press after which an adjustment is journalled and the advice is updated.
_KEY_REPEAT_TIMEOUT = 0.3
_LOCI_COMMAND, _PLANT_ARRAY_COMMAND = "nel", "dna g"


class OutputStarted(Message):
    """The following log entries form a group: a command with its narration and its checks."""


@dataclass
class ResultLogged(Message):
    """A command's text, or its result without the figure."""

    result: Result
    #: Whether the log should grow to show it, because it is not a by-product of a figure or a change.
    is_prominent: bool = False
    #: Whether it came with a figure, which its text must not displace.
    has_figure: bool = False


@dataclass
class FrameReady(Message):
    """The dashboard and the figure of the current design. Both are None without a plant."""

    dashboard: Dashboard | None
    #: A note explains why there is no figure.
    content: Figure | Note | None
    #: Zoom, pan and cursor persist while this is the same object.
    view_key: object = None
    #: The log's line for an adjustment in progress.
    adjustment: Note | None = None


@dataclass
class AdviceUpdated(Message):
    """The result of `next`. A `step` of 0 means that it is not known yet."""

    step: int = 0
    reasons: tuple[str, ...] = ()
    command: str | None = None
    name: str = ""


class QuitRequested(Message):
    """The `quit` command has run."""


class Gallery:
    """The figures that F5 and F6 cycle through. Each is stored as its command, so it follows the design."""

    def __init__(self, interpreter: Interpreter, command: str = "") -> None:
        self._interpreter = interpreter
        self._commands, self._index = [command or _LOCI_COMMAND], 0
        self._effects: dict[str, CommandEffect] = {}
        self._cached: DrawnFigure | None = None
        #: The plant for which the user chose the current figure. Any other plant starts with its loci.
        self._selected_plant = self._plant if command else None
        #: Replaced whenever a figure is requested anew, which resets zoom and pan.
        self.view_key = object()
        interpreter.get_screen_figure = self._get_screen_figure

    @property
    def command(self) -> str:
        """The command that draws the current figure."""
        return self._commands[self._index]

    @property
    def cached_figure(self) -> Figure | None:
        """The current figure, if it has already been drawn for the current design."""
        cached = self._cached
        is_current = cached and cached.command == self.command and cached.design is self._interpreter.design
        return cached.figure if cached and is_current else None

    def add(self, command: str, figure: Figure) -> None:
        """Make `figure`, which `command` has just drawn, the current one."""
        self._select(command)
        self._cached = DrawnFigure(figure, command, self._interpreter.design)
        self._selected_plant, self.view_key = self._plant, object()

    def cycle(self, offset: int) -> None:
        """Select the figure `offset` positions after the current one."""
        self._index = (self._index + offset) % len(self._commands)
        self._selected_plant, self.view_key = self._plant, object()

    def draw(self) -> Figure | Note:
        """Return the current figure for the current design, or a note that says why there is none."""
        design = self._interpreter.design
        if not self.cached_figure and not self._can_redraw():
            self._commands.remove(self.command)
            self._selected_plant = None
            self._select(_LOCI_COMMAND)
        if design and self._selected_plant is not design.plant:
            self._select(_PLANT_ARRAY_COMMAND if design.controller.k1 is None else _LOCI_COMMAND)
            self._selected_plant, self.view_key = design.controller.k1 and design.plant, object()
        return self.cached_figure or self._run_command()

    def draw_nominal(self) -> Figure | Note:
        """Return the current figure for the nominal plant only, which is fast enough for a held key."""
        design = self._interpreter.design
        if design and design.family and self._selected_plant is design.plant:
            with suppress(MulconError):
                return self._interpreter.run_view(self.command, design.nominal).figure or self.draw()
        return self.draw()

    @property
    def _plant(self) -> object:
        """The plant of the current design, or None without a design."""
        return self._interpreter.design and self._interpreter.design.plant

    def _can_redraw(self) -> bool:
        """Return whether the current figure's command can rerun: it only views the design, unlike `fit`."""
        if self.command not in self._effects:
            with suppress(MulconError):  # `_run_command` shows the cause
                parsed = parse_command(SourceSpan.from_text(self.command), self._interpreter.design)
                self._effects[self.command] = parsed.form.effect
        return self._effects.get(self.command, CommandEffect.VIEW) is CommandEffect.VIEW

    def _get_screen_figure(self) -> DrawnFigure:
        """Return the current figure, for `export`. Raises MulconError if there is none."""
        if isinstance(content := self.draw(), Note):
            raise MulconError("no figure is on the screen", content.text)
        return DrawnFigure(content, self.command, self._interpreter.design)

    def _select(self, command: str) -> None:
        """Move `command` to the end of the list, and make it the current one."""
        self._commands = [*(other for other in self._commands if other != command), command]
        self._index = len(self._commands) - 1

    def _run_command(self) -> Figure | Note:
        """Draw and cache the current figure, or return a note that says why it cannot be drawn."""
        try:
            figure = self._interpreter.run_view(self.command, self._interpreter.design).figure
        except MulconError as error:
            return Note(f"'{self.command}' cannot be drawn now: {error.cause}.\n{error.mend}", "caution")
        if figure is None:
            return Note(f"'{self.command}' draws nothing.", "caution")
        self._cached = DrawnFigure(figure, self.command, self._interpreter.design)
        return figure


@dataclass(frozen=True)
class _Adjustment:
    """Consecutive key presses on one parameter, which form one step for undo."""

    parameter: AdjustableParameter
    #: The history and the figure before the first press. Every press is applied to these.
    initial_history: History
    initial_figure: Figure | None
    step_count: int = 0
    #: After it has finished, the next press starts a new adjustment, but the faint figure stays.
    is_finished: bool = False
    #: The command that is equivalent to all its presses; empty if they cancel out.
    command: str = ""


class Backend(CommandListener):
    """Runs the user's requests on the worker thread, and passes the results to `post_message`."""

    def __init__(
        self,
        interpreter: Interpreter,
        journal: Journal | None,
        figure_command: str,
        post_message: Callable[[Message], object],
    ) -> None:
        self.interpreter, self._journal, self._post_message = interpreter, journal, post_message
        interpreter.listener = self
        self._gallery = Gallery(interpreter, figure_command)
        self.player = Player(interpreter)
        self._adjustment: _Adjustment | None = None
        #: The history for which the advice on the screen was computed.
        self._advised_history: History | None = None
        self._design_before_command, self._previous_name, self._journal_time = interpreter.design, "", 0.0
        #: The `time.monotonic` since which the screen may show an older design than the current one.
        self.stale_since: float | None = None
        self.worker = WorkerThread(
            [
                WorkItem(self._draw_frame, "drawing", self._draw_frame_without_analysis),
                WorkItem(self._update_journal_and_advice, "", self._log_error, is_preemptible=True),
                WorkItem(
                    self._draw_worst_case_frame, "searching the family", self._log_error, is_preemptible=True
                ),
            ]
        )

    def start(self) -> None:
        """Start the worker thread, and draw the first frame."""
        self.worker.start()
        self._submit(lambda: None)

    def close(self) -> None:
        """Stop the worker thread, and write and close the journal."""
        self.worker.stop()
        self.on_commit()
        if self._journal:
            self._journal.close()

    def run_script(self, script: Script) -> None:
        """Run `script` as the user's input."""
        self._submit_commands(lambda: self.player.run_typed(script), script.summary)

    def start_playing(self, script: Script, options: PlayOptions) -> None:
        """Start to step through `script` with `options`."""
        self.player = Player(self.interpreter, script, options)
        self._submit_commands(self.player.start, self.player.summary)

    def advance_player(self) -> None:
        """Take the script's next step. The worker chooses it, so a fast second Enter cannot skip a task."""
        if self.player.has_steps:
            self._submit_commands(self.player.advance, self.player.summary)

    def run_suggestion(self) -> None:
        """Run the command that `next` suggests. It is recomputed, so a fast second F2 cannot repeat one."""
        self._submit_commands(
            lambda: self.player.run_typed(Script(self._compute_advice().command or "next")), "next"
        )

    def adjust_parameter(self, parameter: AdjustableParameter, step_count: int) -> None:
        """Change `parameter` by `step_count` steps of 2%."""
        self._submit(lambda: self._apply_steps(parameter, step_count))

    def finish_adjustment(self) -> None:
        """Make the next adjustment a new step for undo."""

        def mark_finished() -> None:
            """Set `is_finished` on the current adjustment, if there is one."""
            self._adjustment = self._adjustment and replace(self._adjustment, is_finished=True)

        self._submit(mark_finished)

    def cycle_figure(self, offset: int) -> None:
        """Show the figure `offset` positions after the current one."""

        def select_figure() -> None:
            """Forget any adjustment, and move the gallery's selection by `offset`."""
            self._adjustment = None
            self._gallery.cycle(offset)

        self._submit(select_figure)

    @override
    def on_start(self, command: str) -> None:
        """Log `command`. Narration is grouped with the next command, and a check with the previous one."""
        self._design_before_command, name = self.interpreter.design, command.split()[0]
        continues_group = self._previous_name in NARRATION_COMMANDS or name in ("expect", *SILENT_COMMANDS)
        if not (continues_group or self.player.is_stepping):
            self._post_message(OutputStarted())
        self._previous_name = name
        if name not in (*NARRATION_COMMANDS, *SILENT_COMMANDS):
            self._post_message(ResultLogged(Result(blocks=(Note(f"> {command}", "command"),))))

    @override
    def on_result(self, result: Result) -> None:
        """Add the figure of `result` to the gallery, and the rest to the log."""
        if result.figure:
            self._gallery.add(result.command, result.figure)
        is_change = self.interpreter.design is not self._design_before_command
        is_prominent = self.player.is_solving or result.is_text_primary or not (result.figure or is_change)
        blocks = tuple(block for block in result.blocks if not isinstance(block, Figure))
        if result.command.startswith("task ") and self.player.has_steps:
            blocks = ()  # the task bar shows it
        has_figure = bool(result.figure) and not self.player.is_solving
        self._post_message(ResultLogged(replace(result, blocks=blocks), is_prominent, has_figure))
        if self.interpreter.depth == 0:
            self.on_commit()

    @override
    def on_error(self, command: str, error: MulconError) -> None:
        self._log_error(error)

    @override
    def on_commit(self) -> None:
        """Write the journal."""
        self._journal_time = time.monotonic()
        if self._journal and (warning := self.player.write_journal(self._journal, self._gallery.command)):
            self._log_note(f"warning: {warning}", "caution")

    def _submit(self, job: Callable[[], None], name: str = "") -> None:
        """Queue `job`, which makes the screen stale. If it has a `name`, its cancellation is logged."""

        def run_job() -> None:
            """Mark the screen as stale, and run `job`."""
            self.stale_since = self.stale_since or time.monotonic()
            job()

        def on_abort(error: MulconError | None) -> None:
            """Log `error`; if it is None, log that the job `name` was cancelled."""
            self._log_error(error)
            if error is None and name:
                self._log_note(f"Cancelled, with nothing changed: {name}", "caution")

        self.worker.submit(WorkItem(run_job, name, on_abort))

    def _submit_commands(self, run_commands: Callable[[], None], name: str) -> None:
        """Queue `run_commands` under `name`, as a new group in the log."""

        def run_group() -> None:
            """Start a log group, call `run_commands`, and post a quit request if they include `quit`."""
            self._adjustment, self._previous_name = None, ""
            self._post_message(OutputStarted())
            self._invalidate_advice()
            run_commands()
            if self.interpreter.has_quit:
                self._post_message(QuitRequested())

        self._submit(run_group, name)

    def _log_error(self, error: MulconError | None) -> None:
        """Post `error` to the log, unless it is None."""
        if error:
            self._log_note(f"error: {error}", "bad")

    def _log_note(self, text: str, tone: Tone) -> None:
        """Post `text` to the log as a prominent note in `tone`."""
        self._post_message(ResultLogged(Result(blocks=(Note(text, tone),)), is_prominent=True))

    def _apply_steps(self, parameter: AdjustableParameter, step_count: int) -> None:
        """Add `step_count` steps to the adjustment of `parameter`, or start a new adjustment with them."""
        adjustment = self._adjustment
        if adjustment is None or adjustment.is_finished or adjustment.parameter != parameter:
            adjustment = _Adjustment(parameter, self.interpreter.history, self._gallery.cached_figure)
        total = adjustment.step_count + step_count
        if (
            command := self.interpreter.apply_adjustment(adjustment.initial_history, parameter, total)
        ) is None:
            return
        if adjustment is not self._adjustment:
            self._post_message(OutputStarted())
        self._adjustment = replace(adjustment, step_count=total, command=command)
        self._invalidate_advice()
        if time.monotonic() > self._journal_time + _MAX_JOURNAL_DELAY:
            self.on_commit()

    def _draw_frame(self) -> None:
        """Post the dashboard and the figure. During an adjustment, the initial figure is overlaid."""
        dashboard, adjustment = self.interpreter.get_dashboard(), self._adjustment
        draw_figure = self._gallery.draw_nominal if adjustment else self._gallery.draw
        content = draw_figure() if dashboard else None
        if isinstance(content, Figure) and adjustment and adjustment.initial_figure:
            content = content.overlay_previous(adjustment.initial_figure)
        self._post_frame(FrameReady(dashboard, content, self._gallery.view_key))

    def _draw_worst_case_frame(self) -> None:
        """Post a frame with the family's worst margins. Other frames omit them, so they are never stale."""
        if self.interpreter.design and self.interpreter.design.family:
            dashboard = self.interpreter.get_worst_case_dashboard()
            self._post_frame(FrameReady(dashboard, self._gallery.draw(), self._gallery.view_key))

    def _draw_frame_without_analysis(self, error: MulconError | None) -> None:
        """Post a frame with no verdict, margins or figure, after drawing was cancelled or raised `error`."""
        reason = f"error: {error}" if error else "Drawing was cancelled. Any command draws again."
        self._post_frame(
            FrameReady(self.interpreter.get_dashboard(include_margins=False), Note(reason, "caution"))
        )

    def _post_frame(self, frame: FrameReady) -> None:
        """Post `frame` with the command of any adjustment, and mark the screen as up to date."""
        if self._adjustment:
            command = self._adjustment.command
            frame.adjustment = Note(f"> {command}", "command") if command else Note("No change.", "quiet")
        self.stale_since = None
        self._post_message(frame)

    def _update_journal_and_advice(self) -> None:
        """Write the journal and post new advice, unless a key is being held."""
        self.worker.wait_for_preemption(_KEY_REPEAT_TIMEOUT if self._adjustment else 0)
        self.on_commit()
        if self._advised_history is not self.interpreter.history:
            self._post_message(self._compute_advice())
            self._advised_history = self.interpreter.history

    def _invalidate_advice(self) -> None:
        """Remove the advice from the screen, because the design may change."""
        if self._advised_history is not None:
            self._advised_history = None
            self._post_message(AdviceUpdated())

    def _compute_advice(self) -> AdviceUpdated:
        """Return the result of `next` for the current design, or no advice while a lab has tasks left."""
        if self.player.has_tasks_left:
            return AdviceUpdated()
        try:
            data = self.interpreter.run_view("next", self.interpreter.design).data
        except MulconError as error:
            return AdviceUpdated(0, (error.cause,))
        return AdviceUpdated(data["step"], tuple(data["advice"]), data["command"], data["name"])
