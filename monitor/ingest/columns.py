"""Turns columns of raw values into a Batch. Messages and files share this, so the same forms work in both."""

import math
import struct
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from decimal import Decimal
from typing import Any

import numpy as np

from monitor.ingest.batch import Batch, Refusal
from monitor.ingest.cells import Coded, Compact, Timestamps, label
from monitor.ingest.digits import DigitTally, is_plain_epoch
from monitor.ingest.measures import parse_reading
from monitor.ingest.modes import mode_code
from monitor.ingest.names import Names, spellings
from monitor.ingest.numbers import AmbiguousValue, advice_on_number
from monitor.ingest.times import DIGITS, TimeParser, seconds_of
from monitor.settings import FieldSettings, Settings
from monitor.settings.patterns import UNIT, split_name
from monitor.text import stable_hash

Column = Sequence[Any] | np.ndarray

_LARGEST_VALUE = 1e30  # beyond it, squares and float32 overflow: loggers use such values for "no reading"
_MEMO_ENTRIES = 100_000
_LONGEST_MEMO_KEY = 256
_FULL_ROW = -1  # in place of a field's number: the row names no signal
_UNUSED_SIGNAL = -2


class Memo(dict[Any, Any]):
    """Remembers a conversion, so that a column of repeated values converts at the speed of a dict."""

    def __init__(self, convert: Callable[[Any], Any]) -> None:
        self._convert = convert

    def __missing__(self, key: Any) -> Any:
        value = self._convert(key)
        if len(self) > _MEMO_ENTRIES:
            self.clear()
        if not isinstance(key, str | bytes) or len(key) < _LONGEST_MEMO_KEY:
            self[key] = value
        return value

    def column(self, values: Column, dtype: Any) -> np.ndarray:
        if isinstance(values, Coded):
            return self.column(values.distinct, dtype)[values.array]
        return np.fromiter(map(self.__getitem__, values), dtype, len(values))


def _all_none(column: Column) -> bool:
    return isinstance(column, list) and column[:1] == [None] and column.count(None) == len(column)


def read_plain_numbers(column: Column, decimal: str | None) -> Column:
    """An array, unless some value needs a closer look."""
    if isinstance(column, np.ndarray):
        return column
    if _all_none(column):
        return np.full(len(column), np.nan)
    with suppress(struct.error, OverflowError):
        numbers = np.empty(len(column))
        struct.pack_into(f"{len(column)}d", numbers.data, 0, *column)  # three times as fast as fromiter
        return numbers
    if decimal != ",":
        with suppress(ValueError, TypeError, OverflowError):
            return np.fromiter(column, float, len(column))  # also takes None and plain text
    return column


def _counts(times: Column, types: set[type]) -> np.ndarray | None:
    """The ``times``, whose cells have those ``types``, as numbers. NaN for one that needs a closer look.

    None if they are written in another way.
    """
    if types <= {int, float, Decimal, type(None)}:
        numbers = read_plain_numbers(times, None)
        return numbers if isinstance(numbers, np.ndarray) else None
    if not types <= {str, int, type(None)} or not any(
        label(cell).isdecimal() for cell in times[:: len(times) // 8 + 1]
    ):
        return None
    return Memo(lambda cell: float(label(cell)) if label(cell).isdecimal() else math.nan).column(times, float)


def join_time(parts: Sequence[Any]) -> str:
    """One time from the cells of several columns, or nothing if one is empty."""
    # A spreadsheet gives a date as that day's midnight.
    tidy = (part.date() if isinstance(part, datetime) and part.time() == time() else part for part in parts)
    texts = [label(part) for part in tidy]
    return " ".join(texts) if all(texts) else ""


def ruled_out(values: np.ndarray, section: FieldSettings) -> np.ndarray:
    """Which values mean "no reading" by the section's `missing`, `min` and `max`."""
    out = np.zeros(len(values), bool)
    for code in section.missing:
        out |= values == code
        if abs(code) < _LARGEST_VALUE and float(np.float32(code)) != code:
            out |= values == float(np.float32(code))  # as a file of single precision holds it
    if section.min is not None:
        out |= values < section.min
    if section.max is not None:
        out |= values > section.max
    return out


@dataclass
class Converted:
    batch: Batch
    refusals: list[Refusal]
    unreadable: list[Refusal] = field(default_factory=list)  # values that were taken as missing
    skipped: Counter[str] = field(default_factory=Counter)  # rows that are fine but of no use, by reason
    ambiguous: list[Refusal] = field(default_factory=list)  # those of the refusals that a setting would decide


@dataclass
class _Problems:
    """The reason and the detail, by row."""

    refused: dict[int, tuple[str, str]] = field(default_factory=dict)
    unreadable: dict[int, tuple[str, str]] = field(default_factory=dict)
    ambiguous: dict[int, tuple[str, str]] = field(default_factory=dict)

    def refuse(self, row: int, reason: str, detail: str, ambiguous: bool = False) -> None:
        self.refused[row] = reason, detail
        if ambiguous:
            self.ambiguous[row] = reason, detail


class Converter:
    """``decimal`` and ``date_order`` are what a file shows of itself. The settings override them."""

    def __init__(self, settings: Settings, decimal: str | None = None, date_order: str | None = None) -> None:
        records = settings.records
        self._settings = settings
        self._decimal = records.decimal or decimal
        self._clock = TimeParser(records.timezone, records.date_order or date_order, records.epoch_unit)
        self.digits = DigitTally()  # a reader of files begins one for each
        self._units = self._label_memo(records.unit)
        self._groups = self._label_memo(records.group)
        cycle_names = self._label_memo(records.cycle, longest=math.inf)
        self._cycles = Memo(lambda value: stable_hash(cycle_names[value]) if cycle_names[value] else 0)
        self._times = Memo(self._time_or_nan)
        self._signals = Memo(self._field_of_signal)
        self._spellings = [(own, at) for at, name in enumerate(settings.fields) for own in spellings(settings, name)]
        self._signal_names = Names(spelling for spelling, _ in self._spellings)
        self._tag_units = Memo(self._unit_of_tag) if UNIT in (records.names or "") and not records.unit else None
        self._measures = settings.measures(settings.fields)
        self._time_section = settings.field(records.time[0]) if len(records.time) == 1 else FieldSettings()
        self._modes = {name: self._mode_memo(name) for name in settings.text_fields}
        self._sections: dict[int, FieldSettings] = {}  # of the fields that have values to rule out
        for at, name in enumerate(settings.fields):
            section = settings.field(name)
            section = section.model_copy(update={"missing": [*section.missing, *records.missing]})
            if name not in self._modes and (section.missing or section.min is not None or section.max is not None):
                self._sections[at] = section

    def convert(
        self,
        columns: Mapping[str, Column],
        unit: Column,
        moment: Column,
        cycle: Column,
        position: np.ndarray,
        element: np.ndarray,
    ) -> Converted:
        """Every row becomes a row of the batch, a refusal, or a count in ``skipped``.

        ``columns`` holds the numeric fields, the group, and `signal` and `value`, as far as they are configured. With
        `signal`, any of them but the group may be left out. A numeric column may be an array of floats, and a
        ``moment`` that is an array is in seconds.
        """
        records = self._settings.records
        count = len(position)
        problems = _Problems()
        values, unused = self._values(columns, count, problems)
        if self._tag_units is not None and records.signal and records.signal in columns:
            tagged = self._tag_units.column(columns[records.signal], object)
            unit = [own or other for own, other in zip(tagged.tolist(), unit, strict=True)]
        units = self._labels("unit", self._units, unit, problems)
        groups = np.broadcast_to(np.array("", object), count)
        if records.group:
            groups = self._labels("group", self._groups, columns[records.group], problems)
        cycles = np.zeros(count, np.int64) if _all_none(cycle) else self._cycles.column(cycle, np.int64)
        batch = Batch(units, groups, self._seconds(moment, problems), cycles, values, position, element)

        def listed(found: dict[int, tuple[str, str]], among: np.ndarray) -> list[Refusal]:
            return [Refusal(int(position[row]), int(element[row]), *found[row]) for row in sorted(found) if among[row]]

        used = ~unused
        kept = used.copy()
        kept[list(problems.refused)] = False
        return Converted(
            batch=batch if kept.all() else batch[np.flatnonzero(kept)],
            refusals=listed(problems.refused, used),
            unreadable=listed(problems.unreadable, kept),
            skipped=+Counter(unused_signal=int(unused.sum())),  # the plus drops a zero
            ambiguous=listed(problems.ambiguous, used),
        )

    def _values(self, columns: Mapping[str, Column], count: int, problems: _Problems) -> tuple[np.ndarray, np.ndarray]:
        """The (row, field) array, and which rows hold a signal that nothing uses."""
        records = self._settings.records
        values = np.full((len(self._settings.fields), count), np.nan).T  # filled by column, which is faster so
        for at, name in enumerate(self._settings.fields):
            if name in columns and name in self._modes:
                values[:, at] = self._modes[name].column(columns[name], float)
            elif name in columns:
                values[:, at] = self._numbers(columns[name], range(count), np.broadcast_to(name, count), problems)
        unused = np.zeros(count, bool)
        if records.signal and records.value and records.signal in columns and records.value in columns:
            place = self._signals.column(columns[records.signal], np.intp)
            self._spread_readings(place, columns[records.value], values, problems)
            unused = place == _UNUSED_SIGNAL
        if max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0)) > _LARGEST_VALUE:
            values[np.abs(values) > _LARGEST_VALUE] = np.nan
        for at, section in self._sections.items():
            values[ruled_out(values[:, at], section), at] = np.nan
        return np.ascontiguousarray(values), unused

    def _spread_readings(self, place: np.ndarray, readings: Column, values: np.ndarray, problems: _Problems) -> None:
        """Writes each row's reading into the column of ``values`` that ``place`` gives."""
        is_number = place >= 0
        for name, codes in self._modes.items():
            own = np.flatnonzero(place == self._settings.fields.index(name))
            values[own, place[own]] = codes.column([readings[row] for row in own.tolist()], float)
            is_number[own] = False
        rows = np.flatnonzero(is_number)
        if len(rows) < len(place):  # other signals may well hold text
            readings = readings[rows] if isinstance(readings, np.ndarray) else [readings[row] for row in rows.tolist()]
        names = np.array(self._settings.fields, object)[place[rows]]
        values[rows, place[rows]] = self._numbers(readings, rows, names, problems)

    def _field_of_signal(self, signal: Any) -> int:
        """A signal goes by its field's name, or by one of that field's `from`."""
        name = label(signal)
        if not name:
            return _FULL_ROW
        parts = split_name(pattern, name) if (pattern := self._settings.records.names) else None
        places = self._signal_names.find(name) or (self._signal_names.find(parts.field or "") if parts else [])
        found = {self._spellings[at][1] for at in places}
        return found.pop() if len(found) == 1 else _UNUSED_SIGNAL

    def _unit_of_tag(self, signal: Any) -> str | None:
        parts = split_name(self._settings.records.names or "", label(signal))
        return parts.unit if parts else None

    def _numbers(self, column: Column, rows: Column, names: Column, problems: _Problems) -> np.ndarray:
        """``rows`` and ``names`` give each value's row and field, for the problems."""
        plain = read_plain_numbers(column, self._decimal)
        if isinstance(plain, np.ndarray):
            return plain
        numbers = np.full(len(column), np.nan)
        for at, value in enumerate(column):
            try:
                numbers[at] = parse_reading(value, self._decimal, self._measures.get(names[at]))
            except AmbiguousValue as error:
                problems.refuse(int(rows[at]), "ambiguous_number", f"{names[at]}: {error}", ambiguous=True)
            except ValueError as error:
                problems.unreadable[int(rows[at])] = "bad_value", f"{names[at]}: {error}{advice_on_number(value)}"
        return numbers

    def _mode_memo(self, name: str) -> Memo:
        missing = set(map(mode_code, [*self._settings.field(name).missing, *self._settings.records.missing]))
        return Memo(lambda value: math.nan if (code := mode_code(value)) in missing else code)

    def _label_memo(self, name: str | None, longest: float | None = None) -> Memo:
        """Gives a label's text, or nothing if it is too long or one of its field's `missing` values."""
        most = longest or self._settings.limits.name_length
        codes = {label(code) for code in self._settings.field(name).missing} if name else set()

        def text_or_nothing(value: Any) -> str:
            text = label(value)
            return text if len(text) <= most and text not in codes else ""

        return Memo(text_or_nothing)

    def _labels(self, kind: str, memo: Memo, column: Column, problems: _Problems) -> np.ndarray:
        names = memo.column(column, object)
        if not all(map(memo.__getitem__, column.distinct) if isinstance(column, Coded) else names.tolist()):
            longest = self._settings.limits.name_length
            for row in np.flatnonzero(names == "").tolist():
                too_long = len(label(column[row])) > longest
                cause = f"longer than limits.name_length ({longest})" if too_long else "missing"
                problems.refuse(row, f"bad_{kind}", f"the {kind} is {cause}")
        return names

    def known_seconds(self, column: Column) -> np.ndarray:
        """NaN where a time can't be read."""
        return self._seconds(column, _Problems())

    def _seconds(self, column: Column, problems: _Problems) -> np.ndarray:
        if isinstance(column, np.ndarray):
            return self._checked_times(column, column, problems)
        if isinstance(column, Timestamps) and (column.has_zone or self._clock.timezone == "UTC"):
            return self._checked_times(seconds_of(column.array), column, problems)
        if type(column) is Compact:
            return self._counted_times(column.array.astype(float), column, problems)
        types = set(map(type, column))
        seconds = self._clock.iso_column(column) if types == {str} else None
        if seconds is not None:
            return self._checked_times(seconds, column, problems)
        counts = _counts(column, types)
        if counts is None:
            return self._checked_times(self._times.column(column, float), column, problems)
        return self._counted_times(counts, column, problems)

    def _counted_times(self, counts: np.ndarray, column: Column, problems: _Problems) -> np.ndarray:
        clock = self._clock
        # Whatever the setting, only the slow way reads a date of fourteen digits.
        seconds = np.where((counts > 1e13) & (counts < 1e14), np.nan, clock.numbers(counts))
        is_missing = ruled_out(counts, self._time_section)
        doubtful = np.flatnonzero((clock.epoch_unit == DIGITS) | ~(is_plain_epoch(seconds) | is_missing))
        if len(doubtful) and not clock.epoch_unit:
            try:
                clock = replace(clock, epoch_unit=self.digits.epoch_unit(counts[doubtful]))
            except AmbiguousValue as error:
                for row in doubtful.tolist():
                    problems.refuse(row, "bad_time", str(error), ambiguous=True)
        if clock.epoch_unit == DIGITS:
            seconds[doubtful] = Memo(clock.parse_or_nan).column(column, float)[doubtful]
        seconds[is_missing] = np.nan
        return self._checked_times(seconds, column, problems, clock)

    def _checked_times(
        self, seconds: np.ndarray, column: Column, problems: _Problems, clock: TimeParser | None = None
    ) -> np.ndarray:
        """Gives the values that are still NaN a second look, to read them or to say why not."""
        for row in np.flatnonzero(np.isnan(seconds)).tolist():
            try:
                seconds[row] = self._parse_time(column[row], clock or self._clock)
            except ValueError as error:
                problems.refuse(row, "bad_time", str(error), ambiguous=isinstance(error, AmbiguousValue))
        return seconds

    def _parse_time(self, value: Any, clock: TimeParser) -> float:
        section = self._time_section
        if section.missing or section.min is not None or section.max is not None:
            number = read_plain_numbers([value], None)
            if isinstance(number, np.ndarray) and ruled_out(number, section)[0]:
                raise ValueError(f"the time {value} is missing by its section of [fields]")
        return clock.parse(value)

    def _time_or_nan(self, value: Any) -> float:
        try:
            return self._parse_time(value, self._clock)
        except ValueError:
            return math.nan
