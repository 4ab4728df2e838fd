"""A Replay that goes on from one run to the next, with what the daemon keeps in Kafka in a folder."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from monitor.alerts.incidents import FleetWatch
from monitor.diagnose.listing import View
from monitor.engine.step import Step
from monitor.engine.traces import IN_FILES
from monitor.fleet.outlook import Outlook
from monitor.fleet.ticks import Readings
from monitor.ingest.batch import Batch
from monitor.maintenance import Log
from monitor.model import Model
from monitor.offline.replay import Replay
from monitor.settings import Settings
from monitor.state import Key
from monitor.store.codec import pack, unpack
from monitor.store.database import Database, Stamp
from monitor.store.journal import Journal
from monitor.store.models import model_from_bytes, read_history
from monitor.store.restore import restore
from monitor.store.seen import Seen, in_whole_moments
from monitor.training.controls import Command, Controls
from monitor.training.loop import Crash, TrainingLoop
from monitor.training.retrain import Outcome
from monitor.training.sample import Contribution
from monitor.training.schedule import Progress

log = logging.getLogger(__name__)

# The kinds of entry in the Database.
_UNITS = "units"
_MODELS = "models"
_SAMPLES = "samples"
_FLEET = "fleet"

_MOST_CONTRIBUTIONS = 200  # for each sample; more are replaced by the sample as it stands


@dataclass(frozen=True)
class _Fleet:
    """All that a Replay remembers besides its units, its models and its samples."""

    progress: list[Progress] = field(default_factory=list)
    watches: list[FleetWatch] = field(default_factory=list)
    pools: list[tuple[Key, Readings]] = field(default_factory=list)
    outlooks: list[tuple[Key, Outlook]] = field(default_factory=list)
    last_times: list[float] = field(default_factory=lambda: [-np.inf])  # as in Engine
    last_request: int = -1  # of the operators' commands
    rules: str = ""  # the tolerances and limits that the diagnoses are graded under


def _stored_fleet(database: Database) -> _Fleet:
    packed = database.entries(_FLEET).get(b"")
    return unpack(packed, _Fleet) if packed else _Fleet()


def _stored_models(packed: Iterable[bytes], settings: Settings) -> dict[int, Model]:
    """Those that fit the settings."""
    targets = {target.name: target for target in settings.targets}
    models = {}
    for model in map(model_from_bytes, packed):
        if problem := model.mismatch(targets[model.target]) if model.target in targets else "it is no target now":
            log.debug("Model %d of %s does not serve: %s", model.version, model.key, problem)
        else:
            models[model.version] = model
    return models


def read_controls(database: Database, settings: Settings) -> Controls:
    """As of the last commit, with every command so far."""
    with database.reading():
        incidents = [incident for watch in _stored_fleet(database).watches for incident in watch.incidents]
        controls = Controls(_stored_models(database.entries(_MODELS).values(), settings), incidents=incidents)
    for number, command in database.commands():
        controls.obey(number, command)
    return controls


def read_view(database: Database, settings: Settings) -> View:
    with database.reading():
        restored = restore(settings, database.entries(_UNITS), time.time())
    return View(restored.engine.snapshots(), restored.cases)


class StoredReplay(Replay):
    """Only ``committed`` writes, in one transaction. So after a kill, the same files give the same results.

    It passes over the records that it has had before. The input never ends, so open records and ticks stay open.
    """

    def __init__(
        self,
        database: Database,
        settings: Settings,
        maintenance: Log,
        threads: int = 1,
        keeps_all: bool = False,
    ) -> None:
        """With ``keeps_all``, it forgets no closed diagnosis."""
        super().__init__(settings, (), settings.training.enabled, IN_FILES, time.time, maintenance, threads)
        self.database = database
        self.files_read: dict[Path, Stamp] = {}  # since the last commit, and to their ends
        self.desk.most_past = None if keeps_all else self.desk.most_past
        self._seen = Seen(database, settings)
        self._seeds: dict[Key, Model] = {}
        self._contributions: list[Contribution] = []
        self._samples_have_changed = False  # other than by those
        self._is_within_batch = False
        with database.reading():
            self._restore_units()
            self._restore_fleet(_stored_fleet(database))
            self._restore_training()

    def _restore_units(self) -> None:
        restored = restore(self.settings, self.database.entries(_UNITS), time.time(), self.engine)
        self.desk.cases = restored.cases
        self._journal = Journal(restored)
        self._news += restored.stale_verdicts
        self._revived = restored.revived_verdicts
        if restarted := sorted(restored.restarted - restored.revived):
            log.warning("The configuration of a target has changed, so its verdicts start anew: %s", restarted)

    def _restore_fleet(self, fleet: _Fleet) -> None:
        inputs = {target.name: target.inputs for target in self.settings.targets}
        for progress in fleet.progress:
            if inputs.get(progress.target) == progress.features:
                self.scheduler.progress[Key(progress.target, progress.group)] = progress
        for key, readings in fleet.pools:
            if key.target in (*inputs, self.engine.records_name):
                self.pools[key].readings = readings
        self.desk.watches = {watch.group: watch for watch in fleet.watches}
        self.outlooks = {key: outlook for key, outlook in fleet.outlooks if key.target in inputs}
        self.engine.last_times = fleet.last_times
        self._last_request = fleet.last_request
        self._graded_under = fleet.rules
        self.controls.incidents = self.incidents

    def _rules(self) -> str:
        fields = [self.settings.field(name) for name in self.settings.fields]
        return repr([self.settings.alerts, *((field.tolerance, field.limit, field.alert) for field in fields)])

    def _restore_training(self) -> None:
        models = self.database.entries(_MODELS)
        self.controls.models = _stored_models(models.values(), self.settings)
        self._saved_versions = set(self.controls.models)
        self.newest_version = max(map(int, models), default=0)
        self.training = TrainingLoop(self.scheduler, self._clock)
        contributions = self.database.entries(_SAMPLES) if self.settings.training.enabled else {}
        self._saved_contributions = len(contributions)
        for packed in contributions.values():
            self.scheduler.add(unpack(packed, Contribution))

    def begin(self, seeds: Mapping[Key, Model], directory: Path | None) -> None:
        """With the models of --model. Each is stored once, so starting with it again does not undo retraining."""
        for key, seed in seeds.items():
            progress = self.scheduler.progress_of(key)
            if seed.identity not in progress.seeds:
                progress.seeds.append(seed.identity)
                self.add_model(replace(seed, version=self.newest_version + 1))
            stored = [model for model in self.controls.models.values() if model.identity == seed.identity]
            if not self.settings.training.enabled:
                self._seeds[key] = stored[0] if stored else seed
            elif directory and seed.identity == progress.seeds[-1] and seed.identity != progress.history_seed:
                self._keep_history_of(seed, directory)
        self.obey()
        if self._graded_under != self._rules():
            self.desk.regrade(self.controls.answers)
            self.controls.incidents = self.incidents
        self._news += self.engine.looks_at(self._revived, self.context)

    def _keep_history_of(self, seed: Model, directory: Path) -> None:
        if history := read_history(directory, seed):
            self.scheduler.keep_history(seed, history)
            self._samples_have_changed = True

    def _choose_models(self) -> dict[Key, Model]:
        return self.controls.serving() | self._seeds

    def send(self, command: Command) -> None:
        self.database.add_command(command)

    def _commands_after(self, number: int) -> list[tuple[int, Command]]:
        return self.database.commands(number)

    def run(self, batches: Iterable[Batch], n_jobs: int = 1) -> Iterator[Step]:
        return super().run(in_whole_moments(batches), n_jobs)

    def feed(self, batch: Batch) -> Iterator[Step]:
        is_new = self._seen.new_among(batch)
        self.skipped += Counter(seen_before=int((~is_new).sum()))
        self._is_within_batch = True
        yield from super().feed(batch[is_new])
        self._is_within_batch = False

    def _judge(self, step: Step) -> Step:
        self._contributions += super()._judge(step).contributions
        return step

    def end_input(self) -> Step:
        """An empty step, since the next run may complete what is open."""
        nothing = Batch.empty(len(self.settings.fields))
        return Step(nothing, nothing)

    def finish(self, result: Outcome | Crash) -> None:
        super().finish(result)
        self._samples_have_changed = True

    @contextmanager
    def committed(self) -> Iterator[list[dict[str, Any]]]:
        """Stores all that has happened, unless a batch is half done. Gives the events that nobody has been told of.

        They come again, in this run or the next, until the caller has left the context without an error.
        """
        if self._is_within_batch or not (self.has_news or self.events or self.files_read):
            yield []
            return
        checkpoint = self._journal.checkpoint(self._gone)
        with super().committed() as events, self.database.writing():
            for messages in checkpoint.messages(self.cases, b""):
                self.database.put(_UNITS, messages)
            self.database.put(_FLEET, [(b"", pack(self._fleet()))])
            self._save_models()
            self._save_samples()
            self._seen.save()
            self.database.add_events(events)
            self.database.add_files(self.files_read)
        checkpoint.confirm()
        self.files_read = {}
        untold = self.database.untold_events()
        yield untold
        if untold:
            self.database.mark_told()

    def _fleet(self) -> _Fleet:
        return _Fleet(
            progress=list(self.scheduler.progress.values()),
            watches=list(self.desk.watches.values()),
            pools=[(key, pool.readings) for key, pool in self.pools.items()],
            outlooks=list(self.outlooks.items()),
            last_times=self.engine.last_times,
            last_request=self._last_request,
            rules=self._rules(),
        )

    def _save_models(self) -> None:
        models = self.controls.models
        changed = sorted(self._saved_versions ^ models.keys())
        self.database.put(_MODELS, ((b"%d" % at, pack(models[at]) if at in models else None) for at in changed))
        self._saved_versions = set(models)

    def _save_samples(self) -> None:
        contributions = self._contributions
        samples = self.scheduler.samples
        are_many = self._saved_contributions + len(contributions) > _MOST_CONTRIBUTIONS * len(samples)
        if are_many or self._samples_have_changed:
            self.database.clear(_SAMPLES)
            self._saved_contributions = 0
            contributions = [
                contribution
                for key, sample in samples.items()
                for contribution in sample.as_contributions(key, self.scheduler.progress_of(key).features)
            ]
        numbered = enumerate(contributions, self._saved_contributions)
        self.database.put(_SAMPLES, ((b"%d" % number, pack(contribution)) for number, contribution in numbered))
        self._saved_contributions += len(contributions)
        self._contributions = []
        self._samples_have_changed = False
