"""Finds like sensors, such as a mast's four thermometers. Of two that disagree, a third tells which is wrong."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from monitor.propose import naming
from monitor.propose.survey import Survey
from monitor.stats.tails import robust_sd

WITNESSES = 2  # that a target has, where there are so many

_ALIKE = 0.3  # of their standard deviation: how far apart they may read at a typical moment
_CORRELATED = 0.9
_UNITS_TO_COMPARE = 50
_OFTEN = 0.02  # of the records


class LikeSensors(NamedTuple):
    witnesses: list[str]
    unreliable: list[str]  # they are often broken, and would then stop the check; there are enough others


def find_like_sensors(survey: Survey, absent: dict[str, float]) -> dict[str, LikeSensors]:
    """For each field that has any. ``absent`` has every field, with the share of the units that lack it.

    It goes by the typical record of the typical unit, so any of them may be broken for much of the history.
    """
    units = [np.flatnonzero(survey.unit == unit) for unit in np.unique(survey.unit)[:_UNITS_TO_COMPARE]]
    alike: dict[str, list[str]] = {name: [] for name in absent}
    for first, second in combinations(absent, 2):
        if naming.are_siblings(first, second) and _read_alike(survey.values[first], survey.values[second], units):
            alike[first].append(second)
            alike[second].append(first)

    def share_broken(name: str) -> float:
        """Of the records: it is missing, or a standard deviation from all the others."""
        nearest = np.min([np.abs(survey.values[name] - survey.values[other]) for other in alike[name]], axis=0)
        return absent[name] + float(np.mean(nearest > robust_sd(survey.values[name])))

    broken = {name: share_broken(name) for name in absent if alike[name]}
    found = {}
    for name in broken:
        others = sorted(alike[name], key=broken.__getitem__)
        unreliable = [other for other in others[WITNESSES:] if broken[other] > _OFTEN]
        found[name] = LikeSensors([other for other in others if other not in unreliable], unreliable)
    return found


def _read_alike(first: np.ndarray, second: np.ndarray, units: list[np.ndarray]) -> bool:
    """``units`` has each one's records. Two sensors that only rest at the same level do not follow one another."""
    distance = np.median([np.median(np.abs(first[rows] - second[rows])) for rows in units])
    varying = [rows for rows in units if np.ptp(first[rows]) and np.ptp(second[rows])]
    if not varying or distance >= _ALIKE * min(robust_sd(first), robust_sd(second)):
        return False
    # A fault spoils a unit's correlation, so the better units count.
    return bool(np.quantile([_correlation(first[rows], second[rows]) for rows in varying], 0.75) > _CORRELATED)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's, which wild readings do not spoil."""
    ranks = np.array([np.searchsorted(np.sort(values), values) for values in (first, second)], float)
    return float(np.corrcoef(ranks)[0, 1])
