"""Counts each unit's scored and flagged records, in all and recently."""

import numpy as np

from monitor.intervals.scores import Scores, Status
from monitor.ledger.meaning import residual_meaning
from monitor.settings import Settings
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar

RECENT_BUCKETS = 8  # the operating time of the setting `verdicts.recent` is counted in so many parts

_COLUMNS = [
    Column("eligible", "i8"),  # active, complete records
    Column("scored", "i8"),
    Column("flagged", "i8"),
    # Of the last scored record. These change with every record, so each byte of them is written at every commit.
    Column("observed", "f8"),
    Column("interval", "f4", (3,)),  # expected, lower, upper
    Column("bucket", "i8"),  # the number of the newest span
    Column("recent_scored", "u4", (RECENT_BUCKETS,)),
    Column("recent_flagged", "u4", (RECENT_BUCKETS,)),
    # Where the unit is in the present round of training: see training/sample.py.
    Column("epoch", "i8"),
    Column("epoch_start", "i8"),
]
COUNTS = TableSchema(name="tally", per_target=True, columns=_COLUMNS, meaning=residual_meaning)


def count_records(
    rows: np.ndarray,
    slot: np.ndarray,
    operating: np.ndarray,
    observed: np.ndarray,
    scores: Scores,
    settings: Settings,
) -> None:
    """Adds active, complete records to the ``rows`` of COUNTS. ``operating`` is their unit's, in milliseconds."""
    bucket_ms = max(1, round(1000 * settings.verdicts.recent / RECENT_BUCKETS))
    _count(rows, slot, operating, bucket_ms, scores.status, observed, scores.expected, scores.lower, scores.upper)


@inlined
def _count_recently(row: np.void, bucket: int, flagged: bool) -> None:
    for ahead in range(1, min(abs(bucket - row["bucket"]), RECENT_BUCKETS) + 1):
        row["recent_scored"][(row["bucket"] + ahead) % RECENT_BUCKETS] = 0
        row["recent_flagged"][(row["bucket"] + ahead) % RECENT_BUCKETS] = 0
    row["bucket"] = bucket
    row["recent_scored"][bucket % RECENT_BUCKETS] += 1
    row["recent_flagged"][bucket % RECENT_BUCKETS] += flagged


@compiled(
    array(row_type(_COLUMNS)),
    array("i8"),
    array("i8"),
    scalar("i8"),
    array("i1"),
    *[array("f8")] * 4,
)
def _count(
    rows: np.ndarray,
    slot: np.ndarray,
    operating: np.ndarray,
    bucket_ms: int,
    status: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    for at in range(len(slot)):
        row = rows[slot[at]]
        row["eligible"] += 1
        flagged = status[at] == Status.FLAGGED.value
        if flagged or status[at] == Status.NORMAL.value:
            row["scored"] += 1
            row["flagged"] += flagged
            row["observed"] = observed[at]
            row["interval"][0] = expected[at]
            row["interval"][1] = lower[at]
            row["interval"][2] = upper[at]
            _count_recently(row, operating[at] // bucket_ms, flagged)
