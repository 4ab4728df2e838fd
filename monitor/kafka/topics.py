"""The daemon's topics: their names and settings, their creation and their check."""

import asyncio
import logging
from dataclasses import dataclass
from typing import Any

from aiokafka.admin import NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, TopicAuthorizationFailedError, for_code

from monitor.errors import InputError
from monitor.kafka.connection import HEADROOM, describe
from monitor.settings import Settings

log = logging.getLogger(__name__)

_MEBIBYTE = 2**20
_MONTH = {"cleanup.policy": "delete", "retention.ms": str(30 * 86_400_000)}
_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1"}
# Only closed segments are compacted, so small ones keep a restore short.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(16 * _MEBIBYTE), "min.cleanable.dirty.ratio": "0.2"}


@dataclass(frozen=True)
class Spec:
    name: str
    partitions: int
    config: dict[str, str]

    def command(self, settings: Settings) -> str:
        options = "".join(f" --config {key}={value}" for key, value in self.config.items())
        if settings.kafka.replication_factor:
            options += f" --replication-factor {settings.kafka.replication_factor}"
        return (
            f"kafka-topics.sh --bootstrap-server BROKER --create --topic {self.name} --partitions "
            f"{self.partitions}{options}"
        )


class Topics:
    def __init__(self, settings: Settings) -> None:
        self._settings, prefix = settings, settings.kafka.group_id
        self.input = settings.kafka.topics[0]
        self.events, self.dead_letters, self.state = f"{prefix}.events", f"{prefix}.dead-letters", f"{prefix}.state"
        self.samples, self.models = f"{prefix}.samples", f"{prefix}.models"
        self.commands, self.fleet = f"{prefix}.commands", f"{prefix}.fleet"

    def specs(self, partitions: int) -> list[Spec]:
        settings = self._settings
        sample_bytes = max(256 * _MEBIBYTE, 2000 * settings.training.sample_records * len(settings.targets))
        return [
            Spec(self.input, partitions, {}),
            Spec(self.events, partitions, _MONTH),
            Spec(
                self.dead_letters,
                1,
                _MONTH | {"max.message.bytes": str(max(settings.limits.message_bytes, _MEBIBYTE) + 2 * HEADROOM)},
            ),
            Spec(self.state, partitions, _COMPACTED),
            Spec(
                self.samples,
                1,
                _FOR_EVER | {"retention.bytes": str(sample_bytes), "segment.bytes": str(32 * _MEBIBYTE)},
            ),
            Spec(self.models, 1, _COMPACTED),
            Spec(self.commands, 1, _FOR_EVER),
            Spec(self.fleet, 1, _COMPACTED),
        ]

    async def partition_counts(self, admin: Any) -> dict[str, int]:
        # Asking for a topic by name would make some brokers create it, with the wrong settings.
        existing = set(await admin.list_topics()) & {spec.name for spec in self.specs(1)}
        described = await admin.describe_topics(sorted(existing)) if existing else []
        return {topic["topic"]: len(topic["partitions"]) for topic in described if topic["partitions"]}

    def missing(self, counts: dict[str, int]) -> list[Spec]:
        return [
            spec
            for spec in self.specs(counts.get(self.input, self._settings.kafka.partitions))
            if spec.name not in counts
        ]

    async def ensure(self, admin: Any, only_input: bool = False) -> dict[str, int]:
        """Creates what is missing, and returns the partition counts. If it may not, InputError has the commands."""
        counts = await self.partition_counts(admin)
        missing = [spec for spec in self.missing(counts) if spec.name == self.input or not only_input]
        if missing:
            await self._create(admin, missing)
        while any(spec.name not in counts for spec in missing):
            await asyncio.sleep(0.1)
            counts = await self.partition_counts(admin)
        if only_input:
            return counts
        if counts[self.state] < counts[self.input]:
            await self._grow_state(admin, counts[self.input])
        while counts[self.state] < counts[self.input]:
            await asyncio.sleep(0.1)
            counts = await self.partition_counts(admin)
        if problems := await self.problems(admin, counts):
            raise InputError("\n".join(problems))
        return counts

    async def _create(self, admin: Any, missing: list[Spec]) -> None:
        kafka, refusal = self._settings.kafka, "kafka.create_topics is off"
        if kafka.create_topics:
            factor = kafka.replication_factor or min(3, len((await admin.describe_cluster())["brokers"]))
            response = await admin.create_topics(
                [NewTopic(s.name, s.partitions, factor, topic_configs=s.config) for s in missing]
            )
            errors = [for_code(code)(*text) for _, code, *text in response.topic_errors if code]
            errors = [error for error in errors if not isinstance(error, TopicAlreadyExistsError)]
            if not errors:
                log.info("Created the topics %s", ", ".join(spec.name for spec in missing))
                return
            if errors[0].retriable:
                raise errors[0]
            refusal = describe(errors[0])
        commands = "\n".join(spec.command(self._settings) for spec in missing)
        raise InputError(
            f"Topics are missing or hidden by ACLs, and can't be created ({refusal}). Create them:\n{commands}"
        )

    async def _grow_state(self, admin: Any, partitions: int) -> None:
        if self._settings.kafka.create_topics:
            try:
                await admin.create_partitions({self.state: NewPartitions(partitions)})
                return
            except TopicAuthorizationFailedError:
                pass
        raise InputError(self._too_few_partitions(partitions))

    def _too_few_partitions(self, partitions: int) -> str:
        return (
            f"{self.state} needs as many partitions as {self.input}:\n"
            f"kafka-topics.sh --bootstrap-server BROKER --alter --topic {self.state} --partitions {partitions}"
        )

    async def problems(self, admin: Any, counts: dict[str, int]) -> list[str]:
        """Settings of existing topics that would lose data."""
        problems = []
        if counts.get(self.state, 0) > counts.get(self.input, 1 << 30):
            problems.append(
                f"{self.input} has fewer partitions than {self.state}, whose units would be lost. Use a new "
                "kafka.group_id."
            )
        elif counts.get(self.state, 1 << 30) < counts.get(self.input, 0):
            problems.append(self._too_few_partitions(counts[self.input]))
        specs = {spec.name: spec for spec in self.specs(1) if spec.name in counts}
        vital = {
            self.state: "cleanup.policy",
            self.models: "cleanup.policy",
            self.commands: "retention.ms",
            self.dead_letters: "max.message.bytes",
        }
        try:
            responses = await admin.describe_configs(
                [ConfigResource(ConfigResourceType.TOPIC, name) for name in vital if name in specs]
            )
        except KafkaError as error:
            log.warning("The topics' settings could not be checked: %s", describe(error))
            return problems
        for _, _, _, name, entries in (resource for response in responses for resource in response.resources):
            key, wanted = vital[name], specs[name].config[vital[name]]
            actual = {entry[0]: entry[1] for entry in entries}.get(key, wanted)
            if int(actual) < int(wanted) if key == "max.message.bytes" else actual != wanted:
                problems.append(
                    f"{name} has {key}={actual}, which would lose data:\n"
                    f"kafka-configs.sh --bootstrap-server BROKER --alter --topic {name} --add-config {key}={wanted}"
                )
        return problems
