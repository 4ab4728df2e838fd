"""What the pages and metrics show of a unit's trend: its latest periods, and whether it is on the watch list.

The watch list has the evidence across periods that is well on its way to a verdict. It pages nobody.
"""

import numpy as np

from monitor.detect.evidence.protocol import OWN, Reason
from monitor.detect.evidence.shifts import SUSPICIOUS
from monitor.detect.meaning import residual_meaning
from monitor.state import Column, TableSchema

TREND = TableSchema(
    name="trend",
    per_target=True,
    meaning=residual_meaning,
    columns=[
        # Of the last closed period, as in the ledger.
        Column("error", "f4", default=np.nan),
        Column("lower", "f4", default=np.nan),
        Column("upper", "f4", default=np.nan),
        Column("open_error", "f4", default=np.nan),  # of the period that is still going on
        Column("watch_reason", "i1"),  # a Reason; NONE unless it is on the watch list
        Column("watch_since", "f8"),
        Column("watch_deviation", "f4"),
        Column("watch_strain", "f4"),  # 1 would be a verdict
    ],
)


def follow_trends(rows: np.ndarray, slots: np.ndarray, level: np.ndarray, noise: np.ndarray) -> None:
    """Brings some ``rows`` of TREND up to date. ``level`` and ``noise`` are the rows of those kinds of evidence."""
    is_open = level["blocks"][slots] > 0
    rows["open_error"][slots] = np.where(is_open, level["mean"][slots] * level["to_target"][slots], np.nan)
    for name in ("watch_reason", "watch_since", "watch_deviation", "watch_strain"):
        rows[name][slots] = 0
    # A shift comes last, and so prevails.
    for series, rise, fall in ((noise, Reason.NOISY, Reason.STUCK), (level, Reason.HIGH, Reason.LOW)):
        strains = np.abs(series["trend_strain"][slots])
        watched = strains.max(axis=1) >= SUSPICIOUS
        if not watched.any():
            continue
        own = slots[watched]
        basis = np.where(strains[watched, OWN] >= SUSPICIOUS, OWN, strains[watched].argmax(axis=1))
        strain = series["trend_strain"][own, basis]
        rows["watch_reason"][own] = np.where(strain > 0, rise, fall)
        rows["watch_since"][own] = series["trend_since"][own, basis]
        rows["watch_deviation"][own] = series["trend_deviation"][own, basis] * (series is level)
        rows["watch_strain"][own] = np.abs(strain)
