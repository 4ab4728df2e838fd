"""A fitted multilayer perceptron as plain arrays, so that scoring and stored models need no scikit-learn."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from monitor.stats.compiled import array, compiled, inlined

_TILE = 128  # records at a time: their activations fit the processor's first-level cache
_AT_ONCE = 4  # inputs of a neuron that are added up before its sum is stored again
_INPUT_LIMIT = 1e6  # standard deviations; it keeps float32 finite


@inlined
def _neuron(inputs: np.ndarray, count: int, weights: np.ndarray, bias: float, sums: np.ndarray) -> None:
    """One neuron's ``sums`` (record,) over the first ``count`` rows of ``inputs`` (neuron, record)."""
    for record in range(_TILE):
        sums[record] = bias
    for at in range(0, count, _AT_ONCE):
        first = weights[at]
        second = weights[at + 1]
        third = weights[at + 2]
        fourth = weights[at + 3]
        for record in range(_TILE):
            pair = first * inputs[at, record] + second * inputs[at + 1, record]
            sums[record] += pair + (third * inputs[at + 2, record] + fourth * inputs[at + 3, record])


@compiled(array("f8", 2), array("f8"), array("f8"), array("f4", 3), array("f4", 2), array("i8"), array("f8", 2))
def _forward(
    x: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    weights: np.ndarray,
    biases: np.ndarray,
    sizes: np.ndarray,
    result: np.ndarray,
) -> None:
    """The arguments are as in ``Network._packed``. ``result`` is (output, record).

    Every record goes through the same additions in the same order, so its result does not depend on its batch. BLAS
    would round differently for each shape of matrix.
    """
    below = np.zeros((weights.shape[2], _TILE), np.float32)
    above = np.zeros((weights.shape[2], _TILE), np.float32)
    sums = np.zeros(_TILE, np.float32)
    for start in range(0, len(x), _TILE):
        records = min(_TILE, len(x) - start)
        below[: sizes[0]] = 0
        for column in range(x.shape[1]):
            factor = 1 / scale[column]
            for record in range(records):
                standard = (x[start + record, column] - mean[column]) * factor
                below[column, record] = min(max(standard, -_INPUT_LIMIT), _INPUT_LIMIT)
        for depth in range(len(weights) - 1):
            for neuron in range(sizes[depth + 1]):
                _neuron(below, sizes[depth], weights[depth, neuron], biases[depth, neuron], sums)
                for record in range(_TILE):
                    above[neuron, record] = np.float32(0) if sums[record] < 0 else sums[record]
            below, above = above, below
        for output in range(len(result)):
            _neuron(below, sizes[-2], weights[-1, output], biases[-1, output], sums)
            for record in range(records):
                result[output, start + record] = sums[record]


@dataclass(frozen=True)
class Network:
    """Standardised inputs, ReLU layers in float32, and a linear output."""

    input_mean: np.ndarray
    input_scale: np.ndarray
    weights: list[np.ndarray]  # each layer's, (inputs, outputs)
    biases: list[np.ndarray]
    output_mean: np.ndarray
    output_scale: np.ndarray

    @cached_property
    def _packed(self) -> tuple[np.ndarray, ...]:
        """The inputs' means and scales, weights (layer, output, input), biases (layer, output), and each layer's size.

        The layers are padded with zeros.
        """
        sizes = np.array([len(self.input_mean), *map(len, self.biases)])
        if [weight.shape for weight in self.weights] != list(pairwise(sizes)) or not self.weights:
            raise ValueError("the layers of the network do not fit together")
        if (len(self.input_scale), len(self.output_mean)) != (sizes[0], sizes[-1]):
            raise ValueError("the scales of the network do not fit its layers")
        sizes += -sizes % _AT_ONCE
        weights = np.zeros((len(self.weights), sizes.max(), sizes.max()), np.float32)
        biases = np.zeros(weights.shape[:2], np.float32)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            weights[depth, : weight.shape[1], : weight.shape[0]] = weight.T
            biases[depth, : len(bias)] = bias
        return np.array(self.input_mean, float), np.array(self.input_scale, float), weights, biases, sizes

    def __getstate__(self) -> dict[str, object]:
        """Without the packed copy: joblib may load arrays as read-only, which compiled code refuses."""
        return {name: value for name, value in vars(self).items() if name != "_packed"}

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """From (record, input) to (record, output). A record's result does not depend on the others."""
        if x.shape[1:] != self.input_mean.shape:
            raise ValueError(f"the network takes {len(self.input_mean)} inputs, and not {x.shape[1:]}")
        result = np.empty((len(self.output_mean), len(x)))
        if x.dtype != float or not x.flags.behaved:  # compiled code wants it writeable and aligned
            x = x.astype(float)
        _forward(x, *self._packed, result)
        result *= self.output_scale[:, None]
        result += self.output_mean[:, None]
        return result.T

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.outputs(x)[:, 0]

    def rescaled(self, factor: np.ndarray, shift: np.ndarray) -> "Network":
        """The network whose outputs are these outputs times ``factor``, plus ``shift``."""
        return replace(self, output_scale=self.output_scale * factor, output_mean=self.output_mean * factor + shift)
