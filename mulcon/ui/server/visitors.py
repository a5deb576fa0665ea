"""Visitors' processes, as the server sees them: starting, connecting, limiting and stopping them.

A process outlives its page, so that a reload finds everything unchanged. After it has been stopped, the
next visit starts another from the journal.
"""

import asyncio
import json
import multiprocessing
import os
import socket
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from aiohttp.web import WebSocketResponse

from mulcon.labs.isolation import THREAD_LIMITS
from mulcon.ui.server.application import LOCKED_EXIT_CODE, VisitorConfig, run_visitor_process
from mulcon.ui.server.settings import ServerSettings, VisitorDirectory
from mulcon.ui.tui.textual_adapter import LENGTH_PREFIX_SIZE

# Forking is safe only on Linux. Elsewhere each process imports everything itself.
_CONTEXT: Any = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
#: The page shows the reason, of at most 123 bytes, that accompanies this WebSocket close code.
_CLOSE_CODE_WITH_REASON = 4000
#: Seconds in which a process may write its journal before it is killed.
_EXIT_TIMEOUT = 3.0
#: Seconds after which a page that does not accept output is disconnected.
_SEND_TIMEOUT = 10.0
#: Seconds for which a visitor without a page keeps their process, even when others are waiting.
_RELOAD_TIMEOUT = 5.0
_EXIT_REASONS = {
    0: "You have left MULCON.",
    LOCKED_EXIT_CODE: "Your work is open on another server. Type 'quit' there first.",
}


def start_fork_server() -> None:
    """Set the environment that visitors' processes inherit, and wait for the fork server's imports."""
    for name in [name for name in os.environ if name.startswith("TEXTUAL") or name == "NO_COLOR"]:
        del os.environ[name]  # some of these make Textual write logs and screenshots
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"), TEXTUAL_COLOR_SYSTEM="truecolor", TEXTUAL_FPS="30")
    # Python must never import from the working directory, where a visitor may have exported code.
    sys.path[:] = map(os.path.abspath, sys.path)
    os.environ.update(PYTHONSAFEPATH="1", PYTHONPATH=os.pathsep.join(sys.path))
    _CONTEXT.set_forkserver_preload(["mulcon.ui.server.preload"])
    (empty_process := _CONTEXT.Process()).start()
    empty_process.join()


def kill_child_processes() -> None:
    """Kill all descendants, including multiprocessing's own, which would briefly outlive the server."""
    children = psutil.Process().children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    psutil.wait_procs(children, _EXIT_TIMEOUT)


async def close_with_reason(websocket: WebSocketResponse, reason: str) -> None:
    """Close `websocket` with a `reason` that the page shows."""
    with suppress(TimeoutError):
        async with asyncio.timeout(1):
            await websocket.close(code=_CLOSE_CODE_WITH_REASON, message=reason.encode())


class VisitorProcess:
    """A child process that runs the application for `config`, and passes its output to `on_output`.

    It speaks the protocol of `SocketDriver`. No shell is involved: its arguments are pickled.
    """

    def __init__(self, config: VisitorConfig, on_output: Callable[[bytes], Awaitable[None]]) -> None:
        parent_socket, child_socket = socket.socketpair()
        with child_socket:
            self._child = _CONTEXT.Process(
                target=run_visitor_process, args=(config, child_socket), daemon=True
            )
            self._child.start()
        self._streams = asyncio.create_task(asyncio.open_connection(sock=parent_socket))
        #: Done when the process has exited, for any reason.
        self.exit_task = asyncio.create_task(self._forward_output(on_output))

    @property
    def memory_mb(self) -> float:
        """The resident set size; 0 if the process has exited."""
        with suppress(psutil.Error):
            return psutil.Process(self._child.pid).memory_info().rss / 1e6
        return 0.0

    @property
    def exit_code(self) -> int | None:
        """The exit status; None while the process runs."""
        return self._child.exitcode

    async def send_request(self, *request: str | int) -> None:
        """Send `request` to the process's driver, unless the process is exiting."""
        _, writer = await asyncio.shield(self._streams)
        with suppress(OSError, RuntimeError):
            if not writer.is_closing():
                writer.write(json.dumps(request).encode() + b"\n")
                await writer.drain()

    async def stop(self) -> None:
        """Close the process's input so that it exits, and kill it if it has not done so in time."""
        _, writer = await asyncio.shield(self._streams)
        with suppress(OSError):
            writer.write_eof()
        await asyncio.wait([self.exit_task], timeout=_EXIT_TIMEOUT)
        self.kill()
        await asyncio.wait([self.exit_task])

    def kill(self) -> None:
        """Kill the process if it is running."""
        if self._child.is_alive():
            self._child.kill()

    async def _forward_output(self, on_output: Callable[[bytes], Awaitable[None]]) -> None:
        """Pass each output of the process to `on_output`, and return when the process has exited."""
        reader, writer = await self._streams
        try:
            with suppress(OSError, asyncio.IncompleteReadError):
                while True:
                    length = int.from_bytes(await reader.readexactly(LENGTH_PREFIX_SIZE))
                    await on_output(await reader.readexactly(length))
        finally:
            writer.transport.abort()
        with suppress(TimeoutError):
            async with asyncio.timeout(_EXIT_TIMEOUT):
                while self._child.is_alive():
                    await asyncio.sleep(0.02)
        self.kill()


class Visitor:
    """One visitor's process, and the WebSocket of the page that shows it, if one is open."""

    def __init__(self, config: VisitorConfig) -> None:
        self.websocket: WebSocketResponse | None = None
        #: The `time.monotonic` of the last input, connection or disconnection.
        self.last_active_time = time.monotonic()
        self._stop_reason = ""
        self.process = VisitorProcess(config, self._send_output)
        #: Done when the process has exited and the page has been told why.
        self.close_task = asyncio.create_task(self._report_exit())

    @property
    def is_stopping(self) -> bool:
        """Whether the process has been asked to stop, or has exited."""
        return bool(self._stop_reason) or self.process.exit_task.done()

    async def attach(self, websocket: WebSocketResponse, terminal_size: tuple[int, int]) -> None:
        """Redraw the screen at `terminal_size` on `websocket`, and close any previous WebSocket."""
        previous, self.websocket, self.last_active_time = self.websocket, websocket, time.monotonic()
        await self.process.send_request("resize", *terminal_size)
        await self.process.send_request("redraw")
        if previous is not None:
            await close_with_reason(previous, "Your work is now open in another tab.")

    def detach(self, websocket: WebSocketResponse) -> None:
        """Stop sending output to `websocket`, if it is the current one."""
        if self.websocket is websocket:
            self.websocket, self.last_active_time = None, time.monotonic()

    def stop(self, reason: str) -> None:
        """Start to stop the process. The page is told the `reason` when it has exited."""
        if not self.is_stopping:
            self._stop_reason, self._stop_task = reason, asyncio.create_task(self.process.stop())

    async def _send_output(self, output: bytes) -> None:
        """Send `output` to the page, if there is one, and disconnect it on an error or a timeout."""
        if (websocket := self.websocket) is None:
            return
        try:
            async with asyncio.timeout(_SEND_TIMEOUT):
                await websocket.send_bytes(output)
        except OSError:
            self.detach(websocket)
            await close_with_reason(websocket, "The connection was lost.")

    async def _report_exit(self) -> None:
        """Wait for the process to exit, and close the page's WebSocket with the reason."""
        await asyncio.wait([self.process.exit_task])
        exit_reason = _EXIT_REASONS.get(self.process.exit_code or 0, "MULCON has stopped unexpectedly.")
        if self.websocket is not None:
            await close_with_reason(self.websocket, self._stop_reason or exit_reason)


class VisitorPool:
    """All visitors who have a process, within the limits of `settings`."""

    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._visitors: dict[Path, Visitor] = {}
        self._is_closed = False

    def has_capacity_for(self, directory: VisitorDirectory) -> bool:
        """Return whether the visitor of `directory` has a process or can be given one."""
        active = self._get_active()
        has_free_slot = directory.path in active or len(active) < self._settings.max_visitor_count
        return not self._is_closed and (has_free_slot or self._find_evictable() is not None)

    async def acquire(
        self, directory: VisitorDirectory, name: str, terminal_size: tuple[int, int]
    ) -> Visitor | None:
        """Return the visitor of `directory`, starting a process if necessary, or None if the pool is full."""
        while (existing := self._visitors.get(directory.path)) and existing.is_stopping:
            if existing.process.exit_task.done():
                del self._visitors[directory.path]
            else:  # its journal is not complete yet
                await asyncio.wait([existing.process.exit_task])
        if existing or not self.has_capacity_for(directory):
            return existing
        if len(self._get_active()) >= self._settings.max_visitor_count and (
            evicted := self._find_evictable()
        ):
            evicted.stop("Your place was needed.")
        directory.create(name)
        config = VisitorConfig(
            self._settings.content, directory.confinement, directory.store, directory.name, terminal_size
        )
        self._visitors[directory.path] = visitor = Visitor(config)
        return visitor

    def stop_visitor(self, directory: VisitorDirectory, reason: str) -> None:
        """Stop the process that works in `directory`, if there is one, and show `reason` on its page."""
        if visitor := self._visitors.get(directory.path):
            visitor.stop(reason)

    async def enforce_limits(self, poll_interval: float = 0.2) -> None:
        """Stop visitors who exceed the memory or idle limit, checking every `poll_interval` seconds."""
        while True:
            await asyncio.sleep(poll_interval)
            self._visitors = {
                path: visitor for path, visitor in self._visitors.items() if not visitor.close_task.done()
            }
            for visitor in self._get_active().values():
                if visitor.process.memory_mb > self._settings.max_memory_mb:
                    visitor.stop(
                        f"That needed more than the {self._settings.max_memory_mb:g} MB that you may use."
                    )
                    visitor.process.kill()
                elif time.monotonic() - visitor.last_active_time > self._settings.idle_timeout:
                    visitor.stop("You were away for a while, so your session was closed.")

    async def close(self) -> None:
        """Stop all processes, wait for them, and accept no more visitors."""
        self._is_closed, visitors = True, list(self._visitors.values())
        for visitor in visitors:
            visitor.stop("The server has been stopped.")
        await asyncio.gather(*(visitor.close_task for visitor in visitors))

    def _get_active(self) -> dict[Path, Visitor]:
        """Return the visitors who are not stopping, by directory."""
        return {path: visitor for path, visitor in self._visitors.items() if not visitor.is_stopping}

    def _find_evictable(self) -> Visitor | None:
        """Return the visitor who has been without a page longest, if that is longer than a reload takes."""
        cutoff = time.monotonic() - _RELOAD_TIMEOUT
        detached = (visitor for visitor in self._get_active().values() if visitor.websocket is None)
        expired = (visitor for visitor in detached if visitor.last_active_time < cutoff)
        return min(expired, key=lambda visitor: visitor.last_active_time, default=None)
