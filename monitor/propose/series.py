"""Reads all the numbers of one file, or of some that are joined, as each cycle's records in the order of time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.cells import label
from monitor.ingest.columns import Column, Memo, join_time, read_plain_numbers
from monitor.ingest.files.sources import Source
from monitor.ingest.files.tables import read_chunks
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.measures import parse_reading, split_cell, usual_measure
from monitor.ingest.modes import mode_code
from monitor.ingest.numbers import infer_decimal
from monitor.ingest.records.cycles import GAP_FACTOR
from monitor.ingest.times import TimeParser
from monitor.propose.reading import Reading
from monitor.settings import Records
from monitor.settings.patterns import FIELD, Parts, split_name

# The most that is read of one file: about 200 MB in memory, or hours of an airliner's recorder.
_MOST_CELLS = 25_000_000
_MOST_SIGNALS = 2000
_LARGEST_VALUE = 1e30


@dataclass(frozen=True)
class Series:
    """``unit``, ``cycle`` and ``time`` have an entry for each record. Rows that share a record were joined."""

    unit: np.ndarray  # of str
    cycle: np.ndarray  # counts from 1
    time: np.ndarray
    readings: dict[str, tuple[np.ndarray, np.ndarray]]  # by field: the records that have it, and its values there
    measures: dict[str, str]  # by field
    joined: bool  # a record was spread over several rows
    cut_short: bool


@dataclass
class _Rows:
    """Chunk by chunk, in the order of the file."""

    count: int = 0
    unit: list[np.ndarray] = field(default_factory=list)
    cycle: list[np.ndarray] = field(default_factory=list)
    time: list[np.ndarray] = field(default_factory=list)
    readings: dict[str, list[tuple[np.ndarray, np.ndarray]]] = field(default_factory=dict)

    def add_readings(self, name: str, rows: np.ndarray, values: np.ndarray) -> None:
        present = np.abs(values) <= _LARGEST_VALUE
        if name in self.readings or len(self.readings) < _MOST_SIGNALS:
            part = (self.count + rows[present]).astype(np.int32), values[present].astype(np.float32)
            self.readings.setdefault(name, []).append(part)


def read_series(
    sources: Sequence[Source], reading: Reading, most_text_cells: int, on_bytes: Callable[[int], None]
) -> Series:
    """The ``sources`` are joined, with each other and with the files that serve every unit."""
    layout = reading.layout
    labels = [name for name in (layout.cycle, layout.signal, layout.value, *layout.time) if name]
    sensors = [] if layout.signal else [*layout.numeric, *layout.modes]
    pattern = None if layout.signal else layout.names
    clock = next(iter(layout.time), None)
    wanted = Wanted(labels, optional=[*sensors, *filter(None, [layout.unit])], pattern=pattern, clock=clock)
    reader = _ChunkReader(reading)
    cut_short = False
    for source in [*sources, *reading.shared]:
        cells = 0
        text_cells = 0
        for chunk in read_chunks(source, wanted, reading.files, on_bytes):
            if cells >= _MOST_CELLS / len(sources) or text_cells >= most_text_cells / len(sources):
                cut_short = True
                break
            for unit in list(reader.units) if source in reading.shared else [None]:
                reader.add(chunk, source, unit)
            cells += len(chunk.lines) * len(chunk.columns)
            text_cells += sum(len(column) for column in chunk.columns.values() if isinstance(column, list))
    return _in_order(reader, sources[0], cut_short)


class _ChunkReader:
    """Lenient: what can't be read is missing. `fit` will report it."""

    def __init__(self, reading: Reading) -> None:
        self.layout = reading.layout
        self.rows = _Rows()
        self.names: dict[str, int] = {}
        self.units: dict[str, None] = {}
        self.measures = dict(self.layout.measures)
        self.tables: set[frozenset[str]] = set()
        self._note = reading.files.unit_note
        self._codes = Memo(lambda cell: self.names.setdefault(label(cell), len(self.names)))
        self._clock = TimeParser(self.layout.timezone or "UTC", self.layout.date_order or "day_first")
        self._times = Memo(self._clock.parse_or_nan)
        self._tags = Memo(lambda tag: split_name(self.layout.names or FIELD, label(tag)) or Parts(None, label(tag)))
        self._decimal: str | None = None

    def add(self, chunk: Chunk, source: Source, unit: str | None) -> None:
        """``unit`` is for a file that has none."""
        layout = self.layout
        count = len(chunk.lines)
        numeric = [name for name in ([layout.value] if layout.value else layout.numeric) if name in chunk.columns]
        self._decimal = self._decimal or infer_decimal(
            cell for name in numeric for cell in chunk.columns[name][:: count // 100 + 1]
        )
        self.tables.add(frozenset(numeric))
        units = [unit or chunk.unit or chunk.notes.get(self._note or "") or source.unit] * count
        if layout.unit in chunk.columns:
            units = chunk.cells(layout.unit)
        if layout.signal and layout.value:
            tags = [self._tags[tag] for tag in chunk.cells(layout.signal)]
            units = [tag.unit or other for tag, other in zip(tags, units, strict=True)]
            self._add_signals(self._codes.column([tag.field for tag in tags], np.int32), chunk.cells(layout.value))
        else:
            for name in numeric:
                self.rows.add_readings(name, np.arange(count), self._numbers(name, chunk.columns[name]))
            for name in filter(chunk.columns.__contains__, layout.modes):
                self.rows.add_readings(name, np.arange(count), Memo(mode_code).column(chunk.labels(name), float))
        self.units |= dict.fromkeys(map(label, set(units)))
        self.rows.unit.append(self._codes.column(units, np.int32))
        self.rows.cycle.append(self._codes.column(chunk.cells(layout.cycle) if layout.cycle else units, np.int32))
        self.rows.time.append(self._seconds(chunk))
        self.rows.count += count

    def _add_signals(self, signals: np.ndarray, cells: list[Any]) -> None:
        names = list(self.names)
        order = np.argsort(signals, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(signals[order])) + 1) if len(order) else ():
            name = names[signals[rows[0]]]
            self.rows.add_readings(name, rows, self._numbers(name, [cells[row] for row in rows.tolist()]))

    def _numbers(self, name: str, column: Column) -> np.ndarray:
        plain = read_plain_numbers(column, self._decimal)
        if isinstance(plain, np.ndarray):
            return plain
        if name not in self.measures and (
            found := usual_measure(list(map(split_cell, column[:: len(column) // 300 + 1])))
        ):
            self.measures[name] = found

        def number(cell: object) -> float:
            try:
                return parse_reading(cell, self._decimal or ".", self.measures.get(name))
            except ValueError:
                return np.nan

        return Memo(number).column(column, float)

    def _seconds(self, chunk: Chunk) -> np.ndarray:
        parts = [chunk.columns[name] for name in self.layout.time]
        if not parts:
            return self.rows.count + np.arange(len(chunk.lines), dtype=float)
        if len(parts) > 1:
            rows = zip(*map(chunk.cells, self.layout.time), strict=True)
            return self._times.column([join_time(row) for row in rows], float)
        if isinstance(parts[0], np.ndarray) and parts[0].dtype.kind == "f":
            return self._clock.numbers(parts[0].astype(float))
        return self._times.column(chunk.cells(self.layout.time[0]), float)


def _in_order(reader: _ChunkReader, source: Source, cut_short: bool) -> Series:
    rows = reader.rows
    unit = np.concatenate(rows.unit)
    run = np.concatenate(rows.cycle)
    time = np.concatenate(rows.time)
    order = np.lexsort((time, run, unit))
    order = order[~np.isnan(time[order])]
    if not len(order):
        raise InputError(f"{source} has no readable time in {' and '.join(reader.layout.time)}.")
    unit = unit[order]
    time = time[order]
    new_run = (np.diff(unit, prepend=-1) != 0) | (np.diff(run[order], prepend=-1) != 0)

    # Full rows that share a time stay apart: their clock is only coarse.
    filled = sum(len(values) for parts in rows.readings.values() for _, values in parts)
    in_tables = len(reader.tables) > 1  # `fit` joins those by itself
    sparse = in_tables or filled <= 0.6 * rows.count * len(rows.readings)
    new_record = new_run | (np.diff(time, prepend=np.nan) != 0) if sparse else np.ones(len(order), bool)
    record_of_row = np.full(rows.count, -1)
    record_of_row[order] = np.cumsum(new_record) - 1

    readings = {}
    for name, parts in rows.readings.items():
        record = record_of_row[np.concatenate([own for own, _ in parts])]
        values = np.concatenate([own for _, own in parts])[record >= 0]
        records, first = np.unique(record[record >= 0], return_index=True)
        readings[name] = records, values[first]
    time = time[new_record]
    begins = new_run[new_record] if reader.layout.cycle else new_run[new_record] | _gaps(time)
    names = np.array(list(reader.names), object)
    joined = not in_tables and new_record.mean() < 0.9
    return Series(names[unit[new_record]], np.cumsum(begins), time, readings, reader.measures, joined, cut_short)


def _gaps(time: np.ndarray) -> np.ndarray:
    """As ingest/records/cycles.py finds them with the default settings."""
    step = np.abs(np.diff(time, prepend=np.inf))
    return (step > Records().cycle_gap) & (step > GAP_FACTOR * np.append(0, step[:-1]))
