"""A fit's view of its own history, and a first Baseline from its sample alone, which has no limits yet."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.detect.baseline import Baseline, Norms
from monitor.detect.series import LEVEL, SERIES
from monitor.intervals.scores import Scores
from monitor.ledger.blocks import BLOCK_RECORDS, OPEN_BLOCK_COLUMNS, Residuals, close_blocks
from monitor.ledger.normal import MOST_WEIGHT
from monitor.model import Model
from monitor.settings import Target
from monitor.state import default_rows
from monitor.stats.runs import Runs
from monitor.stats.tails import robust_rms
from monitor.text import DAY
from monitor.training.encoding_fit import frames_in
from monitor.training.training_set import TrainingSet

_FEWEST_RECORDS = 512  # fewer say too little about how a healthy unit wanders
_DAILY_CADENCE = 60  # seconds between records, from which a period is a day: a shorter cycle has few of them
# Twin sensors can agree to the last digit, and a steady one can keep to it. But none is accurate to less than these.
_LEAST_SHARE_OF_RANGE = 0.005  # of a unit's readings
_LEAST_SHARE_OF_READING = 0.001
_SMALLEST_STEP = 0.25  # of a usual one, which is added to a step before its logarithm is taken
_ROUNDING = 1e-6  # of a reading: history is kept in float32, which is all the noise that a computed field has


def scores_of(
    model: Model,
    data: TrainingSet,
    alpha: float | None = None,
    offsets: np.ndarray | None = None,
    everywhere: bool = False,
) -> Scores:
    """As Model.score gives them. ``offsets`` has one for each of ``data.units``, and by default they are 0."""
    unit = data.rows["unit"]
    of_record = np.zeros(len(data)) if offsets is None else offsets[unit]
    places = model.corrections.places_of(data.units)[unit]
    frames = frames_in(model, data)
    return model.score(data.features, data.observed, alpha or model.alpha, of_record, frames, places, everywhere)


def residuals_of(model: Model, data: TrainingSet) -> Residuals:
    """Without any unit's offset. They are NaN where the model would not score."""
    scores = scores_of(model, data)
    return residuals_from(data, scores.expected, scores.scale, scores.widening)


def residuals_from(data: TrainingSet, expected: np.ndarray, scale: np.ndarray, widening: np.ndarray) -> Residuals:
    labels = (data.rows["unit"].astype(np.int64), data.rows["time"].copy(), data.rows["cycle"].copy())
    return Residuals(*labels, expected, scale, data.observed - expected, widening)


def unit_means(data: TrainingSet, values: np.ndarray) -> np.ndarray:
    """For each of ``data.units``: the mean of the ``values`` that are not NaN, or 0."""
    known = ~np.isnan(values)
    unit = data.rows["unit"][known]
    return np.bincount(unit, values[known], len(data.units)) / np.maximum(np.bincount(unit, None, len(data.units)), 1)


@dataclass(frozen=True)
class HeldOutFit:
    """A model without a baseline, with the models that each lacked one fold of its sample.

    Attributes:
        given: The sample. Other records number their units as it does.
        data: What screening left of it.
        held_out: For each of those records, by the model that lacked its ``fold``.
        optimism_of_slopes: Likewise: the part of that which is owed to the unit's slopes being held out too.
        fold_models: Empty if nothing was held out.
        overfits: What the model makes of its own training records says nothing about new ones.
        without: Fits the model again without a mask of ``data``.
    """

    model: Model
    given: TrainingSet
    data: TrainingSet
    held_out: Residuals
    optimism_of_slopes: np.ndarray
    fold: np.ndarray
    fold_models: list[Model]
    overfits: bool
    without: Callable[[np.ndarray], Model]

    @cached_property
    def _keys(self) -> np.ndarray:
        return _keys(self.data.rows)

    @cached_property
    def _screened_keys(self) -> np.ndarray:
        return np.setdiff1d(_keys(self.given.rows), self._keys)

    @cached_property
    def _by_time(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.data.rows["time"], kind="stable")
        return self.data.rows["time"][order], self.fold[order]

    def was_screened_out(self, data: TrainingSet) -> np.ndarray:
        if not len(self._screened_keys):
            return np.zeros(len(data), bool)
        keys = _keys(data.rows)
        return np.asarray(self._screened_keys[_nearest(self._screened_keys, keys)] == keys)

    def residuals(self, data: TrainingSet) -> Residuals:
        """Of any records of the history, each by the model that lacked its time."""
        keys = _keys(data.rows)
        nearest = _nearest(self._keys, keys)
        sample = self.held_out
        is_near = (sample.slot[nearest] == data.rows["unit"]) & (sample.cycle[nearest] == data.rows["cycle"])
        is_near &= np.abs(sample.time[nearest] - data.rows["time"]) < DAY
        times, folds = self._by_time
        fold = self.fold[nearest]
        fold[~is_near] = folds[_nearest(times, data.rows["time"][~is_near])]
        columns = np.array([sample.expected[nearest], sample.scale[nearest], sample.widening[nearest]])
        unseen = (self._keys[nearest] != keys) | (sample.time[nearest] != data.rows["time"])
        for number, model in enumerate(self.fold_models or [self.model]):
            if len(rows := np.flatnonzero(unseen & ((fold == number) | (not self.fold_models)))):
                scored = residuals_of(model, data[rows])
                expected = scored.expected - is_near[rows] * self.optimism_of_slopes[nearest[rows]]
                columns[:, rows] = expected, scored.scale, scored.widening
        return residuals_from(data, *columns)

    @cached_property
    def optimism(self) -> np.ndarray:
        """For each unit: its level under the model, less that under those which lacked its records."""
        if self.overfits:
            return np.zeros(len(self.data.units))
        return unit_means(self.data, residuals_of(self.model, self.data).residual - self.held_out.residual)

    @cached_property
    def cadence(self) -> float:
        steps = np.diff(self.data.rows["time"])[np.diff(self.data.rows["count"]) == 1]
        return max(float(np.median(steps[steps > 0])), 0.001) if (steps > 0).any() else 1.0

    @cached_property
    def blocks(self) -> np.ndarray:
        """Of ``held_out``."""
        return close_blocks(default_rows(OPEN_BLOCK_COLUMNS, len(self.data.units)), self.held_out, self.cadence)


def _keys(rows: np.ndarray) -> np.ndarray:
    """They rise through an ordered TrainingSet."""
    return np.asarray(
        rows["unit"].astype(np.int64) << 44 | (rows["epoch"].astype(np.int64) & 0xFFF) << 32 | rows["count"]
    )


def _nearest(ordered: np.ndarray, keys: np.ndarray) -> np.ndarray:
    after = np.minimum(np.searchsorted(ordered, keys), len(ordered) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(keys - ordered[before] < np.abs(ordered[after] - keys), before, after)


def draft_baseline(fit: HeldOutFit, target: Target) -> Baseline | None:
    """It raises no alarm, and its normals stay as they are. None when the records are too few."""
    data = fit.data
    if len(data) < _FEWEST_RECORDS or len(fit.blocks) < _FEWEST_RECORDS / BLOCK_RECORDS / 2:
        return None
    blocks = fit.blocks
    noise_scale = float(np.median(blocks["scale"]))
    units = Runs(blocks["slot"])
    deviation = (blocks["level"] - units.spread(units.medians(blocks["level"]))) * noise_scale / blocks["scale"]
    roughness = np.nan_to_num(blocks["roughness"])
    usual_step = float(np.mean(np.minimum(roughness, np.quantile(roughness, 0.95))))
    baseline = Baseline(
        units=data.units,
        fleet_size=data.fleet_size(),
        cadence=fit.cadence,
        series={},
        still_limits=np.full(len(target.fields), np.inf),
        smallest_step=max(
            _SMALLEST_STEP * usual_step + 1e-6, _ROUNDING * float(np.median(np.abs(data.observed))) / noise_scale
        ),
        model_error=robust_rms(deviation),
        by_day=fit.cadence >= _DAILY_CADENCE,
        unlike=fit.model.encoding.unlike,
    )
    for series in SERIES:
        values = series.values(blocks, baseline)
        if np.isnan(values).all():
            continue
        normals = unit_means(data[blocks["record"]], values)
        centre = float(np.median(normals[units.keys]))
        deviations = (values - normals[blocks["slot"]])[~np.isnan(values)]
        scatter = baseline.model_error if series is LEVEL else robust_rms(deviations)
        known = np.isin(np.arange(len(data.units)), units.keys)
        columns = (
            (normals - centre) * known,
            MOST_WEIGHT * np.ones(len(known)),
            np.ones(len(known)),
            np.zeros(len(known)),
        )
        baseline.series[series.name] = Norms(*columns, centre=centre, scatter=scatter, least=series.least)
    by_unit = np.split(data.observed, Runs(data.rows["unit"]).first[1:])
    usual_range = np.median([np.ptp(np.quantile(readings, [0.01, 0.99])) for readings in by_unit])
    least = float(max(_LEAST_SHARE_OF_RANGE * usual_range, _LEAST_SHARE_OF_READING * np.median(np.abs(data.observed))))
    usual_roughness = max(float(np.quantile(roughness, 0.95)) * noise_scale, baseline.model_error)
    level = replace(baseline.series[LEVEL.name], noise_scale=noise_scale, least=(least, least))
    baseline.series[LEVEL.name] = replace(level, usual_roughness=usual_roughness)
    return baseline
