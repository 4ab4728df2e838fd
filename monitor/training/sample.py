"""The bounded training sample.

It holds stretches of neighbouring records, so that cycles stay recognisable. Each stretch draws a lot that depends on
its unit and number alone. Where little of the history fits in, most stretches are cut down to their *heads*: flights
differ more than the seconds of one do, so a few records of many flights teach more than many of a few. Whether a
record was flagged plays no part: dropping those would narrow every new interval.
"""

from dataclasses import dataclass

import numpy as np

from monitor.detect.baseline import Baseline
from monitor.state import Key
from monitor.stats.runs import Runs, scrambled
from monitor.training.training_set import HEAD, STRETCH, Rows, TrainingSet, UnitRows, row_type

_MOST_PERIODS = 20_000
_HEADS_PER_STRETCH = 64  # in a full sample, which is then one fifth whole stretches, if the history is long enough
_MOST_PARTS = 500  # every exclusion goes through all of them
# A unit may have the larger of these, so that a chatty one does not become the fleet's normal.
_TIMES_USUAL_UNIT = 3
_SHARE_OF_SAMPLE = 0.05


@dataclass(frozen=True)
class Exclusion:
    """A unit's records from one time to another, both included."""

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
    periods: UnitRows | None = None  # the healthy PERIODs that have closed
    judged_by: int = 0  # the stamp of the Baseline that they refer to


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
    sent = (stretch - runs.spread(tally["epoch_start"][runs.keys]) + 1) * STRETCH
    return lot, lot * sent < share * np.where(count % STRETCH < HEAD, STRETCH / HEAD, 1)


def without(data: Rows, exclusions: list[Exclusion]) -> Rows:
    struck = np.zeros(len(data), bool)
    time = data.rows["time"]
    for exclusion in exclusions:
        struck |= data.of_unit(exclusion.unit) & (time >= exclusion.start) & (time <= exclusion.end)
    return data[~struck] if struck.any() else data


class Sample:
    """At most ``size`` records of one target and group, from all epochs so far.

    The records of ``history_epoch`` are those that `monitor fit` was given. Unlike other epochs, it does not fade.
    """

    def __init__(self, size: int, history_epoch: int | None = None) -> None:
        self._size = size
        self._history_epoch = history_epoch
        self._parts: list[TrainingSet] = []
        self._live_rows = 0
        self._unsorted_rows = 0
        self._periods: dict[int, list[UnitRows]] = {}  # by the Baseline that judged them; the newest two

    def __len__(self) -> int:
        """The records that have come from the stream, and not with the history."""
        return min(self._live_rows, self._size)

    def add(self, contribution: Contribution) -> None:
        if len(contribution.data):
            self._parts.append(contribution.data)
            self._live_rows += int(contribution.data.live(self._history_epoch).sum())
            self._unsorted_rows += len(contribution.data)
        if contribution.periods:
            self._add_periods(contribution.judged_by, contribution.periods)
        if contribution.exclusions:
            for parts in self._periods.values():
                parts[:] = [without(part, contribution.exclusions) for part in parts]
            self._keep([without(part, contribution.exclusions) for part in self._parts])
        if self._unsorted_rows > self._size or len(self._parts) > _MOST_PARTS:
            self._consolidate()

    def _add_periods(self, judged_by: int, periods: UnitRows) -> None:
        parts = self._periods.setdefault(judged_by, [])
        parts.append(periods)
        if len(parts) > _MOST_PARTS:
            joined = UnitRows.concatenate(parts)
            parts[:] = [joined[np.arange(len(joined))[-_MOST_PERIODS:]]]
        for old in list(self._periods)[:-2]:
            del self._periods[old]

    def periods(self, baseline: Baseline) -> UnitRows:
        """Those that ``baseline`` was measured on, and those that it has judged since, unit by unit and in order."""
        parts = [UnitRows(baseline.units, baseline.periods), *self._periods.get(baseline.stamp, [])]
        periods = UnitRows.concatenate(parts)
        _, distinct = np.unique(periods.rows[["unit", "series", "time"]], return_index=True)
        return periods[distinct]

    def replace_history(self, history: TrainingSet, epoch: int) -> None:
        """``epoch`` must be one that no record of the stream has."""
        rows = history.rows.copy()
        rows["epoch"] = epoch
        rows["cycle"] = -1 - rows["cycle"]  # the stream numbers its cycles from the start again
        live = [part[part.live(self._history_epoch)] for part in self._parts]
        self._history_epoch = epoch
        self._keep([*live, TrainingSet(history.units, rows)])
        self._unsorted_rows += len(rows)

    def forget_before(self, epoch: int) -> None:
        self._keep([part[part.rows["epoch"] >= epoch] for part in self._parts])

    def data(self, first_epoch: int = 0) -> TrainingSet | None:
        """The records to fit on, ordered, with no unit far above its share."""
        self._consolidate()
        if not self._parts:
            return None
        data = self._parts[0][self._parts[0].rows["epoch"] >= first_epoch]
        if not len(data):
            return None
        sizes = Runs(data.rows["unit"]).sizes
        cap = max(_TIMES_USUAL_UNIT * float(np.median(sizes)), _SHARE_OF_SAMPLE * self._size)
        if sizes.max() <= cap:
            return data
        pieces, priority = self._priorities(data)
        unit = data.rows["unit"][pieces.first]
        order = np.lexsort((priority, unit))
        taken = np.empty(len(order), bool)
        taken[order] = Runs(unit[order]).running_total(pieces.sizes[order], np.zeros(len(sizes), int)) <= cap
        return data[pieces.spread(taken)]

    def as_contributions(self, key: Key, features: list[str]) -> list[Contribution]:
        """What gives an empty Sample all that this one has."""
        self._consolidate()
        contributions = [Contribution(*key, features, part, []) for part in self._parts]
        nothing = TrainingSet([], np.zeros(0, row_type(len(features) + 1)))
        for judged_by, parts in self._periods.items():
            contributions.append(Contribution(*key, features, nothing, [], UnitRows.concatenate(parts), judged_by))
        return contributions

    def _keep(self, parts: list[TrainingSet]) -> None:
        self._parts = [part for part in parts if len(part)]
        self._live_rows = sum(int(part.live(self._history_epoch).sum()) for part in self._parts)

    def _consolidate(self) -> None:
        """Leaves one ordered part within the size, or none."""
        if not self._parts or (len(self._parts) == 1 and not self._unsorted_rows):
            return
        data = self._without_repeated_history(TrainingSet.concatenate(self._parts).ordered())
        if len(data) > self._size:
            pieces, priority = self._priorities(data)
            order = np.argsort(priority, kind="stable")
            taken = np.empty(len(order), bool)
            taken[order] = np.cumsum(pieces.sizes[order]) <= self._size
            data = data[pieces.spread(taken)]
        self._keep([data])
        self._unsorted_rows = 0

    def _without_repeated_history(self, data: TrainingSet) -> TrainingSet:
        """The stream may bring records that the history has too. Held out, one copy would be known from the other."""
        live = data.live(self._history_epoch)
        if live.all():
            return data
        columns = (data.observed, data.rows["time"], data.rows["unit"])
        order = np.lexsort((live, *columns))
        same_as_next = np.logical_and.reduce([np.diff(column[order]) == 0 for column in columns])
        repeated = np.zeros(len(data), bool)
        repeated[order[:-1]] = same_as_next & ~live[order[:-1]] & live[order[1:]]
        return data[~repeated]

    def _priorities(self, data: TrainingSet) -> tuple[Runs, np.ndarray]:
        """The stretches' heads and the rest of each, and a number for every such piece: lower stays longer.

        Units take turns, and an epoch's share falls as 1/age, so old seasons fade but slowly.
        """
        stretches = Runs(data.stretches())
        first = data.rows[stretches.first]
        order = np.lexsort((first["draw"], first["epoch"], first["unit"]))
        unit_and_epoch = first["unit"].astype(np.int64) << 32 | first["epoch"]
        rank = np.empty(len(order))
        rank[order] = Runs(unit_and_epoch[order]).counted_from(0)
        jitter = scrambled(first["draw"].view(np.uint32), 0)
        is_rest = data.rows["count"] % STRETCH >= HEAD
        pieces = Runs(2 * stretches.spread(np.arange(len(first))) + is_rest)
        stretch = pieces.keys // 2
        place = (rank + jitter)[stretch] * np.where(is_rest[pieces.first], _HEADS_PER_STRETCH, 1)
        order = np.lexsort((place, unit_and_epoch[stretch]))
        owners = Runs(unit_and_epoch[stretch][order])
        taken = np.empty(len(order))  # the records of its unit and epoch, up to and with this piece
        taken[order] = owners.running_total(pieces.sizes[order], np.zeros(len(owners.keys), int))
        age = np.where(first["epoch"] == self._history_epoch, 1, 1 + first["epoch"].max() - first["epoch"])
        return pieces, (taken - pieces.sizes * jitter[stretch]) * age[stretch]
