"""Measures, on the healthy PERIODs of one series, how far each test goes by chance.

A period's mean is its unit's lasting offset, plus what the fleet shares, plus the period's own, plus what is left of
the noise. All four are measured. History holds faults, so every measure is robust or goes by the typical unit.
"""

from dataclasses import replace

import numpy as np

from monitor.detect.baseline import Norms
from monitor.detect.sudden import LENGTHS, SHAPE, TO_NORMAL
from monitor.fleet.ticks import less_weather
from monitor.ledger.entries import MOST_ENTRIES, period_weight
from monitor.ledger.normal import CLIP, MOST_WEIGHT
from monitor.stats.runs import Runs
from monitor.stats.spread import are_of_kinds, fleet_sd, of_typical_unit
from monitor.stats.tails import CHANCES, farthest, limit_at, robust_rms, student_factor, student_limits, tail_limits

_FEWEST_VALUES = 4  # for a spread or a tail
_WEATHER_REACH = 5.0  # standard deviations of what units share; more is a fault that they share
_WORTHWHILE = 0.85  # the most of a period's variance that may be left, for the weather to be taken off
_WANDER_PRIOR = 30  # periods' worth of the fleet's wander, that a unit's own is drawn toward
_MOST_WANDER = 3.0
_FEWEST_FOR_WANDER = 20  # periods
_GROSS = 3.0  # times the typical unit's highest peak: a period beyond it had a fault
_FEWEST_FOR_TREND_TAIL = 100  # periods
_RAISED_BEYOND = 1.1
_DRIFT_CHANCE = 1e-4  # in a period
# The spread of a window that is too long to measure grows as this power of its length. It would be 0 for independent
# periods, and 0.5 for periods that all err alike.
_UNMEASURED_GROWTH = 0.25


def measure(draft: Norms, periods: np.ndarray, optimism: np.ndarray, whole: bool) -> Norms | None:
    """Completes a ``draft``. None if the PERIODs, which come unit by unit and in order, are too few.

    ``optimism`` has, for each unit, its level under the serving model less that in the periods, which are held out.
    Unless they are ``whole``, they are parts of a few periods, and do not show how a unit's periods differ.
    """
    if len(periods) < _FEWEST_VALUES:
        return None
    units = Runs(periods["unit"])
    norms = _with_lengths(_with_weather(draft, periods, units), periods, units, whole)
    mean, weight = means_and_weights(norms, periods)
    precision = periods["precision"].astype(float)
    levels, deviation, within_sd = _unit_levels(mean, weight, precision, units)
    served = levels + optimism[units.keys]
    freedom = (len(periods) - len(levels)) * whole
    wanders = np.ones(len(levels))
    wander_sizes = np.full(len(levels), np.nan)
    if freedom >= _FEWEST_VALUES:
        period_sd = within_sd
        unit_sd = max(_unit_sd(served), within_sd / np.sqrt(np.median(units.sizes)))
        if are_of_kinds(served, norms.noise_scale):  # the limit is some three of these, and so beyond every kind
            unit_sd = max(unit_sd, float(np.abs(served - np.median(served)).max()) / 2)
        wanders = _wanders(deviation * np.sqrt(weight) / period_sd, units)
        wander_sizes = _wander_sizes(deviation / precision * np.sqrt(np.minimum(weight, 1)), units)
        scores = _window_scores(deviation / period_sd / units.spread(wanders), weight, units)
        strays = (deviation * np.sqrt(weight) / units.spread(wanders))[units.spread(units.sizes) > 1]
        odd_periods = np.minimum(student_limits(strays), farthest(np.abs(strays)))
        # Few periods also say little about their spread, and about their unit's normal.
        uncertain_sd = period_sd * student_factor(freedom) * np.sqrt(1 + 1 / np.median(units.sizes))
        odd_periods = np.maximum(odd_periods, student_limits(np.array([uncertain_sd])))
    else:  # for all that is known, a unit's periods differ as much as the units do
        period_sd = robust_rms((mean - np.median(levels)) * precision * np.sqrt(weight))
        unit_sd = robust_rms(levels - np.median(levels))
        unit_sd = unit_sd if whole else max(unit_sd, period_sd / 2)
        scores = np.zeros((0, MOST_ENTRIES))
        odd_periods = student_limits(np.array([period_sd]))
    sudden = _sudden_limits(periods["peaks"] / units.spread(wanders)[:, None, None], units, norms.usual_blocks)
    # Long averages follow an odd period, and the periods' means show their tail better than the peaks do.
    sudden[TO_NORMAL] = np.maximum(
        sudden[TO_NORMAL], odd_periods * np.minimum(norms.usual_blocks / LENGTHS, 1)[:, None]
    )
    if not whole:  # parts of one period are much alike, and too short to show how far it strays from its beginning
        sudden[:] = sudden[TO_NORMAL] * student_factor(_FEWEST_VALUES - 1)

    def by_unit(values: np.ndarray, otherwise: float) -> np.ndarray:
        column = np.full(len(optimism), otherwise)
        column[units.keys] = values
        return column

    weights = np.add.reduceat(weight, units.first) if whole else np.ones(len(levels))
    # If most units have only a flight or two, their levels are not known, and all get the margin for a new unit.
    is_glimpse = freedom >= _FEWEST_VALUES and np.median(units.sizes) < _FEWEST_VALUES
    few_units = float(student_factor(max(len(levels) - 1 - bool(freedom), 2)))
    return replace(
        norms,
        centre=norms.centre + float(np.median(served)),
        normals=by_unit(served - np.median(served), 0.0),
        normal_weights=by_unit(weights, 0.0),
        wanders=by_unit(wanders, 1.0),
        wander_sizes=by_unit(wander_sizes, np.nan),
        carried=np.zeros(len(optimism)),
        period_sd=period_sd,
        unit_sd=max(unit_sd, period_sd * (len(levels) < 3)) * few_units,
        usual_weight=np.inf if is_glimpse else float(min(np.median(weights), MOST_WEIGHT)),
        offsets_measured=bool(freedom >= _FEWEST_VALUES),
        drift=max(_drift_limit(periods, units, sudden), norms.weather),
        sudden=sudden,
        trend_spreads=_window_spreads(scores, freedom if len(scores) else len(periods) - 1),
    )


def checked_against(periods: np.ndarray, norms: Norms, limits: np.void) -> Norms:
    """Widens the limits where the PERIODs come nearer to them than they should. ``limits`` are the ``norms``' so far.

    The trend limits take windows for Gaussian, and a long history shows their real tail. And a test that fires on more
    than the worst few units is measuring something ordinary.
    """
    units = Runs(periods["unit"])
    mean, weight = means_and_weights(norms, periods)
    _, deviation, _ = _unit_levels(mean, weight, periods["precision"].astype(float), units)
    wander = norms.wanders[periods["unit"]]
    scores = _window_scores(deviation / norms.period_sd / wander, weight, units) * norms.period_sd
    trend = np.nan_to_num(np.abs(scores) / limits["trend"]).max(axis=1)
    sudden = np.nan_to_num(periods["peaks"] / wander[:, None, None] / limits["sudden"]).max(axis=(1, 2))
    if len(units.keys) < 3:  # none is the typical one
        return norms
    sudden_peaks = np.maximum.reduceat(sudden, units.first)
    trend_peaks = np.maximum.reduceat(trend, units.first)
    typical = trend[units.spread(trend_peaks <= of_typical_unit(trend_peaks))]
    tail = 1.0
    if len(typical) >= _FEWEST_FOR_TREND_TAIL:
        tail = max(float(limit_at(tail_limits(typical), limits["trend_chance"])), 1.0)
    raised = (
        max(_RAISED_BEYOND * of_typical_unit(sudden_peaks), 1.0),
        max(_RAISED_BEYOND * of_typical_unit(trend_peaks) / tail, 1.0),
    )
    return replace(norms, raised=raised, trend_spreads=tail * norms.trend_spreads)


def means_and_weights(norms: Norms, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of PERIODs, as the trend test gets them under these ``norms``."""
    normal = np.nan_to_num(periods["normal"]).astype(float)
    deviation = (periods["mean"] - normal) * periods["precision"]
    columns = (deviation.tolist(), periods["fleet_day"].tolist(), periods["fleet_mean"].tolist())
    unexplained = [less_weather(*period, norms.weather) for period in zip(*columns, strict=True)]
    weight = period_weight(periods["blocks"].astype(float), periods["counted"], norms.usual_blocks, norms.half_blocks)
    return normal + unexplained / periods["precision"], weight / np.where(
        np.isnan(periods["fleet_day"]), norms.alone, 1
    ) ** 2


def _with_weather(norms: Norms, periods: np.ndarray, units: Runs) -> Norms:
    """The units' median on each day is taken off only if that makes their periods clearly steadier."""
    shared = periods["fleet_day"].astype(float)
    known = ~np.isnan(shared)
    if known.mean() < 0.5 or np.median(units.sizes) < _FEWEST_VALUES:
        return replace(norms, weather=0.0, alone=1.0)
    deviation = ((periods["mean"] - units.spread(units.medians(periods["mean"]))) * periods["precision"])[known]

    def steadier(days: int) -> float:
        with_weather, without = (np.convolve(own, np.ones(days)) for own in (deviation, deviation - shared[known]))
        return robust_rms(with_weather) / robust_rms(without)

    if steadier(1) ** -2 > _WORTHWHILE * (1 - 1 / len(units.keys)):  # each unit is in that median itself
        return replace(norms, weather=0.0, alone=1.0)
    alone = max(steadier(1), steadier(7))  # weather lasts, so a week of periods may not average it out
    return replace(norms, weather=_WEATHER_REACH * robust_rms(shared[known]), alone=alone)


def _with_lengths(norms: Norms, periods: np.ndarray, units: Runs, whole: bool) -> Norms:
    """Finds how a period's variance falls with its length, by Laplace's likelihood. Ties go to a strong dependence."""
    blocks = periods["blocks"].astype(float)
    norms = replace(norms, usual_blocks=float(blocks.mean()))
    candidates = norms.usual_blocks * np.array([16, 4, 1, 1 / 4, 1 / 16])
    usable = units.spread(units.sizes) > 2
    if not whole or usable.sum() < 2 * _FEWEST_VALUES:  # a whole period counts as no more than one of its parts
        return replace(norms, half_blocks=norms.usual_blocks * whole)
    mean, _ = means_and_weights(norms, periods)
    sizes = np.abs((mean - units.spread(units.medians(mean))) * periods["precision"])[usable]
    sd = np.sqrt(1 + candidates[:, None] / blocks[usable])
    costs = np.log(np.mean(sizes / sd, axis=1) + 1e-12) + np.log(sd).mean(axis=1)
    return replace(norms, half_blocks=float(candidates[np.argmax(costs <= costs.min() + 1 / usable.sum())]))


def _unit_levels(
    mean: np.ndarray, weight: np.ndarray, precision: np.ndarray, units: Runs
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each unit's normal, each period's deviation from that, and the standard deviation of a usual period."""
    sizes = units.spread(units.sizes)
    several = sizes > 1
    if not several.any():
        return mean, np.zeros(len(mean)), 0.0
    levels = units.medians(mean, weight)
    for _ in range(3):
        deviation = (mean - units.spread(levels)) * precision
        sd = robust_rms((deviation * np.sqrt(weight))[several] / np.sqrt(1 - 1 / sizes[several]))
        reach = CLIP * sd / np.sqrt(weight)
        levels = levels + units.means(np.clip(deviation, -reach, reach) / precision, weight * precision)
    return levels, (mean - units.spread(levels)) * precision, sd


def _unit_sd(levels: np.ndarray) -> float:
    """Among a few units, one that stands apart may as well show how far healthy ones differ."""
    return fleet_sd(levels) if len(levels) > _FEWEST_VALUES else float(np.std(levels, ddof=min(len(levels) - 1, 1)))


def _wanders(standardised: np.ndarray, units: Runs) -> np.ndarray:
    """How many times more than the fleet's each unit's periods vary, but never less."""
    own_sd = np.array([robust_rms(part) for part in np.split(standardised, units.first[1:])])
    return np.clip(own_sd ** (units.sizes / (units.sizes + _WANDER_PRIOR)), 1, _MOST_WANDER)


def _wander_sizes(deviation: np.ndarray, units: Runs) -> np.ndarray:
    """``Norms.wander_sizes``. A unit with too few periods for a 95th percentile gets that of all the units together."""
    sizes = np.abs(deviation) / np.sqrt(1 - 1 / units.spread(np.maximum(units.sizes, 2)))
    pooled = np.quantile(sizes[units.spread(units.sizes) > 1], 0.95)
    parts = np.split(sizes, units.first[1:])
    return np.array([np.quantile(part, 0.95) if len(part) >= _FEWEST_FOR_WANDER else pooled for part in parts])


def _window_scores(deviation: np.ndarray, weight: np.ndarray, units: Runs) -> np.ndarray:
    """(period, window): the trend test's statistic, against the unit's other periods. NaN where those are too few.

    ``deviation`` is in standard deviations of a usual period.
    """
    reach = CLIP / np.sqrt(weight)
    weighted = weight * np.clip(deviation, -reach, reach)
    sums = np.append(0.0, np.cumsum(weighted))
    weights = np.append(0.0, np.cumsum(weight))
    unit_sum = units.spread(np.add.reduceat(weighted, units.first))
    unit_weight = units.spread(np.add.reduceat(weight, units.first))
    scores = np.full((len(weight), MOST_ENTRIES), np.nan)
    for window in range(1, MOST_ENTRIES + 1):
        last = np.flatnonzero((units.counted_from(1) >= window) & (units.spread(units.sizes) >= 2 * window))
        inside_sum = sums[last + 1] - sums[last + 1 - window]
        inside = weights[last + 1] - weights[last + 1 - window]
        rest = np.maximum(unit_weight[last] - inside, 1e-9)
        change = inside_sum / inside - (unit_sum[last] - inside_sum) / rest
        scores[last, window - 1] = change / np.sqrt(1 / inside + 1 / np.minimum(rest, MOST_WEIGHT))
    return scores


def _window_spreads(scores: np.ndarray, freedom: int) -> np.ndarray:
    """``Norms.trend_spreads``, widened as Student would. ``freedom`` is that of the periods' standard deviation."""
    spreads = np.empty(MOST_ENTRIES)
    spread = 1.0
    longest = 1
    for window, column in enumerate(scores.T, 1):
        present = column[~np.isnan(column)]
        if window > 1 and len(present) >= 2 * _FEWEST_VALUES * window:
            spread = max(spread, robust_rms(present[:: len(present) // 20_000 + 1]))
            freedom = min(freedom, len(present) // window)
            longest = window
        spreads[window - 1] = spread * student_factor(freedom) * (window / longest) ** _UNMEASURED_GROWTH
    return spreads


def _peak_limits(peaks: np.ndarray, units: Runs) -> np.ndarray:
    """For each of CHANCES, from a peak for each period, or NaN. They are infinite if too few were measured."""
    highest = np.fmax.reduceat(peaks, units.first)
    if (~np.isnan(peaks)).sum() < _FEWEST_VALUES:
        return np.full(len(CHANCES), np.inf)
    healthy = peaks[peaks <= _GROSS * of_typical_unit(highest[~np.isnan(highest)])]
    return tail_limits(healthy if len(healthy) >= _FEWEST_VALUES else peaks[~np.isnan(peaks)])


def _sudden_limits(peaks: np.ndarray, units: Runs, usual_blocks: float) -> np.ndarray:
    """``Norms.sudden``. An average that is longer than a period would only repeat the trend test, and gets no limit."""
    limits = np.full((*SHAPE, len(CHANCES)), np.inf)
    for reference, length in np.ndindex(SHAPE):
        if LENGTHS[length] <= max(1.5 * usual_blocks, LENGTHS[0]):
            limits[reference, length] = _peak_limits(peaks[:, reference, length], units)
        # Even independent noise is only halved by an average four times as long. A lower limit is a sample's luck.
        if length and np.isfinite(limits[reference, length - 1]).all():
            limits[reference, length] = np.maximum(limits[reference, length], limits[reference, length - 1] / 2)
    return limits


def _drift_limit(periods: np.ndarray, units: Runs, sudden: np.ndarray) -> float:
    """Beyond what the fleet's level reached in the history, and a good part of what would be a fault in one unit."""
    shared = limit_at(_peak_limits(periods["fleet_peak"], units), _DRIFT_CHANCE)
    return float(max(shared, limit_at(sudden[TO_NORMAL], _DRIFT_CHANCE).min() / 3))
