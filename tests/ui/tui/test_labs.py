"""Labs in the full-screen application."""

from mulcon.commands.language.script import Script
from mulcon.io.access import list_bundled_files
from mulcon.ui.tui.app import MulconApp
from tests.support.tui import run_in_event_loop, start_app

LAB = "plant 1/(s+1)\ntask 7 Set the gain.\nsolution\nk2 4.25\ncheck\nexpect kp > 4 hint 'More.'\necho Bye."


@run_in_event_loop
async def test_fast_enter_cannot_skip_task():
    async with start_app(size=(80, 24), script_to_play=Script(LAB)) as user:
        await user.enter("\r\r")
        assert all(
            text in user.screen
            for text in ("Your turn: task 7", "Set the gain.", "Hint: More.", "'skip'", "Mark 0 of 1")
        )
        assert "4.25" not in user.screen
        await user.enter("skip")
        assert "forfeits its 1 mark" in user.screen and "4.25" not in user.screen
        await user.enter("skip")
        assert "> k2 4.25" in user.screen
        assert "Your turn" not in user.screen


@run_in_event_loop
async def test_flowchart_shows_task_and_f2_never_solves():
    lab = "plant 1/(s-1); k2 0.5\ntask 1 Stabilise it.\necho Mind the pole.\ncheck\nexpect stable"
    async with start_app(script_to_play=Script(lab)) as user:
        await user.press("f2")
        await user.enter("")
        await user.press("f2")
        assert "Mind the pole." in "\n".join(line.plain for line in user.app.flowchart_pane.lines)
        assert user.app.backend.interpreter.design.controller.k2[0].gain == 0.5
        await user.enter("k2 3; check")
        assert "Flowchart" in user.screen


@run_in_event_loop
async def test_log_scrolls_without_resize_event(monkeypatch):
    update_layout = MulconApp._update_layout

    def update_and_read_size(app):
        update_layout(app)
        app._main_screen._compositor._full_map_invalidated, app._main_screen._compositor._visible_map = (
            True,
            None,
        )
        _ = app.log_pane.size

    monkeypatch.setattr(MulconApp, "_update_layout", update_and_read_size)
    async with start_app(
        size=(151, 34), script_to_play=Script.read(list_bundled_files("sessions")["lab-pairing"])
    ) as user:
        await user.enter("")
        await user.wait_until_idle()
        assert "PART 1" in user.screen and "1 of 2;" not in user.screen
