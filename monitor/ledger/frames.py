"""Finds each unit's *frame*: the centre and the spread of each of its fields in health. See encoding.py.

Among unlike units, a new one's is learned from its first records.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.encoding import SPREAD, Encoding
from monitor.ledger.meaning import residual_meaning
from monitor.state import DocumentSchema, Units
from monitor.stats.runs import Runs


@dataclass(frozen=True)
class FirstRecords:
    count: int
    origin: np.ndarray  # (field,): the very first readings
    sums: np.ndarray  # (2, field): of the distances from those, and of their squares
    frame: np.ndarray | None = None  # once there are enough


FIRST_RECORDS = DocumentSchema(name="first_records", per_target=True, type=FirstRecords, meaning=residual_meaning)


class Framed(NamedTuple):
    """An entry for each record."""

    dead: np.ndarray  # a field has the one value that it has always had in this unit
    learning: np.ndarray  # it went into its unit's frame
    frames: np.ndarray | None  # (record, 2, field), where units are unlike


def frame_records(units: Units, target: str, encoding: Encoding, slot: np.ndarray, values: np.ndarray) -> Framed:
    """For active, complete records that come unit by unit. ``values`` is (record, column)."""
    dead = np.zeros(len(slot), bool)
    learning = np.zeros(len(slot), bool)
    for name in encoding.with_dead_field:
        if name in units.slots:
            own = slot == units.slots[name]
            dead[own] = encoding.is_dead(values[own], encoding.frame_of[name])
    if not encoding.unlike or dead.all():
        return Framed(dead, learning, None)

    frames = np.empty((len(slot), *encoding.typical.shape))
    shelf = units.documents(FIRST_RECORDS, target)
    runs = Runs(slot[~dead])
    for unit, rows in zip(runs.keys.tolist(), np.split(np.flatnonzero(~dead), runs.first[1:]), strict=True):
        frame = _known_frame(units, target, encoding, unit)
        if frame is None:
            count = shelf[unit].count if unit in shelf else 0
            taken = rows[: max(encoding.first_records - count, 1)]
            shelf[unit] = _learned(shelf.get(unit), encoding, encoding.readings(values[taken]))
            learning[taken] = True
            rows = rows[len(taken) :]
            frame = shelf[unit].frame
        if frame is not None:
            dead[rows] = encoding.is_dead(values[rows], frame)
            frames[rows] = encoding.without_dead(frame)
    return Framed(dead, learning, frames)


def own_frame(units: Units, target: str, encoding: Encoding, slot: int) -> np.ndarray:
    """The unit's own, or else the typical one."""
    frame = _known_frame(units, target, encoding, slot)
    return encoding.frame_of.get(units.names[slot], encoding.typical) if frame is None else frame


def _known_frame(units: Units, target: str, encoding: Encoding, slot: int) -> np.ndarray | None:
    """The model's frame, unless a field was dead in it. Otherwise the one learned from the unit's first records."""
    frame = encoding.frame_of.get(units.names[slot])
    if frame is not None and frame[SPREAD].all():
        return frame
    first = units.documents(FIRST_RECORDS, target).get(slot)
    return first.frame if first else None


def _learned(before: FirstRecords | None, encoding: Encoding, readings: np.ndarray) -> FirstRecords:
    before = before or FirstRecords(0, readings[0].copy(), np.zeros(encoding.typical.shape))
    distances = readings - before.origin
    # Added one by one, so that the sums do not depend on the batches.
    sums = np.cumsum([before.sums, *np.stack([distances, distances**2], axis=1)], axis=0)[-1]
    count = before.count + len(readings)
    if count < encoding.first_records:
        return FirstRecords(count, before.origin, sums)
    mean, square = sums / count
    frame = np.array([before.origin + mean, np.sqrt(np.maximum(square - mean**2, 0))])
    return FirstRecords(count, before.origin, sums, encoding.with_spreads(frame, count))
