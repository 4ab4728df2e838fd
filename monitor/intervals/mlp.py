"""Trains a small multilayer perceptron on scaled inputs, and keeps it as plain arrays."""

import warnings
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from monitor.intervals import adam
from monitor.intervals.adam import Loss
from monitor.intervals.lanes import LANES
from monitor.intervals.network import Layers, Network

_RATES = (1e-2, 7e-3, 5e-3, 3e-3, 1e-3, 3e-4)  # each for an equal share of the steps: explore, then settle
_FURTHER_RATES = (5e-3, 3e-3, 1e-3, 3e-4)  # for a network that has learned already
_FURTHER_SHARE = 2 / 9  # of the steps, likewise
_PENALTY_BATCH = 256  # ``penalty`` weighs the squared weights against the loss of so many records
_FULL_BATCH_ROWS = 1500  # up to here, minibatches would only repeat the rows, and L-BFGS fits better
_STEPS_PER_ITERATION = 25  # of Adam, for one of L-BFGS
_ROWS_FOR_ERROR = 4096
_LEAST_MEDIAN_PENALTY = 0.05
_NOISY_DATA = 0.005  # the unexplained share of the variance from which the full penalty applies


def train_network(
    x: np.ndarray, y: np.ndarray, hidden: tuple[int, ...], penalty: float, steps: int, seed: int, log_mean: bool = False
) -> Network:
    """Trains for a fixed number of steps, so that the time hardly grows with the rows.

    ``x`` is (record, input), and ``y`` is (record,) or (record, output). With ``log_mean``, ``y`` is not negative, and
    the outputs are the logarithms of its conditional means.
    """
    y = y.reshape(len(y), -1)
    inputs, x_mean, x_scale = standardised(x)
    if log_mean:
        size = np.maximum(y.mean(axis=0), 1e-150)
        goal = y / size
        y_mean = np.log(size)
        y_scale = np.ones(y.shape[1])
    else:
        goal, y_mean, y_scale = standardised(y)
    loss = Loss.POISSON if log_mean else Loss.SQUARED
    train = _full_batch if len(x) <= _FULL_BATCH_ROWS else _anneal
    weights, biases = _without_subnormals(train(inputs, goal, hidden, penalty, steps, seed, loss))
    return Network(x_mean, x_scale, weights, biases, y_mean, y_scale)


def train_median_network(x: np.ndarray, y: np.ndarray, hidden: tuple[int, ...], steps: int, seed: int) -> Network:
    """Predicts the median of ``y``, which a minority of faulty records hardly moves."""
    inputs, x_mean, x_scale = standardised(x)
    goal, y_mean, y_scale = standardised(y[:, None])
    penalty = max(_LEAST_MEDIAN_PENALTY, _PENALTY_BATCH / len(x))  # keeps a small sample from being learned by heart
    weights, biases = _without_subnormals(_anneal(inputs, goal, hidden, penalty, steps, seed, Loss.ABSOLUTE))
    return Network(x_mean, x_scale, weights, biases, y_mean, y_scale)


def trained_further(network: Network, x: np.ndarray, y: np.ndarray, penalty: float, steps: int, seed: int) -> Network:
    """Starts from a ``network`` of ``train_network``, whose standardisation stays. ``steps`` are a whole training's."""
    y = y.reshape(len(y), -1)
    rng = np.random.default_rng(seed)
    some = rng.integers(len(x), size=_ROWS_FOR_ERROR)
    error = float(np.mean(((y[some] - network.outputs(x[some])) / network.output_scale) ** 2))
    inputs = (x - network.input_mean) / network.input_scale
    goal = (y - network.output_mean) / network.output_scale
    schedule = _Schedule(_FURTHER_RATES, int(_FURTHER_SHARE * steps), penalty, Loss.SQUARED)
    weights, biases = _without_subnormals(schedule.train((network.weights, network.biases), inputs, goal, rng, error))
    return replace(network, weights=weights, biases=biases)


def standardised(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns with mean 0 and variance 1, their means, and what they were divided by: 1 for a constant."""
    mean = np.einsum("ij->j", columns) / len(columns)  # several times as fast as a sum over the first axis
    centred = columns - mean
    sd = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(columns))
    scale = np.where(sd > 1e-10 * np.abs(mean), sd, 1.0)
    centred /= scale
    return centred, mean, scale


def _full_batch(
    x: np.ndarray, y: np.ndarray, hidden: tuple[int, ...], penalty: float, steps: int, seed: int, loss: Loss
) -> Layers:
    name = "poisson" if loss == Loss.POISSON else "squared_error"
    iterations = max(steps // _STEPS_PER_ITERATION, 10)
    mlp = MLPRegressor(name, hidden, solver="lbfgs", alpha=penalty, max_iter=iterations, random_state=seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        mlp.fit(x, y if y.shape[1] > 1 else y[:, 0])
    return mlp.coefs_, mlp.intercepts_


def _anneal(
    x: np.ndarray, y: np.ndarray, hidden: tuple[int, ...], penalty: float, steps: int, seed: int, loss: Loss
) -> Layers:
    rng = np.random.default_rng(seed)
    layers = adam.random_layers((x.shape[1], *hidden, y.shape[1]), rng)
    return _Schedule(_RATES, steps, penalty, loss).train(layers, x, y, rng)


@dataclass(frozen=True)
class _Schedule:
    rates: tuple[float, ...]  # each for an equal share of the steps
    steps: int
    penalty: float
    loss: Loss

    def train(
        self, layers: Layers, x: np.ndarray, y: np.ndarray, rng: np.random.Generator, error: float = 1.0
    ) -> Layers:
        """``x`` and ``y`` are standardised, and ``error`` is the mean squared one of the ``layers`` so far."""
        x = np.ascontiguousarray(x, np.float32)
        y = np.ascontiguousarray(y, np.float32)
        for rate in self.rates:
            # The best penalty is proportional to the noise variance. A fixed one would underfit clean data.
            share = min(1.0, error / _NOISY_DATA) if self.loss == Loss.SQUARED else 1.0
            penalty = share * (self.penalty * LANES / _PENALTY_BATCH)
            batches = rng.integers(len(x), size=(max(self.steps // len(self.rates), 1), LANES))
            layers, error = adam.train(layers, x, y, batches, rate, penalty, self.loss)
        return layers


def _without_subnormals(layers: Layers) -> Layers:
    """The penalty shrinks unused weights toward zero, and arithmetic on tiny floats is many times slower."""
    weights, biases = ([np.where(np.abs(own) < 1e-7, 0, own).astype(np.float32) for own in arrays] for arrays in layers)
    return weights, biases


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

    def continued(self, x: np.ndarray, y: np.ndarray, seed: int) -> "ScaledMLP":
        """Another, which has gone on from this one's weights with other rows. With few rows it starts afresh."""
        other = copy(self).set_params(random_state=seed)
        if len(x) <= _FULL_BATCH_ROWS:
            return other.fit(x, y)
        other.network_ = trained_further(self.network_, x, y, self.alpha, self.steps, seed)
        return other

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.network_.predict(validate_data(self, X, reset=False, dtype=np.float64))
