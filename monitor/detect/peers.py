"""Two things that move a healthy unit's level: its own lasting bias, and what its peers meet at the same time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

PEER_REACH = 3  # windows of time within which two units count as running at the same time

_LOADS = [0.05, 0.35, 0.65, 0.9, 0.98]  # quantiles of the expected value
_PRIOR_WINDOWS = 2.0
_FEWEST_COMPARISONS = 60
_TELLING_CORRELATION = 0.25


@dataclass(frozen=True)
class Habits:
    """The bias of well-known units, by load: a turbine may do well in light wind and badly in strong."""

    loads: np.ndarray
    rows: dict[str, int]
    biases: np.ndarray  # (unit, load); the last row, of NaN, stands for all other units

    @classmethod
    def fit(
        cls, level: np.ndarray, expected: np.ndarray, unit: np.ndarray, names: list[str], known: np.ndarray, cap: float
    ) -> "Habits":
        """``cap`` is what healthy units show, so that a slow drift cannot be learned as a unit's nature."""
        loads, codes = np.unique(np.quantile(expected, _LOADS)), np.flatnonzero(known)
        biases = np.full((len(codes) + 1, len(loads)), np.nan)
        for row, code in enumerate(codes):
            weights, own = _interpolation_weights(loads, expected[unit == code]), level[unit == code]
            normal = weights.T @ weights + _PRIOR_WINDOWS * np.eye(len(loads))
            biases[row] = np.clip(own.mean() + np.linalg.solve(normal, weights.T @ (own - own.mean())), -cap, cap)
        return cls(loads, {names[code]: row for row, code in enumerate(codes)}, biases)

    def bias(self, names: Sequence[str], expected: np.ndarray) -> np.ndarray:
        if not self.rows:
            return np.full(len(names), np.nan)
        own = self.biases[[self.rows.get(name, -1) for name in names]]
        return (own * _interpolation_weights(self.loads, expected)).sum(axis=1)


def _interpolation_weights(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(x, knots, one_hot) for one_hot in np.eye(len(knots))])


def common_level(levels: np.ndarray) -> float:
    """The median, with a zero added to an even count: of two units that disagree, neither sets the norm."""
    return float(np.median(levels if len(levels) % 2 else np.append(levels, 0.0))) if len(levels) > 1 else np.nan


def common_levels(level: np.ndarray, unit: np.ndarray, end: np.ndarray, window_seconds: float) -> np.ndarray:
    """The common level just before each window closed, as the live fleet would have known it."""
    latest, last_end = np.zeros(unit.max() + 1), np.full(unit.max() + 1, -np.inf)
    common = np.empty(len(level))
    for at in np.argsort(end, kind="stable"):
        common[at] = common_level(latest[end[at] - last_end <= PEER_REACH * window_seconds])
        latest[unit[at]], last_end[unit[at]] = level[at], end[at]
    return common


def move_together(level: np.ndarray, unit: np.ndarray, end: np.ndarray, period: float) -> bool:
    """Whether different units rise and fall together, as turbines do in the same weather."""
    present = ~np.isnan(level)
    cells, cell = np.unique(np.column_stack([end // period, unit])[present], axis=0, return_inverse=True)
    means = np.bincount(cell.ravel(), level[present]) / np.bincount(cell.ravel())
    moment = np.unique(cells[:, 0], return_inverse=True)[1]
    others = np.bincount(moment)[moment] - 1
    accompanied = others > 0
    if accompanied.sum() < _FEWEST_COMPARISONS or np.ptp(means) == 0:
        return False
    their_mean = (np.bincount(moment, means)[moment] - means)[accompanied] / others[accompanied]
    return bool(np.corrcoef(means[accompanied], their_mean)[0, 1] > _TELLING_CORRELATION)
