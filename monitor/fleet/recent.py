"""What each unit tells the fleet: its READINGs, and running means for the outlook.

They rest on the model and the records alone. No verdict has a part in them, so they never wait for other partitions.
"""

import numpy as np

from monitor.fleet.ticks import READING, SERIES_SHARED, Readings, merged
from monitor.ledger.blocks import BLOCK
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, scalar
from monitor.text import A_YEAR, DAY

# The entries of a running mean. All but the last are those of a READING.
LEVEL, NOISE, OUTSIDE, ERROR = range(4)
RUNNING_BLOCKS = 64  # long enough that a manoeuvre is no drift

_COLUMNS = [
    Column("model", "i8"),  # the version that the next two refer to
    Column("blocks", "i4"),  # up to RUNNING_BLOCKS
    Column("running", "f4", (4,)),
    Column("day", "f8"),
    Column("day_sums", "f4", (SERIES_SHARED + 1,)),
    Column("day_blocks", "i4", (SERIES_SHARED + 1,)),
]
RECENT = TableSchema(name="recent", per_target=True, columns=_COLUMNS, meaning=residual_meaning)


def report(units: Units, target: str, blocks: np.ndarray, values: np.ndarray, moment: float, model: int) -> Readings:
    """Takes in BLOCKs, which come unit by unit. ``values`` is (block, entry of a running mean), and may hold NaN."""
    moments, days = np.empty((2, len(blocks)), READING)
    rows = units.table(RECENT, target).rows
    moment_count, day_count = _report(rows, units.roster["hash"], blocks, values, moment, model, moments, days)
    return Readings(merged(moments[:0], moments[:moment_count]), merged(days[:0], days[:day_count]))


@compiled(
    array(row_type(_COLUMNS)),
    array("i8"),
    array(BLOCK),
    array("f8", 2),
    scalar("f8"),
    scalar("i8"),
    array(READING),
    array(READING),
)
def _report(
    rows: np.ndarray,
    hashes: np.ndarray,
    blocks: np.ndarray,
    values: np.ndarray,
    moment: float,
    model: int,
    moments: np.ndarray,
    days: np.ndarray,
) -> tuple[int, int]:
    moment_count = 0
    day_count = 0
    for at, block in enumerate(blocks):
        row = rows[block["slot"]]
        if row["model"] != model:
            row["model"] = model
            row["blocks"] = 0
        row["blocks"] = min(row["blocks"] + 1, RUNNING_BLOCKS)
        for entry, value in enumerate(values[at]):
            value = 0.0 if np.isnan(value) else value
            row["running"][entry] += (value - row["running"][entry]) / row["blocks"]
        if block["time"] < A_YEAR:  # files without calendar times share no clock
            continue

        day = block["time"] // DAY * DAY
        if row["day"] != day:
            row["day"] = day
            row["day_sums"][:] = 0
            row["day_blocks"][:] = 0
        unit = hashes[block["slot"]]
        day_count += not day_count or (days[day_count - 1]["tick"], days[day_count - 1]["hash"]) != (day, unit)
        moment_count += 1
        of_day = days[day_count - 1]
        of_moment = moments[moment_count - 1]
        of_day["tick"] = day
        of_moment["tick"] = block["time"] // moment * moment
        of_day["hash"] = of_moment["hash"] = unit
        of_day["time"] = of_moment["time"] = block["time"]
        for entry in range(SERIES_SHARED + 1):
            if not np.isnan(values[at, entry]):
                row["day_sums"][entry] += values[at, entry]
                row["day_blocks"][entry] += 1
            of_day["values"][entry] = row["day_sums"][entry] / row["day_blocks"][entry]
            of_moment["values"][entry] = values[at, entry]
    return moment_count, day_count
