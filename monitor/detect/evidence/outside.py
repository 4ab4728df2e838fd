"""Evidence that a feature is broken: most of a unit's records are so far from the training data that none is scored."""

import numpy as np

from monitor.detect.blocks import BLOCK
from monitor.detect.evidence.protocol import ALARM, FLEET, OWN, Healthy, History, Reason, Situation, Update, patience
from monitor.detect.meaning import residual_meaning
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled, scalar

LEAST_RECORDS = 600  # at 1 Hz, longer than any manoeuvre that the training data may have missed
_SUSPICIOUS = 0.25  # of the limit

_COLUMNS = [
    Column("excess", "f4"),  # blocks outside less blocks inside, since that was last below zero
    Column("since", "f8"),
    Column("was_inside", "u1"),  # so being outside is a change, and not how the unit has always been
    Column("basis", "i1"),
    Column("calm_left", "f4"),  # the blocks until the alarm ends; 0 while it is off
]


class Outside:
    schema = TableSchema(name="outside", per_target=True, columns=_COLUMNS, meaning=residual_meaning)
    share = 0.0  # the training data is never outside itself, so no rate can be measured

    def measure(self, history: History) -> Healthy:
        return {"limit": np.array(patience(history.cadence, LEAST_RECORDS))}

    def update(self, rows: np.ndarray, blocks: np.ndarray, healthy: Healthy, situation: Situation) -> Update:
        alarms = np.zeros(len(blocks), ALARM)
        suspicious = np.empty(len(blocks), bool)
        limit = float(healthy["limit"])
        # A cold snap takes all units out of the model's range, and none of them is broken.
        held = situation.peers_outside | situation.drifting
        count = _follow(rows, blocks, limit, situation.calm_blocks, held, alarms, suspicious)
        return Update(alarms[:count], suspicious)


@compiled(array(row_type(_COLUMNS)), array(BLOCK), scalar("f8"), scalar("f8"), array("?"), array(ALARM), array("?"))
def _follow(
    rows: np.ndarray,
    blocks: np.ndarray,
    limit: float,
    calm_blocks: float,
    held: np.ndarray,
    alarms: np.ndarray,
    suspicious: np.ndarray,
) -> int:
    count = 0
    for at in range(len(blocks)):
        block = blocks[at]
        row = rows[block["slot"]]
        was_on = row["calm_left"] > 0
        gain = 2 * block["outside"] - 1
        if row["excess"] == 0 and gain > 0:
            row["since"] = block["time"]
        row["excess"] = 0 if held[at] and not was_on else min(max(row["excess"] + gain, 0), limit)
        if block["outside"] == 0:
            row["was_inside"] = 1
        if row["excess"] >= np.float32(limit) or (was_on and row["excess"] >= _SUSPICIOUS * limit):
            row["calm_left"] = calm_blocks
        elif was_on:
            row["calm_left"] = max(min(row["calm_left"], calm_blocks) - 1, 0)
        if was_on != (row["calm_left"] > 0):
            if not was_on:
                row["basis"] = OWN if row["was_inside"] else FLEET
            alarms[count]["block"] = at
            alarms[count]["basis"] = row["basis"]
            alarms[count]["reason"] = Reason.NONE if was_on else Reason.OUTSIDE
            alarms[count]["since"] = row["since"]
            count += 1
        suspicious[at] = row["excess"] >= _SUSPICIOUS * limit
    return count
