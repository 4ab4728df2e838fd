"""JSON Lines, one JSON array of records, or one object with a list of readings for each sensor.

A nested object gives dotted names.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.batch import Refusal
from monitor.ingest.cells import label
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.selection import Header, Selection
from monitor.ingest.messages.envelopes import DELETED_MARK
from monitor.ingest.names import UNIT_FIELD, Names, flatten, split_by_unit
from monitor.text import canonical

_CHUNK_ROWS = 20_000
_COMMENT_MARKS = ("#", "//")
_LARGEST_DOCUMENT = 256_000_000
_TIME_KEYS = {"ts", "t", "time", "timestamp"}


def looks_like_json(head: list[str]) -> bool:
    start = "".join(line.strip() for line in head[:50] if not line.startswith(_COMMENT_MARKS))
    return start.startswith(("{", "[{", "[]"))


def read_json(lines: Iterable[str], source: str, wanted: Wanted) -> Iterator[Chunk]:
    entries = _entries(lines, source, wanted)
    checked = False
    absent = {*wanted.optional, *chain(*wanted.choices if wanted.lenient else ())} - {*wanted.required}  # so far
    while block := list(islice(entries, _CHUNK_ROWS)):
        records = [record for _, record in block if isinstance(record, dict)]
        seen = list({canonical(key): key for layout in dict.fromkeys(map(tuple, records)) for key in layout}.values())
        if records and not checked:
            # A field may be missing from a record, but one that the first records all lack is a mistake.
            Selection(Header(seen), replace(wanted, pattern=None, sole_field=None), source)
            checked = True
        sought = Wanted([key for key in seen if key != UNIT_FIELD]) if wanted.everything else wanted
        index = Names(seen)
        absent = {name for name in absent if not sought.find(name, index)}
        names = [name for name in sought.names if name not in absent]
        refusals = [Refusal(line, -1, "bad_row", why) for line, why in block if isinstance(why, str)]
        for unit, (numbers, own) in _by_unit(block).items():
            yield Chunk(_columns(own, names, sought), np.array(numbers, int), refusals, unit, whole=unit is None)
            refusals = []


def _by_unit(block: list[tuple[int, dict[str, Any] | str]]) -> dict[str | None, tuple[list[int], list[dict[str, Any]]]]:
    """The lines and the records, by the unit that their keys have named, if any."""
    pieces: dict[str | None, tuple[list[int], list[dict[str, Any]]]] = {}
    for line, record in block:
        if isinstance(record, dict):
            lines, records = pieces.setdefault(label(record.get(UNIT_FIELD)) or None, ([], []))
            lines.append(line)
            records.append(record)
    return pieces or {None: ([], [])}


def _columns(records: list[dict[str, Any]], names: list[str], wanted: Wanted) -> dict[str, Any]:
    keys_by_layout = {}
    for layout in dict.fromkeys(map(tuple, records)):
        index = Names(layout)
        matches = [wanted.find(name, index) for name in names]
        keys_by_layout[layout] = [layout[found[0]] if len(found) == 1 else "" for found in matches]
    rows = [[record.get(key) if key else None for key in keys_by_layout[tuple(record)]] for record in records]
    return {name: [None if isinstance(row[at], list) else row[at] for row in rows] for at, name in enumerate(names)}


def _entries(lines: Iterable[str], source: str, wanted: Wanted) -> Iterator[tuple[int, dict[str, Any] | str]]:
    """Each record with its line, or the reason why the line holds none."""
    numbered = (
        (number, line) for number, line in enumerate(lines, 1) if line.strip() and not line.startswith(_COMMENT_MARKS)
    )
    head = list(islice(numbered, 3))
    texts: Iterable[tuple[int, str]] = chain(head, numbered)
    if head and _is_one_document([line for _, line in head]):
        texts = [(head[0][0], _joined((line for _, line in texts), source))]
    for number, line in texts:
        try:
            document = json.loads(line)
            for record in document if isinstance(document, list) else [document]:
                for row in _rows(record, wanted):
                    yield number, row
        except (ValueError, RecursionError) as error:
            yield number, f"not valid JSON: {error}"


def _is_one_document(head: list[str]) -> bool:
    """From the first three lines. A first record that is cut short has whole ones after it, with no comma between."""
    first, *others = map(str.strip, head)
    is_open = first.endswith(("{", "[")) or (first.startswith("[") and not first.endswith("]"))
    return is_open and not all(line.startswith(("{", "[")) and line.endswith(("}", "]")) for line in others)


def _rows(record: Any, wanted: Wanted) -> list[dict[str, Any] | str]:
    if not isinstance(record, dict):
        return ["not a JSON object"]
    is_flat = {dict, list}.isdisjoint(map(type, record.values()))
    if not is_flat and (moments := _by_time(record, wanted)):
        return [row for moment in moments for row in _rows(moment, wanted)]
    if wanted.pattern:
        pieces = split_by_unit(record, wanted.pattern, wanted.required)
        return [row for own in pieces for row in _rows(own, replace(wanted, pattern=None))]
    if is_flat and DELETED_MARK not in record:
        return [record]
    flat = flatten(record)
    if not wanted.unpack:
        return [flat]
    return [row if isinstance(row, str) else flat | row for row in wanted.unpack(record)]


def _by_time(record: dict[str, Any], wanted: Wanted) -> list[dict[str, Any]]:
    """A record for each time in lists such as "Power": [{"ts": 1, "value": 5}], which ThingsBoard exports."""
    series = {name: points for name, points in record.items() if isinstance(points, list)}
    points = list(chain.from_iterable(series.values()))
    if not points or not all(isinstance(point, dict) and len(point) == 2 and "value" in point for point in points):
        return []
    clocks = {key for point in points for key in point} - {"value"}
    if len(clocks) > 1 or not clocks <= _TIME_KEYS:
        return []
    sensors = Names(list(series))
    if not (wanted.everything or wanted.pattern or any(wanted.find(name, sensors) for name in wanted.names)):
        return []  # the configuration reads into the lists, as it would in a message
    (clock,) = clocks
    labels = {name: value for name, value in record.items() if name not in series}
    rows: dict[str, dict[str, Any]] = {}
    for name, readings in series.items():
        for point in readings:
            rows.setdefault(str(point[clock]), labels | {clock: point[clock]})[name] = point["value"]
    return list(rows.values())


def _joined(lines: Iterable[str], source: str) -> str:
    kept = []
    size = 0
    for line in lines:
        kept.append(line)
        size += len(line)
        if size > _LARGEST_DOCUMENT:
            raise InputError(f"{source} is one JSON document of over 256 MB. Save it as JSON Lines.")
    return "".join(kept)
