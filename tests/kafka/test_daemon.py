import json
from dataclasses import replace

import numpy as np
import pytest
from aiokafka.admin import NewPartitions, NewTopic

from benchmarks.faults import AIRCRAFT, QUICK, drain, fly
from monitor.kafka.shared import model_messages
from monitor.store.codec import FORMAT
from tests.commands.test_long_running import reloads_tolerances
from tools.daemon import Deployment, as_messages
from tools.kafka import free_port


def anomalous(daemon):
    return {entry["unit"] for entry in daemon.units() if entry["verdict"] == "anomalous"}


def test_with_the_broker_away_it_retries_says_so_and_is_not_ready(tmp_path):
    with Deployment(f"127.0.0.1:{free_port()}", tmp_path, QUICK, log={"format": "json"}) as deployment:
        daemon = deployment.start()
        daemon.wait_total("monitor_reconnects_total", 2)
        assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
        assert daemon.stop() == 0
        assert any("Retrying" in json.loads(line)["message"] for line in daemon.log.splitlines())
        check = deployment.command("check")
        assert (check.returncode, "kafka.bootstrap_servers" in check.stderr) == (2, True)


@pytest.mark.parametrize("guarantee", ["exactly_once", "at_least_once"])
def test_sigterm_commits_and_a_restart_goes_on(deployment, model_directory, guarantee):
    deployment.reconfigure(kafka={"guarantee": guarantee, "commit_interval": "1h"})
    batch, daemon = fly(6000), deployment.start("--model", model_directory).ready()
    deployment.send(batch[:3000])
    daemon.wait(
        lambda: (
            daemon.samples("monitor_consumer_lag")
            and daemon.total("monitor_batch_duration_seconds_count")
            and daemon.total("monitor_consumer_lag") == 0
        ),
        "no lag",
    )
    daemon.wait_total("monitor_trainer", 1)
    assert deployment.committed() < 3000
    assert daemon.stop() == 0
    assert deployment.committed() == 3000
    deployment.send(batch[3000:])
    deployment.reconfigure(kafka={"commit_interval": 0.1})
    restarted = deployment.start()  # on an empty disk, with no --model
    restarted.wait_total("monitor_records_total", 3000)
    assert restarted.total("monitor_records_total") == 3000
    assert restarted.total("monitor_records_total", status="no_model") == 0
    assert (
        restarted.total("monitor_unit_scored_total")
        > 0.95 * (batch.values[:, QUICK.fields.index("airspeed")] > 50).sum()
    )


def test_compressed_input_dead_letters_and_limits(deployment, model_directory):
    deployment.reconfigure(limits={"message_bytes": 5000, "units": 1000, "exported_units": 5}, kafka={"partitions": 1})
    messages = as_messages(fly(60_000), QUICK)
    for at, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        deployment.produce(messages[at * 15_000 : (at + 1) * 15_000], compression=codec)
    key, good = messages[-1]
    deployment.produce([(key, b"\x00junk"), (key, None), (key, b" " * 6000), (key, b'[%s, {"tail": ""}]' % good)])
    assert "hold" in deployment.command("check").stdout
    daemon = deployment.start("--model", model_directory, "--pin")
    daemon.wait_total("monitor_dead_letters_total", 4)
    assert daemon.total("monitor_records_total") == 60_001
    letters = deployment.dead_letters()
    assert [(own["reason"], own["offset"], own["value"]) for own in letters] == [
        ("invalid_json", "60000", b"\x00junk"),
        ("tombstone", "60001", None),
        ("too_large", "60002", b" " * 5000),
        ("bad_time", "60003", b'{"tail": ""}'),
    ]
    assert (letters[2]["truncated_from"], letters[3]["element"]) == ("6000", "1")
    exported = {sample.labels["unit"] for sample in daemon.samples("monitor_unit_anomalous")}
    assert len(exported) == 5 and set() < anomalous(daemon) <= exported
    assert daemon.total("monitor_units", exported="false") == len(daemon.units()) - 5


def test_models_and_commands_reach_every_instance(deployment, model_directory, model):
    both = [deployment.start("--model", model_directory).ready() for _ in range(2)]

    def all_have(name, value):
        for daemon in both:
            daemon.wait(lambda daemon=daemon: daemon.samples(name) and daemon.total(name) == value, f"{name} = {value}")

    def command(*words, code=0):
        result = deployment.command(*words)
        assert result.returncode == code, result.stderr
        return result.stdout + result.stderr

    deployment.send(fly(150_000))
    drain(deployment, 150_000)
    both[0].wait(lambda: set.union(*map(anomalous, both)) == {"SIM003", "SIM007"}, "two verdicts")
    assert sum(daemon.total("monitor_trainer") for daemon in both) == 1
    assert "SIM003" in command("units", "repaired", "sim003", code=2)
    command("units", "repaired", "SIM003")
    both[0].wait(lambda: set.union(*map(anomalous, both)) == {"SIM007"}, "the repair")
    assert [event["cause"] for event in deployment.events("verdict_closed")] == ["repaired"]
    command("units", "exclude", "SIM001", "--from", "2026-01-01")
    command("models", "pause")
    all_have("monitor_training_paused", 1)
    command("models", "retrain")
    (decision,) = both[0].wait(lambda: deployment.events("model_decision"), "the fit")
    assert decision["cause"] == "request" and {"spa_p_value", "risk_bound", "flagged"} <= decision["figures"].keys()

    deployment.produce(model_messages(replace(model, version=10)), deployment.topics.models)
    all_have("monitor_model_version", 10)
    chunk, manifest = model_messages(replace(model, version=11))
    newer = [
        (key.replace(b"11", b"12"), value[:9] + bytes([FORMAT + 1]) + value[10:]) for key, value in (chunk, manifest)
    ]
    deployment.produce(
        [(chunk[0], chunk[1][:-1]), manifest, *newer, (b"model/13", manifest[1])], deployment.topics.models
    )
    all_have("monitor_models_refused", 3)
    all_have("monitor_model_version", 10)
    assert all(words in both[1].log for words in ("corrupt", "upgrade", "incomplete, with 0 of 1"))
    command("models", "pin", 1)
    all_have("monitor_model_version", 1)
    command("models", "unpin")
    all_have("monitor_model_version", 10)
    command("models", "rollback")
    all_have("monitor_model_version", decision["model"] or 1)
    assert "rolled back" in command("models", "list")


def test_drift_is_judged_across_instances(deployment, model_directory):
    deployment.reconfigure(training={"warmup_records": 100_000})
    both = [deployment.start("--model", model_directory).ready() for _ in range(2)]
    batch = fly(100_000, faulty=())
    few = batch.unit < "SIM016"
    batch.values[few, -1] *= 1.2
    batch.values[~few & (np.arange(len(batch)) >= 70_000), -1] *= 1.2
    messages = [(*message, int(own)) for message, own in zip(as_messages(batch, QUICK), few, strict=True)]
    for start in range(0, 70_000, 10_000):
        deployment.produce(messages[start : start + 10_000])
        drain(deployment, start + 10_000)
    # Every unit of one instance has moved, but that is not most of the fleet.
    assert len(set.union(*map(anomalous, both))) >= 14
    assert deployment.events("drift_started") == []
    deployment.produce(messages[70_000:86_000])
    for daemon in both:
        daemon.wait_total("monitor_fleet_drift", 1)
    assert len(both[0].wait(lambda: deployment.events("drift_started"), "the event")) == 1


def test_a_changed_configuration_restarts_only_the_changed_target(deployment, model_directory):
    batch, first = fly(61_000), deployment.start("--model", model_directory, "--pin")
    deployment.send(batch[:60_000])
    drain(deployment, 60_000)
    first.wait(lambda: anomalous(first), "a verdict")
    assert first.stop() == 0
    before, fuel = deployment.command("units", "list", "--json").stdout, QUICK.targets[0].model_dump()
    deployment.reconfigure(targets=[fuel, {"name": "altitude", "features": ["air_temperature"]}])
    second = deployment.start().ready()
    assert [entry | {"rank": 0} for entry in second.units() if entry["target"] == "fuel_flow"] == [
        entry | {"rank": 0} for entry in json.loads(before)["units"]
    ]
    assert second.stop() == 0
    deployment.reconfigure(targets=[fuel | {"features": ["airspeed"]}])
    third = deployment.start()
    deployment.produce(as_messages(batch[60_000:], QUICK))
    third.wait_total("monitor_records_total", 1000)
    assert third.total("monitor_unit_scored_total") == 0
    assert "configuration of a target has changed" in third.log
    assert {event["cause"] for event in deployment.events("verdict_closed")} == {"reconfigured"}


def test_more_partitions_and_unkeyed_input_lose_no_count(deployment, model_directory):
    batch, daemon = fly(9000), deployment.start("--model", model_directory, "--pin").ready()
    deployment.send(batch[:3000])
    daemon.wait_total("monitor_records_total", 3000)
    deployment.admin(lambda admin: admin.create_partitions({deployment.topics.input: NewPartitions(3)}))
    daemon.wait(lambda: "partitions [0, 1, 2]" in daemon.log, "the new partition")
    deployment.produce((None, value, at % 3) for at, (_, value) in enumerate(as_messages(batch[3000:], QUICK)))
    daemon.wait_total("monitor_records_total", 9000)
    series = daemon.samples("monitor_unit_scored_total")
    assert len(series) == len(set(batch.unit)) <= AIRCRAFT
    assert sum(sample.value for sample in series) == sum(
        daemon.total("monitor_records_total", status=s) for s in ("normal", "flagged")
    )
    assert daemon.total("monitor_unkeyed_units_total") > 0
    assert "Units that move keep their state" in daemon.log and "not keyed by unit" in daemon.log
    check = deployment.command("check")
    assert (check.returncode, "Key the messages by unit" in check.stderr) == (2, True)


def test_sighup_reloads_tolerances_and_limits(deployment, model_directory):
    deployment.send(fly(30_000))
    daemon = deployment.start("--model", model_directory, "--pin")
    daemon.wait_total("monitor_records_total", 30_000)
    reloads_tolerances(daemon, deployment.config, deployment.settings)
    assert deployment.events("alert")[-1]["severity"] == "critical"


def test_silent_units_expire_from_memory_and_from_the_state(deployment):
    deployment.reconfigure(limits={"expire_after": 1})
    deployment.send(batch := fly(500))
    daemon = deployment.start()
    daemon.wait_total("monitor_expired_units_total", len(set(batch.unit)))
    assert daemon.units() == json.loads(deployment.command("units", "list", "--json").stdout)["units"] == []


def test_missing_and_wrong_topics_are_named_with_the_commands_to_fix_them(deployment):
    deployment.reconfigure(kafka={"create_topics": False})
    result = deployment.command("run", env={"MONITOR_HTTP__PORT": "0"})
    assert result.returncode == 2
    assert f"--create --topic {deployment.topics.state} --partitions 2 --config cleanup.policy=compact" in result.stderr
    deployment.admin(lambda admin: admin.create_topics([NewTopic(deployment.topics.state, 2, 1)]))
    deployment.reconfigure(kafka={"create_topics": True})
    for command in ("run", "check"):
        result = deployment.command(command, env={"MONITOR_HTTP__PORT": "0"})
        assert (result.returncode, "--add-config cleanup.policy=compact" in result.stderr) == (2, True)


def test_check_finds_a_field_that_the_messages_lack(deployment):
    deployment.send(fly(100))
    deployment.reconfigure(targets=[{"name": "fuel_flow", "features": ["altitud"]}])
    result = deployment.command("check")
    assert (result.returncode, "Did you mean 'altitude'" in result.stderr) == (2, True)
