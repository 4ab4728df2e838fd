"""What Kafka Connect, Debezium and Telegraf wrap around a record. Each is told by its keys, whatever the format."""

import base64
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from monitor.ingest.messages.json_text import parse_json
from monitor.ingest.messages.unreadable import Unreadable

# Debezium's delete, truncate and logical message, and the `__deleted` of its flattening transform.
NO_RECORD_OPERATIONS = frozenset({"d", "t", "m", "true", "1"})

DELETED_MARK = "__deleted"  # the only sign of an envelope that a flat record can have
TELEGRAF_BATCH = "metrics"


@dataclass(frozen=True)
class Envelope:
    """All of its places are dotted paths."""

    name: str
    markers: tuple[str, ...] = ()  # a message that has all of these is in this envelope
    insides: tuple[str, ...] = ()  # where the record's fields are
    time: str | None = None  # stands in for an absent time field
    operation: str | None = None  # see NO_RECORD_OPERATIONS

    @property
    def has_schema(self) -> bool:
        """Whether Connect's `schema` stands beside its `payload`."""
        return "schema" in self.markers


NO_ENVELOPE = Envelope("")

# The first that fits counts. A converter may leave out nulls, and so `before` or `after`.
ENVELOPES = (
    Envelope("Debezium", ("schema", "payload.op", "payload.source"), ("payload.after",), operation="payload.op"),
    Envelope("Kafka Connect", ("schema", "payload"), ("payload",), operation="payload.__deleted"),
    Envelope("Debezium", ("op", "after"), ("after",), operation="op"),
    Envelope("Debezium", ("op", "before"), ("after",), operation="op"),
    Envelope("Debezium", ("op", "source.connector"), ("after",), operation="op"),
    Envelope("Debezium", (DELETED_MARK,), operation=DELETED_MARK),
    Envelope("Telegraf", ("fields", "timestamp"), ("fields", "tags"), time="timestamp"),
)


def recognise(paths: Collection[str]) -> Envelope:
    """``paths`` are those of a record's values and of its nested objects."""
    for envelope in ENVELOPES:
        if all(marker in paths for marker in envelope.markers):
            return envelope
    return NO_ENVELOPE


def telegraf_batch(record: dict[str, Any]) -> list[Any] | None:
    """The metrics, if this is what Telegraf's `use_batch_format` writes."""
    metrics = record.get(TELEGRAF_BATCH)
    if len(record) == 1 and isinstance(metrics, list):
        return metrics
    return None


def connect_payload(record: dict[str, Any], nesting: int) -> Any:
    """What a connector passed on as bytes or as a string, without looking into it. None for any other record."""
    payload = record.get("payload")
    schema = record.get("schema")
    if not (isinstance(payload, str) and isinstance(schema, dict)):
        return None
    if schema.get("type") != "bytes":
        return parse_json(payload.encode(errors="replace"), nesting)
    try:
        return parse_json(base64.b64decode(payload, validate=True), nesting)
    except (ValueError, Unreadable):
        advice = "The connector wraps bytes that are not JSON: set its value.converter to ByteArrayConverter"
        raise Unreadable("invalid_json", advice) from None


def connect_decimal(record: dict[str, Any], path: str, text: str) -> Decimal | str:
    """Connect writes a decimal in base64, and its scale in the schema. Any other text is returned as it is."""
    try:
        schema = record["schema"]
        for key in path.split(".")[1:]:
            schema = next(field for field in schema["fields"] if field["field"] == key)
        if schema["name"] != "org.apache.kafka.connect.data.Decimal":
            return text
        unscaled = int.from_bytes(base64.b64decode(text, validate=True), signed=True)
        return Decimal(f"{unscaled}e{-int(schema['parameters']['scale'])}")
    except (LookupError, StopIteration, TypeError, ValueError, ArithmeticError):
        return text
