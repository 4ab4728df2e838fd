"""The course of an alarm about a shift: its size while it lasts, and its end.

An alarm ends by a cumulative sum that weighs "back to normal" against "as during the fault". The limits play no
part, so a new model with wider ones ends no alarm. One such sum counts blocks, and soon ends a gross fault. The other
counts periods, and ends any alarm that later periods contradict.
"""

import numpy as np

from monitor.detect.evidence.windows import WINDOWS
from monitor.state import Column
from monitor.stats.compiled import inlined

# One entry for each basis.
ALARM_COLUMNS = [
    Column("side", "i1", (2,)),  # of the alarm that is on: 1, -1, or 0 for none
    Column("reference", "f4", (2,)),  # the level that the unit has left
    Column("suspect_blocks", "i4", (2,)),  # since the evidence became suspicious; the next three are means over them
    Column("size", "f4", (2,)),
    Column("deviation", "f4", (2,)),  # the size in the target's units
    Column("unfamiliar", "f4", (2,)),  # the share of blocks
    Column("calm", "f4", (2,)),  # the evidence, in blocks, that the fault has gone
    Column("calm_needed", "f4", (2,)),
    Column("contradiction", "f4", (2,)),  # the same in periods
    Column("contradiction_needed", "f4", (2,)),
    Column("periods_since", "i2", (2,), default=-1),  # since the last alarm ended; -1 if long ago, or never
    Column("relapses", "i1", (2,)),
]

CONTRADICTING_PERIODS = 3  # at the least
SIZE_MEMORY = 1024  # blocks

_MOST_RELAPSES = 3


@inlined
def follow_size(row: np.void, basis: int, size: float, to_target: float, unfamiliar: bool) -> None:
    row["suspect_blocks"][basis] = min(row["suspect_blocks"][basis] + 1, SIZE_MEMORY)
    weight = 1 / row["suspect_blocks"][basis]
    row["size"][basis] += weight * (size - row["size"][basis])
    row["deviation"][basis] += weight * (size * to_target - row["deviation"][basis])
    row["unfamiliar"][basis] += weight * (unfamiliar - row["unfamiliar"][basis])


@inlined
def begin_alarm(row: np.void, basis: int, side: float, calm_blocks: float, periods: float) -> None:
    """It ends after ``calm_blocks`` of normal blocks, or after ``periods`` normal periods. A relapse needs more."""
    is_relapse = row["periods_since"][basis] >= 0
    row["relapses"][basis] = min(row["relapses"][basis] + 1, _MOST_RELAPSES) if is_relapse else 0
    # A fault that shows only in some phases then stops flapping.
    row["calm_needed"][basis] = calm_blocks * 4.0 ** row["relapses"][basis]
    row["contradiction_needed"][basis] = max(periods, CONTRADICTING_PERIODS * 2.0 ** row["relapses"][basis])
    row["calm"][basis] = 0
    row["contradiction"][basis] = 0
    row["side"][basis] = side


@inlined
def end_alarm(row: np.void, basis: int) -> None:
    row["side"][basis] = 0
    row["suspect_blocks"][basis] = 0
    row["calm"][basis] = 0
    row["periods_since"][basis] = 0


@inlined
def _health(row: np.void, basis: int, level: float) -> float:
    """1 for a level at the reference, and -1 for one as during the fault."""
    size = max(row["size"][basis] * row["side"][basis], 1e-3)
    return 1 - 2 * (level - row["reference"][basis]) * row["side"][basis] / size


@inlined
def block_ends_alarm(row: np.void, basis: int, level: float) -> bool:
    if row["calm_needed"][basis] == np.inf:
        return False
    row["calm"][basis] = max(0.0, row["calm"][basis] + min(max(_health(row, basis, level), -10.0), 10.0))
    return bool(row["calm"][basis] >= row["calm_needed"][basis])


@inlined
def period_ends_alarm(row: np.void, basis: int, mean: float, weight: float) -> bool:
    gain = min(weight, 1.0) * min(max(_health(row, basis, mean), -1.0), 1.0)
    row["contradiction"][basis] = max(0.0, row["contradiction"][basis] + gain)
    return bool(row["contradiction"][basis] > row["contradiction_needed"][basis] - 0.5)


@inlined
def still_at_fault(row: np.void, basis: int) -> bool:
    """False once an alarm's blocks have begun to look normal. Those are the repair, and no part of the fault's size."""
    return bool(row["calm"][basis] < max(3, row["calm_needed"][basis] / 50) and row["contradiction"][basis] < 0.5)


@inlined
def count_period(row: np.void, basis: int) -> None:
    if row["periods_since"][basis] >= 0:
        row["periods_since"][basis] += 1
    if row["periods_since"][basis] > WINDOWS and not row["side"][basis]:
        row["periods_since"][basis] = -1
