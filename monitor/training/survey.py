"""Looks at the columns of a user's files: which are numbers, and which give the unit, the cycle and the time."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.columns import join_time, label
from monitor.ingest.numbers import MISSING, AmbiguousValue, infer_decimal, parse_number
from monitor.ingest.sources import list_sources
from monitor.ingest.tables import read_chunks
from monitor.ingest.times import TimeParser, infer_date_order
from monitor.settings import Files
from monitor.text import canonical

log = logging.getLogger(__name__)

_MOST_FILES = 12
_CHUNKS = 5
_ROWS = 24_000
_NAMES = {
    "unit": "unit|tail|registration|aircraft|turbine|asset|vehicle|truck|machine|device|"
    "serial|vin|engine|pump|station|name|id",
    "cycle": "cycle|flight|trip|drive|run|leg|session|sortie",
    "time": "time|timestamp|ts|datetime|date|epoch|utc|unix|t",
}


@dataclass(frozen=True)
class Survey:
    numbers: dict[str, np.ndarray]
    unit: str | None
    cycle: str | None
    time: list[str]
    date_order_unknown: bool


def words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _named_as(kind: str, name: str) -> bool:
    """Whether the name is such a word, perhaps with others like "id": tail_number is, and engine_rpm is not."""
    own = set(words(name)) - {
        "no",
        "nr",
        "num",
        "number",
        "code",
        "wind",
        "s",
        "ms",
        "us",
        "ns",
        "event",
        "lcl",
        "local",
    }
    kinds = set(_NAMES[kind].split("|"))
    return bool(own & kinds) and own <= kinds | {"id", "name"}


def _sample(paths: Sequence[Path], options: Files) -> tuple[dict[str, list[Any]], dict[str, np.ndarray]]:
    """The columns that all files have, raw and as numbers."""
    sources = list_sources(paths)
    sources = sources[:: -(-len(sources) // _MOST_FILES)]
    raw: dict[str, list[Any]] = {}
    numbers: dict[str, list[float]] = {}
    for path in sources:
        chunks = [chunk for chunk in islice(read_chunks(path, None, options), _CHUNKS) if len(chunk.lines)]
        if not chunks:
            raise InputError(f"{path} has no records.")
        columns = {
            canonical(name): [value for chunk in chunks for value in chunk.cells(name)] for name in chunks[0].columns
        }
        if path is sources[0]:
            raw, numbers = {name: [] for name in chunks[0].columns}, {name: [] for name in chunks[0].columns}
        rows = sum(len(chunk.lines) for chunk in chunks)
        kept = np.sort(np.random.default_rng(0).permutation(rows)[: _ROWS // len(sources)])
        columns = {name: [values[row] for row in kept] for name, values in columns.items()}
        decimal = infer_decimal(value for values in columns.values() for value in values[:: len(kept) // 100 + 1])
        raw = {name: values + columns[canonical(name)] for name, values in raw.items() if canonical(name) in columns}
        for name in raw:
            numbers[name] += [_number(value, decimal) for value in columns[canonical(name)]]
    return raw, {name: np.array(numbers[name]) for name in raw}


def _number(value: Any, decimal: str | None) -> float:
    try:
        number = parse_number(value, decimal or ".")
    except ValueError:
        return np.nan
    return number if np.isfinite(number) else np.nan


def _are_times(values: Sequence[Any]) -> bool:
    parser, present, readable = TimeParser(), [value for value in values[:: len(values) // 200 + 1] if label(value)], 0
    for value in present:
        try:
            parser.parse(value)
        except AmbiguousValue:
            pass
        except ValueError:
            continue
        readable += 1
    return len(present) > 0 and readable >= 0.9 * len(present)


def _time_columns(raw: dict[str, list[Any]], numeric: set[str]) -> list[str]:
    def first_like(pattern: str, name: str) -> bool:
        return bool(re.fullmatch(pattern, next(filter(None, map(label, raw[name])), ""), re.IGNORECASE))

    texts = [name for name in raw if name not in numeric]
    offsets = [name for name in texts if first_like(r"[+-]\d\d:\d\d", name)]
    times = [name for name in texts if name not in offsets and _are_times(raw[name])]
    clocks = [name for name in times if first_like(r"\d\d?:\d\d(:[\d.,]+)?( ?[ap]m)?", name)]
    dates = sorted((name for name in times if name not in clocks), key=lambda name: -len(set(raw[name])))
    if dates and clocks:
        parts = [dates[0], clocks[0], *offsets[:1]]
        if _are_times([join_time(row) for row in islice(zip(*(raw[name] for name in parts), strict=True), 200)]):
            return parts
    return (dates or [name for name in raw if name in numeric and _named_as("time", name)] or clocks)[:1]


def survey(paths: Sequence[Path], options: Files) -> Survey:
    raw, numbers = _sample(paths, options)
    n = len(next(iter(raw.values()), []))
    filled = {name: sum(label(value).lower() not in MISSING for value in values) for name, values in raw.items()}
    numeric = {name for name in raw if np.isfinite(numbers[name]).sum() >= max(1, 0.9 * filled[name])}
    time = _time_columns(raw, numeric)
    distinct = {name: len(set(map(label, values))) for name, values in raw.items()}
    labels = [name for name in raw if name not in time and filled[name] >= 0.98 * n and distinct[name] <= max(1, n / 3)]
    labels = [name for name in labels if name not in numeric or not np.nansum(numbers[name] % 1)]
    cycle = next((name for name in labels if _named_as("cycle", name)), None)
    named = [name for name in labels if name != cycle and _named_as("unit", name)]
    unit = min(named, key=lambda name: (name in numeric, distinct[name] == 1), default=None)
    if unit is None and time and len(paths) == 1:
        # Records of several units repeat the same times, and the unit is what tells them apart.
        moments = list(zip(*(raw[name] for name in time), strict=True))
        for name in sorted(
            (name for name in labels if name not in numeric and name != cycle), key=distinct.__getitem__
        ):
            if len(set(moments)) < 0.9 * n and len(set(zip(moments, raw[name], strict=True))) >= 0.99 * n:
                unit = name
                break
    for name in sorted(numeric):
        if filled[name] < 0.7 * n:
            log.warning("%s is mostly empty, and is left out.", name)
    sensors = {
        name: numbers[name]
        for name in raw
        if name in numeric and name not in (unit, cycle, *time) and filled[name] >= 0.7 * n
    }
    dates = raw[time[0]] if time else []
    unknown = infer_date_order(dates) is None and any(
        re.match(r"\d\d?[/-]\d\d?[/-]", label(value)) for value in dates[:50]
    )
    return Survey(sensors, unit, cycle, time, unknown)
