"""The welcome menu."""

from mulcon.io.access import list_bundled_files
from tests.support.tui import run_in_event_loop, start_app


@run_in_event_loop
async def test_menu_navigates_to_guided_example():
    async with start_app(size=(80, 24)) as user:
        assert all(text in user.screen for text in ("See a design", "Design for my plant", "Take a lab"))
        await user.press("end", "enter")
        assert all(text in user.screen for text in ("Lab 1", "Lab 4"))
        await user.press("escape", "home", "enter", "enter")
        assert "Enter goes on (1 of" in user.screen
        assert "The Wood-Berry column" in user.screen


@run_in_event_loop
async def test_plant_item_inserts_command_and_shows_examples():
    async with start_app(size=(80, 24)) as user:
        await user.press("down", "enter", "enter")
        assert "plant 2exp(-s)/(5s+1)" in user.screen
        await user.enter("1/(s+1)")
        assert user.history == ["plant 1/(s+1)"]


@run_in_event_loop
async def test_last_plant_is_visible_on_smallest_screen():
    async with start_app(size=(60, 18)) as user:
        await user.press("down", "enter", "end", "enter", "end")
        await user.wait_for(f" {list(list_bundled_files('plants'))[-1]} ")
