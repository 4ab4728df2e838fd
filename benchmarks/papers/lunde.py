"""Lunde and Shalizi, section 4: how often the 95% bound covers the error on the next 1000 values."""

from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter

from benchmarks.common import CORES, print_table
from benchmarks.papers import with_error
from benchmarks.papers.risk_bounds import lagged, risk_bound

SIZES = [50, 100, 250, 500, 1000]
STATIONARY = "ARMA(2,2), AR 0.5 and 0.25"

_BURN_IN = 200
# The printed matrix is garbled. This reading keeps its numbers in their order and makes the rows sum to 1.
_TRANSITIONS = np.array([[0, 0.2, 0.8], [0.7, 0.3, 0], [0.5, 0.5, 0]]).cumsum(axis=1)


def _arma(second: float):
    return lambda n, rng: lfilter([1, 0.5, 0.25], [1, -0.5, -second], rng.standard_normal(n))


def _arch(n: int, rng: np.random.Generator) -> np.ndarray:
    shocks = rng.standard_normal(n)
    for t in range(1, n):
        shocks[t] *= np.sqrt(1 + 0.99 * shocks[t - 1] ** 2)  # the paper gives no omega, which only sets the scale
    return lfilter([1], [1, -0.8], shocks)


def _switching(n: int, rng: np.random.Generator) -> np.ndarray:
    e, lots, y, state = rng.standard_normal(n), rng.random(n), np.zeros(n), 0
    for t in range(1, n):
        state = int(np.searchsorted(_TRANSITIONS[state], lots[t]))
        y[t] = (1.5 * y[t - 1] + 0.6 * e[t - 1] + e[t], 0.9 * y[t - 1] - 1.2 * e[t - 1] + e[t], 0.7 * e[t - 1])[state]
    return y


# name: the process, and the order of the autoregression fitted to it
PROCESSES = {
    STATIONARY: (_arma(0.25), 1),
    "ARMA(2,2) as printed (unit root)": (_arma(0.5), 1),
    "AR(1)-ARCH(1)": (_arch, 3),
    "Markov switching": (_switching, 2),
}


def least_squares(x: np.ndarray, y: np.ndarray):
    weights = np.linalg.solve(x.T @ x, x.T @ y)
    return lambda new: new @ weights


def covered(name: str, n: int, runs: int, n_bootstrap: int, future: int = 1000) -> np.ndarray:
    """The paper estimates the risk from 1000 further values, which adds noise that the bound does not allow for."""
    (process, order), rng, hits = PROCESSES[name], np.random.default_rng(n), []
    for _ in range(runs):
        series = process(_BURN_IN + n + future, rng)[_BURN_IN:]
        (x, y), (future_x, future_y) = lagged(series[:n], order), lagged(series[n - order :], order)
        risk = np.mean((future_y - least_squares(x, y)(future_x)) ** 2)
        hits.append(risk <= risk_bound(least_squares, x, y, rng, n_bootstrap=n_bootstrap).bound)
    return np.array(hits)


def main(plots: Path | None) -> None:
    results = {name: Parallel(CORES)(delayed(covered)(name, n, 500, 300) for n in SIZES) for name in PROCESSES}
    results[f"{STATIONARY}, risk from 100,000 values"] = Parallel(CORES)(
        delayed(covered)(STATIONARY, n, 500, 300, 100_000) for n in SIZES
    )
    rows = [[name, *map(with_error, own)] for name, own in results.items()]
    title = "Lunde and Shalizi: coverage of the 95% bound, 500 runs. The paper's plots reach about 0.95 by n = 1000"
    print_table(title, ["Process", *(f"n = {n}" for n in SIZES)], rows)
    if plots:
        from matplotlib.figure import Figure

        axis = Figure((6, 3.2), layout="constrained").subplots()
        for name, own in results.items():
            axis.plot(SIZES, np.mean(own, axis=1), "o-", markersize=4, label=name)
        axis.axhline(0.95, color="grey", linestyle="--", linewidth=1)
        axis.set(xlabel="n", ylabel="coverage", ylim=(0.3, 1))
        axis.legend(frameon=False, fontsize=8)
        axis.figure.savefig(plots / "risk-bound.png", dpi=90)
