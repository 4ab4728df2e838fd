"""Measures, from a ledger of healthy periods, how far each test of shifts.py goes by chance.

A period's mean is its unit's lasting offset, plus the period's own, plus what is left of the noise. All three are
measured. Then each test gets a table of limits, one for each chance of a false alarm in a period, so that the setting
can change without a new fit.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import ndtri

from monitor.detect.blocks import BLOCK_RECORDS
from monitor.detect.evidence.averages import LENGTHS, SHAPE, TO_FLEET, TO_NORMAL, TO_PERIOD
from monitor.detect.evidence.protocol import Healthy, Tolerance
from monitor.detect.evidence.replay import HORIZON, resampled_peaks, window_spreads
from monitor.detect.evidence.shifts import LIMITS, period_weight
from monitor.detect.evidence.windows import CLIP, WINDOWS, replay_windows
from monitor.stats.runs import Runs
from monitor.stats.spread import fleet_sd
from monitor.stats.tails import CHANCES, limit_at, robust_rms, student_factor, student_limits, tail_limits

_SHARE_ACROSS = 0.7  # of the tolerated false alarms; the short averages share the rest
# The chance that some sound unit of a fleet is called odd. It is no hourly rate, since a unit's offset is drawn once.
_ODD_FLEET_CHANCE = 0.05
_FEWEST_UNITS = 20  # that a fleet is taken to have, since more may come
_FEWEST_VALUES = 4  # for a spread or a tail


@dataclass(frozen=True)
class Norms:
    """What a series looks like in healthy periods. The names that LIMITS has too mean the same there."""

    period_sd: np.ndarray
    usual_blocks: np.ndarray
    half_blocks: np.ndarray
    mean_blocks: np.ndarray
    fleet_centre: np.ndarray
    unit_sd: np.ndarray  # of the lasting offsets, widened where units are few
    known_weight: np.ndarray
    typical: np.ndarray  # (reference, length): the median extreme of each average
    average_limits: np.ndarray  # (reference, length, chance)
    window_spreads: np.ndarray  # (window,): how much more a window's mean varies than that of independent periods
    window_limits: np.ndarray  # (chance,), in such spreads
    normals: np.ndarray  # (unit, 3): its periods, their weight and their mean

    @classmethod
    def of(cls, healthy: Healthy) -> "Norms":
        return cls(*(healthy[field.name] for field in fields(cls)))

    def stored(self) -> Healthy:
        return {name: np.asarray(value, float) for name, value in vars(self).items()}

    def limits(self, tolerance: Tolerance, least: tuple[float, float]) -> np.ndarray:
        """One entry of LIMITS, but for the fields that do not follow from the periods."""
        chance = tolerance.share * tolerance.per_record * BLOCK_RECORDS * float(self.mean_blocks)
        limits = np.zeros(1, LIMITS)
        for name in vars(self).keys() & set(LIMITS.names or ()):
            limits[name] = getattr(self, name)
        limits["least"] = least
        limits["rare_jump"] = 1.5 * self.typical[TO_PERIOD, 1]
        units = max(int(np.count_nonzero(self.normals[:, 0])), _FEWEST_UNITS)
        limits["fleet_limit"] = -ndtri(tolerance.share * _ODD_FLEET_CHANCE / units / 2) * self.unit_sd
        limits["windows"] = self.window_spreads * limit_at(self.window_limits, _SHARE_ACROSS * chance * HORIZON)
        # The lengths mostly alarm together, so the references count as the separate tests.
        averages = limit_at(self.average_limits, (1 - _SHARE_ACROSS) * chance / SHAPE[0])
        averages[TO_FLEET] = np.maximum(averages[TO_FLEET], limits["fleet_limit"])
        limits["averages"] = averages
        return limits


def without_limits(normals: np.ndarray) -> Norms:
    """For the pass that fills the ledger, in which nothing is an alarm."""
    infinite = np.full((*SHAPE, len(CHANCES)), np.inf)
    return Norms(
        period_sd=np.array(np.inf),
        usual_blocks=np.array(1e9),
        half_blocks=np.array(0.0),
        mean_blocks=np.array(1.0),
        fleet_centre=np.array(0.0),
        unit_sd=np.array(np.inf),
        known_weight=np.array(np.inf),
        typical=infinite[..., 0],
        average_limits=infinite,
        window_spreads=np.ones(WINDOWS),
        window_limits=infinite[0, 0],
        normals=normals,
    )


def measure_norms(summaries: np.ndarray, unit: np.ndarray, optimism: np.ndarray, whole_periods: bool) -> Norms | None:
    """From SUMMARYs, unit by unit and in order. None if they are too few.

    ``optimism`` has, for each unit, its level under the serving model less that in the periods, which are held out.
    Unless they are ``whole_periods``, they are parts of a few, and do not show how a unit's periods differ.
    """
    present = summaries["blocks"] > 0
    if present.sum() < _FEWEST_VALUES:
        return None
    summaries = summaries[present]
    unit = unit[present].astype(np.int64)
    runs = Runs(unit)
    blocks = summaries["blocks"].astype(float)
    mean = summaries["mean"].astype(float)
    usual_blocks = float(np.median(blocks))
    half_blocks = _half_blocks(mean - runs.spread(runs.medians(mean)), blocks, runs.spread(runs.sizes) > 2)
    if not whole_periods:
        half_blocks = 0.0  # so that a whole period counts as no more than one of its parts
    weight = period_weight(blocks, summaries["counted"], usual_blocks, half_blocks)

    levels, within_sd = _unit_levels(mean, weight, runs)
    freedom = (len(mean) - len(levels)) * whole_periods
    served = levels + optimism[runs.keys]
    centre = float(np.median(levels))
    unit_sd = max(_unit_sd(served), within_sd / np.sqrt(np.median(runs.sizes))) if freedom else fleet_sd(levels)
    if freedom >= _FEWEST_VALUES:
        period_sd = within_sd
        several = runs.spread(runs.sizes) > 1
        deviation = (mean - runs.spread(levels))[several] / np.sqrt(1 - 1 / runs.spread(runs.sizes)[several])
        pool = (deviation * np.sqrt(weight[several]) / period_sd, weight[several])
        spreads = window_spreads(replay_windows(mean, weight, unit, period_sd), freedom)
    else:  # for all that is known, a unit's periods differ as much as the units do
        period_sd = robust_rms((mean - centre) * np.sqrt(weight))
        unit_sd = period_sd if whole_periods else max(robust_rms(levels - centre), period_sd / 2)
        pool = (np.zeros(1), np.ones(1))
        spreads = window_spreads(np.zeros((0, WINDOWS)), len(mean) - 1)
    peaks = resampled_peaks(*pool, known_periods=int(np.median(runs.sizes)))

    typical, average_limits = _average_limits(summaries["extremes"], usual_blocks)
    if not whole_periods:  # a part is too short to show how far a period strays from its beginning
        average_limits[TO_PERIOD] = average_limits[TO_NORMAL]
    if freedom < _FEWEST_VALUES:
        average_limits[TO_NORMAL] = average_limits[TO_FLEET]
    odd_period = period_sd * student_limits(pool[0]) * np.minimum(usual_blocks / LENGTHS, 1)[:, None]
    average_limits[[TO_FLEET, TO_NORMAL]] = np.maximum(average_limits[[TO_FLEET, TO_NORMAL]], odd_period)
    if not whole_periods:  # parts of one period are much alike, so they count as few
        average_limits *= student_factor(_FEWEST_VALUES - 1)
    normals = np.zeros((len(optimism), 3))
    normals[runs.keys] = np.column_stack([runs.sizes, np.add.reduceat(weight, runs.first), served])
    if not whole_periods:
        normals[runs.keys, :2] = 1
    # If most units have only a flight or two, their levels are not known, and all get the margin for a new unit.
    is_glimpse = freedom >= _FEWEST_VALUES and np.median(runs.sizes) < _FEWEST_VALUES
    return Norms(
        period_sd=np.array(period_sd),
        usual_blocks=np.array(usual_blocks),
        half_blocks=np.array(half_blocks),
        mean_blocks=blocks.mean(),
        fleet_centre=np.median(served),
        unit_sd=max(unit_sd, period_sd * (len(levels) < 3)) * student_factor(max(len(levels) - 1 - bool(freedom), 2)),
        known_weight=np.array(np.inf if is_glimpse else np.median(normals[runs.keys, 1])),
        typical=typical,
        average_limits=average_limits,
        window_spreads=spreads,
        window_limits=tail_limits(peaks, measured=False),
        normals=normals,
    )


def _unit_sd(levels: np.ndarray) -> float:
    """Among a few units, one that stands apart may as well show how far healthy ones differ."""
    return fleet_sd(levels) if len(levels) > _FEWEST_VALUES else float(np.std(levels, ddof=min(len(levels) - 1, 1)))


def _half_blocks(deviation: np.ndarray, blocks: np.ndarray, usable: np.ndarray) -> float:
    """How a period's variance falls with its length, by Laplace's likelihood. Ties go to a strong dependence."""
    candidates = np.median(blocks) * np.array([16, 4, 1, 1 / 4, 1 / 16])
    if usable.sum() < 2 * _FEWEST_VALUES:
        return float(candidates[2])
    sd = np.sqrt(1 + candidates[:, None] / blocks[usable])
    costs = np.log(np.mean(np.abs(deviation[usable]) / sd, axis=1) + 1e-12) + np.log(sd).mean(axis=1)
    return float(candidates[np.argmax(costs <= costs.min() + 1 / usable.sum())])


def _unit_levels(mean: np.ndarray, weight: np.ndarray, runs: Runs) -> tuple[np.ndarray, float]:
    """Each unit's normal, and the standard deviation of a usual period around it. Odd periods are clipped."""
    sizes = runs.spread(runs.sizes)
    several = sizes > 1
    if not several.any():
        return mean, 0.0
    levels = runs.medians(mean, weight)
    for _ in range(3):
        deviation = mean - runs.spread(levels)
        sd = robust_rms((deviation * np.sqrt(weight))[several] / np.sqrt(1 - 1 / sizes[several]))
        reach = CLIP * sd / np.sqrt(weight)
        levels = levels + runs.means(np.clip(deviation, -reach, reach), weight)
    return levels, sd


def _average_limits(extremes: np.ndarray, usual_blocks: float) -> tuple[np.ndarray, np.ndarray]:
    """``Norms.typical`` and ``Norms.average_limits``. An average that was not measured has no limit."""
    typical = np.full(SHAPE, np.inf)
    limits = np.full((*SHAPE, len(CHANCES)), np.inf)
    for reference, length in np.ndindex(SHAPE):
        own = extremes[:, reference, length]
        own = own[~np.isnan(own)]
        # An average that spans many periods would only repeat the windows, with fewer independent values.
        if len(own) >= _FEWEST_VALUES and LENGTHS[length] <= 4 * usual_blocks:
            typical[reference, length] = np.median(own)
            limits[reference, length] = tail_limits(own)
    return typical, limits
