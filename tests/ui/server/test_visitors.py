"""The limits of the visitor pool, with fake processes and WebSockets."""

import asyncio

import pytest

pytest.importorskip("textual_serve")

from mulcon.ui.server import visitors as module
from mulcon.ui.server.application import ServedApp
from mulcon.ui.server.server import iter_startup_messages
from mulcon.ui.server.settings import ServedContent, ServerSettings, VisitorDirectory
from mulcon.ui.tui.menus import describe_bindings


class FakeProcess:
    memory_mb, exit_code = 100, 0

    def __init__(self, config, on_output):
        self.config, self.exit_task = config, asyncio.get_running_loop().create_future()

    def kill(self):
        if not self.exit_task.done():
            self.exit_task.set_result(None)

    async def stop(self):
        self.kill()


class FakeWebSocket:
    async def close(self, code, message):
        self.reason = message.decode()


@pytest.fixture(autouse=True)
def _fake_processes(monkeypatch):
    monkeypatch.setattr(module, "VisitorProcess", FakeProcess)


@pytest.mark.parametrize(
    ("limit", "reason"), [({"max_memory_mb": 99}, "the 99 MB"), ({"idle_timeout": 0.001}, "away")]
)
def test_visitor_over_limit_is_stopped_with_reason(tmp_path, limit, reason):
    async def run_scenario():
        pool = module.VisitorPool(settings := ServerSettings(ServedContent(), tmp_path, "", **limit))
        visitor = await pool.acquire(VisitorDirectory(settings, "a"), "", (80, 24))
        visitor.websocket, monitor = FakeWebSocket(), asyncio.create_task(pool.enforce_limits(0.001))
        await asyncio.wait_for(visitor.close_task, 60)
        monitor.cancel()
        return visitor.websocket.reason

    assert reason in asyncio.run(run_scenario())


def test_only_long_detached_visitor_is_evicted(tmp_path):
    async def run_scenario():
        pool = module.VisitorPool(
            settings := ServerSettings(ServedContent(), tmp_path, "", max_visitor_count=1)
        )
        a, b = VisitorDirectory(settings, "a"), VisitorDirectory(settings, "b")
        first = await pool.acquire(a, "s01", (80, 24))
        assert await pool.acquire(b, "", (80, 24)) is None
        first.last_active_time, first.websocket = first.last_active_time - 60, FakeWebSocket()
        assert await pool.acquire(b, "", (80, 24)) is None
        first.websocket = None
        second = await pool.acquire(b, "", (80, 24))
        await first.close_task
        second.stop("Done.")
        assert (await pool.acquire(a, "another", (80, 24))).process.config.name == "s01"

    asyncio.run(run_scenario())


def test_served_help_omits_unavailable_keys():
    keys = dict(describe_bindings(ServedApp.BINDINGS))
    assert {"F2", "F3", "F4 Ctrl+F"} <= set(keys)
    assert keys["Ctrl+Q"] == "Quit; your work is kept"


def test_startup_messages(tmp_path):
    def list_mentioned_flags(name, is_loopback, asks_name):
        settings = ServerSettings(ServedContent.from_name(name), tmp_path, "", asks_name=asks_name)
        text = " ".join(iter_startup_messages(settings, is_loopback))
        return [word for word in ("--host", "HTTPS", "--ask-name") if word in text]

    assert list_mentioned_flags("lab-loci", True, False) == ["--host", "--ask-name"]
    assert (
        list_mentioned_flags("lab-loci", False, True) == list_mentioned_flags(None, False, False) == ["HTTPS"]
    )
