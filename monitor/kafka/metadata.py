"""Topics' ids and their partitions' leader epochs, which tell when a log may no longer be the one that was read.

aiokafka speaks the Metadata request only up to version 5. Version 10, from Kafka 2.8, has both.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from aiokafka import AIOKafkaClient
from aiokafka.errors import TopicAuthorizationFailedError
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest_v4
from aiokafka.protocol.types import Boolean, CompactArray, CompactString, Int16, Int32, Int64, Schema, TaggedFields

from monitor.kafka.connection import PATIENCE, client_options, patiently
from monitor.kafka.tasks import within
from monitor.settings import Kafka

_TEXT = CompactString("utf-8")
_TAGS = ("tags", TaggedFields)
_TOPIC_ID = (("id_high", Int64), ("id_low", Int64))


class _ResponseV10(Response):
    API_KEY = 3
    API_VERSION = 10
    _BROKERS = CompactArray(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)
    _PARTITIONS = CompactArray(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("leader_epoch", Int32),
        ("replicas", CompactArray(Int32)),
        ("isr", CompactArray(Int32)),
        ("offline_replicas", CompactArray(Int32)),
        _TAGS,
    )
    _TOPICS = CompactArray(
        ("error_code", Int16),
        ("topic", _TEXT),
        *_TOPIC_ID,
        ("is_internal", Boolean),
        ("partitions", _PARTITIONS),
        ("authorized_operations", Int32),
        _TAGS,
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", _BROKERS),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("authorized_operations", Int32),
        _TAGS,
    )


class _RequestV10(RequestStruct):
    API_KEY = 3
    API_VERSION = 10
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _ResponseV10
    SCHEMA = Schema(
        ("topics", CompactArray(*_TOPIC_ID, ("topic", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
        _TAGS,
    )


class _MetadataRequest(Request[MetadataRequest_v4 | _RequestV10]):
    """aiokafka builds the newest of the versions that the broker speaks."""

    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, request_struct_class: Any) -> Any:
        if request_struct_class is _RequestV10:
            return _RequestV10([(0, 0, topic, {}) for topic in self._topics], False, False, False, {})
        return MetadataRequest_v4(self._topics, False)


@dataclass(frozen=True)
class LogIdentity:
    """A log can lose or change messages at its end only when this changes."""

    topic_id: str | None
    leader: int  # -1 while there is none
    leader_epoch: int | None


def _identities(topic: dict[str, Any]) -> list[LogIdentity]:
    number = topic.get("id_high", 0) % 2**64 << 64 | topic.get("id_low", 0) % 2**64
    topic_id = f"{number:032x}" if number else None
    partitions = sorted(topic["partitions"], key=lambda partition: partition["partition"])
    return [LogIdentity(topic_id, own["leader"], own.get("leader_epoch")) for own in partitions]


class Metadata:
    """It keeps to one broker while that answers, so that the answers never go back in time."""

    def __init__(self, client: AIOKafkaClient) -> None:
        self._client = client
        self._node: int | None = None

    async def identities(self, topics: list[str]) -> dict[str, list[LogIdentity]]:
        """For each topic, those of its partitions in order. A topic that does not exist has none."""
        response = await patiently(lambda: self._ask(topics))
        described = response.to_object()["topics"]
        for topic in described:
            if topic["error_code"] == TopicAuthorizationFailedError.errno:
                raise TopicAuthorizationFailedError(topic["topic"])
        return {topic["topic"]: _identities(topic) for topic in described}

    async def _ask(self, topics: list[str]) -> Any:
        known = self._node is not None and self._client.cluster.broker_metadata(self._node)
        node = self._node if known else self._client.get_random_node()
        self._node = None
        response = await self._client.send(node, _MetadataRequest(topics))
        self._node = node
        return response


@asynccontextmanager
async def metadata_client(kafka: Kafka) -> AsyncIterator[Metadata]:
    client = AIOKafkaClient(**client_options(kafka))
    try:
        await within(PATIENCE, client.bootstrap())
        yield Metadata(client)
    finally:
        await client.close()
