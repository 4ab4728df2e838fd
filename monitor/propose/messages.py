"""Works out the shape of a topic's messages, with no configuration to go by. `init` and `check` share this."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from monitor.ingest.cells import label
from monitor.ingest.messages.documents import records_in
from monitor.ingest.messages.envelopes import NO_RECORD_OPERATIONS, Envelope, connect_decimal, recognise
from monitor.ingest.messages.keys import key_name
from monitor.ingest.messages.paths import WRAPPERS, parents
from monitor.ingest.messages.unreadable import Unreadable
from monitor.ingest.names import flatten
from monitor.ingest.times import TimeParser
from monitor.propose.naming import is_named_as, words
from monitor.text import canonical

_EXAMPLES = 500  # records in which to look for the root
_ROOT_SHARE = 0.8  # of a record's numbers; the envelope may have a time and a sequence number
_KIND_WORDS = {"type", "kind", "event", "category"}
_MOST_KINDS = 20
_YEAR_2000 = 946_684_800
_YEAR_2100 = 4_102_444_800

Flat = dict[str, Any]


@dataclass
class MessageShape:
    """The records of some messages, by the names that a configuration with this ``root`` would give their fields."""

    rows: list[Flat] = field(default_factory=list)
    messages: list[Any] = field(default_factory=list)  # each row's
    envelope: str = ""
    root: str | None = None
    listed: set[str] = field(default_factory=set)  # the names within a root that is a list
    keep_when: dict[str, str] = field(default_factory=dict)
    unreadable: list[Unreadable] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def path(self, name: str) -> str:
        """Where a field is without the root."""
        return f"{self.root}.{name}" if name in self.listed else name

    def header_for(self, kind: str) -> str | None:
        """A header that most messages have, and that seems to give the "unit" or the "time"."""
        headers = [(name, key_name(value)) for message in self.messages for name, value in message.headers if value]
        counts = Counter(name for name, _ in headers)
        usual = {name: text for name, text in headers if 2 * counts[name] > len(self.messages)}
        times = [name for name, text in usual.items() if _is_recent_time(text)]
        if kind == "time":
            return min(times, key=lambda name: not _has_word(name, "time"), default=None)
        return next((name for name in usual if name not in times and _has_word(name, "unit")), None)


def _has_word(header: str, kind: str) -> bool:
    """The words "id" and "name" alone say too little: there are trace ids, and the names of topics."""
    return any(is_named_as(kind, word) for word in words(header) if word not in ("id", "name"))


def _is_recent_time(text: str | None) -> bool:
    try:
        return _YEAR_2000 < TimeParser().parse(text) < _YEAR_2100
    except ValueError:
        return False


def find_shape(messages: Sequence[Any], documents: Sequence[Any], nesting: int) -> MessageShape:
    """``documents`` are from ``MessageDecoder.documents``."""
    shape = MessageShape()
    opened = [
        (message, record)
        for message, document in zip(messages, documents, strict=True)
        for record in _opened(document, nesting, shape)
    ]
    shape.root = _find_root([record for _, record in opened[:: len(opened) // _EXAMPLES + 1]])
    for message, record in opened:
        rows = _rows(record, shape)
        shape.rows += rows
        shape.messages += [message] * len(rows)
    shape.keep_when = _find_kind(shape) | _find_quality(shape)
    return shape


def _opened(document: Any, nesting: int, shape: MessageShape) -> Iterator[dict[str, Any]]:
    """The records, out of any envelope that is recognised."""
    for item in document if isinstance(document, list) else [document]:
        for record in records_in(item, nesting):
            if isinstance(record, Unreadable):
                shape.unreadable.append(record)
                continue
            flat = flatten(record)
            envelope = recognise({own for path in flat for own in (*parents(path), path)} | set(record))
            shape.envelope = envelope.name or shape.envelope
            if label(flat.get(envelope.operation or "")) not in NO_RECORD_OPERATIONS:
                yield _inside(record, envelope) if envelope.insides else record


def _inside(record: dict[str, Any], envelope: Envelope) -> dict[str, Any]:
    inside: dict[str, Any] = {}
    if envelope.time:  # the name of Telegraf's measurement may be that of the sensor
        inside = {"name": record.get("name"), envelope.time: record[envelope.time]}
    for path in envelope.insides:
        part = _at(record, path)
        for key, value in part.items() if isinstance(part, dict) else ():
            is_text = envelope.has_schema and isinstance(value, str)
            inside[key] = connect_decimal(record, f"{path}.{key}", value) if is_text else value
    return inside


def _at(record: Any, path: str) -> Any:
    for key in path.split("."):
        record = record.get(key) if isinstance(record, dict) else None
    return record


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | Decimal)


def _count_numbers(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_count_numbers, value.values() if isinstance(value, dict) else value))
    return _is_number(value)


def _find_root(records: list[dict[str, Any]]) -> str | None:
    """The object, or the list of objects, that holds nearly all the numbers apart from times."""
    numbers: Counter[str] = Counter()
    for record in records:
        numbers.update({key: _count_numbers(value) for key, value in record.items() if not is_named_as("time", key)})
    for key, count in numbers.most_common(1):
        if count < _ROOT_SHARE * numbers.total() or "." in key:
            return None
        values = [record.get(key) for record in records]
        if any(isinstance(value, list) and value and isinstance(value[0], dict) for value in values):
            return key
        if inner := [value for value in values if isinstance(value, dict) and _unwrapped(value) is value]:
            deeper = _find_root(inner)
            return f"{key}.{deeper}" if deeper else key
    return None


def _unwrapped(value: dict[str, Any]) -> Any:
    """The reading in {"value": 5, "quality": "Good"}, or else the object itself."""
    if any(isinstance(own, str) and is_named_as("signal", key) for key, own in value.items()):
        return value
    readings = [own for key, own in value.items() if canonical(key) in WRAPPERS and not isinstance(own, dict | list)]
    return next((own for own in readings if own is not None), None) if readings else value


def _flat(record: dict[str, Any], prefix: str = "", without: str | None = None) -> Flat:
    flat: Flat = {}
    for key, value in record.items():
        path = prefix + key
        if path == without:
            continue
        if isinstance(value, dict):
            value = _unwrapped(value)
        if isinstance(value, dict):
            flat |= _flat(value, f"{path}.", without)
        elif value is not None and not isinstance(value, list):
            flat[path] = value
    return flat


def _rows(record: dict[str, Any], shape: MessageShape) -> list[Flat]:
    outer = _flat(record, without=shape.root)
    inner = _at(record, shape.root) if shape.root else None
    if not isinstance(inner, list):
        return [outer | _flat(inner) if isinstance(inner, dict) else outer]
    elements = [_flat(element) for element in inner if isinstance(element, dict)]
    shape.listed.update(*elements)
    return [outer | element for element in elements]


def _texts(shape: MessageShape, is_wanted: Callable[[set[str]], bool]) -> Iterator[tuple[str, Counter[str | None]]]:
    """The fields with such words in their names that have a few different texts, with the count of each."""
    for name in shape.names:
        if is_wanted(set(words(name))):
            counts = Counter(row[name] if isinstance(row.get(name), str) else None for row in shape.rows)
            if 1 < len(counts) <= _MOST_KINDS:
                yield name, counts


def _find_kind(shape: MessageShape) -> dict[str, str]:
    """A field that tells telemetry from heartbeats and the like. One that names a type of machine does not."""
    for name, counts in _texts(shape, lambda own: not own.isdisjoint(_KIND_WORDS)):
        numbers: Counter[Any] = Counter()
        for row in shape.rows:
            numbers[row.get(name)] += sum(_is_number(row[key]) for key in row if not is_named_as("time", key))
        richest = numbers.most_common(1)[0][0]
        widths = {kind: numbers[kind] / count for kind, count in counts.items()}
        if isinstance(richest, str) and 2 * min(widths.values()) < widths[richest]:
            return {name: richest}
    return {}


def _find_quality(shape: MessageShape) -> dict[str, str]:
    for name, counts in _texts(shape, lambda own: own in ({"quality"}, {"status", "code"})):
        commonest = counts.most_common(1)[0][0]
        if commonest and commonest.lower() in ("good", "ok"):
            return {name: commonest}
    return {}
