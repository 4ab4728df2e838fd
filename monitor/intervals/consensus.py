"""One network that predicts like the mean of several, at the price of one when it scores."""

from typing import Any

import numpy as np

from monitor.intervals.refits import Refits

_NETWORKS = 4  # halves the part of the error that comes from the random start
_JITTER = 0.4  # standard deviations of each input: about as far as a new cycle strays from a few others


def consensus(learner: Any, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Any:
    """``learner``, fitted to what several fits of it predict on average, at the rows of ``x`` and around them.

    Fits with different seeds agree where there are records. Between and beside them, one may be far off by chance.
    """
    points = np.concatenate([x, x + _JITTER * x.std(axis=0) * rng.standard_normal(x.shape)])
    refits = Refits(learner, x, y, rng, None)
    mean = np.mean([refits.on_all_rows().predict(points) for _ in range(_NETWORKS)], axis=0)
    return Refits(learner, points, mean, rng, None).on_all_rows()
