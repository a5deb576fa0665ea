"""Rasterization of polylines and circles."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mulcon.render.braille import BrailleCanvas, Layer
from mulcon.render.raster import RasterSize, rasterize_circles, rasterize_polyline
from mulcon.render.screen import ColorIndex

SIZE = RasterSize(60, 40)
FLOATS = st.one_of(st.floats(), st.floats(-100, 100), st.sampled_from([1e300, -1e300, 0.0, 40.0, 60.0]))
POINTS = st.builds(complex, FLOATS, FLOATS)
INSIDE = st.builds(complex, st.floats(0, 59.9), st.floats(0, 39.9))


@pytest.fixture(autouse=True)
def _ignore_fp_warnings():
    """As `draw_figure` does: non-finite coordinates are valid input."""
    with np.errstate(all="ignore"):
        yield


def get_centres(dots):
    return dots.x + 0.5 + 1j * (dots.y + 0.5)


@given(st.lists(POINTS, max_size=12))
def test_polyline_cost_is_bounded_by_raster(points):
    dots = rasterize_polyline(np.array(points, dtype=complex), SIZE)
    assert SIZE.contains(get_centres(dots)).all()
    assert len(dots.x) <= len(points) * (SIZE.width + 2)


@given(POINTS, FLOATS)
def test_circle_cost_is_bounded_by_raster(centre, radius):
    dots = rasterize_circles(np.array([centre]), np.array([radius]), SIZE)
    assert len(dots.x) <= 2 * (SIZE.width + SIZE.height)
    assert (np.abs(np.abs(get_centres(dots) - centre) - radius) < 0.75).all()


@settings(max_examples=50)
@given(st.lists(INSIDE, min_size=1, max_size=8))
def test_polyline_is_connected_through_its_points(points):
    path = get_centres(rasterize_polyline(np.array(points), SIZE))
    assert (np.abs(np.diff(path)) < 1.5).all()
    assert all(np.abs(path - point).min() < 1.6 for point in points)


@pytest.mark.parametrize("distance", [1e3, 1e17, 1e300])
@pytest.mark.parametrize("order", [1, -1])
def test_distant_endpoint_keeps_slope_and_direction(distance, order):
    start = 10.5 + 10.5j
    path = get_centres(rasterize_polyline(np.array([start, start + distance * (2 + 1j)])[::order], SIZE))[
        ::order
    ]
    assert (path[0], path[-1].real) == (start, 59.5)
    assert np.abs((path - start).imag - (path - start).real / 2).max() <= 1


@pytest.mark.parametrize("gap", [np.nan, np.inf])
def test_non_finite_point_breaks_polyline(gap):
    dots = rasterize_polyline(np.array([1, 5, gap, 20, gap, 30, 32]) + 3j, SIZE)
    assert dots.x.tolist() == [1, 2, 3, 4, 5, 20, 30, 31, 32]


def test_huge_circle_is_drawn_where_visible():
    dots = rasterize_circles(np.array([30.5 + 1e9]), np.array([1e9]), SIZE)
    assert (set(dots.x), set(dots.y)) == ({30}, set(range(40)))


def test_cell_shows_only_top_layer():
    canvas = BrailleCanvas(2, 1)
    top_row, bottom_row = (rasterize_polyline(np.array([0, 3]) + 1j * y, RasterSize(4, 4)) for y in (0, 3))
    canvas.plot(bottom_row, Layer.BAND, ColorIndex.BAND)
    canvas.plot(top_row.select(slice(2)), Layer.CURVE, ColorIndex.FIRST_SERIES)
    canvas.plot(top_row, Layer.GUIDE, ColorIndex.GUIDE)
    assert canvas.to_lines()[0].plain == "⠉⣀"
    assert canvas.colors.tolist() == [[ColorIndex.FIRST_SERIES, ColorIndex.BAND]]
