"""Protobuf. A field without presence reads as its default when it is absent: proto3 sends no zero."""

from collections.abc import Sequence
from datetime import UTC
from decimal import Decimal
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from monitor.errors import did_you_mean
from monitor.ingest.columns import Column, read_plain_numbers
from monitor.ingest.messages.formats.base import BadSchema, Schema, Table, first_present, map_readable, most_values
from monitor.ingest.messages.formats.protobuf_schema import load_messages
from monitor.ingest.messages.paths import FieldFinder
from monitor.ingest.messages.unreadable import Unreadable

_TIMESTAMP = "google.protobuf.Timestamp"
_DECIMAL = "confluent.type.Decimal"
_FREE_FORM = ("google.protobuf.Struct", "google.protobuf.Value", "google.protobuf.ListValue")
_FIRST_MESSAGE = b"\0"  # Confluent's short form of the indexes [0]
_CACHED_MESSAGES = 1000  # at a time, so that their objects stay in the processor's cache


class ProtobufFormat:
    """In Confluent's framing, a message starts with the indexes of its type among the file's nested messages."""

    def __init__(self, schema: Schema, finder: FieldFinder) -> None:
        file, pool = load_messages(schema)
        self._framed = schema.framed
        self._types: dict[bytes, _MessageType] = {}  # by the bytes that their messages start with
        self._add_types(file.message_type, (), f"{file.package}." if file.package else "", pool, finder)
        if not self._types:
            raise BadSchema("it defines no message")
        self._types[_FIRST_MESSAGE] = self._types[_encoded((0,))]
        if not schema.framed:
            self._types = {b"": self._named(finder.settings.messages.message_type)}
        self._prefix_lengths = sorted(set(map(len, self._types)))

    def _add_types(self, messages: Any, indexes: tuple[int, ...], scope: str, pool: Any, finder: FieldFinder) -> None:
        for index, message in enumerate(messages):
            name = scope + message.name
            self._types[_encoded((*indexes, index))] = _MessageType(pool.FindMessageTypeByName(name), finder)
            self._add_types(message.nested_type, (*indexes, index), f"{name}.", pool, finder)

    def _named(self, name: str | None) -> "_MessageType":
        if name is None:
            return self._types[_FIRST_MESSAGE]
        by_name = {own.descriptor.name: own for own in self._types.values()}
        by_name |= {own.descriptor.full_name: own for own in self._types.values()}
        if name not in by_name:
            raise BadSchema(
                f"it has no message {name!r}, which messages.message_type names.{did_you_mean(name, by_name)}"
            )
        return by_name[name]

    def _prefix(self, value: bytes) -> bytes | None:
        for length in self._prefix_lengths:
            if value[:length] in self._types:
                return value[:length]
        return None

    def parse(self, value: bytes) -> Any:
        prefix = self._prefix(value)
        if prefix is None:
            raise Unreadable("invalid_message", "its message indexes name no message of the Protobuf schema")
        return self._types[prefix].parse(value[len(prefix) :])

    def pieces(self, value: bytes) -> list[bytes]:
        return [value]

    def read_columns(self, values: Sequence[bytes]) -> list[Table]:
        by_prefix: dict[bytes | None, Any] = {}
        first = self._prefix(values[0])
        if first is not None and set(map(itemgetter(slice(len(first))), values)) == {first}:
            by_prefix[first] = np.arange(len(values))
        else:
            for at, value in enumerate(values):
                by_prefix.setdefault(self._prefix(value), []).append(at)
        tables = []
        for prefix, indexes in by_prefix.items():
            if prefix is not None and self._types[prefix].places is not None:
                own = values if len(indexes) == len(values) else [values[at] for at in indexes]
                bodies = list(map(itemgetter(slice(len(prefix), None)), own))
                tables.append(self._types[prefix].read(bodies).renumbered(np.array(indexes)))
        return tables


def _encoded(indexes: tuple[int, ...]) -> bytes:
    """The count and the indexes, each a zigzag varint."""
    encoded = bytearray()
    for number in (len(indexes), *indexes):
        bits = 2 * number
        while bits >= 0x80:
            encoded.append(bits & 0x7F | 0x80)
            bits >>= 7
        encoded.append(bits)
    return bytes(encoded)


class _MessageType:
    def __init__(self, descriptor: Any, finder: FieldFinder) -> None:
        self.descriptor = descriptor
        self._finder = finder
        self._decode = GetMessageClass(descriptor).FromString
        self.places = self._find_places()

    def parse(self, body: bytes) -> Any:
        limits = self._finder.settings.limits
        try:
            return _Converter(limits.nesting, most_values(len(body), limits)).fields(self._decode(body), 1)
        except Unreadable:
            raise
        except (DecodeError, ValueError, ArithmeticError) as error:
            raise Unreadable("invalid_message", f"the bytes do not fit the Protobuf schema: {error}") from None

    def _find_places(self) -> dict[str, list[list[Any]]] | None:
        """By name: each place, as the fields that lead to it. None if this type takes the slow way."""
        finder = self._finder
        chains: dict[str, list[Any]] = {}
        if _may_nest_deeper(self.descriptor, finder.settings.limits.nesting, {}):
            return None
        if not self._add_chains(self.descriptor, "", [], chains):
            return None
        places = {}
        for name, paths in finder.bind(chains).paths.items():
            own = [chains[path] for path in paths if _type_name(chains[path][-1]) in (None, _TIMESTAMP)]
            has_timestamp = any(_type_name(chain[-1]) for chain in own)
            if has_timestamp and (len(own) > 1 or not finder.takes_seconds(name)):
                return None
            if own:
                places[name] = own
        return places

    def _add_chains(self, descriptor: Any, prefix: str, above: list[Any], chains: dict[str, list[Any]]) -> bool:
        """Adds the paths that may matter. False if one leads into a list, a map or text."""
        for field in descriptor.fields:
            path = prefix + field.name
            if not self._finder.may_matter(path):
                continue
            kind = _type_name(field)
            is_text_with_records = kind is None and (path == "payload" or path in self._finder.roots)
            if field.is_repeated or kind in (*_FREE_FORM, _DECIMAL) or is_text_with_records:
                return False
            chains[path] = [*above, field]
            if kind not in (None, _TIMESTAMP) and not self._add_chains(
                field.message_type, f"{path}.", chains[path], chains
            ):
                return False
        return True

    def read(self, bodies: list[bytes]) -> Table:
        assert self.places is not None
        starts = range(0, len(bodies), _CACHED_MESSAGES)
        return Table.join([self._read_part(bodies, start, self.places) for start in starts])

    def _read_part(self, bodies: list[bytes], start: int, places: dict[str, list[list[Any]]]) -> Table:
        rows, readable = map_readable(self._decode, bodies[start : start + _CACHED_MESSAGES], (DecodeError,))
        columns = {}
        for name, chains in places.items():
            columns[name] = first_present([_column(rows, chain) for chain in chains])
            if name in self._finder.numeric:
                columns[name] = read_plain_numbers(columns[name], self._finder.settings.records.decimal)
        return Table.of_whole_messages(columns, start + readable)


def _type_name(field: Any) -> str | None:
    """The type of a field that is a message."""
    return field.message_type.full_name if field.message_type else None


def _may_nest_deeper(descriptor: Any, levels: int, known: dict[tuple[str, int], bool]) -> bool:
    """A message is one level, and so is a list."""
    if levels < 1:
        return True
    key = (descriptor.full_name, levels)
    if key not in known:
        known[key] = False
        for field in descriptor.fields:
            left = levels - 1 - field.is_repeated
            known[key] |= _may_nest_deeper(field.message_type, left, known) if field.message_type else left < 0
    return known[key]


def _column(rows: list[Any], chain: list[Any]) -> Column:
    leaf = chain[-1]
    column: list[Any] = list(map(attrgetter(".".join(field.name for field in chain)), rows))
    if _type_name(leaf) == _TIMESTAMP:
        return _seconds(column)
    # Only a value that equals the default can be absent, and asking takes longer than reading.
    default = leaf.default_value
    if any(field.has_presence for field in chain) and default in column:
        for at in [at for at, value in enumerate(column) if value == default]:
            if not _is_present(rows[at], chain):
                column[at] = None
    if leaf.type == FieldDescriptor.TYPE_ENUM:
        names = {value.number: value.name for value in reversed(leaf.enum_type.values)}
        return list(map(names.get, column, column))
    return column


def _seconds(timestamps: list[Any]) -> np.ndarray:
    """NaN for one that may be absent or is not valid, which sends its message the slow way."""
    seconds = np.fromiter(map(attrgetter("seconds"), timestamps), float, len(timestamps))
    nanoseconds = np.fromiter(map(attrgetter("nanos"), timestamps), np.int64, len(timestamps))
    is_valid = (seconds != 0) & (nanoseconds >= 0) & (nanoseconds < 10**9)
    return np.where(is_valid, (seconds * 1e6 + nanoseconds // 1000) / 1e6, np.nan)


def _is_present(message: Any, chain: list[Any]) -> bool:
    for field in chain:
        if field.has_presence and not message.HasField(field.name):
            return False
        message = getattr(message, field.name)
    return True


class _Converter:
    """Turns one message into dicts and lists, within the limits."""

    def __init__(self, nesting: int, most: int) -> None:
        self._nesting = nesting
        self._values_left = most

    def fields(self, message: Any, depth: int) -> dict[str, Any]:
        self._check(depth, len(message.DESCRIPTOR.fields))
        record: dict[str, Any] = {}
        for field in message.DESCRIPTOR.fields:
            if field.is_repeated:
                record[field.name] = self._collection(field, getattr(message, field.name), depth + 1)
            elif field.has_presence and not message.HasField(field.name):
                record[field.name] = None
            else:
                record[field.name] = self._value(field, getattr(message, field.name), depth + 1)
        return record

    def _check(self, depth: int, values: int) -> None:
        self._values_left -= values
        if depth > self._nesting:
            raise Unreadable.too_deep(self._nesting)
        if self._values_left < 0:
            raise Unreadable("too_large", "its few bytes stand for too many default values")

    def _collection(self, field: Any, items: Any, depth: int) -> Any:
        if len(items):
            self._check(depth, len(items))
        if field.message_type and field.message_type.GetOptions().map_entry:
            entry = field.message_type.fields_by_name["value"]
            return {str(key): self._value(entry, items[key], depth + 1) for key in sorted(items)}
        return [self._value(field, item, depth + 1) for item in items]

    def _value(self, field: Any, value: Any, depth: int) -> Any:
        kind = _type_name(field)
        if kind == _TIMESTAMP:
            return value.ToDatetime(UTC)
        if kind == _DECIMAL:
            return Decimal(f"{int.from_bytes(value.value, signed=True)}e{-value.scale}")
        if kind in _FREE_FORM:
            self.fields(value, depth)  # for the limits alone
            return MessageToDict(value)
        if kind:
            return self.fields(value, depth)
        if field.type == FieldDescriptor.TYPE_ENUM and value in field.enum_type.values_by_number:
            return field.enum_type.values_by_number[value].name
        return value
