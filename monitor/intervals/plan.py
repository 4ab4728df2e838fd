"""Decides how dependent rows are held out and resampled, from how many cycles there are."""

from dataclasses import dataclass

import numpy as np

from monitor.stats.resampling import block_length, circular_blocks, consecutive_folds, deal_folds, whole_cycles

CYCLES_TO_RESAMPLE = 6  # with fewer, a resample of a fold's cycles often has only one or two
CYCLES_TO_HOLD_OUT = 2.5  # three, unless they are very unequal

_CYCLES_IN_A_SPELL = 3


def effective_cycles(cycles: np.ndarray) -> float:
    """How many equally long cycles would say as much as these. ``cycles`` numbers each row's, from 0."""
    return len(cycles) ** 2 / float((np.bincount(cycles) ** 2).sum())


@dataclass(frozen=True)
class Plan:
    fold: np.ndarray  # for each row
    together: np.ndarray  # labels the rows that are held out together: a cycle, or failing that a block
    length: int | None  # of the circular blocks that are resampled; None resamples whole cycles
    few_cycles: bool  # enough to hold out, and too few to resample

    @classmethod
    def choose(cls, residuals: np.ndarray, cycles: np.ndarray | None, n_folds: int, rng: np.random.Generator) -> "Plan":
        """Rows and ``cycles`` are in time order, and ``residuals`` show how long their dependence lasts."""
        if cycles is not None and effective_cycles(cycles) >= CYCLES_TO_RESAMPLE:
            # Neighbouring cycles share a season and a state of wear. New ones will not, so they are held out together.
            has_spells = len(np.unique(cycles)) >= _CYCLES_IN_A_SPELL * n_folds
            fold = consecutive_folds(cycles, n_folds) if has_spells else deal_folds(cycles, n_folds, rng)
            return cls(fold, cycles, None, few_cycles=False)
        # Politis and White tune for the variance of a mean. Keeping neighbours out of bag takes longer blocks.
        dependence = max(block_length(residuals), block_length(np.abs(residuals)))
        length = max(1, min(2 * dependence, len(residuals) // (2 * n_folds)))
        if cycles is not None and effective_cycles(cycles) >= CYCLES_TO_HOLD_OUT:
            return cls(deal_folds(cycles, n_folds, rng), cycles, length, few_cycles=True)
        blocks = np.arange(len(residuals)) // length
        return cls(deal_folds(blocks, n_folds, rng), blocks, length, few_cycles=False)

    def folds(self) -> list[np.ndarray]:
        """Each fold's row numbers."""
        return [np.flatnonzero(self.fold == fold) for fold in range(self.fold.max() + 1)]

    def complements(self) -> list[np.ndarray]:
        """For each fold, the numbers of the other rows."""
        return [np.flatnonzero(self.fold != fold) for fold in range(self.fold.max() + 1)]

    def resample(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.length is None:
            return rows[whole_cycles(self.together[rows], rng)]
        return rows[circular_blocks(len(rows), self.length, rng)]
