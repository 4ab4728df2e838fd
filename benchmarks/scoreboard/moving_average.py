"""The simple method for the Cessna's flights: boosted trees, and a moving average of their residuals."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GroupKFold, cross_val_predict
from threadpoolctl import threadpool_limits

from benchmarks.scoreboard.results import read_table, stem

_AVERAGE_RECORDS = 600  # ten minutes of flight


def flights_with_alarm(training: Sequence[Path], test: Sequence[Path], config: dict) -> set[str]:
    """The threshold is the largest that the average gets on the training flights, each held out in turn."""
    (target,) = config["targets"]
    name = target["name"]
    features = target["features"]
    known = _airborne(training, [name, *features])
    new = _airborne(test, [name, *features])
    trees = HistGradientBoostingRegressor(random_state=0)
    with threadpool_limits(1):
        held_out = cross_val_predict(trees, known[features], known[name], groups=known.index, cv=GroupKFold(9))
        expected = trees.fit(known[features], known[name]).predict(new[features])
    threshold = _largest_averages(known[name] - held_out).max()
    largest = _largest_averages(new[name] - expected)
    return set(largest.index[largest > threshold])


def _airborne(paths: Sequence[Path], columns: list[str]) -> pd.DataFrame:
    """Indexed by the flight's name."""
    flights = pd.concat({stem(path): read_table(path) for path in paths}).droplevel(1)
    return flights.query("IAS > 50")[columns].dropna()


def _largest_averages(residuals: pd.Series) -> pd.Series:
    return residuals.groupby(level=0).agg(lambda own: own.rolling(_AVERAGE_RECORDS).mean().abs().max())
