"""Retraining keeps the records that `monitor fit` was given."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import changed
from benchmarks.faults import QUICK, fly
from monitor.fleet.outlook import Outlook
from monitor.offline.history import fit_on_history, history_of
from monitor.offline.replay import Replay
from monitor.state import Key
from monitor.store.models import read_history, read_models, save_models
from monitor.training.controls import Command
from monitor.training.retrain import Job, Outcome, retrain
from monitor.training.sample import Contribution, Sample
from monitor.training.training_set import TrainingSet
from tests.detect import fleet

KEY = Key("fuel_flow", "")
SETTINGS = changed(QUICK, training={"every_records": 4000, "warmup_records": 2000})
YEAR = 365 * 86400


@pytest.fixture(scope="module")
def history():
    batch = fly(40_000, seed=3, faulty=(), aircraft=8)
    return history_of(QUICK, [replace(batch, time=batch.time - YEAR)]).samples[KEY]


@pytest.fixture
def replay(model, history, tmp_path):
    save_models(tmp_path, [model], {KEY: history})
    own = Replay(SETTINGS, read_models(tmp_path))
    own.keep_history(tmp_path)
    return own


def first_job(replay, records=20_000):
    return next(filter(None, (replay.next_job() for _ in replay.feed(fly(records, faulty=(), aircraft=8)))))


def old(data, history):
    return data[data.rows["time"] <= history.rows["time"].max()]


def test_a_retraining_learns_from_the_history_and_holds_out_only_new_records(replay, history):
    job = first_job(replay)
    assert np.array_equal(old(job.data, history).values, history.values)
    new = len(job.data) - len(history)
    assert new >= 4000
    assert 0.14 * new < retrain(job, 1).decision.figures["held_out_records"] < 0.4 * new


def test_an_operators_exclusion_strikes_the_history(replay, history):
    replay.controls.obey(0, Command("exclude", unit="SIM001", end=history.rows["time"].max()))
    kept = old(first_job(replay).data, history)
    assert not kept.of_unit("SIM001").any()
    assert len(kept) == (~history.of_unit("SIM001")).sum()


@pytest.mark.parametrize(("moving", "keeps"), [("outside", True), ("high", False)])
def test_new_conditions_add_to_the_history_and_a_changed_relation_replaces_it(replay, model, history, moving, keeps):
    scheduler = replay.scheduler
    drifting = Outlook(model=model.version, moving=moving, units=8, live_error=1e3)
    scheduler.observe({KEY: drifting}, replay.serving)
    new = history_of(QUICK, [fly(20_000, faulty=(), aircraft=8)]).samples[KEY]
    new.rows["epoch"] = scheduler.progress[KEY].epoch
    scheduler.add(Contribution(*KEY, model.features, new, []))
    job = scheduler.next_job({KEY: replace(drifting, eligible=len(new))}, replay.controls, 0.0)
    assert job.cause == "drift"
    assert len(old(job.data, history)) == keeps * len(history)
    scheduler.finish(job, replace(Outcome.failure(""), model=model), 2)
    assert len(old(scheduler.samples[KEY].data(), history)) == keeps * len(history)


def in_epoch(data, epoch, delay):
    rows = data.rows.copy()
    rows["epoch"] = epoch
    rows["time"] += delay
    return Contribution(*KEY, [], TrainingSet(data.units, rows), [])


def test_the_history_does_not_fade_like_other_epochs(history):
    sample = Sample(30_000)
    sample.replace_history(history, 1)
    for epoch in range(2, 30):
        sample.add(in_epoch(history, epoch, epoch * YEAR))
    shares = np.bincount(sample.data().rows["epoch"]) / 30_000
    assert shares[1] == pytest.approx(shares[-1], rel=0.2)
    assert shares[1] > 0.15 > 5 * shares[2]


def test_a_kept_history_of_one_cycle_a_unit_gives_the_limits_that_it_gave_at_first():
    batches = [fleet.records(f"u{number}", 1000, number, 0.01 * number) for number in range(8)]
    (given,) = history_of(fleet.SETTINGS, batches).samples.values()
    sample = Sample(100_000)
    sample.replace_history(given, 1)
    jobs = [
        Job(fleet.SETTINGS.targets[0], "", "", data, None, fleet.SETTINGS.model, fleet.SETTINGS)
        for data in (given, sample.data())
    ]
    by_fit = fit_on_history(fleet.SETTINGS, batches, 1)[0].baseline.series["level"]
    first, again = (retrain(job, 1).model.baseline.series["level"] for job in jobs)
    for name in ("period_sd", "sudden", "trend_spreads"):
        assert np.array_equal(getattr(again, name), getattr(first, name))
        # A daemon that warms itself up gets the limits that `fit` does, from other draws.
        np.testing.assert_allclose(getattr(first, name), getattr(by_fit, name), rtol=0.01)


def test_no_record_counts_twice(history):
    sample = Sample(200_000)
    sample.replace_history(history, 1)
    sample.replace_history(history, 3)
    sample.add(in_epoch(history[: len(history) // 2], 4, 0))
    assert len(sample.data()) == len(history)


def test_a_new_fit_replaces_the_stored_history_and_a_lost_one_only_warns(model, history, tmp_path, caplog):
    other = replace(model, table=replace(model.table, quantiles=2 * model.table.quantiles))
    save_models(tmp_path, [other], {KEY: history})
    save_models(tmp_path, [model], {KEY: history})
    (path,) = tmp_path.glob("history-*")
    assert np.array_equal(read_history(tmp_path, model).rows, history.rows)
    path.write_bytes(path.read_bytes()[:-1])
    assert read_history(tmp_path, model) is None
    assert "corrupt or incomplete" in caplog.text
