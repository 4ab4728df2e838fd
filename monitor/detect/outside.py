"""The test for a broken feature: most of a unit's records are so far from the training data that none is scored.

It is a Bernoulli cumulative sum (Reynolds and Stoumbos, "A CUSUM chart for monitoring a proportion", 1999). The history
is never outside itself, so the limit is a fixed wait.

>>> from monitor.state import default_rows
>>> blocks = np.zeros(200, BLOCK)
>>> blocks["outside"][20:] = 1
>>> alarms, _ = find_outside(default_rows(_COLUMNS, 1), blocks, np.zeros(200, np.float32), cadence=1, calm_blocks=32)
>>> alarms["block"].tolist()
[169]
"""

import numpy as np

from monitor.detect.alarms import (
    ALARM,
    ALARM_COLUMNS,
    FLEET,
    OWN,
    STRONGEST_VOTE,
    note_changes,
    patience,
    raise_alarm,
    vote,
)
from monitor.ledger.blocks import BLOCK
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled, scalar

_LEAST_RECORDS = 600  # at 1 Hz, longer than any manoeuvre that the training data may have missed

_COLUMNS = [
    *ALARM_COLUMNS,
    Column("excess", "f4"),  # blocks outside less blocks inside, since that was last zero
    Column("left_at", "f8"),  # the time of that
    Column("was_inside", "u1"),  # so being outside is a change, and not how the unit has always been
]
OUTSIDE = TableSchema(name="outside", per_target=True, columns=_COLUMNS, meaning=residual_meaning, version=2)


def find_outside(
    rows: np.ndarray, blocks: np.ndarray, fleet: np.ndarray, cadence: float, calm_blocks: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ALARMs, and which blocks are suspected. ``fleet`` has, for each, the median unit's share outside."""
    alarms = np.zeros(len(blocks), ALARM)
    suspected = np.empty(len(blocks), bool)
    count = _follow(rows, blocks, fleet, patience(cadence, _LEAST_RECORDS), calm_blocks, alarms, suspected)
    return alarms[:count], suspected


@compiled(array(row_type(_COLUMNS)), array(BLOCK), array("f4"), scalar("f8"), scalar("f8"), array(ALARM), array("?"))
def _follow(
    rows: np.ndarray,
    blocks: np.ndarray,
    fleet: np.ndarray,
    limit: float,
    calm_blocks: float,
    alarms: np.ndarray,
    suspected: np.ndarray,
) -> int:
    count = 0
    for at, block in enumerate(blocks):
        row = rows[block["slot"]]
        sides_before = (row["side"][FLEET], row["side"][OWN])
        is_on = sides_before != (0, 0)
        if row["excess"] == 0 and block["outside"] > 0.5:
            row["left_at"] = block["time"]
        row["excess"] = min(max(row["excess"] + 2 * block["outside"] - 1, 0), limit)
        if fleet[at] > 0.5 and not is_on:  # a cold snap takes all units out of the model's range, and none is broken
            row["excess"] = 0
        if block["outside"] == 0:
            row["was_inside"] = True
        suspected[at] = row["excess"] >= limit / 4
        if is_on:
            vote(row, OWN if sides_before[OWN] else FLEET, -STRONGEST_VOTE if suspected[at] else 1.0, block["time"])
        elif row["excess"] >= np.float32(limit):
            raise_alarm(row, OWN if row["was_inside"] else FLEET, 1, block["time"], row["left_at"], calm_blocks, False)
        count = note_changes(row, sides_before, at, alarms, count)
    return count
