"""Fits one Model to the screened records of one target."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from monitor.diagnose.fit import fit_cross_check
from monitor.errors import InputError
from monitor.intervals import bootstrap
from monitor.intervals.consensus import consensus
from monitor.intervals.learners import AUTO, make_learner, stored
from monitor.intervals.linear import ScaledLinear, line_suffices
from monitor.intervals.mlp import ScaledMLP
from monitor.intervals.network import Network
from monitor.intervals.plan import CYCLES_TO_HOLD_OUT, CYCLES_TO_RESAMPLE, effective_cycles
from monitor.intervals.refits import Refits
from monitor.model import Model, Provenance
from monitor.settings import ModelSettings, Settings, Target
from monitor.state import Key
from monitor.stats.intervals import rows_needed
from monitor.stats.risk import held_out_bound
from monitor.stats.runs import Runs
from monitor.training.encoding_fit import as_learned
from monitor.training.healthy import Sampled
from monitor.training.offsets import new_unit_sd
from monitor.training.screening import FEWEST_RECORDS, Screened, screen
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)

_UNITS_TO_RESAMPLE = 20  # enough for every fold to have several
_SCREENING_SHARE = 0.25  # of the time of a fit, roughly
_OUTSIDE_MARGIN = 0.5  # of the training range
_OVERFITTED = 0.8  # a training error below this share of the held-out error says little about new records


class Fit(NamedTuple):
    model: Model
    sampled: Sampled


def records_needed(target: Target) -> int:
    return max(rows_needed(target.alpha), FEWEST_RECORDS)


def fit_models(
    sets: dict[Key, TrainingSet],
    settings: Settings,
    n_jobs: int,
    now: float = 0.0,
    on_progress: Callable[[float], None] = lambda share: None,
) -> list[Fit]:
    """A model for each set, in their order. They share ``n_jobs`` threads: nearly all the work frees the GIL."""
    side_by_side = min(n_jobs, len(sets))
    done = dict.fromkeys(sets, 0.0)

    def reached(key: Key, share: float) -> None:
        done[key] = share
        on_progress(sum(done.values()) / len(done))

    def fit(key: Key, data: TrainingSet) -> Fit:
        target = settings.target(key.target)
        threads = n_jobs // side_by_side
        with parallel_config("threading"):
            healthy = screen(data, target, settings.model.seed, threads)
            for note in healthy.notes:
                log.warning("%s: %s", key, note)
            reached(key, _SCREENING_SHARE)
            result = fit_model(healthy, target, key.group, settings.model, threads)
        reached(key, 1.0)
        return result

    # More threads only slow products of such small matrices.
    with threadpool_limits(1, "blas"):
        fits = Parallel(side_by_side, prefer="threads")(delayed(fit)(key, data) for key, data in sets.items())
    return [
        Fit(replace(model, version=version, created=now), sampled) for version, (model, sampled) in enumerate(fits, 1)
    ]


def fit_model(healthy: Screened, target: Target, group: str, options: ModelSettings, n_jobs: int) -> Fit:
    key = Key(target.name, group)
    _require_enough(healthy.data, key, target)
    data, stretch = as_learned(healthy.data, healthy.encoding)
    x = data.features
    offsets = healthy.offsets
    levelled = data.observed - offsets.of_record
    together = _held_out_together(data)
    if effective_cycles(together) < CYCLES_TO_HOLD_OUT:
        log.warning("%s: fewer than three cycles do not show how cycles differ, so expect too many flags.", key)
    try:
        fitted = _fit_learner(x, levelled, together, options, n_jobs)
    except (ValueError, TypeError) as error:
        raise InputError(f"{key}: the learner {options.learner!r} could not be fitted: {error}") from None
    table, risk, held_out = fitted.bootstrap

    fleet_residual = data.observed - held_out.predicted
    usual = offsets.usual_records()
    overfits = risk.training_error < _OVERFITTED * np.abs(levelled - held_out.predicted).mean()
    input_low, input_high = _input_range(x, target)
    readings = np.column_stack([x[:, : len(target.features)], data.observed])
    model = Model(
        target=target.name,
        group=group,
        features=target.inputs,
        alpha=target.alpha,
        network=fitted.network,
        skops=fitted.skops,
        table=table,
        input_low=input_low,
        input_high=input_high,
        training_error=risk.training_error,
        risk_bound=max(risk.bound, held_out_bound(np.abs(fleet_residual[usual]), held_out.together[usual])),
        unit_offsets=offsets.by_name,
        known_unit_sd=offsets.uncertainty,
        new_unit_sd=new_unit_sd(offsets, levelled - held_out.predicted, held_out.scale),
        encoding=healthy.encoding,
        baseline=None,
        cross_check=fit_cross_check(
            target.features, readings, fleet_residual, data.rows["unit"], data.rows["time"], together, options.seed
        ),
        provenance=Provenance(
            learner=fitted.name,
            method=options.method,
            records=len(data),
            cycles=int(data.cycles().max()) + 1,
            units=data.fleet_size(),
            left_out=healthy.left_out,
            notes=healthy.notes,
            last_time=float(data.rows["time"].max()),
        ),
    )
    if defect := model.defect():
        raise InputError(f"{key}: the fitted model cannot be used: {defect}.")
    if not healthy.encoding.is_plain:  # the detector works in the readings' own units
        predicted = healthy.data.observed - fleet_residual * stretch
        held_out = replace(held_out, predicted=predicted, scale=held_out.scale * stretch)
    sampled = Sampled.of(model, healthy.data, held_out, overfits)
    model = replace(model, baseline=sampled.baseline(target))
    if model.baseline is None:
        log.warning("%s: too few records for verdicts, which stay unknown. Intervals and flags work.", key)
    return Fit(model, sampled)


def _require_enough(data: TrainingSet, key: Key, target: Target) -> None:
    if len(data) < records_needed(target):
        raise InputError(
            f"{key}: alpha {target.alpha:g} needs at least {records_needed(target)} active, complete records, "
            f"and there are {len(data)}. Give more data, raise alpha, or check records.active_when."
        )
    if np.ptp(data.observed) == 0:
        raise InputError(f"{key} is {data.observed[0]:g} in every training record, so there is nothing to learn.")


def _held_out_together(data: TrainingSet) -> np.ndarray:
    """Labels the records that are resampled and held out as one: a unit's in a large fleet, and else a cycle's."""
    unit = data.rows["unit"]
    return unit if len(Runs(unit).keys) >= _UNITS_TO_RESAMPLE else data.occasions()


@dataclass(frozen=True)
class _Fitted:
    name: str
    network: Network | None
    skops: bytes | None
    predicted: np.ndarray  # for the training records
    bootstrap: bootstrap.Bootstrap


def _fit_learner(x: np.ndarray, y: np.ndarray, together: np.ndarray, options: ModelSettings, n_jobs: int) -> _Fitted:
    rng = np.random.default_rng(options.seed)
    name, unfitted = _choose_learner(x, y, together, options, rng, n_jobs)
    refits = Refits(unfitted, x, y, rng, n_jobs)
    few_cycles = effective_cycles(together) < CYCLES_TO_RESAMPLE
    if isinstance(unfitted, ScaledMLP) and few_cycles and options.method == "calibrated":
        learner = consensus(unfitted, x, y, rng)
    else:
        learner = refits.on_all_rows()
    network = learner.network_ if isinstance(learner, ScaledMLP | ScaledLinear) else None
    skops = None if network else stored(learner, name, x.shape[1])
    predicted = np.ravel(learner.predict(x))
    if options.method == "plain":
        result = bootstrap.plain(x, y, predicted, refits, options.n_bootstrap, rng)
    else:
        result = bootstrap.calibrated(x, y, predicted, together, refits, options.n_bootstrap, rng)
    return _Fitted(name, network, skops, predicted, result)


def _choose_learner(
    x: np.ndarray, y: np.ndarray, together: np.ndarray, options: ModelSettings, rng: np.random.Generator, n_jobs: int
) -> tuple[str, Any]:
    """Its name, and the unfitted learner. Parameters without a learner's name are the network's."""
    if options.learner == AUTO and not options.parameters and line_suffices(x, y, together, rng, n_jobs):
        return "linear", ScaledLinear()
    name = "mlp" if options.learner == AUTO else options.learner
    return name, make_learner(name, options.parameters)


def _input_range(x: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each input that the model will score."""
    low, high = np.quantile(x, [0.001, 0.999], axis=0)
    margin = _OUTSIDE_MARGIN * (high - low)
    rounding = 1e-6 * np.abs(x).max(axis=0)  # the sample holds float32
    low = np.minimum(low - margin, x.min(axis=0) - rounding)
    high = np.maximum(high + margin, x.max(axis=0) + rounding)
    # A long average hardly varies in one season. It may go wherever its own field has been.
    field = [target.features.index(name) for name in target.input_fields]
    return np.minimum(low, low[field]), np.maximum(high, high[field])
