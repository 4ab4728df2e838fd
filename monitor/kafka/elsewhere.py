"""The units that other instances hold, so that any instance's pages show the whole fleet."""

import asyncio
import time
from collections.abc import Collection

from monitor.diagnose.listing import View
from monitor.kafka.reading_state import read_view
from monitor.settings import Settings

_FRESH_SECONDS = 5
_TIMES_COST = 10  # a copy is used for so many times as long as it took, so that readers can't starve the scoring


class Elsewhere:
    """It reads the state topic when someone asks, and not before."""

    def __init__(self, settings: Settings, partitions: int) -> None:
        self._settings = settings
        self._partitions = partitions
        self._views: dict[int, View] = {}
        self._stale_at = 0.0
        self._reading = asyncio.Lock()
        self.read_at = 0.0  # by the wall clock

    async def views(self, held: Collection[int]) -> list[View]:
        """Of the partitions that are not ``held``. It may raise InputError, or any of BROKER_ERRORS."""
        numbers = [number for number in range(self._partitions) if number not in held]
        async with self._reading:
            if time.monotonic() > self._stale_at or numbers != list(self._views):
                began = time.monotonic()
                self.read_at = time.time()
                self._views = {}  # the memory is needed for the new ones
                self._views = {number: await read_view(self._settings, number) for number in numbers}
                self._stale_at = time.monotonic() + max(_TIMES_COST * (time.monotonic() - began), _FRESH_SECONDS)
            return list(self._views.values())
