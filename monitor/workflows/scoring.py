"""Takes files through a replay, and sums up what has come of them."""

import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from monitor.alerts.publishing import Event, alerts_among
from monitor.diagnose.listing import list_diagnoses
from monitor.engine.step import Step
from monitor.engine.traces import IN_FILES, NO_TRACE
from monitor.ingest.files.timeline import Timeline
from monitor.intervals.scores import STATUS_NAMES
from monitor.maintenance import Log
from monitor.model import Model
from monitor.offline.replay import Replay
from monitor.report.content import Fleet, model_health
from monitor.report.input_health import InputHealth
from monitor.settings import Settings
from monitor.workflows.progress import Stages
from monitor.workflows.reading import processes, read

log = logging.getLogger(__name__)

OnStep = Callable[[Step], None]


def new_replay(settings: Settings, models: Iterable[Model], maintenance: Log, retrains: bool, charts: bool) -> Replay:
    """Without ``charts``, it keeps no traces."""
    return Replay(
        settings if retrains else settings.without_training(),
        models,
        follows_drift=retrains,
        trace=IN_FILES if charts else NO_TRACE,
        maintenance=maintenance,
        threads=processes(),
    )


def score(replay: Replay, paths: Sequence[Path], progress: Stages, listeners: Sequence[OnStep] = ()) -> Fleet:
    input_health = InputHealth(replay.settings)
    timeline = read(replay.settings, paths, progress, replay.engine.log)
    for step in replay.run(progress.through("Scoring", timeline), processes()):
        for listener in (input_health.add_step, *listeners):
            listener(step)
    return summed_up(replay, timeline, input_health)


def summed_up(replay: Replay, timeline: Timeline, input_health: InputHealth) -> Fleet:
    """Also logs what became of the input, and any trouble with the models."""
    settings = replay.settings
    replay.review()
    replay.investigate()
    for target in settings.targets:
        counts = [f"{n:,} {status}" for status in STATUS_NAMES if (n := replay.counts[target.name, status])]
        log.info("%s: %s", target.name, ", ".join(counts) or "no records")
    if skipped := timeline.skipped + replay.skipped:
        level = logging.WARNING if skipped["late"] or skipped["repeated"] else logging.INFO
        log.log(level, "Skipped: %s", ", ".join(f"{count:,} {reason}" for reason, count in skipped.items()))
    if bad_rows := timeline.bad_rows + replay.refused:
        log.warning("Bad rows: %s", ", ".join(f"{count:,} {reason}" for reason, count in bad_rows.items()))
    input_health.add_skipped(timeline.skipped)
    input_health.log_warnings()
    healths = model_health(settings, replay.serving, replay.outlooks, replay.scheduler.progress)
    for health in healths:
        if health.troubled:
            log.warning("%s: %s", health.key, health.state)
    scope = "the records that were scored"
    return Fleet(settings, [replay.view()], healths, scope, log=replay.engine.log, incidents=replay.incidents)


def result_lists(fleet: Fleet, replay: Replay, events: list[Event]) -> dict[str, list[dict[str, Any]]]:
    """Those of --json, but for the units'."""
    return {
        "verdicts": [verdict.as_json() for verdict in replay.verdicts()],
        "diagnoses": [diagnosis.as_json(replay.incidents) for diagnosis in list_diagnoses(replay.cases)],
        "watch": [entry.as_json() for entry in fleet.watched],
        "alerts": alerts_among(events),
        "incidents": [incident.as_json() for incident in replay.incidents],
    }
