"""One target's part of a step: its records are scored, counted, judged and offered for training."""

from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect.acceptance import ACCEPTANCE
from monitor.detect.blocks import Residuals
from monitor.detect.counts import COUNTS, count_records
from monitor.detect.judge import Judged, Surroundings, judge
from monitor.detect.late import enter_outdated
from monitor.detect.outlook import Outlook
from monitor.detect.peers import PeerSource
from monitor.detect.traces import TraceSize, keep_trace
from monitor.detect.verdicts import Change
from monitor.engine.threads import Threads
from monitor.ingest.records.cycles import GAP_FACTOR
from monitor.intervals.scores import Scores, Status
from monitor.model import Model
from monitor.settings import Settings, Target
from monitor.state import Column, Key, TableSchema, Units
from monitor.stats.intervals import anomalies
from monitor.stats.runs import Runs
from monitor.training.sample import Contribution, Exclusion, draw_lots
from monitor.training.schedule import Progress
from monitor.training.training_set import TrainingSet, UnitRows, row_type

# Each unit's entry of Model.unit_offsets, so that it is looked up by name only once for each model.
OFFSETS = TableSchema(
    name="offsets", per_target=True, stored=False, columns=[Column("model", "u8"), Column("offset", "f8")]
)

_EXCLUSION_MARGIN_RECORDS = 4096  # a fault that grows began well before its evidence did


@dataclass(frozen=True)
class Context:
    """What a step needs to know from outside about one target in one group."""

    model: Model | None = None
    outlook: Outlook = field(default_factory=Outlook)
    epoch: int = 0
    sample_share: float = 0.0  # the records wanted for training from one unit in this epoch
    peers: PeerSource | None = None  # as in Surroundings

    @staticmethod
    def of(settings: Settings, model: Model | None, outlook: Outlook | None, progress: Progress | None) -> "Context":
        outlook = outlook or Outlook()
        # While a model serves, an epoch only adds to what earlier ones gave.
        wanted = settings.training.sample_records / (1 if model is None or outlook.drifting else 2)
        share = wanted / max(outlook.units, 1) if settings.training.enabled else 0.0
        return Context(model, outlook, progress.epoch if progress else 0, share)


@dataclass(frozen=True)
class TargetRecords:
    """Records by unit, each unit's in the order of arrival."""

    slot: np.ndarray
    time: np.ndarray
    cycle: np.ndarray
    operating: np.ndarray  # the unit's operating time so far, in milliseconds
    values: np.ndarray  # (record, column): Target.inputs, then the target
    arrival: np.ndarray  # its row in the step's batch
    frames: np.ndarray | None = None  # as in Framed

    @property
    def inputs(self) -> np.ndarray:
        return self.values[:, :-1]

    @property
    def observed(self) -> np.ndarray:
        return self.values[:, -1]

    def __getitem__(self, rows: np.ndarray | slice) -> "TargetRecords":
        return replace(self, **{name: column[rows] for name, column in vars(self).items() if column is not None})


def rows_where(mask: np.ndarray) -> np.ndarray | slice:
    """An index that costs no copy in the usual case."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


@dataclass(frozen=True)
class Watched:
    """The arrays have shape (record,). The normals are what the unit should read above ``Model.predict``."""

    scores: Scores
    changes: list[Change]
    contribution: Contribution | None
    suspected: np.ndarray  # as in Judged
    anomalous: np.ndarray
    fleet_normal: np.ndarray  # what its interval allowed for
    own_normal: np.ndarray  # by its own past


def watch(
    units: Units,
    key: Key,
    records: TargetRecords,
    context: Context,
    settings: Settings,
    trace: TraceSize,
    threads: Threads,
) -> Watched:
    """Scores active, complete records and folds them into their units."""
    target = settings.target(key.target)
    runs = Runs(records.slot)
    observed = records.observed
    scores, offsets, accepted = _score(units, target, records, runs, context.model, threads)

    # The model's offsets are learned anew in each fit, and would follow a slow fault. So evidence does without them.
    expected = scores.expected - offsets
    residuals = Residuals(
        records.slot, records.time, records.cycle, expected, scores.scale, observed - expected, scores.widening
    )
    around = Surroundings(context.model, context.outlook, context.peers)
    judged = judge(units, key, residuals, records.values, records.arrival, around, settings)
    if judged.repaired_level is not None:
        since_repair = np.nan_to_num(judged.repaired_level - offsets)
        scores = _shifted(scores, since_repair, observed)
        offsets = offsets + since_repair

    counts = units.table(COUNTS, key.target).rows
    number = runs.counted_from(counts["eligible"][runs.keys]) if context.sample_share else None
    count_records(counts, records.slot, records.operating, observed, scores, settings)
    keep_trace(units, key.target, records.slot, records.time, observed, scores, trace)
    contribution = None
    if number is not None:
        contribution = _contribute(units, key, target, records, runs, number, accepted, judged, context)
    fleet_normal = offsets + accepted
    own_normal = np.where(np.isnan(judged.own_level), fleet_normal, accepted + judged.own_level)
    return Watched(scores, judged.changes, contribution, judged.suspected, judged.anomalous, fleet_normal, own_normal)


def watch_outdated(
    units: Units, key: Key, records: TargetRecords, model: Model | None, settings: Settings, threads: Threads
) -> Scores:
    """The same for records that are no evidence, and say nothing of the present. See detect/late.py."""
    scores, offsets, _ = _score(units, settings.target(key.target), records, Runs(records.slot), model, threads)
    scored = np.flatnonzero(scores.status <= Status.FLAGGED)
    counts = units.table(COUNTS, key.target).rows
    np.add.at(counts["scored"], records.slot[scored], 1)
    np.add.at(counts["flagged"], records.slot[scores.status == Status.FLAGGED], 1)
    if len(scored) and model and model.baseline:
        error = records.observed - scores.expected + offsets
        gap = max(settings.records.cycle_gap, GAP_FACTOR * model.baseline.cadence)
        enter_outdated(units, key.target, records.slot[scored], records.time[scored], error[scored], gap)
    return scores


def _score(
    units: Units, target: Target, records: TargetRecords, runs: Runs, model: Model | None, threads: Threads
) -> tuple[Scores, np.ndarray, np.ndarray]:
    """The scores, and two parts of their expected values: the model's offset for the unit, and the accepted one."""
    nothing = np.zeros(len(records.slot))
    if model is None:
        return Scores.unscored(np.full(len(records.slot), Status.NO_MODEL, np.int8)), nothing, nothing
    acceptance = units.table(ACCEPTANCE, target.name).rows
    is_accepted = acceptance["accepted"][runs.keys] > 0
    offsets = np.where(is_accepted, 0.0, _model_offsets(units, model, runs.keys))
    of_record = runs.spread(offsets)

    def score_part(part: slice) -> Scores:
        own = records[part]
        return model.score(own.inputs, own.observed, target.alpha, of_record[part], own.frames)

    parts = threads.map(score_part, threads.parts(len(of_record)))
    scores = parts[0] if len(parts) == 1 else Scores(*map(np.concatenate, zip(*parts, strict=True)))
    known_offsets = runs.spread(np.nan_to_num(offsets))
    if not is_accepted.any():
        return scores, known_offsets, nothing
    accepted = acceptance["offset"][records.slot] + acceptance["gain"][records.slot] * np.nan_to_num(scores.expected)
    return _shifted(scores, accepted, records.observed), known_offsets, accepted


def _shifted(scores: Scores, shift: np.ndarray, observed: np.ndarray) -> Scores:
    lower = scores.lower + shift
    upper = scores.upper + shift
    status = np.where(scores.status <= Status.FLAGGED, anomalies(observed, lower, upper), scores.status)
    return scores._replace(status=status, expected=scores.expected + shift, lower=lower, upper=upper)


def _model_offsets(units: Units, model: Model, slots: np.ndarray) -> np.ndarray:
    """NaN for a unit that the model does not know."""
    rows = units.table(OFFSETS, model.target).rows
    identity = np.uint64(int(model.identity, 16))
    stale = slots[rows["model"][slots] != identity]
    if len(stale):
        rows["offset"][stale] = model.offsets_of([units.names[slot] for slot in stale.tolist()])
        rows["model"][stale] = identity
    return np.asarray(rows["offset"][slots])


def _contribute(
    units: Units,
    key: Key,
    target: Target,
    records: TargetRecords,
    runs: Runs,
    number: np.ndarray,
    accepted: np.ndarray,
    judged: Judged,
    context: Context,
) -> Contribution | None:
    """What to add to the training sample, and to strike from it. ``number`` counts each unit's eligible records."""
    counts = units.table(COUNTS, key.target).rows
    lot, offered = draw_lots(counts, runs, units.roster["hash"][runs.keys], number, context.epoch, context.sample_share)
    chosen = np.flatnonzero(offered & ~judged.anomalous)
    exclusions = [_exclusion(change, context.model) for change in judged.changes if change.kind == "opened"]
    healthy = judged.periods[judged.periods["level"]["healthy"] > 0]
    if not (len(chosen) or exclusions or len(healthy)):
        return None
    rows = np.empty(len(chosen), row_type(records.values.shape[1]))
    slots, rows["unit"] = np.unique(records.slot[chosen], return_inverse=True)
    rows["cycle"] = records.cycle[chosen]
    rows["count"] = number[chosen]
    rows["epoch"] = context.epoch
    rows["time"] = records.time[chosen]
    rows["draw"] = lot[chosen]
    # Without its accepted difference, a unit teaches what the others should read.
    rows["values"] = np.column_stack([records.inputs[chosen], records.observed[chosen] - accepted[chosen]])
    data = TrainingSet([units.names[slot] for slot in slots.tolist()], rows)
    contribution = Contribution(*key, target.inputs, data, exclusions)
    if not (len(healthy) and context.model and context.model.baseline):
        return contribution
    slots, healthy["unit"] = np.unique(healthy["unit"], return_inverse=True)
    periods = UnitRows([units.names[slot] for slot in slots.tolist()], healthy)
    return replace(contribution, periods=periods, judged_by=context.model.baseline.stamp)


def _exclusion(opened: Change, model: Model | None) -> Exclusion:
    assert model is not None and model.baseline is not None
    margin = max(2 * abs(opened.time - opened.since), _EXCLUSION_MARGIN_RECORDS * model.baseline.cadence)
    return Exclusion(opened.unit, min(opened.since, opened.time) - margin, np.inf)
