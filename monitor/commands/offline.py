"""fit, score, backtest and evaluate."""

import logging
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import msgspec
from joblib import cpu_count

from monitor.alerts.publishing import alerts_among
from monitor.commands.outputs import output_file, writing_to
from monitor.commands.progress import Stages, stages
from monitor.diagnose.listing import list_diagnoses
from monitor.engine.traces import IN_FILES, NO_TRACE
from monitor.errors import InputError
from monitor.failures import warn_of_failures
from monitor.ingest.files.maintenance_log import configured_log
from monitor.ingest.files.peeking import as_in_files
from monitor.ingest.files.timeline import Timeline, read_files
from monitor.ingest.times import TimeParser
from monitor.intervals.learners import check_learner
from monitor.intervals.scores import STATUS_NAMES
from monitor.maintenance import Log
from monitor.model import Model
from monitor.offline import evaluation
from monitor.offline.history import fit_sets, history_of
from monitor.offline.replay import Replay
from monitor.offline.stored import StoredReplay
from monitor.report import terminal
from monitor.report.content import Fleet, model_health
from monitor.report.evaluation import evaluation_json, print_evaluation
from monitor.report.flag_rates import FlagRates
from monitor.report.input_health import InputHealth
from monitor.report.records_csv import RecordsFile
from monitor.report.self_check import self_check_lines
from monitor.report.standings import as_json
from monitor.report.tolerances import print_tolerances
from monitor.settings import Settings
from monitor.state import Key
from monitor.store.database import Database
from monitor.store.models import load_models, save_models
from monitor.text import counted, listed
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)

_MOST_PROCESSES = 8


@dataclass(frozen=True)
class Outputs:
    as_json: bool
    records: Path | None
    report: Path | None


def processes() -> int:
    return min(int(cpu_count()), _MOST_PROCESSES)


def time_option(settings: Settings, option: str, text: str | None) -> float | None:
    """A time on the command line is written as in the records."""
    if not text:
        return None
    records = settings.records
    try:
        return TimeParser(records.timezone, records.date_order, records.epoch_unit).parse(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}.") from None


def read(settings: Settings, paths: Sequence[Path], progress: Stages, maintenance: Log | None = None) -> Timeline:
    """Also warns of the entries in the ``maintenance`` log that fit no unit of the files."""
    timeline = read_files(settings, paths, processes(), progress.begin("Reading"))
    for sentence in maintenance.warnings(timeline.units) if maintenance else ():
        log.warning("%s", sentence)
    return timeline


def _fit(
    settings: Settings, timeline: Timeline, maintenance: Log, progress: Stages
) -> tuple[list[Model], dict[Key, TrainingSet]]:
    """The models, and the records that each was given."""
    input_health = InputHealth(settings)
    try:
        batches = progress.through("Sampling", timeline)
        history = history_of(settings, batches, input_health.add_step, maintenance, processes())
    finally:  # the warnings matter most when there is too little to fit
        input_health.add_skipped(timeline.skipped)
        input_health.log_warnings()
    again = progress.through("Measuring limits", timeline)
    return fit_sets(history, settings, maintenance, processes(), again, time.time(), progress.begin("Fitting")), history


def fit(settings: Settings, directory: Path, paths: Sequence[Path]) -> None:
    check_learner(settings.model.learner, settings.model.parameters)
    settings = as_in_files(settings, paths)
    maintenance = configured_log(settings)
    with writing_to(directory):
        directory.mkdir(parents=True, exist_ok=True)
    with stages(settings.log.format) as progress:
        models, history = _fit(settings, read(settings, paths, progress, maintenance), maintenance, progress)
    with writing_to(directory):
        save_models(directory, models, history)
    for model in models:
        origin = model.provenance
        sizes = [counted(origin.records, "record"), counted(origin.cycles, "cycle"), counted(origin.units, "unit")]
        summary = f"{', '.join(sizes)} ({origin.learner})"
        bound = f"Mean absolute error at most {model.risk_bound:.4g} over many cycles in conditions like these"
        print(terminal.printable(f"{model.key}: fitted on {summary}. {bound}."))
    if unlike := sorted({model.target for model in models if model.encoding.unlike}):
        how = "so each is judged on its own past alone"
        print(terminal.printable(f"Units differ far more than each varies in {listed(unlike)}, {how}."))
    print_tolerances(models, settings)
    for sentence in self_check_lines(models, settings):
        print(terminal.printable(sentence))
    print(f"Saved in {directory}, with a sample of the records for retraining")


def _replay_with(
    settings: Settings, models: Iterable[Model], maintenance: Log, outputs: Outputs, retrains: bool
) -> Replay:
    return Replay(
        settings if retrains else settings.without_training(),
        models,
        follows_drift=retrains,
        trace=IN_FILES if outputs.report else NO_TRACE,
        maintenance=maintenance,
        threads=processes(),
    )


def score(
    settings: Settings, directory: Path, paths: Sequence[Path], outputs: Outputs, state: Path | None = None
) -> None:
    settings, models = load_models(directory, as_in_files(settings, paths, may_find_text=False))
    maintenance = configured_log(settings)
    if state is None:
        _replay(_replay_with(settings, models.values(), maintenance, outputs, retrains=False), paths, outputs)
        return
    with closing(Database(state, is_writer=True)) as database:
        replay = StoredReplay(database, settings.without_training(), maintenance, processes(), keeps_all=True)
        replay.begin(models, directory)
        _replay(replay, paths, outputs)


def backtest(settings: Settings, directory: Path | None, paths: Sequence[Path], outputs: Outputs) -> None:
    check_learner(settings.model.learner, settings.model.parameters)
    settings, models = load_models(directory, as_in_files(settings, paths, may_find_text=not directory))
    replay = _replay_with(settings, models.values(), configured_log(settings), outputs, retrains=True)
    if directory:
        replay.keep_history(directory)
    _replay(replay, paths, outputs)


def _opened(stack: ExitStack, path: Path | None, settings: Settings, inputs: Sequence[Path]) -> TextIO | None:
    """Outputs are opened first, so that a wrong path does not cost the whole run."""
    return (
        stack.enter_context(output_file(path, [*inputs, *filter(None, [settings.maintenance.file])])) if path else None
    )


def _replay(replay: Replay, paths: Sequence[Path], outputs: Outputs) -> None:
    settings = replay.settings
    rates = FlagRates(settings)
    input_health = InputHealth(settings)
    with ExitStack() as stack:
        records_file = _opened(stack, outputs.records, settings, paths)
        records = records_file and RecordsFile(records_file, settings)
        report = _opened(stack, outputs.report, settings, paths)
        progress = stack.enter_context(stages(settings.log.format))
        timeline = read(settings, paths, progress, replay.engine.log)
        for step in replay.run(progress.through("Scoring", timeline), processes()):
            input_health.add_step(step)
            if records:
                records.add(step)
            if report:
                rates.add(step)
        fleet = _sum_up(replay, timeline, input_health, paths)
        if report:
            from monitor.report import reports

            report.write(reports.score_report(fleet, rates))
    with replay.committed() as events:
        if outputs.as_json:
            verdicts = [verdict.as_json() for verdict in replay.verdicts()]
            watch = [entry.as_json() for entry in fleet.watched]
            diagnoses = [diagnosis.as_json(replay.incidents) for diagnosis in list_diagnoses(replay.findings)]
            lists = {"verdicts": verdicts, "diagnoses": diagnoses, "watch": watch} | _alert_lists(events, replay)
            sys.stdout.buffer.write(as_json(fleet.entries, **lists) + b"\n")
        else:
            terminal.print_fleet(fleet.views, fleet.incidents)
            if isinstance(replay, StoredReplay):  # whose diagnoses are mostly known from earlier runs
                terminal.print_new_alerts(alerts_among(events))
        sys.stdout.flush()
    warn_of_failures()


def _alert_lists(events: list[dict[str, Any]], replay: Replay) -> dict[str, list[dict[str, Any]]]:
    return {"alerts": alerts_among(events), "incidents": [incident.as_json() for incident in replay.incidents]}


def evaluate(settings: Settings, paths: Sequence[Path], split_text: str | None, outputs: Outputs) -> None:
    check_learner(settings.model.learner, settings.model.parameters)
    settings = as_in_files(settings, paths)
    split_time = time_option(settings, "--split", split_text)
    maintenance = configured_log(settings)
    input_health = InputHealth(settings)
    with ExitStack() as stack:
        report = _opened(stack, outputs.report, settings, paths)
        progress = stack.enter_context(stages(settings.log.format))
        split = evaluation.split_history(read(settings, paths, progress, maintenance), split_time)
        # A later entry would tell the fit which of its records were faulty.
        known_then = Log() if split.time is None else maintenance.before(split.time)
        models, _ = _fit(settings, split.earlier, known_then, progress)
        replay = _replay_with(settings, models, maintenance, outputs, retrains=False)
        batches = progress.through("Scoring", split.later)
        result = evaluation.evaluate(
            replay,
            batches,
            len(split.later),
            split.time,
            input_health.add_step,
            partial(progress.show, "Injecting errors"),
        )
        fleet = _sum_up(replay, split.later, input_health, paths)
        if report:
            from monitor.report import reports

            report.write(reports.evaluation_report(result, fleet, replay))
    if outputs.as_json:
        lapses = {"unwatched": [entry.as_json() for entry in fleet.unwatched]}
        lists = _alert_lists(replay.events, replay) | lapses
        sys.stdout.buffer.write(
            msgspec.json.encode(evaluation_json(result, settings, replay.incidents) | lists) + b"\n"
        )
    else:
        print_evaluation(result, settings, alerts_among(replay.events))
        terminal.print_unwatched(fleet.unwatched)
    warn_of_failures()


def _sum_up(replay: Replay, timeline: Timeline, input_health: InputHealth, paths: Sequence[Path]) -> Fleet:
    """Logs what became of the input, and any trouble with the models."""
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
    health = model_health(settings, replay.serving, replay.outlooks, replay.scheduler.progress)
    for own in health:
        if own.troubled:
            log.warning("%s: %s", own.key, own.state)
    scope = f"the units in {counted(len(paths), 'file')}"
    return Fleet(settings, [replay.view()], health, scope, log=replay.engine.log, incidents=replay.incidents)
