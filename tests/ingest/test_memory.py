from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import changed
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.ingest.batch import Batch
from monitor.offline.history import fit_on_history, history_of
from monitor.offline.replay import Replay
from monitor.state import Key
from tests.support import small

SETTINGS = small(targets=[{"name": "y", "features": ["x"], "memory": True}], model={"n_bootstrap": 4})


def records(time, x, cycle=1, y=0.0, unit="u"):
    count = len(time)
    values = np.column_stack([x, np.broadcast_to(y, count)]).astype(float)
    names = np.broadcast_to(np.array(unit, object), count)
    cycles = np.broadcast_to(cycle, count).astype(np.int64)
    return Batch(names, np.full(count, "", object), time.astype(float), cycles, values, np.arange(count), cycles * 0)


def averages(batch):
    (scored,) = Engine(SETTINGS).step(batch, lambda key: Context(), 0).scored
    return scored.inputs[:, 1:]


@pytest.mark.parametrize(("step", "tick"), [(0.25, 1), (1, 1), (2, 1), (60, 30), (600, 600), (86400, 86400)])
def test_half_a_change_is_taken_in_after_each_half_life_whatever_the_rate(step, tick):
    time = np.arange(-10 * step, 260 * tick, step)
    # The median of three readings passes a change on with the second one.
    found = averages(records(time, time >= 0))
    for span, half_life in enumerate([4, 32, 256]):
        assert found[time == half_life * tick, span] == pytest.approx([0.5])


def test_a_pause_fades_the_past_as_records_would_have():
    time = np.arange(400)
    whole = averages(records(time, time >= 100))
    kept = (time < 110) | (time > 150)
    assert averages(records(time[kept], time[kept] >= 100)) == pytest.approx(whole[kept])


def test_a_cycle_knows_nothing_of_the_one_before():
    time = np.arange(200)
    x = np.random.default_rng(0).normal(size=200)
    both = averages(records(time, x, cycle=1 + (time >= 100)))
    assert np.array_equal(both[100:], averages(records(time[100:], x[100:])))


def test_a_glitch_or_a_missing_reading_leaves_no_trace():
    x = np.full(50, 7.0)
    x[[1, 20, 30]] = 65535, 65535, np.nan
    assert (averages(records(np.arange(50), x))[2:] == 7).all()


def lagging_fleet(seed, units=6, length=2000):
    """A temperature that follows its load with a half-life of 30 seconds."""
    rng = np.random.default_rng(seed)
    load = rng.uniform(size=(units, length // 50)).repeat(50, axis=1) + rng.normal(0, 0.01, (units, length))
    heat = load.copy()
    for at in range(1, length):
        heat[:, at] = heat[:, at - 1] + (1 - 0.5 ** (1 / 30)) * (load[:, at] - heat[:, at - 1])
    heat += rng.normal(0, 0.01, heat.shape)
    return Batch.join([records(np.arange(length), load[at], y=heat[at], unit=f"u{at}") for at in range(units)])


def test_training_and_scoring_see_the_same_averages():
    batch = lagging_fleet(0)
    pieces = [batch[start : start + 777] for start in range(0, len(batch), 777)]
    sample = history_of(SETTINGS, pieces).samples[Key("y", "")]
    assert np.array_equal(sample.features[:, 1:], averages(batch).astype(np.float32))


def test_memory_explains_a_slow_sensor_and_a_fault_is_blamed_on_a_real_field():
    plain = small(model={"n_bootstrap": 4})
    (forgetful,) = fit_on_history(plain, [lagging_fleet(0)], 1)
    (model,) = fit_on_history(SETTINGS, [lagging_fleet(0)], 1)
    assert model.risk_bound < forgetful.risk_bound / 4
    assert model.mismatch(plain.targets[0]) and forgetful.mismatch(SETTINGS.targets[0])

    later = lagging_fleet(1)
    values = later.values.copy()
    values[(later.unit == "u2") & (later.time > 1000), 0] += 0.3
    replay = Replay(SETTINGS.without_training(), [model], follows_drift=False)
    list(replay.run([replace(later, values=values)]))
    opened = [event for event in replay.events if event["type"] == "verdict_opened"]
    assert {event["unit"] for event in opened} == {"u2"}
    assert all("x" in event["suspects"] and set(event["suspects"]) <= {"x", "y"} for event in opened)


def test_a_warm_up_learns_from_the_averages_in_the_sample():
    settings = changed(SETTINGS, training={"warmup_records": 6000})
    fleet = lagging_fleet(0)
    replay = Replay(settings)
    list(replay.run([fleet[np.argsort(fleet.time, kind="stable")]]))
    assert replay.serving[Key("y", "")].features == SETTINGS.targets[0].inputs
    assert replay.counts["y", "flagged"] < 0.05 * replay.counts["y", "normal"]
