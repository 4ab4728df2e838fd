"""Measures the smallest lasting error that a replay would have noticed in each target.

A *trial* is a copy of one unit's state at some moment of the replay, with its records of the next ten periods. Each
trial is run again and again with an error added to the target, to find the least size that opens a verdict on it.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from monitor.detect.verdicts import VERDICTS
from monitor.diagnose.kept import KEEPING
from monitor.engine.context import Context
from monitor.engine.step import Engine, Step
from monitor.engine.traces import NO_TRACE, TRACE_QUEUE
from monitor.fleet.ticks import COMMON, READING, Peers
from monitor.ingest.batch import Batch
from monitor.ingest.columns import Memo
from monitor.intervals.scores import Status
from monitor.offline.replay import Replay
from monitor.state import Key
from monitor.text import DAY

PERIODS = 10  # as the ledger cuts them
FOUND_SHARE = 0.8

_TRIALS = 20
_MOST_CELLS = 1_000_000  # values in a trial's records; one that is cut short can only overstate the size
_OCTAVES = (-6.0, 10.0)  # the sizes that are searched, as powers of two times the model's mean error
_HALVINGS = 8  # of that range, which leaves 4%


@dataclass
class _Trial:
    unit: str
    group: str
    state: dict[tuple[str, str], np.ndarray]  # its row of each table; empty for a unit that was not known yet
    readings: list[Batch] = field(default_factory=list)
    periods: int = 0
    cycle: int = -1  # of the latest period, and when that began
    period_start: float = 0.0
    complete: bool = False


class Trials:
    """Gathers trials while the replay runs on ``watch(batches)``. Each of its steps goes to ``add_step``.

    They begin at even distances in the first half of the ``rows``, so that most have their ten periods.
    """

    def __init__(self, replay: Replay, rows: int) -> None:
        self._replay = replay
        self._starts = sorted({rows * number // (2 * _TRIALS) for number in range(_TRIALS)})
        self._trials: list[_Trial] = []
        self._recorders = {key: _Recorder(replay.pools[key]) for key in replay.serving}
        replay.peers = lambda key: self._recorders.get(key) or replay.pools[key]

    def watch(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same rows, cut where a trial begins."""
        done = 0
        starts = iter(self._starts)
        start = next(starts)
        for batch in batches:
            batch = replace(batch, position=done + np.arange(len(batch)))
            while start < done + len(batch):
                # Records of one time may come in any order, so they stay together.
                cut = int(np.argmax(batch.time == batch.time[start - done]))
                yield batch[:cut]
                batch = batch[cut:]
                done += cut
                self._begin(batch)
                start = next(starts, np.iinfo(int).max)
            yield batch
            done += len(batch)

    def _begin(self, coming: Batch) -> None:
        """Takes the unit that is about to send, and has had the fewest trials."""
        trials = Counter(trial.unit for trial in self._trials)
        senders = dict.fromkeys(zip(coming.unit.tolist(), coming.group.tolist(), strict=True))
        unit, group = min(senders, key=lambda sender: (trials[sender[0]], sender))
        units = self._replay.engine.groups.get(group)
        state = {}
        if units is not None and unit in units.slots:
            tables = {place: table for place, table in units.tables.items() if table.schema.name not in _NOT_COPIED}
            state = {place: table.rows[[units.slots[unit]]] for place, table in tables.items()}
        self._trials.append(_Trial(unit, group, state))

    def add_step(self, step: Step) -> None:
        running = [trial for trial in self._trials if not trial.complete]
        if not running:
            return
        numbers = {trial.unit: number for number, trial in enumerate(running)}
        number_of = Memo(lambda unit: numbers.get(unit, -1))
        of_reading = number_of.column(step.readings.unit, int)
        of_record = of_reading if step.batch is step.readings else number_of.column(step.batch.unit, int)
        for trial in running:
            readings = step.readings[np.flatnonzero(of_reading == numbers[trial.unit])]
            end = self._count_periods(trial, step, of_record == numbers[trial.unit])
            trial.readings.append(readings[readings.position < end])
            trial.complete = end < np.inf or sum(own.values.size for own in trial.readings) > _MOST_CELLS

    def _count_periods(self, trial: _Trial, step: Step, is_own: np.ndarray) -> float:
        """Returns the position of the record that would begin one period too many, or infinity."""
        for scored in step.scored:
            if scored.key != Key(self._replay.engine.targets[0], trial.group):
                continue
            by_day = bool(scored.model and scored.model.baseline and scored.model.baseline.by_day)
            own = is_own[scored.rows] & (scored.scores.status != Status.IDLE)
            rows = scored.rows[own]
            cycle = step.batch.time[rows] // DAY if by_day else scored.cycle[own]
            while len(rows):
                begins = (cycle != trial.cycle) | (step.batch.time[rows] >= trial.period_start + DAY)
                if not begins.any():
                    break
                rows = rows[begins.argmax() :]
                cycle = cycle[begins.argmax() :]
                if trial.periods == PERIODS:
                    return float(step.batch.position[rows[0]])
                trial.periods += 1
                trial.cycle = int(cycle[0])
                trial.period_start = float(step.batch.time[rows[0]])
        return np.inf

    def smallest_noticed(self, target: str) -> float | None:
        """The size, up or down, that FOUND_SHARE of the trials find. None if there is none, or no trial.

        A trial counts for the targets in which its unit is healthy.
        """
        sizes = []
        for number, trial in enumerate(self._trials):
            model = self._replay.serving.get(Key(target, trial.group))
            readings = Batch.join(trial.readings)
            if not model or not model.baseline or not len(readings) or self._was_serviced(trial.unit, readings):
                continue
            if trial.state and trial.state[VERDICTS.name, target]["reason"].any():
                continue
            rerun = _Rerun(self._replay, trial, readings, Context(model), self._recorders[model.key].playback)
            if rerun.is_judged() and not rerun.finds(0.0):
                sizes.append(rerun.least_size(model.training_error * (-1) ** number))
        size = float(np.quantile(sizes, FOUND_SHARE, method="inverted_cdf")) if sizes else np.inf
        return size if size < np.inf else None

    def _was_serviced(self, unit: str, readings: Batch) -> bool:
        entries = self._replay.engine.log.of(unit, ())
        return any(entry.time <= readings.time.max() and entry.end >= readings.time.min() for entry in entries)


_NOT_COPIED = (TRACE_QUEUE.name, KEEPING.name)  # what only the plots and the search for suspects need


class _Rerun:
    """One trial, on one target."""

    def __init__(self, replay: Replay, trial: _Trial, readings: Batch, context: Context, peers: Peers) -> None:
        assert context.model
        target = context.model.target
        self._engine = Engine(replay.settings, NO_TRACE)
        self._engine.targets = [target]
        self._units = self._engine.units(trial.group)
        self._units.add(trial.unit)
        tables = {place: table for place, table in self._units.tables.items() if place[1] in ("", target)}
        self._state = [(table, trial.state.get(place, table.rows[[0]])) for place, table in tables.items()]
        self._readings = readings
        self._column = replay.settings.fields.index(target)
        self._context = context
        self._peers = peers

    def _step(self, error: float) -> Step:
        for table, row in self._state:
            table.rows[:1] = row
        for documents in self._units.shelves.values():
            documents.clear()
        values = self._readings.values.copy()
        values[:, self._column] += error
        step = self._engine.score(replace(self._readings, values=values), lambda key: self._context, 0.0)
        return self._engine.judge(step, lambda key: self._peers)

    def is_judged(self) -> bool:
        return any((scored.scores.status <= Status.FLAGGED).any() for scored in self._step(0.0).scored)

    def finds(self, error: float) -> bool:
        return any(change.kind == "opened" for look in self._step(error).looks for change in look.changes)

    def least_size(self, unit: float) -> float:
        """By bisection among the multiples of ``unit``, which has the error's sign. Infinity if none is found."""
        missed, found = _OCTAVES
        for _ in range(_HALVINGS):
            middle = (missed + found) / 2
            missed, found = (missed, middle) if self.finds(unit * 2**middle) else (middle, found)
        return abs(unit) * 2**found if found < _OCTAVES[1] else np.inf


class _Recorder:
    """Notes what the fleet had in common, so that a trial needs no other unit's records."""

    records = None

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._notes: dict[bool, list[tuple[np.ndarray, np.ndarray]]] = {False: [], True: []}

    def common(self, ticks: np.ndarray, daily: bool) -> np.ndarray:
        distinct, places = np.unique(ticks, return_inverse=True)
        common = self._peers.common(distinct, daily)
        self._notes[daily].append((distinct[common["units"] > 0], common[common["units"] > 0]))
        return common.take(places)

    def at(self, tick: float, daily: bool) -> np.ndarray:
        return self._peers.at(tick, daily)

    @cached_property
    def playback(self) -> Peers:
        return _Playback(self._notes)


class _Playback:
    records = None

    def __init__(self, notes: dict[bool, list[tuple[np.ndarray, np.ndarray]]]) -> None:
        nobody = np.array([(0, np.nan, 0, 0)], COMMON)
        self._tables = {}
        for daily, parts in notes.items():
            ticks, first = np.unique(np.concatenate([[np.inf], *(ticks for ticks, _ in parts)]), return_index=True)
            self._tables[daily] = ticks, np.concatenate([nobody, *(common for _, common in parts)])[first]

    def common(self, ticks: np.ndarray, daily: bool) -> np.ndarray:
        known, common = self._tables[daily]
        places = np.searchsorted(known, ticks)
        return common.take(np.where(known[places] == ticks, places, -1))

    def at(self, tick: float, daily: bool) -> np.ndarray:
        """No verdict rests on this."""
        return np.zeros(0, READING)
