"""A unit's ledger of one series: the period that is going on, and an entry for each of its latest healthy ones.

Means are in the series' own units. Times its *precision*, a deviation is what it would be under the fleet's typical
noise, and all limits are for such deviations. A period's *weight* is the inverse of its variance: 1 for one of the
usual length in familiar conditions.
"""

from typing import Any

import numpy as np

from monitor.state import Column
from monitor.stats.compiled import inlined

MOST_ENTRIES = 32

LEDGER_COLUMNS = [
    # The open period.
    Column("start", "f8"),
    Column("blocks", "i4"),
    Column("counted", "f4"),  # the same, with a block in unfamiliar conditions as less than one
    Column("precision", "f4"),  # this and the next two are means of the blocks
    Column("mean", "f4"),
    Column("fleet_mean", "f4"),  # how far most of the fleet was off at the same times
    # The entries, newest first.
    Column("entries", "i4"),
    Column("starts", "f8", (MOST_ENTRIES,)),
    Column("means", "f4", (MOST_ENTRIES,)),  # less what the fleet explains
    Column("precisions", "f4", (MOST_ENTRIES,)),
    Column("weights", "f4", (MOST_ENTRIES,)),
    Column("normals", "f4", (MOST_ENTRIES,)),  # the unit's normal before that period
    Column("normal_weights", "f4", (MOST_ENTRIES,)),
]


@inlined
def period_weight(blocks: Any, counted: Any, usual_blocks: float, half_blocks: float) -> Any:
    """``half_blocks`` is the length at which a period's mean varies as much by noise as by the period's own offset."""
    return counted / (blocks + half_blocks) * (usual_blocks + half_blocks) / usual_blocks


@inlined
def add_block(row: np.void, time: float, value: float, precision: float, widening: float, fleet: float) -> None:
    """To the open period."""
    if row["blocks"] == 0:
        row["start"] = time
        row["counted"] = 0
    counts = widening**-2
    row["blocks"] += 1
    row["counted"] += counts
    share = min(counts / row["counted"], 1.0)
    row["precision"] += share * (precision - row["precision"])
    row["mean"] += min(share * precision / row["precision"], 1.0) * (value - row["mean"])
    row["fleet_mean"] += share * (fleet - row["fleet_mean"])


@inlined
def _push(column: np.ndarray, value: float) -> None:
    for place in range(len(column) - 1, 0, -1):
        column[place] = column[place - 1]
    column[0] = value


@inlined
def _pop(column: np.ndarray, count: int) -> None:
    for place in range(len(column) - count):
        column[place] = column[place + count]


@inlined
def add_entry(row: np.void, mean: float, weight: float) -> None:
    """For the open period. ``row`` also has the NORMAL_COLUMNS."""
    row["entries"] = min(row["entries"] + 1, MOST_ENTRIES)
    _push(row["starts"], row["start"])
    _push(row["means"], mean)
    _push(row["precisions"], row["precision"])
    _push(row["weights"], weight)
    _push(row["normals"], row["normal"])
    _push(row["normal_weights"], row["normal_weight"])


@inlined
def drop_entries(row: np.void, count: int) -> None:
    """The newest ones. The normal goes back to what it was before them."""
    row["normal"] = row["normals"][count - 1]
    row["normal_weight"] = row["normal_weights"][count - 1]
    row["entries"] -= count
    _pop(row["starts"], count)
    _pop(row["means"], count)
    _pop(row["precisions"], count)
    _pop(row["weights"], count)
    _pop(row["normals"], count)
    _pop(row["normal_weights"], count)
