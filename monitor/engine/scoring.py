"""The first half of one target's step: intervals, blocks, and what they tell the fleet.

It needs no other partition, and nothing here depends on a verdict. judging.py is the second half.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect.judge import fleet_values
from monitor.engine.context import Context
from monitor.engine.threads import Threads
from monitor.engine.unwatched import UnwatchedChange, follow_unwatched
from monitor.fleet import recent
from monitor.fleet.ticks import Readings
from monitor.ingest.records.logger_faults import LoggerFault
from monitor.ingest.records.preparation import Prepared, TargetView
from monitor.intervals.scores import Scores, Status
from monitor.ledger.blocks import BLOCK, OPEN_BLOCK, Residuals, close_blocks
from monitor.ledger.frames import frame_records
from monitor.model import Model
from monitor.settings import Target
from monitor.state import Column, Key, TableSchema, Units
from monitor.stats.runs import Runs

# What the model knows of each unit, so that it is looked up by name only once for each model.
IN_MODEL = TableSchema(
    name="in_model",
    per_target=True,
    stored=False,
    columns=[Column("model", "u8"), Column("offset", "f8"), Column("correction", "i8"), Column("baseline", "i8")],
)


@dataclass(frozen=True)
class Ordered:
    """Some records of a step, by unit, and each unit's in the order of arrival."""

    rows: np.ndarray  # of Step.batch
    slot: np.ndarray
    time: np.ndarray
    in_work: np.ndarray | None  # made during maintenance; None if there is no log
    is_shifted: np.ndarray | None  # see clock_shifts.py; None if no record is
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
    unwatched: Sequence[UnwatchedChange] = ()
    paces: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of its BLOCKs


@dataclass(frozen=True)
class Eligible:
    """One target's active, complete records, in the order of Ordered."""

    place: np.ndarray  # in Scored
    row: np.ndarray  # in Ordered
    slot: np.ndarray
    time: np.ndarray
    cycle: np.ndarray
    operating: np.ndarray  # the unit's operating time so far, in milliseconds
    values: np.ndarray  # (record, column): Target.inputs, then the target
    frames: np.ndarray | None = None
    # These two are as ``Model.score`` takes them.
    offset: np.ndarray | None = None
    correction: np.ndarray | None = None

    @property
    def observed(self) -> np.ndarray:
        return self.values[:, -1]

    def __getitem__(self, rows: np.ndarray | slice) -> "Eligible":
        return Eligible(*(None if column is None else column[rows] for column in vars(self).values()))  # type: ignore[arg-type]

    def scored_by(self, model: Model, alpha: float) -> Scores:
        return model.score(self.values[:, :-1], self.observed, alpha, self.offset, self.frames, self.correction)


@dataclass(frozen=True)
class Scoring:
    """All that the second half needs."""

    scored: Scored
    context: Context
    records: Eligible
    scores: Scores  # of those records
    blocks: np.ndarray  # the BLOCKs that they fill; none unless the model has a baseline
    readings: Readings
    successor: Model | None = None  # the model that serves by the time of the second half, if that has waited


def rows_where(mask: np.ndarray) -> np.ndarray | slice:
    """An index that costs no copy in the usual case."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def fill(scores: Scores, rows: np.ndarray | slice, part: Scores) -> None:
    """Writes ``part`` into those ``rows`` of ``scores``."""
    for column, values in zip(scores, part, strict=True):
        column[rows] = values


def score_target(
    units: Units, key: Key, target: Target, ordered: Ordered, view: TargetView, context: Context, threads: Threads
) -> Scoring:
    """It changes only that target's state, so targets can be scored side by side."""
    model = context.model
    columns = (np.arange(len(ordered.rows)), ordered.slot, ordered.time, ordered.prepared.cycle)
    row, slot, time, cycle = (column[view.rows] for column in columns)
    records = Eligible(np.arange(len(row)), row, slot, time, cycle, ordered.prepared.operating[view.rows], view.values)
    status = np.full(len(row), Status.NO_MODEL, np.int8)
    logger_fault = view.logger_fault
    if ordered.is_shifted is not None and model and model.cross_check.shared:
        logger_fault = np.where(ordered.is_shifted[view.rows], np.int8(LoggerFault.CLOCK), logger_fault)
    status[logger_fault != 0] = Status.LOGGER
    status[view.incomplete] = Status.INCOMPLETE
    status[view.idle] = Status.IDLE
    if ordered.in_work is not None:
        status[ordered.in_work[view.rows]] = Status.MAINTENANCE
    is_eligible = status == Status.NO_MODEL
    if model and (model.encoding.unlike or model.encoding.with_dead_field):
        records = _with_frames(units, model, records, status, is_eligible)
    frames = records.frames
    chosen = rows_where(is_eligible)
    records = records[chosen]

    blocks = np.zeros(0, BLOCK)
    readings = Readings()
    if model and len(records.slot):
        records = with_unit_terms(units, model, records)
        parts = threads.map(lambda part: records[part].scored_by(model, target.alpha), threads.parts(len(records.slot)))
        scores = parts[0] if len(parts) == 1 else Scores(*map(np.concatenate, zip(*parts, strict=True)))
        if model.baseline:
            blocks, readings = _sum_up(units, model, records, scores)
    else:
        scores = Scores.unscored(status[chosen])
    all_scores = scores
    if not isinstance(chosen, slice):
        all_scores = Scores.unscored(status)
        fill(all_scores, chosen, scores)
    inputs = view.values[:, :-1]
    cadence = model.baseline.cadence if model and model.baseline else 0.0
    unwatched = follow_unwatched(
        units, key, target.fields, slot, time, all_scores.status, logger_fault, view.values, cadence
    )
    rows = ordered.rows[view.rows]
    scored = Scored(key, model, rows, cycle, inputs, view.values[:, -1], all_scores, frames, unwatched, blocks["pace"])
    return Scoring(scored, context, records, scores, blocks, readings)


def _with_frames(
    units: Units, model: Model, records: Eligible, status: np.ndarray, is_eligible: np.ndarray
) -> Eligible:
    """Adds the units' frames: see encoding.py.

    It also marks, in the last two arguments, the records with a dead field and those that a frame is learned from.
    """
    at = np.flatnonzero(is_eligible)
    framed = frame_records(units, model.target, model.encoding, records.slot[at], records.values[at])
    status[at[framed.dead]] = Status.INCOMPLETE
    is_eligible[at[framed.dead | framed.learning]] = False
    if framed.frames is None:
        return records
    frames = np.empty((len(status), *model.encoding.typical.shape))
    frames[at] = framed.frames
    return replace(records, frames=frames)


def with_unit_terms(units: Units, model: Model, records: Eligible) -> Eligible:
    rows = units.table(IN_MODEL, model.target).rows
    runs = Runs(records.slot)
    identity = np.uint64(int(model.identity, 16))
    stale = runs.keys[rows["model"][runs.keys] != identity]
    if len(stale):
        names = [units.names[slot] for slot in stale.tolist()]
        rows["offset"][stale] = model.offsets_of(names)
        rows["correction"][stale] = model.corrections.places_of(names)
        rows["baseline"][stale] = model.baseline.places_of(names) if model.baseline else -1
        rows["model"][stale] = identity
    correction = runs.spread(rows["correction"][runs.keys]) if model.corrections.units else None
    return replace(records, offset=runs.spread(rows["offset"][runs.keys]), correction=correction)


def _sum_up(units: Units, model: Model, records: Eligible, scores: Scores) -> tuple[np.ndarray, Readings]:
    baseline = model.baseline
    assert baseline and records.offset is not None
    # The model's offsets are learned anew in each fit, and would follow a slow fault. Its normal stands for them.
    expected = scores.expected - np.where(np.isnan(records.offset), 0.0, records.offset)
    labels = (records.slot, records.time, records.cycle)
    residuals = Residuals(*labels, expected, scores.scale, records.observed - expected, scores.widening)
    blocks = close_blocks(units.table(OPEN_BLOCK, model.target).rows, residuals, baseline.cadence)
    values = fleet_values(blocks, baseline, units.table(IN_MODEL, model.target).rows["baseline"][blocks["slot"]])
    return blocks, recent.report(units, model.target, blocks, values, baseline.moment, model.version)
