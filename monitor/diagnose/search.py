"""Finds, for each field, the offset or gain whose removal brings all targets' records nearest to healthy ones.

Each target is weighed by its own model's CrossCheck, and the targets' misfits are added. So models that were fitted at
different times, on different records, work together.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from monitor.diagnose.check import Check
from monitor.diagnose.diagnosis import Suspect
from monitor.stats.compiled import array, compiled

_PROBE = 0.25  # standard deviations of a field: wide enough to step over a learner's small bumps
_MOST_FEATURE_ERROR = 6.0  # standard deviations; a feature that is further off is outside the training range
_SHORTLIST = 4  # fields whose sizes are refined, which is most of the work; one more than can be named
_REFINEMENTS = 3  # of each size
_GAIN_HANDICAP = 2.0  # misfit; an offset is the plainer account, so a gain must fit better
# A target is off when its sensor is and when the machine is, and a feature only when its sensor is. So a target that
# has moved starts with odds of about five to three, which is this much misfit.
_FEATURE_HANDICAP = 1.0
_LEAST_FACTOR = 0.05  # no gain turns a reading to nothing, or turns it over


@dataclass(frozen=True)
class Correction:
    """The best one for one field.

    A misfit is a sum of squares in which each term is about 1 for healthy records.
    """

    suspect: Suspect
    misfit: float  # what remains, plus a charge for an unlikely size
    improvement: float  # the misfit that it removes
    residuals: dict[str, float]  # each target's mean residual afterwards


def best_corrections(checks: Sequence[Check], moved: set[str], features: set[str]) -> list[Correction]:
    """One correction for each of the likeliest among the ``moved`` targets and the ``features``, the best first."""
    fields = moved | features
    trials = _Trials(checks, sorted(fields))
    outcome = trials.evaluate(trials.first_guess(), trials.of_fields(fields))
    if len(fields) > 2 * _SHORTLIST:
        fields = {own.suspect.field for own in trials.corrections(outcome, moved)[:_SHORTLIST]}
    outcome = trials.refine(outcome, trials.of_fields(fields))
    return [own for own in trials.corrections(outcome, moved) if own.suspect.field in fields]


def real_change(checks: Sequence[Check], target: str) -> Correction:
    """The account in which a target really has changed, and the sensors that depend on it have rightly followed.

    A weak turbine has cooler oil too, and would otherwise pass for one whose anemometer reads high.
    """
    (alone,) = best_corrections([own for own in checks if own.target.name == target], {target}, set())
    others = [own for own in checks if own.target.name != target]
    return replace(
        alone,
        misfit=alone.misfit + float(sum((own.signature**2).sum() for own in others)),
        residuals=alone.residuals | {own.target.name: own.residual for own in others},
    )


class _Outcome(NamedTuple):
    """Of trying a size in each trial."""

    size: np.ndarray  # (trial,)
    signatures: np.ndarray  # (trial, term): those of all checks, after the correction
    residuals: np.ndarray  # (trial, check): the means, likewise

    @property
    def remaining(self) -> np.ndarray:
        return np.asarray((self.signatures**2).sum(axis=1))


class _Trials:
    """An offset and a gain for each field, all tried at once. The arrays have an entry for each trial.

    A trial's size is the root mean square of the error that it removes, with a sign.
    """

    def __init__(self, checks: Sequence[Check], fields: list[str]) -> None:
        self._checks = checks
        self._fields = fields * 2
        self._is_gain = np.repeat([False, True], len(fields))
        # Of the checks that have a field, the one with the most records describes it.
        fullest_last = sorted(checks, key=lambda check: len(check.values))
        source = {field: check for check in fullest_last for field in check.target.fields}
        readings = [source[field].reading(field) for field in fields]
        self._mean = np.array([own.sum() / len(own) for own in readings] * 2)
        self._magnitude = np.array([np.sqrt(own @ own / len(own)) or 1.0 for own in readings] * 2)
        self._sd = np.array([source[field].sd(field) for field in fields] * 2)
        self._is_angle = np.array([field in source[field].target.turns for field in self._fields])
        # For each check, (column, trial): whether the trial changes it. A field's averages are off as the field is.
        self._changes = [np.array(check.column_fields)[:, None] == np.array(self._fields) for check in checks]
        self._touches = [own.any(axis=0) for own in self._changes]
        self._signature = np.hstack([check.signature for check in checks])
        self._residuals = np.array([check.residual for check in checks])

    def of_fields(self, fields: Collection[str]) -> np.ndarray:
        """A mask of their trials."""
        return np.array([field in fields for field in self._fields])

    def _corrected(self, place: int, trials: np.ndarray, size: np.ndarray) -> np.ndarray:
        """(trial, record, column): the records of the check at ``place``, without the error of each of ``trials``."""
        values = self._checks[place].values
        corrected = np.empty((values.shape[1], len(trials), len(values)))  # networks read column by column
        _correct(values, self._changes[place], trials, size, self._is_gain, self._magnitude, corrected)
        return corrected.transpose(1, 2, 0)

    def first_guess(self) -> np.ndarray:
        """The sizes that would best cancel the targets' mean residuals, if the models were linear."""
        probe = _PROBE * self._sd
        slopes = np.zeros((len(self._fields), len(self._checks)))
        for place, check in enumerate(self._checks):
            if len(trials := self._touches[place].nonzero()[0]):
                probed = check.residuals(self._corrected(place, trials, probe)).mean(axis=1)
                slopes[trials, place] = (check.residual - probed) / probe[trials]
        spreads = np.array([check.spread for check in self._checks])
        size = _least_squares(slopes / spreads, self._residuals / spreads)
        is_target = self.of_fields({check.target.name for check in self._checks})
        most = np.where(is_target, np.inf, _MOST_FEATURE_ERROR * self._sd)
        return np.clip(size, -most, most)

    def evaluate(self, size: np.ndarray, chosen: np.ndarray) -> _Outcome:
        """Only the ``chosen`` trials, a mask, are made. The others leave the records as they are."""
        signatures = self._signature.repeat(len(size), axis=0)
        means = self._residuals[None].repeat(len(size), axis=0)
        start = 0
        for place, check in enumerate(self._checks):
            terms = slice(start, start + check.signature.size)
            start = terms.stop
            if len(trials := (self._touches[place] & chosen).nonzero()[0]):
                signatures[trials, terms], means[trials, place] = check.signatures(self._corrected(place, trials, size))
        return _Outcome(size, signatures, means)

    def refine(self, best: _Outcome, chosen: np.ndarray) -> _Outcome:
        """With better sizes for the ``chosen`` trials, by the secant method."""
        step = -0.25 * best.size
        for _ in range(_REFINEMENTS):
            tried = self.evaluate(best.size + step, chosen)
            change = tried.signatures - best.signatures
            better = chosen & (tried.remaining < best.remaining)
            best = _Outcome(*(np.where(better, new.T, old.T).T for new, old in zip(tried, best, strict=True)))
            # Signatures flatten far from the best size, where a full step would overshoot.
            most = 0.75 * np.abs(best.size)
            step = np.clip(-step * _least_squares(change, best.signatures), -most, most)
        return best

    def corrections(self, outcome: _Outcome, moved: set[str]) -> list[Correction]:
        """For each field its offset or its gain, the best field first."""
        remaining = outcome.remaining
        uncorrected = (self._signature**2).sum()
        factor = 1 - outcome.size / self._magnitude  # what a gain's correction multiplies the readings by
        # Student's t with four degrees of freedom: errors of several standard deviations are rare, but they happen.
        misfit = remaining + 5 * np.log1p((outcome.size / self._sd) ** 2 / 4)
        misfit += _FEATURE_HANDICAP * ~self.of_fields(moved)
        misfit[self._is_gain & (self._is_angle | (factor < _LEAST_FACTOR))] = np.inf
        targets = [check.target.name for check in self._checks]
        corrections = []
        for as_offset, as_gain in np.arange(len(misfit)).reshape(2, -1).T.tolist():
            trial = as_gain if misfit[as_gain] + _GAIN_HANDICAP < misfit[as_offset] else as_offset
            suspect = Suspect(self._fields[trial], "offset", float(outcome.size[trial]))
            if trial == as_gain:
                offset = self._mean[trial] * (1 - factor[trial])
                suspect = Suspect(suspect.field, "gain", float(offset), float(1 / factor[trial] - 1))
            correction = Correction(
                suspect=suspect,
                misfit=float(min(misfit[as_offset], misfit[as_gain])),
                improvement=float(uncorrected - remaining[trial]),
                residuals=dict(zip(targets, outcome.residuals[trial].tolist(), strict=True)),
            )
            corrections.append(correction)
        return sorted(corrections, key=lambda correction: correction.misfit)


@compiled(array("f8", 2), array("?", 2), array("i8"), array("f8"), array("?"), array("f8"), array("f8", 3))
def _correct(
    values: np.ndarray,
    changes: np.ndarray,
    trials: np.ndarray,
    size: np.ndarray,
    is_gain: np.ndarray,
    magnitude: np.ndarray,
    corrected: np.ndarray,
) -> None:
    """Fills ``corrected`` (column, trial, record) for ``_Trials._corrected``."""
    for column in range(values.shape[1]):
        for at, trial in enumerate(trials):
            error = size[trial] if changes[column, trial] else 0.0
            factor = 1 - error / magnitude[trial] if is_gain[trial] else 1.0
            offset = 0.0 if is_gain[trial] else error
            for record in range(len(values)):
                corrected[column, at, record] = values[record, column] * factor - offset


def _least_squares(directions: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """For each row, the multiple of its direction that is nearest to its goal; 0 where there is no direction."""
    lengths = (directions**2).sum(axis=1)
    return (directions * goals).sum(axis=1) / np.where(lengths > 0, lengths, 1.0)
