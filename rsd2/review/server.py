"""Serve the page to the one person who has its link."""

import importlib.resources
import os
import secrets
import socket
import threading
import webbrowser
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rsd2.errors import Rsd2Error, printable
from rsd2.io.database import BusyError
from rsd2.review.sites import Site

_HOST = "127.0.0.1"
_LARGEST_BODY = 2**24
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

Endpoint = Callable[[Request], Awaitable[Response]]


def serve(site: Site, port: int, *, browser: bool) -> None:
    """Print the page's link, and serve it until Ctrl-C. With a `port` of 0, the system picks one."""
    try:
        listener = socket.create_server((_HOST, port))
    except (OSError, OverflowError) as error:
        raise Rsd2Error(f"cannot listen on port {port}: {error}. Choose another, or give no --port") from error
    port = listener.getsockname()[1]
    token = secrets.token_urlsafe()
    app = Guard(_build_app(site, token), port, token)
    link = f"http://{_HOST}:{port}/?token={token}"
    print(f"Open {link}\nEvery edit is saved in {site.path}. Ctrl-C ends this.", flush=True)
    if browser:
        threading.Thread(target=webbrowser.open, args=[link], daemon=True).start()
    config = uvicorn.Config(app, log_config=None, access_log=False, ws="none", proxy_headers=False)
    with suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])


class Guard:
    """Refuses a request with no token, and one from another site or through another host name."""

    def __init__(self, app: ASGIApp, port: int, token: str) -> None:
        self.app = app
        self.hosts = {f"{name}:{port}" for name in (_HOST, "localhost")}
        self.token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["type"] == "lifespan":
            return await self.app(scope, receive, send)
        request = Request(scope)
        host = request.headers.get("host", "")
        app = self.app
        if host not in self.hosts or request.headers.get("origin", f"http://{host}") != f"http://{host}":
            app = PlainTextResponse("This page answers only itself, on this computer.", 403)
        elif not secrets.compare_digest(request.query_params.get("token", "").encode(), self.token.encode()):
            app = PlainTextResponse("Open the whole link that `rsd2 review` printed last.", 403)
        await app(scope, receive, send_with_headers)


def _build_app(site: Site, token: str) -> Starlette:
    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        yield
        site.close()

    routes = [Route(f"/api/{path}", _endpoint(answer), methods=[method]) for method, path, answer in site.answers]
    return Starlette(routes=[*routes, *_page_routes(site.page, token)], lifespan=lifespan)


def _endpoint(answer: Callable[[dict[str, Any]], Any]) -> Endpoint:
    """Call `answer` in a thread, with the request's query, body and path as one dict."""

    async def respond(request: Request) -> Response:
        try:
            has_body = request.method == "POST"
            if has_body and int(request.headers.get("content-length", _LARGEST_BODY)) >= _LARGEST_BODY:
                raise Rsd2Error(f"a change must say its length, and be under {_LARGEST_BODY:,} bytes")
            asked = {**request.query_params, **(await request.json() if has_body else {}), **request.path_params}
            result = await run_in_threadpool(answer, asked)
        except (Rsd2Error, OSError) as error:
            # A file that is busy or a disk that is full may mend, so the page keeps the change and tries again.
            is_passing = isinstance(error, BusyError | OSError)
            return JSONResponse({"error": printable(error)}, 503 if is_passing else 400)
        except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError) as error:
            return JSONResponse({"error": printable(f"bad request: {error!r:.200}")}, 400)
        return result if isinstance(result, Response) else JSONResponse(result)

    return respond


def _page_routes(page: str, token: str) -> list[Route]:
    """Serve the page's own files and Leaflet's, from memory."""
    leaflet = importlib.resources.files("xstatic.pkg.leaflet") / "data"
    files = [*(Path(__file__).parent / "page").iterdir(), leaflet / "leaflet.js", leaflet / "leaflet.css"]
    routes = []
    for file in files:
        if kind := _TYPES.get(os.path.splitext(file.name)[1]):
            response = Response(file.read_text(encoding="utf-8").replace("{{token}}", token), media_type=kind)
            routes.append(Route("/" if file.name == page else f"/{file.name}", response, methods=["GET"]))
    return routes
