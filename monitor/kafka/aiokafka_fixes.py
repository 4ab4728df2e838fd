"""The only module that reaches into aiokafka's internals. pyproject.toml pins the version that it was written for."""

from typing import Any

from aiokafka.consumer import fetcher
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord


class _PartitionRecords(fetcher.PartitionRecords):
    def _contains_abort_marker(self, next_batch: Any) -> bool:
        marker = next(next_batch, None)
        return marker is not None and ControlRecord.parse(marker.key) == ABORT_MARKER


def accept_empty_control_batches() -> None:
    """Compaction removes a transaction's marker, but may keep its batch. aiokafka then fails at that offset for ever.

    It can happen on any compacted topic with transactions, and so on the daemon's own state.
    """
    fetcher.PartitionRecords = _PartitionRecords


async def abandon(client: Any) -> None:
    """Ends the tasks and connections of a producer or consumer whose own ``stop`` is waiting for a broker."""
    for part, name in (("_sender", "sender_task"), ("_coordinator", "_coordination_task"), ("_fetcher", "_fetch_task")):
        if task := getattr(getattr(client, part, None), name, None):
            task.cancel()
    connections = getattr(client, "client", None) or client._client
    await connections.close()
