"""The daemon on real Kafka, exactly-once and with training on. Each unit replays a real flight from a random point."""

import asyncio
import json
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import psutil
from aiokafka import TopicPartition

from benchmarks.common import CORES, FLIGHTS, changed, configured, flight_fold, print_table, read
from benchmarks.intervals import active
from monitor.kafka.connection import new_consumer, new_producer, started
from monitor.replay import fit_on_history
from monitor.store.models import save_models
from tools.daemon import MONITOR, Daemon, Deployment, wait_for
from tools.kafka import Broker

FILES = configured("flights")
SETTINGS = changed(FILES, records={"unit": "unit", "time": "time"})
PARTITIONS = 6

Record = msgspec.defstruct("Record", ["unit", "time", *SETTINGS.fields], gc=False)


def messages(units: int, records: int, per_message: int = 1, start: float = 1.7e9):
    """Interleaved. All records are airborne, so all are scored."""
    flights = [active(FILES, read(FILES, [path])).values for path in FLIGHTS]
    values, rng = np.concatenate(flights), np.random.default_rng(0)
    origin, names, encode = (
        rng.integers(len(values), size=units),
        [f"N{n:05d}" for n in range(units)],
        msgspec.json.encode,
    )
    for second in range(0, records // units, per_message):
        block = values[(origin[:, None] + second + np.arange(per_message)) % len(values)].tolist()
        for name, rows in zip(names, block, strict=True):
            own = [Record(name, start + second + at, *row) for at, row in enumerate(rows)]
            yield name.encode(), encode(own if per_message > 1 else own[0])


@dataclass
class Backlog:
    topic: str
    messages: int
    records: int


class Bench:
    def __init__(self, broker: str, directory: Path) -> None:
        self.broker, self.directory = broker, directory
        save_models(directory, fit_on_history(FILES, [read(FILES, flight_fold(0)[0])], CORES, time.time()))

    def deployment(self, topic: str | None = None, **sections: dict) -> Deployment:
        kafka = {"partitions": PARTITIONS, "session_timeout": 10} | ({"topic": topic} if topic else {})
        return Deployment(self.broker, self.directory, SETTINGS, kafka=kafka, **sections)

    def backlog(self, units: int, records: int, per_message: int = 1) -> Backlog:
        deployment = self.deployment()
        deployment.produce(messages(units, records, per_message))
        return Backlog(deployment.topics.input, records // per_message, records)

    def bare(self, backlog: Backlog) -> dict:
        command = [sys.executable, "-m", "benchmarks.speed.bare", self.broker, backlog.topic, str(backlog.records)]
        return {"rate": backlog.records / float(subprocess.check_output([*command, "time", *SETTINGS.fields]))}

    def drain(self, backlog: Backlog, instances: int = 1, **sections: dict) -> dict:
        """From "Ready" to the last commit."""
        with self.deployment(backlog.topic, **sections) as deployment:
            daemons = [deployment.start("--model", self.directory) for _ in range(instances)]
            wait_for(lambda: all("Ready" in daemon.log for daemon in daemons), "readiness", pause=0.005)
            processes, began = [psutil.Process(daemon.process.pid) for daemon in daemons], time.perf_counter()
            cpu, memory, fitting = -sum(sum(process.cpu_times()[:2]) for process in processes), 0, []
            while (done := deployment.committed() / backlog.messages) < 1:
                memory = max(memory, processes[0].memory_info().rss)
                fitting.append(bool(processes[0].children()))
                time.sleep(1 if done < 0.85 else 0.1)  # asking takes enough CPU to slow the daemon beside it
            cpu, wall = cpu + sum(sum(process.cpu_times()[:2]) for process in processes), time.perf_counter() - began
            stall = daemons[0].total("monitor_event_loop_longest_stall_seconds")
            result = {
                "rate": backlog.records / cpu,
                "wall rate": backlog.records / wall,
                "stall": stall,
                "fitting": np.mean(fitting),
            }
            return result | _scrape(daemons[0]) | {"MB": max(memory, processes[0].memory_info().rss) / 1e6}

    def delay(self, per_second: int, seconds: int = 20) -> np.ndarray:
        """From publishing a record to reading its committed event."""
        with self.deployment() as deployment:
            deployment.start("--model", self.directory).ready()
            return asyncio.run(_delays(deployment, per_second, seconds))

    def stall_while_scraping(self, backlog: Backlog) -> float:
        with self.deployment(backlog.topic) as deployment:
            daemon, done = deployment.start("--model", self.directory).ready(), threading.Event()

            def scrape() -> None:
                while not done.wait(1):
                    daemon.get("/metrics")

            threading.Thread(target=scrape, daemon=True).start()
            wait_for(lambda: deployment.committed() == backlog.messages, "the backlog", 300, 1)
            done.set()
            return daemon.total("monitor_event_loop_longest_stall_seconds")


def _scrape(daemon: Daemon) -> dict:
    began = time.perf_counter()
    text = daemon.get("/metrics")[1]
    return {
        "scrape": time.perf_counter() - began,
        "series": sum(not line.startswith("#") for line in text.splitlines()),
    }


async def _delays(deployment: Deployment, per_second: int, seconds: int) -> np.ndarray:
    kafka, topics, sent, delays, ticks = deployment.settings.kafka, deployment.topics, {}, [], 20
    stream = list(messages(1000, per_second * seconds))
    size = per_second // ticks // PARTITIONS
    queues = [[message for message in stream if int(message[0][1:]) % PARTITIONS == p] for p in range(PARTITIONS)]
    async with (
        started(new_producer(kafka, compression_type=None, max_batch_size=1_000_000)) as producer,
        started(new_consumer(kafka, fetch_max_wait_ms=10)) as consumer,
    ):
        consumer.assign([TopicPartition(topics.events, p) for p in range(PARTITIONS)])
        began = time.perf_counter()
        for tick in range(ticks * (seconds + 3)):
            for partition, queue in enumerate(queues if tick < ticks * seconds else []):
                batch = producer.create_batch()
                for key, value in queue[tick * size : (tick + 1) * size]:
                    assert batch.append(timestamp=None, key=key, value=value)
                sent[partition, tick] = began + tick / ticks  # when it was due, so that a slow sender hides nothing
                if batch.record_count():
                    await producer.send_batch(batch, topics.input, partition=partition)
            while (left := began + (tick + 1) / ticks - time.perf_counter()) > 0:
                for message in (
                    m for part in (await consumer.getmany(timeout_ms=int(1000 * left) + 1)).values() for m in part
                ):
                    if (event := json.loads(message.value))["type"] == "flagged":
                        _, partition, offset, *_ = event["id"].split(":")
                        delays.append(time.perf_counter() - sent[int(partition), int(offset) // size])
    return np.array(delays)


def _start_up() -> float:
    began = time.perf_counter()
    subprocess.run([*MONITOR, "--help"], capture_output=True, check=True)
    return time.perf_counter() - began


def main(repeats: int, records: int) -> None:
    with tempfile.TemporaryDirectory() as name, Broker(Path(name)) as broker:
        bench = Bench(broker.address, Path(name))
        usual, arrays = bench.backlog(1000, records), bench.backlog(1000, records, 100)
        few, many = bench.backlog(100, records), bench.backlog(10_000, records)
        cases = {
            "bare": lambda: bench.bare(usual),
            "usual": lambda: bench.drain(usual),
            "arrays": lambda: bench.drain(arrays),
            "100 units": lambda: bench.drain(few),
            "10,000 units": lambda: bench.drain(many),
            "retraining": lambda: bench.drain(usual, training={"every_records": records // 30}),
            "two instances": lambda: bench.drain(usual, instances=2),
        }
        rounds = [{case: run() for case, run in cases.items()} for _ in range(repeats)]
        got = {
            case: {key: float(np.median([r[case][key] for r in rounds])) for key in rounds[0][case]} for case in cases
        }

        def ratio(what: str, case: str, beside: str, target: str, key: str = "rate") -> list:
            return [
                what,
                f"{got[case][key]:,.0f}",
                f"{got[beside][key]:,.0f}",
                got[case][key] / got[beside][key],
                target,
            ]

        rows = [
            ratio("The daemon, 1,000 units / a bare loop", "usual", "bare", "≥ 0.6"),
            ratio("100 records a message / one", "arrays", "usual", "≥ 1.8"),
            ratio("10,000 units / 100", "10,000 units", "100 units", "≥ 0.7"),
            ratio(
                f"During a retrain ({got['retraining']['fitting']:.0%} of the time) / none",
                "retraining",
                "usual",
                "≥ 0.9",
            ),
            ratio("Two instances / one, by the wall clock", "two instances", "usual", "", "wall rate"),
        ]
        print_table(
            f"Records per CPU second, {records:,} in the backlog", ["What", "Ours", "Beside", "Ratio", "Target"], rows
        )
        load = int(got["usual"]["wall rate"] / 2 // 6000 * 6000)
        rows = [
            [
                f"Publishing to committed event at {load:,} records/s, p99, s",
                float(np.quantile(bench.delay(load), 0.99)),
                "< 1.5",
            ],
            ["Longest event-loop stall during a retrain, s", max(r["retraining"]["stall"] for r in rounds), "< 0.25"],
            [
                f"Scrape of 10,000 units ({got['10,000 units']['series']:,.0f} series), s",
                got["10,000 units"]["scrape"],
                "< 1",
            ],
            [
                "Longest stall while draining and being scraped, 10,000 units, s",
                bench.stall_while_scraping(many),
                "< 0.25",
            ],
            ["Peak memory at 10,000 units, MB", got["10,000 units"]["MB"], "< 500"],
            ["`monitor --help`, s", float(np.median([_start_up() for _ in range(5)])), "< 0.5"],
        ]
        print_table("Other figures", ["What", "Measured", "Target"], rows)
