"""The wire formats. To add one, write a WireFormat in a file of its own, and register it here."""

from collections.abc import Callable

from monitor.ingest.messages.formats.avro import AvroFormat
from monitor.ingest.messages.formats.base import Schema, WireFormat
from monitor.ingest.messages.formats.influx import InfluxFormat, looks_like_line_protocol
from monitor.ingest.messages.formats.json import JsonFormat, looks_like_json
from monitor.ingest.messages.formats.protobuf import ProtobufFormat
from monitor.ingest.messages.paths import FieldFinder

# The formats that need no schema, by their names in `messages.format`, each with a test for a message of its kind.
TEXT_FORMATS: dict[str, tuple[Callable[[FieldFinder], WireFormat], Callable[[bytes], bool]]] = {
    "json": (JsonFormat, looks_like_json),
    "influx": (InfluxFormat, looks_like_line_protocol),
}

# The formats that are built from a schema, by a registry's `schemaType` in lower case. Each may raise BadSchema.
SCHEMA_FORMATS: dict[str, Callable[[Schema, FieldFinder], WireFormat]] = {
    "avro": AvroFormat,
    "protobuf": ProtobufFormat,
    "json": lambda schema, finder: JsonFormat(finder),
}
