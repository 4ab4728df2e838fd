"""One partition number of the input topics, with its state, for as long as this instance owns it."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from aiokafka import TopicPartition

from monitor.diagnose.case import Findings
from monitor.diagnose.findings import investigate, without_units
from monitor.diagnose.listing import View
from monitor.engine.step import Context, Engine, Step
from monitor.errors import InputError
from monitor.ingest.cells import label
from monitor.ingest.messages.decoder import MessageDecoder
from monitor.ingest.messages.keys import key_name
from monitor.kafka.connection import read_all
from monitor.kafka.continuity import Gap, after_reading
from monitor.kafka.outbox import Outbox, event_message
from monitor.kafka.topics import Topics
from monitor.kafka.writer import Parcel, Writer
from monitor.report.input_health import InputHealth
from monitor.settings import Settings
from monitor.state import Key
from monitor.store.codec import FormatError, pack
from monitor.store.journal import Checkpoint, Journal
from monitor.store.position import Bookmark, Position, read_position
from monitor.store.restore import IncompleteState, Restored, compact, restore
from monitor.training.controls import Controls

log = logging.getLogger(__name__)

_READS = 3  # beside a running daemon, compaction may overtake a reader, but hardly three times


async def read_state(
    settings: Settings, number: int, on_progress: Callable[[float], None] = lambda share: None
) -> tuple[Restored, Position]:
    """What is committed in one partition of the state topic."""
    topic = Topics(settings).state
    reads = 0
    while True:
        reads += 1
        latest: dict[bytes, bytes] = {}
        async for messages in read_all(settings.kafka, topic, number, on_progress):
            compact(latest, messages)
        try:
            restored = await asyncio.to_thread(restore, settings, latest)
            return restored, read_position(restored.position) if restored.position else Position()
        except FormatError as error:
            if reads == _READS or not isinstance(error, IncompleteState):
                raise InputError(
                    f"The state in {topic}, partition {number}, is refused and left as it is: {error}."
                ) from None


class Partition:
    """``process`` only changes memory. ``commit`` makes all of it durable at once, and only then is it shown.

    If ``commit`` raises, memory is ahead of Kafka: close the partition and open it anew.
    """

    def __init__(self, settings: Settings, number: int, partition_counts: dict[str, int]) -> None:
        self._settings = settings
        self._topics = Topics(settings)
        self._counts = partition_counts
        self._writer = Writer(settings, f"partition-{number}")
        self._warned_of_keys = False
        self._opened_at = 0.0
        self.caught_up_at = 0.0  # all input that was in Kafka at this time has been processed
        self.number = number
        self.places = [TopicPartition(topic, number) for topic in self._topics.inputs if number < self._counts[topic]]
        self.engine = Engine(settings)
        self.outbox = Outbox()
        self.view = View([], {})
        self.position = Position()
        self.committed = Position()

    async def open(self, on_progress: Callable[[float], None]) -> None:
        # Fence first: the old owner could otherwise commit after we have read its state.
        await self._writer.start()
        restored, self.committed = await read_state(self._settings, self.number, on_progress)
        self._journal = await asyncio.to_thread(Journal, restored)
        self.position = self.committed
        self.engine = restored.engine
        self.view = View(self._journal.committed, restored.findings)
        self.outbox.changes += restored.stale_verdicts
        if restored.restarted:
            log.warning(
                "Partition %d: the configuration of a target has changed, so its verdicts start anew: %s",
                self.number,
                ", ".join(sorted(restored.restarted)),
            )
        self._opened_at = time.time()
        self._notice_repartitioning()

    def _notice_repartitioning(self) -> None:
        stored = self.position.bookmarks
        changed = {
            topic: replace(stored[topic], partitions=self._counts[topic])
            for topic in self._topics.inputs
            if topic in stored and stored[topic].partitions != self._counts[topic]
        }
        if changed:
            log.warning(
                "Partition %d: the input has other partitions now, so units may move. Counts stay, and evidence "
                "starts anew",
                self.number,
            )
            self.outbox.changes += self.engine.restart_evidence("repartitioned")
            self.position = replace(self.position, bookmarks=stored | changed, repartitioned_at=time.time())

    async def close(self) -> None:
        await self._writer.stop()

    @property
    def units(self) -> int:
        return sum(map(len, self.engine.groups.values()))

    @property
    def has_bookmarks(self) -> bool:
        return all(place.topic in self.position.bookmarks for place in self.places)

    def offset(self, topic: str) -> int:
        """Of the next message to process."""
        return self.position.bookmarks[topic].offset

    def offsets(self, position: Position) -> dict[TopicPartition, int]:
        bookmarks = position.bookmarks
        return {place: bookmarks[place.topic].offset for place in self.places if place.topic in bookmarks}

    def _mark(self, topic: str, bookmark: Bookmark) -> None:
        self.position = replace(self.position, bookmarks=self.position.bookmarks | {topic: bookmark})

    def relocate(self, topic: str, bookmark: Bookmark, gap: Gap | None) -> None:
        self._mark(topic, bookmark)
        if gap:
            log.error("Input is lost (%s) in %s, partition %d: %s.", gap.cause, topic, self.number, gap.explanation)
            self.outbox.gaps.append(gap)

    def skip_to(self, topic: str, offset: int, end: int) -> None:
        """Passes over offsets that hold no input, so that they never count as lag or as lost."""
        self._mark(topic, replace(self.position.bookmarks[topic], offset=offset, end=end))

    def process(
        self,
        topic: str,
        messages: list[Any],
        decoder: MessageDecoder,
        health: InputHealth,
        context: Callable[[Key], Context],
    ) -> int:
        """Scores the next messages of one topic, and returns the number of records.

        If it raises SchemaPending, nothing has changed.
        """
        offsets = _offsets(messages)
        decoded = decoder.decode(messages, offsets)
        step = self.engine.step(decoded.batch, context, time.time())
        self.outbox.add_step(step, f"{topic}:{self.number}")
        self.outbox.skipped += decoded.skipped
        self.outbox.add_refusals(
            decoded.refusals + step.refusals,
            TopicPartition(topic, self.number),
            messages,
            decoder.elements,
            self._settings.limits.message_bytes,
        )
        health.add_decoded(decoded)
        health.add_step(step)
        self._mark(topic, after_reading(self.position.bookmarks[topic], messages))
        if self._counts[topic] > 1:
            self._check_keys(step, messages, offsets)
        return len(step.batch)

    def _check_keys(self, step: Step, messages: list[Any], offsets: np.ndarray) -> None:
        """Counts the new units whose first message has another key than their name."""
        for row in step.newcomers:
            unit = step.readings.unit[row]
            message = messages[np.searchsorted(offsets, step.readings.position[row])]
            if label(key_name(message.key)) == unit:
                continue
            self.outbox.unkeyed_units += 1
            if not self._warned_of_keys:
                self._warned_of_keys = True
                log.warning("Input is not keyed by unit (%r). That is fine while each keeps to one partition.", unit)

    def obey(self, controls: Controls, clock: float) -> None:
        """``clock`` is the fleet's, in the records' time."""
        engine = self.engine
        if engine.log is not controls.log:
            engine.log = controls.log
            self.outbox.changes += engine.catch_up_with_log(-np.inf)
        causes = {"repaired": "repaired", "accept": "accepted"}
        for number, command in controls.requests:
            if number <= self.position.last_request or command.action == "retrain":
                continue
            if command.action == "log":  # `units repaired --at` vouches for its own time
                self.outbox.changes += engine.catch_up_with_log(command.end or clock, command.unit)
            else:
                self.outbox.changes += engine.restart_evidence(
                    causes[command.action], command.unit or "", command.target
                )
            self.position = replace(self.position, last_request=number)

    def close_silent_records(self, health: InputHealth, context: Callable[[Key], Context]) -> None:
        """Scores the open records of units that have stopped sending."""
        # Silence counts only while we were listening, and were not behind.
        heard_before = self.caught_up_at - self._settings.records.close_after
        if self._settings.assembles and heard_before > self._opened_at:
            step = self.engine.close_records(context, heard_before=heard_before)
            self.outbox.add_step(step, f"{self.places[0].topic}:{self.number}")
            health.add_step(step)

    def expire(self) -> None:
        changes, gone = self.engine.expire(self.caught_up_at - self._settings.limits.expire_after)
        self.outbox.changes += changes
        self.outbox.gone += gone

    @property
    def has_news(self) -> bool:
        return self.position != self.committed or bool(self.outbox.records or self.outbox.changes or self.outbox.gone)

    async def commit(self) -> Outbox:
        """Returns what was committed. ``process`` may go on meanwhile, but commits must not overlap."""
        outbox = self.outbox
        position = self.position
        checkpoint = self._journal.checkpoint(outbox.gone)
        self.outbox = Outbox()
        findings, parcels = await asyncio.to_thread(self._prepare, outbox, checkpoint, position)
        # The broker refuses the offset of a topic that has been deleted, and then the whole transaction.
        moved = dict(self.offsets(position).items() - self.offsets(self.committed).items())
        await self._writer.write(parcels, moved)
        await asyncio.to_thread(checkpoint.confirm)
        self.committed = position
        self.view = View(self._journal.committed, findings)
        return outbox

    def _prepare(self, outbox: Outbox, checkpoint: Checkpoint, position: Position) -> tuple[Findings, list[Parcel]]:
        """The slow part of a commit, for another thread. The state comes last, since it vouches for the rest."""
        topics = self._topics
        parcel = self._writer.parcel
        findings, events = investigate(outbox.changes, self.view.findings)
        findings = without_units(findings, checkpoint.gone)
        event_messages = chain(outbox.events, map(event_message, events))
        return findings, [
            parcel(topics.events, self.number % self._counts[topics.events], event_messages),
            parcel(topics.dead_letters, self.number % self._counts[topics.dead_letters], outbox.dead_letters),
            parcel(topics.samples, 0, outbox.sample_messages()),
            *(parcel(topics.state, self.number, own) for own in checkpoint.messages(findings, pack(position))),
        ]


def _offsets(messages: list[Any]) -> np.ndarray:
    consecutive = np.arange(messages[0].offset, messages[0].offset + len(messages))
    if messages[-1].offset == consecutive[-1]:
        return consecutive
    return np.array([message.offset for message in messages])
