"""Page's CUSUM, tuned to a rate of false alarms on series that are correlated and slightly biased when healthy.

A healthy series is taken as a level, drawn anew for each *spell*, plus short-lived noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

_SPELL = 128  # steps
_LEVELS = np.linspace(-8, 8, 161)
_WEIGHTS = np.diff(ndtr(np.r_[-np.inf, (_LEVELS[1:] + _LEVELS[:-1]) / 2, np.inf]))


@dataclass(frozen=True)
class Cusum:
    """Evidence grows by (value - reference) / threshold at each step. It raises an alarm at 1."""

    reference: float
    threshold: float


def average_run_length(drift: np.ndarray, threshold: np.ndarray, variance: float) -> np.ndarray:
    """Siegmund's approximation of the steps until an alarm. ``variance`` is the long-run variance of a step."""
    barrier = threshold / np.sqrt(variance) + 1.166
    x = np.clip(2 * drift / np.sqrt(variance) * barrier, -500, None)
    x = np.where(np.abs(x) < 1e-4, 1e-4, x)
    return 2 * barrier**2 * (np.expm1(-x) + x) / x**2


def false_alarm_rates(references: np.ndarray, thresholds: np.ndarray, level_sd: float, variance: float) -> np.ndarray:
    """Alarms per step on healthy series, for several CUSUMs. A spell gives one alarm at most."""
    run_length = average_run_length(level_sd * _LEVELS - references[:, None], thresholds[:, None], variance)
    return (_WEIGHTS * -np.expm1(-_SPELL / run_length)).sum(axis=1) / _SPELL


def tune(level_sd: float, variance: float, rate: float, fault: float = 0.0) -> Cusum:
    """The CUSUM with at most ``rate`` false alarms per step that is quickest to find a shift of ``fault``.

    A fault that healthy levels could hide is replaced by one just clear of them.
    """
    variance = max(variance, 1e-8)
    references = np.sqrt(level_sd**2 + variance / _SPELL) * np.linspace(1, 12, 45)
    low, thresholds = 1e-3 * references, 1e4 * references
    for _ in range(14):
        middle = np.sqrt(low * thresholds)
        too_many = false_alarm_rates(references, middle, level_sd, variance) > rate
        low, thresholds = np.where(too_many, middle, low), np.where(too_many, thresholds, middle)
    within_a_spell = thresholds < _SPELL * references / 4
    within_a_spell[-1] = True
    references, thresholds = references[within_a_spell], thresholds[within_a_spell]
    best = np.argmin(thresholds / np.maximum(max(fault, 1.5 * references[0]) - references, 1e-12))
    return Cusum(float(references[best]), float(thresholds[best]))


def largest_excursion(values: np.ndarray, reference: float) -> float:
    """The highest that the CUSUM of one series gets."""
    walk = np.r_[0.0, np.cumsum(values - reference)]
    return float((walk - np.minimum.accumulate(walk)).max())
