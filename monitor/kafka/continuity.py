"""Finds where to go on in an input partition whose log may have changed since it was read.

expired    Retention has removed unread messages. Go on with the oldest that is left.
replaced   The topic was deleted and made anew. Read it from its start.
truncated  The log has lost its end, as after an unclean leader election, and may have grown again since.
           Go on with the first message that can't have been read.
"""

import zlib
from contextlib import aclosing
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

from aiokafka import TopicPartition

from monitor.kafka.connection import log_range, read_range
from monitor.store.position import Bookmark, Landmark

GAP_CAUSES = ("expired", "replaced", "truncated")


@dataclass(frozen=True)
class Gap:
    cause: str
    lost: int  # the messages known to have left the topic before they were read
    explanation: str


def _checksum(message: Any) -> int:
    return zlib.crc32(message.value or b"", zlib.crc32(b"%d %b" % (message.timestamp or 0, message.key or b"")))


def after_reading(bookmark: Bookmark, messages: list[Any]) -> Bookmark:
    last = messages[-1]
    latest = max(filter(None, map(attrgetter("timestamp"), messages)), default=0)  # a producer may give none
    first_offset = messages[0].offset
    if bookmark.landmark:
        latest = max(latest, bookmark.landmark.latest_timestamp)
        first_offset = bookmark.landmark.first_offset
    landmark = Landmark(last.offset, _checksum(last), latest, first_offset)
    return replace(bookmark, offset=last.offset + 1, landmark=landmark)


async def locate(
    consumer: Any, place: TopicPartition, bookmark: Bookmark, topic_id: str | None
) -> tuple[Bookmark, Gap | None]:
    """The bookmark that suits the log as it is now, and the gap, if there is one. It moves ``consumer`` about."""
    log = await log_range(consumer, place)
    offset = bookmark.offset
    unread = max(0, bookmark.end - offset)
    intact = await _landmark_stands(consumer, place, bookmark.landmark, log)
    # A copy of the log, as after a move to another cluster, has another id but the same messages.
    other_topic = None not in (topic_id, bookmark.topic_id) and topic_id != bookmark.topic_id and not intact
    bookmark = replace(bookmark, topic_id=topic_id)

    if other_topic:
        explanation = f"it was deleted and made anew, with at least {unread} messages unread. Reading it from its start"
        return replace(bookmark, offset=log.start, landmark=None, end=0), Gap("replaced", unread, explanation)
    if offset > log.stop or intact is False:
        resume = await _first_unread(consumer, place, bookmark, log)
        explanation = (
            f"it was read up to offset {offset}, but has lost its end, with at least {unread} messages unread. "
            f"Going on from offset {resume}, since those before it may have been counted"
        )
        return replace(bookmark, offset=resume, landmark=None, end=0), Gap("truncated", unread, explanation)
    if offset < log.start:
        lost = log.start - offset
        explanation = f"{lost} messages, from offset {offset}, expired before they were read. Going on after them"
        return replace(bookmark, offset=log.start), Gap("expired", lost, explanation)
    return bookmark, None


async def _landmark_stands(consumer: Any, place: TopicPartition, landmark: Landmark | None, log: range) -> bool | None:
    """None if there is no telling, because retention or compaction may have removed it."""
    if landmark is None or landmark.offset not in log:
        return None
    messages = await _first_messages(consumer, place, range(landmark.offset, landmark.offset + 1))
    return _checksum(messages[0]) == landmark.checksum if messages else None


async def _first_messages(consumer: Any, place: TopicPartition, offsets: range) -> list[Any]:
    async with aclosing(read_range(consumer, place, offsets)) as parts:
        return await anext(parts, [])


async def _first_unread(consumer: Any, place: TopicPartition, bookmark: Bookmark, log: range) -> int:
    """The first message that is later than all that were read. All that follow it were written after it."""
    surely_unread = min(bookmark.offset, log.stop)
    landmark = bookmark.landmark
    if landmark is None:
        return surely_unread
    later = (await consumer.offsets_for_times({place: min(max(landmark.latest_timestamp, 0) + 1, 2**63 - 1)}))[place]
    if later is None:
        return surely_unread
    # The broker's answer may be an aborted message, which was never read whatever its time.
    candidates = range(max(later.offset, landmark.first_offset), surely_unread)
    async with aclosing(read_range(consumer, place, candidates)) as parts:
        async for messages in parts:
            for message in messages:
                if (message.timestamp or 0) > landmark.latest_timestamp:
                    return message.offset
    return surely_unread
