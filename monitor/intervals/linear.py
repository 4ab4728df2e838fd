"""A straight line that is stored and scored like the network, and the choice between the two."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from monitor.intervals.mlp import ScaledMLP, standardised
from monitor.intervals.network import Network
from monitor.intervals.plan import Plan
from monitor.intervals.refits import Refits
from monitor.stats.intervals import interval_score

_RIDGE = 1e-4  # for each row: enough to steady nearly equal inputs, and too little to bend the line
_FOLDS = 4
_ALPHA = 0.05
_MARGIN = 0.02  # of the line's score
_MARGIN_WITH_FEW = 0.07
_FAR_BETTER = 0.8
_TRIAL_STEPS = 1800  # half of the network's usual training is enough to show whether it beats a line


class ScaledLinear(RegressorMixin, BaseEstimator):
    """Least squares on standardised inputs, kept as a network without hidden layers."""

    def fit(self, X: Any, y: Any) -> "ScaledLinear":
        X, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        inputs, x_mean, x_scale = standardised(X)
        goal, y_mean, y_scale = standardised(y[:, None].astype(float))
        gram = inputs.T @ inputs + _RIDGE * len(inputs) * np.eye(inputs.shape[1])
        slopes = np.linalg.solve(gram, inputs.T @ goal).astype(np.float32)
        self.network_ = Network(x_mean, x_scale, [slopes], [np.zeros(1, np.float32)], y_mean, y_scale)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.network_.predict(validate_data(self, X, reset=False, dtype=np.float64))


def line_suffices(x: np.ndarray, y: np.ndarray, periods: np.ndarray, rng: np.random.Generator, n_jobs: int) -> bool:
    """Whether a line gives held-out periods about as good an interval score as the network.

    Each period counts once, however long it is. A network goes far more wrong than a line in conditions that it has
    not met. So it must win on average, and by a margin in the median period. That is wider if the periods are so few
    that the next one may well bring such conditions. Over many periods, a large win on average will do: a sensor may
    reach the end of its range in only a few.
    """
    plan = Plan.choose(y - ScaledLinear().fit(x, y).predict(x), periods, _FOLDS, rng)
    sizes = np.bincount(plan.together)

    def period_scores(learner: Any) -> np.ndarray:
        predictions = Refits(learner, x, y, rng, n_jobs).folds(plan.complements())
        errors = y - predictions[plan.fold, np.arange(len(y))]
        lower, upper = np.quantile(errors, [_ALPHA / 2, 1 - _ALPHA / 2])
        return np.bincount(plan.together, interval_score(errors, lower, upper, _ALPHA))[sizes > 0] / sizes[sizes > 0]

    line = period_scores(ScaledLinear())
    network = period_scores(ScaledMLP(steps=_TRIAL_STEPS))
    if not plan.few_cycles and network.mean() < _FAR_BETTER * line.mean():
        return False
    margin = _MARGIN_WITH_FEW if plan.few_cycles else _MARGIN
    return bool(network.mean() >= line.mean() or np.median(network - (1 - margin) * line) >= 0)
