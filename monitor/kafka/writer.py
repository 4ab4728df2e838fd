"""Writes to several topics, and commits an input offset, as one step."""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import IllegalOperation, KafkaError

from monitor.kafka.connection import HEADROOM, PATIENCE, new_producer, stop
from monitor.kafka.tasks import quietly, within
from monitor.settings import Settings

Message = tuple[bytes | None, bytes | None] | tuple[bytes | None, bytes | None, Sequence[tuple[str, bytes]]]


class Parcel(NamedTuple):
    """Encoded batches for one partition."""

    topic: str
    partition: int
    batches: list[Any]


class Writer:
    """Starting it fences every earlier writer of the same name, and aborts what that one left open."""

    def __init__(self, settings: Settings, name: str) -> None:
        kafka = settings.kafka
        self._group_id = kafka.group_id
        self.transactional = kafka.guarantee == "exactly_once"
        self._producer = new_producer(
            kafka,
            transactional_id=f"{kafka.group_id}.{name}" if self.transactional else None,
            enable_idempotence=self.transactional,
            acks="all",
            max_request_size=max(settings.limits.message_bytes, 2**20) + HEADROOM,
        )

    async def start(self) -> None:
        await within(PATIENCE, self._producer.start())

    async def stop(self) -> None:
        await stop(self._producer)

    def parcel(self, topic: str, partition: int, messages: Iterable[Message]) -> Parcel:
        """Takes CPU time but touches no socket, so another thread may call it."""
        batches: list[Any] = []
        for key, value, *rest in messages:
            headers = rest[0] if rest else []
            fitted = batches and batches[-1].append(timestamp=None, key=key, value=value, headers=headers)
            if not fitted:
                batches.append(self._producer.create_batch())
                batches[-1].append(timestamp=None, key=key, value=value, headers=headers)
        return Parcel(topic, partition, batches)

    async def write(self, parcels: Sequence[Parcel], offsets: dict[TopicPartition, int] | None = None) -> None:
        """All or nothing. Without transactions the parcels are written in order, so the last vouches for the rest.

        After an error the outcome is unknown, and the writer must not be used again.
        """
        try:
            await self._write(parcels, offsets)
        except (IllegalOperation, AssertionError) as error:
            # This is how aiokafka's state machine reacts to calls after a fatal error.
            raise KafkaError("the transaction failed, most likely because a new owner fenced it off") from error

    async def _write(self, parcels: Sequence[Parcel], offsets: dict[TopicPartition, int] | None) -> None:
        producer = self._producer
        batch_count = sum(len(parcel.batches) for parcel in parcels)
        async with asyncio.timeout(PATIENCE + batch_count):  # a second for each, so that a slow link will do
            if self.transactional:
                await producer.begin_transaction()
            receipts = []
            for topic, partition, batches in parcels:
                for batch in batches:
                    receipts.append(quietly(await producer.send_batch(batch, topic, partition=partition)))
                if not self.transactional:
                    await asyncio.gather(*receipts)
            await asyncio.gather(*receipts)
            if self.transactional:
                if offsets:
                    await producer.send_offsets_to_transaction(offsets, self._group_id)
                await producer.commit_transaction()
