"""Finds, for each field, the offset or gain whose removal brings all targets' records nearest to healthy ones.

Each target is weighed by its own model's CrossCheck, and the targets' misfits are added. So models that were fitted at
different times, on different records, work together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from monitor.detect.baseline import Baseline
from monitor.diagnose.cross_check import CrossCheck
from monitor.diagnose.diagnosis import Suspect
from monitor.encoding import Encoding
from monitor.settings import Target

BEYOND_CHANCE = 4.0  # healthy spreads
_PROBE = 0.25  # standard deviations of a field: wide enough to step over a learner's small bumps
_MOST_FEATURE_ERROR = 6.0  # standard deviations; a feature that is further off is outside the training range
_SHORTLIST = 4  # fields whose sizes are refined, which is most of the work; one more than can be named
_REFINEMENTS = 3  # of each size, by the secant method
_GAIN_HANDICAP = 2.0  # misfit; an offset is the plainer account, so a gain must fit better
# A target is off when its sensor is and when the machine is, and a feature only when its sensor is. So a target that
# has moved starts with odds of about five to three, which is this much misfit.
_FEATURE_HANDICAP = 1.0
_LEAST_FACTOR = 0.05  # no gain turns a reading to nothing, or turns it over


class Predictor(Protocol):
    """What a diagnosis needs of a model. Inputs are (record, input): ``Target.inputs``, encoded."""

    @property
    def cross_check(self) -> CrossCheck: ...

    @property
    def input_low(self) -> np.ndarray: ...

    @property
    def input_high(self) -> np.ndarray: ...

    @property
    def baseline(self) -> Baseline | None: ...

    @property
    def encoding(self) -> Encoding: ...

    def predict(self, features: np.ndarray) -> np.ndarray:
        """What the fleet's median unit would read."""


@dataclass(frozen=True)
class Check:
    """One target's model, with some complete records of one unit."""

    target: Target
    model: Predictor
    time: np.ndarray  # (record,)
    values: np.ndarray  # (record, column): Target.inputs, then the target
    normal: float  # how far above the fleet's prediction this unit's target lies when all is well
    frame: np.ndarray  # the unit's, as in encoding.py

    @cached_property
    def column_fields(self) -> np.ndarray:
        """The real field behind each column."""
        return np.array([*self.target.input_fields, self.target.name])

    @cached_property
    def stretch(self) -> np.ndarray:
        """(field,): from encoded sizes to the unit's own."""
        encoding = self.model.encoding
        return encoding.stretch(self.frame) if encoding.unlike else np.ones(len(self.target.fields))

    @cached_property
    def spread(self) -> float:
        """Of ``residual``, in healthy stretches."""
        return float(self.model.cross_check.healthy_spread * self.stretch[-1])

    @cached_property
    def encoded(self) -> np.ndarray:
        return self.model.encoding.encode(self.values, self.frame)

    def sd(self, field: str) -> float:
        """The size of an error in this field that would be no surprise. It is the same for all angles."""
        place = self.target.fields.index(field)
        if field in self.target.turns:
            return self.target.turns[field] / 12
        return float(self.model.cross_check.sd[place] * self.stretch[place])

    @cached_property
    def residual(self) -> float:
        """The mean, in the target's units."""
        return float(self.residuals(self.values[None]).mean())

    @cached_property
    def signature(self) -> np.ndarray:
        """(1, term): of the records as they are."""
        return self.signatures(self.values[None], self.residuals(self.values[None]))

    def reading(self, field: str) -> np.ndarray:
        return self.values[:, self.column_fields.tolist().index(field)]

    def _readings(self, encoded: np.ndarray) -> np.ndarray:
        """(..., column) to (..., field), as the CrossCheck takes them: no averages, and the target of a median unit."""
        features = encoded[..., : len(self.target.features)]
        return np.concatenate([features, encoded[..., -1:] - self.normal / self.stretch[-1]], axis=-1)

    def residuals(self, versions: np.ndarray) -> np.ndarray:
        """The target's residuals, (version, record), in (version, record, column) versions of the records."""
        encoded = self.model.encoding.encode(versions, self.frame)
        inputs = np.clip(encoded[..., :-1], self.model.input_low, self.model.input_high)
        predicted = self.model.predict(inputs.reshape(-1, inputs.shape[-1])).reshape(inputs.shape[:-1])
        return (encoded[..., -1] - predicted) * self.stretch[-1] - self.normal

    def signatures(self, versions: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        cross_check = self.model.cross_check
        readings = self._readings(self.model.encoding.encode(versions, self.frame))
        return cross_check.signatures(readings, residuals / self.stretch[-1], cross_check.load(self.encoded[:, -1]))

    def should_read(self, field: str) -> np.ndarray:
        """What a field should have read in each record, going by the others."""
        if field == self.target.name:
            return self.values[:, -1] - self.residuals(self.values[None])[0]
        place = self.target.features.index(field)
        expected = self.model.cross_check.expected(self._readings(self.encoded), place)
        return self.values[:, place] + (expected - self.encoded[:, place]) * self.stretch[place]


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
    fields = sorted(moved | features)
    if len(fields) > 2 * _SHORTLIST:
        rough = _corrections(checks, fields, moved, refinements=0)
        fields = [correction.suspect.field for correction in rough[:_SHORTLIST]]
    return _corrections(checks, fields, moved, _REFINEMENTS)


def real_change(checks: Sequence[Check], target: str) -> Correction:
    """The account in which a target really has changed, and the sensors that depend on it have rightly followed.

    A weak turbine has cooler oil too, and would otherwise pass for one whose anemometer reads high.
    """
    (alone,) = _corrections([own for own in checks if own.target.name == target], [target], {target}, _REFINEMENTS)
    others = [own for own in checks if own.target.name != target]
    return replace(
        alone,
        misfit=alone.misfit + float(sum((own.signature**2).sum() for own in others)),
        residuals=alone.residuals | {own.target.name: own.residual for own in others},
    )


def _corrections(checks: Sequence[Check], fields: list[str], moved: set[str], refinements: int) -> list[Correction]:
    trials = _Trials(checks, fields)
    size, signatures, residuals = trials.refine(trials.first_guess(), refinements)
    uncorrected = sum((check.signature**2).sum() for check in checks)
    remaining = (signatures**2).sum(axis=1)
    # Student's t with four degrees of freedom: errors of several standard deviations are rare, but they happen.
    misfit = remaining + 5 * np.log1p((size / trials.sd) ** 2 / 4)
    misfit += _FEATURE_HANDICAP * ~np.isin(trials.fields, list(moved))
    misfit[trials.is_gain & (trials.is_angle | (trials.factor(size) < _LEAST_FACTOR))] = np.inf
    targets = [check.target.name for check in checks]
    corrections = []
    for as_offset, as_gain in zip(np.flatnonzero(~trials.is_gain), np.flatnonzero(trials.is_gain), strict=True):
        trial = as_gain if misfit[as_gain] + _GAIN_HANDICAP < misfit[as_offset] else as_offset
        correction = Correction(
            suspect=trials.suspect(int(trial), size),
            misfit=float(min(misfit[as_offset], misfit[as_gain])),
            improvement=float(uncorrected - remaining[trial]),
            residuals=dict(zip(targets, residuals[trial].tolist(), strict=True)),
        )
        corrections.append(correction)
    return sorted(corrections, key=lambda correction: correction.misfit)


class _Trials:
    """An offset and a gain for each field, all tried at once. The arrays have an entry for each trial.

    A trial's size is the root mean square of the error that it removes, with a sign.
    """

    def __init__(self, checks: Sequence[Check], fields: list[str]) -> None:
        self._checks = checks
        self.fields = fields * 2
        self.is_gain = np.repeat([False, True], len(fields))
        # Of the checks that have a field, the one with the most records describes it.
        fullest_last = sorted(checks, key=lambda check: len(check.values))
        source = {field: check for check in fullest_last for field in check.target.fields}
        readings = [source[field].reading(field) for field in self.fields]
        self._mean = np.array([reading.mean() for reading in readings])
        self._magnitude = np.array([np.sqrt(np.mean(reading**2)) or 1.0 for reading in readings])
        self.sd = np.array([source[field].sd(field) for field in self.fields])
        self.is_angle = np.array([field in source[field].target.turns for field in self.fields])
        self._is_target = np.isin(self.fields, [check.target.name for check in checks])
        self._touched = [np.flatnonzero(np.isin(self.fields, check.target.fields)) for check in checks]
        self._errors = [self._unit_errors(check, own) for check, own in zip(checks, self._touched, strict=True)]

    def _unit_errors(self, check: Check, trials: np.ndarray) -> np.ndarray:
        """(trial, record, column): the error of size 1. A field's averages are off in the same way as the field."""
        affected = np.array(self.fields)[trials, None] == check.column_fields
        relative = check.values / self._magnitude[trials, None, None]
        return np.where(self.is_gain[trials, None, None], relative, 1.0) * affected[:, None, :]

    def factor(self, size: np.ndarray) -> np.ndarray:
        """What a gain's correction multiplies the readings by."""
        return 1 - size / self._magnitude

    def suspect(self, trial: int, size: np.ndarray) -> Suspect:
        if not self.is_gain[trial]:
            return Suspect(self.fields[trial], "offset", float(size[trial]))
        factor = self.factor(size)[trial]
        return Suspect(self.fields[trial], "gain", float(self._mean[trial] * (1 - factor)), float(1 / factor - 1))

    def first_guess(self) -> np.ndarray:
        """The sizes that would best cancel the targets' mean residuals, if the models were linear."""
        probe = _PROBE * self.sd
        slopes = np.zeros((len(self.fields), len(self._checks)))
        for place, (check, trials, errors) in enumerate(zip(self._checks, self._touched, self._errors, strict=True)):
            if len(trials):
                probed = check.residuals(check.values - probe[trials, None, None] * errors).mean(axis=1)
                slopes[trials, place] = (check.residual - probed) / probe[trials]
        spreads = np.array([check.spread for check in self._checks])
        residuals = np.array([check.residual for check in self._checks])
        size = _least_squares(slopes / spreads, residuals / spreads)
        most = np.where(self._is_target, np.inf, _MOST_FEATURE_ERROR * self.sd)
        return np.clip(size, -most, most)

    def refine(self, size: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best sizes near the given ones, with what ``_evaluate`` gives for them."""
        signatures, residuals = self._evaluate(size)
        step = -0.25 * size
        for _ in range(times):
            tried_signatures, tried_residuals = self._evaluate(size + step)
            change = tried_signatures - signatures
            better = (tried_signatures**2).sum(axis=1) < (signatures**2).sum(axis=1)
            size = np.where(better, size + step, size)
            signatures[better] = tried_signatures[better]
            residuals[better] = tried_residuals[better]
            # Signatures flatten far from the best size, where a full step would overshoot.
            most = 0.75 * np.abs(size)
            step = np.clip(-step * _least_squares(change, signatures), -most, most)
        return size, signatures, residuals

    def _evaluate(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After each correction: all checks' signatures (trial, term), and their mean residuals (trial, check)."""
        signatures = [np.repeat(check.signature, len(size), axis=0) for check in self._checks]
        means = np.tile([check.residual for check in self._checks], (len(size), 1))
        for place, (check, trials, errors) in enumerate(zip(self._checks, self._touched, self._errors, strict=True)):
            if len(trials):
                corrected = check.values - size[trials, None, None] * errors
                residuals = check.residuals(corrected)
                signatures[place][trials] = check.signatures(corrected, residuals)
                means[trials, place] = residuals.mean(axis=1)
        return np.hstack(signatures), means


def _least_squares(directions: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """For each row, the multiple of its direction that is nearest to its goal; 0 where there is no direction."""
    lengths = (directions**2).sum(axis=1)
    return (directions * goals).sum(axis=1) / np.where(lengths > 0, lengths, 1.0)
