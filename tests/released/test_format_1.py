"""What release 0.1 stored opens whole, and what it offered is still there."""

import asyncio
import gzip
import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import typer

from benchmarks.faults import drain, fly
from monitor.cli import app
from monitor.detect.outlook import Summary
from monitor.diagnose.listing import View
from monitor.kafka.inspection import shared_now
from monitor.report.standings import as_json, standings
from monitor.settings import Settings, Target
from monitor.store.codec import pack, unpack
from monitor.store.journal import Journal
from monitor.store.models import model_from_bytes, read_models
from monitor.store.restore import compact, restore
from monitor.training.sample import Contribution
from monitor.training.schedule import Progress
from tests.released.fixtures import DIRECTORY, SETTINGS, document, messages
from tools.daemon import Deployment

SURFACE = document("surface.json")
LISTED = document("listed.json")
LATER_RECORDS = 3000
TOTALS = ["cycles", "scored", "flagged", "recent_scored", "recent_flagged", "last_time", "expected", "lower", "upper"]
FAULTY = {"SIM001", "SIM003"}  # with open verdicts


@pytest.mark.parametrize("learner", document("intervals.json.gz")["learners"])
def test_a_released_model_gives_the_same_intervals(learner):
    released = document("intervals.json.gz")
    values = np.array(released["values"])
    (model,) = read_models(DIRECTORY / "models" / learner)
    for own in (model, model_from_bytes(pack(model))):
        scores = own.score(values[:, :-1], values[:, -1], released["alpha"])
        for name, expected in released["learners"][learner].items():
            # Processors differ in the last digits of a float32.
            np.testing.assert_allclose(getattr(scores, name), expected, rtol=1e-5)


def test_a_pickled_estimator_gives_the_same_intervals():
    saved = pickle.loads(gzip.decompress((DIRECTORY.parent / "estimators.pickle.gz").read_bytes()))
    assert len(saved) == 2
    for estimator, features, intervals in saved:
        np.testing.assert_allclose(estimator.predict_interval(features, 0.1), intervals, atol=1e-4)


def state_partitions():
    partitions = [{}, {}]
    for message in messages("state"):
        compact(partitions[message.partition], [message])
    return partitions


def listed(settings, partitions):
    states = [restore(settings, latest) for latest in partitions]
    return json.loads(as_json(standings(View(own.engine.snapshots(), own.findings) for own in states)))["units"]


def assert_same_units(units, released, keys):
    assert len(units) == len(released)
    by_name = {entry["unit"]: entry for entry in units}
    for entry in released:
        for key in keys:
            expected = pytest.approx(entry[key], rel=1e-6) if isinstance(entry[key], float) else entry[key]
            assert by_name[entry["unit"]][key] == expected, (entry["unit"], key)


def with_target(**changes):
    return SETTINGS.model_copy(update={"targets": [Target(**SETTINGS.targets[0].model_dump() | changes)]})


@pytest.mark.parametrize("settings", [SETTINGS, with_target(alpha=0.05)], ids=["as released", "another alpha"])
def test_released_state_opens_whole_and_survives_being_rewritten(settings):
    partitions = state_partitions()
    assert_same_units(listed(settings, partitions), LISTED["units"]["units"], SURFACE["unit_keys"])
    for latest in partitions:
        restored = restore(settings, latest)
        assert not restored.restarted
        for own in Journal(restored).checkpoint([]).messages(restored.findings, restored.position):
            latest.update(own)
        assert all(latest.pop(key) is None for key in restored.keys)
    assert_same_units(listed(with_target(alpha=0.1234), partitions), LISTED["units"]["units"], SURFACE["unit_keys"])


@pytest.mark.parametrize("change", [{"features": ["airspeed"]}, {"memory": True}, {"name": "other"}])
def test_released_verdicts_are_closed_when_their_target_has_changed(change):
    states = [restore(with_target(**change), latest) for latest in state_partitions()]
    closed = [(own.unit, own.kind, own.cause) for state in states for own in state.stale_verdicts]
    assert sorted(closed) == [(unit, "closed", "reconfigured") for unit in sorted(FAULTY)]
    assert {entry["scored"] for entry in listed(with_target(**change), state_partitions())} == {0}


def test_released_samples_progress_and_summaries_open():
    samples = [unpack(message.value, Contribution) for message in messages("samples")]
    assert sum(len(own.data) for own in samples) == sum(
        len(unpack(message.value, dict)["data"]["rows"]) for message in messages("samples")
    )
    assert np.array_equal(
        samples[0].data.rows["values"], unpack(messages("samples")[0].value, dict)["data"]["rows"]["values"]
    )
    assert {exclusion.unit for own in samples for exclusion in own.exclusions} >= FAULTY
    progress = [unpack(own.value, Progress) for own in messages("models") if own.key.startswith(b"progress/")][-1]
    assert (progress.epoch, progress.last_request, len(progress.seeds)) == (1, 4, 1)
    summaries = {own.key: unpack(own.value, Summary) for own in messages("fleet") if b"fuel_flow" in own.key}
    assert sum(summary.units for summary in summaries.values()) == len(LISTED["units"]["units"])


@pytest.fixture(scope="module")
def upgraded(broker, tmp_path_factory):
    """Today's daemon on the release's topics, after it has scored the later records."""
    with Deployment(broker, tmp_path_factory.mktemp("upgraded"), SETTINGS) as deployment:
        deployment.reconfigure(kafka={"commit_interval": 0.5})
        offsets = {}
        state = []
        for own in messages("state"):
            value = own.value
            if b"position" in own.key:
                position = unpack(value, dict)
                offsets[own.partition] = position["offset"]
                value = renamed_input(value, deployment.topics.input)
            state.append((own.key, value, own.partition))
        # In place of the input that the release had read. Reading any of it again would give a dead letter.
        deployment.produce((None, b"read", partition) for partition, count in offsets.items() for _ in range(count))
        deployment.produce(state, deployment.topics.state)
        for name in ("samples", "models", "commands", "fleet"):
            deployment.produce([(own.key, own.value, 0) for own in messages(name)], getattr(deployment.topics, name))
        daemon = deployment.start().ready()
        before = daemon.units()
        later = pd.read_csv(DIRECTORY / "later.csv.gz").to_dict("records")
        deployment.produce((record["tail"].encode(), json.dumps(record).encode()) for record in later)
        drain(deployment, sum(offsets.values()) + LATER_RECORDS)
        daemon.wait_total("monitor_records_total", LATER_RECORDS)
        yield deployment, daemon, before


def renamed_input(position, new):
    """The broker may be shared, so the test's topics have names of their own. The bytes stay in format 1."""
    repacked = pack(unpack(position, dict) | {"topic": new})
    return position[:10] + repacked[10:]


def test_the_daemon_goes_on_from_the_released_topics(upgraded):
    deployment, daemon, before = upgraded
    assert_same_units(before, LISTED["units"]["units"], SURFACE["unit_keys"])
    stored = json.loads(deployment.command("units", "list", "--json").stdout)["units"]
    for units in (daemon.units(), stored):
        assert_same_units(units, document("listed-later.json")["units"], TOTALS)
        assert {(own["unit"], own["reason"], own["since"]) for own in units if own["unit"] in FAULTY} == {
            (own["unit"], own["reason"], own["since"]) for own in before if own["verdict"] == "anomalous"
        }
    assert deployment.dead_letters() == deployment.events("verdict_closed") == []


def test_the_operators_released_commands_still_hold(upgraded):
    deployment, daemon, _ = upgraded
    models = json.loads(deployment.command("models", "list", "--json").stdout)
    assert models["paused"] and not models["refused"]
    assert [{key: own[key] for key in SURFACE["model_keys"]} for own in models["models"]] == LISTED["models"]["models"]
    assert daemon.total("monitor_model_pinned") == daemon.total("monitor_training_paused") == 1
    controls = asyncio.run(shared_now(deployment.settings)).controls
    assert [(own.unit, own.start, own.end) for own in controls.exclusions] == [("SIM002", 1767225600, 1767229102)]
    daemon.wait_total("monitor_training_sample_records", 2000)
    assert deployment.events("model_decision") == []  # the retraining that was asked for had been done


def flags_of(command, path):
    found = {path: {option for parameter in command.params for option in parameter.opts}}
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags_of(inner, f"{path} {name}")
    return found


def test_nothing_of_the_released_surface_is_lost(upgraded):
    deployment, daemon, _ = upgraded
    deployment.produce([(b"SIM000", b"{not json")])
    for command in (("units", "repaired", "SIM003"), ("models", "retrain")):
        assert deployment.command(*command).returncode == 0
    fault = fly(12_000, faulty=(1, 2), aircraft=3)
    deployment.send(replace(fault, unit="new " + fault.unit))
    daemon.wait(lambda: {own["type"] for own in deployment.events()} >= SURFACE["event_fields"].keys(), "the events")
    metrics = daemon.get("/metrics")[1]
    sections = {name: field.annotation for name, field in Settings.model_fields.items()} | {"targets": Target}
    today = {
        "commands": flags_of(typer.main.get_command(app), "monitor"),
        "settings": {name: sections[name].model_fields for name in SURFACE["settings"]},
        "routes": [route for route in SURFACE["routes"] if daemon.get(route)[0] == 200],
        "unit_keys": daemon.units()[0],
        "model_keys": json.loads(deployment.command("models", "list", "--json").stdout)["models"][0],
        "event_fields": {event["type"]: event for event in deployment.events()},
        "dead_letter_headers": daemon.wait(deployment.dead_letters, "the dead letter")[0],
        "metric_families": dict(re.findall(r"^# TYPE (monitor_\w+) (\w+)", metrics, re.MULTILINE)),
        "metric_labels": {
            name: re.findall(r'(\w+)="', pairs)
            for name, pairs in re.findall(r"^(monitor_\w+)(\{.*\})? ", metrics, re.MULTILINE)
        },
    }
    assert list(lost(SURFACE, today)) == []


def lost(released, today, path=()):
    """The paths in ``released`` that ``today`` lacks."""
    if isinstance(released, str):
        yield from [path] if released != today else []
        return
    for name in released:
        if name not in today:
            yield (*path, name)
        elif isinstance(released, dict):
            yield from lost(released[name], today[name], (*path, name))
