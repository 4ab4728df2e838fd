"""How much units differ from one another, when a few of them may be faulty."""

from typing import Any

import numpy as np
from scipy.special import ndtri

_FAULTY_SHARE = 0.2  # a larger minority is a kind of unit, and no outlier
_KINDS = 3.0  # median errors; aircraft and turbines of one type differ by less than 2
_UNLIKE = 10.0  # times as much as each varies; engines, turbines and pumps of one type differ by less than 3


def median(values: np.ndarray) -> Any:
    """Along the first axis, of finite values. It spares the overhead of NumPy's, which matters for a few dozen."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def fleet_sd(values: np.ndarray) -> float:
    """A standard deviation that ignores the fifth of the values that are farthest from the median, and at least one."""
    distances = np.sort(np.abs(values - np.median(values)))
    kept = len(values) - max(1, int(_FAULTY_SHARE * len(values)))
    if kept < 1:
        return 0.0
    return float(distances[kept - 1] / ndtri(0.5 + kept / (len(values) + 1) / 2))


def of_typical_unit(peaks: np.ndarray) -> float:
    """The largest of the units' ``peaks`` once the worst fifth, and at least one of three or more, are set aside."""
    set_aside = max(int(_FAULTY_SHARE * len(peaks)), len(peaks) > 2)
    return float(np.sort(peaks)[-1 - set_aside])


def are_of_kinds(levels: np.ndarray, noise: float) -> bool:
    """Whether units differ by far more than their ``noise``, as inverters of several sizes do. None is then odd."""
    return len(levels) > 3 and fleet_sd(levels) > _KINDS * noise


def are_unlike(levels: np.ndarray, spreads: np.ndarray, conditions: np.ndarray) -> bool:
    """Whether units' ``levels`` lie far apart beside their ``spreads``, and their ``conditions`` do not tell why.

    The first two have shape (unit,), and the last (unit, condition).
    """

    def far_apart(values: np.ndarray) -> bool:
        return bool(np.median(np.abs(values - np.median(values))) / ndtri(0.75) > _UNLIKE * np.median(spreads))

    if len(levels) < 2 or not far_apart(levels):
        return False
    design = np.column_stack([conditions - conditions.mean(axis=0), np.ones(len(levels))])
    if len(design) <= 2 * design.shape[1]:
        return True
    # They may be like machines that each stay at a load of their own. These are the errors of leaving each one out.
    design /= np.abs(design).max(axis=0) + 1e-300
    inverse = np.linalg.pinv(design)
    leverage = np.minimum(np.einsum("ij,ji->i", design, inverse), 1 - 1e-9)
    return far_apart((levels - design @ (inverse @ levels)) / (1 - leverage))


def outlying(distances: np.ndarray, limit: float) -> np.ndarray:
    """Which units are past ``limit`` standard deviations. A spread from few units is uncertain, so those get more."""
    return distances > limit * max(1.0, 0.8 + 1.6 / max(len(distances) - 1, 1))
