"""The daemon without a broker: on files, or on the simulated fleet. Nothing is stored."""

import asyncio
import logging
import time
from collections.abc import AsyncIterable

from monitor.ingest.batch import Batch
from monitor.model import Key, Model
from monitor.replay import Replay
from monitor.service.fit_process import FitCrashed, fit_in_child
from monitor.service.status import DaemonStatus
from monitor.training.retrain import Job, Outcome

log = logging.getLogger(__name__)


async def run_locally(status: DaemonStatus, seeds: dict[Key, Model], batches: AsyncIterable[Batch]) -> None:
    """Returns when the batches are scored and the last fit is done."""
    replay = Replay(status.settings, seeds.values(), clock=time.time)
    status.engines, status.progress, status.not_ready = {0: replay.engine}, replay.scheduler.progress, None
    status.serving, shown = replay.serving, 0.0

    async def fit(job: Job) -> None:
        try:
            outcome = await fit_in_child(job, status.settings)
        except FitCrashed as error:
            outcome = Outcome.failure(str(error))
        replay.finish(job, outcome)
        status.decisions[job.target.name, outcome.decision.outcome] += 1
        status.serving = replay.serving

    async def show() -> None:
        await asyncio.to_thread(replay.investigate)
        for event in replay.events:
            if event["type"].startswith("verdict"):
                log.info(
                    "%s: %r, %s, reason %s, suspects %s",
                    event["type"],
                    event["unit"],
                    event["target"],
                    event["reason"],
                    event["suspects"],
                )
        replay.events.clear()
        status.dead_letters.update(replay.refused)
        replay.refused.clear()
        status.views, status.outlooks, status.records = {0: replay.view()}, replay.outlooks, replay.counts.copy()

    async with asyncio.TaskGroup() as tasks:
        fitting: asyncio.Task[None] | None = None
        async for batch in batches:
            began = time.perf_counter()
            for _ in replay.feed(batch):
                status.batch_seconds.observe(time.perf_counter() - began)
                if (fitting is None or fitting.done()) and (job := replay.next_job()):
                    fitting = tasks.create_task(fit(job))
                    if job.serving is None:  # the input can wait, and would otherwise go unscored
                        await show()
                        await fitting
                await asyncio.sleep(0)
                began = time.perf_counter()
            if time.monotonic() > shown + 0.5:
                await show()
                shown = time.monotonic()
        replay.review()
        await show()
