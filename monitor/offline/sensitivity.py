"""Measures the smallest lasting error that a replay would have noticed in each target.

A *trial* is a copy of one unit's state at some moment of the replay, with its records of the next ten periods. Each
trial is run again and again with an error added to the target, to find the least size that opens a verdict on it.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect.ledger import DAY
from monitor.detect.peers import SHARED, PeerLimits, PeerSource
from monitor.detect.traces import TRACE, TraceSize
from monitor.detect.verdicts import VERDICTS
from monitor.diagnose.kept import KEEPING
from monitor.engine.step import Context, Engine, Step
from monitor.ingest.batch import Batch
from monitor.ingest.columns import Memo
from monitor.intervals.scores import Status
from monitor.offline.replay import Replay
from monitor.state import Key

PERIODS = 10  # a period is a cycle, or a day of a longer one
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
    shared: dict[str, list[tuple[np.ndarray, np.ndarray]]] = field(default_factory=dict)  # by target: times, SHARED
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
        for key, model in replay.serving.items():
            if model.baseline and model.baseline.peers_move_together:
                replay.peers[key] = _Recorder(replay.peers[key], key, replay.engine, self._trials)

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
        """Takes a healthy unit that is about to send, and has had the fewest trials."""
        trials = Counter(trial.unit for trial in self._trials)
        senders = dict.fromkeys(zip(coming.unit.tolist(), coming.group.tolist(), strict=True))
        for unit, group in sorted(senders, key=lambda sender: (trials[sender[0]], sender)):
            units = self._replay.engine.groups.get(group)
            state = {}
            if units is not None and unit in units.slots:
                tables = {place: own for place, own in units.tables.items() if own.schema.name not in _NOT_COPIED}
                state = {place: table.rows[[units.slots[unit]]] for place, table in tables.items()}
            if not any(row["reason"].any() for (name, _), row in state.items() if name == VERDICTS.name):
                self._trials.append(_Trial(unit, group, state))
                return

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
            own = is_own[scored.rows] & (scored.scores.status != Status.IDLE)
            rows = scored.rows[own]
            cycle = scored.cycle[own]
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
        """The size, up or down, that FOUND_SHARE of the trials find. None if there is none, or no trial."""
        sizes = []
        for number, trial in enumerate(self._trials):
            model = self._replay.serving.get(Key(target, trial.group))
            readings = Batch.join(trial.readings)
            if not model or not model.baseline or not len(readings) or self._was_serviced(trial.unit, readings):
                continue
            peers = _Playback(trial.shared.get(target, []))
            rerun = _Rerun(self._replay, trial, readings, target, Context(model, peers=peers))
            if rerun.is_judged() and not rerun.finds(0.0):
                sizes.append(rerun.least_size(model.training_error * (-1) ** number))
        size = float(np.quantile(sizes, FOUND_SHARE, method="inverted_cdf")) if sizes else np.inf
        return size if size < np.inf else None

    def _was_serviced(self, unit: str, readings: Batch) -> bool:
        entries = self._replay.engine.log.of(unit, ())
        return any(own.time <= readings.time.max() and own.end >= readings.time.min() for own in entries)


_NOT_COPIED = (TRACE.name, KEEPING.name)  # what only the plots and the search for suspects need


class _Rerun:
    """One trial, on one target."""

    def __init__(self, replay: Replay, trial: _Trial, readings: Batch, target: str, context: Context) -> None:
        self._engine = Engine(replay.settings, TraceSize(points=1))
        self._engine.targets = [target]
        self._units = self._engine.units(trial.group)
        self._units.add(trial.unit)
        tables = {place: table for place, table in self._units.tables.items() if place[1] in ("", target)}
        self._state = [(table, trial.state.get(place, table.rows[[0]])) for place, table in tables.items()]
        self._readings = readings
        self._column = replay.settings.fields.index(target)
        self._context = context

    def _step(self, error: float) -> Step:
        for table, row in self._state:
            table.rows[:1] = row
        for documents in self._units.shelves.values():
            documents.clear()
        values = self._readings.values.copy()
        values[:, self._column] += error
        return self._engine.step(replace(self._readings, values=values), lambda key: self._context, 0.0)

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
    """A PeerSource that notes what another one tells the units of the running trials."""

    def __init__(self, source: PeerSource, key: Key, engine: Engine, trials: list[_Trial]) -> None:
        self._source = source
        self._key = key
        self._engine = engine
        self._trials = trials

    def follow(
        self, rows: np.ndarray, blocks: np.ndarray, level: np.ndarray, arrival: np.ndarray, limits: PeerLimits
    ) -> np.ndarray:
        shared = self._source.follow(rows, blocks, level, arrival, limits)
        slots = self._engine.groups[self._key.group].slots
        for trial in self._trials:
            if trial.group == self._key.group and not trial.complete:
                own = blocks["slot"] == slots.get(trial.unit, -1)
                trial.shared.setdefault(self._key.target, []).append((blocks["time"][own], shared[own]))
        return shared


class _Playback:
    """A PeerSource that repeats those notes, so that a trial needs no other unit's records."""

    def __init__(self, notes: list[tuple[np.ndarray, np.ndarray]]) -> None:
        alone = np.array([(np.nan, False)], SHARED)
        self._times = np.concatenate([[-np.inf], *(times for times, _ in notes)])
        self._shared = np.concatenate([alone, *(shared for _, shared in notes)])

    def follow(
        self, rows: np.ndarray, blocks: np.ndarray, level: np.ndarray, arrival: np.ndarray, limits: PeerLimits
    ) -> np.ndarray:
        return self._shared[np.searchsorted(self._times, blocks["time"], "right") - 1]
