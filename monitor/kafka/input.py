"""Reads the input of the open partitions, and hands out messages only from logs that are known to be unbroken."""

import asyncio
import time
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from monitor.kafka.aiokafka_fixes import as_parsed
from monitor.kafka.connection import PATIENCE, log_range, new_consumer, started
from monitor.kafka.continuity import locate
from monitor.kafka.group import Membership
from monitor.kafka.metadata import LogIdentity, Metadata, metadata_client
from monitor.kafka.partition import Partition
from monitor.kafka.tasks import within
from monitor.settings import Kafka
from monitor.store.position import Bookmark

FETCH_BYTES = 4_000_000  # from one partition

_MOST_MESSAGES = 20_000  # in one fetch, so that commits and rebalances get their turn
_WAIT_MS = 50
_HELD_WAIT_MS = 10  # while a step waits for other partitions
_IDLE_CHECK_SECONDS = 1


class Repartitioned(OSError):
    """The input has other partitions than when the session began."""


@dataclass(frozen=True)
class Fetched:
    partition: Partition
    topic: str
    messages: list[Any]
    next_offset: int  # past any transaction markers and aborted messages that follow them
    end: int  # of the log


class Input:
    """The partitions' bookmarks say what is read next. Messages that were not processed simply come again."""

    def __init__(
        self, kafka: Kafka, counts: dict[str, int], consumer: Any, metadata: Metadata, membership: Membership
    ) -> None:
        self.consumer = consumer
        self.missing_topics: list[str] = []
        self._kafka = kafka
        self._counts = counts
        self._metadata = metadata
        self._membership = membership
        self._identities: dict[TopicPartition, LogIdentity] = {}
        self._checked_at = 0.0
        # For each bookmark, the log in which it was last found.
        self._located: dict[tuple[Partition, TopicPartition], LogIdentity] = {}

    async def fetch(self, partitions: Collection[Partition], wanted: Collection[Partition]) -> list[Fetched]:
        """Waits a moment for messages of those ``partitions`` that are ``wanted``. It may be cancelled."""
        if time.monotonic() > self._checked_at + _IDLE_CHECK_SECONDS:
            await self._check_identities()
        await self._locate_bookmarks(partitions)
        readable = {place: partition for partition, place in self._located}
        places = [place for place, partition in readable.items() if partition in wanted]
        wait_ms = _HELD_WAIT_MS if any(partition.held for partition in partitions) else _WAIT_MS
        if not places:
            await asyncio.sleep(wait_ms / 1000)
            return []
        await self._seek_bookmarks(readable)
        try:
            messages = await self.consumer.getmany(*places, timeout_ms=wait_ms, max_records=_MOST_MESSAGES)
        except OffsetOutOfRangeError as error:
            for place in error.args[0]:
                del self._located[readable[place], place]
            await self._check_identities()
            return []
        fetched = {}
        for place, partition in readable.items():
            next_offset = await self.consumer.position(place)
            if next_offset > partition.offset(place.topic):
                end = self.consumer.highwater(place) or 0
                fetched[place] = Fetched(partition, place.topic, messages.get(place, []), next_offset, end)
        if fetched:
            # A fetch names its topic and nothing more, so only now can we tell that it came from the same log.
            await self._check_identities()
        return [own for place, own in fetched.items() if self._is_located(own.partition, place)]

    def _is_located(self, partition: Partition, place: TopicPartition) -> bool:
        return place in self._identities and self._located.get((partition, place)) == self._identities[place]

    async def _check_identities(self) -> None:
        topics = await self._metadata.identities(list(self._counts))
        self._checked_at = time.monotonic()
        self.missing_topics = [topic for topic, logs in topics.items() if not logs]
        for topic, logs in topics.items():
            if logs and len(logs) != self._counts[topic]:
                raise Repartitioned(f"{topic} has {len(logs)} partitions now")
        self._identities = {
            TopicPartition(topic, number): identity
            for topic, logs in topics.items()
            for number, identity in enumerate(logs)
            if identity.leader >= 0
        }

    async def _locate_bookmarks(self, partitions: Collection[Partition]) -> None:
        """Afterwards ``_located`` has the places of these partitions that have a leader, and no others."""
        wanted = [(own, place) for own in partitions for place in own.places if place in self._identities]
        self._located = {pair: self._located[pair] for pair in wanted if self._is_located(*pair)}
        async with asyncio.TaskGroup() as tasks:
            for partition, place in wanted:
                if (partition, place) not in self._located:
                    tasks.create_task(self._locate(partition, place))

    async def _locate(self, partition: Partition, place: TopicPartition) -> None:
        identity = self._identities[place]
        async with started(new_consumer(self._kafka, fetch_max_wait_ms=_WAIT_MS)) as scout:
            bookmark = partition.position.bookmarks.get(place.topic) or await self._first_bookmark(
                scout, place, partition
            )
            bookmark, gap = await locate(scout, place, bookmark, identity.topic_id)
        partition.relocate(place.topic, bookmark, gap)
        self._located[partition, place] = identity
        self.consumer.unsubscribe()  # what it has fetched ahead may be from the old log

    async def _first_bookmark(self, scout: Any, place: TopicPartition, partition: Partition) -> Bookmark:
        """For a place that the state says nothing about. One that was added to the input has nothing old in it."""
        offset = await within(PATIENCE, self._membership.consumer.committed(place))
        if offset is None:
            log = await log_range(scout, place)
            is_added = partition.position.repartitioned_at and not partition.committed.bookmarks
            offset = log.start if self._kafka.start_from == "earliest" or is_added else log.stop
        return Bookmark(offset, self._counts[place.topic])

    async def _seek_bookmarks(self, readable: dict[TopicPartition, Partition]) -> None:
        reassigned = self.consumer.assignment() != readable.keys()
        if reassigned:
            self.consumer.assign(list(readable))
        for place, partition in readable.items():
            offset = partition.offset(place.topic)
            if reassigned or await self.consumer.position(place) != offset:
                self.consumer.seek(place, offset)


@asynccontextmanager
async def reading_input(kafka: Kafka, counts: dict[str, int], membership: Membership) -> AsyncIterator[Input]:
    consumer = new_consumer(
        kafka,
        auto_offset_reset="none",  # any other choice would hide a change of the log
        max_partition_fetch_bytes=FETCH_BYTES,
        fetch_max_bytes=4 * FETCH_BYTES,
        fetch_max_wait_ms=100,
        value_deserializer=as_parsed,
    )
    async with started(consumer), metadata_client(kafka) as metadata:
        yield Input(kafka, counts, consumer, metadata, membership)
