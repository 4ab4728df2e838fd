"""fit, score and backtest."""

import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from joblib import cpu_count

from monitor.commands.progress import reading
from monitor.diagnose.listing import list_diagnoses
from monitor.errors import InputError
from monitor.ingest.files.ordering import in_time_order
from monitor.intervals.learners import check_learner
from monitor.intervals.scores import STATUS_NAMES
from monitor.offline.history import history_of
from monitor.offline.replay import WHOLE_HISTORY, Replay
from monitor.report import terminal
from monitor.report.content import Fleet, model_health
from monitor.report.flag_rates import FlagRates
from monitor.report.input_health import InputHealth
from monitor.report.records_csv import RecordsFile
from monitor.report.standings import as_json
from monitor.settings import Settings
from monitor.store.models import load_models, save_models
from monitor.text import counted

log = logging.getLogger(__name__)

_MOST_PROCESSES = 8


@dataclass(frozen=True)
class Outputs:
    as_json: bool
    records: Path | None
    report: Path | None


def processes() -> int:
    return min(int(cpu_count()), _MOST_PROCESSES)


def fit(settings: Settings, directory: Path, paths: Sequence[Path]) -> None:
    from monitor.training.fit import fit_models  # `score` does without scikit-learn

    check_learner(settings.model.learner, settings.model.parameters)
    with _writing_to(directory):
        directory.mkdir(parents=True, exist_ok=True)
    input_health = InputHealth(settings)
    with reading(settings, paths, then="Fitting") as reader:
        try:
            history = history_of(settings, reader.read(paths), input_health.add_step)
        finally:  # the warnings matter most when there is too little to fit
            input_health.add_skipped(reader.skipped)
            input_health.log_warnings()
        models = fit_models(history, settings, processes(), time.time())
    with _writing_to(directory):
        save_models(directory, models, history)
    for model in models:
        origin = model.provenance
        sizes = [counted(origin.records, "record"), counted(origin.cycles, "cycle"), counted(origin.units, "unit")]
        summary = f"{', '.join(sizes)} ({origin.learner})"
        bound = f"Mean absolute error at most {model.risk_bound:.4g} over many cycles in conditions like these"
        print(terminal.printable(f"{model.key}: fitted on {summary}. {bound}."))
    print(f"Saved in {directory}, with a sample of the records for retraining")


def score(settings: Settings, directory: Path, paths: Sequence[Path], outputs: Outputs) -> None:
    models = load_models(directory, settings).values()
    # Units that are compared with their peers must arrive alongside them.
    by_time = any(model.baseline and model.baseline.peers_move_together for model in models)
    _replay(
        Replay(settings.without_training(), models, drift_excuses=False, trace=WHOLE_HISTORY), paths, by_time, outputs
    )


def backtest(settings: Settings, directory: Path | None, paths: Sequence[Path], outputs: Outputs) -> None:
    check_learner(settings.model.learner, settings.model.parameters)
    replay = Replay(settings, load_models(directory, settings).values() if directory else (), trace=WHOLE_HISTORY)
    if directory:
        replay.keep_history(directory)
    _replay(replay, paths, True, outputs)


def _replay(replay: Replay, paths: Sequence[Path], by_time: bool, outputs: Outputs) -> None:
    settings = replay.settings
    rates = FlagRates(settings)
    input_health = InputHealth(settings)
    with ExitStack() as stack:
        records = outputs.records and RecordsFile(stack.enter_context(_output(outputs.records, paths)), settings)
        report = outputs.report and stack.enter_context(_output(outputs.report, paths))
        reader = stack.enter_context(reading(settings, paths, then="Replaying" if by_time else None))
        batches = reader.read(paths)
        # Row numbers say nothing about which file came first.
        for step in replay.run(in_time_order(batches) if by_time and settings.records.time else batches, processes()):
            input_health.add_step(step)
            if records:
                records.add(step)
            if report:
                rates.add(step)
        replay.review()
        replay.investigate()
        health = model_health(settings, replay.serving, replay.outlooks, replay.scheduler.progress)
        fleet = Fleet(settings, [replay.view()], health, f"the units in {counted(len(paths), 'file')}")
        if report:
            from monitor.report import pages

            report.write(pages.report(fleet, [replay.engine], rates))
    _log_totals(replay, reader.bad_rows + replay.refused, reader.skipped + replay.skipped)
    input_health.add_skipped(reader.skipped)
    input_health.log_warnings()
    for own in health:
        if own.troubled:
            log.warning("%s: %s", own.key, own.state)
    if outputs.as_json:
        verdicts = [verdict.as_json() for verdict in replay.verdicts()]
        diagnoses = [diagnosis.as_json() for diagnosis in list_diagnoses(replay.findings)]
        sys.stdout.buffer.write(as_json(fleet.entries, verdicts=verdicts, diagnoses=diagnoses) + b"\n")
    else:
        terminal.print_fleet(fleet.views)


def _log_totals(replay: Replay, bad_rows: Counter[str], skipped: Counter[str]) -> None:
    for target in replay.settings.targets:
        counts = [f"{n:,} {status}" for status in STATUS_NAMES if (n := replay.counts[target.name, status])]
        log.info("%s: %s", target.name, ", ".join(counts) or "no records")
    if skipped:
        level = logging.WARNING if skipped["late"] or skipped["repeated"] else logging.INFO
        log.log(level, "Skipped: %s", ", ".join(f"{count:,} {reason}" for reason, count in skipped.items()))
    if bad_rows:
        log.warning("Bad rows: %s", ", ".join(f"{count:,} {reason}" for reason, count in bad_rows.items()))


@contextmanager
def _writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@contextmanager
def _output(path: Path, inputs: Sequence[Path]) -> Iterator[TextIO]:
    """A file that replaces ``path`` only once it is complete."""
    if path.resolve() in {own.resolve() for own in inputs}:
        raise InputError(f"{path} is one of the input files, and would be overwritten.")
    direct = path.is_symlink() or (path.exists() and not path.is_file())  # such as /dev/stdout
    partial = path if direct else path.with_name(f".{path.name}.{os.getpid()}")
    with _writing_to(path), ExitStack() as stack:
        file = stack.enter_context(partial.open("w", encoding="utf-8", newline=""))
        if not direct:
            stack.callback(partial.unlink, missing_ok=True)
        yield file
        file.flush()
        if not direct:
            partial.replace(path)
