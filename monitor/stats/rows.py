"""Passes over the rows of a narrow table. NumPy is several times slower at these, as it loops along each row."""

from collections.abc import Sequence

import numpy as np

from monitor.stats.compiled import array, compiled


def rows_beyond(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The indexes of the rows of ``values`` (row, column) with a value below its ``low`` or above its ``high``."""
    if not values.shape[1:] == low.shape == high.shape:
        raise ValueError(f"expected {len(low)} columns, and got {values.shape[1:]}")
    beyond = np.empty(len(values), bool)
    _mark_beyond(_as_compiled(values), _as_compiled(low), _as_compiled(high), beyond)
    return np.flatnonzero(beyond)


def take_columns(values: np.ndarray, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """``values[:, columns]``, and whether each of its rows has a NaN."""
    taken = np.empty((len(values), len(columns)))
    has_gap = np.empty(len(values), bool)
    _take(_as_compiled(values), np.arange(values.shape[1])[columns], taken, has_gap)
    return taken, has_gap


def _as_compiled(values: np.ndarray) -> np.ndarray:
    return np.require(values, float, ["WRITEABLE", "ALIGNED"])


@compiled(array("f8", 2), array("f8"), array("f8"), array(bool))
def _mark_beyond(values: np.ndarray, low: np.ndarray, high: np.ndarray, beyond: np.ndarray) -> None:
    for row in range(len(values)):
        found = False
        for column in range(len(low)):
            found |= (values[row, column] < low[column]) | (values[row, column] > high[column])
        beyond[row] = found


@compiled(array("f8", 2), array("i8"), array("f8", 2), array(bool))
def _take(values: np.ndarray, columns: np.ndarray, taken: np.ndarray, has_gap: np.ndarray) -> None:
    for row in range(len(values)):
        found = False
        for at in range(len(columns)):
            value = values[row, columns[at]]
            taken[row, at] = value
            found |= np.isnan(value)
        has_gap[row] = found
