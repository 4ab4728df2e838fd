"""Measures how far the averages of healthy units stray at each length, and turns that into limits for shifts.py."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import ndtri

from monitor.detect.evidence.protocol import Healthy, History
from monitor.detect.evidence.shifts import ALONE, COUNT, LENGTH_RECORDS, LENGTHS, LIMITS, STRIDES, replay_averages
from monitor.stats.runs import Runs

# No average is taken as steadier than this, in the scatter of single blocks. Every new model differs by about so much.
_LEAST_SPREAD = 0.12
# Neighbouring lengths, and the two questions, mostly alarm together. They count as this many separate tests.
_SEPARATE_TESTS = 4
# The longest averages hardly ever change, so the tolerated rate alone would let every thirtieth unit through them.
_LARGEST_CHANCE = 1e-3
_ODD_UNIT = 2.5  # times the median unit's spread
_MOST_ODD_UNITS = 0.2  # a share; a larger minority is part of what is normal
_OWN_GOAL_RANGE = (8, 4096)  # blocks: enough for a mean, and few enough that a slow fault cannot creep in


@dataclass(frozen=True)
class Spreads:
    """What a series looks like in healthy units. Tables have shape (alone or with peers, length)."""

    centre: np.ndarray
    fleet_unit: np.ndarray  # the scatter of single blocks around the centre
    fleet_spread: np.ndarray  # a table, in fleet_units
    own_unit: np.ndarray  # the scatter of single blocks around a typical unit's own mean
    own_spread: np.ndarray  # a table, in each unit's own such scatter
    own_prior: np.ndarray
    own_goal: np.ndarray
    new_cycle_spread: np.ndarray
    first_cycle_spread: np.ndarray
    noise_scale: np.ndarray
    normals: np.ndarray  # (unit in History.units, 3): the blocks seen of it, their mean and their variance

    @classmethod
    def of(cls, healthy: Healthy) -> "Spreads":
        return cls(*(healthy[field.name] for field in fields(cls)))

    def stored(self) -> Healthy:
        return {name: np.asarray(value, float) for name, value in vars(self).items()}

    def limits(self, false_per_record: float) -> np.ndarray:
        """One entry of LIMITS. The caller adds the fields that do not follow from the spreads."""
        chance = np.minimum(false_per_record * LENGTH_RECORDS / _SEPARATE_TESTS, _LARGEST_CHANCE)
        factor = -ndtri(chance / 2)
        limits = np.zeros(1, LIMITS)
        limits["fleet_limit"] = factor * self.fleet_spread
        limits["own_factor"] = factor
        for name in vars(self).keys() & set(LIMITS.names or ()):
            limits[name] = getattr(self, name)
        return limits


def measure_spreads(history: History, held_out: np.ndarray, served: np.ndarray, common: np.ndarray) -> Spreads | None:
    """None if there are too few values. The arrays have shape (block,), and NaN where there is no value.

    ``held_out`` sets the limits. ``served`` sets the centre and each unit's normal. ``common`` is taken off both for
    the limits with peers.
    """
    present = ~np.isnan(held_out) & ~np.isnan(served)
    if present.sum() < 4 * LENGTHS[2] / 2:
        return None
    unit = history.blocks["slot"][present]
    piece = history.piece[present]
    units = Runs(unit)
    held_out = held_out[present] - np.median(_means(held_out[present], units))
    centre = np.median(_means(served[present], units))
    served = served[present] - centre
    against_peers = held_out - np.nan_to_num(common[present])

    fleet_unit = _robust_rms(held_out)
    own_scatter = _own_scatter(held_out, units)
    own_unit = np.median(own_scatter)
    variety = 1.48 * np.median(np.abs(np.log(own_scatter / own_unit))) if len(own_scatter) > 2 else 0.0
    cycles = np.add.reduceat(np.diff(history.blocks["cycle"][present], prepend=-1) != 0, units.first, dtype=int)
    series = [held_out, against_peers] if not np.isnan(common).all() else [held_out]
    fleet = [_fleet_spread(own / fleet_unit, units, piece) for own in series]
    own = [_own_spread(own, own_scatter, units, piece) for own in series]

    # Seen in one cycle or in a small sample only, a unit's own ups and downs cannot be told from its offset.
    seen = np.maximum.reduceat(history.number[present], units.first) + 1
    whole = np.median(units.sizes / seen) > 0.5
    pieces = np.add.reduceat(np.diff(piece, prepend=-1) != 0, units.first, dtype=int)
    varied = whole or np.median(pieces) >= 4
    repeated = varied and np.median(cycles) >= 2
    between_units = _robust_rms(_means(held_out, units))

    normals = np.zeros((len(history.units), 3))
    if varied:
        without_peers = served - np.nan_to_num(common[present])
        normals[units.keys] = np.column_stack([units.sizes, _means(without_peers, units), own_scatter**2])
    return Spreads(
        centre,
        np.array(fleet_unit),
        np.array([fleet[ALONE], fleet[-1]]),
        own_unit,
        np.array([own[ALONE], own[-1]]),
        # The log of a scatter measured on n independent values has a variance of 1/(2n).
        np.array(1 / (2 * max(variety, 0.15) ** 2)),
        np.clip(np.median(seen), *_OWN_GOAL_RANGE),
        np.array(0.0 if repeated else between_units),
        np.array(0.0 if varied else between_units),
        np.median(history.served["scale"][present]),
        normals,
    )


def _means(values: np.ndarray, units: Runs) -> np.ndarray:
    return np.add.reduceat(values, units.first) / units.sizes


def _robust_rms(values: np.ndarray) -> float:
    """The root mean square, with values beyond three times it counted as three times it."""
    rms = float(np.sqrt(np.mean(values**2)))
    for _ in range(12):
        rms = float(np.sqrt(np.mean(np.minimum(values**2, (3 * rms) ** 2))))
    return max(rms, 1e-6)


def _own_scatter(values: np.ndarray, units: Runs) -> np.ndarray:
    """For each unit, the scatter of its blocks around their own mean."""
    centred = values - units.spread(_means(values, units))
    pooled = _robust_rms(centred)
    squares = np.array([_robust_rms(part) ** 2 * len(part) for part in np.split(centred, units.first[1:])])
    # A unit of a few blocks borrows from the others.
    borrowed = np.maximum(8 - units.sizes, 0)
    return np.maximum(np.sqrt((squares + borrowed * pooled**2) / (units.sizes + borrowed - 1)), pooled / 100)


def _fleet_spread(standardised: np.ndarray, units: Runs, piece: np.ndarray) -> np.ndarray:
    unit = units.spread(units.keys)
    piece_sizes = Runs(piece).spread(Runs(piece).sizes)
    lasting = np.mean(units.spread(_means(np.clip(standardised, -3, 3), units)) ** 2)
    spreads = []
    for length, averages in enumerate(replay_averages(standardised, piece).T):
        if length and np.median(piece_sizes) < 4 * STRIDES[length]:
            break
        spread = _typical_spread(averages, unit, length)
        # What lasts is seen once for each unit, and the rest once in each length.
        share = min(lasting / spread**2, 1.0) ** 2
        independent = 1 / (share / len(units.keys) + (1 - share) * LENGTHS[length] / len(unit))
        if len(units.keys) < 3:
            independent = min(independent, 8)  # how much units differ is not known at all
        spreads.append(spread * _allowance(independent))
    return _extended(spreads)


def _own_spread(values: np.ndarray, own_scatter: np.ndarray, units: Runs, piece: np.ndarray) -> np.ndarray:
    unit = units.spread(units.keys)
    sizes = units.spread(units.sizes)
    piece_sizes = Runs(piece).spread(Runs(piece).sizes)
    standardised = (values - units.spread(_means(values, units))) / units.spread(own_scatter)
    spreads = []
    for length, averages in enumerate(replay_averages(standardised, piece).T):
        too_long = np.median(sizes) < 2.5 * LENGTHS[length] or np.median(piece_sizes) < 4 * STRIDES[length]
        if length and too_long:
            break
        # An average is part of the mean that it was compared with, which makes it look nearer to the truth than it is.
        unbiased = averages / np.sqrt(1 - np.minimum(LENGTHS[length] / sizes, 0.5))
        spreads.append(_typical_spread(unbiased, unit, length) * _allowance(len(unit) / LENGTHS[length]))
    return _extended(spreads)


def _typical_spread(averages: np.ndarray, unit: np.ndarray, length: int) -> float:
    """The standard deviation of a Gaussian that reaches as far as these averages do. Most of them are NaN."""
    present = ~np.isnan(averages)
    if not present.any():
        return 1.0
    averages = averages[present]
    units = Runs(unit[present])
    # A faulty unit that screening has missed must not blind the detector.
    rms = np.sqrt(_means(averages**2, units))
    worst = np.argsort(-rms)[: int(_MOST_ODD_UNITS * len(rms))]
    by_chance = np.sqrt(np.minimum(LENGTHS[length] / STRIDES[length] / units.sizes[worst], 1))
    odd = worst[rms[worst] > _ODD_UNIT * (1 + by_chance) * np.sqrt(np.median(rms**2))]
    averages = averages[units.spread(~np.isin(np.arange(len(rms)), odd))]
    # A model errs most in rare conditions, which makes the tails heavier than a Gaussian's.
    independent = len(averages) * STRIDES[length] / LENGTHS[length]
    rare = np.clip(1 / independent, 0.002, 0.1)
    tail = np.quantile(np.abs(averages), 1 - rare) / -ndtri(rare / 2)
    return max(float(np.sqrt(np.mean(averages**2))), float(tail), _LEAST_SPREAD)


def _allowance(independent: float) -> float:
    """For a spread that was measured on few values: one too low costs far more than one too high."""
    return min(1 + 1 / np.sqrt(2 * independent) + 4 / independent**2, 2.0)


def _extended(spreads: list[float]) -> np.ndarray:
    """A spread for every length. The fall goes on for one length beyond the data, and nothing is assumed after that."""
    for length in range(1, len(spreads)):
        # Not even independent values settle faster, so a steeper fall is the luck of a few long averages.
        spreads[length] = max(spreads[length], spreads[length - 1] / 2)
    if len(spreads) > 1:
        fall = np.clip(spreads[-1] / spreads[-2], 0.5, 1) ** 0.5
        spreads = [*spreads, max(spreads[-1] * fall, _LEAST_SPREAD)]
    return np.pad(spreads, (0, COUNT), "edge")[:COUNT]
