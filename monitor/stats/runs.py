"""Array operations within runs of equal keys, in place of a loop over units."""

import numpy as np


class Runs:
    """The runs of equal neighbours in ``keys``, which is not empty."""

    def __init__(self, keys: np.ndarray) -> None:
        self.first = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
        self.last = np.append(self.first[1:], len(keys)) - 1
        self.keys = keys[self.first]
        self.sizes = self.last - self.first + 1

    def spread(self, per_run: np.ndarray) -> np.ndarray:
        return np.repeat(per_run, self.sizes, axis=0)

    def counted_from(self, start: np.ndarray | int) -> np.ndarray:
        """start, start + 1, ... in each run."""
        return np.arange(self.last[-1] + 1) + self.spread(start - self.first)

    def previous(self, values: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Each value's predecessor in its run. ``before`` holds what came before each run."""
        shifted = np.empty_like(values)
        shifted[1:] = values[:-1]
        shifted[self.first] = before
        return shifted

    def running_total(self, counts: np.ndarray, before: np.ndarray) -> np.ndarray:
        total = np.cumsum(counts)
        return total + self.spread(before - total[self.first] + counts[self.first])

    def total(self, counts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(counts, self.first, dtype=np.int64)

    def means(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each run's mean. Without ``weights``, ``values`` may have several columns."""
        if weights is None:
            return (np.add.reduceat(values, self.first).T / self.sizes).T
        return np.add.reduceat(values * weights, self.first) / np.add.reduceat(weights, self.first)

    def medians(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each run's median: the middle of the values that have at most half of the weight on either side."""
        order = np.argsort(values)
        # Two sorts, of which the second is by radix, take a third of the time of np.lexsort.
        run = self.spread(np.arange(len(self.keys), dtype=np.min_scalar_type(len(self.keys))))
        order = order[np.argsort(run[order], kind="stable")]
        ranked = values[order]
        if weights is None:
            return (ranked[self.first + (self.sizes - 1) // 2] + ranked[self.first + self.sizes // 2]) / 2
        # The shares of each run add up to one, so the middle of run k is at k + 1/2.
        shares = np.cumsum(weights[order] / self.spread(np.add.reduceat(weights, self.first)))
        middle = np.arange(len(self.keys)) + 0.5
        return (ranked[np.searchsorted(shares, middle - 1e-9)] + ranked[np.searchsorted(shares, middle + 1e-9)]) / 2


def mixed_bits(keys: np.ndarray, counter: np.ndarray | int) -> np.ndarray:
    """64 bits that look random, but depend on the key and the counter alone: SplitMix64. Stored marks rest on it."""
    x = keys.astype(np.uint64) + np.atleast_1d(counter).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(x ^ (x >> np.uint64(31)))


def scrambled(keys: np.ndarray, counter: np.ndarray | int) -> np.ndarray:
    """Those bits as a number in [0, 1)."""
    return (mixed_bits(keys, counter) >> np.uint64(11)) * 2.0**-53
