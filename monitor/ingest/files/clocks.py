"""Mends the times of a file by the order of its rows: a clock that was not set, and the hour that comes twice."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from monitor.ingest.batch import Batch
from monitor.ingest.times import TimeParser
from monitor.stats.runs import Runs
from monitor.text import A_YEAR

# Clocks that have lost power start from 1970, or from the epoch of GPS, or from 2000.
_LATER_EPOCHS = [datetime(1980, 1, 6, tzinfo=UTC).timestamp(), datetime(2000, 1, 1, tzinfo=UTC).timestamp()]
_AFTER_EPOCH = 30 * 86_400
_LEAST_JUMP = 5 * A_YEAR
_QUARTER_HOUR = 900  # every change of a zone's offset comes at the start of one


def by_counter(seconds: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Fills the ``seconds`` that are NaN from the ``elapsed`` ones of the recorder, by the next row that has both."""
    known = np.flatnonzero(~np.isnan(seconds) & ~np.isnan(elapsed))
    if not len(known):
        return seconds
    nearest = known[np.minimum(np.searchsorted(known, np.arange(len(seconds))), len(known) - 1)]
    return np.where(np.isnan(seconds), seconds[nearest] + elapsed - elapsed[nearest], seconds)


class Resets:
    """Moves the rows of a clock that has gone back to its epoch in between their neighbours. ``count`` has how many."""

    def __init__(self) -> None:
        self.count = 0
        self._previous: Batch | None = None

    def mend(self, batch: Batch) -> None:
        """Changes ``batch.time``. The batches are those of one file, in its order."""
        previous = self._previous or batch[:0]
        self._previous = batch
        unset = _is_unset(batch.time)
        if not unset.any() or (unset.all() and _is_unset(previous.time).all()):
            return
        for unit in set(batch.unit[unset]):
            rows = np.flatnonzero(batch.unit == unit)
            before = previous.time[previous.unit == unit][-2:]
            times = _between_neighbours(np.append(before, batch.time[rows]))[len(before) :]
            self.count += int(np.sum(times != batch.time[rows]))
            batch.time[rows] = times


def _is_unset(time: np.ndarray) -> np.ndarray:
    unset = np.abs(time) < A_YEAR
    for epoch in _LATER_EPOCHS:
        unset |= np.abs(time - epoch) < _AFTER_EPOCH
    return unset


def _between_neighbours(time: np.ndarray) -> np.ndarray:
    """For one unit. A reset mostly follows a loss of power, so its rows lead up to the next good one, if any."""
    steps = np.diff(time)
    steps = steps[(steps != 0) & (np.abs(steps) < _LEAST_JUMP)]
    step = float(np.median(steps)) if len(steps) else 1.0
    runs = Runs(_is_unset(time))
    mended = time.copy()
    for first, last in zip(runs.first[runs.keys].tolist(), runs.last[runs.keys].tolist(), strict=True):
        has_next = last + 1 < len(time) and (not first or (time[last + 1] - time[first - 1]) * step > 0)
        shift = time[last + 1] - step - time[last] if has_next else time[first - 1] + step - time[first]
        if (first or has_next) and shift > _LEAST_JUMP:
            mended[first : last + 1] += shift
    return mended


@dataclass
class _Hour:
    """One series of rows, in the hour that comes twice."""

    falling: bool  # the file has the newest rows first
    seen: set[float] = field(default_factory=set)
    last: float = np.nan
    turned: bool = False


class RepeatedHours:
    """In autumn, a local clock shows an hour twice. A time is in the second if it has come before or turned back."""

    def __init__(self, zone: str, date_order: str | None) -> None:
        self._zone = ZoneInfo(zone)
        self._parser = TimeParser(zone, date_order)
        self._hours: dict[tuple[Any, ...], _Hour] = {}

    def mend(self, batch: Batch, cell_of: Callable[[int], Any], table: list[str] | None) -> None:
        """Changes ``batch.time``. ``cell_of`` gives a row's time as it was written.

        ``table`` has the columns of this piece of the file, or is None if it has one reading a row.
        """
        quarters, of_row = np.unique(batch.time // _QUARTER_HOUR, return_inverse=True)
        shifts = np.array([self._shift(quarter * _QUARTER_HOUR) for quarter in quarters.tolist()])[of_row]
        if not shifts.any():
            return
        steps = np.diff(batch.time)
        falling = bool((steps < 0).sum() > (steps > 0).sum())
        for row in np.flatnonzero(shifts).tolist():
            time = float(batch.time[row])
            if not self._parser.is_local(cell_of(row)):
                continue
            # With one reading a row, each sensor goes through the hour by itself.
            sensors = np.flatnonzero(~np.isnan(batch.values[row])).tolist() if table is None else table
            hour = self._hours.setdefault((batch.unit[row], str(sensors), time // 86_400), _Hour(falling))
            hour.turned |= time > hour.last if hour.falling else time < hour.last
            if (hour.turned or time in hour.seen) != hour.falling:
                batch.time[row] += shifts[row]
            hour.seen.add(time)
            hour.last = time

    def _shift(self, seconds: float) -> float:
        """How much later the clock shows this moment's time again, or 0."""
        return datetime.fromtimestamp(seconds, self._zone).replace(fold=1).timestamp() - seconds
