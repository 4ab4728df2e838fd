"""One target's part of a step: its records are scored, counted, judged and offered for training."""

from dataclasses import dataclass, field

import numpy as np

from monitor.detect.counting import count_scored
from monitor.detect.outlook import Outlook, recently_heard
from monitor.detect.tables import REASONS, TargetState
from monitor.detect.traces import TraceSize
from monitor.detect.verdicts import Change, Judge, start_afresh
from monitor.detect.windows import Residuals, fill_windows
from monitor.intervals.scores import Scores, Status
from monitor.model import Key, Model
from monitor.settings import Settings, Target
from monitor.state import Units
from monitor.stats.runs import Runs
from monitor.training.sample import Contribution, Exclusion, draw_lots
from monitor.training.schedule import Progress
from monitor.training.training_set import TrainingSet, row_type

_EXCLUSION_MARGIN_WINDOWS = 128
_YOUNG_VERDICT_SECONDS = 3 * 3600


@dataclass(frozen=True)
class Context:
    """What a step needs to know from outside about one target in one group."""

    model: Model | None = None
    outlook: Outlook = field(default_factory=Outlook)
    epoch: int = 0
    sample_share: float = 0.0  # the records wanted for training from one unit in this epoch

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
    operating: np.ndarray
    values: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> "TargetRecords":
        return TargetRecords(
            self.slot[rows], self.time[rows], self.cycle[rows], self.operating[rows], self.values[rows]
        )


def rows_where(mask: np.ndarray) -> np.ndarray | slice:
    """An index that costs no copy in the usual case."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


@dataclass(frozen=True)
class Watched:
    scores: Scores
    changes: list[Change]
    contribution: Contribution | None


def watch(
    units: Units, key: Key, records: TargetRecords, context: Context, settings: Settings, trace: TraceSize
) -> Watched:
    """Scores active, complete records and folds them into their units."""
    model = context.model
    target = settings.target(key.target)
    state, runs, observed = TargetState(units, key.target), Runs(records.slot), records.values[:, -1]
    if model:
        scores = model.score(records.values[:, :-1], observed, target.alpha)
    else:
        scores = Scores.unscored(np.full(len(observed), Status.NO_MODEL, np.int8))
    at = rows_where(scores.status <= Status.FLAGGED)
    if len(slot := records.slot[at]):
        own = Scores(*(column[at] for column in scores))
        count_scored(state, slot, records.time[at], records.operating[at], observed[at], own, settings, trace)

    count = runs.counted_from(state.tally["eligible"][runs.keys])
    state.tally["eligible"][runs.keys] = count[runs.last] + 1
    residual = observed - scores.expected
    residuals = Residuals(residual, np.clip(residual / scores.scale, -1e6, 1e6), scores.status == Status.FLAGGED)
    cadence = model.baseline.cadence if model and model.baseline else 0.0
    windows = fill_windows(state.tally, runs, count, records.time, records.values, residuals, cadence)
    anomalous, changes = runs.spread(state.evidence["reason"][runs.keys] > 0), []
    if model and model.baseline:
        judge = Judge(units, model, context.outlook, settings)
        changes = judge.judge(windows, runs, count, records.time, records.cycle, records.values)
    for change in changes:
        anomalous[change.record + 1 : runs.last[np.searchsorted(runs.last, change.record)] + 1] = (
            change.kind != "closed"
        )
    contribution = None
    if context.sample_share:
        contribution = _contribute(units, key, target, records, runs, count, ~anomalous, changes, context)
    return Watched(scores, changes, contribution)


def _contribute(
    units: Units,
    key: Key,
    target: Target,
    records: TargetRecords,
    runs: Runs,
    count: np.ndarray,
    healthy: np.ndarray,
    changes: list[Change],
    context: Context,
) -> Contribution | None:
    tally = TargetState(units, key.target).tally
    lot, offered = draw_lots(tally, runs, units.roster["hash"][runs.keys], count, context.epoch, context.sample_share)
    at = np.flatnonzero(offered & healthy)
    exclusions = [_exclusion(change) for change in changes if change.kind == "opened"]
    if len(at) or exclusions:
        rows = np.empty(len(at), row_type(records.values.shape[1]))
        slots, rows["unit"] = np.unique(records.slot[at], return_inverse=True)
        rows["cycle"], rows["count"], rows["epoch"] = records.cycle[at], count[at], context.epoch
        rows["time"], rows["draw"], rows["values"] = records.time[at], lot[at], records.values[at]
        data = TrainingSet([units.names[slot] for slot in slots.tolist()], rows)
        return Contribution(*key, target.features, data, exclusions)
    return None


def excuse_drift(units: Units, key: Key, context: Context, settings: Settings) -> list[Change]:
    """Closes the verdicts of the first units to meet a change that has since proved to be the whole fleet's."""
    model = context.model
    outlook = context.outlook
    if not (units and model and model.baseline and outlook.drifting and outlook.model == model.version):
        return []
    slots, rows = recently_heard(units)[0], TargetState(units, key.target).evidence
    slots = slots[rows["reason"][slots] == REASONS.index(outlook.moving)]
    young = rows["windows"][slots] - rows["opened_window"][slots] <= max(
        8, _YOUNG_VERDICT_SECONDS / model.baseline.window_seconds
    )
    detectors = model.detectors(settings.verdicts.false_per_1000_hours, settings.target(key.target).alpha)
    in_line = np.abs(rows["running"][slots, 0] - outlook.shift) < 2 * detectors.level[0, 0]
    return start_afresh(units, key, slots[young & in_line], "drift")


def _exclusion(opened: Change) -> Exclusion:
    """A fault that grows began well before its evidence did, so the margin is generous."""
    assert opened.model is not None and opened.model.baseline is not None
    margin = max(2 * abs(opened.time - opened.since), _EXCLUSION_MARGIN_WINDOWS * opened.model.baseline.window_seconds)
    return Exclusion(opened.unit, min(opened.since, opened.time) - margin, np.inf)
