"""Measures how far the averages of healthy units stray at each length, and turns that into limits for shifts.py."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import ndtri

from monitor.detect.evidence.protocol import Healthy, History, Tolerance
from monitor.detect.evidence.shifts import ALONE, LENGTH_RECORDS, LIMITS
from monitor.detect.evidence.wander import allowance, fleet_spreads, own_scatters, own_spreads, robust_rms
from monitor.stats.runs import Runs

_FEWEST_BLOCKS = 56  # two averages of about a hundred records
# Neighbouring lengths, and the two questions, mostly alarm together. They count as this many separate tests, which
# gives simulated healthy fleets about half of the false verdicts that the setting tolerates.
_SEPARATE_TESTS = 1.5
# What a unit draws only once, such as its lasting offset, may set one healthy unit in a thousand apart.
_ONCE_CHANCE = 1e-3
_ONCE_FACTOR = -ndtri(_ONCE_CHANCE / 2)
_LARGEST_CHANCE = 3e-3  # for one average: the longest ones change so seldom that the rate alone would hardly limit them
# A model errs most in conditions that are too rare to be in its history. So beyond _ONCE_CHANCE, the tail is taken as
# exponential, with this rate for each spread. A Gaussian's rate there is 3.6, and rising.
_TAIL_RATE = 2.2
# The scatter of a model's predictions, in noise scales: below the first it can't err by much, at the second it can.
_SWINGS = (1.0, 4.0)
_OWN_GOAL_RANGE = (8, 4096)  # blocks: enough for a mean, and few enough that a slow fault cannot creep in
_LEAST_VARIETY = 0.15  # units are taken to differ by at least this share in how much they scatter
_VARIED_PIECES = 4  # of a unit in a sample, which then show it in several conditions
# A unit that is heard again within this much time, or these many records' time, is in the cycle that the fit saw.
_SAME_CYCLE_SECONDS = 1800
_SAME_CYCLE_RECORDS = 96


@dataclass(frozen=True)
class Spreads:
    """What a series looks like in healthy units. Tables have shape (alone or with peers, length)."""

    centre: np.ndarray
    fleet_unit: np.ndarray  # the scatter of single blocks around the centre
    fleet_spread: np.ndarray  # a table, in fleet_units
    lasting_spread: np.ndarray  # the part of that which is each unit's lasting offset
    own_unit: np.ndarray  # the scatter of single blocks around a typical unit's own mean
    own_spread: np.ndarray  # a table, in each unit's own such scatter
    own_prior: np.ndarray  # this and the next four are as in shifts.LIMITS
    own_goal: np.ndarray
    new_cycle_spread: np.ndarray
    first_cycle_spread: np.ndarray
    noise_scale: np.ndarray
    reliance: np.ndarray  # from 0 to 1: how much the expected value depends on the features
    # (unit in History.units, 4): the blocks seen of it, their mean and variance, and until when their cycle may last
    normals: np.ndarray

    @classmethod
    def of(cls, healthy: Healthy) -> "Spreads":
        return cls(*(healthy[field.name] for field in fields(cls)))

    def stored(self) -> Healthy:
        return {name: np.asarray(value, float) for name, value in vars(self).items()}

    def limits(self, tolerance: Tolerance) -> np.ndarray:
        """One entry of LIMITS. The caller adds the fields that do not follow from the spreads."""
        chance = np.minimum(tolerance.share * tolerance.per_record * LENGTH_RECORDS / _SEPARATE_TESTS, _LARGEST_CHANCE)
        gaussian = -ndtri(chance / 2)
        exponential = _ONCE_FACTOR + np.log(_ONCE_CHANCE / chance) / _TAIL_RATE
        factor = gaussian + self.reliance * np.maximum(exponential - gaussian, 0)
        lasting = np.minimum(self.lasting_spread, self.fleet_spread)
        passing = np.sqrt(self.fleet_spread**2 - lasting**2)
        limits = np.zeros(1, LIMITS)
        limits["fleet_limit"] = np.hypot(factor * passing, -ndtri(tolerance.share * _ONCE_CHANCE / 2) * lasting)
        limits["own_factor"] = factor
        limits["once_factor"] = _ONCE_FACTOR
        limits["ordinary_offset"] = 2 * self.lasting_spread * self.fleet_unit
        for name in vars(self).keys() & set(LIMITS.names or ()):
            limits[name] = getattr(self, name)
        return limits


def measure_spreads(history: History, held_out: np.ndarray, served: np.ndarray, common: np.ndarray) -> Spreads | None:
    """None if there are too few values. The arrays have shape (block,), and NaN where there is no value.

    ``held_out`` sets the limits. ``served`` sets the centre and each unit's normal. ``common`` is taken off both for
    the limits with peers.
    """
    present = ~np.isnan(held_out) & ~np.isnan(served)
    if present.sum() < _FEWEST_BLOCKS:
        return None
    blocks = history.served[present]
    piece = history.piece[present]
    units = Runs(blocks["slot"])
    held_out = held_out[present] - np.median(units.means(held_out[present]))
    centre = np.median(units.means(served[present]))
    shared = np.nan_to_num(common[present])
    series = [held_out, held_out - shared] if shared.any() else [held_out]

    usual = history.usual[present] if history.usual[present].any() else np.ones(len(blocks), bool)
    usual_units = Runs(blocks["slot"][usual])
    fleet_unit = robust_rms(held_out[usual])
    between_units = robust_rms(usual_units.means(held_out[usual]))
    fleet = [fleet_spreads(values[usual] / fleet_unit, usual_units, piece[usual]) for values in series]
    scatters = own_scatters(held_out, units)
    own_unit = np.median(scatters)
    own = [own_spreads(values, scatters, units, piece) for values in series]
    variety = 1.48 * np.median(np.abs(np.log(scatters / own_unit))) if len(scatters) > 2 else 0.0

    # Seen in one cycle or in a small sample only, a unit's own ups and downs cannot be told from its offset.
    sent = np.maximum.reduceat(history.number[present], units.first) + 1
    pieces = units.total(np.diff(piece, prepend=-1) != 0)
    varied = np.median(units.sizes / sent) > 0.5 or np.median(pieces) >= _VARIED_PIECES
    cycles = Runs(blocks["slot"] << 32 | blocks["cycle"] & 0xFFFFFFFF)  # a kept history's cycles are negative
    cycles_seen = units.sizes**2 / units.total(cycles.spread(cycles.sizes))  # a short one counts as a part of one
    normals = np.zeros((len(history.units), 4))
    if varied:
        means = units.means(served[present] - centre - shared)
        pause = max(_SAME_CYCLE_SECONDS, _SAME_CYCLE_RECORDS * history.cadence)
        until = np.maximum.reduceat(blocks["time"], units.first) + pause
        normals[units.keys] = np.column_stack([units.sizes, means, scatters**2, until])

    noise_scale = np.median(blocks["scale"])
    reliance = np.interp(np.std(blocks["expected"]) / noise_scale, _SWINGS, (0, 1))
    new_cycle_spread = between_units / np.median(cycles_seen) if varied else between_units
    # Where each unit has met only some of the fleet's conditions, what looks like its offset may be the model's error.
    unmet = np.std(units.spread(units.means(blocks["expected"]))) / (np.std(blocks["expected"]) + 1e-300)
    first_cycle_spread = reliance * unmet * min(new_cycle_spread, own_unit) if varied else between_units
    return Spreads(
        centre=centre,
        fleet_unit=np.array(fleet_unit),
        fleet_spread=np.array([fleet[ALONE], fleet[-1]]),
        lasting_spread=np.array(between_units * allowance(len(usual_units.keys)) / fleet_unit),
        own_unit=own_unit,
        own_spread=np.array([own[ALONE], own[-1]]),
        # The logarithm of a scatter that was measured on n independent values has a variance of 1/(2n).
        own_prior=np.array(1 / (2 * max(variety, _LEAST_VARIETY) ** 2)),
        own_goal=np.clip(np.median(sent), *_OWN_GOAL_RANGE),
        new_cycle_spread=np.array(new_cycle_spread),
        first_cycle_spread=np.array(first_cycle_spread),
        noise_scale=noise_scale,
        reliance=np.array(reliance),
        normals=normals,
    )
