"""A sample of records from the files, of a fixed size, and how each field behaves from one reading to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.ingest.files.sources import Source
from monitor.ingest.records.memory import averages_of_history
from monitor.propose.layout import Layout
from monitor.propose.series import Series, read_series
from monitor.settings import MEMORY_SPANS, Files

_RECORDS = 30_000  # the quick models have at most some 30 terms, so more would change little
_TEXT_CELLS = 20_000_000  # about half a minute of reading
_MOST_FIELDS = 400
# A field with fewer values is a switch, and has no codes or averages worth knowing.
FEWEST_LEVELS = 5
_FEWEST_CODE_READINGS = 3


@dataclass
class Behaviour:
    """One field's readings. A step leads from one of them to the next in the same cycle."""

    readings: int = 0
    steps: int = 0
    rises: int = 0
    falls: int = 0
    small_changes: int = 0  # steps of about the field's resolution
    turns: int = 0  # steps of nearly 360, as an angle makes when it wraps round
    step_energy: float = 0.0  # the sum of the squared steps
    codes: set[float] = field(default_factory=set)  # values that seem to mean "no reading"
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
    records: int = 0  # that were read
    joined: bool = False  # a record is spread over several rows
    cut_short: bool = False  # only the start of some file was read

    def __getitem__(self, rows: np.ndarray) -> "Survey":
        return replace(
            self,
            unit=self.unit[rows],
            cycle=self.cycle[rows],
            time=self.time[rows],
            values={name: own[rows] for name, own in self.values.items()},
            averages={name: own[rows] for name, own in self.averages.items()},
        )


def take_survey(sources: Sequence[Source], layout: Layout, options: Files, on_bytes: Callable[[int], None]) -> Survey:
    behaviour: dict[str, Behaviour] = {}
    parts = []
    for source in sources:
        series = read_series(source, layout, options, _TEXT_CELLS // len(sources), on_bytes)
        parts.append(_sample(series, _RECORDS // len(sources), behaviour))

    def joined(columns: list[np.ndarray | None], shape: tuple[int, ...]) -> np.ndarray:
        return np.concatenate(
            [
                np.full((len(part.time), *shape), np.nan, np.float32) if column is None else column
                for part, column in zip(parts, columns, strict=True)
            ]
        )

    values = {name: joined([part.values.get(name) for part in parts], ()) for name in behaviour}
    for name, own in behaviour.items():  # a code may have been too rare to tell in some of the files
        values[name][np.isin(values[name], np.array(list(own.codes), np.float32))] = np.nan
    cycles = np.concatenate([part.cycle * len(parts) + number for number, part in enumerate(parts)])
    return Survey(
        unit=np.unique(np.concatenate([part.unit for part in parts]), return_inverse=True)[1],
        cycle=np.cumsum(np.diff(cycles, prepend=-1) != 0),
        time=np.concatenate([part.time for part in parts]),
        values=values,
        averages={name: joined([part.averages.get(name) for part in parts], (len(MEMORY_SPANS),)) for name in values},
        behaviour=behaviour,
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
        if name not in behaviour and len(behaviour) >= _MOST_FIELDS:
            continue
        own = behaviour.setdefault(name, Behaviour())
        own.codes |= _codes(readings)
        real = ~np.isin(readings, np.array(list(own.codes), np.float32))
        records = records[real]
        readings = readings[real]
        if not len(records):
            continue
        hold = _observe(own, series, records, readings)
        latest = np.maximum(np.searchsorted(records, chosen, side="right") - 1, 0)
        age = series.time[chosen] - series.time[records[latest]]
        held = (series.cycle[chosen] == series.cycle[records[latest]]) & (age >= 0) & (age <= hold)
        values[name] = np.where(held, readings[latest], np.nan)
        past = averages_of_history(series.time[records], series.cycle[records], readings[:, None].astype(float))
        averages[name] = past[latest, 0].astype(np.float32)
    labels = series.unit[chosen], series.cycle[chosen], series.time[chosen]
    return Survey(*labels, values, averages, behaviour, len(moment), series.joined, series.cut_short)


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


def _codes(readings: np.ndarray) -> set[float]:
    """Repeated exact values that lie further from the rest than the rest is wide. Zero is a reading, never a code."""
    levels, counts = np.unique(readings, return_counts=True)
    if len(levels) <= 2 * FEWEST_LEVELS:
        return set()
    low = levels[2]  # there may be two codes on each side
    high = levels[-3]
    width = high - low
    far = (levels < low - width) | (levels > high + width)
    repeated = (counts >= _FEWEST_CODE_READINGS) & (levels != 0)
    return {float(str(level)) for level in levels[far & repeated]}  # the text of a float32 is as short as the file's
