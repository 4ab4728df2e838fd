"""Short versions of benchmarks.faults. The trials assert their own promises."""

import asyncio
import gc

import pytest
from aiokafka.errors import KafkaError

from benchmarks.faults import one_broker
from monitor.kafka.provisioning import ensure_topics
from monitor.kafka.writer import Writer
from tools.kafka import Broker


def test_kills_and_rebalances_change_nothing(broker, tmp_path, model_directory):
    assert "1,000 dead letters" in one_broker.kills(broker, tmp_path, model_directory, 100_000, 4)


def test_a_paused_instance_commits_nothing_stale(broker, tmp_path, model_directory):
    assert "800 dead letters" in one_broker.pause(broker, tmp_path, model_directory, 80_000)


def test_a_fenced_writer_raises_and_logs_no_traceback(deployment, caplog):
    deployment.admin(lambda admin: ensure_topics(admin, deployment.settings))

    async def take_over():
        old, new = (Writer(deployment.settings, "owner") for _ in range(2))
        await old.start()
        await new.start()
        with pytest.raises(KafkaError, match="Fenced"):
            await old.write([old.parcel(deployment.topics.events, 0, [(b"key", b"stale")])])
        await old.stop()
        await new.stop()

    asyncio.run(take_over())
    gc.collect()  # asyncio reports a failure that nobody awaited when its future is freed
    assert [record.getMessage() for record in caplog.records if record.exc_info] == []
    assert deployment.read(deployment.topics.events) == []


def test_a_broker_restart_loses_nothing(kafka_installed, tmp_path, model_directory):
    with Broker(tmp_path) as broker:
        assert "600 dead letters" in one_broker.broker_restart(broker, tmp_path, model_directory, 60_000)


def test_the_trainer_killed_mid_fit_and_mid_publish(broker, tmp_path):
    assert "promoted" in one_broker.trainer_kills(broker, tmp_path)
