"""Fits one Model to a TrainingSet."""

import logging

import numpy as np
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from monitor.diagnose.fit import fit_cross_check
from monitor.errors import InputError
from monitor.intervals import bootstrap
from monitor.intervals.learners import make_learner
from monitor.intervals.mlp import ScaledMLP
from monitor.intervals.refits import Refits
from monitor.intervals.skops_learner import dump_learner
from monitor.model import Key, Model, Provenance
from monitor.settings import ModelSettings, Settings, Target
from monitor.stats.intervals import rows_needed
from monitor.store.models import checked
from monitor.training.healthy import baseline_of
from monitor.training.screening import faulty_units, wild_rows
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)

_FEWEST_RECORDS = 50
_UNITS_TO_RESAMPLE = 20
_OUTSIDE_MARGIN = 0.5  # of the training range


def records_needed(target: Target) -> int:
    return max(rows_needed(target.alpha), _FEWEST_RECORDS)


def fit_models(sets: dict[Key, TrainingSet], settings: Settings, n_jobs: int) -> list[Model]:
    """A model for each set, in their order. They share ``n_jobs`` threads: nearly all the work frees the GIL."""
    together = min(n_jobs, len(sets))

    def fit(key: Key, data: TrainingSet) -> Model:
        threads = n_jobs // together
        data, left_out = healthy_part(data, settings.model.seed, threads)
        if left_out:
            log.warning("%s: left out of training, because they look faulty: %s", key, left_out)
        return fit_model(data, left_out, settings.target(key.target), key.group, settings.model, threads)

    with threadpool_limits(1, "blas"):
        return list(Parallel(together, prefer="threads")(delayed(fit)(key, data) for key, data in sets.items()))


def healthy_part(data: TrainingSet, seed: int, n_jobs: int) -> tuple[TrainingSet, list[str]]:
    """The data without wild readings and faulty units, and those units' names."""
    if len(data) < _FEWEST_RECORDS:
        return data, []
    data = data[~wild_rows(data.values)]
    with threadpool_limits(1, "blas"):
        faulty = faulty_units(data, np.random.default_rng(seed), n_jobs)
    return data[~np.isin(data.rows["unit"], faulty)], sorted(data.units[code] for code in faulty)


def fit_model(
    data: TrainingSet, left_out: list[str], target: Target, group: str, options: ModelSettings, n_jobs: int
) -> Model:
    """``data`` and ``left_out`` come from ``healthy_part``."""
    key = Key(target.name, group)
    if len(data) < records_needed(target):
        raise InputError(
            f"{key}: alpha {target.alpha:g} needs at least {records_needed(target)} active, complete records, "
            f"and there are {len(data)}. Give more data, raise alpha, or check records.active_when."
        )
    x = data.features
    y = data.observed
    cycles = data.cycles()
    if np.ptp(y) == 0:
        raise InputError(f"{key} is {y[0]:g} in every training record, so there is nothing to learn.")
    n_units = len(np.unique(data.rows["unit"]))
    # With enough units, all of a unit's cycles are held out together, so that its own bias counts as error.
    together = data.rows["unit"] if n_units >= _UNITS_TO_RESAMPLE else cycles
    learner = make_learner(options.learner, options.parameters)
    rng = np.random.default_rng(options.seed)
    refits = Refits(learner, x, y, rng, n_jobs)
    try:
        with threadpool_limits(1, "blas"), parallel_config("threading"):
            fitted = refits.on_all_rows()
            predicted = np.ravel(fitted.predict(x))
            if options.method == "plain":
                table, risk, held_out = bootstrap.plain(x, y, predicted, refits, options.n_bootstrap, rng)
            else:
                table, risk, held_out = bootstrap.calibrated(
                    x, y, predicted, together, refits, options.n_bootstrap, rng
                )
    except (ValueError, TypeError) as error:
        raise InputError(f"{key}: the learner {options.learner!r} could not be fitted: {error}") from None
    residual = y - held_out.predicted
    low, high = np.quantile(x, [0.001, 0.999], axis=0)
    margin = _OUTSIDE_MARGIN * (high - low)
    rounding = 1e-6 * np.abs(x).max(axis=0)  # the sample holds float32
    overfits = risk.training_error < 0.8 * np.abs(residual).mean()
    unseen = (held_out.predicted, held_out.scale)
    served = unseen if overfits else (predicted, table.regions.locate(x, predicted)[0])
    readings = np.column_stack([x[:, : len(target.features)], y])
    cross_check = fit_cross_check(
        target.features, readings, residual, data.rows["unit"], data.rows["time"], together, options.seed
    )
    model = Model(
        target.name,
        group,
        target.features,
        target.alpha,
        fitted.network_ if isinstance(fitted, ScaledMLP) else None,
        None if isinstance(fitted, ScaledMLP) else dump_learner(fitted),
        table,
        np.minimum(low - margin, x.min(axis=0) - rounding),
        np.maximum(high + margin, x.max(axis=0) + rounding),
        risk.training_error,
        risk.bound,
        baseline_of(data, target, unseen, served),
        fit_cross_check(
            target.features, readings, residual, data.rows["unit"], data.rows["time"], together, options.seed
        ),
        Provenance(options.learner, options.method, len(data), int(cycles.max()) + 1, n_units, left_out),
    )
    if model.baseline is None:
        log.warning("%s: too few records for verdicts, which stay unknown. Intervals and flags work.", key)
    return checked(model)
