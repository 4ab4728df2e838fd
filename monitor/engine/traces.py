"""A choice of each unit's scored records, for the plots. It is not stored.

Half of a trace is an even choice from all that the process has seen, so that a plot shows the time before a fault
however old that is. The other half follows the latest records.
"""

from dataclasses import dataclass

import numpy as np

from monitor.intervals.scores import Scores
from monitor.state import Column, Table, TableSchema, Units, default_rows
from monitor.stats.compiled import array, compiled, inlined, scalar

POINT = np.dtype([("time", "<f8"), ("observed", "<f4"), ("expected", "<f4"), ("lower", "<f4"), ("upper", "<f4")])

_MOST_BYTES = 64 * 2**20  # for one group in one engine; beyond it, all traces are thinned
_FEWEST_POINTS = 32  # that still make a plot


@dataclass(frozen=True)
class TraceSize:
    """``least_rate`` is the share of the latest records that is kept. At 0, all the points are chosen evenly."""

    points: int = 256
    least_rate: float = 1 / 16

    @property
    def schema(self) -> TableSchema:
        return TableSchema(name="trace", per_target=True, stored=False, columns=_columns(self.points))


def _columns(points: int) -> list[Column]:
    return [Column("seen", "i8"), Column("points", POINT, (points,))]


TRACE = TraceSize().schema


def keep_trace(
    units: Units, target: str, slot: np.ndarray, time: np.ndarray, observed: np.ndarray, scores: Scores, size: TraceSize
) -> None:
    """The arrays have an entry for each record. Records that were not scored are passed over."""
    table = units.table(TRACE, target)
    while table.rows.nbytes * len(units.targets) > _MOST_BYTES and table.rows["points"].shape[1] >= 2 * _FEWEST_POINTS:
        _thin(table)
    recent_every = round(1 / size.least_rate) if size.least_rate else 0
    numbers = (observed, scores.expected, scores.lower, scores.upper)
    _keep(table.rows["seen"], table.rows["points"], slot, time, *numbers, recent_every)


def trace_of(units: Units, target: str, slot: int) -> np.ndarray:
    """A copy of the unit's POINTs, in no order."""
    points = units.table(TRACE, target).rows["points"][slot]
    return np.asarray(points[points["upper"] > points["lower"]])


def _thin(table: Table) -> None:
    old = table.rows
    kept = old["points"][:, ::2]
    table.columns = _columns(kept.shape[1])
    table.rows = default_rows(table.columns, len(old))
    table.rows["seen"] = old["seen"]
    table.rows["points"] = kept


@inlined
def _scrambled(number: int) -> int:
    """Stands in for a random number, so that a report is the same each time (part of the SplitMix64 mixer)."""
    bits = np.uint64(number) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return int(np.int64(bits >> np.uint64(11)))


@compiled(array("i8"), array(POINT, 2), array("i8"), *[array("f8")] * 5, scalar("i8"))
def _keep(
    seen: np.ndarray,
    points: np.ndarray,
    slot: np.ndarray,
    time: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    recent_every: int,
) -> None:
    recent = points.shape[1] // 2 if recent_every else 0
    even = points.shape[1] - recent
    for record in range(len(slot)):
        if np.isnan(expected[record]):
            continue
        number = seen[slot[record]]
        seen[slot[record]] += 1
        place = number if number < even else _scrambled(number) % (number + 1)  # reservoir sampling
        if place >= even:
            if not recent or number % recent_every:
                continue
            place = even + number // recent_every % recent
        point = points[slot[record], place]
        point["time"] = time[record]
        point["observed"] = observed[record]
        point["expected"] = expected[record]
        point["lower"] = lower[record]
        point["upper"] = upper[record]
