"""Three brokers and two instances, which are killed in turn. Held values and memory are part of the state."""

from pathlib import Path

import numpy as np

from benchmarks.faults import QUICK, Feeder, compare_with_calm_run, drain, fit_quickly, fly, shared_out, with_malformed
from monitor.ingest.batch import Batch
from monitor.kafka.cluster import describe_topics
from monitor.kafka.provisioning import ensure_topics
from monitor.settings import Settings
from tools.daemon import Deployment, wait_for
from tools.kafka import Cluster

_SLOW_SENSORS = ("air_temperature", "gross_weight")


def _settings() -> Settings:
    document = QUICK.model_dump()
    # No record is closed by the wall clock, which no two runs would share.
    document["records"] |= {"hold": "10s", "close_after": "1h"}
    document["targets"][0]["memory"] = True
    return Settings(**document)


def _with_slow_sensors(batch: Batch) -> Batch:
    """Some sensors are read only every fourth second, so most records need held values."""
    for name in _SLOW_SENSORS:
        batch.values[np.floor(batch.time) % 4 != 0, QUICK.fields.index(name)] = np.nan
    return batch


def _partitions(deployment: Deployment) -> list[dict]:
    described = deployment.admin(lambda admin: describe_topics(admin, deployment.topics))
    return [partition for topic in described.values() for partition in topic["partitions"]]


def _replicas_with_a_broker_down(cluster: Cluster, directory: Path) -> set[int]:
    newcomer = Deployment(cluster.address, directory, QUICK)
    newcomer.admin(lambda admin: ensure_topics(admin, newcomer.settings))
    return {len(partition["replicas"]) for partition in _partitions(newcomer)}


def kills_in_turn(directory: Path, records: int) -> str:
    settings = _settings()
    model = fit_quickly(directory / "model", settings)
    messages = with_malformed(_with_slow_sensors(fly(records)))
    options = {"partitions": 6, "commit_interval": 0.1, "session_timeout": 10}
    with Cluster(directory) as cluster, Deployment(cluster.address, directory, settings, kafka=options) as deployment:
        feeder = Feeder(deployment, messages, parts=2 + 3 * len(cluster.brokers))
        pair = [deployment.start("--model", model, "--pin").ready() for _ in range(2)]
        feeder.feed()
        feeder.feed()
        for node, broker in cluster.brokers.items():
            wait_for(lambda: shared_out(*pair), "each instance to hold part of the fleet")
            wait_for(lambda: all(len(own["isr"]) == 3 for own in _partitions(deployment)), "all replicas to be in sync")
            led = sum(partition["leader"] == node for partition in _partitions(deployment))
            assert led, f"broker {node} leads nothing"
            reconnects = [daemon.total("monitor_reconnects_total") for daemon in pair]
            feeder.feed()
            broker.kill()
            feeder.feed()
            drain(deployment, feeder.sent)
            for daemon, before in zip(pair, reconnects, strict=True):
                assert daemon.total("monitor_reconnects_total") == before, f"it started over:\n{daemon.log}"
                assert daemon.total("monitor_input_last_gap_timestamp_seconds") == 0, daemon.log
            assert _replicas_with_a_broker_down(cluster, directory) == {3}
            broker.start()

            feeder.feed()
            pair.pop(0).kill()
            pair.append(deployment.start("--model", model, "--pin").ready())
        feeder.finish()
        drain(deployment, records)
        return f"no instance started over when a broker died; {compare_with_calm_run(deployment, model, messages)}"
