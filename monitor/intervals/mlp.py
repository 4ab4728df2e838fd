"""The default learner: a small MLP on scaled inputs, kept as arrays."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from monitor.intervals.adam import BATCH, Trainer
from monitor.intervals.network import Network

Layers = tuple[list[np.ndarray], list[np.ndarray]]  # weights and biases

_RATES = (1e-2, 7e-3, 5e-3, 3e-3, 1e-3, 3e-4)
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
    inputs = (x - x_mean) / x_scale
    train = _full_batch if len(x) <= _FULL_BATCH_ROWS else _anneal
    weights, biases = (
        [_without_subnormals(array) for array in arrays]
        for arrays in train(inputs, goal, hidden, penalty, steps, seed, log_mean)
    )
    return Network(x_mean, x_scale, weights, biases, y_mean, y_scale)


def _full_batch(
    x: np.ndarray, y: np.ndarray, hidden: tuple[int, ...], penalty: float, steps: int, seed: int, log_mean: bool
) -> Layers:
    loss, iterations = "poisson" if log_mean else "squared_error", max(steps // 25, 10)
    mlp = MLPRegressor(loss, hidden, solver="lbfgs", alpha=penalty, max_iter=iterations, random_state=seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        mlp.fit(x, y if y.shape[1] > 1 else y[:, 0])
    return mlp.coefs_, mlp.intercepts_


def _anneal(
    x: np.ndarray, y: np.ndarray, hidden: tuple[int, ...], penalty: float, steps: int, seed: int, log_mean: bool
) -> Layers:
    rng, share = np.random.default_rng(seed), 1.0
    trainer = Trainer((x.shape[1], *hidden, y.shape[1]), log_mean, rng)
    for rate in _RATES:
        batches = rng.integers(len(x), size=(max(steps // len(_RATES), 1), BATCH))
        error = trainer.train(x, y, batches, rate, share * penalty)
        # The best penalty is proportional to the noise variance. A fixed one would underfit clean data.
        share = 1.0 if log_mean else min(1.0, error / _NOISY_DATA)
    return trainer.weights, trainer.biases


def _positive(sd: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.where(sd > 1e-12 * np.abs(mean), sd, 1.0)


def _without_subnormals(array: np.ndarray) -> np.ndarray:
    # The penalty shrinks unused weights toward zero, and arithmetic on tiny floats is many times slower.
    return np.where(np.abs(array) < 1e-7, 0, array).astype(np.float32)


class ScaledMLP(RegressorMixin, BaseEstimator):
    """A ReLU network on standardised inputs and target. ``alpha`` is its largest weight penalty."""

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
