"""Finds faulty units in training data, before any model exists that could have judged them."""

import numpy as np
from joblib import Parallel, delayed

from monitor.intervals.mlp import train_network
from monitor.stats.resampling import deal_folds
from monitor.stats.runs import Runs
from monitor.training.training_set import STRETCH, TrainingSet

_FEWEST_UNITS = 4
_SUSPICIOUS = 2.0  # robust standard deviations
_FAULTY = 4.0


def wild_rows(values: np.ndarray) -> np.ndarray:
    """Rows with a reading far beyond nearly all others, such as a logger's -9999."""
    low, high = np.quantile(values, [0.002, 0.998], axis=0)
    reach = np.where(high > low, 2 * (high - low), np.inf)
    return ((values < low - reach) | (values > high + reach)).any(axis=1)


def faulty_units(data: TrainingSet, rng: np.random.Generator, n_jobs: int) -> np.ndarray:
    """The codes of units that stand out when predicted by quick models of the other units.

    A fault bends the models that judge the others. So suspects are judged again by models that saw none of them.
    """
    sizes = np.bincount(data.rows["unit"])
    data = data[sizes[data.rows["unit"]] >= STRETCH // 2]
    units = np.unique(data.rows["unit"])
    if len(units) < _FEWEST_UNITS:
        return units[:0]
    fold = deal_folds(data.rows["unit"], min(5, len(units)), rng)
    oddness = _oddness(data, _held_out_residuals(data, fold, np.ones(len(data), bool), rng, n_jobs))
    most_odd = np.argsort(-oddness)[: len(units) // 4]
    suspects = most_odd[oddness[most_odd] > _SUSPICIOUS]
    if not len(suspects):
        return units[:0]
    trusted = ~np.isin(data.rows["unit"], units[suspects])
    oddness = _oddness(data, _held_out_residuals(data, fold, trusted, rng, n_jobs))
    # A spread measured on few units is uncertain, and leaving out a healthy one would narrow the intervals.
    return units[suspects[oddness[suspects] > _FAULTY * max(1.25, 1 + 2 / (len(units) - 1))]]


def _held_out_residuals(
    data: TrainingSet, fold: np.ndarray, trusted: np.ndarray, rng: np.random.Generator, n_jobs: int
) -> np.ndarray:
    x, y, folds = data.features, data.observed, np.unique(fold)
    training = [trusted & (fold != k) for k in folds]
    jobs = [
        delayed(train_network)(x[rows], y[rows], (32, 32), 0.05, 1800, int(rng.integers(2**31))) for rows in training
    ]
    residuals = np.empty(len(y))
    for k, network in zip(folds, Parallel(n_jobs, prefer="threads")(jobs), strict=True):
        residuals[fold == k] = y[fold == k] - network.predict(x[fold == k])
    return residuals


def _oddness(data: TrainingSet, residuals: np.ndarray) -> np.ndarray:
    """Per unit, the larger of its bias and its noise in robust standard deviations, overall or in its later half."""
    by_unit = Runs(data.rows["unit"])
    pieces = Runs(np.cumsum(by_unit.counted_from(0) % STRETCH == 0))
    owner = Runs(data.rows["unit"][pieces.first])
    parts = np.split(residuals, pieces.first[1:])
    steps = np.split(np.abs(np.diff(residuals, prepend=residuals[0])), pieces.first[1:])
    tiny = 1e-9 * (np.abs(data.observed).mean() or 1.0)
    bias, noise = np.array([np.median(part) for part in parts]), np.log([np.median(part) + tiny for part in steps])
    frozen = np.array([np.ptp(part) == 0 for part in np.split(data.observed, pieces.first[1:])]) & (
        pieces.sizes >= STRETCH // 2
    )
    oddness = np.zeros(len(owner.keys))
    for per_piece, floor in ((bias, tiny), (noise, 0.1), (frozen.astype(float), 0.05)):
        per_unit = np.split(per_piece, owner.first[1:])
        floor = max(floor, 0.6 * _robust_sd(per_piece))
        for values in (np.array([np.median(own[len(own) // 2 * late :]) for own in per_unit]) for late in (0, 1)):
            oddness = np.maximum(oddness, np.abs(values - np.median(values)) / max(_robust_sd(values), floor))
    return oddness


def _robust_sd(values: np.ndarray) -> float:
    """From the 80th percentile, not the median: healthy units' tails are heavier than a Gaussian's."""
    return float(np.quantile(np.abs(values - np.median(values)), 0.8 if len(values) > 20 else 0.5)) / (
        1.28 if len(values) > 20 else 0.675
    )
