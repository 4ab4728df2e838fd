"""Lunde and Shalizi, "Bootstrapping generalization error bounds for time series"."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from monitor.stats.intervals import Learner
from monitor.stats.resampling import block_length, circular_blocks

Loss = Callable[[np.ndarray, np.ndarray], np.ndarray]

CONFIDENCE = 0.95

_TEST_SETS = 10  # for each refit; they cost nothing beside it


class RiskBound(NamedTuple):
    training_error: float
    bound: float


def squared_loss(y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    return (y - predicted) ** 2


def lagged(series: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's chunks as rows: ``order`` past values, newest first, and the value that follows them."""
    chunks = np.lib.stride_tricks.sliding_window_view(series, order + 1)
    return chunks[:, -2::-1], chunks[:, -1]


def bound_from_gaps(training_error: float, gaps: np.ndarray, confidence: float) -> RiskBound:
    """Line 9 of Algorithm 1. ``gaps`` are the refits' test errors less their training errors."""
    return RiskBound(training_error, training_error + float(np.quantile(gaps, confidence)))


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
        train, test = circular_blocks(n, length, rng), circular_blocks(n, length, rng)
        losses = losses_after_fit(train)
        gaps[replicate] = losses[test].mean() - losses[train].mean()
    return bound_from_gaps(float(losses_after_fit(np.arange(n)).mean()), gaps, confidence)


def out_of_bag_bound(
    y: np.ndarray,
    fitted: np.ndarray,
    refits: np.ndarray,
    resamples: list[np.ndarray],
    blocks: np.ndarray,
    rng: np.random.Generator,
) -> RiskBound:
    """Algorithm 1 for the mean absolute error, from ``refits`` (resample, row) that are at hand.

    Test blocks are drawn from out-of-bag rows only. The paper's overlap the training blocks, which hides the part of
    the error that comes from meeting a new cycle. ``blocks`` labels each row's.
    """
    gaps = []
    for predictions, rows in zip(refits, resamples, strict=True):
        loss = np.abs(y - predictions)
        unseen = np.ones(len(y), bool)
        unseen[rows] = False
        if not unseen.any():
            unseen[:] = True  # a handful of rows can all be drawn
        counts = np.bincount(blocks[unseen])
        totals = np.bincount(blocks[unseen], loss[unseen])
        present = np.flatnonzero(counts)
        drawn = rng.choice(present, (_TEST_SETS, len(present)))
        gaps.append(totals[drawn].sum(axis=1) / counts[drawn].sum(axis=1) - loss[rows].mean())
    return bound_from_gaps(float(np.abs(y - fitted).mean()), np.concatenate(gaps), CONFIDENCE)


def held_out_bound(losses: np.ndarray, blocks: np.ndarray) -> float:
    """Student's upper bound on the mean loss of as many new blocks as were held out. ``blocks`` labels each loss."""
    mean = float(losses.mean())
    excess = np.bincount(blocks, losses - mean)[np.bincount(blocks) > 0]
    if len(excess) < 2:
        return mean
    variance = (excess**2).sum() / len(losses) ** 2 * len(excess) / (len(excess) - 1)
    # The mean of the new blocks is as uncertain as the one at hand.
    return mean + float(stdtrit(len(excess) - 1, CONFIDENCE) * np.sqrt(2 * variance))
