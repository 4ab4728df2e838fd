"""Lunde and Shalizi's Algorithm 1 as printed, and their bound on a difference of risks."""

from collections.abc import Callable

import numpy as np

from benchmarks.papers.algorithm_1 import Learner
from monitor.stats.resampling import block_length, circular_blocks
from monitor.stats.risk import RiskBound, bound_from_gaps

Loss = Callable[[np.ndarray, np.ndarray], np.ndarray]


def squared_loss(y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    return (y - predicted) ** 2


def lagged(series: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's chunks as rows: ``order`` past values, newest first, and the value that follows them."""
    chunks = np.lib.stride_tricks.sliding_window_view(series, order + 1)
    return chunks[:, -2::-1], chunks[:, -1]


def risk_bound(
    learn: Learner,
    x: np.ndarray,
    y: np.ndarray,
    rng: np.random.Generator,
    loss: Loss = squared_loss,
    confidence: float = 0.95,
    n_bootstrap: int = 500,
    length: int | None = None,
) -> RiskBound:
    """Algorithm 1: an upper confidence bound on the future mean loss. Rows are in time order.

    The block ``length`` defaults to the Politis-White length of ``y``.
    """

    def losses(rows: np.ndarray) -> np.ndarray:
        return loss(y, learn(x[rows], y[rows])(x))

    return _bootstrap(losses, len(y), length or block_length(y), confidence, n_bootstrap, rng)


def risk_difference_bound(
    learn: Learner,
    learn_other: Learner,
    x: np.ndarray,
    y: np.ndarray,
    rng: np.random.Generator,
    loss: Loss = squared_loss,
    confidence: float = 0.95,
    n_bootstrap: int = 500,
    length: int | None = None,
) -> RiskBound:
    """An upper bound on the risk of ``learn`` less that of ``learn_other`` (section 5). Below zero, it is better.

    Both are refitted and tested on the same blocks, so that what they have in common cancels.
    """

    def losses(rows: np.ndarray) -> np.ndarray:
        return loss(y, learn(x[rows], y[rows])(x)) - loss(y, learn_other(x[rows], y[rows])(x))

    return _bootstrap(losses, len(y), length or block_length(y), confidence, n_bootstrap, rng)


def _bootstrap(
    losses_after_fit: Callable[[np.ndarray], np.ndarray],
    n: int,
    length: int,
    confidence: float,
    n_bootstrap: int,
    rng: np.random.Generator,
) -> RiskBound:
    gaps = np.empty(n_bootstrap)
    for replicate in range(n_bootstrap):
        train = circular_blocks(n, length, rng)
        test = circular_blocks(n, length, rng)
        losses = losses_after_fit(train)
        gaps[replicate] = losses[test].mean() - losses[train].mean()
    return bound_from_gaps(float(losses_after_fit(np.arange(n)).mean()), gaps, confidence)
