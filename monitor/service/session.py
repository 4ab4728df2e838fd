"""The daemon on Kafka. A session lasts until something fails; then all is dropped and restored from Kafka."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from monitor.engine.admission import units_that_fit
from monitor.ingest.messages.decoder import MessageDecoder
from monitor.ingest.messages.registry import SchemaPending
from monitor.kafka.connection import (
    BROKER_ERRORS,
    PATIENCE,
    admin_client,
    describe,
    new_consumer,
    new_producer,
    started,
)
from monitor.kafka.elsewhere import Elsewhere
from monitor.kafka.group import joined
from monitor.kafka.input import Fetched, reading_input
from monitor.kafka.inspection import send_command
from monitor.kafka.moves import UnitsPending
from monitor.kafka.partition import Partition, RoomPending
from monitor.kafka.provisioning import ensure_topics
from monitor.kafka.shared import Shared
from monitor.kafka.tasks import Crew, end, within
from monitor.kafka.topics import Topics
from monitor.maintenance import Log
from monitor.model import Model
from monitor.service.daemon import first_cause, until_stopped
from monitor.service.holdings import Holdings
from monitor.service.incidents import IncidentWatcher
from monitor.service.memory import memory_limit
from monitor.service.pacing import Pacer, give_way
from monitor.service.probe import Probe
from monitor.service.review import FleetReview
from monitor.service.serving import adopt_shared, follow_shared
from monitor.service.status import DaemonStatus
from monitor.service.trainer import Trainer
from monitor.service.watermark import Watermark
from monitor.state import Key

log = logging.getLogger(__name__)

_SHORTEST_WAIT_SECONDS = 0.5  # between two sessions; it doubles while they fail at once
_LONGEST_WAIT_SECONDS = 5
_IDLE_SECONDS = 0.05


async def run_on_kafka(status: DaemonStatus, seeds: dict[Key, Model], stopping: asyncio.Event) -> None:
    """Returns when ``stopping`` is set. Only InputError and bugs get out."""
    configured_log = status.log
    wait = _SHORTEST_WAIT_SECONDS
    while not stopping.is_set():
        began = time.monotonic()
        try:
            await within(None, Session(status, seeds, configured_log, stopping).run())
        except* BROKER_ERRORS as group:
            lasted = time.monotonic() - began > PATIENCE
            wait = _SHORTEST_WAIT_SECONDS if lasted else min(2 * wait, _LONGEST_WAIT_SECONDS)
            servers = status.settings.kafka.bootstrap_servers
            status.not_ready = f"no session with the broker at {servers}: {describe(first_cause(group))}"
            status.reconnects += 1
            log.warning("%s. Retrying in %g s.", status.not_ready, wait)
        with suppress(TimeoutError):
            await within(wait, stopping.wait())


class Session:
    """One loop changes the open partitions: it follows the group, scores, reviews the fleet and starts commits.

    Restores, commits, the probe and the trainer are tasks beside it. The failure of any of them ends the session.
    """

    def __init__(
        self, status: DaemonStatus, seeds: dict[Key, Model], configured_log: Log, stopping: asyncio.Event
    ) -> None:
        self._status = status
        self._configured_log = configured_log
        self._settings = status.settings
        self._seeds = seeds
        self._stopping = stopping
        self._decoder = MessageDecoder(status.settings)
        self._pacer = Pacer()
        self._most_units = units_that_fit(status.settings, memory_limit(status.settings))
        self._crew = Crew()
        self._trainer: asyncio.Task[None] | None = None

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            stack.callback(self._status.disconnect)
            if await until_stopped(self._stopping, self._connect(stack)):
                await self._crew.run(self._work())

    async def _work(self) -> None:
        self._crew.start(self._membership.stay())
        self._crew.start(self._probe.run(self._holdings))
        self._crew.start(follow_shared(self._status, self._shared, self._seeds))
        self._crew.start(self._show_readiness())
        while not self._stopping.is_set():
            await self._go_round()
        await self._holdings.commit_all()
        await self._holdings.close()

    async def _connect(self, stack: AsyncExitStack) -> None:
        status = self._status
        kafka = self._settings.kafka
        enter = stack.enter_async_context
        async with admin_client(kafka) as admin:
            counts = await ensure_topics(admin, self._settings)
        input_counts = Topics(self._settings).input_counts(counts)

        self._shared = Shared(self._settings, await enter(started(new_consumer(kafka))))
        self._shared.controls.log = self._configured_log
        await self._shared.catch_up()
        adopt_shared(status, self._shared, self._seeds)
        announcer = await enter(started(new_producer(kafka, enable_idempotence=False)))
        sees_all = await enter(started(new_consumer(kafka, isolation_level="read_uncommitted")))
        self._membership = await enter(joined(kafka, input_counts))
        self._input = await enter(reading_input(kafka, input_counts, self._membership))
        self._probe = Probe(status, sees_all, self._input.consumer)
        sees_committed = await enter(started(new_consumer(kafka)))
        self._watermark = Watermark(status, self._shared, input_counts, announcer, sees_committed)
        self._holdings = Holdings(status, counts, self._membership, self._watermark, self._crew)
        stack.push_async_callback(self._holdings.close)
        status.send = partial(send_command, self._settings)
        status.elsewhere = Elsewhere(self._settings, self._holdings.width)
        self._incidents = IncidentWatcher(status, self._shared, self._watermark)
        self._review = FleetReview(status, self._shared, self._holdings, announcer)

    async def _go_round(self) -> None:
        if share := self._membership.take_share():
            await self._holdings.change_to(share)
        self._place_trainer()
        if self._status.has_new_rules:
            self._status.has_new_rules = False
            self._incidents.regrade()
            for partition in self._holdings.open:
                partition.outbox.has_new_rules = True
        if self._membership.rebalancing:
            await self._holdings.commit_all()
            self._membership.hand_over()
            await asyncio.sleep(_IDLE_SECONDS)
            return
        listening = [partition for partition in self._holdings.open if not partition.waiting]
        wanted = [] if self._input_must_wait() else list(filter(self._holdings.wants_input, listening))
        for fetched in await self._input.fetch(listening, wanted):
            await self._score(fetched)
        async for partition in self._watermark.ready(self._holdings.open):
            await give_way()
            async with self._holdings.turn:
                partition.judge(self._status.input_health, self._review.context, self._watermark.pools.__getitem__)
        await self._incidents.update(self._holdings.open)
        self._watermark.forget_old_ticks()
        self._status.input_health.review(time.monotonic())
        await self._review.update()
        await self._holdings.start_commits()

    def _place_trainer(self) -> None:
        """The instance that has partition 0 open trains."""
        wanted = self._settings.training.enabled and any(partition.number == 0 for partition in self._holdings.open)
        if wanted and not self._trainer:
            trainer = Trainer(self._status, self._shared, self._seeds)
            self._trainer = self._crew.start(trainer.run())
        elif self._trainer and not wanted:
            end(self._trainer)
            self._trainer = None

    def _input_must_wait(self) -> bool:
        """Records are better left waiting in Kafka than counted as no_model, or refused for want of a schema."""
        if self._decoder.schemas.busy:
            return True
        if self._status.serving or not self._settings.training.enabled:
            return False
        return any(progress.fitting and not progress.failures for progress in self._shared.progress.values())

    async def _score(self, fetched: Fetched) -> None:
        """Messages that it leaves unprocessed are fetched again."""
        partition = fetched.partition
        if partition.waiting:  # because of another topic's messages in this fetch
            return
        self._review.pass_on_commands(partition)
        for batch in self._pacer.batches(fetched.messages):
            await give_way()
            try:
                async with self._holdings.turn:
                    self._process(partition, fetched.topic, batch)
            except (SchemaPending, RoomPending):
                return
            except UnitsPending as pending:
                if pending.first:  # they may be the last of a unit that another partition is waiting for
                    with suppress(SchemaPending, UnitsPending, RoomPending):
                        self._process(partition, fetched.topic, batch[: pending.first])
                self._holdings.fetch_units(partition, pending.names)
                return
        partition.skip_to(fetched.topic, fetched.next_offset, fetched.end)

    def _process(self, partition: Partition, topic: str, messages: list[Any]) -> None:
        elsewhere = sum(other.units for other in self._holdings.open) - partition.units
        partition.engine.most_units = min(self._settings.limits.units, self._most_units - elsewhere)
        with self._status.batch_seconds.time():
            records = partition.process(topic, messages, self._decoder, self._status.input_health, self._review.context)
        self._review.unreviewed_records += records

    def _why_not_ready(self) -> str | None:
        if self._input.missing_topics:
            return f"the input topic {self._input.missing_topics[0]} does not exist"
        if self._probe.trouble:
            return self._probe.trouble
        if trouble := self._decoder.schemas.trouble:
            return trouble
        if self._holdings.numbers is None:
            return "joining the consumer group"
        if restoring := self._holdings.describe_restores():
            return restoring
        if not all(partition.has_bookmarks for partition in self._holdings.open):
            return "finding the place in the input"
        return None

    async def _show_readiness(self) -> None:
        """It has a task of its own, because the loop may be waiting for the very broker that is away."""
        announced = None
        while True:
            self._status.not_ready = self._why_not_ready()
            numbers = None if self._status.not_ready else self._holdings.numbers
            if numbers is not None and numbers != announced:
                log.info("Ready, with the partitions %s of %s", numbers, ", ".join(self._settings.kafka.topics))
            announced = numbers
            await asyncio.sleep(2 * _IDLE_SECONDS)
