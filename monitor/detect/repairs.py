"""What an entry of the maintenance log does to a unit's verdicts.

A repaired unit may well read otherwise than before, and otherwise than the fleet. So its normal is learned anew, and it
is no longer compared with the fleet. The exception is a unit that still reads as it did during its fault: a log has
many entries that mend something else, and none of them may make a fault normal.
"""

import numpy as np

from monitor.detect import recent
from monitor.detect.evidence.level import Level
from monitor.detect.evidence.protocol import Reason
from monitor.detect.recent import RECENT
from monitor.detect.restart import start_afresh
from monitor.detect.verdicts import VERDICTS, Change
from monitor.maintenance import Entry
from monitor.state import Key, Units

_ONSET_SLACK = 86_400  # seconds after an entry's end, within which a change is taken to have come with the work


def repair(units: Units, key: Key, slot: int, entry: Entry, recent_seconds: float) -> list[Change]:
    """Closes the unit's verdicts on one target, and starts judging it anew.

    The entry may come late, when records after its end have been judged. It then spares a fault that began after it.
    It also spares the normal of a healthy unit, unless it ended within the last ``recent_seconds``.
    """
    row = units.table(VERDICTS, key.target).rows[slot]
    is_open = row["reason"] != Reason.NONE
    lateness = units.roster["last_time"][slot] - entry.end
    if (row["since"][is_open] > entry.end + _ONSET_SLACK).any() or (not is_open.any() and lateness > recent_seconds):
        return []
    fault_level = _fault_level(row, units.table(RECENT, key.target).rows[slot], entry)
    level = units.table(Level.schema, key.target).rows[slot]
    was = {name: level[name].copy() for name in ("normal", "normal_weight", "noise_scale", "swing")}
    changes = start_afresh(units, key, [slot], "repaired", entry.end)
    if was["normal_weight"] > 0 and not is_open.any():
        level["old_normal"] = was["normal"]
    level["noise_scale"] = was["noise_scale"]
    level["swing"] = was["swing"]
    row["fault_level"] = fault_level
    return changes


def _fault_level(verdicts: np.void, latest: np.void, entry: Entry) -> float:
    """The value for the column of that name in VERDICTS. The arguments are the unit's rows there and in RECENT."""
    if verdicts["learns_anew"] and not latest["blocks"] and not verdicts["reason"].any():
        return float(verdicts["fault_level"])  # it has not run since the entry before this one
    reasons = set(verdicts["reason"][verdicts["opened"] <= entry.time].tolist()) - {Reason.NONE}
    if not reasons:
        return 0.0
    if not reasons <= {Reason.HIGH, Reason.LOW}:
        return np.nan
    return float(max(latest["running"][recent.LEVEL], latest["slow_running"][recent.LEVEL], key=abs))


def meet_repaired(units: Units, key: Key, slot: int, model_knows_it: bool) -> None:
    """For a unit that is first heard after a repair. Its normal is learned anew, unless the model's is that recent."""
    row = units.table(VERDICTS, key.target).rows[slot]
    row["fault_level"] = 0.0
    row["learns_anew"] = not model_knows_it
