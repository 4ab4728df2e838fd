"""Merges the alarms of all kinds of evidence into a unit's verdicts on one target.

One fault is one verdict, though it may set off several alarms. A second verdict opens only when a unit that was
already known to differ from the fleet then changes from its own past.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from monitor.detect.evidence.kinds import KINDS
from monitor.detect.evidence.protocol import BASES, FLEET, OWN, Reason
from monitor.detect.meaning import residual_meaning
from monitor.state import Column, Key, TableSchema

_KIND_NAMES = [kind.schema.name for kind in KINDS]
LONGEST_DELAY = 45 * 86_400  # a record that seems to come later than this is put down to a wrong clock

VERDICTS = TableSchema(
    name="verdicts",
    per_target=True,
    meaning=residual_meaning,
    columns=[
        # One entry for each basis.
        Column("reason", "i1", (2,)),  # a Reason; NONE while no verdict is open
        Column("since", "f8", (2,)),
        Column("opened", "f8", (2,)),
        Column("deviation", "f8", (2,)),
        Column("alarms", "i1", (len(KINDS), 2), labels=_KIND_NAMES),  # the Reason of each alarm that is on
        Column("blocks_judged", "f4"),  # it stops counting when the unit is no longer unknown
        Column("judged", "u1"),
        Column("turned", "f8"),  # the latest onset or end of a verdict; see late.py
        Column("suspected", "f4"),  # this and the next are as in Judged, at the last block
        Column("own_level", "f4", default=np.nan),
        Column("learns_anew", "u1"),  # its own normal is not to be taken from a model, which knew it before a repair
        # After a logged repair: the level of the fault before it, in noise scales, or 0 if there was none. While the
        # unit reads otherwise than that, it is not compared with the fleet. See repairs.py.
        Column("fault_level", "f4", default=np.nan),
        Column("repaired_level", "f4", default=np.nan),  # as in Judged, at the last block
    ],
)


@dataclass(frozen=True)
class Change:
    """Something that happened to a verdict. Its key, unit and ``opened`` identify the verdict."""

    kind: str  # opened, updated or closed
    key: Key
    unit: str
    reason: str
    basis: str
    since: float
    opened: float
    time: float
    deviation: float  # observed less expected, in the target's units
    cause: str | None = None  # of closing
    frozen: tuple[str, ...] = ()  # the fields that are stuck
    unfamiliar: bool = False  # it rests mostly on records in unfamiliar conditions
    record: int = field(default=-1, compare=False)  # at which it happened, among those being folded


def is_anomalous(rows: np.ndarray) -> np.ndarray:
    """For rows of VERDICTS: whether either verdict is open."""
    return np.asarray(rows["reason"].any(axis=-1))


def leading_basis(rows: np.ndarray) -> np.ndarray:
    """The verdict to show where only one can be: a change is more urgent than a difference."""
    return np.where(rows["reason"][..., OWN] > 0, OWN, FLEET)


def later_turn(known: Any, time: Any) -> np.ndarray:
    """For the column `turned`. The arguments are times, or arrays of them."""
    return np.where((known > time) & (known < time + LONGEST_DELAY), known, time)


def describe(kind: str, key: Key, unit: str, row: Any, basis: int, time: float) -> Change:
    """``row`` is one unit's columns of VERDICTS, by name."""
    return Change(
        kind,
        key,
        unit,
        str(Reason(row["reason"][basis])),
        BASES[basis],
        float(row["since"][basis]),
        float(row["opened"][basis]),
        time,
        float(row["deviation"][basis]),
    )


def apply_alarms(key: Key, unit: str, row: np.void, time: float, alarms: list[tuple[int, np.void]]) -> list[Change]:
    """Brings a row of VERDICTS up to date with one block's ALARMs, each given with the index of its kind."""
    for kind, alarm in alarms:
        row["alarms"][kind, alarm["basis"]] = alarm["reason"]
    begun = {int(alarm["basis"]): alarm for _, alarm in reversed(alarms) if alarm["reason"]}
    changes = []
    became_own = OWN in begun and _is_the_fleet_verdict(row, begun[OWN])
    if became_own:
        for name in ("reason", "since", "opened", "deviation"):
            row[name][OWN] = row[name][FLEET]
        row["reason"][FLEET] = Reason.NONE
    for basis in (OWN, FLEET):
        before = row["reason"][basis]
        reason = _reason_for(row, basis)
        if reason == before and not (became_own and basis == OWN):
            continue
        alarm = begun.get(basis, alarms[0][1])
        if not reason:
            if row["reason"][basis] in (Reason.HIGH, Reason.LOW):
                row["deviation"][basis] = alarm["deviation"]
            changes.append(replace(describe("closed", key, unit, row, basis, time), cause="recovered"))
            row["reason"][basis] = reason
            row["turned"] = later_turn(row["turned"], time)
            continue
        if not before:
            row["since"][basis] = alarm["since"] if alarm["reason"] else time
            row["opened"][basis] = time
            row["turned"] = later_turn(row["turned"], row["since"][basis])
        row["reason"][basis] = reason
        row["deviation"][basis] = alarm["deviation"]
        change = describe("updated" if before else "opened", key, unit, row, basis, time)
        changes.append(replace(change, unfamiliar=bool(alarm["unfamiliar"])))
    return changes


def _is_the_fleet_verdict(row: np.void, alarm: np.void) -> bool:
    """Whether a new alarm about the unit's own past has only found the fault that the open fleet verdict is about."""
    return bool(row["reason"][FLEET] and not row["reason"][OWN] and alarm["since"] <= row["opened"][FLEET])


def _reason_for(row: np.void, basis: int) -> int:
    """The Reason of the first kind whose alarm belongs to this verdict, or NONE."""
    own_stands_for_both = not row["reason"][FLEET] and (row["reason"][OWN] or row["alarms"][:, OWN].any())
    if own_stands_for_both:
        alarms = row["alarms"][:, [OWN, FLEET]].ravel() if basis == OWN else np.zeros(0, int)
    else:
        alarms = row["alarms"][:, basis]
    return int(next(filter(None, alarms), Reason.NONE))
