"""Streams one file after another as Batches."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.batch import Batch, Refusal
from monitor.ingest.cells import Coded, Compact, Timestamps, label
from monitor.ingest.columns import Converted, Converter, join_time
from monitor.ingest.files.sources import Source
from monitor.ingest.files.tables import read_chunks
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.keeping import Keeper
from monitor.ingest.messages.documents import RowReader
from monitor.ingest.messages.envelopes import NO_RECORD_OPERATIONS
from monitor.ingest.messages.paths import OPERATION, OWN_TIME, FieldFinder
from monitor.ingest.messages.unreadable import Unreadable
from monitor.ingest.numbers import infer_decimal
from monitor.ingest.times import infer_date_order, look_like_spreadsheet_days
from monitor.settings import Settings
from monitor.text import stable_hash

log = logging.getLogger(__name__)

_REPORTS_PER_FILE = 10
_ROWS_FOR_DECIMAL_MARK = 500
_ROWS_FOR_DAY_NUMBERS = 200


class FileReader:
    """Bad rows are counted by reason, and the first few of each file are logged with their lines.

    Rows that are fine but of no use are counted in ``skipped``. ``on_bytes`` is told the progress.
    """

    def __init__(self, settings: Settings, on_bytes: Callable[[int], None] = lambda count: None) -> None:
        self.bad_rows: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self._settings = settings
        self._on_bytes = on_bytes
        records = settings.records
        finder = FieldFinder(settings)
        self._rows = RowReader(finder)
        self._keeper = Keeper(settings)
        self._absent: list[list[str]] = []
        required = settings.label_fields
        # Units have different sensors, so a file need only serve one of the targets.
        choices = [[*target.fields, *records.active_when] for target in settings.targets]
        if records.signal and records.value:
            choices.insert(0, [records.signal, records.value])
        # History may well lack the field that tells the kinds of message apart.
        optional = [name for name in records.keep_when if name not in required]
        self._wanted = Wanted(required, choices, optional, finder.sources, self._unpack)

    def _unpack(self, record: dict[str, Any]) -> list[dict[str, Any] | str]:
        """A file of messages is read as the messages would be."""
        rows: list[dict[str, Any] | str] = []
        found = self._rows.rows(record)
        if not found:  # an empty list of records
            self.skipped["no_reading"] += 1
        for row in found:
            if isinstance(row, Unreadable):
                rows.append(row.detail)
            elif label(row.get(OPERATION)) in NO_RECORD_OPERATIONS:
                self.skipped["deleted"] += 1
            elif OWN_TIME in row:
                own_time = row.pop(OWN_TIME)
                rows.append(dict.fromkeys(self._settings.records.time[:1], own_time) | row)
            else:
                rows.append(row)
        return rows

    def _kept(self, chunk: Chunk) -> Chunk:
        conditions = {name: chunk.cells(name) for name in self._settings.records.keep_when if name in chunk.columns}
        rows = np.flatnonzero(self._keeper.kept(conditions, len(chunk.lines)))
        if len(rows) == len(chunk.lines):
            return chunk
        self.skipped["keep_when"] += len(chunk.lines) - len(rows)
        columns: dict[str, Any] = {
            name: column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows.tolist()]
            for name, column in chunk.columns.items()
        }
        return Chunk(columns, chunk.lines[rows], chunk.refusals)

    def chunks(self, source: Source) -> Iterator[Chunk]:
        """The cells of the configured fields, in the rows that `keep_when` lets through."""
        return map(self._kept, read_chunks(source, self._wanted, self._settings.files, self._on_bytes))

    def read(self, source: Source, number: int) -> Iterator[Batch]:
        """The rows as the file has them. ``number`` tells it from other files of its name."""
        batches = self._read(source, number)
        return filter(len, map(self._with_readings, batches)) if self._settings.assembles else batches

    def _with_readings(self, batch: Batch) -> Batch:
        rows = np.flatnonzero(batch.has_reading())
        self.skipped.update(+Counter(no_reading=len(batch) - len(rows)))
        return batch[rows]

    def _read(self, source: Source, number: int) -> Iterator[Batch]:
        converter = None
        rows = 0
        good = 0
        bad = 0
        first_problem = None
        for chunk in self.chunks(source):
            if converter is None:
                self._warn_of_absent(source, chunk)
                converter = self._converter(source, chunk)
            converted = self._convert(converter, chunk, source, number, rows)
            if converted.ambiguous:
                raise InputError(_located(source, converted.ambiguous[0]))
            for problem in sorted(chunk.refusals + converted.refusals + converted.unreadable):
                self.bad_rows[problem.reason] += 1
                first_problem = first_problem or problem
                bad += 1
                if bad <= _REPORTS_PER_FILE:
                    outcome = "taken as missing" if problem.reason == "bad_value" else "row skipped"
                    log.warning("%s (%s)", _located(source, problem), outcome)
            self.skipped += converted.skipped
            rows += len(chunk.lines)
            good += len(converted.batch)
            if len(converted.batch):
                yield converted.batch
        if first_problem and not good:
            raise InputError(f"No row could be read. {_located(source, first_problem)}")
        if bad > _REPORTS_PER_FILE:
            log.warning("%s: %d bad rows in all", source, bad)
        if not good:
            log.warning("%s has no records", source)

    def _warn_of_absent(self, source: Source, chunk: Chunk) -> None:
        """Once for each set of columns, since all the files of a unit may lack the same."""
        absent = [name for name in self._settings.fields if name not in chunk.columns]
        if absent and self._settings.records.signal not in chunk.columns and absent not in self._absent:
            self._absent.append(absent)
            targets = ", ".join(own.name for own in self._settings.targets if not set(absent).isdisjoint(own.fields))
            log.warning("%s has no column %s, so these are not scored in it: %s", source, absent, targets)

    def _convert(self, converter: Converter, chunk: Chunk, source: Source, number: int, rows_before: int) -> Converted:
        """Where no field says otherwise, the file is a unit and a cycle, and a row is a second."""
        records = self._settings.records
        count = len(chunk.lines)
        cycle_of_file = Coded.constant(stable_hash(f"{number}/{source.name}"), count)
        texts = {name: chunk.labels(name) for name in (records.group, records.signal) if name in chunk.columns}
        return converter.convert(
            columns=chunk.columns | texts,
            unit=chunk.labels(records.unit) if records.unit else Coded.constant(source.unit, count),
            moment=self._times(chunk) if records.time else rows_before + np.arange(count, dtype=float),
            cycle=chunk.labels(records.cycle) if records.cycle else cycle_of_file,
            position=chunk.lines,
            element=np.full(count, -1),
        )

    def _times(self, chunk: Chunk) -> Sequence[Any]:
        names = self._settings.records.time
        if len(names) > 1:
            return [join_time(row) for row in zip(*map(chunk.cells, names), strict=True)]
        column = chunk.columns[names[0]]
        return Compact(column) if isinstance(column, np.ndarray) else column

    def _converter(self, source: Source, first: Chunk) -> Converter:
        """A file keeps to one decimal mark and one date order, so a value that shows them decides for all."""
        records = self._settings.records
        step = len(first.lines) // _ROWS_FOR_DECIMAL_MARK + 1
        numeric = [name for name in (*self._settings.fields, records.value) if name in first.columns]
        decimal = infer_decimal(chain.from_iterable(first.columns[name][::step] for name in numeric))
        if not records.time:
            return Converter(self._settings, decimal)
        times = self._times(first)
        if isinstance(times, Timestamps):
            return Converter(self._settings, decimal)
        if not records.epoch_unit and look_like_spreadsheet_days(times[:_ROWS_FOR_DAY_NUMBERS]):
            raise InputError(
                f"{source}: times such as {times[0]} may be a spreadsheet's day numbers or seconds: "
                'set records.epoch_unit to "spreadsheet" or "s".'
            )
        return Converter(self._settings, decimal, records.date_order or self._date_order(source, times))

    def _date_order(self, source: Source, first_times: Sequence[Any]) -> str | None:
        order = infer_date_order(first_times)
        example = str(next(filter(None, first_times), ""))
        if order is None and re.match(r"\s*\d\d?[/-]", example):  # a date further down may tell
            only_times = Wanted(self._settings.records.time, spellings=self._wanted.spellings)
            chunks = read_chunks(source, only_times, self._settings.files)
            order = infer_date_order(chain.from_iterable(map(self._times, chunks)))
        return order


def _located(source: Source, problem: Refusal) -> str:
    return f"{source}, line {problem.position}: {problem.detail}"
