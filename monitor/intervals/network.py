"""A fitted multilayer perceptron as plain arrays, so that scoring and stored models need no scikit-learn."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

_ROWS_IN_CACHE = 2048  # their activations fit the processor's second-level cache
_INPUT_LIMIT = 1e6  # standard deviations; it keeps float32 finite


def _tiles(rows: np.ndarray, width: int) -> np.ndarray:
    """Shape (tile, field, record): records run along the last axis, where NumPy's loops are fast."""
    padded = np.zeros((-(-len(rows) // width) * width, rows.shape[1]), np.float32)
    padded[: len(rows)] = rows
    return padded.reshape(-1, width, rows.shape[1]).transpose(0, 2, 1)


@cache
def _tile_width(shapes: tuple[tuple[int, ...], ...]) -> int:
    """The most records that can share a matrix product without their place in it changing their result.

    A record's result must not depend on its batch. But BLAS rounds differently for each shape of matrix, and on some
    processors for each part of one.
    """
    rng = np.random.default_rng(0)

    def even(width: int, depth: int) -> bool:
        weight = rng.normal(size=shapes[depth]).astype(np.float32)
        rows = rng.normal(size=(32, shapes[depth][0]))
        tiles = _tiles(rows.repeat(width, axis=0), width)
        product = weight.T @ (tiles.copy() if depth else tiles)
        return bool((product == product[:, :, :1]).all())

    return next(width for width in (128, 16, 8, 1) if all(even(width, depth) for depth in range(len(shapes))))


@dataclass(frozen=True)
class Network:
    """Standardised inputs, ReLU layers in float32, and a linear output."""

    input_mean: np.ndarray
    input_scale: np.ndarray
    weights: list[np.ndarray]  # each layer's, (inputs, outputs)
    biases: list[np.ndarray]
    output_mean: np.ndarray
    output_scale: np.ndarray

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """From (record, input) to (record, output). A record's result does not depend on the others."""
        result = np.empty((len(x), len(self.output_mean)))
        width = _tile_width(tuple(weight.shape for weight in self.weights))
        biases = [bias[:, None].repeat(width, axis=1) for bias in self.biases]
        for start in range(0, len(x), _ROWS_IN_CACHE):
            rows = x[start : start + _ROWS_IN_CACHE]
            tiles = _tiles(np.clip((rows - self.input_mean) / self.input_scale, -_INPUT_LIMIT, _INPUT_LIMIT), width)
            for depth, (weight, bias) in enumerate(zip(self.weights, biases, strict=True)):
                if depth:
                    np.maximum(tiles, np.zeros(tiles.shape[1:], np.float32), out=tiles)  # faster than with a scalar
                tiles = weight.T @ tiles
                tiles += bias
            result[start : start + len(rows)] = tiles.transpose(0, 2, 1).reshape(-1, result.shape[1])[: len(rows)]
        return result * self.output_scale + self.output_mean

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.outputs(x)[:, 0]

    def rescaled(self, factor: np.ndarray, shift: np.ndarray) -> "Network":
        """The network whose outputs are these outputs times ``factor``, plus ``shift``."""
        return replace(self, output_scale=self.output_scale * factor, output_mean=self.output_mean * factor + shift)
