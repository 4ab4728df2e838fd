"""The instance that has partition 0 open watches the whole fleet for incidents.

What it remembers, and its events, are committed with that partition. So a crash repeats no alert and loses none, and
every instance reads the same incidents.
"""

import asyncio
from functools import partial

from monitor.alerts.answers import Answers
from monitor.alerts.incidents import FleetWatch, Surroundings, advanced, answered_watch, regraded
from monitor.alerts.publishing import Event
from monitor.engine.step import Engine
from monitor.kafka.partition import Partition
from monitor.kafka.shared import Shared
from monitor.service.status import DaemonStatus
from monitor.service.watermark import Watermark


class IncidentWatcher:
    def __init__(self, status: DaemonStatus, shared: Shared, watermark: Watermark) -> None:
        self._status = status
        self._shared = shared
        self._watermark = watermark
        self._partition: Partition | None = None
        self._watches: dict[str, FleetWatch] = {}  # ahead of what is committed
        self._passed: float | None = None
        self._answers: Answers | None = None  # that the watches have taken in

    async def update(self, partitions: list[Partition]) -> None:
        """For the session's loop, which alone changes the pools and gives up partitions."""
        first = next((partition for partition in partitions if partition.number == 0), None)
        if first is None:
            return
        status = self._status
        if first is not self._partition:
            await self._shared.catch_up()  # its last owner has been fenced off by now
            self._partition = first
            self._answers = None
            self._watches = dict(self._shared.watches)
            self.regrade()
        answers = self._shared.controls.answers
        if answers is not self._answers:
            self._answers = answers
            for watch in list(self._watches.values()):
                self._keep(first, *answered_watch(watch, answers))
        if self._passed == self._watermark.passed:
            return
        units_of = partial(_units_of, [partition.engine for partition in partitions])
        around = Surroundings(status.settings, status.serving, self._watermark.pools, units_of, answers=answers)
        self._passed = self._watermark.passed
        for group in sorted({key.group for key in status.serving}):
            watch = self._watches.get(group) or FleetWatch(group)
            if around.has_new_ticks(watch, self._passed):
                self._keep(first, *await asyncio.to_thread(advanced, watch, self._passed, around))

    def regrade(self) -> None:
        """Holds the open incidents against the tolerances and limits as they are now."""
        if self._partition:
            for watch in list(self._watches.values()):
                self._keep(self._partition, *regraded(watch, self._status.settings))

    def _keep(self, first: Partition, watch: FleetWatch, events: list[Event]) -> None:
        if watch is not self._watches.get(watch.group):
            self._watches[watch.group] = first.outbox.watches[watch.group] = watch
            first.outbox.add_events(events)


def _units_of(engines: list[Engine], group: str) -> list[str]:
    return [name for engine in engines if group in engine.groups for name in engine.groups[group].names]
