"""Finds faulty units in the history, before any model exists that could have judged them."""

import numpy as np

from monitor.intervals.mlp import ScaledMLP
from monitor.intervals.refits import Refits
from monitor.stats.resampling import deal_folds
from monitor.stats.runs import Runs
from monitor.stats.spread import fleet_sd, outlying
from monitor.training.robust_fit import RobustFit
from monitor.training.training_set import STRETCH, TrainingSet

FEWEST_UNITS = 4  # of three, no two are a majority to judge by

_FEWEST_RECORDS = 32  # of a unit that is judged
_FOLDS = 5
_STEPS = 1800
_SUSPICIOUS = 2.0  # standard deviations of the fleet
_FAULTY = 5.0
_PIECE_SHARE = 0.6  # units are not told apart more finely than this share of the spread of their own stretches

# The symptoms, each with the least spread that healthy units are granted in it.
_SYMPTOMS = {"it reads too high or too low": 0.1, "its noise is unlike the others'": 0.1, "it is stuck": 0.05}


def faulty_units(data: TrainingSet, fit: RobustFit, rng: np.random.Generator, n_jobs: int) -> dict[int, str]:
    """The codes of units that stand out when predicted by quick models of the other units, each with the reason.

    A fault bends the models that judge the others. So suspects are judged again by models that saw none of them.
    """
    judged = np.bincount(data.rows["unit"])[data.rows["unit"]] >= _FEWEST_RECORDS
    data = data[judged]
    fit = fit[judged]
    units = np.unique(data.rows["unit"])
    if len(units) < FEWEST_UNITS:
        return {}
    fold = deal_folds(data.rows["unit"], _FOLDS, rng)
    refits = Refits(ScaledMLP(steps=_STEPS), data.features, data.observed - fit.offset, rng, n_jobs)

    def errors_without(suspects: np.ndarray) -> np.ndarray:
        if fit.by_slopes.any():  # those correct one fit, and make no sense beside another
            return np.asarray(fit.residual - fit.offset)
        trusted = ~np.isin(data.rows["unit"], units[suspects])
        predictions = refits.folds([np.flatnonzero(trusted & (fold != own)) for own in range(fold.max() + 1)])
        return np.asarray(data.observed - fit.offset - predictions[fold, np.arange(len(data))])

    def oddness_without(suspects: np.ndarray) -> np.ndarray:
        errors = errors_without(suspects)
        # Divided by a varying noise, a large offset would look like noise itself.
        oddness = _oddness(data, errors / fit.noise + (fit.offset - fit.by_slopes) / np.median(fit.noise))
        oddness[0, [data.follows_repair(code) for code in units]] = 0  # a repair may well change the level
        if fit.has_kinds(Runs(data.rows["unit"])):
            oddness[0] = 0
        return oddness

    worst = oddness_without(np.zeros(0, int)).max(axis=0)
    most_odd = np.argsort(-worst)[: len(units) // 4]
    suspects = most_odd[worst[most_odd] > _SUSPICIOUS]
    if not len(suspects):
        return {}
    oddness = oddness_without(suspects)
    faulty = suspects[outlying(oddness.max(axis=0), _FAULTY)[suspects]]
    return {int(units[at]): list(_SYMPTOMS)[oddness[:, at].argmax()] for at in faulty}


def _oddness(data: TrainingSet, residuals: np.ndarray) -> np.ndarray:
    """(symptom, unit): the distance from the median unit in standard deviations, overall or in the later half."""
    by_unit = Runs(data.rows["unit"])
    pieces = Runs(np.cumsum(by_unit.counted_from(0) % STRETCH == 0))
    steps = np.abs(residuals - by_unit.previous(residuals, residuals[by_unit.first]))
    observed = data.observed
    constant = np.maximum.reduceat(observed, pieces.first) == np.minimum.reduceat(observed, pieces.first)
    symptoms = [
        pieces.medians(residuals),
        np.log(pieces.medians(steps) + 1e-3),
        (constant & (pieces.sizes >= STRETCH // 2)).astype(float),
    ]
    owners = Runs(data.rows["unit"][pieces.first])
    later = owners.counted_from(0) >= owners.spread(owners.sizes // 2)
    oddness = np.zeros((len(symptoms), len(owners.keys)))
    for own, per_piece, least_sd in zip(oddness, symptoms, _SYMPTOMS.values(), strict=True):
        floor = max(least_sd, _PIECE_SHARE * fleet_sd(per_piece))
        for weights in (pieces.sizes, pieces.sizes * later):
            per_unit = owners.medians(per_piece, weights)
            np.maximum(own, np.abs(per_unit - np.median(per_unit)) / max(fleet_sd(per_unit), floor), out=own)
    return oddness
