"""Tells each message's format, and takes off Confluent's framing: a zero byte, then a schema id in four."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from monitor.ingest.messages.formats import TEXT_FORMATS
from monitor.ingest.messages.formats.base import Table, WireFormat
from monitor.ingest.messages.formats.json import looks_like_json
from monitor.ingest.messages.paths import FieldFinder
from monitor.ingest.messages.registry import Schemas
from monitor.ingest.messages.schema_file import formats_of_file
from monitor.ingest.messages.unreadable import Unreadable

_FRAME_BYTES = 5
_SCHEMA_HEADER = "__value_schema_id"  # it holds the same frame, or one with a one and then a GUID
_GUID_FRAME_BYTES = 17
_GLUE_STARTS = (b"\3\0", b"\3\5")  # its version, and whether it is compressed; a UUID follows
_GLUE_BYTES = 18
_GLUE = Unreadable("unknown_schema", "this is the framing of AWS Glue's schema registry, which is not supported")
_FRAME = np.dtype([("zero", "u1"), ("schema_id", ">u4")])


@dataclass(frozen=True)
class Route:
    """Messages that one format reads, or that are refused for one reason."""

    format: WireFormat | Unreadable
    messages: np.ndarray  # their indexes
    values: Sequence[bytes]  # what the format is given of each


class Router:
    def __init__(self, finder: FieldFinder) -> None:
        """Raises InputError for a file that cannot be used."""
        self.schemas = Schemas(finder)
        self._settings = finder.settings.messages
        self._most_bytes = finder.settings.limits.message_bytes
        self._text = {name: build(finder) for name, (build, _) in TEXT_FORMATS.items()}
        self._framed: WireFormat | None = None
        self._bare: WireFormat | None = None
        if self._settings.schema_file:
            framed, self._bare = formats_of_file(self._settings.schema_file, finder)
            self._framed = _ProbablyFramed(framed, self._bare)

    def routes(self, messages: Sequence[Any]) -> list[Route]:
        """Each message is on one of them. Raises SchemaPending."""
        values = [message.value for message in messages]
        routes, admitted, sizes = self._admit(values)
        if self._settings.registry_url and any(map(attrgetter("headers"), messages)):
            frames = {at: frame for at in admitted.tolist() if (frame := _frame_in_header(messages[at]))}
            routes += self._header_routes(values, frames)
            is_left = ~np.isin(admitted, list(frames))
            admitted = admitted[is_left]
            sizes = sizes[is_left]
        own = _select(values, admitted)
        first_bytes = np.frombuffer(bytes(map(itemgetter(0), own)), np.uint8)
        is_framed = (first_bytes == 0) & (sizes >= _FRAME_BYTES)
        if self._settings.format in ("auto", "json") and not self._bare:
            is_json = (first_bytes | 0x20) == ord("{")  # or "["
        else:
            is_json = np.zeros(len(own), bool)
        if is_json.any():
            routes.append(Route(self._text["json"], admitted[is_json], _select(values, admitted[is_json])))
        if is_framed.any():
            routes += self._framed_routes(values, admitted[is_framed])
        others = admitted[~is_json & ~is_framed]
        return routes + list(_grouped(values, others, [self._unframed(value) for value in _select(values, others)]))

    def _admit(self, values: Sequence[Any]) -> tuple[list[Route], np.ndarray, np.ndarray]:
        """The refusals of what is empty or too large, and the indexes and sizes of the rest."""
        try:
            sizes = np.fromiter(map(len, values), np.int64, len(values))
        except TypeError:
            sizes = np.array([-1 if value is None else len(value) for value in values])
        is_admitted = (sizes > 0) & (sizes <= self._most_bytes)
        routes = [Route(self._refusal(sizes[at]), np.array([at]), [b""]) for at in np.flatnonzero(~is_admitted)]
        return routes, np.flatnonzero(is_admitted), sizes[is_admitted]

    def _refusal(self, size: int) -> Unreadable:
        if size < 0:
            return Unreadable("tombstone", "the message has no value")
        if size == 0:
            return Unreadable("invalid_json", "the message is empty")
        return Unreadable("too_large", f"{size} bytes is more than limits.message_bytes ({self._most_bytes})")

    def _unframed(self, value: bytes) -> WireFormat | Unreadable:
        configured = self._settings.format
        if value[:2] in _GLUE_STARTS and len(value) > _GLUE_BYTES and not self._bare:
            return _GLUE
        if configured in self._text:
            return self._text[configured]
        if self._bare:
            return self._text["json"] if configured == "auto" and looks_like_json(value) else self._bare
        if configured != "auto":
            return _NOT_FRAMED
        for name, (_, recognises) in TEXT_FORMATS.items():
            if recognises(value):
                return self._text[name]
        return self._text["json"]

    def _framed_routes(self, values: Sequence[bytes], messages: np.ndarray) -> Iterator[Route]:
        own = _select(values, messages)
        if self._framed:
            yield Route(self._framed, messages, own)
        elif self._settings.registry_url:
            yield from self._registry_routes(own, messages)
        else:
            is_json = np.array([looks_like_json(value[_FRAME_BYTES:]) for value in own])
            if is_json.any():
                yield Route(self._text["json"], messages[is_json], _unframe(_select(values, messages[is_json])))
            others = messages[~is_json]
            yield from _grouped(values, others, [self._without_schema(value) for value in _select(values, others)])

    def _registry_routes(self, values: Sequence[bytes], messages: np.ndarray) -> Iterator[Route]:
        frames = np.frombuffer(b"".join(map(itemgetter(slice(_FRAME_BYTES)), values)), _FRAME)
        order = np.argsort(frames["schema_id"].astype(np.uint32), kind="stable")
        ids, starts, counts = np.unique(frames["schema_id"][order], return_index=True, return_counts=True)
        formats = self.schemas.formats(dict(zip(ids.tolist(), counts.tolist(), strict=True)))
        for schema_id, own in zip(ids.tolist(), np.split(order, starts[1:]), strict=True):
            yield Route(formats[schema_id], messages[own], _unframe(_select(values, own)))

    def _header_routes(self, values: Sequence[bytes], frames: dict[int, tuple[int, bytes]]) -> Iterator[Route]:
        by_id: dict[int, list[int]] = {}
        for at, (schema_id, _) in frames.items():
            by_id.setdefault(schema_id, []).append(at)
        formats = self.schemas.formats({schema_id: len(own) for schema_id, own in by_id.items()})
        for schema_id, own in by_id.items():
            yield Route(formats[schema_id], np.array(own), [frames[at][1] + values[at] for at in own])

    def _without_schema(self, value: bytes) -> WireFormat | Unreadable:
        text = value[:64].decode(json.detect_encoding(value), "replace")
        # Big-endian UTF-16 and UTF-32 start with a zero too. So does junk, but with an id in the millions.
        if text.lstrip().startswith(("{", "[")) or value[1] != 0:
            return self._text["json"]
        return Unreadable(
            "unknown_schema",
            f"this is Confluent framing with schema id {int.from_bytes(value[1:_FRAME_BYTES])}: "
            "set messages.registry_url, or messages.schema_file",
        )


_NOT_FRAMED = Unreadable("invalid_message", "the message is not in Confluent's framing, so it names no schema")


def _frame_in_header(message: Any) -> tuple[int, bytes] | None:
    """The schema's id, and what would follow it in a frame: the indexes of a Protobuf message."""
    frame = dict(message.headers).get(_SCHEMA_HEADER) or b""
    if frame[:1] == b"\0" and len(frame) >= _FRAME_BYTES:
        return int.from_bytes(frame[:_FRAME_BYTES]), frame[_FRAME_BYTES:]
    if frame[:1] == b"\1" and len(frame) >= _GUID_FRAME_BYTES:
        return int.from_bytes(frame[:_GUID_FRAME_BYTES]), frame[_GUID_FRAME_BYTES:]  # FIRST_GUID or more
    return None


class _ProbablyFramed:
    """For messages that start with a zero, under a schema file. Avro without any framing may start so too."""

    def __init__(self, framed: WireFormat, bare: WireFormat) -> None:
        self._framed = framed
        self._bare = bare

    def parse(self, value: bytes) -> Any:
        try:
            return self._framed.parse(value[_FRAME_BYTES:])
        except Unreadable:
            with suppress(Unreadable):
                return self._bare.parse(value)
            raise

    def pieces(self, value: bytes) -> list[bytes]:
        try:
            return self._framed.pieces(value[_FRAME_BYTES:])
        except Unreadable:
            return self._bare.pieces(value)

    def read_columns(self, values: Sequence[bytes]) -> list[Table]:
        return self._framed.read_columns(_unframe(values))


def _select(values: Sequence[bytes], indexes: np.ndarray) -> Sequence[bytes]:
    """``indexes`` ascend."""
    return values if len(indexes) == len(values) else [values[at] for at in indexes.tolist()]


def _unframe(values: Sequence[bytes]) -> list[bytes]:
    return list(map(itemgetter(slice(_FRAME_BYTES, None)), values))


def _grouped(values: Sequence[bytes], messages: np.ndarray, formats: list[WireFormat | Unreadable]) -> Iterator[Route]:
    by_format: dict[WireFormat | Unreadable, list[int]] = {}
    for at, own in zip(messages.tolist(), formats, strict=True):
        by_format.setdefault(own, []).append(at)
    for own, indexes in by_format.items():
        yield Route(own, np.array(indexes), [values[at] for at in indexes])
