"""Fits a scikit-learn regressor to all rows and to resamples of them, which is what a bootstrap needs of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed


class Refits:
    """Fits copies of ``learner``, each with seeds of its own. ``inputs`` is an array or a data frame.

    The seeds are drawn before the work is shared out, so no result depends on ``n_jobs``.
    """

    def __init__(self, learner: Any, inputs: Any, y: np.ndarray, rng: np.random.Generator, n_jobs: int | None) -> None:
        self._learner = learner
        self._inputs = inputs
        self._y = y
        self._rng = rng
        self._n_jobs = n_jobs
        self.keep = 0  # the learners of so many sets, from the first on, are then ``kept``
        self.kept: Sequence[Any] = ()

    def on_all_rows(self) -> Any:
        return self._seeded().fit(self._inputs, self._y)

    def __call__(self, row_sets: Sequence[np.ndarray]) -> np.ndarray:
        """Fits once to each set of rows. Returns the predictions for all rows, shape (set, row)."""
        jobs = [
            delayed(_fitted)(self._seeded(), self._inputs, self._y, rows, number < self.keep)
            for number, rows in enumerate(row_sets)
        ]
        predictions, learners = zip(*Parallel(self._n_jobs)(jobs), strict=True)
        self.kept = learners[: self.keep]
        return np.array(predictions)

    def _seeded(self) -> Any:
        copy = clone(self._learner)
        parameters = copy.get_params()
        unseeded = [name for name, value in parameters.items() if name.endswith("random_state") and value is None]
        return copy.set_params(**{name: int(self._rng.integers(2**31)) for name in unseeded})


def _fitted(learner: Any, inputs: Any, y: np.ndarray, rows: np.ndarray, keep: bool) -> tuple[np.ndarray, Any]:
    return np.ravel(learner.fit(_safe_indexing(inputs, rows), y[rows]).predict(inputs)), learner if keep else None
