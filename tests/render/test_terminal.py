"""Notes, tables and matrices as terminal lines."""

import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mulcon.render.result import MatrixBlock, Note, Result, Table
from mulcon.render.screen import Screen
from mulcon.render.terminal import render_block, render_result
from tests.support.sample_figures import build_nyquist_array

TEXTS = st.text(st.one_of(st.characters(), st.sampled_from("   \n\t^蒸\x1b\x9b°")), max_size=30)
ROWS = st.lists(st.lists(TEXTS, max_size=4).map(tuple), max_size=3).map(tuple)
BLOCKS = st.one_of(
    st.builds(Note, TEXTS),
    st.builds(Table, st.lists(TEXTS, max_size=4).map(tuple), ROWS, TEXTS, st.integers(0, 5)),
    st.builds(MatrixBlock, TEXTS, ROWS),
)
NUMBERS = tuple(tuple(f"-{row}.{column:02}e-05" for column in range(12)) for row in range(3))


def render_plain(block, width=80, ascii=False):
    return [line.plain for line in render_block(block, Screen(width, 24, ascii))]


@settings(max_examples=80, deadline=None)
@given(BLOCKS, st.integers(1, 90), st.booleans())
def test_any_text_fits_without_control_characters(block, width, ascii):
    for line in render_block(block, Screen(width, 24, ascii)):
        assert line.cell_len <= width
        assert not any(unicodedata.category(character) in ("Cc", "Cs") for character in line.plain)
        assert line.plain.isascii() or not ascii


@pytest.mark.parametrize(
    "build_block", [Note, lambda text: Table((text,), ((text,),)), lambda text: MatrixBlock("K", ((text,),))]
)
def test_markup_and_escapes_are_literal(build_block):
    assert "[/bold] :smile: ␛[31m" in render_plain(build_block("[/bold] :smile: \x1b[31m"))[-1]


def test_ascii_transliteration():
    assert render_plain(Note("2×2 ω → ∞, −3 ≤ 60° é"), ascii=True) == ["2x2 w -> inf, -3 <= 60 deg ?"]


def test_note_keeps_breaks_and_hanging_indent():
    note = Note("error: one two three four\n\n  - five six seven eight")
    assert render_plain(note, 20) == [
        "error: one two three",
        "       four",
        "",
        "  - five six seven",
        "    eight",
    ]


def test_narration_width_is_capped():
    assert 90 < max(map(len, render_plain(Note("word " * 99, "narration"), 200))) <= 100


@pytest.mark.parametrize("ascii", [False, True])
@pytest.mark.parametrize("before", ["k2 ", "ω蒸\t\x1b ", "1 + " * 40])
@pytest.mark.parametrize("after", ["", " + 1" * 40])
def test_caret_stays_aligned(before, after, ascii):
    note = Note(f"{before}${after}\n{' ' * len(before)}^")
    source, caret = render_block(note, Screen(40, 24, ascii))
    assert source[: source.plain.index("$")].cell_len == caret.plain.index("^")


def test_text_wraps_left_and_numbers_align_right():
    table = Table(("loop", "gain"), (("the top of the tall column", "1.5"), ("bottom", "-10.25")))
    assert render_plain(table, 26) == [
        "loop                  gain",
        "──────────────────────────",
        "the top of the         1.5",
        "tall column",
        "bottom              -10.25",
    ]


@pytest.mark.parametrize("width", [20, 47, 80])
@pytest.mark.parametrize(
    "block", [MatrixBlock("K", NUMBERS), Table((), tuple(("y", *row) for row in NUMBERS))]
)
def test_wide_block_continues_below_with_whole_numbers(block, width):
    words = " ".join(render_plain(block, width)).split()
    assert all(words.count(number) == 1 for row in NUMBERS for number in row)


def test_each_column_group_repeats_row_names():
    lines = render_plain(Table((), (("top", *NUMBERS[0]),)), 50)
    assert [line[:3] for line in lines] == ["top", "", "top", "", "top"]


def test_matrix_has_tall_brackets():
    matrix = MatrixBlock("K1", (("1", "0"), ("0", "-1"), ("2.5", "0")))
    assert render_plain(matrix) == ["     ┌   1   0 ┐", "K1 = │   0  -1 │", "     └ 2.5   0 ┘"]


def test_figure_shrinks_for_table_only_if_legible():
    figure, table = build_nyquist_array(), Table(tuple("abcdef"), tuple(row[:6] for row in NUMBERS))
    result, tall, low = Result(blocks=(figure, table)), Screen(120, 40), Screen(80, 24)
    assert 34 <= len(render_result(result, tall)) <= 38
    assert render_result(result, low)[:-6] == render_block(figure, low)


def test_block_spacing_and_warning_order():
    result = Result(blocks=(Note("a"), Note("b"), MatrixBlock("K", (("1",),))), warnings=("one", "two"))
    lines = [line.plain for line in render_result(result, Screen(80, 24))]
    assert lines == ["a", "b", "", "K = [ 1 ]", "", "warning: one", "warning: two"]
