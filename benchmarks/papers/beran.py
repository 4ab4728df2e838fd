"""Beran's Table 1 (a Gaussian AR(1)) and Example 2 (a normal sample)."""

from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from scipy.special import ndtr, ndtri

from benchmarks.common import CORES, print_table
from benchmarks.papers import calibration, with_error

LEVEL = 0.9
# (n, theta): the coverage of the plain, the bootstrap-calibrated and the analytically calibrated interval
TABLE_1 = {
    (3, 0.9): (0.876, 0.902, 0.916),
    (3, 0.5): (0.858, 0.889, 0.899),
    (3, 0.1): (0.851, 0.882, 0.892),
    (3, 0.0): (0.850, 0.881, 0.891),
    (3, -0.1): (0.850, 0.881, 0.891),
    (3, -0.5): (0.856, 0.887, 0.897),
    (3, -0.9): (0.878, 0.904, 0.918),
    (5, 0.9): (0.884, 0.897, 0.907),
    (5, 0.5): (0.875, 0.892, 0.898),
    (5, 0.1): (0.874, 0.894, 0.897),
    (5, 0.0): (0.874, 0.893, 0.897),
    (5, -0.1): (0.874, 0.894, 0.897),
    (5, -0.5): (0.875, 0.893, 0.899),
    (5, -0.9): (0.885, 0.898, 0.908),
}


def _autoregressions(theta: float, n: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Each replicate's estimate, last observation and next value."""
    x = rng.standard_normal((n + 1, count))
    x[0] /= np.sqrt(1 - theta**2)
    for t in range(n):
        x[t + 1] += theta * x[t]
    estimate = (x[: n - 1] * x[1:n]).sum(axis=0) / (x[: n - 1] ** 2).sum(axis=0)
    return np.clip(estimate, -1 + 1e-6, 1 - 1e-6), x[n - 1], x[n]


def conditional_coverages(n: int, theta: float, trials: int, seed: int = 0) -> np.ndarray:
    """Shape (3 intervals, trials), by (1.6)."""
    rng = np.random.default_rng(seed)
    estimates, last, _ = _autoregressions(theta, n, trials, rng)

    def bootstrapped(estimate: float) -> float:
        return calibration.single_bootstrap(
            lambda count: _autoregressions(estimate, n, count, rng), lambda w: ndtr(w[2] - w[0] * w[1]), LEVEL, 999
        )

    analytic = calibration.analytic_level(LEVEL, n, calibration.autoregression_bias(LEVEL))
    levels = [LEVEL, np.array([bootstrapped(estimate) for estimate in estimates]), analytic]
    return np.array([ndtr(ndtri(level) + (estimates - theta) * last) for level in levels])


def normal_multipliers(n: int, replicates: int, seed: int = 0) -> dict[str, float]:
    """k in the interval (-inf, mean + k * sd], by each method."""
    rng = np.random.default_rng(seed)

    def simulate(count, mean=0.0, sd=1.0):
        """The samples' means and standard deviations, and the next values."""
        sample_sd = sd * np.sqrt(rng.chisquare(n - 1, count) / (n - 1))
        return rng.normal(mean, sd / np.sqrt(n), count), sample_sd, rng.normal(mean, sd, count)

    def transformed(world):
        return ndtr((world[2] - world[0]) / world[1])

    def inner_values(world, count):
        return rng.normal(world[0][:, None], world[1][:, None], (len(world[0]), count))

    def inner_transformed(world, count):
        return transformed(simulate((len(world[0]), count), world[0][:, None], world[1][:, None]))

    levels = {
        "uncalibrated": LEVEL,
        "single bootstrap": calibration.single_bootstrap(simulate, transformed, LEVEL, replicates),
        "double bootstrap": calibration.double_bootstrap(
            simulate, lambda w: w[2], inner_values, LEVEL, replicates, 500
        ),
        "iterated": calibration.iterated_bootstrap(simulate, transformed, inner_transformed, LEVEL, replicates, 500),
        "analytic": calibration.analytic_level(LEVEL, n, calibration.normal_sample_bias(LEVEL)),
    }
    exact = stats.t.ppf(LEVEL, n - 1) * np.sqrt(1 + 1 / n)
    return {"exact t": float(exact)} | {name: float(ndtri(level)) for name, level in levels.items()}


def main(plots: Path | None) -> None:
    results = Parallel(CORES)(delayed(conditional_coverages)(*cell, 10_000, seed) for seed, cell in enumerate(TABLE_1))
    ours, error = np.mean(results, axis=2), np.std(results, axis=2).max() / 100
    rows = [
        [*cell, *(f"{mine:.3f} ({theirs:.3f})" for mine, theirs in zip(own, paper, strict=True))]
        for (cell, paper), own in zip(TABLE_1.items(), ours, strict=True)
    ]
    gap = np.abs(ours - list(TABLE_1.values())).max()
    title = f"Beran, Table 1: coverage, ours (paper's). Largest gap {gap:.4f}, standard errors up to {error:.4f}"
    print_table(title, ["n", "theta", "Uncalibrated", "Bootstrap", "Analytic"], rows)
    runs = {n: [normal_multipliers(n, 20_000, seed) for seed in range(5)] for n in (5, 10, 30)}
    rows = [[n, *(with_error([run[name] for run in own]) for name in own[0])] for n, own in runs.items()]
    print_table("Beran, normal example: k in mean + k * sd", ["n", *runs[5][0]], rows)
