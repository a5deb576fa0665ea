"""The server's life cycle: its persistent secrets, its listening socket, and its shutdown."""

import asyncio
import ipaddress
import json
import os
import secrets
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from aiohttp import web

from mulcon.errors import MulconError
from mulcon.labs.submissions import open_lab_directory
from mulcon.ui.server.routes import Routes
from mulcon.ui.server.settings import ServerSettings
from mulcon.ui.server.visitors import VisitorPool, kill_child_processes, start_fork_server

_IDENTITY_FILE = ".server.json"


@dataclass
class ServerIdentity:
    """The values that must survive a restart for the address and the cookies to stay valid."""

    token: str = field(default_factory=lambda: secrets.token_urlsafe(24))
    cookie_name: str = field(default_factory=lambda: f"mulcon-{secrets.token_hex(6)}")
    #: The port of the last run; 0 if none.
    port: int = 0

    @staticmethod
    def read(directory: Path) -> ServerIdentity:
        """Return the identity that is stored in `directory`, or a new one."""
        with suppress(OSError, ValueError, TypeError):
            return ServerIdentity(**json.loads((directory / _IDENTITY_FILE).read_bytes()))
        return ServerIdentity()

    def write(self, directory: Path) -> None:
        """Store this identity in `directory`, readable only by its owner."""
        (path := directory / _IDENTITY_FILE).touch(mode=0o600)
        path.write_text(json.dumps(asdict(self)), encoding="utf-8")


def run_server(settings: ServerSettings, host: str, port: int) -> None:
    """Serve on `host` and `port` until Ctrl+C. Raises MulconError if the port or directory is unusable.

    An empty `settings.token`, and a `port` of 0, stand for those of the last run with this directory.
    """
    with _report_storage_errors(settings):
        settings.root_directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if (lab := settings.content.lab) and settings.content.tasks:
            settings = replace(settings, lab_directory=open_lab_directory(settings.root_directory, lab))
    identity = ServerIdentity.read(settings.work_directory)
    settings = replace(settings, token=settings.token or identity.token, cookie_name=identity.cookie_name)
    with _bind_preferred_port(host, port, identity.port) as listener:
        with _report_storage_errors(settings):
            identity = replace(identity, token=settings.token, port=listener.getsockname()[1])
            identity.write(settings.work_directory)
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # until the event loop takes over
        try:
            start_fork_server()
            with suppress(KeyboardInterrupt):
                asyncio.run(_serve_until_signal(settings, listener, host))
        finally:
            kill_child_processes()


def iter_startup_messages(settings: ServerSettings, is_loopback: bool) -> Iterator[str]:
    """Yield the advice for the instructor on `settings`, and on an address that `is_loopback` or not."""
    yield f"Open that in a browser. Work is kept in {settings.work_directory}. Ctrl+C stops."
    if is_loopback:
        yield "Only this machine can open it. To let others in, use --host 0.0.0.0 or a proxy."
    else:
        yield "warning: without HTTPS in front, others on the network can read the token."
    if settings.content.tasks and not settings.asks_name:
        yield "Visitors are not asked who they are. To mark their work, start with --ask-name."


@contextmanager
def _report_storage_errors(settings: ServerSettings) -> Iterator[None]:
    """Convert an OSError to a MulconError that names the root directory of `settings`."""
    try:
        yield
    except OSError as error:
        cause = f"cannot store visitors' work in '{settings.root_directory}': {error.strerror}"
        raise MulconError(cause, "Choose a directory with --folder.") from error


def _bind_preferred_port(host: str, port: int, last_port: int) -> socket.socket:
    """Listen on `host` and `port`. For a `port` of 0, try `last_port` before any free one."""
    if not port:
        with suppress(MulconError):
            return _bind_socket(host, last_port)
    return _bind_socket(host, port)


def _bind_socket(host: str, port: int) -> socket.socket:
    """Listen on `host` and `port`, or raise MulconError."""
    if not host:  # the system would listen on every address
        raise MulconError("--host is empty", "Omit it, or give 0.0.0.0 to let other machines in.")
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError, UnicodeError) as error:
        code = getattr(error, "errno", None) or 0
        reason = os.strerror(code) if code > 0 else "there is no such address"
        hint = "Choose another --port or --host; --port 0 takes any port that is free."
        raise MulconError(f"cannot listen on {host}, port {port}: {reason}", hint) from error


async def _serve_until_signal(settings: ServerSettings, listener: socket.socket, host: str) -> None:
    """Handle requests on `listener` until SIGINT, SIGTERM or SIGHUP, and then stop all visitors."""
    pool = VisitorPool(settings)
    # There is no access log, because every URL contains the token.
    runner = web.AppRunner(Routes(settings, pool).build_application(), access_log=None, shutdown_timeout=1)
    await runner.setup()
    await web.SockSite(runner, listener).start()
    monitor = asyncio.create_task(pool.enforce_limits())
    if sys.platform != "win32":
        for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            is_ignored = signal.getsignal(signal_number) is signal.SIG_IGN  # as under nohup
            if signal_number == signal.SIGINT or not is_ignored:
                asyncio.get_running_loop().add_signal_handler(signal_number, monitor.cancel)
    _print_address(settings, host, *listener.getsockname()[:2])
    try:
        with suppress(asyncio.CancelledError):
            await monitor
    finally:
        await pool.close()
        await runner.cleanup()


def _print_address(settings: ServerSettings, host: str, bound_address: str, port: int) -> None:
    """Print the URL for `host` and `port` on standard output, and advice on standard error.

    The advice depends on `settings`, and on whether `bound_address` is a loopback address.
    """
    address = ipaddress.ip_address(bound_address)
    url_host = socket.gethostname() if address.is_unspecified else f"[{host}]" if ":" in host else host
    print(f"http://{url_host}:{port}/?token={settings.token}", flush=True)
    for message in iter_startup_messages(settings, address.is_loopback):
        print(message, file=sys.stderr)
