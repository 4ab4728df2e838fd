"""A fitted multilayer perceptron as plain arrays, so that scoring and stored models need no scikit-learn."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from monitor.intervals.lanes import LANES, load, repeated, store, summed, table, where_positive
from monitor.stats.compiled import array, compiled, inlined, rows_of

Layers = tuple[list[np.ndarray], list[np.ndarray]]  # each layer's weights (inputs, outputs) and biases (outputs,)

_INPUT_LIMIT = 1e6  # standard deviations; it keeps float32 finite


def flattened(layers: Layers) -> tuple[np.ndarray, np.ndarray]:
    """All parameters in one array, and the sizes of the input and of each layer.

    The array goes neuron by neuron: its weights, and then its bias.
    """
    weights, biases = layers
    rows = [np.column_stack([weight.T, bias]).ravel() for weight, bias in zip(weights, biases, strict=True)]
    return np.concatenate(rows, dtype=np.float32), np.array([len(weights[0]), *map(len, biases)], np.int64)


def by_column(x: np.ndarray) -> np.ndarray:
    """From (record, input) to (input, record), for compiled code. It costs no copy if ``x`` is in Fortran's order."""
    columns = x.T
    return columns if columns.flags.carray and x.dtype == float else np.array(columns, float, order="C")


@inlined
def load_input(readings: np.ndarray, mean: float, scale: float, lanes: np.ndarray) -> None:
    factor = 1 / scale
    for lane in range(len(readings)):
        lanes[lane] = min(max((readings[lane] - mean) * factor, -_INPUT_LIMIT), _INPUT_LIMIT)


@inlined
def forward(parameters: np.ndarray, sizes: np.ndarray, values: np.ndarray, fires: np.ndarray) -> None:
    """Fills in ``values``, a table with a row for each input and then for each neuron, from the inputs' rows.

    ``fires`` starts as True for each row, and becomes False for a hidden neuron that is zero in every lane. About half
    of a trained network's are, and skipping them changes no sum. The other arguments are from ``flattened``.
    """
    at = 0
    below = 0
    for depth in range(1, len(sizes)):
        inputs = sizes[depth - 1]
        for neuron in range(below + inputs, below + inputs + sizes[depth]):
            weights = parameters[at : at + inputs + 1]
            total = repeated(weights[inputs])
            for place in range(inputs):
                if fires[below + place]:
                    total += repeated(weights[place]) * load(values, below + place)
            if depth < len(sizes) - 1:
                total = where_positive(total, total)
                fires[neuron] = summed(total) != 0
            store(values, neuron, total)
            at += inputs + 1
        below += inputs


@compiled(rows_of("f8"), array("f8", 2), array("f8", 2), array("f4"), array("i8"), rows_of("f8"))
def _outputs(
    inputs: np.ndarray,
    input_scaling: np.ndarray,
    output_scaling: np.ndarray,
    parameters: np.ndarray,
    sizes: np.ndarray,
    result: np.ndarray,
) -> None:
    """From ``inputs`` (input, record) to ``result`` (output, record). The other arguments are ``Network.packed``.

    Every record goes through the same additions in the same order, so its result does not depend on its batch. BLAS
    would round differently for each shape of matrix.
    """
    values = table(sizes.sum())
    fires = np.ones(len(values), np.bool_)
    first_output = len(values) - len(result)
    for start in range(0, inputs.shape[1], LANES):
        for place in range(len(inputs)):
            mean, scale = input_scaling[:, place]
            load_input(inputs[place, start : start + LANES], mean, scale, values[place])
        forward(parameters, sizes, values, fires)
        for output in range(len(result)):
            mean, scale = output_scaling[:, output]
            own = result[output, start : start + LANES]
            for lane in range(len(own)):
                own[lane] = values[first_output + output, lane] * scale + mean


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
    def packed(self) -> tuple[np.ndarray, ...]:
        """The inputs' means and scales, the outputs' means and scales, and what ``flattened`` gives."""
        sizes = np.array([len(self.input_mean), *map(len, self.biases)])
        if [weight.shape for weight in self.weights] != list(pairwise(sizes)) or not self.weights:
            raise ValueError("the layers of the network do not fit together")
        if (len(self.input_scale), len(self.output_mean)) != (sizes[0], sizes[-1]):
            raise ValueError("the scales of the network do not fit its layers")
        input_scaling = np.array([self.input_mean, self.input_scale], float)
        output_scaling = np.array([self.output_mean, self.output_scale], float)
        return input_scaling, output_scaling, *flattened((self.weights, self.biases))

    def __getstate__(self) -> dict[str, object]:
        """Without the packed copy: joblib may load arrays as read-only, which compiled code refuses."""
        return {name: value for name, value in vars(self).items() if name != "packed"}

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """From (record, input) to (record, output). A record's result does not depend on the others."""
        if x.shape[1:] != self.input_mean.shape:
            raise ValueError(f"the network takes {len(self.input_mean)} inputs, and not {x.shape[1:]}")
        result = np.empty((len(self.output_mean), len(x)))
        _outputs(by_column(x), *self.packed, result)
        return result.T

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.outputs(x)[:, 0]

    def rescaled(self, factor: np.ndarray, shift: np.ndarray) -> "Network":
        """The network whose outputs are these outputs times ``factor``, plus ``shift``."""
        return replace(self, output_scale=self.output_scale * factor, output_mean=self.output_mean * factor + shift)
