import asyncio

import pytest
from aiokafka.client import AIOKafkaClient
from aiokafka.errors import KafkaConnectionError
from aiokafka.protocol.coordination import FindCoordinatorRequest

from benchmarks.faults import fly
from monitor.kafka import connection
from monitor.kafka.topic_check import check_topics
from monitor.kafka.writer import Writer
from monitor.offline.history import history_of
from monitor.store.models import save_models
from tests.kafka.support import create, expire, flights
from tests.support import small


@pytest.mark.parametrize(
    ("name", "config", "kind", "cure"),
    [
        ("events", {"max_message_bytes": 100_000}, "fatal", "max.message.bytes=600000"),
        ("events", {"min_insync_replicas": 2}, "faults", "min.insync.replicas=1"),
        ("events", {"cleanup_policy": "compact"}, "faults", "cleanup.policy=delete"),
        ("commands", {"retention_ms": 86_400_000}, "fatal", "retention.ms=-1"),
        ("input", {"cleanup_policy": "compact"}, "risks", "cleanup.policy=delete"),
    ],
)
def test_a_harmful_setting_is_named_with_its_cure(deployment, name, config, kind, cure):
    topic = getattr(deployment.topics, name)
    create(deployment, topic, **config)
    findings = vars(deployment.admin(lambda admin: check_topics(admin, deployment.settings)))
    (finding,) = findings.pop(kind)
    assert finding.endswith(f"--topic {topic} --add-config {cure}")
    assert not any(findings.values())


def test_the_training_sample_outlives_its_topics_retention(deployment):
    deployment.reconfigure(training={"warmup_records": 3000}, model={"learner": "linear", "parameters": {}})
    deployment.produce(flights(6000))
    first = deployment.start()
    first.wait_total("monitor_model_version", 1)
    first.wait(lambda: any(own.key.startswith(b"sample/") for own in deployment.read(deployment.topics.models)), "copy")
    assert first.stop() == 0
    expire(deployment, deployment.topics.samples)
    assert deployment.read(deployment.topics.samples) == []

    second = deployment.start().ready()
    assert deployment.command("models", "retrain").returncode == 0
    second.wait(lambda: "(request)" in second.log, "a fit on the old records")
    assert int(second.log.split("fitting on ")[-1].split()[0]) >= 3000


def test_retraining_keeps_the_history_even_after_a_restart_without_the_model_directory(deployment, model, tmp_path):
    deployment.reconfigure(model={"learner": "linear", "parameters": {}})
    history = history_of(deployment.settings, [fly(20_000, seed=3, faulty=())]).samples
    save_models(tmp_path, [model], history)
    first = deployment.start("--model", tmp_path).ready()
    first.wait(lambda: any(own.key.startswith(b"sample/") for own in deployment.read(deployment.topics.models)), "copy")
    assert first.stop() == 0

    second = deployment.start().ready()
    assert deployment.command("models", "retrain").returncode == 0
    second.wait(lambda: "(request)" in second.log, "a fit on the history")
    assert int(second.log.split("fitting on ")[-1].split()[0]) == len(history[model.key])


@pytest.mark.parametrize("value", ['["a", "b"]', '[ "a","b" ]'])
def test_a_variable_gives_several_topics(monkeypatch, value):
    monkeypatch.setenv("MONITOR_KAFKA__TOPIC", value)
    assert small().kafka.topics == ["a", "b"]


@pytest.mark.parametrize(
    ("kafka", "complaint"),
    [
        ({"topic": []}, "different names"),
        ({"topic": "a,b"}, "not a topic's name"),
        ({"topic": ["a", "a"]}, "different names"),
        ({"security_protocol": "SASL_SSL", "sasl_mechanism": "OAUTHBEARER"}, "either oauth_token_url or"),
        ({"oauth_token_command": ["token"]}, "need security_protocol"),
    ],
)
def test_settings_that_cannot_work_are_refused(kafka, complaint):
    with pytest.raises(ValueError, match=complaint):
        small(kafka=kafka)


def test_an_idle_connection_is_closed_before_azure_drops_it(deployment, monkeypatch):
    kafka = deployment.settings.kafka
    assert connection.client_options(kafka)["connections_max_idle_ms"] < 240_000
    monkeypatch.setattr(connection, "_IDLE_MS", 300)
    create(deployment, deployment.topics.input)

    async def send_after_a_pause():
        async with connection.started(connection.new_producer(kafka, metadata_max_age_ms=60_000)) as producer:
            await producer.send_and_wait(deployment.topics.input, b"first", partition=0)
            used = list(producer.client._conns.values())
            await asyncio.sleep(1.5)
            assert used and not any(link.connected() for link in used)
            return await producer.send_and_wait(deployment.topics.input, b"second", partition=0)

    assert asyncio.run(send_after_a_pause()).offset == 1


def test_a_writer_goes_on_if_its_connection_breaks_while_it_looks_for_a_coordinator(deployment, monkeypatch):
    create(deployment, deployment.topics.input)
    breaks = [KafkaConnectionError("closed")]
    send = AIOKafkaClient.send

    async def breaking_send(client, node, request, **options):
        if isinstance(request, FindCoordinatorRequest) and breaks:
            raise breaks.pop()
        return await send(client, node, request, **options)

    async def write():
        writer = Writer(deployment.settings, "test")
        await writer.start()
        await writer.write([writer.parcel(deployment.topics.input, 0, [(b"key", b"value")])])
        await writer.stop()
        messages = connection.read_all(deployment.settings.kafka, deployment.topics.input, 0)
        return [message.value async for some in messages for message in some]

    monkeypatch.setattr(AIOKafkaClient, "send", breaking_send)
    assert asyncio.run(write()) == [b"value"]
    assert not breaks
