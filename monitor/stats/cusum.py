"""Page's CUSUM, tuned to a rate of false alarms on series that are correlated and slightly biased when healthy.

A healthy series is taken as a level, drawn anew for each *spell*, plus short-lived noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

_SPELL = 128  # steps
_LEVELS = np.linspace(-8, 8, 321)
_WEIGHTS = np.diff(ndtr(np.r_[-np.inf, (_LEVELS[1:] + _LEVELS[:-1]) / 2, np.inf]))


@dataclass(frozen=True)
class Cusum:
    """Evidence grows by (value - reference) / threshold at each step. It raises an alarm at 1."""

    reference: float
    threshold: float


def average_run_length(drift: np.ndarray, threshold: float, variance: float) -> np.ndarray:
    """Siegmund's approximation of the steps until an alarm. ``variance`` is the long-run variance of a step."""
    barrier = threshold / np.sqrt(variance) + 1.166
    x = np.clip(2 * drift / np.sqrt(variance) * barrier, -500, None)
    x = np.where(np.abs(x) < 1e-4, 1e-4, x)
    return 2 * barrier**2 * (np.expm1(-x) + x) / x**2


def false_alarm_rate(cusum: Cusum, level_sd: float, variance: float) -> float:
    """Alarms per step on healthy series. A spell gives one alarm at most."""
    run_length = average_run_length(level_sd * _LEVELS - cusum.reference, cusum.threshold, variance)
    return float(_WEIGHTS @ (-np.expm1(-_SPELL / run_length) / _SPELL))


def tune(level_sd: float, variance: float, rate: float, fault: float = 0.0) -> Cusum:
    """The CUSUM with at most ``rate`` false alarms per step that is quickest to find a shift of ``fault``.

    A fault that healthy levels could hide is replaced by one just clear of them.
    """
    variance = max(variance, 1e-8)
    scale = np.sqrt(level_sd**2 + variance / _SPELL)
    candidates = [_lowest_threshold(k, level_sd, variance, rate) for k in scale * np.linspace(1, 12, 45)]
    within_a_spell = [c for c in candidates if c.threshold < _SPELL * c.reference / 4] or candidates[-1:]
    fault = max(fault, 1.5 * within_a_spell[0].reference)
    return min(within_a_spell, key=lambda c: c.threshold / max(fault - c.reference, 1e-12))


def _lowest_threshold(reference: float, level_sd: float, variance: float, rate: float) -> Cusum:
    low, high = 1e-3 * reference, 1e4 * reference
    for _ in range(24):
        middle = np.sqrt(low * high)
        low, high = (
            (middle, high) if false_alarm_rate(Cusum(reference, middle), level_sd, variance) > rate else (low, middle)
        )
    return Cusum(float(reference), float(high))


def largest_excursion(values: np.ndarray, reference: float) -> float:
    """The highest that the CUSUM of one series gets."""
    walk = np.r_[0.0, np.cumsum(values - reference)]
    return float((walk - np.minimum.accumulate(walk)).max())
