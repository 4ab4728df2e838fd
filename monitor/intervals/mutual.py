"""Runs networks that each predict one field from all the others, in one pass over the records."""

from collections.abc import Sequence

import numpy as np

from monitor.intervals.lanes import LANES, table
from monitor.intervals.network import Network, by_column, forward, load_input
from monitor.stats.compiled import array, compiled, rows_of


class MutualNetworks:
    """Network number n predicts field n. All have the same layers, and there may be more fields than networks."""

    def __init__(self, networks: Sequence[Network]) -> None:
        self._packed = [np.stack(arrays) for arrays in zip(*(own.packed for own in networks), strict=True)]

    def subtract_predictions(self, readings: np.ndarray, residuals: np.ndarray) -> None:
        """Fills a row of ``residuals`` (field, record) for each network. ``readings`` is (record, field)."""
        networks, _, inputs = self._packed[0].shape
        if readings.shape[1] != inputs + 1 or residuals.shape != readings.shape[::-1] or networks > inputs + 1:
            raise ValueError("the networks do not fit the fields")
        _residuals(by_column(readings), *self._packed, residuals)


@compiled(rows_of("f8"), array("f8", 3), array("f8", 3), rows_of("f4"), array("i8", 2), rows_of("f4"))
def _residuals(
    fields: np.ndarray,
    input_scalings: np.ndarray,
    output_scalings: np.ndarray,
    parameters: np.ndarray,
    sizes: np.ndarray,
    residuals: np.ndarray,
) -> None:
    """The arguments in the middle are ``Network.packed``, with a first axis for the networks."""
    values = table(sizes.sum(axis=1).max())
    fires = np.ones(len(values), np.bool_)
    for start in range(0, fields.shape[1], LANES):
        for own in range(len(sizes)):
            for place in range(len(fields) - 1):
                others = fields[place + (place >= own), start : start + LANES]
                load_input(others, input_scalings[own, 0, place], input_scalings[own, 1, place], values[place])
            forward(parameters[own], sizes[own], values, fires)
            mean, scale = output_scalings[own, :, 0]
            readings = fields[own, start : start + LANES]
            predicted = values[sizes[own].sum() - 1]
            result = residuals[own, start:]
            for lane in range(len(readings)):
                result[lane] = readings[lane] - (predicted[lane] * scale + mean)
