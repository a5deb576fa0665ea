"""Heat maps, bar charts and histograms."""

import csv
import io
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import plotext
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mulcon.render.drawing import draw_figure
from mulcon.render.export.image import build_matplotlib_figure
from mulcon.render.export.points import format_figure_csv
from mulcon.render.figure import Figure, build_bar_chart, build_heat_map, build_histogram
from mulcon.render.screen import Screen
from mulcon.render.terminal import render_block
from tests.support.sample_figures import build_margin_bars, build_margin_histogram, build_rga_heat_map

SMALL = Screen(80, 24)


def render_text(figure, screen=SMALL):
    """Return `figure` on `screen` as plain text."""
    return "\n".join(line.plain for line in render_block(figure, screen))


def find_row(name, text):
    """Return the first line of `text` that starts with `name`."""
    return next(line for line in text.splitlines() if line.lstrip().startswith(name))


@pytest.mark.parametrize("ascii", [False, True])
def test_heat_map_aligns_and_shades_values(ascii):
    text = render_text(build_rga_heat_map(), replace(SMALL, ascii=ascii))
    row, names = find_row("top", text), find_row("reflux", text)
    for value, name, shade in zip(("2.01", "-0.72", "-0.29"), names.split(), "#:." if ascii else "█▒░"):
        assert f"{shade} {value} {shade}" in row
        assert abs(row.index(value) - names.index(name)) <= 1
    assert text.isascii() == ascii


def test_bar_lengths_are_proportional():
    text = render_text(Figure("", (build_bar_chart("", "abcde", [1, 2, -4, np.inf, np.nan]),)))
    a, b, c, d, e = (find_row(f"{name}┤", text) for name in "abcde")
    assert [row.count("▇") - 1 for row in (b, c)] == pytest.approx(
        (a.count("▇") - 1) * np.array([2, 4]), abs=2
    )
    assert c.rindex("▇") == a.index("▇")
    assert re.search("► +∞", d)
    assert "▇" not in e


def test_long_bar_chart_is_not_truncated():
    names = [f"student {k}" for k in range(60)]
    text = render_text(Figure("", (build_bar_chart("", names, range(60)),)))
    assert re.findall(r"(student \d+)┤", text) == names


def test_histogram_counts_each_value_once():
    values = [0.1, 0.2, 0.3, 0.3, 0.7, np.inf, np.nan, np.nan]
    chart = build_histogram("", values)
    assert dict(zip(chart.content.edges, chart.content.counts))[0.3] == 2
    assert chart.content.counts.sum() == 5
    assert "1 infinite  2 without a value" in render_text(Figure("", (chart,)))


NUMBERS = st.lists(st.floats() | st.floats(-5, 5), max_size=6)
THRESHOLDS, TEXTS = st.none() | st.floats(), st.text("a蒸\x1b\n", max_size=30)
CHARTS = st.one_of(
    st.builds(
        lambda v, name, threshold: build_bar_chart(name, [name] * len(v), v, threshold=threshold),
        NUMBERS,
        TEXTS,
        THRESHOLDS,
    ),
    st.builds(
        lambda v, name: build_heat_map(name, [name] * 2, [name] * len(v), [v, v[::-1]]), NUMBERS, TEXTS
    ),
    st.builds(lambda v, threshold: build_histogram("", v, threshold=threshold), NUMBERS, THRESHOLDS),
)


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    st.lists(CHARTS, min_size=1, max_size=2),
    st.integers(1, 130) | st.just(80),
    st.integers(1, 40),
    st.booleans(),
)
def test_plotext_receives_only_clipped_points(charts, width, height, ascii):
    rectangle = plotext.figure.rectangle

    def check_rectangle(x, y, **options):
        assert all(0 < value < width for value in x)
        assert all(0 < value < height for value in y)
        return rectangle(x, y, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plotext.figure, "rectangle", check_rectangle)
        lines = draw_figure(Figure("", tuple(charts)), Screen(width, height, ascii)).lines
    assert [line.cell_len for line in lines] == [width] * height
    assert not any("\x1b" in line.plain or (ascii and not line.plain.isascii()) for line in lines)


def test_concurrent_drawing_is_isolated():
    figures = [build_rga_heat_map(), build_margin_bars(), build_margin_histogram()] * 4
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(render_text, figures)) == list(map(render_text, figures))


def test_exports_contain_values():
    figure = Figure(
        "", (*build_rga_heat_map().panels, build_margin_bars().panels[0], *build_margin_histogram().panels)
    )
    rows = list(csv.DictReader(io.StringIO(format_figure_csv(figure))))
    by_name = {row["curve"]: row for row in rows}
    assert (by_name["side draw"]["reflux"], by_name["detuned"]["value"]) == ("-0.65", "6.0")
    assert sum(float(row["count"] or 0) for row in rows) == 200
    texts = {text.get_text() for axes in build_matplotlib_figure(figure).axes for text in axes.texts}
    assert {"2.01", "−0.65", "1.4", "∞", "56"} <= texts
