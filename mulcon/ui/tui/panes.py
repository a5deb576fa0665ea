"""The panes of text: the flowchart, the table of loops and the log."""

import math
from dataclasses import dataclass
from itertools import takewhile
from typing import ClassVar, override

from rich.cells import cell_len, set_cell_size
from rich.style import Style
from rich.text import Span, Text
from textual import events
from textual.binding import Binding, BindingType
from textual.geometry import Region, Size
from textual.message import Message
from textual.scroll_view import ScrollView
from textual.selection import Selection
from textual.strip import Strip

from mulcon.commands.adjustment import AdjustableParameter
from mulcon.commands.dashboard import LoopRow
from mulcon.labs.player import Player, TaskView
from mulcon.render.result import Block, Note, Result
from mulcon.render.screen import TONE_STYLES, Screen
from mulcon.render.terminal import render_block, render_result
from mulcon.reports.formatting import PROCEDURE_STEPS
from mulcon.ui.tui.backend import AdviceUpdated
from mulcon.ui.tui.bars import LinesWidget, get_content_screen, to_strip

#: In fewer rows, the flowchart pane shows nothing rather than the start of a longer text.
_MIN_TRUNCATED_HEIGHT = 4
_NOTES_BETWEEN_TASKS = (
    Note("Enter takes the next step. Try any commands on the way."),
    Note("'check' lists your results so far."),
    Note("The flowchart's advice returns after the last task.", "quiet"),
)
_MAX_LOOP_LABEL_WIDTH, _LOOP_COLUMN_GAP = 16, 3
_MIN_PARAMETER_WIDTH = 6
_SELECTED_STYLE = TONE_STYLES["command"] + Style(reverse=True)
_MAX_LOG_ENTRY_COUNT = 2000


class FlowchartPane(LinesWidget):
    """The eight design steps, the advice for the current one, and K1. In a lab, the current task."""

    def __init__(self) -> None:
        super().__init__()
        self.border_title = "Flowchart"
        self.advice, self._step = AdviceUpdated(), 1
        self._matrices: tuple[Block, ...] = ()
        self._is_in_lab = False
        self._task_view: TaskView | None = None

    def show_lab(self, player: Player) -> None:
        """Show the task of `player` instead of the flowchart while it has tasks left."""
        if (player.has_tasks_left, player.task_view) != (self._is_in_lab, self._task_view):
            self._is_in_lab, self._task_view = player.has_tasks_left, player.task_view
            self.border_title = "Task" if self._task_view else "Lab" if self._is_in_lab else "Flowchart"
            self.invalidate()

    def show_advice(self, advice: AdviceUpdated) -> None:
        """Show `advice`. If its step is not known yet, the previous step stays highlighted."""
        self.advice, self._step = advice, advice.step or self._step
        self.invalidate()

    def show_matrices(self, matrices: tuple[Block, ...]) -> None:
        """Show `matrices` at the bottom: K1, then any inner-loop matrices and the control law."""
        if matrices != self._matrices:
            self._matrices = matrices
            self.invalidate()

    @override
    def build_lines(self, screen: Screen) -> list[Text]:
        if self._is_in_lab:
            lines, task = [], self._task_view
            notes = [Note(task.text, "heading"), *task.details] if task else [*_NOTES_BETWEEN_TASKS]
        else:
            lines = [self._format_step(step, name, screen) for step, name in PROCEDURE_STEPS.items()]
            notes = [Note(f"F2 {self.advice.command}", "command")] if self.advice.command else []
            notes += map(Note, self.advice.reasons)
        for note in notes:
            lines += [*([Text()] if lines else []), *render_block(note, screen)]
        if len(lines) <= screen.height:
            return lines + self._build_footer(screen.height - len(lines), screen)
        if screen.height < _MIN_TRUNCATED_HEIGHT:
            return []
        return [
            *lines[: screen.height - 1],
            Text(screen.sanitize("… 'next' shows the rest"), TONE_STYLES["quiet"]),
        ]

    def _build_footer(self, height: int, screen: Screen) -> list[Text]:
        """Return the matrices at the bottom of `height` rows, or only the control law if they do not fit."""
        for blocks in (self._matrices, self._matrices[-1:]):
            lines = [line for block in blocks for line in render_block(block, screen)]
            if len(lines) < height:
                return [Text()] * (height - len(lines)) + lines
        return []

    def _format_step(self, step: int, name: str, screen: Screen) -> Text:
        """Return the line for `step` and its `name`, marked as completed, current or pending."""
        if step == self._step:
            return Text(f"> {step} {name}", TONE_STYLES["command"])
        if step < self._step:
            return Text.assemble(("v" if screen.ascii else "✓", TONE_STYLES["good"]), f" {step} {name}")
        return Text(f"  {step} {name}", TONE_STYLES["quiet"])


class LoopsPane(LinesWidget, can_focus=True):
    """Each loop's parameters and margins. The selected parameter is adjusted with the arrow keys."""

    HINT = "←→ adjust (Shift: faster)  ↑↓ loop  Space parameter  Enter done"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("left", "adjust(-1)", "Adjust the selected parameter by 2%; or the wheel", key_display="← →"),
        Binding("right", "adjust(1)", show=False),
        Binding(
            "shift+left,less_than_sign", "adjust(-5)", "Adjust it by 10%; or < >", key_display="Shift ← →"
        ),
        Binding("shift+right,greater_than_sign", "adjust(5)", show=False),
        Binding("up", "select_loop(-1)", "Select a loop or a filter", key_display="↑ ↓"),
        Binding("down", "select_loop(1)", show=False),
        Binding("space", "select_next_parameter", "Select its next parameter; or click one"),
        Binding("enter", "app.focus_command_line", "Return to the command line"),
    ]

    @dataclass
    class Adjusted(Message):
        """A key or the wheel has changed `parameter` by `step_count` steps."""

        parameter: AdjustableParameter
        step_count: int

    class AdjustmentFinished(Message):
        """The pane has lost the focus."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: tuple[LoopRow, ...] = ()
        self.selection = AdjustableParameter(0, "kp")
        self._field_widths: dict[str, int] = {}
        self._label_width = self._row_width = 0
        #: The row and the first column of each clickable field.
        self._click_targets: list[tuple[int, int, AdjustableParameter]] = []

    def show_rows(self, rows: tuple[LoopRow, ...]) -> None:
        """Show `rows`. The selected parameter stays selected if its loop still has it."""
        self.rows, widths = rows, dict[str, int]()
        loops = [row for row in rows if row.margins]
        for values in (*(row.parameters for row in loops), *(row.margins_with_worst for row in loops)):
            widths |= {name: max(widths.get(name, 4), len(value)) for name, value in values.items()}
        label_width = max((cell_len(_format_loop_label(row)) for row in rows), default=0)
        self._field_widths, self._label_width = widths, min(label_width, _MAX_LOOP_LABEL_WIDTH)
        self._row_width = self._label_width + max(
            (
                sum(len(name) + width + 3 for name, width in self._get_field_widths(row).items())
                for row in rows
            ),
            default=0,
        )
        self._select(*self.selection)

    def compute_height(self, width: int) -> int:
        """Return the number of rows that all loops need at `width`."""
        return math.ceil(len(self.rows) / self._count_columns(width))

    @override
    def build_lines(self, screen: Screen) -> list[Text]:
        """Return the loops in column-major order. If they do not all fit, they scroll with the selection."""
        height = min(self.compute_height(screen.width), screen.height)
        capacity = height * self._count_columns(screen.width)
        first = max(0, min(self.selection.row_index - capacity // 2, len(self.rows) - capacity))
        lines, self._click_targets = [Text() for _ in range(height)], []
        for loop_index in range(first, min(first + capacity, len(self.rows))):
            column, y = divmod(loop_index - first, height)
            lines[y].pad_right(column * (self._row_width + _LOOP_COLUMN_GAP) - lines[y].cell_len)
            self._append_loop(lines[y], loop_index, y, screen)
        return lines

    def action_adjust(self, step_count: int) -> None:
        """Request a change of the selected controller parameter by `step_count` steps."""
        self.app.post_message(self.Adjusted(self.selection, step_count))

    def action_select_loop(self, offset: int) -> None:
        """Select the row with parameters `offset` positions after the current one, wrapping around."""
        indices, (row_index, name) = self._adjustable_rows, self.selection
        self._select(indices[(indices.index(row_index) + offset) % len(indices)], name)

    def action_select_next_parameter(self) -> None:
        """Select the next parameter of the current loop, wrapping around."""
        row_index, name = self.selection
        names = list(self.rows[row_index].parameters) if self.rows else ["kp"]
        self._select(row_index, names[(names.index(name) + 1) % len(names)])

    def on_click(self, event: events.Click) -> None:
        """Select the parameter under the pointer."""
        if offset := event.get_content_offset(self):
            for y, x, parameter in self._click_targets:
                if offset.y == y and offset.x >= x:
                    self._select(*parameter)

    def on_mouse_scroll_up(self) -> None:
        """Increase the selected parameter by one step, if this pane has the focus."""
        if self.has_focus:
            self.action_adjust(1)

    def on_mouse_scroll_down(self) -> None:
        """Decrease the selected parameter by one step, if this pane has the focus."""
        if self.has_focus:
            self.action_adjust(-1)

    def on_focus(self) -> None:
        """Redraw the pane in its focused state."""
        self.invalidate()

    def on_blur(self) -> None:
        """End the current adjustment, and redraw the pane."""
        self.app.post_message(self.AdjustmentFinished())
        self.invalidate()

    def on_resize(self) -> None:
        """Update the border title, since the number of hidden loops may have changed."""
        self._update_title()

    @property
    def _adjustable_rows(self) -> list[int]:
        """The indices of the rows that have parameters; only zero if there are no rows."""
        return [index for index, row in enumerate(self.rows) if row.parameters] or [0]

    def _get_field_widths(self, row: LoopRow) -> dict[str, int]:
        """Return the width of each field of `row`. Those of the loops are aligned in columns."""
        if row.margins:
            return self._field_widths
        return {name: max(len(value), _MIN_PARAMETER_WIDTH) for name, value in row.parameters.items()}

    def _select(self, row_index: int, name: str) -> None:
        """Select `name`, or else the first parameter, in the adjustable row nearest to `row_index`."""
        row_index = min(self._adjustable_rows, key=lambda index: abs(index - row_index))
        names = list(self.rows[row_index].parameters) if self.rows else ["kp"]
        self.selection = AdjustableParameter(row_index, name if name in names else names[0])
        self._update_title()
        self.invalidate()

    def _update_title(self) -> None:
        """Set the border title, which says if loops are hidden or worst-case margins are shown."""
        screen = get_content_screen(self)
        capacity = screen.height * self._count_columns(screen.width)
        title = (
            "Loops" if capacity >= len(self.rows) else f"Loops: {capacity} of {len(self.rows)}; F3 to scroll"
        )
        title += " (margins: nominal/worst)" if any(row.worst_margins for row in self.rows) else ""
        if self.border_title != title:
            self.border_title = title

    def _count_columns(self, width: int) -> int:
        """Return the number of columns of loops at `width`. Up to three loops stay in one column."""
        max_count = (width + _LOOP_COLUMN_GAP) // (self._row_width + _LOOP_COLUMN_GAP)
        return max(1, min(max_count, math.ceil(len(self.rows) / 3)))

    def _append_loop(self, line: Text, loop_index: int, y: int, screen: Screen) -> None:
        """Append the loop at `loop_index` to `line`, which is row `y`, and record its click targets."""
        row = self.rows[loop_index]
        label_width = max(1, self._label_width - max(0, self._row_width - screen.width))
        self._click_targets.append((y, line.cell_len, AdjustableParameter(loop_index, "kp")))
        line.append(
            set_cell_size(screen.truncate(screen.sanitize(_format_loop_label(row)), label_width), label_width)
        )
        values = row.parameters | row.margins_with_worst
        for name, width in self._get_field_widths(row).items():
            line.append("  ")
            if name in row.parameters:
                self._click_targets.append((y, line.cell_len, AdjustableParameter(loop_index, name)))
            value = screen.sanitize(values.get(name, ""))
            style = _SELECTED_STYLE if self.has_focus and self.selection == (loop_index, name) else None
            line.append(f"{name} " if value else " " * (len(name) + 1), style or TONE_STYLES["quiet"])
            line.append(value.ljust(width), style)


def _format_loop_label(row: LoopRow) -> str:
    """Return the number, remark and name of `row`, in that order so that truncation keeps the remark."""
    number, _, name = row.label.partition(" ")
    return " ".join(filter(None, (number, row.remark and f"({row.remark})", name)))


@dataclass
class _LogEntry:
    result: Result
    has_blank_line: bool
    is_prominent: bool
    height: int = 0


class LogPane(ScrollView, can_focus=True):
    """Commands and their results, oldest first. The text scrolls, rewraps, and can be selected."""

    ALLOW_SELECT = True
    HINT = "↑↓ PgUp PgDn scroll  Enter copy the last output  drag and Ctrl+C copy a selection"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "copy_latest", "Copy the last output; or drag over any text and press Ctrl+C"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[Text] = []
        self._entries: list[_LogEntry] = []
        #: The entries since `start_group`, which are the last ones.
        self._latest: list[_LogEntry] = []
        #: Set by a key and not by focus, so that the text does not move while the mouse selects it.
        self.is_expanded = False
        #: Whether the latest group came with a figure, which then has priority for space.
        self.has_figure = False
        self._wrap_screen, self._base_style = Screen(80, 24), Style()

    @property
    def latest_height(self) -> int:
        """The number of lines of the latest group."""
        return sum(entry.height - entry.has_blank_line for entry in self._latest)

    @property
    def preferred_height(self) -> int:
        """The number of lines of the latest group up to its last prominent entry, or of its warnings."""
        trailing = takewhile(lambda entry: not entry.is_prominent, reversed(self._latest))
        return max(self.latest_height - sum(entry.height for entry in trailing), self.warnings_height)

    @property
    def warnings_height(self) -> int:
        """The number of lines of the last result's warnings."""
        warnings = self._latest[-1].result.warnings if self._latest else ()
        return len(render_result(Result(warnings=warnings), self._wrap_screen))

    @property
    def has_explanation(self) -> bool:
        """Whether the latest group has a prominent result whose text takes priority over the figure."""
        return any(entry.result.is_text_primary and entry.is_prominent for entry in self._latest)

    def mark_all_read(self) -> None:
        """Make no entry prominent, so that the log shrinks."""
        for entry in self._entries:
            entry.is_prominent = False

    def start_group(self) -> None:
        """Start a new group of entries, and discard the oldest entries if there are too many."""
        self._latest, self.has_figure = [], False
        if len(self._entries) > _MAX_LOG_ENTRY_COUNT:
            del self._entries[: _MAX_LOG_ENTRY_COUNT // 4]
            self._rewrap()

    def add_result(self, result: Result, is_prominent: bool = False) -> None:
        """Append `result`. If it `is_prominent`, the log may grow to show it."""
        entry = _LogEntry(result, bool(self.lines) and not self._latest, is_prominent)
        self._entries.append(entry)
        self._latest.append(entry)
        self._append_lines(entry)
        self._scroll_to_latest()

    def replace_last_result(self, result: Result) -> None:
        """Replace the last entry of the latest group with `result`, or add it if the group is empty."""
        if not self._latest:
            self.add_result(result)
            return
        entry = self._latest[-1]
        line_count, previous_height = len(self.lines), entry.height
        del self.lines[line_count - previous_height :]
        entry.result = result
        self._append_lines(entry)
        if entry.height == previous_height:
            self.refresh_line(line_count - 1)
        else:
            self._scroll_to_latest()

    def action_copy_latest(self) -> None:
        """Copy the latest group to the clipboard. The terminal does not report whether that succeeded."""
        lines = self.lines[len(self.lines) - self.latest_height :]
        self.app.copy_to_clipboard("\n".join(line.plain for line in lines))
        self.notify("The last output is copied, if your terminal or browser allows that.")

    def on_blur(self) -> None:
        """Collapse the log if it was expanded."""
        self.is_expanded = False

    def on_resize(self) -> None:
        """Wrap the entries again if the text area has changed, and scroll to the latest group."""
        if self._text_screen != self._wrap_screen:
            self._rewrap()
        self._scroll_to_latest()

    @override
    def get_selection(self, selection: Selection) -> tuple[str, str]:
        text = "\n".join([*(line.plain for line in self.lines), *[" "] * self.size.height])
        return selection.extract(text), "\n"

    @override
    def selection_updated(self, selection: Selection | None) -> None:
        self.refresh()

    @override
    def render_lines(self, crop: Region) -> list[Strip]:
        self._base_style = self.visual_style.rich_style
        return super().render_lines(crop)

    @override
    def render_line(self, y: int) -> Strip:
        y += self.scroll_offset.y
        line = self.lines[y] if y < len(self.lines) else Text()
        if self.text_selection and (span := self.text_selection.get_span(y)):
            selected = Span(span[0], len(line) if span[1] < 0 else span[1], Style(reverse=True))
            line = Text(line.plain, spans=[selected])
        return to_strip(line, self._base_style, self.size.width).apply_offsets(0, y)

    @property
    def _text_screen(self) -> Screen:
        """The area for text, which excludes the scroll bar."""
        screen = get_content_screen(self)
        return Screen(max(screen.width - 2, 20), 24, screen.ascii)

    @property
    def _min_visible_height(self) -> int:
        """The distance in lines from the end of the log to the line that scrolling must keep visible.

        The latest group is shown from its top, unless it ends in a warning or an error. Below a figure,
        the echoed command is skipped to save a row.
        """
        if not self._entries or (last := self._entries[-1]).result.warnings:
            return 0
        is_error = last.is_prominent and not last.result.command
        if is_error or (self.has_figure and last.result.is_text_primary):
            return last.height - last.has_blank_line
        return self.latest_height

    def _rewrap(self) -> None:
        """Render all entries again at the current width."""
        self.lines, self._wrap_screen = [], self._text_screen
        for entry in self._entries:
            self._append_lines(entry)

    def _append_lines(self, entry: _LogEntry) -> None:
        """Render `entry` at the end of `lines`, and record its height."""
        lines = ([Text()] if entry.has_blank_line else []) + render_result(entry.result, self._wrap_screen)
        entry.height = len(lines)
        self.lines += lines

    def _scroll_to_latest(self) -> None:
        """Scroll to the latest group, and say in the title how many of its lines are hidden."""
        if self.virtual_size.height != len(self.lines):
            self.virtual_size = Size(self._wrap_screen.width, len(self.lines))
        top = len(self.lines) - max(self.size.height, self._min_visible_height)
        self.scroll_to(y=max(top, 0), animate=False, force=True, immediate=True)
        hidden_count = 0 if self.is_expanded else self.latest_height - self.size.height
        title = (
            f"Log: F7 shows {hidden_count} more line{'s' if hidden_count > 1 else ''}"
            if hidden_count > 0
            else "Log"
        )
        if self.border_title != title:
            self.border_title = title
        self.refresh()
