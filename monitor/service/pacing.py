"""Cuts fetched messages into batches that hold up the event loop only briefly, on a slow processor too."""

import asyncio
import math
import time
from collections.abc import Iterator
from typing import Any

from monitor.kafka.input import FETCH_BYTES

_FEWEST_BYTES = 400_000  # below this, the fixed cost of a batch dominates
_BATCH_SECONDS = 0.1  # a tenth of the usual time between heartbeats
_GLIMPSE = 50  # messages that are enough to tell their size
_MESSAGE_OVERHEAD = 150  # even an empty message takes as long as this many bytes


async def give_way() -> None:
    """Lets heartbeats, commits and scrapes run. Each takes several rounds of the loop, and sleep(0) would give one."""
    await asyncio.sleep(0.001)


class Pacer:
    def __init__(self) -> None:
        self._bytes = float(_FEWEST_BYTES)

    def batches(self, messages: list[Any]) -> Iterator[list[Any]]:
        """Sizes the batches by how long the caller has taken over earlier ones."""
        if not messages:
            return
        glimpse = messages[:: len(messages) // _GLIMPSE + 1]
        message_bytes = sum(max(len(own.value or b""), _MESSAGE_OVERHEAD) for own in glimpse) / len(glimpse)
        done = 0
        while done < len(messages):
            left = len(messages) - done
            batches_left = max(1, round(left * message_bytes / self._bytes))
            size = math.ceil(left / batches_left)
            began = time.thread_time()
            yield messages[done : done + size]
            self._learn(size * message_bytes, time.thread_time() - began)
            done += size

    def _learn(self, size: float, seconds: float) -> None:
        if size >= self._bytes / 2:  # a small batch says more about the fixed cost than about the rate
            fitting = size * _BATCH_SECONDS / max(seconds, 1e-4)
            self._bytes = min(max((self._bytes + fitting) / 2, _FEWEST_BYTES), FETCH_BYTES)
