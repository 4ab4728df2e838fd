"""A failure ends the session, and only a signal the daemon, whatever the Kafka client does with cancellations."""

import asyncio
from contextlib import suppress

import pytest

from benchmarks.faults import QUICK
from monitor.kafka import tasks
from monitor.kafka.tasks import Crew, CutOff, end, within
from monitor.service import daemon, session
from monitor.service.probe import Probe
from monitor.service.status import DaemonStatus


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(tasks, "_AGAIN_SECONDS", 0.01)


def outcome(work):
    """The finished task. A hang fails the test, and does not hang it."""
    loop = asyncio.new_event_loop()
    try:
        task = loop.create_task(work)
        loop.run_until_complete(asyncio.wait([task], timeout=20))
        assert task.done() and not asyncio.all_tasks(loop)
        return task
    finally:
        loop.close()


async def stubborn():
    for _ in range(3):
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
    await asyncio.Event().wait()


async def leaking():
    request = asyncio.Future()
    request.cancel()
    await request


async def fenced(rounds=1):
    for _ in range(rounds):
        await asyncio.sleep(0)
    raise OSError("fenced")


def errors(task):
    return [type(error) for error in task.exception().exceptions]


@pytest.mark.parametrize("rounds", range(8))
def test_the_probe_ends_at_the_first_cancellation_however_close_its_answer_is(monkeypatch, rounds):
    """After a pause, the probe's answer and a commit's refusal arrive together."""

    async def measure(*_):
        for _ in range(3):
            await asyncio.sleep(0)

    monkeypatch.setattr(tasks, "_AGAIN_SECONDS", 3600)
    monkeypatch.setattr(Probe, "_measure", measure)
    crew = Crew()

    async def main():
        crew.start(Probe(DaemonStatus(QUICK), None, None).run(None))
        await fenced(rounds)

    assert errors(outcome(crew.run(main()))) == [OSError]


@pytest.mark.parametrize(("failing", "error"), [(fenced, OSError), (leaking, CutOff)])
def test_a_failure_ends_tasks_that_swallow_cancellations_and_those_that_start_late(failing, error):
    crew = Crew()

    async def main():
        crew.start(stubborn())
        crew.start(failing())
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        crew.start(stubborn())
        await stubborn()

    assert errors(outcome(crew.run(main()))) == [error]


def test_a_task_that_is_ended_early_leaves_the_others_running():
    crew = Crew()
    still_running = []

    async def main():
        started = [crew.start(stubborn()), crew.start(stubborn())]
        await asyncio.sleep(0)
        end(started[0])
        await asyncio.wait(started[:1])
        still_running.extend(not task.done() for task in started)

    assert outcome(crew.run(main())).result() is None
    assert still_running == [False, True]


@pytest.mark.parametrize(
    ("seconds", "work", "error"), [(0.01, stubborn, TimeoutError), (10, leaking, CutOff), (10, fenced, OSError)]
)
def test_work_with_a_time_limit_ends_with_the_right_error(seconds, work, error):
    assert type(outcome(within(seconds, work())).exception()) is error


def test_a_session_that_ends_cancelled_is_followed_by_another(monkeypatch):
    status = DaemonStatus(QUICK)
    stopping = asyncio.Event()

    async def run(_):
        if status.reconnects:
            stopping.set()
        else:
            await leaking()

    monkeypatch.setattr(session.Session, "run", run)
    assert outcome(session.run_on_kafka(status, {}, stopping)).result() is None
    assert status.reconnects == 1 and stopping.is_set()


def test_a_stop_ends_a_session_whose_tasks_swallow_cancellations(monkeypatch):
    monkeypatch.setattr(daemon, "_SHUTDOWN_SECONDS", 0.01)

    async def stop():
        stopping = asyncio.Event()
        stopping.set()
        driving = asyncio.create_task(within(None, Crew().run(stubborn())))
        await daemon._limit_shutdown(stopping, driving)
        await asyncio.wait([driving])
        return driving.cancelled()

    assert outcome(stop()).result()
