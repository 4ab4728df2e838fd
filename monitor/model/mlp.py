"""The default learner: a small MLP on scaled inputs, trained by scikit-learn and kept as arrays."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from monitor.model.network import Network

_BATCH = 256
_FULL_BATCH_ROWS = 1500
_NOISY_DATA = 0.005  # unexplained variance from which the full penalty applies


def train_network(
    x: np.ndarray, y: np.ndarray, hidden: tuple[int, ...], penalty: float, steps: int, seed: int, log_mean: bool = False
) -> Network:
    """Trains for a fixed number of steps, so that the time hardly grows with the rows.

    With ``log_mean``, ``y`` is not negative, and the outputs are the logarithms of its conditional means.
    """
    y = y.reshape(len(y), -1)
    x_mean, x_scale = x.mean(axis=0), _positive(x.std(axis=0), x.mean(axis=0))
    if log_mean:
        size = np.maximum(y.mean(axis=0), 1e-150)
        goal, y_mean, y_scale = y / size, np.log(size), np.ones(y.shape[1])
    else:
        y_mean, y_scale = y.mean(axis=0), _positive(y.std(axis=0), y.mean(axis=0))
        goal = (y - y_mean) / y_scale
    inputs, goal = (x - x_mean) / x_scale, goal if goal.shape[1] > 1 else goal[:, 0]
    mlp = MLPRegressor(
        loss="poisson" if log_mean else "squared_error", hidden_layer_sizes=hidden, alpha=penalty, random_state=seed
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        if len(x) <= _FULL_BATCH_ROWS:
            mlp.set_params(solver="lbfgs", max_iter=max(steps // 25, 10)).fit(inputs, goal)
        else:
            _anneal(mlp, inputs.astype(np.float32), goal.astype(np.float32), steps, seed)
    weights, biases = ([_without_subnormals(array) for array in arrays] for arrays in (mlp.coefs_, mlp.intercepts_))
    return Network(x_mean, x_scale, weights, biases, y_mean, y_scale)


def _anneal(mlp: MLPRegressor, inputs: np.ndarray, goal: np.ndarray, steps: int, seed: int) -> None:
    rng, penalty = np.random.default_rng(seed), mlp.alpha
    mlp.set_params(batch_size=_BATCH, warm_start=True, max_iter=1, shuffle=False)
    # Short stages also restart Adam before its moments for dead units decay into slow subnormal numbers.
    for rate in (1e-2, 7e-3, 5e-3, 3e-3, 1e-3, 3e-4):
        rows = rng.integers(len(inputs), size=max(steps // 6, 1) * _BATCH)
        mlp.set_params(learning_rate_init=rate).fit(inputs[rows], goal[rows])
        if mlp.loss == "squared_error":
            # The best penalty is proportional to the noise variance. A fixed one would underfit clean data.
            error = np.mean((mlp.predict(inputs[rows[:4096]]) - goal[rows[:4096]]) ** 2)
            mlp.set_params(alpha=penalty * min(1.0, float(error) / _NOISY_DATA))
        mlp.coefs_ = [_without_subnormals(weight) for weight in mlp.coefs_]


def _positive(sd: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.where(sd > 1e-12 * np.abs(mean), sd, 1.0)


def _without_subnormals(array: np.ndarray) -> np.ndarray:
    # The penalty shrinks unused weights toward zero, and arithmetic on tiny floats is many times slower.
    return np.where(np.abs(array) < 1e-7, 0, array).astype(np.float32)


class ScaledMLP(RegressorMixin, BaseEstimator):
    """``MLPRegressor`` on standardised inputs and target. ``alpha`` is its largest weight penalty."""

    def __init__(
        self,
        hidden_layer_sizes: tuple[int, ...] = (32, 32),
        alpha: float = 0.05,
        steps: int = 3600,
        random_state: int | None = None,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.alpha = alpha
        self.steps = steps
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "ScaledMLP":
        X, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        self.network_ = train_network(X, y.astype(float), tuple(self.hidden_layer_sizes), self.alpha, self.steps, seed)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.network_.predict(validate_data(self, X, reset=False, dtype=np.float64))
