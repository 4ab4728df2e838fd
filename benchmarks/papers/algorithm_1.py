"""Kumar and Srivastava's Algorithm 1 as printed, with no cache. The product's is tested against it."""

from collections.abc import Callable

import numpy as np

Predictor = Callable[[np.ndarray], np.ndarray]
Learner = Callable[[np.ndarray, np.ndarray], Predictor]


def exact_offsets(errors: np.ndarray, deviations: np.ndarray, alpha: float) -> np.ndarray:
    """Lines 15 to 17 of Algorithm 1 at one point: two quantiles of all sums of an error and a refit's deviation.

    Line 18 prints the lower quantile as alpha. Line 17 has alpha/2, which gives the stated coverage.
    """
    return np.quantile(np.add.outer(deviations, errors), [alpha / 2, 1 - alpha / 2])


def prediction_intervals(
    learn: Learner,
    x: np.ndarray,
    y: np.ndarray,
    x_new: np.ndarray,
    alpha: float,
    n_bootstrap: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Algorithm 1 with no cache: an interval for each new point, shape (n, 2)."""
    predict = learn(x, y)
    errors = y - predict(x)
    resamples = rng.integers(len(y), size=(n_bootstrap, len(y)))
    refits = np.array([learn(x[rows], y[rows])(x_new) for rows in resamples])
    deviations = refits - refits.mean(axis=0)
    return predict(x_new)[:, None] + np.array([exact_offsets(errors, at_point, alpha) for at_point in deviations.T])
