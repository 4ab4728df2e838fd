"""Cuts each unit's blocks into periods.

Flights differ from each other far more than the seconds of one flight do. So limits are measured on periods, and small
faults are found across them. A period is a cycle, or a calendar day (UTC) where cycles are long or records are few.
"""

import numpy as np

from monitor.ledger.blocks import BLOCK
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled, scalar
from monitor.text import A_YEAR, DAY

_COLUMNS = [Column("cycle", "i8"), Column("start", "f8"), Column("blocks", "i4")]
OPEN_PERIOD = TableSchema(name="open_period", per_target=True, columns=_COLUMNS, meaning=residual_meaning)


@compiled(array(row_type(_COLUMNS)), array(BLOCK), scalar("?"), scalar("f8"))
def cut_periods(rows: np.ndarray, blocks: np.ndarray, by_day: bool, most_blocks: float) -> np.ndarray:
    """For each block that ends its unit's period and begins the next, the start of the one that it ends. Else NaN.

    ``rows`` are those of OPEN_PERIOD. With ``by_day``, the cycles of one day are one period.
    """
    ended = np.full(len(blocks), np.nan)
    for at in range(len(blocks)):
        block = blocks[at]
        row = rows[block["slot"]]
        is_new_day = block["time"] // DAY != row["start"] // DAY
        if by_day and block["time"] > A_YEAR:
            is_over = is_new_day
        else:  # a flight through midnight stays whole
            is_over = block["cycle"] != row["cycle"] or (is_new_day and abs(block["time"] - row["start"]) > DAY / 2)
        if is_over or not 0 < row["blocks"] < most_blocks:
            ended[at] = row["start"]
            row["cycle"] = block["cycle"]
            row["start"] = block["time"]
            row["blocks"] = 0
        row["blocks"] += 1
    return ended
