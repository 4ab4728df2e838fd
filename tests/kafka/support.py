"""What the tests of the input and of the topics share."""

import asyncio

from aiokafka import TopicPartition
from aiokafka.admin import NewTopic, RecordsToDelete

from benchmarks.faults import QUICK, fly
from monitor.kafka.connection import new_producer, started
from tools.daemon import as_messages, wait_for


def flights(count, seed=1):
    return as_messages(fly(count, seed), QUICK)


def create(deployment, topic, partitions=1, **config):
    """The names of the settings have underscores for dots. It waits out the deletion of an earlier topic."""
    wish = NewTopic(topic, partitions, 1, topic_configs={key.replace("_", "."): str(v) for key, v in config.items()})
    wait_for(lambda: deployment.admin(lambda admin: admin.create_topics([wish])).topic_errors[0][1] == 0, topic)
    wait_for(lambda: topic in deployment.admin(lambda admin: admin.list_topics()), topic)


def delete(deployment, topic):
    deployment.admin(lambda admin: admin.delete_topics([topic]))
    wait_for(lambda: topic not in deployment.admin(lambda admin: admin.list_topics()), "the deletion")


def expire(deployment, topic, before=-1):
    """Does to partition 0 what retention would. By default, all of it goes."""
    deployment.admin(lambda admin: admin.delete_records({TopicPartition(topic, 0): RecordsToDelete(before)}))


def transact(deployment, messages, commit=True, meanwhile=lambda: None):
    """Writes to partition 0 in one transaction, which stays open until ``meanwhile`` returns."""

    async def run():
        producer = new_producer(deployment.settings.kafka, transactional_id=f"{deployment.topics.input}.gateway")
        async with started(producer):
            await producer.begin_transaction()
            receipts = [await producer.send(deployment.topics.input, value, key, 0) for key, value in messages]
            await asyncio.gather(*receipts)
            await asyncio.to_thread(meanwhile)
            await (producer.commit_transaction() if commit else producer.abort_transaction())

    asyncio.run(run())


def settles_at(daemon, records):
    """The daemon has counted exactly this many records when it has nothing left to read."""
    daemon.wait_total("monitor_records_total", records)
    daemon.wait(lambda: [own.value for own in daemon.samples("monitor_consumer_lag")] == [0], "no lag")
    assert daemon.total("monitor_records_total") == records
