"""Publishes Batches to the input topic, one record a message, keyed by unit."""

import asyncio
from collections.abc import AsyncIterable, Iterator
from typing import Any

import msgspec

from monitor.ingest.batch import Batch
from monitor.ingest.messages.paths import CYCLE_FIELD, TIME_FIELD
from monitor.ingest.modes import mode_name
from monitor.ingest.times import iso_array
from monitor.kafka.connection import PATIENCE, admin_client, new_producer, started
from monitor.kafka.provisioning import ensure_input
from monitor.settings import Settings


def as_records(batch: Batch, settings: Settings) -> Iterator[dict[str, Any]]:
    """The configured fields, such that the daemon decodes them to the same Batch."""
    records = settings.records
    columns: dict[str, list[Any]] = {name: [None] * len(batch) for name in records.time}
    # These records have passed keep_when, and must pass it again.
    columns |= {name: match.equals[:1] * len(batch) for name, match in records.keep_when.items()}
    time_field = records.time[0] if len(records.time) == 1 else TIME_FIELD
    columns[time_field] = iso_array(batch.time).tolist()
    columns[records.cycle or CYCLE_FIELD] = batch.cycle.tolist()
    columns |= dict(zip(settings.fields, batch.values.T.tolist(), strict=True))
    for name in settings.text_fields:
        columns[name] = list(map(mode_name, columns[name]))
    if records.unit:
        columns[records.unit] = batch.unit.tolist()
    if records.group:
        columns[records.group] = batch.group.tolist()
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return map(_nested, rows) if any("." in name for name in columns) else rows


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    """Turns {"a.b": 1} into {"a": {"b": 1}}, unless "a" is a field itself."""
    record: dict[str, Any] = {}
    branches: dict[str, dict[str, Any]] = {}
    for name, value in flat.items():
        head, _, rest = name.partition(".")
        if rest and head not in flat:
            branches.setdefault(head, {})[rest] = value
        else:
            record[name] = value
    return record | {head: _nested(inner) for head, inner in branches.items()}


async def publish(settings: Settings, batches: AsyncIterable[Batch]) -> int:
    """Returns the number of records, once the broker has them all."""
    async with admin_client(settings.kafka) as admin:
        await ensure_input(admin, settings)
    sent = 0
    async with started(new_producer(settings.kafka, linger_ms=20)) as producer:
        async for batch in batches:
            async with asyncio.timeout(2 * PATIENCE):
                receipts = [
                    await producer.send(settings.kafka.topics[0], msgspec.json.encode(record), unit.encode())
                    for unit, record in zip(batch.unit, as_records(batch, settings), strict=True)
                ]
                await asyncio.gather(*receipts)
            sent += len(batch)
    return sent
