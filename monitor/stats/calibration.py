"""Beran, "Calibrating prediction regions".

A region keeps the values whose *transformed root*, the fitted conditional distribution function A at the value, is at
most a level. If H is the distribution of the transformed root, the region at level H^-1(p) covers with probability p.
Beran writes alpha for the coverage; here that is ``level``.
"""

import numpy as np
from scipy.special import ndtr, ndtri


def calibrated_level(transformed_roots: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """H^-1(level) of (2.6), from draws of the transformed root.

    The k-th smallest of J draws stands for the level k/(J+1), which makes the coverage exact for exchangeable draws.
    """
    return np.quantile(transformed_roots, level, method="weibull")


def cross_fitted_level(
    held_out: np.ndarray, folds_on_all: np.ndarray, final_on_all: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Calibrated levels for a region built from all the data, when only regions built without a fold could be tested.

    The arguments are transformed roots: of each fold's region on its held-out rows, of all those regions on all rows,
    and of the final region on all rows. The first calibrates. The other two measure how the final region differs from
    the folds', as Burman's correction of cross-validation does. ``levels`` ascend.
    """
    tested, folds, final = (
        ndtri(np.clip(calibrated_level(roots, levels), 1e-6, 1 - 1e-6))
        for roots in (held_out, folds_on_all, final_on_all)
    )
    # Beyond the range of a region's error samples, its roots are all at their limit and their differences mean nothing.
    measured = np.maximum(np.abs(folds), np.abs(final)) < ndtri(1 - max(0.6 / len(held_out), 1e-5))
    correction = np.interp(levels, levels[measured], (final - folds)[measured]) if measured.any() else 0.0
    return ndtr(np.sort(tested + correction))
