"""The HTTP routes. `/` and `/metrics` are public; all under `/_/` is private to the page."""

import json
from collections.abc import Callable
from pathlib import Path

import trio
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from hive.dashboard import metrics
from hive.dashboard.access import FILES
from hive.dashboard.poller import HivePoller, UnknownJob
from hive.errors import HiveError

FRESH_SECONDS = 0.25
"""How long a response is reused: well under the second between a page's requests."""
_STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class _ResponseCache:
    """Answers that were just worked out, so that many viewers cost little more than one."""

    def __init__(self) -> None:
        self._bodies: dict[str, tuple[float, bytes]] = {}

    def answer(self, key: str, view: Callable[[], object]) -> Response:
        now = trio.current_time()
        self._bodies = {k: v for k, v in self._bodies.items() if now - v[0] < FRESH_SECONDS}
        if key not in self._bodies:
            # Escaping all but ASCII also carries the lone surrogates that users' text can hold.
            self._bodies[key] = now, json.dumps(view(), separators=(",", ":")).encode()
        return Response(self._bodies[key][1], media_type="application/json")


def make_app(poller: HivePoller) -> Starlette:
    recent = _ResponseCache()

    async def scrape(request: Request) -> Response:
        return Response(metrics.exposition(poller.overview), media_type=metrics.CONTENT_TYPE)

    async def hive(request: Request) -> Response:
        return recent.answer("", poller.hive_view)

    async def job(request: Request) -> Response:
        wanted = request.path_params["job"]
        return recent.answer(wanted, lambda: poller.job_view(wanted))

    async def cancel(request: Request) -> Response:
        await poller.cancel(request.path_params["job"])
        return Response(status_code=204)

    async def refuse(request: Request, error: Exception) -> Response:
        return PlainTextResponse(str(error), 404 if isinstance(error, UnknownJob) else 503)

    routes = [
        Route("/metrics", scrape),
        Route("/_/hive", hive),
        Route("/_/jobs/{job}", job),
        Route("/_/jobs/{job}/cancel", cancel, methods=["POST"]),
        *(_file(path) for path in _STATIC.iterdir() if path.suffix in _TYPES),
    ]
    return Starlette(routes=routes, exception_handlers={HiveError: refuse})


def _file(path: Path) -> Route:
    """Read once, so that upgrading Hive under a running dashboard cannot mix two versions."""
    response = Response(path.read_bytes(), media_type=_TYPES[path.suffix])

    async def send(request: Request) -> Response:
        return response

    return Route("/" if path.name == "index.html" else FILES + path.name, send)
