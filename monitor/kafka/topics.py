"""The daemon's topics: their names, and the settings that they need."""

from dataclasses import dataclass, field

from aiokafka import TopicPartition

from monitor.kafka.connection import HEADROOM
from monitor.settings import Settings

_MEBIBYTE = 2**20
_WEEK, _MONTH, _QUARTER = ({"cleanup.policy": "delete", "retention.ms": str(days * 86_400_000)} for days in (7, 30, 90))
_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1"}
_COMPACTED = {"cleanup.policy": "compact"}

# Only closed segments are compacted or deleted, so small ones keep a restore short. The second choice is the least
# that Confluent Cloud allows.
_SMALL_SEGMENTS = (
    {"segment.bytes": str(16 * _MEBIBYTE), "min.cleanable.dirty.ratio": "0.2"},
    {"segment.bytes": str(50 * _MEBIBYTE)},
)


@dataclass(frozen=True)
class Spec:
    name: str
    partitions: int
    cleanups: tuple[dict[str, str], ...] = ({},)  # those that will do, best first: Event Hubs caps the retention
    config: dict[str, str] = field(default_factory=dict)  # what else the daemon relies on
    tunings: tuple[dict[str, str], ...] = ()  # what it would like too, best first

    def choices(self) -> list[dict[str, str]]:
        """The settings to try, best first."""
        return [cleanup | self.config | tuning for cleanup in self.cleanups for tuning in (*self.tunings, {})]

    def command(self, settings: Settings) -> str:
        """How an operator creates the topic, with a tuning that managed services accept too."""
        config = self.cleanups[0] | self.config | (self.tunings[-1] if self.tunings else {})
        words = [f"kafka-topics.sh --bootstrap-server BROKER --create --topic {self.name}"]
        words.append(f"--partitions {self.partitions}")
        words += [f"--config {key}={value}" for key, value in config.items()]
        if settings.kafka.replication_factor:
            words.append(f"--replication-factor {settings.kafka.replication_factor}")
        return " ".join(words)


def samples_retention_bytes(settings: Settings) -> int:
    """Room for twenty or so rounds of contributions to each target's sample."""
    return max(256 * _MEBIBYTE, 2000 * settings.training.sample_records * len(settings.targets))


class Topics:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        prefix = settings.kafka.group_id
        self.inputs = settings.kafka.topics
        self.input = self.inputs[0]  # the one that `monitor send` writes to
        self.events = f"{prefix}.events"
        self.dead_letters = f"{prefix}.dead-letters"
        self.state = f"{prefix}.state"
        self.samples = f"{prefix}.samples"
        self.models = f"{prefix}.models"
        self.commands = f"{prefix}.commands"
        self.fleet = f"{prefix}.fleet"

    def input_counts(self, counts: dict[str, int]) -> dict[str, int]:
        """The partitions that each input topic has, or would be created with. ``counts`` is of existing topics."""
        return {topic: counts.get(topic, self._settings.kafka.partitions) for topic in self.inputs}

    def places(self, number: int, counts: dict[str, int]) -> list[TopicPartition]:
        """That partition of each input topic that has it."""
        return [TopicPartition(topic, number) for topic in self.inputs if number < counts[topic]]

    def width(self, counts: dict[str, int]) -> int:
        """The partitions of the widest input topic. Those with the same number share a partition of the state."""
        return max(self.input_counts(counts).values())

    def specs(self, counts: dict[str, int]) -> list[Spec]:
        settings = self._settings
        letter_bytes = max(settings.limits.message_bytes, _MEBIBYTE) + 2 * HEADROOM
        sample_limit = {"retention.bytes": str(samples_retention_bytes(settings))}
        return [
            *(Spec(topic, partitions) for topic, partitions in self.input_counts(counts).items()),
            Spec(self.events, self.width(counts), (_MONTH, _WEEK)),
            Spec(self.dead_letters, 1, (_MONTH, _WEEK), {"max.message.bytes": str(letter_bytes)}),
            Spec(self.state, self.width(counts), (_COMPACTED,), {}, _SMALL_SEGMENTS),
            Spec(self.samples, 1, (_FOR_EVER, _QUARTER, _WEEK), sample_limit, _SMALL_SEGMENTS[1:]),
            Spec(self.models, 1, (_COMPACTED,), {}, _SMALL_SEGMENTS),
            Spec(self.commands, 1, (_FOR_EVER, _COMPACTED)),
            Spec(self.fleet, 1, (_COMPACTED,), {}, _SMALL_SEGMENTS),
        ]

    def missing(self, counts: dict[str, int]) -> list[Spec]:
        return [spec for spec in self.specs(counts) if spec.name not in counts]
