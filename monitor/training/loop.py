"""The one loop that decides when to train, for files, the demo, the backtest and Kafka.

It does no I/O and no fitting. A driver goes round it like this:

    job = loop.turn(outlooks, controls)     as often as the fleet is reviewed
    result = ...                            the fit, here or in another process; turns may go on meanwhile
    model = loop.finish(result, version)    serve it, if there is one, before the next turn
    loop.take_events()                      publish them
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from monitor.fleet.outlook import Outlook
from monitor.model import Model
from monitor.state import Key
from monitor.training.controls import Controls
from monitor.training.retrain import Job, Outcome
from monitor.training.schedule import Progress, Scheduler

# After a crash the fit waits 5 s, then four times as long each time, up to an hour. A passing shortage of memory
# is soon over, and a fit that can never succeed must not take the machine's memory all day.
_FIRST_WAIT_SECONDS = 5
_WAIT_GROWTH = 4
_LONGEST_WAIT_SECONDS = 3600


@dataclass(frozen=True)
class Crash:
    """The fit ended without an outcome, so the same fit is worth another try."""

    detail: str


class TrainingLoop:
    """Runs one fit at a time. ``clock`` dates the models, and times the waits.

    A drift counts only when it has lasted ``drift_patience`` seconds. That is for a fleet whose partitions report
    one after another.
    """

    def __init__(
        self, scheduler: Scheduler, clock: Callable[[], float] = time.time, drift_patience: float = 0.0
    ) -> None:
        self.scheduler = scheduler
        self.decisions: Counter[tuple[str, str]] = Counter()  # by target and outcome
        self._clock = clock
        self._drift_patience = drift_patience
        self._drift_seen_at: dict[Key, float] = {}
        self._running: Job | None = None
        self._events: list[dict[str, Any]] = []
        for progress in scheduler.progress.values():
            self._take_over(progress)

    def _take_over(self, progress: Progress) -> None:
        """Picks up what the last trainer left unfinished."""
        if progress.fitting:
            progress.fitting = False
            progress.crashes += 1
            if progress.crashes == 1:  # most likely a restart or a rebalance
                progress.retry_at = self._clock()
            else:  # most likely the fit itself, since a container that runs out of memory is killed whole
                progress.failures += 1
                progress.last_decision = "failed: the daemon ended during the fit, perhaps for lack of memory"
                self._retry_later(progress)
        elif progress.last_outcome == "failed" and progress.retry_at is None:
            progress.retry_at = self._clock()  # the restart may have come with a mended configuration

    def _retry_later(self, progress: Progress) -> None:
        wait = _FIRST_WAIT_SECONDS * _WAIT_GROWTH ** (progress.crashes - 1)
        progress.retry_at = self._clock() + min(wait, _LONGEST_WAIT_SECONDS)

    def turn(self, outlooks: dict[Key, Outlook], controls: Controls, may_fit: bool = True) -> Job | None:
        """Follows the fleet's clock and drift, and returns the fit to start, if one is due and none is running."""
        trusted = {key: outlook for key, outlook in outlooks.items() if not self.scheduler.is_misled(key, controls)}
        self._events += self.scheduler.observe(self._without_fresh_drift(trusted), controls.serving())
        if self._running or not may_fit:
            return None
        self._running = self.scheduler.next_job(outlooks, controls, self._clock())
        return self._running

    def _without_fresh_drift(self, outlooks: dict[Key, Outlook]) -> dict[Key, Outlook]:
        now = self._clock()
        drifting = [key for key, outlook in outlooks.items() if outlook.drifting]
        self._drift_seen_at = {key: self._drift_seen_at.get(key, now) for key in drifting}
        fresh = {key for key, seen_at in self._drift_seen_at.items() if now - seen_at < self._drift_patience}
        return {key: outlook for key, outlook in outlooks.items() if key not in fresh}

    def finish(self, result: Outcome | Crash, version: int) -> Model | None:
        """Books the end of the running fit. Returns the new model as ``version``, if it was promoted."""
        job = self._running
        assert job is not None
        self._running = None
        progress = self.scheduler.progress_of(job.key)
        if isinstance(result, Crash):
            outcome = Outcome.failure(result.detail)
            progress.crashes += 1
            self._retry_later(progress)
        else:
            outcome = result
            progress.crashes = 0
        self._events.append(self.scheduler.finish(job, outcome, version))
        self.decisions[job.target.name, outcome.decision.outcome] += 1
        if outcome.model is None:
            return None
        return replace(outcome.model, version=version, created=self._clock())

    def take_events(self) -> list[dict[str, Any]]:
        """The events about drift and fits since the last call."""
        events = self._events
        self._events = []
        return events
