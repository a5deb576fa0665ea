"""A driver for the application without a terminal."""

import asyncio
import functools
import inspect
from contextlib import asynccontextmanager

from textual import events

from mulcon.commands.language.script import Script
from mulcon.ui.tui.app import LaunchOptions, MulconApp

TUNED = "load wood-berry; k1 [1 0; 0 -1]; k2 0.56 0.085"


def run_in_event_loop(test):
    """Make the coroutine function `test` synchronous."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        asyncio.run(test(*arguments, **fixtures))

    run.__signature__ = inspect.signature(test)
    return run


class AppDriver:
    """Sends keys through Textual's `pilot`, and reads the screen."""

    def __init__(self, pilot):
        self.pilot, self.app = pilot, pilot.app

    @property
    def screen(self):
        return "\n".join(strip.text for strip in self.app.screen._compositor.render_strips())

    @property
    def figure(self):
        return "\n".join(line.plain for line in self.app.figure_pane.lines)

    @property
    def history(self):
        return [entry.text for entry in self.app.backend.interpreter.history.current.trail]

    async def wait_until_idle(self):
        """Wait until the worker thread and the message queues are idle."""
        for _ in range(2):  # a message may queue more work
            await self.pilot.pause(0)
            async with asyncio.timeout(180):
                while not self.app.backend.worker.is_idle:
                    await asyncio.sleep(0.005)
        await self.pilot.pause(0.02)

    async def press(self, *keys):
        """Send `keys` one at a time. `Pilot.press` would also sleep after each."""
        for key in keys:
            self.app.post_message(events.Key(key, None))
            await self.pilot.pause(0)
        await self.wait_until_idle()

    def type_text(self, text):
        """Post all keys of `text` at once, without waiting."""
        for character in text:
            self.app.post_message(events.Key("enter" if character == "\r" else character, character))

    async def enter(self, line):
        self.type_text(line + "\r")
        await self.wait_until_idle()

    async def wait_for(self, text):
        """Wait until `text` is on the screen."""
        async with asyncio.timeout(180):
            while text not in self.screen:
                await asyncio.sleep(0.01)


@asynccontextmanager
async def start_app(commands="", size=(120, 40), **launch):
    """Run the application at `size` with the start-up `commands`, and yield its driver."""
    app = MulconApp(LaunchOptions(startup_scripts=(Script(commands),) if commands else (), **launch))
    async with app.run_test(size=size) as pilot:
        await (user := AppDriver(pilot)).wait_until_idle()
        yield user
