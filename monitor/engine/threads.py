"""Shares a step's work among the cores. Nearly all of it is compiled, and runs outside the interpreter's lock."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_FEWEST_RECORDS = 2048  # with fewer, the threads would mostly wait for the lock


class Threads:
    """No result depends on their ``count``."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, "scoring") if count > 1 else None

    def for_records(self, records: int) -> "Threads":
        return self if records >= _FEWEST_RECORDS else ONE_THREAD

    def map(self, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """``work`` must not use these threads itself, unless there is only one item."""
        return list(self._pool.map(work, items) if self._pool and len(items) > 1 else map(work, items))

    def parts(self, records: int) -> list[slice]:
        size = -(-records // self.count)
        return [slice(start, start + size) for start in range(0, records, size)]


ONE_THREAD = Threads()
