"""Reads some files into sorted runs in one temporary file. This is the work that the cores share."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from logging.handlers import BufferingHandler
from pathlib import Path
from sys import maxsize
from typing import BinaryIO, NamedTuple

import numpy as np

from monitor.ingest.batch import Batch
from monitor.ingest.columns import Memo
from monitor.ingest.files import ordering
from monitor.ingest.files.contents import Contents
from monitor.ingest.files.ordering import Run, by_time, row_type, write_run
from monitor.ingest.files.reader import FileReader
from monitor.ingest.files.sources import Source
from monitor.ingest.modes import known_modes
from monitor.settings import Settings
from monitor.state import concatenated
from monitor.text import A_YEAR

# A clock that starts anew with each cycle steps back seldom. Rows that are reversed or shuffled do so all the time.
_DISORDERLY_SHARE = 0.25


class Section(NamedTuple):
    """Names the rows that are merged by time. Sections follow one another, and share no clock."""

    file: int
    part: int = 0  # the label of a cycle, or the number of a piece of a file that is left as it is


class Numbered(NamedTuple):
    source: Source
    number: int  # among all the files
    set_number: int  # of the first file of its unit in its folder, whose clock it shares if it has only some fields


DATED = Section(-1)  # all files with calendar times


@dataclass
class Spilled:
    path: Path
    runs: list[tuple[Section, Run]] = field(default_factory=list)
    names: dict[str, int] = field(default_factory=lambda: {"": 0})  # of units and groups, with their codes
    units: set[str] = field(default_factory=set)
    bad_rows: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    contents: Contents = field(default_factory=Contents)
    to_join: set[Section] = field(default_factory=set)  # those that have tables with only some of the fields
    modes: dict[float, str] = field(default_factory=dict)  # those that another process has read
    log: list[logging.LogRecord] = field(default_factory=list)  # from another process, to be logged in the first


def spill(
    settings: Settings, sources: Sequence[Numbered], alone: bool, path: Path, on_bytes: Callable[[int], None]
) -> Spilled:
    """``alone`` is as in FileReader."""
    reader = FileReader(settings, on_bytes, alone)
    spilled = Spilled(path, bad_rows=reader.bad_rows, skipped=reader.skipped, contents=reader.contents)
    with path.open("wb") as file:
        writer = _RunWriter(settings, file, spilled)
        for own in sources:
            writer.add_file(own, reader)
        writer.flush()
    return spilled


def spill_in_child(settings: Settings, sources: Sequence[Numbered], alone: bool, path: Path) -> Spilled:
    """The same for a process that has no log of its own."""
    handler = BufferingHandler(maxsize)
    logging.getLogger().addHandler(handler)
    try:
        spilled = spill(settings, sources, alone, path, lambda count: None)
    finally:
        logging.getLogger().removeHandler(handler)
    for record in handler.buffer:
        record.msg = record.getMessage()
        record.args = None
    spilled.log = handler.buffer
    spilled.modes = known_modes()
    return spilled


class _RunWriter:
    def __init__(self, settings: Settings, file: BinaryIO, spilled: Spilled) -> None:
        self._settings = settings
        self._file = file
        self._spilled = spilled
        self._groups = Memo(self._code)
        self._units = Memo(self._unit_code)
        self._waiting: list[np.ndarray] = []
        self._waiting_bytes = 0
        self._section = DATED  # of the rows that wait
        self._sorts = True

    def _code(self, name: str) -> int:
        return self._spilled.names.setdefault(name, len(self._spilled.names))

    def _unit_code(self, name: str) -> int:
        self._spilled.units.add(name)
        return self._code(name)

    def add_file(self, file: Numbered, reader: FileReader) -> None:
        """Its first rows decide how it is ordered."""
        pieces = map(self._rows, reader.read(file.source, f"{file.number}/{file.source.name}"))
        first = next(pieces, None)
        if first is None:
            return
        dated = bool(self._settings.records.time) and np.abs(first["time"]).max() >= A_YEAR
        in_set = reader.is_partial and bool(self._settings.records.time)
        section = DATED if dated else Section(file.set_number if in_set else file.number)
        if in_set:
            self._spilled.to_join.add(section)
        if section != self._section:
            self.flush()
        self._section = section
        # A historian exports one sensor after another. Unsorted, all but a few readings would be late.
        self._sorts = dated or in_set or self._settings.assembles or _is_disorderly(first)
        for rows in chain([first], pieces):
            if in_set and not dated and not self._settings.records.cycle:
                rows["cycle"] = 1 + file.set_number
            self._waiting.append(rows)
            self._waiting_bytes += rows.nbytes
            if self._waiting_bytes >= ordering.RUN_BYTES:
                self.flush()

    def _rows(self, batch: Batch) -> np.ndarray:
        rows = np.empty(len(batch), row_type(batch.values.shape[1]))
        rows["time"] = batch.time
        rows["cycle"] = batch.cycle
        rows["unit"] = self._units.column(batch.unit, "i4")
        rows["group"] = self._groups.column(batch.group, "i4") if self._settings.records.group else 0
        rows["values"] = batch.values
        return rows

    def flush(self) -> None:
        if not self._waiting:
            return
        rows = concatenated(self._waiting)
        self._waiting = []
        self._waiting_bytes = 0
        if not self._sorts:
            self._write(self._section._replace(part=len(self._spilled.runs)), rows)
        elif self._section == DATED or not self._settings.records.cycle:
            self._write(self._section, by_time(rows))
        else:  # the clock may start anew with each cycle
            order = np.argsort(rows["cycle"], kind="stable")
            cycles = np.split(order, np.flatnonzero(np.diff(rows["cycle"][order])) + 1)
            for own in sorted(cycles, key=lambda own: (rows["time"][own].min(), own[0])):
                self._write(self._section._replace(part=int(rows["cycle"][own[0]])), by_time(rows.take(own)))

    def _write(self, section: Section, rows: np.ndarray) -> None:
        self._spilled.runs.append((section, write_run(self._file, rows)))


def _is_disorderly(rows: np.ndarray) -> bool:
    order = np.argsort(rows["unit"], kind="stable")
    steps = np.diff(rows["time"][order])[np.diff(rows["unit"][order]) == 0]
    return bool((steps < 0).sum() > _DISORDERLY_SHARE * np.count_nonzero(steps))
