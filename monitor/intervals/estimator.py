"""The public scikit-learn estimator."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_array, check_consistent_length, check_random_state, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import threadpool_limits

from monitor.intervals import bootstrap
from monitor.intervals.interval_table import IntervalTable
from monitor.intervals.mlp import ScaledMLP
from monitor.intervals.refits import Refits
from monitor.stats.intervals import rows_needed

_FEWEST_ROWS = 8


class BootstrapIntervalRegressor(RegressorMixin, BaseEstimator):
    """Bootstrap prediction intervals around any regressor.

    The refits are reduced to a table during ``fit`` and then dropped, so an interval costs little more than a
    prediction.

    Parameters
    ----------
    estimator : regressor, default=None
        The learner, which may be a pipeline. None is a small MLP on scaled inputs.
    method : {"calibrated", "plain"}, default="calibrated"
        "plain" is Kumar and Srivastava's Algorithm 1, which assumes independent rows and one noise level. "calibrated"
        resamples whole groups or blocks, uses out-of-bag residuals and a fitted noise scale, and calibrates the level
        on held-out groups.
    n_bootstrap : int, default=30
        The number of refits.
    random_state : int, RandomState instance or None, default=None
        Seeds the resampling, and every ``random_state`` of the learner that is None.
    n_jobs : int, default=None
        Processes for the refits. The result does not depend on it.

    Attributes
    ----------
    estimator_ : regressor
        The learner, fitted to all rows.
    risk_bound_ : float
        A 95% upper bound on the mean absolute error on future rows.
    """

    estimator_: Any
    _table: IntervalTable
    _n_rows: int

    def __init__(
        self,
        estimator: Any = None,
        method: str = "calibrated",
        n_bootstrap: int = 30,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.n_bootstrap = n_bootstrap
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, groups: Any = None) -> "BootstrapIntervalRegressor":
        """Fits the learner and its intervals.

        ``groups`` labels rows that belong together, such as one flight's. Without it, dependent rows should be in time
        order.
        """
        if self.method not in ("calibrated", "plain"):
            raise ValueError(f"method must be 'calibrated' or 'plain', got {self.method!r}.")
        if not isinstance(self.n_bootstrap, Integral) or self.n_bootstrap < 2:
            raise ValueError(f"n_bootstrap must be a whole number of at least 2, got {self.n_bootstrap!r}.")
        y = check_array(validate_data(self, y=y, y_numeric=True), ensure_2d=False, dtype=np.float64, input_name="y")
        X = self._checked(X, reset=True)
        check_consistent_length(X, y, groups)
        if len(y) < _FEWEST_ROWS:
            raise ValueError(f"A bootstrap needs at least {_FEWEST_ROWS} rows, got n_samples={len(y)}.")
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        refits = Refits(ScaledMLP() if self.estimator is None else self.estimator, X, y, rng, self.n_jobs)
        cycles = None if groups is None else np.unique(np.asarray(groups), return_inverse=True)[1]

        # Threads only slow products of such small matrices.
        with threadpool_limits(1, "blas"):
            self.estimator_ = refits.on_all_rows()
            fitted = np.ravel(self.estimator_.predict(X))
            x = self._numeric(X, reset=True)
            if self.method == "plain":
                result = bootstrap.plain(x, y, fitted, refits, self.n_bootstrap, rng)
            else:
                result = bootstrap.calibrated(x, y, fitted, cycles, refits, self.n_bootstrap, rng)
        self._table = result.table
        self._n_rows = len(y)
        self.risk_bound_ = result.risk.bound
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.ravel(self.estimator_.predict(self._checked(X)))

    def predict_interval(self, X: Any, alpha: float = 0.05) -> np.ndarray:
        """Lower and upper ends, shape (n, 2), that a new observation falls outside with probability ``alpha``."""
        check_is_fitted(self)
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, got {alpha!r}.")
        if self._n_rows < rows_needed(alpha):
            raise ValueError(
                f"alpha={alpha:g} needs at least {rows_needed(alpha)} training rows, but the fit had {self._n_rows}. "
                "Fit on more rows or raise alpha."
            )
        X = self._checked(X)
        predicted = np.ravel(self.estimator_.predict(X))
        return np.column_stack(self._table.lookup(self._numeric(X), predicted, alpha)[:2])

    def _checked(self, X: Any, reset: bool = False) -> Any:
        """A data frame goes to the learner as it is, because a pipeline may select its columns by name."""
        if hasattr(X, "iloc") and X.ndim == 2:
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, ensure_all_finite="allow-nan", dtype=np.float64)

    def _numeric(self, X: Any, reset: bool = False) -> np.ndarray:
        """The inputs of the noise scale: the numeric columns, with gaps filled."""
        if hasattr(X, "iloc"):
            if reset:
                self._numeric_columns = [at for at, dtype in enumerate(X.dtypes) if dtype.kind in "biuf"]
            X = X.iloc[:, self._numeric_columns if hasattr(self, "_numeric_columns") else slice(None)]
            X = X.to_numpy(dtype=float, na_value=np.nan)
        missing = np.isnan(X)
        if reset:
            self._fill = np.where(missing, 0, X).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
        return np.where(missing, self._fill, X) if missing.any() else X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if self.estimator is not None:
            tags.input_tags.allow_nan = get_tags(self.estimator).input_tags.allow_nan
        return tags
