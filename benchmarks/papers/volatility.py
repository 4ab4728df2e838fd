"""Yap, "Normalizing logarithms of realized volatility in an ARFIMA model": the forecasting model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

_WEIBULL_MARGIN = 0.1
_NORMALISER_KNOTS = 201


def realized_volatility(returns: np.ndarray, per_period: int) -> np.ndarray:
    """The sum of squared returns in each whole period."""
    periods = len(returns) // per_period
    return (returns[: periods * per_period].reshape(periods, per_period) ** 2).sum(axis=1)


@dataclass(frozen=True)
class Normaliser:
    """Maps a sample to a Gaussian with the same mean and variance (3), and back through a Weibull fit (4)."""

    knots: np.ndarray
    gaussian_knots: np.ndarray
    mean: float
    sd: float
    weibull_shape: float
    weibull_scale: float

    @classmethod
    def fit(cls, values: np.ndarray) -> "Normaliser":
        # Plotting positions k/(n+1) keep the largest value finite.
        edge = ndtri(1 / (len(values) + 1))
        scores = np.linspace(edge, -edge, _NORMALISER_KNOTS)
        knots = np.quantile(values, np.exp(log_ndtr(scores)), method="weibull")
        mean = float(values.mean())
        sd = max(float(values.std()), 1e-9)
        return cls(knots, mean + sd * scores, mean, sd, *_fit_weibull(values - knots[0] + _WEIBULL_MARGIN))

    def to_gaussian(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.knots, self.gaussian_knots)

    def from_gaussian(self, z: np.ndarray) -> np.ndarray:
        cumulative_hazard = -log_ndtr((self.mean - z) / self.sd)
        return self.weibull_scale * cumulative_hazard ** (1 / self.weibull_shape) + self.knots[0] - _WEIBULL_MARGIN


def _fit_weibull(values: np.ndarray) -> tuple[float, float]:
    from scipy.stats import weibull_min

    if np.ptp(values) < 1e-9:
        return 100.0, float(values[0])
    shape, _, scale = weibull_min.fit(values, floc=0)
    return float(shape), float(scale)


@dataclass(frozen=True)
class Arfima:
    """ARFIMA(1,d,0): (1 - phi L)(1 - L)^d (y - mean) is white noise with standard deviation sigma."""

    phi: float
    d: float
    sigma: float
    mean: float

    def weights(self, lags: int) -> np.ndarray:
        """The autoregressive form, cut off: the weight of each past value in a forecast, newest first."""
        j = np.arange(1, lags + 1)
        difference = np.cumprod(np.r_[1.0, (j - 1 - self.d) / j])
        return self.phi * difference[:-1] - difference[1:]

    def forecast(self, history: np.ndarray) -> np.ndarray:
        """One step ahead of each history, which runs along the last axis, oldest first."""
        return self.mean + ((history - self.mean) * self.weights(history.shape[-1])[::-1]).sum(axis=-1)


def whittle(series: np.ndarray) -> Arfima:
    """Minimises Whittle's likelihood (2), with the variance profiled out. ``d`` may pass 0.5, up to 1.

    Several series of one length, as rows, share one fit through their mean periodogram.
    """
    from scipy.optimize import minimize

    rows = np.atleast_2d(series)
    n = rows.shape[1]
    harmonics = np.arange(1, (n - 1) // 2 + 1)
    cosine = np.cos(2 * np.pi * harmonics / n)
    periodogram = (np.abs(np.fft.rfft(rows)[:, harmonics]) ** 2).mean(axis=0) / (2 * np.pi * n) + 1e-300

    def log_shape(parameters: np.ndarray) -> np.ndarray:
        phi, d = parameters
        return -np.log(1 - 2 * phi * cosine + phi**2) - d * np.log(2 - 2 * cosine)

    def variance(parameters: np.ndarray) -> float:
        return float(2 * np.pi * np.mean(periodogram * np.exp(-log_shape(parameters))))

    def objective(parameters: np.ndarray) -> float:
        return float(np.log(variance(parameters)) + log_shape(parameters).mean())

    # Long memory and a large phi imitate each other, so the likelihood can have two minima.
    fits = [minimize(objective, start, bounds=[(-0.99, 0.99), (-0.49, 1.0)]) for start in ([0, 0.4], [0.7, 0])]
    best = min(fits, key=lambda fit: fit.fun).x
    return Arfima(float(best[0]), float(best[1]), variance(best) ** 0.5, float(rows.mean()))


@dataclass(frozen=True)
class VolatilityModel:
    """Forecasts log realized volatility: the paper's ABDLn with a normaliser, its ABDL without."""

    arfima: Arfima
    normaliser: Normaliser | None

    @classmethod
    def fit(cls, log_volatility: np.ndarray, normalise: bool = True) -> "VolatilityModel":
        if not normalise:
            return cls(whittle(log_volatility), None)
        normaliser = Normaliser.fit(log_volatility.ravel())
        return cls(whittle(normaliser.to_gaussian(log_volatility)), normaliser)

    def forecast(self, history: np.ndarray) -> np.ndarray:
        if self.normaliser is None:
            return self.arfima.forecast(history)
        return self.normaliser.from_gaussian(self.arfima.forecast(self.normaliser.to_gaussian(history)))


def rolling_forecasts(volatility: np.ndarray, window: int, normalise: bool) -> tuple[np.ndarray, list[Arfima]]:
    """A forecast of every value after the first ``window``, each from a new fit to the ``window`` values before it."""
    histories = np.lib.stride_tricks.sliding_window_view(np.log(volatility[:-1]), window)
    models = [VolatilityModel.fit(history, normalise) for history in histories]
    forecasts = [model.forecast(history) for model, history in zip(models, histories, strict=True)]
    return np.exp(forecasts), [model.arfima for model in models]
