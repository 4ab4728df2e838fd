"""JSON: an object, an array of objects, or JSON Lines."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from monitor.ingest.messages.formats.base import Table
from monitor.ingest.messages.formats.json_shape import NotPlain, Outline, Shape, merged, outline_of
from monitor.ingest.messages.json_text import parse_json, to_json
from monitor.ingest.messages.paths import FieldFinder
from monitor.ingest.messages.unreadable import Unreadable

_BINARY_START = re.compile(rb"(?![{[]).{0,100}[\0-\x08]", re.DOTALL)
_MOST_SHAPES = 4  # that are kept, and that are learned from one batch
_EXAMPLES = 32  # messages to learn a shape from: enough to meet most optional fields at once


def looks_like_json(value: bytes) -> bool:
    text = value.strip()
    return text[:1] + text[-1:] in (b"{}", b"[]")


class JsonFormat:
    """It learns the keys that the messages have, and reads those with no other keys through a typed decoder."""

    def __init__(self, finder: FieldFinder) -> None:
        self._finder = finder
        self._nesting = finder.settings.limits.nesting
        self._shapes: list[Shape] = []

    def parse(self, value: bytes) -> Any:
        try:
            return parse_json(value, self._nesting)
        except Unreadable as error:
            lines = self._lines(value)
            if not lines and error.reason == "invalid_json" and _BINARY_START.match(value):
                advice = "the message is binary, and not JSON. For Avro or Protobuf, set messages.schema_file"
                raise Unreadable(error.reason, advice) from None
            if not lines:
                raise
        return [self._parse_line(line) for line in lines]

    def _lines(self, value: bytes) -> list[bytes]:
        """The lines of JSON Lines. There are none for one damaged document that is spread over several."""
        lines = [line for line in value.splitlines() if line.strip()]
        if len(lines) < 2 or lines[0].lstrip().startswith(b"["):
            return []
        has_record = any(isinstance(self._parse_line(line), dict) for line in lines[:2])
        return lines if has_record else []

    def _parse_line(self, line: bytes) -> Any:
        try:
            return parse_json(line, self._nesting)
        except Unreadable as error:
            return error

    def pieces(self, value: bytes) -> list[bytes]:
        with suppress(ValueError, RecursionError, msgspec.DecodeError):
            return [bytes(raw) for raw in msgspec.json.decode(value, type=list[msgspec.Raw])]
        # In the order of ``parse``: an array that only the lenient parser reads may also look like lines.
        try:
            return [to_json(item) for item in parse_json(value, self._nesting)]
        except Unreadable:
            return self._lines(value)

    def read_columns(self, values: Sequence[bytes]) -> list[Table]:
        tables: list[Table] = []
        left = np.arange(len(values))
        untried = list(self._shapes)
        for _ in range(2 * _MOST_SHAPES):
            if not len(left):
                break
            own = values if len(left) == len(values) else [values[at] for at in left.tolist()]
            shape = untried.pop(0) if untried else self._learn(own)
            if shape is None:
                break
            table = shape.read(own)
            if 2 * len(table) > len(values):
                self._try_first(shape)
            if len(table):
                tables.append(table.renumbered(left))
                left = np.delete(left, table.message)
        return tables

    def _try_first(self, shape: Shape) -> None:
        self._shapes.sort(key=lambda own: own is not shape)

    def _learn(self, values: Sequence[bytes]) -> Shape | None:
        """A shape for some of these messages: a wider form of a known one if possible, or else a new one."""
        outlines = self._outlines(values[:: len(values) // _EXAMPLES + 1])
        outlines = [own for own in outlines if not any(shape.covers(own) for shape in self._shapes)]
        if not outlines:
            return None
        for known in [*self._shapes, None]:
            shape = self._widened(known.outline if known else outlines[0], outlines)
            if shape is not None:
                others = [own for own in self._shapes if own is not known]
                self._shapes = [*others[: _MOST_SHAPES - 1], shape]
                return shape
        return None

    def _widened(self, start: Outline, outlines: list[Outline]) -> Shape | None:
        """The shape with all the keys that go together with ``start``, if it covers one of the outlines."""
        widest = start
        for outline in outlines:
            widest = merged(widest, outline, self._finder) or widest
        try:
            shape = Shape(widest, self._finder)
        except NotPlain:
            return None
        return shape if any(map(shape.covers, outlines)) else None

    def _outlines(self, values: Sequence[bytes]) -> list[Outline]:
        outlines: list[Outline] = []
        for value in values:
            try:
                document = parse_json(value, self._nesting)
                for record in document[:_EXAMPLES] if isinstance(document, list) else [document]:
                    outline = outline_of(record, self._finder)
                    if outline not in outlines:
                        outlines.append(outline)
            except (Unreadable, NotPlain):
                continue
        return outlines
