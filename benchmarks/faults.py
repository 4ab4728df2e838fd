"""Crashes, pauses and outages, with real Kafka and real processes, on the simulated fleet.

Each trial raises AssertionError if the daemon breaks its promise. The tests run short versions.
"""

import argparse
import asyncio
import json
import signal
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from aiokafka import TopicPartition

from benchmarks.common import changed
from monitor.ingest.batch import Batch
from monitor.kafka.connection import new_consumer, started
from monitor.replay import fit_on_history
from monitor.settings import load_settings
from monitor.simulate.airline import Airline, low_accelerometer
from monitor.store.models import save_models
from tools.daemon import Daemon, Deployment, as_messages, wait_for
from tools.kafka import Broker

QUICK = load_settings(Path(__file__).with_name("quick.toml"))
AIRCRAFT = 40

_MALFORMED = [
    b"{not json",
    b"\xff\xfe\x00",
    b"[1]",
    b'{"tail": null}',
    None,
    b'{"tail": "SIM000", "timestamp": "soon"}',
]


def fit_quickly(directory: Path) -> Path:
    directory.mkdir(parents=True, exist_ok=True)
    save_models(directory, fit_on_history(QUICK, Airline(QUICK, AIRCRAFT, 0).batches(1), 1, time.time()))
    return directory


def fly(records: int, seed: int = 1, faulty: tuple[int, ...] = (3, 7), aircraft: int = AIRCRAFT) -> Batch:
    airline, batches = Airline(QUICK, aircraft, seed, low_accelerometer(*faulty)), []
    while sum(map(len, batches)) < records:
        batches.append(airline.advance(300))
    return Batch.join(batches)[:records]


def with_malformed(records: int) -> list[tuple]:
    messages, rng = as_messages(fly(records), QUICK), np.random.default_rng(0)
    for at in rng.choice(records, records // 100, replace=False):
        messages[at] = messages[at][0], _MALFORMED[at % len(_MALFORMED)]
    return messages


def outcome(deployment: Deployment) -> dict:
    """All that must not depend on what befell the instances."""
    listed = deployment.command("units", "list", "--json")
    assert listed.returncode == 0, listed.stderr
    topic = deployment.topics.input
    return {
        "units": json.loads(listed.stdout)["units"],
        "events": sorted(json.dumps(event).replace(topic, "") for event in deployment.events()),
        "dead letters": sorted(repr(letter).replace(topic, "") for letter in deployment.dead_letters()),
    }


def drain(deployment: Deployment, messages: int) -> None:
    wait_for(lambda: deployment.committed() == messages, f"all {messages} messages to be committed", 300, 0.5)


def undisturbed(broker: str, directory: Path, model: Path, messages: list[tuple], partitions: int) -> dict:
    with Deployment(broker, directory, QUICK, kafka={"partitions": partitions}) as deployment:
        deployment.produce(messages)
        daemon = deployment.start("--model", model, "--pin").ready()
        drain(deployment, len(messages))
        assert daemon.stop() == 0
        return outcome(deployment)


def _compare(disturbed: dict, reference: dict) -> str:
    for name, expected in reference.items():
        assert expected, f"the undisturbed run has no {name}"
        different = [pair for pair in zip(disturbed[name], expected, strict=False) if pair[0] != pair[1]]
        assert disturbed[name] == expected, (
            f"{name}: {len(disturbed[name])} against {len(expected)}, first {different[:1]}"
        )
    verdicts = sum(entry["verdict"] == "anomalous" for entry in reference["units"])
    assert verdicts, "the undisturbed run has no verdict"
    return f"equal: {', '.join(f'{len(items):,} {name}' for name, items in reference.items())}, {verdicts} verdicts"


class Feeder:
    """Publishes the messages a part at a time, so that every disturbance meets work in flight."""

    def __init__(self, deployment: Deployment, messages: list[tuple], parts: int) -> None:
        self._deployment, self._rest, self._size = deployment, messages, -(-len(messages) // parts)

    def feed(self) -> None:
        part, self._rest = self._rest[: self._size], self._rest[self._size :]
        if part:
            self._deployment.produce(part)

    def finish(self) -> None:
        while self._rest:
            self.feed()


def kills(broker: str, directory: Path, model: Path, records: int, count: int, seed: int = 0) -> str:
    messages, rng = with_malformed(records), np.random.default_rng(seed)
    options = {"partitions": 6, "commit_interval": 0.05, "session_timeout": 3}
    with Deployment(broker, directory, QUICK, kafka=options) as deployment:
        feeder, alive = Feeder(deployment, messages, count + 1), []
        for _ in range(count):
            wanted = rng.integers(1, 4)
            while len(alive) > wanted:
                alive.pop(0).stop()
            alive += [deployment.start("--model", model, "--pin") for _ in range(wanted - len(alive))]
            victim = alive.pop(rng.integers(len(alive)))
            if rng.random() < 0.8:  # the others die while starting or restoring
                victim.ready()
            feeder.feed()
            time.sleep(rng.uniform(0, 0.25))
            victim.kill()
        feeder.finish()
        deployment.start("--model", model, "--pin")
        drain(deployment, records)
        return _compare(outcome(deployment), undisturbed(broker, directory, model, messages, 6))


def _units(daemon: Daemon) -> set[str]:
    return {sample.labels["unit"] for sample in daemon.samples("monitor_unit_scored_total")}


def pause(broker: str, directory: Path, model: Path, records: int) -> str:
    messages = with_malformed(records)
    # The long interval leaves the paused instance with scored records that it will try to commit on waking.
    with Deployment(broker, directory, QUICK, kafka={"partitions": 4, "commit_interval": 3}) as deployment:
        feeder, paused, other = (
            Feeder(deployment, messages, 4),
            *(deployment.start("--model", model, "--pin") for _ in range(2)),
        )

        def shared_out() -> bool:
            mine, theirs = _units(paused), _units(other)
            return bool(mine and theirs) and len(mine) + len(theirs) == len(mine | theirs) == AIRCRAFT

        feeder.feed()
        feeder.feed()
        paused.wait(shared_out, "each instance to hold part of the fleet")
        scored = paused.total("monitor_batch_duration_seconds_count")
        feeder.feed()
        paused.wait_total("monitor_batch_duration_seconds_count", scored + 1)
        paused.process.send_signal(signal.SIGSTOP)
        feeder.finish()
        drain(deployment, records)
        other.wait(lambda: len(_units(other)) == AIRCRAFT, "the other instance to take over")
        paused.process.send_signal(signal.SIGCONT)
        paused.wait(lambda: shared_out() and paused.get("/readyz")[0] == 200, "the instance to rejoin")
        assert (paused.stop(), other.stop()) == (0, 0)
        return _compare(outcome(deployment), undisturbed(broker, directory, model, messages, 4))


def broker_restart(broker: Broker, directory: Path, model: Path, records: int) -> str:
    messages = with_malformed(records)
    with Deployment(broker.address, directory, QUICK) as deployment:
        feeder, daemon = Feeder(deployment, messages, 3), deployment.start("--model", model, "--pin").ready()
        feeder.feed()
        daemon.wait_total("monitor_records_total", 1)
        feeder.feed()
        broker.kill()
        daemon.wait(lambda: daemon.get("/readyz")[0] == 503, "the daemon to be unready")
        assert daemon.get("/healthz")[0] == 200
        broker.start()
        daemon.ready()
        feeder.finish()
        drain(deployment, records)
        return _compare(outcome(deployment), undisturbed(broker.address, directory, model, messages, 2))


async def _kill_when_a_chunk_appears(deployment: Deployment, version: int, daemon: Daemon) -> None:
    consumer = new_consumer(deployment.settings.kafka, isolation_level="read_uncommitted", fetch_max_wait_ms=10)
    async with started(consumer), asyncio.timeout(200):
        consumer.assign([TopicPartition(deployment.topics.models, 0)])
        while not (await consumer.getone()).key.startswith(f"model/{version}/".encode()):
            pass
        daemon.process.kill()


def trainer_kills(broker: str, directory: Path) -> str:
    """Extra-trees make a model of many chunks, which takes long enough to publish to be caught at it."""
    sections = {
        "model": {"learner": "extra_trees", "parameters": {"n_estimators": 12, "min_samples_leaf": 1}, "n_bootstrap": 4}
    }
    with Deployment(broker, directory, QUICK, training={"warmup_records": 20_000}, **sections) as deployment:
        stream, daemon = fly(30_000, faulty=()), deployment.start().ready()
        deployment.send(stream[:26_000])
        (child,) = daemon.wait(psutil.Process(daemon.process.pid).children, "the fit to start")
        child.kill()
        daemon.wait_total("monitor_training_decisions_total", 1, outcome="failed")
        deployment.send(stream[26_000:28_000])
        daemon.wait_total("monitor_records_total", 28_000)
        asyncio.run(_kill_when_a_chunk_appears(deployment, 1, daemon))
        successor = deployment.start().ready()
        caught = "before its commit" if successor.total("monitor_model_version") == 0 else "just after its commit"
        successor.wait_total("monitor_model_version", 1)
        deployment.send(stream[28_000:])
        drain(deployment, len(stream))
        successor.wait_total("monitor_records_total", 1000, status="normal")
        assert successor.total("monitor_models_refused") == 0
        assert [event["outcome"] for event in deployment.events("model_decision")][:2] == ["failed", "promoted"]
        return f"scoring went on, and a later fit was promoted. The publisher died {caught}"


def memory(broker: str, directory: Path, records: int) -> str:
    settings, parts = changed(QUICK, training={"every_records": records // 10}), 40
    with Deployment(broker, directory, settings, kafka={"partitions": 6}) as deployment:
        flights, daemon, resident = fly(records // parts, faulty=(), aircraft=200), deployment.start().ready(), []
        span = np.ptp(flights.time) + 3600
        for part in range(parts):
            deployment.send(replace(flights, time=flights.time + part * span, cycle=flights.cycle + 1000 * part))
            daemon.wait_total("monitor_records_total", (part + 1) * len(flights))
            resident.append(daemon.total("process_resident_memory_bytes") / 1e6)
        early, late = np.median(resident[parts // 4 : parts // 2]), np.median(resident[-parts // 4 :])
        fits = daemon.total("monitor_training_decisions_total")
        assert fits >= 3 and late <= 1.1 * early, f"{fits} fits, MB: {np.round(resident)}"
        return f"{early:.0f} MB in the second quarter, {late:.0f} MB in the last, {fits:.0f} fits"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="kills, pause, broker, trainer or memory")
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as name, Broker(directory := Path(name)) as broker:
        model, address = fit_quickly(directory / "model"), broker.address
        trials: dict[str, Callable[[], str]] = {
            "kills": lambda: kills(address, directory, model, 1_000_000, 20),
            "pause": lambda: pause(address, directory, model, 400_000),
            "broker": lambda: broker_restart(broker, directory, model, 400_000),
            "trainer": lambda: trainer_kills(address, directory),
            "memory": lambda: memory(address, directory, 10_000_000),
        }
        for title in only or trials:
            print(f"{title}: {trials[title]()}", flush=True)


if __name__ == "__main__":
    main()
