"""Whether a unit differs from the fleet: its normal is farther out than a healthy unit's lasting offset.

It is Student's test of an outlier among the units, with a wider margin for one that is little known.

>>> from monitor.state import default_rows
>>> from monitor.ledger.normal import NORMAL_COLUMNS
>>> row = default_rows(NORMAL_COLUMNS, 1)[0]
>>> oddness(row, mean=10.0, weight=1.0, limit=4.0, period_limit=3.0, usual_weight=np.inf)
(2.0, 10.0)
"""

import numpy as np

from monitor.state import Column
from monitor.stats.compiled import inlined

_STILL_FAULTY = 2 / 3
_SETTLING_PERIODS = 1.5

ADOPTION_COLUMNS = [
    Column("adopted", "u1"),  # accepted, or mended by the log: its intervals follow its normal
    Column("past_level", "f4", default=np.nan),  # its healthy normal before the repair; NaN after an acceptance
    Column("fault_level", "f4"),  # how far from the fleet it read then, if that was a fault; else 0
]


@inlined
def oddness(
    row: np.void, mean: float, weight: float, limit: float, period_limit: float, usual_weight: float
) -> tuple[float, float]:
    """The ratio of the unit's level to its limit, and that level. ``mean`` and ``weight`` are the open period's.

    ``limit`` holds for a normal that rests on the ``usual_weight``. One period may stray by ``period_limit`` more.
    """
    total = row["normal_weight"] + weight
    level = (row["normal_weight"] * row["normal"] + weight * mean) / total
    level = min(max(level, min(mean, 0.0)), max(mean, 0.0))  # it must still be so
    margin = period_limit * np.sqrt(max(1 / total - 1 / usual_weight, 0.0))
    return float(level / np.hypot(limit, margin)), float(level)


@inlined
def may_differ(row: np.void, level: float) -> bool:
    """An acceptance excuses any level. A repair excuses that of the unit's healthy past, since work can bring a fault.

    The first hours after work are often odd. So meanwhile it excuses any level but that of the fault before it.
    """
    is_still_faulty = level * row["fault_level"] > _STILL_FAULTY * row["fault_level"] ** 2
    has_left_past = abs(level - row["past_level"]) > abs(row["past_level"]) / 2
    has_settled = row["normal_weight"] > _SETTLING_PERIODS
    return bool(row["adopted"] and not is_still_faulty and not (has_left_past and has_settled))
