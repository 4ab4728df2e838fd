"""When the input gains partitions, producers send some units to another one. Their state follows them.

The partition that hears a unit for the first time stops there, and copies the unit from the committed state of the
one that had it. The transaction that stores the copy also tells that one to drop it, so no crash loses or doubles it.
"""

import asyncio
import time
from collections.abc import Collection
from contextlib import aclosing
from dataclasses import dataclass

from monitor.ingest.cells import label
from monitor.ingest.messages.keys import key_name
from monitor.kafka.connection import log_range, new_consumer, read_range, started
from monitor.kafka.reading_state import read_state
from monitor.kafka.topics import Topics
from monitor.settings import Settings
from monitor.store.position import Position
from monitor.store.restore import Restored

_LONGEST_WAIT_SECONDS = 300  # for the old partition to work off its backlog
_PAUSE_SECONDS = 0.3
_PRODUCERS_DELAY_SECONDS = 300  # Kafka's clients look for new partitions this often


class UnitsPending(Exception):
    """Some new units may have a past elsewhere. Nothing has changed. ``first`` is the index of their first message."""

    def __init__(self, names: set[str], first: int) -> None:
        self.names = names
        self.first = first


@dataclass(frozen=True)
class Arrival:
    source: int  # the partition
    state: Restored
    names: set[str]


class Moves:
    """Knows which units the other partitions had when partition ``number`` first needed to know."""

    def __init__(self, settings: Settings, number: int, counts: dict[str, int]) -> None:
        self._settings = settings
        self._number = number
        self._counts = counts
        self._topics = Topics(settings)
        self._homes: dict[str, int] | None = None

    def may_be_elsewhere(self, name: str) -> bool:
        return self._homes is None or name in self._homes

    @property
    def knows_homes(self) -> bool:
        return self._homes is not None

    async def find_homes(self, own: Position) -> None:
        """``own`` is this partition's. Of a unit that is in several others, the home is the one that heard it last.

        A unit may be so new that it is only in the other's backlog. Then it moves from where its first message is.
        """
        until = own.repartitioned_at + _PRODUCERS_DELAY_SECONDS
        due_here = await self._first_messages(self._number, own, until)
        heard = []
        due_elsewhere = []
        for number in set(range(self._topics.width(self._counts))) - {self._number}:
            state, position = await read_state(self._settings, number)
            for units in state.engine.groups.values():
                heard += [(at, name, number) for at, name in zip(units.roster["heard_at"], units.names, strict=False)]
            for name, at in (await self._first_messages(number, position, until)).items():
                # The numbers break a tie, so two partitions never each take the other for the home.
                if name not in due_here or (at, number) < (due_here[name], self._number):
                    due_elsewhere.append((at, name, number))
        self._homes = {name: number for _, name, number in sorted(due_elsewhere) + sorted(heard)}

    async def _first_messages(self, number: int, position: Position, until: float) -> dict[str, float]:
        """The timestamp of each key's first message after ``position``. It stops reading once past ``until``."""
        first: dict[bytes | None, float] = {}
        async with started(new_consumer(self._settings.kafka, fetch_max_wait_ms=50)) as consumer:
            for place in self._topics.places(number, self._counts):
                offsets = await log_range(consumer, place)
                if bookmark := position.bookmarks.get(place.topic):
                    offsets = range(max(bookmark.offset, offsets.start), offsets.stop)
                async with aclosing(read_range(consumer, place, offsets)) as backlog:
                    async for messages in backlog:
                        for message in messages:
                            first.setdefault(message.key, message.timestamp / 1000)
                        if min(message.timestamp for message in messages) / 1000 > until:
                            break
        return {name: at for key, at in first.items() if (name := label(key_name(key)))}

    async def fetch(self, names: Collection[str]) -> list[Arrival]:
        """Afterwards none of the ``names`` may be elsewhere."""
        assert self._homes is not None
        by_source: dict[int, set[str]] = {}
        for name in self._homes.keys() & names:
            by_source.setdefault(self._homes.pop(name), set()).add(name)
        return [Arrival(source, await self._final_state(source), own) for source, own in by_source.items()]

    async def _final_state(self, number: int) -> Restored:
        """Once that partition has scored all that it holds now, or has itself come to units that have moved."""
        places = self._topics.places(number, self._counts)
        async with started(new_consumer(self._settings.kafka)) as consumer:
            starts = await consumer.beginning_offsets(places)
            ends = await consumer.end_offsets(places)
        filled = {place.topic: end for place, end in ends.items() if end > starts[place]}
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        while True:
            state, position = await read_state(self._settings, number)
            if position.awaits_units or _has_reached(position, filled) or time.monotonic() > deadline:
                return state
            await asyncio.sleep(_PAUSE_SECONDS)


def _has_reached(position: Position, ends: dict[str, int]) -> bool:
    return all(topic in position.bookmarks and position.bookmarks[topic].offset >= end for topic, end in ends.items())
