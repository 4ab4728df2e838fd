"""Creates the topics that are missing, with the best settings that the broker accepts."""

import asyncio
import logging
from contextlib import suppress
from typing import Any

from aiokafka.admin import NewPartitions, NewTopic
from aiokafka.errors import (
    InvalidConfigurationError,
    InvalidPartitionsError,
    InvalidReplicationFactorError,
    InvalidRequestError,
    KafkaError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
    for_code,
)

from monitor.errors import InputError
from monitor.kafka.cluster import partition_counts, usual_replication
from monitor.kafka.commands import copy_keyless_commands
from monitor.kafka.connection import PATIENCE, describe
from monitor.kafka.topic_check import check_topics, too_few_partitions
from monitor.kafka.topics import Spec, Topics
from monitor.settings import Settings

log = logging.getLogger(__name__)

_SETTINGS_REFUSED = (PolicyViolationError, InvalidConfigurationError, InvalidRequestError)


async def ensure_input(admin: Any, settings: Settings) -> dict[str, int]:
    """Creates the input topics that are missing, and returns the partition counts."""
    topics = Topics(settings)
    missing = topics.missing(await partition_counts(admin, topics))
    await _create(admin, settings, [spec for spec in missing if spec.name in topics.inputs])
    return await _wait_for(admin, topics, dict.fromkeys(topics.inputs, 1))


async def ensure_topics(admin: Any, settings: Settings) -> dict[str, int]:
    """Makes all topics ready for the daemon, and returns the partition counts.

    Where it may not, or where a setting would lose data, InputError has the commands that an operator must run.
    """
    topics = Topics(settings)
    counts = await partition_counts(admin, topics)
    await _create(admin, settings, topics.missing(counts))
    counts = await _wait_for(admin, topics, {spec.name: 1 for spec in topics.specs(counts)})
    width = topics.width(counts)
    if counts[topics.state] < width:
        await _grow_state(admin, settings, width)
        counts = await _wait_for(admin, topics, {topics.state: width})
    if copied := await copy_keyless_commands(settings):
        log.info("Copied %d commands of an earlier release, so that %s may be compacted", copied, topics.commands)
    findings = await check_topics(admin, settings)
    if findings.fatal:
        raise InputError("\n".join(findings.fatal))
    for warning in findings.faults + findings.risks:
        log.warning("%s", warning)
    return counts


async def _wait_for(admin: Any, topics: Topics, least: dict[str, int]) -> dict[str, int]:
    """Brokers learn of a new topic or partition a moment after the controller."""
    async with asyncio.timeout(PATIENCE):
        while True:
            counts = await partition_counts(admin, topics)
            if all(counts.get(name, 0) >= partitions for name, partitions in least.items()):
                return counts
            await asyncio.sleep(0.1)


async def _create(admin: Any, settings: Settings, specs: list[Spec]) -> None:
    if not specs:
        return
    if not settings.kafka.create_topics:
        raise _ask_operator(settings, specs, "kafka.create_topics is off")
    replicas = settings.kafka.replication_factor or await usual_replication(admin)
    errors = await asyncio.gather(*(_create_one(admin, spec, replicas) for spec in specs))
    refused = [(spec, error) for spec, error in zip(specs, errors, strict=True) if error]
    if not refused:
        log.info("Created the topics %s, with %d replicas", ", ".join(spec.name for spec in specs), replicas)
        return
    _, error = refused[0]
    if isinstance(error, InvalidReplicationFactorError):
        raise ConnectionError(
            f"too few brokers are up for topics with {replicas} replicas. If no more will come, lower "
            f"kafka.replication_factor ({describe(error)})"
        )
    if error.retriable:
        raise error
    raise _ask_operator(settings, [spec for spec, _ in refused], describe(error))


async def _create_one(admin: Any, spec: Spec, replicas: int) -> KafkaError | None:
    """Asks for less for as long as the broker refuses. Returns the last refusal."""
    error = None
    for config in spec.choices():
        topic = NewTopic(spec.name, spec.partitions, replicas, topic_configs=config)
        ((_, code, *reason),) = (await admin.create_topics([topic])).topic_errors
        if code in (0, TopicAlreadyExistsError.errno):
            return None
        error = for_code(code)(*reason)
        if not isinstance(error, _SETTINGS_REFUSED):
            break
    return error


def _ask_operator(settings: Settings, specs: list[Spec], reason: str) -> InputError:
    commands = "\n".join(spec.command(settings) for spec in specs)
    return InputError(
        f"Topics are missing or hidden by ACLs, and can't be created ({reason}). Create them:\n{commands}"
    )


async def _grow_state(admin: Any, settings: Settings, partitions: int) -> None:
    topics = Topics(settings)
    if not settings.kafka.create_topics:
        raise InputError(too_few_partitions(topics, partitions))
    try:
        with suppress(InvalidPartitionsError):  # another instance was quicker
            await admin.create_partitions({topics.state: NewPartitions(partitions)})
    except (TopicAuthorizationFailedError, PolicyViolationError):
        raise InputError(too_few_partitions(topics, partitions)) from None
