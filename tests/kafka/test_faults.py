"""Short versions of benchmarks.faults. The trials assert their own promises."""

from benchmarks.faults import one_broker
from tools.kafka import Broker


def test_kills_and_rebalances_change_nothing(broker, tmp_path, model_directory):
    assert "1,000 dead letters" in one_broker.kills(broker, tmp_path, model_directory, 100_000, 4)


def test_a_paused_instance_commits_nothing_stale(broker, tmp_path, model_directory):
    assert "800 dead letters" in one_broker.pause(broker, tmp_path, model_directory, 80_000)


def test_a_broker_restart_loses_nothing(kafka_installed, tmp_path, model_directory):
    with Broker(tmp_path) as broker:
        assert "600 dead letters" in one_broker.broker_restart(broker, tmp_path, model_directory, 60_000)


def test_the_trainer_killed_mid_fit_and_mid_publish(broker, tmp_path):
    assert "promoted" in one_broker.trainer_kills(broker, tmp_path)
