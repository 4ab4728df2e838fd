"""fit, score, backtest and evaluate."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import msgspec

from monitor.alerts.publishing import alerts_among
from monitor.failures import warn_of_failures
from monitor.ingest.files.maintenance_log import configured_log
from monitor.ingest.files.peeking import as_in_files
from monitor.intervals.learners import check_learner
from monitor.offline.replay import Replay
from monitor.offline.stored import StoredReplay
from monitor.report import terminal
from monitor.report.evaluation import print_evaluation
from monitor.report.fit_summary import print_fit
from monitor.report.flag_rates import FlagRates
from monitor.report.records_csv import RecordsFile
from monitor.report.standings import as_json
from monitor.settings import Settings
from monitor.store.database import Database
from monitor.store.models import load_models
from monitor.workflows import evaluating, fitting, scoring
from monitor.workflows.outputs import output_file, writing_to
from monitor.workflows.progress import stages
from monitor.workflows.reading import processes


@dataclass(frozen=True)
class Outputs:
    as_json: bool
    records: Path | None
    report: Path | None


def fit(settings: Settings, directory: Path, paths: Sequence[Path], with_history: bool = True) -> None:
    with writing_to(directory):  # first, so that a wrong path does not cost the whole fit
        directory.mkdir(parents=True, exist_ok=True)
    with stages(settings.log.format) as progress:
        fitted = fitting.fit(settings, paths, progress, fitting.models_in(directory))
    fitted.save(directory, with_history)
    print_fit(fitted.models, fitted.settings)
    print(f"Saved in {directory}, {'with a sample of the' if with_history else 'without any'} records for retraining")


def score(
    settings: Settings, directory: Path, paths: Sequence[Path], outputs: Outputs, state: Path | None = None
) -> None:
    settings, models = load_models(directory, as_in_files(settings, paths, may_find_text=False))
    maintenance = configured_log(settings)
    if state is None:
        _replay(scoring.new_replay(settings, models.values(), maintenance, False, bool(outputs.report)), paths, outputs)
        return
    with closing(Database(state, is_writer=True)) as database:
        replay = StoredReplay(database, settings.without_training(), maintenance, processes(), keeps_all=True)
        replay.begin(models, directory)
        _replay(replay, paths, outputs)


def backtest(settings: Settings, directory: Path | None, paths: Sequence[Path], outputs: Outputs) -> None:
    check_learner(settings.model.learner, settings.model.parameters)
    settings, models = load_models(directory, as_in_files(settings, paths, may_find_text=not directory))
    replay = scoring.new_replay(settings, models.values(), configured_log(settings), True, bool(outputs.report))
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
    with ExitStack() as stack:
        records = _opened(stack, outputs.records, settings, paths)
        report = _opened(stack, outputs.report, settings, paths)
        listeners: list[scoring.OnStep] = [RecordsFile(records, settings).add] if records else []
        listeners += [rates.add] if report else []
        fleet = scoring.score(replay, paths, stack.enter_context(stages(settings.log.format)), listeners)
        if report:
            from monitor.report import reports

            report.write(reports.score_report(fleet, rates))
    with replay.committed() as events:
        if outputs.as_json:
            sys.stdout.buffer.write(as_json(fleet.entries, **scoring.result_lists(fleet, replay, events)) + b"\n")
        else:
            terminal.print_fleet(fleet.views, fleet.incidents)
            if isinstance(replay, StoredReplay):  # whose diagnoses are mostly known from earlier runs
                terminal.print_new_alerts(alerts_among(events))
        sys.stdout.flush()
    warn_of_failures()


def evaluate(settings: Settings, paths: Sequence[Path], options: evaluating.Options, outputs: Outputs) -> None:
    with ExitStack() as stack:
        report = _opened(stack, outputs.report, settings, paths)
        progress = stack.enter_context(stages(settings.log.format))
        result = evaluating.evaluate(settings, paths, replace(options, charts=bool(report)), progress)
        if report:
            from monitor.report import reports

            report.write(reports.evaluation_report(result.evaluation, result.fleet, result.changes))
    if outputs.as_json:
        sys.stdout.buffer.write(msgspec.json.encode(result.as_json()) + b"\n")
    else:
        print_evaluation(result.evaluation, result.fleet.settings, result.changes)
        terminal.print_unwatched(result.fleet.unwatched)
    warn_of_failures()
