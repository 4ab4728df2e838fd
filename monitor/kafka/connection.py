"""Kafka clients, with the configured security and with shutdowns that can't hang."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from importlib.util import find_spec
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaConnectionError, KafkaError

from monitor.errors import InputError
from monitor.kafka.aiokafka_fixes import abandon, install_fixes
from monitor.kafka.oauth import Tokens
from monitor.kafka.tasks import within
from monitor.kafka.tls import tls_context, why_refused
from monitor.settings import Kafka
from monitor.text import read_secret

# What a broker that is away, slow or has fenced us off raises. Starting over cures all of them.
BROKER_ERRORS = (KafkaError, TimeoutError, OSError)

# Seconds for one exchange with the cluster. It must outlast a failover: a dead broker is noticed after
# broker.session.timeout.ms, which is 9 s by default, or 18 s with ZooKeeper.
PATIENCE = 30.0
HEADROOM = 100_000  # bytes beyond a message's value, for its key and headers
BATCH_BYTES = 500_000  # half of what a topic accepts by default

_IDLE_MS = 180_000  # Azure drops a connection that has been idle for 240 s, and tells nobody
_STOP_SECONDS = 3
_ATTEMPT_SECONDS = 8  # after this, another broker is more likely to answer
_PAUSE_SECONDS = 0.2

T = TypeVar("T")

# The clients of one event loop share a token.
_tokens: WeakKeyDictionary[asyncio.AbstractEventLoop, Tokens] = WeakKeyDictionary()


def describe(error: BaseException) -> str:
    return str(error) or type(error).__name__


async def patiently(request: Callable[[], Awaitable[T]]) -> T:
    """Repeats a request that aiokafka sends to just one broker, which may be the one that has died."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return await within(_ATTEMPT_SECONDS, request())
        except BROKER_ERRORS as error:
            final = isinstance(error, KafkaError) and not error.retriable
            if final or time.monotonic() > deadline:
                raise
        await asyncio.sleep(_PAUSE_SECONDS)


def check_settings(kafka: Kafka) -> None:
    """Raises InputError for what no retry would cure."""
    for server in _servers(kafka):
        host, _, port = server.rpartition(":")
        bad_port = host and not server.endswith("]") and not port.isdigit()
        if not server or "/" in server or bad_port:
            raise InputError("kafka.bootstrap_servers: expected host:port, or several with commas between them.")
    if "SSL" in kafka.security_protocol:
        tls_context(kafka)
    if kafka.oauth_aws_region and not find_spec("aws_msk_iam_sasl_signer"):
        raise InputError("kafka.oauth_aws_region needs the extra `msk`. In the clone, run: pip install '.[msk]'")


def _servers(kafka: Kafka) -> list[str]:
    return [server.strip() for server in kafka.bootstrap_servers.split(",")]


def _shared_tokens(kafka: Kafka) -> Tokens:
    loop = asyncio.get_running_loop()
    if loop not in _tokens or _tokens[loop].kafka != kafka:
        _tokens[loop] = Tokens(kafka)
    return _tokens[loop]


def client_options(kafka: Kafka) -> dict[str, Any]:
    """Files are read anew each time, so that rotated secrets are picked up on reconnecting."""
    options: dict[str, Any] = {
        "bootstrap_servers": _servers(kafka),
        "client_id": kafka.group_id,
        "security_protocol": kafka.security_protocol,
        "request_timeout_ms": int(PATIENCE * 1000),
        "connections_max_idle_ms": _IDLE_MS,
        "metadata_max_age_ms": _IDLE_MS,
    }
    if "SSL" in kafka.security_protocol:
        options["ssl_context"] = tls_context(kafka)
    if "SASL" in kafka.security_protocol:
        options["sasl_mechanism"] = kafka.sasl_mechanism
        if kafka.sasl_mechanism == "OAUTHBEARER":
            options["sasl_oauth_token_provider"] = _shared_tokens(kafka)
        else:
            options["sasl_plain_username"] = kafka.username
            options["sasl_plain_password"] = read_secret(kafka.password, kafka.password_file)
    return options


async def stop(client: Any) -> None:
    """Closes a producer or a consumer. Left alone, either would wait for an absent broker for ever."""
    try:
        await within(_STOP_SECONDS, client.stop())
    except (*BROKER_ERRORS, asyncio.CancelledError) as error:
        with suppress(*BROKER_ERRORS):
            await within(_STOP_SECONDS, abandon(client))
        if isinstance(error, asyncio.CancelledError):
            raise


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    try:
        await within(PATIENCE, client.start())
        yield client
    finally:
        await stop(client)


@asynccontextmanager
async def admin_client(kafka: Kafka) -> AsyncIterator[AIOKafkaAdminClient]:
    """Everything connects with this client first, so it is the one that explains a failure to connect."""
    check_settings(kafka)
    options = client_options(kafka)
    if tokens := options.get("sasl_oauth_token_provider"):
        await tokens.token()
    admin = AIOKafkaAdminClient(**options)
    try:
        try:
            await within(PATIENCE, admin.start())
        except KafkaConnectionError:
            if "ssl_context" in options and (reason := await why_refused(kafka, options["ssl_context"])):
                raise ConnectionError(reason) from None
            raise
        yield admin
    finally:
        await admin.close()


def new_producer(kafka: Kafka, **options: Any) -> AIOKafkaProducer:
    install_fixes()
    defaults = {
        "enable_idempotence": True,
        "compression_type": None if kafka.compression == "none" else kafka.compression,
        "max_batch_size": BATCH_BYTES,
    }
    return AIOKafkaProducer(**client_options(kafka) | defaults | options)


def new_consumer(kafka: Kafka, **options: Any) -> AIOKafkaConsumer:
    install_fixes()
    defaults = {"enable_auto_commit": False, "isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    return AIOKafkaConsumer(**client_options(kafka) | defaults | options)


async def log_range(consumer: Any, place: TopicPartition) -> range:
    """The offsets that the consumer could read now."""
    starts = await consumer.beginning_offsets([place])
    ends = await consumer.end_offsets([place])
    return range(starts[place], ends[place])


async def read_range(consumer: Any, place: TopicPartition, offsets: range) -> AsyncGenerator[list[Any], None]:
    """The messages at these offsets, a list at a time. It takes over the consumer's assignment."""
    consumer.assign([place])
    consumer.seek(place, offsets.start)
    reached = -1
    deadline = 0.0
    while (position := await within(PATIENCE, consumer.position(place))) < offsets.stop:
        if position > reached:
            reached = position
            deadline = time.monotonic() + PATIENCE
        elif time.monotonic() > deadline:
            raise TimeoutError(f"reading {place.topic} stalled")
        fetched = await consumer.getmany(timeout_ms=100, max_records=10_000)
        messages = fetched.get(place, [])
        if messages and messages[-1].offset >= offsets.stop:
            messages = [message for message in messages if message.offset < offsets.stop]
        if messages:
            yield messages


async def read_all(
    kafka: Kafka, topic: str, partition: int, on_progress: Callable[[float], None] = lambda share: None
) -> AsyncIterator[list[Any]]:
    """What is committed in one partition now. ``on_progress`` gets the share of its offsets that has been read."""
    place = TopicPartition(topic, partition)
    async with started(new_consumer(kafka, fetch_max_wait_ms=50)) as consumer:
        offsets = await log_range(consumer, place)
        async for messages in read_range(consumer, place, offsets):
            yield messages
            on_progress((messages[-1].offset + 1 - offsets.start) / len(offsets))
