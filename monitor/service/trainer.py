"""Trains for all instances. It runs on the one that owns input partition 0."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack
from copy import deepcopy
from dataclasses import replace

from monitor.kafka.connection import new_consumer, started
from monitor.kafka.outbox import event_message
from monitor.kafka.samples import SampleFeed
from monitor.kafka.shared import Shared, model_messages, progress_message
from monitor.kafka.topics import Topics
from monitor.kafka.writer import Message, Writer
from monitor.model import Model
from monitor.service.fit_process import FitProcess
from monitor.service.status import DaemonStatus
from monitor.state import Key
from monitor.store.models import read_history
from monitor.training.loop import Crash, TrainingLoop
from monitor.training.retrain import Outcome
from monitor.training.schedule import Progress, Scheduler

# Each partition reports twice a second. After a few reports, a drift is the fleet's and not just the quickest one's.
_DRIFT_PATIENCE_SECONDS = 3


class Trainer:
    """Drives the TrainingLoop: it feeds it the samples topic, and publishes its models, progress and events."""

    def __init__(self, status: DaemonStatus, shared: Shared, seeds: dict[Key, Model]) -> None:
        self._status = status
        self._settings = status.settings
        self._shared = shared
        self._seeds = seeds
        self._topics = Topics(status.settings)
        self._writer = Writer(status.settings, "trainer")
        self._published: dict[Key, Progress] = {}
        self._fit_process = FitProcess()

    async def run(self) -> None:
        """Until cancelled. It raises when a newer trainer has fenced it off."""
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._writer.stop)
            stack.push_async_callback(self._fit_process.aclose)
            await self._writer.start()
            await self._shared.catch_up()
            self._published = deepcopy(self._shared.progress)
            scheduler = Scheduler(self._settings, deepcopy(self._published))
            self._loop = TrainingLoop(scheduler, drift_patience=_DRIFT_PATIENCE_SECONDS)
            self._loop.decisions = self._status.decisions
            await self._publish_seeds()
            self._status.is_trainer = True
            stack.callback(setattr, self._status, "is_trainer", False)
            async with started(new_consumer(self._settings.kafka)) as consumer, asyncio.TaskGroup() as tasks:
                await self._train(SampleFeed(self._settings, scheduler, consumer), tasks)

    async def _train(self, feed: SampleFeed, tasks: asyncio.TaskGroup) -> None:
        await feed.restore()
        await self._keep_history(feed)
        fits: dict[Key, asyncio.Task[Outcome | Crash]] = {}  # one at most
        while True:
            # No fit starts on a part of the samples, since a verdict's exclusion may be among the rest.
            up_to_date = await feed.poll()
            for key in feed.take_due():
                await self._copy_sample(feed, key)
            for key in [key for key, fit in fits.items() if fit.done()]:
                model = self._loop.finish(fits.pop(key).result(), self._shared.newest_version + 1)
                await self._publish([model] if model else [])
                await self._copy_sample(feed, key)
            controls = self._shared.controls.copy()
            job = await asyncio.to_thread(self._loop.turn, self._status.outlooks, controls, up_to_date)
            # First, so that the next trainer knows of a fit that took this one down with it.
            await self._publish([])
            if job:
                fits[job.key] = tasks.create_task(self._fit_process.fit(job))

    async def _copy_sample(self, feed: SampleFeed, key: Key) -> None:
        parcel = await asyncio.to_thread(lambda: self._writer.parcel(self._topics.models, 0, feed.copy_messages(key)))
        await self._writer.write([parcel])

    async def _publish_seeds(self) -> None:
        """A model from --model is published once. Restarting with it later does not undo the retraining since."""
        models: list[Model] = []
        for key, seed in self._seeds.items():
            progress = self._loop.scheduler.progress_of(key)
            if seed.identity not in progress.seeds:
                progress.seeds.append(seed.identity)
                models.append(replace(seed, version=self._shared.newest_version + len(models) + 1))
        await self._publish(models)

    async def _keep_history(self, feed: SampleFeed) -> None:
        """Adds the newest seed's training records to the sample, once. From then on, the sample's copy has them."""
        scheduler = self._loop.scheduler
        directory = self._status.model_directory
        for key, seed in self._seeds.items():
            progress = scheduler.progress_of(key)
            if directory is None or seed.identity != progress.seeds[-1] or seed.identity == progress.history_seed:
                continue
            if history := await asyncio.to_thread(read_history, directory, seed):
                scheduler.keep_history(seed, history)
                await self._publish([], await asyncio.to_thread(feed.copy_messages, key))

    async def _publish(self, models: list[Model], copies: Sequence[Message] = ()) -> None:
        """Writes the models, the copies of samples, and whatever progress and events are new, in one transaction."""
        messages = list(copies)
        for model in models:
            messages += await asyncio.to_thread(list, model_messages(model))
            for version in self._shared.controls.obsolete(model.key):
                messages += self._shared.deletion_messages(version)
        progress = self._loop.scheduler.progress
        messages += [progress_message(own) for key, own in progress.items() if own != self._published.get(key)]
        events = [event_message(event) for event in self._loop.take_events()]
        if messages or events:
            self._published = deepcopy(progress)
            parcel = await asyncio.to_thread(self._writer.parcel, self._topics.models, 0, messages)
            await self._writer.write([self._writer.parcel(self._topics.events, 0, events), parcel])
        if models:
            await self._shared.catch_up()
