"""Trains for all instances. It runs on the one that owns input partition 0."""

import asyncio
import logging
import time
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any

from aiokafka import TopicPartition

from monitor.detect.outlook import Outlook
from monitor.kafka.connection import PATIENCE, new_consumer, started
from monitor.kafka.outbox import event_message
from monitor.kafka.shared import Shared, model_messages, progress_message
from monitor.kafka.topics import Topics
from monitor.kafka.writer import Message, Writer
from monitor.model import Key, Model
from monitor.service.fit_process import FitCrashed, fit_in_child
from monitor.service.status import DaemonStatus
from monitor.store.codec import FormatError, unpack
from monitor.training.retrain import Job, Outcome
from monitor.training.sample import Contribution
from monitor.training.schedule import Progress, Scheduler

log = logging.getLogger(__name__)

_DRIFT_CONFIRMATION_SECONDS = 3
_RETRY_SECONDS = 5
_LONGEST_RETRY_SECONDS = 3600


class Trainer:
    def __init__(self, status: DaemonStatus, shared: Shared, seeds: dict[Key, Model]) -> None:
        self._status, self._settings, self._shared, self._seeds = status, status.settings, shared, seeds
        self._topics, self._writer, self._scheduler = (
            Topics(status.settings),
            Writer(status.settings, "trainer"),
            Scheduler(status.settings),
        )
        self._published: dict[Key, Progress] = {}
        self._retry_at: dict[Key, float] = {}
        self._drift_seen_at: dict[Key, float] = {}

    async def run(self) -> None:
        """Until cancelled. It raises when a newer trainer has fenced it off."""
        try:
            await self._writer.start()
            await self._shared.catch_up()
            self._published = deepcopy(self._shared.progress)
            self._scheduler = Scheduler(self._settings, deepcopy(self._published))
            await self._publish_seeds()
            self._status.is_trainer = True
            async with started(new_consumer(self._settings.kafka)) as consumer, asyncio.TaskGroup() as tasks:
                await self._train(consumer, tasks)
        finally:
            self._status.is_trainer = False
            await self._writer.stop()

    async def _train(self, consumer: Any, tasks: asyncio.TaskGroup) -> None:
        place, scheduler, controls = TopicPartition(self._topics.samples, 0), self._scheduler, self._shared.controls
        consumer.assign([place])
        history = (await asyncio.wait_for(consumer.end_offsets([place]), PATIENCE))[place]
        running: tuple[Job, asyncio.Task[Outcome]] | None = None
        while True:
            if messages := (await consumer.getmany(timeout_ms=300)).get(place):
                await asyncio.to_thread(self._learn, messages)
            if await consumer.position(place) < history:
                continue
            events = scheduler.observe(self._confirmed_outlooks(), controls.serving())
            if running and running[1].done():
                await self._conclude(running[0], running[1].result(), events)
                running = None
                continue
            scheduler.retry |= {key for key, moment in self._retry_at.items() if moment < time.monotonic()}
            # A verdict's exclusion may be among the messages not yet read.
            up_to_date = await consumer.position(place) >= (consumer.last_stable_offset(place) or 0)
            if (
                not running
                and up_to_date
                and (job := await asyncio.to_thread(scheduler.next_job, self._status.outlooks, controls.copy()))
            ):
                self._retry_at.pop(job.key, None)
                running = job, tasks.create_task(self._fit(job))
            await self._publish([], events)

    def _confirmed_outlooks(self) -> dict[Key, Outlook]:
        """Leaves out a drift that has only just appeared, since some partitions may be a moment behind the others."""
        outlooks, now = self._status.outlooks, time.monotonic()
        self._drift_seen_at = {key: self._drift_seen_at.get(key, now) for key, own in outlooks.items() if own.drifting}
        fresh = {key for key, moment in self._drift_seen_at.items() if now - moment < _DRIFT_CONFIRMATION_SECONDS}
        return {key: own for key, own in outlooks.items() if key not in fresh}

    def _learn(self, messages: list[Any]) -> None:
        for message in messages:
            try:
                self._scheduler.add(unpack(message.value or b"", Contribution))
            except FormatError as error:
                log.error("Skipped the training sample at offset %d: %s", message.offset, error)

    async def _fit(self, job: Job) -> Outcome:
        try:
            return await fit_in_child(job, self._settings)
        except FitCrashed as error:
            wait = min(_RETRY_SECONDS * 4 ** min(self._scheduler.progress[job.key].failures, 9), _LONGEST_RETRY_SECONDS)
            self._retry_at[job.key] = time.monotonic() + wait
            return Outcome.failure(str(error))

    async def _conclude(self, job: Job, outcome: Outcome, events: list[dict[str, Any]]) -> None:
        version = self._shared.newest_version + 1
        events.append(self._scheduler.finish(job, outcome, version))
        model = outcome.model and replace(outcome.model, version=version, created=time.time())
        await self._publish([model] if model else [], events)
        self._status.decisions[job.target.name, outcome.decision.outcome] += 1

    async def _publish_seeds(self) -> None:
        """A model from --model is published once. Restarting with it later does not undo the retraining since."""
        new = [seed for key, seed in self._seeds.items() if seed.identity not in self._scheduler.progress_of(key).seeds]
        for seed in new:
            self._scheduler.progress_of(seed.key).seeds.append(seed.identity)
        await self._publish(
            [replace(seed, version=self._shared.newest_version + n) for n, seed in enumerate(new, 1)], []
        )

    async def _publish(self, models: list[Model], events: Iterable[dict[str, Any]]) -> None:
        messages: list[Message] = []
        for model in models:
            messages += await asyncio.to_thread(list, model_messages(model))
            for version in self._shared.controls.obsolete(model.key):
                messages += self._shared.deletion_messages(version)
        messages += [
            progress_message(own) for key, own in self._scheduler.progress.items() if own != self._published.get(key)
        ]
        if messages or events:
            self._published = deepcopy(self._scheduler.progress)
            parcel = await asyncio.to_thread(self._writer.parcel, self._topics.models, 0, messages)
            await self._writer.write([self._writer.parcel(self._topics.events, 0, map(event_message, events)), parcel])
        if models:
            await self._shared.catch_up()
