"""The full-screen application, driven without a terminal."""

import asyncio
import threading

import numpy as np
import pytest
from textual import events
from textual.geometry import Offset
from textual.selection import Selection

from mulcon import Session
from mulcon.commands.language.script import Script
from mulcon.progress import checkpoint
from mulcon.render.figure import Chart, Curve, Figure, Plane, Window
from mulcon.render.screen import Screen
from mulcon.ui.tui.app import LaunchOptions, MulconApp
from mulcon.ui.tui.backend import FrameReady
from tests.support.tui import TUNED, run_in_event_loop, start_app


@run_in_event_loop
async def test_f2_leads_from_menu_to_tuned_design():
    async with start_app() as user:
        await user.press("down", "enter", "end", "enter", "end", "enter")
        assert "UNSTABLE" in user.screen
        assert "> 3 starting gains" in user.screen
        await user.press(*["f2"] * 4)
        assert " STABLE" in user.screen
        assert "> 8 judge" in user.screen
        assert user.history[-2:] == ["tune gm 3", "dominance"]


@run_in_event_loop
async def test_panes_follow_changes_and_undo():
    async with start_app(TUNED + "; dna qk") as user:
        before = user.figure
        assert all(text in user.screen for text in ("GM 3.61", "PM 63.8", "Ms 1.48", " STABLE", "F dominant"))
        await user.enter("k2 1")
        assert "Nyquist array" in user.figure != before
        assert all(text in user.screen for text in ("GM -", "UNSTABLE: 2 poles", "F not dominant"))
        await user.press("ctrl+z")
        assert user.figure == before
        assert "GM 3.61" in user.screen


@run_in_event_loop
async def test_undrawable_figure_explains_and_new_plant_resets():
    async with start_app(TUNED + "; bode closed") as user:
        await user.enter("k2 9")
        assert "only a stable closed loop" in user.figure
        await user.enter("plant [1/(s+1), 2/(s+2)]")
        assert "Nyquist array of G" in user.figure
        assert "NEEDS K1" in user.screen
        await user.enter("k1 [1; 1]")
        assert "Exact loci" in user.figure


@run_in_event_loop
async def test_adjustment_is_one_replayable_step(tmp_path):
    async with start_app(TUNED + "; loop 2 pi 0.05 20") as user:
        await user.press("f3", "right", "right", "shift+right", "left")
        assert user.history[4:] == [f"k2 {0.56 * 1.02**6:.4g} _"]
        assert "before" in user.figure
        await user.press("down", "space", "left", "left", "enter")
        assert user.history[5:] == ["loop 2 pi 0.05 19.22"]
        await user.enter(f"save '{tmp_path}/d.mul'")
        replayed = Session().run(f"source '{tmp_path}/d.mul'; margins").data["loops"]
        assert all(f"GM {loop['gm']:.2f}" in user.screen for loop in replayed)
        await user.press("ctrl+z", "ctrl+z")
        assert len(user.history) == 4
        assert "kp 0.5600" in user.screen


@run_in_event_loop
async def test_cancelling_adjustment_leaves_no_step():
    async with start_app(TUNED) as user:
        await user.press("f3", "right", "left", "shift+right", "less_than_sign")
        assert len(user.history) == 3


@run_in_event_loop
async def test_keys_during_frame_coalesce():
    async with start_app(TUNED) as user:
        await user.press("f3")
        backend, gate, frames = user.app.backend, threading.Event(), []
        post, backend._post_message = (
            backend._post_message,
            lambda message: (frames.append(type(message)), post(message)),
        )
        backend._submit(gate.wait)
        for _ in range(20):
            user.app.post_message(events.Key("right", None))
            await user.pilot.pause(0)
        async with asyncio.timeout(60):  # the last keys may still be in Textual's message queues
            while backend.worker._unfinished_count < 21:
                await asyncio.sleep(0.005)
        gate.set()
        await user.wait_until_idle()
        assert frames.count(FrameReady) == 1
        assert f"kp {0.56 * 1.02**20:.4f}" in user.screen


@run_in_event_loop
async def test_figure_keys():
    async with start_app(TUNED + "; dna") as user:
        seen = [user.figure]
        await user.press("f4")
        for key in ("plus", "left", "full_stop"):
            await user.press(key)
            assert user.figure not in seen
            seen.append(user.figure)
        await user.press("minus", "right")
        assert user.figure.count("∠") + user.figure.count("j ") >= 4
        await user.press("enter", "enter")
        assert [name for name in ("q11", "q12", "q21", "q22") if name in user.figure] == ["q12"]
        await user.press("0")
        assert user.figure == seen[0]


@run_in_event_loop
async def test_figure_mouse():
    async with start_app(TUNED) as user:
        pane, offset = user.app.figure_pane, (60, 12)
        await user.pilot._post_mouse_events([events.MouseScrollUp], pane, offset)
        assert pane.view.size < 1
        start = pane.view.left
        pane.post_message(events.MouseMove(pane, *offset, 5, 0, 1, False, False, False))
        await user.wait_until_idle()
        assert pane.view.left < start
        await user.pilot.click(pane, offset)
        assert pane.view.cursor > 0
        await user.pilot.double_click(pane, offset)
        assert "loop 2" in user.figure
        assert "loop 1" not in user.figure


@run_in_event_loop
async def test_f5_and_f6_cycle_figures():
    async with start_app(TUNED + "; dna; dominance") as user:
        for key, title in (("f5", "Nyquist array"), ("f5", "Exact loci"), ("f6", "Nyquist array")):
            await user.press(key)
            assert title in user.figure


@run_in_event_loop
async def test_completion_usage_and_continuation():
    async with start_app(TUNED) as user:
        user.type_text("load r")
        await user.press("tab")
        assert "reactor  rosenbrock" in user.screen
        await user.press("tab", "tab")
        assert user.app.command_line.value == "load rosenbrock"
        await user.press("escape", "t", "u", "tab")
        assert user.app.command_line.value == "tune "
        assert "tune [gm RATIOS]" in user.screen
        await user.press("escape")
        await user.enter("k1 [2 0\r0 -1]\rmarg")
        assert user.history[3:] == ["k1 [2 0\n0 -1]", "margins"]


@run_in_event_loop
async def test_paste_runs_lines_and_history_persists():
    async with start_app() as user:
        user.app.post_message(events.Paste("plant 1/(s+1)\nk2 3\npol"))
        await user.wait_until_idle()
        await user.enter("es")
        assert user.history == ["plant 1/(s+1)", "k2 3", "poles"]
    async with start_app(TUNED) as user:
        await user.press("up", "up")
        assert user.app.command_line.value == "plant 1/(s+1); k2 3"


@run_in_event_loop
async def test_log_scrolls_and_copies():
    async with start_app(TUNED + "; help method; help files") as user:
        await user.enter("margins")
        await user.press("f7", "enter")
        assert user.app.clipboard.startswith("> margins\n")
        assert "3.608" in user.app.clipboard
        await user.press("home")
        await user.wait_for("> load wood-berry")
        await user.pilot.mouse_down(user.app.log_pane, (3, 1))
        await user.pilot.hover(user.app.log_pane, (12, 1))
        await user.pilot.mouse_up(user.app.log_pane, (12, 1))
        await user.press("ctrl+c")
        assert user.app.clipboard.startswith("load wood")


@run_in_event_loop
async def test_help_and_palette():
    async with start_app(TUNED) as user:
        await user.press("f1")
        assert "Tune live" in user.screen
        await user.press("pagedown")
        await user.wait_for("the font has no braille")
        await user.press("escape", "n", "e", "l", "f1")
        assert "Draw the Nyquist exact loci" in user.screen
        await user.press("escape", "escape", "ctrl+p", *"sensi")
        await user.wait_for("Show how each gain")
        await user.press("enter")
        await user.wait_for("> sensitivity")


@run_in_event_loop
async def test_escape_cancels_without_change(monkeypatch):
    def run_forever(*arguments, **options):
        while True:
            checkpoint("iteration 7")
            threading.Event().wait(0.005)

    monkeypatch.setattr("mulcon.Design.tune", run_forever)
    async with start_app(TUNED) as user:
        user.type_text("tune gm 2\rk2 9\r")
        await user.wait_for("tune gm 2: iteration 7")
        assert "STABLE" not in user.screen
        await user.press("escape")
        assert all(text in user.screen for text in ("changed: tune gm 2", "changed: k2 9", " STABLE"))
        assert len(user.history) == 3


@run_in_event_loop
async def test_play_steps_and_allows_commands():
    script = Script("echo First.\nplant 1/(s+1)\nexpect stable\npause\necho Second.\nk2 4\npoles")
    async with start_app(script_to_play=script) as user:
        assert "First." in user.screen
        assert "Second." not in user.screen
        await user.enter("k2 2")
        await user.press("enter")
        assert "Second." in user.screen
        assert user.history[-3:] == ["k2 2", "echo Second.", "k2 4"]
        await user.press("enter", "enter")
        assert user.history[-2:] == ["k2 4", "poles"]


@run_in_event_loop
async def test_markup_is_literal(tmp_path):
    (tmp_path / "p.yaml").write_text("name: '[/bold]'\noutputs: ['[red]x']\nG: 1/(s+1)")
    async with start_app(f"load '{tmp_path}/p.yaml'") as user:
        assert "MULCON  [/bold]" in user.screen
        assert "1 [red]x  kp" in user.screen
        assert "loop 1 [red]x" in user.figure
        await user.enter("echo [/b] [@click=app.quit]x[/]\rnel [/i]")
        await user.wait_for("not '[/i]'")
        assert "[/b] [@click=app.quit]x[/]" in [line.plain for line in user.app.log_pane.lines]


@pytest.mark.parametrize("loop_count", [1, 2, 3, 8])
@run_in_event_loop
async def test_layout_for_plant_and_screen_sizes(loop_count):
    rows = (
        ", ".join("2/(s+1)^3" if i == j else "0.1/(s+2)" for j in range(loop_count))
        for i in range(loop_count)
    )
    async with start_app(f"plant [{'; '.join(rows)}]; k2 1") as user:
        for width, height in ((80, 24), (200, 60), (120, 40)):
            await user.pilot.resize_terminal(width, height)
            await user.press("f8")
            assert user.figure.count("✚") == loop_count + 1
            assert user.app.figure_pane.size.height >= height // 2
            assert ("Flowchart" in user.screen) == (width > 80)
        await user.pilot.resize_terminal(50, 12)
        await user.wait_for("MULCON needs 60 columns")


@run_in_event_loop
async def test_drawing_error_hides_verdict_and_recovers(monkeypatch):
    async with start_app(TUNED) as user:
        with monkeypatch.context() as patch:
            patch.setattr("mulcon.ui.tui.backend.Gallery.draw", lambda self: 1 / 0)
            await user.enter("k2 9")
        assert all(text in user.screen for text in ("ZeroDivisionError", "no verdict", "kp 9.000"))
        assert "STABLE" not in user.screen
        await user.press("ctrl+z")
        assert " STABLE" in user.screen


@run_in_event_loop
async def test_small_screen_keeps_figure_and_errors_visible():
    async with start_app(TUNED + "; bode; margins", size=(80, 24)) as user:
        assert "phase" in user.figure
        await user.enter("step")
        assert "moves" in user.figure
        await user.press("f7")
        assert "overshoot" in user.screen
        await user.enter("help; nel 7")
        assert "there is no loop 7" in user.screen
        await user.press("f7")
        empty_selection = Selection(
            Offset(0, len(user.app.log_pane.lines)), Offset(5, len(user.app.log_pane.lines))
        )
        assert not user.app.log_pane.get_selection(empty_selection)[0].strip()


@run_in_event_loop
async def test_cursor_skips_panels_without_curves():
    window, w = Window(1, 4, -1, 1), np.array([1.0, 4.0])
    empty_panels = Plane("a", (), window), Chart("b", (Curve(w[:0] + 0j, w[:0]),), window)
    async with start_app("plant 1/(s+1)") as user:
        pane = user.app.figure_pane
        for panel in empty_panels:
            pane.show_content(Figure("", (panel,)), panel)
            await user.pilot.click(pane, (40, 12))
            pane.action_move_cursor(1)
            assert pane.view.cursor is None
        pane.show_content(Figure("", (*empty_panels, Plane("c", (Curve(w + 0j, w),), window))), None)
        pane.action_move_cursor(0)
        assert pane.view.cursor == 2


@run_in_event_loop
async def test_flowchart_footer_shows_inner_loops():
    async with start_app("plant 1/(s+1); minor 0.25; offset 0.125") as user:
        side = user.app.flowchart_pane

        def get_footer():
            return [line.plain.strip() for line in side.lines[-4:]]

        assert get_footer() == ["K1 = I", "H = [ 0.25 ]", "K0 = [ 0.125 ]", "u = (K1 K2 + K0) e - H y"]
        assert [line.plain for line in side._build_footer(2, Screen(30, 40))] == [
            "",
            "u = (K1 K2 + K0) e - H y",
        ]
        await user.press("ctrl+z", "ctrl+z")
        assert get_footer() == ["", "", "", "K1 = I"]


def test_screen_crash_has_no_traceback(monkeypatch, capfd):
    monkeypatch.setattr("mulcon.ui.tui.menus.WelcomeMenu.show_home_page", lambda self: 1 / 0)
    (app := MulconApp(LaunchOptions())).run(headless=True)
    stderr = capfd.readouterr().err
    assert app.return_code == 1
    assert "internal error (ZeroDivisionError" in stderr
    assert "--resume" in stderr
    assert "Traceback" not in stderr


@run_in_event_loop
async def test_title_bar_background_with_16_colors(monkeypatch):
    monkeypatch.setattr("textual.constants.COLOR_SYSTEM", "standard")
    async with start_app("plant 1", size=(80, 24)) as user:
        assert user.app.title_bar.styles.background == user.app.screen.styles.background


@run_in_event_loop
async def test_explanation_covers_figure_until_escape():
    async with start_app("load wood-berry", size=(80, 24)) as user:
        await user.enter("design p gm 3 multiloop")
        assert "More steam lowers bottom" in user.screen
        await user.press("escape")
        assert "gain margin" in user.figure


@run_in_event_loop
async def test_loci_replace_fit_figure_after_change(tmp_path):
    rows = (f"{t},{int(t >= 5)},{2 * (1 - 0.9 ** max(t - 8, 0)):.4f}\n" for t in range(60))
    (record := tmp_path / "step.csv").write_text("t,u,y\n" + "".join(rows))
    async with start_app(f"fit '{record}' inputs u outputs y") as user:
        assert user.app.backend._gallery.command.startswith("fit")
        await user.enter("k2 0.5")
        assert "Exact loc" in user.screen
        await user.press("f5")
        assert "cannot be drawn" not in user.screen
