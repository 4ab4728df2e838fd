"""What a step leaves to be published, as Kafka messages."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import numpy as np
from aiokafka import TopicPartition

from monitor.alerts.incidents import FleetWatch
from monitor.diagnose.case import Cases, News
from monitor.engine.scoring import Scored
from monitor.engine.step import Step
from monitor.events import EVENT_FORMAT
from monitor.ingest.batch import Batch, Refusal
from monitor.ingest.times import iso_array
from monitor.intervals.scores import Status
from monitor.kafka.continuity import Gap
from monitor.kafka.writer import Message
from monitor.store.codec import pack
from monitor.training.sample import Contribution
from monitor.training.training_set import Rows, TrainingSet, UnitRows

_SAMPLE_BYTES = 300_000  # in one message, which must fit in a batch
_MOST_EXCLUSIONS = 200  # the same, with long names
_LONGEST_KEY = 10_000  # of a dead letter, within HEADROOM

_json = msgspec.json.Encoder().encode


class Flagged(msgspec.Struct, gc=False):
    id: str
    unit: str
    time: str
    observed: float
    expected: float
    lower: float
    upper: float
    target: str
    group: str | None
    model: int
    type: str = "flagged"
    format: int = EVENT_FORMAT


def event_message(event: dict[str, Any]) -> Message:
    return (event.get("unit") or event["target"]).encode(), _json(event)


@dataclass
class Outbox:
    """Fills between two commits."""

    records: int = 0
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    refused: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    events: list[Message] = field(default_factory=list)
    alerts: list[dict[str, Any]] = field(default_factory=list)  # those of that type
    dead_letters: list[Message] = field(default_factory=list)
    changes: list[News] = field(default_factory=list)
    contributions: list[Contribution] = field(default_factory=list)
    gone: list[tuple[str, str]] = field(default_factory=list)
    moved_away: int = 0  # of those
    has_answers: bool = False  # that the cases have yet to take in
    has_new_rules: bool = False  # tolerances and limits, likewise
    arrived: Cases = field(default_factory=dict)  # of the units that have come from other partitions
    commands: list[Message] = field(default_factory=list)
    watches: dict[str, FleetWatch] = field(default_factory=dict)  # by group; only partition 0 has any
    gaps: list[Gap] = field(default_factory=list)
    unkeyed_units: int = 0

    def add_step(self, step: Step, source: str) -> None:
        """``source`` names the input partition, and starts the ids of flagged records."""
        self.records += len(step.batch)
        self.skipped += step.skipped
        self.changes += step.looks
        self.gone += step.gone
        self.contributions += step.contributions
        step.count_statuses(self.counts)
        self.add_events([change.as_event() for change in step.unwatched])
        for scored in step.scored:
            self._add_flagged(step.batch, scored, source)

    def add_events(self, events: list[dict[str, Any]]) -> None:
        self.events += map(event_message, events)
        self.alerts += [event for event in events if event["type"] == "alert"]

    def _add_flagged(self, batch: Batch, scored: Scored, source: str) -> None:
        scores = scored.scores
        at = np.flatnonzero(scores.status == Status.FLAGGED)
        if not len(at) or scored.model is None:
            return
        rows = scored.rows[at]
        target = scored.key.target
        group = scored.key.group or None
        version = scored.model.version
        columns = (
            batch.position[rows],
            np.maximum(batch.element[rows], 0),
            batch.unit[rows],
            iso_array(batch.time[rows]),
            scored.observed[at],
            scores.expected[at],
            scores.lower[at],
            scores.upper[at],
        )
        records = zip(*(column.tolist() for column in columns), strict=True)
        for offset, element, unit, time, observed, expected, lower, upper in records:
            name = f"{source}:{offset}:{element}:{target}"
            flagged = Flagged(name, unit, time, observed, expected, lower, upper, target, group, version)
            self.events.append((unit.encode(), _json(flagged)))

    def add_refusals(
        self,
        refusals: list[Refusal],
        source: TopicPartition,
        messages: Sequence[Any],
        elements: Callable[[Any], list[bytes]],
        most_bytes: int,
    ) -> None:
        """A dead letter keeps the key and the bytes of the message, or of its element."""
        by_offset = {message.offset: message for message in messages} if refusals else {}
        elements_by_offset: dict[int, list[bytes]] = {}
        for offset, element, reason, detail in refusals:
            message = by_offset[offset]
            value = message.value
            place = {"topic": source.topic, "partition": source.partition, "offset": offset}
            if element >= 0:
                if offset not in elements_by_offset:
                    elements_by_offset[offset] = elements(message)
                value = elements_by_offset[offset][element]
                place["element"] = element
            name = ":".join(map(str, place.values()))
            headers = {"format": EVENT_FORMAT, "id": name, "reason": reason, "detail": detail, **place}
            if value and len(value) > most_bytes:
                headers["truncated_from"] = len(value)
                value = value[:most_bytes]
            encoded = [(header, str(text).encode(errors="replace")) for header, text in headers.items()]
            self.dead_letters.append((message.key and message.key[:_LONGEST_KEY], value, encoded))
            self.refused[reason] += 1

    def sample_messages(self) -> Iterator[Message]:
        """For each model, the new records and then what to strike from its sample."""
        by_key: dict[tuple[str, str], list[Contribution]] = {}
        for contribution in self.contributions:
            by_key.setdefault((contribution.target, contribution.group), []).append(contribution)
        for own in by_key.values():
            data = TrainingSet.concatenate([contribution.data for contribution in own])
            empty = replace(own[0], data=TrainingSet([], data.rows[:0]), exclusions=[], periods=None)
            for piece in in_pieces(data):
                yield None, pack(replace(empty, data=piece))
            for judged_by in dict.fromkeys(part.judged_by for part in own if part.periods):
                periods = [part.periods for part in own if part.periods and part.judged_by == judged_by]
                for some_periods in in_pieces(UnitRows.concatenate(periods)):
                    yield None, pack(replace(empty, periods=some_periods, judged_by=judged_by))
            exclusions = [exclusion for contribution in own for exclusion in contribution.exclusions]
            for start in range(0, len(exclusions), _MOST_EXCLUSIONS):
                some = exclusions[start : start + _MOST_EXCLUSIONS]
                yield None, pack(replace(empty, exclusions=some))


def in_pieces(data: Rows) -> list[Rows]:
    """Pieces that each fit in a message."""
    if not len(data):
        return []
    name_bytes = 4 * max(map(len, data.units)) * len(data.units)  # UTF-8 at its longest
    count = 1 + (data.rows.nbytes + name_bytes) // _SAMPLE_BYTES
    if count == 1:
        return [data]
    # Concatenating drops the names of the units that a piece lacks.
    return [data.concatenate([data[rows]]) for rows in np.array_split(np.arange(len(data)), count)]
