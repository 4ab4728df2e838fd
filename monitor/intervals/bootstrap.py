"""Turns bootstrap refits into an IntervalTable, by Algorithm 1 as printed or by the calibrated method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.intervals.interval_table import LEVELS, IntervalTable, Regions
from monitor.intervals.mlp import train_network
from monitor.intervals.network import Network
from monitor.stats.calibration import cross_fitted_level
from monitor.stats.intervals import sampled_convolutions
from monitor.stats.resampling import block_length, circular_blocks, deal_folds, whole_cycles
from monitor.stats.risk import RiskBound, bound_from_gaps

# Fits the learner once for each set of rows, and returns each fit's predictions for all rows.
Refit = Callable[[Sequence[np.ndarray]], np.ndarray]

_REGIONS = 32
_FOLDS = 5
_SCARCE_ROWS = 5000  # below it, smaller folds are cheap, and what a fold takes away matters
_CYCLES_TO_RESAMPLE = 6
_CYCLES_TO_HOLD_OUT = 3
_SCALE_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class HeldOut:
    """For each training row, what a model that never saw the row's cycle made of it."""

    predicted: np.ndarray
    scale: np.ndarray
    level: np.ndarray  # the observation's place in its predictive distribution, from 0 to 1


class Bootstrap(NamedTuple):
    table: IntervalTable
    risk: RiskBound  # on the mean absolute error
    held_out: HeldOut


@dataclass(frozen=True)
class _Evidence:
    """What a set of refits says about some training rows."""

    x: np.ndarray
    predicted: np.ndarray
    errors: np.ndarray
    error_sizes: np.ndarray
    deviations: np.ndarray  # (refit, row)


def plain(
    x: np.ndarray, y: np.ndarray, fitted: np.ndarray, refit: Refit, n_bootstrap: int, rng: np.random.Generator
) -> Bootstrap:
    """Algorithm 1: independent rows, in-sample residuals and one noise level. Nothing is held out."""
    resamples = list(rng.integers(len(y), size=(n_bootstrap, len(y))))
    refits = refit(resamples)
    errors = y - fitted
    evidence = _Evidence(x, fitted, errors, _sizes(errors, y), refits - refits.mean(axis=0))
    regions, sums = _convolve(evidence, _spread_network(evidence, rng), 0.0, rng)
    scale, region = regions.locate(x, fitted)
    risk = _risk(y, fitted, refits, resamples, np.arange(len(y)), rng)
    table = IntervalTable(regions, _quantiles(sums, LEVELS))
    return Bootstrap(table, risk, HeldOut(fitted, scale, _levels(sums, region, errors / scale)))


def calibrated(
    x: np.ndarray,
    y: np.ndarray,
    fitted: np.ndarray,
    cycles: np.ndarray | None,
    refit: Refit,
    n_bootstrap: int,
    rng: np.random.Generator,
) -> Bootstrap:
    """Builds the intervals once for each fold without it, calibrates on the folds, and builds them from everything.

    Each refit leaves out one fold entirely. So the same refits serve the folds and the final table.
    """
    n_folds = int(np.clip(n_bootstrap // 3, 2, 2 * _FOLDS if len(y) < _SCARCE_ROWS else _FOLDS))
    plan = _Plan.choose(y - fitted, cycles, n_folds, rng)
    others = [np.flatnonzero(plan.fold != fold) for fold in range(plan.fold.max() + 1)]
    refit_fold = np.arange(max(n_bootstrap, 2 * len(others))) % len(others)
    resamples = [plan.resample(others[fold], rng) for fold in refit_fold]
    predictions = refit([*others, *resamples])
    centres, refits = predictions[: len(others)], predictions[len(others) :]
    out_of_bag = np.ones(refits.shape, bool)
    for mask, rows in zip(out_of_bag, resamples, strict=True):
        mask[rows] = False

    predicted = centres[plan.fold, np.arange(len(y))]
    folds = []
    for fold, rows in enumerate(others):
        own = refit_fold == fold
        evidence = _out_of_bag(x[rows], y[rows], refits[own][:, rows], out_of_bag[own][:, rows], rng)
        folds.append((np.flatnonzero(plan.fold == fold), evidence, _spread_network(evidence, rng)))
    power = _scale_power(x, predicted, _sizes(y - predicted, y), folds)

    def transformed_roots(regions: Regions, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale, region = regions.locate(x, predicted)
        # A residual beyond all error samples is about as rare as the largest of them. Taking it as impossible would
        # widen a small sample's intervals to the farthest tail of the convolution.
        return scale, np.clip(_levels(sums, region, (y - predicted) / scale), 0.5 / len(y), 1 - 0.5 / len(y))

    by_fold = np.array([transformed_roots(*_convolve(evidence, network, power, rng)) for _, evidence, network in folds])
    scale, level = by_fold[plan.fold, :, np.arange(len(y))].T

    evidence = _out_of_bag(x, y, refits, out_of_bag, rng)
    regions, sums = _convolve(evidence, _spread_network(evidence, rng), power, rng)
    levels = cross_fitted_level(level, by_fold[:, 1].ravel(), transformed_roots(regions, sums)[1], LEVELS)
    table = IntervalTable(regions, _quantiles(sums, levels))
    calibrated_place = (level.argsort(kind="stable").argsort() + 0.5) / len(y)
    risk = _risk(y, fitted, refits, resamples, plan.block, rng)
    return Bootstrap(table, risk, HeldOut(predicted, scale, calibrated_place))


@dataclass(frozen=True)
class _Plan:
    """How rows are held out and resampled."""

    fold: np.ndarray
    block: np.ndarray  # labels the rows that belong together
    length: int | None  # of circular blocks; None resamples whole cycles

    @classmethod
    def choose(
        cls, residuals: np.ndarray, cycles: np.ndarray | None, n_folds: int, rng: np.random.Generator
    ) -> "_Plan":
        n = len(residuals)
        sizes = np.array([n]) if cycles is None else np.bincount(cycles)
        effective_cycles = n**2 / (sizes**2).sum()
        if cycles is not None and effective_cycles >= _CYCLES_TO_RESAMPLE:
            return cls(deal_folds(cycles, n_folds, rng), cycles, None)
        # Politis and White tune for the variance of a mean. Keeping neighbours out of bag takes longer blocks.
        dependence = max(block_length(residuals), block_length(np.abs(residuals)))
        length = max(1, min(2 * dependence, n // (2 * n_folds)))
        block = np.arange(n) // length
        if cycles is not None and effective_cycles >= _CYCLES_TO_HOLD_OUT - 0.5:
            return cls(deal_folds(cycles, min(n_folds, len(sizes)), rng), block, length)
        return cls(deal_folds(block, min(n_folds, block[-1] + 1), rng), block, length)

    def resample(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.length is None:
            return rows[whole_cycles(self.block[rows], rng)]
        return rows[circular_blocks(len(rows), self.length, rng)]


def _sizes(errors: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Absolute errors, kept above rounding noise, and capped so that one wild reading does not bend the scale."""
    sizes = np.abs(errors) + 1e-9 * (np.abs(y).mean() or 1.0)
    return np.minimum(sizes, np.quantile(sizes, 0.999))


def _out_of_bag(
    x: np.ndarray, y: np.ndarray, refits: np.ndarray, out_of_bag: np.ndarray, rng: np.random.Generator
) -> _Evidence:
    # A row's error comes from one refit, not their mean: a mean is the better the more refits there are, and the
    # calibration made on a fold's few refits would not carry over to all of them.
    if not out_of_bag.any():
        out_of_bag = ~out_of_bag  # a handful of rows can all be drawn
    rows = out_of_bag.any(axis=0)
    x, y, refits, out_of_bag = x[rows], y[rows], refits[:, rows], out_of_bag[:, rows]
    chosen = (rng.random(refits.shape, np.float32) + out_of_bag).argmax(axis=0)
    predicted = refits[chosen, np.arange(len(y))]
    sizes = _sizes((np.abs(y - refits) * out_of_bag).sum(axis=0) / out_of_bag.sum(axis=0), y)
    deviations = (refits - refits.mean(axis=0)) * np.sqrt(len(refits) / (len(refits) - 1))
    return _Evidence(x, predicted, y - predicted, sizes, deviations)


def _spread_network(evidence: _Evidence, rng: np.random.Generator) -> Network:
    spread = np.abs(evidence.deviations).mean(axis=0) + 1e-6 * evidence.error_sizes.mean()
    inputs = np.column_stack([evidence.x, evidence.predicted])
    goal = np.column_stack([evidence.error_sizes, spread])
    return train_network(inputs, goal, (16, 16), 0.5, 1500, int(rng.integers(2**31)), log_mean=True)


def _scale_power(
    x: np.ndarray, predicted: np.ndarray, sizes: np.ndarray, folds: list[tuple[np.ndarray, _Evidence, Network]]
) -> float:
    """How far to trust the fitted noise scale, from 0 (one noise level) to 1, by held-out Laplace likelihood."""
    log_scale = np.empty(len(sizes))
    for rows, evidence, network in folds:
        relative = network.predict(np.column_stack([x[rows], predicted[rows]])) - np.log(evidence.error_sizes.mean())
        log_scale[rows] = np.clip(relative, -6, 6)
    costs = np.array([np.log(np.mean(sizes * np.exp(-p * log_scale))) + p * log_scale.mean() for p in _SCALE_POWERS])
    # The least power that a likelihood ratio test would not reject.
    return _SCALE_POWERS[int(np.argmax(costs <= costs.min() + 2 / len(sizes)))]


def _convolve(
    evidence: _Evidence, network: Network, power: float, rng: np.random.Generator
) -> tuple[Regions, np.ndarray]:
    """The regions, and for each a sorted sample of scaled error plus refit deviation."""
    typical = np.log(evidence.error_sizes.mean())
    network = network.rescaled(np.array([power, 1.0]), np.array([(1 - power) * typical, 0.0]))
    log_scale, log_spread = network.outputs(np.column_stack([evidence.x, evidence.predicted])).T
    scale_range = float(np.quantile(log_scale, 0.005)), float(log_scale.max())
    log_scale = np.clip(log_scale, *scale_range)
    ratio = log_spread - log_scale
    regions = Regions(network, scale_range, (float(np.quantile(ratio, 0.01)), float(ratio.max())), _REGIONS)
    deviations = (evidence.deviations * np.exp(-np.maximum(log_spread, np.quantile(log_spread, 0.005)))).ravel()
    return regions, sampled_convolutions(evidence.errors * np.exp(-log_scale), deviations, regions.ratios(), rng)


def _quantiles(sums: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return sums[:, np.rint(levels * (sums.shape[1] - 1)).astype(int)].astype(float)


def _levels(sums: np.ndarray, region: np.ndarray, scaled_errors: np.ndarray) -> np.ndarray:
    """Beran's transformed root: the fitted distribution function at each observation."""
    levels = np.empty(len(region))
    for index, sample in enumerate(sums):
        here = region == index
        levels[here] = np.searchsorted(sample, scaled_errors[here].astype(sample.dtype)) / len(sample)
    return levels


def _risk(
    y: np.ndarray,
    fitted: np.ndarray,
    refits: np.ndarray,
    resamples: list[np.ndarray],
    block: np.ndarray,
    rng: np.random.Generator,
) -> RiskBound:
    """Lunde and Shalizi's bound from the refits at hand.

    Test blocks are drawn from out-of-bag rows only. The paper's overlap the training blocks, which hides the part of
    the error that comes from meeting a new cycle.
    """
    gaps = []
    for predictions, rows in zip(refits, resamples, strict=True):
        loss = np.abs(y - predictions)
        unseen = np.ones(len(y), bool)
        unseen[rows] = False
        if not unseen.any():
            unseen[:] = True  # a handful of rows can all be drawn
        counts, totals = np.bincount(block[unseen]), np.bincount(block[unseen], loss[unseen])
        present = np.flatnonzero(counts)
        drawn = rng.choice(present, (10, len(present)))
        gaps.append(totals[drawn].sum(axis=1) / counts[drawn].sum(axis=1) - loss[rows].mean())
    return bound_from_gaps(float(np.abs(y - fitted).mean()), np.concatenate(gaps), 0.95)
