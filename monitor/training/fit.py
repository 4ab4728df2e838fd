"""Fits one Model to the screened records of one target."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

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
from monitor.intervals.plan import CYCLES_TO_HOLD_OUT, CYCLES_TO_RESAMPLE, effective_cycles
from monitor.intervals.refits import Refits
from monitor.ledger.corrections import Corrections
from monitor.model import Model, Provenance
from monitor.settings import ModelSettings, Settings, Target
from monitor.state import Key
from monitor.stats.intervals import rows_needed
from monitor.stats.risk import held_out_bound
from monitor.training.corrections import by_record, fit_slopes, unit_noise
from monitor.training.draft import HeldOutFit, residuals_from, residuals_of, unit_means
from monitor.training.encoding_fit import as_learned
from monitor.training.notes import log_notes
from monitor.training.offsets import new_unit_sd
from monitor.training.screening import FEWEST_RECORDS, Screened, screen
from monitor.training.self_check import SelfCheck, is_found
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)

_MOST_OWN_NOISE = 1.5  # times the fleet's, unless units have slopes
_TAILS = [0.95, 0.99]
_SCREENING_SHARE = 0.25  # of the time of a fit, roughly
_OUTSIDE_MARGIN = 0.5  # of the training range
_OVERFITTED = 0.8  # a training error below this share of the held-out error says little about new records


def records_needed(target: Target) -> int:
    return max(rows_needed(target.alpha), FEWEST_RECORDS)


def fit_models(
    sets: dict[Key, TrainingSet],
    settings: Settings,
    n_jobs: int,
    on_progress: Callable[[float], None] = lambda share: None,
) -> list[HeldOutFit]:
    """A model for each set, in their order. They share ``n_jobs`` threads: nearly all the work frees the GIL."""
    side_by_side = min(n_jobs, len(sets))
    done = dict.fromkeys(sets, 0.0)
    notes: dict[Key, list[str]] = {key: [] for key in sets}

    def reached(key: Key, share: float) -> None:
        done[key] = share
        on_progress(sum(done.values()) / len(done))

    def fit(key: Key, data: TrainingSet) -> HeldOutFit:
        target = settings.target(key.target)
        threads = n_jobs // side_by_side
        with parallel_config("threading"):
            healthy = screen(data, target, settings.model.seed, threads)
            notes[key] = healthy.notes
            reached(key, _SCREENING_SHARE)
            result = fit_model(data, healthy, target, key.group, settings.model, threads)
        reached(key, 1.0)
        return result

    # More threads only slow products of such small matrices.
    with threadpool_limits(1, "blas"):
        try:
            return Parallel(side_by_side, prefer="threads")(delayed(fit)(key, data) for key, data in sets.items())
        finally:  # they matter most when too little is left
            log_notes(notes)


def fit_model(
    given: TrainingSet, healthy: Screened, target: Target, group: str, options: ModelSettings, n_jobs: int
) -> HeldOutFit:
    """``healthy`` is what screening has left of the ``given`` records. ``checked`` adds the baseline."""
    key = Key(target.name, group)
    _require_enough(healthy.data, key, target)
    data, stretch = as_learned(healthy.data, healthy.encoding)
    x = data.features
    offsets = healthy.offsets
    levelled = data.observed - offsets.of_record
    together = data.spans()
    if effective_cycles(together) < CYCLES_TO_HOLD_OUT:
        log.warning("%s: fewer than three cycles do not show how cycles differ, so expect too many flags.", key)
    try:
        fitted = _fit_learner(x, levelled, together, data.occasions(), options, n_jobs)
    except (ValueError, TypeError) as error:
        raise InputError(f"{key}: the learner {options.learner!r} could not be fitted: {error}") from None
    table, risk, held_out = fitted.bootstrap

    overfits = risk.training_error < _OVERFITTED * np.abs(levelled - held_out.predicted).mean()
    own = own_terms(data, healthy, held_out.predicted if overfits else fitted.predicted, held_out, len(target.features))
    fleet_residual = data.observed - held_out.predicted - own.shift
    usual = offsets.usual_records()
    input_low, input_high = input_range(x, target)
    last_time = float(data.rows["time"].max())
    readings = np.column_stack([x[:, : len(target.features)], data.observed - own.shift])
    model = Model(
        target=target.name,
        group=group,
        features=target.inputs,
        alpha=target.alpha,
        **_as_stored(fitted.learner, fitted.name, x),
        table=table,
        input_low=input_low,
        input_high=input_high,
        training_error=risk.training_error,
        risk_bound=max(risk.bound, held_out_bound(np.abs(fleet_residual[usual]), held_out.together[usual])),
        unit_offsets=own.offsets,
        known_unit_sd=0.0 if own.shift.any() else offsets.uncertainty,
        new_unit_sd=new_unit_sd(offsets, levelled - held_out.predicted, held_out.scale),
        encoding=healthy.encoding,
        corrections=own.corrections,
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
            last_time=last_time,
            screened_out=len(given) - len(data),
            recipe=options.recipe,
            history=(float(np.quantile(data.rows["time"], 0.01)), last_time),
        ),
    )
    if defect := model.defect():
        raise InputError(f"{key}: the fitted model cannot be used: {defect}.")

    def without(struck: np.ndarray) -> Model:
        learner = fitted.fit(~struck)
        predicted = held_out.predicted if overfits else np.ravel(learner.predict(x))
        terms = own_terms(data[~struck], healthy[~struck], predicted[~struck], held_out[~struck], len(target.features))
        provenance = replace(model.provenance, records=int((~struck).sum()))
        refitted = replace(model, **_as_stored(learner, fitted.name, x), provenance=provenance)
        if terms.shift.any() and own.shift.any():
            return replace(refitted, corrections=terms.corrections, unit_offsets=terms.offsets)
        return refitted

    # The detector works in the readings' own units.
    expected = healthy.data.observed - (fleet_residual + own.optimism) * stretch
    scale = (
        held_out.scale * stretch * own.corrections.noise_at(own.corrections.places_of(data.units))[data.rows["unit"]]
    )
    fold_models = [
        replace(model, network=getattr(learner, "network_", learner), table=replace(table, familiarity=familiarity))
        for learner, familiarity in zip(fitted.fold_learners, held_out.familiarities, strict=False)
    ]
    residuals = residuals_from(healthy.data, expected, scale, held_out.widening)
    return HeldOutFit(
        model, given, healthy.data, residuals, own.optimism, held_out.fold, fold_models, overfits, without
    )


def checked(fit: HeldOutFit, check: SelfCheck | None) -> Model:
    """The finished model, once the ``check`` has had the history. It is fitted again without what that finds."""
    model = fit.model
    result = check.finish() if check else None
    if result is None:
        log.warning("%s: too few records for verdicts, which stay unknown. Intervals and flags work.", model.key)
        return model
    baseline, found = result
    struck = is_found(found, fit.data.units, fit.data.rows)
    if struck.any() and struck.mean() < 0.5:
        model = fit.without(struck)
        kept = fit.data[~struck]
        moved = unit_means(kept, residuals_of(model, kept).expected - residuals_of(fit.model, kept).expected)
        level = baseline.series["level"]
        normals = level.normals - np.pad(moved, (0, len(level.normals) - len(moved)))
        baseline = replace(baseline, series=baseline.series | {"level": replace(level, normals=normals)})
    return replace(model, baseline=baseline, provenance=replace(model.provenance, found=found))


@dataclass(frozen=True)
class OwnTerms:
    """What each unit has of its own. The arrays are as in Slopes."""

    corrections: Corrections
    offsets: dict[str, float]
    shift: np.ndarray
    optimism: np.ndarray


def own_terms(
    data: TrainingSet, healthy: Screened, predicted: np.ndarray, held_out: bootstrap.HeldOut, features: int
) -> OwnTerms:
    """Screening has measured them against a quick fit. Here they are measured against the learner's ``predicted``."""
    nothing = np.zeros(len(data))
    own = OwnTerms(Corrections(), healthy.offsets.by_name, nothing, nothing)
    if healthy.encoding.unlike:
        return own
    errors = calibrated = data.observed - healthy.offsets.of_record - held_out.predicted
    slopes = fit_slopes(data, features, predicted, data.observed - predicted, held_out.scale)
    if slopes:
        odd = {data.units[code] for code in np.unique(data.rows["unit"][~healthy.offsets.usual_records()])}
        offsets = own.offsets | {name: offset for name, offset in slopes.offsets.items() if name not in odd}
        own = OwnTerms(slopes.corrections, offsets, slopes.shift, slopes.optimism)
        offset = by_record(data, own.offsets | slopes.offsets, 0.0)
        errors = data.observed - held_out.predicted - offset - slopes.shift + slopes.optimism
    width = held_out.scale * np.sqrt(held_out.widening)
    noise = unit_noise(data, np.abs(errors) / width)
    if slopes:
        # The intervals were calibrated without the slopes, and must go on missing as many held-out records.
        noise = dict.fromkeys(own.corrections.units, 1.0) | noise
        with_slopes = np.quantile(np.abs(errors) / width / by_record(data, noise, 1.0), _TAILS)
        without = np.quantile(np.abs(calibrated) / width, _TAILS)
        common = float(np.mean((with_slopes + 1e-12) / (without + 1e-12)))
        noise = {name: common * factor for name, factor in noise.items()}
    else:  # a quiet unit may only have had quiet weather, and a far noisier one has a fault
        noise = {name: min(factor, _MOST_OWN_NOISE) for name, factor in noise.items() if factor > 1}
    return replace(own, corrections=own.corrections.with_noise(noise, features))


def _require_enough(data: TrainingSet, key: Key, target: Target) -> None:
    if len(data) < records_needed(target):
        raise InputError(
            f"{key}: alpha {target.alpha:g} needs at least {records_needed(target)} active, complete records, "
            f"and there are {len(data)}. Give more data, raise alpha, or check records.active_when."
        )
    if np.ptp(data.observed) == 0:
        raise InputError(f"{key} is {data.observed[0]:g} in every training record, so there is nothing to learn.")


@dataclass(frozen=True)
class _Fitted:
    name: str
    learner: Any
    predicted: np.ndarray  # for the training records
    bootstrap: bootstrap.Bootstrap
    fold_learners: Sequence[Any]  # one without each fold
    fit: Callable[[np.ndarray], Any]  # gives another learner, fitted to a mask of the records


def _fit_learner(
    x: np.ndarray, y: np.ndarray, together: np.ndarray, occasions: np.ndarray, options: ModelSettings, n_jobs: int
) -> _Fitted:
    rng = np.random.default_rng(options.seed)
    # In the choice, each occasion counts once. Numbered in the order of the spans, they make the same folds.
    _, counted = np.unique(together.astype(np.int64) << 32 | occasions, return_inverse=True)
    name, unfitted = _choose_learner(x, y, counted, options, rng, n_jobs)
    few_cycles = effective_cycles(together) < CYCLES_TO_RESAMPLE

    def fit(rows: np.ndarray | slice) -> Any:
        if isinstance(unfitted, ScaledMLP) and few_cycles and options.method == "calibrated":
            return consensus(unfitted, x[rows], y[rows], rng)
        return Refits(unfitted, x[rows], y[rows], rng, n_jobs).on_all_rows()

    learner = fit(slice(None))
    _as_stored(learner, name, x)  # so that one which can't be stored is refused before the refits
    predicted = np.ravel(learner.predict(x))
    # Among a few cycles, a network that has seen one does not forget it in a short training on the others.
    refits = Refits(unfitted, x, y, rng, n_jobs, warm=isinstance(unfitted, ScaledMLP) and not few_cycles)
    if options.method == "plain":
        result = bootstrap.plain(x, y, predicted, refits, options.n_bootstrap, rng)
    else:
        result = bootstrap.calibrated(x, y, predicted, together, refits, options.n_bootstrap, rng)
    return _Fitted(name, learner, predicted, result, refits.fold_learners, fit)


def _as_stored(learner: Any, name: str, x: np.ndarray) -> dict[str, Any]:
    """The two fields of a Model that hold it."""
    network = learner.network_ if isinstance(learner, ScaledMLP | ScaledLinear) else None
    return {"network": network, "skops": None if network else stored(learner, name, x.shape[1])}


def _choose_learner(
    x: np.ndarray, y: np.ndarray, together: np.ndarray, options: ModelSettings, rng: np.random.Generator, n_jobs: int
) -> tuple[str, Any]:
    """Its name, and the unfitted learner. Parameters without a learner's name are the network's."""
    if options.learner == AUTO and not options.parameters and line_suffices(x, y, together, rng, n_jobs):
        return "linear", ScaledLinear()
    name = "mlp" if options.learner == AUTO else options.learner
    return name, make_learner(name, options.parameters)


def input_range(x: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each input that the model will score."""
    low, high = np.quantile(x, [0.001, 0.999], axis=0)
    margin = _OUTSIDE_MARGIN * (high - low)
    rounding = 1e-6 * np.abs(x).max(axis=0)  # the sample holds float32
    low = np.minimum(low - margin, x.min(axis=0) - rounding)
    high = np.maximum(high + margin, x.max(axis=0) + rounding)
    # A long average hardly varies in one season. It may go wherever its own field has been.
    field = [target.features.index(name) for name in target.input_fields]
    return np.minimum(low, low[field]), np.maximum(high, high[field])
