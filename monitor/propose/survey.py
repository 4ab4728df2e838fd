"""A sample of records from the files, of a fixed size, and how each field behaves from one reading to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from monitor.ingest.records.memory import averages_of_history
from monitor.propose.reading import MOST_FIELDS, Reading
from monitor.propose.series import Series, read_series
from monitor.settings import MEMORY_SPANS
from monitor.stats.runs import Runs
from monitor.stats.wild_readings import codes_of_fields, recorder_codes
from monitor.text import DAY

_RECORDS = 30_000  # the quick models have at most some 30 terms, so more would change little
_TEXT_CELLS = 20_000_000  # about half a minute of reading
# A field with fewer values is a switch, and has no codes or averages worth knowing.
FEWEST_LEVELS = 5
_READINGS_FOR_CODES = 10_000  # of one field in one file
_END_LEVELS = 4
_MANY_DAYS = 12
_FEWEST_PERIODS = 24
_PERIODS_OF_A_UNIT = 4
_FEWEST_PERIOD_RECORDS = 30


@dataclass
class Behaviour:
    """One field's readings. A step leads from one of them to the next in the same cycle."""

    readings: int = 0
    steps: int = 0
    rises: int = 0
    falls: int = 0
    small_changes: int = 0  # steps of about the field's resolution
    flickers: int = 0  # such steps that are taken back within a few readings
    turns: int = 0  # steps of nearly 360, as an angle makes when it wraps round
    step_energy: float = 0.0  # the sum of the squared steps
    some_readings: list[np.ndarray] = field(default_factory=list)  # by file
    codes: list[float] = field(default_factory=list)  # values that seem to mean "no reading"
    holds: list[float] = field(default_factory=list)  # by file: the seconds within which the next reading comes
    slow: bool = False  # many records lack it between two readings


@dataclass(frozen=True)
class Survey:
    """The arrays have an entry for each sampled record, by unit, cycle and time. Slow fields are held."""

    unit: np.ndarray  # a number for each unit
    cycle: np.ndarray  # a number for each cycle of any unit
    time: np.ndarray
    values: dict[str, np.ndarray]  # (record,)
    averages: dict[str, np.ndarray]  # (record, span), as `memory` gives them
    behaviour: dict[str, Behaviour]
    modes: dict[str, np.ndarray] = field(default_factory=dict)  # (record,): codes, for columns that may be a status
    records: int = 0  # that were read
    joined: bool = False  # a record is spread over several rows
    cut_short: bool = False  # only the start of some file was read
    measures: dict[str, str] = field(default_factory=dict)  # by field
    unit_names: list[str] = field(default_factory=list)

    def records_with(self, names: Sequence[str]) -> int:
        columns = self.values | self.modes
        return int(np.sum(~np.isnan([columns[name] for name in names]).any(axis=0)))

    @cached_property
    def has_many_days(self) -> bool:
        """Whether the typical unit has run on so many days that its own normal will be known."""
        days = Runs(self._unit_days)
        return bool(np.median(np.bincount(self.unit[days.first])[np.unique(self.unit)]) >= _MANY_DAYS)

    @cached_property
    def _unit_days(self) -> np.ndarray:
        return np.cumsum((np.diff(self.unit, prepend=-1) != 0) | (np.diff(self.time // DAY, prepend=-1) != 0))

    @cached_property
    def periods(self) -> Runs:
        """Stretches over which noise averages out: each unit's days, or else pieces of its cycles."""
        if self.has_many_days:
            return Runs(self._unit_days)
        count = max(_FEWEST_PERIODS, _PERIODS_OF_A_UNIT * len(np.unique(self.unit)))
        return Runs(pieces(self.cycle, max(_FEWEST_PERIOD_RECORDS, len(self.cycle) // count)))

    def __getitem__(self, rows: np.ndarray) -> "Survey":
        return replace(
            self,
            unit=self.unit[rows],
            cycle=self.cycle[rows],
            time=self.time[rows],
            values={name: own[rows] for name, own in self.values.items()},
            averages={name: own[rows] for name, own in self.averages.items()},
            modes={name: own[rows] for name, own in self.modes.items()},
        )


def pieces(cycle: np.ndarray, most: int) -> np.ndarray:
    """Numbers the cycles from 0, after cutting each into equal pieces of at most this many records."""
    cycles = Runs(cycle)
    piece = cycles.counted_from(0) * cycles.spread(-(-cycles.sizes // most)) // cycles.spread(cycles.sizes)
    return np.cumsum((np.diff(cycle, prepend=cycle[0]) != 0) | (np.diff(piece, prepend=0) != 0))


def take_survey(reading: Reading, on_bytes: Callable[[int], None]) -> Survey:
    behaviour: dict[str, Behaviour] = {}
    parts = []
    measures: dict[str, str] = {}
    units: set[str] = set()
    for sources in reading.sets:
        series = read_series(sources, reading, _TEXT_CELLS // len(reading.sets), on_bytes)
        parts.append(_sample(series, _RECORDS // len(reading.sets), behaviour))
        measures = series.measures | measures
        units.update(series.unit)

    def joined(columns: list[np.ndarray | None], shape: tuple[int, ...]) -> np.ndarray:
        return np.concatenate(
            [
                np.full((len(part.time), *shape), np.nan, np.float32) if column is None else column
                for part, column in zip(parts, columns, strict=True)
            ]
        )

    values = {name: joined([part.values.get(name) for part in parts], ()) for name in behaviour}
    modes = {name: values.pop(name) for name in reading.layout.modes if name in values}
    # What is far from the rest in one file may be ordinary in the next, so the files are taken together.
    for name, codes in codes_of_fields(
        {name: np.concatenate(behaviour[name].some_readings) for name in values}
    ).items():
        single = np.array(codes, np.float32)
        values[name][np.isin(values[name], single)] = np.nan
        behaviour[name].codes = [float(str(code)) for code in single]  # whose text is as short as the file's
    cycles = np.concatenate([part.cycle * len(parts) + number for number, part in enumerate(parts)])
    return Survey(
        unit=np.unique(np.concatenate([part.unit for part in parts]), return_inverse=True)[1],
        cycle=np.cumsum(np.diff(cycles, prepend=-1) != 0),
        time=np.concatenate([part.time for part in parts]),
        values=values,
        averages={name: joined([part.averages.get(name) for part in parts], (len(MEMORY_SPANS),)) for name in values},
        behaviour=behaviour,
        modes=modes,
        measures=measures,
        unit_names=sorted(units),
        records=sum(part.records for part in parts),
        joined=any(part.joined for part in parts),
        cut_short=any(part.cut_short for part in parts),
    )


def _sample(series: Series, size: int, behaviour: dict[str, Behaviour]) -> Survey:
    """Adds what the file shows to ``behaviour``."""
    # Whole moments are drawn, so that units can be compared at the same time.
    moment = np.unique(series.time, return_inverse=True)[1]
    chosen = np.flatnonzero(np.random.default_rng(0).random(moment.max() + 1)[moment] < size / len(moment))
    values = {}
    averages = {}
    for name, (records, readings) in series.readings.items():
        if name not in behaviour and len(behaviour) >= MOST_FIELDS:
            continue
        own = behaviour.setdefault(name, Behaviour())
        own.some_readings.append(_ends_and_some(readings))
        if not len(records):
            continue
        real = ~np.isin(readings, np.array(recorder_codes(readings), np.float32))
        hold = _observe(own, series, records[real], readings[real])
        latest = np.maximum(np.searchsorted(records, chosen, side="right") - 1, 0)
        age = series.time[chosen] - series.time[records[latest]]
        held = (series.cycle[chosen] == series.cycle[records[latest]]) & (age >= 0) & (age <= hold)
        values[name] = np.where(held, readings[latest], np.nan)
        plausible = np.where(real, readings, np.nan)[:, None].astype(float)
        past = averages_of_history(series.time[records], series.cycle[records], plausible)
        averages[name] = past[latest, 0].astype(np.float32)
    labels = series.unit[chosen], series.cycle[chosen], series.time[chosen]
    return Survey(*labels, values, averages, behaviour, {}, len(moment), series.joined, series.cut_short)


def _observe(behaviour: Behaviour, series: Series, records: np.ndarray, readings: np.ndarray) -> float:
    """Adds one file's readings of the field. Returns for how long a reading should stand in for later ones."""
    within = np.diff(series.cycle[records]) == 0
    steps = np.diff(readings.astype(float))[within]
    sizes = np.abs(steps[steps != 0])
    behaviour.readings += len(readings)
    behaviour.steps += len(steps)
    behaviour.rises += int((steps > 0).sum())
    behaviour.falls += int((steps < 0).sum())
    behaviour.small_changes += int((sizes < 2.5 * sizes.min(initial=np.inf)).sum())
    at = np.flatnonzero(steps)
    is_small = sizes < 1.5 * sizes.min(initial=np.inf)
    taken_back = (steps[at[1:]] * steps[at[:-1]] < 0) & is_small[1:] & is_small[:-1] & (np.diff(at) <= 3)
    behaviour.flickers += int(taken_back.sum())
    behaviour.turns += int(((sizes > 330) & (sizes <= 360)).sum())
    behaviour.step_energy += float(sizes @ sizes)
    if not len(steps):
        return 0.0
    waits = np.diff(series.time[records])[within]
    # Twice the usual wait bridges one lost reading. A sensor that reports only changes needs its long waits.
    hold = max(2 * float(np.median(waits)), float(np.quantile(waits, 0.99)))
    behaviour.holds.append(hold)
    slow = np.mean(np.diff(records)[within] > 1) > 0.1
    behaviour.slow |= bool(slow)
    return hold if slow else 0.0


def _ends_and_some(readings: np.ndarray) -> np.ndarray:
    """A small choice of one file's readings that still shows its codes, however rare they are."""
    step = len(readings) // _READINGS_FOR_CODES + 1
    levels, counts = np.unique(readings, return_counts=True)
    ends = np.flatnonzero(np.minimum(np.arange(len(levels)), np.arange(len(levels))[::-1]) < _END_LEVELS)
    rest = readings[~np.isin(readings, levels[ends])]
    return np.concatenate(
        [rest[::step], levels[ends].repeat(np.maximum(counts[ends] // step, counts[ends].clip(0, 3)))]
    )
