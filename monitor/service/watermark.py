"""Holds each partition's scored steps until every other partition has passed their ticks, as Flink's watermarks do.

So a backlog is judged as `monitor score` judges files. A partition that is behind is waited for as long as it is
working through unread input. One that has none is passed over after kafka.peer_wait, until it reaches the time that it
missed, or the others. So every wait ends, whatever the records' clocks say.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from aiokafka import TopicPartition

from monitor.engine.step import Step
from monitor.fleet.ticks import Pool, Readings, joined, needed_until
from monitor.kafka.connection import PATIENCE
from monitor.kafka.partition import Partition
from monitor.kafka.shared import Shared
from monitor.kafka.tasks import quietly, within
from monitor.kafka.ticks import ALL_DAYS, Clock, clock_message, readings_message, readings_messages
from monitor.kafka.topics import Topics
from monitor.service.status import DaemonStatus
from monitor.state import Key
from monitor.store.codec import FormatError, unpack
from monitor.text import DAY

log = logging.getLogger(__name__)

_STALLED_SECONDS = 60  # without progress on its unread input; a failover takes less
_ALL_DAYS_EVERY = 16  # rounds of readings


@dataclass
class _Wait:
    """Of one partition, since it last held no step."""

    since: float = field(default_factory=time.monotonic)
    ends: dict[TopicPartition, int] | None = None  # of all the input; asked for when someone is to be passed over


@dataclass
class _Sender:
    announced: Clock
    unsent: dict[Key, list[Readings]] = field(default_factory=lambda: defaultdict(list))
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)  # a Clock must follow the readings that it vouches for
    keys: set[bytes | None] = field(default_factory=set)  # that it has written


class Watermark:
    """``counts`` has the partitions of each input topic. ``consumer`` sees committed messages, and is for its use."""

    def __init__(
        self, status: DaemonStatus, shared: Shared, counts: dict[str, int], producer: Any, consumer: Any
    ) -> None:
        self.pools: dict[Key, Pool] = defaultdict(Pool)
        self.passed = -np.inf  # a time whose ticks are complete, since some partition has judged up to it
        self._status = status
        self._shared = shared
        self._places = [TopicPartition(topic, number) for topic, count in counts.items() for number in range(count)]
        self._width = max(counts.values())
        self._producer = producer
        self._consumer = consumer
        self._topic = Topics(status.settings).fleet
        self._senders: WeakKeyDictionary[Partition, _Sender] = WeakKeyDictionary()
        self._waits: WeakKeyDictionary[Partition, _Wait] = WeakKeyDictionary()
        self._clocks: dict[int, Clock] = {}
        self._passed_over: dict[int, float] = {}  # by partition: the time that it had not come to
        self._progress: dict[int, tuple[dict[str, int] | None, float]] = {}  # its offsets, and since when
        self._advanced: dict[int, tuple[float, float]] = {}  # its clock, and since when

    def _sender(self, partition: Partition) -> _Sender:
        if partition not in self._senders:
            self._senders[partition] = _Sender(self._shared.clocks.get(partition.number, Clock(offsets={})))
        return self._senders[partition]

    def _clock(self, partition: Partition) -> Clock:
        """Until it has scored or committed, what its last owner announced still holds."""
        announced = self._sender(partition).announced
        offsets = {place.topic: offset for place, offset in partition.offsets(partition.position).items()}
        return Clock(
            scored=announced.scored if partition.engine.clock == -np.inf else partition.engine.clock,
            committed=announced.committed if partition.committed_clock == -np.inf else partition.committed_clock,
            offsets=None if partition.waiting else offsets,
            sent=announced.sent,
        )

    def take_readings(self, partition: Partition) -> None:
        """Those of its steps since the last call."""
        for key, readings in partition.for_fleet:
            self.pools[key].add(readings)
            self._sender(partition).unsent[key].append(readings)
        partition.for_fleet = []

    async def announce(self, partition: Partition, durably: bool = False) -> None:
        """Sends what is new. A commit waits until that is done ``durably``, since its records are not read again."""
        sender = self._sender(partition)
        async with sender.lock:
            self.take_readings(partition)
            clock = self._clock(partition)
            if clock == sender.announced and not durably:
                return
            messages = []
            rounds = 0
            for key, parts in sender.unsent.items():
                pieces = list(readings_messages(partition.number, key, clock.sent, joined(parts)))
                rounds = max(rounds, len(pieces))
                messages += pieces
            if -clock.sent % _ALL_DAYS_EVERY < rounds:
                for key, pool in self.pools.items():
                    messages.append(readings_message(partition.number, key, ALL_DAYS, pool.latest()))
            sender.unsent.clear()
            sender.keys.update(message[0] for message in messages)
            sender.announced = replace(clock, sent=clock.sent + rounds)
            for name, value, *_ in (*messages, clock_message(partition.number, sender.announced)):
                receipt = await self._producer.send(self._topic, key=name, value=value, partition=0)
                quietly(receipt)
        if durably:
            await within(2 * PATIENCE, asyncio.shield(receipt))

    async def ready(self, partitions: list[Partition]) -> AsyncIterator[Partition]:
        """Each of the open ``partitions`` as often as it holds a first step that need wait no longer. Judge that."""
        for partition in partitions:
            self.take_readings(partition)
            if len(partitions) < self._width:
                await self.announce(partition)
        # The clocks are taken together with the readings that they vouch for.
        self._read_announcements(partitions)
        clocks = {number: self._shared.clocks.get(number, Clock(offsets={})) for number in range(self._width)}
        clocks |= {partition.number: self._clock(partition) for partition in partitions}
        self._welcome_back(clocks)
        self.passed = max(clock.committed for clock in clocks.values())
        for partition in partitions:
            while partition.held and await self._is_ready(partition, partition.held[0], clocks):
                self.passed = max(self.passed, partition.held[0].clock)
                yield partition
            if not partition.held:
                self._waits.pop(partition, None)
        self._clocks = clocks

    def _welcome_back(self, clocks: dict[int, Clock]) -> None:
        """The time that a partition missed may have come from a wrong clock, which has since been put right."""
        front = max((clock.scored for number, clock in clocks.items() if number not in self._passed_over), default=0)
        missed = self._passed_over.items()
        self._passed_over = {number: due for number, due in missed if clocks[number].scored < min(due, front)}

    def _read_announcements(self, partitions: list[Partition]) -> None:
        written = [self._sender(partition).keys for partition in partitions]
        for name, (key, value) in self._shared.take_readings().items():
            if not any(name in keys for keys in written):
                try:
                    self.pools[key].add(unpack(value, Readings))
                except FormatError as error:
                    log.error("Skipped some of the fleet's readings of %s: %s", key, error)

    async def _is_ready(self, partition: Partition, step: Step, clocks: dict[int, Clock]) -> bool:
        moments = [scored.model.baseline.moment for scored in step.scored if scored.model and scored.model.baseline]
        due = max((needed_until(step.clock, moment) for moment in moments), default=-np.inf)
        behind = [number for number, clock in clocks.items() if clock.scored < due and number != partition.number]
        if not behind:
            return True
        wait = self._waits.setdefault(partition, _Wait())
        is_overdue = time.monotonic() > wait.since + self._status.settings.kafka.peer_wait
        if not (is_overdue or self._passed_over.keys() >= set(behind)):
            return False
        wait.ends = wait.ends or await within(PATIENCE, self._consumer.end_offsets(self._places))
        if [number for number in behind if self._is_working(number, clocks[number], wait.ends)]:
            return False
        for number in set(behind) - self._passed_over.keys():
            log.debug("Partition %d is silent or late, and the others go on without it", number)
            self._passed_over[number] = due
        return True

    def _is_working(self, number: int, clock: Clock, ends: dict[TopicPartition, int]) -> bool:
        """Whether that partition has unread input, and is getting on with it."""
        offsets = clock.offsets
        if offsets is None or all(
            offsets.get(place.topic, 0) >= ends[place] for place in ends if place.partition == number
        ):
            self._progress.pop(number, None)
            return False
        if number not in self._progress or self._progress[number][0] != offsets:
            self._progress[number] = offsets, time.monotonic()
        return time.monotonic() < self._progress[number][1] + _STALLED_SECONDS

    def forget_old_ticks(self) -> None:
        """Keeps what any partition may need, unless it has been passed over and stands still.

        To be called after ``ready``, once the ticks up to ``passed`` have been used.
        """
        clocks = self._clocks
        self._status.passed_over = len(self._passed_over)
        now = time.monotonic()
        committed = []
        for number, clock in clocks.items():
            if number not in self._advanced or self._advanced[number][0] != clock.scored:
                self._advanced[number] = clock.scored, now
            if number not in self._passed_over or now < self._advanced[number][1] + _STALLED_SECONDS:
                committed.append(clock.committed)
        first = min(committed, default=-np.inf)
        last = max(clock.scored for clock in clocks.values())
        for key, pool in self.pools.items():
            model = self._status.serving.get(key)
            pool.keep(first, last, model.baseline.moment if model and model.baseline else DAY)
