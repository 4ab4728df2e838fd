"""Reads one partition of the state topic."""

import asyncio
import time
from collections.abc import Callable

from monitor.diagnose.listing import View
from monitor.errors import InputError
from monitor.kafka.connection import read_all
from monitor.kafka.topics import Topics
from monitor.settings import Settings
from monitor.store.catalogue import SHOWN
from monitor.store.codec import FormatError
from monitor.store.position import Position, read_position
from monitor.store.restore import IncompleteState, Restored, compact, restore

_READS = 3  # beside a running daemon, compaction may overtake a reader, but hardly three times


async def read_state(
    settings: Settings, number: int, on_progress: Callable[[float], None] = lambda share: None
) -> tuple[Restored, Position]:
    """What is committed in one partition of the state topic."""
    topic = Topics(settings).state
    reads = 0
    while True:
        reads += 1
        latest: dict[bytes, bytes] = {}
        async for messages in read_all(settings.kafka, topic, number, on_progress):
            compact(latest, messages)
        try:
            restored = await asyncio.to_thread(restore, settings, latest, time.time())
            return restored, read_position(restored.position) if restored.position else Position()
        except FormatError as error:
            if reads == _READS or not isinstance(error, IncompleteState):
                raise InputError(
                    f"The state in {topic}, partition {number}, is refused and left as it is: {error}."
                ) from None


async def read_view(settings: Settings, number: int) -> View:
    """What pages and commands show of it."""
    restored, _ = await read_state(settings, number)
    return View(await asyncio.to_thread(restored.engine.snapshots, SHOWN), restored.cases)
