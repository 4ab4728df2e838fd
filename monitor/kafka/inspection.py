"""What the operator commands and `monitor check` read from and write to Kafka."""

import asyncio
from collections import Counter
from typing import Any

import msgspec
import numpy as np
from aiokafka import TopicPartition

from monitor.engine import Context, Engine
from monitor.errors import InputError, did_you_mean
from monitor.ingest.columns import label
from monitor.ingest.messages import MessageDecoder, decode_messages
from monitor.ingest.names import flatten
from monitor.kafka.connection import PATIENCE, admin_client, new_consumer, new_producer, started
from monitor.kafka.partition import read_state
from monitor.kafka.shared import Shared
from monitor.kafka.topics import Topics
from monitor.report.standings import Standing, View, standings
from monitor.settings import Settings
from monitor.training.controls import Command

_SAMPLED_MESSAGES = 200  # from each partition


async def _partition_counts(settings: Settings) -> dict[str, int]:
    topics = Topics(settings)
    async with admin_client(settings.kafka) as admin:
        counts = await topics.partition_counts(admin)
    if topics.missing(counts):
        raise InputError(f"No daemon has run with kafka.group_id = {settings.kafka.group_id!r} on this broker yet.")
    return counts


async def shared_now(settings: Settings) -> Shared:
    await _partition_counts(settings)
    async with started(new_consumer(settings.kafka)) as consumer:
        shared = Shared(settings, consumer)
        await shared.catch_up()
        return shared


async def send_command(settings: Settings, command: Command) -> None:
    await _partition_counts(settings)
    async with started(new_producer(settings.kafka, enable_idempotence=False, acks="all")) as producer:
        await asyncio.wait_for(
            producer.send_and_wait(Topics(settings).commands, msgspec.json.encode(command), partition=0), PATIENCE
        )


async def whole_fleet(settings: Settings) -> list[Standing]:
    """From the state topic, so it covers every instance."""
    partitions = (await _partition_counts(settings))[Topics(settings).state]
    states = await asyncio.gather(*(read_state(settings, number) for number in range(partitions)))
    return standings(View(state.engine.snapshots(), state.findings) for state in states)


async def check(settings: Settings) -> tuple[list[str], list[str]]:
    """Notes and problems. It changes nothing on the broker."""
    topics, kafka = Topics(settings), settings.kafka
    async with admin_client(kafka) as admin:
        counts = await topics.partition_counts(admin)
        notes, problems = [f"The broker at {kafka.bootstrap_servers} answers."], await topics.problems(admin, counts)
    if missing := topics.missing(counts):
        if kafka.create_topics:
            notes.append(f"The daemon will create the topics {', '.join(spec.name for spec in missing)}.")
        else:
            problems.append(
                "\n".join(["Topics are missing. Create them:", *(spec.command(settings) for spec in missing)])
            )
    messages = await _latest_messages(settings, counts[topics.input]) if topics.input in counts else []
    if messages:
        _check_messages(settings, messages, counts[topics.input], notes, problems)
    else:
        notes.append(f"{topics.input} has no messages to check yet.")
    return notes, problems


async def _latest_messages(settings: Settings, partitions: int) -> list[Any]:
    places = [TopicPartition(settings.kafka.topic, number) for number in range(partitions)]
    messages: list[Any] = []
    async with started(new_consumer(settings.kafka)) as consumer, asyncio.timeout(PATIENCE):
        consumer.assign(places)
        starts, ends = await consumer.beginning_offsets(places), await consumer.end_offsets(places)
        for place in places:
            consumer.seek(place, max(starts[place], ends[place] - _SAMPLED_MESSAGES))
        while waiting := [place for place in places if await consumer.position(place) < ends[place]]:
            for fetched in (await consumer.getmany(*waiting, timeout_ms=200)).values():
                messages += fetched
    return messages


def _check_messages(
    settings: Settings, messages: list[Any], partitions: int, notes: list[str], problems: list[str]
) -> None:
    decoded = decode_messages(MessageDecoder(settings), messages, np.arange(len(messages)))
    batch, refusals = decoded.batch, decoded.refusals
    counts: Counter[tuple[str, str]] = Counter()
    Engine(settings).step(batch, lambda key: Context(), 0).count_statuses(counts)
    notes.append(f"The last {len(messages)} messages hold {len(batch)} records of {len(set(batch.unit))} units.")
    keys: set[str] = set()
    for message in messages[:50]:
        try:
            document = msgspec.json.decode(message.value)
            keys |= flatten(document[0] if isinstance(document, list) else document).keys()
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError, msgspec.DecodeError):
            continue  # the decoder has reported it
    for reason, count in Counter(refusal.reason for refusal in refusals).items():
        example = next(refusal for refusal in refusals if refusal.reason == reason)
        field = {"bad_unit": settings.records.unit, "bad_time": " ".join(settings.records.time)}.get(reason)
        hint = did_you_mean(field, keys) if field and field not in keys else ""
        offset = messages[example.position].offset
        line = f"{count} would be dead letters ({reason}), such as offset {offset}: {example.detail}.{hint}"
        (problems if len(refusals) > 0.1 * (len(batch) + len(refusals)) else notes).append(line)
    for name, column in zip(settings.fields, batch.values.T, strict=True):
        if len(column) and np.isnan(column).all():
            problems.append(f"No record has a number for {name!r}.{did_you_mean(name, keys - {name}, most=3)}")
    for target in settings.targets:
        shares = ", ".join(
            f"{counts[target.name, status]} {word}"
            for status, word in (("no_model", "can be scored"), ("idle", "are idle"), ("incomplete", "are incomplete"))
        )
        notes.append(f"{target.name}: {shares}.")
    unkeyed = {unit for unit, at in zip(batch.unit, batch.position, strict=True) if label(messages[at].key) != unit}
    places = Counter(
        unit
        for unit, _ in {(unit, messages[at].partition) for unit, at in zip(batch.unit, batch.position, strict=True)}
    )
    if spread := sorted(unit for unit in unkeyed if places[unit] > 1):
        problems.append(
            f"{len(spread)} units, such as {spread[0]!r}, are spread over partitions. Key the messages by unit."
        )
    elif unkeyed and partitions > 1:
        notes.append("The keys are not the units' names. That is fine while each unit keeps to one partition.")
