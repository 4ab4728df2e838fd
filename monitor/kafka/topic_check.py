"""Finds what is wrong with the topics that exist, for `monitor check` and for the daemon's start."""

from dataclasses import dataclass, field
from typing import Any

from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.errors import KafkaError, for_code

from monitor.kafka.cluster import describe_configs, describe_topics
from monitor.kafka.connection import BATCH_BYTES, HEADROOM, describe, patiently
from monitor.kafka.topics import Spec, Topics
from monitor.settings import Settings


@dataclass
class TopicFindings:
    fatal: list[str] = field(default_factory=list)  # the daemon refuses to run
    faults: list[str] = field(default_factory=list)  # it runs, but can't do all its work; `monitor check` fails
    risks: list[str] = field(default_factory=list)  # all is well until something else goes wrong
    unknown: list[str] = field(default_factory=list)  # what could not be checked


def too_few_partitions(topics: Topics, partitions: int) -> str:
    return (
        f"{topics.state} needs as many partitions as the input:\n"
        f"kafka-topics.sh --bootstrap-server BROKER --alter --topic {topics.state} --partitions {partitions}"
    )


def _alter(topic: str, key: str, value: object) -> str:
    return f"\nkafka-configs.sh --bootstrap-server BROKER --alter --topic {topic} --add-config {key}={value}"


async def check_topics(admin: Any, settings: Settings) -> TopicFindings:
    topics = Topics(settings)
    findings = TopicFindings()
    described = await describe_topics(admin, topics)
    counts = {name: len(topic["partitions"]) for name, topic in described.items() if topic["partitions"]}
    configs = await describe_configs(admin, ConfigResourceType.TOPIC, list(counts)) if counts else {}
    brokers = len((await patiently(admin.describe_cluster))["brokers"])
    _check_width(findings, settings, counts)
    for spec in topics.specs(counts):
        if spec.name not in described:
            continue
        _check_availability(findings, described[spec.name])
        config = configs.get(spec.name, {})
        if isinstance(config, KafkaError):
            findings.unknown.append(f"The settings of {spec.name} could not be checked: {describe(config)}.")
        elif spec.name in topics.inputs:
            _check_input(findings, spec.name, config)
        elif spec.name in counts:
            _check_retention(findings, topics, spec, config)
            _check_message_size(findings, spec, config)
            _check_replicas(findings, described[spec.name], config, brokers)
    return findings


def _check_width(findings: TopicFindings, settings: Settings, counts: dict[str, int]) -> None:
    topics = Topics(settings)
    width = topics.width(counts)
    state = counts.get(topics.state, width)
    if state > width:
        findings.fatal.append(
            f"{', '.join(topics.inputs)} has fewer partitions than {topics.state}, whose units would be lost. Give an "
            f"input topic {state} partitions, or use a new kafka.group_id."
        )
    elif state < width and not settings.kafka.create_topics:
        findings.fatal.append(too_few_partitions(topics, width))


def _check_availability(findings: TopicFindings, topic: dict[str, Any]) -> None:
    name = topic["topic"]
    if topic["error_code"]:
        findings.faults.append(f"The broker refuses {name}: {describe(for_code(topic['error_code'])())}.")
    if leaderless := sorted(own["partition"] for own in topic["partitions"] if own["leader"] < 0):
        findings.faults.append(
            f"The partitions {leaderless} of {name} have no leader. Start the brokers that hold them."
        )


def _check_input(findings: TopicFindings, name: str, config: dict[str, str]) -> None:
    if "compact" in config.get("cleanup.policy", ""):
        findings.risks.append(
            f"{name} is compacted. Compaction keeps only the last message of each key, so with units as keys it "
            "discards the records that the daemon has not read by then, and they can't be counted as lost:"
            + _alter(name, "cleanup.policy", "delete")
        )


def _check_retention(findings: TopicFindings, topics: Topics, spec: Spec, config: dict[str, str]) -> None:
    needed = spec.cleanups[0]["cleanup.policy"]
    policy = config.get("cleanup.policy", needed)
    if spec.name == topics.commands:
        if "delete" in policy and config.get("retention.ms", "-1") != "-1":
            complaint = (
                f"{spec.name} has retention.ms={config['retention.ms']}, which would lose data. If the broker caps "
                "that, set cleanup.policy=compact once `monitor run` has told you this. Otherwise:"
            )
            findings.fatal.append(complaint + _alter(spec.name, "retention.ms", -1))
    elif spec.name in (topics.state, topics.models) and policy != needed:
        complaint = f"{spec.name} has cleanup.policy={policy}, which would lose data:"
        findings.fatal.append(complaint + _alter(spec.name, "cleanup.policy", needed))
    elif needed == "delete" and "compact" in policy:
        complaint = f"{spec.name} is compacted, which would lose data:"
        findings.faults.append(complaint + _alter(spec.name, "cleanup.policy", needed))


def _check_message_size(findings: TopicFindings, spec: Spec, config: dict[str, str]) -> None:
    key = "max.message.bytes"
    needed = int(spec.config.get(key, BATCH_BYTES + HEADROOM))
    if int(config.get(key, needed)) < needed:
        complaint = f"{spec.name} has {key}={config[key]}, which is less than the daemon writes at once:"
        findings.fatal.append(complaint + _alter(spec.name, key, needed))


def _check_replicas(findings: TopicFindings, topic: dict[str, Any], config: dict[str, str], brokers: int) -> None:
    name = topic["topic"]
    key = "min.insync.replicas"
    needed = int(config.get(key, 1))
    replicas = min(len(partition["replicas"]) for partition in topic["partitions"])
    in_sync = min(len(partition["isr"]) for partition in topic["partitions"])
    if needed > replicas:
        complaint = f"{name} has {key}={needed} but only {replicas} replicas, so writes to it may be refused:"
        findings.faults.append(complaint + _alter(name, key, replicas))
    elif needed > in_sync:
        findings.faults.append(f"{name} takes no writes now: it needs {needed} replicas in sync, and has {in_sync}.")
    elif needed == replicas and brokers > 1:
        findings.risks.append(f"{name} needs all of its {replicas} replicas, so one broker's failure stops the daemon.")
    elif needed == 1 and replicas > 2:
        complaint = f"{name} has {key}=1, so a write can be lost with the one broker that took it:"
        findings.risks.append(complaint + _alter(name, key, 2))
