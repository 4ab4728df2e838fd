"""The latest messages of the input, for `monitor check` and `monitor init`."""

import asyncio
from typing import Any

from aiokafka import TopicPartition

from monitor.kafka.connection import admin_client, log_range, new_consumer, patiently, read_range, started
from monitor.settings import Kafka

# How far back to look past aborted messages. A million offsets are read in seconds.
_FURTHEST_BACK = 1_000_000
_AT_ONCE = 8  # partitions, each with a connection of its own


async def input_places(kafka: Kafka) -> list[TopicPartition]:
    """The partitions of the input topics that exist and have a leader."""
    async with admin_client(kafka) as admin:
        topics = await patiently(admin.describe_topics)
    return sorted(
        TopicPartition(topic["topic"], partition["partition"])
        for topic in topics
        if topic["topic"] in kafka.topics
        for partition in topic["partitions"]
        if partition["leader"] >= 0
    )


async def latest_messages(kafka: Kafka, most: int) -> list[Any]:
    """Up to ``most`` committed messages from the end of each partition, partition by partition."""
    turns = asyncio.Semaphore(_AT_ONCE)

    async def latest(place: TopicPartition) -> list[Any]:
        async with turns, started(new_consumer(kafka, fetch_max_wait_ms=50)) as consumer:
            return await _latest_of(consumer, place, most)

    parts = await asyncio.gather(*map(latest, await input_places(kafka)))
    return [message for part in parts for message in part]


async def _latest_of(consumer: Any, place: TopicPartition, most: int) -> list[Any]:
    """Offsets may belong to aborted messages and to markers, or be compacted away, so it looks ever further back."""
    unread = (await log_range(consumer, place))[-_FURTHEST_BACK:]
    found: list[Any] = []
    reach = most
    while unread and len(found) < most:
        earlier = [message async for part in read_range(consumer, place, unread[-reach:]) for message in part]
        found = (earlier + found)[-most:]
        unread = unread[:-reach]
        reach *= 4
    return found


async def blocked_messages(kafka: Kafka) -> dict[TopicPartition, int]:
    """The messages that wait behind a transaction that stays open for a second, for each partition that has any."""
    places = await input_places(kafka)
    if not places:
        return {}
    async with (
        started(new_consumer(kafka, isolation_level="read_uncommitted")) as sees_all,
        started(new_consumer(kafka)) as sees_committed,
    ):
        ends = await sees_all.end_offsets(places)
        stable = await sees_committed.end_offsets(places)
        if any(stable[place] < ends[place] for place in places):
            await asyncio.sleep(1)
            stable = await sees_committed.end_offsets(places)
    return {place: ends[place] - stable[place] for place in places if stable[place] < ends[place]}
