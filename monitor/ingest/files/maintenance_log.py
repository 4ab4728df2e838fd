"""Reads a maintenance log, which people have typed: a table in any of the formats that records come in."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from monitor.errors import InputError
from monitor.ingest.cells import label
from monitor.ingest.files.sources import Source, list_sources
from monitor.ingest.files.tables import read_chunks
from monitor.ingest.files.tables.chunks import Wanted
from monitor.ingest.numbers import MISSING, AmbiguousValue
from monitor.ingest.times import DIGITS, TimeParser, infer_date_order
from monitor.maintenance import Entry, Log, is_named_by
from monitor.settings import Files, Settings
from monitor.settings.input import Maintenance
from monitor.text import A_YEAR, canonical, listed

log = logging.getLogger(__name__)

MOST_ENTRIES = 100_000

_LONGEST_NOTE = 1000
_MOST_WARNINGS = 20
_SPREADSHEET_DAY = re.compile(r"[3-6]\d{4}([.,]\d+)?")  # 1982 to 2091
_COMPACT_DAY = re.compile(r"(19|20)\d{6}")
_HAS_CLOCK = re.compile(r"\d[:hT]\d|\d\s*[ap]\.?m\b|\s\d\d?\.\d\d$|^\d{8}[-_ ]?\d", re.IGNORECASE)

_Row = tuple[int, list[Any]]  # the line, and the cells of the unit, the time, the end, the note, the kind and the part


def configured_log(settings: Settings) -> Log:
    """It is empty unless maintenance.file is set."""
    return read_log(settings, settings.maintenance.file) if settings.maintenance.file else Log()


def read_log(settings: Settings, path: Path) -> Log:
    """A row that can't be read is named in a warning, and left out."""
    entries = []
    problems: list[str] = []
    for source in list_sources([path]):
        rows = list(_rows(settings, source, problems))
        for doubt in _doubts(settings, {label(cells[4]) for _, cells in rows}, {label(cells[5]) for _, cells in rows}):
            log.warning("%s: %s", source, doubt)
        dates = _Dates(settings, [cell for _, cells in rows for cell in cells[1:3]])
        for line, cells in rows:
            try:
                entries.append(_with_kind_and_part(_entry(dates, *cells[:4]), settings.maintenance, *cells[4:]))
            except ValueError as error:
                example = " such as 2020-05-29 14:00" * str(error).endswith("is not a time")
                problems.append(f"{source}, line {line}: {error}{example}")
    if problems and not entries:
        raise InputError(f"No entry of the maintenance log could be read. {problems[0]}.")
    for problem in problems[:_MOST_WARNINGS]:
        log.warning("%s (entry left out)", problem)
    if problems[_MOST_WARNINGS:]:
        log.warning("%s: %d entries are left out in all", path, len(problems))
    if not entries:
        log.warning("The maintenance log %s has no entries", path)
    return Log(entries)


def _rows(settings: Settings, source: Source, problems: list[str]) -> Iterator[_Row]:
    section = settings.maintenance
    names = [section.unit, section.time, section.end, section.note, section.kind, section.part]
    wanted = Wanted([name for name in names if name], may_stop_short=True)
    count = 0
    # The log is not saved as the records are, so [files] says nothing about it.
    for chunk in read_chunks(source, wanted, Files(sheet=section.sheet)):
        problems += [f"{source}, line {refusal.position}: {refusal.detail}" for refusal in chunk.refusals]
        count += len(chunk.lines)
        if count > MOST_ENTRIES:
            raise InputError(f"{source} has more than {MOST_ENTRIES:,} rows, which is the most for a maintenance log.")
        columns = [chunk.cells(name) if name else [None] * len(chunk.lines) for name in names]
        for line, *cells in zip(chunk.lines.tolist(), *columns, strict=True):
            yield line, cells


def _entry(dates: "_Dates", unit: Any, start: Any, end: Any, note: Any) -> Entry:
    if not label(unit):
        raise ValueError("the unit is missing")
    first, last = dates.span(start)
    if label(end).lower() not in MISSING:
        last = dates.span(end)[1]
    if last < first:
        raise ValueError(f"it ends at {label(end)[:40]!r}, before it begins")
    return Entry(label(unit), first, last, label(note)[:_LONGEST_NOTE])


def _with_kind_and_part(entry: Entry, section: Maintenance, kind: Any, part: Any) -> Entry:
    failures = {canonical(str(failure)) for failure in section.failures}
    patterns = next(
        (fields for name, fields in section.parts.items() if canonical(name) == canonical(label(part))), None
    )
    is_visit = bool(section.kind) and canonical(label(kind)) not in failures
    return replace(entry, is_visit=is_visit, fields=None if patterns is None else tuple(patterns))


def _doubts(settings: Settings, kinds: set[str], parts: set[str]) -> Iterator[str]:
    """A slip in one of these settings would otherwise turn failures into visits, or into nothing, in silence."""
    section = settings.maintenance
    if kinds and section.kind and {canonical(str(name)) for name in section.failures}.isdisjoint(map(canonical, kinds)):
        yield f"no row is of a kind in maintenance.failures, so all are visits. It has {listed(sorted(kinds), most=8)}."
    known = set(map(canonical, section.parts))
    if unknown := sorted(part for part in parts if part and canonical(part) not in known):
        yield f"maintenance.parts lacks {listed(unknown, most=8)}, so those entries concern every target."
    for name, patterns in section.parts.items():
        if patterns and not any(
            is_named_by(pattern, target.name) for pattern in patterns for target in settings.targets
        ):
            yield f"no target is among the fields of {name} in maintenance.parts."


class _Dates:
    """Each person spells dates their own way, so the others decide only about one that has two readings."""

    def __init__(self, settings: Settings, cells: Sequence[Any]) -> None:
        records = settings.records
        self._zone = records.timezone
        self._epoch_unit = records.epoch_unit
        self._order = settings.maintenance.date_order
        shown = {infer_date_order([cell]) for cell in cells if re.match(r"\s*\d\d?[/-]", str(cell))} - {None}
        self._usual_order = shown.pop() if len(shown) == 1 else None if shown else records.date_order

    def span(self, cell: Any) -> tuple[float, float]:
        """The first and the last moment that the cell may mean. A date without a time is that whole day."""
        start = self._moment(cell)
        local = datetime.fromtimestamp(start, ZoneInfo(self._zone))
        has_clock = not isinstance(cell, date) and _HAS_CLOCK.search(label(cell))
        if has_clock or local.time() != time() or abs(start) < A_YEAR:
            return start, start
        return start, (local + timedelta(days=1)).timestamp()

    def _moment(self, cell: Any) -> float:
        text = label(cell)
        if _COMPACT_DAY.fullmatch(text):
            return TimeParser(self._zone, epoch_unit=DIGITS).parse(text)
        if _SPREADSHEET_DAY.fullmatch(text) and self._epoch_unit in (None, "spreadsheet"):
            day_number = TimeParser(epoch_unit="spreadsheet").parse(text.replace(",", "."))
            cell = datetime(1970, 1, 1) + timedelta(seconds=round(day_number))
        try:
            return TimeParser(self._zone, self._order, self._epoch_unit).parse(cell)
        except AmbiguousValue as error:
            if self._usual_order is None:
                raise ValueError(str(error).replace("records.", "maintenance.")) from None
            return TimeParser(self._zone, self._usual_order).parse(cell)
