"""The only module that reaches into aiokafka's internals. pyproject.toml pins the version that it was written for."""

from typing import Any

from aiokafka.consumer import fetcher
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord


def as_parsed(value: bytes) -> bytes:
    """As a consumer's ``value_deserializer``, it gives the messages as aiokafka's compiled parser made them.

    They have offset, timestamp, key, value and headers, but neither topic nor partition. Copying each into a
    ConsumerRecord would take about as long as scoring it.
    """
    return value


class _PartitionRecords(fetcher.PartitionRecords):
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


def install_fixes() -> None:
    """For every consumer of this process."""
    fetcher.PartitionRecords = _PartitionRecords


async def abandon(client: Any) -> None:
    """Ends the tasks and connections of a producer or consumer whose own ``stop`` is waiting for a broker."""
    for part, name in (("_sender", "sender_task"), ("_coordinator", "_coordination_task"), ("_fetcher", "_fetch_task")):
        if task := getattr(getattr(client, part, None), name, None):
            task.cancel()
    connections = getattr(client, "client", None) or client._client
    await connections.close()
