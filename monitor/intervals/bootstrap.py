"""Turns bootstrap refits into an IntervalTable, by Algorithm 1 as printed or by the calibrated method.

Throughout, ``x`` is (row, input), and ``y`` and ``fitted`` have one entry a row. ``fitted`` is what the learner
predicts after a fit to all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from monitor.intervals.convolution import Convolution, ErrorSample, error_sizes
from monitor.intervals.familiarity import Familiarity
from monitor.intervals.interval_table import LEVELS, IntervalTable
from monitor.intervals.network import Network
from monitor.intervals.plan import Plan, effective_cycles
from monitor.intervals.refits import Refits
from monitor.stats.calibration import calibrated_level, cross_fitted_level
from monitor.stats.risk import RiskBound, held_out_bound, out_of_bag_bound

_FOLDS = 5
_REFITS_PER_FOLD = 3  # fewer leave too many rows that are never out of bag
_SCARCE_ROWS = 5000  # below it, twice the folds are cheap, and what a fold takes away matters
_FOLD_REGIONS = 12  # a fold's table only calibrates, and its roundings up and down cancel there
_SCALE_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)
_CYCLES_TO_TRUST_SCALE = 9  # from four flights, a third of the fitted scale did best on flights held out


@dataclass(frozen=True)
class HeldOut:
    """For each training row, what a model that never saw the row's cycle made of it."""

    predicted: np.ndarray
    scale: np.ndarray
    widening: np.ndarray
    level: np.ndarray  # the observation's place in its predictive distribution, from 0 to 1
    together: np.ndarray  # labels the rows that were held out together
    fold: np.ndarray  # as Refits.fold_learners are numbered
    familiarities: Sequence[Familiarity] = ()  # without each fold; none if nothing was held out

    def __getitem__(self, rows: np.ndarray) -> "HeldOut":
        return replace(self, **{name: column[rows] for name, column in vars(self).items() if name != "familiarities"})


class Bootstrap(NamedTuple):
    table: IntervalTable
    risk: RiskBound  # on the mean absolute error
    held_out: HeldOut


def plain(
    x: np.ndarray, y: np.ndarray, fitted: np.ndarray, refit: Refits, n_bootstrap: int, rng: np.random.Generator
) -> Bootstrap:
    """Algorithm 1: independent rows, in-sample residuals and one noise level. Nothing is held out."""
    resamples = list(rng.integers(len(y), size=(n_bootstrap, len(y))))
    refits = refit.resamples(resamples)
    errors = y - fitted
    sample = ErrorSample(x, fitted, errors, error_sizes(errors, y), refits - refits.mean(axis=0))
    convolution = Convolution.of(sample, sample.size_network(rng, power=0.0), rng)
    scale, level = convolution.place(x, fitted, y)
    rows = np.arange(len(y))
    risk = out_of_bag_bound(y, fitted, refits, resamples, rows, rng)
    return Bootstrap(
        convolution.table(LEVELS), risk, HeldOut(fitted, scale, np.ones(len(y)), level, rows, np.zeros(len(y), int))
    )


def calibrated(
    x: np.ndarray,
    y: np.ndarray,
    fitted: np.ndarray,
    cycles: np.ndarray | None,
    refit: Refits,
    n_bootstrap: int,
    rng: np.random.Generator,
) -> Bootstrap:
    """Builds intervals from resamples of whole cycles or blocks, and calibrates them on folds that were held out.

    Each refit leaves out one fold entirely. So the same refits serve the folds and the final table.
    """
    most_folds = 2 * _FOLDS if len(y) < _SCARCE_ROWS else _FOLDS
    n_folds = int(np.clip(n_bootstrap // _REFITS_PER_FOLD, 2, most_folds))
    plan = Plan.choose(y - fitted, cycles, n_folds, rng)
    fits = _Fits.make(x, y, plan, refit, n_bootstrap, rng)
    calibrate = _from_held_out_errors if plan.few_cycles else _from_out_of_bag_errors
    widening = np.empty(len(y))
    familiarities = [Familiarity.of(x[others], rng) for others in plan.complements()]
    for rows, familiarity in zip(plan.folds(), familiarities, strict=True):
        widening[rows] = familiarity.widening(x[rows])
    # The table is for familiar conditions, so each error is first scaled back to those.
    table, scale, level = calibrate(replace(fits, y=fits.held_out + (y - fits.held_out) / np.sqrt(widening)), plan, rng)
    table = replace(table, familiarity=Familiarity.of(x, rng))

    # After calibration, a row's place is its rank.
    place = (level.argsort(kind="stable").argsort() + 0.5) / len(y)
    risk = out_of_bag_bound(y, fitted, fits.refits, fits.resamples, plan.together, rng)
    # A bootstrap of a few cycles has too light a tail, and one of blocks never meets a new cycle.
    bound = max(risk.bound, held_out_bound(np.abs(y - fits.held_out), plan.together))
    held_out = HeldOut(fits.held_out, scale, widening, place, plan.together, plan.fold, familiarities)
    return Bootstrap(table, RiskBound(risk.training_error, bound), held_out)


@dataclass(frozen=True)
class _Fits:
    x: np.ndarray
    y: np.ndarray
    held_out: np.ndarray  # each row's prediction by a fit to all the other folds
    resamples: list[np.ndarray]
    left_out: np.ndarray  # the fold that each resample avoids
    refits: np.ndarray  # (resample, row): the predictions of a fit to each
    out_of_bag: np.ndarray  # (resample, row)

    @classmethod
    def make(
        cls, x: np.ndarray, y: np.ndarray, plan: Plan, refit: Refits, n_bootstrap: int, rng: np.random.Generator
    ) -> "_Fits":
        others = plan.complements()
        left_out = np.arange(max(n_bootstrap, 2 * len(others))) % len(others)
        resamples = [plan.resample(others[fold], rng) for fold in left_out]
        held_out = refit.folds(others)[plan.fold, np.arange(len(y))]
        refits = refit.resamples(resamples, left_out.tolist())
        out_of_bag = np.ones((len(resamples), len(y)), bool)
        for mask, rows in zip(out_of_bag, resamples, strict=True):
            mask[rows] = False
        return cls(x, y, held_out, resamples, left_out, refits, out_of_bag)

    def out_of_bag_errors(self, chosen: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> ErrorSample:
        """Of the ``chosen`` refits, a mask, on those of the ``rows`` that at least one of them never saw."""
        unseen = self.out_of_bag[chosen].take(rows, axis=1)
        if not unseen.any():
            unseen = ~unseen  # a handful of rows can all be drawn
        testable = np.flatnonzero(unseen.any(axis=0))
        rows = rows[testable]
        unseen = unseen.take(testable, axis=1)
        refits = self.refits[chosen].take(rows, axis=1)
        y = self.y[rows]
        # A row's error comes from one refit, not their mean: a mean is the better the more refits there are, and the
        # calibration made on a fold's few refits would not carry over to all of them.
        drawn = (rng.random(refits.shape, np.float32) + unseen).argmax(axis=0)
        predicted = refits[drawn, np.arange(len(y))]
        mean_error = np.einsum("ij,ij->j", np.abs(y - refits), unseen) / unseen.sum(axis=0)
        return ErrorSample(self.x[rows], predicted, y - predicted, error_sizes(mean_error, y), _deviations(refits))


def _deviations(refits: np.ndarray) -> np.ndarray:
    return (refits - refits.mean(axis=0)) * np.sqrt(len(refits) / (len(refits) - 1))


def _from_out_of_bag_errors(
    fits: _Fits, plan: Plan, rng: np.random.Generator
) -> tuple[IntervalTable, np.ndarray, np.ndarray]:
    """Builds the intervals once without each fold to calibrate them, and then from everything.

    Returns the table, and each row's held-out noise scale and transformed root.
    """
    every_row = np.arange(len(fits.y))
    samples = [fits.out_of_bag_errors(fits.left_out == fold, rows, rng) for fold, rows in enumerate(plan.complements())]
    networks = [sample.size_network(rng) for sample in samples]
    power = min(_likeliest_power(fits, plan, samples, networks), _most_power(plan))
    scales = np.empty((len(samples), len(every_row)))
    roots = np.empty_like(scales)
    for fold, (sample, network) in enumerate(zip(samples, networks, strict=True)):
        convolution = Convolution.of(sample, sample.shrunk(network, power), rng, _FOLD_REGIONS)
        scales[fold], roots[fold] = convolution.place(fits.x, fits.held_out, fits.y)
    held_out_roots = roots[plan.fold, every_row]

    sample = fits.out_of_bag_errors(np.ones(len(fits.refits), bool), every_row, rng)
    final = Convolution.of(sample, sample.size_network(rng, power), rng)
    _, final_roots = final.place(fits.x, fits.held_out, fits.y)
    levels = cross_fitted_level(held_out_roots, roots.ravel(), final_roots, LEVELS)
    return final.table(levels), scales[plan.fold, every_row], held_out_roots


def _from_held_out_errors(
    fits: _Fits, plan: Plan, rng: np.random.Generator
) -> tuple[IntervalTable, np.ndarray, np.ndarray]:
    """For few cycles, with the results of ``_from_out_of_bag_errors``.

    A block that is out of bag has its own cycle in the bag. Its error shows where the noise is large, but not how
    wrong a new cycle will be. So the errors are those of held-out cycles. They already hold the error of the fit,
    and nothing is added for it.
    """
    every_row = np.arange(len(fits.y))
    out_of_bag = fits.out_of_bag_errors(np.ones(len(fits.refits), bool), every_row, rng)
    no_deviations = np.zeros((1, len(every_row)))
    sample = ErrorSample(fits.x, fits.held_out, fits.y - fits.held_out, out_of_bag.error_sizes, no_deviations)
    power = _most_power(plan)
    final = Convolution.of(sample, sample.size_network(rng, power), rng)
    scale = np.empty(len(every_row))
    roots = np.empty(len(every_row))
    for rows, others in zip(plan.folds(), plan.complements(), strict=True):
        # A scale that has seen the cycle would flatter the calibration.
        regions = replace(final.regions, network=sample[others].size_network(rng, power))
        scale[rows], roots[rows] = replace(final, regions=regions).place(
            fits.x[rows], fits.held_out[rows], fits.y[rows]
        )
    return final.table(calibrated_level(roots, LEVELS)), scale, roots


def _most_power(plan: Plan) -> float:
    """With few cycles, the fitted scale tells where these particular ones differed, and little about the next."""
    return min(1.0, (effective_cycles(plan.together) - 1) / (_CYCLES_TO_TRUST_SCALE - 1))


def _likeliest_power(fits: _Fits, plan: Plan, samples: list[ErrorSample], networks: list[Network]) -> float:
    """How far to trust the fitted noise scale, from 0 (one noise level) to 1, by held-out Laplace likelihood."""
    sizes = error_sizes(fits.y - fits.held_out, fits.y)
    log_scale = np.empty(len(sizes))
    for rows, sample, network in zip(plan.folds(), samples, networks, strict=True):
        predicted = network.predict(np.column_stack([fits.x[rows], fits.held_out[rows]]))
        log_scale[rows] = np.clip(predicted - np.log(sample.error_sizes.mean()), -6, 6)  # it may be extrapolating
    costs = np.array([np.log(np.mean(sizes * np.exp(-p * log_scale))) + p * log_scale.mean() for p in _SCALE_POWERS])
    # The least power that a likelihood ratio test would not reject.
    return _SCALE_POWERS[int(np.argmax(costs <= costs.min() + 2 / len(sizes)))]
