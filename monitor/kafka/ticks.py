"""What a partition announces on the fleet topic, so that all can judge against the same ticks. See fleet/ticks.py.

Its new readings go out under keys that come round again, so compaction keeps the latest few dozen messages. Those
reach back further than any other partition's last commit. Its Clock follows them, and says how far they are complete.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np

from monitor.fleet.ticks import Readings
from monitor.kafka.writer import Message
from monitor.state import Key
from monitor.store.codec import pack

CLOCK = "clock"
ALL_DAYS = -1  # the slot for the latest days in full, since live readings leave the other slots within a minute

_SLOTS = 64
_MOST_BYTES = 400_000  # of readings in a message


@dataclass(frozen=True)
class Clock:
    """Times are on the records' clock."""

    scored: float = -np.inf  # of the last record that the partition has scored
    committed: float = -np.inf  # likewise; after a crash it needs the fleet's ticks from here on
    offsets: dict[str, int] | None = None  # of its next messages, by topic; None while it can't read on
    sent: int = 0  # its count of rounds of readings, which gives the next slot


def clock_message(partition: int, clock: Clock) -> Message:
    return msgspec.json.encode([partition, CLOCK]), pack(clock)


def readings_message(partition: int, key: Key, slot: int, readings: Readings) -> Message:
    return msgspec.json.encode([partition, *key, slot]), pack(readings)


def readings_messages(partition: int, key: Key, sent: int, readings: Readings) -> Iterator[Message]:
    """Each takes the slot of another round, from ``sent`` on."""
    arrays = {name: rows for name, rows in vars(readings).items() if rows is not None}
    count = 1 + sum(rows.nbytes for rows in arrays.values()) // _MOST_BYTES
    for number in range(count):
        piece = {name: np.array_split(rows, count)[number] for name, rows in arrays.items()}
        yield readings_message(partition, key, (sent + number) % _SLOTS, Readings(**piece))
