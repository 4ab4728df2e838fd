"""Averages of the features' past, for targets with `memory`.

A temperature depends on how hard the machine has been working, and not only on how hard it works now. Each feature
gets three exponential averages, which fade with the records' time and depend on the present cycle alone.
"""

import numpy as np

from monitor.settings import MEMORY_SPANS, Settings, average_name
from monitor.state import Column, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, inlined

# In ticks, one for each of MEMORY_SPANS. Eight times apart, they can stand in for any lag from seconds to minutes.
_HALF_LIVES = (4.0, 32.0, 256.0)
# The tick in seconds depends on the unit's pace, but coarsely, so that 4 Hz and 1 Hz give the same averages. The
# borders lie between the paces that loggers use: 5 and 10 seconds, 2 and 5 minutes, 2 and 3 hours.
_TICKS = (1.0, 30.0, 600.0, 86400.0)
_PACE_BORDERS = (7.0, 190.0, 8800.0)
# The pace is the geometric mean of about this many steps, so that a few gaps don't change the tick.
_PACE_STEPS = 64

_CLOCK_COLUMNS = [
    Column("cycle", "i8"),
    Column("time", "f8"),
    Column("steps", "i4"),
    Column("log_pace", "f4"),
]


def remembered_fields(settings: Settings) -> list[str]:
    return sorted({name for target in settings.targets if target.memory for name in target.features})


def average_names(settings: Settings) -> list[str]:
    """The columns that ``averages`` gives."""
    return [average_name(name, span) for name in remembered_fields(settings) for span in MEMORY_SPANS]


def _average_columns(settings: Settings, target: str) -> list[Column]:
    fields = remembered_fields(settings)
    if not fields:
        return []
    return [
        Column("average", "f8", (len(fields), len(MEMORY_SPANS)), np.nan, labels=fields),
        Column("latest", "f4", (len(fields), 2), np.nan, labels=fields),  # the last two readings, newest first
    ]


MEMORY_CLOCK = TableSchema(
    name="memory_clock", columns=lambda settings, target: _CLOCK_COLUMNS if remembered_fields(settings) else []
)
AVERAGES = TableSchema(name="averages", columns=_average_columns)


def averages(units: Units, slot: np.ndarray, time: np.ndarray, cycle: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From (record, remembered field) to (record, average name). Each unit's records are in the order of arrival."""
    state = units.table(AVERAGES).rows
    result = np.empty((*values.shape, len(MEMORY_SPANS)))
    _average(units.table(MEMORY_CLOCK).rows, state["average"], state["latest"], slot, time, cycle, values, result)
    return result.reshape(len(values), -1)


def averages_of_history(time: np.ndarray, cycle: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The same without unit state, as (record, field, span). Each cycle has its own number, from 1, and is unbroken."""
    clock = np.zeros(1, row_type(_CLOCK_COLUMNS))
    average = np.empty((1, values.shape[1], len(MEMORY_SPANS)))
    latest = np.empty((1, values.shape[1], 2), np.float32)
    result = np.empty((*values.shape, len(MEMORY_SPANS)))
    _average(clock, average, latest, np.zeros(len(time), np.int64), time, cycle, values, result)
    return result


@inlined
def _ticks(clock: np.void, seconds: float) -> float:
    """Learns the pace from a step forward, and returns the step in ticks."""
    clock["steps"] = min(clock["steps"] + 1, _PACE_STEPS)
    clock["log_pace"] += (np.log(seconds) - clock["log_pace"]) / clock["steps"]
    pace = np.exp(clock["log_pace"])
    kind = 0
    for border in _PACE_BORDERS:
        kind += pace > border
    return seconds / _TICKS[kind]


@compiled(
    array(row_type(_CLOCK_COLUMNS)),
    array("f8", 3),
    array("f4", 3),
    array("i8"),
    array("f8"),
    array("i8"),
    array("f8", 2),
    array("f8", 3),
)
def _average(
    clocks: np.ndarray,
    average: np.ndarray,
    latest: np.ndarray,
    slot: np.ndarray,
    time: np.ndarray,
    cycle: np.ndarray,
    values: np.ndarray,
    result: np.ndarray,
) -> None:
    weights = np.zeros(len(_HALF_LIVES))
    weighed_ticks = 0.0
    for row in range(len(slot)):
        unit = slot[row]
        clock = clocks[unit]
        if cycle[row] != clock["cycle"]:
            clock["cycle"] = cycle[row]
            clock["time"] = time[row]
            clock["steps"] = 0
            clock["log_pace"] = 0
            average[unit] = np.nan
            latest[unit] = np.nan
        seconds = time[row] - clock["time"]
        clock["time"] = time[row]
        ticks = _ticks(clock, seconds) if seconds > 0 else 0.0
        if ticks != weighed_ticks:  # most steps are alike, and powers are slow
            weighed_ticks = ticks
            for span in range(len(_HALF_LIVES)):
                weights[span] = 1 - 0.5 ** (ticks / _HALF_LIVES[span])

        for field in range(values.shape[1]):
            last = latest[unit, field, 0]
            before_last = latest[unit, field, 1]
            reading = last if np.isnan(values[row, field]) else np.float32(values[row, field])
            latest[unit, field, 0] = reading
            latest[unit, field, 1] = last
            if np.isnan(before_last):  # too early in the cycle to tell a glitch
                result[row, field] = reading
                continue
            # The median of three readings leaves out a lone glitch, which would stay in the long average for minutes.
            median = max(min(last, before_last), min(max(last, before_last), reading))
            for span in range(len(_HALF_LIVES)):
                if np.isnan(average[unit, field, span]):
                    average[unit, field, span] = median
                average[unit, field, span] += weights[span] * (median - average[unit, field, span])
                result[row, field, span] = average[unit, field, span]
