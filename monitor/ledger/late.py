"""Keeps records that come late from being taken for the present.

Late records are judged like any others, since some recorders' flights all come days late and in any order. The
exception is a record from before the unit's last *turn*: the onset of a verdict, or its end. That tells of a machine
which is no longer there, as does one from before a drift that the model has followed. Likewise outdated is a record
of a drift that the old model has scored, and that is judged only after the new one has come.
It is scored, counted and entered in the chart, but it is no evidence.
"""

from collections.abc import Sequence

import numpy as np

from monitor.ledger.blocks import BLOCK_RECORDS
from monitor.ledger.chart import CHART, ROW, Chart, extended
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, scalar
from monitor.text import A_YEAR, DAY

LONGEST_DELAY = 45 * DAY  # a record that seems to come later than this is put down to a wrong clock

_COLUMNS = [
    Column("start", "f8"),
    Column("last_time", "f8"),
    Column("records", "i4"),
    Column("error", "f4"),  # their mean
]
LATE_PERIOD = TableSchema(name="late_period", per_target=True, columns=_COLUMNS, meaning=residual_meaning)


def is_outdated(turned: np.ndarray, time: np.ndarray, slack: float) -> np.ndarray:
    """Which records are more than ``slack`` seconds older than their unit's last turn. Only calendar times can be."""
    age = turned - time
    return (age > slack) & (age < LONGEST_DELAY) & (time > A_YEAR)


def rounds(slot: np.ndarray, time: np.ndarray, slack: float) -> Sequence[np.ndarray | slice]:
    """Splits a batch into rounds, wherever a unit's time jumps back by more than ``slack``.

    A verdict that opens in one round can make the next one's records outdated, just as if they came in a later batch.
    Records that are in order make one round.
    """
    number = np.zeros(len(slot), np.int64)
    _number_rounds(slot, time, slack, number)
    if not number.any():
        return [slice(None)]
    return np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])


@compiled(array("i8"), array("f8"), scalar("f8"), array("i8"))
def _number_rounds(slot: np.ndarray, time: np.ndarray, slack: float, number: np.ndarray) -> None:
    newest = np.full(slot.max() + 1, -np.inf)
    current = np.zeros(len(newest), np.int64)
    for at in range(len(slot)):
        unit = slot[at]
        if A_YEAR < time[at] < newest[unit] - slack:
            current[unit] += 1
            newest[unit] = time[at]
        newest[unit] = max(newest[unit], time[at])
        number[at] = current[unit]


def enter_outdated(
    units: Units, target: str, slot: np.ndarray, time: np.ndarray, error: np.ndarray, gap: float
) -> None:
    """Gives them periods of their own in the chart, without limits. A step of over ``gap`` seconds ends one."""
    after = np.empty(len(slot), row_type(_COLUMNS))
    _follow(units.table(LATE_PERIOD, target).rows, slot, time, error, gap, after)
    charts = units.documents(CHART, target)
    for at in np.flatnonzero(np.append((np.diff(slot) != 0) | (after["records"][1:] == 1), True)).tolist():
        period = after[at]
        row = np.array([(period["start"], period["records"] / BLOCK_RECORDS, period["error"], np.nan, np.nan)], ROW)
        known = charts[slot[at]].rows if slot[at] in charts else row[:0]
        charts[int(slot[at])] = Chart(extended(known[known["time"] != period["start"]], row))


@compiled(array(row_type(_COLUMNS)), array("i8"), array("f8"), array("f8"), scalar("f8"), array(row_type(_COLUMNS)))
def _follow(
    rows: np.ndarray, slot: np.ndarray, time: np.ndarray, error: np.ndarray, gap: float, after: np.ndarray
) -> None:
    for at in range(len(slot)):
        row = rows[slot[at]]
        if abs(time[at] - row["last_time"]) > gap or abs(time[at] - row["start"]) >= DAY:
            row["start"] = time[at]
            row["records"] = 0
            row["error"] = 0
        row["last_time"] = time[at]
        row["records"] += 1
        row["error"] += (error[at] - row["error"]) / row["records"]
        after[at] = row
