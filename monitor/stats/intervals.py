"""Kumar and Srivastava, "Bootstrap prediction intervals in non-parametric regression"."""

import math

import numpy as np

_CONVOLUTION_DRAWS = 60_000  # puts 300 draws beyond each end of an interval at alpha 0.01


def rows_needed(alpha: float) -> int:
    """The fewest error samples of which the alpha/2 quantile is not an extrapolation."""
    return math.ceil(round(2 / alpha, 9)) - 1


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
