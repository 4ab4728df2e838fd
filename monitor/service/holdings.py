"""The partitions that this instance owns: restoring them, committing them and giving them up."""

import asyncio
import logging
import math
import time
from functools import partial

from monitor.kafka.group import Membership, Share
from monitor.kafka.partition import Partition
from monitor.kafka.tasks import Crew, end
from monitor.kafka.topics import Topics
from monitor.service.status import DaemonStatus
from monitor.service.watermark import Watermark

log = logging.getLogger(__name__)

# One restore can wait for the broker while another uses the processor. More would only delay the first to finish.
_RESTORES_AT_ONCE = 2
_PROGRESS_SECONDS = 10
_MOST_HELD_READINGS = 10_000
_MOST_UNCOMMITTED_RECORDS = 500_000  # bounds the outbox's memory, and the work that a crash repeats
# Commits take a fifth of the time. In a backlog the events are late anyway, and fewer commits end it sooner.
_BACKLOG_MESSAGES = 10_000
_BACKLOG_STRETCH = 4


class Holdings:
    """Restores and commits are tasks of the ``crew``, so each partition is scored whatever the others are doing."""

    def __init__(
        self,
        status: DaemonStatus,
        counts: dict[str, int],
        membership: Membership,
        watermark: Watermark,
        crew: Crew,
    ) -> None:
        self.width = Topics(status.settings).width(counts)
        self.numbers: list[int] | None = None  # until the first rebalance
        # Scoring and searches for suspects take turns. Side by side, they would mostly pass the interpreter's lock.
        self.turn = asyncio.Lock()
        self._status = status
        self._kafka = status.settings.kafka
        self._counts = counts
        self._membership = membership
        self._watermark = watermark
        self._crew = crew
        self._partitions: dict[int, Partition] = {}
        self._restores: dict[int, asyncio.Task[None]] = {}
        self._restore_turns = asyncio.Semaphore(_RESTORES_AT_ONCE)
        self._fetches: dict[int, asyncio.Task[None]] = {}  # of units that have moved
        self._commits: dict[int, asyncio.Task[None]] = {}
        self._committed_at: dict[int, float] = {}

    @property
    def open(self) -> list[Partition]:
        return [partition for number, partition in self._partitions.items() if number not in self._restores]

    async def change_to(self, share: Share) -> None:
        # Should we be wrong about a partition, only a transaction would find that out.
        kept = share.unbroken if self._kafka.guarantee == "exactly_once" else set()
        await asyncio.gather(*(self._give_up(number) for number in self._partitions.keys() - kept))
        # A number beyond the width is from a leader that has seen more partitions. The input will notice them too.
        self.numbers = sorted(share.numbers & set(range(self.width)))
        for number in self.numbers:
            if number not in self._partitions:
                self._partitions[number] = Partition(self._status.settings, number, self._counts)
                self._status.restoring[number] = 0.0
                self._restores[number] = self._crew.start(self._restore(self._partitions[number]))

    async def close(self) -> None:
        await asyncio.gather(*map(self._give_up, list(self._partitions)))

    async def _give_up(self, number: int) -> None:
        """Whatever is uncommitted is dropped, and the next owner repeats it."""
        partition = self._partitions.pop(number)
        for task in (
            self._restores.pop(number, None),
            self._fetches.pop(number, None),
            self._commits.pop(number, None),
        ):
            if task:
                end(task)
        self._status.forget_partition(number)
        await partition.close()

    def _holds(self, partition: Partition) -> bool:
        """A task must ask this after each wait, since the Kafka client can swallow its cancellation."""
        return self._partitions.get(partition.number) is partition

    async def _restore(self, partition: Partition) -> None:
        status = self._status
        number = partition.number
        logged_at = time.monotonic()

        def show(share: float) -> None:
            nonlocal logged_at
            if not self._holds(partition):
                return
            status.restoring[number] = share
            if time.monotonic() > logged_at + _PROGRESS_SECONDS:
                logged_at = time.monotonic()
                log.info("Partition %d: %.0f%% of its state is read", number, 100 * share)

        async with self._restore_turns:
            began = time.monotonic()
            await partition.open(show)
        if not self._holds(partition):
            await partition.close()
            return
        del self._restores[number]
        del status.restoring[number]
        status.views[number] = partition.view
        log.info("Partition %d: restored %d units in %.1f s", number, partition.units, time.monotonic() - began)

    def fetch_units(self, partition: Partition, names: set[str]) -> None:
        """The partition's input waits until their state is here."""
        partition.waiting = True
        self._fetches[partition.number] = self._crew.start(partition.fetch_units(names))

    def describe_restores(self) -> str | None:
        shares = [f"partition {number} at {share:.0%}" for number, share in self._status.restoring.items()]
        return f"restoring unit state: {', '.join(shares)}" if shares else None

    def wants_input(self, partition: Partition) -> bool:
        """One that holds steps pauses when it is far ahead, or needs them judged: for a commit, or to make room."""
        if not partition.held:
            return True
        is_far_ahead = sum(len(step.readings) for step in partition.held) > _MOST_HELD_READINGS
        return not (is_far_ahead or partition.lacks_room or self._is_due(partition))

    def _is_due(self, partition: Partition) -> bool:
        stretch = _BACKLOG_STRETCH if partition.behind > _BACKLOG_MESSAGES else 1
        last = self._committed_at.get(partition.number, -math.inf)
        return time.monotonic() >= last + stretch * self._kafka.commit_interval

    async def start_commits(self) -> None:
        """Starts those that are due. It waits only if scoring has run too far ahead of one."""
        for partition in self.open:
            running = self._commits.get(partition.number)
            waiting = partition.outbox.records + len(partition.outbox.dead_letters)
            overfull = waiting > _MOST_UNCOMMITTED_RECORDS
            if running and overfull:
                await asyncio.wait([running])
            if overfull or self._is_due(partition):
                self._start_commit(partition)
        await asyncio.sleep(0)  # they take their checkpoints now, before more input is held

    async def commit_all(self) -> None:
        await self._wait_for_commits()
        for partition in self.open:
            self._start_commit(partition)
        await self._wait_for_commits()

    async def _wait_for_commits(self) -> None:
        if self._commits:
            await asyncio.wait(self._commits.values())

    def _start_commit(self, partition: Partition) -> None:
        # A commit that failed stays in _commits, so none follows it.
        if partition.has_news and partition.number not in self._commits:
            self._committed_at[partition.number] = time.monotonic()
            self._commits[partition.number] = self._crew.start(self._commit(partition))

    async def _commit(self, partition: Partition) -> None:
        announce = partial(self._watermark.announce, partition, durably=True)
        outbox = await partition.commit(self.turn, announce, self._status.incidents)
        self._status.count(outbox)
        if not self._holds(partition):
            return
        self._status.views[partition.number] = partition.view
        if self._kafka.guarantee == "at_least_once":
            await self._membership.show_offsets(partition.offsets(partition.committed))
        if self._holds(partition):
            del self._commits[partition.number]
