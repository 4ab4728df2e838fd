"""BootstrapIntervalRegressor beside scikit-learn, MAPIE and crepes, on one thread."""

import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
from crepes import WrapRegressor
from crepes.extras import DifficultyEstimator
from mapie.conformity_scores import ResidualNormalisedScore
from mapie.regression import JackknifeAfterBootstrapRegressor, SplitConformalRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neural_network import MLPRegressor
from threadpoolctl import threadpool_limits

from benchmarks.common import CORES, FLIGHTS, configured, flight_fold, print_table, read
from benchmarks.intervals import active
from monitor import BootstrapIntervalRegressor
from monitor.intervals.mlp import ScaledMLP
from monitor.stats.intervals import anomalies, interval_score

SETTINGS = configured("flights")


def _arrays(paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    batch = active(SETTINGS, read(SETTINGS, paths))
    return np.ascontiguousarray(batch.values[:, :-1]), batch.values[:, -1], batch.unit


def rates(works: list[tuple[Callable, np.ndarray]], repeats: int) -> list[float]:
    """Rows per CPU second of each, taking turns."""
    seconds = np.empty((repeats, len(works)))
    for repeat in range(repeats):
        for at, (work, x) in enumerate(works):
            began = time.process_time()
            work(x)
            seconds[repeat, at] = (time.process_time() - began) / len(x)
    return (1 / np.median(seconds, axis=0)).tolist()


def _ours(x, y, groups, learner=None, n_bootstrap=30, n_jobs=CORES) -> BootstrapIntervalRegressor:
    return BootstrapIntervalRegressor(learner, n_bootstrap=n_bootstrap, random_state=0, n_jobs=n_jobs).fit(x, y, groups)


def _fit_cost(x, y, groups) -> tuple[float, float]:
    began = time.process_time()
    _ours(x, y, groups, n_jobs=1)
    seconds = time.process_time() - began
    tracemalloc.start()
    _ours(
        x, y, groups, ScaledMLP(steps=60), n_jobs=1
    )  # tracing slows the training steps, which hold no memory to speak of
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return seconds, peak


def _ratios(repeats: int) -> None:
    (x, y, groups), batch = _arrays(flight_fold(0)[0]), _arrays(FLIGHTS)[0][:5000]
    usual, rows = _ours(x, y, groups), []

    def compare(what: str, ours: Callable, beside: Callable, target: str, few: int = 5000, times: int = 101) -> None:
        mine, theirs = rates([(ours, batch), (beside, batch[:few])], times)
        rows.append([what, f"{mine:,.0f}/s", f"{theirs:,.0f}/s", mine / theirs, target])

    mlp = MLPRegressor(hidden_layer_sizes=(32, 32), max_iter=5, random_state=0).fit((x - x.mean(0)) / x.std(0), y)
    compare("predict_interval / MLPRegressor.predict, same layers", usual.predict_interval, mlp.predict, "≥ 0.4")
    compare(
        "predict_interval / the default learner's own predict",
        usual.predict_interval,
        usual.estimator_.predict,
        "≥ 0.4",
    )
    trees, few = HistGradientBoostingRegressor(early_stopping=False, random_state=0), slice(None, None, 4)
    jackknife = JackknifeAfterBootstrapRegressor(trees, 0.95, resampling=20, random_state=0).fit_conformalize(
        x[few], y[few]
    )
    boosted = _ours(x[few], y[few], groups[few], trees, 20)
    compare(
        "Boosted trees / MAPIE jackknife+-after-bootstrap",
        boosted.predict_interval,
        jackknife.predict_interval,
        "≥ 100",
        1000,
        repeats,
    )
    many, few_refits = (_ours(x, y, groups, n_bootstrap=count) for count in (100, 10))
    compare("100 refits / 10", many.predict_interval, few_refits.predict_interval, "≥ 0.9")
    rng = np.random.default_rng(0)
    tenfold = (
        np.tile(x, (10, 1)) + rng.normal(0, 0.01 * x.std(0), (10 * len(x), x.shape[1])),
        np.tile(y, 10),
        np.tile(groups, 10),
    )
    compare("10 times the training rows / the usual", _ours(*tenfold).predict_interval, usual.predict_interval, "≥ 0.9")
    for name, large, small in zip(
        ("CPU seconds", "peak MB"), _fit_cost(*tenfold), _fit_cost(x, y, groups), strict=True
    ):
        rows.append([f"Fit at 10 times the rows, {name}", large, small, large / small, "≤ 12"])
    print_table("The estimator, on batches of 5,000", ["What", "Ours", "Beside", "Ratio", "Target"], rows)


def _contenders(x, y, groups, alpha: float) -> dict[str, Callable]:
    """The peers get our learner, whole flights to calibrate on, and their own ways to scale the intervals."""
    flights = np.unique(groups)
    fit, scale, calibrate = (np.isin(groups, flights[part]) for part in ([0, 2, 3, 5, 8], [6], [1, 4, 7]))
    learner = ScaledMLP(random_state=0).fit(x[~calibrate], y[~calibrate])
    split = SplitConformalRegressor(learner, 1 - alpha).conformalize(x[calibrate], y[calibrate])
    smaller = ScaledMLP(random_state=0).fit(x[fit], y[fit])
    sizes = np.abs(y - smaller.predict(x))[fit | scale] + 1e-3
    difficulty = _Exponential(random_state=0).fit(x[fit | scale], np.log(sizes))
    score = ResidualNormalisedScore(difficulty, prefit=True)
    normalised = SplitConformalRegressor(learner, 1 - alpha, score).conformalize(x[calibrate], y[calibrate])
    neighbours = DifficultyEstimator().fit(x[~calibrate], residuals=(y - learner.predict(x))[~calibrate], scaler=True)
    crepes = WrapRegressor(learner)
    crepes.calibrate(x[calibrate], y[calibrate], de=neighbours)
    ours = _ours(x, y, groups)
    return {
        "fleet-monitor": lambda new: ours.predict_interval(new, alpha),
        "MAPIE split conformal": lambda new: split.predict_interval(new)[1][:, :, 0],
        "MAPIE split conformal, residual-normalised": lambda new: normalised.predict_interval(new)[1][:, :, 0],
        "crepes, normalised by neighbours' residuals": lambda new: crepes.predict_int(new, confidence=1 - alpha),
    }


class _Exponential(ScaledMLP):
    """Trained on log residuals. MAPIE wants a prefit estimator to return the residuals themselves."""

    def predict(self, X):
        return np.exp(super().predict(X))


def _peers(repeats: int, alpha: float = 0.05) -> None:
    results: dict[str, list] = {}
    for training, test in map(flight_fold, range(4)):
        x, y, _ = _arrays(test)
        contenders = _contenders(*_arrays(training), alpha)
        speeds = rates([(work, x[:5000]) for work in contenders.values()], repeats)
        for (name, work), speed in zip(contenders.items(), speeds, strict=True):
            results.setdefault(name, []).append((np.column_stack([y, work(x)]), speed))
    rows = []
    for name, folds in results.items():
        columns, speed = np.concatenate([own for own, _ in folds]).T, np.median([own for _, own in folds])
        rows.append(
            [name, f"{speed:,.0f}", f"{anomalies(*columns).mean():.1%}", float(interval_score(*columns, alpha).mean())]
        )
    print_table(
        f"Peers on the flights task, alpha {alpha}", ["Method", "Intervals/s", "Flagged", "Interval score"], rows
    )


def main(repeats: int) -> None:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        _ratios(repeats)
        _peers(repeats)
