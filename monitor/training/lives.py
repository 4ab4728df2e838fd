"""What the maintenance log does to the training records.

The time before a failure may hold the fault that led to it, and is left out. After one, a unit may read otherwise,
so a fit takes each *life*, from one entry to the next, as a unit with an offset and a normal of its own.
"""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from monitor.maintenance import Log
from monitor.stats.runs import Runs
from monitor.text import when
from monitor.training.training_set import Rows, TrainingSet, UnitRows


def near_entries(data: UnitRows, log: Log, target: str, before: float, fleet: Container[str]) -> np.ndarray:
    """A mask of the records from ``before`` seconds ahead of a failure of the ``target``, and of all times of work.

    ``data`` is ordered.
    """
    near = np.zeros(len(data), bool)
    if not len(log) or not len(data):
        return near
    units = Runs(data.rows["unit"])
    for code, first, last in zip(units.keys.tolist(), units.first.tolist(), units.last.tolist(), strict=True):
        time = data.rows["time"][first : last + 1]
        for entry in log.of(data.units[code], fleet):
            near[first : last + 1] |= (time >= entry.time - before * entry.mends(target)) & (time <= entry.end)
    return near


def in_lives(data: Rows, log: Log, target: str, last_time: float | None = None) -> Rows:
    """The same rows, with a name for each life. The one at ``last_time``, or at the data's end, has the unit's own."""
    if not len(log) or not len(data):
        return data
    rows = data.rows.copy()
    last_time = rows["time"].max() if last_time is None else last_time
    fleet = set(data.units)
    names: list[str] = []
    machines: list[str] = []
    units = Runs(data.rows["unit"])
    for code, first, last in zip(units.keys.tolist(), units.first.tolist(), units.last.tolist(), strict=True):
        unit = data.units[code]
        ends = sorted({entry.end for entry in log.of(unit, fleet) if entry.end < last_time and entry.mends(target)})
        own = rows[first : last + 1]
        life = np.searchsorted(ends, own["time"])
        for number in np.unique(life).tolist():
            own["unit"][life == number] = len(names)
            names.append(f"{unit} until {when(ends[number])}" if number < len(ends) else unit)
            machines.append(unit)
    return replace(data, units=names, rows=rows[np.argsort(rows["unit"], kind="stable")], machines=machines)


def as_machines(data: TrainingSet) -> TrainingSet:
    """The reverse of ``in_lives``."""
    return TrainingSet.concatenate([TrainingSet(data.machines, data.rows)]).ordered() if data.machines else data
