"""Crashes, pauses, outages and upgrades, with real Kafka and real processes, on the simulated fleet.

Each trial raises AssertionError if the daemon breaks its promise. This module has the fleet and the comparisons that
the trials and the tests share.
"""

import json
import time
from pathlib import Path

import numpy as np

from benchmarks.common import changed
from monitor.ingest.batch import Batch
from monitor.offline.history import fit_on_history
from monitor.settings import Settings, load_settings
from monitor.simulate.airline import ACCELEROMETER_ERROR, Airline, sensor_errors
from monitor.store.models import save_models
from tools.daemon import Daemon, Deployment, as_messages, wait_for

QUICK = load_settings(Path(__file__).parent.with_name("quick.toml"))
AIRCRAFT = 40

# The quick model knows one flight of each aircraft, and whether it sees the usual error depends on its seed.
_PLAIN_FAULT = ("longitudinal_accel", 2 * ACCELEROMETER_ERROR)

_MALFORMED = [
    b"{not json",
    b"\xff\xfe\x00",
    b"[1]",
    b'{"tail": null}',
    None,
    b'{"tail": "SIM000", "timestamp": "soon"}',
]


def fit_quickly(directory: Path, settings: Settings = QUICK) -> Path:
    directory.mkdir(parents=True, exist_ok=True)
    # The quick settings' few steps leave a network that errs on light, low flights.
    settings = changed(settings, model={"learner": "mlp", "parameters": {}})
    save_models(directory, fit_on_history(settings, Airline(settings, AIRCRAFT, 0).batches(1), 1, time.time()))
    return directory


def fly(records: int, seed: int = 1, faulty: tuple[int, ...] = (3, 7), aircraft: int = AIRCRAFT) -> Batch:
    airline = Airline(QUICK, aircraft, seed, sensor_errors(dict.fromkeys(faulty, _PLAIN_FAULT)))
    batches = []
    while sum(map(len, batches)) < records:
        batches.append(airline.advance(300))
    return Batch.join(batches)[:records]


def with_malformed(batch: Batch) -> list[tuple]:
    """The records as messages, of which one in a hundred is spoilt."""
    messages = as_messages(batch, QUICK)
    for at in np.random.default_rng(0).choice(len(batch), len(batch) // 100, replace=False):
        messages[at] = messages[at][0], _MALFORMED[at % len(_MALFORMED)]
    return messages


def drain(deployment: Deployment, messages: int) -> None:
    try:
        wait_for(lambda: deployment.committed() == messages, f"all {messages} messages to be committed", 300, 0.5)
    except TimeoutError as error:
        logs = "\n".join(daemon.log[-5000:] for daemon in deployment.daemons[-3:])
        raise TimeoutError(f"{error}, and {deployment.committed()} are. The latest logs:\n{logs}") from None


def units_of(daemon: Daemon) -> set[str]:
    return {sample.labels["unit"] for sample in daemon.samples("monitor_unit_scored_total")}


def shared_out(one: Daemon, other: Daemon) -> bool:
    """Each holds a part of the fleet, and together they hold all of it."""
    ones = units_of(one)
    others = units_of(other)
    return bool(ones and others) and len(ones) + len(others) == len(ones | others) == AIRCRAFT


def outcome(deployment: Deployment) -> dict:
    """All that must not depend on what befell the instances. The events include the diagnoses."""
    listed = deployment.command("units", "list", "--json")
    assert listed.returncode == 0, listed.stderr
    topic = deployment.topics.input
    return {
        "units": json.loads(listed.stdout)["units"],
        "events": sorted(json.dumps(event).replace(topic, "") for event in deployment.events()),
        "dead letters": sorted(repr(letter).replace(topic, "") for letter in deployment.dead_letters()),
    }


def compare_with_calm_run(disturbed: Deployment, model: Path, messages: list[tuple]) -> str:
    """Runs one undisturbed instance with the same settings on the same messages, and demands the same outcome."""
    kafka = disturbed.settings.kafka
    options = {"partitions": kafka.partitions}
    with Deployment(kafka.bootstrap_servers, disturbed.directory, disturbed.settings, kafka=options) as calm:
        calm.produce(messages)
        daemon = calm.start("--model", model, "--pin").ready()
        drain(calm, len(messages))
        assert daemon.stop() == 0
        reference = outcome(calm)
        diagnoses = len(calm.events("diagnosis_opened"))
    for name, found in outcome(disturbed).items():
        expected = reference[name]
        assert expected, f"the undisturbed run has no {name}"
        different = [pair for pair in zip(found, expected, strict=False) if pair[0] != pair[1]]
        assert found == expected, f"{name}: {len(found)} against {len(expected)}, first {different[:1]}"
    verdicts = sum(entry["verdict"] == "anomalous" for entry in reference["units"])
    assert verdicts and diagnoses, "the undisturbed run has no verdict"
    counts = ", ".join(f"{len(items):,} {name}" for name, items in reference.items())
    return f"equal: {counts}, {verdicts} verdicts, {diagnoses} diagnoses"


class Feeder:
    """Publishes the messages a part at a time, so that every disturbance meets work in flight."""

    def __init__(self, deployment: Deployment, messages: list[tuple], parts: int) -> None:
        self.sent = 0
        self._deployment = deployment
        self._messages = messages
        self._size = -(-len(messages) // parts)

    def feed(self) -> None:
        if part := self._messages[self.sent : self.sent + self._size]:
            self._deployment.produce(part)
            self.sent += len(part)

    def finish(self) -> None:
        while self.sent < len(self._messages):
            self.feed()
