"""One step of the monitor: a Batch in, results out. No I/O and no clock, so every driver gets the same results."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.counting import advance, count_scored
from monitor.detect.outlook import Outlook, Summary, recently_heard, summarise
from monitor.detect.verdicts import Change, Judge, start_afresh
from monitor.detect.windows import Residuals, fill_windows
from monitor.ingest.batch import Batch, Refusal
from monitor.model import STATUS_NAMES, Key, Model, Scores, Status
from monitor.report.standings import Snapshot
from monitor.settings import Settings, Target
from monitor.state import REASONS, TraceSize, Units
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
class Scored:
    """One target's results for some rows of the batch."""

    key: Key
    model: Model | None
    rows: np.ndarray
    observed: np.ndarray
    scores: Scores


@dataclass
class Step:
    batch: Batch
    scored: list[Scored] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    contributions: list[Contribution] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    newcomers: list[int] = field(default_factory=list)  # the row of each new unit's first record

    def count_statuses(self, counts: Counter[tuple[str, str]]) -> None:
        """Adds the records, by target and status."""
        for scored in self.scored:
            for status, count in zip(STATUS_NAMES, np.bincount(scored.scores.status).tolist(), strict=False):
                counts[scored.key.target, status] += count


@dataclass(frozen=True)
class _Sorted:
    """Records by unit, each unit's in the order of arrival."""

    slot: np.ndarray
    time: np.ndarray
    cycle: np.ndarray
    operating: np.ndarray
    values: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> "_Sorted":
        return _Sorted(self.slot[rows], self.time[rows], self.cycle[rows], self.operating[rows], self.values[rows])


def _where(mask: np.ndarray) -> np.ndarray | slice:
    """An index that costs no copy in the usual case."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


class Engine:
    """Holds the units of one input partition, or of a set of files."""

    def __init__(self, settings: Settings, trace: TraceSize | None = None) -> None:
        self.settings, self._trace = settings, trace or TraceSize()
        self.groups: dict[str, Units] = {}

    def units(self, group: str) -> Units:
        if group not in self.groups:
            self.groups[group] = Units(self.settings, self._trace)
        return self.groups[group]

    def step(self, batch: Batch, context: Callable[[Key], Context], now: float) -> Step:
        """Every record comes out once for each target in ``scored``, or once in ``refusals``.

        ``now`` only tells which units were heard last, and which have expired.
        """
        step = Step(batch)
        for group in dict.fromkeys(batch.group) if self.settings.records.group else [""]:
            rows = np.flatnonzero(batch.group == group) if group else np.arange(len(batch))
            if group not in self.groups and len(self.groups) >= self.settings.limits.groups:
                self._refuse(step, rows, "groups", self.settings.limits.groups)
            elif len(rows):
                self._step_group(step, group, rows, context, now)
        return step

    def _refuse(self, step: Step, rows: np.ndarray, kind: str, limit: int) -> None:
        places = zip(step.batch.position[rows].tolist(), step.batch.element[rows].tolist(), strict=True)
        step.refusals += [
            Refusal(*place, f"too_many_{kind}", f"limits.{kind} ({limit}) is reached") for place in places
        ]

    def _place(self, step: Step, units: Units, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have a slot, and those slots."""
        names = step.batch.unit if len(rows) == len(step.batch) else step.batch.unit[rows]
        slot = units.find(names)
        unknown = np.flatnonzero(slot < 0)
        if not len(unknown):
            return rows, slot
        room = max(0, self.settings.limits.units - sum(map(len, self.groups.values())))
        first_rows = dict(zip(names[unknown[::-1]], rows[unknown[::-1]].tolist(), strict=True))
        for name in sorted(first_rows, key=first_rows.__getitem__)[:room]:
            units.add(name)
            step.newcomers.append(first_rows[name])
        slot[unknown] = units.find(names[unknown])
        self._refuse(step, rows[slot < 0], "units", self.settings.limits.units)
        return rows[slot >= 0], slot[slot >= 0]

    def _step_group(
        self, step: Step, group: str, rows: np.ndarray, context: Callable[[Key], Context], now: float
    ) -> None:
        units, batch, fields = self.units(group), step.batch, self.settings.fields
        rows, slot = self._place(step, units, rows)
        if not len(rows):
            return
        order = np.argsort(slot.astype(np.uint16) if len(units) <= 2**16 else slot, kind="stable")  # a radix sort
        rows, slot = rows[order], slot[order].astype(np.intp)
        runs, time, values = Runs(slot), batch.time[rows], batch.values.take(rows, axis=0)
        cycle, operating = advance(units.roster, runs, time, batch.cycle[rows], self.settings)
        units.roster["heard"][runs.keys], units.roster["heard_at"][runs.keys] = units.records + order[runs.last], now
        units.records += len(rows)
        units.changed[runs.keys] = True

        idle, unsure = np.zeros((2, len(rows)), bool)
        for name, condition in self.settings.records.active_when.items():
            column = values[:, fields.index(name)]
            unsure |= np.isnan(column)
            if condition.above is not None:
                idle |= column <= condition.above
            if condition.below is not None:
                idle |= column >= condition.below
        for target in self.settings.targets:
            own = values if target.fields == fields else values[:, [fields.index(name) for name in target.fields]]
            missing = np.isnan(own)
            incomplete = unsure | missing.any(axis=1) if missing.any() else unsure
            status = np.where(idle, Status.IDLE, np.where(incomplete, Status.INCOMPLETE, Status.NO_MODEL)).astype(
                np.int8
            )
            key, scores, eligible = Key(target.name, group), Scores.unscored(status), _where(status == Status.NO_MODEL)
            records, known = _Sorted(slot, time, cycle, operating, own)[eligible], context(key)
            if len(records.slot):
                for column, part in zip(scores, self._fold(step, key, target, records, known), strict=True):
                    column[eligible] = part
            step.scored.append(Scored(key, known.model, rows, own[:, -1], scores))

    def _fold(self, step: Step, key: Key, target: Target, records: _Sorted, context: Context) -> Scores:
        """Scores active, complete records and folds them into their units."""
        units, model = self.groups[key.group], context.model
        state, runs, observed = units.targets[key.target], Runs(records.slot), records.values[:, -1]
        if model:
            scores = model.score(records.values, target.alpha)
        else:
            scores = Scores.unscored(np.full(len(observed), Status.NO_MODEL, np.int8))
        at = _where(scores.status <= Status.FLAGGED)
        if len(slot := records.slot[at]):
            own = Scores(*(column[at] for column in scores))
            count_scored(
                state, slot, records.time[at], records.operating[at], observed[at], own, self.settings, self._trace
            )

        count = runs.counted_from(state.tally["eligible"][runs.keys])
        state.tally["eligible"][runs.keys] = count[runs.last] + 1
        residual = observed - scores.expected
        residuals = Residuals(residual, np.clip(residual / scores.scale, -1e6, 1e6), scores.status == Status.FLAGGED)
        cadence = model.baseline.cadence if model and model.baseline else 0.0
        windows = fill_windows(state.tally, runs, count, records.time, records.values, residuals, cadence)
        anomalous, changes = runs.spread(state.evidence["reason"][runs.keys] > 0), []
        if model and model.baseline:
            judge = Judge(units, model, context.outlook, self.settings)
            changes = judge.judge(windows, runs, count, records.time, records.cycle, records.values)
            step.changes += changes
        for change in changes:
            anomalous[change.record + 1 : runs.last[np.searchsorted(runs.last, change.record)] + 1] = (
                change.kind != "closed"
            )
        if context.sample_share:
            self._contribute(step, key, records, runs, count, ~anomalous, changes, context)
        return scores

    def _contribute(
        self,
        step: Step,
        key: Key,
        records: _Sorted,
        runs: Runs,
        count: np.ndarray,
        healthy: np.ndarray,
        changes: list[Change],
        context: Context,
    ) -> None:
        units = self.groups[key.group]
        tally = units.targets[key.target].tally
        lot, offered = draw_lots(
            tally, runs, units.roster["hash"][runs.keys], count, context.epoch, context.sample_share
        )
        at = np.flatnonzero(offered & healthy)
        exclusions = [_exclusion(change) for change in changes if change.kind == "opened"]
        if len(at) or exclusions:
            rows = np.empty(len(at), row_type(records.values.shape[1]))
            slots, rows["unit"] = np.unique(records.slot[at], return_inverse=True)
            rows["cycle"], rows["count"], rows["epoch"] = records.cycle[at], count[at], context.epoch
            rows["time"], rows["draw"], rows["values"] = records.time[at], lot[at], records.values[at]
            data = TrainingSet([units.names[slot] for slot in slots.tolist()], rows)
            step.contributions.append(Contribution(*key, self.settings.target(key.target).features, data, exclusions))

    def summaries(self) -> list[Summary]:
        return [summary for group, units in self.groups.items() for summary in summarise(units, group)]

    def snapshots(self) -> list[Snapshot]:
        return [snapshot for group, units in self.groups.items() for snapshot in Snapshot.take(units, group)]

    def excuse_drift(self, key: Key, context: Context) -> list[Change]:
        """Closes the verdicts of the first units to meet a change that has since proved to be the whole fleet's."""
        model, outlook, units = context.model, context.outlook, self.groups.get(key.group)
        if not (units and model and model.baseline and outlook.drifting and outlook.model == model.version):
            return []
        slots, rows = recently_heard(units)[0], units.targets[key.target].evidence
        slots = slots[rows["reason"][slots] == REASONS.index(outlook.moving)]
        young = rows["windows"][slots] - rows["opened_window"][slots] <= max(
            8, _YOUNG_VERDICT_SECONDS / model.baseline.window_seconds
        )
        detectors = model.detectors(self.settings.verdicts.false_per_1000_hours, self.settings.target(key.target).alpha)
        in_line = np.abs(rows["running"][slots, 0] - outlook.shift) < 2 * detectors.level[0, 0]
        return start_afresh(units, key, slots[young & in_line], "drift")

    def restart_evidence(self, cause: str, unit: str | None = None, target: str | None = None) -> list[Change]:
        """Closes the verdicts of one unit, or of all, and starts judging anew."""
        changes = []
        for group, units in self.groups.items():
            slots = range(len(units)) if unit is None else [units.slots[unit]] if unit in units.slots else []
            for name in units.targets if target is None else units.targets.keys() & {target}:
                changes += start_afresh(units, Key(name, group), slots, cause)
        return changes

    def expire(self, heard_before: float) -> tuple[list[Change], list[tuple[str, str]]]:
        """Forgets units long silent. Returns their closed verdicts, and their groups and names."""
        changes, gone = [], []
        for group, units in list(self.groups.items()):
            slots = np.flatnonzero(units.roster["heard_at"][: len(units)] < heard_before)
            if len(slots):
                changes += [
                    c for name in units.targets for c in start_afresh(units, Key(name, group), slots, "expired")
                ]
                gone += [(group, units.names[slot]) for slot in slots]
                units.remove(slots)
            if not len(units):
                del self.groups[group]
        return changes, gone


def _exclusion(opened: Change) -> Exclusion:
    """A fault that grows began well before its evidence did, so the margin is generous."""
    assert opened.model is not None and opened.model.baseline is not None
    margin = max(2 * abs(opened.time - opened.since), _EXCLUSION_MARGIN_WINDOWS * opened.model.baseline.window_seconds)
    return Exclusion(opened.unit, min(opened.since, opened.time) - margin, np.inf)
