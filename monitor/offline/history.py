"""Fits models to history: one pass draws the training samples, and in a second each model checks itself."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from monitor.engine.context import Context
from monitor.engine.step import Engine, Step
from monitor.engine.traces import NO_TRACE
from monitor.errors import InputError
from monitor.fleet.ticks import Pool
from monitor.ingest.batch import Batch
from monitor.maintenance import Log
from monitor.model import Model
from monitor.offline.digests import Digest, what_a_fit_reads
from monitor.settings import Settings
from monitor.state import Key
from monitor.training.lives import as_machines, in_lives, near_entries
from monitor.training.notes import warnings_at_debug_level
from monitor.training.sample import Contribution
from monitor.training.schedule import Scheduler
from monitor.training.self_check import SelfCheck, is_found
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)


def _healthy_records(
    settings: Settings, batches: Iterable[Batch], maintenance: Log, threads: int, targets: Collection[str] | None = None
) -> Iterator[tuple[Step, list[Contribution]]]:
    """Each step, and the active, complete records of some ``targets`` or all, but those near an entry of the log."""
    engine = Engine(settings, NO_TRACE, threads)
    engine.targets = [name for name in engine.targets if targets is None or name in targets]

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


@dataclass(frozen=True)
class History:
    samples: dict[Key, TrainingSet]
    digests: dict[Key, str]  # as in Provenance


def history_of(
    settings: Settings,
    batches: Iterable[Batch],
    on_step: Callable[[Step], None] = lambda step: None,
    maintenance: Log | None = None,
    threads: int = 1,
) -> History:
    """Each model's training sample. A group with too few records is left out, if another has enough."""
    from monitor.training.fit import records_needed  # `score` does without scikit-learn

    scheduler = Scheduler(settings)
    counts: Counter[tuple[str, str]] = Counter()
    maintenance = maintenance or Log()
    digests: dict[Key, Digest] = defaultdict(Digest)

    for step, contributions in _healthy_records(settings, batches, maintenance, threads):
        on_step(step)
        step.count_statuses(counts)
        for offered, kept in zip(step.contributions, contributions, strict=True):
            counts[kept.target, "near"] += len(offered.data) - len(kept.data)
            scheduler.add(kept)
            digests[Key(kept.target, kept.group)].add(kept.data.units, kept.data.rows)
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
    for key, digest in digests.items():
        repairs = [(entry.unit, entry.end) for entry in maintenance.entries if entry.mends(key.target)]
        digest.add(key, repairs, what_a_fit_reads(settings, key.target))
    return History(history, {key: digests[key].text for key in history})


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


@warnings_at_debug_level()
def fit_sets(
    history: History,
    settings: Settings,
    maintenance: Log,
    n_jobs: int,
    batches: Iterable[Batch],
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[Key, Model]:
    """A model for each of the samples that ``history_of`` drew from ``batches``, which are read again."""
    from monitor.training.fit import checked, fit_models

    lives = {key: in_lives(data, maintenance, key.target) for key, data in history.samples.items()}
    fits = dict(zip(lives, fit_models(lives, settings, n_jobs, on_progress), strict=True))
    checks = {key: SelfCheck.of(fit, settings) for key, fit in fits.items()}
    last_times = {key: float(data.rows["time"].max()) for key, data in history.samples.items()}
    for _, contributions in _healthy_records(settings, batches, maintenance, n_jobs, {key.target for key in fits}):
        for records in contributions:
            key = Key(records.target, records.group)
            if (check := checks.get(key)) and len(records.data):
                check.add(in_lives(records.data, maintenance, key.target, last_times[key]))
    models = {key: checked(fit, checks[key]) for key, fit in fits.items()}
    return {
        key: replace(model, provenance=replace(model.provenance, digest=history.digests[key]))
        for key, model in models.items()
    }


def for_retraining(sample: TrainingSet, model: Model, maintenance: Log) -> TrainingSet:
    """The model's sample, without what the model has found in it."""
    lives = in_lives(sample, maintenance, model.target)
    return as_machines(lives[~is_found(model.provenance.found or [], lives.units, lives.rows)])


def numbered(models: Iterable[Model], now: float) -> list[Model]:
    return [replace(model, version=version, created=now) for version, model in enumerate(models, 1)]


def fit_on_history(
    settings: Settings, batches: Iterable[Batch], n_jobs: int, now: float = 0.0, maintenance: Log | None = None
) -> list[Model]:
    """A model for each target and group."""
    batches = list(batches) if isinstance(batches, Iterator) else batches
    history = history_of(settings, batches, maintenance=maintenance)
    return numbered(fit_sets(history, settings, maintenance or Log(), n_jobs, batches).values(), now)
