"""A repair may change a reading only at times, as a new fan does whenever it runs. Such swings are no fault.

So for its first periods, a repaired unit may move by as much as the repair has moved it. If it goes that far and comes
back, it may do so for good. If it stays away, that is found when the trial is over.
"""

import numpy as np

from monitor.detect.evidence.windows import has_normal
from monitor.state import Column
from monitor.stats.compiled import inlined

SWING_COLUMNS = [
    Column("old_normal", "f4", default=np.nan),  # from before a repair, until the trial is over
    Column("away", "f4"),  # the farthest that a period of the trial has been from the new normal
    Column("swing", "f4"),  # the same, once it has come back
]

_TRIAL_PERIODS = 14


@inlined
def allowed_swing(row: np.void) -> float:
    if np.isnan(row["old_normal"]) or row["normal_weight"] == 0:
        return float(row["swing"])
    return float(max(row["swing"], abs(row["normal"] - row["old_normal"])))


@inlined
def follow_swing(row: np.void, mean: float, reach: float) -> None:
    """Takes in a period with no alarm about the own past. A healthy one gets ``reach`` from the normal."""
    if np.isnan(row["old_normal"]) or not has_normal(row):
        return
    distance = abs(mean - row["normal"])
    if distance > reach:
        row["away"] = max(row["away"], distance)
    else:
        row["swing"] = row["away"]
    if row["listed"] >= _TRIAL_PERIODS or abs(row["normal"] - row["old_normal"]) < reach:
        row["old_normal"] = np.nan
