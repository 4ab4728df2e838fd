"""Folds records into each unit's counts. Records arrive sorted by slot."""

import numpy as np

from monitor.detect.tables import RECENT_BUCKETS, TargetState
from monitor.detect.traces import TraceSize
from monitor.intervals.scores import Scores, Status
from monitor.settings import Settings
from monitor.stats.runs import Runs, scrambled


def count_scored(
    state: TargetState,
    slot: np.ndarray,
    time: np.ndarray,
    operating: np.ndarray,
    observed: np.ndarray,
    scores: Scores,
    settings: Settings,
    trace: TraceSize,
) -> None:
    """All the records are scored ones."""
    tally, runs = state.tally, Runs(slot)
    slots, flagged = runs.keys, scores.status == Status.FLAGGED
    number = runs.counted_from(tally["scored"][slots])
    tally["scored"][slots] = number[runs.last] + 1
    np.add.at(tally["flagged"], slot[flagged], 1)
    columns = {"observed": observed, "expected": scores.expected, "lower": scores.lower, "upper": scores.upper}
    tally["latest"][slots] = np.column_stack([column[runs.last] for column in columns.values()])
    _count_recent(
        tally, runs, slot, operating // max(1, round(1000 * settings.verdicts.recent / RECENT_BUCKETS)), flagged
    )

    chosen = np.flatnonzero(scrambled(number, 0) < np.maximum(trace.points / (number + 1), trace.least_rate))
    points = np.empty(len(chosen), state.trace.dtype)
    for name, column in (columns | {"time": time}).items():
        points[name] = column[chosen]
    state.trace[slot[chosen], number[chosen] % trace.points] = points


def _count_recent(tally: np.ndarray, runs: Runs, slot: np.ndarray, bucket: np.ndarray, flagged: np.ndarray) -> None:
    """A ring of buckets of operating time."""
    newest, before = bucket[runs.last], tally["bucket"][runs.keys]
    moved = newest != before
    if moved.any():
        slots = runs.keys[moved]
        steps_ahead = (np.arange(RECENT_BUCKETS) - before[moved, None] - 1) % RECENT_BUCKETS + 1
        still_recent = steps_ahead > np.abs(newest - before)[moved, None]
        tally["recent_scored"][slots] *= still_recent
        tally["recent_flagged"][slots] *= still_recent
        tally["bucket"][slots] = newest[moved]
        recent = bucket > runs.spread(newest) - RECENT_BUCKETS
        slot, bucket, flagged = slot[recent], bucket[recent], flagged[recent]
    place = bucket % RECENT_BUCKETS
    cells = Runs(slot * RECENT_BUCKETS + place) if moved.any() else runs
    tally["recent_scored"][slot[cells.first], place[cells.first]] += cells.sizes.astype(np.uint32)
    np.add.at(tally["recent_flagged"], (slot[flagged], place[flagged]), 1)
