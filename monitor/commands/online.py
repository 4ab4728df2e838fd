"""run, send and check."""

import asyncio
import logging
from collections.abc import Coroutine, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from monitor.errors import InputError
from monitor.ingest.files.maintenance_log import configured_log
from monitor.ingest.files.peeking import as_in_files
from monitor.ingest.messages.decoder import MessageDecoder
from monitor.intervals.learners import check_learner
from monitor.kafka import inspection
from monitor.kafka.connection import BROKER_ERRORS, check_settings, describe
from monitor.kafka.publish import publish
from monitor.kafka.tasks import within
from monitor.offline.replay import Replay
from monitor.offline.stored import StoredReplay
from monitor.report.terminal import print_fleet, printable
from monitor.service.daemon import from_thread, run_daemon, until_stopped
from monitor.service.following import follow_files, stamps_in
from monitor.service.local import forgetful_replay, obey_for_ever, run_locally
from monitor.service.reloading import Reloader
from monitor.service.session import run_on_kafka
from monitor.service.status import DaemonStatus
from monitor.settings import Settings
from monitor.store.database import Database
from monitor.store.models import load_models
from monitor.store.seen import in_whole_moments
from monitor.workflows.progress import stages
from monitor.workflows.reading import read

log = logging.getLogger(__name__)

T = TypeVar("T")


def with_broker(settings: Settings, work: Coroutine[Any, Any, T]) -> T:
    try:
        return asyncio.run(within(None, work))
    except BROKER_ERRORS as error:
        raise InputError(
            f"No success with the broker at {settings.kafka.bootstrap_servers} ({describe(error)}). "
            "Check kafka.bootstrap_servers and the security settings."
        ) from None


@dataclass(frozen=True)
class OnFiles:
    """The options of `run --files`."""

    paths: Sequence[Path]
    exit_when_done: bool
    follow: bool
    state: Path | None


def run(config: Path, settings: Settings, directory: Path | None, pin: bool, files: OnFiles | None) -> None:
    reloader = Reloader(config, settings)
    settings = settings.without_training() if pin else settings
    if settings.training.enabled:
        check_learner(settings.model.learner, settings.model.parameters)
    settings, seeds = load_models(directory, settings)
    if files and files.follow:
        if missing := [path for path in files.paths if not path.exists()]:
            raise InputError(f"{missing[0]} is missing.")
        with suppress(InputError):  # a file that can't be read is named when its turn comes
            settings = as_in_files(settings, list(stamps_in(files.paths)), may_find_text=not seeds)
    elif files:
        settings = as_in_files(settings, files.paths, may_find_text=not seeds)
    status = DaemonStatus(settings, directory, configured_log(settings), reload=reloader.reload)
    if files is None:
        check_settings(settings.kafka)
        run_daemon(status, lambda stopping, address: run_on_kafka(status, seeds, stopping))
    elif files.state is None:
        _run_on_files(status, forgetful_replay(status, seeds), files)
    else:
        with closing(Database(files.state, is_writer=True)) as database:
            replay = StoredReplay(database, settings, status.log)
            replay.begin(seeds, directory)
            if files.follow:
                _follow(status, replay, files.paths)
            else:
                _run_on_files(status, replay, files)


def _follow(status: DaemonStatus, replay: StoredReplay, paths: Sequence[Path]) -> None:
    async def following(stopping: asyncio.Event, address: str) -> None:
        await until_stopped(stopping, run_locally(status, replay, follow_files(status, replay, paths)))

    run_daemon(status, following)


def _run_on_files(status: DaemonStatus, replay: Replay, files: OnFiles) -> None:
    settings = status.settings
    with stages(settings.log.format) as progress:
        timeline = read(settings, files.paths, progress, status.log)
    status.dead_letters.update(timeline.bad_rows)
    status.skipped.update(timeline.skipped)

    async def on_files(stopping: asyncio.Event, address: str) -> None:
        with stages(settings.log.format) as progress:
            batches = from_thread(in_whole_moments(progress.through("Scoring", timeline)))
            await until_stopped(stopping, run_locally(status, replay, batches))
        if files.exit_when_done:
            print_fleet(list(status.views.values()), status.incidents)
        elif not stopping.is_set():
            log.info("The files are scored. The results stay at %s until you stop the daemon.", address)
            await until_stopped(stopping, obey_for_ever(status, replay))

    run_daemon(status, on_files)


def send(settings: Settings, paths: Sequence[Path]) -> None:
    if settings.messages.format not in ("auto", "json"):
        raise InputError('send publishes JSON, which the daemon would refuse: set messages.format to "auto".')
    settings = as_in_files(settings, paths)
    with stages(settings.log.format) as progress:
        timeline = read(settings, paths, progress)
        sent = with_broker(settings, publish(settings, from_thread(progress.through("Sending", timeline))))
    bad = timeline.bad_rows.total()
    remark = f"; {bad:,} rows were bad" if bad else ""
    print(f"Sent {sent:,} records to {settings.kafka.topics[0]}{remark}")


def check(settings: Settings, directory: Path | None) -> None:
    check_learner(settings.model.learner, settings.model.parameters)
    MessageDecoder(settings)  # loads the files that [messages] names
    print("The configuration is valid.", flush=True)
    if settings.maintenance.file:
        print(f"Entries in the maintenance log: {len(configured_log(settings)):,}.", flush=True)
    if directory:
        settings, _ = load_models(directory, settings)
        print("The model fits it.", flush=True)
    notes, problems = with_broker(settings, inspection.check(settings))
    print("\n".join(map(printable, notes)))
    if problems:
        raise InputError("\n".join(problems))
