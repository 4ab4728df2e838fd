"""Fits models to history: one pass draws the training samples, and in a second each model checks itself."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from monitor.engine.context import Context
from monitor.engine.step import Engine, Step
from monitor.engine.traces import NO_TRACE
from monitor.errors import InputError
from monitor.fleet.ticks import Pool
from monitor.ingest.batch import Batch
from monitor.maintenance import Log
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key
from monitor.training.lives import as_machines, in_lives, near_entries
from monitor.training.sample import Contribution
from monitor.training.schedule import Scheduler
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)


def _healthy_records(
    settings: Settings, batches: Iterable[Batch], maintenance: Log, threads: int
) -> Iterator[tuple[Step, list[Contribution]]]:
    """Each step, and all its active, complete records but those near an entry of the log."""
    engine = Engine(settings, NO_TRACE, threads)

    def sample_all(key: Key) -> Context:
        return Context(sample_share=np.inf)

    def steps() -> Iterator[Step]:
        for batch in batches:
            yield engine.step(batch, sample_all, 0.0)
        yield engine.judge(engine.close_records(sample_all), lambda key: Pool())

    def away_from_entries(offered: Contribution) -> Contribution:
        fleet = engine.groups[offered.group].slots
        near = near_entries(offered.data, maintenance, offered.target, settings.maintenance.before, fleet)
        return replace(offered, data=offered.data[~near]) if near.any() else offered

    for step in steps():
        if step.refusals:
            raise InputError(f"The files have too many units or groups: {step.refusals[0].detail}.")
        yield step, list(map(away_from_entries, step.contributions))


def history_of(
    settings: Settings,
    batches: Iterable[Batch],
    on_step: Callable[[Step], None] = lambda step: None,
    maintenance: Log | None = None,
    threads: int = 1,
) -> dict[Key, TrainingSet]:
    """Each model's training sample. A group with too few records is left out, if another has enough."""
    from monitor.training.fit import records_needed  # `score` does without scikit-learn

    scheduler = Scheduler(settings)
    counts: Counter[tuple[str, str]] = Counter()

    for step, contributions in _healthy_records(settings, batches, maintenance or Log(), threads):
        on_step(step)
        step.count_statuses(counts)
        for offered, kept in zip(step.contributions, contributions, strict=True):
            counts[kept.target, "near"] += len(offered.data) - len(kept.data)
            scheduler.add(kept)
    _tell_of_entries(settings, counts)
    history = {}
    for target in settings.targets:
        samples = {key: sample.data() for key, sample in sorted(scheduler.samples.items()) if key.target == target.name}
        sets = {key: data for key, data in samples.items() if data}
        if not sets:
            raise InputError(
                f"{target.name}: no record to learn from. {counts[target.name, 'idle']} are idle by "
                f"records.active_when, and {counts[target.name, 'incomplete']} lack a value."
            )
        needed = records_needed(target)
        for key, data in sets.items():
            if len(data) < needed <= max(map(len, sets.values())):
                log.warning("%s gets no model: it has %d records, and needs %d", key, len(data), needed)
            else:
                history[key] = data
    return history


def _tell_of_entries(settings: Settings, counts: Counter[tuple[str, str]]) -> None:
    """``counts`` has each target's records by status, and those "near" an entry of the maintenance log."""
    target = max(settings.targets, key=lambda own: counts[own.name, "near"]).name
    near = counts[target, "near"]
    if not near:
        return
    if near == counts[target, "no_model"]:
        raise InputError(f"{target}: every record is within maintenance.before of an entry in the log. Shorten that.")
    share = near / counts[target, "no_model"]
    level = logging.WARNING if share > 0.5 else logging.INFO
    log.log(
        level,
        "Left out %s records (%.0f%%) during maintenance, or within maintenance.before of a failure",
        f"{near:,}",
        100 * share,
    )


def fit_sets(
    history: dict[Key, TrainingSet],
    settings: Settings,
    maintenance: Log,
    n_jobs: int,
    batches: Iterable[Batch],
    now: float = 0.0,
    on_progress: Callable[[float], None] = lambda share: None,
) -> list[Model]:
    """A model for each of the samples that ``history_of`` drew from ``batches``, which are read again.

    What a model finds in its own history is then struck from its sample in ``history``.
    """
    from monitor.training.fit import checked, fit_models
    from monitor.training.self_check import SelfCheck, is_found

    lives = {key: in_lives(data, maintenance, key.target) for key, data in history.items()}
    fits = dict(zip(lives, fit_models(lives, settings, n_jobs, on_progress), strict=True))
    checks = {key: SelfCheck.of(fit, settings) for key, fit in fits.items()}
    last_times = {key: float(data.rows["time"].max()) for key, data in history.items()}
    for _, contributions in _healthy_records(settings, batches, maintenance, n_jobs):
        for records in contributions:
            key = Key(records.target, records.group)
            if (check := checks.get(key)) and len(records.data):
                check.add(in_lives(records.data, maintenance, key.target, last_times[key]))
    models = [checked(fit, checks[key]) for key, fit in fits.items()]
    for model in models:
        kept = lives[model.key]
        kept = kept[~is_found(model.provenance.found or [], kept.units, kept.rows)]
        history[model.key] = as_machines(kept)
    return [replace(model, version=version, created=now) for version, model in enumerate(models, 1)]


def fit_on_history(
    settings: Settings, batches: Iterable[Batch], n_jobs: int, now: float = 0.0, maintenance: Log | None = None
) -> list[Model]:
    """A model for each target and group."""
    batches = list(batches) if isinstance(batches, Iterator) else batches
    history = history_of(settings, batches, maintenance=maintenance)
    return fit_sets(history, settings, maintenance or Log(), n_jobs, batches, now)
