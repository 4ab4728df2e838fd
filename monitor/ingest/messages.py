"""Decodes JSON messages, each a record or an array of records, into a Batch."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import iadd
from typing import Any

import msgspec
import numpy as np

from monitor.ingest.batch import Refusal
from monitor.ingest.columns import Column, Converted, Converter, join_time, read_plain_numbers
from monitor.ingest.names import find, flatten
from monitor.settings import Settings

# `monitor send` uses these for what a file says by its name and its row order.
TIME_FIELD, CYCLE_FIELD = "_time", "_cycle"

_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_CACHED_BYTES = 200_000  # of messages at a time, so that their objects stay in the processor's cache
_Label = str | int | float | None


class MessageDecoder:
    """Every message ends up as records or refusals, whatever its bytes.

    A typed decoder, built from the configuration, reads well-formed records. Any other message takes a lenient path.
    """

    def __init__(self, settings: Settings) -> None:
        records = settings.records
        self._settings = settings
        self._converter = Converter(settings)
        labels = [name for name in (records.unit, records.group, records.cycle, *records.time) if name]
        optional = [
            name for name, given in ((TIME_FIELD, len(records.time) == 1), (CYCLE_FIELD, records.cycle)) if not given
        ]
        types: dict[str, Any] = dict.fromkeys(settings.fields, float | None) | dict.fromkeys(labels + optional, _Label)
        self._numeric = {name for name in settings.fields if name not in labels}
        self._layout = _Layout(types, optional)
        self._decode = msgspec.json.Decoder(self._layout.struct | list[self._layout.struct]).decode  # type: ignore[name-defined]
        self._matches: dict[tuple[str, ...], list[str]] = {}

    def decode(
        self,
        values: Sequence[bytes | None],
        positions: np.ndarray,
        keys: Callable[[], Sequence[Any]],
        timestamps: Callable[[], np.ndarray],
    ) -> Converted:
        """``keys`` and ``timestamps`` (in seconds) give one entry a message, and stand in for unconfigured fields."""
        refusals: list[Refusal] = []
        glimpse = values[:: len(values) // 20 + 1]
        size = max(1, _CACHED_BYTES * len(glimpse) // (1 + sum(len(value or b"") + 100 for value in glimpse)))
        starts = range(0, len(values) or 1, size)
        parts = [self._decode_part(values[at : at + size], positions[at : at + size], refusals) for at in starts]
        columns = {name: _joined([own[name] for own, _, _ in parts]) for name in self._layout.names}
        message = np.concatenate([start + part[1] for start, part in zip(starts, parts, strict=True)])
        element = np.concatenate([part[2] for part in parts])
        records = self._settings.records
        unit = columns[records.unit] if records.unit else np.fromiter(keys(), object, len(values))[message]
        if len(records.time) > 1:
            times = zip(columns[TIME_FIELD], *(columns[name] for name in records.time), strict=True)
            moment: Column = [join_time(parts) if whole is None else whole for whole, *parts in times]
        else:
            moment = columns[records.time[0] if records.time else TIME_FIELD]
        if not records.time and None in moment:
            stamps = timestamps()[message]
            if any(own is not None for own in moment):
                moment = [stamp if own is None else own for own, stamp in zip(moment, stamps.tolist(), strict=True)]
            else:
                moment = stamps
        cycle = columns[records.cycle or CYCLE_FIELD]
        converted = self._converter.convert(columns, unit, moment, cycle, positions[message], element)
        converted.refusals = sorted(refusals + converted.refusals)
        return converted

    def _decode_part(
        self, values: Sequence[bytes | None], positions: np.ndarray, refusals: list[Refusal]
    ) -> tuple[dict[str, Column], np.ndarray, np.ndarray]:
        """The raw columns, and each record's message and element."""
        admitted = self._admit(values, positions, refusals)
        decoded: list[Any] = []
        lenient: dict[int, list[int]] = {}  # message -> the elements that were kept
        remaining = map(self._decode, admitted)
        while len(decoded) < len(admitted):
            try:
                decoded.extend(remaining)
            except (ValueError, RecursionError, msgspec.DecodeError):
                at = len(decoded)
                kept = self._decode_leniently(admitted[at], int(positions[at]), refusals)
                decoded.append(list(kept.values()))
                lenient[at] = list(kept)
        rows, message, element = _unpack(decoded, lenient)
        # Numbers are converted here, so that their objects are freed while they are still in the cache.
        columns = {
            name: read_plain_numbers(column, self._settings.records.decimal) if name in self._numeric else column
            for name, column in self._layout.columns(rows)
        }
        return columns, message, element

    def _admit(self, values: Sequence[bytes | None], positions: np.ndarray, refusals: list[Refusal]) -> list[bytes]:
        """The messages, with an empty array in place of each one that is past a limit."""
        limits = self._settings.limits
        admitted: list[Any] = list(values)

        def refuse(at: int, reason: str, detail: str) -> None:
            refusals.append(Refusal(int(positions[at]), -1, reason, detail))
            admitted[at] = b"[]"

        try:
            sizes = np.fromiter(map(len, admitted), np.int64, len(admitted))
        except TypeError:
            for at in [at for at, value in enumerate(admitted) if value is None]:
                refuse(at, "tombstone", "the message has no value")
            return self._admit(admitted, positions, refusals)
        for at in np.flatnonzero(sizes > limits.message_bytes).tolist():
            refuse(at, "too_large", f"{sizes[at]} bytes is more than limits.message_bytes ({limits.message_bytes})")
            sizes[at] = len(admitted[at])
        for at in _maybe_deeper(admitted, sizes, limits.nesting):
            bare = _STRING.sub(b"", admitted[at])
            if len(_maybe_deeper([bare], np.array([len(bare)]), limits.nesting)):
                refuse(at, "too_deep", f"nested deeper than limits.nesting ({limits.nesting})")
        return admitted

    def _decode_leniently(self, value: bytes, position: int, refusals: list[Refusal]) -> dict[int, Any]:
        kept = {}
        try:
            document = _parse(value)
            for element, record in enumerate(document) if isinstance(document, list) else [(-1, document)]:
                if isinstance(record, dict):
                    kept[element] = self._layout.build(self._pick(flatten(record)))
                else:
                    kind = "null" if record is None else type(record).__name__
                    refusals.append(Refusal(position, element, "not_a_record", f"expected an object, got {kind}"))
        except RecursionError:
            refusals[:] = [refusal for refusal in refusals if refusal.position != position]
            refusals.append(Refusal(position, -1, "too_deep", "nested too deeply to read"))
            return {}
        except ValueError as error:
            refusals.append(Refusal(position, -1, "invalid_json", str(error)[:200]))
        return kept

    def _pick(self, record: dict[str, Any]) -> dict[str, Any]:
        keys = tuple(record)
        matches = self._matches.get(keys)
        if matches is None:
            found = (find(name, keys) if name[0] != "_" else [] for name in self._layout.names)
            matches = [
                keys[at[0]] if len(at) == 1 else name for name, at in zip(self._layout.names, found, strict=True)
            ]
            if len(self._matches) < 256 and sum(map(len, keys)) < 20_000:
                self._matches[keys] = matches
        values = (record.get(key) for key in matches)
        return {name: None if isinstance(v, list) else v for name, v in zip(self._layout.names, values, strict=True)}


def decode_messages(decoder: MessageDecoder, messages: Sequence[Any], positions: np.ndarray) -> Converted:
    """For Kafka's messages."""
    return decoder.decode(
        [message.value for message in messages],
        positions,
        keys=lambda: [message.key for message in messages],
        timestamps=lambda: np.clip([message.timestamp for message in messages], 0, 2.5e14) / 1000,
    )


class _Layout:
    """The struct type for records with these dotted field names."""

    def __init__(self, types: dict[str, Any], optional: Sequence[str] = ()) -> None:
        self._leaves: dict[str, str] = {}
        self._branches: dict[str, tuple[str, _Layout]] = {}
        nested: dict[str, dict[str, Any]] = {}
        fields: list[Any] = []
        rename, self.names = {}, list(types)
        for name, kind in types.items():
            head, _, rest = name.partition(".")
            if rest and head not in types:
                nested.setdefault(head, {})[rest] = kind
                continue
            attribute = self._leaves[name] = f"field{len(fields)}"
            rename[attribute] = name
            fields.append((attribute, kind, None) if name in optional else (attribute, kind))
        for head, inner_types in nested.items():
            attribute, inner = f"field{len(fields)}", _Layout(inner_types)
            self._branches[head], rename[attribute] = (attribute, inner), head
            fields.append((attribute, inner.struct))
        # msgspec refuses names with these characters. Such a field is then found on the lenient path.
        rename = {key: key if re.search(r'["\\\x00-\x1f]', name) else name for key, name in rename.items()}
        self.struct: Any = msgspec.defstruct("Record", fields, rename=rename, kw_only=True, gc=False)

    def columns(self, rows: list[Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
        """Slicing one list of all the cells is much faster than reading each attribute of each row."""
        cells: list[Any] = reduce(iadd, map(msgspec.structs.astuple, rows), [])
        width = len(self._leaves) + len(self._branches)
        for at, name in enumerate(self._leaves):
            yield prefix + name, cells[at::width]
        for at, (head, (_, inner)) in enumerate(self._branches.items(), len(self._leaves)):
            yield from inner.columns(cells[at::width], f"{prefix}{head}.")

    def build(self, record: dict[str, Any], prefix: str = "") -> Any:
        leaves = {attribute: record[prefix + name] for name, attribute in self._leaves.items()}
        branches = {key: inner.build(record, f"{prefix}{head}.") for head, (key, inner) in self._branches.items()}
        return self.struct(**leaves, **branches)


def _joined(parts: list[Any]) -> Column:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return reduce(iadd, (part.tolist() if isinstance(part, np.ndarray) else part for part in parts), [])


def _parse(value: bytes) -> Any:
    try:
        return msgspec.json.decode(value)
    except (ValueError, msgspec.DecodeError):
        return json.loads(value)  # takes NaN, Infinity, byte-order marks and UTF-16


def _unpack(decoded: list[Any], lenient: dict[int, list[int]]) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The records of all messages, with each one's message and its element number."""
    if list not in set(map(type, decoded)):
        return decoded, np.arange(len(decoded)), np.full(len(decoded), -1)
    rows: list[Any] = []
    counts = np.ones(len(decoded), int)
    arrays = [at for at, item in enumerate(decoded) if type(item) is list]
    done = 0
    for at in arrays:
        rows += decoded[done:at]
        rows += decoded[at]
        counts[at], done = len(decoded[at]), at + 1
    rows += decoded[done:]
    message, starts = np.repeat(np.arange(len(decoded)), counts), np.cumsum(counts) - counts
    element = np.arange(len(rows)) - starts[message]
    element[np.delete(starts, arrays)] = -1
    for at, kept in lenient.items():
        element[starts[at] : starts[at] + len(kept)] = kept
    return rows, message, element


def _maybe_deeper(values: list[bytes], sizes: np.ndarray, limit: int) -> np.ndarray:
    """The messages whose brackets nest deeper than the limit, counting those in strings too."""
    folded = np.frombuffer(b"".join(values), np.uint8) | 0x20  # makes [ and ] read as { and }
    opening = np.flatnonzero(folded == ord("{"))
    ends = np.cumsum(sizes)
    opened_by_end = np.searchsorted(opening, ends)
    if max(opened_by_end[:1].sum(), (opened_by_end[1:] - opened_by_end[:-1]).max(initial=0)) <= limit:
        return np.empty(0, int)
    closing = np.flatnonzero(folded == ord("}"))
    message = np.searchsorted(ends, opening, side="right")
    depth_before = np.r_[0, opened_by_end - np.searchsorted(closing, ends)]
    depth = np.arange(1, len(opening) + 1) - np.searchsorted(closing, opening) - depth_before[message]
    return np.unique(message[depth > limit])


def elements(value: bytes) -> list[bytes]:
    """The bytes of each element of a message that is an array."""
    try:
        return [bytes(raw) for raw in msgspec.json.decode(value, type=list[msgspec.Raw])]
    except (ValueError, msgspec.DecodeError):
        return [json.dumps(item).encode() for item in json.loads(value)]
