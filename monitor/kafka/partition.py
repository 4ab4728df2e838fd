"""One partition number of the input topics, with its state, for as long as this instance owns it."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from aiokafka import TopicPartition

from monitor.alerts.answers import NO_ANSWERS
from monitor.alerts.desk import MOST_PAST, investigate, regrading, with_answers, without_units
from monitor.detect.verdicts import Change
from monitor.diagnose.case import Cases
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.listing import View
from monitor.engine.admission import unknown_units
from monitor.engine.context import Context
from monitor.engine.requests import carry_out, forget
from monitor.engine.step import Engine, Step
from monitor.fleet.ticks import Peers, Readings
from monitor.ingest.batch import Batch
from monitor.ingest.cells import label
from monitor.ingest.messages.decoder import MessageDecoder
from monitor.ingest.messages.keys import key_name
from monitor.kafka.commands import command_message
from monitor.kafka.continuity import Gap, after_reading
from monitor.kafka.moves import Arrival, Moves, UnitsPending
from monitor.kafka.outbox import Outbox
from monitor.kafka.reading_state import read_state
from monitor.kafka.shared import watch_message
from monitor.kafka.topics import Topics
from monitor.kafka.writer import Parcel, Writer
from monitor.report.input_health import InputHealth
from monitor.settings import Settings
from monitor.state import Key
from monitor.store.codec import pack
from monitor.store.journal import Checkpoint, Journal
from monitor.store.position import Bookmark, Position
from monitor.training.controls import Command, Controls

log = logging.getLogger(__name__)

_COMMAND_BYTES = 300_000
_LOOKS_IN_A_TURN = 32  # at most about a fifth of a second, with a dozen targets


class RoomPending(Exception):
    """Some units must make room for new ones, which they can't while steps are held. Nothing has changed."""


class Partition:
    """``process`` and ``judge`` only change memory. ``commit`` makes all durable at once, and only then is it shown.

    Between those two, a step is ``held``. Nothing is committed meanwhile, and no command is obeyed.

    If ``commit`` raises, memory is ahead of Kafka: close the partition and open it anew.
    """

    def __init__(self, settings: Settings, number: int, partition_counts: dict[str, int]) -> None:
        self._settings = settings
        self._topics = Topics(settings)
        self._counts = partition_counts
        self._writer = Writer(settings, f"partition-{number}")
        self._warned_of_keys = False
        self._opened_at = 0.0
        self._answers = NO_ANSWERS
        self._revived: list[Change] = []  # verdicts that are yet to be announced
        self.waiting = False  # for units that may have moved here
        self.lacks_room = False  # for the new units in its next messages, until the held steps are judged
        self.moves = Moves(settings, number, partition_counts)
        self.caught_up_at = 0.0  # all input that was in Kafka at this time has been processed
        self.number = number
        self.places = self._topics.places(number, partition_counts)
        self.engine = Engine(settings)
        self.outbox = Outbox()
        self.view = View([], {})
        self.position = Position()
        self.committed = Position()
        self.committed_clock = -np.inf  # the engine's
        self.held: deque[Step] = deque()
        self._sources: deque[str] = deque()  # the topic of each
        self.for_fleet: list[tuple[Key, Readings]] = []  # of the steps since someone last took them

    async def open(self, on_progress: Callable[[float], None]) -> None:
        # Fence first: the old owner could otherwise commit after we have read its state.
        await self._writer.start()
        restored, self.committed = await read_state(self._settings, self.number, on_progress)
        self._journal = await asyncio.to_thread(Journal, restored)
        self.position = replace(self.committed, awaits_units=False)
        self.engine = restored.engine
        self.view = View(self._journal.committed, restored.cases)
        self.outbox.changes += regrading(restored.cases, self._settings)
        self.outbox.changes += restored.stale_verdicts
        self._revived = restored.revived_verdicts
        if restored.revived:
            log.info("Partition %d: an earlier state is back for %s", self.number, ", ".join(sorted(restored.revived)))
        if restarted := restored.restarted - restored.revived:
            log.warning(
                "Partition %d: the configuration of a target has changed, so its verdicts start anew: %s",
                self.number,
                ", ".join(sorted(restarted)),
            )
        self._opened_at = time.time()
        await self._notice_repartitioning()

    async def _notice_repartitioning(self) -> None:
        stored = self.position.bookmarks
        if changed := self._outgrown(self.position):
            log.info("Partition %d: the input has more partitions now. Units that move keep their state", self.number)
            self.position = replace(self.position, bookmarks=stored | changed, repartitioned_at=time.time())
        elif self.number and not stored:  # it may be one of those that were added
            _, first = await read_state(self._settings, 0)
            repartitioned_at = time.time() if self._outgrown(first) else first.repartitioned_at
            self.position = replace(self.position, repartitioned_at=repartitioned_at)

    def _outgrown(self, position: Position) -> dict[str, Bookmark]:
        """The bookmarks of the topics that have other partitions now, brought up to date."""
        return {
            topic: replace(bookmark, partitions=self._counts[topic])
            for topic, bookmark in position.bookmarks.items()
            if topic in self._topics.inputs and bookmark.partitions != self._counts[topic]
        }

    async def close(self) -> None:
        await self._writer.stop()

    @property
    def units(self) -> int:
        return sum(map(len, self.engine.groups.values()))

    @property
    def has_bookmarks(self) -> bool:
        return all(place.topic in self.position.bookmarks for place in self.places)

    @property
    def behind(self) -> int:
        """The messages that are known to be waiting."""
        return sum(max(bookmark.end - bookmark.offset, 0) for bookmark in self.position.bookmarks.values())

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

        If it raises SchemaPending, UnitsPending or RoomPending, nothing has changed.
        """
        offsets = _offsets(messages)
        decoded = decoder.decode(messages, offsets)
        self._look_for_movers(decoded.batch, messages, offsets)
        self.lacks_room = bool(self.held) and self.engine.may_drop_units(decoded.batch)
        if self.lacks_room:
            raise RoomPending
        step = self.engine.score(decoded.batch, context, time.time())
        self._hold(step, topic)
        self.outbox.skipped += decoded.skipped
        self.outbox.add_refusals(
            decoded.refusals + step.refusals,
            TopicPartition(topic, self.number),
            messages,
            decoder.elements,
            self._settings.limits.message_bytes,
        )
        health.add_decoded(decoded)
        self._mark(topic, after_reading(self.position.bookmarks[topic], messages))
        if self._counts[topic] > 1:
            self._check_keys(step, messages, offsets)
        return len(step.batch)

    def _hold(self, step: Step, topic: str) -> None:
        self.held.append(step)
        self._sources.append(topic)
        self.for_fleet += step.for_fleet

    def judge(self, health: InputHealth, context: Callable[[Key], Context], peers: Callable[[Key], Peers]) -> None:
        """The first step that is held."""
        step = self.engine.judge(self.held.popleft(), peers, context)
        self.outbox.add_step(step, f"{self._sources.popleft()}:{self.number}")
        health.add_step(step)

    def _look_for_movers(self, batch: Batch, messages: list[Any], offsets: np.ndarray) -> None:
        """Only a unit that is its message's key has one partition to move to."""
        if time.time() > self.position.repartitioned_at + self._settings.limits.expire_after:
            return
        names = {name for _, name in unknown_units(self.engine.groups, batch) if self.moves.may_be_elsewhere(name)}
        rows = [row for row, name in enumerate(batch.unit) if name in names] if names else []
        places = zip(batch.unit[rows], np.searchsorted(offsets, batch.position[rows]).tolist(), strict=True)
        if keyed := [(name, at) for name, at in places if label(key_name(messages[at].key)) == name]:
            raise UnitsPending({name for name, _ in keyed}, keyed[0][1])

    async def fetch_units(self, names: set[str]) -> None:
        """Ends the ``waiting``, after which the same messages can get further."""
        if self.moves.knows_homes:
            # All that was sent before the change has been scored here, so others need not wait for this partition.
            self.position = replace(self.position, awaits_units=True)
            self._take_in(await self.moves.fetch(names))
        else:
            await self.moves.find_homes(self.position)
        self.waiting = False

    def _take_in(self, arrivals: list[Arrival]) -> None:
        for arrival in arrivals:
            moved = self.engine.copy_units(arrival.state.engine, arrival.names)
            self.outbox.arrived |= {own: arrival.state.cases[own] for own in arrival.state.cases.keys() & moved}
            names = sorted(arrival.names)
            size = _COMMAND_BYTES // (6 * self._settings.limits.name_length)  # JSON may take six bytes for a letter
            for start in range(0, len(names), size):
                command = Command("moved", partition=arrival.source, units=names[start : start + size])
                self.outbox.commands.append(command_message(command))
            log.info("Partition %d: %d units have come from partition %d", self.number, len(moved), arrival.source)
        self.position = replace(self.position, awaits_units=False)

    def announce_revived(self, context: Callable[[Key], Context]) -> None:
        """Nothing is committed before this, which needs the models."""
        self.outbox.changes += self.engine.looks_at(self._revived, context)
        self._revived = []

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
        self._answers = controls.answers
        requests = [
            (number, command)
            for number, command in controls.requests
            if number > self.position.last_request and command.action != "retrain"
        ]
        changes, gone = carry_out(self.engine, controls.log, requests, clock)
        self.outbox.changes += changes
        self.outbox.gone += gone
        for number, command in requests:
            self.outbox.has_answers |= command.action == "answer"
            if command.partition == self.number:  # the verdicts of a unit that has moved go on elsewhere
                _, moved = forget(self.engine, command)
                self.outbox.gone += moved
                self.outbox.moved_away += len(moved)
            self.position = replace(self.position, last_request=number)

    def close_silent_records(self, context: Callable[[Key], Context]) -> None:
        """Scores the open records of units that have stopped sending."""
        # Silence counts only while we were listening, and were not behind.
        heard_before = self.caught_up_at - self._settings.records.close_after
        if self._settings.assembles and heard_before > self._opened_at:
            step = self.engine.close_records(context, heard_before=heard_before)
            if len(step.batch):
                self._hold(step, self.places[0].topic)

    def expire(self) -> None:
        changes, gone = self.engine.expire(self.caught_up_at - self._settings.limits.expire_after)
        self.outbox.changes += changes
        self.outbox.gone += gone

    @property
    def has_news(self) -> bool:
        outbox = self.outbox
        has_output = outbox.records or outbox.changes or outbox.gone or outbox.commands or outbox.watches
        has_output = has_output or outbox.has_new_rules
        return not (self._revived or self.held) and bool(self.position != self.committed or has_output)

    async def commit(
        self, turn: asyncio.Lock, announce: Callable[[], Awaitable[None]], incidents: Sequence[Diagnosis]
    ) -> Outbox:
        """Returns what was committed. ``process`` may go on meanwhile, but commits must not overlap.

        It holds ``turn`` while it searches for suspects. ``announce`` makes the readings for the fleet durable.
        """
        if self.held:  # since the commit was started
            return Outbox()
        outbox = self.outbox
        position = self.position
        clock = self.engine.clock
        checkpoint = self._journal.checkpoint(outbox.gone)
        self.outbox = Outbox()
        await announce()
        cases = await self._investigate(outbox, turn, incidents)
        cases = without_units(cases, checkpoint.gone)
        parcels = await asyncio.to_thread(self._parcels, outbox, checkpoint, cases, position)
        # The broker refuses the offset of a topic that has been deleted, and then the whole transaction.
        moved = dict(self.offsets(position).items() - self.offsets(self.committed).items())
        await self._writer.write(parcels, moved)
        await asyncio.to_thread(checkpoint.confirm)
        self.committed = position
        self.committed_clock = clock
        self.view = View(self._journal.committed, cases)
        return outbox

    async def _investigate(self, outbox: Outbox, turn: asyncio.Lock, incidents: Sequence[Diagnosis]) -> Cases:
        """Adds the events of verdicts and diagnoses to the outbox."""
        cases = self.view.cases | outbox.arrived if outbox.arrived else self.view.cases
        if outbox.has_answers:
            cases, events = with_answers(cases, self._answers, incidents)
            outbox.add_events(events)
        if outbox.has_new_rules:
            outbox.changes[:0] = regrading(cases, self._settings)
        for start in range(0, len(outbox.changes), _LOOKS_IN_A_TURN):
            news = outbox.changes[start : start + _LOOKS_IN_A_TURN]
            async with turn:
                cases, events = await asyncio.to_thread(investigate, news, cases, MOST_PAST, incidents, self._answers)
            outbox.add_events(events)
        return cases

    def _parcels(self, outbox: Outbox, checkpoint: Checkpoint, cases: Cases, position: Position) -> list[Parcel]:
        """The slow part of a commit, for another thread. The state vouches for what comes before it."""
        topics = self._topics
        parcel = self._writer.parcel
        return [
            parcel(topics.events, self.number % self._counts[topics.events], outbox.events),
            parcel(topics.dead_letters, self.number % self._counts[topics.dead_letters], outbox.dead_letters),
            parcel(topics.samples, 0, outbox.sample_messages()),
            parcel(topics.models, 0, map(watch_message, outbox.watches.values())),
            *(parcel(topics.state, self.number, own) for own in checkpoint.messages(cases, pack(position))),
            parcel(topics.commands, 0, outbox.commands),  # a unit is dropped there only once it is stored here
        ]


def _offsets(messages: list[Any]) -> np.ndarray:
    consecutive = np.arange(messages[0].offset, messages[0].offset + len(messages))
    if messages[-1].offset == consecutive[-1]:
        return consecutive
    return np.array([message.offset for message in messages])
