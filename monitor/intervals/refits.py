"""Fits a scikit-learn regressor to all rows and to resamples of them, which is what a bootstrap needs of it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed

_Fit = Callable[[Any, np.ndarray], Any]  # from inputs and readings to a fitted learner


class Refits:
    """Fits copies of ``learner``, each with seeds of its own. ``inputs`` is an array or a data frame.

    The seeds are drawn before the work is shared out, so no result depends on ``n_jobs``.
    """

    def __init__(
        self, learner: Any, inputs: Any, y: np.ndarray, rng: np.random.Generator, n_jobs: int | None, warm: bool = False
    ) -> None:
        """With ``warm``, the learner has a method ``continued`` as ScaledMLP has, and ``resamples`` uses that."""
        self._learner = learner
        self._inputs = inputs
        self._y = y
        self._rng = rng
        self._n_jobs = n_jobs
        self._warm = warm
        self.fold_learners: Sequence[Any] = ()

    def on_all_rows(self) -> Any:
        return self._seeded().fit(self._inputs, self._y)

    def folds(self, row_sets: Sequence[np.ndarray]) -> np.ndarray:
        """Fits once to each set of rows, and keeps the learners. Returns the predictions for all rows: (set, row)."""
        predictions, self.fold_learners = self._run([self._fresh_fit() for _ in row_sets], row_sets, keep=True)
        return predictions

    def resamples(self, row_sets: Sequence[np.ndarray], folds: Sequence[int] = ()) -> np.ndarray:
        """The same, but it keeps none. ``folds`` has, for each set, the one of ``folds`` that it was drawn from."""
        if self._warm and folds:
            fits = [partial(self.fold_learners[fold].continued, seed=int(self._rng.integers(2**31))) for fold in folds]
            return self._run(fits, row_sets, keep=False)[0]
        return self._run([self._fresh_fit() for _ in row_sets], row_sets, keep=False)[0]

    def _run(
        self, fits: Sequence[_Fit], row_sets: Sequence[np.ndarray], keep: bool
    ) -> tuple[np.ndarray, Sequence[Any]]:
        jobs = (delayed(_fitted)(*pair, self._inputs, self._y, keep) for pair in zip(fits, row_sets, strict=True))
        predictions, learners = zip(*Parallel(self._n_jobs)(jobs), strict=True)
        return np.array(predictions), learners

    def _fresh_fit(self) -> _Fit:
        """Its learner is made only when it runs, or all the fitted ones would be held at once."""
        return partial(_fit_copy, self._seeded())

    def _seeded(self) -> Any:
        copy = clone(self._learner)
        parameters = copy.get_params()
        unseeded = [name for name, value in parameters.items() if name.endswith("random_state") and value is None]
        return copy.set_params(**{name: int(self._rng.integers(2**31)) for name in unseeded})


def _fit_copy(learner: Any, inputs: Any, y: np.ndarray) -> Any:
    return clone(learner).fit(inputs, y)


def _fitted(fit: _Fit, rows: np.ndarray, inputs: Any, y: np.ndarray, keep: bool) -> tuple[np.ndarray, Any]:
    learner = fit(
        inputs.take(rows, axis=0) if isinstance(inputs, np.ndarray) else _safe_indexing(inputs, rows), y[rows]
    )
    return np.ravel(learner.predict(inputs)), learner if keep else None
