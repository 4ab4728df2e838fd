"""Finds records of the history that are wrong for their own unit, such as an outage in full sun.

A large error alone is not enough. Healthy machines have heavy tails (a jet engine lags its throttle for seconds), and
intervals calibrated without those would be too narrow. So a record goes only with a second sign of a fault.
"""

import numpy as np

from monitor.intervals.mlp import standardised
from monitor.intervals.plan import CYCLES_TO_RESAMPLE, effective_cycles
from monitor.stats.runs import Runs
from monitor.training.robust_fit import RobustFit, median_fit
from monitor.training.training_set import STRETCH, TrainingSet

_FAR = 15.0  # times the median noise, which is 10 standard deviations of a Gaussian
_UNUSUAL = 5.0  # times the median noise: enough for a reading of exactly zero
_FLICKER = 3.0  # times the step that one record in ten takes: a coarse sensor's last digit is no fault
_GROSS = 0.25  # of the target's usual range
_STILL_RECORDS = 8
_LONG_STILL = 0.2  # of a unit's records; fewer do not bend its terms
_FEWEST_PEERS = 5  # at one time, the unit included; the median of fewer is too near to each of them
_TOGETHER = 0.8  # units move together if their peers' level leaves at most this share of the noise
_NEIGHBOURS = 12
_AGREEING = 10  # of those; outages in a third of the records hardly ever make so many
_CANDIDATES = 4000  # among which neighbours are sought
_ROWS_AT_ONCE = 500  # bounds the memory for their distances


def frozen_records(data: TrainingSet, rng: np.random.Generator) -> np.ndarray:
    """A mask of the records in which the target stands still, far from what the whole fleet reads in those conditions.

    They go before any unit gets terms of its own, or a sensor that was stuck for months would pass for its unit's way.
    """
    unit = data.rows["unit"]
    steps = np.abs(np.diff(data.observed, prepend=np.inf))
    has_moved = steps > np.median(steps) / 2  # a sensor at its end stop still flickers
    spells = Runs(np.cumsum(has_moved | (np.diff(unit, prepend=-1) != 0)))
    is_still = spells.spread(spells.sizes >= _STILL_RECORDS) & (data.observed != 0)  # zero has a test of its own
    units = Runs(unit)
    if len(units.keys) < 2 or is_still.mean() > 0.5 or units.means(is_still.astype(float)).max() < _LONG_STILL:
        return np.zeros(len(data), bool)
    residual = data.observed - median_fit(data.features, data.observed, np.ones(len(data), bool), rng)
    errors = np.abs(residual - units.spread(units.medians(residual, ~is_still + 1e-9)))
    is_far = spells.means(errors) > _FAR * np.median(errors[~is_still])
    return is_still & spells.spread(is_far)


def faulty_records(data: TrainingSet, fit: RobustFit) -> np.ndarray:
    """A mask of the records to leave out."""
    wrong = _suspects(data, fit)
    if wrong.any():
        wrong[wrong] = ~_usual_for_their_features(data, fit, np.flatnonzero(wrong))
    # If all that varies is wrong, the target is an event that is rare, and no measurement.
    return wrong if not wrong.all() and np.ptp(data.observed[~wrong]) > 0 else np.zeros(len(data), bool)


def _suspects(data: TrainingSet, fit: RobustFit) -> np.ndarray:
    """A mask of the records that are far off, and also gross, lasting or unlike their peers; or that have stopped."""
    scaled = fit.scaled
    units = Runs(data.rows["unit"])
    limit = _limit(scaled, units)
    far = np.abs(scaled) > limit
    level = data.observed - fit.offset
    low, high = np.quantile(level[~far], [0.01, 0.99])
    gross = np.abs(fit.residual - fit.offset) > _GROSS * (high - low)
    pieces = Runs(np.cumsum(units.counted_from(0) % STRETCH == 0))
    if effective_cycles(data.occasions()) < CYCLES_TO_RESAMPLE:
        limit = 2 * limit  # the fit follows so few cycles closely, and takes a rare phase of one for a fault
    lasting = pieces.spread(pieces.total(np.abs(scaled) > limit) > STRETCH / 2)
    stopped = (data.observed == 0) & (scaled < -_UNUSUAL) & (np.quantile(data.observed, 0.01) >= 0)
    wrong = stopped | far & (gross | lasting)

    shared = _peer_levels(data.rows["time"], scaled, ~stopped)
    apart = scaled - np.nan_to_num(shared)
    with_peers = ~np.isnan(shared)
    if not with_peers.any() or np.median(np.abs(apart[with_peers])) > _TOGETHER * np.median(np.abs(scaled[with_peers])):
        return wrong
    apart /= max(float(np.median(np.abs(apart[with_peers]))), 1 / _UNUSUAL)
    alone = (np.abs(apart) > _limit(apart, units)) & (np.abs(scaled) > _UNUSUAL)
    # A cloud that the weather station missed is no fault. But a whole plant can be out of order, too.
    shared_by_all = (np.abs(apart) < _FAR) & (np.abs(scaled) < 2 * _FAR)
    return np.where(with_peers, stopped | alone | wrong & ~shared_by_all, wrong)


def _limit(scaled: np.ndarray, units: Runs) -> np.ndarray:
    """For each record, the scaled error that is far off. A unit that is noisy throughout gets a wider one."""
    steps = np.abs(scaled - units.previous(scaled, scaled[units.first]))
    roughness = units.medians(steps) / max(float(np.median(steps)), 1.0)
    return max(_FAR, _FLICKER * float(np.quantile(steps, 0.9))) * units.spread(np.maximum(roughness, 1.0))


def _peer_levels(time: np.ndarray, scaled: np.ndarray, running: np.ndarray) -> np.ndarray:
    """For each running record, the median scaled error of all units at its time. NaN where they are too few."""
    levels = np.full(len(time), np.nan)
    if not _cadence(time) or not running.any():
        return levels
    moment = np.rint(time / _cadence(time))
    rows = np.flatnonzero(running)
    rows = rows[np.argsort(moment[rows], kind="stable")]
    moments = Runs(moment[rows])
    levels[rows] = moments.spread(np.where(moments.sizes >= _FEWEST_PEERS, moments.medians(scaled[rows]), np.nan))
    return levels


def _usual_for_their_features(data: TrainingSet, fit: RobustFit, rows: np.ndarray) -> np.ndarray:
    """For each of ``rows``, whether records with like features read as it does, on other occasions.

    Then the quick fit is at fault: it rounds off steps, and misses conditions that are rare.
    """
    x, _, _ = standardised(data.features)
    time = data.rows["time"]
    level = data.observed - fit.offset
    error = np.abs(fit.residual - fit.offset)
    occasion = _cadence(time) * min(STRETCH, np.median(Runs(data.rows["unit"]).sizes) / 10)
    candidates = np.unique(np.linspace(0, len(data) - 1, _CANDIDATES).astype(int))
    squares = (x[candidates] ** 2).sum(axis=1)
    usual = []
    for part in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
        distance = squares - 2 * x[part] @ x[candidates].T  # squared, less a constant for each row
        distance[np.abs(time[part, None] - time[candidates]) <= occasion] = np.inf
        nearest = np.argpartition(distance, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
        alike = np.abs(level[candidates[nearest]] - level[part, None]) < error[part, None] / 2
        alike &= np.isfinite(np.take_along_axis(distance, nearest, axis=1))
        usual.append(alike.sum(axis=1) >= _AGREEING)
    return np.concatenate(usual)


def _cadence(time: np.ndarray) -> float:
    """The usual seconds between a unit's records, or 0 if time stands still."""
    steps = np.diff(time)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
