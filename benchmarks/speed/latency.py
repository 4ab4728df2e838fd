"""How long the daemon takes to answer, on flat JSON: from a record to its event, and to start."""

import asyncio
import json
import subprocess
import time

import numpy as np
from aiokafka import TopicPartition

from benchmarks.common import print_table
from benchmarks.speed.shapes import SHAPES
from benchmarks.speed.streaming import PARTITIONS, UNITS, Bench
from monitor.kafka.connection import new_consumer, new_producer, started
from tools.daemon import MONITOR, Deployment

_SHAPE = SHAPES["training"]
_SECONDS = 20
_TICKS_PER_SECOND = 20
_LAST_EVENTS_SECONDS = 3


async def _delays(deployment: Deployment, per_second: int) -> list[float]:
    """From publishing a record to reading its committed event, in a stream at a steady rate."""
    kafka = deployment.settings.kafka
    topics = deployment.topics
    size = per_second // _TICKS_PER_SECOND // PARTITIONS  # messages for each partition in a tick
    queues: list[list] = [[] for _ in range(PARTITIONS)]
    for key, value in _SHAPE.messages(deployment.directory, UNITS, per_second * _SECONDS):
        queues[int(key[1:]) % PARTITIONS].append((key, value))
    delays = []
    async with (
        started(new_producer(kafka, compression_type=None, max_batch_size=1_000_000)) as producer,
        started(new_consumer(kafka, fetch_max_wait_ms=10)) as consumer,
    ):
        consumer.assign([TopicPartition(topics.events, number) for number in range(PARTITIONS)])
        began = time.perf_counter()
        for tick in range(_TICKS_PER_SECOND * (_SECONDS + _LAST_EVENTS_SECONDS)):
            for number, queue in enumerate(queues):
                batch = producer.create_batch()
                for key, value in queue[tick * size : (tick + 1) * size]:
                    assert batch.append(timestamp=None, key=key, value=value)
                if batch.record_count():
                    await producer.send_batch(batch, topics.input, partition=number)
            while (left := began + (tick + 1) / _TICKS_PER_SECOND - time.perf_counter()) > 0:
                fetched = await consumer.getmany(timeout_ms=int(1000 * left) + 1)
                events = [json.loads(message.value) for messages in fetched.values() for message in messages]
                offsets = [int(event["id"].split(":")[2]) for event in events if event["type"] == "flagged"]
                # From when the record was due, so that a slow sender hides nothing.
                delays += [time.perf_counter() - began - offset // size / _TICKS_PER_SECOND for offset in offsets]
    return delays


def _start_up() -> float:
    began = time.perf_counter()
    subprocess.run([*MONITOR, "--help"], capture_output=True, check=True)
    return time.perf_counter() - began


def main(bench: Bench, records: int) -> None:
    backlog = bench.backlog(_SHAPE, records)
    usual = bench.drain(_SHAPE, backlog)
    retraining = bench.drain(_SHAPE, backlog, training={"every_records": records // 30})
    step = _TICKS_PER_SECOND * PARTITIONS * 50
    half_load = max(step, int(usual.wall_rate / 2 // step * step))
    with bench.deployment(_SHAPE) as deployment:
        deployment.start("--model", bench.model(_SHAPE)).ready()
        delay = float(np.quantile(asyncio.run(_delays(deployment, half_load)), 0.99))
    rows = [
        [f"From publishing to a committed event at {half_load:,} records a second, p99", delay, 1.5],
        ["Longest stall of the event loop during a retrain", retraining.longest_stall, 0.25],
        ["`monitor --help`", float(np.median([_start_up() for _ in range(5)])), 0.5],
    ]
    print_table("Seconds", ["What", "Measured", "Aim"], rows)
