"""Calibrates the test across periods by running it on resampled healthy periods, which is Beran's idea.

The periods are drawn in circular blocks of neighbours, as Lunde and Shalizi resample a time series, so that a spell of
odd periods stays together.
"""

import numpy as np

from monitor.detect.evidence.windows import FEWEST_PERIODS, WINDOWS, replay_windows
from monitor.stats.tails import robust_rms, student_factor

HORIZON = 48  # the periods for which each resampled unit is watched

_UNITS = 1500
_BLOCK = 4  # periods
_MOST_KNOWN = 48  # periods before the watch; more hardly change the result
_FEWEST_WINDOWS = 8  # that do not overlap, to measure a spread on
# The spread of a window that is too long to measure grows as this power of its length. It would be 0 for independent
# periods, and 0.5 for periods that all err alike.
_UNMEASURED_GROWTH = 0.25
_SMOOTHING_PERIODS = 10  # a pool of few periods has no tails, so this many periods' worth of Gaussian noise is mixed in


def window_spreads(scores: np.ndarray, freedom: int) -> np.ndarray:
    """From the (period, window) scores of ``replay_windows`` to each window's spread, widened as Student would.

    ``freedom`` is that of the periods' standard deviation.
    """
    spreads = np.empty(WINDOWS)
    spread = 1.0
    longest = 1
    for window, column in enumerate(scores.T, 1):
        present = column[~np.isnan(column)]
        if len(present) >= _FEWEST_WINDOWS * window:
            spread = max(spread, robust_rms(present[:: len(present) // 20_000 + 1])) if window > 1 else spread
            freedom = min(freedom, len(present) // window) if window > 1 else freedom
            longest = window
        spreads[window - 1] = spread * student_factor(freedom) * (window / longest) ** _UNMEASURED_GROWTH
    return spreads


def draw_units(pool: int, known_periods: int, rng: np.random.Generator) -> np.ndarray:
    """Indices into a pool of periods, shape (unit, period)."""
    length = int(np.clip(known_periods, FEWEST_PERIODS, _MOST_KNOWN)) + HORIZON
    starts = rng.integers(pool, size=(_UNITS, -(-length // _BLOCK), 1))
    return ((starts + np.arange(_BLOCK)) % pool).reshape(_UNITS, -1)[:, :length]


def peaks_of(standardised: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each unit's largest score in its last HORIZON periods, in its window's spread. Arguments are (unit, period)."""
    unit = np.repeat(np.arange(len(weight)), weight.shape[1])
    scores = replay_windows((standardised / np.sqrt(weight)).ravel(), weight.ravel(), unit, 1.0)
    watched = np.abs(scores.reshape(*weight.shape, WINDOWS)[:, -HORIZON:])
    spreads = np.sqrt(np.nanmean(watched[::8] ** 2, axis=(0, 1)))
    return np.fmax.reduce(watched / np.maximum(spreads, 1e-6), axis=(1, 2))


def resampled_peaks(standardised: np.ndarray, weight: np.ndarray, known_periods: int) -> np.ndarray:
    """The peaks of many units made of these periods, each given as its deviation over its standard deviation."""
    rng = np.random.default_rng(0)
    drawn = draw_units(len(weight), known_periods, rng)
    noise = _SMOOTHING_PERIODS / (_SMOOTHING_PERIODS + len(weight))
    smoothed = np.sqrt(1 - noise) * standardised[drawn] + np.sqrt(noise) * rng.standard_normal(drawn.shape)
    return peaks_of(smoothed, weight[drawn])


def overlap(standardised: np.ndarray, known_periods: int) -> float:
    """False diagnoses for each false alarm: 1 if the targets' alarms never come together, and less if they do.

    ``standardised`` is (period, target). A period that is odd for one target often is for others, and then the unit
    gets one diagnosis and not several.
    """
    drawn = draw_units(len(standardised), known_periods, np.random.default_rng(0))
    peaks = np.array([peaks_of(column[drawn], np.ones(drawn.shape)) for column in standardised.T])
    alarms = peaks > np.quantile(peaks, 0.99, axis=1, keepdims=True)
    return float(alarms.any(axis=0).sum() / alarms.sum()) if alarms.any() else 1.0
