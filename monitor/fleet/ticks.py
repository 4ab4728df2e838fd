"""What the units have in common at each tick of the records' clock.

There are three lengths of tick: the *moment*, which is about one block long, the *span* of about 32 moments but at most
a day, and the day. A unit gives one READING for each tick in which it runs. A Pool keeps those of the units with the
smallest hashes. That sample is the same however units are partitioned, in whatever order readings come, and however
often.

A block is judged against ticks that were over before it, so all partitions can have passed them: see ``needed_until``.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from monitor.ledger.blocks import BLOCK_RECORDS
from monitor.state import concatenated
from monitor.stats.compiled import array, compiled, inlined
from monitor.text import A_YEAR, DAY

SERIES_SHARED = 2  # the level and the noise, which are the first two values; the last is the share outside
DAYS_KEPT = 4
SPANS_KEPT = 8
SPAN_MOMENTS = 32
FEWEST_UNITS = 3  # that can agree
SAMPLE_UNITS = 32

_RECORDS_KEPT = 512
_FEWEST_FOR_YESTERDAY = 8  # units whose day before stands in where too few run at once
_FOLLOWING = 1.25  # times the fleet's move, which a unit that follows it may show
_OUTLYING_GAP = 0.6  # of the range of all units
_MOST_READINGS = 500_000

READING = np.dtype(
    [
        ("tick", "<f8"),  # its start
        ("hash", "<i8"),
        ("time", "<f8"),  # of the unit's latest block in it
        ("values", "<f4", (SERIES_SHARED + 1,)),  # in noise scales
        ("deviation", "<f4"),  # the level in the target's units
    ]
)
COMMON = np.dtype(
    [
        ("units", "i4"),
        ("median", "f4", (SERIES_SHARED + 1,)),  # NaN if the units are too few
        ("agreed", "f4", (SERIES_SHARED + 1,)),  # the same, but 0 for a series without a clear majority on its side
        ("least", "f4"),  # the level that nearly all units have passed, on the median's side; or 0
    ]
)


@dataclass(frozen=True)
class Readings:
    """Of one target in one group: READINGs, in the order of tick and hash. Or else of a group: see records.py."""

    moments: np.ndarray = field(default_factory=lambda: np.zeros(0, READING))
    days: np.ndarray = field(default_factory=lambda: np.zeros(0, READING))
    spans: np.ndarray = field(default_factory=lambda: np.zeros(0, READING))
    records: np.ndarray | None = None


class Peers(Protocol):
    def common(self, ticks: np.ndarray, daily: bool) -> np.ndarray:
        """COMMON for each of the ``ticks``, which are days or moments."""

    def at(self, tick: float, daily: bool) -> np.ndarray:
        """The READINGs of one day or span."""

    @property
    def records(self) -> np.ndarray | None:
        """As in records.py, in the order of time."""


class Pool:
    """The sample of one target in one group, from all partitions."""

    def __init__(self) -> None:
        self.readings = Readings()

    def add(self, new: Readings) -> None:
        known = self.readings
        self.readings = Readings(
            merged(known.moments, new.moments),
            merged(known.days, new.days),
            merged(known.spans, new.spans),
            known.records if new.records is None else _appended(known.records, new.records),
        )

    def keep(self, first: float, last: float, moment: float) -> None:
        """Forgets what no block from the time ``first`` on needs, and what a clock far beyond ``last`` has stamped."""
        horizon = last + A_YEAR if last > A_YEAR else np.inf

        def kept(readings: np.ndarray, reach: float) -> np.ndarray:
            start, end = np.searchsorted(readings["tick"], [first - reach, horizon])
            return readings[max(start, end - _MOST_READINGS) : end]

        known = self.readings
        records = known.records
        if records is not None:
            start, end = np.searchsorted(records["time"], [first, horizon])
            records = records[max(start - _RECORDS_KEPT, end - _MOST_READINGS, 0) : end]
        self.readings = Readings(
            kept(known.moments, 4 * moment),
            kept(known.days, (DAYS_KEPT + 1) * DAY),
            kept(known.spans, (SPANS_KEPT + 1) * span_length(moment)),
            records,
        )

    def latest(self) -> Readings:
        """What a restart needs of the time before the latest moments."""
        known = self.readings
        return Readings(
            days=known.days[-(DAYS_KEPT + 2) * SAMPLE_UNITS :],
            spans=known.spans[-(SPANS_KEPT + 2) * SAMPLE_UNITS :],
            records=None if known.records is None else known.records[-_RECORDS_KEPT:],
        )

    def at(self, tick: float, daily: bool) -> np.ndarray:
        readings = self.readings.days if daily else self.readings.spans
        return readings[readings["tick"] == tick]

    @property
    def records(self) -> np.ndarray | None:
        return self.readings.records

    def common(self, ticks: np.ndarray, daily: bool) -> np.ndarray:
        distinct = np.unique(ticks)
        common = np.zeros(len(distinct), COMMON)
        _sum_up(self.readings.days if daily else self.readings.moments, distinct, common)
        return common.take(distinct.searchsorted(ticks))


def joined(parts: list[Readings]) -> Readings:
    """Their sample."""
    pool = Pool()
    for part in parts:
        pool.add(part)
    return pool.readings


def _appended(known: np.ndarray | None, new: np.ndarray) -> np.ndarray:
    """Sampled records, each once, in the order of time and hash. Only ``known`` must be so already."""
    known = new[:0] if known is None else known
    first = known["time"].searchsorted(new["time"].min(initial=np.inf))
    overlap = concatenated([known[first:], new])
    overlap = overlap.take(np.lexsort((overlap["hash"], overlap["time"])))
    is_repeated = (np.diff(overlap["time"], prepend=np.nan) == 0) & (np.diff(overlap["hash"], prepend=0) == 0)
    return concatenated([known[:first], overlap.compress(~is_repeated)])


def moment_length(cadence: float) -> float:
    """In seconds. It is rounded, so that it stays the same from one model to the next."""
    return max(float(f"{BLOCK_RECORDS * cadence:.2g}"), 1.0)


def span_length(moment: float) -> float:
    """In seconds. A day is a whole number of them."""
    return DAY / max(round(DAY / (SPAN_MOMENTS * moment)), 1)


def needed_until(time: float, moment: float) -> float:
    """Blocks up to ``time`` can be judged once every partition has come this far."""
    span = span_length(moment)
    return max((time // moment - 1) * moment, time // span * span, time // DAY * DAY) if time > A_YEAR else -np.inf


def fleet_now(peers: Peers, time: np.ndarray, moment: float, weather: np.ndarray) -> np.ndarray:
    """(block, value): how far most of the fleet was off just before each ``time``, or 0.

    It is the moment before last, so that partitions which are a little apart need not wait for one another. Two
    units may both be faulty, so they agree on no more than the ordinary ``weather``, which has an entry for each value.
    """
    common = peers.common((time // moment - 2) * moment, daily=False)
    agreed = common["agreed"]
    alone = np.flatnonzero(common["units"] < FEWEST_UNITS)
    if len(alone):
        agreed[alone] = np.clip(agreed[alone], -weather, weather)
        yesterday = peers.common((time[alone] // DAY - 1) * DAY, daily=True)
        is_known = yesterday["units"] >= _FEWEST_FOR_YESTERDAY
        agreed[alone[is_known]] = yesterday["agreed"][is_known]
    return np.asarray(agreed)


def fleet_on_day(peers: Peers, start: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The units' median, (block, value), and their ``least`` level, (block,), on the day of each ``start``.

    They are NaN and 0 unless that day was lately over at ``time``.
    """
    medians = np.full((len(time), SERIES_SHARED + 1), np.nan, np.float32)
    least = np.zeros(len(time), np.float32)
    days_ago = time // DAY - start // DAY
    known = np.flatnonzero((days_ago >= 1) & (days_ago <= DAYS_KEPT))
    if len(known):
        common = peers.common(start[known] // DAY * DAY, daily=True)
        medians[known] = common["median"]
        least[known] = common["least"] / _FOLLOWING
    return medians, least


@inlined
def beyond_fleet(deviation: float, fleet: float) -> float:
    """What a move of the fleet leaves unexplained. A unit may have followed it, not at all, or in part."""
    following = _FOLLOWING * fleet
    return deviation - min(max(deviation, min(following, 0.0)), max(following, 0.0))


@inlined
def less_weather(deviation: float, fleet_day: float, fleet_mean: float, weather: float) -> float:
    """What the fleet leaves unexplained of a period's deviation.

    The units' median on that day is taken off, up to what ordinary ``weather`` gives. A larger move, or else the
    fleet's mean during the period, only excuses.
    """
    if np.isnan(fleet_day) or weather == 0:
        return float(beyond_fleet(deviation, fleet_mean))
    ordinary = min(max(fleet_day, -weather), weather)
    return float(beyond_fleet(deviation - ordinary, fleet_day - ordinary))


@inlined
def majority(units: float) -> float:
    """The share of so many units that is clearly most of them: all of 3 or 4, 7 of 9, or 11 of 16."""
    return float(0.5 + 0.75 / np.sqrt(units))


def merged(known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The sample of both arrays of READING. Only ``known`` must be one already."""
    if not len(new):
        return known
    sample = np.empty(len(known) + len(new), READING)
    return sample[: _merge(known, new, np.lexsort((new["hash"], new["tick"])), sample)]


@compiled(array(READING), array(READING), array("i8"), array(READING))
def _merge(known: np.ndarray, new: np.ndarray, order: np.ndarray, sample: np.ndarray) -> int:
    count = 0
    from_known = 0
    for done in range(len(known) + len(new)):
        from_new = done - from_known
        reading = new[order[min(from_new, len(new) - 1)]]
        if from_known < len(known):
            first = known[from_known]
            if from_new == len(new) or (first["tick"], first["hash"]) <= (reading["tick"], reading["hash"]):
                reading = first
                from_known += 1
        last = sample[count - 1]
        if count and (last["tick"], last["hash"]) == (reading["tick"], reading["hash"]):
            if reading["time"] >= last["time"]:
                sample[count - 1] = reading
        elif count < SAMPLE_UNITS or sample[count - SAMPLE_UNITS]["tick"] != reading["tick"]:
            sample[count] = reading
            count += 1
    return count


@compiled(array(READING), array("f8"), array(COMMON))
def _sum_up(readings: np.ndarray, ticks: np.ndarray, common: np.ndarray) -> None:
    """``ticks`` rise."""
    values = np.empty(SAMPLE_UNITS)
    end = 0
    for at, tick in enumerate(ticks):
        start = end
        while start < len(readings) and readings[start]["tick"] < tick:
            start += 1
        end = start
        while end < len(readings) and readings[end]["tick"] == tick:
            end += 1
        common[at]["units"] = end - start
        for place in range(SERIES_SHARED + 1):
            count = _sorted_values(readings[start:end], place, values)
            common[at]["median"][place] = np.nan
            if count == 2:  # they agree on the lesser of their moves
                common[at]["agreed"][place] = min(max(values[0], 0.0), values[1])
            elif count >= FEWEST_UNITS:
                median = _median_without_outlier(values[:count])
                others = count - int(np.ceil(majority(count) * count))
                is_agreed = place == SERIES_SHARED or values[others] > 0 or values[count - 1 - others] < 0
                common[at]["median"][place] = median
                common[at]["agreed"][place] = median * is_agreed
                if place == 0:
                    few = max(count // 10, 1)
                    common[at]["least"] = max(values[few], 0.0) + min(values[count - 1 - few], 0.0)


@inlined
def _median_without_outlier(ordered: np.ndarray) -> float:
    """Among a few units, even a median leans toward a faulty one. Dixon's test of the gap to it finds that."""
    gap = _OUTLYING_GAP * (ordered[-1] - ordered[0])
    first = int(ordered[1] - ordered[0] > gap)
    last = len(ordered) - 1 - int(ordered[-1] - ordered[-2] > gap)
    return float(ordered[(first + last) // 2] + ordered[(first + last + 1) // 2]) / 2


@inlined
def _sorted_values(readings: np.ndarray, place: int, values: np.ndarray) -> int:
    """Fills the start of ``values`` with those that are not NaN, by insertion. Returns their number."""
    count = 0
    for reading in readings[: len(values)]:
        value = reading["values"][place]
        if not np.isnan(value):
            gap = count
            while gap and values[gap - 1] > value:
                values[gap] = values[gap - 1]
                gap -= 1
            values[gap] = value
            count += 1
    return count
