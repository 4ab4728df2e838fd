"""Cuts each unit's records into cycles, and keeps its operating time."""

import numpy as np

from monitor.settings import Settings
from monitor.state import ROSTER_COLUMNS, Units, row_type
from monitor.stats.compiled import array, compiled, scalar

# A gap is also this many times longer than the step before it, or hourly data would break at every record.
GAP_FACTOR = 3
# One step counts for at most a day of operating time, so that a wrong clock can't add years.
LONGEST_STEP = 86400


def advance(
    units: Units, slot: np.ndarray, time: np.ndarray, label: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Each record's cycle number, and its unit's operating time in milliseconds, which only runs forward.

    The arrays have an entry for each record, each unit's in the order of arrival. ``label`` is ``Batch.cycle``.
    """
    cycle = np.empty(len(slot), np.int64)
    operating = np.empty(len(slot), np.int64)
    gaps_begin_cycles = settings.records.cycle is None
    _advance(units.roster, slot, time, label, settings.records.cycle_gap, gaps_begin_cycles, cycle, operating)
    return cycle, operating


@compiled(
    array(row_type(ROSTER_COLUMNS)),
    array("i8"),
    array("f8"),
    array("i8"),
    scalar("f8"),
    scalar("?"),
    array("i8"),
    array("i8"),
)
def _advance(
    roster: np.ndarray,
    slot: np.ndarray,
    time: np.ndarray,
    label: np.ndarray,
    cycle_gap: float,
    gaps_begin_cycles: bool,
    cycle: np.ndarray,
    operating: np.ndarray,
) -> None:
    for row in range(len(slot)):
        unit = roster[slot[row]]
        labels = unit["labels"]
        first = unit["records"] == 0
        step = time[row] - unit["last_time"]
        size = np.inf if first else abs(step)
        gap = size > cycle_gap and size > GAP_FACTOR * unit["last_step"]
        relabelled = label[row] != labels[0]
        begins = gap and gaps_begin_cycles
        if relabelled:
            # A late upload that interleaves with live records returns to the label before last, and is no new cycle.
            begins = label[row] != labels[1]
            labels[1] = labels[0]
            labels[0] = label[row]
        if begins or first:
            unit["cycles"] += 1
        elif not (gap or relabelled):
            unit["operating_ms"] += np.int64(np.rint(1000 * min(max(step, 0.0), LONGEST_STEP)))
        unit["records"] += 1
        unit["last_time"] = time[row]
        unit["last_step"] = size
        unit["longest_step"] = 0.0 if first else max(unit["longest_step"], size)
        cycle[row] = unit["cycles"]
        operating[row] = unit["operating_ms"]
