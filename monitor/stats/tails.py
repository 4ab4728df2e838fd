"""How far a healthy statistic goes with a small chance, from a sample in which it never went that far."""

import numpy as np
from scipy.special import betaln, gammaincinv, ndtri, stdtrit

CHANCES = 10.0 ** -np.arange(0.5, 10.1, 0.5)  # at which limits are tabulated

_CONFIDENCE = 0.85  # with which a spread that rests on few values is not too low
_STANDARD_ERROR = 0.5  # the loss of log-likelihood at that distance from the best estimate
_SHAPES = np.linspace(0, 0.6, 31)
_SHAPE_SD = 0.2  # of the prior: it takes many large values to show that a tail is heavy
_DISCORDANT = 8.0  # times the others' mean; of ten exponential values, the largest is that in 2% of samples
_FEWEST_TO_DISCORD = 8
_PRIOR_PEAKS = 4
_PRIOR_EXCESS = 3  # times the median square
_DEGREES_OF_FREEDOM = np.array([200, 30, 15, 10, 8, 6, 5, 4, 3.5, 3])
_MOST_VALUES = 20_000
_WILD = 3.0
_CEILING = 1.4  # times the largest size
_FEW_SIZES = 20  # whose largest says little, so that the ceiling is far higher
_CEILING_GROWTH = 0.25  # for each tenfold rarity


def tail_limits(sizes: np.ndarray, measured: bool = True) -> np.ndarray:
    """The size that a new one exceeds with each of CHANCES. There are at least three ``sizes``, and none is negative.

    This is peaks over a threshold: a generalised Pareto distribution is fitted to the largest squares. Those of a
    Gaussian series, and of its extremes, have an exponential tail, which is the shape 0. A larger shape is heavier.
    Sizes that are ``measured``, and not simulated, are few and may hide a fault, and the limits allow for both.
    """
    squares = np.sort(sizes.astype(float) ** 2)
    peaks = int(min(0.6 * len(squares), 3 * np.sqrt(len(squares))) + 0.5)
    threshold = squares[-peaks - 1]
    excesses = np.maximum(squares[-peaks:] - threshold, 1e-12)
    # One value that is discordant with all the others is likelier a fault in the history than a tail.
    if measured and peaks >= _FEWEST_TO_DISCORD and excesses[-1] > _DISCORDANT * excesses[:-1].mean():
        excesses[-1] = excesses[-2]
    scale, shape = _fit_pareto(excesses, _STANDARD_ERROR * measured)
    if measured:
        # A few values may all happen to be small, so they are joined by some of the size that real machines show.
        joined = (peaks * scale + _PRIOR_PEAKS * _PRIOR_EXCESS * np.median(squares)) / (peaks + _PRIOR_PEAKS)
        scale = max(scale, joined) * peaks / gammaincinv(peaks, 1 - _CONFIDENCE)
    rarity = np.maximum(np.log(peaks / len(squares) / CHANCES), 0)
    return np.sqrt(threshold + scale * (np.expm1(shape * rarity) / shape if shape else rarity))


def farthest(sizes: np.ndarray) -> np.ndarray:
    """A ceiling for each of CHANCES: a fitted tail that goes far beyond the largest of the ``sizes`` is a guess."""
    times_rarer = np.maximum(1 / len(sizes) / CHANCES, 1)  # than once in the sample
    multiple = _CEILING + _CEILING_GROWTH * np.log10(times_rarer) + (_FEW_SIZES / len(sizes)) ** 2
    return np.asarray(sizes.max() * multiple)


def _fit_pareto(excesses: np.ndarray, leeway: float) -> tuple[float, float]:
    """The scale and the shape of the heaviest tail whose log-likelihood is within ``leeway`` of the best."""
    shapes = _SHAPES[:, None]
    scales = np.full(shapes.shape, excesses.mean())
    for _ in range(30):
        scales = np.mean((1 + shapes) * excesses / (1 + shapes * excesses / scales), axis=1, keepdims=True)
    relative = excesses / scales
    costs = np.log(scales) + (1 + shapes) * np.log1p((shapes + 1e-9) * relative) / (shapes + 1e-9)
    cost = costs.sum(axis=1) + (_SHAPES / _SHAPE_SD) ** 2 / 2
    best = np.flatnonzero(cost <= cost.min() + leeway)[-1]
    return float(scales[best, 0]), float(_SHAPES[best])


def student_limits(deviations: np.ndarray) -> np.ndarray:
    """The same from Student's distribution. It is fitted to all the ``deviations``, so it sees a heavy tail sooner."""
    squares = deviations[:: len(deviations) // _MOST_VALUES + 1] ** 2
    freedom = _DEGREES_OF_FREEDOM[:, None]
    variance = np.full(freedom.shape, squares.mean() + 1e-12)
    for _ in range(20):
        variance = np.mean((freedom + 1) * squares / (freedom + squares / variance), axis=1, keepdims=True) + 1e-12
    density = -betaln(freedom / 2, 0.5) - np.log(freedom * variance) / 2
    likelihood = (density - (freedom + 1) / 2 * np.log1p(squares / variance / freedom)).sum(axis=1)
    # Once the values speak against a Gaussian, take the heaviest tail that is within a standard error of the best.
    loss = likelihood.max() - likelihood
    best = 0 if loss[0] < 4 * _STANDARD_ERROR else np.flatnonzero(loss < _STANDARD_ERROR)[-1]
    return np.asarray(-stdtrit(freedom[best], CHANCES / 2) * np.sqrt(variance[best]))


def limit_at(limits: np.ndarray, chance: float) -> np.ndarray:
    """Looks ``chance`` up in tables whose last axis is CHANCES."""
    position = float(np.interp(-np.log(chance), -np.log(CHANCES), np.arange(len(CHANCES))))
    left = min(int(position), len(CHANCES) - 2)
    share = np.clip(position - left, 1e-9, 1 - 1e-9)  # so that an infinite limit stays infinite
    return np.asarray((1 - share) * limits[..., left] + share * limits[..., left + 1])


def student_factor(degrees_of_freedom: np.ndarray | float) -> np.ndarray:
    """How much wider Student's 99% limit is than a Gaussian's."""
    return np.asarray(stdtrit(degrees_of_freedom, 0.99) / ndtri(0.99))


def robust_rms(values: np.ndarray) -> float:
    """The root mean square, with values beyond three times it counted as three times it."""
    squares = np.asarray(values, float) ** 2
    rms = float(np.sqrt(np.median(squares)) / ndtri(0.75)) or float(np.sqrt(squares.mean()))
    for _ in range(8):
        rms = float(np.sqrt(np.mean(np.minimum(squares, (_WILD * rms) ** 2))))
    return max(rms, 1e-6)


def robust_sd(values: np.ndarray) -> float:
    """The same around their median."""
    return robust_rms(values - np.median(values))
