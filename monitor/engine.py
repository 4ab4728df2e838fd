"""One step of the monitor: a Batch in, results out. No I/O and no clock, so every driver gets the same results."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.counting import advance
from monitor.detect.outlook import Summary, summarise
from monitor.detect.traces import TraceSize
from monitor.detect.verdicts import Change, start_afresh
from monitor.ingest.batch import Batch, Refusal
from monitor.model import STATUS_NAMES, Key, Model, Scores, Status
from monitor.schemas import UNIT_STATE
from monitor.settings import Settings
from monitor.state import Snapshot, Units
from monitor.stats.runs import Runs
from monitor.training.sample import Contribution
from monitor.watch import Context, TargetRecords, excuse_drift, rows_where, watch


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


class Engine:
    """Holds the units of one input partition, or of a set of files."""

    def __init__(self, settings: Settings, trace: TraceSize | None = None) -> None:
        self.settings, self._trace = settings, trace or TraceSize()
        self.groups: dict[str, Units] = {}

    def units(self, group: str) -> Units:
        if group not in self.groups:
            self.groups[group] = Units(self.settings, [*UNIT_STATE, self._trace.schema])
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
            key, scores, eligible = (
                Key(target.name, group),
                Scores.unscored(status),
                rows_where(status == Status.NO_MODEL),
            )
            records, known = TargetRecords(slot, time, cycle, operating, own)[eligible], context(key)
            if len(records.slot):
                watched = watch(units, key, records, known, self.settings, self._trace)
                step.changes += watched.changes
                if watched.contribution:
                    step.contributions.append(watched.contribution)
                for column, part in zip(scores, watched.scores, strict=True):
                    column[eligible] = part
            step.scored.append(Scored(key, known.model, rows, own[:, -1], scores))

    def summaries(self) -> list[Summary]:
        return [summary for group, units in self.groups.items() for summary in summarise(units, group)]

    def snapshots(self) -> list[Snapshot]:
        return [snapshot for group, units in self.groups.items() for snapshot in Snapshot.take(units, group)]

    def excuse_drift(self, key: Key, context: Context) -> list[Change]:
        units = self.groups.get(key.group)
        return excuse_drift(units, key, context, self.settings) if units else []

    def restart_evidence(self, cause: str, unit: str | None = None, target: str | None = None) -> list[Change]:
        """Closes the verdicts of one unit, or of all, and starts judging anew."""
        changes = []
        for group, units in self.groups.items():
            slots = range(len(units)) if unit is None else [units.slots[unit]] if unit in units.slots else []
            for name in units.targets if target is None else {target}.intersection(units.targets):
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
