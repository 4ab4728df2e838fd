"""What the simulated pumps have together is one alert, and hides no pump's own fault."""

import numpy as np
import pytest

from benchmarks.common import batch_of
from benchmarks.shared_site import FAULTY_UNIT, SENSOR_FAULT
from monitor.alerts.incidents import FleetWatch, Surroundings, advanced
from monitor.alerts.publishing import alerts_among
from monitor.offline import replay as replay_module
from monitor.offline.replay import Replay
from monitor.store.codec import pack, unpack
from tests.alerts.site import (
    AIR,
    BEARING,
    OIL,
    alerts,
    causes,
    days,
    fit,
    history,
    recent,
    replayed,
    settings,
    with_error,
)


@pytest.mark.parametrize("unit_error", [7.0, -7.0])
@pytest.mark.parametrize(("fault", "field"), [("offset", AIR), ("frozen", AIR), ("step", OIL)])
def test_two_causes_give_two_alerts(models, fault, field, unit_error):
    replay = replayed(models, recent(fault, unit_error))
    assert causes(replay) == [("", field), (FAULTY_UNIT, BEARING)]
    (incident,) = replay.incidents
    assert len(incident.units) == 10 and incident.suspects[0].shared == (field == AIR)
    assert (incident.closed is None) == (fault == "step")
    assert abs(incident.since - SENSOR_FAULT[0]) < 86_400
    for diagnosis in replay.view().diagnoses:
        assert AIR not in [suspect.field for suspect in diagnosis.suspects]
        assert (diagnosis.part_of([incident]) is None) == (diagnosis.severity != "notice")


def test_the_sentences(models):
    offset, frozen = (alerts(replayed(models, recent(fault))) for fault in ("offset", "frozen"))
    assert offset[0]["summary"].startswith(f"{AIR}, which the units share, reads about")
    assert float(offset[0]["summary"].split("about ")[1].split()[0]) == pytest.approx(6, rel=0.2)
    (alert,) = frozen
    assert alert["unit"] is None and alert["summary"].startswith(f"{AIR}, which the units share, is stuck at")


def test_the_sizes_of_the_batches_change_nothing(models):
    whole, cut = (replayed(models, recent("offset", 7.0), pieces) for pieces in (1, 97))
    assert alerts(whole) == alerts(cut)
    assert pack(whole.desk.watches[""]) == pack(cut.desk.watches[""])
    assert unpack(pack(whole.desk.watches[""]), FleetWatch).incidents == whole.incidents


@pytest.mark.parametrize(("field", "blamed"), [(AIR, AIR), (BEARING, BEARING)])
def test_with_one_target_the_readings_tell_a_shared_sensor_from_the_units(field, blamed):
    """To the model, warmer air and colder bearings are the same thing."""
    targets = [{"name": BEARING, "features": [AIR, "load"]}]
    table = with_error(recent(), None, field, 6 if field == AIR else -5.4, 15.4, 35)
    assert causes(replayed(fit(targets=targets), table, targets=targets)) == [("", blamed)]


def test_a_shared_sensor_that_is_far_out_of_range(models):
    table = recent()
    table.loc[days(table).between(15.4, 25), AIR] -= 200
    assert causes(replayed(models, table)) == [("", AIR)]


def test_a_sensor_is_known_to_be_shared_though_units_report_at_other_seconds():
    table = history()
    table["time"] += 7 * table["unit"].str[1:].astype(int)
    assert [model.cross_check.shared for model in fit(table)] == [[AIR], [AIR]]
    table[AIR] += np.random.default_rng(0).normal(0, 0.1, len(table))
    assert [model.cross_check.shared for model in fit(table)] == [[], []]


@pytest.mark.parametrize("clock", [-np.inf, SENSOR_FAULT[0] - 100 * 86_400])
def test_a_restart_that_reads_earlier_ticks_again_repeats_no_alert(models, clock):
    replay = Replay(settings(), models, follows_drift=False)
    step = replay.engine.score(batch_of(settings(), recent("frozen")), replay.context, 0)
    for key, readings in step.for_fleet:
        replay.pools[key].add(readings)
    around = Surroundings(settings(), replay.serving, replay.pools, lambda group: [])
    watch, events = advanced(FleetWatch(""), step.clock, around)
    assert len(alerts_among(events)) == 1
    watch, _ = advanced(watch, clock, around)
    assert advanced(watch, step.clock, around)[1] == []


def test_a_few_faulty_units_are_no_incident(models):
    table = recent()
    for unit in ("P01", "P02", "P03", "P04"):
        with_error(table, unit, OIL, 8)
    assert causes(replayed(models, table)) == [(unit, OIL) for unit in ("P01", "P02", "P03", "P04")]


def test_a_step_in_one_group_is_that_groups_incident():
    def grouped(table):
        return table.assign(site=np.where(table["unit"] < "P04", "north", "south"))

    records = {"unit": "unit", "time": "time", "group": "site"}
    table = grouped(recent())
    table.loc[(table["site"] == "north") & (days(table) > 20), OIL] += 6
    replay = replayed(fit(grouped(history()), records=records), table, records=records)
    assert causes(replay) == [("", OIL)]
    (incident,) = replay.incidents
    assert (incident.group, incident.units) == ("north", ["P00", "P01", "P02", "P03"])


@pytest.mark.parametrize("fault", ["offset", "step"])
def test_no_model_learns_from_a_wrong_sensor_but_a_change_of_the_units_is_learned(models, monkeypatch, fault):
    jobs = []
    retrain = replay_module.retrain
    monkeypatch.setattr(replay_module, "retrain", lambda job, n_jobs: jobs.append(job) or retrain(job, n_jobs))
    replay = replayed(models, recent(fault, 7.0), training={"enabled": True, "every": "12d"})
    assert causes(replay) == [("", AIR if fault == "offset" else OIL), (FAULTY_UNIT, BEARING)]
    times = np.concatenate([job.data.rows["time"] for job in jobs])
    assert times.max() > SENSOR_FAULT[1]
    assert ((times > SENSOR_FAULT[0]) & (times < SENSOR_FAULT[1])).any() == (fault == "step")
    assert replay.incidents[0].closed is not None
