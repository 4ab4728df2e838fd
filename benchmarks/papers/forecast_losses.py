"""How Yap judges forecasts: error measures, value at risk and the FABL loss."""

import numpy as np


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
