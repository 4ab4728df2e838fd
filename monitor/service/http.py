"""The HTTP server, with its routes for programs.

Whatever grows with the fleet is rendered in a thread, from copies of the state.
"""

import asyncio
import gzip
import hmac
import re
import socket
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from monitor.diagnose.diagnosis import worst_first
from monitor.diagnose.listing import View
from monitor.errors import InputError
from monitor.report.standings import as_json, open_diagnoses, standings
from monitor.report.unwatched import unwatched
from monitor.service.credentials import expected_authorization, server_context
from monitor.service.metrics import daemon_metrics
from monitor.service.page_routes import PageRoutes
from monitor.service.status import DaemonStatus
from monitor.service.unit_metrics import alert_metrics, unit_metrics
from monitor.settings.daemon import Http

T = TypeVar("T")

_METRICS_HEADERS = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8", "Vary": "Accept-Encoding"}
_GZIP_LEVEL = 1  # the lines are so alike that more work gains little


class _Routes:
    def __init__(self, status: DaemonStatus, scrapes: ThreadPoolExecutor, pages: ThreadPoolExecutor) -> None:
        self._status = status
        self._scrapes = scrapes
        self._pages = pages

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/metrics", self._metrics),
            web.get("/api/units", self._units),
            web.get("/api/diagnoses", self._diagnoses),
            web.get("/healthz", self._healthz),
            web.get("/readyz", self._readyz),
        ]

    def _views(self) -> list[View]:
        return list(self._status.views.values())

    async def _metrics(self, request: web.Request) -> web.Response:
        views = self._views()
        own = daemon_metrics(self._status)
        most_units = self._status.settings.limits.exported_units
        log = self._status.log
        fresh = self._status.fresh_alerts()
        incidents = self._status.incidents

        compresses = _takes_gzip(request)

        def render() -> bytes:
            text = b"".join([own, *alert_metrics(views, incidents, fresh), *unit_metrics(views, most_units, log)])
            return gzip.compress(text, _GZIP_LEVEL) if compresses else text

        headers = _METRICS_HEADERS | ({"Content-Encoding": "gzip"} if compresses else {})
        return web.Response(body=await _in_thread(self._scrapes, render), headers=headers)

    async def _healthz(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readyz(self, request: web.Request) -> web.Response:
        reason = self._status.not_ready
        return web.Response(text=f"{reason or 'ok'}\n", status=503 if reason else 200)

    async def _units(self, request: web.Request) -> web.Response:
        views = self._views()
        body = await _in_thread(self._pages, lambda: as_json(standings(views)))
        return web.Response(body=body, content_type="application/json")

    async def _diagnoses(self, request: web.Request) -> web.Response:
        views = self._views()
        incidents = self._status.incidents

        def render() -> bytes:
            diagnoses = [diagnosis.as_json(incidents) for diagnosis in open_diagnoses(views)]
            still_open = worst_first(incident for incident in incidents if incident.closed is None)
            lists = {"diagnoses": diagnoses, "incidents": [diagnosis.as_json() for diagnosis in still_open]}
            return msgspec.json.encode(lists | {"unwatched": [entry.as_json() for entry in unwatched(views)]})

        return web.Response(body=await _in_thread(self._pages, render), content_type="application/json")


def _takes_gzip(request: web.Request) -> bool:
    codings = request.headers.get("Accept-Encoding", "").lower().replace(" ", "").split(",")
    return any(re.fullmatch(r"gzip(;q=0*\.?0*[1-9][\d.]*)?", coding) for coding in codings)


async def _in_thread(executor: ThreadPoolExecutor, work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(executor, work)


@asynccontextmanager
async def serving(status: DaemonStatus) -> AsyncIterator[str]:
    """Yields the address."""
    options = status.settings.http
    # A thread each, so that people reading pages can't make a scrape wait in line.
    with ThreadPoolExecutor(1, "scrapes") as scrapes, ThreadPoolExecutor(1, "pages") as pages:
        app = web.Application(middlewares=[_password_check(options)] if options.username else [])
        app.add_routes([*_Routes(status, scrapes, pages).table(), *PageRoutes(status, pages).table()])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
        await runner.setup()
        try:
            await _listen(runner, options)
            port = runner.addresses[0][1]
            name = socket.gethostname() if options.host in ("", "0.0.0.0", "::") else options.host
            status.page_url = (options.public_url or _address(options, name, port)).rstrip("/") + "/"
            yield _address(options, options.host, port)
        finally:
            await runner.cleanup()


def _address(options: Http, host: str, port: int) -> str:
    return f"{'https' if options.cert_file else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


def _password_check(options: Http) -> Middleware:
    """Basic authentication for all but the health checks."""
    expected = expected_authorization(options)

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        is_known = scheme.lower() == "basic" and hmac.compare_digest(given.encode(errors="replace"), expected.current())
        if is_known or request.path in ("/healthz", "/readyz"):
            return await handler(request)
        raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="fleet-monitor", charset="UTF-8"'})

    return check


async def _listen(runner: web.AppRunner, options: Http) -> None:
    host = options.host
    port = options.port
    context = server_context(options) if options.cert_file else None
    try:
        await web.TCPSite(runner, host, port, ssl_context=context).start()
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port} ({error.strerror}). Set http.port or MONITOR_HTTP__PORT."
        ) from None
