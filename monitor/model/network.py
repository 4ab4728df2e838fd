"""A fitted multilayer perceptron as plain arrays, so that scoring and stored models need no scikit-learn."""

from dataclasses import dataclass, replace

import numpy as np

# BLAS picks its kernel by matrix shape, and kernels round differently. With one fixed shape, a row's result does not
# depend on the batch that it came in.
_TILE = 128
_ROWS_IN_CACHE = 16 * _TILE
_INPUT_LIMIT = 1e6


@dataclass(frozen=True)
class Network:
    """Standardised inputs, ReLU layers in float32, and a linear output."""

    input_mean: np.ndarray
    input_scale: np.ndarray
    weights: list[np.ndarray]
    biases: list[np.ndarray]
    output_mean: np.ndarray
    output_scale: np.ndarray

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """Shape (rows, outputs)."""
        result = np.empty((len(x), len(self.output_mean)))
        for start in range(0, len(x), _ROWS_IN_CACHE):
            rows = x[start : start + _ROWS_IN_CACHE]
            layer = np.zeros((-(-len(rows) // _TILE) * _TILE, x.shape[1]), np.float32)
            layer[: len(rows)] = np.clip((rows - self.input_mean) / self.input_scale, -_INPUT_LIMIT, _INPUT_LIMIT)
            # Records run along the last axis, where NumPy's loops are fast.
            tiles = layer.reshape(-1, _TILE, x.shape[1]).transpose(0, 2, 1)
            for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
                if depth:
                    np.maximum(tiles, 0, out=tiles)
                tiles = weight.T @ tiles
                tiles += bias[:, None]
            result[start : start + len(rows)] = tiles.transpose(0, 2, 1).reshape(len(layer), -1)[: len(rows)]
        return result * self.output_scale + self.output_mean

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.outputs(x)[:, 0]

    def rescaled(self, factor: np.ndarray, shift: np.ndarray) -> "Network":
        """The network whose outputs are these outputs times ``factor``, plus ``shift``."""
        return replace(self, output_scale=self.output_scale * factor, output_mean=self.output_mean * factor + shift)
