"""An input that changes under the daemon, is held up, or is spread badly."""

import signal
import time
import zlib
from contextlib import contextmanager

from benchmarks.faults import QUICK, drain, fly
from tests.kafka.support import create, delete, expire, flights, settles_at, transact


@contextmanager
def frozen(daemon):
    """It wakes up to whatever was done meanwhile, with no error from the broker to warn it."""
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        daemon.process.send_signal(signal.SIGCONT)


def gap_causes(daemon):
    samples = daemon.samples("monitor_input_last_gap_timestamp_seconds")
    return {sample.labels["cause"] for sample in samples if sample.value}


def test_a_topic_that_is_cut_or_made_anew(deployment):
    deployment.reconfigure(kafka={"partitions": 1, "session_timeout": 60}, training={"enabled": False})
    topic = deployment.topics.input
    messages = flights(3000)
    deployment.produce(messages[:400])
    daemon = deployment.start()
    settles_at(daemon, 400)

    with frozen(daemon):
        delete(deployment, topic)
        create(deployment, topic)
        deployment.produce(messages[400:1000])  # past the old offset
    settles_at(daemon, 1000)
    assert (gap_causes(daemon), daemon.total("monitor_input_lost_total")) == ({"replaced"}, 0)

    with frozen(daemon):
        time.sleep(0.5)  # outlasts a fetch that was under way
        deployment.produce(messages[1000:1500])
        expire(deployment, topic, 900)
    daemon.wait(lambda: "expired" in gap_causes(daemon), "the gap")
    settles_at(daemon, 1200)
    assert daemon.total("monitor_input_lost_total") == 300
    assert "300 messages, from offset 600, expired" in daemon.log

    delete(deployment, topic)
    daemon.wait(lambda: "does not exist" in daemon.get("/readyz")[1], "the reason")
    create(deployment, topic)
    deployment.produce(messages[1500:1600])  # short of the old offset
    settles_at(daemon, 1300)
    assert (daemon.total("monitor_reconnects_total"), daemon.stop()) == (0, 0)

    delete(deployment, topic)
    create(deployment, topic)
    deployment.produce(messages[1600:])
    restarted = deployment.start()
    settles_at(restarted, 1400)
    assert gap_causes(restarted) == {"replaced"}


def test_transactions_of_other_producers(deployment):
    deployment.reconfigure(kafka={"partitions": 1}, training={"enabled": False})
    messages = flights(1500)
    deployment.produce(messages[:100])
    daemon = deployment.start()
    settles_at(daemon, 100)

    def while_open():
        daemon.wait_total("monitor_input_blocked_seconds", 1)
        assert daemon.total("monitor_consumer_lag") == 1000
        assert "1000 messages" in deployment.command("check").stdout

    transact(deployment, messages[100:1100], commit=False, meanwhile=while_open)
    settles_at(daemon, 100)
    daemon.wait(lambda: not daemon.samples("monitor_input_blocked_seconds"), "the end of the wait")
    check = deployment.command("check")
    assert "last 100 messages" in check.stdout and "no messages" not in check.stdout

    # Neither aborted messages nor markers are input, so their expiry is no loss.
    drain(deployment, 1101)
    assert daemon.stop() == 0
    expire(deployment, deployment.topics.input)
    deployment.produce(messages[1100:])
    restarted = deployment.start()
    settles_at(restarted, 400)
    assert gap_causes(restarted) == set()


def test_two_partitioners_are_noticed_across_instances(deployment):
    deployment.reconfigure(training={"enabled": False})
    both = [deployment.start().ready() for _ in range(2)]
    messages = flights(2000)
    deployment.produce(messages[:1000])  # as Java's producer would
    drain(deployment, 1000)
    homes = {message.key: message.partition for message in deployment.read(deployment.topics.input)}
    assert [daemon.total("monitor_split_units") for daemon in both] == [0, 0]
    deployment.produce((key, value, zlib.crc32(key) % 2) for key, value in messages[1000:])  # as librdkafka would
    split = {key for key, _ in messages[1000:] if homes.get(key, zlib.crc32(key) % 2) != zlib.crc32(key) % 2}
    assert len(split) > 5
    for daemon in both:
        daemon.wait(lambda daemon=daemon: daemon.total("monitor_split_units") == len(split), "the split units")
        assert "murmur2_random" in daemon.log
    check = deployment.command("check")
    assert (check.returncode, f"{len(split)} units" in check.stderr, "murmur2_random" in check.stderr) == (
        2,
        True,
        True,
    )


def test_a_second_topic_joins_the_fleet(deployment, model_directory):
    messages = flights(12_000)
    near = [message for message in messages if message[0] < b"SIM020"]
    far = [message for message in messages if message[0] >= b"SIM020"]
    first = deployment.start("--model", model_directory, "--pin")
    deployment.produce(near[:3000])
    drain(deployment, 3000)
    assert first.stop() == 0

    wider = f"{deployment.topics.input}-far"
    create(deployment, wider, partitions=3)
    deployment.reconfigure(kafka={"topic": [wider, deployment.topics.input]})
    both = [deployment.start("--model", model_directory, "--pin").ready() for _ in range(2)]
    deployment.produce(near[3000:], deployment.topics.inputs[1])
    deployment.produce(far, wider)
    drain(deployment, len(messages))

    def total(name, **labels):
        return sum(daemon.total(name, **labels) for daemon in both)

    both[0].wait(lambda: total("monitor_records_total") == len(messages) - 3000, "every record, once")
    fleet = {key.decode() for key, _ in messages}
    both[0].wait(lambda: sorted(own["unit"] for d in both for own in d.units()) == sorted(fleet), "each unit, once")
    scored_now = total("monitor_records_total", status="normal") + total("monitor_records_total", status="flagged")
    assert total("monitor_unit_scored_total") > scored_now + 2000  # with those from before
    assert {event["id"].split(":")[0] for event in deployment.events("flagged")} == set(deployment.topics.inputs)
    assert not any("starts anew" in daemon.log for daemon in both)
    assert total("monitor_split_units") == 0


def test_check_looks_past_the_idle_end_of_a_flight(deployment):
    deployment.reconfigure(kafka={"partitions": 1})
    batch = fly(3000, faulty=())
    batch.values[1000:, QUICK.fields.index("airspeed")] = 0
    deployment.send(batch[1000:])
    check = deployment.command("check")
    assert (check.returncode, "All are idle" in check.stderr) == (2, True)
    deployment.send(batch)
    assert deployment.command("check").returncode == 0
