"""The level that units share at one time, as turbines do in the same weather.

The live fleet and the fit both find it by ``common_level``, at intervals of ``review_records``, so limits that were
measured in the fit hold for the live fleet.
"""

import numpy as np

from monitor.detect.blocks import BLOCK_RECORDS
from monitor.detect.evidence.shifts import replay_averages
from monitor.stats.runs import Runs

PEER_REACH = 96  # in usual times between records: within it, two units count as running at the same time
QUICK_WEIGHT = 0.25  # of a block in a unit's latest level

_A_YEAR = 365 * 86400
_LONGEST_REPLAY = 4000  # reviews; a fleet that needs more has so many units at once that fewer do as well
_COMPARED_LENGTH = 2  # the averages of about a hundred records
# Peers are used where they take this much off the variance. Less is not worth results that depend on other units.
_WORTHWHILE = 0.15


def review_records(units: int) -> int:
    """The most records of a fleet between two looks at it that keep up with what its units share."""
    return int(np.clip(2 * BLOCK_RECORDS * units, 32, 16_384))


def common_level(levels: np.ndarray) -> float:
    """The median, with a zero added to an even count: of two units that disagree, neither sets the norm."""
    if len(levels) < 2:
        return np.nan
    return float(np.median(levels if len(levels) % 2 else np.append(levels, 0.0)))


def past_common_levels(level: np.ndarray, unit: np.ndarray, time: np.ndarray, cadence: float) -> np.ndarray:
    """The common level that each block would have been compared with. It is NaN throughout if that does not help.

    The arrays have shape (block,), unit by unit. ``level`` is NaN where there is none.
    """
    common = np.full(len(level), np.nan)
    present = np.flatnonzero(~np.isnan(level))
    units = Runs(unit[present])
    if len(units.keys) < 2 or time.max() < _A_YEAR:  # such times count from the start of a file
        return common
    own_means = np.array([np.median(part) for part in np.split(level[present], units.first[1:])])
    centred = level[present] - units.spread(own_means)
    scatter = 1.48 * np.median(np.abs(centred)) + 1e-9
    quick = scatter * replay_averages(centred / scatter, unit[present])[:, 1]
    shared = _replay_reviews(quick, unit[present], time[present], PEER_REACH * cadence)
    if np.isnan(shared).mean() < 0.5:
        alone, together = (
            replay_averages(series / scatter, unit[present])[:, _COMPARED_LENGTH]
            for series in (centred, centred - np.nan_to_num(shared))
        )
        if np.nansum(together**2) < (1 - _WORTHWHILE) * np.nansum(alone**2):
            common[present] = shared
    return common


def _replay_reviews(quick: np.ndarray, unit: np.ndarray, time: np.ndarray, reach: float) -> np.ndarray:
    latest = np.full(unit.max() + 1, np.nan)
    latest_time = np.full(unit.max() + 1, -np.inf)
    shared = np.full(len(unit), np.nan)
    order = np.argsort(time, kind="stable")
    step = max(review_records(len(latest)) // BLOCK_RECORDS, len(unit) // _LONGEST_REPLAY)
    for start in range(0, len(order), step):
        blocks = order[start : start + step]
        now = latest_time.max()
        near = (latest_time >= now - reach) & ~np.isnan(latest)
        shared[blocks[time[blocks] <= now + reach]] = common_level(latest[near])
        latest[unit[blocks]] = quick[blocks]
        latest_time[unit[blocks]] = time[blocks]
    return shared
