"""Reports and notebook output as self-contained HTML without scripts."""

import html
from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from importlib.resources import files
from itertools import chain, groupby, repeat
from typing import NamedTuple

from mulcon.render.figure import Figure
from mulcon.render.result import Block, Cell, MatrixBlock, Note, Result, Table
from mulcon.render.serialization import replace_unprintable

MATPLOTLIB_INSTALL_HINT = (
    """To install it, run pip install ".[export]" in MULCON's directory, with its own pip (.venv/bin/pip)."""
)
#: Even if some text escaped `_escape_text`, the browser would neither run nor fetch anything.
_CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: The size of a terminal cell in the SVG that replaces matplotlib's.
_CELL_WIDTH, _CELL_HEIGHT = 8, 16


class ReportSection(NamedTuple):
    """A titled section of a report."""

    title: str
    blocks: list[Block]


class ReportDocument(NamedTuple):
    """The content of a report, as plain data."""

    title: str
    summary: list[Block]
    sections: list[ReportSection]
    footer: str


def has_matplotlib() -> bool:
    """Return whether matplotlib, the optional dependency for image files, can be imported."""
    try:
        import_module("matplotlib")
    except ImportError:
        return False
    return True


def render_report_html(report: ReportDocument) -> str:
    """Return `report` as a complete HTML page."""
    stylesheet = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    links, sections = [], []
    for number, (title, blocks) in enumerate(report.sections, 1):
        links.append(f'<a href="#part{number}">{_escape_text(title)}</a>')
        sections.append(
            f'<section id="part{number}"><h2>{_escape_text(title)}</h2>\n{_render_blocks(blocks)}</section>'
        )
    footer = report.footer
    if not has_matplotlib():
        footer += f" Its figures are the terminal's, as matplotlib was missing. {MATPLOTLIB_INSTALL_HINT}"
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        '<head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_SECURITY_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_escape_text(report.title)}</title>",
        f"<style>\n{stylesheet}</style></head>",
        f"<body><header><h1>{_escape_text(report.title)}</h1>",
        _render_blocks(report.summary),
        f"<nav>{''.join(links)}</nav></header>",
        *sections,
        f"<footer>{_escape_text(footer)}</footer>",
        "</body></html>\n",
    ]
    return "\n".join(lines)


def render_notebook_html(result: Result) -> str:
    """Return `result` as an HTML fragment whose stylesheet affects nothing outside it."""
    warnings = (Note(f"Warning: {warning}", "caution") for warning in result.warnings)
    stylesheet = files(__package__).joinpath("notebook.css").read_text(encoding="utf-8")
    return (
        f'<div class="mulcon"><style>{stylesheet}</style>{_render_blocks([*result.blocks, *warnings])}</div>'
    )


def _escape_text(text: str) -> str:
    """Escape `text` for HTML, keeping its line breaks. All text enters the page through this."""
    return "\n".join(html.escape(replace_unprintable(line)) for line in text.expandtabs(4).split("\n"))


def _render_blocks(blocks: Iterable[Block]) -> str:
    """Return the HTML of `blocks`, with consecutive lines of narration joined into paragraphs."""
    elements = []
    for is_narration, group in groupby(
        blocks, lambda block: isinstance(block, Note) and block.tone == "narration"
    ):
        if is_narration:
            elements += _render_paragraphs([note.text for note in group if isinstance(note, Note)])
        else:
            elements += map(_render_block, group)
    return "\n".join(elements)


def _render_paragraphs(lines: list[str]) -> list[str]:
    """Return a paragraph for each run of non-blank `lines`. An indented line keeps its line break."""
    groups = (list(group) for is_text, group in groupby(lines, lambda line: bool(line.strip())) if is_text)
    texts = ("".join(("\n" if line[0] == " " else " ") + line for line in group)[1:] for group in groups)
    return [f'<p class="narration">{_escape_text(text)}</p>' for text in texts]


def _render_block(block: Block) -> str:
    """Return the HTML element for `block`."""
    match block:
        case Note(text, "heading"):
            return f"<h3>{_escape_text(text)}</h3>"
        case Note(text, tone):
            tag = "pre" if tone == "command" or text.startswith(" ") else "p"
            return f'<{tag} class="{tone}">{_escape_text(text)}</{tag}>'
        case Table(columns, rows, title, text_column_count):
            caption = f"<caption>{_escape_text(title)}</caption>" if title else ""
            head = f"<thead>{_render_row('th', columns, text_column_count)}</thead>" if columns else ""
            body = "\n".join(_render_row("td", row, text_column_count) for row in rows)
            return f'<div class="table"><table>{caption}{head}<tbody>\n{body}</tbody></table></div>'
        case MatrixBlock(name, entries):
            body = "".join(_render_row("td", row, 0) for row in entries)
            return f'<div class="matrix"><span>{_escape_text(name)} =</span><table>{body}</table></div>'
        case Figure():
            return _render_figure(block) if block.panels else ""


def _render_row(tag: str, cells: Iterable[Cell], text_column_count: int) -> str:
    """Return a table row of `cells` as `tag` elements, the first `text_column_count` of them as text."""
    notes = (cell if isinstance(cell, Note) else Note(cell) for cell in cells)
    elements = (
        f'<{tag} class="{note.tone}{suffix}">{_escape_text(note.text)}</{tag}>'
        for note, suffix in zip(notes, chain([" words"] * text_column_count, repeat("")))
    )
    return f"<tr>{''.join(elements)}</tr>"


def _render_figure(figure: Figure) -> str:
    """Return `figure` as an image with a data URL. The IDs of inline SVGs would collide."""
    if has_matplotlib():
        from mulcon.render.export.image import render_image_file

        svg = render_image_file(figure, "svg").content
    else:
        svg = render_terminal_svg(figure).encode()
    source = "data:image/svg+xml;base64," + b64encode(svg).decode()
    return f'<figure><img alt="{_escape_text(figure.title)}" src="{source}"></figure>'


def render_terminal_svg(figure: Figure) -> str:
    """Return the terminal's drawing of `figure` as SVG, for reports without matplotlib.

    Each dot and character is positioned separately, because browser fonts do not keep to a grid.
    """
    from rich.cells import cell_len
    from rich.style import Style

    from mulcon.render.braille import BRAILLE_BLANK, BRAILLE_DOTS
    from mulcon.render.drawing import compute_min_height, compute_preferred_height, draw_figure
    from mulcon.render.screen import Screen

    screen = Screen(max(110, 24 * (figure.column_count or 1)), 50)
    screen = replace(
        screen, height=max(compute_preferred_height(figure, screen), compute_min_height(figure, screen))
    )
    dots, texts = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for row, line in enumerate(draw_figure(figure, screen).lines):
        x, y = 0, row * _CELL_HEIGHT
        colors = ["#1c1f24"] * len(line)
        for start, end, style in ((0, len(line), line.style), *line.spans):
            if isinstance(style, Style) and style.color:
                colors[start:end] = [style.color.get_truecolor().hex] * (end - start)
        for character, color in zip(line.plain, colors):
            if 0 <= (pattern := ord(character) - BRAILLE_BLANK) < 256:
                offsets = (dot for bit, dot in enumerate(BRAILLE_DOTS) if pattern >> bit & 1)
                dots[color] += [f"M{x + 2 + 4 * dx} {y + 2 + 4 * dy}h0" for dx, dy in offsets]
            elif character != " ":
                texts[color].append(f'<text x="{x}" y="{y + 12}">{html.escape(character)}</text>')
            x += _CELL_WIDTH * cell_len(character)
    width, height = screen.width * _CELL_WIDTH, screen.height * _CELL_HEIGHT
    return "".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" ',
            f'viewBox="0 0 {width} {height}" ',
            'font-family="monospace" font-size="13.4" stroke-width="3" stroke-linecap="round">',
            *(f'<g fill="{color}">{"".join(elements)}</g>' for color, elements in texts.items()),
            *(f'<path stroke="{color}" d="{"".join(moves)}"/>' for color, moves in dots.items()),
            "</svg>",
        ]
    )
