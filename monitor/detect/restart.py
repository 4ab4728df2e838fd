"""Closes verdicts for causes other than recovery: a repair, an acceptance, a drift, or a unit that has gone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monitor.detect import recent
from monitor.detect.acceptance import ACCEPTANCE, accept
from monitor.detect.evidence.kinds import KINDS
from monitor.detect.evidence.level import usual_reach
from monitor.detect.evidence.protocol import Reason
from monitor.detect.outlook import Outlook, Serving, recently_heard
from monitor.detect.peers import AS_PEER
from monitor.detect.recent import RECENT
from monitor.detect.trends import TREND
from monitor.detect.verdicts import VERDICTS, Change, describe, later_turn
from monitor.state import Key, Units

# A drift may take this long to reach most of a fleet. An older verdict has a cause of its own.
_YOUNG_SECONDS = 3 * 3600
_YOUNG_RECORDS = 256


def start_afresh(
    units: Units, key: Key, slots: Sequence[int] | np.ndarray, cause: str, time: float | None = None
) -> list[Change]:
    """Closes some units' verdicts and forgets the evidence about them. Their counts stay.

    With the cause "accepted", what they read now becomes their normal. With "repaired", the normal is learned anew.
    They close at ``time``, or else at the unit's last record.
    """
    slots = np.asarray(slots, int)
    verdicts = units.table(VERDICTS, key.target)
    changes = []
    for at, basis in np.argwhere(verdicts.rows["reason"][slots]).tolist():
        slot = slots[at]
        row = verdicts.rows[slot]
        closed = units.roster["last_time"][slot] if time is None else max(time, row["opened"][basis])
        change = describe("closed", key, units.names[slot], row, basis, float(closed))
        changes.append(replace(change, cause=cause))
    learns_anew = verdicts.rows["learns_anew"][slots] | (cause in ("accepted", "repaired"))
    fault_level = verdicts.rows["fault_level"][slots]
    turned = later_turn(verdicts.rows["turned"][slots], units.roster["last_time"][slots] if time is None else time)
    for schema in (*(kind.schema for kind in KINDS), VERDICTS, AS_PEER):
        units.table(schema, key.target).reset(slots)
    if cause != "drift":  # an excused unit must go on voting for the drift that excuses it
        units.table(RECENT, key.target).reset(slots)
    verdicts.rows["turned"][slots] = turned
    units.table(TREND, key.target).rows["watch_reason"][slots] = Reason.NONE
    verdicts.rows["learns_anew"][slots] = learns_anew
    if cause not in ("accepted", "repaired"):
        verdicts.rows["fault_level"][slots] = fault_level
    acceptance = units.table(ACCEPTANCE, key.target)
    if cause == "repaired":
        acceptance.reset(slots)
    if cause == "accepted":
        for slot in slots:
            accept(acceptance.rows[slot])
    units.changed[slots] = True
    return changes


def excuse_drift(units: Units, key: Key, model: Serving | None, outlook: Outlook) -> list[Change]:
    """Closes the verdicts of the first units to meet a change that has since proved to be the whole fleet's."""
    if not (model and model.baseline and outlook.moving and outlook.drifting and outlook.model == model.version):
        return []
    slots, _ = recently_heard(units)
    verdicts = units.table(VERDICTS, key.target).rows[slots]
    now = units.roster["last_time"][slots, None]
    # In a backlog, hours of records may pass between two looks at the fleet.
    began = now if outlook.calm_at is None else np.minimum(now, outlook.calm_at)
    reach = max(_YOUNG_SECONDS, _YOUNG_RECORDS * model.baseline.cadence)
    young = (verdicts["opened"] >= began - reach) & (verdicts["opened"] <= now + reach)
    excused = young & (verdicts["reason"] == Reason[outlook.moving.upper()])
    only_excused = excused.any(axis=1) & (excused | (verdicts["reason"] == Reason.NONE)).all(axis=1)
    limit = usual_reach(model.baseline.evidence["level"])
    level = units.table(RECENT, key.target).rows["running"][slots, recent.LEVEL]
    return start_afresh(units, key, slots[only_excused & (np.abs(level - outlook.shift) < 2 * limit)], "drift")
