"""Joins the rows of tables that each have some of the fields, by unit and time.

It works on windows of rows in the order of time, so its memory does not grow with the files.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from monitor.state import concatenated
from monitor.stats.runs import Runs

_ROUNDING_SECONDS = 1e-6


def join_rows(windows: Iterable[np.ndarray], shared_units: list[int], holds: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of the ``shared_units`` go into every other unit's, each field for its seconds in ``holds``."""
    latest = np.full((2, len(holds)), -np.inf)  # the time and the value of each field's last shared reading
    for rows in _whole_moments(windows):
        is_shared = np.isin(rows["unit"], shared_units)
        records = _coalesced(rows[~is_shared])
        _share(rows[is_shared], records, latest, holds)
        if len(records):
            yield records


def _whole_moments(windows: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    waiting: list[np.ndarray] = []
    for window in windows:
        rows = concatenated([*waiting, window])
        if len(rows):
            cut = np.searchsorted(rows["time"], rows["time"][-1])
            yield rows[:cut]
            waiting = [rows[cut:]]
    yield from waiting


def _coalesced(rows: np.ndarray) -> np.ndarray:
    """A field's second reading at one time goes into a second record, as a coarse clock needs."""
    if not len(rows):
        return rows
    rows = rows.take(np.lexsort((rows["unit"], rows["time"])))
    changes = (np.diff(rows["time"], prepend=np.nan) != 0) | (np.diff(rows["unit"], prepend=-1) != 0)
    moments = Runs(np.cumsum(changes))
    present = ~np.isnan(rows["values"])
    earlier = np.cumsum(present, axis=0, dtype=np.int32) - present
    rank = earlier - moments.spread(earlier[moments.first])
    sizes = np.maximum.reduceat((rank * present).max(axis=1), moments.first) + 1
    records = rows.take(moments.first.repeat(sizes))
    records["values"] = np.nan
    row, column = np.nonzero(present)
    first_record = moments.spread(np.cumsum(sizes) - sizes)
    records["values"][first_record[row] + rank[row, column], column] = rows["values"][present]
    return records


def _share(shared: np.ndarray, records: np.ndarray, latest: np.ndarray, holds: np.ndarray) -> None:
    """Fills the ``records``, and brings ``latest`` up to date."""
    present = ~np.isnan(shared["values"])
    for column in np.flatnonzero(present.any(axis=0) | np.isfinite(latest[0])).tolist():
        own = shared[present[:, column]]
        times = np.append(latest[0, column], own["time"])
        values = np.append(latest[1, column], own["values"][:, column])
        last = np.searchsorted(times, records["time"] + _ROUNDING_SECONDS) - 1
        is_fresh = records["time"] - times[last] <= holds[column] + _ROUNDING_SECONDS
        records["values"][is_fresh, column] = values[last[is_fresh]]
        latest[:, column] = times[-1], values[-1]
