"""Writes the files in format-3/ with release 0.3, which defined that format. All the data is simulated.

It imports the release's own modules, so run it in a checkout of commit 7f12b49, with that commit installed:

    PYTHONPATH=. python PATH/TO/make_format_3.py
"""

import base64
import gzip
import json
import pickle
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import typer
from pydantic import BaseModel

from benchmarks.common import changed
from benchmarks.detection.simulated import TURBINES, turbine_fleet
from benchmarks.faults import QUICK, drain
from monitor import BootstrapIntervalRegressor
from monitor.cli import app
from monitor.ingest.batch import Batch
from monitor.intervals.local_regression import LocalPolynomialRegressor
from monitor.maintenance import Log
from monitor.offline.history import fit_on_history, fit_sets, history_of
from monitor.settings import FieldSettings, Settings, Target
from monitor.simulate.airline import ACCELEROMETER_ERROR, Airline, sensor_errors
from monitor.store.models import read_models, save_models
from tests.support import monitor, write_csv
from tools.daemon import Deployment, write_config
from tools.kafka import Broker

OUTPUT = Path(__file__).parent / "format-3"
OIL = {"name": "oil_temperature", "features": ["fan_speed", "air_temperature"], "memory": True}
SETTINGS = changed(
    Settings(**QUICK.model_dump() | {"targets": [*QUICK.model_dump()["targets"], OIL]}),
    records={"hold": 5},
    training={"warmup_records": 3000, "sample_records": 100_000},
)
OTHER_LEARNERS = {
    "linear": {},
    "local_polynomial": {},
    "knn": {},
    "extra_trees": {"n_estimators": 3},
    "boosted_trees": {"max_iter": 10},
}
OWN_TOPICS = ("events", "dead_letters", "state", "samples", "models", "commands", "fleet")
ROUTES = ("/", "/metrics", "/api/units", "/api/diagnoses", "/healthz", "/readyz")
LOW_ACCELEROMETER = ("longitudinal_accel", 2 * ACCELEROMETER_ERROR)
HOT_OIL = ("oil_temperature", 8.0)
# SIM005 is marked as repaired, and SIM006 is accepted. The others keep their diagnoses.
ERRORS = {1: LOW_ACCELEROMETER, 3: HOT_OIL, 4: HOT_OIL, 5: LOW_ACCELEROMETER, 6: ("fuel_flow", 400.0)}
SECOND_FAULT = ("SIM004", "fuel_flow", 400.0)  # it supersedes that unit's first diagnosis
SENT = 48_000  # records before the topics are copied
LATER = 3000  # records kept for the next release to go on with


def save_json(name, document):
    text = json.dumps(document, indent=1) + "\n"
    (OUTPUT / name).write_bytes(gzip.compress(text.encode(), mtime=0) if name.endswith(".gz") else text.encode())


def flown(settings, aircraft, seed, hours, errors=None):
    return Batch.join(list(Airline(settings, aircraft, seed, sensor_errors(errors or {})).batches(hours)))


def save_learners():
    """A model directory for each learner, and the intervals that it gives for a few records."""
    flights = [flown(SETTINGS, 40, 1, 2.5)]
    history = history_of(SETTINGS, flights)
    (OUTPUT / "models" / "mlp").mkdir(parents=True)
    kept = {key: data[data.rows["count"] < 64] for key, data in history.items()}  # a small file is enough
    thorough = changed(SETTINGS, model={"learner": "mlp", "parameters": {}})
    save_models(OUTPUT / "models" / "mlp", fit_sets(history, thorough, Log(), 1, flights), kept)
    for name, parameters in OTHER_LEARNERS.items():
        settings = changed(QUICK, model={"learner": name, "parameters": parameters, "n_bootstrap": 4})
        directory = OUTPUT / "models" / name
        directory.mkdir()
        save_models(directory, fit_on_history(settings, [flown(QUICK, 40, 0, 0.1)[::30]], 1))
    values = flown(QUICK, 40, 2, 0.2)[::400].values
    expected = {"fields": QUICK.fields, "values": values.tolist(), "alpha": 0.05, "learners": {}}
    for directory in sorted((OUTPUT / "models").iterdir()):
        scores = read_models(directory)[0].score(values[:, :-1], values[:, -1], 0.05)
        expected["learners"][directory.name] = {name: column.tolist() for name, column in scores._asdict().items()}
    save_json("intervals.json.gz", expected)


def save_other_fleets():
    """Models of turbines that share the weather, and of units that are unlike each other."""
    settings = changed(TURBINES, model={"n_bootstrap": 4})
    turbines = turbine_fleet(6, 30, 0)
    unlike = turbine_fleet(6, 30, 0)
    unlike.values[:, settings.fields.index("power")] += 50_000 * (np.arange(len(unlike)) % 6)
    for name, batch in (("turbines", turbines), ("unlike", unlike)):
        (model,) = fit_on_history(settings, [batch], 1)
        assert model.encoding.unlike if name == "unlike" else model.baseline.peers_move_together
        (OUTPUT / "fleets" / name).mkdir(parents=True)
        save_models(OUTPUT / "fleets" / name, [model])


def save_pickles():
    rng = np.random.default_rng(0)
    features = rng.uniform(size=(200, 2))
    observed = 3 * features[:, 0] + rng.normal(size=200)
    saved = []
    for learner in (None, LocalPolynomialRegressor()):
        estimator = BootstrapIntervalRegressor(learner, n_bootstrap=3, random_state=0).fit(features, observed)
        saved.append((estimator, features[:20], estimator.predict_interval(features[:20], 0.1)))
    (OUTPUT / "estimators.pickle.gz").write_bytes(gzip.compress(pickle.dumps(saved), mtime=0))


def encoded(data):
    return None if data is None else base64.b64encode(data).decode()


def raw_messages(deployment, topic):
    return [
        {
            "partition": message.partition,
            "offset": message.offset,
            "key": encoded(message.key),
            "value": encoded(message.value),
            "headers": {name: encoded(value) for name, value in message.headers},
        }
        for message in deployment.read(topic)
    ]


def flags_of(command, path):
    found = {path: sorted(option for parameter in command.params for option in parameter.opts)}
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags_of(inner, f"{path} {name}")
    return found


def surface(deployment, daemon, scored):
    """``scored`` is what `monitor score --json` printed."""
    sections = {name: field.default for name, field in Settings.model_fields.items()}
    sections |= {"targets": Target(name="y", features=["x"]), "fields": FieldSettings()}
    metrics = daemon.get("/metrics")[1]
    labelled = re.findall(r"^(monitor_\w+)(\{.*\})? ", metrics, re.MULTILINE)
    return {
        "commands": flags_of(typer.main.get_command(app), "monitor"),
        "settings": {name: list(own.model_dump()) for name, own in sections.items() if isinstance(own, BaseModel)},
        "routes": [path for path in ROUTES if daemon.get(path)[0] == 200],
        "unit_keys": sorted(daemon.units()[0]),
        "model_keys": sorted(json.loads(deployment.command("models", "list", "--json").stdout)["models"][0]),
        "diagnosis_keys": sorted(json.loads(daemon.get("/api/diagnoses")[1])["diagnoses"][0]),
        "score_keys": {name: sorted(entries[0]) for name, entries in scored.items() if entries},
        "event_fields": {event["type"]: sorted(event) for event in deployment.events()},
        "dead_letter_headers": sorted(set(deployment.dead_letters()[0]) - {"value"}),
        "metric_families": dict(re.findall(r"^# TYPE (monitor_\w+) (\w+)", metrics, re.MULTILINE)),
        "metric_labels": {name: sorted(re.findall(r'(\w+)="', pairs)) for name, pairs in labelled},
    }


def stream():
    """Eight of the aircraft that were trained on, later. The weight comes once in four seconds, and is held."""
    airline = Airline(SETTINGS, 8, 1)
    airline.advance(9000)
    airline.fault = sensor_errors(ERRORS)
    batch = Batch.join(list(airline.batches(2.5)))[: SENT + LATER]
    unit, field, error = SECOND_FAULT
    batch.values[(batch.unit == unit) & (np.arange(len(batch)) > SENT / 2), SETTINGS.fields.index(field)] += error
    batch.values[batch.time % 4 != 0, SETTINGS.fields.index("gross_weight")] = np.nan
    return batch


def save_topics(broker, directory):
    batch = stream()
    model = OUTPUT / "models" / "mlp"
    kafka = {"topic": "format-3.input", "group_id": "format-3", "commit_interval": 5}
    # Records stay open until the next ones come, so that the state holds some.
    sections = {"kafka": kafka, "training": {"sample_records": 3000}, "records": {"close_after": "1d"}}
    with Deployment(broker.address, directory, SETTINGS, **sections) as deployment:

        def command(*words):
            result = deployment.command(*words)
            assert result.returncode == 0, result.stderr
            return result.stdout

        deployment.send(batch[:SENT])
        deployment.produce([(b"SIM000", b"{not json")])
        daemon = deployment.start("--model", model).ready()
        drain(deployment, SENT + 1)
        daemon.wait_total("monitor_trainer", 1)
        command("models", "pin", 1)
        command("models", "pause")
        command("units", "exclude", "SIM002", "--from", "2026-01-01")
        command("units", "repaired", "SIM005")
        command("units", "accept", "SIM006")
        log = directory / "log.csv"
        log.write_text("unit,time,note\nSIM007,2026-01-01T04:00:00Z,Oil changed\n")
        command("units", "import", log)
        command("models", "retrain", "--target", "fuel_flow")
        daemon.wait(lambda: deployment.events("model_decision"), "the fit")
        daemon.wait(lambda: len(deployment.events("diagnosis_closed")) == 3, "the commands")
        diagnoses = json.loads(daemon.get("/api/diagnoses")[1])
        assert sorted(own["unit"] for own in diagnoses["diagnoses"]) == ["SIM001", "SIM003", "SIM004"], diagnoses
        sent = write_csv(directory / "sent.csv", batch[:SENT], SETTINGS)
        scored = json.loads(monitor("score", "-c", deployment.config, "--model", model, "--json", sent).stdout)
        evaluated = json.loads(monitor("evaluate", "-c", deployment.config, "--json", sent).stdout)
        save_json("surface.json", surface(deployment, daemon, scored) | {"evaluate_keys": sorted(evaluated)})
        assert daemon.stop() == 0
        listed = {name: json.loads(command(name, "list", "--json")) for name in ("units", "models")}
        save_json("listed.json", listed | {"diagnoses": diagnoses})
        topics = {name: raw_messages(deployment, getattr(deployment.topics, name)) for name in OWN_TOPICS}
        topics["events"] = topics["events"][::20]  # nearly all are flagged records
        save_json("topics.json.gz", topics)
        write_config(OUTPUT / "monitor.toml", deployment.settings, kafka={"bootstrap_servers": "127.0.0.1:9092"})
        write_csv(OUTPUT / "later.csv.gz", batch[SENT:], SETTINGS)

        # What the release itself makes of the later records.
        deployment.send(batch[SENT:])
        deployment.start().ready()
        drain(deployment, len(batch) + 1)
        save_json("listed-later.json", json.loads(command("units", "list", "--json")))


def main():
    shutil.rmtree(OUTPUT, ignore_errors=True)
    save_learners()
    save_other_fleets()
    save_pickles()
    with tempfile.TemporaryDirectory() as name, Broker(Path(name)) as broker:
        save_topics(broker, Path(name))


if __name__ == "__main__":
    main()
