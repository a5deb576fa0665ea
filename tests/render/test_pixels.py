"""The pixel back end, and the graphics protocols."""

import re
import zlib
from base64 import b64decode

import numpy as np
import pytest
from hypothesis import given, settings

from mulcon.render.detection import GraphicsSupport
from mulcon.render.drawing import draw_figure
from mulcon.render.figure import Band, Curve, Figure, Plane, Window
from mulcon.render.graphics_protocols import encode_panel_images
from mulcon.render.pixels import render_panel_image
from mulcon.render.projection import View
from mulcon.render.screen import Screen
from tests.support.sample_figures import (
    PANELS,
    VIEWS,
    build_exact_loci,
    build_family_steps,
    build_nichols_chart,
    build_pole_zero_map,
)

CELL_SIZE, WHITE = (8, 19), (255, 255, 255)


def list_pixel_panels(figure, view=None, width=80):
    """Return the panels of `figure` that are left blank for pixels."""
    return draw_figure(
        figure, Screen(width, 24, cell_size=CELL_SIZE), view or View(), use_pixels=True
    ).pixel_panels


def paint_plane(*curves, band=None, view=None):
    """Paint `curves` and `band` in `view`, and return the opacity and the data point of each pixel."""
    (source,) = list_pixel_panels(Figure("", (Plane("", curves, Window(0.2, 4, 0.2, 4), band),)), view)
    opacity = np.asarray(render_panel_image(source, CELL_SIZE, WHITE))[..., 3]
    rows, columns = np.indices(opacity.shape) + 0.5
    interior = np.s_[:-6, 6:]
    x, y = source.projection
    points = x.unproject(2 * columns / CELL_SIZE[0]) + 1j * y.unproject(4 * rows / CELL_SIZE[1])
    return opacity[interior], points[interior]


@pytest.mark.parametrize("view", [View(), View().zoom(1.3).pan(0.1, 0)])
def test_circle_is_round_and_antialiased_for_any_cell_shape(view):
    angles = np.linspace(0, 2 * np.pi, 200)
    opacity, points = paint_plane(Curve(2 + 2j + np.exp(1j * angles), angles, is_faint=True), view=view)
    pixel, distance = abs(points[0, 1] - points[0, 0]), np.abs(points - 2 - 2j)
    assert abs(points[1, 0] - points[0, 0]) == pytest.approx(pixel)
    assert opacity[np.abs(distance - 1) < 0.3 * pixel].min() > 100
    assert not opacity[(np.abs(distance - 1) > 1.2 * pixel) & (distance < 1.5)].any()
    assert len(np.unique(opacity[distance < 1.5])) > 50


def test_band_shades_union_of_discs():
    centres, radii = np.linspace(1.5 + 2j, 3 + 2.5j, 40), np.linspace(1, 0.3, 40)
    opacity, points = paint_plane(band=Band(centres, radii))
    depth = (radii - np.abs(points[..., None] - centres)).max(axis=-1)
    assert opacity[depth > 0.02].all()
    assert not opacity[(depth < -0.03) & (depth > -0.2)].any()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(PANELS, VIEWS)
def test_any_panel_can_be_painted(panel, view):
    for source in list_pixel_panels(Figure("", (panel,)), view, width=30):
        assert render_panel_image(source, CELL_SIZE, WHITE).size == (
            source.box.width * CELL_SIZE[0],
            source.box.height * CELL_SIZE[1],
        )


@pytest.mark.parametrize(
    "figure", [build_exact_loci(), build_nichols_chart(), build_family_steps(), build_pole_zero_map()]
)
def test_kitty_sequence_carries_whole_image(figure):
    panels, graphics = list_pixel_panels(figure, View(cursor=1)), GraphicsSupport("kitty", CELL_SIZE)
    sequences = encode_panel_images(panels, graphics, lambda x, y: f"<{x} {y}>").split("\x1b8")[:-1]
    for source, sequence in zip(panels, sequences, strict=True):
        continuation_flags, chunks = zip(*re.findall(r"m=(\d);([^\x1b]{1,4096})\x1b\\", sequence))
        assert f"<{source.box.x} {source.box.y}>" in sequence
        assert "".join(continuation_flags) == "1" * (len(continuation_flags) - 1) + "0"
        assert (
            zlib.decompress(b64decode("".join(chunks)))
            == render_panel_image(source, CELL_SIZE, graphics.foreground).tobytes()
        )


def test_sixels_suit_xterm_and_fit_the_box():
    (source,) = list_pixel_panels(build_nichols_chart(), width=200)
    sequence = encode_panel_images(
        [source], GraphicsSupport("sixel", CELL_SIZE, WHITE, color_count=16), lambda x, y: ""
    )
    widths, heights = np.array(re.findall(r'q"1;1;(\d+);(\d+)', sequence), dtype=int).T
    assert widths.max() <= 1000 < widths.sum() == source.box.width * CELL_SIZE[0]
    assert set(heights) == {source.box.height * CELL_SIZE[1] // 6 * 6}
    assert max(map(int, re.findall(r"#(\d+)", sequence))) < 16
    assert "#0;2;100;100;100#0" in sequence
