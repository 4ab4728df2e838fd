"""Lunde and Shalizi, "Bootstrapping generalization error bounds for time series"."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.95

_TEST_SETS = 10  # for each refit; they cost nothing beside it


class RiskBound(NamedTuple):
    training_error: float
    bound: float


def bound_from_gaps(training_error: float, gaps: np.ndarray, confidence: float) -> RiskBound:
    """Line 9 of Algorithm 1. ``gaps`` are the refits' test errors less their training errors."""
    return RiskBound(training_error, training_error + float(np.quantile(gaps, confidence)))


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
