"""Cuts fetched messages into batches that hold up the event loop only briefly, on a slow processor too."""

import asyncio
import time
from collections.abc import Iterator
from typing import Any

MOST_BYTES = 4_000_000

_FEWEST_BYTES = 400_000  # below this, the fixed cost of a batch dominates
_BATCH_SECONDS = 0.1
_MESSAGE_OVERHEAD = 150  # even an empty message takes as long as this many bytes


async def give_way() -> None:
    """Lets heartbeats, commits and scrapes run. Each takes several rounds of the loop, and sleep(0) would give one."""
    await asyncio.sleep(0.001)


class Pacer:
    def __init__(self) -> None:
        self._bytes = float(_FEWEST_BYTES)

    def batches(self, messages: list[Any]) -> Iterator[list[Any]]:
        """Sizes the batches by how long the caller has taken over earlier ones."""
        glimpse = messages[:: len(messages) // 50 + 1]
        each = sum(max(message.serialized_value_size, _MESSAGE_OVERHEAD) for message in glimpse) / len(glimpse)
        done = 0
        while left := len(messages) - done:
            size = -(-left // max(1, round(left * each / self._bytes)))
            began = time.thread_time()
            yield messages[done : done + size]
            done += size
            if size * each >= self._bytes / 2:
                fitting = size * each * _BATCH_SECONDS / max(time.thread_time() - began, 1e-4)
                self._bytes = min(max((self._bytes + fitting) / 2, _FEWEST_BYTES), MOST_BYTES)
