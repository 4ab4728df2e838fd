"""The learners that a configuration can name."""

from importlib import import_module
from typing import Any

from monitor.errors import InputError, did_you_mean

_LOCAL = "monitor.intervals.local_regression.LocalPolynomialRegressor"

# name: class, default parameters, whether inputs and target are standardised around it
LEARNERS: dict[str, tuple[str, dict[str, Any], bool]] = {
    "mlp": ("monitor.intervals.mlp.ScaledMLP", {}, False),
    "linear": ("sklearn.linear_model.LinearRegression", {}, False),
    "knn": ("sklearn.neighbors.KNeighborsRegressor", {"n_neighbors": 10}, True),
    "kernel": (_LOCAL, {"degree": 0, "n_neighbors": 20}, True),
    "local_polynomial": (_LOCAL, {}, True),
    "svr": ("sklearn.svm.SVR", {"C": 3.0}, True),
    "tree": ("sklearn.tree.DecisionTreeRegressor", {"min_samples_leaf": 5}, False),
    "extra_trees": ("sklearn.ensemble.ExtraTreesRegressor", {"n_estimators": 30, "min_samples_leaf": 5}, False),
    "random_forest": ("sklearn.ensemble.RandomForestRegressor", {"n_estimators": 30, "min_samples_leaf": 5}, False),
    "boosted_trees": ("sklearn.ensemble.HistGradientBoostingRegressor", {"early_stopping": False}, False),
}


def make_learner(name: str, parameters: dict[str, Any] | None = None) -> Any:
    """An unfitted regressor, from a name above or the dotted path of a scikit-learn regressor."""
    from sklearn.base import RegressorMixin
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    path, defaults, standardise = LEARNERS.get(name, (name, {}, True))
    module, _, class_name = path.rpartition(".")
    try:
        kind = getattr(import_module(module), class_name) if name in LEARNERS or name.startswith("sklearn.") else None
    except (ImportError, AttributeError):
        kind = None
    if not (isinstance(kind, type) and issubclass(kind, RegressorMixin)):
        raise InputError(
            f"model.learner: {name!r} is neither one of {', '.join(LEARNERS)} nor a regressor such as "
            f"'sklearn.linear_model.Ridge'.{did_you_mean(name, LEARNERS)}"
        )
    try:
        learner = kind(**(defaults | (parameters or {})))
    except TypeError as error:
        raise InputError(f"model.parameters: {error}") from None
    if standardise:
        return TransformedTargetRegressor(make_pipeline(StandardScaler(), learner), transformer=StandardScaler())
    return learner
