"""Wrong clocks, late uploads, a change of the whole fleet and stray names, on a simulated site of 24 machines."""

from collections import Counter, defaultdict
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.common import changed
from benchmarks.faults.site import DAY, NAMES, SITE, START, fit_site, records, strays
from monitor.engine.context import Context
from monitor.engine.counts import COUNTS
from monitor.engine.step import Engine
from monitor.fleet.ticks import Pool
from monitor.ingest.batch import Batch
from monitor.offline.replay import Replay
from monitor.service.unit_metrics import unit_metrics
from monitor.state import Key
from monitor.store.frames import decode_key
from monitor.store.journal import Journal
from monitor.store.restore import compact, restore
from tests.detect.fleet import ledger_of

IN_2099 = 4.08e9
PINNED = SITE.without_training()


@pytest.fixture(scope="module")
def models():
    return fit_site()


def replayed(models, *batches, settings=PINNED, size=10**9):
    replay = Replay(settings, models)
    whole = Batch.join(batches)
    for _ in replay.run(whole[start : start + size] for start in range(0, len(whole), size)):
        pass
    return replay


def story(replay):
    return [
        (own["type"], own["unit"]) for own in replay.events if own["type"] in ("diagnosis_opened", "diagnosis_closed")
    ]


def of_unit(batch, name):
    return batch[batch.unit == name]


@pytest.mark.parametrize("wild", [{10: IN_2099, 12: IN_2099}, {10: 0, 11: IN_2099}, {0: 0, 1: IN_2099}, {1: 0, 3: 0}])
def test_with_hold_a_unit_is_scored_again_at_once_after_wild_times(models, wild):
    batch = of_unit(records(0, 1), "M01")
    batch.time[list(wild)] = list(wild.values())
    replay = replayed(models, batch, settings=changed(PINNED, records={"hold": 1}))
    assert replay.counts["y", "normal"] + replay.counts["y", "flagged"] == len(batch)


def test_a_unit_that_sends_but_is_not_scored_has_a_metric_until_it_is(models):
    engine = Engine(SITE)
    batch = records(0, 1)[: 24 * 30]
    batch.values[(batch.unit == "M01") & (batch.time < batch.time[-1]), 0] = np.nan
    batch.values[batch.unit == "M02", 0] = 1e6
    lines = []
    for step in range(30):
        engine.step(batch[24 * step : 24 * step + 24], lambda key: Context(models[0]), 1000 + 60 * step)
        view = replace(Replay(SITE).view(), snapshots=engine.snapshots())
        text = b"".join(unit_metrics([view], 0)).decode()
        lines.append([line.partition("{")[2] for line in text.splitlines() if line.startswith("monitor_unit_unscored")])
    assert lines[-2:] == [['unit="M01"} 1680', 'unit="M02"} 1680'], ['unit="M02"} 1740']]


@pytest.mark.parametrize("size", [10**9, 777])
def test_a_healthy_yesterday_does_not_close_the_fault_of_today(models, size):
    yesterday = of_unit(records(0, 1), "M01")
    today = records(1, 2, M01=(1.2, 9))
    replay = replayed(models, today, yesterday, size=size)
    assert story(replay) == [("diagnosis_opened", "M01")]
    assert replay.counts["y", "normal"] + replay.counts["y", "flagged"] == len(today) + len(yesterday)
    units = replay.engine.groups[""]
    first, second = ledger_of(units, "y", units.slots["M01"])
    assert (first["time"], first["blocks"]) == (START, len(yesterday) / 4) and second["time"] > START + DAY
    assert abs(first["error"]) < 1 < second["error"]


def test_a_faulty_yesterday_does_not_reopen_what_was_mended(models):
    days = records(0, 3, M01=(0.2, 2))
    is_late = (days.unit == "M01") & (days.time >= START + DAY) & (days.time < START + 2 * DAY)
    replay = replayed(models, days[~is_late], days[is_late])
    assert story(replay) == [("diagnosis_opened", "M01"), ("diagnosis_closed", "M01")]


def test_days_that_all_come_late_and_out_of_order_are_judged(models):
    days = records(0, 8, M01=(3, 9))
    replay = replayed(models, *(days[(days.time - START) // DAY == day] for day in (2, 0, 1, 5, 3, 4, 7, 6)))
    assert story(replay) == [("diagnosis_opened", "M01")]


def test_a_verdict_under_a_wrong_clock_can_still_close(models):
    days = of_unit(records(0, 2, M01=(0.2, 1)), "M01")
    days.time[days.time < START + DAY] += IN_2099 - START
    assert story(replayed(models, days)) == [("diagnosis_opened", "M01"), ("diagnosis_closed", "M01")]


@pytest.mark.parametrize("step", [2, 4, 10])
def test_a_step_of_every_unit_is_one_drift_and_gives_a_new_model(models, step):
    batch = records(0, 3)
    batch.values[batch.time > START + DAY / 2, -1] += step
    replay = replayed(models, batch, settings=SITE)
    kinds = Counter(own["type"] for own in replay.events)
    assert kinds["drift_started"] == 1 and kinds["diagnosis_opened"] <= 3
    assert replay.serving[Key("y", "")].version > 1 and not replay.outlooks[Key("y", "")].drifting


@pytest.mark.parametrize(("fault", "blamed"), [({}, set()), ({"M00": (1.8, 9)}, {"M00"})])
def test_units_that_wait_for_their_peers_across_a_drifts_new_model_are_not_blamed_for_the_drift(models, fault, blamed):
    """One partition scores ten hours with the old model while the other is away. That one then has the new model."""
    batch = records(0, 2.2, **fault)
    batch.values[batch.time > START + DAY / 2, -1] += 3
    (old,) = models
    new = replayed(models, batch[batch.time < START + 1.2 * DAY], settings=SITE).serving[old.key]
    hour = (batch.time - START) // 3600
    is_ahead = np.isin(batch.unit, NAMES[:3])
    ahead, away = Engine(SITE), Engine(SITE)
    pools = defaultdict(Pool)
    opened = set()
    for start, end, before, after in [(0, 30, old, old), (30, 40, old, new), (40, 60, new, new)]:
        due = (hour >= start) & (hour < end)
        waiting = ahead.score(batch[due & is_ahead], lambda key, model=before: Context(model), 0)
        peers = away.score(batch[due & ~is_ahead], lambda key, model=after: Context(model), 0)
        for key, readings in waiting.for_fleet + peers.for_fleet:
            pools[key].add(readings)
        ahead.judge(waiting, pools.__getitem__, lambda key, model=after: Context(model))
        opened |= {change.unit for look in waiting.looks for change in look.changes if change.kind == "opened"}
    assert opened == blamed
    assert ahead.units("").table(COUNTS, "y").rows["scored"].sum() == is_ahead.sum()


@pytest.mark.parametrize("faulty", [0, 8])
def test_the_faults_of_some_units_do_not_add_to_the_size_of_a_step_of_all(models, faulty):
    batch = records(0, 2, **dict.fromkeys(NAMES[:faulty], (0.3, 9)))
    batch.values[batch.time > START + 1.4 * DAY, -1] += 3
    replay = replayed(models, batch, settings=changed(PINNED, fields={"y": {"tolerance": 2}}))
    (alert,) = [own for own in replay.events if own["type"] == "alert" and own["unit"] is None]
    assert float(alert["summary"].split("about ")[1].split()[0]) == pytest.approx(3, rel=0.15)


def test_stray_names_do_not_speak_for_the_fleet(models):
    days = records(0, 2, M22=(0.2, 9), M23=(0.2, 9), M01=(1.2, 9))
    replay = replayed(models, days[: len(days) // 2], strays(10_000), days[len(days) // 2 :])
    assert sorted(story(replay)) == [("diagnosis_opened", name) for name in ("M01", "M22", "M23")]
    assert replay.outlooks[Key("y", "")].units == 24
    assert not any(own["type"] == "drift_started" for own in replay.events)


def test_stray_names_make_room_for_a_real_unit(models):
    days = records(0, 1)
    early = days[: len(days) // 2]
    limited = changed(PINNED, limits={"units": 300})
    replay = replayed(
        models, early[early.unit != "M05"], strays(1000), days[len(days) // 2 :], settings=limited, size=96
    )
    units = replay.engine.groups[""]
    assert set(days.unit) <= set(units.names) and len(units) <= 300
    assert units.roster["records"][units.slots["M05"]] > len(days) / 48 - 10


def test_a_fleet_beyond_the_limit_keeps_the_units_that_it_has(models):
    replay = replayed(models, records(0, 0.1), settings=changed(PINNED, limits={"units": 20}), size=7)
    assert replay.engine.groups[""].names == [f"M{number:02}" for number in range(20)]


def restarted(settings, latest, now, batch=None, model=None):
    """Restores from ``latest``, scores, and commits there."""
    state = restore(settings, latest, now)
    journal = Journal(state)
    if batch is not None:
        state.engine.step(batch, lambda key: Context(model), now)
    for messages in journal.checkpoint([]).messages({}, b""):
        compact(latest, (SimpleNamespace(key=key, value=value) for key, value in messages))
    return state


@pytest.mark.parametrize("days", [6, 8])
@pytest.mark.parametrize(
    "change", [{"records": {"group": "type"}}, {"records": {"active_when": {"x": {"above": 0}}}}], ids=["group", "idle"]
)
def test_state_that_was_set_aside_comes_back_for_a_week(models, change, days):
    latest = {}
    restarted(SITE, latest, 0, records(0, 0.3, M01=(0.1, 9)), models[0])
    assert [own.unit for own in restarted(changed(SITE, **change), latest, 0).stale_verdicts] == ["M01"]
    back = restarted(SITE, latest, days * DAY)
    assert [own.unit for own in back.revived_verdicts] == ["M01"] * (days < 7)
    assert len({decode_key(key)[0] for key in latest}) <= 3 - (days > 7)
