"""The daemon as a separate process, and its topics, as tests and benchmarks see them."""

import asyncio
import json
import signal
import subprocess
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import msgspec
from aiokafka.partitioner import DefaultPartitioner
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy
from prometheus_client.parser import text_string_to_metric_families

from monitor.ingest.batch import Batch
from monitor.kafka.cluster import partition_counts
from monitor.kafka.connection import BROKER_ERRORS, admin_client, new_producer, read_all, started
from monitor.kafka.provisioning import ensure_input, ensure_topics
from monitor.kafka.publish import as_records
from monitor.kafka.topics import Topics
from monitor.settings import Settings, load_settings
from tools import launching
from tools.kafka import free_port
from tools.launching import MONITOR as MONITOR


def wait_for(condition: Callable, what: str, seconds: float = 120, pause: float = 0.2):
    """The condition's first true result."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}")
        time.sleep(pause)
    return result


def http_get(url: str | urllib.request.Request) -> tuple[int, str]:
    """The status is 0 if nothing answers."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=20) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


def write_config(path: Path, settings: Settings, **sections: dict) -> Path:
    """The settings as TOML. A section that is given as a dict is merged, and one that is a list is replaced."""

    def value(item) -> str:
        if isinstance(item, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {value(v)}" for k, v in item.items() if v is not None) + "}"
        if isinstance(item, list):
            return f"[{', '.join(map(value, item))}]"
        return json.dumps(item, default=str)

    document = settings.model_dump(exclude_defaults=True)  # an earlier release would refuse newer keys
    for name, keys in sections.items():
        document[name] = keys if isinstance(keys, list) else document.get(name, {}) | keys
    path.write_text("".join(f"{name} = {value(section)}\n" for name, section in document.items()))
    return path


class Daemon:
    """``source`` is the checkout to run, if it is not this one."""

    def __init__(
        self, arguments: Iterable, directory: Path, env: dict[str, str] | None = None, source: Path | None = None
    ) -> None:
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._log = directory / f"daemon-{self.port}.log"
        environment = {"MONITOR_HTTP__PORT": str(self.port)} | (env or {})
        self.process = launching.launch(arguments, self._log, self._log, environment, source)

    @property
    def log(self) -> str:
        return self._log.read_text()

    def get(self, path: str) -> tuple[int, str]:
        return http_get(self.url + path)

    def wait(self, condition: Callable, what: str, seconds: float = 120):
        def alive_and_true():
            if self.process.poll() is not None:
                raise RuntimeError(f"The daemon exited with {self.process.returncode}:\n{self.log}")
            return condition()

        try:
            return wait_for(alive_and_true, what, seconds)
        except TimeoutError as error:
            raise TimeoutError(f"{error}. The log:\n{self.log}") from None

    def ready(self) -> "Daemon":
        self.wait(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self

    def samples(self, name: str) -> list:
        lines = [line for line in self.get("/metrics")[1].split("\n") if line.startswith((f"{name}{{", f"{name} "))]
        return [sample for family in text_string_to_metric_families("\n".join(lines)) for sample in family.samples]

    def total(self, name: str, **labels: str) -> float:
        return sum(sample.value for sample in self.samples(name) if labels.items() <= sample.labels.items())

    def wait_total(self, name: str, least: float, **labels: str) -> None:
        self.wait(lambda: self.total(name, **labels) >= least, f"{name}{labels} to reach {least}")

    def units(self) -> list[dict]:
        status, text = self.get("/api/units")
        return json.loads(text)["units"] if status == 200 else []

    def stop(self) -> int:
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(40)

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            self.process.kill()
        self.process.wait()


def as_messages(batch: Batch, settings: Settings) -> list[tuple[bytes, bytes]]:
    records = zip(batch.unit, as_records(batch, settings), strict=True)
    return [(unit.encode(), msgspec.json.encode(record)) for unit, record in records]


class _RawName(bytes):
    """aiokafka's writer in Python takes any header name that can be encoded."""

    def encode(self, encoding: str) -> bytes:
        return bytes(self)


class Deployment:
    """One configuration with topics of its own. Leaving the context kills its daemons."""

    def __init__(self, broker: str, directory: Path, settings: Settings, **sections: dict) -> None:
        name = f"test-{uuid.uuid4().hex[:8]}"
        self.directory = directory
        self.daemons: list[Daemon] = []
        kafka = {
            "bootstrap_servers": broker,
            "topic": f"{name}.input",
            "group_id": name,
            "partitions": 2,
            "session_timeout": 4,
        }
        self.config = directory / f"{name}.toml"
        self.settings = settings
        self.reconfigure(**sections | {"kafka": kafka | sections.get("kafka", {})})

    def reconfigure(self, **sections) -> None:
        self.settings = load_settings(write_config(self.config, self.settings, **sections))
        self.topics = Topics(self.settings)

    def __enter__(self) -> "Deployment":
        return self

    def __exit__(self, *error: object) -> None:
        for daemon in self.daemons:
            daemon.kill()

    def start(self, *arguments, env: dict[str, str] | None = None, source: Path | None = None) -> Daemon:
        self.daemons.append(Daemon(["run", "-c", self.config, *arguments], self.directory, env, source))
        return self.daemons[-1]

    def command(
        self, *arguments, env: dict[str, str] | None = None, source: Path | None = None
    ) -> subprocess.CompletedProcess:
        return launching.run([*arguments, "-c", self.config], 180, env, source)

    def admin(self, work: Callable):
        async def run():
            async with admin_client(self.settings.kafka) as admin:
                return await work(admin)

        return asyncio.run(run())

    def produce(self, messages: Iterable[tuple], topic: str | None = None, compression: str | None = None) -> None:
        """Messages are (key, value) or (key, value, partition)."""
        topic = topic or self.topics.input
        ensure = ensure_input if topic in self.topics.inputs else ensure_topics
        count = self.admin(lambda admin: ensure(admin, self.settings))[topic]
        numbers = list(range(count))
        partition_of = {}
        queues = {}
        for key, value, *given in messages:
            if not given and key not in partition_of:
                partition_of[key] = DefaultPartitioner()(key, numbers, numbers)
            queues.setdefault(given[0] if given else partition_of[key], []).append((key, value))

        async def send(producer, partition: int, queue: list) -> None:
            batch = producer.create_batch()
            for key, value in queue:
                if batch.append(timestamp=None, key=key, value=value) is None:
                    await (await producer.send_batch(batch, topic, partition=partition))
                    batch = producer.create_batch()
                    batch.append(timestamp=None, key=key, value=value)
            await (await producer.send_batch(batch, topic, partition=partition))

        async def run() -> None:
            async with started(new_producer(self.settings.kafka, compression_type=compression)) as producer:
                await asyncio.gather(*(send(producer, *item) for item in queues.items()))

        asyncio.run(run())

    def send(self, batch: Batch, headers: Iterable[tuple[bytes, bytes | None]] = ()) -> None:
        messages = as_messages(batch, self.settings)
        if headers:
            self.produce_raw([(*message, headers, int(1000 * time.time())) for message in messages])
        else:
            self.produce(messages)

    def produce_raw(self, messages: list[tuple], compression: str | None = None) -> None:
        """Messages are (key, value, headers, timestamp), and a header's name is any bytes."""
        numbers = list(range(self.admin(lambda admin: ensure_input(admin, self.settings))[self.topics.input]))

        async def run() -> None:
            async with started(new_producer(self.settings.kafka, enable_idempotence=False)) as producer:
                batches = {}
                for key, value, headers, timestamp in messages:
                    partition = DefaultPartitioner()(key, numbers, numbers)
                    if partition not in batches:
                        batches[partition] = producer.create_batch()
                        batches[partition]._builder = _DefaultRecordBatchBuilderPy(
                            2, int(compression == "gzip"), 0, -1, -1, -1, 900_000
                        )
                    named = [(_RawName(name), own) for name, own in headers]
                    assert batches[partition].append(timestamp=timestamp, key=key, value=value, headers=named)
                for partition, batch in batches.items():
                    await (await producer.send_batch(batch, self.topics.input, partition=partition))

        asyncio.run(run())

    def partitions(self) -> int:
        return self.admin(lambda admin: partition_counts(admin, self.topics))[self.topics.input]

    def read(self, topic: str) -> list:
        """What is committed."""
        count = self.admin(lambda admin: partition_counts(admin, self.topics))[topic]

        async def one(partition: int) -> list:
            return [message async for part in read_all(self.settings.kafka, topic, partition) for message in part]

        async def run() -> list:
            return [message for part in await asyncio.gather(*map(one, range(count))) for message in part]

        return asyncio.run(run())

    def events(self, kind: str | None = None) -> list[dict]:
        events = (json.loads(message.value) for message in self.read(self.topics.events))
        return [event for event in events if kind in (None, event["type"])]

    def dead_letters(self) -> list[dict]:
        letters = self.read(self.topics.dead_letters)
        return [{name: text.decode() for name, text in letter.headers} | {"value": letter.value} for letter in letters]

    def committed(self) -> int:
        """The sum of the group's offsets: the messages consumed, if they were not written in transactions."""
        try:
            offsets = self.admin(lambda admin: admin.list_consumer_group_offsets(self.settings.kafka.group_id))
        except BROKER_ERRORS:
            return 0  # a new or restarted broker has no group coordinator for a moment
        return sum(max(own.offset, 0) for own in offsets.values())
