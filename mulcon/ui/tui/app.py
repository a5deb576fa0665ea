"""The full-screen application: it lays out the panes, and routes messages between them and the backend."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import ClassVar, override

from textual import events, on
from textual.app import App, ComposeResult, SystemCommand
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical
from textual.geometry import Size
from textual.screen import Screen
from textual.widget import Widget
from textual.widgets import Input, OptionList, Static

from mulcon.commands.interpreter import Interpreter
from mulcon.commands.journal import Journal
from mulcon.commands.language.parsing import find_forms, list_completions
from mulcon.commands.language.script import Script
from mulcon.errors import InternalError
from mulcon.io.state import CommandLineHistory
from mulcon.labs.player import PlayOptions
from mulcon.render.detection import GraphicsSupport
from mulcon.render.result import Note, Result
from mulcon.ui.tui.backend import (
    AdviceUpdated,
    Backend,
    FrameReady,
    OutputStarted,
    QuitRequested,
    ResultLogged,
)
from mulcon.ui.tui.bars import HintBar, MarkBar, TaskBar, TitleBar
from mulcon.ui.tui.command_line import CommandLine, CommandProvider
from mulcon.ui.tui.figure_pane import FigurePane
from mulcon.ui.tui.menus import HelpScreen, MenuActionSelected, WelcomeMenu, describe_bindings
from mulcon.ui.tui.panes import FlowchartPane, LogPane, LoopsPane
from mulcon.ui.tui.textual_adapter import TerminalApp

#: Seconds of computation after which the screen is marked as stale and progress is shown.
_PROGRESS_DELAY = 0.25
_MIN_WIDTH, _MIN_HEIGHT = 60, 18
_MIN_WIDTH_FOR_FLOWCHART, _MIN_HEIGHT_FOR_FLOWCHART = 100, 26
#: The flowchart is hidden if the log leaves it fewer rows.
_MIN_FLOWCHART_ROW_COUNT = 8
#: The title, the command line, the hints, and the top borders of the loops and the log.
_FIXED_ROW_COUNT = 5


@dataclass(frozen=True)
class LaunchOptions:
    """The initial state and the configuration of the application."""

    interpreter: Interpreter = field(default_factory=Interpreter)
    startup_scripts: tuple[Script, ...] = ()
    #: The command that draws the first figure.
    figure_command: str = ""
    script_to_play: Script | None = None
    #: False under --safe, which writes neither a journal nor an input history.
    is_persistent: bool = True
    is_ascii: bool = False
    #: None if the terminal cannot show images.
    graphics: GraphicsSupport | None = None
    #: Keys that were read from the terminal before the application started.
    typeahead: str = ""
    play_options: PlayOptions = field(default_factory=PlayOptions)
    #: None for a new file in the state directory.
    journal_path: Path | None = None


class MulconApp(TerminalApp):
    """The full-screen application."""

    TITLE = "MULCON"
    CSS_PATH = str(Path(__file__).with_name("app.tcss"))
    AUTO_FOCUS = None
    RESUMED_MESSAGE = "Resumed. For other work, see 'mulcon --resume list'."
    TOO_SMALL_MESSAGE = (
        f"MULCON needs {_MIN_WIDTH} columns and {_MIN_HEIGHT} rows. "
        "Enlarge the window, or quit with Ctrl+Q and use --plain."
    )
    TROUBLESHOOTING: ClassVar[Sequence[tuple[str, str]]] = (
        ("Boxes", "If curves show as boxes, the font has no braille: start with 'mulcon --ascii'"),
        ("F keys", "On a Mac or a laptop, hold Fn. Ctrl+P offers all that they do"),
        ("Ctrl keys", "An editor's terminal may intercept some: type 'help', 'undo', 'redo' or 'quit'"),
    )
    COMMANDS: ClassVar = App.COMMANDS | {CommandProvider}
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("f1", "help", "Help, on the command being typed if there is one"),
        Binding(
            "f2,ctrl+n",
            "run_suggestion",
            "Run the command that the flowchart suggests",
            key_display="F2 Ctrl+N",
        ),
        Binding(
            "f3,ctrl+t", "focus_pane('LoopsPane')", "Tune live with the arrow keys", key_display="F3 Ctrl+T"
        ),
        Binding(
            "f4,ctrl+f", "focus_pane('FigurePane')", "Zoom, pan and read the figure", key_display="F4 Ctrl+F"
        ),
        Binding("f5", "cycle_figure(-1)", "Show the previous figure"),
        Binding("f6", "cycle_figure(1)", "Show the next figure"),
        Binding(
            "f7,ctrl+l", "focus_pane('LogPane')", "Open the log, to scroll or copy", key_display="F7 Ctrl+L"
        ),
        Binding("f8", "toggle_dark", "Switch between the light and the dark theme"),
        Binding("ctrl+z", "run_command('undo')", "Undo"),
        Binding("ctrl+y", "run_command('redo')", "Redo"),
        Binding(
            "escape", "cancel", "Cancel the running command, or return to the command line", key_display="Esc"
        ),
        Binding("ctrl+q", "quit", "Quit; 'mulcon --resume' restores the work", priority=True),
    ]

    def __init__(self, launch: LaunchOptions) -> None:
        super().__init__()
        self._launch, interpreter = launch, launch.interpreter
        self.set_class(launch.is_ascii, "ascii", update=False)
        self.set_class(self.console.color_system in ("standard", "windows"), "few-colours", update=False)
        journal = (
            Journal(interpreter.access.read_paths, launch.journal_path) if launch.is_persistent else None
        )
        self.backend = Backend(interpreter, journal, launch.figure_command, self.post_message)
        self.title_bar, self.task_bar, self.mark_bar, self.hint_bar = (
            TitleBar(),
            TaskBar(),
            MarkBar(),
            HintBar(),
        )
        self.flowchart_pane, self.loops_pane, self.log_pane = FlowchartPane(), LoopsPane(), LogPane()
        self.welcome_menu, self.figure_pane = WelcomeMenu(), FigurePane(launch.graphics)
        history = CommandLineHistory(launch.is_persistent)
        self.command_line = CommandLine(history, lambda text: list_completions(text, interpreter.design))
        self._notified_sizes: dict[Widget, Size] = {}

    @override
    def compose(self) -> ComposeResult:
        yield self.title_bar
        yield Horizontal(
            self.flowchart_pane, Vertical(self.welcome_menu, self.figure_pane, self.loops_pane), id="body"
        )
        yield self.log_pane
        yield self.task_bar
        yield Horizontal(Static("> ", id="prompt"), self.command_line, self.mark_bar, id="entry")
        yield self.hint_bar
        yield Static(self.TOO_SMALL_MESSAGE, id="too-small")

    def on_load(self) -> None:
        """Post the typeahead before any new input. The terminal has translated its Enter to a line feed."""
        if self._launch.typeahead:
            self.post_terminal_input(self._launch.typeahead.replace("\n", "\r"))

    def on_mount(self) -> None:
        """Show any resumed history, queue the start-up scripts, and start the backend."""
        self._main_screen, launch = self.screen, self._launch
        self.action_focus_command_line()
        self._main_screen.screen_layout_refresh_signal.subscribe(self, lambda _: self._post_missed_resizes())
        if entries := launch.interpreter.history.current.trail:
            commands = (Note(f"> {entry.text}", "quiet") for entry in entries)
            self.log_pane.add_result(Result(blocks=(*commands, Note(self.RESUMED_MESSAGE))))
        self._toggle_welcome_menu(not (entries or launch.startup_scripts or launch.script_to_play))
        for script in launch.startup_scripts:
            self.backend.run_script(script)
        if launch.script_to_play:
            self.backend.start_playing(launch.script_to_play, launch.play_options)
        self.backend.start()
        self.set_interval(0.1, self._poll_progress)
        # The input history imports this on first use, which would delay the first Enter by 0.2 s.
        self.set_timer(
            1, partial(self.run_worker, partial(import_module, "prompt_toolkit.history"), thread=True)
        )

    def on_unmount(self) -> None:
        """Close the backend, which stops the worker thread and writes the journal."""
        self.backend.close()

    @override
    def post_display_hook(self) -> None:
        """Write the figure's images over the frame of text that Textual has just written."""
        if self._launch.graphics and self.is_running and self.screen_stack:
            is_covered = len(self.screen_stack) > 1 or self.has_notifications
            is_dimmed = bool({"stale", "too-small"} & self.screen.classes)
            if sequence := self.figure_pane.flush_images(is_covered or is_dimmed):
                self.write_to_terminal(sequence)

    @override
    def format_crash_message(self, error: BaseException | None) -> str:
        cause = InternalError(error).cause if isinstance(error, Exception) else "internal error"
        recovery = " 'mulcon --resume' restores your work." if self._launch.is_persistent else ""
        return f"mulcon: {cause}\nThis is a bug in MULCON; please report it.{recovery}"

    @override
    async def on_event(self, event: events.Event) -> None:
        """Focus the command line on a letter or a paste, before `event` and later keys are dispatched."""
        is_letter = isinstance(event, events.Key) and (event.character or "").isalpha()
        if (is_letter or isinstance(event, events.Paste)) and len(self.screen_stack) == 1:
            self.screen.set_focus(self.command_line)
        await super().on_event(event)

    @override
    def get_system_commands(self, screen: Screen[object]) -> Iterable[SystemCommand]:
        for binding in self.BINDINGS:
            if isinstance(binding, Binding) and binding.action != "cancel":
                [(key, title)] = describe_bindings([binding])
                yield SystemCommand(title, key, partial(self.run_action, binding.action))
        yield SystemCommand("Choose a theme", "", self.action_change_theme)

    @override
    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return len(self.screen_stack) == 1 or action in ("quit", "toggle_dark")

    def action_help(self) -> None:
        """Open the help for the command being typed, or the general help."""
        key_sections = {
            "Anywhere": [*describe_bindings(self.BINDINGS), ("Ctrl+P", "Search all commands and actions")],
            "On the command line": CommandLine.KEY_HELP,
            "Tuning live (F3)": describe_bindings(LoopsPane.BINDINGS),
            "In the figure (F4)": describe_bindings(FigurePane.BINDINGS),
            "In the log (F7)": describe_bindings(LogPane.BINDINGS),
            "Terminal problems": self.TROUBLESHOOTING,
        }
        forms = find_forms(self.command_line.value)
        self.push_screen(HelpScreen(forms[0].name if forms else "", key_sections))

    def action_run_command(self, text: str) -> None:
        """Queue the command line `text` as interactive input."""
        self.backend.run_script(Script(text, is_interactive=True))

    def action_run_suggestion(self) -> None:
        """Queue the command that `next` suggests."""
        self.backend.run_suggestion()

    def action_cycle_figure(self, offset: int) -> None:
        """Show the figure `offset` positions after the current one."""
        self.backend.cycle_figure(offset)

    def action_focus_pane(self, class_name: str) -> None:
        """Focus the pane of `class_name`, or the command line if that pane is focused or hidden."""
        pane = self._main_screen.query_one(class_name)
        self.log_pane.display |= pane is self.log_pane  # it may have been hidden for the figure
        self._main_screen.set_focus(pane if pane.display and not pane.has_focus else self.command_line)
        self.log_pane.is_expanded = self._main_screen.focused is self.log_pane

    @override
    def action_help_quit(self) -> None:
        """Handle Ctrl+C without a selection: cancel any running work, or else say how to quit."""
        if self.backend.stale_since:
            self.backend.worker.cancel()
        else:
            super().action_help_quit()

    def action_focus_command_line(self) -> None:
        self._main_screen.set_focus(self.command_line)

    def action_cancel(self) -> None:
        """Cancel any running work, or clear the command line and shrink the log; then return the focus."""
        if self._is_slow or (self.backend.stale_since and self.command_line.has_focus):
            self.backend.worker.cancel()
        elif self.command_line.has_focus:
            self.command_line.discard_input()
            self.log_pane.mark_all_read()
            self._update_layout()
        self._main_screen.set_focus(
            self.query_one(OptionList) if self.welcome_menu.display else self.command_line
        )

    @on(CommandLine.Entered)
    def _handle_command(self, message: CommandLine.Entered) -> None:
        """Run the line in `message`. A blank line advances the script that is being played."""
        if message.text.strip():
            self.action_run_command(message.text)
        else:
            self.backend.advance_player()

    @on(MenuActionSelected)
    def _handle_menu_action(self, message: MenuActionSelected) -> None:
        """Play the script, run the command or insert the text in `message`, and focus the command line."""
        if message.action == "play":
            script = Script.read(self.backend.interpreter.access.find_file(message.text, "sessions", Path()))
            self.backend.start_playing(script, replace(self._launch.play_options, stored_record=None))
        elif message.action == "run":
            self.action_run_command(message.text)
        else:
            self.command_line.set_text(message.text)
        self.action_focus_command_line()

    @on(LoopsPane.Adjusted)
    def _adjust_parameter(self, message: LoopsPane.Adjusted) -> None:
        """Pass the controller parameter and the step count in `message` to the backend."""
        self.backend.adjust_parameter(message.parameter, message.step_count)

    @on(LoopsPane.AdjustmentFinished)
    def _finish_adjustment(self) -> None:
        """End the current parameter adjustment, so that the next is a new step for undo."""
        self.backend.finish_adjustment()

    @on(OutputStarted)
    def _start_log_group(self) -> None:
        """Start a new group of log entries, for the output of the next command."""
        self.log_pane.start_group()

    @on(ResultLogged)
    def _log_result(self, message: ResultLogged) -> None:
        """Append the result in `message` to the log, and resize the panes."""
        self.log_pane.add_result(message.result, message.is_prominent)
        self.log_pane.has_figure |= message.has_figure
        self._update_layout()

    @on(FrameReady)
    def _show_frame(self, frame: FrameReady) -> None:
        """Update every pane from `frame`."""
        dashboard, player = frame.dashboard, self.backend.player
        self.title_bar.show_dashboard(dashboard)
        self._main_screen.remove_class("stale")
        self.loops_pane.show_rows(dashboard.loops if dashboard else ())
        if frame.adjustment:
            self.log_pane.replace_last_result(Result(blocks=(frame.adjustment,)))
        self.flowchart_pane.show_matrices(dashboard.matrices if dashboard else ())
        self.figure_pane.show_content(frame.content, frame.view_key)
        self._toggle_welcome_menu(frame.content is None and not (player.has_steps or player.progress))

    @on(AdviceUpdated)
    def _show_advice(self, advice: AdviceUpdated) -> None:
        """Show the suggested next step `advice` in the flowchart and the hint bar."""
        self.flowchart_pane.show_advice(advice)
        self._update_hints()

    @on(QuitRequested)
    def _handle_quit(self) -> None:
        self.exit()

    def on_resize(self) -> None:
        """Schedule an update of the panes' sizes."""
        self.call_later(self._update_layout)

    def on_descendant_focus(self) -> None:
        """Update the panes' sizes when the focus moves."""
        self._update_layout()

    def _toggle_welcome_menu(self, is_shown: bool) -> None:
        """Show the welcome menu instead of the figure if `is_shown`, and move the focus accordingly."""
        if is_shown and not self.welcome_menu.display:
            self.welcome_menu.show_home_page()
            if not self.command_line.value:
                self._main_screen.set_focus(self.query_one(OptionList))
        elif not is_shown and self.welcome_menu.has_focus_within:
            self.action_focus_command_line()
        self.welcome_menu.display, self.figure_pane.display = is_shown, not is_shown
        self._update_layout()

    def _update_layout(self) -> None:
        """Show the lab's state, and size the panes. The figure gets the space that the others can spare."""
        player, (width, height) = self.backend.player, self.size
        self.task_bar.show_task(player.task_view)
        self.mark_bar.show_progress(player.progress)
        self.flowchart_pane.show_lab(player)
        self._main_screen.set_class(width < _MIN_WIDTH or height < _MIN_HEIGHT, "too-small")
        is_large = width >= _MIN_WIDTH_FOR_FLOWCHART and height >= _MIN_HEIGHT_FOR_FLOWCHART
        flowchart_width = max(27, min(width // 4, 42)) if is_large and self.figure_pane.display else 0
        if flowchart_width and self.flowchart_pane.outer_size.width != flowchart_width:
            self.flowchart_pane.styles.width = flowchart_width
        loops_height = min(self.loops_pane.compute_height(width - flowchart_width - 2), height // 8)
        _set_content_height(self.loops_pane, loops_height)
        task_height = min(self.task_bar.compute_height(width - 2), height // 5)
        _set_content_height(self.task_bar, task_height)
        shared_height = height - loops_height - task_height - bool(task_height) - _FIXED_ROW_COUNT
        log_height = self._choose_log_height(
            shared_height, self.figure_pane.compute_min_height(width - flowchart_width)
        )
        _set_content_height(self.log_pane, log_height)
        flowchart_height = shared_height - log_height + loops_height
        self.flowchart_pane.display = flowchart_width > 0 and flowchart_height >= _MIN_FLOWCHART_ROW_COUNT
        self._update_hints()

    def _choose_log_height(self, shared_height: int, min_figure_height: int) -> int:
        """Return the log's part of the `shared_height` of log and figure.

        The log grows for prominent text and shrinks to leave `min_figure_height`. A lesson or an
        explanation may cover an older figure, until the next command or Esc.
        """
        log, is_playing = self.log_pane, self.backend.player.is_playing
        is_figure_in_use = self.figure_pane.has_focus or self.loops_pane.has_focus
        spare_height, default_height = shared_height - min_figure_height, max(2, (shared_height - 6) // 5)
        may_cover_figure = (is_playing or log.has_explanation) and not (log.has_figure or is_figure_in_use)
        if may_cover_figure and (
            self.figure_pane.content is None
            or log.preferred_height > max(min(spare_height, shared_height // 2), 2)
        ):
            return shared_height - 1  # the figure keeps its title
        if log.is_expanded:
            return shared_height * 3 // 4
        if not log.lines:
            return 0
        height = log.latest_height if is_playing else log.preferred_height
        height = 0 if is_figure_in_use else min(height, shared_height // 2)
        if log.has_figure and spare_height < default_height and not is_playing:
            height = min(height, log.warnings_height)  # the requested figure has priority
        if not height and -1 <= spare_height < default_height:
            return max(spare_height, 0)  # at zero rows the border is hidden too, which frees one more
        return max(default_height, min(height, spare_height))

    def _post_missed_resizes(self) -> None:
        """Post the Resize that Textual omits if a pane's size is read between a style change and layout."""
        for pane in (self.log_pane, self.loops_pane):
            if self._notified_sizes.get(pane) != pane.outer_size:
                self._notified_sizes[pane] = pane.outer_size
                pane.post_message(events.Resize(pane.outer_size, pane.virtual_size))

    @property
    def _is_slow(self) -> bool:
        """Whether the screen has been out of date for more than `_PROGRESS_DELAY` seconds."""
        stale_since = self.backend.stale_since
        return stale_since is not None and time.monotonic() - stale_since > _PROGRESS_DELAY

    def _poll_progress(self) -> None:
        """Mark the screen as stale during slow work, until the next frame, and update the hint."""
        if self._is_slow:
            self.title_bar.show_dashboard(self.title_bar.dashboard, is_stale=True)
            self._main_screen.add_class("stale")
        self._update_hints()

    @on(Input.Changed)
    def _update_hints(self) -> None:
        """Refresh the hint bar, and the command line's placeholder for an open bracket."""
        self.hint_bar.show_hint(self._choose_hint())
        is_continued = bool(self.command_line.pending_text)
        self.command_line.placeholder = "a bracket is open: continue, or press Esc" if is_continued else ""

    def _choose_hint(self) -> Note:
        """Return the hint bar's note. By priority: progress, a pane's keys, command usage, the next step."""
        status, focused, advice = (
            self.backend.worker.status,
            self._main_screen.focused,
            self.flowchart_pane.advice,
        )
        if status and self._is_slow:
            elapsed = time.monotonic() - status.start_time
            spinner = "|/-\\"[int(elapsed * 8) % 4]
            description = ": ".join(filter(None, (status.item.name[:30], status.message)))
            return Note(f"{spinner} {description}  {elapsed:.0f} s  Esc cancels", "caution")
        if focused is not self.command_line:
            return Note(getattr(focused, "HINT", WelcomeMenu.HINT), "quiet")
        if self.command_line.value or self.command_line.pending_text:
            return Note(self.command_line.hint, "quiet")
        if self.backend.player.has_steps:
            return Note(self.backend.player.hint, "command")
        if advice.command:
            return Note(f"F2 {advice.name}: {advice.command}", "command")
        return Note("F2 assesses the design" if advice.step else "", "quiet")


def _set_content_height(pane: Widget, row_count: int) -> None:
    """Give `pane` `row_count` rows below its top border, or hide it for none."""
    pane.display = row_count > 0
    if pane.styles.height is None or pane.styles.height.cells != row_count + 1:
        pane.styles.height = row_count + 1
