"""Puts the readings that a unit made at one time together into one record.

A unit has at most one open record, so the memory is fixed. The record closes when every field has come, when the
unit's time moves on, or when the driver says that nothing more will come. docs/input.md has the rules for users.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from monitor.ingest.batch import Batch
from monitor.ingest.records.cycles import GAP_FACTOR, LONGEST_STEP
from monitor.settings import Settings
from monitor.state import Column, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar

_HEAD_COLUMNS = [
    Column("open", "?"),
    Column("time", "f8", default=np.nan),  # of the newest record, open or closed
    Column("label", "i8"),  # of its cycle
    Column("position", "i8"),  # of its first reading, which gives the record its id
    Column("element", "i8"),
    Column("last_step", "f4"),
    Column("usual_step", "f4"),  # the shorter of the last two. It grows slowly, so that jumps of a clock don't count
]
_HEAD = row_type(_HEAD_COLUMNS)


def _reading_columns(settings: Settings, target: str) -> list[Column]:
    if not settings.assembles:
        return []
    fields = settings.fields
    return [
        Column("value", "f8", (len(fields),), np.nan, labels=fields),  # in the open record
        Column("seen", "?", (len(fields),), labels=fields),  # at the newest time, even if that record has closed
    ]


OPEN_HEAD = TableSchema(name="open_head", columns=lambda settings, target: _HEAD_COLUMNS if settings.assembles else [])
OPEN_READINGS = TableSchema(name="open_readings", columns=_reading_columns)


@dataclass(frozen=True)
class Assembled:
    """Closed records in the order of closing, and their units' slots. A field that was not read is NaN."""

    batch: Batch
    slot: np.ndarray


def assemble(units: Units, readings: Batch, slot: np.ndarray, settings: Settings, skipped: Counter[str]) -> Assembled:
    """Takes in rows of one group that each have a reading, and counts late and repeated readings in ``skipped``."""
    partial = units.table(OPEN_READINGS).rows
    # Each row opens at most one record, and each unit may have had one open.
    room = len(readings) + min(len(readings), len(units))
    heads = np.empty(room, _HEAD)
    values = np.empty((room, readings.values.shape[1]))
    closed_by = np.empty(room, np.int64)
    count, late, repeated = _assemble(
        units.table(OPEN_HEAD).rows,
        partial["value"],
        partial["seen"],
        slot,
        readings.time,
        readings.cycle,
        readings.position.astype(np.int64, copy=False),
        readings.element.astype(np.int64, copy=False),
        readings.values,
        settings.records.cycle_gap,
        heads,
        values,
        closed_by,
    )
    skipped += Counter(late=late, repeated=repeated)
    rows = closed_by[:count]
    return Assembled(_batch(readings.unit[rows], readings.group[rows], heads[:count], values[:count]), slot[rows])


def close_open_records(units: Units, group: str, heard_before: float) -> Assembled:
    """Closes the records of the units that have been silent since then, by the driver's clock."""
    heads = units.table(OPEN_HEAD).rows[: len(units)]
    values = units.table(OPEN_READINGS).rows["value"]
    slot = np.flatnonzero(heads["open"] & (units.roster["heard_at"][: len(units)] < heard_before))
    names = np.array([units.names[own] for own in slot.tolist()], object)
    batch = _batch(names, np.full(len(slot), group, object), heads[slot], values[slot])
    heads["open"][slot] = False
    values[slot] = np.nan
    units.changed[slot] = True
    return Assembled(batch, slot)


def _batch(unit: np.ndarray, group: np.ndarray, heads: np.ndarray, values: np.ndarray) -> Batch:
    return Batch(unit, group, heads["time"], heads["label"], values, heads["position"], heads["element"])


@inlined
def _close(head: np.void, value: np.ndarray, heads_out: np.ndarray, values_out: np.ndarray, count: int) -> None:
    heads_out[count] = head
    head["open"] = False
    for field in range(len(value)):
        values_out[count, field] = value[field]
        value[field] = np.nan


@compiled(
    array(_HEAD),
    array("f8", 2),
    array("?", 2),
    array("i8"),
    array("f8"),
    array("i8"),
    array("i8"),
    array("i8"),
    array("f8", 2),
    scalar("f8"),
    array(_HEAD),
    array("f8", 2),
    array("i8"),
)
def _assemble(
    heads: np.ndarray,
    open_values: np.ndarray,
    seen: np.ndarray,
    slot: np.ndarray,
    time: np.ndarray,
    label: np.ndarray,
    position: np.ndarray,
    element: np.ndarray,
    readings: np.ndarray,
    cycle_gap: float,
    heads_out: np.ndarray,
    values_out: np.ndarray,
    closed_by: np.ndarray,
) -> tuple[int, int, int]:
    """Returns the numbers of closed records, of late readings and of repeated ones."""
    count = 0
    late = 0
    repeated = 0
    for row in range(len(slot)):
        unit = slot[row]
        head = heads[unit]
        step = time[row] - head["time"]  # NaN for a new unit
        relabelled = label[row] != 0 and label[row] != head["label"]

        # A step back by a whole gap is another cycle or another clock. Skipping that could silence the unit for good.
        if not relabelled and 0 < -step <= max(cycle_gap, GAP_FACTOR * min(head["usual_step"], LONGEST_STEP)):
            late += np.isfinite(readings[row]).sum()
            continue

        if step != 0 or relabelled:
            if head["open"]:
                _close(head, open_values[unit], heads_out, values_out, count)
                closed_by[count] = row
                count += 1
            if not np.isnan(step):
                most = 2 * head["usual_step"] if 0 < head["usual_step"] <= LONGEST_STEP else LONGEST_STEP
                head["usual_step"] = min(abs(step), head["last_step"], most)
                head["last_step"] = abs(step)
            if relabelled:
                head["label"] = label[row]
            head["time"] = time[row]
            seen[unit] = False

        complete = True
        for field in range(readings.shape[1]):
            if np.isnan(readings[row, field]):
                complete = complete and seen[unit, field]
            elif seen[unit, field]:
                repeated += 1
            else:
                seen[unit, field] = True
                open_values[unit, field] = readings[row, field]
                if not head["open"]:
                    head["open"] = True
                    head["position"] = position[row]
                    head["element"] = element[row]

        if complete and head["open"]:
            _close(head, open_values[unit], heads_out, values_out, count)
            closed_by[count] = row
            count += 1
    return count, late, repeated
