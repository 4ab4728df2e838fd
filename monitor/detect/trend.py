"""The trend test, which finds a small fault across periods. It is a function of a unit's ledger, and has no state.

It is a self-starting change-point test (Hawkins, Qiu and Kang, "The changepoint model for statistical process control",
2003). Each *window* of the latest 1 to 32 periods is compared with the unit's normal as it was before that window. The
window that differs most gives the onset and the size. Each length has a limit of its own, since healthy units wander.

>>> from monitor.ledger.entries import LEDGER_COLUMNS
>>> from monitor.state import default_rows
>>> row = default_rows(LEDGER_COLUMNS, 1)[0]
>>> row["entries"] = 8
>>> row["means"][:8] = [2.5, 2.0, 3.0, 2.5, 2.5, 0.0, 0.5, -0.5]
>>> row["precisions"] = row["weights"] = 1
>>> row["normal_weights"] = 30
>>> ratio, periods, size = trend(row, period_sd=1.0, limits=np.full(32, 5.0), least=(0, 0))
>>> round(ratio, 2), periods, size
(1.04, 5, 2.5)
"""

import numpy as np

from monitor.ledger.normal import CLIP
from monitor.stats.compiled import inlined

_ALWAYS_ENOUGH = 5  # periods
_LEEWAY = 1.1


@inlined
def trend(row: np.void, period_sd: float, limits: np.ndarray, least: tuple[float, float]) -> tuple[float, int, float]:
    """Of the window that differs most: the ratio of its change to its limit, its length, and the change itself.

    Args:
        row: With the LEDGER_COLUMNS.
        period_sd: Of a healthy period of the usual length.
        limits: (window,) For a change over its standard error, as that would be for independent periods.
        least: The smallest rise and fall that count.
    """
    found = (0.0, 0, 0.0)
    # No period counts as farther off than this. So one odd flight is never enough, and a few always are.
    most = max(CLIP * period_sd, _LEEWAY * limits[_ALWAYS_ENOUGH - 1] / np.sqrt(_ALWAYS_ENOUGH))
    for periods in range(1, row["entries"] + 1):
        normal_weight = row["normal_weights"][periods - 1]
        if normal_weight == 0:  # the unit's first period has nothing before it
            break
        weights = row["weights"][:periods]
        precisions = row["precisions"][:periods]
        changes = row["means"][:periods] - row["normals"][periods - 1]
        reach = most * np.sqrt(1 / weights + 1 / normal_weight)
        clipped = np.minimum(np.maximum(changes * precisions, -reach), reach)
        standard_error = np.sqrt(1 / weights.sum() + 1 / normal_weight)
        ratio = (weights * clipped).sum() / weights.sum() / standard_error / limits[periods - 1]
        size = (weights * precisions * changes).sum() / (weights * precisions).sum()
        if abs(ratio) > abs(found[0]) and size * np.sign(ratio) >= least[int(ratio < 0)]:
            found = (float(ratio), periods, float(size))
    return found
