"""Kumar and Srivastava, section 4.3. The five-input example states no noise level: 0.1 is assumed, as in the others."""

from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor

from benchmarks.common import CORES, print_table
from benchmarks.papers import with_error
from monitor import BootstrapIntervalRegressor
from monitor.intervals.learners import make_learner
from monitor.stats.intervals import anomalies

NOISE = 0.1
GRID = np.linspace(0, 1, 100)
ALPHAS = [0.2, 0.1, 0.05, 0.02, 0.01, 0.005]
TABLE_1 = [0.198, 0.112, 0.042, 0.019, 0.012, 0.006]

_MEAN = [0.1, 0.2, 0, 0.05, 1.2]
_COVARIANCE = np.eye(5)
_COVARIANCE[np.triu_indices(5, 1)] = [0.43, 0.45, -0.29, -0.69, 0.25, -0.36, -0.36, -0.91, -0.36, 0.49]
_COVARIANCE += np.triu(_COVARIANCE, 1).T  # the printed matrix is not symmetric; its upper triangle is positive definite


def one_input(power: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=100)
    return x, 3 * x**power + 5 + rng.normal(0, NOISE, 100)


def t_interval(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    line = np.polynomial.Polynomial.fit(x, y, 1)
    sd = np.sqrt(((y - line(x)) ** 2).sum() / (len(x) - 2))
    half = stats.t.ppf(0.975, len(x) - 2) * sd * np.sqrt(1 + 1 / len(x) + (GRID - x.mean()) ** 2 / (len(x) * x.var()))
    return np.column_stack([line(GRID) - half, line(GRID) + half])


def bootstrap_interval(x: np.ndarray, y: np.ndarray, learner: str, method: str) -> np.ndarray:
    model = BootstrapIntervalRegressor(make_learner(learner), method, random_state=0)
    return model.fit(x[:, None], y).predict_interval(GRID[:, None])


def coverage(interval: np.ndarray, power: int) -> np.ndarray:
    """The exact probability at each point of the grid."""
    return np.diff(stats.norm.cdf(interval, (3 * GRID**power + 5)[:, None], NOISE))[:, 0]


def five_inputs(learner: str, method: str, seed: int) -> np.ndarray:
    """The share flagged at each alpha: for test points drawn like the training points, and on the unit cube."""
    rng = np.random.default_rng(seed)

    def respond(x: np.ndarray) -> np.ndarray:
        return (
            np.exp(x[:, 0]) + x[:, 1] * x[:, 2] ** 2 + np.log(np.abs(x[:, 3] + x[:, 4])) + rng.normal(0, NOISE, len(x))
        )

    x, alike = (rng.multivariate_normal(_MEAN, _COVARIANCE, n, method="cholesky") for n in (1000, 5000))
    estimator = ExtraTreesRegressor(30) if learner == "extra-trees" else None
    model = BootstrapIntervalRegressor(estimator, method, random_state=seed).fit(x, respond(x))
    tests = [(points, respond(points)) for points in (alike, rng.uniform(size=(5000, 5)))]
    return np.array(
        [[anomalies(y, *model.predict_interval(points, a).T).mean() for a in ALPHAS] for points, y in tests]
    )


def _one_input_row(power: int, learner: str | None, method: str) -> list:
    samples = [one_input(power, seed) for seed in range(20)]
    intervals = [bootstrap_interval(*s, learner, method) if learner else t_interval(*s) for s in samples]
    widths = np.array(
        [np.diff(own).mean() / np.diff(t_interval(*s)).mean() for own, s in zip(intervals, samples, strict=True)]
    )
    covered = np.array([coverage(interval, power) for interval in intervals])
    name = f"{learner}, {method}" if learner else "t interval of a straight line"
    return [name, with_error(widths, 2), with_error(covered.mean(axis=1)), f"{covered.mean(axis=0).min():.2f}"]


def main(plots: Path | None) -> None:
    others = ["knn", "kernel", "local_polynomial", "svr", "extra_trees"]
    for power, title in ((1, "linear"), (2, "quadratic")):
        cases = [(None, ""), ("mlp", "plain"), ("mlp", "calibrated")] + [(name, "calibrated") for name in others] * (
            power == 2
        )
        rows = Parallel(CORES)(delayed(_one_input_row)(power, *case) for case in cases)
        header = ["Interval", "Width / the t interval's", "Coverage", "At the worst x"]
        print_table(f"Kumar and Srivastava, {title} example: 95% intervals, 20 samples", header, rows)
    rows = [["Paper", "unit cube", *TABLE_1]]
    for learner in ("MLP", "extra-trees"):
        for method in ("calibrated", "plain"):
            rates = np.array(Parallel(CORES)(delayed(five_inputs)(learner, method, seed) for seed in range(12)))
            for at, points in enumerate(("like training", "unit cube")):
                rows.append([f"{learner}, {method}", points, *(with_error(column, 4) for column in rates[:, at].T)])
    print_table(
        "Kumar and Srivastava, Table 1: share flagged, 12 samples", ["", "Test points", *map(str, ALPHAS)], rows
    )
    if plots:
        _plot(plots / "intervals.png")


def _plot(path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.2), layout="constrained")
    for power, axis in enumerate(figure.subplots(1, 2), 1):
        x, y = one_input(power, 0)
        axis.fill_between(
            GRID, *bootstrap_interval(x, y, "mlp", "calibrated").T, color="#c9dcf2", label="bootstrap, MLP"
        )
        axis.plot(GRID, t_interval(x, y), "--", color="#c62828", linewidth=1, label=["t interval", "_"])
        axis.plot(x, y, ".", color="#1f5fa8", markersize=3)
        axis.set_title(["y = 3x + 5 + noise", "y = 3x² + 5 + noise"][power - 1])
        axis.legend(frameon=False)
    figure.savefig(path, dpi=90)
