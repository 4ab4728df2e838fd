"""Runs fits in a child process, so that scoring goes on and a crash takes only the fit with it."""

import asyncio
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

from monitor.store.codec import FormatError, pack, unpack
from monitor.store.models import checked
from monitor.training.loop import Crash
from monitor.training.retrain import Job, Outcome, retrain

_LENGTH_BYTES = 8  # an answer starts with its length
_IDLE_SECONDS = 5


class FitProcess:
    """Takes one job at a time. Whoever makes it must ``aclose`` it.

    Starting the child costs several times what a refresh does, and all targets are due together. So it stays for a
    moment after each job, and then gives its memory back.
    """

    def __init__(self) -> None:
        self._child: asyncio.subprocess.Process | None = None
        self._idle_timer: asyncio.TimerHandle | None = None

    async def fit(self, job: Job) -> Outcome | Crash:
        """Cancelling it ends the child."""
        if self._idle_timer:
            self._idle_timer.cancel()
        timeout = job.settings.training.timeout
        try:
            async with asyncio.timeout(timeout):
                outcome = await self._ask(job)
        except BaseException as error:
            await self.aclose()
            if isinstance(error, TimeoutError):
                return Outcome.failure(f"the fit took longer than training.timeout ({timeout:g} s)")
            if isinstance(error, asyncio.IncompleteReadError | FormatError):
                return Crash("the fitting process ended without a result, perhaps for lack of memory")
            if isinstance(error, OSError):
                return Crash(f"the fitting process could not start: {error}")
            raise
        self._idle_timer = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._kill)
        if outcome.model:
            await asyncio.to_thread(checked, outcome.model)
        return outcome

    async def _ask(self, job: Job) -> Outcome:
        request = await asyncio.to_thread(pickle.dumps, job)  # it only travels down this pipe, and is never stored
        if self._child is None or self._child.returncode is not None:
            pipe = asyncio.subprocess.PIPE
            command = [sys.executable, "-m", __name__]
            self._child = await asyncio.create_subprocess_exec(
                *command, stdin=pipe, stdout=pipe, start_new_session=True
            )
        child = self._child
        assert child.stdin and child.stdout
        child.stdin.write(request)
        size = int.from_bytes(await child.stdout.readexactly(_LENGTH_BYTES))
        return await asyncio.to_thread(unpack, await child.stdout.readexactly(size), Outcome)

    def _kill(self) -> None:
        child = self._child
        self._child = None
        if child and child.stdin:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.stdin.close()

    async def aclose(self) -> None:
        child = self._child
        self._kill()
        if child:
            await child.wait()


def _child() -> None:
    jobs: SimpleQueue[Job] = SimpleQueue()

    def listen() -> None:
        try:
            with open(0, "rb", closefd=False) as requests:
                while True:
                    jobs.put(pickle.load(requests))
        finally:  # the daemon has gone
            os.killpg(0, signal.SIGKILL)

    os.nice(10)
    with suppress(OSError):  # Linux only: when memory runs out, the kernel should end the fit and not the scoring
        Path("/proc/self/oom_score_adj").write_text("1000")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a learner's prints must not mix with the answers
    threading.Thread(target=listen, daemon=True).start()
    while job := jobs.get():
        data = pack(retrain(job, job.settings.training.processes))
        answers.write(len(data).to_bytes(_LENGTH_BYTES) + data)
        answers.flush()


if __name__ == "__main__":
    _child()
