"""The trials that one broker is enough for. The tests run short versions."""

import asyncio
import signal
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from aiokafka import TopicPartition

from benchmarks.common import changed
from benchmarks.faults import (
    AIRCRAFT,
    QUICK,
    Feeder,
    compare_with_calm_run,
    drain,
    fly,
    shared_out,
    units_of,
    with_malformed,
)
from monitor.kafka.connection import new_consumer, started
from tools.daemon import Daemon, Deployment
from tools.kafka import Broker


def kills(broker: str, directory: Path, model: Path, records: int, count: int, seed: int = 0) -> str:
    messages = with_malformed(fly(records))
    rng = np.random.default_rng(seed)
    options = {"partitions": 6, "commit_interval": 0.05, "session_timeout": 3}
    with Deployment(broker, directory, QUICK, kafka=options) as deployment:
        feeder = Feeder(deployment, messages, count + 1)
        alive = []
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
        return compare_with_calm_run(deployment, model, messages)


def pause(broker: str, directory: Path, model: Path, records: int) -> str:
    messages = with_malformed(fly(records))
    # The long interval leaves the paused instance with scored records that it will try to commit on waking.
    with Deployment(broker, directory, QUICK, kafka={"partitions": 4, "commit_interval": 3}) as deployment:
        feeder = Feeder(deployment, messages, 4)
        paused = deployment.start("--model", model, "--pin")
        other = deployment.start("--model", model, "--pin")
        feeder.feed()
        feeder.feed()
        paused.wait(lambda: shared_out(paused, other), "each instance to hold part of the fleet")
        scored = paused.total("monitor_batch_duration_seconds_count")
        feeder.feed()
        paused.wait_total("monitor_batch_duration_seconds_count", scored + 1)
        paused.process.send_signal(signal.SIGSTOP)
        feeder.finish()
        drain(deployment, records)
        other.wait(lambda: len(units_of(other)) == AIRCRAFT, "the other instance to take over")
        paused.process.send_signal(signal.SIGCONT)
        paused.wait(lambda: shared_out(paused, other) and paused.get("/readyz")[0] == 200, "the instance to rejoin")
        assert (paused.stop(), other.stop()) == (0, 0)
        return compare_with_calm_run(deployment, model, messages)


def broker_restart(broker: Broker, directory: Path, model: Path, records: int) -> str:
    messages = with_malformed(fly(records))
    with Deployment(broker.address, directory, QUICK) as deployment:
        feeder = Feeder(deployment, messages, 3)
        daemon = deployment.start("--model", model, "--pin").ready()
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
        assert daemon.total("monitor_input_last_gap_timestamp_seconds") == 0
        return compare_with_calm_run(deployment, model, messages)


async def _kill_when_a_chunk_appears(deployment: Deployment, version: int, daemon: Daemon) -> None:
    consumer = new_consumer(deployment.settings.kafka, isolation_level="read_uncommitted", fetch_max_wait_ms=10)
    async with started(consumer), asyncio.timeout(200):
        consumer.assign([TopicPartition(deployment.topics.models, 0)])
        while not (await consumer.getone()).key.startswith(f"model/{version}/".encode()):
            pass
        daemon.process.kill()


def trainer_kills(broker: str, directory: Path) -> str:
    """Extra-trees make a model of many chunks, which takes long enough to publish to be caught at it."""
    model = {"learner": "extra_trees", "parameters": {"n_estimators": 12, "min_samples_leaf": 1}, "n_bootstrap": 4}
    with Deployment(broker, directory, QUICK, training={"warmup_records": 20_000}, model=model) as deployment:
        stream = fly(30_000, faulty=())
        daemon = deployment.start().ready()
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
    settings = changed(QUICK, training={"every_records": records // 10})
    parts = 40
    with Deployment(broker, directory, settings, kafka={"partitions": 6}) as deployment:
        flights = fly(records // parts, faulty=(), aircraft=200)
        span = np.ptp(flights.time) + 3600
        daemon = deployment.start().ready()
        resident = []
        for part in range(parts):
            deployment.send(replace(flights, time=flights.time + part * span, cycle=flights.cycle + 1000 * part))
            daemon.wait_total("monitor_records_total", (part + 1) * len(flights))
            resident.append(daemon.total("process_resident_memory_bytes") / 1e6)
        early = np.median(resident[parts // 4 : parts // 2])
        late = np.median(resident[-parts // 4 :])
        fits = daemon.total("monitor_training_decisions_total")
        assert fits >= 3 and late <= 1.1 * early, f"{fits} fits, MB: {np.round(resident)}"
        return f"{early:.0f} MB in the second quarter, {late:.0f} MB in the last, {fits:.0f} fits"
