"""Which forecasts a period's realized noise better: Yap's normalised ARFIMA model, or a moving average?

A period is a unit's day. Its noise is the logarithm of the root mean square step from one residual to the next. The
model is fitted on the first half of each series, and both forecast each period of the second half. The loss is the
squared error.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.papers.volatility import VolatilityModel
from benchmarks.scoreboard.results import DAY
from monitor.stats.forecast_comparison import spa_p_value

AHEAD = (1, 8)  # periods
FIGURES = {"ratio": "ARFIMA's loss / the moving average's", "p": "SPA's p value that the average is no worse"}

_AVERAGED_PERIODS = 32
_FEWEST_PERIODS = 40
_FEWEST_RECORDS = 8  # of a period


def figures(records: pd.DataFrame) -> dict:
    """``records`` are as ``Scored.records`` has them."""
    return {f"{ahead} {name}": value for ahead in AHEAD for name, value in _compare(records, ahead).items()}


def _series(records: pd.DataFrame) -> Iterator[np.ndarray]:
    """For each unit and target."""
    for _, own in records[records["scored"]].groupby(["unit", "target"]):
        day = own["time"] // DAY
        squares = ((own["observed"] - own["expected"]).groupby(day).diff() ** 2).groupby(day)
        variances = squares.mean()[squares.count() >= _FEWEST_RECORDS]
        yield np.log(variances[variances > 0].to_numpy()) / 2


def _compare(records: pd.DataFrame, ahead: int) -> dict:
    losses = []
    for series in _series(records):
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
        losses.append(((path[-1] - outcome) ** 2, (series[:at][-_AVERAGED_PERIODS:].mean() - outcome) ** 2))
    return losses
