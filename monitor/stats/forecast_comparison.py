"""How Yap judges forecasts: error measures, value at risk, the FABL loss and Hansen's SPA test."""

import numpy as np

from monitor.stats.resampling import block_length


def forecast_errors(actual: np.ndarray, forecast: np.ndarray) -> dict[str, float]:
    """The three measures of Table III."""
    miss = np.abs(actual - forecast)
    return {"MSE": float(np.mean(miss**2)), "MAD": float(miss.mean()), "MAPD": float(np.mean(miss / actual))}


def value_at_risk(
    past_returns: np.ndarray, past_volatility: np.ndarray, forecast_volatility: np.ndarray, alpha: float
) -> np.ndarray:
    """The alpha quantile of the coming returns (5), with a skewed t fitted to the past standardised returns.

    Volatilities are variances, as realized volatility is.
    """
    from arch.univariate import ConstantMean, SkewStudent

    mean = past_returns.mean()
    innovations = (past_returns - mean) / np.sqrt(past_volatility)
    fitted = ConstantMean(innovations, distribution=SkewStudent(), rescale=False).fit(disp="off", show_warning=False)
    centre, variance, *shape = fitted.params
    quantile = centre + np.sqrt(variance) * SkewStudent().ppf(alpha, shape)
    return mean + np.sqrt(forecast_volatility) * quantile


def fabl_loss(returns: np.ndarray, at_risk: np.ndarray, cost_of_capital: float) -> np.ndarray:
    """The firm's loss (6): a breach costs its square, and capital held beyond need costs interest.

    The second case is printed with a minus sign, which would reward idle capital. Table IV's losses are positive.
    """
    return np.where(returns < at_risk, (at_risk - returns) ** 2, cost_of_capital * (returns - at_risk))


def spa_p_value(
    benchmark_losses: np.ndarray, rival_losses: np.ndarray, seed: int, length: int | None = None, replicates: int = 2000
) -> float:
    """Hansen's test (7), by the stationary bootstrap. A small value says that a rival beats the benchmark.

    ``rival_losses`` has one column for each rival, or is a single series.
    """
    from arch.bootstrap import SPA

    rivals = rival_losses.reshape(len(benchmark_losses), -1)
    advantage = benchmark_losses[:, None] - rivals
    if advantage.mean(axis=0).max() <= 0:
        return 1.0  # the statistic is at its floor of zero
    length = length or block_length(advantage[:, 0])
    test = SPA(benchmark_losses, rivals, block_size=length, reps=replicates, seed=seed)
    test.compute()
    return float(test.pvalues["consistent"])
