"""Kafka clients, with the configured security and with shutdowns that can't hang."""

import asyncio
import ssl
import time
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError
from pydantic import SecretStr

from monitor.errors import InputError
from monitor.settings import Kafka
from monitor.text import read_text

# What a broker that is away, slow or has fenced us off raises. Starting over cures all of them.
BROKER_ERRORS = (KafkaError, TimeoutError, OSError)

PATIENCE = 30.0  # seconds for one exchange with the broker
HEADROOM = 100_000  # bytes beyond a message's value, for its key and headers

_STOP_SECONDS = 3

T = TypeVar("T")


def describe(error: BaseException) -> str:
    return str(error) or type(error).__name__


def quietly(receipt: asyncio.Future[Any]) -> asyncio.Future[Any]:
    """Keeps asyncio from logging a failure of the receipt that nobody got to await."""
    receipt.add_done_callback(lambda done: done.cancelled() or done.exception())
    return receipt


async def guarded(work: Awaitable[T]) -> T:
    """Turns a CancelledError that leaks from aiokafka's own tasks into an error. A TaskGroup would ignore it."""
    try:
        return await work
    except asyncio.CancelledError as error:
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        raise KafkaError("a request to the broker was cut off") from error


def _secret(value: SecretStr | None, file: Path | None) -> str | None:
    return read_text(file).rstrip("\n") if file else value.get_secret_value() if value else None


def client_options(kafka: Kafka) -> dict[str, Any]:
    """Files are read anew each time, so that rotated secrets are picked up on reconnecting."""
    options: dict[str, Any] = {
        "bootstrap_servers": [server.strip() for server in kafka.bootstrap_servers.split(",")],
        "client_id": kafka.group_id,
        "security_protocol": kafka.security_protocol,
        "request_timeout_ms": int(PATIENCE * 1000),
    }
    for server in options["bootstrap_servers"]:
        host, _, port = server.rpartition(":")
        if not server or "/" in server or (host and not server.endswith("]") and not port.isdigit()):
            raise InputError("kafka.bootstrap_servers: expected host:port, or several with commas between them.")
    if "SSL" in kafka.security_protocol:
        try:
            context = options["ssl_context"] = ssl.create_default_context(cafile=kafka.ca_file)
        except OSError as error:
            raise InputError(f"kafka.ca_file: cannot load {kafka.ca_file}: {error}") from None
        try:
            if kafka.cert_file:
                password = _secret(kafka.key_password, kafka.key_password_file)
                context.load_cert_chain(kafka.cert_file, kafka.key_file, password or "")
        except OSError as error:
            raise InputError(
                f"kafka.cert_file, key_file or key_password: cannot load {kafka.cert_file}: {error}"
            ) from None
    if "SASL" in kafka.security_protocol:
        options["sasl_mechanism"], options["sasl_plain_username"] = kafka.sasl_mechanism, kafka.username
        options["sasl_plain_password"] = _secret(kafka.password, kafka.password_file)
    return options


async def stop(client: Any) -> None:
    """Closes a producer or a consumer. Left alone, either would wait for an absent broker for ever."""
    try:
        await asyncio.wait_for(client.stop(), _STOP_SECONDS)
    except (*BROKER_ERRORS, asyncio.CancelledError):
        tasks = [
            getattr(getattr(client, part, None), name, None)
            for part, name in (
                ("_sender", "sender_task"),
                ("_coordinator", "_coordination_task"),
                ("_fetcher", "_fetch_task"),
            )
        ]
        for task in filter(None, tasks):
            task.cancel()
        with suppress(*BROKER_ERRORS, asyncio.CancelledError):
            await asyncio.wait_for((getattr(client, "client", None) or client._client).close(), _STOP_SECONDS)
        current = asyncio.current_task()
        if current and current.cancelling():
            raise


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    try:
        await asyncio.wait_for(client.start(), PATIENCE)
        yield client
    finally:
        await stop(client)


@asynccontextmanager
async def admin_client(kafka: Kafka) -> AsyncIterator[AIOKafkaAdminClient]:
    admin = AIOKafkaAdminClient(**client_options(kafka))
    try:
        await asyncio.wait_for(admin.start(), PATIENCE)
        yield admin
    finally:
        await admin.close()


def new_producer(kafka: Kafka, **options: Any) -> AIOKafkaProducer:
    # aiokafka compresses on the event loop, and its lz4 is the slow, high-compression kind.
    defaults = {"enable_idempotence": True, "compression_type": "snappy", "max_batch_size": 500_000}
    return AIOKafkaProducer(**client_options(kafka) | defaults | options)


def new_consumer(kafka: Kafka, **options: Any) -> AIOKafkaConsumer:
    defaults = {"enable_auto_commit": False, "isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    return AIOKafkaConsumer(**client_options(kafka) | defaults | options)


async def read_all(kafka: Kafka, topic: str, partition: int) -> AsyncIterator[list[Any]]:
    """What is committed in one partition now."""
    place = TopicPartition(topic, partition)
    async with started(new_consumer(kafka, fetch_max_wait_ms=50)) as consumer:
        consumer.assign([place])
        end = (await asyncio.wait_for(consumer.end_offsets([place]), PATIENCE))[place]
        reached, last_progress = -1, time.monotonic()
        while (position := await asyncio.wait_for(consumer.position(place), PATIENCE)) < end:
            if position > reached:
                reached, last_progress = position, time.monotonic()
            elif time.monotonic() - last_progress > PATIENCE:
                raise TimeoutError(f"reading {topic} stalled")
            yield (await consumer.getmany(timeout_ms=100, max_records=10_000)).get(place, [])
