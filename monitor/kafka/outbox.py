"""What a step leaves to be published, as Kafka messages."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import numpy as np

from monitor.detect.verdicts import Change
from monitor.engine import Step
from monitor.events import EVENT_FORMAT
from monitor.ingest.batch import Refusal
from monitor.ingest.messages import elements
from monitor.ingest.times import iso_array
from monitor.intervals.scores import Status
from monitor.kafka.writer import Message
from monitor.store.codec import pack
from monitor.training.sample import Contribution
from monitor.training.training_set import TrainingSet

_SAMPLE_BYTES = 300_000
_LONGEST_KEY = 10_000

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
    return event.get("unit", event["target"]).encode(), _json(event)


@dataclass
class Outbox:
    """Fills between two commits."""

    records: int = 0
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    refused: Counter[str] = field(default_factory=Counter)
    events: list[Message] = field(default_factory=list)
    dead_letters: list[Message] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    contributions: list[Contribution] = field(default_factory=list)
    gone: list[tuple[str, str]] = field(default_factory=list)
    stale_keys: list[bytes] = field(default_factory=list)

    def add_step(self, step: Step, source: str) -> None:
        """``source`` names the input partition, and starts the ids of flagged records."""
        batch = step.batch
        self.records += len(batch)
        self.changes += step.changes
        self.contributions += step.contributions
        step.count_statuses(self.counts)
        for scored in step.scored:
            at = np.flatnonzero(scored.scores.status == Status.FLAGGED)
            if not len(at) or scored.model is None:
                continue
            rows, (target, group), scores = scored.rows[at], scored.key, scored.scores
            columns = (batch.position[rows], batch.element[rows], batch.unit[rows], iso_array(batch.time[rows]))
            numbers = (scored.observed[at], scores.expected[at], scores.lower[at], scores.upper[at])
            version = scored.model.version
            for offset, element, unit, time, observed, expected, lower, upper in zip(
                *(column.tolist() for column in (*columns, *numbers)), strict=True
            ):
                name = f"{source}:{offset}:{max(element, 0)}:{target}"
                flagged = Flagged(name, unit, time, observed, expected, lower, upper, target, group or None, version)
                self.events.append((unit.encode(), _json(flagged)))

    def add_refusals(self, refusals: list[Refusal], messages: Sequence[Any], most_bytes: int) -> None:
        """A dead letter keeps the key and the bytes of the message, or of its element."""
        by_offset = {message.offset: message for message in messages} if refusals else {}
        split: dict[int, list[bytes]] = {}
        for offset, element, reason, detail in refusals:
            message = by_offset[offset]
            value, place = message.value, {"topic": message.topic, "partition": message.partition, "offset": offset}
            if element >= 0:
                value, place["element"] = (
                    (split.get(offset) or split.setdefault(offset, elements(value)))[element],
                    element,
                )
            headers = {
                "format": EVENT_FORMAT,
                "id": ":".join(map(str, place.values())),
                "reason": reason,
                "detail": detail,
                **place,
            }
            if value and len(value) > most_bytes:
                value, headers["truncated_from"] = value[:most_bytes], len(value)
            encoded = [(name, str(text).encode(errors="replace")) for name, text in headers.items()]
            self.dead_letters.append((message.key and message.key[:_LONGEST_KEY], value, encoded))
            self.refused[reason] += 1

    def sample_messages(self) -> Iterator[Message]:
        by_key: dict[tuple[str, str], list[Contribution]] = {}
        for contribution in self.contributions:
            by_key.setdefault((contribution.target, contribution.group), []).append(contribution)
        for own in by_key.values():
            data = TrainingSet.concatenate([contribution.data for contribution in own])
            names = max(map(len, data.units), default=0) * 4 * len(data.units)
            pieces = 1 + (data.rows.nbytes + names) // _SAMPLE_BYTES
            for rows in np.array_split(np.arange(len(data)), pieces) if len(data) else ():
                yield (
                    None,
                    pack(
                        replace(
                            own[0], data=data if pieces == 1 else TrainingSet.concatenate([data[rows]]), exclusions=[]
                        )
                    ),
                )
            exclusions = [exclusion for contribution in own for exclusion in contribution.exclusions]
            for start in range(0, len(exclusions), 200):
                yield (
                    None,
                    pack(
                        replace(own[0], data=TrainingSet([], data.rows[:0]), exclusions=exclusions[start : start + 200])
                    ),
                )
