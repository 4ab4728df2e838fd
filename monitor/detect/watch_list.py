"""What the pages and metrics show of a unit's trend: its latest periods, and whether it is on the watch list.

The watch list has the trends that are well on their way to a verdict. It pages nobody.
"""

import numpy as np

from monitor.detect.alarms import OWN, SUSPICIOUS, Reason
from monitor.ledger.chart import ROW, add_to_charts
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, Units
from monitor.stats.runs import Runs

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
    """Brings some ``rows`` of TREND up to date. ``level`` and ``noise`` are the rows of those series."""
    is_open = level["blocks"][slots] > 0
    rows["open_error"][slots] = np.where(is_open, level["mean"][slots], np.nan)
    for name in ("watch_reason", "watch_since", "watch_deviation", "watch_strain"):
        rows[name][slots] = 0
    # A shift comes last, and so prevails.
    for series, rise, fall in ((noise, Reason.NOISY, Reason.STUCK), (level, Reason.HIGH, Reason.LOW)):
        ratios = np.abs(series["trend_ratio"][slots])
        watched = ratios.max(axis=1) >= SUSPICIOUS
        if not watched.any():
            continue
        listed = slots[watched]
        basis = np.where(ratios[watched, OWN] >= SUSPICIOUS, OWN, ratios[watched].argmax(axis=1))
        ratio = series["trend_ratio"][listed, basis]
        rows["watch_reason"][listed] = np.where(ratio > 0, rise, fall)
        rows["watch_since"][listed] = series["trend_since"][listed, basis]
        rows["watch_deviation"][listed] = series["trend_size"][listed, basis] * (series is level)
        rows["watch_strain"][listed] = np.abs(ratio)


def chart_periods(units: Units, target: str, periods: np.ndarray) -> None:
    """Shows the level's closed PERIODs, which come unit by unit and whose ``unit`` is a slot."""
    rows = np.empty(len(periods), ROW)
    for name in ("time", "blocks", "error"):
        rows[name] = periods[name]
    rows["lower"] = periods["normal"] - periods["reach"]
    rows["upper"] = periods["normal"] + periods["reach"]
    add_to_charts(units, target, periods["unit"], rows)
    runs = Runs(periods["unit"])
    for name in ("error", "lower", "upper"):
        units.table(TREND, target).rows[name][runs.keys] = rows[name][runs.last]
