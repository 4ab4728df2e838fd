"""Minibatch training of a ReLU network, with MLPRegressor's losses, initialisation and Adam.

A fit trains dozens of tiny networks. At that size an interpreted step is mostly overhead, so the loop is compiled.

All of a network's parameters lie in one flat array. A layer there has shape (outputs, inputs + 1): its last column is
the bias, which meets a row of ones below the layer's inputs. Within a batch, records are columns.
"""

from enum import IntEnum
from itertools import pairwise

import numpy as np

from monitor.stats.compiled import array, compiled, inlined, scalar

Layers = tuple[list[np.ndarray], list[np.ndarray]]  # each layer's weights (inputs, outputs) and biases (outputs,)

# Adam's usual constants.
_MOMENTUM = 0.9
_MEMORY = 0.999
_EPSILON = 1e-8

_LARGEST_LOG = 30.0  # keeps the exponential finite in float32
_NEGLIGIBLE = 1e-12  # set to zero, before it decays into a subnormal number, on which arithmetic is slow
_LAST_STEPS = 32  # that measure the training error: several thousand records


class Loss(IntEnum):
    SQUARED = 0  # the outputs are means
    POISSON = 1  # the outputs are the logarithms of means
    ABSOLUTE = 2  # the outputs are medians


def random_layers(sizes: tuple[int, ...], rng: np.random.Generator) -> Layers:
    """Glorot's uniform initialisation. ``sizes`` are those of the input, the hidden layers and the output."""
    weights = []
    biases = []
    for inputs, outputs in pairwise(sizes):
        limit = np.sqrt(6 / (inputs + outputs))
        weights.append(rng.uniform(-limit, limit, (inputs, outputs)).astype(np.float32))
        biases.append(rng.uniform(-limit, limit, outputs).astype(np.float32))
    return weights, biases


def train(
    start: Layers, x: np.ndarray, y: np.ndarray, batches: np.ndarray, rate: float, penalty: float, loss: Loss
) -> tuple[Layers, float]:
    """The layers after one step for each batch, and the mean squared error of the last few batches.

    ``x`` (record, input) and ``y`` (record, output) are float32, and ``batches`` (step, place) holds row numbers.
    ``penalty`` weighs the squared weights against the summed loss of one batch.
    """
    layers = [np.column_stack([weight.T, bias]) for weight, bias in zip(*start, strict=True)]
    sizes = np.array([x.shape[1], *(len(layer) for layer in layers)], np.int64)
    flat = np.concatenate([layer.ravel() for layer in layers], dtype=np.float32)
    error = _descend(flat, sizes, x, y, batches, rate, penalty, int(loss))
    weights = []
    biases = []
    for depth in range(len(layers)):
        layer = _layer(flat, sizes, depth)
        weights.append(layer[:, :-1].T.copy())
        biases.append(layer[:, -1].copy())
    return (weights, biases), error


@inlined
def _layer(flat: np.ndarray, sizes: np.ndarray, depth: int) -> np.ndarray:
    """One layer's part of the parameters, or of an array that is laid out like them."""
    start = 0
    for below in range(depth):
        start += sizes[below + 1] * (sizes[below] + 1)
    outputs = sizes[depth + 1]
    inputs = sizes[depth] + 1
    return flat[start : start + outputs * inputs].reshape((outputs, inputs))


@inlined
def _forward(parameters: np.ndarray, sizes: np.ndarray, activations: np.ndarray) -> None:
    """Fills ``activations`` (depth, unit, place) upward from the inputs at depth 0."""
    for depth in range(len(sizes) - 1):
        above = activations[depth + 1, : sizes[depth + 1]]
        np.dot(_layer(parameters, sizes, depth), activations[depth, : sizes[depth] + 1], above)
        if depth < len(sizes) - 2:
            values = above.reshape(-1)
            for at in range(len(values)):
                values[at] = max(values[at], np.float32(0))


@inlined
def _backward(
    parameters: np.ndarray, sizes: np.ndarray, activations: np.ndarray, deltas: np.ndarray, gradient: np.ndarray
) -> None:
    """Fills in the gradient of the batch's summed loss, from the output's errors at the last depth of ``deltas``."""
    for depth in range(len(sizes) - 2, -1, -1):
        above = deltas[depth + 1, : sizes[depth + 1]]
        inputs = activations[depth, : sizes[depth] + 1]
        np.dot(above, inputs.T, _layer(gradient, sizes, depth))
        if depth > 0:
            below = deltas[depth, : sizes[depth] + 1]
            np.dot(_layer(parameters, sizes, depth).T, above, below)
            slopes = below.reshape(-1)
            values = inputs.reshape(-1)
            for at in range(len(slopes)):
                slopes[at] *= np.float32(values[at] > 0)


@inlined
def _flushed(value: np.float32) -> np.float32:
    return value if abs(value) > np.float32(_NEGLIGIBLE) else np.float32(0)


@compiled(
    array(np.float32),
    array(np.int64),
    array(np.float32, 2),
    array(np.float32, 2),
    array(np.int64, 2),
    scalar(float),
    scalar(float),
    scalar(np.int64),
)
def _descend(
    flat: np.ndarray,
    sizes: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    batches: np.ndarray,
    rate: float,
    penalty: float,
    loss: int,
) -> float:
    """Updates the parameters in ``flat``."""
    steps, batch = batches.shape
    top = len(sizes) - 1
    parameters = flat.copy()  # known to be contiguous, which matrix products need
    gradient = np.zeros_like(parameters)
    mean = np.zeros_like(parameters)
    square = np.zeros_like(parameters)
    decay = np.zeros_like(parameters)
    for depth in range(top):
        _layer(decay, sizes, depth)[:, :-1] = penalty
    activations = np.ones((len(sizes), sizes.max() + 1, batch), np.float32)
    deltas = np.zeros_like(activations)
    epsilon = np.float32(batch * _EPSILON)
    squared_error = 0.0

    for step in range(steps):
        for place in range(batch):
            row = batches[step, place]
            for field in range(sizes[0]):
                activations[0, field, place] = x[row, field]
        _forward(parameters, sizes, activations)
        for output in range(sizes[top]):
            for place in range(batch):
                predicted = activations[top, output, place]
                if loss == Loss.POISSON:
                    predicted = np.exp(min(predicted, np.float32(_LARGEST_LOG)))
                error = predicted - y[batches[step, place], output]
                deltas[top, output, place] = np.sign(error) if loss == Loss.ABSOLUTE else error
                if step >= steps - _LAST_STEPS:
                    squared_error += error * error
        _backward(parameters, sizes, activations, deltas, gradient)

        size = np.float32(rate * np.sqrt(1 - _MEMORY ** (step + 1)) / (1 - _MOMENTUM ** (step + 1)))
        for at in range(len(parameters)):
            slope = gradient[at] + decay[at] * parameters[at]
            mean[at] = _flushed(mean[at] + np.float32(1 - _MOMENTUM) * (slope - mean[at]))
            square[at] = _flushed(square[at] + np.float32(1 - _MEMORY) * (slope * slope - square[at]))
            parameters[at] = _flushed(parameters[at] - size * mean[at] / (np.sqrt(square[at]) + epsilon))

    for at in range(len(flat)):
        flat[at] = parameters[at]
    return squared_error / (min(steps, _LAST_STEPS) * batch * sizes[top])
