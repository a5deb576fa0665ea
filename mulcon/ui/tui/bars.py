"""The base class of widgets that show styled lines, and the bars at the top and bottom of the screen."""

from dataclasses import replace
from typing import override

from rich.cells import cell_len
from rich.segment import Segment
from rich.style import Style
from rich.text import Text
from textual.geometry import Region
from textual.strip import Strip
from textual.widget import Widget

from mulcon.commands.dashboard import Dashboard
from mulcon.labs.player import TaskView
from mulcon.labs.record import STATUS_SYMBOLS, LabProgress
from mulcon.render.result import Note
from mulcon.render.screen import TONE_STYLES, Screen
from mulcon.render.text import render_note

#: A lab with more tasks shows only its mark.
_MAX_STATUS_SYMBOL_COUNT = 20
#: In order of importance. Those that do not fit are omitted.
_GLOBAL_KEYS = {
    "F1": "help",
    "F3": "tune",
    "F4": "figure",
    "F7": "log",
    "^Q": "quit",
    "^Z": "undo",
    "F5": "earlier",
    "^P": "palette",
}


def to_strip(line: Text, base_style: Style, width: int) -> Strip:
    """Convert `line`, whose spans are ordered and disjoint, to a strip of `width` cells on `base_style`."""
    text, segments, offset = line.plain, [], 0
    line_style = base_style + line.style if isinstance(line.style, Style) else base_style
    for start, end, style in line.spans:
        if start > offset:
            segments.append(Segment(text[offset:start], line_style))
        segments.append(
            Segment(text[start:end], line_style + style if isinstance(style, Style) else line_style)
        )
        offset = end
    segments.append(Segment(text[offset:], line_style))
    return Strip(segments, cell_len(text)).adjust_cell_length(width, base_style)


def get_content_screen(widget: Widget) -> Screen:
    """Return the content area of `widget` as a `Screen`."""
    width, height = widget.size
    return Screen(max(width, 1), max(height, 1), widget.app.has_class("ascii"))


class LinesWidget(Widget):
    """Shows lines of styled text, never as markup. They are built lazily, at most once for each frame."""

    ALLOW_SELECT = False

    def __init__(self) -> None:
        super().__init__()
        self._lines_cache: tuple[Screen, list[Text]] | None = None
        self._strips_key: tuple[Screen, Style] | None = None
        self._strips: list[Strip] = []

    def build_lines(self, screen: Screen) -> list[Text]:
        """Return the lines to show in a content area of the size of `screen`."""
        raise NotImplementedError

    @property
    def lines(self) -> list[Text]:
        """The lines at the current size."""
        screen = get_content_screen(self)
        if self._lines_cache is None or self._lines_cache[0] != screen:
            self._lines_cache = screen, self.build_lines(screen)
        return self._lines_cache[1]

    def invalidate(self) -> None:
        """Rebuild the lines for the next frame."""
        self._lines_cache = self._strips_key = None
        self.refresh()

    @override
    def render_lines(self, crop: Region) -> list[Strip]:
        """Return the strips in `crop`, without Textual's per-line style lookup where nothing needs it."""
        screen, style = get_content_screen(self), self.visual_style.rich_style
        if self._strips_key != (screen, style):
            self._strips_key = screen, style
            lines = [*self.lines, *[Text()] * screen.height][: screen.height]
            self._strips = [to_strip(line, style, screen.width) for line in lines]
        if self.styles.gutter.totals != (0, 0) or self.styles.text_opacity < 1 or self.app.no_color:
            return super().render_lines(crop)
        return [strip.crop(crop.x, crop.right) for strip in self._strips[crop.y : crop.bottom]]

    @override
    def render_line(self, y: int) -> Strip:
        return self._strips[y] if y < len(self._strips) else Strip.blank(self.size.width, self.rich_style)


def _justify_ends(left: Text, right: Text, width: int) -> Text:
    """Return `left` and `right` at the two ends of `width` cells, with `left` cropped if necessary."""
    left.truncate(max(width - right.cell_len - 1, 0), overflow="crop", pad=True)
    return Text.assemble(left, " ", right)


class TitleBar(LinesWidget):
    """The plant's name and the stability verdict."""

    dashboard: Dashboard | None = None
    #: Hides the verdict, so that one on an older design is not mistaken for the current one.
    is_stale = False

    def show_dashboard(self, dashboard: Dashboard | None, is_stale: bool = False) -> None:
        """Show the name and badges of `dashboard`, or "working" in place of the badges if `is_stale`."""
        previous = self._visible_state
        self.dashboard, self.is_stale = dashboard, is_stale
        if self._visible_state != previous:
            self.invalidate()

    @property
    def _visible_state(self) -> object:
        """The values that the bar displays, for detecting whether it must be redrawn."""
        dashboard = self.dashboard
        return dashboard and (dashboard.name, dashboard.facts, dashboard.badges, self.is_stale)

    @override
    def build_lines(self, screen: Screen) -> list[Text]:
        left, right = Text.assemble(("MULCON", TONE_STYLES["command"])), Text()
        if self.dashboard is None:
            return [left.append("  multivariable control by Nyquist exact loci", TONE_STYLES["quiet"])]
        name = screen.truncate(screen.sanitize(self.dashboard.name), screen.width // 3)
        left.append(f"  {name}", TONE_STYLES["heading"])
        left.append(
            "".join(f"  {screen.sanitize(fact)}" for fact in self.dashboard.facts), TONE_STYLES["quiet"]
        )
        for badge in (Note("working", "quiet"),) if self.is_stale else self.dashboard.badges:
            is_verdict = badge.text[:4].isupper()
            style = TONE_STYLES[badge.tone] + Style(reverse=is_verdict, bold=is_verdict)
            right.append(" ").append(f" {badge.text} " if is_verdict else f" {badge.text}", style)
        return [_justify_ends(left, right, screen.width)]


class TaskBar(LinesWidget):
    """A lab's current task, which stays visible while the log scrolls."""

    task_view: TaskView | None = None

    def show_task(self, task_view: TaskView | None) -> None:
        """Show `task_view`, or nothing if it is None."""
        if task_view != self.task_view:
            self.task_view = task_view
            self.border_title = Text(
                get_content_screen(self).sanitize(task_view.heading) if task_view else ""
            )
            self.invalidate()

    def compute_height(self, width: int) -> int:
        """Return the number of rows that the task needs at `width`."""
        return len(self.build_lines(replace(get_content_screen(self), width=width)))

    @override
    def build_lines(self, screen: Screen) -> list[Text]:
        if (task := self.task_view) is None:
            return []
        question = (
            render_note(Note(f"Use 'explain' to say: {task.question}"), screen) if task.question else []
        )
        return [*render_note(Note(task.text, "heading"), screen), *question]


class MarkBar(LinesWidget):
    """A status symbol for each task of a lab, and the mark so far. It shares the command line's row."""

    _notes: tuple[Note, ...] = ()

    def show_progress(self, progress: LabProgress | None) -> None:
        """Show `progress`, or nothing if it is None."""
        notes: tuple[Note, ...] = ()
        if progress:
            statuses = progress.statuses if len(progress.tasks) <= _MAX_STATUS_SYMBOL_COUNT else []
            notes = (
                *(STATUS_SYMBOLS[status] for status in statuses),
                Note(f"  {progress.format_mark()}", "heading"),
            )
        if notes != self._notes:
            self._notes, self.display = notes, bool(notes)
            self.styles.width = self.build_lines(get_content_screen(self))[0].cell_len + 2
            self.invalidate()

    @override
    def build_lines(self, screen: Screen) -> list[Text]:
        return [
            Text.assemble(*((screen.sanitize(note.text), TONE_STYLES[note.tone]) for note in self._notes))
        ]


class HintBar(LinesWidget):
    """A hint for the current context, and on the right the keys that always work."""

    hint = Note("")

    def show_hint(self, hint: Note) -> None:
        """Show `hint`."""
        if hint != self.hint:
            self.hint = hint
            self.invalidate()

    @override
    def build_lines(self, screen: Screen) -> list[Text]:
        text, right = screen.sanitize(self.hint.text), Text()
        for key, action in _GLOBAL_KEYS.items():
            if len(text) + right.cell_len + len(key + action) + 5 <= screen.width:
                right.append(f"  {key} ", TONE_STYLES["heading"]).append(action, TONE_STYLES["quiet"])
        left = Text.assemble((screen.truncate(text, screen.width - 1), TONE_STYLES[self.hint.tone]))
        return [_justify_ends(left, right, screen.width)]
