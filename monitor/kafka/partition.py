"""One input partition, for as long as this instance owns it."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from aiokafka import TopicPartition

from monitor.diagnose.suspects import Findings, investigate
from monitor.engine import Context, Engine
from monitor.errors import InputError
from monitor.ingest.columns import label
from monitor.ingest.messages import MessageDecoder, decode_messages
from monitor.kafka.connection import read_all
from monitor.kafka.outbox import Outbox, event_message
from monitor.kafka.topics import Topics
from monitor.kafka.writer import Parcel, Writer
from monitor.model import Key
from monitor.report.standings import View
from monitor.settings import Settings
from monitor.store.checkpoint import Checkpoint, Position, Restored, compact, restore
from monitor.store.codec import FormatError
from monitor.training.controls import Controls

log = logging.getLogger(__name__)


async def read_state(settings: Settings, partition: int) -> Restored:
    topic, latest = Topics(settings).state, dict[bytes, bytes]()
    async for messages in read_all(settings.kafka, topic, partition):
        compact(latest, messages)
    try:
        return await asyncio.to_thread(restore, settings, latest)
    except FormatError as error:
        raise InputError(
            f"The state in {topic}, partition {partition}, is refused and left as it is: {error}."
        ) from None


class Partition:
    """``process`` only changes memory. ``commit`` makes all of it durable at once, and only then is it shown.

    If ``commit`` raises, memory is ahead of Kafka: close the partition and open it anew.
    """

    def __init__(self, settings: Settings, number: int, partition_counts: dict[str, int]) -> None:
        self._settings, self._topics, self._counts = settings, Topics(settings), partition_counts
        self.place = TopicPartition(self._topics.input, number)
        self._writer = Writer(settings, f"partition-{number}")
        self.engine, self.outbox, self.view = Engine(settings), Outbox(), View([], {})
        self.position = Position(self.place.topic, -1, partition_counts[self.place.topic])
        self.committed: Position | None = None
        self.unkeyed_units = 0

    async def open(self) -> None:
        """Afterwards ``position.offset`` is where to go on, or -1 if nothing is stored."""
        # Fence first: the old owner could otherwise commit after we have read its state.
        await self._writer.start()
        restored = await read_state(self._settings, self.place.partition)
        self.engine, self.committed = restored.engine, restored.position
        self.view = View(self.engine.snapshots(), restored.findings)
        self.outbox.stale_keys, self.outbox.changes = restored.stale_keys, restored.stale_verdicts
        if restored.stale_keys:
            log.warning(
                "Partition %d: the configuration of a target has changed, so its counts and verdicts start anew",
                self.place.partition,
            )
        if stored := restored.position:
            offset = stored.offset if stored.topic == self.place.topic else -1
            self.position = replace(self.position, offset=offset, last_request=stored.last_request)
            if stored.partitions != self.position.partitions:
                log.warning(
                    "Partition %d: the input has more partitions now, so units may move. Counts stay, and "
                    "evidence starts anew",
                    self.place.partition,
                )
                self.outbox.changes += self.engine.restart_evidence("repartitioned")

    async def close(self) -> None:
        await self._writer.stop()

    def process(self, messages: Sequence[Any], decoder: MessageDecoder, context: Callable[[Key], Context]) -> None:
        first, last = messages[0].offset, messages[-1].offset
        offsets = (
            np.arange(first, last + 1) if last - first + 1 == len(messages) else np.array([m.offset for m in messages])
        )
        decoded = decode_messages(decoder, messages, offsets)
        step = self.engine.step(decoded.batch, context, time.time())
        self.outbox.add_step(step, f"{self.place.topic}:{self.place.partition}")
        self.outbox.add_refusals(decoded.refusals + step.refusals, messages, self._settings.limits.message_bytes)
        self.position = replace(self.position, offset=last + 1)
        for row in step.newcomers if self.position.partitions > 1 else ():
            if label(messages[np.searchsorted(offsets, step.batch.position[row])].key) != step.batch.unit[row]:
                if not self.unkeyed_units:
                    log.warning(
                        "Input is not keyed by unit (%r). A unit that is spread over partitions is judged in parts.",
                        step.batch.unit[row],
                    )
                self.unkeyed_units += 1

    def obey(self, controls: Controls) -> None:
        for number, command in controls.requested("repaired", self.position.last_request):
            self.outbox.changes += self.engine.restart_evidence("repaired", command.unit or "", command.target)
            self.position = replace(self.position, last_request=number)

    def expire(self) -> None:
        changes, gone = self.engine.expire(time.time() - self._settings.limits.expire_after)
        self.outbox.changes += changes
        self.outbox.gone += gone

    @property
    def has_news(self) -> bool:
        outbox = self.outbox
        return self.position != self.committed or bool(outbox.changes or outbox.gone or outbox.stale_keys)

    async def commit(self) -> Outbox:
        """Returns what was committed. ``process`` may go on meanwhile, but commits must not overlap."""
        outbox, position, self.outbox = self.outbox, self.position, Outbox()
        checkpoint = Checkpoint(self.engine, outbox.gone)
        findings, parcels = await asyncio.to_thread(self._prepare, outbox, checkpoint, position)
        await self._writer.write(parcels, {self.place: position.offset})
        self.committed, self.view = position, View(checkpoint.snapshots, findings)
        return outbox

    def _prepare(self, outbox: Outbox, checkpoint: Checkpoint, position: Position) -> tuple[Findings, list[Parcel]]:
        topics, number, parcel = self._topics, self.place.partition, self._writer.parcel
        findings, events = investigate(outbox.changes, self.view.findings)
        state = chain(
            ((key, None) for key in outbox.stale_keys), checkpoint.messages(self.view.findings, findings, position)
        )
        return findings, [
            parcel(
                topics.events, number % self._counts[topics.events], chain(outbox.events, map(event_message, events))
            ),
            parcel(topics.dead_letters, number % self._counts[topics.dead_letters], outbox.dead_letters),
            parcel(topics.samples, 0, outbox.sample_messages()),
            parcel(topics.state, number, state),
        ]
