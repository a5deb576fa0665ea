"""A real server on loopback, and a client that speaks to it as the page does."""

import asyncio
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import NamedTuple

import aiohttp
import pyte
from yarl import URL

TIMEOUT = 120


class RunningServer(NamedTuple):
    process: subprocess.Popen
    address: str


@contextmanager
def run_server(directory, *arguments):
    """Run `mulcon serve` with `arguments` in `directory`, with visitors' work in its `visitors/`."""
    command = [sys.executable, "-m", "mulcon", "serve", *arguments, "--port", "0", "--folder", "visitors"]
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen(
        command, cwd=directory, env=environment, stdout=subprocess.PIPE, bufsize=0
    ) as process:
        try:
            yield RunningServer(process, read_with_timeout(process.stdout.readline).strip())
        finally:
            process.terminate()
            try:
                process.wait(TIMEOUT)
            finally:
                process.kill()


def read_with_timeout(read):
    """Return the decoded result of `read`. A pipe has no timeout while any process holds its other end."""
    texts = SimpleQueue()
    Thread(target=lambda: texts.put(read().decode()), daemon=True).start()
    return texts.get(timeout=TIMEOUT)


class VisitorClient:
    def __init__(self, address, size=(100, 30)):
        self.address, self.size = URL(address), size
        self.session = aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True))

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.session.close()

    def build_url(self, path, **query):
        return self.address.with_path(path).with_query({**self.address.query, **query})

    async def request(self, method, path, data=None, headers=None, **query):
        """Return the status and the text of the response to `method` on `path`."""
        async with self.session.request(
            method, self.build_url(path, **query), data=data, headers=headers
        ) as response:
            return response.status, await response.text()

    async def open_page(self, **query):
        """Load or reload the page with `query`, and connect its WebSocket."""
        await self.request("GET", "/")
        self.screen = pyte.Screen(*self.size)
        self._stream = pyte.ByteStream(self.screen)
        size = dict(zip(("width", "height"), self.size))
        self.socket = await self.session.ws_connect(self.build_url("/ws", **size, **query))

    @property
    def text(self):
        rows = (self.screen.buffer[y] for y in range(self.screen.lines))
        return "\n".join("".join(row[x].data for x in range(self.screen.columns)) for row in rows)

    async def wait_for(self, text):
        """Process output until `text` is on the screen."""
        deadline = asyncio.get_running_loop().time() + TIMEOUT  # overall: frames may never stop
        while text not in self.text:
            try:
                async with asyncio.timeout_at(deadline):
                    message = await self.socket.receive()
            except TimeoutError:
                raise AssertionError(f"{text!r} did not appear:\n{self.text}") from None
            assert message.type is aiohttp.WSMsgType.BINARY, f"{message} came before {text!r}:\n{self.text}"
            self._stream.feed(message.data)

    async def enter(self, line, expected):
        """Paste `line`, press Enter, and wait for the text `expected`."""
        await self.socket.send_json(["stdin", f"\x1b[200~{line}\x1b[201~\r" if line else "\r"])
        await self.wait_for(expected)

    async def wait_for_close_reason(self):
        """Wait until the server closes the WebSocket, and return its reason."""
        async with asyncio.timeout(TIMEOUT):
            while (message := await self.socket.receive()).type is aiohttp.WSMsgType.BINARY:
                pass
        return message.extra
