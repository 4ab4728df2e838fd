"""Bootstrap resampling of dependent rows. Every function returns row numbers."""

import numpy as np


def block_length(series: np.ndarray) -> int:
    """The Politis-White block length for the circular bootstrap of a series in time order."""
    from arch.bootstrap import optimal_block_length

    if len(series) < 20 or np.ptp(series) == 0:
        return 1
    with np.errstate(all="ignore"):
        length = optimal_block_length(np.asarray(series, float))["circular"].iloc[0]
    return max(1, int(np.ceil(length))) if np.isfinite(length) else 1


def circular_blocks(n: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """``n`` rows, drawn as blocks of ``length`` neighbours that wrap around the end."""
    starts = rng.integers(n, size=-(-n // length))
    return ((starts[:, None] + np.arange(length)) % n).ravel()[:n]


def whole_cycles(cycles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows of as many cycles as there are, drawn with replacement. ``cycles`` numbers each row's, from 0."""
    draws = np.bincount(cycles)
    present = np.flatnonzero(draws)
    draws[present] = np.bincount(rng.integers(len(present), size=len(present)), minlength=len(present))
    return np.repeat(np.arange(len(cycles)), draws[cycles])


def deal_folds(cycles: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """A fold for each row, such that cycles stay whole and folds are about equally large."""
    _, codes, sizes = np.unique(cycles, return_inverse=True, return_counts=True)
    shuffled = rng.permutation(len(sizes))
    fold_of = np.empty(len(sizes), int)
    filled = np.zeros(n_folds, int)
    for cycle in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        fold_of[cycle] = filled.argmin()
        filled[fold_of[cycle]] += sizes[cycle]
    return fold_of[codes]


def consecutive_folds(cycles: np.ndarray, n_folds: int) -> np.ndarray:
    """The same, with cycles whose labels are neighbours in one fold. A very long cycle may leave fewer folds."""
    _, codes, sizes = np.unique(cycles, return_inverse=True, return_counts=True)
    middles = np.cumsum(sizes) - sizes / 2
    _, fold_of = np.unique((middles * n_folds / len(cycles)).astype(int), return_inverse=True)
    return fold_of[codes]
