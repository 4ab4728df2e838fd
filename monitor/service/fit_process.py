"""Runs a fit in a child process, so that scoring goes on and a crash takes only the fit with it."""

import asyncio
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from monitor.settings import Settings
from monitor.store.codec import FormatError, pack, unpack
from monitor.store.models import checked
from monitor.training.loop import Crash
from monitor.training.retrain import Job, Outcome, retrain

_LENGTH_BYTES = 8  # the answer starts with its length
_EXIT_SECONDS = 5  # for a child that has answered to end its own workers


async def fit_in_child(job: Job, settings: Settings) -> Outcome | Crash:
    """Cancelling it ends the child."""
    pipe = asyncio.subprocess.PIPE
    # The pickle only travels down this pipe, and is never stored.
    request = await asyncio.to_thread(pickle.dumps, (job, settings.training.processes))
    try:
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-m", __name__, stdin=pipe, stdout=pipe, start_new_session=True
        )
    except OSError as error:
        return Crash(f"the fitting process could not start: {error}")
    assert child.stdin and child.stdout
    try:
        async with asyncio.timeout(settings.training.timeout):
            child.stdin.write(request)
            size = int.from_bytes(await child.stdout.readexactly(_LENGTH_BYTES))
            outcome = await asyncio.to_thread(unpack, await child.stdout.readexactly(size), Outcome)
        with suppress(TimeoutError):
            await asyncio.wait_for(child.wait(), _EXIT_SECONDS)
    except TimeoutError:
        return Outcome.failure(f"the fit took longer than training.timeout ({settings.training.timeout:g} s)")
    except (asyncio.IncompleteReadError, FormatError):
        return Crash("the fitting process ended without a result, perhaps for lack of memory")
    finally:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.stdin.close()
        await child.wait()
    if outcome.model:
        await asyncio.to_thread(checked, outcome.model)
    return outcome


def _child() -> None:
    def end_with_parent() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGKILL)

    os.nice(10)
    with suppress(OSError):  # Linux only: when memory runs out, the kernel should end the fit and not the scoring
        Path("/proc/self/oom_score_adj").write_text("1000")
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a learner's prints must not mix with the answer
    job, processes = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_parent, daemon=True).start()
    data = pack(retrain(job, processes))
    answer.write(len(data).to_bytes(_LENGTH_BYTES) + data)
    answer.close()


if __name__ == "__main__":
    _child()
