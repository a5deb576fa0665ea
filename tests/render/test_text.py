"""The layout of matrices as text."""

from mulcon.render.result import MatrixBlock
from mulcon.render.screen import Screen
from mulcon.render.text import render_matrix


def test_sum_wider_than_screen_is_broken_between_its_terms():
    terms = ["-1.5", "+2e-05/s", "-3(s-1)/(s^2+2s+5)", "+4/(s+6)"]
    lines = render_matrix(MatrixBlock("", (("".join(terms),), ("7",))), Screen(30, 20, ascii=True))
    assert [line.plain[1:-1].strip() for line in lines] == [*terms, "", "7"]
