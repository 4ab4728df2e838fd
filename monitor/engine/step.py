"""One step of the monitor: a Batch in, results out. No I/O and no clock, so every driver gets the same results.

A step has two halves. ``score`` gives the intervals, and what the records tell the fleet. ``judge`` gives the verdicts,
and needs the fleet's ticks up to the step's ``clock``. Steps are judged in the order in which they were scored, and
while one waits for that, nothing else may change the engine's units or commit them.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect.restart import accept, close_verdicts, declare_repaired
from monitor.detect.spans import OPEN_SPAN, as_span
from monitor.detect.verdicts import Change
from monitor.diagnose.kept import KEPT, Look, StepRecords, frames_of, keep_records
from monitor.engine.admission import dispensable, find_slots, refusals, unknown_units
from monitor.engine.clock_shifts import Withdrawal, find_clock_shifts
from monitor.engine.context import Context
from monitor.engine.counts import COUNTS
from monitor.engine.judging import judge_target
from monitor.engine.misled import with_misled_spans
from monitor.engine.sampling import sampled_records
from monitor.engine.schemas import UNIT_STATE
from monitor.engine.scoring import Ordered, Scored, Scoring, score_target
from monitor.engine.servicing import Repair, Servicing
from monitor.engine.threads import ONE_THREAD, Threads
from monitor.engine.traces import ON_KAFKA, TraceSize, keep_traces
from monitor.engine.unwatched import UnwatchedChange
from monitor.fleet.outlook import Summary, summarise
from monitor.fleet.records import FleetStills, records_name
from monitor.fleet.ticks import Peers, Pool, Readings
from monitor.ingest.batch import Batch, Refusal
from monitor.ingest.records.assembly import Assembled, assemble, close_open_records
from monitor.ingest.records.preparation import Preparer
from monitor.intervals.scores import STATUS_NAMES, Status
from monitor.ledger.late import LONGEST_DELAY, rounds
from monitor.maintenance import Log
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key, Snapshot, Units
from monitor.stats.runs import Runs
from monitor.training.sample import Contribution


@dataclass(frozen=True)
class _Part:
    """Some records of one group that are scored for every target, and yet to be judged."""

    group: str
    ordered: Ordered
    scorings: list[Scoring]

    def as_of(self, context: Callable[[Key], Context]) -> "_Part":
        return replace(self, scorings=[replace(own, successor=context(own.scored.key).model) for own in self.scorings])


@dataclass
class Step:
    """What the engine made of one Batch. Unless records are assembled, ``batch`` and ``readings`` are the same."""

    readings: Batch  # what came in
    batch: Batch  # the records
    scored: list[Scored] = field(default_factory=list)
    looks: list[Look] = field(default_factory=list)  # they hold the changes to verdicts
    periods: list[tuple[Key, np.ndarray]] = field(default_factory=list)  # as in Judging
    contributions: list[Contribution] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)  # by reason: no_reading, late or repeated
    newcomers: list[int] = field(default_factory=list)  # the row of ``readings`` in which each new unit first came
    gone: list[tuple[str, str]] = field(default_factory=list)  # the groups and names of units that made room
    clock: float = -np.inf  # the records' time that the engine has come to
    for_fleet: list[tuple[Key, Readings]] = field(default_factory=list)
    unjudged: list[_Part | Repair | Withdrawal] = field(default_factory=list)  # in their order

    @property
    def unwatched(self) -> list[UnwatchedChange]:
        return [change for scored in self.scored for change in scored.unwatched]

    def count_statuses(self, counts: Counter[tuple[str, str]]) -> None:
        """Adds the records, by target and status."""
        for scored in self.scored:
            for status, count in zip(STATUS_NAMES, np.bincount(scored.scores.status).tolist(), strict=False):
                counts[scored.key.target, status] += count


class Engine:
    """Holds the units of one input partition, or of a set of files. Between steps the driver may set ``log``
    and ``most_units``.
    """

    def __init__(self, settings: Settings, trace: TraceSize = ON_KAFKA, threads: int = 1) -> None:
        self.settings = settings
        self.log = Log()
        self.most_units = settings.limits.units
        self.targets = [target.name for target in settings.targets]  # those that are scored
        self.records_name = records_name(settings)
        self._fields = len(settings.fields)
        self._threads = Threads(threads)
        self._trace = trace
        self._preparer = Preparer(settings)
        self.groups: dict[str, Units] = {}
        self.last_times = [-np.inf]  # of the last two readings

    def units(self, group: str) -> Units:
        if group not in self.groups:
            self.groups[group] = Units(self.settings, UNIT_STATE)
        return self.groups[group]

    def step(self, batch: Batch, context: Callable[[Key], Context], now: float) -> Step:
        """Both halves, with no regard to the fleet."""
        return self.judge(self.score(batch, context, now), lambda key: Pool())

    def score(self, batch: Batch, context: Callable[[Key], Context], now: float) -> Step:
        """Every record comes out once for each target in ``scored``, or once in ``refusals``.

        An assembled record comes out when it closes, and not for a target whose value in it is a held one. ``now`` only
        tells which units were heard last, and which have expired.
        """
        self.last_times = [*self.last_times, *batch.time[-2:].tolist()][-2:]
        step = Step(batch, batch, clock=self.clock)
        self._make_room(step, now)
        rows = np.arange(len(batch))
        if not self.settings.assembles:
            for group, own_rows, slot in self._admit(step, rows, now):
                self._step_group(step, group, own_rows, slot, context)
            return step
        rows = rows[batch.has_reading()]
        step.skipped += Counter(no_reading=len(batch) - len(rows))
        closed = {}
        for group, own_rows, slot in self._admit(step, rows, now):
            readings = batch if len(own_rows) == len(batch) else batch[own_rows]
            closed[group] = assemble(self.groups[group], readings, slot, self.settings, step.skipped)
        self._step_assembled(step, closed, context)
        return step

    @property
    def clock(self) -> float:
        """The time of the last reading, unless that alone has leapt."""
        before = self.last_times[0]
        last = self.last_times[-1]
        return before if LONGEST_DELAY < abs(last - before) < np.inf else last

    def judge(self, step: Step, peers: Callable[[Key], Peers], context: Callable[[Key], Context] | None = None) -> Step:
        """Completes a step that ``score`` or ``close_records`` gave. If it has waited, ``context`` is that of now."""
        for pending in step.unjudged:
            if isinstance(pending, _Part):
                self._judge_part(step, pending.as_of(context) if context else pending, peers)
            elif changes := pending.apply(self.groups[pending.group]):
                step.looks.append(
                    Look(pending.group, changes[0].unit, changes[0].time, changes, None, self.settings, [])
                )
        step.unjudged = []
        return step

    def _judge_part(self, step: Step, part: _Part, peers: Callable[[Key], Peers]) -> None:
        units = self.groups[part.group]
        ordered = part.ordered
        work = [(scoring, peers(scoring.scored.key)) for scoring in part.scorings]
        threads = self._threads.for_records(len(ordered.rows))
        stills = FleetStills(peers(Key(self.records_name, part.group)).records, self._fields)
        results = threads.map(lambda pair: judge_target(units, *pair, stills, self.settings), work)
        keep_traces(units, ordered, part.scorings, self.settings, self._trace)
        step.contributions += [result.contribution for result in results if result.contribution]
        by_target = {scoring.scored.key.target: pair for scoring, pair in zip(part.scorings, results, strict=True)}
        step.periods += [(Key(name, part.group), result.periods) for name, result in by_target.items()]
        suspicions = [by_target[name].suspicion if name in by_target else None for name in units.targets]
        served = {scoring.scored.key.target: scoring.context.model for scoring in part.scorings}
        models = [served.get(name) for name in units.targets]
        judged = StepRecords(part.group, ordered.slot, ordered.time, ordered.prepared.values, suspicions, models)
        step.looks += with_misled_spans(keep_records(units, judged, self.settings), models, peers)

    def close_records(self, context: Callable[[Key], Context], heard_before: float = np.inf) -> Step:
        """Scores the open records of the units that have been silent since ``heard_before``, or of all.

        A driver calls this at the end of its input. Nothing else would close a last record that lacks a field.
        """
        nothing = Batch.empty(len(self.settings.fields))
        step = Step(nothing, nothing, clock=self.clock)
        if self.settings.assembles:
            closed = {group: close_open_records(units, group, heard_before) for group, units in self.groups.items()}
            self._step_assembled(step, closed, context)
        return step

    def _room(self) -> int:
        return self.most_units - sum(map(len, self.groups.values()))

    def may_drop_units(self, batch: Batch) -> bool:
        """Whether scoring it may remove some units, which no earlier step may then be waiting with."""
        is_crowded = self._room() < len(batch) and not all(units.proven.all() for units in self.groups.values())
        return is_crowded and len(unknown_units(self.groups, batch)) > self._room()

    def _make_room(self, step: Step, now: float) -> None:
        """Names that came a few times and never again must not keep a real unit out."""
        batch = step.readings
        if not self.may_drop_units(batch):
            return
        needed = len(unknown_units(self.groups, batch))
        for group, units in self.groups.items() if needed else ():
            wanted = needed - self._room()
            if wanted > 0 and len(slots := dispensable(units, batch, wanted, now)):
                step.gone += _remove(units, group, slots)

    def _admit(self, step: Step, rows: np.ndarray, now: float) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each group, with those of its ``rows`` that the limits allow, and their units' slots."""
        batch = step.readings
        limits = self.settings.limits
        groups = batch.group[rows] if self.settings.records.group else None
        for group in [""] if groups is None else dict.fromkeys(groups):
            own_rows = rows if groups is None else rows[groups == group]
            if group not in self.groups and len(self.groups) >= limits.groups:
                step.refusals += refusals(batch, own_rows, "groups", f"limits.groups ({limits.groups}) is reached")
            elif len(own_rows):
                units = self.units(group)
                names = batch.unit if len(own_rows) == len(batch) else batch.unit[own_rows]
                slot, first_rows = find_slots(units, names, self._room())
                step.newcomers += own_rows[first_rows].tolist()
                if slot.min() < 0:
                    limit = "memory_mb" if self.most_units < limits.units else f"units ({limits.units})"
                    step.refusals += refusals(batch, own_rows[slot < 0], "units", f"limits.{limit} is reached")
                    own_rows = own_rows[slot >= 0]
                    slot = slot[slot >= 0]
                units.roster["heard_at"][slot] = now
                unscored_since = units.roster["unscored_since"]
                unscored_since[slot[unscored_since[slot] == 0]] = now  # until a record of it gets somewhere
                units.changed[slot] = True
                if len(slot):
                    yield group, own_rows, slot

    def _step_assembled(self, step: Step, closed: dict[str, Assembled], context: Callable[[Key], Context]) -> None:
        step.batch = Batch.join([own.batch for own in closed.values()]) if closed else step.readings[:0]
        start = 0
        for group, own in closed.items():
            if len(own.slot):
                self._step_group(step, group, start + np.arange(len(own.slot)), own.slot, context)
            start += len(own.slot)

    def _step_group(
        self, step: Step, group: str, rows: np.ndarray, slot: np.ndarray, context: Callable[[Key], Context]
    ) -> None:
        """Scores some ``rows`` of the step's records."""
        for own in rounds(slot, step.batch.time[rows], self.settings.records.cycle_gap):
            self._step_round(step, group, rows[own], slot[own], context)

    def _step_round(
        self, step: Step, group: str, rows: np.ndarray, slot: np.ndarray, context: Callable[[Key], Context]
    ) -> None:
        """It stops between two records for each repair in the log, and for each clock that turns out to be off."""
        units = self.units(group)
        servicing = self._servicing(group) if len(self.log) else None
        if servicing:
            servicing.meet_newcomers(slot, step.batch.time[rows], lambda key: context(key).model)
        is_shifted = None
        withdrawals: dict[int, Withdrawal] = {}
        if models := self._models_with_shared_features(group, context):
            is_shifted, withdrawals = find_clock_shifts(units, step.batch[rows], slot, models, self.settings)
        start = 0
        while start < len(rows):
            if start in withdrawals:
                step.unjudged.append(withdrawals.pop(start))
            end = next(iter(withdrawals), len(rows))
            in_work = None
            if servicing:
                time = step.batch.time[rows[start:end]]
                due = servicing.due(slot[start:end], time)
                if due[0]:
                    step.unjudged += servicing.pass_until(slot[start], time[0])
                    continue
                end = start + (int(due.argmax()) or len(due))
                in_work = servicing.under_way(slot[start:end], time[: end - start])
            shifted = None if is_shifted is None else is_shifted[start:end]
            self._step_records(step, group, rows[start:end], slot[start:end], in_work, shifted, context)
            start = end

    def _models_with_shared_features(self, group: str, context: Callable[[Key], Context]) -> list[Model]:
        models = (context(Key(name, group)).model for name in self.targets)
        return [model for model in models if model and model.cross_check.shared]

    def _servicing(self, group: str) -> Servicing:
        return Servicing(self.log, self.groups[group], group, self.settings.maintenance.before)

    def _step_records(
        self,
        step: Step,
        group: str,
        rows: np.ndarray,
        slot: np.ndarray,
        in_work: np.ndarray | None,
        is_shifted: np.ndarray | None,
        context: Callable[[Key], Context],
    ) -> None:
        """Scores them for every target. ``in_work`` and ``is_shifted`` are as in Ordered."""
        units = self.groups[group]
        batch = step.batch
        # NumPy sorts 16-bit keys by radix, which is several times faster.
        order = np.argsort(slot.astype(np.uint16) if len(units) <= 2**16 else slot, kind="stable")
        rows = rows[order]
        slot = slot[order]
        in_work = None if in_work is None else in_work[order]
        is_shifted = None if is_shifted is None else is_shifted[order]
        runs = Runs(slot)
        units.roster["heard"][runs.keys] = units.records + order[runs.last]
        units.records += len(rows)

        time = batch.time[rows]
        contexts = {name: context(Key(name, group)) for name in self.targets}
        shared = {name for known in contexts.values() if known.model for name in known.model.cross_check.shared}
        values = batch.values.take(rows, axis=0)
        prepared = self._preparer.prepare(units, slot, time, batch.cycle[rows], values, shared)
        ordered = Ordered(rows, slot, time, in_work, is_shifted, prepared)
        threads = self._threads.for_records(len(rows))
        for_each = threads if len(contexts) == 1 else ONE_THREAD

        def score(name: str) -> Scoring:
            view = self._preparer.view(prepared, name)
            return score_target(
                units, Key(name, group), self.settings.target(name), ordered, view, contexts[name], for_each
            )

        scorings = threads.map(score, self.targets)
        is_lost = np.ones(len(batch), bool)
        for scoring in scorings:
            scored = scoring.scored
            status = scored.scores.status
            is_lost[scored.rows[(status != Status.INCOMPLETE) & (status != Status.OUTSIDE)]] = False
            step.scored.append(scored)
            if len(scoring.readings.days):
                step.for_fleet.append((scored.key, scoring.readings))
        if (sampled := sampled_records(units, ordered, scorings)) is not None:
            step.for_fleet.append((Key(self.records_name, group), Readings(records=sampled)))
        units.roster["unscored_since"][slot[~is_lost[rows]]] = 0
        step.unjudged.append(_Part(group, ordered, scorings))

    def catch_up_with_log(self, clock: float, unit: str | None = None) -> list[Change]:
        """Applies new entries to all units or to one, without waiting for records. See ``Servicing.catch_up``."""
        changes = []
        for group, units in self.groups.items() if len(self.log) else ():
            servicing = self._servicing(group)
            for slot in np.flatnonzero(units.roster["records"]).tolist():
                if unit in (None, units.names[slot]):
                    changes += servicing.catch_up(slot, clock)
        return changes

    def last_looks(self, context: Callable[[Key], Context], peers: Callable[[Key], Peers]) -> list[Look]:
        """For the end of the input: a look at each unit that is under suspicion, with the spans that are still open."""
        looks = []
        for group, units in self.groups.items():
            for slot in units.documents(KEPT):
                look = self._look(group, slot, [], context)
                spans = []
                for _, target, model in look.served():
                    row = units.table(OPEN_SPAN, target.name).rows[slot]
                    if row["blocks"] and model.baseline:
                        end = look.time + model.baseline.span
                        spans.append(as_span(row, target.name, end, model.baseline, peers(Key(target.name, group))))
                models = [context(Key(name, group)).model for name in units.targets]
                looks += with_misled_spans([replace(look, spans=spans)], models, peers)
        return looks

    def looks_at(self, changes: list[Change], context: Callable[[Key], Context]) -> list[Look]:
        """A look at each unit of some changes that no record has caused."""
        by_unit: dict[tuple[str, str], list[Change]] = {}
        for change in changes:
            by_unit.setdefault((change.key.group, change.unit), []).append(change)
        return [
            self._look(group, self.groups[group].slots[unit], own, context) for (group, unit), own in by_unit.items()
        ]

    def _look(self, group: str, slot: int, changes: list[Change], context: Callable[[Key], Context]) -> Look:
        units = self.groups[group]
        models = [context(Key(name, group)).model for name in units.targets]
        kept = units.documents(KEPT).get(slot)
        time = float(units.roster["last_time"][slot])
        frames = frames_of(units, models, slot)
        return Look(group, units.names[slot], time, changes, kept, self.settings, models if kept else [], frames)

    def copy_units(self, other: "Engine", names: set[str]) -> set[tuple[str, str]]:
        """Returns the groups and names of those that ``other`` has."""
        found = {(group, name) for group, units in other.groups.items() for name in names & units.slots.keys()}
        for group, name in sorted(found):
            self.units(group).copy_from(other.groups[group], name)
        return found

    def absent(self, units: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        """Those of the groups and names that it does not hold. A unit that has gone may be back."""
        groups = self.groups
        return [(group, name) for group, name in units if group not in groups or name not in groups[group].slots]

    def summaries(self) -> list[Summary]:
        return [
            summary for group, units in self.groups.items() for summary in summarise(units, group, _eligible(units))
        ]

    def snapshots(self, only: Collection[str] | None = None) -> list[Snapshot]:
        return [snapshot for group, units in self.groups.items() for snapshot in Snapshot.take(units, group, only)]

    def restart_evidence(self, cause: str, unit: str, target: str | None = None) -> list[Change]:
        """Closes a unit's verdicts as "accepted" or as "repaired", on one target or on all."""
        restart = accept if cause == "accepted" else declare_repaired
        changes = []
        for group, units in self.groups.items():
            for name in units.targets if unit in units.slots else ():
                if target in (None, name):
                    changes += restart(units, Key(name, group), units.slots[unit])
        return changes

    def expire(self, heard_before: float) -> tuple[list[Change], list[tuple[str, str]]]:
        """Forgets units long silent."""
        return self.forget(lambda units: units.roster["heard_at"][: len(units)] < heard_before, "expired")

    def forget(
        self, choose: Callable[[Units], Sequence[bool] | np.ndarray], cause: str
    ) -> tuple[list[Change], list[tuple[str, str]]]:
        """``choose`` masks a group's slots. Returns those units' closed verdicts, and their groups and names."""
        changes = []
        gone = []
        for group, units in list(self.groups.items()):
            if len(slots := np.flatnonzero(choose(units))):
                for name in units.targets:
                    changes += close_verdicts(units, Key(name, group), slots, cause)
                gone += _remove(units, group, slots)
            if not len(units):
                del self.groups[group]
        return changes, gone


def _eligible(units: Units) -> dict[str, int]:
    return {target: int(units.table(COUNTS, target).rows["eligible"].sum()) for target in units.targets}


def _remove(units: Units, group: str, slots: np.ndarray) -> list[tuple[str, str]]:
    gone = [(group, units.names[slot]) for slot in slots]
    units.remove(slots)
    return gone
