"""Turns columns of raw values into a Batch. Messages and files share this, so the same forms work in both."""

import math
import struct
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, time
from typing import Any

import numpy as np

from monitor.ingest.batch import Batch, Refusal
from monitor.ingest.numbers import AmbiguousValue, parse_number
from monitor.ingest.times import TimeParser
from monitor.settings import Settings
from monitor.text import stable_hash

Column = Sequence[Any] | np.ndarray

_LARGEST_VALUE = 1e30  # beyond it, squares and float32 overflow: loggers use such values for "no reading"


class Memo(dict[Any, Any]):
    """Remembers a conversion, so that a column of repeated values converts at the speed of a dict."""

    def __init__(self, convert: Callable[[Any], Any]) -> None:
        self._convert = convert

    def __missing__(self, key: Any) -> Any:
        value = self._convert(key)
        if len(self) > 100_000:
            self.clear()
        if not isinstance(key, str) or len(key) < 256:
            self[key] = value
        return value

    def column(self, values: Column, dtype: Any) -> np.ndarray:
        return np.fromiter(map(self.__getitem__, values), dtype, len(values))


def _all_none(column: Column) -> bool:
    return isinstance(column, list) and column[:1] == [None] and column.count(None) == len(column)


def read_plain_numbers(column: Column, decimal: str | None) -> Column:
    """An array, unless some value needs a closer look."""
    if isinstance(column, np.ndarray):
        return column
    with suppress(struct.error, OverflowError):
        numbers = np.empty(len(column))
        struct.pack_into(f"{len(column)}d", numbers.data, 0, *column)  # three times as fast as fromiter
        return numbers
    if decimal != ",":
        with suppress(ValueError, TypeError, OverflowError):
            return np.fromiter(column, float, len(column))  # also takes None and plain text
    return column


def label(value: Any) -> str:
    """A unit, group or cycle as text. Empty if the value can't be one."""
    if isinstance(value, bool):  # equal to 1 or 0 as the key of a Memo
        return str(int(value))
    if isinstance(value, float):
        return "" if not math.isfinite(value) else str(int(value) if value.is_integer() else value)
    try:
        text = "" if value is None else value.decode() if isinstance(value, bytes) else str(value)
        text.encode()
    except ValueError:
        return ""
    return unicodedata.normalize("NFC", text.strip())


def join_time(parts: Sequence[Any]) -> str:
    # A spreadsheet gives a date as that day's midnight.
    tidy = (part.date() if isinstance(part, datetime) and part.time() == time() else part for part in parts)
    texts = [label(part) for part in tidy]
    return " ".join(texts) if all(texts) else ""


@dataclass
class Converted:
    batch: Batch
    refusals: list[Refusal]
    unreadable: list[Refusal] = field(default_factory=list)  # values that were taken as missing


class Converter:
    def __init__(self, settings: Settings, decimal: str | None = None, date_order: str | None = None) -> None:
        records = settings.records
        self._settings = settings
        self._decimal = records.decimal or decimal
        self._clock = TimeParser(records.timezone, records.date_order or date_order, records.epoch_unit)
        self._names = Memo(lambda value: name if len(name := label(value)) <= settings.limits.name_length else "")
        self._cycles = Memo(lambda value: stable_hash(name) if (name := label(value)) else 0)
        self._times = Memo(self._time_or_nan)

    def convert(
        self,
        columns: Mapping[str, Column],
        unit: Column,
        moment: Column,
        cycle: Column,
        position: np.ndarray,
        element: np.ndarray,
    ) -> Converted:
        """``columns`` holds the numeric fields and the group. A column that is an array is numeric already."""
        n, records = len(position), self._settings.records
        problems: dict[int, tuple[str, str]] = {}
        unreadable: dict[int, tuple[str, str]] = {}
        values = np.array([self._numbers(name, columns[name], problems, unreadable) for name in self._settings.fields])
        values = np.ascontiguousarray(values.T)
        if not -_LARGEST_VALUE <= values.min(initial=0) <= values.max(initial=0) <= _LARGEST_VALUE:
            values[np.abs(values) > _LARGEST_VALUE] = np.nan
        batch = Batch(
            self._labels("unit", unit, problems),
            self._labels("group", columns[records.group], problems)
            if records.group
            else np.broadcast_to(np.array("", object), n),
            self._seconds(moment, problems),
            np.zeros(n, np.int64) if _all_none(cycle) else self._cycles.column(cycle, np.int64),
            values,
            position,
            element,
        )
        refused, noted = (
            [Refusal(int(position[row]), int(element[row]), *why) for row, why in sorted(found.items())]
            for found in (problems, {row: why for row, why in unreadable.items() if row not in problems})
        )
        return Converted(batch[np.delete(np.arange(n), list(problems))] if problems else batch, refused, noted)

    def _numbers(
        self, name: str, column: Column, problems: dict[int, tuple[str, str]], unreadable: dict[int, tuple[str, str]]
    ) -> np.ndarray:
        if isinstance(plain := read_plain_numbers(column, self._decimal), np.ndarray):
            return plain
        numbers = np.full(len(column), np.nan)
        for row, value in enumerate(column):
            try:
                numbers[row] = parse_number(value, self._decimal)
            except AmbiguousValue as error:
                problems[row] = "ambiguous_number", f"{name}: {error}"
            except ValueError as error:
                unreadable[row] = "bad_value", f"{name}: {error}"
        return numbers

    def _labels(self, kind: str, column: Column, problems: dict[int, tuple[str, str]]) -> np.ndarray:
        names = self._names.column(column, object)
        if not all(names.tolist()):
            longest = self._settings.limits.name_length
            for row in np.flatnonzero(names == "").tolist():
                cause = f"longer than limits.name_length ({longest})" if label(column[row]) else "missing"
                problems[row] = f"bad_{kind}", f"the {kind} is {cause}"
        return names

    def _seconds(self, column: Column, problems: dict[int, tuple[str, str]]) -> np.ndarray:
        if isinstance(column, np.ndarray):
            seconds = column
        elif set(map(type, column)) <= {int, float} and isinstance(
            counts := read_plain_numbers(column, None), np.ndarray
        ):
            # Fourteen digits may be a date and time written without separators, which the loop below tells apart.
            seconds = np.where((counts > 1e13) & (counts < 1e14), np.nan, self._clock.numbers(counts))
        else:
            seconds = self._times.column(column, float)
        for row in np.flatnonzero(np.isnan(seconds)).tolist():
            try:
                seconds[row] = self._clock.parse(column[row])
            except ValueError as error:
                problems[row] = "bad_time", str(error)
        return seconds

    def _time_or_nan(self, value: Any) -> float:
        try:
            return self._clock.parse(value)
        except ValueError:
            return math.nan
