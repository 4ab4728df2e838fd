"""What needs a broker of its own: a policy, an eager cleaner, and damage to its files."""

import asyncio
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import msgspec
import pytest
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import IllegalOperation, KafkaError

from benchmarks.faults import QUICK
from monitor.kafka.cluster import describe_configs
from monitor.kafka.inspection import send_command, shared_now
from monitor.kafka.provisioning import ensure_topics
from monitor.training.controls import Command
from tests.kafka.support import create, flights, settles_at, transact
from tools.daemon import Deployment, wait_for
from tools.kafka import Broker, libraries

BATCH_HEADER_BYTES = 61


@pytest.fixture(scope="module")
def own_broker(kafka_installed, tmp_path_factory):
    directory = tmp_path_factory.mktemp("broker")
    source = Path(__file__).with_name("StrictPolicy.java")
    compiler = ["java", "-m", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none"]
    (clients,) = libraries().glob("kafka-clients-*.jar")
    subprocess.run([*compiler, "-cp", clients, "-d", directory, source], check=True)
    properties = {"create.topic.policy.class.name": "StrictPolicy", "log.cleaner.backoff.ms": "100"}
    with Broker(directory, properties=properties) as broker:
        yield broker


@pytest.fixture
def deployment(own_broker, tmp_path):
    sections = {"kafka": {"partitions": 1}, "training": {"enabled": False}}
    with Deployment(own_broker.address, tmp_path, QUICK, **sections) as own:
        yield own


@pytest.mark.parametrize(("group", "mebibytes"), [("strict", 50), ("lenient", 16)])
def test_topics_get_the_best_settings_that_the_broker_accepts(deployment, group, mebibytes):
    deployment.reconfigure(kafka={"group_id": group})
    deployment.admin(lambda admin: ensure_topics(admin, deployment.settings))
    state = deployment.topics.state
    config = deployment.admin(lambda admin: describe_configs(admin, ConfigResourceType.TOPIC, [state]))[state]
    assert (config["cleanup.policy"], int(config["segment.bytes"])) == ("compact", mebibytes * 2**20)


def test_commands_are_kept_where_the_retention_is_capped(deployment):
    deployment.reconfigure(kafka={"group_id": "capped"})
    deployment.admin(lambda admin: ensure_topics(admin, deployment.settings))
    commands = deployment.topics.commands
    config = deployment.admin(lambda admin: describe_configs(admin, ConfigResourceType.TOPIC, [commands]))[commands]
    assert config["cleanup.policy"] == "compact"
    assert deployment.command("models", "pause").returncode == 0
    assert deployment.start().ready().total("monitor_training_paused") == 1


def test_an_earlier_releases_commands_outlive_compaction_with_their_order_and_numbers(deployment):
    settings = deployment.settings
    topic = deployment.topics.commands
    earlier = [Command("pause"), Command("repaired", unit="A"), Command("pin", 3)]
    deployment.produce([(None, msgspec.json.encode(command), 0) for command in earlier], topic)
    for command in (Command("resume"), Command("repaired", unit="B")):
        asyncio.run(send_command(settings, command))

    def controls():
        return replace(asyncio.run(shared_now(settings)).controls, log=None)

    before = controls()
    assert (before.paused, before.pins, [number for number, _ in before.requests]) == (False, [3], [1, 4])
    for _ in range(2):
        deployment.admin(lambda admin: ensure_topics(admin, settings))
    assert len(deployment.read(topic)) == 8 and controls() == before

    eager = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"}
    deployment.admin(lambda admin: admin.alter_configs([ConfigResource(ConfigResourceType.TOPIC, topic, eager)]))

    def is_compacted():
        asyncio.run(send_command(settings, Command("unpin", 9)))  # only a segment that is closed is compacted
        return all(message.key for message in deployment.read(topic))

    wait_for(is_compacted, "compaction")
    assert controls() == before


def has_empty_batch(directory):
    for segment in directory.glob("*.log"):
        try:
            data = segment.read_bytes()
        except FileNotFoundError:
            continue  # the cleaner is at work
        while data:
            size = 12 + int.from_bytes(data[8:12])
            if size == BATCH_HEADER_BYTES and data[22] & 0x20:  # the attribute of a control batch
                return True
            data = data[size:]
    return False


def test_a_compacted_input_with_an_emptied_marker(own_broker, deployment):
    topic = deployment.topics.input
    eager = {"segment_ms": 100, "delete_retention_ms": 1, "min_cleanable_dirty_ratio": 0}
    create(deployment, topic, cleanup_policy="compact", **eager)
    _, value = flights(1)[0]
    # The batch that is kept is the last trace of a producer, such as the marker that fenced off its predecessor.
    with pytest.raises((KafkaError, IllegalOperation, AssertionError)):
        transact(deployment, [(b"key", value)], meanwhile=lambda: transact(deployment, []))

    def compacted():
        deployment.produce([(b"key", value)])
        return has_empty_batch(own_broker.data / f"{topic}-0")

    wait_for(compacted, "the cleaner to empty the marker's batch", 40)
    deployment.produce((b"%d" % number, value) for number in range(100))
    daemon = deployment.start()
    daemon.wait_total("monitor_records_total", 101)
    assert daemon.total("monitor_reconnects_total") == 0
    assert "discards the records" in deployment.command("check").stdout


def test_a_lost_tail_is_not_counted_again(own_broker, deployment, tmp_path):
    """The broker loses the last 200 messages of three inputs, and then takes none, fewer, or more than it lost."""
    messages = flights(1500)
    sections = {"kafka": {"partitions": 1}, "training": {"enabled": False}}
    with (
        Deployment(own_broker.address, tmp_path, QUICK, **sections) as fewer,
        Deployment(own_broker.address, tmp_path, QUICK, **sections) as more,
    ):
        sizes = {}
        for own in (deployment, fewer, more):
            own.produce(messages[:800])
            (segment,) = (own_broker.data / f"{own.topics.input}-0").glob("*.log")
            sizes[segment] = segment.stat().st_size
            own.produce(messages[800:1000])
            own.start()
        for own in (deployment, fewer, more):
            settles_at(own.daemons[0], 1000)
        assert fewer.daemons[0].stop() == more.daemons[0].stop() == 0
        own_broker.kill()
        for segment, size in sizes.items():
            segment.write_bytes(segment.read_bytes()[:size])
        own_broker.start()
        time.sleep(1)  # for it to lead its partitions again

        fewer.produce(messages[1000:1100])
        more.produce(messages[1000:])
        daemons = {deployment.daemons[0]: 1000, fewer.start(): 100, more.start(): 500}
        for daemon, records in daemons.items():
            daemon.wait_total("monitor_input_last_gap_timestamp_seconds", 1, cause="truncated")
            settles_at(daemon, records)
            assert "Going on from offset 800" in daemon.log
