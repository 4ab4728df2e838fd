"""Fits a model for each target and group, unless an earlier fit was given just the same."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.ingest.files.maintenance_log import configured_log
from monitor.ingest.files.peeking import as_in_files
from monitor.ingest.files.timeline import Timeline
from monitor.intervals.learners import check_learner
from monitor.maintenance import Log
from monitor.model import Model
from monitor.offline.history import History, fit_sets, for_retraining, history_of, numbered
from monitor.report.input_health import InputHealth
from monitor.settings import Settings
from monitor.settings.saving import save_settings
from monitor.state import Key
from monitor.store.models import read_models, save_models
from monitor.text import counted, listed
from monitor.training.training_set import TrainingSet
from monitor.workflows.outputs import writing_to
from monitor.workflows.progress import Stages
from monitor.workflows.reading import processes, read

log = logging.getLogger(__name__)

Earlier = Callable[[str], Model | None]  # gives the model that has a digest, if there is one

_BATCH_ROWS = 16_384  # a sample depends on how its records were cut, so that must not vary with the other targets


@dataclass(frozen=True)
class Fitted:
    settings: Settings  # with what the files have shown of the fields
    models: list[Model]
    samples: dict[Key, TrainingSet]  # for retraining
    fresh: list[Key]  # the models that were not at hand

    def save(self, directory: Path, with_samples: bool = True) -> None:
        with writing_to(directory):
            directory.mkdir(parents=True, exist_ok=True)
            save_models(directory, self.models, self.samples if with_samples else None)
            save_settings(directory, self.settings)


def models_in(directory: Path) -> Earlier:
    """Those that can't be read are about to be replaced anyway."""
    try:
        return {model.provenance.digest: model for model in read_models(directory)}.get
    except InputError:
        return lambda digest: None


def fit(settings: Settings, paths: Sequence[Path], progress: Stages, earlier: Earlier) -> Fitted:
    check_learner(settings.model.learner, settings.model.parameters)
    settings = as_in_files(settings, paths)
    maintenance = configured_log(settings)
    timeline = read(settings, paths, progress, maintenance)
    if later := len(maintenance) - len(known_by_end(maintenance, timeline)):
        log.info("The maintenance log has %s after the last record, which no fit uses", counted(later, "row"))
    return fit_timeline(settings, timeline, maintenance, progress, earlier)


def known_by_end(maintenance: Log, timeline: Timeline) -> Log:
    """A later entry would tell a fit which of its records were faulty, and so flatter an evaluation."""
    return maintenance.before(float(np.nextafter(timeline.last_time, np.inf)))


def fit_timeline(
    settings: Settings, timeline: Timeline, maintenance: Log, progress: Stages, earlier: Earlier
) -> Fitted:
    timeline = replace(timeline, batch_rows=_BATCH_ROWS)
    maintenance = known_by_end(maintenance, timeline)
    input_health = InputHealth(settings)
    try:
        batches = progress.through("Sampling", timeline)
        history = history_of(settings, batches, input_health.add_step, maintenance, processes())
    finally:  # the warnings matter most when there is too little to fit
        input_health.add_skipped(timeline.skipped)
        input_health.log_warnings()
    models = {key: model for key, digest in history.digests.items() if (model := earlier(digest))}
    if models:
        log.info("Nothing has changed for %s, so those models stay", listed(list(map(str, models))))
    if fresh := {key: sample for key, sample in history.samples.items() if key not in models}:
        again = progress.through("Measuring limits", timeline)
        wanted = History(fresh, history.digests)
        models |= fit_sets(wanted, settings, maintenance, processes(), again, progress.begin("Fitting"))
    samples = {key: for_retraining(sample, models[key], maintenance) for key, sample in history.samples.items()}
    return Fitted(settings, numbered((models[key] for key in history.samples), time.time()), samples, list(fresh))
