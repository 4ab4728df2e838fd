"""The daemon on Kafka. A session lasts until something fails; then all is dropped and restored from Kafka."""

import asyncio
import logging
import time
from collections.abc import Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition

from monitor.detect.outlook import Outlook, update_outlooks
from monitor.engine import Context
from monitor.ingest.messages import MessageDecoder
from monitor.kafka.connection import (
    BROKER_ERRORS,
    PATIENCE,
    admin_client,
    describe,
    guarded,
    new_consumer,
    new_producer,
    quietly,
    started,
)
from monitor.kafka.partition import Partition
from monitor.kafka.shared import Shared, summary_message
from monitor.kafka.topics import Topics
from monitor.model import Key, Model
from monitor.service.daemon import first_cause, until_stopped
from monitor.service.pacing import MOST_BYTES, Pacer, give_way
from monitor.service.status import DaemonStatus
from monitor.service.trainer import Trainer

log = logging.getLogger(__name__)

_UNCOMMITTED_RECORDS = 500_000
_PROBE_SECONDS = 2
_PROBE_PATIENCE = 8
_REVIEW_RECORDS_PER_UNIT = 64
_REVIEW_SECONDS = 0.5


class Repartitioned(OSError):
    """The input has more partitions than when the session began."""


async def run_on_kafka(status: DaemonStatus, seeds: dict[Key, Model], stopping: asyncio.Event) -> None:
    """Returns when ``stopping`` is set. Only InputError and bugs get out."""
    wait = 0.5
    while not stopping.is_set():
        began = time.monotonic()
        try:
            await guarded(Session(status, seeds, stopping).run())
        except* BROKER_ERRORS as group:
            cause = first_cause(group)
            wait = 0.5 if time.monotonic() - began > PATIENCE else min(2 * wait, 5)
            status.not_ready = (
                f"no session with the broker at {status.settings.kafka.bootstrap_servers}: {describe(cause)}"
            )
            status.reconnects += 1
            log.warning("%s. Retrying in %g s.", status.not_ready, wait)
        with suppress(TimeoutError):
            await asyncio.wait_for(stopping.wait(), wait)


class Session(ConsumerRebalanceListener):
    def __init__(self, status: DaemonStatus, seeds: dict[Key, Model], stopping: asyncio.Event) -> None:
        self._status, self._settings, self._seeds, self._stopping = status, status.settings, seeds, stopping
        self._topics, self._decoder = Topics(status.settings), MessageDecoder(status.settings)
        self._partitions: dict[int, Partition] = {}
        self._commits: dict[int, asyncio.Task[None]] = {}
        self._commit_due: dict[int, float] = {}
        self._assigned: set[TopicPartition] | None = None  # until its partitions are open
        self._owning = asyncio.Lock()  # held while partitions are used, so that a rebalance waits for the batch
        self._trainer: asyncio.Task[None] | None = None
        self._unreviewed, self._review_due = 0, 0.0
        self._pacer = Pacer()
        self._summarised: dict[int, tuple[int, set[Key]]] = {}

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            stack.callback(self._show_nothing)
            if not await until_stopped(self._stopping, self._connect(stack)):
                return
            stack.push_async_callback(self._close_partitions)
            async with asyncio.TaskGroup() as self._tasks:
                helpers = [self._tasks.create_task(guarded(work)) for work in (self._probe(), self._follow_shared())]
                await self._consume()
                async with self._owning:
                    await self._commit_all()
                for task in filter(None, [*helpers, self._trainer]):
                    task.cancel()

    async def _connect(self, stack: AsyncExitStack) -> None:
        kafka = self._settings.kafka
        self._admin = await stack.enter_async_context(admin_client(kafka))
        self._counts = await asyncio.wait_for(self._topics.ensure(self._admin), PATIENCE)
        self._shared = Shared(self._settings, await stack.enter_async_context(started(new_consumer(kafka))))
        await self._shared.catch_up()
        self._adopt_shared()
        self._summary_producer = await stack.enter_async_context(started(new_producer(kafka, enable_idempotence=False)))
        self._consumer = new_consumer(
            kafka,
            group_id=kafka.group_id,
            session_timeout_ms=int(1000 * kafka.session_timeout),
            heartbeat_interval_ms=int(100 * kafka.session_timeout),
            rebalance_timeout_ms=int(1000 * PATIENCE),
            max_partition_fetch_bytes=MOST_BYTES,
            fetch_max_bytes=4 * MOST_BYTES,
            fetch_max_wait_ms=100,
        )
        await stack.enter_async_context(started(self._consumer))
        self._consumer.subscribe([self._topics.input], listener=self)
        self._status.not_ready = "joining the consumer group"

    async def on_partitions_revoked(self, revoked: Sequence[TopicPartition]) -> None:
        async with self._owning:
            self._assigned = None
            try:
                await self._commit_all()
            except BROKER_ERRORS as error:
                log.warning("Dropped uncommitted work, which the next owner will repeat: %s", describe(error))
            await self._close_partitions()

    async def on_partitions_assigned(self, assigned: Sequence[TopicPartition]) -> None:
        # No heartbeats are sent during this call, so the consuming loop does the slow part.
        self._assigned = set(assigned)

    async def _open_partitions(self, places: set[TopicPartition]) -> None:
        status, numbers = self._status, sorted(place.partition for place in places)
        total = self._counts[self._topics.input]
        if any(number >= total for number in numbers):
            raise Repartitioned("the input topic has more partitions now")
        status.not_ready = "restoring unit state"
        status.views = {number: view for number, view in status.views.items() if number in numbers}
        if 0 not in numbers and self._trainer:
            self._trainer.cancel()
            self._trainer = None
        self._partitions = {number: Partition(self._settings, number, self._counts) for number in numbers}
        async with asyncio.TaskGroup() as opening:
            for partition in self._partitions.values():
                opening.create_task(guarded(self._open(partition)))
        if self._consumer.assignment() != places:
            return  # the group has moved on, and will tell us
        for partition in self._partitions.values():
            self._consumer.seek(partition.place, partition.position.offset)
        if 0 in numbers and self._settings.training.enabled and not self._trainer:
            self._trainer = self._tasks.create_task(guarded(Trainer(status, self._shared, self._seeds).run()))
        status.views = {number: partition.view for number, partition in self._partitions.items()}
        status.engines = {number: partition.engine for number, partition in self._partitions.items()}
        status.scope = "the whole fleet" if len(numbers) == total else f"the units of partitions {numbers} of {total}"
        status.not_ready, status.lag, self._summarised = None, {}, {}
        log.info("Ready, with the partitions %s of %s", numbers, self._topics.input)

    async def _open(self, partition: Partition) -> None:
        await partition.open()
        place, offset, consumer = partition.place, partition.position.offset, self._consumer
        async with asyncio.timeout(PATIENCE):
            start, end = (
                (await consumer.beginning_offsets([place]))[place],
                (await consumer.end_offsets([place]))[place],
            )
            if offset < 0:
                offset = await consumer.committed(place)
        if offset is None:
            offset = start if self._settings.kafka.start_from == "earliest" else end
        elif not start <= offset <= end:
            log.error(
                "%s no longer has offset %d: it expired, or the topic was replaced. Going on from %d.",
                place,
                offset,
                start,
            )
            offset = start
        partition.position = replace(partition.position, offset=offset)

    async def _close_partitions(self) -> None:
        closing, self._partitions, self._commits = self._partitions, {}, {}
        await asyncio.gather(*(partition.close() for partition in closing.values()))

    def _show_nothing(self) -> None:
        status = self._status
        status.views, status.engines, status.lag, status.outlooks, status.not_ready = {}, {}, {}, {}, "disconnected"

    async def _consume(self) -> None:
        while not self._stopping.is_set():
            async with self._owning:
                if self._assigned is not None:
                    places, self._assigned = self._assigned, None
                    await self._open_partitions(places)
            self._hold_input_for_first_model()
            fetched = await self._fetch()
            async with self._owning:
                for place, messages in fetched:
                    await self._score(self._partitions.get(place.partition), messages)
                await self._review()
                await self._start_commits()

    async def _fetch(self) -> list[tuple[TopicPartition, list[Any]]]:
        """Messages of partitions that were open all along. Any others are fetched again after the seek on opening."""
        if not self._partitions:
            await self._consumer.getmany(timeout_ms=0)  # raises the group's errors, and shows that we are alive
            await asyncio.sleep(0.05)
            return []
        partitions = self._partitions
        fetched = await self._consumer.getmany(timeout_ms=50, max_records=20_000)
        await give_way()
        return list(fetched.items()) if partitions is self._partitions else []

    def _hold_input_for_first_model(self) -> None:
        """Records are better left waiting in Kafka than counted as no_model."""
        first_fit = not self._status.serving and any(
            own.fitting and not own.failures for own in self._shared.progress.values()
        )
        (self._consumer.pause if first_fit and self._settings.training.enabled else self._consumer.resume)(
            *self._consumer.assignment()
        )

    async def _score(self, partition: Partition | None, messages: list[Any]) -> None:
        for batch in self._pacer.batches(messages) if partition else ():
            assert partition is not None
            before, unkeyed = partition.outbox.records, partition.unkeyed_units
            with self._status.batch_seconds.time():
                partition.process(batch, self._decoder, self._context)
            self._unreviewed += partition.outbox.records - before
            self._status.unkeyed_units += partition.unkeyed_units - unkeyed
            await give_way()

    def _context(self, key: Key) -> Context:
        status = self._status
        # Until every partition has reported, a guess at the fleet's size keeps the training samples from flooding.
        outlook = status.outlooks.get(key) or Outlook(
            units=self._units_held() * self._counts[self._topics.input] // self._busy_partitions()
        )
        return Context.of(self._settings, status.serving.get(key), outlook, self._shared.progress.get(key))

    def _units_held(self) -> int:
        return sum(len(units) for partition in self._partitions.values() for units in partition.engine.groups.values())

    def _busy_partitions(self) -> int:
        return max(1, sum(bool(partition.engine.groups) for partition in self._partitions.values()))

    async def _follow_shared(self) -> None:
        while True:
            await self._shared.poll(200)
            self._adopt_shared()
            await asyncio.sleep(0)

    def _adopt_shared(self) -> None:
        status, shared = self._status, self._shared
        unpublished = {
            key: seed
            for key, seed in self._seeds.items()
            if not (
                self._settings.training.enabled
                and key in shared.progress
                and seed.identity in shared.progress[key].seeds
            )
        }
        serving = shared.controls.serving() | unpublished
        for key, model in serving.items():
            if key not in status.serving or status.serving[key].version != model.version:
                log.info("%s: serving model %d", key, model.version)
        status.serving, status.pinned, status.paused = serving, set(shared.controls.pinned()), shared.controls.paused
        status.progress, status.refused_models = shared.progress, len(shared.refused)

    async def _review(self) -> None:
        """Updates the view of the whole fleet: often by the clock, and in a backlog by the records."""
        now, status = time.monotonic(), self._status
        if now < self._review_due and self._unreviewed < _REVIEW_RECORDS_PER_UNIT * max(self._units_held(), 100):
            return
        self._unreviewed, self._review_due = 0, now + _REVIEW_SECONDS
        own = {number: partition.engine.summaries() for number, partition in self._partitions.items()}
        others = {number: list(known.values()) for number, known in self._shared.summaries.items()}
        # Part of the fleet could look like drift where the whole does not.
        if (others | own).keys() >= set(range(self._counts[self._topics.input])):
            summaries = [summary for known in (others | own).values() for summary in known]
            status.outlooks = update_outlooks(summaries, status.serving, status.outlooks, self._settings)
        for number, partition in self._partitions.items():
            partition.obey(self._shared.controls)
            for key in status.outlooks:
                partition.outbox.changes += partition.engine.excuse_drift(key, self._context(key))
            if status.lag.get(number) == 0:  # a unit may be silent only because its records are waiting
                partition.expire()
            await self._announce(partition, own[number])

    async def _announce(self, partition: Partition, summaries: list[Any]) -> None:
        number, keys = partition.place.partition, {Key(own.target, own.group) for own in summaries}
        if self._summarised.get(number) == (partition.position.offset, keys):
            return
        messages = [summary_message(number, own) for own in (*summaries, None)]
        gone = [own for key, own in self._shared.summaries.get(number, {}).items() if key not in keys]
        for key, value, *_ in [*messages, *((summary_message(number, own)[0], None) for own in gone)]:
            quietly(
                await self._summary_producer.send(self._topics.fleet, value, key, partition=0)
            )  # the next one replaces it
        self._summarised[number] = partition.position.offset, keys

    async def _start_commits(self) -> None:
        for number, partition in self._partitions.items():
            running = self._commits.get(number)
            overfull = partition.outbox.records + len(partition.outbox.dead_letters) > _UNCOMMITTED_RECORDS
            if running and overfull:
                await running
            due = overfull or time.monotonic() >= self._commit_due.get(number, 0)
            if due and partition.has_news and (running is None or _succeeded(running)):
                self._commit_due[number] = time.monotonic() + self._settings.kafka.commit_interval
                self._commits[number] = self._tasks.create_task(guarded(self._commit(partition)))

    async def _commit(self, partition: Partition) -> None:
        outbox, status = await partition.commit(), self._status
        status.views[partition.place.partition] = partition.view
        status.records.update(outbox.counts)
        status.dead_letters.update(outbox.refused)
        status.expired_units += len(outbox.gone)
        if self._settings.kafka.guarantee == "at_least_once" and partition.committed:
            with suppress(*BROKER_ERRORS):  # only for other tools: the state holds the offset that counts
                await asyncio.wait_for(self._consumer.commit({partition.place: partition.committed.offset}), 1)

    async def _commit_all(self) -> None:
        if self._commits:
            await asyncio.wait(self._commits.values())
        if all(map(_succeeded, self._commits.values())):
            await _all([self._commit(partition) for partition in self._partitions.values() if partition.has_news])

    async def _probe(self) -> None:
        """Measures the lag. It also notices a broker that is away, which the consumer would wait for in silence."""
        while True:
            places = [partition.place for partition in self._partitions.values()] if not self._status.not_ready else []
            async with asyncio.timeout(_PROBE_PATIENCE):
                (described,) = await self._admin.describe_topics([self._topics.input])
                ends = await self._consumer.end_offsets(places) if places else {}
                owned = [place for place in ends if place in self._consumer.assignment()]
                self._status.lag = {
                    place.partition: max(0, ends[place] - await self._consumer.position(place)) for place in owned
                }
            if len(described["partitions"]) > self._counts[self._topics.input]:
                raise Repartitioned("the input topic has more partitions now")
            await asyncio.sleep(_PROBE_SECONDS)


def _succeeded(task: asyncio.Task[None]) -> bool:
    return task.done() and not task.cancelled() and task.exception() is None


async def _all(work: list[Coroutine[Any, Any, None]]) -> None:
    """Lets each finish before raising the first error."""
    for result in await asyncio.gather(*work, return_exceptions=True):
        if result is not None:
            raise result
