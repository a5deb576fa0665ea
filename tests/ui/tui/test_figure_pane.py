"""The figure pane's images, and figures on a laptop's screen: about 150 by 34 cells in a browser."""

import re

import numpy as np
import pytest

from mulcon import Session
from mulcon.render.detection import GraphicsSupport
from mulcon.render.drawing import draw_figure
from mulcon.render.figure import Plane
from mulcon.render.screen import Screen
from tests.support.tui import TUNED, run_in_event_loop, start_app


def has_braille(user):
    return bool(re.search("[\u2801-\u28ff]", user.screen))


def find_visible_image_ids(written):
    """Return the IDs of the images that kitty would show after the sequences `written`."""
    image_ids = set()
    for action, image_id in re.findall(r"\x1b_Ga=(.),[^;\x1b]*i=(\d+)", "".join(written)):
        image_ids = image_ids | {image_id} if action == "T" else image_ids - {image_id}
    return image_ids


@run_in_event_loop
async def test_images_follow_figure_and_yield_to_help_and_held_key(monkeypatch):
    async with start_app(
        size=(80, 24), graphics=GraphicsSupport("kitty", (8, 16)), typeahead=f"{TUNED}\n"
    ) as user:
        await user.wait_for("Exact loci")
        monkeypatch.setattr(user.app._driver, "write", (written := []).append)
        (overlay := user.app.figure_pane.overlay).max_encoding_time = 1e3
        await user.press("f4", "plus")
        assert (len(find_visible_image_ids(written)), has_braille(user)) == (2, False)
        await user.press("enter")
        assert len(find_visible_image_ids(written)) == 1
        await user.press("f1")
        assert not find_visible_image_ids(written)
        await user.press("escape")
        await user.wait_until_idle()
        assert len(find_visible_image_ids(written)) == 1
        overlay.max_encoding_time, overlay.repeat_interval = 0, 1e3
        await user.press("plus")
        assert (find_visible_image_ids(written), has_braille(user)) == (set(), True)
        overlay.repeat_interval = 1e-3
        await user.press("plus")
        await user.wait_until_idle()
        assert (len(find_visible_image_ids(written)), has_braille(user)) == (1, False)


LAPTOP = (150, 34)


def test_family_step_is_envelope_of_extreme_members():
    chart = Session().run("plant 1/s; vary inputs 50%; step 1 until 4").figure.panels[0]
    [envelope] = chart.envelopes
    assert len(chart.curves) == 1
    assert envelope.low == pytest.approx(1 - np.exp(-0.5 * envelope.x), abs=2e-3)
    assert envelope.high == pytest.approx(1 - np.exp(-1.5 * envelope.x), abs=2e-3)


@pytest.fixture(scope="module")
def figure():
    return Session().run(f"{TUNED}; mark a; k2 0.3 0.05; compare a").figure


@pytest.mark.parametrize("height", range(12, 40, 3))
def test_compare_never_draws_cramped_loci(figure, height):
    drawing = draw_figure(figure, Screen(112, height))
    planes = [
        placement
        for placement in drawing.placements
        if isinstance(drawing.figure.panels[placement.panel_index], Plane)
    ]
    assert all(placement.box.height >= 9 for placement in planes)
    assert len(drawing.placements) == (4 if height > 24 else 2)


@run_in_event_loop
async def test_flowchart_is_hidden_while_log_covers_figure():
    async with start_app(TUNED, size=LAPTOP) as user:
        await user.enter("help")
        assert "Esc shows the figure" in user.screen
        assert "Flowchart" not in user.screen
        await user.press("escape")
        assert "Flowchart" in user.screen
