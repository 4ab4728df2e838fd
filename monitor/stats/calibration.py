"""Beran, "Calibrating prediction regions".

A region keeps the values whose *transformed root*, the fitted conditional distribution function A at the value, is at
most a level. If H is the distribution of the transformed root, the region at level H^-1(p) covers with probability p.
Beran writes alpha for the coverage; here that is ``level``.

The bootstrap functions take the statistical model as callables that work on many replicates at once. A *world* is
whatever ``simulate`` returns: replicates of a learning sample with its estimate and the value to predict.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.stats import norm

World = TypeVar("World")


def calibrated_level(transformed_roots: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """H^-1(level) of (2.6), from draws of the transformed root.

    The k-th smallest of J draws stands for the level k/(J+1), which makes the coverage exact for exchangeable draws.
    """
    return np.quantile(transformed_roots, level, method="weibull")


def cross_fitted_level(
    held_out: np.ndarray, folds_on_all: np.ndarray, final_on_all: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Calibrated levels for a region built from all the data, when only regions built without a fold could be tested.

    The arguments are transformed roots: of each fold's region on its held-out rows, of all those regions on all rows,
    and of the final region on all rows. The first calibrates. The other two measure how the final region differs from
    the folds', as Burman's correction of cross-validation does. ``levels`` ascend.
    """
    tested, folds, final = (
        norm.ppf(np.clip(calibrated_level(roots, levels), 1e-6, 1 - 1e-6))
        for roots in (held_out, folds_on_all, final_on_all)
    )
    # Beyond the range of a region's error samples, its roots are all at their limit and their differences mean nothing.
    measured = np.maximum(np.abs(folds), np.abs(final)) < norm.ppf(1 - max(0.6 / len(held_out), 1e-5))
    correction = np.interp(levels, levels[measured], (final - folds)[measured]) if measured.any() else 0.0
    return norm.cdf(np.sort(tested + correction))


def single_bootstrap(
    simulate: Callable[[int], World], transformed_root: Callable[[World], np.ndarray], level: float, replicates: int
) -> float:
    """Algorithm 1, for a known A. ``simulate(J)`` draws J replicates from the fitted model."""
    return float(calibrated_level(transformed_root(simulate(replicates)), level))


def double_bootstrap(
    simulate: Callable[[int], World],
    root: Callable[[World], np.ndarray],
    inner_roots: Callable[[World, int], np.ndarray],
    level: float,
    replicates: int,
    inner_replicates: int,
) -> float:
    """Algorithm 2, for an unknown A.

    ``inner_roots(world, K)`` has shape (J, K): roots of values drawn from each replicate's own fitted model.
    """
    world = simulate(replicates)
    shares = (inner_roots(world, inner_replicates) <= root(world)[:, None]).mean(axis=1)
    return float(calibrated_level(shares, level))


def iterated_bootstrap(
    simulate: Callable[[int], World],
    transformed_root: Callable[[World], np.ndarray],
    inner_transformed_roots: Callable[[World, int], np.ndarray],
    level: float,
    replicates: int,
    inner_replicates: int,
) -> float:
    """The twice calibrated level of (4.36), H^-1(H_1^-1(level)).

    ``inner_transformed_roots(world, K)`` has shape (J, K): K whole new replicates from each replicate's fitted model.
    """
    world = simulate(replicates)
    roots = transformed_root(world)
    once_calibrated = (inner_transformed_roots(world, inner_replicates) <= roots[:, None]).mean(axis=1)
    return float(calibrated_level(roots, calibrated_level(once_calibrated, level)))


def analytic_level(level: float, n: int, coverage_bias: float) -> float:
    """The correction (4.33), for a region that covers with probability level + coverage_bias/n + O(1/n^2)."""
    return float(np.clip(level - coverage_bias / n, 0, 1))


def autoregression_bias(level: float) -> float:
    """The coverage bias of the one-sided interval in a Gaussian AR(1), as in (4.45)."""
    z = norm.ppf(level)
    return float(-z * norm.pdf(z) / 2)


def normal_sample_bias(level: float) -> float:
    """The coverage bias of mean + z * standard deviation in a normal sample, (4.12)."""
    z = norm.ppf(level)
    return float(-(z**3 + 3 * z) * norm.pdf(z) / 4)
