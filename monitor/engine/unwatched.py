"""Notices when a target of a unit is no longer scored, although its records keep coming. It is then *unwatched*."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from monitor.events import event
from monitor.ingest.records.logger_faults import LoggerFault
from monitor.ingest.times import iso
from monitor.intervals.scores import Status
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, Key, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar


class Cause(IntEnum):
    """It goes on from LoggerFault."""

    OUTSIDE = len(LoggerFault)
    NO_MODEL = OUTSIDE + 1
    UNUSABLE = OUTSIDE + 2
    MISSING = OUTSIDE + 3  # plus the place of the field in ``Target.fields``


_CAUSES: dict[int, tuple[str, str]] = {  # a word for labels, and a clause for sentences
    LoggerFault.REPEATS: ("logger", "the logger repeats its last record"),
    LoggerFault.STRAIGHT: ("logger", "the logger draws straight lines through a gap"),
    LoggerFault.ZEROS: ("logger", "the logger sends only zeros"),
    LoggerFault.CLOCK: ("logger", "the logger's clock is off from that of the shared sensors"),
    Cause.OUTSIDE: ("outside", "a feature is far outside what the model knows"),
    Cause.NO_MODEL: ("no_model", "there is no model yet"),
    Cause.UNUSABLE: ("incomplete", "a field of records.active_when is missing, or a sensor has never moved"),
}

_FEWEST_RECORDS = 8  # that make a target unwatched, and that end it
_USUAL_STEPS = 6  # a target may be read far less often than the other fields
_SECONDS = 1800
_MANY_RECORDS = 256  # which will do in place of those

_COLUMNS = [
    Column("cause", "i2"),  # 0 while it is watched
    Column("scored", "i2"),  # since then
    Column("unscored", "i4"),  # active records in a row
    Column("since", "f8"),
]
UNWATCHED = TableSchema(name="lapse", per_target=True, columns=_COLUMNS, meaning=residual_meaning)
_TURN = np.dtype([("record", "i8"), ("cause", "i8"), ("since", "f8"), ("has_ended", "?")], align=True)


def described(cause: int, fields: list[str]) -> tuple[str, str]:
    """A word, and a clause. ``fields`` are the target's."""
    return _CAUSES.get(cause) or ("incomplete", f"{fields[cause - Cause.MISSING]} is missing")


@dataclass(frozen=True)
class UnwatchedChange:
    """A target becomes unwatched, or is scored again."""

    key: Key
    unit: str
    time: float
    since: float
    kind: str  # this and the next are as from ``described``
    cause: str
    has_ended: bool

    def as_event(self) -> dict[str, Any]:
        kind = "unwatched_ended" if self.has_ended else "unwatched_started"
        times = {"time": iso(self.time), "since": iso(self.since)}
        return event(kind, (self.unit, self.since, self.time), self.key, unit=self.unit, **times, cause=self.cause)


def follow_unwatched(
    units: Units,
    key: Key,
    fields: list[str],
    slot: np.ndarray,
    time: np.ndarray,
    status: np.ndarray,
    logger_fault: np.ndarray,
    values: np.ndarray,
    cadence: float,
) -> list[UnwatchedChange]:
    """Takes in records, whose ``values`` are (record, column): ``Target.inputs``, and then the target.

    Changes for want of a model are not returned, since every unit has one at first.
    """
    turns = np.empty(len(slot), _TURN)
    rows = units.table(UNWATCHED, key.target).rows
    count = _follow(rows, slot, time, status, logger_fault, values, len(fields), cadence, turns)
    return [
        UnwatchedChange(
            key, units.names[slot[record]], float(time[record]), since, *described(cause, fields), has_ended
        )
        for record, cause, since, has_ended in turns[:count].tolist()
        if cause != Cause.NO_MODEL
    ]


@inlined
def _cause(status: int, logger_fault: int, values: np.ndarray, fields: int) -> int:
    if status == Status.LOGGER.value:
        return logger_fault
    if status != Status.INCOMPLETE.value:
        return Cause.OUTSIDE.value if status == Status.OUTSIDE.value else Cause.NO_MODEL.value
    if np.isnan(values[-1]):
        return Cause.MISSING.value + fields - 1
    for place in range(fields - 1):
        if np.isnan(values[place]):
            return Cause.MISSING.value + place
    return Cause.UNUSABLE.value


@inlined
def _note(turn: np.void, record: int, row: np.void, has_ended: bool) -> None:
    turn["record"] = record
    turn["cause"] = row["cause"]
    turn["since"] = row["since"]
    turn["has_ended"] = has_ended


@compiled(
    array(row_type(_COLUMNS)),
    array("i8"),
    array("f8"),
    array("i1"),
    array("i1"),
    array("f8", 2),
    scalar("i8"),
    scalar("f8"),
    array(_TURN),
)
def _follow(
    rows: np.ndarray,
    slot: np.ndarray,
    time: np.ndarray,
    status: np.ndarray,
    logger_fault: np.ndarray,
    values: np.ndarray,
    fields: int,
    cadence: float,
    turns: np.ndarray,
) -> int:
    count = 0
    for record in range(len(slot)):
        row = rows[slot[record]]
        if status[record] <= Status.FLAGGED.value:
            row["unscored"] = 0
            row["scored"] += row["cause"] != 0
            if row["scored"] >= _FEWEST_RECORDS or row["cause"] == Cause.NO_MODEL.value:
                _note(turns[count], record, row, True)
                count += 1
                row["cause"] = row["scored"] = 0
        elif status[record] != Status.IDLE.value and status[record] != Status.MAINTENANCE.value:
            if not (row["unscored"] or row["cause"]):
                row["since"] = time[record]
            row["unscored"] = min(row["unscored"] + 1, _MANY_RECORDS)
            seconds = abs(time[record] - row["since"])
            is_long = seconds >= _SECONDS or row["unscored"] == _MANY_RECORDS
            if row["unscored"] >= _FEWEST_RECORDS and is_long and seconds >= _USUAL_STEPS * cadence:
                is_new = row["cause"] == 0 or row["cause"] == Cause.NO_MODEL.value
                row["cause"] = _cause(status[record], logger_fault[record], values[record], fields)
                row["scored"] = 0
                if is_new and row["cause"] != Cause.NO_MODEL.value:
                    _note(turns[count], record, row, False)
                    count += 1
    return count
