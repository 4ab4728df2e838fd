"""BootstrapIntervalRegressor beside scikit-learn, MAPIE and crepes, on one thread, and `fit` beside release 0.1."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from crepes import ConformalRegressor
from crepes.extras import DifficultyEstimator
from mapie.conformity_scores import ResidualNormalisedScore
from mapie.regression import CrossConformalRegressor, JackknifeAfterBootstrapRegressor, SplitConformalRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.neural_network import MLPRegressor
from threadpoolctl import threadpool_limits

from benchmarks.common import CORES, FLIGHTS, ROOT, active, check_out, configured, flight_fold, print_table, read
from benchmarks.faults.upgrade import FIRST
from monitor import BootstrapIntervalRegressor
from monitor.intervals.mlp import ScaledMLP
from monitor.stats.intervals import anomalies, interval_score

SETTINGS = configured("flights")
ENGINE_SENSORS = ["E1_FFlow", "E1_OilP", "E1_OilT", *(f"E1_{kind}{n}" for kind in ("CHT", "EGT") for n in range(1, 5))]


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
    x, y, groups = _arrays(flight_fold(0)[0])
    batch = _arrays(FLIGHTS)[0][:5000]
    usual = _ours(x, y, groups)
    rows = []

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
    trees = HistGradientBoostingRegressor(early_stopping=False, random_state=0)
    few = slice(None, None, 4)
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


def _contenders(x, y, flights, alpha: float) -> dict[str, Callable]:
    """All get the same training flights and our network, and calibrate on whole flights that were held out."""
    folds = GroupKFold(5)
    network = ScaledMLP(random_state=0)
    cross = CrossConformalRegressor(network, 1 - alpha, method="base", cv=folds)
    cross.fit_conformalize(x, y, groups=flights)

    learner = ScaledMLP(random_state=0).fit(x, y)
    residuals = y - cross_val_predict(network, x, y, groups=flights, cv=folds)
    difficulty = np.empty(len(y))
    for others, own in folds.split(x, y, flights):
        difficulty[own] = DifficultyEstimator().fit(x[others], residuals=residuals[others], scaler=True).apply(x[own])
    neighbours = DifficultyEstimator().fit(x, residuals=residuals, scaler=True)
    crepes = ConformalRegressor().fit(residuals, sigmas=difficulty)

    normalised = _mapie_normalised(x, y, flights, alpha)
    ours = _ours(x, y, flights)
    return {
        "fleet-monitor": lambda new: ours.predict_interval(new, alpha),
        "MAPIE, cross-conformal": lambda new: cross.predict_interval(new, aggregate_predictions=None)[1][:, :, 0],
        "MAPIE, split and residual-normalised": lambda new: normalised.predict_interval(new)[1][:, :, 0],
        "crepes, normalised by neighbours' residuals": lambda new: crepes.predict_int(
            learner.predict(new), sigmas=neighbours.apply(new), confidence=1 - alpha
        ),
    }


def _mapie_normalised(x, y, flights, alpha: float) -> SplitConformalRegressor:
    """MAPIE scales its intervals only in the split method, so a third of the flights go to calibration."""
    calibrate = np.isin(flights, np.unique(flights)[1::3])
    x_fit = x[~calibrate]
    y_fit = y[~calibrate]
    network = ScaledMLP(random_state=0)
    residuals = y_fit - cross_val_predict(network, x_fit, y_fit, groups=flights[~calibrate], cv=GroupKFold(5))
    difficulty = _Exponential(random_state=0).fit(x_fit, np.log(np.abs(residuals) + 1e-3))
    score = ResidualNormalisedScore(difficulty, prefit=True)
    return SplitConformalRegressor(network.fit(x_fit, y_fit), 1 - alpha, score).conformalize(x[calibrate], y[calibrate])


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
        columns = np.concatenate([own for own, _ in folds]).T
        speed = np.median([own for _, own in folds])
        rows.append(
            [name, f"{speed:,.0f}", f"{anomalies(*columns).mean():.1%}", float(interval_score(*columns, alpha).mean())]
        )
    print_table(
        f"Peers on the flights task, alpha {alpha}", ["Method", "Intervals/s", "Flagged", "Interval score"], rows
    )


def fit_seconds(source: Path, directory: Path) -> tuple[float, float]:
    """The wall-clock and CPU time of `monitor fit` from ``source``, for 11 sensors on nine flights."""
    lines = ["[records]", "active_when = { IAS = { above = 50 } }"]
    for name in ENGINE_SENSORS:
        features = ["E1_RPM", "AltMSL", "IAS", "OAT", *[other for other in ENGINE_SENSORS if other != name][:6]]
        lines += ["[[targets]]", f'name = "{name}"', f"features = {json.dumps(features)}"]
    config = directory / "monitor.toml"
    config.write_text("\n".join(lines))
    command = ["fit", "--config", config, "--model", directory / "model", *flight_fold(0)[0]]
    before = os.times()
    environment = os.environ | {"PYTHONPATH": str(source)}
    subprocess.run(
        [sys.executable, "-m", "monitor", *command], cwd=source, env=environment, check=True, stdout=sys.stderr
    )
    spent = os.times_result(np.subtract(os.times(), before).tolist())
    return spent.elapsed, spent.children_user + spent.children_system


def _fit_beside_release() -> None:
    with tempfile.TemporaryDirectory() as name:
        ours = fit_seconds(ROOT, Path(name))
        release = fit_seconds(check_out(FIRST, Path(name) / "release"), Path(name))
    clocks = zip(("Wall-clock seconds", "CPU seconds"), ours, release, strict=True)
    rows = [[clock, now, before, now / before] for clock, now, before in clocks]
    print_table("`monitor fit` with 11 targets", ["What", "Ours", "Release 0.1", "Ratio"], rows)


def main(repeats: int) -> None:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        _ratios(repeats)
        _peers(repeats)
    _fit_beside_release()
