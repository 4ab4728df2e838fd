"""Runs a fit in a child process, so that scoring goes on and a crash takes only the fit with it."""

import asyncio
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress

from monitor.settings import Settings
from monitor.store.codec import FormatError, pack, unpack
from monitor.store.models import ready_to_serve
from monitor.training.retrain import Job, Outcome, retrain


class FitCrashed(Exception):
    """The process ended without an outcome, so the same fit is worth another try."""


async def fit_in_child(job: Job, settings: Settings) -> Outcome:
    """Cancelling it ends the child."""
    pipe = asyncio.subprocess.PIPE
    # The pickle only travels down this pipe, and is never stored.
    request = await asyncio.to_thread(pickle.dumps, (job, settings.training.processes))
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-m", __name__, stdin=pipe, stdout=pipe, start_new_session=True
    )
    assert child.stdin and child.stdout
    try:
        async with asyncio.timeout(settings.training.timeout):
            child.stdin.write(request)
            size = int.from_bytes(await child.stdout.readexactly(8))
            outcome = await asyncio.to_thread(unpack, await child.stdout.readexactly(size), Outcome)
            with suppress(TimeoutError):
                await asyncio.wait_for(child.wait(), 5)
    except TimeoutError:
        return Outcome.failure(f"the fit took longer than training.timeout ({settings.training.timeout:g} s)")
    except (asyncio.IncompleteReadError, FormatError):
        raise FitCrashed("the fitting process ended without a result") from None
    finally:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.stdin.close()
        await child.wait()
    if outcome.model:
        await asyncio.to_thread(ready_to_serve, outcome.model, settings)
    return outcome


def _child() -> None:
    def end_with_parent() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGKILL)

    os.nice(10)
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a learner's prints must not mix with the answer
    job, processes = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_parent, daemon=True).start()
    data = pack(retrain(job, processes))
    answer.write(len(data).to_bytes(8) + data)
    answer.close()


if __name__ == "__main__":
    _child()
