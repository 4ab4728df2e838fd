"""Beran's own ways to calibrate a level: single, double and iterated bootstraps, and an analytic correction.

The bootstrap functions take the statistical model as callables that work on many replicates at once. A *world* is
whatever ``simulate`` returns: replicates of a learning sample with its estimate and the value to predict.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.stats import norm

from monitor.stats.calibration import calibrated_level

World = TypeVar("World")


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
