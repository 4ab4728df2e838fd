"""Yap: Whittle's estimator on simulated series, and the plain against the normalised model on the S&P 500."""

from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import fftconvolve, lfilter

from benchmarks.common import CORES, DATA, print_table
from benchmarks.papers import with_error
from benchmarks.papers.forecast_losses import fabl_loss, forecast_errors, value_at_risk
from benchmarks.papers.volatility import VolatilityModel, rolling_forecasts, whittle
from monitor.stats.forecast_comparison import spa_p_value

WINDOW = 742
COST_OF_CAPITAL = 0.05  # not stated in the paper; this makes the losses about as large as in its Table IV


def simulate(phi: float, d: float, n: int, rng: np.random.Generator) -> np.ndarray:
    j = np.arange(1, 4 * n)
    integrated = fftconvolve(rng.standard_normal(4 * n), np.cumprod(np.r_[1.0, (j - 1 + d) / j]))[: 4 * n]
    return lfilter([1], [1, -phi], integrated)[-n:]


def compare(first_year: int, forecasts: int = 300) -> dict[str, dict[str, float]]:
    days = pd.read_csv(DATA / "sp500-volatility" / "daily.csv").dropna()
    days = days[days["date"] >= str(first_year)][: WINDOW + forecasts]
    volatility, returns = days["rv"].to_numpy() / 1e4, days["open_close"].to_numpy() / 100
    results = {}
    losses = {}
    for name, normalise in (("plain", False), ("normalised", True)):
        forecast, fits = rolling_forecasts(volatility, WINDOW, normalise)
        results[name] = {key: float(np.mean([getattr(fit, key) for fit in fits])) for key in ("phi", "d")}
        results[name] |= forecast_errors(volatility[WINDOW:], forecast)
        first, logs = VolatilityModel.fit(np.log(volatility[:WINDOW]), normalise), np.log(volatility)
        past = np.exp([first.forecast(logs[:day]) for day in range(50, WINDOW)])
        for alpha in (0.01, 0.05):
            at_risk = value_at_risk(returns[50:WINDOW], past, forecast, alpha)
            losses[name, alpha] = fabl_loss(returns[WINDOW:], at_risk, COST_OF_CAPITAL)
            results[name][f"FABL {alpha:.0%}"] = float(losses[name, alpha].mean())
    for name, rival in (("plain", "normalised"), ("normalised", "plain")):
        results[name] |= {
            f"SPA p {a:.0%}": spa_p_value(losses[name, a], losses[rival, a], seed=0) for a in (0.01, 0.05)
        }
    return results


def main(plots: Path | None) -> None:
    rng, rows = np.random.default_rng(0), []
    for phi, d in ((0.0, 0.2), (-0.26, 0.5), (0.3, 0.4), (-0.3, 0.65)):
        fits = [whittle(simulate(phi, d, WINDOW, rng)) for _ in range(200)]
        rows.append(
            [f"{phi}, {d}, 1", *(with_error([getattr(fit, key) for fit in fits]) for key in ("phi", "d", "sigma"))]
        )
    print_table(
        "Yap: Whittle's estimates from 200 simulated series of 742", ["True phi, d, sigma", "phi", "d", "sigma"], rows
    )
    years = [2000, 2004, 2008, 2011, 2014]
    results = Parallel(CORES)(delayed(compare)(year) for year in years)
    rows = [
        ["Paper (2008)", "plain", -0.2827, 0.5247, 3.539e-8, 8.814e-5, 0.8033, 0.0014, 0.0007, 0, 0],
        ["Paper (2008)", "normalised", -0.2426, 0.5018, 3.588e-8, 8.713e-5, 0.7534, 0.0014, 0.00068, 0.1565, 0.098],
    ]
    rows += [
        [year, name, *own.values()] for year, result in zip(years, results, strict=True) for name, own in result.items()
    ]
    print_table("Yap: S&P 500, 300 forecasts from a window of 742 days", ["From", "Model", *results[0]["plain"]], rows)
