"""`monitor units accept`: makes the way in which a unit now differs from the fleet its normal.

The difference is kept as an offset and a gain, because most real ones grow with the load.
"""

import numpy as np

from monitor.detect.blocks import BLOCK
from monitor.detect.meaning import residual_meaning
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled

_COLUMNS = [
    Column("accepted", "u1"),
    Column("offset", "f8"),  # an accepted unit is expected to read the fleet's value, plus this,
    Column("gain", "f8"),  # plus this share of that value
    # Running moments of its blocks since a verdict last opened or closed. An acceptance is worked out from them.
    Column("samples", "i4"),
    Column("skip", "i1"),
    Column("was_anomalous", "u1"),
    Column("expected", "f8"),
    Column("residual", "f4"),
    Column("expected_variance", "f4"),
    Column("covariance", "f4"),
    Column("scale", "f4"),
]
ACCEPTANCE = TableSchema(name="acceptance", per_target=True, columns=_COLUMNS, meaning=residual_meaning)

_EVERY_BLOCK_UNTIL = 32  # samples; after them only one block in _STRIDE counts, which keeps commits small
_STRIDE = 4
_GLITCH = 6.0  # noise scales from the rest of its block
_MEMORY = 256  # samples, which is about 4,000 records
# A gain shows only over a range of loads. Where that range is within about three noise scales, it is mostly offset.
_GAIN_RIDGE = 10.0


@compiled(array(row_type(_COLUMNS)), array(BLOCK), array("?"))
def follow_difference(rows: np.ndarray, blocks: np.ndarray, anomalous: np.ndarray) -> None:
    """Samples the last record of a block. ``anomalous`` has an entry for each block."""
    for at in range(len(blocks)):
        block = blocks[at]
        row = rows[block["slot"]]
        if anomalous[at] != row["was_anomalous"]:
            row["was_anomalous"] = anomalous[at]
            row["samples"] = 0
        row["skip"] = (row["skip"] + 1) % _STRIDE
        sound = abs(block["residual"] - block["level"]) < _GLITCH * (1 + abs(block["level"]) / 4)
        if not sound or (row["samples"] >= _EVERY_BLOCK_UNTIL and row["skip"]):
            continue
        row["samples"] = min(row["samples"] + 1, _MEMORY)
        weight = 1 / row["samples"]
        expected = block["expected"] - row["expected"]
        residual = block["residual"] * block["scale"] - row["residual"]
        row["expected"] += weight * expected
        row["residual"] += weight * residual
        row["expected_variance"] = (1 - weight) * (row["expected_variance"] + weight * expected**2)
        row["covariance"] = (1 - weight) * (row["covariance"] + weight * expected * residual)
        row["scale"] += weight * (block["scale"] - row["scale"])


def accept(row: np.void) -> None:
    """Adds what is left of the unit's difference to what has been accepted before."""
    if row["samples"]:
        gain = row["covariance"] / (row["expected_variance"] + _GAIN_RIDGE * row["scale"] ** 2)
        row["gain"] += gain
        row["offset"] += row["residual"] - gain * row["expected"]
    row["accepted"] = 1
    row["samples"] = 0
