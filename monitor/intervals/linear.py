"""A straight line that is stored and scored like the network, and the choice between the two."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from monitor.intervals.mlp import ScaledMLP, standardised
from monitor.intervals.network import Network
from monitor.intervals.plan import Plan, effective_cycles
from monitor.intervals.refits import Refits

_RIDGE = 1e-4  # for each row: enough to steady nearly equal inputs, and too little to bend the line
_FOLDS = 4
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


def line_suffices(x: np.ndarray, y: np.ndarray, cycles: np.ndarray, rng: np.random.Generator, n_jobs: int) -> bool:
    """Whether a line predicts held-out cycles about as well as the network.

    A network goes far more wrong than a line in conditions that it has not met, and the chance that the next cycle
    brings such conditions is about one in the number of cycles. So the network must win by that share of the error.
    """
    plan = Plan.choose(y - ScaledLinear().fit(x, y).predict(x), cycles, _FOLDS, rng)

    def held_out_error(learner: Any) -> float:
        predictions = Refits(learner, x, y, rng, n_jobs)(plan.complements())
        return float(np.sqrt(np.mean((y - predictions[plan.fold, np.arange(len(y))]) ** 2)))

    margin = 1 / effective_cycles(plan.together)
    return held_out_error(ScaledMLP(steps=_TRIAL_STEPS)) >= (1 - margin) * held_out_error(ScaledLinear())
