"""Drives one engine without Kafka: for files, the demo and the backtest."""

import logging
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from monitor.alerts.desk import MOST_PAST, without_units
from monitor.alerts.incidents import Surroundings
from monitor.diagnose.case import Cases, News
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.listing import ListedVerdict, View, list_verdicts
from monitor.engine.context import Context
from monitor.engine.requests import carry_out
from monitor.engine.step import Engine, Step
from monitor.engine.traces import IN_FILES, TraceSize
from monitor.fleet.outlook import Outlook, update_outlooks
from monitor.fleet.ticks import Peers, Pool
from monitor.ingest.batch import Batch
from monitor.maintenance import Log
from monitor.model import Model, yardsticks
from monitor.offline.desk import Desk
from monitor.settings import Settings
from monitor.state import Key
from monitor.store.models import read_history
from monitor.text import DAY
from monitor.training.controls import Command, Controls
from monitor.training.loop import Crash, TrainingLoop
from monitor.training.retrain import Job, Outcome, retrain
from monitor.training.schedule import Scheduler

log = logging.getLogger(__name__)

_LONGEST_STEP = 65_536  # records; more would not fit the processor's caches
_REVIEW_RECORDS_PER_UNIT = 32
_REVIEW_RECORDS = (512, 16_384)  # the fewest and the most between two reviews; one costs as much as scoring 2,000


class Replay:
    """The fleet is reviewed at fixed counts of records, so results don't depend on the sizes of the batches.

    With ``follows_drift`` off, it is reviewed only when the caller asks for that.
    """

    def __init__(
        self,
        settings: Settings,
        models: Iterable[Model] = (),
        follows_drift: bool = True,
        trace: TraceSize = IN_FILES,
        clock: Callable[[], float] | None = None,
        maintenance: Log | None = None,
        threads: int = 1,
    ) -> None:
        self.settings = settings
        self.threads = threads
        self.engine = Engine(settings, trace, threads)
        self.controls = Controls({model.version: model for model in models}, log=maintenance or Log())
        self.engine.log = self.controls.log
        self.pools: dict[Key, Pool] = defaultdict(Pool)
        self.peers: Callable[[Key], Peers] = self.pools.__getitem__
        self.serving = self.controls.serving()
        self.newest_version = max(self.controls.models, default=0)
        self.outlooks: dict[Key, Outlook] = {}
        # With a clock it may run for ever. Without one it reads files, and lists all that they held.
        self.desk = Desk(settings, MOST_PAST if clock else None)
        self.other_desks: list[Desk] = []  # which try other tolerances, and steer nothing
        self.counts: Counter[tuple[str, str]] = Counter()
        self.refused: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.has_news = True  # since the last commit
        self._commands: list[Command] = []
        self._last_command = -1  # the number of the last one that the controls have
        self._last_request = -1  # and of the last one that has been carried out
        self._gone: list[tuple[str, str]] = []  # the groups and names of units, since the last commit
        self._follows_drift = follows_drift
        self._records = 0
        self._last_review = 0
        self._next_review = _REVIEW_RECORDS[0] if follows_drift else sys.maxsize
        # Without a clock, the count of records tells which units were heard last.
        self._clock = clock or (lambda: self._last_review / 1e4)
        self._news: list[News] = []
        self.scheduler = Scheduler(settings)
        self.training = TrainingLoop(self.scheduler, self._clock)

    def keep_history(self, directory: Path) -> None:
        """Lets retraining keep the records that the serving models, which are from ``directory``, were given."""
        for model in self.serving.values() if self.settings.training.enabled else []:
            if history := read_history(directory, model):
                self.scheduler.keep_history(model, history)

    def context(self, key: Key) -> Context:
        return Context.of(
            self.settings, self.serving.get(key), self.outlooks.get(key), self.scheduler.progress.get(key)
        )

    def feed(self, batch: Batch) -> Iterator[Step]:
        """Between two steps, the caller may ask for the ``next_job``."""
        while len(batch):
            room = min(self._next_review - self._records, _LONGEST_STEP)
            piece = batch[:room]
            batch = batch[room:]
            step = self._judge(self.engine.score(piece, self.context, self._clock()))
            self._records += len(piece)
            if self._records == self._next_review:
                self.review()
            yield step

    def end_input(self) -> Step:
        """Scores the records that are still open, and applies the repairs that came after a unit's last record."""
        step = self._judge(self.engine.close_records(self.context))
        self._watch_fleets(self.engine.clock + DAY)  # the last ticks are as complete as they will get
        self._news += self.engine.last_looks(self.context, self.peers)
        self._news += self.engine.catch_up_with_log(self.last_time())
        return step

    def last_time(self) -> float:
        """Of the newest record."""
        times = (units.roster["last_time"][: len(units)] for units in self.engine.groups.values())
        return float(max((of_group.max(initial=-np.inf) for of_group in times), default=-np.inf))

    def _judge(self, step: Step) -> Step:
        """This engine has the whole fleet, so there is nothing to wait for."""
        for key, readings in step.for_fleet:
            self.pools[key].add(readings)
        self.engine.judge(step, self.peers)
        self._watch_fleets(step.clock)
        for key, pool in self.pools.items():
            model = self.serving.get(key)
            pool.keep(step.clock, step.clock, model.baseline.moment if model and model.baseline else DAY)
        self.has_news = True
        self._gone += step.gone
        self._news += step.looks
        self.skipped += step.skipped
        step.count_statuses(self.counts)
        self.desk.events += [change.as_event() for change in step.unwatched]
        for refusal in step.refusals:
            if not self.refused[refusal.reason]:
                log.warning("Records are being refused: %s", refusal.detail)
            self.refused[refusal.reason] += 1
        for contribution in step.contributions:
            self.scheduler.add(contribution)
        return step

    def _watch_fleets(self, clock: float) -> None:
        groups = self.engine.groups
        answers = self.controls.answers
        around = Surroundings(self.settings, self.serving, self.pools, lambda name: groups[name].names, answers=answers)
        for desk in (self.desk, *self.other_desks):
            desk.watch_fleets(groups, clock, around)
        self.controls.incidents = self.incidents

    @property
    def cases(self) -> Cases:
        return self.desk.cases

    @property
    def incidents(self) -> list[Diagnosis]:
        return self.desk.incidents

    @property
    def events(self) -> list[dict[str, Any]]:
        """Since the last commit."""
        return self.desk.events

    def review(self) -> None:
        """Updates the view of the whole fleet."""
        self.outlooks = update_outlooks(self.engine.summaries(), yardsticks(self.serving), self.outlooks)
        if not self._follows_drift:
            return
        self._take_turn(may_fit=False)
        units = sum(map(len, self.engine.groups.values()))
        self._last_review = self._records
        self._next_review = self._records + int(np.clip(_REVIEW_RECORDS_PER_UNIT * units, *_REVIEW_RECORDS))

    def next_job(self) -> Job | None:
        """The fit that is due. Its result goes to ``finish``."""
        if self.settings.training.enabled and self._last_review == self._records:
            return self._take_turn(may_fit=True)
        return None

    def _take_turn(self, may_fit: bool) -> Job | None:
        job = self.training.turn(self.outlooks, self.controls, may_fit)
        self.desk.events += self.training.take_events()
        return job

    def finish(self, result: Outcome | Crash) -> None:
        model = self.training.finish(result, version=self.newest_version + 1)
        self.has_news = True
        self.desk.events += self.training.take_events()
        if model:
            self.add_model(model)

    def add_model(self, model: Model) -> None:
        for version in self.controls.obsolete(model.key):
            del self.controls.models[version]
        self.controls.models[model.version] = model
        self.newest_version = model.version
        self.serving = self._choose_models()

    def _choose_models(self) -> dict[Key, Model]:
        return self.controls.serving()

    def run(self, batches: Iterable[Batch], n_jobs: int = 1) -> Iterator[Step]:
        """Feeds everything. Retraining, if it is enabled, takes no time on the records' clock."""
        for batch in batches:
            for step in self.feed(batch):
                yield step
                while job := self.next_job():
                    self.finish(retrain(job, n_jobs))
            self.investigate()
        yield self.end_input()
        self.investigate()

    def investigate(self) -> None:
        """Brings the cases up to date."""
        news = self._news
        self._news = []
        for desk in (self.desk, *self.other_desks):
            desk.take_news(news, self.controls.answers)

    def send(self, command: Command) -> None:
        """It takes effect with the next ``obey``."""
        self._commands.append(command)

    def _commands_after(self, number: int) -> list[tuple[int, Command]]:
        return list(enumerate(self._commands))[number + 1 :]

    def obey(self) -> None:
        """Takes in the commands that have come since the last call. It must be between two batches."""
        commands = self._commands_after(self._last_command)
        for number, command in commands:
            self.controls.obey(number, command)
            self._last_command = number
        self.serving = self._choose_models()
        requests = [request for request in self.controls.requests if request[0] > self._last_request]
        changes, gone = carry_out(self.engine, self.controls.log, requests, self.last_time())
        self._news += changes
        self._gone += gone
        self.has_news |= bool(commands or changes)
        if commands:
            self.desk.take_answers(self.controls.answers)
        if requests:
            self._last_request = requests[-1][0]
            self.review()  # after which a fit may begin

    @contextmanager
    def committed(self) -> Iterator[list[dict[str, Any]]]:
        """Gives the events since the last call, for the caller to pass on within the context."""
        self.investigate()
        self.desk.cases = without_units(self.cases, self.engine.absent(self._gone))
        events = self.events
        self.desk.events = []
        self._gone = []
        self.has_news = False
        yield events

    def verdicts(self) -> list[ListedVerdict]:
        """Closed ones too."""
        return list_verdicts(self.cases, self.engine.snapshots())

    def view(self) -> View:
        return View(self.engine.snapshots(), self.cases)
