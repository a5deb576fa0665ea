"""Driving a browser tab, a reverse proxy and `mulcon check`."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pyte

ROOT = Path(__file__).parents[2]
#: Seconds.
TIMEOUT = 180


class Tab:
    """The terminal is a canvas, so its text is reconstructed from the socket's frames."""

    def __init__(self, profile, address):
        self.page, self.screen = profile.new_page(), pyte.Screen(200, 60)
        self.urls, self.errors = [], []
        self.page.on("request", lambda request: self.urls.append(request.url))
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("websocket", self._follow_socket)
        self.page.on("dialog", lambda dialog: dialog.accept())
        self.page.goto(address)

    def _follow_socket(self, websocket):
        self.screen.reset()
        self.urls.append(websocket.url.replace("ws", "http", 1))
        websocket.on("framereceived", pyte.ByteStream(self.screen).feed)

    @property
    def text(self):
        if self.screen.dirty:  # rendering is slow, and most polls find no change
            self.screen.dirty.clear()
            self._text = "\n".join(self.screen.display)
        return self._text

    def wait_for(self, *texts):
        """Wait until any of `texts` is in the terminal, and return it."""
        deadline = time.monotonic() + TIMEOUT
        while not (matches := [text for text in texts if text in self.text]):
            assert time.monotonic() < deadline, f"{texts} did not appear:\n{self.text}\n{self.errors}"
            self.page.wait_for_timeout(50)
        return matches[0]

    def enter(self, line, *expected):
        """Type `line` and Enter, and wait for any of the texts `expected`."""
        self.page.keyboard.type(line + "\n")
        return self.wait_for(*expected) if expected else None

    def submit_name(self, name):
        self.page.fill("#name", name)
        self.page.keyboard.press("Enter")

    def click(self, selector, expected):
        """Click something that loads a terminal, and wait for the text `expected` in that."""
        with self.page.expect_websocket():
            self.page.click(selector)
        self.wait_for(expected)

    def reload(self, expected):
        with self.page.expect_websocket():
            self.page.reload()
        self.wait_for(expected)

    def upload(self, name, content):
        """Return the advice that the open Files dialog gives for this file."""
        self.page.set_input_files("#chooser", {"name": name, "mimeType": "text/plain", "buffer": content})
        self.page.get_by_role("link", name=name).wait_for()
        return self.page.inner_text("#outcome")

    def save_screenshot(self, path):
        """Save the page to `path`, for inspection by eye, if MULCON_SCREENSHOTS is set."""
        if os.environ.get("MULCON_SCREENSHOTS"):
            self.page.wait_for_timeout(1500)
            self.page.screenshot(path=path)


def read_marks(lab, path):
    """Return the student and the mark in each row of `mulcon check`."""
    command = [sys.executable, "-m", "mulcon", "check", lab, path, "--json", "--timeout", "600"]
    output = subprocess.run(command, capture_output=True, env={**os.environ, "PYTHONPATH": str(ROOT)}).stdout
    return [(row["student"], row["mark"]) for row in json.loads(output)["data"]["submissions"]]


@contextmanager
def run_nginx(address, directory):
    """Proxy `address` on loopback with the manual's configuration. Yield the new address."""
    block = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/serving.md").read_text("utf-8"), re.DOTALL)[1]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    base, _, query = address.partition("?")
    block = block.replace("443", f"127.0.0.1:{port}").replace("/etc/ssl/course", str(directory))
    block = block.replace("http://127.0.0.1:8000/", base)
    files = [
        "-keyout",
        directory / "key.pem",
        "-out",
        directory / "certificate.pem",
        "-subj",
        "/CN=localhost",
    ]
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *files], capture_output=True, check=True
    )
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = " ".join(f"{kind}_temp_path {directory}/nginx-{kind};" for kind in kinds)
    (directory / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {directory}/pid; events {{}} "
        f"http {{ access_log off; {paths} {block} }}"
    )
    with subprocess.Popen(["nginx", "-c", directory / "nginx.conf", "-e", "stderr"]) as proxy:
        try:
            while proxy.poll() is None:
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            yield f"https://127.0.0.1:{port}/mulcon/?{query}"
        finally:
            proxy.terminate()
