"""Only a signal ends the daemon, and a signal always does, whatever the Kafka client does with cancellations."""

import asyncio
from contextlib import suppress

from benchmarks.faults import QUICK
from monitor.service import daemon, session
from monitor.service.status import DaemonStatus


def test_a_session_that_ends_cancelled_is_followed_by_another(monkeypatch):
    status = DaemonStatus(QUICK)
    stopping = asyncio.Event()

    async def run(_):
        if status.reconnects:
            stopping.set()
        else:
            asyncio.current_task().cancel()  # as its TaskGroup does when a task fails
            await asyncio.sleep(1)

    monkeypatch.setattr(session.Session, "run", run)
    asyncio.run(session.run_on_kafka(status, {}, stopping))
    assert status.reconnects == 1 and stopping.is_set()


def test_a_stop_ends_a_driver_that_swallows_cancellations(monkeypatch):
    monkeypatch.setattr(daemon, "_SHUTDOWN_SECONDS", 0)

    async def stubborn():
        for _ in range(2):
            with suppress(asyncio.CancelledError):
                await asyncio.sleep(10)
        await asyncio.sleep(10)

    async def stop():
        stopping = asyncio.Event()
        stopping.set()
        driving = asyncio.create_task(stubborn())
        await daemon._limit_shutdown(stopping, driving)
        return driving.cancelled()

    assert asyncio.run(stop())
