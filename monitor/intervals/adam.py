"""Minibatch training of a ReLU network, with MLPRegressor's losses, initialisation and Adam.

A fit trains about a hundred tiny networks, and at that size most of MLPRegressor's time is overhead for each step.
"""

from itertools import pairwise

import numpy as np

BATCH = 256

_MOMENTUM, _MEMORY, _EPSILON = 0.9, 0.999, 1e-8
_LARGEST_LOG = 30.0


class Trainer:
    """With ``log_mean`` the loss is Poisson's, and the outputs are logarithms. Otherwise it is the squared error."""

    def __init__(self, sizes: tuple[int, ...], log_mean: bool, rng: np.random.Generator) -> None:
        # A layer's last column is its bias, which meets a row of ones below the activations.
        self._shapes = [(outputs, inputs + 1) for inputs, outputs in pairwise(sizes)]
        self._log_mean = log_mean
        initial = [rng.uniform(-1, 1, shape) * np.sqrt(6 / (sum(shape) - 1)) for shape in self._shapes]
        self._parameters = np.concatenate([layer.ravel() for layer in initial], dtype=np.float32)
        self._gradient = np.zeros_like(self._parameters)
        self._layers, self._layer_gradients = self._split(self._parameters), self._split(self._gradient)
        self._hidden = [np.ones((size + 1, BATCH), np.float32) for size in sizes[1:-1]]
        self._zeros = [np.zeros_like(hidden) for hidden in self._hidden]  # maximum is faster on these than on 0

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        return [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), self._shapes, strict=True)]

    @property
    def weights(self) -> list[np.ndarray]:
        return [layer[:, :-1].T.copy() for layer in self._layers]

    @property
    def biases(self) -> list[np.ndarray]:
        return [layer[:, -1].copy() for layer in self._layers]

    def train(self, x: np.ndarray, y: np.ndarray, batches: np.ndarray, rate: float, penalty: float) -> float:
        """One step for each row of indices in ``batches``. Returns the mean squared error of the last few."""
        inputs, goal = np.column_stack([x, np.ones(len(x))]).astype(np.float32), y.astype(np.float32)
        parameters, gradient, errors = self._parameters, self._gradient, []
        mean, square, decay = np.zeros((3, len(parameters)), np.float32)
        for layer in self._split(decay):
            layer[:, :-1] = penalty
        for step, rows in enumerate(batches, 1):
            error = self._backpropagate(inputs.take(rows, axis=0).T, goal.take(rows, axis=0).T)
            if step > len(batches) - 16:
                errors.append(np.mean(error**2))
            gradient += decay * parameters
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _MEMORY) * (gradient * gradient - square)
            size = rate * (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
            parameters -= size * mean / (np.sqrt(square) + BATCH * _EPSILON)
            if step % 32 == 0:
                for array in (parameters, mean, square):
                    array[np.abs(array) < 1e-12] = 0  # before they decay into subnormal numbers, which are slow
        return float(np.mean(errors))

    def _backpropagate(self, inputs: np.ndarray, goal: np.ndarray) -> np.ndarray:
        """Fills in the gradient of the batch's summed loss, and returns the errors. Records are columns."""
        activations = [inputs, *self._hidden]
        for layer, below, above, zeros in zip(self._layers, activations, self._hidden, self._zeros, strict=False):
            np.dot(layer, below, out=above[:-1])
            np.maximum(above, zeros, out=above)
        output = np.dot(self._layers[-1], activations[-1])
        error = delta = (np.exp(np.minimum(output, _LARGEST_LOG)) if self._log_mean else output) - goal
        for depth in reversed(range(len(self._layers))):
            np.dot(delta, activations[depth].T, out=self._layer_gradients[depth])
            if depth:
                delta = np.dot(self._layers[depth].T, delta)[:-1]
                delta *= activations[depth][:-1] > 0
        return error
