"""Draws the training samples from history."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from monitor.detect.traces import TraceSize
from monitor.engine.step import Context, Engine, Step
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key
from monitor.training.schedule import Scheduler
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)


def history_of(
    settings: Settings, batches: Iterable[Batch], on_step: Callable[[Step], None] = lambda step: None
) -> dict[Key, TrainingSet]:
    """Each model's training sample. A group with too few records is left out, if another has enough."""
    from monitor.training.fit import records_needed

    engine = Engine(settings, TraceSize(points=1))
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
            scheduler.add(contribution)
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


def fit_on_history(settings: Settings, batches: Iterable[Batch], n_jobs: int, now: float = 0.0) -> list[Model]:
    """A model for each target and group."""
    from monitor.training.fit import fit_models

    return fit_models(history_of(settings, batches), settings, n_jobs, now)
