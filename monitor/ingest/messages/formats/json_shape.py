"""A typed decoder for JSON records with known keys, which is about ten times as fast as parsing and searching each.

It refuses a message with any other key, since that might be a field under another spelling, or an envelope. So what it
does read is what the slow way would give, and what it has learned changes no result.
"""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from functools import reduce
from operator import iadd
from typing import Any

import msgspec
import numpy as np

from monitor.ingest.columns import Column, read_plain_numbers
from monitor.ingest.messages.formats.base import Table, first_present, map_readable
from monitor.ingest.messages.json_text import maybe_too_deep
from monitor.ingest.messages.paths import Binding, FieldFinder, parents

_MOST_KEYS = 2000  # beyond this, keys are more likely to be data than names
_CACHED_BYTES = 200_000  # of messages at a time, so that their objects stay in the processor's cache
_OBJECT_BYTES = 100  # what even a tiny message takes there

_Scalar = str | int | float | bool | None


class Leaf(Enum):
    NULL = "null"  # so far: it may turn out to be a scalar or an object
    SCALAR = "scalar"
    UNUSED_SCALAR = "unused scalar"  # which cannot nest, and so needs no check of that
    UNUSED = "unused"  # anything at all


_UNUSED = (Leaf.UNUSED_SCALAR, Leaf.UNUSED)


Outline = dict[str, "Outline | Leaf"]  # the keys of an object


class NotPlain(Exception):
    """The record needs the slow way."""


def outline_of(record: Any, finder: FieldFinder, prefix: str = "") -> Outline:
    if not isinstance(record, dict) or len(record) > _MOST_KEYS:
        raise NotPlain
    outline: Outline = {}
    for key, value in record.items():
        path = prefix + key
        if not finder.may_matter(path):
            outline[key] = Leaf.UNUSED if isinstance(value, dict | list) else Leaf.UNUSED_SCALAR
        elif value is None:
            outline[key] = Leaf.NULL
        elif isinstance(value, dict | list) or _may_hold_records(path, finder):
            outline[key] = outline_of(value, finder, f"{path}.")
        else:
            outline[key] = Leaf.SCALAR
    return outline


def _may_hold_records(path: str, finder: FieldFinder) -> bool:
    """Whether text at this path could be JSON itself."""
    return path == "payload" or path in finder.roots


def merged(first: Outline, second: Outline, finder: FieldFinder) -> Outline | None:
    """An outline with the keys of both, unless records of one of them would be read differently under it."""
    try:
        both = _union(first, second)
    except NotPlain:
        return None
    if both == first:
        return first
    binding = _bind(both, finder)
    return both if _fits(first, binding) and _fits(second, binding) else None


def _union(first: Outline, second: Outline) -> Outline:
    both = dict(first)
    for key, new in second.items():
        old = both.get(key, Leaf.NULL)
        if old is Leaf.NULL:
            both[key] = new
        elif isinstance(old, dict) and isinstance(new, dict):
            both[key] = _union(old, new)
        elif old in _UNUSED and new is not old:
            both[key] = Leaf.UNUSED
        elif new not in (old, Leaf.NULL):
            raise NotPlain
    if len(both) > _MOST_KEYS:
        raise NotPlain
    return both


def _entries(outline: Outline, prefix: str = "") -> Iterator[tuple[str, Outline | Leaf]]:
    for key, entry in outline.items():
        yield prefix + key, entry
        if isinstance(entry, dict):
            yield from _entries(entry, f"{prefix}{key}.")


def _paths(outline: Outline) -> list[str]:
    return [path for path, entry in _entries(outline) if entry not in _UNUSED]


def _bind(outline: Outline, finder: FieldFinder) -> Binding:
    return finder.bind(_paths(outline))


def _fits(outline: Outline, binding: Binding) -> bool:
    return binding.decisive <= set(_paths(outline))


class Shape:
    """Reads the records that have no keys but those of an outline. Raises NotPlain if there can be no such decoder."""

    def __init__(self, outline: Outline, finder: FieldFinder) -> None:
        paths = _paths(outline)
        if len(set(paths)) < len(paths):  # both {"a.b": 1} and {"a": {"b": 1}}
            raise NotPlain
        self.outline = outline
        self._finder = finder
        self._binding = _bind(outline, finder)
        self._names: dict[str, list[str]] = {}  # the fields that each path is a place of
        for name, places in self._binding.paths.items():
            for path in places:
                self._names.setdefault(path, []).append(name)
        self._required = {own for path in self._binding.decisive for own in (*parents(path), path)}
        self._arrays = {path for path in self._names if self._is_only_a_number(path)}
        self._empty: dict[str, Any] = {}  # by prefix: what stands in for a nested object that is absent
        try:
            record = self._struct(outline, "")
            self._decode = msgspec.json.Decoder(record | list[record]).decode  # type: ignore[valid-type]
        except (ValueError, TypeError):  # msgspec takes no key with a quote or a control character
            raise NotPlain from None
        # Typed values cannot nest. One more level is for an array of records.
        deepest = max((path.count(".") for path in paths), default=0) + 3
        is_open = any(entry is Leaf.UNUSED for _, entry in _entries(outline))
        self._checks_depth = is_open or deepest > finder.settings.limits.nesting

    def covers(self, outline: Outline) -> bool:
        try:
            return _union(self.outline, outline) == self.outline and _fits(outline, self._binding)
        except NotPlain:
            return False

    def _is_only_a_number(self, path: str) -> bool:
        """Whether its column can be an array, in which an absent value cannot be told from NaN."""
        return all(name in self._finder.numeric and len(self._binding.paths[name]) == 1 for name in self._names[path])

    def _struct(self, outline: Outline, prefix: str) -> Any:
        fields: list[Any] = []
        keys = {}
        for key, entry in outline.items():
            path = prefix + key
            attribute = f"field{len(fields)}"
            keys[attribute] = key
            kind = self._type(path, entry)
            if path in self._required:
                fields.append((attribute, kind))
            else:
                fields.append((attribute, kind, math.nan if path in self._arrays else None))
        struct = msgspec.defstruct(
            "Record", fields, rename=keys, kw_only=True, gc=False, eq=False, forbid_unknown_fields=True
        )
        if all(len(field) == 3 for field in fields):
            self._empty[prefix] = struct()
        return struct

    def _type(self, path: str, entry: Outline | Leaf) -> Any:
        if isinstance(entry, dict):
            struct = self._struct(entry, f"{path}.")
            return struct | None if f"{path}." in self._empty else struct
        if entry is Leaf.UNUSED:
            return msgspec.Raw
        if _may_hold_records(path, self._finder):
            return None
        is_numeric = [name in self._finder.numeric for name in self._names.get(path, ())]
        if any(is_numeric) and self._binding.envelope.has_schema:
            return int | float | bool | None  # text may be a decimal, which takes the schema to read
        if is_numeric and all(is_numeric):
            return float | str | bool | None
        return _Scalar

    def read(self, values: Sequence[bytes]) -> Table:
        """The rows of the messages that have this shape."""
        glimpse = values[:: len(values) // 20 + 1]
        each = sum(map(len, glimpse)) // len(glimpse) + _OBJECT_BYTES
        size = max(1, _CACHED_BYTES // each)
        starts = range(0, len(values), size)
        by_path = Table.join([self._read_part(values[start : start + size], start) for start in starts])
        columns = {}
        for name, paths in self._binding.paths.items():
            if present := [by_path.columns[path] for path in paths if path in by_path.columns]:
                columns[name] = first_present(present)
        return Table(columns, by_path.message, by_path.element)

    def _read_part(self, values: Sequence[bytes], start: int) -> Table:
        """Its columns are by path."""
        if self._checks_depth:
            values = list(values)
            for at in maybe_too_deep(values, self._finder.settings.limits.nesting).tolist():
                values[at] = b""
        decoded, message = map_readable(self._decode, values, (ValueError, RecursionError, msgspec.DecodeError))
        element = np.full(len(decoded), -1)
        if list in set(map(type, decoded)):
            decoded, message, element = _spread_arrays(decoded, message)
        return Table(dict(self._columns(decoded, self.outline, "")), start + message, element)

    def _columns(self, rows: list[Any], outline: Outline, prefix: str) -> Iterator[tuple[str, Column]]:
        # Slicing one list of all the cells is much faster than reading each attribute of each row.
        cells: list[Any] = reduce(iadd, map(msgspec.structs.astuple, rows), [])
        decimal = self._finder.settings.records.decimal
        for at, (key, entry) in enumerate(outline.items()):
            path = prefix + key
            if isinstance(entry, dict):
                empty = self._empty.get(f"{path}.")
                inner = [cell if isinstance(cell, msgspec.Struct) else empty for cell in cells[at :: len(outline)]]
                yield from self._columns(inner, entry, f"{path}.")
            elif path in self._arrays:
                # Converted here, so that their objects are freed while they are still in the cache.
                yield path, read_plain_numbers(cells[at :: len(outline)], decimal)
            elif path in self._names:
                yield path, cells[at :: len(outline)]


def _spread_arrays(decoded: list[Any], message: np.ndarray) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The records of messages of which some are arrays, with each one's message and its element number."""
    is_array = np.array([type(item) is list for item in decoded])
    groups = [item if type(item) is list else [item] for item in decoded]
    counts = np.fromiter(map(len, groups), int, len(groups))
    starts = np.cumsum(counts) - counts
    element = np.arange(counts.sum()) - np.repeat(starts, counts)
    element[starts[~is_array]] = -1
    return reduce(iadd, groups, []), np.repeat(message, counts), element
