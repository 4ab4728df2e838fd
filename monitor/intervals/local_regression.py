"""Kernel and local polynomial regression, which scikit-learn lacks."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.validation import check_is_fitted, validate_data

_ROWS_AT_ONCE = 2048  # bounds the memory, which is rows times neighbours times terms


class LocalPolynomialRegressor(RegressorMixin, BaseEstimator):
    """A weighted polynomial fit around each point. Degree 0 is Nadaraya-Watson kernel regression.

    The kernel is the tricube, and it reaches as far as the ``n_neighbors`` nearest training rows.
    """

    def __init__(self, degree: int = 1, n_neighbors: int = 50, ridge: float = 1e-3) -> None:
        self.degree = degree
        self.n_neighbors = n_neighbors
        self.ridge = ridge

    def fit(self, X: Any, y: Any) -> "LocalPolynomialRegressor":
        self.x_, self.y_ = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        self.neighbors_ = NearestNeighbors(n_neighbors=min(self.n_neighbors, len(self.x_))).fit(self.x_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        x = validate_data(self, X, reset=False, dtype=np.float64)
        return np.concatenate([self._predict(x[at : at + _ROWS_AT_ONCE]) for at in range(0, len(x), _ROWS_AT_ONCE)])

    def _predict(self, x: np.ndarray) -> np.ndarray:
        distance, nearest = self.neighbors_.kneighbors(x)
        reach = 1.05 * distance[:, -1:] + 1e-12  # so that the farthest neighbour keeps some weight
        weights = (1 - (distance / reach) ** 3) ** 3
        offsets = (self.x_[nearest] - x[:, None]) / reach[:, :, None]
        terms = [
            offsets[:, :, list(powers)].prod(axis=2)
            for degree in range(self.degree + 1)
            for powers in combinations_with_replacement(range(x.shape[1]), degree)
        ]
        design = np.stack(terms, axis=2)
        weighted = (design * weights[:, :, None]).transpose(0, 2, 1)
        slopes_only = np.diag(np.r_[0.0, np.full(len(terms) - 1, self.ridge)])
        return np.linalg.solve(weighted @ design + slopes_only, weighted @ self.y_[nearest][:, :, None])[:, 0, 0]
