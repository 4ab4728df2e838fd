"""Stores learners other than the default one, without pickle."""

import io
import zipfile
from typing import Any

from monitor.errors import InputError

# skops itself trusts scikit-learn's estimators. These are the plain data holders inside them, and our own learner.
_TRUSTED = [
    "monitor.intervals.local_regression.LocalPolynomialRegressor",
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
    from skops.io import dumps

    return bytes(dumps(learner, compression=zipfile.ZIP_DEFLATED, compresslevel=1))


def _with_current_modules(data: bytes) -> bytes:
    """skops stores the module of each class, and format 1 had local regression in another one."""
    rewritten = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as stored, zipfile.ZipFile(rewritten, "w") as current:
        for name in stored.namelist():
            content = stored.read(name)
            if name == "schema.json":
                content = content.replace(b'"monitor.model.local_regression"', b'"monitor.intervals.local_regression"')
            current.writestr(name, content)
    return rewritten.getvalue()


def load_learner(data: bytes, n_inputs: int) -> Any:
    """A learner that is safe to run on records with ``n_inputs`` columns. Anything else raises InputError."""
    from skops.io import loads

    from monitor.intervals.learner_checks import check_structure

    try:
        learner = loads(_with_current_modules(data), trusted=_TRUSTED)
    except Exception as error:  # skops passes on whatever its parsers and scikit-learn raise
        raise InputError(f"its learner cannot be loaded safely: {error}") from None
    try:
        check_structure(learner, n_inputs)
    except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
        raise InputError(f"its learner is corrupt: {error}") from None
    return learner
