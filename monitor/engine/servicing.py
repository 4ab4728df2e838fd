"""Follows each unit through its entries in the maintenance log, by the time of its own records."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from monitor.detect.judge import meet_model
from monitor.detect.restart import begin_life, repair
from monitor.detect.series import SERIES
from monitor.detect.verdicts import Change
from monitor.maintenance import Entry, Log
from monitor.model import Model
from monitor.state import Column, Key, TableSchema, Units

# Entries up to this end have been applied, which is why importing one again changes nothing.
SERVICED = TableSchema(name="serviced", columns=[Column("until", "f8", default=-np.inf)])
# When the unit's next work begins and ends, so that the log is searched only when that changes.
UPCOMING = TableSchema(
    name="upcoming", stored=False, columns=[Column("edition", "i8"), Column("start", "f8"), Column("end", "f8")]
)


@dataclass(frozen=True)
class Repair:
    """An entry that a unit's records have passed. It takes effect when the records before it have been judged."""

    group: str
    slot: int
    entry: Entry
    is_stale: bool  # it ended more than maintenance.before ahead of the unit's latest record

    def apply(self, units: Units) -> list[Change]:
        keys = [Key(target, self.group) for target in units.targets if self.entry.mends(target)]
        return [change for key in keys for change in repair(units, key, self.slot, self.entry, self.is_stale)]


class Servicing:
    """One group's ``units`` under a ``log``. ``before`` is maintenance.before. It has no state of its own."""

    def __init__(self, log: Log, units: Units, group: str, before: float) -> None:
        self._log = log
        self._units = units
        self._keys = [Key(target, group) for target in units.targets]
        self._group = group
        self._before = before

    def _pending(self, slot: int) -> list[Entry]:
        until = self._units.table(SERVICED).rows["until"][slot]
        return [entry for entry in self._log.of(self._units.names[slot], self._units.slots) if entry.end > until]

    def _upcoming(self, slot: np.ndarray) -> np.ndarray:
        """The rows of UPCOMING, up to date for these slots."""
        rows = self._units.table(UPCOMING).rows
        for own in np.unique(slot[rows["edition"][slot] != self._log.edition]).tolist():
            pending = self._pending(own)
            start = min((entry.time for entry in pending), default=np.inf)
            rows[own] = self._log.edition, start, pending[0].end if pending else np.inf
        return rows

    def under_way(self, slot: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Which records were made during the work. None of them may be ``due``."""
        return time >= self._upcoming(slot)["start"][slot]

    def due(self, slot: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Which records are later than the end of an entry that has not been applied."""
        return time > self._upcoming(slot)["end"][slot]

    def pass_until(self, slot: int, time: float) -> list[Repair]:
        """Takes the unit past its entries that end before ``time``."""
        repairs = []
        for entry in self._pending(slot):
            if entry.end < time:
                repairs.append(self._repair(slot, entry))
                self._pass(slot, entry)
        return repairs

    def catch_up(self, slot: int, clock: float) -> list[Change]:
        """Applies what has ended by the unit's last record, without waiting for its next.

        A silent unit's verdicts also close for work that has ended by the fleet's ``clock``. That entry stays pending,
        since records from before it may still come.
        """
        repairs = self.pass_until(slot, float(self._units.roster["last_time"][slot]))
        repairs += [self._repair(slot, entry) for entry in self._pending(slot) if entry.end <= clock]
        return [change for pending in repairs for change in pending.apply(self._units)]

    def meet_newcomers(self, slot: np.ndarray, time: np.ndarray, model_of: Callable[[Key], Model | None]) -> None:
        """For each unit's very first record: finds out whether the models know the unit as it is now."""
        new = np.flatnonzero(self._units.roster["records"][slot] == 0)
        for at in new[np.unique(slot[new], return_index=True)[1]].tolist():
            own = int(slot[at])
            entries = self._pending(own)
            past = [entry for entry in entries if entry.end < time[at]]
            for key in self._keys:
                if repairs := [entry for entry in entries if entry.mends(key.target)]:
                    self._meet(own, key, repairs, [entry for entry in repairs if entry in past], model_of(key))
            if past:
                self._pass(own, past[-1])

    def _meet(self, slot: int, key: Key, entries: list[Entry], past: list[Entry], model: Model | None) -> None:
        if model is None or model.baseline is None:
            return
        learned = model.provenance.last_time
        same_life = len(past) == sum(learned is not None and entry.end < learned for entry in entries)
        meet_model(self._units, key.target, np.array([slot]), model.baseline)
        if not same_life:
            begin_life(self._units, key.target, slot)
        # Where the model has no normal for a unit that was repaired long ago, the fleet is all there is to go by.
        elif past and model.baseline.knows(self._units.names[slot]):
            for series in SERIES:
                self._units.table(series.schema, key.target).rows["adopted"][slot] = True

    def _repair(self, slot: int, entry: Entry) -> Repair:
        is_stale = self._units.roster["last_time"][slot] - entry.end > self._before
        return Repair(self._group, slot, entry, bool(is_stale))

    def _pass(self, slot: int, entry: Entry) -> None:
        self._units.table(SERVICED).rows["until"][slot] = entry.end
        self._units.table(UPCOMING).rows["edition"][slot] = 0
        self._units.changed[slot] = True
