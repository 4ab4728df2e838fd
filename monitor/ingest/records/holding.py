"""Fills the fields that a record lacks with their last readings, for as long as `hold` allows, within the cycle."""

import numpy as np

from monitor.settings import Settings
from monitor.state import Column, TableSchema, Units
from monitor.stats.compiled import array, compiled

# Times such as 0.1 are inexact in binary, and a reading that is exactly `hold` old still counts.
_ROUNDING_SECONDS = 1e-6


def _columns(settings: Settings, target: str) -> list[Column]:
    if not settings.assembles:
        return []
    fields = settings.fields
    return [
        Column("cycle", "i8"),
        Column("value", "f8", (len(fields),), np.nan, labels=fields),
        Column("read_at", "f8", (len(fields),), np.nan, labels=fields),
    ]


HELD = TableSchema(name="held", columns=_columns)


class Holder:
    def __init__(self, settings: Settings) -> None:
        self._holds = np.array([settings.hold(name) for name in settings.fields]) + _ROUNDING_SECONDS

    def fill(
        self, units: Units, slot: np.ndarray, time: np.ndarray, cycle: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Fills ``values`` (record, field) in place. Returns which of them are held ones."""
        state = units.table(HELD).rows
        held = np.zeros(values.shape, bool)
        _fill(state["cycle"], state["value"], state["read_at"], self._holds, slot, time, cycle, values, held)
        return held


@compiled(
    array("i8"),
    array("f8", 2),
    array("f8", 2),
    array("f8"),
    array("i8"),
    array("f8"),
    array("i8"),
    array("f8", 2),
    array("?", 2),
)
def _fill(
    last_cycle: np.ndarray,
    last_value: np.ndarray,
    read_at: np.ndarray,
    holds: np.ndarray,
    slot: np.ndarray,
    time: np.ndarray,
    cycle: np.ndarray,
    values: np.ndarray,
    held: np.ndarray,
) -> None:
    for row in range(len(slot)):
        unit = slot[row]
        if cycle[row] != last_cycle[unit]:
            last_cycle[unit] = cycle[row]
            read_at[unit] = np.nan
        for field in range(values.shape[1]):
            if not np.isnan(values[row, field]):
                last_value[unit, field] = values[row, field]
                read_at[unit, field] = time[row]
            elif 0 <= time[row] - read_at[unit, field] <= holds[field]:
                values[row, field] = last_value[unit, field]
                held[row, field] = True
