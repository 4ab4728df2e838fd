"""Cuts each unit's blocks into periods, and keeps its *ledger*: a row for each period.

A period is a cycle, or a day of a cycle that lasts longer. Flights differ from each other far more than the seconds of
one flight do, so limits are measured on periods, and small faults are found across them.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from monitor.detect.blocks import BLOCK
from monitor.detect.evidence.protocol import SUMMARY, Update
from monitor.detect.meaning import residual_meaning
from monitor.detect.trends import TREND
from monitor.state import Column, DocumentSchema, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, scalar
from monitor.stats.runs import Runs
from monitor.text import A_YEAR

DAY = 86_400
MOST_ROWS = 64  # of a unit's ledger; when it is full, older rows are merged

OPEN_PERIOD_COLUMNS = [
    Column("cycle", "i8"),
    Column("start", "f8"),
    Column("blocks", "i4"),
    Column("scale", "f4"),  # this and the next are means
    Column("widening", "f4"),
]
OPEN_PERIOD = TableSchema(name="open_period", per_target=True, columns=OPEN_PERIOD_COLUMNS, meaning=residual_meaning)

# All that is known of a closed period. A fit measures its limits on these.
PERIOD = np.dtype(
    [
        ("unit", "<i4"),
        ("blocks", "<i4"),
        ("time", "<f8"),  # of its start
        ("scale", "<f4"),
        ("widening", "<f4"),
        ("level", SUMMARY),
        ("noise", SUMMARY),
    ]
)
_HEAD = np.dtype([(name, PERIOD[name]) for name in (PERIOD.names or ())[:5]])  # without the summaries

# What a unit's ledger keeps of one. The error is from the fleet's normal, in the target's units, as its limits are.
ROW = np.dtype(
    [
        ("time", "<f8"),
        ("blocks", "<f4"),
        ("error", "<f4"),
        ("lower", "<f4"),  # NaN while the unit has no normal
        ("upper", "<f4"),
        ("noise", "<f4"),  # the logarithm of the realized noise, less the fleet's
        ("widening", "<f4"),
    ]
)


@dataclass(frozen=True)
class Ledger:
    rows: np.ndarray  # of ROW, in the order of arrival


LEDGER = DocumentSchema(name="ledger", per_target=True, type=Ledger, meaning=residual_meaning)


def cut_periods(rows: np.ndarray, blocks: np.ndarray, most_blocks: float = np.inf) -> np.ndarray:
    """Sets ``begins`` in the BLOCKs that begin a period. Returns the PERIOD that each one closes, without summaries.

    ``rows`` are those of OPEN_PERIOD. A unit's first period has an empty one before it.
    """
    periods = np.zeros(len(blocks), _HEAD)
    periods = periods[: _cut(rows, blocks, most_blocks, periods)]
    whole = np.zeros(len(periods), PERIOD)
    for name in _HEAD.names or ():
        whole[name] = periods[name]
    return whole


@compiled(array(row_type(OPEN_PERIOD_COLUMNS)), array(BLOCK), scalar("f8"), array(_HEAD))
def _cut(rows: np.ndarray, blocks: np.ndarray, most_blocks: float, periods: np.ndarray) -> int:
    count = 0
    for block in blocks:
        row = rows[block["slot"]]
        is_over = abs(block["time"] - row["start"]) >= DAY or row["blocks"] >= most_blocks
        block["begins"] = is_over or block["cycle"] != row["cycle"] or row["blocks"] == 0
        if block["begins"]:
            period = periods[count]
            period["unit"] = block["slot"]
            period["blocks"] = row["blocks"]
            period["time"] = row["start"]
            period["scale"] = row["scale"]
            period["widening"] = row["widening"]
            count += 1
            row["cycle"] = block["cycle"]
            row["start"] = block["time"]
            row["blocks"] = 0
        row["blocks"] += 1
        if not np.isnan(block["level"]):
            weight = 1 / row["blocks"] if row["scale"] > 0 else 1.0
            row["scale"] += weight * (block["scale"] - row["scale"])
            row["widening"] += weight * (block["widening"] - row["widening"])
    return count


def with_summaries(periods: np.ndarray, updates: Mapping[str, Update]) -> np.ndarray:
    """Completes what ``cut_periods`` gave, from each kind's Update by its name. Periods without a level are dropped."""
    for name, update in updates.items():
        if update.summaries is not None:
            periods[name] = update.summaries
    return periods[periods["level"]["blocks"] > 0]


def as_rows(periods: np.ndarray) -> np.ndarray:
    """From PERIODs to ROWs."""
    level = periods["level"]
    rows = np.empty(len(periods), ROW)
    for name in ("time", "blocks", "widening"):
        rows[name] = periods[name]
    rows["error"] = level["mean"] * periods["scale"]
    rows["lower"] = (level["normal"] - level["reach"]) * periods["scale"]
    rows["upper"] = (level["normal"] + level["reach"]) * periods["scale"]
    rows["noise"] = np.where(periods["noise"]["blocks"] > 0, periods["noise"]["mean"], np.nan)
    return rows


def write_ledgers(units: Units, target: str, periods: np.ndarray) -> None:
    """Adds PERIODs, which come unit by unit and whose ``unit`` is a slot."""
    if not len(periods):
        return
    ledgers = units.documents(LEDGER, target)
    rows = as_rows(periods)
    runs = Runs(periods["unit"])
    for name in ("error", "lower", "upper"):
        units.table(TREND, target).rows[name][runs.keys] = rows[name][runs.last]
    for slot, new in zip(runs.keys.tolist(), np.split(rows, runs.first[1:]), strict=True):
        ledgers[slot] = Ledger(extended(ledgers[slot].rows if slot in ledgers else new[:0], new))


def ledger_of(units: Units, target: str, slot: int) -> np.ndarray:
    """A unit's ROWs. They include that of its open period, which has no limits yet."""
    ledger = units.documents(LEDGER, target).get(slot)
    period = units.table(OPEN_PERIOD, target).rows[slot]
    error = units.table(TREND, target).rows["open_error"][slot]
    latest = np.array([(period["start"], period["blocks"], error, np.nan, np.nan, np.nan, period["widening"])], ROW)
    rows = np.concatenate([ledger.rows, latest], dtype=ROW) if ledger else latest
    rows = rows[~np.isnan(rows["error"])]
    return rows[np.argsort(rows["time"], kind="stable")] if (rows["time"] > A_YEAR).all() else rows


def extended(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
    """At most MOST_ROWS ROWs, which are the same however the new ones are shared among calls."""
    while len(new):
        if len(rows) == MOST_ROWS:
            rows = _with_two_merged(rows)
        room = MOST_ROWS - len(rows)
        rows = np.concatenate([rows, new[:room]], dtype=ROW)
        new = new[room:]
    return rows


def _with_two_merged(rows: np.ndarray) -> np.ndarray:
    """They are the shortest two neighbours in the older half, so that all of the past keeps about the same detail."""
    older = rows["blocks"][: MOST_ROWS // 2]
    at = int(np.argmin(older[:-1] + older[1:]))
    second = rows[at + 1]
    rows = np.delete(rows, at + 1)
    merged = rows[at]
    merged["blocks"] += second["blocks"]
    for name in (ROW.names or ())[2:]:
        merged[name] += (second[name] - merged[name]) * second["blocks"] / merged["blocks"]
    return rows
