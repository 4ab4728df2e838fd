"""Tasks that end when they are told to, whatever the code inside them does with cancellations.

A cancellation can get lost: aiokafka swallows one while it closes a connection, and before Python 3.12 so does
``asyncio.wait_for`` if its work has just finished. A ``TaskGroup`` cancels once, and would then wait for ever.
One can also come from nowhere, when it leaks out of aiokafka's own tasks. Here that is an error like any other.
"""

import asyncio
from collections.abc import Awaitable, Collection, Coroutine
from typing import Any, TypeVar

_AGAIN_SECONDS = 0.5  # time enough to clean up, unless that waits for a broker

T = TypeVar("T")


class CutOff(ConnectionError):
    """Work ended with a cancellation that nobody had asked for."""

    def __init__(self) -> None:
        super().__init__("a request to the broker was cut off")


def quietly(receipt: asyncio.Future[T]) -> asyncio.Future[T]:
    """Keeps asyncio from logging a failure of the receipt that nobody got to await."""
    receipt.add_done_callback(lambda done: done.cancelled() or done.exception())
    return receipt


def end(task: asyncio.Future[Any]) -> None:
    """Cancels it now, and again until it is done."""
    if task.cancel():
        task.get_loop().call_later(_AGAIN_SECONDS, end, task)


async def ended(task: asyncio.Future[Any]) -> None:
    """Ends it, and waits until it is done."""
    end(task)
    await _outlast([task])


async def _outlast(tasks: Collection[asyncio.Future[Any]]) -> None:
    """Waits for tasks that are being ended. A cancellation of the caller takes effect afterwards."""
    interruption = None
    while running := [task for task in tasks if not task.done()]:
        try:
            await asyncio.wait(running)
        except asyncio.CancelledError as error:
            interruption = error
    if interruption:
        raise interruption


async def within(seconds: float | None, work: Awaitable[T]) -> T:
    """In place of ``asyncio.wait_for``. It raises TimeoutError or CutOff, and never leaves the work running."""
    task = quietly(asyncio.ensure_future(work))
    try:
        in_time, _ = await asyncio.wait([task], timeout=seconds)
    finally:
        await ended(task)
    if task.cancelled():
        raise CutOff if in_time else TimeoutError
    return task.result()


class Crew:
    """In place of a ``TaskGroup``. All its tasks end when the main one does, or when any of them fails."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()
        self._errors: list[BaseException] = []
        self._over = asyncio.Event()

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """The task may be ended early with ``end``."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._note_outcome)
        if self._over.is_set():
            end(task)
        return task

    async def run(self, main: Coroutine[Any, Any, None]) -> None:
        """Returns when no task is left, or raises a group of their errors, with the earliest first."""
        self.start(main).add_done_callback(lambda _: self._end_all())
        try:
            await self._over.wait()
        finally:
            self._end_all()
            await _outlast(self._tasks)
        if self._errors:
            raise BaseExceptionGroup("tasks failed", self._errors)

    def _note_outcome(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if task.cancelled() and task.cancelling():
            return
        if error := CutOff() if task.cancelled() else task.exception():
            self._errors.append(error)
            self._end_all()

    def _end_all(self) -> None:
        if not self._over.is_set():
            self._over.set()
            for task in self._tasks:
                end(task)
