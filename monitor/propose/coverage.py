"""Sorts the sensors by the units that have them, so that each is checked where it exists."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from monitor.propose.survey import Survey
from monitor.stats.runs import Runs
from monitor.stats.spread import are_unlike

FEWEST_RECORDS = 60
# Sensors are taken, the fullest first, for as long as these shares of the records and the units have them all.
_LEAST_COMPLETE = 0.7
_LEAST_UNITS = 0.8
_MOST_PARTS = 12


@dataclass(frozen=True)
class Part:
    """Some units, with sensors that they all have and that vary."""

    survey: Survey  # its complete records
    absent: dict[str, float]  # for each sensor, the share of the units that lack it
    new: list[str]  # the sensors that no earlier part had
    unlike: bool  # each unit's readings have been centred and scaled


def parts(sensors: list[str], active: Survey) -> Iterator[Part]:
    """First the whole fleet. Each later part is of the units that have the fullest sensor that is still left."""
    present = {name: _is_working(active.values[name], active.unit) for name in sensors}
    fullest_first = sorted(sensors, key=lambda name: -present[name].sum())
    left = list(fullest_first)
    for _ in range(_MOST_PARTS):
        if not left:
            return
        seed = left.pop(0)
        rows = _share_of_unit(present[seed], active.unit) >= _LEAST_COMPLETE
        kept = _complete_together(seed, fullest_first, present, rows, active.unit)
        complete = np.logical_and.reduce([rows, *(present[name] for name in kept)])
        if complete.sum() < FEWEST_RECORDS:
            continue
        kept = [name for name in sensors if name in kept and np.ptp(active.values[name][complete]) > 0]
        new = [name for name in kept if name == seed or name in left]
        left = [name for name in left if name not in kept]
        if len(kept) > 1 and new:
            units = len(np.unique(active.unit[rows]))
            absent = {name: 1 - len(np.unique(active.unit[rows & present[name]])) / units for name in kept}
            survey = active[complete]
            unlike = _are_unlike(kept, survey)
            yield Part(_levelled(kept, survey) if unlike else survey, absent, new, unlike)


def _complete_together(
    seed: str, names: list[str], present: dict[str, np.ndarray], rows: np.ndarray, unit: np.ndarray
) -> list[str]:
    """If no sensor is there often enough beside the ``seed``, the one that is there most often will have to do."""
    kept = [seed]
    complete = rows & present[seed]
    others = [name for name in names if name != seed]
    for name in others:
        together = complete & present[name]
        units = np.count_nonzero(np.bincount(unit[together])) / np.count_nonzero(np.bincount(unit[rows]))
        if together.sum() >= _LEAST_COMPLETE * rows.sum() and units >= _LEAST_UNITS:
            complete = together
            kept.append(name)
    if len(kept) == 1 and others:
        kept.append(max(others, key=lambda name: (complete & present[name]).sum()))
    return kept


def _share_of_unit(mask: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return (np.bincount(unit, mask) / np.maximum(np.bincount(unit), 1))[unit]


def _is_working(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Which records have a reading, in a unit whose readings are not all the same."""
    low = np.full(unit.max() + 1, np.nan)
    high = low.copy()
    np.fmin.at(low, unit, values)
    np.fmax.at(high, unit, values)
    is_dead = (low == high) & (np.bincount(unit) >= FEWEST_RECORDS)
    return ~np.isnan(values) & ~is_dead[unit]


def _frames(names: list[str], survey: Survey) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and the standard deviation, each as (unit, field), and each record's row in them."""
    _, unit = np.unique(survey.unit, return_inverse=True)
    table = np.column_stack([survey.values[name] for name in names]).astype(float)
    by_unit = np.split(table[np.argsort(unit, kind="stable")], np.cumsum(np.bincount(unit))[:-1])
    return np.array([own.mean(axis=0) for own in by_unit]), np.array([own.std(axis=0) for own in by_unit]), unit


def _are_unlike(names: list[str], survey: Survey) -> bool:
    """Whether `fit` will find most of these sensors so, whichever other one it is given as a feature."""
    centres, spreads, unit = _frames(names, survey)
    if np.median(np.bincount(unit)) < FEWEST_RECORDS / 2:
        return False
    places = range(len(names))
    unlike = [
        all(are_unlike(centres[:, own], spreads[:, own], centres[:, [other]]) for other in places if other != own)
        for own in places
    ]
    return 2 * sum(unlike) >= len(names)


def cycles_are_unlike(sensors: list[str], survey: Survey) -> bool:
    """Whether, for most sensors, one unit's cycles are as unlike each other as unlike units are."""
    cycles = Runs(survey.cycle)
    long_enough = cycles.sizes >= FEWEST_RECORDS
    unit = survey.unit[cycles.first]
    busiest = (unit == np.bincount(unit, long_enough).argmax()) & long_enough
    unlike = []
    for name in sensors:
        values = survey.values[name].astype(float)
        levels = cycles.means(values)
        spreads = np.sqrt(cycles.means((values - cycles.spread(levels)) ** 2))
        own = busiest & (spreads > 0)
        if own.sum() > 1:
            unlike.append(are_unlike(levels[own], spreads[own], np.zeros((own.sum(), 0))))
    return 2 * sum(unlike) > len(unlike)


def _levelled(names: list[str], survey: Survey) -> Survey:
    centres, spreads, unit = _frames(names, survey)
    spreads[spreads == 0] = 1
    values = dict(survey.values)
    averages = dict(survey.averages)
    for name, centre, spread in zip(names, centres[unit].T, spreads[unit].T, strict=True):
        values[name] = (values[name] - centre) / spread
        averages[name] = (averages[name] - centre[:, None]) / spread[:, None]
    return replace(survey, values=values, averages=averages)
