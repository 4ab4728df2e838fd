"""Tells how far a combination of inputs is from all that a model was fitted on.

Each input can be within its usual range while their combination is new, and a model errs there. So the training
records are summed up as a few clusters, in coordinates in which the inputs are uncorrelated. A record's *widening* is
its distance from the nearest cluster, in units of the distance within which nearly all training records lie. It is at
least 1. The record's evidence is divided by it. Its interval grows only by the square root, since a model is often
right in new conditions too, and every needlessly wide interval costs.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from monitor.intervals.lanes import LANES, load, repeated, store, table
from monitor.intervals.network import by_column
from monitor.stats.compiled import array, compiled, rows_of

MOST_WIDENING = 8.0  # a wrong feature makes records unfamiliar too, and must still be found

_CLUSTERS = 16
_ROWS_PER_CLUSTER = 30
_MOST_ROWS = 4000
_FAMILIAR_SHARE = 0.95
_RIDGE = 0.01  # of each input's variance: nearly equal inputs may differ by a tenth of their spread


@dataclass(frozen=True)
class Familiarity:
    mean: np.ndarray  # (input,)
    whitening: np.ndarray  # (coordinate, input), lower triangular
    centres: np.ndarray  # (cluster, coordinate)
    radii: np.ndarray  # (cluster,): the distance from which the widening grows

    @classmethod
    def of(cls, x: np.ndarray, rng: np.random.Generator) -> "Familiarity":
        """``x`` is (record, input)."""
        from scipy.cluster.vq import kmeans2

        x = x[:: -(-len(x) // _MOST_ROWS)]
        mean = x.mean(axis=0)
        variance = np.maximum(x.var(axis=0), (1e-6 * mean) ** 2 + 1e-300)
        covariance = (x - mean).T @ (x - mean) / len(x) + _RIDGE * np.diag(variance)
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
        points = (x - mean) @ whitening.T
        distinct = np.unique(points, axis=0)
        count = min(_CLUSTERS, max(len(distinct) // _ROWS_PER_CLUSTER, 1))
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which is dropped
            centres, label = kmeans2(points, rng.choice(distinct, count, replace=False), minit="matrix")
        squares = ((points - centres[label]) ** 2).sum(axis=1)
        sizes = np.bincount(label, minlength=count)
        # A tight cluster, such as one flight's cruise, must not make its near surroundings unfamiliar.
        radii = np.sqrt(np.maximum(np.bincount(label, squares, count) / np.maximum(sizes, 1), squares.mean() + _RIDGE))
        familiar = max(float(np.quantile(np.sqrt(squares) / radii[label], _FAMILIAR_SHARE)), 1.0)
        return cls(mean, whitening, centres[sizes > 0], familiar * radii[sizes > 0])

    def widening(self, x: np.ndarray) -> np.ndarray:
        """From (record, input) to (record,). A record's result does not depend on the others."""
        if {*x.shape[1:], *self.mean.shape, *self.whitening.shape, *self.centres.shape[1:]} != {len(self.mean)}:
            raise ValueError("the clusters do not fit the inputs")
        result = np.empty(len(x))
        arrays = (np.array(own, float) for own in (self.mean, self.whitening, self.centres, self.radii))
        _widening(by_column(x), *arrays, result)
        return result


@compiled(rows_of("f8"), array("f8"), array("f8", 2), array("f8", 2), array("f8"), array("f8"))
def _widening(
    x: np.ndarray, mean: np.ndarray, whitening: np.ndarray, centres: np.ndarray, radii: np.ndarray, result: np.ndarray
) -> None:
    """``x`` is (input, record)."""
    inputs = len(mean)
    centred = table(inputs)
    points = table(inputs)
    squares = table(1)
    nearest = np.empty(LANES, np.float32)
    for start in range(0, len(result), LANES):
        for row in range(inputs):
            readings = x[row, start : start + LANES]
            middle = mean[row]
            scale = whitening[row, row]  # keeps every number near 1
            for lane in range(len(readings)):
                centred[row, lane] = (readings[lane] - middle) * scale
            point = repeated(0)
            for column in range(row + 1):
                point += repeated(whitening[row, column] / whitening[column, column]) * load(centred, column)
            store(points, row, point)
        nearest[:] = MOST_WIDENING**2
        for cluster in range(min(len(centres), len(radii))):
            square = repeated(0)
            for row in range(inputs):
                step = load(points, row) - repeated(centres[cluster, row])
                square += step * step
            store(squares, 0, square * repeated(1 / radii[cluster] ** 2))
            for lane in range(LANES):
                nearest[lane] = squares[0, lane] if squares[0, lane] < nearest[lane] else nearest[lane]
        for lane in range(min(LANES, len(result) - start)):
            result[start + lane] = np.sqrt(max(nearest[lane], 1.0))
