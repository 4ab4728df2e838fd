"""A diagnosis through restarts, an upgrade, and the ways in which it can end between records."""

from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import pytest

from benchmarks.common import diagnoses, with_column
from benchmarks.faults import QUICK, fly
from monitor.alerts.desk import MOST_PAST, MOST_PAST_ALERTS, investigate, without_units
from monitor.diagnose.case import CASE, Case
from monitor.diagnose.listing import list_diagnoses, list_verdicts
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.settings import Settings
from monitor.store.codec import pack, unpack
from monitor.store.journal import Journal
from monitor.store.migrations import document_steps
from monitor.store.models import read_models
from monitor.store.restore import compact, restore
from tests.diagnose.fleet import SETTINGS, altered, one_aircraft
from tests.released.fixtures import FORMAT_1


def context_of(models):
    by_key = {model.key: model for model in models}
    return lambda key: Context(by_key[key])


def faulty_records():
    return altered(one_aircraft(1.5), "fan_speed", lambda x: x + 3, start=2000)


def stored_after(models, pieces):
    """The state topic and the events. Each piece is scored by a new engine that knows only what is stored."""
    latest = {}
    events = []
    for piece in pieces:
        state = restore(SETTINGS, latest)
        journal = Journal(state)
        cases, new = investigate(state.engine.step(piece, context_of(models), 0).looks, state.cases)
        events += new
        for messages in journal.checkpoint([]).messages(cases, b""):
            compact(latest, (SimpleNamespace(key=key, value=value) for key, value in messages))
    return latest, events


def test_restarts_change_no_diagnosis_of_several_targets(models):
    batch = faulty_records()
    calm, calm_events = stored_after(models, [batch])
    cuts = [0, 1500, 2003, 2010, 2031, 2100, 2777, len(batch)]
    restarted, events = stored_after(models, [batch[start:stop] for start, stop in pairwise(cuts)])
    (found,) = list_diagnoses(restore(SETTINGS, calm).cases)
    assert found.first_suspect == "fan_speed" and len(found.targets) > 1
    assert events == calm_events
    assert restore(SETTINGS, restarted).cases == restore(SETTINGS, calm).cases


def test_a_diagnosis_closes_when_its_targets_are_removed(models):
    latest, _ = stored_after(models, [faulty_records()])
    state = restore(Settings(**SETTINGS.model_dump() | {"targets": [SETTINGS.targets[0].model_dump()]}), latest)
    cases, events = investigate(state.stale_verdicts, state.cases)
    assert (events[-1]["type"], events[-1]["cause"]) == ("diagnosis_closed", "reconfigured")
    assert [found.cause for found in list_diagnoses(cases)] == ["reconfigured"]


@pytest.mark.parametrize("change", ["targets", "group"])
def test_verdicts_are_listed_under_settings_that_the_daemon_has_not_seen(models, change):
    """As when `monitor units list` is given an edited configuration before the daemon restarts."""
    latest, _ = stored_after(models, [faulty_records()])
    document = SETTINGS.model_dump()
    edits = {"targets": {"targets": document["targets"][:1]}, "group": {"records": {"group": "type"}}}
    listed = []
    for settings in (SETTINGS, Settings(**document | edits[change])):
        state = restore(settings, latest)
        verdicts = list_verdicts(state.cases, state.engine.snapshots())
        listed.append([(own.target, own.closed, own.deviation > 0) for own in verdicts])
    assert len(listed[0]) > 1 and listed[1] == listed[0]


def test_repairs_close_diagnoses_and_only_the_latest_are_kept(models):
    engine = Engine(SETTINGS)
    batch = altered(one_aircraft(1), "exhaust_temperature", lambda x: x + 60, start=0)
    cases = {}
    closed = []
    for start in range(0, 2400, 200):
        batch.time[start:] += 20 * 86_400  # or it would be the same diagnosis again
        looks = engine.step(batch[start : start + 200], context_of(models), 0).looks
        cases, events = investigate([*looks, *engine.restart_evidence("repaired", "N12")], cases)
        closed += [event["cause"] for event in events if event["type"] == "diagnosis_closed"]
    assert len(closed) > MOST_PAST and set(closed) == {"repaired"}
    alerted = next(diagnosis for diagnosis in list_diagnoses(cases) if diagnosis.alerts)

    notices = [replace(alerted, id=f"notice {number}", alerts=[]) for number in range(50)]
    alerts = [replace(alerted, id=f"alert {number}") for number in range(50)]
    batch.time[:] += 20 * 86_400
    looks = engine.step(batch[2400:2600], context_of(models), 0).looks
    cases, _ = investigate(looks, {("", "N12"): Case(past=[*alerts, *notices])})
    assert cases["", "N12"].past == [*alerts[-MOST_PAST_ALERTS:], *notices[-MOST_PAST:]]
    _, gone = engine.expire(heard_before=1)
    assert without_units(cases, gone) == {}


def test_a_chain_of_superseded_diagnoses_opens_as_one_for_each_fault():
    """As release 0.3 stored it: the oil's fault had superseded the fuel's, whose verdict was still open."""

    def verdict(target, **keys):
        return {
            "target": target,
            "basis": "own",
            "reason": "high",
            "since": 5.0,
            "opened": 9.0,
            "deviation": 4.0,
        } | keys

    def diagnosis(target, opened, **keys):
        times = {"opened": opened, "since": opened + 1}
        return {"unit": "N", "group": "", "targets": [target], "basis": "own", "suspects": []} | times | keys

    stored = {
        "verdicts": [verdict("fuel", superseded=10.0), verdict("oil", explained=True)],
        "diagnosis": diagnosis("oil", 50.0, unexplained=["fuel"], reasons={"oil": "high"}, number=2),
        "past": [
            diagnosis("egt", 1.0, closed=3.0, cause="superseded"),
            diagnosis("fuel", 10.0, closed=50.0, cause="superseded"),
        ],
    }
    case = unpack(pack(stored), Case, document_steps("case", 1, CASE.version))
    assert [[own.target for own in case.verdicts_of(diagnosis)] for diagnosis in case.diagnoses] == [["fuel"], ["oil"]]
    assert [(own.targets, own.cause) for own in case.past] == [(["egt"], "superseded")]
    for own in case.diagnoses:
        assert (own.closed, own.severity, own.since) == (None, "warning", own.opened)
        assert own.summary.startswith(f"{own.targets[0]} reads about 4 too high")


def test_released_verdicts_become_diagnoses():
    states = [restore(FORMAT_1.settings, latest) for latest in FORMAT_1.state_partitions()]
    found = {own.unit: own for state in states for own in list_diagnoses(state.cases)}
    assert found.keys() == FORMAT_1.faulty
    for entry in FORMAT_1.listed["units"]["units"]:
        if entry["unit"] in FORMAT_1.faulty:
            assert [suspect.field for suspect in found[entry["unit"]].suspects] == entry["suspects"]
            assert found[entry["unit"]].as_json()["since"] == entry["since"]


@pytest.mark.parametrize(("field", "error"), [("longitudinal_accel", -0.02), ("fuel_flow", -500)])
def test_a_released_model_names_the_sensor_and_its_error(field, error):
    batch = fly(8000, faulty=(), aircraft=1)
    batch = with_column(batch, QUICK, field, batch.values[:, QUICK.fields.index(field)] + error)
    (found,) = diagnoses(QUICK, read_models(FORMAT_1.directory / "models" / "mlp"), batch)
    assert (found.first_suspect, found.suspects[0].offset) == (field, pytest.approx(error, rel=0.25))
