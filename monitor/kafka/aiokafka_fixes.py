"""The only module that reaches into aiokafka's internals. pyproject.toml pins the version that it was written for."""

import logging
from typing import Any

from aiokafka import conn
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer import consumer, fetcher, group_coordinator
from aiokafka.errors import KafkaConnectionError, NodeNotReadyError, ProducerFenced
from aiokafka.producer import producer
from aiokafka.protocol.group import JoinGroupRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords, _MemoryRecordsPy


def as_parsed(value: bytes) -> bytes:
    """As a consumer's ``value_deserializer``, it gives the messages as aiokafka's compiled parser made them.

    They have offset, timestamp, key, value and headers, but neither topic nor partition. Copying each into a
    ConsumerRecord would take about as long as scoring it.
    """
    return value


class _Fetched:
    """One partition's part of a fetch. It keeps the bytes, in case the compiled parser can't read them."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self._records = MemoryRecords(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._records, name)


class _AnyBytes(bytearray):
    def __getitem__(self, at: Any) -> Any:
        return _AnyBytes(super().__getitem__(at)) if isinstance(at, slice) else super().__getitem__(at)

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


class _LenientBatch(_DefaultRecordBatchPy):
    """Brokers accept a header's name that is not UTF-8, at which both of aiokafka's parsers give up."""

    def _maybe_uncompress(self) -> None:
        super()._maybe_uncompress()
        self._buffer: Any = _AnyBytes(self._buffer)


class _LenientRecords(_MemoryRecordsPy):
    def next_batch(self) -> Any:
        piece = self._next_slice
        batch = super().next_batch()
        return _LenientBatch(piece) if hasattr(batch, "magic") and batch.magic >= 2 else batch


class _PartitionRecords(fetcher.PartitionRecords):
    def _unpack_records(self) -> Any:
        aborted = list(self._aborted_transactions)
        try:
            yield from super()._unpack_records()
        except UnicodeDecodeError:
            unread = self.next_fetch_offset
            self._records: Any = _LenientRecords(self._records.data)
            self._aborted_transactions: Any = aborted
            self._aborted_producers.clear()
            records = super()._unpack_records()
            yield from (record for record in records if record.offset >= unread)

    def __iter__(self) -> Any:
        return self._records_iterator or iter(())  # spares a call of __next__ for each message

    def _consumer_record(self, tp: Any, record: Any) -> Any:
        return record if self._value_deserializer is as_parsed else super()._consumer_record(tp, record)

    def _contains_abort_marker(self, next_batch: Any) -> bool:
        """Compaction removes a transaction's marker, but may keep its batch. aiokafka then fails there for ever.

        It can happen on any compacted topic with transactions, and so on the daemon's own state.
        """
        marker = next(next_batch, None)
        return marker is not None and ControlRecord.parse(marker.key) == ABORT_MARKER


class _Rebalance(group_coordinator.CoordinatorGroupRebalance):
    """aiokafka sends one request to join for each assignor, each with a longer list of them.

    Each request starts another rebalance, so instances that start together can keep one another out for minutes.
    Here there is one request, and _Coordinator gives it the whole list.
    """

    async def perform_group_join(self) -> Any:
        self._assignors: Any = self._assignors[:1]
        return await super().perform_group_join()


class _Coordinator(group_coordinator.GroupCoordinator):
    async def _send_req(self, request: Any) -> Any:
        if isinstance(request, JoinGroupRequest):
            topics = self._subscription.topics
            request._group_protocols = [(own.name, own.metadata(topics).encode()) for own in self._assignors]
        return await super()._send_req(request)


class _ProducersClient(AIOKafkaClient):
    async def coordinator_lookup(self, coordinator_type: Any, coordinator_key: str) -> int:
        """A producer gives up for good if the broker that it asks dies meanwhile. After this error, it asks another."""
        try:
            return await super().coordinator_lookup(coordinator_type, coordinator_key)
        except KafkaConnectionError as error:
            raise NodeNotReadyError(str(error)) from error


def _is_not_a_takeover(record: logging.LogRecord) -> bool:
    """A fenced producer fails several futures. The writer raises one, and asyncio would log the rest as tracebacks."""
    return not (record.exc_info and isinstance(record.exc_info[1], ProducerFenced))


def install_fixes() -> None:
    """For every consumer and producer of this process."""
    producer.AIOKafkaClient = _ProducersClient
    logging.getLogger("asyncio").addFilter(_is_not_a_takeover)
    conn.READER_LIMIT = 2**24  # with its own 64 kB, a fetch stops and restarts the socket at every read
    consumer.GroupCoordinator = _Coordinator
    group_coordinator.CoordinatorGroupRebalance = _Rebalance
    fetcher.MemoryRecords = _Fetched
    fetcher.PartitionRecords = _PartitionRecords


async def abandon(client: Any) -> None:
    """Ends the tasks and connections of a producer or consumer whose own ``stop`` is waiting for a broker."""
    for part, name in (("_sender", "sender_task"), ("_coordinator", "_coordination_task"), ("_fetcher", "_fetch_task")):
        if task := getattr(getattr(client, part, None), name, None):
            task.cancel()
    connections = getattr(client, "client", None) or client._client
    await connections.close()
