"""Whole figures in terminal cells."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mulcon.render.drawing import draw_figure
from mulcon.render.figure import Band, Chart, Curve, Envelope, Figure, Marker, Plane, Window
from mulcon.render.projection import View
from mulcon.render.screen import FIGURE_STYLES, TONE_STYLES, ColorIndex, Screen
from mulcon.render.terminal import render_block
from tests.support.sample_figures import (
    CRITICAL,
    FREQUENCIES,
    PANELS,
    TEXTS,
    VIEWS,
    build_bode_plots,
    build_dominance_chart,
    build_exact_loci,
    build_nichols_chart,
    build_nyquist_array,
    build_pole_zero_map,
)

SMALL, MEDIUM, LARGE = SCREENS = Screen(80, 24), Screen(120, 40), Screen(200, 60)
SQUARE = Window(-2, 2, -2, 2)
FIGURES = {
    **{f"array of {size}": build_nyquist_array(size) for size in (1, 2, 3, 4)},
    **{f"{loop_count} loci": build_exact_loci(loop_count) for loop_count in (1, 2, 3, 8)},
    "own scales": build_nyquist_array(3, has_common_scale=False),
    "dominance": build_dominance_chart(7),
    "bode": build_bode_plots(3),
}


def wrap_in_figure(panel):
    return Figure("figure", (panel,))


def get_text(drawing):
    return "\n".join(line.plain for line in drawing.lines)


def find_cells(glyph, drawing):
    """Return the cells inside the panels of `drawing` that show `glyph`."""
    cells = [(x, y) for y, line in enumerate(drawing.lines) for x, c in enumerate(line.plain) if c == glyph]
    return [cell for cell in cells if drawing.locate(*cell)]


def decode_dots(drawing):
    """Return the positions `x + jy` of the braille dots in `drawing`."""
    offsets = [0, 1j, 2j, 1, 1 + 1j, 1 + 2j, 3j, 1 + 3j]
    return np.array(
        [
            2 * x + 4j * y + offset
            for y, line in enumerate(drawing.lines)
            for x, glyph in enumerate(line.plain)
            for bit, offset in enumerate(offsets)
            if 0 < ord(glyph) - 0x2800 < 256 and ord(glyph) >> bit & 1
        ]
    )


def is_in_cell(point, cell, drawing):
    """Return whether the data `point` lies in `cell` of `drawing`."""
    x, y = cell
    middle, next_middle = drawing.locate(x, y).point, drawing.locate(x + 1, y - 1).point
    error, size = point - middle, next_middle - middle
    return abs(error.real) <= 0.51 * size.real and abs(error.imag) <= 0.51 * size.imag


@pytest.mark.parametrize("screen", SCREENS)
@pytest.mark.parametrize("name", FIGURES)
def test_sample_figures_fill_the_width(name, screen):
    figure = FIGURES[name]
    lines = render_block(figure, screen)
    assert len(lines) <= screen.height - 2
    assert screen.width - len(figure.panels) <= max(line.cell_len for line in lines) <= screen.width
    text = "\n".join(line.plain for line in lines)
    assert all(item.title in text for item in (figure, *figure.panels))


@pytest.mark.parametrize("name", FIGURES)
def test_ascii_output_is_ascii(name):
    drawing = draw_figure(FIGURES[name], replace(SMALL, ascii=True), View(cursor=0.1))
    assert drawing.placements
    assert get_text(drawing).isascii()


@settings(max_examples=60, deadline=None)
@given(
    st.builds(Figure, TEXTS, st.lists(PANELS, max_size=3).map(tuple), st.sampled_from([None, 1, 2]), TEXTS),
    st.builds(Screen, st.integers(1, 130) | st.just(80), st.integers(1, 50) | st.just(24), st.booleans()),
    VIEWS,
)
def test_any_figure_fills_any_screen_exactly(figure, screen, view):
    lines = draw_figure(figure, screen, view).lines
    assert [line.cell_len for line in lines] == [screen.width] * screen.height
    assert not any("\x1b" in line.plain or (screen.ascii and not line.plain.isascii()) for line in lines)


@pytest.mark.parametrize("screen", SCREENS)
@pytest.mark.parametrize("view", [View(), View().zoom(0.5)])
def test_circles_are_round(screen, view):
    band = Band(np.array([0.3j]), np.array([1.0]))
    dots = decode_dots(draw_figure(wrap_in_figure(Plane("", (), Window(-3, 2, -1, 1.5), band)), screen, view))
    middle = complex(dots.real.min() + dots.real.max(), dots.imag.min() + dots.imag.max()) / 2
    assert np.abs(dots - middle).min() > 10
    assert np.ptp(np.abs(dots - middle)) < 2


@settings(max_examples=40, deadline=None)
@given(st.floats(-3, -0.1), st.floats(0.1, 3), st.floats(-3, -0.1), st.floats(0.1, 3))
def test_whole_window_is_visible(left, right, bottom, top):
    markers = Marker(complex(left, bottom), "gain"), Marker(complex(right, top), "phase")
    drawing = draw_figure(
        wrap_in_figure(Plane("", (), Window(left, right, bottom, top), markers=markers)), SMALL
    )
    assert len(find_cells("◆", drawing)) == len(find_cells("●", drawing)) == 1


def test_critical_point_is_visible_and_on_top():
    locus = Curve(np.linspace(-1, 3, len(FREQUENCIES)) + 0j, FREQUENCIES)
    plane = Plane("", (locus,), Window(2, 9, -0.1, 0.1), markers=(CRITICAL, Marker(-1, "gain")))
    drawing = draw_figure(wrap_in_figure(plane), SMALL, View(cursor=FREQUENCIES[0]))
    (cell,) = find_cells("✚", drawing)
    assert is_in_cell(-1, cell, drawing)


@pytest.mark.parametrize(
    "panel",
    [
        Plane("", (), SQUARE, markers=(Marker(1 + 1j, "gain"),)),
        Chart("", (), Window(0.01, 10, -0.2, 1.6), markers=(Marker(1 + 1j, "gain"),)),
        Chart("", (), Window(0.01, 10, 0.02, 300), markers=(Marker(1 + 1j, "gain"),), y_scale="log"),
    ],
)
def test_point_aligns_with_tick_labels(panel):
    drawing = draw_figure(wrap_in_figure(panel), MEDIUM)
    ((x, y),) = find_cells("◆", drawing)
    box = drawing.placements[0].box
    assert drawing.lines[y].plain[: box.x].strip() == "1┤"
    assert drawing.lines[box.y + box.height + 1].plain[x - 1 : x + 2] == " 1 "


@pytest.mark.parametrize(("direction", "arrow"), [(1, "►"), (1j, "▲"), (-1, "◄"), (-1j, "▼")])
def test_arrowheads_point_to_increasing_frequency(direction, arrow):
    locus = Curve(direction * np.linspace(-50, 50, len(FREQUENCIES)) + 0.5 + 0.5j, FREQUENCIES)
    drawing = draw_figure(wrap_in_figure(Plane("", (locus,), SQUARE)), SMALL)
    assert [glyph for glyph in "►▲◄▼" if find_cells(glyph, drawing)] == [arrow]


def test_circle_covering_critical_point_is_drawn():
    radii = np.where(np.arange(len(FREQUENCIES)) == 437, 1.5, 0.2)
    band = Band(np.linspace(-1.5, 1.5, len(FREQUENCIES)) - 1j, radii)
    drawing = draw_figure(wrap_in_figure(Plane("", (), SQUARE, band, (CRITICAL,))), SMALL)
    ((_, row),) = find_cells("✚", drawing)
    assert decode_dots(drawing).imag.min() < 4 * row


@pytest.mark.parametrize("radius", [0, 1, 99])
def test_band_covering_the_panel_is_noted(radius):
    plane = Plane("", (), SQUARE, Band(np.array([0j]), np.array([radius])))
    assert ("all in the band" in get_text(draw_figure(wrap_in_figure(plane), SMALL))) == (radius == 99)


def test_equal_windows_share_scale_and_labels():
    drawing = draw_figure(build_nyquist_array(3), MEDIUM)
    assert len({placement.projection for placement in drawing.placements}) == 1
    assert len(re.findall(r" 0[┤┼]", get_text(drawing))) == 3


@pytest.mark.parametrize(
    ("loop_count", "screen", "columns"), [(2, SMALL, 2), (2, Screen(60, 70), 1), (8, LARGE, 4)]
)
def test_free_grid_maximizes_panel_size(loop_count, screen, columns):
    assert (
        len({placement.box.x for placement in draw_figure(build_exact_loci(loop_count), screen).placements})
        == columns
    )


def test_narrow_chart_columns_wrap_below():
    boxes = [placement.box for placement in draw_figure(build_bode_plots(7), MEDIUM).placements]
    assert len(set(boxes)) == 14
    assert all(
        (phase.x, phase.y) == (gain.x, gain.y + gain.height + 1) for gain, phase in zip(boxes, boxes[7:])
    )


def test_too_small_message_gives_exact_size():
    figure = build_nyquist_array(8)
    drawing = draw_figure(figure, SMALL)
    match = re.search(r"(\d+) more columns and (\d+) more rows", " ".join(get_text(drawing).split()))
    width, height = SMALL.width + int(match[1]), SMALL.height + int(match[2])
    assert not drawing.placements
    assert len(draw_figure(figure, Screen(width, height)).placements) == 64
    assert not draw_figure(figure, Screen(width, height - 1)).placements
    assert draw_figure(figure, SMALL, View(enlarged_index=9)).locate(40, 10).panel_index == 9


def test_series_have_letters():
    figure = build_dominance_chart(7)
    drawing = draw_figure(figure, SMALL)
    for letter, curve in zip("abcdefg", figure.panels[0].curves):
        assert f"⠒{letter}⠒ {curve.label}" in get_text(drawing)
        point = drawing.locate(*find_cells(letter, drawing)[0]).point
        assert np.interp(point.real, FREQUENCIES, curve.points.imag) == pytest.approx(point.imag, abs=0.15)


@pytest.mark.parametrize("figure", [build_exact_loci(), build_bode_plots()])
def test_zoom_keeps_anchor_fixed(figure):
    before = draw_figure(figure, MEDIUM)
    hit = before.locate(90, 12)
    after = draw_figure(figure, MEDIUM, View().zoom(2, hit.anchor))
    assert after.locate(90, 12).point == pytest.approx(hit.point)
    assert after.locate(96, 16).point == pytest.approx(before.locate(93, 14).point)


def test_pan_is_in_panel_fractions():
    figure = wrap_in_figure(Plane("", (), SQUARE))
    before = draw_figure(figure, SMALL)
    box = before.placements[0].box
    after = draw_figure(figure, SMALL, View().pan(7 / box.width, 3 / box.height))
    assert after.locate(30, 10).point == pytest.approx(before.locate(37, 7).point)


def test_cursor_interpolates_in_every_panel():
    w = np.array([0.01, 1.0])
    plane = Plane("", (Curve(np.array([1 + 1j, 2 - 2j]), w),), SQUARE)
    chart = Chart("", (Curve(w + 1j * np.array([100, 4]), w),), Window(0.01, 1, 1, 100), y_scale="log")
    drawing = draw_figure(Figure("", (plane, chart), 2), MEDIUM, View(cursor=0.1))
    assert re.search(r" 1\.5-0\.5j .* 20 ", drawing.lines[1].plain)
    cells = {drawing.locate(*cell).panel_index: cell for cell in find_cells("◉", drawing)}
    assert is_in_cell(1.5 - 0.5j, cells[0], drawing)
    assert drawing.locate(*cells[1]).point == pytest.approx(0.1 + 20j, rel=0.1)


def test_title_with_wide_characters_keeps_style():
    plane = Plane("蒸留 [/bold]", (), SQUARE, remarks=("fits", "x" * 80))
    border = draw_figure(wrap_in_figure(plane), SMALL).lines[1]
    assert [
        border.plain[a:b].strip() for a, b, style in border.spans if style == FIGURE_STYLES[ColorIndex.TITLE]
    ] == [plane.title]
    assert "fits" in border.plain
    assert "x" not in border.plain


@pytest.mark.parametrize("style", [style for style in (*FIGURE_STYLES, *TONE_STYLES.values()) if style.color])
def test_color_contrast_on_white_and_black(style):
    """WCAG requires a contrast ratio of 3 for graphics."""
    linear = ((np.array(style.color.get_truecolor()) / 255 + 0.055) / 1.055) ** 2.4
    luminance = linear @ [0.2126, 0.7152, 0.0722] + 0.05
    assert min(1.05 / luminance, luminance / 0.05) >= 3


def test_small_planes_share_borders_and_state_widths():
    drawing = draw_figure(build_nyquist_array(3, has_common_scale=False), SMALL)
    first, _, _, below, *_ = (placement.box for placement in drawing.placements)
    assert below.y == first.y + first.height + 1
    widths = [placement.projection.x.end - placement.projection.x.start for placement in drawing.placements]
    assert list(map(float, re.findall(r"↔(\S+)", get_text(drawing)))) == pytest.approx(widths, rel=0.05)


def test_legend_describes_scales():
    array = build_nyquist_array(2)
    by_row = [replace(panel, window=SQUARE) if k < 2 else panel for k, panel in enumerate(array.panels)]
    assert "scale" not in get_text(draw_figure(array, MEDIUM))
    assert "a scale for each row" in get_text(draw_figure(replace(array, panels=tuple(by_row)), MEDIUM))
    assert "scales differ" in get_text(draw_figure(build_nyquist_array(2, has_common_scale=False), MEDIUM))


def test_nichols_contour_labels_and_cursor():
    figure = build_nichols_chart()
    point = figure.panels[0].curves[0].points[700]
    drawing = draw_figure(figure, MEDIUM, View(cursor=FREQUENCIES[700]))
    assert is_in_cell(point, *find_cells("◉", drawing), drawing)
    assert f"{point.real:.3g}° {point.imag:.3g} dB" in drawing.lines[1].plain
    assert all(text in get_text(drawing) for text in ("3 dB", "-60°", "-180", "◄"))


def test_envelope_is_shaded_between_bounds():
    envelope = Envelope(np.array([1.0, 3.0]), np.array([1.0, 1.0]), np.array([2.0, 2.0]))
    chart = Chart("", (), Window(0, 4, 0, 3), is_time_domain=True, envelopes=(envelope,))
    drawing = draw_figure(wrap_in_figure(chart), replace(MEDIUM, ascii=True))
    points = np.array([drawing.locate(*cell).point for cell in find_cells(":", drawing)])
    corners = points.real.min(), points.real.max(), points.imag.min(), points.imag.max()
    assert corners == pytest.approx((1, 3, 1, 2), abs=0.1)


def test_repeated_pole_shows_multiplicity():
    drawing = draw_figure(build_pole_zero_map(), SMALL)
    ((x, y),) = find_cells("2", drawing)
    assert (x, y + 1) in find_cells("×", drawing)
    assert is_in_cell(-1, (x, y + 1), drawing)
