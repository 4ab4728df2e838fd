"""Measures how far behind the input is, and notices what a consumer would wait for in silence."""

import asyncio
import logging
import time
from typing import Any
from weakref import WeakKeyDictionary

from aiokafka import TopicPartition

from monitor.kafka.connection import BROKER_ERRORS
from monitor.kafka.partition import Partition
from monitor.kafka.tasks import within
from monitor.service.holdings import Holdings
from monitor.service.status import DaemonStatus

log = logging.getLogger(__name__)

_EVERY_SECONDS = 2
_ANSWER_SECONDS = 15  # an answer takes many rounds of the event loop, and in a backlog each may score a batch
_UNREADY_SECONDS = 20  # longer than a failover, which is no reason to be unready
_BLOCKED_WARNING_SECONDS = 15  # healthy producers commit every few seconds at most


class Probe:
    """``sees_all`` is a consumer that also sees uncommitted messages, and ``sees_committed`` one that does not."""

    def __init__(self, status: DaemonStatus, sees_all: Any, sees_committed: Any) -> None:
        self._status = status
        self._sees_all = sees_all
        self._sees_committed = sees_committed
        self._answered_at = time.monotonic()
        # For each partition: the ends of its input at an earlier time, and that time.
        self._goals: WeakKeyDictionary[Partition, tuple[dict[TopicPartition, int], float]] = WeakKeyDictionary()
        # For each place that waits for a transaction: the offset at which it begins, and when it was first seen.
        self._open_transactions: dict[TopicPartition, tuple[int, float]] = {}
        self._reported: set[tuple[TopicPartition, int]] = set()

    @property
    def trouble(self) -> str | None:
        if time.monotonic() - self._answered_at > _UNREADY_SECONDS:
            return f"the brokers at {self._status.settings.kafka.bootstrap_servers} do not answer for the input"
        return None

    async def run(self, holdings: Holdings) -> None:
        """Until cancelled. It never ends the session, since the clients find a new leader by themselves."""
        while True:
            try:
                await within(_ANSWER_SECONDS, self._measure(holdings))
                self._answered_at = time.monotonic()
            except BROKER_ERRORS:
                self._status.lag = {}
            await asyncio.sleep(_EVERY_SECONDS)

    async def _measure(self, holdings: Holdings) -> None:
        partitions = holdings.open
        places = [place for partition in partitions for place in partition.places]
        asked_at = time.time()
        ends = await self._sees_all.end_offsets(places)
        stable_ends = await self._sees_committed.end_offsets(places)
        self._status.lag = {}
        for partition in holdings.open:
            if partition in partitions and partition.has_bookmarks:
                self._measure_lag(partition, ends, asked_at)
        self._follow_transactions({place: stable for place, stable in stable_ends.items() if stable < ends[place]})

    def _measure_lag(self, partition: Partition, ends: dict[TopicPartition, int], asked_at: float) -> None:
        lag = sum(max(0, ends[place] - partition.offset(place.topic)) for place in partition.places)
        self._status.lag[partition.number] = lag
        if lag == 0:
            partition.caught_up_at = asked_at
        # A busy partition is never quite caught up, but soon passes where its end was.
        goal, goal_set_at = self._goals.get(partition, (ends, asked_at))
        if all(partition.offset(place.topic) >= min(goal[place], ends[place]) for place in partition.places):
            partition.caught_up_at = max(partition.caught_up_at, goal_set_at)
            self._goals[partition] = ends, asked_at
        else:
            self._goals[partition] = goal, goal_set_at

    def _follow_transactions(self, first_offsets: dict[TopicPartition, int]) -> None:
        """``first_offsets`` has the start of the oldest open transaction, for each place that has one."""
        now = time.monotonic()
        known = self._open_transactions
        self._open_transactions = {}
        self._reported &= first_offsets.items()
        for place, offset in first_offsets.items():
            known_offset, seen_at = known.get(place, (offset, now))
            since = seen_at if known_offset == offset else now
            self._open_transactions[place] = offset, since
            if now - since > _BLOCKED_WARNING_SECONDS and (place, offset) not in self._reported:
                self._reported.add((place, offset))
                log.warning(
                    "%s, partition %d, can't be read past offset %d, where a producer has left a transaction open",
                    place.topic,
                    place.partition,
                    offset,
                )
        self._status.blocked_seconds = {place: now - since for place, (_, since) in self._open_transactions.items()}
