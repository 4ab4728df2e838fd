"""Closes verdicts for causes other than the records: a repair, an acceptance, or a unit that has gone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monitor.detect.alarms import FLEET, OWN, Reason
from monitor.detect.outside import OUTSIDE
from monitor.detect.series import LEVEL, SERIES
from monitor.detect.stuck import STUCK
from monitor.detect.verdicts import VERDICTS, Change, describe, later_turn
from monitor.detect.watch_list import TREND
from monitor.ledger.normal import learn_gain, move_normal
from monitor.maintenance import Entry
from monitor.state import Key, Units
from monitor.text import DAY


def close_verdicts(
    units: Units, key: Key, slots: Sequence[int] | np.ndarray, cause: str, time: float | None = None
) -> list[Change]:
    """And turns those units' alarms off. They close at ``time``, or else at the unit's last record."""
    slots = np.asarray(slots, int)
    verdicts = units.table(VERDICTS, key.target)
    times = units.roster["last_time"][slots] if time is None else np.full(len(slots), time)
    changes = []
    for at, basis in np.argwhere(verdicts.rows["reason"][slots]).tolist():
        row = verdicts.rows[slots[at]]
        closed = times[at] if time is None else max(time, row["opened"][basis])
        changes.append(replace(describe("closed", key, units.names[slots[at]], row, basis, float(closed)), cause=cause))
    turned = later_turn(verdicts.rows["turned"][slots], times)
    for schema in (STUCK, OUTSIDE, VERDICTS):
        units.table(schema, key.target).reset(slots)
    verdicts.rows["turned"][slots] = turned
    units.table(TREND, key.target).rows["watch_reason"][slots] = Reason.NONE
    for series in SERIES:
        rows = units.table(series.schema, key.target).rows
        for name in ("side", "sized_blocks", "relapses", "averages", "trend_ratio", "faulty"):
            rows[name][slots] = 0
        rows["ended"][slots] = -np.inf
        rows["previous"][slots] = np.nan
    units.changed[slots] = True
    return changes


def withdraw_verdicts(units: Units, key: Key, slot: int, since: float, time: float) -> list[Change]:
    """For records from ``since`` on that have turned out to be the logger's fault. An older verdict stands."""
    verdicts = units.table(VERDICTS, key.target).rows[slot]
    if (verdicts["opened"][verdicts["reason"] != Reason.NONE] < since).any():
        return []
    for series in SERIES:
        units.table(series.schema, key.target).rows["blocks"][slot] = 0  # the open period
    return close_verdicts(units, key, [slot], "logger", time)


def _adopt(units: Units, target: str, slot: int, past_level: float = np.nan, fault_level: float = 0.0) -> None:
    """The unit learns its normal anew. The levels are as in odd.py. Its noise may be of any size."""
    for series in SERIES:
        rows = units.table(series.schema, target).rows
        move_normal(rows, np.array([slot]), 0.0, weight=0.0)
        rows["adopted"][slot] = True
        rows["stray"][slot] = 1
        rows["past_level"][slot] = past_level if series is LEVEL else np.nan
        rows["fault_level"][slot] = fault_level * (series is LEVEL)


def _healthy_level(units: Units, target: str, slot: int) -> float:
    level = units.table(LEVEL.schema, target).rows[slot]
    if level["side"][FLEET]:
        return 0.0
    # It may not have run since the last entry.
    return float(level["normal"] if level["normal_weight"] else np.nan_to_num(level["past_level"]))


def begin_life(units: Units, target: str, slot: int) -> None:
    """After a repair that had no verdict to close."""
    _adopt(units, target, slot, _healthy_level(units, target, slot))


def accept(units: Units, key: Key, slot: int) -> list[Change]:
    """`monitor units accept`: what the unit has read since its alarm began becomes its normal."""
    rows = units.table(LEVEL.schema, key.target).rows
    accepted = rows[[slot]][0]
    if accepted["side"].any() and accepted["samples"]:
        accepted["normal_weight"] = 0
        learn_gain(accepted, accepted["model_error"])
        accepted["normal"] = accepted["value_mean"]
        accepted["normal_weight"] = 1
    elif accepted["side"][OWN]:
        accepted["normal"] += accepted["size"][OWN]
    changes = close_verdicts(units, key, [slot], "accepted")
    _adopt(units, key.target, slot)
    move_normal(rows, np.array([slot]), accepted["normal"], accepted["normal_weight"])
    for name in ("gain", "usual_load", "stray"):
        rows[name][slot] = accepted[name]
    return changes


def declare_repaired(units: Units, key: Key, slot: int) -> list[Change]:
    """`monitor units repaired`: the unit is judged as a new one, by the fleet at first.

    Its fault is said to be gone, so it should read as the fleet does. An entry of the log says less: see ``repair``.
    """
    changes = close_verdicts(units, key, [slot], "repaired")
    _adopt(units, key.target, slot)
    for series in SERIES:
        units.table(series.schema, key.target).rows["adopted"][slot] = False
    return changes


def repair(units: Units, key: Key, slot: int, entry: Entry, is_stale: bool) -> list[Change]:
    """Applies an entry of the maintenance log. A repaired unit may read as it did in health, or as the fleet does.

    The entry may come late, when records after its end have been judged. It then spares a fault that began after it.
    If it ``is_stale``, it also spares the normal of a healthy unit.
    """
    verdicts = units.table(VERDICTS, key.target).rows[slot]
    is_open = verdicts["reason"] != Reason.NONE
    if (verdicts["since"][is_open] > entry.end + DAY).any() or (is_stale and not is_open.any()):
        return []
    level = units.table(LEVEL.schema, key.target).rows[slot]
    fault_level = 0.0
    if level["adopted"] and not (level["normal_weight"] or level["blocks"]):  # it has not run since the last entry
        fault_level = float(level["fault_level"])
    elif level["side"].any() and (verdicts["opened"][is_open] <= entry.time).any():
        fault_level = float(level["normal"] + level["size"][OWN] if level["side"][OWN] else level["size"][FLEET])
    past_level = _healthy_level(units, key.target, slot)
    changes = close_verdicts(units, key, [slot], "repaired", entry.end)
    _adopt(units, key.target, slot, past_level, fault_level)
    return changes
