"""How healthy units behave window by window, measured on held-out cycles, and the detectors tuned to that."""

from dataclasses import dataclass

import numpy as np

from monitor.detect.peers import Habits, common_levels, move_together
from monitor.detect.windows import (
    STRETCH,
    STRETCH_WINDOWS,
    WINDOW,
    Residuals,
    Windows,
    fill_windows,
    open_window_fields,
)
from monitor.stats.cusum import Cusum, largest_excursion, tune
from monitor.stats.runs import Runs
from monitor.stats.volatility import VolatilityModel
from monitor.training.training_set import TrainingSet

VOLATILITY_LAGS = 24

_FEWEST_STRETCHES = 4
_CHANNELS_SHARING_THE_RATE = 4
_OWN_BIAS_STRETCHES = 8
_UNITS_TO_SEE_TAILS = 20
_SHORTEST_EVIDENCE_SECONDS = 600
_SMALLEST_LEVEL_SD = 0.15
_FAULT_TO_FIND = 0.6  # noise scales


@dataclass(frozen=True)
class Spread:
    """A healthy window statistic: its mean, the spread of its lasting level, and the long-run variance around that."""

    mean: float
    level_sd: float
    variance: float
    floor: float  # no reference is set nearer to the mean
    healthy: np.ndarray  # held-out values less the mean, with NaN between series

    def detector(self, rate: float, two_sided: bool = False) -> Cusum:
        """Tuned by the Gaussian approximation, then raised where real healthy cycles went further than it expects."""
        cusum = tune(self.level_sd, self.variance, rate, _FAULT_TO_FIND * two_sided)
        reference = max(cusum.reference, self.floor)
        signs = (1, -1) if two_sided else (1,)
        # A break in the data ends an excursion.
        seen = max(largest_excursion(np.nan_to_num(s * self.healthy, nan=-1e3), reference) for s in signs)
        return Cusum(self.mean + reference, float(np.clip(1.25 * seen, cusum.threshold, 3 * cusum.threshold)))


@dataclass(frozen=True)
class Detectors:
    """A Baseline at one tolerated rate of false verdicts."""

    level: np.ndarray  # (case in Baseline.levels, reference and threshold)
    noise: Cusum
    quiet: Cusum
    flagged: Cusum
    outside: Cusum
    shortest: int  # the fewest windows that make a verdict


@dataclass(frozen=True)
class Baseline:
    levels: list[Spread]  # for a new unit; less a known unit's own bias; less its peers' level too
    centre: float
    habits: Habits
    peers_move_together: bool
    volatility: VolatilityModel | None
    volatility_range: tuple[float, float]
    surprise: Spread
    flagged: Spread
    frozen_limit: np.ndarray  # per field, the frozen windows in a row that make it stuck
    cadence: float

    @property
    def window_seconds(self) -> float:
        return WINDOW * self.cadence

    def detectors(self, false_per_1000_hours: float, alpha: float) -> Detectors:
        rate = false_per_1000_hours * self.window_seconds / 3.6e6 / _CHANNELS_SHARING_THE_RATE
        levels = [spread.detector(rate, two_sided=True) for spread in self.levels]
        noise, flagged = self.surprise.detector(rate), self.flagged.detector(rate)
        shortest = int(np.clip(_SHORTEST_EVIDENCE_SECONDS / self.window_seconds, 5, 64))
        return Detectors(
            np.array([[cusum.reference, cusum.threshold] for cusum in levels]),
            noise,
            Cusum(2 * abs(noise.reference), 2 * noise.threshold),
            Cusum(min(max(flagged.reference, 0.3 + 2 * alpha), 0.9), flagged.threshold),
            Cusum(0.5, shortest / 2),
            shortest,
        )

    def expected_volatility(self, history: np.ndarray) -> np.ndarray:
        return _expected_volatility(self.volatility, self.volatility_range, history)


def _expected_volatility(model: VolatilityModel | None, limits: tuple[float, float], history: np.ndarray) -> np.ndarray:
    """The unit's own forecast, held within the fleet's range: left alone it would get used to a noisy sensor."""
    if model is None:
        return np.full(len(history), np.nan)
    return np.clip(model.forecast(np.where(np.isnan(history), model.arfima.mean, history)), *limits)


def measure_baseline(data: TrainingSet, held_out: Residuals, fitted: Residuals | None) -> Baseline | None:
    """None when the cycles are too short or too few to tell what is normal.

    ``fitted`` are the serving model's own residuals, unless it overfits.
    """
    time, values, runs = data.rows["time"], data.rows["values"], Runs(data.rows["unit"])
    steps = np.diff(time)[np.diff(data.rows["count"]) == 1]
    cadence = max(float(np.median(steps[steps > 0])), 0.01) if (steps > 0).any() else 1.0

    def windows_of(residuals: Residuals) -> Windows:
        state = np.zeros(len(data.units), open_window_fields(values.shape[1]))
        return fill_windows(state, runs, runs.counted_from(0), time, values, residuals, cadence)

    windows = windows_of(held_out)
    unit, end = data.rows["unit"][windows.last_record], time[windows.last_record]
    if len(unit) < _FEWEST_STRETCHES * STRETCH_WINDOWS or np.bincount(unit).max() < STRETCH_WINDOWS // 2:
        return None

    count = data.rows["count"][windows.last_record]
    series = unit.astype(np.int64) << 32 | np.cumsum(np.abs(np.diff(count, prepend=0)) > STRETCH)
    fleet_wide = _spread(windows.level - windows.level.mean(), series, 0.0, _SMALLEST_LEVEL_SD)
    # Held-out models exaggerate a unit's bias, since they have seen less of that unit than the serving one has.
    served = windows_of(fitted) if fitted else windows
    centre, levels, together = float(served.level.mean()), [fleet_wide] * 3, False
    known = _well_known(np.bincount(unit), unit, data.cycles()[windows.last_record])
    habits = Habits.fit(served.level - centre, served.expected, unit, data.units, known, 2 * fleet_wide.level_sd)
    if known.any():
        own = served.level - centre - habits.bias([data.units[code] for code in unit], served.expected)
        levels[1] = levels[2] = _spread(own, series, 0.0, _SMALLEST_LEVEL_SD)
        if together := move_together(own, unit, end, STRETCH * cadence):
            peers = common_levels(np.where(known[unit], own, served.level - centre), unit, end, WINDOW * cadence)
            levels[2] = _spread(own - peers, series, 0.0, _SMALLEST_LEVEL_SD)

    volatility, limits, surprise = _volatility(windows.log_volatility, unit)
    return Baseline(
        levels,
        centre,
        habits,
        together,
        volatility,
        limits,
        _spread(surprise, series, floor=np.log(3.0)),
        _spread(windows.flagged_share, series),
        _frozen_limits(windows.frozen(values.shape[1]), unit),
        cadence,
    )


def _spread(
    values: np.ndarray, series: np.ndarray, mean: float | None = None, smallest_sd: float = 0.0, floor: float = 0.0
) -> Spread:
    """Splits the variance of stretch means into what lasts and what does not.

    ``series`` labels unbroken runs of windows, and has the unit in its upper 32 bits.
    """
    present = ~np.isnan(values)
    if present.sum() < STRETCH_WINDOWS:
        return Spread(0.0, 1.0, 1.0, floor, np.zeros(0))
    values, series = values[present], series[present]
    mean = float(values.mean()) if mean is None else mean
    values, runs = values - mean, Runs(series)
    stretches = Runs(np.cumsum(runs.counted_from(0) % STRETCH_WINDOWS == 0))
    means = np.add.reduceat(values, stretches.first) / stretches.sizes
    within = float(np.mean((values - stretches.spread(means)) ** 2))
    # One odd cycle must not blind the detector. Its excursion raises the threshold instead.
    usual = 3 * np.quantile(np.abs(means), 0.68)
    tamed = values + stretches.spread(np.clip(means, -usual, usual) - means)
    total = float(np.average(np.clip(means, -usual, usual) ** 2, weights=stretches.sizes))
    # Across stretches where the sample has long series. A large fleet's has single stretches.
    across = np.mean(runs.spread(runs.sizes) >= 4 * STRETCH_WINDOWS) > 0.5
    lags = range(STRETCH_WINDOWS, 8 * STRETCH_WINDOWS) if across else range(STRETCH_WINDOWS // 2, STRETCH_WINDOWS)
    products = np.concatenate([(tamed[lag:] * tamed[:-lag])[series[lag:] == series[:-lag]] for lag in lags])
    lasting = float(np.clip(products.mean(), 0, total)) if len(products) >= 30 else total
    variance = max(STRETCH_WINDOWS * (total - lasting), within)
    units = Runs(series[stretches.first] >> 32)
    if len(units.keys) >= _UNITS_TO_SEE_TAILS:
        # A model errs most in rare conditions, which makes the tails heavier than a Gaussian's. The worst unit does
        # not count, since it may be a faulty one that the screening missed.
        worst = np.argmax(np.add.reduceat(means**2, units.first))
        others = means[units.spread(np.arange(len(units.keys)) != worst)]
        lasting += max(0.0, float(np.quantile(np.abs(others), 0.99) / 2.576) ** 2 - total)
    # The spread comes from few independent spells, and an estimate that is too low costs far more than one too high.
    spells = np.ceil(runs.sizes / (16 * STRETCH_WINDOWS)).sum()
    level_sd = max(np.sqrt(lasting) * (1 + 1 / np.sqrt(2 * spells) + 6 / spells**2), smallest_sd)
    return Spread(mean, float(level_sd), variance, floor, np.insert(values, runs.first, np.nan).astype(np.float32))


def _well_known(windows_of: np.ndarray, unit: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """The units seen for long enough to tell their lasting bias from that of a cycle."""
    cycles = np.bincount(unit[Runs(cycle).first], minlength=len(windows_of))
    known = (windows_of >= _OWN_BIAS_STRETCHES * STRETCH_WINDOWS) & (cycles >= 4) | (windows_of >= 256)
    return known & (windows_of[known].sum() >= windows_of.sum() / 2)


def _volatility(series: np.ndarray, unit: np.ndarray) -> tuple[VolatilityModel | None, tuple[float, float], np.ndarray]:
    """The normalised ARFIMA, the range of its forecasts for healthy units, and each window's surprise against it."""
    present = np.flatnonzero(~np.isnan(series))
    if len(present) < 2 * STRETCH_WINDOWS:
        return None, (0.0, 0.0), np.full(len(series), np.nan)
    values, by_unit = series[present], Runs(unit[present])
    length = min(len(values), int(np.clip(np.median(by_unit.sizes), STRETCH_WINDOWS, 64)))
    place = by_unit.counted_from(0)
    whole = place < by_unit.spread(by_unit.sizes // length * length)
    pieces = values[whole] if whole.any() else values[: len(values) // length * length]
    model = VolatilityModel.fit(pieces.reshape(-1, length))
    lags = np.arange(VOLATILITY_LAGS, 0, -1)
    history = np.where(place[:, None] >= lags, values[np.maximum(np.arange(len(values))[:, None] - lags, 0)], np.nan)
    low, high = np.quantile(_expected_volatility(model, (-np.inf, np.inf), history), [0.1, 0.7])
    surprise = np.full(len(series), np.nan)
    surprise[present] = values - _expected_volatility(model, (low, high), history)
    return model, (float(low), float(high)), surprise


def _frozen_limits(frozen: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Three times the longest healthy freeze. A field that often stands still, such as a blade, is never stuck."""
    limits = np.full(frozen.shape[1], np.inf)
    for at in np.flatnonzero(frozen.mean(axis=0) < 0.05):
        spells = Runs(2 * unit + frozen[:, at])
        limits[at] = max(
            3 * spells.sizes[spells.keys % 2 == 1].max(initial=0), STRETCH_WINDOWS, 1000 * frozen[:, at].mean()
        )
    return limits
