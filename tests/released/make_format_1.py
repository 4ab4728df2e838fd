"""Writes the files in format-1/ with the release that defined that format. All the data is simulated.

It imports the release's own modules, so run it in a checkout of commit 646360e, with that commit installed:

    PYTHONPATH=. python PATH/TO/make_format_1.py
"""

import base64
import gzip
import json
import re
import shutil
import tempfile
from pathlib import Path

import typer
from pydantic import BaseModel

from benchmarks.common import changed
from benchmarks.faults import QUICK, drain, fit_quickly, fly
from monitor.cli import app
from monitor.model.storage import read_models, save_models
from monitor.replay import fit_on_history
from monitor.settings import Settings, Target
from tests.support import write_csv
from tools.daemon import Deployment, write_config
from tools.kafka import Broker

OUTPUT = Path(__file__).parent / "format-1"
SKOPS_LEARNERS = {
    "local_polynomial": {},
    "knn": {},
    "extra_trees": {"n_estimators": 3},
    "boosted_trees": {"max_iter": 10},
}
OWN_TOPICS = ("events", "dead_letters", "state", "samples", "models", "commands", "fleet")
SENT = 24_000  # records before the topics are copied
LATER = 3000  # records kept for the next release to go on with


def save_json(name, document):
    text = json.dumps(document, indent=1) + "\n"
    (OUTPUT / name).write_bytes(gzip.compress(text.encode(), mtime=0) if name.endswith(".gz") else text.encode())


def save_learners():
    """A model directory for each learner, and the intervals that it gives for a few records."""
    fit_quickly(OUTPUT / "models" / "mlp")
    for name, parameters in SKOPS_LEARNERS.items():
        settings = changed(QUICK, model={"learner": name, "parameters": parameters, "n_bootstrap": 4})
        directory = OUTPUT / "models" / name
        directory.mkdir()
        save_models(directory, fit_on_history(settings, [fly(12_000, 0, faulty=())[::30]], 1))
    values = fly(20_000, 2)[::400].values
    expected = {"fields": QUICK.fields, "values": values.tolist(), "alpha": 0.05, "learners": {}}
    for directory in sorted((OUTPUT / "models").iterdir()):
        scores = read_models(directory)[0].score(values, 0.05)
        expected["learners"][directory.name] = {name: column.tolist() for name, column in scores._asdict().items()}
    save_json("intervals.json.gz", expected)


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
    own = sorted(option for parameter in command.params for option in parameter.opts)
    found = {" ".join(path): own}
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags_of(inner, [*path, name])
    return found


def surface(deployment, daemon):
    sections = {name: field.default for name, field in Settings.model_fields.items()}
    sections["targets"] = Target(name="y", features=["x"])
    metrics = daemon.get("/metrics")[1]
    labels = {}
    for name, pairs in re.findall(r"^(monitor_\w+)(\{.*\})? ", metrics, re.MULTILINE):
        labels[name] = sorted(re.findall(r'(\w+)="', pairs))
    return {
        "commands": flags_of(typer.main.get_command(app), ["monitor"]),
        "settings": {
            name: list(type(own).model_fields) for name, own in sections.items() if isinstance(own, BaseModel)
        },
        "routes": [
            path for path in ("/", "/metrics", "/api/units", "/healthz", "/readyz") if daemon.get(path)[0] == 200
        ],
        "unit_keys": sorted(daemon.units()[0]),
        "model_keys": sorted(json.loads(deployment.command("models", "list", "--json").stdout)["models"][0]),
        "event_fields": {event["type"]: sorted(event) for event in deployment.events()},
        "dead_letter_headers": sorted(set(deployment.dead_letters()[0]) - {"value"}),
        "metric_families": dict(re.findall(r"^# TYPE (monitor_\w+) (\w+)", metrics, re.MULTILINE)),
        "metric_labels": labels,
    }


def save_topics(broker, directory):
    stream = fly(SENT + LATER, faulty=(1, 3, 5), aircraft=8)
    kafka = {"topic": "format-1.input", "group_id": "format-1", "commit_interval": 5}
    training = {"warmup_records": 3000, "sample_records": 3000}
    with Deployment(broker.address, directory, QUICK, kafka=kafka, training=training) as deployment:

        def command(*words):
            result = deployment.command(*words)
            assert result.returncode == 0, result.stderr
            return result.stdout

        deployment.send(stream[:SENT])
        deployment.produce([(b"SIM000", b"{not json")])
        daemon = deployment.start("--model", OUTPUT / "models" / "mlp").ready()
        drain(deployment, SENT + 1)
        daemon.wait_total("monitor_trainer", 1)
        command("models", "pin", 1)
        command("models", "pause")
        command("units", "exclude", "SIM002", "--from", "2026-01-01")
        command("units", "repaired", "SIM005")
        command("models", "retrain")
        daemon.wait(lambda: deployment.events("model_decision") and deployment.events("verdict_closed"), "the events")
        assert sum(entry["verdict"] == "anomalous" for entry in daemon.units()) == 2
        save_json("surface.json", surface(deployment, daemon))
        assert daemon.stop() == 0
        listed = {name: json.loads(command(name, "list", "--json")) for name in ("units", "models")}
        save_json("listed.json", listed)
        topics = {name: raw_messages(deployment, getattr(deployment.topics, name)) for name in OWN_TOPICS}
        save_json("topics.json.gz", topics)
        write_config(OUTPUT / "monitor.toml", deployment.settings, kafka={"bootstrap_servers": "127.0.0.1:9092"})
        write_csv(OUTPUT / "later.csv.gz", stream[SENT:], QUICK)

        # What the release itself makes of the later records.
        deployment.send(stream[SENT:])
        deployment.start().ready()
        drain(deployment, len(stream) + 1)
        save_json("listed-later.json", json.loads(command("units", "list", "--json")))


def main():
    shutil.rmtree(OUTPUT, ignore_errors=True)
    save_learners()
    with tempfile.TemporaryDirectory() as name, Broker(Path(name)) as broker:
        save_topics(broker, Path(name))


if __name__ == "__main__":
    main()
