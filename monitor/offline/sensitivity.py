"""Measures the smallest lasting error that a replay would have noticed in each target.

A *trial* is a copy of one unit's state at some moment of the replay, with its records of the next ten periods. Each
trial is run again and again with an error added to the target. Bisection finds the least size that enough notice.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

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
from monitor.model import Model
from monitor.offline.replay import Replay
from monitor.settings import Settings
from monitor.state import Key, opaque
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
    sign: int  # of its errors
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
        self._trials.append(_Trial(unit, group, (-1) ** len(self._trials), state))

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
        rounds = [
            _Search(rerun, model, self._recorders[model.key].playback)
            for rerun in self._reruns
            if (model := self._replay.serving.get(Key(target, rerun.group))) and model.baseline
        ]
        count = sum(len(search.missed) for search in rounds)
        if not count:
            return None
        allowed = count - math.ceil(round(FOUND_SHARE * count, 9))

        def is_noticed(size: float) -> bool:
            """It stops as soon as too many have missed it."""
            return all(misses <= allowed for misses in accumulate(search.misses(size) for search in rounds))

        error = max(search.model.training_error for search in rounds)
        missed, found = _OCTAVES
        for _ in range(_HALVINGS):
            middle = (missed + found) / 2
            missed, found = (missed, middle) if is_noticed(error * 2**middle) else (middle, found)
        return error * 2**found if found < _OCTAVES[1] else None

    @cached_property
    def _reruns(self) -> list["_Rerun"]:
        """Trials of different units of one group run together, which spares the engine's fixed costs."""
        together: dict[tuple[str, int], list[_Trial]] = defaultdict(list)
        earlier: Counter[str] = Counter()
        for trial in self._trials:
            readings = Batch.join(trial.readings)
            if len(readings) and not self._was_serviced(trial.unit, readings):
                together[trial.group, earlier[trial.unit]].append(trial)
                earlier[trial.unit] += 1
        return [_Rerun(self._replay.settings, trials) for trials in together.values()]

    def _was_serviced(self, unit: str, readings: Batch) -> bool:
        entries = self._replay.engine.log.of(unit, ())
        return any(entry.time <= readings.time.max() and entry.end >= readings.time.min() for entry in entries)


_NOT_COPIED = (TRACE_QUEUE.name, KEEPING.name)  # what only the plots and the search for suspects need


class _Rerun:
    """Runs some trials again and again. Each has a unit to itself, whose slot is its place in ``trials``."""

    def __init__(self, settings: Settings, trials: list[_Trial]) -> None:
        self.trials = trials
        self.group = trials[0].group
        self._engine = Engine(settings, NO_TRACE)
        self._units = self._engine.units(self.group)
        for trial in trials:
            slot = self._units.add(trial.unit)
            for place, row in trial.state.items():
                self._units.tables[place].rows[slot] = row[0]
        self._start = {place: table.rows.copy() for place, table in self._units.tables.items()}
        self._readings = [Batch.join(trial.readings) for trial in trials]

    def run(self, model: Model, peers: Peers, errors: dict[int, float]) -> Step:
        """The trials whose places are in ``errors``, each with its error added to the model's target."""
        for place, table in self._units.tables.items():
            if place[1] in ("", model.target):
                opaque(table.rows)[:] = opaque(self._start[place])
        for documents in self._units.shelves.values():
            documents.clear()
        readings = Batch.join([self._readings[place] for place in errors])
        sizes = [len(self._readings[place]) for place in errors]
        readings.values[:, self._engine.settings.fields.index(model.target)] += np.repeat(list(errors.values()), sizes)
        self._engine.targets = [model.target]
        return self._engine.judge(self._engine.score(readings, lambda key: Context(model), 0.0), lambda key: peers)


class _Search:
    """What one _Rerun has shown of one target. A trial that finds an error is taken to find any larger one."""

    def __init__(self, rerun: _Rerun, model: Model, peers: Peers) -> None:
        self.model = model
        self._rerun = rerun
        self._peers = peers
        trials = rerun.trials
        healthy = [
            place
            for place, trial in enumerate(trials)
            if not (trial.state and trial.state[VERDICTS.name, model.target]["reason"].any())
        ]
        fit_for_trial: set[str] = set()
        if healthy:
            step = rerun.run(model, peers, dict.fromkeys(healthy, 0.0))
            for scored in step.scored:
                fit_for_trial.update(step.batch.unit[scored.rows[scored.scores.status <= Status.FLAGGED]])
            fit_for_trial -= _with_verdicts(step)
        # By place: the largest size that it has missed, and the smallest that it has found.
        self.missed = {place: 0.0 for place in healthy if trials[place].unit in fit_for_trial}
        self._found = dict.fromkeys(self.missed, np.inf)

    def misses(self, size: float) -> int:
        """How many of its trials miss an error of that size."""
        trials = self._rerun.trials
        undecided = [place for place, missed in self.missed.items() if missed < size < self._found[place]]
        if undecided:
            errors = {place: trials[place].sign * size for place in undecided}
            finders = _with_verdicts(self._rerun.run(self.model, self._peers, errors))
            for place in undecided:
                (self._found if trials[place].unit in finders else self.missed)[place] = size
        return sum(size <= missed for missed in self.missed.values())


def _with_verdicts(step: Step) -> set[str]:
    return {change.unit for look in step.looks for change in look.changes if change.kind == "opened"}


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
