"""Who may see the dashboard.

A browser sends a host's cookies to every port of that host, other users' servers included. So our
cookie opens only the page's own files. Data and cancelling need the token in a header, which
neither another port nor another site can make a browser send.
"""

import hmac
import ipaddress
import re
import secrets
from contextlib import suppress
from pathlib import Path

from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from hive.errors import InputError
from hive.system.private_files import create_private

FILES = "/_/static/"
_TOKEN = re.compile(rb"[A-Za-z0-9_-]{32,256}")
_HOST = re.compile(r"(?:\[([^]]+)\]|([^:]+))(?::[0-9]+)?")
_POLICY = (
    b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    b"connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    b"require-trusted-types-for 'script'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


def new_token() -> str:
    return secrets.token_hex(20)


def kept_token(path: Path) -> str:
    """The token in the file, which is made if there is none."""
    try:
        with suppress(FileExistsError), create_private(path) as draft:
            draft.write(f"{new_token()}\n".encode())
        with path.open("rb") as file:
            stored = file.read(1024).strip()
    except OSError as error:
        raise InputError(f"cannot keep the token in {path}: {error.strerror}") from None
    if stored.lower().startswith(b"hive1-"):
        raise InputError(f"{path} holds a hive's key, which must stay secret: name another file")
    if not _TOKEN.fullmatch(stored):
        raise InputError(
            f"{path} does not hold a token (32 to 256 letters, digits, - or _): "
            "name a file that does not exist yet, and one is made"
        )
    return stored.decode()


class AccessCheck:
    """Checks the token of every request, and adds security headers to every response."""

    def __init__(self, app: ASGIApp, token: str, port: int, loopback: bool) -> None:
        self._app = app
        self._token = token
        self._loopback = loopback
        self._cookie = f"hive-{port}"
        self._cookie_value = hmac.digest(token.encode(), b"page", "sha256").hex()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if scope["type"] == "websocket":
            return await send({"type": "websocket.close"})
        request, headers = HTTPConnection(scope), list(_HEADERS)
        has_url_token = scope["path"] == "/" and _same(
            request.query_params.get("token"), self._token
        )
        refusal = self._refusal(request, has_url_token)
        if has_url_token and not refusal:
            cookie = f"{self._cookie}={self._cookie_value}; Path=/; HttpOnly; SameSite=Lax"
            headers.append((b"set-cookie", cookie.encode()))

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *headers]
            await send(message)

        await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, request: HTTPConnection, has_url_token: bool) -> Response | None:
        if self._loopback and not _cannot_be_rebound(request.headers.get("host", "")):
            return PlainTextResponse("Ask for this page by IP address, or as localhost.\n", 421)
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if has_url_token or (scheme.lower() == "bearer" and _same(token, self._token)):
            return None
        path = request.scope["path"]
        # Given an outdated token, the page would keep it in place of the good one.
        is_file = (path == "/" or path.startswith(FILES)) and "token" not in request.query_params
        if is_file and _same(request.cookies.get(self._cookie), self._cookie_value):
            return None
        advice = "This needs a token. Open the address that `hive dashboard` printed.\n"
        return PlainTextResponse(advice, 401, {"www-authenticate": "Bearer"})


def _same(given: str | None, secret: str) -> bool:
    return given is not None and given.isascii() and hmac.compare_digest(given, secret)


def _cannot_be_rebound(host: str) -> bool:
    match = _HOST.fullmatch(host)
    name = (match[1] or match[2]).lower() if match else ""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name == "localhost"
    return True
