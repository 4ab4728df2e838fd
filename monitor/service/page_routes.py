"""The routes for people: the pages, their scripts, and the answers that their buttons send."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar
from urllib.parse import parse_qsl, urlencode

from aiohttp import web

from monitor.alerts.answers import Answer
from monitor.diagnose.diagnosis import STATUSES
from monitor.diagnose.listing import View
from monitor.errors import InputError
from monitor.kafka.connection import BROKER_ERRORS, PATIENCE, describe
from monitor.kafka.tasks import within
from monitor.report import charts, pages
from monitor.report.content import Fleet, model_health
from monitor.service.guard import is_from_another_site, may_answer
from monitor.service.status import DaemonStatus
from monitor.text import when
from monitor.training.controls import Command

T = TypeVar("T")

_POLICY = "default-src 'none'; script-src 'self'; img-src data: blob:; style-src 'unsafe-inline'; form-action 'self'"
_UNFRAMED = "; frame-ancestors 'none'"  # or another site could lay its own page over the buttons
_SCRIPT_HEADERS = {"Cache-Control": "private, max-age=3600"}
_ANSWER_SECONDS = 5  # that a button waits for its answer to show


class PageRoutes:
    def __init__(self, status: DaemonStatus, thread: ThreadPoolExecutor) -> None:
        self._status = status
        self._thread = thread

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._page),
            web.get("/charts.js", self._charts_script),
            web.get("/refresh.js", self._refresh_script),
            web.post("/answers", self._answer),
        ]

    async def _with_fleet(self, work: Callable[[Fleet], T]) -> T:
        """It runs in a thread, on copies of the state."""
        status = self._status
        held = dict(status.views)
        fleet = Fleet(
            settings=status.settings,
            views=list(held.values()),
            health=model_health(status.settings, status.serving, status.outlooks, status.progress, status.pinned),
            scope="the whole fleet",
            not_ready=status.not_ready,
            warnings=status.input_health.shown,
            log=status.log,
            incidents=status.incidents,
            answers=status.answers,
        )
        if elsewhere := status.elsewhere:
            try:
                if others := await within(2 * PATIENCE, elsewhere.views(held)):
                    scope = f"the whole fleet, with other instances' units as of {when(elsewhere.read_at)}"
                    fleet = replace(fleet, views=[*fleet.views, *others], scope=scope)
            except (InputError, *BROKER_ERRORS) as error:
                warning = f"The units of other instances could not be read: {describe(error)}"
                fleet = replace(fleet, scope="only this instance's units", warnings=[warning, *fleet.warnings])

        def on_copies() -> T:
            return work(replace(fleet, views=[View(list(view.snapshots), view.cases) for view in fleet.views]))

        return await asyncio.get_running_loop().run_in_executor(self._thread, on_copies)

    async def _page(self, request: web.Request) -> web.Response:
        query = {name: value.strip() for name, value in request.query.items()}
        has_buttons = may_answer(request, self._status.settings.http)

        def render(fleet: Fleet) -> tuple[str, int]:
            if diagnosis_id := query.get("id"):
                page = pages.diagnosis_page(fleet, diagnosis_id.lower(), has_buttons)
                what = f"diagnosis or incident {diagnosis_id}"
            elif unit := query.get("unit"):
                page = pages.unit_page(fleet, unit, query.get("field"))
                what = f"unit {unit}"
            else:
                return pages.first_page(fleet, query.get("q", ""), has_buttons), 200
            return (page, 200) if page else (pages.missing_page(fleet, what), 404)

        text, code = await self._with_fleet(render)
        headers = {"Content-Security-Policy": _POLICY + _UNFRAMED * has_buttons}
        return web.Response(text=text, status=code, content_type="text/html", headers=headers)

    async def _charts_script(self, request: web.Request) -> web.Response:
        text = await asyncio.to_thread(charts.script)
        response = web.Response(
            text=text, content_type="text/javascript", headers=_SCRIPT_HEADERS, zlib_executor_size=0
        )
        response.enable_compression()
        return response

    async def _refresh_script(self, request: web.Request) -> web.Response:
        return web.Response(text=charts.static("refresh.js"), content_type="text/javascript", headers=_SCRIPT_HEADERS)

    async def _answer(self, request: web.Request) -> web.Response:
        """Stores the answer as `monitor alerts` does, and leads back to the page that sent it."""
        if is_from_another_site(request):
            raise web.HTTPForbidden(text="An answer must come from the daemon's own pages.\n")
        if not may_answer(request, self._status.settings.http):
            raise web.HTTPForbidden(text="Answers are taken only on loopback, unless http.username is set.\n")
        try:
            form = dict(parse_qsl((await request.read()).decode(errors="replace"), max_num_fields=10))
        except ValueError:
            form = {}
        choice = next((name for name in STATUSES if name == form.get("status")), None)
        if choice is None:
            raise web.HTTPBadRequest(text=f"`status` must be one of {', '.join(STATUSES)}.\n")
        diagnosis = await self._with_fleet(lambda fleet: fleet.by_id.get(form.get("id", "")))
        if diagnosis is None:
            raise web.HTTPNotFound(text="There is no such diagnosis or incident.\n")
        try:
            answer = Answer.to(diagnosis, choice, form.get("note", ""), time.time())
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        await self._store(answer)
        raise web.HTTPSeeOther("./?" + urlencode(parse_qsl(form.get("back", ""))))

    async def _store(self, answer: Answer) -> None:
        status = self._status
        try:
            if status.send is None:
                raise InputError(f"the daemon is not ready ({status.not_ready})")
            await within(None, status.send(Command("answer", answer=answer)))
        except (InputError, *BROKER_ERRORS) as error:
            raise web.HTTPServiceUnavailable(text=f"The answer was not stored: {describe(error)}\n") from None
        with suppress(TimeoutError):
            async with asyncio.timeout(_ANSWER_SECONDS):
                while status.answers.get(answer.id) != answer:
                    await asyncio.sleep(0.05)
