"""Avro's binary encoding, under the schema that it was written with."""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import fastavro
import numpy as np
from fastavro.schema import SchemaParseException, UnknownType

from monitor.ingest.columns import Column
from monitor.ingest.messages.formats import avro_scan as scanner
from monitor.ingest.messages.formats.base import BadSchema, Schema, Table, first_present, most_values
from monitor.ingest.messages.json_text import to_json
from monitor.ingest.messages.paths import FieldFinder
from monitor.ingest.messages.unreadable import Unreadable

_PRIMITIVES = {
    "null": (scanner.FIXED, 0),
    "boolean": (scanner.FIXED, 1),
    "int": (scanner.LONG, 0),
    "long": (scanner.LONG, 0),
    "float": (scanner.FIXED, 4),
    "double": (scanner.FIXED, 8),
    "bytes": (scanner.BYTES, 0),
    "string": (scanner.BYTES, 0),
}
_PER_SECOND = {"timestamp-millis": 1e3, "timestamp-micros": 1e6}
_PLAIN_TYPES = {"boolean", "int", "long", "float", "double", "string", "enum"}
_LONGEST_DECIMAL = 512  # bytes, or over 1,000 digits; converting one takes time with the square of its length
_TEXT_ERRORS = "surrogateescape"  # bytes that are not UTF-8 spoil only the string that holds them
_WRAPPER = "FleetMonitorWrapper"  # a name that no schema of a fleet has


@dataclass(frozen=True)
class _Slot:
    """A value that the scan notes. Each branch of a union has its own."""

    path: str
    type: str
    logical_type: str | None
    symbols: list[str]


class AvroFormat:
    def __init__(self, schema: Schema, finder: FieldFinder) -> None:
        self._finder = finder
        named: dict[str, Any] = {}
        try:
            for source in schema.references.values():
                fastavro.parse_schema(_without_defaults(source), named)
            # fastavro keeps the named types only with a record. One around the message adds no byte to it.
            body = {"name": "body", "type": _without_defaults(schema.source)}
            wrapper: Any = fastavro.parse_schema({"type": "record", "name": _WRAPPER, "fields": [body]}, named)
            self._plan = _Plan(wrapper["fields"][0]["type"], named, finder)
        except (SchemaParseException, UnknownType, ValueError, LookupError, TypeError, RecursionError) as error:
            raise BadSchema(f"it is not a valid Avro schema ({type(error).__name__}: {error})") from None
        self._wrapper = wrapper
        self._slots = self._slots_by_name()

    def parse(self, value: bytes) -> Any:
        outcome = self._scan([value])[0][0]
        if outcome == scanner.TOO_DEEP:
            raise Unreadable.too_deep(self._finder.settings.limits.nesting)
        if outcome == scanner.DAMAGED:
            raise Unreadable("invalid_message", "the bytes do not fit the Avro schema")
        try:
            read: Any = fastavro.schemaless_reader(io.BytesIO(value), self._wrapper, handle_unicode_errors=_TEXT_ERRORS)
        except (ValueError, ArithmeticError) as error:
            raise Unreadable("invalid_message", f"a value does not fit its logical type in Avro: {error}") from None
        return read["body"]

    def pieces(self, value: bytes) -> list[bytes]:
        return [to_json(item) for item in self.parse(value)]

    def read_columns(self, values: Sequence[bytes]) -> list[Table]:
        if self._slots is None:
            return []
        outcomes, data, noted, lengths = self._scan(values)
        intact = np.flatnonzero(outcomes == scanner.INTACT)
        if len(intact) < len(values):
            noted = noted[:, intact]
            lengths = lengths[:, intact]
        columns = {}
        for name, slots in self._slots.items():
            as_array = len(slots) == 1 and name in self._finder.numeric
            own = [_column(self._plan.slots[at], data, noted[at], lengths[at], as_array) for at in slots]
            columns[name] = first_present(own)
        return [Table.of_whole_messages(columns, intact)]

    def _scan(self, values: Sequence[bytes]) -> tuple[np.ndarray, bytearray, np.ndarray, np.ndarray]:
        """The outcomes, the joined bytes, and the noted values and their lengths, which are -1 where absent."""
        plan = self._plan
        limits = self._finder.settings.limits
        data = bytearray().join(values)
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        noted = np.zeros((len(plan.slots), len(values)), np.int64)
        lengths = np.full(noted.shape, -1)
        outcomes = np.empty(len(values), np.int8)
        messages = (np.frombuffer(data, np.uint8), np.cumsum(sizes), most_values(sizes, limits))
        scanner.scan(plan.nodes, plan.children, *messages, limits.nesting, noted, lengths, outcomes)
        return outcomes, data, noted, lengths

    def _slots_by_name(self) -> dict[str, list[int]] | None:
        """None if some field takes fastavro to read."""
        plan = self._plan
        if not plan.is_plain:
            return None
        by_name = {}
        for name, paths in self._finder.bind(plan.paths).paths.items():
            slots = [at for path in paths for at, slot in enumerate(plan.slots) if slot.path == path]
            for slot in (plan.slots[at] for at in slots):
                is_time = slot.logical_type in _PER_SECOND and len(slots) == 1 and self._finder.takes_seconds(name)
                if slot.type not in _PLAIN_TYPES or (slot.logical_type and not is_time):
                    return None
            if slots:
                by_name[name] = slots
        return by_name


def _without_defaults(source: bytes) -> Any:
    """The schema. Reading under the writer's own never uses a default, and registries accept ones that don't fit."""
    return json.loads(source, object_hook=lambda own: {key: value for key, value in own.items() if key != "default"})


def _column(slot: _Slot, data: bytearray, noted: np.ndarray, lengths: np.ndarray, as_array: bool) -> Column:
    """``noted`` and ``lengths`` are one slot's."""
    absent = lengths < 0
    if slot.logical_type:
        return np.where(absent, np.nan, noted / _PER_SECOND[slot.logical_type])
    column: list[Any]
    if slot.type == "string":
        column = _texts(data, noted, np.maximum(lengths, 0))
    elif slot.type == "enum":
        column = np.array([*slot.symbols, None], object)[noted].tolist()
    elif as_array:
        return np.where(absent, np.nan, _numbers(slot.type, noted))
    else:
        column = _numbers(slot.type, noted).tolist()
    for row in np.flatnonzero(absent).tolist():
        column[row] = None
    return column


def _numbers(avro_type: str, noted: np.ndarray) -> np.ndarray:
    if avro_type == "double":
        return noted.view(np.float64)
    if avro_type == "float":
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return noted.astype(np.uint32).view(np.float32).astype(float)
    return noted != 0 if avro_type == "boolean" else noted


def _texts(data: bytearray, starts: np.ndarray, lengths: np.ndarray) -> list[Any]:
    """Gathers the strings with a separator between them, so that one call decodes them all and one splits them."""
    ends = np.cumsum(lengths + 1)
    source = np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - (ends - lengths - 1), lengths + 1)
    gathered = np.frombuffer(data, np.uint8).take(source, mode="clip")
    gathered[ends - 1] = 0
    texts = gathered.tobytes().decode(errors=_TEXT_ERRORS).split("\0")[:-1]
    if len(texts) == len(starts):
        return texts
    # Some string holds the separator itself.
    places = zip(starts.tolist(), lengths.tolist(), strict=True)
    return [data[start : start + length].decode(errors=_TEXT_ERRORS) for start, length in places]


class _Plan:
    """A schema as the arrays that the scan follows."""

    def __init__(self, schema: Any, named: dict[str, Any], finder: FieldFinder) -> None:
        self.paths: list[str] = []  # those that may matter
        self.slots: list[_Slot] = []
        self.is_plain = True  # false if a field may be within an array, a map or text
        self._named = named
        self._finder = finder
        self._nodes: list[tuple[int, int, int, int]] = []
        self._children: list[int] = []
        self._shared: dict[str, int] = {}  # the node of each named record in which nothing is noted
        self._add(schema, "")
        self.nodes = np.array(self._nodes, scanner.NODE)
        self.children = np.array(self._children, np.int64)

    def _add(self, schema: Any, path: str | None) -> int:
        """Returns the schema's node. ``path`` is None where nothing matters."""
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        if isinstance(schema, list):
            if any(isinstance(branch, list) for branch in schema):
                raise ValueError("a union holds a union")
            if path == "":  # what a message is may differ from one to the next
                self.is_plain = False
            return self._add_parent(scanner.UNION, [(branch, path) for branch in schema])
        kind = schema["type"]
        if kind in ("record", "error"):
            return self._add_record(schema, path)
        if path is not None and kind != "null":
            holds_records = kind in ("array", "map") or path in ("", "payload") or path in self._finder.roots
            self.is_plain &= not holds_records
        if kind == "array":
            return self._add_parent(scanner.ARRAY, [(schema["items"], None)])
        if kind == "map":
            return self._add_parent(scanner.MAP, [(schema["values"], None)])
        return self._add_scalar(schema, path)

    def _add_record(self, schema: dict[str, Any], path: str | None) -> int:
        if path is None:
            if schema["name"] in self._shared:
                return self._shared[schema["name"]]
            self._shared[schema["name"]] = len(self._nodes)
        fields = []
        for field in schema["fields"]:
            own = f"{path}.{field['name']}" if path else field["name"]
            matters = path is not None and self._finder.may_matter(own)
            if matters:
                self.paths.append(own)
            fields.append((field["type"], own if matters else None))
        return self._add_parent(scanner.RECORD, fields)

    def _add_parent(self, kind: int, children: list[tuple[Any, str | None]]) -> int:
        node = len(self._nodes)
        first = len(self._children)
        self._nodes.append((kind, len(children), first, -1))
        self._children += [0] * len(children)
        for at, (schema, path) in enumerate(children, first):
            self._children[at] = self._add(schema, path)
        return node

    def _add_scalar(self, schema: dict[str, Any], path: str | None) -> int:
        avro_type = schema["type"]
        if avro_type == "enum":
            kind = scanner.ENUM
            size = len(schema["symbols"])
        elif avro_type == "fixed":
            kind = scanner.FIXED
            size = schema["size"]
        else:
            kind, size = _PRIMITIVES[avro_type]
        if avro_type == "bytes" and schema.get("logicalType") == "decimal":
            size = _LONGEST_DECIMAL
        if not 0 <= size < 2**31:
            raise ValueError(f"a size is {size}")
        slot = -1
        if path and avro_type != "null":
            slot = len(self.slots)
            self.slots.append(_Slot(path, avro_type, schema.get("logicalType"), schema.get("symbols", [])))
        self._nodes.append((kind, size, 0, slot))
        return len(self._nodes) - 1
