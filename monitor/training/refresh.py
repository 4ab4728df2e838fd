"""A cheap retraining: the serving model learns on from its own weights, and nothing is bootstrapped again.

The bootstrap has measured how much larger errors are on new records than on those that were learned. That is taken to
hold while the sample is much like the one that it was measured on.
"""

from dataclasses import dataclass, replace

import numpy as np

from monitor.detect.series import LEVEL
from monitor.intervals.bootstrap import HeldOut
from monitor.intervals.familiarity import Familiarity
from monitor.intervals.linear import ScaledLinear
from monitor.intervals.mlp import ScaledMLP, trained_further
from monitor.intervals.network import Network
from monitor.model import Model
from monitor.settings import ModelSettings, Target
from monitor.training.draft import scores_of, unit_means
from monitor.training.encoding_fit import as_learned
from monitor.training.fit import input_range, own_terms
from monitor.training.screening import Screened
from monitor.training.training_set import TrainingSet

_MOST_NEW_TIME = 1 / 3  # of the history: a young model, as after a drift, still has much to learn
_MOST_OUTSIDE = 0.01  # of the sample, in conditions that the model does not score
_MOST_OF_NEW_UNITS = 0.1
_LEAST_LEARNED = 0.25  # of the sample, from the time that the serving model has learned from
_PROBED = 20_000  # records


def can_refresh(serving: Model, data: TrainingSet, options: ModelSettings) -> bool:
    """Whether the sample and the settings are much as they were in the last fit from scratch."""
    origin = serving.provenance
    if not (serving.network and serving.baseline) or serving.encoding.unlike or origin.recipe != options.recipe:
        return False
    if origin.history is None or origin.last_time is None:
        return False
    first, last = origin.history
    now = data.rows["time"].max()
    if now - last > last - first or now - origin.last_time > _MOST_NEW_TIME * (last - first):
        return False
    probe = data[:: len(data) // _PROBED + 1]
    is_new = serving.baseline.places_of(data.units)[probe.rows["unit"]] < 0
    is_outside = np.isnan(scores_of(serving, probe).expected)
    return bool(is_new.mean() <= _MOST_OF_NEW_UNITS and is_outside.mean() <= _MOST_OUTSIDE)


def refreshed(serving: Model, healthy: Screened, target: Target, options: ModelSettings) -> Model | None:
    """It keeps the noise scale, the cross-check and the limits. None if few of the ``serving`` one's records remain."""
    assert serving.network and serving.baseline
    was_learned = healthy.data.rows["time"] <= (serving.provenance.last_time or -np.inf)
    if was_learned.mean() < _LEAST_LEARNED:
        return None
    data, _ = as_learned(healthy.data, serving.encoding)
    x = data.features
    levelled = data.observed - healthy.offsets.of_record
    network = _learned_on(serving.network, x, levelled, options)
    table = replace(serving.table, familiarity=Familiarity.of(x, np.random.default_rng(options.seed)))
    predicted = network.predict(x)
    _, _, scale, widening = table.lookup(x, predicted, target.alpha)
    nothing = np.zeros(len(data), int)
    in_sample = HeldOut(predicted, scale, widening, nothing, nothing, nothing)
    own = own_terms(data, healthy, predicted, in_sample, len(target.features))
    input_low, input_high = input_range(x, target)
    model = replace(
        serving,
        network=network,
        table=table,
        input_low=input_low,
        input_high=input_high,
        unit_offsets=own.offsets,
        known_unit_sd=0.0 if own.shift.any() else healthy.offsets.uncertainty,
        corrections=own.corrections,
        provenance=replace(
            serving.provenance,
            records=len(data),
            cycles=int(data.cycles().max()) + 1,
            units=data.fleet_size(),
            notes=healthy.notes,
            last_time=float(data.rows["time"].max()),
            found=None,
            digest="",
            refreshes=serving.provenance.refreshes + 1,
        ),
    )
    usual = healthy.offsets.usual_records()
    return _rescaled(model, serving, healthy.data[usual], was_learned[usual], target.alpha)


def _rescaled(model: Model, serving: Model, data: TrainingSet, was_learned: np.ndarray, alpha: float) -> Model:
    """Calibrates again, with the new records as one more fold: the serving model has not seen them.

    A closer fit to the old ones narrows nothing, since that is mostly learning by heart.
    """
    assert serving.baseline
    before = _Errors.of(serving, data, alpha)
    now = _Errors.of(model, data, alpha)
    reach = before.reach.copy()
    reach[was_learned] /= np.nanquantile(reach[was_learned], 1 - alpha)  # as when they were held out
    wider = np.nanquantile(reach, 1 - alpha) * np.nanmean(before.width) / np.nanmean(now.width)
    harder = float(np.nanmean(now.size) / np.nanmean(now.size[was_learned]))
    moved = _centre(data, now.residual) - _centre(data[was_learned], before.residual[was_learned])
    level = serving.baseline.series[LEVEL.name]
    level = replace(level, centre=level.centre + moved)
    return replace(
        model,
        table=replace(model.table, quantiles=wider * model.table.quantiles),
        training_error=harder * serving.training_error,
        risk_bound=harder * serving.risk_bound,
        baseline=replace(serving.baseline, series=serving.baseline.series | {LEVEL.name: level}),
    )


def _learned_on(network: Network, x: np.ndarray, y: np.ndarray, options: ModelSettings) -> Network:
    if len(network.weights) == 1:
        return ScaledLinear().fit(x, y).network_
    learner = ScaledMLP(**options.parameters)
    return trained_further(network, x, y, learner.alpha, learner.steps, options.seed)


def _centre(data: TrainingSet, residual: np.ndarray) -> float:
    """The median unit's mean."""
    return float(np.median(unit_means(data, residual)[np.unique(data.rows["unit"])]))


@dataclass(frozen=True)
class _Errors:
    """For each record. They are NaN where the model does not score."""

    residual: np.ndarray  # without the unit's offset
    size: np.ndarray  # of the error, with it
    width: np.ndarray  # of the interval
    reach: np.ndarray  # how many times as wide that would have to be, to hold the reading

    @classmethod
    def of(cls, model: Model, data: TrainingSet, alpha: float) -> "_Errors":
        offsets = model.offsets_of(data.units)
        scores = scores_of(model, data, alpha, offsets)
        errors = data.observed - scores.expected
        room = np.where(errors > 0, scores.upper - scores.expected, scores.expected - scores.lower)
        residual = errors + np.nan_to_num(offsets)[data.rows["unit"]]
        return cls(residual, np.abs(errors), scores.upper - scores.lower, np.abs(errors) / np.maximum(room, 1e-300))
