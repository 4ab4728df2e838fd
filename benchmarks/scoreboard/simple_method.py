"""The simple method for machines that run for years: a regression for each unit, and daily medians of its errors.

It has no streaming and names no sensor, and its features are given to it. Tables of days have a row for each calendar
day and a column for each unit. Their errors are shares of the unit's usual range, so that sizes do not matter.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.scoreboard.results import DAY, read_tables, seconds

FLEET = "the fleet"  # in place of a unit, for an incident

_BLOCKS = 6  # of calendar time, each held out in turn
_LIMITS = {1: 2.0, 3: 1.3, 9: 1.0}  # for a running median over so many days, in tolerances
_LEAST_TOLERANCE = 0.05  # of the usual range
_APART_IN_AN_INCIDENT = 5  # times as far from the median as the typical unit
_CALM_DAYS = 14  # under half of the limit, which end an alert
_FEWEST_RECORDS_A_DAY = 6
_HUBER = 1.345  # robust standard deviations


def alerts(history: Sequence[Path], recent: Sequence[Path], config: dict) -> pd.DataFrame:
    """A row for each alert, with its `unit`, its `targets` and the time that it `opened`: the end of a day."""
    before = _read(history, config)
    after = _read(recent, config)
    found = []
    for target in config["targets"]:
        usual_range = before.groupby("unit")[target["name"]].agg(lambda own: own.quantile(0.99) - own.quantile(0.01))
        held_out = _daily(before, _held_out_errors(before, target)) / usual_range
        errors = _daily(after, _errors(before, after, target)) / usual_range
        for unit, sizes in _sizes(errors, _tolerances(held_out)).items():
            found += [(unit, target["name"], (day + 1.0) * DAY) for day in _opening_days(sizes)]
    table = pd.DataFrame(found, columns=["unit", "targets", "opened"])
    return table.groupby(["opened", "unit"], as_index=False).agg(list)


def regression_errors(history: Sequence[Path], recent: Sequence[Path], config: dict) -> pd.DataFrame:
    """The regression alone: each recent record's `unit` and `time`, and its error in each target."""
    before = _read(history, config)
    after = _read(recent, config)
    errors = {target["name"]: _errors(before, after, target) for target in config["targets"]}
    return after[["unit", "time"]].assign(**errors)


def _read(paths: Sequence[Path], config: dict) -> pd.DataFrame:
    table = read_tables(paths)
    return table.assign(unit=table[config["records"]["unit"]], time=seconds(table[config["records"]["time"]]))


def _errors(training: pd.DataFrame, test: pd.DataFrame, target: dict) -> pd.Series:
    """Of the ``test`` records, from a regression on their own unit's ``training`` records."""
    columns = [target["name"], *target["features"]]
    known = dict(list(training[columns].dropna().astype(float).groupby(training["unit"])))
    errors = pd.Series(np.nan, test.index)
    for unit, records in test[columns].dropna().astype(float).groupby(test["unit"]):
        if unit in known:
            features = known[unit][target["features"]]
            weights = _robust_weights(_terms(features, features), known[unit][target["name"]].to_numpy())
            errors[records.index] = records[target["name"]] - _terms(records[target["features"]], features) @ weights
    return errors


def _terms(features: pd.DataFrame, training: pd.DataFrame) -> np.ndarray:
    """A constant, the features and their squares."""
    standard = ((features - training.mean()) / training.std().replace(0, 1)).to_numpy()
    return np.column_stack([np.ones(len(standard)), standard, standard**2])


def _robust_weights(terms: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Huber's regression, by reweighted least squares."""
    trust = np.ones(len(observed))
    for _ in range(10):
        weighted = terms.T * trust
        weights = np.linalg.lstsq(weighted @ terms, weighted @ observed)[0]
        misses = np.abs(observed - terms @ weights) + 1e-12
        trust = np.minimum(1, _HUBER * 1.4826 * np.median(misses) / misses)
    return weights


def _held_out_errors(history: pd.DataFrame, target: dict) -> pd.Series:
    history = history[["unit", "time", target["name"], *target["features"]]]
    block = pd.cut(history["time"], _BLOCKS, labels=False)
    return pd.concat(_errors(history[block != own], history[block == own], target) for own in range(_BLOCKS))


def _daily(records: pd.DataFrame, errors: pd.Series) -> pd.DataFrame:
    day = (records["time"] // DAY).astype(int)
    groups = errors.groupby([day, records["unit"]])
    medians = groups.median().where(groups.count() >= _FEWEST_RECORDS_A_DAY)
    return medians.unstack().reindex(range(day.min(), day.max() + 1))


def _tolerances(held_out: pd.DataFrame) -> pd.Series:
    """Three times the 95th percentile of a unit's wander from its peers, and 1 to 3 times the typical unit's."""
    wander = held_out.sub(held_out.median(axis=1), axis=0).abs().quantile(0.95)
    typical = max(3 * wander.median(), _LEAST_TOLERANCE)
    return (3 * wander).clip(typical, 3 * typical)


def _sizes(errors: pd.DataFrame, tolerances: pd.Series) -> pd.DataFrame:
    """Each day's largest running median over its limit, for each unit and for the FLEET. An alert takes 1."""
    common = errors.median(axis=1)
    apart = errors.sub(common, axis=0)
    sizes = []
    for days, limit in _LIMITS.items():
        own = apart.rolling(days, min_periods=days // 2 + 1).median().abs()
        shared = common.rolling(days, min_periods=days // 2 + 1).median().abs() / tolerances.median()
        stands_out = own.gt(_APART_IN_AN_INCIDENT * own.median(axis=1), axis=0)
        counts = stands_out.where(shared > 1, True, axis=0)
        size = (own / tolerances).where(counts)
        size[FLEET] = shared
        sizes.append(size / limit)
    return pd.concat(sizes).groupby(level=0).max()


def _opening_days(sizes: pd.Series) -> list[int]:
    days = []
    calm_days = _CALM_DAYS
    for day, size in sizes.dropna().items():
        if calm_days >= _CALM_DAYS and size > 1:
            days.append(day)
            calm_days = 0
        elif calm_days < _CALM_DAYS:
            calm_days = calm_days + 1 if size < 0.5 else 0
    return days
