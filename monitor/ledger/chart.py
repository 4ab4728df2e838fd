"""Each unit's error in every period, from its first to its latest, for its page. No test reads it."""

from dataclasses import dataclass

import numpy as np

from monitor.ledger.meaning import residual_meaning
from monitor.state import DocumentSchema, Units
from monitor.stats.runs import Runs

MOST_ROWS = 64  # when a chart is full, older rows are merged

# The error is from the fleet's normal, in the target's units, as its limits are.
ROW = np.dtype(
    [
        ("time", "<f8"),
        ("blocks", "<f4"),
        ("error", "<f4"),
        ("lower", "<f4"),  # NaN while the unit has no normal
        ("upper", "<f4"),
    ]
)


@dataclass(frozen=True)
class Chart:
    rows: np.ndarray  # of ROW, in the order of arrival


CHART = DocumentSchema(name="ledger", per_target=True, type=Chart, meaning=residual_meaning, version=2)


def add_to_charts(units: Units, target: str, slot: np.ndarray, rows: np.ndarray) -> None:
    """The ROWs come unit by unit."""
    charts = units.documents(CHART, target)
    runs = Runs(slot)
    for unit, new in zip(runs.keys.tolist(), np.split(rows, runs.first[1:]), strict=True):
        charts[unit] = Chart(extended(charts[unit].rows if unit in charts else new[:0], new))


def extended(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
    """At most MOST_ROWS rows, which are the same however the new ones are shared among calls.

    They are ROWs, or any others that begin with `time` and `blocks`.
    """
    while len(new):
        if len(rows) == MOST_ROWS:
            rows = _with_two_merged(rows)
        room = MOST_ROWS - len(rows)
        rows = np.concatenate([rows, new[:room]], dtype=new.dtype)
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
    for name in (rows.dtype.names or ())[2:]:
        merged[name] += (second[name] - merged[name]) * second["blocks"] / merged["blocks"]
    return rows
