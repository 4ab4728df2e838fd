"""The records that a fit learns from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from monitor.intervals.plan import CYCLES_TO_RESAMPLE
from monitor.state import opaque
from monitor.stats.runs import Runs
from monitor.text import A_YEAR, DAY

STRETCH = 256  # the neighbouring records that the training sample keeps or drops together
HEAD = 16  # the first of those, which it may keep without the others

_SPANS = 30  # that a history is cut into, if they are then between a day and a week long
_UNITS_TO_RESAMPLE = 20  # enough for every fold to have several

_LABELS = [("unit", "<i4"), ("cycle", "<i8"), ("count", "<i8"), ("epoch", "<i4"), ("time", "<f8"), ("draw", "<f4")]


def row_type(n_fields: int) -> np.dtype:
    """``count`` numbers a unit's eligible records, ``epoch`` the training rounds, and ``draw`` is the stretch's lot."""
    return np.dtype([*_LABELS, ("values", "<f4", (n_fields,))])


@dataclass(frozen=True)
class UnitRows:
    """Records or periods of some units."""

    units: list[str]
    rows: np.ndarray  # with the columns "time" and "unit", which indexes units
    machines: list[str] | None = None  # where units are cut into lives (see lives.py): whose life each one is

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, rows=opaque(self.rows)[rows].view(self.rows.dtype))

    def of_unit(self, name: str) -> np.ndarray:
        return self.rows["unit"] == (self.units.index(name) if name in self.units else -1)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """With the names of the units that have rows, sorted."""
        used = [np.flatnonzero(np.bincount(part.rows["unit"])).tolist() for part in parts]
        units = sorted({part.units[code] for part, codes in zip(parts, used, strict=True) for code in codes})
        index = {name: code for code, name in enumerate(units)}
        rows = np.concatenate([opaque(part.rows) for part in parts]).view(parts[0].rows.dtype)
        rows["unit"] = np.concatenate(
            [np.array([index.get(name, -1) for name in part.units], int)[part.rows["unit"]] for part in parts]
        )
        return cls(units, rows)


Rows = TypeVar("Rows", bound=UnitRows)


@dataclass(frozen=True)
class TrainingSet(UnitRows):
    """Its rows are of ``row_type``, and the target is the last value."""

    @property
    def values(self) -> np.ndarray:
        return self.rows["values"].astype(float)

    @property
    def features(self) -> np.ndarray:
        """The model's inputs, shape (record, input)."""
        return self.rows["values"][:, :-1].astype(float)

    @property
    def observed(self) -> np.ndarray:
        """The target's readings."""
        return self.rows["values"][:, -1].astype(float)

    def live(self, history_epoch: int | None) -> np.ndarray:
        """A mask of the records from the stream, as against those of the history that `monitor fit` was given."""
        return self.rows["epoch"] != (-1 if history_epoch is None else history_epoch)

    def fleet_size(self) -> int:
        return len({(self.machines or self.units)[code] for code in np.unique(self.rows["unit"])})

    def follows_repair(self, code: int) -> bool:
        """Whether this unit is a life of a machine that has an earlier one too."""
        return bool(self.machines and code and self.machines[code] == self.machines[code - 1])

    def cycles(self) -> np.ndarray:
        """A number for each cycle. Like ``stretches``, it needs the order that ``ordered`` gives."""
        return _numbered(self.rows["unit"], self.rows["cycle"])

    def records_sent(self) -> int:
        """By its units, up to their last records here. A sample that has lost some has gaps in its counts."""
        return int((np.maximum.reduceat(self.rows["count"], Runs(self.rows["unit"]).first) + 1).sum())

    def periods(self) -> np.ndarray:
        """A number for each cycle, or for each day of one that lasts longer."""
        return self.occasions(DAY)

    def occasions(self, longest: float = 7 * DAY) -> np.ndarray:
        """The same for spans of ``longest`` seconds. Neighbouring days are too much alike to be held out apart."""
        cycle = self.cycles()
        cycles = Runs(cycle)
        time = self.rows["time"]
        return _numbered(cycle, (time - cycles.spread(time[cycles.first])) // longest)

    def spans(self) -> np.ndarray:
        """Numbers the records that are held out together.

        They are those of one span of the calendar, in all units at once, since units share the weather. A short cycle
        goes whole to the span in which it begins.

        A history of a few days, or without dates, goes by units or by occasions.
        """
        time = self.rows["time"]
        first, last = np.quantile(time, [0.01, 0.99])
        length = DAY * np.clip((last - first) // DAY // _SPANS, 1, 7)
        cycles = Runs(self.cycles())
        is_short = cycles.spread(np.abs(time[cycles.last] - time[cycles.first]) < DAY)
        span = np.where(is_short, cycles.spread(time[cycles.first]), time) // length
        distinct, numbers = np.unique(span, return_inverse=True)
        if first > A_YEAR and len(distinct) >= CYCLES_TO_RESAMPLE:
            return numbers
        unit = self.rows["unit"]
        return unit if len(Runs(unit).keys) >= _UNITS_TO_RESAMPLE else self.occasions()

    def stretches(self) -> np.ndarray:
        """A number for each run of neighbouring records that the sample keeps or drops as one."""
        return _numbered(self.rows["unit"], self.rows["epoch"], self.rows["count"] // STRETCH)

    def ordered(self) -> "TrainingSet":
        """By unit and then by arrival, without rows that were delivered twice."""
        order = np.lexsort((self.rows["count"], self.rows["unit"].astype(np.int64) << 32 | self.rows["epoch"]))
        distinct = np.diff(_numbered(*(self.rows[name][order] for name in ("unit", "count", "time"))), prepend=-1) > 0
        return self[order[distinct]]


def _numbered(*keys: np.ndarray) -> np.ndarray:
    changes = np.zeros(len(keys[0]), bool)
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return np.cumsum(changes)
