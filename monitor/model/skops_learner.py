"""Stores learners other than the default one, without pickle."""

from typing import Any

from monitor.errors import InputError

# skops itself trusts scikit-learn's estimators. These are the plain data holders inside them, and our own learner.
_TRUSTED = [
    "monitor.model.local_regression.LocalPolynomialRegressor",
    "numpy.dtype",
    "sklearn._loss._loss.CyAbsoluteError",
    "sklearn._loss._loss.CyHalfSquaredError",
    "sklearn._loss.link.IdentityLink",
    "sklearn._loss.link.Interval",
    "sklearn._loss.loss.AbsoluteError",
    "sklearn._loss.loss.HalfSquaredError",
    "sklearn.ensemble._hist_gradient_boosting.binning._BinMapper",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.metrics._dist_metrics.EuclideanDistance64",
    "sklearn.metrics._dist_metrics.ManhattanDistance64",
    "sklearn.neighbors._ball_tree.BallTree",
    "sklearn.neighbors._kd_tree.KDTree",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.neural_network._stochastic_optimizers.SGDOptimizer",
    "sklearn.tree._tree.Tree",
]


def dump_learner(learner: Any) -> bytes:
    from zipfile import ZIP_DEFLATED

    from skops.io import dumps

    return bytes(dumps(learner, compression=ZIP_DEFLATED, compresslevel=1))


def load_learner(data: bytes) -> Any:
    from skops.io import loads

    try:
        return loads(data, trusted=_TRUSTED)
    except Exception as error:  # skops passes on whatever its parsers and scikit-learn raise
        raise InputError(f"its learner cannot be loaded safely: {error}") from None
