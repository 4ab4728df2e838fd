"""Streams one file after another as Batches."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from monitor.errors import InputError, did_you_mean
from monitor.ingest.batch import Batch, Refusal
from monitor.ingest.cells import Coded, Compact, Timestamps, label
from monitor.ingest.columns import Column, Converted, Converter, Memo, join_time
from monitor.ingest.digits import DigitTally
from monitor.ingest.files.clocks import RepeatedHours, Resets, by_counter
from monitor.ingest.files.contents import Contents
from monitor.ingest.files.sources import Source
from monitor.ingest.files.tables import read_chunks
from monitor.ingest.files.tables.chunks import Chunk, NothingWanted, Wanted
from monitor.ingest.keeping import Keeper
from monitor.ingest.measures import conversion, is_convertible
from monitor.ingest.messages.documents import RowReader
from monitor.ingest.messages.envelopes import NO_RECORD_OPERATIONS
from monitor.ingest.messages.paths import OPERATION, OWN_TIME, FieldFinder
from monitor.ingest.messages.unreadable import Unreadable
from monitor.ingest.numbers import infer_decimal, number_or_nan
from monitor.ingest.times import infer_date_order, look_like_spreadsheet_days
from monitor.settings import Settings
from monitor.text import A_YEAR, canonical, stable_hash

log = logging.getLogger(__name__)

_REPORTS_PER_FILE = 10
_ROWS_FOR_DECIMAL_MARK = 500
_ROWS_FOR_DAY_NUMBERS = 200


class FileReader:
    """Bad rows are counted by reason, and the first few of each file are logged with their lines.

    Rows that are fine but of no use are counted in ``skipped``. ``on_bytes`` is told the progress.
    A file that is given ``alone`` must serve a target by itself. Of several, ``contents`` tells whether they do.
    With ``guesses``, it takes the likelier reading of a date or a number that has two, and does not ask for a setting.
    """

    def __init__(
        self,
        settings: Settings,
        on_bytes: Callable[[int], None] = lambda count: None,
        alone: bool = True,
        guesses: bool = False,
    ) -> None:
        self.bad_rows: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.contents = Contents()
        self.is_partial = False  # the file that is being read lacks some fields
        self._settings = settings
        self._on_bytes = on_bytes
        self._guesses = guesses
        records = settings.records
        finder = FieldFinder(settings)
        self._rows = RowReader(finder)
        self._keeper = Keeper(settings)
        self._converters: dict[tuple[str | None, str | None], Converter] = {}
        self._measures = settings.measures(settings.fields)
        # Among several files, one without a unit may serve them all.
        required = [name for name in settings.label_fields if alone or name != records.unit]
        # Units have different sensors, so a file need only serve one of the targets.
        choices = [[*target.fields, *records.active_when] for target in settings.targets]
        if records.signal and records.value:
            choices.insert(0, [records.signal, records.value])
        # History may well lack the field that tells the kinds of message apart.
        optional = [name for name in (*records.keep_when, records.unit, records.elapsed) if name]
        self._wanted = Wanted(
            required,
            choices,
            optional,
            finder.sources,
            self._unpack,
            lenient=not alone,
            pattern=finder.pattern,
            clock=next(iter(records.time), None),
        )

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
        self.skipped.update(+Counter(keep_when=len(chunk.lines) - len(rows)))
        return chunk.at(rows)

    def chunks(self, source: Source) -> Iterator[Chunk]:
        """The cells of the configured fields, in the rows that `keep_when` lets through."""
        return map(self._kept, read_chunks(source, self._wanted, self._settings.files, self._on_bytes))

    def read(self, source: Source, cycle: str) -> Iterator[Batch]:
        """The rows as the file has them. Those without a calendar time get the ``cycle``, unless a column gives one."""
        batches = self._read(source, stable_hash(cycle))
        try:
            yield from filter(len, map(self._with_readings, batches)) if self._settings.assembles else batches
        except NothingWanted as error:
            self.contents.useless.append(str(error))

    def _with_readings(self, batch: Batch) -> Batch:
        rows = np.flatnonzero(batch.has_reading())
        self.skipped.update(+Counter(no_reading=len(batch) - len(rows)))
        return batch[rows]

    def _read(self, source: Source, cycle: int) -> Iterator[Batch]:
        converter = None
        hours = None
        resets = Resets()
        rows: Counter[str | None] = Counter()
        good = 0
        bad = 0
        first_problem = None
        reported: list[str] = []
        for chunk in self.chunks(source):
            if converter is None:
                decimal, date_order = self._habits(source, chunk)
                if self._guesses:
                    decimal = decimal or "."
                    date_order = date_order or "day_first"
                if (decimal, date_order) not in self._converters:
                    self._converters[decimal, date_order] = Converter(self._settings, decimal, date_order)
                converter = self._converters[decimal, date_order]
                converter.digits = DigitTally()
                zone = self._settings.records.timezone
                hours = None if zone == "UTC" else RepeatedHours(zone, date_order)
            unit = self._unit_of(source, chunk)
            self._note_contents(source, chunk, unit)
            converted = self._convert(converter, chunk, unit, cycle, rows[unit])
            if converted.ambiguous and not self._guesses:
                raise InputError(_located(source, converted.ambiguous[0]))
            for problem in sorted(chunk.refusals + converted.refusals + converted.unreadable):
                self.bad_rows[problem.reason] += 1
                first_problem = first_problem or problem
                bad += 1
                is_new = problem.reason != "bad_value" or problem.detail not in reported  # a status word comes often
                if is_new and len(reported) < _REPORTS_PER_FILE:
                    reported.append(problem.detail)
                    outcome = "taken as missing" if problem.reason == "bad_value" else "row skipped"
                    log.warning("%s (%s)", _located(source, problem), outcome)
            self.skipped += converted.skipped
            rows[unit] += len(chunk.lines)
            good += len(converted.batch)
            if len(converted.batch):
                if self._settings.records.time:
                    self._mend_times(converted.batch, chunk, hours, resets)
                yield converted.batch
        if resets.count:
            how = "They are placed between their neighbours"
            log.warning(
                "%s: %d rows have the time of a clock that was reset, as to 1970. %s", source, resets.count, how
            )
        if first_problem and not good:
            raise InputError(f"No row could be read. {_located(source, first_problem)}")
        if bad > len(reported):
            log.warning("%s: %d bad rows or values in all", source, bad)
        if not good:
            log.warning("%s has no records", source)

    def _unit_of(self, source: Source, chunk: Chunk) -> str | None:
        """None if its rows name their own."""
        records = self._settings.records
        key = self._settings.files.unit_note
        if records.unit in chunk.columns:
            return None
        if chunk.unit:
            return chunk.unit
        notes = [text for name, text in chunk.notes.items() if key and canonical(name) == canonical(key)]
        if notes:
            return notes[0]
        if records.unit:
            hint = did_you_mean(records.unit, chunk.unused)
            self.contents.nameless[source.unit] = f"{source} has no column {records.unit!r}.{hint}"
        elif key or not source.fits_pattern:
            self.contents.nameless[source.unit] = f"{source} does not fit files.{'unit_note' if key else 'unit'}."
        return source.unit

    def _note_contents(self, source: Source, chunk: Chunk, unit: str | None) -> None:
        fields = frozenset(self._settings.fields)
        present = fields if self._settings.records.signal in chunk.columns else fields.intersection(chunk.columns)
        self.is_partial = present != fields
        self.contents.tables.setdefault(present, str(source))
        self.contents.units.setdefault(unit, set()).update(present)
        self.contents.note_columns(chunk.unused)

    def _convert(self, converter: Converter, chunk: Chunk, unit: str | None, cycle: int, rows_before: int) -> Converted:
        """Where no field says otherwise, a row is a second."""
        records = self._settings.records
        count = len(chunk.lines)
        texts = {name: chunk.labels(name) for name in (records.group, records.signal) if name in chunk.columns}
        moment: Column = self._times(chunk) if records.time else rows_before + np.arange(count, dtype=float)
        if records.elapsed in chunk.columns and np.isnan(seconds := converter.known_seconds(moment)).any():
            elapsed = Memo(number_or_nan).column(chunk.cells(records.elapsed), float)
            moment = by_counter(seconds, elapsed)
        converted = converter.convert(
            columns=chunk.columns | texts,
            unit=chunk.labels(records.unit or "") if unit is None else Coded.constant(unit, count),
            moment=moment,
            cycle=chunk.labels(records.cycle) if records.cycle else Coded.constant(cycle, count),
            position=chunk.lines,
            element=np.full(count, -1),
        )
        for name, wanted in self._measures.items():
            if change := conversion(chunk.measures.get(name) or wanted, wanted):
                if change != (1, 0):
                    column = converted.batch.values[:, self._settings.fields.index(name)]
                    column[:] = column * change[0] + change[1]
            elif is_convertible(wanted) and is_convertible(chunk.measures[name]):
                raise InputError(f"{name} is in {chunk.measures[name]} in some files, which can't be made {wanted}.")
        return converted

    def _mend_times(self, batch: Batch, chunk: Chunk, hours: RepeatedHours | None, resets: Resets) -> None:
        records = self._settings.records
        if hours:
            cells = self._times(chunk)
            table = None if records.signal in chunk.columns else list(chunk.columns)
            hours.mend(batch, lambda row: cells[int(np.searchsorted(chunk.lines, batch.position[row]))], table)
        resets.mend(batch)
        if not records.cycle:  # with calendar times, gaps tell the cycles, however the rows are shared among files
            batch.cycle[np.abs(batch.time) >= A_YEAR] = 0

    def _times(self, chunk: Chunk) -> Sequence[Any]:
        names = self._settings.records.time
        if len(names) > 1:
            return [join_time(row) for row in zip(*map(chunk.cells, names), strict=True)]
        column = chunk.columns[names[0]]
        return Compact(column) if isinstance(column, np.ndarray) else column

    def _habits(self, source: Source, first: Chunk) -> tuple[str | None, str | None]:
        """A file keeps to one decimal mark and one date order, so a value that shows them decides for all."""
        records = self._settings.records
        step = len(first.lines) // _ROWS_FOR_DECIMAL_MARK + 1
        numeric = [name for name in (*self._settings.fields, records.value) if name in first.columns]
        decimal = infer_decimal(chain.from_iterable(first.columns[name][::step] for name in numeric))
        if not records.time:
            return decimal, None
        times = self._times(first)
        if isinstance(times, Timestamps):
            return decimal, None
        if not (records.epoch_unit or self._guesses) and look_like_spreadsheet_days(times[:_ROWS_FOR_DAY_NUMBERS]):
            raise InputError(
                f"{source}: times such as {times[0]} may be a spreadsheet's day numbers or seconds: "
                'set records.epoch_unit to "spreadsheet" or "s".'
            )
        return decimal, records.date_order or self._date_order(source, times)

    def _date_order(self, source: Source, first_times: Sequence[Any]) -> str | None:
        order = infer_date_order(first_times)
        example = str(next(filter(None, first_times), ""))
        if order is None and re.match(r"\s*\d\d?[/-]", example):  # a date further down may tell
            only_times = replace(self._wanted, required=self._settings.records.time, optional=(), lenient=True)
            chunks = read_chunks(source, only_times, self._settings.files)
            order = infer_date_order(chain.from_iterable(map(self._times, chunks)))
        return order


def _located(source: Source, problem: Refusal) -> str:
    return f"{source}, line {problem.position}: {problem.detail}"
