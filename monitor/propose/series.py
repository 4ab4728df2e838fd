"""Reads all the numbers of one file, as each cycle's records in the order of time."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from monitor.errors import InputError
from monitor.ingest.cells import label
from monitor.ingest.columns import Column, Memo, join_time, read_plain_numbers
from monitor.ingest.files.sources import Source
from monitor.ingest.files.tables import read_chunks
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.modes import mode_code
from monitor.ingest.numbers import infer_decimal, parse_number
from monitor.ingest.records.cycles import GAP_FACTOR
from monitor.ingest.times import TimeParser
from monitor.propose.layout import Layout
from monitor.settings import Files, Records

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
    source: Source, layout: Layout, options: Files, most_text_cells: int, on_bytes: Callable[[int], None]
) -> Series:
    labels = [name for name in (layout.unit, layout.cycle, layout.signal, layout.value, *layout.time) if name]
    wanted = Wanted(labels, optional=[] if layout.signal else [*layout.numeric, *layout.modes])
    reader = _ChunkReader(layout, source)
    cells = 0
    text_cells = 0
    cut_short = False
    for chunk in read_chunks(source, wanted, options, on_bytes):
        cut_short = cells >= _MOST_CELLS or text_cells >= most_text_cells
        if cut_short:
            break
        reader.add(chunk)
        cells += len(chunk.lines) * len(chunk.columns)
        text_cells += sum(len(column) for column in chunk.columns.values() if isinstance(column, list))
    return _in_order(reader, cut_short)


class _ChunkReader:
    """Lenient: what can't be read is missing. `fit` will report it."""

    def __init__(self, layout: Layout, source: Source) -> None:
        self.layout = layout
        self.source = source
        self.rows = _Rows()
        self.names: dict[str, int] = {}
        self._codes = Memo(lambda cell: self.names.setdefault(label(cell), len(self.names)))
        self._clock = TimeParser(date_order=layout.date_order or "day_first")
        self._times = Memo(self._time_or_nan)
        self._decimal: str | None = None

    def add(self, chunk: Chunk) -> None:
        layout = self.layout
        count = len(chunk.lines)
        numeric = [name for name in ([layout.value] if layout.value else layout.numeric) if name in chunk.columns]
        self._decimal = self._decimal or infer_decimal(
            cell for name in numeric for cell in chunk.columns[name][:: count // 100 + 1]
        )
        units = chunk.cells(layout.unit) if layout.unit else [self.source.unit] * count
        self.rows.unit.append(self._codes.column(units, np.int32))
        self.rows.cycle.append(self._codes.column(chunk.cells(layout.cycle) if layout.cycle else units, np.int32))
        self.rows.time.append(self._seconds(chunk))
        if layout.signal and layout.value:
            values = self._numbers(chunk.columns[layout.value])
            signals = self._codes.column(chunk.cells(layout.signal), np.int32)
            names = list(self.names)
            order = np.argsort(signals, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(signals[order])) + 1) if count else ():
                self.rows.add_readings(names[signals[rows[0]]], rows, values[rows])
        else:
            for name in numeric:
                self.rows.add_readings(name, np.arange(count), self._numbers(chunk.columns[name]))
            for name in filter(chunk.columns.__contains__, layout.modes):
                self.rows.add_readings(name, np.arange(count), Memo(mode_code).column(chunk.labels(name), float))
        self.rows.count += count

    def _numbers(self, column: Column) -> np.ndarray:
        plain = read_plain_numbers(column, self._decimal)
        return plain if isinstance(plain, np.ndarray) else Memo(self._number_or_nan).column(column, float)

    def _number_or_nan(self, cell: object) -> float:
        try:
            return parse_number(cell, self._decimal or ".")
        except ValueError:
            return np.nan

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

    def _time_or_nan(self, cell: object) -> float:
        try:
            return self._clock.parse(cell)
        except ValueError:
            return np.nan


def _in_order(reader: _ChunkReader, cut_short: bool) -> Series:
    rows = reader.rows
    unit = np.concatenate(rows.unit)
    run = np.concatenate(rows.cycle)
    time = np.concatenate(rows.time)
    order = np.lexsort((time, run, unit))
    order = order[~np.isnan(time[order])]
    if not len(order):
        raise InputError(f"{reader.source} has no readable time in {' and '.join(reader.layout.time)}.")
    unit = unit[order]
    time = time[order]
    new_run = (np.diff(unit, prepend=-1) != 0) | (np.diff(run[order], prepend=-1) != 0)

    # Full rows that share a time stay apart: their clock is only coarse.
    filled = sum(len(values) for parts in rows.readings.values() for _, values in parts)
    sparse = filled <= 0.6 * rows.count * len(rows.readings)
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
    return Series(names[unit[new_record]], np.cumsum(begins), time, readings, new_record.mean() < 0.9, cut_short)


def _gaps(time: np.ndarray) -> np.ndarray:
    """As ingest/records/cycles.py finds them with the default settings."""
    step = np.abs(np.diff(time, prepend=np.inf))
    return (step > Records().cycle_gap) & (step > GAP_FACTOR * np.append(0, step[:-1]))
