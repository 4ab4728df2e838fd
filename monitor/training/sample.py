"""The bounded training sample.

It holds stretches of neighbouring records, so that cycles stay recognisable. Each stretch draws a lot that depends on
its unit and number alone. Whether a record was flagged plays no part: dropping those would narrow every new interval.
"""

from dataclasses import dataclass

import numpy as np

from monitor.stats.runs import Runs, scrambled
from monitor.training.training_set import STRETCH, TrainingSet


@dataclass(frozen=True)
class Exclusion:
    unit: str
    start: float
    end: float


@dataclass(frozen=True)
class Contribution:
    """New records for one model's sample, then what to strike from it."""

    target: str
    group: str
    features: list[str]
    data: TrainingSet
    exclusions: list[Exclusion]


def draw_lots(
    tally: np.ndarray, runs: Runs, unit_hash: np.ndarray, count: np.ndarray, epoch: int, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each record's lot, and whether it is offered to the sample.

    ``share`` is the records wanted from a unit in one epoch. The chance falls as the unit sends more, as in reservoir
    sampling, so the lowest lots are an even choice from the epoch and the traffic grows only logarithmically.
    """
    entering = tally["epoch"][runs.keys] != epoch
    if entering.any():
        tally["epoch"][runs.keys[entering]] = epoch
        tally["epoch_start"][runs.keys[entering]] = count[runs.first[entering]] // STRETCH
    stretch = count // STRETCH
    lot = scrambled(runs.spread(unit_hash), stretch)
    return lot, lot * ((stretch - runs.spread(tally["epoch_start"][runs.keys]) + 1) * STRETCH) < share


def without(data: TrainingSet, exclusions: list[Exclusion]) -> TrainingSet:
    struck, time = np.zeros(len(data), bool), data.rows["time"]
    for exclusion in exclusions:
        struck |= data.of_unit(exclusion.unit) & (time >= exclusion.start) & (time <= exclusion.end)
    return data[~struck] if struck.any() else data


class Sample:
    def __init__(self, size: int) -> None:
        self._size = size
        self._parts: list[TrainingSet] = []
        self._rows = self._unsorted_rows = 0

    def __len__(self) -> int:
        return min(self._rows, self._size)

    def add(self, contribution: Contribution) -> None:
        if len(contribution.data):
            self._parts.append(contribution.data)
            self._rows += len(contribution.data)
            self._unsorted_rows += len(contribution.data)
        if contribution.exclusions:
            self._parts = [without(part, contribution.exclusions) for part in self._parts]
            self._rows = sum(map(len, self._parts))
        if self._unsorted_rows > self._size or len(self._parts) > 500:
            self._consolidate()

    def forget_before(self, epoch: int) -> None:
        self._parts = [part[part.rows["epoch"] >= epoch] for part in self._parts]
        self._rows = sum(map(len, self._parts))

    def data(self, first_epoch: int = 0) -> TrainingSet | None:
        """The records to fit on, in which no unit has more than three times the usual unit's or 5% of the sample."""
        self._consolidate()
        data = self._parts[0][self._parts[0].rows["epoch"] >= first_epoch] if self._parts else None
        if data is None or not len(data):
            return None
        sizes = Runs(data.rows["unit"]).sizes
        cap = max(3 * float(np.median(sizes)), self._size / 20)
        if sizes.max() <= cap:
            return data
        stretches, priority = _priorities(data)
        unit = data.rows["unit"][stretches.first]
        order = np.lexsort((priority, unit))
        taken = np.empty(len(order), bool)
        taken[order] = Runs(unit[order]).running_total(stretches.sizes[order], np.zeros(len(sizes), int)) <= cap
        return data[stretches.spread(taken)]

    def _consolidate(self) -> None:
        if not self._rows:
            self._parts = []
        elif self._unsorted_rows or len(self._parts) > 1:
            data = TrainingSet.concatenate(self._parts).ordered()
            if len(data) > self._size:
                stretches, priority = _priorities(data)
                order = np.argsort(priority, kind="stable")
                taken = np.empty(len(order), bool)
                taken[order] = np.cumsum(stretches.sizes[order]) <= self._size
                data = data[stretches.spread(taken)]
            self._parts, self._rows, self._unsorted_rows = [data], len(data), 0


def _priorities(data: TrainingSet) -> tuple[Runs, np.ndarray]:
    """Lower stays longer. Units take turns, and an epoch's share falls as 1/age, so old seasons fade but slowly."""
    stretches = Runs(data.stretches())
    unit, epoch, lot = (data.rows[name][stretches.first] for name in ("unit", "epoch", "draw"))
    order = np.lexsort((lot, epoch, unit))
    rank = np.empty(len(order))
    rank[order] = Runs((unit.astype(np.int64) << 32 | epoch)[order]).counted_from(0)
    return stretches, (rank + scrambled(lot.view(np.uint32), 0)) * (1 + epoch.max() - epoch)
