"""What each unit tells the fleet: its READINGs, and running means for the outlook.

They rest on the model and the records alone. No verdict has a part in them, so they never wait for other partitions.
"""

import numpy as np

from monitor.fleet.ticks import READING, SERIES_SHARED, Readings, merged, span_length
from monitor.ledger.blocks import BLOCK
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar
from monitor.text import A_YEAR, DAY

# The values of a block. The first three are those of a READING, and the first four have running means.
LEVEL, NOISE, OUTSIDE, ERROR, DEVIATION = range(5)
RUNNING_BLOCKS = 64  # long enough that a manoeuvre is no drift

_COLUMNS = [
    Column("model", "i8"),  # the version that the next two refer to
    Column("blocks", "i4"),  # up to RUNNING_BLOCKS
    Column("running", "f4", (DEVIATION,)),
    # The open day, and the open span.
    Column("ticks", "f8", (2,)),
    Column("sums", "f4", (2, DEVIATION + 1)),
    Column("counts", "i4", (2, DEVIATION + 1)),
]
RECENT = TableSchema(name="recent", per_target=True, columns=_COLUMNS, meaning=residual_meaning)


def report(units: Units, target: str, blocks: np.ndarray, values: np.ndarray, moment: float, model: int) -> Readings:
    """Takes in BLOCKs, which come unit by unit. ``values`` is (block, value), and may hold NaN."""
    readings = np.empty((3, len(blocks)), READING)
    counts = np.zeros(3, np.int64)
    lengths = np.array([DAY, span_length(moment), moment])
    rows = units.table(RECENT, target).rows
    _report(rows, units.roster["hash"], blocks, values, lengths, model, readings, counts)
    days, spans, moments = (merged(rows[:0], rows[:count]) for rows, count in zip(readings, counts, strict=True))
    return Readings(moments, days, spans)


@inlined
def _add_to_tick(row: np.void, length: int, tick: float, values: np.ndarray, means: np.ndarray) -> None:
    """Fills ``means`` with those of the open day or span."""
    if row["ticks"][length] != tick:
        row["ticks"][length] = tick
        row["sums"][length] = 0
        row["counts"][length] = 0
    for entry, value in enumerate(values):
        if not np.isnan(value):
            row["sums"][length, entry] += value
            row["counts"][length, entry] += 1
        means[entry] = row["sums"][length, entry] / row["counts"][length, entry]


@compiled(
    array(row_type(_COLUMNS)),
    array("i8"),
    array(BLOCK),
    array("f8", 2),
    array("f8"),
    scalar("i8"),
    array(READING, 2),
    array("i8"),
)
def _report(
    rows: np.ndarray,
    hashes: np.ndarray,
    blocks: np.ndarray,
    values: np.ndarray,
    lengths: np.ndarray,
    model: int,
    readings: np.ndarray,
    counts: np.ndarray,
) -> None:
    """For each of the ``lengths`` of tick it fills the start of ``readings``, and their ``counts``."""
    means = np.empty(DEVIATION + 1)
    for at, block in enumerate(blocks):
        row = rows[block["slot"]]
        if row["model"] != model:
            row["model"] = model
            row["blocks"] = 0
        row["blocks"] = min(row["blocks"] + 1, RUNNING_BLOCKS)
        for entry in range(DEVIATION):
            value = 0.0 if np.isnan(values[at, entry]) else values[at, entry]
            row["running"][entry] += (value - row["running"][entry]) / row["blocks"]
        if block["time"] < A_YEAR:  # files without calendar times share no clock
            continue

        unit = hashes[block["slot"]]
        for length, seconds in enumerate(lengths):
            tick = block["time"] // seconds * seconds
            if length < len(row["ticks"]):
                _add_to_tick(row, length, tick, values[at], means)
            else:
                for entry in range(len(means)):
                    means[entry] = values[at, entry]
            last = readings[length, counts[length] - 1]
            counts[length] += not counts[length] or (last["tick"], last["hash"]) != (tick, unit)
            reading = readings[length, counts[length] - 1]
            reading["tick"] = tick
            reading["hash"] = unit
            reading["time"] = block["time"]
            reading["deviation"] = means[DEVIATION]
            for entry in range(SERIES_SHARED + 1):
                reading["values"][entry] = means[entry]
