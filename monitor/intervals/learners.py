"""The learners that a configuration can name."""

import warnings
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from monitor.errors import InputError, did_you_mean
from monitor.intervals.skops_learner import dump_learner, load_learner

AUTO = "auto"  # the network, or a straight line where that predicts held-out cycles as well

_TRIAL_ROWS = 120
_TRIAL_INPUTS = 3
_LOCAL = "monitor.intervals.local_regression.LocalPolynomialRegressor"


class Recipe(NamedTuple):
    path: str  # of the class
    defaults: dict[str, Any]
    standardise: bool  # whether the inputs and the target are standardised around it


_NETWORK = Recipe("monitor.intervals.mlp.ScaledMLP", {}, standardise=False)
_FOREST = {"n_estimators": 30, "min_samples_leaf": 5}  # small, because it is fitted about 36 times and then stored

LEARNERS = {
    AUTO: _NETWORK,
    "mlp": _NETWORK,
    "linear": Recipe("sklearn.linear_model.LinearRegression", {}, standardise=False),
    "knn": Recipe("sklearn.neighbors.KNeighborsRegressor", {"n_neighbors": 10}, standardise=True),
    "kernel": Recipe(_LOCAL, {"degree": 0, "n_neighbors": 20}, standardise=True),
    "local_polynomial": Recipe(_LOCAL, {}, standardise=True),
    "svr": Recipe("sklearn.svm.SVR", {"C": 3.0}, standardise=True),
    "tree": Recipe("sklearn.tree.DecisionTreeRegressor", {"min_samples_leaf": 5}, standardise=False),
    "extra_trees": Recipe("sklearn.ensemble.ExtraTreesRegressor", _FOREST, standardise=False),
    "random_forest": Recipe("sklearn.ensemble.RandomForestRegressor", _FOREST, standardise=False),
    "boosted_trees": Recipe(
        "sklearn.ensemble.HistGradientBoostingRegressor", {"early_stopping": False}, standardise=False
    ),
}


def make_learner(name: str, parameters: dict[str, Any] | None = None) -> Any:
    """An unfitted regressor, from a name above or the dotted path of a scikit-learn regressor."""
    from sklearn.base import RegressorMixin
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    path, defaults, standardise = LEARNERS.get(name, Recipe(name, {}, standardise=True))
    module, _, class_name = path.rpartition(".")
    kind = None
    if name in LEARNERS or name.startswith("sklearn."):
        with suppress(ImportError, AttributeError):
            kind = getattr(import_module(module), class_name)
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


def check_learner(name: str, parameters: dict[str, Any]) -> None:
    """Refuses a learner that is unknown or could not be stored, before any time goes into reading and fitting."""
    is_network = name in (AUTO, "mlp")  # which is stored as plain arrays
    if is_network and not parameters:
        return  # without loading scikit-learn
    learner = make_learner(name, parameters)
    if is_network:
        return
    x = np.random.default_rng(0).uniform(1, 2, (_TRIAL_ROWS, _TRIAL_INPUTS))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            learner.fit(x, x.sum(axis=1))
    except (ValueError, TypeError):
        return  # it may need the real data, and ``stored`` still comes before the refits
    stored(learner, name, _TRIAL_INPUTS)


def stored(learner: Any, name: str, n_inputs: int) -> bytes:
    """A fitted learner as bytes that are known to load again."""
    try:
        data = dump_learner(learner)
        load_learner(data, n_inputs)
    except Exception as error:  # skops passes on whatever an object raises when it is taken apart
        cause = str(error).splitlines()[0]
        raise InputError(
            f"model.learner: {name!r} cannot be stored with these parameters, so choose another. "
            f"Models are stored without pickle, and {cause}"
        ) from None
    return data
