"""The read-only HTTP server. Whatever grows with the fleet is rendered in a thread, from immutable views."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TypeVar

from aiohttp import web

from monitor.errors import InputError
from monitor.report.content import Fleet, model_health, unit_traces
from monitor.report.standings import as_json, standings
from monitor.service.metrics import daemon_metrics, unit_metrics
from monitor.service.status import DaemonStatus

T = TypeVar("T")

_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'; form-action 'self'"
}


class _Routes:
    def __init__(self, status: DaemonStatus, renderer: ThreadPoolExecutor) -> None:
        self._status, self._renderer = status, renderer

    async def _render(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._renderer, work)

    async def metrics(self, request: web.Request) -> web.Response:
        views, own = list(self._status.views.values()), daemon_metrics(self._status)
        units = await self._render(lambda: unit_metrics(views, self._status.settings.limits.exported_units))
        return web.Response(body=own + units, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def healthz(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(self, request: web.Request) -> web.Response:
        reason = self._status.not_ready
        return web.Response(text=f"{reason or 'ok'}\n", status=503 if reason else 200)

    async def units(self, request: web.Request) -> web.Response:
        views = list(self._status.views.values())
        return web.Response(body=await self._render(lambda: as_json(standings(views))), content_type="application/json")

    async def page(self, request: web.Request) -> web.Response:
        status, unit = self._status, request.query.get("unit", "").strip() or None
        health = model_health(status.settings, status.serving, status.outlooks, status.progress, status.pinned)
        fleet = Fleet(status.settings, list(status.views.values()), health, status.scope, status.not_ready)
        traces = unit_traces(status.engines.values(), unit) if unit else {}

        def render() -> tuple[str, bool]:
            from monitor.report.pages import status_page, unit_page

            return unit_page(fleet, unit, traces) if unit else (status_page(fleet), True)

        text, found = await self._render(render)
        return web.Response(text=text, status=200 if found else 404, content_type="text/html", headers=_PAGE_HEADERS)


@asynccontextmanager
async def serving(status: DaemonStatus) -> AsyncIterator[str]:
    """Yields the address."""
    options = status.settings.http
    with ThreadPoolExecutor(1, "http") as renderer:
        routes, app = _Routes(status, renderer), web.Application()
        paths = {"/": routes.page, "/metrics": routes.metrics, "/api/units": routes.units}
        app.add_routes(
            web.get(path, handler)
            for path, handler in (paths | {"/healthz": routes.healthz, "/readyz": routes.readyz}).items()
        )
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, options.host, options.port).start()
            except OSError as error:
                raise InputError(
                    f"Cannot listen on {options.host}:{options.port} ({error.strerror}). Set http.port or "
                    "MONITOR_HTTP__PORT."
                ) from None
            yield f"http://{f'[{options.host}]' if ':' in options.host else options.host}:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()
