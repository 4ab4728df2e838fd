"""Merges the alarms of all tests into a unit's verdicts on one target.

A verdict opens with the first alarm, and closes when the last has ended. A second verdict opens only when a unit that
was already known to differ from the fleet then changes from its own past.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from monitor.detect.alarms import BASES, FLEET, OWN, Reason
from monitor.detect.outside import OUTSIDE
from monitor.detect.series import SERIES
from monitor.detect.stuck import STUCK
from monitor.ledger.late import LONGEST_DELAY
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, Key, TableSchema

# Where several have an alarm on, the first gives the reason: a stuck sensor soon reads high or low as well.
TESTS = [STUCK.name, OUTSIDE.name, *(series.name for series in SERIES)]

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
        Column("alarms", "i1", (len(TESTS), 2), labels=TESTS),  # the Reason of each alarm that is on
        Column("blocks_judged", "f4"),  # it stops counting when the unit is no longer unknown
        Column("judged", "u1"),
        Column("turned", "f8"),  # the latest onset or end of a verdict; see ledger/late.py
        Column("suspected", "u1"),  # as in Judged, at the last block
        Column("fleet_move", "f4"),  # likewise, as in engine/judging.py
        # The verdict that a change of the configuration closed, and when. If its fault is still there, it goes on.
        Column("former_reason", "i1"),
        Column("former_basis", "i1"),
        Column("former_since", "f8"),
        Column("former_closed", "f8"),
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
    onset: float | None = None  # of its present reason, which is later than ``since`` if it had another before
    blocks: int = 0  # that the deviation rests on
    record: int = field(default=-1, compare=False)  # at which it happened, among those being folded


def is_anomalous(rows: np.ndarray) -> np.ndarray:
    """For rows of VERDICTS: whether either verdict is open."""
    return np.asarray(rows["reason"].any(axis=-1))


def leading_basis(rows: Any) -> np.ndarray:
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


def apply_alarms(
    key: Key, unit: str, row: np.void, block: np.void, alarms: list[tuple[int, int, np.void]], fields: list[str]
) -> list[Change]:
    """Brings a row of VERDICTS up to date with one block's ALARMs.

    They come in the order of TESTS, each with its test's index and its Reason, which is NONE for one that has ended.
    """
    time = float(block["time"])
    begun = {}  # by basis: the alarm of the first test
    for test, reason, alarm in reversed(alarms):
        row["alarms"][test, alarm["basis"]] = reason
        if reason:
            _resume_former(row, reason, alarm, time)
            begun[int(alarm["basis"])] = alarm
    # A change that began before the unit was called different is that same fault, now dated.
    became_own = OWN in begun and row["reason"][FLEET] and not row["reason"][OWN]
    became_own = became_own and begun[OWN]["since"] <= row["opened"][FLEET]
    if became_own:
        for name in ("reason", "since", "opened", "deviation"):
            row[name][OWN] = row[name][FLEET]
        row["reason"][FLEET] = Reason.NONE

    changes = []
    for basis in (OWN, FLEET):
        before = row["reason"][basis]
        reason = _reason_for(row, basis)
        ended = (alarm for *_, alarm in alarms if alarm["basis"] == basis)
        alarm = begun[basis] if basis in begun else next(ended, alarms[0][2])
        if before and not reason:
            if before in (Reason.HIGH, Reason.LOW):
                row["deviation"][basis] = alarm["size"]
            cause = "drift" if alarm["with_fleet"] else "recovered"
            changes.append(replace(describe("closed", key, unit, row, basis, time), cause=cause))
            row["reason"][basis] = reason
            row["turned"] = later_turn(row["turned"], time)
        elif reason != before or (became_own and basis == OWN):
            if not before:
                row["since"][basis] = alarm["since"] if alarm["side"] else time
                row["opened"][basis] = time
                row["turned"] = later_turn(row["turned"], row["since"][basis])
            row["reason"][basis] = reason
            row["deviation"][basis] = alarm["size"]
            change = describe("updated" if before else "opened", key, unit, row, basis, time)
            onset = float(alarm["since"]) if basis in begun else None
            blocks = int(alarm["sized_blocks"])
            changes.append(replace(change, unfamiliar=bool(alarm["unfamiliar"]), onset=onset, blocks=blocks))
    frozen = tuple(name for bit, name in enumerate(fields) if int(alarms[0][2]["fields"]) >> bit & 1)
    return [replace(change, frozen=frozen, record=int(block["record"])) for change in changes]


def _resume_former(row: np.void, reason: int, alarm: np.void, time: float) -> None:
    """Dates an ALARM back if it has found the former verdict's fault again."""
    if (reason, alarm["basis"]) == (row["former_reason"], row["former_basis"]):
        if time - row["former_closed"] < LONGEST_DELAY:
            alarm["since"] = min(alarm["since"], row["former_since"])
        row["former_reason"] = Reason.NONE


def _reason_for(row: np.void, basis: int) -> int:
    """The Reason of the first test whose alarm belongs to this verdict, or NONE."""
    own_stands_for_both = not row["reason"][FLEET] and (row["reason"][OWN] or row["alarms"][:, OWN].any())
    if own_stands_for_both:
        alarms = row["alarms"][:, [OWN, FLEET]].ravel() if basis == OWN else np.zeros(0, int)
    else:
        alarms = row["alarms"][:, basis]
    return int(next(filter(None, alarms), Reason.NONE))
