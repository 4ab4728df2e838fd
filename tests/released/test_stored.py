"""What each release stored opens whole, and what it offered is still there."""

import asyncio
import gzip
import json
import pickle
import re
from dataclasses import replace
from datetime import datetime

import msgspec
import numpy as np
import pandas as pd
import pytest
import typer

from benchmarks.faults import drain
from monitor.cli import app
from monitor.diagnose.listing import View
from monitor.fleet.outlook import Summary
from monitor.kafka.inspection import shared_now
from monitor.report.standings import as_json, standings
from monitor.settings import FieldSettings, Settings, Target
from monitor.simulate.airline import Airline, low_accelerometer
from monitor.store.codec import pack, unpack
from monitor.store.frames import HEAD, Head, decode_key
from monitor.store.journal import Journal
from monitor.store.models import model_from_bytes, read_history, read_models
from monitor.store.restore import restore
from monitor.training.sample import Contribution
from monitor.training.schedule import Progress
from tests.released.fixtures import FORMAT_1, FORMAT_2, FORMAT_3, RELEASES
from tests.support import monitor, write_csv
from tools.daemon import Deployment

LATER_RECORDS = 3000
TOTALS = ["cycles", "scored", "flagged", "recent_scored", "recent_flagged", "last_time", "expected", "lower", "upper"]


@pytest.fixture(scope="module", params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.mark.parametrize(
    ("writer", "learner"),
    [(own, learner) for own in RELEASES for learner in own.document("intervals.json.gz")["learners"]],
    ids=str,
)
def test_a_released_model_gives_the_same_intervals(writer, learner):
    released = writer.document("intervals.json.gz")
    values = np.array(released["values"])
    model = read_models(writer.directory / "models" / learner)[0]
    for own in (model, model_from_bytes(pack(model))):
        scores = own.score(values[:, :-1], values[:, -1], released["alpha"])
        for name, expected in released["learners"][learner].items():
            # Processors differ in the last digits of a float32.
            np.testing.assert_allclose(getattr(scores, name), expected, rtol=1e-5)


def test_a_pickled_estimator_gives_the_same_intervals(release):
    saved = pickle.loads(gzip.decompress((release.directory / "estimators.pickle.gz").read_bytes()))
    assert len(saved) == 2
    for estimator, features, intervals in saved:
        np.testing.assert_allclose(estimator.predict_interval(features, 0.1), intervals, atol=1e-4)


@pytest.mark.parametrize("writer", [FORMAT_2, FORMAT_3], ids=str)
def test_the_training_records_of_a_released_model_open(writer):
    directory = writer.directory / "models" / "mlp"
    histories = [read_history(directory, model) for model in read_models(directory)]
    assert [len(own.units) for own in histories] == [40, 40]


def listed(settings, partitions):
    states = [restore(settings, latest) for latest in partitions]
    return json.loads(as_json(standings(View(own.engine.snapshots(), own.cases) for own in states)))["units"]


def assert_same_units(units, released, keys):
    assert len(units) == len(released)
    by_name = {(entry["unit"], entry["target"]): entry for entry in units}
    for entry in released:
        for key in keys:
            expected = pytest.approx(entry[key], rel=1e-6) if isinstance(entry[key], float) else entry[key]
            assert by_name[entry["unit"], entry["target"]][key] == expected, (entry["unit"], key)


def with_targets(release, **changes):
    targets = [Target(**own.model_dump() | changes) for own in release.settings.targets]
    return release.settings.model_copy(update={"targets": targets})


@pytest.mark.parametrize("change", [{}, {"alpha": 0.05}], ids=["as released", "another alpha"])
def test_released_state_opens_whole_and_survives_being_rewritten(release, change):
    settings = with_targets(release, **change)
    partitions = release.state_partitions()
    assert_same_units(listed(settings, partitions), release.listed["units"]["units"], release.surface["unit_keys"])
    for latest in partitions:
        restored = restore(settings, latest)
        assert not restored.restarted
        for own in Journal(restored).checkpoint([]).messages(restored.cases, restored.position):
            latest.update(own)
        assert all(latest.pop(key) is None for key in restored.keys)
    assert_same_units(
        listed(with_targets(release, alpha=0.1234), partitions),
        release.listed["units"]["units"],
        release.surface["unit_keys"],
    )


@pytest.mark.parametrize("change", [{"features": ["airspeed"]}, {"memory": True}, {"name": "other"}])
def test_released_verdicts_are_closed_when_their_target_has_changed(change):
    settings = with_targets(FORMAT_1, **change)
    states = [restore(settings, latest) for latest in FORMAT_1.state_partitions()]
    closed = [(own.unit, own.kind, own.cause) for state in states for own in state.stale_verdicts]
    assert sorted(closed) == [(unit, "closed", "reconfigured") for unit in sorted(FORMAT_1.faulty)]
    assert {entry["scored"] for entry in listed(settings, FORMAT_1.state_partitions())} == {0}


@pytest.mark.parametrize(("writer", "superseded"), [(FORMAT_2, []), (FORMAT_3, ["SIM004"])], ids=["2", "3"])
def test_released_diagnoses_stay_as_they_were(writer, superseded):
    """One that a later fault had superseded is open again, and that one's sentence no longer tells of it."""
    states = [restore(writer.settings, latest) for latest in writer.state_partitions()]
    diagnoses = [own for state in states for own in View([], state.cases).diagnoses]
    assert {own.unit: own.cause for own in diagnoses if own.closed} == {"SIM005": "repaired", "SIM006": "accepted"}
    assert sorted(own.unit for own in diagnoses if not own.closed) == sorted([*writer.faulty, *superseded])
    assert len({own.id for own in diagnoses}) == len(diagnoses)
    today = {own.unit: own.as_json() for own in diagnoses if not own.closed}
    for released in writer.listed["diagnoses"]["diagnoses"]:
        own = today[released["unit"]]
        assert all(new | old == new for new, old in zip(own["suspects"], released["suspects"], strict=True))
        summary = released["summary"].partition("; that does not explain")[0]
        assert own | released | {"suspects": own["suspects"], "summary": summary} == own


def test_released_samples_progress_and_summaries_open(release):
    samples = [unpack(message.value, Contribution) for message in release.messages("samples")]
    assert sum(len(own.data) for own in samples) == sum(
        len(unpack(message.value, dict)["data"]["rows"]) for message in release.messages("samples")
    )
    assert np.array_equal(
        samples[0].data.rows["values"], unpack(release.messages("samples")[0].value, dict)["data"]["rows"]["values"]
    )
    assert {exclusion.unit for own in samples for exclusion in own.exclusions} >= release.faulty
    stored = [own.value for own in release.messages("models") if own.key.startswith(b'progress/["fuel_flow"')]
    progress = unpack(stored[-1], Progress)
    expected = {1: (1, 4, 1), 2: (3, 5, 1), 3: (3, 6, 1)}
    assert (progress.epoch, progress.last_request, len(progress.seeds)) == expected[release.format]
    summaries = {own.key: unpack(own.value, Summary) for own in release.messages("fleet") if b"fuel_flow" in own.key}
    assert sum(summary.units for summary in summaries.values()) == len(
        {own["unit"] for own in release.listed["units"]["units"]}
    )


@pytest.fixture(scope="module")
def upgraded(release, broker, tmp_path_factory):
    """Today's daemon on the release's topics, after it has scored the later records."""
    with Deployment(broker, tmp_path_factory.mktemp("upgraded"), release.settings) as deployment:
        deployment.reconfigure(kafka={"commit_interval": 0.5})
        offsets = {}
        state = []
        for own in release.messages("state"):
            value, offset = with_renamed_input(own, deployment.topics.input)
            if offset is not None:
                offsets[own.partition] = offset
            state.append((own.key, value, own.partition))
        # In place of the input that the release had read. Reading any of it again would give a dead letter.
        deployment.produce((None, b"read", partition) for partition, count in offsets.items() for _ in range(count))
        deployment.produce(state, deployment.topics.state)
        for name in ("samples", "models", "commands", "fleet"):
            deployment.produce(
                [(own.key, own.value, 0) for own in release.messages(name)], getattr(deployment.topics, name)
            )
        daemon = deployment.start().ready()
        before = daemon.units()
        later = pd.read_csv(release.directory / "later.csv.gz").to_dict("records")
        deployment.produce((record["tail"].encode(), msgspec.json.encode(record)) for record in later)
        drain(deployment, sum(offsets.values()) + LATER_RECORDS)
        daemon.wait(lambda: scored(daemon.units()) >= scored(release.document("listed-later.json")["units"]), "them")
        yield deployment, daemon, before


def with_renamed_input(message, new):
    """The value of a message of state, and the offset of the input if it holds that.

    The broker may be shared, so the test's topics have names of their own. The bytes stay in their format.
    """

    def repacked(data, plain):
        return data[:10] + pack(plain)[10:]

    if message.value is not None and b"position" in message.key:
        position = unpack(message.value, dict)
        return repacked(message.value, position | {"topic": new}), position["offset"]
    if message.value is None or (decode_key(message.key) or (None, None))[1] != HEAD:
        return message.value, None
    head = unpack(message.value, Head)
    position = unpack(head.position, dict)
    if not position["bookmarks"]:
        return message.value, None
    (bookmark,) = position["bookmarks"].values()
    bookmarks = {new: bookmark | {"topic_id": None, "landmark": None}}
    head = msgspec.structs.replace(head, position=repacked(head.position, position | {"bookmarks": bookmarks}))
    return repacked(message.value, head), bookmark["offset"]


def scored(units):
    return sum(entry["scored"] for entry in units)


def open_verdicts(units):
    return {(own["unit"], own["target"], own["reason"], own["since"]) for own in units if own["reason"]}


def test_the_daemon_goes_on_from_the_released_topics(release, upgraded):
    deployment, daemon, before = upgraded
    assert_same_units(before, release.listed["units"]["units"], release.surface["unit_keys"])
    stored = json.loads(deployment.command("units", "list", "--json").stdout)["units"]
    later = release.document("listed-later.json")["units"]
    # Release 0.3 did not move the interval of a unit in its log to that unit's new normal.
    moved = {"SIM007"} if release.format == 3 else set()
    for units in (daemon.units(), stored):
        assert_same_units(units, later, ["cycles", "scored", "recent_scored", "last_time"])
        assert_same_units(*([own for own in side if own["unit"] not in moved] for side in (units, later)), TOTALS)
        assert open_verdicts(own for own in units if own["unit"] in release.faulty) == open_verdicts(before)
    assert deployment.dead_letters() == deployment.events("verdict_closed") == []


def test_the_operators_released_commands_still_hold(release, upgraded):
    deployment, daemon, _ = upgraded
    models = json.loads(deployment.command("models", "list", "--json").stdout)
    assert models["paused"] and not models["refused"]
    assert [{key: own[key] for key in release.surface["model_keys"]} for own in models["models"]] == release.listed[
        "models"
    ]["models"]
    assert daemon.total("monitor_model_pinned") == daemon.total("monitor_training_paused") == 1
    (last_time,) = {own["last_time"] for own in release.listed["units"]["units"] if own["unit"] == "SIM002"}
    last_time = datetime.fromisoformat(last_time).timestamp()
    controls = asyncio.run(shared_now(deployment.settings)).controls
    assert [(own.unit, own.start, own.end) for own in controls.exclusions] == [("SIM002", 1767225600, last_time)]
    daemon.wait_total("monitor_training_sample_records", 2000)
    assert deployment.events("model_decision") == []  # the retraining that was asked for had been done


def flags_of(command, path):
    found = {path: {option for parameter in command.params for option in parameter.opts}}
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags_of(inner, f"{path} {name}")
    return found


def test_nothing_of_the_released_surface_is_lost(release, upgraded, tmp_path):
    deployment, daemon, _ = upgraded
    deployment.produce([(b"SIM000", b"{not json")])
    for command in (("units", "repaired", "SIM003"), ("models", "retrain")):
        assert deployment.command(*command).returncode == 0
    fault = Airline(release.settings, 3, 1, low_accelerometer(1, 2)).advance(4800)
    fuel = fault.values[:, release.settings.fields.index("fuel_flow")]
    seconds = np.where(fault.unit == "SIM000", fault.time - fault.time[0], 0)
    fuel[seconds > 1200] *= 1.5
    fuel[seconds > 2400] = 6000  # its verdict gets another reason
    deployment.send(replace(fault, unit="new " + fault.unit))
    daemon.wait(
        lambda: {own["type"] for own in deployment.events()} >= release.surface["event_fields"].keys(), "the events"
    )
    metrics = daemon.get("/metrics")[1]
    sections = {name: field.default for name, field in Settings.model_fields.items()}
    sections |= {"targets": Target(name="y", features=["x"]), "fields": FieldSettings()}
    files = ["--model", release.directory / "models" / "mlp", write_csv(tmp_path / "in.csv", fault, release.settings)]
    printed = json.loads(monitor("score", "-c", deployment.config, "--json", *files).stdout)
    evaluated = {}
    if "evaluate_keys" in release.surface:
        evaluated = json.loads(monitor("evaluate", "-c", deployment.config, "--json", files[-1]).stdout)
    today = {
        "evaluate_keys": evaluated,
        "commands": flags_of(typer.main.get_command(app), "monitor"),
        "settings": {name: sections[name].model_dump() for name in release.surface["settings"]},
        "routes": [route for route in release.surface["routes"] if daemon.get(route)[0] == 200],
        "unit_keys": daemon.units()[0],
        "model_keys": json.loads(deployment.command("models", "list", "--json").stdout)["models"][0],
        "diagnosis_keys": json.loads(daemon.get("/api/diagnoses")[1])["diagnoses"][0],
        "score_keys": {name: entries[0] for name, entries in printed.items() if entries},
        "event_fields": {event["type"]: event for event in deployment.events()},
        "dead_letter_headers": daemon.wait(deployment.dead_letters, "the dead letter")[0],
        "metric_families": dict(re.findall(r"^# TYPE (monitor_\w+) (\w+)", metrics, re.MULTILINE)),
        "metric_labels": {
            name: re.findall(r'(\w+)="', pairs)
            for name, pairs in re.findall(r"^(monitor_\w+)(\{.*\})? ", metrics, re.MULTILINE)
        },
    }
    assert list(lost(release.surface, today)) == []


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
