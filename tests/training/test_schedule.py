from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import changed
from benchmarks.faults import QUICK, fly
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.fleet.outlook import Outlook, update_outlooks
from monitor.model import yardsticks
from monitor.offline.replay import Replay
from monitor.state import Key
from monitor.training.controls import Command, Controls
from monitor.training.draft import scores_of
from monitor.training.gate import judge, most_recent
from monitor.training.retrain import Outcome
from monitor.training.sample import Sample
from monitor.training.training_set import HEAD, STRETCH

KEY = Key("fuel_flow", "")


def sample_of(batch, model=None, size=20_000):
    sample, engine = Sample(size), Engine(QUICK)
    for start in range(0, len(batch), 5000):
        for own in engine.step(
            batch[start : start + 5000], lambda key: Context(model, sample_share=np.inf), 0
        ).contributions:
            sample.add(own)
    return sample.data()


def test_the_sample_is_bounded_fair_and_keeps_stretches():
    batch = fly(200_000, faulty=(), aircraft=20)
    chatty = replace(batch, unit=np.where(batch.unit < "SIM012", "chatty", batch.unit))
    data = sample_of(chatty[np.argsort(batch.unit, kind="stable")])
    assert 19_000 < len(data) <= 20_000
    assert data.of_unit("chatty").mean() < 1.3 / 9
    sizes = np.bincount(data.stretches())
    assert np.mean(np.isin(sizes, (HEAD, STRETCH))) > 0.8
    assert sizes[sizes == STRETCH].sum() > len(data) / 5


def test_no_unit_dominates_a_sample_that_is_not_full():
    batch = fly(40_000, faulty=(), aircraft=20)
    data = sample_of(replace(batch, unit=np.where(batch.unit < "SIM012", "chatty", batch.unit)), size=100_000)
    assert data.of_unit("chatty").mean() < 0.3


def test_the_sample_drops_a_faulty_unit_from_before_its_fault_and_keeps_flagged_records(model):
    batch = fly(60_000, faulty=(), aircraft=5)
    start = np.quantile(batch.time, 0.75)
    batch.values[(batch.unit == "SIM000") & (batch.time > start), -1] *= 1.1
    data, everything = sample_of(batch, model, 100_000), sample_of(batch, None, 100_000)
    assert start - 7200 < data.rows["time"][data.of_unit("SIM000")].max() < start - 1800
    healthy = data[~data.of_unit("SIM000")]
    assert len(healthy) == (~everything.of_unit("SIM000")).sum()
    assert (model.score(healthy.features, healthy.observed, 0.01).status == 1).sum() > 50


def test_the_gate(model):
    data = sample_of(fly(150_000, seed=5, faulty=()), size=100_000)
    recent = most_recent(data)
    assert 0.14 < recent.mean() < 0.2
    assert data.rows["time"][recent].mean() > data.rows["time"][~recent].mean()

    def widened(factor):
        return replace(model, table=replace(model.table, quantiles=factor * model.table.quantiles))

    def outcome(candidate, serving=model):
        return judge(candidate, serving, data, 0.05, 0).outcome

    assert outcome(model) == "promoted"
    assert outcome(widened(0.6)) == outcome(widened(2)) == "rejected_calibration"
    assert outcome(widened(1.25), serving=widened(0.5)) == "promoted"  # a little off, where that one is far off
    assert outcome(widened(1.25)) != "promoted"
    assert outcome(replace(model, risk_bound=3 * model.risk_bound)) == "rejected_bound"
    # One noise level for all conditions, at which it flags about the right share.
    regions = replace(model.table.regions, log_scale_range=(np.log(1.4 * model.training_error),) * 2)
    assert outcome(replace(model, table=replace(model.table, regions=regions))) == "rejected_spa"

    def biased(factor):
        return replace(widened(factor), network=model.network.rescaled(1.0, 3 * model.training_error))

    def miscalibration(candidate):
        return abs((scores_of(candidate, data, 0.05, candidate.offsets_of(data.units)).status == 1).mean() - 0.05)

    # It predicts worse, and is just so much wider that it flags the right share.
    assert outcome(min(map(biased, np.arange(1.5, 4, 0.1)), key=miscalibration)) == "rejected_spa"


def jobs_of(settings, model, batch, *commands):
    """The record count and the cause of each fit. None is run, and each counts as failed."""
    replay, jobs, seen = Replay(settings, [model]), [], 0
    for number, command in enumerate(commands):
        replay.controls.obey(number, command)
    for step in replay.feed(batch):
        seen += len(step.batch)
        if job := replay.next_job():
            jobs.append((seen, job))
            replay.finish(Outcome.failure("not run"))
    assert replay.serving[KEY] is model
    return jobs


def test_the_schedule_follows_the_fleets_clock_and_not_one_units(model):
    settings, batch = (
        changed(QUICK, training={"every": "30m", "warmup_records": 2000}),
        fly(60_000, faulty=(), aircraft=8),
    )
    wrong = replace(batch, time=batch.time + 3e8 * ((batch.unit == "SIM003") & (np.arange(len(batch)) > 20_000)))
    right, skewed = ([seen for seen, _ in jobs_of(settings, model, own)] for own in (batch, wrong))
    assert len(right) >= 3
    assert np.diff(batch.time[np.array(right) - 1]) == pytest.approx(2000, abs=250)  # the next review after 30 minutes
    assert skewed == right


def test_operators_steer_the_schedule(model):
    settings, batch = changed(QUICK, training={"every_records": 10_000}), fly(40_000, faulty=(), aircraft=8)

    def causes(*commands):
        return [job.cause for _, job in jobs_of(settings, model, batch, *commands)]

    assert causes() == causes(Command("pause"), Command("resume")) == ["count"] * 3
    assert causes(Command("pause")) == causes(Command("pin", model.version)) == []
    assert causes(Command("pause"), Command("retrain")) == ["request"]
    middle = np.median(batch.time)
    data = jobs_of(settings, model, batch, Command("exclude", unit="SIM001", end=middle))[-1][1].data
    assert data.rows["time"][data.of_unit("SIM001")].min() > middle


def test_pins_and_rollbacks_choose_the_serving_model(model):
    controls = Controls({version: replace(model, version=version) for version in range(1, 7)})

    def serving_after(*command):
        controls.obey(0, Command(*command))
        return controls.serving()[KEY].version

    assert [serving_after("rollback", 6), serving_after("pin", 1)] == [5, 1]
    assert controls.obsolete(KEY) == [2]
    assert serving_after("unpin") == 5


@pytest.mark.parametrize(("shifted", "drifting"), [(10, False), (36, True)])
def test_drift_is_the_same_however_units_are_spread(model, shifted, drifting):
    batch = fly(20_000, faulty=())
    moved = batch.unit < f"SIM{shifted:03d}"
    batch.values[moved, -1] *= 1.08

    def outlook(*parts):
        engines = [Engine(QUICK) for _ in parts]
        for engine, part in zip(engines, parts, strict=True):
            engine.step(part, lambda key: Context(model), 0)
        return update_outlooks([own for engine in engines for own in engine.summaries()], yardsticks({KEY: model}), {})[
            KEY
        ]

    assert outlook(batch[moved]).drifting is (shifted >= 16)
    assert outlook(batch).drifting is outlook(batch[moved], batch[~moved]).drifting is drifting


def test_a_large_faulty_minority_is_no_drift(model):
    batch, replay = fly(70_000, faulty=()), Replay(QUICK.without_training(), [model])
    batch.values[batch.unit < "SIM016", -1] *= 1.25
    assert not any(own.drifting for _ in replay.run([batch]) for own in replay.outlooks.values())
    assert len(replay.cases) == 16


@pytest.mark.parametrize(("moved", "lingers"), [(15, False), (24, True)])
def test_a_drift_lasts_only_while_most_units_are_off(model, moved, lingers):
    batch, engine = fly(20_000, faulty=()), Engine(QUICK)
    batch.values[batch.unit < f"SIM{moved:03d}", -1] *= 1.3
    engine.step(batch, lambda key: Context(model), 0)
    before = Outlook(model=model.version, moving="high")
    assert update_outlooks(engine.summaries(), yardsticks({KEY: model}), {KEY: before})[KEY].drifting is lingers
