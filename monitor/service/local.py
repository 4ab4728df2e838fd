"""The daemon without a broker: on files, or on the simulated fleet."""

import asyncio
import logging
import time
from collections.abc import AsyncIterable
from contextlib import aclosing
from typing import Any

from monitor.ingest.batch import Batch
from monitor.model import Model
from monitor.offline.replay import Replay
from monitor.service.fit_process import FitProcess
from monitor.service.status import DaemonStatus
from monitor.state import Key
from monitor.training.controls import Command
from monitor.training.retrain import Job

log = logging.getLogger(__name__)

_SHOW_SECONDS = 0.5  # as often as the daemon on Kafka commits


def forgetful_replay(status: DaemonStatus, seeds: dict[Key, Model]) -> Replay:
    """For a daemon without --state."""
    replay = Replay(status.settings, seeds.values(), clock=time.time, maintenance=status.log)
    if status.model_directory:
        replay.keep_history(status.model_directory)
    return replay


async def run_locally(status: DaemonStatus, replay: Replay, batches: AsyncIterable[Batch]) -> None:
    """Returns when the batches are scored and the last fit is done."""

    async def send(command: Command) -> None:
        replay.send(command)

    status.send = send
    status.progress = replay.scheduler.progress
    status.decisions = replay.training.decisions
    status.serving = replay.serving
    status.not_ready = None
    shown_at = 0.0

    async def fit(job: Job) -> None:
        replay.finish(await fit_process.fit(job))

    async def fit_if_due() -> None:
        if job := replay.next_job():
            fitting = tasks.create_task(fit(job))
            if job.serving is None:  # the input can wait, and would otherwise go unscored
                await _show(replay, status)
                await fitting
                await _show(replay, status)

    async with aclosing(FitProcess()) as fit_process, asyncio.TaskGroup() as tasks:
        async for batch in batches:
            replay.obey()
            await fit_if_due()
            began = time.perf_counter()
            for step in replay.feed(batch):
                status.input_health.add_step(step)
                status.batch_seconds.observe(time.perf_counter() - began)
                await fit_if_due()
                await asyncio.sleep(0)
                began = time.perf_counter()
            if time.monotonic() > shown_at + _SHOW_SECONDS:
                await _show(replay, status)
                shown_at = time.monotonic()
        status.input_health.add_step(replay.end_input())
        status.input_health.review(time.monotonic(), at_end=True)
        replay.review()
        await _show(replay, status)
    await _show(replay, status)  # with the last fit


async def obey_for_ever(status: DaemonStatus, replay: Replay) -> None:
    """For a daemon whose input has ended."""
    while True:
        await asyncio.sleep(_SHOW_SECONDS)
        replay.obey()
        await _show(replay, status)


async def _show(replay: Replay, status: DaemonStatus) -> None:
    """Commits the results so far, and hands them to the log and to HTTP."""
    await asyncio.to_thread(replay.investigate)
    if status.has_new_rules:
        status.has_new_rules = False
        replay.desk.regrade(replay.controls.answers)
        replay.has_news = True
    has_news = replay.has_news
    with replay.committed() as events:
        for event in events:
            _log(event)
    if has_news:
        status.views = {0: replay.view()}
    status.note_alerts([event for event in events if event["type"] == "alert"])
    status.input_health.review(time.monotonic())
    status.skipped.update(replay.skipped)
    replay.skipped.clear()
    status.dead_letters.update(replay.refused)
    replay.refused.clear()
    status.incidents = replay.incidents
    status.outlooks = replay.outlooks
    status.serving = replay.serving
    status.pinned = set(replay.controls.pinned())
    status.paused = replay.controls.paused
    status.log = replay.controls.log
    status.answers = replay.controls.answers
    status.records = replay.counts.copy()


def _log(event: dict[str, Any]) -> None:
    if event["type"].startswith("verdict"):
        log.info("%(type)s: %(unit)r, %(target)s, reason %(reason)s, suspects %(suspects)s", event)
    elif event["type"].startswith("diagnosis"):
        log.info("%(type)s: %(unit)r, %(summary)s", event)
    elif event["type"].startswith("incident"):
        log.info("%(type)s: %(summary)s", event)
