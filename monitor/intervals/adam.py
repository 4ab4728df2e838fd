"""Minibatch training of a ReLU network, with MLPRegressor's losses, initialisation and Adam.

A fit trains dozens of tiny networks. At that size an interpreted step is mostly overhead, so the loop is compiled.

A batch has one record in each lane: see lanes.py.
"""

from enum import IntEnum
from itertools import pairwise

import numpy as np

from monitor.intervals.lanes import LANES, load, repeated, store, summed, table, where_positive
from monitor.intervals.network import Layers, flattened, forward
from monitor.stats.compiled import array, compiled, inlined, scalar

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

    ``x`` (record, input) and ``y`` (record, output) are float32, and ``batches`` (step, lane) holds row numbers.
    ``penalty`` weighs the squared weights against the summed loss of one batch.
    """
    if batches.shape[1] != LANES:
        raise ValueError(f"a batch must have {LANES} records")
    flat, sizes = flattened(start)
    error = _descend(flat, sizes, x, y, batches, rate, penalty, int(loss))
    weights = []
    biases = []
    for inputs, outputs in pairwise(sizes):
        own, flat = np.split(flat, [outputs * (inputs + 1)])
        layer = own.reshape(outputs, inputs + 1)
        weights.append(layer[:, :-1].T.copy())
        biases.append(layer[:, -1].copy())
    return (weights, biases), error


@inlined
def _backward(
    parameters: np.ndarray,
    sizes: np.ndarray,
    values: np.ndarray,
    fires: np.ndarray,
    slopes: np.ndarray,
    penalty: np.float32,
    gradient: np.ndarray,
) -> None:
    """Fills in the ``gradient`` of the batch's summed loss and of the penalty.

    ``slopes`` is laid out like ``values``. It holds how the loss changes with each neuron's sum, at first for the
    outputs only. It is not filled in for a neuron that does not fire, whose slope is zero.
    """
    start = len(parameters)
    above = len(values) - sizes[-1]
    for depth in range(len(sizes) - 1, 0, -1):
        inputs = sizes[depth - 1]
        below = above - inputs
        start -= sizes[depth] * (inputs + 1)
        for neuron in range(sizes[depth]):
            at = start + neuron * (inputs + 1)
            weights = parameters[at : at + inputs]
            own = gradient[at : at + inputs + 1]
            for place in range(inputs):
                own[place] = penalty * weights[place]
            own[inputs] = 0
            if not fires[above + neuron]:
                continue
            slope = load(slopes, above + neuron)
            own[inputs] = summed(slope)
            for place in range(inputs):
                if fires[below + place]:
                    own[place] += summed(slope * load(values, below + place))
        for place in range(inputs if depth > 1 else 0):
            if not fires[below + place]:
                continue
            weights = parameters[start + place :]
            total = repeated(0)
            for neuron in range(sizes[depth]):
                if fires[above + neuron]:
                    total += repeated(weights[neuron * (inputs + 1)]) * load(slopes, above + neuron)
            store(slopes, below + place, where_positive(load(values, below + place), total))
        above = below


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
    steps = len(batches)
    parameters = flat.copy()  # known to be contiguous, so that the loop over them is vectorised
    gradient = np.zeros_like(parameters)
    mean = np.zeros_like(parameters)
    square = np.zeros_like(parameters)
    values = table(sizes.sum())
    slopes = table(sizes.sum())
    fires = np.ones(len(values), np.bool_)
    first_output = len(values) - sizes[-1]
    epsilon = np.float32(LANES * _EPSILON)
    squared_error = 0.0

    for step in range(steps):
        for lane in range(LANES):
            record = x[batches[step, lane]]
            for field in range(len(record)):
                values[field, lane] = record[field]
        forward(parameters, sizes, values, fires)
        for output in range(sizes[-1]):
            for lane in range(LANES):
                predicted = values[first_output + output, lane]
                if loss == Loss.POISSON:
                    predicted = np.exp(min(predicted, np.float32(_LARGEST_LOG)))
                error = predicted - y[batches[step, lane], output]
                slopes[first_output + output, lane] = np.sign(error) if loss == Loss.ABSOLUTE else error
                if step >= steps - _LAST_STEPS:
                    squared_error += error * error
        _backward(parameters, sizes, values, fires, slopes, np.float32(penalty), gradient)

        size = np.float32(rate * np.sqrt(1 - _MEMORY ** (step + 1)) / (1 - _MOMENTUM ** (step + 1)))
        for at in range(len(parameters)):
            slope = gradient[at]
            mean[at] = _flushed(mean[at] + np.float32(1 - _MOMENTUM) * (slope - mean[at]))
            square[at] = _flushed(square[at] + np.float32(1 - _MEMORY) * (slope * slope - square[at]))
            parameters[at] = _flushed(parameters[at] - size * mean[at] / (np.sqrt(square[at]) + epsilon))

    for at in range(len(flat)):
        flat[at] = parameters[at]
    return squared_error / (min(steps, _LAST_STEPS) * LANES * sizes[-1])
