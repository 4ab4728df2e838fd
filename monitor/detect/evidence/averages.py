"""Evidence within a period: short running averages, which find a gross fault in seconds.

Each block is compared with three references, and each difference is averaged over four lengths. An average's limit is
what it reaches in healthy periods, so the ledger keeps each period's extremes.
"""

import numpy as np

from monitor.state import Column
from monitor.stats.compiled import inlined

LENGTHS = np.array([4, 16, 64, 256])  # in blocks; an exponential average that is as steady as a plain one so long

# The references.
TO_FLEET = 0  # the fleet's normal
TO_NORMAL = 1  # the unit's own normal, from its earlier periods
TO_PERIOD = 2  # the mean of this period so far
SHAPE = (3, len(LENGTHS))

AVERAGE_COLUMNS = [
    Column("previous", "f4", (2,), default=np.nan),  # the last two blocks
    Column("averaged", "i4"),  # the blocks since the averages began, up to the longest length
    Column("running", "f4", SHAPE),
    Column("extremes", "f4", SHAPE),  # in this period
    Column("rising_since", "f8", SHAPE),  # when each average last left the neighbourhood of zero
]

_WEIGHTS = 2 / (LENGTHS + 1)
_NEAR_ZERO = 0.3  # of a limit


@inlined
def without_glitch(row: np.void, value: float) -> float:
    """The median of the last three blocks."""
    last = row["previous"][0]
    before_last = row["previous"][1]
    row["previous"][1] = last
    row["previous"][0] = value
    if np.isnan(before_last):
        return value
    return max(min(last, before_last), min(max(last, before_last), value))


@inlined
def restart_averages(row: np.void, reference: int) -> None:
    for length in range(len(LENGTHS)):
        row["running"][reference, length] = 0


@inlined
def average_in(
    row: np.void, reference: int, difference: float, time: float, limits: np.ndarray, least: tuple[float, float]
) -> tuple[float, int]:
    """Takes in one block. ``limits`` has shape (reference, length), and no rise or fall under ``least`` counts.

    Returns the *strain*, which is the largest ratio of an average to its limit, with its sign, and that length's index.
    Of several that are past their limits it takes the shortest, which dates the onset best.
    """
    largest = 0.0
    largest_at = 0
    for length in range(len(LENGTHS)):
        before = row["running"][reference, length]
        average = np.float32(before + _WEIGHTS[length] * (difference - before))
        row["running"][reference, length] = average
        row["extremes"][reference, length] = max(row["extremes"][reference, length], abs(average))
        limit = limits[reference, length]
        if abs(average) < _NEAR_ZERO * limit:
            continue
        if before * np.sign(average) < _NEAR_ZERO * limit:
            row["rising_since"][reference, length] = time
        limit = max(limit, least[int(average < 0)])
        if abs(average) / limit > abs(largest) and abs(largest) < 1:
            largest = float(average / limit)
            largest_at = length
    return largest, largest_at
