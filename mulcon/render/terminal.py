"""Results as lines of styled text, none of them wider than the screen."""

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from rich.text import Text

from mulcon.render.figure import Figure, get_panel_content
from mulcon.render.result import Block, MatrixBlock, Note, Result, Table
from mulcon.render.screen import Screen
from mulcon.render.text import render_matrix, render_note, render_table

if TYPE_CHECKING:
    from mulcon.render.drawing import PixelPanel

#: Rows that a figure leaves free, so that its command and the next prompt stay visible.
_RESERVED_ROW_COUNT = 2
#: A figure shrinks for the surrounding text only while its panels keep this height.
_MIN_SHRUNK_PANEL_HEIGHT = 7


class RenderedBlock(NamedTuple):
    """The lines of one block, and the panels to paint over them, positioned from the first line."""

    lines: list[Text]
    pixel_panels: tuple[PixelPanel, ...] = ()


def render_result(result: Result, screen: Screen) -> list[Text]:
    """Return the lines of the blocks and warnings of `result`, with figures in braille or ASCII."""
    return [line for block in render_blocks(result, replace(screen, cell_size=None)) for line in block.lines]


def render_blocks(result: Result, screen: Screen) -> list[RenderedBlock]:
    """Render each block and warning of `result`, with blank lines as separate items.

    If `screen` has a cell size, panels of curves are left blank for pixels. A figure shrinks, within a
    limit, so that the text after it does not scroll it off the screen.
    """
    blocks = [*result.blocks, *(Note(f"warning: {warning}", "caution") for warning in result.warnings)]
    has_gaps = [False, *(_needs_blank_line(above, below) for above, below in pairwise(blocks))]
    texts = [[] if isinstance(block, Figure) else render_block(block, screen) for block in blocks]
    text_height = sum(map(len, texts)) + sum(has_gaps)
    rendered = []
    for block, has_gap, lines in zip(blocks, has_gaps, texts):
        if has_gap:
            rendered.append(RenderedBlock([Text()]))
        rendered.append(
            _render_figure(block, screen, text_height) if isinstance(block, Figure) else RenderedBlock(lines)
        )
    return rendered


def render_block(block: Block, screen: Screen) -> list[Text]:
    """Return the lines of `block` on `screen`, with a figure in braille or ASCII."""
    match block:
        case Note():
            return render_note(block, screen)
        case Table():
            return render_table(block, screen)
        case MatrixBlock():
            return render_matrix(block, screen)
        case Figure():
            return _render_figure(block, replace(screen, cell_size=None)).lines


def _needs_blank_line(above: Block, below: Block) -> bool:
    """Return whether a blank line separates `above` from `below`. None follows a heading or joins notes."""
    if isinstance(above, Note) and above.tone in ("heading", "command"):
        return False
    return not (isinstance(above, Note) and isinstance(below, Note)) or below.tone == "heading"


def _render_figure(figure: Figure, screen: Screen, text_height: int = 0) -> RenderedBlock:
    """Draw `figure` at its preferred height, leaving `text_height` rows of `screen` free if possible."""
    # Imported here because most commands draw no figure.
    from mulcon.render.drawing import compute_min_height, compute_preferred_height, draw_figure

    screen = replace(screen, height=max(screen.height - _RESERVED_ROW_COUNT, 1))
    if figure.panels and all(map(get_panel_content, figure.panels)):  # like a table, it may scroll
        screen = replace(screen, height=max(screen.height, compute_min_height(figure, screen) + 2))
        text_height = 0
    use_pixels = screen.cell_size is not None
    preferred_height = compute_preferred_height(figure, screen)
    height = min(preferred_height, max(screen.height - text_height, 1))
    drawing = draw_figure(figure, replace(screen, height=height), use_pixels=use_pixels)
    is_legible = any(placement.box.height >= _MIN_SHRUNK_PANEL_HEIGHT for placement in drawing.placements)
    if height < preferred_height and not is_legible:
        drawing = draw_figure(figure, replace(screen, height=preferred_height), use_pixels=use_pixels)
    lines = drawing.lines
    for line in lines:
        line.rstrip()
    while lines and not lines[-1].plain:
        lines.pop()
    return RenderedBlock(lines, drawing.pixel_panels)
