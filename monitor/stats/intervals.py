"""Kumar and Srivastava, "Bootstrap prediction intervals in non-parametric regression"."""

import math
from collections.abc import Callable

import numpy as np

Predictor = Callable[[np.ndarray], np.ndarray]
Learner = Callable[[np.ndarray, np.ndarray], Predictor]

_CONVOLUTION_DRAWS = 60_000


def rows_needed(alpha: float) -> int:
    """The fewest error samples of which the alpha/2 quantile is not an extrapolation."""
    return math.ceil(round(2 / alpha, 9)) - 1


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


def anomalies(y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Algorithm 2: an observation is anomalous when it lies outside its interval."""
    return (y < lower) | (y > upper)


def sampled_convolutions(
    errors: np.ndarray, deviations: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each weight, a sorted sample of error + weight * deviation. Shape (weights, draws).

    Every error is used equally often, so that the tails, which the errors dominate, carry little sampling noise.
    """
    repeated = np.tile(errors, -(-_CONVOLUTION_DRAWS // len(errors)))
    # Single precision sorts twice as fast, and is ample for scaled errors.
    sums = np.outer(weights.astype(np.float32), rng.choice(deviations, len(repeated)).astype(np.float32))
    sums += repeated.astype(np.float32)
    sums.sort(axis=1)
    return sums


def interval_score(y: np.ndarray, lower: np.ndarray, upper: np.ndarray, alpha: float) -> np.ndarray:
    """The width plus 2/alpha times the distance of a miss. A proper score: lower is better."""
    return upper - lower + 2 / alpha * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))
