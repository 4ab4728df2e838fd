"""What the operator commands and `monitor check` read from and write to Kafka."""

import asyncio

from monitor.diagnose.listing import View
from monitor.errors import InputError
from monitor.kafka.cluster import partition_counts
from monitor.kafka.commands import command_message
from monitor.kafka.connection import PATIENCE, admin_client, new_consumer, new_producer, started
from monitor.kafka.message_check import DryRun, check_messages
from monitor.kafka.reading_state import read_state, read_view
from monitor.kafka.sampling import blocked_messages, latest_messages
from monitor.kafka.shared import Shared
from monitor.kafka.sightings import CURE, split_units
from monitor.kafka.tasks import within
from monitor.kafka.topic_check import check_topics
from monitor.kafka.topics import Topics
from monitor.settings import Settings
from monitor.store.superseded import KEPT_SECONDS
from monitor.text import counted, listed
from monitor.training.controls import Command

_SAMPLED_MESSAGES = 200  # from each partition
_MESSAGES_IF_IDLE = 120_000  # from all partitions together: enough to get past the taxiing at the end of a flight


async def _require_topics(settings: Settings) -> dict[str, int]:
    """The partition counts, if a daemon has made its topics."""
    topics = Topics(settings)
    async with admin_client(settings.kafka) as admin:
        counts = await partition_counts(admin, topics)
    if any(spec.name not in topics.inputs for spec in topics.missing(counts)):
        raise InputError(f"No daemon has run with kafka.group_id = {settings.kafka.group_id!r} on this broker yet.")
    return counts


async def shared_now(settings: Settings) -> Shared:
    await _require_topics(settings)
    async with started(new_consumer(settings.kafka)) as consumer:
        shared = Shared(settings, consumer)
        await shared.catch_up()
        return shared


async def send_command(settings: Settings, command: Command) -> None:
    await _require_topics(settings)
    async with started(new_producer(settings.kafka, enable_idempotence=False, acks="all")) as producer:
        key, value = command_message(command)
        sending = producer.send_and_wait(Topics(settings).commands, value, key, partition=0)
        await within(PATIENCE, sending)


async def whole_fleet(settings: Settings) -> list[View]:
    """From the state topic, so it covers every instance."""
    partitions = (await _require_topics(settings))[Topics(settings).state]
    return await asyncio.gather(*(read_view(settings, number) for number in range(partitions)))


async def _state_at_stake(settings: Settings, partitions: int) -> list[str]:
    """What starting with these settings would set aside, and what it would bring back."""
    restarted: set[str] = set()
    revived: set[str] = set()
    verdicts = 0
    for number in range(partitions):
        state, _ = await read_state(settings, number)
        restarted |= state.restarted
        revived |= state.revived
        verdicts += len(state.stale_verdicts)
    notes = [f"An earlier state would come back for {listed(sorted(revived))}."] if revived else []
    if restarted:
        notes.append(
            f"Warning: these settings set aside all counts, evidence and acceptances of {listed(sorted(restarted))}, "
            f"and close {counted(verdicts, 'open verdict')}. "
            f"Going back within {KEPT_SECONDS // 86_400} days restores them."
        )
    return notes


async def check(settings: Settings) -> tuple[list[str], list[str]]:
    """Notes and problems. It changes nothing on the broker."""
    kafka = settings.kafka
    topics = Topics(settings)
    async with admin_client(kafka) as admin:
        counts = await partition_counts(admin, topics)
        findings = await check_topics(admin, settings)
    notes = [f"The broker at {kafka.bootstrap_servers} answers.", *findings.unknown]
    notes += [f"Warning: {risk}" for risk in findings.risks]
    problems = findings.fatal + findings.faults

    missing = topics.missing(counts)
    if missing and kafka.create_topics:
        notes.append(f"The daemon will create the topics {', '.join(spec.name for spec in missing)}.")
    elif missing:
        commands = [spec.command(settings) for spec in missing]
        problems.append("\n".join(["Topics are missing or hidden by ACLs. Create them:", *commands]))
    elif not problems:
        notes += await _state_at_stake(settings, counts[topics.state])
        split = split_units((await shared_now(settings)).sightings.values())
        if len(split):
            problems.append(f"In the last day, the daemon has heard {len(split)} units in several partitions. {CURE}")

    for place, waiting in (await blocked_messages(kafka)).items():
        notes.append(
            f"Warning: {waiting} messages of {place.topic}, partition {place.partition}, wait for a producer's open "
            "transaction. The daemon can't read them until it ends."
        )
    messages = await latest_messages(kafka, _SAMPLED_MESSAGES)
    if not messages:
        return [*notes, f"{', '.join(topics.inputs)} has no messages to check yet."], problems
    run = DryRun(settings, messages)
    if run.all_idle:
        partitions = len({(message.topic, message.partition) for message in messages})
        run = DryRun(settings, await latest_messages(kafka, max(_SAMPLED_MESSAGES, _MESSAGES_IF_IDLE // partitions)))
    check_messages(settings, run, topics.width(counts), notes, problems)
    return notes, problems
