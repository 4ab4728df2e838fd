"""How far a partition's state has got through the input and through the operators' commands."""

from dataclasses import dataclass, field

from monitor.store.codec import unpack


@dataclass(frozen=True)
class Landmark:
    """The last message read. While it stands at its offset, the log is the one that was read."""

    offset: int
    checksum: int  # of its timestamp, key and value
    # No message read from `first_offset` on had a later timestamp than this, so one that has is certainly new.
    latest_timestamp: int
    first_offset: int


@dataclass(frozen=True)
class Bookmark:
    """The place in one partition of one input topic."""

    offset: int  # of the next message
    partitions: int  # of the topic
    topic_id: str | None = None  # changes when the topic is made anew; brokers before Kafka 2.8 have none
    landmark: Landmark | None = None
    end: int = 0  # the furthest that the log is known to have reached


@dataclass(frozen=True)
class Position:
    bookmarks: dict[str, Bookmark] = field(default_factory=dict)  # by topic
    last_request: int = -1  # of the operators' commands
    repartitioned_at: float = 0.0  # when the input last gained partitions, by the wall clock
    awaits_units: bool = False  # the next message is of a unit whose state is being fetched from another partition


@dataclass(frozen=True)
class _Format1Position:
    topic: str | None = None  # None if the bytes are of a later format
    offset: int = -1
    partitions: int = 0
    last_request: int = -1


def read_position(data: bytes) -> Position:
    """Reads a packed Position of any format. Raises FormatError."""
    old = unpack(data, _Format1Position)
    if old.topic is None:
        return unpack(data, Position)
    return Position({old.topic: Bookmark(old.offset, old.partitions)}, old.last_request)
