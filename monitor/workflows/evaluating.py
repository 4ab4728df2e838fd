"""One round of `evaluate`. It fits as `fit` does, and with a cache does again only what a change has touched."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from monitor.engine.step import Step
from monitor.ingest.files.maintenance_log import configured_log
from monitor.ingest.files.peeking import as_in_files
from monitor.ingest.files.timeline import Timeline
from monitor.intervals.learners import check_learner
from monitor.maintenance import Log
from monitor.offline import evaluation
from monitor.offline.digests import Digest, digest_of_run
from monitor.offline.evaluation import Evaluation
from monitor.offline.history import numbered
from monitor.offline.replay import Replay
from monitor.report.content import Fleet
from monitor.report.evaluation_json import evaluation_json
from monitor.report.input_health import InputHealth
from monitor.report.rounds import Changes, Round
from monitor.settings import Settings
from monitor.workflows.cache import Cache
from monitor.workflows.fitting import Fitted, fit_timeline
from monitor.workflows.progress import Stages
from monitor.workflows.reading import read, time_option
from monitor.workflows.scoring import OnStep, new_replay, result_lists, summed_up


@dataclass(frozen=True)
class Options:
    split: object = None  # as ``time_option`` takes it
    retrain: bool = False
    cache: Path | None = None
    charts: bool = False


@dataclass(frozen=True)
class Evaluated:
    evaluation: Evaluation
    fleet: Fleet
    replay: Replay
    changes: Changes | None  # since the last round, if there was one

    def as_json(self) -> dict[str, Any]:
        lists = result_lists(self.fleet, self.replay, self.replay.events)
        return evaluation_json(self.evaluation, self.fleet.settings, self.replay.incidents) | {
            "alerts": lists["alerts"],
            "incidents": lists["incidents"],
            "unwatched": [entry.as_json() for entry in self.fleet.unwatched],
            "changes": self.changes and self.changes.as_json(),
        }


def evaluate(
    settings: Settings,
    paths: Sequence[Path],
    options: Options,
    progress: Stages,
    listen: Callable[[Replay], OnStep] | None = None,
) -> Evaluated:
    """``listen`` is given the replay, and what it returns gets each of its steps."""
    settings = as_in_files(settings, paths)
    split_time = time_option(settings, "--split", options.split)
    maintenance = configured_log(settings)
    cache = Cache(options.cache) if options.cache else None
    last = cache.last_round() if cache else None
    check_learner(settings.model.learner, settings.model.parameters)
    split = evaluation.split_history(read(settings, paths, progress, maintenance), split_time)
    digests = [digest_of_run(settings, maintenance, part) for part in (split.earlier, split.later) if cache]
    digest = Digest().add(digests).text
    same = last if last and last.digest == digest else None

    fitted = None if options.retrain else _as_last_fitted(settings, same, cache)
    fitted = fitted or _fitted(settings, split.earlier, maintenance, progress, cache)

    def run(replay: Replay, stage: str, **more: Any) -> Evaluation:
        batches = progress.through(stage, split.later)
        injecting = partial(progress.show, "Injecting errors")
        return evaluation.evaluate(replay, batches, len(split.later), split.time, on_progress=injecting, **more)

    sensitivity = same and same.sensitivity
    if options.retrain and sensitivity is None:  # a trial needs a model that stays
        fixed = new_replay(settings, fitted.models, maintenance, retrains=False, charts=False)
        sensitivity = run(fixed, "Scoring without retraining").sensitivity
    replay = new_replay(settings, fitted.models, maintenance, options.retrain, options.charts)
    for model in fitted.models if options.retrain else ():
        replay.scheduler.keep_history(model, fitted.samples[model.key])
    input_health = InputHealth(settings)
    listener = listen(replay) if listen else None

    def on_step(step: Step) -> None:
        input_health.add_step(step)
        if listener:
            listener(step)

    result = run(replay, "Scoring", on_step=on_step, sensitivity=sensitivity)
    latest = Round.of(result, digest, fitted.models)
    if cache:
        cache.keep_round(latest)
    changes = Changes(last, latest, list(map(str, fitted.fresh))) if last else None
    return Evaluated(result, summed_up(replay, split.later, input_health), replay, changes)


def _as_last_fitted(settings: Settings, same: Round | None, cache: Cache | None) -> Fitted | None:
    """After a round on the very ``same`` records, nothing need be sampled to know its models. They lack samples."""
    if not (same and cache):
        return None
    models = list(filter(None, map(cache.model, same.models)))
    return Fitted(settings, numbered(models, time.time()), {}, []) if len(models) == len(same.models) else None


def _fitted(settings: Settings, timeline: Timeline, log: Log, progress: Stages, cache: Cache | None) -> Fitted:
    fitted = fit_timeline(settings, timeline, log, progress, cache.model if cache else lambda digest: None)
    if cache:
        cache.keep_models(fitted.models)
    return fitted
