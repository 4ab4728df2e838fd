"""Running means of each unit's latest blocks, from which detect/outlook.py sees what the whole fleet is doing."""

import numpy as np

from monitor.detect.blocks import BLOCK
from monitor.detect.meaning import residual_meaning
from monitor.detect.peers import QUICK_WEIGHT
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled, scalar

# The entries of a running mean.
LEVEL = 0  # in noise scales, from the fleet's normal
NOISE = 1  # the logarithm of the roughness, less a healthy unit's
OUTSIDE = 2  # the share of records
ERROR = 3  # absolute, in the target's units

_COLUMNS = [
    Column("model", "i8"),  # the version that the rest refers to
    Column("blocks", "i4"),  # under that model, up to _SLOW_BLOCKS
    Column("time", "f8"),
    Column("quick_level", "f4"),
    Column("running", "f4", (4,)),
    Column("slow_running", "f4", (4,)),
    Column("slow_due", "i1"),
]
RECENT = TableSchema(name="recent", per_target=True, columns=_COLUMNS, meaning=residual_meaning)

_RUNNING_BLOCKS = 32  # long enough that a manoeuvre is no drift
_SLOW_BLOCKS = 512  # about a flight
_SLOW_STRIDE = 16  # the slow means move this seldom, which keeps commits small


@compiled(array(row_type(_COLUMNS)), array(BLOCK), array("f8"), array("f8"), scalar("i8"))
def follow_recent(rows: np.ndarray, blocks: np.ndarray, level: np.ndarray, noise: np.ndarray, model: int) -> np.ndarray:
    """``level`` and ``noise`` have an entry for each block: its tamed LEVEL and its NOISE, or NaN.

    Returns the running LEVEL after each block.
    """
    running_level = np.empty(len(blocks))
    for at in range(len(blocks)):
        block = blocks[at]
        row = rows[block["slot"]]
        if row["model"] != model or row["blocks"] == 0:
            row["model"] = model
            row["blocks"] = 0
            row["running"][:] = 0
        row["blocks"] = min(row["blocks"] + 1, _SLOW_BLOCKS)
        row["time"] = block["time"]
        values = (level[at], noise[at], block["outside"], block["error"])
        for entry in range(len(values)):
            if not np.isnan(values[entry]):
                row["running"][entry] += (values[entry] - row["running"][entry]) / min(row["blocks"], _RUNNING_BLOCKS)
        if not np.isnan(values[LEVEL]):
            row["quick_level"] += (values[LEVEL] - row["quick_level"]) * max(QUICK_WEIGHT, 1 / row["blocks"])
        running_level[at] = row["running"][LEVEL]
        row["slow_due"] -= 1
        if row["slow_due"] <= 0 or row["blocks"] <= _RUNNING_BLOCKS:
            row["slow_due"] = _SLOW_STRIDE
            weight = 1.0 if row["blocks"] <= _RUNNING_BLOCKS else _SLOW_STRIDE / row["blocks"]
            for entry in range(len(values)):
                row["slow_running"][entry] += weight * (row["running"][entry] - row["slow_running"][entry])
    return running_level
