"""Folds records into each unit's cycles, operating time and counts. Records arrive sorted by slot."""

import numpy as np

from monitor.detect.tables import RECENT_BUCKETS, TargetState
from monitor.detect.traces import TraceSize
from monitor.intervals.scores import Scores, Status
from monitor.settings import Settings
from monitor.stats.runs import Runs, scrambled

_LONGEST_STEP = 86400


def advance(
    roster: np.ndarray, runs: Runs, time: np.ndarray, label: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Each record's cycle number, and its unit's operating time in milliseconds.

    Operating time only runs forward, so a wrong clock can't hold a window open.
    """
    slots = runs.keys
    step = time - runs.previous(time, roster["last_time"][slots])
    newcomers = runs.first[roster["records"][slots] == 0]
    size = np.abs(step)
    size[newcomers] = np.inf
    # Comparing with the step before keeps hourly or daily data from breaking at every record.
    gap = (size > settings.records.cycle_gap) & (size > 3 * runs.previous(size, roster["last_step"][slots]))
    relabelled = label != runs.previous(label, roster["labels"][slots, 0])
    begins = np.zeros(len(time), bool) if settings.records.cycle else gap.copy()
    if relabelled.any():
        # A late upload that interleaves with live records returns to the label before last, and is no new cycle.
        at = np.flatnonzero(relabelled)
        owners = Runs(runs.spread(slots)[at])
        last = owners.previous(label[at], roster["labels"][owners.keys, 0])
        begins[at] = label[at] != owners.previous(last, roster["labels"][owners.keys, 1])
        roster["labels"][owners.keys] = np.column_stack([label[at], last])[owners.last]
    begins[newcomers] = True
    cycle = runs.running_total(begins, roster["cycles"][slots])
    running = np.where(begins | gap | relabelled, 0, np.clip(step, 0, _LONGEST_STEP))
    operating = runs.running_total(np.rint(1000 * running).astype(np.int64), roster["operating_ms"][slots])
    roster["records"][slots] += runs.sizes
    roster["cycles"][slots], roster["operating_ms"][slots] = cycle[runs.last], operating[runs.last]
    roster["last_time"][slots], roster["last_step"][slots] = time[runs.last], size[runs.last]
    return cycle, operating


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
