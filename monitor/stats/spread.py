"""How much units differ from one another, when a few of them may be faulty."""

import numpy as np
from scipy.special import ndtri

_FAULTY_SHARE = 0.2  # a larger minority is a kind of unit, and no outlier


def fleet_sd(values: np.ndarray) -> float:
    """A standard deviation that ignores the fifth of the values that are farthest from the median, and at least one."""
    distances = np.sort(np.abs(values - np.median(values)))
    kept = len(values) - max(1, int(_FAULTY_SHARE * len(values)))
    if kept < 1:
        return 0.0
    return float(distances[kept - 1] / ndtri(0.5 + kept / (len(values) + 1) / 2))


def outlying(distances: np.ndarray, limit: float) -> np.ndarray:
    """Which units are past ``limit`` standard deviations. A spread from few units is uncertain, so those get more."""
    return distances > limit * max(1.0, 0.8 + 1.6 / max(len(distances) - 1, 1))
