"""What the cluster says about its brokers and about the daemon's topics."""

from typing import Any

from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaError, for_code

from monitor.kafka.connection import patiently
from monitor.kafka.topics import Topics

_USUAL_REPLICAS = 3  # one may be down while two still acknowledge each write


async def describe_topics(admin: Any, topics: Topics) -> dict[str, dict[str, Any]]:
    """The metadata of those that exist, by name."""
    names = {spec.name for spec in topics.specs({})}
    # Asking for a topic by name would make some brokers create it, with the wrong settings.
    everything = await patiently(admin.describe_topics)
    return {topic["topic"]: topic for topic in everything if topic["topic"] in names}


async def partition_counts(admin: Any, topics: Topics) -> dict[str, int]:
    described = await describe_topics(admin, topics)
    return {name: len(topic["partitions"]) for name, topic in described.items() if topic["partitions"]}


async def describe_configs(
    admin: Any, kind: ConfigResourceType, names: list[str]
) -> dict[str, dict[str, str] | KafkaError]:
    """For each name, its settings, or the broker's reason for withholding them."""
    try:
        responses = await patiently(lambda: admin.describe_configs([ConfigResource(kind, name) for name in names]))
    except KafkaError as error:
        return dict.fromkeys(names, error)
    configs: dict[str, dict[str, str] | KafkaError] = {}
    for response in responses:
        for code, _, _, name, entries in response.resources:
            values = {key: value for key, value, *_ in entries if value is not None}
            configs[name] = for_code(code)() if code else values
    return configs


async def usual_replication(admin: Any) -> int:
    """The replicas that a new topic should have. The brokers that answer now may be only some of the cluster."""
    alive = [broker["node_id"] for broker in (await patiently(admin.describe_cluster))["brokers"]]
    topics = await patiently(admin.describe_topics)
    holders = {replica for topic in topics for partition in topic["partitions"] for replica in partition["replicas"]}
    size = len(holders.union(alive))
    (config,) = (await describe_configs(admin, ConfigResourceType.BROKER, [str(alive[0])])).values()
    if isinstance(config, KafkaError):
        config = {}
    if not any(topic["is_internal"] for topic in topics):
        # On a new cluster, no consumer group can form until it has this many brokers.
        size = max(size, int(config.get("offsets.topic.replication.factor", 1)))
    return max(min(size, _USUAL_REPLICAS), int(config.get("default.replication.factor", 1)))
