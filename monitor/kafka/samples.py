"""The trainer's view of the samples topic, and the copies that let a sample outlive that topic's retention.

A sample keeps records from rounds long past, but the topic keeps only so many bytes. So each sample is copied to the
compacted models topic, after each fit and well before retention can reach what is new in it. The next trainer reads
the copies and then whatever the topic still has. A sample ignores the records that it gets twice.
"""

import asyncio
import logging
from collections.abc import Iterable
from typing import Any

import msgspec
from aiokafka import TopicPartition

from monitor.kafka.connection import log_range, read_all
from monitor.kafka.outbox import in_pieces
from monitor.kafka.topics import Topics, samples_retention_bytes
from monitor.kafka.writer import Message
from monitor.settings import Settings
from monitor.state import Key
from monitor.store.codec import FormatError, pack, unpack
from monitor.store.restore import compact
from monitor.training.sample import Contribution
from monitor.training.schedule import Scheduler

log = logging.getLogger(__name__)

_COPY_PREFIX = b"sample/"
_COPIES_PER_RETENTION = 4  # so that the trainer may be away while three quarters of the topic turn over
_POLL_MS = 300


class SampleFeed:
    """Fills the scheduler's samples. ``consumer`` is for its use alone."""

    def __init__(self, settings: Settings, scheduler: Scheduler, consumer: Any) -> None:
        self._settings = settings
        self._scheduler = scheduler
        self._consumer = consumer
        self._place = TopicPartition(Topics(settings).samples, 0)
        self._stored_keys: set[bytes] = set()
        self._uncopied_bytes = 0

    async def restore(self) -> None:
        """Reads all that was stored before now."""
        copies: dict[bytes, bytes] = {}
        async for messages in read_all(self._settings.kafka, Topics(self._settings).models, 0):
            compact(copies, (own for own in messages if (own.key or b"").startswith(_COPY_PREFIX)))
        self._stored_keys = set(copies)
        await asyncio.to_thread(self._learn, copies.values())
        self._consumer.assign([self._place])
        history = await log_range(self._consumer, self._place)
        while await self._consumer.position(self._place) < history.stop:
            await self.poll()

    async def poll(self) -> bool:
        """Reads what is new, or waits a moment for it. True if nothing more is known to be waiting."""
        fetched = await self._consumer.getmany(timeout_ms=_POLL_MS)
        if values := [message.value or b"" for message in fetched.get(self._place, [])]:
            self._uncopied_bytes += sum(map(len, values))
            await asyncio.to_thread(self._learn, values)
        return await self._consumer.position(self._place) >= (self._consumer.last_stable_offset(self._place) or 0)

    def _learn(self, values: Iterable[bytes]) -> None:
        for value in values:
            try:
                self._scheduler.add(unpack(value, Contribution))
            except FormatError as error:
                log.error("Skipped a part of the training sample: %s", error)

    def take_due(self) -> list[Key]:
        """The samples that must be copied now, if retention is drawing near."""
        if self._uncopied_bytes < samples_retention_bytes(self._settings) / _COPIES_PER_RETENTION:
            return []
        self._uncopied_bytes = 0
        return list(self._scheduler.samples)

    def copy_messages(self, key: Key) -> list[Message]:
        """For the models topic. They replace the last copy. It takes CPU time, so call it in another thread."""
        prefix = _COPY_PREFIX + msgspec.json.encode(key) + b"/"
        features = self._scheduler.progress_of(key).features
        data = self._scheduler.samples[key].data()
        pieces = {
            prefix + b"%d" % number: pack(Contribution(key.target, key.group, features, piece, []))
            for number, piece in enumerate(in_pieces(data) if data else [])
        }
        surplus = {stored for stored in self._stored_keys if stored.startswith(prefix)} - pieces.keys()
        self._stored_keys = (self._stored_keys - surplus) | pieces.keys()
        return [*pieces.items(), *((stored, None) for stored in surplus)]
