"""Sorts a step's records for one target: those that can't be scored, those that come too late, and those to judge."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from monitor.detect.frames import frame_records
from monitor.detect.late import is_outdated
from monitor.detect.traces import TraceSize
from monitor.diagnose.kept import Suspicion
from monitor.engine.threads import Threads
from monitor.engine.watch import Context, TargetRecords, rows_where, watch, watch_outdated
from monitor.ingest.records.preparation import Prepared, TargetView
from monitor.intervals.scores import Scores, Status
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key, Units
from monitor.training.sample import Contribution


@dataclass(frozen=True)
class Ordered:
    """Some records of a step, by unit, and each unit's in the order of arrival."""

    rows: np.ndarray  # of Step.batch
    slot: np.ndarray
    time: np.ndarray
    in_work: np.ndarray | None  # made during maintenance; None if there is no log
    prepared: Prepared


@dataclass(frozen=True)
class Scored:
    """One target's results for some records of the step."""

    key: Key
    model: Model | None
    rows: np.ndarray  # of Step.batch
    cycle: np.ndarray  # the unit's count of cycles
    inputs: np.ndarray  # (record, column in Target.inputs)
    observed: np.ndarray
    scores: Scores
    frames: np.ndarray | None = None  # as in Framed


class TargetResult(NamedTuple):
    scored: Scored
    suspicion: Suspicion | None  # None if no record was judged
    contribution: Contribution | None


@dataclass(frozen=True)
class TargetStep:
    """It changes only that target's state, so targets can be stepped side by side."""

    units: Units
    key: Key
    context: Context
    settings: Settings
    threads: Threads

    def run(self, ordered: Ordered, view: TargetView, trace: TraceSize) -> TargetResult:
        columns = (ordered.slot, ordered.time, ordered.prepared.cycle, ordered.prepared.operating, ordered.rows)
        slot, time, cycle, operating, rows = (column[view.rows] for column in columns)
        status = np.full(len(rows), Status.NO_MODEL, np.int8)
        status[view.incomplete] = Status.INCOMPLETE
        status[view.idle] = Status.IDLE
        if ordered.in_work is not None:
            status[ordered.in_work[view.rows]] = Status.MAINTENANCE
        is_eligible = status == Status.NO_MODEL
        records = self._with_frames(TargetRecords(slot, time, cycle, operating, view.values, rows), status, is_eligible)
        is_late = is_eligible & is_outdated(self.units, self.key.target, slot, time, self.settings.records.cycle_gap)
        current = rows_where(is_eligible & ~is_late)

        suspicion = None
        contribution = None
        if len(rows[current]):
            watched = watch(self.units, self.key, records[current], self.context, self.settings, trace, self.threads)
            scores = watched.scores
            if not isinstance(current, slice):
                scores = _filled(Scores.unscored(status), current, scores)
            contribution = watched.contribution
            suspicion = Suspicion(
                rows=np.arange(len(ordered.rows))[view.rows][current],
                suspected=watched.suspected,
                anomalous=watched.anomalous,
                fleet_normal=watched.fleet_normal,
                own_normal=watched.own_normal,
                changes=watched.changes,
            )
        else:
            scores = Scores.unscored(status)
        model = self.context.model
        if is_late.any():
            late_scores = watch_outdated(self.units, self.key, records[is_late], model, self.settings, self.threads)
            scores = _filled(scores, is_late, late_scores)
        scored = Scored(self.key, model, rows, cycle, records.inputs, records.observed, scores, records.frames)
        return TargetResult(scored, suspicion, contribution)

    def _with_frames(self, records: TargetRecords, status: np.ndarray, is_eligible: np.ndarray) -> TargetRecords:
        """Adds the units' frames, where the model needs them: see encoding.py.

        It also marks, in the other two arguments, the records with a dead field and those that a frame is learned from.
        """
        encoding = self.context.model.encoding if self.context.model else None
        if not (encoding and (encoding.unlike or encoding.with_dead_field)):
            return records
        at = np.flatnonzero(is_eligible)
        framed = frame_records(self.units, self.key.target, encoding, records.slot[at], records.values[at])
        status[at[framed.dead]] = Status.INCOMPLETE
        is_eligible[at[framed.dead | framed.learning]] = False
        if framed.frames is None:
            return records
        frames = np.empty((len(status), *encoding.typical.shape))
        frames[at] = framed.frames
        return replace(records, frames=frames)


def _filled(scores: Scores, rows: np.ndarray, part: Scores) -> Scores:
    """Writes ``part`` into those ``rows`` of ``scores``."""
    for column, own in zip(scores, part, strict=True):
        column[rows] = own
    return scores
