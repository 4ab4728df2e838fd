"""Which forecasts a period's realized noise better: Yap's normalised ARFIMA model, or a moving average?

The series are the ledger's, from a fit. The model is fitted on the first half of each unit's periods, and both
forecast each period of the second half. The loss is the squared error of the logarithm.
"""

import numpy as np

from benchmarks.papers.volatility import VolatilityModel
from monitor.detect.evidence.windows import WINDOWS
from monitor.model import Model
from monitor.stats.forecast_comparison import spa_p_value
from monitor.stats.runs import Runs

AHEAD = (1, 8)  # periods
FIGURES = {"ratio": "ARFIMA's loss / the moving average's", "p": "SPA's p value that the average is no worse"}

_FEWEST_PERIODS = 40


def figures(models: list[Model]) -> dict:
    return {f"{ahead} {name}": value for ahead in AHEAD for name, value in _compare(models, ahead).items()}


def _compare(models: list[Model], ahead: int) -> dict:
    losses = []
    for model in models:
        periods = model.baseline.periods
        periods = periods[periods["noise"]["blocks"] > 0]
        for series in np.split(periods["noise"]["mean"].astype(float), Runs(periods["unit"]).first[1:]):
            if len(series) >= _FEWEST_PERIODS:
                losses += _losses(series, ahead)
    arfima, average = np.array(losses).T
    return {"ratio": float(arfima.mean() / average.mean()), "p": spa_p_value(average, arfima, seed=0)}


def _losses(series: np.ndarray, ahead: int) -> list[tuple[float, float]]:
    half = len(series) // 2
    model = VolatilityModel.fit(series[:half])
    losses = []
    for at in range(half, len(series) - ahead + 1):
        path = series[:at]
        for _ in range(ahead):
            path = np.append(path, model.forecast(path))
        outcome = series[at + ahead - 1]
        losses.append(((path[-1] - outcome) ** 2, (series[:at][-WINDOWS:].mean() - outcome) ** 2))
    return losses
