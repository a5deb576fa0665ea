"""The figure pane: zoom, pan, one enlarged panel, a cursor, and images in pixels over its text."""

import os
import time
from dataclasses import replace
from typing import ClassVar, override

import numpy as np
from rich.color import ColorSystem
from rich.text import Text
from textual import events
from textual.binding import Binding, BindingType
from textual.geometry import Offset, Region
from textual.strip import Strip
from textual.timer import Timer

from mulcon.render.detection import GraphicsSupport, RgbColor, read_cell_size
from mulcon.render.drawing import Drawing, PanelHit, PixelPanel, compute_min_height, draw_figure
from mulcon.render.figure import Curve, Figure, Panel, RootPlane, has_loci
from mulcon.render.projection import View
from mulcon.render.result import Note
from mulcon.render.screen import Screen
from mulcon.render.text import render_note
from mulcon.ui.tui.bars import LinesWidget, get_content_screen

_ZOOM_FACTOR, _PAN_FRACTION = 1.4, 0.12
#: The key presses in which the cursor crosses a decade, and a whole time response.
_STEPS_PER_DECADE, _STEPS_PER_RESPONSE = 30, 100
_OVERFLOW_HINT = "press F4 and then Enter to see them one at a time"
#: The size of a range of kitty's image IDs. No figure has as many panels.
_ID_RANGE_SIZE = 1000


class ImageOverlay:
    """Keeps the terminal's images in step with the panels that the figure pane has left blank."""

    def __init__(self, graphics: GraphicsSupport) -> None:
        self._graphics, self._reported_cell_size = graphics, read_cell_size()
        #: Changes less than this many seconds apart come from a held key or a moving mouse.
        self.repeat_interval = 0.15
        #: Images that take more than this many seconds to encode would fall behind such changes.
        self.max_encoding_time = 0.02
        self._encoded_key: tuple[tuple[PixelPanel, ...], Offset, GraphicsSupport] | None = None
        self._sequence, self._is_dirty = "", False
        #: IDs alternate between two ranges, so that old images can stay until the new ones are shown.
        self._base_id = _ID_RANGE_SIZE * (1 + 2 * (os.getpid() % _ID_RANGE_SIZE))
        self._encoded_ids = self._shown_ids = range(0)
        self._encoding_time = self._change_time = 0.0

    @property
    def cell_size(self) -> tuple[int, int]:
        """The current size of a cell in pixels, which changes with the font."""
        if (reported := read_cell_size()) and reported != self._reported_cell_size:
            self._graphics, self._reported_cell_size = self._graphics._replace(cell_size=reported), reported
        return self._graphics.cell_size

    def record_change(self) -> bool:
        """Record that the figure changes now, and return whether images can keep up with the changes."""
        previous_time, self._change_time = self._change_time, time.monotonic()
        return (
            self._encoding_time < self.max_encoding_time
            or self._change_time - previous_time > self.repeat_interval
        )

    def encode(self, panels: tuple[PixelPanel, ...], origin: Offset, background: RgbColor) -> None:
        """Encode `panels`, offset by `origin`, on `background` for the next `flush`.

        Call it before the pane's text is written, which erases sixels, so that the gap is short.
        """
        graphics = self._graphics._replace(background=background)
        self._is_dirty |= graphics.protocol == "sixel"
        if (key := self._encoded_key) and key[0] is panels and key[1:] == (origin, graphics):
            return
        self.clear()
        if panels:
            from mulcon.render.graphics_protocols import encode_panel_images

            def encode_cursor_move(x: int, y: int) -> str:
                """Return the escape sequence that moves the cursor to the cell (`x`, `y`) from `origin`."""
                return f"\x1b[{origin.y + y + 1};{origin.x + x + 1}H"

            start_time = time.monotonic()
            first_id = self._base_id + (_ID_RANGE_SIZE if self._base_id in self._shown_ids else 0)
            self._sequence = encode_panel_images(panels, graphics, encode_cursor_move, first_id)
            self._encoded_ids = range(first_id, first_id + len(panels))
            self._encoded_key, self._change_time = (panels, origin, graphics), time.monotonic()
            self._encoding_time = self._change_time - start_time

    def clear(self) -> None:
        """Remove all images at the next `flush`."""
        self._encoded_key, self._sequence, self._encoded_ids, self._is_dirty = None, "", range(0), True

    def flush(self) -> str:
        """Return the escape sequences that bring the terminal's images up to date; usually none."""
        if not (self._is_dirty and (self._encoded_ids or self._shown_ids)):
            return ""
        from mulcon.render.graphics_protocols import encode_image_deletion

        obsolete_ids = [image_id for image_id in self._shown_ids if image_id not in self._encoded_ids]
        self._shown_ids, self._is_dirty = self._encoded_ids, False
        return self._sequence + encode_image_deletion(obsolete_ids, self._graphics)


class FigurePane(LinesWidget, can_focus=True):
    """Shows the current figure, or a note that says why there is none."""

    HINT = "+ - zoom  ←↑↓→ pan  , . cursor  Enter enlarge  0 reset"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("plus,equals_sign", "zoom(1)", "Zoom in; or the wheel", key_display="+"),
        Binding("minus", "zoom(-1)", "Zoom out"),
        Binding("left", "pan(-1, 0)", "Pan; or drag", key_display="←↑↓→"),
        Binding("right", "pan(1, 0)", show=False),
        Binding("up", "pan(0, 1)", show=False),
        Binding("down", "pan(0, -1)", show=False),
        Binding("comma", "move_cursor(-1)", "Move the frequency cursor; or click a curve", key_display=", ."),
        Binding("full_stop", "move_cursor(1)", show=False),
        Binding("less_than_sign", "move_cursor(-6)", "Move it faster", key_display="< >"),
        Binding("greater_than_sign", "move_cursor(6)", show=False),
        Binding("enter", "enlarge_next", "Enlarge each panel in turn; or double-click one"),
        Binding("0,home", "reset", "Reset the view", key_display="0"),
    ]

    def __init__(self, graphics: GraphicsSupport | None = None) -> None:
        super().__init__()
        self.overlay = ImageOverlay(graphics) if graphics else None
        #: The figure is in braille while this timer runs, or while something covers or dims the pane.
        self._braille_timer: Timer | None = None
        self._is_obscured = False
        self.content: Figure | Note | None = None
        self.view = View()
        self._view_key: object = None
        self._drawing = Drawing([])
        self._has_dragged = False
        #: The minimum height by width, which would be too slow to compute for each frame.
        self._min_heights: dict[int, int] = {}

    def show_content(self, content: Figure | Note | None, view_key: object) -> None:
        """Show `content`. The view persists while `view_key` does, so that one can zoom in and then tune."""
        if content is self.content and view_key is self._view_key:
            return
        if view_key is not self._view_key:
            self.view, self._view_key, self._min_heights = View(), view_key, {}
        self.content = content
        self._set_view(self.view)

    def flush_images(self, is_obscured: bool) -> str:
        """Return the escape sequences to write after Textual's text to update the images.

        Textual cannot dim or cover images, so the figure is in braille while it `is_obscured`.
        """
        if self.overlay is None:
            return ""
        if is_obscured != self._is_obscured:
            self._is_obscured = is_obscured
            self.invalidate()
        if is_obscured or not self.region.area:
            self.overlay.clear()
        return self.overlay.flush()

    def compute_min_height(self, width: int) -> int:
        """Return the smallest number of rows in which the figure is legible at `width`."""
        if not isinstance(self.content, Figure):
            return 4
        if width not in self._min_heights:
            self._min_heights[width] = compute_min_height(
                self.content, replace(get_content_screen(self), width=width)
            )
        return self._min_heights[width]

    @override
    def render_lines(self, crop: Region) -> list[Strip]:
        strips = super().render_lines(crop)
        if self.overlay:
            self.overlay.encode(
                self._drawing.pixel_panels, self.content_region.offset, self._get_background_rgb()
            )
        return strips

    @override
    def build_lines(self, screen: Screen) -> list[Text]:
        if not isinstance(self.content, Figure):
            self._drawing = Drawing([Text(), *render_note(self.content, screen)] if self.content else [])
        elif screen.height < 3:  # the log covers the figure
            self._drawing = Drawing(
                render_note(Note(f" {self.content.title}: Esc shows the figure", "quiet"), screen)
            )
        else:
            screen = replace(screen, cell_size=self.overlay.cell_size if self.overlay else None)
            use_pixels = self.overlay is not None and not (self._braille_timer or self._is_obscured)
            self._drawing = draw_figure(
                replace(self.content, overflow_hint=_OVERFLOW_HINT), screen, self.view, use_pixels
            )
        return self._drawing.lines

    def action_zoom(self, step_count: int) -> None:
        """Zoom in by `step_count` steps, or out if it is negative."""
        self._set_view(self.view.zoom(_ZOOM_FACTOR**step_count))

    def action_pan(self, x_steps: int, y_steps: int) -> None:
        """Move the view right by `x_steps` and up by `y_steps`."""
        self._set_view(self.view.pan(x_steps * _PAN_FRACTION, y_steps * _PAN_FRACTION))

    def action_reset(self) -> None:
        """Restore the default view."""
        self._set_view(View())

    def action_enlarge_next(self) -> None:
        """Enlarge the next panel, or show all panels after the last."""
        index = 0 if self.view.enlarged_index is None else self.view.enlarged_index + 1
        self._enlarge_panel(index if index < len(self._visible_panels) else None)

    def action_move_cursor(self, step_count: int) -> None:
        """Move the cursor by `step_count` steps, which are linear in time and otherwise logarithmic."""
        if not isinstance(self.content, Figure):
            return
        if (panel := next(filter(_list_traceable_curves, self.content.panels), None)) is None:
            return
        first, last = _list_traceable_curves(panel)[-1].parameter[[0, -1]].tolist()
        cursor = self.view.cursor
        if self.content.is_time_domain:
            cursor = (last / 2 if cursor is None else cursor) + step_count * last / _STEPS_PER_RESPONSE
        elif cursor is None and isinstance(panel, RootPlane):
            cursor = 1.0  # the current design's gain
        else:
            cursor = (cursor or (first * last) ** 0.5) * 10 ** (step_count / _STEPS_PER_DECADE)
        self._set_view(replace(self.view, cursor=min(max(cursor, first), last)))

    def on_mouse_scroll_up(self, event: events.MouseScrollUp) -> None:
        """Zoom in about the pointer of `event`."""
        self._zoom_at_pointer(event, _ZOOM_FACTOR)

    def on_mouse_scroll_down(self, event: events.MouseScrollDown) -> None:
        """Zoom out about the pointer of `event`."""
        self._zoom_at_pointer(event, 1 / _ZOOM_FACTOR)

    def on_mouse_down(self) -> None:
        """Clear the flag that distinguishes a drag from a click."""
        self._has_dragged = False

    def on_mouse_move(self, event: events.MouseMove) -> None:
        """Pan while a button is held."""
        if event.button and self._drawing.placements and (event.delta_x or event.delta_y):
            box, self._has_dragged = self._drawing.placements[0].box, True
            self._set_view(self.view.pan(-event.delta_x / box.width, event.delta_y / box.height))

    def on_click(self, event: events.Click) -> None:
        """Move the cursor on a click, toggle enlargement on a double click, and reset on a right click."""
        if self._has_dragged or (hit := self._locate_pointer(event)) is None:
            return
        if event.button == 3:
            self.action_reset()
        elif event.chain == 2:
            self._enlarge_panel(hit.panel_index if self.view.enlarged_index is None else None)
        else:
            self._set_view(replace(self.view, cursor=self._find_nearest_parameter(hit)))

    @property
    def _visible_panels(self) -> tuple[Panel, ...]:
        """The panels of the figure, or of its compact form if that is shown."""
        return (self._drawing.figure or self.content).panels if isinstance(self.content, Figure) else ()

    def _find_nearest_parameter(self, hit: PanelHit) -> float | None:
        """Return the frequency, time or gain of the curve point that is nearest to `hit`."""
        if hit.panel_index >= len(self._visible_panels):
            return None
        panel = self._visible_panels[hit.panel_index]
        if not (curves := _list_traceable_curves(panel)):
            return self.view.cursor
        if not has_loci(panel):
            return float(np.clip(hit.point.real, *curves[-1].parameter[[0, -1]]))
        parameters = np.concatenate([curve.parameter for curve in curves])
        distances = np.abs(np.concatenate([curve.points for curve in curves]) - hit.point)
        return float(parameters[np.nan_to_num(distances, nan=np.inf).argmin()])

    def _locate_pointer(self, event: events.MouseEvent) -> PanelHit | None:
        """Return the panel and the data under the pointer of `event`, if any."""
        offset = event.get_content_offset(self)
        return None if offset is None else self._drawing.locate(*offset)

    def _zoom_at_pointer(self, event: events.MouseEvent, factor: float) -> None:
        """Magnify the view by `factor` about the pointer of `event`, if that is over a panel."""
        if hit := self._locate_pointer(event):
            self._set_view(self.view.zoom(factor, hit.anchor))

    def _enlarge_panel(self, index: int | None) -> None:
        """Show only the panel at `index`, or all panels for None, without zoom or pan."""
        self._set_view(View(enlarged_index=index, cursor=self.view.cursor))

    def _set_view(self, view: View) -> None:
        """Redraw in `view`, in braille until the next pause if images cannot keep up with the changes."""
        self.view = view
        self._stop_braille_timer()
        if self.overlay and not self.overlay.record_change():
            self._braille_timer = self.set_timer(self.overlay.repeat_interval, self._stop_braille_timer)

    def _stop_braille_timer(self) -> None:
        """Allow pixels again, and redraw."""
        if self._braille_timer:
            self._braille_timer.stop()
        self._braille_timer = None
        self.invalidate()

    def _get_background_rgb(self) -> RgbColor:
        """Return the pane's background as the terminal shows it, which may have a reduced palette."""
        color = self.background_colors[1].rich_color
        systems = {"standard": ColorSystem.STANDARD, "256": ColorSystem.EIGHT_BIT}
        system = systems.get(self.app.console.color_system or "")
        return (color.downgrade(system) if system else color).get_truecolor()


def _list_traceable_curves(panel: Panel) -> list[Curve]:
    """Return the curves of `panel` that the cursor can follow: faint ones only if there are no others."""
    curves = [curve for curve in panel.curves if len(curve.parameter)]
    return [curve for curve in curves if not curve.is_faint] or curves
