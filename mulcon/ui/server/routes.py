"""The HTTP handlers for the page, its WebSocket and the visitor's files.

The token in the URL authorizes a request, and a cookie identifies the visitor. Each piece of work has a
secret key, whose digest names its directory. A browser's cookie lists the keys of all the work that it has
opened, the current one first, so several students can share a computer. The key is also the resume code,
with which a student opens their work in another browser. All URLs in the page are relative, so that it
works behind a proxy without configuration.
"""

import re
import secrets
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import textual_serve
from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler
from jinja2 import Environment, FileSystemLoader

from mulcon.commands.students import MAX_NAME_LENGTH, normalize_name, sanitize_name
from mulcon.errors import MulconError
from mulcon.ui.server.braille_font import build_braille_font
from mulcon.ui.server.settings import MAX_UPLOAD_MB, UPLOAD_SUFFIXES, ServerSettings, VisitorDirectory
from mulcon.ui.server.visitors import Visitor, VisitorPool, close_with_reason

_PAGE_DIRECTORY = Path(__file__).with_name("page")
_TEXTUAL_ASSETS = Path(textual_serve.__file__).with_name("static")
_STATIC_FILES = {
    "page.js": _PAGE_DIRECTORY / "page.js",
    "xterm.css": _TEXTUAL_ASSETS / "css/xterm.css",
    "textual.js": _TEXTUAL_ASSETS / "js/textual.js",
    "text.ttf": _TEXTUAL_ASSETS / "fonts/RobotoMono-VariableFont_wght.ttf",
}
_SECURITY_HEADERS = {
    # The terminal writes inline styles into the page.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "private, no-cache",
}
_MAX_MESSAGE_BYTES = 200_000
_MAX_COLUMN_COUNT, _MAX_ROW_COUNT = 500, 200

#: The first release used one cookie for all servers on a host, with one key of 32 hexadecimal digits.
_LEGACY_COOKIE_NAME = "mulcon-visitor"
_KEY_PATTERN = re.compile(r"[0-9a-z]{12}|[0-9a-f]{32}")
#: Omits the characters that are easily confused when a code is copied by hand.
_KEY_ALPHABET, _KEY_LENGTH = "23456789abcdefghjkmnpqrstuvwxyz", 12
_MAX_KEY_COUNT = 100
_COOKIE_MAX_AGE = 180 * 24 * 3600


class BrowserSession:
    """The work that the browser behind `request` can open.

    The query's `work` selects among the cookie's keys, so that each tab keeps its own student.
    """

    def __init__(self, settings: ServerSettings, request: web.Request) -> None:
        self._settings, self._request = settings, request
        cookie = request.cookies.get(settings.cookie_name) or request.cookies.get(_LEGACY_COOKIE_NAME, "")
        keys = list(filter(_KEY_PATTERN.fullmatch, cookie.split(".")))[:_MAX_KEY_COUNT] or [_generate_key()]
        self._directories = [VisitorDirectory(settings, key) for key in keys]
        requested = [
            directory for directory in self._directories if directory.path.name == request.query.get("work")
        ]
        #: Whether the URL names the work, as it does when a tab is reloaded.
        self.is_work_requested = bool(requested)
        self.current = (requested or self._directories)[0]

    @property
    def is_continuing(self) -> bool:
        """Whether the request selects the work explicitly, or the browser has not been closed meanwhile."""
        return self.is_work_requested or f"{self._settings.cookie_name}-open" in self._request.cookies

    def start_new_work(self) -> None:
        """Switch this browser to a new visitor directory with a random key."""
        self.current = VisitorDirectory(self._settings, _generate_key())

    def select_by_name(self, name: str) -> bool:
        """Select this browser's work by the student `name`. Return False if it has none."""
        directories = [self.current, *self._directories]
        matches = [
            directory for directory in directories if normalize_name(directory.name) == normalize_name(name)
        ]
        self.current = (matches or directories)[0]
        return bool(matches)

    def select_by_code(self, code: str) -> bool:
        """Select the work with the resume `code`. Return False if there is none."""
        key = re.sub(r"[\s-]", "", code.lower())
        if not (
            _KEY_PATTERN.fullmatch(key)
            and (directory := VisitorDirectory(self._settings, key)).store.is_present
        ):
            return False
        self.current = directory
        return True

    def set_cookies(self, response: web.Response) -> web.Response:
        """Add the cookies to `response` and return it. Their path is the page's, behind any proxy."""
        keys = [
            self.current.key,
            *(directory.key for directory in self._directories if directory.store.is_present),
        ]
        is_secure = self._request.headers.get("X-Forwarded-Proto") == "https"
        for name, value, max_age in (
            (self._settings.cookie_name, ".".join([*dict.fromkeys(keys)][:_MAX_KEY_COUNT]), _COOKIE_MAX_AGE),
            (f"{self._settings.cookie_name}-open", "1", None),
        ):
            response.set_cookie(
                name, value, max_age=max_age, path="", secure=is_secure, httponly=True, samesite="Lax"
            )
        return response


def _generate_key() -> str:
    """Return a cryptographically random key that identifies a visitor's work."""
    return "".join(secrets.choice(_KEY_ALPHABET) for _ in range(_KEY_LENGTH))


class Routes:
    """The server's request handlers."""

    def __init__(self, settings: ServerSettings, pool: VisitorPool) -> None:
        self._settings, self._pool = settings, pool
        self._templates = Environment(loader=FileSystemLoader(_PAGE_DIRECTORY), autoescape=True)

    def build_application(self) -> web.Application:
        """Return the aiohttp application with all routes."""
        app = web.Application(middlewares=[self._authorize], client_max_size=MAX_UPLOAD_MB * 1_000_000)
        app.add_routes(
            [
                web.get("/", self._get_page),
                web.get("/static/{name}", self._get_static_file),
                web.get("/ws", self._open_websocket),
                web.get("/files", self._list_files),
                web.get("/file", self._download_file),
                web.put("/file", self._upload_file),
                web.delete("/file", self._delete_file),
                web.post("/leave", self._start_new_visitor),
                web.post("/identify", self._identify_visitor),
            ]
        )
        app.on_response_prepare.append(_add_security_headers)
        return app

    @web.middleware
    async def _authorize(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Check the token and the origin of every `request`, even one without a route, and call `handler`."""
        token = request.query.get("token", "").encode(errors="replace")
        if not secrets.compare_digest(token, self._settings.token.encode()):
            return self._render_template("refused.html", 403)
        if not _is_same_origin(request):
            raise web.HTTPForbidden(text="That came from another site. A proxy must pass the Host header on.")
        try:
            return await handler(request)
        except MulconError as error:
            raise web.HTTPBadRequest(text=f"{error.cause}. {error.mend}") from error

    async def _get_page(self, request: web.Request) -> web.Response:
        """Return the terminal page, or a form if it is unclear whose work `request` opens."""
        session = BrowserSession(self._settings, request)
        name = sanitize_name(request.query.get("name", ""))
        if name and not session.is_work_requested and not session.select_by_name(name):
            if session.current.name or session.current.is_name_taken(name):
                return self._render_choice(session.current, name)
        elif self._settings.asks_name and not (name or (session.current.name and session.is_continuing)):
            return self._render_page("name.html", session.current)
        directory = session.current
        if not self._pool.has_capacity_for(directory):
            return session.set_cookies(self._render_page("full.html", directory, 503))
        return session.set_cookies(self._render_page("terminal.html", directory, name=directory.name or name))

    async def _identify_visitor(self, request: web.Request) -> web.Response:
        """Apply the `choice` in the form of `request`: start new work, rename, or resume by code."""
        session, form = BrowserSession(self._settings, request), await request.post()
        name, choice, query = sanitize_name(str(form.get("name", ""))), form.get("choice"), {}
        if choice == "resume":
            if not session.select_by_code(str(form.get("code", ""))):
                return self._render_choice(session.current, name, "No work here has that resume code.")
        elif choice == "new":
            session.start_new_work()
            query["name"] = name
        elif choice == "rename" and name and session.current.store.is_present:
            if session.current.is_name_taken(name):
                return self._render_choice(session.current, name, "Your name has not been changed.")
            session.current.store.write_name(name)
            self._pool.stop_visitor(session.current, "Your name has been changed.")
        query |= {"token": self._settings.token, "work": session.current.path.name}
        return session.set_cookies(web.Response(status=303, headers={"Location": f"./?{urlencode(query)}"}))

    async def _start_new_visitor(self, request: web.Request) -> web.Response:
        """Stop the current process of the browser behind `request`, and give that browser a new key."""
        session = BrowserSession(self._settings, request)
        self._pool.stop_visitor(session.current, "You have left MULCON.")
        session.start_new_work()
        return session.set_cookies(web.Response(status=204))

    async def _get_static_file(self, request: web.Request) -> web.StreamResponse:
        """Return the static asset or the braille font that the URL of `request` names, or raise 404."""
        if (name := request.match_info["name"]) == "braille.ttf":
            return web.Response(body=build_braille_font(), content_type="font/ttf")
        if name not in _STATIC_FILES:
            raise web.HTTPNotFound
        return web.FileResponse(_STATIC_FILES[name])

    async def _open_websocket(self, request: web.Request) -> web.WebSocketResponse:
        """Connect `request` to its visitor's process until it closes, or close it with the reason."""
        websocket = web.WebSocketResponse(heartbeat=20, max_msg_size=_MAX_MESSAGE_BYTES)
        await websocket.prepare(request)
        directory, terminal_size = self._get_directory(request), _parse_terminal_size(request.query)
        name = sanitize_name(request.query.get("name", ""))
        try:
            if self._settings.asks_name and not (name or directory.name):
                await close_with_reason(websocket, "Your name is needed first.")
            elif name and directory.name and normalize_name(name) != normalize_name(directory.name):
                await close_with_reason(websocket, "This browser's work is now under another name.")
            elif visitor := await self._pool.acquire(directory, name, terminal_size):
                await _forward_input(visitor, websocket, terminal_size)
            else:
                await close_with_reason(websocket, "The server is full. Try again in a moment.")
        except (MulconError, OSError) as error:
            print(f"mulcon: a visitor's process could not be started: {error}", file=sys.stderr)
            await close_with_reason(
                websocket, "The server could not start MULCON for you. Tell whoever runs it."
            )
        return websocket

    async def _list_files(self, request: web.Request) -> web.Response:
        """Return, as JSON, the name, size and `isProvided` of each file of the visitor of `request`."""
        directory = self._get_directory(request)
        provided, files = directory.confinement.provided_files.values(), directory.list_files().items()
        return web.json_response(
            [
                {"name": name, "bytes": path.stat().st_size, "isProvided": path in provided}
                for name, path in files
            ]
        )

    async def _download_file(self, request: web.Request) -> web.FileResponse:
        """Return the file of `request` as an attachment, so that it never runs as a page of this site."""
        path = self._find_file(request)
        disposition = f"attachment; filename*=UTF-8''{quote(path.name)}"
        headers = {"Content-Type": "application/octet-stream", "Content-Disposition": disposition}
        return web.FileResponse(path, headers=headers)

    async def _upload_file(self, request: web.Request) -> web.Response:
        """Store the body of `request` as the visitor's file that its query names, and return 204."""
        self._get_directory(request).store_upload(request.query.get("name", ""), await request.read())
        return web.Response(status=204)

    async def _delete_file(self, request: web.Request) -> web.Response:
        """Delete the visitor's file that the query of `request` names, and return 204."""
        self._get_directory(request).delete_file(self._find_file(request))
        return web.Response(status=204)

    def _get_directory(self, request: web.Request) -> VisitorDirectory:
        """Return the current visitor directory of the browser that sent `request`."""
        return BrowserSession(self._settings, request).current

    def _find_file(self, request: web.Request) -> Path:
        """Return the visitor's file that the query of `request` names, or raise 404."""
        if path := self._get_directory(request).list_files().get(request.query.get("name", "")):
            return path
        raise web.HTTPNotFound(text="you have no such file.")

    def _render_choice(self, directory: VisitorDirectory, new_name: str, error: str = "") -> web.Response:
        """Return the page that asks whether `new_name` starts, renames or resumes work, with any `error`."""
        is_taken = bool(new_name) and directory.is_name_taken(new_name)
        return self._render_page("choice.html", directory, new_name=new_name, is_taken=is_taken, error=error)

    def _render_page(
        self, template: str, directory: VisitorDirectory, status: int = 200, **values: object
    ) -> web.Response:
        """Render `template` with the variables of the server and of `directory`, overridden by `values`."""
        settings = self._settings
        defaults = {
            "token": settings.token,
            "title": settings.content.title,
            "has_tasks": bool(settings.content.tasks),
            "name": directory.name,
            "work": directory.path.name,
            "resume_code": directory.resume_code,
            "max_name_length": MAX_NAME_LENGTH,
            "visitors": settings.max_visitor_count,
            "uploads": UPLOAD_SUFFIXES,
            "megabytes": MAX_UPLOAD_MB,
        }
        return self._render_template(template, status, **defaults | values)

    def _render_template(self, template: str, status: int = 200, /, **values: object) -> web.Response:
        """Return an HTML response with `status`, from `template` rendered with `values`."""
        text = self._templates.get_template(template).render(values)
        return web.Response(text=text, status=status, content_type="text/html")


async def _forward_input(
    visitor: Visitor, websocket: web.WebSocketResponse, terminal_size: tuple[int, int]
) -> None:
    """Pass keys and resizes from `websocket` to `visitor` until it closes. Other messages are ignored."""
    try:
        await visitor.attach(websocket, terminal_size)
        async for message in websocket:
            if (
                message.type is not WSMsgType.TEXT
                or visitor.websocket is not websocket
                or visitor.is_stopping
            ):
                continue
            with suppress(ValueError, RecursionError):
                match message.json():
                    case ["stdin", str(keys)]:
                        visitor.last_active_time = time.monotonic()
                        valid_keys = keys.encode(errors="replace").decode()  # without lone surrogates
                        await visitor.process.send_request("stdin", valid_keys)
                    case ["resize", dict(requested)]:
                        await visitor.process.send_request("resize", *_parse_terminal_size(requested))
    finally:
        visitor.detach(websocket)


def _parse_terminal_size(requested: Any) -> tuple[int, int]:
    """Return the clamped width and height in the untrusted mapping `requested`, or 80 by 24."""
    try:
        width, height = int(requested["width"]), int(requested["height"])
    except KeyError, ValueError, TypeError, OverflowError:
        return 80, 24
    return min(max(width, 1), _MAX_COLUMN_COUNT), min(max(height, 1), _MAX_ROW_COUNT)


def _is_same_origin(request: web.Request) -> bool:
    """Return False if another site sent `request`. Classmates know the token, so it does not prevent CSRF."""
    if (origin := request.headers.get("Origin")) is None:
        return True
    hosts = {request.host.lower(), request.headers.get("X-Forwarded-Host", request.host).lower()}
    with suppress(ValueError):
        return bool(hosts & {urlsplit(origin).netloc, urlsplit(origin).hostname})
    return False


async def _add_security_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_SECURITY_HEADERS)
