"""From records to what a target's model sees: cycles, held values, averages, and whether the unit is active."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from monitor.ingest.modes import mode_code
from monitor.ingest.records.cycles import advance
from monitor.ingest.records.holding import Holder
from monitor.ingest.records.logger_faults import LoggerFault, find_logger_faults
from monitor.ingest.records.memory import average_names, averages, remembered_fields
from monitor.settings import Settings
from monitor.state import Units


@dataclass(frozen=True)
class Prepared:
    """An entry for each record."""

    cycle: np.ndarray  # the unit's count of cycles
    operating: np.ndarray  # the unit's operating time in milliseconds
    values: np.ndarray  # (record, column): Settings.fields, then the averages
    held: np.ndarray | None  # (record, field): the value is an earlier reading. None if rows are records.
    idle: np.ndarray  # a condition of `active_when` fails
    unsure: np.ndarray  # a condition lacks its field
    logger_fault: np.ndarray  # a LoggerFault


@dataclass(frozen=True)
class TargetView:
    """The records that concern one target."""

    rows: np.ndarray | slice  # of Prepared: all but those in which the target itself is a held value
    values: np.ndarray  # (record, column): Target.inputs, then the target
    idle: np.ndarray
    incomplete: np.ndarray
    logger_fault: np.ndarray


class Preparer:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._fields = settings.fields
        self._holder = Holder(settings) if settings.assembles else None
        self._places = {name: at for at, name in enumerate([*settings.fields, *average_names(settings)])}
        self._remembered = [self._places[name] for name in remembered_fields(settings)]
        self._accepted = {
            name: list(map(mode_code if name in settings.text_fields else float, condition.equals))
            for name, condition in settings.records.active_when.items()
        }
        self._target_columns = {
            target.name: [self._places[name] for name in (*target.inputs, target.name)] for target in settings.targets
        }

    def prepare(
        self,
        units: Units,
        slot: np.ndarray,
        time: np.ndarray,
        label: np.ndarray,
        values: np.ndarray,
        shared: Collection[str] = (),
    ) -> Prepared:
        """Each unit's records are in the order of arrival. ``values`` (record, field) is changed in place.

        ``shared`` has the fields that all units read from one sensor, as far as that is known.
        """
        cycle, operating = advance(units, slot, time, label, self._settings)
        held = self._holder.fill(units, slot, time, cycle, values) if self._holder else None
        faults = find_logger_faults(units, slot, values, np.array([name in shared for name in self._fields]))
        if self._remembered:
            remembered = values.take(self._remembered, axis=1)
            remembered[faults == LoggerFault.ZEROS] = np.nan
            values = np.hstack([values, averages(units, slot, time, cycle, remembered)])
        idle = np.zeros(len(slot), bool)
        unsure = np.zeros(len(slot), bool)
        for name, condition in self._settings.records.active_when.items():
            column = values[:, self._places[name]]
            unsure |= np.isnan(column)
            if condition.above is not None:
                idle |= column <= condition.above
            if condition.below is not None:
                idle |= column >= condition.below
            if condition.equals:
                idle |= ~np.isin(column, self._accepted[name]) & ~np.isnan(column)
        # All that follows works on whole columns, and is quicker when each is in one piece.
        return Prepared(cycle, operating, np.asfortranarray(values), held, idle, unsure, faults)

    def view(self, prepared: Prepared, target: str) -> TargetView:
        rows: np.ndarray | slice = slice(None)
        if prepared.held is not None and prepared.held[:, self._places[target]].any():
            rows = np.flatnonzero(~prepared.held[:, self._places[target]])
        columns = prepared.values.T[self._target_columns[target]][:, rows]
        incomplete = prepared.unsure[rows] | np.isnan(columns).any(axis=0)
        return TargetView(rows, columns.T, prepared.idle[rows], incomplete, prepared.logger_fault[rows])
