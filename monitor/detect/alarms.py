"""The life of an alarm, which is the same for every test.

A test raises an alarm when its statistic passes its limit. It does not end when the statistic falls back, or a laxer
model would end it. Each later block votes instead: +1 if it looks healthy, and -1 if it looks as the fault did.
The alarm ends when the votes, summed but never below zero, reach ``calm_needed``. A plain return of the fault counts
for more. For a *slow* alarm, whole periods vote.

>>> from monitor.state import default_rows
>>> row = default_rows(ALARM_COLUMNS, 1)[0]
>>> raise_alarm(row, OWN, side=1, time=100.0, since=90.0, calm_needed=3.0, slow=False)
>>> [vote(row, OWN, health, 101.0) for health in (1, -1, 1, 1, 1)]
[False, False, False, False, True]
"""

from enum import IntEnum

import numpy as np

from monitor.ledger.blocks import BLOCK_RECORDS
from monitor.state import Column
from monitor.stats.compiled import inlined
from monitor.text import DAY

BASES = ("fleet", "own")
FLEET = 0  # does the unit differ from the fleet?
OWN = 1  # has it changed from its own past?

SUSPICIOUS = 0.7  # of a limit: from here on a unit is on the watch list, and its records are kept for a diagnosis
STRONGEST_VOTE = 10.0

_RELAPSE_SECONDS = 32 * DAY
_MOST_RELAPSES = 3
_SIZE_MEMORY = 1024  # blocks


class Reason(IntEnum):
    """Why a unit is off. The numbers are stored."""

    NONE = 0
    HIGH = 1
    LOW = 2
    NOISY = 3
    STUCK = 4
    OUTSIDE = 5

    def __str__(self) -> str:
        return self.name.lower()


# A test has at most one alarm on for each basis, and each column has an entry for each.
ALARM_COLUMNS = [
    Column("side", "i1", (2,)),  # 1 for a rise, -1 for a fall, and 0 while the alarm is off
    Column("since", "f8", (2,)),  # when the fault seems to have begun
    Column("raised", "f8", (2,)),
    Column("ended", "f8", (2,), default=-np.inf),
    Column("relapses", "i1", (2,)),
    Column("slow", "u1", (2,)),
    Column("calm", "f4", (2,)),
    Column("calm_needed", "f4", (2,)),
    Column("sized_blocks", "i4", (2,)),  # since the unit became suspicious; the next two are means over them
    Column("size", "f4", (2,)),
    Column("unfamiliar", "f4", (2,)),  # the share of blocks in unfamiliar conditions
    Column("with_fleet", "u1", (2,)),  # the fleet has moved as the unit has
]

# An alarm that has begun or ended.
ALARM = np.dtype(
    [
        ("block", "i8"),
        ("basis", "i8"),
        ("side", "i8"),
        ("since", "f8"),
        ("size", "f8"),
        ("sized_blocks", "i8"),
        ("fields", "u8"),  # a bit for each of ``Target.fields`` that the alarm itself points at
        ("unfamiliar", "?"),
        ("with_fleet", "?"),
    ]
)


@inlined
def raise_alarm(
    row: np.void, basis: int, side: float, time: float, since: float, calm_needed: float, slow: bool
) -> None:
    is_relapse = abs(time - row["ended"].max()) < _RELAPSE_SECONDS
    row["relapses"][basis] = min(row["relapses"].max() + 1, _MOST_RELAPSES) if is_relapse else 0
    await_calm(row, basis, calm_needed, slow)
    row["side"][basis] = side
    row["since"][basis] = min(since, time)
    row["raised"][basis] = time
    row["with_fleet"][basis] = False


@inlined
def await_calm(row: np.void, basis: int, calm_needed: float, slow: bool) -> None:
    """Each relapse needs a longer calm, so that a fault which shows only in some phases stops flapping."""
    row["calm_needed"][basis] = calm_needed * (2.0 if slow else 4.0) ** row["relapses"][basis]
    row["calm"][basis] = 0
    row["slow"][basis] = slow


@inlined
def vote(row: np.void, basis: int, health: float, time: float) -> bool:
    """Returns whether that ended the alarm."""
    row["calm"][basis] = max(row["calm"][basis] + min(max(health, -STRONGEST_VOTE), STRONGEST_VOTE), 0.0)
    if row["calm"][basis] < row["calm_needed"][basis]:
        return False
    end_alarm(row, basis, time)
    return True


@inlined
def end_alarm(row: np.void, basis: int, time: float) -> None:
    row["side"][basis] = 0
    row["sized_blocks"][basis] = 0
    row["ended"][basis] = time


@inlined
def health_of(row: np.void, basis: int, deviation: float) -> float:
    """The vote of a deviation: 1 if it is zero, and -1 if it is as large as the fault."""
    side = row["side"][basis]
    return float(1 - 2 * deviation * side / max(row["size"][basis] * side, 1e-30))


@inlined
def is_borne_out(row: np.void, basis: int) -> bool:
    """False once the unit has begun to look healthy. What follows is the repair, and no part of the fault's size."""
    least = 0.5 if row["slow"][basis] else max(3, row["calm_needed"][basis] / 50)
    return bool(row["side"][basis] != 0 and row["calm"][basis] < least)


@inlined
def add_to_size(row: np.void, basis: int, deviation: float, blocks: int, unfamiliar: bool) -> None:
    row["sized_blocks"][basis] = min(row["sized_blocks"][basis] + blocks, max(_SIZE_MEMORY, 2 * blocks))
    share = blocks / row["sized_blocks"][basis]
    row["size"][basis] += share * (deviation - row["size"][basis])
    row["unfamiliar"][basis] += share * (unfamiliar - row["unfamiliar"][basis])


@inlined
def note_changes(row: np.void, sides_before: tuple[int, int], block: int, alarms: np.ndarray, count: int) -> int:
    """Adds an ALARM for each basis whose side has changed to the ``count`` that there are. Returns the new count."""
    for basis in (OWN, FLEET):
        if row["side"][basis] != sides_before[basis]:
            alarm = alarms[count]
            alarm["block"] = block
            alarm["basis"] = basis
            alarm["side"] = row["side"][basis]
            alarm["since"] = row["since"][basis]
            alarm["size"] = row["size"][basis]
            alarm["sized_blocks"] = row["sized_blocks"][basis]
            alarm["unfamiliar"] = row["unfamiliar"][basis] > 0.5
            alarm["with_fleet"] = row["with_fleet"][basis]
            count += 1
    return count


def patience(cadence: float, records: int) -> float:
    """A fixed wait in blocks: so many ``records`` and as many seconds, but at most a day, and at least four blocks."""
    seconds = min(records * max(cadence, 1.0), DAY)
    return max(seconds / cadence / BLOCK_RECORDS, 4)
