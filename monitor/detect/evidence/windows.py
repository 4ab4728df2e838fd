"""Evidence across periods: do a unit's latest periods differ from those before them?

This is Hawkins's self-starting change-point test. For each *window* of the latest 1 to 32 periods, it compares their
mean with the mean of all earlier ones. The window that differs most gives the onset and the size. Each period counts
once, by its weight, and is clipped first, so that one odd flight is never enough.

The latest periods are *listed* one by one, and all before them are *settled* into one mean. The unit's normal is the
mean of both. The settled part stops taking in periods at some point, so that it cannot follow a slow fault.
"""

import numpy as np

from monitor.state import Column, default_rows, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar

WINDOWS = 32
CLIP = 3.0  # standard deviations of a healthy period
FEWEST_PERIODS = 3  # that make a normal: of fewer, none can be told to be the odd one
MOST_SETTLED = 256.0  # in weight, of which a usual period has 1

PAST_COLUMNS = [
    Column("listed", "i4"),  # the periods in the next three, newest first
    Column("means", "f4", (WINDOWS,)),
    Column("weights", "f4", (WINDOWS,)),
    Column("starts", "f8", (WINDOWS,)),
    Column("settled_mean", "f4"),
    Column("settled_weight", "f4"),
    Column("normal", "f4"),  # this and the next are of the listed and the settled periods together
    Column("normal_weight", "f4"),
]


@inlined
def sum_up(row: np.void) -> None:
    """Brings the normal up to date."""
    weight = float(row["settled_weight"])
    total = weight * row["settled_mean"]
    for at in range(row["listed"]):
        weight += row["weights"][at]
        total += row["weights"][at] * row["means"][at]
    row["normal_weight"] = weight
    row["normal"] = total / weight if weight > 0 else 0.0


@inlined
def has_normal(row: np.void) -> bool:
    return bool(row["settled_weight"] > 0 or row["listed"] >= FEWEST_PERIODS)


@inlined
def clipped(mean: float, weight: float, centre: float, period_sd: float) -> float:
    reach = CLIP * period_sd / np.sqrt(weight)
    return min(max(mean, centre - reach), centre + reach)


@inlined
def enter(row: np.void, mean: float, weight: float, start: float, period_sd: float) -> None:
    """Adds a period to the unit's past."""
    if has_normal(row):
        mean = clipped(mean, weight, row["normal"], period_sd)
    if row["listed"] == WINDOWS and row["settled_weight"] < MOST_SETTLED:
        row["settled_weight"] += row["weights"][-1]
        row["settled_mean"] += (row["means"][-1] - row["settled_mean"]) * row["weights"][-1] / row["settled_weight"]
    row["listed"] = min(row["listed"] + 1, WINDOWS)
    for at in range(row["listed"] - 1, 0, -1):
        row["means"][at] = row["means"][at - 1]
        row["weights"][at] = row["weights"][at - 1]
        row["starts"][at] = row["starts"][at - 1]
    row["means"][0] = mean
    row["weights"][0] = weight
    row["starts"][0] = start
    if row["listed"] == FEWEST_PERIODS and row["settled_weight"] == 0:
        middle = np.median(row["means"][:FEWEST_PERIODS])
        for at in range(FEWEST_PERIODS):
            row["means"][at] = clipped(row["means"][at], row["weights"][at], middle, period_sd)
    sum_up(row)


@inlined
def drop_latest(row: np.void, count: int) -> None:
    """Takes the periods of a fault out of the unit's past."""
    row["listed"] -= count
    for at in range(row["listed"]):
        row["means"][at] = row["means"][at + count]
        row["weights"][at] = row["weights"][at + count]
        row["starts"][at] = row["starts"][at + count]
    sum_up(row)


@inlined
def compare_windows(row: np.void, mean: float, weight: float, changes: np.ndarray, errors: np.ndarray) -> int:
    """Fills, for each window, its mean less that of the periods before it, and the standard error of that.

    The errors are in standard deviations of a period, for periods that are independent. ``mean`` and ``weight`` are
    those of one more period, which is the newest in every window. Returns the number of windows.
    """
    if not has_normal(row):
        return 0
    kept_back = 0 if row["settled_weight"] > 0 else FEWEST_PERIODS
    count = min(row["listed"] - kept_back + 1, WINDOWS)
    total = mean * weight
    earlier_weight = float(row["normal_weight"])
    earlier_total = earlier_weight * row["normal"]
    for window in range(count):
        if window:
            moved = float(row["weights"][window - 1])
            weight += moved
            total += moved * row["means"][window - 1]
            earlier_weight = max(earlier_weight - moved, 1e-6)
            earlier_total -= moved * row["means"][window - 1]
        changes[window] = total / weight - earlier_total / earlier_weight
        errors[window] = np.sqrt(1 / weight + 1 / earlier_weight)
    return count


def replay_windows(means: np.ndarray, weights: np.ndarray, unit: np.ndarray, period_sd: float) -> np.ndarray:
    """What the test sees in periods that come unit by unit: each change over its standard error.

    The arguments have shape (period,). The result has shape (period, window), and NaN where there is no such window.
    """
    scores = np.full((len(means), WINDOWS), np.nan, np.float32)
    _replay(default_rows(PAST_COLUMNS, 1), means.astype(float), weights.astype(float), unit, period_sd, scores)
    return scores


@compiled(array(row_type(PAST_COLUMNS)), array("f8"), array("f8"), array("i8"), scalar("f8"), array("f4", 2))
def _replay(
    rows: np.ndarray, means: np.ndarray, weights: np.ndarray, unit: np.ndarray, period_sd: float, scores: np.ndarray
) -> None:
    row = rows[0]
    changes = np.empty(WINDOWS)
    errors = np.empty(WINDOWS)
    for at in range(len(means)):
        if at and unit[at] != unit[at - 1]:
            row["listed"] = 0
            row["settled_weight"] = 0
            row["settled_mean"] = 0
        mean = clipped(means[at], weights[at], row["normal"], period_sd)
        for window in range(compare_windows(row, mean, weights[at], changes, errors)):
            scores[at, window] = changes[window] / errors[window] / period_sd
        enter(row, means[at], weights[at], 0.0, period_sd)
