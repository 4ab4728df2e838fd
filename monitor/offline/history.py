"""Draws the training samples from history."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from monitor.detect.traces import TraceSize
from monitor.engine.step import Context, Engine, Step
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.maintenance import Log
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key
from monitor.training.lives import in_lives, near_entries
from monitor.training.schedule import Scheduler
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)


def history_of(
    settings: Settings,
    batches: Iterable[Batch],
    on_step: Callable[[Step], None] = lambda step: None,
    maintenance: Log | None = None,
    threads: int = 1,
) -> dict[Key, TrainingSet]:
    """Each model's training sample. A group with too few records is left out, if another has enough."""
    from monitor.training.fit import records_needed  # `score` does without scikit-learn

    engine = Engine(settings, TraceSize(points=1), threads)
    scheduler = Scheduler(settings)
    counts: Counter[tuple[str, str]] = Counter()

    def sample_all(key: Key) -> Context:
        return Context(sample_share=np.inf)

    def steps() -> Iterator[Step]:
        for batch in batches:
            yield engine.step(batch, sample_all, 0.0)
        yield engine.close_records(sample_all)

    for step in steps():
        if step.refusals:
            raise InputError(f"The files have too many units or groups: {step.refusals[0].detail}.")
        on_step(step)
        step.count_statuses(counts)
        for contribution in step.contributions:
            fleet = engine.groups[contribution.group].slots
            near = near_entries(contribution.data, maintenance or Log(), settings.maintenance.before, fleet)
            counts[contribution.target, "near"] += int(near.sum())
            scheduler.add(replace(contribution, data=contribution.data[~near]) if near.any() else contribution)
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
    log.log(level, "Left out %s records (%.0f%%) within maintenance.before of an entry", f"{near:,}", 100 * share)


def fit_sets(
    history: dict[Key, TrainingSet],
    settings: Settings,
    maintenance: Log,
    n_jobs: int,
    now: float = 0.0,
    on_progress: Callable[[float], None] = lambda share: None,
) -> list[Model]:
    """A model for each of the samples that ``history_of`` gave."""
    from monitor.training.fit import fit_models

    lives = {key: in_lives(data, maintenance) for key, data in history.items()}
    return fit_models(lives, settings, n_jobs, now, on_progress)


def fit_on_history(
    settings: Settings, batches: Iterable[Batch], n_jobs: int, now: float = 0.0, maintenance: Log | None = None
) -> list[Model]:
    """A model for each target and group."""
    return fit_sets(history_of(settings, batches, maintenance=maintenance), settings, maintenance or Log(), n_jobs, now)
