"""The simple method for the large airline: a cumulative sum of each flight's mean error, less its aircraft's."""

import numpy as np
import pandas as pd

from benchmarks.large_airline import DAY, FEATURES, START, LargeAirline

_EVERY = 10  # of the records, which are much alike from one second to the next


def first_alarms(airline: LargeAirline, days: int) -> list[tuple[str, float]]:
    """Each aircraft's first, with its time, in the ``days`` after as many of history.

    The limit is 1.25 times the history's largest sum.
    """
    flights = pd.concat(table[::_EVERY].copy() for _, table in airline.tables(range(2 * days)))
    errors = _errors(flights, flights["time"].to_numpy() < START + days * DAY)
    means = errors.reshape(2 * days, airline.aircraft, -1).mean(axis=2)
    means -= means[:days].mean(axis=0)
    scores = np.clip(means / (1.4826 * np.median(np.abs(means[:days]))), -3, 3)
    alarms = _sums(scores[days:]) > 1.25 * _sums(scores[:days]).max()
    alarmed = np.flatnonzero(alarms.any(axis=0))
    return [(airline.tails[number], START + (days + alarms[:, number].argmax()) * DAY) for number in alarmed]


def _errors(flights: pd.DataFrame, is_history: np.ndarray) -> np.ndarray:
    """Of the fuel flow's logarithm, from the fleet's regression on the features and their squares."""
    features = flights[FEATURES].to_numpy(float)
    features = (features - features[is_history].mean(axis=0)) / features[is_history].std(axis=0)
    terms = np.column_stack([np.ones(len(features)), features, features**2])
    observed = np.log(flights["fuel_flow"].to_numpy(float))
    return observed - terms @ np.linalg.lstsq(terms[is_history], observed[is_history])[0]


def _sums(scores: np.ndarray) -> np.ndarray:
    """The larger of the rising and the falling sum. Both arrays have shape (day, aircraft)."""
    rising_and_falling = np.zeros((2, scores.shape[1]))
    largest = []
    for day in scores:
        rising_and_falling = np.maximum(rising_and_falling + np.array([day, -day]) - 1, 0)
        largest.append(rising_and_falling.max(axis=0))
    return np.array(largest)
