"""What every way of running the daemon shares: the event loop, signals and the HTTP server."""

import asyncio
import ctypes
import gc
import logging
import platform
import signal
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from monitor.errors import InputError
from monitor.kafka.tasks import end, ended
from monitor.service.http import serving
from monitor.service.status import DaemonStatus
from monitor.stats.compiled import compile_all

log = logging.getLogger(__name__)

T = TypeVar("T")
Driver = Callable[[asyncio.Event, str], Coroutine[Any, Any, None]]  # gets the stop signal and the HTTP address

_TICK_SECONDS = 0.05  # how often the event loop's punctuality is measured
_STALL_WINDOW_SECONDS = 60
_SHUTDOWN_SECONDS = 20  # within the 30 s that Kubernetes allows by default

# glibc's mallopt options, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def run_daemon(status: DaemonStatus, driver: Driver) -> None:
    """Serves HTTP until the driver returns. SIGTERM and SIGINT ask it to."""
    import uvloop

    compile_all()
    tune_memory()
    # NumPy gives up the interpreter lock often, and must not wait 5 ms each time for a thread that renders a scrape.
    sys.setswitchinterval(0.0002)
    try:
        with threadpool_limits(1):
            uvloop.run(_serve(status, driver))
    except ExceptionGroup as group:  # before Python 3.11.4, except* wraps what it raises in another group
        if refused := group.subgroup(InputError):
            raise first_cause(refused) from None
        raise


def tune_memory() -> None:
    # Decoding makes many short-lived objects without cycles, and looking for cycles among them is wasted time.
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)
    if platform.libc_ver()[0] == "glibc":
        # By default every fetch buffer goes back to the kernel, and is faulted in again page by page.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 96 << 20)
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 1)  # or each thread would keep such a reserve of its own


def first_cause(error: BaseException) -> BaseException:
    return first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


async def _serve(status: DaemonStatus, driver: Driver) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    if status.reload:
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, status.reload, status)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # one that came during the start is handled now
    async with serving(status) as address, asyncio.TaskGroup() as tasks:
        log.info("Serving the work list at %s/ and metrics at %s/metrics", address, address)
        driving = tasks.create_task(driver(stopping, address))
        watchers = [tasks.create_task(_watch_stalls(status)), tasks.create_task(_limit_shutdown(stopping, driving))]
        await asyncio.wait([driving])
        for watcher in watchers:
            watcher.cancel()
    log.info("Stopped")


async def _limit_shutdown(stopping: asyncio.Event, driving: asyncio.Task[None]) -> None:
    await stopping.wait()
    await asyncio.sleep(_SHUTDOWN_SECONDS)
    log.warning("Stopping without a last commit. The next owner will repeat that work.")
    end(driving)


async def _watch_stalls(status: DaemonStatus) -> None:
    stalls: deque[float] = deque(maxlen=round(_STALL_WINDOW_SECONDS / _TICK_SECONDS))
    while True:
        before = time.monotonic()
        await asyncio.sleep(_TICK_SECONDS)
        stalls.append(max(0.0, time.monotonic() - before - _TICK_SECONDS))
        status.longest_stall = max(stalls)


async def until_stopped(stopping: asyncio.Event, work: Coroutine[Any, Any, None]) -> bool:
    """Runs ``work``, and cancels it on a stop. True if it finished."""
    working = asyncio.create_task(work)
    stopped = asyncio.create_task(stopping.wait())
    try:
        await asyncio.wait([working, stopped], return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopped.cancel()
        interrupted = not working.done()
        await ended(working)
    if not interrupted:
        working.result()
    return not interrupted


async def from_thread(items: Iterator[T]) -> AsyncIterator[T]:
    """Iterates in a thread, for sources that block."""
    while (item := await asyncio.to_thread(next, items, None)) is not None:
        yield item
