"""The daemon without a broker: on files, or on the simulated fleet. Nothing is stored."""

import asyncio
import logging
import time
from collections.abc import AsyncIterable

from monitor.model.model import Key, Model
from monitor.model.retrain import Job, Outcome
from monitor.records.batch import Batch
from monitor.replay import Replay
from monitor.service.board import Board
from monitor.service.fit_process import FitCrashed, fit_in_child

log = logging.getLogger(__name__)


async def run_locally(board: Board, seeds: dict[Key, Model], batches: AsyncIterable[Batch]) -> None:
    """Returns when the batches are scored and the last fit is done."""
    replay = Replay(board.settings, seeds.values(), clock=time.time)
    board.engines, board.progress, board.not_ready = {0: replay.engine}, replay.coach.progress, None
    board.serving, shown = replay.serving, 0.0

    async def fit(job: Job) -> None:
        try:
            outcome = await fit_in_child(job, board.settings)
        except FitCrashed as error:
            outcome = Outcome.failure(str(error))
        replay.finish(job, outcome)
        board.decisions[job.target.name, outcome.decision.outcome] += 1
        board.serving = replay.serving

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
        board.dead_letters.update(replay.refused)
        replay.refused.clear()
        board.views, board.outlooks, board.records = {0: replay.view()}, replay.outlooks, replay.counts.copy()

    async with asyncio.TaskGroup() as tasks:
        fitting: asyncio.Task[None] | None = None
        async for batch in batches:
            began = time.perf_counter()
            for _ in replay.feed(batch):
                board.batch_seconds.observe(time.perf_counter() - began)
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
