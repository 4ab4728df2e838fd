"""Hands a fit's residuals to the detector, which learns from them what healthy units look like.

The sample alone gives the first limits. Where it is only a part of the history, `monitor fit` then goes through all of
that in a SecondPass, and a retraining takes over the periods that the serving model has judged.
"""

from dataclasses import dataclass, replace

import numpy as np

from monitor.detect.baseline import Baseline, draft_baseline, sensor_columns
from monitor.detect.blocks import BLOCK_RECORDS, Residuals
from monitor.detect.calibration import FEWEST_PERIODS, LedgerPass, with_limits
from monitor.detect.evidence.series import FAR_WORSE
from monitor.detect.ledger import DAY
from monitor.intervals.bootstrap import HeldOut
from monitor.model import Model
from monitor.settings import Target
from monitor.stats.runs import Runs
from monitor.training.encoding_fit import frames_in, with_frames_of
from monitor.training.training_set import HEAD, TrainingSet, UnitRows

_PARTS = 24  # into which a history of few periods is cut
_GROSS = 1.5  # times the largest residual that screening kept


def residuals_of(model: Model, data: TrainingSet) -> Residuals:
    """From the fleet's function, without any unit's offset. They are NaN where the model would not score."""
    scores = model.score(data.features, data.observed, model.alpha, np.zeros(len(data)), frames_in(model, data))
    return _residuals(data, scores.expected, scores.scale, scores.widening)


def _residuals(data: TrainingSet, expected: np.ndarray, scale: np.ndarray, widening: np.ndarray) -> Residuals:
    labels = (data.rows["unit"].astype(np.int64), data.rows["time"].copy(), data.rows["cycle"].copy())
    return Residuals(*labels, expected, scale, data.observed - expected, widening)


def _by_unit(data: TrainingSet, values: np.ndarray) -> np.ndarray:
    """Each unit's mean, or 0."""
    units = len(data.units)
    return np.bincount(data.rows["unit"], values, units) / np.maximum(np.bincount(data.rows["unit"], None, units), 1)


def _levels(baseline: Baseline, residuals: Residuals) -> np.ndarray:
    scaled = residuals.residual / baseline.rescaled(residuals).scale
    return np.asarray(scaled - baseline.evidence["level"]["centre"])


@dataclass(frozen=True)
class Sampled:
    """The screened sample of a fit. ``held_out`` is by models that had not seen each record's cycle."""

    data: TrainingSet
    held_out: Residuals
    served: Residuals
    unlike: bool  # as in Encoding

    @classmethod
    def of(cls, model: Model, data: TrainingSet, held_out: HeldOut, overfits: bool) -> "Sampled":
        """What a model that ``overfits`` makes of its own training records says nothing about new ones."""
        unseen = _residuals(data, held_out.predicted, held_out.scale, held_out.widening)
        return cls(data, unseen, unseen if overfits else residuals_of(model, data), model.encoding.unlike)

    def baseline(self, target: Target) -> Baseline | None:
        """None when the records are too few."""
        data = self.data
        values = sensor_columns(data.values, target)
        draft = draft_baseline(data.units, data.rows["count"], values, self.held_out, self.served, self.unlike)
        if draft is None:
            return None
        draft = replace(draft, fleet_size=min(draft.fleet_size, data.fleet_size()))
        periods = self._periods(draft, np.inf)
        whole = len(periods) >= FEWEST_PERIODS
        if not whole:
            parts = self._periods(draft, len(data) / BLOCK_RECORDS / _PARTS)
        baseline = with_limits(draft, periods if whole else parts, self.optimism(draft), whole)
        return baseline and replace(baseline, period_count=len(periods))

    def _periods(self, draft: Baseline, most_blocks: float) -> np.ndarray:
        ledger = self.ledger_pass(draft, most_blocks)
        ledger.add(self.held_out)
        return ledger.periods()

    def ledger_pass(self, baseline: Baseline, most_blocks: float = np.inf) -> LedgerPass:
        return LedgerPass(baseline, _by_unit(self.data, _levels(baseline, self.held_out)), most_blocks)

    def optimism(self, baseline: Baseline) -> np.ndarray:
        """As in ``with_limits``."""
        return _by_unit(self.data, _levels(baseline, self.served) - _levels(baseline, self.held_out))


class SecondPass:
    """Scores all the history of one model into a ledger. ``given`` is its sample before screening."""

    def __init__(self, model: Model, sampled: Sampled, given: TrainingSet) -> None:
        assert model.baseline
        self._model = model
        self._baseline = model.baseline
        self._sampled = sampled
        self._codes = dict(model.baseline.index_of)  # it grows by the units that the sample lacks
        self._left_out = [self._codes[name] for name in model.provenance.left_out]
        self._ledger = sampled.ledger_pass(model.baseline)
        self._sample_keys = _keys(sampled.data.rows)
        periods = Runs(sampled.data.periods())
        is_learned = periods.spread(periods.sizes) > 4 * HEAD
        self._sample_excess = (sampled.held_out.residual - sampled.served.residual) * is_learned
        self._optimism, self._records = np.zeros((2, len(self._codes)))  # sums for each unit
        self._screened_keys = np.setdiff1d(_keys(given.rows), self._sample_keys)
        self._gross = _GROSS * np.abs(_levels(model.baseline, sampled.held_out) / sampled.held_out.widening).max()

    def add(self, data: TrainingSet) -> None:
        """Records that come unit by unit, and later than those before."""
        codes = np.array([self._codes.setdefault(name, len(self._codes)) for name in data.units], int)
        codes = codes[data.rows["unit"]]
        kept = ~np.isin(codes, self._left_out)
        if not kept.any():
            return
        data = data[kept]
        data.rows["unit"] = codes[kept]
        self._ledger.make_room(len(self._codes))
        keys = _keys(data.rows)
        residuals = residuals_of(self._model, data)
        excess = self._excess(keys, residuals)
        residuals.residual[:] += excess
        known = residuals.slot < len(self._optimism)
        in_scales = np.nan_to_num(excess / self._baseline.rescaled(residuals).scale)
        self._optimism -= np.bincount(residuals.slot[known], in_scales[known], len(self._optimism))
        self._records += np.bincount(residuals.slot[known], None, len(self._records))
        residuals.residual[np.abs(_levels(self._baseline, residuals)) > self._gross * residuals.widening] = np.nan
        if len(self._screened_keys):
            residuals.residual[self._screened_keys[_nearest(self._screened_keys, keys)] == keys] = np.nan
        self._ledger.add(residuals)

    def _excess(self, keys: np.ndarray, residuals: Residuals) -> np.ndarray:
        """How much more a model would have erred, had it not learned from a good part of each record's period."""
        held_out = self._sampled.held_out
        nearest = _nearest(self._sample_keys, keys)
        same_cycle = (held_out.slot[nearest] == residuals.slot) & (held_out.cycle[nearest] == residuals.cycle)
        same_period = same_cycle & (np.abs(held_out.time[nearest] - residuals.time) < DAY)
        return np.where(same_period, self._sample_excess[nearest], 0.0)

    def model(self) -> Model:
        periods = self._ledger.periods()
        if len(periods) < FEWEST_PERIODS:
            return self._model
        baseline = replace(self._baseline, units=list(self._codes))
        optimism = np.pad(self._optimism / np.maximum(self._records, 1), (0, len(self._codes) - len(self._records)))
        return replace(self._model, baseline=with_limits(baseline, periods, optimism) or self._baseline)


def _keys(rows: np.ndarray) -> np.ndarray:
    """They rise through an ordered TrainingSet."""
    return np.asarray(rows["unit"].astype(np.int64) << 40 | rows["count"])


def _nearest(ordered: np.ndarray, keys: np.ndarray) -> np.ndarray:
    after = np.minimum(np.searchsorted(ordered, keys), len(ordered) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(keys - ordered[before] < np.abs(ordered[after] - keys), before, after)


def _shows_more(periods: UnitRows, sample: TrainingSet) -> bool:
    return len(periods) >= FEWEST_PERIODS and periods.rows["blocks"].sum() * BLOCK_RECORDS > 2 * len(sample)


def succeeding(model: Model, serving: Model, data: TrainingSet, periods: UnitRows | None) -> Model:
    """A retrained ``model``, ready to take over. ``data`` is its sample, and ``periods`` were judged by ``serving``."""
    model = replace(model, encoding=with_frames_of(model.encoding, serving.encoding))
    new = model.baseline
    old = serving.baseline
    if new is None or old is None:
        return model
    ratio = old.evidence["level"]["noise_scale"] / new.evidence["level"]["noise_scale"]
    change = _levels(new, residuals_of(model, data)) - ratio * _levels(old, residuals_of(serving, data))
    moved = _by_unit(data, np.nan_to_num(change))
    # What all units share is a change of the fleet, which the new model has rightly learned.
    present = np.unique(data.rows["unit"])
    moved[present] -= np.median(moved[present])

    comparable = old.evidence["level"]["model_error"] <= FAR_WORSE * new.evidence["level"]["model_error"]
    if periods and _shows_more(periods, data) and comparable:
        units = list(dict.fromkeys([*new.units, *periods.units]))
        index = {name: code for code, name in enumerate(units)}
        moved = np.pad(moved, (0, len(units) - len(moved)))
        rows = periods.rows.copy()
        rows["unit"] = np.array([index[name] for name in periods.units])[rows["unit"]]
        for name in ("mean", "normal", "reach", "extremes"):
            rows["level"][name] *= ratio
        rows["level"]["mean"] += moved[rows["unit"]]
        rows = rows[np.lexsort((rows["time"], rows["unit"]))]
        new = with_limits(replace(new, units=units), rows, np.zeros(len(units))) or new
    evidence = new.evidence | {"level": new.evidence["level"] | {"moved": moved}}
    return replace(model, baseline=replace(new, evidence=evidence, predecessor=old.stamp, overlap=old.overlap))
