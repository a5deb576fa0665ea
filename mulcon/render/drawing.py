"""A whole figure as lines of text, with the inverse mapping from a cell to the data under it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from rich.cells import cell_len
from rich.text import Text

from mulcon.render.annotations import ENTRY_SEPARATOR, build_legend, draw_frames, draw_heading
from mulcon.render.axis import DOTS_PER_COLUMN, DOTS_PER_ROW, choose_y_ticks
from mulcon.render.block_charts import draw_block_chart
from mulcon.render.braille import BraillePainter, PanelLabel
from mulcon.render.figure import Chart, Figure, Panel, Plane, get_panel_content, has_loci
from mulcon.render.layout import GridLayout, choose_layout, compute_useful_height
from mulcon.render.painter import paint_panel
from mulcon.render.projection import DEFAULT_VIEW, Projection, View, build_projection
from mulcon.render.result import Note
from mulcon.render.screen import CellBox, CellBuffer, ColorIndex, Screen, TextRun, measure_runs
from mulcon.render.text import render_note

#: Most tick labels fit this width, so the frame does not move while the view does.
_DEFAULT_GUTTER = 4
#: Lower panels take the title's row, if that makes them higher.
_MIN_HEIGHT_WITH_TITLE_ROW = 6
#: A figure with lower planes is replaced by its compact form, if it has one.
_MIN_PLANE_HEIGHT = 9
#: The search for a legible height stops here if the figure is also too narrow.
_MAX_SEARCH_HEIGHT = 200


class PanelHit(NamedTuple):
    """The panel and the data under the centre of a cell."""

    panel_index: int
    point: complex
    #: In fractions of the panel from its bottom left, as `View.zoom` takes it.
    anchor: tuple[float, float]


class PixelPanel(NamedTuple):
    """A panel whose cells were left blank, with everything that is needed to paint it in pixels."""

    panel: Panel
    box: CellBox
    projection: Projection
    cursor: float | None
    labels: list[PanelLabel]


class PanelPlacement(NamedTuple):
    """The position and the scales with which a panel was drawn."""

    panel_index: int
    box: CellBox
    projection: Projection


@dataclass(frozen=True, eq=False)
class Drawing:
    """A figure that has been drawn for a screen."""

    lines: list[Text]
    #: Empty if the screen is too small, in which case `lines` say so.
    placements: tuple[PanelPlacement, ...] = ()
    pixel_panels: tuple[PixelPanel, ...] = ()
    #: The figure that `placements` index: the requested one or its compact form.
    figure: Figure | None = None

    def locate(self, x: int, y: int) -> PanelHit | None:
        """Return the panel and the data under the cell (`x`, `y`), or None outside the panels."""
        for panel_index, box, projection in self.placements:
            if box.contains(x, y):
                dx, dy = x - box.x + 0.5, y - box.y + 0.5
                point = projection.unproject(complex(dx * DOTS_PER_COLUMN, dy * DOTS_PER_ROW))
                return PanelHit(panel_index, point, (dx / box.width, 1 - dy / box.height))
        return None


class _FigureLayout(NamedTuple):
    grid: GridLayout
    #: If there is no title row above the panels, the first line starts with the title.
    legend: list[list[TextRun]]


@np.errstate(all="ignore")
def draw_figure(
    figure: Figure, screen: Screen, view: View = DEFAULT_VIEW, use_pixels: bool = False
) -> Drawing:
    """Draw `figure` as seen in `view`, filling `screen` exactly.

    With `use_pixels`, panels of curves are left blank and are listed in `Drawing.pixel_panels`.
    """
    full_figure = figure = _choose_variant(figure, screen)
    indices = list(range(len(figure.panels)))
    if view.enlarged_index is not None and view.enlarged_index in indices:
        indices = [view.enlarged_index]
        figure = replace(figure, panels=(figure.panels[view.enlarged_index],))
    if not indices:
        return _draw_message(figure, "There is nothing to draw.", screen)
    (grid, legend), projections = _fit_figure(figure, screen, view)
    if not grid.is_legible:
        return _draw_message(figure, _describe_missing_space(figure, screen), screen)
    buffer = CellBuffer(screen.width, screen.height)
    boxes = [grid.get_box(index) for index in range(len(indices))]
    draw_frames(buffer, grid, projections, screen)
    pixel_panels = []
    for panel, box, projection in zip(figure.panels, boxes, projections):
        # A time cursor has no meaning on a locus.
        has_cursor = not (get_panel_content(panel) or (has_loci(panel) and full_figure.is_time_domain))
        cursor = view.cursor if has_cursor else None
        if isinstance(panel, Chart) and panel.content:
            buffer.paste(draw_block_chart(panel, projection, screen), box.x, box.y)
        else:
            paint_panel(painter := BraillePainter(projection, screen), panel, cursor)
            if use_pixels:
                pixel_panels.append(PixelPanel(panel, box, projection, cursor, painter.labels))
            else:
                buffer.paste(painter.canvas, box.x, box.y)
        x_span = projection.x.end - projection.x.start if grid.is_tickless else None
        draw_heading(buffer, box, panel, cursor, screen, x_span)
    _write_title_and_legend(buffer, _format_title(figure, screen), legend, grid)
    placements = tuple(map(PanelPlacement, indices, boxes, projections))
    return Drawing(buffer.to_lines(), placements, tuple(pixel_panels), full_figure)


@np.errstate(all="ignore")
def compute_preferred_height(figure: Figure, screen: Screen) -> int:
    """Return the number of rows that `figure` can use at the width of `screen`, up to the screen's height."""
    if not figure.panels:
        return screen.height
    figure = _choose_variant(figure, screen)
    (grid, legend), _ = _fit_figure(figure, screen, DEFAULT_VIEW)
    return min(screen.height, 1 + compute_useful_height(figure.panels, grid) + len(legend))


@np.errstate(all="ignore")
def compute_min_height(figure: Figure, screen: Screen) -> int:
    """Return the smallest number of rows in which `figure` is legible at the width of `screen`."""
    figure = figure.compact or figure
    height, gutter = _MIN_HEIGHT_WITH_TITLE_ROW + 2, _compute_min_gutter(figure, screen)
    while True:
        grid = _build_layout(figure, replace(screen, height=height), None, gutter).grid
        if grid.is_legible or (height >= _MAX_SEARCH_HEIGHT and grid.missing_width):
            return height
        height += max(grid.missing_height // 2, 1)  # half, because a higher screen may have a better layout


def _choose_variant(figure: Figure, screen: Screen) -> Figure:
    """Return `figure`, or its compact form if its panels would be too small on `screen`."""
    if figure.compact is None:
        return figure
    grid = _build_layout(figure, screen, None, _compute_min_gutter(figure, screen)).grid
    # A plane has equal scales, so its loci shrink in both directions as it loses rows.
    has_planes = any(isinstance(panel, Plane) for panel in figure.panels)
    if grid.is_legible and grid.panel_height >= (
        _MIN_PLANE_HEIGHT if has_planes else grid.limits.minimum[1] + 1
    ):
        return figure
    return replace(figure.compact, overflow_hint=figure.overflow_hint)


def _fit_figure(figure: Figure, screen: Screen, view: View) -> tuple[_FigureLayout, list[Projection]]:
    """Return the layout of `figure` and its panels' projections, with a gutter that fits the tick labels."""

    def build_projections(grid: GridLayout) -> list[Projection]:
        """Return the projection of each panel in the layout `grid`; an empty list if it is illegible."""
        panels = figure.panels if grid.is_legible else ()
        return [
            build_projection(panel, grid.panel_width, grid.panel_height, view, screen) for panel in panels
        ]

    gutter = _compute_min_gutter(figure, screen)
    layout = _build_layout(figure, screen, view.cursor, gutter)
    projections = build_projections(layout.grid)
    label_width = max((cell_len(tick.label) for _, y in projections for tick in choose_y_ticks(y)), default=0)
    if (
        label_width > gutter
        and (wider := _build_layout(figure, screen, view.cursor, label_width)).grid.is_legible
    ):
        return wider, build_projections(wider.grid)
    return layout, projections


def _compute_min_gutter(figure: Figure, screen: Screen) -> int:
    """Return a gutter that fits the names of the bars and rows in `figure`, which cannot be omitted."""
    panels = filter(get_panel_content, figure.panels)
    axes = (build_projection(panel, screen.width, screen.height, DEFAULT_VIEW, screen).y for panel in panels)
    return max([_DEFAULT_GUTTER, *(cell_len(name) for axis in axes for name in axis.categories)])


def _build_layout(figure: Figure, screen: Screen, cursor: float | None, gutter: int) -> _FigureLayout:
    """Lay out `figure` on `screen` with `gutter`. If rows are scarce, the title joins the legend."""
    legend = build_legend(figure, cursor, screen)
    bounds = CellBox(0, 1, screen.width, screen.height - 1 - len(legend))
    grid = choose_layout(figure.panels, figure.column_count, bounds, gutter)
    if grid.is_tickless:
        legend = build_legend(figure, cursor, screen, is_tickless=True)
    if grid.is_legible and grid.panel_height >= min(_MIN_HEIGHT_WITH_TITLE_ROW, grid.limits.maximum[1]):
        return _FigureLayout(grid, legend)
    title = [_format_title(figure, replace(screen, width=screen.width // 2)), ENTRY_SEPARATOR]
    beside_title = replace(screen, width=screen.width - measure_runs(title))
    first_line, *other_lines = build_legend(figure, cursor, beside_title, grid.is_tickless)
    bounds = CellBox(0, 0, screen.width, screen.height - 1 - len(other_lines))
    higher_grid = choose_layout(figure.panels, figure.column_count, bounds, gutter)
    if higher_grid.panel_height > grid.panel_height or not grid.is_legible:
        return _FigureLayout(higher_grid, [title + first_line, *other_lines])
    return _FigureLayout(grid, legend)


def _format_title(figure: Figure, screen: Screen) -> TextRun:
    """Return the title of `figure` as a styled run, sanitized and truncated for `screen`."""
    return TextRun(screen.truncate(screen.sanitize_label(figure.title), screen.width), ColorIndex.TITLE)


def _write_title_and_legend(
    buffer: CellBuffer, title: TextRun, legend: list[list[TextRun]], grid: GridLayout
) -> None:
    """Write `title` above `grid` and `legend` below it, aligned with the frame if they are short enough."""
    if grid.bounds.y:
        buffer.write(min(grid.gutter, buffer.width - cell_len(title.text)), 0, title)
    indent = max(min(grid.gutter, buffer.width - max(map(measure_runs, legend))), 0)
    for y, line in enumerate(legend, start=grid.bounds.y + grid.compute_height(grid.panel_height)):
        buffer.write(indent, y, *line)


def _describe_missing_space(figure: Figure, screen: Screen) -> str:
    """Return a message with the columns and rows that `figure` needs in addition to those of `screen`.

    It gives the difference, because the caller may use part of the terminal for other things.
    """
    extra_width = extra_height = 0
    gutter = _compute_min_gutter(figure, screen)
    while extra_width + extra_height < 1000:
        larger = replace(screen, width=screen.width + extra_width, height=screen.height + extra_height)
        grid = _build_layout(figure, larger, None, gutter).grid
        if grid.is_legible:
            break
        extra_width, extra_height = extra_width + grid.missing_width, extra_height + grid.missing_height
    counts = {"column": extra_width, "row": extra_height}
    amounts = [f"{count} more {noun}{'s' if count > 1 else ''}" for noun, count in counts.items() if count]
    advice = f"Give the terminal {' and '.join(amounts)}"
    if len(figure.panels) == 1:
        return f"The terminal is too small for this figure. {advice}."
    return (
        f"These {len(figure.panels)} panels would be too small to read. {advice}, or {figure.overflow_hint}."
    )


def _draw_message(figure: Figure, message: str, screen: Screen) -> Drawing:
    """Return a drawing that fills `screen` with the title of `figure` and `message`."""
    notes = [note for note in (Note(figure.title, "heading"), Note(message, "caution")) if note.text]
    lines = [line for note in notes for line in render_note(note, screen)][: screen.height]
    lines += [Text() for _ in range(screen.height - len(lines))]
    for line in lines:
        line.pad_right(screen.width - line.cell_len)
    return Drawing(lines)
