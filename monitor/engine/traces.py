"""Each unit's *trace*: a sample of its active records with their intervals, which the pages plot. No verdict reads it.

A record draws a lot from its time, so units that report together keep the same moments. It stays for as long as

    lot * sqrt(its age * the unit's age) < the trace's size / 2

with ages counted in records. So half of a trace is from the latest quarter of a unit's life, and the rest reaches
back to its start. A record that has left never qualifies again, so it does not matter when a trace is thinned.

New records wait in a table, whose changes are cheap to commit, and join the trace's document several at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from monitor.engine.scoring import Ordered, Scoring
from monitor.settings import Settings
from monitor.state import Column, DocumentSchema, Snapshot, TableSchema, Units
from monitor.stats.runs import Runs, scrambled

_WAITING = 16  # records that join a trace together
_LEAST_AGE = 256  # younger records count as so old, or each would be taken only to be dropped
_FEWEST_RECORDS = 32  # that still make a plot
_BOUNDS = ("expected", "lower", "upper")  # of Scores


@dataclass(frozen=True)
class TraceSize:
    records: int  # about so many, unless limits.evidence_mb allows fewer
    share: float  # the most that is taken of the latest records


ON_KAFKA = TraceSize(512, 1 / 16)  # where each change of a trace goes to the broker
IN_FILES = TraceSize(4096, 1.0)
NO_TRACE = TraceSize(0, 0.0)


@dataclass(frozen=True)
class Trace:
    """In the order of arrival. It names its columns, and so outlasts a change of the settings."""

    columns: list[str] = field(default_factory=list)
    number: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # among the unit's active records
    time: np.ndarray = field(default_factory=lambda: np.zeros(0))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (record, column)

    def __getitem__(self, rows: np.ndarray | slice) -> "Trace":
        return Trace(self.columns, self.number[rows], self.time[rows], self.values[rows])

    def column(self, kind: str, name: str) -> np.ndarray:
        """A field's "reading", or a target's "expected", "lower" or "upper". NaN where there was none."""
        return self._column(f"{kind} {name}")

    def _column(self, label: str) -> np.ndarray:
        if label in self.columns:
            return self.values[:, self.columns.index(label)]
        return np.full(len(self.time), np.nan, np.float32)

    def in_columns(self, columns: list[str]) -> np.ndarray:
        return self.values if columns == self.columns else np.column_stack(list(map(self._column, columns)))


def _joined(parts: Sequence[Trace]) -> Trace:
    """It has the columns of the last part."""
    columns = parts[-1].columns
    return Trace(
        columns,
        np.concatenate([part.number for part in parts]),
        np.concatenate([part.time for part in parts]),
        np.concatenate([part.in_columns(columns) for part in parts]),
    )


def _labels(settings: Settings) -> list[str]:
    bounds = [f"{kind} {target.name}" for target in settings.targets for kind in _BOUNDS]
    return [*(f"reading {name}" for name in settings.fields), *bounds]


def _waiting_columns(settings: Settings, target: str) -> list[Column]:
    labels = _labels(settings)
    return [
        Column("seen", "i8"),  # active records
        Column("count", "i8"),  # of those that wait
        Column("number", "i8", (_WAITING,)),
        Column("time", "f8", (_WAITING,)),
        Column("values", "f4", (len(labels), _WAITING), np.nan, labels),
    ]


TRACE = DocumentSchema(name="trace", type=Trace)
TRACE_QUEUE = TableSchema(name="trace_queue", columns=_waiting_columns)


def trace_of(snapshot: Snapshot, slot: int, settings: Settings) -> Trace:
    """With the records that still wait."""
    waiting = _waiting(snapshot.rows(TRACE_QUEUE)[slot], _labels(settings))
    return _joined([snapshot.document(TRACE, slot) or Trace(), waiting])


def _waiting(row: np.void, labels: list[str]) -> Trace:
    return Trace(labels, row["number"], row["time"], row["values"].T)[: row["count"]]


def keep_traces(
    units: Units, ordered: Ordered, scorings: Sequence[Scoring], settings: Settings, size: TraceSize
) -> None:
    """Offers some records to their units' traces. There is a scoring for each of the settings' targets."""
    active = np.flatnonzero(~ordered.prepared.idle)
    if not (size.records and len(active)):
        return
    queue = units.table(TRACE_QUEUE).rows
    record_bytes = queue.itemsize / _WAITING
    affordable = int(settings.limits.evidence_mb * 2**20 / record_bytes / len(units))
    records = min(size.records, max(affordable, _FEWEST_RECORDS))

    runs = Runs(ordered.slot[active])
    number = runs.counted_from(queue["seen"][runs.keys])
    queue["seen"][runs.keys] += runs.sizes
    lot = lots(ordered.time[active])
    taken = np.flatnonzero(lot < size.share)
    taken = taken[_stays(lot[taken], number[taken], number[taken], records)]
    if len(taken):
        rows = active[taken]
        new = Trace(_labels(settings), number[taken], ordered.time[rows], _values(ordered, scorings, rows, settings))
        _enqueue(units, ordered.slot[rows], new, records)


def lots(time: np.ndarray) -> np.ndarray:
    return scrambled(time.view(np.uint64), 1)


def _stays(lot: np.ndarray, number: np.ndarray, newest: np.ndarray | int, records: int) -> np.ndarray:
    age = np.maximum(newest - number, _LEAST_AGE)
    return np.asarray(lot * np.sqrt(age * (newest + 1.0)) < records / 2)


def _values(ordered: Ordered, scorings: Sequence[Scoring], rows: np.ndarray, settings: Settings) -> np.ndarray:
    """(record, column) for some ``rows`` of ``ordered``."""
    fields = len(settings.fields)
    values = np.full((len(rows), fields + len(_BOUNDS) * len(scorings)), np.nan, np.float32)
    with np.errstate(over="ignore"):  # what float32 cannot hold is infinite
        values[:, :fields] = ordered.prepared.values[rows, :fields]
        for target, scoring in enumerate(scorings):
            eligible = scoring.records.row
            if not len(eligible):
                continue
            at = np.minimum(eligible.searchsorted(rows), len(eligible) - 1)
            is_eligible = eligible[at] == rows
            places = scoring.records.place[at[is_eligible]]
            for column, kind in enumerate(_BOUNDS, fields + len(_BOUNDS) * target):
                values[is_eligible, column] = getattr(scoring.scored.scores, kind)[places]
    return values


def _enqueue(units: Units, slot: np.ndarray, new: Trace, records: int) -> None:
    """The ``new`` records come unit by unit. Each time that a unit's queue is full, it is emptied into its trace."""
    queue = units.table(TRACE_QUEUE).rows
    traces = units.documents(TRACE)
    runs = Runs(slot)
    place = runs.counted_from(queue["count"][runs.keys])
    left = (place[runs.last] + 1) % _WAITING
    for run in np.flatnonzero(place[runs.last] + 1 >= _WAITING).tolist():
        unit = int(runs.keys[run])
        joining = new[runs.first[run] : runs.last[run] + 1 - left[run]]
        whole = _joined([traces.get(unit, new[:0]), _waiting(queue[unit], new.columns), joining])
        staying = np.flatnonzero(_stays(lots(whole.time), whole.number, whole.number[-1], records))
        traces[unit] = whole[staying[-2 * records :]]  # a clock that stands still gives all records one lot
    # Those that have joined a trace are written too, and overwritten, so that the table is the same in any batches.
    latest = np.flatnonzero(place > runs.spread(place[runs.last]) - _WAITING)
    slot = slot[latest]
    place = place[latest] % _WAITING
    queue["number"][slot, place] = new.number[latest]
    queue["time"][slot, place] = new.time[latest]
    queue["values"][slot, :, place] = new.values[latest]
    queue["count"][runs.keys] = left
