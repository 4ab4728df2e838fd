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

from monitor.stats.compiled import array, compiled

MOST_WIDENING = 8.0  # a wrong feature makes records unfamiliar too, and must still be found

_CLUSTERS = 16
_ROWS_PER_CLUSTER = 30
_MOST_ROWS = 4000
_FAMILIAR_SHARE = 0.95
_RIDGE = 0.01  # of each input's variance: nearly equal inputs may differ by a tenth of their spread
_TILE = 128  # records at a time, as in network.py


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
        _widening(np.require(x, float, ["WRITEABLE", "ALIGNED"]), *arrays, result)
        return result


@compiled(array("f8", 2), array("f8"), array("f8", 2), array("f8", 2), array("f8"), array("f8"))
def _widening(
    x: np.ndarray, mean: np.ndarray, whitening: np.ndarray, centres: np.ndarray, radii: np.ndarray, result: np.ndarray
) -> None:
    inputs = len(mean)
    centred = np.zeros((inputs, _TILE), np.float32)
    points = np.zeros((inputs, _TILE), np.float32)
    squares = np.zeros(_TILE, np.float32)
    nearest = np.zeros(_TILE, np.float32)
    for start in range(0, len(x), _TILE):
        records = min(_TILE, len(x) - start)
        for row in range(inputs):
            scale = whitening[row, row]  # keeps every number near 1
            for record in range(records):
                centred[row, record] = (x[start + record, row] - mean[row]) * scale
            points[row] = 0
            for column in range(row + 1):
                weight = np.float32(whitening[row, column] / whitening[column, column])
                for record in range(_TILE):
                    points[row, record] += weight * centred[column, record]
        nearest[:] = MOST_WIDENING**2
        for cluster in range(min(len(centres), len(radii))):
            squares[:] = 0
            for row in range(inputs):
                centre = np.float32(centres[cluster, row])
                for record in range(_TILE):
                    step = points[row, record] - centre
                    squares[record] += step * step
            factor = np.float32(radii[cluster] ** -2)
            for record in range(_TILE):
                square = squares[record] * factor
                nearest[record] = square if square < nearest[record] else nearest[record]
        for record in range(records):
            result[start + record] = np.sqrt(max(nearest[record], 1.0))
