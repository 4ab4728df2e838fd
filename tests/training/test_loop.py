"""The waits after a crash, and a drift that comes during a fit. No fit is run: its end is only booked."""

from copy import deepcopy

import numpy as np
import pytest

from benchmarks.common import changed
from benchmarks.faults import QUICK, fly
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.fleet.outlook import Outlook
from monitor.training.controls import Command, Controls
from monitor.training.gate import Decision
from monitor.training.loop import Crash, TrainingLoop
from monitor.training.retrain import Outcome
from monitor.training.schedule import Scheduler

SETTINGS = changed(QUICK, training={"warmup_records": 1000})


class Trainer:
    """A loop with a sample that is ready for its first fit, on a clock that the test moves."""

    def __init__(self):
        self.now = 0
        step = Engine(SETTINGS).step(fly(4000, faulty=(), aircraft=8), lambda key: Context(sample_share=np.inf), 0)
        self._contributions = step.contributions
        self.restart({})

    def restart(self, progress):
        self.loop = TrainingLoop(Scheduler(SETTINGS, deepcopy(progress)), lambda: self.now)
        for contribution in self._contributions:
            self.loop.scheduler.add(contribution)

    def wait_for_fit(self):
        began = self.now
        while not self.loop.turn({}, Controls()):
            self.now += 5
            assert self.now - began < 10_000
        return self.now - began


@pytest.fixture
def trainer():
    return Trainer()


def test_a_crashing_fit_backs_off_and_a_restart_does_not_cut_the_wait_short(trainer):
    waits = []
    for _ in range(8):
        waits.append(trainer.wait_for_fit())
        trainer.loop.finish(Crash("killed"), 1)
        trainer.restart(trainer.loop.scheduler.progress)
    assert waits == [0, 5, 20, 80, 320, 1280, 3600, 3600]


def test_a_fit_that_takes_the_daemon_with_it_backs_off_too(trainer):
    waits = []
    for _ in range(5):
        waits.append(trainer.wait_for_fit())
        trainer.restart(trainer.loop.scheduler.progress)
    assert waits == [0, 0, 20, 80, 320]
    (progress,) = trainer.loop.scheduler.progress.values()
    assert progress.failures == 4 and "memory" in progress.last_decision


def test_an_operator_need_not_wait_and_only_one_fit_runs_at_a_time(trainer):
    trainer.wait_for_fit()
    trainer.loop.finish(Crash("killed"), 1)
    controls = Controls()
    controls.obey(0, Command("retrain"))
    assert trainer.loop.turn({}, controls).cause == "request"
    assert trainer.loop.turn({}, controls) is None
    trainer.loop.finish(Outcome.failure("too few records"), 1)
    (progress,) = trainer.loop.scheduler.progress.values()
    assert (progress.crashes, progress.retry_at) == (0, None)


def drifting_from(model):
    """The arguments of a turn in which the fleet has moved away from the serving ``model``."""
    controls = Controls()
    controls.models[model.version] = model
    return {model.key: Outlook(units=8, eligible=4000, model=model.version, live_error=9.0, moving="high")}, controls


def test_a_fit_from_before_a_drift_does_not_end_it(trainer, model):
    trainer.wait_for_fit()
    trainer.loop.turn(*drifting_from(model))
    newer = trainer.loop.finish(Outcome(Decision("promoted", "", {}), model), model.version + 1)
    for _ in range(2):
        trainer.loop.turn(*drifting_from(newer))
    drifts = [(own["type"], own["model"]) for own in trainer.loop.take_events() if own["type"].startswith("drift")]
    assert drifts == [("drift_started", newer.version)]


def test_a_crashed_fit_is_not_repeated_on_the_first_few_records_of_a_drift(trainer, model):
    trainer.wait_for_fit()
    trainer.loop.finish(Crash("killed"), 1)
    trainer.loop.turn(*drifting_from(model))
    (progress,) = trainer.loop.scheduler.progress.values()
    batch = fly(200, faulty=(), aircraft=8)
    step = Engine(SETTINGS).step(batch, lambda key: Context(sample_share=np.inf, epoch=progress.epoch), 0)
    for contribution in step.contributions:
        trainer.loop.scheduler.add(contribution)
    assert trainer.loop.scheduler.samples[model.key].data(progress.drift_epoch)
    trainer.now += 3600
    assert trainer.loop.turn(*drifting_from(model)) is None
