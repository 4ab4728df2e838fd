"""What the operator commands and `monitor check` read from and write to Kafka."""

import asyncio
from typing import Any

import msgspec
from aiokafka import TopicPartition

from monitor.errors import InputError
from monitor.kafka.connection import PATIENCE, admin_client, new_consumer, new_producer, started
from monitor.kafka.message_check import check_messages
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
        check_messages(settings, messages, counts[topics.input], notes, problems)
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
